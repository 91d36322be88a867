"""A measure of some results, perhaps averaged or divided, as tables and plots draw on it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mcsim._checks import InputError, choose
from mcsim._text import joined
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData, StatisticGroup, measure_named
from mcsim.report.dimensions import OF_THE_SERIES, Codes, Dimension, Dimensions
from mcsim.report.labels import STORED_NAMES, DisplayNames, stated
from mcsim.report.subset import Subset
from mcsim.study import arrow
from mcsim.study.entries import procedure_label
from mcsim.study.factors import factor_column, factors_of
from mcsim.study.measures.ranking import CellArrays, Floats, Mask
from mcsim.study.measures.registry import MEASURES, QUANTILES
from mcsim.study.measures.smooth import OF_A_FIT, argument_names, name_of
from mcsim.study.results.measuring import MeasureOrFunction, Question, answer_to

OUTPUT_MEASURES = ["mean", "sd", *QUANTILES]
# What to average over: a name, a list of names, or names with commas between.
Over = str | Sequence[str] | None

_CELL_AXES = ("errors", "model", "n")
_PLURALS = {"model": "the models", "errors": "the distributions"}


class MeasureOptions(NamedTuple):
    """The levels that a user keeps, and how the measure is then averaged and divided."""

    where: Where = None
    relative_to: str | None = None
    over: Over = None
    with_errors: bool = True


class _AveragedDimensions(Dimensions):
    """The ways to divide a study's results after averaging over some factors.

    The entries of an axis that differ only in those factors have become one entry.
    """

    def __init__(self, whole: Dimensions, over: list[Dimension]) -> None:
        self.design, self.cells, self._remainders = whole.design, whole.cells, {}
        self.axes, self.factors = dict(whole.axes), dict(whole.factors)
        self._entries, self._settings = dict(whole._entries), dict(whole._settings)
        self._whole = whole
        self.merged: dict[str, Codes] = {}
        """For each axis that is averaged, the new position of each of its entries."""
        for axis in dict.fromkeys(each.axis for each in over):
            self._merge(whole, [each for each in over if each.axis == axis])

    def fixed(self, name: str) -> list[Dimension]:
        for factor in self._whole.factors.values():
            if factor.name not in self.factors and name in (factor.name, factor.key):
                raise InputError(f'"{name}" is averaged over, so its levels cannot also be shown')
        return self._whole.fixed(name)

    def _merge(self, whole: Dimensions, over: list[Dimension]) -> None:
        axis = over[0].axis
        own = [factor for factor in whole.factors.values() if factor.axis == axis]
        if any(each.name == axis for each in over):
            codes, texts, gone = np.zeros_like(whole.axes[axis].codes), [""], own
        else:
            rest = whole.remainder(over)
            codes, texts = rest.codes, rest.texts
            gone = [factor for factor in own if any(whole.follows(factor, each) for each in over)]
        self.merged[axis], self.axes[axis] = codes, Dimension.of_labels(axis, texts)
        firsts, keys = np.unique(codes, return_index=True)[1], {factor.key for factor in gone}
        for factor in own:
            self.factors[factor.name] = dataclasses.replace(factor, codes=factor.codes[firsts])
            if factor in gone:
                del self.factors[factor.name]
        if axis != "n":
            kept = [first for first in firsts.tolist() if first < len(whole._entries[axis])]
            self._entries[axis] = [whole._entries[axis][first] for first in kept]
            self._settings[axis] = [
                {key: level for key, level in whole._settings[axis][i].items() if key not in keys}
                for i in kept
            ]


@dataclasses.dataclass(frozen=True)
class Measured:
    """The values of a measure and their Monte Carlo errors, for a table or a plot.

    The arrays are over (cell, parameter or statistic, estimator). An average is held in the place
    of the first result that it includes, and `subset` has just those places.
    """

    subset: Subset
    values: Floats
    errors: Floats
    lacks_mean: Mask
    sources: Subset
    """The results that the values were made from, before any averaging."""
    question: Question
    over: list[Dimension]
    reference: int | None
    """The position of the estimator that the values are divided by, if there is one."""
    is_conservative: bool = False
    has_unmatched_series: bool = False

    @property
    def name(self) -> str:
        """The name of a built-in measure, or "" for a user's function."""
        return self.question.measure if isinstance(self.question.measure, str) else ""

    @property
    def is_as_stored(self) -> bool:
        """Whether the values are a column of the summary, which the study's marks are about."""
        return bool(self.name) and not self.over and self.reference is None

    @property
    def reference_label(self) -> str:
        return (
            "" if self.reference is None else self.sources.axes["estimator"].texts[self.reference]
        )

    @property
    def caution(self) -> str:
        """A warning if some ratio is not of two estimators on exactly the same series."""
        return self.has_unmatched_series * (
            "Where fits failed or are missing, each estimator is measured on its own series, and "
            "not on those that both fitted."
        )

    def mean(self, values: Any, side: int = 0) -> Floats:
        """Average another quantity as the measure was. Side −1 is the reference estimator's."""
        means = np.zeros(self.values.shape)
        if len(self.subset):
            means[self.subset.at] = self.question.mean(values[self.question.sides[side]])
        return means

    def involves(self, flagged: Mask) -> Mask:
        """Whether any result that went into each value is flagged."""
        return (self.mean(flagged) > 0) | (self.mean(flagged, -1) > 0)

    def title(
        self,
        stored: str,
        subject: str = "",
        *,
        percent: bool = False,
        names: DisplayNames = STORED_NAMES,
    ) -> str:
        """Say what the values are. `stored` is the title of a built-in measure.

        `subject` follows it, as in " of ma1". `percent` says that the measure is a percentage.
        """
        measure = self.question.measure
        if isinstance(measure, str):
            title = stored + subject
        else:
            title = f"Mean of {names.key(name_of(measure))}{subject.replace(' of ', ' for ', 1)}"
        if percent and self.reference is None:
            title += " (%)"
        return title + self.qualifiers(names)

    def qualifiers(self, names: DisplayNames) -> str:
        """The end of a title, such as ", averaged over ma1, relative to ml"."""
        over = [_PLURALS.get(each.name, each.renamed(names).title) for each in self.over]
        text = f", averaged over {joined(over)}" if over else ""
        if self.reference is not None:
            text += f", relative to {names.label(self.reference_label)}"
        return text

    def notes(self, names: DisplayNames = STORED_NAMES, *, with_errors: bool = True) -> list[str]:
        """Sentences that say how the values were averaged and divided."""
        notes, ranges = [], []
        for each in (each.renamed(names) for each in self.over):
            codes = [code for code in self.sources.levels(each) if each.levels[code] is not None]
            texts = [each.texts[code] for code in codes]
            levels = stated(texts, is_numeric=each.is_numeric) if texts else "none"
            ranges.append(f"{each.title} ({levels})")
        if ranges:
            notes.append(f"An average gives equal weight to each level of {joined(ranges)}.")
        if self.reference is not None:
            divided = "Each average is divided" if self.over else "Each value is divided"
            notes.append(f"{divided} by that of {names.label(self.reference_label)}.")
        if self.caution:
            notes.append(self.caution)
        if self.is_conservative and with_errors:
            notes.append("The standard errors are upper bounds.")
        if self.over and np.isnan(self.values[self.subset.at]).any():
            notes.append("An average is n/a if the measure is lacking in any one of its cells.")
        return notes


def _dimensions_over(subset: Subset, over: Over) -> list[Dimension]:
    names = over.split(",") if isinstance(over, str) else [] if over is None else over
    if not isinstance(names, Sequence):
        raise InputError(f'over takes a factor or a list of them, such as "ma1", and not {over!r}')
    dimensions = list(dict.fromkeys(subset.named(name, may_be_fixed=True) for name in names))
    for each in dimensions:
        if not (each.key or each.name in _CELL_AXES):
            raise InputError(f'over takes a factor, "model" or "errors", and not "{each.name}"')
    # An average over a key that has only one level changes nothing.
    known = *subset.factors, *subset.axes.values()
    return [each for each in dimensions if each in known]


def _reference(subset: Subset, relative_to: str) -> int:
    if "estimator" not in subset.axes:
        raise InputError("relative_to names an estimator, and this statistic is of the series")
    if not isinstance(relative_to, str):
        raise InputError(f"relative_to takes the label of one estimator, and not {relative_to!r}")
    position, *alike = subset.matching(subset.axes["estimator"], relative_to)
    if alike:
        raise InputError(f'several estimators are called "{relative_to}"; give the label of one')
    return position


def _averaged(subset: Subset, over: list[Dimension]) -> tuple[Subset, Codes, Mask]:
    """Divide results into the averages that they belong to.

    Returns one result to stand for each average, the number of each result's average, and a mask of
    the averages that have every cell that the other estimators' have.
    """
    dimensions = _AveragedDimensions(subset.dimensions, over)
    merged = dataclasses.replace(
        subset,
        dimensions=dimensions,
        axes=subset.axes | {axis: dimensions.axes[axis] for axis in dimensions.merged},
        positions=subset.positions
        | {axis: codes[subset.positions[axis]] for axis, codes in dimensions.merged.items()},
    )
    averages = merged.ranks([*merged.axes.values()])
    firsts = np.unique(averages, return_index=True)[1]

    def entries_merged(names: Sequence[str]) -> Codes:
        """For each average, how many combinations on these axes any such average includes."""
        before, after = (
            each.ranks([each.axes[name] for name in names if name in each.axes])
            for each in (subset, merged)
        )
        return np.bincount(after[np.unique(before, return_index=True)[1]])[after[firsts]]

    due = entries_merged([*_CELL_AXES, "parameter"]) * entries_merged(["statistic", "estimator"])
    return merged[firsts], averages, np.bincount(averages) == due


def _measured(
    data: ReportData,
    subset: Subset,
    arrays: CellArrays,
    measure: MeasureOrFunction,
    output: str | None,
    options: MeasureOptions,
) -> Measured:
    over, reference = _dimensions_over(subset, options.over), None
    shown = subset = subset.where(options.where)
    sides, averages, is_whole = [subset.at], np.arange(len(subset)), np.ones(len(subset), bool)
    if options.relative_to is not None:
        reference = _reference(subset, options.relative_to)
        cells, seconds, _ = subset.at
        if not output and isinstance(measure, str) and not MEASURES[measure].by_parameter:
            seconds = arrays.present[:, :, reference].argmax(axis=1)[cells]
        sides.append((cells, seconds, np.full_like(cells, reference)))
    if over and len(subset):
        shown, averages, is_whole = _averaged(subset, over)
    question = Question(measure, arrays, output, sides, averages)
    if isinstance(measure, str) and not over and reference is None:
        stored = arrays[measure], arrays[f"{measure}_se"], arrays.lacks_mean(measure)
        return Measured(subset, *stored, subset, question, over, reference)

    answer = answer_to(question, data.results, data, with_errors=options.with_errors)
    values, errors = np.full((2, *arrays.shape), np.nan)
    values[shown.at], errors[shown.at] = np.where(is_whole, answer[:2], np.nan)
    lacks_mean = shown[answer.lacks_mean & is_whole].mask(arrays.shape)
    return Measured(
        shown, values, errors, lacks_mean, subset, question, over, reference, *answer[3:]
    )


def _present(data: ReportData, arrays: CellArrays, output: str | None, over: Over) -> Mask:
    """The results to measure. An average also needs those that an unfinished run has not begun."""
    if not over or data.results.finished:
        return arrays.present
    planned, (seconds, estimators) = np.zeros(arrays.shape, bool), arrays.axes.values()
    for i, j in np.ndindex(arrays.shape[1:]):
        label = procedure_label(seconds[i] if output else None, estimators[j])
        for group in data.design.groups:
            if outputs := group.outputs.get(label):
                given = outputs.described if output else outputs.parameters
                planned[group.cells, i, j] = (output or seconds[i]) in given
    return planned


def checked_measure(measure: MeasureOrFunction, *, of_output: bool = False) -> MeasureOrFunction:
    """A user's function as it is, or the exact name of the built-in measure that is meant."""
    if callable(measure):
        return measure
    if of_output:
        return choose(measure, OUTPUT_MEASURES, "measure of a statistic")
    return measure_named(measure)


def output_chosen(
    data: ReportData,
    measure: MeasureOrFunction | None,
    parameter: str | None,
    statistic: str | None,
    output: str | None,
) -> tuple[StatisticGroup, str] | None:
    """The statistics and the output that a user asks about, or None if it is the estimates.

    A function that takes an output by its name, such as `pvalue`, needs no other choice.
    """
    if callable(measure) and not (output or parameter):
        groups = [data.group_named(statistic)] if statistic else data.groups
        is_meant = statistic or not data.estimators
        names = [name for name in argument_names(measure) if is_meant or name not in OF_A_FIT]
        output = next((name for name in names for each in groups if name in each.outputs), None)
    if not (statistic or output) and data.estimators:
        return None
    if parameter:
        raise InputError("a statistic has outputs, and no parameters, so choose an output instead")
    group = data.group_named(statistic, output)
    return group, group.output_named(output)


def measured_estimates(
    data: ReportData,
    measure: MeasureOrFunction,
    parameters: list[str] | None,
    options: MeasureOptions,
) -> Measured:
    """Measure the estimates of some parameters, or with None each fit as a whole."""
    present = _present(data, data.arrays, None, options.over)
    if parameters is None:
        subset = data.subset(present & (np.cumsum(present, axis=1) == 1)).without("parameter")
    else:
        subset = data.subset(present & np.isin(data.parameters, parameters)[:, None])
    return _measured(data, subset, data.arrays, checked_measure(measure), None, options)


def measured_output(
    data: ReportData,
    group: StatisticGroup,
    output: str,
    measure: MeasureOrFunction,
    options: MeasureOptions,
) -> Measured:
    """Measure one output of some statistics."""
    arrays = data.outputs(output)
    subset = data.output_subset(group, arrays, _present(data, arrays, output, options.over))
    measure = checked_measure(measure, of_output=True)
    return _measured(data, subset, arrays, measure, output, options)


def _labels(measured: Measured, axis: str) -> pa.Array:
    """The column of labels for one axis.

    An average of several entries has the part of the label that they share, such as "t". That is
    null for an average of all the distributions, and for models that the factors tell apart.
    """
    subset, whole = measured.subset, measured.sources.dimensions
    dimensions, positions = subset.dimensions, subset.positions[axis]
    labels = list((subset.axes.get(axis) or whole.axes[axis]).levels)
    if axis == "estimator":
        labels[-1] = None if labels[-1] == OF_THE_SERIES else labels[-1]
    if isinstance(dimensions, _AveragedDimensions) and axis in dimensions.merged:
        over = [each for each in measured.over if each.axis == axis]
        is_averaged = np.any([d.codes < len(d.levels) - bool(d.key) for d in over], axis=0)
        merged, factors = dimensions.merged[axis], dimensions.factors.values()
        codes = set(merged[is_averaged].tolist())
        levels = {tuple(f.codes[code] for f in factors if f.axis == axis) for code in codes}
        has_no_name = axis == "model" or (axis == "errors" and len(labels) == 1)
        if has_no_name and len(levels) == len(codes):
            labels = [None if code in codes else label for code, label in enumerate(labels)]
        for entry in np.flatnonzero(~is_averaged[: len(whole.kinds(axis))]):
            if merged[entry] not in codes:
                labels[merged[entry]] = whole.axes[axis].levels[entry]
    return arrow.labels_at(positions, labels)


def as_arrow(measured: Measured) -> pa.Table:
    """The values and their errors, with the labels and the factors that identify each."""
    subset, output = measured.subset, measured.question.output
    design, nothing = subset.dimensions.design, np.zeros(len(subset), np.intp)
    # Each average takes its levels from the first result that it includes.
    entries = {axis: of_cells[subset.at[0]] for axis, of_cells in subset.dimensions.cells.items()}
    entries["estimator"] = np.where(subset.at[2] < len(design.estimators), subset.at[2], -1)
    entries["statistic"] = subset.at[1] if output else nothing - 1
    columns = {axis: _labels(measured, axis) for axis in ("model", "errors")}
    averaged = measured.sources.dimensions.factors.keys() - subset.dimensions.factors.keys()
    averaged |= {each.name for each in measured.over}
    for name, factor in factors_of(design).items():
        entry_of_row = nothing - 1 if name in averaged else entries[factor.owner]
        columns[name] = factor_column(factor, entry_of_row)
    if output:
        columns["statistic"] = _labels(measured, "statistic")
        columns["output"] = arrow.labels(nothing, [output])
    columns["estimator"] = _labels(measured, "estimator")
    columns["parameter"] = (
        arrow.labels_at(nothing, [None]) if output else _labels(measured, "parameter")
    )
    columns["value"] = arrow.measures(values := measured.values[subset.at])
    columns["se"] = arrow.measures(np.where(np.isnan(values), np.nan, measured.errors[subset.at]))
    # The rows are in the order of the summary's: by cell, and then by estimator and parameter.
    cells, seconds, estimators = subset.at
    order = np.lexsort((estimators, seconds, cells) if output else (seconds, estimators, cells))
    table = pa.Table.from_arrays(list(columns.values()), list(columns))
    return arrow.decoded(table).take(arrow.numbers(order.astype(np.int64)))
