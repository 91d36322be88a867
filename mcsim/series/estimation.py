"""Estimating a given order, for one series or for many, a batch at a time."""

import functools
from typing import Any

import numpy as np

from mcsim._checks import InputError, choose
from mcsim.estimators.base import MEANS, Estimates, Order, Sample
from mcsim.estimators.registry import Estimator
from mcsim.estimators.users.answers import check_rows
from mcsim.kernels.lanes import WIDEST, WIDTH
from mcsim.kernels.layout import Array, blocks_for, empty_lanes
from mcsim.kernels.status import FAILED
from mcsim.series.result import Fit
from mcsim.series.values import difference, require_usable

# A batch stays in the processor's cache, and bounds the memory of a search.
_BATCH_VALUES, _BATCH_SERIES = 1 << 18, 1 << 13


def _batch_size(rows: Array, order: Order, jobs: int) -> int:
    count, n = rows.shape
    by_search = _BATCH_SERIES if order.size <= 1 else _BATCH_SERIES // (2 * order.size)
    by_jobs = -(-count // jobs) + WIDEST - 1
    return max(min(_BATCH_VALUES // n, by_search, by_jobs) // WIDEST, 1) * WIDEST


def estimate(
    values: Array, order: Order, estimator: Estimator, mean: str | None, jobs: int = 1, rng: Any = 0
) -> Fit:
    """`values` is (n,) or (reps, n)."""
    mean = ("zero" if order.d else "estimate") if mean is None else choose(mean, MEANS, "mean")
    estimator.check(order, values.shape[-1], mean)
    is_single = values.ndim == 1
    if is_single:
        values = values.copy()
        require_usable(values, order.d)
    rows = np.atleast_2d(values)
    if estimator.call and not is_single:
        check_rows(
            estimator.call, estimator.name, difference(rows[:1000], order.d), order._replace(d=0)
        )
    size = _batch_size(rows, order, jobs)
    seeds = functools.cache(lambda: np.random.default_rng(rng).random(len(rows)))

    # The result keeps its copy of the data, and one large allocation is the quickest to touch.
    room = empty_lanes(blocks_for(len(rows)), rows.shape[1] - order.d)

    def fit_batch(first: int) -> tuple[Sample, Estimates]:
        batch = slice(first, first + size)
        steps = difference(rows[batch], order.d)
        sample = Sample.of_rows(steps, mean, lambda: seeds()[batch], room[first // WIDTH :])
        return sample, estimator(sample, order)

    firsts = range(0, len(rows), size)
    if jobs == 1:
        batches = [fit_batch(first) for first in firsts]
    else:
        from joblib import Parallel, delayed

        seeds()  # once, before the threads race for them
        batches = Parallel(jobs, require="sharedmem")(delayed(fit_batch)(first) for first in firsts)
    if is_single and (found := batches[0][1]).status[0] == FAILED:
        cause = found.messages.get(0, "it diverged, or the values are too extreme")
        raise InputError(f'"{estimator.name}" found no estimate for this series: {cause}')
    return Fit(batches, order, estimator, mean, values if is_single else None)
