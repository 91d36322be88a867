"""Running a study into a folder, computing only what the folder lacks."""

import contextlib
import ctypes
import dataclasses
import errno
import functools
import itertools
import logging
import signal
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from mcsim._checks import InputError
from mcsim._parallel import count_jobs, one_blas_thread
from mcsim._spelling import option
from mcsim.study.backends.workers import (
    Dispatch,
    JoblibWorkers,
    Terminated,
    Workers,
    raising_on_sigterm,
)
from mcsim.study.design import Design, Indices, stream_length
from mcsim.study.measures.summary import summarise
from mcsim.study.pieces import Piece, Shard
from mcsim.study.preflight.answer_check import changed_answers, check_for_workers
from mcsim.study.preflight.dry_run import bytes_a_fit
from mcsim.study.preflight.pilot import run_pilot
from mcsim.study.results.gathering import Gatherer, is_finished, least_targets
from mcsim.study.running.planning import Pace, Planner
from mcsim.study.running.worker import STOP, Assignment, Finished, Task, perform
from mcsim.study.spec.study import Study
from mcsim.study.storage.corrections import correction_notes
from mcsim.study.storage.parts import Part, pieces_of, temporary_in
from mcsim.study.storage.resuming import Redo
from mcsim.study.storage.writing import RunRequest, Store

# Called with the share of the work that is done.
Progress = Callable[[float], None]

_FITS_A_PART = 1 << 21  # where rows are kept, which bounds what a cluster's worker sends at once
# Threads wait for each other's hold on the GIL, and processes do not, but processes are slow to
# start. With `_FEW_JOBS` or more workers, they are used once each would have this many fits. With
# fewer workers the threads seldom wait, so the fewer there are, the longer the run must be.
_FITS_A_PROCESS, _FEW_JOBS = 2_000_000, 8
_MOST_STREAMS_AHEAD = 32
_ATTEMPTS = 5
# With this many cells, a run needs the most memory at its end, when it makes the tables.
_MANY_CELLS = 10_000
_log = logging.getLogger("mcsim")


def _return_free_memory() -> None:
    """Give back the memory that worker threads have freed, which glibc would keep for them."""
    # Only glibc has this function, so on other systems nothing is done.
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@dataclasses.dataclass
class _Run:
    """One attempt at this shard's share of a study."""

    planner: Planner
    store: Store
    workers: Workers
    pace: Pace
    jobs: int
    progress: Progress | None
    check: Callable[[], None] | None

    def __post_init__(self) -> None:
        self.design = self.planner.design
        self.gatherer = Gatherer(self.design, [cuts.group for cuts in self.planner.cuts])
        self.gatherer.hold(self.store.parts)
        self.committed: set[Path] = set()
        self.done = self.assigned = self.total = 0.0  # in observations fitted
        self.open: Indices | None = None
        """While cells run to a precision, the replications that each has, or −1 once it stops."""

    def _share_of_a_part(self, piece: Piece) -> float:
        """Parts shrink again near the end, so that the workers finish together."""
        # The precision of less than a stream is known only once it is stored and read back.
        is_cut_short = self.open is not None and piece.stop - piece.start < stream_length(piece.n)
        if is_cut_short or not self.pace.knows(piece):
            return 1.0
        by_time = self.pace.seconds(piece) / self.pace.seconds_a_part()
        by_work_left = (
            2 * self.workers.size * piece.fits * piece.n / max(self.total - self.assigned, 1)
        )
        by_size = 0.0 if self.design.summary_only else piece.fits / _FITS_A_PART
        return max(by_time, by_work_left, by_size)

    def _bundles(self, assignments: Iterable[Assignment]) -> Iterator[list[Assignment]]:
        some, filled = list[Assignment](), 0.0
        for assignment in assignments:
            piece = assignment.piece
            if self.open is not None and (self.open[piece.cells_in(self.design)] < 0).all():
                continue
            share = self._share_of_a_part(piece)
            if some and filled + share > 1:
                self.assigned += sum(each.piece.fits * each.piece.n for each in some)
                yield some
                some, filled = [], 0.0
            some.append(assignment)
            filled += share
        if some:
            yield some

    def _arrived(self, finished: Finished) -> Finished:
        """With its parts in the scratch folder, if they came from a worker's own disk."""
        parts = list(finished.parts)
        for index, data in enumerate(finished.data or ()):
            parts[index] = dataclasses.replace(parts[index], path=temporary_in(self.store.scratch))
            parts[index].path.write_bytes(data)
        return finished._replace(parts=parts, data=None)

    def _commit(self, parts: list[Part]) -> None:
        for part in map(self.store.commit, parts):
            self.committed.add(part.path)
            self.gatherer.hold([part])
            self.done += sum(piece.fits * piece.n for piece in part.contents.pieces)

    def _stop_the_precise(self, index: int) -> None:
        """Stop those cells of a group that are at the end of a stream and are precise enough."""
        assert self.open is not None
        group = self.gatherer.groups[index]
        reach = self.open[group.cells]
        is_due = (reach == self.gatherer.counted[group.cells]) & (
            reach % stream_length(group.n) == 0
        )
        is_precise = is_due & (self.gatherer.imprecision(index) < (self.design.precision or 0))
        self.open[group.cells[is_precise | (reach >= self.design.reps)]] = -1

    def _keep_until_precise(self, finished: Finished) -> None:
        """Workers run ahead of the point where a cell becomes precise enough. What they compute
        past it is dropped, so where a cell stops does not depend on them."""
        assert self.open is not None
        ends = self.open.copy()
        for piece, sums in finished.computed:
            cells = piece.cells_in(self.design)
            kept = self.open[cells] == piece.start
            self.gatherer.add(piece, sums, self.store.coverage, kept)
            self.open[cells[kept]] = ends[cells[kept]] = piece.stop
            self._stop_the_precise(self.gatherer.group_of(piece))

        def remainder(piece: Piece) -> Piece:
            kept = itertools.compress(piece.models, ends[piece.cells_in(self.design)] >= piece.stop)
            return self.planner.definitions.given_to(piece.only(tuple(kept), piece.procedures))

        for part in finished.parts:
            if all(remainder(piece) == piece for piece in part.contents.pieces):
                self._commit([part])
            else:
                self._commit([rest] if (rest := self.store.trimmed(part, remainder)) else [])
                part.path.unlink()
        for index in {self.gatherer.group_of(piece) for piece, _ in finished.computed}:
            self._catch_up(index)

    def _catch_up(self, index: int) -> None:
        assert self.open is not None
        group = self.gatherer.groups[index]
        reach = self.open[group.cells]
        self.gatherer.catch_up(index, reach - reach % stream_length(group.n))
        self._stop_the_precise(index)

    def _compute(self, gaps: list[list[Piece]]) -> None:
        """Parts are stored as they come, but sums are added up in the order of the tasks."""
        store, early, next_number = self.store, dict[int, Finished](), 0

        def keep(finished: Finished) -> None:
            nonlocal next_number
            early[finished.number] = finished = self._arrived(finished)
            for piece, _ in finished.computed:
                self.pace.learn(piece)
            if self.open is None:
                self._commit(finished.parts)
            while next_number in early:
                finished, next_number = early.pop(next_number), next_number + 1
                if self.open is not None:
                    self._keep_until_precise(finished)
                for piece, sums in finished.computed if self.open is None else ():
                    self.gatherer.add(piece, sums, store.coverage)

        if not any(gaps):
            return
        self.assigned = self.done
        scratch = store.scratch.resolve() if self.workers.may_share_disk else None
        tasks = (
            functools.partial(
                perform, Task(number, some, store.schemas, store.manifest.id, scratch, self.check)
            )
            for number, some in enumerate(self._bundles(self.planner.assignments(gaps, self.pace)))
        )
        with Dispatch(self.workers, tasks) as results:
            try:
                for finished in results:
                    keep(finished)
                    if self.progress:
                        self.progress(min(self.done / self.total, 1.0))
            except BaseException:
                with contextlib.suppress(OSError):
                    (store.scratch / STOP).touch()
                results.salvage(keep)
                raise

    def _refine(self, precision: float) -> None:
        """Go on with each of this shard's cells until it is precise enough."""
        design, planner, coverage = self.design, self.planner, self.store.coverage
        groups = {
            index: cuts.group for index, cuts in enumerate(planner.cuts) if planner.owns(index)
        }
        self.open = reach = np.full(design.cell_count, -1)
        for index, group in groups.items():
            reach[group.cells] = coverage.reach[group.cells]
            self._catch_up(index)
        while (reach >= 0).any():
            targets, likely = np.zeros((2, design.cell_count), np.intp)
            for index, group in groups.items():
                stream, now = stream_length(group.n), reach[group.cells]
                # The standard error falls as the square root of the replications.
                wanted = np.fmin(
                    now.clip(1) * (self.gatherer.imprecision(index) / precision) ** 2, design.reps
                )
                ahead = ((wanted - now) // stream).clip(2, _MOST_STREAMS_AHEAD) * stream
                targets[group.cells] = np.where(now < 0, 0, np.minimum(now + ahead, design.reps))
                likely[group.cells] = np.where(now < 0, 0, np.maximum(wanted, targets[group.cells]))
            self.total = (
                self.done + planner.work(planner.gaps(coverage, likely)) * planner.shard.total
            )
            self._compute(planner.gaps(coverage, targets))

    def attempt(self, *, is_last: bool) -> bool:
        """Whether it got to the end, with no part of its own set aside meanwhile."""
        design, store, planner = self.design, self.store, self.planner
        gaps = planner.gaps(store.coverage, least_targets(design, store.coverage))
        most = np.full(design.cell_count, design.reps)
        self.total = planner.work(planner.gaps(store.coverage, most) if design.precision else gaps)
        self._compute(gaps)
        if design.precision:
            self._refine(design.precision)
        if design.cell_count >= _MANY_CELLS:
            _return_free_memory()
        parts, coverage, unsound = store.survey()
        if not is_last and (unsound or not self.committed <= {part.path for part in parts}):
            return False
        totals = functools.cache(lambda: self.gatherer.finish(parts, coverage, self.jobs))
        if not store.has_tables and is_finished(design, coverage, totals):
            store.finish(summarise(design, pieces_of(parts), totals()))
        return True


def _complete(new_run: Callable[[], _Run], store: Store) -> None:
    """Do this shard's share, and write the tables if nothing is missing, as the last shard finds.

    Where another run has computed the same rows, one copy is set aside, which may leave gaps.
    """
    attempts_left = _ATTEMPTS
    while True:
        before, run = store.part_paths(), new_run()
        try:
            if run.attempt(is_last=attempts_left <= 1):
                return
        except FileNotFoundError:
            if store.part_paths() == before:
                raise
            store.survey()  # another run has just set aside a part that this one was reading
        # If this attempt computed nothing, another run replaced our rows. That run will finish,
        # so this retry is not counted.
        attempts_left -= bool(run.committed)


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
            f"{free / 1e9:,.1f} GB free. Lower reps, or keep only the summary with "
            f"{option('summary_only', True)}."
        )


@contextlib.contextmanager
def _workers_for(
    study: Study, shard: Shard, jobs: int | None, backend: str | None, scheduler: str | None
) -> Iterator[Workers]:
    design = study._design
    # Code that is not mcsim's may not survive being sent to another process.
    is_built_in = not (
        design.has_user_code or any(e.added for e in study._components.estimators.values())
    )

    def is_long(jobs: int) -> bool:
        is_large = design.fits / shard.total / max(jobs, _FEW_JOBS**2 / jobs) > _FITS_A_PROCESS
        return is_large and is_built_in and not design.precision

    if scheduler and backend:
        raise InputError("give a backend or a scheduler, not both")
    if not scheduler:
        with JoblibWorkers(jobs, backend, is_long, afresh=design.has_user_code) as workers:
            yield workers
        return
    from mcsim.study.backends.cluster import Cluster

    with contextlib.closing(Cluster(scheduler, design)) as cluster:
        yield cluster


def _is_out_of_memory(error: BaseException | None) -> bool:
    """A limit on memory shows in many ways, since threads and libraries need address space too."""
    if error is None or isinstance(error, InputError):
        return False
    signs = "can't start new thread", "failed to map segment", "Failed to launch worker thread"
    is_it = isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
    return (
        is_it or any(sign in str(error) for sign in signs) or _is_out_of_memory(error.__context__)
    )


@contextlib.contextmanager
def _stopping_cleanly() -> Iterator[None]:
    try:
        with raising_on_sigterm():
            yield
    except Terminated:
        _log.warning("Terminated. What was finished is kept. Run the same command to go on.")
        raise SystemExit(128 + signal.SIGTERM) from None
    except Exception as error:
        if not _is_out_of_memory(error):
            raise
        raise MemoryError(
            f"out of memory. Each worker needs its own, so try fewer with {option('jobs')}."
        ) from error


def run_study(
    study: Study,
    out: Path,
    *,
    jobs: int | None,
    backend: str | None,
    scheduler: str | None,
    shard: Shard,
    overwrite: bool,
    redo: str | Sequence[str] | None,
    progress: Progress | None,
) -> Store:
    if (overwrite or redo) and shard.total > 1:
        raise InputError(
            f"shards cannot {'overwrite' if overwrite else 'redo'}, since each would undo the "
            "others. Do that in a run without shards, or choose a new folder."
        )
    store, design, components = Store(out), study._design, study._components
    again = Redo.parse(redo, design)
    _require_room(design, store)
    with (
        _stopping_cleanly(),
        _workers_for(study, shard, jobs, backend, scheduler) as workers,
    ):
        # Built-in methods behave alike everywhere, and trying them here compiles them once.
        is_remote = design.has_user_code or not workers.may_share_disk
        design, pace = run_pilot(design, components, workers if is_remote else None)
        request = RunRequest(
            design,
            study._source_for(out),
            shard,
            again,
            overwrite,
            study._keys["information"] is None,
        )
        with (
            one_blas_thread(design.has_user_code),
            store.opened_for(request, functools.partial(changed_answers, components, workers)),
        ):
            if held := store.coverage.fits:
                _log.info(f"Resuming: {out} holds {held:,} fits already.")
                for note in correction_notes(store.manifest):
                    _log.info(note)
                if design.summary_only and again.procedures:
                    _log.info(
                        "A summary-only run keeps no estimates, so those that are computed again "
                        "are not paired with those that are kept."
                    )
            planner, threads = Planner(store.design, components, shard), count_jobs(jobs)
            check = check_for_workers(planner, workers)
            _complete(lambda: _Run(planner, store, workers, pace, threads, progress, check), store)
    return store
