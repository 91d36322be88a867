"""The fit that a study gives to a user's statistic, which can forecast a whole batch."""

from dataclasses import replace
from typing import Any

import numpy as np

from mcsim.estimators.base import Estimated
from mcsim.estimators.registry import Estimator
from mcsim.kernels.layout import Array
from mcsim.series.forecasting import Forecast, parse_horizon
from mcsim.series.result import Fit
from mcsim.series.values import Regressors


class FitWithSeries(Fit):
    """The fit of a batch that keeps its series, from which a forecast has to start."""

    def __init__(
        self,
        fit: Estimated,
        estimator: Estimator,
        mean: str,
        rows: Array,
        regressors: Regressors | None,
    ) -> None:
        super().__init__(
            [(fit.sample, fit.found)], fit.order, estimator, mean, None, None, regressors
        )
        self._rows = rows

    def of_row(self, row: int) -> Fit:
        """The fit of one of the series."""
        (sample, found), rows, every = self._batches[0], np.array([row]), self._regressors
        batches, series = [(sample.subset(rows), found.subset(rows))], self._rows[row]
        own = every._replace(values=every.values[row]) if every else None
        return Fit(batches, self.order, self._estimator, self._mean_rule, series, None, own)

    def forecast(
        self,
        horizon: int,
        level: float = 0.95,
        interval: str = "plug-in",
        *,
        regressors: Any = None,
    ) -> Forecast:
        """Forecast every series, as `Fit.forecast` does for one. The arrays have the shape (reps,
        horizon)."""
        count, horizon = len(self._rows), parse_horizon(horizon)
        if self._regressors and isinstance(regressors, np.ndarray) and regressors.ndim == 3:
            # A study supplies future regressors for its whole horizon, so a shorter forecast uses
            # the first rows.
            regressors = regressors[:, :horizon]
        ahead: Any = [regressors] * count
        if self._regressors:
            from mcsim.series.regressors import future_regressors

            values = future_regressors(regressors, self._regressors, horizon, self._metadata)
            ahead = np.broadcast_to(values, (count, *values.shape[-2:]))
        each = [
            self.of_row(row).forecast(horizon, level, interval, regressors=ahead[row])
            for row in range(count)
        ]
        arrays: dict[str, Any] = {
            name: np.array([getattr(one, name) for one in each])
            for name in ("mean", "se", "lower", "upper")
        }
        return replace(each[0], **arrays)
