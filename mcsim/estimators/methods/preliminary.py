"""Preliminary estimators, which need no search."""

import math

from mcsim._checks import InputError
from mcsim.estimators.base import Estimates, Lags, Sample
from mcsim.kernels.arma import preliminary
from mcsim.kernels.layout import empty_lanes
from mcsim.models.orders import Order


def yule_walker(sample: Sample, order: Order) -> Estimates:
    """The autoregression that matches the first p sample autocovariances.

    References
    ----------
    Walker (1931), "On periodicity in series of related terms".
    Brockwell and Davis (2016), "Introduction to Time Series and Forecasting", §5.1.1.
    """
    fits = sample.output(order.p + 1)
    preliminary.yule_walker(sample.acov(order.p), fits)
    rows = sample.read(fits)
    return Estimates(-rows[:, :-1], rows[:, -1])


def burg(sample: Sample, order: Order) -> Estimates:
    """The autoregression that minimises forward and backward errors, lag by lag.

    References
    ----------
    Burg (1975), "Maximum Entropy Spectral Analysis".
    Brockwell and Davis (2016), "Introduction to Time Series and Forecasting", §5.1.2.
    """
    fits = sample.output(order.p + 1)
    preliminary.burg(sample.blocks, empty_lanes(2, sample.n), fits)
    return Estimates.of_preliminary(sample.read(fits), order.p)


def default_long_order(n: int, order: Order) -> int:
    """The default order of the long autoregression. It is the usual (log n)², but at most n / 4, so
    that enough data remain to estimate the ARMA from it."""
    return max(min(int(math.log(n) ** 2), n // 4), order.size)


def checked_long_order(given: int | None, sample: Sample, order: Order, name: str) -> int:
    if given is not None and given < order.size:
        raise InputError(f"{name} = {given} is less than p + q = {order.size}")
    lags = given or default_long_order(sample.n, order)
    sample.require_length(lags + 1, f"{name} = {lags}")
    return lags


def hannan_rissanen(sample: Sample, order: Order, *, long_order: Lags | None = None) -> Estimates:
    """A regression on the lags of the series and of a long autoregression's residuals.

    1. Fit an AR(`long_order`) by Yule-Walker, and take its residuals for the errors.
    2. Regress X_t on p of its own lags and q lags of those residuals.

    References
    ----------
    Hannan and Rissanen (1982), "Recursive estimation of mixed autoregressive-moving average order".
    Brockwell and Davis (2016), "Introduction to Time Series and Forecasting", §5.1.4.
    """
    lags = checked_long_order(long_order, sample, order, "long_order") if order.q else 0
    sample.require_length(max(lags + order.q, order.p) + order.size + 1, "hannan-rissanen")
    fits, shocks = sample.output(order.size + 1), empty_lanes(sample.n)
    preliminary.hannan_rissanen(sample.blocks, sample.acov(lags), order.p, shocks, fits)
    return Estimates.of_preliminary(sample.read(fits), order.p)


def innovations(sample: Sample, order: Order, *, long_order: Lags | None = None) -> Estimates:
    """The innovations algorithm on the sample autocovariances.

    After m = `long_order` steps, θ_m1, θ_m2, … estimate the ψ weights, and the model is the one
    whose first p + q weights they are.

    References
    ----------
    Brockwell and Davis (2016), "Introduction to Time Series and Forecasting", §5.1.3.
    """
    steps = checked_long_order(long_order, sample, order, "long_order")
    fits = sample.output(order.size + 1)
    preliminary.innovations(sample.acov(steps), order.p, empty_lanes(steps + 1, steps + 1), fits)
    return Estimates.of_preliminary(sample.read(fits), order.p)


def durbin(sample: Sample, order: Order, *, long_order: Lags | None = None) -> Estimates:
    """A long autoregression, then Yule-Walker on its coefficients; always invertible.

    References
    ----------
    Durbin (1959), "Efficient estimation of parameters in moving-average models".
    """
    lags = checked_long_order(long_order, sample, order, "long_order")
    fits = sample.output(order.q + 1)
    preliminary.durbin(sample.acov(lags), fits)
    rows = sample.read(fits)
    return Estimates(rows[:, :-1], rows[:, -1])
