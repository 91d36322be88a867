"""A deterministic search for the global maximum of an ARMA likelihood.

For a given MA part the best AR part is cheap to find, so the search screens many MA parts, and
climbs only from those that beat their neighbours. With q = 1 that traces the whole profile
likelihood of θ. Beyond it, rival maxima are nearly always a smaller model times an AR and an MA
factor that almost cancel, which cut a narrow notch or raise a narrow peak in the spectrum where
the periodogram happens to have one. Random starts seldom find these. So the search builds them:

1. Search the orders (p − 1, q − 1) and (p − 2, q − 2) in the same way.
2. Multiply the first by real factor pairs, and the second by complex ones at a sweep of
   frequencies. Screen those products, and some MA parts spread over all that there are.
3. Climb roughly from the given start and the best peak, and then from each peak that may beat them.
4. Climb to full accuracy from the highest point reached.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from mcsim._progress import patiently, steps
from mcsim.estimators.base import Sample, Start
from mcsim.estimators.filtering import filter_inputs, needs_filter
from mcsim.estimators.search.filtered_search import maximise_by_filter
from mcsim.estimators.search.local_search import make_jobs, start_limit, starting_points
from mcsim.estimators.search.peaks import Peaks, peaks
from mcsim.estimators.search.points import (
    Sweep,
    complex_factors,
    real_factors,
    scattered,
    scattered_factors,
)
from mcsim.kernels.arma.filtered_likelihood import WORK_ROWS, maximise_filtered
from mcsim.kernels.arma.maximum_likelihood import maximise_likelihood
from mcsim.kernels.compiler import compile_ahead
from mcsim.kernels.layout import Array, empty_lanes
from mcsim.kernels.optimising.optimiser import ITERATIONS, POINT, SQUARES, STATUS, VALUE
from mcsim.kernels.optimising.outcomes import keep_lowest
from mcsim.kernels.status import FAILED
from mcsim.models.orders import Order
from mcsim.models.polynomials import to_coefficients

# In log-likelihood: the gain at which a rough climb stops, and, for each unit of effort, how far
# below the best a screened model may be and still be climbed from.
_ROUGH_GAIN = 3e-4
_PROFILE_MARGIN, _MARGIN = 1.0, 4.0
# For each unit of effort, and the first for each coefficient too.
_SCATTERED_CLIMBS, _REAL_CLIMBS, _COMPLEX_CLIMBS = 2, 3, 10
# A climb gives up once a step would gain less than this share of what it needs to win. It is
# divided by the effort, and by (p + q)², since larger models have longer plateaus.
_HASTE = 0.25
# The gain, divided likewise, for a smaller model: only its products are climbed from.
_BASE_GAIN = 0.25
# In squared half-ranges. With a smaller σ², rounding may blind the screen, and climbs cross long
# plateaus. So none gives up, and more start from points spread over all the models.
_NOISELESS = 1e-3


class Hold(NamedTuple):
    """A penalty of ½ weight × gap² that draws one coefficient of the polynomials to a target."""

    coefficient: int
    targets: Any
    weight: float


_FREE, _WHITE_NOISE = Hold(0, 0.0, 0.0), Order(0, 0, 0)


def climb(
    sample: Sample,
    order: Order,
    series: Any,
    points: Array,
    tol: float,
    gain: float,
    max_iter: int,
    hold: Hold = _FREE,
    *,
    to_beat: Array | None = None,
    haste: float = 0.0,
) -> Array:
    """The outcome of a local search from each point, on the series of the same row.

    In place of a hold, each may have a deviance `to_beat`, which it gives up on with some `haste`.
    """
    jobs, outcomes = make_jobs(series, points, hold.targets if to_beat is None else to_beat)
    rest = sample.fit_mean, hold.coefficient, hold.weight, tol, gain / sample.n, max_iter, haste
    cost = sample.cost(order, len(jobs))
    if len(jobs) and needs_filter(sample, order):
        blocks, setup = filter_inputs(sample, order)
        work = empty_lanes(1 + WORK_ROWS, blocks.shape[1])
        patiently(
            cost, maximise_filtered, blocks, jobs, *order.shape, *setup, *rest, work, outcomes
        )
    elif len(jobs):
        work = empty_lanes(sample.n)
        patiently(
            cost, maximise_likelihood, sample.blocks, jobs, order.p, order.q, *rest, work, outcomes
        )
    return outcomes


def maximise(
    sample: Sample, order: Order, start: Start, effort: int, tol: float, max_iter: int
) -> Array:
    """One outcome for each series, whose iterations are those of all the climbs."""
    if needs_filter(sample, order):
        return _maximise_filtered(sample, order, start, effort, tol, max_iter)
    if not (effort and order.q):
        points = starting_points(start, sample, order)
        return climb(sample, order, np.arange(sample.count), points, tol, 0.0, max_iter)
    compile_ahead(maximise_likelihood)
    run = _Search(sample, effort, tol, max_iter)
    route = _route(order, sample.n, effort)
    for each in steps(route, [each.size**4 for each in route]):
        if each is route[-1]:
            outcomes = run.finish(order, start)
        else:
            run.find_base(each)
    outcomes[:, ITERATIONS] = run.iterations
    return outcomes


def _maximise_filtered(
    sample: Sample, order: Order, start: Start, effort: int, tol: float, max_iter: int
) -> Array:
    def climb_from(series: Any, points: Array, gain: float | None) -> Array:
        return climb(
            sample, order, series, points, tol, gain or 0.0, 0 if gain is None else max_iter
        )

    if not order.size:
        return climb_from(np.arange(sample.count), np.empty((sample.count, 0)), 0.0)
    if effort and start == "preliminary" and not order.is_seasonal:
        filled = maximise(sample.but(gapped=None), order, start, effort, 1e-3, max_iter)
        starts = filled[:, POINT:].clip(-start_limit(start), start_limit(start))
    else:
        starts = starting_points(start, sample, order)
    return maximise_by_filter(climb_from, order, starts, sample.n, effort)


class _Stage(NamedTuple):
    """Screen the best model of order `base` times each pair of factors, and keep the best peaks."""

    base: Order
    sweep: Sweep
    margin: float
    climbs: int


@functools.lru_cache(maxsize=256)
def _stages(order: Order, n: int, effort: int) -> list[_Stage]:
    """Their margins and climbs are for each unit of effort."""
    p, _, q = order
    less_one, less_two = Order(max(p - 1, 0), 0, q - 1), Order(p - 2 if p > 1 else p, 0, q - 2)
    if q == 1:
        return [_Stage(less_one, real_factors(p > 0, n, 2 * effort), _PROFILE_MARGIN, _REAL_CLIMBS)]
    # The more dimensions, the further a screened point lies below the maximum that it leads to,
    # above all with no AR part to make up for it.
    margin, climbs = _MARGIN * (q - 1) * (1 if p else 2), _SCATTERED_CLIMBS * q
    return [
        _Stage(_WHITE_NOISE, scattered_factors(p, q, effort), margin * (q - 1), climbs),
        _Stage(less_one, real_factors(p > 0, n, effort if p else 2 * effort), margin, _REAL_CLIMBS),
        _Stage(less_two, complex_factors(p > 1, n, effort), margin, _COMPLEX_CLIMBS),
    ]


@functools.lru_cache(maxsize=256)
def _route(order: Order, n: int, effort: int) -> list[Order]:
    """The orders to fit, each after those that it builds on, and this one last."""
    bases = (
        [stage.base for stage in _stages(order, n, effort) if stage.base.size] if order.q else []
    )
    return [*dict.fromkeys(each for base in bases for each in _route(base, n, effort)), order]


class _Search:
    def __init__(self, sample: Sample, effort: int, tol: float, max_iter: int) -> None:
        self.sample, self.effort, self.tol, self.max_iter = sample, effort, tol, max_iter
        self.everyone, self.iterations = np.arange(sample.count), np.zeros(sample.count)
        self._bases = {_WHITE_NOISE: np.empty((sample.count, 0))}

    def climb(self, order: Order, series: Any, points: Array, gain: float, to_beat: Any) -> Array:
        rule, haste = (self.tol, gain, self.max_iter), _HASTE / (self.effort * order.size**2)
        return climb(self.sample, order, series, points, *rule, to_beat=to_beat, haste=haste)

    def find_base(self, order: Order) -> None:
        """Keep the polynomials of the best model of a smaller order."""
        if order.q:
            gain = _BASE_GAIN / (self.effort * order.size**2)
            points = self.explore(order, "preliminary", gain)[:, POINT:]
        else:
            points = starting_points("preliminary", self.sample, order)
        self._bases[order] = to_coefficients(points, order.p)

    def finish(self, order: Order, start: Start) -> Array:
        if order.q == 1:
            return self.explore(order, start, 0.0)
        rough = self.explore(order, start, _ROUGH_GAIN)
        outcomes = self.climb(order, self.everyone, rough[:, POINT:], 0.0, np.inf)
        self.iterations += outcomes[:, ITERATIONS]
        return outcomes

    def promising(self, order: Order) -> Peaks:
        """The peaks of every stage."""
        sample, found = self.sample, []
        for base, sweep, margin, climbs in _stages(order, sample.n, self.effort):
            limits = self.effort * margin / sample.n, self.effort * climbs
            found.append(peaks(sample, order, self._bases[base], base.p, sweep, *limits))
        return (
            found[0] if len(found) == 1 else Peaks(*map(np.concatenate, zip(*found, strict=True)))
        )

    def explore(self, order: Order, start: Start, gain: float) -> Array:
        sample, best = self.sample, np.zeros((self.sample.count, POINT + order.size))
        best[:, VALUE], best[:, STATUS] = np.inf, FAILED

        def improve(series: Any, points: Array, to_beat: Any = np.inf) -> None:
            if len(series):
                outcomes = self.climb(order, series, points, gain, to_beat)
                keep_lowest(series.astype(float), outcomes, best)

        # The favourites go first, to set a mark for the rest.
        series, points, values, hopes = self.promising(order)
        lowest = np.full(sample.count, np.inf)
        np.minimum.at(lowest, series, values)
        is_first = values == lowest[series]
        firsts, starts = series[is_first], points[is_first]
        # Up to ARMA(1, 1) the profile misses nothing that another start would find.
        is_small = max(order.p, order.q) == 1
        if start != "preliminary" or not is_small:
            firsts = np.concatenate([firsts, self.everyone])
            starts = np.concatenate([starts, starting_points(start, sample, order)])
        improve(firsts, starts)

        is_noiseless = best[:, SQUARES] < _NOISELESS * sample.n
        to_beat = np.where(is_noiseless, np.inf, best[:, VALUE])[series]
        is_next = ~is_first & (hopes < to_beat)
        improve(series[is_next], points[is_next], to_beat[is_next])
        if not is_small and len(series := is_noiseless.nonzero()[0]):
            points = scattered(order.size, self.effort * _SCATTERED_CLIMBS * order.size)
            improve(series.repeat(len(points)), np.tile(points, (len(series), 1)))
        self.iterations += best[:, ITERATIONS]
        return best
