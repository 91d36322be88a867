"""What every statistic takes and returns.

A statistic is a function `(series, *, options…) -> Values`, or `(series, fits, *, options…)` if it
is of an estimator's fit. Its keyword-only parameters are its options. NaN is a failure. One that
can say why a series failed returns `Answers` in place of `Values`.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

from mcsim.estimators.base import Estimated, Sample
from mcsim.estimators.registry import Estimator
from mcsim.kernels.layout import Array
from mcsim.models.description import ErrorsEntry, ModelEntry, is_almost_zero
from mcsim.models.lowest_terms import Ratio, lowest_terms, roots_at_one
from mcsim.models.orders import NO_DIFFERENCES, Differences, Order, Season

_Kept = TypeVar("_Kept")

# By name, a number for each series.
Values = dict[str, Array]


class SimulatedSeries(Protocol):
    """A batch of simulated series."""

    n: int
    d: int
    season: Season
    """The seasonal order of the model that generated the series."""
    model: ModelEntry
    """The first of the batch's models, which all have the same parameters."""
    count: int
    level: float
    """The study's nominal level for intervals."""
    boundaries: tuple[int, ...]
    """The positions of the series at which another cell or another stream begins."""

    @property
    def wanted(self) -> Any:
        """For each series, whether an answer is wanted for it."""

    @property
    def has_gaps(self) -> bool:
        """Whether the wanted series have gaps. Either all of them have, or none."""

    def seeds(self) -> Array:
        """A random double for each series."""

    def regressors(self, horizon: int = 0) -> Array:
        """The regressors, with the shape (count or 1, n + horizon, k)."""

    def truths(self, name: str) -> Array:
        """A parameter's true value for each series."""

    def sample(self, mean: str, differences: Differences = NO_DIFFERENCES) -> Sample:
        """The differenced and standardised series, with the mean treated as `mean` says."""

    def rows(self) -> Array:
        """The series as they are observed, with NaN for any gaps."""

    def sample_to_fit(self, mean: str, order: Order) -> Sample:
        """The sample that an estimator of this order is given, including any gaps and
        regressors."""

    def future_regressors(self, horizon: int) -> Array | None:
        """(count or 1, horizon, k), or None if the model has no regressors."""

    def future(self, horizon: int, differences: Differences) -> Array:
        """The future values of each differenced series, in a row for each."""

    def true_orders(self, d: int) -> Array | None:
        """Rows of the p and q of the d-th differences; NaN if those are no stationary ARMA, and
        None if the process does not say."""

    def kept(self, key: Hashable, compute: Callable[[], _Kept]) -> _Kept:
        """Compute a value once for this batch, and keep it for other statistics that need it."""


def _counts(size: float | None) -> bool:
    """Whether a mean, a trend or an effect is more than zero or the rounding error of a zero."""
    return bool(size) and not is_almost_zero("size", size)


class TestedModel(NamedTuple):
    """What a test is applied to: an ARIMA model with built-in errors, and perhaps a fit of it."""

    model: ModelEntry
    errors: ErrorsEntry
    ma_sign: float
    options: dict[str, Any]
    """The options that the study gives to the test."""
    fitted: Order | None = None
    fit_has_mean: bool = True
    fit_is_consistent: bool = True
    """False also where that is not known, as for a user's estimator."""

    @property
    def is_described(self) -> bool:
        """Whether what is tested is the ARIMA model, with at most a linear trend.

        A fit takes out the regressors. Nothing is known of a user's code, or of another family.
        """
        model = self.model
        is_left_in = not self.fitted and any(
            _counts(each.coefficient) and each.kind != "trend" for each in model.regressors
        )
        is_stated = self.errors.has_known_law and model.follows_its_parameters
        return is_stated and not (model.description or is_left_in)

    def parts(self) -> tuple[Ratio, Ratio]:
        """The regular and the seasonal part, after any differences that the fit takes."""
        taken = self.fitted.differences if self.fitted else NO_DIFFERENCES
        return lowest_terms(self.model, self.ma_sign, taken)

    def unit_roots(self) -> int:
        """The number of AR roots at 1, less the number of MA roots there."""
        parts = lowest_terms(self.model, self.ma_sign)
        return sum(roots_at_one(part.ar) - roots_at_one(part.ma) for part in parts)

    def trend_degree(self) -> int:
        """The degree of the series' mean as a polynomial in time; −1 if the mean is zero."""
        model = self.model
        slopes = [_counts(each.coefficient) for each in model.regressors if each.kind == "trend"]
        degrees = [1 if _counts(model.trend) or (any(slopes) and not self.fitted) else -1]
        if _counts(model.mean):  # It is the mean of the differences.
            degrees.append(len(model.order.differences.lags))
        if _counts(self.errors.mean):  # Each unit root sums it once more.
            degrees.append(max(self.unit_roots(), 0))
        return max(degrees)


class Null(NamedTuple):
    """The null hypothesis of a test."""

    name: str
    """This name is stored with a study's results, so it must not change."""
    wording: str
    """It completes "the null hypothesis of …"."""
    holds: Callable[[TestedModel], bool | None]
    """The answer is None where the model does not settle it, or lies outside what the test assumes
    under both of its hypotheses. A rejection rate is then neither a size nor a power."""


class Fits(NamedTuple):
    own: Estimated
    every: Callable[[], list[Estimated]]
    """A function that returns the fits of all the study's estimators to the same series."""
    estimator: Estimator
    """The estimator whose fit is `own`."""


@dataclass(frozen=True)
class Test:
    """A test's statistic, its p-value, and the lags that it used.

    Examples
    --------
    >>> import mcsim
    >>> mcsim.kpss(mcsim.ARMA().simulate(500, rng=1), lags=4).lags
    4
    """

    statistic: float
    pvalue: float
    lags: int
