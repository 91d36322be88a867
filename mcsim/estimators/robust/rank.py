"""The minimum of Jaeckel's dispersion of the residuals."""

import functools
import math
from statistics import NormalDist
from typing import Literal

import numpy as np

from mcsim.estimators.base import Effort, Estimates, IterationLimit, Sample, Tolerance
from mcsim.estimators.robust import search
from mcsim.estimators.search.local_search import to_estimates
from mcsim.kernels.layout import Array
from mcsim.kernels.robust.losses import DISPERSION
from mcsim.models.orders import Order


@functools.lru_cache(maxsize=16)
def _scores(kind: str, n: int) -> Array:
    """By rank, with mean 0 and mean square 1."""
    levels = np.arange(1, n + 1) / (n + 1)
    scores = np.array([*map(NormalDist().inv_cdf, levels)]) if kind == "normal" else levels - 0.5
    return scores / scores.std()


def _score_slope(residuals: Array, scores: Array) -> Array:
    """∫ f(F⁻¹(u)) dλ(u) for the scores λ, with the density from spacings of about √n ranks."""
    n = len(scores)
    half, ranks, ordered = math.isqrt(n) // 2 + 1, np.arange(n), np.sort(residuals)
    low, high = np.maximum(ranks - half, 0), np.minimum(ranks + half, n - 1)
    spans = high - low
    # On average, the inverse of a spacing of m ranks is (n + 1) f / (m − 1).
    weights = (scores[high] - scores[low]) / spans * (spans - 1) / n
    spacings = np.ascontiguousarray(ordered[:, high] - ordered[:, low])
    return (weights / np.where(spacings > 1e-100, spacings, np.nan)).sum(axis=1)


def rank(
    sample: Sample,
    order: Order,
    *,
    scores: Literal["normal", "wilcoxon"] = "normal",
    effort: Effort = 1,
    tol: Tolerance = 1e-8,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """The rank estimate: the minimum of Jaeckel's dispersion.

    Minimises Σ λ(R_t / (n + 1)) e_t over the residuals of `nls`, where R_t is the rank of e_t, and
    λ(u) is Φ⁻¹(u) or, for Wilcoxon scores, u − ½. Ranks do not see the mean, so it is the sample's.
    Andrews, "Rank-based estimation for autoregressive moving average time series models".
    """
    scaled = search.restandardised(sample, fit_mean=False)
    pilots, terms = search.pilot_points(scaled, order), search.terms_of(sample, order)
    loss = search.Loss(scaled, order, DISPERSION, scores=_scores(scores, terms))
    found = to_estimates(search.minimum(loss, pilots, effort, tol, max_iter), order, terms)
    residuals = loss.residuals(found)
    variance = np.square(residuals).mean(axis=1)
    efficiency = residuals.var(axis=1) * np.square(_score_slope(residuals, loss.scores))
    return search.in_given_units(found, scaled, order, variance, efficiency, variance)
