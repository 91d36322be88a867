"""A study's models, errors, estimators and statistics as plain data.

A new field needs a default that means the old behaviour, so that stored runs still resume.
"""

import itertools
from typing import Any

import msgspec

from mcsim.models.description import Description
from mcsim.models.orders import FACTORS, NO_SEASON, Order, Season


def _degree(coefficients: list[float]) -> int:
    return max((lag for lag, value in enumerate(coefficients, 1) if abs(value) > 1e-12), default=0)


class ErrorsEntry(msgspec.Struct, frozen=True):
    label: str
    name: str
    options: dict[str, Any]
    standardize: bool
    mean: float | None
    variance: float | None
    """Like the mean, after any standardising, and None if it does not exist or is not known."""
    call: str | None = None
    code: str | None = None
    """A fingerprint of a user's function."""
    independent: bool = True


class SeasonEntry(msgspec.Struct, frozen=True):
    period: int
    d: int
    ar: list[float]
    ma: list[float]


class ModelEntry(msgspec.Struct, frozen=True):
    label: str
    ar: list[float]
    ma: list[float]
    """With the study's sign."""
    sigma2: float
    d: int = 0
    mean: float = 0.0
    trend: float = 0.0
    start: str = "stationary"
    outliers: dict[str, float] | None = None
    stationary: bool = True
    """Whether the AR part is."""
    call: str | None = None
    code: str | None = None
    options: dict[str, Any] = {}
    truth: dict[str, float] | None = None
    """What a user says of their own process. `ar` and `ma` then follow from it."""
    seasonal: SeasonEntry | None = None
    description: Description | None = None
    """What a process of another family than ARIMA says of itself. `options` has its settings."""

    @property
    def order(self) -> Order:
        if self.description:
            p, q = self.description.linear_order
            return Order(p, 0, q)
        part = self.seasonal
        season = Season(len(part.ar), part.d, len(part.ma), part.period) if part else NO_SEASON
        return Order(len(self.ar), self.d, len(self.ma), season)

    @property
    def factors(self) -> dict[str, list[float]]:
        seasonal = (self.seasonal.ar, self.seasonal.ma) if self.seasonal else ([], [])
        return dict(zip(FACTORS, (self.ar, self.ma, *seasonal), strict=True))

    @property
    def has_order(self) -> bool:
        """Whether it is an ARIMA of a known order."""
        return not (self.call or self.description) or bool(self.ar or self.ma)

    @property
    def names(self) -> list[str]:
        """Of the coefficients that it has a truth for."""
        return list(self.description.truths) if self.description else self.order.names

    @property
    def family(self) -> str:
        if self.description:
            return self.description.form
        return str(self.order) if self.has_order else "other"

    @property
    def _differenced_trend(self) -> float:
        """What is left of it as a constant."""
        lags = self.order.differences.lags
        return self.trend * lags[0] if len(lags) == 1 else 0.0

    @property
    def has_a_mean(self) -> bool:
        """Once differenced, and with centred errors. A nonlinear process is taken to have one."""
        if self.description:
            return True
        return bool((self.truth or {}).get("mean") or self.mean + self._differenced_trend)

    @property
    def settings(self) -> dict[str, Any]:
        """What a sweep may vary."""
        if self.description:
            return self.options | {"sigma2": self.sigma2}
        numbers: dict[str, Any] = {name: self.coefficient(name) for name in self.order.names}
        if self.seasonal:
            numbers |= {"period": self.seasonal.period, "seasonal.d": self.seasonal.d}
        numbers |= {"sigma2": self.sigma2, "d": self.d, "mean": self.mean, "trend": self.trend}
        numbers |= {f"outliers.{key}": value for key, value in (self.outliers or {}).items()}
        return numbers | {"start": self.start, "call": self.call} | self.options

    def coefficient(self, name: str) -> float:
        """Zero beyond the model's own order."""
        factor = name.rstrip("0123456789")
        values, lag = self.factors[factor], int(name.removeprefix(factor))
        return values[lag - 1] if lag <= len(values) else 0.0

    def truth_of(self, name: str, errors_mean: float = 0.0) -> float | None:
        """Of a coefficient of any family; None if this one has no such thing."""
        if self.description:
            return self.description.truth(name, self.sigma2**0.5 * errors_mean)
        return self.coefficient(name) if name.rstrip("0123456789") in FACTORS else None

    def least_order(self, d: int) -> tuple[int, int] | None:
        """The p and q of its d-th differences; None if they are too few, or too many."""
        polynomial = [1.0, *(-value for value in self.ar)]
        for _ in range(d - self.d):
            *polynomial, remainder = itertools.accumulate(polynomial)  # divided by 1 − B
            if abs(remainder) > 1e-9:
                return None
        return (_degree(polynomial[1:]), _degree(self.ma)) if d >= self.d else None

    def true_mean(self, errors: ErrorsEntry, ma_sign: float) -> float | None:
        """Of the differenced series."""
        if self.call or self.description:
            return (self.truth or {}).get("mean")
        if errors.mean is None or not self.stationary or self.has_a_trend_left(self.order):
            return None
        ar, ma, sar, sma = map(sum, self.factors.values())
        gain = (1 + ma_sign * ma) * (1 + ma_sign * sma) / ((1 - ar) * (1 - sar))
        return self.mean + self._differenced_trend + self.sigma2**0.5 * errors.mean * gain

    def has_a_trend_left(self, fitted: Order) -> bool:
        return bool(self.trend) and not fitted.differences.lost

    def true_variance(self, errors: ErrorsEntry) -> float | None:
        if self.call:
            return (self.truth or {}).get("sigma2")
        return None if errors.variance is None else self.sigma2 * errors.variance


class PlanEntry(msgspec.Struct, frozen=True):
    names: list[str]
    has_truth: bool


class EstimatorEntry(msgspec.Struct, frozen=True):
    label: str
    name: str
    options: dict[str, Any]
    mean: str
    order: tuple[int, int] | None
    """The fitted (p, q); None for each model's own, with its own d."""
    has_se: bool
    call: str | None = None
    code: str | None = None
    d: int = 0
    batch: bool = True
    gives: tuple[str, ...] = ()
    """Which it gives of "iterations", "mean", "se_mean", "sigma2" and "status"."""
    own_se: str = ""
    consistent: bool = True
    left_out: tuple[str, ...] = ()
    """The families of models that it does not suit."""
    season: tuple[int, int, int, int] | None = None
    """The fitted (P, D, Q, s); None for each model's own, or for none beside a given `order`."""
    plans: dict[str, PlanEntry] = {}
    """For a method of another family than ARIMA, what it fits to each family of models."""

    @property
    def is_linear(self) -> bool:
        return not self.plans

    @property
    def given_order(self) -> Order | None:
        return Order(self.order[0], self.d, self.order[1]) if self.order else None

    def order_for(self, model: ModelEntry) -> Order:
        order = self.given_order or model.order
        return order if self.season is None else order._replace(season=Season(*self.season))

    def coefficients_for(self, model: ModelEntry) -> list[str]:
        if self.is_linear:
            return self.order_for(model).names
        return self.plans[model.family].names if model.family in self.plans else []

    def has_truth_in(self, model: ModelEntry) -> bool:
        """The parameters of other differences, or of another period, are not the model's."""
        if not self.is_linear:
            return model.family in self.plans and self.plans[model.family].has_truth
        fitted, own = self.order_for(model), model.order
        periods = {each.season.period for each in (fitted, own) if each.is_seasonal}
        return model.has_order and fitted.differences == own.differences and len(periods) < 2


class StatisticEntry(msgspec.Struct, frozen=True):
    label: str
    name: str
    options: dict[str, Any]
    per_estimator: bool
    joint: bool = False
    """Whether its value for one estimator depends on which others the study has."""
    contested: bool = False
    """Whether estimators are compared on its output "error"."""
    null: str = ""
    call: str | None = None
    code: str | None = None
    batch: bool = True
    outputs: dict[str, tuple[str, ...]] = {}
    """Their names, by family of models, as a trial found them."""
