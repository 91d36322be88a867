"""A results folder: which files in it are mcsim's, and reading what they hold."""

import contextlib
import functools
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from mcsim._checks import InputError
from mcsim._spelling import option
from mcsim.study.arrow import LongTable
from mcsim.study.design import Design
from mcsim.study.pieces import Coverage
from mcsim.study.storage.manifest import MANIFEST, DamagedManifest, Manifest, read_manifest
from mcsim.study.storage.parts import PART_NAME, Part, checksum_holds, open_parquet, read_part
from mcsim.study.storage.resuming import Definitions

TABLES = ("summary", "comparisons", "costs", "statistics")
REPORT, REPORT_SIGNATURE = "report.html", '<meta name="generator" content="mcsim">'
WRITER_KEY = b"mcsim.format_version"
# A table of comparisons with more rows than this is left on the disk until it is needed.
_MOST_ROWS_HELD = 1 << 21


def tables_of(design: Design) -> tuple[str, ...]:
    return TABLES if design.statistics else TABLES[:-1]


def datasets_of(design: Design) -> list[str]:
    """The names of the subfolders that hold a study's result files: "estimates", "outputs" or
    "sums"."""
    by_procedure = (each.dataset for each in design.procedures().values())
    return ["sums"] if design.summary_only else list(dict.fromkeys(by_procedure))


def ways_out() -> str:
    return (
        f"Choose another folder with {option('out')}, or replace those results with "
        f"{option('overwrite', True)}."
    )


def is_report(path: Path) -> bool:
    """Whether this is a report that mcsim wrote."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return REPORT_SIGNATURE.encode() in stream.read(400)


def _agrees_with_its_footer(table: pa.Table, file: Any) -> bool:
    table.validate(full=True)
    names = [file.metadata.row_group(0).column(i).path_in_schema for i in range(table.num_columns)]
    return bool(len(table) == file.metadata.num_rows and names == table.column_names)


def _row_groups(path: Path, labels: list[str], footer: dict[bytes, bytes]) -> Iterator[pa.Table]:
    """Read a table one row group at a time. The metadata in `footer` include its checksum, and so
    show whether another table has since taken its place."""
    with open_parquet(path, read_dictionary=labels, page_checksum_verification=True) as file:
        if file.metadata.metadata != footer:
            raise FileNotFoundError(f"{path} has been replaced")
        for index in range(file.num_row_groups):
            yield file.read_row_group(index, use_threads=False)


def _is_cut_short(folder: Path) -> bool:
    """Whether a damaged manifest is the truncated start of one that mcsim wrote."""
    opening = b'{\n  "format_version"'
    return opening.startswith((folder / MANIFEST).read_bytes()[: len(opening)])


class Inventory(NamedTuple):
    parts: list[Part]
    coverage: Coverage
    unsound: dict[Path, str]
    """The result files that cannot be used, each with the reason."""


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._verified: dict[Path, Part] = {}

    def table_path(self, name: str) -> Path:
        return self.path / f"{name}.parquet"

    def part_paths(self) -> list[Path]:
        paths = (
            path
            for name in ("estimates", "outputs", "sums")
            for path in self.path.glob(f"{name}/part-*")
        )
        return sorted(path for path in paths if PART_NAME.fullmatch(path.name))

    def remember(self, part: Part) -> None:
        self._verified[part.path] = part

    def scan(self, manifest: Manifest) -> Inventory:
        held, definitions = Inventory([], Coverage(manifest.study), {}), Definitions(manifest.study)
        for path in self.part_paths():
            try:
                part = self._verified.get(path) or read_part(path)
            # Another run has just moved this file aside.
            except FileNotFoundError:
                continue
            if part is None:
                held.unsound[path] = "is damaged"
            elif part.contents.run != manifest.id:
                raise InputError(f"{path} belongs to another run; move it out of the folder")
            elif not all(map(definitions.hold_for, part.contents.pieces)):
                held.unsound[path] = "belongs to a study that has been replaced"
            elif any(map(held.coverage.overlaps, part.contents.pieces)):
                held.unsound[path] = "repeats rows of another part"
            else:
                self.remember(part)
                held.parts.append(part)
                for piece in part.contents.pieces:
                    held.coverage.add(piece)
        return held

    def read_table(self, name: str) -> pa.Table | LongTable | None:
        """Read a table, with dictionary-encoded labels.

        Returns None if it is missing, damaged or not mcsim's.
        """
        path = self.table_path(name)
        try:
            if (is_sound := checksum_holds(path)) is False:
                return None
            with open_parquet(path) as file:
                version = int(file.metadata.metadata[WRITER_KEY])
                labels = [field.name for field in file.schema_arrow if field.type == pa.string()]
                if name == "comparisons" and is_sound and file.metadata.num_rows > _MOST_ROWS_HELD:
                    footer = file.metadata.metadata
                    return LongTable(functools.partial(_row_groups, path.resolve(), labels, footer))
            with open_parquet(
                path, read_dictionary=labels, page_checksum_verification=True
            ) as file:
                table = file.read(use_threads=False)
                # Tables have had a checksum since format 3. An older table is checked against its
                # Parquet footer instead.
                if not is_sound and (version >= 3 or not _agrees_with_its_footer(table, file)):
                    return None
                return table
        except (OSError, pa.ArrowException, LookupError, TypeError, ValueError):
            return None

    def _is_a_damaged_table(self, name: str) -> bool:
        """Whether a file that `read_table` refuses is one of our tables, rather than the user's.

        If it is ours and damaged in one place, it either cannot be opened as Parquet or still has
        one half of the key that mcsim writes in its metadata.
        """
        with contextlib.suppress(OSError, pa.ArrowException, ValueError):
            with open_parquet(self.table_path(name)):
                pass
            content = self.table_path(name).read_bytes()
            return any(trace in content for trace in (WRITER_KEY[:10], WRITER_KEY[10:]))
        return True

    def free_bytes(self) -> int:
        existing = next(path for path in (self.path, *self.path.resolve().parents) if path.exists())
        return shutil.disk_usage(existing).free

    def refuse_strangers(self, design: Design, *, overwrite: bool) -> None:
        """Refuse a folder where a run would replace, or mix with, what mcsim did not write."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, not a folder")
        # Files are listed before the manifest is read, since another shard may be just starting.
        tables = [name for name in tables_of(design) if self.table_path(name).exists()]
        parts = self.part_paths()
        others = [path for name in datasets_of(design) for path in (self.path / name).glob("*")]
        try:
            manifest = read_manifest(self.path)
        except DamagedManifest as error:
            if not (
                parts or any(self.read_table(name) for name in tables) or _is_cut_short(self.path)
            ):
                raise
            if not overwrite:
                raise InputError(f"{error} {ways_out()}") from None
            manifest = None
        strangers = (
            [] if manifest else [path for path in others if not PART_NAME.fullmatch(path.name)]
        )
        expected = tables_of(manifest.study) if manifest else tables if parts else ()
        for name in (name for name in tables if self.read_table(name) is None):
            if not (name in expected and self._is_a_damaged_table(name)):
                strangers.append(self.table_path(name))
        if strangers:
            raise InputError(
                f"mcsim did not write {strangers[0]} and will not touch it; choose another folder"
            )
        if (tables or parts) and not (manifest or overwrite):
            raise InputError(f"{self.path} holds results but has lost its {MANIFEST}. {ways_out()}")

    def warn_of_strangers(self, design: Design) -> None:
        for folder in (self.path / name for name in datasets_of(design)):
            for path in folder.glob("[!._]*"):
                if not PART_NAME.fullmatch(path.name):
                    warnings.warn(
                        f"{path} is not mcsim's. It is left alone and not counted, but other "
                        f"programs will read it as part of the {folder.name}.",
                        stacklevel=2,
                    )
