"""What separates the columns of a text file, also where that differs from line to line."""

import collections
import re

from mcsim._checks import InputError
from mcsim.io import notation
from mcsim.io.timelines import is_index

Row = list[str]

SAMPLED_LINES = 2000
# The separators to try in a row that lacks the file's own delimiter, with the least ambiguous
# first.
_SEPARATORS = [re.compile(pattern) for pattern in (r"\s{2,}|\t", ";", r"\|", ",", r"\s+")]
_ANY_SEPARATOR = re.compile(r"[\s;|,]+")


def _are_separate_numbers(lines: list[str], mark: str) -> bool:
    """Whether lines such as "112 118 132" hold several numbers, and not one with its thousands.

    The later groups of one number are spread from 000 to 999, and seldom keep to a narrow range.
    """
    groups = [group for line in lines for group in line.split(mark)]
    if not all(re.fullmatch(r"[1-9]\d\d", group) for group in groups):
        return max(line.count(mark) for line in lines) > 6
    share = (int(max(groups)) - int(min(groups)) + 1) / 1000
    return share ** (len(groups) - len(lines)) < 1e-4


def _is_one_column(lines: list[str], mark: str) -> bool:
    """Whether commas or spaces are within the numbers, and not between them."""
    values = [line for line in lines if notation.is_number(line)]
    if (
        len(values) < 0.8 * sum(line[0].isdigit() or line[0] in "-+−" for line in lines)
        or not values
        or _are_separate_numbers(values, mark)
    ):
        return False
    firsts = [notation.parse(line.partition(mark)[0], ".") for line in values if mark in line]
    counted = len(firsts) >= max(0.8 * len(values), 3) and None not in firsts
    if counted and is_index("", [first or 0.0 for first in firsts]):
        return False
    above = lines[: lines.index(values[0])][-1:]
    return not (
        mark == ","
        and above
        and len(firsts) == len(values)
        and re.fullmatch(r"[^,]*,[^ ,][^,]*", above[0])
    )


def _is_value(cell: str) -> bool:
    return notation.is_number(cell) or notation.is_date(cell) or notation.is_missing(cell)


def _is_several(text: str) -> bool:
    words = text.split()
    return len(words) > 1 and all(notation.is_number(w) or notation.is_date(w) for w in words)


def _commas_are_decimal(lines: list[str]) -> bool:
    """Whether most lines are numbers with spaces between them, and commas only within them."""
    spaced = [line.split() for line in lines if not re.search(r", | ,", line)]
    count = sum(len(words) > 1 and all(map(notation.is_number, words)) for words in spaced)
    return count > len(lines) / 2


def _spaces_serve_as_tabs(lines: list[str]) -> bool:
    """Whether most lines with tabs also have values with only spaces between them."""
    rows = [line.split("\t") for line in lines if "\t" in line][:50]
    # A date such as "3 1 2021" stays whole, unless the tabs alone leave the rows unequal.
    are_unequal = len(set(map(len, rows))) > 1
    spaced = [
        row
        for row in rows
        if any(_is_several(c) and (are_unequal or not _is_value(c)) for c in row)
    ]
    # Headings that match the tabs, or an empty cell, show that the spaces are within the cells.
    widths = {len(" ".join(row).split()) for row in rows[:-1]}
    return len(spaced) > len(rows) / 2 and len(widths) == 1


def find_delimiter(text: str) -> str:
    """Find the character that separates the columns of a text file.

    A space stands for any run of spaces and tabs, and "" for a file with a single column.
    """
    head = text.split("\n", SAMPLED_LINES)[:SAMPLED_LINES]
    lines = [line.strip(" ") for line in head if line.strip()]
    body = [re.sub(r'"[^"]*"', '""', line) for line in lines if any(c.isdigit() for c in line)]

    def is_common(marks: str) -> bool:
        return sum(any(mark in line for mark in marks) for line in body) > len(body) / 2

    for mark in "\t;|":
        if is_common(mark):
            return " " if mark == "\t" and _spaces_serve_as_tabs(lines) else mark
    lines = [line.strip() for line in lines]
    if is_common(",") and not _is_one_column(lines, ","):
        return " " if _commas_are_decimal(body) else ","
    return " " if is_common(" \t") and not _is_one_column(lines, " ") else ""


def _filled_width(row: Row) -> int:
    width = len(row)
    while width and not row[width - 1]:
        width -= 1
    return width


def _is_run_together(cell: str, *, is_above_the_data: bool) -> bool:
    """Whether a cell looks like a whole row of data that was not split. Above the data the test is
    stricter, since a title may be a list of years."""
    first, *rest = _ANY_SEPARATOR.split(cell)
    if not rest or _is_value(cell) or not all(re.search(r"\d", word) for word in rest):
        return False
    starts_a_row = notation.is_date(first) or (notation.is_number(first) and not is_above_the_data)
    return starts_a_row and notation.is_number(rest[-1])


def split_odd_rows(rows: list[Row], lines: list[int], name: str) -> list[int]:
    """Split, in place, the rows that were typed with another separator. Return their lines.

    Such a row would otherwise seem to have no value, and be left out like a title or a footnote.
    """
    sample = rows[:: len(rows) // 200 + 1]
    sample = [row for row in sample if any(map(notation.is_number, row))]
    widths = collections.Counter(map(_filled_width, sample))
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    if width < 2:
        return []
    usual = [row[:width] for row in sample if _filled_width(row) == width]
    model = usual[len(usual) // 2]
    valued = [at for at, cell in enumerate(model) if cell and _is_value(cell)]
    # A mark that occurs inside ordinary cells, as a decimal comma does, cannot separate them.
    text = "\0".join(cell for row in usual if _is_value(row[valued[0]]) for cell in row)
    separators = [separator for separator in _SEPARATORS if not separator.search(text)]
    first_full = next(at for at, row in enumerate(rows) if row[:width] in usual)
    mended = []
    for at, row in enumerate(rows):
        if len(row) >= width and all(map(row.__getitem__, valued)):
            continue
        filled, is_above = row[: _filled_width(row)], at < first_full
        if not _ANY_SEPARATOR.search("".join(filled)):
            continue
        for separator in separators if len(filled) < width and len(valued) > 1 else []:
            cells = [part.strip() for cell in filled for part in separator.split(cell)]
            # The dash in a title such as "1990 - 2020" is no missing value.
            is_title = is_above and not notation.DASHES.isdisjoint(cells)
            if len(cells) == width and all(_is_value(cells[i]) for i in valued) and not is_title:
                rows[at] = cells
                mended.append(lines[at])
                break
        else:
            held = (cell for index, cell in enumerate(filled) if index in (0, *valued))
            if cell := next(
                (c for c in held if _is_run_together(c, is_above_the_data=is_above)), ""
            ):
                raise InputError(
                    f'{name}, line {lines[at]}: "{cell[:40]}" looks like a row of data, but its '
                    "cells are not separated as in the other rows. Mend it in the file."
                )
    return mended
