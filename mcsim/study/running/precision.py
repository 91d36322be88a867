"""Running each cell until its mean absolute errors are precise enough.

The precision is checked after each stream, which is a fixed block of usually 1,024 replications.
Workers run ahead of the point where a cell becomes precise enough, and what they compute past it is
dropped. So where a cell stops does not depend on the workers.
"""

import itertools

import numpy as np

from mcsim.study.design import Indices, stream_length
from mcsim.study.pieces import Piece
from mcsim.study.running.planning import Planner
from mcsim.study.running.scheduling import Collector, Scheduler
from mcsim.study.running.worker import Finished

_STOPPED = -1
_MOST_STREAMS_AHEAD = 32


def run_to_precision(scheduler: Scheduler, collector: Collector, precision: float) -> None:
    """Go on with each of this shard's cells, which must have a stream already."""
    planner, store = scheduler.planner, scheduler.store
    rule = _StoppingRule(planner, collector, precision)
    while (rule.reps != _STOPPED).any():
        targets, likely = rule.next_targets()
        work_left = planner.work(planner.missing(store.coverage, likely)) * planner.shard.total
        scheduler.compute(planner.missing(store.coverage, targets), rule, rule.done + work_left)


class _StoppingRule:
    """A `Keeper` that keeps a cell's replications only until the cell is precise enough."""

    def __init__(self, planner: Planner, collector: Collector, precision: float) -> None:
        self._planner, self._collector, self._precision = planner, collector, precision
        self._design, self._gatherer = planner.design, collector.gatherer
        self._own_groups = [*filter(planner.owns, range(len(planner.cuts)))]
        self.reps = np.full(self._design.cell_count, _STOPPED)
        """The replications that each cell has so far, until it stops."""
        for index in self._own_groups:
            cells = self._gatherer.groups[index].cells
            self.reps[cells] = collector.store.coverage.reach[cells]
            self._read_back(index)

    def next_targets(self) -> tuple[Indices, Indices]:
        """For each cell, the replications to aim at next, and those that it is likely to need."""
        most = self._design.reps
        targets, likely = np.zeros((2, self._design.cell_count), np.intp)
        for index in self._own_groups:
            group = self._gatherer.groups[index]
            stream, now = stream_length(group.n), self.reps[group.cells]
            # The standard error falls as the square root of the replications.
            excess = self._gatherer.imprecision(index) / self._precision
            wanted = np.fmin(now.clip(1) * excess**2, most)
            ahead = ((wanted - now) // stream).clip(2, _MOST_STREAMS_AHEAD) * stream
            targets[group.cells] = np.where(now == _STOPPED, 0, np.minimum(now + ahead, most))
            at_least = np.maximum(wanted, targets[group.cells])
            likely[group.cells] = np.where(now == _STOPPED, 0, at_least)
        return targets, likely

    @property
    def done(self) -> float:
        return self._collector.done

    def wants(self, piece: Piece) -> bool:
        return bool((self.reps[piece.cells_in(self._design)] != _STOPPED).any())

    def must_wait_for(self, piece: Piece) -> bool:
        """The precision of less than a stream is known only once it is stored and read back."""
        return piece.stop - piece.start < stream_length(piece.n)

    def on_arrival(self, finished: Finished) -> None:
        """Nothing is stored yet, since an earlier task may stop the cell."""

    def in_order(self, finished: Finished) -> None:
        design, gatherer, store = self._design, self._gatherer, self._collector.store
        ends = self.reps.copy()
        for piece, sums in finished.computed:
            cells = piece.cells_in(design)
            kept = self.reps[cells] == piece.start
            gatherer.add(piece, sums, store.coverage, kept)
            self.reps[cells[kept]] = ends[cells[kept]] = piece.stop
            self._stop_precise_cells(gatherer.group_of(piece))

        def remainder(piece: Piece) -> Piece:
            kept = itertools.compress(piece.models, ends[piece.cells_in(design)] >= piece.stop)
            return self._planner.definitions.given_to(piece.only(tuple(kept), piece.procedures))

        for part in finished.parts:
            if all(remainder(piece) == piece for piece in part.contents.pieces):
                self._collector.commit([part])
            else:
                self._collector.commit([rest] if (rest := store.trimmed(part, remainder)) else [])
                part.path.unlink()
        for index in {gatherer.group_of(piece) for piece, _ in finished.computed}:
            self._read_back(index)

    def _read_back(self, index: int) -> None:
        """Add up any whole streams of a group that are stored and not yet counted."""
        group = self._gatherer.groups[index]
        reps = self.reps[group.cells]
        self._gatherer.catch_up(index, reps - reps % stream_length(group.n))
        self._stop_precise_cells(index)

    def _stop_precise_cells(self, index: int) -> None:
        """Stop those cells of a group that are at the end of a stream and are precise enough."""
        group = self._gatherer.groups[index]
        reps = self.reps[group.cells]
        is_due = (reps == self._gatherer.counted[group.cells]) & (
            reps % stream_length(group.n) == 0
        )
        is_precise = is_due & (self._gatherer.imprecision(index) < self._precision)
        self.reps[group.cells[is_precise | (reps >= self._design.reps)]] = _STOPPED
