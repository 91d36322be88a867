"""Posterior quantiles and marginal likelihoods, by integration over the reflection coefficients.

This has the posterior itself, and the importance sampling of three or more coefficients. Fewer are
integrated in `quadrature`.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcsim._parallel import each_of
from mcsim.estimators.base import Sample
from mcsim.kernels.lanes import MAX_ORDER, WIDEST, WIDTH
from mcsim.kernels.layout import Array, empty_lanes
from mcsim.kernels.methods.evidence import (
    EVIDENCE,
    MEAN,
    MEAN_INFORMATION,
    NONPARAMETRIC_SHARE,
    RESULTS,
    SQUARES,
    evaluate_evidence,
)
from mcsim.models.orders import Order
from mcsim.models.polynomials import expected_information, stepped_down, stepped_up, to_coefficients

# The most values, over all series, that are held in memory at once.
_MAX_VALUES = 1 << 19


class PosteriorSummary(NamedTuple):
    """What is computed from the posterior, with one row for each series."""

    quantiles: Array
    """The posterior quantiles of the lag polynomials' coefficients, of shape (series, coefficients,
    probabilities)."""
    mean_quantiles: Array
    """The posterior quantiles of the mean, of shape (series, probabilities). They are NaN if they
    were not asked for."""
    log_integral: Array
    """The log of the likelihood, integrated over the prior of the coefficients."""
    effective_points: Array

    @classmethod
    def empty(cls, count: int, order: Order, request: "WantedQuantiles") -> "PosteriorSummary":
        wanted = len(request.probabilities)
        quantiles, mean_quantiles = np.empty((count, order.size, wanted)), np.empty((count, wanted))
        return cls(quantiles, mean_quantiles, np.empty(count), np.empty(count))

    def put(self, rows: Any, other: "PosteriorSummary") -> None:
        for whole, part in zip(self, other, strict=True):
            whole[rows] = part


def presample_errors(order: Order) -> int:
    """How many errors from before the series are estimated, if their distribution is unknown.

    An MA part with a long season has too many to estimate, so its innovations are used in place of
    its errors.
    """
    return order.ma_lags if order.ma_lags <= MAX_ORDER else 0


class WantedQuantiles(NamedTuple):
    """Which posterior quantiles to compute, and whether those of the mean are needed too."""

    probabilities: tuple[float, ...] = (0.5,)
    of_mean: bool = False

    @property
    def is_median(self) -> bool:
        return self.probabilities == (0.5,)


@dataclass(frozen=True)
class Posterior:
    """The posterior under a uniform prior on the reflection coefficients.

    See `kernels.evidence`.
    """

    sample: Sample
    order: Order
    windows: Array = field(default_factory=lambda: np.empty((0, 3)))
    resolutions: Any = 0.0
    have_ties: Any = False
    penalises_common_roots: bool = False
    """Whether the prior also has the factor `_mixed_prior`, and so is not normalised."""

    @property
    def gaussian(self) -> "Posterior":
        return Posterior(self.sample, self.order)

    def evaluate(self, rows: Any, points: Array) -> Array:
        """Compute the log marginal likelihood of each series under each model, with the other
        results of `evaluate_evidence`.

        `rows` selects the series. `points` has the shape (series, reflection coefficients, models),
        and the result (series, RESULTS, models). The number of models must be a multiple of
        `WIDTH`.
        """
        sample, (count, size, models) = self.sample, points.shape
        traits = [
            np.broadcast_to(v, sample.count)[rows] for v in (self.resolutions, self.have_ties)
        ]
        transients = presample_errors(self.order) if len(self.windows) else 0
        found = empty_lanes(RESULTS * count, models // WIDTH)
        evaluate_evidence(
            sample.blocks,
            np.column_stack([rows, *traits]),
            np.ascontiguousarray(points).reshape(count * size, models // WIDTH, WIDTH),
            *self.order.shape,
            self.windows,
            empty_lanes(1 + sample.fit_mean, sample.n),
            empty_lanes(2 + transients, sample.n + transients),
            found,
        )
        return found.reshape(count, RESULTS, models)

    def log_density(self, rows: Any, points: Array) -> Array:
        """The log of the likelihood times the prior.

        It is very low where the likelihood cannot be computed.
        """
        logs = np.maximum(self.evaluate(rows, points)[:, EVIDENCE], -1e200)
        if self.penalises_common_roots:
            logs += np.log(_mixed_prior(self.order, points))
        return logs - self.order.size * math.log(2)

    def powers(self, rows: Any, points: Array, logs: Array, request: WantedQuantiles) -> Array:
        """The power, of shape (rows, 1), to which a posterior is raised for its intervals.

        The histograms and the discrete distributions are fitted to the same residuals whose
        likelihood they then give, which makes the posterior too narrow. So the power falls from 1
        to ½ as their share of the evidence grows, at the point where `logs` is highest. See Syring
        and Martin (2019), "Calibrating general posterior credible regions".
        """
        if request.is_median or not len(self.windows):
            return np.ones((len(rows), 1))
        peaks = points[np.arange(len(rows)), :, logs.argmax(axis=1), None].repeat(WIDTH, axis=2)
        return 1 - np.nan_to_num(self.evaluate(rows, peaks)[:, NONPARAMETRIC_SHARE, :1]) / 2

    def mean_quantiles(
        self, rows: Any, points: Array, masses: Array, request: WantedQuantiles
    ) -> Array:
        """The quantiles of the mean, when the models at `points` have these posterior masses.

        Given the model, the mean has Student's distribution around its generalised least-squares
        estimate. That is exact for normal errors, and holds in large samples for others.
        """
        if not request.of_mean:
            return np.full((len(rows), len(request.probabilities)), np.nan)
        found, df = self.gaussian.evaluate(rows, points), self.sample.n - 1
        with np.errstate(all="ignore"):
            scales = np.sqrt(found[:, SQUARES] / (df * found[:, MEAN_INFORMATION]))
        is_valid = np.isfinite(found[:, EVIDENCE]) & (scales > 0)
        mixture = (
            np.where(is_valid, masses, 0.0) / masses.sum(axis=1, keepdims=True),
            np.where(is_valid, found[:, MEAN], 0.0),
            np.where(is_valid, scales, 1.0),
        )
        return np.column_stack([_student_quantile(*mixture, df, p) for p in request.probabilities])


def midpoints(boxes: Array, side: int) -> Array:
    """Divide each axis of each box into `side` equal cells, and return the cells' midpoints.

    `boxes` has the limits, in the shape (series, axes, 2). The result has the shape (series, axes,
    side).
    """
    low, high = boxes[:, :, :1], boxes[:, :, 1:]
    return low + (high - low) * (np.arange(side) + 0.5) / side


def cumulative_mass(density: Array) -> Array:
    """Integrate a density that is given at cell midpoints, up to each cell edge along the last
    axis. The midpoint rule gets its first Euler-Maclaurin correction."""
    mass = np.zeros((*density.shape[:-1], density.shape[-1] + 1))
    np.cumsum(density, axis=-1, out=mass[..., 1:])
    mass[..., 1:-1] += np.diff(density) / 24
    return mass


@functools.lru_cache(maxsize=16)
def _student_table(df: int) -> Array:
    """Student's distribution function at evenly spaced angles arctan t, from −π/2 to π/2."""
    tangents = np.tan(midpoints(np.array([[[-math.pi / 2, math.pi / 2]]]), 1 << 14)[0, 0])
    mass = cumulative_mass((1 + tangents**2 / df) ** (-(df + 1) / 2) * (1 + tangents**2))
    return mass / mass[-1]


def _student_quantile(
    weights: Array, centres: Array, scales: Array, df: int, probability: float
) -> Array:
    """A quantile of each row's mixture of Student's distributions, by bisection."""
    table, each = _student_table(df), np.arange(len(weights))
    cells, heaviest = len(table) - 1, weights.argmax(axis=1)
    origin, unit = centres[each, heaviest, None], scales[each, heaviest, None]
    # The search is over asinh t, because an AR root near 1 gives the mean very long tails.
    stretched = np.zeros((len(weights), 1))
    for halvings in range(22):
        angles = np.arctan((origin + unit * np.sinh(stretched) - centres) / scales)
        place = (angles / math.pi + 0.5) * cells
        cell = place.astype(int).clip(0, cells - 1)
        levels = table[cell] + (table[cell + 1] - table[cell]) * (place - cell)
        below = (weights * levels).sum(axis=1, keepdims=True)
        stretched += np.where(below < probability, 16.0, -16.0) * 0.5**halvings
    return (origin + unit * np.sinh(stretched))[:, 0]


def _mixed_prior(order: Order, points: Array) -> Any:
    """Jeffreys's prior for the AR part of a mixed model, given its MA part.

    It has two factors. The first is √(det I / (det I_AR det I_MA)) for the information I, which is
    |φ + θ| / (1 + φθ) for an ARMA(1, 1). It is 0 where roots cancel. All the models on such a ridge
    are really one smaller model, and a flat prior would give that model far too much weight. The
    second factor is 1 / √(1 − r²) for each AR reflection coefficient r.
    """
    p, seasonal_p, q, _, _ = order.shape
    ar, sar, ma, sma = np.split(points, np.cumsum([p, seasonal_p, q]), axis=1)
    factor: Any = 1.0
    for first, second in ((ar, ma), (sar, sma)):
        if (degree := first.shape[1]) and second.shape[1]:
            rows = np.concatenate([first, second], axis=1).transpose(0, 2, 1)
            both = expected_information(
                to_coefficients(rows.reshape(-1, rows.shape[2]), degree), degree
            )
            with np.errstate(all="ignore"):
                apart = np.linalg.det(both[:, :degree, :degree]) * np.linalg.det(
                    both[:, degree:, degree:]
                )
                share = np.nan_to_num(np.linalg.det(both) / apart).clip(1e-12, 1.0)
            factor = factor * np.sqrt(share.reshape(rows.shape[:2]) / (1 - first**2).prod(axis=1))
    return factor


def in_groups(rows: Any, values_each: int) -> list[Any]:
    """Split the series in `rows` into groups that fit in memory, when each series needs
    `values_each` numbers."""
    size = max(_MAX_VALUES // values_each, 1)
    return [rows[first : first + size] for first in range(0, len(rows), size)]


# Adaptive multiple importance sampling of a posterior over three or more reflection coefficients.
#
# Draws are made in z = atanh r, in rounds. The first is from the prior, which bounds every weight.
# The second is from a multivariate t around a given estimate, and each later one from a t with the
# weighted mean and covariance of all the draws so far. Every draw is weighed against the mixture of
# all the rounds. Cornuet, Marin, Mira and Robert (2012), "Adaptive multiple importance sampling".


_ROUNDS = 10
_DF = 5
INSIDE = 1 - 1e-6
# The prior has negligible mass where |atanh r| exceeds this, for a reflection coefficient r.
_FARTHEST = 12.0


class _Proposal(NamedTuple):
    """The proposal distribution for importance sampling: a multivariate t for each series."""

    centre: Array
    """The location of each t distribution, of shape (series, coefficients, 1)."""
    root: Array
    """The Cholesky factor of the scale matrix."""

    def log_density(self, z: Array) -> Array:
        size = z.shape[1]
        distance = np.square(np.linalg.inv(self.root) @ (z - self.centre)).sum(axis=1)
        constant = math.lgamma((_DF + size) / 2) - math.lgamma(_DF / 2)
        constant -= size / 2 * math.log(_DF * math.pi)
        log_volume = np.log(np.einsum("nii->ni", self.root)).sum(axis=1, keepdims=True)
        return constant - log_volume - (_DF + size) / 2 * np.log1p(distance / _DF)


def _log_jacobian(z: Array) -> Array:
    """The log Jacobian of the map from z to the reflection coefficients, which is Σ log sech² z."""
    size = np.abs(z)
    return 2 * (math.log(2) - size - np.log1p(np.exp(-2 * size))).sum(axis=1)


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _refitted(z: Array, log_weights: Array) -> _Proposal:
    """The proposal that has the weighted mean and covariance of the draws.

    The largest weights are truncated, so that a few draws cannot collapse the covariance.
    """
    size, count = z.shape[1:]
    truncated = min(max(math.isqrt(count) // 2, 3 * size), count)
    ceiling = np.partition(log_weights, -truncated, axis=1)[:, -truncated, None]
    weights = normalised(np.minimum(log_weights, ceiling))[:, None]
    centre = (z * weights).sum(axis=2, keepdims=True)
    covariance = ((z - centre) * weights) @ (z - centre).transpose(0, 2, 1)
    return _Proposal(centre, np.linalg.cholesky(covariance + 1e-14 * np.eye(size)))


def _weighted_quantiles(values: Array, weights: Array, probability: float) -> Array:
    """The interpolated weighted quantiles of values of shape (rows, size, draws)."""
    ranks = values.argsort(axis=2)
    ordered = np.take_along_axis(values, ranks, axis=2)
    masses = np.take_along_axis(np.broadcast_to(weights[:, None], values.shape), ranks, axis=2)
    levels = masses.cumsum(axis=2) - masses / 2
    after = (levels < probability).sum(axis=2, keepdims=True).clip(1, values.shape[2] - 1)
    low, high, start, end = (
        np.take_along_axis(array, after + step, axis=2)[:, :, 0]
        for array in (ordered, levels)
        for step in (-1, 0)
    )
    share = (probability - start) / np.maximum(end - start, 1e-300)
    return low + (high - low) * share.clip(0, 1)


def _quantiles_of_draws(
    order: Order, points: Array, weights: Array, request: WantedQuantiles
) -> Array:
    """The quantiles of the coefficients.

    If their medians do not form a stationary and invertible model, the medians of the reflection
    coefficients are used instead.
    """
    count, size, draws = points.shape
    models = stepped_up(order, points.transpose(0, 2, 1).reshape(-1, size))
    models = np.ascontiguousarray(models.reshape(count, draws, size).transpose(0, 2, 1))
    if not request.is_median:
        return np.stack([_weighted_quantiles(models, weights, p) for p in request.probabilities], 2)
    medians = _weighted_quantiles(models, weights, 0.5)
    rows = np.flatnonzero(np.abs(stepped_down(order, medians, INSIDE)).max(axis=1) >= INSIDE)
    if len(rows):
        medians[rows] = stepped_up(order, _weighted_quantiles(points[rows], weights[rows], 0.5))
    return medians[:, :, None]


def _standard_draws(size: int, each: int, seed: int) -> tuple[Array, Array]:
    """Make the random draws for importance sampling, in antithetic pairs. Those of the first round
    are from the prior, and those of later rounds from a standard multivariate t."""
    rng, half = np.random.default_rng(seed), (size, each // 2)
    prior = rng.logistic(0, 0.5, half)
    student = rng.standard_normal((_ROUNDS - 1, *half))
    student /= np.sqrt(rng.chisquare(_DF, (_ROUNDS - 1, 1, each // 2)) / _DF)
    return np.concatenate([prior, -prior], axis=-1), np.concatenate([student, -student], axis=-1)


def _sample(
    posterior: Posterior, rows: Any, start: Array, each: int, seed: int, request: WantedQuantiles
) -> PosteriorSummary:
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
        log_jacobian, points = _log_jacobian(fresh), np.tanh(fresh.clip(-_FARTHEST, _FARTHEST))
        log_target[:, first:end] = posterior.log_density(rows, points) + log_jacobian
        log_mixture[:, first:end] = log_jacobian - order.size * math.log(2)
        for proposal in proposals[:turn]:
            part = log_mixture[:, (0 if proposal is newest else first) : end]
            np.logaddexp(part, proposal.log_density(z[:, :, end - part.shape[1] : end]), out=part)

    log_weights = log_target - log_mixture + math.log(_ROUNDS)
    weights, peak = normalised(log_weights), log_weights.max(axis=1)
    points = np.tanh(z.clip(-_FARTHEST, _FARTHEST))
    powers = posterior.powers(rows, points, log_target, request)
    tempered = normalised(log_weights + (powers - 1) * log_target)
    return PosteriorSummary(
        _quantiles_of_draws(order, points, tempered, request),
        posterior.mean_quantiles(rows, points, tempered, request),
        peak - np.log(total * weights.max(axis=1)),
        1 / np.square(tempered).sum(axis=1),
    )


def by_sampling(
    posterior: Posterior, start: Array, draws: int, seed: int, request: WantedQuantiles
) -> PosteriorSummary:
    """Integrate by importance sampling.

    `start` has the reflection coefficients of each series' estimate.
    """
    each = -(-draws // (_ROUNDS * WIDEST)) * WIDEST
    groups = in_groups(np.arange(len(start)), draws * posterior.order.size)
    parts = each_of(
        lambda rows: _sample(posterior, rows, start[rows], each, seed, request), [*groups], 1
    )
    return PosteriorSummary(*map(np.concatenate, zip(*parts, strict=True)))
