"""The unit-root test of a user's series."""

from __future__ import annotations

from numpy.typing import ArrayLike

from mcsim._checks import convert
from mcsim.estimators.base import Sample
from mcsim.series.values import one_series
from mcsim.statistics.base import Test
from mcsim.statistics.dickey_fuller import Criterion, LagCount, Terms, mean_rule, pvalues, t_ratios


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
