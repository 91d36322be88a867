"""The order of a seasonal ARIMA, and the differences that it takes."""

from __future__ import annotations

import itertools
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mcsim._checks import InputError, Whole, convert

if TYPE_CHECKING:
    from mcsim.kernels.layout import Array

MAX_DIFFERENCES = 5
MAX_PERIOD, MAX_SEASONAL_ORDER, MAX_SEASONAL_DIFFERENCES = 366, 4, 2
FACTORS = ("ar", "ma", "sar", "sma")


def parse_period(value: Any) -> int:
    period = convert(value, int, "period")
    if not 2 <= period <= MAX_PERIOD:
        raise InputError(f"period = {period}: it must be from 2 to {MAX_PERIOD}")
    return period


class Season(NamedTuple):
    """The seasonal order P, D, Q and the period s. All are zero if there is no seasonal part."""

    p: int = 0
    d: int = 0
    q: int = 0
    period: int = 0

    @classmethod
    def parse(cls, value: Any) -> Season:
        if value is None:
            return NO_SEASON
        numbers = convert(value, list[Whole], "seasonal_order")
        if len(numbers) != 4:
            raise InputError(f"seasonal_order = {numbers}: expected P, D, Q and the period")
        p, d, q, period = numbers
        if max(p, q) > MAX_SEASONAL_ORDER or d > MAX_SEASONAL_DIFFERENCES:
            raise InputError(
                f"seasonal_order = {numbers} is past the limit: {MAX_SEASONAL_ORDER} for P and Q, "
                f"{MAX_SEASONAL_DIFFERENCES} for D"
            )
        return cls(p, d, q, parse_period(period)) if p or d or q else cls()


class Differences(NamedTuple):
    """The differencing operator (1 − B)ᵈ (1 − Bˢ)ᴰ."""

    d: int = 0
    seasonal: int = 0
    period: int = 0

    @property
    def lags(self) -> list[int]:
        """The lag of each difference."""
        return [1] * self.d + [self.period] * self.seasonal

    @property
    def lost(self) -> int:
        """The number of observations that differencing removes."""
        return self.d + self.seasonal * self.period

    @property
    def polynomial(self) -> Array:
        """The operator's coefficients, without its leading 1."""
        return self.of(np.eye(1, 2 * self.lost + 1, self.lost)[0])[1:]

    def of(self, values: Array, axis: int = -1) -> Array:
        values = values.swapaxes(axis, 0)
        for lag in self.lags:
            values = values[lag:] - values[:-lag]
        return values.swapaxes(0, axis)

    def continued(self, series: Array, steps: Array) -> Array:
        """The future values of `series`, given `steps`, which are the future values of its
        differences."""
        for taken in reversed(range(len(self.lags))):
            lag, earlier = self.lags[taken], series
            for other in self.lags[:taken]:
                earlier = earlier[other:] - earlier[:-other]
            steps = Differences(0, 1, lag).summed(np.append(earlier[-lag:], steps))[lag:]
        return steps

    def summed(self, values: Array) -> Array:
        """Undo the differences along the last axis, with zeros before the first value."""
        for lag in self.lags:
            values = values.copy()
            for first in range(lag):
                values[..., first::lag] = values[..., first::lag].cumsum(axis=-1)
        return values


NO_SEASON, NO_DIFFERENCES = Season(), Differences()


class _Regular(NamedTuple):
    p: int
    d: int
    q: int


class Order(_Regular):
    """The tuple (p, d, q), which also carries its `season`.

    A row of coefficients is φ, θ, Φ and then Θ, as in R.
    """

    season: Season

    def __new__(cls, p: int, d: int, q: int, season: Season = NO_SEASON) -> Order:
        order = super().__new__(cls, p, d, q)
        order.season = season if any(season[:3]) else NO_SEASON
        return order

    @cached_property
    def least_length(self) -> int:
        """The fewest observations from which this order can be fitted, if the mean is known."""
        # A seasonal coefficient can be estimated only from pairs of values that are its lag apart.
        seasons = max(self.season.p, self.season.q) * self.season.period
        return self.differences.lost + seasons + self.size + 2

    def _replace(self, **changes: Any) -> Order:
        fields: dict[str, Any] = {**self._asdict(), "season": self.season, **changes}
        return Order(**fields)

    def __eq__(self, other: object) -> bool:
        return tuple.__eq__(self, other) is True and self.season == getattr(
            other, "season", self.season
        )

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(tuple(self))

    @classmethod
    def parse(cls, value: Any, seasonal: Any = None) -> Order:
        """Parse (p, d, q) or (p, q), with an optional seasonal order (P, D, Q, s)."""
        season = getattr(value, "season", NO_SEASON) if seasonal is None else seasonal
        if _are_integers(value) and (season is NO_SEASON or _are_integers(season)):
            return _parsed_once(tuple(value), tuple(season))
        return cls._parse(value, season)

    @classmethod
    def _parse(cls, value: Any, season: Any) -> Order:
        # This is imported only when needed, so that reading results loads no compiler.
        from mcsim.kernels.lanes import MAX_ORDER

        numbers = convert(list(value) if isinstance(value, Order) else value, list[Whole], "order")
        if len(numbers) not in (2, 3):
            raise InputError(f"order = {numbers}: expected three numbers p, d, q")
        d = numbers[1] if len(numbers) == 3 else 0
        order = cls(numbers[0], d, numbers[-1], Season.parse(season))
        if max(order.p, order.q) > MAX_ORDER or order.d > MAX_DIFFERENCES:
            raise InputError(
                f"order = {numbers} is past the limit: {MAX_ORDER} for p and q, {MAX_DIFFERENCES} "
                "for d"
            )
        return order

    @cached_property
    def degrees(self) -> tuple[int, int, int, int]:
        """The degrees of φ, θ, Φ and Θ, which are p, q, P and Q."""
        return self.p, self.q, self.season.p, self.season.q

    @cached_property
    def size(self) -> int:
        return sum(self.degrees)

    @property
    def is_seasonal(self) -> bool:
        """Whether the model has seasonal AR or MA coefficients."""
        return bool(self.season.p or self.season.q)

    @cached_property
    def is_ma1(self) -> bool:
        return self.degrees == (0, 1, 0, 0)

    @property
    def shape(self) -> tuple[int, int, int, int, int]:
        """The tuple (p, P, q, Q, s), which is how compiled code takes the order."""
        return self.p, self.season.p, self.q, self.season.q, self.season.period

    @property
    def ar_count(self) -> int:
        return self.p + self.season.p

    @property
    def ar_lags(self) -> int:
        return self.p + self.season.p * self.season.period

    @property
    def ma_lags(self) -> int:
        return self.q + self.season.q * self.season.period

    @cached_property
    def differences(self) -> Differences:
        return Differences(self.d, self.season.d, self.season.period if self.season.d else 0)

    @cached_property
    def of_differences(self) -> Order:
        """The order of the differenced series."""
        return Order(self.p, 0, self.q, self.season._replace(d=0))

    @property
    def names(self) -> list[str]:
        factors = zip(FACTORS, self.degrees, strict=True)
        return [f"{name}{lag}" for name, degree in factors for lag in range(1, degree + 1)]

    def signs(self, ar: float, ma: float) -> Array:
        """An array with `ar` for each AR coefficient and `ma` for each MA coefficient."""
        return np.repeat([ar, ma, ar, ma], self.degrees)

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where "ar", "ma", "sar" and "sma" each lie in a row of coefficients."""
        ends = itertools.pairwise(itertools.accumulate(self.degrees, initial=0))
        return {name: slice(*each) for name, each in zip(FACTORS, ends, strict=True)}

    def split(self, coefficients: Any) -> list[Any]:
        """Views of φ, θ, Φ and Θ, along the last axis."""
        return [coefficients[..., place] for place in self.places.values()]

    def __repr__(self) -> str:
        season = f", season={self.season}" if self.season.period else ""
        return f"Order(p={self.p}, d={self.d}, q={self.q}{season})"

    def __str__(self) -> str:
        if self.season.period:
            return "ARIMA({},{},{})({},{},{})[{}]".format(*self, *self.season)
        return f"ARIMA({self.p},{self.d},{self.q})" if self.d else f"ARMA({self.p},{self.q})"


def _are_integers(value: Any) -> bool:
    return isinstance(value, (tuple, list)) and {*map(type, value)} == {int}


@lru_cache(maxsize=256)
def _parsed_once(numbers: tuple[int, ...], season: tuple[int, ...]) -> Order:
    """Parse an order that is given as integers. The result is cached, so that a loop of fits checks
    it and computes its properties once."""
    return Order._parse(numbers, season)
