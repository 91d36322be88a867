"""A piece's sums and sketches as a table, and back. Rows run by model, and then by key."""

import numpy as np
import pyarrow as pa

from mcsim.study import arrow
from mcsim.study.measures.digest import Digest
from mcsim.study.measures.sketch import Sketch
from mcsim.study.measures.terms import Key
from mcsim.study.pieces import Piece
from mcsim.study.storage.schemas import CELL_FIELDS, cell_columns, fill_out, required, whole_column

_RECORD_FIELDS = ("count", "mean", "m2", "m3", "m4", "below", "above")
_WHOLE_NUMBERS = pa.list_(pa.field("element", pa.int64(), nullable=False))
_SKETCH_TYPES = (pa.int64(), pa.float64(), pa.float64(), _WHOLE_NUMBERS, _WHOLE_NUMBERS)
_NO_SKETCH = Sketch(0, 0.0, 0.0, np.empty(0, np.int64), np.empty(0, np.int64))

SUMS_SCHEMA = pa.schema(
    CELL_FIELDS
    + required(arrow.LABEL, *Key._fields)
    + required(pa.float64(), *_RECORD_FIELDS)
    + [pa.field(*field) for field in zip(Sketch._fields, _SKETCH_TYPES, strict=True)]
)


def _sketch_columns(digests: list[Digest]) -> dict[str, pa.Array]:
    sketches = [each.sketches.get(key, _NO_SKETCH) for each in digests for key in each.keys]
    given, columns = np.array([sketch is not _NO_SKETCH for sketch in sketches]), {}
    for name, kind, values in zip(
        Sketch._fields, _SKETCH_TYPES, zip(*sketches, strict=True), strict=True
    ):
        is_list = kind == _WHOLE_NUMBERS
        columns[name] = (
            arrow.lists(values, kind, given) if is_list else arrow.numbers(np.array(values), given)
        )
    return columns


def sums_table(piece: Piece, digests: list[Digest]) -> pa.Table:
    keys, records = digests[0].keys, np.stack([each.records for each in digests])
    model, key = np.divmod(np.arange(len(piece.models) * len(keys)), len(keys))
    columns = cell_columns(piece, model)
    for name, values in zip(Key._fields, zip(*keys, strict=True), strict=True):
        texts, codes = np.unique(values, return_inverse=True)
        columns[name] = arrow.labels(codes[key], texts.tolist())
    columns |= {name: arrow.numbers(records[..., i]) for i, name in enumerate(_RECORD_FIELDS)}
    return fill_out(columns | _sketch_columns(digests), SUMS_SCHEMA, len(model))


def _sketches(table: pa.Table) -> dict[int, Sketch]:
    """By row."""
    if "dropped" not in table.column_names:
        return {}
    dropped, lowest, highest = (whole_column(table, name) for name in Sketch._fields[:3])
    buckets, counts = (
        arrow.from_lists(table[name].combine_chunks()) for name in Sketch._fields[3:]
    )
    return {
        row: Sketch(int(dropped[row]), lowest[row], highest[row], buckets[row], counts[row])
        for row in np.flatnonzero(~np.isnan(dropped)).tolist()
    }


def to_digests(table: pa.Table, piece: Piece) -> list[Digest]:
    first_model = table.slice(0, len(table) // len(piece.models))
    keys = tuple(map(Key, *(first_model[name].to_pylist() for name in Key._fields)))
    records = np.column_stack([whole_column(table, name) for name in _RECORD_FIELDS])
    digests = [Digest(keys, own, None, {}) for own in np.split(records, len(piece.models))]
    for row, sketch in _sketches(table).items():
        model, key = divmod(row, len(keys))
        digests[model].sketches[keys[key]] = sketch
    return digests
