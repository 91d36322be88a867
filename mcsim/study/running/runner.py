"""Running a study into a folder, computing only what the folder lacks."""

import contextlib
import dataclasses
import functools
import itertools
import logging
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from mcsim._checks import InputError
from mcsim.study.design import ESTIMATES, Cell, Design
from mcsim.study.measures import stopping
from mcsim.study.measures.summary import summarise
from mcsim.study.pieces import Piece, Shard
from mcsim.study.running.dispatch import Dispatcher, Terminated, opened_pool, raising_on_sigterm
from mcsim.study.running.outlook import bytes_a_fit
from mcsim.study.running.pace import Pace
from mcsim.study.running.planning import Planner
from mcsim.study.running.pools import Pool, Threads, count_jobs
from mcsim.study.running.rehearsal import rehearse
from mcsim.study.running.worker import Assignment, Finished, Task, encode
from mcsim.study.spec.study import Study
from mcsim.study.storage.gathering import finish, gatherers
from mcsim.study.storage.parts import pieces_of, temporary_in
from mcsim.study.storage.writing import Store

# Called with the share of the work that is done.
Progress = Callable[[float], None]

_FITS_A_PART = 1 << 21  # where rows are kept, which bounds what a cluster's worker sends at once
_ATTEMPTS = 5

_log = logging.getLogger("mcsim")


class _Run:
    def __init__(
        self,
        planner: Planner,
        store: Store,
        pool: Pool,
        pace: Pace,
        jobs: int,
        progress: Progress | None,
    ) -> None:
        self.planner, self.store, self.pool, self.pace = planner, store, pool, pace
        self.design, self.jobs, self.progress = planner.design, jobs, progress
        self.gatherers = gatherers(self.design)
        self.refiner: stopping.Refiner | None = None
        self.committed: set[Path] = set()
        # In observations fitted.
        self.done = self.assigned = self.total = 0.0

    def _share_of_a_part(self, piece: Piece) -> float:
        """Parts shrink again near the end, so that the workers finish together."""
        if not self.pace.knows(piece):
            return 1.0
        by_time = self.pace.seconds(piece) / self.pace.seconds_a_part()
        by_work_left = (
            2 * self.pool.size * piece.fits * piece.n / max(self.total - self.assigned, 1)
        )
        by_size = 0.0 if self.design.summary_only else piece.fits / _FITS_A_PART
        return max(by_time, by_work_left, by_size)

    def _task(self, some: list[Assignment]) -> Task:
        self.assigned += sum(each.piece.fits * each.piece.n for each in some)
        scratch = self.store.scratch.resolve() if self.pool.shares_disk else None
        return Task(some, self.store.schemas, self.store.manifest.id, scratch)

    def _tasks(self, assignments: Iterable[Assignment]) -> Iterator[Task]:
        some, filled = list[Assignment](), 0.0
        for assignment in assignments:
            if self.refiner and self.refiner.open.keys().isdisjoint(assignment.piece.cells):
                continue
            share = self._share_of_a_part(assignment.piece)
            if some and filled + share > 1:
                yield self._task(some)
                some, filled = [], 0.0
            some.append(assignment)
            filled += share
        if some:
            yield self._task(some)

    def _refined(self, task: Task, finished: Finished, refiner: stopping.Refiner) -> Finished:
        """Without what was computed past the point where a cell became precise enough."""
        wanted, is_whole = [], True
        for assignment, shelves in zip(task.assignments, finished.computed, strict=False):
            cells, start = assignment.piece.cells, assignment.piece.start
            kept = [index for index, cell in enumerate(cells) if refiner.open.get(cell) == start]
            is_whole &= len(kept) == len(cells)
            if kept:
                shelves = [computed.of_models(kept) for computed in shelves]
                refiner.add(shelves[0].piece.cells, shelves[0].piece.stop, shelves[0].digests)
                wanted.append(
                    (
                        assignment.design,
                        [each._replace(piece=self.planner.defined(each.piece)) for each in shelves],
                    )
                )
        if is_whole:
            return finished
        for part in finished.parts if finished.data is None else ():
            part.path.unlink()
        return encode(wanted, task, self.store.scratch)

    def _keep(self, task: Task, finished: Finished) -> None:
        kept = self._refined(task, finished, self.refiner) if self.refiner else finished
        for index, part in enumerate(kept.parts):
            if kept.data is not None:
                part = dataclasses.replace(part, path=temporary_in(self.store.scratch))
                part.path.write_bytes(kept.data[index])
            self.committed.add(self.store.commit(part))
        ends: dict[str, dict[Cell, int]] = {shelf: {} for shelf in self.gatherers}
        for shelf, piece, digests, _ in itertools.chain.from_iterable(kept.computed):
            self.pace.learn(piece)
            self.gatherers[shelf].add(piece, digests)
            self.done += piece.fits * piece.n
            for cell in piece.cells:
                has_stopped = self.refiner and cell not in self.refiner.open
                ends[shelf][cell] = piece.stop if has_stopped else self.design.reps
        for shelf, gatherer in self.gatherers.items():
            gatherer.settle_the_whole(ends[shelf])

    def _compute(self, targets: Mapping[Cell, int]) -> None:
        self.assigned = self.done
        tasks = self._tasks(self.planner.assignments(self.store.coverage, targets, self.pace))
        dispatcher = Dispatcher(self.pool, tasks, in_order=self.refiner is not None)
        try:
            for task, finished in dispatcher:
                self._keep(task, finished)
                if self.progress:
                    self.progress(min(self.done / self.total, 1.0))
        except BaseException:
            dispatcher.salvage(self.store.scratch, self._keep)
            raise

    def _refine(self) -> None:
        """Go on with each of this shard's cells until it is precise enough."""
        design, planner, store = self.design, self.planner, self.store
        cells = [
            cell for i, cuts in enumerate(planner.cuts) if planner.owns(i, 0) for cell in cuts.cells
        ]
        totals = self.gatherers[ESTIMATES].so_far(
            store.scan(store.manifest).parts, cells, self.jobs
        )
        self.refiner = refiner = stopping.Refiner(design, cells, store.coverage, totals)
        while refiner.open:
            ahead = refiner.targets()
            likely = {cell: max(stop, ahead[cell]) for cell, stop in refiner.expected().items()}
            self.total = self.done + planner.work(store.coverage, likely) * planner.shard.total
            self._compute(ahead)
        self.refiner = None

    def _fill(self) -> None:
        targets = stopping.least_targets(self.design, self.store.coverage)
        most = dict.fromkeys(targets, self.design.reps)
        self.total = self.done + self.planner.work(self.store.coverage, most)
        self._compute(targets)
        if self.design.precision:
            self._refine()

    def _attempt(self, *, is_last: bool) -> bool:
        """Whether it got to the end, with no part of its own set aside meanwhile."""
        design, store = self.design, self.store
        self._fill()
        parts, coverage, unsound = store.survey()
        if not is_last and (unsound or not self.committed <= {part.path for part in parts}):
            return False
        totals = functools.cache(lambda: finish(self.gatherers, parts, self.jobs))
        if not store.has_tables and stopping.is_finished(design, coverage, totals):
            store.finish(summarise(design, pieces_of(parts), totals()))
        return True

    def complete(self) -> None:
        """Do this shard's share. Then write the tables if nothing is missing, as the last to end
        will find. Where a twin run has repeated some rows, one copy goes, which may leave gaps."""
        attempts_left = _ATTEMPTS
        while True:
            before = self.store.part_paths()
            try:
                if self._attempt(is_last=attempts_left <= 1):
                    return
            except FileNotFoundError:
                if self.store.part_paths() == before:
                    raise
                self.store.survey()  # a twin has just set aside a part that this run was reading
            # An attempt that computed nothing is free: only a twin's work undid it, and that ends.
            attempts_left -= bool(self.committed)
            self.gatherers, self.committed = gatherers(self.design), set()


def _fits_to_do(design: Design, store: Store) -> int:
    """Judged by the size of the parts, without opening them."""
    stored = 0
    for path in store.part_paths():
        with contextlib.suppress(FileNotFoundError):
            stored += path.stat().st_size
    return design.fits - int(stored / max(bytes_a_fit(design), 1))


def _require_room(design: Design, store: Store) -> None:
    needed, free = _fits_to_do(design, store) * bytes_a_fit(design), store.free_bytes()
    if needed > free and not design.precision:
        raise InputError(
            f"the estimates need about {needed / 1e9:,.1f} GB of disk, and {store.path} has "
            f"{free / 1e9:,.1f} GB free. Lower reps, or keep only the summary with --summary-only."
        )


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
    store, live, jobs = Store(out), study._live, count_jobs(jobs)
    _require_room(study._design, store)
    keep_information = study._keys["information"] is None
    try:
        with (
            raising_on_sigterm(),
            opened_pool(study._design, live, shard, jobs, backend, scheduler) as pool,
        ):
            design, pace = rehearse(
                study._design, live, None if isinstance(pool, Threads) else pool
            )
            with store.claimed(
                design, shard, overwrite=overwrite, keep_information=keep_information
            ):
                if held := store.coverage.fits:
                    _log.info(f"Resuming: {out} holds {held:,} fits already.")
                _Run(
                    Planner(store.design, live, shard), store, pool, pace, jobs, progress
                ).complete()
    except Terminated:
        _log.warning("Terminated. What was finished is kept. Run the same command to go on.")
        raise SystemExit(128 + signal.SIGTERM) from None
