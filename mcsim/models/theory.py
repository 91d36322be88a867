"""What an ARMA implies: its autocovariances, and its exact finite-sample predictions.

References
----------
Brockwell and Davis (1991), "Time Series: Theory and Methods". The three methods for the
autocovariances are in §3.3, and the Durbin-Levinson and innovations algorithms in §5.2 and §5.3.
"""

from __future__ import annotations

import contextlib
import decimal
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcsim._checks import MAX_LENGTH, InputError, real_array
from mcsim.kernels.layout import Array
from mcsim.models.polynomials import inverse_roots

# Three methods for the autocovariances of a stationary ARMA with σ² = 1.


def power_series(numerator: Array, denominator: Array, count: int) -> Array:
    """The first `count` coefficients of the ratio of two lag polynomials (leading 1 left out)."""
    from scipy.linalg.lapack import dtbtrs

    series = np.zeros(count)
    series[: len(numerator) + 1] = np.append(1.0, numerator)[:count]
    band = np.repeat(np.append(1.0, denominator)[:, None], count, axis=1)
    return dtbtrs(band, series, uplo="L")[0]


@functools.lru_cache(maxsize=256)
def _slowest_root(ar: bytes) -> float:
    """The largest modulus among the inverse AR roots. It is cached, since a seasonal model can have
    hundreds of roots."""
    return min(np.abs(inverse_roots(-np.frombuffer(ar))).max(initial=0.0), 1 - 1e-15)


def decay_time(ar: Array, size: float) -> int:
    """The number of lags over which the AR part's most persistent component decays to the fraction
    `size`."""
    slowest = _slowest_root(ar.tobytes())
    return math.ceil(math.log(size) / math.log(slowest)) if slowest > 0 else 0


def _forcing(ar: Array, ma: Array, count: int) -> Array:
    """The right sides of the autocovariance equations γ_k − Σ φ_i γ_{k−i} = Σ_{j ≥ k} θ_j ψ_{j−k}
    (Brockwell and Davis, eq. 3.3.8)."""
    theta, psi = np.append(1.0, ma), power_series(ma, -ar, len(ma) + 1)
    forcing = np.zeros(max(count, len(theta)))
    forcing[: len(theta)] = np.correlate(theta, psi, "full")[len(ma) :]
    return forcing[:count]


def _equations(ar: Any, count: int) -> Any:
    """The matrix that maps the autocovariances γ₀, γ₁, … to γ_k − Σ φ_i γ_{k−i}, with a row for
    each k below `count`."""
    matrix = np.eye(count, max(count, len(ar) + 1), dtype=ar.dtype)
    for k, (i, phi) in itertools.product(range(count), enumerate(ar, 1)):
        matrix[k, abs(k - i)] -= phi
    return matrix


as_decimals = np.vectorize(decimal.Decimal, [object])


def _solve_precisely(ar: Any, forcing: Any) -> Any:
    """Solve γ_k − Σ φ_i γ_{k−i} = forcing[k] for the first autocovariances. It works in 80 digits,
    since clustered roots can cost all 16 of a double."""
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
    """The autocovariances at lags 0…max(p, q), computed entirely in decimal arithmetic. `ar` is φ
    and `theta` is (1, θ), both as decimals."""
    psi = theta.copy()
    for j in range(1, len(psi)):
        psi[j] += sum(phi * psi[j - i] for i, phi in enumerate(ar[:j], 1))
    lags = range(max(len(ar) + 1, len(theta)))
    return _solve_precisely(ar, [sum(theta[k:] * psi[: len(theta[k:])]) for k in lags])


def _is_ill_conditioned(ar: Array) -> bool:
    return bool(np.linalg.cond(_equations(ar, len(ar) + 1)) > 1e5)


def by_linear_system(ar: Array, ma: Array, lags: int) -> Array:
    """The autocovariances at lags 0…`lags`. The first p + 1 come from a linear system, and the rest
    from the AR recursion."""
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
    """The autocovariances γ_k = Σ ψ_j ψ_{j+k}, summed until the ψ weights are lost in rounding."""
    terms = len(ma) + len(ar) + 1 + decay_time(ar, 1e-18)
    if terms > MAX_LENGTH:
        raise InputError('the ψ weights decay too slowly to sum; use method="linear"')
    psi = power_series(ma, -ar, terms + lags)
    return np.correlate(psi, psi[:terms], "valid")


def _homogeneous_solutions(roots: NDArray[np.complex128], count: int) -> NDArray[np.complex128]:
    """The p independent solutions of φ(B) h_t = 0, in an array of shape (count, p). They are the
    divided differences of z^t at the inverse roots.

    For distinct roots they span the z_i^t, and as roots merge they become the t^j z^t of a repeated
    root. So no threshold has to decide which roots are equal.
    """
    solutions = np.zeros((count, len(roots)), dtype=np.complex128)
    solutions[0, :1] = 1
    for t in range(1, count):
        solutions[t] = roots * solutions[t - 1]
        solutions[t, 1:] += solutions[t - 1, :-1]
    return solutions


def by_general_solution(ar: Array, ma: Array, lags: int) -> Array:
    """The autocovariances, from the general solution of their difference equation in terms of the
    AR roots.

    Its constants are fitted to the first max(p, q + 1) equations. It holds only from lag max(p, q +
    1) − p on, so the earlier autocovariances are solved for separately.
    """
    p = len(ar)
    unknowns = max(p, len(ma) + 1)
    early, count = unknowns - p, max(lags, unknowns) + 1
    basis = np.eye(count, unknowns, dtype=np.complex128)
    basis[early:, early:] = _homogeneous_solutions(inverse_roots(-ar), count - early)
    # If the equations are ill-conditioned, fit the constants to the first autocovariances instead,
    # which can be computed precisely.
    if _is_ill_conditioned(ar):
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


# Exact finite-sample prediction: Durbin-Levinson and the innovations algorithm.


# If the series' variance exceeds this multiple of σ², double precision cannot give the innovations'
# variances accurately.
_LARGEST_VARIANCE = 1e10


@dataclass(frozen=True)
class DurbinLevinson:
    """The best linear predictor from m past values, and the recursion's intermediate results.

    Examples
    --------
    >>> import mcsim
    >>> mcsim.ARMA(ar=[0.5]).durbin_levinson(2).pacf.round(6)
    array([1. , 0.5, 0. ])
    """

    ar: Array
    """The coefficients φ_m1 … φ_mm of the predictor, with the latest value's first."""
    pacf: Array
    """The partial autocorrelations at lags 0…m. That at lag 0 is 1."""
    variances: Array
    """The mean squared errors of the predictions from 0, 1, …, m past values."""


@dataclass(frozen=True)
class Innovations:
    """The result of the innovations algorithm. Row t is for the prediction from t past values.

    Examples
    --------
    >>> import mcsim
    >>> mcsim.ARMA(ma=[0.5]).innovations(1).variances.round(6)
    array([1.25, 1.05])
    """

    coefficients: Array
    """θ_t1, θ_t2, …: the weights of the latest innovations."""
    variances: Array


@dataclass(frozen=True)
class Prediction:
    """Predicted values and their mean squared errors.

    Examples
    --------
    >>> import mcsim
    >>> mcsim.ARMA(ar=[0.5]).predict([4, 2], horizon=1).values.round(6)
    array([0., 2., 1.])
    """

    values: Array
    variances: Array


def durbin_levinson(acov: ArrayLike) -> DurbinLevinson:
    """The best linear predictor from m past values, by the Durbin-Levinson recursion.

    Parameters
    ----------
    acov : array_like
        Autocovariances at lags 0…m.

    Returns
    -------
    DurbinLevinson
        With the predictor's m coefficients `ar`, and for 0…m past values the partial
        autocorrelations `pacf` and the mean squared errors `variances`.

    See Also
    --------
    ARMA.durbin_levinson : The same for the autocovariances of a model.

    Examples
    --------
    >>> import mcsim
    >>> found = mcsim.durbin_levinson([4, 2, 1])
    >>> found.ar, found.variances
    (array([0.5, 0. ]), array([4., 3., 3.]))
    """
    gamma = real_array(acov, "acov")
    if gamma.ndim != 1 or not len(gamma) or not np.isfinite(gamma).all() or gamma[0] <= 0:
        raise InputError("acov must be one finite vector that starts with a positive variance")
    ar, pacf, variances = np.empty(0), np.ones(len(gamma)), np.full(len(gamma), gamma[0])
    for m in range(1, len(gamma)):
        pacf[m] = (gamma[m] - ar @ gamma[m - 1 : 0 : -1]) / variances[m - 1]
        if not abs(pacf[m]) < 1:
            raise InputError(f"acov is not positive definite from lag {m} on")
        ar = np.append(ar - pacf[m] * ar[::-1], pacf[m])
        variances[m] = variances[m - 1] * (1 - pacf[m] ** 2)
    return DurbinLevinson(ar, pacf, variances)


def _covariance_band(ar: Any, theta: Any, gamma: Any, count: int) -> Any:
    """The covariances of the series W that is X for the first m = max(p, q) times, and φ(B) X after
    them.

    Element [j, t] is Cov(W_t, W_{t+j}). The inputs are φ, (1, θ) and γ₀…γ_m, in doubles or in
    decimals.
    """
    m, q = len(gamma) - 1, len(theta) - 1
    band = np.zeros((m + 1, count), gamma.dtype)
    band[: q + 1] = np.correlate(theta, theta, "full")[q:, None]
    for t in range(min(m, count)):
        for lag in range(m + 1):
            # Both times are among the first m, so this is an autocovariance of X itself.
            if t + lag < m:
                band[lag, t] = gamma[lag]
            # The later time is past the first m, so the AR filter has been applied to its value.
            elif lag <= q:
                band[lag, t] = gamma[lag] - ar @ gamma[abs(lag - np.arange(1, len(ar) + 1))]
    return band


def _factorised_precisely(ar: Array, theta: Array, count: int) -> tuple[Array, Array]:
    """Run the innovations algorithm in 80 digits, which is needed when several roots are near the
    unit circle. The result is as in `_innovations_band`."""
    with decimal.localcontext(prec=80):
        precise = as_decimals(ar), as_decimals(theta)
        band = _covariance_band(*precise, in_decimals(*precise), count)
        variances = np.empty(count)
        for t in range(count):
            column = band[:, t].copy()
            if column[0] <= 0:
                raise InputError("the model's roots are too near the unit circle to predict from")
            variances[t], band[:, t] = column[0], column / column[0]
            for lag in range(1, min(len(band), count - t)):
                band[:-lag, t + lag] -= band[lag, t] * column[lag:]
        return band.astype(np.float64), variances


def _innovations_band(ar: Array, ma: Array, count: int) -> tuple[Array, Array]:
    """Run the innovations algorithm on W_t = X_t for t ≤ max(p, q) and φ(B) X_t after, whose
    covariance is banded.

    It is a Cholesky factorisation. Returns L as band[j, t] = L[t + j, t], and the variances.
    """
    from scipy.linalg import cholesky_banded

    theta, gamma = np.append(1.0, ma), by_linear_system(ar, ma, max(len(ar), len(ma)))
    with contextlib.suppress(np.linalg.LinAlgError):
        factor = cholesky_banded(_covariance_band(ar, theta, gamma, count), lower=True)
        # Apart from rounding, the variance of a prediction's error cannot be below that of the
        # shock.
        if gamma[0] < _LARGEST_VARIANCE and factor[0].min() > 1 - 1e-6:
            return factor / factor[0], factor[0] ** 2
    return _factorised_precisely(ar, theta, count)


def innovations(ar: Array, ma: Array, steps: int) -> Innovations:
    """The innovations algorithm for each of 0…`steps` past values, with σ² = 1."""
    band, variances = _innovations_band(ar, ma, steps + 1)
    coefficients = np.zeros((steps + 1, len(band) - 1))
    for lag in range(1, min(len(band), steps + 1)):
        coefficients[lag:, lag - 1] = band[lag, : steps + 1 - lag]
    return Innovations(coefficients, variances)


def predict(ar: Array, ma: Array, x: Array, horizon: int, d: int = 0) -> Prediction:
    """One-step predictions of a zero-mean x, then forecasts 1…`horizon` ahead, for σ² = 1.

    With d, the forecasts' variances are those of their d-fold cumulative sums.
    """
    from scipy.linalg.lapack import dtbtrs

    n, p, m = len(x), len(ar), max(len(ar), len(ma))
    band, variances = _innovations_band(ar, ma, n + horizon)
    # X = A⁻¹ L u, where A applies φ(B) from time m on, and the innovations u are uncorrelated.
    filter_band = np.repeat(np.append(1.0, -ar)[:, None], n + horizon, axis=1)
    for lag in range(1, p + 1):
        filter_band[lag, : m - lag] = 0.0

    def moving_average(shocks: Array, first: int) -> Array:
        w = shocks.copy()
        for lag in range(1, min(m + 1, len(w))):
            w[lag:] += band[lag, first:-lag] * shocks[:-lag]
        return w

    shocks = np.zeros(n + horizon)
    if n:
        w = np.concatenate([x[:m], np.convolve(x, np.append(1.0, -ar))[m:n]])
        shocks[:n] = dtbtrs(band[:, :n], w, uplo="L")[0]
    # Forecasts continue x itself. Near a unit root, rebuilding x from its shocks would be inexact.
    path = np.append(x, moving_average(shocks, 0)[n:])
    for t in range(max(n, m), n + horizon):
        path[t] += ar[::-1] @ path[t - p : t]
    values = np.concatenate([x - shocks[:n], path[n:]])
    errors = np.append(variances[:n], np.zeros(horizon))
    for t in range(n, n + horizon):
        impulse = moving_average(np.eye(1, n + horizon - t)[0], t)
        response = dtbtrs(filter_band[:, t:], impulse, uplo="L")[0]
        for _ in range(d):
            response = response.cumsum()
        errors[t:] += variances[t] * response**2
    return Prediction(values, errors)
