"""Procedures: whatever turns a batch of series into named numbers.

Estimators of any family, statistics and users' functions all reach the engine as a `Procedure`.
The design declares what each one outputs, and the procedure itself declares what it costs.
"""

import abc
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mcsim._checks import InputError, TooShort, blaming
from mcsim.estimators.base import Estimated
from mcsim.estimators.methods import method_of_moments
from mcsim.estimators.registry import Estimator
from mcsim.estimators.regression import collinearity
from mcsim.inference.intervals import confidence_interval
from mcsim.inference.standard_errors import standard_errors
from mcsim.kernels.codes import FAILED, OK
from mcsim.kernels.layout import Array
from mcsim.models.description import ModelEntry, is_moving_average
from mcsim.models.orders import NO_DIFFERENCES, Differences, Order
from mcsim.models.polynomials import flip_ar
from mcsim.models.regression import FIXED_REGRESSORS, fixed_regressor
from mcsim.statistics.base import Fits, Values
from mcsim.statistics.registry import STATISTICS
from mcsim.study.design import Draft
from mcsim.study.entries import (
    WALD,
    EstimatorEntry,
    Outputs,
    StatisticEntry,
    ends_of,
    se_of,
    truth_of,
)
from mcsim.study.measures.registry import REJECTIONS
from mcsim.study.pieces import OWN_MESSAGE
from mcsim.study.running.batch import Batch
from mcsim.study.spec.grid import Components
from mcsim.usercode import parameters as user_parameters
from mcsim.usercode.calling import Indices, Input, UserFunction, require_same_names
from mcsim.usercode.statistics import UserStatistic

_GAPS = f"{OWN_MESSAGE}a series has gaps that the method cannot allow for."
_SINGULAR = f"{OWN_MESSAGE}the regressors are collinear, or leave a series no noise."


class Answers(NamedTuple):
    values: dict[str, Any]
    """For each output, a number for every series of the batch."""
    messages: dict[int, str]
    """Why some series failed, by their position in the batch."""
    returned: tuple[str, ...] = ()
    """The names that the function returned, where the study cannot know them in advance."""
    seconds: float = math.nan
    """The time that counts as its cost, if that is not all the time that it took."""


@dataclass(frozen=True)
class Procedure(abc.ABC):
    label: str
    title: str
    """How an error message names it, such as `estimator "ml"`."""
    user: UserFunction | None

    @abc.abstractmethod
    def _apply(self, batch: Batch) -> Answers:
        """The answers for a batch in which all the wanted series have gaps, or none has."""

    @property
    def takes_gaps(self) -> bool:
        """Whether it is given series that have gaps. Otherwise they count as failures."""
        return bool(self.user)

    def _by_kind(self, batch: Batch, compute: Callable[[Batch], Answers]) -> Answers:
        """The answers for the whole series, joined with those for the series that have gaps."""
        if (gapped := batch.with_gaps()) is None:
            return compute(batch)
        has_gaps = gapped.wanted
        if not self.takes_gaps:
            whole = compute(batch)
            failures = dict.fromkeys(np.flatnonzero(has_gaps).tolist(), _GAPS)
            return whole._replace(messages=whole.messages | failures)
        if (has_gaps == batch.wanted).all():
            return compute(gapped)
        parts = compute(gapped), compute(batch)
        if all(part.returned for part in parts):
            require_same_names(*(frozenset(part.returned) for part in parts))
        values = {
            name: np.where(has_gaps, *(part.values.get(name, np.nan) for part in parts))
            for name in parts[0].values | parts[1].values
        }
        messages, returned = parts[0].messages | parts[1].messages, parts[0].returned
        seconds = parts[0].seconds + parts[1].seconds
        return Answers(values, messages, returned or parts[1].returned, seconds)

    def apply(self, batch: Batch) -> Answers:
        return self._by_kind(batch, self._apply)

    @abc.abstractmethod
    def expected(self, model: ModelEntry) -> frozenset[str]:
        """The names that it returned when it was tried, and so must always return."""

    @abc.abstractmethod
    def _cost(self, model: ModelEntry) -> float: ...

    def cost(self, model: ModelEntry) -> float:
        """Its rough time for each series, relative to that of the quickest methods for an MA(1)."""
        return math.inf if self.user else self._cost(model) * self.refits

    @property
    def refits(self) -> float:
        """Roughly how many times as long it takes with its `intervals` as `apply` takes alone."""
        return 1

    def intervals(self, batch: Batch) -> dict[str, Array]:
        """The ends of its intervals. They can be slow, and so are not part of `apply`, which a
        trial calls many times."""
        return {}

    @property
    def horizon(self) -> int:
        """How many values it needs past the end of a series."""
        return 0

    def check(self, model: ModelEntry, n: int) -> None:  # noqa: B027
        """Raise `TooShort` if n values are clearly too few, without trying a fit."""

    def judged(self, model: ModelEntry) -> list[str] | None:
        """The outputs by which a trial judges a user's function; None for all of them."""
        return None

    def on_trial(self, user: UserFunction) -> "Procedure":
        """This procedure, with a version of the user's function that a trial has altered."""
        return replace(self, user=user)

    @property
    def clock(self) -> Callable[[], float]:
        """The clock to time it by.

        A user's function may use other threads, so it gets the wall clock.
        """
        return time.perf_counter if self.user else time.thread_time

    def _require_expected(self, model: ModelEntry, returned: frozenset[str]) -> None:
        require_same_names(self.expected(model), returned)

    def answers(self, batch: Batch, outputs: Outputs) -> Answers:
        """Exactly the declared outputs and the status, with NaN for what no series gave."""
        began = self.clock()
        with blaming(self.title):
            values, messages, returned, seconds = self.apply(batch)
            if returned:
                self._require_expected(batch.model, frozenset(returned))
            applied = self.clock()
            if outputs.with_ends:
                values |= self._by_kind(batch, lambda b: Answers(self.intervals(b), {})).values
        for name in outputs.drawn:
            sign = batch.draft.ma_sign if is_moving_average(name) else 1.0
            values[truth_of(name)] = sign * batch.truths(name)
        seconds = (applied - began if math.isnan(seconds) else seconds) + self.clock() - applied
        named = {
            name: values[name] if name in values else np.full(batch.count, np.nan)
            for name in outputs.names
        }
        named["status"] = (
            values["status"] if "status" in values else np.full(batch.count, OK, np.int8)
        )
        return Answers(named, messages, returned, seconds)


def _with_sign(values: dict[str, Any], draft: Draft) -> dict[str, Any]:
    """Estimates and the ends of intervals, turned from the plus sign to the study's."""
    turned = dict(values)
    for name, column in values.items() if draft.ma_sign < 0 else ():
        end, _, parameter = name.rpartition("_")
        if is_moving_average(parameter) and end in ("", "lower", "upper"):
            turned[{"": "", "lower": "upper_", "upper": "lower_"}[end] + parameter] = -column
    return turned


def _for_each(batch: Batch, rows: Array) -> Array:
    """The values with a row for each series, even if all the series share one."""
    return np.broadcast_to(rows, (batch.count, *rows.shape[1:]))


@dataclass(frozen=True)
class _Estimation(Procedure):
    entry: EstimatorEntry
    estimator: Estimator

    def expected(self, model: ModelEntry) -> frozenset[str]:
        return frozenset(
            {"coefficients", *self.entry.gives, *(["se"] if self.entry.has_se else [])}
        )

    def judged(self, model: ModelEntry) -> list[str] | None:
        return self.entry.coefficients_for(model)

    def _cost(self, model: ModelEntry) -> float:
        return self.estimator.method.cost(self.entry.order_for(model))


class ArimaEstimation(_Estimation):
    """An estimator of ARIMA coefficients, which may be a user's."""

    @property
    def takes_gaps(self) -> bool:
        return bool(self.user) or self.estimator.exact

    def check(self, model: ModelEntry, n: int) -> None:
        order, mean = self.entry.order_for(model), self.entry.mean
        self.estimator.check(order, n, mean, len(model.regressors))
        fixed = [each for each in model.regressors if each.kind in FIXED_REGRESSORS]
        if fixed:
            columns = np.column_stack([fixed_regressor(each, n, n) for each in fixed])
            names, no_gaps = [each.label for each in fixed], np.zeros(n, bool)
            if cause := collinearity(columns, names, order, no_gaps, has_mean=mean != "zero"):
                raise TooShort(cause)

    def judged(self, model: ModelEntry) -> list[str]:
        return super().judged(model) or (["mean", "sigma2"] if self.entry.fits_white_noise else [])

    def _require_expected(self, model: ModelEntry, returned: frozenset[str]) -> None:
        """Check the outputs against those of the trial. White noise may lack some of them."""
        expected = self.expected(model)
        require_same_names(expected, returned | (expected if self._is_white(model) else set()))

    def _is_white(self, model: ModelEntry) -> bool:
        return not self.entry.order_for(model).size

    def _configured(self, draft: Draft, order: Order) -> Estimator:
        information = None if draft.information == "own" else draft.information
        user = self.user and self.user.knowing("level", draft.level)
        estimator = replace(self.estimator, call=user, information=information, label=self.label)
        start = estimator.options.get("start", "")
        if self.user or isinstance(start, str) or draft.ma_sign > 0 or np.size(start) != order.size:
            return estimator
        # A numeric start is written with the study's sign.
        values = np.atleast_1d(start) * order.signs(1.0, draft.ma_sign)
        return replace(estimator, options=estimator.options | {"start": values.tolist()})

    def fit(self, batch: Batch) -> tuple[Estimated, float]:
        """The fit and its seconds. It is made once, however many statistics use it."""

        def estimate() -> tuple[Estimated, float]:
            order = self.entry.order_for(batch.model)
            sample, began = batch.sample_to_fit(self.entry.mean, order), self.clock()
            found = self._configured(batch.draft, order)(sample, order)
            return Estimated(sample, order, found), self.clock() - began

        return batch.kept(("fit", self.label), estimate)

    @property
    def refits(self) -> float:
        if self.entry.interval == "bootstrap":
            return self.entry.resamples or 1000
        return 1 if self.entry.interval == WALD else 4

    def intervals(self, batch: Batch) -> dict[str, Array]:
        draft, entry, fit = batch.draft, self.entry, self.fit(batch)[0]
        estimator = self._configured(draft, fit.order)
        lower, upper = confidence_interval(
            estimator, fit, entry.interval, draft.level, seed=draft.seed, draws=entry.resamples
        )
        ends: dict[str, Array] = {}
        names = [*fit.order.names, *batch.model.betas, "mean"]
        for name, low, high in zip(names, lower.T, upper.T, strict=True):
            ends |= zip(ends_of(name), (low, high), strict=True)
        return _with_sign(ends, draft)

    def _standard_errors(self, draft: Draft, fit: Estimated) -> Array:
        estimator, kind = self._configured(draft, fit.order), None
        if not (fit.order.size or estimator.efficient) and fit.found.se is None:
            # The mean of white noise is then the sample mean, which is efficient.
            kind = estimator.information or "expected"
        with_mean = "se_mean" in self.entry.gives or bool(fit.sample.regression)
        return standard_errors(estimator, fit, kind, with_mean=with_mean)

    def _singular(self, batch: Batch, fit: Estimated) -> dict[int, str]:
        """A message for each series that its regression has left nothing to fit."""
        if not (fit.sample.regression and (is_lost := np.isnan(fit.sample.scale)).any()):
            return {}
        return dict.fromkeys(np.flatnonzero(is_lost & batch.input().wanted).tolist(), _SINGULAR)

    def _apply(self, batch: Batch) -> Answers:
        draft, (fit, seconds) = batch.draft, self.fit(batch)
        sample, order, found = fit
        values = {"status": found.status, "mean": found.mean}
        # Where a user's function fitted no series at all, it gave nothing.
        values["iterations"] = (
            np.zeros(sample.count, np.int32) if found.iterations is None else found.iterations
        )
        if found.sigma2 is not None:
            values["sigma2"] = found.sigma2
        values |= _with_sign(dict(zip(order.names, found.coefficients.T, strict=True)), draft)
        betas = batch.model.betas
        if found.beta is not None:
            values |= dict(zip(betas, found.beta.T, strict=True))
        if self.entry.has_se or betas:
            errors, names = self._standard_errors(draft, fit), [*order.names, *betas, "mean"]
            values |= dict(zip(map(se_of, names), errors.T, strict=False))
        if draft.criterion_lags and not sample.gapped:
            acov = sample.read(sample.acov(draft.criterion_lags))
            models = flip_ar(found.coefficients, order.p)
            values["criterion"] = method_of_moments.criterion(models, order.p, acov / acov[:, :1])[
                0
            ]
        messages = found.messages | self._singular(batch, fit)
        return Answers(values, messages, tuple(sorted(found.given or ())), seconds)


class NamedEstimation(_Estimation):
    """A user's estimator that names its parameters, or that fits the regressors itself."""

    def expected(self, model: ModelEntry) -> frozenset[str]:
        return frozenset(self.entry.plans[model.family].returns)

    def judged(self, model: ModelEntry) -> list[str] | None:
        return None

    def _is_of_arma(self, model: ModelEntry) -> bool:
        plan = self.entry.plans.get(model.family)
        return bool(plan and plan.is_of_arma)

    def _differences(self, model: ModelEntry) -> Differences:
        """The differences to take.

        There are none for an estimator of other parameters with no order.
        """
        assert self.user is not None
        is_told = self.user.asks_for_order or self.entry.order or self.entry.season
        is_differenced = is_told or self._is_of_arma(model)
        return self.entry.order_for(model).differences if is_differenced else NO_DIFFERENCES

    def gets_levels_of(self, model: ModelEntry) -> bool:
        """Whether the model has differences that are not taken for this function."""
        return self._differences(model) != self.entry.order_for(model).differences

    def has_truth_in(self, model: ModelEntry) -> bool:
        """Whether the model's own parameters are those of the series that it is given."""
        if model.has_order and self._differences(model) == self.entry.order_for(model).differences:
            return self.entry.order_has_truth_in(model)
        return model.has_order or bool(model.description)

    def _input(self, batch: Batch) -> tuple[Input, Order, Any]:
        """The function's series, the order that it is given, and the means that were subtracted."""
        assert self.user is not None
        model, series, differences = batch.model, batch.input(), self._differences(batch.model)
        order, centre = self.entry.order_for(model), np.zeros(batch.count)
        with np.errstate(invalid="ignore", over="ignore"):
            rows = np.ascontiguousarray(differences.of(series.rows))
            if self.entry.mean == "sample" and not model.regressors:
                centre = np.nansum(rows, axis=1) / np.count_nonzero(~np.isnan(rows), axis=1)
                rows = rows - centre[:, None]
        if model.regressors and self._is_of_arma(model) and "regressors" not in self.user.needs:
            residuals = batch.sample_to_fit(self.entry.mean, order)
            rows, centre = residuals.rows(), residuals.centre
            series = series._replace(wanted=series.wanted & ~np.isnan(residuals.scale))
        given = {"order": order.of_differences, "level": batch.draft.level}
        if "regressors" in self.user.needs:
            given["regressors"] = _for_each(batch, differences.of(batch.regressors(), axis=1))
        return series._replace(rows=rows, given=given), order.of_differences, centre

    def first_answer(self, batch: Batch) -> Any:
        assert self.user is not None
        batch = (batch.with_gaps() or batch) if not batch.input().wanted.any() else batch
        series, order, _ = self._input(batch)
        return self.user.first_answer(series, self.user.given_order(order, if_sure=True))

    def _apply(self, batch: Batch) -> Answers:
        assert self.user is not None
        draft, (series, order, centre), began = batch.draft, self._input(batch), self.clock()
        information = None if draft.information == "own" else draft.information
        values, messages, returned = user_parameters.estimate_parameters(
            self.user, series, order, batch.model.betas, information
        )
        seconds = self.clock() - began
        values |= {name: values[name] + centre for name in {"mean", *ends_of("mean")} & {*values}}
        return Answers(_with_sign(values, draft), messages, returned, seconds)


class FamilyEstimation(_Estimation):
    """An estimator of the parameters of another family of models."""

    def _apply(self, batch: Batch) -> Answers:
        estimator, rows = self.estimator, batch.rows()
        plan = estimator.plan(
            batch.components.models[batch.model.label].core, self.entry.given_order
        )
        began = self.clock()
        found = estimator.method.function(rows, plan.form, **estimator.options)
        seconds = self.clock() - began
        values = dict(zip(plan.names, found.values.T, strict=True))
        values |= {name: batch.draft.ma_sign * values[name] for name in plan.moving_average}
        values |= {"sigma2": found.sigma2, "iterations": found.iterations, "status": found.status}
        return Answers(values, {}, (), seconds)


def _with_rejections(values: Values) -> Values:
    """Add the indicators of rejection at the usual levels, if there is a p-value."""
    if (pvalue := values.get("pvalue")) is None:
        return {}
    if np.any((pvalue < 0) | (pvalue > 1 + 1e-9)):
        raise InputError("its pvalue is not between 0 and 1")
    return {
        name: np.where(np.isnan(pvalue), np.nan, pvalue <= level)
        for name, level in REJECTIONS.items()
    }


@dataclass(frozen=True)
class Statistic(Procedure):
    """A statistic of the series, or of one estimator's fit. It may be a user's."""

    entry: StatisticEntry
    adapter: UserStatistic | None
    of: ArimaEstimation | None
    rivals: list[ArimaEstimation]

    def expected(self, model: ModelEntry) -> frozenset[str]:
        return frozenset(self.entry.outputs[model.family])

    def _cost(self, model: ModelEntry) -> float:
        return STATISTICS[self.entry.name].cost(self.entry.options)

    @property
    def horizon(self) -> int:
        return (self.entry.horizon if self.user else self.entry.options.get("horizon")) or 0

    @property
    def takes_gaps(self) -> bool:
        if not self.of:
            return bool(self.user)
        is_predictive = not self.user and self.entry.options.get("interval") == "predictive"
        return self.of.takes_gaps and not is_predictive

    @property
    def clock(self) -> Callable[[], float]:
        return self.of.clock if self.of and self.of.user else super().clock

    def check(self, model: ModelEntry, n: int) -> None:
        if self.of:
            self.of.check(model, n)

    def on_trial(self, user: UserFunction) -> Procedure:
        """Any fit serves to check that a function keeps to its rows, and a user's may be slow."""
        of = self.of and replace(self.of, user=None, estimator=Estimator.create("ml"))
        return replace(self, user=user, of=of)

    def _given(self, batch: Batch, name: str) -> Any:
        """One of the things that a user's function may ask for."""
        model = batch.model
        match name:
            case "order":
                return self.of.entry.order_for(model) if self.of else model.order
            case "level":
                return batch.draft.level
            case "regressors":
                return _for_each(batch, batch.regressors())
            case "future":
                return batch.future(self.horizon, NO_DIFFERENCES)
            case "future_regressors":
                return _for_each(batch, batch.regressors(self.horizon)[:, batch.n :])
        names = [*model.names, *model.other_names, "mean", "sigma2"]
        return {each: batch.truths(each) for each in names}

    def _users_values(self, batch: Batch, adapter: UserStatistic) -> tuple[Values, dict[int, str]]:
        from mcsim.series.batch_forecasts import FitWithSeries

        # Imported here, because most runs do not need that package.
        from mcsim.series.result import Fit
        from mcsim.series.values import Regressors

        of, user = self.of, self.user
        assert user is not None
        series = batch.input()._replace(given={k: self._given(batch, k) for k in user.needs})
        labels = tuple(regressor.label for regressor in batch.model.regressors)

        def fit_of(rows: Indices) -> Fit:
            assert of is not None
            sample, order, found = of.fit(batch)[0]
            fit = Estimated(sample.subset(rows), order, found.subset(rows))
            regressors = None
            if labels:
                regressors = Regressors(labels, _for_each(batch, batch.regressors())[rows])
            whole = FitWithSeries(fit, of.estimator, of.entry.mean, series.rows[rows], regressors)
            return whole if user.batch else whole.of_row(0)

        if of:
            series = series._replace(
                wanted=series.wanted & (of.fit(batch)[0].found.status != FAILED)
            )
        return adapter.answers(user, series, fit_of)

    def _built_in_values(self, batch: Batch) -> Values:
        def every() -> list[Estimated]:
            possible = batch.draft.procedures(batch.model, batch.n)
            rivals = (each for each in self.rivals if each.takes_gaps or not batch.has_gaps)
            return [each.fit(batch)[0] for each in rivals if each.label in possible]

        fits = [Fits(self.of.fit(batch)[0], every)] if self.of else []
        return STATISTICS[self.entry.name].function(batch, *fits, **self.entry.options)

    def _apply(self, batch: Batch) -> Answers:
        values, messages = (
            self._users_values(batch, self.adapter)
            if self.adapter
            else (self._built_in_values(batch), {})
        )
        values = {name: np.where(np.isfinite(each), each, np.nan) for name, each in values.items()}
        if "status" in values:
            raise InputError('an output may not be called "status"')
        if self.user and self.horizon and np.any(values.get("squared_error", 0) < 0):
            raise InputError("its squared_error is negative")
        # A built-in test whose p-value is only bounded gives its own indicators.
        if self.user or not REJECTIONS.keys() <= values.keys():
            values |= _with_rejections(values)
        return Answers(values, messages, tuple(values))


def procedures_of(draft: Draft, components: Components) -> dict[str, Procedure]:
    """The procedures by label, as in `Draft.procedures`."""

    def stored(user: UserFunction | None) -> UserFunction | None:
        return replace(user, is_stored=True) if user else None

    found: dict[str, Procedure] = {}
    for entry in draft.estimators:
        other = NamedEstimation if entry.call else FamilyEstimation
        kind, estimator = (
            ArimaEstimation if entry.is_linear else other,
            components.estimators[entry.label],
        )
        if user := stored(estimator.call):
            user = replace(user, fits_white_noise=entry.fits_white_noise)
        found[entry.label] = kind(entry.label, f'estimator "{entry.label}"', user, entry, estimator)
    fits = {label: each for label, each in found.items() if isinstance(each, ArimaEstimation)}
    for label, (statistic, of) in draft.procedures().items():
        if statistic:
            adapter = components.statistics.get(statistic.label)
            title, user = (
                f'statistic "{statistic.label}"',
                stored(adapter.user if adapter else None),
            )
            found[label] = Statistic(
                label,
                title,
                user,
                statistic,
                adapter,
                fits[of.label] if of else None,
                [*fits.values()],
            )
    return found
