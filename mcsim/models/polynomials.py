"""Batches of lag polynomials 1 + c₁B + … + c_m B^m, one a row, held as (c₁, …, c_m)."""

import decimal

import numpy as np
from numpy.typing import NDArray

from mcsim.kernels.algebra import ladder, roots, stability
from mcsim.kernels.arma import model_moments
from mcsim.kernels.layout import Array, empty_lanes, from_lanes, to_lanes

# A root this close to the unit circle is on it, as far as double precision can tell.
CIRCLE_TOLERANCE = 1e-9
STABLE_LIMIT = 1 - CIRCLE_TOLERANCE


def flip_ar(coefficients: Array, p: int) -> Array:
    """(φ, θ) to the two polynomials (−φ, θ), or back."""
    return np.concatenate([0.0 - coefficients[..., :p], coefficients[..., p:]], axis=-1)


def inverse_roots(polynomial: Array) -> NDArray[np.complex128]:
    """The reciprocals of one polynomial's roots: all are inside the unit circle if it is stable."""
    return np.roots(np.append(1.0, polynomial)).astype(np.complex128)


def roots_of_product(regular: Array, seasonal: Array, period: int) -> NDArray[np.complex128]:
    """Of a polynomial in z, and then of one in zˢ."""
    own, of_power = (1 / inverse_roots(np.trim_zeros(c, "b")) for c in (regular, seasonal))
    if not len(of_power):
        return own
    turns = np.exp(2j * np.pi * np.arange(period) / period)
    return np.append(own, np.outer(of_power ** (1 / period), turns))


def mirrored(polynomial: Array) -> tuple[Array, float]:
    """With any root inside the unit circle mirrored in it, and the factor that this puts on σ²."""
    found = inverse_roots(polynomial)
    outside = np.abs(found) > 1 + CIRCLE_TOLERANCE
    if not outside.any():
        return polynomial, 1.0
    gain = float(np.prod(np.abs(found[outside]) ** 2))
    found[outside] = 1 / found[outside].conj()
    return np.poly(found).real[1:].astype(np.float64), gain


def is_stable(polynomial: Array, radius: float = 1.0, limit: float = STABLE_LIMIT) -> bool:
    """Whether every root is outside the unit circle, by the Schur-Cohn test in 80 digits.

    Computed roots will not do: a cluster of k is found only to the k-th root of the precision.
    The inverse roots are first divided by `radius`, and the reflections must be within ±limit.
    """
    with decimal.localcontext(prec=80):
        scale = decimal.Decimal(radius)
        reach = decimal.Decimal(limit) - decimal.Decimal("1e-40")  # a tie may be rounded down
        c = [decimal.Decimal(v) / scale**lag for lag, v in enumerate(polynomial.tolist(), 1)]
        while c:
            if abs(k := c.pop()) >= reach:
                return False
            c = [(near - k * far) / (1 - k * k) for near, far in zip(c, reversed(c), strict=True)]
    return True


def root_verdicts(polynomials: Array, radius: float, limit: float = 1.0) -> Array:
    """`is_stable` for each row, as far as doubles can tell: WITHIN, BEYOND or UNSURE."""
    if not polynomials.size:
        return np.full(len(polynomials), float(stability.WITHIN))
    blocks = to_lanes(polynomials)
    verdicts = empty_lanes(len(blocks), 1)
    stability.judge_roots(blocks, radius, limit, verdicts)
    return verdicts.ravel()[: len(polynomials)]


def are_within(polynomials: Array, radius: float, limit: float = 1.0) -> NDArray[np.bool_]:
    """`is_stable` for each row, quickly where that is sure. A row that is not finite is not."""
    verdicts = root_verdicts(polynomials, radius, limit)
    within = verdicts == stability.WITHIN
    unsure = np.flatnonzero(verdicts == stability.UNSURE)
    for row in unsure[np.isfinite(polynomials[unsure]).all(axis=1)]:
        within[row] = is_stable(polynomials[row], radius, limit)
    return within


def to_reflections(models: Array, p: int, limit: float) -> Array:
    """Rows of (AR polynomial, MA polynomial) as reflection coefficients, clipped to ±limit."""
    blocks = to_lanes(models)
    ladder.to_reflections(blocks, p, limit)
    return from_lanes(blocks, len(models))


def to_coefficients(reflections: Array, p: int) -> Array:
    blocks = to_lanes(reflections)
    ladder.to_coefficients(blocks, p)
    return from_lanes(blocks, len(reflections))


def confine(
    polynomials: Array, radius: float = 1.0, *, flip: bool = False
) -> tuple[Array, NDArray[np.bool_], Array]:
    """Pull inverse roots beyond `radius` back to it, or with `flip` mirror them in the circle.

    Returns the polynomials, which of them changed, and the factor on σ² that a flip needs.
    """
    blocks = to_lanes(polynomials)
    reports = empty_lanes(len(blocks), 2)
    roots.confine_all(blocks, radius, flip, reports)
    changed, gain = from_lanes(reports, len(polynomials)).T
    return from_lanes(blocks, len(polynomials)), changed > 0, gain


def unit_autocovariances(models: Array, p: int, lags: int) -> Array:
    """Lags 0…`lags` at σ² = 1 for rows of (AR polynomial, MA polynomial); NaN if not stationary."""
    blocks = to_lanes(models)
    acov = empty_lanes(len(blocks), lags + 1)
    model_moments.model_autocovariances(blocks, p, acov)
    return from_lanes(acov, len(models))


def expected_information(models: Array, p: int) -> Array:
    """(count, k, k): the asymptotic information for (φ, θ) in one observation."""
    count, size = models.shape
    if not size:
        return np.empty((count, 0, 0))
    if size == 1:
        room = 1 - models**2
        return 1 / np.where(room > 0, room, np.nan)[:, :, None]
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
