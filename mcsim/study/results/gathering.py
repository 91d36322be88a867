"""Adding up a study's sums, from the pieces that were just computed and from the stored parts."""

import collections
import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mcsim._parallel import each_of
from mcsim.kernels.layout import Array
from mcsim.study.design import Design, Group, Indices, stream_length
from mcsim.study.measures.accumulator import (
    Accumulator,
    Sums,
    Terms,
    Totals,
    leaf_length,
    node_length,
    sum_up,
)
from mcsim.study.measures.quantiles import MARGIN, ExcerptTooShort
from mcsim.study.pieces import Columns, Coverage, Piece, aligned, empty_rows
from mcsim.study.storage import datasets
from mcsim.study.storage.parts import Part, open_part

_SERIES_READ_AT_ONCE = 1 << 15


class StoredPiece(NamedTuple):
    piece: Piece
    cells: Indices
    part: Part
    row_group: int


def _read(
    stored: Iterable[StoredPiece], outputs: set[str] | None
) -> Iterator[tuple[StoredPiece, pa.Table]]:
    """Read the table of each stored piece of work, and yield the two together. Only the columns for
    `outputs` are read, or all if that is None."""
    with contextlib.ExitStack() as stack:
        current = None
        for item in stored:
            if (part := item.part) is not current:
                stack.close()
                file, current = stack.enter_context(open_part(part)), part
            wanted = None
            if outputs is not None:
                names = datasets.columns_to_read(part.dataset, outputs)
                wanted = [name for name in names if name in file.schema_arrow.names]
            yield item, file.read_row_group(item.row_group, wanted, use_threads=False)


def _places(wanted: Indices, among: Indices) -> Indices:
    """The index in `among` of each cell in `wanted`, or −1 if it is not there."""
    order = np.argsort(among)
    found = order[np.searchsorted(among, wanted, sorter=order).clip(max=len(among) - 1)]
    return np.where(among[found] == wanted, found, -1)


def stored_batches(
    group: Group, stored: list[StoredPiece], runs: Iterable[tuple[int, int]]
) -> Iterator[tuple[int, int, Columns]]:
    """Read the stored results for each range of replications in `runs`, and yield its start, its
    stop and its columns. `stored` must be sorted by first replication."""
    names = {name for outputs in group.outputs.values() for name in outputs.names}
    tables, coming = _read(stored, names), collections.deque(stored)
    at_hand: list[tuple[Piece, Indices, Columns]] = []
    for start, stop in runs:
        at_hand = [each for each in at_hand if each[0].stop > start]
        while coming and coming[0].piece.start < stop:
            (piece, cells, _, _), table = coming.popleft(), next(tables)[1]
            at_hand.append((piece, _places(group.cells, cells), datasets.to_columns(table, piece)))
        out = empty_rows(group.outputs, len(group.cells), stop - start).columns
        for piece, places, columns in at_hand:
            low, high = max(start, piece.start), min(stop, piece.stop)
            ours, theirs = (
                slice(low - start, high - start),
                slice(low - piece.start, high - piece.start),
            )
            for key in columns.keys() & out.keys():
                out[key][places >= 0, ours] = columns[key][places[places >= 0], theirs]
        yield start, stop, out


def _groups_for_reading(design: Design) -> Iterator[Group]:
    for group in design.groups:
        together = max(_SERIES_READ_AT_ONCE // min(design.reps, stream_length(group.n)), 1)
        together = min(together, Terms.of(group.outputs).cells_at_once)
        for first in range(0, len(group.cells), together):
            yield group.some(slice(first, first + together))


class Gatherer:
    """Adds up the replications of each group of cells in order, and enters the result in `totals`.

    The sums that a worker returns are used if they come next in that order. Any other replications
    are read back from the parts.
    """

    def __init__(self, design: Design, groups: Sequence[Group] | None = None) -> None:
        self.design, self.totals = design, Totals(design)
        self.groups = list(_groups_for_reading(design) if groups is None else groups)
        self.counted = np.zeros(design.cell_count, np.int64)
        """For each cell, how many of its first replications have been added up."""
        self._group_of = np.full(design.cell_count, -1)
        for index, group in enumerate(self.groups):
            self._group_of[group.cells] = index
        self._unsettled = set(range(len(self.groups)))
        self._accumulators: dict[int, Accumulator] = {}
        self._stored: dict[int, list[StoredPiece]] = collections.defaultdict(list)

    def hold(self, parts: Iterable[Part]) -> None:
        """Record which file and row group holds each piece of work in these result files."""
        for part in parts:
            for row_group, piece in enumerate(part.contents.pieces):
                item = StoredPiece(piece, piece.cells_in(self.design), part, row_group)
                for index in self._unsettled.intersection(self._group_of[item.cells].tolist()):
                    self._stored[index].append(item)

    def _accumulator(self, index: int, margin: float = MARGIN) -> Accumulator:
        if index not in self._accumulators:
            group = self.groups[index]
            terms, leaf = Terms.of(group.outputs), leaf_length(self.design, group.n)
            self._accumulators[index] = Accumulator(terms, len(group.cells), leaf, margin)
        return self._accumulators[index]

    def _can_stand_for_its_rows(self, piece: Piece, group: Group) -> bool:
        """Whether the sums that a worker returned for a piece of work are exactly those that
        reading its stored rows would give."""
        length = node_length(piece.start, piece.stop, leaf_length(self.design, piece.n))
        is_node = length > 0 and piece.stop == min(piece.start + length, self.design.reps)
        return piece.procedures == tuple(group.outputs) and (is_node or self.design.summary_only)

    def add(self, piece: Piece, sums: Sums, coverage: Coverage, kept: Any = True) -> None:
        """Add the sums of a newly computed piece of work to the totals of its cells that `kept`
        marks, if its replications come next in order."""
        cells = piece.cells_in(self.design)
        index = int(self._group_of[cells[0]])
        group = self.groups[index]
        if index not in self._unsettled or not self._can_stand_for_its_rows(piece, group):
            return
        sources = _places(group.cells, cells)
        sources[~np.broadcast_to(kept, len(cells))[sources]] = -1
        is_behind = (sources >= 0) & (self.counted[group.cells] < piece.start)
        if is_behind.any() and not coverage.missing(group.some(is_behind), piece.start):
            self.catch_up(index, np.where(is_behind, piece.start, 0))
        sources[self.counted[group.cells] != piece.start] = -1
        if (sources >= 0).any():
            self._accumulator(index).add(piece.start, piece.stop, sums, sources)
            self.counted[group.cells[sources >= 0]] = piece.stop
        if (self.counted[group.cells] == self.design.reps).all():
            # If too few values were kept for a quantile, `finish` reads the rows again.
            with contextlib.suppress(ExcerptTooShort):
                self._settle(index)

    def group_of(self, piece: Piece) -> int:
        return int(self._group_of[piece.cells_in(self.design)[0]])

    def catch_up(self, index: int, targets: Any, margin: float = MARGIN) -> None:
        """Read and add up the stored replications of the group of cells number `index`, until each
        cell has as many as its entry of `targets`."""
        if index not in self._unsettled:
            return
        group, accumulator = self.groups[index], self._accumulator(index, margin)
        counted = self.counted[group.cells]
        for start, stop in set(zip(counted.tolist(), targets.tolist(), strict=True)):
            if start >= stop:
                continue
            chosen = (counted == start) & (targets == stop)
            some = group.some(chosen)
            stored = [
                item
                for item in self._stored[index]
                if start < item.piece.stop
                and item.piece.start < stop
                and (_places(some.cells, item.cells) >= 0).any()
            ]
            stored.sort(key=lambda item: item.piece.start)
            for low, high, sums, cells in self._stored_sums(some, stored, start, stop, margin):
                sources = np.where(chosen, _places(group.cells, cells), -1)
                accumulator.add(low, high, sums, sources)
            self.counted[some.cells] = stop

    def _stored_sums(
        self, group: Group, stored: list[StoredPiece], start: int, stop: int, margin: float
    ) -> Iterator[tuple[int, int, Sums, Indices]]:
        """Read the sums of successive runs of replications: their start, stop, sums and cells."""
        if self.design.summary_only:
            for (piece, cells, _, _), table in _read(stored, None):
                yield piece.start, piece.stop, datasets.to_sums(table, piece), cells
            return
        design = self.design.narrowed(group.errors, group.n, group.models)
        terms, leaf = Terms.of(group.outputs), leaf_length(self.design, group.n)
        most = max(1 << (_SERIES_READ_AT_ONCE // len(group.cells)).bit_length() >> 1, leaf)
        for low, high, columns in stored_batches(group, stored, aligned(start, stop, leaf, most)):
            yield low, high, sum_up(columns, terms, design, leaf, margin), group.cells

    def imprecision(self, index: int) -> Array:
        """Each cell's largest relative standard error of a mean absolute error, from the
        replications added so far, for the group of cells number `index`."""
        if index in self._unsettled:
            return self._accumulator(index).imprecision()
        return self.totals.imprecision[self.groups[index].cells]

    def _settle(self, index: int) -> None:
        self.totals.settle(self.groups[index].cells, self._accumulator(index))
        self._unsettled.remove(index)
        del self._accumulators[index]
        self._stored.pop(index, None)

    def finish(self, parts: list[Part], coverage: Coverage, jobs: int = 1) -> Totals:
        """Complete the totals of every group from the stored parts. Nothing may be added
        afterwards."""

        def complete(index: int) -> None:
            cells = self.groups[index].cells
            self.catch_up(index, coverage.reach[cells])
            try:
                self._settle(index)
            # Too few values were kept to find a quantile, so read the rows again and keep every
            # value.
            except ExcerptTooShort:
                del self._accumulators[index]
                self.counted[cells] = 0
                self.catch_up(index, coverage.reach[cells], margin=math.inf)
                self._settle(index)

        self._stored.clear()
        self.hold(parts if self._unsettled else [])
        begun = [i for i in sorted(self._unsettled) if coverage.reach[self.groups[i].cells].any()]
        each_of(complete, begun, jobs)
        return self.totals


def least_targets(design: Design, coverage: Coverage) -> Indices:
    """The number of replications that each cell must have. It is `reps`, unless the study runs to a
    precision. Then a cell must finish each random stream that it has begun, and at least one."""
    if not design.precision:
        return np.full(design.cell_count, design.reps)
    streams = np.array([[stream_length(n)] for n in design.n])
    whole = np.maximum(-(-coverage.reach.reshape(design.shape) // streams), 1) * streams
    return np.minimum(whole, design.reps).ravel()


def is_finished(design: Design, coverage: Coverage, totals: Callable[[], Totals]) -> bool:
    targets = least_targets(design, coverage)
    if any(coverage.missing(group, targets[group.cells]) for group in design.groups):
        return False
    if not design.precision:
        return True
    return bool(np.all((totals().imprecision < design.precision) | (coverage.reach >= design.reps)))
