"""From stored parts to a study's sums and medians.

Rows are summed in fixed windows of replications, so the result is the same to the bit however
they were cut into pieces and parts.
"""

import collections
import contextlib
import itertools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from mcsim.kernels.layout import Array
from mcsim.study import layout
from mcsim.study.design import Cell, Design
from mcsim.study.parts import Part, open_part
from mcsim.study.pieces import Piece
from mcsim.study.sums import Columns, Sums, Totals, sum_up
from mcsim.study.worker import truths_of

_WINDOW = 1 << 12
# Values kept at once, unless one cell needs more: absolute errors for the medians, and the paired
# terms of one window. Cells that share a piece but not a chunk must each read it.
_HELD_ERRORS, _HELD_TERMS = 1 << 23, 1 << 21

# The median absolute error and its standard error, by cell, estimator and parameter.
Medians = dict[tuple[Cell, str, str], tuple[float, float]]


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


def _windows(design: Design, stored: list[_Stored]) -> Iterator[tuple[int, Columns]]:
    """Each window's first replication and its columns, for the design's models and estimators."""
    names = ["status", "iterations", *design.parameters, *(f"se_{c}" for c in design.coefficients)]
    names += ["criterion"] if design.criterion_lags else []
    models = {entry.label: i for i, entry in enumerate(design.models)}
    estimators = {entry.label: i for i, entry in enumerate(design.estimators)}
    reach, pending = max(item.piece.stop for item in stored), dict[int, Columns]()
    for (piece, _, _), table in zip(stored, _read(stored, names), strict=True):
        for first in sorted(first for first in pending if first + _WINDOW <= piece.start):
            yield first, pending.pop(first)
        columns = layout.to_columns(table, piece)
        theirs = [i for i, label in enumerate(piece.models) if label in models]
        ours: Any = np.ix_(
            [estimators[label] for label in piece.estimators],
            [models[piece.models[i]] for i in theirs],
        )
        if len(theirs) < len(piece.models):
            columns = {name: values[:, theirs] for name, values in columns.items()}
        for first in range(piece.start - piece.start % _WINDOW, piece.stop, _WINDOW):
            if first not in pending:
                shape = len(estimators), len(models), min(_WINDOW, reach - first)
                pending[first] = {name: np.full(shape, np.nan) for name in names[1:]}
                pending[first]["status"] = np.full(shape, -1, np.int8)
            low, high = max(first, piece.start), min(first + _WINDOW, piece.stop)
            for name, values in columns.items():
                pending[first][name][*ours, low - first : high - first] = values[
                    ..., low - piece.start : high - piece.start
                ]
    yield from sorted(pending.items())


def _median(values: Array) -> tuple[float, float]:
    """Reorders the values, and leaves out NaN. The standard error is McKean and Schrader's, from
    the order statistics that bound a 95% interval."""
    count = len(values) - int(np.count_nonzero(np.isnan(values)))
    if count < 2:
        return np.fmin.reduce(values), math.nan
    outside = max(round((count + 1) / 2 - 0.98 * math.sqrt(count)), 1) - 1
    values.partition(count - 1 - outside)
    values[: count - outside].partition(outside)
    values[outside : count - outside].sort()
    spread = (float(values[count - 1 - outside]) - float(values[outside])) / 3.92
    return (values[(count - 1) // 2] + values[count // 2]) / 2, spread


def _digest(design: Design, stored: list[_Stored]) -> tuple[list[Cell], Sums, Medians]:
    """For a design of one distribution, one n, and models of one order."""
    truths, order, cells = truths_of(design), design.models[0].order, design.cells
    reach, sums = max(item.piece.stop for item in stored), None
    errors = {
        (e, name): np.full((len(cells), reach), np.nan)
        for e, entry in enumerate(design.estimators)
        for name in entry.parameters(order)
    }
    for first, columns in _windows(design, stored):
        more = sum_up(columns, truths, design.estimators, order)
        sums = more.after(sums)
        for (e, name), held in errors.items():
            np.subtract(
                columns[name][e], truths[name][:, None], out=held[:, first : first + _WINDOW]
            )
    medians = Medians()
    for (e, name), held in errors.items():
        np.abs(held, out=held)
        medians |= {
            (cell, design.estimators[e].label, name): _median(row)
            for cell, row in zip(cells, held, strict=True)
        }
    assert sums is not None
    return cells, sums, medians


def _chunks(design: Design, stored: list[_Stored]) -> Iterator[tuple[Design, list[_Stored]]]:
    by_cell = collections.defaultdict(list)
    for index, item in enumerate(stored):
        for cell in item.piece.cells:
            by_cell[cell].append(index)
    reach = max((item.piece.stop for item in stored), default=1)
    width = len(design.estimators) * len(design.parameters)
    count = max(
        min(
            _HELD_ERRORS // (reach * width),
            _HELD_TERMS // (2 * min(reach, _WINDOW) * width * len(design.estimators)),
        ),
        1,
    )
    for errors, n, group in itertools.product(
        design.errors, design.n, design.models_by_order.values()
    ):
        models = [model for model in group if Cell(errors.label, n, model.label) in by_cell]
        for first in range(0, len(models), count):
            chunk = msgspec.structs.replace(
                design, errors=[errors], n=[n], models=models[first : first + count]
            )
            indices = sorted({index for cell in chunk.cells for index in by_cell[cell]})
            yield chunk, [stored[index] for index in indices]


def gather(design: Design, parts: list[Part], jobs: int = 1) -> tuple[Totals, Medians]:
    stored = [
        _Stored(piece, part, i) for part in parts for i, piece in enumerate(part.contents.pieces)
    ]
    stored.sort(key=lambda item: (item.piece.errors, item.piece.n, item.piece.start))
    totals, medians = Totals(design.cells), Medians()
    if design.summary_only:
        for item, table in zip(stored, _read(stored, None), strict=True):
            totals.add(item.piece.cells, layout.to_sums(table, item.piece))
        return totals, medians
    with ThreadPoolExecutor(jobs) as pool:
        for cells, sums, more in pool.map(lambda chunk: _digest(*chunk), _chunks(design, stored)):
            totals.add(cells, sums)
            medians |= more
    return totals, medians
