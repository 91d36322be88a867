"""All that follows from the estimates: likelihood, standard errors and residuals."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mcsim._checks import InputError, choose
from mcsim._progress import Watch
from mcsim.estimators import inference
from mcsim.estimators.base import Estimated, Estimates, Sample
from mcsim.estimators.prediction import by_filter, residuals
from mcsim.estimators.registry import Estimator
from mcsim.kernels.layout import Array
from mcsim.kernels.status import STATUS_NAMES
from mcsim.models.arma import ARMA
from mcsim.models.orders import Order
from mcsim.series.origin import Origin
from mcsim.statistics.order import penalty

_BOOTSTRAP_REPS = 1000


@dataclass(frozen=True)
class StandardErrors:
    ar: Array
    ma: Array
    mean: Any
    kind: str
    """Either "observed", "expected", "bootstrap", "regression", "sandwich" or "given"."""
    sar: Array = field(default_factory=lambda: np.empty(0))
    sma: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, order: Order, errors: Array, kind: str, *, has_mean: bool) -> StandardErrors:
        """From those of the coefficients, and then the mean's."""
        ar, ma, sar, sma = order.split(errors)
        return cls(
            ar, ma, errors[..., order.size] * (1.0 if has_mean else math.nan), kind, sar, sma
        )

    @property
    def coefficients(self) -> Array:
        return np.concatenate([self.ar, self.ma, self.sar, self.sma], axis=-1)


class Fitted:
    """The numbers of a `Fit`."""

    def __init__(
        self,
        batches: list[tuple[Sample, Estimates]],
        order: Order,
        estimator: Estimator,
        mean: str,
        series: Array | None,
        origin: Origin | None = None,
    ) -> None:
        # What is costly is computed on demand, from the samples' own copy of the data.
        self._batches = [(sample.detached(), e) for sample, e in batches]
        self._estimator, self._mean_rule, self._series = estimator, mean, series
        self._origin = origin or Origin()
        self.order, self.seasonal_order, self.method = order, order.season, estimator.name

    @cached_property
    def _observed(self) -> Any:
        return self._each(lambda sample, _: np.broadcast_to(sample.observed, sample.count))

    @cached_property
    def n(self) -> int:
        """The observations after differencing, less any that are missing; a batch's most."""
        return int(np.max(self._observed))

    @cached_property
    def coefficients(self) -> Array:
        """φ, θ, Φ and Θ in a row."""
        return self._each(lambda sample, found: found.coefficients)

    @cached_property
    def ar(self) -> Array:
        """φ."""
        return self.order.split(self.coefficients)[0]

    @cached_property
    def ma(self) -> Array:
        """θ."""
        return self.order.split(self.coefficients)[1]

    @cached_property
    def sar(self) -> Array:
        """Φ."""
        return self.order.split(self.coefficients)[2]

    @cached_property
    def sma(self) -> Array:
        """Θ."""
        return self.order.split(self.coefficients)[3]

    @cached_property
    def mean(self) -> Any:
        """Of the differenced series."""
        return self._each(lambda sample, found: found.mean)

    @cached_property
    def iterations(self) -> Any:
        """The steps that the method took."""
        return self._if_given(lambda found: found.iterations)

    def _each(self, compute: Callable[[Sample, Estimates], Any]) -> Any:
        values = np.concatenate([compute(*batch) for batch in self._batches])
        if self._series is None:
            return values
        return values[0].item() if values.ndim == 1 else values[0]

    def _if_given(self, pick: Callable[[Estimates], Array | None]) -> Any:
        """What a user's function need not give; None if it does not."""
        example = next((v for _, found in self._batches if (v := pick(found)) is not None), None)
        if example is None:
            return None

        def filled(sample: Sample, found: Estimates) -> Array:
            if (values := pick(found)) is not None:
                return values
            blank = np.nan if example.dtype.kind == "f" else 0  # a batch in which every fit failed
            return np.full((sample.count, *example.shape[1:]), blank, example.dtype)

        return self._each(filled)

    def _exact_rows(self, found: Estimates) -> Any:
        """Where the series is a polynomial in time, and the model leaves no error at all."""
        if self.order.size:
            return np.zeros(len(found.mean), bool)
        return found.standardised_sigma2 == 0

    @property
    def _is_exact(self) -> bool:
        return self._series is not None and bool(self._exact_rows(self._batches[0][1])[0])

    def _sigma2(self, sample: Sample, found: Estimates) -> Array:
        if found.sigma2 is not None:
            return found.sigma2
        _, standardised = inference.profile(sample, self.order, found.coefficients, found.mean)
        return standardised * sample.scale**2

    @cached_property
    def sigma2(self) -> Any:
        """The method's estimate of σ²; for a user's function, the one that maximises `loglik`."""
        return self._each(self._sigma2)

    @cached_property
    def status(self) -> Any:
        """One of "ok", "boundary", "max_iter" or "failed"."""
        return self._each(lambda sample, found: np.array(STATUS_NAMES)[found.status])

    @cached_property
    def details(self) -> dict[str, Any]:
        """What else the method found, by name, such as the `df` of "ml-t"."""
        example = self._batches[0][1].details
        names = () if example is None else example.dtype.names

        def of(name: str) -> Any:
            return self._each(
                lambda _, found: np.where(np.isnan(found.mean), np.nan, found.details[name])
            )

        return {name: of(name) for name in names}

    @cached_property
    def messages(self) -> dict[int, str]:
        """What a user's function raised, by row."""
        size = self._batches[0][0].count
        return {
            index * size + row: message
            for index, (_, found) in enumerate(self._batches)
            for row, message in found.messages.items()
        }

    @cached_property
    def loglik(self) -> Any:
        """The exact Gaussian log-likelihood at the estimates; −inf if they are not stationary."""

        def at_estimate(sample: Sample, found: Estimates) -> Array:
            return np.where(
                self._exact_rows(found), np.inf, inference.loglik(sample, self.order, found)
            )

        return self._each(at_estimate)

    def _criterion(self, name: str) -> Any:
        value = penalty(name, self.order, self._mean_rule, self._observed) - 2 * self.loglik
        return value if self._series is None else float(value)

    @property
    def aic(self) -> Any:
        """Like `aicc` and `bic`, it counts σ² and a mean that is not fixed at zero."""
        return self._criterion("aic")

    @property
    def aicc(self) -> Any:
        """The AIC, corrected for a short series."""
        return self._criterion("aicc")

    @property
    def bic(self) -> Any:
        """Schwarz's criterion."""
        return self._criterion("bic")

    @cached_property
    def se(self) -> StandardErrors:
        """`standard_errors()` of the default kind."""
        return self.standard_errors()

    @property
    def _default_information(self) -> str:
        return self._estimator.own_se if self._estimator.efficient else "bootstrap"

    def standard_errors(self, information: str | None = None) -> StandardErrors:
        """The standard errors of the coefficients and the mean.

        Parameters
        ----------
        information : {"observed", "expected", "bootstrap"}, optional
            The first two hold only for methods as efficient as `ml`. The default is "observed" for
            `ml`, "expected" for those others, and a "bootstrap" of the residuals for the rest.

        Returns
        -------
        StandardErrors
            With `ar`, `ma`, `sar`, `sma`, `mean` and `kind`. A bootstrap gives NaN for a batch,
            or for an estimate on the boundary.
        """
        size, has_mean = self.order.size, self._mean_rule != "zero"
        if not information and (given := self._if_given(lambda found: found.se)) is not None:
            source, has_mean = (
                self._estimator.own_se or "given",
                has_mean or bool(self._estimator.call),
            )
            return StandardErrors.of(self.order, given, source, has_mean=has_mean)
        kinds = [*inference.INFORMATIONS, "bootstrap"]
        kind = choose(information or self._default_information, kinds, "information")
        if kind != "bootstrap" and not self._estimator.efficient:
            raise InputError(
                f'the information does not give the standard errors of "{self.method}"'
            )

        def spread(sample: Sample, found: Estimates) -> Array:
            if kind != "bootstrap":
                return inference.standard_errors(sample, self.order, found, kind, with_mean=True)
            if self._can_bootstrap():
                return self._bootstrap()
            return np.full((sample.count, size + 1), np.nan)

        def zero_if_exact(sample: Sample, found: Estimates) -> Array:
            return np.where(self._exact_rows(found)[:, None], 0.0, spread(sample, found))

        return StandardErrors.of(self.order, self._each(zero_if_exact), kind, has_mean=has_mean)

    def _can_bootstrap(self) -> bool:
        """It takes one series with noise, and far enough from a unit root to simulate quickly."""
        if self._series is None or self._is_exact or self.status == "boundary":
            return False
        return bool(np.abs(self.model.ar_roots).min(initial=np.inf) > 1.0001)

    def _bootstrap(self) -> Array:
        reps = min(_BOOTSTRAP_REPS, max(10**8 // (8 * self.n), 16))
        law = "smoothed" if self._estimator.exploits_ties else "resample"
        errors = {"name": law, "values": self.residuals[~np.isnan(self.residuals)]}
        rows = self.model.simulate(self.n, reps, errors, rng=0)
        sample = Sample.of_rows(
            rows, self._mean_rule, lambda: np.random.default_rng(0).random(reps)
        )
        with Watch("Bootstrapping the standard errors"):
            found = self._estimator(sample, self.order.of_differences)
        draws = np.column_stack([found.coefficients, found.mean])
        return draws[np.isfinite(found.mean)].std(axis=0, ddof=1)[None]

    def _require_one(self) -> Array:
        if self._series is None:
            raise InputError("this needs the fit of one series, not of a batch")
        return self._series

    @property
    def series(self) -> Array:
        """The series as it was given."""
        return self._as_given(self._require_one().copy())

    def _as_given(self, values: Array) -> Array:
        return np.exp(values) if self._origin.is_log else values

    @property
    def _steps(self) -> Array:
        """The differences of the one series, with NaN for each that a gap spoils."""
        return self.order.differences.of(self._require_one())

    @property
    def _estimated(self) -> Estimated:
        sample, found = self._batches[0]
        return Estimated(sample, self.order, found)

    @property
    def model(self) -> ARMA:
        """The fitted model of the differenced series."""
        self._require_one()
        if not 0 < self.sigma2 < math.inf:
            raise InputError(
                f"sigma2 is {self.sigma2}: the model fits exactly, or the values are too large or "
                "too small to square and need rescaling"
            )
        return ARMA(
            self.ar, self.ma, self.sigma2, self.mean, self.sar, self.sma, self.order.season.period
        )

    @cached_property
    def residuals(self) -> Array:
        """One-step prediction errors, each scaled to have the variance σ².

        Where the estimates are not stationary, the first p values are taken as given, with 0. A
        missing value has NaN.
        """

        def in_lanes(sample: Sample, found: Estimates) -> Array:
            return (
                sample.read(residuals(Estimated(sample, self.order, found))) * sample.scale[:, None]
            )

        if self._is_exact:
            return np.zeros(self.n)
        if self._series is None or by_filter(self._estimated) or not self.model.is_stationary:
            return self._each(in_lanes)
        steps = self._steps
        predicted = self.model.predict(steps, 0)
        return (steps - predicted.values) * np.sqrt(self.sigma2 / predicted.variances)
