"""The statistics by name. A new one is its function and one line of `STATISTICS`."""

from collections.abc import Callable
from typing import NamedTuple

from mcsim.statistics.base import Values
from mcsim.statistics.dickey_fuller import dickey_fuller
from mcsim.statistics.forecast import forecast
from mcsim.statistics.ljung_box import ljung_box
from mcsim.statistics.loglik import loglik
from mcsim.statistics.order import order


class Definition(NamedTuple):
    function: Callable[..., Values]
    per_estimator: bool = False
    joint: bool = False
    """Whether its value for one estimator depends on which others the study has."""
    contested: bool = False
    """Whether estimators are compared on its output "error"."""
    null: str = ""
    """A test's null hypothesis: "unit root" or "white noise"."""


STATISTICS = {
    "dickey-fuller": Definition(dickey_fuller, null="unit root"),
    "order": Definition(order),
    "ljung-box": Definition(ljung_box, per_estimator=True, null="white noise"),
    "forecast": Definition(forecast, per_estimator=True, contested=True),
    "loglik": Definition(loglik, per_estimator=True, joint=True),
}
