"""Simulation and least-squares fitting of threshold models with two regimes.

The conditional mean is (1 − w) low_t + w high_t, where low_t and high_t are the predictions of two
ARMA models. The weight w is a step function, or a logistic function, of a past value of the series.
"""

import math

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    WIDTH,
    Block,
    Blocks,
    Lanes,
    Mask,
    Numbers,
    Table,
    any_lane,
    by_lane,
    matrix,
    splat,
    vector,
    where,
)
from mcsim.kernels.math.elementary import (
    INFINITY,
    clip,
    copy,
    copy_where,
    dot,
    every_lane,
    exp,
    fill,
    maximum,
)
from mcsim.kernels.math.linear_algebra import add_equation, back_substitute, clear, factorise, solve

# A series has exploded once it is this many times as large as anything that drove it.
EXPLODED = 1e8


@inline
def _conditional_mean(intercept: float, ar: Numbers, ma: Numbers, x: Block, a: Block) -> Lanes:
    mean = splat(intercept)
    for lag in range(len(ar)):
        mean += ar[lag] * x[lag]
    for lag in range(len(ma)):
        mean += ma[lag] * a[lag]
    return mean


@inline
def _push(latest: Block, value: Lanes) -> None:
    for lag in range(len(latest) - 1, 0, -1):
        latest[lag] = latest[lag - 1]
    latest[0] = value


@kernel
def run_regimes(
    errors: Blocks,
    intercepts: Numbers,
    ar: Table,
    ma: Table,
    delay: int,
    threshold: float,
    speed: float,
    values: Blocks,
    shocks: Blocks,
    largest: Block,
) -> None:
    """Simulate threshold models, replacing the errors by the series. An exploded series is NaN.

    `values` and `shocks` hold the past, latest first, and `largest` the size of the largest input
    to each series so far. All three are updated. A speed of 0 stands for an abrupt transition.
    """
    for block in range(len(errors)):
        series, x, a, size = errors[block], values[block], shocks[block], largest[block]
        for t in range(len(series)):
            low = _conditional_mean(intercepts[0], ar[0], ma[0], x, a)
            high = _conditional_mean(intercepts[1], ar[1], ma[1], x, a)
            if speed > 0.0:
                mean = low + (high - low) / (1.0 + exp(speed * (threshold - x[delay - 1])))
            else:
                mean = where(x[delay - 1] <= threshold, low, high)
            shock = series[t]
            size = maximum(abs(shock), size)
            series[t] = where(abs(mean) <= EXPLODED * size, mean + shock, math.nan)
            _push(x, series[t])
            _push(a, shock)
        largest[block] = size


# The conditional residuals of two ARMA regimes, and their normal equations.
#
# With w the weight of the high regime, e_t = X_t − (1 − w) low_t − w high_t, where each regime's
# prediction is linear in the past values and residuals. The slopes of the prediction follow the
# same recursion as the residuals, with the MA coefficients that the weight mixes at that time.


# The entries of `form`, which describes a model: the orders of each regime, the delay, and whether
# the transition is smooth.
LOW_P, LOW_Q, HIGH_P, HIGH_Q, DELAY, IS_SMOOTH = range(6)
# Numbers smaller than this are set to zero, since arithmetic on subnormal numbers is slow.
_NEGLIGIBLE = 1e-100


@inline
def _regressors(x: Block, t: int, residuals: Block, p: int, out: Block) -> None:
    out[0] = 1.0
    for lag in range(1, p + 1):
        out[lag] = x[t - lag]
    copy(out[p + 1 :], residuals)


@inline
def _mix(low: Block, high: Block, weight: Lanes, mixed: Block) -> None:
    fill(mixed, 0.0)
    for lag in range(len(low)):
        mixed[lag] += (1.0 - weight) * low[lag]
    for lag in range(len(high)):
        mixed[lag] += weight * high[lag]


@inline
def _filtered(value: Lanes, ma: Block, latest: Block) -> Lanes:
    """One step of dividing by the MA polynomial. The result is also pushed onto `latest`."""
    value -= dot(ma, latest)
    if len(latest):
        value = where(abs(value) < _NEGLIGIBLE, 0.0, value)
        _push(latest, value)
    return value


@routine
def linearise(
    x: Block, form: Numbers, parameters: Block, normal: Blocks, gradient: Block
) -> tuple[Lanes, Lanes]:
    """Fill Jᵀe and the lower triangle of JᵀJ, where J is the Jacobian of the predictions.

    Returns the sum of squares, and the factor by which a change in the first residuals carries
    through to the last. Where that exceeds 1 the model is not invertible, and the sum is infinite.
    """
    low_p, high_p, delay = int(form[LOW_P]), int(form[HIGH_P]), int(form[DELAY])
    low_size = 1 + low_p + int(form[LOW_Q])
    size, q = len(parameters) - 2, int(max(form[LOW_Q], form[HIGH_Q]))
    low, high = parameters[:low_size], parameters[low_size:size]
    threshold, speed = parameters[size], exp(parameters[size + 1])
    slopes, past_slopes = vector(size + 2), matrix(size + 2, q + 1)
    ma, residuals, start_effect = vector(q + 1)[:q], vector(q + 1)[:q], vector(q + 1)[:q]
    clear(normal)
    fill(gradient, 0.0)
    fill(start_effect, 1.0)
    total = splat(0.0)
    for t in range(max(max(low_p, high_p), delay), len(x)):
        _regressors(x, t, residuals, low_p, slopes[:low_size])
        _regressors(x, t, residuals, high_p, slopes[low_size:size])
        by_low, by_high = dot(low, slopes), dot(high, slopes[low_size:])
        if form[IS_SMOOTH]:
            distance = speed * (x[t - delay] - threshold)
            weight = 1.0 / (1.0 + exp(-distance))
            sensitivity = (by_high - by_low) * weight * (1.0 - weight)
            slopes[size], slopes[size + 1] = -sensitivity * speed, sensitivity * distance
        else:
            weight = where(x[t - delay] <= threshold, 0.0, 1.0)
        _mix(low[low_p + 1 :], high[high_p + 1 :], weight, ma)
        residual = x[t] - (1.0 - weight) * by_low - weight * by_high
        total += residual * residual
        for i in range(size):
            slopes[i] *= 1.0 - weight if i < low_size else weight
        for i in range(len(gradient)):
            slope = _filtered(slopes[i], ma, past_slopes[i][:q])
            slopes[i] = slope
            gradient[i] += slope * residual
            row = normal[i]
            for j in range(i + 1):
                row[j] += slope * slopes[j]
        _filtered(splat(0.0), ma, start_effect)
        _filtered(residual, ma[:0], residuals)
    persistence = splat(0.0)
    for lag in range(q):
        persistence = maximum(persistence, abs(start_effect[lag]))
    return where(persistence <= 1.0, total, INFINITY), persistence


# Two autoregressions, by least squares at every split of the sample.
#
# With the equations sorted by the threshold variable, the low regime of each split is that of the
# last and one equation more. So one pass of Givens rotations gives its sum of squares at every
# split, and a pass from the other end gives the high regime's. This is the arranged autoregression
# of Tsay (1989), "Testing and modeling threshold autoregressive processes".


# With data of about unit size, a regressor is collinear with the earlier ones if its norm after
# projection on them is below this.
_COLLINEAR = 1e-11


@inline
def _load_equation(x: Block, times: Block, rank: int, equation: Block) -> None:
    """Load one row of the regression: the constant, the lags and the response.

    `times` lists the times in increasing order of the threshold variable, and the row is that of
    times[rank].
    """
    values, out, p = by_lane(x), by_lane(equation), len(equation) - 2
    for lane in range(WIDTH):
        t = int(by_lane(times)[rank][lane])
        out[0][lane], out[p + 1][lane] = 1.0, values[t][lane]
        for lag in range(1, p + 1):
            out[lag][lane] = values[t - lag][lane]


@inline
def _has_full_rank(triangle: Blocks) -> Mask:
    is_full = every_lane()
    for i in range(len(triangle)):
        is_full &= triangle[i][i] > _COLLINEAR
    return is_full


@routine
def _add_sums(x: Block, times: Block, p: int, is_high: bool, sums: Block) -> None:
    """For every possible threshold, add to `sums` the residual sum of squares of an AR(p) in the
    low regime, or in the high one if `is_high`."""
    triangle, equation, total = matrix(p + 1, p + 2), vector(p + 2), splat(0.0)
    for step in range(len(sums)):
        split = len(sums) - 1 - step if is_high else step
        _load_equation(x, times, split + 1 if is_high else split, equation)
        add_equation(triangle, equation)
        total += equation[p + 1] * equation[p + 1]
        sums[split] += where(_has_full_rank(triangle), total, INFINITY)


@routine
def _regress_regime(
    x: Block, times: Block, is_high: bool, split: Block, coefficients: Block
) -> None:
    """Estimate one regime's coefficients by least squares. `times` lists the times in increasing
    order of the threshold variable, and those up to index `split` are in the low regime."""
    size = len(coefficients)
    triangle, equation = matrix(size, size + 1), vector(size + 1)
    for rank in range(len(times)):
        belongs = split[0] < float(rank) if is_high else split[0] >= float(rank)
        _load_equation(x, times, rank, equation)
        for i in range(size + 1):
            equation[i] = where(belongs, equation[i], 0.0)
        add_equation(triangle, equation)
    back_substitute(triangle, coefficients)


@kernel
def best_split(
    series: Blocks, times: Blocks, low_p: int, high_p: int, sums: Blocks, fits: Blocks
) -> None:
    """Find the threshold at which a two-regime autoregression has the least sum of squares.

    `times` lists each series' times in increasing order of the threshold variable. Split i puts the
    first i + 1 of them in the low regime. On entry, `sums` holds 0 for each split to try and
    infinity for the others. On return, it holds their sums of squares. `fits` gets the coefficients
    of both regimes, the least sum and its split.
    """
    for block in range(len(series)):
        x, order, profile, fit = series[block], times[block], sums[block], fits[block]
        _add_sums(x, order, low_p, False, profile)
        _add_sums(x, order, high_p, True, profile)
        least, best = splat(INFINITY), splat(0.0)
        for split in range(len(profile)):
            best = where(profile[split] < least, float(split), best)
            least = where(profile[split] < least, profile[split], least)
        size = low_p + high_p + 2
        fit[size], fit[size + 1] = least, best
        _regress_regime(x, order, False, fit[size + 1 :], fit[: low_p + 1])
        _regress_regime(x, order, True, fit[size + 1 :], fit[low_p + 1 : size])


# Levenberg-Marquardt for two regimes, from each of several thresholds.
#
# At a given threshold and speed, and with no MA terms, the model is a regression. Each descent
# starts from that regression. It moves the regimes' coefficients and, if the transition is smooth,
# the threshold and the speed too, within their bounds.


# The rows that follow the parameters in a fit. PERSISTENCE is the factor by which a change in the
# first residuals carries through to the last.
RSS, START, ITERATIONS, UNFINISHED, PERSISTENCE = range(5)
REPORTS = 5
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-12
# This is added to the diagonal of the normal equations, so that they can be solved even if the sum
# of squares does not depend on some parameter.
_RIDGE = 1e-12


@routine
def _solve_damped(
    normal: Blocks, gradient: Block, damping: Block, held: Block, step: Block
) -> None:
    """Solve the damped normal equations for a Levenberg-Marquardt step. The step is zero for the
    parameters that `held` marks as fixed."""
    size = len(gradient)
    system = matrix(size, size)
    for i in range(size):
        for j in range(i):
            system[i][j] = where(held[i] + held[j] > 0.0, 0.0, normal[i][j])
        system[i][i] = normal[i][i] * (1.0 + damping[0]) + _RIDGE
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
    rss, persistence = linearise(x, form, parameters, normal, gradient)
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
        new_rss, new_persistence = linearise(x, form, trial, new_normal, new_gradient)
        gain = rss - new_rss
        is_better = active & (gain > 0.0)
        change = where(gain > 0.75 * expected, 0.2, where(gain > 0.25 * expected, 1.0, 4.0))
        damping[0] = clip(damping[0] * where(is_better, change, 8.0), _LEAST_DAMPING, INFINITY)
        rss, persistence = (
            where(is_better, new_rss, rss),
            where(is_better, new_persistence, persistence),
        )
        iterations += where(active, 1.0, 0.0)
        copy_where(is_better, parameters, trial)
        copy_where(is_better, gradient, new_gradient)
        for i in range(free):
            copy_where(is_better, normal[i], new_normal[i])
    report[RSS], report[ITERATIONS] = rss, iterations
    report[UNFINISHED], report[PERSISTENCE] = where(active, 1.0, 0.0), persistence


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
    """Minimise the sum of squares from each starting threshold, and keep the best fit.

    Each start is a threshold and a log speed, and is skipped if the threshold is NaN. `bounds` has
    the least and the greatest threshold, and then the same of the log speed.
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
