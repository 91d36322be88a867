"""The order of a user's series."""

from __future__ import annotations

from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from mcsim._checks import InputError, choose
from mcsim.estimators.base import Order
from mcsim.estimators.registry import Estimator
from mcsim.kernels.layout import Array
from mcsim.series.averaging import averaged_forecast, weighed_fits
from mcsim.series.diagnostics import dickey_fuller
from mcsim.series.estimation import estimate
from mcsim.series.fitted import Forecast
from mcsim.series.result import Fit
from mcsim.series.values import difference, one_series, require_usable
from mcsim.statistics.base import Test
from mcsim.statistics.dickey_fuller import LEVEL, MIN_LENGTH
from mcsim.statistics.order import MOST_CHOSEN_DIFFERENCES, candidates, ranking

CRITERIA = ("bic", "aic", "aicc", "bayes")


@dataclass(frozen=True)
class Selection:
    """What `select_order` returns. It prints as a table of the best orders.

    Attributes
    ----------
    best : Fit
        The fit of the chosen order.
    fits : list of Fit
        Every order tried, the best first: by exact maximum likelihood, or else by "bayes".
    weights : dict
        For the criterion "bayes", the posterior probability of each (p, d, q). Otherwise empty.
    criterion : str
    unit_root_tests : list of Test
        Of the series, of its first difference, and so on; empty if d was given.
    """

    fits: list[Fit]
    criterion: str
    unit_root_tests: list[Test]
    weights: dict[Order, float] = field(default_factory=dict)

    @property
    def best(self) -> Fit:
        return self.fits[0]

    def forecast(self, horizon: int, level: float = 0.95) -> Forecast:
        """The best fit's forecast or, where there are `weights`, the mixture of every fit's.

        Parameters
        ----------
        horizon, level
            As in `Fit.forecast`.

        Returns
        -------
        Forecast
        """
        if not self.weights:
            return self.best.forecast(horizon, level)
        return averaged_forecast(self.fits, self.weights, horizon, level)

    def _best_for(self, estimator: Estimator) -> Fit:
        """The best of those whose order suits a method."""
        return next((found for found in self.fits if estimator.suits(found.order)), self.best)

    def __repr__(self) -> str:
        lines = []
        for d, test in enumerate(self.unit_root_tests):
            verdict = "rejected" if test.pvalue <= LEVEL else "not rejected"
            lines.append(
                f"Dickey-Fuller test at d = {d}: p = {test.pvalue:.3f}, so a unit root is {verdict}"
            )
        return "\n".join(lines + (self._by_weight() if self.weights else self._by_criterion()))

    def _by_weight(self) -> list[str]:
        lines = [f"The likeliest of {len(self.fits)} orders:", f"  {'':14}{'probability':>12}"]
        for found in self.fits[:5]:
            note = "  rough: its importance weights degenerated" * (found.status == "max_iter")
            lines.append(f"  {found.order!s:14}{self.weights[found.order]:12.3f}{note}")
        return lines

    def _by_criterion(self) -> list[str]:
        name = self.criterion.upper().replace("CC", "Cc")
        lines = [
            f"The best of {len(self.fits)} orders by {name}:",
            f"  {'':14}{'loglik':>12}{name:>12}{'behind':>9}",
        ]
        for found in self.fits[:5]:
            value = getattr(found, self.criterion)
            behind = value - getattr(self.best, self.criterion)
            note = "" if found.status == "ok" else f"  {found.status}"
            lines.append(
                f"  {found.order!s:14}{found.loglik:12.3f}{value:12.2f}{behind:9.2f}{note}"
            )
        least = getattr(self.best, self.criterion)
        if passed := [str(f.order) for f in self.fits if getattr(f, self.criterion) < least]:
            lines.append(f"Passed over, for a notch in the spectrum: {', '.join(passed[:3])}")
        return lines


def _too_few_to_choose(n: int) -> InputError:
    example = (1, 0, 0) if n > 3 else (0, 0, 0)
    return InputError(
        f"too few observations to choose an order: there are {n}, and it can take "
        f"{MIN_LENGTH + MOST_CHOSEN_DIFFERENCES}. Fit a given one, such as order={example}"
    )


def _unit_root_tests(series: Array) -> list[Test]:
    tests = []
    for d in range(MOST_CHOSEN_DIFFERENCES + 1):
        require_usable(series, d)
        if len(series) - d < MIN_LENGTH:
            raise _too_few_to_choose(len(series))
        tests.append(dickey_fuller(difference(series, d)))
        if tests[-1].pvalue <= LEVEL:
            break
    return tests


def select_order(
    x: ArrayLike,
    *,
    d: int | None = None,
    max_p: int = 4,
    max_q: int = 4,
    criterion: str = "bic",
    mean: str | None = None,
) -> Selection:
    """Fit every order up to (max_p, d, max_q) by maximum likelihood, and rank them.

    No model is less likely than one nested in it. Mixed models that cut a notch in the spectrum
    are ranked last.

    Parameters
    ----------
    x : array_like
        One series.
    d : int, optional
        The number of differences. By default the series is differenced, at most twice, until the
        Dickey-Fuller test rejects a unit root at 5%.
    max_p, max_q : int
        The largest orders. One is tried only if there are five observations for each coefficient.
    criterion : {"bic", "aic", "aicc", "bayes"}
        What to rank by. "bayes" fits by that method, and weighs the orders by marginal likelihood.
    mean : {"zero", "sample", "estimate"}, optional
        As in `fit`.

    Returns
    -------
    Selection
        With the `best` fit, all the `fits` in order, and the `unit_root_tests`.

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.6, -0.4]).simulate(600, rng=0)
    >>> mcsim.select_order(x, max_p=3, max_q=1).best.order
    Order(p=2, d=0, q=0)
    """
    series, criterion = one_series(x, "choosing an order"), choose(criterion, CRITERIA, "criterion")
    tests = _unit_root_tests(series) if d is None else []
    differences = len(tests) - 1 if d is None else d
    largest = Order.parse((max_p, differences, max_q))
    require_usable(series, largest.d)
    # White noise settles the rule for the mean, and refuses a series that is too short for any fit.
    noise = estimate(series, largest._replace(p=0, q=0), Estimator.create("ml"), mean)
    if criterion == "bayes":
        fits, weights = weighed_fits(noise, largest)
        return Selection(fits, criterion, tests, weights)
    (sample, _), rule = noise._batches[0], noise._mean_rule
    found = candidates(sample, largest)
    fits = [noise._like(sample, each.found, each.order, noise._estimator) for each in found]
    return Selection(
        [fits[index] for index in ranking(found, criterion, rule, sample.n)[0]], criterion, tests
    )
