"""Finding the header, the body and the kinds of column in a sheet."""

import collections
import re
from dataclasses import dataclass

from mcsim._checks import InputError
from mcsim.series.reading import numbers, times
from mcsim.series.reading.sheets import Sheet

_SAMPLE = 60


@dataclass(frozen=True)
class Column:
    number: int
    """From 1."""
    names: list[str]
    """The cells above the data, the nearest first."""
    cells: list[str]
    kind: str
    """"number", "date" or "text"."""

    @property
    def name(self) -> str:
        return " ".join(self.names[0].split()) if self.names else ""

    def __str__(self) -> str:
        return f'"{self.name}"' if self.name else str(self.number)


def _cell(row: list[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _kinds(rows: list[list[str]]) -> list[str]:
    """What most of the cells of each column are, judged on rows spread over the sheet."""
    filled = [row for row in rows if any(row)]
    sample = [
        row
        for row in filled[:: max(len(filled) // _SAMPLE, 1)]
        if any(c.isdigit() for cell in row for c in cell)
    ]
    kinds = []
    for index in range(max(map(len, sample), default=0)):
        cells = [cell for row in sample if not numbers.is_missing(cell := _cell(row, index))]
        count = sum(map(numbers.is_number, cells))
        if 2 * count >= max(len(cells), 1) and count * 20 >= len(sample):
            kinds.append("number")
        else:
            kinds.append("date" if 2 * sum(map(times.is_date, cells)) > len(cells) else "text")
    return kinds


def _is_data(cell: str) -> bool:
    """A mistyped or missing first value must not pass for a heading."""
    looks_numeric = numbers.is_number(cell) or re.fullmatch(
        r"[<>~]?[-+−]?(\d*[.,]\d\S*|\d+[*†?]*)", cell
    )
    return bool(
        cell
        and (looks_numeric or times.is_date(cell) or (numbers.is_missing(cell) and cell != "--"))
    )


def _with_spoilt_rows(rows: list[list[str]], start: int, typed: list[int]) -> int:
    """Values under a full row of headings are data, even if their date or index is spoilt."""
    above = start
    while above and any(numbers.is_number(_cell(rows[above - 1], index)) for index in typed[1:]):
        above -= 1
    return above if above and all(_cell(rows[above - 1], index) for index in typed) else start


def _first_data_row(rows: list[list[str]], typed: list[int]) -> int:
    def leading(row: list[str]) -> str:
        return next((cell for index in typed if (cell := _cell(row, index))), "")

    for at, row in enumerate(rows):
        if not _is_data(leading(row)):
            continue
        below = next((other for other in rows[at + 1 : at + 5] if any(other)), row)
        is_title = len(typed) > 1 and sum(map(bool, row)) == 1 and not any(map(_is_data, below))
        is_pandas_header = at == 0 and len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]
        if not is_title and not is_pandas_header:
            return _with_spoilt_rows(rows, at, typed)
    return len(rows)


def _check_widths(sheet: Sheet, header: list[str], start: int) -> None:
    """A comma that is both the decimal mark and the delimiter shows as extra cells."""
    body = list(zip(sheet.rows[start:], sheet.lines[start:], strict=True))
    widths = collections.Counter(len(row) for row, _ in body if any(row))
    usual = (
        len(header)
        if len(header) > 1 and sheet.delimiter == ","
        else max(widths.most_common(1)[0][0], len(header))
    )
    for row, line in body:
        if any(map(numbers.is_number, row[usual:])):
            raise InputError(
                f"line {line} has {len(row)} cells where {usual} are expected. If its numbers hold "
                "commas, quote them; if the delimiter is wrong, give --delimiter."
            )


def split_columns(sheet: Sheet, name: str) -> tuple[list[Column], list[int]]:
    """The columns of the body, and the line of each of its rows."""
    kinds = _kinds(sheet.rows[sheet.has_header :])
    if "number" not in kinds:
        raise InputError(
            f"{name} has no column of numbers" if any(map(any, sheet.rows)) else f"{name} is empty"
        )
    start = (
        1
        if sheet.has_header
        else _first_data_row(sheet.rows, [i for i, kind in enumerate(kinds) if kind != "text"])
    )
    above = [row for row in reversed(sheet.rows[:start]) if any(row)]
    if not any(map(any, sheet.rows[start:])):
        raise InputError(f"{name} has no rows of numbers")
    if sheet.delimiter:
        _check_widths(sheet, above[0] if above else [], start)
    if above and len(above[0]) == len(kinds) - 1 and sheet.delimiter not in ",":
        above[0] = ["", *above[0]]  # R leaves its row names without a heading
    body = list(zip(sheet.rows[start:], sheet.lines[start:], strict=True))
    while not any(body[-1][0]):
        body.pop()
    if len(body) > 4 and not any(any(row) for row, _ in body[1::2]):
        body = body[::2]  # double spacing
    columns = [
        Column(
            index + 1,
            [_cell(row, index) for row in above],
            [_cell(row, index) for row, _ in body],
            kind,
        )
        for index, kind in enumerate(kinds)
    ]
    return columns, [line for _, line in body]
