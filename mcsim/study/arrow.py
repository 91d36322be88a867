"""NumPy to Arrow and back, by their buffers.

pyarrow's own conversions import pandas where it is installed, which takes longer than most runs.
"""

import collections
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

LABEL = pa.dictionary(pa.int32(), pa.string())
_TYPES = {np.dtype(kind): pa.from_numpy_dtype(kind) for kind in ("f8", "i8", "i4", "bool")}


@dataclass(frozen=True)
class LongTable:
    """A table that is too long to hold in memory, as the paired comparisons of many estimators can
    be. Each call of `slices` reads or computes its rows again, in order, a slice at a time."""

    slices: Callable[[], Iterator[pa.Table]]


def slices(table: pa.Table | LongTable) -> Iterator[pa.Table]:
    return table.slices() if isinstance(table, LongTable) else iter([table])


def mapped(table: pa.Table | LongTable, change: Callable[[pa.Table], pa.Table]) -> Any:
    """Apply a change that treats each row by itself. A long table is changed as it is read."""
    if isinstance(table, LongTable):
        return LongTable(lambda: map(change, table.slices()))
    return change(table)


def in_memory(table: pa.Table | LongTable) -> pa.Table:
    return pa.concat_tables(table.slices()) if isinstance(table, LongTable) else table


def _bits(flags: NDArray[np.bool_]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _flags(bits: pa.Buffer) -> NDArray[Any]:
    return np.unpackbits(np.frombuffer(bits, np.uint8), bitorder="little").view(bool)


def numbers(values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> pa.Array:
    values = np.ascontiguousarray(values).ravel()
    data = _bits(values) if values.dtype == bool else pa.py_buffer(values)
    validity = None if valid is None or valid.all() else _bits(valid.ravel())
    return pa.Array.from_buffers(_TYPES[values.dtype], len(values), [validity, data])


def measures(values: NDArray[np.float64]) -> pa.Array:
    """An Arrow array of doubles, with null in place of NaN."""
    return numbers(values, ~np.isnan(values))


def strings(texts: Sequence[str | None]) -> pa.Array:
    encoded = [(text or "").encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    validity = _bits(np.array([text is not None for text in texts])) if None in texts else None
    buffers = [validity, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def labels(
    codes: NDArray[Any], texts: Sequence[str], valid: NDArray[np.bool_] | None = None
) -> pa.Array:
    indices = numbers(codes.astype(np.int32, copy=False), valid)
    return pa.DictionaryArray.from_arrays(indices, strings(texts), safe=False)


def labels_at(codes: NDArray[Any], texts: Sequence[str | None]) -> pa.Array:
    """A dictionary-encoded column that has `texts[code]` in each row. Texts may repeat or be
    None."""
    places = {text: i for i, text in enumerate(t for t in dict.fromkeys(texts) if t is not None)}
    own = np.array([-1 if text is None else places[text] for text in texts], np.int32)[codes]
    return labels(own.clip(0), list(places), own >= 0)


def decoded(table: pa.Table) -> pa.Table:
    """The table with plain strings in place of dictionary-encoded ones."""
    fields = [
        f.with_type(pa.string()) if pa.types.is_dictionary(f.type) else f for f in table.schema
    ]
    return table if fields == list(table.schema) else table.cast(pa.schema(fields))


def with_no_empty_dictionary(table: pa.Table) -> pa.Table:
    """The table with an unused label in each column of labels that has none.

    fastparquet cannot read a column whose dictionary is empty.
    """
    for place, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type) and table[place].null_count == len(table):
            codes = np.zeros(len(table), np.int32)
            table = table.set_column(place, field, labels(codes, [""], codes > 0))
    return table


def to_numpy(array: pa.Array) -> NDArray[Any]:
    """An Arrow array of numbers as a NumPy array, with NaN for null."""
    kind = next(name for name, arrow_type in _TYPES.items() if arrow_type == array.type)
    validity, data = array.buffers()
    span = slice(array.offset, array.offset + len(array))
    values = (_flags(data) if kind == np.bool_ else np.frombuffer(data, kind, span.stop))[span]
    if not array.null_count:
        return values
    return np.where(_flags(validity)[span], values, np.nan)


def column(table: pa.Table, name: str) -> NDArray[Any]:
    """A whole column of numbers, with NaN for null."""
    arrays = [to_numpy(array) for array in table[name].chunks]
    return arrays[0] if len(arrays) == 1 else np.concatenate([*arrays, np.empty(0, np.int32)])


def lookup(table: pa.Table, name: str, value_of: Callable[[Any], Any]) -> NDArray[Any]:
    """Apply a function to each row's label, in a dictionary-encoded column. A null is given as
    None."""
    found = []
    for array in table[name].chunks:
        values = np.array([*map(value_of, [*array.dictionary.to_pylist(), None])])
        codes = to_numpy(array.indices)
        found.append(
            values.take(np.nan_to_num(codes, nan=-1).astype(np.intp) if array.null_count else codes)
        )
    return found[0] if len(found) == 1 else np.concatenate(found)


def positions(table: pa.Table, name: str, choices: Sequence[str | None]) -> NDArray[np.intp]:
    """For each row, where its label is among the choices; −1 if it is not."""
    position = collections.defaultdict(lambda: -1, {text: i for i, text in enumerate(choices)})
    if len(table) and pa.types.is_dictionary(table[name].type):
        return lookup(table, name, position.__getitem__)
    return np.fromiter(map(position.__getitem__, table[name].to_pylist()), np.intp, len(table))


def lists(
    items: NDArray[Any], starts: NDArray[Any], kind: pa.DataType, valid: NDArray[np.bool_]
) -> pa.Array:
    """An array of lists, from their concatenated items and the offsets that bound each list."""
    buffers = [_bits(valid), pa.py_buffer(starts.astype(np.int32))]
    return pa.Array.from_buffers(kind, len(valid), buffers, children=[numbers(items)])


def binaries(items: NDArray[np.uint8], starts: NDArray[Any], valid: NDArray[np.bool_]) -> pa.Array:
    """An array of byte strings, from their concatenated bytes and the offsets that bound each."""
    buffers = [_bits(valid), pa.py_buffer(starts.astype(np.int32)), pa.py_buffer(items)]
    return pa.Array.from_buffers(pa.binary(), len(valid), buffers)


def items_of(column: pa.ChunkedArray) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """The concatenated items of a column of lists or of bytes, and the offsets that bound each
    row."""
    array = column.combine_chunks()
    starts = np.frombuffer(array.buffers()[1], np.int32, len(array) + 1).astype(np.int64)
    if not starts[-1]:
        return np.empty(0, np.int64), starts
    if array.type == pa.binary():
        return np.frombuffer(array.buffers()[2], np.uint8, starts[-1]), starts
    return to_numpy(array.values), starts
