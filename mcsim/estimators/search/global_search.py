"""The global maximum of an ARMA likelihood, by a deterministic multistart search.

For a given MA part the best AR part is cheap to find. So the search screens many MA parts, and
maximises locally only from the peaks, which are those that beat their neighbours. With q = 1 that
traces the whole profile likelihood of θ. For larger q, rival maxima are nearly always a smaller
model times an AR and an MA factor that almost cancel. Such a pair cuts a narrow notch or raises a
narrow peak in the spectrum, where the periodogram happens to have one. Random starts seldom find
these maxima, so the search constructs them:

1. Search the orders (p − 1, q − 1) and (p − 2, q − 2) in the same way.
2. Multiply the first by pairs of real factors, and the second by pairs of complex factors over a
   grid of frequencies. Screen those products, and some MA parts spread over the invertible region.
3. Maximise from the best peak. Then maximise roughly from the preliminary estimate and from each
   peak that may beat it, and stop any search that is heading for the maximum already found.
4. Maximise to full accuracy from the highest point reached.

Seasonal models, series with gaps and regressions cannot be screened. They have a simpler search,
which `maximise_by_filter` describes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcsim._progress import call_interruptibly, steps
from mcsim.estimators.base import Sample, Start
from mcsim.estimators.prediction import filter_inputs, needs_filter
from mcsim.estimators.search.local_search import (
    lowest_of_each,
    make_searches,
    start_limit,
    starting_points,
)
from mcsim.kernels.arma.filters import maximise_filtered
from mcsim.kernels.arma.likelihood import maximise_likelihood
from mcsim.kernels.arma.screening import screen
from mcsim.kernels.codes import FAILED, OK
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.kernels.math.optimiser import ITERATIONS, POINT, SQUARES, STATUS, VALUE, keep_lowest
from mcsim.models.orders import Order
from mcsim.models.polynomials import to_coefficients

# A rough local search stops when a step would gain less log-likelihood than this.
_ROUGH_GAIN = 3e-4

# The functions below build grids of AR and MA factors, from which starting values are chosen. Their
# spacings were tuned against searches a hundred times longer.


# The grid of starting values grows with the length of the series, up to this length.
_MAX_GRID_LENGTH = 400
# With no AR factor to cancel it, an MA factor cuts no narrow notch, so the grid of a short series
# will do. But where the spectrum has a deep trough, the likelihood has many maxima near the unit
# circle. So the full grid is screened too if the best model has an MA reflection coefficient, other
# than the first, beyond the second number.
_GRID_LENGTH_WITHOUT_AR, _DEEP_TROUGH = 24, 0.8
_SCATTERED_PER_DIMENSION, _NEIGHBOURS = 24, 3
# Starting values reach this arcsine of a reflection coefficient, just short of π/2, because many
# maxima have an MA root on the unit circle.
_NEARLY_ON_THE_CIRCLE = 1.55


def scattered(size: int, count: int, reach: float = 1.3) -> Array:
    """Spread `count` points evenly over the space of `size` reflection coefficients, by a Kronecker
    sequence. The first is zero, and their arcsines lie within ±`reach`."""
    ratio = 2.0
    # This iteration converges to the generalised golden ratio for this number of dimensions.
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    unit = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1, size + 1))) % 1
    return np.sin(2 * reach * (unit - 0.5))


class FactorGrid(NamedTuple):
    """A grid of nearly cancelling AR and MA factors, which are tried as starting values.

    Each pair has a row, and so does the list of its neighbours on the grid.
    """

    factors: Array
    neighbours: Array


def _along_lines(lengths: list[int]) -> Array:
    """The indices of the two neighbours of each point, when the points are numbered along several
    lines that have these lengths."""
    ends = np.cumsum([0, *lengths])
    places = np.arange(ends[-1])
    return np.array([places - ~np.isin(places, ends), places + ~np.isin(places + 1, ends)], float)


@functools.lru_cache(maxsize=64)
def real_factors(with_ar: bool, n: int, density: int) -> FactorGrid:
    """A grid of factors with one real root. The inverse roots are evenly spaced in atanh, and come
    to within about 1 / n of ±1."""
    reach = math.log(n) / 2 + 0.3
    places = np.linspace(-reach, reach, math.ceil(3.5 * density * reach))[:, None]
    ar = np.tanh(np.clip(places, 0.6 - reach, reach - 0.6))
    factors = np.hstack([ar[:, : int(with_ar)], np.tanh(places)])
    return FactorGrid(factors, _along_lines([len(places)]))


def _root_pairs(gap: float, count: int) -> Array:
    radius, angles = math.exp(-min(gap, 0.3)), np.pi * (np.arange(count) + 0.5) / count
    return np.column_stack([-2 * radius * np.cos(angles), np.full(count, radius**2)])


@functools.lru_cache(maxsize=64)
def complex_factors(with_ar: bool, n: int, density: int) -> FactorGrid:
    """Complex factors on three grids of frequencies.

    They give notches on the unit circle, narrow bumps in the spectrum, and broad bumps.
    """
    n = min(n, _MAX_GRID_LENGTH)
    counts = [math.ceil(frequencies * density) for frequencies in (n / 2, max(n / 10, 4), 6)]
    ar = np.vstack([*map(_root_pairs, (4 / n, 12 / n, 1), counts)])
    ma = np.vstack([*map(_root_pairs, (0.5 / n, 12 / n, 1), counts)])
    return FactorGrid(np.hstack([ar[:, : 2 * with_ar], ma]), _along_lines(counts))


@functools.lru_cache(maxsize=64)
def scattered_factors(p: int, q: int, sets: int) -> FactorGrid:
    """A grid of whole MA polynomials, made of `sets` sets that each cover the invertible region. A
    point's neighbours are the nearest points of its own set."""
    size = _SCATTERED_PER_DIMENSION * (q - 1)
    points, nearest = scattered(q, sets * size, _NEARLY_ON_THE_CIRCLE), []
    for first in range(0, len(points), size):
        places = np.arcsin(points[first : first + size])
        # Many distances between these points are equal. They are rounded, so that rounding error
        # does not decide which neighbour is nearest.
        distances = np.square(places[:, None] - places).sum(axis=2).round(9)
        nearest.append(first + np.argsort(distances, axis=0, kind="stable")[1 : 1 + _NEIGHBOURS])
    factors = np.hstack([np.zeros((len(points), p)), to_coefficients(points, 0)])
    neighbours = np.ascontiguousarray(np.hstack(nearest), float)
    return FactorGrid(np.ascontiguousarray(factors), neighbours)


# The functions below choose starting values, by computing an approximate likelihood over a grid of
# models.


# The number of EM steps that fit the AR part at each point of the grid. One more is taken if there
# are several AR coefficients.
_EM_STEPS = 4
# Blocks are screened in groups of at most so many. To fit the cache, the arrays of a group have at
# most about so many rows.
_GROUP_SIZE, _GROUP_LENGTH = 12, 5000


class Peaks(NamedTuple):
    """The models on a grid that are more likely than their neighbours, with a row for each."""

    series: Any
    points: Array
    """The reflection coefficients of each model, kept 0.1 / n from ±1 so that a local search can
    move away."""
    values: Array
    lower_bounds: Array
    """The least deviance that a local search from each model may be expected to reach."""

    def some(self, is_chosen: Any) -> "Peaks":
        rows = is_chosen.nonzero()[0]
        return Peaks(*[column.take(rows, axis=0) for column in self])


def _joined(parts: list[Peaks]) -> Peaks:
    return parts[0] if len(parts) == 1 else Peaks(*map(np.concatenate, zip(*parts, strict=True)))


def peaks(
    sample: Sample,
    order: Order,
    base: Array,
    base_p: int,
    grid: FactorGrid,
    margin: float,
    most: int,
) -> Peaks:
    """Multiply each series' base model by every pair of factors, and return up to `most` local
    maxima of the likelihood over that grid.

    A maximum whose log-likelihood is more than `margin` below the best is left out.
    """
    pairs, responses = len(grid.factors), 1 + sample.fit_mean
    forms, terms = math.comb(order.q + responses + 1, 2), math.comb(order.p + 2, 2)
    rows = sample.n + pairs * order.size + forms * terms
    group = min(1 + _GROUP_LENGTH // rows, len(sample.blocks), _GROUP_SIZE)
    workspace = (
        empty_lanes(responses, order.size + order.q + sample.n),
        empty_lanes(3 * order.size, 3 * order.size),
        empty_lanes(group * forms, terms),
        empty_lanes(most + group * pairs, order.size + 1),
        empty_lanes(pairs),
        empty_lanes(1, sample.n),
    )
    found = np.empty((sample.count * most + 1, 2 + order.size))
    models, rule = (
        (to_lanes(base), base_p, *grid, order.p),
        (_EM_STEPS + (order.p > 1), margin, most),
    )
    # Screening a hundred models costs about as much as one local search.
    cost = sample.cost(order, sample.count * pairs // 100)
    call_interruptibly(cost, screen, sample.blocks, sample.count, *models, *rule, *workspace, found)
    found = found[: int(found[-1, 0])]
    return Peaks(found[:, 0].astype(np.intp), found[:, 2:], found[:, 1], found[:, 1] - margin)


# The functions below search the likelihood of a seasonal model, of a series with gaps, or of a
# regression.


# A function that maximises the likelihood of some series from given starting points. It stops when
# a step gains less than its third argument, and only evaluates the likelihood if that is None.
LocalSearch = Callable[[Any, Array, float | None], Array]

# A grid point serves as a start only if its log-likelihood is within this of the best, for each
# unit of effort.
_FILTERED_MARGIN = 2.0
_SCATTERED_PER_COEFFICIENT, _STARTS_PER_COEFFICIENT = 8, 2
_GRID_POINTS, _GRID_END = 6, 0.985


def _values(search: LocalSearch, series: Any, points: Array) -> Array:
    """Evaluate the deviance at each of `points`, which has the shape (series, points,
    coefficients). The result has the shape (series, points)."""
    count, tries, size = points.shape
    outcomes = search(series.repeat(tries), points.reshape(-1, size), None)
    return outcomes[:, VALUE].reshape(count, tries)


def _best_scattered(search: LocalSearch, count: int, size: int, effort: int) -> tuple[Any, Array]:
    points = scattered(size, effort * _SCATTERED_PER_COEFFICIENT * size)
    values = _values(search, np.arange(count), np.broadcast_to(points, (count, *points.shape)))
    chosen = values.argsort(axis=1, kind="stable")[:, : effort * _STARTS_PER_COEFFICIENT * size]
    return np.arange(count).repeat(chosen.shape[1]), points[chosen.ravel()]


def _other_peaks(
    search: LocalSearch, best: Array, index: int, margin: float, effort: int
) -> tuple[Any, Array]:
    grid = _GRID_END * np.sin(np.linspace(-np.pi / 2, np.pi / 2, effort * _GRID_POINTS))
    points = best[:, None, POINT:].repeat(len(grid), axis=1)
    points[:, :, index] = grid

    # The rest of the grid is evaluated only for the series where one of its ends is competitive.
    at_end = _values(search, np.arange(len(best)), points[:, [0, -1]]).min(axis=1)
    rows = np.flatnonzero(at_end < best[:, VALUE] + margin)
    best, points = best[rows], points[rows]
    values = _values(search, rows, points)

    # The best model so far lies between two points of the grid. They count as peaks only if they
    # beat it too.
    padded = np.pad(values, [(0, 0), (1, 1)], constant_values=np.inf)
    place = np.searchsorted(grid, best[:, POINT + index])[:, None]
    is_beside = (np.arange(len(grid)) == place) | (np.arange(len(grid)) == place - 1)
    is_peak = (values <= padded[:, :-2]) & (values <= padded[:, 2:])
    # Both ends of the grid count as peaks, since a maximum on the unit circle can be too narrow for
    # the grid to show.
    is_peak[:, [0, -1]] = True
    is_other = np.where(is_beside, values < best[:, VALUE, None], is_peak)
    is_other[:, [0, -1]] |= (np.abs(best[:, POINT + index]) < _GRID_END)[:, None]
    series, step = np.nonzero(is_other & (values < best[:, VALUE, None] + margin))
    return rows[series], points[series, step]


def maximise_by_filter(
    search: LocalSearch, order: Order, starts: Array, n: int, effort: int
) -> Array:
    """The best fit found for each series, with the total iterations of all its local searches.

    1. Maximise from the start. Without seasons, that is the global maximum for the series with its
       gaps filled in, and with its regressors removed by least squares.
    2. If a factor is mixed or has two MA terms, also maximise from the best of some scattered
       points.
    3. An MA likelihood often has one maximum on the unit circle and another inside it. So move each
       MA reflection coefficient of the best point in turn over a grid, and maximise from the other
       peaks.

    The later searches are rough, and only one that wins is run to full accuracy.
    """
    all_series = np.arange(len(starts))
    best = search(all_series, starts, 0.0)
    if not (effort and order.ma_lags):
        return best

    def improved(series: Any, points: Array) -> Array:
        if not len(series):
            return best
        outcomes = search(series, points, _ROUGH_GAIN)
        lowest = lowest_of_each(np.append(all_series, series), np.vstack([best, outcomes]))
        rows = np.flatnonzero(lowest[:, VALUE] < best[:, VALUE])
        refined = search(rows, lowest[rows, POINT:], 0.0)
        refined[:, ITERATIONS] += lowest[rows, ITERATIONS]
        lowest[rows] = refined
        return lowest

    p, q, seasonal_p, seasonal_q = order.degrees
    if (q and p + q > 1) or (seasonal_q and seasonal_p + seasonal_q > 1):
        best = improved(*_best_scattered(search, len(starts), order.size, effort))
    for index in range(order.ar_count, order.size):
        best = improved(*_other_peaks(search, best, index, effort * _FILTERED_MARGIN / n, effort))
    return best


# The functions below search the likelihood of a non-seasonal model, for series with no gaps.


# How far below the best a screened model may be and still serve as a start, in units of
# log-likelihood for each unit of effort.
_PROFILE_MARGIN, _MARGIN = 1.0, 4.0
# The numbers of starting values, which are multiplied by the option `effort`. The first is also
# multiplied by the number of coefficients.
_SCATTERED_STARTS, _REAL_STARTS, _COMPLEX_STARTS = 2, 3, 10
# A local search is abandoned once a step would gain less than this share of what it needs to win.
# The first share is for p and q up to 2. The second is for larger models, and is divided by
# (p + q)², since their plateaus grow longer. Both are divided by the effort.
_SMALL_ABANDON_RATIO, _ABANDON_RATIO = 0.0625, 0.25
# The gain at which the search of a smaller order stops, divided by the effort and by (p + q)². That
# model need not be accurate, because it only supplies starting points.
_BASE_GAIN = 0.25
# With a σ² below this, in squared half-ranges of the series, rounding may spoil the screening, and
# local searches cross long plateaus. So none is abandoned, and more of them start from points
# spread over all the models.
_NOISELESS = 1e-3


class Penalty(NamedTuple):
    """A quadratic penalty, ½ weight × (coefficient − target)², that holds one coefficient near a
    target value."""

    coefficient: int
    targets: Any
    weight: float


_NO_PENALTY, _WHITE_NOISE = Penalty(0, 0.0, 0.0), Order(0, 0, 0)


def maximise_locally(
    sample: Sample,
    order: Order,
    series: Any,
    points: Array,
    tol: float,
    gain: float,
    max_iter: int,
    penalty: Penalty = _NO_PENALTY,
    *,
    to_beat: Array | None = None,
    abandon_ratio: float = 0.0,
    known: Array | None = None,
) -> Array:
    """Maximise the likelihood locally from each row of `points`, for the series whose index is in
    the same row of `series`.

    In place of a penalty, each search may have a deviance `to_beat`. It is then abandoned once a
    step would gain less than the share `abandon_ratio` of the distance to that deviance. `known`
    has the reflection coefficients of the maximum that gave that deviance, and a search that is
    converging to them stops too.
    """
    settings = penalty.targets if to_beat is None else to_beat
    searches, outcomes = make_searches(series, points, settings, known)
    if not len(searches):
        return outcomes
    rule = penalty.coefficient, penalty.weight, tol, gain / sample.n, max_iter, abandon_ratio
    cost = sample.cost(order, len(searches))
    arguments: tuple[Any, ...]
    if needs_filter(sample, order):
        blocks, setup = filter_inputs(sample, order)
        arguments = blocks, searches, *setup, *rule, empty_lanes(blocks.shape[1])
        call_interruptibly(cost, maximise_filtered, *arguments, outcomes)
    else:
        arguments = sample.blocks, searches, order.p, order.q, sample.fit_mean, *rule
        call_interruptibly(cost, maximise_likelihood, *arguments, empty_lanes(sample.n), outcomes)
    return outcomes


def maximise(
    sample: Sample, order: Order, start: Start, effort: int, tol: float, max_iter: int
) -> Array:
    """The best fit found for each series, with the total iterations of all its local searches."""
    if needs_filter(sample, order):
        return _maximise_filtered(sample, order, start, effort, tol, max_iter)
    if not (effort and order.q):
        points = starting_points(start, sample, order)
        return maximise_locally(sample, order, np.arange(sample.count), points, tol, 0.0, max_iter)
    shared, settings = {} if sample.searches is None else sample.searches, (effort, tol, max_iter)
    if settings not in shared:
        shared[settings] = _Search(sample.but(searches=None), *settings)
    run, nested = shared[settings], _nested_orders(order, sample.n, effort)[:-1]
    orders = [*(each for each in nested if each not in run.bases), order]
    for each in steps(orders, [each.size**4 for each in orders]):
        if each is order:
            outcomes = run.finish(order, start)
        else:
            run.find_base(each)
    outcomes[:, ITERATIONS] += sum(run.iterations[each] for each in nested if each.q)
    return outcomes


def _maximise_filtered(
    sample: Sample, order: Order, start: Start, effort: int, tol: float, max_iter: int
) -> Array:
    def search_from(series: Any, points: Array, gain: float | None) -> Array:
        return maximise_locally(
            sample, order, series, points, tol, gain or 0.0, 0 if gain is None else max_iter
        )

    if not order.size:
        return search_from(np.arange(sample.count), np.empty((sample.count, 0)), 0.0)
    if effort and start == "preliminary" and not order.is_seasonal:
        plain = sample.but(gapped=None, regression=None, is_restricted=False)
        starts = maximise(plain, order, start, effort, 1e-3, max_iter)[:, POINT:]
        starts = starts.clip(-start_limit(start), start_limit(start))
    else:
        starts = starting_points(start, sample, order)
    return maximise_by_filter(search_from, order, starts, sample.n, effort)


class _Stage(NamedTuple):
    """One stage of choosing starting values. The best model of the smaller order `base` is
    multiplied by each pair of AR and MA factors on a grid, and the most likely products are
    kept."""

    base: Order
    grid: FactorGrid
    margin: float
    start_count: int


@functools.lru_cache(maxsize=256)
def _stages(order: Order, n: int, effort: int) -> list[_Stage]:
    """The stages in which starting values are chosen for this order. The margin and the number of
    starts of each are later multiplied by `effort`."""
    p, _, q = order
    less_one, less_two = Order(max(p - 1, 0), 0, q - 1), Order(p - 2 if p > 1 else p, 0, q - 2)
    if q == 1:
        return [_Stage(less_one, real_factors(p > 0, n, 2 * effort), _PROFILE_MARGIN, _REAL_STARTS)]
    # With more MA coefficients, a grid point lies further below the maximum that it leads to, above
    # all if there is no AR part. So the margin grows with q.
    margin, start_count = _MARGIN * (q - 1) * (1 if p else 2), _SCATTERED_STARTS * q
    length = n if p > 1 else _GRID_LENGTH_WITHOUT_AR
    spread = _Stage(_WHITE_NOISE, scattered_factors(p, q, effort), margin * (q - 1), start_count)
    real = _Stage(less_one, real_factors(p > 0, n, effort), margin, _REAL_STARTS)
    paired = _Stage(less_two, complex_factors(p > 1, length, effort), margin, _COMPLEX_STARTS)
    # For an MA(2), scattered starting points find more maxima than a fitted MA(1) times a real
    # factor does, and cost less.
    return [spread, paired] if order.size == 2 else [spread, real, paired]


@functools.lru_cache(maxsize=256)
def _nested_orders(order: Order, n: int, effort: int) -> list[Order]:
    """The orders that must be fitted to supply starting values for `order`, smallest first, and
    then `order` itself."""
    bases = (
        [stage.base for stage in _stages(order, n, effort) if stage.base.size] if order.q else []
    )
    smaller = dict.fromkeys(each for base in bases for each in _nested_orders(base, n, effort))
    return [*smaller, order]


def _is_small(order: Order) -> bool:
    return max(order.p, order.q) <= 2


class _Starts(NamedTuple):
    """The starting values to try first, and others that are pursued only if they may do better."""

    series: Any
    points: Array
    rivals: Peaks


class _Search:
    """The search for one sample. It keeps the best model of each smaller order to build on.

    It may serve several orders in turn, and each gets the result that it would get alone.
    """

    def __init__(self, sample: Sample, effort: int, tol: float, max_iter: int) -> None:
        self.sample, self.effort, self.tol, self.max_iter = sample, effort, tol, max_iter
        self.all_series = np.arange(sample.count)
        self.bases = {_WHITE_NOISE: np.empty((sample.count, 0))}
        self.iterations: dict[Order, Array] = {}
        """The iterations that the fit of each smaller order took."""
        self._starts: dict[Order, _Starts] = {}
        """The starting values of the orders already fitted, on which a larger order may build."""

    def find_base(self, order: Order) -> None:
        """Keep the polynomials of the best model of a smaller order."""
        if order.q:
            gain = _BASE_GAIN / (self.effort * order.size**2)
            starts = self._starts.pop(order, None) or self.starts(order, "preliminary")
            best = self.explore(order, starts, gain)
            points, self.iterations[order] = best[:, POINT:], best[:, ITERATIONS]
        else:
            points = starting_points("preliminary", self.sample, order)
        self.bases[order] = to_coefficients(points, order.p)

    def finish(self, order: Order, start: Start) -> Array:
        starts = self.starts(order, start)
        if start == "preliminary":
            self._starts[Order(order.p, 0, order.q)] = starts
        return self.explore(order, starts, 0.0)

    def screen(self, order: Order, stage: _Stage, rows: Any = None) -> Peaks:
        """The starting values that one stage finds on its grid, for every series or for those in
        `rows`."""
        sample, base = self.sample, self.bases[stage.base]
        if rows is not None:
            sample, base = sample.subset(rows), base[rows]
        limits = self.effort * stage.margin / sample.n, self.effort * stage.start_count
        found = peaks(sample, order, base, stage.base.p, stage.grid, *limits)
        return found if rows is None else found._replace(series=rows[found.series])

    def starts(self, order: Order, start: Start) -> _Starts:
        """Choose the starting values for this order. The most likely come first, so that their
        maximum sets the value that the others must beat."""
        sample, lowest = self.sample, np.full(self.sample.count, np.inf)
        found = _joined(
            [self.screen(order, each) for each in _stages(order, sample.n, self.effort)]
        )
        np.minimum.at(lowest, found.series, found.values)
        is_first = found.values == lowest[found.series]
        first, rivals = found.some(is_first), found.some(~is_first)
        # Up to ARMA(1, 1), the grid over θ misses no maximum, so the preliminary estimate is not
        # needed as a start.
        if start != "preliminary" or max(order.p, order.q) > 1:
            unknown = np.full(sample.count, -np.inf)
            given = Peaks(self.all_series, starting_points(start, sample, order), unknown, unknown)
            if start == "preliminary":
                rivals = _joined([given, rivals])
            else:
                first = _joined([first, given])
        return _Starts(first.series, first.points, rivals)

    def improve(
        self,
        order: Order,
        best: Array,
        series: Any,
        points: Array,
        gain: float,
        to_beat: Any = np.inf,
        known: Array | None = None,
    ) -> None:
        """Search from these points, and keep the best outcome of each series in `best`."""
        if len(series):
            arguments = self.sample, order, series, points, self.tol, gain, self.max_iter
            ratio = _SMALL_ABANDON_RATIO if _is_small(order) else _ABANDON_RATIO / order.size**2
            ratio /= self.effort
            found = maximise_locally(*arguments, to_beat=to_beat, abandon_ratio=ratio, known=known)
            keep_lowest(series.astype(float), found, best)

    def challenge(self, order: Order, best: Array, rivals: Peaks, gain: float) -> None:
        """Search from each remaining starting value that may lead to a higher maximum than the best
        so far."""
        to_beat = np.where(self.is_noiseless(best), np.inf, best[:, VALUE])[rivals.series]
        may_win = rivals.lower_bounds < to_beat
        series, points, _, _ = rivals.some(may_win)
        known = best[:, POINT:].take(series, axis=0)
        self.improve(order, best, series, points, gain, to_beat[may_win], known)

    def is_noiseless(self, best: Array) -> Any:
        return best[:, SQUARES] < _NOISELESS * self.sample.n

    def explore(self, order: Order, starts: _Starts, gain: float) -> Array:
        """The best fit of each series, from searches that stop when a step gains less
        log-likelihood than `gain`."""
        n, best = self.sample.n, np.zeros((self.sample.count, POINT + order.size))
        best[:, VALUE], best[:, STATUS] = np.inf, FAILED
        rough = max(gain, _ROUGH_GAIN if order.q > 1 else 0.0)
        # For a small model the best starting value usually gives the maximum, so its search is run
        # to full accuracy at once.
        first_gain = gain if _is_small(order) else rough
        self.improve(order, best, starts.series, starts.points, first_gain)
        finished = np.where((best[:, STATUS] == OK) & (first_gain == gain), best[:, VALUE], np.inf)

        self.challenge(order, best, starts.rivals, rough)
        if order.p < 2 <= order.q:
            is_deep = (np.abs(best[:, POINT + order.p + 1 :]) > _DEEP_TROUGH).any(axis=1)
            if len(rows := np.flatnonzero(is_deep)):
                grid = complex_factors(False, n, self.effort)
                coarse = _stages(order, n, self.effort)[-1]
                stage = coarse._replace(grid=grid, margin=coarse.margin / 2)
                self.challenge(order, best, self.screen(order, stage, rows), rough)
        if max(order.p, order.q) > 1 and len(rows := self.is_noiseless(best).nonzero()[0]):
            points = scattered(order.size, self.effort * _SCATTERED_STARTS * order.size)
            self.improve(
                order, best, rows.repeat(len(points)), np.tile(points, (len(rows), 1)), rough
            )

        if rough > gain:
            rows = np.flatnonzero(best[:, VALUE] < finished)
            # The old deviance is erased, so that the new fit replaces the old one even in a tie.
            best[rows, VALUE] = np.inf
            self.improve(order, best, rows, best[rows, POINT:], gain)
        return best
