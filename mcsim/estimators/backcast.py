"""Unconditional least squares with backforecasting."""

import numpy as np

from mcsim._checks import Positive
from mcsim._progress import patiently
from mcsim.estimators.base import Estimates, IterationLimit, Sample, Start, Tolerance
from mcsim.estimators.search.local_search import least_squares_jobs, starting_points, to_estimates
from mcsim.kernels.arma.backcasting import MAX_BACKCASTS, minimise_backcast
from mcsim.kernels.layout import empty_lanes
from mcsim.models.orders import Order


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
       own units. By default, go on for ever, which has a closed form.
    3. Run the model forwards from there, and minimise the sum of all the squared residuals.
    """
    setting = 0.0 if cutoff is None else np.nan_to_num(cutoff / sample.scale)
    points = starting_points(start, sample, order)
    jobs, outcomes = least_squares_jobs(sample, order, points, setting)
    room = 3 * order.size if cutoff is None else MAX_BACKCASTS
    work, rule = empty_lanes(order.size + sample.fit_mean + 5, sample.n + room), (tol, max_iter)
    arguments = sample.blocks, jobs, order.p, order.q, cutoff is not None, *rule, work, outcomes
    patiently(sample.cost(order, len(jobs)), minimise_backcast, *arguments)
    return to_estimates(outcomes, order, sample.n)
