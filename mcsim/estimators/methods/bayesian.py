"""Posterior medians and intervals, under normal errors or with the errors' distribution unknown.

The manual's page on estimators gives the method of `adaptive`. Four refinements protect it.

- No density of the errors may be sharper than the smallest gap between the values of the series.
  This stops rounded data from being mistaken for discrete errors.
- In a model with both parts, the AR part has Jeffreys's prior, which is zero where an AR and an MA
  root cancel. For an ARMA(1,1) it is |φ + θ| / ((1 + φθ) √(1 − φ²)).
- With an MA part, the recovered errors depend on those from before the first observation. These are
  estimated robustly, because least squares would spread an outlier over its neighbours and blur
  discrete errors, most of all near a unit root.
- An outlier or a discrete distribution can make the peak of the posterior so narrow that quadrature
  misses it. So an estimate that is unlikely under the Gaussian posterior is checked by two more
  searches, one near the Gaussian peak and one near the estimate of `rank`.

To save time, the quadrature skips models whose Gaussian likelihood is very low, and interpolates
where the posterior is smooth.
"""

import functools
import math
from collections.abc import Callable
from typing import Annotated

import numpy as np
from msgspec import Meta

from mcsim.estimators.base import (
    Estimated,
    Estimates,
    Interval,
    IntervalSettings,
    Sample,
    details_of,
)
from mcsim.estimators.methods.ml import ml
from mcsim.estimators.methods.robust import rank
from mcsim.estimators.posterior import integration
from mcsim.estimators.posterior.integration import Posterior, PosteriorSummary, WantedQuantiles
from mcsim.estimators.posterior.quadrature import by_quadrature
from mcsim.estimators.regression import residuals_of
from mcsim.kernels.codes import MAX_ITER, OK
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array
from mcsim.kernels.methods.evidence import EVIDENCE, LOG_FAMILY_WEIGHT, MEAN, SQUARES
from mcsim.models.orders import Order
from mcsim.models.polynomials import coefficients_at, coefficients_of, points_of, stepped_down

Draws = Annotated[int, Meta(ge=500, le=1_000_000)]
Seed = Annotated[int, Meta(ge=0)]
# With fewer effective draws, the Monte Carlo error of a median exceeds an eighth of the posterior
# standard deviation.
FEWEST_EFFECTIVE_DRAWS = 100
_DRAWS = 4000


def _integrate(
    posterior: Posterior, request: WantedQuantiles, draws: int = _DRAWS, seed: int = 0
) -> PosteriorSummary:
    sample, order = posterior.sample, posterior.order
    method = rank if len(posterior.windows) else ml

    def reflections(some: Sample) -> Array:
        return points_of(order, np.nan_to_num(method(some, order).coefficients), 1 - 1 / sample.n)

    if order.size > 2:
        return integration.by_sampling(posterior, reflections(sample), draws, seed, request)
    return by_quadrature(posterior, request, lambda rows: reflections(sample.subset(rows)))


def posterior_median(posterior: Posterior, draws: int, seed: int) -> tuple[Estimates, Array]:
    """The posterior medians, and the log of the likelihood integrated over the coefficients'
    prior."""
    sample, order = posterior.sample, posterior.order
    summary = _integrate(posterior, WantedQuantiles(), draws, seed)
    points = stepped_down(order, summary.quantiles[:, :, 0], 1 - 1e-9)
    gaussian = posterior.gaussian
    at_median = gaussian.evaluate(np.arange(sample.count), points[:, :, None].repeat(WIDTH, axis=2))
    is_degenerate = summary.effective_points < FEWEST_EFFECTIVE_DRAWS
    found = Estimates(
        coefficients_at(order, points),
        at_median[:, SQUARES, 0] / sample.n,
        status=np.where(is_degenerate, MAX_ITER, OK),
        mean=at_median[:, MEAN, 0],
        details=details_of(effective_draws=summary.effective_points),
    )
    return found, summary.log_integral


def _log_constant(sample: Sample) -> Array:
    """The terms of the log marginal likelihood that come from integrating out σ and from the data's
    scale."""
    free = sample.n - sample.fit_mean
    return math.lgamma(free / 2) - math.log(2) - free * np.log(math.sqrt(math.pi) * sample.scale)


def log_marginal_of_noise(sample: Sample) -> Array:
    """The log marginal likelihood of the model with no coefficients."""
    noise, no_points = Posterior(sample, Order(0, 0, 0)), np.empty((sample.count, 0, WIDTH))
    evidence = noise.evaluate(np.arange(sample.count), no_points)[:, EVIDENCE, 0]
    return evidence + _log_constant(sample)


def bayes(sample: Sample, order: Order, *, draws: Draws = _DRAWS, seed: Seed = 0) -> Estimates:
    """The posterior median under the exact Gaussian likelihood.

    The prior is uniform on the reflection coefficients, and flat on log σ and on an estimated
    mean. One or two coefficients are integrated by quadrature, and more by importance sampling
    with `draws` draws; the status is "max_iter" if its weights degenerate.

    References
    ----------
    Monahan (1983), "Fully Bayesian analysis of ARMA time series models".
    Cornuet, Marin, Mira and Robert (2012), "Adaptive multiple importance sampling".
    """
    found, log_integral = posterior_median(Posterior(sample, order), draws, seed)
    assert found.details is not None
    details = details_of(
        log_marginal_likelihood=log_integral + _log_constant(sample),
        effective_draws=found.details["effective_draws"],
    )
    return found.but(details=details)


# Two values are tied if they differ by less than this share of the largest value.
_ROUNDING = 1e-12


@functools.lru_cache(maxsize=64)
def _windows(n: int) -> Array:
    """The widths (2, 4, 8, … order statistics) of the spacings that estimate the errors' density.

    Each row holds a width, a constant and a log prior weight. The constant makes the entropy
    unbiased for uniform errors; see Wieczorkowski and Grzegorzewski (1999), "Entropy estimators:
    improvements and comparisons". A window of m ranks stands for a histogram of n / m bins, each
    fitted to m values, so it has Schwarz's penalty of ½ log m for each bin.
    """
    # The digamma function at 1, 2, …, n + 1 is a harmonic sum less Euler's constant.
    digamma = np.append(0.0, np.cumsum(1 / np.arange(1, n + 1))) - np.euler_gamma
    widths, places = 2 ** np.arange(1, max(n.bit_length() - 1, 2)), np.arange(n)
    rows = []
    for width in widths:
        spans = np.minimum(places + width // 2, n - 1) - np.maximum(places - width // 2, 0)
        constant = digamma[n] - digamma[spans - 1].mean()
        penalty = n / width * 0.5 * math.log(width)
        rows.append((width, constant, LOG_FAMILY_WEIGHT - math.log(len(widths)) - penalty))
    return np.array(rows)


def _adaptive_posterior(sample: Sample, order: Order) -> Posterior:
    # No density may be sharper than the least gap between a series' values. Otherwise the ties in
    # rounded data would all favour the model whose residuals are the data themselves.
    gaps = np.diff(np.sort(np.ascontiguousarray(sample.read(sample.blocks))))
    return Posterior(
        sample,
        order,
        _windows(sample.n + integration.presample_errors(order)),
        resolutions=np.where(gaps > _ROUNDING, gaps, 1.0).min(axis=1),
        have_ties=(gaps <= _ROUNDING).any(axis=1),
        penalises_common_roots=True,
    )


def adaptive(sample: Sample, order: Order, *, draws: Draws = _DRAWS, seed: Seed = 0) -> Estimates:
    """The posterior median, averaged over families of error distributions.

    As `bayes`, but the errors are normal only with prior probability ½. The rest is shared by
    Student's t on 1 or 3 degrees of freedom, densities of any shape, and discrete distributions.

    References
    ----------
    Hoeting, Madigan, Raftery and Volinsky (1999), "Bayesian model averaging: a tutorial", for the
        averaging.
    Vasicek (1976), "A test for normality based on sample entropy", for the densities of any shape.
    """
    return posterior_median(_adaptive_posterior(sample, order), draws, seed)[0]


def _posterior_interval(
    posterior_of: Callable[[Sample, Order], Posterior], fit: Estimated, settings: IntervalSettings
) -> tuple[Array, Array]:
    """The lower and upper ends of the equal-tailed posterior intervals of "bayes" or "adaptive".

    Each has a row for each series: the coefficients with the plus sign, and then the mean in the
    data's units. NaN stands for a mean that is not estimated, for a series that cannot be fitted,
    and for one whose importance weights degenerate. The posterior of "adaptive" is widened where
    it rests on an estimated shape; see `Posterior.powers`.

    With regressors, the posterior is that of the residuals, and only the coefficients get ends.

    References
    ----------
    Monahan (1983), "Fully Bayesian analysis of ARMA time series models".
    Syring and Martin (2019), "Calibrating general posterior credible regions".
    """
    sample, order, level = fit.sample, fit.order, settings.level
    if sample.regression:
        if not order.size:
            return np.empty((sample.count, 0)), np.empty((sample.count, 0))
        sample = residuals_of(sample, fit_level=False)
    posterior = posterior_of(sample, order)
    request = WantedQuantiles(((1 - level) / 2, (1 + level) / 2), of_mean=sample.fit_mean)
    ends = np.empty((2, sample.count, order.size + 1))
    is_missing = np.isnan(sample.scale)
    if order.size:
        summary = _integrate(posterior, request, **settings.estimator.options)
        # An AR coefficient is minus that of its polynomial, which swaps the ends.
        ends[:, :, :-1] = np.sort(coefficients_of(order, summary.quantiles.transpose(2, 0, 1)), 0)
        means = summary.mean_quantiles
        is_missing |= summary.effective_points < FEWEST_EFFECTIVE_DRAWS
    else:
        rows, no_points = np.arange(sample.count), np.empty((sample.count, 0, WIDTH))
        masses = np.eye(1, WIDTH).repeat(sample.count, axis=0)
        means = posterior.mean_quantiles(rows, no_points, masses, request)
    ends[:, :, -1] = sample.centre + means.T * sample.scale
    ends[:, is_missing] = np.nan
    columns = order.size if fit.sample.regression else None
    return ends[0, :, :columns], ends[1, :, :columns]


BAYES_INTERVAL, ADAPTIVE_INTERVAL = (
    Interval(
        "posterior", functools.partial(_posterior_interval, each), "equal tails of the posterior"
    )
    for each in (Posterior, _adaptive_posterior)
)
