"""Checking that a built-in method's estimates are stationary and invertible, and repairing them.

A method sets its status from the parameters that it searches over, such as reflection coefficients.
But a root can be on the unit circle while no reflection coefficient is at its limit. And with
several roots near the circle, rounding the coefficients to doubles can push one across it. So the
status is decided by the roots of the coefficients that are returned.
"""

from typing import Any

import numpy as np

from mcsim._checks import are_between
from mcsim.estimators import likelihood
from mcsim.estimators.base import Estimates, Sample
from mcsim.kernels.codes import BOUNDARY, FAILED, OK
from mcsim.kernels.layout import Array
from mcsim.kernels.math.lag_polynomials import WITHIN
from mcsim.models.orders import Order
from mcsim.models.polynomials import (
    ON_CIRCLE,
    STABLE_LIMIT,
    are_within,
    inverse_roots,
    root_verdicts,
)

# The fractions by which to shrink the inverse roots, in increasing order. The last one leaves white
# noise.
_SHRINKAGES = np.append(0.0, np.geomspace(1e-9, 1.0, 46))


def status_by_roots(coefficients: Array, order: Order, status: Any) -> Any:
    """Change the status from OK to BOUNDARY wherever a root is too near the unit circle."""
    if coefficients.shape[1] == 1:
        if are_between(coefficients, ON_CIRCLE - 1, 1 - ON_CIRCLE):
            return status
        is_near = np.abs(coefficients[:, 0]) >= 1 - ON_CIRCLE
    else:
        is_near = np.zeros(len(coefficients), bool)
        for ar, ma in _sides(order, coefficients):
            is_near |= ~(are_within(-ar, 1 - ON_CIRCLE) & are_within(ma, 1 - ON_CIRCLE))
    is_near &= status == OK
    return np.where(is_near, BOUNDARY, status) if np.count_nonzero(is_near) else status


def _unclear_rows(order: Order, found: Estimates) -> Any:
    """The indices of the fits whose σ² is not positive, or that may have a root on or near the unit
    circle.

    Polynomials need no test if the absolute values of their coefficients surely sum to below 1.
    """
    is_clear = np.ones(len(found.coefficients), bool) if found.sigma2 is None else found.sigma2 > 0
    for ar, ma in _sides(order, found.coefficients):
        for each in (-ar, ma):
            bound = 0.999 / max(each.shape[1], 1)
            if not are_between(each, -bound, bound):
                is_clear &= root_verdicts(each, 1 - ON_CIRCLE, STABLE_LIMIT) == WITHIN
    return (~is_clear).nonzero()[0]


def made_admissible(sample: Sample, order: Order, found: Estimates) -> Estimates:
    """Repair any estimates that have no finite likelihood, and set each status from the roots.

    The estimates are in the sample's units.
    """
    # An MA(1) estimate is left as it is, and only its status is set. Rounding cannot move a single
    # θ across ±1, and the method `newton-printed` is meant to go beyond ±1.
    if order.is_ma1:
        status = status_by_roots(found.coefficients, order, found.status)
        return found if status is found.status else found.but(status=status)
    if not order.size or not len(rows := _unclear_rows(order, found)):
        return found
    if len(doubtful := _doubtful_rows(order, found, rows)):
        found = _shrink_roots(sample, order, found, doubtful)
    status = np.full(sample.count, found.status)
    if len(rows := rows[status[rows] == OK]):
        status[rows] = status_by_roots(found.coefficients[rows], order, OK)
    return found.but(status=status)


def _roots_are_within(polynomials: Array, radius: float, limit: float) -> Any:
    """Whether both the exact inverse roots and the computed ones are within `radius`.

    `ARMA` prints the computed roots, which can be far from the exact ones when they form a cluster.
    """
    within = are_within(polynomials, radius, limit)
    for row in np.flatnonzero(within):
        within[row] = np.abs(inverse_roots(polynomials[row])).max(initial=0.0) < radius
    return within


def _are_stationary(ar: Array) -> Any:
    return _roots_are_within(-ar, 1.0, STABLE_LIMIT)


def _are_surely_stationary(ar: Array) -> Any:
    return root_verdicts(-ar, 1.0, STABLE_LIMIT) == WITHIN


def rows_not_stationary(ar: Array) -> Any:
    doubtful = np.flatnonzero(~_are_surely_stationary(ar) & np.isfinite(ar).all(axis=1))
    return doubtful[~_are_stationary(ar[doubtful])]


def _are_invertible(ma: Array) -> Any:
    return _roots_are_within(ma, 1 + ON_CIRCLE, 1.0)


def _sides(order: Order, coefficients: Array) -> list[tuple[Array, Array]]:
    """Split the coefficients into the pair (φ, θ) and, for a seasonal model, the pair (Φ, Θ)."""
    ar, ma, sar, sma = order.split(coefficients)
    return [(ar, ma), (sar, sma)] if order.is_seasonal else [(ar, ma)]


def _doubtful_rows(order: Order, found: Estimates, rows: Any) -> Any:
    """The rows, among those given, whose estimates may not be stationary and invertible."""
    coefficients, is_valid = found.coefficients[rows], np.ones(len(rows), bool)
    for ar, ma in _sides(order, coefficients):
        is_valid &= _are_surely_stationary(ar) & (root_verdicts(ma, 1 + ON_CIRCLE) == WITHIN)
    if found.sigma2 is not None:
        is_valid &= found.sigma2[rows] > 0
    has_failed = np.broadcast_to(found.status, len(found.coefficients))[rows] == FAILED
    return rows[~(is_valid | has_failed) & np.isfinite(coefficients).all(axis=1)]


def standardised_subset(sample: Sample, rows: Any) -> Sample:
    """The series in these rows, with the standardised units treated as their original units."""
    return sample.subset(rows).but(centre=np.zeros(len(rows)), scale=np.ones(len(rows)))


def _shrink_roots(sample: Sample, order: Order, found: Estimates, rows: Any) -> Estimates:
    """Shrink the inverse roots of the fits in `rows` just enough to make each model stationary and
    invertible."""
    count = sample.count
    coefficients, status = found.coefficients.copy(), np.full(count, found.status)
    sigma2 = np.full(count, np.nan if found.sigma2 is None else found.sigma2)
    means = np.full(count, found.mean)
    for shrinkage in _SHRINKAGES:
        models, is_admissible = coefficients[rows], np.ones(len(rows), bool)
        for ar, ma in _sides(order, models):
            ar *= (1 - shrinkage) ** np.arange(1, ar.shape[1] + 1)
            ma[~_are_invertible(ma)] *= (1 - shrinkage) ** np.arange(1, ma.shape[1] + 1)
            is_admissible &= _are_stationary(ar) & _are_invertible(ma)
        _, variances = likelihood.profile(
            standardised_subset(sample, rows), order, models, means[rows]
        )
        is_admissible &= variances > 0

        # The method's σ² belongs to the model before its roots were moved, and a σ² of 0 has no
        # likelihood.
        needs_sigma2 = is_admissible & ((shrinkage > 0) | ~(sigma2[rows] > 0))
        sigma2[rows[needs_sigma2]] = variances[needs_sigma2]
        settled, rows = rows[is_admissible], rows[~is_admissible]
        if shrinkage:
            coefficients[settled] = models[is_admissible]
            status[settled[status[settled] == OK]] = BOUNDARY
        if not len(rows):
            break
    status[rows] = FAILED
    own_sigma2 = None if found.sigma2 is None else sigma2
    return found.but(coefficients=coefficients, sigma2=own_sigma2, status=status)
