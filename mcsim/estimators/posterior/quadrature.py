"""Quadrature of a posterior over one or two reflection coefficients.

The midpoint rule converges faster than any power on a smooth peak that dies out within the range.
It is applied to the angles arcsin r, in which a likelihood is about equally wide everywhere. The
first lattice spans every model. Each later one closes in on the cells that hold any mass, or, when
it cannot close in and the peak is still too sharp for it, has twice as many points a side.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim.estimators.posterior.integration import (
    INSIDE,
    Posterior,
    PosteriorSummary,
    WantedQuantiles,
    cumulative_mass,
    in_groups,
    midpoints,
    normalised,
)
from mcsim.kernels.layout import Array
from mcsim.models.orders import Order
from mcsim.models.polynomials import stepped_down

# A function that takes the numbers of some series, and returns preliminary estimates of their
# reflection coefficients.
Pilot = Callable[[Any], Array]

_FIRST_SIDE = 32
_MAX_POINTS = 1 << 14
_MAX_ROUNDS = 40
# Both are in units of log density. A cell that is `_NEGLIGIBLE` below the peak is taken to hold no
# mass. A peak counts as resolved if its second difference is at most `_SHARPEST`, which for a
# normal peak means that a cell is at most one standard deviation wide.
_NEGLIGIBLE, _SHARPEST = 14.0, 1.0
# The errors of integration on the two sides of a median cancel. They do not for a quantile in a
# tail, which therefore needs cells a quarter as wide.
_SHARPEST_FOR_TAILS = _SHARPEST / 16
# If the log posterior under normal errors is `_DOUBTFUL` below its peak at an estimate, the search
# is repeated. If it is `_RULED_OUT` below, the estimate is rejected.
_DOUBTFUL, _RULED_OUT = 3.0, 7.0
# A cell of the grid is not evaluated if its log density is expected to lie this far below the peak.
_HOPELESS = 2 * _NEGLIGIBLE
# The error of cubic interpolation is 3/128 of the fourth difference, so this limit allows an error
# of 0.5% of the peak density.
_ROUGHEST = 0.2
# A second search covers this distance on each side of a preliminary estimate. It is measured in the
# arcsine of the reflection coefficient.
_PILOT_REACH = 0.03


def _whole_boxes(count: int, order: Order) -> Array:
    return np.tile([-math.pi / 2, math.pi / 2], (count, order.size, 1))


def _lattice(boxes: Array, side: int) -> Array:
    """The reflection coefficients at the midpoints of a grid that has `side` cells along each axis
    of each box. The shape is (series, axes, cells)."""
    points = np.sin(midpoints(boxes, side))
    if boxes.shape[1] == 1:
        return points
    return np.stack([points[:, 0].repeat(side, axis=1), np.tile(points[:, 1], side)], axis=1)


def _log_jacobians(boxes: Array, side: int) -> Array:
    """The log Jacobian from the reflection coefficients to the angles, of shape (rows, cells)."""
    logs = np.log(np.cos(midpoints(boxes, side)))
    # Where a reflection coefficient reaches ±1, the density of its arcsine falls linearly to zero.
    # The midpoint rule then overstates the end cell, which this corrects.
    logs[:, :, [0, -1]] += math.log(11 / 12)
    if boxes.shape[1] == 1:
        return logs[:, 0]
    return (logs[:, 0, :, None] + logs[:, 1, None, :]).reshape(len(boxes), -1)


def _log_densities(posterior: Posterior, rows: Any, boxes: Array, side: int) -> Array:
    """The log posterior density of the arcsines of the reflection coefficients, on a grid with
    `side` cells along each axis.

    `boxes` has the grid's limits for each series in `rows`, or one set of limits for all. The shape
    of the result is (series, side) or (series, side, side).
    """
    points = _lattice(boxes, side)
    logs = posterior.log_density(rows, np.broadcast_to(points, (len(rows), *points.shape[1:])))
    return (logs + _log_jacobians(boxes, side)).reshape(len(rows), *[side] * boxes.shape[1])


def _screened_log_densities(posterior: Posterior, rows: Any, box: Array, gaussian: Array) -> Array:
    """The log posterior densities on the first grid, skipping cells that cannot matter. `gaussian`
    has the log densities under normal errors.

    Bayes factors are costly, so the half of the cells that the Gaussian posterior favours comes
    first. The other half is left out if it would be far from holding any mass, even with the
    largest Bayes factor of the first half. The true model is not among such cells, because the
    Gaussian posterior is consistent whatever the errors.
    """
    points, log_jacobians = _lattice(box, _FIRST_SIDE)[0], _log_jacobians(box, _FIRST_SIDE)[0]
    flat, each = gaussian.reshape(len(rows), -1), np.arange(len(rows))[:, None]
    doubted, favoured = np.split(flat.argsort(axis=1), 2, axis=1)

    def at(some: Any, cells: Any) -> Array:
        return posterior.log_density(some, points[:, cells].swapaxes(0, 1)) + log_jacobians[cells]

    logs = np.full_like(flat, -1e200)
    logs[each, favoured] = found = at(rows, favoured)
    hope = flat[each, doubted[:, -1:]][:, 0] + (found - flat[each, favoured]).max(axis=1)
    if (is_open := hope > found.max(axis=1) - _HOPELESS).any():
        logs[each[is_open], doubted[is_open]] = at(rows[is_open], doubted[is_open])
    return logs.reshape(gaussian.shape)


def _interpolated_log_densities(posterior: Posterior, rows: Any, boxes: Array, side: int) -> Array:
    """As `_log_densities` for one reflection coefficient, with half the work where the density is
    smooth.

    Every second cell is computed, and cubics fill in the others. Fourth differences measure the
    error of that. Where it could matter, the other cells are computed too.
    """
    points = _lattice(boxes, side)
    known = posterior.log_density(rows, points[:, :, ::2]).T.copy()
    heights = np.maximum.reduce([known[:-4], known[2:-2], known[4:]]) - known.max(axis=0)
    is_rough = (np.abs(np.diff(known, 4, axis=0)) * np.exp(heights)).max(axis=0) > _ROUGHEST

    def beyond(a: Array, b: Array, c: Array, d: Array) -> Array:
        return 4 * (a + c) - 6 * b - d

    after = beyond(*known[:-5:-1])
    wider = np.vstack([beyond(*known[:4]), known, after, beyond(after, *known[:-4:-1])])
    logs = np.empty((len(rows), side))
    logs[:, ::2] = known.T
    logs[:, 1::2] = (9 * (wider[1:-2] + wider[2:-1]) - wider[:-3] - wider[3:]).T / 16
    if is_rough.any():
        logs[is_rough, 1::2] = posterior.log_density(rows[is_rough], points[is_rough, :, 1::2])
    return logs + _log_jacobians(boxes, side)


def _closer_boxes(logs: Array, boxes: Array, depth: Any = _NEGLIGIBLE) -> Array:
    """Narrow the limits of each grid to the cells whose log density is within `depth` of the peak,
    and one more cell on each side."""
    side, closer = logs.shape[1], np.empty_like(boxes)
    profiles = [logs] if logs.ndim == 2 else [logs.max(axis=2), logs.max(axis=1)]
    for axis, profile in enumerate(profiles):
        has_mass = profile >= profile.max(axis=1, keepdims=True) - depth
        first, end = has_mass.argmax(axis=1), side - has_mass[:, ::-1].argmax(axis=1)
        shares = np.column_stack([first - 1, end + 1]).clip(0, side) / side
        closer[:, axis] = boxes[:, axis, :1] + np.diff(boxes[:, axis]) * shares
    return closer


def _are_resolved(logs: Array, sharpest: float) -> Any:
    count, side = logs.shape[:2]
    peak = np.unravel_index(logs.reshape(count, -1).argmax(axis=1), logs.shape[1:])
    resolved = np.ones(count, bool)
    for axis in range(len(peak)):
        middle = peak[axis].clip(1, side - 2)
        below, at, above = (
            logs[np.arange(count), *peak[:axis], middle + step, *peak[axis + 1 :]]
            for step in (-1, 0, 1)
        )
        resolved &= np.abs(2 * at - below - above) < sharpest
    return resolved


def _are_spread(logs: Array, sharpest: float) -> Any:
    """Whether the posterior mass is spread over enough cells of the grid for the integral to be
    accurate, judged by comparison with a normal peak.

    A density that is computed from sorted residuals is jagged at every scale, so that its second
    differences may never become small.
    """
    cells = 1 / np.square(normalised(logs.reshape(len(logs), -1))).sum(axis=1)
    return cells > (4 * math.pi / sharpest) ** ((logs.ndim - 1) / 2)


def _quantile(density: Array, box: Array, probability: float) -> Array:
    """A quantile of a reflection coefficient, from its marginal density of shape (rows, side)."""
    each, side, mass = np.arange(len(density)), density.shape[1], cumulative_mass(density)
    target = mass[:, -1] * probability
    cell = (mass[:, 1:] >= target[:, None]).argmax(axis=1)
    wanted, held = target - mass[each, cell], mass[each, cell + 1] - mass[each, cell]
    # Within the cell the density is taken to be linear.
    slope = (
        density[each, np.minimum(cell + 1, side - 1)] - density[each, np.maximum(cell - 1, 0)]
    ) / 2
    slope = slope.clip(-2 * held, 2 * held)
    opening = held - slope / 2
    share = 2 * wanted / (opening + np.sqrt(np.maximum(opening**2 + 2 * slope * wanted, 1e-300)))
    return np.sin(box[:, 0] + (box[:, 1] - box[:, 0]) * (cell + share) / side)


def _quantile_of_product(density: Array, boxes: Array, probability: float) -> Array:
    """A quantile of r₁ (1 + r₂), which is the first coefficient of a quadratic, by bisection."""
    count, side, _ = density.shape
    mass = cumulative_mass(density.transpose(0, 2, 1).copy())
    factors = 1 + np.sin(midpoints(boxes, side)[:, 1])
    origin, width = boxes[:, 0, :1], np.diff(boxes[:, 0]) / side
    quantile, target = np.zeros((count, 1)), mass[:, :, -1].sum(axis=1) * probability
    for halvings in range(40):
        place = ((np.arcsin((quantile / factors).clip(-1, 1)) - origin) / width).clip(0, side)
        cell = np.minimum(place.astype(int), side - 1)[:, :, None]
        before, after = (np.take_along_axis(mass, cell + end, axis=2)[:, :, 0] for end in (0, 1))
        below = (before + (after - before) * (place - cell[:, :, 0])).sum(axis=1)
        quantile += np.where(below < target, 1.0, -1.0)[:, None] * 0.5**halvings
    return quantile[:, 0]


def _quantiles(density: Array, boxes: Array, is_quadratic: bool, probability: float) -> Array:
    if density.ndim == 2:
        return _quantile(density, boxes[:, 0], probability)[:, None]
    if is_quadratic:
        first = _quantile_of_product(density, boxes, probability)
    else:
        first = _quantile(density.sum(axis=2), boxes[:, 0], probability)
    return np.column_stack([first, _quantile(density.sum(axis=1), boxes[:, 1], probability)])


def _summary(
    posterior: Posterior, rows: Any, logs: Array, boxes: Array, wanted: WantedQuantiles
) -> PosteriorSummary:
    count, side = logs.shape[:2]
    flat = logs.reshape(count, -1)
    peak = flat.max(axis=1)
    below_peak = flat - peak[:, None]
    tempered = masses = np.exp(below_peak)
    means = np.full((count, 1), np.nan)
    if wanted != WantedQuantiles():
        points = _lattice(boxes, side)
        tempered = np.exp(below_peak * posterior.powers(rows, points, flat, wanted))
        means = posterior.mean_quantiles(rows, points, tempered, wanted)
    density, is_quadratic = tempered.reshape(logs.shape), max(posterior.order.degrees) == 2
    cell = np.prod(np.diff(boxes)[:, :, 0] / side, axis=1)
    return PosteriorSummary(
        np.stack([_quantiles(density, boxes, is_quadratic, p) for p in wanted.probabilities], 2),
        means,
        peak + np.log(masses.sum(axis=1) * cell),
        np.full(count, np.nan),
    )


def _close_in(
    posterior: Posterior,
    series: Any,
    boxes: Array,
    wanted: WantedQuantiles,
    first: Array | None = None,
) -> PosteriorSummary:
    """Integrate each posterior over its box of parameter values, on grids that narrow around its
    mass.

    `first` has the log densities on the first grid, if they are known.
    """
    (count, size, _), boxes = boxes.shape, boxes.copy()
    sharpest = _SHARPEST if wanted.is_median else _SHARPEST_FOR_TAILS
    sides = np.full(count, _FIRST_SIDE)
    result = PosteriorSummary.empty(count, posterior.order, wanted)

    def advance(rows: Any, side: int, rounds: int) -> None:
        if rounds == 1 and first is not None:
            logs = first[rows]
        elif size == 1 and len(posterior.windows):
            logs = _interpolated_log_densities(posterior, series[rows], boxes[rows], side)
        else:
            logs = _log_densities(posterior, series[rows], boxes[rows], side)
        closer = _closer_boxes(logs, boxes[rows])
        closes_in = (np.diff(closer) < 0.6 * np.diff(boxes[rows])).any(axis=(1, 2))
        is_finest = ~closes_in & ((2 * side) ** size > _MAX_POINTS)
        done = _are_resolved(logs, sharpest) | is_finest | (rounds == _MAX_ROUNDS)
        if len(posterior.windows) and not done.all():
            done |= _are_spread(logs, sharpest)
        if done.any():
            summary = _summary(posterior, series[rows[done]], logs[done], boxes[rows[done]], wanted)
            result.put(rows[done], summary)
        boxes[rows], sides[rows] = closer, np.where(done, 0, np.where(closes_in, side, 2 * side))

    for rounds in range(1, _MAX_ROUNDS + 1):
        waiting = sides.copy()
        for side in np.unique(waiting[waiting > 0]).tolist():
            for rows in in_groups(np.flatnonzero(waiting == side), side**size):
                advance(rows, side, rounds)
        if not sides.any():
            break
    return result


def _gaussian_drop(order: Order, gaussian: Array, quantiles: Array) -> Array:
    """How far the log posterior under normal errors lies below its peak, at each series' estimate.
    `gaussian` has its values on the first grid."""
    count = len(gaussian)
    angles = np.arcsin(stepped_down(order, quantiles.mean(axis=2), INSIDE))
    cells = (np.nan_to_num(angles / math.pi + 0.5) * _FIRST_SIDE).astype(int)
    return gaussian.reshape(count, -1).max(axis=1) - gaussian[np.arange(count), *cells.T]


def _search_again(
    posterior: Posterior,
    rows: Any,
    gaussian: Array,
    wanted: WantedQuantiles,
    pilot: Pilot,
    result: PosteriorSummary,
) -> None:
    """Search again wherever a result is unlikely under the Gaussian posterior.

    Outliers and discrete errors can make the true peak so narrow that the first lattice misses it
    and closes in on a lower one. The Gaussian posterior is smooth, and is consistent whatever the
    errors, so one new search is around its peak. The other is around the pilot estimate. A huge
    outlier narrows the true peak, but it improves the accuracy of the pilot in proportion.
    """
    drop = _gaussian_drop(posterior.order, gaussian, result.quantiles[rows])
    if not (doubted := drop > _DOUBTFUL).any():
        return
    rows, gaussian = rows[doubted], gaussian[doubted]
    boxes = _whole_boxes(len(rows), posterior.order)
    near_normal = _closer_boxes(gaussian, boxes, drop[doubted, None] / 2)
    near_pilot = np.arcsin(pilot(rows))[:, :, None] + [-_PILOT_REACH, _PILOT_REACH]
    for near in (near_normal, near_pilot.clip(-math.pi / 2, math.pi / 2)):
        other = _close_in(posterior, rows, near, wanted)
        # The new search counts only if it finds twice the posterior mass. Otherwise it has probably
        # found the same peak again, perhaps with its tails cut off.
        is_new = other.log_integral > result.log_integral[rows] + math.log(2)
        result.put(rows[is_new], PosteriorSummary(*(part[is_new] for part in other)))
    if posterior.order.season.q:
        # The errors in the season before the series cannot always be estimated, and then a false
        # peak holds the most mass. If the posterior under normal errors rules an estimate out, that
        # posterior is used instead.
        ruled_out = _gaussian_drop(posterior.order, gaussian, result.quantiles[rows]) > _RULED_OUT
        rows, boxes = rows[ruled_out], boxes[ruled_out]
        result.put(rows, _close_in(posterior.gaussian, rows, boxes, wanted))


def by_quadrature(posterior: Posterior, wanted: WantedQuantiles, pilot: Pilot) -> PosteriorSummary:
    series, order = np.arange(posterior.sample.count), posterior.order
    boxes, result = (
        _whole_boxes(len(series), order),
        PosteriorSummary.empty(len(series), order, wanted),
    )
    for rows in in_groups(series, _FIRST_SIDE**order.size):
        first = gaussian = _log_densities(posterior.gaussian, rows, boxes[:1], _FIRST_SIDE)
        if len(posterior.windows):
            first = _screened_log_densities(posterior, rows, boxes[:1], gaussian)
        result.put(rows, _close_in(posterior, rows, boxes[rows], wanted, first))
        if len(posterior.windows):
            _search_again(posterior, rows, gaussian, wanted, pilot, result)
    return result
