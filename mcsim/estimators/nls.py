"""Conditional least squares by Gauss-Newton steps."""

from mcsim.estimators.base import Estimates, IterationLimit, Presample, Sample, Start, Tolerance
from mcsim.estimators.search.local_search import conditional_least_squares
from mcsim.kernels.optimising.optimiser import GAUSS_NEWTON
from mcsim.models.orders import Order


def nls(
    sample: Sample,
    order: Order,
    *,
    start: Start = "preliminary",
    presample: Presample = "observed",
    tol: Tolerance = 1e-8,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """Conditional least squares by Gauss-Newton (Levenberg-Marquardt).

    Minimises Σe_t², with θ(B) e_t = φ(B)(X_t − μ) and earlier residuals zero, over the stationary
    and invertible models. The sum starts after the first p observations, as in R, or with
    `presample="zero"` at the first, with X_t = μ before it. Abed, eqs. 9–11; Hospodar, §2.
    """
    return conditional_least_squares(sample, order, GAUSS_NEWTON, start, presample, tol, max_iter)
