"""Choosing the seasonal and ordinary differences of a user's series, and saying why.

The rule for d is in `statistics.differencing`, which studies use too.

References
----------
Hyndman and Athanasopoulos (2021), "Forecasting: Principles and Practice", for the threshold of
seasonal strength.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcsim.estimators.base import Sample
from mcsim.kernels.layout import Array
from mcsim.models.orders import Differences
from mcsim.series.diagnostics import dickey_fuller
from mcsim.series.values import difference, require_usable
from mcsim.statistics.base import Test
from mcsim.statistics.dickey_fuller import LEVEL, MIN_LENGTH
from mcsim.statistics.differencing import DifferenceDecision, choose_d

_STRONG_SEASON = 0.64
_NEIGHBOURING_CYCLES = (-2, -1, 1, 2)
_LEAST_SEASONAL_STEPS = 5


class Differencing(NamedTuple):
    """The chosen differences, with the tests and the sentences that explain them."""

    differences: Differences
    tests: list[Test]
    reasons: list[str]


def least_seasonal_length(period: int) -> int:
    """The shortest series that can be differenced seasonally. Each season must be seen twice, and
    the difference must leave a few values."""
    return period + max(period, _LEAST_SEASONAL_STEPS)


def _trend(series: Array, period: int) -> Array:
    """Estimate the trend by a centred moving average over one seasonal cycle, extended in a
    straight line to each end of the series."""
    window = np.convolve(np.ones(period), [0.5, 0.5] if period % 2 == 0 else [1.0]) / period
    middle = np.convolve(series, window, "valid")
    span = min(period, len(middle) - 1)
    reach = np.arange(1, len(window) // 2 + 1) / span
    before = middle[0] + (middle[0] - middle[span]) * reach[::-1]
    after = middle[-1] + (middle[-1] - middle[-1 - span]) * reach
    return np.concatenate([before, middle, after])


def seasonal_strength(series: Array, period: int) -> float:
    """The share of the variation about the trend that the same season in nearby cycles predicts."""
    detrended = (series - _trend(series, period)) / np.ptp(series)
    padded = np.pad(detrended, 2 * period, constant_values=np.nan)
    others = np.array([padded[(2 + k) * period :][: len(series)] for k in _NEIGHBOURING_CYCLES])
    counts = np.count_nonzero(~np.isnan(others), axis=0)
    # Each value was predicted by the mean of k others, and the error of that has 1 + 1 / k times
    # the variance of the noise.
    noise = np.mean((detrended - np.nanmean(others, axis=0)) ** 2 / (1 + 1 / counts))
    return max(1 - float(noise / detrended.var()), 0.0) if detrended.std() > 1e-12 else 0.0


def _findings(d: int, verdict: DifferenceDecision) -> list[str]:
    findings = []
    if verdict.pvalue is not None:
        pvalue = verdict.pvalue[0]
        outcome = "rejected" if pvalue <= LEVEL else "not rejected"
        findings.append(
            f"Dickey-Fuller test at d = {d}: p = {pvalue:.3f}, so a unit root is {outcome}"
        )
    if verdict.kpss is not None:
        is_rejected = verdict.kpss[0] > verdict.kpss_limit
        side, outcome = ("above", "rejected") if is_rejected else ("not above", "not rejected")
        findings.append(
            f"KPSS test at d = {d}: {verdict.kpss[0]:.2f} is {side} {verdict.kpss_limit}, so "
            f"stationarity is {outcome}"
        )
    if np.any(verdict.has_trend):
        findings.append("The mean step is clearly not zero, so the series has a trend")
    return findings


def choose_differences(
    series: Array,
    period: int,
    d: int | None,
    obstacle: Callable[[Differences], str],
    *,
    is_residual: bool,
) -> Differencing:
    """Choose the seasonal and ordinary differences of a series that has no gaps.

    With a `period` of 0, no seasonal difference is considered. `is_residual` says that the series
    holds the residuals of a regression. `obstacle` returns the reason that given differences cannot
    be taken, or else an empty string.
    """
    taken, reasons = Differences(), []

    def is_allowed(differences: Differences, name: str) -> bool:
        if cause := obstacle(differences):
            reasons.append(f"{name} is not taken, because {cause}")
        return not cause

    if period:
        strength, seasonal = seasonal_strength(series, period), Differences(0, 1, period)
        side = "above" if strength > _STRONG_SEASON else "not above"
        reasons.append(
            f"Seasonal strength at period {period}: {strength:.2f}, {side} {_STRONG_SEASON}"
        )
        if strength > _STRONG_SEASON and is_allowed(seasonal, "A seasonal difference"):
            taken = seasonal
        reasons[-1] += f", so D = {taken.seasonal}"
    if d is not None:
        return Differencing(taken._replace(d=d), [], reasons)

    def steps_after(count: int) -> Array:
        require_usable(series, taken._replace(d=count))
        return difference(series, taken._replace(d=count))

    of_each, verdicts = choose_d(
        lambda count: Sample.of_rows(steps_after(count)[None], "sample"),
        is_seasonal=bool(taken.seasonal),
        is_residual=is_residual,
    )
    chosen = int(of_each[0])
    for count, verdict in enumerate(verdicts):
        reasons += _findings(count, verdict)
        name = "A second difference" if count else "A difference"
        if count == chosen or not is_allowed(taken._replace(d=count + 1), name):
            break
        taken = taken._replace(d=count + 1)
    rule = ", since a second difference needs both tests to call for it"
    reasons.append(f"So d = {taken.d}" + rule * (len(verdicts) > 1 and chosen == 1 == taken.d))
    tested = (steps_after(count) for count in range(taken.d + 1))
    tests = [dickey_fuller(steps) for steps in tested if len(steps) >= MIN_LENGTH]
    return Differencing(taken, tests, reasons)
