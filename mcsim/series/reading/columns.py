"""The body of a sheet as named columns, each of a kind."""

import collections
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mcsim._checks import InputError
from mcsim.series.reading import dates, headings, numbers
from mcsim.series.reading.headings import Row, cell_at
from mcsim.series.reading.hints import Hints
from mcsim.series.reading.indices import is_time_name
from mcsim.series.reading.sheets import Sheet

_SAMPLE = 60
_HEAD = 200  # rows enough to show how wide the body is


@dataclass(frozen=True, eq=False)
class Column:
    number: int
    """From 1."""
    names: list[str]
    """The cells above the data, the most telling first."""
    cells: list[str]
    kind: str
    """"number", "date" or "text"."""

    @property
    def name(self) -> str:
        return " ".join(next(filter(None, self.names), "").split())

    def __str__(self) -> str:
        return f'"{self.name}"' if self.name else str(self.number)


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: list[int]
    stray_line: int | None = None
    """The line of any headings that were set aside because they do not match the columns."""

    def take(self, rows: Sequence[int]) -> "Table":
        columns = []
        for column in self.columns:
            cells = [column.cells[row] for row in rows]
            columns.append(replace(column, cells=cells, kind=_kind(spread(cells))))
        return Table(columns, [self.lines[row] for row in rows], self.stray_line)


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def spread(cells: list[str]) -> list[str]:
    """A sample from top to bottom. The stride is odd, to keep out of step with the seasons."""
    return cells[:: len(cells) // _SAMPLE | 1]


def _kind(sample: list[str]) -> str:
    cells = [cell for cell in sample if not numbers.is_missing(cell)]
    count = sum(map(numbers.is_number, cells))
    if 2 * count >= max(len(cells), 1) and count * 20 >= len(sample):
        return "number"
    return "date" if 2 * sum(map(dates.is_date, cells)) > len(cells) else "text"


def _kinds(rows: list[Row]) -> list[str]:
    """What most of the cells of each column are, judged on rows spread over the sheet."""
    filled = [row for row in rows if any(row)]
    sample = filled[:: max(len(filled) // _SAMPLE, 1)]
    # Comments may outnumber the rows of data, and be wider.
    sample = [row for row in sample if not row[0].startswith("#") or numbers.is_missing(row[0])]
    sample = [row for row in sample if any(map(str.isdigit, "".join(row)))]
    width = max(map(len, sample), default=0)
    return [_kind([cell_at(row, index) for row in sample]) for index in range(width)]


def _check_widths(
    body: list[Row], lines: list[int], header: Row, kinds: list[str], by: str
) -> None:
    """Decimal commas among commas show as extra cells, and blanks among spaces as too few."""
    widths = collections.Counter(map(len, filter(any, body)))
    commonest = widths.most_common(1)[0][0]
    usual = len(header) if len(header) > 1 and by == "," else max(commonest, len(header))
    needed = max(index for index, kind in enumerate(kinds) if kind == "number") + 1
    fewest = min(needed, commonest) if by == " " else 0
    if fewest <= min(widths) and max(widths) <= usual:
        return
    for row, line in zip(body, lines, strict=True):
        is_long = any(map(numbers.is_number, row[usual:]))
        is_unfinished_year = row is body[-1] and commonest > 12
        is_short = 1 < len(row) < fewest and numbers.is_number(row[-1]) and not is_unfinished_year
        if not (is_long or is_short) or (
            kinds[0] != "text" and not headings.is_data(row[0] or "0")
        ):
            continue
        if is_short:
            remedy = f", or say --skip {line} if it is a title" if row is body[0] else ""
            raise InputError(
                f"line {line} has {len(row)} cells where {commonest} are expected, and spaces do "
                f"not show which is missing. Write NA in its place{remedy}."
            )
        raise InputError(
            f"line {line} has {len(row)} cells where {usual} are expected. If its numbers hold "
            "commas, quote them; if the delimiter is wrong, give --delimiter."
        )


def _most_telling_first(above: list[Row], kinds: list[str]) -> list[Row]:
    """Of several rows of headings, the nearest that gives each column a name of its own."""

    def weakness(row: Row) -> tuple[bool, bool]:
        names = [cell_at(row, i) for i, kind in enumerate(kinds) if i and kind == "number"]
        filled = list(filter(None, row))
        tells_apart = all(names) and len(set(filled)) == len(filled)
        heads_times = row[0].lower() in ("", "title") or is_time_name(row[0])
        return not tells_apart, not heads_times

    nearest_first = above[::-1]
    return sorted(nearest_first, key=weakness)


def split_columns(sheet: Sheet, hints: Hints) -> Table:
    kinds = _kinds(sheet.rows[sheet.has_header :])
    if "number" not in kinds:
        is_empty = not any(map(any, sheet.rows))
        raise InputError("the file is empty" if is_empty else "the file has no column of numbers")
    start = 1 if sheet.has_header else headings.first_data_row(sheet.rows, kinds)
    body, lines = sheet.rows[start:], sheet.lines[start:]
    if not any(map(any, body)):
        raise InputError("the file has no rows of numbers")
    if len(body) > 4 and not any(map(any, body[1::2])):
        body, lines = body[::2], lines[::2]  # double spacing

    above = {sheet.lines[at]: row for at, row in enumerate(sheet.rows[:start]) if any(row)}
    nearest = max(above, default=None)
    if hints.skip is None and not above:
        headings.refuse_numbered_headings(body, lines[0])
    if sheet.delimiter:
        _check_widths(body, lines, above[nearest] if nearest else [], kinds, sheet.delimiter)
        head = [row for row in body[:_HEAD] if any(map(numbers.is_number, row))] or body
        fitted = {at: headings.lined_up(r, head, kinds, sheet.delimiter) for at, r in above.items()}
        above = {line: row for line, row in fitted.items() if row}
    names = _most_telling_first(list(above.values()), kinds)
    columns = [
        Column(
            index + 1,
            [cell_at(row, index) for row in names],
            [row[index] if index < len(row) else "" for row in body],
            kind,
        )
        for index, kind in enumerate(kinds)
    ]
    return Table(columns, lines, None if nearest in above else nearest)
