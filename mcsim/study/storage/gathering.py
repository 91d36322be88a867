"""From stored parts to a study's sums and medians.

Rows are summed in batches of a fixed length, so the result is the same to the bit however they
were cut into pieces and parts.
"""

import collections
import contextlib
import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from mcsim.study.design import Cell, Design
from mcsim.study.measures.medians import Medians, median
from mcsim.study.measures.sums import Sums, Totals, sum_up
from mcsim.study.measures.terms import truths_of
from mcsim.study.pieces import NO_FIT, Columns, Piece
from mcsim.study.storage.columns import to_columns, to_sums
from mcsim.study.storage.parts import Part, open_part

_BATCH = 1 << 12
# Absolute errors kept at once for the medians, unless one cell needs more.
_HELD_ERRORS = 1 << 22


class _Stored(NamedTuple):
    piece: Piece
    part: Part
    row_group: int


def _read(stored: list[_Stored], columns: list[str] | None) -> Iterator[pa.Table]:
    with contextlib.ExitStack() as stack:
        current = None
        for _, part, row_group in stored:
            if part is not current:
                stack.close()
                file, current = stack.enter_context(open_part(part)), part
            wanted = columns and [name for name in columns if name in part.columns]
            yield file.read_row_group(row_group, wanted, use_threads=False)


def _empty_columns(design: Design, reps: int) -> Columns:
    shape = len(design.estimators), len(design.models), reps
    columns: Columns = {name: np.full(shape, np.nan) for name in design.output_names}
    return columns | {"status": np.full(shape, NO_FIT, np.int8)}


def _copy_overlap(design: Design, piece: Piece, source: Columns, first: int, out: Columns) -> None:
    """Copy what a piece holds of the batch that starts at replication `first`."""
    estimators = [entry.label for entry in design.estimators]
    models = {entry.label: index for index, entry in enumerate(design.models)}
    shared = [index for index, label in enumerate(piece.models) if label in models]
    places: Any = np.ix_(
        [estimators.index(label) for label in piece.estimators],
        [models[piece.models[index]] for index in shared],
    )
    low, high = max(first, piece.start), min(first + _BATCH, piece.stop)
    ours, theirs = slice(low - first, high - first), slice(low - piece.start, high - piece.start)
    for name, values in source.items():
        out[name][*places, ours] = values[:, shared, theirs]


def _batches(design: Design, stored: list[_Stored]) -> Iterator[tuple[int, Columns]]:
    """Each batch's first replication and its columns, from pieces in the order of their starts."""
    reach = max(item.piece.stop for item in stored)
    filling: dict[int, Columns] = {}
    tables = _read(stored, ["status", *design.output_names])
    for (piece, _, _), table in zip(stored, tables, strict=True):
        for first in sorted(filling):
            if first + _BATCH <= piece.start:
                yield first, filling.pop(first)
        columns = to_columns(table, piece)
        for first in range(piece.start - piece.start % _BATCH, piece.stop, _BATCH):
            if first not in filling:
                filling[first] = _empty_columns(design, min(_BATCH, reach - first))
            _copy_overlap(design, piece, columns, first, filling[first])
    yield from sorted(filling.items())


def _digest(design: Design, stored: list[_Stored]) -> tuple[list[Cell], Sums, Medians]:
    """For a design of one distribution, one n, and models of one family."""
    cells, reach, sums = design.cells, max(item.piece.stop for item in stored), None
    estimates = {
        (position, name): np.full((len(cells), reach), np.nan)
        for position, entry in enumerate(design.estimators)
        for name in design.outputs(entry, design.models[0]).parameters
    }
    for first, columns in _batches(design, stored):
        sums = sum_up(columns, design).after(sums)
        for (position, name), held in estimates.items():
            held[:, first : first + _BATCH] = columns[name][position]
    medians = Medians()
    for (position, name), held in estimates.items():
        held -= truths_of(design, name)[:, None]
        for cell, errors in zip(cells, np.abs(held, out=held), strict=True):
            medians[cell, design.estimators[position].label, name] = median(errors)
    assert sums is not None
    return cells, sums, medians


def _divide(design: Design, stored: list[_Stored]) -> Iterator[tuple[Design, list[_Stored]]]:
    """Designs of as many cells as can be digested at once, each with the pieces that it needs."""
    holders = collections.defaultdict(list)
    for index, item in enumerate(stored):
        for cell in item.piece.cells:
            holders[cell].append(index)
    reach = max((item.piece.stop for item in stored), default=1)
    at_once = max(_HELD_ERRORS // (reach * len(design.estimators) * len(design.parameters)), 1)
    for errors, n, family in itertools.product(design.errors, design.n, design.families):
        models = [model for model in family if Cell(errors.label, n, model.label) in holders]
        for first in range(0, len(models), at_once):
            some = models[first : first + at_once]
            narrowed = msgspec.structs.replace(design, errors=[errors], n=[n], models=some)
            needed = sorted({index for cell in narrowed.cells for index in holders[cell]})
            yield narrowed, [stored[index] for index in needed]


def gather(design: Design, parts: list[Part], jobs: int = 1) -> tuple[Totals, Medians]:
    stored = [
        _Stored(piece, part, i) for part in parts for i, piece in enumerate(part.contents.pieces)
    ]
    stored.sort(key=lambda item: (item.piece.errors, item.piece.n, item.piece.start))
    totals, medians = Totals(design.cells), Medians()
    if design.summary_only:
        for item, table in zip(stored, _read(stored, None), strict=True):
            totals.add(item.piece.cells, to_sums(table, item.piece))
        return totals, medians
    with ThreadPoolExecutor(jobs) as pool:
        for cells, sums, more in pool.map(lambda share: _digest(*share), _divide(design, stored)):
            totals.add(cells, sums)
            medians |= more
    return totals, medians
