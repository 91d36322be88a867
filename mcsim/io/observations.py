"""The column and the rows that hold the wanted series, and their values."""

import itertools
import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim._spelling import nearest
from mcsim._text import line_numbers
from mcsim.io import notation
from mcsim.io.codes import NO_CODES, refuse_codes
from mcsim.io.columns import Column, TextTable, fold, spread
from mcsim.io.options import ReadOptions, as_flag
from mcsim.io.time_columns import TimeColumns, find_clock, part_of, time_columns
from mcsim.io.timelines import Floats, is_index_name, is_time_name

# With --where, this name selects rows by their time span (year, quarter or month), as if the table
# had such a column.
STEP = "step"


def listing(items: list[str], most: int = 30) -> str:
    return ", ".join(items[:most]) + (", …" if len(items) > most else "")


def named_column(table: TextTable, wanted: str) -> Column:
    columns = table.columns
    for matches in (
        [c for c in columns if c.name == wanted],
        [c for c in columns if fold(wanted) in map(fold, c.names)],
        [c for c in columns if str(c.number) == wanted.strip()],
    ):
        if len(matches) > 1:
            places = " and ".join(str(column.number) for column in matches)
            raise InputError(
                f'columns {places} are each called "{wanted}"; give --column the number'
            )
        if matches:
            return matches[0]
    if table.stray_line and not wanted.strip().isdecimal():
        raise InputError(
            f"the headings on line {table.stray_line} do not line up with the {len(columns)} "
            f'columns, so "{wanted}" cannot be found. Give the number of the column instead.'
        )
    near = nearest(fold(wanted), [fold(column.name) for column in columns])
    hint = f' Did you mean "{near}"?' if near else ""
    known = listing(list(map(str, columns)))
    raise InputError(f'there is no column "{wanted}".{hint} The columns are {known}.')


def value_columns(table: TextTable) -> list[Column]:
    """The columns of numbers that do not tell the time."""
    times = time_columns(table.columns)
    return [c for c in table.columns if c.kind == "number" and c not in times]


def only_series(table: TextTable, regressors: list[Column]) -> Column:
    numeric = [c for c in table.columns if c.kind == "number" and c not in regressors]
    candidates = [column for column in value_columns(table) if column not in regressors]
    if regressors and not candidates:
        raise InputError("no column is left for the series beside --regressors. Give --column.")
    if len(candidates) > 1:
        candidates = [c for c in candidates if len(set(c.cells) - {""}) > 1] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        stray = f" The headings on line {table.stray_line} do not line up with them."
        raise InputError(
            f"several columns could be the series: {listing(list(map(str, candidates)))}."
            f"{stray if table.stray_line else ''} Choose one with --column."
        )
    if not numeric:
        raise InputError("the chosen rows hold no numbers")
    has_other_time = len(table.columns) == 1 or len(time_columns(table.columns)) > 1
    if has_other_time and not (numeric[-1].name and is_index_name(numeric[-1].name)):
        return numeric[-1]
    raise InputError(
        f"the only column of numbers, {numeric[0]}, looks like an index. Choose one with --column."
    )


def is_same(cell: str, wanted: str) -> bool:
    """Whether two cells are equal, as text in any letter case or as single-precision numbers."""
    value, target = notation.parse_either(cell), notation.parse_either(wanted)
    if value is None or target is None:
        return fold(cell) == fold(wanted)
    is_exact = target.is_integer() and abs(target) < 1e15
    return abs(value - target) <= (0 if is_exact else 1e-7 * abs(target))


def _cells_called(table: TextTable, name: str) -> list[str]:
    if fold(name) == STEP and not any(STEP in map(fold, c.names) for c in table.columns):
        clock = find_clock(table.columns)
        if clock is not None:
            return [notation.span_of(label) or "" for label in clock.labels]
    return named_column(table, name).cells


def keep_rows(table: TextTable, where: tuple[tuple[str, str], ...]) -> TextTable:
    for name, wanted in where:
        cells = _cells_called(table, name)
        held = dict.fromkeys(cells)
        matches = {wanted} if wanted in held else {cell for cell in held if is_same(cell, wanted)}
        if not matches:
            known = listing([f'"{cell}"' for cell in held if cell], 10)
            raise InputError(f'no row has "{wanted}" for "{name}", which holds {known}')
        table = table.take([row for row, cell in enumerate(cells) if cell in matches])
    return table


def _handle(column: Column, others: list[Column]) -> str:
    """The name by which the option --where can refer to a column."""
    is_unique = sum(other.name == column.name for other in others) == 1
    return (
        column.name if column.name and is_unique and "=" not in column.name else str(column.number)
    )


def where_advice(labels: list[str], others: list[Column]) -> str | None:
    """Advice on using --where to choose one series, when several rows share a time label. It names
    the columns that tell those rows apart.

    A part of a date is never offered, since it would pick every twelfth value or so.
    """
    candidates = [c for c in others if c.kind != "date" and not part_of(c)]
    candidates = [column for column in candidates if not is_time_name(column.name)]
    sizes = {column: len(set(column.cells)) for column in candidates}
    # A column of measurements would tell any rows apart. So only columns whose values recur, as
    # names do, are offered, unless each series has only one row.
    is_one_row_each = len(set(labels)) == 1
    keys = [c for c in candidates if is_one_row_each or sizes[c] <= len(labels) / 2]
    chosen: list[Column] = []

    def distinct(columns: list[Column]) -> int:
        return len(set(zip(labels, *(column.cells for column in columns), strict=True)))

    while keys and distinct(chosen) < len(labels):
        key = max(keys, key=lambda c: (distinct([*chosen, c]), -sizes[c], c.kind == "text"))
        if distinct([*chosen, key]) == distinct(chosen):
            break
        chosen.append(key)
    if not chosen or distinct(chosen) < 0.9 * len(labels):
        return None
    held = list(dict.fromkeys(zip(*(column.cells for column in chosen), strict=True)))
    names = listing(["/".join(cells) for cells in held], 5)
    flags = " ".join(as_flag("where", f"{_handle(c, others)}={c.cells[0]}") for c in chosen)
    subject = " and ".join(map(str, chosen))
    subject = f"columns {subject} hold" if len(chosen) > 1 else f"column {subject} holds"
    return f"{subject} {len(held):,} series ({names}). Choose one, as with {flags}"


Mask = NDArray[np.bool_]

_DECIMALS = {"point": ".", "comma": ","}
_SUMMARY = re.compile(r"(?i)\W*(grand )?(total|sum|summe|gesamt|mean|average|avg|source|note)s?\b")
_PROSE = re.compile(r"[^\W\d]{2}.*[ :].*[^\W\d]{2}|[^\W\d]{3}:|^\(\d+ rows?\)$")


@dataclass(frozen=True)
class Observations:
    values: Floats
    """The value in each row, or NaN where there is none."""
    is_coded: Mask
    """Which rows hold the code that the user gave for a missing value."""
    rows: NDArray[np.intp]
    """The row of the table that each value is from."""

    def take(self, kept: Mask) -> "Observations":
        return Observations(self.values[kept], self.is_coded[kept], self.rows[kept])

    def pick(self, cells: list[str]) -> list[str]:
        first, last = self.rows[0], self.rows[-1]
        if last - first + 1 == len(self.rows):
            return cells[first : last + 1]
        return [cells[row] for row in self.rows.tolist()]


def _is_absent(cell: str) -> bool:
    return notation.is_missing(cell) and "inf" not in cell.lower()


def _extent(
    table: TextTable, column: Column, clock: TimeColumns | None, options: ReadOptions
) -> slice:
    """The rows from the first value to the last, less footnotes and totals."""

    def is_footer(row: int) -> bool:
        cell = column.cells[row]
        label = clock.labels[row] if clock else ""
        if _is_absent(cell):
            return True
        if clock and clock.tells(label):
            return False
        if not notation.is_number(cell):
            return bool(_PROSE.search(cell) or _PROSE.search(label) or _SUMMARY.match(label))
        is_a_word = bool(label) and not any(map(str.isdigit, label)) and not options.ignore_dates
        is_summary = _SUMMARY.match(label or table.columns[0].cells[row])
        # A first column may say "Total" on every row.
        return is_a_word or bool(is_summary and not _SUMMARY.match(table.columns[0].cells[0]))

    stop = len(column.cells)
    while stop and is_footer(stop - 1):
        stop -= 1
    start = next((row for row in range(stop) if not _is_absent(column.cells[row])), None)
    if start is None:
        raise InputError(f"column {column} has no values")
    return slice(start, stop)


def decimal_mark(
    table: TextTable, cells: list[str], lines: list[int], by: str, options: ReadOptions
) -> tuple[str, str]:
    if options.decimal:
        return _DECIMALS.get(options.decimal, options.decimal), ""
    elsewhere = notation.shown_mark(cell for c in value_columns(table) for cell in spread(c.cells))
    decimal, note = notation.decimal_mark(cells, lines, by, elsewhere)
    if decimal == "," and not (by or options.delimiter):
        note = "Read the commas as decimal marks; --delimiter comma makes them columns."
    return decimal, note


def refuse_text(cells: list[str], lines: list[int], rows: list[int]) -> None:
    if not (bad := [row for row in rows if not _is_absent(cells[row])]):
        return
    cell, line = cells[bad[0]], lines[bad[0]]
    others = f" ({len(bad) - 1:,} more lines are like it)" if len(bad) > 1 else ""
    if notation.is_number(cell):
        raise InputError(
            f'line {line}: "{cell}" has another decimal mark than the rest (see --decimal){others}.'
        )
    may_be_a_code = len(cell) < 20 and not any(map(str.isdigit, cell))
    advice = f", or say {as_flag('na', cell)} if it marks a missing value" if may_be_a_code else ""
    advice += f", or {as_flag('zero', cell)} if it means zero" * (
        may_be_a_code and "inf" not in cell
    )
    raise InputError(
        f'line {line}: "{cell[:40]}" is not a finite number{others}. Mend it in the file{advice}.'
    )


def with_zeros(column: Column, options: ReadOptions) -> Column:
    """Write 0 wherever the column has a mark that the user says is zero."""
    if not options.zero:
        return column
    marks = set(map(fold, options.zero))
    return replace(column, cells=["0" if fold(cell) in marks else cell for cell in column.cells])


def doubt_about(cell: str, options: ReadOptions) -> str:
    """A sentence for an error message, which says that a dash may mean zero or a missing value. It
    is empty if the cell is not a dash, or the user has said which."""
    if cell not in notation.DASHES or cell in options.na:
        return ""
    allow = " --missing allow" * (options.missing != "allow")
    return (
        f'"{cell}" may mean zero or a missing value. Say {as_flag("zero", cell)} if it is zero, or '
        f"{as_flag('na', cell)}{allow} if it is missing"
    )


def warn_of_dashes(column: Column, lines: list[int], options: ReadOptions) -> None:
    for dash in sorted(notation.DASHES.intersection(column.cells)):
        if doubt := doubt_about(dash, options):
            place = line_numbers([lines[at] for at, c in enumerate(column.cells) if c == dash])
            warnings.warn(f"No value is read on {place}, but {doubt}.", stacklevel=5)


def _refuse_a_heading_of_zero(column: Column, values: Floats, line: int) -> None:
    """Refuse a first value of 0 that is far from the rest, and may be a heading from pandas."""
    rest = values[1:][~np.isnan(values[1:])]
    if column.name or column.cells[0] != "0" or len(rest) < 5:
        return
    if np.abs(rest).min() > np.ptp(rest) / 2:
        raise InputError(
            f"line {line}: 0 is far from the other values, and may be a heading. Say --skip {line} "
            "if it is, or --skip 0 if it is a value."
        )


def _edge_notes(lines: list[int], extent: slice) -> list[str]:
    notes = []
    for edge, end in ((lines[: extent.start], "top"), (lines[extent.stop :], "end")):
        if edge:
            first, last = min(edge), max(edge)
            place = f"line {first}" if first == last else f"lines {first} to {last}"
            if {first, last} & {lines[extent.start], lines[extent.stop - 1]}:
                place = f"{len(edge):,} of the cells of {place}"
            notes.append(f"Left out {place}, at the {end} of the series, with no value or no date.")
    return notes


def observations_of(
    table: TextTable,
    column: Column,
    clock: TimeColumns | None,
    delimiter: str,
    options: ReadOptions,
) -> tuple[Observations, list[str]]:
    """The observations, with notes on what was left out and on how the numbers were read."""
    is_coded = np.zeros(len(column.cells), bool)
    if options.na:
        pairs = itertools.product(set(column.cells), options.na)
        coded = {cell for cell, code in pairs if is_same(cell, code)}
        is_coded = np.array([cell in coded and not _is_absent(cell) for cell in column.cells])
        column = replace(column, cells=["" if cell in coded else cell for cell in column.cells])
    extent = _extent(table, column, clock, options)
    cells, lines = column.cells[extent], table.lines[extent]
    decimal, decimal_note = decimal_mark(table, cells, lines, delimiter, options)
    values = notation.parse_all(cells, decimal)
    notes = [*_edge_notes(table.lines, extent), decimal_note]
    if "%" in cells[0]:
        notes.append("The values are percentages, and are read as written.")

    # A row with neither a value nor a time is not an observation. If one is missing there, the
    # times will show it.
    is_kept = np.ones(len(values), bool)
    if clock:
        for row in np.flatnonzero(np.isnan(values)).tolist():
            label = clock.labels[extent.start + row]
            is_kept[row] = notation.is_number(cells[row]) or clock.tells(label)
        if clock.is_rough or not is_kept[0]:
            is_kept[:] = True
    if idle := np.flatnonzero(~is_kept).tolist():
        more = f" and {len(idle) - 1:,} more" if len(idle) > 1 else ""
        notes.append(f"Skipped line {lines[idle[0]]}{more}, with no value and no date.")
    refuse_text(cells, lines, np.flatnonzero(np.isnan(values) & is_kept).tolist())
    if len(table.columns) == 1 and options.skip is None:
        _refuse_a_heading_of_zero(column, values, lines[0])
    if NO_CODES not in map(str.lower, options.na):
        refuse_codes(values, cells, lines)
    rows = np.arange(extent.start, extent.stop)
    return Observations(values, is_coded[extent], rows).take(is_kept), notes
