"""Putting observations in time order, or saying why they cannot be.

Advice here must be safe to follow: --ignore-dates is offered only for rows that run oldest first,
as one series.
"""

import itertools
import re
import warnings
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim._text import line_numbers
from mcsim.io import notation
from mcsim.io.columns import Column, TextTable
from mcsim.io.notation import Dates
from mcsim.io.observations import (
    STEP,
    Mask,
    Observations,
    doubt_about,
    listing,
    value_columns,
    where_advice,
)
from mcsim.io.options import ReadOptions
from mcsim.io.time_columns import YEAR_IN_TEXT, TimeColumns
from mcsim.io.timelines import (
    DAY,
    LONGEST_HOLIDAY,
    Calendar,
    Fault,
    Floats,
    Timeline,
    best_timeline,
)

_ALLOW = "Leaving it out would shift every lag: mend it, or fit around it with --missing allow."
_AS_THEY_STAND = "Mend it, or take the rows as equally spaced with --ignore-dates."
_SERIES_NAMES = re.compile(
    r"(?i)(^|[_ ])(id|key|name|series|variable|symbol|ticker|station|site|store|country|geo|group)$"
)
_SORT = "Sort the rows oldest first, and mend the dates."


class _MixedError(InputError):
    """The rows are not one series that runs oldest first."""

    def __init__(self, finding: str, remedy: str = "") -> None:
        super().__init__(f"{finding}. {remedy}".strip() if remedy else finding)
        self.finding = finding


@dataclass(frozen=True)
class Ordered:
    values: Floats
    rows: NDArray[np.intp]
    """The row of the table that each value is from, or −1 for a time that the table skips."""
    calendar: Calendar | None = None
    notes: list[str] = field(default_factory=list)
    timeline: Timeline | None = None
    """The times of the rows, if they are certain."""


@dataclass(frozen=True)
class _DatedRows:
    """The observations with their table and time labels, so that an error can name the line at
    fault."""

    seen: Observations
    table: TextTable
    clock: TimeColumns
    others: list[Column]

    def labels(self) -> list[str]:
        return self.seen.pick(self.clock.labels)

    def line(self, row: int) -> int:
        return self.table.lines[self.seen.rows[row]]

    def describe(self, row: int) -> str:
        before, label = (self.clock.labels[at] for at in self.seen.rows[row - 1 : row + 1])
        return f'line {self.line(row)}: "{label}" follows "{before}"'

    def where_advice(self) -> str | None:
        keys = [column for column in self.others if column not in self.clock.columns]
        picked = [replace(column, cells=self.seen.pick(column.cells)) for column in keys]
        return where_advice(self.labels(), picked)

    def refuse_stacked(self, row: int) -> None:
        if advice := self.where_advice():
            raise _MixedError(f"{self.describe(row)}, and {advice}")


def _refuse_mixed_spans(rows: _DatedRows, spans: list[str | None]) -> None:
    kinds = [span for span in dict.fromkeys(spans) if span]
    if len(kinds) > 1 and all(spans.count(kind) > 1 for kind in kinds):
        later = [f"{kind} from line {rows.line(spans.index(kind))}" for kind in kinds[1:]]
        flags = [f"--where {STEP}={kind}" for kind in reversed(kinds)]
        raise _MixedError(
            f"the rows hold {kinds[0]}, then {listing(later)}",
            f"Choose one series with {' or '.join(flags)}",
        )


def _refuse_unread(rows: _DatedRows) -> NoReturn:
    """Raise an error that names a row whose label cannot be read as a time like the others."""
    labels = rows.labels()
    spans = [notation.span_of(label) for label in labels]
    _refuse_mixed_spans(rows, spans)
    is_index = 2 * sum(map(notation.is_number, labels)) > len(labels)
    commonest = max(dict.fromkeys(filter(None, spans)), key=spans.count, default=None)
    is_read = list(map(notation.is_number, labels)) if is_index else [s == commonest for s in spans]
    odd = is_read.index(False) if False in is_read else 0
    what = "the index has no number" if is_index else f'"{labels[odd]}" is not a date like the rest'
    finding = f"line {rows.line(odd)}: {what}, so the order of the rows cannot be checked"
    readable = list(itertools.compress(labels, is_read))
    found = best_timeline(readable) if len(readable) > 1 else None
    fault = found[0].fault if found else None
    if not found or found[0].backwards or (fault and fault.kind not in ("gap", "uneven")):
        backwards = ", and they seem to run newest first" if found and found[0].backwards else ""
        raise _MixedError(finding + backwards, "Mend it in the file.")
    lacks_rows = found[0].skipped > is_read.count(False)
    raise InputError(f"{finding}. {'Mend it in the file.' if lacks_rows else _AS_THEY_STAND}")


def _refuse_fault(rows: _DatedRows, timeline: Timeline, fault: Fault) -> NoReturn:
    place, labels = rows.describe(fault.row), rows.labels()
    if set(map(len, labels)) == {len("2015"), len("201501")}:
        _refuse_mixed_spans(rows, list(map(notation.span_of, labels)))
    if fault.kind == "repeat":
        rows.refuse_stacked(fault.row)
        if fault.row > 2 and timeline.positions[fault.row] == timeline.positions[0]:
            raise _MixedError(
                f"{place}, so the time starts again, as for another series",
                f"Keep one in the file, or skip the first with --skip {rows.line(fault.row) - 1}",
            )
        raise _MixedError(
            f"{place}, so a time is repeated, or several series are mixed",
            "Keep one row for each time.",
        )
    if fault.kind == "disorder":
        raise _MixedError(f"{place}, so the rows are out of order", _SORT)
    if fault.kind == "change":
        above = rows.line(fault.row - 1) - 1
        raise _MixedError(
            f"{place}, so the step changes there",
            f"Keep the rows of one step, or skip those above with --skip {above}",
        )
    if fault.kind == "uneven":
        remedy = _SORT if timeline.backwards else _AS_THEY_STAND
        raise InputError(f"{place}, so the times are not evenly spaced. {remedy}")
    count = f" ({timeline.skipped:,} in all)" if timeline.skipped > 1 else ""
    raise InputError(f"{place}, so a row is missing{count}. {_ALLOW}")


def _has_only_years(rows: _DatedRows) -> bool:
    """Whether the labels say no more than the year, though a year has several rows."""
    if rows.clock.is_rough:
        return True
    labels = rows.labels()
    return all(map(notation.is_year, labels)) and 2 * len(set(labels)) <= len(labels)


def _check_years(rows: _DatedRows) -> str:
    """Check rows that are labelled only by year.

    Their order within a year is unknown, so they are never reversed.
    """
    labels, column = rows.labels(), rows.clock.columns[0]
    dated = {
        row: int(y[0]) for row, label in enumerate(labels) if (y := YEAR_IN_TEXT.search(label))
    }
    falls = [row for before, row in itertools.pairwise(dated) if dated[row] < dated[before]]
    # Twelve rows a year may be months under unknown names, of which --where would take just one.
    is_monthly = max(len(list(run)) for _, run in itertools.groupby(labels)) == 12
    if len(set(labels)) < len(labels) and not is_monthly:
        rows.refuse_stacked(falls[0] if falls else 1)
    if is_monthly and not rows.clock.is_rough and rows.where_advice():
        raise _MixedError(
            "each year has twelve rows, which may be months or series",
            "Write the months as numbers, or keep one series in the file.",
        )
    if falls:
        raise _MixedError(
            f"{rows.describe(falls[0])}, so the rows run newest first or hold several series, and "
            f"column {column} does not give their full dates",
            "Keep one series, oldest first.",
        )
    return f"Column {column} gives only the year, so make sure that no row is missing or misplaced."


def _timeline(rows: _DatedRows) -> tuple[Timeline, bool]:
    labels, cycle = rows.labels(), rows.clock.cycle
    found = best_timeline(labels, rows.clock.columns[0].name)
    if found is None:
        _refuse_unread(rows)
    if cycle and np.ptp(counts := notation.parse_index(labels)) < cycle:
        direction = -1 if found[0].backwards else 1
        steps = direction * (direction * np.diff(counts) % cycle)
        return Timeline(np.concatenate([[0], steps.cumsum()]), "cycles"), False
    return found


def _have_other_values(rows: _DatedRows, wanted: Mask) -> Mask:
    """Which of the `wanted` rows have a value in another column of numbers. A 0, such as a closed
    market's trading volume, does not count."""
    found = np.zeros(len(wanted), bool)
    for column in value_columns(rows.table):
        if column in rows.others and len(set(column.cells)) > 2:
            cells = [column.cells[row] for row in rows.seen.rows[wanted]]
            found[wanted] |= np.array([bool(notation.parse_either(cell)) for cell in cells], bool)
    return found


def _without_holidays(
    rows: _DatedRows, timeline: Timeline, options: ReadOptions
) -> tuple[_DatedRows, Timeline]:
    """Drop the rows of weekday data that have no value, unless the day was a working day.

    It was one if another column has a value for it, or if the break is too long for a holiday.
    """
    is_open = ~np.isnan(rows.seen.values) | rows.seen.is_coded
    is_daily = timeline.unit == "weekdays" or (timeline.unit, timeline.step) == ("seconds", DAY)
    if is_open.all() or not is_daily or timeline.dates is None:
        return rows, timeline
    trading = Timeline.of_dates(Dates(timeline.dates.local[is_open]))
    is_long_enough = np.ptp(trading.positions) >= 10 or timeline.unit == "weekdays"
    is_sound = timeline.fault is None or timeline.fault.kind == "gap"
    if trading.unit != "weekdays" or not is_long_enough or not is_sound:
        return rows, timeline
    days = timeline.dates.local.astype("M8[D]")
    is_empty = ~is_open & np.is_busday(days)
    # Each empty row lies in a break between two values, since the first and last rows have one.
    breaks = is_open.cumsum() - 1
    lengths = np.abs(np.diff(days[is_open], append=days[-1]))
    is_gap = is_empty & (lengths[breaks] > LONGEST_HOLIDAY)
    is_shown_open = _have_other_values(rows, is_empty)
    is_alone = np.bincount(breaks, is_empty)[breaks] == 1
    if options.missing != "allow" and is_shown_open.any() and is_alone[is_shown_open].all():
        # Two markets in one file each have a few holidays of their own.
        place = line_numbers([rows.line(row) for row in np.flatnonzero(is_shown_open).tolist()])
        warnings.warn(
            f"The series has no value on {place}, though other columns do. Each such day is taken "
            "for a holiday; --missing allow makes it a gap.",
            stacklevel=7,
        )
    else:
        is_gap |= is_shown_open
    is_open |= is_gap
    trading = Timeline.of_dates(Dates(timeline.dates.local[is_open]))
    return replace(rows, seen=rows.seen.take(is_open)), trading


def _refuse_empty(
    seen: Observations, table: TextTable, column: Column, options: ReadOptions
) -> None:
    if len(empty := seen.rows[np.isnan(seen.values)]):
        cell = column.cells[empty[0]]
        if doubt := doubt_about(cell, options):
            raise InputError(f"line {table.lines[empty[0]]}: {doubt}.")
        what = f'"{cell}" marks a missing value' if cell else "the value is missing"
        others = f" ({len(empty) - 1:,} more are like it)" if len(empty) > 1 else ""
        raise InputError(f"line {table.lines[empty[0]]}: {what}{others}. {_ALLOW}")


def _warn_of_the_order(rows: _DatedRows) -> None:
    """Warn of any fault in the order that the dates would have shown, had they not been ignored."""
    try:
        if _has_only_years(rows):
            _check_years(rows)
            return
        timeline, _ = _timeline(rows)
        if timeline.backwards:
            raise _MixedError("the rows run newest first, so the series is fitted backwards")
        if timeline.fault:
            _refuse_fault(rows, timeline, timeline.fault)
    except _MixedError as mixed:
        warnings.warn(f"The dates are ignored, but {mixed.finding}.", stacklevel=6)
    except InputError:
        # Gaps and odd labels draw no warning, since --ignore-dates exists to allow them.
        pass


def _unread_dates(others: list[Column], seen: Observations) -> list[str]:
    """Look for a column that may hold dates in an unknown form, because its text has digits and
    differs from row to row."""
    for column in others:
        cells = seen.pick(column.cells) if column.kind != "number" else [""]
        if any(map(str.isdigit, cells[0])) and len(set(cells)) > len(cells) / 2:
            advice = "so make sure that the oldest row is first"
            return [f"Column {column} cannot be read as dates, {advice}."]
    return []


def _warn_of_runs(others: list[Column], seen: Observations) -> None:
    """Warn if the rows may be several stacked series, even though no time repeats."""
    for column in others:
        cells = seen.pick(column.cells) if _SERIES_NAMES.search(column.name) else []
        runs = [name for name, _ in itertools.groupby(cells)]
        if 1 < len(runs) == len(set(runs)) <= len(cells) / 5:
            warnings.warn(
                f"Column {column} has {len(runs)} runs of rows, which are taken as one series. If "
                "they are not, choose one with --where.",
                stacklevel=6,
            )


def in_time_order(
    seen: Observations,
    table: TextTable,
    column: Column,
    clock: TimeColumns | None,
    options: ReadOptions,
) -> Ordered:
    others = [other for other in table.columns if other is not column]
    rows = _DatedRows(seen, table, clock, others) if clock and len(seen.values) > 1 else None
    if rows and not options.ignore_dates and not _has_only_years(rows):
        ordered = _by_timeline(rows, column, options)
        _warn_of_runs(others, seen)
        return ordered
    notes = []
    if rows is None:
        _warn_of_runs(others, seen)
        notes = _unread_dates(others, seen)
    elif options.ignore_dates:
        _warn_of_the_order(rows)
    else:
        notes = [_check_years(rows)]
    if options.missing != "allow":
        _refuse_empty(seen, table, column, options)
    return Ordered(seen.values, seen.rows, None, notes)


def _by_timeline(dated: _DatedRows, column: Column, options: ReadOptions) -> Ordered:
    timeline, is_certain = _timeline(dated)
    rows, timeline = _without_holidays(dated, timeline, options)
    fault = timeline.fault
    if fault and (fault.kind != "gap" or options.missing != "allow"):
        _refuse_fault(rows, timeline, fault)
    if options.missing != "allow":
        _refuse_empty(rows.seen, rows.table, column, options)
    notes = []
    if holidays := len(dated.seen.rows) - len(rows.seen.rows):
        notes.append(f"Left out the days with no value, {holidays:,} in all, as holidays.")
    if timeline.unit == "weekdays":
        notes.append("The dates are weekdays, and each counts as one step.")
    first = rows.clock.labels[rows.seen.rows[0]]
    are_quarters = timeline.dates and timeline.dates.span == "quarters"
    if are_quarters and re.fullmatch(r"\d{4}\W?0[1-4]", first):
        notes.append(f'Times such as "{first}" are taken as quarters, since none is past 04.')
    if timeline.backwards:
        notes.append("The rows run newest first, so they are put in time order.")
    calendar = timeline.calendar() if is_certain else None
    values, places = timeline.arrange(np.array([rows.seen.values, rows.seen.rows]))
    in_table = np.nan_to_num(places, nan=-1).astype(np.intp)
    return Ordered(values, in_table, calendar, notes, timeline if is_certain else None)
