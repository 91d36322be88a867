"""Ljung and Box's test for autocorrelation.

References
----------
Ljung and Box (1978), "On a measure of lack of fit in time series models".
"""

import contextlib
from typing import Literal

import numpy as np

from mcsim._checks import Count, InputError, TooShort, Whole, convert
from mcsim.estimators.base import Estimated, Sample
from mcsim.estimators.prediction import residuals
from mcsim.kernels.layout import Array
from mcsim.models.orders import Order
from mcsim.statistics.base import Fits, Null, SimulatedSeries, Test, TestedModel, Values


def sample_acf(x: Array, lags: int) -> Array:
    """The autocorrelations at lags 0…`lags`. A missing value counts as the sample mean."""
    centred = np.nan_to_num((x - np.nanmean(x)) / (np.nanmax(x) - np.nanmin(x)))
    sums = np.array([centred[lag:] @ centred[: len(x) - lag] for lag in range(lags + 1)])
    return sums / sums[0]


def _checked_lags(lags: int | None, removed: int, n: int, period: int) -> int:
    if lags is None:
        seasons = 2 * period if 2 * period < n else n // 2
        lags = min(max(min(10, n // 5), seasons, removed + 3), n - 1)
    lags = convert(lags, Count, "lags")
    if max(lags, removed + 1) >= n:
        raise TooShort(
            f"the Ljung-Box test needs fewer lags than n = {n}, and has {max(lags, removed + 1)}"
        )
    if lags <= removed:
        raise InputError(
            f"the Ljung-Box test needs more lags than the {removed} degrees of freedom removed"
        )
    return lags


def _test(acf: Array, n: int, removed: int) -> tuple[Array, Array]:
    """The Ljung-Box statistic and its p-value, from autocorrelations at lags 1, 2, … along the last
    axis. The χ² loses `removed` degrees of freedom."""
    from scipy.special import chdtrc

    lags = acf.shape[-1]
    statistic = n * (n + 2) * sum(acf[..., k] ** 2 / (n - 1 - k) for k in range(lags))
    return np.asarray(statistic), chdtrc(lags - removed, statistic)


def ljung_box_of_one(residuals: Array, lags: int | None, removed: int, period: int) -> Test:
    """Test one series of residuals, which may have gaps.

    The χ² distribution has `removed` fewer degrees of freedom than there are lags.
    """
    is_seen = ~np.isnan(residuals)
    n = int(is_seen.sum())
    lags = _checked_lags(lags, removed, n, period)
    acf = sample_acf(residuals, lags)[1:]
    if n < len(residuals):  # An autocorrelation's variance depends on its number of pairs.
        pairs = np.array([np.sum(is_seen[lag:] & is_seen[:-lag]) for lag in range(1, lags + 1)])
        acf *= np.sqrt((n - np.arange(1, lags + 1)) / np.maximum(pairs, 1))
    statistic, pvalue = _test(acf, n, removed)
    return Test(float(statistic), float(pvalue), lags)


def _around_gaps(fit: Estimated, lags: int | None, removed: int, period: int) -> Values:
    """Test residuals that have missing values.

    The result is NaN if too few are left, or the fit failed.
    """
    rows, tests = fit.sample.read(residuals(fit)), np.full((2, fit.sample.count), np.nan)
    has_residuals = np.count_nonzero(np.isfinite(rows), axis=1) > removed + 1
    for row in np.flatnonzero(has_residuals & ~np.isnan(fit.found.mean)):
        with contextlib.suppress(TooShort):
            test = ljung_box_of_one(np.array(rows[row]), lags, removed, period)
            tests[:, row] = test.statistic, test.pvalue
    return {"statistic": tests[0], "pvalue": tests[1]}


def ljung_box(
    series: SimulatedSeries,
    fits: Fits | None = None,
    *,
    lags: Count | None = None,
    fitdf: Whole | None = None,
    of: Literal["residuals", "series"] = "residuals",
) -> Values:
    """The Ljung-Box test of each fit's residuals; by default it loses p + q degrees of freedom."""
    if fits:
        removed = fits.own.order.size if fitdf is None else fitdf
        if fits.own.sample.gapped:
            _checked_lags(lags, removed, fits.own.sample.n, series.season.period)
            return _around_gaps(fits.own, lags, removed, series.season.period)
        sample = series.kept(
            ("residuals", id(fits.own)), lambda: Sample.of_lanes(residuals(fits.own), "sample")
        )
    else:
        sample, removed = series.sample("sample"), fitdf or 0
    acov = sample.read(sample.acov(_checked_lags(lags, removed, sample.n, series.season.period)))
    variance = np.where(np.isnan(sample.scale), np.nan, acov[:, 0])
    statistic, pvalue = _test(acov[:, 1:] / variance[:, None], sample.n, removed)
    return {"statistic": statistic, "pvalue": pvalue}


def _shows_autocorrelation(tested: TestedModel, fitted: Order) -> bool:
    """Whether fitting too small an order is sure to leave autocorrelation in the residuals, at the
    lags that are tested."""
    regular, seasonal = parts = tested.parts()
    period = tested.model.order.season.period or fitted.season.period
    has_both = regular.p + regular.q and seasonal.p + seasonal.q
    if (
        # An AR part with a non-invertible MA part may be an all-pass filter, which has no
        # autocorrelation.
        any(part.p and not part.is_invertible for part in parts)
        # A unit root of the regular or the seasonal part may cancel with the other part.
        or (has_both and not all(part.is_stationary for part in parts))
        # A fitted regular part with enough lags can represent a true seasonal part, and vice versa.
        or 0 < period <= max(fitted.p, fitted.q)
        or 0 < fitted.season.period <= max(regular.p, regular.q)
    ):
        return False
    polynomials = regular.ar, regular.ma, seasonal.ar, seasonal.ma
    unfitted = [
        lag * step
        for polynomial, degree, step in zip(
            polynomials, fitted.degrees, (1, 1, period, period), strict=True
        )
        for lag, value in enumerate(polynomial)
        if value and lag > degree
    ]
    return min(unfitted) <= (tested.options["lags"] or max(fitted.size + 3, period))


def _leaves_white_noise(tested: TestedModel) -> bool | None:
    """Whether the null hypothesis holds, or None if that cannot be decided.

    GARCH errors are uncorrelated, so they satisfy it, although the test's theory assumes more.
    """
    fitted, (regular, seasonal) = tested.fitted or Order(0, 0, 0), tested.parts()
    periods = {tested.model.order.season.period, fitted.season.period} - {0}
    left = tested.trend_degree() - len(fitted.differences.lags)
    if len(periods) > 1 or left > 0:
        return None
    needed = regular.p, regular.q, seasonal.p, seasonal.q
    is_white = not any(needed)
    # Outliers are independent, but a fit or a difference spreads each one over several residuals.
    if tested.model.outliers and (fitted.differences.lost or (fitted.size and not is_white)):
        return None
    if any(need > degree for need, degree in zip(needed, fitted.degrees, strict=True)):
        return False if _shows_autocorrelation(tested, fitted) else None
    is_misled = not tested.fit_is_consistent or (left == 0 and not tested.fit_has_mean)
    is_stationary = regular.is_stationary and seasonal.is_stationary
    return True if is_stationary and not (fitted.size and is_misled) else None


NULL = Null("white noise", "no autocorrelation", _leaves_white_noise)
