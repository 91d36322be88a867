"""Where the headings of a sheet end, and whether they line up with its columns."""

import itertools
import re

from mcsim._checks import InputError
from mcsim.series.reading import dates, numbers
from mcsim.series.reading.indices import is_index, is_time_name

Row = list[str]

_COMMENT_MARKS = ("#", "##", "%", "//")


def cell_at(row: Row, index: int) -> str:
    return row[index] if index < len(row) else ""


def is_data(cell: str) -> bool:
    """A mistyped or missing first value must not pass for a heading."""
    looks_numeric = numbers.is_number(cell) or re.fullmatch(
        r"[<>~]?[-+−]?(\d*[.,]\d\S*|\d+[*†?]*)", cell
    )
    is_marker = numbers.is_missing(cell) and cell not in ("--", "ND", "nd")
    return bool(cell and (looks_numeric or dates.is_date(cell) or is_marker))


def time_in_heading(heading: str) -> str | None:
    """A date, or a year as in "1980", "X1980" and "1980 [YR1980]"."""
    year = re.fullmatch(r"(?:[XYF]|YR|FY)? ?(\d{4})(?: \[.*\])?", heading)
    if year and dates.is_year(year[1]):
        return year[1]
    return heading if dates.is_date(heading) else None


def are_times(cells: Row) -> bool:
    """Whether nearly all of these headings are dates, or years in step."""
    cells = [cell for cell in cells[:40] if cell]
    times = [time for cell in cells if (time := time_in_heading(cell))]
    if len(set(times)) < max(3, 0.7 * len(cells)):
        return False
    years = [int(time) for time in times if dates.is_year(time)]
    steps = [after - before for before, after in itertools.pairwise(years)]
    return len(years) < len(times) or any(
        steps.count(step) >= 0.8 * len(steps) for step in (1, -1, 2, 5, 10)
    )


def _with_spoilt_rows(rows: list[Row], start: int, typed: list[int]) -> int:
    """Values under a full row of headings are data, even if their date or index is spoilt."""
    above = start
    while above and any(numbers.is_number(cell_at(rows[above - 1], index)) for index in typed[1:]):
        above -= 1
    has_headings = above and all(cell_at(rows[above - 1], index) for index in typed)
    has_a_year = re.search(r"\d{4}", cell_at(rows[above], typed[0]))
    return above if has_headings or has_a_year else start


def first_data_row(rows: list[Row], kinds: list[str]) -> int:
    typed = [index for index, kind in enumerate(kinds) if kind != "text"]
    numeric = [index for index, kind in enumerate(kinds) if kind == "number"]

    def holds_times(row: Row) -> bool:
        return are_times([cell_at(row, index) for index in numeric])

    for at, row in enumerate(rows):
        if not is_data(next((cell for index in typed if (cell := cell_at(row, index))), "")):
            continue
        below = next((other for other in rows[at + 1 : at + 5] if any(other)), row)
        if holds_times(row) and not holds_times(below):
            return at + 1
        is_title = len(typed) > 1 and sum(map(bool, row)) == 1 and not any(map(is_data, below))
        is_pandas_header = at == 0 and len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]
        if not is_title and not is_pandas_header:
            return _with_spoilt_rows(rows, at, typed)
    return len(rows)


def refuse_numbered_headings(body: list[Row], line: int) -> None:
    """pandas heads nameless columns with 0, 1, …, which would pass for a row of values."""
    first, width = body[0], len(body[0])
    counts_up = any(first == list(map(str, range(low, low + width))) for low in (0, 1))
    if width > 1 and counts_up and not _labels_rows([cell_at(row, 0) for row in body[:50]]):
        raise InputError(
            f'line {line}: "{", ".join(first[:4])}" may be headings. Say --skip {line} if so, and '
            "count the columns from 1, or --skip 0 if they are values."
        )


def _labels_rows(cells: Row) -> bool:
    """Whether a column holds names, dates or an index rather than measurements."""
    values = [value for cell in cells if (value := numbers.parse_either(cell)) is not None]
    runs_on = all(before != after for before, after in itertools.pairwise(values))
    return 2 * len(values) < len(cells) or (runs_on and is_index("", values))


def lined_up(heading: Row, body: list[Row], kinds: list[str], delimiter: str) -> Row | None:
    """A cell for each column. None if there is no telling which belongs to which."""
    width = max(map(len, body))
    first, second = ([cell_at(row, index) for row in body if any(row)] for index in (0, 1))

    def leaves_out_row_names(names: Row) -> bool:
        """As R does. A heading such as "date" shows where the names really start."""
        is_shifted = not is_time_name(cell_at(names, 0)) or _labels_rows(second)
        return _labels_rows(first) and is_shifted

    if heading[0] in _COMMENT_MARKS and len(heading) > width:
        heading = heading[1:]
    elif heading[0] in _COMMENT_MARKS and delimiter == " ":  # as many words as columns, by chance?
        is_over_row_names = len(heading) == width and leaves_out_row_names(heading[1:])
        return heading if is_over_row_names else None
    heading = [re.sub(r"^[#%]+ *(?=\w)", "", heading[0]), *heading[1:]]
    if any(heading[width:]):
        return None
    if "number" not in kinds[len(heading) :]:
        return heading
    if len(heading) == len(kinds) - 1 and delimiter != "," and leaves_out_row_names(heading):
        return ["", *heading]
    return None
