"""Where the global search looks. The spacings were set against searches a hundred times longer."""

import functools
import math

import numpy as np

from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array

_FINEST_SWEEP = 400  # a longer series is swept as one of this length
_SWEEP_WITHOUT_AR = 24  # with no AR factor to cancel it, an MA factor cuts no narrow notch


def scattered(size: int, count: int) -> Array:
    """Reflections spread evenly in arcsine, from zero on, by a Kronecker sequence."""
    ratio = 2.0
    for _ in range(30):  # the golden ratio of this dimension
        ratio = (1 + ratio) ** (1 / (size + 1))
    unit = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1, size + 1))) % 1
    return np.sin(2.6 * (unit - 0.5))


def _real_factors(n: int, density: int) -> list[Array]:
    """Even in atanh, to within about 1 / n of ±1. AR steps are 1.5 standard errors."""
    reach = math.log(n) / 2 + 0.3
    places = np.linspace(-reach, reach, 2 * density * math.ceil(2 * reach))
    ar = np.tanh(np.clip(places, 0.6 - reach, reach - 0.6))
    step = np.minimum(1.5 * np.sqrt((1 - ar**2) / n), 0.4 * (1 - ar**2))
    return [np.column_stack([np.tanh(places), ar, ar + step, ar - step])]


def _complex_factors(n: int, density: int) -> list[Array]:
    """Three sweeps: notches on the unit circle, narrow bumps, and broad ones."""
    sweeps = []
    for ma_gap, ar_gap, frequencies in (
        (0.5 / n, 4 / n, n / 2),
        (12 / n, 12 / n, n / 6),
        (1, 1, 6),
    ):
        count, ar_gap = math.ceil(frequencies * density), min(ar_gap, 0.3)
        spread = min(1.5 / math.sqrt(n * ar_gap), 0.8)
        # The MA pair, the AR pair, and that a step either way in modulus and then in angle.
        radii = np.exp(-np.append(min(ma_gap, 0.3), ar_gap * np.exp([0, spread, -spread, 0, 0])))
        turns = 0.6 * spread * ar_gap * np.array([0, 0, 0, 0, 1, -1])
        angles = np.pi * (np.arange(count)[:, None] + 0.5) / count + turns
        pairs = np.stack(np.broadcast_arrays(-2 * radii * np.cos(angles), radii**2), axis=-1)
        sweeps.append(pairs.reshape(count, -1))
    return sweeps


@functools.lru_cache(maxsize=64)
def factors_for(degree: int, with_ar: bool, n: int, effort: int) -> tuple[Array, Array]:
    """The factors as `screen` takes them, and the indices of each one's two neighbours."""
    if degree == 1:
        sweeps = _real_factors(n, effort if with_ar else 2 * effort)
    else:
        sweeps = _complex_factors(min(n, _FINEST_SWEEP) if with_ar else _SWEEP_WITHOUT_AR, effort)
    factors = np.vstack(sweeps)[:, : None if with_ar else degree]
    ends, places = np.cumsum([0, *map(len, sweeps)]), np.arange(len(factors))
    neighbours = places - ~np.isin(places, ends), places + ~np.isin(places + 1, ends)
    return np.repeat(factors[:, :, None], WIDTH, axis=2), np.array(neighbours)
