"""The exact Gaussian likelihood of a seasonal model or of a series with gaps, by filtering.

A whole series is whitened by Schur's recursion, and one with gaps by Kalman's. A column of ones
goes through the same filter, so the mean is concentrated out by a regression. Slopes are by
differences, which cost one or two evaluations a coefficient however long the period is.
"""

from mcsim.kernels.algebra.elementary import INFINITY, copy, dot, fill, log, sum_of_logs
from mcsim.kernels.algebra.recursions import divide
from mcsim.kernels.arma.factors import Shape, degrees, step_up_factors
from mcsim.kernels.arma.kalman import Filter, run_filter
from mcsim.kernels.arma.whitening import whiten
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Table, matrix, splat, sqrt, vector, where
from mcsim.kernels.optimising.differences import central_slopes, forward_slopes
from mcsim.kernels.optimising.optimiser import QUASI_NEWTON, minimise

WORK_ROWS = 5
# The shape; the Kalman filter's setup, with no room if there are no gaps; and WORK_ROWS series.
_Problem = tuple[Shape, Filter, Blocks]
# Also whether there is a mean; a coefficient, the weight that holds it and its target; and whether
# slopes are wanted.
_Context = tuple[_Problem, bool, tuple[int, float, Block], bool]


@routine
def _whiten_with_gaps(
    x: Block, model: Block, problem: _Problem, columns: Blocks
) -> tuple[Lanes, Lanes]:
    """As `whiten`, with 0 where there is no innovation. Also returns how many there are."""
    shape, setup, work = problem
    variances, predictions, count = work[0], work[3 : 3 + len(columns)], splat(0.0)
    for column in range(len(columns)):
        copy(predictions[column], columns[column])
    sound = run_filter(model, shape, setup, x, predictions, variances)
    for t in range(len(x)):
        counts = (x[t] == x[t]) & (variances[t] == variances[t])
        variances[t] = where(counts, variances[t], 1.0)
        sound &= variances[t] > 0.0
        count += where(counts, 1.0, 0.0)
        scale = 1.0 / sqrt(variances[t])
        for column in range(len(columns)):
            error = columns[column][t] - predictions[column][t]
            columns[column][t] = where(counts, error * scale, 0.0)
    return where(sound, sum_of_logs(variances), INFINITY), count


@routine
def _deviance(
    x: Block, model: Block, mean: Lanes, fit_mean: bool, problem: _Problem
) -> tuple[Lanes, Lanes, Lanes]:
    """½ (log S + (log determinant) / n), S and the mean, as in `likelihood.deviance`."""
    shape, (differences, room), work = problem
    errors, ones, columns = work[1], work[2], work[1 : 3 if fit_mean else 2]
    fill(ones, 1.0)
    divide(ones, differences, 0)
    for t in range(len(x)):
        errors[t] = x[t] - mean * ones[t]
    if len(room):
        log_determinant, count = _whiten_with_gaps(x, model, problem, columns)
    else:
        states = matrix(len(columns), max(degrees(shape)) + 1)
        log_determinant, count = whiten(model, shape, columns, states, work[0]), splat(len(x))
    if fit_mean:
        shift = dot(ones, errors) / dot(ones, ones)
        mean += shift
        for t in range(len(x)):
            errors[t] -= shift * ones[t]
    squares = dot(errors, errors)
    value = 0.5 * (log(squares) + log_determinant / count)
    return where((squares > 0.0) & (value < INFINITY), value, INFINITY), squares, mean


@routine
def _at_point(x: Block, point: Block, context: _Context) -> tuple[Lanes, Lanes, Lanes]:
    problem, fit_mean, (held, weight, target), _ = context
    model = vector(len(point))
    copy(model, point)
    step_up_factors(model, problem[0])
    value, squares, mean = _deviance(x, model, splat(0.0), fit_mean, problem)
    if weight > 0.0:
        gap = model[held] - target[0]
        value += 0.5 * weight * gap * gap
    return value, squares, mean


@inline
def _value_at(x: Block, point: Block, context: _Context) -> Lanes:
    return _at_point(x, point, context)[0]


@inline
def _objective(
    x: Block,
    point: Block,
    model: Block,
    setting: Lanes,
    context: _Context,
    slopes: tuple[Block, Block],
    hessian: Blocks,
) -> tuple[Lanes, Lanes, Lanes]:
    (shape, _, _), _, (_, _, target), wants_slopes = context
    target[0] = setting
    found, ar_count = _at_point(x, point, context), shape[0] + shape[1]
    if wants_slopes:
        # Near an AR unit root, rounding is too large for a forward difference.
        central_slopes(_value_at, x, point, context, model, slopes[1][:ar_count], True)
        forward_slopes(_value_at, x, point, context, model, slopes[1][ar_count:], found[0])
    return found


@kernel
def maximise_filtered(
    series: Blocks,
    jobs: Table,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    differences: Block,
    room: Blocks,
    fit_mean: bool,
    held: int,
    weight: float,
    step_tol: float,
    fall_tol: float,
    max_iter: int,
    haste: float,
    work: Blocks,
    outcomes: Table,
) -> None:
    """As `maximise_likelihood`. `work` has 1 + WORK_ROWS rows."""
    shape = p, seasonal_p, q, seasonal_q, period
    problem = shape, (differences, room), work[1:]
    context = problem, fit_mean, (held, weight, vector(1)), max_iter > 0
    rule = shape, step_tol, fall_tol, max_iter
    minimise(_objective, context, QUASI_NEWTON, series, jobs, rule, work[0], outcomes, haste)


@kernel
def filtered_deviances(
    series: Blocks,
    models: Blocks,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    differences: Block,
    room: Blocks,
    work: Blocks,
    values: Blocks,
) -> None:
    """As `likelihood.deviances`."""
    problem = (p, seasonal_p, q, seasonal_q, period), (differences, room), work
    for block in range(len(series)):
        model = models[block]
        found = _deviance(series[block], model, model[len(model) - 1], False, problem)
        values[block][0], values[block][1] = found[0], found[1]
