"""Writing and reading the three kinds of stored results: estimates, statistics' outputs, and
sums.

The manual gives the columns of the first two. Each row of the sums summarises one `term`, such as
the absolute error, over one piece of work. The term belongs to an `estimator` and a `parameter`,
and to a `versus` if it compares two estimators. For a statistic, the column `estimator` holds
"statistic|estimator". The other columns are these.

- `count` and `mean` are the number of values, and their mean.
- `m2`, `m3` and `m4` are the sums of the second to fourth powers of their deviations from the mean.
- `below` and `above` count the values below and above zero by more than the solvers' tolerance.

If quantiles of the term are needed, the row also has a sketch, which is a small histogram. A
value's bucket is found by writing its bits as an integer that sorts as the values do, and dropping
the last bits.

- `dropped` is the number of bits that were dropped.
- `steps` has a byte for each bucket, which is its distance from the bucket before.
- `sizes` has a byte for each bucket, which is the number of values in it.
- `long_steps` and `long_sizes` list the numbers that are too large for a byte. The byte 255 stands
  for the next item of these lists.
- `lowest` and `highest` are the smallest and the largest value.
"""

import functools
import math
from typing import Any

import numpy as np
import pyarrow as pa

from mcsim.kernels.codes import OK, STATUS_NAMES
from mcsim.study import arrow
from mcsim.study.design import Design
from mcsim.study.entries import procedure_label, truth_of
from mcsim.study.measures.accumulator import Key, Sums
from mcsim.study.measures.quantiles import Sketches
from mcsim.study.pieces import Columns, Piece, Rows


def _required(kind: pa.DataType, *names: str) -> list[pa.Field]:
    """Columns that are declared never to be null, which makes them twice as quick to write."""
    return [pa.field(name, kind, nullable=False) for name in names]


_CELL_FIELDS = _required(arrow.LABEL, "model", "errors") + _required(pa.int64(), "n")
_REPLICATION_FIELDS = _CELL_FIELDS + _required(pa.int64(), "replication")
_RECORD_FIELDS = ("count", "mean", "m2", "m3", "m4", "below", "above")
_WHOLE_NUMBERS = pa.list_(pa.field("element", pa.int64(), nullable=False))
# Small numbers are stored in one byte each. This byte means that the number is too large, and is
# the next item of a separate list.
_LONG = 255
_SUMS_SCHEMA = pa.schema(
    [
        *_CELL_FIELDS,
        *_required(arrow.LABEL, *Key._fields),
        *_required(pa.float64(), *_RECORD_FIELDS),
        pa.field("dropped", pa.int64()),
        pa.field("lowest", pa.float64()),
        pa.field("highest", pa.float64()),
        pa.field("steps", pa.binary()),
        pa.field("long_steps", _WHOLE_NUMBERS),
        pa.field("sizes", pa.binary()),
        pa.field("long_sizes", _WHOLE_NUMBERS),
    ]
)
_OUTPUTS_SCHEMA = pa.schema(
    [
        *_REPLICATION_FIELDS,
        *_required(arrow.LABEL, "statistic"),
        pa.field("estimator", arrow.LABEL),
        *_required(arrow.LABEL, "output"),
        *_required(pa.float64(), "value"),
        pa.field("message", arrow.LABEL),
    ]
)


def _estimates_schema(design: Design) -> pa.Schema:
    fields = _REPLICATION_FIELDS + _required(arrow.LABEL, "estimator")
    labels = {entry.label for entry in design.estimators}
    given = {
        each for group in design.groups for label, each in group.outputs.items() if label in labels
    }
    may_lack_truth = not all(outputs.has_truth for outputs in given) or any(
        np.isnan(design.truths(name)).any() for name in design.coefficients
    )
    fields += [
        pa.field(truth_of(name), pa.float64(), may_lack_truth or name in design.drawn)
        for name in dict.fromkeys([*design.coefficients, *design.drawn])
    ]
    # A built-in method gives an error message only if it fails because of missing values or
    # collinear regressors.
    has_messages = any(entry.may_leave_missing for entry in design.estimators) or any(
        model.transform or model.regressors for model in design.models
    )
    for name in design.output_names:
        kind = pa.int32() if name == "iterations" else pa.float64()
        fields.append(pa.field(name, kind, nullable=any(name not in each.names for each in given)))
    fields += _required(arrow.LABEL, "status")
    return pa.schema(fields + ([pa.field("message", arrow.LABEL)] if has_messages else []))


def schema_of(design: Design, dataset: str) -> pa.Schema:
    if dataset == "estimates":
        return _estimates_schema(design)
    return _SUMS_SCHEMA if dataset == "sums" else _OUTPUTS_SCHEMA


def _along(shape: tuple[int, ...], axis: int, values: Any) -> Any:
    """Expand the values along one axis to a column with a row for each element of this shape."""
    values = np.asarray(values)
    column = np.empty(
        (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])), values.dtype
    )
    column[...] = values[:, None]
    return column.reshape(-1)


@functools.lru_cache(maxsize=8)
def _codes_along(shape: tuple[int, ...], axis: int) -> Any:
    """For a table with a row for each element of an array of this shape, each row's index along
    `axis`. It is cached, since a run uses few shapes."""
    return _along(shape, axis, np.arange(shape[axis], dtype=np.int32))


def _labels_along(shape: tuple[int, ...], axis: int, texts: list[Any]) -> pa.Array:
    codes = _codes_along(shape, axis)
    is_plain = None not in texts and len(set(texts)) == len(texts)
    return (arrow.labels if is_plain else arrow.labels_at)(codes, texts)


def _cell_columns(piece: Piece, shape: tuple[int, ...], axis: int) -> dict[str, pa.Array]:
    count = math.prod(shape)
    return {
        "model": _labels_along(shape, axis, list(piece.models)),
        "errors": _labels_along((1, count), 0, [piece.errors]),
        "n": arrow.numbers(np.full(count, piece.n, np.int64)),
    }


def _replication_columns(piece: Piece, rows: Rows, labels: list[str]) -> dict[str, pa.Array]:
    """The columns, such as model and replication, that the tables of estimates and of outputs
    share. `labels` names the estimator or statistic of each block of rows."""
    shape = len(labels), len(piece.models), piece.stop - piece.start
    columns = _cell_columns(piece, shape, 1)
    replications = np.arange(piece.start, piece.stop, dtype=np.int64)
    columns["replication"] = arrow.numbers(_along(shape, 2, replications))
    if raised := {place: text for place, text in rows.messages.items() if place[0] in labels}:
        texts, codes, owners = dict[str, int](), np.full(shape, -1, np.int32), np.array(labels)
        for (label, model, replication), text in raised.items():
            codes[owners == label, model, replication] = texts.setdefault(text, len(texts))
        columns["message"] = arrow.labels(codes.clip(0), list(texts), codes >= 0)
    return columns


def _filled_out(columns: dict[str, pa.Array], schema: pa.Schema) -> pa.Table:
    """A table with this schema, which has nulls in the columns that are not given."""
    count = len(columns["n"])
    arrays = [columns[f.name] if f.name in columns else pa.nulls(count, f.type) for f in schema]
    return pa.Table.from_arrays(arrays, schema=schema)


def _shape(piece: Piece) -> tuple[int, int, int]:
    return len(piece.procedures), len(piece.models), piece.stop - piece.start


def _truth_columns(piece: Piece, design: Design, schema: pa.Schema) -> dict[str, pa.Array]:
    shape, cells, columns = _shape(piece), piece.cells_in(design), {}
    model = design.model_named(piece.models[0])
    names = [name.removeprefix("true_") for name in schema.names if name.startswith("true_")]
    outputs = design.outputs_for(model) if names else {}
    # A true value that differs between replications is already stored with each replication's
    # results.
    for name in (name for name in names if name not in model.drawn):
        truths = design.truths(name)[cells]
        is_judged = [outputs[label].knows(name) for label in piece.procedures]
        known = np.outer(is_judged, ~np.isnan(truths))
        columns[truth_of(name)] = arrow.numbers(
            _along(shape, 1, truths), None if known.all() else known.repeat(shape[2])
        )
    return columns


def _estimates_table(piece: Piece, rows: Rows, design: Design, schema: pa.Schema) -> pa.Table:
    """The table of estimates from one piece of work, ordered by estimator, model and replication.

    NaN marks a failed fit, and null marks something that the estimator does not give.
    """
    shape, labels = _shape(piece), list(piece.procedures)
    columns = _replication_columns(piece, rows, labels) | _truth_columns(piece, design, schema)
    columns["estimator"] = _labels_along(shape, 0, labels)
    statuses = np.stack([rows.columns[label, "status"] for label in labels], dtype=np.int32)
    columns["status"] = arrow.labels(statuses, STATUS_NAMES)
    for name in (name for name in schema.names if name not in columns):
        found = [rows.columns.get((label, name)) for label in labels]
        if given := [values for values in found if values is not None]:
            stacked = np.stack([given[0] if values is None else values for values in found])
            is_given = [values is not None for values in found]
            columns[name] = arrow.numbers(
                stacked, None if all(is_given) else _along(shape, 0, is_given)
            )
    return _filled_out(columns, schema)


def _outputs_table(piece: Piece, rows: Rows, design: Design) -> pa.Table:
    """The table of statistics' outputs from one piece of work, ordered by statistic, output, model
    and replication."""
    sources = [each for each in rows.columns if each[0] in piece.procedures and each[1] != "status"]
    labels, shape = [label for label, _ in sources], (len(sources), *_shape(piece)[1:])
    columns = _replication_columns(piece, rows, labels)
    for position, name in enumerate(("statistic", "estimator")):
        entries = [design.procedures()[label][position] for label in labels]
        columns[name] = _labels_along(shape, 0, [entry and entry.label for entry in entries])
    columns["output"] = _labels_along(shape, 0, [name for _, name in sources])
    columns["value"] = arrow.numbers(np.stack([rows.columns[source] for source in sources]))
    return _filled_out(columns, _OUTPUTS_SCHEMA)


def _sums_table(piece: Piece, sums: Sums) -> pa.Table:
    """The table of sums from one piece of work, with a row for each model and summed quantity."""
    shape, sketches = sums.records.shape[:2], sums.order
    assert isinstance(sketches, Sketches)
    columns = _cell_columns(piece, shape, 0)
    for name, texts in zip(Key._fields, zip(*sums.keys, strict=True), strict=True):
        columns[name] = _labels_along(shape, 1, list(texts))
    columns |= {name: arrow.numbers(sums.records[..., i]) for i, name in enumerate(_RECORD_FIELDS)}
    ranked = set(sums.ranked)
    is_sketched = _along(shape, 1, [key in ranked for key in sums.keys])

    def spread(values: Any) -> Any:
        whole = np.zeros(len(is_sketched), values.dtype)
        whole[is_sketched] = values
        return whole

    for name in ("dropped", "lowest", "highest"):
        columns[name] = arrow.numbers(spread(getattr(sketches, name)), is_sketched)
    starts = np.append(0, spread(np.diff(sketches.offsets))).cumsum()
    # Each histogram bucket is stored as its difference from the one before, which nearly always
    # fits in a byte.
    steps = np.diff(sketches.buckets, prepend=0)
    firsts = sketches.offsets[:-1][np.diff(sketches.offsets) > 0]
    steps[firsts] = sketches.buckets[firsts]
    for name, numbers in (("steps", steps), ("sizes", sketches.counts)):
        (long,) = (numbers.view(np.uint64) >= _LONG).nonzero()
        short = numbers.astype(np.uint8)
        short[long] = _LONG
        columns[name] = arrow.binaries(short, starts, is_sketched)
        columns[f"long_{name}"] = arrow.lists(
            numbers[long], long.searchsorted(starts), _WHOLE_NUMBERS, is_sketched
        )
    return _filled_out(columns, _SUMS_SCHEMA)


def table_of(
    dataset: str, schema: pa.Schema, design: Design, piece: Piece, rows: Rows, sums: Sums
) -> pa.Table:
    """Build the table that stores one piece of work in `dataset`, which is "estimates", "outputs"
    or "sums". The design must include the piece's cells."""
    if dataset == "estimates":
        return _estimates_table(piece, rows, design, schema)
    return _sums_table(piece, sums) if dataset == "sums" else _outputs_table(piece, rows, design)


def widened(piece: Piece, table: pa.Table, design: Design, schema: pa.Schema) -> pa.Table:
    """Convert a stored table to the columns that the study has now.

    Folders in format 1 have 0 for iterations that were not counted, and those become null.
    """
    if schema == _SUMS_SCHEMA:
        return _sums_table(piece, to_sums(table, piece))
    columns = {name: table[name] for name in table.column_names}
    columns |= _truth_columns(piece, design, schema)
    uncounted = {entry.label for entry in design.estimators if "iterations" not in entry.gives}
    if "iterations" in columns and uncounted.intersection(piece.procedures):
        given = _along(_shape(piece), 0, [label not in uncounted for label in piece.procedures])
        counts = np.nan_to_num(arrow.column(table, "iterations")).astype(np.int32)
        columns["iterations"] = arrow.numbers(counts, given)
    if piece.messages and "message" in schema.names and "message" not in columns:
        rows = Rows({}, _messages_of(table, piece), {})
        columns |= _replication_columns(piece, rows, list(piece.procedures))
    return _filled_out(columns, schema)


def rows_of(piece: Piece, table: pa.Table) -> pa.Table:
    """Select the rows of a table that belong to the models, estimators and statistics of this piece
    of work."""
    models, labels = set(piece.models), {"", *piece.procedures}
    kept = arrow.lookup(table, "model", models.__contains__)
    if "statistic" in table.column_names:
        run = piece.stop - piece.start
        names = (
            arrow.lookup(table, name, lambda text: text)[::run]
            for name in ("statistic", "estimator")
        )
        kept &= np.repeat([label in labels for label in map(procedure_label, *names)], run)
    else:
        for name in {"estimator", "versus"}.intersection(table.column_names):
            kept &= arrow.lookup(table, name, labels.__contains__)
    return table.filter(arrow.numbers(kept))


def columns_to_read(dataset: str, outputs: set[str]) -> list[str]:
    """The columns that `to_columns` needs, to give these outputs."""
    return (
        ["status", *outputs]
        if dataset == "estimates"
        else ["statistic", "estimator", "output", "value"]
    )


def to_columns(table: pa.Table, piece: Piece) -> Columns:
    """Convert a piece's stored estimates or outputs to an array for each procedure and output."""
    shape, columns = _shape(piece), Columns()
    if "statistic" in table.column_names:
        columns |= {(label, "status"): np.full(shape[1:], OK) for label in piece.procedures}
        for index, values in enumerate(arrow.column(table, "value").reshape(-1, *shape[1:])):
            statistic, estimator, name = (
                table[key][index * values.size].as_py()
                for key in ("statistic", "estimator", "output")
            )
            columns[procedure_label(statistic, estimator), name] = values
        return columns
    codes = {name: code for code, name in enumerate(STATUS_NAMES)}
    for name in table.column_names:
        is_status = name == "status"
        values = (
            arrow.lookup(table, name, lambda text: codes.get(text, OK))
            if is_status
            else arrow.column(table, name)
        )
        for label, own in zip(piece.procedures, values.reshape(shape), strict=True):
            columns[label, name] = own
    return columns


def _messages_of(table: pa.Table, piece: Piece) -> dict[tuple[str, int, int], str]:
    """The messages of a piece's estimates or outputs, as `Rows` holds them."""
    shape, messages = (-1, *_shape(piece)[1:]), dict[tuple[str, int, int], str]()
    if not piece.messages:
        return messages
    if "message" in table.column_names:
        texts = arrow.lookup(table, "message", lambda text: text or "").reshape(shape)
    else:  # Without that column, a piece has one message for the failures of a model's estimator.
        texts = np.full(_shape(piece), "", object)
        for model, label, text in piece.messages:
            texts[piece.procedures.index(label), piece.models.index(model)] = text
        texts[~arrow.lookup(table, "status", lambda text: text == "failed").reshape(shape)] = ""
    labels = list(piece.procedures)
    if "statistic" in table.column_names:
        owners = (arrow.lookup(table, k, lambda text: text) for k in ("statistic", "estimator"))
        labels = [*map(procedure_label, *(each[:: texts[0].size] for each in owners))]
    for run, row, replication in np.argwhere(texts != "").tolist():
        messages[labels[run], row, replication] = str(texts[run, row, replication])
    return messages


def to_rows(table: pa.Table, piece: Piece) -> Rows:
    """All that a piece's stored estimates or outputs hold."""
    numbers = table
    if "statistic" not in table.column_names:
        labels = {"model", "errors", "n", "replication", "estimator", "message"}
        numbers = table.select([name for name in table.column_names if name not in labels])
    series = len(piece.models) * (piece.stop - piece.start)
    seconds = {k: each * series for k, each in zip(piece.procedures, piece.seconds, strict=True)}
    return Rows(to_columns(numbers, piece), _messages_of(table, piece), seconds)


def relabelled_sums(table: pa.Table, piece: Piece, labels: dict[str, str]) -> pa.Table:
    """Stored sums as those of a piece with other labels. `labels` has each procedure's new one."""

    def renamed(keys: tuple[Key, ...]) -> tuple[Key, ...]:
        return tuple(
            key._replace(estimator=labels[key.estimator], versus=labels.get(key.versus, ""))
            for key in keys
        )

    sums = to_sums(table, piece)
    return _sums_table(piece, sums._replace(keys=renamed(sums.keys), ranked=renamed(sums.ranked)))


def _buckets_and_counts(table: pa.Table) -> tuple[Any, Any, Any]:
    """Decode the stored histograms. Returns all their buckets end to end, the buckets' counts, and
    the offset at which each row's begin."""
    # Folders in format 2 store the buckets themselves, and not their differences.
    if "buckets" in table.column_names:
        buckets, starts = arrow.items_of(table["buckets"])
        return buckets, arrow.items_of(table["counts"])[0], starts
    found = []
    for name in ("steps", "sizes"):
        short, starts = arrow.items_of(table[name])
        found.append(numbers := short.astype(np.int64))
        numbers[short == _LONG] = arrow.items_of(table[f"long_{name}"])[0]
    # The cumulative sum may overflow, but the overflow cancels when two of its values are
    # subtracted.
    sums = np.append(0, found[0].cumsum())
    return sums[1:] - sums[starts[:-1]].repeat(np.diff(starts)), found[1], starts


def to_sums(table: pa.Table, piece: Piece) -> Sums:
    first_model = table.slice(0, len(table) // len(piece.models))
    keys = tuple(map(Key, *(first_model[name].to_pylist() for name in Key._fields)))
    records = np.column_stack([arrow.column(table, name) for name in _RECORD_FIELDS])
    records = records.reshape(len(piece.models), len(keys), -1)
    # Folders in format 1 store no histograms.
    if "dropped" not in table.column_names:
        return Sums(keys, records, (), Sketches.empty(0))
    dropped, lowest, highest = (
        arrow.column(table, name) for name in ("dropped", "lowest", "highest")
    )
    buckets, counts, offsets = _buckets_and_counts(table)
    (rows,) = (~np.isnan(dropped)).nonzero()
    ranked = tuple(keys[row] for row in rows[rows < len(keys)])
    starts = np.append(offsets[rows], offsets[-1])
    sketches = Sketches(
        dropped[rows].astype(np.int64), starts, buckets, counts, lowest[rows], highest[rows]
    )
    return Sums(keys, records, ranked, sketches)
