"""The bytes of a file, out of any archive, and the names of formats that are not read."""

import importlib
import io
import re
import sys
import zipfile
from pathlib import Path
from typing import Any

from mcsim._checks import InputError
from mcsim._text import read_limited

MAX_BYTES = 64 * 2**20
ZIP = b"PK\x03\x04"

# Imported on need, since Python can be built without some of these modules.
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
# By how they begin.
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
    """The one file of a zip. A workbook is a zip too, and is left whole."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except zipfile.BadZipFile as error:
        raise InputError(f"{name} is not a sound workbook or zip: {error}") from None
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
    except Exception as why:  # each module has its own errors for damage, and for a password
        raise InputError(f"{name} cannot be unpacked: {why}") from None


def read_bytes(source: str) -> tuple[bytes, str]:
    """The contents, and what to call the file."""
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
