"""Estimators that minimise a sum of squared or absolute residuals."""

import numpy as np

from mcsim._checks import Positive
from mcsim._progress import call_interruptibly
from mcsim.estimators.base import Estimates, IterationLimit, Presample, Sample, Start, Tolerance
from mcsim.estimators.search.local_search import (
    conditional_least_squares,
    least_squares_searches,
    minimise_residuals,
    starting_points,
    to_estimates,
)
from mcsim.kernels.arma import preliminary
from mcsim.kernels.arma.least_squares import ABSOLUTE, MAX_BACKCASTS, minimise_backcast
from mcsim.kernels.codes import FAILED, OK
from mcsim.kernels.layout import empty_lanes
from mcsim.kernels.math.linear_algebra import ROWS_AT_ONCE
from mcsim.kernels.math.optimiser import GAUSS_NEWTON, ITERATIONS, NEWTON, POINT, VALUE
from mcsim.models.orders import Order


def nls(
    sample: Sample,
    order: Order,
    *,
    start: Start = "preliminary",
    presample: Presample = "observed",
    tol: Tolerance = 1e-8,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """Conditional least squares by Gauss-Newton (Levenberg-Marquardt).

    Minimises Σe_t², with θ(B) e_t = φ(B)(X_t − μ) and earlier residuals zero, over the stationary
    and invertible models. The sum starts after the first p observations, as in R, or with
    `presample="zero"` at the first, with X_t = μ before it.

    References
    ----------
    Box and Jenkins (1970), "Time Series Analysis: Forecasting and Control", chapter 7.
    Abed (undated), "A comparison of the estimation methods for the non-linear parameter of first
        order moving average model", eqs. 9–11.
    Hospodar (2002), "Modalități de estimare a parametrilor modelelor ARMA", §2.
    Marquardt (1963), "An algorithm for least-squares estimation of nonlinear parameters".
    """
    return conditional_least_squares(sample, order, GAUSS_NEWTON, start, presample, tol, max_iter)


def newton(
    sample: Sample,
    order: Order,
    *,
    start: Start = "preliminary",
    presample: Presample = "observed",
    tol: Tolerance = 1e-8,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """Conditional least squares by Newton-Raphson.

    The sum of `nls` with its exact second derivative (Abed, eqs. 12–13). The two share their
    minima, and differ in iterations and in which minimum they reach.

    References
    ----------
    Abed (undated), "A comparison of the estimation methods for the non-linear parameter of first
        order moving average model".
    """
    return conditional_least_squares(sample, order, NEWTON, start, presample, tol, max_iter)


def backcast(
    sample: Sample,
    order: Order,
    *,
    start: Start = "preliminary",
    cutoff: Positive | None = None,
    tol: Tolerance = 1e-7,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """Unconditional least squares with backforecasting.

    1. Run the model backwards in time through the series (Hospodar, eq. 8).
    2. Forecast the past until p values in a row are within `cutoff` of the mean, in the series'
       own units. By default, the whole infinite past is used, in closed form.
    3. Run the model forwards from there, and minimise the sum of all the squared residuals.

    References
    ----------
    Box and Jenkins (1970), "Time Series Analysis: Forecasting and Control", chapter 7.
    Hospodar (2002), "Modalități de estimare a parametrilor modelelor ARMA".
    """
    setting = 0.0 if cutoff is None else np.nan_to_num(cutoff / sample.scale)
    points = starting_points(start, sample, order)
    searches, outcomes = least_squares_searches(sample, order, points, setting)
    backcasts = 3 * order.size if cutoff is None else MAX_BACKCASTS
    work, rule = (
        empty_lanes(order.size + sample.fit_mean + 5, sample.n + backcasts),
        (tol, max_iter),
    )
    arguments = sample.blocks, searches, order.p, order.q, cutoff is not None, *rule, work, outcomes
    call_interruptibly(sample.cost(order, len(searches)), minimise_backcast, *arguments)
    return to_estimates(outcomes, order, sample.n)


def ols(sample: Sample, order: Order) -> Estimates:
    """An autoregression by ordinary least squares, with no constraint.

    Regresses X_t on its p lags for t > p, and on a constant if the mean is estimated. σ² is the
    mean square of the residuals, and the standard errors are from σ² (XᵀX)⁻¹.

    References
    ----------
    Mann and Wald (1943), "On the statistical treatment of linear stochastic difference equations".
    """
    p, size, rows = order.p, order.p + sample.fit_mean, sample.n - order.p
    sample.require_length(p + size + 1, f"ols for {order}")
    work, fits = (
        (empty_lanes(size + 1, size + 1), empty_lanes(size + 1, ROWS_AT_ONCE)),
        sample.output(2 * size + 1),
    )
    preliminary.least_squares(sample.blocks, p, *work, fits)
    found = sample.read(fits)
    ar, inverse, sigma2 = found[:, :p], found[:, size : size + p], found[:, -1] / rows
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = 1 / (1 - ar.sum(axis=1))
        se = np.sqrt(sigma2[:, None] * np.column_stack([inverse, gain**2 / rows]))
        mean = found[:, p] * gain if sample.fit_mean else np.zeros(sample.count)
    status = np.where(np.isfinite(sigma2 + mean), OK, FAILED)
    return Estimates(ar, sigma2, status=status, mean=mean, se=se)


# The factor by which `lad` reduces its smoothing at each stage.
_SMOOTHING_RATIO = 0.2


def lad(
    sample: Sample,
    order: Order,
    *,
    start: Start = "nls",
    presample: Presample = "observed",
    tol: Tolerance = 1e-7,
    max_iter: IterationLimit = 200,
) -> Estimates:
    """Conditional least absolute deviations.

    Minimises Σ|e_t| over the residuals of `nls`, by Newton's method on Σ √(e_t² + ε²) as ε falls
    from the size of a residual to `tol` times that. `max_iter` limits each stage. The estimated
    mean is the level about which the residuals have median zero. σ² is their mean square.

    References
    ----------
    Davis and Dunsmuir (1997), "Least absolute deviation estimation for regression with ARMA
        errors".
    """
    skipped = order.ar_lags if presample == "observed" else 0
    terms = sample.n - skipped

    def stage(
        points: np.ndarray, smoothing: np.ndarray | float, limit: int, tol: float
    ) -> np.ndarray:
        return minimise_residuals(
            sample,
            order,
            points,
            method=ABSOLUTE,
            skipped=skipped,
            setting=smoothing,
            tol=tol,
            max_iter=limit,
        )

    outcomes = stage(starting_points(start, sample, order), 1e-12, 0, tol)
    typical = np.exp(np.minimum(outcomes[:, VALUE], 100.0)) / terms
    points, iterations, share = outcomes[:, POINT:], 0.0, 1.0
    while share > tol:
        share *= _SMOOTHING_RATIO
        earlier, outcomes = outcomes, stage(points, share * typical, max_iter, 0.003 * share)
        iterations += outcomes[:, ITERATIONS]
        # For a small smoothing constant ε, the minimiser moves in proportion to ε. So the start for
        # the next ε is extrapolated.
        points = outcomes[:, POINT:].copy()
        if share < _SMOOTHING_RATIO:
            points += _SMOOTHING_RATIO * (points - earlier[:, POINT:])
    outcomes[:, ITERATIONS] = iterations
    return to_estimates(outcomes, order, terms)
