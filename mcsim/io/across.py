"""Tables whose values run along the rows: a row for each series, year or day, or line by line."""

import itertools
import re
import warnings

import numpy as np

from mcsim._checks import InputError
from mcsim.io import columns, notation
from mcsim.io.columns import Column, TextTable
from mcsim.io.observations import named_column, value_columns, where_advice
from mcsim.io.time_columns import holds_years, part_of, time_columns, within_year
from mcsim.io.timelines import best_timeline

Headed = dict[Column, str]

# A table with this many columns, and no headings or times, more often holds one series that runs
# from line to line than several series.
_WRAPPED_WIDTH = 5


def _headed_by_times(table: TextTable) -> Headed:
    names = [column.name for column in table.columns if column.kind == "number"]
    if not columns.are_times(names):
        return {}
    return {c: time for c in table.columns if (time := columns.time_in_heading(c.name))}


def _headed_by_parts(table: TextTable) -> Headed:
    """The columns that stand for months, quarters or hours of the day. Totals are left out."""
    found = {
        column: name
        for column in table.columns
        for name in column.names
        if notation.month_number(name)
        or re.fullmatch(r"(?i)Q[1-4]|M\d\d", name)
        or notation.seconds_of_day(name) is not None
    }
    months = {column: name for column, name in found.items() if name[0] not in "Qq"}
    if len(found) >= 4:
        return months if len(months) >= 4 else found
    numbered = [column for column in table.columns if re.fullmatch(r"(?i)h?\d\d?", column.name)]
    counts = [int(column.name.lstrip("hH")) for column in numbered]
    if counts == list(range(1, 13)):
        return {column: column.name for column in numbered}
    if counts in (list(range(24)), list(range(1, 25))):
        return {column: f"{hour:02}:00" for hour, column in enumerate(numbered)}
    return {}


def _row_times(table: TextTable, headed: Headed) -> Column | None:
    """The column that says which year or day each row is."""
    rest = [column for column in table.columns if column not in headed]
    if ":" in next(iter(headed.values())):
        return next((column for column in rest if column.kind == "date"), None)
    return next(filter(holds_years, rest), None)


def _twelve_after_a_year(table: TextTable) -> Headed:
    """Find twelve unnamed columns of months after a year, perhaps followed by the year's total."""
    if len(table.columns) not in (13, 14) or not holds_years(table.columns[0]):
        return {}
    months = table.columns[1:13]
    is_numeric = all(column.kind == "number" for column in months)
    return {column: str(month) for month, column in enumerate(months, 1)} if is_numeric else {}


def _wrapped(table: TextTable) -> tuple[list[Column], int] | None:
    """Find the columns of a table in which one series runs from line to line, and the time of its
    first value.

    They have no headings, or only months. A line may begin with the time of its first value, as
    with a year before ten years' values, or with R's [13].
    """
    filled = [column for column in table.columns if any(column.cells)]
    if len(table.lines) == 1:  # A single row may begin with the name of its series.
        numeric = [column.number for column in filled if column.kind == "number"]
        return (table.columns[numeric[0] - 1 : numeric[-1]], 1) if numeric else None
    if any(column.name for column in filled) and list(_headed_by_parts(table)) != filled:
        return None
    labels = [cell.strip("[]") for cell in filled[0].cells if cell] if filled else []
    if len(filled) > 2 and len(labels) > 2 and all(map(str.isdecimal, labels)):
        steps = {int(after) - int(before) for before, after in itertools.pairwise(labels)}
        if steps == {len(filled) - 1}:
            return filled[1:], int(labels[0])
    # In a smooth series every column may pass for an index, and then none of them is one.
    has_times = 0 < len(time_columns(filled)) <= len(filled) / 2
    is_numeric = all(column.kind == "number" for column in filled)
    return (filled, 1) if len(filled) > 1 and is_numeric and not has_times else None


def _check_not_wrapped(table: TextTable, cells: list[Column], column: str | None) -> None:
    if len(table.lines) == 1:
        if not column and len(cells) > 2:
            raise InputError("the values run along one row. Read them with --across.")
        return
    is_likely = len(cells) >= _WRAPPED_WIDTH or not cells[-1].cells[-1]
    layout = f"each row has {len(cells)} values, with nothing to say that they are separate series"
    advice = "If one series runs along the rows, line after line, read it with --across"
    if not column and (is_likely or len(value_columns(table)) > 1):
        otherwise = "give the columns headings" if is_likely else "choose one with --column"
        raise InputError(f"{layout}. {advice}. If each column is a series, {otherwise}.")
    if column and len(cells) >= _WRAPPED_WIDTH:
        warnings.warn(f"Column {column} may be one value in {len(cells)}. {advice}.", stacklevel=6)


def check_not_across(table: TextTable, column: str | None) -> None:
    """Refuse to read a column of a table whose values run along the rows.

    Such a column would be a cross-section, or one month of each year.
    """
    if (times := _headed_by_times(table)) and (
        not column or not time_columns([c for c in table.columns if c not in times])
    ):
        first, *_, last = times.values()
        raise InputError(
            f"the headings are times, {first} to {last}, so the values run along the rows. Read "
            "them with --across."
        )
    parts = _headed_by_parts(table)
    if parts and _row_times(table, parts):
        first, *_, last = (heading.name for heading in parts)
        layout = f"the values run along the rows, from {first} to {last}"
        if not column:
            raise InputError(f"{layout}. Read them with --across.")
        if (chosen := named_column(table, column)) in parts:
            caution = f"Column {chosen} is one value in {len(parts)}: {layout}. See --across."
            warnings.warn(caution, stacklevel=5)
    elif not column and (months := _twelve_after_a_year(table)):
        otherwise = " If they are separate series, give --column." * any(c.name for c in months)
        raise InputError(
            f"each year has twelve values. If they are its months, read them with --across."
            f"{otherwise}"
        )
    elif wrapped := _wrapped(table):
        _check_not_wrapped(table, wrapped[0], column)


def _long_table(entries: list[tuple[str, str, int]]) -> TextTable:
    labels, cells, lines = zip(*entries, strict=True)
    kind = "number" if notation.is_number(labels[0]) else "date"
    times = Column(1, ["time"], list(labels), kind)
    return TextTable([times, Column(2, ["values"], list(cells), "number")], list(lines))


def _filled_rows(table: TextTable, headed: Headed) -> TextTable:
    cells = enumerate(zip(*(column.cells for column in headed), strict=True))
    rows = [row for row, values in cells if any(map(notation.is_number, values))]
    if not rows:
        raise InputError("the chosen rows hold no numbers")
    return table.take(rows)


def _one_row(table: TextTable, headed: Headed) -> TextTable:
    filled = _filled_rows(table, headed)
    if (count := len(filled.lines)) > 1:
        others = [c for c in filled.columns if table.columns[c.number - 1] not in headed]
        advice = where_advice([""] * count, others)
        raise InputError(advice or f"{count:,} rows each hold a series. Keep one in the file.")
    line = filled.lines[0]
    row = table.lines.index(line)
    return _long_table([(time, column.cells[row], line) for column, time in headed.items()])


def _grid(table: TextTable, headed: Headed, rows: Column) -> TextTable:
    """Read a grid in which each cell's time comes from its heading and its row together."""

    def label(side: str, heading: str) -> str:
        if ":" in heading:
            return f"{side} {heading}"
        return within_year(side, heading) if notation.is_year(side) else within_year(heading, side)

    # Only the rows that are labelled by a time are kept. The others should be repeated headings,
    # notes or totals, and any that held data will show as gaps.
    is_part = notation.is_year(next(iter(headed.values())))
    kept = [
        row
        for row, side in enumerate(rows.cells)
        if (notation.is_date(within_year("2000", side)) if is_part else side[:1].isdigit())
    ]
    sides = [rows.cells[row] for row in kept]
    if len(set(sides)) < len(sides):
        others = [c for c in table.take(kept).columns if table.columns[c.number - 1] not in headed]
        advice = where_advice(sides, [c for c in others if c.number != rows.number])
        raise InputError(advice or f"column {rows} repeats, so the file holds several series")
    entries = [
        (label(rows.cells[row], heading), column.cells[row], table.lines[row])
        for row in kept
        for column, heading in headed.items()
    ]
    if not entries:
        raise InputError(f"column {rows} holds no years or dates")
    if found := best_timeline([time for time, _, _ in entries]):
        entries = [entries[at] for at in np.argsort(found[0].positions, kind="stable")]
    return _long_table(entries)


def unfold(table: TextTable) -> TextTable:
    """Rearrange the table as two columns, of times and of values."""
    if times := _headed_by_times(table):
        months = [c for c in table.columns if c not in times and part_of(c) in ("month", "quarter")]
        is_grid = months and all(map(notation.is_year, times.values()))
        return _grid(table, times, months[0]) if is_grid else _one_row(table, times)
    parts = _headed_by_parts(table) or _twelve_after_a_year(table)
    if parts and (rows := _row_times(table, parts)):
        return _grid(table, parts, rows)
    if (wrapped := _wrapped(table)) is None:
        raise InputError(
            "--across needs headings that are times, or months or quarters beside a column of "
            "years, or rows of values with no headings"
        )
    held, first = wrapped
    lines = zip(table.lines, zip(*(column.cells for column in held), strict=True), strict=True)
    cells = [(cell, line) for line, row in lines if any(row) for cell in row]
    while not cells[-1][0]:
        cells.pop()
    return _long_table([(str(time), *cell) for time, cell in enumerate(cells, first)])
