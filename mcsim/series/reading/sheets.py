"""Any supported file as rows of text."""

import csv
import io
import re
import zipfile
from dataclasses import dataclass, field
from typing import Any

from mcsim._checks import InputError, choose
from mcsim._text import decode
from mcsim.series.reading import numbers
from mcsim.series.reading.hints import Hints
from mcsim.series.reading.indices import is_index
from mcsim.series.reading.packing import MAX_BYTES, ZIP, read_bytes

MAX_ROWS, MAX_CELLS = 2_000_000, 20_000_000
_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "comma": ",",
    "semicolon": ";",
    "none": "",
}
_SAMPLE = 2000


@dataclass
class Sheet:
    rows: list[list[str]]
    lines: list[int]
    """Where each row is in the file, from 1."""
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)
    has_header: bool = False
    """Whether the format itself says that the first row names the columns."""


def _require_size(rows: int, columns: int, name: str) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise InputError(f"{name} is past the limit of {MAX_ROWS:,} rows and {MAX_CELLS:,} cells")


def _text_of(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else f"{value:.17e}"
    return "" if value is None else str(value).strip()


def _cells_of(column: Any) -> list[str]:
    """Of an Arrow column. Python's own times hold no nanoseconds."""
    import pyarrow as pa

    if pa.types.is_nested(column.type):
        return [""] * len(column)
    if getattr(column.type, "unit", None) == "ns":
        if pa.types.is_timestamp(column.type):
            coarser = pa.timestamp("us", column.type.tz)
        else:
            coarser = pa.time64("us") if pa.types.is_time(column.type) else pa.duration("us")
        column = column.cast(coarser, safe=False)
    return list(map(_text_of, column.to_pylist()))


def _parquet(data: bytes, name: str) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        _require_size(file.metadata.num_rows, file.metadata.num_columns, name)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a sound Parquet file: {error}") from None
    columns = map(_cells_of, table.columns)
    rows = [table.column_names, *map(list, zip(*columns, strict=True))]
    return Sheet(rows, list(range(len(rows))), has_header=True)


def _workbook(data: bytes, name: str, wanted: str | None) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if (
            data.startswith(b"PK")
            and sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > 8 * MAX_BYTES
        ):
            raise InputError(
                f"{name} unpacks to more than the limit of {8 * MAX_BYTES // 2**20} MB"
            )
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        by_key = {title.lower().replace("_", "-"): title for title in book.sheet_names}
        titles = [by_key[choose(wanted, by_key, "sheet")]] if wanted else book.sheet_names
        sheets = {}
        for title in titles:
            sheet = book.get_sheet_by_name(title)
            _require_size(sheet.total_height, sheet.total_width, name)
            rows = [list(map(_text_of, row)) for row in sheet.to_python(skip_empty_area=False)]
            counts = [sum(map(numbers.is_number, row)) for row in rows[:_SAMPLE]]
            if wanted or sum(map(bool, counts)) > 2 or max(counts, default=0) > 9:
                sheets[title] = rows
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} is not a sound workbook: {error}") from None
    if len(sheets) > 1:
        raise InputError(
            f"{name} has several sheets of numbers: {', '.join(sheets)}. Choose one with --sheet."
        )
    title, rows = next(iter(sheets.items()), ("", []))
    return Sheet(
        rows,
        list(range(1, len(rows) + 1)),
        notes=([f'Using the sheet "{title}".'] if len(book.sheet_names) > 1 else []),
    )


def _is_one_column(lines: list[str], mark: str) -> bool:
    """Whether commas or spaces are within the numbers, and not between an index and a value."""
    values = [line for line in lines if numbers.is_number(line)]
    if (
        len(values) < 0.8 * sum(line[0].isdigit() or line[0] in "-+−" for line in lines)
        or not values
    ):
        return False
    firsts = [numbers.parse(line.partition(mark)[0], ".") for line in values if mark in line]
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


def _delimiter(text: str) -> str:
    lines = [line.strip(" ") for line in text.split("\n", _SAMPLE)[:_SAMPLE] if line.strip()]
    body = [re.sub(r'"[^"]*"', '""', line) for line in lines if any(c.isdigit() for c in line)]

    def is_common(mark: str) -> bool:
        return sum(mark in line for line in body) > len(body) / 2

    for mark in "\t;|":
        if is_common(mark):
            return mark
    lines = [line.strip() for line in lines]
    for mark in ", ":
        if is_common(mark) and not _is_one_column(lines, mark):
            spaced = (
                mark == ","
                and sum(
                    all(map(numbers.is_number, line.split()))
                    and " " in line.strip()
                    and not re.search(r", | ,", line)
                    for line in body
                )
                > len(body) / 2
            )
            return " " if spaced else mark
    return ""


def _delimited(data: bytes, name: str, hints: Hints) -> Sheet:
    text, assumed = decode(data, name, hints.encoding)
    _require_size(text.count("\n"), 1, name)
    skipped, delimiter = hints.skip or 0, hints.delimiter
    text = "".join(text.split("\n", skipped)[skipped:])
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):  # Excel's convention
        text, skipped, delimiter = text[declared.end() :], skipped + 1, delimiter or declared[1]
    delimiter = (
        _delimiter(text)
        if delimiter is None
        else _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    )
    if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
        raise InputError(
            f'--delimiter "{delimiter}": expected one character, or tab, space or none'
        )
    source = text.split("\n")
    if delimiter in (" ", ""):
        source = [line.strip() for line in source]
    reader = csv.reader(
        (line + "\n" for line in source), delimiter=delimiter or "\0", skipinitialspace=True
    )
    sheet, line = Sheet([], [], delimiter), skipped + 1
    try:
        for row in reader:
            sheet.rows.append([cell.strip().strip("\u200b\ufeff") for cell in row])
            sheet.lines.append(line)
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}") from None
    # A workbook's last rows are kept, since they look blank only if they hold errors like #DIV/0!.
    while sheet.rows and not any(sheet.rows[-1]):
        del sheet.rows[-1], sheet.lines[-1]
    if assumed:
        sheet.notes.append(
            "The file is not UTF-8, and is read as Windows-1252; --encoding changes that."
        )
    return sheet


def read_sheet(source: str, hints: Hints) -> tuple[Sheet, str]:
    """The rows, and what to call the file."""
    if (hints.skip or 0) < 0:
        raise InputError(f"--skip {hints.skip}: expected 0 or more")
    data, name = read_bytes(source)
    if data.startswith((ZIP, b"\xd0\xcf\x11\xe0")):
        sheet = _workbook(data, name, hints.sheet)
        del sheet.rows[: hints.skip or 0], sheet.lines[: hints.skip or 0]
        return sheet, name
    return _parquet(data, name) if data.startswith(b"PAR1") else _delimited(data, name, hints), name
