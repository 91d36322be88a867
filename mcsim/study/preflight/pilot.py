"""The pilot run, which tries a study on a few series before any file is touched.

It refuses what cannot work, and turns a `Draft` into a `Design` by learning what each statistic and
user's function returns, and at which n a procedure is impossible. It also compiles the kernels
once, so that the workers need not.
"""

import functools
import itertools
import logging
import warnings
from typing import NamedTuple

import numpy as np
from msgspec import structs

from mcsim._checks import InputError, TooShort, blaming
from mcsim._text import joined
from mcsim.kernels.lanes import WIDEST
from mcsim.models.description import ModelEntry
from mcsim.models.simulation import Shocks
from mcsim.models.transforms import TransformedProcess
from mcsim.study.backends.workers import Workers, call_on
from mcsim.study.design import Design, Draft, Omission
from mcsim.study.entries import WALD, EstimatorEntry, StatisticEntry, is_coefficient
from mcsim.study.preflight import trials
from mcsim.study.preflight.trials import FunctionKey, Trial, functions_in, key_of, with_functions
from mcsim.study.running.batch import Batch
from mcsim.study.running.planning import Pace
from mcsim.study.running.procedures import Procedure, procedures_of
from mcsim.study.spec.grid import Components, check_procedures, left_out_notes, mean_cautions
from mcsim.study.spec.models import as_tried
from mcsim.study.spec.procedures import matched
from mcsim.usercode.trial import unrepeatable

_log = logging.getLogger("mcsim")


class _Possible(NamedTuple):
    """A procedure and a family of models, with the values of n at which it is possible."""

    procedure: Procedure
    family: list[ModelEntry]
    sizes: list[int]
    returned: tuple[str, ...]
    """What it returned, if it is built in."""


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


def _unmatched_notes(design: Design) -> list[str]:
    """Notes on any name that has a truth but no estimate, or the reverse.

    It is often a misspelling.
    """
    estimated = {name for each in design.every_outputs for name in each.parameters}
    judged = {p for each in design.every_outputs for p in each.parameters if each.knows(p)}
    stated = {name for family in design.families for name in family[0].other_names}
    named = {
        n
        for e in design.estimators
        for plan in e.plans.values()
        if plan.returns
        for n in plan.names
    }
    notes = []
    if unknown := sorted(named - judged):
        notes.append(
            f"No model gives a truth for {joined(unknown)}, so no error is measured there."
        )
    if (unused := sorted(stated - estimated)) and design.estimators:
        notes.append(f"No estimator estimates {joined(unused)}, for which a model gives a truth.")
    return notes


def _for_a_run(components: Components, call_sizes: dict[FunctionKey, int]) -> Components:
    """The components, with the user's functions set up to give answers that are stored."""
    users = {
        key: user.but(is_stored=True, values_a_call=call_sizes.get(key, 0))
        for key, user in functions_in(components).items()
    }
    return with_functions(components, users)


class _Pilot:
    def __init__(self, draft: Draft, components: Components) -> None:
        self.draft, self.components = _with_models_tried(draft, components), components
        self.users, self.pace = functions_in(components), Pace(self.draft)
        self.cautions: list[str] = []
        self.call_sizes: dict[FunctionKey, int] = {}
        self._taking_mean_as_known: set[str] = set()

    def run(self) -> Design:
        if self.draft.has_user_code:
            self.draft = self.draft.but(estimators=[*map(self._matched, self.draft.estimators)])
        self.components = _for_a_run(self.components, {})
        estimators = [*map(self._with_outputs, self.draft.estimators)]
        self.draft = draft = self.draft.but(estimators=estimators)
        if draft.has_user_code:
            check_procedures(draft, self.components, is_final=True)
        if any(kind == "estimator" for kind, _ in self.users):
            self.cautions += mean_cautions(draft, self.components)
            self.cautions += trials.differencing_cautions(draft, self.components)
        statistics = [structs.replace(e, outputs=self._names(e)) for e in draft.statistics]
        return Design.of(self.draft.but(statistics=statistics))

    def _matched(self, entry: EstimatorEntry) -> EstimatorEntry:
        """An estimator matched to the models, now that any process of the user's has been tried."""
        draft, components = self.draft, self.components
        entry = structs.replace(entry, uses_stated_moments=any(map(_states_moments, draft.models)))
        if key_of(entry) in self.users:
            entry = trials.classified(draft, components, entry, self.cautions)
            if not entry.is_linear:
                return entry
        models = [(model, components.models[model.label]) for model in draft.models]
        return matched(entry, components.estimators[entry.label], models)

    def _with_outputs(self, entry: EstimatorEntry) -> EstimatorEntry:
        names = self._names(entry)
        if key_of(entry) not in self.users:
            return entry
        is_known = entry.label in self._taking_mean_as_known
        entry = structs.replace(entry, takes_mean_as_known=is_known)
        return trials.with_outputs(self.draft, entry, names)

    def _possible(
        self, procedure: Procedure, family: list[ModelEntry], *, tries: bool
    ) -> _Possible:
        """Find where n is too small for a procedure, and note that as an omission in the draft.

        If one n is possible, so is every larger one. Unless it `tries` a fit, it only asks the
        procedure.
        """
        draft, model, sizes = self.draft, family[0], sorted(self.draft.n)
        impossible, reason, returned = [], "", tuple[str, ...]()
        while sizes:
            try:
                procedure.check(model, sizes[0])
                if tries:
                    cell = draft.narrowed(draft.errors[0].label, sizes[0], [model.label])
                    with Batch(cell, self.components, range(2)) as batch:
                        returned = procedure.apply(batch).returned
                break
            except TooShort as error:
                impossible.append(sizes.pop(0))
                reason = str(error)
        if impossible:
            omission = Omission(procedure.label, model.family, impossible, reason)
            self.draft = draft.but(omissions=[*draft.omissions, omission])
        return _Possible(procedure, family, sizes, returned)

    def _names(self, entry: EstimatorEntry | StatisticEntry) -> dict[str, tuple[str, ...]]:
        """By family, what the procedures of an entry return."""
        every, key = self.draft.procedures().items(), key_of(entry)
        labels = [label for label, each in every if (each.statistic or each.estimator) is entry]
        procedures, names = procedures_of(self.draft, self.components), {}
        with blaming('{} "{}"'.format(*key)):
            found = [
                self._possible(procedures[label], family, tries=key not in self.users)
                for label, family in itertools.product(labels, self.draft.families)
                if label in self.draft.procedures(family[0])
            ]
            found = [p for p in found if p.sizes and p.procedure.judged(p.family[0]) != []]
            if key in self.users:
                names = self._tried(entry, found, labels)
            for each in found:
                family = each.family[0].family
                names[family] = names.get(family) or each.returned
        usual = next(filter(None, names.values()), ())
        return {family: own or usual for family, own in names.items()}

    def _tried(
        self, entry: EstimatorEntry | StatisticEntry, found: list[_Possible], labels: list[str]
    ) -> dict[str, tuple[str, ...]]:
        """Try a user's function on each family, and give the names that it returns there."""
        key, names, done, sizes = key_of(entry), dict[str, tuple[str, ...]](), [], []
        for procedure, family, possible, _ in found:
            trial = Trial(self.draft, self.components, key, procedure.label, family, possible)
            done.append(trial)
            is_first = (name := family[0].family) not in names
            if is_first and not (repeats := trial.repeats(self.pace, labels)):
                self.cautions.append(unrepeatable(entry.label))
            names[name] = names.get(name) or trial.names()
            if is_first:
                sizes.append(trial.values_a_call(self.pace, labels) if repeats else 0)
            if is_first and repeats and isinstance(entry, EstimatorEntry):
                is_known = trial.takes_mean_as_known(entry, names[name])
                self._taking_mean_as_known |= {entry.label} if is_known else set()
        if done and not any(names.values()):
            next((each for each in done if each.raised), done[0]).refuse_silence()
        self.call_sizes[key] = min(sizes, default=0)
        return names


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


def _piloted(
    draft: Draft, components: Components
) -> tuple[Design, Pace, dict[FunctionKey, int], list[str]]:
    """Only plain data is returned, since this may run on a worker."""
    pilot = _Pilot(draft, components)
    design = pilot.run()
    _refuse_what_is_never_possible(design, components)
    _refuse_an_idle_precision(design)
    if any(entry.interval != WALD for entry in design.estimators):
        _try_intervals(design, pilot.components)
    return design, pilot.pace, pilot.call_sizes, pilot.cautions


def run_pilot(
    draft: Draft, components: Components, workers: Workers
) -> tuple[Design, Components, Pace]:
    """The design, the components as the run is to use them, and the time that they take."""
    pilot = functools.partial(_piloted, draft, components)
    # Built-in methods behave alike everywhere, and trying them here compiles them once.
    is_here = not draft.has_user_code and workers.may_share_disk
    design, pace, call_sizes, cautions = pilot() if is_here else call_on(workers, pilot)
    for caution in dict.fromkeys(cautions):
        warnings.warn(caution, stacklevel=2)
    learnt = left_out_notes(design) if design.has_user_code else []
    for note in (*learnt, *_unmatched_notes(design), *design.omission_notes()):
        _log.info(note)
    return design, _for_a_run(components, call_sizes), pace
