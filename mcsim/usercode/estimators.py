"""A user's estimator as a `Method`, which the rest of mcsim treats like any other.

This file has the method's fit of an ARMA model. `parameters.py` has its estimates of parameters by
name, which only a study asks for.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim._checks import InputError, blaming
from mcsim.estimators.base import Estimates, Sample
from mcsim.estimators.registry import ANY_ORDER, Estimator, Method
from mcsim.kernels.codes import FAILED
from mcsim.kernels.layout import Array
from mcsim.models.orders import Order
from mcsim.usercode import trial
from mcsim.usercode.answers import BESIDE, all_finite, outcomes, parameters_among, read_answer
from mcsim.usercode.calling import Arguments, Input, UserFunction
from mcsim.usercode.parameters import estimate_by_name
from mcsim.usercode.signatures import parameters_of, required_names, second_is_order

_OFFERED = ("order", "level", "regressors", "mean")
_NOT_COEFFICIENTS = {"mean", "sigma2"}


def estimator_of(method: Any, options: Mapping[str, Any] | None = None) -> Estimator:
    """The estimator for a method's name or for a user's function, with these options."""
    if not callable(method):
        return Estimator.create(method, options)
    user = _read_signature(method, options or {})
    return with_function(Estimator(getattr(method, "__name__", "custom"), {}), user)


def _read_signature(function: Any, given: Mapping[str, Any]) -> UserFunction:
    asks_for_mean = {"mean"}.intersection(required_names(function))
    second = second_is_order(function, ["rng", "level", "regressors", *asks_for_mean, *given])
    if second is not False:
        user = UserFunction.create(function, given, "x", "order", offered=_OFFERED)
        return user.but(second_is_order=second)
    user = UserFunction.create(function, given, "x", offered=_OFFERED)
    is_optional = "order" in set(parameters_of(function)[1:]) - {*user.needs, *given}
    return user.but(needs=(*user.needs, "order")) if is_optional else user


def with_function(estimator: Estimator, user: UserFunction) -> Estimator:
    """The estimator, with a method that calls this function."""
    method = Method(
        _ArmaFit(user),
        ANY_ORDER,
        intervals=("wald",),
        is_finished=True,
        takes_gaps=True,
        has_known_cost=False,
        starts_threads=True,
        draws_by_call=True,
        by_name=functools.partial(estimate_by_name, user),
        check=functools.partial(_check_rows, user),
    )
    return estimator.but(added=method)


def function_of(estimator: Estimator) -> UserFunction | None:
    """The user's function that an estimator calls, or None for a built-in method."""
    function = estimator.method.function
    return function.user if isinstance(function, _ArmaFit) else None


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
    return bool(given.keys() & _NOT_COEFFICIENTS) and not has_coefficients


def _require_just_the_order(values: dict[str, Array], order: Order) -> None:
    names, coefficients = set(order.names), set(parameters_among(values)) - _NOT_COEFFICIENTS
    if names and not coefficients:
        raise InputError(
            'the mapping that it returns must have "coefficients", or else "estimates" by name, '
            'such as {"estimates": {"mean": values}}'
        )
    beside = {name for name in values if name.partition("_")[0] in BESIDE} - {"se_mean"}
    if coefficients != names or beside not in (set(), {f"se_{name}" for name in names}):
        raise InputError(
            f"its answer is not just the coefficients of {order} and their standard errors. Only a "
            "study takes intervals or other names, and they must be the same for every series"
        )


def _fit_rows(user: UserFunction, estimator: Estimator, series: Input, order: Order) -> Estimates:
    """Fit the rows, in their own units. A row that failed or is not wanted gets NaN."""

    def is_whole(values: dict[str, Array]) -> Any:
        """Which series have finite coefficients or, if the order has none, a finite mean and σ²."""
        return all_finite(values, order.names or values.keys() & _NOT_COEFFICIENTS)

    def read(answer: Any, count: int) -> dict[str, Array]:
        if hasattr(answer, "_as_answer"):
            answer = answer._as_answer(estimator.information)
        is_named = isinstance(answer, Mapping) and "estimates" in answer
        if (answer is None and not user.batch) or not (
            order.size or is_named or fits_white_noise(answer)
        ):
            return {}
        _require_just_the_order(found := read_answer(answer, count, order), order)
        return found if np.any(is_whole(found)) else {}

    # Any regressors have been taken out of these series already.
    given = {"order": order, "level": estimator.level, "mean": estimator.mean}
    series = series._replace(given=given | {"regressors": np.empty((*series.rows.shape, 0))})
    arguments = Arguments(() if user.second_is_order is False else (order,), order.size)
    values, messages = user.collect(series, arguments, read)
    count, has_se = len(series.rows), any(name.startswith("se_") for name in values)
    returned = {name for name in values if name.removeprefix("se_") not in order.names}
    status, iterations = outcomes(values, is_whole(values) if values else np.zeros(count, bool))

    def columns(names: list[str]) -> Array:
        stacked = np.empty((count, len(names)), order="F")
        for place, name in enumerate(names):
            stacked[:, place] = values.get(name, np.nan)
        return stacked

    return Estimates(
        columns(order.names),
        values.get("sigma2"),
        iterations,
        status,
        values.get("mean", np.where(status == FAILED, np.nan, 0.0)),
        messages,
        se=columns([f"se_{name}" for name in (*order.names, "mean")]) if has_se else None,
        given=frozenset({"coefficients", *["se"] * has_se, *returned}) if values else None,
    )


def _input_of(sample: Sample) -> Input:
    """The series in their own units, less their means if those are to be the sample means."""
    rows = sample.rows()
    if gapped := sample.gapped:
        rows = np.where(np.isnan(gapped.differences.of(sample.read(gapped.levels))), np.nan, rows)
    if sample.mean_rule == "sample":
        with np.errstate(invalid="ignore"):
            rows = rows - sample.centre[:, None]
    wanted = ~np.isnan(sample.scale)
    return Input(rows, wanted, sample.seeds, has_gaps=bool(gapped), boundaries=sample.boundaries)


class _ArmaFit:
    """The `function` of a user's method."""

    def __init__(self, user: UserFunction) -> None:
        self.user = user

    def __call__(self, sample: Sample, order: Order, estimator: Estimator) -> Estimates:
        with blaming(f'estimator "{estimator.label or estimator.name}"'):
            found = _fit_rows(self.user, estimator, _input_of(sample), order)
        is_whole_mean = sample.fit_mean and "mean" in (found.given or ())
        mean = found.mean if is_whole_mean else sample.centre + found.mean
        if not order.size and found.sigma2 is None and not sample.gapped:
            squares = sample.read(sample.acov(0))[:, 0] * sample.scale**2
            found = found.but(sigma2=squares + (mean - sample.centre) ** 2)
        standardised = None if found.sigma2 is None else found.sigma2 / sample.scale / sample.scale
        return found.but(mean=mean, standardised_sigma2=standardised)


def _check_rows(
    user: UserFunction, estimator: Estimator, rows: Array, order: Order, fitted_at_once: bool
) -> None:
    """Try a function on a few of these rows, and refuse it if it mixes the series up.

    A function that has already fitted all the rows in one call is allowed to reject a smaller
    batch. That does not apply if the rows form a square, since it could then have worked along the
    wrong axis without an error.
    """
    has_shown_its_axis = fitted_at_once and not user.draws and rows.shape[0] != rows.shape[1]

    def evaluate(user: UserFunction, series: Input) -> Array:
        try:
            return _fit_rows(user, estimator, series, order).coefficients
        except InputError:
            if not has_shown_its_axis:
                raise
            return np.full((len(series.rows), order.size), np.nan)

    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.ptp(rows, axis=1)
    usable = rows[(spread > 0) & (spread < np.inf)][: trial.SERIES_NEEDED]
    if user.batch and order.size and len(usable) == trial.SERIES_NEEDED:
        with blaming(f'estimator "{estimator.name}"'):
            trial.check(user, evaluate, usable, {usable.shape[1]})
