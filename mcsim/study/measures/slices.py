"""Tables are built from slices: columns over every cell, for one estimator and parameter, say."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mcsim.kernels.layout import Array
from mcsim.kernels.sums import COUNT, M2, M4, MEAN
from mcsim.study import arrow
from mcsim.study.design import Cell, Design

COUNTS = ("reps", "failed", "boundary", "max_iter")

# A column is a value for each cell, or one for all. NaN and None stand for null.
Slice = dict[str, Any]
# Which cells have a row in the table.
Chosen = NDArray[np.bool_]
# The first thing that a user's function raised, by cell and procedure.
Messages = dict[tuple[Cell, str], str]


def mean_and_se(record: Array) -> tuple[Array, Array]:
    count = np.where(record[:, COUNT] > 0, record[:, COUNT], np.nan)
    return record[:, MEAN] + 0 * count, np.sqrt(record[:, M2] / (count - 1) / count)


def sd_and_se(record: Array) -> tuple[Array, Array]:
    count = np.where(record[:, COUNT] > 0, record[:, COUNT], np.nan)
    sd, m2, m4 = np.sqrt(record[:, M2] / (count - 1)), record[:, M2] / count, record[:, M4] / count
    variance_se = np.sqrt(np.maximum(m4 - m2**2, 0) / (count - 1))
    return sd, np.where(sd > 0, variance_se / (2 * sd), variance_se)


def with_se(name: str, value: Array, se: Array) -> Slice:
    return {name: value, f"{name}_se": np.where(np.isnan(value), np.nan, se)}


def over_cells(design: Design, by_model: Any) -> Any:
    return np.tile(by_model, len(design.errors) * len(design.n))


def truths(design: Design, parameter: str) -> Array:
    """For each cell; NaN where there is none."""
    grid = [[design.truth(m, errors, parameter) for m in design.models] for errors in design.errors]
    return np.repeat(np.array(grid, float), len(design.n), axis=0).ravel()


def _to_arrow(name: str, values: NDArray[Any]) -> pa.Array:
    if values.dtype == object:
        return arrow.strings(values.tolist())
    if name in COUNTS:
        return arrow.numbers(np.rint(np.nan_to_num(values)).astype(np.int64), ~np.isnan(values))
    if name.endswith("_tie"):
        return arrow.numbers(values == 1, ~np.isnan(values))
    return arrow.measures(values)


def stack(design: Design, slices: list[tuple[Chosen, Slice]]) -> pa.Table:
    """The chosen rows of each slice, ordered by cell. The first slice names the columns."""
    cells = design.cells
    places = np.concatenate([np.flatnonzero(chosen) for chosen, _ in slices])
    order = np.argsort(places, kind="stable")
    ordered = [cells[place] for place in places[order]]
    table = {
        "model": arrow.strings([cell.model for cell in ordered]),
        "errors": arrow.strings([cell.errors for cell in ordered]),
        "n": arrow.numbers(np.array([cell.n for cell in ordered], np.int64)),
    }
    for name, example in slices[0][1].items():
        kind = object if example is None or isinstance(example, str | list) else None
        columns = [
            np.broadcast_to(np.array(each[name], kind), len(cells))[chosen]
            for chosen, each in slices
        ]
        table[name] = _to_arrow(name, np.concatenate(columns)[order])
    return pa.Table.from_arrays(list(table.values()), list(table))
