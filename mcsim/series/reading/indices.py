"""Labels and numbers that count time, and the best way to read them."""

import collections
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from mcsim.series.reading import dates, numbers
from mcsim.series.reading.dates import Dates
from mcsim.series.reading.timelines import Floats, Timeline

_ROW_NAMES = re.compile(
    r"|#|nr?|no\.?|id|idx|index|obs(ervation)?|row(names?)?|unnamed: ?\d+|__index_level_0__"
)
_TIME_NAMES = re.compile(
    r"t|ds|time(stamp|[_ ]?(period|step|idx))?|period|step|date(time)?|datum|year|yr"
    r"|quarter|month|week|day|hour|minute"
)


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAMES.fullmatch(name.lower()))


def is_index_name(name: str) -> bool:
    return is_time_name(name) or bool(_ROW_NAMES.fullmatch(name.lower()))


def is_index(name: str, values: Sequence[float]) -> bool:
    """Whether a column of numbers counts time. With a telling name, less regularity will do."""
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
    if whole and ordered and 1800 <= min(values) < max(values) - 1 < 2100:  # years, some repeated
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
    # 2015.01 to 2015.12, and 2015.1 to 2015.4
    for scale, parts, span in ((100, 12, "months"), (10, 4, "quarters")):
        if np.isin(counts := (scale * fractions).round(6), range(1, parts + 1)).all():
            yield _in_months(years, (counts - 1) * (12 // parts), span)
    decimal = Timeline(values, "years")
    for months in (1, 2, 3, 4, 6, 12):
        if abs(12 * decimal.step / months - 1) < 0.1:
            # 1949.083 is a shade before February.
            months_in = np.floor(12 * fractions + 0.1)
            yield _in_months(years, months_in, "quarters" if months == 3 else "months")
    yield decimal


def _since(origin: str, seconds: Floats) -> Timeline:
    moments = np.datetime64(origin, "us") + (1e3 * seconds).round().astype("m8[ms]")
    return Timeline.of_dates(Dates(moments))


def _numeric_readings(cells: Sequence[str], values: Floats) -> Iterator[Timeline]:
    """The likelier first."""
    low, high = values.min(), values.max()
    if low >= 1000 and high <= 2500:
        yield from _as_years(values)
    if low >= 1000_01 and all(len(cell) in (6, 8) and cell.isdigit() for cell in cells):
        yield from map(Timeline.of_dates, itertools.islice(dates.readings(cells), 1))
    for per_second in (1, 1000):  # Unix time
        if low > 3e8 * per_second and high < 4e9 * per_second:
            yield _since("1970-01-01", values / per_second)
    yield Timeline(values)
    if low > 20_000 and high < 80_000:  # a spreadsheet's days
        yield _since("1899-12-30", values * 86400)


def best_timeline(cells: Sequence[str]) -> tuple[Timeline, bool] | None:
    """The most regular reading, and whether its dates are certain. None if a cell is no time."""
    if numbers.is_number(cells[0]) and not np.isnan(values := numbers.parse_index(cells)).any():
        return min(_numeric_readings(cells, values), key=lambda found: found.odd_steps), True
    found = sorted(map(Timeline.of_dates, dates.readings(cells)), key=_irregularity)
    if not found:
        return None
    # 01/02 to 01/12 of one year are days or months, in the same order either way.
    rivals = [other for other in found[1:] if _irregularity(other) == _irregularity(found[0])]
    return found[0], all(rival.calendar() == found[0].calendar() for rival in rivals)


def _irregularity(timeline: Timeline) -> tuple[int, int]:
    return timeline.odd_steps, timeline.skipped


def are_coded_dates(cells: Sequence[str]) -> bool:
    """Whether numbers such as 201001, 20100131 or 2010.083 are dates in step."""
    if len(cells) < 4 or not all(re.match(r"(1[6-9]|2[01])\d\d(\d\d|[.,]|$)", c) for c in cells):
        return False
    timeline, _ = best_timeline(cells) or (None, False)
    if timeline is None or timeline.dates is None or timeline.dates.span == "years":
        return False
    return timeline.odd_steps <= len(cells) // 10
