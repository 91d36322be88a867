"""Durbin's moving average."""

from mcsim.estimators.base import Estimates, Lags, Sample
from mcsim.estimators.hannan_rissanen import checked_long_order
from mcsim.kernels.arma import preliminary
from mcsim.models.orders import Order


def durbin(sample: Sample, order: Order, *, long_order: Lags | None = None) -> Estimates:
    """A long autoregression, then Yule-Walker on its coefficients; always invertible.

    Durbin, "Efficient estimation of parameters in moving-average models".
    """
    lags = checked_long_order(long_order, sample, order, "long_order")
    fits = sample.output(order.q + 1)
    preliminary.durbin(sample.acov(lags), fits)
    rows = sample.read(fits)
    return Estimates(rows[:, :-1], rows[:, -1])
