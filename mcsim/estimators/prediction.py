"""The residuals and forecasts of a batch of fits, in lanes."""

import numpy as np

from mcsim.estimators.base import Estimated
from mcsim.estimators.filtering import needs_filter, one_step
from mcsim.kernels.arma import prediction
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.models.polynomials import flip_ar


def _predict(fit: Estimated, horizon: int, residuals: Array) -> Array:
    sample, order, found = fit
    mean = (found.mean - sample.centre) / sample.scale
    models = to_lanes(np.column_stack([flip_ar(found.coefficients, order.p), mean]))
    forecasts, work = sample.output(horizon + 1), empty_lanes(2, horizon)
    prediction.predict(sample.blocks, models, order.p, order.d, work, residuals, forecasts)
    return sample.read(forecasts)


def by_filter(fit: Estimated) -> bool:
    return needs_filter(fit.sample, fit.order) or bool(fit.order.season.d)


def residuals(fit: Estimated) -> Array:
    """In lanes and in the sample's units: the one-step errors, each scaled to the variance σ²."""
    if by_filter(fit):
        return to_lanes(one_step(fit).residuals[:, fit.order.differences.lost :])
    blocks = fit.sample.output(fit.sample.n)
    _predict(fit, 0, blocks)
    return blocks


def _filtered_forecasts(fit: Estimated, horizon: int) -> Array:
    """As `_predict` gives them, for a sample without gaps."""
    sample, order, found = fit
    levels, predictions, variances = one_step(fit, horizon)
    path = order.differences.of(np.hstack([levels[:, :-horizon], predictions[:, -horizon:]]))
    mean = (found.mean - sample.centre) / sample.scale
    return np.column_stack([path[:, -horizon:] + mean[:, None], variances[:, -1]])


def forecasts(fit: Estimated, horizon: int) -> tuple[Array, Array]:
    """Rows of the forecasts of the differenced series, and the standard error of the last one of
    the series itself. For a method with no σ², that is the residuals' mean square."""
    sample, sigma2 = fit.sample, fit.found.standardised_sigma2
    if by_filter(fit):
        found = _filtered_forecasts(fit, horizon)
    else:
        found = _predict(fit, horizon, empty_lanes(0, 0))
    with np.errstate(over="ignore", invalid="ignore"):
        if sigma2 is None:
            sigma2 = np.square(residuals(fit)).mean(axis=1).ravel()[: sample.count]
        path = sample.centre[:, None] + sample.scale[:, None] * found[:, :-1]
        return path, sample.scale * np.sqrt(sigma2 * found[:, -1])
