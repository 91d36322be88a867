"""Tests of a series and of a fit."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from mcsim._checks import convert
from mcsim.estimators.base import Sample
from mcsim.kernels.layout import Array
from mcsim.models.arma import ARMA
from mcsim.series.values import one_series
from mcsim.statistics.base import Test
from mcsim.statistics.dickey_fuller import (
    LEVEL,
    MIN_LENGTH,
    Criterion,
    LagCount,
    Terms,
    mean_rule,
    pvalues,
    t_ratios,
)

_NEAR_CANCELLING = 0.1
_LARGEST_LUMP = 0.2


def dickey_fuller(
    x: ArrayLike, lags: int | None = None, criterion: str = "bic", terms: str = "constant"
) -> Test:
    """The augmented Dickey-Fuller test. A small p-value rejects a unit root.

    Parameters
    ----------
    x : array_like
        One series, of at least 10 values.
    lags : int, optional
        The lagged differences in the regression. By default they are chosen, up to 12 (n / 100)^¼.
    criterion : {"bic", "aic"}
        What chooses them.
    terms : {"constant", "none", "trend"}
        What else the regression holds. A trend comes with a constant.

    Returns
    -------
    Test
        With `statistic`, `pvalue` and `lags`. The p-value is the approximation in MacKinnon
        (1994), with the coefficients that statsmodels tabulates.

    Examples
    --------
    >>> import mcsim
    >>> noise = mcsim.ARMA().simulate(200, rng=0)
    >>> [mcsim.dickey_fuller(x).pvalue < 0.05 for x in (noise, noise.cumsum())]
    [True, False]
    """
    terms, lags = convert(terms, Terms, "terms"), convert(lags, LagCount | None, "lags")
    criterion = convert(criterion, Criterion, "criterion") if lags is None else "bic"
    sample = Sample.of_rows(one_series(x, "dickey_fuller")[None], mean_rule(terms))
    tau, chosen = t_ratios(sample, lags, terms, criterion)
    return Test(float(tau[0]), float(pvalues(tau, terms)[0]), int(chosen[0]))


def doubts(model: ARMA, status: str, series: Array, effective_draws: float) -> list[str]:
    found = []
    if status == "boundary":
        found.append(
            "The estimate is on the boundary of the admissible models, so its standard errors "
            "mean little. An MA root on the unit circle often means one difference too many."
        )
    if status == "max_iter" and effective_draws > 0:
        found.append(
            f"The importance weights degenerated, to {effective_draws:.0f} effective draws, so the "
            "posterior median is rough. Give more draws, or a smaller order."
        )
    elif status == "max_iter":
        found.append("The method stopped at its iteration limit, before it converged.")
    if not model.is_stationary:
        found.append("The estimate is not stationary.")
    gap = np.abs(np.subtract.outer(1 / model.ar_roots, 1 / model.ma_roots)).min(initial=np.inf)
    if gap < _NEAR_CANCELLING:
        found.append(
            f"An AR root and an MA root nearly cancel (their inverses are {gap:.3f} apart), so a "
            "smaller model may fit as well."
        )
    if len(series) >= MIN_LENGTH and (test := dickey_fuller(series)).pvalue > LEVEL:
        found.append(
            f"The series may have a unit root (Dickey-Fuller p = {test.pvalue:.2f}), so it may "
            "need differencing."
        )
    return found


def doubts_of_ties(series: Array) -> list[str]:
    """For a method that a crowd of equal residuals attracts."""
    values, counts = np.unique(series, return_counts=True)
    is_lumpy = counts.max() > _LARGEST_LUMP * len(series) and len(values) > len(series) ** 0.5
    if not is_lumpy:
        return []
    return [
        f"{counts.max() / len(series):.0%} of the values are exactly {values[counts.argmax()]:g}, "
        "which draws this method towards coefficients of zero. Compare it with ml."
    ]
