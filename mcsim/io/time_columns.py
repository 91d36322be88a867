"""Finding the columns of a table that give the time, and making a time label for each row from
them."""

import datetime
import itertools
import re
from dataclasses import dataclass

import numpy as np

from mcsim.io import notation, timelines
from mcsim.io.columns import Column, fold, spread

# The code below reads dates that come in parts: a year in one column, and its month, week or day in
# another.


# The headings of each part of a date, and the greatest number that it can be.
_PARTS = {
    "year": ("year|yr|yyyy|jahr|ann[ée]e|a[ñn]o|anno|jaar", 2500),
    "quarter": ("quarter|qtr|quartal|trimestre", 4),
    "month": ("month|mon?|mm|mn|monat|mois|m[eê]s|mese|maand", 12),
    "week": ("week|wk|woche|semaine|semana", 53),
    "day": ("day|dy|dd|doy|tag|jour|d[ií]a", 366),
    "weekday": ("weekday|dow|day.?of.?week", 7),
    "hour": ("hour|hr|hh|hour.?ending|stunde|heure|hora", 24),
    "minute": ("minute", 59),
    "period": ("(settlement.?)?period|seas(on)?|half|semester", 100),
}
_SEASON = re.compile(r"(?i)winter|spring|summer|autumn|fall|I{1,3}|IV|[HS]0?[12]")
_CODED_PART = re.compile(r"([MQSHA])0?(\d\d?)", re.IGNORECASE)


def names_time(name: str) -> bool:
    """Whether a name is that of a time or of a part of a date, in any language that is known."""
    is_part = any(re.fullmatch(names, fold(name)) for names, _ in _PARTS.values())
    return is_part or timelines.is_time_name(name)


def mostly(flags: list[bool]) -> bool:
    return sum(flags) > 0.7 * len(flags)


def time_of_day(cell: str) -> str:
    """Parse a time of day, which may also be written as 18.00.00 or as a range."""
    start = re.split(r" ?[-–] ?", cell)[0]
    return start.replace(".", ":") if start.count(".") == 2 else start


def part_of(column: Column) -> str | None:
    """The part of a date that a column holds, such as "month", or "time" for the time of day."""
    cells = [cell for cell in spread(column.cells) if cell]
    named = [p for p, (names, _) in _PARTS.items() if re.fullmatch(names, fold(column.name))]
    if column.kind == "number":
        fits = named and mostly([c.isdecimal() and int(c) <= _PARTS[named[0]][1] for c in cells])
        return named[0] if fits else None
    if column.kind == "date" or not cells:
        return None
    if mostly([notation.seconds_of_day(time_of_day(cell)) is not None for cell in cells]):
        return "time"
    is_coded = mostly([bool(re.fullmatch(r"M\d\d|Q0?[1-5]", cell)) for cell in cells])
    if is_coded or mostly([bool(notation.month_number(cell)) for cell in cells]):
        return "month" if len(set(cells)) > 2 or named else None
    if len(set(cells)) > 1 and mostly([bool(_SEASON.fullmatch(cell)) for cell in cells]):
        return "period"
    return named[0] if named else None


def holds_years(column: Column) -> bool:
    return mostly([notation.is_year(cell) for cell in spread(column.cells) if cell])


def parts_of(columns: list[Column]) -> dict[str, Column]:
    parts = {part: column for column in reversed(columns) if (part := part_of(column))}
    if "year" not in parts and len(columns) > 1 and holds_years(first := columns[0]):
        second = columns[1]
        counts = {cell.lstrip("0") for cell in set(second.cells) if cell.isdecimal()}
        if not second.name and counts == set(map(str, range(1, 13))):
            parts["month"] = second
        if parts:
            parts["year"] = first
    return parts


def within_year(year: str, part: str) -> str:
    """The label of a month, quarter or half. M13 and the like stand for the whole year."""
    letter, number = "M", notation.month_number(part) or (int(part) if part.isdecimal() else 0)
    if coded := _CODED_PART.fullmatch(part):
        letter, number = coded[1].upper(), int(coded[2])
    if (letter, number) in (("M", 13), ("Q", 5), ("S", 3), ("A", 1)):
        return year
    if not number:
        return f"{year} {part}".strip()
    return f"{year}-{number:02}" if letter == "M" else f"{year}{letter}{number}"


def week_dates(years: list[str], weeks: list[str]) -> list[str]:
    """The dates of numbered weeks.

    Publishers differ on which years have a week 53, so the file's own weeks decide that.
    """
    pairs = list(zip(years, weeks, strict=True))
    known = {(y, w): (int(y), int(w)) for y, w in pairs if notation.is_year(y) and w.isdecimal()}
    long_years = {year for year, week in known.values() if week == 53}
    last_year = max((year for year, _ in known.values()), default=2000)

    def monday(year: int, week: int) -> str:
        weeks_back = 52 * (last_year - year) + sum(year <= y < last_year for y in long_years)
        first = datetime.date.fromisocalendar(last_year, 1, 1)
        return str(first + datetime.timedelta(weeks=week - 1 - weeks_back))

    return [monday(*known[pair]) if pair in known else " ".join(pair).strip() for pair in pairs]


def day_of_year(year: str, day: str) -> str:
    if notation.is_year(year) and day.isdecimal() and int(day) <= 366:
        return str(datetime.date(int(year), 1, 1) + datetime.timedelta(int(day) - 1))
    return f"{year} {day}".strip()


# The code below chooses the columns that give the time, and makes a label for each row from them.


YEAR_IN_TEXT = re.compile(r"(?<!\d)(1[6-9]|2[01])\d\d(?!\d)")

_HEAD = 5000  # This many rows are enough to tell an index from a series.
_CYCLES = {"month": 12, "quarter": 4, "hour": 24, "minute": 60, "weekday": 7, "time": 86400}
_USUAL_ROUNDS = (4, 5, 7, 12, 24, 52)


@dataclass(frozen=True)
class TimeColumns:
    labels: list[str]
    columns: list[Column]
    cycle: int | None = None
    """The period of the labels, if they repeat as the names of months do when there is no year."""
    is_rough: bool = False
    """Whether nothing but a year can be read from the labels."""

    def tells(self, label: str) -> bool:
        if self.is_rough:
            return bool(YEAR_IN_TEXT.search(label))
        return notation.is_number(label) or notation.is_date(label)

    def shows(self, count: int) -> bool:
        """Whether the labels have at least this many distinct times.

        A date that hardly varies is probably the day on which the file was downloaded.
        """
        times = set()
        for label, _ in itertools.groupby(self.labels):
            if label not in times and self.tells(label):
                times.add(label)
                if len(times) == count:
                    return True
        return False

    @property
    def repeats(self) -> bool:
        head = self.labels[:_HEAD]
        return len(set(head)) < 0.75 * len(head)


def _counts_time(column: Column) -> bool:
    if column.kind != "number":
        return column.kind == "date"
    head = column.cells[:_HEAD]
    values = notation.parse_index(head)
    known = ~np.isnan(values)
    names = [name for name in column.names if name and timelines.is_index_name(name)]
    if timelines.is_index(names[0] if names else column.name, values[known].tolist()):
        return True
    return timelines.are_coded_dates([cell for cell, ok in zip(head, known, strict=True) if ok])


def time_columns(columns: list[Column]) -> list[Column]:
    """The columns that hold dates, parts of dates or an index."""
    parts = parts_of(columns).values()
    return [column for column in columns if column in parts or _counts_time(column)]


def _greatest(column: Column) -> int:
    return max((int(cell) for cell in set(column.cells) if cell.isdecimal()), default=0)


def _year_or_above(above: str, year: str) -> str:
    return year or above


def _from_parts(parts: dict[str, Column]) -> TimeColumns | None:
    """Make labels from a column of years and the columns that divide the year."""
    name = next((p for p in ("month", "day", "week", "quarter", "period") if p in parts), None)
    if "year" not in parts or name is None or not holds_years(parts["year"]):
        return None
    used = [parts["year"], parts[name]]
    years, cells = (column.cells for column in used)
    # A year may be written only on its first row, so it is carried down to the blank cells.
    if "" in years:
        carried = itertools.accumulate(used[0].cells, _year_or_above)
        years = [year if cell else "" for year, cell in zip(carried, cells, strict=True)]
    if name == "week":
        return TimeColumns(week_dates(years, cells), used)
    if name == "day":
        return TimeColumns(list(map(day_of_year, years, cells)), used)
    if name != "month" and (letter := {2: "H", 4: "Q"}.get(_greatest(parts[name]))):
        cells = [letter + cell if cell.isdecimal() else cell for cell in cells]
    known = {pair: within_year(*pair) for pair in set(zip(years, cells, strict=True))}
    labels = [known[pair] for pair in zip(years, cells, strict=True)]
    if name == "month" and "day" in parts:
        days = zip(labels, parts["day"].cells, strict=True)
        labels = [f"{month}-{day:0>2}" if day else month for month, day in days]
        used.append(parts["day"])
    is_read = mostly([notation.is_date(label) for label in spread(labels) if label])
    return TimeColumns(labels, used, is_rough=not is_read)


def _with_time_of_day(days: TimeColumns, parts: dict[str, Column]) -> TimeColumns:
    """If several rows have the same day, add to their labels a column of times, hours or numbered
    periods that tells them apart."""
    name = next((part for part in ("time", "hour", "period") if part in parts), None)
    if name is None or parts[name] in days.columns or not days.repeats:
        return days
    if any(
        ":" in label.removesuffix(" 00:00:00") and days.tells(label)
        for label in spread(days.labels)
    ):
        return days
    used, cells = [*days.columns, parts[name]], parts[name].cells
    if name == "time":
        known = {cell: time_of_day(cell) for cell in set(cells)}
        times = [known[cell] for cell in cells]
    elif name == "hour":
        minutes = parts["minute"].cells if "minute" in parts else ["0"] * len(cells)
        times = [f"{hour:0>2}:{minute:0>2}" for hour, minute in zip(cells, minutes, strict=True)]
    elif (count := _greatest(parts[name])) in (24, 48, 96):
        starts = [(int(cell) - 1) * 1440 // count if cell.isdecimal() else -1 for cell in cells]
        times = [f"{start // 60:02}:{start % 60:02}" for start in starts]
    else:
        return days
    pairs = zip(days.labels, times, strict=True)
    return TimeColumns(
        [day and f"{day.removesuffix(' 00:00:00')} {time}" for day, time in pairs], used
    )


def _cyclic(part: str, column: Column) -> TimeColumns:
    def number(cell: str) -> str:
        if part == "time":
            seconds = notation.seconds_of_day(time_of_day(cell))
            return cell if seconds is None else f"{seconds:.12g}"
        return str(notation.month_number(cell) or cell.lstrip("MQ"))

    known = {cell: number(cell) for cell in set(column.cells)}
    cycle = 4 if column.cells[0].startswith("Q") else _CYCLES[part]
    return TimeColumns([known[cell] for cell in column.cells], [column], cycle)


def _index_rank(column: Column) -> tuple[bool, bool]:
    """Rank the possible indexes. A time is preferred to a row number.

    A time starts again for each stacked series, and a row number does not.
    """
    is_row_number = timelines.is_index_name(column.name) and not timelines.is_time_name(column.name)
    return not timelines.is_time_name(column.name), is_row_number


def _by_dates(counters: list[Column], parts: dict[str, Column]) -> list[TimeColumns]:
    dated = [TimeColumns(column.cells, [column]) for column in counters if column.kind == "date"]
    if all(clock.repeats for clock in dated):
        dated += filter(None, [_from_parts(parts)])
        dated = [_with_time_of_day(clock, parts) for clock in dated]
    for column in counters:
        is_numbered = timelines.numbered_timeline(list(filter(None, column.cells[:_HEAD])))
        if column.kind == "number" and (holds_years(column) or is_numbered):
            dated.append(TimeColumns(column.cells, [column]))
    return dated


def _by_years_in_text(columns: list[Column]) -> TimeColumns | None:
    """Find years within text, as in "2009/10" or beside a month in another language."""
    for column in columns:
        cells = [cell for cell in spread(column.cells) if cell]
        has_years = mostly([bool(YEAR_IN_TEXT.search(cell)) for cell in cells])
        if column.kind == "text" and has_years and len(set(cells)) > len(cells) / 4 + 1:
            years = [year[0] if (year := YEAR_IN_TEXT.search(c)) else c for c in column.cells]
            if len(set(years)) == len(set(column.cells)):
                return TimeColumns(years, [column])
            return TimeColumns(column.cells, [column], is_rough=True)
    return None


def _by_index(column: Column, columns: list[Column]) -> TimeColumns:
    """Take the time from an index.

    A count that keeps starting again is taken for a season, unless something suggests several
    series.
    """
    length = len(set(column.cells))
    is_named = bool(column.name) and timelines.is_index_name(column.name)
    has_names = any(other.kind == "text" for other in columns)
    is_season = length in _USUAL_ROUNDS and bool(column.name) and not is_named and not has_names
    return TimeColumns(column.cells, [column], length if is_season else None)


def find_clock(columns: list[Column]) -> TimeColumns | None:
    """Choose the columns that give the time. Dates are preferred, then a numeric index, and then
    any other labels."""
    parts, counters = parts_of(columns), time_columns(columns)
    dated = _by_dates(counters, parts)
    if running := [clock for clock in dated if clock.shows(3)]:
        return max(running, key=lambda clock: len(set(clock.labels[:_HEAD])))
    if clock := _by_years_in_text(columns):
        return clock
    rounds = {
        part: column
        for part, column in parts.items()
        if part in _CYCLES and (column.kind == "number" or part in ("month", "time"))
    }
    plain = [c for c in counters if c.kind == "number" and c not in rounds.values()]
    plain = [column for column in plain if 2 * column.cells.count("") < len(column.cells)]
    if plain := [column for column in plain if TimeColumns(column.cells, [column]).shows(3)]:
        column = min(plain, key=_index_rank)
        is_day_of_month = column is parts.get("day") and "month" in parts
        return None if is_day_of_month else _by_index(column, columns)
    if len(rounds) == 1:
        return _cyclic(*rounds.popitem())
    return next((clock for clock in dated if clock.shows(2)), None)
