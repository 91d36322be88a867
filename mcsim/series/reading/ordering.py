"""Putting observations in time order, or saying why they cannot be.

Advice here must be safe to follow: --ignore-dates is offered only for rows that run oldest first,
as one series.
"""

import itertools
import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from mcsim._checks import InputError
from mcsim.series.reading import dates, numbers
from mcsim.series.reading.calendars import DAY, Calendar
from mcsim.series.reading.choosing import STEP, listing, where_advice
from mcsim.series.reading.clocks import YEAR_IN_TEXT, Clock
from mcsim.series.reading.columns import Column, Table
from mcsim.series.reading.dates import Dates
from mcsim.series.reading.hints import Hints
from mcsim.series.reading.indices import best_timeline
from mcsim.series.reading.observations import Observations
from mcsim.series.reading.timelines import Fault, Floats, Timeline

_ALLOW = "Leaving it out would shift every lag: mend it, or fit around it with --missing allow."
_AS_THEY_STAND = "Mend it, or take the rows as equally spaced with --ignore-dates."
_SORT = "Sort the rows oldest first, and mend the dates."


class _MixedError(InputError):
    """The rows are not one series that runs oldest first."""

    def __init__(self, finding: str, remedy: str = "") -> None:
        super().__init__(f"{finding}. {remedy}".strip() if remedy else finding)
        self.finding = finding


@dataclass(frozen=True)
class Ordered:
    values: Floats
    calendar: Calendar | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Rows:
    """Observations, with what is needed to speak of them."""

    seen: Observations
    table: Table
    clock: Clock
    others: list[Column]

    def labels(self) -> list[str]:
        return self.seen.pick(self.clock.labels)

    def line(self, row: int) -> int:
        return self.table.lines[self.seen.rows[row]]

    def describe(self, row: int) -> str:
        before, label = (self.clock.labels[at] for at in self.seen.rows[row - 1 : row + 1])
        return f'line {self.line(row)}: "{label}" follows "{before}"'

    def refuse_stacked(self, row: int) -> None:
        keys = [column for column in self.others if column not in self.clock.columns]
        picked = [replace(column, cells=self.seen.pick(column.cells)) for column in keys]
        if advice := where_advice(self.labels(), picked):
            raise _MixedError(f"{self.describe(row)}, and {advice}")


def _refuse_unread(rows: _Rows) -> None:
    """Some label is not a time like the others."""
    labels = rows.labels()
    spans = [dates.span_of(label) for label in labels]
    kinds = [span for span in dict.fromkeys(spans) if span]
    if len(kinds) > 1 and all(spans.count(kind) > 1 for kind in kinds):
        later = [f"{kind} from line {rows.line(spans.index(kind))}" for kind in kinds[1:]]
        flags = [f"--where {STEP}={kind}" for kind in reversed(kinds)]
        raise _MixedError(
            f"the rows hold {kinds[0]}, then {listing(later)}",
            f"Choose one series with {' or '.join(flags)}",
        )
    is_index = 2 * sum(map(numbers.is_number, labels)) > len(labels)
    commonest = max(kinds, key=spans.count, default=None)
    is_read = list(map(numbers.is_number, labels)) if is_index else [s == commonest for s in spans]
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


def _refuse_fault(rows: _Rows, timeline: Timeline, fault: Fault) -> None:
    place = rows.describe(fault.row)
    if fault.kind == "repeat":
        rows.refuse_stacked(fault.row)
        raise _MixedError(
            f"{place}, so a time is repeated, or several series are mixed",
            "Keep one row for each time.",
        )
    if fault.kind == "disorder":
        raise _MixedError(f"{place}, so the rows are out of order", _SORT)
    if fault.kind == "change":
        raise _MixedError(f"{place}, so the step changes there", "Keep the rows of one step.")
    if fault.kind == "uneven":
        remedy = _SORT if timeline.backwards else _AS_THEY_STAND
        raise InputError(f"{place}, so the times are not evenly spaced. {remedy}")
    count = f" ({timeline.skipped:,} in all)" if timeline.skipped > 1 else ""
    raise InputError(f"{place}, so a row is missing{count}. {_ALLOW}")


def _has_only_years(rows: _Rows) -> bool:
    """Whether the labels say no more than the year, though a year has several rows."""
    if rows.clock.is_rough:
        return True
    labels = rows.labels()
    return all(map(dates.is_year, labels)) and 2 * len(set(labels)) <= len(labels)


def _check_years(rows: _Rows) -> str:
    """The order within a year is unknown, so such rows are never reversed."""
    labels, column = rows.labels(), rows.clock.columns[-1]
    dated = {
        row: int(y[0]) for row, label in enumerate(labels) if (y := YEAR_IN_TEXT.search(label))
    }
    falls = [row for before, row in itertools.pairwise(dated) if dated[row] < dated[before]]
    if len(set(labels)) < len(labels):
        rows.refuse_stacked(falls[0] if falls else 1)
    if falls:
        raise _MixedError(
            f"{rows.describe(falls[0])}, so the rows run newest first or hold several series, and "
            f"column {column} does not give their full dates",
            "Keep one series, oldest first.",
        )
    return f"Column {column} gives only the year, so make sure that no row is missing or misplaced."


def _timeline(rows: _Rows) -> tuple[Timeline, bool]:
    labels, cycle = rows.labels(), rows.clock.cycle
    found = best_timeline(labels)
    if found is None:
        _refuse_unread(rows)
    assert found is not None
    if cycle and np.ptp(counts := numbers.parse_index(labels)) < cycle:
        direction = -1 if found[0].backwards else 1
        steps = direction * (direction * np.diff(counts) % cycle)
        return Timeline(np.concatenate([[0], steps.cumsum()]), "cycles"), False
    return found


def _without_holidays(rows: _Rows, timeline: Timeline) -> tuple[_Rows, Timeline]:
    """In weekday data, a row with no value is as if it were not there."""
    is_open = ~np.isnan(rows.seen.values) | rows.seen.is_coded
    is_daily = timeline.unit == "weekdays" or (timeline.unit, timeline.step) == ("seconds", DAY)
    if is_open.all() or not is_daily or timeline.dates is None:
        return rows, timeline
    trading = Timeline.of_dates(Dates(timeline.dates.local[is_open]))
    is_long_enough = np.ptp(trading.positions) >= 10 or timeline.unit == "weekdays"
    is_sound = timeline.fault is None or timeline.fault.kind == "gap"
    if trading.unit != "weekdays" or not is_long_enough or not is_sound:
        return rows, timeline
    return replace(rows, seen=rows.seen.take(is_open)), trading


def _refuse_empty(seen: Observations, table: Table, column: Column) -> None:
    if len(empty := seen.rows[np.isnan(seen.values)]):
        cell = column.cells[empty[0]]
        what = f'"{cell}" marks a missing value' if cell else "the value is missing"
        others = f" ({len(empty) - 1:,} more are like it)" if len(empty) > 1 else ""
        raise InputError(f"line {table.lines[empty[0]]}: {what}{others}. {_ALLOW}")


def _warn_of_the_order(rows: _Rows) -> None:
    """What the dates would have shown, had they not been ignored."""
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
        pass  # gaps and odd labels are what the option is for


def _doubts(others: list[Column], seen: Observations) -> list[str]:
    """With no times to check, text may still hint at dates, or at several series."""
    notes = []
    for column in (column for column in others if column.kind != "number"):
        cells = seen.pick(column.cells)
        names = set(cells)
        if any(map(str.isdigit, cells[0])) and len(names) > len(cells) / 2:
            notes.append(
                f"Column {column} cannot be read as dates, so make sure that the oldest row "
                "is first."
            )
        elif 1 < len(names) == len(list(itertools.groupby(cells))) <= len(cells) / 5 and all(names):
            caution = (
                f"Column {column} has {len(names)} runs of rows, which are fitted as one series"
            )
            warnings.warn(f"{caution}. If they are not, choose one with --where.", stacklevel=6)
    return notes[:1]


def in_time_order(
    seen: Observations, table: Table, column: Column, clock: Clock | None, hints: Hints
) -> Ordered:
    others = [other for other in table.columns if other is not column]
    rows = _Rows(seen, table, clock, others) if clock and len(seen.values) > 2 else None
    if rows and not hints.ignore_dates and not _has_only_years(rows):
        return _by_timeline(rows, column, hints)
    notes = []
    if rows is None:
        notes = _doubts(others, seen)
    elif hints.ignore_dates:
        _warn_of_the_order(rows)
    else:
        notes = [_check_years(rows)]
    if hints.missing != "allow":
        _refuse_empty(seen, table, column)
    return Ordered(seen.values, None, notes)


def _by_timeline(dated: _Rows, column: Column, hints: Hints) -> Ordered:
    timeline, is_certain = _timeline(dated)
    rows, timeline = _without_holidays(dated, timeline)
    fault = timeline.fault
    if fault and (fault.kind != "gap" or hints.missing != "allow"):
        _refuse_fault(rows, timeline, fault)
    if hints.missing != "allow":
        _refuse_empty(rows.seen, rows.table, column)
    notes = []
    if holidays := len(dated.seen.rows) - len(rows.seen.rows):
        notes.append(f"Left out the days with no value, {holidays:,} in all, as holidays.")
    if timeline.unit == "weekdays":
        notes.append("The dates are weekdays, and each counts as one step.")
    if timeline.backwards:
        notes.append("The rows run newest first, so they are put in time order.")
    calendar = timeline.calendar() if is_certain else None
    return Ordered(timeline.arrange(rows.seen.values), calendar, notes)
