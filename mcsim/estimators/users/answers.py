"""From what a user's estimator returns to `Estimates`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mcsim._checks import InputError, blaming, choose, named, real_array
from mcsim.estimators.base import Estimates, Sample
from mcsim.estimators.users import trial
from mcsim.estimators.users.calling import Indices, Input, Reply, UserFunction
from mcsim.kernels.layout import Array
from mcsim.kernels.status import FAILED, STATUS_NAMES
from mcsim.models.orders import Order

_KEYS = ("coefficients", "se", "sigma2", "mean", "status", "iterations")


def _is_rich(answer: Any) -> bool:
    return isinstance(answer, Mapping) or hasattr(answer, "_as_answer") or hasattr(answer, "pvalue")


def _numbers(answer: Any, count: int, widths: tuple[int, ...], expected: str) -> Array:
    """A row may be None, NaN or masked, which fails it. Axes of length one may be left out."""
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


def _statuses(given: Any, count: int) -> Array:
    names, places = np.unique(np.asarray(given, str).ravel(), return_inverse=True)
    if len(places) not in (1, count):
        raise InputError(f"status has {len(places)} values for {count} series")
    codes = [STATUS_NAMES.index(choose(name, STATUS_NAMES, "status")) for name in names]
    return np.array(codes, float)[places]


def _read(answer: Any, count: int, size: int, information: str | None) -> dict[str, Array]:
    """By name, a value or a row for each series."""
    if hasattr(answer, "_as_answer"):
        answer = answer._as_answer(information)
    given = named(answer, _KEYS, "key") if isinstance(answer, Mapping) else {"coefficients": answer}
    if "coefficients" not in given:
        raise InputError('the mapping that it returns must have "coefficients"')
    shape = f"real numbers of shape (reps, p + q) = ({count}, {size})"
    if count == 1:
        shape = f"p + q = {size} real numbers for a series"
    values = {
        "coefficients": _numbers(
            given.pop("coefficients"), count, (size,), f"it must return {shape}"
        )
    }
    for key, value in given.items():
        if value is None:
            continue
        if key == "status":
            values[key] = _statuses(value, count)
        elif key == "se":
            errors = _numbers(
                value, count, (size, size + 1), f"se must be {shape}, and then any of the mean"
            )
            values[key] = errors[:, :size]
            if errors.shape[1] > size:
                values["se_mean"] = errors[:, size]
        else:
            each = [value] * count if np.isscalar(value) else value
            values[key] = _numbers(each, count, (1,), f"{key} must be a number for each series")[
                :, 0
            ]
    return values


def one_by_one(replies: Iterator[Reply]) -> Iterator[Reply]:
    """A list of a `Fit` or a mapping for each series is taken apart."""
    for reply in replies:
        rows, answer, _ = reply
        if (
            isinstance(answer, list | tuple)
            and len(answer) == len(rows)
            and any(map(_is_rich, answer))
        ):
            for row, each in zip(rows[:, None], answer, strict=True):
                yield Reply(row, np.nan if each is None else each)
        else:
            yield reply


def require_same_names(first: frozenset[str], later: frozenset[str]) -> None:
    if differing := sorted(first ^ later):
        raise InputError(
            f'it returned "{differing[0]}" for some series and not for others; return the same '
            "names every time, with NaN for what a series lacks"
        )


def _collect(
    user: UserFunction, series: Input, order: Order, information: str | None
) -> tuple[dict[str, Array], frozenset[str] | None, dict[int, str]]:
    """The values of every row, the names that came with estimates, and what was raised."""

    def bind(rows: Indices) -> Callable[..., Any]:
        return lambda x, /, **options: user.function(x, order, **options)

    count, names, messages = len(series.rows), None, {}
    values = {
        "coefficients": np.full((count, order.size), np.nan),
        "status": np.full(count, float(FAILED)),
    }
    for rows, answer, error in one_by_one(user.replies(series, bind)):
        if error and series.wanted[rows[0]]:
            messages[int(rows[0])] = error
        if error or (answer is None and not user.batch):
            continue
        found = _read(answer, len(rows), order.size, information)
        if np.isfinite(found["coefficients"]).all(axis=1).any():
            names = frozenset(found) if names is None else names
            require_same_names(names, frozenset(found))
            values["status"][rows] = 0
            for name, value in found.items():
                if name not in values:
                    values[name] = np.full((count, *value.shape[1:]), np.nan)
                values[name][rows] = value
    return values, names, messages


def estimate_rows(
    user: UserFunction, series: Input, order: Order, information: str | None
) -> Estimates:
    """In the units of the rows, with NaN in each that failed or is not wanted."""
    values, names, messages = _collect(user, series, order, information)
    status = values.pop("status").astype(np.int8)
    failed = (status == FAILED) | ~series.wanted | ~np.isfinite(values["coefficients"]).all(axis=1)
    status[failed] = FAILED
    for value in values.values():
        value[failed] = np.nan
    iterations, errors = values.get("iterations"), values.get("se")
    if iterations is not None:
        if not np.all((iterations[~failed] >= 0) & (iterations[~failed] < 2**31)):
            raise InputError("iterations must be a count for each series that is fitted")
        iterations = np.nan_to_num(iterations).astype(np.int32)
    if errors is not None:
        errors = np.column_stack([errors, values.get("se_mean", np.full(len(errors), np.nan))])
    mean = values.get("mean", np.where(failed, np.nan, 0.0))
    return Estimates(
        values["coefficients"],
        values.get("sigma2"),
        iterations,
        status,
        mean,
        messages,
        se=errors,
        given=names,
    )


def check_rows(
    user: UserFunction, label: str, rows: Array, order: Order, *, fitted_at_once: bool = False
) -> None:
    """The trial of a function on these rows. One that has fitted them all in a call need not take
    fewer, unless they are square, which hides a wrong axis."""
    has_shown_its_axis = fitted_at_once and not user.draws and rows.shape[0] != rows.shape[1]

    def evaluate(user: UserFunction, series: Input) -> Array:
        try:
            return estimate_rows(user, series, order, None).coefficients
        except InputError:
            if not has_shown_its_axis:
                raise
            return np.full((len(series.rows), order.size), np.nan)

    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.ptp(rows, axis=1)
    usable = rows[(spread > 0) & (spread < np.inf)][: trial.SERIES_NEEDED]
    if user.batch and order.size and len(usable) == trial.SERIES_NEEDED:
        with blaming(f'estimator "{label}"'), trial.global_state_kept():
            trial.check(user, evaluate, usable)


def input_of(sample: Sample) -> Input:
    """The series in their own units, less their means if those are to be the sample means."""
    rows = sample.rows()
    if not sample.fit_mean:
        with np.errstate(invalid="ignore"):
            rows -= sample.centre[:, None]
    return Input(rows, ~np.isnan(sample.scale), sample.seeds)


def estimate(
    user: UserFunction, label: str, sample: Sample, order: Order, information: str | None
) -> Estimates:
    with blaming(f'estimator "{label}"'):
        found = estimate_rows(user, input_of(sample), order, information)
    is_whole_mean = sample.fit_mean and "mean" in (found.given or ())
    mean = found.mean if is_whole_mean else sample.centre + found.mean
    standardised = None if found.sigma2 is None else found.sigma2 / sample.scale / sample.scale
    return found.but(mean=mean, standardised_sigma2=standardised)
