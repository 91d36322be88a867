"""Burg's autoregression."""

from mcsim.estimators.base import Estimates, Sample
from mcsim.kernels.arma import preliminary
from mcsim.kernels.layout import empty_lanes
from mcsim.models.orders import Order


def burg(sample: Sample, order: Order) -> Estimates:
    """The autoregression that minimises forward and backward errors, lag by lag.

    Brockwell and Davis, "Introduction to Time Series and Forecasting", §5.1.2.
    """
    fits = sample.output(order.p + 1)
    preliminary.burg(sample.blocks, empty_lanes(2, sample.n), fits)
    return Estimates.of_preliminary(sample.read(fits), order.p)
