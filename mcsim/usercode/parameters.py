"""From what a user's estimator of named parameters returns to a column for each output."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcsim._checks import InputError, named
from mcsim.kernels.layout import Array
from mcsim.models.description import is_arima_parameter, parameter_name
from mcsim.models.orders import Order
from mcsim.usercode import estimators as user_estimators
from mcsim.usercode.calling import Input, UserFunction

_BESIDE = ("se", "lower", "upper")  # Each of these is also the prefix of its columns.
_KEYS = ("estimates", *_BESIDE, "coefficients", "sigma2", "mean", "status", "iterations")


def is_of_arma(answer: Any) -> bool:
    """Whether an answer has ARMA coefficients, and no parameter that an ARMA model lacks."""
    if not (isinstance(answer, Mapping) and isinstance(answer.get("estimates", {}), Mapping)):
        return False
    names = {str(name).lower() for name in answer.get("estimates", ())}
    has_coefficients = "coefficients" in answer or bool(names - {"mean", "sigma2"})
    return has_coefficients and all(map(is_arima_parameter, names))


def names_parameters(answer: Any, order: Order) -> bool:
    """Whether an answer holds something other than a fit of this order."""
    if not isinstance(answer, Mapping) or user_estimators.names_just_the_order(answer, order):
        return False
    keys = {str(key).lower() for key, value in answer.items() if value is not None}
    return bool(keys & {"estimates", "lower", "upper"})


def _by_name(given: Any, key: str, count: int) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise InputError(f'{key} must be a mapping by parameter, such as {{"memory": values}}')
    return {
        parameter_name(name): user_estimators.column(value, count, f'{key} "{name}"')
        for name, value in given.items()
    }


def _by_place(given: Any, key: str, count: int, order: Order) -> dict[str, Array]:
    """From a row for each series, which has the coefficients and then perhaps the mean."""
    expected = f"{key} must have a number for each of the p + q = {order.size} coefficients"
    widths = (order.size,) if key == "coefficients" else (order.size, order.size + 1)
    rows = user_estimators.numbers(given, count, widths, expected)
    return dict(zip([*order.names, "mean"], rows.T, strict=False))


def _of_fit(fit: Any, betas: Sequence[str], information: str | None) -> dict[str, Any]:
    """A `Fit` as a mapping. Its regressors must be the model's, if it has any."""
    answer, count = fit._as_answer(information), len(fit.regressor_names)
    if count not in (0, len(betas)):
        raise InputError(
            f"its fit has {count} regressors and the model has {len(betas)}, so return "
            '{"estimates": {name: values}} to say which is which'
        )

    def columns(names: Sequence[str], rows: Array) -> dict[str, Any]:
        return dict(zip(names, np.moveaxis(rows, -1, 0), strict=False))

    answer["estimates"] = columns(fit.order.names, answer.pop("coefficients"))
    answer["se"] = columns([*fit.order.names, "mean"], answer["se"]) if "se" in answer else {}
    if count:
        errors = fit.standard_errors(information if fit._estimator.efficient else None)
        answer["estimates"] |= columns(betas, fit.beta)
        answer["se"] |= columns(betas, errors.beta)
    return answer


def _read(answer: Any, count: int, order: Order) -> dict[str, Array]:
    given = named(answer, _KEYS, "key") if isinstance(answer, Mapping) else {"coefficients": answer}
    given = {key: value for key, value in given.items() if value is not None}
    estimates, is_by_place = dict[str, Array](), "coefficients" in given
    if is_by_place:
        estimates |= _by_place(given["coefficients"], "coefficients", count, order)
    estimates |= _by_name(given.get("estimates", {}), "estimates", count)
    estimates |= _by_name({k: given[k] for k in ("mean", "sigma2") if k in given}, "its", count)
    if not estimates:
        raise InputError('it must return {"estimates": {name: values}}, with at least one name')
    values = estimates.copy()
    for key in (key for key in _BESIDE if key in given):
        if is_by_place and not isinstance(given[key], Mapping):
            columns = _by_place(given[key], key, count, order)
        else:
            columns = _by_name(given[key], key, count)
        for name in columns.keys() - estimates.keys():
            raise InputError(f'{key} has "{name}", which is not among its estimates')
        values |= {f"{key}_{name}": column for name, column in columns.items()}
    for name in estimates:
        if (f"lower_{name}" in values) != (f"upper_{name}" in values):
            raise InputError(f'an interval for "{name}" needs both lower and upper')
        if np.any(values.get(f"se_{name}", 0) < 0):
            raise InputError(f'a standard error of "{name}" is negative')
        if np.any(values.get(f"lower_{name}", 0) > values.get(f"upper_{name}", 0)):
            raise InputError(
                f'lower is above upper for "{name}". Where there is no interval, return NaN'
            )
    if "status" in given:
        values["status"] = user_estimators.statuses(given["status"], count)
    if "iterations" in given:
        values["iterations"] = user_estimators.column(given["iterations"], count, "iterations")
    return values


def parameters_among(outputs: Sequence[str]) -> list[str]:
    prefixes = tuple(f"{key}_" for key in _BESIDE)
    return [name for name in outputs if name not in _KEYS[-2:] and not name.startswith(prefixes)]


def estimate_parameters(
    user: UserFunction, series: Input, order: Order, betas: Sequence[str], information: str | None
) -> tuple[dict[str, Any], dict[int, str], tuple[str, ...]]:
    """The outputs, what was raised, and the names that the function returned.

    A series fails unless all its estimates are finite, as it does for any other estimator.
    """

    def read(answer: Any, count: int) -> dict[str, Array]:
        if hasattr(answer, "_as_answer"):
            answer = _of_fit(answer, betas, information)
        elif (answer is None and not user.batch) or (type(answer) is float and np.isnan(answer)):
            return {}
        found = _read(answer, count, order)
        is_whole = np.isfinite([found[name] for name in parameters_among([*found])]).all(axis=0)
        return found if is_whole.any() else {}

    values, messages = user.collect(series, lambda _: user.given_order(order, if_sure=True), read)
    returned, count = tuple(values), len(series.rows)
    names = parameters_among(returned)
    is_whole = np.isfinite([values[name] for name in names] or np.full((1, count), np.nan))
    status, iterations = user_estimators.outcomes(values, is_whole.all(axis=0))
    for name in (name for name in names if f"lower_{name}" in values):
        lower, upper = values[f"lower_{name}"], values[f"upper_{name}"]
        is_lacking = np.isnan(lower) | np.isnan(upper)
        lower[is_lacking] = upper[is_lacking] = np.nan
    values["status"] = status
    values["iterations"] = np.zeros(count, np.int32) if iterations is None else iterations
    return values, messages, returned
