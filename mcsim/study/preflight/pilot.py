"""The pilot run, which tries a study on a few series before any file is touched.

It refuses what cannot work, and turns a `Draft` into a `Design` by learning what each statistic and
user's function returns, and at which n a procedure is impossible. It also compiles the kernels
once, so that the workers need not.
"""

import functools
import itertools
import logging
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from msgspec import structs

from mcsim._checks import InputError, TooShort, blaming
from mcsim._parallel import one_blas_thread
from mcsim._text import joined
from mcsim.kernels.lanes import WIDEST
from mcsim.kernels.layout import Array
from mcsim.models.description import ModelEntry, is_arima_parameter
from mcsim.models.orders import Order
from mcsim.models.simulation import Shocks
from mcsim.models.transforms import TransformedProcess
from mcsim.study.backends.workers import Workers, call_on
from mcsim.study.design import Design, Draft, Omission, stream_length
from mcsim.study.entries import WALD, EstimatorEntry, PlanEntry, StatisticEntry, is_coefficient
from mcsim.study.pieces import OWN_MESSAGE
from mcsim.study.running.batch import Batch, GivenBatch
from mcsim.study.running.planning import Pace
from mcsim.study.running.procedures import NamedEstimation, Procedure, procedures_of
from mcsim.study.spec.grid import Components, check_procedures, left_out_notes, mean_cautions
from mcsim.study.spec.models import as_tried
from mcsim.study.spec.procedures import matched
from mcsim.usercode import calling as trial
from mcsim.usercode.calling import Input, UserFunction
from mcsim.usercode.estimators import fits_white_noise
from mcsim.usercode.parameters import is_of_arma, names_parameters, parameters_among

# A function that has returned no estimate is tried on this many more cells, for at most this long.
_MORE_CELLS, _MORE_SECONDS = 8, 20.0
_log = logging.getLogger("mcsim")


class _Trial:
    """The trial of one procedure on one family of models."""

    def __init__(
        self, draft: Draft, components: Components, procedure: Procedure, family: list[ModelEntry]
    ) -> None:
        self.draft, self.components, self.procedure, self.family = (
            draft,
            components,
            procedure,
            family,
        )
        self.model, self.sizes = family[0], sorted(draft.n)
        self.raised = ""
        """The first exception that a user's function raised, as text."""

    def _narrowed(self, n: int, model: ModelEntry | None = None, errors: int = 0) -> Draft:
        return self.draft.narrowed(
            self.draft.errors[errors].label, n, [(model or self.model).label]
        )

    def drop_impossible_sizes(self) -> Omission | None:
        """Drop the sample sizes that are too small.

        If one n is possible, so is every larger one.
        """
        impossible, reason = [], ""
        while self.sizes:
            try:
                self.procedure.check(self.model, self.sizes[0])
                if not self.procedure.user:
                    with Batch(self._narrowed(self.sizes[0]), self.components, range(2)) as batch:
                        self.returned = self.procedure.apply(batch).returned
                break
            except TooShort as error:
                impossible.append(self.sizes.pop(0))
                reason = str(error)
        return (
            Omission(self.procedure.label, self.model.family, impossible, reason)
            if impossible
            else None
        )

    def _first_rows(self, n: int) -> Array:
        """The first series to try. Constant ones, which discrete errors often give, are skipped."""
        for count in (WIDEST, stream_length(n)):
            with Batch(self._narrowed(n), self.components, range(count)) as batch:
                rows, scale = batch.rows(), batch.sample("zero", self.model.order.differences).scale
                varies = batch.input().wanted & ~np.isnan(scale)
                if gapped := batch.with_gaps():
                    varies |= gapped.wanted
            if varies.sum() >= trial.SERIES_NEEDED:
                break
        return rows[varies][: trial.SERIES_NEEDED]

    def _evaluate(self, user: UserFunction, series: Input) -> Array:
        if not len(series.rows):
            return np.empty((0, 1))
        with GivenBatch(self._narrowed(series.rows.shape[1]), self.components, series) as batch:
            values = self.procedure.on_trial(user).apply(batch).values
            names = self.procedure.judged(self.model) or values.keys() - {"status", "iterations"}
            columns = [batch.by_model(values[name])[0] for name in sorted({*names} & {*values})]
        return np.column_stack(columns or [np.full(len(series.rows), np.nan)])

    def repeats(self, user: UserFunction, pace: Pace, labels: list[str]) -> bool:
        """Check a user's function at the smallest n, and time it there and at the largest."""

        def timed(user: UserFunction, series: Input) -> Array:
            began, values = time.perf_counter(), self._evaluate(user, series)
            seconds = (time.perf_counter() - began) / max(len(values), 1)
            for label in labels:
                pace.record(
                    label, self.model.label, series.rows.shape[1], seconds * self.procedure.refits
                )
            return values

        lengths = {self.sizes[0], self.sizes[0] - self.model.order.differences.lost}
        repeats = trial.check(user, timed, self._first_rows(self.sizes[0]), lengths)
        if len(self.sizes) > 1:
            timed(user, trial.whole(self._first_rows(self.sizes[-1])[:2]))
        return repeats

    def _batches(self) -> Iterator[Batch]:
        draft, deadline = self.draft, time.monotonic() + _MORE_SECONDS
        yield Batch(self._narrowed(self.sizes[0]), self.components, range(2))
        cells = list(itertools.product(self.family, range(len(draft.errors)), self.sizes))
        spread = np.unique(np.linspace(0, len(cells) - 1, _MORE_CELLS).round().astype(int))
        for start, index in itertools.product(range(0, min(draft.reps, 1024), WIDEST), spread):
            if time.monotonic() > deadline:
                return
            model, errors, n = cells[index]
            yield Batch(
                self._narrowed(n, model, errors), self.components, range(start, start + WIDEST)
            )

    def names(self) -> tuple[str, ...]:
        """What it returns for the first series for which it returns anything."""
        if not self.procedure.user:
            return self.returned
        for batch in self._batches():
            with batch:
                answers = self.procedure.apply(batch)
            if answers.returned:
                return answers.returned
            self.raised = self.raised or next(
                (text for text in answers.messages.values() if not text.startswith(OWN_MESSAGE)), ""
            )
        return ()

    def refuse_silence(self, user: UserFunction, *, may_always_fail: bool) -> None:
        """Refuse a function that gave no answer for any series.

        An estimator that only returned NaN is allowed, since it may really fail on these models.
        """
        evidence = self._evaluate, self._first_rows(self.sizes[0])
        if self.raised or not may_always_fail or trial.takes_one_series(user, *evidence):
            outcome = f"it raised {self.raised.rstrip('.')}" if self.raised else "it gave NaN"
            raise InputError(
                f"it gave nothing for the series that it was tried on: {outcome}."
                f"{trial.advice(user, *evidence)}"
            )


def _with_models_tried(draft: Draft, components: Components) -> Draft:
    """The draft with the regressors and the truths that users' processes return."""
    if not draft.has_user_code:
        return draft
    errors, n, models = components.errors[draft.errors[0].label], min(draft.n), []
    for model in draft.models:
        models.append(as_tried(model, process := components.models[model.label], errors, n))
        if isinstance(process, TransformedProcess):
            process.require_sound(Shocks(errors, np.random.SeedSequence(0), 2 * WIDEST, n))
    return draft.but(models=models)


def _states_moments(model: ModelEntry) -> bool:
    """Whether a user's process that is not an ARMA has a true mean or σ²."""
    names = [*(model.truth or ()), *model.drawn]
    return not model.has_order and not all(map(is_coefficient, names))


def _differencing_cautions(draft: Draft, components: Components) -> Iterator[str]:
    """Warnings for estimators that get undifferenced series, but whose estimates are compared with
    the true parameters of the differences."""
    for procedure, (model, *_) in itertools.product(
        procedures_of(draft, components).values(), draft.families
    ):
        if not (isinstance(procedure, NamedEstimation) and procedure.gets_levels_of(model)):
            continue
        if names := [*filter(is_arima_parameter, sorted(procedure.expected(model)))]:
            yield (
                f'"{procedure.label}" is given the series before differencing, but its '
                f"{joined(names)} will be judged against the truth for the differences. To be "
                "given the differences, its function needs a parameter order."
            )


def _differences_again(answer: Any, order: Order) -> bool:
    is_fit = hasattr(answer, "_as_answer")
    return bool(is_fit and answer.order.differences.lost and order.differences.lost)


def _unmatched_notes(design: Design) -> list[str]:
    """Notes on any name that has a truth but no estimate, or the reverse.

    It is often a misspelling.
    """
    estimated = {name for each in design.every_outputs for name in each.parameters}
    judged = {p for each in design.every_outputs for p in each.parameters if each.knows(p)}
    stated = {name for family in design.families for name in family[0].other_names}
    named = {
        name for e in design.estimators if e.call for p in e.plans.values() for name in p.names
    }
    notes = []
    if unknown := sorted(named - judged):
        notes.append(
            f"No model gives a truth for {joined(unknown)}, so no error is measured there."
        )
    if (unused := sorted(stated - estimated)) and design.estimators:
        notes.append(f"No estimator estimates {joined(unused)}, for which a model gives a truth.")
    return notes


class _Pilot:
    def __init__(self, draft: Draft, components: Components) -> None:
        self.draft, self.components = _with_models_tried(draft, components), components
        self.pace = Pace(self.draft)
        self.cautions: list[str] = []

    def _first_answer(self, entry: EstimatorEntry, model: ModelEntry) -> Any:
        """What a user's estimator returns for the first of a few series that it can fit."""
        draft = self.draft.narrowed(self.draft.errors[0].label, min(self.draft.n), [model.label])
        estimator = self.components.estimators[entry.label]
        procedure = NamedEstimation(entry.label, "", estimator.call, entry, estimator)
        for replications in (range(2), range(2, WIDEST)):
            with Batch(draft, self.components, replications) as batch:
                if (answer := procedure.first_answer(batch)) is not None:
                    return answer
        return None

    def _as_named(self, entry: EstimatorEntry, answers: dict[str, Any]) -> EstimatorEntry:
        """The entry as an estimator of named parameters, whose names are still to be found."""
        if entry.interval != WALD:
            raise InputError(
                f'estimator "{entry.label}": a "{entry.interval}" interval needs a fit of the '
                'ARMA model, as "coefficients". Otherwise the function can return lower and upper.'
            )
        of_arma = any(map(is_of_arma, answers.values()))
        plans = dict.fromkeys(answers, PlanEntry([], has_truth=False, is_of_arma=of_arma))
        entry, estimator = (
            structs.replace(entry, plans=plans),
            self.components.estimators[entry.label],
        )
        procedure = NamedEstimation(entry.label, "", estimator.call, entry, estimator)
        plans = {
            model.family: structs.replace(
                plans[model.family], has_truth=procedure.has_truth_in(model)
            )
            for model, *_ in self.draft.families
        }
        return structs.replace(entry, plans=plans, left_out=())

    def _classified(self, entry: EstimatorEntry) -> EstimatorEntry:
        """An estimator matched to the models, now that any user's code has been tried."""
        estimator = self.components.estimators[entry.label]
        entry = structs.replace(
            entry, uses_stated_moments=any(map(_states_moments, self.draft.models))
        )
        if user := estimator.call:
            examples = {family[0].family: family[0] for family in self.draft.families}
            orders = {family: entry.order_for(model) for family, model in examples.items()}
            answers = {key: self._first_answer(entry, model) for key, model in examples.items()}
            if any(_differences_again(answers[key], orders[key]) for key in examples):
                self.cautions.append(
                    f'"{entry.label}" is given series that are already differenced, and the fit '
                    "that it returns differences them again. Fit the order that it is given."
                )
            is_named = any(names_parameters(answers[key], orders[key]) for key in examples)
            # As an ARMA estimator, it would be given the order in place of its option.
            if user.second_is_order is None:
                is_named |= any(
                    isinstance(a, Mapping) and "estimates" in a for a in answers.values()
                )
            # If the function gave no answer, its signature and the models suggest which kind of
            # estimator it is.
            is_silent = all(answer is None for answer in answers.values())
            has_order = (
                entry.order
                or entry.season
                or not all(m.call and not m.has_order for m in examples.values())
            )
            is_unlike_a_fit = user.second_is_order is False or not has_order
            if is_named or "regressors" in user.needs or (is_silent and is_unlike_a_fit):
                return self._as_named(entry, answers)
            white = [answers[family] for family, order in orders.items() if not order.size]
            entry = structs.replace(entry, fits_white_noise=any(map(fits_white_noise, white)))
            if has_order and len(white) == len(orders) and not entry.fits_white_noise:
                self.cautions.append(
                    f'"{entry.label}" has no coefficients to estimate in this study, and its '
                    'function gave nothing else. It can return {"estimates": {"mean": values}}.'
                )
        models = [(model, self.components.models[model.label]) for model in self.draft.models]
        return matched(entry, estimator, models)

    def _with_outputs(self, entry: EstimatorEntry) -> EstimatorEntry:
        names = self._names(entry)
        if not entry.call:
            return entry
        if entry.is_linear:
            sizes = {f[0].family: entry.order_for(f[0]).size for f in self.draft.families}
            returned = names[max(names, key=lambda family: bool(sizes[family]))] if names else ()
            gives = tuple(name for name in returned if name not in ("coefficients", "se"))
            return structs.replace(entry, has_se="se" in returned, gives=gives)
        plans = {
            family: PlanEntry(
                [*filter(is_coefficient, parameters_among(names[family]))],
                plan.has_truth,
                names[family],
                plan.is_of_arma,
            )
            for family, plan in entry.plans.items()
        }
        every = {name for returned in names.values() for name in returned}
        has_se = any(name.startswith("se_") for name in every)
        gives = tuple(sorted(every & {"status", "iterations"}))
        return structs.replace(entry, plans=plans, has_se=has_se, gives=gives)

    def _possible_trials(self, labels: list[str]) -> list[_Trial]:
        procedures, trials = procedures_of(self.draft, self.components), []
        for label, family in itertools.product(labels, self.draft.families):
            if label in self.draft.procedures(family[0]):
                each = _Trial(self.draft, self.components, procedures[label], family)
                if omission := each.drop_impossible_sizes():
                    self.draft = self.draft.but(omissions=[*self.draft.omissions, omission])
                trials += [each] if each.sizes else []
        return trials

    def _names(self, entry: EstimatorEntry | StatisticEntry) -> dict[str, tuple[str, ...]]:
        """By family, what the procedures of an entry return."""
        every = self.draft.procedures().items()
        labels = [label for label, each in every if (each.statistic or each.estimator) is entry]
        names: dict[str, tuple[str, ...]] = {}
        kind = "statistic" if isinstance(entry, StatisticEntry) else "estimator"
        with blaming(f'{kind} "{entry.label}"'):
            trials = [t for t in self._possible_trials(labels) if t.procedure.judged(t.model) != []]
            for each in trials:
                user, family = each.procedure.user, each.model.family
                if user and family not in names and not each.repeats(user, self.pace, labels):
                    self.cautions.append(trial.unrepeatable(entry.label))
                names[family] = names.get(family) or each.names()
            if trials and (user := trials[0].procedure.user) and not any(names.values()):
                first = next((each for each in trials if each.raised), trials[0])
                first.refuse_silence(user, may_always_fail=getattr(entry, "is_linear", False))
        usual = next(filter(None, names.values()), ())
        return {family: own or usual for family, own in names.items()}

    def run(self) -> Design:
        if self.draft.has_user_code:
            self.draft = self.draft.but(estimators=[*map(self._classified, self.draft.estimators)])
        estimators = [*map(self._with_outputs, self.draft.estimators)]
        self.draft = draft = self.draft.but(estimators=estimators)
        if draft.has_user_code:
            check_procedures(draft, self.components, is_final=True)
        if any(entry.call for entry in draft.estimators):
            self.cautions += mean_cautions(draft, self.components)
            self.cautions += _differencing_cautions(draft, self.components)
        statistics = [structs.replace(e, outputs=self._names(e)) for e in draft.statistics]
        self.draft = self.draft.but(statistics=statistics)
        return Design.of(self.draft)


def _refuse_what_is_never_possible(design: Design, components: Components) -> None:
    """Refuse a procedure that is impossible at every n.

    One value of a swept option may be impossible, so long as another is not.
    """
    entries = {label: p.statistic or p.estimator for label, p in design.procedures().items()}
    names = {label: entry.name for label, entry in entries.items() if entry}
    possible = {names[label] for group in design.groups for label in group.outputs}
    for omission in design.omissions:
        if names[omission.procedure] not in possible:
            title = procedures_of(design, components)[omission.procedure].title
            raise InputError(f"{title} at n = {omission.n[-1]}: {omission.reason}")


def _refuse_an_idle_precision(design: Design) -> None:
    has_truth = any(each.knows(p) for each in design.every_outputs for p in each.parameters)
    if design.precision and not has_truth:
        raise InputError(
            "precision applies to the estimators' errors, and this study measures none"
        )


def _try_intervals(design: Design, components: Components) -> None:
    """An interval can be impossible where its fit is not, as with too few resamples."""
    procedures, tried = procedures_of(design, components), set()
    for group in sorted(design.groups, key=lambda group: group.n):
        cell = design.narrowed(group.errors, group.n, group.models[:1])
        for label, outputs in group.outputs.items():
            if outputs.with_ends and (label, cell.models[0].family) not in tried:
                tried.add((label, cell.models[0].family))
                with Batch(cell, components, range(1)) as batch:
                    procedures[label].answers(batch, outputs)


def _piloted(draft: Draft, components: Components) -> tuple[Design, Pace, list[str]]:
    pilot = _Pilot(draft, components)
    with one_blas_thread(draft.has_user_code):
        design = pilot.run()
        _refuse_what_is_never_possible(design, components)
        _refuse_an_idle_precision(design)
        if any(entry.interval != WALD for entry in design.estimators):
            _try_intervals(design, components)
    return design, pilot.pace, pilot.cautions


def run_pilot(
    draft: Draft, components: Components, workers: Workers | None = None
) -> tuple[Design, Pace]:
    """The design, and how long the user's functions take."""
    # Built-in methods behave alike everywhere, and trying them here compiles them once.
    is_here = not draft.has_user_code and workers and workers.may_share_disk
    pilot = functools.partial(_piloted, draft, components)
    design, pace, cautions = call_on(None if is_here else workers, pilot)
    for caution in dict.fromkeys(cautions):
        warnings.warn(caution, stacklevel=2)
    learnt = left_out_notes(design) if design.has_user_code else []
    for note in (*learnt, *_unmatched_notes(design), *design.omission_notes()):
        _log.info(note)
    return design, pace
