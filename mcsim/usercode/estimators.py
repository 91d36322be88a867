"""Converting what a user's estimator returns to `Estimates`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim._checks import InputError, blaming, choose, named, real_array
from mcsim.estimators.base import Estimates, Sample
from mcsim.kernels.codes import FAILED, STATUS_NAMES
from mcsim.kernels.layout import Array
from mcsim.models.orders import Order
from mcsim.usercode import calling as trial
from mcsim.usercode.calling import Input, UserFunction

_KEYS = ("coefficients", "se", "sigma2", "mean", "status", "iterations")
_USUAL_LEVEL = 0.95


def numbers(answer: Any, count: int, widths: tuple[int, ...], expected: str) -> Array:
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


def column(value: Any, count: int, name: str) -> Array:
    """A number for each series. One number stands for them all."""
    each = [value] * count if value is None or np.isscalar(value) else value
    return numbers(each, count, (1,), f"{name} must be a number for each series")[:, 0]


def outcomes(values: dict[str, Array], is_whole: Any) -> tuple[Any, Any]:
    """Each series' status, and any iterations. The values of a series that failed become NaN."""
    status = np.nan_to_num(values.pop("status", np.zeros(len(is_whole)))).astype(np.int8)
    failed = (status == FAILED) | ~is_whole
    status[failed] = FAILED
    for value in values.values():
        value[failed] = np.nan
    if (iterations := values.get("iterations")) is None:
        return status, None
    if not np.all((iterations[~failed] >= 0) & (iterations[~failed] < 2**31)):
        raise InputError("iterations must be a count for each series that is fitted")
    return status, np.nan_to_num(iterations).astype(np.int32)


def statuses(given: Any, count: int) -> Array:
    names, places = np.unique(np.asarray(given, str).ravel(), return_inverse=True)
    if len(places) not in (1, count):
        raise InputError(f"status has {len(places)} values for {count} series")
    codes = [STATUS_NAMES.index(choose(name, STATUS_NAMES, "status")) for name in names]
    return np.array(codes, float)[places]


def names_just_the_order(answer: Mapping[Any, Any], order: Order) -> bool:
    """Whether `estimates` by name hold the coefficients of this order, and no more than a fit."""
    given = {key: value for key, value in answer.items() if value is not None}
    estimates, errors = given.pop("estimates", None), given.pop("se", {})
    if not (order.size and isinstance(estimates, Mapping) and isinstance(errors, Mapping)):
        return False
    names = set(order.names)
    has_all_errors = not errors or errors.keys() - ({"mean"} & estimates.keys()) == names
    is_whole = estimates.keys() - {"mean", "sigma2"} == names
    return is_whole and has_all_errors and given.keys() <= {"status", "iterations"}


def _as_coefficients(answer: Mapping[Any, Any], order: Order, count: int) -> dict[str, Any]:
    if not names_just_the_order(answer, order):
        raise InputError(
            f'its "estimates" are not just the coefficients of {order}. Only a study takes other '
            "names, and they must be the same for every series"
        )

    def rows(values: Mapping[str, Any], names: list[str]) -> Array:
        return np.column_stack([column(values[k], count, f'"{k}"') for k in names if k in values])

    estimates, errors = answer["estimates"], answer.get("se")
    given = {key: answer.get(key) for key in ("status", "iterations")}
    given |= {key: estimates.get(key) for key in ("mean", "sigma2")}
    given["se"] = rows(errors, [*order.names, "mean"]) if errors else None
    return given | {"coefficients": rows(estimates, order.names)}


def fits_white_noise(answer: Any) -> bool:
    """Whether an answer at the order (0, 0, 0) has a mean or σ² of that model.

    An answer that has coefficients is of another model, which the function fits whatever the order.
    """
    if hasattr(answer, "_as_answer"):
        return not answer.order.size
    if not isinstance(answer, Mapping):
        return False
    given = {str(key).lower(): value for key, value in answer.items() if value is not None}
    has_coefficients = np.asarray(given.get("coefficients", ()), object).size
    return bool(given.keys() & {"mean", "sigma2"}) and not has_coefficients


def _read(answer: Any, count: int, order: Order, information: str | None) -> dict[str, Array]:
    """By name, a value or a row for each series."""
    size = order.size
    if hasattr(answer, "_as_answer"):
        answer = answer._as_answer(information)
    if isinstance(answer, Mapping) and "estimates" in answer:
        answer = _as_coefficients(answer, order, count)
    given = named(answer, _KEYS, "key") if isinstance(answer, Mapping) else {"coefficients": answer}
    if not size:
        if not fits_white_noise(given):
            return {}
        given["coefficients"] = np.empty((count, 0))
    if "coefficients" not in given:
        raise InputError(
            'the mapping that it returns must have "coefficients", or else "estimates" by name, '
            'such as {"estimates": {"mean": values}}'
        )
    shape = f"real numbers of shape (reps, p + q) = ({count}, {size})"
    if count == 1:
        shape = f"p + q = {size} real numbers for a series"
    values = {
        "coefficients": numbers(
            given.pop("coefficients"), count, (size,), f"it must return {shape}"
        )
    }
    for key, value in given.items():
        if value is None:
            continue
        if key == "status":
            values[key] = statuses(value, count)
        elif key == "se":
            errors = numbers(
                value, count, (size, size + 1), f"se must be {shape}, and then any of the mean"
            )
            values[key] = errors[:, :size]
            if errors.shape[1] > size:
                values["se_mean"] = errors[:, size]
        else:
            values[key] = column(value, count, key)
    return values


def estimate_rows(
    user: UserFunction, series: Input, order: Order, information: str | None
) -> Estimates:
    """Fit the rows, in their own units. A row that failed or is not wanted gets NaN."""

    def is_whole(values: dict[str, Array]) -> Any:
        """Which series have finite coefficients or, if the order has none, a finite mean and σ²."""
        names = ["coefficients"] if order.size else values.keys() & {"mean", "sigma2"}
        return np.isfinite(np.column_stack([values[name] for name in names])).all(axis=1)

    def read(answer: Any, count: int) -> dict[str, Array]:
        if answer is None and not user.batch:
            return {}
        found = _read(answer, count, order, information)
        return found if found and is_whole(found).any() else {}

    # Any regressors have been taken out of these series already.
    given = {"order": order, "level": _USUAL_LEVEL, "regressors": np.empty((*series.rows.shape, 0))}
    series = series._replace(given=given)
    values, messages = user.collect(series, lambda _: user.given_order(order), read)
    names, count = frozenset(values) or None, len(series.rows)
    is_fitted = is_whole(values) if values else np.zeros(count, bool)
    values.setdefault("coefficients", np.full((count, order.size), np.nan))
    status, iterations = outcomes(values, is_fitted)
    failed, errors = status == FAILED, values.get("se")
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
    """Try a function on a few of these rows, and refuse it if it mixes the series up.

    A function that has already fitted all the rows in one call is allowed to reject a smaller
    batch. That does not apply if the rows form a square, since it could then have worked along the
    wrong axis without an error.
    """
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
        with blaming(f'estimator "{label}"'):
            trial.check(user, evaluate, usable, {usable.shape[1]})


def input_of(sample: Sample) -> Input:
    """The series in their own units, less their means if those are to be the sample means."""
    rows = sample.rows()
    if gapped := sample.gapped:
        rows[np.isnan(gapped.differences.of(sample.read(gapped.levels)))] = np.nan
    if not sample.fit_mean:
        with np.errstate(invalid="ignore"):
            rows -= sample.centre[:, None]
    return Input(rows, ~np.isnan(sample.scale), sample.seeds, has_gaps=bool(sample.gapped))


def estimate(
    user: UserFunction, label: str, sample: Sample, order: Order, information: str | None
) -> Estimates:
    with blaming(f'estimator "{label}"'):
        found = estimate_rows(user, input_of(sample), order, information)
    is_whole_mean = sample.fit_mean and "mean" in (found.given or ())
    mean = found.mean if is_whole_mean else sample.centre + found.mean
    if not order.size and found.sigma2 is None and not sample.gapped:
        squares = sample.read(sample.acov(0))[:, 0] * sample.scale**2
        found = found.but(sigma2=squares + (mean - sample.centre) ** 2)
    standardised = None if found.sigma2 is None else found.sigma2 / sample.scale / sample.scale
    return found.but(mean=mean, standardised_sigma2=standardised)
