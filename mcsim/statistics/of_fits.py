"""Statistics of each estimator's fit: its forecast error and its likelihood.

References
----------
Brockwell and Davis (1991), "Time Series: Theory and Methods", for the plug-in forecasts.
Monahan (1983), "Fully Bayesian analysis of ARMA time series models", for predictive intervals.
Newbold (1974), "The exact likelihood function for a mixed autoregressive-moving average process".
"""

from statistics import NormalDist
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from mcsim._checks import Probability
from mcsim.estimators import likelihood
from mcsim.estimators.base import Estimated
from mcsim.estimators.prediction import forecasts, predict_series
from mcsim.inference import predictive
from mcsim.inference.predictive import ForecastInterval
from mcsim.kernels.layout import Array
from mcsim.models.orders import NO_DIFFERENCES
from mcsim.statistics.base import Fits, SimulatedSeries, Values

# The functions below compare a fit's forecast with the simulated future of the series.


Horizon = Annotated[int, Meta(ge=1, le=10_000)]


def errors_and_se(fit: Estimated, future: Array, ahead: Array | None) -> tuple[Array, Array]:
    """The error and the standard error of the forecast at the furthest horizon, for the
    undifferenced series.

    `future` has the differences that follow the series.
    """
    horizon = future.shape[1]
    path, se = forecasts(fit.of_errors(), horizon)
    with np.errstate(over="ignore", invalid="ignore"):
        if regression := fit.sample.regression:
            assert fit.found.beta is not None
            columns = fit.order.differences.of(regression.through(ahead), axis=1)[:, -horizon:]
            for j, beta in enumerate(fit.found.beta.T):
                path = path + beta[:, None] * columns[..., j]
        errors = fit.order.differences.summed(future - path)
    return errors[:, -1], se


def _error_in_levels(series: SimulatedSeries, fit: Estimated, row: int, horizon: int) -> float:
    """The forecast error of one series whose future differences cannot be formed, because they
    involve a missing value."""
    rows, values = (
        np.array([row]),
        np.append(series.rows()[row], series.future(horizon, NO_DIFFERENCES)[row]),
    )
    one = Estimated(fit.sample.subset(rows), fit.order, fit.found.subset(rows))
    if regression := one.sample.regression:
        ahead = series.future_regressors(horizon)
        assert ahead is not None
        assert one.found.beta is not None
        values -= (
            regression.through(ahead if len(ahead) == 1 else ahead[rows])[0] @ one.found.beta[0]
        )
    return values[-1] - predict_series(values[:-horizon], one.of_errors(), horizon).values[-1]


def _predictive_probabilities(series: SimulatedSeries, fit: Estimated, future: Array) -> Array:
    """The predictive probability of a value below the one that occurred at the furthest horizon.

    It does not depend on the estimates, so estimators with the same order and treatment of the mean
    share it.
    """
    sample, order, found = fit
    # If the series was centred on an estimated mean, the uncertainty of that mean counts too.
    has_mean = sample.is_centred or ("mean" in (found.given or ()) and not sample.regression)
    ahead = series.future_regressors(future.shape[1])

    def compute() -> Array:
        start = predictive.at_maximum(sample, order)
        return predictive.probabilities_below(start, future, ahead, has_mean=has_mean)

    return series.kept(("predictive", id(sample), order, has_mean, future.shape[1]), compute)


def forecast_cost(options: dict[str, Any]) -> float:
    return 100 if options.get("interval") == "predictive" else 1


def forecast(
    series: SimulatedSeries,
    fits: Fits,
    *,
    horizon: Horizon = 1,
    interval: ForecastInterval = "plug-in",
    level: Probability = 0.95,
) -> Values:
    """The error of each fit's forecast, and whether its interval contains the outcome."""
    future, tail = series.future(horizon, fits.own.order.differences), (1 - level) / 2
    error, se = errors_and_se(fits.own, future, series.future_regressors(horizon))
    if fits.own.sample.gapped:
        for row in np.flatnonzero(np.isnan(error) & np.isfinite(se)).tolist():
            error[row] = _error_in_levels(series, fits.own, row, horizon)
    with np.errstate(over="ignore", invalid="ignore"):
        squared = error**2
        is_known = np.isfinite(squared + se)
        covered = np.abs(error) <= -NormalDist().inv_cdf(tail) * se
    if interval == "predictive":
        below = _predictive_probabilities(series, fits.own, future)
        covered, is_known = (tail <= below) & (below <= 1 - tail), is_known & ~np.isnan(below)
    values = {"error": error, "squared_error": squared, "covered": covered}
    return {name: np.where(is_known, value, np.nan) for name, value in values.items()}


def loglik(series: SimulatedSeries, fits: Fits) -> Values:
    """Each fit's exact Gaussian log-likelihood, and its shortfall from the best estimator's."""

    def of(fit: Estimated) -> Array:
        values = series.kept(("loglik", id(fit)), lambda: likelihood.loglik(*fit))
        return np.where(np.isfinite(values), values, np.nan)

    # Fits are compared only if they take the same differences, since otherwise their likelihoods
    # are of different data.
    rivals = [
        of(fit) for fit in fits.every() if fit.order.differences == fits.own.order.differences
    ]
    return {"loglik": of(fits.own), "shortfall": np.fmax.reduce(rivals) - of(fits.own)}
