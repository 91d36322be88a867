"""How results are laid out as a table: its panels, rows and columns, and the levels shown."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

from mcsim._checks import InputError
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData
from mcsim.report.dimensions import LEAST_SWEEP, Dimension, phrases, typical
from mcsim.report.labels import STORED_NAMES, DisplayNames, escaped, without_keys
from mcsim.report.measured import Over
from mcsim.report.notes import progress_note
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

# Dimensions as a user names them: a list, names with commas between, or None for the default.
DimensionNames = str | Sequence[str] | None

_MOST_SETTINGS_ACROSS, _MOST_MEASURES_ACROSS = 3, 9
_HOW_TO_SEE_ALL = "To see them all, choose the rows or ask for CSV."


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
    names: DisplayNames = STORED_NAMES
    se: bool = True
    marks: bool = True
    notes: bool = True


class Layout(NamedTuple):
    """The dimensions that run over the panels, down the rows and across the columns."""

    panels: list[Dimension]
    rows: list[Dimension]
    columns: list[Dimension]

    def renamed(self, names: DisplayNames) -> "Layout":
        return Layout(*([each.renamed(names) for each in side] for side in self))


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


def _for_averages(counts: dict[str, int]) -> tuple[list[str], list[str]]:
    """The default layout of a table of averages. What still varies goes down the rows."""
    several = [axis for axis in ("model", "parameter", "statistic", "n") if counts.get(axis, 1) > 1]
    inner = next(axis for axis in ("measure", "estimator", "statistic") if axis in counts)
    if inner == "measure" and counts.get("estimator", 1) > 1:
        several.append("estimator")
    fallback = ["errors"] if counts["errors"] > 1 else ["parameter"]
    return [axis for axis in several if axis != inner] or fallback, [inner]


def layout_of(subset: Subset, options: TableOptions, defaults: _Defaults) -> Layout:
    """Assign the dimensions to rows and columns, as the user chose or else by default.

    Any dimension that is left over gets a panel for each of its levels.
    """
    rows, columns = options.rows, options.columns
    defaults = _for_averages if options.over else defaults
    if rows is None and columns is None and not options.as_stored:
        counts = {axis: len(subset.levels(each)) for axis, each in subset.axes.items()}
        inner = defaults(counts)[1][-1]
        rows, columns = _along_sweeps(subset, inner, bool(options.typical)) or (None, None)
    return _assigned(subset, options._replace(rows=rows, columns=columns), defaults)


def _for_measures(counts: dict[str, int]) -> tuple[list[str], list[str]]:
    """The default layout of several measures, which go side by side under each estimator.

    If that is too wide, the estimators go down the rows, and the measures go under each n.
    """
    several = [axis for axis in ("model", "parameter", "n") if counts.get(axis, 1) > 1]
    room = _MOST_MEASURES_ACROSS // counts.get("measure", 1)
    down = [*dict.fromkeys([*several, "n", "estimator"])]
    if several and counts.get("estimator", math.inf) <= room:
        return down, ["estimator", "measure"]
    return down, ["n", "measure"] if 1 < counts.get("n", 1) <= room else ["measure"]


def _by_factors(subset: Subset, dimension: Dimension, names: DisplayNames) -> list[Dimension]:
    """Replace the models' or the distributions' labels by their numeric factors, if the labels only
    list those. A column of "ma1=0.5" and "ma1=0.9" becomes one of 0.5 and 0.9, headed "ma1"."""
    if dimension.axis not in ("model", "errors") or dimension is not subset.axes[dimension.axis]:
        return [dimension]
    factors = subset.varying(each for each in subset.factors if each.axis == dimension.axis)
    labels = [dimension.texts[code] for code in subset.levels(dimension)]
    if not (factors and all(each.is_numeric and subset.applies_to_all(each) for each in factors)):
        return [dimension]
    keys = [each.key for each in factors]
    has_own_labels = any(label in names or without_keys(label, keys) for label in labels)
    return [dimension] if has_own_labels or subset.count(factors) < len(labels) else factors


def layout_of_measures(subset: Subset, options: TableOptions) -> Layout:
    """The layout of several measures of the estimates, which never get panels of their own."""

    def defaults(counts: dict[str, int]) -> tuple[list[str], list[str]]:
        shown = {"estimator": len(subset.levels(subset.axes["estimator"]))} if is_plain else {}
        down, across = _for_measures(counts | shown)
        return ["errors"] * ("errors" in subset.dimensions.swept_axes) + down, across

    is_plain = options.rows is None and options.columns is None
    panels, rows, columns = _assigned(subset, options, defaults)
    if (measures := subset.axes["measure"]) in panels:
        panels.remove(measures)
        columns.append(measures)
    if options.rows is None and not options.as_stored:
        rows = [each for whole in rows for each in _by_factors(subset, whole, options.names)]
    return Layout(panels, rows, columns)


def _assigned(subset: Subset, options: TableOptions, defaults: _Defaults) -> Layout:
    rows, columns = options.rows, options.columns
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


def shortened(subset: Subset, layout: Layout, options: TableOptions) -> tuple[Subset, str]:
    """Shorten a table that would be thousands of lines long, unless the user asked for it.

    Returns the results that are left, and a note that says so.
    """
    if options.as_stored or options.rows is not None or options.columns is not None:
        return subset, ""

    # Several measures may take as much room as they would in tables of their own.
    tables = len(subset.axes["measure"].levels) if _has_several_measures(subset) else 1

    def is_small(some: Subset) -> bool:
        bands = math.ceil(some.count(layout.columns) / COLUMNS_A_BAND)
        return some.count(layout.panels + layout.rows) * bands <= tables * options.most_rows

    dimensions = [
        dimension.renamed(options.names)
        for side in layout
        for dimension in side
        if dimension.key
        or dimension.axis in ("model", "errors")
        or len(subset.levels(dimension)) > 4 * COLUMNS_A_BAND
    ]
    part = _typical_part(subset, layout, options) if options.typical else subset
    held = "Only typical levels of the other factors are shown." if len(part) < len(subset) else ""
    part, thinned = part.thinned(dimensions, is_small)
    note = f"{thinned} {held}".strip()
    if note and not options.notes:
        warnings.warn(f"{escaped(note, str)} {_HOW_TO_SEE_ALL}", stacklevel=4)
    return part, note


def shortening_note(note: str, options: TableOptions) -> str:
    # Whatever shows tables at typical levels says once, for all of them, how to see the rest.
    return f"{note} {_HOW_TO_SEE_ALL}" if note and not options.typical else note


def _has_several_measures(subset: Subset) -> bool:
    """Whether a table shows several measures of the estimates, as opposed to a statistic's."""
    return "measure" in subset.axes and "statistic" not in subset.axes


def _keys(subset: Subset, side: list[Dimension]) -> list[tuple[int, ...]]:
    codes = [subset.codes(dimension).tolist() for dimension in side]
    return list(zip(*codes, strict=True)) if side else [()] * len(subset)


def _stored_text(dimension: Dimension, code: int, names: DisplayNames) -> str:
    if (level := dimension.levels[code]) is None:
        return ""
    return as_text(level) if dimension.key else names.label(level, dimension.axis)


def _panels(
    subset: Subset, entries: list[TableEntry], layout: Layout, options: TableOptions
) -> list[Panel]:
    def labels(side: list[Dimension], key: tuple[int, ...]) -> Labels:
        pairs = zip(side, key, strict=True)
        if options.as_stored:
            return tuple(_stored_text(dimension, code, options.names) for dimension, code in pairs)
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
    # Each measure of the estimates has one number of decimals, whichever columns it is in.
    is_by_measure = _has_several_measures(subset)
    alike = subset.positions["measure"].tolist() if is_by_measure else column_keys
    entries = with_decimals(entries, alike, options.digits)
    if not options.se:
        entries = [entry._replace(shows_se=False) for entry in entries]
    if not options.marks:
        entries = [entry._replace(mark="", remark="") for entry in entries]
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


def laid_out(
    data: ReportData,
    subset: Subset,
    entries: list[TableEntry],
    layout: Layout,
    options: TableOptions,
    quantity: str,
    notes: Iterable[str],
) -> ReportTable:
    """Put the entries, one for each result in `subset`, in their places in a table."""

    def stored_name(each: Dimension) -> str:
        name = options.names.key(each.key or each.name, each.axis)
        return each.name if name == (each.key or each.name) else name

    layout = layout.renamed(options.names)
    innermost = layout.columns[-1]
    return ReportTable(
        title=data.design.title,
        quantity=quantity,
        panel_names=[*map(stored_name, layout.panels)],
        row_names=[stored_name(each) if options.as_stored else each.title for each in layout.rows],
        column_name=innermost.title if innermost.key else "",
        panels=_panels(subset, entries, layout, options),
        notes=[note for note in notes if note and options.notes],
        caution=progress_note(data),
        digits=options.digits,
        has_se=options.se,
        has_marks=options.marks,
        has_notes=options.notes,
        most_columns=_MOST_MEASURES_ACROSS if _has_several_measures(subset) else COLUMNS_A_BAND,
    )
