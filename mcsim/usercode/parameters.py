"""A user's estimator of parameters by name, which may also give intervals or fit the regressors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcsim._checks import InputError
from mcsim.estimators.base import Answers, OrderToFit
from mcsim.estimators.registry import Estimator
from mcsim.kernels.layout import Array
from mcsim.models.description import is_arima_parameter
from mcsim.models.orders import NO_DIFFERENCES, Differences, Order
from mcsim.statistics.base import SimulatedSeries
from mcsim.usercode.answers import BESIDE, all_finite, outcomes, parameters_among, read_answer
from mcsim.usercode.calling import Arguments, Input, UserFunction


def is_of_arma(answer: Any) -> bool:
    """Whether an answer has ARMA coefficients, and no parameter that an ARMA model lacks."""
    if not (isinstance(answer, Mapping) and isinstance(answer.get("estimates", {}), Mapping)):
        return False
    names = {str(name).lower() for name in answer.get("estimates", ())}
    has_coefficients = "coefficients" in answer or bool(names - {"mean", "sigma2"})
    return has_coefficients and all(map(is_arima_parameter, names))


def _names_just_the_order(answer: Mapping[Any, Any], order: Order) -> bool:
    """Whether `estimates` by name hold the coefficients of this order, and no more than a fit."""
    given = {key: value for key, value in answer.items() if value is not None}
    estimates, errors = given.pop("estimates", None), given.pop("se", {})
    if not (order.size and isinstance(estimates, Mapping) and isinstance(errors, Mapping)):
        return False
    names = set(order.names)
    has_all_errors = not errors or errors.keys() - ({"mean"} & estimates.keys()) == names
    is_whole = estimates.keys() - {"mean", "sigma2"} == names
    return is_whole and has_all_errors and given.keys() <= {"status", "iterations"}


def names_parameters(answer: Any, order: Order) -> bool:
    """Whether an answer holds something other than a fit of this order."""
    if not isinstance(answer, Mapping) or _names_just_the_order(answer, order):
        return False
    keys = {str(key).lower() for key, value in answer.items() if value is not None}
    return bool(keys & {"estimates", "lower", "upper"})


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


def _require_sound(values: dict[str, Array]) -> None:
    if not (names := parameters_among(values)):
        raise InputError('it must return {"estimates": {name: values}}, with at least one name')
    for key, _, name in (output.partition("_") for output in values):
        if key in BESIDE and name not in names:
            raise InputError(f'{key} has "{name}", which is not among its estimates')
    for name in names:
        if (f"lower_{name}" in values) != (f"upper_{name}" in values):
            raise InputError(f'an interval for "{name}" needs both lower and upper')
        if np.any(values.get(f"se_{name}", 0) < 0):
            raise InputError(f'a standard error of "{name}" is negative')
        if np.any(values.get(f"lower_{name}", 0) > values.get(f"upper_{name}", 0)):
            raise InputError(
                f'lower is above upper for "{name}". Where there is no interval, return NaN'
            )


def differences_for(user: UserFunction, target: OrderToFit) -> Differences:
    """The differences to take for the function.

    There are none for an estimator of other parameters than ARMA's, if it is told of no order.
    """
    is_told = user.second_is_order or "order" in user.needs or target.is_stated
    return target.order.differences if is_told or target.is_of_arma else NO_DIFFERENCES


def observed(series: SimulatedSeries) -> Input:
    """A study's series as they are observed."""
    rows = series.rows()
    wanted = series.wanted & (series.has_gaps or np.isfinite(rows).all(axis=1))
    return Input(rows, wanted, series.seeds, has_gaps=series.has_gaps, boundaries=series.boundaries)


def for_each(series: SimulatedSeries, rows: Array) -> Array:
    """The values with a row for each series, even if all the series share one."""
    return np.broadcast_to(rows, (series.count, *rows.shape[1:]))


def _input(
    user: UserFunction, estimator: Estimator, series: SimulatedSeries, target: OrderToFit
) -> tuple[Input, Arguments, Array]:
    """The function's series and arguments, and the means that were subtracted from the series."""
    given, differences = observed(series), differences_for(user, target)
    has_regressors, centre = bool(series.model.regressors), np.zeros(series.count)
    with np.errstate(invalid="ignore", over="ignore"):
        rows = np.ascontiguousarray(differences.of(given.rows))
        if estimator.mean == "sample" and not has_regressors:
            centre = np.nansum(rows, axis=1) / np.count_nonzero(~np.isnan(rows), axis=1)
            rows = rows - centre[:, None]
    if has_regressors and target.is_of_arma and "regressors" not in user.needs:
        residuals = series.sample_to_fit(estimator.mean, target.order)
        rows, centre = residuals.rows(), residuals.centre
        given = given._replace(wanted=given.wanted & ~np.isnan(residuals.scale))
    order = target.order.of_differences
    named = {"order": order, "level": estimator.level, "mean": estimator.mean}
    if "regressors" in user.needs:
        named["regressors"] = for_each(series, differences.of(series.regressors(), axis=1))
    arguments = Arguments((order,) if user.second_is_order else (), order.size)
    return given._replace(rows=rows, given=named), arguments, centre


def first_answer(
    user: UserFunction, estimator: Estimator, series: SimulatedSeries, target: OrderToFit
) -> Any:
    """What the function returns for the first of these series that it can fit, or else None."""
    return user.first_answer(*_input(user, estimator, series, target)[:2])


def estimate_by_name(
    user: UserFunction, estimator: Estimator, series: SimulatedSeries, target: OrderToFit
) -> Answers:
    """The `by_name` of a user's method. A series fails unless all its estimates are finite."""

    def read(answer: Any, count: int) -> dict[str, Array]:
        if hasattr(answer, "_as_answer"):
            answer = _of_fit(answer, series.model.betas, estimator.information)
        elif (answer is None and not user.batch) or (type(answer) is float and np.isnan(answer)):
            return {}
        _require_sound(found := read_answer(answer, count, target.order))
        return found if all_finite(found, parameters_among(found)).any() else {}

    given, arguments, centre = _input(user, estimator, series, target)
    values, messages = user.collect(given, arguments, read)
    returned, names = tuple(values), parameters_among(values)
    is_whole = all_finite(values, names) if names else np.zeros(series.count, bool)
    status, iterations = outcomes(values, is_whole)
    for name in (name for name in names if f"lower_{name}" in values):
        lower, upper = values[f"lower_{name}"], values[f"upper_{name}"]
        is_lacking = np.isnan(lower) | np.isnan(upper)
        lower[is_lacking] = upper[is_lacking] = np.nan
    for name in values.keys() & {"mean", "lower_mean", "upper_mean"}:
        values[name] += centre
    values["status"] = status
    values["iterations"] = np.zeros(series.count, np.int32) if iterations is None else iterations
    return Answers(values, messages, returned)
