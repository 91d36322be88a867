"""Roots, reflection coefficients, autocovariances and information for batches of lag polynomials.

A polynomial 1 + c₁B + … + c_m B^m is held as the row (c₁, …, c_m). A model takes three forms:

- Users see its coefficients: φ, θ, Φ and Θ.
- Kernels take its polynomials: −φ, −Φ, θ and Θ.
- Searches move over points, which are the reflection coefficients of those four polynomials.
"""

import decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsim.kernels.arma import model_moments
from mcsim.kernels.layout import Array, empty_lanes, from_lanes, to_lanes
from mcsim.kernels.math import lag_polynomials
from mcsim.models.orders import Order

# A root this close to the unit circle is on it, as far as double precision can tell.
CIRCLE_TOLERANCE = 1e-9
STABLE_LIMIT = 1 - CIRCLE_TOLERANCE
# An estimated root this close to the unit circle counts as on it. Rounding alone splits a double
# root by about 1e-8.
ON_CIRCLE = 1e-6


def flip_ar(coefficients: Array, p: int) -> Array:
    """Convert (φ, θ) to the two polynomials (−φ, θ), or back."""
    return np.concatenate([0.0 - coefficients[..., :p], coefficients[..., p:]], axis=-1)


def inverse_roots(polynomial: Array) -> NDArray[np.complex128]:
    """The reciprocals of one polynomial's roots: all are inside the unit circle if it is stable."""
    return np.roots(np.append(1.0, polynomial)).astype(np.complex128)


def roots_of_product(regular: Array, seasonal: Array, period: int) -> NDArray[np.complex128]:
    """The roots of a polynomial in z, followed by those of a polynomial in zˢ."""
    own, of_power = (1 / inverse_roots(np.trim_zeros(c, "b")) for c in (regular, seasonal))
    if not len(of_power):
        return own
    turns = np.exp(2j * np.pi * np.arange(period) / period)
    return np.append(own, np.outer(of_power ** (1 / period), turns))


def mirrored(polynomial: Array) -> tuple[Array, float]:
    """Replace any root inside the unit circle by its reciprocal. Also returns the factor by which
    σ² must be multiplied to keep the same spectrum."""
    found = inverse_roots(polynomial)
    outside = np.abs(found) > 1 + CIRCLE_TOLERANCE
    if not outside.any():
        return polynomial, 1.0
    gain = float(np.prod(np.abs(found[outside]) ** 2))
    found[outside] = 1 / found[outside].conj()
    return np.poly(found).real[1:].astype(np.float64), gain


def is_stable(polynomial: Array, radius: float = 1.0, limit: float = STABLE_LIMIT) -> bool:
    """Whether every root is outside the unit circle, by the Schur-Cohn test in 80 digits.

    Computed roots will not do: a cluster of k is found only to the k-th root of the precision. The
    inverse roots are first divided by `radius`, and the reflection coefficients must be within
    ±limit.
    """
    if not len(polynomial):
        return True
    with decimal.localcontext(prec=80):
        scale = decimal.Decimal(radius)
        # The limit is lowered slightly, since a coefficient that equals it may have been rounded
        # down.
        reach = decimal.Decimal(limit) - decimal.Decimal("1e-40")
        c = [decimal.Decimal(v) / scale**lag for lag, v in enumerate(polynomial.tolist(), 1)]
        while c:
            if abs(k := c.pop()) >= reach:
                return False
            c = [(near - k * far) / (1 - k * k) for near, far in zip(c, reversed(c), strict=True)]
    return True


def root_verdicts(polynomials: Array, radius: float, limit: float = 1.0) -> Array:
    """Test in double precision whether each row's inverse roots are within `radius`. The answer is
    WITHIN, BEYOND, or UNSURE if rounding could change it."""
    if not polynomials.size:
        return np.full(len(polynomials), float(lag_polynomials.WITHIN))
    blocks = to_lanes(polynomials)
    verdicts = empty_lanes(len(blocks), 1)
    lag_polynomials.judge_roots(blocks, radius, limit, verdicts)
    return verdicts.ravel()[: len(polynomials)]


def are_within(polynomials: Array, radius: float, limit: float = 1.0) -> NDArray[np.bool_]:
    """Apply `is_stable` to each row, in double precision wherever that is enough.

    A row that is not finite is not stable.
    """
    verdicts = root_verdicts(polynomials, radius, limit)
    within = verdicts == lag_polynomials.WITHIN
    [unsure] = (verdicts == lag_polynomials.UNSURE).nonzero()
    if len(unsure):
        for row in unsure[np.isfinite(polynomials[unsure]).all(axis=1)]:
            within[row] = is_stable(polynomials[row], radius, limit)
    return within


def to_reflections(models: Array, p: int, limit: float) -> Array:
    """Rows of (AR polynomial, MA polynomial) as reflection coefficients, clipped to ±limit."""
    blocks = to_lanes(models)
    lag_polynomials.to_reflections(blocks, p, limit)
    return from_lanes(blocks, len(models))


def to_coefficients(reflections: Array, p: int) -> Array:
    blocks = to_lanes(reflections)
    lag_polynomials.to_coefficients(blocks, p)
    return from_lanes(blocks, len(reflections))


def confine(
    polynomials: Array, radius: float = 1.0, *, flip: bool = False
) -> tuple[Array, NDArray[np.bool_], Array]:
    """Pull inverse roots beyond `radius` back to it, or with `flip` mirror them in the circle.

    Returns the polynomials, which of them changed, and the factor on σ² that a flip needs.
    """
    blocks = to_lanes(polynomials)
    reports = empty_lanes(len(blocks), 2)
    lag_polynomials.confine_all(blocks, radius, flip, reports)
    changed, gain = from_lanes(reports, len(polynomials)).T
    return from_lanes(blocks, len(polynomials)), changed > 0, gain


def unit_autocovariances(models: Array, p: int, lags: int) -> Array:
    """The autocovariances at lags 0…`lags`, for σ² = 1, of each row of `models`, which has the AR
    polynomial and then the MA one. They are NaN if the model is not stationary."""
    blocks = to_lanes(models)
    acov = empty_lanes(len(blocks), lags + 1)
    model_moments.model_autocovariances(blocks, p, acov)
    return from_lanes(acov, len(models))


def expected_information(models: Array, p: int) -> Array:
    """The asymptotic information for (φ, θ) in one observation, of shape (count, k, k)."""
    count, size = models.shape
    if not size:
        return np.empty((count, 0, 0))
    if size == 1:
        variance_ratio = 1 - models**2
        return 1 / np.where(variance_ratio > 0, variance_ratio, np.nan)[:, :, None]
    blocks = to_lanes(models)
    information = empty_lanes(len(blocks), size * size)
    model_moments.expected_information(blocks, p, information)
    return from_lanes(information, count).reshape(count, size, size)


def invert(information: Array) -> Array:
    """The inverses of a stack of symmetric matrices; NaN where one is not positive definite."""
    count, size, _ = information.shape
    if size <= 1:
        return 1 / np.where(information > 0, information, np.nan)
    blocks = to_lanes(information.reshape(count, size * size))
    model_moments.invert_information(blocks, size)
    return from_lanes(blocks, count).reshape(count, size, size)


# The functions below handle seasonal models, and convert between coefficients, polynomials and
# reflection coefficients.


# The information between a regular and a seasonal coefficient is a sum over ψ weights. These set
# how many are summed: a least number, and a number of seasons.
_LEAST_WEIGHTS, _SEASONS_OF_WEIGHTS = 500, 4


def kernel_places(order: Order) -> Any:
    """The indices that reorder the coefficients φ, θ, Φ, Θ into φ, Φ, θ, Θ, as compiled code takes
    them."""
    ar, ma, sar, sma = order.split(np.arange(order.size))
    return np.concatenate([ar, sar, ma, sma])


def polynomials_of(order: Order, coefficients: Array) -> Array:
    arranged = coefficients[..., kernel_places(order)] if order.season.p else coefficients
    return flip_ar(arranged, order.ar_count)


def coefficients_of(order: Order, polynomials: Array) -> Array:
    flipped = flip_ar(polynomials, order.ar_count)
    return flipped[..., kernel_places(order).argsort()] if order.season.p else flipped


def _sides(order: Order, rows: Array) -> list[tuple[Array, int]]:
    """Split rows of polynomials into pairs of factors that can be converted together. Each pair
    comes with the degree of its first factor."""
    if not order.is_seasonal:
        return [(rows, order.p)]
    return [(rows[:, : order.ar_count], order.p), (rows[:, order.ar_count :], order.q)]


def stepped_down(order: Order, polynomials: Array, limit: float) -> Array:
    """Convert polynomials to reflection coefficients, clipped to ±limit."""
    return np.hstack([to_reflections(*side, limit) for side in _sides(order, polynomials)])


def stepped_up(order: Order, points: Array) -> Array:
    """Convert reflection coefficients to polynomials."""
    # In a polynomial of degree 1, the reflection coefficient equals the coefficient.
    if max(order.degrees) <= 1:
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
    """The asymptotic information in one observation, with any seasonal coefficients included."""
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
