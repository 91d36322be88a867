"""Finding what a statistic or a user's estimator gives, and whether a user's function is sound."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from mcsim._checks import InputError, blaming
from mcsim.estimators.registry import Estimator
from mcsim.estimators.users import answers, trial
from mcsim.estimators.users.calling import Indices, Input, UserFunction
from mcsim.kernels.lanes import WIDEST
from mcsim.kernels.layout import Array
from mcsim.models.orders import Order
from mcsim.study.design import Design, procedure_label, stream_length
from mcsim.study.entries import EstimatorEntry, ModelEntry, StatisticEntry
from mcsim.study.running.batch import Batch
from mcsim.study.running.pace import Pace
from mcsim.study.running.procedures import estimator_of, statistic_numbers
from mcsim.study.spec.grid import Live

# A function that has given nothing is tried on so many more cells, for at most so long.
_MORE_CELLS, _MORE_SECONDS = 8, 20.0

# Gives the names that a function returned for a batch, if any, and the first thing that it raised.
_Attempt = Callable[[Batch], tuple[tuple[str, ...], str]]


class Stage(NamedTuple):
    design: Design
    live: Live
    pace: Pace
    cautions: list[str]

    def batch(self, model: ModelEntry, n: int, replications: range, errors: int = 0) -> Batch:
        design = msgspec.structs.replace(
            self.design, n=[n], models=[model], errors=[self.design.errors[errors]]
        )
        return Batch(design, self.live, replications)

    def first_rows(self, model: ModelEntry, n: int, series_of: Callable[[Batch], Input]) -> Array:
        """Short series of discrete errors are often constant, and those are passed over."""
        for count in (WIDEST, stream_length(n)):
            with self.batch(model, n, range(count)) as batch:
                rows, wanted, _ = series_of(batch)
            if wanted.sum() >= trial.SERIES_NEEDED:
                break
        return rows[wanted][: trial.SERIES_NEEDED]

    def check(
        self,
        user: UserFunction,
        labels: list[str],
        model: ModelEntry,
        series_of: Callable[[Batch], Input],
        evaluate: trial.Evaluate,
    ) -> bool:
        """Whether a function repeats. It is checked at the smallest n, and timed at both ends."""
        shortest, longest = min(self.design.n), max(self.design.n)

        def timed(n: int) -> trial.Evaluate:
            def run(user: UserFunction, series: Input) -> Array:
                began, values = time.perf_counter(), evaluate(user, series)
                for label in labels:
                    self.pace.record(
                        label, model.label, n, (time.perf_counter() - began) / max(len(values), 1)
                    )
                return values

            return run

        repeats = trial.check(user, timed(shortest), self.first_rows(model, shortest, series_of))
        if longest > shortest:
            timed(longest)(user, trial.whole(self.first_rows(model, longest, series_of)[:2]))
        return repeats

    def _batches(self, models: list[ModelEntry]) -> Iterator[Batch]:
        design, deadline = self.design, time.monotonic() + _MORE_SECONDS
        yield self.batch(models[0], min(design.n), range(2))
        cells = list(itertools.product(models, range(len(design.errors)), sorted(design.n)))
        spread = np.unique(np.linspace(0, len(cells) - 1, _MORE_CELLS).round().astype(int))
        for start in range(0, min(design.reps, 1024), WIDEST):
            for model, errors, n in (cells[index] for index in spread):
                if time.monotonic() > deadline:
                    return
                yield self.batch(model, n, range(start, start + WIDEST), errors)

    def names(self, models: list[ModelEntry], attempt: _Attempt) -> tuple[tuple[str, ...], str]:
        """From the first series that gives any; or else none, and the first thing raised."""
        first_raised = ""
        for batch in self._batches(models):
            with batch:
                names, raised = attempt(batch)
            if names:
                return names, ""
            first_raised = first_raised or raised
        return (), first_raised


def _nothing_given(raised: str, advice: str) -> InputError:
    outcome = f"it raised {raised.rstrip('.')}" if raised else "it gave NaN"
    return InputError(f"it gave nothing for the series that it was tried on: {outcome}.{advice}")


def try_estimator(stage: Stage, entry: EstimatorEntry) -> EstimatorEntry:
    """The entry, with what the user's function gives."""
    design = stage.design
    families = [
        f
        for f in design.families
        if entry in design.estimators_for(f[0]) and entry.coefficients_for(f[0])
    ]
    user, information = (
        stage.live.estimators[entry.label].call,
        estimator_of(design, stage.live, entry).information,
    )
    if not (families and user):
        return entry

    def order_of(model: ModelEntry) -> Order:
        return entry.order_for(model)

    def series_of(batch: Batch) -> Input:
        return answers.input_of(
            batch.sample(entry.mean, order_of(batch.design.models[0]).differences)
        )

    def evaluator(model: ModelEntry) -> trial.Evaluate:
        order = order_of(model).of_differences
        return lambda user, series: (
            answers.estimate_rows(user, series, order, information).coefficients
        )

    def attempt(batch: Batch) -> tuple[tuple[str, ...], str]:
        found = answers.estimate_rows(
            user, series_of(batch), order_of(batch.design.models[0]).of_differences, information
        )
        return tuple(sorted(found.given or ())), next(iter(found.messages.values()), "")

    with blaming(f'estimator "{entry.label}"'):
        for model in (family[0] for family in families):
            if not stage.check(user, [entry.label], model, series_of, evaluator(model)):
                stage.cautions.append(trial.unrepeatable(entry.label))
        given, raised = stage.names([model for family in families for model in family], attempt)
        if not given:
            first = (
                evaluator(families[0][0]),
                stage.first_rows(families[0][0], min(design.n), series_of),
            )
            if raised or trial.takes_one_series(user, *first):
                raise _nothing_given(raised, trial.advice(user, *first))
    gives = tuple(name for name in given if name not in ("coefficients", "se"))
    return msgspec.structs.replace(entry, has_se="se" in given, gives=gives)


def _statistic_evaluator(stage: Stage, entry: StatisticEntry, model: ModelEntry) -> trial.Evaluate:
    """Any fit serves to check that a function keeps to its rows."""
    from mcsim.series.estimation import estimate  # here, as most runs need nothing of that package
    from mcsim.series.result import Fit

    statistic, estimators = (
        stage.live.statistics[entry.label],
        stage.design.linear_estimators_for(model),
    )

    def evaluate(user: UserFunction, series: Input) -> Array:
        def fit_of(rows: Indices) -> Fit:
            order, values = (
                estimators[0].order_for(model),
                series.rows[rows if user.batch else rows[0]],
            )
            return estimate(values, order, Estimator.create("ml"), estimators[0].mean)

        values = statistic.answers(user, series, fit_of).values
        return (
            np.column_stack([*values.values()])
            if values
            else np.full((len(series.rows), 1), np.nan)
        )

    return evaluate


def _varying(batch: Batch) -> Input:
    series = batch.input()
    return series._replace(
        wanted=series.wanted
        & ~np.isnan(batch.sample("zero", batch.design.models[0].order.differences).scale)
    )


def try_statistic(stage: Stage, entry: StatisticEntry) -> StatisticEntry:
    """The entry, with the names of its outputs for each family."""
    design, outputs, raised = stage.design, {}, ""
    families = [
        f for f in design.families if not entry.per_estimator or design.linear_estimators_for(f[0])
    ]
    user = stage.live.statistics[entry.label].user if entry.call else None

    def attempt(batch: Batch) -> tuple[tuple[str, ...], str]:
        for estimator in (
            design.linear_estimators_for(batch.design.models[0]) if entry.per_estimator else [None]
        ):
            values, messages = statistic_numbers(batch, entry, estimator)
            if values and entry.call:
                break
        return tuple(values), next(iter(messages.values()), "")

    for model, *others in families:
        if user:
            estimators = [each.label for each in design.estimators] if entry.per_estimator else [""]
            labels = [procedure_label(entry.label, estimator) for estimator in estimators]
            with blaming(f'statistic "{entry.label}"'):
                if not stage.check(
                    user, labels, model, _varying, _statistic_evaluator(stage, entry, model)
                ):
                    stage.cautions.append(trial.unrepeatable(entry.label))
        names, error = stage.names([model, *others], attempt)
        outputs[model.family], raised = names, raised or error
    if user and not any(outputs.values()):
        first = (
            _statistic_evaluator(stage, entry, families[0][0]),
            stage.first_rows(families[0][0], min(design.n), _varying),
        )
        with blaming(f'statistic "{entry.label}"'):
            raise _nothing_given(raised, trial.advice(user, *first))
    usual = next(names for names in outputs.values() if names)
    return msgspec.structs.replace(
        entry, outputs={family: names or usual for family, names in outputs.items()}
    )
