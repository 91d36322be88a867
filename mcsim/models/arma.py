"""The ARMA model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcsim._checks import (
    MAX_LENGTH,
    Count,
    InputError,
    Positive,
    Probability,
    Whole,
    choose,
    convert,
    real_array,
)
from mcsim.kernels.lanes import MAX_ORDER
from mcsim.kernels.layout import Array, blocks_for, empty_lanes
from mcsim.models import autocovariance, polynomials, prediction
from mcsim.models.errors import resolve_errors
from mcsim.models.polynomials import CIRCLE_TOLERANCE, inverse_roots
from mcsim.models.simulation import Shocks


def _coefficients(values: ArrayLike, name: str) -> Array:
    array = np.atleast_1d(real_array(values, name))
    if array.ndim != 1 or not np.isfinite(array).all():
        raise InputError(f"{name} must be a list of finite numbers, not {values!r}")
    return np.frombuffer(array.tobytes())  # a copy that cannot be made writable


def _lags(value: int, name: str = "lags") -> int:
    if convert(value, Whole, name) > MAX_LENGTH:
        raise InputError(f"{name} = {value:,} is past the limit of {MAX_LENGTH:,}")
    return int(value)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class ARMA:
    """The model X_t − μ = Σ φ_i (X_{t−i} − μ) + a_t + Σ θ_j a_{t−j}. It is immutable.

    Parameters
    ----------
    ar, ma : array_like
        φ and θ, both with the plus sign.
    sigma2 : float
        The variance of the errors a_t.
    mean : float
        μ.

    Examples
    --------
    >>> import mcsim
    >>> model = mcsim.ARMA(ar=[0.5], sigma2=3)
    >>> model.acov(2)
    array([4., 2., 1.])
    >>> model.simulate(100, reps=8, errors={"name": "t", "df": 5}, rng=0).shape
    (8, 100)
    """

    ar: Array
    ma: Array
    sigma2: float
    mean: float

    def __init__(
        self, ar: ArrayLike = (), ma: ArrayLike = (), sigma2: float = 1.0, mean: float = 0.0
    ) -> None:
        vars(self).update(
            ar=_coefficients(ar, "ar"),
            ma=_coefficients(ma, "ma"),
            sigma2=convert(sigma2, Positive, "sigma2"),
            mean=convert(mean, float, "mean"),
        )

    def _fields(self) -> tuple[Any, ...]:
        return tuple(self.ar.tolist()), tuple(self.ma.tolist()), self.sigma2, self.mean

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ARMA) and self._fields() == other._fields()

    def __hash__(self) -> int:
        return hash(self._fields())

    def __reduce__(self) -> tuple[Any, ...]:
        return ARMA, self._fields()

    def __repr__(self) -> str:
        mean = f", mean={self.mean}" if self.mean else ""
        return f"ARMA(ar={self.ar.tolist()}, ma={self.ma.tolist()}, sigma2={self.sigma2}{mean})"

    @property
    def ar_roots(self) -> NDArray[np.complex128]:
        """The roots of φ(z) = 1 − Σ φ_i z^i."""
        return 1 / inverse_roots(np.trim_zeros(-self.ar, "b"))

    @property
    def ma_roots(self) -> NDArray[np.complex128]:
        """The roots of θ(z) = 1 + Σ θ_j z^j."""
        return 1 / inverse_roots(np.trim_zeros(self.ma, "b"))

    @property
    def is_stationary(self) -> bool:
        """Whether every AR root is outside the unit circle."""
        return polynomials.is_stable(-self.ar)

    @property
    def is_invertible(self) -> bool:
        """Whether every MA root is outside the unit circle; one on it does not count."""
        return polynomials.is_stable(self.ma)

    def require_stationary(self) -> None:
        """Raise `InputError` unless the model is stationary."""
        if not self.is_stationary:
            raise InputError(
                f"ar = {self.ar.tolist()} is not stationary: a root of φ(z) has modulus "
                f"{np.abs(self.ar_roots).min():.6g}, and all must exceed 1"
            )

    def invertible(self) -> ARMA:
        """The twin with the same spectrum and no MA root inside the unit circle."""
        roots = inverse_roots(self.ma)
        outside = np.abs(roots) > 1 + CIRCLE_TOLERANCE
        if not outside.any():
            return self
        gain = np.prod(np.abs(roots[outside]) ** 2)
        roots[outside] = 1 / roots[outside].conj()
        return ARMA(self.ar, np.poly(roots).real[1:], float(self.sigma2 * gain), self.mean)

    def acov(self, lags: int, method: str = "linear") -> Array:
        """The autocovariances.

        Parameters
        ----------
        lags : int
            The last lag.
        method : {"linear", "psi", "roots"}
            By a linear system, by summing ψ weights, or from the AR roots. They agree.

        Returns
        -------
        ndarray
            For lags 0…`lags`.
        """
        self.require_stationary()
        solve = autocovariance.METHODS[choose(method, autocovariance.METHODS, "method")]
        return self.sigma2 * solve(self.ar, self.ma, _lags(lags))

    def acf(self, lags: int) -> Array:
        """The autocorrelations.

        Parameters
        ----------
        lags : int
            The last lag.

        Returns
        -------
        ndarray
            For lags 0…`lags`.
        """
        acov = self.acov(lags)
        return acov / acov[0]

    def pacf(self, lags: int) -> Array:
        """The partial autocorrelations, with 1 at lag 0.

        Parameters
        ----------
        lags : int
            The last lag.

        Returns
        -------
        ndarray
            For lags 0…`lags`.
        """
        return self.durbin_levinson(lags).pacf

    def psi(self, lags: int) -> Array:
        """The weights in X_t − μ = Σ ψ_j a_{t−j}.

        Parameters
        ----------
        lags : int
            The last lag.

        Returns
        -------
        ndarray
            For lags 0…`lags`.
        """
        return autocovariance.power_series(self.ma, -self.ar, _lags(lags) + 1)

    def pi(self, lags: int) -> Array:
        """The weights in a_t = Σ π_j (X_{t−j} − μ). They decay only if the model is invertible.

        Parameters
        ----------
        lags : int
            The last lag.

        Returns
        -------
        ndarray
            For lags 0…`lags`.
        """
        return autocovariance.power_series(-self.ar, self.ma, _lags(lags) + 1)

    def to_ma(self, share: float = 0.99) -> ARMA:
        """Approximate the model by its first ψ weights.

        Parameters
        ----------
        share : float
            The share of the variance to keep.

        Returns
        -------
        ARMA
            The shortest such moving average.
        """
        self.require_stationary()
        share = convert(share, Probability, "share")
        reach = len(self.ar) + len(self.ma) + autocovariance.decay_time(self.ar, 1e-18)
        psi = self.psi(_lags(reach, "the number of ψ weights"))
        kept = np.cumsum(psi**2)
        return ARMA(
            (), psi[1 : np.searchsorted(kept, share * kept[-1]) + 1], self.sigma2, self.mean
        )

    def spectrum(self, frequencies: ArrayLike) -> Array:
        """The spectral density, whose integral over (−π, π] is the variance.

        Parameters
        ----------
        frequencies : array_like
            ω, in radians.

        Returns
        -------
        ndarray
            σ² |θ(z) / φ(z)|² / 2π at z = exp(−iω).
        """
        self.require_stationary()
        z = np.exp(-1j * real_array(frequencies, "frequencies"))
        top, bottom = (np.polyval(np.append(c[::-1], 1.0), z) for c in (self.ma, -self.ar))
        return self.sigma2 / (2 * math.pi) * np.abs(top / bottom) ** 2

    def asymptotic_covariance(self) -> Array:
        """n times the large-sample covariance of efficient estimates of (φ, θ).

        It is NaN if a root is on or inside the unit circle, or cancels another.
        """
        if max(len(self.ar), len(self.ma)) > MAX_ORDER:
            raise InputError(f"the order is past the limit of {MAX_ORDER}")
        model = np.concatenate([-self.ar, self.ma])[None]
        return polynomials.invert(polynomials.expected_information(model, len(self.ar)))[0]

    def durbin_levinson(self, lags: int) -> prediction.DurbinLevinson:
        """The best linear predictor from a finite past.

        Parameters
        ----------
        lags : int
            The number of past values.

        Returns
        -------
        DurbinLevinson
            As `mcsim.durbin_levinson` gives.
        """
        return prediction.durbin_levinson(self.acov(lags))

    def innovations(self, steps: int) -> prediction.Innovations:
        """The innovations algorithm, in its ARMA form.

        From max(p, q) values on, a prediction is Σ φ_i X_{t+1−i} plus these weights on the latest
        innovations, and they tend to θ. Before that it has no AR part.

        Parameters
        ----------
        steps : int
            The largest number of past values.

        Returns
        -------
        Innovations
            With `coefficients` and `variances`, a row for each of 0…`steps` past values.
        """
        self.require_stationary()
        unit = prediction.innovations(self.ar, self.ma, _lags(steps, "steps"))
        return replace(unit, variances=self.sigma2 * unit.variances)

    def predict(self, x: ArrayLike, horizon: int = 1) -> prediction.Prediction:
        """Predict each value of a series from those before it, and then forecast.

        Parameters
        ----------
        x : array_like
            One series, of length n.
        horizon : int
            The number of forecasts.

        Returns
        -------
        Prediction
            With n + `horizon` `values`, and their mean squared errors as `variances`.
        """
        self.require_stationary()
        series = _coefficients(x, "x") - self.mean
        unit = prediction.predict(self.ar, self.ma, series, _lags(horizon, "horizon"))
        return prediction.Prediction(unit.values + self.mean, self.sigma2 * unit.variances)

    def simulate(
        self,
        n: int,
        reps: int | None = None,
        errors: Any = "normal",
        *,
        rng: int | np.random.Generator | None = None,
    ) -> Array:
        """Draw series that start in the stationary state.

        Parameters
        ----------
        n : int
            The length of a series.
        reps : int, optional
            The number of series.
        errors : str or dict
            Their distribution, written as in a study.
        rng : int or numpy.random.Generator, optional
            The seed; by default a fresh one.

        Returns
        -------
        ndarray
            (reps, n), or (n,) without `reps`.
        """
        self.require_stationary()
        n = _lags(convert(n, Count, "n"), "n")
        count = 1 if reps is None else convert(reps, Count, "reps")
        key = np.random.SeedSequence(np.random.default_rng(rng).integers(2**63, size=2).tolist())
        blocks = empty_lanes(blocks_for(count), n)
        Shocks(resolve_errors(errors), key, count, n).series(self, blocks)
        rows = np.ascontiguousarray(blocks.transpose(0, 2, 1)[:, :count].reshape(-1, n)[:count])
        return rows[0] if reps is None else rows
