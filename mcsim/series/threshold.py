"""Fitting a threshold model to one series or a batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcsim._checks import bind_options, convert
from mcsim.estimators.methods.threshold import regime_order, threshold_ls
from mcsim.kernels.codes import STATUS_NAMES
from mcsim.kernels.layout import Array
from mcsim.models.orders import NO_DIFFERENCES, Order
from mcsim.models.threshold import Delay, Form, Transition
from mcsim.series.values import as_series, require_usable


@dataclass(frozen=True, repr=False, eq=False)
class ThresholdFit:
    """What `fit_threshold` returns. For a batch, each result is an array over the series.

    Attributes
    ----------
    model : str
        The form that was fitted.
    parameters : dict
        ``low_intercept``, ``low_ar1``, …, ``high_ma1``, …, ``threshold`` and, for a logistic
        transition, ``speed``. They are NaN if the fit failed.
    rss : float
        The conditional sum of squares.
    sigma2 : float
        The sum of squares divided by `terms`.
    terms : int
        The number of residuals in the sum, which is n minus the greater of the AR order and the
        delay.
    status : {"ok", "boundary", "max_iter", "failed"}
        How the fit ended. It is "boundary" if the threshold is at the end of its allowed range, or
        the MA terms are at the edge of invertibility. So it is if the speed has fallen to zero, or
        is so high that fewer than about three values lie in the transition. It is "failed" if no
        threshold leaves enough distinct values in each regime.
    reason : str
        Why the status is not "ok".
    iterations : int
        The number of iterations of the best local search. An autoregression with an abrupt
        transition needs none.

    Examples
    --------
    >>> import mcsim
    >>> found = mcsim.fit_threshold([0, 1] * 20, order=(1, 0, 0))
    >>> found.status, found.reason
    ('failed', 'at every threshold, a regime has too few points or too few distinct ones')
    """

    model: str
    parameters: dict[str, float | Array]
    rss: float | Array
    sigma2: float | Array
    terms: int
    status: str | NDArray[np.str_]
    reason: str | NDArray[np.str_]
    iterations: int | NDArray[np.int32]

    def __repr__(self) -> str:
        if isinstance(self.rss, np.ndarray):
            return f"<ThresholdFit of {len(self.rss):,} series: {self.model}>"
        numbers = self.parameters | {"rss": self.rss, "sigma2": self.sigma2}
        rows = [f"  {name:16}{value:>12.6g}" for name, value in numbers.items()]
        ending = ": ".join(filter(None, ["Status", str(self.status), str(self.reason)]))
        return "\n".join([f"{self.model}, from {self.terms:,} residuals", *rows, ending])


def fit_threshold(
    x: ArrayLike,
    order: Sequence[int] = (1, 0, 0),
    delay: int = 1,
    transition: str = "abrupt",
    *,
    high_order: Sequence[int] | None = None,
    **options: Any,
) -> ThresholdFit:
    """Fit two ARMA regimes, each with an intercept, by conditional least squares.

    Parameters
    ----------
    x : array_like
        One series (n,), or a batch (reps, n).
    order : (p, 0, q)
        The order of each regime. MA coefficients have the plus sign.
    delay : int
        The regime is the low one when X[t − delay] ≤ threshold.
    transition : {"abrupt", "logistic"}
        An abrupt threshold is the greatest value of the low regime. With a logistic one, the
        weight of the high regime is 1 / (1 + exp(−speed (X[t − delay] − threshold))).
    high_order : (p, 0, q), optional
        The order of the high regime, if it differs.
    **options
        `trim` is the smallest share of the sample allowed on each side of the threshold, and is
        0.15 by default. `tol` and `max_iter` say when a local search ends.

    Returns
    -------
    ThresholdFit
        Its status says if a regime has too few points, or the speed grows without bound.

    Raises
    ------
    InputError
        If an argument is wrong, or a single series is too short, constant or not finite.

    Notes
    -----
    Each regime must keep at least the share `trim` of the residuals, and have more residuals than
    coefficients. For an abrupt transition, every observed value that meets this rule is tried as
    the threshold, and MA terms need an iterative fit at each. For a logistic transition, the sum of
    squares is minimised by the Levenberg-Marquardt method. It starts from the best of 25 thresholds
    at each of five speeds, and from the best abrupt autoregression.

    See Also
    --------
    fit : Fit a linear model.

    Examples
    --------
    >>> import numpy as np
    >>> import mcsim
    >>> x = np.random.default_rng(0).normal(size=5000)
    >>> for t in range(1, len(x)):
    ...     x[t] += 1 + 0.6 * x[t - 1] if x[t - 1] <= 0.5 else -0.4 * x[t - 1]
    >>> found = mcsim.fit_threshold(x, order=(1, 0, 0), delay=1)
    >>> [round(found.parameters[name], 1) for name in ("low_ar1", "high_ar1", "threshold")]
    [0.6, -0.4, 0.5]
    """
    low = regime_order(Order.parse(order))
    high = low if high_order is None else regime_order(Order.parse(high_order))
    form = Form(
        low, high, convert(delay, Delay, "delay"), convert(transition, Transition, "transition")
    )
    options = bind_options(threshold_ls, options, "fit_threshold")
    series = as_series(x)
    if series.ndim == 1:
        require_usable(series, NO_DIFFERENCES)
    found = threshold_ls(np.atleast_2d(series), form, **options)

    def shaped(values: Any) -> Any:
        return values.item() if series.ndim == 1 else values

    terms = series.shape[-1] - form.presample
    return ThresholdFit(
        model=str(form),
        parameters=dict(zip(form.names, map(shaped, found.values.T), strict=True)),
        rss=shaped(found.sigma2 * terms),
        sigma2=shaped(found.sigma2),
        terms=terms,
        status=shaped(np.array(STATUS_NAMES)[found.status]),
        reason=shaped(found.reasons),
        iterations=shaped(found.iterations),
    )
