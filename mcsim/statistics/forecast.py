"""A fit's forecast, against what the process goes on to do."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from mcsim.estimators.base import Estimated
from mcsim.estimators.prediction import forecasts
from mcsim.kernels.layout import Array
from mcsim.statistics.base import Fits, Series, Values

Horizon = Annotated[int, Meta(ge=1, le=10_000)]
_NORMAL_95 = 1.959963984540054


def errors_and_se(fit: Estimated, future: Array) -> tuple[Array, Array]:
    """From the differences to come: the last outcome less its forecast, in the series' levels."""
    path, se = forecasts(fit, future.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        errors = fit.order.differences.summed(future - path)
    return errors[:, -1], se


def forecast(series: Series, fits: Fits, *, horizon: Horizon = 1) -> Values:
    """Each fit's error this many steps ahead, and whether its 95% interval held."""
    error, se = errors_and_se(fits.own, series.future(horizon, fits.own.order.differences))
    with np.errstate(over="ignore", invalid="ignore"):
        squared = error**2
        is_known = np.isfinite(squared + se)
        values = {
            "error": error,
            "squared_error": squared,
            "covered": np.abs(error) <= _NORMAL_95 * se,
        }
    return {name: np.where(is_known, value, np.nan) for name, value in values.items()}
