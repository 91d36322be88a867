"""Tests of a user's series for a unit root and for stationarity, and the warnings about a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim._checks import InputError, Whole, convert
from mcsim.estimators.base import Sample
from mcsim.estimators.regression import NOISE
from mcsim.inference.predictive import Mixture
from mcsim.kernels.layout import Array
from mcsim.models.arma import ARMA
from mcsim.models.orders import MAX_PERIOD, Order
from mcsim.series.forecasting import Forecast
from mcsim.series.values import one_series
from mcsim.statistics import dickey_fuller as adf
from mcsim.statistics import kpss as stationarity
from mcsim.statistics.base import Test
from mcsim.statistics.ljung_box import sample_acf

# Inverse roots that are closer than this nearly cancel.
_NEAR_CANCELLING = 0.1
# A series counts as heavily tied if more than this share of its pairs of values are equal. Normal
# values have that share when rounded to a quarter of a standard deviation.
_MAX_TIED_PAIRS = 0.07
# A robust estimate of σ² draws a warning if the residuals' mean square is over
# `_MAX_VARIANCE_RATIO` times as large, or if the series is shorter than `_MIN_ROBUST_LENGTH`.
_MAX_VARIANCE_RATIO, _MIN_ROBUST_LENGTH = 1.25, 40
# The chance of reporting a seasonal pattern in white noise.
_SEASON_TEST_LEVEL = 0.01
# A drift is reported if it is this many standard errors from zero.
_CLEAR_DRIFT = 2.5
# A forecast interval is much too narrow if it covers no more than an interval that should be this
# many times as wide. A nominal 95% is then below 90%.
_TOO_NARROW = 1.2


def dickey_fuller(
    x: ArrayLike, lags: int | None = None, criterion: str = "bic", terms: str = "constant"
) -> Test:
    """The augmented Dickey-Fuller test. A small p-value rejects a unit root.

    Parameters
    ----------
    x : array_like
        One series, of at least 10 values.
    lags : int, optional
        The number of lagged differences in the regression. By default they are chosen, up to
        12 (n / 100)^¼, as in statsmodels. In a short series, a choice among so many would reject up
        to a quarter of true random walks, so they are also at most n − 30. That limit is n − 40
        with a trend, and n − 20 with no terms.
    criterion : {"bic", "aic"}
        The information criterion that chooses them.
    terms : {"constant", "none", "trend"}
        The deterministic terms in the regression. "trend" includes a constant.

    Returns
    -------
    Test
        With `statistic`, `pvalue` and `lags`. The p-value is the approximation in MacKinnon
        (1994), with the coefficients that statsmodels tabulates.

    See Also
    --------
    kpss : The test whose null hypothesis is stationarity.

    Examples
    --------
    >>> import mcsim
    >>> noise = mcsim.ARMA().simulate(200, rng=0)
    >>> [mcsim.dickey_fuller(x).pvalue < 0.05 for x in (noise, noise.cumsum())]
    [True, False]
    """
    terms, lags = convert(terms, adf.Terms, "terms"), convert(lags, adf.LagCount | None, "lags")
    criterion = convert(criterion, adf.Criterion, "criterion") if lags is None else "bic"
    sample = Sample.of_rows(one_series(x, "dickey_fuller")[None], adf.mean_rule(terms))
    tau, chosen = adf.t_ratios(sample, lags, terms, criterion)
    return Test(float(tau[0]), float(adf.pvalues(tau, terms)[0]), int(chosen[0]))


def kpss(x: ArrayLike, lags: int | str | None = "auto", terms: str = "constant") -> Test:
    """The KPSS test. A small p-value rejects stationarity about a level or a trend.

    Parameters
    ----------
    x : array_like
        One series.
    lags : int or {"auto", "legacy", "ndiffs"}
        The number of autocovariances in the estimate of the long-run variance, which must be less
        than n. "auto" or None chooses them from the data, as in Hobijn, Franses and Ooms (2004).
        "legacy" is 12 (n / 100)^¼, rounded up. Those two rules are statsmodels'. "ndiffs" is 3 √n /
        13, rounded down, as in R's `forecast::ndiffs`. The automatic order uses that rule for a
        first difference.
    terms : {"constant", "trend"}
        What the series is stationary about under the null hypothesis. A trend has a constant too.

    Returns
    -------
    Test
        With `statistic`, `pvalue` and `lags`. The p-value is interpolated in the table of
        Kwiatkowski, Phillips, Schmidt and Shin (1992), which runs from 0.01 to 0.10. So 0.10 means
        "0.10 or more", and is not a rejection at 10%. Likewise 0.01 means "0.01 or less".

    See Also
    --------
    dickey_fuller : The test whose null hypothesis is a unit root.

    Examples
    --------
    >>> import mcsim
    >>> noise = mcsim.ARMA().simulate(500, rng=1)
    >>> [mcsim.kpss(x).pvalue for x in (noise, noise.cumsum())]
    [0.1, 0.01]
    """
    terms, lags = convert(terms, stationarity.Terms, "terms"), "auto" if lags is None else lags
    rule = convert(lags, stationarity.LagRule if isinstance(lags, str) else Whole, "lags")
    sample = Sample.of_rows(one_series(x, "kpss")[None], "sample")
    if np.isnan(sample.scale[0]):
        raise InputError("the values are too large or too small to test, and need rescaling")
    statistic, chosen = stationarity.kpss_statistics(sample, rule, terms)
    if np.isnan(statistic[0]):
        raise InputError("the series is a straight line, so it has no variation about its trend")
    pvalue = stationarity.pvalues(statistic, terms)
    return Test(float(statistic[0]), float(pvalue[0]), int(chosen[0]))


def status_warnings(
    model: ARMA, order: Order, status: str, details: Mapping[str, Any]
) -> list[str]:
    """Explain a status other than "ok"."""
    if status == "boundary":
        # Only a root of 1 cancels a difference, and only if a difference was taken.
        ma_roots = ARMA(ma=model.ma).ma_roots, ARMA(ma=model.sma).ma_roots
        differences = order.d + order.season.d, order.season.d
        causes = "one difference too many", "a seasonal pattern that does not change"
        hints = [
            f" An MA root on the unit circle often means {cause}."
            for cause, roots, taken in zip(causes, ma_roots, differences, strict=True)
            if taken and np.abs(roots - 1).min(initial=np.inf) < 0.001
        ]
        opening = "The estimate is on the boundary of the admissible models"
        return [f"{opening}, so its standard errors mean little.{''.join(hints)}"]
    if status == "max_iter" and (effective_draws := details.get("effective_draws", 0)) > 0:
        return [
            f"The importance weights degenerated, to {effective_draws:.0f} effective draws, so the "
            "posterior median is rough. Give more draws, or a smaller order."
        ]
    stopped = "The method stopped at its iteration limit, before it converged."
    return [stopped] if status == "max_iter" else []


def root_warnings(model: ARMA) -> list[str]:
    """Warn of a model that is not stationary, and of roots that nearly cancel."""
    found = [] if model.is_stationary else ["The estimate is not stationary."]
    for kind, part in (
        ("An", ARMA(model.ar, model.ma)),
        ("A seasonal", ARMA(model.sar, model.sma)),
    ):
        gap = np.abs(np.subtract.outer(1 / part.ar_roots, 1 / part.ma_roots)).min(initial=np.inf)
        if gap < _NEAR_CANCELLING:
            found.append(
                f"{kind} AR root and an MA root nearly cancel (their inverses are {gap:.3f} "
                "apart), so a smaller model may fit as well."
            )
    return found


def trend_warnings(steps: Array, order: Order, mean: str) -> list[str]:
    """Warn of a drift that the model leaves out, or else of a unit root in the differences."""
    if mean == "zero" and len(order.differences.lags) == 1 and _has_clear_mean(steps):
        return [
            f"The differences have a mean of {steps.mean():.3g}, and the forecasts leave out this "
            'drift. Fit it with mean="estimate".'
        ]
    can_difference = len(steps) >= adf.MIN_LENGTH and not (order.d and order.season.d)
    if not can_difference or (test := dickey_fuller(steps)).pvalue <= adf.LEVEL:
        return []
    return [
        f"The series may have a unit root (Dickey-Fuller p = {test.pvalue:.2f}), so it may need "
        "differencing."
    ]


def _has_clear_mean(steps: Array) -> bool:
    """Whether the mean is far from zero, by a standard error that allows for autocorrelation."""
    lags = math.isqrt(len(steps))
    acf = sample_acf(steps, lags)[1:]
    inflation = max(float(1 + 2 * acf @ (1 - np.arange(1, lags + 1) / (lags + 1))), 1.0)
    return bool(abs(steps.mean()) > _CLEAR_DRIFT * steps.std() * math.sqrt(inflation / len(steps)))


def _likely_period(residuals: Array) -> int:
    """The period of a seasonal pattern in the residuals, or 0 if chance could explain the pattern.

    It is the lag of the largest autocorrelation, or the least divisor of that lag whose
    autocorrelation is nearly as large.
    """
    longest, count = min(len(residuals) // 3, MAX_PERIOD), np.count_nonzero(~np.isnan(residuals))
    if longest < 3:
        return 0
    acf = sample_acf(residuals, longest)
    peak = 2 + int(acf[2:].argmax())
    if acf[peak] * math.sqrt(count) < -NormalDist().inv_cdf(_SEASON_TEST_LEVEL / longest):
        return 0
    divisors = (lag for lag in range(2, peak + 1) if not peak % lag)
    return next(lag for lag in divisors if acf[lag] > 0.6 * acf[peak])


def residual_warnings(test: Test, residuals: Array, order: Order, known_period: int) -> list[str]:
    """Warn of a failed Ljung-Box test, and of a seasonal pattern that the model lacks."""
    found = []
    if test.pvalue < adf.LEVEL:
        found.append(
            f"The residuals are autocorrelated (Ljung-Box p = {test.pvalue:.2g} at {test.lags} "
            "lags), so the model misses some of the pattern, and its intervals may mislead."
        )
    if not order.season.period and known_period != 1 and (period := _likely_period(residuals)):
        remedy = f"seasonal_order=(0, 1, 1, {period})" if known_period else f"period={period}"
        found.append(
            f"The series seems to have a seasonal pattern of length {period}, which this model "
            f"lacks. Try {remedy}{'' if known_period else ', and let the order be chosen'}."
        )
    return found


def narrow_interval_warnings(plug_in: Forecast, predictive: Mixture) -> list[str]:
    """Warn if the predictive distribution gives some plug-in interval far less than its level."""
    normal, chances = NormalDist(), predictive.cdf(plug_in.upper) - predictive.cdf(plug_in.lower)
    least = 1 - 2 * normal.cdf(normal.inv_cdf((1 - plug_in.level) / 2) / _TOO_NARROW)
    worst = int(chances.argmin())
    if not chances[worst] < least:
        return []
    return [
        "The forecast intervals take the estimates as known, and are likely to be much too narrow: "
        f"the {100 * plug_in.level:g}% interval at step {worst + 1} has a chance of about "
        f'{math.floor(100 * chances[worst])}% of holding the outcome. Use interval="predictive", '
        "which allows for the uncertainty of the estimates."
    ]


NARROW_POSTERIOR = (
    'With regressors, "posterior" intervals are too narrow, because they come from the residuals '
    "of least squares. In a short and persistent series, a 95% interval may cover only half the "
    'time. Prefer the "calibrated" intervals of "ml".'
)


def tiny_regressor_warnings(names: Sequence[str], regressors: Array, series: Array) -> list[str]:
    """Warn of a regressor that is so small that it may be only rounding error. It is not refused,
    since it may just be in tiny units."""
    limit = NOISE * min(np.nanmax(np.abs(series)), 1)
    return [
        f'The regressor "{name}" is never larger than {size:.0e}. If that is only rounding error, '
        "its coefficient means nothing, so leave it out."
        for name, size in zip(names, np.nanmax(np.abs(regressors), axis=0), strict=True)
        if size < limit
    ]


def is_heavily_tied(series: Array) -> bool:
    counts, n = np.unique(series, return_counts=True)[1], len(series)
    return bool(counts @ (counts - 1) > _MAX_TIED_PAIRS * n * (n - 1))


def tie_warnings(series: Array) -> list[str]:
    """Warn of ties, for a method that is drawn to estimates that make many residuals equal."""
    if not is_heavily_tied(series):
        return []
    values, counts = np.unique(series, return_counts=True)
    return [
        f"Many values are tied ({counts.max() / len(series):.0%} are exactly "
        f"{values[counts.argmax()]:g}). If that comes from counting, rounding or censoring, "
        "it draws this method to simple fractions or 0, with standard errors far too small. Use ml."
    ]


def robust_scale_warnings(residuals: Array, sigma2: float) -> list[str]:
    """Warn that σ² is too small, for a method whose estimate ignores the largest residuals."""
    found = []
    if (ratio := float(np.mean(residuals**2)) / sigma2) > _MAX_VARIANCE_RATIO:
        found.append(
            f"The residuals' mean square is {ratio:.2g} times the robust sigma2, so forecast "
            "intervals allow for no outliers or heavy tails. Forecasts start from the series as it "
            "is, so an outlier near its end carries over."
        )
    if len(residuals) < _MIN_ROBUST_LENGTH:
        found.append(
            "In so short a series the robust scale, and with it each standard error, is too small."
        )
    return found
