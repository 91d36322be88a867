"""The mean and variance of a distribution in scipy.stats, checked against its density."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mcsim.kernels.layout import Array
from mcsim.models.scipy_tails import tail_index

_TOLERANCE = 1e-5  # of the spread: no study could see less
_OCTAVES, _FEW_OCTAVES = 2.0 ** np.arange(-40, 41), 2.0 ** np.arange(4)
_MOST_TERMS = 20_000
_TRIAL_DRAWS = 16
# These densities are long sums, so get few panels, or integrals, which would take seconds to check.
_COSTLY, _UNCHECKED = ("irwinhall", "ksone", "kstwo"), ("levy_stable", "studentized_range")


class _Integral(NamedTuple):
    value: float
    error: float
    """Of the rule, over the range that it covers."""
    beyond: float
    """What the tails past that range may add."""

    def allows(self, claim: float, spread: float, *, signed: bool) -> bool:
        slack = _TOLERANCE * spread + 10 * self.error
        below = slack + 2 * self.beyond if signed else slack
        return self.value - below <= claim <= self.value + slack + 2 * self.beyond

    def is_accurate(self, spread: float) -> bool:
        return self.error + self.beyond <= _TOLERANCE * spread


def _panel_edges(frozen: Any, centre: float, width: float, widths: float) -> Array:
    """Panels that halve towards the centre, zero and each end, where a density may be singular."""
    low, high = (-math.pi, math.pi) if frozen.dist.name == "vonmises" else frozen.support()
    steps = width * (_FEW_OCTAVES if frozen.dist.name in _COSTLY else _OCTAVES)
    steps = steps[steps <= widths * width]
    near = steps[steps <= width]
    edges = np.r_[centre - steps, centre + steps, low, low + near, high, high - near, -near, near]
    return np.unique(edges[np.isfinite(edges) & (low <= edges) & (edges <= high)])


def _masses(frozen: Any, edges: Array, nodes: int) -> tuple[Array, Array]:
    """Points and their probabilities, by Gauss-Legendre on each panel."""
    offsets, weights = np.polynomial.legendre.leggauss(nodes)
    half = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + half * (1 + offsets)).ravel()
    return points, frozen.pdf(points) * (half * weights).ravel()


def _rules(frozen: Any, centre: float, width: float, widths: float) -> list[tuple[Array, Array]]:
    """A rough rule and a fine one for a density, or the one sum for a discrete distribution."""
    if hasattr(frozen.dist, "pdf"):
        edges = _panel_edges(frozen, centre, width, widths)
        return [_masses(frozen, edges, nodes) for nodes in (7, 12)]
    low, high = frozen.support()
    reach = min(200 * width, _MOST_TERMS)
    points = np.arange(math.ceil(max(low, centre - reach)), min(high, centre + reach) + 0.5)
    return [(points, frozen.pmf(points))]


def _beyond(distances: Array, terms: Array, reach: float) -> float:
    """The rest of a tail that goes on falling as it does over the last octaves within reach."""
    last = float(terms[distances > reach / 2].sum())
    before = float(terms[(reach / 4 < distances) & (distances <= reach / 2)].sum())
    if last <= 1e-12 * terms.sum():
        return 0.0
    return last**2 / (before - last) if last < before else math.inf


def _bulk(frozen: Any) -> tuple[float, float]:
    """A rough centre and width, from draws, since SciPy's quantiles can fail or take for ever."""
    draws = frozen.rvs(_TRIAL_DRAWS, random_state=np.random.default_rng(0))
    lower, centre, upper = map(float, np.quantile(draws, [0.2, 0.5, 0.8]))
    return centre, upper - lower if hasattr(frozen.dist, "pdf") else upper - lower + 1


def _integrals(
    frozen: Any, centre: float, width: float, widths: float
) -> tuple[_Integral, _Integral]:
    """The first two moments about the centre, over so many widths on each side."""
    rules = [
        (points - centre, np.where(np.isfinite(masses), masses, 0.0))
        for points, masses in _rules(frozen, centre, width, widths)
    ]
    offsets, masses = rules[-1]
    lost, distances = abs(masses.sum() - 1), abs(offsets)
    # A density that vanishes close by has no tail. One that does so far out has only underflowed.
    reach = max(distances[masses > 0].max(initial=0.0), min(distances.max(), 256 * width))
    covers_all = (
        np.ptp(frozen.support()) <= 1.001 * np.ptp(offsets) or frozen.dist.name == "vonmises"
    )
    moments = []
    for order in (1, 2):
        values, terms = [float(p @ x**order) for x, p in rules], masses * distances**order
        error = np.ptp(values) + lost * max(terms.sum(), width**order)
        beyond = 0.0 if covers_all else _beyond(distances, terms, reach)
        moments.append(_Integral(values[-1], error, math.inf if lost > 1e-3 else beyond))
    return moments[0], moments[1]


def _checked(frozen: Any, mean: float, variance: float | None) -> tuple[float, float | None]:
    """SciPy's own values where the density bears them out, else the integrals, else NaN."""
    centre, width = _bulk(frozen)
    if not 0 < width < math.inf:
        return mean, variance
    try:
        first, second = _integrals(frozen, centre, width, math.inf)
        if math.isinf((first if variance is None else second).beyond):
            # Far out, some densities stop falling and are only rounding error.
            first, second = _integrals(frozen, centre, width, 64)
    except ArithmeticError:  # some densities raise next to a pole, which says nothing of moments
        return mean, variance
    spread = width if variance is None else math.sqrt(second.value)
    if not (math.isfinite(mean) and first.allows(mean - centre, spread, signed=True)):
        mean = centre + first.value if first.is_accurate(spread) else math.nan
    if variance is None:
        return mean, None
    shift = (mean - centre) ** 2
    if not (0 <= variance < math.inf and second.allows(variance + shift, spread**2, signed=False)):
        variance = second.value - shift if second.is_accurate(spread**2) else math.nan
    return mean, variance


@functools.lru_cache(maxsize=1024)
def standard_moments(name: str, shapes: tuple[float, ...]) -> tuple[float | None, float | None]:
    """At loc 0 and scale 1. None for one that does not exist, and NaN for one not to be had."""
    from scipy import stats

    index = tail_index(name, shapes)
    if index <= 1:
        return None, None
    frozen = getattr(stats, name)(*shapes)
    if index <= 2:
        mean, variance = float(frozen.stats("m")), None
    else:
        mean, variance = map(float, frozen.stats("mv"))
    return (mean, variance) if name in _UNCHECKED else _checked(frozen, mean, variance)
