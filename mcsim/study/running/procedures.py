"""Procedures: whatever turns a batch of series into named numbers.

Estimators and statistics reach the engine as a `Procedure`, whether they are built in or a user's.
The design declares what each one outputs, and the procedure itself declares what it costs.
"""

import abc
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcsim._checks import InputError, TooShort, blaming
from mcsim.estimators.base import Answers, Estimated, OrderToFit, require_same_names
from mcsim.estimators.methods import method_of_moments
from mcsim.estimators.registry import Estimator
from mcsim.estimators.regression import collinearity
from mcsim.inference.intervals import confidence_interval
from mcsim.inference.standard_errors import standard_errors
from mcsim.kernels.codes import OK
from mcsim.kernels.layout import Array
from mcsim.models.description import ModelEntry, is_moving_average
from mcsim.models.orders import Order
from mcsim.models.polynomials import flip_ar
from mcsim.models.regression import FIXED_REGRESSORS, fixed_regressor
from mcsim.statistics.base import Fits, Values
from mcsim.statistics.registry import Definition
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

_GAPS = f"{OWN_MESSAGE}a series has gaps that the method cannot allow for."
_SINGULAR = f"{OWN_MESSAGE}the regressors are collinear, or leave a series no noise."


@dataclass(frozen=True)
class Procedure(abc.ABC):
    label: str
    title: str
    """How an error message names it, such as `estimator "ml"`."""

    @abc.abstractmethod
    def _apply(self, batch: Batch) -> Answers:
        """The answers for a batch in which all the wanted series have gaps, or none has."""

    @property
    @abc.abstractmethod
    def takes_gaps(self) -> bool:
        """Whether it is given series that have gaps. Otherwise they count as failures."""

    @property
    @abc.abstractmethod
    def has_known_cost(self) -> bool:
        """Whether `cost` is a guide to its time."""

    @property
    @abc.abstractmethod
    def starts_threads(self) -> bool:
        """Whether it may use threads of its own."""

    @property
    def reads_rows(self) -> bool:
        """Whether it is known to need the series in their own units."""
        return False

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
        # One whose cost is unknown is planned as a quick one, and cut shorter if it proves slow.
        return (self._cost(model) if self.has_known_cost else 1) * self.refits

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

    @property
    def clock(self) -> Callable[[], float]:
        """The clock to time it by. The time of one thread would miss the work of any others, and
        on Windows it advances only every 16 ms, which is longer than most batches take."""
        is_elapsed = self.starts_threads or sys.platform == "win32"
        return time.perf_counter if is_elapsed else time.thread_time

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


@dataclass(frozen=True)
class _Estimation(Procedure):
    entry: EstimatorEntry
    estimator: Estimator

    @property
    def takes_gaps(self) -> bool:
        return self.estimator.method.takes_gaps or self.estimator.exact

    @property
    def has_known_cost(self) -> bool:
        return self.estimator.method.has_known_cost

    @property
    def starts_threads(self) -> bool:
        return self.estimator.method.starts_threads

    @property
    def reads_rows(self) -> bool:
        return self.estimator.method.is_finished

    def expected(self, model: ModelEntry) -> frozenset[str]:
        return frozenset(
            {"coefficients", *self.entry.gives, *(["se"] if self.entry.has_se else [])}
        )

    def judged(self, model: ModelEntry) -> list[str] | None:
        return self.entry.coefficients_for(model)

    def _cost(self, model: ModelEntry) -> float:
        return self.estimator.method.cost(self.entry.order_for(model))


class ArimaEstimation(_Estimation):
    """An estimator of ARIMA coefficients."""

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
        estimator, start = self.estimator, self.estimator.options.get("start", "")
        if isinstance(start, str) or draft.ma_sign > 0 or np.size(start) != order.size:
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
        is_usable = batch.has_gaps or np.isfinite(batch.rows()).all(axis=1)
        return dict.fromkeys(np.flatnonzero(is_lost & batch.wanted & is_usable).tolist(), _SINGULAR)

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
    """An estimator that names its parameters, or that fits the regressors itself."""

    def expected(self, model: ModelEntry) -> frozenset[str]:
        return frozenset(self.entry.plans[model.family].returns)

    def judged(self, model: ModelEntry) -> list[str] | None:
        return None

    def _apply(self, batch: Batch) -> Answers:
        by_name = self.estimator.method.by_name
        assert by_name is not None
        answers = by_name(self.estimator, batch, order_to_fit(self.entry, batch.model))
        return answers._replace(values=_with_sign(answers.values, batch.draft))


def order_to_fit(entry: EstimatorEntry, model: ModelEntry) -> OrderToFit:
    plan, is_stated = entry.plans.get(model.family), bool(entry.order or entry.season)
    return OrderToFit(entry.order_for(model), is_stated, bool(plan and plan.is_of_arma))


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
    """A statistic of the series, or of one estimator's fit."""

    entry: StatisticEntry
    definition: Definition
    of: ArimaEstimation | None
    """The estimator whose fit it is a statistic of, if any."""
    rivals: list[ArimaEstimation]

    def expected(self, model: ModelEntry) -> frozenset[str]:
        return frozenset(self.entry.outputs[model.family])

    def _cost(self, model: ModelEntry) -> float:
        return self.definition.cost(self.entry.options)

    @property
    def has_known_cost(self) -> bool:
        return self.definition.has_known_cost

    @property
    def starts_threads(self) -> bool:
        return self.definition.starts_threads or bool(self.of and self.of.starts_threads)

    @property
    def reads_rows(self) -> bool:
        return self.definition.takes_gaps

    @property
    def horizon(self) -> int:
        return self.entry.steps_ahead

    @property
    def takes_gaps(self) -> bool:
        if not self.of:
            return self.definition.takes_gaps
        is_predictive = self.entry.options.get("interval") == "predictive"
        return self.of.takes_gaps and (self.definition.takes_gaps or not is_predictive)

    def check(self, model: ModelEntry, n: int) -> None:
        if self.of:
            self.of.check(model, n)

    def _apply(self, batch: Batch) -> Answers:
        def every() -> list[Estimated]:
            possible = batch.draft.procedures(batch.model, batch.n)
            rivals = (each for each in self.rivals if each.takes_gaps or not batch.has_gaps)
            return [each.fit(batch)[0] for each in rivals if each.label in possible]

        fits = [Fits(self.of.fit(batch)[0], every, self.of.estimator)] if self.of else []
        found = self.definition.function(batch, *fits, **self.entry.options)
        given, messages = found[:2] if isinstance(found, Answers) else (found, {})
        values = {name: np.where(np.isfinite(each), each, np.nan) for name, each in given.items()}
        if not self.definition.gives_rejections:
            values |= _with_rejections(values)
        return Answers(values, messages, tuple(values))


def estimation_of(entry: EstimatorEntry, estimator: Estimator, draft: Draft) -> _Estimation:
    """The procedure of an estimator, which is given the study's settings."""
    other = FamilyEstimation if estimator.method.plan else NamedEstimation
    estimator = estimator.but(
        label=entry.label,
        information=None if draft.information == "own" else draft.information,
        level=draft.level,
        mean=entry.mean,
        fits_white_noise=entry.fits_white_noise,
    )
    kind = ArimaEstimation if entry.is_linear else other
    return kind(entry.label, f'estimator "{entry.label}"', entry, estimator)


def procedures_of(draft: Draft, components: Components) -> dict[str, Procedure]:
    """The procedures by label, as in `Draft.procedures`."""
    found: dict[str, Procedure] = {
        entry.label: estimation_of(entry, components.estimators[entry.label], draft)
        for entry in draft.estimators
    }
    fits = {label: each for label, each in found.items() if isinstance(each, ArimaEstimation)}
    for label, (entry, of) in draft.procedures().items():
        if entry:
            title, definition = f'statistic "{entry.label}"', components.definition_of(entry)
            fit = fits[of.label] if of else None
            found[label] = Statistic(label, title, entry, definition, fit, [*fits.values()])
    return found
