"""The columns of a file that are regressors, beside the series and in the rows that follow it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim._text import joined, line_numbers
from mcsim.io import notation
from mcsim.io.codes import NO_CODES, refuse_codes
from mcsim.io.columns import Column, TextTable, fold
from mcsim.io.observations import (
    decimal_mark,
    doubt_about,
    is_same,
    named_column,
    refuse_text,
    with_zeros,
)
from mcsim.io.options import ReadOptions
from mcsim.io.ordering import Ordered
from mcsim.io.time_columns import TimeColumns, holds_years, names_time
from mcsim.io.timelines import Floats, best_timeline

Rows = NDArray[np.intp]


class FileRegressors(NamedTuple):
    names: tuple[str, ...]
    values: Floats
    """A row for each value of the series, and a column for each regressor. NaN marks a gap."""
    ahead: Floats | None = None
    """A row for each step of the forecast, if one was asked for."""
    dates_ahead: list[str] | None = None
    """The dates of the forecast's rows, if the series is on weekdays and so may skip holidays."""


def regressor_columns(table: TextTable, wanted: tuple[str, ...]) -> list[Column]:
    """Find the columns that --regressors names. Each item of `wanted` is a list of names separated
    by commas, or one name that itself contains commas."""
    headings = {fold(name) for column in table.columns for name in column.names}
    names = [n for text in wanted for n in ([text] if fold(text) in headings else text.split(","))]
    if not all(map(str.strip, names)):
        raise InputError("--regressors needs the names of columns, such as price,holiday")
    try:
        columns = [named_column(table, name.strip()) for name in names]
    except InputError as error:
        raise InputError(f"for --regressors, {error}".replace("give --column", "give")) from None
    for column in columns:
        if columns.count(column) > 1:
            raise InputError(f"--regressors names column {column} twice")
        if column.kind == "date":
            raise InputError(
                f"--regressors names column {column}, which holds dates. For a trend, add a column "
                "that counts 1, 2, 3"
            )
    return columns


def may_tell_the_time(regressor: Column) -> bool:
    """Whether a regressor's column may also serve as the time index.

    A column of years may, but a steadily falling dose may not.
    """
    return names_time(regressor.name) or holds_years(regressor)


def _numbers(
    table: TextTable, column: Column, rows: Rows, delimiter: str, options: ReadOptions
) -> Floats:
    """The values of a regressor in these rows, with NaN for those that are missing."""
    cells = with_zeros(replace(column, cells=[column.cells[row] for row in rows]), options).cells
    coded = {cell for cell in set(cells) if any(is_same(cell, code) for code in options.na)}
    cells, lines = ["" if c in coded else c for c in cells], [table.lines[row] for row in rows]
    cells = notation.as_dummy(cells) or cells
    words = {cell for cell in cells if cell.isalpha() and not notation.is_missing(cell)}
    if column.kind == "text" and len(words) > 1:
        example = min(words, key=lambda word: (bool(notation.as_dummy([word])), word))
        raise InputError(
            f'the regressor {column} holds text, such as "{example}". Give --regressors numbers, '
            "with a column of 0 and 1 for each category but one"
        )
    try:
        values = notation.parse_all(cells, decimal_mark(table, cells, lines, delimiter, options)[0])
        refuse_text(cells, lines, np.flatnonzero(np.isnan(values)).tolist())
        if NO_CODES not in map(str.lower, options.na):
            # Zeros far from the other values are usual in a regressor.
            refuse_codes(np.where(values == 0, np.nan, values), cells, lines)
    except InputError as error:
        raise InputError(f"in the regressor {column}, {error}") from None
    return values


def _refuse_missing(
    table: TextTable, column: Column, rows: Rows, options: ReadOptions, remedy: str
) -> None:
    if not len(rows):
        return
    place, cell = line_numbers(sorted(table.lines[row] for row in rows)), column.cells[rows[0]]
    remedy = doubt_about(cell, options) or remedy
    raise InputError(f"the regressor {column} has no value on {place}. {remedy}.")


def _day_of(label: str, earlier: list[str]) -> np.datetime64 | None:
    """Read a label as a day. The earlier labels show whether the day or the month comes first."""
    timeline, _ = best_timeline([*earlier, label]) or (None, False)
    return timeline.dates.local[-1].astype("M8[D]") if timeline and timeline.dates else None


def _rows_ahead(
    table: TextTable,
    columns: list[Column],
    clock: TimeColumns | None,
    ordered: Ordered,
    horizon: int,
) -> tuple[Rows, list[str] | None]:
    """The rows that hold the regressors' future values, which come after the series' last value.
    Their dates are returned too if the series is on weekdays."""
    known = ordered.rows[ordered.rows >= 0]
    later = (
        range(known[-1] - 1, -1, -1)
        if known[0] > known[-1]
        else range(known[-1] + 1, len(table.lines))
    )
    is_weekdays = ordered.timeline is not None and ordered.timeline.unit == "weekdays"
    earlier = [clock.labels[row] for row in known[-40:]] if clock and is_weekdays else []
    rows, days = [], []
    for row in later:
        cells = (notation.as_dummy([c.cells[row]]) or [c.cells[row]] for c in columns)
        has_values = any(notation.is_number(cell) for (cell,) in cells)
        # In weekday data, a weekend or a row with no regressors is skipped as a holiday.
        if clock and is_weekdays:
            day = _day_of(clock.labels[row], earlier)
            if day is not None and np.is_busday(day) and has_values:
                rows.append(row)
                days.append(str(day))
        elif clock.tells(clock.labels[row]) if clock else any(c.cells[row] for c in table.columns):
            rows.append(row)
        if len(rows) == horizon:
            break
    return np.array(rows, np.intp), days or None


def _require_next_times(
    table: TextTable, clock: TimeColumns, ordered: Ordered, ahead: Rows
) -> None:
    """Refuse future rows whose times are not those that follow the series."""
    rows = [*ordered.rows[ordered.rows >= 0], *ahead]
    labels = [clock.labels[row] for row in rows]
    timeline, _ = best_timeline(labels, clock.columns[0].name) or (None, False)
    first = len(rows) - len(ahead)
    odd = [0] if timeline is None else np.flatnonzero(timeline.is_odd_step[first - 1 :])
    if len(odd):
        at = first + odd[0]
        raise InputError(
            f'line {table.lines[rows[at]]}: "{labels[at]}" follows "{labels[at - 1]}", but '
            "--forecast needs the regressors at each of the times that follow the series, in order"
        )


def read_regressors(
    table: TextTable,
    columns: list[Column],
    series: Column,
    clock: TimeColumns | None,
    ordered: Ordered,
    delimiter: str,
    options: ReadOptions,
) -> tuple[FileRegressors, list[str]]:
    """Put the regressors in the order of the series, and say where their future values are.

    A regressor may be missing where the series has a gap. If gaps are allowed, it may be missing in
    any row but those of the forecast.
    """
    if series in columns:
        raise InputError(f"column {series} is the series, so it cannot be one of --regressors")
    names = tuple(column.name or f"x{column.number}" for column in columns)
    if len(set(names)) < len(names):
        names = tuple(f"{name}_{c.number}" for name, c in zip(names, columns, strict=True))
    ahead, days, notes = np.empty(0, np.intp), None, []
    if horizon := options.forecast:
        ahead, days = _rows_ahead(table, columns, clock, ordered, horizon)
        if len(ahead) < horizon:
            raise InputError(
                f"--forecast {horizon} needs the future values of {joined(names)} in {horizon:,} "
                f"row{'s' * (horizon > 1)} after the series, with column {series} empty, and the "
                f"file has {len(ahead) or 'none'}"
            )
        if clock and ordered.timeline and ordered.timeline.unit != "cycles":
            _require_next_times(table, clock, ordered, ahead)
        place = line_numbers(sorted(table.lines[row] for row in ahead))
        notes.append(f"The future values of the regressors are from {place}.")
    rows, n = np.concatenate([ordered.rows, ahead]), len(ordered.rows)
    values = np.full((len(rows), len(columns)), np.nan)
    for at, column in enumerate(columns):
        values[rows >= 0, at] = _numbers(table, column, rows[rows >= 0], delimiter, options)
        is_missing = np.isnan(values[:, at])
        if is_missing[:n].all():
            raise InputError(f"the regressor {column} has no values beside the series")
        lacking = ordered.rows[is_missing[:n] & ~np.isnan(ordered.values)]
        if options.missing == "allow" and len(lacking):
            place = line_numbers(sorted(table.lines[row] for row in lacking))
            notes.append(f"The series gets a gap on {place}, where {column} has no value.")
            # A dash may mean zero, so it is a gap only if the user says so.
            lacking = lacking[[bool(doubt_about(column.cells[row], options)) for row in lacking]]
        advice = "Fill it in, or make each such row a gap with --missing allow"
        _refuse_missing(table, column, lacking, options, advice)
        _refuse_missing(table, column, ahead[is_missing[n:]], options, "The forecast needs one")
    return FileRegressors(names, values[:n], values[n:] if horizon else None, days), notes
