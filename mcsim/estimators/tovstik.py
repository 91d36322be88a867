"""Tovstik's ARMA fit to a run of correlations."""

import numpy as np

from mcsim._checks import InputError
from mcsim.estimators.base import STATIONARY_RADIUS, Estimates, Lags, Sample
from mcsim.estimators.moments import solvers
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, from_lanes, to_lanes
from mcsim.kernels.moments import factorisation
from mcsim.kernels.status import BOUNDARY
from mcsim.models.orders import Order
from mcsim.models.polynomials import confine, flip_ar, unit_autocovariances

DEFAULT_LAGS = 30


def criterion(models: Array, p: int, rho: Array) -> tuple[Array, Array]:
    """Eq. 44, the root mean square gap from rows of ρ₀…ρ_v, and each model's γ₀ at σ² = 1."""
    acov = unit_autocovariances(models, p, rho.shape[1] - 1)
    return np.sqrt(np.mean((acov / acov[:, :1] - rho) ** 2, axis=1)), acov[:, 0]


def _complete(ar: Array, rho: Array, q: int) -> Array:
    """For each AR polynomial, a row of both polynomials, status, criterion and γ₀ (eqs. 39–42)."""
    blocks = to_lanes(ar)
    filtered = empty_lanes(len(blocks), q + 1)
    factorisation.filter_correlations(to_lanes(rho[:, : ar.shape[1] + q + 1]), blocks, filtered)
    left = from_lanes(filtered, len(ar))
    left_rho = left[:, 1:] / np.where(left[:, :1] > 0, left[:, :1], np.nan)
    fits = solvers.solve(left_rho, solvers.wilson, np.zeros(len(ar)), fallback=True)
    models = np.hstack([ar, fits[:, :q]])
    return np.column_stack([models, fits[:, solvers.STATUS], *criterion(models, ar.shape[1], rho)])


def fit_correlations(
    acov: Array, order: Order, h: int | None, lags: int
) -> tuple[Estimates, Array, Array]:
    """The estimates for rows of autocovariances, with the h of each and its criterion."""
    p, q, count = order.p, order.q, len(acov)
    if not order.size <= (h or order.size) <= lags:
        raise InputError(
            f"h must lie between p + q = {order.size} and the number of lags, {lags}"
            if h
            else f"{order} needs autocovariances up to lag {order.size}, not only {lags}"
        )
    first, last = (h or order.size), (h or (lags if p else order.size))
    tries = last - first + 1
    rho = acov[:, : lags + 1] / np.where(acov[:, :1] > 0, acov[:, :1], np.nan)
    blocks = to_lanes(rho)
    found = empty_lanes(len(blocks) * tries, p)
    factorisation.regress_correlations(blocks, q, first, found)
    by_series = found.reshape(len(blocks), tries, p, WIDTH).transpose(0, 3, 1, 2)
    ar = by_series.reshape(len(blocks) * WIDTH * tries, p)[: count * tries]

    # The paper passes over an h whose AR part is not stationary. If all are such, move the roots.
    moved = confine(ar, STATIONARY_RADIUS)[0]
    stationary = np.isfinite(unit_autocovariances(ar, p, 0)[:, 0])
    ar = np.where(stationary[:, None], ar, moved)
    hopeless = ~stationary.reshape(count, tries).any(axis=1)
    tried = np.flatnonzero(stationary | np.repeat(hopeless, tries))
    fits = np.full((count * tries, order.size + 3), np.nan)
    fits[tried] = _complete(ar[tried], rho[tried // tries], q)

    choice = np.nan_to_num(fits[:, -2], nan=np.inf).reshape(count, tries).argmin(axis=1)
    best = fits[choice + tries * np.arange(count)]
    status = np.where(hopeless, BOUNDARY, np.nan_to_num(best[:, -3]))
    sigma2 = acov[:, 0] / best[:, -1]  # eq. 41: the model keeps the sample's variance
    return Estimates(flip_ar(best[:, :-3], p), sigma2, status=status), first + choice, best[:, -2]


def tovstik(
    sample: Sample, order: Order, *, h: Lags | None = None, lags: Lags = DEFAULT_LAGS
) -> Estimates:
    """Tovstik's least-squares fit to the sample correlations.

    1. Fit the AR part by least squares on the Yule-Walker equations q + 1 … h (eq. 37).
    2. Fit the MA part to the autocovariances that the AR filter leaves (eq. 39).
    3. Unless `h` is given, keep the one whose model is nearest the first `lags` correlations.
    """
    lags = min(max(lags, h or 0, order.size), sample.n - 1)
    return fit_correlations(sample.read(sample.acov(lags)), order, h, lags)[0]
