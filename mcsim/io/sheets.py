"""Reading any supported file, compressed or not, as rows of text."""

import csv
import importlib
import io
import re
import sys
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mcsim._checks import InputError, choose
from mcsim._text import decode, line_numbers, read_limited
from mcsim.io import notation
from mcsim.io.delimiters import SAMPLED_LINES, find_delimiter, split_odd_rows
from mcsim.io.options import ReadOptions

# The functions below read a file's bytes, decompress them, and recognise formats that cannot be
# read.


MAX_BYTES = 64 * 2**20
ZIP = b"PK\x03\x04"

# The first bytes of each compressed format, and the module that reads it. A module is imported only
# when needed, since Python can be built without it.
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
# Formats that mcsim cannot read, with the first bytes by which each is recognised.
_OTHER_FORMATS = {
    "a Stata file": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "an SPSS file": rb"\$FL[23]",
    "a SAS file": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an R data file": rb"RD[XA][23]\n|X\n\x00\x00",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an EViews file": rb"New MicroTSP Workfile|EViews File",
    "an HDF5 or NetCDF file": rb"\x89HDF|CDF[\x01\x02\x05]",
    "a NumPy file": rb"\x93NUMPY",
    "an Arrow or Feather file": rb"ARROW1|FEA1",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an SQLite database": rb"SQLite format 3",
    "a PDF document": rb"%PDF-",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*([\[{"]|-?[\d.]+\s*,))',
    "a web page or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)",
}
_OTHER_ARCHIVES = {
    "a tar archive": rb"(?s).{257}ustar[\x00 ]",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
    "packed twice": b"|".join(_COMPRESSIONS),
}


def _only_member(data: bytes, name: str) -> bytes:
    """Extract the only file in a zip archive. A workbook is a zip archive too, and is returned
    whole."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except zipfile.BadZipFile as error:
        raise InputError(f"{name} is not a valid workbook or zip: {error}") from None
    if _WORKBOOK_PARTS.intersection(archive.namelist()):
        return data
    litter = re.compile(r"/$|^__MACOSX/|\.DS_Store$")
    members = [member for member in archive.namelist() if not litter.search(member)]
    if len(members) != 1:
        raise InputError(
            f"{name} is a zip of {len(members)} files ({', '.join(members[:5])}). Unpack it, and "
            "name the one that holds the series."
        )
    stream: Any
    with archive.open(members[0]) as stream:
        return read_limited(stream, MAX_BYTES, f"{name}, once unpacked,")


def _unpacked(data: bytes, name: str) -> bytes:
    try:
        for signature, module in _COMPRESSIONS.items():
            if re.match(signature, data):
                with importlib.import_module(module).open(io.BytesIO(data)) as stream:
                    return read_limited(stream, MAX_BYTES, f"{name}, once unpacked,")
        return _only_member(data, name) if data.startswith(ZIP) else data
    except (InputError, MemoryError):
        raise
    # Each decompressor raises its own kinds of error for a damaged or encrypted file.
    except Exception as why:
        raise InputError(f"{name} cannot be unpacked: {why}") from None


def read_bytes(source: str) -> tuple[bytes, str]:
    """Read a file, or standard input for "-". Returns its bytes, and the name to use for it in
    messages."""
    if source == "-":
        data, name = read_limited(sys.stdin.buffer, MAX_BYTES, "standard input"), "standard input"
    else:
        with Path(source).expanduser().open("rb") as stream:
            data, name = read_limited(stream, MAX_BYTES, source), source
    data = _unpacked(data, name)
    for formats, remedy in (
        (_OTHER_FORMATS, "Save the series as CSV, xlsx or Parquet."),
        (_OTHER_ARCHIVES, "Unpack it first."),
    ):
        for kind, signature in formats.items():
            if re.match(signature, data[:1000]):
                raise InputError(f"{name} is {kind}, which mcsim does not read. {remedy}")
    return data, name


# The code below turns any supported file into rows of text.


MAX_ROWS, MAX_CELLS = 2_000_000, 20_000_000
_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "comma": ",",
    "semicolon": ";",
    "none": "",
}


@dataclass
class Sheet:
    rows: list[list[str]]
    lines: list[int]
    """The line number of each row in the file, counted from 1."""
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
    """Convert an Arrow column to text. Any nanoseconds are dropped, since Python's own times cannot
    hold them."""
    import pyarrow as pa

    if pa.types.is_nested(column.type):
        return [""] * len(column)
    if getattr(column.type, "unit", None) == "ns":
        if pa.types.is_timestamp(column.type):
            coarser = pa.timestamp("us", column.type.tz)
        else:
            coarser = pa.time64("us") if pa.types.is_time(column.type) else pa.duration("us")
        column = column.cast(coarser, safe=False)
    try:
        return list(map(_text_of, column.to_pylist()))
    except (OverflowError, ValueError):  # Python's dates end with the year 9999.
        return list(map(_text_of, column.cast(pa.string()).to_pylist()))


def _parquet(data: bytes, name: str) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        _require_size(file.metadata.num_rows, file.metadata.num_columns, name)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a valid Parquet file: {error}") from None
    columns = map(_cells_of, table.columns)
    rows = [table.column_names, *map(list, zip(*columns, strict=True))]
    return Sheet(rows, list(range(len(rows))), has_header=True)


def _is_panic(error: BaseException) -> bool:
    """Whether this error is a panic of the Rust library that reads workbooks. It is recognised by
    name, since its class cannot be imported."""
    return type(error).__name__ == "PanicException"


def _rows_of(sheet: Any, name: str) -> list[list[str]]:
    if sheet.start is None:
        return []
    rows: list[list[str]] = []
    try:
        for row in sheet.iter_rows():
            rows.append([""] * sheet.start[1] + list(map(_text_of, row)))
    except BaseException as error:
        if not (_is_panic(error) or isinstance(error, OverflowError | ValueError)):
            raise
        raise InputError(
            f'{name}, sheet "{sheet.name}", line {len(rows) + 1}: a cell is formatted as a date or '
            "a time, but its number is out of range for one. Mend it, or format it as a number."
        ) from None
    return rows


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
            rows = _rows_of(sheet, name)
            counts = [sum(map(notation.is_number, row)) for row in rows[:SAMPLED_LINES]]
            if wanted or sum(map(bool, counts)) > 2 or max(counts, default=0) > 9:
                sheets[title] = rows
    except BaseException as error:
        if not (_is_panic(error) or isinstance(error, CalamineError | zipfile.BadZipFile)):
            raise
        raise InputError(f"{name} is not a valid workbook: {error}") from None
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


def _delimited(data: bytes, name: str, options: ReadOptions) -> Sheet:
    text, assumed = decode(data, name, options.encoding)
    _require_size(text.count("\n"), 1, name)
    skipped, delimiter = options.skip or 0, options.delimiter
    text = "".join(text.split("\n", skipped)[skipped:])
    # Excel lets a first line such as "sep=;" declare the delimiter.
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        text, skipped, delimiter = text[declared.end() :], skipped + 1, delimiter or declared[1]
    delimiter = (
        find_delimiter(text)
        if delimiter is None
        else _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    )
    if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
        raise InputError(
            f'--delimiter "{delimiter}": expected one character, or tab, space or none'
        )
    source = text.split("\n")
    if delimiter in (" ", ""):
        source = [line.strip().replace("\t", " ") for line in source]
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
    if delimiter and (mended := split_odd_rows(sheet.rows, sheet.lines, name)):
        sheet.notes.append(f"Split {line_numbers(mended)} at another separator than the rest.")
    if assumed:
        sheet.notes.append(
            "The file is not UTF-8, and is read as Windows-1252; --encoding changes that."
        )
    return sheet


def read_sheet(source: str, options: ReadOptions) -> tuple[Sheet, str]:
    """Read a file as rows of text. Also returns the name to use for it in messages."""
    if (options.skip or 0) < 0:
        raise InputError(f"--skip {options.skip}: expected 0 or more")
    data, name = read_bytes(source)
    if data.startswith((ZIP, b"\xd0\xcf\x11\xe0")):
        sheet = _workbook(data, name, options.sheet)
        del sheet.rows[: options.skip or 0], sheet.lines[: options.skip or 0]
        return sheet, name
    return _parquet(data, name) if data.startswith(b"PAR1") else _delimited(
        data, name, options
    ), name
