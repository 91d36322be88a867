"""Choosing an order: d by the Dickey-Fuller test, then p and q by an information criterion."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from mcsim.estimators import inference
from mcsim.estimators.base import Estimated, Estimates, Sample
from mcsim.estimators.registry import Estimator
from mcsim.kernels.lanes import MAX_ORDER
from mcsim.kernels.layout import Array
from mcsim.kernels.status import FAILED, OK
from mcsim.models.orders import MAX_DIFFERENCES, Order
from mcsim.statistics.base import Series, Values
from mcsim.statistics.dickey_fuller import LEVEL, dickey_fuller_of
from mcsim.statistics.forecast import Horizon, errors_and_se

MOST_CHOSEN_DIFFERENCES = 2
_OBSERVATIONS_A_COEFFICIENT = 5

Criterion = Literal["bic", "aic", "aicc"]
Degree = Annotated[int, Meta(ge=0, le=MAX_ORDER)]
Differences = Annotated[int, Meta(ge=0, le=MAX_DIFFERENCES)] | Literal["auto"]


class Candidate(NamedTuple):
    """The maximum-likelihood fits of one order."""

    order: Order
    found: Estimates
    loglik: Array


def penalty(criterion: str, order: Order, mean: str, n: Any) -> Any:
    """It counts σ², and a mean that is not fixed at zero."""
    k = order.size + (mean != "zero") + 1
    if criterion == "bic":
        return np.log(n) * k
    if criterion == "aic":
        return 2 * k
    with np.errstate(divide="ignore"):
        return 2 * k + 2 * k * (k + 1) / np.maximum(n - k - 1, 0)


def _fitted(sample: Sample, order: Order, start: Array | None = None) -> Candidate:
    estimator = Estimator.create("ml")
    if start is not None:
        estimator = replace(estimator, options=estimator.options | {"start": "nested"})
        sample = sample.but(starts={"nested": lambda _: start})
    found = estimator(sample, order)
    return Candidate(order, found, inference.loglik(sample, order, found))


def _improved(candidate: Candidate, rows: Any, rival: Candidate) -> Candidate:
    """With the rival's fits of these rows, wherever they are more likely."""
    better, loglik = np.flatnonzero(rival.loglik > candidate.loglik[rows]), candidate.loglik.copy()
    loglik[rows[better]] = rival.loglik[better]
    return Candidate(
        candidate.order, candidate.found.overlaid(rows[better], rival.found.subset(better)), loglik
    )


def _padded(smaller: Candidate, rows: Any, order: Order) -> Candidate:
    """The same models, as ones of a larger order."""
    found, coefficients = smaller.found.subset(rows), np.zeros((len(rows), order.size))
    for wide, narrow in zip(
        order.split(coefficients), smaller.order.split(found.coefficients), strict=True
    ):
        wide[:, : narrow.shape[1]] = narrow
    return Candidate(order, found.but(coefficients=coefficients), smaller.loglik[rows])


def is_bearable(order: Order, n: int) -> bool:
    return _OBSERVATIONS_A_COEFFICIENT * order.size <= n


def orders_up_to(largest: Order, n: int) -> list[Order]:
    """Those that n observations can bear, each after all that are nested in it."""
    degrees = itertools.product(range(largest.p + 1), range(largest.q + 1))
    orders = (largest._replace(p=p, q=q) for p, q in degrees)
    return [order for order in orders if is_bearable(order, n) or not order.p + order.q]


def _is_one_smaller(smaller: Order, order: Order) -> bool:
    pairs = zip(smaller.degrees, order.degrees, strict=True)
    return smaller.size + 1 == order.size and all(less <= more for less, more in pairs)


def candidate(sample: Sample, order: Order, known: Iterable[Candidate]) -> Candidate:
    """Restarted from any known fit with one coefficient less that is more likely."""
    best = _fitted(sample, order)
    for smaller in (each for each in known if _is_one_smaller(each.order, order)):
        if len(rows := np.flatnonzero(smaller.loglik > best.loglik)):
            padded = _padded(smaller, rows, order)
            again = _fitted(sample.subset(rows), order, padded.found.coefficients)
            best = _improved(_improved(best, rows, again), rows, padded)
    return best


def candidates(sample: Sample, largest: Order) -> list[Candidate]:
    """Every p and q up to the largest, with its differences and its seasonal part."""
    fits: list[Candidate] = []
    for order in orders_up_to(largest, sample.n):
        fits.append(candidate(sample, order, fits))
    return fits


def notches(candidate: Candidate) -> Any:
    """Where a mixed model cuts a notch in the spectrum, other than to undo a difference.

    The global search finds one at the periodogram's deepest dip, which is nearly always chance.
    """
    (p, _, q), found = candidate.order, candidate.found
    suspect = (found.status != OK) & (found.status != FAILED) & bool(p and q)
    if suspect.any():
        companions = np.tile(np.eye(q, k=-1), (suspect.sum(), 1, 1))
        companions[:, 0] = -found.coefficients[suspect, p : p + q]
        roots = np.linalg.eigvals(companions)
        suspect[suspect] = np.any((np.abs(roots) > 0.999) & (np.abs(roots - 1) > 1e-3), axis=1)
    return suspect


def ranking(fits: list[Candidate], criterion: str, mean: str, n: int) -> Any:
    """For each series, the indices of the candidates from the best down, with notches last."""
    values = [penalty(criterion, each.order, mean, n) - 2 * each.loglik for each in fits]
    return np.lexsort((np.column_stack(values), np.column_stack([*map(notches, fits)])))


def _chosen_differences(series: Series) -> Any:
    chosen = np.full(series.sample("sample").count, MOST_CHOSEN_DIFFERENCES)
    for d in reversed(range(MOST_CHOSEN_DIFFERENCES)):
        chosen[
            dickey_fuller_of(series.sample("sample", Order(0, d, 0, series.season).differences))[
                "pvalue"
            ]
            <= LEVEL
        ] = d
    return chosen


def _choose(
    series: Series, rows: Any, largest: Order, mean: str, criterion: str, horizon: int | None
) -> Values:
    """For the series that get `largest.d` differences."""
    whole = series.sample(mean, largest.differences)
    sample = whole if len(rows) == whole.count else whole.subset(rows)
    fits = series.kept(
        ("candidates", largest, mean, len(rows)), lambda: candidates(sample, largest)
    )
    best, each = ranking(fits, criterion, mean, sample.n)[:, 0], np.arange(len(rows))
    orders = np.array([(fit.order.p, fit.order.q) for fit in fits], float)
    values = {"p": orders[best, 0], "q": orders[best, 1], "d": np.full(len(rows), float(largest.d))}
    truths = series.true_orders(largest.d)
    if truths is not None:
        values["correct"] = (orders[best] == truths[rows]).all(axis=1).astype(float)
    if horizon:
        future = series.future(horizon, largest.differences)[rows]
        errors = [errors_and_se(Estimated(sample, fit.order, fit.found), future)[0] for fit in fits]
        squared = np.column_stack(errors) ** 2
        values["squared_error"] = squared[each, best]
        if truths is not None:
            is_true = (orders == truths[rows, None]).all(axis=2)
            at_the_truth = np.where(
                is_true.any(axis=1), squared[each, is_true.argmax(axis=1)], np.nan
            )
            values["cost"] = values["squared_error"] - at_the_truth
    is_fitted = np.isfinite(np.column_stack([fit.loglik for fit in fits])[each, best])
    return {name: np.where(is_fitted, value, np.nan) for name, value in values.items()}


def order(
    series: Series,
    *,
    criterion: Criterion = "bic",
    max_p: Degree = 4,
    max_q: Degree = 4,
    d: Differences | None = None,
    mean: Literal["zero", "sample", "estimate"] = "zero",
    horizon: Horizon | None = None,
) -> Values:
    """The order that select_order chooses, and with a horizon what it costs in forecasts."""
    count = series.sample(mean).count
    differences = (
        _chosen_differences(series) if d == "auto" else np.full(count, series.d if d is None else d)
    )
    values: Values = {}
    for each in np.unique(differences).tolist():
        rows = np.flatnonzero(differences == each)
        for name, chosen in _choose(
            series, rows, Order(max_p, each, max_q, series.season), mean, criterion, horizon
        ).items():
            values.setdefault(name, np.full(count, np.nan))[rows] = chosen
    # With d chosen, the true order is not fitted to every series.
    unwanted = ("cost",) if d == "auto" else ("d",)
    return {name: value for name, value in values.items() if name not in unwanted}
