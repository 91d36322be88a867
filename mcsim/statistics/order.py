"""Choosing an order by an information criterion, once the differences are settled.

`OrderSearch` works on a batch of series. The statistic `order` gives it a study's batch, and
`select_order` gives it a batch of one.

References
----------
Akaike (1974), "A new look at the statistical model identification", for the AIC.
Hurvich and Tsai (1989), "Regression and time series model selection in small samples", for AICc.
Schwarz (1978), "Estimating the dimension of a model", for the BIC.
Hyndman and Khandakar (2008), "Automatic time series forecasting: the forecast package for R".
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from mcsim._checks import InputError
from mcsim._progress import steps
from mcsim.estimators import likelihood
from mcsim.estimators.base import Estimated, Estimates, Sample
from mcsim.estimators.registry import Estimator
from mcsim.kernels.codes import FAILED, OK
from mcsim.kernels.lanes import MAX_ORDER
from mcsim.kernels.layout import Array
from mcsim.models.orders import MAX_DIFFERENCES, Order, Season
from mcsim.statistics.base import SimulatedSeries, Values
from mcsim.statistics.differencing import choose_d
from mcsim.statistics.of_fits import Horizon, errors_and_se

_OBSERVATIONS_PER_COEFFICIENT = 5

# The stepwise search starts from these p, q, P and Q, much as Hyndman and Khandakar's does.
_FIRST_TRIED = (0, 0, 0, 0), (1, 0, 1, 0), (0, 1, 0, 1), (1, 1, 0, 1)
_MOVES = [move for move in itertools.product((-1, 0, 1), repeat=2) if any(move)]
_LONG_PERIOD = 24  # With a longer period, P and Q are at most 1.

Criterion = Literal["bic", "aic", "aicc"]
Degree = Annotated[int, Meta(ge=0, le=MAX_ORDER)]
Differences = Annotated[int, Meta(ge=0, le=MAX_DIFFERENCES)] | Literal["auto"]


def information_criterion(
    name: str, loglik: Any, order: Order, mean: str, n: Any, regressors: int = 0
) -> Any:
    """The AIC, AICc or BIC. σ² counts as a parameter, and so does a mean that is not zero."""
    k = order.size + (mean != "zero") + regressors + 1
    if name == "bic":
        penalty = np.log(n) * k
    elif name == "aic":
        penalty = 2 * k
    else:
        with np.errstate(divide="ignore"):
            penalty = 2 * k + 2 * k * (k + 1) / np.maximum(n - k - 1, 0)
    return penalty - 2 * loglik


def _has_enough_observations(order: Order, n: int) -> bool:
    return _OBSERVATIONS_PER_COEFFICIENT * order.size <= n


def orders_up_to(largest: Order, n: int) -> list[Order]:
    """The orders, with p and q up to those of `largest`, that n observations are enough to fit.
    Each comes after those nested in it."""
    degrees = itertools.product(range(largest.p + 1), range(largest.q + 1))
    orders = (largest._replace(p=p, q=q) for p, q in degrees)
    return [each for each in orders if _has_enough_observations(each, n) or not each.p + each.q]


class Candidate(NamedTuple):
    """The maximum-likelihood fits of one order to a batch, with one treatment of the mean."""

    sample: Sample
    order: Order
    mean: str
    found: Estimates
    loglik: Array

    @classmethod
    def fit(
        cls, sample: Sample, order: Order, mean: str, start: Array | None = None
    ) -> "Candidate":
        estimator = Estimator.create("ml")
        if start is None:
            found = estimator(sample, order)
        else:
            estimator = replace(estimator, options=estimator.options | {"start": "nested"})
            found = estimator(sample.but(starts={"nested": lambda _: start}), order)
        loglik = likelihood.loglik(sample, order, found)
        return cls(sample.but(searches=None), order, mean, found, loglik)

    @property
    def estimated(self) -> Estimated:
        return Estimated(self.sample, self.order, self.found)

    def criterion(self, name: str) -> Array:
        """The named information criterion for each series, or infinity where the fit failed."""
        sizes = self.sample.observed, self.sample.regressor_count
        values = information_criterion(name, self.loglik, self.order, self.mean, *sizes)
        return np.where(np.isnan(values), np.inf, values)

    def is_skipped(self) -> Any:
        """Which fits are mixed models with an MA root on the unit circle, other than at 1.

        Such a root makes the spectrum zero at one frequency. The global search puts it at the
        periodogram's deepest dip, which is nearly always there by chance. A root at 1 is allowed,
        since it undoes a needless difference.
        """
        (p, _, q), found = self.order, self.found
        skipped = (found.status != OK) & (found.status != FAILED) & bool(p and q)
        if skipped.any():
            roots: Any = -found.coefficients[skipped, p : p + q]
            if q > 1:
                companions = np.zeros((len(roots), 1, 1)) + np.eye(q, k=-1)
                companions[:, 0] = roots
                roots = np.linalg.eigvals(companions)
            skipped[skipped] = ((np.abs(roots) > 0.999) & (np.abs(roots - 1) > 1e-3)).any(axis=1)
        return skipped

    def extends(self, smaller: "Candidate") -> bool:
        """Whether this model is `smaller` with one more coefficient."""
        if smaller.mean != self.mean or smaller.order.size + 1 != self.order.size:
            return False
        pairs = zip(smaller.order.degrees, self.order.degrees, strict=True)
        return all(less <= more for less, more in pairs)

    def no_worse_than(self, smaller: "Candidate") -> "Candidate":
        """Refit each series for which the nested model `smaller` has a higher likelihood, starting
        from that model's estimates."""
        [rows] = (smaller.loglik > self.loglik).nonzero()
        if not len(rows):
            return self
        nested, padded = smaller.found.subset(rows), np.zeros((len(rows), self.order.size))
        for wide, narrow in zip(
            self.order.split(padded), smaller.order.split(nested.coefficients), strict=True
        ):
            wide[:, : narrow.shape[1]] = narrow
        again = Candidate.fit(self.sample.subset(rows), self.order, self.mean, padded)
        best = self._improved(rows, again.found, again.loglik)
        return best._improved(rows, nested.but(coefficients=padded), smaller.loglik[rows])

    def _improved(self, rows: Any, other: Estimates, other_loglik: Array) -> "Candidate":
        """A copy in which the series in `rows` take the estimates `other`, wherever those have a
        higher likelihood."""
        better, loglik = np.flatnonzero(other_loglik > self.loglik[rows]), self.loglik.copy()
        loglik[rows[better]] = other_loglik[better]
        found = self.found.overlaid(rows[better], other.subset(better))
        return self._replace(found=found, loglik=loglik)


class OrderSearch:
    """Fits orders to a batch of differenced series by maximum likelihood, and ranks them.

    `samples` holds the batch once for each rule for the mean, and every order is tried with each
    rule. `largest` gives the differences, and the limits on p and q.
    """

    def __init__(self, samples: Mapping[str, Sample], largest: Order) -> None:
        self._samples = {mean: sample.but(searches={}) for mean, sample in samples.items()}
        self._largest, sample = largest, next(iter(samples.values()))
        self._n = int(np.max(sample.observed)) - sample.regressor_count
        self.candidates: list[Candidate] = []
        self._skipped: list[Any] = []

    def ranking(self, criterion: str) -> Any:
        """For each series, a row of the indices of the `candidates`, from the best to the worst.

        The fits that `Candidate.is_skipped` marks come last, and a tie goes to the candidate that
        was tried first.
        """
        values = [candidate.criterion(criterion) for candidate in self.candidates]
        return np.lexsort((np.transpose(values), np.transpose(self._skipped)))

    def try_every_regular_order(self) -> None:
        """Fit every p and q up to the largest order's, keeping its seasonal part."""
        orders = orders_up_to(self._largest, self._n)
        for order in steps(orders, [(order.size + 1) ** 3 for order in orders]):
            self._try(order)

    def try_orders_that_could_win(self, criterion: str) -> None:
        """For a single series, fit only the orders that could have the best criterion. That takes
        about half the time of fitting them all.

        No order is more likely than the largest, in which all are nested. So an order is left out
        if it would lose even with that likelihood.
        """
        largest, orders = self._largest, orders_up_to(self._largest, self._n)
        if largest not in orders:
            self.try_every_regular_order()
            return
        fullest = {mean: self._fit(largest, mean) for mean in self._samples}
        bounds, least = dict(fullest), np.inf
        orders.sort(key=lambda order: order.size)
        for order in steps(orders, [1] * len(orders)):
            for mean in self._samples:
                bound = bounds.get(mean)
                if bound and least < bound._replace(order=order).criterion(criterion)[0] < np.inf:
                    continue
                candidate = self._add(fullest[mean] if order == largest else self._fit(order, mean))
                if not self._skipped[-1][0]:
                    least = min(least, candidate.criterion(criterion)[0])
                if bound and candidate.loglik[0] > bound.loglik[0]:
                    # A nested order has a higher likelihood, so the fit of the largest order missed
                    # its maximum and cannot serve as a bound.
                    del bounds[mean]

    def try_stepwise(self, criterion: str, period: int) -> None:
        """Fit the neighbours of the best order until none of them is better.

        P and Q vary too, unless the `period` is 0. The path depends on the series, so this is for
        a batch of one.
        """
        waiting, centre = list(self._within_limits(_FIRST_TRIED, period)), None
        while True:
            for order in sorted(waiting, key=lambda order: order.size):
                self._try(order)
            [ranking] = self.ranking(criterion)
            if centre == (best := self.candidates[ranking[0]].order.degrees):
                return
            centre = p, q, seasonal_p, seasonal_q = best
            regular = [(p + i, q + j, seasonal_p, seasonal_q) for i, j in _MOVES]
            seasonal = [(p, q, seasonal_p + i, seasonal_q + j) for i, j in _MOVES]
            waiting = list(self._within_limits(regular + seasonal, period))

    def _within_limits(self, proposals: Iterable[Sequence[int]], period: int) -> Iterator[Order]:
        """Reduce each proposed (p, q, P, Q) to the largest orders allowed, and yield it if the
        series is long enough to fit it."""
        largest, n = self._largest, self._n
        seasons = min(2 if period <= _LONG_PERIOD else 1, (n - 8) // period) if period else 0
        limits = largest.p, largest.q, max(seasons, 0), max(seasons, 0)
        for degrees in proposals:
            p, q, seasonal_p, seasonal_q = np.clip(degrees, 0, limits).tolist()
            order = Order(p, largest.d, q, Season(seasonal_p, largest.season.d, seasonal_q, period))
            seasonal_lag = max(seasonal_p, seasonal_q) * period
            has_room = _has_enough_observations(order, n) and order.size + seasonal_lag + 3 <= n
            if has_room or not order.size:
                yield order

    def _try(self, order: Order) -> None:
        if any(known.order.degrees == order.degrees for known in self.candidates):
            return
        for mean in self._samples:
            self._add(self._fit(order, mean))

    def _fit(self, order: Order, mean: str) -> Candidate:
        return Candidate.fit(self._samples[mean], order, mean)

    def _add(self, candidate: Candidate) -> Candidate:
        for smaller in filter(candidate.extends, self.candidates):
            candidate = candidate.no_worse_than(smaller)
        self.candidates.append(candidate)
        self._skipped.append(candidate.is_skipped())
        return candidate


def _outputs(
    series: SimulatedSeries,
    rows: Any,
    largest: Order,
    mean: str,
    criterion: str,
    horizon: int | None,
) -> Values:
    """Choose the orders of these series, which all get `largest.d` differences, and return the
    results by name."""

    def searched() -> OrderSearch:
        whole = series.sample_to_fit(mean, largest)
        sample = whole if len(rows) == whole.count else whole.subset(rows)
        search = OrderSearch({mean: sample}, largest)
        search.try_every_regular_order()
        return search

    # Statistics that differ only in their criterion or horizon share the fits.
    search = series.kept(("order search", largest, mean, len(rows)), searched)
    candidates, best, each = (
        search.candidates,
        search.ranking(criterion)[:, 0],
        np.arange(len(rows)),
    )
    orders = np.array([(fit.order.p, fit.order.q) for fit in candidates], float)
    values = {"p": orders[best, 0], "q": orders[best, 1], "d": np.full(len(rows), float(largest.d))}
    truths = series.true_orders(largest.d)
    if truths is not None:
        values["correct"] = (orders[best] == truths[rows]).all(axis=1).astype(float)
    if horizon:
        future = series.future(horizon, largest.differences)[rows]
        if (ahead := series.future_regressors(horizon)) is not None and len(ahead) > 1:
            ahead = ahead[rows]
        errors = [errors_and_se(fit.estimated, future, ahead)[0] for fit in candidates]
        squared = np.column_stack(errors) ** 2
        values["squared_error"] = squared[each, best]
        if truths is not None:
            is_true = (orders == truths[rows, None]).all(axis=2)
            at_the_truth = np.where(
                is_true.any(axis=1), squared[each, is_true.argmax(axis=1)], np.nan
            )
            values["cost"] = values["squared_error"] - at_the_truth
    is_fitted = np.isfinite(np.column_stack([fit.loglik for fit in candidates])[each, best])
    return {name: np.where(is_fitted, value, np.nan) for name, value in values.items()}


def order(
    series: SimulatedSeries,
    *,
    criterion: Criterion = "bic",
    max_p: Degree = 4,
    max_q: Degree = 4,
    d: Differences | None = None,
    mean: Literal["zero", "sample", "estimate"] = "zero",
    horizon: Horizon | None = None,
) -> Values:
    """The order that select_order chooses and, given a horizon, the error of its forecast."""

    def sample_after(taken: int) -> Sample:
        return series.sample("sample", Order(0, taken, 0, series.season).differences)

    count = series.sample(mean).count
    if d == "auto":
        if series.sample_to_fit(mean, Order(0, 0, 0)).regression:
            raise InputError('with regressors, give d as a number, and not as "auto"')
        chosen_d = choose_d(sample_after, is_seasonal=bool(series.season.d))[0]
    else:
        chosen_d = np.full(count, series.d if d is None else d)
    values: Values = {}
    for taken in np.unique(chosen_d).tolist():
        rows, largest = np.flatnonzero(chosen_d == taken), Order(max_p, taken, max_q, series.season)
        for name, output in _outputs(series, rows, largest, mean, criterion, horizon).items():
            values.setdefault(name, np.full(count, np.nan))[rows] = output
    # When d is chosen, the true order is not fitted to every series, so no comparison with it is
    # reported.
    unwanted = "cost" if d == "auto" else "d"
    return {name: value for name, value in values.items() if name != unwanted}


def search_cost(options: dict[str, Any]) -> float:
    """The rough cost of the search, most of which is that of fitting the largest order."""
    return 4 * max(options["max_p"] + options["max_q"], 1) ** 2
