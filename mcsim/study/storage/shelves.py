"""Where each shelf of procedures is stored, and in what columns."""

import pyarrow as pa

from mcsim.study.design import ESTIMATES, Design
from mcsim.study.measures.digest import Digest
from mcsim.study.pieces import Piece, Rows
from mcsim.study.storage.outputs import OUTPUTS_SCHEMA, outputs_table
from mcsim.study.storage.rows import estimates_schema, estimates_table
from mcsim.study.storage.sums import SUMS_SCHEMA, sums_table


def schema_of(design: Design, shelf: str) -> pa.Schema:
    if design.summary_only:
        return SUMS_SCHEMA
    return estimates_schema(design) if shelf == ESTIMATES else OUTPUTS_SCHEMA


def table_of(
    design: Design,
    shelf: str,
    schema: pa.Schema,
    piece: Piece,
    rows: Rows | None,
    digests: list[Digest],
) -> pa.Table:
    if rows is None:
        return sums_table(piece, digests)
    return (
        estimates_table(piece, rows, design, schema)
        if shelf == ESTIMATES
        else outputs_table(piece, rows, design)
    )
