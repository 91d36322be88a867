"""Exact Gaussian maximum likelihood."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from mcsim.estimators.base import Estimates, IterationLimit, Order, Sample, Start, Tolerance
from mcsim.estimators.global_search import climb, search
from mcsim.estimators.local_search import starting_points, to_estimates
from mcsim.estimators.starts import starting_values
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, from_lanes, to_lanes
from mcsim.kernels.ma1_likelihood import maximise_ma1, search_grid

_PLATEAU_DENSITY = 4
_ON_CIRCLE = 1e-5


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
        if start != "preliminary":
            starting_values(
                start, sample, order
            )  # the search needs none, but a bad one is an error
        return global_ma1(sample, effort, tol, max_iter, printed=False)
    if effort and order.q:
        outcomes = search(sample, order, start, effort, tol, max_iter)
    else:
        points = starting_points(start, sample, order)
        outcomes = climb(sample, order, np.arange(sample.count), points, tol, 0.0, max_iter)
    return to_estimates(
        outcomes, order, sample.n, snap=max(_ON_CIRCLE * min(100 / sample.n, 1), 10 * tol)
    )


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
