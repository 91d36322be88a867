"""The times of a series' rows: calendars, regular grids, and labels that count time."""

import collections
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim.io import notation
from mcsim.io.notation import Dates, Moments

DAY = 86400.0
_LONGEST_PERIOD = 366
_DAILY_PERIODS = {DAY: 7, 7 * DAY: 52, 14 * DAY: 26, 28 * DAY: 13}


@dataclass(frozen=True)
class Calendar:
    """When a series ends, and how its times advance.

    Attributes
    ----------
    last : str
        The last time: in ISO form, or a number if the unit is "years" or "count".
    step : float
        The time between observations, in `unit`.
    unit : {"months", "weekdays", "seconds", "years", "count"}
        "years" is for decimal years that fall on no months.
    style : {"years", "quarters", "months", "days", "month ends", "utc"}
        How the times are written.

    Examples
    --------
    >>> import mcsim
    >>> calendar = mcsim.Calendar("2024-05-01", 1, "months", "months")
    >>> calendar.period, calendar.following(2)
    (12, ['2024-06', '2024-07'])
    """

    last: str
    step: float
    unit: str
    style: str = "days"

    @property
    def period(self) -> int | None:
        """The natural seasonal period, such as 12 for months, or None if there is none."""
        if self.unit == "months":
            return int(12 // self.step) if self.step < 12 and 12 % self.step == 0 else None
        if self.unit == "years":
            days = round(365.25 * self.step)
            return _DAILY_PERIODS.get(days * DAY)
        if self.unit == "seconds":
            counts = (season / self.step for season in (DAY, 3600, 60))
            whole = (int(n) for n in counts if n.is_integer() and 1 < n <= _LONGEST_PERIOD)
            return next(whole, _DAILY_PERIODS.get(self.step))
        return 5 if self.unit == "weekdays" else None

    def following(self, steps: int) -> list[str]:
        """The labels of the next `steps` times. Weekdays take no account of holidays.

        Parameters
        ----------
        steps : int
            The number of times.

        Returns
        -------
        list of str
            A label for each, such as "2024-06".
        """
        return self._labels(np.arange(1, steps + 1))

    def _labels(self, ahead: NDArray[np.int64]) -> list[str]:
        """The labels of the times that are these numbers of steps after the last."""
        if self.unit in ("years", "count"):
            return [f"{time:.15g}" for time in (float(self.last) + self.step * ahead).round(9)]
        last = np.datetime64(self.last, "us")
        if self.unit == "weekdays":
            return list(map(str, np.busday_offset(last.astype("M8[D]"), ahead)))
        if self.unit == "months":
            return self._month_labels(last.astype("M8[M]") + int(self.step) * ahead)
        step = np.timedelta64(round(self.step * 1e6), "us")
        both = np.array([last, last + step])
        precision = next(
            u for u in ("D", "m", "s", "us") if (both.astype(f"M8[{u}]") == both).all()
        )
        labels = map(str, (last + step * ahead).astype(f"M8[{precision}]"))
        return [label.replace("T", " ") + "Z" * (self.style == "utc") for label in labels]

    def _month_labels(self, months: Moments) -> list[str]:
        if self.style == "years":
            return [str(month)[:-3] for month in months]
        if self.style == "quarters":
            return [f"{str(month)[:-3]}Q{month.astype(int) % 12 // 3 + 1}" for month in months]
        if self.style == "months":
            return list(map(str, months))
        ends = (months + 1).astype("M8[D]") - 1
        if self.style == "month ends":
            return list(map(str, ends))
        days_in = np.datetime64(self.last, "D") - np.datetime64(self.last, "M")
        return list(map(str, np.minimum(months.astype("M8[D]") + days_in, ends)))


# The code below places the rows' times on a regular grid, and finds their direction, gaps and
# irregularities.


Floats = NDArray[np.float64]

LONGEST_HOLIDAY = np.timedelta64(11, "D")
# A time may miss its place on the regular grid by this fraction of a step, since dates move with
# holidays and decimal years are rounded.
_SLACK = 0.3
# If the grid would have more times than this for each row, the rows are not on a grid.
_SPARSEST = 10
_LONGEST_GRID = 4_000_000


class Fault(NamedTuple):
    kind: str
    """The kind of irregularity: "repeat", "disorder", "change" of step, "uneven" or "gap"."""
    row: int


def _first_run(ratios: Floats) -> int | None:
    """The first row at which the spacing of the times changes for too long to be explained by
    missing rows."""
    rounded = ratios.round(1)
    starts = np.flatnonzero(np.diff(rounded, prepend=np.nan) != 0)
    lengths, sizes = np.diff(starts, append=len(rounded)), rounded[starts]
    telling = (np.abs(sizes - 1) >= _SLACK) & (lengths >= np.where(sizes == 2, 6, 3))
    if not telling.any():
        return None
    run = telling.argmax()
    return int(starts[run] or lengths[run] % len(ratios))


@dataclass(frozen=True)
class Timeline:
    positions: Floats
    unit: str = "count"
    """The unit of time, as in `Calendar`, or "cycles" for times that do not say which year or day
    it is."""
    dates: Dates | None = None

    @classmethod
    def of_dates(cls, dates: Dates) -> "Timeline":
        seconds = (dates.local - dates.local[0]) / np.timedelta64(1, "s")
        steps = np.abs(np.diff(seconds))
        typical = np.quantile(steps[steps > 0], 0.5, method="lower") if steps.any() else 0.0
        if typical >= 27 * DAY and not (typical == 28 * DAY and len(seconds) > 3):
            return cls(dates.local.astype("M8[M]").astype(np.float64), "months", dates)
        days = dates.local.astype("M8[D]")
        if typical == DAY and np.is_busday(days).all():
            return cls(np.busday_count(days[0], days).astype(np.float64), "weekdays", dates)
        # Steps shorter than a day are measured in UTC, since local clocks may change for summer
        # time.
        if dates.utc is not None and typical < DAY:
            seconds = (dates.utc - dates.utc[0]) / np.timedelta64(1, "s")
            return cls(seconds, "seconds", Dates(dates.utc, "utc"))
        return cls(seconds, "seconds", dates)

    @cached_property
    def backwards(self) -> bool:
        return bool(np.sign(np.diff(self.positions)).sum() < 0)

    @cached_property
    def step(self) -> float:
        """The usual time between observations. Gaps only lengthen it, so it is sought among the
        shorter differences."""
        steps = np.abs(np.diff(self.positions))
        if self.unit == "weekdays" or not steps.any():
            return 1.0
        short = np.quantile(steps[steps > 0], 0.3, method="lower")
        near = steps[np.abs(steps / short - 1) < 2 * _SLACK]
        if self.unit == "years":
            return float(near.mean())
        return float(np.quantile(near, 0.5, method="lower"))

    @cached_property
    def _ratios(self) -> Floats:
        """How many steps each row is past the one before."""
        ratios = np.diff(self.positions) / (-self.step if self.backwards else self.step)
        if self.dates and self.unit == "weekdays":
            is_short = np.abs(np.diff(self.dates.local.astype("M8[D]"))) <= LONGEST_HOLIDAY
            ratios[is_short & (ratios > 1)] = 1
        return ratios

    @property
    def is_odd_step(self) -> NDArray[np.bool_]:
        """For each row but the first, whether it is other than one step past the row before."""
        return np.abs(self._ratios - 1) >= _SLACK

    @property
    def odd_steps(self) -> int:
        return int(np.count_nonzero(self.is_odd_step))

    @property
    def skipped(self) -> int:
        """The number of times on the regular grid that have no row."""
        return int(np.maximum(np.abs(self._ratios).round() - 1, 0).sum())

    @cached_property
    def fault(self) -> Fault | None:
        """The most serious irregularity in the times, such as a repeat or a gap, and the first row
        that shows it."""
        ratios = self._ratios
        if not self.odd_steps:
            return None
        if (ratios <= 0).any():
            repeats = len(np.unique(self.positions)) < len(self.positions)
            return Fault("repeat" if repeats else "disorder", int((ratios <= 0).argmax()) + 1)
        if run := _first_run(ratios):
            return Fault("change", run + 1)
        off_grid = np.abs(ratios - np.maximum(ratios.round(), 1)) >= _SLACK
        if off_grid.any():
            return Fault("uneven", int(off_grid.argmax()) + 1)
        if ratios.sum() > min(_SPARSEST * len(self.positions), _LONGEST_GRID):
            return Fault("uneven", int(ratios.argmax()) + 1)
        return Fault("gap", int((ratios.round() > 1).argmax()) + 1)

    @property
    def places(self) -> NDArray[np.intp]:
        """How many steps each row is from the first. The times must be regular, apart from gaps."""
        return np.concatenate([[0], self._ratios.round().cumsum()]).astype(np.intp)

    def arrange(self, values: Floats) -> Floats:
        """Sort the values along the last axis, oldest first, and insert NaN for each skipped
        time."""
        places = self.places
        grid = np.full((*values.shape[:-1], places[-1] + 1), np.nan)
        grid[..., places] = values
        return grid[..., ::-1].copy() if self.backwards else grid

    def calendar(self) -> Calendar | None:
        """The calendar, or None if the future times cannot be worked out."""
        newest = int(self.positions.argmax())
        if self.unit == "cycles":
            return None
        if self.dates is None:
            return Calendar(str(self.positions[newest]), self.step, self.unit)
        drifts = abs(self._ratios.sum() / max(self._ratios.round().sum(), 1) - 1) > 0.03
        # The dates drift from a fixed step, as the 1st and 15th of each month do from a fortnight,
        # so future dates cannot be predicted.
        if drifts:
            return None
        style = self.dates.span
        if self.unit == "months" and style == "days":
            days = self.dates.local.astype("M8[D]")
            if ((days + 1).astype("M8[M]") != days.astype("M8[M]")).all():
                style = "month ends"
            elif np.ptp(days - days.astype("M8[M]")):
                style = "months"
        return Calendar(str(self.dates.local[newest]), self.step, self.unit, style)


# The functions below recognise labels and numbers that count time, and choose how to read them.


_ROW_NAMES = re.compile(
    r"|#|nr?|no\.?|id|idx|index|obs(ervation)?|row(names?)?|unnamed: ?\d+|__index_level_0__"
)
_TIME_NAMES = re.compile(
    r"t|ds|time(stamp|[_ ]?(period|step|idx))?|period|step|date(time)?|datum|fecha|zeit|tiempo"
    r"|year|yr|quarter|month|week|day|hour|minute"
)
_DATE_NAMES = re.compile(r"(?i)(?<![a-z])(date|datum|fecha)")
# The smallest number that is taken for a spreadsheet's date. Counted in days from 1899-12-30, it is
# in 1954.
_LEAST_RECENT_DAY = 20_000


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAMES.fullmatch(name.lower()))


def is_index_name(name: str) -> bool:
    return is_time_name(name) or bool(_ROW_NAMES.fullmatch(name.lower()))


def is_index(name: str, values: Sequence[float]) -> bool:
    """Whether a column of numbers counts time.

    If its name suggests a time, it need not be as regular.
    """
    steps = [round(after - before, 2) for before, after in itertools.pairwise(values)]
    if not steps:
        return False
    step, count = collections.Counter(steps).most_common(1)[0]
    ordered = min(steps) >= 0 or max(steps) <= 0
    whole = all(value.is_integer() for value in values)
    if name and is_index_name(name):
        mostly_rising = sum(step > 0 for step in steps) >= 0.9 * len(steps)
        is_regular = count > len(steps) / 2 or len(set(values)) == len(values)
        return ordered or (whole and is_regular) or (is_time_name(name) and mostly_rising)
    # Ordered whole numbers in this range are taken for years, even if some repeat.
    if whole and ordered and 1800 <= min(values) < max(values) - 1 < 2100:
        return set(map(abs, steps)) <= {0, 1} or (step != 0 and count >= 0.8 * len(steps))
    mostly_even = whole and count >= 0.8 * len(steps) and (ordered or abs(step) == 1)
    after_breaks = {value for value, taken in zip(values[1:], steps, strict=True) if taken != step}
    starts_again = after_breaks <= {values[0]} and count >= 0.7 * len(steps)
    runs = len(list(itertools.groupby(steps)))
    changes_step = ordered and 0 not in steps and runs <= min(3, len(steps) / 10)
    return step != 0 and (mostly_even or starts_again or changes_step)


def _in_months(years: Floats, months_in: Floats, span: str) -> Timeline:
    months = (12 * (years - 1970) + months_in).astype(np.int64)
    return Timeline.of_dates(Dates(months.astype("M8[M]").astype("M8[us]"), span))


def _as_years(values: Floats) -> Iterator[Timeline]:
    years, fractions = np.divmod(values, 1)
    if not fractions.any():
        yield _in_months(years, fractions, "years")
        return
    # The decimals may number the months (2015.01 to 2015.12) or the quarters (2015.1 to 2015.4).
    for scale, parts, span in ((100, 12, "months"), (10, 4, "quarters")):
        if np.isin(counts := (scale * fractions).round(6), range(1, parts + 1)).all():
            yield _in_months(years, (counts - 1) * (12 // parts), span)
    decimal = Timeline(values, "years")
    for months in (1, 2, 3, 4, 6, 12):
        if abs(12 * decimal.step / months - 1) < 0.1:
            # A decimal year such as 1949.083 falls just short of February, so a little is added
            # before rounding down.
            months_in = np.floor(12 * fractions + 0.1)
            yield _in_months(years, months_in, "quarters" if months == 3 else "months")
    yield decimal


def _since(origin: str, seconds: Floats) -> Timeline:
    moments = np.datetime64(origin, "us") + (1e3 * seconds).round().astype("m8[ms]")
    return Timeline.of_dates(Dates(moments))


def _as_spreadsheet_days(values: Floats) -> Timeline:
    """Read numbers as a spreadsheet's dates, which count days from 1899-12-30. Their fractions are
    times of day, and may have been rounded."""
    minutes = values * 1440
    are_whole_minutes = np.abs(minutes - minutes.round()).max() < 0.1
    return _since("1899-12-30", 60 * (minutes.round() if are_whole_minutes else minutes))


def _keeps_to_the_calendar(timeline: Timeline, values: Floats) -> bool:
    """Whether numbers, read as days, step by months, weeks or weekdays, as no mere count would."""
    if timeline.unit == "months":
        calendar = timeline.calendar()
        return len(values) > 3 and calendar is not None and calendar.style != "months"
    if timeline.unit == "weekdays":
        return len(values) > 10
    return timeline.step == 7 * DAY and values.min() > _LEAST_RECENT_DAY


def numbered_timeline(cells: Sequence[str]) -> Timeline | None:
    """The times of labels such as 20101 or 2010:01, if most of each year's parts are there."""
    dates = notation.numbered_parts(cells)
    if dates is None:
        return None
    in_order = Timeline.of_dates(Dates(np.unique(dates.local)))
    is_dense = len(in_order.positions) > 3 and in_order.skipped < len(in_order.positions)
    return Timeline.of_dates(dates) if is_dense else None


def _numeric_readings(cells: Sequence[str], values: Floats, name: str) -> Iterator[Timeline]:
    """The ways to read numbers as times, with the most likely first."""
    low, high = values.min(), values.max()
    if parts := numbered_timeline(cells):
        yield parts
    if low >= 1000 and high <= 2500:
        yield from _as_years(values)
    if low >= 1000_01 and all(len(cell) in (6, 8) and cell.isdigit() for cell in cells):
        yield from map(Timeline.of_dates, itertools.islice(notation.readings(cells), 1))
    # Try the numbers as Unix times, in seconds and in milliseconds.
    for per_second in (1, 1000):
        if low > 3e8 * per_second and high < 4e9 * per_second:
            yield _since("1970-01-01", values / per_second)
    days = _as_spreadsheet_days(values) if low > 2500 and high < 80_000 else None
    is_recent = low > _LEAST_RECENT_DAY
    if days and (_keeps_to_the_calendar(days, values) or (is_recent and _DATE_NAMES.search(name))):
        yield days
    yield Timeline(values)
    if days and is_recent:
        yield days


def best_timeline(cells: Sequence[str], name: str = "") -> tuple[Timeline, bool] | None:
    """Parse the cells as times in the way that spaces them most evenly, and say whether the dates
    are certain.

    None if a cell is no time.

    The `name` of the column may show that its numbers are dates.
    """
    if notation.is_number(cells[0]) and not np.isnan(values := notation.parse_index(cells)).any():
        return min(_numeric_readings(cells, values, name), key=lambda found: found.odd_steps), True
    if parts := numbered_timeline(cells):
        return parts, True
    found = sorted(map(Timeline.of_dates, notation.readings(cells)), key=_irregularity)
    if not found:
        return None
    # 01/02 to 01/12 of one year are days or months, in the same order either way.
    rivals = [other for other in found[1:] if _irregularity(other) == _irregularity(found[0])]
    return found[0], all(rival.calendar() == found[0].calendar() for rival in rivals)


def _irregularity(timeline: Timeline) -> tuple[int, int]:
    return timeline.odd_steps, timeline.skipped


def are_coded_dates(cells: Sequence[str]) -> bool:
    """Whether numbers such as 20101, 20100131, 2010.083 or a spreadsheet's 43466 are dates."""
    if numbered_timeline(cells):
        return True
    form = re.compile(r"(1[6-9]|2[01])\d\d(\d\d|[.,]|$)|[1-7]\d{4}$")
    if len(cells) < 4 or not all(map(form.match, cells)):
        return False
    timeline, _ = best_timeline(cells) or (None, False)
    if timeline is None or timeline.dates is None or timeline.dates.span == "years":
        return False
    # A measurement that grows steadily can pass for days, but it would not keep to the calendar.
    is_count_of_days = all(len(cell) == 5 and cell.isdecimal() for cell in cells)
    if is_count_of_days and not _keeps_to_the_calendar(timeline, notation.parse_index(cells)):
        return False
    return timeline.odd_steps <= len(cells) // 10
