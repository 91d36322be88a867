"""A study's totals, from the digests of what was just computed and from the parts for the rest."""

import collections
import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from mcsim.kernels.layout import Array
from mcsim.study.design import ESTIMATES, Cell, Design, Outputs
from mcsim.study.measures.digest import Digest, digest
from mcsim.study.measures.quantiles import MARGIN, ExcerptTooShort
from mcsim.study.measures.sums import Totals, leaf_length, node_length
from mcsim.study.measures.tally import Tally, quantiles_of
from mcsim.study.measures.terms import Key, Terms
from mcsim.study.pieces import NO_FIT, Columns, Interval, Piece, aligned, gaps, insert
from mcsim.study.storage.outputs import OUTPUTS_READ, outputs_to_columns
from mcsim.study.storage.parts import Part, open_part
from mcsim.study.storage.rows import to_columns
from mcsim.study.storage.sums import to_digests

# Rows are read back in batches of so many replications, and so many values.
_BATCH_REPS, _BATCH_VALUES = 1 << 12, 1 << 21
_SETTLED_AT_ONCE = 64  # cells


class _Stored(NamedTuple):
    piece: Piece
    part: Part
    row_group: int


_Share = tuple[list[Cell], list[_Stored]]


def _read(stored: list[_Stored], columns: list[str] | None) -> Iterator[pa.Table]:
    with contextlib.ExitStack() as stack:
        current = None
        for _, part, row_group in stored:
            if part is not current:
                stack.close()
                file, current = stack.enter_context(open_part(part)), part
            wanted = columns and [name for name in columns if name in part.columns]
            yield file.read_row_group(row_group, wanted, use_threads=False)


def _empty_columns(procedures: dict[str, Outputs], shape: tuple[int, int]) -> Columns:
    columns: Columns = {(label, "status"): np.full(shape, NO_FIT, np.int8) for label in procedures}
    for label, outputs in procedures.items():
        columns |= {(label, name): np.full(shape, np.nan) for name in outputs.names}
    return columns


def _copy_overlap(
    piece: Piece, source: Columns, models: dict[str, int], batch: Interval, out: Columns
) -> None:
    shared = [index for index, label in enumerate(piece.models) if label in models]
    places = [models[piece.models[index]] for index in shared]
    first, low, high = batch[0], max(batch[0], piece.start), min(batch[1], piece.stop)
    ours, theirs = slice(low - first, high - first), slice(low - piece.start, high - piece.start)
    for key in source.keys() & out.keys():
        out[key][places, ours] = source[key][shared, theirs]


def _batches(
    design: Design, shelf: str, stored: list[_Stored], wanted: Iterable[Interval]
) -> Iterator[tuple[Interval, Columns]]:
    """The columns of these replications in nodes of the tree, from pieces in order of start."""
    procedures, leaf = design.outputs_for(design.models[0], shelf), leaf_length(design, design.n[0])
    models = {entry.label: index for index, entry in enumerate(design.models)}
    names = {"status", *(name for outputs in procedures.values() for name in outputs.names)}
    read, decode = (
        (sorted(names), to_columns) if shelf == ESTIMATES else (OUTPUTS_READ, outputs_to_columns)
    )
    coming = collections.deque(
        batch for gap in wanted for batch in aligned(*gap, leaf, _BATCH_REPS)
    )
    filling: dict[Interval, Columns] = {}
    for (piece, _, _), table in zip(stored, _read(stored, read), strict=True):
        for batch in [batch for batch in filling if batch[1] <= piece.start]:
            yield batch, filling.pop(batch)
        while coming and coming[0][0] < piece.stop:
            start, stop = coming.popleft()
            if stop > piece.start:
                filling[start, stop] = _empty_columns(procedures, (len(models), stop - start))
        columns = decode(table, piece)
        for batch, out in filling.items():
            if batch[0] < piece.stop:
                _copy_overlap(piece, columns, models, batch, out)
    yield from filling.items()


class Gatherer:
    """Is given the digests of one shelf's new pieces, and settles each cell into the totals when
    it has no more to come."""

    def __init__(self, design: Design, shelf: str, totals: Totals) -> None:
        self.design, self._shelf, self.totals = design, shelf, totals
        self._open = design.outputs_by_cell(shelf)
        self._labels = {label for label, each in design.procedures().items() if each.shelf == shelf}
        self._leaves = {n: leaf_length(design, n) for n in design.n}
        self._tallies: dict[Cell, Tally] = {}
        self._counted: dict[tuple[Cell, tuple[str, ...]], list[Interval]] = collections.defaultdict(
            list
        )

    def _tally(self, cell: Cell, margin: float = MARGIN) -> Tally:
        if cell not in self._tallies:
            self._tallies[cell] = Tally(Terms.of(self._open[cell]), self._leaves[cell.n], margin)
        return self._tallies[cell]

    def _is_node(self, piece: Piece) -> bool:
        """Whether its sums are those that reading all the rows back would give."""
        length = node_length(piece.start, piece.stop, self._leaves[piece.n])
        is_whole = length and piece.stop == min(piece.start + length, self.design.reps)
        return bool(is_whole) and piece.procedures == tuple(self._open[piece.cells[0]])

    def _count(self, cell: Cell, piece: Piece, digest: Digest) -> None:
        self._tally(cell).add(piece.start, piece.stop, digest)
        insert(self._counted[cell, piece.procedures], piece.start, piece.stop)

    def add(self, piece: Piece, digests: list[Digest]) -> None:
        if self.design.summary_only or self._is_node(piece):
            for cell, each in zip(piece.cells, digests, strict=True):
                self._count(cell, piece, each)

    def settle_the_whole(self, ends: Mapping[Cell, int]) -> None:
        """Of cells that end at these replications. That frees each tally that needs no more."""
        alike = collections.defaultdict(list)
        for cell, reps in ends.items():
            labels = tuple(self._open.get(cell, ()))
            if self._counted.get((cell, labels)) == [(0, reps)]:
                alike[self._tally(cell).terms].append(cell)
        for cells in alike.values():
            for first in range(0, len(cells), _SETTLED_AT_ONCE):
                with contextlib.suppress(ExcerptTooShort):
                    self._settle(cells[first : first + _SETTLED_AT_ONCE])

    def _settle(self, cells: list[Cell]) -> None:
        """They have the same terms."""
        tallies = [self._tally(cell) for cell in cells]
        self.totals.set_quantiles(cells, tallies[0].terms.levels, quantiles_of(tallies))
        by_keys: dict[tuple[Key, ...], dict[Cell, Array]] = collections.defaultdict(dict)
        for cell, tally in zip(cells, tallies, strict=True):
            for keys, records in tally.records().items():
                by_keys[keys][cell] = records
            del self._open[cell], self._tallies[cell]
        for keys in sorted(by_keys):
            self.totals.add([*by_keys[keys]], keys, np.stack([*by_keys[keys].values()]))

    def _narrowed(self, cells: list[Cell]) -> Design:
        design, labels = self.design, {cell.model for cell in cells}
        errors = [entry for entry in design.errors if entry.label == cells[0].errors]
        models = [entry for entry in design.models if entry.label in labels]
        return msgspec.structs.replace(design, errors=errors, n=[cells[0].n], models=models)

    def _read_rows(self, cells: list[Cell], stored: list[_Stored], margin: float = MARGIN) -> None:
        """For cells of one family, in the design's order, that have counted the same rows."""
        design, procedures = self._narrowed(cells), self._open[cells[0]]
        reach = max(item.piece.stop for item in stored)
        wanted = gaps(self._counted.get((cells[0], tuple(procedures)), ()), reach)
        for cell in cells:
            self._counted[cell, tuple(procedures)] = [(0, reach)]
        needed = [
            item
            for item in stored
            if any(start < item.piece.stop and item.piece.start < stop for start, stop in wanted)
        ]
        for batch, columns in _batches(design, self._shelf, needed, wanted):
            for cell, each in zip(
                cells,
                digest(columns, design, procedures, leaf_length(design, design.n[0]), margin),
                strict=True,
            ):
                self._tally(cell, margin).add(*batch, each)

    def _uncounted(self, piece: Piece, cells: list[Cell]) -> list[Cell]:
        def is_counted(cell: Cell) -> bool:
            counted = self._counted.get((cell, piece.procedures), ())
            return any(start <= piece.start < stop for start, stop in counted)

        return [cell for cell in cells if cell.model in piece.models and not is_counted(cell)]

    def _read_sums(self, cells: list[Cell], stored: list[_Stored]) -> None:
        needed = [item for item in stored if self._uncounted(item.piece, cells)]
        for (piece, _, _), table in zip(needed, _read(needed, None), strict=True):
            digests = dict(zip(piece.cells, to_digests(table, piece), strict=True))
            for cell in self._uncounted(piece, cells):
                self._count(cell, piece, digests[cell])

    def _shares(self, parts: list[Part], cells: Iterable[Cell]) -> Iterator[_Share]:
        """So many cells as can be read together at a time, with their pieces."""
        holders = collections.defaultdict(list)
        for part in parts:
            if part.contents.pieces[0].procedures[0] not in self._labels:
                continue
            for row_group, piece in enumerate(part.contents.pieces):
                item = _Stored(piece, part, row_group)
                for cell in piece.cells:
                    holders[cell].append(item)
        families = {model.label: model.family for model in self.design.models}
        alike = collections.defaultdict(list)
        for cell in cells:
            if cell in holders and cell in self._open:
                counted = tuple(self._counted.get((cell, tuple(self._open[cell])), ()))
                reach = max(item.piece.stop for item in holders[cell])
                alike[cell.errors, cell.n, families[cell.model], counted, reach].append(cell)
        for (*_, reach), together in alike.items():
            width = sum(len(outputs.names) + 1 for outputs in self._open[together[0]].values())
            at_once = max(_BATCH_VALUES // (min(reach, _BATCH_REPS) * width), 1)
            for first in range(0, len(together), at_once):
                some = together[first : first + at_once]
                stored = {id(item): item for cell in some for item in holders[cell]}
                yield some, sorted(stored.values(), key=lambda item: item.piece.start)

    def _caught_up(self, parts: list[Part], cells: Iterable[Cell], jobs: int) -> Iterator[_Share]:
        """Reads what the cells' tallies lack, and yields them as they become whole."""

        def read(share: _Share) -> _Share:
            (self._read_sums if self.design.summary_only else self._read_rows)(*share)
            return share

        with ThreadPoolExecutor(jobs) as pool:
            yield from pool.map(read, list(self._shares(parts, cells)))

    def so_far(self, parts: list[Part], cells: list[Cell], jobs: int) -> Totals:
        """The sums of open cells whose replications are all there, up to the end of some leaf."""
        totals = Totals(cells)
        for some, _ in self._caught_up(parts, cells, jobs):
            for cell in some:
                for keys, records in self._tally(cell).records().items():
                    totals.add([cell], keys, records[None])
        return totals

    def finish(self, parts: list[Part], jobs: int = 1) -> None:
        """Settle every cell. No piece may be added after this."""
        for cells, stored in self._caught_up(parts, list(self._open), jobs):
            for cell in cells:
                try:
                    self._settle([cell])
                except ExcerptTooShort:
                    del self._tallies[cell], self._counted[cell, tuple(self._open[cell])]
                    self._read_rows([cell], stored, margin=math.inf)
                    self._settle([cell])


def gatherers(design: Design) -> dict[str, Gatherer]:
    """One for each shelf, with the same totals."""
    totals = Totals(design.cells)
    return {shelf: Gatherer(design, shelf, totals) for shelf in design.shelves}


def finish(by_shelf: dict[str, Gatherer], parts: list[Part], jobs: int = 1) -> Totals:
    for gatherer in by_shelf.values():
        gatherer.finish(parts, jobs)
    return gatherer.totals


def gather(design: Design, parts: list[Part]) -> Totals:
    return finish(gatherers(design), parts)
