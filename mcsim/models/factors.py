"""Rows of a model's coefficients in the three forms that they take.

Users see coefficients: φ, θ, Φ, Θ. Kernels take polynomials: −φ, −Φ, θ, Θ. Searches move over
points: the reflections of those four polynomials.
"""

from typing import Any

import numpy as np

from mcsim.kernels.arma import model_moments
from mcsim.kernels.layout import Array, empty_lanes, from_lanes, to_lanes
from mcsim.models.orders import Order
from mcsim.models.polynomials import expected_information, flip_ar, to_coefficients, to_reflections

# The ψ weights that count towards the information between a regular and a seasonal coefficient.
_LEAST_WEIGHTS, _SEASONS_OF_WEIGHTS = 500, 4


def kernel_places(order: Order) -> Any:
    """For each place in a row of polynomials, the coefficient that it holds."""
    ar, ma, sar, sma = order.split(np.arange(order.size))
    return np.concatenate([ar, sar, ma, sma])


def polynomials_of(order: Order, coefficients: Array) -> Array:
    arranged = coefficients[..., kernel_places(order)] if order.season.p else coefficients
    return flip_ar(arranged, order.ar_count)


def coefficients_of(order: Order, polynomials: Array) -> Array:
    flipped = flip_ar(polynomials, order.ar_count)
    return flipped[..., kernel_places(order).argsort()] if order.season.p else flipped


def _sides(order: Order, rows: Array) -> list[tuple[Array, int]]:
    """Pairs of factors, each with the degree of the first."""
    if not order.is_seasonal:
        return [(rows, order.p)]
    return [(rows[:, : order.ar_count], order.p), (rows[:, order.ar_count :], order.q)]


def stepped_down(order: Order, polynomials: Array, limit: float) -> Array:
    """Their points, clipped to ±limit."""
    return np.hstack([to_reflections(*side, limit) for side in _sides(order, polynomials)])


def stepped_up(order: Order, points: Array) -> Array:
    """Their polynomials."""
    if max(order.degrees) <= 1:  # a lone reflection is its own coefficient
        return points.copy()
    return np.hstack([to_coefficients(*side) for side in _sides(order, points)])


def points_of(order: Order, coefficients: Array, limit: float) -> Array:
    return stepped_down(order, polynomials_of(order, coefficients), limit)


def coefficients_at(order: Order, points: Array) -> Array:
    return coefficients_of(order, stepped_up(order, points))


def multiplied(regular: Array, seasonal: Array, period: int) -> Array:
    """The product of a polynomial in B and one in Bˢ, all without their leading 1."""
    if not len(seasonal):
        return regular
    spread = np.zeros(len(seasonal) * period + 1)
    spread[::period] = np.append(1.0, seasonal)
    return np.convolve(np.append(1.0, regular), spread)[1:]


def information(order: Order, coefficients: Array) -> Array:
    """(count, k, k): the asymptotic information for the coefficients in one observation."""
    regular, count = order.p + order.q, len(coefficients)
    of_regular = expected_information(flip_ar(coefficients[:, :regular], order.p), order.p)
    if not order.is_seasonal:
        return of_regular
    # Among themselves, seasonal coefficients have the information of an ordinary ARMA.
    seasonal = flip_ar(coefficients[:, regular:], order.season.p)
    blocks = to_lanes(polynomials_of(order, coefficients))
    cross = empty_lanes(len(blocks), regular * seasonal.shape[1])
    length = _LEAST_WEIGHTS + _SEASONS_OF_WEIGHTS * order.season.period
    model_moments.cross_information(blocks, *order.shape, empty_lanes(2, length), cross)
    whole = np.empty((count, order.size, order.size))
    whole[:, :regular, :regular] = of_regular
    whole[:, regular:, regular:] = expected_information(seasonal, order.season.p)
    whole[:, :regular, regular:] = from_lanes(cross, count).reshape(
        count, regular, seasonal.shape[1]
    )
    whole[:, regular:, :regular] = whole[:, :regular, regular:].transpose(0, 2, 1)
    return whole
