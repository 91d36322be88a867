"""The measures of a summary, by name. Each `<name>_se` column is a Monte Carlo standard error."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

FAMILY_LEVEL = 0.05
# As shares of the larger error: a lead below the first is no lead, however significant, and one
# above the second is no tie, however insignificant.
NEGLIGIBLE_LEAD, WIDEST_TIE = 0.01, 0.2
# An estimator that fails more often is measured on series of its own choosing, and is not ranked.
MOST_FAILED = 0.05
# Those of each output of a statistic.
QUANTILES = {"q01": 0.01, "q05": 0.05, "q10": 0.1, "q50": 0.5, "q90": 0.9, "q95": 0.95, "q99": 0.99}
# The indicators that a p-value gives, with their levels.
REJECTIONS = {"reject01": 0.01, "reject05": 0.05, "reject10": 0.10}


class Measure(NamedTuple):
    title: str
    meaning: str
    percent: bool = False
    """Stored as a fraction and shown as a percentage."""
    ranked: bool = False
    """Whether the smallest in size is the best."""
    by_parameter: bool = True
    """False if it describes a whole fit, and is the same in each parameter's row."""


MEASURES = {
    "mape": Measure("MAPE", "mean |error| / |truth|; null where the truth is 0", True, True),
    "mae": Measure("MAE", "mean |error|", ranked=True),
    "rmse": Measure("RMSE", "root mean square error", ranked=True),
    "bias": Measure("Bias", "mean error", ranked=True),
    "sd": Measure("SD", "standard deviation of the estimates", ranked=True),
    "median_ape": Measure("Median APE", "median |error| / |truth|, for heavy tails", True, True),
    "mean": Measure("Mean estimate", "mean of the estimates"),
    "coverage": Measure("Coverage", "share of 95% intervals that hold the truth", True),
    "efficiency": Measure("Efficiency", "asymptotic variance of ml / mean square error", True),
    "iterations": Measure("Iterations", "mean iterations of a fit", by_parameter=False),
    "criterion": Measure(
        "Tovstik's criterion", "gap between model and sample correlations", False, True, False
    ),
    "boundary_share": Measure(
        "Boundary fits", "share of fits on the boundary", True, by_parameter=False
    ),
    "max_iter_share": Measure(
        "Unconverged fits", "share of fits that hit the iteration limit", True, by_parameter=False
    ),
    "failed_share": Measure(
        "Failed fits", "share of fits that gave no estimate", True, by_parameter=False
    ),
}


def critical_value(comparisons: int, reps: Any) -> Any:
    """Student's t at the Bonferroni level, in a normal approximation; infinite below 4 pairs."""
    z = NormalDist().inv_cdf(1 - FAMILY_LEVEL / 2 / max(comparisons, 1))
    df = np.maximum(reps - 1, 2)
    return np.where(reps >= 4, np.sqrt(df * np.expm1(z**2 * (df - 1.5) / (df - 1) ** 2)), np.inf)
