"""The columns of a part: one piece's rows or sums as a table, and back."""

import math

import numpy as np
import pyarrow as pa

from mcsim.kernels.status import STATUS_NAMES
from mcsim.kernels.sums import RECORD_SIZE
from mcsim.study import arrow
from mcsim.study.design import Design
from mcsim.study.measures.sums import Sums
from mcsim.study.measures.terms import Key
from mcsim.study.pieces import Columns, Piece, Rows

_RECORD_FIELDS = ("count", "mean", "m2", "m3", "m4", "below", "above")
_COUNTS = ("iterations",)


def schema_of(design: Design) -> pa.Schema:
    """Columns that cannot be null say so, which makes them twice as quick to write."""

    def required(kind: pa.DataType, *names: str) -> list[pa.Field]:
        return [pa.field(name, kind, nullable=False) for name in names]

    fields = required(arrow.LABEL, "model", "errors") + required(pa.int64(), "n")
    if design.summary_only:
        return pa.schema(
            fields + required(arrow.LABEL, *Key._fields) + required(pa.float64(), *_RECORD_FIELDS)
        )
    fields += required(pa.int64(), "replication") + required(arrow.LABEL, "estimator")
    fields += required(pa.float64(), *(f"true_{name}" for name in design.coefficients))
    for name in design.output_names:
        fields += required(pa.int32(), name) if name in _COUNTS else [pa.field(name, pa.float64())]
    fields += required(arrow.LABEL, "status")
    has_users = any(entry.call for entry in design.estimators)
    return pa.schema(fields + ([pa.field("message", arrow.LABEL)] if has_users else []))


def fill_out(columns: dict[str, pa.Array], schema: pa.Schema, count: int) -> pa.Table:
    """A true coefficient that is not there is zero, and anything else is null."""

    def column(field: pa.Field) -> pa.Array:
        if field.name in columns:
            return columns[field.name]
        if field.name.startswith("true_"):
            return arrow.numbers(np.zeros(count))
        return pa.nulls(count, field.type)

    return pa.Table.from_arrays([column(field) for field in schema], schema=schema)


def _cell_columns(piece: Piece, model: np.ndarray) -> dict[str, pa.Array]:
    return {
        "model": arrow.labels(model, piece.models),
        "errors": arrow.labels(np.zeros(len(model), np.int32), [piece.errors]),
        "n": arrow.numbers(np.full(len(model), piece.n, np.int64)),
    }


def _messages_column(rows: Rows) -> pa.Array:
    texts, codes = dict[str, int](), np.full(rows.columns["status"].shape, -1, np.int32)
    for place, text in rows.messages.items():
        codes[place] = texts.setdefault(text, len(texts))
    return arrow.labels(codes.clip(0), list(texts), codes >= 0)


def rows_table(piece: Piece, rows: Rows, design: Design, schema: pa.Schema) -> pa.Table:
    """`design` is the piece's own. Rows run by estimator, then model, then replication."""
    shape = rows.columns["status"].shape

    def along(axis: int, values: np.ndarray) -> np.ndarray:
        return np.tile(values.repeat(math.prod(shape[axis + 1 :])), math.prod(shape[:axis]))

    replications = np.arange(piece.start, piece.stop, dtype=np.int64)
    estimators, models = (np.arange(count, dtype=np.int32) for count in shape[:2])
    columns = _cell_columns(piece, along(1, models))
    columns["replication"] = arrow.numbers(along(2, replications))
    columns["estimator"] = arrow.labels(along(0, estimators), piece.estimators)
    columns["status"] = arrow.labels(rows.columns["status"], STATUS_NAMES)
    entries = [model for model in design.models if model.label in piece.models]
    for name in design.coefficients:
        truths = np.array([model.coefficient(name) for model in entries])
        columns[f"true_{name}"] = arrow.numbers(along(1, truths))
    # NaN is a failed fit, and null is something that the estimator does not give.
    declared = [design.outputs(entry, entries[0]).names for entry in design.estimators]
    for name in rows.columns.keys() - {"status"}:
        given = np.array([name in names for names in declared])
        columns[name] = arrow.numbers(rows.columns[name], None if given.all() else along(0, given))
    if rows.messages:
        columns["message"] = _messages_column(rows)
    return fill_out(columns, schema, piece.fits)


def _status_codes(labels: pa.DictionaryArray) -> np.ndarray:
    codes = np.array([STATUS_NAMES.index(name) for name in labels.dictionary.to_pylist()], np.int8)
    return codes.take(arrow.to_numpy(labels.indices))


def _whole_column(table: pa.Table, name: str) -> np.ndarray:
    arrays = [*map(_status_codes if name == "status" else arrow.to_numpy, table[name].chunks)]
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def to_columns(table: pa.Table, piece: Piece) -> Columns:
    shape = len(piece.estimators), len(piece.models), piece.stop - piece.start
    return {name: _whole_column(table, name).reshape(shape) for name in table.column_names}


def sums_table(piece: Piece, sums: Sums, schema: pa.Schema) -> pa.Table:
    model, key = np.divmod(np.arange(len(piece.models) * len(sums.keys)), len(sums.keys))
    columns = _cell_columns(piece, model)
    for name, values in zip(Key._fields, zip(*sums.keys, strict=True), strict=True):
        texts, codes = np.unique(values, return_inverse=True)
        columns[name] = arrow.labels(codes[key], texts.tolist())
    columns |= {name: arrow.numbers(sums.records[..., i]) for i, name in enumerate(_RECORD_FIELDS)}
    return fill_out(columns, schema, len(model))


def to_sums(table: pa.Table, piece: Piece) -> Sums:
    first_model = table.slice(0, len(table) // len(piece.models))
    keys = tuple(map(Key, *(first_model[name].to_pylist() for name in Key._fields)))
    fields = [_whole_column(table, name) for name in _RECORD_FIELDS]
    return Sums(keys, np.column_stack(fields).reshape(len(piece.models), len(keys), RECORD_SIZE))
