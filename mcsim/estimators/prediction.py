"""The one-step predictions, residuals and forecasts of fitted models.

Three algorithms give the same exact predictions, and each is needed for a reason of its own.

- The Kalman filter serves seasonal models and series with gaps. No other can predict across a gap.
- The compiled innovations algorithm serves any other batch, several times as fast as the filter.
  It also gives residuals for estimates that are not stationary.
- The innovations algorithm of `models.theory` serves any other single series. It changes to 80
  digits when several roots are near the unit circle, where double precision can put a residual
  wrong by most of a standard deviation.

References
----------
Brockwell and Davis (1991), "Time Series: Theory and Methods", chapter 5.
Koopman (1997), "Exact initial Kalman filtering and smoothing for nonstationary time series models".
"""

from typing import Any

import numpy as np

from mcsim._checks import InputError
from mcsim.estimators.base import Estimated, Sample
from mcsim.kernels.arma import prediction
from mcsim.kernels.arma.filters import predict_levels, state_size, work_rows
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, from_lanes, to_lanes
from mcsim.models import theory
from mcsim.models.orders import Differences, Order
from mcsim.models.polynomials import flip_ar, polynomials_of

# With a state vector of this length, the Kalman filter needs about 290 MB of memory.
MAX_STATE = 1500


def needs_filter(sample: Sample, order: Order) -> bool:
    """Whether the likelihood needs the general filter, as with seasons, gaps or regressors."""
    return bool(order.is_seasonal or sample.gapped or sample.regression or sample.is_restricted)


def needs_kalman(fit: Estimated) -> bool:
    """Whether the predictions must come from the Kalman filter."""
    return bool(fit.order.is_seasonal or fit.sample.gapped or fit.order.season.d)


def kalman_setup(order: Order, differences: Differences) -> tuple[Array, Array]:
    """The Kalman filter's inputs: the differencing polynomial, and work space for its
    covariances."""
    size = state_size(order.ar_lags, order.ma_lags, differences.lost)
    if size > MAX_STATE:
        raise InputError(
            f"{order} reaches back {size:,} values, and the limit for gaps, residuals and "
            f"forecasts is {MAX_STATE:,}"
        )
    polynomial = differences.polynomial[:, None].repeat(WIDTH, axis=1)
    return polynomial, empty_lanes(2 * size + 2, size + 1)


def filter_inputs(sample: Sample, order: Order) -> tuple[Array, tuple[Any, ...]]:
    """Prepare the arguments of the likelihoods in `kernels.arma.filters`: the series, and a tuple
    that describes any gaps, regressors and mean."""
    series, setup = sample.blocks, (empty_lanes(0), empty_lanes(0, 0))
    if sample.gapped:
        series, setup = sample.gapped.levels, kalman_setup(order, sample.gapped.differences)
    length, fit_mean, regressors = series.shape[1], sample.fit_mean, 0
    shared = empty_lanes(0, length)
    if regression := sample.regression:  # The regression already includes any constant.
        series = regression.columns.reshape(len(series), -1, WIDTH)
        shared, fit_mean, regressors = regression.shared, False, regression.size
    work = empty_lanes(work_rows(regressors), length)
    return series, (*order.shape, *setup, shared, fit_mean, sample.is_restricted, work)


def white_noise_innovations(levels: Array, differences: Differences) -> Array:
    """The counterpart of differencing for series that have gaps.

    These are the innovations of each row under the model whose differences are white noise. They
    have equal variances, and are 0 at each gap and at each value that is lost to differencing.
    """
    lanes, white_noise = to_lanes(levels), Order(0, 0, 0)
    predictions, variances = (empty_lanes(*lanes.shape[:2]) for _ in range(2))
    setup = *white_noise.shape, *kalman_setup(white_noise, differences)
    predict_levels(lanes, empty_lanes(len(lanes), 0), *setup, predictions, variances)
    scaled = from_lanes((lanes - predictions) / np.sqrt(variances), len(levels))
    return np.nan_to_num(scaled[:, differences.lost :])


def _kalman(fit: Estimated, levels: Array, horizon: int) -> tuple[Array, Array]:
    """Predict rows of undifferenced values, whose differences have the mean zero.

    Returns the one-step predictions followed by the forecasts, and their variances for σ² = 1. A
    variance is NaN where the past does not yet fix the level.
    """
    sample, order, found = fit
    levels = np.pad(levels, [(0, 0), (0, horizon)], constant_values=np.nan)
    models = to_lanes(polynomials_of(order, found.coefficients))
    setup = kalman_setup(order, order.differences)
    predictions, variances = sample.output(levels.shape[1]), sample.output(levels.shape[1])
    predict_levels(to_lanes(levels), models, *order.shape, *setup, predictions, variances)
    return sample.read(predictions), sample.read(variances)


def _standardised_mean(fit: Estimated) -> Array:
    return (fit.found.mean - fit.sample.centre) / fit.sample.scale


def _centred_levels(fit: Estimated) -> Array:
    """The undifferenced series in the sample's units, less what the fitted mean adds to them.

    Where the sample holds only differences, the levels start at zero.
    """
    sample, differences = fit.sample, fit.order.differences
    if sample.gapped:
        levels = sample.read(sample.gapped.levels)
    else:
        steps = np.pad(sample.read(sample.blocks), [(0, 0), (differences.lost, 0)])
        levels = differences.summed(steps)
    return levels - np.outer(_standardised_mean(fit), differences.summed(np.ones(levels.shape[1])))


def _innovations(fit: Estimated, horizon: int, residuals: Array) -> Array:
    """Run the compiled innovations algorithm, which fills `residuals` unless that is empty.

    Each row that it returns has the forecasts of the differences, and then the variance of the last
    forecast of the series itself.
    """
    sample, order, found = fit
    polynomials = flip_ar(found.coefficients, order.p)
    models = to_lanes(np.column_stack([polynomials, _standardised_mean(fit)]))
    forecasts, work = sample.output(horizon + 1), empty_lanes(2, horizon)
    prediction.predict(sample.blocks, models, order.p, order.d, work, residuals, forecasts)
    return sample.read(forecasts)


def residuals(fit: Estimated) -> Array:
    """The one-step prediction errors of the standardised series, each scaled to have the variance
    σ².

    They are arranged as in `Sample.blocks`.
    """
    fit = fit.of_errors()
    if needs_kalman(fit):
        levels = _centred_levels(fit)
        predictions, variances = _kalman(fit, levels, 0)
        scaled = (levels - predictions) / np.sqrt(variances)
        return to_lanes(scaled[:, fit.order.differences.lost :])
    blocks = fit.sample.output(fit.sample.n)
    _innovations(fit, 0, blocks)
    return blocks


def forecasts(fit: Estimated, horizon: int) -> tuple[Array, Array]:
    """Forecast a batch that has no gaps.

    Returns rows of the forecasts of the differences, and the standard error of the last forecast of
    each series itself. If the method gave no σ², the residuals' mean square is used.
    """
    sample, sigma2 = fit.sample, fit.found.standardised_sigma2
    if needs_kalman(fit):
        levels = _centred_levels(fit)
        predictions, variances = _kalman(fit, levels, horizon)
        steps = fit.order.differences.of(np.hstack([levels, predictions[:, -horizon:]]))
        path, variance = steps[:, -horizon:] + _standardised_mean(fit)[:, None], variances[:, -1]
    else:
        rows = _innovations(fit, horizon, empty_lanes(0, 0))
        path, variance = rows[:, :-1], rows[:, -1]
    with np.errstate(over="ignore", invalid="ignore"):
        if sigma2 is None:
            sigma2 = np.square(residuals(fit)).mean(axis=1).ravel()[: sample.count]
        path = sample.centre[:, None] + sample.scale[:, None] * path
        return path, sample.scale * np.sqrt(sigma2 * variance)


def predict_series(series: Array, fit: Estimated, horizon: int) -> theory.Prediction:
    """Predict each value of the one series that was fitted, and then forecast it.

    The predictions are in the series' own levels and units. Their variances are for σ² = 1, and are
    NaN for the values that differencing takes.
    """
    order, differences, mean = fit.order, fit.order.differences, fit.found.mean[0]
    scale = fit.sample.scale[0]
    # A series that differencing leaves constant has no scale, and no coefficients to filter with.
    if fit.sample.gapped and np.isnan(scale):
        scale = 1.0
    if needs_kalman(fit) and not np.isnan(scale):
        trend = mean * differences.summed(np.ones(len(series) + horizon))
        if differences.lost:
            trend += series[~np.isnan(series)][0]
        predictions, variances = _kalman(
            fit, (series - trend[: len(series)])[None] / scale, horizon
        )
        return theory.Prediction(trend + scale * predictions[0], variances[0])
    steps, (ar, ma, _, _) = differences.of(series), order.split(fit.found.coefficients[0])
    of_steps = theory.predict(ar, ma, steps - mean, horizon, order.d)
    predicted, unknown = of_steps.values + mean, np.full(differences.lost, np.nan)
    within = series[differences.lost :] - (steps - predicted[: len(steps)])
    ahead = differences.continued(series, predicted[len(steps) :])
    return theory.Prediction(
        np.concatenate([unknown, within, ahead]), np.append(unknown, of_steps.variances)
    )
