"""From the columns of a sheet to one series in time order."""

import difflib
import unicodedata
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim.cli.reading import numbers, times
from mcsim.cli.reading.columns import Column, split_columns
from mcsim.cli.reading.sheets import Hints, read_sheet

_DECIMALS = {"point": ".", "comma": ","}
_HEAD = 5000  # rows enough to tell an index from a series


@dataclass(frozen=True)
class Series:
    values: NDArray[np.float64]
    column: str
    notes: list[str]


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _loose_values(cells: list[str]) -> list[float | None]:
    """Numbers by either decimal mark, which is enough to judge an index."""
    head = [cell for cell in cells[:100] if numbers.is_number(cell)]
    decimal = "." if all(numbers.parse(cell, ".") is not None for cell in head) else ","
    return [numbers.parse(cell, decimal) for cell in cells]


def _is_time(column: Column) -> bool:
    if column.kind != "number":
        return column.kind == "date"
    values = [value for value in _loose_values(column.cells[:_HEAD]) if value is not None]
    return times.is_index(column.name, values) or (
        len(values) > 3
        and all(19_00_01 <= value <= 2100_12_31 for value in values)
        and times.are_compact_dates(values)
    )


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
    near = difflib.get_close_matches(_fold(wanted), [_fold(column.name) for column in columns], n=1)
    hint = f' Did you mean "{near[0]}"?' if near else ""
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
        while stop and not (
            numbers.is_number(cell := clock.cells[stop - 1]) or times.is_date(cell)
        ):
            if not cell and column.cells[stop - 1]:
                break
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
        cell, others = (
            cells[bad[0]],
            (f" ({len(bad) - 1:,} more lines are like it)" if len(bad) > 1 else ""),
        )
        what = f'"{cell[:40]}" is not a finite number' if cell else "the value is missing"
        if numbers.is_number(cell):
            what = f'"{cell}" has another decimal mark than the rest (see --decimal)'
        raise InputError(
            f"line {lines[bad[0]]}: {what}{others}. Leaving it out would shift every lag, so mend "
            "it in the file."
        )
    return np.array(values)


def _time_order(clocks: list[Column], rows: slice, lines: list[int]) -> tuple[bool, str]:
    """By dates if there are any, else by a year and its parts, else by an index."""
    if dates := next((clock for clock in clocks if clock.kind == "date"), None):
        return times.newest_first(dates.cells[rows], None, lines)
    by_name = {_fold(clock.name): clock.cells[rows] for clock in clocks}
    if "year" in by_name and (
        part := next((name for name in ("month", "quarter") if name in by_name), None)
    ):
        parts = [by_name[name] for name in ("year", part, "day") if name in by_name]
        return times.newest_first(
            [("-" if part == "month" else "Q").join(cells) for cells in zip(*parts, strict=True)],
            None,
            lines,
        )
    cells = max((clock.cells[rows] for clock in clocks), key=lambda cells: len(set(cells)))
    index = _loose_values(cells)
    if None in index:
        raise InputError(
            f"line {lines[index.index(None)]}: the index has no number. Mend it, or use "
            "--ignore-dates."
        )
    known = [value or 0.0 for value in index]
    if len(set(known)) <= len(known) / 2 and "year" not in by_name:
        return False, ""  # a month or a weekday that comes round again says nothing of the order
    if len(set(known)) <= len(known) / 2 and known[0] <= known[-1] and known == sorted(known):
        return False, ""
    return times.newest_first(cells, known, lines)


def read_series(source: str, hints: Hints) -> Series:
    sheet, name = read_sheet(source, hints)
    try:
        columns, lines = split_columns(sheet, "the file")
        clocks = [column for column in columns if _is_time(column)]
        column = _named(columns, hints.column) if hints.column else _only_series(columns, clocks)
        clocks = [clock for clock in clocks if clock is not column]
        extent, notes = _extent(column, clocks), list(sheet.notes)
        for left_out in (lines[: extent.start], lines[extent.stop :]):
            if left_out:
                span = (
                    f"line {left_out[0]}"
                    if len(left_out) == 1
                    else f"lines {left_out[0]} to {left_out[-1]}"
                )
                notes.append(
                    f"Left out {span}, at the edge of the series, with no value or no date."
                )
        rows = slice(extent.start, extent.stop)
        cells, lines = column.cells[rows], lines[rows]
        decimal, note = (
            (_DECIMALS.get(hints.decimal, hints.decimal), "")
            if hints.decimal
            else numbers.decimal_mark(cells, lines, sheet.delimiter)
        )
        if decimal == "," and not (sheet.delimiter or hints.decimal or hints.delimiter):
            note = "Read the commas as decimal marks; --delimiter comma makes them columns."
        values = _values(cells, lines, decimal)
        notes += [
            note,
            ("The values are percentages, and are read as written." if "%" in cells[0] else ""),
        ]
        if clocks and len(values) > 2 and not hints.ignore_dates:
            backwards, note = _time_order(clocks, rows, lines)
            values = values[::-1] if backwards else values
            notes += [
                note,
                ("The rows run newest first, so they are put in time order." if backwards else ""),
            ]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    notes.append(f"Read {len(values):,} observations from column {column} of {name}.")
    return Series(values, column.name or str(column.number), [note for note in notes if note])
