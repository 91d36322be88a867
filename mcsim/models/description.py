"""Models and error distributions as plain data: their parameters, and the truth of each.

A manifest stores these entries, so results can be read without simulating anything. A new field
needs a default that means the old behaviour, so that stored runs still resume.
"""

import itertools
import math
import re
from functools import cached_property
from typing import Any

import msgspec

from mcsim._checks import InputError
from mcsim.models.orders import FACTORS, NO_SEASON, Order, Season

_COEFFICIENT = re.compile(r"(s?ar|s?ma)([1-9]\d*)")
# Each parameter gets a column in the stored estimates. So it may not be named like one of these
# other columns, or start with one of these prefixes.
_COLUMNS = (
    "model", "errors", "n", "replication", "estimator", "status", "message", "iterations",
    "criterion",
)  # fmt: skip
_PREFIXES = ("true_", "se_", "lower_", "upper_")
_MOST_LAGS = 20


def is_arima_parameter(name: str) -> bool:
    return name in ("mean", "sigma2") or bool(_COEFFICIENT.fullmatch(name))


def is_moving_average(name: str) -> bool:
    """Whether this names an MA coefficient, whose sign depends on whether the study writes 1 + θB
    or 1 − θB."""
    return is_arima_parameter(name) and name.startswith(("ma", "sma"))


def is_almost_zero(key: str, value: object) -> bool:
    """Whether a setting is only the rounding error of a zero, as numpy.arange leaves one.

    Adding and subtracting numbers of an ordinary size leaves a whole multiple of their last binary
    digit, which a number that was meant to be tiny, such as 1e-20, is not. A coefficient has a
    scale of its own, so it is zero below the precision of a double however it arose.
    """
    if not (isinstance(value, float) and 0 < abs(value) < 1e-11):
        return False
    name = key.rpartition(".")[2]
    # These two settings cannot be zero, so a tiny value is taken as meant.
    if name in ("sigma2", "tol"):
        return False
    is_computed = float(f"{value:.12g}") != value
    is_lost = is_computed and abs(value) < 1e-15 and bool(_COEFFICIENT.fullmatch(name))
    return is_lost or (value * 2.0**72).is_integer()


def parameter_name(given: object) -> str:
    """Check a parameter name that a user gave. ARIMA names, such as "MA1", may be in any case, and
    are converted to lower case."""
    name = str(given).strip()
    if not re.fullmatch(r"[^\W\d]\w*", name):
        raise InputError(
            f'"{given}" cannot name a parameter: use letters, digits and _, with a letter first'
        )
    if name.lower() in _COLUMNS or name.lower().startswith(_PREFIXES):
        raise InputError(
            f'"{name}" cannot name a parameter, since the stored estimates use that name for '
            "another column"
        )
    if (found := _COEFFICIENT.fullmatch(name.lower())) and int(found[2]) > _MOST_LAGS:
        raise InputError(f'"{name}" is past the limit of {_MOST_LAGS} lags')
    return name.lower() if is_arima_parameter(name.lower()) else name


def _last_lag(names: tuple[str, ...], factor: str) -> int:
    found = filter(None, map(_COEFFICIENT.fullmatch, names))
    return max((int(each[2]) for each in found if each[1] == factor), default=0)


class Description(msgspec.Struct, frozen=True):
    """What a study needs to know about a process that is not an ARIMA, as plain data."""

    form: str
    """A name that all the processes with the same list of parameters share."""
    table: dict[str, Any]
    """The entries that specify this process in a study file."""
    truths: dict[str, float]
    lagged: list[str]
    """The prefixes of parameters that are numbered by lag, such as "low_ar". Their true values are
    zero beyond the model's order."""
    gains: dict[str, float]
    """For the parameters that depend on the errors' mean, the change in the true value per unit of
    that mean."""
    linear_order: tuple[int, int]
    """The p and q that a linear estimator fits by default."""

    def truth(self, name: str, errors_mean: float = 0.0) -> float | None:
        if name in self.truths:
            return self.truths[name] + errors_mean * self.gains.get(name, 0.0)
        return 0.0 if name.rstrip("0123456789") in self.lagged else None


def _degree(coefficients: list[float]) -> int:
    return max((lag for lag, value in enumerate(coefficients, 1) if abs(value) > 1e-12), default=0)


class ErrorsEntry(msgspec.Struct, frozen=True):
    label: str
    name: str
    options: dict[str, Any]
    standardize: bool
    mean: float | None
    variance: float | None
    """The errors' variance after any standardising, or None if it does not exist or is not
    known."""
    call: str | None = None
    code: str | None = None
    """A hash of the code of a user's function, by which an edit is noticed."""
    independent: bool = True

    @property
    def has_known_law(self) -> bool:
        """Whether the distribution is known, so that a moment that is None does not exist."""
        return not self.call


class SeasonEntry(msgspec.Struct, frozen=True):
    period: int
    d: int
    ar: list[float]
    ma: list[float]


class RegressorEntry(msgspec.Struct, frozen=True):
    label: str
    kind: str
    """The kind of regressor: "trend", "step", "ramp" or "model", or "own" for one that a user's
    process returns."""
    coefficient: float | None = None
    at: float | None = None
    model: "ModelEntry | None" = None


class TransformEntry(msgspec.Struct, frozen=True):
    name: str
    call: str
    code: str
    options: dict[str, Any]
    batch: bool


class ModelEntry(msgspec.Struct, frozen=True, dict=True):
    label: str
    ar: list[float]
    ma: list[float]
    """The MA coefficients, in the study's sign convention."""
    sigma2: float
    d: int = 0
    mean: float = 0.0
    trend: float = 0.0
    start: str = "stationary"
    outliers: dict[str, float] | None = None
    stationary: bool = True
    """Whether the AR part is stationary."""
    call: str | None = None
    code: str | None = None
    options: dict[str, Any] = {}
    truth: dict[str, float] | None = None
    """The true parameter values that a user states for their own process. `ar` and `ma` are taken
    from them."""
    seasonal: SeasonEntry | None = None
    description: Description | None = None
    """The parameters and true values of a process that is not an ARIMA. `options` has its
    settings."""
    regressors: list[RegressorEntry] = []
    transform: TransformEntry | None = None
    drawn: tuple[str, ...] = ()
    """The parameters whose true values differ between replications. A user's process returns them
    with each series."""

    @property
    def has_user_code(self) -> bool:
        return bool(self.call or self.transform)

    @property
    def follows_its_parameters(self) -> bool:
        """Whether the series are known to follow the model that these fields describe."""
        return not self.has_user_code

    @property
    def kind(self) -> str:
        """The name of the process, without its settings. It is "" for an ARIMA model."""
        return self.call or ("other" if self.description else "")

    @cached_property
    def order(self) -> Order:
        if self.description:
            p, q = self.description.linear_order
            return Order(p, 0, q)
        part = self.seasonal
        season = Season(len(part.ar), part.d, len(part.ma), part.period) if part else NO_SEASON
        p, q = len(self.ar), len(self.ma)
        if self.drawn:
            p, q = max(p, _last_lag(self.drawn, "ar")), max(q, _last_lag(self.drawn, "ma"))
        return Order(p, self.d, q, season)

    @cached_property
    def factors(self) -> dict[str, list[float]]:
        seasonal = (self.seasonal.ar, self.seasonal.ma) if self.seasonal else ([], [])
        return dict(zip(FACTORS, (self.ar, self.ma, *seasonal), strict=True))

    @property
    def has_order(self) -> bool:
        """Whether the model is an ARIMA of a known order."""
        return not self.description and (not self.call or bool(self.order.size))

    @property
    def names(self) -> list[str]:
        """The names of the coefficients that have true values."""
        return list(self.description.truths) if self.description else self.order.names

    @property
    def betas(self) -> list[str]:
        """The names of the regressors' coefficients."""
        return [f"beta_{regressor.label}" for regressor in self.regressors]

    @cached_property
    def _stated(self) -> dict[str, float]:
        """The true values that the study gives as numbers, for the regressors' coefficients or
        under the key `truth`."""
        pairs = zip(self.betas, self.regressors, strict=True)
        betas = {name: each.coefficient for name, each in pairs if each.coefficient is not None}
        return betas | (self.truth or {})

    @property
    def other_names(self) -> list[str]:
        """The names of the parameters that have true values, other than the model's own ARMA
        coefficients, its mean and σ²."""
        names = dict.fromkeys([*self._stated, *self.drawn])
        return [name for name in names if name not in (*self.order.names, "mean", "sigma2")]

    @cached_property
    def family(self) -> str:
        """A name that the models with the same parameters share."""
        kind = str(self.order) if self.has_order else "other"
        kind = self.description.form if self.description else kind
        if not (self.regressors or self.truth or self.drawn or self.transform):
            return kind
        names = dict.fromkeys([*self.betas, *self.other_names, *self.drawn])
        traits = [f"drawn {name}" if name in self.drawn else name for name in names]
        traits += ["transformed"] if self.transform else []
        return f"{kind} ({', '.join(traits)})" if traits else kind

    @property
    def _differenced_trend(self) -> float:
        """The constant that remains of the trend after differencing."""
        lags = self.order.differences.lags
        return self.trend * lags[0] if len(lags) == 1 else 0.0

    @property
    def has_a_mean(self) -> bool:
        """Whether the differenced series has a mean other than zero, if the errors are centred.

        A nonlinear process is assumed to have one.
        """
        if self.description:
            return True
        is_stated = "mean" in self.drawn or (self.truth or {}).get("mean")
        return bool(is_stated or self.mean + self._differenced_trend)

    @cached_property
    def added_settings(self) -> dict[str, Any]:
        """The settings of the model's regressors and of its transform, by name."""
        settings: dict[str, Any] = {}
        for name, each in zip(self.betas, self.regressors, strict=True):
            own = (each.model.settings if each.model else {}) | {"at": each.at}
            settings |= {name: each.coefficient} | {f"{each.label}.{k}": v for k, v in own.items()}
        if self.transform:
            options = {f"transform.{key}": value for key, value in self.transform.options.items()}
            settings |= {"transform": self.transform.name} | options
        return {key: value for key, value in settings.items() if value is not None}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The model's settings by name, any of which may vary over a study's grid."""
        if self.description:
            return self.options | {"sigma2": self.sigma2} | self.added_settings
        names = (name for name in self.order.names if name not in self.drawn)
        numbers: dict[str, Any] = {name: self.coefficient(name) for name in names}
        if self.seasonal:
            numbers |= {"period": self.seasonal.period, "seasonal.d": self.seasonal.d}
        numbers |= {"sigma2": self.sigma2, "d": self.d, "mean": self.mean, "trend": self.trend}
        numbers |= {f"outliers.{key}": value for key, value in (self.outliers or {}).items()}
        return (
            numbers | {"start": self.start, "call": self.call} | self.options | self.added_settings
        )

    def coefficient(self, name: str) -> float:
        """The true value of a coefficient, which is zero beyond the model's own order."""
        factor = name.rstrip("0123456789")
        values, lag = self.factors[factor], int(name.removeprefix(factor))
        return values[lag - 1] if lag <= len(values) else 0.0

    def truth_of(self, name: str, errors_mean: float = 0.0) -> float | None:
        """The true value of a coefficient of any family, or None if this model does not have it."""
        if name in self.drawn or name in self._stated:
            return self._stated.get(name, math.nan)
        if self.description:
            return self.description.truth(name, self.sigma2**0.5 * errors_mean)
        return self.coefficient(name) if _COEFFICIENT.fullmatch(name) else None

    def true_value(self, parameter: str, errors: ErrorsEntry, ma_sign: float) -> float | None:
        """The true value of a parameter under this error distribution, or None if it is unknown or
        differs between replications."""
        if parameter in self.drawn:
            return None
        if parameter == "sigma2":
            return self._true_variance(errors)
        if parameter == "mean":
            truth = self._true_mean(errors, ma_sign)
        else:
            truth = self.truth_of(parameter, errors.mean or 0.0)
        return 0.0 if is_almost_zero(parameter, truth) else truth

    def least_order(self, d: int) -> tuple[int, int] | None:
        """The smallest p and q that describe the series after d differences, or None if d is too
        small or too large for the model."""
        if set(self.drawn) & set(self.order.names):
            return (self.order.p, self.order.q) if d == self.d else None
        polynomial = [1.0, *(-value for value in self.ar)]
        for _ in range(d - self.d):
            # Cumulative sums divide the polynomial by 1 − B, and the last is the remainder.
            *polynomial, remainder = itertools.accumulate(polynomial)
            if abs(remainder) > 1e-9:
                return None
        return (_degree(polynomial[1:]), _degree(self.ma)) if d >= self.d else None

    def _true_mean(self, errors: ErrorsEntry, ma_sign: float) -> float | None:
        """The true mean of the differenced series."""
        if self.call or self.description:
            return (self.truth or {}).get("mean")
        if errors.mean is None or not self.stationary or self.has_a_trend_left(self.order):
            return None
        ar, ma, sar, sma = map(sum, self.factors.values())
        gain = (1 + ma_sign * ma) * (1 + ma_sign * sma) / ((1 - ar) * (1 - sar))
        shift = 0.0 if is_almost_zero("mean", errors.mean) else errors.mean
        return self.mean + self._differenced_trend + self.sigma2**0.5 * shift * gain

    def has_a_trend_left(self, fitted: Order) -> bool:
        return bool(self.trend) and not fitted.differences.lost

    def _true_variance(self, errors: ErrorsEntry) -> float | None:
        if self.call:
            return (self.truth or {}).get("sigma2")
        return None if errors.variance is None else self.sigma2 * errors.variance
