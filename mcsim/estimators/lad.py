"""Conditional least absolute deviations."""

import numpy as np

from mcsim.estimators.base import Estimates, IterationLimit, Presample, Sample, Start, Tolerance
from mcsim.estimators.search.local_search import minimise_residuals, starting_points, to_estimates
from mcsim.kernels.arma.least_squares import ABSOLUTE
from mcsim.kernels.optimising.optimiser import ITERATIONS, POINT, VALUE
from mcsim.models.orders import Order

_NARROWING = 0.2


def lad(
    sample: Sample,
    order: Order,
    *,
    start: Start = "nls",
    presample: Presample = "observed",
    tol: Tolerance = 1e-7,
    max_iter: IterationLimit = 200,
) -> Estimates:
    """Conditional least absolute deviations.

    Minimises Σ|e_t| over the residuals of `nls`, by Newton's method on Σ √(e_t² + ε²) as ε falls
    from the size of a residual to `tol` times that. `max_iter` limits each stage. The estimated
    mean is the level about which the residuals have median zero. σ² is their mean square.
    """
    skipped = order.ar_lags if presample == "observed" else 0
    terms = sample.n - skipped

    def stage(
        points: np.ndarray, smoothing: np.ndarray | float, limit: int, tol: float
    ) -> np.ndarray:
        return minimise_residuals(
            sample,
            order,
            points,
            method=ABSOLUTE,
            skipped=skipped,
            setting=smoothing,
            tol=tol,
            max_iter=limit,
        )

    outcomes = stage(starting_points(start, sample, order), 1e-12, 0, tol)
    typical = np.exp(np.minimum(outcomes[:, VALUE], 100.0)) / terms
    points, iterations, share = outcomes[:, POINT:], 0.0, 1.0
    while share > tol:
        share *= _NARROWING
        earlier, outcomes = outcomes, stage(points, share * typical, max_iter, 0.003 * share)
        iterations += outcomes[:, ITERATIONS]
        # For small ε the minimum moves in proportion to it, so the next one can be foreseen.
        points = outcomes[:, POINT:].copy()
        if share < _NARROWING:
            points += _NARROWING * (points - earlier[:, POINT:])
    outcomes[:, ITERATIONS] = iterations
    return to_estimates(outcomes, order, terms)
