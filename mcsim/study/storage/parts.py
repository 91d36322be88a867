"""Part files: Parquet with a row group for each piece, a list of those pieces, and a checksum."""

import contextlib
import mmap
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from mcsim.study.pieces import Piece

PART_NAME = re.compile(r"part-(\d{6,})-[0-9a-f]{8}\.parquet")
_CONTENTS_KEY, _CHECKSUM_KEY = "mcsim.contents", "mcsim.checksum"
_MARK, _BLANK = b"mcsim-crc32:", b"00000000"


class Contents(msgspec.Struct):
    run: str
    """The id in the manifest of the folder that the part belongs to."""
    pieces: list[Piece]


@dataclass(frozen=True)
class Part:
    path: Path
    contents: Contents
    columns: list[str]


def pieces_of(parts: list[Part]) -> list[Piece]:
    return [piece for part in parts for piece in part.contents.pieces]


def _checksum(path: Path) -> tuple[int, bytes, bytes]:
    """Where the checksum stands, what it says, and what it should: the CRC with itself blank."""
    with path.open("rb") as stream:
        with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
            if (place := data.rfind(_MARK) + len(_MARK)) < len(_MARK):
                raise ValueError("it has no checksum")
        crc = 0
        while chunk := stream.read(min(place - stream.tell(), 1 << 18)):
            crc = zlib.crc32(chunk, crc)
        stated = stream.read(len(_BLANK))
        return place, stated, b"%08x" % zlib.crc32(_BLANK + stream.read(), crc)


def read_part(path: Path) -> Part | None:
    """None if it is damaged."""
    try:
        _, stated, actual = _checksum(path)
        if stated != actual:
            return None
    except ValueError:
        return None
    footer = pq.read_metadata(path)
    contents = msgspec.json.decode(footer.metadata[_CONTENTS_KEY.encode()], type=Contents)
    return Part(path, contents, footer.schema.names)


@contextlib.contextmanager
def open_part(part: Part) -> Iterator[pq.ParquetFile]:
    text = [name for name in ("status",) if name in part.columns]
    with pq.ParquetFile(part.path, read_dictionary=text, pre_buffer=False) as file:
        yield file


class PartWriter:
    """Writes in a scratch folder, so that no reader ever meets half a file."""

    def __init__(self, scratch: Path, schema: pa.Schema, run: str) -> None:
        self._path, self._contents = scratch / f"{os.urandom(8).hex()}.tmp", Contents(run, [])
        self._names, self.size = schema.names, 0
        # Random doubles do not compress, and trying doubles the time.
        counts = {f.name: "DELTA_BINARY_PACKED" for f in schema if pa.types.is_integer(f.type)}
        repeats = [
            f.name for f in schema if f.name.startswith("true_") or pa.types.is_dictionary(f.type)
        ]
        self._writer = pq.ParquetWriter(
            self._path,
            schema,
            compression="none",
            use_dictionary=repeats,
            column_encoding=counts,
            write_statistics=False,
            store_schema=False,  # so that labels read back as plain strings
            write_batch_size=1 << 14,
        )

    def add(self, piece: Piece, table: pa.Table) -> None:
        self._writer.write_table(table, row_group_size=len(table))
        self._contents.pieces.append(piece)
        self.size = self._path.stat().st_size

    def publish(self, path: Path) -> Part | None:
        """None, and no file, if the writing was cut off within a piece."""
        contents = msgspec.json.encode(self._contents)
        self._writer.add_key_value_metadata(
            {_CONTENTS_KEY: contents, _CHECKSUM_KEY: _MARK + _BLANK}
        )
        self._writer.close()
        if not 0 < len(self._contents.pieces) == pq.read_metadata(self._path).num_row_groups:
            self._path.unlink()
            return None
        place, _, checksum = _checksum(self._path)
        with self._path.open("r+b") as stream:
            stream.seek(place)
            stream.write(checksum)
        self._path.replace(path)
        return Part(path, self._contents, self._names)

    def discard(self) -> None:
        with contextlib.suppress(OSError, pa.ArrowException):
            self._writer.close()
        self._writer.is_open = False
        self._path.unlink(missing_ok=True)
