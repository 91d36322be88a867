"""The Python side of the filters, which serve seasonal models and series with gaps."""

from typing import NamedTuple

import numpy as np

from mcsim._checks import InputError
from mcsim.estimators.base import Estimated, Sample
from mcsim.kernels.arma.kalman import predict_levels, state_size
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.models.factors import polynomials_of
from mcsim.models.orders import Differences, Order

MAX_STATE = 1500  # which takes 290 MB with AVX2


def needs_filter(sample: Sample, order: Order) -> bool:
    return order.is_seasonal or sample.gapped is not None


def _kalman_setup(order: Order, differences: Differences) -> tuple[Array, Array]:
    size = state_size(order.ar_lags, order.ma_lags, differences.lost)
    if size > MAX_STATE:
        raise InputError(
            f"{order} reaches back {size:,} values, and the limit for gaps, residuals and "
            "forecasts "
            f"is {MAX_STATE:,}"
        )
    return differences.polynomial[:, None].repeat(WIDTH, axis=1), empty_lanes(
        2 * size + 2, size + 1
    )


def filter_inputs(sample: Sample, order: Order) -> tuple[Array, tuple[Array, Array]]:
    """The series and the setup that `kernels.arma.filtered_likelihood` takes."""
    if sample.gapped is None:
        return sample.blocks, (empty_lanes(0), empty_lanes(0, 0))
    return sample.gapped.levels, _kalman_setup(order, sample.gapped.differences)


class OneStep(NamedTuple):
    """Rows over the times of the undifferenced series and then the horizon, in a sample's units."""

    levels: Array
    predictions: Array
    variances: Array
    """For σ² = 1; NaN where the past does not yet fix the level."""

    @property
    def residuals(self) -> Array:
        return (self.levels - self.predictions) / np.sqrt(self.variances)


def _filtered(levels: Array, fit: Estimated, horizon: int) -> OneStep:
    """Of levels whose differences have the mean zero."""
    sample, order, found = fit
    levels = np.pad(levels, [(0, 0), (0, horizon)], constant_values=np.nan)
    models = to_lanes(polynomials_of(order, found.coefficients))
    setup = _kalman_setup(order, order.differences)
    outputs = sample.output(levels.shape[1]), sample.output(levels.shape[1])
    predict_levels(to_lanes(levels), models, *order.shape, *setup, *outputs)
    return OneStep(levels, *map(sample.read, outputs))


def one_step(fit: Estimated, horizon: int = 0) -> OneStep:
    """With the mean taken out. Where a sample holds only differences, the levels start at zero."""
    (sample, order, found), differences = fit, fit.order.differences
    if sample.gapped:
        levels = sample.read(sample.gapped.levels)
    else:
        steps = np.pad(sample.read(sample.blocks), [(0, 0), (order.differences.lost, 0)])
        levels = differences.summed(steps)
    mean = (found.mean - sample.centre) / sample.scale
    return _filtered(
        levels - np.outer(mean, differences.summed(np.ones(levels.shape[1]))), fit, horizon
    )


def predictions_of(series: Array, fit: Estimated, horizon: int) -> tuple[Array, Array]:
    """For the one series that was fitted: the predictions in its own units, and their variances."""
    differences = fit.order.differences
    path = fit.found.mean[0] * differences.summed(np.ones(len(series) + horizon))
    if differences.lost:
        path += series[~np.isnan(series)][0]
    scale = fit.sample.scale[0]
    found = _filtered((series - path[: len(series)])[None] / scale, fit, horizon)
    return path + scale * found.predictions[0], found.variances[0]
