"""Conditional maximum likelihood under Student's t."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from mcsim.estimators.base import Effort, Estimates, IterationLimit, Sample, Tolerance, details_of
from mcsim.estimators.robust import search
from mcsim.estimators.search.local_search import to_estimates
from mcsim.kernels.optimising.optimiser import SQUARES
from mcsim.kernels.robust.losses import STUDENT, per_df_at
from mcsim.models.orders import Order

_FIRST_DF_COORDINATE = -0.25  # about 4 degrees of freedom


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
    """
    scaled = search.restandardised(sample, fit_mean=sample.fit_mean)
    pilots = search.pilot_points(scaled, order)
    if df is None:
        pilots = np.column_stack([pilots, np.full(sample.count, _FIRST_DF_COORDINATE)])
    loss = search.Loss(scaled, order, STUDENT, 1 / (df or 1))
    outcomes = search.minimum(loss, pilots, effort, tol, max_iter)
    found = to_estimates(outcomes, order, search.terms_of(sample, order))
    per_df = np.full(sample.count, 1 / df) if df else per_df_at(outcomes[:, -1])
    precision = outcomes[:, SQUARES]

    # The sandwich E ψ² / (E ψ′)², which holds whether or not the errors are Student's.
    squares = np.square(loss.residuals(found))
    weights = 1 / (1 + (per_df * precision)[:, None] * squares)
    slope = (weights * (2 * weights - 1)).mean(axis=1)
    variance = squares.mean(axis=1)
    with np.errstate(all="ignore"):
        sandwich = (squares * np.square(weights)).mean(axis=1) / np.square(slope)
        efficiency, scale = variance / sandwich, sample.scale * scaled.scale / np.sqrt(precision)
    found = search.in_given_units(found, scaled, order, variance, efficiency, sandwich)
    return found.but(details=details_of(scale=scale, df=1 / per_df))
