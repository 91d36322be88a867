"""The Yule-Walker autoregression."""

from mcsim.estimators.base import Estimates, Sample
from mcsim.kernels.arma import preliminary
from mcsim.models.orders import Order


def yule_walker(sample: Sample, order: Order) -> Estimates:
    """The autoregression that matches the first p sample autocovariances.

    Brockwell and Davis, "Introduction to Time Series and Forecasting", §5.1.1.
    """
    fits = sample.output(order.p + 1)
    preliminary.yule_walker(sample.acov(order.p), fits)
    rows = sample.read(fits)
    return Estimates(-rows[:, :-1], rows[:, -1])
