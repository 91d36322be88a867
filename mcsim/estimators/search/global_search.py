"""A deterministic search for the global maximum of an ARMA likelihood.

Rival maxima are nearly always a smaller model times an AR and an MA factor that almost cancel,
which cut a narrow notch or raise a narrow peak in the spectrum where the periodogram happens to
have one. Random starts seldom find these. So the search builds them:

1. Climb roughly from the given start, and from a few points spread over all the models.
2. Search the orders (p − 1, q − 1) and (p − 2, q − 2) in the same way.
3. Multiply the first by real factor pairs, and the second by complex ones at a sweep of
   frequencies. Screen those products, which is cheap, and climb roughly from the best.
4. Climb to full accuracy from the highest point reached.

Up to ARMA(1, 1) the real factors trace the whole profile likelihood of θ, and step 3 is enough.
"""

from typing import Any, NamedTuple

import numpy as np

from mcsim.estimators.base import Order, Sample, Start
from mcsim.estimators.search.local_search import make_jobs, starting_points
from mcsim.estimators.search.points import factors_for, scattered
from mcsim.kernels.arma.maximum_likelihood import maximise_likelihood
from mcsim.kernels.arma.screening import screen
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.kernels.optimising.optimiser import ITERATIONS, POINT, STATUS, VALUE
from mcsim.kernels.status import FAILED
from mcsim.models.polynomials import to_coefficients, to_reflections

# In log-likelihood: the gain at which a rough climb stops, and, for each unit of effort, how far
# below the best a screened model may be and still be climbed from.
_ROUGH_GAIN = 3e-4
_PROFILE_MARGIN, _NOTCH_MARGIN = 1.0, 6.0
# For each unit of effort.
_SCATTERED_A_COEFFICIENT, _REAL_CLIMBS, _COMPLEX_CLIMBS = 2, 3, 10


class Hold(NamedTuple):
    """A penalty of ½ weight × gap² that draws one coefficient of the polynomials to a target."""

    coefficient: int
    targets: Any
    weight: float


_FREE = Hold(0, 0.0, 0.0)


def climb(
    sample: Sample,
    order: Order,
    series: Any,
    points: Array,
    tol: float,
    gain: float,
    max_iter: int,
    hold: Hold = _FREE,
) -> Array:
    """The outcome of a local search from each point, on the series of the same row."""
    jobs, outcomes = make_jobs(series, points, hold.targets)
    if len(jobs):
        model = order.p, order.q, sample.fit_mean, hold.coefficient, hold.weight
        rule, work = (tol, gain / sample.n, max_iter), empty_lanes(sample.n)
        maximise_likelihood(sample.blocks, jobs, *model, *rule, work, outcomes)
    return outcomes


def maximise(
    sample: Sample, order: Order, start: Start, effort: int, tol: float, max_iter: int
) -> Array:
    """One outcome for each series, whose iterations are those of all the climbs."""
    if not (effort and order.q):
        points = starting_points(start, sample, order)
        return climb(sample, order, np.arange(sample.count), points, tol, 0.0, max_iter)
    run = _Search(sample, effort, tol, max_iter)
    if _is_swept(order):
        outcomes = run.explore(order, start, 0.0)
    else:
        rough = run.explore(order, start, _ROUGH_GAIN)
        outcomes = run.climb(order, run.everyone, rough[:, POINT:], 0.0)
    outcomes[:, ITERATIONS] = run.iterations
    return outcomes


class _Search:
    def __init__(self, sample: Sample, effort: int, tol: float, max_iter: int) -> None:
        self.sample, self.effort, self.tol, self.max_iter = sample, effort, tol, max_iter
        self.everyone, self.iterations = np.arange(sample.count), np.zeros(sample.count)
        self._bases = {Order(0, 0, 0): np.empty((sample.count, 0))}

    def climb(self, order: Order, series: Any, points: Array, gain: float) -> Array:
        outcomes = climb(self.sample, order, series, points, self.tol, gain, self.max_iter)
        self.iterations += np.bincount(series, outcomes[:, ITERATIONS], self.sample.count)
        return outcomes

    def base(self, order: Order) -> Array:
        """The polynomials of the best model of a smaller order."""
        if order not in self._bases:
            if order.q:
                points = self.explore(order, "preliminary", _ROUGH_GAIN)[:, POINT:]
            else:
                points = starting_points("preliminary", self.sample, order)
            self._bases[order] = to_coefficients(points, order.p)
        return self._bases[order]

    def explore(self, order: Order, start: Start, gain: float) -> Array:
        sample, best = self.sample, np.zeros((self.sample.count, POINT + order.size))
        best[:, VALUE], best[:, STATUS] = np.inf, FAILED

        def improve(series: Any, points: Array) -> None:
            outcomes, least = self.climb(order, series, points, gain), best[:, VALUE].copy()
            np.minimum.at(least, series, outcomes[:, VALUE])
            winners = np.flatnonzero(outcomes[:, VALUE] == least[series])
            best[series[winners]] = outcomes[winners]

        if start != "preliminary" or not _is_swept(order):
            improve(self.everyone, starting_points(start, sample, order))
        if not _is_swept(order):
            points = scattered(order.size, self.effort * _SCATTERED_A_COEFFICIENT * order.size)
            improve(self.everyone.repeat(len(points)), np.tile(points, (sample.count, 1)))
        for degree in (1, 2)[: order.q]:
            base_p = order.p - degree if order.p >= degree else order.p
            base = self.base(Order(base_p, 0, order.q - degree))
            improve(*_promising(sample, order, base, base_p, best[:, VALUE], self.effort))
        return best


def _is_swept(order: Order) -> bool:
    """Whether the real factors alone trace the whole profile likelihood of θ."""
    return order.q == 1 and order.p <= 1


def _margin(order: Order, degree: int) -> float:
    if _is_swept(order):
        return _PROFILE_MARGIN
    return _NOTCH_MARGIN if degree == 2 else np.inf


def _promising(
    sample: Sample, order: Order, base: Array, base_p: int, to_beat: Array, effort: int
) -> tuple[Any, Array]:
    """The series and the points of the best local maxima among base × factors."""
    degree = order.q - (base.shape[1] - base_p)
    factors, (before, after) = factors_for(degree, base_p < order.p, sample.n, effort)
    found = empty_lanes(len(sample.blocks) * len(factors), order.size + 1)
    screen(sample.blocks, to_lanes(base), base_p, factors, sample.fit_mean, found)
    found = found.reshape(len(sample.blocks), len(factors), -1, WIDTH)
    values = found[:, :, -1].transpose(0, 2, 1).reshape(-1, len(factors))[: sample.count]

    margin = effort * _margin(order, degree) / sample.n
    is_near = values < np.minimum(to_beat, values.min(axis=1))[:, None] + margin
    is_peak = (values <= values[:, before]) & (values <= values[:, after])
    peaks = np.where(is_near & is_peak, values, np.inf)

    climbs = effort * (_REAL_CLIMBS if degree == 1 else _COMPLEX_CLIMBS)
    ranked = np.argsort(peaks, axis=1, kind="stable")[:, :climbs]
    series, rank = np.nonzero(np.take_along_axis(peaks, ranked, axis=1) < np.inf)
    chosen = found[series // WIDTH, ranked[series, rank], :-1, series % WIDTH]
    return series, to_reflections(chosen, order.p, 1 - 0.1 / sample.n)
