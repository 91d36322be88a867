"""Where the global search looks. The spacings were set against searches a hundred times longer."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mcsim.kernels.layout import Array
from mcsim.models.polynomials import to_coefficients

_FINEST_SWEEP = 400  # a longer series is swept as one of this length
_SWEEP_WITHOUT_AR = 24  # with no AR factor to cancel it, an MA factor cuts no narrow notch
_SCATTERED_A_DIMENSION, _NEIGHBOURS = 24, 3
_SCATTERED_IN_THE_PLANE = 12  # at q = 2 the sweeps of factors cover most of it already
_NEARLY_ON_THE_CIRCLE = 1.55  # an arcsine; many maxima have an MA root on the circle itself


def scattered(size: int, count: int, reach: float = 1.3) -> Array:
    """Reflections spread evenly in arcsine up to `reach`, from zero on, by a Kronecker sequence."""
    ratio = 2.0
    for _ in range(30):  # the golden ratio of this dimension
        ratio = (1 + ratio) ** (1 / (size + 1))
    unit = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1, size + 1))) % 1
    return np.sin(2 * reach * (unit - 0.5))


class Sweep(NamedTuple):
    """Pairs of factors to screen, a row each, and rows that give each pair's neighbours."""

    factors: Array
    neighbours: Array


def _along_lines(lengths: list[int]) -> Array:
    """The neighbours of points that lie in order on several lines."""
    ends = np.cumsum([0, *lengths])
    places = np.arange(ends[-1])
    return np.array([places - ~np.isin(places, ends), places + ~np.isin(places + 1, ends)], float)


@functools.lru_cache(maxsize=64)
def real_factors(with_ar: bool, n: int, density: int) -> Sweep:
    """Even in atanh, to within about 1 / n of ±1."""
    reach = math.log(n) / 2 + 0.3
    places = np.linspace(-reach, reach, 2 * density * math.ceil(2 * reach))[:, None]
    ar = np.tanh(np.clip(places, 0.6 - reach, reach - 0.6))
    return Sweep(np.hstack([ar[:, : int(with_ar)], np.tanh(places)]), _along_lines([len(places)]))


def _root_pairs(gap: float, count: int) -> Array:
    radius, angles = math.exp(-min(gap, 0.3)), np.pi * (np.arange(count) + 0.5) / count
    return np.column_stack([-2 * radius * np.cos(angles), np.full(count, radius**2)])


@functools.lru_cache(maxsize=64)
def complex_factors(with_ar: bool, n: int, density: int) -> Sweep:
    """Three sweeps of frequencies: notches on the unit circle, narrow bumps, and broad ones."""
    n = min(n, _FINEST_SWEEP) if with_ar else _SWEEP_WITHOUT_AR
    counts = [math.ceil(frequencies * density) for frequencies in (n / 2, n / 6, 6)]
    ar = np.vstack([*map(_root_pairs, (4 / n, 12 / n, 1), counts)])
    ma = np.vstack([*map(_root_pairs, (0.5 / n, 12 / n, 1), counts)])
    return Sweep(np.hstack([ar[:, : 2 * with_ar], ma]), _along_lines(counts))


@functools.lru_cache(maxsize=64)
def scattered_factors(p: int, q: int, sets: int) -> Sweep:
    """Whole MA parts, in sets that each spread over all there are. Neighbours share a set."""
    size = _SCATTERED_A_DIMENSION * (q - 1) if q > 2 else _SCATTERED_IN_THE_PLANE
    points, nearest = scattered(q, sets * size, _NEARLY_ON_THE_CIRCLE), []
    for first in range(0, len(points), size):
        places = np.arcsin(points[first : first + size])
        # The sequence repeats its distances, and rounding must not be what breaks the ties.
        distances = np.square(places[:, None] - places).sum(axis=2).round(9)
        nearest.append(first + np.argsort(distances, axis=0, kind="stable")[1 : 1 + _NEIGHBOURS])
    factors = np.hstack([np.zeros((len(points), p)), to_coefficients(points, 0)])
    return Sweep(np.ascontiguousarray(factors), np.ascontiguousarray(np.hstack(nearest), float))
