"""What the tables in parts have in common."""

import numpy as np
import pyarrow as pa

from mcsim.study import arrow
from mcsim.study.pieces import Piece


def required(kind: pa.DataType, *names: str) -> list[pa.Field]:
    """Columns that cannot be null say so, which makes them twice as quick to write."""
    return [pa.field(name, kind, nullable=False) for name in names]


CELL_FIELDS = required(arrow.LABEL, "model", "errors") + required(pa.int64(), "n")


def cell_columns(piece: Piece, model: np.ndarray) -> dict[str, pa.Array]:
    return {
        "model": arrow.labels(model, piece.models),
        "errors": arrow.labels(np.zeros(len(model), np.int32), [piece.errors]),
        "n": arrow.numbers(np.full(len(model), piece.n, np.int64)),
    }


def fill_out(columns: dict[str, pa.Array], schema: pa.Schema, count: int) -> pa.Table:
    """With null for the columns that are not there."""
    arrays = [columns[f.name] if f.name in columns else pa.nulls(count, f.type) for f in schema]
    return pa.Table.from_arrays(arrays, schema=schema)


def whole_column(table: pa.Table, name: str) -> np.ndarray:
    arrays = [arrow.to_numpy(array) for array in table[name].chunks]
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
