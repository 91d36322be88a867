"""The times that label the rows of a Python object, and its values in their order."""

import logging
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim.io import notation
from mcsim.io.columns import Column, kind_of
from mcsim.io.notation import Dates
from mcsim.io.objects import Level, are_years, holds_times
from mcsim.io.time_columns import find_clock, holds_years, names_time
from mcsim.io.timelines import (
    Calendar,
    Floats,
    Timeline,
    are_coded_dates,
    best_timeline,
    is_index_name,
    numbered_timeline,
)

Rows = NDArray[np.intp]

# Numbers under these names are times, in whatever order they come. Months and hours are not among
# them, because they repeat.
_TIME_NAMES = ("t", "ds", "time", "timestamp", "date", "year")
# Numbers above this are taken for Unix times. As seconds it is in 1979, and as a row number it is
# larger than any table.
_EARLIEST_UNIX_TIME = 3e8


@dataclass(frozen=True)
class Times:
    """The times of an object's rows. Every field is oldest first."""

    rows: Rows
    """The row of the original object that has each time."""
    timeline: Timeline
    dates: Dates | None
    """The times as dates, or None if they are numbers or durations."""
    labels: NDArray[Any] | None = None
    """The times as they were written, or None if they were given as dates."""
    is_guess: bool = False
    """Whether the times are years without a name, which could also be row numbers."""

    @property
    def is_moved(self) -> bool:
        return bool((np.diff(self.rows) < 0).any())

    @property
    def instants(self) -> NDArray[Any]:
        if self.dates is None:
            return self.timeline.positions
        return self.dates.local if self.dates.utc is None else self.dates.utc

    def label(self, at: int) -> str:
        if self.labels is not None or self.dates is None:
            return str((self.instants if self.labels is None else self.labels)[at])
        unit = {"years": "Y", "quarters": "M", "months": "M"}.get(self.dates.span, "s")
        text = str(self.dates.local[at].astype(f"M8[{unit}]"))
        return text.replace("T", " ").removesuffix(" 00:00:00")

    def calendar(self) -> Calendar | None:
        fault = self.timeline.fault
        return self.timeline.calendar() if fault is None or fault.kind == "gap" else None


def _of_dates(dates: Dates) -> Times:
    rows = np.argsort(dates.local if dates.utc is None else dates.utc, kind="stable")
    dates = Dates(dates.local[rows], dates.span, None if dates.utc is None else dates.utc[rows])
    return Times(rows, Timeline.of_dates(dates), dates)


def _of_durations(durations: NDArray[Any]) -> Times:
    rows = np.argsort(durations, kind="stable")
    seconds = durations[rows] / np.timedelta64(1, "s")
    return Times(
        rows, Timeline(seconds, "cycles"), None, durations[rows].astype("m8[us]").astype("O")
    )


def of_text(cells: list[str]) -> Times | None:
    """Parse text labels as times. Returns None if any label is not a time."""
    if (found := best_timeline(cells)) is None:
        return None
    times = Times(np.arange(len(cells)), found[0], found[0].dates)
    rows = np.argsort(times.instants, kind="stable")
    labels = np.array(cells)[rows]
    # If the rows were out of order, the time between observations can be found only after sorting
    # them.
    if (np.diff(rows) < 0).any():
        found = best_timeline(labels.tolist()) or found
    return Times(rows, found[0], found[0].dates, labels)


def of_timeline(timeline: Timeline) -> Times:
    """The times of values that `timeline.arrange` has put in order."""
    if timeline.backwards:
        dates = timeline.dates and Dates(timeline.dates.local[::-1], timeline.dates.span)
        timeline = Timeline(timeline.positions[::-1], timeline.unit, dates)
    return Times(timeline.places, timeline, timeline.dates)


def _cells(labels: Dates | NDArray[Any]) -> list[str]:
    if isinstance(labels, Dates):
        return [str(moment).replace("T", " ") for moment in labels.local.astype("M8[s]")]
    return [str(label).removesuffix(".0") for label in labels.tolist()]


def _of_numbers(name: str, numbers: NDArray[Any]) -> Times | None:
    """The times in a numeric index, if any.

    Most such indexes are only row numbers, in any order.
    """
    steps = np.diff(numbers.astype(np.float64))
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    if name.lower() in _TIME_NAMES or (names_time(name) and is_monotonic):
        return of_text(_cells(numbers))
    if name and is_index_name(name) and not names_time(name):
        return None
    if are_years(numbers):
        times = of_text(_cells(numbers))
        return times and replace(times, is_guess=not name and numbers.dtype.kind != "f")
    if numbered_timeline(_cells(numbers[:100])):
        times = of_text(_cells(numbers))
        return times if times and times.dates else None
    is_unix_time = numbers.min() > _EARLIEST_UNIX_TIME and is_monotonic
    if is_unix_time or (
        numbers.min() >= 1000_01 and are_coded_dates(_cells(np.sort(numbers)[:100]))
    ):
        times = of_text(_cells(numbers))
        # Row numbers from 200001 to 200012 could be read as the months of 2000, but 200013 could
        # not. So the numbers count as times only if all of them are dates.
        return times if times and times.dates else None
    if name and len(steps) > 1 and (steps < 0).all():
        warnings.warn(
            f'The index "{name}" runs downwards, and the rows are taken as they stand. If it '
            "counts time, sort them so that the oldest is first.",
            stacklevel=2,
        )
    return None


def _of_level(level: Level, owner: str) -> Times | None:
    name, labels = level
    moments = labels.local if isinstance(labels, Dates) else labels
    if not len(moments):
        return None
    if moments.dtype.kind in "mM" and np.isnat(moments).any():
        raise InputError(f"the index of {owner} lacks a date, so the order cannot be checked")
    if isinstance(labels, Dates):
        return _of_dates(labels)
    if labels.dtype.kind == "m":
        return _of_durations(labels)
    if labels.dtype.kind in "iuf":
        return _of_numbers(name, labels)
    if not (holds_times(labels) or notation.is_number(str(labels[0]))):
        return _of_parts([level]) if any(map(str.isdigit, str(labels[0]))) else None
    cells = _cells(labels)
    if not holds_times(labels):
        numbers = notation.parse_index(cells)
        return None if np.isnan(numbers).any() else _of_numbers(name, numbers)
    if (times := of_text(cells)) is None:
        odd = next((f'"{cell}"' for cell in cells if not notation.is_date(cell)), "one label")
        warnings.warn(
            f"In the index of {owner}, {odd} is not a date like the rest, so the rows are taken "
            "as they stand. Make sure that the oldest is first.",
            stacklevel=2,
        )
    return times


def _of_parts(levels: list[Level]) -> Times | None:
    """Read a date that comes in parts, such as a month and a year, as it is read in a file."""
    names, columns = [level.name for level in levels], []
    for number, (name, labels) in enumerate(levels, 1):
        cells = _cells(labels)
        # After pandas groups by the month and the year of a date, both levels of the index have the
        # date's name. A name that repeats is therefore ignored.
        columns.append(Column(number, [name] * (names.count(name) == 1), cells, kind_of(cells)))
    columns.sort(key=lambda column: not holds_years(column))
    clock = find_clock(columns)
    if clock is None or clock.cycle or clock.is_rough:
        return None
    is_plain_level = any(clock.labels is column.cells for column in columns)
    return None if is_plain_level else of_text(clock.labels)


def times_of(levels: list[Level], owner: str = "x") -> Times | None:
    """The times that the labels of the rows give, if they give any."""
    dated = [level for level in levels if holds_times(level.labels)]
    found = next(filter(None, (_of_level(level, owner) for level in dated)), None)
    if len(levels) > 1 and (found is None or not np.diff(found.instants).all()):
        found = _of_parts(levels) or found
    if found or dated:
        return found
    # Prefer a level that gives dates, such as years, to one that only counts rows or gives part of
    # a date.
    candidates = filter(None, (_of_level(level, owner) for level in levels))
    return min(candidates, key=lambda times: times.dates is None, default=None)


def in_index_order(values: Floats, times: Times, missing: str) -> Floats:
    """Sort the values along the last axis, oldest first. A skipped date becomes NaN if missing
    values are allowed, and otherwise draws a warning."""
    timeline, fault = times.timeline, times.timeline.fault
    repeats = np.flatnonzero(times.instants[1:] == times.instants[:-1])
    # An hour repeats when the clocks go back, and a year may label each of its months.
    may_repeat = len(repeats) < 0.1 * len(times.rows) or notation.is_year(times.label(0))
    if len(repeats) and (times.is_moved or not may_repeat):
        advice = '. If another level of the index divides the years, name it "month" or "quarter"'
        advice *= notation.is_year(times.label(0))
        raise InputError(
            f"the index of x repeats {times.label(repeats[0])}, so it may hold several series. "
            "Keep one value for each time" + advice
        )
    is_filled = fault is not None and fault.kind == "gap" and missing == "allow"
    if times.is_guess and (times.is_moved or is_filled):
        warnings.warn(
            f"The index, {times.label(0)} to {times.label(-1)}, is taken for years, and the series "
            "is arranged by it. If it holds row numbers, pass the values without it.",
            stacklevel=5,
        )
    elif times.is_moved:
        logging.getLogger("mcsim").warning("The series is put in the order of its index.")
    if times.is_moved:
        values = values[..., times.rows]
    if fault is None or is_filled:
        return timeline.arrange(values) if is_filled else values
    place = f"{times.label(fault.row)} follows {times.label(fault.row - 1)}"
    if fault.kind == "gap":
        caution = (
            f"The index skips dates, {timeline.skipped:,} in all: {place}. That shifts every lag; "
            'with missing="allow", fit and select_order treat them as missing values.'
        )
    else:
        caution = f"The index is not evenly spaced: {place}. Each row is taken as one step."
    warnings.warn(caution, stacklevel=5)
    return values
