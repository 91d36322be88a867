"""Outputs as a table, and back. Rows run by procedure, output, model and replication."""

import numpy as np
import pyarrow as pa

from mcsim.kernels.status import OK
from mcsim.study import arrow
from mcsim.study.design import Design, procedure_label
from mcsim.study.pieces import Columns, Piece, Rows
from mcsim.study.storage.schemas import CELL_FIELDS, cell_columns, fill_out, required, whole_column

OUTPUTS_SCHEMA = pa.schema(
    [
        *CELL_FIELDS,
        *required(pa.int64(), "replication"),
        *required(arrow.LABEL, "statistic"),
        pa.field("estimator", arrow.LABEL),
        *required(arrow.LABEL, "output"),
        *required(pa.float64(), "value"),
        pa.field("message", arrow.LABEL),
    ]
)
OUTPUTS_READ = ["statistic", "estimator", "output", "value"]


def _repeated(texts: list[str | None], times: int) -> pa.Array:
    distinct = [text for text in dict.fromkeys(texts) if text is not None]
    codes = np.array([-1 if text is None else distinct.index(text) for text in texts], np.int32)
    return arrow.labels(codes.clip(0).repeat(times), distinct, (codes >= 0).repeat(times))


def outputs_table(piece: Piece, rows: Rows, design: Design) -> pa.Table:
    sources = [
        (label, name)
        for label, name in rows.columns
        if label in piece.procedures and name != "status"
    ]
    shape = len(sources), len(piece.models), piece.stop - piece.start
    each, procedures = shape[1] * shape[2], design.procedures()
    columns = cell_columns(
        piece, np.tile(np.arange(shape[1], dtype=np.int32).repeat(shape[2]), shape[0])
    )
    columns["replication"] = arrow.numbers(
        np.tile(np.arange(piece.start, piece.stop, dtype=np.int64), shape[0] * shape[1])
    )
    for position, name in enumerate(("statistic", "estimator")):
        entries = [procedures[label][position] for label, _ in sources]
        columns[name] = _repeated([entry.label if entry else None for entry in entries], each)
    columns["output"] = _repeated([name for _, name in sources], each)
    columns["value"] = arrow.numbers(np.stack([rows.columns[source] for source in sources]))
    if raised := {
        place: text for place, text in rows.messages.items() if place[0] in piece.procedures
    }:
        texts, codes = dict[str, int](), np.full(shape, -1, np.int32)
        labels = np.array([label for label, _ in sources])
        for (label, model, replication), text in raised.items():
            codes[labels == label, model, replication] = texts.setdefault(text, len(texts))
        columns["message"] = arrow.labels(codes.clip(0), list(texts), codes >= 0)
    return fill_out(columns, OUTPUTS_SCHEMA, shape[0] * each)


def outputs_to_columns(table: pa.Table, piece: Piece) -> Columns:
    shape = len(piece.models), piece.stop - piece.start
    columns: Columns = {
        (label, "status"): np.full(shape, OK, np.int8) for label in piece.procedures
    }
    for index, values in enumerate(whole_column(table, "value").reshape(-1, *shape)):
        statistic, estimator, name = (
            table[key][index * values.size].as_py() for key in OUTPUTS_READ[:3]
        )
        columns[procedure_label(statistic, estimator), name] = values
    return columns
