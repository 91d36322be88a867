"""Confidence intervals, by any method, for one series, a batch, a study and `compare`.

Every method gives the lower and the upper ends, each with a row for each series. The columns are
the coefficients, with the plus sign, and then any β and the mean in the data's units. An end is NaN
where there is no interval. A series' interval does not depend on the other series of its sample.
"""

import math

import numpy as np

from mcsim._checks import InputError, choose
from mcsim.estimators import inference, regression
from mcsim.estimators.base import Estimated
from mcsim.estimators.methods.bayesian import posterior_interval
from mcsim.estimators.registry import Estimator
from mcsim.inference.bootstrap import BOOTSTRAP_DRAWS, bootstrap_interval
from mcsim.inference.likelihood_intervals import RatioTest, likelihood_interval
from mcsim.inference.likelihood_ratio import large_sample_critical
from mcsim.kernels.layout import Array

INTERVAL_METHODS = ("wald", "profile", "calibrated", "bootstrap", "posterior")

# The estimators that a method serves, unless it serves them all.
_ONLY_FOR = {"profile": ("ml",), "calibrated": ("ml",), "posterior": ("bayes", "adaptive")}
_MOST_DEFAULT_DRAWS = 99_999


def interval_methods(estimator: Estimator) -> list[str]:
    """The interval methods that work with an estimator.

    A user's function is offered `wald`, although it may turn out to give no standard errors.
    """
    if not estimator.is_linear:
        return []

    def serves(method: str) -> bool:
        if method == "wald":
            return bool(estimator.call or estimator.own_se)
        if method in _ONLY_FOR:
            return estimator.call is None and estimator.name in _ONLY_FOR[method]
        return True

    return [method for method in INTERVAL_METHODS if serves(method)]


def require_interval(estimator: Estimator, method: str) -> None:
    """Refuse a method that is unknown, or that does not serve this estimator."""
    method, served = choose(method, INTERVAL_METHODS, "interval"), interval_methods(estimator)
    if method in served:
        return
    if not served:
        raise InputError(f'"{estimator.name}" has no intervals, as it does not fit an ARIMA model')
    if method == "wald":
        cause = "needs a formula for the standard errors"
    else:
        cause = "is only for " + " and ".join(f'"{name}"' for name in _ONLY_FOR[method])
    raise InputError(
        f'"{estimator.name}" has no "{method}" interval, which {cause}. '
        f"It has: {', '.join(served)}."
    )


def wald_interval(estimates: Array, errors: Array, level: float) -> tuple[Array, Array]:
    """The estimates, minus and plus a normal quantile times their standard errors.

    References
    ----------
    Brockwell and Davis (1991), "Time Series: Theory and Methods", for their asymptotic
        normality.
    """
    reach = large_sample_critical(level) * errors
    return estimates - reach, estimates + reach


def standard_errors(estimator: Estimator, fit: Estimated) -> Array:
    """The standard error of each parameter, or NaN where there is no formula for it."""
    if fit.found.se is not None:
        return fit.found.se
    if not estimator.efficient:
        return inference.regression_errors_alone(*fit)
    information = estimator.information or estimator.own_se
    return inference.standard_errors(*fit, information, with_mean=True)


def _posterior_interval(estimator: Estimator, fit: Estimated, level: float) -> tuple[Array, Array]:
    """With regressors, the posterior is that of the residuals, and β has its Wald interval."""
    sample, order, found = fit
    if not sample.regression:
        return posterior_interval(estimator.name, sample, order, estimator.options, level)
    residuals = regression.residuals_of(sample, fit_level=False)
    lower, upper = wald_interval(found.parameters, standard_errors(estimator, fit), level)
    if order.size:
        ends = posterior_interval(estimator.name, residuals, order, estimator.options, level)
        lower[:, : order.size], upper[:, : order.size] = (end[:, :-1] for end in ends)
    return lower, upper


def _default_draws(method: str, fit: Estimated) -> int:
    if method == "bootstrap":
        return BOOTSTRAP_DRAWS
    # A simulated test has exactly the level 1 / 20 if its number of draws is one less than a
    # multiple of 20. Models that are quick to fit get more draws.
    order, is_quick = fit.order, not (fit.order.is_seasonal or fit.sample.regression)
    if order.size <= 1 and is_quick:
        return 9999
    if order.size == 2 and is_quick:
        return 1499
    return 999 if order.size <= 2 else 399 if order.size <= 4 else 199


def _count_draws(method: str, fit: Estimated, level: float, draws: int | None = None) -> int:
    """The number of series to simulate, which must be enough for the tails at this level."""
    if method not in ("calibrated", "bootstrap"):
        return 0
    tails = 2 if method == "bootstrap" else 1
    least = max(math.ceil(tails / (1 - level) - 1e-6) - 1, 1)
    if draws is None:
        draws = max(_default_draws(method, fit), min(5 * least + 4, _MOST_DEFAULT_DRAWS))
    if draws < least:
        raise InputError(
            f'a "{method}" interval at the level {level} needs at least {least:,} draws, and '
            f"there are {draws:,}"
        )
    return draws


def _likelihood_interval(
    estimator: Estimator, fit: Estimated, test: RatioTest, jobs: int
) -> tuple[Array, Array]:
    sample, order, _ = fit
    # The likelihood ratio needs the global maximum, which the estimator may have missed because of
    # its options.
    ml = Estimator.create("ml", {"effort": max(estimator.options["effort"], 1)})
    if estimator.options != ml.options:
        fit = Estimated(sample, order, ml(sample, order))
    lower, upper = likelihood_interval(fit, test, [*range(order.size + sample.linear_size)], jobs)
    if sample.mean_rule == "sample":
        # A test of the mean needs the maximum over the mean too.
        joint = sample.but(fit_mean=True)
        ends = likelihood_interval(
            Estimated(joint, order, ml(joint, order)), test, [order.size], jobs
        )
        lower[:, -1], upper[:, -1] = (end[:, -1] for end in ends)
    return lower, upper


def confidence_interval(
    estimator: Estimator,
    fit: Estimated,
    method: str,
    level: float,
    *,
    seed: int,
    draws: int | None = None,
    jobs: int = 1,
) -> tuple[Array, Array]:
    """The lower and upper ends for each series: of its coefficients, any β, and its mean.

    A method that simulates makes `draws` series each time. What it simulates for one series comes
    from that series' entry in `fit.sample.seeds()`, and what all series share comes from `seed`.
    `jobs` threads share the searches of a likelihood's profile, and change no result.
    """
    require_interval(estimator, method)
    sample, _, found = fit
    draws = _count_draws(method, fit, level, draws)
    if method == "wald":
        lower, upper = wald_interval(found.parameters, standard_errors(estimator, fit), level)
    elif method == "bootstrap":
        lower, upper = bootstrap_interval(estimator, fit, level, draws)
    elif method == "posterior":
        lower, upper = _posterior_interval(estimator, fit, level)
    else:
        lower, upper = _likelihood_interval(estimator, fit, RatioTest(level, seed, draws), jobs)
    if sample.mean_rule == "zero" and "mean" not in (found.given or ()):
        lower[:, -1] = upper[:, -1] = np.nan  # The mean is known.
    return lower, upper
