"""Fitting one series or a batch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from numpy.random import Generator
from numpy.typing import ArrayLike

from mcsim._checks import InputError
from mcsim._parallel import count_jobs
from mcsim.estimators.registry import METHODS, Estimator
from mcsim.models.orders import Order
from mcsim.series.estimation import estimate
from mcsim.series.result import Fit
from mcsim.series.selection import choose_order
from mcsim.series.values import RegressorsLike, prepare


def fit(
    x: ArrayLike,
    order: Sequence[int] | None = None,
    method: str | Callable[..., Any] = "ml",
    mean: str | None = None,
    *,
    seasonal_order: Sequence[int] | None = None,
    regressors: RegressorsLike | None = None,
    period: int | None = None,
    missing: str | None = None,
    log: bool | None = None,
    jobs: int | None = None,
    rng: int | Generator | None = 0,
    **options: Any,
) -> Fit:
    """Fit an ARIMA model to a series, or to each row of a batch.

    Parameters
    ----------
    x : array_like
        One series (n,), or a batch (reps, n). It is never changed.
    order : (p, d, q), optional
        The AR order, the number of differences and the MA order. If you leave it out for a single
        series, it is chosen as by `select_order`.
    method : str or callable
        The name of an estimator that `mcsim list` shows, or a function of your own, written as for
        a study.
    mean : {"zero", "sample", "estimate"}, optional
        How to fit the mean of the differenced series, which after one difference is the drift. The
        default is "estimate" if nothing is differenced, and "zero" otherwise.
    seasonal_order : (P, D, Q, s), optional
        The seasonal orders and their period. It needs an `order`.
    regressors : array_like, optional
        The regressors of a regression with ARIMA errors. They have the shape (n, k), or (reps, n,
        k) if each series of a batch has its own, and are differenced with the series. Those in a
        DataFrame keep their names, and are matched to a dated series by date.
    period : int, optional
        The seasonal period, which is used to choose an order and to test the residuals. By default
        it comes from the series' dates. 1 says that there is none.
    missing : {"refuse", "allow"}, optional
        Whether NaN is an error or a missing value. A row that lacks a regressor is then missing
        too. Only "ml" and "reml" can fit a series with missing values.
    log : bool, optional
        Whether to fit the logarithms. `fitted` and the forecasts are on the original scale.
    jobs : int, optional
        The number of threads for a batch. -1 means one for each core, and -2 means one fewer. By
        default there is one, or as many as ``joblib.parallel_config`` sets.
    rng : int or numpy.random.Generator
        The seed or generator for methods that use random numbers.
    **options
        The method's options, such as `start`, `tol` and `max_iter`.

    Returns
    -------
    Fit
        In a batch, a series that cannot be fitted has the status "failed".

    Raises
    ------
    InputError
        If an argument is wrong, or a single series cannot be fitted.

    See Also
    --------
    select_order : Choose the order, and see how the others rank.
    compare : Find the most accurate estimator for a series.
    read_series : Read a series from a file.

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.7], mean=10).simulate(2000, rng=0)
    >>> found = mcsim.fit(x, order=(1, 0, 0))
    >>> found.ar.round(1), round(found.mean), found.status
    (array([0.7]), 10, 'ok')
    >>> batch = mcsim.ARMA(ma=[0.5]).simulate(100, reps=500, rng=0)
    >>> mcsim.fit(batch, (0, 0, 1), "nls", mean="zero").ma.shape
    (500, 1)
    """
    if callable(method):
        from mcsim.usercode.estimators import estimator_of
        from mcsim.usercode.signatures import parameters_of

        # If the user's function has an option with the same name as one of these arguments, the
        # value is passed to it.
        ours: dict[str, Any] = {
            "seasonal_order": seasonal_order,
            "period": period,
            "missing": missing,
            "log": log,
        }
        ours["regressors"] = regressors
        for name in ours.keys() & parameters_of(method)[2:]:
            options |= {} if (value := ours.pop(name)) is None else {name: value}
        seasonal_order, regressors, period, missing, log = (
            ours.get(name) for name in ("seasonal_order", "regressors", "period", "missing", "log")
        )
        estimator = estimator_of(method, options)
    else:
        estimator = Estimator.create(method, options)
    missing = missing or "refuse"
    values, metadata = prepare(x, period, missing, log or False)
    checked = None
    if regressors is not None:
        from mcsim.series.regressors import prepare_regressors

        values, checked = prepare_regressors(regressors, x, values, metadata, missing)
    if order is None:
        if seasonal_order is not None:
            raise InputError("a seasonal_order needs the regular one too, such as order=(0, 1, 1)")
        is_default = method == "ml" and not options
        selection = choose_order(values, metadata, checked, "bic", mean, best_only=is_default)
        chosen = selection._best_for(estimator)
        if is_default:
            return chosen
        order, mean = chosen.order, chosen._mean_rule
    order, jobs = Order.parse(order, seasonal_order), count_jobs(jobs, default=1)
    allows_gaps = missing.lower() == "allow"
    return estimate(
        values,
        order,
        estimator,
        mean,
        jobs,
        rng,
        metadata=metadata,
        allows_gaps=allows_gaps,
        regressors=checked,
    )


def fit_by_each(like: Fit, names: Iterable[str]) -> tuple[dict[str, Fit], dict[str, str]]:
    """Fit the series and the order of the fit `like` again, by each named method that suits that
    order.

    Returns the fits by method, and the reason for each method that gave none.
    """
    fits, refusals, series = {}, {}, like._require_one()
    for name in (name for name in names if METHODS[name].suits(like.order)):
        try:
            fits[name] = estimate(
                series,
                like.order,
                Estimator.create(name),
                like._mean_rule,
                metadata=like._metadata,
                allows_gaps=True,
                regressors=like._regressors,
            )
        except InputError as error:
            refusals[name] = str(error)
    return fits, refusals
