"""The search for the maximum likelihood of a seasonal model, or of a series with gaps.

1. Climb from the start. With gaps, that is the global maximum for the filled-in series.
2. If a factor is mixed or has two MA terms, climb too from the best of some scattered points.
3. An MA likelihood often has one maximum on the unit circle and another inside it. So move each MA
   reflection of the best point in turn over a grid, and climb from the grid's other peaks.

The later climbs are rough, and only one that wins is finished.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim.estimators.search.local_search import lowest_of_each
from mcsim.estimators.search.points import scattered
from mcsim.kernels.layout import Array
from mcsim.kernels.optimising.optimiser import ITERATIONS, POINT, VALUE
from mcsim.models.orders import Order

# (series, points, the gain at which to stop or None for no step at all) → outcomes
Climb = Callable[[Any, Array, float | None], Array]

_ROUGH_GAIN, _MARGIN = 3e-4, 2.0  # in log-likelihood
_SCATTERED_A_COEFFICIENT, _CLIMBS_A_COEFFICIENT = 8, 2
_GRID_POINTS, _GRID_END = 6, 0.985


def _values(climb: Climb, series: Any, points: Array) -> Array:
    """From (series, tries, size) to (series, tries)."""
    count, tries, size = points.shape
    outcomes = climb(series.repeat(tries), points.reshape(-1, size), None)
    return outcomes[:, VALUE].reshape(count, tries)


def _best_scattered(climb: Climb, count: int, size: int, effort: int) -> tuple[Any, Array]:
    points = scattered(size, effort * _SCATTERED_A_COEFFICIENT * size)
    values = _values(climb, np.arange(count), np.broadcast_to(points, (count, *points.shape)))
    chosen = values.argsort(axis=1, kind="stable")[:, : effort * _CLIMBS_A_COEFFICIENT * size]
    return np.arange(count).repeat(chosen.shape[1]), points[chosen.ravel()]


def _other_peaks(
    climb: Climb, best: Array, index: int, margin: float, effort: int
) -> tuple[Any, Array]:
    grid = _GRID_END * np.sin(np.linspace(-np.pi / 2, np.pi / 2, effort * _GRID_POINTS))
    points = best[:, None, POINT:].repeat(len(grid), axis=1)
    points[:, :, index] = grid

    # Only where an end of the grid is a rival at all is the rest of it worth a look.
    at_end = _values(climb, np.arange(len(best)), points[:, [0, -1]]).min(axis=1)
    rows = np.flatnonzero(at_end < best[:, VALUE] + margin)
    best, points = best[rows], points[rows]
    values = _values(climb, rows, points)

    # The best point is itself a neighbour of the two grid points around it.
    padded = np.pad(values, [(0, 0), (1, 1)], constant_values=np.inf)
    place = np.searchsorted(grid, best[:, POINT + index])[:, None]
    is_beside = (np.arange(len(grid)) == place) | (np.arange(len(grid)) == place - 1)
    is_peak = (values <= padded[:, :-2]) & (values <= padded[:, 2:])
    is_peak[:, [0, -1]] = True  # a maximum on the circle can be too narrow for the grid
    is_other = np.where(is_beside, values < best[:, VALUE, None], is_peak)
    is_other[:, [0, -1]] |= (np.abs(best[:, POINT + index]) < _GRID_END)[:, None]
    series, step = np.nonzero(is_other & (values < best[:, VALUE, None] + margin))
    return rows[series], points[series, step]


def maximise_by_filter(climb: Climb, order: Order, starts: Array, n: int, effort: int) -> Array:
    """One outcome for each series, whose iterations are those of all the climbs."""
    everyone = np.arange(len(starts))
    best = climb(everyone, starts, 0.0)
    if not (effort and order.ma_lags):
        return best

    def improved(series: Any, points: Array) -> Array:
        if not len(series):
            return best
        outcomes = climb(series, points, _ROUGH_GAIN)
        lowest = lowest_of_each(np.append(everyone, series), np.vstack([best, outcomes]))
        rows = np.flatnonzero(lowest[:, VALUE] < best[:, VALUE])
        polished = climb(rows, lowest[rows, POINT:], 0.0)
        polished[:, ITERATIONS] += lowest[rows, ITERATIONS]
        lowest[rows] = polished
        return lowest

    p, q, seasonal_p, seasonal_q = order.degrees
    if (q and p + q > 1) or (seasonal_q and seasonal_p + seasonal_q > 1):
        best = improved(*_best_scattered(climb, len(starts), order.size, effort))
    for index in range(order.ar_count, order.size):
        best = improved(*_other_peaks(climb, best, index, effort * _MARGIN / n, effort))
    return best
