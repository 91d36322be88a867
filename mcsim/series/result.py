"""The result of `fit`."""

from dataclasses import replace

import numpy as np

from mcsim.estimators.base import Order
from mcsim.series.description import describe, describe_batch
from mcsim.series.fitted import Fitted


class Fit(Fitted):
    """Estimates for one series. For a batch, each attribute has a leading axis over the series.

    `ar` and `ma` have the plus sign. `mean` and `sigma2` are those of the differenced series.
    """

    def _padded(self, order: Order) -> "Fit":
        """The same model as one of a larger order."""
        (sample, found), p = self._batches[0], self.order.p
        coefficients = np.zeros((1, order.size))
        coefficients[0, :p], coefficients[0, order.p : order.p + self.order.q] = self.ar, self.ma
        batch = sample, replace(found, coefficients=coefficients)
        return Fit([batch], order, self._estimator, self._mean_rule, self._series)

    def __repr__(self) -> str:
        return describe_batch(self) if self._series is None else describe(self)
