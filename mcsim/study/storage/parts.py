"""The files that hold a study's results, which are called parts. Each is Parquet, with a row group
for each piece of work, a list of those pieces, and a checksum.

A piece is a range of replications for some models and estimators. The Parquet footer names the
release that wrote the file. Under the key "mcsim.contents" it lists the pieces, each with a hash of
the study's entries that define it. Under "mcsim.checksum" it has a CRC-32 of the whole file. The
summary tables have the same kind of checksum.

A part is written in the folder `_work` and then renamed. When a study gains a column, the older
parts are rewritten with it, so that all of them have the same schema.
"""

import contextlib
import mmap
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from mcsim._version import __version__
from mcsim.study import arrow
from mcsim.study.pieces import Piece

PART_NAME = re.compile(r"part-(\d{6,})-[0-9a-f]{8}\.parquet")
_CONTENTS_KEY = "mcsim.contents"
_LABEL_COLUMNS = (
    "model", "errors", "estimator", "status", "message", "statistic", "output",
    "term", "parameter", "versus",
)  # fmt: skip
# Recent versions of pyarrow cut a page at 20,000 rows, which makes writing a quarter slower.
_LONG_PAGES = (
    {"max_rows_per_page": 1 << 20}
    if "max_rows_per_page" in pq.ParquetWriter.__init__.__code__.co_varnames
    else {}
)
_QUICKEST_LEVEL = -5
_MARK, _BLANK = b"mcsim-crc32:", b"00000000"
BLANK_CHECKSUM = {"mcsim.checksum": _MARK + _BLANK}


class PartContents(msgspec.Struct):
    run: str
    """The id of the results folder that this file belongs to, as its manifest gives it."""
    pieces: list[Piece]
    release: str = ""
    """The version of mcsim that computed the file's results. It is empty for a file from before
    format 3."""


@dataclass(frozen=True)
class Part:
    path: Path
    contents: PartContents
    columns: dict[str, bool]
    """The name of each column, and whether it may be null."""

    @property
    def dataset(self) -> str:
        """The subfolder that this file belongs in: estimates, outputs or sums."""
        return (
            "sums"
            if "term" in self.columns
            else "outputs"
            if "output" in self.columns
            else "estimates"
        )


def temporary_in(scratch: Path) -> Path:
    return scratch / f"{os.urandom(8).hex()}.tmp"


def columns_of(schema: pa.Schema) -> dict[str, bool]:
    return {field.name: field.nullable for field in schema}


@contextlib.contextmanager
def open_parquet(path: Path, **options: Any) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file. pyarrow is not given the path, since it would take run:12 for a URI."""
    with pa.OSFile(os.fspath(path)) as source, pq.ParquetFile(source, **options) as file:
        yield file


def pieces_of(parts: list[Part]) -> list[Piece]:
    return [piece for part in parts for piece in part.contents.pieces]


def _checksum(path: Path) -> tuple[int, bytes, bytes]:
    """The position of a file's checksum, its stored value, and its right value.

    The right value is the CRC-32 of the file with zeros in place of the checksum.
    """
    with path.open("rb") as stream:
        with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
            if (place := data.rfind(_MARK) + len(_MARK)) < len(_MARK):
                raise ValueError("it has no checksum")
        crc = 0
        while chunk := stream.read(min(place - stream.tell(), 1 << 18)):
            crc = zlib.crc32(chunk, crc)
        stated = stream.read(len(_BLANK))
        return place, stated, b"%08x" % zlib.crc32(_BLANK + stream.read(), crc)


def write_checksum(path: Path) -> None:
    """Compute a file's checksum, and write it over the placeholder `BLANK_CHECKSUM` in its
    footer."""
    place, _, checksum = _checksum(path)
    with path.open("r+b") as stream:
        stream.seek(place)
        stream.write(checksum)


def checksum_holds(path: Path) -> bool | None:
    """Whether a file's checksum is right, or None if it has none."""
    try:
        _, stated, actual = _checksum(path)
    except ValueError:
        return None
    return stated == actual


def read_part(path: Path) -> Part | None:
    """Read the list of what a result file holds, or return None if the file is damaged."""
    if not checksum_holds(path):
        return None
    with open_parquet(path) as file:
        listing = file.metadata.metadata[_CONTENTS_KEY.encode()]
        return Part(
            path, msgspec.json.decode(listing, type=PartContents), columns_of(file.schema_arrow)
        )


def open_part(part: Part) -> contextlib.AbstractContextManager[pq.ParquetFile]:
    labels = [name for name in _LABEL_COLUMNS if name in part.columns]
    return open_parquet(part.path, read_dictionary=labels, pre_buffer=False)


def writer_options(schema: pa.Schema) -> dict[str, Any]:
    """The options for writing Parquet. They choose its plainest forms, which all readers
    understand.

    fastparquet and R's nanoparquet misread the delta encoding. fastparquet also misreads the second
    version of data pages and run-length booleans, and makes floats of whole numbers unless their
    statistics say that none is null.
    """
    flags = [f.name for f in schema if pa.types.is_boolean(f.type)]
    return {
        "data_page_version": "1.0",
        "use_dictionary": [f.name for f in schema if pa.types.is_dictionary(f.type)],
        "column_encoding": dict.fromkeys(flags, "PLAIN"),
        "write_statistics": flags + [f.name for f in schema if pa.types.is_integer(f.type)],
        # Without Arrow's own schema in the file, labels are read back as plain strings.
        "store_schema": False,
    }


def _compression(schema: pa.Schema) -> dict[str, Any]:
    """The options that compress some columns of a part.

    Estimates are not compressed, since they would hardly shrink and would take twice as long to
    write. True values and whole numbers are, by Snappy. The replications' numbers repeat at too
    long a distance for that, so they get the quickest level of Zstandard.
    """
    packed = [f.name for f in schema if pa.types.is_integer(f.type) or f.name.startswith("true_")]
    packed += [f"{f.name}.list.element" for f in schema if pa.types.is_list(f.type)]
    codecs = {name: "zstd" if name == "replication" else "snappy" for name in packed}
    levels = {name: _QUICKEST_LEVEL for name, codec in codecs.items() if codec == "zstd"}
    return {"compression": codecs, "compression_level": levels}


class PartWriter:
    """Writes a result file in a scratch folder, so that no reader ever meets half a file.

    As a context manager, it removes the file unless `seal` has finished it.
    """

    def __init__(
        self, scratch: Path, schema: pa.Schema, run: str, release: str = __version__
    ) -> None:
        self._part = Part(temporary_in(scratch), PartContents(run, [], release), columns_of(schema))
        self._sink, self._is_sealed = pa.OSFile(os.fspath(self._part.path), "wb"), False
        self._writer = pq.ParquetWriter(
            self._sink,
            schema,
            write_batch_size=1 << 16,
            **_LONG_PAGES,
            **_compression(schema),
            **writer_options(schema),
        )

    def __enter__(self) -> "PartWriter":
        return self

    def add(self, piece: Piece, table: pa.Table) -> None:
        self._writer.write_table(arrow.with_no_empty_dictionary(table), row_group_size=len(table))
        self._part.contents.pieces.append(piece)

    def seal(self) -> Part:
        listing = msgspec.json.encode(self._part.contents)
        self._writer.add_key_value_metadata({_CONTENTS_KEY: listing, **BLANK_CHECKSUM})
        self._writer.close()
        self._sink.close()
        write_checksum(self._part.path)
        self._is_sealed = True
        return self._part

    def __exit__(self, *error: object) -> None:
        if not self._is_sealed:
            for opened in (self._writer, self._sink):
                with contextlib.suppress(OSError, pa.ArrowException):
                    opened.close()
            self._writer.is_open = False
            self._part.path.unlink(missing_ok=True)
