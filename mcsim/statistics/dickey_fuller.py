"""The augmented Dickey-Fuller test for a unit root.

The p-values are MacKinnon's approximation, with the coefficients that statsmodels tabulates.

References
----------
Dickey and Fuller (1979), "Distribution of the estimators for autoregressive time series with a unit
    root".
Said and Dickey (1984), "Testing for unit roots in autoregressive-moving average models of unknown
    order", for the augmented test.
MacKinnon (1994), "Approximate asymptotic distribution functions for unit-root and cointegration
    tests".
Schwert (1989), "Tests for unit roots: a Monte Carlo investigation", for the largest number of lags.
"""

import itertools
import math
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from mcsim._checks import TooShort
from mcsim.estimators.base import Sample
from mcsim.kernels.arma import preliminary
from mcsim.kernels.layout import Array, empty_lanes
from mcsim.kernels.math.linear_algebra import ROWS_AT_ONCE
from mcsim.models.lowest_terms import roots_at_one
from mcsim.statistics.base import Null, SimulatedSeries, TestedModel, Values

MIN_LENGTH = 10
LEVEL = 0.05  # The level of the tests that choose d.
_MAX_CHOSEN_LAGS = 40
# A series with no more observations than this gets no lags. Simulation shows that these limits keep
# the size of the 5% test below 9% when n is 20 or more.
_RESERVED = {"none": 20, "constant": 30, "trend": 40}

Terms = Literal["none", "constant", "trend"]
Criterion = Literal["bic", "aic"]
LagCount = Annotated[int, Meta(ge=0, le=1000)]


class _Surface(NamedTuple):
    """MacKinnon's approximation. The p-value is the normal distribution function of a polynomial in
    the statistic τ, with one polynomial below `joint` and another above it."""

    lowest: float
    joint: float
    highest: float
    below: tuple[float, ...]
    above: tuple[float, ...]


_SURFACES = {
    "none": _Surface(
        -19.04, -1.04, math.inf, (0.032496, 1.2378, 0.6344), (0.033066, -0.06999, 0.93557, 0.4797)
    ),
    "constant": _Surface(
        -18.83, -1.61, 2.74, (0.038269, 1.4412, 2.1659), (-0.010368, -0.12745, 0.93202, 1.7339)
    ),
    "trend": _Surface(
        -16.18, -2.89, 0.7, (0.049588, 1.6047, 3.2512), (-0.060285, -0.37956, 0.61654, 2.5261)
    ),
}


def pvalues(tau: Array, terms: str) -> Array:
    from scipy.special import ndtr

    surface = _SURFACES[terms]
    z = np.where(
        tau <= surface.joint, np.polyval(surface.below, tau), np.polyval(surface.above, tau)
    )
    return np.where(tau < surface.lowest, 0.0, np.where(tau > surface.highest, 1.0, ndtr(z)))


def mean_rule(terms: str) -> str:
    """Whether to subtract the sample mean before the test. With a constant in the regression it
    does not change the statistic, and it reduces rounding error."""
    return "zero" if terms == "none" else "sample"


def _schwerts_limit(n: int) -> int:
    return min(math.ceil(12 * (n / 100) ** 0.25), _MAX_CHOSEN_LAGS)


def _most_lags(n: int, terms: str) -> int:
    """The most lags that a criterion may choose.

    In a short series, a criterion favours whichever lags happen to make the statistic large, and
    the test then rejects far too often. So some observations are reserved, and only one lag is
    allowed for each observation beyond those.
    """
    return min(_schwerts_limit(n), max(n - _RESERVED[terms], 0))


def least_n_for_all_lags(terms: str) -> int:
    """The shortest series for which the number of lags is limited only by Schwert's rule, 12 (n /
    100)^¼."""
    return next(n for n in itertools.count(1) if _most_lags(n, terms) == _schwerts_limit(n))


def t_ratios(sample: Sample, lags: int | None, terms: str, criterion: str) -> tuple[Array, Array]:
    """The Dickey-Fuller statistic of each series, and the number of lags that it used."""
    n, count = sample.n, list(_SURFACES).index(terms)
    if n < (needed := max(MIN_LENGTH, 2 * (lags or 0) + count + 3)):
        raise TooShort(
            f"too few observations for the Dickey-Fuller test: it needs {needed}, and there are {n}"
        )
    most, penalty = lags, 0.0
    if most is None:
        most = _most_lags(n, terms)
        penalty = 2.0 if criterion == "aic" else math.log(n - 1 - most)
    size, tests = count + most + 2, sample.output(2)
    work = empty_lanes(size, size), empty_lanes(size, ROWS_AT_ONCE)
    preliminary.dickey_fuller(sample.blocks, count, penalty, *work, tests)
    tau, chosen = sample.read(tests).T
    return np.where(np.isnan(sample.scale), np.nan, tau), chosen


def dickey_fuller_of(
    sample: Sample, lags: int | None = None, terms: str = "constant", criterion: str = "bic"
) -> Values:
    tau, _ = t_ratios(sample, lags, terms, criterion)
    return {"statistic": tau, "pvalue": pvalues(tau, terms)}


def dickey_fuller(
    series: SimulatedSeries,
    *,
    lags: LagCount | None = None,
    terms: Terms = "constant",
    criterion: Criterion = "bic",
) -> Values:
    """The augmented Dickey-Fuller test for a unit root; by default it chooses its lags."""
    return dickey_fuller_of(series.sample(mean_rule(terms)), lags, terms, criterion)


def _has_a_unit_root(tested: TestedModel) -> bool | None:
    parts, degree = tested.parts(), tested.trend_degree()
    # If an AR and an MA unit root cancel, the first shock remains in the series as a constant
    # level.
    if any(roots_at_one(part.common) for part in parts):
        degree = max(degree, 0)
    if degree >= list(_SURFACES).index(tested.options["terms"]):
        return None  # The regression leaves out a level or a trend that the series has.
    if tested.unit_roots() > 0:
        return True if tested.errors.variance else None
    return False if all(part.is_stationary for part in parts) else None


NULL = Null("unit root", "a unit root", _has_a_unit_root)
