"""The column that says when: its order, and whether a row is missing."""

import collections
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta

from mcsim._checks import InputError
from mcsim.series.reading import numbers

REMEDY = "Mend or remove it, or take all the rows as they stand with --ignore-dates."

_DAY = 86400.0
_LONGEST_HOLIDAY = 12 * _DAY
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", re.IGNORECASE)
_DATE_FORMS = (
    *("%Y %m %d", "%Y %m", "%d %m %Y", "%m %d %Y", "%m %Y", "%d %m %y", "%m %d %y"),
    *("%b %Y", "%Y %b", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %y"),
)
_CLOCK = re.compile(r"[ T,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([AaPp][Mm])?$")
_MONTH_NAME = re.compile(
    r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*", re.IGNORECASE
)
_QUARTER = re.compile(r"(\d{4})\W?Q([1-4])|Q([1-4])\W?(\d{4})", re.IGNORECASE)
_TIME_NAMES = re.compile(
    r"|#|t|nr?|no\.?|id|idx|index|obs(ervation)?|row(names?)?|time(stamp)?|period|date|datum|year|yr"
    r"|quarter|month|week|day|hour|minute|unnamed: ?\d+|__index_level_0__"
)


def _parsers() -> Iterator[Callable[[str], datetime]]:
    def quarter(cell: str) -> datetime:
        if not (match := _QUARTER.fullmatch(cell)):
            raise ValueError(cell)
        return datetime(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)

    def by_form(form: str) -> Callable[[str], datetime]:
        def parse(cell: str) -> datetime:
            clock = timedelta()
            if match := _CLOCK.search(cell):
                hour = (
                    int(match[1]) % 12 + 12 * (match[4].lower() == "pm")
                    if match[4]
                    else int(match[1])
                )
                cell = cell[: match.start()]
                clock = timedelta(hours=hour, minutes=int(match[2]), seconds=int(match[3] or 0))
            words = re.sub(
                r"[-/.,\s]+|(?<=\d)[Mm](?=\d)|(?<=^\d{4})(?=\d\d$)",
                " ",
                _MONTH_NAME.sub(r"\1", _WEEKDAY.sub("", cell)),
            )
            return datetime.strptime(words.strip(), form) + clock

        return parse

    yield from (datetime.fromisoformat, quarter, *map(by_form, _DATE_FORMS))


def _readings(cells: Sequence[str]) -> Iterator[list[datetime]]:
    """Each way to read all the cells as dates."""
    for parse in _parsers():
        try:
            dates = [parse(cell) for cell in cells]
        except (ValueError, OverflowError):
            continue
        if len({date.tzinfo is None for date in dates}) > 1:
            continue
        for i in range(1, len(dates)):  # two-digit years that cross a century
            if abs(gap := dates[i - 1].year - dates[i].year) in (99, 100):
                dates[i] = dates[i].replace(year=dates[i].year + (100 if gap > 0 else -100))
        yield dates


def is_date(cell: str) -> bool:
    return not numbers.is_number(cell) and any(c.isdigit() for c in cell) and any(_readings([cell]))


def _steps(positions: Sequence[float]) -> list[float]:
    return [after - before for before, after in itertools.pairwise(positions)]


def _positions(dates: list[datetime]) -> tuple[list[float], bool]:
    """In months where the dates are months or more apart; and whether they are trading days."""
    seconds = [(date - dates[0]).total_seconds() for date in dates]
    typical = sorted(map(abs, _steps(seconds)))[len(dates) // 2 - 1]
    if typical >= 27 * _DAY and not (typical == 28 * _DAY and len(dates) > 3):
        return [12.0 * date.year + date.month for date in dates], False
    return seconds, typical == _DAY and all(date.weekday() < 5 for date in dates)


def _faults(positions: Sequence[float], trading: bool) -> list[int]:
    """The rows that do not follow the one before by the usual step."""
    steps = _steps(positions)
    usual = sorted(steps, key=abs)[len(steps) // 2]
    if trading:
        usual = _DAY if usual > 0 else -_DAY
    most = _LONGEST_HOLIDAY / _DAY if trading else 1.3
    return [row for row, step in enumerate(steps, 1) if not (usual and 0.7 < step / usual < most)]


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAMES.fullmatch(name.lower()))


def is_index(name: str, values: Sequence[float]) -> bool:
    """Whether a column of numbers counts time. With a telling name, less regularity will do."""
    steps = [round(step, 2) for step in _steps(values)]
    if not steps:
        return False
    step, count = collections.Counter(steps).most_common(1)[0]
    ordered = min(steps) >= 0 or max(steps) <= 0
    whole = all(value.is_integer() for value in values)
    if name and is_time_name(name):
        return ordered or (whole and (count > len(steps) / 2 or len(set(values)) == len(values)))
    return step != 0 and (count == len(steps) or (whole and ordered and count >= 0.8 * len(steps)))


def newest_first(
    cells: Sequence[str], index: Sequence[float] | None, lines: Sequence[int]
) -> tuple[bool, str]:
    """Whether the rows run backwards, and any note. Refuses rows that are missing or misplaced.

    `index` is the cells as numbers, if they are numbers.
    """
    readings = [] if index is None else [(list(index), False)]
    if index is None or all(len(cell) in (6, 8) and cell.isdigit() for cell in cells):
        readings += [_positions(dates) for dates in itertools.islice(_readings(cells), 3)]
    # A spreadsheet counts days from the end of 1899.
    if index is not None and all(20_000 < value < 80_000 for value in index):
        readings.append(_positions([datetime(1899, 12, 30) + timedelta(value) for value in index]))
    if not readings:
        odd = next((i for i, cell in enumerate(cells) if not is_date(cell)), 0)
        raise InputError(
            f'line {lines[odd]}: "{cells[odd]}" is not a date like the others, so the order of the '
            f"rows cannot be checked. {REMEDY}"
        )
    readings.sort(key=lambda reading: len(_faults(*reading)))
    positions, trading = readings[0]
    if faults := _faults(positions, trading):
        row = faults[0]
        raise InputError(
            f'line {lines[row]}: "{cells[row]}" follows "{cells[row - 1]}", so a row is missing, '
            f"repeated or out of order, which would shift every lag. {REMEDY}"
        )
    note = "The dates are weekdays, and each counts as one step." if trading else ""
    return positions[0] > positions[-1], note


def are_compact_dates(values: Sequence[float]) -> bool:
    """Whether numbers such as 201001 or 20100131 are dates in step."""
    if len(values) < 4 or not all(v.is_integer() and 1900_01 <= v <= 2100_12_31 for v in values):
        return False
    readings = _readings([f"{value:.0f}" for value in values])
    return any(len(_faults(*_positions(dates))) <= len(values) // 10 for dates in readings)
