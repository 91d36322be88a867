"""Handing the missing pieces to the workers, and keeping what comes back."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Protocol

from mcsim.study.backends.workers import Dispatch, Workers
from mcsim.study.measures.accumulator import SUMS_AT_ONCE
from mcsim.study.pieces import Piece
from mcsim.study.results.gathering import Gatherer
from mcsim.study.running.planning import Pace, Planner
from mcsim.study.running.worker import STOP, Assignment, Finished, Task, perform
from mcsim.study.storage.parts import Part, temporary_in
from mcsim.study.storage.writing import Store

# Called with the share of the work that is done.
Progress = Callable[[float], None]

# A task that keeps rows has at most this many fits, which bounds what a worker sends at once.
_FITS_A_TASK = 1 << 21


class Keeper(Protocol):
    """What decides which of the workers' results to keep, and keeps them."""

    @property
    def done(self) -> float:
        """The observations that have been fitted and kept."""

    def wants(self, piece: Piece) -> bool:
        """Whether a piece that was planned is still needed."""

    def must_wait_for(self, piece: Piece) -> bool:
        """Whether a piece must be a task of its own, since later work depends on it."""

    def on_arrival(self, finished: Finished) -> None:
        """Called as soon as a task has ended."""

    def in_order(self, finished: Finished) -> None:
        """Called once all the earlier tasks have ended too."""


class Collector:
    """Keeps all the results. Parts are stored as they come, and sums are added up in order."""

    def __init__(self, planner: Planner, store: Store) -> None:
        self.store = store
        self.gatherer = Gatherer(planner.design, [cuts.group for cuts in planner.cuts])
        self.gatherer.hold(store.parts)
        self.committed: set[Path] = set()
        self.done = 0.0

    def commit(self, parts: list[Part]) -> None:
        for part in map(self.store.commit, parts):
            self.committed.add(part.path)
            self.gatherer.hold([part])
            self.done += sum(piece.observations for piece in part.contents.pieces)

    def wants(self, piece: Piece) -> bool:
        return True

    def must_wait_for(self, piece: Piece) -> bool:
        return False

    def on_arrival(self, finished: Finished) -> None:
        self.commit(finished.parts)

    def in_order(self, finished: Finished) -> None:
        for piece, sums in finished.computed:
            self.gatherer.add(piece, sums, self.store.coverage)


@dataclasses.dataclass
class Scheduler:
    planner: Planner
    store: Store
    workers: Workers
    pace: Pace
    progress: Progress | None
    check_worker: Callable[[], None] | None

    def compute(self, missing: list[list[Piece]], keeper: Keeper, work: float) -> None:
        """Compute this shard's share of the missing pieces.

        `work` is the number of observations that the keeper is expected to have at the run's end.
        """
        if not any(missing):
            return
        waiting, next_number = dict[int, Finished](), 0

        def receive(finished: Finished) -> None:
            nonlocal next_number
            waiting[finished.number] = finished = self._on_this_disk(finished)
            for piece, _ in finished.computed:
                self.pace.learn(piece)
            keeper.on_arrival(finished)
            while next_number in waiting:
                next_number += 1
                keeper.in_order(waiting.pop(next_number - 1))

        calls = (functools.partial(perform, task) for task in self._tasks(missing, keeper, work))
        with Dispatch(self.workers, calls) as results:
            try:
                for finished in results:
                    receive(finished)
                    if self.progress:
                        self.progress(min(keeper.done / work, 1.0))
            except BaseException:
                with contextlib.suppress(OSError):
                    (self.store.scratch / STOP).touch()
                results.salvage(receive)
                raise

    def _tasks(self, missing: list[list[Piece]], keeper: Keeper, work: float) -> Iterator[Task]:
        store = self.store
        scratch = store.scratch.resolve() if self.workers.may_share_disk else None
        assignments = self.planner.assignments(missing, self.pace)
        for number, some in enumerate(self._bundles(assignments, keeper, work - keeper.done)):
            yield Task(number, some, store.schemas, store.manifest.id, scratch, self.check_worker)

    def _bundles(
        self, assignments: Iterable[Assignment], keeper: Keeper, work_left: float
    ) -> Iterator[list[Assignment]]:
        """The assignments, put together into as many as each task should have."""
        some, filled = list[Assignment](), 0.0
        for assignment in assignments:
            if not keeper.wants(piece := assignment.piece):
                continue
            share = 1.0 if keeper.must_wait_for(piece) else self._share_of_a_task(piece, work_left)
            if some and filled + share > 1:
                work_left -= sum(each.piece.observations for each in some)
                yield some
                some, filled = [], 0.0
            some.append(assignment)
            filled += share
        if some:
            yield some

    def _share_of_a_task(self, piece: Piece, work_left: float) -> float:
        """How much of a task a piece fills. Tasks shrink near the end, so that the workers finish
        together."""
        if not self.pace.knows(piece):
            return 1.0
        by_time = self.pace.seconds(piece) / self.pace.seconds_a_part()
        by_work_left = 2 * self.workers.size * piece.observations / max(work_left, 1)
        by_size = 0.0 if self.planner.design.summary_only else piece.fits / _FITS_A_TASK
        # A task holds the sums of all its pieces until it ends, with about four for each pair.
        by_pairs = 2 * len(piece.models) * len(piece.procedures) ** 2 / SUMS_AT_ONCE
        return max(by_time, by_work_left, by_size, by_pairs)

    def _on_this_disk(self, finished: Finished) -> Finished:
        """The result with its parts in the scratch folder, if a worker on another disk sent it."""
        parts = list(finished.parts)
        for index, data in enumerate(finished.data or ()):
            parts[index] = dataclasses.replace(parts[index], path=temporary_in(self.store.scratch))
            parts[index].path.write_bytes(data)
        return finished._replace(parts=parts, data=None)
