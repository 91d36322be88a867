"""Reading a results folder. Nothing that it names is imported or run."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import msgspec
import numpy as np
import pyarrow as pa

from mcsim._checks import InputError
from mcsim.study import arrow
from mcsim.study.design import Cell, Design
from mcsim.study.factors import with_exact_zeros, with_factor_columns
from mcsim.study.measures.registry import MEASURES, QUANTILES
from mcsim.study.results.selection import Substudy
from mcsim.study.storage.folder import Folder, tables_of
from mcsim.study.storage.manifest import MANIFEST, Manifest, read_manifest
from mcsim.study.storage.parts import Part, open_parquet, pieces_of

if TYPE_CHECKING:
    from mcsim.study.measures.accumulator import Totals
    from mcsim.study.pieces import Piece

_MEASURES_IN: dict[str, Iterable[str]] = {"summary": MEASURES, "statistics": QUANTILES}


class _FolderAsLoaded(Folder):
    """A view of a results folder as it was when loaded, without the files that later runs have
    added.

    New results always go in a file with a new name. A file that is rewritten under its own name has
    only gained columns or lost rows.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._paths = super().part_paths()
        self.known_stamps = self.stamps()
        self.rewritten: set[Path] = set()

    def part_paths(self) -> list[Path]:
        return self._paths

    def remember(self, part: Part) -> None:
        """Cache nothing about this file, since the folder is scanned again only when its files have
        changed."""

    def stamps(self) -> dict[Path, tuple[int, int]]:
        """The size and the modification time of each result file that still exists."""
        stamps = {}
        for path in self._paths:
            with contextlib.suppress(FileNotFoundError):
                status = path.stat()
                stamps[path] = status.st_size, status.st_mtime_ns
        return stamps


class StoredResults:
    """The results of a study, finished or not. An unfinished one is summarised as it stands."""

    _whole_study: StoredResults | None = None
    """If these results are a selection, those of the whole study, which read the folder for it."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        manifest = read_manifest(self.path)
        if manifest is None:
            reason = f"it has no {MANIFEST}" if self.path.is_dir() else "there is no such folder"
            raise InputError(f"{self.path} holds no mcsim results: {reason}")
        self._folder = _FolderAsLoaded(self.path)
        self._manifest, self._design = manifest, manifest.study
        self._stored: dict[str, Any] = (
            {name: self._folder.read_table(name) for name in tables_of(manifest.study)}
            if manifest.finished
            else {}
        )
        if any(table is None for table in self._stored.values()):
            warnings.warn(
                f"a table in {self.path} is missing or damaged; it is computed again.", stacklevel=3
            )
            self._stored = {}

    @classmethod
    def _just_written(
        cls, path: Path, manifest: Manifest, design: Design, tables: dict[str, pa.Table]
    ) -> Self:
        """The results that a run has just written, without the delay of reading them back.

        The run's own `design` is that of the manifest, and keeps what the run has worked out.
        """
        results = cls.__new__(cls)
        results.path, results._folder, results._stored = path, _FolderAsLoaded(path), tables
        results._manifest, results._design = manifest, design
        return results

    @cached_property
    def _selection(self) -> Substudy:
        return Substudy.of(self._design)

    def _selected(self, selection: Substudy) -> Self:
        """The results of a part of this study. Nothing is read until it is needed."""
        part = type(self).__new__(type(self))
        part.path, part._folder, part._stored = self.path, self._folder, self._stored
        part._whole_study = self._whole_study or self
        part._selection, part._design = selection, selection.design
        part._manifest = msgspec.structs.replace(self._manifest, study=selection.design)
        return part

    def _require_unchanged(self) -> None:
        """Raise an error if another run has replaced these results since they were loaded.

        The files are read only when they are needed, so that can happen. A folder that has only
        been added to is accepted.
        """
        if self._whole_study:
            self._whole_study._require_unchanged()
            return
        now = read_manifest(self.path)
        if now is None or now.id != self._manifest.id:
            change = "has been overwritten" if now else "has been removed"
        elif not self._still_has_its_rows():
            change = "has been changed"
        else:
            return
        raise InputError(
            f"{self.path} {change} since these results were loaded, so their replications are no "
            "longer there. Call mcsim.load for what it holds now."
        )

    def _still_has_its_rows(self) -> bool:
        """Whether the result files still hold all the rows that they had when loaded.

        A run that adds an estimator may rewrite the files with all their rows, but one that
        recomputes something removes rows.
        """
        folder = self._folder
        if (stamps := folder.stamps()) == folder.known_stamps:
            return True
        from mcsim.study.results.gathering import Gatherer, is_finished

        parts, coverage, _ = folder.scan(self._manifest)
        if "_parts" in vars(self):
            is_intact = pieces_of(parts) == pieces_of(self._parts)
        else:
            is_intact = is_finished(
                self._design, coverage, lambda: Gatherer(self._design).finish(parts, coverage)
            )
        if is_intact:
            folder.rewritten |= {p for p in stamps if stamps[p] != folder.known_stamps.get(p)}
            folder.known_stamps = stamps
        return is_intact

    @cached_property
    def _parts(self) -> list[Part]:
        if self._whole_study:
            return self._whole_study._parts
        self._require_unchanged()
        parts, self._coverage, unsound = self._folder.scan(self._manifest)
        for path, fault in unsound.items():
            warnings.warn(
                f"{path} {fault} and is left out; run the study again to mend it.", stacklevel=4
            )
        return parts

    @cached_property
    def _totals(self) -> Totals:
        from mcsim.study.results.gathering import Gatherer

        self._require_unchanged()
        return Gatherer(self._design).finish(self._parts, self._coverage)

    @cached_property
    def _is_whole(self) -> bool:
        from mcsim.study.results.gathering import is_finished

        if self._whole_study:
            return self._whole_study._is_whole
        # Listing the result files also records which replications they hold.
        _ = self._parts
        return is_finished(self._design, self._coverage, lambda: self._totals)

    @cached_property
    def finished(self) -> bool:
        """Whether every replication that the study asks for is done."""
        if whole := self._whole_study:
            return whole.finished or whole._has_every_replication(self._design)
        return bool(self._stored) or (self._manifest.finished and self._is_whole)

    def _has_every_replication(self, part: Design) -> bool:
        """Whether the folder holds all the replications of a part of its study."""
        _ = self._parts
        return not any(self._coverage.missing(group, part.reps) for group in part.groups)

    @cached_property
    def _tables(self) -> dict[str, pa.Table | arrow.LongTable]:
        """The summary tables, computed from the stored replications or sums."""
        from mcsim.study.measures.summary import summary_tables

        return summary_tables(self._design, pieces_of(self._parts), self._totals)

    def _public(self, table: pa.Table) -> pa.Table:
        """The table as a user gets it, with the factors' columns that an older folder lacks."""

        def public(rows: pa.Table) -> pa.Table:
            return arrow.decoded(with_factor_columns(self._design, rows))

        return arrow.in_memory(arrow.mapped(table, public))

    def _totals_if_whole(self) -> Totals:
        """The sums of the whole study. They are empty if any result file is missing, as when only a
        folder's tables were kept."""
        from mcsim.study.measures.accumulator import Totals

        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return self._totals if self._is_whole else Totals(self._design)

    def _table(self, name: str, *, complete: bool = True) -> pa.Table:
        """The summary table of this name.

        If `complete`, any measures that an older folder lacks are added, which can mean reading
        every stored replication. The comparisons may be a `LongTable`.
        """
        if whole := self._whole_study:
            return self._design.kept(
                ("table", name, complete),
                lambda: self._selected_table(whole, name, complete=complete),
            )
        if not self._stored:
            return self._tables[name]
        if isinstance(self._stored[name], arrow.LongTable):
            return arrow.LongTable(functools.partial(self._slices, name))
        if complete and not {*_MEASURES_IN.get(name, ())} <= {*self._stored[name].column_names}:
            from mcsim.study.measures.summary import with_new_measures

            totals = functools.cache(self._totals_if_whole)
            self._stored[name] = with_new_measures(self._design, name, self._stored[name], totals)
        return with_exact_zeros(self._design, self._stored[name].replace_schema_metadata())

    def _slices(self, name: str) -> Iterator[pa.Table]:
        """Read a long table. If a later run has replaced it, it is computed again from the result
        files that these results were loaded with."""
        try:
            for rows in self._stored[name].slices():
                yield with_exact_zeros(self._design, rows.replace_schema_metadata())
        except FileNotFoundError:
            yield from arrow.slices(self._tables[name])

    def _selected_table(self, whole: StoredResults, name: str, *, complete: bool) -> pa.Table:
        """A selection's table. Unless it is `complete`, its ties are not tested again."""
        design, selection = self._design, self._selection
        table = whole._table(name, complete=complete)
        table = arrow.mapped(table, functools.partial(selection.table, name))
        if not complete:
            return table
        table = arrow.in_memory(table)
        from mcsim.kernels.codes import COUNT
        from mcsim.study.measures.summary import newest_last, with_new_ties

        def totals() -> Totals:
            found = copy.copy(whole._totals_if_whole() if whole._stored else whole._totals)
            records = found.records[selection.cells]
            # A folder may have only its tables, and an unknown mean error must not count as zero.
            found.records = np.where(records[..., [COUNT]] > 0, records, np.nan)
            return found

        if name == "comparisons" and selection.changes_ties:
            names = (each for each in tables_of(design) if each in _MEASURES_IN)
            tables = {each: self._table(each) for each in names}
            table = with_new_ties(design, tables | {name: table}, totals)
        return (newest_last if name == "summary" else with_factor_columns)(design, table)

    @property
    def summary(self) -> pa.Table:
        """The measures and their standard errors, by cell, estimator and parameter."""
        return self._public(self._table("summary"))

    @property
    def comparisons(self) -> pa.Table:
        """The paired differences in error, by cell, parameter and pair of estimators."""
        return self._public(self._table("comparisons"))

    @property
    def costs(self) -> pa.Table:
        """The processor seconds for one fit, by cell and estimator."""
        return self._public(self._table("costs"))

    @property
    def statistics(self) -> pa.Table:
        """The mean, SD and quantiles of each statistic's outputs, by cell and estimator."""
        if not self._design.statistics:
            from mcsim.study.measures.accumulator import Totals
            from mcsim.study.measures.summary import statistics_table

            return self._public(statistics_table(self._design, Totals(self._design), []))
        return self._public(self._table("statistics"))

    @property
    def estimates(self) -> pa.Table:
        """Every fit, by cell, replication and estimator. All are read into memory."""
        return self._whole("estimates")

    @property
    def outputs(self) -> pa.Table:
        """The statistics' outputs in every replication. All are read into memory."""
        return self._whole("outputs")

    def _whole(self, folder: str) -> pa.Table:
        if not (tables := list(self._rows(folder))):
            raise InputError(f"{self.path} holds no {folder}{'' if self.finished else ' yet'}")
        return pa.concat_tables(tables, promote_options="default").replace_schema_metadata()

    def _rows(
        self, folder: str, cell: Cell | None = None, reps: float = math.inf
    ) -> Iterator[pa.Table]:
        """Yield the stored tables that hold any of the first `reps` replications of `cell`, or all
        the tables if no cell is given."""
        whole, design = self._whole_study or self, self._design
        errors = {entry.label for entry in design.errors}
        models = {entry.label for entry in design.models}

        def is_wanted(piece: Piece) -> bool:
            return (
                piece.start < reps
                and (not cell or piece.holds(cell))
                and (piece.errors in errors and piece.n in design.n)
                and not models.isdisjoint(piece.models)
                and not design.procedures().keys().isdisjoint(piece.procedures)
            )

        tables = whole._stored_rows(folder, is_wanted)
        return tables if whole is self else filter(len, map(self._selection.rows(folder), tables))

    def _stored_rows(self, folder: str, is_wanted: Callable[[Piece], bool]) -> Iterator[pa.Table]:
        if self._design.summary_only:
            raise InputError(f"{self.path} is a summary-only run, which keeps no {folder}")
        self._require_unchanged()
        if self._stored and not self._is_whole:
            raise InputError(
                f"some {folder} in {self.path} are missing or damaged; run the study again to "
                "mend them"
            )
        for part in self._parts:
            pieces = enumerate(part.contents.pieces) if part.path.parent.name == folder else ()
            if wanted := [index for index, piece in pieces if is_wanted(piece)]:
                with open_parquet(part.path) as file:
                    columns = self._own_columns(part, file.schema_arrow.names)
                    yield from (file.read_row_group(index, columns) for index in wanted)

    def _own_columns(self, part: Part, names: list[str]) -> list[str] | None:
        """The columns among `names` that a result file had when these results were loaded, or None
        if no later run has added any."""
        if part.path not in self._folder.rewritten:
            return None
        from mcsim.study.storage.datasets import schema_of

        return [name for name in schema_of(self._design, part.dataset).names if name in names]

    @property
    def study(self) -> dict[str, Any]:
        """The study, with every sweep spelled out and every default filled in."""
        return msgspec.json.decode(msgspec.json.encode(self._design))

    @property
    def versions(self) -> dict[str, str]:
        """The versions of the libraries that made the results."""
        return dict(self._manifest.versions)
