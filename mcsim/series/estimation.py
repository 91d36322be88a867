"""Estimating a given order, for one series or for many, a batch at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcsim._checks import InputError, TooShort, choose
from mcsim._parallel import each_of, one_blas_thread
from mcsim._progress import Watch
from mcsim.estimators.base import MEANS, Estimates, Sample
from mcsim.estimators.methods.ml import can_load_and_fit, load_and_fit_ma1, ml
from mcsim.estimators.registry import Estimator
from mcsim.estimators.regression import collinearity, with_regressors
from mcsim.kernels.codes import FAILED, OK
from mcsim.kernels.lanes import WIDEST, WIDTH
from mcsim.kernels.layout import Array, blocks_for, empty_lanes
from mcsim.models.orders import Order
from mcsim.series.result import Fit
from mcsim.series.values import (
    Metadata,
    Regressors,
    constant_differences,
    difference,
    fits_exactly,
    gap_problem,
    require_usable,
    sample_with_gaps,
)

# These limits keep a batch in the processor's cache, and bound the memory of a global search.
_BATCH_VALUES, _BATCH_SERIES = 1 << 18, 1 << 13
# A batch that is loaded and fitted in one pass need not stay in the cache.
_ONE_PASS_VALUES, _ONE_PASS_SERIES = 1 << 22, 1 << 14

_Batch = tuple[Sample, Estimates]


def _batch_size(count: int, most: int, jobs: int) -> int:
    """How many of `count` series to fit at a time: at most about `most`, in whole blocks, and few
    enough that each job gets some."""
    if count <= WIDEST:
        return WIDEST
    by_jobs = -(-count // jobs) + WIDEST - 1
    return max(min(most, by_jobs) // WIDEST, 1) * WIDEST


def _with_advice(error: TooShort, lost: int = 0) -> InputError:
    """Add advice to an error about too few observations, and say how many differencing took."""
    taken = f" once differencing has taken {lost}" if lost else ""
    return InputError(f"{error}{taken}. Give a longer series or a smaller order=(p, d, q)")


def _may_fit_exactly(order: Order) -> bool:
    """Whether the model is only differences, which can reduce a trend to a constant."""
    return not order.size and order.differences.lost > 0


def _exact_means(rows: Array, order: Order, mean: str, *, has_gaps: bool) -> Array:
    """The mean of each row that the model fits with no error at all, and NaN for the others.

    Unless `has_gaps`, a row that holds NaN is a failed series, and so is never fitted exactly.
    """
    means = np.full(len(rows), np.nan)
    exact = fits_exactly(rows, order, mean)
    means[exact] = 0.0 if mean == "zero" else order.differences.of(rows[exact]).mean(axis=1)
    if has_gaps and (is_gapped := np.isnan(rows).any(axis=1)).any():
        gapped = rows[is_gapped]
        constants = constant_differences(gapped, order.differences)
        varies = np.fmax.reduce(gapped, axis=1) > np.fmin.reduce(gapped, axis=1)
        means[is_gapped] = np.where(
            varies & ((mean != "zero") | (constants == 0)), constants, np.nan
        )
    return means


def _with_exact_fits(found: Estimates, means: Array) -> Estimates:
    """Methods fail on constant differences, but a model with no coefficients fits them exactly."""
    if not (exact := ~np.isnan(means)).any():
        return found
    means = np.where(exact, means, found.mean)
    assert found.sigma2 is not None  # The fit of a model without coefficients always has a σ².
    return found.but(
        mean=means,
        status=np.where(exact, OK, found.status),
        sigma2=np.where(exact, 0.0, found.sigma2),
        standardised_sigma2=np.where(exact, 0.0, found.standardised_sigma2),
    )


def _require_fittable(series: Array, order: Order, mean: str, *, has_gaps: bool) -> None:
    if has_gaps and (cause := gap_problem(series, order)):
        raise InputError(cause)
    if not _may_fit_exactly(order) or np.isnan(
        _exact_means(series[None], order, mean, has_gaps=has_gaps)[0]
    ):
        require_usable(series, order.differences)


def _require_identified(regressors: Regressors, values: Array, order: Order, mean: str) -> None:
    """Refuse collinear regressors, unless each series of a batch has its own and can fail alone."""
    names, columns = regressors
    if columns.ndim == 2:
        gaps = np.isnan(values if values.ndim == 1 else columns.sum(axis=1))
        if cause := collinearity(columns, names, order, gaps, has_mean=mean != "zero"):
            raise InputError(cause)


def _check_method(
    estimator: Estimator, rows: Array, order: Order, batches: Sequence[_Batch] = ()
) -> None:
    """Check that the method treats each row on its own, if it asks for that check.

    The check follows the fitting, so that it cannot disturb a function that remembers its calls.
    """
    if (check := estimator.method.check) and len(rows) > 1:
        at_once = len(batches) == 1 and bool((batches[0][1].status != FAILED).all())
        steps = difference(rows[:1000], order.differences)
        check(estimator, steps, order.of_differences, at_once)


def _fit_in_one_pass(
    rows: Array, order: Order, estimator: Estimator, mean: str, jobs: int
) -> list[_Batch]:
    """Fit an MA(1) by maximum likelihood, standardising each series just before it is fitted."""
    count, n = rows.shape
    size = _batch_size(count, min(_ONE_PASS_VALUES // n, _ONE_PASS_SERIES), jobs)
    room = empty_lanes(blocks_for(count), n)

    def fit_batch(first: int) -> _Batch:
        batch, place = rows[first : first + size], room[first // WIDTH :]
        sample, found = load_and_fit_ma1(batch, mean, place, estimator.options)
        return sample, estimator.completed(sample, order, found)

    if count <= size:
        return [fit_batch(0)]  # One batch is too quick to need a report of its progress.
    with Watch("Fitting", order, "by", estimator.name):
        return each_of(fit_batch, range(0, count, size), jobs)


def _fit_in_steps(
    rows: Array,
    order: Order,
    estimator: Estimator,
    mean: str,
    jobs: int,
    seeds: Callable[[], Array],
    regressors: Regressors | None,
    has_gaps: bool,
) -> list[_Batch]:
    """Difference and standardise each batch, regress it on any regressors, and then fit it."""
    (count, n), differences = rows.shape, order.differences
    values_each = n * (1 + len(regressors.names)) if regressors else n
    most_series = _BATCH_SERIES // (2 * order.size if order.size > 1 else 1)
    size = _batch_size(count, min(_BATCH_VALUES // values_each, most_series), jobs)
    # The result keeps a copy of the data, and one large allocation is quicker than many small ones.
    room = empty_lanes(blocks_for(count), n - differences.lost)
    shares_cores = estimator.method.starts_threads and jobs > 1

    def fit_batch(first: int) -> _Batch:
        batch = slice(first, first + size)
        if has_gaps:
            sample = sample_with_gaps(rows[batch], order, mean)
            sample.scale[~np.isnan(constant_differences(rows[batch], differences))] = np.nan
        else:
            steps = difference(rows[batch], differences)
            sample = Sample.of_rows(steps, mean, lambda: seeds()[batch], room[first // WIDTH :])
        if regressors:
            columns = regressors.values
            columns = columns[None] if columns.ndim == 2 else columns[batch]
            # A regressor may be missing in a gap, where its value has no effect on the fit.
            sample = with_regressors(sample, np.nan_to_num(columns), differences)
        try:
            with one_blas_thread(shares_cores):
                found = estimator(sample, order)
        except TooShort as error:
            raise _with_advice(error, differences.lost) from None
        if regressors or not _may_fit_exactly(order):
            return sample, found
        means = _exact_means(rows[batch], order, mean, has_gaps=has_gaps)
        return sample, _with_exact_fits(found, means)

    try:
        with Watch("Fitting", order, "by", estimator.name), one_blas_thread(shares_cores):
            batches = each_of(fit_batch, range(0, count, size), jobs)
    except InputError:
        # This check may find the cause of the failure, and give a better message.
        _check_method(estimator, rows, order)
        raise
    _check_method(estimator, rows, order, batches)
    return batches


def estimate(
    values: Array,
    order: Order,
    estimator: Estimator,
    mean: str | None,
    jobs: int = 1,
    rng: Any = 0,
    *,
    metadata: Metadata | None = None,
    allows_gaps: bool = False,
    regressors: Regressors | None = None,
) -> Fit:
    """Fit one order by one estimator to `values`, which is a series (n,) or a batch (reps, n)."""
    if mean is None:
        mean = "zero" if order.differences.lost else "estimate"
    mean, method = choose(mean, MEANS, "mean"), estimator.method
    try:
        estimator.check(order, values.shape[-1], mean, len(regressors.names) if regressors else 0)
    except TooShort as error:
        raise _with_advice(error) from None
    if method.is_finished:
        estimator = estimator.but(mean=mean)
    is_single, has_gaps = values.ndim == 1, allows_gaps and bool(np.isnan(values).any())
    if has_gaps and not method.exact:
        raise InputError(
            f'only "ml" and "reml" fit a series with missing values, and not "{estimator.name}"'
        )
    if is_single:
        values = values.copy()
        _require_fittable(values, order, mean, has_gaps=has_gaps)
    if regressors:
        _require_identified(regressors, values, order, mean)
        regressors = regressors._replace(values=regressors.values.copy())
    rows = values[None] if is_single else values
    drawn: list[Array] = []

    def seeds() -> Array:
        if not drawn:
            drawn.append(np.random.default_rng(rng).random(len(rows)))
        return drawn[0]

    if jobs > 1:
        seeds()  # Draw the seeds before the threads start.
    is_plain_ml = method.exact and method.function is ml and not regressors and not has_gaps
    if is_plain_ml and can_load_and_fit(order, estimator.options):
        batches = _fit_in_one_pass(rows, order, estimator, mean, jobs)
    else:
        batches = _fit_in_steps(rows, order, estimator, mean, jobs, seeds, regressors, has_gaps)
    if is_single and (found := batches[0][1]).status.item() == FAILED:
        cause = found.messages.get(0, "it diverged, or the values are too extreme")
        if regressors and np.isnan(batches[0][0].scale[0]):
            cause = "the regressors explain it exactly, so there is no noise to fit"
        raise InputError(f'"{estimator.name}" found no estimate for this series: {cause}')
    return Fit(batches, order, estimator, mean, values if is_single else None, metadata, regressors)
