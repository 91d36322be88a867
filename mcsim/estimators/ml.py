"""Exact Gaussian maximum likelihood."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from mcsim.estimators.base import Estimates, IterationLimit, Order, Sample, Start, Tolerance
from mcsim.estimators.search.global_search import climb, search
from mcsim.estimators.search.local_search import starting_points, to_estimates
from mcsim.estimators.search.starts import starting_values
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, from_lanes, to_lanes
from mcsim.kernels.ma1.likelihood import maximise_ma1, search_grid
from mcsim.kernels.optimising.optimiser import ITERATIONS, POINT, STATUS, VALUE

_PLATEAU_DENSITY = 4
_NEAR_CIRCLE = 1e-4
_NEGLIGIBLE = 1e-8  # in log-likelihood


def ml(
    sample: Sample,
    order: Order,
    *,
    effort: Annotated[int, Meta(ge=0, le=100)] = 1,
    start: Start = "preliminary",
    tol: Tolerance = 1e-7,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """Exact Gaussian maximum likelihood, with a global search.

    The maximum over stationary models with no MA root inside the unit circle. The search is
    deterministic, and its cost is about proportional to `effort`. With `effort=0` there is none:
    the estimate is the local maximum reached from `start`, as other software would give.
    """
    if effort and order.is_ma1 and not sample.fit_mean:
        if start != "preliminary":  # the search needs none, but a bad one is an error
            starting_values(start, sample, order)
        return global_ma1(sample, effort, tol, max_iter, printed=False)
    if effort and order.q:
        outcomes = search(sample, order, start, effort, tol, max_iter)
    else:
        points = starting_points(start, sample, order)
        outcomes = climb(sample, order, np.arange(sample.count), points, tol, 0.0, max_iter)
    _snap_to_circle(sample, order, outcomes, max(_NEAR_CIRCLE, 10 * tol))
    return to_estimates(outcomes, order, sample.n)


def _snap_to_circle(sample: Sample, order: Order, outcomes: Array, near: float) -> None:
    """A climb only approaches the unit circle. Finish the way, wherever that loses nothing."""
    points = outcomes[:, POINT:].copy()
    ma = points[:, order.p :]
    close = np.abs(ma) > 1 - near
    ma[close] = np.sign(ma[close])
    rows = np.flatnonzero(close.any(axis=1))
    snapped = climb(sample, order, rows, points[rows], 0.0, 0.0, 0)
    snapped[:, [ITERATIONS, STATUS]] = outcomes[rows][:, [ITERATIONS, STATUS]]
    harmless = sample.n * (snapped[:, VALUE] - outcomes[rows, VALUE]) < _NEGLIGIBLE
    outcomes[rows[harmless]] = snapped[harmless]


def global_ma1(
    sample: Sample, density: int, tol: float, max_iter: int, *, printed: bool
) -> Estimates:
    """Scan and polish; then again on a denser grid for the few series with a flat top."""

    def maximise(blocks: Array, count: int, density: int) -> Array:
        fits = empty_lanes(len(blocks), 5)
        maximise_ma1(blocks, search_grid(sample.n, density, printed), printed, tol, max_iter, fits)
        return from_lanes(fits, count)

    fits = maximise(sample.blocks, sample.count, density)
    if len(flat := np.flatnonzero(fits[:, 4])):
        blocks = to_lanes(sample.blocks[flat // WIDTH, :, flat % WIDTH])
        fits[flat] = maximise(blocks, len(flat), _PLATEAU_DENSITY * density)
    return Estimates.of_ma1(fits)
