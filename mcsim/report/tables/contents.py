"""The tables of a study: which results each holds, and how they are laid out."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from mcsim._checks import InputError
from mcsim._text import joined
from mcsim.report import marks
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData, StatisticGroup
from mcsim.report.dimensions import LEAST_SWEEP, Dimension, phrases, typical
from mcsim.report.measured import (
    OUTPUT_MEASURES,
    Measured,
    MeasureOptions,
    Over,
    checked_measure,
    measured_estimates,
    measured_output,
)
from mcsim.report.notes import (
    coverage_note,
    design_notes,
    first_messages,
    message_note,
    progress_note,
    study_notes,
)
from mcsim.report.subset import Subset
from mcsim.report.tables.formats import (
    COLUMNS_A_BAND,
    Labels,
    Panel,
    ReportTable,
    TableEntry,
    with_decimals,
)
from mcsim.study.factors import as_text
from mcsim.study.measures.ranking import Floats, Ranking
from mcsim.study.measures.registry import MEASURES, QUANTILES
from mcsim.study.results.measuring import MeasureOrFunction

# Dimensions as a user names them: a list, names with commas between, or None for the default.
DimensionNames = str | Sequence[str] | None

_MOST_MODELS_ACROSS, _MOST_SETTINGS_ACROSS = 8, 3
_PLURALS = {
    "model": "Models",
    "errors": "Distributions",
    "estimator": "Estimators",
    "statistic": "Statistics",
}
_HOW_TO_SEE_ALL = "To see them all, choose the rows or ask for CSV."
_LEAST_SHARE_SHOWN = 0.0051
_INSTEAD_OF_RELATIVE = {"mape": "mae", "median_ape": "mae", "relative_bias": "bias"}
_ERRORS_NOTE = "Monte Carlo standard errors are in parentheses."


class TableOptions(NamedTuple):
    """The user's choices of layout, levels and rounding, which every kind of table takes."""

    rows: DimensionNames = None
    columns: DimensionNames = None
    where: Where = None
    digits: int | None = None
    as_stored: bool = False
    """Whether a program will read the table, as with CSV. No level is then dropped or rounded."""
    most_rows: int = 250
    """A longer table shows only some levels of each factor, unless the user chose its layout."""
    relative_to: str | None = None
    over: Over = None
    typical: Literal["", "cells", "all"] = ""
    """What is held at one typical level where it would otherwise make more panels: nothing, the
    models, errors and sample sizes, or also the parameters and statistics."""


class Layout(NamedTuple):
    """The dimensions that run over the panels, down the rows and across the columns."""

    panels: list[Dimension]
    rows: list[Dimension]
    columns: list[Dimension]


# A default layout. Given the number of levels on each axis, it names the axes for the rows and
# those for the columns.
_Defaults = Callable[[dict[str, int]], tuple[list[str], list[str]]]


def _named(subset: Subset, chosen: DimensionNames) -> list[Dimension]:
    names = chosen.split(",") if isinstance(chosen, str) else chosen
    return [subset.named(name, "table dimension") for name in names or []]


def _along_sweeps(subset: Subset, inner: str, is_brief: bool) -> tuple[list[str], list[str]] | None:
    """Choose rows and columns that follow the study's swept factors, or None if it has none.

    One such factor runs down the rows, and a second runs across the columns. `inner` is the axis
    that heads the columns in the default layout. A brief table keeps that axis across the columns.
    """
    several = [dimension.name for dimension in subset.varying(subset.axes.values())]
    sizes = ["n"] if "n" in several else []
    plane = [each for each in subset.plane() or () if each.name != "n"]
    if len(plane) == 2 and not is_brief and all(map(subset.applies_to_all, plane)):
        names = [factor.name for factor in plane]
        return ([*names, *sizes], [inner]) if inner == "measure" else (names[:1], names[1:])

    long = (factor for factor, length in subset.sweeps if length >= LEAST_SWEEP)
    # If many models lack the swept factor, each would get a table of one row, so the models are
    # listed by label instead.
    suited = (each for each in long if each.axis != "model" or subset.filled([each]) > 0.75)
    if not (factor := next((each for each in suited if each.name != "n"), None)):
        return None
    rows = [factor.name] if subset.applies_to_all(factor) else [factor.axis, factor.name]
    if inner == "n":
        return rows, [inner]
    if inner == "measure" or subset.length(subset.axes["n"]) > 6:
        return [*rows, *sizes], [inner]
    if factor.axis != inner:
        return rows, [*sizes, inner]
    # The swept factor is an option of the estimators or statistics. They go down the rows, so the
    # models, errors and sample sizes go across.
    cells: list[str] = [axis for axis in ("errors", "model", "n") if axis in several]
    while subset.count([subset.axes[axis] for axis in cells]) > 2 * COLUMNS_A_BAND:
        cells.pop(0)
    return [*dict.fromkeys([inner, *rows])], cells or ["n"]


def _layout(subset: Subset, options: TableOptions, defaults: _Defaults) -> Layout:
    """Assign the dimensions to rows and columns, as the user chose or else by default.

    Any dimension that is left over gets a panel for each of its levels.
    """
    rows, columns = options.rows, options.columns
    defaults = _for_averages if options.over else defaults
    if rows is None and columns is None and not options.as_stored:
        counts = {axis: len(subset.levels(each)) for axis, each in subset.axes.items()}
        inner = defaults(counts)[1][-1]
        rows, columns = _along_sweeps(subset, inner, bool(options.typical)) or (None, None)
    down, across = _named(subset, rows), _named(subset, columns)
    if len(set(down + across)) < len(down + across):
        raise InputError("each dimension may be named only once in the rows and columns")

    # If the user names both "model" and a factor such as ar1, then "model" stands for the ways in
    # which the models differ other than in ar1.
    factors = [dimension for dimension in down + across if dimension.name != dimension.axis]
    spare = {dimension.axis: dimension for dimension in subset.others(factors)}
    counts = {axis: len(subset.levels(dimension)) for axis, dimension in spare.items()}
    if "estimator" in counts and not (options.where or options.over or factors):
        counts["estimator"] = len(subset.dimensions.design.estimators)
    down, across = ([spare.pop(each.name, each) for each in side] for side in (down, across))
    usual_down, usual_across = defaults(counts)
    for side, given, usual in ((across, columns, usual_across), (down, rows, usual_down)):
        if given is None:
            side += [spare.pop(axis) for axis in usual if axis in spare and any(spare[axis].texts)]
    for side in (down, across):
        if not side:
            if not spare:
                raise InputError("the rows and the columns each need a dimension")
            # An axis that has been averaged over has no labels, so it is the last choice.
            labelled = [axis for axis in spare if any(spare[axis].texts) or not options.over]
            side.append(spare.pop((labelled or [*spare])[-1]))
    return Layout([each for each in spare.values() if any(each.texts)], down, across)


def _typical_part(subset: Subset, layout: Layout, options: TableOptions) -> Subset:
    """Hold dimensions at typical levels, so that a sweep's table has few panels and columns."""
    cells = subset.dimensions.cells
    for dimension in layout.panels:
        # If a coefficient runs down the rows, its own estimates are the ones to show.
        keys = {each.key for each in layout.rows} if dimension.axis == "parameter" else ()
        swept = [code for code in subset.levels(dimension) if dimension.levels[code] in keys]
        if dimension.axis in cells or options.typical == "all":
            subset = subset.keeping(dimension, swept) if swept else subset
            subset = subset.at_typical_level(dimension)
    if options.typical != "all":
        return subset
    for dimension in layout.columns:
        if subset.count(layout.columns) <= COLUMNS_A_BAND - 2:
            break
        if dimension.axis in cells:
            subset = subset.at_typical_level(dimension)
        elif (
            dimension.name in subset.dimensions.swept_axes
            and dimension is subset.axes[dimension.axis]
        ):
            kinds, levels = subset.dimensions.kinds(dimension.axis), subset.levels(dimension)
            by_kind = ([code for code in levels if kinds[code] == kind] for kind in {*kinds})
            kept = [code for codes in by_kind for code in typical(codes, _MOST_SETTINGS_ACROSS)]
            subset = subset.keeping(dimension, kept)
    return subset


def _shortened(subset: Subset, layout: Layout, options: TableOptions) -> tuple[Subset, str]:
    """Shorten a table that would be thousands of lines long, unless the user asked for it."""
    if options.as_stored or options.rows is not None or options.columns is not None:
        return subset, ""

    def is_small(some: Subset) -> bool:
        bands = math.ceil(some.count(layout.columns) / COLUMNS_A_BAND)
        return some.count(layout.panels + layout.rows) * bands <= options.most_rows

    dimensions = [
        dimension
        for side in layout
        for dimension in side
        if dimension.key
        or dimension.axis in ("model", "errors")
        or len(subset.levels(dimension)) > 4 * COLUMNS_A_BAND
    ]
    part = _typical_part(subset, layout, options) if options.typical else subset
    held = "Only typical levels of the other factors are shown." if len(part) < len(subset) else ""
    part, thinned = part.thinned(dimensions, is_small)
    return part, f"{thinned} {held}".strip()


def _shortening_note(shortened: str, options: TableOptions) -> str:
    # Whatever shows tables at typical levels says once, for all of them, how to see the rest.
    return f"{shortened} {_HOW_TO_SEE_ALL}" if shortened and not options.typical else shortened


def _keys(subset: Subset, side: list[Dimension]) -> list[tuple[int, ...]]:
    codes = [subset.codes(dimension).tolist() for dimension in side]
    return list(zip(*codes, strict=True)) if side else [()] * len(subset)


def _panels(
    subset: Subset, entries: list[TableEntry], layout: Layout, options: TableOptions
) -> list[Panel]:
    def labels(side: list[Dimension], key: tuple[int, ...]) -> Labels:
        pairs = zip(side, key, strict=True)
        if options.as_stored:
            levels = (dimension.levels[code] for dimension, code in pairs)
            return tuple("" if level is None else as_text(level) for level in levels)
        if side is layout.panels:
            return tuple(phrases(side, key))
        # A heading that spans several columns includes its factor's name, as in "n = 50", since
        # that name appears nowhere else.
        if side is layout.columns:
            *outer, (last, code) = pairs
            named = (each.phrase(c) if each.key else each.texts[c] for each, c in outer)
            return (*named, last.texts[code])
        return tuple(dimension.texts[code] for dimension, code in pairs)

    panel_keys, row_keys, column_keys = (_keys(subset, side) for side in layout)
    entries = with_decimals(entries, column_keys, options.digits)
    by_panel: dict[tuple[int, ...], list[int]] = {}
    for position, key in enumerate(panel_keys):
        by_panel.setdefault(key, []).append(position)
    panels = []
    for key, members in sorted(by_panel.items()):
        rows, columns = (
            {each: labels(side, each) for each in sorted({keys[member] for member in members})}
            for side, keys in ((layout.rows, row_keys), (layout.columns, column_keys))
        )
        placed = {(rows[row_keys[m]], columns[column_keys[m]]): entries[m] for m in members}
        panels.append(
            Panel(labels(layout.panels, key), [*rows.values()], [*columns.values()], placed)
        )
    return panels


def _table(
    data: ReportData,
    subset: Subset,
    entries: list[TableEntry],
    layout: Layout,
    options: TableOptions,
    quantity: str,
    notes: Iterable[str],
) -> ReportTable:
    innermost = layout.columns[-1]
    return ReportTable(
        title=data.design.title,
        quantity=quantity,
        panel_names=[each.name for each in layout.panels],
        row_names=[each.name if options.as_stored else each.title for each in layout.rows],
        column_name=innermost.title if innermost.key else "",
        panels=_panels(subset, entries, layout, options),
        notes=[note for note in notes if note],
        caution=progress_note(data),
        digits=options.digits,
    )


def _entries(*columns: Iterable[object]) -> list[TableEntry]:
    """Make the entries of a table from parallel columns: the values, their standard errors, and
    then the other fields of `TableEntry`."""
    values, errors, *others = (np.asarray(column).tolist() for column in columns)
    numbers = ([None if math.isnan(x) else x for x in each] for each in (values, errors))
    return [TableEntry(*fields) for fields in zip(*numbers, *others, strict=True)]


def parameters_shown(data: ReportData, parameter: str | None, where: Where = None) -> list[str]:
    if parameter is not None and data.estimated:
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


def _for_averages(counts: dict[str, int]) -> tuple[list[str], list[str]]:
    """The default layout of a table of averages. What still varies goes down the rows."""
    several = [axis for axis in ("model", "parameter", "statistic", "n") if counts.get(axis, 1) > 1]
    inner = next(axis for axis in ("measure", "estimator", "statistic") if axis in counts)
    if inner == "measure" and counts.get("estimator", 1) > 1:
        several.append("estimator")
    fallback = ["errors"] if counts["errors"] > 1 else ["parameter"]
    return [axis for axis in several if axis != inner] or fallback, [inner]


def _measure_notes(data: ReportData, measured: Measured, subset: Subset) -> Iterable[str]:
    measure, shown = measured.name, subset.mask(data.arrays.shape)
    lacks_values = np.isnan(measured.values[shown]).any()
    if measured.over:
        shown = measured.sources.mask(data.arrays.shape)
    yield " ".join(measured.notes())
    if measure in ("coverage", "width"):
        yield coverage_note(data)
        if (data.arrays["no_interval_share"][shown] >= _LEAST_SHARE_SHOWN).any():
            yield '"none" gives the share of the fits that had no interval.'
    if lacks_values:
        if measure in _INSTEAD_OF_RELATIVE and (data.arrays["truth"][shown] == 0).any():
            instead = _INSTEAD_OF_RELATIVE[measure]
            yield f"n/a: the measure is not defined there; where the truth is 0, use {instead}."
        else:
            yield "n/a: the measure is not defined there, or was not measured."
    if drawn := [name for name in data.parameters_with(shown) if name in data.design.drawn]:
        spread = " The SD is that of the errors." if measure == "sd" else ""
        yield f"Each replication is judged against its own true {joined(drawn)}.{spread}"
    if data.design.summary_only and measure in ("median_ape", "median_bias", "q025", "q975"):
        yield "Quantiles are from a sketch, and within 0.8% of the exact ones."


def _share_of_fits(measured: Measured, counts: Floats) -> Floats:
    """Some counts of fits, as a share of all the fits that each value was made from."""
    with np.errstate(invalid="ignore"):
        return measured.mean(counts) / measured.mean(measured.question.arrays["reps"])


def measure_table(
    data: ReportData, measure: MeasureOrFunction, parameter: str | None, options: TableOptions
) -> ReportTable:
    measure, arrays = checked_measure(measure), data.arrays
    kind = MEASURES[measure] if isinstance(measure, str) else None
    parameters = parameters_shown(data, parameter, options.where)
    measured = measured_estimates(
        data,
        measure,
        None if kind and not kind.by_parameter else parameters,
        MeasureOptions(options.where, options.relative_to, options.over),
    )
    layout = _layout(measured.subset, options, _for_estimators)
    subset, shortened = _shortened(measured.subset, layout, options)

    at, name = subset.at, measured.name
    counts = {"failed": arrays["failed"], "missing": arrays.missing}
    shares = {word: _share_of_fits(measured, each)[at] for word, each in counts.items()}
    if name in ("coverage", "width"):
        shares["none"] = measured.mean(arrays["no_interval_share"])[at]
    if measured.is_as_stored:
        signs = marks.measure_marks(data, name)
        legend = marks.measure_legend(data, name, subset.mask(arrays.shape))
    else:
        signs, legend = marks.derived_marks(data, measured)
    is_percent = bool(kind and kind.percent) and measured.reference is None
    entries = _entries(
        measured.values[at],
        measured.errors[at],
        signs[at],
        [is_percent] * len(subset),
        [""] * len(subset) if name.endswith("_share") else marks.remarks(**shares),
    )
    notes = [
        _shortening_note(shortened, options),
        " ".join([_ERRORS_NOTE, *legend]),
        *_measure_notes(data, measured, subset),
        *study_notes(data, measured.sources.mask(arrays.shape) if options.where else None),
    ]
    quantity = measured.title(kind.title if kind else "", percent=is_percent)
    return _table(data, subset, entries, layout, options, quantity, notes)


def _for_statistics(counts: dict[str, int]) -> tuple[list[str], list[str]]:
    varying = [axis for axis in ("statistic", "estimator") if counts.get(axis, 1) > 1]
    down = ["model"] if counts["model"] > 1 else []
    if "measure" in counts:
        return [*down, *varying, "n"], ["measure"]
    if down and not varying:
        return down, ["n"]
    return [*down, "n"], varying or ["statistic"]


def _output_notes(
    data: ReportData, group: StatisticGroup, output: str, measures: list[str]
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
            yield message_note(label, message)
    yield from data.design.omission_notes()
    yield from design_notes(data)


def statistic_table(
    data: ReportData,
    group: StatisticGroup,
    output: str | None,
    measure: MeasureOrFunction | None,
    options: TableOptions,
) -> ReportTable:
    """The table of one output of a statistic.

    By default it shows only the mean of an output that mcsim knows, such as a test's rejections.
    For any other output it shows the mean, the standard deviation and the quantiles.
    """
    output = group.output_named(output)
    arrays, description = data.outputs(output), group.description(output)
    is_derived = options.over or options.relative_to is not None
    asked: Sequence[MeasureOrFunction] = ["mean"] if description or is_derived else OUTPUT_MEASURES
    if measure:
        named: Sequence[MeasureOrFunction] = (
            measure.split(",") if isinstance(measure, str) else [measure]
        )
        asked = list(dict.fromkeys(checked_measure(each, of_output=True) for each in named))
    # A condition on the measures can be applied only once they have been put side by side.
    where, on_measures = options.where, None
    if len(asked) > 1 and isinstance(where, Mapping) and "measure" in where:
        where = dict(where)
        on_measures = {"measure": where.pop("measure")}
    choices = MeasureOptions(where, options.relative_to, options.over)
    every = [measured_output(data, group, output, each, choices) for each in asked]
    first, measures = every[0], [each.name for each in every]
    subset = first.subset
    if len(measures) > 1:
        subset = subset.crossed(Dimension.of_labels("measure", measures)).where(on_measures)
    layout = _layout(subset, options, _for_statistics)
    subset, shortened = _shortened(subset, layout, options)

    at, which = subset.at, subset.positions.get("measure", np.zeros(len(subset), int))
    is_rate = bool(description and description.is_rate) and first.reference is None
    is_mean = np.array(measures)[which] == "mean"
    has_marks = is_mean & first.is_as_stored
    remarks = marks.remarks(failed=_share_of_fits(first, arrays["failed"])[at])
    lacks_mean = np.choose(which, [each.lacks_mean[at] for each in every])
    signs = np.where(has_marks, marks.output_marks(data, group, output)[at], "")
    entries = _entries(
        np.choose(which, [each.values[at] for each in every]),
        np.choose(which, [each.errors[at] for each in every]),
        np.where(lacks_mean, marks.NO_MEAN, signs),
        is_mean & is_rate,
        np.where(which == 0, np.array(remarks, str), ""),
    )
    if len(measures) > 1:
        quantity = first.title(f'Output "{output}"')
    elif description and measures == ["mean"]:
        quantity = first.title(description.title, percent=is_rate)
    else:
        quantity = first.title(measures[0], f' of "{output}"')
    shown = subset[has_marks].mask(arrays.shape)
    legend = marks.output_legend(data, group, output, shown) if shown.any() else []
    if lacks_mean.any() and marks.NO_MEAN not in signs:
        legend.append(marks.no_mean_legend("q50"))
    notes = [_shortening_note(shortened, options), " ".join([_ERRORS_NOTE, *legend])]
    notes.append(" ".join(dict.fromkeys(note for each in every for note in each.notes())))
    notes += _output_notes(data, group, output, measures)
    return _table(data, subset, entries, layout, options, quantity, notes)


def _pairs_note(kind: str, shown: marks.Marks) -> str:
    error = "absolute" if kind == "mae" else "squared"
    return " ".join(
        [
            f"The difference is the first estimator's {error} error minus the second's, on the "
            "same series, so a negative one favours the first.",
            _ERRORS_NOTE,
            *marks.pair_legend(shown),
            "Replications where the two agree to solver tolerance are neither won nor lost.",
        ]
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
    subset = subset.crossed(Dimension.of_labels("versus", ranking.labels, shown))
    subset = subset[ranking.stored_pairs[*subset.at, subset.positions["versus"]]]
    subset = subset.crossed(Dimension.of_labels("quantity", quantities)).where(options.where)
    compared = subset.axes["statistic" if statistic else "parameter"]
    errors, model, n, estimator, versus, quantity = (
        subset.axes[axis] for axis in ("errors", "model", "n", "estimator", "versus", "quantity")
    )
    if len(subset.levels(model)) > _MOST_MODELS_ACROSS and not options.as_stored:
        layout = Layout([errors, compared], [model, n, estimator, versus], [quantity])
    else:
        layout = Layout([errors, model, compared], [n, estimator, versus], [quantity])
    subset, shortened = _shortened(subset, layout, options)

    at, which = (*subset.at, subset.positions["versus"]), subset.positions["quantity"]
    names = f"{kind}_difference", f"{kind}_difference_se", "won", "lost", "reps"
    difference, se, won, lost, reps = (ranking.paired(name)[at] for name in names)
    signs = np.where(which == 0, marks.pair_marks(ranking, measure)[at], "")
    se[signs == marks.NO_MEAN] = np.nan
    entries = _entries(
        np.choose(which, [difference, won, lost]),
        np.choose(which, [se, *(np.sqrt(share * (1 - share) / reps) for share in (won, lost))]),
        signs,
        which > 0,
    )
    legend = _pairs_note(kind, signs) if entries else "There are no two estimators to compare."
    notes = [shortened and f"{shortened} CSV has them all.", legend, *design_notes(data)]
    return _table(data, subset, entries, layout, options, "Paired comparisons", notes)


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
