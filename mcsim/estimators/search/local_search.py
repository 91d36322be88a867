"""The Python side of `kernels.optimiser`: jobs in, estimates out."""

from typing import Any

import numpy as np

from mcsim._progress import patiently
from mcsim.estimators.base import Estimates, Sample, Start
from mcsim.estimators.search.starts import is_preliminary, starting_values
from mcsim.kernels.arma import least_squares
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.kernels.ma1.least_squares import minimise_ma1
from mcsim.kernels.optimising.optimiser import (
    AR_MARGIN,
    ITERATIONS,
    MEAN,
    MEAN_LIMIT,
    NEWTON,
    POINT,
    SERIES,
    SETTING,
    SQUARES,
    START,
    STATUS,
    VALUE,
)
from mcsim.kernels.status import BOUNDARY, OK
from mcsim.models.factors import coefficients_at, points_of
from mcsim.models.orders import Order


def start_limit(start: Start) -> float:
    """The largest reflection to start from. A crude estimate on the boundary often sticks there."""
    return 0.95 if is_preliminary(start) else 0.9999


def starting_points(start: Start, sample: Sample, order: Order) -> Array:
    return points_of(order, starting_values(start, sample, order), start_limit(start))


def make_jobs(series: Any, points: Array, setting: Any = 0.0) -> tuple[Array, Array]:
    """The jobs, and room for their outcomes."""
    jobs = np.empty((len(points), START + points.shape[1]))
    jobs[:, SERIES], jobs[:, SETTING], jobs[:, START:] = series, setting, points
    return jobs, np.empty((len(points), POINT + points.shape[1]))


def lowest_of_each(series: Any, outcomes: Array) -> Array:
    """Each series' best outcome, with the iterations of all of its outcomes."""
    ranked = np.lexsort((outcomes[:, VALUE], series))
    best = outcomes[ranked[np.unique(series[ranked], return_index=True)[1]]]
    best[:, ITERATIONS] = np.bincount(series, outcomes[:, ITERATIONS])
    return best


def to_estimates(outcomes: Array, order: Order, terms: Any) -> Estimates:
    """One outcome for each series."""
    points = outcomes[:, POINT : POINT + order.size].copy()
    ar, ma = points[:, : order.ar_count], points[:, order.ar_count :]
    on_circle = np.abs(ma) >= 1 - 1e-12  # ±1, but for rounding
    ma[on_circle] = np.sign(ma[on_circle])
    at_edge = on_circle.any(axis=1) | (np.abs(ar.T) >= 1 - 10 * AR_MARGIN / terms).any(axis=0)
    at_edge |= np.abs(outcomes[:, MEAN]) >= MEAN_LIMIT
    return Estimates(
        coefficients_at(order, points),
        outcomes[:, SQUARES] / terms,
        outcomes[:, ITERATIONS],
        np.where(at_edge & (outcomes[:, STATUS] == OK), BOUNDARY, outcomes[:, STATUS]),
        outcomes[:, MEAN],
    )


def least_squares_jobs(
    sample: Sample, order: Order, points: Array, setting: Any, skipped: int = 0
) -> tuple[Array, Array]:
    """One for each series. A mean to estimate starts at 0 if the points have none."""
    size = order.size + sample.fit_mean
    sample.require_length(skipped + size + 1, f"least squares for {order}")
    starts = np.zeros((sample.count, size))
    starts[:, : points.shape[1]] = points
    return make_jobs(np.arange(sample.count), starts, setting)


def minimise_residuals(
    sample: Sample,
    order: Order,
    points: Array,
    *,
    method: int,
    skipped: int = 0,
    setting: Any = 0.0,
    tol: float,
    max_iter: int,
) -> Array:
    """One outcome for each series."""
    jobs, outcomes = least_squares_jobs(sample, order, points, setting, skipped)
    work = empty_lanes(order.size + sample.fit_mean + 6, sample.n)
    arguments = sample.blocks, jobs, *order.shape, skipped, method, tol, max_iter, work, outcomes
    patiently(sample.cost(order, len(jobs)), least_squares.minimise_residuals, *arguments)
    return outcomes


def conditional_least_squares(
    sample: Sample,
    order: Order,
    method: int,
    start: Start,
    presample: str,
    tol: float,
    max_iter: int,
) -> Estimates:
    """What `nls` and `newton` share: they differ in the Hessian alone."""
    if order.is_ma1 and not sample.fit_mean:
        limit, fits = start_limit(start), sample.output(4)
        starts = to_lanes(np.clip(starting_values(start, sample, order), -limit, limit))
        exact = method == NEWTON
        minimise_ma1(sample.blocks, starts, exact, tol, max_iter, fits)
        return Estimates.of_ma1(sample.read(fits))
    skipped = order.ar_lags if presample == "observed" else 0
    points = starting_points(start, sample, order)
    outcomes = minimise_residuals(
        sample, order, points, method=method, skipped=skipped, tol=tol, max_iter=max_iter
    )
    return to_estimates(outcomes, order, sample.n - skipped)
