"""The statistics by name. A new one is its function and one line of `STATISTICS`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from mcsim.estimators.base import Answers
from mcsim.statistics import dickey_fuller, kpss, ljung_box, order
from mcsim.statistics.base import Null, Values
from mcsim.statistics.of_fits import forecast, forecast_cost, loglik


class Definition(NamedTuple):
    function: Callable[..., Values | Answers]
    per_estimator: bool = False
    joint: bool = False
    """Whether its value for one estimator depends on which others the study has."""
    compares_estimators: bool = False
    """Whether estimators are compared on its output "error"."""
    null: Null | None = None
    cost: Callable[[dict[str, Any]], float] = lambda options: 1
    """Its rough time for a series, as a multiple of the quickest methods' for an MA(1)."""
    revision: Callable[[dict[str, Any]], int] = lambda options: 0
    """How many times a release has corrected its values under these options. Results that were
    stored under another number are not mixed with new ones."""
    unrevised_from: Callable[[dict[str, Any]], float] = lambda options: math.inf
    """The series length from which no correction has changed its values, so that stored results
    stay valid."""
    later_options: tuple[str, ...] = ()
    """Options that its first release lacked. Unless a study sets them they are not stored, so that
    older folders still resume."""
    gives_rejections: bool = False
    """Whether it gives the indicators of rejection itself, since its p-value is only bounded."""
    takes_gaps: bool = False
    """Whether a statistic of the series itself is given series that have gaps."""
    has_known_cost: bool = True
    """Whether `cost` is a guide to its time. Otherwise that can only be measured."""
    starts_threads: bool = False
    """Whether it may use threads of its own, as BLAS does."""


STATISTICS = {
    "dickey-fuller": Definition(
        dickey_fuller.dickey_fuller,
        null=dickey_fuller.NULL,
        revision=lambda options: int(options["lags"] is None),
        unrevised_from=lambda options: dickey_fuller.least_n_for_all_lags(options["terms"]),
    ),
    "kpss": Definition(kpss.kpss, null=kpss.NULL, gives_rejections=True),
    "order": Definition(
        order.order, cost=order.search_cost, revision=lambda options: int(options["d"] == "auto")
    ),
    "ljung-box": Definition(ljung_box.ljung_box, per_estimator=True, null=ljung_box.NULL),
    "forecast": Definition(
        forecast,
        per_estimator=True,
        compares_estimators=True,
        cost=forecast_cost,
        later_options=("interval", "level"),
    ),
    "loglik": Definition(loglik, per_estimator=True, joint=True),
}
