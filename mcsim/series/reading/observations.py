"""The rows that hold observations, and their values."""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim.series.reading import codes, numbers
from mcsim.series.reading.choosing import is_same
from mcsim.series.reading.clocks import Clock
from mcsim.series.reading.columns import Column, Table
from mcsim.series.reading.hints import Hints, as_flag
from mcsim.series.reading.timelines import Floats

Mask = NDArray[np.bool_]

_DECIMALS = {"point": ".", "comma": ","}
_SUMMARY = re.compile(r"(?i)\W*(grand )?(total|sum|summe|gesamt|mean|average|avg|source|note)s?\b")
_PROSE = re.compile(r"[^\W\d]{2}.*[ :].*[^\W\d]{2}|[^\W\d]{3}:")


@dataclass(frozen=True)
class Observations:
    values: Floats
    """NaN where there is none."""
    is_coded: Mask
    """Where the user's code for a missing value stands."""
    rows: NDArray[np.intp]
    """In the table."""

    def take(self, kept: Mask) -> "Observations":
        return Observations(self.values[kept], self.is_coded[kept], self.rows[kept])

    def pick(self, cells: list[str]) -> list[str]:
        first, last = self.rows[0], self.rows[-1]
        if last - first + 1 == len(self.rows):
            return cells[first : last + 1]
        return [cells[row] for row in self.rows.tolist()]


def _is_absent(cell: str) -> bool:
    return numbers.is_missing(cell) and "inf" not in cell.lower()


def _extent(table: Table, column: Column, clock: Clock | None, hints: Hints) -> slice:
    """The rows from the first value to the last, less footnotes and totals."""

    def is_footer(row: int) -> bool:
        cell = column.cells[row]
        label = clock.labels[row] if clock else ""
        if _is_absent(cell):
            return True
        if clock and clock.tells(label):
            return False
        if not numbers.is_number(cell):
            return bool(_PROSE.search(cell) or _PROSE.search(label) or _SUMMARY.match(label))
        is_a_word = bool(label) and not any(map(str.isdigit, label)) and not hints.ignore_dates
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


def _decimal_mark(cells: list[str], lines: list[int], by: str, hints: Hints) -> tuple[str, str]:
    if hints.decimal:
        return _DECIMALS.get(hints.decimal, hints.decimal), ""
    decimal, note = numbers.decimal_mark(cells, lines, by)
    if decimal == "," and not (by or hints.delimiter):
        note = "Read the commas as decimal marks; --delimiter comma makes them columns."
    return decimal, note


def _refuse_text(cells: list[str], lines: list[int], rows: list[int]) -> None:
    if not (bad := [row for row in rows if not _is_absent(cells[row])]):
        return
    cell, line = cells[bad[0]], lines[bad[0]]
    others = f" ({len(bad) - 1:,} more lines are like it)" if len(bad) > 1 else ""
    if numbers.is_number(cell):
        raise InputError(
            f'line {line}: "{cell}" has another decimal mark than the rest (see --decimal){others}.'
        )
    may_be_a_code = len(cell) < 20 and not any(map(str.isdigit, cell))
    advice = f", or say {as_flag('na', cell)} if it marks a missing value" if may_be_a_code else ""
    raise InputError(
        f'line {line}: "{cell[:40]}" is not a finite number{others}. Mend it in the file{advice}.'
    )


def _refuse_a_heading_of_zero(column: Column, values: Floats, line: int) -> None:
    """pandas heads a nameless series with 0, which would pass for a wild first value."""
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
    table: Table, column: Column, clock: Clock | None, delimiter: str, hints: Hints
) -> tuple[Observations, list[str]]:
    """With notes on what was left out, and on how the numbers were read."""
    is_coded = np.zeros(len(column.cells), bool)
    if hints.na:
        pairs = itertools.product(set(column.cells), hints.na)
        coded = {cell for cell, code in pairs if is_same(cell, code)}
        is_coded = np.array([cell in coded and not _is_absent(cell) for cell in column.cells])
        column = replace(column, cells=["" if cell in coded else cell for cell in column.cells])
    extent = _extent(table, column, clock, hints)
    cells, lines = column.cells[extent], table.lines[extent]
    decimal, decimal_note = _decimal_mark(cells, lines, delimiter, hints)
    values = numbers.parse_all(cells, decimal)
    notes = [*_edge_notes(table.lines, extent), decimal_note]
    if "%" in cells[0]:
        notes.append("The values are percentages, and are read as written.")

    # A row with neither a value nor a time is no observation: the times show if one is lost.
    is_kept = np.ones(len(values), bool)
    if clock:
        for row in np.flatnonzero(np.isnan(values)).tolist():
            label = clock.labels[extent.start + row]
            is_kept[row] = numbers.is_number(cells[row]) or clock.tells(label)
        if clock.is_rough or not is_kept[0]:
            is_kept[:] = True
    if idle := np.flatnonzero(~is_kept).tolist():
        more = f" and {len(idle) - 1:,} more" if len(idle) > 1 else ""
        notes.append(f"Passed over line {lines[idle[0]]}{more}, with no value and no date.")
    _refuse_text(cells, lines, np.flatnonzero(np.isnan(values) & is_kept).tolist())
    if len(table.columns) == 1 and hints.skip is None:
        _refuse_a_heading_of_zero(column, values, lines[0])
    if codes.NO_CODES not in map(str.lower, hints.na):
        codes.refuse_codes(values, cells, lines)
    rows = np.arange(extent.start, extent.stop)
    return Observations(values, is_coded[extent], rows).take(is_kept), notes
