"""Ordinary least squares for an autoregression."""

import numpy as np

from mcsim.estimators.base import Estimates, Sample
from mcsim.kernels.algebra.regression import ROWS_AT_ONCE
from mcsim.kernels.arma import autoregression
from mcsim.kernels.layout import empty_lanes
from mcsim.kernels.status import FAILED, OK
from mcsim.models.orders import Order


def ols(sample: Sample, order: Order) -> Estimates:
    """An autoregression by ordinary least squares, with no constraint.

    Regresses X_t on its p lags for t > p, and on a constant if the mean is estimated. σ² is the
    mean square of the residuals, and the standard errors are from σ² (XᵀX)⁻¹.
    """
    p, size, rows = order.p, order.p + sample.fit_mean, sample.n - order.p
    sample.require_length(p + size + 1, f"ols for {order}")
    work, fits = (
        (empty_lanes(size + 1, size + 1), empty_lanes(size + 1, ROWS_AT_ONCE)),
        sample.output(2 * size + 1),
    )
    autoregression.least_squares(sample.blocks, p, *work, fits)
    found = sample.read(fits)
    ar, inverse, sigma2 = found[:, :p], found[:, size : size + p], found[:, -1] / rows
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = 1 / (1 - ar.sum(axis=1))
        se = np.sqrt(sigma2[:, None] * np.column_stack([inverse, gain**2 / rows]))
        mean = found[:, p] * gain if sample.fit_mean else np.zeros(sample.count)
    status = np.where(np.isfinite(sigma2 + mean), OK, FAILED)
    return Estimates(ar, sigma2, status=status, mean=mean, se=se)
