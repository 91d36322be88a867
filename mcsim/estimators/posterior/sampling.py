"""Adaptive multiple importance sampling of a posterior over three or more reflections.

Draws are made in z = atanh r, in rounds. The first is from the prior, which bounds every weight.
The second is from a multivariate t around a given estimate, and each later one from a t with the
weighted mean and covariance of all the draws so far. Every draw is weighed against the mixture of
all the rounds. Cornuet, Marin, Mira and Robert, "Adaptive multiple importance sampling".
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mcsim._progress import each_of
from mcsim.estimators.posterior.density import Posterior, Summary, in_groups
from mcsim.kernels.lanes import WIDEST
from mcsim.kernels.layout import Array
from mcsim.models.factors import stepped_down, stepped_up
from mcsim.models.orders import Order

_ROUNDS = 10
_DF = 5
_INSIDE = 1 - 1e-6
_FARTHEST = 12.0  # in z; the prior has no mass to speak of beyond


class _Proposal(NamedTuple):
    """A multivariate t for each series."""

    centre: Array
    """(rows, size, 1)"""
    root: Array
    """The Cholesky factor of the scale matrix."""

    def log_density(self, z: Array) -> Array:
        size = z.shape[1]
        distance = np.square(np.linalg.inv(self.root) @ (z - self.centre)).sum(axis=1)
        constant = math.lgamma((_DF + size) / 2) - math.lgamma(_DF / 2)
        constant -= size / 2 * math.log(_DF * math.pi)
        log_volume = np.log(np.einsum("nii->ni", self.root)).sum(axis=1, keepdims=True)
        return constant - log_volume - (_DF + size) / 2 * np.log1p(distance / _DF)


def _log_rate(z: Array) -> Array:
    """Of the reflections with z: Σ log sech² z."""
    size = np.abs(z)
    return 2 * (math.log(2) - size - np.log1p(np.exp(-2 * size))).sum(axis=1)


def _normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _refitted(z: Array, log_weights: Array) -> _Proposal:
    """The heaviest weights are levelled, so that a few draws cannot collapse the covariance."""
    size, count = z.shape[1:]
    levelled = min(max(math.isqrt(count) // 2, 3 * size), count)
    ceiling = np.partition(log_weights, -levelled, axis=1)[:, -levelled, None]
    weights = _normalised(np.minimum(log_weights, ceiling))[:, None]
    centre = (z * weights).sum(axis=2, keepdims=True)
    covariance = ((z - centre) * weights) @ (z - centre).transpose(0, 2, 1)
    return _Proposal(centre, np.linalg.cholesky(covariance + 1e-14 * np.eye(size)))


def _weighted_medians(values: Array, weights: Array) -> Array:
    """Of (rows, size, draws), interpolated between the draws."""
    ranks = values.argsort(axis=2)
    ordered = np.take_along_axis(values, ranks, axis=2)
    masses = np.take_along_axis(np.broadcast_to(weights[:, None], values.shape), ranks, axis=2)
    levels = masses.cumsum(axis=2) - masses / 2
    after = (levels < 0.5).sum(axis=2, keepdims=True).clip(1, values.shape[2] - 1)
    low, high, start, end = (
        np.take_along_axis(array, after + step, axis=2)[:, :, 0]
        for array in (ordered, levels)
        for step in (-1, 0)
    )
    return low + (high - low) * ((0.5 - start) / np.maximum(end - start, 1e-300)).clip(0, 1)


def _medians(order: Order, points: Array, weights: Array) -> Array:
    """The coefficients' medians need not be an admissible model together. The reflections' are."""
    count, size, draws = points.shape
    models = stepped_up(order, points.transpose(0, 2, 1).reshape(-1, size))
    models = np.ascontiguousarray(models.reshape(count, draws, size).transpose(0, 2, 1))
    medians = _weighted_medians(models, weights)
    rows = np.flatnonzero(np.abs(stepped_down(order, medians, _INSIDE)).max(axis=1) >= _INSIDE)
    if len(rows):
        medians[rows] = stepped_up(order, _weighted_medians(points[rows], weights[rows]))
    return medians


def _standard_draws(size: int, each: int, seed: int) -> tuple[Array, Array]:
    """A round from the prior, and the other rounds from a standard t, all in opposite pairs."""
    rng, half = np.random.default_rng(seed), (size, each // 2)
    prior = rng.logistic(0, 0.5, half)
    student = rng.standard_normal((_ROUNDS - 1, *half))
    student /= np.sqrt(rng.chisquare(_DF, (_ROUNDS - 1, 1, each // 2)) / _DF)
    return np.concatenate([prior, -prior], axis=-1), np.concatenate([student, -student], axis=-1)


def _sample(posterior: Posterior, rows: Any, start: Array, each: int, seed: int) -> Summary:
    order, count, total = posterior.order, len(rows), _ROUNDS * each
    prior, student = _standard_draws(order.size, each, seed)
    z = np.empty((count, order.size, total))
    log_target, log_mixture = np.zeros((count, total)), np.zeros((count, total))
    spread = 2 / np.sqrt(posterior.sample.n * (1 - start**2))
    proposals = [_Proposal(np.arctanh(start)[:, :, None], spread[:, :, None] * np.eye(order.size))]

    for turn in range(_ROUNDS):
        first, end = turn * each, (turn + 1) * each
        if turn > 1:
            proposals.append(_refitted(z[:, :, :first], (log_target - log_mixture)[:, :first]))
        newest = proposals[-1]
        z[:, :, first:end] = newest.centre + newest.root @ student[turn - 1] if turn else prior
        fresh = z[:, :, first:end]
        log_rate, points = _log_rate(fresh), np.tanh(fresh.clip(-_FARTHEST, _FARTHEST))
        log_target[:, first:end] = posterior.log_density(rows, points) + log_rate
        log_mixture[:, first:end] = log_rate - order.size * math.log(2)
        for proposal in proposals[:turn]:
            part = log_mixture[:, (0 if proposal is newest else first) : end]
            np.logaddexp(part, proposal.log_density(z[:, :, end - part.shape[1] : end]), out=part)

    log_weights = log_target - log_mixture + math.log(_ROUNDS)
    weights, peak = _normalised(log_weights), log_weights.max(axis=1)
    return Summary(
        _medians(order, np.tanh(z.clip(-_FARTHEST, _FARTHEST)), weights),
        peak - np.log(total * weights.max(axis=1)),
        1 / np.square(weights).sum(axis=1),
    )


def integrate(posterior: Posterior, start: Array, draws: int, seed: int) -> Summary:
    """`start` has the reflections of a good estimate for each series."""
    each = -(-draws // (_ROUNDS * WIDEST)) * WIDEST
    groups = in_groups(np.arange(len(start)), draws * posterior.order.size)
    parts = each_of(lambda rows: _sample(posterior, rows, start[rows], each, seed), [*groups], 1)
    return Summary(*map(np.concatenate, zip(*parts, strict=True)))
