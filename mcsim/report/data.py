"""A study's results as arrays, from which its tables, plots and written findings are all made."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from mcsim._checks import InputError, choose
from mcsim.report.dimensions import Dimensions
from mcsim.report.labels import DisplayNames, display_names
from mcsim.report.subset import Subset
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
from mcsim.study.measures.registry import MEASURES, REJECTIONS
from mcsim.study.results.stored import StoredResults

_NEAR_ZERO = 0.05
_MOST_OUTPUTS_PRINTED = 3
_MEASURED_FROM = {
    "iterations": ["iterations", "iterations_se"],
    "status": [
        f"{name}{end}" for name in ("boundary", "max_iter") for end in ("", "_share", "_share_se")
    ],
}


def measure_named(name: str) -> str:
    short = {name: f"{name}_share" for name in ("boundary", "failed", "max_iter", "missing")}
    chosen = choose(name, [*MEASURES, *short], "measure")
    return short.get(chosen, chosen)


class OutputDescription(NamedTuple):
    """How to show the mean of a statistic's output: its title, and its nominal value if a rate."""

    title: str
    is_rate: bool = False
    nominal: float | None = None


_OF_TESTS = {
    name: OutputDescription(f"Rejections at the {level:.0%} level", True, level)
    for name, level in REJECTIONS.items()
}
_BUILT_IN = {
    "correct": OutputDescription("True order chosen", True),
    "squared_error": OutputDescription("Mean squared forecast error"),
    "cost": OutputDescription("Mean squared forecast error beyond that of the true order"),
    "shortfall": OutputDescription("Mean shortfall in log-likelihood"),
}
_MAIN_OUTPUTS = ("reject05", "correct", "squared_error", "shortfall")


def forecast_coverage(entries: Sequence[StatisticEntry]) -> OutputDescription:
    """Describe the coverage of forecast intervals. It has a nominal rate if all have one level."""
    level, *others = {entry.options.get("level", USUAL_LEVEL) for entry in entries}
    if others:
        return OutputDescription("Coverage of forecast intervals", True)
    return OutputDescription(f"Coverage of {100 * level:g}% forecast intervals", True, level)


class StatisticGroup(NamedTuple):
    """The statistics that share a table: those of one name, or forecasts that are compared."""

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

    def description(self, output: str) -> OutputDescription | None:
        """How to show the mean of an output, or None if mcsim does not know what the output is."""
        if output in _OF_TESTS and "pvalue" in self.outputs:
            return _OF_TESTS[output]
        if output in self.indicators:
            return OutputDescription(f'Rate of "{output}"', True)
        if not self.entries[0].has_known_outputs:
            return OutputDescription("Mean squared error") if output == "squared_error" else None
        return forecast_coverage(self.entries) if output == "covered" else _BUILT_IN.get(output)

    @property
    def main_output(self) -> str:
        known = (name for name in _MAIN_OUTPUTS if name in self.outputs and self.description(name))
        return next(known, self.outputs[0])

    @property
    def main_outputs(self) -> list[str]:
        """The outputs whose tables are printed after a run.

        That is usually one. For a user's function that is neither a test nor a forecast, it is the
        first few, since mcsim cannot tell which matters most.
        """
        if self.entries[0].has_known_outputs or {"pvalue", "squared_error"} & {*self.outputs}:
            return [self.main_output]
        return self.outputs[:_MOST_OUTPUTS_PRINTED]

    def output_named(self, name: str | None) -> str:
        return choose(name or self.main_output, self.outputs, f"output of {self.name}")


class ReportData(Ranking):
    """What the tables, the plots and the written findings of one study are made from.

    `arrays` holds each column of the summary as an array over (cell, parameter, estimator). One
    element of such an array is called a *result*.
    """

    def __init__(self, results: StoredResults) -> None:
        design = results._design
        self.results, self.summary = results, results._table("summary", complete=False)
        self.parameters = design.parameters
        self.estimators = [entry.label for entry in design.estimators]
        arrays = estimate_arrays(design, self.summary, lambda: results.summary)
        super().__init__(design, arrays, results._table("comparisons", complete=False))
        self._blank_what_was_not_measured()
        self._by_output: dict[str, CellArrays] = {}

    def _blank_what_was_not_measured(self) -> None:
        """Set to NaN the iterations and statuses that a user's function did not report.

        The earliest results folders stored them as zeros.
        """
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
        """The parameters that are shown by default.

        They are the model's coefficients. For a user's estimator that returns no coefficients, they
        are whatever it does return.
        """
        of_coefficients = self.of_parameters([*filter(is_coefficient, self.parameters)])
        has_no_method = np.array([not entry.method for entry in self.design.estimators], bool)
        others = self.parameters_with(
            self.arrays.present & has_no_method & ~of_coefficients.any(axis=(0, 1))
        )
        return [n for n in self.estimated if is_coefficient(n) or n in others] or self.estimated

    @cached_property
    def betas(self) -> list[str]:
        """The names of the regression coefficients that have results."""
        names = {name for family in self.design.families for name in family[0].betas}
        return [name for name in self.estimated if name in names]

    @cached_property
    def parameter_sets(self) -> list[list[str]]:
        """The main parameters, in sets whose errors are on one scale and so may be averaged.

        The models' own coefficients make one set, and every other parameter is a set by itself.
        """
        examples = [family[0] for family in self.design.families]
        of_models = [entry for entry in self.design.estimators if not entry.names_its_parameters]
        alike = {name for model in examples for name in model.names}
        alike |= {name for e in of_models for m in examples for name in e.coefficients_for(m)}
        together = [name for name in self.main_parameters if name in alike]
        apart = [[name] for name in self.main_parameters if name not in alike]
        return [together, *apart] if together else apart

    def of_parameters(self, names: list[str]) -> Mask:
        """A mask of the results for these parameters."""
        is_named = np.array([name in names for name in self.parameters])
        return self.arrays.present & is_named[:, None]

    @cached_property
    def dimensions(self) -> Dimensions:
        return Dimensions(self.design)

    @cached_property
    def cells(self) -> list[Cell]:
        return self.design.cells

    def display_names(
        self, labels: Mapping[str, str] | None, functions: Sequence[str] = (), *, is_markup: bool
    ) -> DisplayNames:
        """The names that a user's `labels` give. They are markup in LaTeX and in plots."""
        whole = (self.results._whole_study or self.results)._design
        return display_names(labels, self.design, whole, functions, is_markup=is_markup)

    def subset(self, chosen: Mask) -> Subset:
        return Subset.of(self.dimensions, self.arrays, chosen)

    @cached_property
    def fits(self) -> Mask:
        """A mask that selects one parameter for each cell and estimator, so that each fit is
        counted once."""
        return self.arrays.present & (np.cumsum(self.arrays.present, axis=1) == 1)

    def parameter_named(self, name: str | None) -> str:
        if not self.design.estimators:
            raise InputError("the study has no estimators")
        if not self.estimated:
            raise InputError(f"{self.results.path} holds no results yet")
        return choose(name or self.main_parameters[0], self.estimated, "parameter")

    def error_measure(self, parameters: list[str]) -> str:
        """The default measure: MAPE, or MAE if a true value is random or near zero."""
        truths = self.arrays["truth"][self.of_parameters(parameters)]
        is_drawn = any(name in self.design.drawn for name in parameters)
        return "mae" if is_drawn or (np.abs(truths) < _NEAR_ZERO).any() else "mape"

    def _group(self, name: str, entries: list[StatisticEntry]) -> StatisticGroup:
        group = StatisticGroup(name, entries)

        def is_indicator(output: str) -> bool:
            """Whether an output was only ever 0 or 1, in which case its variance is p(1 − p)."""
            arrays = self.outputs(output)
            chosen = self.of_group(group, arrays) & ~np.isnan(arrays["sd"])
            mean, sd = arrays["mean"][chosen], arrays["sd"][chosen]
            count = (arrays["reps"] - arrays["failed"])[chosen]
            if not (chosen.any() and ((mean >= 0) & (mean <= 1) & (sd < 1)).all()):
                return False
            return np.allclose(sd**2 * (count - 1) / count, mean * (1 - mean), 1e-9, 0)

        indicators = () if entries[0].has_known_outputs else filter(is_indicator, group.outputs)
        return group._replace(indicators=tuple(indicators))

    @cached_property
    def groups(self) -> list[StatisticGroup]:
        by_name: dict[tuple[str, bool], list[StatisticEntry]] = {}
        for place, entry in enumerate(self.design.statistics):
            first = self.design.statistics[self._listed_under.get(entry.label, place)]
            by_name.setdefault((first.name, first.per_estimator), []).append(entry)
        groups = []
        for (name, _), entries in by_name.items():
            entries.sort(key=lambda entry: entry.name != name)
            if entries[-1].name != name:
                name = " and ".join(dict.fromkeys(entry.name for entry in entries))
            groups.append(self._group(name if len(entries) > 1 else entries[0].label, entries))
        return groups

    @cached_property
    def _listed_under(self) -> dict[str, int]:
        """For each forecast statistic's label, the index of the statistic in whose table it is
        compared with other forecasts."""
        forecasts, procedures = self.design.ranked_forecasts, self.design.procedures()
        owners = ((procedures[k].statistic, each.listed_under) for k, each in forecasts.items())
        return {statistic.label: first for statistic, first in owners if statistic}

    def comparisons_of(self, group: StatisticGroup) -> Mask:
        """A mask that selects, from the arrays in `forecasts`, the forecasts that this group's own
        are compared with."""
        positions = [
            self._listed_under[label] for label in group.labels if label in self._listed_under
        ]
        is_listed = np.isin(np.arange(len(self.design.statistics)), positions)
        return self.forecasts.arrays.present & is_listed[:, None]

    def group_named(self, name: str | None, having: str | None = None) -> StatisticGroup:
        """Find statistics by their label or their shared name.

        With no name, it is the first group that has the output `having`.
        """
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
        """The summary of one output, as arrays over (cell, statistic, estimator).

        The last axis has one extra position, for statistics that are computed from the series
        alone.
        """
        if output not in self._by_output:
            self._by_output[output] = self._outputs(output, [*self.estimators, None])
        return self._by_output[output]

    def _outputs(self, output: str, estimators: Sequence[str | None]) -> CellArrays:
        return output_arrays(
            self.design, self.statistics, output, estimators, lambda: self.results.statistics
        )

    def of_group(
        self, group: StatisticGroup, outputs: CellArrays, among: Mask | None = None
    ) -> Mask:
        """A mask of a group's results, from `among` or else from all that are stored."""
        labels = set(group.labels)
        is_member = np.array([entry.label in labels for entry in self.design.statistics])
        return (outputs.present if among is None else among) & is_member[:, None]

    def output_subset(
        self, group: StatisticGroup, outputs: CellArrays, among: Mask | None = None
    ) -> Subset:
        subset = Subset.of(self.dimensions, outputs, self.of_group(group, outputs, among))
        is_of_fits = any(entry.per_estimator for entry in group.entries)
        return subset if is_of_fits else subset.without("estimator")

    @cached_property
    def forecasts(self) -> ForecastRanking:
        squared_errors = forecast_arrays(self.design, self.statistics, "squared_error")
        return ForecastRanking(self.design, squared_errors, self.comparisons)

    @cached_property
    def completed_reps(self) -> Floats:
        """The number of replications that each estimator and statistic has done in each cell."""
        counts = [self.arrays["reps"][self.fits]]
        if self.design.statistics:
            # All the outputs of a statistic have the same number of replications, so any of them
            # will do.
            labels = [entry.label for entry in self.design.statistics]
            axes: dict[str, Sequence[str | None]] = {
                "statistic": labels,
                "estimator": [*self.estimators, None],
            }
            arrays = CellArrays(self.design, self.statistics, axes)
            counts.append(arrays["reps"][arrays.present])
        return np.concatenate(counts)

    @property
    def studies_intervals(self) -> bool:
        """Whether any estimator has intervals other than Wald's."""
        return any(outputs.with_ends for outputs in self.design.every_outputs)

    def has_ends(self, label: str, parameter: str | None = None) -> bool:
        """Whether the estimator with this label has a confidence interval other than Wald's, for
        `parameter` or, if that is None, for any."""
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
