"""Ljung and Box's test for autocorrelation."""

import numpy as np

from mcsim._checks import Count, InputError, convert
from mcsim.kernels.layout import Array
from mcsim.statistics.base import Test


def sample_acf(x: Array, lags: int) -> Array:
    """Lags 0…`lags`, about the sample mean."""
    centred = (x - x.mean()) / np.ptp(x)
    sums = np.array([centred[lag:] @ centred[: len(x) - lag] for lag in range(lags + 1)])
    return sums / sums[0]


def ljung_box(residuals: Array, lags: int | None, fitted: int) -> Test:
    from scipy.special import chdtrc

    n = len(residuals)
    if lags is None:
        lags = min(max(min(10, n // 5), fitted + 3), n - 1)
    lags = convert(lags, Count, "lags")
    if not fitted < lags < n:
        raise InputError(
            f"the Ljung-Box test needs more lags than p + q = {fitted} and fewer than n = {n}"
        )
    squares = sample_acf(residuals, lags)[1:] ** 2
    statistic = n * (n + 2) * np.sum(squares / (n - np.arange(1, lags + 1)))
    return Test(float(statistic), float(chdtrc(lags - fitted, statistic)), lags)
