"""Dates that come in parts: a year in one column, and its month, week or day in another."""

import datetime
import re

from mcsim.series.reading import dates
from mcsim.series.reading.columns import Column, fold, spread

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


def mostly(flags: list[bool]) -> bool:
    return sum(flags) > 0.7 * len(flags)


def time_of_day(cell: str) -> str:
    """Also from 18.00.00, and from a range."""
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
    if mostly([dates.seconds_of_day(time_of_day(cell)) is not None for cell in cells]):
        return "time"
    is_coded = mostly([bool(re.fullmatch(r"M\d\d|Q0?[1-5]", cell)) for cell in cells])
    if is_coded or mostly([bool(dates.month_number(cell)) for cell in cells]):
        return "month" if len(set(cells)) > 2 or named else None
    if len(set(cells)) > 1 and mostly([bool(_SEASON.fullmatch(cell)) for cell in cells]):
        return "period"
    return named[0] if named else None


def holds_years(column: Column) -> bool:
    return mostly([dates.is_year(cell) for cell in spread(column.cells) if cell])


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
    letter, number = "M", dates.month_number(part) or (int(part) if part.isdecimal() else 0)
    if coded := _CODED_PART.fullmatch(part):
        letter, number = coded[1].upper(), int(coded[2])
    if (letter, number) in (("M", 13), ("Q", 5), ("S", 3), ("A", 1)):
        return year
    if not number:
        return f"{year} {part}".strip()
    return f"{year}-{number:02}" if letter == "M" else f"{year}{letter}{number}"


def week_dates(years: list[str], weeks: list[str]) -> list[str]:
    """Publishers differ on which years have a week 53, so the file's own weeks settle it."""
    pairs = list(zip(years, weeks, strict=True))
    known = {(y, w): (int(y), int(w)) for y, w in pairs if dates.is_year(y) and w.isdecimal()}
    long_years = {year for year, week in known.values() if week == 53}
    last_year = max((year for year, _ in known.values()), default=2000)

    def monday(year: int, week: int) -> str:
        weeks_back = 52 * (last_year - year) + sum(year <= y < last_year for y in long_years)
        first = datetime.date.fromisocalendar(last_year, 1, 1)
        return str(first + datetime.timedelta(weeks=week - 1 - weeks_back))

    return [monday(*known[pair]) if pair in known else " ".join(pair).strip() for pair in pairs]


def day_of_year(year: str, day: str) -> str:
    if dates.is_year(year) and day.isdecimal() and int(day) <= 366:
        return str(datetime.date(int(year), 1, 1) + datetime.timedelta(int(day) - 1))
    return f"{year} {day}".strip()
