"""Reasons to doubt a fit, as sentences."""

import math
from statistics import NormalDist

import numpy as np

from mcsim.kernels.layout import Array
from mcsim.models.arma import ARMA
from mcsim.models.orders import MAX_PERIOD, Order
from mcsim.series.diagnostics import dickey_fuller
from mcsim.statistics.base import Test
from mcsim.statistics.dickey_fuller import LEVEL, MIN_LENGTH
from mcsim.statistics.ljung_box import sample_acf

_NEAR_CANCELLING = 0.1
_MOST_TIED_PAIRS = 0.07  # as when normal values are rounded to a quarter of their sd
_WIDEST_RESIDUALS, _SHORTEST_FOR_ROBUST_SCALE = 1.25, 40
_FALSE_SEASONS = 0.01  # the chance of naming a period in white noise
_CLEAR_DRIFT = 2.5  # standard errors


def of_status(model: ARMA, status: str, effective_draws: float) -> list[str]:
    if status == "boundary":
        ma_roots = np.abs(ARMA(ma=model.ma).ma_roots), np.abs(ARMA(ma=model.sma).ma_roots)
        causes = "one difference too many", "a seasonal pattern that does not change"
        hints = [
            f" An MA root on the unit circle often means {cause}."
            for cause, roots in zip(causes, ma_roots, strict=True)
            if roots.min(initial=np.inf) < 1.001
        ]
        opening = "The estimate is on the boundary of the admissible models"
        return [f"{opening}, so its standard errors mean little.{''.join(hints)}"]
    if status == "max_iter" and effective_draws > 0:
        return [
            f"The importance weights degenerated, to {effective_draws:.0f} effective draws, so the "
            "posterior median is rough. Give more draws, or a smaller order."
        ]
    stopped = "The method stopped at its iteration limit, before it converged."
    return [stopped] if status == "max_iter" else []


def of_roots(model: ARMA) -> list[str]:
    found = [] if model.is_stationary else ["The estimate is not stationary."]
    for kind, part in (
        ("An", ARMA(model.ar, model.ma)),
        ("A seasonal", ARMA(model.sar, model.sma)),
    ):
        gap = np.abs(np.subtract.outer(1 / part.ar_roots, 1 / part.ma_roots)).min(initial=np.inf)
        if gap < _NEAR_CANCELLING:
            found.append(
                f"{kind} AR root and an MA root nearly cancel (their inverses are {gap:.3f} "
                "apart), "
                "so a smaller model may fit as well."
            )
    return found


def of_drift(steps: Array) -> list[str]:
    """For differences that were fitted with a mean of zero."""
    lags = math.isqrt(len(steps))
    acf = sample_acf(steps, lags)[1:]
    long_run = max(float(1 + 2 * acf @ (1 - np.arange(1, lags + 1) / (lags + 1))), 1.0)
    if abs(steps.mean()) <= _CLEAR_DRIFT * steps.std() * math.sqrt(long_run / len(steps)):
        return []
    return [
        f"The differences have a mean of {steps.mean():.3g}, and the forecasts leave out this "
        'drift. Fit it with mean="estimate".'
    ]


def of_unit_root(steps: Array, order: Order) -> list[str]:
    if len(steps) < MIN_LENGTH or (order.d and order.season.d):
        return []
    if (test := dickey_fuller(steps)).pvalue <= LEVEL:
        return []
    return [
        f"The series may have a unit root (Dickey-Fuller p = {test.pvalue:.2f}), so it may need "
        "differencing."
    ]


def likely_period(residuals: Array) -> int:
    """The lag of the largest autocorrelation, or its least divisor that is nearly as large, if
    chance would seldom give one so large. Otherwise 0."""
    longest, count = min(len(residuals) // 3, MAX_PERIOD), np.count_nonzero(~np.isnan(residuals))
    if longest < 3:
        return 0
    acf = sample_acf(residuals, longest)
    peak = 2 + int(acf[2:].argmax())
    if acf[peak] * math.sqrt(count) < -NormalDist().inv_cdf(_FALSE_SEASONS / longest):
        return 0
    divisors = (lag for lag in range(2, peak + 1) if not peak % lag)
    return next(lag for lag in divisors if acf[lag] > 0.6 * acf[peak])


def of_residuals(test: Test, residuals: Array, order: Order, known_period: int) -> list[str]:
    found = []
    if test.pvalue < LEVEL:
        found.append(
            f"The residuals are autocorrelated (Ljung-Box p = {test.pvalue:.2g} at {test.lags} "
            "lags), so the model misses some of the pattern, and its intervals may mislead."
        )
    if not order.season.period and known_period != 1 and (period := likely_period(residuals)):
        remedy = f"seasonal_order=(0, 1, 1, {period})" if known_period else f"period={period}"
        found.append(
            f"The series seems to have a seasonal pattern of length {period}, which this model "
            f"lacks. Try {remedy}{'' if known_period else ', and let the order be chosen'}."
        )
    return found


def is_heavily_tied(series: Array) -> bool:
    counts, n = np.unique(series, return_counts=True)[1], len(series)
    return bool(counts @ (counts - 1) > _MOST_TIED_PAIRS * n * (n - 1))


def of_ties(series: Array) -> list[str]:
    """For a method that a crowd of equal residuals attracts."""
    if not is_heavily_tied(series):
        return []
    values, counts = np.unique(series, return_counts=True)
    return [
        f"Many values are tied ({counts.max() / len(series):.0%} are exactly "
        f"{values[counts.argmax()]:g}). If that comes from counting, rounding or censoring, "
        "it draws "
        "this method to simple fractions or 0, with standard errors far too small. Use ml."
    ]


def of_robust_scale(residuals: Array, sigma2: float) -> list[str]:
    """For a method whose σ² ignores the largest residuals."""
    found = []
    if (ratio := float(np.mean(residuals**2)) / sigma2) > _WIDEST_RESIDUALS:
        found.append(
            f"The residuals' mean square is {ratio:.2g} times the robust sigma2, so forecast "
            "intervals "
            "allow for no outliers or heavy tails. Forecasts start from the series as it is, so an "
            "outlier near its end carries over."
        )
    if len(residuals) < _SHORTEST_FOR_ROBUST_SCALE:
        found.append(
            "In so short a series the robust scale, and with it each standard error, is too small."
        )
    return found
