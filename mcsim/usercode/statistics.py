"""A user's statistic as a `Definition`, which a study treats like that of a built-in statistic."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcsim._checks import InputError, real_array
from mcsim.estimators.base import Answers, Estimated
from mcsim.kernels.codes import FAILED
from mcsim.models.orders import NO_DIFFERENCES
from mcsim.statistics.base import Fits, SimulatedSeries, Values
from mcsim.statistics.registry import Definition
from mcsim.usercode.calling import Arguments, Indices, UserFunction
from mcsim.usercode.parameters import for_each, observed
from mcsim.usercode.signatures import parameters_of

OF_THE_FUTURE = ("future", "future_regressors")
_OFFERED = ("order", "level", "regressors", "truth", "mean", *OF_THE_FUTURE)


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
    """The `function` of a user's statistic."""

    user: UserFunction
    positional: tuple[str, ...]
    """Its first parameters: the series "x", the "fit", or the fit and then the series."""
    takes_fit: bool
    horizon: int = 0

    @classmethod
    def create(cls, function: Callable[..., Any], options: Mapping[str, Any]) -> "UserStatistic":
        parameters = parameters_of(function)
        takes_fit, is_fit_first = "fit" in {*parameters} - {*options}, parameters[:1] == ["fit"]
        positional = ("fit", *({"x"} & set(parameters[1:2]))) if is_fit_first else ("x",)
        keywords = {"fit": None} if takes_fit and not is_fit_first else {}
        user = UserFunction.create(function, options, *positional, offered=_OFFERED, **keywords)
        return cls(user, positional, takes_fit)

    def definition(self, user: UserFunction | None = None) -> Definition:
        """The statistic as a study sees it, perhaps with another version of its function."""
        function = replace(self, user=user or self.user)
        return Definition(
            function, self.takes_fit, takes_gaps=True, has_known_cost=False, starts_threads=True
        )

    def _given(self, name: str, series: SimulatedSeries, fits: Fits | None) -> Any:
        """One of the things that the function may ask for."""
        model = series.model
        match name:
            case "order":
                return fits.own.order if fits else model.order
            case "level":
                return series.level
            case "mean":  # A statistic of the series has the study's setting as an option.
                return fits.estimator.mean if fits else None
            case "regressors":
                return for_each(series, series.regressors())
            case "future":
                return series.future(self.horizon, NO_DIFFERENCES)
            case "future_regressors":
                return for_each(series, series.regressors(self.horizon)[:, series.n :])
        names = [*model.names, *model.other_names, "mean", "sigma2"]
        return {each: series.truths(each) for each in names}

    def _with_fit(self, series: SimulatedSeries, fits: Fits, rows: Indices) -> Callable[..., Any]:
        """The function, with the `Fit` of these rows among its arguments."""
        # These are imported here, because most runs do not need that package.
        from mcsim.series.batch_forecasts import FitWithSeries
        from mcsim.series.values import Regressors

        (sample, order, found), function, regressors = fits.own, self.user.function, None
        if labels := tuple(regressor.label for regressor in series.model.regressors):
            regressors = Regressors(labels, for_each(series, series.regressors())[rows])
        some, estimator = Estimated(sample.subset(rows), order, found.subset(rows)), fits.estimator
        whole = FitWithSeries(some, estimator, estimator.mean, series.rows()[rows], regressors)
        fit = whole if self.user.batch else whole.of_row(0)
        if self.positional == ("x",):
            return functools.partial(function, fit=fit)
        return lambda x, /, **options: function(*(fit, x)[: len(self.positional)], **options)

    def __call__(self, series: SimulatedSeries, fits: Fits | None = None, /, **_: Any) -> Answers:
        """The entry's options are ignored, since `user` has them in their original form."""
        given = {name: self._given(name, series, fits) for name in self.user.needs}
        rows, arguments = observed(series)._replace(given=given), Arguments()
        if fits:
            rows = rows._replace(wanted=rows.wanted & (fits.own.found.status != FAILED))
            arguments = Arguments(for_rows=functools.partial(self._with_fit, series, fits))
        values, messages = self.user.collect(rows, arguments, _read)
        if "status" in values:
            raise InputError('an output may not be called "status"')
        squares = values.get("squared_error", np.empty(0))
        if self.horizon and np.any(np.isfinite(squares) & (squares < 0)):
            raise InputError("its squared_error is negative")
        return Answers(values, messages)
