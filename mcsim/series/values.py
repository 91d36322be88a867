"""A user's data as rows of doubles: checking them, differencing them and handling gaps."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcsim._checks import MAX_LENGTH, InputError, are_finite, choose, convert, real_array
from mcsim.estimators.base import Gapped, Sample
from mcsim.estimators.prediction import white_noise_innovations
from mcsim.io.codes import find_code
from mcsim.io.options import MISSING_RULES
from mcsim.kernels.layout import Array, to_lanes
from mcsim.models.orders import Differences, Order, parse_period

if TYPE_CHECKING:
    from mcsim.io.series import Series
    from mcsim.io.timelines import Calendar

# Regressors as a user gives them: an array, a data frame, or columns by name.
RegressorsLike = ArrayLike | Mapping[str, ArrayLike]

# A series with gaps needs this many observations beyond one for each coefficient.
_SPARE_OBSERVATIONS = 3
_ROUNDING = 1e-13  # Innovations that are smaller than this share of the values are rounding error.
# The rows and columns of a batch in which dependence between neighbouring rows is sought, and the
# number of standard errors at which it draws a warning.
_SAMPLED_ROWS, _SAMPLED_COLUMNS, _CLEAR_DEPENDENCE = 400, 16, 4.0
# Few people fit series shorter than this, and many have fewer stations or variables.
_SHORTEST_LIKELY_SERIES = 10


class Metadata(NamedTuple):
    """What is known of a user's series besides the values that are fitted."""

    calendar: Calendar | None = None
    period: int = 0
    """The seasonal period, as given or else from the dates. It is 0 if not known, and 1 if there is
    no season."""
    is_log: bool = False
    """Whether the values that are fitted are the logarithms of the user's."""
    warnings: tuple[str, ...] = ()
    """The warnings that arose while the order was chosen."""

    def on_original_scale(self, values: Array) -> Array:
        return np.exp(values) if self.is_log else values


class Regressors(NamedTuple):
    names: tuple[str, ...]
    """The regressors' names, which are x1, x2 and so on if the user gave none."""
    values: Array
    """The regressors' values, of shape (n, k), or (reps, n, k) for a batch in which each series has
    its own.

    A value may be NaN only where the series has a gap.
    """


def prepare(x: Any, period: int | None, missing: str, log: bool) -> tuple[Array, Metadata]:
    """The values to fit, after any logarithms, and what else is known of them."""
    values, calendar = _values_and_calendar(x, missing)
    if period is None:
        period = (calendar.period if calendar else 0) or 0
    elif period != 1:
        period = parse_period(period)
    if log and convert(log, bool, "log"):
        if (values <= 0).any():
            raise InputError(f"logarithms need positive values, and there is {np.nanmin(values):g}")
        values = np.log(values)
    return values, Metadata(calendar, period, log)


def as_series(x: Any, missing: str = "refuse") -> Array:
    """Convert a user's data to an array (n,) or (reps, n) in time order, which may share memory
    with `x`.

    A single series may not hold infinity. It may hold NaN only if `missing` is "allow", and then a
    date that its index skips becomes NaN too. The rows of a batch are not checked, since a bad row
    fails without harming the others.
    """
    return _values_and_calendar(x, missing)[0]


def _columns_and_levels(x: Any) -> tuple[list[tuple[str, Any]], list[Any], bool, Series | None]:
    """Take a user's data apart. Returns its columns, its row labels, whether it says which axis is
    time, and x itself if it was read from a file.

    A plain array has only columns, so the readers of files and dates are not loaded for it.
    """
    if (isinstance(x, np.ndarray) and not x.dtype.names) or isinstance(x, list | tuple):
        return [("", x)], [], False, None
    from mcsim.io.objects import contents_of
    from mcsim.io.series import Series

    columns, levels, _, knows_time_axis = contents_of(x)
    return columns, levels, knows_time_axis, x if isinstance(x, Series) else None


def _values_and_calendar(x: Any, missing: str) -> tuple[Array, Calendar | None]:
    missing = choose(missing, MISSING_RULES, "rule for missing values")
    columns, levels, knows_time_axis, from_file = _columns_and_levels(x)
    if len(columns) != 1:
        raise InputError(
            f"x is a table of {len(columns)} columns: pass one of them, or an array with a series "
            "in each row"
        )
    values = real_array(columns[0][1], "x")
    if values.ndim not in (1, 2) or not len(values):
        raise InputError(f"x must be a series (n,) or a batch (reps, n), not shape {values.shape}")
    if values.shape[-1] > MAX_LENGTH:
        raise InputError(f"n = {values.shape[-1]:,} is past the limit of {MAX_LENGTH:,}")
    calendar = None if from_file is None else from_file.calendar
    # `read_series` has already checked a file for codes such as −99 that stand for a missing value.
    if from_file is None and (finding := find_code(values)):
        advice = 'If so, replace it with NaN, and fit around it with missing="allow"'
        warnings.warn(f"{finding}. {advice}.", stacklevel=4)
    times = None
    if levels and values.shape[-1] > 1:
        from mcsim.io.indexed import in_index_order, times_of

        times = times_of(levels)
    if times:
        values, calendar = in_index_order(values, times, missing), times.calendar()
    elif values.ndim == 2 and not knows_time_axis and (sign := _sign_of_transposition(values)):
        warnings.warn(
            f"x has the shape {values.shape}, so it is taken as {len(values):,} series of length "
            f"{values.shape[1]:,}, {sign}. If time runs down the columns, pass the transpose, x.T.",
            stacklevel=4,
        )
    if values.ndim == 1:
        _require_finite(values, missing)
    return values, calendar


def _sign_of_transposition(batch: Array) -> str:
    """Why a tall array seems to hold a series in each column, or an empty string if it does not.

    The rows of a batch are usually independent. Then a value is as likely as not to lie on the same
    side of its column's median as the value above it. Signs are immune to scales and heavy tails.
    """
    corner = batch[:_SAMPLED_ROWS, :_SAMPLED_COLUMNS]
    if len(batch) <= batch.shape[1]:
        return ""
    is_shifted = corner.shape[1] > 1 and corner[1, 0] == corner[0, 1]
    if is_shifted and np.array_equal(corner[1:, :-1], corner[:-1, 1:]):
        # Each row is the one above shifted by a step, so the rows are moving windows on one series,
        # and not a transposed batch.
        return ""
    if batch.shape[1] < _SHORTEST_LIKELY_SERIES <= len(batch):
        return "which is very short"
    columns = np.ascontiguousarray(corner.T)
    middles = np.isfinite(columns).sum(axis=1, dtype=np.int16) // 2
    medians = np.sort(columns)[np.arange(len(columns)), middles][:, None]
    signs = (columns > medians).view(np.int8) - (columns < medians).view(np.int8)
    products = (signs[:, 1:] * signs[:, :-1]).sum(axis=0, dtype=np.int16).astype(float)
    is_dependent = abs(products.sum()) > _CLEAR_DEPENDENCE * np.linalg.norm(products)
    return "but each row depends on the one before it" if is_dependent else ""


def one_series(x: Any, purpose: str, missing: str = "refuse") -> Array:
    """A single series that is not constant. `purpose` names the caller in the error for a batch."""
    series = as_series(x, missing)
    if series.ndim != 1:
        raise InputError(f"{purpose} takes one series, not a batch")
    require_usable(series[~np.isnan(series)], Differences())
    return series


def difference(rows: Array, differences: Differences) -> Array:
    """Difference each row. If its differences vary only by rounding, they are made equal."""
    if not differences.lost:
        return rows
    with np.errstate(invalid="ignore", over="ignore"):
        steps, growth = differences.of(rows), 2.0 ** len(differences.lags)
        noise = growth * np.finfo(float).eps * np.abs(rows).max(axis=-1, keepdims=True)
        is_flat = np.ptp(steps, axis=-1, keepdims=True) <= 2 * noise
    return np.where(is_flat, steps[..., :1], steps) if np.count_nonzero(is_flat) else steps


def _is_constant(rows: Array) -> Any:
    return np.isfinite(rows[..., 0]) & (rows.min(axis=-1) == rows.max(axis=-1))


def fits_exactly(rows: Array, order: Order, mean: str) -> NDArray[np.bool_]:
    """Which rows have no variation left once they are differenced and any mean is removed."""
    if order.size or not order.differences.lost:
        return np.zeros(len(rows), bool)
    if order.season.d:
        steps = difference(rows, order.differences)
        return _is_constant(steps) & ~_is_constant(rows) & ((mean != "zero") | (steps[:, 0] == 0))
    degree = order.d - (mean == "zero")
    return _is_constant(difference(rows, Differences(degree))) & ~_is_constant(rows)


def _require_finite(series: Array, missing: str = "refuse") -> None:
    if are_finite(series):
        return
    is_bad = np.isinf(series) if missing == "allow" else ~np.isfinite(series)
    if not is_bad.any():
        return
    at = is_bad.argmax()
    if np.isinf(series[at]):
        raise InputError(f"the series holds infinity at index {at}")
    raise InputError(
        f'the series holds NaN (a missing value) at index {at}. Fit around it with missing="allow"'
    )


def constant_differences(rows: Array, differences: Differences) -> Array:
    """For rows with gaps, the constant that all of a row's differences equal, or else NaN.

    The values on either side of a gap must agree with it too, so that is checked with the Kalman
    filter's innovations.
    """
    if not differences.lost:
        return np.full(len(rows), np.nan)
    with np.errstate(all="ignore"):
        sizes = np.fmax.reduce(np.abs(rows), axis=1)
        trend = np.where(np.isnan(rows), np.nan, differences.summed(np.ones(rows.shape[1])))
        steps = white_noise_innovations(rows / sizes[:, None], differences)
        ones = white_noise_innovations(trend, differences)
        constants = (steps * ones).sum(axis=1) / (ones * ones).sum(axis=1)
        is_constant = np.abs(steps - constants[:, None] * ones).max(axis=1) <= _ROUNDING
        constants[np.abs(constants) <= _ROUNDING] = 0.0
    return np.where(is_constant, constants * sizes, np.nan)


def require_usable(series: Array, differences: Differences) -> None:
    """Refuse a series that is too short, or that is constant before or after differencing."""
    if len(series) < differences.lost + 2:
        raise InputError(f"too few observations: there are {len(series)}")
    if not differences.lost and abs(series.item(0) - series.item(-1)) > 0:
        return  # Two values that differ are enough, and nearly always the first and the last do.
    filled = interpolate_gaps(series)
    if filled[0] == filled[-1] and _is_constant(filled):
        raise InputError("the series is constant")
    if not differences.lost:
        return
    steps = difference(filled, differences)
    if (steps[0] == steps[-1] and _is_constant(steps)) or (
        filled is not series and not np.isnan(constant_differences(series[None], differences)[0])
    ):
        raise _constant_after_differencing(differences)


def _constant_after_differencing(differences: Differences) -> InputError:
    seasonal = f", seasonal_order=(0, {differences.seasonal}, 0, {differences.period})"
    return InputError(
        "the series is constant after differencing, so it has no noise to fit. With "
        f"order=(0, {differences.d}, 0){seasonal * bool(differences.seasonal)} and "
        'mean="estimate" it is forecast exactly'
    )


def interpolate_gaps(values: Array, period: int = 0) -> Array:
    """Fill the gaps of one series by linear interpolation about its seasonal pattern."""
    is_seen = ~np.isnan(values)
    if np.count_nonzero(is_seen) in (0, len(values)):
        return values
    time = np.arange(len(values))
    seasons, pattern = time % max(period, 1), np.zeros(len(values))
    for _ in range(3 if period else 1):
        filled = pattern + np.interp(time, time[is_seen], (values - pattern)[is_seen])
        if period and len(values) > period:
            padded = np.pad(filled, period, "edge")
            trend = np.convolve(padded, np.ones(period) / period, "same")[period:-period]
            pattern = (np.bincount(seasons, filled - trend) / np.bincount(seasons))[seasons]
    return np.where(is_seen, values, filled)


def gap_problem(values: Array, order: Order) -> str:
    """Why the gaps in one series leave too little to fit, or an empty string if they do not."""
    is_seen, (_, seasonal, period) = ~np.isnan(values), order.differences
    needed = order.differences.lost + order.size + _SPARE_OBSERVATIONS
    if is_seen.sum() < needed:
        return (
            f"too few observations: {order} needs at least {needed}, and there are {is_seen.sum()}"
        )
    for season in range(period):
        if is_seen[season::period].sum() < seasonal:
            return (
                f"value {season + 1} of every {period} is missing throughout, so seasonal "
                "differences cannot be taken"
            )
    return ""


def sample_with_gaps(rows: Array, order: Order, mean: str) -> Sample:
    """Make a `Sample` from series that have missing values. A series with too few values gets the
    scale NaN, and its fit fails."""
    differences = order.differences
    with np.errstate(invalid="ignore", over="ignore"):
        filled = np.array([interpolate_gaps(row, order.season.period) for row in rows])
        sample = Sample.of_rows(differences.of(filled), mean)
        sample.scale[[bool(gap_problem(row, order)) for row in rows]] = np.nan
        if mean == "sample":  # Use the mean of the observed differences, if there are any.
            steps = np.ma.masked_invalid(differences.of(rows)).mean(axis=1)
            sample.centre[:] = np.where(np.ma.getmaskarray(steps), sample.centre, steps.data)
        # Subtracting the first value leaves the differences unchanged, and reduces rounding error
        # in the Kalman filter.
        origin = filled[:, :1] if differences.lost else 0.0
        drift = np.outer(sample.centre, differences.summed(np.ones(rows.shape[1])))
        levels = (rows - origin - drift) / sample.scale[:, None]
    # The Kalman filter is run even on a series that cannot be fitted, so give it finite dummy
    # values.
    levels[np.isnan(sample.scale)] = np.arange(rows.shape[1]) % 3
    observed = np.count_nonzero(~np.isnan(levels), axis=1) - differences.lost
    return sample.but(gapped=Gapped(to_lanes(levels), differences, observed))
