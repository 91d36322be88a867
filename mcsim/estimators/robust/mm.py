"""The MM estimate with bounded propagation of innovations."""

from typing import Any

import numpy as np

from mcsim.estimators.base import Effort, Estimates, IterationLimit, Sample, Tolerance
from mcsim.estimators.robust import search
from mcsim.estimators.search.local_search import to_estimates
from mcsim.kernels.layout import Array
from mcsim.kernels.optimising.optimiser import ITERATIONS, POINT, SQUARES, VALUE
from mcsim.kernels.robust.losses import M_LOSS, S_SCALE
from mcsim.models.orders import Order


def _influence(z: Array) -> tuple[Array, Array]:
    """η and its derivative."""
    u = np.minimum(np.square(z), 9.0)
    weight = np.where(u <= 4, 1.0, -1.944 + u * (1.728 + u * (-0.312 + u * 0.016)))
    slope = np.where(u <= 4, 1.0, -1.944 + u * (5.184 + u * (-1.56 + u * 0.112)))
    return np.where(u < 9, z * weight, 0.0), np.where(u < 9, slope, 0.0)


def _lower(plain: Array, bounded: Array) -> tuple[Array, Any]:
    """The better outcome for each series, and whether it is the bounded one."""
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

    First finds the least S-scale s of the residuals, and then the least Σ ρ(e_t / s) for a bounded
    ρ. Each is taken over the ordinary residuals and over those in which an outlier does not
    propagate, and the lower wins. σ² is s². Muler, Peña and Yohai, "Robust estimation for ARMA
    models".
    """
    scaled = search.restandardised(sample, fit_mean=sample.fit_mean)

    def step(kind: int, precision: Array, pilots: Array) -> tuple[list[search.Loss], Array, Array]:
        losses = [search.Loss(scaled, order, kind, precision, bounded) for bounded in (False, True)]
        minima = (search.minimum(loss, pilots, effort, tol, max_iter) for loss in losses)
        return losses, *_lower(*minima)

    _, first, _ = step(S_SCALE, np.zeros(sample.count), search.pilot_points(scaled, order))
    precision = first[:, SQUARES]
    (plain, bounded), outcomes, is_bounded = step(M_LOSS, precision, first[:, POINT:])
    outcomes[:, ITERATIONS] += first[:, ITERATIONS]
    found = to_estimates(outcomes, order, search.terms_of(sample, order))

    z = np.where(is_bounded, bounded.residuals(found), plain.residuals(found))
    z *= np.sqrt(precision)[:, None]
    influence, slope = _influence(z)
    with np.errstate(all="ignore"):
        sandwich = np.square(influence).mean(axis=1) / np.square(slope.mean(axis=1))
        efficiency = np.square(np.where(is_bounded, influence, z)).mean(axis=1) / sandwich
        return search.in_given_units(
            found, scaled, order, 1 / precision, efficiency, sandwich / precision
        )
