"""NumPy to Arrow and back, by their buffers.

pyarrow's own conversions import pandas where it is installed, which takes longer than most runs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

LABEL = pa.dictionary(pa.int32(), pa.string())
_TYPES = {"float64": pa.float64(), "int64": pa.int64(), "int32": pa.int32(), "bool": pa.bool_()}


def _bits(flags: NDArray[np.bool_]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def numbers(values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> pa.Array:
    values = np.ascontiguousarray(values).ravel()
    data = _bits(values) if values.dtype == bool else pa.py_buffer(values)
    validity = None if valid is None or valid.all() else _bits(valid.ravel())
    return pa.Array.from_buffers(_TYPES[values.dtype.name], len(values), [validity, data])


def measures(values: NDArray[np.float64]) -> pa.Array:
    """With null for NaN."""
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


def to_numpy(array: pa.Array) -> NDArray[Any]:
    """Of numbers, with NaN for null."""
    kind = next(name for name, arrow_type in _TYPES.items() if arrow_type == array.type)
    validity, data = array.buffers()
    span = slice(array.offset, array.offset + len(array))
    values = np.frombuffer(data, kind, span.stop)[span]
    if not array.null_count:
        return values
    return np.where(
        np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[span], values, np.nan
    )


def lists(rows: Sequence[NDArray[Any]], kind: pa.DataType, valid: NDArray[np.bool_]) -> pa.Array:
    offsets = pa.py_buffer(np.cumsum([0, *map(len, rows)], dtype=np.int32))
    items = numbers(np.concatenate(rows))
    return pa.Array.from_buffers(kind, len(rows), [_bits(valid), offsets], children=[items])


def from_lists(array: pa.ListArray) -> list[NDArray[Any]]:
    if not len(array.values):
        return [np.empty(0, np.int64)] * len(array)
    return np.split(to_numpy(array.values), to_numpy(array.offsets))[1:-1]
