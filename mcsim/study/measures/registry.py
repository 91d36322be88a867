"""The measures of a summary. Each is defined here, once, with its formula and Monte Carlo error.

A `Term` is a number that each replication yields, and whose moments are summed. A measure is a
function of those moments. It is stored in the column of its name, and its Monte Carlo standard
error in `<name>_se`. The formulas are those of Morris, White and Crowther, without their assumption
of normal estimates.

References
----------
Morris, White and Crowther (2019), "Using simulation studies to evaluate statistical methods".
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mcsim.kernels import codes
from mcsim.kernels.codes import ABOVE, COUNT, M2, M3, M4, MEAN, STATUS_NAMES

Array = NDArray[np.float64]
# A value and its Monte Carlo standard error, for each row of a table.
Estimate = tuple[Array, Array]

_LEVEL = 0.05
# A difference between two errors below NEGLIGIBLE_LEAD does not count, however significant it is.
# Two estimators tie only if their errors are shown to differ by less than WIDEST_TIE. Both are
# shares of the larger error.
NEGLIGIBLE_LEAD, WIDEST_TIE = 0.01, 0.05
# An estimator that gives no estimate more often than this is not ranked, since it is measured only
# on the series that suit it.
MOST_FAILED = 0.05
# Two estimates that differ by less than this count as equal, since that is the optimisers'
# tolerance.
SOLVER_TOLERANCE = 1e-6

# The quantiles of each output of a statistic.
QUANTILES = {
    "q01": 0.01, "q025": 0.025, "q05": 0.05, "q10": 0.1, "q50": 0.5,
    "q90": 0.9, "q95": 0.95, "q975": 0.975, "q99": 0.99,
}  # fmt: skip
# The outputs that record whether a test rejected, each with its significance level.
REJECTIONS = {"reject01": 0.01, "reject05": 0.05, "reject10": 0.10}


def critical_value(comparisons: int, reps: Any) -> Any:
    """The two-sided 5% point of Student's t, with Bonferroni's correction for so many comparisons.

    It is approximated from the normal quantile, and is infinite with fewer than 4 replications.
    """
    z = NormalDist().inv_cdf(1 - _LEVEL / 2 / max(comparisons, 1))
    df = np.maximum(reps - 1, 2)
    return np.where(reps >= 4, np.sqrt(df * np.expm1(z**2 * (df - 1.5) / (df - 1) ** 2)), np.inf)


class Term(NamedTuple):
    """A quantity, such as the absolute error, whose moments are summed over the replications."""

    name: str
    formula: int
    """The code of the formula that computes it, from `kernels.codes`."""
    columns: tuple[str, ...] = ("{}",)
    """The columns that the formula takes, with {} for the parameter's name.

    The true value is first subtracted from an estimate and from the ends of its interval.
    """
    constant: float = 0.0
    levels: tuple[float, ...] = ()
    """The levels of the quantiles that are needed, such as 0.5 for the median."""
    needs_truth: bool = False


def status_term(status: str) -> Term:
    return Term(status, codes.EQUALS, ("status",), STATUS_NAMES.index(status))


def average_term(output: str) -> Term:
    return Term(output, codes.VALUE, (output,))


ERROR = Term("error", codes.VALUE, levels=(0.025, 0.5, 0.975))
ABSOLUTE_ERROR = Term("absolute", codes.ABSOLUTE, levels=(0.5,), needs_truth=True)
REPORTED_VARIANCE = Term("variance", codes.SQUARE, ("se_{}",))
_ENDS = ("lower_{}", "upper_{}")
HOLDS = Term("holds", codes.STRADDLE, _ENDS, needs_truth=True)
WIDTH = Term("width", codes.DISTANCE, _ENDS)
NO_INTERVAL = Term("no interval", codes.LACKING, ("{}", "lower_{}"))
COVERED = Term("covered", codes.COVERED, ("{}", "se_{}"), needs_truth=True)


# The true value and the estimate are summed only if the true value is drawn anew in each
# replication. Otherwise their moments follow from those of the errors.
TRUTH = Term("truth", codes.VALUE, ("true_{}",))
ESTIMATE = Term("estimate", codes.VALUE, ("estimate of {}",), levels=(0.025, 0.975))
RELATIVE_ERROR = Term("relative", codes.ABSOLUTE, ("relative error of {}",), levels=(0.5,))
SIGNED_RELATIVE_ERROR = Term("signed relative", codes.VALUE, RELATIVE_ERROR.columns)
OF_DRAWN_TRUTHS = (TRUTH, ESTIMATE, RELATIVE_ERROR, SIGNED_RELATIVE_ERROR)


def wald_multiplier(level: float) -> float:
    """The half-width of a Wald interval in standard errors, such as 1.96 at the level 0.95."""
    return -NormalDist().inv_cdf((1 - level) / 2)


def parameter_terms(level: float, *, has_ends: bool) -> list[Term]:
    """The quantities to sum for one parameter. `has_ends` says that the ends of its interval are
    stored, and otherwise a Wald interval is used."""
    half_width = wald_multiplier(level)
    wald = [
        COVERED._replace(constant=half_width),
        WIDTH._replace(formula=codes.MULTIPLE, columns=("se_{}",), constant=2 * half_width),
        NO_INTERVAL._replace(columns=("{}", "se_{}")),
    ]
    return [
        ERROR,
        ABSOLUTE_ERROR,
        REPORTED_VARIANCE,
        *([HOLDS, WIDTH, NO_INTERVAL] if has_ends else wald),
    ]


OUTPUT = Term("output", codes.VALUE, levels=tuple(QUANTILES.values()))
# The paired differences between two estimators' absolute errors, and between their squared errors.
ABSOLUTE_GAP, SQUARED_GAP = Term("absolute", codes.ABSOLUTE_GAP), Term("squared", codes.SQUARED_GAP)


def mean_and_se(record: Array) -> Estimate:
    count = np.where(record[:, COUNT] > 0, record[:, COUNT], np.nan)
    return record[:, MEAN] + 0 * count, np.sqrt(record[:, M2] / (count - 1) / count)


def sd_and_se(record: Array) -> Estimate:
    count = np.where(record[:, COUNT] > 0, record[:, COUNT], np.nan)
    m2, m4 = record[:, M2] / count, record[:, M4] / count
    return _root(record[:, M2] / (count - 1), np.sqrt(np.maximum(m4 - m2**2, 0) / (count - 1)))


def _root(value: Array, se: Array) -> Estimate:
    """The square root of an estimate, with its standard error by the delta method."""
    root = np.sqrt(value)
    return root, np.where(root > 0, se / (2 * root), se)


class Estimands(Protocol):
    """The rows of a summary. Each is one estimator's estimates of one parameter in one cell."""

    @property
    def truth(self) -> Array:
        """The true value, or its mean if it differs by replication.

        It is NaN where there is none, and the errors are then measured from zero.
        """

    @property
    def is_drawn(self) -> NDArray[np.bool_]:
        """Whether the truth differs by replication."""

    @property
    def asymptotic_sd(self) -> Array: ...

    def record(self, term: Term) -> Array:
        """The count and the moments of the quantity `term`, for each row of the summary. The count
        is 0 in a row where it was not summed."""

    def quantile(self, term: Term, level: float) -> Estimate: ...

    def measure(self, name: str) -> Estimate:
        """The value and the standard error of another measure, by name. It is taken from a stored
        summary if that has it."""


Formula = Callable[[Estimands], Estimate]


class Measure(NamedTuple):
    title: str
    meaning: str
    formula: Formula
    percent: bool = False
    """Whether the measure is stored as a fraction and shown as a percentage."""
    ranked: bool = False
    """Whether estimators are ranked by it, with the smallest absolute value as the best."""
    by_parameter: bool = True
    """Whether the measure differs between parameters. It is false for one that describes a whole
    fit, such as its iterations."""


MEASURES: dict[str, Measure] = {}


def _measure(title: str, meaning: str, **kind: bool) -> Callable[[Formula], Formula]:
    def register(formula: Formula) -> Formula:
        MEASURES[formula.__name__] = Measure(title, meaning, formula, **kind)
        return formula

    return register


def _unless_drawn(rows: Estimands, usual: Estimate, drawn: Callable[[], Estimate]) -> Estimate:
    if not rows.is_drawn.any():
        return usual
    value, se = np.where(rows.is_drawn, drawn(), usual)
    return value, se


def _relative(rows: Estimands, estimate: Estimate, drawn: Callable[[], Estimate]) -> Estimate:
    """Express a measure relative to the true value. It is null if that value is zero in even one
    replication."""

    def where_whole() -> Estimate:
        is_whole = rows.record(RELATIVE_ERROR)[:, COUNT] == rows.record(ERROR)[:, COUNT]
        value, se = np.where(is_whole, drawn(), np.nan)
        return value, se

    size = np.where(rows.truth != 0, np.abs(rows.truth), np.nan)
    return _unless_drawn(rows, (estimate[0] / size, estimate[1] / size), where_whole)


def _with_truth(rows: Estimands, estimate: Estimate) -> Estimate:
    """Set a measure to NaN wherever there is no true value."""
    return np.where(np.isnan(rows.truth), np.nan, estimate[0]), estimate[1]


def _of_estimates(rows: Estimands, describe: Callable[[Term], Estimate]) -> Estimate:
    value, se = describe(ERROR)
    return _unless_drawn(rows, (value + np.nan_to_num(rows.truth), se), lambda: describe(ESTIMATE))


@_measure("MAPE", "mean |error| / |truth|; null where the truth is 0", percent=True, ranked=True)
def mape(rows: Estimands) -> Estimate:
    return _relative(rows, rows.measure("mae"), lambda: mean_and_se(rows.record(RELATIVE_ERROR)))


@_measure("MAE", "mean |error|", ranked=True)
def mae(rows: Estimands) -> Estimate:
    return _with_truth(rows, mean_and_se(rows.record(ABSOLUTE_ERROR)))


@_measure("RMSE", "root mean square error", ranked=True)
def rmse(rows: Estimands) -> Estimate:
    record = rows.record(ERROR)
    count, (bias, _) = record[:, COUNT], mean_and_se(record)
    m2, m3, m4 = (record[:, field] / count for field in (M2, M3, M4))
    variance_of_squares = np.maximum(m4 - m2**2 + 4 * bias * (m3 + bias * m2), 0)
    return _with_truth(rows, _root(m2 + bias**2, np.sqrt(variance_of_squares / (count - 1))))


@_measure("MSE", "mean square error", ranked=True)
def mse(rows: Estimands) -> Estimate:
    root, se = rows.measure("rmse")
    return root**2, 2 * root * se


@_measure("Bias", "mean error", ranked=True)
def bias(rows: Estimands) -> Estimate:
    return _with_truth(rows, mean_and_se(rows.record(ERROR)))


@_measure("SD", "standard deviation of the estimates", ranked=True)
def sd(rows: Estimands) -> Estimate:
    return sd_and_se(rows.record(ERROR))


@_measure("Model SE", "root mean square of the reported standard errors")
def model_se(rows: Estimands) -> Estimate:
    return _root(*mean_and_se(rows.record(REPORTED_VARIANCE)))


@_measure("Median APE", "median |error| / |truth|, for heavy tails", percent=True, ranked=True)
def median_ape(rows: Estimands) -> Estimate:
    median = rows.quantile(ABSOLUTE_ERROR, 0.5)
    return _relative(rows, median, lambda: rows.quantile(RELATIVE_ERROR, 0.5))


@_measure("Mean estimate", "mean of the estimates")
def mean(rows: Estimands) -> Estimate:
    return _of_estimates(rows, lambda term: mean_and_se(rows.record(term)))


@_measure("2.5% quantile", "2.5% quantile of the estimates")
def q025(rows: Estimands) -> Estimate:
    return _of_estimates(rows, lambda term: rows.quantile(term, 0.025))


@_measure("97.5% quantile", "97.5% quantile of the estimates")
def q975(rows: Estimands) -> Estimate:
    return _of_estimates(rows, lambda term: rows.quantile(term, 0.975))


@_measure("Coverage", "share of fits whose interval holds the truth", percent=True)
def coverage(rows: Estimands) -> Estimate:
    """The share of fits whose interval holds the true value. A fit with no interval is a miss.

    `COVERED`, for Wald intervals, already counts such a fit. `HOLDS` leaves it out, so its count is
    divided by the number of all the fits.
    """
    wald, fits = rows.record(COVERED), rows.record(NO_INTERVAL)[:, COUNT]
    share = rows.record(HOLDS)[:, ABOVE] / fits
    of_ends = share, np.sqrt(share * (1 - share) / (fits - 1))
    value, se = np.where(wald[:, COUNT] > 0, mean_and_se(wald), of_ends)
    return _with_truth(rows, (value, se))


@_measure("Width", "mean width of the intervals")
def width(rows: Estimands) -> Estimate:
    """The mean width of the confidence intervals. Earlier releases stored an infinite mean as NaN,
    which is corrected here."""
    record = rows.record(WIDTH)
    value, se = mean_and_se(record)
    return np.where(np.isnan(record[:, MEAN]), np.inf, value), se


@_measure("Fits with no interval", "share of fits that have no interval", percent=True)
def no_interval_share(rows: Estimands) -> Estimate:
    record = rows.record(NO_INTERVAL)
    return record[:, ABOVE] / record[:, COUNT], mean_and_se(record)[1]


@_measure("Efficiency", "asymptotic variance of ml / mean square error", percent=True)
def efficiency(rows: Estimands) -> Estimate:
    root, se = rows.measure("rmse")
    value = np.where(root > 0, (rows.asymptotic_sd / root) ** 2, np.nan)
    return value, 2 * value * se / root


@_measure("Iterations", "mean iterations of a fit", by_parameter=False)
def iterations(rows: Estimands) -> Estimate:
    return mean_and_se(rows.record(average_term("iterations")))


@_measure(
    "Tovstik's criterion",
    "gap between model and sample correlations",
    ranked=True,
    by_parameter=False,
)
def criterion(rows: Estimands) -> Estimate:
    return mean_and_se(rows.record(average_term("criterion")))


def _share(rows: Estimands, status: str) -> Estimate:
    record = rows.record(status_term(status))
    return record[:, ABOVE] / record[:, COUNT], mean_and_se(record)[1]


@_measure("Boundary fits", "share of fits on the boundary", percent=True, by_parameter=False)
def boundary_share(rows: Estimands) -> Estimate:
    return _share(rows, "boundary")


@_measure(
    "Unconverged fits",
    "share of fits that hit the iteration limit",
    percent=True,
    by_parameter=False,
)
def max_iter_share(rows: Estimands) -> Estimate:
    return _share(rows, "max_iter")


@_measure("Failed fits", "share of fits that gave no estimate", percent=True, by_parameter=False)
def failed_share(rows: Estimands) -> Estimate:
    return _share(rows, "failed")


@_measure(
    "Missing estimates", "share of fits that did not fail, but gave no finite value", percent=True
)
def missing_share(rows: Estimands) -> Estimate:
    """The share of fits that succeeded, but have no finite estimate of this parameter.

    That can happen to the mean or to σ², since a fit fails only if it lacks its coefficients.
    """
    statuses = rows.record(status_term("failed"))
    reps = statuses[:, COUNT]
    share = (reps - statuses[:, ABOVE] - rows.record(ERROR)[:, COUNT]) / reps
    return share, np.sqrt(share * (1 - share) / (reps - 1))


@_measure("Median bias", "median error")
def median_bias(rows: Estimands) -> Estimate:
    return _with_truth(rows, rows.quantile(ERROR, 0.5))


@_measure("Relative bias", "mean of error / truth; null where the truth is 0", percent=True)
def relative_bias(rows: Estimands) -> Estimate:
    value, se = rows.measure("bias")
    signed = value * np.sign(rows.truth), se
    return _relative(rows, signed, lambda: mean_and_se(rows.record(SIGNED_RELATIVE_ERROR)))
