"""The confidence intervals of a `Fit`, and the choice of their method where none is named."""

import math
from typing import Any

import numpy as np

from mcsim._checks import InputError
from mcsim._parallel import each_of, one_blas_thread
from mcsim._progress import Watch
from mcsim.estimators.base import Estimated, Estimates, Interval, Sample
from mcsim.estimators.prediction import needs_filter
from mcsim.estimators.registry import Estimator
from mcsim.inference.bootstrap import BOOTSTRAP_DRAWS
from mcsim.inference.intervals import (
    BOOTSTRAP,
    CALIBRATED,
    PROFILE,
    confidence_interval,
    declared_intervals,
)
from mcsim.inference.likelihood_ratio import simulated_length
from mcsim.kernels.layout import Array
from mcsim.models.orders import Order

Batches = list[tuple[Sample, Estimates]]

_AFFORDABLE_SECONDS = 2.0


class Intervals(dict[str, tuple[Any, Any]]):
    """The ends (lower, upper) of each parameter's confidence interval, by the parameter's name.

    Attributes
    ----------
    method : str
        The name of the interval, such as "profile".
    level : float
        The confidence level.
    source : str
        What the intervals come from, in words.

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.5]).simulate(200, rng=0)
    >>> ends = mcsim.fit(x, order=(1, 0, 0)).interval(0.9, "wald")
    >>> list(ends), ends.method, ends.level
    (['ar1', 'mean'], 'wald', 0.9)
    """

    def __init__(
        self, ends: dict[str, tuple[Any, Any]], method: str, level: float, source: str = ""
    ) -> None:
        super().__init__(ends)
        self.method, self.level, self.source = method, level, source


def _rough_seconds(
    interval: Interval, estimator: Estimator, order: Order, batches: Batches
) -> float:
    """The time that an interval takes, to within a factor of about three.

    It is a formula, and not a measurement, so that every machine makes the same choice. There is
    no formula for a method's own interval, which counts as quick.
    """
    if interval not in (BOOTSTRAP, PROFILE, CALIBRATED):
        return 0.0
    count, sample = sum(sample.count for sample, _ in batches), batches[0][0]
    size, n, by_filter = max(order.size, 1), sample.n, 4 if needs_filter(sample, order) else 1
    by_columns = 1 + sample.regressor_count / 4
    if interval is BOOTSTRAP:
        is_robust = estimator.method.robust or estimator.exploits_ties
        refit = 1e-8 * n * estimator.method.cost(order) * by_filter * (15 if is_robust else 1)
        return count * BOOTSTRAP_DRAWS * refit * by_columns
    if size == by_filter == 1:
        profile = 3e-8 * n * count
    else:
        profile = (
            1e-6 * n * count * size**3 * by_filter * by_columns * (3 if order.ma_lags else 0.5)
        )
    if interval is PROFILE:
        return profile
    # The series of a batch share their critical values, unless there are many coefficients.
    length, tables = simulated_length(order, n), min(count, 3**size)
    if regression := sample.regression:
        # Critical values depend on the regressors, so series with their own cannot share them.
        length, tables = n, max(tables, count * (len(regression.regressors) > 1))
    of_one = 0.05 * math.sqrt(length) * max(size * (size if order.ma_lags else 1) / 3, 1)
    return profile + of_one * (4 if order.is_seasonal else 1) * by_columns * tables


def default_method(
    estimator: Estimator, order: Order, batches: Batches, level: float, *, has_se: bool
) -> str:
    """Choose the default kind of interval: the best that takes no more than about a second, or else
    the quickest."""
    if not estimator.method.has_known_cost:
        return "wald" if any(found.se is not None for _, found in batches) else "bootstrap"
    for interval in declared_intervals(estimator.method).values() or [BOOTSTRAP]:
        # A level beyond 99% needs more draws.
        more = max(0.01 / (1 - level), 1) if interval.default_draws else 1
        if more * _rough_seconds(interval, estimator, order, batches) <= _AFFORDABLE_SECONDS:
            return interval.name
    return "wald" if has_se else "bootstrap"


def _generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"rng = {rng!r}: expected a seed from 0 up, or a Generator") from None


def ends_of_batches(
    estimator: Estimator,
    order: Order,
    batches: Batches,
    method: str,
    level: float,
    *,
    rng: Any,
    draws: int | None,
    jobs: int,
) -> tuple[Array, Array]:
    """The lower and upper ends of the confidence intervals, with a row for each series of all the
    batches."""
    generator, counts = _generator(rng), [sample.count for sample, _ in batches]
    seed = int(generator.integers(2**63))
    seeds = np.split(generator.random(sum(counts)), np.cumsum(counts)[:-1])
    shares_cores = estimator.method.starts_threads and jobs > 1
    inner_jobs = jobs if len(batches) == 1 else 1

    def of_batch(index: int) -> tuple[Array, Array]:
        sample, found = batches[index]
        fit = Estimated(sample.but(seeds=lambda: seeds[index]), order, found)
        with one_blas_thread(shares_cores):
            return confidence_interval(
                estimator, fit, method, level, seed=seed, draws=draws, jobs=inner_jobs
            )

    with Watch("Finding the intervals"), one_blas_thread(shares_cores):
        lowers, uppers = zip(*each_of(of_batch, range(len(batches)), jobs), strict=True)
    return np.concatenate(lowers), np.concatenate(uppers)
