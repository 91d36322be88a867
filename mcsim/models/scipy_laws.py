"""Any distribution in scipy.stats as a distribution of errors, with its moments checked.

SciPy's formulas for moments often return a number for parameters at which the moment does not
exist. No numerical test can tell a moment that barely exists from one that barely does not, so a
table of tail indices decides. A mean or variance that exists is then checked by integrating the
density.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcsim._checks import InputError, convert, named
from mcsim.kernels.layout import Array
from mcsim.models.distributions import Law

# The tail indices of the distributions that lack some moments.


def _index_of_power(power: float) -> float:
    """The tail index of a distribution whose quantile grows as probability ** −power."""
    return 1 / power if power > 0 else math.inf


_TAIL_INDICES: dict[str, Callable[..., float]] = {
    "alpha": lambda a: 1,
    "betanbinom": lambda n, a, b: a,
    "betaprime": lambda a, b: b,
    "burr": lambda c, d: c,
    "burr12": lambda c, d: c * d,
    "cauchy": lambda: 1,
    "crystalball": lambda beta, m: m - 1,
    "dpareto_lognorm": lambda u, s, a, b: a,
    "f": lambda dfn, dfd: dfd / 2,
    "fisk": lambda c: c,
    "foldcauchy": lambda c: 1,
    "genextreme": lambda c: _index_of_power(-c),
    "gengamma": lambda a, c: -a * c if c < 0 else math.inf,
    "genhyperbolic": lambda p, a, b: math.inf if abs(b) < a else -p if a else -2 * p,
    "genpareto": lambda c: _index_of_power(c),
    "halfcauchy": lambda: 1,
    "invgamma": lambda a: a,
    "invweibull": lambda c: c,
    "jf_skew_t": lambda a, b: 2 * min(a, b),
    "kappa3": lambda a: a,
    "kappa4": lambda h, k: _index_of_power(-k if k < 0 else -h * k),
    "landau": lambda: 1,
    "levy": lambda: 0.5,
    "levy_l": lambda: 0.5,
    "levy_stable": lambda alpha, beta: alpha if alpha < 2 else math.inf,
    "loglaplace": lambda c: c,
    "lomax": lambda c: c,
    "mielke": lambda k, s: s,
    "ncf": lambda dfn, dfd, nc: dfd / 2,
    "nct": lambda df, nc: df,
    "pareto": lambda b: b,
    "rel_breitwigner": lambda rho: 3,
    "skewcauchy": lambda a: 1,
    "studentized_range": lambda k, df: df,
    "t": lambda df: df,
    "tukeylambda": lambda lam: _index_of_power(-lam),
    "yulesimon": lambda alpha: alpha,
    "zipf": lambda a: a - 1,
}


def tail_index(name: str, shapes: tuple[float, ...]) -> float:
    """The tail index. The moments of a lower order than this exist, and no others do."""
    return _TAIL_INDICES[name](*shapes) if name in _TAIL_INDICES else math.inf


# The functions below check the mean and variance of a distribution in scipy.stats against its
# density.


# A moment may be wrong by this share of the distribution's spread. No study could detect a smaller
# error.
_TOLERANCE = 1e-5
_OCTAVES, _FEW_OCTAVES = 2.0 ** np.arange(-40, 41), 2.0 ** np.arange(4)
_MAX_TERMS = 20_000
_TRIAL_DRAWS = 16
# The densities in `_COSTLY` are long sums, so they are integrated over fewer subintervals. Those in
# `_UNCHECKED` are themselves integrals, and would take seconds to check.
_COSTLY, _UNCHECKED = ("irwinhall", "ksone", "kstwo"), ("levy_stable", "studentized_range")


class _Integral(NamedTuple):
    value: float
    error: float
    """The error of the quadrature rule, over the range that it covers."""
    beyond: float
    """An estimate of what the tails beyond the range of the quadrature would add to the
    integral."""

    def allows(self, claim: float, spread: float, *, signed: bool) -> bool:
        slack = _TOLERANCE * spread + 10 * self.error
        below = slack + 2 * self.beyond if signed else slack
        return self.value - below <= claim <= self.value + slack + 2 * self.beyond

    def is_accurate(self, spread: float) -> bool:
        return self.error + self.beyond <= _TOLERANCE * spread


def _panel_edges(frozen: Any, centre: float, width: float, widths: float) -> Array:
    """The edges of the subintervals over which to integrate a density. They halve in width towards
    the centre, zero and each end of the support, where the density may be singular."""
    low, high = (-math.pi, math.pi) if frozen.dist.name == "vonmises" else frozen.support()
    steps = width * (_FEW_OCTAVES if frozen.dist.name in _COSTLY else _OCTAVES)
    steps = steps[steps <= widths * width]
    near = steps[steps <= width]
    edges = np.r_[centre - steps, centre + steps, low, low + near, high, high - near, -near, near]
    return np.unique(edges[np.isfinite(edges) & (low <= edges) & (edges <= high)])


def _masses(frozen: Any, edges: Array, nodes: int) -> tuple[Array, Array]:
    """The Gauss-Legendre nodes between each two `edges`, and the probability that the distribution
    gives to each node."""
    offsets, weights = np.polynomial.legendre.leggauss(nodes)
    half = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + half * (1 + offsets)).ravel()
    return points, frozen.pdf(points) * (half * weights).ravel()


def _rules(frozen: Any, centre: float, width: float, widths: float) -> list[tuple[Array, Array]]:
    """Quadrature rules for a distribution, as points and their probabilities. A density gets a
    rough rule and a fine one, and a discrete distribution gets one exact rule."""
    if hasattr(frozen.dist, "pdf"):
        edges = _panel_edges(frozen, centre, width, widths)
        return [_masses(frozen, edges, nodes) for nodes in (7, 12)]
    low, high = frozen.support()
    reach = min(200 * width, _MAX_TERMS)
    points = np.arange(math.ceil(max(low, centre - reach)), min(high, centre + reach) + 0.5)
    return [(points, frozen.pmf(points))]


def _beyond(distances: Array, terms: Array, reach: float) -> float:
    """Extrapolate the part of a tail that lies beyond `reach`.

    Its sums over successive doublings of the distance are assumed to keep falling geometrically.
    """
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
    """Integrate the first two moments about `centre`, over a range of `widths` × `width` on each
    side."""
    rules = [
        (points - centre, np.where(np.isfinite(masses), masses, 0.0))
        for points, masses in _rules(frozen, centre, width, widths)
    ]
    offsets, masses = rules[-1]
    lost, distances = abs(masses.sum() - 1), abs(offsets)
    # A density that vanishes near the centre really has no tail. One that vanishes far from it has
    # only underflowed.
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
    """SciPy's mean and variance if the density confirms them, or else the integrals, or NaN."""
    centre, width = _bulk(frozen)
    if not 0 < width < math.inf:
        return mean, variance
    try:
        first, second = _integrals(frozen, centre, width, math.inf)
        if math.isinf((first if variance is None else second).beyond):
            # Integrate over a narrower range, because far out in the tails some densities are only
            # rounding error.
            first, second = _integrals(frozen, centre, width, 64)
    # Some densities raise an error next to a pole, which says nothing about their moments.
    except ArithmeticError:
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
    """The mean and variance at loc 0 and scale 1.

    A moment is None if it does not exist, and NaN if it cannot be computed reliably.
    """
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


# The functions below turn the name and options of a SciPy distribution into a `Law`.


_SCIPY = "scipy."
_CIRCULAR = ("vonmises", "vonmises_line", "wrapcauchy")


def scipy_table(entry: Any) -> dict[str, Any] | None:
    """The name and options of a SciPy distribution, frozen or not. None for anything else."""
    if hasattr(entry, "dist") and hasattr(entry, "kwds"):
        shapes = dict(zip(_parameters(entry.dist), entry.args, strict=False))
        return {"name": _SCIPY + entry.dist.name, **shapes, **entry.kwds}
    if hasattr(entry, "rvs") and hasattr(entry, "shapes"):
        return {"name": _SCIPY + entry.name}
    return None


def _parameters(family: Any) -> list[str]:
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc", *(["scale"] if hasattr(family, "pdf") else [])]


def _options(name: str, parameters: list[str], given: dict[str, Any]) -> dict[str, float]:
    """The options in SciPy's order.

    Keys are in lower case, unless only their case tells them apart, as with n and N.
    """
    folded = [parameter.lower() for parameter in parameters]
    keys = parameters if len(set(folded)) < len(folded) else folded
    case_sensitive = [key for key in keys if folded.count(key.lower()) > 1]
    exact = {key: value for key, value in given.items() if key in case_sensitive}
    others = {key: value for key, value in given.items() if key not in case_sensitive}
    spelled = named(others, folded, f"{name} option")
    values = {key: spelled[key.lower()] for key in keys if key.lower() in spelled}
    values = {"loc": 0.0, "scale": 1.0} | values | exact
    if missing := [key for key in keys if key not in values]:
        raise InputError(f"{name} needs the option {missing[0]}")
    return {key: convert(values[key], float, f"{name} option {key}") for key in keys}


def _shifts_and_scales(frozen: Any, standard: Any, loc: float, scale: float) -> bool:
    """Whether `loc` and `scale` only shift and scale the draws.

    They may not, because SciPy rounds discrete draws after shifting them, and wraps circular ones.
    """
    count = 100_000 if frozen.dist.name in _CIRCULAR else 2
    moved = frozen.rvs(count, random_state=np.random.default_rng(0))
    if (loc, scale) == (0, 1):
        return True
    unmoved = standard.rvs(count, random_state=np.random.default_rng(0))
    return np.allclose(moved, unmoved * float(scale) + loc, rtol=1e-12, atol=1e-9 * scale)


def _law(name: str, family: Any, options: dict[str, float]) -> Law:
    values = [int(value) if value.is_integer() else value for value in options.values()]
    shapes = tuple(values[: family.numargs])
    frozen = family(**dict(zip(_parameters(family), values, strict=True)))
    loc, scale = options["loc"], options.get("scale", 1.0)
    low, high = frozen.support()
    if np.isnan([low, high]).any():
        raise InputError(f"{name} is not defined for {options}")
    mean, variance = (low, 0.0) if low == high else standard_moments(family.name, shapes)
    if variance == 0:
        raise InputError(f"{name} is constant for {options}")
    if not _shifts_and_scales(frozen, family(*shapes), loc, scale):
        raise InputError(
            f"SciPy rounds or wraps the draws of {name} for {options}: omit loc and scale"
        )
    mean = None if mean is None else mean * scale + loc
    variance = None if variance is None else variance * scale * scale
    if not (math.isfinite(mean or 0) and (variance is None or 0 < variance < math.inf)):
        raise InputError(
            f"the mean and variance of {name} cannot be computed reliably for {options}. "
            "Give a function that draws from it, and state them"
        )
    return Law(lambda rng, shape: frozen.rvs(shape, random_state=rng).astype(float), mean, variance)


def scipy_law(
    name: str, given: dict[str, Any], unknown: InputError
) -> tuple[str, dict[str, Any], Law]:
    """The distribution's full name, all its options, and its sampler.

    The name and options seed the random numbers.
    """
    from scipy import stats

    name = name.removeprefix(_SCIPY)
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"{unknown} Any name in scipy.stats will do too.") from None
    options = _options(name, _parameters(family), given)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return _SCIPY + name, options, _law(name, family, options)
    except InputError:
        raise
    # At extreme parameters, SciPy may raise any kind of exception.
    except Exception as error:
        raise InputError(f"SciPy cannot use {name} with {options}: {error!r}") from error
