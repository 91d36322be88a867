"""The measures as smooth functions of means, which is the form that the delta method needs.

A measure takes one or two numbers from each replication, averages each, and combines the averages.
The RMSE, for example, is the root of the mean of the squared errors. A quantile has no such form.
"""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from mcsim._checks import InputError
from mcsim._text import joined
from mcsim.kernels.codes import STATUS_NAMES
from mcsim.study.measures.registry import Array

# What a user's function may ask to know about each fit.
OF_A_FIT = ("estimate", "truth", "se", "lower", "upper")
_STEP = 1e-100


class SmoothMeasure(NamedTuple):
    """A measure that is a smooth function of the means of some numbers from each replication."""

    inputs: tuple[str, ...]
    """The names of the arrays that `terms` takes, such as "estimate" and "truth"."""
    terms: Callable[..., Any]
    """It gives a list of the arrays to average, with NaN for a replication that is left out."""
    combine: Callable[..., Any] = lambda count, mean: mean
    """It gives the measure, from the number of replications and the mean of each term."""
    counts_failures: bool = False
    """Whether it is a share of all the fits, including those that failed."""

    @property
    def term_count(self) -> int:
        return len(argument_names(self.combine)) - 1

    def gradient(self, count: Array, means: Array) -> Array:
        """The derivatives by each mean. A complex step gives them with no loss of precision."""
        steps = 1j * _STEP * np.eye(len(means))[:, :, None]
        return np.array([self.combine(count, *(means + step)).imag for step in steps]) / _STEP


def _mean_of(term: Callable[..., Any], *combine: Any) -> SmoothMeasure:
    inputs = tuple(inspect.signature(term).parameters)
    return SmoothMeasure(inputs, lambda **given: [term(**given)], *combine)


def _root(count: Array, mean: Array) -> Array:
    return np.sqrt(mean)


def _if_estimated(estimate: Array, values: Any) -> Array:
    return np.where(np.isnan(estimate), np.nan, values)


def _share(name: str) -> SmoothMeasure:
    return _mean_of(lambda status: status == STATUS_NAMES.index(name))._replace(
        counts_failures=True
    )


SMOOTH_MEASURES = {
    "mape": _mean_of(lambda estimate, truth: abs((estimate - truth) / truth)),
    "mae": _mean_of(lambda estimate, truth: abs(estimate - truth)),
    "rmse": _mean_of(lambda estimate, truth: (estimate - truth) ** 2, _root),
    "mse": _mean_of(lambda estimate, truth: (estimate - truth) ** 2),
    "bias": _mean_of(lambda estimate, truth: estimate - truth),
    "relative_bias": _mean_of(lambda estimate, truth: (estimate - truth) / truth),
    "sd": SmoothMeasure(
        ("deviation",),
        lambda deviation: [deviation, deviation**2],
        lambda count, mean, square: np.sqrt((square - mean**2) * count / (count - 1)),
    ),
    "model_se": _mean_of(lambda se: se**2, _root),
    "mean": _mean_of(lambda estimate: estimate),
    "coverage": _mean_of(
        lambda estimate, truth, lower, upper: _if_estimated(
            estimate, (lower <= truth) & (truth <= upper)
        )
    ),
    "width": _mean_of(lambda lower, upper: upper - lower),
    "no_interval_share": _mean_of(lambda estimate, lower: _if_estimated(estimate, np.isnan(lower))),
    "efficiency": _mean_of(
        lambda estimate, truth, asymptotic_sd: ((estimate - truth) / asymptotic_sd) ** 2,
        lambda count, mean: 1 / mean,
    ),
    "iterations": _mean_of(lambda iterations: iterations),
    "criterion": _mean_of(lambda criterion: criterion),
    "boundary_share": _share("boundary"),
    "max_iter_share": _share("max_iter"),
    "failed_share": _share("failed"),
    "missing_share": _mean_of(
        lambda estimate, status: np.isnan(estimate) & (status != STATUS_NAMES.index("failed"))
    )._replace(counts_failures=True),
}


def name_of(function: Callable[..., Any]) -> str:
    """How a title or a message names a user's function."""
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "the function"


def argument_names(function: Callable[..., Any]) -> list[str]:
    """The names of a function's arguments. It is empty for one that is not written in Python."""
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def arguments_of(function: Callable[..., Any], offered: Collection[str]) -> tuple[str, ...]:
    """Those of the offered names that a user's function takes. It must need no others."""
    names = tuple(name for name in argument_names(function) if name in offered)
    try:
        inspect.signature(function).bind(**dict.fromkeys(names))
    except (TypeError, ValueError) as error:
        problem = f"cannot be called ({error})"
    else:
        if names:
            return names
        problem = "takes none of them"
    raise InputError(
        f"a measure's arguments must be named {joined(list(offered), 'or')}, and "
        f"{name_of(function)} {problem}"
    )


def _values_of(function: Callable[..., Any], given: dict[str, Array]) -> Array:
    """Call a user's function on arrays, or on one fit at a time if it cannot take arrays."""
    count = len(next(iter(given.values())))
    try:
        answer = function(**{name: values.copy() for name, values in given.items()})
    except (TypeError, ValueError):
        answer = NotImplemented
    if answer is NotImplemented:
        fits = zip(*given.values(), strict=True)
        answer = [function(**dict(zip(given, fit, strict=True))) for fit in fits]
    values = np.asarray(answer)
    if values.shape != (count,) or values.dtype.kind not in "biuf":
        raise InputError(
            f"{name_of(function)} must return one number for each fit, such as abs(estimate - "
            "truth). mcsim then takes their mean."
        )
    return values.astype(float)


def mean_of_function(function: Callable[..., Any], names: tuple[str, ...]) -> SmoothMeasure:
    """The mean of a user's function, which takes these arguments, over the fits that it can use."""
    is_checked = False

    def terms(usable: Any, **given: Array) -> list[Array]:
        nonlocal is_checked
        values = np.full(usable.shape, np.nan)
        if not usable.any():
            return [values]
        fits = {name: given[name][usable] for name in names}
        values[usable] = found = _values_of(function, fits)
        # The fits come in batches of any size, so a function that looks at several fits together
        # would give a number that depends on how they were stored.
        if not is_checked and (half := len(found) // 2):
            again = _values_of(function, {name: each[half:] for name, each in fits.items()})
            if not np.allclose(again, found[half:], rtol=1e-9, atol=1e-14, equal_nan=True):
                raise InputError(
                    f"the value of {name_of(function)} for one fit must depend on that fit alone, "
                    "and not on the other fits or on random numbers"
                )
            is_checked = True
        return [values]

    return SmoothMeasure(("usable", *names), terms)
