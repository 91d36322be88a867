"""Starting values, and the local optimisation that iterative estimators share."""

from typing import Any

import numpy as np

from mcsim._checks import InputError
from mcsim._progress import call_interruptibly
from mcsim.estimators.base import Estimates, Sample, Start
from mcsim.estimators.methods.method_of_moments import ma1_root, tovstik
from mcsim.estimators.methods.preliminary import default_long_order, hannan_rissanen, yule_walker
from mcsim.kernels.arma import least_squares
from mcsim.kernels.codes import BOUNDARY, OK
from mcsim.kernels.layout import Array, by_kind, empty_lanes, to_lanes
from mcsim.kernels.ma1.iterations import minimise_ma1
from mcsim.kernels.math.optimiser import (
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
from mcsim.models.orders import Order
from mcsim.models.polynomials import coefficients_at, points_of

START_NAMES = ("preliminary", "moments", "zero", "truth")


def starting_values(start: Start, sample: Sample, order: Order) -> Array:
    """Starting coefficients for each series, with zeros where the starting method fails."""
    values, finite = _raw_values(start, sample, order), np.zeros((sample.count, order.size))
    np.copyto(finite, values, where=np.isfinite(values))
    return finite


def _raw_values(start: Start, sample: Sample, order: Order) -> Array:
    if not isinstance(start, str):
        values = np.atleast_1d(start)
        if len(values) != order.size:
            raise InputError(f"start has {len(values)} values, but {order} has {order.size}")
        return values
    if start == "zero":
        return np.zeros(order.size)
    if start in sample.starts:
        return sample.starts[start](order)
    if start == "truth":
        raise InputError('start = "truth" is only known in a study')
    if order.is_seasonal:
        return _seasonal_start(start, sample, order)
    if order.is_ma1:
        acov = sample.read(sample.acov(1))
        return ma1_root(acov[:, 1:] / acov[:, :1])
    if order.q == 0:
        return yule_walker(sample, order).coefficients
    if start == "moments":
        return tovstik(sample, order, h=order.size, lags=order.size).coefficients
    if sample.n <= default_long_order(sample.n, order) + 2 * order.size + 1:
        return np.zeros(order.size)
    return hannan_rissanen(sample, order).coefficients


def _seasonal_start(start: str, sample: Sample, order: Order) -> Array:
    """Starting values for a seasonal model.

    The regular part is fitted as if there were no seasonal part, and one seasonal coefficient comes
    from the autocorrelation at lag s.
    """
    values, regular = np.zeros((sample.count, order.size)), Order(order.p, 0, order.q)
    if regular.size:
        values[:, : regular.size] = _raw_values(start, sample, regular)
    acov = sample.read(sample.acov(order.season.period))
    correlation = acov[:, -1] / acov[:, 0]
    values[:, regular.size] = correlation if order.season.p else ma1_root(correlation)
    return values


# The functions below prepare the input of `kernels.math.optimiser`, and convert its results to
# estimates.


def start_limit(start: Start) -> float:
    """The largest reflection coefficient to start from.

    A crude estimate on the boundary often sticks there.
    """
    return 0.95 if start in ("preliminary", "moments") else 0.9999


def starting_points(start: Start, sample: Sample, order: Order) -> Array:
    return points_of(order, starting_values(start, sample, order), start_limit(start))


def make_searches(
    series: Any, points: Array, setting: Any = 0.0, known: Array | None = None
) -> tuple[Array, Array]:
    """Build the input of the compiled optimiser, with a row for each starting point, and an empty
    array for its results.

    `series` has the index of the series that each point is for. `known` may give, for each point,
    the parameters of an optimum that has already been found. A search that is converging to that
    optimum stops early.
    """
    count, size = points.shape
    searches = np.empty((count, START + (size if known is None else 2 * size)))
    searches[:, SERIES], searches[:, SETTING] = series, setting
    searches[:, START : START + size] = points
    if known is not None:
        searches[:, START + size :] = known
    return searches, np.empty((count, POINT + size))


def lowest_of_each(series: Any, outcomes: Array) -> Array:
    """Keep the best of each series' local searches, with the total iterations of them all."""
    ranked = np.lexsort((outcomes[:, VALUE], series))
    best = outcomes[ranked[np.unique(series[ranked], return_index=True)[1]]]
    best[:, ITERATIONS] = np.bincount(series, outcomes[:, ITERATIONS])
    return best


def to_estimates(outcomes: Array, order: Order, terms: Any) -> Estimates:
    """Convert the optimiser's results, a row for each series, to estimates. σ² is the sum of
    squares divided by `terms`."""
    points = outcomes[:, POINT : POINT + order.size].copy()
    ar, ma = points[:, : order.ar_count], points[:, order.ar_count :]
    # An MA reflection coefficient counts as ±1 if it differs from that only by rounding.
    on_circle = np.abs(ma) >= 1 - 1e-12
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


def least_squares_searches(
    sample: Sample, order: Order, points: Array, setting: Any, skipped: int = 0
) -> tuple[Array, Array]:
    """Build the optimiser's input and output arrays for one search on each series. An estimated
    mean starts at 0 unless `points` has a column for it."""
    size = order.size + sample.fit_mean
    sample.require_length(skipped + size + 1, f"least squares for {order}")
    starts = np.zeros((sample.count, size))
    starts[:, : points.shape[1]] = points
    return make_searches(np.arange(sample.count), starts, setting)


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
    """Minimise a sum over the conditional residuals, from one point for each series."""
    searches, outcomes = least_squares_searches(sample, order, points, setting, skipped)
    work = empty_lanes(order.size + sample.fit_mean + 6, sample.n)
    arguments = (
        sample.blocks,
        searches,
        *order.shape,
        skipped,
        method,
        tol,
        max_iter,
        work,
        outcomes,
    )
    call_interruptibly(
        sample.cost(order, len(searches)), least_squares.minimise_residuals, *arguments
    )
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
    """The estimates of `nls` or `newton`, which differ only in their Hessian."""
    if order.is_ma1 and not sample.fit_mean:
        if start in ("preliminary", "moments"):
            starts = sample.acov(1)
        else:
            starts = to_lanes(starting_values(start, sample, order))
        fits, exact = empty_lanes(4, len(starts)), method == NEWTON
        minimise_ma1(sample.blocks, starts, start_limit(start), exact, tol, max_iter, fits)
        return Estimates.of_ma1(by_kind(fits, sample.count))
    skipped = order.ar_lags if presample == "observed" else 0
    points = starting_points(start, sample, order)
    outcomes = minimise_residuals(
        sample, order, points, method=method, skipped=skipped, tol=tol, max_iter=max_iter
    )
    return to_estimates(outcomes, order, sample.n - skipped)
