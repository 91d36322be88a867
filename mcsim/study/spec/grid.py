"""What can be checked only once a study's models, errors and estimators are all known."""

import contextlib
import itertools
import logging
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from mcsim._checks import InputError, blaming
from mcsim._text import joined
from mcsim.estimators.registry import Estimator
from mcsim.models.errors import Errors
from mcsim.models.processes import OwnProcess, Process
from mcsim.statistics.registry import STATISTICS, Definition
from mcsim.study.design import Draft
from mcsim.study.entries import StatisticEntry

_log = logging.getLogger("mcsim")


class Components(NamedTuple):
    """The processes, distributions and functions that a study's entries stand for, by label.

    They are kept apart from the draft and the design, which are plain data that can be stored.
    """

    models: dict[str, Process]
    errors: dict[str, Errors]
    estimators: dict[str, Estimator]
    statistics: dict[str, Definition]
    """Only those that the registry lacks, which are the user's."""

    def definition_of(self, entry: StatisticEntry) -> Definition:
        return self.statistics.get(entry.label) or STATISTICS[entry.name]

    def narrowed(self, draft: Draft) -> "Components":
        """A copy with only the models and errors of a narrowed draft, to keep a task small."""
        models = {entry.label: self.models[entry.label] for entry in draft.models}
        return self._replace(
            models=models, errors={e.label: self.errors[e.label] for e in draft.errors}
        )


def mean_cautions(draft: Draft, components: Components) -> Iterator[str]:
    """Warnings for estimators and statistics that take the mean as zero where it is not.

    A user's estimator of parameters other than ARMA's is left to deal with the mean itself.
    """
    ignoring = [
        entry.label
        for entry in draft.estimators
        if entry.mean == "zero"
        and not (entry.call and any(not plan.is_of_arma for plan in entry.plans.values()))
    ]
    ignoring += [
        entry.label
        for entry in draft.statistics
        if not entry.call and entry.options.get("mean") == "zero"
    ]
    shifted = [
        f"{label} errors" for label, errors in components.errors.items() if errors.is_off_centre()
    ]
    shifted += [f'the series of "{model.label}"' for model in draft.models if model.has_a_mean]
    if shifted and ignoring:
        yield (
            f"{joined(shifted[:3])} have a mean other than zero, which {joined(ignoring[:4])} will "
            'mistake for autocorrelation, since mean = "zero". Set mean = "sample" or "estimate".'
        )


def _cautions(draft: Draft, components: Components) -> Iterator[str]:
    # What a user's function estimates is known only after the pilot, which warns instead.
    if not any(entry.call for entry in draft.estimators):
        yield from mean_cautions(draft, components)
    for family in draft.families:
        in_levels = [
            e.label
            for e in draft.estimators_for(family[0])
            if not (e.call or e.order_for(family[0]).differences.lost)
        ]
        if in_levels and (trending := next((model for model in family if model.trend), None)):
            yield (
                f'"{trending.label}" has a trend, which {joined(in_levels[:4])} will mistake for '
                "autocorrelation."
            )
    own = [
        label
        for label, model in components.models.items()
        if isinstance(model.core, OwnProcess) and not model.core.takes_errors
    ]
    if own and not all(errors.is_normal for errors in components.errors.values()):
        yield (
            f'"{own[0]}" draws its own errors, and ignores the study\'s. Give it a parameter '
            "errors to use them."
        )


def left_out_notes(draft: Draft) -> list[str]:
    notes = [
        f"{entry.label} does not suit the {joined(entry.left_out)} models, and is left out there."
        for entry in draft.estimators
        if entry.left_out
    ]
    others = [entry.label for entry in draft.estimators if not entry.is_linear]
    of_fits = [entry.label for entry in draft.statistics if entry.per_estimator]
    if others and of_fits:
        notes.append(f"Only linear fits have {joined(of_fits)}, which leaves out {joined(others)}.")
    return notes


def _check_nonlinear(draft: Draft) -> None:
    """The criterion, and the statistics of a fit, are defined for ARIMA coefficients."""
    if not (others := [entry.label for entry in draft.estimators if not entry.is_linear]):
        return
    if draft.criterion_lags:
        raise InputError(f"criterion_lags is for linear fits, so not for {joined(others)}")
    of_fits = [entry.label for entry in draft.statistics if entry.per_estimator]
    if of_fits and len(others) == len(draft.estimators):
        raise InputError(
            f'"{of_fits[0]}" needs a linear fit, and the study has none. Add an estimator such as '
            '"ml".'
        )


def check_procedures(draft: Draft, components: Components, *, is_final: bool) -> None:
    """Check the procedures against the models.

    With a user's code, the check `is_final` only once the pilot has seen what that code
    returns.
    """
    shortest, procedures = min(draft.n), draft.procedures()
    if (draft.criterion_lags or 0) >= shortest:
        raise InputError(f"criterion_lags must be less than n = {shortest}")
    fitted = (e.order_for(family[0]) for e in draft.estimators for family in draft.families)
    if draft.criterion_lags and any(order.is_seasonal for order in fitted):
        raise InputError("criterion_lags is for models with no seasonal coefficients")
    _check_nonlinear(draft)
    labels = [entry.label for entry in draft.estimators]
    if any(procedures[label].statistic for label in labels):
        raise InputError("an estimator's label may not be that of a statistic followed by |")
    for entry in draft.estimators:
        suited = [family[0] for family in draft.families if family[0].family not in entry.left_out]
        # Where only some cells are too short for an estimator, it is left out of those.
        smallest = min(map(entry.order_for, suited), key=lambda order: order.least_length)
        with blaming(f'estimator "{entry.label}"'):
            estimator = components.estimators[entry.label]
            if entry.is_linear and (is_final or estimator.suits(smallest)):
                estimator.check(smallest, max(draft.n), entry.mean)


def check_grid(draft: Draft, components: Components) -> None:
    check_procedures(draft, components, is_final=not draft.has_user_code)
    for note in () if draft.has_user_code else left_out_notes(draft):
        _log.info(note)
    # A process can refuse errors only for not being normal, or not being independent.
    kinds = {
        (errors.is_normal, errors.law.garch is None): errors
        for errors in components.errors.values()
    }
    for model, errors in itertools.product(draft.models, kinds.values()):
        with blaming(f'model "{model.label}"') if model.description else contextlib.nullcontext():
            components.models[model.label].check(errors)
    for caution in _cautions(draft, components):
        warnings.warn(caution, stacklevel=5)
