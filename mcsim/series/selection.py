"""Choosing the differences and the order of a user's series, and saying why.

The search itself is in `statistics.order`, which studies use too. This file adds what only a single
series has: regressors, the choice of a drift, and posterior weights over the orders.
"""

from __future__ import annotations

import functools
import logging
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcsim._checks import InputError, Whole, choose, convert
from mcsim._progress import Watch
from mcsim.estimators.base import MEANS
from mcsim.estimators.methods.bayesian import log_marginal_of_noise
from mcsim.estimators.registry import Estimator
from mcsim.estimators.regression import collinearity, residuals_of
from mcsim.inference.predictive import ROUGH, THOROUGH, Chains, Mixture, is_quick
from mcsim.kernels.layout import Array
from mcsim.models.orders import NO_DIFFERENCES, Differences, Order, Season
from mcsim.series.diagnostics import narrow_interval_warnings
from mcsim.series.differencing import choose_differences, least_seasonal_length
from mcsim.series.estimation import estimate
from mcsim.series.forecasting import (
    Forecast,
    finished,
    mixture,
    parse_interval,
    predictive_forecast,
)
from mcsim.series.result import Fit
from mcsim.series.values import (
    Metadata,
    Regressors,
    RegressorsLike,
    gap_problem,
    interpolate_gaps,
    prepare,
    require_usable,
)
from mcsim.statistics.base import Test
from mcsim.statistics.order import OrderSearch, orders_up_to

_log = logging.getLogger("mcsim")

CRITERIA = ("bic", "aic", "aicc", "bayes")
_ORDERS_SHOWN = 5
_NEGLIGIBLE_WEIGHT = 1e-9
_LEAST_LENGTH = 3
# By default p and q go up to 4, but to no more than one for every 15 values. With more orders to
# choose from, a criterion fits the chance patterns of a short series.
_MOST_LAGS, _VALUES_PER_LAG = 4, 15


@dataclass(frozen=True)
class Selection:
    """What `select_order` returns. It prints as a table of the best orders.

    Attributes
    ----------
    best : Fit
        The fit of the chosen order.
    fits : list of Fit
        The fit of every order that was tried, with the best first. They are by exact maximum
        likelihood, or by the method "bayes" if that is the criterion.
    weights : dict
        For the criterion "bayes", the posterior probability of each (p, d, q). Otherwise empty.
    criterion : str
    unit_root_tests : list of Test
        The Dickey-Fuller tests of the series, of its first difference, and so on, for as long as
        ten values are left. Any seasonal difference is taken first. There are none if d was given.
    reasons : list of str
        Why the differences and any drift were chosen.

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.5]).simulate(200, rng=0)
    >>> mcsim.select_order(x, d=0, max_p=2, max_q=0).best.order
    Order(p=1, d=0, q=0)
    """

    fits: list[Fit]
    criterion: str
    unit_root_tests: list[Test]
    weights: dict[Order, float] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)

    @property
    def best(self) -> Fit:
        return self.fits[0]

    def forecast(
        self,
        horizon: int,
        level: float = 0.95,
        interval: str = "plug-in",
        *,
        regressors: RegressorsLike | None = None,
    ) -> Forecast:
        """The best fit's forecast or, where there are `weights`, the mixture of every fit's.

        Only the mixture allows for the uncertainty of the order.

        Parameters
        ----------
        horizon, level, interval, regressors
            As in `Fit.forecast`.

        Returns
        -------
        Forecast
            With the arrays `mean`, `se`, `lower` and `upper`.
        """
        if not self.weights:
            return self.best.forecast(horizon, level, interval, regressors=regressors)
        interval = parse_interval(interval)
        forecast = self._plug_in_forecast(horizon, level, regressors)
        if interval == "predictive":
            distribution = self._predictive(len(forecast.mean), THOROUGH, regressors)
            forecast = predictive_forecast(forecast, distribution)
        return finished(forecast, self.best._require_one(), is_log=self.best._metadata.is_log)

    def _weighted(self) -> tuple[list[Fit], Array]:
        """The fits that count towards the mixture, and their weights."""
        fits = [fit for fit in self.fits if self.weights[fit.order] > _NEGLIGIBLE_WEIGHT]
        weights = np.array([self.weights[fit.order] for fit in fits])
        return fits, weights / weights.sum()

    def _plug_in_forecast(self, horizon: int, level: float, regressors: Any) -> Forecast:
        fits, weights = self._weighted()
        return mixture([fit._plug_in_forecast(horizon, level, regressors) for fit in fits], weights)

    def _predictive(self, horizon: int, chains: Chains, regressors: Any) -> Mixture:
        """The predictive distribution, averaged over the orders. Each order gets a share of the
        posterior draws in proportion to its weight."""
        fits, weights = self._weighted()
        parts = [
            fit._predictive(
                horizon, chains._replace(draws=math.ceil(weight * chains.draws)), regressors
            )
            for fit, weight in zip(fits, weights, strict=True)
        ]
        return Mixture.pooled(parts, weights)

    def _forecast_warnings(self, horizon: int, level: float, regressors: Any = None) -> list[str]:
        """The same warnings as for a fit, but about the mixture if there is one."""
        if not self.weights:
            return self.best._forecast_warnings(horizon, level, regressors)
        if not all(is_quick(fit._estimated.sample, fit.order) for fit in self._weighted()[0]):
            return []
        plug_in = self._plug_in_forecast(horizon, level, regressors)
        return narrow_interval_warnings(plug_in, self._predictive(horizon, ROUGH, regressors))

    def _best_for(self, estimator: Estimator) -> Fit:
        """The best of the fits whose order suits this estimator."""
        suited = next((found for found in self.fits if estimator.suits(found.order)), self.best)
        if suited is not self.best:
            _log.info(
                f"{estimator.name} does not suit {self.best.order}, so it gets {suited.order}, the "
                "best order that it suits."
            )
        return suited

    def __repr__(self) -> str:
        return "\n".join(
            self.reasons + (self._by_weight() if self.weights else self._by_criterion())
        )

    @property
    def _names(self) -> list[str]:
        """The row labels of the printed table, padded to one width.

        The last is a blank for the heading.
        """
        names = [*map(_name, self.fits[:_ORDERS_SHOWN]), ""]
        return [f"  {name:{max(14, *map(len, names))}}" for name in names]

    def _by_weight(self) -> list[str]:
        *names, blank = self._names
        lines = [f"The likeliest of {len(self.fits)} orders:", f"{blank}{'probability':>12}"]
        for name, found in zip(names, self.fits, strict=False):
            note = "  rough: its importance weights degenerated" * (found.status == "max_iter")
            lines.append(f"{name}{self.weights[found.order]:12.3f}{note}")
        return lines

    def _by_criterion(self) -> list[str]:
        (*names, blank), criterion = self._names, self.criterion.upper().replace("CC", "Cc")
        least = getattr(self.best, self.criterion)
        lines = [
            f"The best of {len(self.fits)} orders by {criterion}:",
            f"{blank}{'loglik':>12}{criterion:>12}{'behind':>9}",
        ]
        for name, found in zip(names, self.fits, strict=False):
            value = getattr(found, self.criterion)
            note = "" if found.status == "ok" else f"  {found.status}"
            lines.append(f"{name}{found.loglik:12.3f}{value:12.2f}{_lead(value, least):9.2f}{note}")
        if skipped := [_name(f) for f in self.fits if getattr(f, self.criterion) < least]:
            lines.append(f"Skipped for an MA root on the unit circle: {', '.join(skipped[:3])}")
        return lines


def _lead(value: float, least: float) -> float:
    """How far a value of the criterion is above the least one. Two infinite values count as equal,
    since in the shortest series every AICc is infinite."""
    return 0.0 if value == least else value - least


def _has_drift(fit: Fit) -> bool:
    return bool(fit.order.differences.lost) and fit._mean_rule != "zero"


def _name(fit: Fit) -> str:
    return str(fit.order) + " with drift" * _has_drift(fit)


def _drift_reason(fits: list[Fit], criterion: str) -> str:
    best = fits[0]
    rival = next(fit for fit in fits if _has_drift(fit) != _has_drift(best))
    lead = _lead(getattr(rival, criterion), getattr(best, criterion))
    if _has_drift(best):
        return (
            f"A drift of {best.mean:.4g} is kept: the best order without one is {lead:.2f} behind"
        )
    return f"No drift is kept: the best order with one is {lead:.2f} behind"


class _Given(NamedTuple):
    """A series whose order is to be chosen, and what comes with it."""

    series: Array
    metadata: Metadata
    regressors: Regressors | None

    def white_noise(self, order: Order, mean: str | None) -> Fit:
        """Fit white noise. That decides how the mean is treated by default, and refuses a series
        that no order could fit."""
        ml, order = Estimator.create("ml"), order._replace(p=0, q=0)
        return estimate(self.series, order, ml, mean, allows_gaps=True, regressors=self.regressors)

    def obstacle(self, differences: Differences, *, has_mean: bool) -> str:
        """Why a model with these differences cannot be estimated, or an empty string."""
        order = Order(0, differences.d, 0, Season(0, differences.seasonal, 0, differences.period))
        gaps, names = np.isnan(self.series), self.regressors.names if self.regressors else ()
        if np.count_nonzero(~gaps) < order.least_length + has_mean + len(names):
            return "too few observations would be left"
        if gaps.any() and (cause := gap_problem(self.series, order)):
            return cause
        if not self.regressors:
            return ""
        cause = collinearity(self.regressors.values, names, order, gaps, has_mean=has_mean)
        # Keep only the cause. The rest of the message is advice to the user.
        return cause.partition(". ")[0].partition(", so ")[0]

    def residuals(self, mean: str | None) -> Array:
        """The residuals of the series' least-squares regression on its regressors, with a constant
        if one can be estimated."""
        if not self.regressors:
            return self.series
        holds_constant = mean == "zero" and self.obstacle(NO_DIFFERENCES, has_mean=True)
        return self.white_noise(Order(0, 0, 0), "zero" if holds_constant else None)._unexplained


def _ranked_fits(
    given: _Given,
    largest: Order,
    period: int,
    mean_rules: list[str | None],
    criterion: str,
    *,
    is_exhaustive: bool,
    best_only: bool,
) -> list[Fit]:
    """The maximum-likelihood fits of the orders that the search tries, with the best first."""
    plain = [given.white_noise(largest, rule) for rule in mean_rules]
    search = OrderSearch({fit._mean_rule: fit._estimated.sample for fit in plain}, largest)
    if is_exhaustive:
        with Watch("Choosing an order"):
            if best_only and not period:
                search.try_orders_that_could_win(criterion)
            else:
                search.try_every_regular_order()
    if period or not is_exhaustive:
        with Watch("Choosing an order by a stepwise search"):
            search.try_stepwise(criterion, period)
    ranked = (search.candidates[index] for index in search.ranking(criterion)[0])
    # These are copies, so the fits do not change if the user's arrays do.
    ml, kept = plain[0]._estimator, (plain[0]._series, given.metadata, plain[0]._regressors)
    return [Fit([(c.sample, c.found)], c.order, ml, c.mean, *kept) for c in ranked]


def _weighted_fits(best: Fit, largest: Order) -> tuple[list[Fit], dict[Order, float]]:
    """The `bayes` fit of each order and its posterior probability, with the most probable first.

    The orders have equal prior probabilities. With regressors, the marginal likelihoods are those
    of the least-squares residuals, which are what that method fits.
    """
    sample, bayes = best._estimated.sample, Estimator.create("bayes")
    fitted = residuals_of(sample, fit_level=False) if sample.regression else sample
    fits, log_marginals, kept = [], [], (best._series, best._metadata, best._regressors)
    for order in orders_up_to(largest, sample.n - sample.regressor_count):
        batches = [(sample, bayes(sample, order))]
        fits.append(Fit(batches, order, bayes, best._mean_rule, *kept))
        if order.size:
            log_marginals.append(float(fits[-1].details["log_marginal_likelihood"]))
        else:
            log_marginals.append(log_marginal_of_noise(fitted)[0])
    weights = np.nan_to_num(np.exp(np.array(log_marginals) - np.nanmax(log_marginals)))
    weights /= weights.sum()
    ranked = np.argsort(-weights, kind="stable")
    return [fits[i] for i in ranked], {fits[i].order: float(weights[i]) for i in ranked}


def choose_order(
    series: Array,
    metadata: Metadata,
    regressors: Regressors | None,
    criterion: str,
    mean: str | None,
    d: int | None = None,
    max_p: int | None = None,
    max_q: int | None = None,
    *,
    best_only: bool = False,
) -> Selection:
    """Do the work of `select_order`, for values that are already prepared.

    With `best_only`, orders that cannot be the best may be left out.
    """
    if series.ndim != 1:
        raise InputError("an order is chosen only for one series. Give a batch order=(p, d, q)")
    if (n := int(np.count_nonzero(~np.isnan(series)))) < _LEAST_LENGTH:
        raise InputError(
            f"too few observations to choose an order: it takes {_LEAST_LENGTH}, and there are {n}"
        )
    require_usable(series[~np.isnan(series)], NO_DIFFERENCES)
    has_gaps, criterion = n < len(series), choose(criterion, CRITERIA, "criterion")
    if has_gaps and criterion == "bayes":
        raise InputError('the criterion "bayes" cannot weigh a series with missing values')
    mean = None if mean is None else choose(mean, MEANS, "mean")
    period = metadata.period if metadata.period > 1 else 0
    if period and len(series) < (needed := least_seasonal_length(period)):
        warning = (
            f"The series is too short for a seasonal model of period {period}, which takes "
            f"{needed} values."
        )
        metadata, period = metadata._replace(warnings=(warning,)), 0
    given = _Given(series, metadata, regressors)
    differences, tests, reasons = choose_differences(
        interpolate_gaps(given.residuals(mean), period),
        period,
        d,
        functools.partial(given.obstacle, has_mean=mean not in (None, "zero")),
        is_residual=bool(regressors),
    )
    most = min(max(n // _VALUES_PER_LAG, 1), _MOST_LAGS)
    max_p, max_q = (most if limit is None else limit for limit in (max_p, max_q))
    largest = Order.parse((max_p, differences.d, max_q), Season(0, differences.seasonal, 0, period))
    require_usable(series, differences)

    rules: list[str | None] = [mean]
    if mean is None and len(differences.lags) == 1:
        if cause := given.obstacle(differences, has_mean=True):
            reasons.append(f"No drift is tried, because {cause}")
        else:
            rules = ["zero", "estimate"]
    ranked_by = "bic" if criterion == "bayes" else criterion
    is_exhaustive = not (has_gaps or differences.seasonal or criterion == "bayes")
    fits = _ranked_fits(
        given, largest, period, rules, ranked_by, is_exhaustive=is_exhaustive, best_only=best_only
    )
    if len(rules) > 1 and not best_only:
        reasons.append(_drift_reason(fits, ranked_by))
    if criterion != "bayes":
        return Selection(fits, criterion, tests, reasons=reasons)
    # Marginal likelihoods cannot choose a drift, whose prior is flat. So the drift and the seasonal
    # part that the BIC chose are kept.
    with Watch("Weighing the orders"):
        fits, weights = _weighted_fits(fits[0], largest._replace(season=fits[0].order.season))
    return Selection(fits, criterion, tests, weights, reasons)


def select_order(
    x: ArrayLike,
    *,
    d: int | None = None,
    max_p: int | None = None,
    max_q: int | None = None,
    criterion: str = "bic",
    mean: str | None = None,
    regressors: RegressorsLike | None = None,
    period: int | None = None,
    missing: str = "refuse",
    log: bool = False,
) -> Selection:
    """Choose the differences, then fit orders by maximum likelihood, and rank them.

    Every order up to (max_p, d, max_q) is fitted, in such a way that no model has a lower
    likelihood than one nested in it. Seasonal orders, and those of a series with gaps, are searched
    stepwise. A mixed model is ranked last if it has an MA root on the unit circle, other than at 1.

    Parameters
    ----------
    x : array_like
        One series, of at least three values.
    d : int, optional
        The number of differences. By default one is taken if the series has a trend, or if the
        Dickey-Fuller test does not reject a unit root at 5%. A second is taken only if the KPSS
        test calls for it too.
    max_p, max_q : int, optional
        The largest orders. By default they are n / 15, rounded down, but at least 1 and at most 4.
        An order is tried only if there are five observations for each coefficient.
    criterion : {"bic", "aic", "aicc", "bayes"}
        The criterion that ranks the orders. "bayes" fits by that method, and weights the orders by
        marginal likelihood.
    mean : {"zero", "sample", "estimate"}, optional
        As in `fit`. By default, after one difference, each order is tried with and without a drift.
    regressors : array_like, optional
        As in `fit`. The differences are then chosen from the residuals of least squares, and none
        is taken that would leave a coefficient impossible to estimate.
    period, missing, log : optional
        As in `fit`.

    Returns
    -------
    Selection
        With the `best` fit, all the `fits` in order, and the `unit_root_tests`.

    See Also
    --------
    fit : Fit one order, by any estimator.
    dickey_fuller, kpss : The tests that choose the differences.

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.6, -0.4]).simulate(600, rng=0)
    >>> mcsim.select_order(x, max_p=3, max_q=1).best.order
    Order(p=2, d=0, q=0)
    """
    series, metadata = prepare(x, period, missing, log)
    if series.ndim != 1:
        raise InputError("choosing an order takes one series, not a batch")
    d = convert(d, Whole | None, "d")
    checked = None
    if regressors is not None:
        from mcsim.series.regressors import prepare_regressors

        series, checked = prepare_regressors(regressors, x, series, metadata, missing)
    return choose_order(series, metadata, checked, criterion, mean, d, max_p, max_q)
