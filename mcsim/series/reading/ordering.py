"""Which columns of a sheet tell the time, and what they say of the order of its rows."""

import itertools
from typing import Any

from mcsim._checks import InputError
from mcsim.series.reading import numbers, times
from mcsim.series.reading.columns import Column

_HEAD = 5000  # rows enough to tell an index from a series
_CALENDAR = ("year", "quarter", "month", "week", "day", "hour", "minute")


def _loose_values(cells: list[str]) -> list[float | None]:
    """Numbers by either decimal mark, which is enough to judge an index."""
    head = [cell for cell in cells[:100] if numbers.is_number(cell)]
    decimal = "." if all(numbers.parse(cell, ".") is not None for cell in head) else ","
    return [numbers.parse(cell, decimal) for cell in cells]


def is_clock(column: Column) -> bool:
    if column.kind != "number":
        return column.kind == "date"
    values = [value for value in _loose_values(column.cells[:_HEAD]) if value is not None]
    return times.is_index(column.name, values) or times.are_compact_dates(values)


def _by_calendar(parts: dict[str, list[str]], lines: list[int]) -> tuple[bool, str] | None:
    """From a year and its finer parts, each in a column. None if the parts cannot be read."""
    if parts.keys() in ({"year", "month"}, {"year", "month", "day"}, {"year", "quarter"}):
        joint = "Q" if "quarter" in parts else "-"
        dates = [
            joint.join(cells).replace("QQ", "Q") for cells in zip(*parts.values(), strict=True)
        ]
        return times.newest_first(dates, None, lines) if times.is_date(dates[0]) else None
    moments: list[Any] = list(zip(*map(_loose_values, parts.values()), strict=True))
    if any(None in moment for moment in moments):
        return None
    backwards = moments[0] > moments[-1]
    for line, (before, after) in zip(lines[1:], itertools.pairwise(moments), strict=True):
        if before == after or (before > after) != backwards:
            raise InputError(f"line {line} is repeated or out of order. {times.REMEDY}")
    return backwards, f"The rows are in order of {', '.join(parts)}; gaps are not looked for."


def _by_index(clocks: list[Column], rows: slice, lines: list[int]) -> tuple[bool, str] | None:
    """By the column that tells most: a row number says less than a year. None if all repeat."""
    usable = [cells for c in clocks if len(set(cells := c.cells[rows])) > len(cells) / 2]
    if not usable:
        return None
    cells = min(usable, key=lambda cells: cells[0] in ("0", "1"))
    index = _loose_values(cells)
    if None in index:
        raise InputError(
            f"line {lines[index.index(None)]}: the index has no number. {times.REMEDY}"
        )
    return times.newest_first(cells, [value or 0.0 for value in index], lines)


def time_order(
    others: list[Column], clocks: list[Column], rows: slice, lines: list[int]
) -> tuple[bool, str]:
    """Whether the rows run newest first, and any note. `others` is every column but the series."""
    if dates := next((clock for clock in clocks if clock.kind == "date"), None):
        return times.newest_first(dates.cells[rows], None, lines)
    by_name = {column.name.lower(): column.cells[rows] for column in others}
    parts = {name: by_name[name] for name in _CALENDAR if name in by_name}
    if "year" in parts and len(parts) > 1 and (found := _by_calendar(parts, lines)):
        return found
    found = _by_index(clocks, rows, lines)
    # Text that differs on every row and holds digits is probably a date in a form unknown here.
    labels = [c for c in others if c.kind == "text" and any(map(str.isdigit, c.cells[rows][0]))]
    unread = [c for c in labels if len(set(c.cells[rows])) > len(lines) / 2] or (
        [] if found else clocks
    )
    backwards, note = found or (False, "")
    if unread:
        note = (
            f"Column {unread[0]} cannot be read as dates, so make sure that "
            "the oldest row is first."
        )
    return backwards, note
