"""Archives, binary formats, and those that are not read."""

import bz2
import gzip
import lzma

import openpyxl
import pandas as pd
import pytest
from written import CLEAN, HOURS, X, read, zipped

import mcsim
from mcsim.io import sheets

pytestmark = pytest.mark.filterwarnings("error")

PACKED = {
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(**{"a.csv": CLEAN, "__MACOSX/._a.csv": "x"}),
}
UNREAD = {
    "stata": (b"<stata_dta><header>" + bytes(99), "Stata"),
    "old stata": (b"\x72\x02\x01\x00" + bytes(99), "Stata"),
    "spss": (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
    "rds": (gzip.compress(b"X\n\x00\x00\x00\x03"), "R data"),
    "json": ('[{"t": 1, "y": 2.5}]', "JSON"),
    "html": ("<!DOCTYPE html>\n<p>404</p>", "web page"),
    "a zip of two": (zipped(a=CLEAN, b=CLEAN), r"2 files \(a, b\)"),
    "a cut gzip": (gzip.compress(CLEAN.encode())[:-20], "cannot be unpacked"),
}


@pytest.mark.parametrize("kind", PACKED)
def test_a_packed_file_is_read(kind):
    assert read(PACKED[kind]).values.tolist() == X.tolist()


@pytest.mark.parametrize("kind", UNREAD)
def test_what_cannot_be_read_is_named(kind):
    content, message = UNREAD[kind]
    with pytest.raises(mcsim.InputError, match=message):
        read(content)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(a=data)])
def test_the_size_limit_applies_once_unpacked(pack, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_BYTES", 2**20)
    with pytest.raises(mcsim.InputError, match="once unpacked, is larger than the limit of 1 MB"):
        read(pack(b"1\n" * 2**20))


def test_an_error_at_the_end_of_a_sheet_is_noted():
    book = openpyxl.Workbook()
    for value in ["y", *X, "#DIV/0!"]:
        book.active.append([value])
    book.save("book.xlsx")
    series = mcsim.read_series("book.xlsx")
    assert series.values.tolist() == X.tolist()
    assert "Left out line 50" in series.notes[0]


def test_nanosecond_times_need_no_pandas(python):
    times = HOURS.as_unit("ns") + pd.Timedelta(1, "ns")
    pd.DataFrame({"t": times[::-1], "y": X[::-1]}).to_parquet("file")
    code = "import sys; sys.modules['pandas'] = None; import mcsim; "
    assert python(code + "print(mcsim.read_series('file').values.tolist())") == f"{X.tolist()}\n"
