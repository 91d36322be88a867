"""The KPSS test, whose null hypothesis is that a series is stationary about a level or a trend.

With e_t the residuals from that level or trend, and S_t = e_1 + … + e_t, the statistic is
Σ S_t² / (n² s²). Here s² is the long-run variance of the residuals, estimated with Bartlett's
weights. A large statistic rejects stationarity.

References
----------
Kwiatkowski, Phillips, Schmidt and Shin (1992), "Testing the null hypothesis of stationarity against
    the alternative of a unit root".
Hobijn, Franses and Ooms (2004), "Generalizations of the KPSS-test for stationarity".
Schwert (1989), "Tests for unit roots: a Monte Carlo investigation".
"""

import math
from typing import Any, Literal

import numpy as np

from mcsim._checks import TooShort, Whole
from mcsim.estimators.base import Sample
from mcsim.kernels.layout import Array
from mcsim.statistics.base import Null, SimulatedSeries, TestedModel, Values

Terms = Literal["constant", "trend"]
LagRule = Literal["auto", "legacy", "ndiffs"]

# The large-sample critical value for each level, from table 1 of Kwiatkowski and others (1992).
CRITICAL_VALUES = {
    "constant": {0.10: 0.347, 0.05: 0.463, 0.025: 0.574, 0.01: 0.739},
    "trend": {0.10: 0.119, 0.05: 0.146, 0.025: 0.176, 0.01: 0.216},
}


def _residuals(sample: Sample, terms: str) -> Array:
    """The residuals from the mean or from a linear trend, with a row for each series. A row is NaN
    if the series is unusable or is exactly a straight line."""
    # NumPy sums a contiguous row in the same way whatever else is in the batch.
    rows = np.ascontiguousarray(sample.read(sample.blocks))
    residuals = rows - rows.mean(axis=1, keepdims=True)
    if terms == "trend":
        time = np.arange(sample.n) - (sample.n - 1) / 2
        slopes = (residuals * time).sum(axis=1, keepdims=True) / np.square(time).sum()
        residuals -= slopes * time
        rounding = 8 * np.finfo(float).eps * (1 + np.abs(sample.centre) / sample.scale)
        residuals[np.abs(residuals).max(axis=1) <= rounding] = np.nan
    residuals[np.isnan(sample.scale)] = np.nan
    return residuals


def _automatic_lags(residuals: Array) -> Array:
    """The number of lags for the long-run variance, by the rule of Hobijn, Franses and Ooms, before
    it is rounded down."""
    n = residuals.shape[1]
    total, weighted = np.square(residuals).sum(axis=1), np.zeros(len(residuals))
    for lag in range(1, int(n ** (2 / 9)) + 1):
        products = 2 * (residuals[:, lag:] * residuals[:, :-lag]).sum(axis=1)
        total += products
        weighted += lag * products
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1.1447 * np.cbrt(n * np.square(weighted / total))


def _chosen_lags(residuals: Array, lags: int | str) -> Any:
    """The number of lags for each series, which is at most n − 1."""
    count, n = residuals.shape
    if lags == "auto":
        chosen = _automatic_lags(residuals)
    elif lags == "legacy":
        chosen = np.full(count, math.ceil(12 * (n / 100) ** 0.25))
    elif lags == "ndiffs":
        chosen = np.full(count, 3 * math.sqrt(n) / 13)
    else:
        chosen = np.full(count, lags)
    return np.fmin(chosen, n - 1).astype(int)


def _long_run_variances(partial_sums: Array, lags: Any) -> Array:
    """Bartlett's estimate of the long-run variance of each series, from the partial sums of its
    residuals.

    The weighted sum of the autocovariances equals the sum of the squared moving sums of `lags` + 1
    residuals, divided by n (`lags` + 1). That form is never negative, and takes a time that does
    not grow with the lags. The residuals sum to zero, so the partial sums are zero past both ends.
    """
    variances, n = np.empty(len(lags)), partial_sums.shape[1]
    for width in np.unique(lags) + 1:
        rows = np.flatnonzero(lags + 1 == width)
        moving_sums = np.zeros((len(rows), n + width))
        moving_sums[:, :n] = sums = partial_sums[rows]
        moving_sums[:, width:] -= sums
        variances[rows] = np.square(moving_sums).sum(axis=1) / (n * width)
    return variances


def kpss_statistics(sample: Sample, lags: int | str, terms: str) -> tuple[Array, Array]:
    """The KPSS statistic of each series, and the number of lags that it used."""
    n = sample.n
    needed = max(4 if terms == "trend" else 3, 0 if isinstance(lags, str) else lags + 1)
    if n < needed:
        given = "" if isinstance(lags, str) else f" with lags = {lags}"
        raise TooShort(
            f"too few observations for the KPSS test{given}: it needs {needed}, and there are {n}"
        )
    residuals = _residuals(sample, terms)
    chosen, partial_sums = _chosen_lags(residuals, lags), residuals.cumsum(axis=1)
    variances = _long_run_variances(partial_sums, chosen)
    return np.square(partial_sums).sum(axis=1) / (n**2 * variances), chosen


def pvalues(statistics: Array, terms: str) -> Array:
    """The p-values, interpolated in the table of critical values. They run from 0.01 to 0.10."""
    table = CRITICAL_VALUES[terms]
    return np.interp(statistics, list(table.values()), list(table))


def kpss(
    series: SimulatedSeries, *, lags: Whole | LagRule = "auto", terms: Terms = "constant"
) -> Values:
    """The KPSS test of stationarity about a level or a trend; by default it chooses its lags."""
    statistics, _ = kpss_statistics(series.sample("sample"), lags, terms)
    values = {"statistic": statistics, "pvalue": pvalues(statistics, terms)}
    # A p-value of 0.10 stands for every larger one, so the critical values decide the rejections.
    for name, level in (("reject01", 0.01), ("reject05", 0.05), ("reject10", 0.10)):
        is_rejected = statistics > CRITICAL_VALUES[terms][level]
        values[name] = np.where(np.isnan(statistics), np.nan, is_rejected)
    return values


def _is_stationary(tested: TestedModel) -> bool | None:
    allowed = 1 if tested.options["terms"] == "trend" else 0
    if tested.unit_roots() > 0 or tested.trend_degree() > allowed:
        return False
    # The hypothesis is of a finite long-run variance, which needs errors that have a variance.
    is_stationary = all(part.is_stationary for part in tested.parts())
    return True if is_stationary and tested.errors.variance else None


NULL = Null("stationarity", "stationarity", _is_stationary)
