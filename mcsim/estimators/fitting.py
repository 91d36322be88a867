"""Fitting one series or a batch."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim._checks import Count, InputError, choose, convert
from mcsim.estimators.base import MEANS, Estimates, Order, Sample
from mcsim.estimators.registry import METHODS, Estimator
from mcsim.estimators.result import Fit
from mcsim.estimators.series import as_series, difference, require_usable
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, groups_for
from mcsim.kernels.status import FAILED

# A chunk stays in the processor's cache, and bounds the memory of a search.
_CHUNK_VALUES, _CHUNK_SERIES = 1 << 18, 1 << 13


def fit(
    x: ArrayLike,
    order: Any = None,
    method: str | Callable[..., Any] = "ml",
    mean: str | None = None,
    *,
    jobs: int = 1,
    rng: Any = 0,
    **options: Any,
) -> Fit:
    """Fit ARIMA(p, d, q) to a series (n,), or to each row of a batch (reps, n).

    `method` is an estimator's name, with its `options`, or a function as in a study. `mean` is
    "zero", "sample" or "estimate"; by default "estimate" if d = 0, else "zero". Without `order`,
    `select_order` chooses one. `rng` seeds the solvers that draw.

    In a batch, a series that cannot be fitted gets the status "failed". A single one raises.
    """
    estimator, values = Estimator.create(method, options), as_series(x)
    if order is None:
        from mcsim.estimators.selection import select_order  # which fits with this function

        chosen = select_order(values, mean=mean)._best_for(estimator)
        if method == "ml" and not options:
            return chosen
        order = chosen.order
    order = Order.parse(order)
    mean = ("zero" if order.d else "estimate") if mean is None else choose(mean, MEANS, "mean")
    estimator.check(order, values.shape[-1], mean)
    if values.ndim == 1:
        values = values.copy()
        require_usable(values, order.d)
    rows, jobs = np.atleast_2d(values), convert(jobs, Count, "jobs")
    size = _CHUNK_SERIES if order.size <= 1 else _CHUNK_SERIES // (2 * order.size)
    size = max(min(_CHUNK_VALUES // rows.shape[1], size, -(-len(rows) // jobs) + 15) // 16 * 16, 16)
    seeds = functools.cache(lambda: np.random.default_rng(rng).random(len(rows)))
    if jobs > 1:
        seeds()

    # The result keeps its copy of the data, and one large allocation is the quickest to touch.
    room = empty_lanes(groups_for(len(rows)), rows.shape[1] - order.d)

    def fit_chunk(first: int) -> tuple[Sample, Estimates]:
        chunk = slice(first, first + size)
        steps = difference(rows[chunk], order.d)
        sample = Sample.of_rows(steps, mean, lambda: seeds()[chunk], room[first // WIDTH :])
        return sample, estimator(sample, order)

    firsts = range(0, len(rows), size)
    if jobs == 1:
        chunks = [fit_chunk(first) for first in firsts]
    else:
        from joblib import Parallel, delayed

        chunks = Parallel(jobs, require="sharedmem")(delayed(fit_chunk)(first) for first in firsts)
    if values.ndim == 1 and chunks[0][1].status[0] == FAILED:
        cause = chunks[0][1].messages.get(0, "it diverged, or the values are too extreme")
        raise InputError(f'"{estimator.name}" found no estimate for this series: {cause}')
    return Fit(chunks, order, estimator, mean, values if values.ndim == 1 else None)


def fit_by_each(
    series: Array, order: Order, mean: str | None, names: Iterable[str]
) -> tuple[dict[str, Fit], dict[str, str]]:
    """The fits by those methods that suit the order, and why any of them gave none."""
    fits, refusals = {}, {}
    for name in names:
        if METHODS[name].suits(order):
            try:
                fits[name] = fit(series, order, name, mean)
            except InputError as error:
                refusals[name] = str(error)
    if not fits:
        raise InputError(next(iter(refusals.values())))
    return fits, refusals
