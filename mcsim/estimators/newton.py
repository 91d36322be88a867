"""Conditional least squares by Newton-Raphson steps."""

from mcsim.estimators.base import Estimates, IterationLimit, Presample, Sample, Start, Tolerance
from mcsim.estimators.search.local_search import conditional_least_squares
from mcsim.kernels.optimising.optimiser import NEWTON
from mcsim.models.orders import Order


def newton(
    sample: Sample,
    order: Order,
    *,
    start: Start = "preliminary",
    presample: Presample = "observed",
    tol: Tolerance = 1e-8,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """Conditional least squares by Newton-Raphson.

    The sum of `nls` with its exact second derivative (Abed, eqs. 12–13). The two share their
    minima, and differ in iterations and in which minimum they reach.
    """
    return conditional_least_squares(sample, order, NEWTON, start, presample, tol, max_iter)
