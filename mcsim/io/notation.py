"""Numbers and dates as people write them."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError

# The code below parses numbers, as different countries write them.


_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
    | {"．": ".", "，": ",", "－": "-", "＋": "+"}
)
_UNITS = "$€£¥%"
_MISSING = {"", "na", "n/a", "n.a.", "nd", "nan", "<na>", "null", "none", "missing", "inf", "-inf"}
# Statistical offices write a dash for exactly zero, and others write it for a missing value.
DASHES = {"-", "–", "—"}
_MISSING |= {".", "..", "...", "…", ":", "--", "?", *DASHES}
_DUMMY = {"true": "1", "yes": "1", "1": "1", "false": "0", "no": "0", "0": "0"}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    decimal, thousands = re.escape(decimal), re.escape(thousands)
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])(\d{{2,3}}(?P=mark))*\d{{3}}"
    return re.compile(rf"[-+]?(({grouped}|\d+)({decimal}\d*)?|{decimal}\d+)([eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or (cell.startswith("#") and cell[-1] in "!?A")


def _bare(cell: str) -> str:
    """A number without its unit, and with an accountant's negative written with a minus sign."""
    text = cell.translate(_SPELLINGS).lstrip("'").strip(_UNITS + " ")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return text[:1] + text[1:].strip(_UNITS + " ") if text.startswith(("-", "+")) else text


def parse(cell: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN.fullmatch(cell):
        value = float(cell)
    elif _PATTERNS[decimal].fullmatch(text := _bare(cell)):
        value = float(re.sub("[, ']" if decimal == "." else "[. ']", "", text).replace(",", "."))
    else:
        return None
    return value if math.isfinite(value) else None


def parse_either(cell: str) -> float | None:
    value = parse(cell, ".")
    return parse(cell, ",") if value is None else value


def is_number(cell: str) -> bool:
    return parse_either(cell) is not None


def parse_all(cells: Sequence[str], decimal: str) -> NDArray[np.float64]:
    """Parse the cells as numbers, with NaN for any that is not a finite number."""
    if decimal == "." and not re.search(r"[^-+.\deE]", "".join(cells)):
        with contextlib.suppress(ValueError):
            values = np.array([float(cell or "nan") for cell in cells])
            return np.where(np.isfinite(values), values, np.nan)
    return np.array([parse(cell, decimal) for cell in cells], dtype=np.float64)


def parse_index(cells: Sequence[str]) -> NDArray[np.float64]:
    """Parse an index, with whichever decimal mark suits its first cells."""
    head = [cell for cell in cells[:100] if is_number(cell)]
    return parse_all(cells, "." if all(parse(cell, ".") is not None for cell in head) else ",")


def as_dummy(cells: list[str]) -> list[str] | None:
    """The cells with 1 for TRUE or Yes and 0 for FALSE or No, or None if they hold other things."""
    words = {cell: cell.strip().lower() for cell in set(cells)}
    if not all(word in _DUMMY or is_missing(word) for word in words.values()):
        return None
    return [_DUMMY.get(words[cell], cell) for cell in cells]


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that these cells show, or None. A mark is shown if some cells can be read
    only with it, and none only with the other.

    Cells with an exponent are ignored. A workbook's numeric cells arrive in that form, and say
    nothing of how its text is written.
    """
    readings = ((parse(c, "."), parse(c, ",")) for c in cells if "e" not in c)
    marks = {
        "." if comma is None else ","
        for point, comma in readings
        if (point is None) != (comma is None)
    }
    return marks.pop() if len(marks) == 1 else None


def decimal_mark(
    cells: Sequence[str], lines: Sequence[int], delimiter: str, elsewhere: str | None
) -> tuple[str, str]:
    """Decide a column's decimal mark. Also returns a note for the user if that had to be guessed
    from the rest of the file.

    `elsewhere` is the mark that the file's other columns show, if they show one.
    """
    if not re.search("[.,]", "".join(cells)):
        return ".", ""
    votes, doubtful, whole = {".": 0, ",": 0}, [], []
    for cell, line in zip(cells, lines, strict=True):
        point, comma = parse(cell, "."), parse(cell, ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
            if max(votes.values()) >= 1000:
                break
        elif point != comma:
            doubtful.append((cell, line))
        elif point is not None:
            whole.append(abs(point))
    if any(votes.values()) or not doubtful:
        return max(votes, key=votes.__getitem__), ""
    cell, line = doubtful[0]
    mark, other = (",", ".") if "," in cell else (".", ",")
    # Three digits always follow the mark, so it could be a decimal mark or separate thousands. The
    # size of any value without the mark shows which is plausible.
    sizes = [abs(parse(text, mark) or 0.0) for text, _ in doubtful]
    in_scale = bool(whole) and max(whole) <= 3 * max(sizes)
    hints_at_thousands = bool(whole) and not in_scale and max(whole) < 1000
    is_usual = mark == "." and delimiter != ";" and not (hints_at_thousands and min(whole) >= 100)
    if is_usual and elsewhere != ",":
        return ".", ""
    if elsewhere and not in_scale and not hints_at_thousands:
        decimal = elsewhere
    elif hints_at_thousands and (mark == "," or delimiter == ";" or elsewhere == ","):
        decimal = other
    elif mark == "," and delimiter in (",", ";"):
        decimal = "." if delimiter == "," else ","
    else:
        raise InputError(
            f'line {line}: "{cell}" may be {parse(cell, mark):g} or {parse(cell, other):g}, and no '
            "other value shows which. Say --decimal point or --decimal comma."
        )
    return decimal, f'Read "{cell}" as {parse(cell, decimal):g}; --decimal changes that.'


# The code below parses dates, as people write them.


Moments = NDArray[np.datetime64]

# The names of each month in English, German, French, Spanish, Italian, Portuguese and Dutch,
# without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    # The abbreviation "jui" is left out, since it could be the French juin or juillet.
    if name[:length] != "jui"
}
# The date formats to try. A month's name is first rewritten as "m" and its number, so that parsing
# does not depend on the locale.
_FORMS = (
    *("%Y %m %d", "%Y %m", "%d %m %Y", "%m %d %Y", "%m %Y", "%d %m %y", "%m %d %y"),
    *("m%m %Y", "%Y m%m", "%d m%m %Y", "m%m %d %Y", "%Y m%m %d", "%d m%m %y", "m%m %y"),
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{3,}")
_SEPARATOR = re.compile(r"[-/.,\s]+|(?<=\d)[- ]?[Mm](?=\d)|(?<=^\d{4})[:_(]?(?=\d\d?\)?$)|\)$")
_TIME = r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AaPp][Mm])?"
_TIME_AT_END = re.compile(rf"[ T,]+{_TIME}$")
_ROMAN = {"I": 1, "II": 2, "III": 3, "IV": 4}
_QUARTERS = [
    re.compile(form.replace("Y", r"(?P<year>\d{4})").replace("_", r"[\W_]{0,3}"), re.IGNORECASE)
    for form in (
        r"Y_(Q|T|K|Qtr ?)0?(?P<quarter>[1-4])",
        r"(Q|T|K|Qtr ?)(?P<quarter>[1-4])_Y",
        r"(?P<quarter>[1-4])[QTK]_Y",
        r"Y_Q?(?P<quarter>I{1,3}|IV)",
    )
]
# A year and the number of its month, quarter or half. ISO's 2010-01 is always a month.
_NUMBERED_PART = re.compile(
    r"((?:1[6-9]|2[01])\d\d)(?!-\d\d)[-/:.,_ (]?(\d\d?|I{1,3}|IV)(?:\)|\.0)?"
)
# A spreadsheet may show the label 20101 as 20,101, so a separator of thousands is removed.
_THOUSANDS = re.compile(r"[,. '](?=\d{3}$)")
# The months in a part of the year, by the greatest number of a part.
_MONTHS_IN_PART = {2: 6, 3: 3, 4: 3, 12: 1}
_HALF = re.compile(r"(\d{4})\W?[HS]([12])", re.IGNORECASE)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")
_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)


class Dates(NamedTuple):
    local: Moments
    span: str = "days"
    """The span of time that each date stands for: "years", "quarters", "months", or "days" for
    anything finer."""
    utc: Moments | None = None


def month_number(word: str) -> int | None:
    bare = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode()
    return _MONTH_NUMBERS.get(bare.lower().rstrip("."))


def is_year(cell: str) -> bool:
    return len(cell) == 4 and cell.isdecimal() and 1000 <= int(cell) <= 2500


def _since_midnight(time: re.Match[str]) -> timedelta:
    hour = int(time[1]) % 12 + 12 * (time[4].lower() == "pm") if time[4] else int(time[1])
    seconds = float((time[3] or "0").replace(",", "."))
    return timedelta(hours=hour, minutes=int(time[2]), seconds=seconds)


def seconds_of_day(cell: str) -> float | None:
    time = re.fullmatch(_TIME, cell)
    return _since_midnight(time).total_seconds() if time else None


def _quarter(cell: str) -> datetime:
    if not (match := next(filter(None, (form.fullmatch(cell) for form in _QUARTERS)), None)):
        raise ValueError(cell)
    number = _ROMAN.get(match["quarter"].upper()) or int(match["quarter"])
    return datetime(int(match["year"]), 3 * number - 2, 1)


def _half_year(cell: str) -> datetime:
    if not (match := _HALF.fullmatch(cell)):
        raise ValueError(cell)
    return datetime(int(match[1]), 6 * int(match[2]) - 5, 1)


def _by_form(form: str) -> Callable[[str], datetime]:
    # Parsed days are cached, since hourly rows share a day and `strptime` is slow.
    days: dict[str, datetime] = {}

    def parse(cell: str) -> datetime:
        time = _TIME_AT_END.search(cell)
        day = cell[: time.start()] if time else cell
        if day not in days:
            spaced = _SEPARATOR.sub(" ", _WEEKDAY.sub("", day))
            words = _WORD.sub(lambda word: f" m{month_number(word[0])} ", spaced)
            days[day] = datetime.strptime(words.strip(), form)
        return days[day] + _since_midnight(time) if time else days[day]

    return parse


def _parsers() -> Iterator[tuple[Callable[[str], datetime], str]]:
    yield from ((datetime.fromisoformat, "days"), (_quarter, "quarters"), (_half_year, "months"))
    for form in _FORMS:
        yield _by_form(form), "days" if "%d" in form else "months"


def _parsed(cells: Sequence[str]) -> Iterator[tuple[list[datetime], str]]:
    for parse, span in _parsers():
        try:
            yield [parse(cell) for cell in cells], span
        except (ValueError, OverflowError):
            continue


def _mend_centuries(dates: list[datetime]) -> None:
    """Undo the jump of a century that two-digit years make where the parser's guess changes."""
    for row in range(1, len(dates)):
        if abs(gap := dates[row - 1].year - dates[row].year) in (99, 100):
            dates[row] = dates[row].replace(year=dates[row].year + (100 if gap > 0 else -100))
    # Dates far in the future come from two-digit years such as 49 to 60, which mean the century
    # before.
    if max(dates[0].year, dates[-1].year) > datetime.now().year + 10:
        dates[:] = [date.replace(year=date.year - 100) for date in dates]


def _moments(dates: list[datetime]) -> Moments:
    return np.array([(date - _EPOCH) // _MICROSECOND for date in dates]).astype("M8[us]")


def readings(cells: Sequence[str]) -> Iterator[Dates]:
    """Every way to parse all the cells as dates, such as with the day or with the month first."""
    if all(map(_PLAIN_ISO.fullmatch, cells)) and len(lengths := set(map(len, cells))) == 1:
        try:
            yield Dates(np.array(cells, "M8[us]"), "months" if lengths == {7} else "days")
            return
        except ValueError:
            # NumPy refuses some valid times, such as the hour 24, so the formats below are tried
            # instead.
            pass
    for dates, span in _parsed(cells):
        if not re.search(r"\d{4}", cells[0]):
            _mend_centuries(dates)
        zoned = sum(date.tzinfo is not None for date in dates)
        if not zoned:
            yield Dates(_moments(dates), span)
        elif zoned == len(dates):
            local = _moments([date.replace(tzinfo=None) for date in dates])
            offsets = [(date.utcoffset() or timedelta()) // _MICROSECOND for date in dates]
            yield Dates(local, span, local - np.array(offsets).astype("m8[us]"))


def numbered_parts(cells: Sequence[str]) -> Dates | None:
    """Read labels such as 20101, 2010:01 or 2010.1, which number the parts of several years.

    The greatest number shows whether the parts are halves, quarters or months.
    """
    pairs = []
    for cell in cells:
        # A workbook's numeric cells arrive written with an exponent, and must be converted back.
        number = parse(cell, ".") if "e" in cell else None
        label = f"{number:.7g}" if number else _THOUSANDS.sub("", cell.translate(_SPELLINGS))
        if not (match := _NUMBERED_PART.fullmatch(label)):
            return None
        pairs.append((int(match[1]), _ROMAN.get(match[2]) or int(match[2])))
    if len({year for year, _ in pairs}) < 2:
        return None
    years, parts = np.array(pairs).T
    if not (length := _MONTHS_IN_PART.get(parts.max())) or not 0 < parts.min() < parts.max():
        return None
    months = 12 * (years - 1970) + length * (parts - 1)
    return Dates(months.astype("M8[M]").astype("M8[us]"), "quarters" if length == 3 else "months")


def span_of(cell: str) -> str | None:
    """The span of time that a label stands for, such as "years" or "months", or None if it is not a
    year or a date."""
    if is_number(cell) or not any(map(str.isdigit, cell)):
        is_month = is_year(cell[:4]) and re.fullmatch(r"0[1-9]|1[0-2]", cell[4:])
        return "years" if is_year(cell) else "months" if is_month else None
    return next((span for _, span in _parsed([cell])), None)


def is_date(cell: str) -> bool:
    return not is_number(cell) and span_of(cell) is not None
