"""Fitting one series or a batch."""

from collections.abc import Callable, Iterable
from typing import Any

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
    order: Any = None,
    method: str | Callable[..., Any] = "ml",
    mean: str | None = None,
    *,
    jobs: int = 1,
    rng: Any = 0,
    **options: Any,
) -> Fit:
    """Fit ARIMA(p, d, q) to a series (n,), or to each row of a batch (reps, n).

    `method` is an estimator's name, with its `options`, or a function as in a study. `mean` is
    "zero", "sample" or "estimate"; by default "estimate" if d = 0, else "zero". Without `order`,
    `select_order` chooses one. `rng` seeds the solvers that draw.

    In a batch, a series that cannot be fitted gets the status "failed". A single one raises.
    """
    estimator, values = Estimator.create(method, options), as_series(x)
    if order is None:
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
