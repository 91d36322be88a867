"""The ARMA model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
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
from mcsim.models import polynomials, theory
from mcsim.models.errors import resolve_errors
from mcsim.models.orders import FACTORS, Order, Season, parse_period
from mcsim.models.polynomials import information, inverse_roots, multiplied
from mcsim.models.simulation import Shocks


def _coefficients(values: ArrayLike, name: str) -> Array:
    is_ready = type(values) is np.ndarray and values.dtype == np.float64 and values.ndim
    array: Any = values if is_ready else np.atleast_1d(real_array(values, name))
    if array.ndim != 1 or not all(map(math.isfinite, array.tolist())):
        raise InputError(f"{name} must be a list of finite numbers, not {values!r}")
    # An array that is backed by bytes cannot be made writable, which keeps the model immutable.
    return np.frombuffer(array.tobytes())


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
    sar, sma : array_like
        Φ and Θ, which multiply the two sides by 1 − Σ Φ_i B^{is} and 1 + Σ Θ_j B^{js}.
    period : int
        s, from 2 to 366.

    See Also
    --------
    fit : Estimate a model from a series.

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
    sar: Array
    sma: Array
    period: int
    """The seasonal period, or 0 if there is no seasonal part."""

    def __init__(
        self,
        ar: ArrayLike = (),
        ma: ArrayLike = (),
        sigma2: float = 1.0,
        mean: float = 0.0,
        sar: ArrayLike = (),
        sma: ArrayLike = (),
        period: int | None = None,
    ) -> None:
        factors = zip(FACTORS, (ar, ma, sar, sma), strict=True)
        vars(self).update(
            {name: _coefficients(values, name) for name, values in factors},
            sigma2=convert(sigma2, Positive, "sigma2"),
            mean=convert(mean, float, "mean"),
        )
        is_seasonal = bool(len(self.sar) or len(self.sma))
        if is_seasonal and not period:
            raise InputError("sar and sma need a period, such as period=12")
        vars(self)["period"] = parse_period(period) if is_seasonal else 0

    def _fields(self) -> tuple[Any, ...]:
        ar, ma, sar, sma = (tuple(getattr(self, name).tolist()) for name in FACTORS)
        return ar, ma, self.sigma2, self.mean, sar, sma, self.period

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ARMA) and self._fields() == other._fields()

    def __hash__(self) -> int:
        return hash(self._fields())

    def __reduce__(self) -> tuple[Any, ...]:
        return ARMA, self._fields()

    def __repr__(self) -> str:
        more = f", mean={self.mean}" if self.mean else ""
        if self.period:
            more += f", sar={self.sar.tolist()}, sma={self.sma.tolist()}, period={self.period}"
        return f"ARMA(ar={self.ar.tolist()}, ma={self.ma.tolist()}, sigma2={self.sigma2}{more})"

    @cached_property
    def expanded(self) -> ARMA:
        """The same model with its seasonal factors multiplied out."""
        if not self.period:
            return self
        ar = 0.0 - multiplied(-self.ar, -self.sar, self.period)
        return ARMA(ar, multiplied(self.ma, self.sma, self.period), self.sigma2, self.mean)

    @property
    def _sides(self) -> tuple[Array, Array]:
        """The AR and MA coefficients, with any seasonal factors multiplied out."""
        return self.expanded.ar, self.expanded.ma

    @property
    def ar_roots(self) -> NDArray[np.complex128]:
        """The roots of φ(z) = 1 − Σ φ_i z^i, and then those of Φ(zˢ)."""
        return polynomials.roots_of_product(-self.ar, -self.sar, self.period)

    @property
    def ma_roots(self) -> NDArray[np.complex128]:
        """The roots of θ(z) = 1 + Σ θ_j z^j, and then those of Θ(zˢ)."""
        return polynomials.roots_of_product(self.ma, self.sma, self.period)

    @property
    def is_stationary(self) -> bool:
        """Whether every AR root is outside the unit circle."""
        return polynomials.is_stable(-self.ar) and polynomials.is_stable(-self.sar)

    @property
    def is_invertible(self) -> bool:
        """Whether every MA root is outside the unit circle; one on it does not count."""
        return polynomials.is_stable(self.ma) and polynomials.is_stable(self.sma)

    def require_stationary(self) -> None:
        """Raise `InputError` unless the model is stationary."""
        for name, symbol, factor in (("ar", "φ", self.ar), ("sar", "Φ", self.sar)):
            if not polynomials.is_stable(-factor):
                raise InputError(
                    f"{name} = {factor.tolist()} is not stationary: a root of {symbol}(z) has "
                    f"modulus {1 / np.abs(inverse_roots(-factor)).max():.6g}, and all must exceed 1"
                )

    def invertible(self) -> ARMA:
        """The model with the same spectrum and no MA root inside the unit circle.

        Returns
        -------
        ARMA
            The model with each such root replaced by its reciprocal, and σ² rescaled to match.
        """
        (ma, gain), (sma, seasonal_gain) = map(polynomials.mirrored, (self.ma, self.sma))
        if ma is self.ma and sma is self.sma:
            return self
        sigma2 = self.sigma2 * gain * seasonal_gain
        return ARMA(self.ar, ma, sigma2, self.mean, self.sar, sma, self.period)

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
        solve = theory.METHODS[choose(method, theory.METHODS, "method")]
        return self.sigma2 * solve(*self._sides, _lags(lags))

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
        ar, ma = self._sides
        return theory.power_series(ma, -ar, _lags(lags) + 1)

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
        ar, ma = self._sides
        return theory.power_series(-ar, ma, _lags(lags) + 1)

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
        ar, ma = self._sides
        reach = len(ar) + len(ma) + theory.decay_time(ar, 1e-18)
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
            ``σ² |θ(z) / φ(z)|² / 2π`` at z = exp(−iω).
        """
        self.require_stationary()
        z = np.exp(-1j * real_array(frequencies, "frequencies"))
        ar, ma = self._sides
        top, bottom = (np.polyval(np.append(c[::-1], 1.0), z) for c in (ma, -ar))
        return self.sigma2 / (2 * math.pi) * np.abs(top / bottom) ** 2

    def asymptotic_covariance(self) -> Array:
        """n times the large-sample covariance of efficient estimates of (φ, θ, Φ, Θ).

        Returns
        -------
        ndarray
            A matrix, or NaN if a root is on or inside the unit circle, or cancels another.
        """
        order = Order(
            len(self.ar), 0, len(self.ma), Season(len(self.sar), 0, len(self.sma), self.period)
        )
        if max(order.degrees) > MAX_ORDER:
            raise InputError(f"the order is past the limit of {MAX_ORDER}")
        coefficients = np.concatenate([self.ar, self.ma, self.sar, self.sma])
        return polynomials.invert(information(order, coefficients[None]))[0]

    def durbin_levinson(self, lags: int) -> theory.DurbinLevinson:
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
        return theory.durbin_levinson(self.acov(lags))

    def innovations(self, steps: int) -> theory.Innovations:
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
        unit = theory.innovations(*self._sides, _lags(steps, "steps"))
        return replace(unit, variances=self.sigma2 * unit.variances)

    def predict(self, x: ArrayLike, horizon: int = 1) -> theory.Prediction:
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
        unit = theory.predict(*self._sides, series, _lags(horizon, "horizon"))
        return theory.Prediction(unit.values + self.mean, self.sigma2 * unit.variances)

    def simulate(
        self,
        n: int,
        reps: int | None = None,
        errors: str | Mapping[str, Any] | Callable[..., ArrayLike] = "normal",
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

        Examples
        --------
        >>> import mcsim
        >>> mcsim.ARMA(ma=[0.5]).simulate(100, reps=8, errors="laplace", rng=0).shape
        (8, 100)
        """
        self.require_stationary()
        n = _lags(convert(n, Count, "n"), "n")
        count = 1 if reps is None else convert(reps, Count, "reps")
        key = np.random.SeedSequence(np.random.default_rng(rng).integers(2**63, size=2).tolist())
        blocks = empty_lanes(blocks_for(count), n)
        Shocks(resolve_errors(errors), key, count, n).series(
            [self.expanded], blocks, [0], slice(0, len(blocks))
        )
        rows = np.ascontiguousarray(blocks.transpose(0, 2, 1)[:, :count].reshape(-1, n)[:count])
        return rows[0] if reps is None else rows
