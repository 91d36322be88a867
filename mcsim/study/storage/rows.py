"""A piece's rows as a table, and back. They run by procedure, then model, then replication."""

import math

import numpy as np
import pyarrow as pa

from mcsim.kernels.status import STATUS_NAMES
from mcsim.study import arrow
from mcsim.study.design import Design
from mcsim.study.pieces import Columns, Piece, Rows
from mcsim.study.storage.schemas import CELL_FIELDS, cell_columns, fill_out, required, whole_column


def estimates_schema(design: Design) -> pa.Schema:
    fields = CELL_FIELDS + required(pa.int64(), "replication") + required(arrow.LABEL, "estimator")
    models = [family[0] for family in design.families]
    lacks_truth = not all(
        e.has_truth_in(model) for model in models for e in design.estimators_for(model)
    )
    lacks_truth |= any(model.description for model in models)  # its names are not another's
    fields += [pa.field(f"true_{name}", pa.float64(), lacks_truth) for name in design.coefficients]
    has_users = any(entry.call for entry in design.estimators)
    for name in design.output_names:
        is_count = name == "iterations"
        fields.append(
            pa.field(name, pa.int32(), has_users) if is_count else pa.field(name, pa.float64())
        )
    fields += required(arrow.LABEL, "status")
    return pa.schema(fields + ([pa.field("message", arrow.LABEL)] if has_users else []))


def _along(piece: Piece, axis: int, values: np.ndarray) -> np.ndarray:
    """For each row, the value of its procedure (axis 0), model (1) or replication (2)."""
    shape = len(piece.procedures), len(piece.models), piece.stop - piece.start
    return np.tile(values.repeat(math.prod(shape[axis + 1 :])), math.prod(shape[:axis]))


def _messages_column(piece: Piece, rows: Rows) -> pa.Array:
    shape = len(piece.procedures), len(piece.models), piece.stop - piece.start
    texts, codes = dict[str, int](), np.full(shape, -1, np.int32)
    for (label, *place), text in rows.messages.items():
        if label in piece.procedures:
            codes[piece.procedures.index(label), *place] = texts.setdefault(text, len(texts))
    return arrow.labels(codes.clip(0), list(texts), codes >= 0)


def _output_column(piece: Piece, rows: Rows, name: str) -> pa.Array | None:
    """NaN is a failed fit, and null is something that the procedure does not give."""
    found = [rows.columns.get((label, name)) for label in piece.procedures]
    example = next((values for values in found if values is not None), None)
    if example is None:
        return None
    given = np.array([values is not None for values in found])
    stacked = np.stack([example if values is None else values for values in found])
    return arrow.numbers(stacked, None if given.all() else _along(piece, 0, given))


def _truth_columns(piece: Piece, design: Design, schema: pa.Schema) -> dict[str, pa.Array]:
    by_label = {model.label: model for model in design.models}
    models, entries = (
        [by_label[label] for label in piece.models],
        {e.label: e for e in design.estimators},
    )
    if not any(name.startswith("true_") for name in schema.names):
        return {}
    known = np.array([entries[label].has_truth_in(models[0]) for label in piece.procedures])
    errors = next(entry for entry in design.errors if entry.label == piece.errors)

    def column(name: str) -> pa.Array:
        truths = np.array([design.truth(model, errors, name) for model in models], float)
        exists = ~np.isnan(truths)
        if known.all() and exists.all():
            return arrow.numbers(_along(piece, 1, truths))
        return arrow.numbers(
            _along(piece, 1, truths), _along(piece, 0, known) & _along(piece, 1, exists)
        )

    return {name: column(name[5:]) for name in schema.names if name.startswith("true_")}


def estimates_table(piece: Piece, rows: Rows, design: Design, schema: pa.Schema) -> pa.Table:
    """`design` has the piece's models, and perhaps others."""
    columns = cell_columns(piece, _along(piece, 1, np.arange(len(piece.models), dtype=np.int32)))
    columns["replication"] = arrow.numbers(
        _along(piece, 2, np.arange(piece.start, piece.stop, dtype=np.int64))
    )
    procedures = np.arange(len(piece.procedures), dtype=np.int32)
    columns["estimator"] = arrow.labels(_along(piece, 0, procedures), piece.procedures)
    statuses = np.stack([rows.columns[label, "status"] for label in piece.procedures])
    columns["status"] = arrow.labels(statuses, STATUS_NAMES)
    columns |= _truth_columns(piece, design, schema)
    for name in design.output_names:
        if (column := _output_column(piece, rows, name)) is not None:
            columns[name] = column
    if any(label in piece.procedures for label, _, _ in rows.messages):
        columns["message"] = _messages_column(piece, rows)
    return fill_out(columns, schema, piece.fits)


def widened(piece: Piece, table: pa.Table, design: Design, schema: pa.Schema) -> pa.Table:
    """With the study's present columns. Format 1 has 0 for iterations that were not counted."""
    columns = {name: table[name] for name in table.column_names}
    columns |= _truth_columns(piece, design, schema)
    uncounted = {entry.label for entry in design.estimators if "iterations" not in entry.gives}
    if "iterations" in columns and uncounted.intersection(piece.procedures):
        given = _along(piece, 0, np.array([label not in uncounted for label in piece.procedures]))
        counts = np.nan_to_num(whole_column(table, "iterations")).astype(np.int32)
        columns["iterations"] = arrow.numbers(counts, given)
    return fill_out(columns, schema, len(table))


def _status_codes(labels: pa.DictionaryArray) -> np.ndarray:
    codes = np.array([STATUS_NAMES.index(name) for name in labels.dictionary.to_pylist()], np.int8)
    return codes.take(arrow.to_numpy(labels.indices))


def to_columns(table: pa.Table, piece: Piece) -> Columns:
    shape, columns = (len(piece.procedures), len(piece.models), piece.stop - piece.start), {}
    for name in table.column_names:
        if name == "status":
            values = np.concatenate([_status_codes(labels) for labels in table[name].chunks])
        else:
            values = whole_column(table, name)
        for label, own in zip(piece.procedures, values.reshape(shape), strict=True):
            columns[label, name] = own
    return columns
