"""The columns of a part: one piece's output as a table, and back."""

import math

import numpy as np
import pyarrow as pa

from mcsim.kernels.central_moments import RECORD_SIZE
from mcsim.kernels.status import STATUS_NAMES
from mcsim.study import arrow
from mcsim.study.design import Design, true_coefficient
from mcsim.study.pieces import Piece
from mcsim.study.sums import Columns, Key, Sums
from mcsim.study.worker import Output

_RECORD_FIELDS = ("count", "mean", "m2", "m3", "m4", "below", "above")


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
    estimated = design.parameters + [f"se_{name}" for name in design.coefficients]
    estimated += ["criterion"] if design.criterion_lags else []
    fields += [pa.field(name, pa.float64()) for name in estimated]
    fields += required(pa.int32(), "iterations") + required(arrow.LABEL, "status")
    has_users = any(entry.call for entry in design.estimators)
    return pa.schema(fields + ([pa.field("message", arrow.LABEL)] if has_users else []))


def fill_out(columns: dict[str, pa.Array], schema: pa.Schema, count: int) -> pa.Table:
    """A true coefficient that is not there is zero, and anything else is null."""
    arrays = [
        columns[field.name]
        if field.name in columns
        else arrow.numbers(np.zeros(count))
        if field.name.startswith("true_")
        else pa.nulls(count, field.type)
        for field in schema
    ]
    return pa.Table.from_arrays(arrays, schema=schema)


def _cell_columns(piece: Piece, model: np.ndarray) -> dict[str, pa.Array]:
    return {
        "model": arrow.labels(model, piece.models),
        "errors": arrow.labels(np.zeros(len(model), np.int32), [piece.errors]),
        "n": arrow.numbers(np.full(len(model), piece.n, np.int64)),
    }


def to_table(output: Output, design: Design, schema: pa.Schema) -> pa.Table:
    """`design` is the piece's own. Rows run by estimator, then model, then replication."""
    piece = output.piece
    if output.columns is None:
        assert output.sums is not None
        return _sums_table(piece, output.sums, schema)
    shape = output.columns["status"].shape

    def along(axis: int, values: np.ndarray) -> np.ndarray:
        return np.tile(values.repeat(math.prod(shape[axis + 1 :])), math.prod(shape[:axis]))

    columns = _cell_columns(piece, along(1, np.arange(shape[1], dtype=np.int32)))
    columns["replication"] = arrow.numbers(
        along(2, np.arange(piece.start, piece.stop, dtype=np.int64))
    )
    columns["estimator"] = arrow.labels(
        along(0, np.arange(shape[0], dtype=np.int32)), piece.estimators
    )
    columns["status"] = arrow.labels(output.columns["status"], STATUS_NAMES)
    models = [model for model in design.models if model.label in piece.models]
    for name in design.coefficients:
        truths = np.array([true_coefficient(model, name) for model in models])
        columns[f"true_{name}"] = arrow.numbers(along(1, truths))
    # NaN is a failed fit, and null is something that the estimator does not give.
    for name, values in output.columns.items():
        given = np.array(
            [
                name in ("iterations", "criterion")
                or name in (estimated := entry.parameters(models[0].order))
                or (entry.has_se and name.removeprefix("se_") in estimated)
                for entry in design.estimators
            ]
        )
        if name != "status":
            columns[name] = arrow.numbers(values, None if given.all() else along(0, given))
    if output.messages:
        texts, codes = dict[str, int](), np.full(shape, -1, np.int32)
        for place, text in output.messages.items():
            codes[place] = texts.setdefault(text, len(texts))
        columns["message"] = arrow.labels(codes.clip(0), list(texts), codes >= 0)
    return fill_out(columns, schema, piece.fits)


def to_columns(table: pa.Table, piece: Piece) -> Columns:
    shape = len(piece.estimators), len(piece.models), piece.stop - piece.start
    columns = {}
    for name in table.column_names:
        chunks = table[name].chunks
        if name == "status":
            codes = [
                np.array([*map(STATUS_NAMES.index, chunk.dictionary.to_pylist())], np.int8)
                for chunk in chunks
            ]
            values = [
                code.take(arrow.to_numpy(chunk.indices))
                for code, chunk in zip(codes, chunks, strict=True)
            ]
        else:
            values = [arrow.to_numpy(chunk) for chunk in chunks]
        columns[name] = (values[0] if len(values) == 1 else np.concatenate(values)).reshape(shape)
    return columns


def _sums_table(piece: Piece, sums: Sums, schema: pa.Schema) -> pa.Table:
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
    fields = [
        np.concatenate([arrow.to_numpy(chunk) for chunk in table[name].chunks])
        for name in _RECORD_FIELDS
    ]
    return Sums(keys, np.column_stack(fields).reshape(len(piece.models), len(keys), RECORD_SIZE))
