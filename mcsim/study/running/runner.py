"""Running a study into a folder, computing only what the folder lacks."""

import contextlib
import functools
import logging
from collections.abc import Callable, Mapping
from pathlib import Path

from mcsim._checks import InputError
from mcsim.study.design import Cell, Design
from mcsim.study.measures import stopping
from mcsim.study.measures.summary import summarise
from mcsim.study.pieces import Shard
from mcsim.study.running.backends import Mapper, count_jobs, require_portable, workers
from mcsim.study.running.outlook import bytes_a_fit, rehearse
from mcsim.study.running.planning import Planner
from mcsim.study.running.worker import Computed
from mcsim.study.spec.study import Study
from mcsim.study.storage.columns import rows_table, sums_table
from mcsim.study.storage.folder import TABLES
from mcsim.study.storage.gathering import gather
from mcsim.study.storage.manifest import read_manifest
from mcsim.study.storage.parts import pieces_of
from mcsim.study.storage.writing import Store

# Called with the share of the work that is done.
Progress = Callable[[float], None]

# Processes never wait for the GIL. From here on that repays starting them, if they send only sums.
_FITS_FOR_PROCESSES = 20_000_000

_log = logging.getLogger("mcsim")


def _require_room(store: Store, fits: int) -> None:
    needed, free = fits * bytes_a_fit(store.design), store.free_bytes()
    if needed > free:
        raise InputError(
            f"the estimates need about {needed / 1e9:,.1f} GB of disk, and {store.path} has "
            f"{free / 1e9:,.1f} GB free. Lower reps, or keep only the summary with --summary-only."
        )


def _still_wanted(computed: Computed, refiner: stopping.Refiner) -> Computed | None:
    """What one stream gave for the cells that are still open, which the refiner is told of."""
    kept = [index for index, cell in enumerate(computed.piece.cells) if cell in refiner.open]
    if not kept:
        return None
    computed = computed.of_models(kept)
    assert computed.sums is not None
    refiner.add(computed.piece, computed.sums)
    return computed


class _Run:
    def __init__(
        self, planner: Planner, store: Store, mapper: Mapper, progress: Progress | None
    ) -> None:
        self.planner, self.store, self.mapper, self.progress = planner, store, mapper, progress
        self.done = self.total = 0.0

    def compute(self, targets: Mapping[Cell, int], refiner: stopping.Refiner | None = None) -> None:
        pieces = self.planner.pieces(self.store.coverage, targets)
        tasks = (self.planner.task(*piece) for piece in pieces)
        with contextlib.closing(self.mapper(tasks)) as results:
            for task, computed in results:
                if kept := _still_wanted(computed, refiner) if refiner else computed:
                    self._keep(kept, task.design)
                if self.progress:
                    self.progress(min(self.done / self.total, 1.0))

    def _keep(self, computed: Computed, design: Design) -> None:
        store, piece = self.store, computed.piece
        if store.manifest.finished:
            with store.locks.exclusive():
                store.mark_unfinished()
        if computed.rows:
            store.add(piece, rows_table(piece, computed.rows, design, store.schema))
        elif computed.sums:
            store.add(piece, sums_table(piece, computed.sums, store.schema))
        self.done += piece.fits * piece.n

    def fill(self, jobs: int) -> None:
        design, store, planner = self.planner.design, self.store, self.planner
        targets = stopping.least_targets(design, store.coverage)
        self.total = planner.work(store.coverage, dict.fromkeys(targets, design.reps))
        self.compute(targets)
        if not design.precision:
            return
        store.flush()
        totals, _ = gather(design, store.scan(store.manifest.id)[0], jobs)
        cells = [
            cell for i, cuts in enumerate(planner.cuts) if planner.owns(i, 0) for cell in cuts.cells
        ]
        refiner = stopping.Refiner(design, cells, store.coverage, totals)
        while refiner.open:
            ahead = refiner.targets()
            likely = {cell: max(stop, ahead[cell]) for cell, stop in refiner.expected().items()}
            self.total = self.done + planner.work(store.coverage, likely) * planner.shard.total
            self.compute(ahead, refiner)


def _conclude(store: Store, jobs: int) -> None:
    """Write the tables if nothing is missing; with shards, the last to end does."""
    design = store.design
    store.flush()
    with store.locks.exclusive():
        manifest = read_manifest(store.path)
        if (
            manifest
            and manifest.finished
            and all(store.read_table(name) is not None for name in TABLES)
        ):
            return
        parts, _, coverage = store.scan(store.manifest.id)
        gathered = functools.cache(lambda: gather(design, parts, jobs))
        if stopping.is_finished(design, coverage, lambda: gathered()[0]):
            store.finish(summarise(design, pieces_of(parts), *gathered()))


def run_study(
    study: Study,
    out: Path,
    *,
    jobs: int | None,
    backend: str | None,
    scheduler: str | None,
    shard: Shard,
    overwrite: bool,
    progress: Progress | None,
) -> None:
    if overwrite and shard.total > 1:
        raise InputError(
            "shards cannot overwrite, since each would undo the others; choose a new folder"
        )
    design, jobs = study._design, count_jobs(jobs)
    store = Store(out, design, shard)
    if not design.precision:
        stored = sum(path.stat().st_size for path in store.part_paths())
        _require_room(store, design.fits - int(stored / max(bytes_a_fit(design), 1)))
    planner = Planner(study, shard)
    rehearse(planner)
    is_long = design.fits / shard.total > _FITS_FOR_PROCESSES and not design.precision
    if design.summary_only and is_long and not (backend or scheduler or design.has_user_code):
        backend = "processes"
    if design.has_user_code and (scheduler or backend):
        require_portable([*study._errors.values(), *study._estimators.values()], backend)
    with contextlib.ExitStack() as pool:
        mapper = pool.enter_context(workers(jobs, backend, scheduler))
        with store.claimed(overwrite=overwrite):
            if held := sum(
                stop - start for spans in store.coverage.held.values() for start, stop in spans
            ):
                _log.info(f"Resuming: {out} holds {held:,} fits already.")
            _Run(planner, store, mapper, progress).fill(jobs)
            pool.close()  # so that the summary can reuse the workers' memory
            _conclude(store, jobs)
