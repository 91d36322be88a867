"""A deterministic search for the global maximum of an ARMA likelihood.

Rival maxima are nearly always a smaller model times an AR and an MA factor that almost cancel,
which cut a narrow notch or raise a narrow peak in the spectrum where the periodogram happens to
have one. Random starts seldom find these. So the search builds them:

1. Search the orders (p − 1, q − 1) and (p − 2, q − 2) in the same way.
2. Multiply the first by real factor pairs, and the second by complex ones at a sweep of
   frequencies. Evaluate the likelihood of each, which is cheap.
3. Climb roughly from the best of them, from the smaller models and from the given start.
4. Climb to full accuracy from the highest point reached.
"""

import functools
import os
from typing import Any

import numpy as np

from mcsim.estimators.base import Order, Sample
from mcsim.estimators.likelihood import deviances
from mcsim.estimators.local_search import make_jobs, starting_points
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.kernels.maximum_likelihood import maximise_likelihood
from mcsim.kernels.optimiser import ITERATIONS, POINT, VALUE
from mcsim.models.polynomials import to_coefficients, to_reflections

T = lambda k, v: float(os.environ.get(k, v))

_ROUGH_GAIN = T("GAIN", 1e-4)  # in log-likelihood


def climb(
    sample: Sample, order: Order, series: Any, points: Array, tol: float, gain: float, max_iter: int
) -> Array:
    """The outcome of a local search from each point, on the series of the same row."""
    jobs, outcomes = make_jobs(series, points)
    maximise_likelihood(
        sample.blocks,
        jobs,
        order.p,
        order.q,
        sample.fit_mean,
        tol,
        gain / sample.n,
        max_iter,
        empty_lanes(sample.n),
        outcomes,
    )
    return outcomes


def search(
    sample: Sample, order: Order, start: Array, effort: int, tol: float, max_iter: int
) -> Array:
    """One outcome for each series, whose iterations are those of all the climbs."""
    iterations = np.zeros(sample.count)

    @functools.cache
    def best_point(p: int, q: int) -> Array:
        here = Order(p, 0, q)
        if not here.size:
            return np.empty((sample.count, 0))
        first = (
            start if (p, q) == (order.p, order.q) else starting_points("preliminary", sample, here)
        )
        if not q:
            return first
        series, points = [np.arange(sample.count)], [first]
        for degree in (1, 2)[:q]:
            smaller = Order(max(p - degree, 0), 0, q - degree)
            base = to_coefficients(best_point(smaller.p, smaller.q), smaller.p)
            chosen, starts = _promising(sample, base, smaller.p, here, effort)
            series.append(chosen)
            points.append(starts)
        owners = np.concatenate(series)
        by_series = np.argsort(owners, kind="stable")
        owners = owners[by_series]
        outcomes = climb(
            sample, here, owners, np.vstack(points)[by_series], tol, _ROUGH_GAIN, max_iter
        )
        firsts = np.searchsorted(owners, np.arange(sample.count))
        np.add(iterations, np.add.reduceat(outcomes[:, ITERATIONS], firsts), out=iterations)
        return outcomes[np.lexsort((outcomes[:, VALUE], owners))[firsts], POINT:]

    outcomes = climb(
        sample, order, np.arange(sample.count), best_point(order.p, order.q), tol, 0.0, max_iter
    )
    outcomes[:, ITERATIONS] += iterations
    return outcomes


@functools.lru_cache(maxsize=256)
def _factors(degree: int, n: int, effort: int) -> tuple[Array, Array]:
    """AR and MA factors, each (families, members, degree), with neighbours next to each other."""
    if degree == 1:
        reach = np.log(n / 1.5) / 2 + 0.3
        ma = np.tanh(np.linspace(-reach, reach, int(T("R", 8) * effort)))
        wider = np.tanh(np.arctanh(ma) + np.array([[-T("O", 0.4)], [T("O", 0.4)]]))
        return wider[:, :, None], np.stack([ma, ma])[:, :, None]
    count = int(min(n * T("F", 0.5), 100) * effort)
    cosines = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    width = min(T("W", 6) / min(n, 200), 0.3)
    radii = np.array([[1 - width, 1 - 2 * width], [1 - width / 8, 1 - width * 0.5]])[..., None]
    radii = np.array([[1 - width, 1 - width / 2], [1 - width / 8, 1 - width * 2]])[..., None]
    pairs = np.stack(np.broadcast_arrays(-2 * radii * cosines, radii**2), axis=-1)
    return pairs[0], pairs[1]


def _times(base: Array, factors: Array, out: Array) -> None:
    """out[g, c] ← base[g] · factors[c], cut to the degree of `out`, for polynomials in lanes."""
    size = out.shape[2]
    padded = np.zeros((len(base), 1, size + 1, WIDTH))
    padded[:, 0, 0], padded[:, 0, 1 : base.shape[1] + 1] = 1.0, base
    out[...] = padded[:, :, 1:]
    for lag in range(1, min(factors.shape[1], size) + 1):
        out[:, :, lag - 1 :] += factors[:, lag - 1, None, None] * padded[:, :, : size + 1 - lag]


def _promising(
    sample: Sample, base: Array, base_p: int, order: Order, effort: int
) -> tuple[Any, Array]:
    """The series and the points of the best local maxima among base × factors."""
    p, degree = order.p, order.q - (base.shape[1] - base_p)
    ar, ma = _factors(degree, sample.n, effort)
    families, members, _ = ar.shape
    if p < degree:
        ar = ar * 0
    blocks = to_lanes(base)
    models = np.zeros((len(blocks), families * members, order.size + 1, WIDTH))
    _times(blocks[:, :base_p], ar.reshape(-1, degree), models[:, :, :p])
    _times(blocks[:, base_p:], ma.reshape(-1, degree), models[:, :, p:-1])
    values = deviances(sample, models, p, fit_mean=sample.fit_mean, refine=False)[:, :, 0]
    values = values.reshape(-1, families, members)
    beside = np.pad(values, [(0, 0), (0, 0), (1, 1)], constant_values=np.inf)
    peaks = np.where(
        (values <= beside[:, :, :-2]) & (values < beside[:, :, 2:]), values, np.inf
    ).reshape(sample.count, -1)
    keep = int((T("K1", 3) if degree == 1 else T("K2", 8)) * effort)
    ranked = np.argsort(peaks, axis=1, kind="stable")[:, :keep]
    series, rank = np.nonzero(np.isfinite(np.take_along_axis(peaks, ranked, axis=1)))
    chosen = models[series // WIDTH, ranked[series, rank], :-1, series % WIDTH]
    return series, to_reflections(chosen, p, 1 - 0.3 / sample.n)
