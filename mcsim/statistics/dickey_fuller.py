"""The augmented Dickey-Fuller test for a unit root."""

import math
from statistics import NormalDist

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mcsim._checks import InputError, Whole, choose, convert
from mcsim.kernels.layout import Array
from mcsim.statistics.base import Test

MIN_LENGTH = 10
_MAX_LAGS = 40


def _triangle(x: Array, lags: int) -> tuple[Array, int]:
    """R of the regression of Δx_t on a constant, x_{t−1} and `lags` of Δx, and its row count."""
    steps = sliding_window_view(np.diff(x), lags + 1)[:, ::-1]
    columns = np.column_stack([np.ones(len(steps)), x[lags:-1], steps[:, 1:], steps[:, 0]])
    return np.asarray(np.linalg.qr(columns, mode="r")), len(steps)


def _chosen_lags(x: Array, criterion: str) -> int:
    n = len(x)
    most = min(math.ceil(12 * (n / 100) ** 0.25), n // 2 - 2, _MAX_LAGS)
    triangle, rows = _triangle(x, most)
    penalty = 2 if choose(criterion, ("aic", "bic"), "criterion") == "aic" else math.log(rows)
    squares = np.cumsum(triangle[::-1, -1] ** 2)[::-1][2:]  # of each nested regression
    return int(np.argmin(rows * np.log(squares + 1e-20) + penalty * np.arange(len(squares))))


def _t_ratio(x: Array, lags: int) -> float:
    triangle, rows = _triangle(x, lags)
    weights = np.linalg.pinv(triangle[:-1, :-1], rcond=1e-12)[1]
    noise = max(abs(triangle[-1, -1]), 1e-10) / math.sqrt(rows - lags - 2)
    tau = float(weights @ triangle[:-1, -1] / (noise * np.linalg.norm(weights)))
    return tau if math.isfinite(tau) else 0.0


def _pvalue(tau: float) -> float:
    if tau < -18.83:
        return 0.0
    if tau > 2.74:
        return 1.0
    surface = (0.038269, 1.4412, 2.1659) if tau <= -1.61 else (-0.010368, -0.12745, 0.93202, 1.7339)
    return NormalDist().cdf(float(np.polyval(surface, tau)))


def unit_root_test(series: Array, lags: int | None, criterion: str) -> Test:
    n, x = len(series), (series - series.mean()) / np.ptp(series)
    if n < max(MIN_LENGTH, 2 * convert(lags or 0, Whole, "lags") + 4):
        raise InputError(f"too few observations for the Dickey-Fuller test: there are {n}")
    with np.errstate(divide="ignore", invalid="ignore"):  # a series may be exactly linear
        lags = _chosen_lags(x, criterion) if lags is None else lags
        tau = _t_ratio(x, lags)
    return Test(tau, _pvalue(tau), lags)
