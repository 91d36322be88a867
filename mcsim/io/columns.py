"""A sheet as named columns: where its headings end, and what kind each column is."""

import collections
import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mcsim._checks import InputError
from mcsim.io import notation
from mcsim.io.delimiters import Row
from mcsim.io.options import ReadOptions
from mcsim.io.sheets import Sheet
from mcsim.io.timelines import is_index, is_time_name

# The functions below find where a sheet's headings end, and whether they line up with its columns.


_COMMENT_MARKS = ("#", "##", "%", "//")
_WORD = re.compile(r"[^\W\d_]{2}")
# A heading that gives a column's format, type or unit, such as 14n, <dbl> or (mm).
_DESCRIPTION = re.compile(
    r"(?i)%?\d+(\.\d+)?[a-z]|[afi]\d+\.\d+|[(\[<].*[)\]>]|(u?int|float)\d*"
    r"|integer|double|real|numeric|number|string|str|text|char(acter)?|date(time)?|"
)


def cell_at(row: Row, index: int) -> str:
    return row[index] if index < len(row) else ""


def is_data(cell: str) -> bool:
    """Whether a cell is data. A mistyped or missing value must not be taken for a heading."""
    looks_numeric = notation.is_number(cell) or re.fullmatch(
        r"[<>~]?[-+−]?(\d*[.,]\d\S*|\d+[*†?]*)", cell
    )
    is_marker = notation.is_missing(cell) and cell not in ("--", "ND", "nd")
    return bool(cell and (looks_numeric or notation.is_date(cell) or is_marker))


def time_in_heading(heading: str) -> str | None:
    """The date or the year in a column's heading, as in "1980", "X1980" and "1980 [YR1980]", or
    None if it has none."""
    year = re.fullmatch(r"(?:[XYF]|YR|FY)? ?(\d{4})(?: \[.*\])?", heading)
    if year and notation.is_year(year[1]):
        return year[1]
    return heading if notation.is_date(heading) else None


def are_times(cells: Row) -> bool:
    """Whether nearly all of these headings are dates, or evenly spaced years."""
    cells = [cell for cell in cells[:40] if cell]
    times = [time for cell in cells if (time := time_in_heading(cell))]
    if len(set(times)) < max(3, 0.7 * len(cells)):
        return False
    years = [int(time) for time in times if notation.is_year(time)]
    steps = [after - before for before, after in itertools.pairwise(years)]
    return len(years) < len(times) or any(
        steps.count(step) >= 0.8 * len(steps) for step in (1, -1, 2, 5, 10)
    )


def _with_spoilt_rows(rows: list[Row], start: int, kinds: list[str]) -> int:
    """Move the start of the data up, to include rows under the headings that have values but a
    malformed date or index."""
    above, typed = start, [index for index, kind in enumerate(kinds) if kind != "text"]
    while above and any(notation.is_number(cell_at(rows[above - 1], index)) for index in typed[1:]):
        if _is_sentence(rows[above - 1], kinds):
            break
        above -= 1
    has_headings = above and all(cell_at(rows[above - 1], index) for index in typed)
    has_a_year = re.search(r"\d{4}", cell_at(rows[above], typed[0]))
    return above if has_headings or has_a_year else start


def _is_sentence(row: Row, kinds: list[str]) -> bool:
    """Whether a row is a line of prose, because it has more different words than values in the
    columns that hold no text.

    Spaces split a sentence into cells, and the first of them may be "Missing" or "2020".
    """
    cells = [cell for at, cell in enumerate(row) if cell_at(kinds, at) != "text"]
    cells = [cell for cell in cells if not notation.is_missing(cell)]
    words = {cell for cell in cells if _WORD.search(cell) and not is_data(cell)}
    return len(words) > max(sum(map(is_data, cells)), 1)


def first_data_row(rows: list[Row], kinds: list[str]) -> int:
    typed = [index for index, kind in enumerate(kinds) if kind != "text"]
    numeric = [index for index, kind in enumerate(kinds) if kind == "number"]

    def holds_times(row: Row) -> bool:
        return are_times([cell_at(row, index) for index in numeric])

    for at, row in enumerate(rows):
        if not is_data(next((cell for index in typed if (cell := cell_at(row, index))), "")):
            continue
        if _is_sentence(row, kinds):
            continue
        below = next((other for other in rows[at + 1 : at + 5] if any(other)), row)
        if holds_times(row) and not holds_times(below):
            return at + 1
        is_alone = len(typed) > 1 and sum(map(bool, row)) == 1
        is_stamp = notation.is_date(" ".join(row).strip()) and not any(map(notation.is_number, row))
        is_title = (is_alone or is_stamp) and not any(map(is_data, below))
        is_pandas_header = at == 0 and len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]
        if not is_title and not is_pandas_header:
            return _with_spoilt_rows(rows, at, kinds)
    return len(rows)


def refuse_numbered_headings(body: list[Row], line: int) -> None:
    """Refuse a first row of 0, 1, …, since pandas writes those headings for unnamed columns."""
    first, width = body[0], len(body[0])
    counts_up = any(first == list(map(str, range(low, low + width))) for low in (0, 1))
    if width > 1 and counts_up and not _labels_rows([cell_at(row, 0) for row in body[:50]]):
        raise InputError(
            f'line {line}: "{", ".join(first[:4])}" may be headings. Say --skip {line} if so, and '
            "count the columns from 1, or --skip 0 if they are values."
        )


def _labels_rows(cells: Row) -> bool:
    """Whether a column holds names, dates or an index rather than measurements."""
    values = [value for cell in cells if (value := notation.parse_either(cell)) is not None]
    runs_on = all(before != after for before, after in itertools.pairwise(values))
    return 2 * len(values) < len(cells) or (runs_on and is_index("", values))


def lined_up(heading: Row, body: list[Row], kinds: list[str], delimiter: str) -> Row | None:
    """A heading for each column, or None if they cannot be matched to the columns."""
    width = max(map(len, body))
    first, second = ([cell_at(row, index) for row in body if any(row)] for index in (0, 1))

    def leaves_out_row_names(names: Row) -> bool:
        """Whether the headings omit one for a column of row names, as R's do.

        A heading such as "date" shows where the names really start.
        """
        is_shifted = not is_time_name(cell_at(names, 0)) or _labels_rows(second)
        return _labels_rows(first) and is_shifted

    if heading[0] in _COMMENT_MARKS and len(heading) > width:
        heading = heading[1:]
    # The line is a comment, so its words may equal the columns in number only by chance.
    elif heading[0] in _COMMENT_MARKS and delimiter == " ":
        is_over_row_names = len(heading) == width and leaves_out_row_names(heading[1:])
        return heading if is_over_row_names else None
    heading = [re.sub(r"^[#%]+ *(?=\w)", "", heading[0]), *heading[1:]]
    if (
        len(heading) < width
        and delimiter == "\t"
        and len(words := " ".join(heading).split()) == width
    ):
        # The headings were separated by spaces, and not by the file's delimiter.
        heading = words
    if any(heading[width:]):
        return None
    if "number" not in kinds[len(heading) :]:
        return heading
    if len(heading) == len(kinds) - 1 and delimiter != "," and leaves_out_row_names(heading):
        return ["", *heading]
    return None


# The code below turns the rows of data into named columns of numbers, dates or text.


_SAMPLE = 60
# This many rows of data are enough to show how many columns there are.
_HEAD = 200


@dataclass(frozen=True, eq=False)
class Column:
    number: int
    """The column's position in the table, counted from 1."""
    names: list[str]
    """The headings above the column, with the one most likely to be its name first."""
    cells: list[str]
    kind: str
    """What most of the column's cells are: "number", "date" or "text"."""

    @property
    def name(self) -> str:
        return " ".join(next(filter(None, self.names), "").split())

    def __str__(self) -> str:
        return f'"{self.name}"' if self.name else str(self.number)


@dataclass(frozen=True)
class TextTable:
    columns: list[Column]
    lines: list[int]
    stray_line: int | None = None
    """The line of any headings that were set aside because they do not match the columns."""

    def take(self, rows: Sequence[int]) -> "TextTable":
        columns = []
        for column in self.columns:
            cells = [column.cells[row] for row in rows]
            columns.append(replace(column, cells=cells, kind=kind_of(cells)))
        return TextTable(columns, [self.lines[row] for row in rows], self.stray_line)


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def spread(cells: list[str]) -> list[str]:
    """A sample of cells, evenly spaced down a column. The spacing is odd, so that it does not keep
    picking the same season."""
    return cells[:: len(cells) // _SAMPLE | 1]


def _kind(sample: list[str]) -> str:
    cells = [cell for cell in sample if not notation.is_missing(cell)]
    count = sum(map(notation.is_number, cells))
    if 2 * count >= max(len(cells), 1) and count * 20 >= len(sample):
        return "number"
    return "date" if 2 * sum(map(notation.is_date, cells)) > len(cells) else "text"


def kind_of(cells: list[str]) -> str:
    return _kind(spread(cells))


def _kinds(rows: list[Row]) -> list[str]:
    """What most of the cells of each column are, judged on rows spread over the sheet."""
    filled = [row for row in rows if any(row)]
    sample = filled[:: max(len(filled) // _SAMPLE, 1)]
    # Comments may outnumber the rows of data, and be wider.
    sample = [row for row in sample if not row[0].startswith("#") or notation.is_missing(row[0])]
    sample = [row for row in sample if any(map(str.isdigit, "".join(row)))]

    def kinds_in(rows: list[Row]) -> list[str]:
        width = max(map(len, rows), default=0)
        return [_kind([cell_at(row, index) for row in rows]) for index in range(width)]

    # To recognise a line of prose, compare it with the rows that have the usual number of cells.
    widths = collections.Counter(map(len, sample))
    usual = kinds_in([row for row in sample if widths[len(row)] == max(widths.values())])
    return kinds_in([row for row in sample if not _is_sentence(row, usual)] or sample)


def _check_widths(
    body: list[Row], lines: list[int], header: Row, kinds: list[str], by: str, options: ReadOptions
) -> None:
    """Refuse a row with the wrong number of cells.

    Decimal commas give extra cells in a comma-separated file, and blanks give too few in a
    space-separated one.
    """
    widths = collections.Counter(map(len, filter(any, body)))
    commonest = widths.most_common(1)[0][0]
    usual = len(header) if len(header) > 1 and by == "," else max(commonest, len(header))
    needed = max(index for index, kind in enumerate(kinds) if kind == "number") + 1
    fewest = min(needed, commonest) if by == " " else 0
    if fewest <= min(widths) and max(widths) <= usual:
        return
    # If the series runs along the rows, the last row may be shorter than the others.
    may_run_across = commonest > 5 or not _labels_rows([cell_at(row, 0) for row in body[:_HEAD]])
    may_end_early = commonest > 12 or (may_run_across and not options.column)
    for row, line in zip(body, lines, strict=True):
        is_long = any(map(notation.is_number, row[usual:]))
        is_unfinished = row is body[-1] and may_end_early
        is_short = 1 < len(row) < fewest and notation.is_number(row[-1]) and not is_unfinished
        if not (is_long or is_short) or (kinds[0] != "text" and not is_data(row[0] or "0")):
            continue
        if _is_sentence(row, kinds):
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
    """Sort the rows of headings so that the first is the best source of names. That is the row
    nearest to the data that names each column, and does not just give its format."""

    def weakness(row: Row) -> tuple[bool, ...]:
        names = [cell_at(row, i) for i, kind in enumerate(kinds) if i and kind == "number"]
        filled = list(filter(None, row))
        tells_apart = all(names) and len(set(filled)) == len(filled)
        describes = all(map(_DESCRIPTION.fullmatch, names or row))
        names_times = any(map(is_time_name, row))
        return describes, not tells_apart, not names_times, row[0].lower() not in ("", "title")

    nearest_first = above[::-1]
    return sorted(nearest_first, key=weakness)


def split_columns(sheet: Sheet, options: ReadOptions) -> TextTable:
    kinds = _kinds(sheet.rows[sheet.has_header :])
    if "number" not in kinds:
        is_empty = not any(map(any, sheet.rows))
        raise InputError("the file is empty" if is_empty else "the file has no column of numbers")
    start = 1 if sheet.has_header else first_data_row(sheet.rows, kinds)
    body, lines = sheet.rows[start:], sheet.lines[start:]
    if not any(map(any, body)):
        raise InputError("the file has no rows of numbers")
    if len(body) > 4 and not any(map(any, body[1::2])):
        # The file is double-spaced, so every second row is blank and is dropped.
        body, lines = body[::2], lines[::2]

    above = {sheet.lines[at]: row for at, row in enumerate(sheet.rows[:start]) if any(row)}
    nearest = max(above, default=None)
    if options.skip is None and not above:
        refuse_numbered_headings(body, lines[0])
    if sheet.delimiter:
        _check_widths(
            body, lines, above[nearest] if nearest else [], kinds, sheet.delimiter, options
        )
        head = [row for row in body[:_HEAD] if any(map(notation.is_number, row))] or body
        fitted = {at: lined_up(r, head, kinds, sheet.delimiter) for at, r in above.items()}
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
    # Under the names there may be a shorter row of units, which leaves some columns blank.
    is_headed = nearest is None or nearest in above
    if nearest and nearest - 1 in above and sheet.delimiter == " ":
        is_headed = is_headed or len(sheet.rows[start - 1]) < len(above[nearest - 1])
    return TextTable(columns, lines, None if is_headed else nearest)
