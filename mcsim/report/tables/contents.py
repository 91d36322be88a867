"""The tables of a study: which results each holds, and how they are laid out."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mcsim._checks import InputError, choose
from mcsim._text import joined
from mcsim.report import marks
from mcsim.report.data import Group, View, first_messages, measure_named, message_note
from mcsim.report.subset import LEAST_SWEEP, Dimension, Selection, Where, phrases
from mcsim.report.tables.formats import COLUMNS_A_BAND, Entry, Grid, Labels, Panel, with_decimals
from mcsim.study.factors import as_text
from mcsim.study.measures.ranking import Ranking
from mcsim.study.measures.registry import MEASURES, QUANTILES

# Dimensions as a user names them: a list, names with commas between, or None for the default.
Chosen = str | Sequence[str] | None

OUTPUT_MEASURES = ["mean", "sd", *QUANTILES]
_MOST_MODELS_ACROSS, _MOST_ROWS_PRINTED = 8, 80
_PLURALS = {
    "model": "Models",
    "errors": "Distributions",
    "estimator": "Estimators",
    "statistic": "Statistics",
}
_HOW_TO_SEE_ALL = "To see them all, choose the rows or ask for CSV."
_LEAST_SHARE_SHOWN = 0.0051
_ERRORS_NOTE = "Monte Carlo standard errors are in parentheses."


class Request(NamedTuple):
    """What is asked of a table, whatever it holds."""

    rows: Chosen = None
    columns: Chosen = None
    where: Where = None
    digits: int | None = None
    as_stored: bool = False
    """Whether it is for a program to read. It is then whole, and its labels are not rounded."""
    most_rows: int = 250
    """A table that was given no layout keeps only some levels of each factor beyond this."""


class Layout(NamedTuple):
    """The dimensions that run over the panels, down the rows and across the columns."""

    panels: list[Dimension]
    rows: list[Dimension]
    columns: list[Dimension]


# A rule that takes the number of levels left on each axis, and chooses the axes for the rows and
# the columns.
_Defaults = Callable[[dict[str, int]], tuple[list[str], list[str]]]


def _named(selection: Selection, chosen: Chosen) -> list[Dimension]:
    names = chosen.split(",") if isinstance(chosen, str) else chosen
    return [selection.named(name, "table dimension") for name in names or []]


def _along_sweeps(selection: Selection, inner: str) -> tuple[list[str], list[str]] | None:
    """The rows and columns that show a sweep as a map or as a curve; None if there is no sweep.

    `inner` is the axis that would otherwise head the columns.
    """
    several = [dimension.name for dimension in selection.varying(selection.axes.values())]
    sizes = ["n"] if "n" in several else []
    plane = [each for each in selection.plane() or () if each.name != "n"]
    if len(plane) == 2 and all(map(selection.applies_to_all, plane)):
        names = [factor.name for factor in plane]
        return ([*names, *sizes], [inner]) if inner == "measure" else (names[:1], names[1:])

    long = (factor for factor, length in selection.sweeps if length >= LEAST_SWEEP)
    # A few models beside a sweep would each have a table of one row, so labels serve better.
    suited = (each for each in long if each.axis != "model" or selection.filled([each]) > 0.75)
    if not (factor := next((each for each in suited if each.name != "n"), None)):
        return None
    rows = [factor.name] if selection.applies_to_all(factor) else [factor.axis, factor.name]
    if inner == "n":
        return rows, [inner]
    if inner == "measure" or selection.length(selection.axes["n"]) > 6:
        return [*rows, *sizes], [inner]
    if factor.axis != inner:
        return rows, [*sizes, inner]
    # The procedures go down the rows, so the cells go across.
    cells: list[str] = [axis for axis in ("errors", "model", "n") if axis in several]
    while selection.count([selection.axes[axis] for axis in cells]) > 2 * COLUMNS_A_BAND:
        cells.pop(0)
    return [*dict.fromkeys([inner, *rows])], cells or ["n"]


def _layout(selection: Selection, request: Request, defaults: _Defaults) -> Layout:
    """The user's choice comes first, then the defaults. What is left over makes the panels."""
    rows, columns = request.rows, request.columns
    if rows is None and columns is None and not request.as_stored:
        counts = {axis: len(selection.levels(each)) for axis, each in selection.axes.items()}
        rows, columns = _along_sweeps(selection, defaults(counts)[1][-1]) or (None, None)
    down, across = _named(selection, rows), _named(selection, columns)
    if len(set(down + across)) < len(down + across):
        raise InputError("each dimension may be named only once in the rows and columns")

    # Beside one of its factors, "model" means whatever else tells the models apart.
    factors = [dimension for dimension in down + across if dimension.name != dimension.axis]
    spare = {dimension.axis: dimension for dimension in selection.others(factors)}
    counts = {axis: len(selection.levels(dimension)) for axis, dimension in spare.items()}
    if "estimator" in counts and not (request.where or factors):
        counts["estimator"] = len(selection.dimensions.design.estimators)
    down, across = ([spare.pop(each.name, each) for each in side] for side in (down, across))
    usual_down, usual_across = defaults(counts)
    for side, given, usual in ((across, columns, usual_across), (down, rows, usual_down)):
        if given is None:
            side += [spare.pop(axis) for axis in usual if axis in spare and any(spare[axis].texts)]
    for side in (down, across):
        if not side:
            if not spare:
                raise InputError("the rows and the columns each need a dimension")
            side.append(spare.popitem()[1])
    return Layout([each for each in spare.values() if any(each.texts)], down, across)


def _shortened(selection: Selection, layout: Layout, request: Request) -> tuple[Selection, str]:
    """Shorten a table that would be thousands of lines long, unless the user asked for it."""
    if request.as_stored or request.rows is not None or request.columns is not None:
        return selection, ""

    def is_small(some: Selection) -> bool:
        bands = math.ceil(some.count(layout.columns) / COLUMNS_A_BAND)
        return some.count(layout.panels + layout.rows) * bands <= request.most_rows

    dimensions = [
        dimension
        for side in layout
        for dimension in side
        if dimension.key
        or dimension.axis in ("model", "errors")
        or len(selection.levels(dimension)) > 4 * COLUMNS_A_BAND
    ]
    return selection.thinned(dimensions, is_small)


def _keys(selection: Selection, side: list[Dimension]) -> list[tuple[int, ...]]:
    codes = [selection.codes(dimension).tolist() for dimension in side]
    return list(zip(*codes, strict=True)) if side else [()] * len(selection)


def _panels(
    selection: Selection, entries: list[Entry], layout: Layout, request: Request
) -> list[Panel]:
    def labels(side: list[Dimension], key: tuple[int, ...]) -> Labels:
        pairs = zip(side, key, strict=True)
        if request.as_stored:
            levels = (dimension.levels[code] for dimension, code in pairs)
            return tuple("" if level is None else as_text(level) for level in levels)
        if side is layout.panels:
            return tuple(phrases(side, key))
        if side is layout.columns:  # The outer headings stand alone, so they say what they are.
            *outer, (last, code) = pairs
            named = (each.phrase(c) if each.key else each.texts[c] for each, c in outer)
            return (*named, last.texts[code])
        return tuple(dimension.texts[code] for dimension, code in pairs)

    panel_keys, row_keys, column_keys = (_keys(selection, side) for side in layout)
    entries = with_decimals(entries, column_keys, request.digits)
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


def _grid(
    view: View,
    selection: Selection,
    entries: list[Entry],
    layout: Layout,
    request: Request,
    quantity: str,
    notes: Iterable[str],
) -> Grid:
    innermost = layout.columns[-1]
    return Grid(
        title=view.design.title,
        quantity=quantity,
        panel_names=[each.name for each in layout.panels],
        row_names=[each.name if request.as_stored else each.title for each in layout.rows],
        column_name=innermost.title if innermost.key else "",
        panels=_panels(selection, entries, layout, request),
        notes=[note for note in notes if note],
        caution=view.progress_note(),
        digits=request.digits,
    )


def _entries(*columns: Iterable[object]) -> list[Entry]:
    """Make entries from the values, their standard errors and the other fields, in that order."""
    values, errors, *others = (np.asarray(column).tolist() for column in columns)
    numbers = ([None if math.isnan(x) else x for x in each] for each in (values, errors))
    return [Entry(*fields) for fields in zip(*numbers, *others, strict=True)]


def parameters_shown(view: View, parameter: str | None, where: Where = None) -> list[str]:
    if parameter is not None and view.estimated:
        return [view.parameter_named(name) for name in parameter.split(",")]
    return (
        view.estimated if isinstance(where, dict) and "parameter" in where else view.main_parameters
    )


def _as_in_abeds_tables(counts: dict[str, int]) -> tuple[list[str], list[str]]:
    several = [axis for axis in ("model", "parameter") if counts.get(axis, 1) > 1]
    is_wide = "parameter" not in several and counts["model"] <= _MOST_MODELS_ACROSS
    return [*several, "n"], ["model", "estimator"] if is_wide else ["estimator"]


def _measure_notes(view: View, measure: str, selection: Selection) -> Iterable[str]:
    shown = selection.mask(view.arrays.shape)
    yield " ".join([_ERRORS_NOTE, *marks.measure_legend(view, measure, shown)])
    if measure in ("coverage", "width"):
        yield view.coverage_note()
        if (view.arrays["no_interval_share"][shown] >= _LEAST_SHARE_SHOWN).any():
            yield '"none" gives the share of the fits that had no interval.'
    if (shown & ~view.measured(measure)).any():
        if measure in ("mape", "median_ape") and (view.arrays["truth"][shown] == 0).any():
            yield "n/a: the measure is not defined there; where the truth is 0, use mae."
        else:
            yield "n/a: the measure is not defined there, or was not measured."
    if drawn := [name for name in view.parameters_with(shown) if name in view.design.drawn]:
        spread = " The SD is that of the errors." if measure == "sd" else ""
        yield f"Each replication is judged against its own true {joined(drawn)}.{spread}"
    if view.design.summary_only and (measure == "median_ape" or measure in ("q025", "q975")):
        yield "Quantiles are from a sketch, and within 0.8% of the exact ones."


def measure_grid(view: View, measure: str, parameter: str | None, request: Request) -> Grid:
    measure, arrays = measure_named(measure), view.arrays
    kind, parameters = MEASURES[measure], parameters_shown(view, parameter, request.where)
    if kind.by_parameter:
        selection = view.selection(view.of_parameters(parameters))
    else:
        selection = view.selection(view.fits).without("parameter")
    selection = selection.where(request.where)
    chosen = selection.mask(arrays.shape) if request.where else None
    layout = _layout(selection, request, _as_in_abeds_tables)
    selection, shortened = _shortened(selection, layout, request)

    at = selection.at
    reps = arrays["reps"][at]
    shares = {"failed": arrays["failed"][at] / reps, "missing": arrays.missing[at] / reps}
    if measure in ("coverage", "width"):
        shares["none"] = arrays["no_interval_share"][at]
    entries = _entries(
        arrays[measure][at],
        arrays[f"{measure}_se"][at],
        marks.measure_marks(view, measure)[at],
        [kind.percent] * len(selection),
        [""] * len(selection) if measure.endswith("_share") else marks.remarks(**shares),
    )
    notes = [
        shortened and f"{shortened} {_HOW_TO_SEE_ALL}",
        *_measure_notes(view, measure, selection),
        *view.study_notes(chosen),
    ]
    quantity = f"{kind.title} (%)" if kind.percent else kind.title
    return _grid(view, selection, entries, layout, request, quantity, notes)


def _for_statistics(counts: dict[str, int]) -> tuple[list[str], list[str]]:
    varying = [axis for axis in ("statistic", "estimator") if counts.get(axis, 1) > 1]
    down = ["model"] if counts["model"] > 1 else []
    if "measure" in counts:
        return [*down, *varying, "n"], ["measure"]
    if down and not varying:
        return down, ["n"]
    return [*down, "n"], varying or ["statistic"]


def _output_notes(view: View, group: Group, output: str, measures: list[str]) -> Iterable[str]:
    if view.design.summary_only and any(measure in QUANTILES for measure in measures):
        yield "Quantiles are from a sketch, and within 0.8% of the exact ones."
    if others := [f'"{name}"' for name in group.outputs if name != output]:
        yield f"Other outputs, which --output chooses: {joined(others)}."
    arrays = view.outputs(output)
    failed, reps = (arrays[name][view.of_group(group, arrays)].sum() for name in ("failed", "reps"))
    if failed:
        yield f"Failures (left out): {failed:,.0f} of {reps:,.0f}."
    for label, message in first_messages(view.statistics, "statistic").items():
        if label in group.labels:
            yield message_note(label, message)
    yield from view.design.omission_notes()
    yield view.design_note()


def statistic_grid(
    view: View, group: Group, output: str | None, measure: str | None, request: Request
) -> Grid:
    """The table of a statistic.

    By default it shows the mean of an output whose meaning is known, and every measure of any
    other.
    """
    output = group.output_named(output)
    arrays, meaning = view.outputs(output), group.meaning(output)
    measures = ["mean"] if meaning else OUTPUT_MEASURES
    if measure:
        asked = (
            choose(each, OUTPUT_MEASURES, "measure of a statistic") for each in measure.split(",")
        )
        measures = list(dict.fromkeys(asked))
    selection = view.output_selection(group, arrays)
    if len(measures) > 1:
        selection = selection.crossed(Dimension.of_labels("measure", measures))
    selection = selection.where(request.where)
    layout = _layout(selection, request, _for_statistics)
    selection, shortened = _shortened(selection, layout, request)

    at, which = selection.at, selection.positions.get("measure", np.zeros(len(selection), int))
    is_rate, is_mean = bool(meaning and meaning.is_rate), np.array(measures)[which] == "mean"
    remarks = marks.remarks(failed=arrays["failed"][at] / arrays["reps"][at])
    lacks_mean = np.choose(which, [arrays.lacks_mean(name)[at] for name in measures])
    signs = np.where(is_mean, marks.output_marks(view, group, output)[at], "")
    entries = _entries(
        np.choose(which, [arrays[name][at] for name in measures]),
        np.choose(which, [arrays[f"{name}_se"][at] for name in measures]),
        np.where(lacks_mean, marks.NO_MEAN, signs),
        is_mean & is_rate,
        np.where(which == 0, np.array(remarks, str), ""),
    )
    if len(measures) > 1:
        quantity = f'Output "{output}"'
    elif meaning and measures == ["mean"]:
        quantity = meaning.title + (" (%)" if is_rate else "")
    else:
        quantity = f'{measures[0]} of "{output}"'
    shown = selection[is_mean].mask(arrays.shape)
    legend = marks.output_legend(view, group, output, shown) if shown.any() else []
    if lacks_mean.any() and marks.NO_MEAN not in signs:
        legend.append(marks.no_mean_legend("q50"))
    notes = [shortened and f"{shortened} {_HOW_TO_SEE_ALL}", " ".join([_ERRORS_NOTE, *legend])]
    notes += _output_notes(view, group, output, measures)
    return _grid(view, selection, entries, layout, request, quantity, notes)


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


def paired_grid(view: View, parameter: str | None, statistic: str | None, request: Request) -> Grid:
    """The paired comparisons, of estimates by absolute error or of forecasts by squared error."""
    ranking: Ranking = view
    if statistic is None:
        kind, measure = "mae", "mae"
        chosen = view.of_parameters(parameters_shown(view, parameter, request.where))
    else:
        group = view.group_named(statistic)
        if not group.entries[0].is_forecast:
            raise InputError(
                f'estimators are compared in pairs on forecasts, and not on "{statistic}"'
            )
        kind, measure, ranking = "mse", "rmse", view.forecasts
        chosen = view.comparisons_of(group)

    shown = view.dimensions.axes["estimator"].texts[:-1]
    quantities = [f"{kind.upper()} difference", "won (%)", "lost (%)"]
    selection = Selection.of(view.dimensions, ranking.arrays, chosen)
    # These forecasts are ranked under their own labels.
    if others := ranking.labels[len(shown) :]:
        shown = shown + others
        contests = [*map(str, ranking.arrays.axes["statistic"])]
        selection = selection.relabelled(
            Dimension.of_labels("estimator", ranking.labels, shown),
            Dimension.of_labels("statistic", contests),
        )
    selection = selection.crossed(Dimension.of_labels("versus", ranking.labels, shown))
    selection = selection[ranking.stored_pairs[*selection.at, selection.positions["versus"]]]
    selection = selection.crossed(Dimension.of_labels("quantity", quantities)).where(request.where)
    subject = selection.axes["statistic" if statistic else "parameter"]
    errors, model, n, estimator, versus, quantity = (
        selection.axes[axis] for axis in ("errors", "model", "n", "estimator", "versus", "quantity")
    )
    if len(selection.levels(model)) > _MOST_MODELS_ACROSS and not request.as_stored:
        layout = Layout([errors, subject], [model, n, estimator, versus], [quantity])
    else:
        layout = Layout([errors, model, subject], [n, estimator, versus], [quantity])
    selection, shortened = _shortened(selection, layout, request)

    at, which = (*selection.at, selection.positions["versus"]), selection.positions["quantity"]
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
    notes = [shortened and f"{shortened} CSV has them all.", legend, view.design_note()]
    return _grid(view, selection, entries, layout, request, "Paired comparisons", notes)


def main_measure(view: View) -> str:
    """The measure that a study opens with: MAPE, unless a truth is zero or nothing has a truth."""
    if view.design.criterion_lags:
        return "criterion"
    has_truth = (view.measured("mae") & view.of_parameters(view.main_parameters)).any()
    return view.error_measure(view.main_parameters) if has_truth else "mean"


def main_grids(view: View) -> list[Grid]:
    """The tables that are printed after a run."""
    request, grids = Request(most_rows=_MOST_ROWS_PRINTED), []
    # Beside statistics, a single estimator is there only to supply their fits.
    if view.studies_intervals:
        grids += [measure_grid(view, name, None, request) for name in ("coverage", "width")]
    elif view.betas and view.measured("coverage").any():
        grids.append(measure_grid(view, "coverage", ",".join(view.betas), request))
    if (len(view.estimators) > 1 and not view.fits_are_alike) or not (
        view.groups or view.studies_intervals
    ):
        grids.append(measure_grid(view, main_measure(view), None, request))
    grids += [
        statistic_grid(view, group, output, None, request)
        for group in view.groups
        for output in group.main_outputs
    ]
    if swept := view.dimensions.swept_axes:
        statements = view.dimensions.statements()
        ranges = " ".join(f"{_PLURALS[axis]}: {statements[axis]}." for axis in swept)
        notes = [f"{ranges} mcsim report draws the sweep.", *grids[0].notes]
        grids[0] = dataclasses.replace(grids[0], notes=notes)
    return grids
