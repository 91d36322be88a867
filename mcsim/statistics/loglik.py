"""How likely each estimator's fit is."""

import numpy as np

from mcsim.estimators import inference
from mcsim.estimators.base import Estimated
from mcsim.kernels.layout import Array
from mcsim.statistics.base import Fits, Series, Values


def loglik(series: Series, fits: Fits) -> Values:
    """Each fit's exact Gaussian log-likelihood, and its shortfall from the best estimator's."""

    def of(fit: Estimated) -> Array:
        values = series.kept(("loglik", id(fit)), lambda: inference.loglik(*fit))
        return np.where(np.isfinite(values), values, np.nan)

    # Likelihoods of different differences are of different data.
    rivals = [
        of(fit) for fit in fits.every() if fit.order.differences == fits.own.order.differences
    ]
    return {"loglik": of(fits.own), "shortfall": np.fmax.reduce(rivals) - of(fits.own)}
