"""The tables of a study: which results each holds, and its marks and notes."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim._text import joined
from mcsim.report import marks
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData, StatisticGroup
from mcsim.report.dimensions import Codes, Dimension
from mcsim.report.labels import DisplayNames
from mcsim.report.measured import (
    OUTPUT_MEASURES,
    Measured,
    MeasureOptions,
    checked_measure,
    measured_estimates,
    measured_output,
)
from mcsim.report.notes import (
    coverage_note,
    design_notes,
    first_messages,
    message_note,
    study_notes,
)
from mcsim.report.subset import Subset
from mcsim.report.tables.formats import ReportTable, TableEntry
from mcsim.report.tables.layout import (
    Layout,
    TableOptions,
    laid_out,
    layout_of,
    layout_of_measures,
    shortened,
    shortening_note,
)
from mcsim.study.measures.ranking import Floats, Mask, Ranking
from mcsim.study.measures.registry import MEASURES, QUANTILES
from mcsim.study.measures.smooth import name_of
from mcsim.study.results.measuring import MeasureOrFunction

# A measure, a list of them, or the names of several with commas between.
Measures = MeasureOrFunction | Sequence[MeasureOrFunction]

_MOST_MODELS_ACROSS = 8
_PLURALS = {
    "model": "Models",
    "errors": "Distributions",
    "estimator": "Estimators",
    "statistic": "Statistics",
}
_LEAST_SHARE_SHOWN = 0.0051
_INSTEAD_OF_RELATIVE = {"mape": "mae", "median_ape": "mae", "relative_bias": "bias"}
_OF_INTERVALS = {"coverage", "width"}
_ERRORS_NOTE = "Monte Carlo standard errors are in parentheses."


def _entries(*columns: Iterable[object]) -> list[TableEntry]:
    """Make the entries of a table from parallel columns: the values, their standard errors, and
    then the other fields of `TableEntry`."""
    values, errors, *others = (np.asarray(column).tolist() for column in columns)
    numbers = ([None if math.isnan(x) else x for x in each] for each in (values, errors))
    return [TableEntry(*fields) for fields in zip(*numbers, *others, strict=True)]


def parameters_shown(data: ReportData, parameter: str | None, where: Where = None) -> list[str]:
    if parameter is not None and data.estimated:
        if not isinstance(parameter, str):
            raise InputError(f'parameter takes names, as "ma1" or "ar1,ma1"; not {parameter!r}')
        return [data.parameter_named(name) for name in parameter.split(",")]
    return (
        data.estimated if isinstance(where, dict) and "parameter" in where else data.main_parameters
    )


def _for_estimators(counts: dict[str, int]) -> tuple[list[str], list[str]]:
    """The default layout of a measure's table, with sample sizes down the rows and estimators
    across the columns."""
    several = [axis for axis in ("model", "parameter") if counts.get(axis, 1) > 1]
    is_wide = "parameter" not in several and counts["model"] <= _MOST_MODELS_ACROSS
    return [*several, "n"], ["model", "estimator"] if is_wide else ["estimator"]


def _listed(measures: Measures, *, of_output: bool = False) -> list[MeasureOrFunction]:
    """The measures that a user asks for, each of them once."""
    given = measures.split(",") if isinstance(measures, str) else measures
    listed = given if isinstance(given, Sequence) else [given]
    checked = [checked_measure(each, of_output=of_output) for each in listed]
    return [each for place, each in enumerate(checked) if each not in checked[:place]]


def measure_names(measures: Sequence[MeasureOrFunction]) -> list[str]:
    """The name of each measure in a table. Functions with the same name, or none, are numbered."""
    names = [
        each if isinstance(each, str) else name_of(each).removeprefix("the ") for each in measures
    ]
    return [
        f"{name} {names[: place + 1].count(name)}"
        if names.count(name) > 1 and callable(each)
        else name
        for place, (name, each) in enumerate(zip(names, measures, strict=True))
    ]


def _apart(where: Where, measures: list[MeasureOrFunction]) -> tuple[Where, Where]:
    """Split off any condition on the measures, which applies only once they are side by side."""
    if len(measures) > 1 and isinstance(where, Mapping) and "measure" in where:
        others = dict(where)
        return others, {"measure": others.pop("measure")}
    return where, None


def _picked(which: Codes, at: tuple[Codes, ...], arrays: Iterable[NDArray[Any]]) -> NDArray[Any]:
    """For each entry of a table, its element of the array for the measure that it shows."""
    return np.array([each[at] for each in arrays])[which, np.arange(len(which))]


def _legend(options: TableOptions, of_marks: list[str]) -> str:
    return " ".join([_ERRORS_NOTE] * options.se + of_marks * options.marks)


def _how_measured(every: list[Measured], options: TableOptions) -> str:
    notes = (note for each in every for note in each.notes(options.names, with_errors=options.se))
    return " ".join(dict.fromkeys(notes))


def _measure_notes(
    data: ReportData, every: list[Measured], subset: Subset, options: TableOptions
) -> Iterable[str]:
    measures, shown = {each.name for each in every}, subset.mask(data.arrays.shape)
    lacking = {each.name for each in every if np.isnan(each.values[shown]).any()}
    if every[0].over:
        shown = every[0].sources.mask(data.arrays.shape)
    yield _how_measured(every, options)
    if measures & _OF_INTERVALS:
        yield coverage_note(data, options.names)
        if options.marks and (data.arrays["no_interval_share"][shown] >= _LEAST_SHARE_SHOWN).any():
            yield '"none" gives the share of the fits that had no interval.'
    if lacking:
        is_relative = lacking <= _INSTEAD_OF_RELATIVE.keys()
        if is_relative and (data.arrays["truth"][shown] == 0).any():
            instead = joined(sorted({_INSTEAD_OF_RELATIVE[each] for each in lacking}), "or")
            yield f"n/a: the measure is not defined there; where the truth is 0, use {instead}."
        else:
            yield "n/a: the measure is not defined there, or was not measured."
    if drawn := [name for name in data.parameters_with(shown) if name in data.design.drawn]:
        spread = " The SD is that of the errors." if "sd" in measures else ""
        truths = options.names.listed(drawn)
        yield f"Each replication is judged against its own true {truths}.{spread}"
    if data.design.summary_only and measures & {"median_ape", "median_bias", "q025", "q975"}:
        yield "Quantiles are from a sketch, and within 0.8% of the exact ones."


def _share_of_fits(measured: Measured, counts: Floats) -> Floats:
    """Some counts of fits, as a share of all the fits that each value was made from."""
    with np.errstate(invalid="ignore"):
        return measured.mean(counts) / measured.mean(measured.question.arrays["reps"])


def _remarks(data: ReportData, every: list[Measured], subset: Subset, which: Codes) -> list[str]:
    """The shares of fits that each entry leaves out. The failures are given once for each result,
    beside its first measure."""
    first, arrays, at = every[0], data.arrays, subset.at
    names = [each.name for each in every]
    leading = next((place for place, name in enumerate(names) if not name.endswith("_share")), -1)
    counts = {"failed": arrays["failed"], "missing": arrays.missing}
    shares = {w: _share_of_fits(first, each)[at] * (which == leading) for w, each in counts.items()}
    if places := [place for place, name in enumerate(names) if name in _OF_INTERVALS]:
        shares["none"] = first.mean(arrays["no_interval_share"])[at] * (which == places[0])
    return marks.remarks(**shares)


def _is_percent(measured: Measured) -> bool:
    return bool(measured.name) and MEASURES[measured.name].percent and measured.reference is None


def _side_by_side(every: list[Measured]) -> Dimension:
    """The dimension that divides a table of the estimates by its measures."""
    names = measure_names([each.question.measure for each in every])
    headings = [
        MEASURES[name].title + " (%)" * _is_percent(each) if each.name else name
        for name, each in zip(names, every, strict=True)
    ]
    return Dimension.of_labels("measure", names, headings)


def _quantity(every: list[Measured], subset: Subset, names: DisplayNames) -> str:
    first = every[0]
    if "measure" not in subset.axes:
        title = MEASURES[first.name].title if first.name else ""
        title = names.key(first.name) if first.name in names else title
        return first.title(title, percent=_is_percent(first), names=names)
    measures = subset.axes["measure"].renamed(names)
    headings = [measures.texts[code] for code in subset.levels(measures)] or measures.texts
    return joined(headings) + first.qualifiers(names)


def measure_table(
    data: ReportData, measures: Measures, parameter: str | None, options: TableOptions
) -> ReportTable:
    """The table of one measure of the estimates, or of several side by side."""
    asked, shape = _listed(measures), data.arrays.shape
    parameters = parameters_shown(data, parameter, options.where)
    is_of_fits = all(isinstance(each, str) and not MEASURES[each].by_parameter for each in asked)
    where, on_measures = _apart(options.where, asked)
    choices = MeasureOptions(where, options.relative_to, options.over)
    every = [
        measured_estimates(data, each, None if is_of_fits else parameters, choices)
        for each in asked
    ]
    subset, sources = every[0].subset, every[0].sources
    if len(every) > 1:
        subset = subset.crossed(_side_by_side(every)).where(on_measures)
        layout = layout_of_measures(subset, options)
    else:
        layout = layout_of(subset, options, _for_estimators)
    subset, left_out = shortened(subset, layout, options)

    at, which = subset.at, subset.positions.get("measure", np.zeros(len(subset), np.intp))
    if len(subset):
        shown, which = np.unique(which, return_inverse=True)
        every = [every[place] for place in shown]
    signs, legend = [np.full(shape, "")] * len(every), list[str]()
    if options.marks:
        signs, legend = marks.table_marks(data, every, subset.mask(shape), options.names)
    entries = _entries(
        _picked(which, at, (each.values for each in every)),
        _picked(which, at, (each.errors for each in every)),
        _picked(which, at, signs),
        np.array([*map(_is_percent, every)])[which],
        _remarks(data, every, subset, which),
    )
    notes = [
        shortening_note(left_out, options),
        _legend(options, legend),
        *_measure_notes(data, every, subset, options),
        *study_notes(data, sources.mask(shape) if where else None, options.names),
    ]
    quantity = _quantity(every, subset, options.names)
    return laid_out(data, subset, entries, layout, options, quantity, notes)


def _for_statistics(counts: dict[str, int]) -> tuple[list[str], list[str]]:
    varying = [axis for axis in ("statistic", "estimator") if counts.get(axis, 1) > 1]
    down = ["model"] if counts["model"] > 1 else []
    if "measure" in counts:
        return [*down, *varying, "n"], ["measure"]
    if down and not varying:
        return down, ["n"]
    return [*down, "n"], varying or ["statistic"]


def _output_notes(
    data: ReportData, group: StatisticGroup, output: str, measures: list[str], names: DisplayNames
) -> Iterable[str]:
    if data.design.summary_only and any(measure in QUANTILES for measure in measures):
        yield "Quantiles are from a sketch, and within 0.8% of the exact ones."
    if others := [f'"{name}"' for name in group.outputs if name != output]:
        yield f"Other outputs, which --output chooses: {joined(others)}."
    arrays = data.outputs(output)
    failed, reps = (arrays[name][data.of_group(group, arrays)].sum() for name in ("failed", "reps"))
    if failed:
        yield f"Failures (left out): {failed:,.0f} of {reps:,.0f}."
    for label, message in first_messages(data.statistics, "statistic").items():
        if label in group.labels:
            yield message_note(names.label(label, "statistic"), message)
    yield from data.design.omission_notes(names.label)
    yield from design_notes(data, names)


def statistic_table(
    data: ReportData,
    group: StatisticGroup,
    output: str | None,
    measure: Measures | None,
    options: TableOptions,
) -> ReportTable:
    """The table of one output of a statistic.

    By default it shows only the mean of an output that mcsim knows, such as a test's rejections.
    For any other output it shows the mean, the standard deviation and the quantiles.
    """
    output = group.output_named(output)
    arrays, description = data.outputs(output), group.description(output)
    is_derived = options.over or options.relative_to is not None
    usual = ["mean"] if description or is_derived else OUTPUT_MEASURES
    asked, names = _listed(measure or usual, of_output=True), options.names
    where, on_measures = _apart(options.where, asked)
    choices = MeasureOptions(where, options.relative_to, options.over)
    every = [measured_output(data, group, output, each, choices) for each in asked]
    first, measures = every[0], measure_names(asked)
    subset = first.subset
    if len(measures) > 1:
        subset = subset.crossed(Dimension.of_labels("measure", measures)).where(on_measures)
    layout = layout_of(subset, options, _for_statistics)
    subset, left_out = shortened(subset, layout, options)

    at, which = subset.at, subset.positions.get("measure", np.zeros(len(subset), int))
    is_rate = bool(description and description.is_rate) and first.reference is None
    is_mean = np.array([each.name == "mean" for each in every])[which]
    has_marks = is_mean & any(each.is_as_stored for each in every)
    remarks = marks.remarks(failed=_share_of_fits(first, arrays["failed"])[at])
    lacks_mean = _picked(which, at, (each.lacks_mean for each in every))
    signs = np.where(has_marks, marks.output_marks(data, group, output)[at], "")
    entries = _entries(
        _picked(which, at, (each.values for each in every)),
        _picked(which, at, (each.errors for each in every)),
        np.where(lacks_mean, marks.NO_MEAN, signs),
        is_mean & is_rate,
        np.where(which == 0, np.array(remarks, str), ""),
    )
    if len(measures) > 1:
        quantity = f'Output "{output}"{first.qualifiers(names)}'
    elif description and first.name == "mean":
        quantity = first.title(description.title, percent=is_rate, names=names)
    else:
        quantity = first.title(names.key(measures[0]), f' of "{output}"', names=names)
    shown = subset[has_marks].mask(arrays.shape)
    legend = marks.output_legend(data, group, output, shown, names) if shown.any() else []
    if lacks_mean.any() and marks.NO_MEAN not in signs:
        legend.append(marks.no_mean_legend("q50"))
    notes = [
        shortening_note(left_out, options),
        _legend(options, legend),
        _how_measured(every, options),
        *_output_notes(data, group, output, measures, names),
    ]
    return laid_out(data, subset, entries, layout, options, quantity, notes)


def _pairs_note(kind: str, shown: marks.Marks, options: TableOptions) -> str:
    error = "absolute" if kind == "mae" else "squared"
    sentences = [
        f"The difference is the first estimator's {error} error minus the second's, on the same "
        "series, so a negative one favours the first.",
        _legend(options, marks.pair_legend(shown)),
        "Replications where the two agree to solver tolerance are neither won nor lost.",
    ]
    return " ".join(filter(None, sentences))


def _with_pairs(subset: Subset, versus: Dimension, is_stored: Mask, where: Where) -> Subset:
    """Repeat each result for every estimator that it is compared with.

    There may be millions of pairs, so any results that `where` leaves out are dropped first.
    """
    if isinstance(where, Mapping):
        # Conditions that cannot be met are refused later, when all of them are applied.
        with contextlib.suppress(InputError):
            early = {
                name: each for name, each in where.items() if name not in ("versus", "quantity")
            }
            fewer = subset.where(early)
            subset = fewer if is_stored[fewer.at].any() else subset
    results, others = np.nonzero(is_stored[subset.at])
    subset = subset[results]
    return dataclasses.replace(
        subset,
        axes=subset.axes | {"versus": versus},
        positions=subset.positions | {"versus": others},
    )


def pairs_table(
    data: ReportData, parameter: str | None, statistic: str | None, options: TableOptions
) -> ReportTable:
    """The paired comparisons, of estimates by absolute error or of forecasts by squared error."""
    ranking: Ranking = data
    if statistic is None:
        kind, measure = "mae", "mae"
        chosen = data.of_parameters(parameters_shown(data, parameter, options.where))
    else:
        group = data.group_named(statistic)
        if not group.entries[0].is_forecast:
            raise InputError(
                f'estimators are compared in pairs on forecasts, and not on "{statistic}"'
            )
        kind, measure, ranking = "mse", "rmse", data.forecasts
        chosen = data.comparisons_of(group)

    shown = data.dimensions.axes["estimator"].texts[:-1]
    quantities = [f"{kind.upper()} difference", "won (%)", "lost (%)"]
    subset = Subset.of(data.dimensions, ranking.arrays, chosen)
    # A user's forecast that uses no estimator is listed beside the estimators, under its own label.
    if others := ranking.labels[len(shown) :]:
        shown = shown + others
        comparisons = [*map(str, ranking.arrays.axes["statistic"])]
        subset = subset.relabelled(
            Dimension.of_labels("estimator", ranking.labels, shown),
            Dimension.of_labels("statistic", comparisons),
        )
    is_stored = np.concatenate([block.stored_pairs for _, block in ranking.blocks()])
    subset = _with_pairs(
        subset, Dimension.of_labels("versus", ranking.labels, shown), is_stored, options.where
    )
    subset = subset.crossed(Dimension.of_labels("quantity", quantities)).where(options.where)
    compared = subset.axes["statistic" if statistic else "parameter"]
    errors, model, n, estimator, versus, quantity = (
        subset.axes[axis] for axis in ("errors", "model", "n", "estimator", "versus", "quantity")
    )
    if len(subset.levels(model)) > _MOST_MODELS_ACROSS and not options.as_stored:
        layout = Layout([errors, compared], [model, n, estimator, versus], [quantity])
    else:
        layout = Layout([errors, model, compared], [n, estimator, versus], [quantity])
    subset, left_out = shortened(subset, layout, options)

    at, which = (*subset.at, subset.positions["versus"]), subset.positions["quantity"]
    names = f"{kind}_difference", f"{kind}_difference_se", "won", "lost", "reps"
    difference, se, won, lost, reps, signs = ranking.of_pairs(
        at, lambda block: [*map(block.paired, names), marks.pair_marks(block, measure)]
    )
    signs = np.where(which == 0, signs, "")
    se[signs == marks.NO_MEAN] = np.nan
    entries = _entries(
        np.choose(which, [difference, won, lost]),
        np.choose(which, [se, *(np.sqrt(share * (1 - share) / reps) for share in (won, lost))]),
        signs,
        which > 0,
    )
    legend = (
        _pairs_note(kind, signs, options) if entries else "There are no two estimators to compare."
    )
    notes = [
        left_out and f"{left_out} CSV has them all.",
        legend,
        *design_notes(data, options.names),
    ]
    return laid_out(data, subset, entries, layout, options, "Paired comparisons", notes)


def main_measure(data: ReportData) -> str:
    """The measure of the table that is printed after a run.

    It is usually MAPE. It is MAE if a true value is near zero, the mean estimate if there is no
    true value, and Tovstik's criterion if the study asks for that.
    """
    if data.design.criterion_lags:
        return "criterion"
    has_truth = (data.measured("mae") & data.of_parameters(data.main_parameters)).any()
    return data.error_measure(data.main_parameters) if has_truth else "mean"


def main_tables(data: ReportData, options: TableOptions) -> list[ReportTable]:
    """The tables that are printed after a run."""
    tables = []
    # Intervals come first. Accuracy is left out if the study is about statistics or intervals and
    # has no two different estimates to compare.
    if data.studies_intervals:
        tables += [measure_table(data, name, None, options) for name in ("coverage", "width")]
    elif data.betas and data.measured("coverage").any():
        tables.append(measure_table(data, "coverage", ",".join(data.betas), options))
    if (len(data.estimators) > 1 and not data.fits_are_alike) or not (
        data.groups or data.studies_intervals
    ):
        tables.append(measure_table(data, main_measure(data), None, options))
    tables += [
        statistic_table(data, group, output, None, options)
        for group in data.groups
        for output in group.main_outputs
    ]
    if swept := data.dimensions.swept_axes:
        ranges = " ".join(f"{_PLURALS[axis]}: {data.dimensions.statement(axis)}." for axis in swept)
        notes = [ranges, *tables[0].notes]
        tables[0] = dataclasses.replace(tables[0], notes=notes)
    return tables
