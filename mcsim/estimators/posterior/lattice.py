"""Quadrature of a posterior over one or two reflections.

The midpoint rule converges faster than any power on a smooth peak that dies out within the range.
It is applied to the angles arcsin r, in which a likelihood is about equally wide everywhere. The
first lattice spans every model. Each later one closes in on the cells that hold any mass, or, when
it cannot close in and the peak is still too sharp for it, has twice as many points a side.
"""

import math
from typing import Any

import numpy as np

from mcsim.estimators.posterior.density import Posterior, Summary, in_groups
from mcsim.kernels.layout import Array

_FIRST_SIDE = 32
_MOST_POINTS = 1 << 14
_MOST_ROUNDS = 40
# In log density: how far below the peak a cell holds no mass, and the second difference at a peak
# that is resolved. A normal peak has the latter when a cell is one standard deviation wide.
_NEGLIGIBLE, _SHARPEST = 14.0, 1.0


def _centres(boxes: Array, side: int) -> Array:
    """(rows, axes, side), from boxes of (rows, axes, 2)."""
    low, high = boxes[:, :, :1], boxes[:, :, 1:]
    return low + (high - low) * (np.arange(side) + 0.5) / side


def _log_densities(posterior: Posterior, rows: Any, boxes: Array, side: int) -> Array:
    """(rows, side) or (rows, side, side), as a density of the angles."""
    angles = _centres(boxes, side)
    points, log_rates = np.sin(angles), np.log(np.cos(angles))
    # Where it reaches ±1 the density falls linearly to zero, and the rule overstates an end cell.
    log_rates[:, :, [0, -1]] += math.log(11 / 12)
    if boxes.shape[1] == 1:
        return posterior.log_density(rows, points) + log_rates[:, 0]
    pairs = np.stack([points[:, 0].repeat(side, axis=1), np.tile(points[:, 1], side)], axis=1)
    logs = posterior.log_density(rows, pairs).reshape(-1, side, side)
    return logs + log_rates[:, 0, :, None] + log_rates[:, 1, None, :]


def _closer_boxes(logs: Array, boxes: Array) -> Array:
    """Around the cells with mass, and one more on each side."""
    side, closer = logs.shape[1], np.empty_like(boxes)
    profiles = [logs] if logs.ndim == 2 else [logs.max(axis=2), logs.max(axis=1)]
    for axis, profile in enumerate(profiles):
        has_mass = profile >= profile.max(axis=1, keepdims=True) - _NEGLIGIBLE
        first, end = has_mass.argmax(axis=1), side - has_mass[:, ::-1].argmax(axis=1)
        shares = np.column_stack([first - 1, end + 1]).clip(0, side) / side
        closer[:, axis] = boxes[:, axis, :1] + np.diff(boxes[:, axis]) * shares
    return closer


def _are_resolved(logs: Array) -> Any:
    count, side = logs.shape[:2]
    peak = np.unravel_index(logs.reshape(count, -1).argmax(axis=1), logs.shape[1:])
    resolved = np.ones(count, bool)
    for axis in range(len(peak)):
        middle = peak[axis].clip(1, side - 2)
        below, at, above = (
            logs[np.arange(count), *peak[:axis], middle + step, *peak[axis + 1 :]]
            for step in (-1, 0, 1)
        )
        resolved &= np.abs(2 * at - below - above) < _SHARPEST
    return resolved


def _cumulative(density: Array) -> Array:
    """Along the last axis, at the cells' edges, with Euler and Maclaurin's first correction."""
    mass = np.zeros((*density.shape[:-1], density.shape[-1] + 1))
    np.cumsum(density, axis=-1, out=mass[..., 1:])
    mass[..., 1:-1] += np.diff(density) / 24
    return mass


def _median(density: Array, box: Array) -> Array:
    """Of the reflection, from its marginal density of (rows, side)."""
    each, side, mass = np.arange(len(density)), density.shape[1], _cumulative(density)
    half = mass[:, -1] / 2
    cell = (mass[:, 1:] >= half[:, None]).argmax(axis=1)
    wanted, held = half - mass[each, cell], mass[each, cell + 1] - mass[each, cell]
    # Within the cell the density is taken to be linear.
    slope = (
        density[each, np.minimum(cell + 1, side - 1)] - density[each, np.maximum(cell - 1, 0)]
    ) / 2
    slope = slope.clip(-2 * held, 2 * held)
    opening = held - slope / 2
    share = 2 * wanted / (opening + np.sqrt(np.maximum(opening**2 + 2 * slope * wanted, 1e-300)))
    return np.sin(box[:, 0] + (box[:, 1] - box[:, 0]) * (cell + share) / side)


def _median_of_product(density: Array, boxes: Array) -> Array:
    """Of r₁ (1 + r₂), the first coefficient of a quadratic, by bisection."""
    count, side, _ = density.shape
    mass = _cumulative(density.transpose(0, 2, 1).copy())
    factors = 1 + np.sin(_centres(boxes, side)[:, 1])
    origin, width = boxes[:, 0, :1], np.diff(boxes[:, 0]) / side
    median, half = np.zeros((count, 1)), mass[:, :, -1].sum(axis=1) / 2
    for halvings in range(40):
        place = ((np.arcsin((median / factors).clip(-1, 1)) - origin) / width).clip(0, side)
        cell = np.minimum(place.astype(int), side - 1)[:, :, None]
        before, after = (np.take_along_axis(mass, cell + end, axis=2)[:, :, 0] for end in (0, 1))
        below = (before + (after - before) * (place - cell[:, :, 0])).sum(axis=1)
        median += np.where(below < half, 1.0, -1.0)[:, None] * 0.5**halvings
    return median[:, 0]


def _summary(logs: Array, boxes: Array, is_quadratic: bool) -> Summary:
    count, side = logs.shape[:2]
    peak = logs.reshape(count, -1).max(axis=1)
    density = np.exp(logs - peak.reshape(-1, *[1] * (logs.ndim - 1)))
    if logs.ndim == 2:
        medians = [_median(density, boxes[:, 0])]
    else:
        medians = [
            _median_of_product(density, boxes)
            if is_quadratic
            else _median(density.sum(axis=2), boxes[:, 0]),
            _median(density.sum(axis=1), boxes[:, 1]),
        ]
    mass = density.reshape(count, -1).sum(axis=1)
    cell = np.prod(np.diff(boxes)[:, :, 0] / side, axis=1)
    return Summary(np.column_stack(medians), peak + np.log(mass * cell), np.full(count, np.nan))


def integrate(posterior: Posterior) -> Summary:
    count, size = posterior.sample.count, posterior.order.size
    is_quadratic = max(posterior.order.degrees) == 2
    boxes = np.tile([-math.pi / 2, math.pi / 2], (count, size, 1))
    sides = np.full(count, _FIRST_SIDE)
    result = Summary(np.empty((count, size)), np.empty(count), np.empty(count))

    def advance(rows: Any, side: int, is_last: bool) -> None:
        logs = _log_densities(posterior, rows, boxes[rows], side)
        closer = _closer_boxes(logs, boxes[rows])
        closes_in = (np.diff(closer) < 0.6 * np.diff(boxes[rows])).any(axis=(1, 2))
        is_finest = ~closes_in & ((2 * side) ** size > _MOST_POINTS)
        done = _are_resolved(logs) | is_finest | is_last
        if done.any():
            for whole, part in zip(
                result, _summary(logs[done], boxes[rows[done]], is_quadratic), strict=True
            ):
                whole[rows[done]] = part
        boxes[rows], sides[rows] = closer, np.where(done, 0, np.where(closes_in, side, 2 * side))

    for rounds in range(1, _MOST_ROUNDS + 1):
        waiting = sides.copy()
        for side in np.unique(waiting[waiting > 0]).tolist():
            for rows in in_groups(np.flatnonzero(waiting == side), side**size):
                advance(rows, side, rounds == _MOST_ROUNDS)
        if not sides.any():
            break
    return result
