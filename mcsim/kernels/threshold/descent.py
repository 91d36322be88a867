"""Levenberg-Marquardt for two regimes, from each of several thresholds.

At a given threshold and speed, and with no MA terms, the model is a regression. Each descent
starts from that regression. It moves the regimes' coefficients and, if the transition is smooth,
the threshold and the speed too, within their bounds.
"""

from mcsim.kernels.algebra.elementary import INFINITY, clip, copy, copy_where, dot, fill
from mcsim.kernels.algebra.linear import factorise, solve
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Numbers, any_lane, matrix, splat, vector, where
from mcsim.kernels.threshold.residuals import HIGH_P, IS_SMOOTH, LOW_P, LOW_Q, linearise

# What follows the parameters in a fit.
RSS, START, ITERATIONS, UNFINISHED, REMEMBERED = range(5)
REPORTS = 5
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-12
_FLAT = 1e-12  # added to the diagonal, for a parameter that the sum does not depend on


@routine
def _solve_damped(
    normal: Blocks, gradient: Block, damping: Block, held: Block, step: Block
) -> None:
    """Marquardt's step, which is zero for the parameters that are held."""
    size = len(gradient)
    system = matrix(size, size)
    for i in range(size):
        for j in range(i):
            system[i][j] = where(held[i] + held[j] > 0.0, 0.0, normal[i][j])
        system[i][i] = normal[i][i] * (1.0 + damping[0]) + _FLAT
        step[i] = where(held[i] > 0.0, 0.0, gradient[i])
    factorise(system, 0.0)
    solve(system, step)


@routine
def _regress(x: Block, form: Numbers, parameters: Block) -> None:
    """Set the intercepts and φ by least squares, and θ to zero."""
    size, low_size = len(parameters) - 2, 1 + int(form[LOW_P] + form[LOW_Q])
    normal, gradient, held = matrix(size, size), vector(size), vector(size)
    fill(held[1 + int(form[LOW_P]) : low_size], 1.0)
    fill(held[low_size + 1 + int(form[HIGH_P]) :], 1.0)
    fill(parameters[:size], 0.0)
    linearise(x, form, parameters, normal, gradient)
    _solve_damped(normal, gradient, vector(1), held, parameters[:size])


@inline
def _hold_at_bounds(transition: Block, downhill: Block, bounds: Block, held: Block) -> None:
    for i in range(len(held)):
        is_below = (transition[i] <= bounds[2 * i]) & (downhill[i] < 0.0)
        is_above = (transition[i] >= bounds[2 * i + 1]) & (downhill[i] > 0.0)
        held[i] = where(is_below | is_above, 1.0, 0.0)


@routine
def _descend(x: Block, form: Numbers, bounds: Block, tol: float, max_iter: int, fit: Block) -> None:
    parameters, report = fit[: len(fit) - REPORTS], fit[len(fit) - REPORTS :]
    size = len(parameters) - 2
    free = size + 2 if form[IS_SMOOTH] else size
    normal, gradient = matrix(free, free), vector(free)
    new_normal, new_gradient = matrix(free, free), vector(free)
    trial, step, held, damping = vector(size + 2), vector(free), vector(free), vector(1)
    rss, remembered = linearise(x, form, parameters, normal, gradient)
    active, iterations, damping[0] = rss < INFINITY, splat(0.0), _FIRST_DAMPING
    for _ in range(max_iter):
        _hold_at_bounds(parameters[size:], gradient[size:], bounds, held[size:])
        _solve_damped(normal, gradient, damping, held, step)
        expected = dot(step, gradient)
        active &= ~(abs(expected) <= tol * rss)
        if not any_lane(active):
            break
        copy(trial, parameters)
        for i in range(free):
            trial[i] += step[i]
        for i in range(free - size):
            trial[size + i] = clip(trial[size + i], bounds[2 * i], bounds[2 * i + 1])
        new_rss, new_remembered = linearise(x, form, trial, new_normal, new_gradient)
        gain = rss - new_rss
        is_better = active & (gain > 0.0)
        change = where(gain > 0.75 * expected, 0.2, where(gain > 0.25 * expected, 1.0, 4.0))
        damping[0] = clip(damping[0] * where(is_better, change, 8.0), _LEAST_DAMPING, INFINITY)
        rss, remembered = (
            where(is_better, new_rss, rss),
            where(is_better, new_remembered, remembered),
        )
        iterations += where(active, 1.0, 0.0)
        copy_where(is_better, parameters, trial)
        copy_where(is_better, gradient, new_gradient)
        for i in range(free):
            copy_where(is_better, normal[i], new_normal[i])
    report[RSS], report[ITERATIONS] = rss, iterations
    report[UNFINISHED], report[REMEMBERED] = where(active, 1.0, 0.0), remembered


@kernel
def best_descent(
    series: Blocks,
    form: Numbers,
    thresholds: Blocks,
    log_speeds: Blocks,
    bounds: Blocks,
    tol: float,
    max_iter: int,
    fits: Blocks,
) -> None:
    """The lowest of the descents from each threshold that is not NaN, with its log speed.

    `bounds` has the least and the greatest threshold, and then the same of the log speed.
    """
    fit = vector(len(fits[0]))
    end = len(fit) - REPORTS
    for block in range(len(series)):
        x, best = series[block], fits[block]
        fill(best, 0.0)
        best[end + RSS] = INFINITY
        for start in range(len(thresholds[block])):
            threshold = thresholds[block][start]
            is_wanted = abs(threshold) < INFINITY
            if any_lane(is_wanted):
                fit[end - 2] = where(is_wanted, threshold, 0.0)
                fit[end - 1], fit[end + START] = log_speeds[block][start], float(start)
                _regress(x, form, fit[:end])
                _descend(x, form, bounds[block], tol, max_iter, fit)
                copy_where(is_wanted & (fit[end + RSS] < best[end + RSS]), best, fit)
