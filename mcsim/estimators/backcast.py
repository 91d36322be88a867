"""Unconditional least squares with backforecasting."""

import numpy as np

from mcsim._checks import Positive
from mcsim.estimators.base import Estimates, IterationLimit, Sample, Start, Tolerance
from mcsim.estimators.search.local_search import minimise_residuals, starting_points, to_estimates
from mcsim.kernels.arma.least_squares import BACKCAST
from mcsim.models.orders import Order

_CONVERGED = 1e-8  # of the series' half-range


def backcast(
    sample: Sample,
    order: Order,
    *,
    start: Start = "preliminary",
    cutoff: Positive | None = None,
    tol: Tolerance = 1e-7,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """Unconditional least squares with backforecasting.

    1. Run the model backwards in time through the series (Hospodar, eq. 8).
    2. Forecast the past until p values in a row are within `cutoff` of the mean, in the series'
       own units. By default, go on until they no longer matter.
    3. Run the model forwards from there, and minimise the sum of all the squared residuals.
    """
    setting = _CONVERGED if cutoff is None else np.nan_to_num(cutoff / sample.scale)
    points = starting_points(start, sample, order)
    outcomes = minimise_residuals(
        sample, order, points, method=BACKCAST, setting=setting, tol=tol, max_iter=max_iter
    )
    return to_estimates(outcomes, order, sample.n)
