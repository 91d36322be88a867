"""An ARIMA model in its lowest terms, which is what remains once common roots have cancelled.

A polynomial 1 + c₁B + … is held as the list (1, c₁, …). This is plain Python, because it is used
when results are read, and reading loads no kernels.
"""

import itertools
from typing import NamedTuple

from mcsim.models.description import ModelEntry
from mcsim.models.orders import NO_DIFFERENCES, Differences

Polynomial = list[float]

# A coefficient smaller than this counts as zero, since those of a sweep are rounded to 12 digits.
_ZERO = 1e-9


def _trimmed(polynomial: Polynomial) -> Polynomial:
    while polynomial and abs(polynomial[-1]) < _ZERO:
        polynomial = polynomial[:-1]
    return polynomial


def _divided(dividend: Polynomial, divisor: Polynomial) -> tuple[Polynomial, Polynomial]:
    """Divide one polynomial by another, starting from the constant term, and return the quotient
    and the remainder. The divisor's constant must be 1."""
    rest, length = list(dividend), max(len(dividend) - len(divisor) + 1, 0)
    for start in range(length):
        for lag in range(1, len(divisor)):
            rest[start + lag] -= rest[start] * divisor[lag]
    return rest[:length], rest[length:]


def _common_factor(first: Polynomial, second: Polynomial) -> Polynomial:
    """The greatest common factor of two polynomials, by Euclid's algorithm."""
    while len(second) > 1:
        remainder = _trimmed(_divided(first, second)[1][::-1])[::-1]
        if not remainder:
            return second
        first, second = second, _trimmed([value / remainder[0] for value in remainder])
    return [1.0]


def _differenced(polynomial: Polynomial, times: int) -> Polynomial:
    for _ in range(times):
        polynomial = [now - before for before, now in itertools.pairwise([0.0, *polynomial, 0.0])]
    return polynomial


def roots_at_one(polynomial: Polynomial) -> int:
    count = 0
    while abs(sum(polynomial)) < _ZERO:
        polynomial, count = list(itertools.accumulate(polynomial))[:-1], count + 1
    return count


def has_roots_beyond(polynomial: Polynomial, radius: float) -> bool:
    """Whether every root is larger than the radius in size, by the Schur-Cohn recursion."""
    rest = [value * radius**lag for lag, value in enumerate(polynomial)]
    while len(rest) > 1:
        if abs(last := rest[-1]) >= 1:
            return False
        rest = [(rest[lag] - last * rest[-1 - lag]) / (1 - last**2) for lag in range(len(rest) - 1)]
    return True


class Ratio(NamedTuple):
    """The regular or the seasonal part of a model, with no root common to its two polynomials."""

    ar: Polynomial
    ma: Polynomial
    common: Polynomial
    """The factor that the AR and MA polynomials had in common before it was cancelled."""

    @property
    def p(self) -> int:
        return len(self.ar) - 1

    @property
    def q(self) -> int:
        return len(self.ma) - 1

    @property
    def is_stationary(self) -> bool:
        return has_roots_beyond(self.ar, 1 + _ZERO)

    @property
    def is_invertible(self) -> bool:
        """Whether no MA root is inside the unit circle, allowing for rounding in repeated roots."""
        return has_roots_beyond(self.ma, 0.999)


def _ratio(ar: list[float], ma: list[float], ma_sign: float, integrations: int) -> Ratio:
    below = _differenced(_trimmed([1.0, *(-value for value in ar)]), integrations)
    above = _differenced(_trimmed([1.0, *(ma_sign * value for value in ma)]), -integrations)
    common = _common_factor(below, above) if len(below) > 1 else [1.0]
    if len(common) > 1:
        below, above = _divided(below, common)[0], _divided(above, common)[0]
    return Ratio(below, above, common)


_WHITE_NOISE = Ratio([1.0], [1.0], [1.0])


def lowest_terms(
    model: ModelEntry, ma_sign: float, taken: Differences = NO_DIFFERENCES
) -> tuple[Ratio, Ratio]:
    """The regular and the seasonal part of the model, with common roots cancelled, after the
    differences `taken` are applied to its series.

    Any differences that the model has and that are not taken join its AR polynomials.
    """
    regular, season = _ratio(model.ar, model.ma, ma_sign, model.d - taken.d), model.seasonal
    if season:
        return regular, _ratio(season.ar, season.ma, ma_sign, season.d - taken.seasonal)
    return regular, _ratio([], [], ma_sign, -taken.seasonal) if taken.seasonal else _WHITE_NOISE
