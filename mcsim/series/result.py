"""The result of `fit`."""

from dataclasses import replace

import numpy as np

from mcsim.estimators.base import Order
from mcsim.series.description import describe, describe_batch
from mcsim.series.fitted import Fitted


class Fit(Fitted):
    """What `fit` returns. For a batch, each estimate has a leading axis over the series.

    Attributes
    ----------
    ar, ma : ndarray
        The coefficients φ and θ, both with the plus sign.
    mean, sigma2 : float
        The mean of the differenced series, and the variance of the errors.
    se : StandardErrors
        With `ar`, `ma`, `mean`, and the `kind` that `standard_errors` describes.
    loglik, aic, aicc, bic : float
        The exact Gaussian log-likelihood at the estimates, and the criteria from it.
    status : {"ok", "boundary", "max_iter", "failed"}
        How the fit ended.
    iterations : int
        The steps that the method took.
    order : (p, d, q)
    method : str
    n : int
        The observations after differencing.
    messages : dict
        What a user's function raised, by row.
    series, model, residuals, warnings
        For one series only, as are `forecast` and `ljung_box`.

    Examples
    --------
    >>> import mcsim
    >>> found = mcsim.fit(mcsim.ARMA(ma=[0.6]).simulate(400, rng=0), order=(0, 0, 1))
    >>> found.se.ma.round(2), found.warnings
    (array([0.04]), [])
    >>> found.forecast(3).upper.shape
    (3,)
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
