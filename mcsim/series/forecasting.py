"""Forecasts with their intervals: from one fit, or as a mixture of those from several."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, get_args

import numpy as np

from mcsim._checks import InputError, choose, convert
from mcsim.inference.predictive import ForecastInterval, Mixture
from mcsim.kernels.layout import Array

if TYPE_CHECKING:
    from mcsim.io.timelines import Calendar

MAX_HORIZON = 10_000
# A forecast is clearly negative if it is below zero by this share of the series' mean.
_CLEARLY_NEGATIVE = 0.01


@dataclass(frozen=True)
class Forecast:
    """Forecasts for 1, 2, … steps ahead, on the original scale.

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.5]).simulate(200, rng=0)
    >>> ahead = mcsim.fit(x, order=(1, 0, 0)).forecast(3)
    >>> ahead.mean.shape, ahead.level
    ((3,), 0.95)
    """

    mean: Array
    """The point forecasts. If logarithms were fitted, they are medians on the original scale."""
    se: Array
    lower: Array
    upper: Array
    level: float
    dates: list[str] | None = None
    interval: str = "plug-in"
    """Either "plug-in", which takes the estimates as known, or "predictive", which does not."""

    def exponentiated(self) -> Forecast:
        """The forecast of a series, from this forecast of its logarithms.

        Returns
        -------
        Forecast
            Its `mean` is the median of the lognormal distribution.
        """
        with np.errstate(over="ignore"):
            median, lower, upper = np.exp([self.mean, self.lower, self.upper])
            se = median * np.sqrt(np.exp(self.se**2) * np.expm1(self.se**2))
        return replace(self, mean=median, se=se, lower=lower, upper=upper)


def finished(forecast: Forecast, series: Array, *, is_log: bool) -> Forecast:
    """The forecast on the original scale, with a warning if it takes a positive series below zero.

    `series` holds the values that were fitted.
    """
    if is_log:
        return forecast.exponentiated()
    is_negative = forecast.mean < -_CLEARLY_NEGATIVE * np.nanmean(series)
    if (least := np.nanmin(series)) >= 0 and is_negative.any():
        remedy = "fit its logarithms" if least > 0 else "do not trust them so far ahead"
        warnings.warn(
            f"The series is never negative, but its forecasts fall below zero at step "
            f"{np.argmax(forecast.mean < 0) + 1}, and reach {forecast.mean.min():.4g}. If it "
            f"cannot be negative, {remedy}.",
            stacklevel=3,
        )
    return forecast


def parse_horizon(value: int) -> int:
    horizon = convert(value, int, "horizon")
    if not 1 <= horizon <= MAX_HORIZON:
        raise InputError(f"the horizon must be from 1 to {MAX_HORIZON:,}, not {horizon}")
    return horizon


def parse_interval(value: str) -> str:
    return choose(value, get_args(ForecastInterval), "interval")


def normal_forecast(mean: Array, se: Array, level: float, calendar: Calendar | None) -> Forecast:
    """A forecast whose intervals assume normal errors, with dates if the series has them."""
    half_width = -NormalDist().inv_cdf((1 - level) / 2) * se
    dates = calendar.following(len(mean)) if calendar and calendar.unit != "count" else None
    return Forecast(mean, se, mean - half_width, mean + half_width, level, dates)


def predictive_forecast(plug_in: Forecast, distribution: Mixture) -> Forecast:
    """Keep the point forecasts of `plug_in`, but take their intervals and standard errors from the
    predictive distribution."""
    if np.isnan(distribution.weights).any():
        raise InputError(
            "the predictive intervals cannot be computed, because the likely models have roots too "
            "near the unit circle. The series may need differencing"
        )
    return replace(_with_spread_of(distribution, plug_in), interval="predictive")


def mixture(forecasts: Sequence[Forecast], weights: Array) -> Forecast:
    """The weighted mixture of normal forecasts that have the same horizon and level."""
    means = np.column_stack([forecast.mean for forecast in forecasts])
    sds = np.column_stack([forecast.se for forecast in forecasts])
    distribution = Mixture(means, sds, np.broadcast_to(weights, means.shape), np.inf)
    return _with_spread_of(distribution, replace(forecasts[0], mean=means @ weights))


def _with_spread_of(distribution: Mixture, forecast: Forecast) -> Forecast:
    lower, upper = distribution.interval(forecast.level)
    return replace(forecast, se=distribution.rmse(forecast.mean), lower=lower, upper=upper)
