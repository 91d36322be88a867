"""The posterior median under the exact Gaussian likelihood."""

import math
from collections.abc import Callable
from typing import Annotated

import numpy as np
from msgspec import Meta

from mcsim.estimators.base import Estimates, Sample, details_of
from mcsim.estimators.ml import ml
from mcsim.estimators.posterior import lattice, sampling
from mcsim.estimators.posterior.density import Posterior
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array
from mcsim.kernels.robust.evidence import EVIDENCE, MEAN, SQUARES
from mcsim.kernels.status import MAX_ITER, OK
from mcsim.models.factors import coefficients_at, points_of, stepped_down
from mcsim.models.orders import Order

Draws = Annotated[int, Meta(ge=500, le=1_000_000)]
Seed = Annotated[int, Meta(ge=0)]
# With fewer effective draws, a median's error passes an eighth of the posterior's spread.
FEWEST_EFFECTIVE_DRAWS = 100


def posterior_median(
    posterior: Posterior, pilot: Callable[[Sample, Order], Estimates], draws: int, seed: int
) -> tuple[Estimates, Array]:
    """The estimates, and the log integral of the evidence. Sampling starts from the pilot."""
    sample, order = posterior.sample, posterior.order
    if order.size > 2:
        start = points_of(order, np.nan_to_num(pilot(sample, order).coefficients), 1 - 1 / sample.n)
        summary = sampling.integrate(posterior, start, draws, seed)
    else:
        summary = lattice.integrate(posterior)

    points = stepped_down(order, summary.medians, 1 - 1e-9)
    gaussian = Posterior(sample, order)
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
    """What the integral over log σ, and the data's units, add to the evidence."""
    free = sample.n - sample.fit_mean
    return math.lgamma(free / 2) - math.log(2) - free * np.log(math.sqrt(math.pi) * sample.scale)


def log_marginal_of_noise(sample: Sample) -> Array:
    """The log marginal likelihood of the model with no coefficients."""
    noise, no_points = Posterior(sample, Order(0, 0, 0)), np.empty((sample.count, 0, WIDTH))
    return noise.evaluate(np.arange(sample.count), no_points)[:, EVIDENCE, 0] + _log_constant(
        sample
    )


def bayes(sample: Sample, order: Order, *, draws: Draws = 4000, seed: Seed = 0) -> Estimates:
    """The posterior median under the exact Gaussian likelihood.

    The prior is uniform on the reflection coefficients, and flat on log σ and on an estimated
    mean. One or two coefficients are integrated by quadrature, and more by importance sampling
    with `draws` draws; the status is "max_iter" if its weights degenerate.
    """
    found, log_integral = posterior_median(Posterior(sample, order), ml, draws, seed)
    assert found.details is not None
    details = details_of(
        log_marginal_likelihood=log_integral + _log_constant(sample),
        effective_draws=found.details["effective_draws"],
    )
    return found.but(details=details)
