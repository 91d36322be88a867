"""The columns and row labels of pandas, Polars, Arrow and xarray objects, and of mappings.

Each library is recognised by what its objects can do, so pandas, Polars and xarray are never
imported.
"""

import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim.io import notation
from mcsim.io.notation import Dates
from mcsim.io.time_columns import names_time

_SPANS = {"Y": "years", "A": "years", "Q": "quarters", "M": "months"}
_EARLIEST_YEAR, _LATEST_YEAR = 1500, 2200


class Level(NamedTuple):
    """A label for each row, from one level of an index, a coordinate or a column of dates."""

    name: str
    labels: Dates | NDArray[Any]


class LabelledColumns(NamedTuple):
    """The columns of a user's data object, such as a DataFrame, and the labels of its rows."""

    columns: list[tuple[str, Any]]
    """The name of each column, which may be empty, with its values. A plain array counts as one
    column, whatever its shape."""
    levels: list[Level]
    is_table: bool = False
    knows_time_axis: bool = False
    """Whether the object itself says which of its dimensions is the time."""


def _name(name: object) -> str:
    return "" if name is None else str(name)


def _arrow_dates(column: Any) -> Dates | None:
    import pyarrow as pa
    import pyarrow.compute as pc

    if not (pa.types.is_timestamp(column.type) or pa.types.is_date(column.type)):
        return None
    moments = np.asarray(column).astype("M8[us]")
    if getattr(column.type, "tz", None) is None:
        return Dates(moments)
    return Dates(np.asarray(pc.local_timestamp(column)).astype("M8[us]"), "days", moments)


def _labels(given: Any) -> Dates | NDArray[Any]:
    """An index or a column as dates, if that is its type, and otherwise as an array."""
    if hasattr(given, "num_chunks"):
        return _arrow_dates(given) or np.asarray(given)
    if hasattr(given, "iloc"):  # The array of a pandas column has the methods of an index.
        given = given.array
    # Only pandas periods have this method.
    if hasattr(given, "to_timestamp"):
        span = _SPANS.get(given.freqstr.lstrip("0123456789")[0], "days")
        # The quarters of a fiscal year are not those of the calendar.
        is_fiscal = span != "days" and "-" in given.freqstr and not given.freqstr.endswith("DEC")
        return Dates(np.asarray(given.to_timestamp(), "M8[us]"), "months" if is_fiscal else span)
    if getattr(given, "tz", None) is not None:
        local, utc = given.tz_localize(None), given.tz_convert(None)
        return Dates(np.asarray(local, "M8[us]"), "days", np.asarray(utc, "M8[us]"))
    if hasattr(given, "date_type") and len(given):  # A climate model's year may have 360 days.
        months = [f"{time.year:04}-{time.month:02}" for time in given]
        if len(set(months)) == len(months):
            return Dates(np.array(months, "M8[us]"), "months")
        return given.asi8.astype("m8[us]")
    # A pandas interval is labelled by its left end.
    labels = np.asarray(getattr(given, "left", given))
    if labels.dtype.kind != "M":
        return labels
    span = _SPANS.get(np.datetime_data(labels.dtype)[0], "days")
    return Dates(labels.astype("M8[us]"), span)


def _levels_of(index: Any) -> list[Level]:
    levels = (index.get_level_values(at) for at in range(index.nlevels))
    return [Level(_name(level.name), _labels(level)) for level in levels]


def holds_times(labels: Dates | NDArray[Any]) -> bool:
    """Whether labels are dates or durations, or text that begins with a date."""
    if isinstance(labels, Dates) or labels.dtype.kind == "m":
        return True
    if labels.dtype.kind not in "OUT" or labels.ndim != 1 or not len(labels):
        return False
    first = labels[0]
    return isinstance(first, datetime.date) or (isinstance(first, str) and notation.is_date(first))


def are_years(labels: Dates | NDArray[Any]) -> bool:
    """Whether labels are numbers that could be years, whatever they are called."""
    if isinstance(labels, Dates) or labels.dtype.kind not in "iuf" or not len(labels):
        return False
    return bool(labels.min() >= _EARLIEST_YEAR and labels.max() <= _LATEST_YEAR)


def _table(columns: list[tuple[str, Any]], levels: list[Level]) -> LabelledColumns:
    """Separate a table's variables from any column of dates, which labels the rows instead."""
    variables = []
    for name, column in columns:
        if holds_times(labels := _labels(column)):
            levels = [*levels, Level(name, labels)]
        else:
            variables.append((name, column))
    return LabelledColumns(variables, levels, is_table=True)


def _levels_along(array: Any, dimension: Any) -> list[Level]:
    """The index of one dimension of an xarray object, and its other coordinates."""
    index = array.indexes.get(dimension)
    others = [
        Level(str(name), _labels(coordinate.to_index()))
        for name, coordinate in array.coords.items()
        if coordinate.dims == (dimension,) and name not in array.indexes
    ]
    # A coordinate such as the month of each date adds nothing to the dates themselves.
    levels = [] if index is None else _levels_of(index)
    return levels + [level for level in others if not levels or holds_times(level.labels)]


def _time_dimension(array: Any) -> Any:
    """The dimension of an xarray object that holds dates or years, or is named as a time."""

    def evidence(dimension: Any) -> tuple[bool, ...]:
        levels = _levels_along(array, dimension)
        names = [str(dimension), *(level.name for level in levels)]
        is_dated = any(holds_times(level.labels) for level in levels)
        return is_dated, any(map(names_time, names)), array.sizes[dimension] > 1

    def holds_years(dimension: Any) -> bool:
        return any(are_years(level.labels) for level in _levels_along(array, dimension))

    candidates = [dimension for dimension in array.dims if any(evidence(dimension)[:2])]
    candidates = candidates or list(filter(holds_years, array.dims))
    long = [dimension for dimension in array.dims if array.sizes[dimension] > 1]
    if len(long) == 1 and (long[0] in candidates or not candidates):
        return long[0]
    best = max(map(evidence, candidates), default=None)
    candidates = [dimension for dimension in candidates if evidence(dimension) == best]
    if len(candidates) > 1:
        raise InputError(
            f'the dimensions "{candidates[0]}" and "{candidates[1]}" both count time. Stack them '
            "into one, or pass a plain array with a series in each row"
        )
    return candidates[0] if candidates else None


def _xarray(array: Any, as_table: bool) -> LabelledColumns:
    is_dataset = hasattr(array, "data_vars")
    time = _time_dimension(array)
    knows_time_axis = time is not None
    if time is None:
        if not array.dims or (is_dataset and len(array.dims) > 1):
            raise InputError(f"none of the dimensions {tuple(array.dims)} is known to be the time")
        time = list(array.dims)[-2 if as_table and len(array.dims) > 1 else -1]
    levels = _levels_along(array, time)
    others = [dimension for dimension in array.dims if dimension != time]
    if is_dataset or not as_table:
        array = array.squeeze([dimension for dimension in others if array.sizes[dimension] == 1])
    if is_dataset:
        along = [(name, column) for name, column in array.data_vars.items() if time in column.dims]
        return _table([(str(name), c.transpose(..., time).values) for name, c in along], levels)
    values = array.transpose(..., time)
    if not (as_table and others):
        return LabelledColumns(
            [(_name(array.name), values.values)], levels, knows_time_axis=knows_time_axis
        )
    names = array.indexes.get(others[-1], [""] * array.sizes[others[-1]])
    columns = [(str(name), values.values[..., at, :]) for at, name in enumerate(names)]
    return LabelledColumns(columns, levels, is_table=True)


def contents_of(given: Any, *, as_table: bool = False) -> LabelledColumns:
    """Extract the columns and the row labels of a user's data object. If its dimensions have names,
    time is moved to the last axis.

    With `as_table`, the last other dimension of an xarray array holds the columns of a table.
    """
    if isinstance(given, np.ndarray) and given.dtype.names:
        return _table([(name, given[name]) for name in given.dtype.names], [])
    if isinstance(given, np.ndarray | list | tuple):
        return LabelledColumns([("", given)], [])
    if hasattr(given, "dims") and hasattr(given, "coords"):
        return _xarray(given, as_table)
    if hasattr(getattr(given, "index", None), "nlevels"):
        levels = _levels_of(given.index)
        if given.ndim == 1:
            return LabelledColumns([(_name(given.name), given)], levels)
        is_numbered = list(given.columns) == list(range(given.shape[1]))
        return _table([("" if is_numbered else str(k), c) for k, c in given.items()], levels)
    if isinstance(given, Mapping):
        return _table([(str(name), column) for name, column in given.items()], [])
    if hasattr(type(given), "columns") and hasattr(given, "__arrow_c_stream__"):
        import pyarrow as pa

        table = pa.table(given)
        return _table(list(zip(table.column_names, table.columns, strict=True)), [])
    name = getattr(given, "name", getattr(given, "column", None))
    return LabelledColumns([(name if isinstance(name, str) else "", given)], [])
