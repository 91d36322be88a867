"""Reading what a user's estimator returns, as a column of numbers for each output.

The columns are named as the stored estimates are: `ma1`, `se_ma1`, `lower_ma1`, `sigma2`, `status`
and so on.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mcsim._checks import InputError, choose, named, real_array
from mcsim.kernels.codes import FAILED, STATUS_NAMES
from mcsim.kernels.layout import Array
from mcsim.models.description import parameter_name
from mcsim.models.orders import Order

# The keys that give a number beside an estimate. Each is also the prefix of its columns.
BESIDE = ("se", "lower", "upper")
_OF_THE_FIT = ("status", "iterations")
_KEYS = ("coefficients", "estimates", *BESIDE, "sigma2", "mean", *_OF_THE_FIT)
_PREFIXES = tuple(f"{key}_" for key in BESIDE)


def _numbers(answer: Any, count: int, widths: tuple[int, ...], expected: str) -> Array:
    """Convert an answer to a row of numbers for each series.

    A row that is None, NaN or masked marks a failed fit. Axes of length one may be left out.
    """
    if answer is None:
        raise InputError(f"{expected}, but it returned None")
    if isinstance(answer, list | tuple) and len(answer) == count:
        rows = [real_array(np.nan if row is None else row, expected).ravel() for row in answer]
        width = max((len(row) for row in rows if not np.isnan(row).all()), default=widths[0])
        answer = [np.full(width, np.nan) if np.isnan(row).all() else row for row in rows]
    values = real_array(answer, f"{expected}; its result")
    if count == values.size == 1 and np.isnan(values).all():
        return np.full((1, widths[0]), np.nan)
    for width in widths:
        if np.squeeze(values).shape == tuple(size for size in (count, width) if size != 1):
            return values.reshape(count, width)
    raise InputError(f"{expected}, but it returned shape {values.shape}")


def _column(value: Any, count: int, name: str) -> Array:
    """A number for each series. One number stands for them all."""
    if isinstance(value, float | int):
        return np.full(count, value, float)
    each = [value] * count if value is None or np.isscalar(value) else value
    return _numbers(each, count, (1,), f"{name} must be a number for each series")[:, 0]


def _by_name(given: Any, key: str, count: int) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise InputError(f'{key} must be a mapping by parameter, such as {{"memory": values}}')
    return {
        parameter_name(name): _column(value, count, f'{key} "{name}"')
        for name, value in given.items()
    }


def _by_place(given: Any, key: str, count: int, order: Order) -> dict[str, Array]:
    """From a row for each series, which has the coefficients and then perhaps the mean."""
    size = order.size
    shape = f"real numbers of shape (reps, p + q) = ({count}, {size})"
    if count == 1:
        shape = f"p + q = {size} real numbers for a series"
    if key == "coefficients":
        rows = _numbers(given, count, (size,), f"it must return {shape}")
    else:
        expected = f"{key} must be {shape}, and then any of the mean"
        rows = _numbers(given, count, (size, size + 1), expected)
    return dict(zip([*order.names, "mean"], rows.T, strict=False))


def _statuses(given: Any, count: int) -> Array:
    texts = np.asarray(given, str).ravel()
    if len(texts) not in (1, count):
        raise InputError(f"status has {len(texts)} values for {count} series")
    codes = np.full(len(texts), np.nan)
    while len(unread := np.flatnonzero(np.isnan(codes))):  # There are only a few different texts.
        text = texts[unread[0]]
        codes[texts == text] = STATUS_NAMES.index(choose(text, STATUS_NAMES, "status"))
    return codes


def read_answer(answer: Any, count: int, order: Order) -> dict[str, Array]:
    """The columns of an answer for `count` series. An array stands for the coefficients."""
    if not isinstance(answer, Mapping):
        return _by_place(answer, "coefficients", count, order)
    given = {key: value for key, value in named(answer, _KEYS, "key").items() if value is not None}
    values, is_by_place = dict[str, Array](), "coefficients" in given
    if is_by_place and (order.size or np.size(given["coefficients"])):
        values |= _by_place(given["coefficients"], "coefficients", count, order)
    values |= _by_name(given.get("estimates", {}), "estimates", count)
    values |= {key: _column(given[key], count, key) for key in ("mean", "sigma2") if key in given}
    for key in (key for key in BESIDE if key in given):
        if (is_by_place or not order.size) and not isinstance(given[key], Mapping):
            columns = _by_place(given[key], key, count, order)
        else:
            columns = _by_name(given[key], key, count)
        values |= {f"{key}_{name}": column for name, column in columns.items()}
    if "status" in given:
        values["status"] = _statuses(given["status"], count)
    if "iterations" in given:
        values["iterations"] = _column(given["iterations"], count, "iterations")
    return values


def parameters_among(outputs: Iterable[str]) -> list[str]:
    return [name for name in outputs if name not in _OF_THE_FIT and not name.startswith(_PREFIXES)]


def all_finite(values: dict[str, Array], names: Iterable[str]) -> Any:
    """For each series, whether all these outputs are finite."""
    return np.logical_and.reduce([np.isfinite(values[name]) for name in names])


def outcomes(values: dict[str, Array], is_whole: Any) -> tuple[Any, Any]:
    """Each series' status, and any iterations. The values of a series that failed become NaN."""
    status = np.zeros(len(is_whole), np.int8)
    if "status" in values:
        status[:] = np.nan_to_num(values.pop("status"))
    failed = (status == FAILED) | ~is_whole
    status[failed] = FAILED
    for value in values.values():
        value[failed] = np.nan
    if (iterations := values.get("iterations")) is None:
        return status, None
    if not np.all((iterations[~failed] >= 0) & (iterations[~failed] < 2**31)):
        raise InputError("iterations must be a count for each series that is fitted")
    return status, np.nan_to_num(iterations).astype(np.int32)
