"""The robust estimators `rank`, `ml-t` and `mm`, and the minimisation that they share.

Their losses have many local minima. So each loss is first evaluated at points spread over all the
models, which for one coefficient form a grid. It is then minimised roughly from the best of those
points and from the least-squares estimate, and to full accuracy from the lowest point reached.
"""

import functools
import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from mcsim._progress import call_interruptibly
from mcsim.estimators import likelihood
from mcsim.estimators.base import Effort, Estimates, IterationLimit, Sample, Tolerance, details_of
from mcsim.estimators.methods.least_squares import nls
from mcsim.estimators.search.global_search import scattered
from mcsim.estimators.search.local_search import lowest_of_each, make_searches, to_estimates
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.kernels.math.optimiser import ITERATIONS, POINT, SQUARES, VALUE
from mcsim.kernels.methods.robust_losses import (
    DISPERSION,
    M_LOSS,
    RESIDUAL_ROWS,
    S_SCALE,
    STUDENT,
    conditional_residuals,
    minimise_loss,
    per_df_at,
)
from mcsim.models.orders import Order
from mcsim.models.polynomials import points_of, polynomials_of

# These numbers of trial points and of starting values are multiplied by the option `effort`.
_GRID_POINTS, _POINTS_PER_COEFFICIENT, _STARTS = 24, 16, 3
# A trial point serves as a start only if its log-likelihood is within this of the best.
_MARGIN = 3.0
_ROUGH_TOL = 1e-3
# A local search on a robust loss costs about this many times as much as one on the Gaussian
# likelihood.
_RELATIVE_COST = 10
# A gap between sorted residuals separates two clusters if it is this many times as large as the
# gaps beside it.
_JUMP = 100
# Residuals are tied if n times their gap is below this share of their interquartile range, or of
# the series' robust scale.
_TIED_SHARE, _TIED_FLOOR = 0.05, 1e-5
# A robust scale estimate counts as having collapsed towards zero if the residuals' variance is this
# many times its square.
_COLLAPSED = 10
_NORMAL_QUARTILE = 0.6744897501960817


def restandardised(sample: Sample, *, fit_mean: bool) -> Sample:
    """The sample with a robust scale of 1, and with its median subtracted if `fit_mean`.

    Its `centre` and `scale` lead back to the units of the given sample.
    """
    rows = np.ascontiguousarray(sample.read(sample.blocks))
    centre = np.median(rows, axis=1) if fit_mean else np.zeros(sample.count)
    rows = rows - centre[:, None]
    typical = np.median(np.abs(rows), axis=1)
    scale = np.where(typical > 1e-12, typical, np.abs(rows).mean(axis=1)) / _NORMAL_QUARTILE
    return Sample(to_lanes(rows / scale[:, None]), sample.count, centre, scale, fit_mean)


@dataclass(frozen=True)
class Loss:
    """One of the losses in `kernels.robust_losses`, on a restandardised sample."""

    sample: Sample
    order: Order
    kind: int
    settings: Any = 0.0
    is_bounded: bool = False
    scores: Array = field(default_factory=lambda: np.empty(0))

    def minimise_locally(self, series: Any, points: Array, tol: float, max_iter: int) -> Array:
        sample = self.sample
        settings = np.broadcast_to(self.settings, sample.count)[series]
        searches, outcomes = make_searches(series, points, settings)
        loss = self.kind, self.is_bounded, sample.fit_mean, self.scores
        work = empty_lanes(1 + RESIDUAL_ROWS, sample.n)
        if len(searches):
            arguments = (
                sample.blocks,
                searches,
                *self.order.shape,
                *loss,
                tol,
                max_iter,
                work,
                outcomes,
            )
            call_interruptibly(
                _RELATIVE_COST * sample.cost(self.order, len(searches)), minimise_loss, *arguments
            )
        return outcomes

    def residuals(self, found: Estimates) -> Array:
        """The residuals of each series.

        For a bounded loss, `settings` must hold the reciprocal of each series' residual scale.
        """
        sample, order = self.sample, self.order
        precision = np.broadcast_to(self.settings, sample.count)
        models = np.column_stack([polynomials_of(order, found.coefficients), found.mean, precision])
        workspace, out = (
            empty_lanes(RESIDUAL_ROWS, sample.n),
            sample.output(terms_of(sample, order)),
        )
        conditional_residuals(
            sample.blocks, to_lanes(models), *order.shape, self.is_bounded, workspace, out
        )
        return np.ascontiguousarray(sample.read(out))


def terms_of(sample: Sample, order: Order) -> int:
    """The number of conditional residuals."""
    return sample.n - order.ar_lags


def pilot_points(sample: Sample, order: Order) -> Array:
    """The reflection coefficients of the least-squares estimate, and a mean of 0 if there is one to
    fit."""
    points = np.zeros((sample.count, order.size + sample.fit_mean))
    sample.require_length(order.ar_lags + points.shape[1] + 2, f"a robust fit of {order}")
    if order.size:
        pilot = nls(sample.but(fit_mean=False), order, tol=1e-4).coefficients
        points[:, : order.size] = points_of(order, np.nan_to_num(pilot), 0.99)
    return points


def _promising(loss: Loss, pilots: Array, effort: int) -> tuple[Any, Array]:
    """Choose the starting values of the local searches, and return them with the series of each.

    Parameters other than the coefficients start at their preliminary estimates.
    """
    count, size = loss.sample.count, loss.order.size
    if size == 1:
        spread = np.sin(np.linspace(-1.53, 1.53, effort * _GRID_POINTS))[:, None]
    else:
        spread = scattered(size, effort * _POINTS_PER_COEFFICIENT * size)
    points = pilots[:, None].repeat(len(spread), axis=1)
    points[:, :, :size] = spread
    series = np.arange(count).repeat(len(spread))
    outcomes = loss.minimise_locally(series, points.reshape(len(series), -1), 0.0, 0)
    values = outcomes[:, VALUE].reshape(count, -1)
    if size == 1:
        padded = np.pad(values, [(0, 0), (1, 1)], constant_values=np.inf)
        is_near = values < values.min(axis=1, keepdims=True) + effort * _MARGIN / loss.sample.n
        is_dip = (values <= padded[:, :-2]) & (values <= padded[:, 2:])
        values = np.where(is_dip | is_near, values, np.inf)
    ranked = np.argsort(values, axis=1, kind="stable")[:, : effort * _STARTS]
    is_chosen = np.take_along_axis(values, ranked, axis=1) < np.inf
    is_chosen[:, 0] = True
    series, rank = np.nonzero(is_chosen)
    return series, points[series, ranked[series, rank]]


def minimum(loss: Loss, pilots: Array, effort: int, tol: float, max_iter: int) -> Array:
    """The best fit found for each series, with the total iterations of all its local searches."""
    all_series = np.arange(loss.sample.count)
    if not (effort and loss.order.size):
        return loss.minimise_locally(all_series, pilots, tol, max_iter)
    series, points = _promising(loss, pilots, effort)
    # With a single parameter, the grid has already covered the preliminary estimates, so they are
    # not added as starts.
    if loss.order.size > 1 or loss.sample.fit_mean:
        series, points = np.append(all_series, series), np.vstack([pilots, points])
    rough = loss.minimise_locally(series, points, max(tol, _ROUGH_TOL), max_iter)
    best = lowest_of_each(series, rough)
    outcomes = loss.minimise_locally(all_series, best[:, POINT:], tol, max_iter)
    outcomes[:, ITERATIONS] += best[:, ITERATIONS]
    return outcomes


def _are_tied(residuals: Array) -> Any:
    """Whether each row falls into clusters of nearly equal values, as discrete errors do.

    One sign of that is a gap in the ordered values that dwarfs the two gaps on either side of it.
    The other is that a quarter of the gaps are far smaller than a density would make them.
    """
    ordered, n = np.sort(residuals), residuals.shape[1]
    gaps, pairs = np.diff(ordered), ordered[:, 2:] - ordered[:, :-2]
    beside = np.maximum(pairs[:, :-3], pairs[:, 3:])
    has_jump = (gaps[:, 2:-2] > max(_JUMP, n) * beside).any(axis=1)
    quartile_range = ordered[:, 3 * n // 4] - ordered[:, n // 4]
    tiny = np.maximum(_TIED_SHARE * quartile_range, _TIED_FLOOR) / n
    # The fit itself ties a few residuals, which matters in a short series.
    return has_jump | (np.count_nonzero(gaps < tiny[:, None], axis=1) > n / 4 + 2)


def _has_collapsed(residuals: Array, precision: Array) -> Any:
    """Whether the robust scale has shrunk to fit one cluster of tied residuals, in which case there
    is no standard error. `precision` is 1 / scale²."""
    return (precision * residuals.var(axis=1) > _COLLAPSED) & _are_tied(residuals)


def in_given_units(
    found: Estimates,
    sample: Sample,
    order: Order,
    variance: Array,
    efficiency: Array,
    of_mean: Array,
) -> Estimates:
    """Convert estimates from a restandardised sample's units, and add standard errors.

    The asymptotic variances of the coefficients are those of least squares, divided by
    `efficiency`. That of the mean is the variance of a sample mean whose errors have the variance
    `of_mean`.
    """
    with np.errstate(all="ignore"):
        of_coefficients = likelihood.expected_variances(found, order) / efficiency[:, None]
        of_level = of_mean * np.square(likelihood.mean_gain(sample, order, found) * sample.scale)
        se = np.sqrt(np.column_stack([of_coefficients, of_level]) / terms_of(sample, order))
    return found.but(
        sigma2=variance * sample.scale**2,
        mean=sample.centre + found.mean * sample.scale,
        se=np.where((se > 0) & (se < np.inf), se, np.nan),
    )


@functools.lru_cache(maxsize=16)
def _scores(kind: str, n: int) -> Array:
    """The score of each rank, standardised to have mean 0 and mean square 1."""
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
    λ(u) is Φ⁻¹(u) or, for Wilcoxon scores, u − ½. Ranks do not depend on the mean, so it is
    estimated by the sample mean.

    References
    ----------
    Jaeckel (1972), "Estimating regression coefficients by minimizing the dispersion of the
        residuals".
    Andrews (2008), "Rank-based estimation for autoregressive moving average time series models".
    """
    scaled = restandardised(sample, fit_mean=False)
    pilots, terms = pilot_points(scaled, order), terms_of(sample, order)
    loss = Loss(scaled, order, DISPERSION, scores=_scores(scores, terms))
    found = to_estimates(minimum(loss, pilots, effort, tol, max_iter), order, terms)
    residuals = loss.residuals(found)
    variance = np.square(residuals).mean(axis=1)
    efficiency = residuals.var(axis=1) * np.square(_score_slope(residuals, loss.scores))
    # The standard error is valid only if the errors have a density, so tied residuals get none. The
    # unknown errors before the sample blur the ties among the early residuals of an MA, so the
    # later ones are also judged on their own.
    efficiency[_are_tied(residuals) | _are_tied(residuals[:, terms // 2 :])] = np.nan
    return in_given_units(found, scaled, order, variance, efficiency, variance)


# The search for the degrees of freedom runs on a transformed scale, and starts here, at about 4
# degrees of freedom.
_FIRST_DF_COORDINATE = -0.25


def ml_t(
    sample: Sample,
    order: Order,
    *,
    df: Annotated[float, Meta(ge=0.1, le=1e6)] | None = None,
    effort: Effort = 1,
    tol: Tolerance = 1e-8,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """Conditional maximum likelihood under Student's t.

    Maximises the likelihood of the residuals of `nls` over the model, their scale and, unless `df`
    is given, their degrees of freedom between 1 and 1,000. `df=1` is Cauchy. σ² is the residuals'
    mean square.

    References
    ----------
    Li and McLeod (1988), "ARMA modelling with non-Gaussian innovations".
    Lange, Little and Taylor (1989), "Robust statistical modeling using the t distribution".
    """
    scaled = restandardised(sample, fit_mean=sample.fit_mean)
    pilots = pilot_points(scaled, order)
    if df is None:
        pilots = np.column_stack([pilots, np.full(sample.count, _FIRST_DF_COORDINATE)])
    loss = Loss(scaled, order, STUDENT, 1 / (df or 1))
    outcomes = minimum(loss, pilots, effort, tol, max_iter)
    found = to_estimates(outcomes, order, terms_of(sample, order))
    per_df = np.full(sample.count, 1 / df) if df else per_df_at(outcomes[:, -1])
    precision = outcomes[:, SQUARES]

    # This is the sandwich variance E ψ² / (E ψ′)², which is valid even if the errors do not have
    # Student's distribution.
    residuals = loss.residuals(found)
    squares = np.square(residuals)
    weights = 1 / (1 + (per_df * precision)[:, None] * squares)
    slope = (weights * (2 * weights - 1)).mean(axis=1)
    variance = squares.mean(axis=1)
    with np.errstate(all="ignore"):
        sandwich = (squares * np.square(weights)).mean(axis=1) / np.square(slope)
        sandwich[_has_collapsed(residuals, precision)] = np.nan
        efficiency, scale = variance / sandwich, sample.scale * scaled.scale / np.sqrt(precision)
    found = in_given_units(found, scaled, order, variance, efficiency, sandwich)
    return found.but(details=details_of(scale=scale, df=1 / per_df))


def _influence(z: Array) -> tuple[Array, Array]:
    """The influence function η of the bounded loss, and its derivative."""
    u = np.minimum(np.square(z), 9.0)
    weight = np.where(u <= 4, 1.0, -1.944 + u * (1.728 + u * (-0.312 + u * 0.016)))
    slope = np.where(u <= 4, 1.0, -1.944 + u * (5.184 + u * (-1.56 + u * 0.112)))
    return np.where(u < 9, z * weight, 0.0), np.where(u < 9, slope, 0.0)


def _lower(plain: Array, bounded: Array) -> tuple[Array, Any]:
    """For each series, choose the fit with the lower loss: `plain`, from ordinary residuals, or
    `bounded`, from outlier-resistant ones. Also return where `bounded` was chosen."""
    is_bounded = bounded[:, VALUE] < plain[:, VALUE]
    outcomes = np.where(is_bounded[:, None], bounded, plain)
    outcomes[:, ITERATIONS] = plain[:, ITERATIONS] + bounded[:, ITERATIONS]
    return outcomes, is_bounded[:, None]


def mm(
    sample: Sample,
    order: Order,
    *,
    effort: Effort = 1,
    tol: Tolerance = 1e-8,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """The bounded MM estimate, for additive outliers.

    It first minimises the S-estimate s of the residuals' scale, and then minimises Σ ρ(e_t / s) for
    a bounded ρ. Each stage is done with the ordinary residuals, and again with residuals in which
    an outlier does not affect the later ones. The lower loss is kept. σ² is s².

    References
    ----------
    Muler, Peña and Yohai (2009), "Robust estimation for ARMA models".
    """
    scaled = restandardised(sample, fit_mean=sample.fit_mean)

    def step(kind: int, precision: Array, pilots: Array) -> tuple[list[Loss], Array, Array]:
        losses = [Loss(scaled, order, kind, precision, bounded) for bounded in (False, True)]
        minima = (minimum(loss, pilots, effort, tol, max_iter) for loss in losses)
        return losses, *_lower(*minima)

    _, first, _ = step(S_SCALE, np.zeros(sample.count), pilot_points(scaled, order))
    precision = first[:, SQUARES]
    (plain, bounded), outcomes, is_bounded = step(M_LOSS, precision, first[:, POINT:])
    outcomes[:, ITERATIONS] += first[:, ITERATIONS]
    found = to_estimates(outcomes, order, terms_of(sample, order))

    residuals = np.where(is_bounded, bounded.residuals(found), plain.residuals(found))
    z = residuals * np.sqrt(precision)[:, None]
    influence, slope = _influence(z)
    with np.errstate(all="ignore"):
        sandwich = np.square(influence).mean(axis=1) / np.square(slope.mean(axis=1))
        sandwich[_has_collapsed(residuals, precision)] = np.nan
        efficiency = np.square(np.where(is_bounded, influence, z)).mean(axis=1) / sandwich
        return in_given_units(found, scaled, order, 1 / precision, efficiency, sandwich / precision)
