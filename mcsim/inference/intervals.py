"""Confidence intervals, by any method, for one series, a batch, a study and `compare`.

A method declares its intervals in the registry, and `confidence_interval` computes any of them.
It gives the lower and the upper ends, each with a row for each series. The columns are the
coefficients, with the plus sign, and then any β and the mean in the data's units. An end is NaN
where there is no interval. A series' interval does not depend on the other series of its sample.
"""

import math

import numpy as np

from mcsim._checks import InputError, choose
from mcsim.estimators.base import Estimated, Interval, IntervalSettings
from mcsim.estimators.registry import METHODS, Estimator, Method
from mcsim.inference.bootstrap import BOOTSTRAP_DRAWS, bootstrap_interval
from mcsim.inference.likelihood_intervals import RatioTest, likelihood_interval
from mcsim.inference.likelihood_ratio import large_sample_critical
from mcsim.inference.standard_errors import standard_errors
from mcsim.kernels.codes import FAILED
from mcsim.kernels.layout import Array

_MOST_DEFAULT_DRAWS = 99_999


def wald_interval(estimates: Array, errors: Array, level: float) -> tuple[Array, Array]:
    """The estimates, minus and plus a normal quantile times their standard errors.

    References
    ----------
    Brockwell and Davis (1991), "Time Series: Theory and Methods", for their asymptotic
        normality.
    """
    half_width = large_sample_critical(level) * errors
    return estimates - half_width, estimates + half_width


def _wald(fit: Estimated, settings: IntervalSettings) -> tuple[Array, Array]:
    errors = standard_errors(settings.estimator, fit)
    return wald_interval(fit.found.parameters, errors, settings.level)


def _likelihood_ratio(fit: Estimated, settings: IntervalSettings) -> tuple[Array, Array]:
    (sample, order, _), estimator, jobs = fit, settings.estimator, settings.jobs
    test = RatioTest(settings.level, settings.seed, settings.draws)
    # The likelihood ratio needs the global maximum, which the estimator may have missed because of
    # its options.
    ml = Estimator.create("ml", {"effort": max(estimator.options.get("effort", 1), 1)})
    if (estimator.name, estimator.options) != (ml.name, ml.options):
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


def _calibration_draws(fit: Estimated) -> int:
    # A simulated test has exactly the level 1 / 20 if its number of draws is one less than a
    # multiple of 20. Models that are quick to fit get more draws.
    order, is_quick = fit.order, not (fit.order.is_seasonal or fit.sample.regression)
    if order.size <= 1 and is_quick:
        return 9999
    if order.size == 2 and is_quick:
        return 1499
    return 999 if order.size <= 2 else 399 if order.size <= 4 else 199


WALD = Interval("wald", _wald, "a normal quantile times the standard error")
PROFILE = Interval(
    "profile", _likelihood_ratio, "a likelihood-ratio test, with the large-sample critical value"
)
CALIBRATED = Interval(
    "calibrated",
    _likelihood_ratio,
    "a likelihood-ratio test, with simulated critical values",
    _calibration_draws,
    tails=1,
)
BOOTSTRAP = Interval(
    "bootstrap",
    bootstrap_interval,
    "bias-corrected percentiles of a bootstrap of the residuals",
    lambda _: BOOTSTRAP_DRAWS,
)
# The intervals that several methods share. A method refers to them by name, because the estimators
# do not import this package.
SHARED = {interval.name: interval for interval in (WALD, PROFILE, CALIBRATED, BOOTSTRAP)}


def declared_intervals(method: Method) -> dict[str, Interval]:
    """The intervals that a method lists, by name, with the preferred one first."""
    declared = {}
    for each in method.intervals:
        interval = SHARED[choose(each, SHARED, "interval")] if isinstance(each, str) else each
        if interval.name == WALD.name and interval is not WALD:
            raise InputError('a method\'s own interval needs a name other than "wald"')
        declared[interval.name] = interval
    return declared


def intervals_of(estimator: Estimator) -> dict[str, Interval]:
    """All the intervals that an estimator has, by name."""
    if not estimator.is_linear:
        return {}
    declared = declared_intervals(estimator.method)
    general = (WALD, BOOTSTRAP) if estimator.own_se or WALD.name in declared else (BOOTSTRAP,)
    return {interval.name: interval for interval in general} | declared


def interval_names() -> list[str]:
    """The name of every interval that some method has."""
    declared = (name for method in METHODS.values() for name in declared_intervals(method))
    return list(dict.fromkeys([*SHARED, *declared]))


def find_interval(estimator: Estimator, name: str) -> Interval:
    """The estimator's interval of this name. If it has none, the error says which it has."""
    its_own = intervals_of(estimator)
    name = choose(name, dict.fromkeys([*interval_names(), *its_own]), "interval")
    if name in its_own:
        return its_own[name]
    if not its_own:
        raise InputError(f'"{estimator.name}" has no intervals, as it does not fit an ARIMA model')
    if name == WALD.name:
        cause = "needs a formula for the standard errors"
    else:
        owners = (key for key, method in METHODS.items() if name in declared_intervals(method))
        cause = "is only for " + " and ".join(f'"{owner}"' for owner in owners)
    raise InputError(
        f'"{estimator.name}" has no "{name}" interval, which {cause}. It has: {", ".join(its_own)}.'
    )


def _count_draws(interval: Interval, fit: Estimated, level: float, draws: int | None) -> int:
    """The number of series to simulate, which must be enough for the tails at this level."""
    if not interval.default_draws:
        return 0
    least = max(math.ceil(interval.tails / (1 - level) - 1e-6) - 1, 1)
    if draws is None:
        draws = max(interval.default_draws(fit), min(5 * least + 4, _MOST_DEFAULT_DRAWS))
    if draws < least:
        raise InputError(
            f'a "{interval.name}" interval at the level {level} needs at least {least:,} draws, '
            f"and there are {draws:,}"
        )
    return draws


def confidence_interval(
    estimator: Estimator,
    fit: Estimated,
    name: str,
    level: float,
    *,
    seed: int,
    draws: int | None = None,
    jobs: int = 1,
) -> tuple[Array, Array]:
    """The lower and upper ends for each series: of its coefficients, any β, and its mean.

    `IntervalSettings` describes `seed`, `draws` and `jobs`.
    """
    interval, (sample, order, found) = find_interval(estimator, name), fit
    settings = IntervalSettings(
        level, estimator, _count_draws(interval, fit, level, draws), seed, jobs
    )
    lower, upper = (np.array(end, np.float64) for end in interval.function(fit, settings))
    of_coefficients = sample.count, order.size
    of_all = sample.count, order.size + sample.regressor_count + 1
    if lower.shape != upper.shape or lower.shape not in (of_coefficients, of_all):
        raise InputError(
            f'the "{interval.name}" interval returned ends of the shapes {lower.shape} and '
            f"{upper.shape}. Both must be {of_coefficients}, or {of_all} with any β and the mean."
        )
    if lower.shape == of_coefficients:
        rest = (end[:, order.size :] for end in _wald(fit, settings))
        lower, upper = (np.hstack(parts) for parts in zip((lower, upper), rest, strict=True))
    lower[found.status == FAILED] = upper[found.status == FAILED] = np.nan
    if sample.mean_rule == "zero" and "mean" not in (found.given or ()):
        # A mean that is known has no interval.
        lower[:, -1] = upper[:, -1] = np.nan
    return lower, upper
