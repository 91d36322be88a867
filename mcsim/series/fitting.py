"""Fitting one series or a batch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from numpy.random import Generator
from numpy.typing import ArrayLike

from mcsim._checks import Count, InputError, convert
from mcsim.estimators.base import Order
from mcsim.estimators.registry import METHODS, Estimator
from mcsim.kernels.layout import Array
from mcsim.series.estimation import estimate
from mcsim.series.result import Fit
from mcsim.series.selection import select_order
from mcsim.series.values import as_series


def fit(
    x: ArrayLike,
    order: Sequence[int] | None = None,
    method: str | Callable[..., Any] = "ml",
    mean: str | None = None,
    *,
    jobs: int = 1,
    rng: int | Generator | None = 0,
    **options: Any,
) -> Fit:
    """Fit an ARIMA model to a series, or to each row of a batch.

    Parameters
    ----------
    x : array_like
        One series (n,), or a batch (reps, n). It is never changed.
    order : (p, d, q), optional
        The AR order, the number of differences and the MA order. For one series, `select_order`
        chooses it by default.
    method : str or callable
        An estimator that `mcsim list` shows, or a function as in a study.
    mean : {"zero", "sample", "estimate"}, optional
        How to treat the mean of the differenced series: by default "estimate" if d = 0, else
        "zero".
    jobs : int
        The threads that share a batch.
    rng : int or numpy.random.Generator
        Seeds the methods that draw.
    **options
        The method's options, such as `start`, `tol` and `max_iter`.

    Returns
    -------
    Fit
        In a batch, a series that cannot be fitted has the status "failed".

    Raises
    ------
    InputError
        If an argument is wrong, or a single series cannot be fitted.

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.7], mean=10).simulate(2000, rng=0)
    >>> found = mcsim.fit(x, order=(1, 0, 0))
    >>> found.ar.round(1), round(found.mean), found.status
    (array([0.7]), 10, 'ok')
    >>> batch = mcsim.ARMA(ma=[0.5]).simulate(100, reps=500, rng=0)
    >>> mcsim.fit(batch, (0, 0, 1), "nls", mean="zero").ma.shape
    (500, 1)
    """
    estimator, values = Estimator.create(method, options), as_series(x)
    if order is None:
        if values.ndim > 1:
            raise InputError("an order is chosen only for one series. Give a batch order=(p, d, q)")
        chosen = select_order(values, mean=mean)._best_for(estimator)
        if method == "ml" and not options:
            return chosen
        order = chosen.order
    return estimate(values, Order.parse(order), estimator, mean, convert(jobs, Count, "jobs"), rng)


def fit_by_each(
    series: Array, order: Order, mean: str | None, names: Iterable[str]
) -> tuple[dict[str, Fit], dict[str, str]]:
    """The fits by those methods that suit the order, and why any of them gave none."""
    fits, refusals = {}, {}
    for name in names:
        if METHODS[name].suits(order):
            try:
                fits[name] = fit(series, order, name, mean)
            except InputError as error:
                refusals[name] = str(error)
    if not fits:
        raise InputError(next(iter(refusals.values())))
    return fits, refusals
