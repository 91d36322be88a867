"""The rule that chooses the number of ordinary differences, for one series or a study's batch.

A first difference is taken unless the Dickey-Fuller test rejects a unit root. A second needs
evidence in its favour, because that test has little power in a short series, and a needless second
difference extrapolates the latest slope for ever.

References
----------
Dickey and Fuller (1979), "Distribution of the estimators for autoregressive time series with a unit
    root".
Hyndman and Khandakar (2008), "Automatic time series forecasting: the forecast package for R".
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcsim.estimators.base import Sample
from mcsim.kernels.layout import Array
from mcsim.statistics.dickey_fuller import LEVEL, MIN_LENGTH, dickey_fuller_of
from mcsim.statistics.kpss import CRITICAL_VALUES, kpss_statistics

_SECOND_DIFFERENCE_LEVEL = 0.01


class DifferenceDecision(NamedTuple):
    """Whether each series needs another difference, and why. A test that was not made is None."""

    needs_difference: Any
    pvalue: Array | None
    """The p-value of the Dickey-Fuller test."""
    kpss: Array | None = None
    kpss_limit: float = math.inf
    has_trend: Any = False


def _has_trend(sample: Sample) -> Any:
    """Whether a t test finds that the mean of the first differences is not zero.

    The test is exact for a normal random walk, and hardly ever rejects for a stationary series.
    """
    from scipy.special import stdtrit

    # NumPy sums a contiguous row in the same way whatever else is in the batch.
    steps = np.diff(np.ascontiguousarray(sample.read(sample.blocks)))
    count = steps.shape[1]
    se = steps.std(axis=1, ddof=1) / math.sqrt(count)
    return np.abs(steps.mean(axis=1)) > stdtrit(count - 1, 1 - LEVEL / 2) * se


def _first_difference(sample: Sample, *, with_kpss: bool) -> DifferenceDecision:
    """Decide on a first difference, which is taken if any one of the tests calls for it.

    The Dickey-Fuller test has no trend in its regression, so it mistakes growth that slows for a
    return to a mean.
    """
    pvalue = dickey_fuller_of(sample)["pvalue"] if sample.n >= MIN_LENGTH else None
    kpss, limit = None, CRITICAL_VALUES["constant"][LEVEL]
    if with_kpss or pvalue is None:
        kpss = kpss_statistics(sample, "ndiffs", "constant")[0]
    is_needed = has_trend = _has_trend(sample)
    if pvalue is not None:
        is_needed = is_needed | ~(pvalue <= LEVEL)
    if kpss is not None:
        is_needed = is_needed | (kpss > limit)
    return DifferenceDecision(is_needed, pvalue, kpss, limit, has_trend)


def _second_difference(steps: Sample) -> DifferenceDecision:
    """Decide on a second difference, which is taken only if both tests call for it.

    The KPSS test has no lags, which gives it the most power. Autocorrelated differences then make
    it reject too often, but the Dickey-Fuller test allows for those.
    """
    pvalue, kpss = dickey_fuller_of(steps)["pvalue"], kpss_statistics(steps, 0, "constant")[0]
    limit = CRITICAL_VALUES["constant"][_SECOND_DIFFERENCE_LEVEL]
    return DifferenceDecision((pvalue > LEVEL) & (kpss > limit), pvalue, kpss, limit)


def choose_d(
    sample_after: Callable[[int], Sample], *, is_seasonal: bool, is_residual: bool = False
) -> tuple[Any, list[DifferenceDecision]]:
    """Each series' d, and the verdicts on the first difference and perhaps on the second.

    `sample_after(d)` gives the centred series after d ordinary differences, and after a seasonal
    one if `is_seasonal`. There, and in the residuals of a regression, the Dickey-Fuller test
    rejects a true unit root too often, so the KPSS test is used as well.
    """
    sample = sample_after(0)
    first = _first_difference(sample, with_kpss=is_seasonal or is_residual)
    chosen = first.needs_difference.astype(int)
    if is_seasonal or sample.n <= MIN_LENGTH or not chosen.any():
        return chosen, [first]
    second = _second_difference(sample_after(1))
    return chosen + chosen * second.needs_difference, [first, second]
