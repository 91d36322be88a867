"""From given autocovariances to a model."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim._checks import InputError, bind_options, choose, convert, real_array
from mcsim.estimators.base import Estimates, Lags, Order
from mcsim.estimators.moments.estimator import fit_autocovariances
from mcsim.estimators.moments.solvers import SOLVERS
from mcsim.estimators.tovstik import DEFAULT_LAGS, fit_correlations
from mcsim.kernels.layout import Array
from mcsim.kernels.status import FAILED, STATUS_NAMES
from mcsim.models.arma import ARMA

# A larger model must beat a smaller one by more than rounding.
_PARSIMONY = 1e-9


@dataclass(frozen=True)
class MomentFit:
    """A model found from autocovariances. For a batch, each field has a row for each vector."""

    ar: Array
    ma: Array
    sigma2: Any
    iterations: Any
    status: Any
    error: Any
    """An MA solver's final error, or for an ARMA Tovstik's criterion (her eq. 44)."""
    h: Any = None
    """For an ARMA, the last Yule-Walker equation used."""

    @property
    def model(self) -> ARMA:
        return ARMA(self.ar, self.ma, self.sigma2)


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
    status = np.array(STATUS_NAMES)[np.where(failed, FAILED, found.status).astype(np.intp)]
    ar, ma, *rest = (
        coefficients[:, :p],
        coefficients[:, p:],
        found.sigma2,
        iterations,
        status,
        error,
        h,
    )
    if single:
        return MomentFit(ar[0], ma[0], *(None if v is None else v[0].item() for v in rest))
    return MomentFit(ar, ma, *rest)


def ma_from_acov(
    acov: ArrayLike, method: str = "wilson", *, rng: Any = None, **options: Any
) -> MomentFit:
    """The invertible MA(q) whose autocovariances are γ₀…γ_q, for one vector or a row each.

    `method` is "wilson", "newton", "jacobi", "gauss-seidel", "sphere", "sphere-adaptive",
    "innovations", "roots" or "polynomial". Where no MA(q) has them, the result is a nearby model
    with status "boundary"; where a contraction diverges, it is NaN with status "failed".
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
    """Tovstik's least-squares ARMA for autocovariances from lag 0, for one vector or a row each.

    Her criterion, the gap between the model's first `lags` correlations and the given ones,
    chooses `h` if that is not given. For one vector it also chooses among several p and q.
    """
    rows, single = _rows(acov)
    h = convert(h, Lags | None, "h")
    choices = (list(v) if isinstance(v, Iterable) else [v] for v in (p, q))
    orders = sorted(map(Order.parse, itertools.product(*choices)), key=lambda order: order.size)
    if not orders or (len(orders) > 1 and not single):
        raise InputError("give one p and one q for a batch, and at least one of each for a vector")
    lags = min(max(convert(lags, Lags, "lags"), h or 0, orders[-1].size), rows.shape[1] - 1)
    best = None
    for order in [order for order in orders if order.size <= (h or lags)] or orders[:1]:
        found, chosen, error = fit_correlations(rows, order, h, lags)
        fit = _result(found, order.p, single, error, chosen)
        if best is None or best.status == "failed" or fit.error < best.error - _PARSIMONY:
            best = fit
    assert best is not None
    return best
