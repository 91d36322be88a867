"""`Fit`: the estimates for one series or a batch, and all that follows from them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError, Probability, convert
from mcsim._parallel import count_jobs
from mcsim.estimators import likelihood, prediction
from mcsim.estimators.base import Estimated, Estimates, Sample
from mcsim.estimators.registry import Estimator
from mcsim.inference import predictive
from mcsim.inference.intervals import WALD, find_interval, wald_interval
from mcsim.inference.standard_errors import StandardErrors, kind_of_errors, standard_errors
from mcsim.kernels.codes import STATUS_NAMES
from mcsim.kernels.layout import Array
from mcsim.models.arma import ARMA
from mcsim.models.orders import Order, Season
from mcsim.models.theory import Prediction
from mcsim.series import diagnostics, summary
from mcsim.series.forecasting import (
    Forecast,
    finished,
    normal_forecast,
    parse_horizon,
    parse_interval,
    predictive_forecast,
)
from mcsim.series.intervals import Intervals, default_method, ends_of_batches
from mcsim.series.values import Metadata, Regressors, RegressorsLike, interpolate_gaps
from mcsim.statistics.base import Test
from mcsim.statistics.ljung_box import ljung_box_of_one
from mcsim.statistics.order import information_criterion


class Fit:
    """What `fit` returns. For a batch, each estimate has a leading axis over the series.

    Attributes
    ----------
    ar, ma, sar, sma : ndarray
        The coefficients φ, θ, Φ and Θ, all with the plus sign. `coefficients` holds them all in one
        array.
    mean, sigma2 : float
        The mean of the differenced series, and the variance of the errors.
    beta : ndarray
        The coefficients of any regressors, whose names are `regressor_names`.
    se : StandardErrors
        The standard errors, of the `kind` that `standard_errors` describes.
    loglik, aic, aicc, bic : float
        The exact Gaussian log-likelihood at the estimates, and the criteria from it.
    status : {"ok", "boundary", "max_iter", "failed"}
        How the fit ended.
    iterations : int
        The number of iterations, or None if a user's function does not report them.
    order : (p, d, q)
    seasonal_order : (P, D, Q, s)
    method : str
    n : int
        The number of observations after differencing, not counting missing values.
    details : dict
        What else the method found: `scale` and `df` for "ml-t", `log_marginal_likelihood` for
        "bayes", and `effective_draws` where the posterior is sampled.
    messages : dict
        The exceptions that your own estimator raised, by row.
    residuals : ndarray
        The one-step prediction errors, scaled to have the variance σ².
    series, fitted, model, warnings
        These exist only for the fit of a single series, as do `forecast` and `ljung_box`.

    Examples
    --------
    >>> import mcsim
    >>> found = mcsim.fit(mcsim.ARMA(ma=[0.6]).simulate(400, rng=0), order=(0, 0, 1))
    >>> found.se.ma.round(2), found.warnings
    (array([0.04]), [])
    >>> found.forecast(3).upper.shape
    (3,)
    """

    order: Order
    seasonal_order: Season
    method: str
    regressor_names: tuple[str, ...]

    def __init__(
        self,
        batches: list[tuple[Sample, Estimates]],
        order: Order,
        estimator: Estimator,
        mean: str,
        series: Array | None,
        metadata: Metadata | None = None,
        regressors: Regressors | None = None,
    ) -> None:
        # The series were fitted in `batches`, and `series` is None unless there is just one.
        # Whatever is costly is computed on demand, from the samples' own copy of the data.
        self._batches = [(sample.detached(), found) for sample, found in batches]
        self._estimator, self._mean_rule, self._series = estimator, mean, series
        self._metadata, self._regressors = metadata or Metadata(), regressors
        self.regressor_names = regressors.names if regressors else ()
        self.order, self.seasonal_order, self.method = order, order.season, estimator.name

    def _collect(self, compute: Callable[[Sample, Estimates], Any]) -> Any:
        """Join the rows that `compute` gives for each batch. One series gets no leading axis."""
        if self._series is None:
            return np.concatenate([compute(*batch) for batch in self._batches])
        values = compute(*self._batches[0])
        return values.item(0) if values.ndim == 1 else values[0].copy()

    def _collect_optional(self, pick: Callable[[Estimates], Array | None]) -> Any:
        """Join the batches' values of an output that a method need not give.

        Returns None if it gave none.
        """
        example = next((v for _, found in self._batches if (v := pick(found)) is not None), None)
        if example is None:
            return None

        def given_or_blank(sample: Sample, found: Estimates) -> Array:
            if (values := pick(found)) is not None:
                return values
            blank = np.nan if example.dtype.kind == "f" else 0  # Every fit in this batch failed.
            return np.full((sample.count, *example.shape[1:]), blank, example.dtype)

        return self._collect(given_or_blank)

    @cached_property
    def _observed(self) -> Any:
        return self._collect(lambda sample, _: np.broadcast_to(sample.observed, sample.count))

    @cached_property
    def n(self) -> int:
        """The number of values after differencing and gaps. For a batch it is the largest."""
        return int(np.max(self._observed))

    @cached_property
    def coefficients(self) -> Array:
        """The coefficients φ, θ, Φ and Θ in one array."""
        return self._collect(lambda _, found: found.coefficients)

    @cached_property
    def ar(self) -> Array:
        """The autoregressive coefficients φ."""
        return self.coefficients[..., self.order.places["ar"]]

    @cached_property
    def ma(self) -> Array:
        """The moving-average coefficients θ."""
        return self.coefficients[..., self.order.places["ma"]]

    @cached_property
    def sar(self) -> Array:
        """The seasonal autoregressive coefficients Φ."""
        return self.coefficients[..., self.order.places["sar"]]

    @cached_property
    def sma(self) -> Array:
        """The seasonal moving-average coefficients Θ."""
        return self.coefficients[..., self.order.places["sma"]]

    @cached_property
    def mean(self) -> float | Array:
        """The mean of the differenced series. With regressors, it is the constant term."""
        return self._collect(lambda _, found: found.mean)

    @cached_property
    def beta(self) -> Array:
        """The coefficients of the regressors."""
        return self._collect(lambda _, found: found.parameters[:, self.order.size : -1])

    @property
    def _names(self) -> list[str]:
        """The names of the parameters, in the order of `Estimates.parameters`."""
        return [*self.order.names, *(f"beta_{name}" for name in self.regressor_names), "mean"]

    @cached_property
    def sigma2(self) -> float | Array:
        """The method's estimate of σ²; for a user's function, the one that maximises `loglik`."""

        def given_or_best(sample: Sample, found: Estimates) -> Array:
            if found.sigma2 is not None:
                return found.sigma2
            _, standardised = likelihood.profile(sample, self.order, found.coefficients, found.mean)
            return standardised * sample.scale**2

        return self._collect(given_or_best)

    @cached_property
    def iterations(self) -> int | NDArray[np.int32] | None:
        """The number of iterations that the method took."""
        return self._collect_optional(lambda found: found.iterations)

    @cached_property
    def status(self) -> str | NDArray[np.str_]:
        """One of "ok", "boundary", "max_iter" or "failed"."""
        return self._collect(lambda _, found: np.array(STATUS_NAMES)[found.status])

    @cached_property
    def details(self) -> dict[str, float | Array]:
        """What else the method found, by name, such as the `df` of "ml-t"."""
        example = self._batches[0][1].details
        names = () if example is None else example.dtype.names

        def detail(name: str) -> Any:
            return self._collect(
                lambda _, found: np.where(np.isnan(found.mean), np.nan, found.details[name])
            )

        return {name: detail(name) for name in names}

    @cached_property
    def messages(self) -> dict[int, str]:
        """The exceptions that your own estimator raised, by row."""
        size = self._batches[0][0].count
        return {
            index * size + row: message
            for index, (_, found) in enumerate(self._batches)
            for row, message in found.messages.items()
        }

    def _as_answer(self, information: str | None) -> dict[str, Any]:
        """Convert the fit to the named results that a study stores, for when a user's own estimator
        returns a `Fit`.

        They are those that the study would have if it named the same method itself.
        """
        answer = {"coefficients": self.coefficients}
        if self._estimator.method.is_finished:
            given = {name for _, found in self._batches for name in found.given or ()}
        else:
            given = {"sigma2", "status", "iterations"}
            given |= {"se"} if self._estimator.own_se else set()
            given |= {"mean", "se_mean"} if self._mean_rule != "zero" else set()
        if "se" in given:
            se = self.standard_errors(information if self._estimator.efficient else None)
            of_mean = [np.expand_dims(se.mean, -1)] if "se_mean" in given else []
            answer["se"] = np.concatenate([se.coefficients, *of_mean], axis=-1)
        for name in given & {"sigma2", "status", "iterations", "mean"}:
            answer[name] = getattr(self, name)
        return answer

    def _exact_rows(self, found: Estimates) -> Any:
        """Which series are polynomials in time, so that the model leaves no error at all."""
        if self.order.size:
            return np.zeros(len(found.mean), bool)
        return found.standardised_sigma2 == 0

    @cached_property
    def loglik(self) -> float | Array:
        """The exact Gaussian log-likelihood at the estimates; −inf if they are not stationary."""

        def at_estimates(sample: Sample, found: Estimates) -> Array:
            loglik = likelihood.loglik(sample, self.order, found)
            return np.where(self._exact_rows(found), np.inf, loglik)

        return self._collect(at_estimates)

    def _criterion(self, name: str) -> float | Array:
        model = self.order, self._mean_rule, self._observed, len(self.regressor_names)
        value = information_criterion(name, self.loglik, *model)
        return value if self._series is None else float(value)

    @property
    def aic(self) -> float | Array:
        """Akaike's information criterion. Like `aicc` and `bic`, it counts σ², any mean and any
        β."""
        return self._criterion("aic")

    @property
    def aicc(self) -> float | Array:
        """The AIC, corrected for a short series."""
        return self._criterion("aicc")

    @property
    def bic(self) -> float | Array:
        """Schwarz's Bayesian information criterion."""
        return self._criterion("bic")

    @cached_property
    def se(self) -> StandardErrors:
        """The standard errors of the default kind, as `standard_errors()` gives them."""
        return self.standard_errors()

    def standard_errors(self, information: str | None = None) -> StandardErrors:
        """The standard errors of the coefficients, the mean and any β.

        Parameters
        ----------
        information : {"observed", "expected", "bootstrap"}, optional
            Their source. The observed and the expected information are valid only for methods that
            are as efficient as `ml`. The default is "observed" for `ml`, "expected" for the other
            efficient methods, and a "bootstrap" of the residuals for the rest.

        Returns
        -------
        StandardErrors
            With `ar`, `ma`, `sar`, `sma`, `mean`, `beta` and `kind`. The bootstrap is not run for a
            batch, or for an estimate on the boundary. Then only the linear part of a regression
            gets standard errors.

        See Also
        --------
        Fit.interval : Confidence intervals, which need not be symmetric.

        Examples
        --------
        >>> import mcsim
        >>> x = mcsim.ARMA(ar=[0.5]).simulate(200, rng=0)
        >>> mcsim.fit(x, order=(1, 0, 0)).standard_errors("expected").ar.round(2)
        array([0.06])
        """
        order, estimator, has_mean = self.order, self._estimator, self._mean_rule != "zero"
        if not information and (given := self._collect_optional(lambda e: e.se)) is not None:
            has_mean = has_mean or estimator.method.is_finished
            return StandardErrors._of(order, given, estimator.own_se or "given", has_mean=has_mean)
        kind = kind_of_errors(estimator, information)
        single = None if self._series is None or self._is_exact else self

        def of_batch(sample: Sample, found: Estimates) -> Array:
            errors = standard_errors(
                estimator, Estimated(sample, order, found), kind, single=single
            )
            return np.where(self._exact_rows(found)[:, None], 0.0, errors)

        return StandardErrors._of(order, self._collect(of_batch), kind, has_mean=has_mean)

    def interval(
        self,
        level: float = 0.95,
        method: str | None = None,
        *,
        rng: int | np.random.Generator | None = 0,
        draws: int | None = None,
        jobs: int | None = None,
    ) -> Intervals:
        """Confidence intervals for the coefficients, any β, and the mean unless it is known.

        Parameters
        ----------
        level : float
            The confidence level.
        method : {"wald", "profile", "calibrated", "bootstrap", "posterior"}, optional
            The default is the best method for this estimator that takes about a second or less.
            An estimator that was added to mcsim may have intervals with other names.
        rng : int or Generator
            The seed or generator for "calibrated" and "bootstrap". The default gives the same
            result every time.
        draws : int, optional
            The number of series in each simulation by those two methods.
        jobs : int, optional
            The number of threads, as in `fit`.

        Returns
        -------
        Intervals
            A dictionary of the ends (lower, upper) by each parameter's name, such as "ar1". The
            ends are arrays for a batch, and NaN where there is no interval. The attribute `method`
            says which was used.

        See Also
        --------
        Fit.standard_errors : The standard errors on which "wald" rests.

        Examples
        --------
        >>> import mcsim
        >>> x = mcsim.ARMA(ar=[0.5]).simulate(200, rng=0)
        >>> lower, upper = mcsim.fit(x, order=(1, 0, 0)).interval(0.99, "profile")["ar1"]
        >>> lower < 0.5 < upper
        True
        """
        level, draws = convert(level, Probability, "level"), convert(draws, int | None, "draws")
        estimator, order, is_single = self._estimator, self.order, self._series is not None
        if method is None:
            has_se = is_single or bool(estimator.own_se)
            method = default_method(estimator, order, self._batches, level, has_se=has_se)
        # A single series gets bootstrap standard errors, if its method has no others.
        is_single_wald = is_single and str(method).strip().lower() == WALD.name
        interval = WALD if is_single_wald else find_interval(estimator, method)
        method = interval.name
        if is_single_wald:
            lower, upper = wald_interval(self._estimated.found.parameters, self._errors, level)
        else:
            how = {"rng": rng, "draws": draws, "jobs": count_jobs(jobs, 1)}
            lower, upper = ends_of_batches(estimator, order, self._batches, method, level, **how)
        if method == "posterior" and self._regressors:
            warnings.warn(diagnostics.NARROW_POSTERIOR, stacklevel=2)
        is_exact = np.concatenate([self._exact_rows(found) for _, found in self._batches])
        lower[is_exact, -1] = upper[is_exact, -1] = np.atleast_1d(self.mean)[is_exact]
        ends = (lower[0].tolist(), upper[0].tolist()) if is_single else (lower.T, upper.T)
        names = self._names[: -1 if self._mean_rule == "zero" else None]
        by_name = dict(zip(names, zip(*ends, strict=True), strict=False))
        return Intervals(by_name, method, level, interval.source)

    @cached_property
    def residuals(self) -> Array:
        """One-step prediction errors, each scaled to have the variance σ².

        If the estimates are not stationary, the first p values are taken as given, and their
        residuals are 0. The residual of a missing value is NaN.
        """

        def of_batch(sample: Sample, found: Estimates) -> Array:
            standardised = prediction.residuals(Estimated(sample, self.order, found))
            return sample.read(standardised) * sample.scale[:, None]

        if self._is_exact:
            return np.zeros(self.n)
        is_compiled = self._series is None or prediction.needs_kalman(self._estimated)
        if is_compiled or not self.model.is_stationary:
            return self._collect(of_batch)
        # `compare` derives its random seeds from these residuals, so a change in their last digit
        # would change its results.
        steps = self._differenced
        predicted = self.model.predict(steps, 0)
        return (steps - predicted.values) * np.sqrt(self.sigma2 / predicted.variances)

    # The members below exist only for the fit of a single series.

    def _require_one(self) -> Array:
        """The series as it was fitted, after any logarithms. It raises an error for the fit of a
        batch."""
        if self._series is None:
            raise InputError("this needs the fit of one series, not of a batch")
        return self._series

    @property
    def _is_exact(self) -> bool:
        return self._series is not None and bool(self._exact_rows(self._batches[0][1])[0])

    @property
    def _estimated(self) -> Estimated:
        sample, found = self._batches[0]
        return Estimated(sample, self.order, found)

    @property
    def _errors(self) -> Array:
        return np.concatenate([self.se.coefficients, self.se.beta, [self.se.mean]])

    @property
    def _unexplained(self) -> Array:
        """The series less what its regressors explain, which is what the ARIMA model describes."""
        series = self._require_one()
        return series - self._regressors.values @ self.beta if self._regressors else series

    @property
    def _differenced(self) -> Array:
        """The differenced series, after the regressors' effect is removed. A difference that
        involves a missing value is NaN."""
        return self.order.differences.of(self._unexplained)

    @property
    def _period(self) -> int:
        return self.order.season.period or self._metadata.period

    @property
    def series(self) -> Array:
        """The series as it was given, but with NaN wherever a regressor is missing."""
        return self._metadata.on_original_scale(self._require_one().copy())

    @property
    def model(self) -> ARMA:
        """The fitted model of the differenced series, less what any regressors explain."""
        self._require_one()
        if not 0 < self.sigma2 < math.inf:
            raise InputError(
                f"sigma2 is {self.sigma2}: the model fits exactly, or the values are too large or "
                "too small to square and need rescaling"
            )
        sigma2, mean = float(self.sigma2), float(self.mean)
        return ARMA(self.ar, self.ma, sigma2, mean, self.sar, self.sma, self.order.season.period)

    def _ahead(self, regressors: Any, horizon: int) -> Array | None:
        """The checked future values of the regressors, in the shape (1, horizon, k)."""
        if self._regressors:
            from mcsim.series.regressors import future_regressors

            return future_regressors(regressors, self._regressors, horizon, self._metadata)[None]
        if regressors is not None:
            raise InputError("the model has no regressors, so a forecast takes none")
        return None

    def _predict(self, horizon: int, ahead: Array | None = None) -> Prediction:
        series = self._unexplained
        if not self._is_exact and not self.model.is_stationary:
            raise InputError("the estimates are not stationary, so they give no forecast")
        predicted = prediction.predict_series(series, self._estimated.of_errors(), horizon)
        if not self._regressors:
            return predicted
        rows = np.vstack([self._regressors.values, *([] if ahead is None else ahead)])
        return Prediction(predicted.values + rows @ self.beta, predicted.variances)

    @cached_property
    def fitted(self) -> Array:
        """Each value's prediction from those before it, in the series' own levels and scale.

        It is NaN for the first values, which are lost to differencing, and where a regressor is
        missing.
        """
        predicted = self._predict(0)
        values = np.where(np.isnan(predicted.variances), np.nan, predicted.values)
        return self._metadata.on_original_scale(values)

    def forecast(
        self,
        horizon: int,
        level: float = 0.95,
        interval: str = "plug-in",
        *,
        regressors: RegressorsLike | None = None,
    ) -> Forecast:
        """Exact finite-sample forecasts on the original scale.

        Parameters
        ----------
        horizon : int
            Forecast 1, 2, … this many steps ahead.
        level : float
            The coverage of the intervals, which assume normal errors.
        interval : {"plug-in", "predictive"}
            "plug-in" takes the estimates as known. "predictive" allows for their uncertainty, by
            averaging over their posterior. That changes `se`, `lower` and `upper`, but not `mean`.
        regressors : array_like, optional
            The future values of the model's regressors, with exactly one row for each step. If they
            and the series have dates, the rows are found by date, and there may be others.

        Returns
        -------
        Forecast
            With the arrays `mean`, `se`, `lower` and `upper`, and the `dates` of a dated series.

        Notes
        -----
        For a predictive interval, each reflection coefficient has the arcsine prior, and the mean
        and log σ have flat priors. The coefficients are drawn by Markov chains, and the mean and σ
        are integrated out exactly. The same random numbers are used every time, and the Monte Carlo
        error of each end is typically under 1% of the interval's width. `se` is then the root mean
        square error of the forecast under the predictive distribution. If logarithms were fitted,
        it is converted as if that distribution were normal.

        A small model takes under a tenth of a second, and a high order with thousands of values
        takes a few seconds. A period of 365 takes tens of seconds, or minutes if there are gaps.

        See Also
        --------
        Selection.forecast : Forecasts that can also allow for the uncertainty of the order.

        Examples
        --------
        >>> import mcsim
        >>> x = mcsim.ARMA(ar=[0.5]).simulate(200, rng=0)
        >>> mcsim.fit(x, order=(1, 0, 0)).forecast(12, level=0.8).upper.shape
        (12,)
        """
        interval = parse_interval(interval)
        forecast = self._plug_in_forecast(horizon, level, regressors)
        if interval == "predictive" and not self._is_exact:
            distribution = self._predictive(len(forecast.mean), predictive.THOROUGH, regressors)
            forecast = predictive_forecast(forecast, distribution)
        return finished(forecast, self._require_one(), is_log=self._metadata.is_log)

    def _predictive(
        self, horizon: int, chains: predictive.Chains, regressors: Any = None
    ) -> predictive.Mixture:
        """The posterior predictive distributions, before any logarithms are undone."""
        start, has_mean = self._estimated, self._mean_rule != "zero" or self.mean != 0
        series, ahead = self._require_one(), self._ahead(regressors, horizon)
        if self._estimator.added or self.method not in ("ml", "bayes"):
            start = predictive.at_maximum(start.sample, self.order)
        return predictive.of_series(series, start, horizon, chains, ahead, has_mean=has_mean)

    def _forecast_warnings(self, horizon: int, level: float, regressors: Any = None) -> list[str]:
        """Reasons to doubt the plug-in intervals. They are not sought if that would be slow."""
        if self._is_exact or not predictive.is_quick(self._estimated.sample, self.order):
            return []
        plug_in = self._plug_in_forecast(horizon, level, regressors)
        distribution = self._predictive(horizon, predictive.ROUGH, regressors)
        return diagnostics.narrow_interval_warnings(plug_in, distribution)

    def _plug_in_forecast(self, horizon: int, level: float, regressors: Any = None) -> Forecast:
        """The forecast before any logarithms are undone."""
        horizon, level = parse_horizon(horizon), convert(level, Probability, "level")
        predicted = self._predict(horizon, self._ahead(regressors, horizon))
        se = np.sqrt(self.sigma2 * predicted.variances[-horizon:])
        return normal_forecast(predicted.values[-horizon:], se, level, self._metadata.calendar)

    def ljung_box(self, lags: int | None = None) -> Test:
        """Test the residuals for autocorrelation.

        One degree of freedom is removed for each coefficient.

        Parameters
        ----------
        lags : int, optional
            The number of autocorrelations to test. The default is 10, or n / 5 if that is less. It
            is raised if necessary to cover two seasonal periods, and to exceed the number of
            coefficients by three.

        Returns
        -------
        Test
            With `statistic`, `pvalue` and `lags`.

        Examples
        --------
        >>> import mcsim
        >>> x = mcsim.ARMA(ar=[0.5]).simulate(200, rng=0)
        >>> mcsim.fit(x, order=(1, 0, 0)).ljung_box().lags
        10
        """
        if self._is_exact:
            raise InputError("the model fits exactly, so there are no residuals to test")
        return ljung_box_of_one(self.residuals, lags, self.order.size, self._period)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the fit of one series."""
        if self._is_exact:
            return ["The model fits exactly, so its forecasts allow for no error."]
        model, order = self.model, self.order
        steps = order.differences.of(interpolate_gaps(self._unexplained, order.season.period))
        found = diagnostics.status_warnings(model, order, str(self.status), self.details)
        found += diagnostics.root_warnings(model)
        found += diagnostics.trend_warnings(steps, order, self._mean_rule)
        if model.is_stationary and self.n > order.size + 3:
            test, period = self.ljung_box(), self._metadata.period
            found += diagnostics.residual_warnings(test, self.residuals, order, period)
        if self._estimator.robust_scale:
            found += diagnostics.robust_scale_warnings(self.residuals, model.sigma2)
        if self._estimator.exploits_ties:
            found += diagnostics.tie_warnings(steps)
        if self._regressors:
            found += diagnostics.tiny_regressor_warnings(*self._regressors, self._require_one())
        return [*found, *self._metadata.warnings]

    def __repr__(self) -> str:
        return self._summary()

    def _summary(self, intervals: Intervals | None = None) -> str:
        order, method = self.order, self.method
        if self._series is None:
            estimates = np.column_stack([self.coefficients, self.beta, self.sigma2])
            columns = dict(zip([*self._names[:-1], "sigma2"], estimates.T, strict=True))
            return summary.batch_summary(order, method, self.n, self.status, columns)
        missing = int(np.isnan(self._series).sum())
        iterations = None if self.iterations is None else int(self.iterations)
        heading = summary.heading(order, method, self.n, missing, str(self.status), iterations)
        if self._is_exact:
            exact = f"The fit is exact: every difference is {self.mean:.15g}, and sigma2 is 0."
            return f"{heading}\n\n{exact}"
        if not 0 < self.sigma2 < math.inf:
            return f"{order} by {method}: ar = {self.ar}, ma = {self.ma}, sigma2 = {self.sigma2}"
        model = self.model
        errors, kind, test = np.full(len(self._names), np.nan), None, None
        if model.is_stationary:
            errors, kind, test = self._errors, self.se.kind, self.ljung_box()
        rows = list(zip(self._names, self._estimated.found.parameters[0], errors, strict=True))
        beta = dict(zip(self.regressor_names, self.beta, strict=True))
        loglik, aic, aicc, bic = map(float, (self.loglik, self.aic, self.aicc, self.bic))
        sections = [
            heading,
            summary.equation(order, model, beta, is_log=self._metadata.is_log),
            summary.estimate_table(rows, model, kind, self.details, intervals),
            summary.goodness_of_fit(model, loglik, aic, aicc, bic, test),
        ]
        return "\n\n".join(sections)
