"""A study's results as arrays for display, with the notes that go under its tables."""

import itertools
import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from mcsim._checks import InputError, choose
from mcsim._text import joined
from mcsim.report.subset import Dimensions, Selection
from mcsim.study.design import Cell
from mcsim.study.entries import USUAL_LEVEL, WALD, StatisticEntry, is_coefficient
from mcsim.study.measures.ranking import (
    CellArrays,
    Floats,
    ForecastRanking,
    Mask,
    Ranking,
    estimate_arrays,
    forecast_arrays,
    output_arrays,
)
from mcsim.study.measures.registry import MEASURES, REJECTIONS, normal_reach
from mcsim.study.pieces import OWN_MESSAGE
from mcsim.study.results.stored import StoredResults
from mcsim.study.storage.corrections import correction_notes

_NEAR_ZERO = 0.05
_MOST_OUTPUTS_PRINTED = 3
_MEASURED_FROM = {
    "iterations": ["iterations", "iterations_se"],
    "status": [
        f"{name}{end}" for name in ("boundary", "max_iter") for end in ("", "_share", "_share_se")
    ],
}

_NOTABLE_SHARE = 0.05  # of the fits in one cell


def measure_named(name: str) -> str:
    short = {name: f"{name}_share" for name in ("boundary", "failed", "max_iter", "missing")}
    chosen = choose(name, [*MEASURES, *short], "measure")
    return short.get(chosen, chosen)


def first_messages(table: pa.Table, by: str) -> dict[str, str]:
    """The first thing that each user's function raised, by its label in the column `by`."""
    if table["message"].null_count == len(table):
        return {}
    first: dict[str, str] = {}
    for label, message in zip(table[by].to_pylist(), table["message"].to_pylist(), strict=True):
        if message:
            first.setdefault(label, message)
    return first


def message_note(label: str, message: str) -> str:
    return f"{label} {message}" if message.startswith(OWN_MESSAGE) else f"{label} raised {message}"


class Meaning(NamedTuple):
    """How to describe and show the mean of a statistic's output."""

    title: str
    is_rate: bool = False
    nominal: float | None = None


_OF_TESTS = {
    name: Meaning(f"Rejections at the {level:.0%} level", True, level)
    for name, level in REJECTIONS.items()
}
_BUILT_IN = {
    "correct": Meaning("True order chosen", True),
    "squared_error": Meaning("Mean squared forecast error"),
    "cost": Meaning("Mean squared forecast error beyond that of the true order"),
    "shortfall": Meaning("Mean shortfall in log-likelihood"),
}
_MAIN_OUTPUTS = ("reject05", "correct", "squared_error", "shortfall")


def forecast_coverage(entries: Sequence[StatisticEntry]) -> Meaning:
    """The meaning of forecast coverage. It has a nominal rate only if all the levels agree."""
    level, *others = {entry.options.get("level", USUAL_LEVEL) for entry in entries}
    if others:
        return Meaning("Coverage of forecast intervals", True)
    return Meaning(f"Coverage of {100 * level:g}% forecast intervals", True, level)


class Group(NamedTuple):
    """Statistics that go in one table: one, all of one name, or forecasts that are compared."""

    name: str
    entries: list[StatisticEntry]
    indicators: tuple[str, ...] = ()
    """The outputs of a user's function that were only ever 0 or 1."""

    @property
    def labels(self) -> list[str]:
        return [entry.label for entry in self.entries]

    @property
    def outputs(self) -> list[str]:
        names = (name for entry in self.entries for each in entry.outputs.values() for name in each)
        return list(dict.fromkeys(names))

    def meaning(self, output: str) -> Meaning | None:
        if output in _OF_TESTS and "pvalue" in self.outputs:
            return _OF_TESTS[output]
        if output in self.indicators:
            return Meaning(f'Rate of "{output}"', True)
        if self.entries[0].call:
            return Meaning("Mean squared error") if output == "squared_error" else None
        return forecast_coverage(self.entries) if output == "covered" else _BUILT_IN.get(output)

    @property
    def main_output(self) -> str:
        known = (name for name in _MAIN_OUTPUTS if name in self.outputs and self.meaning(name))
        return next(known, self.outputs[0])

    @property
    def main_outputs(self) -> list[str]:
        """The outputs to show first.

        For a user's function that is not a test, none is preferred.
        """
        is_plain = self.entries[0].call and not {"pvalue", "squared_error"} & {*self.outputs}
        return self.outputs[:_MOST_OUTPUTS_PRINTED] if is_plain else [self.main_output]

    def output_named(self, name: str | None) -> str:
        return choose(name or self.main_output, self.outputs, f"output of {self.name}")


class View(Ranking):
    """A study's results for display.

    `arrays` holds the summary over (cell, parameter, estimator).
    """

    def __init__(self, results: StoredResults) -> None:
        design = results._design
        self.results, self._summary = results, results._table("summary", complete=False)
        self.parameters = design.parameters
        self.estimators = [entry.label for entry in design.estimators]
        arrays = estimate_arrays(design, self._summary, lambda: results.summary)
        super().__init__(design, arrays, results._table("comparisons"))
        self._blank_what_was_not_measured()
        self._by_output: dict[str, CellArrays] = {}

    def _blank_what_was_not_measured(self) -> None:
        """Blank what a user's function did not report, which format 1 stored as zeros."""
        for position, entry in enumerate(self.design.estimators):
            for source in _MEASURED_FROM.keys() - entry.gives:
                for name in _MEASURED_FROM[source]:
                    self.arrays[name][:, :, position] = np.nan

    @cached_property
    def estimated(self) -> list[str]:
        """The parameters that have results."""
        return self.parameters_with(self.arrays.present)

    def parameters_with(self, chosen: Mask) -> list[str]:
        return [self.parameters[each] for each in np.flatnonzero(chosen.any(axis=(0, 2)))]

    @property
    def main_parameters(self) -> list[str]:
        """The coefficients, and whatever a user's function estimates in place of any."""
        of_coefficients = self.of_parameters([*filter(is_coefficient, self.parameters)])
        is_users = np.array([bool(entry.call) for entry in self.design.estimators], bool)
        others = self.parameters_with(
            self.arrays.present & is_users & ~of_coefficients.any(axis=(0, 1))
        )
        return [n for n in self.estimated if is_coefficient(n) or n in others] or self.estimated

    @cached_property
    def betas(self) -> list[str]:
        """The coefficients of regressors that have results."""
        names = {name for family in self.design.families for name in family[0].betas}
        return [name for name in self.estimated if name in names]

    @cached_property
    def parameter_sets(self) -> list[list[str]]:
        """The main parameters, with the models' own coefficients together and each other one apart.

        The errors of a set are on one scale, and so may be averaged.
        """
        examples = [family[0] for family in self.design.families]
        built_in = [entry for entry in self.design.estimators if entry.is_linear or not entry.call]
        alike = {name for model in examples for name in model.names}
        alike |= {name for e in built_in for m in examples for name in e.coefficients_for(m)}
        together = [name for name in self.main_parameters if name in alike]
        apart = [[name] for name in self.main_parameters if name not in alike]
        return [together, *apart] if together else apart

    def of_parameters(self, names: list[str]) -> Mask:
        """Picks the results for these parameters."""
        is_named = np.array([name in names for name in self.parameters])
        return self.arrays.present & is_named[:, None]

    @cached_property
    def dimensions(self) -> Dimensions:
        return Dimensions(self.design)

    @cached_property
    def cells(self) -> list[Cell]:
        return self.design.cells

    def selection(self, chosen: Mask) -> Selection:
        return Selection.of(self.dimensions, self.arrays, chosen)

    @cached_property
    def fits(self) -> Mask:
        """Picks one parameter's results for each cell and estimator."""
        return self.arrays.present & (np.cumsum(self.arrays.present, axis=1) == 1)

    def parameter_named(self, name: str | None) -> str:
        if not self.design.estimators:
            raise InputError("the study has no estimators")
        if not self.estimated:
            raise InputError(f"{self.results.path} holds no results yet")
        return choose(name or self.main_parameters[0], self.estimated, "parameter")

    def error_measure(self, parameters: list[str]) -> str:
        """MAPE, unless some true value is so near zero that it would dwarf the rest."""
        truths = self.arrays["truth"][self.of_parameters(parameters)]
        is_drawn = any(name in self.design.drawn for name in parameters)
        return "mae" if is_drawn or (np.abs(truths) < _NEAR_ZERO).any() else "mape"

    def _group(self, name: str, entries: list[StatisticEntry]) -> Group:
        group = Group(name, entries)

        def is_indicator(output: str) -> bool:
            """Whether an output has the variance of an indicator, given its mean."""
            arrays = self.outputs(output)
            chosen = self.of_group(group, arrays) & ~np.isnan(arrays["sd"])
            mean, sd = arrays["mean"][chosen], arrays["sd"][chosen]
            count = (arrays["reps"] - arrays["failed"])[chosen]
            if not (chosen.any() and ((mean >= 0) & (mean <= 1) & (sd < 1)).all()):
                return False
            return np.allclose(sd**2 * (count - 1) / count, mean * (1 - mean), 1e-9, 0)

        indicators = filter(is_indicator, group.outputs) if entries[0].call else ()
        return group._replace(indicators=tuple(indicators))

    @cached_property
    def groups(self) -> list[Group]:
        by_name: dict[tuple[str, bool], list[StatisticEntry]] = {}
        for place, entry in enumerate(self.design.statistics):
            host = self.design.statistics[self._hosts.get(entry.label, place)]
            by_name.setdefault((host.name, host.per_estimator), []).append(entry)
        groups = []
        for (name, _), entries in by_name.items():
            entries.sort(key=lambda entry: entry.name != name)
            if entries[-1].name != name:
                name = " and ".join(dict.fromkeys(entry.name for entry in entries))
            groups.append(self._group(name if len(entries) > 1 else entries[0].label, entries))
        return groups

    @cached_property
    def _hosts(self) -> dict[str, int]:
        """For each forecast's label, the position of the statistic under which it is compared."""
        entrants, procedures = self.design.ranked_forecasts, self.design.procedures()
        owners = ((procedures[label].statistic, each.host) for label, each in entrants.items())
        return {statistic.label: host for statistic, host in owners if statistic}

    def comparisons_of(self, group: Group) -> Mask:
        """Picks the results of `forecasts` in the contests that a group's statistics are in."""
        hosts = [self._hosts[label] for label in group.labels if label in self._hosts]
        is_host = np.isin(np.arange(len(self.design.statistics)), hosts)
        return self.forecasts.arrays.present & is_host[:, None]

    def group_named(self, name: str | None, having: str | None = None) -> Group:
        """Find a group by a label or a shared name. The default is the first that has an output."""
        entries = self.design.statistics
        if name is None:
            found = [group for group in self.groups if having is None or having in group.outputs]
            if not found:
                wanted = f' with an output "{having}"' if having else ""
                raise InputError(f"the study has no statistic{wanted}")
            return found[0]
        choices = {entry.name: [e for e in entries if e.name == entry.name] for entry in entries}
        choices |= {entry.label: [entry] for entry in entries}
        choices |= {group.name: group.entries for group in self.groups if group.name not in choices}
        chosen = choose(name, choices, "statistic")
        return self._group(chosen, choices[chosen])

    @cached_property
    def statistics(self) -> pa.Table:
        if not self.design.statistics:
            return self.results.statistics
        return self.results._table("statistics", complete=False)

    def outputs(self, output: str) -> CellArrays:
        """The summary of one output, over (cell, statistic, estimator).

        There is one place after the estimators, for the statistics of the series itself.
        """
        if output not in self._by_output:
            self._by_output[output] = self._outputs(output, [*self.estimators, None])
        return self._by_output[output]

    def _outputs(self, output: str, estimators: Sequence[str | None]) -> CellArrays:
        return output_arrays(
            self.design, self.statistics, output, estimators, lambda: self.results.statistics
        )

    def of_group(self, group: Group, outputs: CellArrays) -> Mask:
        """Picks the results of a group's statistics."""
        labels = set(group.labels)
        is_member = np.array([entry.label in labels for entry in self.design.statistics])
        return outputs.present & is_member[:, None]

    def output_selection(self, group: Group, outputs: CellArrays) -> Selection:
        selection = Selection.of(self.dimensions, outputs, self.of_group(group, outputs))
        is_of_fits = any(entry.per_estimator for entry in group.entries)
        return selection if is_of_fits else selection.without("estimator")

    @cached_property
    def forecasts(self) -> ForecastRanking:
        squared_errors = forecast_arrays(self.design, self.statistics, "squared_error")
        return ForecastRanking(self.design, squared_errors, self._comparisons)

    @cached_property
    def _done(self) -> Floats:
        """The replications of each cell and procedure."""
        counts = [self.arrays["reps"][self.fits]]
        if self.design.statistics:
            # The outputs of one procedure all have its count, so any of them will do.
            labels = [entry.label for entry in self.design.statistics]
            axes: dict[str, Sequence[str | None]] = {
                "statistic": labels,
                "estimator": [*self.estimators, None],
            }
            arrays = CellArrays(self.design, self.statistics, axes)
            counts.append(arrays["reps"][arrays.present])
        return np.concatenate(counts)

    def progress_note(self) -> str:
        """The note that says how far an unfinished run has got. It is empty for a finished one."""
        if self.results.finished:
            return ""
        bound = "at most " if self.design.precision else ""
        return (
            f"This run is unfinished: it holds {self._done.sum():,.0f} of {bound}"
            f"{self.design.fits:,} fits. Run the study again into the same folder to go on."
        )

    def sign_note(self) -> str:
        """It is empty if the study has no MA coefficients."""
        if not any(re.search(r"ma\d", name) for name in self.design.coefficients):
            return ""
        if self.design.convention == "box-jenkins":
            return "MA coefficients have the Box-Jenkins sign: X[t] = ... + a[t] - ma1 a[t-1]."
        return "MA coefficients have the plus sign: X[t] = ... + a[t] + ma1 a[t-1]."

    def design_note(self) -> str:
        return f"{self.replications_note()} {self.sign_note()}".strip()

    def replications_note(self) -> str:
        least, most = (self._done.min(), self._done.max()) if len(self._done) else (0, 0)
        span = f"{least:,.0f}" if least == most else f"{least:,.0f} to {most:,.0f}"
        note = f"{span} replications a cell, seed {self.design.seed}."
        if not (precision := self.design.precision):
            return note
        mae, mae_se = self.arrays["mae"], self.arrays["mae_se"]
        coefficients = self.of_parameters([*filter(is_coefficient, self.parameters)])
        rough = (coefficients & (mae > 0) & (mae_se >= precision * mae)).any(axis=(1, 2)).sum()
        cells = (
            f"{rough:,} of {self.design.cell_count:,} cells are short of"
            if rough
            else "Every cell met"
        )
        return f"{note} {cells} the precision {precision:g}."

    @property
    def studies_intervals(self) -> bool:
        """Whether any estimator has intervals other than Wald's."""
        return any(outputs.with_ends for outputs in self.design.every_outputs)

    def has_ends(self, label: str, parameter: str | None = None) -> bool:
        """Whether an estimator has intervals other than Wald's, for a parameter or for any."""
        every = (self.design.outputs_for(family[0]).get(label) for family in self.design.families)
        names = {name for outputs in every if outputs for name in outputs.with_ends}
        return parameter in names if parameter else bool(names)

    @property
    def fits_are_alike(self) -> bool:
        """Whether the estimators differ only in their intervals, so that none is more accurate."""
        return self.differ_only_in_intervals(self.estimators)

    def differ_only_in_intervals(self, labels: Sequence[str]) -> bool:
        plain = {"label": "", "interval": WALD, "resamples": None}
        entries = (entry for entry in self.design.estimators if entry.label in labels)
        first, *others = (msgspec.structs.replace(entry, **plain) for entry in entries)
        return all(other == first for other in others)

    def coverage_note(self) -> str:
        sources: dict[str, list[str]] = {}
        methods: dict[str, list[str]] = {}
        for entry in self.design.estimators:
            if entry.interval != WALD:
                methods.setdefault(entry.interval, []).append(entry.label)
            elif self.has_ends(entry.label):
                methods.setdefault("the function's own", []).append(entry.label)
            if entry.interval != WALD or not (entry.has_se or (self.betas and entry.is_linear)):
                continue
            returned = {name for plan in entry.plans.values() for name in plan.returns}
            with_errors = [name.removeprefix("se_") for name in returned if name.startswith("se_")]
            if with_errors and all(f"lower_{name}" in returned for name in with_errors):
                continue
            if not entry.has_se:
                source = "generalised least squares"
            elif entry.call:
                source = "the function itself"
            elif entry.own_se in ("", "observed", "expected"):
                information = self.design.information
                source = f"the {entry.own_se if information == 'own' else information} information"
            else:
                source = f"the {entry.own_se}"
            sources.setdefault(source, []).append(entry.label)
        listing = "; ".join(f"{source} for {joined(labels)}" for source, labels in sources.items())
        if not (listing or methods):
            return "No estimator here has standard errors."
        level = self.design.level
        sentences = [f"The nominal level is {100 * level:g}%."]
        if listing:
            sentences.append(
                f"Wald intervals are ±{normal_reach(level):.2f} standard errors, from {listing}."
            )
        for method, labels in methods.items():
            if not all(method in label for label in labels):
                sentences.append(f"{method.capitalize()} intervals are used for {joined(labels)}.")
        return " ".join([*sentences, "A fit that has no interval counts as a miss."])

    def _status_note(self, status: str, heading: str, fits: Mask) -> str:
        """Each estimator's share of this status, and that of its worst cell if it is far more."""
        reps, found = (np.where(fits, np.nan_to_num(self.arrays[x]), 0) for x in ("reps", status))
        columns = found.sum(axis=(0, 1)), reps.sum(axis=(0, 1)), (found / reps.clip(1)).max((0, 1))
        shares = []
        for label, count, total, worst in zip(self.estimators, *columns, strict=True):
            if not count:
                continue
            is_counted = status == "failed" or count * 1000 < total
            share = f"{count:,.0f} of {total:,.0f}" if is_counted else f"{count / total:.1%}"
            is_uneven = worst >= max(_NOTABLE_SHARE, 2 * count / total)
            shares.append(f"{label} {share}" + f" ({worst:.0%} in one cell)" * bool(is_uneven))
        return f"{heading}: {', '.join(shares)}." if shares else ""

    def _missing_note(self, fits: Mask) -> str:
        chosen = fits.any(axis=1, keepdims=True) & self.arrays.present
        missing, reps = (
            np.where(chosen, each, 0).sum(axis=0).T
            for each in (self.arrays.missing, self.arrays["reps"])
        )
        counts = [
            f"{self.parameters[j]} from {self.estimators[i]} in {missing[i, j]:,.0f} of "
            f"{reps[i, j]:,.0f} fits"
            for i, j in np.argwhere(missing)
        ]
        heading = "Missing estimates (not finite, and left out of that parameter's measures)"
        return f"{heading}: {', '.join(counts)}." if counts else ""

    def trouble_notes(self, shown: Mask | None = None) -> list[str]:
        """Notes on failed, unconverged and boundary fits, and on what users' functions raised.

        They are about the cells and estimators of the results that are `shown`, or else about all.
        """
        if not (entries := self.design.estimators):
            return self.design.omission_notes()
        fits = self.fits
        if shown is not None:
            fits = fits & shown.any(axis=1, keepdims=True)
            entries = list(itertools.compress(entries, np.ravel(shown.any(axis=(0, 1)))))
        failed = self._status_note("failed", "Failed fits (left out of the measures)", fits)
        notes = [
            " ".join(filter(None, [failed, self._missing_note(fits)]))
            or ("No fit failed." if shown is None else "No fit in this table failed."),
            self._status_note("max_iter", "Fits stopped at the iteration limit (kept)", fits),
            self._status_note("boundary", "Boundary estimates (kept)", fits),
        ]
        if silent := [entry.label for entry in entries if "status" not in entry.gives]:
            notes.append(
                f"Boundary estimates are not counted for {joined(silent)}, because the function "
                "reports no status."
            )
        raised = first_messages(self._summary, "estimator")
        notes += [message_note(e.label, raised[e.label]) for e in entries if e.label in raised]
        for entry in (entry for entry in entries if entry.left_out):
            notes.append(
                f"{entry.label} does not suit the {joined(entry.left_out)} models, and is left "
                "out there."
            )
        notes += self.design.omission_notes()
        shifted = [entry.label for entry in self.design.errors if entry.mean]
        if shifted and (ignoring := [entry.label for entry in entries if entry.mean == "zero"]):
            notes.append(
                f"The {joined(shifted)} errors have a mean, which is taken as zero by "
                f"{joined(ignoring)}."
            )
        return [note for note in notes if note]

    def study_notes(self, shown: Mask | None = None) -> list[str]:
        """The notes that go under every table."""
        corrections = correction_notes(self.results._manifest)
        return [self.design_note(), *self.trouble_notes(shown), *corrections]
