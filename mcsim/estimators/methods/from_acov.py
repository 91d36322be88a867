"""The MA or ARMA model that has given autocovariances, by the method of moments.

References
----------
Wilson (1969), "Factorization of the covariance generating function of a pure moving average
    process".
Ciuiu (2024), "Monte Carlo and numerical methods to solve the MA(q) time series model".
Tovstik (2023), "Stationary reversibles processes MA and ARMA".
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcsim._checks import InputError, bind_options, choose, convert, real_array
from mcsim.estimators.admissible import status_by_roots
from mcsim.estimators.base import Estimates, Lags
from mcsim.estimators.methods.method_of_moments import (
    DEFAULT_LAGS,
    SOLVERS,
    fit_autocovariances,
    fit_correlations,
)
from mcsim.kernels.codes import FAILED, STATUS_NAMES
from mcsim.kernels.layout import Array
from mcsim.models.arma import ARMA
from mcsim.models.orders import Order

# A larger model is chosen only if it improves the criterion by more than this, which rounding
# cannot do.
_PARSIMONY = 1e-9


@dataclass(frozen=True)
class MomentFit:
    """A model found from autocovariances. For a batch, each field has a row for each vector.

    Attributes
    ----------
    ar, ma : ndarray
        The coefficients φ and θ, both with the plus sign.
    sigma2 : float
        The variance of the errors.
    iterations : int
    status : {"ok", "boundary", "max_iter", "failed"}
    error : float
        For an ARMA, Tovstik's criterion (her eq. 44). For "wilson" and "newton", the difference
        between the two sides of the moment equations. For "jacobi" and "gauss-seidel", the size of
        the last step. For the other solvers, the distance between the model's autocorrelations and
        the given ones.
    h : int or None
        For an ARMA, the last Yule-Walker equation used.
    model : ARMA
        For one vector, the model itself.

    Examples
    --------
    >>> import mcsim
    >>> found = mcsim.ma_from_acov([1.25, 0.5])
    >>> found.status, found.model.acov(2).round(6)
    ('ok', array([1.25, 0.5 , 0.  ]))
    """

    ar: Array
    ma: Array
    sigma2: float | Array
    iterations: int | NDArray[np.int64]
    status: str | NDArray[np.str_]
    error: float | Array
    h: int | NDArray[np.int64] | None = None

    @property
    def model(self) -> ARMA:
        return ARMA(self.ar, self.ma, cast(float, self.sigma2))


def _rows(acov: ArrayLike) -> tuple[Array, bool]:
    rows = real_array(acov, "acov")
    if rows.ndim not in (1, 2) or not rows.size:
        raise InputError(
            f"acov must be a vector from lag 0, or rows of them, not shape {rows.shape}"
        )
    if rows.ndim == 1 and not np.isfinite(rows).all():
        raise InputError("acov holds NaN or infinity")
    if rows.ndim == 1 and rows[0] <= 0:
        raise InputError(f"acov starts with the variance, which must be positive, not {rows[0]}")
    batch = np.atleast_2d(rows)
    usable = np.isfinite(batch).all(axis=1) & (batch[:, 0] > 0)
    return np.where(usable[:, None], batch, np.nan), rows.ndim == 1


def _result(found: Estimates, p: int, single: bool, error: Array, h: Any = None) -> MomentFit:
    assert found.sigma2 is not None
    failed = ~np.isfinite(found.sigma2)
    coefficients = np.where(failed[:, None], np.nan, found.coefficients)
    iterations = np.broadcast_to(found.iterations, failed.shape).astype(np.int64)
    codes = status_by_roots(
        coefficients, Order(p, 0, coefficients.shape[1] - p), np.where(failed, FAILED, found.status)
    )
    status = np.array(STATUS_NAMES)[codes.astype(np.intp)]
    ar, ma = coefficients[:, :p], coefficients[:, p:]
    numbers = {"sigma2": found.sigma2, "iterations": iterations, "status": status, "error": error}
    if h is not None:
        numbers["h"] = h
    if single:
        return MomentFit(ar[0], ma[0], **{name: rows[0].item() for name, rows in numbers.items()})
    return MomentFit(ar, ma, **numbers)


def ma_from_acov(
    acov: ArrayLike,
    method: str = "wilson",
    *,
    rng: int | np.random.Generator | None = None,
    **options: Any,
) -> MomentFit:
    """The invertible MA(q) that has the given autocovariances.

    Parameters
    ----------
    acov : array_like
        γ₀…γ_q, or a row of them for each model.
    method : str
        "wilson", "newton", "jacobi", "gauss-seidel", "sphere", "sphere-adaptive", "innovations",
        "roots" or "polynomial".
    rng : int or numpy.random.Generator, optional
        Seeds the two sphere methods.
    **options
        The method's options, such as `tol`, `max_iter`, `start` or `draws`.

    Returns
    -------
    MomentFit
        Where no MA(q) has these autocovariances, a nearby model with the status "boundary". Where a
        contraction diverges, NaN with the status "failed".

    See Also
    --------
    arma_from_acov : The same for a model with an AR part.
    ARMA.acov : The autocovariances of a model.

    Examples
    --------
    >>> import mcsim
    >>> mcsim.ma_from_acov([1.25, 0.5]).ma.round(6)
    array([0.5])
    >>> mcsim.ma_from_acov([1, 0.6]).status
    'boundary'
    """
    method = choose(method, SOLVERS, "method")
    options = bind_options(SOLVERS[method], options, method)
    rows, single = _rows(acov)
    Order.parse((0, rows.shape[1] - 1))
    found, error = fit_autocovariances(
        rows, SOLVERS[method], lambda: np.random.default_rng(rng).random(len(rows)), **options
    )
    return _result(found, 0, single, error)


def arma_from_acov(
    acov: ArrayLike,
    p: int | Iterable[int] = range(7),
    q: int | Iterable[int] = range(6),
    *,
    h: int | None = None,
    lags: int = DEFAULT_LAGS,
) -> MomentFit:
    """Tovstik's least-squares ARMA for the given autocovariances.

    Her criterion is the gap between the model's first `lags` correlations and the given ones.

    Parameters
    ----------
    acov : array_like
        Autocovariances from lag 0, or a row of them for each model.
    p, q : int or iterable of int
        The orders. For one vector, the criterion chooses among several. By default it tries p up
        to 6 and q up to 5.
    h : int, optional
        The last Yule-Walker equation to use. By default the criterion chooses it.
    lags : int
        The correlations that the criterion compares, if there are so many.

    Returns
    -------
    MomentFit
        With the criterion as its `error`.

    See Also
    --------
    ma_from_acov : The exact solution for a moving average.

    Examples
    --------
    >>> import mcsim
    >>> found = mcsim.arma_from_acov(mcsim.ARMA(ar=[0.6], ma=[0.3]).acov(30))
    >>> found.ar.round(6), found.ma.round(6)
    (array([0.6]), array([0.3]))
    """
    rows, single = _rows(acov)
    h = convert(h, Lags | None, "h")
    choices = (list(v) if isinstance(v, Iterable) else [v] for v in (p, q))
    orders = sorted(map(Order.parse, itertools.product(*choices)), key=lambda order: order.size)
    if not orders or (len(orders) > 1 and not single):
        raise InputError("give one p and one q for a batch, and at least one of each for a vector")
    lags = min(max(convert(lags, Lags, "lags"), h or 0, orders[-1].size), rows.shape[1] - 1)
    feasible = [order for order in orders if order.size <= (h or lags)]
    best = None
    # If no order can be fitted, the smallest is tried so that it raises an error that says why.
    for order in feasible or orders[:1]:
        found, chosen, error = fit_correlations(rows, order, h, lags)
        fit = _result(found, order.p, single, error, chosen)
        if best is None or best.status == "failed" or fit.error < best.error - _PARSIMONY:
            best = fit
    assert best is not None
    return best
