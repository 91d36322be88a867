"""Writing to a results folder, safely across crashes and beside other shards, with no lock.

Every file appears whole, by a rename. Parts have names of their own, and whatever else two shards
may both write is the same for both. A run that finds the manifest changed under it stops.
"""

import contextlib
import dataclasses
import itertools
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from mcsim._checks import InputError
from mcsim._files import remove, replace
from mcsim._spelling import option
from mcsim.study import arrow
from mcsim.study.design import Design
from mcsim.study.pieces import Coverage, Piece, Shard
from mcsim.study.storage import datasets, resuming
from mcsim.study.storage.folder import (
    REPORT,
    TABLES,
    WRITER_KEY,
    Folder,
    Inventory,
    datasets_of,
    is_report,
    tables_of,
    ways_out,
)
from mcsim.study.storage.kept import move_to_kept
from mcsim.study.storage.manifest import (
    FORMAT_VERSION,
    MANIFEST,
    DamagedManifest,
    Manifest,
    Source,
    is_same_study,
    library_versions,
    read_manifest,
)
from mcsim.study.storage.parts import (
    BLANK_CHECKSUM,
    PART_NAME,
    Part,
    PartWriter,
    columns_of,
    open_part,
    pieces_of,
    temporary_in,
    write_checksum,
    writer_options,
)
from mcsim.study.storage.presence import present
from mcsim.study.storage.resuming import Conflict, Redo

_MOST_CONFLICTS = 8


# A function that recomputes a few stored results, apart from those that are to be redone, and
# reports any that have changed.
CheckAnswers = Callable[[Design, list[Part], Redo, list[str]], list[Conflict]]


class RunRequest(NamedTuple):
    """The study that a run wants to store in a folder, and what it may do to the results there."""

    design: Design
    source: Source
    shard: Shard
    redo: Redo
    overwrite: bool
    keep_information: bool
    reuse: bool
    """Whether results that the study cannot add to are moved to `_kept`, and not refused."""


class Store(Folder):
    """A results folder, opened for one run to write to."""

    design: Design
    """The study as the folder's manifest records it."""
    schemas: dict[str, pa.Schema]
    """The columns of each dataset: estimates, outputs or sums."""
    manifest: Manifest
    parts: list[Part]
    """The result files that the folder held when it was last scanned."""
    coverage: Coverage
    tables: dict[str, pa.Table] | None = None
    """The summary tables, if this run wrote them."""
    scratch: Path
    """The scratch folder, in which this run writes each file before moving it into place."""

    @contextlib.contextmanager
    def opened_for(self, request: RunRequest, check_answers: CheckAnswers) -> Iterator[None]:
        """Open the folder for a run: check that the study agrees with what is stored, and repair
        any damage."""
        design, self._source = request.design, request.source
        self.refuse_strangers(design, overwrite=request.overwrite)
        self.design = design
        self._seen: object = None
        with present(self.path, request.shard) as (self.scratch, is_alone):
            stored = (
                self._start_afresh(design) if request.overwrite else self._found_or_made(design)
            )
            self.design = resuming.inherit(
                design, stored.study, request.redo, keep_information=request.keep_information
            )
            if not is_alone and not is_same_study(stored.study, self.design):
                raise InputError(
                    f"other shards are writing to {self.path}, so its study cannot change now"
                )
            held = self.scan(stored)
            conflicts = self._conflicts(stored, held.parts, request, check_answers)
            if request.reuse and (conflicts or self._would_differ(stored, held, request.redo)):
                self._move_to_kept(stored, held)
                stored = self._write_manifest(self._new_manifest(design), finished=False)
                self.design, held = design, self.scan(stored)
            elif conflicts:
                raise self._refusal(conflicts, request.redo)
            self._take_over(stored, held, request.redo)
            yield

    def _new_manifest(self, design: Design, identity: str = "") -> Manifest:
        identity = identity or os.urandom(8).hex()
        return Manifest(FORMAT_VERSION, identity, False, library_versions(), design, self._source)

    def _start_afresh(self, design: Design) -> Manifest:
        try:
            stored = read_manifest(self.path)
        except DamagedManifest:
            stored = None
            self._set_aside(self.path / MANIFEST, "is damaged", "a new one is written")
        if stored:
            self._write_manifest(stored, finished=False)
        self._withdraw_tables()
        for path in self.part_paths():
            remove(path)
        return self._write_manifest(self._new_manifest(design), finished=False)

    def _found_or_made(self, design: Design) -> Manifest:
        """Find or make the manifest.

        If shards start together in a new folder, one makes it for all.
        """
        if not (self.path / MANIFEST).exists():
            draft = self._drafted(self._new_manifest(design))
            try:
                (self.path / MANIFEST).hardlink_to(draft)
            except FileExistsError:
                pass
            # This file system does not support hard links.
            except OSError:
                with (
                    contextlib.suppress(FileExistsError),
                    (self.path / MANIFEST).open("xb") as stream,
                ):
                    stream.write(draft.read_bytes())
        stored = read_manifest(self.path)
        assert stored is not None
        return stored

    def _conflicts(
        self, stored: Manifest, parts: list[Part], request: RunRequest, check_answers: CheckAnswers
    ) -> list[Conflict]:
        redo = request.redo
        kept = [piece for piece in map(redo.remainder, pieces_of(parts)) if piece.fits]
        found = list(resuming.conflicts(stored, self.design, kept))
        if all(conflict.label for conflict in found) and not (found and request.reuse):
            # Check the other stored results too, so that one message names all that has to be
            # computed again.
            again = [label for _, label in redo.entries] + [conflict.label for conflict in found]
            upgrades = list(resuming.changed_libraries(stored))
            found += check_answers(self.design, parts, Redo.parse(again, self.design), upgrades)
        return found

    def _refusal(self, conflicts: list[Conflict], redo: Redo) -> InputError:
        listing = "".join(f"\n  - {conflict.text}" for conflict in conflicts[:_MOST_CONFLICTS])
        labels = sorted({each.label for each in conflicts} | {label for _, label in redo.entries})
        advice = ways_out()
        if all(labels):
            flag = option("redo", labels if len(labels) > 1 else labels[0])
            advice = f"To compute just that again and keep the rest, run with {flag}. {advice}"
        elif all(each.label or each.is_dropped for each in conflicts):
            advice = (
                f"To use the results that still apply and set the rest aside, run with "
                f"{option('reuse', True)}. {advice}"
            )
        return InputError(
            f"{self.path} holds results that this study cannot add to:{listing}\n{advice}"
        )

    def _outdated(self, stored: Manifest) -> set[str]:
        """The stored procedures that this study defines differently, as it does a statistic of all
        the fits when there is a new estimator."""
        old, new = (resuming.Definitions(each).procedures for each in (stored.study, self.design))
        return {label for label, definition in old.items() if new.get(label) != definition}

    def _would_differ(self, stored: Manifest, held: Inventory, redo: Redo) -> bool:
        """Whether a resume would remove results, or would not end as a fresh run does.

        It might leave more replications than a precision needs, or sums that stand in the way of
        fuller ones from another folder.
        """
        design = self.design
        may_differ = (design.precision or design.summary_only) and not is_same_study(
            stored.study, design
        )
        return bool(held.parts and (redo.entries or may_differ or self._outdated(stored)))

    def _move_to_kept(self, stored: Manifest, held: Inventory) -> None:
        self.manifest = stored
        self._set_unsound_aside(held)
        unfinished = self._write_manifest(self.manifest, finished=False)
        move_to_kept(self, self._drafted(unfinished))
        self._withdraw_tables()

    def _take_over(self, stored: Manifest, held: Inventory, redo: Redo) -> None:
        design = self.design
        self.manifest, is_same = stored, is_same_study(stored.study, design) and not redo.entries
        self._set_unsound_aside(held)
        if not is_same:
            self._discard(held.parts, redo)
        if not is_same or not held.parts:
            self.manifest = msgspec.structs.replace(
                self._new_manifest(design, stored.id),
                releases=resuming.earlier_releases(stored, held.parts, redo),
            )
        if not is_same or stored.versions != self.manifest.versions:
            self._mark_unfinished()
        self.schemas = {name: datasets.schema_of(design, name) for name in datasets_of(design)}
        for name in self.schemas:
            (self.path / name).mkdir(exist_ok=True)
        self.parts, self.coverage, _ = held if is_same else self.scan(self.manifest)
        self._narrow = [p for p in self.parts if p.columns != columns_of(self.schemas[p.dataset])]
        if not self.manifest.finished:
            self._reopen()
        numbers = (PART_NAME.fullmatch(part.path.name) for part in self.parts)
        self._number = max((int(match[1]) + 1 for match in numbers if match), default=0)
        self.warn_of_strangers(design)

    def _discard(self, parts: list[Part], redo: Redo) -> None:
        """Delete the stored results that are to be computed again, and those that are outdated.

        Each file is replaced atomically, and nothing new is stored until all have been. So an
        interruption loses nothing else, and never mixes old results with new.
        """
        old = resuming.Definitions(self.manifest.study)
        redo = redo._replace(procedures=redo.procedures | self._outdated(self.manifest))
        for part in parts:
            if any(redo.remainder(piece).fits < piece.fits for piece in part.contents.pieces):
                if self.manifest.finished:
                    self._mark_unfinished()
                if rest := self.trimmed(part, lambda piece: old.given_to(redo.remainder(piece))):
                    self._publish(rest, part.path)
                else:
                    remove(part.path)

    def _rewriter(self, part: Part, schema: pa.Schema) -> PartWriter:
        """A writer for a new copy of a result file. The copy still names the release that computed
        its rows."""
        return PartWriter(self.scratch, schema, self.manifest.id, part.contents.release)

    def trimmed(self, part: Part, remainder: Callable[[Piece], Piece]) -> Part | None:
        """Copy a result file to the scratch folder, keeping only what `remainder` returns for each
        piece of work in it.

        Returns None if nothing is kept.
        """
        pieces = enumerate(map(remainder, part.contents.pieces))
        if not (kept := {index: piece for index, piece in pieces if piece.fits}):
            return None
        with open_part(part) as file, self._rewriter(part, file.schema_arrow) as writer:
            for index, piece in kept.items():
                writer.add(piece, datasets.rows_of(piece, file.read_row_group(index)))
            return writer.seal()

    def _reopen(self) -> None:
        """Prepare the folder for new results.

        A finished folder is left unchanged until this is called.
        """
        if self.manifest.finished or self.manifest.format_version < FORMAT_VERSION:
            self._mark_unfinished()
        while self._narrow:
            self._widen(self._narrow.pop())

    def _set_unsound_aside(self, held: Inventory) -> None:
        if held.unsound:
            self._mark_unfinished()
        for path, fault in held.unsound.items():
            self._set_aside(path, fault, "any results that only it held are computed again")

    def _set_aside(self, path: Path, fault: str, remedy: str) -> None:
        aside = self.path / "_damaged" / f"{path.name}.{os.urandom(4).hex()}"
        aside.parent.mkdir(exist_ok=True)
        with contextlib.suppress(FileNotFoundError):
            replace(path, aside)
            warnings.warn(
                f"{path} {fault}; it is moved to {aside.parent}, and {remedy}.", stacklevel=2
            )

    def _withdraw_tables(self) -> None:
        if is_report(self.path / REPORT):
            remove(self.path / REPORT)
        for name in TABLES:
            if (path := self.table_path(name)).exists():
                if self.read_table(name) is not None:
                    remove(path)
                # It was checked earlier that this file is one of mcsim's.
                elif name in tables_of(self.design):
                    self._set_aside(path, "is damaged", "it is made again")

    def _widen(self, part: Part) -> None:
        """Rewrite an older result file with the study's present columns, so that all the files can
        be read as one table."""
        schema = self.schemas[part.dataset]
        with self._rewriter(part, schema) as writer:
            with open_part(part) as file:
                for index, piece in enumerate(part.contents.pieces):
                    table = file.read_row_group(index)
                    writer.add(piece, datasets.widened(piece, table, self.design, schema))
            self._publish(writer.seal(), part.path)

    def _publish(self, part: Part, path: Path) -> Part:
        replace(part.path, path)
        self.remember(published := dataclasses.replace(part, path=path))
        return published

    def _drafted(self, manifest: Manifest) -> Path:
        draft = temporary_in(self.scratch)
        with draft.open("wb") as stream:
            stream.write(msgspec.json.format(msgspec.json.encode(manifest)) + b"\n")
            stream.flush()
            # The manifest is flushed to disk because it is the one file that cannot be computed
            # again.
            os.fsync(stream.fileno())
        return draft

    def _write_manifest(self, manifest: Manifest, *, finished: bool) -> Manifest:
        manifest = msgspec.structs.replace(
            manifest, format_version=FORMAT_VERSION, finished=finished
        )
        replace(self._drafted(manifest), self.path / MANIFEST)
        return manifest

    def _mark_unfinished(self) -> None:
        """Remove the tables and the report, which would no longer describe all the results."""
        self.manifest = self._write_manifest(self.manifest, finished=False)
        self._withdraw_tables()

    def _refresh_manifest(self) -> None:
        status = (self.path / MANIFEST).stat()
        if self._seen != (signature := (status.st_ino, status.st_mtime_ns, status.st_size)):
            found = read_manifest(self.path)
            if (
                not found
                or found.id != self.manifest.id
                or not is_same_study(found.study, self.design)
            ):
                raise InputError(
                    f"another run has changed the study in {self.path}, so this one stops"
                )
            self.manifest, self._seen = found, signature

    def commit(self, part: Part) -> Part:
        """Move a finished result file from the scratch folder to its place among the results."""
        self._refresh_manifest()
        self._reopen()
        name = f"part-{self._number:06d}-{os.urandom(4).hex()}.parquet"
        part = self._publish(part, self.path / part.dataset / name)
        self._number += 1
        for piece in part.contents.pieces:
            self.coverage.add(piece)
        return part

    def survey(self) -> Inventory:
        """Scan the folder again, to find what other shards have stored too."""
        self._refresh_manifest()
        held = self.scan(self.manifest)
        self._set_unsound_aside(held)
        self.parts, self.coverage = held.parts, held.coverage
        return held

    @property
    def has_tables(self) -> bool:
        return self.manifest.finished and all(
            self.read_table(name) is not None for name in tables_of(self.design)
        )

    def finish(self, tables: dict[str, pa.Table | arrow.LongTable]) -> None:
        self._refresh_manifest()
        for name, table in tables.items():
            draft, path = temporary_in(self.scratch), self.table_path(name)
            if path.exists() and self.read_table(name) is None:
                self._set_aside(path, "is damaged", "it is made again")
            slices = arrow.slices(table)
            first = next(slices)
            with pa.OSFile(os.fspath(draft), "wb") as sink:
                options = writer_options(first.schema)
                with pq.ParquetWriter(
                    sink, first.schema, write_page_checksum=True, **options
                ) as writer:
                    # R's nanoparquet refuses a row group that has no rows.
                    for rows in filter(len, itertools.chain([first], slices)):
                        writer.write_table(arrow.with_no_empty_dictionary(rows))
                    writer.add_key_value_metadata(
                        {WRITER_KEY.decode(): b"%d" % FORMAT_VERSION, **BLANK_CHECKSUM}
                    )
            write_checksum(draft)
            replace(draft, path)
            # Reading a long table back is quicker than computing it again, and frees its sums.
            if isinstance(table, arrow.LongTable):
                tables[name] = self.read_table(name) or table
        self.manifest, self.tables = self._write_manifest(self.manifest, finished=True), tables
