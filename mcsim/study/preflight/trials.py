"""The part of the pilot run that tries users' functions, to learn what they give."""

import itertools
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from msgspec import structs

from mcsim._checks import InputError
from mcsim._text import joined
from mcsim.estimators.registry import Estimator
from mcsim.kernels.lanes import WIDEST
from mcsim.kernels.layout import Array
from mcsim.models.description import ModelEntry, is_arima_parameter
from mcsim.models.orders import Order
from mcsim.study.design import Draft, stream_length
from mcsim.study.entries import WALD, EstimatorEntry, PlanEntry, StatisticEntry, is_coefficient
from mcsim.study.pieces import OWN_MESSAGE
from mcsim.study.running.batch import Batch, GivenBatch
from mcsim.study.running.planning import Pace
from mcsim.study.running.procedures import (
    ArimaEstimation,
    Procedure,
    Statistic,
    estimation_of,
    order_to_fit,
    procedures_of,
)
from mcsim.study.spec.grid import Components
from mcsim.usercode import trial
from mcsim.usercode.answers import parameters_among
from mcsim.usercode.calling import Input, UserFunction
from mcsim.usercode.estimators import fits_white_noise, function_of, with_function
from mcsim.usercode.parameters import (
    differences_for,
    first_answer,
    is_of_arma,
    names_parameters,
    observed,
)
from mcsim.usercode.statistics import UserStatistic

# A function that has returned no estimate is tried on this many more cells, for at most this long.
_MORE_CELLS, _MORE_SECONDS = 8, 20.0
# The best size of a call is sought only in a study with this many series. It takes a call on this
# many, or on fewer if that might last more than this many seconds.
_MANY_SERIES, _TIMED_SERIES, _TIMED_SECONDS = 20_000, 256, 2.0

# A user's estimator or statistic, as "estimator" or "statistic" and its label.
FunctionKey = tuple[str, str]


def key_of(entry: EstimatorEntry | StatisticEntry) -> FunctionKey:
    return "statistic" if isinstance(entry, StatisticEntry) else "estimator", entry.label


def functions_in(components: Components) -> dict[FunctionKey, UserFunction]:
    found = {("estimator", k): function_of(each) for k, each in components.estimators.items()}
    for label, definition in components.statistics.items():
        assert isinstance(definition.function, UserStatistic)
        found["statistic", label] = definition.function.user
    return {key: user for key, user in found.items() if user}


def with_functions(components: Components, users: Mapping[FunctionKey, UserFunction]) -> Components:
    """The components with other versions of some of the user's functions."""
    estimators, statistics = dict(components.estimators), dict(components.statistics)
    for (kind, label), user in users.items():
        if kind == "estimator":
            estimators[label] = with_function(estimators[label], user)
        else:
            statistic = statistics[label].function
            assert isinstance(statistic, UserStatistic)
            statistics[label] = statistic.definition(user)
    return components._replace(estimators=estimators, statistics=statistics)


class Trial:
    """The trial of a user's function, as one procedure, on one family of models."""

    def __init__(
        self,
        draft: Draft,
        components: Components,
        key: FunctionKey,
        label: str,
        family: list[ModelEntry],
        sizes: list[int],
    ) -> None:
        """`label` is the procedure's, and `sizes` has the values of n that it suits, in order."""
        self.draft, self.components, self.key, self.label = draft, components, key, label
        self.family, self.model, self.sizes = family, family[0], sizes
        self.user = functions_in(components)[key]
        self.procedure = procedures_of(draft, components)[label]
        self.raised = ""
        """The first exception that the function raised, as text."""
        self._seconds_a_series = 0.0

    def _narrowed(self, n: int, model: ModelEntry | None = None, errors: int = 0) -> Draft:
        errors_label = self.draft.errors[errors].label
        return self.draft.narrowed(errors_label, n, [(model or self.model).label])

    def _first_rows(self, n: int, wanted: int = trial.SERIES_NEEDED) -> Array:
        """The first series to try. Constant ones, which discrete errors often give, are skipped."""
        for count in (max(WIDEST, wanted), max(stream_length(n), wanted)):
            with Batch(self._narrowed(n), self.components, range(count)) as batch:
                rows, scale = batch.rows(), batch.sample("zero", self.model.order.differences).scale
                varies = observed(batch).wanted & ~np.isnan(scale)
                if gapped := batch.with_gaps():
                    varies |= gapped.wanted
                found = rows[varies][:wanted]
            if len(found) == wanted:
                break
        return found

    def _calling(self, user: UserFunction) -> Procedure:
        """The procedure with a version of the function that a test has altered."""
        components = with_functions(self.components, {self.key: user})
        procedure = procedures_of(self.draft, components)[self.label]
        if isinstance(procedure, Statistic) and (of := procedure.of):
            # Any fit serves to check that a statistic keeps to its rows, and a user's may be slow.
            ml = Estimator.create("ml").but(mean=of.estimator.mean)
            return replace(procedure, of=replace(of, estimator=ml))
        return procedure

    def _evaluate(self, user: UserFunction, series: Input, only: list[str] | None = None) -> Array:
        if not len(rows := series.rows):
            return np.empty((0, 1))
        cell = self._narrowed(rows.shape[1])
        with GivenBatch(cell, self.components, rows, series.seeds()) as batch:
            values = self._calling(user).apply(batch).values
            judged = only or self.procedure.judged(self.model) or values.keys()
            names = {*judged} & {*values} - {"status", "iterations"}
            columns = [batch.by_model(values[name])[0] for name in sorted(names)]
        return np.column_stack(columns or [np.full(len(rows), np.nan)])

    def _timed(self, pace: Pace, labels: list[str]) -> trial.Evaluate:
        """`_evaluate`, which also records its time for these procedures."""

        def evaluate(user: UserFunction, series: Input) -> Array:
            began, values = time.perf_counter(), self._evaluate(user, series)
            self._seconds_a_series = (time.perf_counter() - began) / max(len(values), 1)
            seconds = self._seconds_a_series * self.procedure.refits
            for label in labels:
                pace.record(label, self.model.label, series.rows.shape[1], seconds)
            return values

        return evaluate

    def repeats(self, pace: Pace, labels: list[str]) -> bool:
        """Whether the function gives the same answers when it is called twice.

        This also refuses a function that mixes up the series of a batch, and times it at the
        smallest and the largest n.
        """
        timed, smallest = self._timed(pace, labels), self.sizes[0]
        lengths = {smallest, smallest - self.model.order.differences.lost}
        repeats = trial.check(self.user, timed, self._first_rows(smallest), lengths)
        if len(self.sizes) > 1:
            timed(self.user, trial.whole(self._first_rows(self.sizes[-1])[:2]))
        return repeats

    def values_a_call(self, pace: Pace, labels: list[str]) -> int:
        """The size of call that suits the function, once `repeats` has timed it."""
        draft, user = self.draft, self.user
        series = len(self.family) * len(draft.errors) * len(self.sizes) * draft.reps
        count = _TIMED_SERIES if self._seconds_a_series * _TIMED_SERIES < _TIMED_SECONDS else 32
        is_slow = self._seconds_a_series * count > _TIMED_SECONDS
        if not user.batch or user.draws or series < _MANY_SERIES or is_slow:
            return 0
        rows = self._first_rows(self.sizes[0], min(count, stream_length(self.sizes[0])))
        return trial.values_a_call(user, self._timed(pace, labels), rows)

    def takes_mean_as_known(self, entry: EstimatorEntry, returned: tuple[str, ...]) -> bool:
        """Whether the ARMA coefficients move with the mean, in a study that estimates the mean."""
        names = entry.coefficients_for(self.model) if entry.is_linear else returned
        names = [name for name in names if is_arima_parameter(name) and is_coefficient(name)]
        if entry.mean != "estimate" or self.model.regressors or not names:
            return False
        rows = self._first_rows(self.sizes[0])[:4]
        differences = entry.order_for(self.model).differences
        if not entry.is_linear:
            differences = differences_for(self.user, order_to_fit(entry, self.model))
        with np.errstate(all="ignore"):
            spread = np.fmax.reduce(rows, 1, keepdims=True) - np.fmin.reduce(rows, 1, keepdims=True)
            shift = spread * differences.summed(np.ones(rows.shape[1]))

        def coefficients(user: UserFunction, series: Input) -> Array:
            return self._evaluate(user, series, names)

        return len(rows) > 0 and trial.moves_with_the_mean(self.user, coefficients, rows, shift)

    def _batches(self) -> Iterator[Batch]:
        draft, deadline = self.draft, time.monotonic() + _MORE_SECONDS
        yield Batch(self._narrowed(self.sizes[0]), self.components, range(2))
        cells = list(itertools.product(self.family, range(len(draft.errors)), self.sizes))
        spread = np.unique(np.linspace(0, len(cells) - 1, _MORE_CELLS).round().astype(int))
        for start, index in itertools.product(range(0, min(draft.reps, 1024), WIDEST), spread):
            if time.monotonic() > deadline:
                return
            model, errors, n = cells[index]
            replications = range(start, start + WIDEST)
            yield Batch(self._narrowed(n, model, errors), self.components, replications)

    def names(self) -> tuple[str, ...]:
        """What the function returns for the first series for which it returns anything."""
        for batch in self._batches():
            with batch:
                answers = self.procedure.apply(batch)
            if answers.returned:
                return answers.returned
            raised = (
                text for text in answers.messages.values() if not text.startswith(OWN_MESSAGE)
            )
            self.raised = self.raised or next(raised, "")
        return ()

    def refuse_silence(self) -> None:
        """Refuse a function that gave no answer for any series.

        An ARMA estimator that only returned NaN is allowed, since it may really fail on these
        models.
        """
        evidence = self.user, self._evaluate, self._first_rows(self.sizes[0])
        may_always_fail = isinstance(self.procedure, ArimaEstimation)
        if self.raised or not may_always_fail or trial.takes_one_series(*evidence):
            outcome = f"it raised {self.raised.rstrip('.')}" if self.raised else "it gave NaN"
            raise InputError(
                f"it gave nothing for the series that it was tried on: {outcome}."
                f"{trial.advice(*evidence)}"
            )


def _first_answer(
    draft: Draft, components: Components, entry: EstimatorEntry, model: ModelEntry
) -> Any:
    """What a user's estimator returns for the first of a few series that it can fit."""
    cell = draft.narrowed(draft.errors[0].label, min(draft.n), [model.label])
    estimator = estimation_of(entry, components.estimators[entry.label], draft).estimator
    user, target = functions_in(components)[key_of(entry)], order_to_fit(entry, model)
    for replications in (range(2), range(2, WIDEST)):
        with Batch(cell, components, replications) as batch:
            series = batch if observed(batch).wanted.any() else batch.with_gaps() or batch
            if (answer := first_answer(user, estimator, series, target)) is not None:
                return answer
    return None


def _as_named(
    draft: Draft, user: UserFunction, entry: EstimatorEntry, answers: dict[str, Any]
) -> EstimatorEntry:
    """The entry as an estimator of named parameters, whose names are still to be found."""
    if entry.interval != WALD:
        raise InputError(
            f'estimator "{entry.label}": a "{entry.interval}" interval needs a fit of the '
            'ARMA model, as "coefficients". Otherwise the function can return lower and upper.'
        )
    of_arma, plans = any(map(is_of_arma, answers.values())), {}
    for model, *_ in draft.families:
        target = order_to_fit(entry, model)._replace(is_of_arma=of_arma)
        # The model's own parameters must be those of the series that the function is given.
        if model.has_order and differences_for(user, target) == target.order.differences:
            has_truth = entry.order_has_truth_in(model)
        else:
            has_truth = model.has_order or bool(model.description)
        plans[model.family] = PlanEntry([], has_truth, is_of_arma=of_arma)
    return structs.replace(entry, plans=plans, left_out=())


def _differences_again(answer: Any, order: Order) -> bool:
    is_fit = hasattr(answer, "_as_answer")
    return bool(is_fit and answer.order.differences.lost and order.differences.lost)


def classified(
    draft: Draft, components: Components, entry: EstimatorEntry, cautions: list[str]
) -> EstimatorEntry:
    """A user's estimator as one of ARMA coefficients or of named parameters, as its answers show.

    Any warnings about it are added to `cautions`.
    """
    user = functions_in(components)[key_of(entry)]
    examples = {family[0].family: family[0] for family in draft.families}
    orders = {family: entry.order_for(model) for family, model in examples.items()}
    answers = {key: _first_answer(draft, components, entry, m) for key, m in examples.items()}
    if any(_differences_again(answers[key], orders[key]) for key in examples):
        cautions.append(
            f'"{entry.label}" is given series that are already differenced, and the fit that it '
            "returns differences them again. Fit the order that it is given."
        )
    is_named = any(names_parameters(answers[key], orders[key]) for key in examples)
    if user.second_is_order is None:
        # As an ARMA estimator, it would be given the order in place of its option.
        is_named |= any(isinstance(a, Mapping) and "estimates" in a for a in answers.values())
    # If the function gave no answer, its signature and the models suggest which kind it is.
    is_silent = all(answer is None for answer in answers.values())
    has_order = bool(entry.order or entry.season)
    has_order = has_order or any(m.has_order or m.description for m in examples.values())
    is_unlike_a_fit = user.second_is_order is False or not has_order
    if is_named or "regressors" in user.needs or (is_silent and is_unlike_a_fit):
        return _as_named(draft, user, entry, answers)
    white = [answers[family] for family, order in orders.items() if not order.size]
    entry = structs.replace(entry, fits_white_noise=any(map(fits_white_noise, white)))
    if has_order and len(white) == len(orders) and not entry.fits_white_noise:
        cautions.append(
            f'"{entry.label}" has no coefficients to estimate in this study, and its function '
            'gave nothing else. It can return {"estimates": {"mean": values}}.'
        )
    return entry


def with_outputs(
    draft: Draft, entry: EstimatorEntry, names: dict[str, tuple[str, ...]]
) -> EstimatorEntry:
    """The entry of a user's estimator, given the names that it returned for each family."""
    if entry.is_linear:
        sizes = {f[0].family: entry.order_for(f[0]).size for f in draft.families}
        returned = names[max(names, key=lambda family: bool(sizes[family]))] if names else ()
        gives = tuple(name for name in returned if name not in ("coefficients", "se"))
        return structs.replace(entry, has_se="se" in returned, gives=gives)
    plans = {
        family: structs.replace(
            plan,
            names=[*filter(is_coefficient, parameters_among(names[family]))],
            returns=names[family],
        )
        for family, plan in entry.plans.items()
    }
    every = {name for returned in names.values() for name in returned}
    has_se = any(name.startswith("se_") for name in every)
    gives = tuple(sorted(every & {"status", "iterations"}))
    return structs.replace(entry, plans=plans, has_se=has_se, gives=gives)


def differencing_cautions(draft: Draft, components: Components) -> Iterator[str]:
    """Warnings for estimators that get undifferenced series, but whose estimates are compared with
    the true parameters of the differences."""
    users = functions_in(components)
    for entry, (model, *_) in itertools.product(draft.estimators, draft.families):
        user, target = users.get(key_of(entry)), order_to_fit(entry, model)
        if not user or entry.is_linear or differences_for(user, target) == target.order.differences:
            continue
        if names := [*filter(is_arima_parameter, sorted(entry.plans[model.family].returns))]:
            yield (
                f'"{entry.label}" is given the series before differencing, but its '
                f"{joined(names)} will be judged against the truth for the differences. To be "
                "given the differences, its function needs a parameter order."
            )
