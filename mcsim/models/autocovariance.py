"""Three ways to the autocovariances of a stationary ARMA with σ² = 1.

They are the three methods of Brockwell and Davis, "Time Series: Theory and Methods", §3.3.
"""

import decimal
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import MAX_LENGTH, InputError
from mcsim.kernels.layout import Array
from mcsim.models.polynomials import inverse_roots


def power_series(numerator: Array, denominator: Array, count: int) -> Array:
    """The first `count` coefficients of the ratio of two lag polynomials (leading 1 left out)."""
    from scipy.linalg.lapack import dtbtrs

    series = np.zeros(count)
    series[: len(numerator) + 1] = np.append(1.0, numerator)[:count]
    band = np.repeat(np.append(1.0, denominator)[:, None], count, axis=1)
    return dtbtrs(band, series, uplo="L")[0]


@functools.lru_cache(maxsize=256)
def _slowest_root(ar: bytes) -> float:
    """Kept, since every stream asks, and a seasonal model can have hundreds of roots."""
    return min(np.abs(inverse_roots(-np.frombuffer(ar))).max(initial=0.0), 1 - 1e-15)


def decay_time(ar: Array, size: float) -> int:
    """How many lags the slowest autoregressive root takes to fall to `size`."""
    slowest = _slowest_root(ar.tobytes())
    return math.ceil(math.log(size) / math.log(slowest)) if slowest > 0 else 0


def _forcing(ar: Array, ma: Array, count: int) -> Array:
    """The right side of γ_k − Σ φ_i γ_{k−i} = Σ_{j ≥ k} θ_j ψ_{j−k} (their eq. 3.3.8)."""
    theta, psi = np.append(1.0, ma), power_series(ma, -ar, len(ma) + 1)
    forcing = np.zeros(max(count, len(theta)))
    forcing[: len(theta)] = np.correlate(theta, psi, "full")[len(ma) :]
    return forcing[:count]


def _equations(ar: Any, count: int) -> Any:
    """The left sides of those equations for k < count, as a matrix on γ₀…γ_max(count − 1, p)."""
    matrix = np.eye(count, max(count, len(ar) + 1), dtype=ar.dtype)
    for k, (i, phi) in itertools.product(range(count), enumerate(ar, 1)):
        matrix[k, abs(k - i)] -= phi
    return matrix


as_decimals = np.vectorize(decimal.Decimal, [object])


def _solve_precisely(ar: Any, forcing: Any) -> Any:
    """The first p + 1 or more equations in 80 digits. With clustered roots, 16 can leave none."""
    with decimal.localcontext(prec=80):
        rows = np.column_stack([_equations(as_decimals(ar), len(forcing)), as_decimals(forcing)])
        for k in range(len(rows)):
            pivot = k + int(np.argmax(np.abs(rows[k:, k])))
            rows[[k, pivot]] = rows[[pivot, k]]
            scaled = rows[k] / decimal.Decimal(rows[k, k])
            rows -= np.outer(rows[:, k], scaled)
            rows[k] = scaled
        return rows[:, -1]


def in_decimals(ar: Any, theta: Any) -> Any:
    """Lags 0…max(p, q) for φ and (1, θ) given as decimals, with no step in double precision."""
    psi = theta.copy()
    for j in range(1, len(psi)):
        psi[j] += sum(phi * psi[j - i] for i, phi in enumerate(ar[:j], 1))
    lags = range(max(len(ar) + 1, len(theta)))
    return _solve_precisely(ar, [sum(theta[k:] * psi[: len(theta[k:])]) for k in lags])


def _is_ill_conditioned(ar: Array) -> bool:
    return bool(np.linalg.cond(_equations(ar, len(ar) + 1)) > 1e5)


def by_linear_system(ar: Array, ma: Array, lags: int) -> Array:
    """Solve the first p + 1 equations together, and the rest in turn."""
    p = len(ar)
    acov = _forcing(ar, ma, max(lags, p) + 1)
    if _is_ill_conditioned(ar):
        acov[: p + 1] = _solve_precisely(ar, acov[: p + 1])
    else:
        acov[: p + 1] = np.linalg.solve(_equations(ar, p + 1), acov[: p + 1])
    for k in range(p + 1, lags + 1):
        acov[k] += ar[::-1] @ acov[k - p : k]
    return acov[: lags + 1]


def by_psi_weights(ar: Array, ma: Array, lags: int) -> Array:
    """γ_k = Σ ψ_j ψ_{j+k}, summed until the weights are below rounding."""
    terms = len(ma) + len(ar) + 1 + decay_time(ar, 1e-18)
    if terms > MAX_LENGTH:
        raise InputError('the ψ weights decay too slowly to sum; use method="linear"')
    psi = power_series(ma, -ar, terms + lags)
    return np.correlate(psi, psi[:terms], "valid")


def _homogeneous_solutions(roots: NDArray[np.complex128], count: int) -> NDArray[np.complex128]:
    """(count, p): independent solutions of φ(B) h_t = 0, the divided differences of z^t.

    For distinct roots they span the z_i^t, and as roots merge they become the t^j z^t of a
    repeated root. So no threshold has to decide which roots are equal.
    """
    solutions = np.zeros((count, len(roots)), dtype=np.complex128)
    solutions[0, :1] = 1
    for t in range(1, count):
        solutions[t] = roots * solutions[t - 1]
        solutions[t, 1:] += solutions[t - 1, :-1]
    return solutions


def by_general_solution(ar: Array, ma: Array, lags: int) -> Array:
    """Fit the constants of the general solution to the first max(p, q + 1) equations.

    It holds only from lag max(p, q + 1) − p on, so the lags before are unknowns of their own.
    """
    p = len(ar)
    unknowns = max(p, len(ma) + 1)
    early, count = unknowns - p, max(lags, unknowns) + 1
    basis = np.eye(count, unknowns, dtype=np.complex128)
    basis[early:, early:] = _homogeneous_solutions(inverse_roots(-ar), count - early)
    if _is_ill_conditioned(ar):  # then fit them to the first lags, which can be had precisely
        constants = np.linalg.solve(basis[:unknowns], by_linear_system(ar, ma, unknowns - 1))
    else:
        equations = _equations(ar, unknowns)
        left = equations @ basis[: equations.shape[1]]
        constants = np.linalg.solve(left, _forcing(ar, ma, unknowns))
    return (basis[: lags + 1] @ constants).real


METHODS: dict[str, Callable[[Array, Array, int], Array]] = {
    "linear": by_linear_system,
    "psi": by_psi_weights,
    "roots": by_general_solution,
}
