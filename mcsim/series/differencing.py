"""Choosing the differences of a user's series."""

from typing import NamedTuple

import numpy as np

from mcsim._checks import InputError
from mcsim.kernels.layout import Array
from mcsim.models.orders import Differences
from mcsim.series.diagnostics import dickey_fuller
from mcsim.series.values import difference, require_usable
from mcsim.statistics.base import Test
from mcsim.statistics.dickey_fuller import LEVEL, MIN_LENGTH
from mcsim.statistics.order import MOST_CHOSEN_DIFFERENCES

# The threshold of Hyndman and Athanasopoulos, "Forecasting: Principles and Practice".
_STRONG_SEASON = 0.64
_NEIGHBOURING_SEASONS = (-2, -1, 1, 2)
_KPSS_CRITICAL = 0.463  # at 5%, about a constant


class Choice(NamedTuple):
    differences: Differences
    tests: list[Test]
    reasons: list[str]


def has_room_for(period: int, n: int) -> bool:
    """A seasonal difference must leave more than a season, and enough to test."""
    return period > 1 and n >= max(2 * period + 4, period + MIN_LENGTH + 1)


def seasonal_strength(series: Array, period: int) -> float:
    """The share of the variation about the trend that the neighbouring seasons foretell."""
    window = np.convolve(np.ones(period), [0.5, 0.5] if period % 2 == 0 else [1.0]) / period
    half = len(window) // 2
    swings = (series[half:-half] - np.convolve(series, window, "valid")) / np.ptp(series)
    padded, reach = np.pad(swings, 2 * period, constant_values=np.nan), len(swings)
    others = np.array([padded[(2 + k) * period :][:reach] for k in _NEIGHBOURING_SEASONS])
    counts = np.count_nonzero(~np.isnan(others), axis=0)
    swings, others, counts = swings[counts > 0], others[:, counts > 0], counts[counts > 0]
    # The error of a mean of k others has 1 + 1 / k times the variance of the noise.
    noise = np.mean((swings - np.nanmean(others, axis=0)) ** 2 / (1 + 1 / counts))
    return max(1 - float(noise / swings.var()), 0.0) if swings.std() > 1e-12 else 0.0


def kpss(series: Array) -> float:
    """Kwiatkowski, Phillips, Schmidt and Shin's statistic: large if the level wanders."""
    n, centred = len(series), (series - series.mean()) / np.ptp(series)
    lags = int(3 * n**0.5 / 13)
    products = [
        centred[lag:] @ centred[: n - lag] * (1 - lag / (lags + 1)) for lag in range(lags + 1)
    ]
    return float(np.square(centred.cumsum()).sum() / (n * (2 * sum(products) - products[0])))


def _too_few_to_choose(n: int) -> InputError:
    example = (1, 0, 0) if n > 3 else (0, 0, 0)
    return InputError(
        f"too few observations to choose an order: there are {n}, and it can take "
        f"{MIN_LENGTH + MOST_CHOSEN_DIFFERENCES}. Fit a given one, such as order={example}"
    )


def _by_dickey_fuller(series: Array) -> Choice:
    tests, reasons = [], []
    for d in range(MOST_CHOSEN_DIFFERENCES + 1):
        require_usable(series, Differences(d))
        if len(series) - d < MIN_LENGTH:
            raise _too_few_to_choose(len(series))
        tests.append(test := dickey_fuller(difference(series, Differences(d))))
        verdict = "rejected" if test.pvalue <= LEVEL else "not rejected"
        reasons.append(
            f"Dickey-Fuller test at d = {d}: p = {test.pvalue:.3f}, so a unit root is {verdict}"
        )
        if test.pvalue <= LEVEL:
            break
    return Choice(Differences(len(tests) - 1), tests, reasons)


def _after_seasonal_difference(series: Array, seasonal: Differences) -> Choice:
    """Each test often misses a unit root under a seasonal MA term, so either one may find it."""
    require_usable(series, seasonal)
    steps = difference(series, seasonal)
    statistic, test = kpss(steps), dickey_fuller(steps)
    wanders = statistic > _KPSS_CRITICAL or test.pvalue > LEVEL
    verdict = "wander, so d = 1" if wanders else "are steady, so d = 0"
    reason = (
        f"The seasonal differences {verdict} (KPSS {statistic:.2f}, Dickey-Fuller p = "
        f"{test.pvalue:.3f})"
    )
    return Choice(seasonal._replace(d=int(wanders)), [test], [reason])


def choose_differences(series: Array, period: int, d: int | None) -> Choice:
    """For a series without gaps. A `period` of 0 asks for no seasonal difference."""
    seasonal, reasons = Differences(), []
    if period:
        strength = seasonal_strength(series, period)
        seasonal = Differences(0, 1, period) if strength > _STRONG_SEASON else seasonal
        side = "above" if seasonal.lost else "not above"
        reasons.append(
            f"Seasonal strength at period {period}: {strength:.2f}, {side} {_STRONG_SEASON}, so "
            f"D = {seasonal.seasonal}"
        )
    if d is not None:
        return Choice(seasonal._replace(d=d), [], reasons)
    regular = (
        _after_seasonal_difference(series, seasonal) if seasonal.lost else _by_dickey_fuller(series)
    )
    return regular._replace(reasons=reasons + regular.reasons)
