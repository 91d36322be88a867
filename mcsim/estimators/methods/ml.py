"""Exact Gaussian maximum likelihood, and restricted maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim.estimators import likelihood
from mcsim.estimators.admissible import made_admissible, rows_not_stationary, standardised_subset
from mcsim.estimators.base import Effort, Estimates, IterationLimit, Sample, Start, Tolerance
from mcsim.estimators.prediction import needs_filter
from mcsim.estimators.search.global_search import maximise, maximise_locally
from mcsim.estimators.search.local_search import starting_values, to_estimates
from mcsim.kernels.codes import BOUNDARY
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, blocks_for, by_kind, empty_lanes, to_lanes
from mcsim.kernels.ma1.search import FIT_SIZE, IS_PLATEAU, MEAN, THETA, maximise_ma1, search_grid
from mcsim.kernels.math.optimiser import ITERATIONS, POINT, STATUS, VALUE
from mcsim.models.orders import Order

_PLATEAU_DENSITY = 4
_NO_ROWS = np.empty((0, 0))
_NEAR_CIRCLE = 1e-4
# A difference in log-likelihood smaller than this is ignored.
_NEGLIGIBLE = 1e-8


def ml(
    sample: Sample,
    order: Order,
    *,
    effort: Effort = 1,
    start: Start = "preliminary",
    tol: Tolerance = 1e-7,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """Exact Gaussian maximum likelihood, with a global search.

    The maximum over stationary models with no MA root inside the unit circle. The search is
    deterministic, and its cost is about proportional to `effort`. With `effort=0` there is none:
    the estimate is the local maximum reached from `start`, as other software would give. The
    mean and the coefficients of any regressors are concentrated out by generalised least squares.

    References
    ----------
    Newbold (1974), "The exact likelihood function for a mixed autoregressive-moving average
        process".
    Monahan (1984), "A note on enforcing stationarity in autoregressive-moving average models".
    Wheeler and Ionides (2025), "Revisiting inference for ARMA models: improved fits and superior
        confidence intervals", for the need to search.
    """
    if effort and order.is_ma1 and not needs_filter(sample, order):
        # The search needs no start, but an invalid one is still an error.
        if start != "preliminary":
            starting_values(start, sample, order)
        return global_ma1(sample, effort, tol, max_iter, printed=False)
    outcomes = maximise(sample, order, start, effort, tol, max_iter)
    _snap_to_circle(sample, order, outcomes, max(_NEAR_CIRCLE, 10 * tol))
    found = to_estimates(outcomes, order, sample.terms)
    if order.size == order.p > 1 and not sample.gapped:
        for row in rows_not_stationary(found.coefficients):
            _take_best_storable(sample, order, outcomes[row, POINT:], found, row)
    return found


def reml(
    sample: Sample,
    order: Order,
    *,
    effort: Effort = 1,
    start: Start = "preliminary",
    tol: Tolerance = 1e-7,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """Restricted maximum likelihood, which allows for estimating the mean and any regression.

    It maximises the likelihood of the contrasts that do not depend on those parameters, by the
    search of `ml`. With a known mean and no regressors it is the same as `ml`.

    References
    ----------
    Patterson and Thompson (1971), "Recovery of inter-block information when block sizes are
        unequal".
    Cheang and Reinsel (2000), "Bias reduction of autoregressive estimates in time series
        regression model through restricted maximum likelihood".
    """
    is_restricted = bool(sample.is_centred or sample.regression)
    restricted = sample.but(fit_mean=sample.is_centred, is_restricted=is_restricted)
    found = ml(restricted, order, effort=effort, start=start, tol=tol, max_iter=max_iter)
    return found.but(is_restricted=is_restricted)


def _snap_to_circle(sample: Sample, order: Order, outcomes: Array, near: float) -> None:
    """Set MA reflection coefficients that are near ±1 to exactly ±1, if that loses no likelihood.

    A local search approaches the unit circle, but never reaches it.
    """
    close = np.abs(outcomes[:, POINT + order.ar_count :]) > 1 - near
    if not np.count_nonzero(close):
        return
    points = outcomes[:, POINT:].copy()
    ma = points[:, order.ar_count :]
    ma[close] = np.sign(ma[close])
    rows = np.flatnonzero(close.any(axis=1))
    snapped = maximise_locally(sample, order, rows, points[rows], 0.0, 0.0, 0)
    snapped[:, [ITERATIONS, STATUS]] = outcomes[rows][:, [ITERATIONS, STATUS]]
    harmless = sample.n * (snapped[:, VALUE] - outcomes[rows, VALUE]) < _NEGLIGIBLE
    outcomes[rows[harmless]] = snapped[harmless]


def _take_best_storable(
    sample: Sample, order: Order, point: Array, found: Estimates, row: int
) -> None:
    """Replace an autoregression that is not stationary once it is rounded to doubles.

    Pulling a large cluster of roots off the unit circle can lose most of the likelihood. The first
    few reflection coefficients are nearly the best model of a lower order, and may lose less.
    """
    copies = standardised_subset(sample, np.full(order.p, row))
    shortened = np.tril(np.tile(point, (order.p, 1)))
    outcomes = maximise_locally(copies, order, np.arange(order.p), shortened, 0.0, 0.0, 0)
    rivals = made_admissible(copies, order, to_estimates(outcomes, order, sample.n))
    loglik, sigma2 = likelihood.profile(copies, order, rivals.coefficients, rivals.mean)
    best = np.nan_to_num(loglik, nan=-np.inf).argmax()
    assert found.sigma2 is not None
    found.coefficients[row], found.mean[row] = rivals.coefficients[best], rivals.mean[best]
    found.sigma2[row], found.status[row] = sigma2[best], BOUNDARY


# The settings of an MA(1)'s search: whether to use the likelihood as Abed printed it, whether to
# estimate the mean, the tolerance and the iteration limit.
_Rule = tuple[bool, bool, float, int]


def _scan_ma1(
    blocks: Array, count: int, density: int, rule: _Rule, rows: Array, centred: bool
) -> Array:
    fits = empty_lanes(FIT_SIZE, len(blocks))
    grid = search_grid(blocks.shape[1], density, rule[0])
    maximise_ma1(rows, centred, blocks, grid, *rule, fits)
    return by_kind(fits, count)


def _search_ma1(
    blocks: Array,
    count: int,
    density: int,
    rule: _Rule,
    rows: Array = _NO_ROWS,
    centred: bool = False,
) -> Array:
    """Scan a grid of θ and refine its peaks. A series with a flat likelihood gets a denser grid.

    The arguments and the kinds of result are those of `maximise_ma1`.
    """
    fits = _scan_ma1(blocks, count, density, rule, rows, centred)
    if len(flat := fits[IS_PLATEAU].nonzero()[0]):
        again = to_lanes(blocks[flat // WIDTH, :, flat % WIDTH])
        denser = _scan_ma1(again, len(flat), _PLATEAU_DENSITY * density, rule, _NO_ROWS, False)
        fits[THETA:, flat] = denser[THETA:]
    return fits


def global_ma1(
    sample: Sample, density: int, tol: float, max_iter: int, *, printed: bool
) -> Estimates:
    """Find the global maximum of an MA(1)'s likelihood. It is the exact likelihood or, if
    `printed`, the approximation in Abed's paper."""
    rule = printed, sample.fit_mean and not printed, tol, max_iter
    fits = _search_ma1(sample.blocks, sample.count, density, rule)
    return Estimates.of_ma1(fits[THETA:], fits[MEAN])


def can_load_and_fit(order: Order, options: Mapping[str, Any]) -> bool:
    """Whether `load_and_fit_ma1` does what `ml` would, for series with no gaps or regressors."""
    is_global = options["effort"] > 0 and options["start"] == "preliminary"
    return is_global and order.is_ma1 and not order.differences.lost


def load_and_fit_ma1(
    rows: Array, mean: str, room: Array, options: Mapping[str, Any]
) -> tuple[Sample, Estimates]:
    """Standardise the series and fit an MA(1) by maximum likelihood, in one pass over the data.

    The result is that of `Sample.of_rows` followed by `ml`. The fit is so quick that reading the
    series from memory a second time would double its cost.
    """
    blocks, rows = room[: blocks_for(len(rows))], np.ascontiguousarray(rows)
    rule = False, mean == "estimate", options["tol"], options["max_iter"]
    fits = _search_ma1(blocks, len(rows), options["effort"], rule, rows, mean != "zero")
    return Sample.of_loaded(blocks, fits, mean), Estimates.of_ma1(fits[THETA:], fits[MEAN])
