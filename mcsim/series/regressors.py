"""A user's regressors as checked values, with a row for each value of the series or forecast.

This module is imported only when there are regressors, since it loads the readers of dates.
"""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError, real_array
from mcsim._text import joined
from mcsim.io.codes import find_code
from mcsim.io.indexed import Rows, Times, of_text, times_of
from mcsim.io.notation import as_dummy, parse_all
from mcsim.io.objects import contents_of
from mcsim.io.series import Series
from mcsim.io.timelines import DAY, LONGEST_HOLIDAY, Calendar
from mcsim.kernels.layout import Array
from mcsim.series.values import Metadata, Regressors

_NO_ROW = -1
_MONTHS_IN = {"months": 1, "quarters": 3, "years": 12}


class _GivenRegressor(NamedTuple):
    """One regressor as it was given."""

    name: str
    """The regressor's name, or an empty string if it has none."""
    values: Any
    """The regressor's values as given, of shape (rows,) or (reps, rows). They are not yet checked
    to be numbers."""
    times: Times | None


def _times_in(x: Any, owner: str = "x") -> Times | None:
    """The times of what `read_series` returns, or of any object whose rows are labelled by them."""
    return x.times if isinstance(x, Series) else times_of(contents_of(x).levels, owner)


def _default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{number}" for number in range(1, count + 1))


def _with_dummies(given: Any, owner: str) -> Array:
    """The values as numbers. A single column may hold words such as Yes and No."""
    try:
        return real_array(given, owner)
    except InputError:
        cells = np.asarray(given, object)
        if cells.ndim > 1 or not (dummy := as_dummy(list(map(str, cells.flat)))):
            raise
        return parse_all(dummy, ".")


def _columns_of(given: Any) -> list[_GivenRegressor]:
    contents = contents_of(given, as_table=True)
    times = times_of(contents.levels, "the regressors")
    if isinstance(given, Mapping) and times is None:  # Each entry may have dates of its own.
        return [
            _GivenRegressor(name, column, _times_in(column, f'the regressor "{name}"'))
            for name, column in contents.columns
        ]
    if contents.is_table:
        return [_GivenRegressor(name, column, times) for name, column in contents.columns]
    name, held = contents.columns[0]
    owner = f'the regressor "{name}"' if name else "the regressors"
    values = _with_dummies(held, owner)
    if values.ndim == 1:
        return [_GivenRegressor(name, values, given.times if isinstance(given, Series) else times)]
    if values.ndim not in (2, 3):
        raise InputError(
            f"the regressors must have the shape (n,), (n, k) or (reps, n, k), not {values.shape}"
        )
    return [_GivenRegressor("", column, times) for column in np.moveaxis(values, -1, 0)]


def _named(columns: list[_GivenRegressor]) -> list[_GivenRegressor]:
    defaults = _default_names(len(columns))
    names = [column.name or default for column, default in zip(columns, defaults, strict=True)]
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f'two regressors are called "{repeated}". Give each a name of its own')
    return [column._replace(name=name) for column, name in zip(columns, names, strict=True)]


def _numbers(column: _GivenRegressor) -> Array:
    try:
        values = np.atleast_1d(_with_dummies(column.values, f'the regressor "{column.name}"'))
    except InputError:
        for row, cell in enumerate(np.ravel(np.asarray(column.values, object))):
            if isinstance(cell, str) and not cell.lstrip("+-").replace(".", "", 1).isdecimal():
                raise InputError(
                    f'the regressor "{column.name}" holds text, such as "{cell}" at index {row}. '
                    "Give numbers, with a column of 0 and 1 for each category but one"
                ) from None
        raise
    if values.ndim > 2:
        raise InputError(f'the regressor "{column.name}" has the shape {values.shape}, not (n,)')
    return values


def _are_comparable(wanted: Times | None, held: Times | None) -> bool:
    """Whether two sets of times are of one kind, so that rows can be matched by them."""
    if wanted is None or held is None:
        return False
    if wanted.dates is None or held.dates is None:
        return wanted.dates is held.dates and wanted.timeline.unit == held.timeline.unit
    return not (wanted.is_guess or held.is_guess) or wanted.dates.span == held.dates.span


def _keys(wanted: Times, held: Times, calendar: Calendar | None) -> Iterator[list[NDArray[Any]]]:
    """Both sets of times, rounded to each unit in which they might match, with the finest unit
    first.

    A month may be dated by its first day in one source, and by its last in another.
    """
    if wanted.dates is None or held.dates is None:
        yield [times.instants.round(6) for times in (wanted, held)]
        return
    both = (wanted.dates, held.dates)
    finest = _MONTHS_IN.get(wanted.dates.span, 0)
    if not finest:
        have_zones = all(dates.utc is not None or dates.span == "utc" for dates in both)
        yield [wanted.instants, held.instants] if have_zones else [dates.local for dates in both]
    unit, step = (calendar.unit, calendar.step) if calendar else ("", 0)
    if not finest and (unit == "weekdays" or (unit == "seconds" and step >= DAY)):
        yield [dates.local.astype("M8[D]") for dates in both]
    coarsest = max(finest, step if unit == "months" else 0)
    for months in (1, 3, 6, 12):
        if finest <= months <= coarsest:
            yield [dates.local.astype("M8[M]").astype(np.int64) // months for dates in both]


def _rows_at(
    wanted: Times, column: _GivenRegressor, calendar: Calendar | None, purpose: str
) -> Rows:
    """The row of a regressor for each of the wanted times."""
    held, problem = column.times, ""
    assert held is not None
    for sought, keys in _keys(wanted, held, calendar):
        # If the series and the regressor have identical times, their rows match in order, even if a
        # time repeats.
        if np.array_equal(sought, keys):
            return held.rows
        order = np.argsort(keys, kind="stable")
        first, after = (keys[order].searchsorted(sought, side) for side in ("left", "right"))
        if (after - first == 1).all():
            return held.rows[order[first]]
        if len(repeated := np.flatnonzero(after - first > 1)):
            problem = problem or f"has several rows for {wanted.label(repeated[0])}"
            break
        absent = np.flatnonzero(after == first)
        more = f" (nor for {len(absent) - 1:,} more)" * (len(absent) > 1)
        problem = f"has no row for {wanted.label(absent[0])}{more}"
    raise InputError(
        f'the regressor "{column.name}" {problem}, and {purpose} needs one. Its dates run from '
        f"{held.label(0)} to {held.label(-1)}"
    )


def _checked(
    column: _GivenRegressor, numbers: Array, rows: Rows, optional: Any, if_missing: str
) -> Array:
    """A regressor's values in the given rows. A missing value is an error, except in the rows that
    `optional` marks."""
    is_whole = np.array_equal(rows, np.arange(numbers.shape[-1]))
    values = numbers if is_whole else np.where(rows == _NO_ROW, np.nan, numbers[..., rows])
    is_bad = np.where(optional, np.isinf(values), ~np.isfinite(values))
    if is_bad.any():
        *series, at = np.argwhere(is_bad)[0]
        place = f"at index {rows[at]}" + "".join(f" of series {index}" for index in series)
        if column.times and len(dated := np.flatnonzero(column.times.rows == rows[at])):
            place = f"for {column.times.label(dated[0])}"
        if np.isinf(values[(*series, at)]):
            raise InputError(f'the regressor "{column.name}" is infinite {place}')
        raise InputError(
            f'the regressor "{column.name}" has a missing value (NaN) {place}. {if_missing}'
        )
    if finding := find_code(numbers):
        warnings.warn(f'In the regressor "{column.name}", {finding}.', stacklevel=4)
    return values


def _side_by_side(columns: list[Array], reps: int | None) -> Array:
    """Stack the regressors. If some differ by series, the others are repeated for each series."""
    for count in {len(column) for column in columns if column.ndim == 2}:
        if count != (reps := reps or count):
            raise InputError(f"there are regressors for {count:,} series, and {reps:,} series")
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _require_same_order(x: Any, regressors: Any) -> None:
    """Refuse pandas objects that have the same row labels in different orders."""
    ours: Any = getattr(x, "index", None)
    theirs: Any = getattr(regressors, "index", None)
    if not (hasattr(ours, "nlevels") and hasattr(theirs, "nlevels")):
        return
    if not ours.equals(theirs) and ours.is_unique and set(ours) == set(theirs):
        raise InputError(
            "the series and the regressors have the same row labels in different orders. Put both "
            "in time order, or pass plain arrays to match them by position"
        )


def _rows_by_position(name: str, length: int, n: int, given_rows: Rows, count: int) -> Rows:
    """Match a regressor to the series by position.

    `given_rows` has the original row of each fitted value.
    """
    is_given = given_rows != _NO_ROW
    if length == np.count_nonzero(is_given):
        return given_rows
    # The regressor also has rows for the dates that the series skips.
    if length == n and (np.diff(given_rows[is_given]) > 0).all():
        return np.arange(n)
    expected = np.count_nonzero(is_given)
    advice = ". Put each regressor in a column, not in a row" if count == expected else ""
    raise InputError(
        f'the regressor "{name}" has {length:,} rows, and the series has {expected:,} values'
        + advice
    )


def prepare_regressors(
    regressors: Any, x: Any, values: Array, metadata: Metadata, missing: str
) -> tuple[Array, Regressors]:
    """The values to fit, and the checked regressors with a row for each of them.

    `x` is the series as the user gave it, and `values` and `metadata` are what `prepare` made of
    it. If both the series and a regressor have dates, they are matched by date. Otherwise they are
    matched by position, and the regressor's rows are moved as the series' were. A date that the
    series skips, or for which it has no value, needs no regressors. If `missing` is "allow", a row
    that lacks a regressor becomes a gap in the values.
    """
    # Regressors that were read from a file are already checked and matched to the series.
    if isinstance(regressors, Regressors):
        return values, regressors
    columns, n = _named(_columns_of(regressors)), values.shape[-1]
    if not columns:
        raise InputError("the regressors have no columns of numbers")
    times = _times_in(x)
    # `places` says where each of the series' times is among the fitted values.
    places = times.timeline.places if times and len(times.rows) < n else np.arange(n)
    is_skipped, given_rows = np.ones(n, bool), np.arange(n)
    is_skipped[places] = np.isnan(values[..., places]).reshape(-1, len(places)).all(axis=0)
    if times and not isinstance(x, Series):  # What was read from a file is in order already.
        given_rows[:] = _NO_ROW
        given_rows[places] = times.rows
    checked, allows_gaps = [], missing.lower() == "allow"
    advice = 'Fill it in, or make that row a gap with missing="allow"'
    for column in columns:
        numbers = _numbers(column)
        if times and _are_comparable(times, column.times):
            rows = np.full(n, _NO_ROW)
            rows[places] = _rows_at(times, column, metadata.calendar, "the series")
        else:
            rows = _rows_by_position(column.name, numbers.shape[-1], n, given_rows, len(columns))
            _require_same_order(x, regressors)
            if column.times and column.times.is_moved and not times and not column.times.is_guess:
                raise InputError(
                    f'the regressor "{column.name}" is not in time order, and the series has no '
                    "dates to match it by. Sort both, oldest first, or give both their dates"
                )
        if numbers.ndim == 2 and values.ndim == 1:
            raise InputError(
                f"there are regressors for a batch of {len(numbers):,} series, and x is one series"
            )
        checked.append(_checked(column, numbers, rows, is_skipped | allows_gaps, advice))
        if np.isnan(numbers).all():
            raise InputError(f'the regressor "{column.name}" has no values')
    names, table = tuple(column.name for column in columns), _side_by_side(checked, len(values))
    if (is_gap := np.isnan(table).any(axis=-1)).any():
        values = np.where(is_gap, np.nan, values)
    return values, Regressors(names, table)


def _future_columns(ahead: Any, names: tuple[str, ...], horizon: int) -> list[_GivenRegressor]:
    """The columns of `ahead` that stand for the fitted regressors, in their order."""
    if getattr(ahead, "ndim", 0) == 1 and hasattr(ahead, "iloc") and set(names) <= set(ahead.index):
        # A pandas Series that is indexed by the regressors' names is one row of a DataFrame.
        ahead = dict(ahead)
    columns = _columns_of([ahead] if np.isscalar(ahead) else ahead)
    if horizon == 1 and len(columns) == 1 < len(names) and not columns[0].name:
        row = np.ravel(columns[0].values)
        columns = (
            [_GivenRegressor("", [value], None) for value in row]
            if len(row) == len(names)
            else columns
        )
    given = [column.name for column in columns]
    if any(given) and (names != _default_names(len(names)) or set(names) <= set(given)):
        if absent := [f'"{name}"' for name in names if name not in given]:
            held = joined([f'"{name}"' for name in given])
            raise InputError(f"the future regressors lack {joined(absent)}. They have {held}")
        by_name = {c.name: c for c in _named([c for c in columns if c.name in names])}
        return [by_name[name] for name in names]
    if len(columns) != len(names):
        raise InputError(
            f"the future regressors must have a column for each of {joined(list(names))}, and so "
            f"the shape ({horizon}, {len(names)}). They have {len(columns)}"
        )
    return [column._replace(name=name) for column, name in zip(columns, names, strict=True)]


def _trading_days(held: Times, calendar: Calendar, horizon: int) -> Rows | None:
    """The rows, among the times `held`, of the next `horizon` weekdays after the series, which may
    skip holidays. None if there are too few."""
    assert held.dates is not None
    days, last = held.dates.local.astype("M8[D]"), np.datetime64(calendar.last, "D")
    later = np.flatnonzero((days > last) & np.is_busday(days))[:horizon]
    steps = np.diff(days[later], prepend=last)
    is_sound = (steps > np.timedelta64(0, "D")).all() and (steps <= LONGEST_HOLIDAY).all()
    return held.rows[later] if len(later) == horizon and is_sound else None


def _future_rows(
    column: _GivenRegressor, length: int, horizon: int, calendar: Calendar | None
) -> Rows:
    held = column.times
    wanted = of_text(calendar.following(horizon)) if calendar and held else None
    if calendar and held and wanted and _are_comparable(wanted, held):
        rows = _trading_days(held, calendar, horizon) if calendar.unit == "weekdays" else None
        return _rows_at(wanted, column, calendar, "the forecast") if rows is None else rows
    if length != horizon:
        s = "s" * (horizon > 1)
        advice = (
            ". Without dates to match them by, it is not known which are meant, so give only the "
            "rows that follow the series"
        )
        raise InputError(
            f"a forecast of {horizon:,} step{s} needs {horizon:,} row{s} of future regressors, "
            f'and "{column.name}" has {length:,}' + advice * (length > horizon)
        )
    return held.rows if held and not held.is_guess else np.arange(horizon)


def future_regressors(ahead: Any, fitted: Regressors, horizon: int, metadata: Metadata) -> Array:
    """The regressors for each step of a forecast, of shape (h, k) or (reps, h, k).

    Columns are matched by name if both these and the fitted regressors have names. Rows are matched
    by date if both these and the series have dates, and otherwise there must be one for each step.
    """
    if ahead is None:
        raise InputError(
            f"the model has regressors, so a forecast needs the future values of "
            f"{joined(list(fitted.names))}. Give regressors=, with a row for each step"
        )
    checked = []
    for column in _future_columns(ahead, fitted.names, horizon):
        numbers = _numbers(column)
        rows = _future_rows(column, numbers.shape[-1], horizon, metadata.calendar)
        checked.append(_checked(column, numbers, rows, False, "A forecast needs one at each step"))
    return _side_by_side(checked, len(fitted.values) if fitted.values.ndim == 3 else None)
