"""Exact finite-sample prediction: Durbin-Levinson and the innovations algorithm.

After Brockwell and Davis, "Time Series: Theory and Methods", §5.2 and §5.3.
"""

from __future__ import annotations

import contextlib
import decimal
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim._checks import InputError, real_array
from mcsim.kernels.layout import Array
from mcsim.models.autocovariance import as_decimals, by_linear_system, in_decimals

# Beyond this variance, rounding it would spoil the innovations' own, which is about 1.
_LARGEST_VARIANCE = 1e10


@dataclass(frozen=True)
class DurbinLevinson:
    """The best linear predictor from m past values, and what the recursion met on the way."""

    ar: Array
    """φ_m1 … φ_mm."""
    pacf: Array
    """Lags 0…m; lag 0 is 1."""
    variances: Array
    """The mean squared error from 0…m past values."""


@dataclass(frozen=True)
class Innovations:
    """Row t is for the prediction from t past values."""

    coefficients: Array
    """θ_t1, θ_t2, …: the weights of the latest innovations."""
    variances: Array


@dataclass(frozen=True)
class Prediction:
    """Predicted values and their mean squared errors."""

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
    """band[j, t] = Cov(W_t, W_{t+j}), from φ, (1, θ) and γ₀…γ_m in doubles or in decimals."""
    m, q = len(gamma) - 1, len(theta) - 1
    band = np.zeros((m + 1, count), gamma.dtype)
    band[: q + 1] = np.correlate(theta, theta, "full")[q:, None]
    for t in range(min(m, count)):
        for lag in range(m + 1):
            if t + lag < m:  # both values are X's own
                band[lag, t] = gamma[lag]
            elif lag <= q:  # the later one is filtered
                band[lag, t] = gamma[lag] - ar @ gamma[abs(lag - np.arange(1, len(ar) + 1))]
    return band


def _factorised_precisely(ar: Array, theta: Array, count: int) -> tuple[Array, Array]:
    """As `_innovations_band`, in 80 digits, for several roots near the unit circle."""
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
    """The algorithm on W_t = X_t for t ≤ max(p, q) and φ(B) X_t after, whose covariance is banded.

    It is a Cholesky factorisation. Returns L as band[j, t] = L[t + j, t], and the variances.
    """
    from scipy.linalg import cholesky_banded

    theta, gamma = np.append(1.0, ma), by_linear_system(ar, ma, max(len(ar), len(ma)))
    with contextlib.suppress(np.linalg.LinAlgError):
        factor = cholesky_banded(_covariance_band(ar, theta, gamma, count), lower=True)
        # No prediction can have a smaller error than the shock itself, but for rounding.
        if gamma[0] < _LARGEST_VARIANCE and factor[0].min() > 1 - 1e-6:
            return factor / factor[0], factor[0] ** 2
    return _factorised_precisely(ar, theta, count)


def innovations(ar: Array, ma: Array, steps: int) -> Innovations:
    """For 0…`steps` past values and σ² = 1."""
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
    # Forecasts go on from x itself: rebuilt from its shocks, it would drift near a unit root.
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
