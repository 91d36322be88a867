"""The result of `fit`."""

from typing import Any

import numpy as np

from mcsim.estimators.base import Estimates, Sample
from mcsim.estimators.registry import Estimator
from mcsim.models.orders import Order
from mcsim.series.description import describe, describe_batch
from mcsim.series.single import Single


class Fit(Single):
    """What `fit` returns. For a batch, each estimate has a leading axis over the series.

    Attributes
    ----------
    ar, ma, sar, sma : ndarray
        The coefficients φ, θ, Φ and Θ, all with the plus sign. `coefficients` has them in a row.
    mean, sigma2 : float
        The mean of the differenced series, and the variance of the errors.
    se : StandardErrors
        With `ar`, `ma`, `sar`, `sma`, `mean`, and the `kind` that `standard_errors` describes.
    loglik, aic, aicc, bic : float
        The exact Gaussian log-likelihood at the estimates, and the criteria from it.
    status : {"ok", "boundary", "max_iter", "failed"}
        How the fit ended.
    iterations : int
        The steps that the method took; None for a user's function that does not tell.
    order : (p, d, q)
    seasonal_order : (P, D, Q, s)
    method : str
    n : int
        The observations after differencing, less any that are missing.
    details : dict
        What else the method found: `scale` and `df` for "ml-t", `log_marginal_likelihood` for
        "bayes", and `effective_draws` where the posterior is sampled.
    messages : dict
        What a user's function raised, by row.
    residuals : ndarray
        The one-step prediction errors, scaled to have the variance σ².
    series, fitted, model, warnings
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

    def _like(self, sample: Sample, found: Estimates, order: Order, by: Estimator) -> "Fit":
        """Another fit of the same series."""
        return Fit([(sample, found)], order, by, self._mean_rule, self._series, self._origin)

    def _as_answer(self, information: str | None) -> dict[str, Any]:
        """What a study takes from a fit that a user's function returns: all that it would have of
        the same method by name."""
        answer = {"coefficients": self.coefficients}
        if self._estimator.call:
            given = {name for _, found in self._batches for name in found.given or ()}
        else:
            given = {"sigma2", "status", "iterations"}
            given |= {"se"} if self._estimator.own_se else set()
            given |= {"mean", "se_mean"} if self._mean_rule != "zero" else set()
        if "se" in given:
            se = self.standard_errors(information if self._estimator.efficient else None)
            of_mean = [np.expand_dims(se.mean, -1)] if "se_mean" in given else []
            answer["se"] = np.concatenate([se.coefficients, *of_mean], axis=-1)
        for name in given & {"sigma2", "status", "iterations", "mean"}:
            answer[name] = getattr(self, name)
        return answer

    def __repr__(self) -> str:
        return describe_batch(self) if self._series is None else describe(self)
