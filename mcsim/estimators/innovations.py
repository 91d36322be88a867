"""The innovations estimate."""

from mcsim.estimators.base import Estimates, Lags, Sample
from mcsim.estimators.hannan_rissanen import checked_long_order
from mcsim.kernels.arma import preliminary
from mcsim.kernels.layout import empty_lanes
from mcsim.models.orders import Order


def innovations(sample: Sample, order: Order, *, long_order: Lags | None = None) -> Estimates:
    """The innovations algorithm on the sample autocovariances.

    After m = `long_order` steps, θ_m1, θ_m2, … estimate the ψ weights, and the model is the one
    whose first p + q weights they are. Brockwell and Davis, "Introduction to Time Series and
    Forecasting", §5.1.3.
    """
    steps = checked_long_order(long_order, sample, order, "long_order")
    fits = sample.output(order.size + 1)
    preliminary.innovations(sample.acov(steps), order.p, empty_lanes(steps + 1, steps + 1), fits)
    return Estimates.of_preliminary(sample.read(fits), order.p)
