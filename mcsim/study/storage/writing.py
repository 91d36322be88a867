"""Writing to a results folder, safely beside other shards and across crashes."""

import contextlib
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from mcsim._checks import InputError
from mcsim.study.design import Design
from mcsim.study.pieces import Coverage, Piece, Shard
from mcsim.study.storage.columns import fill_out, schema_of
from mcsim.study.storage.folder import REPORT, TABLES, WRITER_KEY, Folder, is_report
from mcsim.study.storage.locks import Locks
from mcsim.study.storage.manifest import (
    FORMAT_VERSION,
    MANIFEST,
    Manifest,
    conflicts,
    library_versions,
    read_manifest,
)
from mcsim.study.storage.parts import PART_NAME, Part, PartWriter

_MOST_CONFLICTS = 8


class Store(Folder):
    """One run's hold on a folder."""

    manifest: Manifest
    coverage: Coverage

    def __init__(self, path: Path, design: Design, shard: Shard) -> None:
        super().__init__(path)
        self.design, self.schema = design, schema_of(design)
        self.locks = Locks(path, shard)
        self._scratch = self.locks.scratch
        self._writer: PartWriter | None = None
        self._began = self._opened = time.monotonic()
        self._written = self._number = 0

    @contextlib.contextmanager
    def claimed(self, *, overwrite: bool) -> Iterator[None]:
        """Check the study against the folder and repair it. On any exit, keep what is finished."""
        self.refuse_strangers(self.design.summary_only, overwrite=overwrite)
        with contextlib.ExitStack() as stack:
            with self.locks.exclusive():
                self._prepare(overwrite, alone=stack.enter_context(self.locks.joined()))
            stack.callback(self.flush)
            yield

    def _prepare(self, overwrite: bool, *, alone: bool) -> None:
        stored = read_manifest(self.path)
        if not alone and (overwrite or not stored or stored.study != self.design):
            raise InputError(
                f"other shards are writing to {self.path}, so its study cannot change now"
            )
        if overwrite:
            self._withdraw_tables()
            for path in self.part_paths():
                path.unlink()
            stored = None
        run = stored.id if stored else os.urandom(8).hex()
        parts, damaged, self.coverage = self.scan(run)
        if stored and (found := list(conflicts(stored, self.design, self.coverage))):
            listing = "".join(f"\n  - {conflict}" for conflict in found[:_MOST_CONFLICTS])
            raise InputError(
                f"{self.path} holds results that this study cannot add to:{listing}\n"
                "Choose another folder with --out, or replace those results with --overwrite."
            )
        self.manifest = (
            stored
            if stored and stored.study == self.design
            else Manifest(FORMAT_VERSION, run, False, library_versions(), self.design)
        )
        if self.manifest is not stored or damaged:
            self.mark_unfinished()
        self.parts_folder(self.design.summary_only).mkdir(exist_ok=True)
        for path in damaged:
            self._set_aside(path, "its replications are computed again")
        for part in parts:
            if part.columns != self.schema.names:
                self._widen(part)
        numbers = (PART_NAME.fullmatch(part.path.name) for part in parts)
        self._number = max((int(match[1]) + 1 for match in numbers if match), default=0)
        self.warn_of_strangers()

    def _set_aside(self, path: Path, remedy: str) -> None:
        aside = self.path / "_damaged" / f"{path.name}.{os.urandom(4).hex()}"
        aside.parent.mkdir(exist_ok=True)
        path.replace(aside)
        warnings.warn(
            f"{path} is damaged; it is moved to {aside.parent}, and {remedy}.", stacklevel=2
        )

    def _withdraw_tables(self) -> None:
        if is_report(self.path / REPORT):
            (self.path / REPORT).unlink(missing_ok=True)
        for name in TABLES:
            if (path := self.table_path(name)).exists():
                if self.read_table(name) is None:
                    self._set_aside(path, "it is made again")
                path.unlink(missing_ok=True)

    def _widen(self, part: Part) -> None:
        """Give an older part the study's present columns, so that all parts read as one table."""
        writer = PartWriter(self._scratch, self.schema, self.manifest.id)
        labels = [
            f.name
            for f in self.schema
            if f.type == self.schema.field("model").type and f.name in part.columns
        ]
        with pq.ParquetFile(part.path, read_dictionary=labels) as file:
            for index, piece in enumerate(part.contents.pieces):
                table = file.read_row_group(index)
                columns = {name: table[name] for name in table.column_names}
                writer.add(piece, fill_out(columns, self.schema, len(table)))
        if widened := writer.publish(part.path):
            self.remember(widened)

    def _write_manifest(self, *, finished: bool) -> None:
        self.manifest = msgspec.structs.replace(self.manifest, finished=finished)
        temporary = self._scratch / "manifest.tmp"
        with temporary.open("wb") as stream:
            stream.write(msgspec.json.format(msgspec.json.encode(self.manifest)) + b"\n")
            stream.flush()
            os.fsync(stream.fileno())  # the one file that cannot be computed again
        temporary.replace(self.path / MANIFEST)

    def mark_unfinished(self) -> None:
        """The tables and the report go, since they would describe less than is there."""
        self._write_manifest(finished=False)
        self._withdraw_tables()

    def finish(self, tables: dict[str, pa.Table]) -> None:
        self._withdraw_tables()
        for name, table in tables.items():
            temporary = self._scratch / f"{name}.tmp"
            marked = table.replace_schema_metadata({WRITER_KEY: str(FORMAT_VERSION)})
            pq.write_table(marked, temporary, write_page_checksum=True)
            temporary.replace(self.table_path(name))
        self._write_manifest(finished=True)

    def add(self, piece: Piece, table: pa.Table) -> None:
        """Parts grow as a run goes on: a crash loses little, and a long run leaves few files."""
        if self._writer is None:
            self._writer = PartWriter(self._scratch, self.schema, self.manifest.id)
            self._opened = time.monotonic()
        try:
            self._writer.add(piece, table)
        except OSError:
            self._writer.discard()
            self._writer = None
            raise
        self.coverage.add(piece)
        now = time.monotonic()
        large = self._writer.size > min(max(self._written // 8, 2**23), 2**27)
        if large or now - self._opened > min(max((now - self._began) / 8, 1.0), 60.0):
            self.flush()

    def flush(self) -> None:
        writer, self._writer = self._writer, None
        if writer is None:
            return
        name = f"part-{self._number:06d}-{os.urandom(4).hex()}.parquet"
        self._number, self._written = self._number + 1, self._written + writer.size
        try:
            if part := writer.publish(self.parts_folder(self.design.summary_only) / name):
                self.remember(part)
        except OSError:
            writer.discard()
            raise
