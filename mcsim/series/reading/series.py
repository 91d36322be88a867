"""From the columns of a sheet to one series in time order."""

import unicodedata
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError, blaming
from mcsim._spelling import nearest
from mcsim.series.reading import numbers, ordering, times
from mcsim.series.reading.columns import Column, split_columns
from mcsim.series.reading.sheets import Hints, Sheet, read_sheet

_DECIMALS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class Series:
    values: NDArray[np.float64]
    column: str
    notes: list[str]


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _named(columns: list[Column], wanted: str) -> Column:
    for matches in (
        [c for c in columns if c.name == wanted],
        [c for c in columns if _fold(wanted) in map(_fold, c.names)],
        [c for c in columns if str(c.number) == wanted.strip()],
    ):
        if len(matches) > 1:
            places = " and ".join(str(column.number) for column in matches)
            raise InputError(
                f'columns {places} are each called "{wanted}"; give --column the number'
            )
        if matches:
            return matches[0]
    near = nearest(_fold(wanted), [_fold(column.name) for column in columns])
    hint = f' Did you mean "{near}"?' if near else ""
    raise InputError(
        f'there is no column "{wanted}".{hint} The columns are {", ".join(map(str, columns))}.'
    )


def _only_series(columns: list[Column], clocks: list[Column]) -> Column:
    numeric = [column for column in columns if column.kind == "number"]
    candidates = [column for column in numeric if column not in clocks]
    candidates = [c for c in candidates if len(set(c.cells) - {""}) > 1] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        listing = ", ".join(map(str, candidates[:30])) + (", …" if len(candidates) > 30 else "")
        raise InputError(
            f"several columns could be the series: {listing}. Choose one with --column."
        )
    if (len(columns) == 1 or len(clocks) > 1) and not (
        numeric[-1].name and times.is_time_name(numeric[-1].name)
    ):
        return numeric[-1]
    raise InputError(
        f"the only column of numbers, {numeric[0]}, looks like an index. Choose one with --column."
    )


def _extent(column: Column, clocks: list[Column]) -> range:
    """The rows from the first value to the last, less a footer such as a total."""
    stop = len(column.cells)
    for clock in clocks[:1]:
        while (
            stop and not (cell := clock.cells[stop - 1])[:1].isdigit() and not times.is_date(cell)
        ):
            if not cell and column.cells[stop - 1]:
                break  # a value whose date is merely missing
            stop -= 1
    present = [
        row
        for row in range(stop)
        if not numbers.is_missing(column.cells[row]) or "inf" in column.cells[row].lower()
    ]
    if not present:
        raise InputError(f"column {column} has no values")
    return range(present[0], present[-1] + 1)


def _values(cells: list[str], lines: list[int], decimal: str) -> NDArray[np.float64]:
    values = [numbers.parse(cell, decimal) for cell in cells]
    if bad := [row for row, value in enumerate(values) if value is None]:
        cell = cells[bad[0]]
        others = f" ({len(bad) - 1:,} more lines are like it)" if len(bad) > 1 else ""
        what = f'"{cell[:40]}" is not a finite number' if cell else "the value is missing"
        if numbers.is_number(cell):
            what = f'"{cell}" has another decimal mark than the rest (see --decimal)'
        raise InputError(
            f"line {lines[bad[0]]}: {what}{others}. Leaving it out would shift every lag, so mend "
            "it in the file."
        )
    return np.array(values)


def _decimal_mark(
    cells: list[str], lines: list[int], sheet: Sheet, hints: Hints
) -> tuple[str, str]:
    if hints.decimal:
        return _DECIMALS.get(hints.decimal, hints.decimal), ""
    decimal, note = numbers.decimal_mark(cells, lines, sheet.delimiter)
    if decimal == "," and not (sheet.delimiter or hints.delimiter):
        note = "Read the commas as decimal marks; --delimiter comma makes them columns."
    return decimal, note


def _refuse_a_heading_of_zero(column: Column, values: NDArray[np.float64], line: int) -> None:
    """pandas heads a nameless series with 0, which would pass for a wild first value."""
    if column.name or column.cells[0] != "0" or len(rest := values[1:]) < 5:
        return
    if np.abs(rest).min() > np.ptp(rest) / 2:
        raise InputError(
            f"line {line}: 0 is far from the other values, and may be a heading. Say --skip {line} "
            "if it is, or --skip 0 if it is a value."
        )


def _series_of(sheet: Sheet, hints: Hints) -> tuple[Column, NDArray[np.float64], list[str]]:
    columns, lines = split_columns(sheet, "the file")
    clocks = [column for column in columns if ordering.is_clock(column)]
    column = _named(columns, hints.column) if hints.column else _only_series(columns, clocks)
    clocks = [clock for clock in clocks if clock is not column]
    extent, notes = _extent(column, clocks), list(sheet.notes)
    for edge in filter(None, (lines[: extent.start], lines[extent.stop :])):
        span = f"line {edge[0]}" if len(edge) == 1 else f"lines {edge[0]} to {edge[-1]}"
        notes.append(f"Left out {span}, at the edge of the series, with no value or no date.")
    rows = slice(extent.start, extent.stop)
    cells, lines = column.cells[rows], lines[rows]

    decimal, note = _decimal_mark(cells, lines, sheet, hints)
    values = _values(cells, lines, decimal)
    notes.append(note)
    if "%" in cells[0]:
        notes.append("The values are percentages, and are read as written.")
    if len(columns) == 1 and hints.skip is None:
        _refuse_a_heading_of_zero(column, values, lines[0])
    if len(values) > 2 and not hints.ignore_dates:
        others = [other for other in columns if other is not column]
        backwards, note = ordering.time_order(others, clocks, rows, lines)
        notes.append(note)
        if backwards:
            values = values[::-1]
            notes.append("The rows run newest first, so they are put in time order.")
    return column, values, [note for note in notes if note]


def read_series(source: str, hints: Hints) -> Series:
    sheet, name = read_sheet(source, hints)
    with blaming(name):
        column, values, notes = _series_of(sheet, hints)
    notes.append(f"Read {len(values):,} observations from column {column} of {name}.")
    return Series(values, column.name or str(column.number), notes)
