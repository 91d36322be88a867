"""A user's own statistic: a function from series, and perhaps their fit, to named numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim._checks import InputError, real_array
from mcsim.statistics.base import Values
from mcsim.usercode.calling import Indices, Input, UserFunction, parameters_of

OF_THE_FUTURE = ("future", "future_regressors")
_OFFERED = ("order", "level", "regressors", "truth", *OF_THE_FUTURE)


def _named(answer: Any) -> Mapping[Any, Any]:
    """Convert an answer to a mapping. It may also be a number, or a test from mcsim or SciPy."""
    if isinstance(answer, Mapping):
        return answer
    if hasattr(answer, "pvalue"):
        return {
            name: getattr(answer, name) for name in ("statistic", "pvalue") if hasattr(answer, name)
        }
    return answer._asdict() if hasattr(answer, "_asdict") else {"value": answer}


def _read(answer: Any, count: int) -> Values:
    """The outputs in an answer, which are empty if it has no finite number."""
    values = {}
    for name, value in _named({} if answer is None else answer).items():
        numbers = real_array(
            np.nan if value is None and count == 1 else value, f'its output "{name}"'
        )
        if numbers.size != count or np.squeeze(numbers).ndim > 1:
            raise InputError(
                f'its output "{name}" must be one number for each series, so of shape ({count},), '
                f"but has shape {numbers.shape}"
            )
        values[str(name)] = numbers.ravel()
    return values if any(np.isfinite(numbers).any() for numbers in values.values()) else {}


@dataclass(frozen=True)
class UserStatistic:
    user: UserFunction
    takes_fit: bool
    takes_series: bool

    @classmethod
    def create(cls, function: Callable[..., Any], options: Mapping[str, Any]) -> "UserStatistic":
        parameters = parameters_of(function)
        takes_fit, takes_series = (
            "fit" in parameters and "fit" not in options,
            parameters[:1] != ["fit"],
        )
        arguments = ["x"] if takes_series else ["fit", *({"x"} & set(parameters[1:2]))]
        keywords = {"fit": None} if takes_fit and takes_series else {}
        user = UserFunction.create(function, options, *arguments, offered=_OFFERED, **keywords)
        return cls(user, takes_fit, takes_series)

    def answers(
        self, user: UserFunction, series: Input, fit_of: Callable[[Indices], Any]
    ) -> tuple[Values, dict[int, str]]:
        """Compute the outputs. `user` is the statistic's function, perhaps wrapped for a trial."""
        after_fit = (
            parameters_of(self.user.function)[1:2] == ["x"] if not self.takes_series else False
        )

        def bind(rows: Indices) -> Callable[..., Any]:
            if not self.takes_fit:
                return user.function
            fit = fit_of(rows)
            if self.takes_series:
                return lambda x, /, **options: user.function(x, fit=fit, **options)
            return lambda x, /, **options: user.function(
                fit, *([x] if after_fit else []), **options
            )

        return user.collect(series, bind, _read)
