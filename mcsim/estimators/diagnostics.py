"""Tests of a series and of a fit."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from mcsim._checks import Count, InputError, Whole, choose, convert
from mcsim.estimators.series import one_series
from mcsim.kernels.layout import Array
from mcsim.models.arma import ARMA

LEVEL = 0.05
MIN_UNIT_ROOT_LENGTH = 10
_MAX_AUGMENTATION = 40
_NEAR_CANCELLING = 0.1


@dataclass(frozen=True)
class Test:
    statistic: float
    pvalue: float
    lags: int


def sample_acf(x: Array, lags: int) -> Array:
    """Lags 0…`lags`, about the sample mean."""
    centred = (x - x.mean()) / np.ptp(x)
    sums = np.array([centred[lag:] @ centred[: len(x) - lag] for lag in range(lags + 1)])
    return sums / sums[0]


def ljung_box(residuals: Array, lags: int | None, fitted: int) -> Test:
    from scipy.special import chdtrc

    n = len(residuals)
    lags = (
        min(max(min(10, n // 5), fitted + 3), n - 1)
        if lags is None
        else convert(lags, Count, "lags")
    )
    if not fitted < lags < n:
        raise InputError(
            f"the Ljung-Box test needs more lags than p + q = {fitted} and fewer than n = {n}"
        )
    statistic = (
        n * (n + 2) * np.sum(sample_acf(residuals, lags)[1:] ** 2 / (n - np.arange(1, lags + 1)))
    )
    return Test(float(statistic), float(chdtrc(lags - fitted, statistic)), lags)


def _triangle(x: Array, lags: int) -> tuple[Array, int]:
    """R of the regression of Δx_t on a constant, x_{t−1} and `lags` of Δx, and its row count."""
    steps = sliding_window_view(np.diff(x), lags + 1)[:, ::-1]
    columns = np.column_stack([np.ones(len(steps)), x[lags:-1], steps[:, 1:], steps[:, 0]])
    return np.asarray(np.linalg.qr(columns, mode="r")), len(steps)


def dickey_fuller(x: ArrayLike, lags: int | None = None, criterion: str = "bic") -> Test:
    """The augmented Dickey-Fuller test with a constant. A small p-value rejects a unit root.

    Without `lags`, "bic" or "aic" chooses them, up to 12 (n / 100)^¼. The p-value is the
    approximation in MacKinnon (1994), with the coefficients that statsmodels tabulates.
    """
    series = one_series(x, "dickey_fuller")
    n, series = len(series), (series - series.mean()) / np.ptp(series)
    if n < max(MIN_UNIT_ROOT_LENGTH, 2 * convert(lags or 0, Whole, "lags") + 4):
        raise InputError(f"too few observations for the Dickey-Fuller test: there are {n}")
    with np.errstate(divide="ignore", invalid="ignore"):  # a series may be exactly linear
        if lags is None:
            most = min(math.ceil(12 * (n / 100) ** 0.25), n // 2 - 2, _MAX_AUGMENTATION)
            triangle, rows = _triangle(series, most)
            penalty = (
                2 if choose(criterion, ("aic", "bic"), "criterion") == "aic" else math.log(rows)
            )
            squares = np.cumsum(triangle[::-1, -1] ** 2)[::-1][2:]  # of each nested regression
            lags = int(
                np.argmin(rows * np.log(squares + 1e-20) + penalty * np.arange(len(squares)))
            )
        triangle, rows = _triangle(series, lags)
        weights = np.linalg.pinv(triangle[:-1, :-1], rcond=1e-12)[1]
        noise = max(abs(triangle[-1, -1]), 1e-10) / math.sqrt(rows - lags - 2)
        tau = float(weights @ triangle[:-1, -1] / (noise * np.linalg.norm(weights)))
    tau = tau if math.isfinite(tau) else 0.0
    surface = (0.038269, 1.4412, 2.1659) if tau <= -1.61 else (-0.010368, -0.12745, 0.93202, 1.7339)
    pvalue = (
        0.0
        if tau < -18.83
        else 1.0
        if tau > 2.74
        else NormalDist().cdf(float(np.polyval(surface, tau)))
    )
    return Test(tau, pvalue, lags)


def doubts(model: ARMA, status: str, series: Array) -> list[str]:
    found = []
    if status == "boundary":
        found.append(
            "The estimate is on the boundary of the admissible models, so its standard errors "
            "mean little. An MA root on the unit circle often means one difference too many."
        )
    if status == "max_iter":
        found.append("The method stopped at its iteration limit, before it converged.")
    if not model.is_stationary:
        found.append("The estimate is not stationary.")
    gap = np.abs(np.subtract.outer(1 / model.ar_roots, 1 / model.ma_roots)).min(initial=np.inf)
    if gap < _NEAR_CANCELLING:
        found.append(
            f"An AR root and an MA root nearly cancel (their inverses are {gap:.3f} apart), so a "
            "smaller model may fit as well."
        )
    if len(series) >= MIN_UNIT_ROOT_LENGTH and (test := dickey_fuller(series)).pvalue > LEVEL:
        found.append(
            f"The series may have a unit root (Dickey-Fuller p = {test.pvalue:.2f}), so it may "
            "need differencing."
        )
    return found
