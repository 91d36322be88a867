"""The exact Gaussian likelihood by filtering: for seasons, gaps, regressors and `reml`.

A complete series is whitened by Schur's recursion, and one with gaps by the Kalman filter. Any
regressors, and a column of ones for the mean, go through the same filter, so that their
coefficients are concentrated out by a regression. The gradient is found by finite differences,
which cost one or two evaluations for each coefficient, however long the period is.
"""

import math

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    Block,
    Blocks,
    Lanes,
    Mask,
    Table,
    any_lane,
    matrix,
    splat,
    sqrt,
    vector,
    where,
)
from mcsim.kernels.math.elementary import INFINITY, SUBNORMAL_GUARD, copy, fill, log, sum_of_logs
from mcsim.kernels.math.lag_polynomials import (
    Shape,
    ar_autocovariances,
    degrees,
    divide,
    filtered_autocovariances,
    multiply_out,
    product,
    step_up_factors,
)
from mcsim.kernels.math.linear_algebra import clear
from mcsim.kernels.math.optimiser import QUASI_NEWTON, central_slopes, forward_slopes, minimise
from mcsim.kernels.methods.regression import invert, log_determinant_of, regress, subtract

# Exact innovations of a stationary ARMA, in time proportional to its longest lag.
#
# The Kalman filter moves a whole covariance matrix at each step. But the covariance of a stationary
# series is Toeplitz, and Schur's recursion needs only two vectors: the covariances of the values to
# come with the newest forward prediction error, and with the oldest backward one. Past the MA lags
# both obey the AR recursion, so max(p, q) + 1 entries determine the rest. This is the Chandrasekhar
# form of Morf, Sidhu and Kailath (1974), "Some new algorithms for recursive estimation in constant,
# linear, discrete-time systems".


@routine
def autocovariances(ar: Block, ma: Block, acov: Block) -> Mask:
    """Fill `acov` with the autocovariances of an ARMA with σ² = 1. Returns which of the models are
    stationary."""
    pure = vector(len(acov) + len(ma))
    stationary = ar_autocovariances(ar, pure)
    filtered_autocovariances(pure, ma, acov)
    return stationary


@inline
def continued(sequence: Block, ar: Block, last: int) -> Lanes:
    """Extrapolate entry `last` of a sequence from the earlier entries, by the AR recursion."""
    value = splat(SUBNORMAL_GUARD)
    for lag in range(len(ar), 0, -1):
        value -= ar[lag - 1] * sequence[last - lag]
    return value


@inline
def _innovation(x: Block, t: int, ahead: Block, inverse: Lanes, scale: Lanes) -> Lanes:
    """Replace x[t] by its scaled prediction error, and return that error divided by its variance.

    `ahead[0]` is the prediction. `inverse` and `scale` are 1 / variance and its square root.
    """
    error = x[t] - ahead[0]
    x[t] = error * scale
    return error * inverse


@routine
def whiten(model: Block, shape: Shape, columns: Blocks, states: Blocks, variances: Block) -> Lanes:
    """Replace each column by its innovations (one-step prediction errors), scaled to variance σ².

    Returns the log determinant of the series' covariance matrix for σ² = 1, or infinity if the
    model is not stationary. `variances` gets the variance of each innovation. `states` has a row of
    zeros for each column, one longer than the longest lag, and is left with the predictions of the
    next values.
    """
    p, q = degrees(shape)
    reach = max(p, q)
    ar, ma, backward, forward = vector(p), vector(q), vector(reach + 2), vector(reach + 1)
    multiply_out(model, shape, ar, ma)
    is_valid = autocovariances(ar, ma, backward)
    copy(forward, backward)
    backward = backward[1:]
    for t in range(len(variances)):
        variances[t] = variance = forward[0]
        is_valid &= variance > 0.0
        inverse = 1.0 / variance
        scale = sqrt(inverse)
        for column in range(1, len(columns)):
            ahead = states[column]
            gain = _innovation(columns[column], t, ahead, inverse, scale)
            for i in range(reach):
                ahead[i] = ahead[i + 1] + gain * forward[i + 1]
            ahead[reach] = continued(ahead, ar, reach)

        # The first column's predictions are updated in the same loop as Schur's recursion, to save
        # time.
        ahead, reflection = states[0], backward[0] * inverse
        gain = _innovation(columns[0], t, ahead, inverse, scale)
        forward[0] = variance - reflection * backward[0]
        for i in range(reach):
            newer, older = forward[i + 1], backward[i + 1]
            ahead[i] = ahead[i + 1] + gain * newer
            forward[i + 1], backward[i] = newer - reflection * older, older - reflection * newer
        if p:
            ahead[reach], backward[reach] = (
                continued(ahead, ar, reach),
                continued(backward, ar, reach),
            )
        else:
            backward[reach] = SUBNORMAL_GUARD
    return where(is_valid, sum_of_logs(variances), INFINITY)


# The Kalman filter of an ARIMA in levels, for series with missing values.
#
# The state holds the predictions of the next values from the errors so far. At each step it moves
# up one place, and its last entry follows the AR recursion, which includes the differences. The
# first values, which differencing would use up, have a flat (diffuse) prior. That is handled
# exactly, by a second covariance matrix with an infinite multiplier. See Koopman (1997), "Exact
# initial Kalman filtering and smoothing for nonstationary time series models". NaN marks a missing
# value, and a forecast is the prediction of a missing value at the end.


# A variance from the diffuse prior that is smaller than this is only rounding error.
_DIFFUSE = 1e-6

# What the Kalman filter needs: the differencing polynomial, and workspace for two square matrices
# with a side of `state_size` + 1.
Filter = tuple[Block, Blocks]


@inline
def state_size(ar_lags: int, ma_lags: int, lost: int) -> int:
    return max(ar_lags + lost, ma_lags + 1)


@routine
def _integrate_covariance(covariance: Blocks, differences: Block) -> None:
    """Convert the covariance of the differences to that of the levels.

    Each of the two passes integrates the rows, and then transposes the matrix.
    """
    for _ in range(2 if len(differences) else 0):
        for i in range(len(covariance)):
            divide(covariance[i], differences, 0)
        for i in range(len(covariance)):
            for j in range(i):
                covariance[i][j], covariance[j][i] = covariance[j][i], covariance[i][j]


@routine
def _start(ar: Block, ma: Block, differences: Block, finite: Blocks, diffuse: Blocks) -> Mask:
    """Fill the finite and the diffuse part of the first state's covariance matrix.

    Returns which of the models are stationary.
    """
    side = len(finite)
    acov, psi = vector(side), vector(side)
    stationary = autocovariances(ar, ma, acov)
    psi[0] = 1.0
    copy(psi[1 : len(ma) + 1], ma)
    divide(psi, ar, 0)
    for i in range(side):
        finite[i][0] = finite[0][i] = acov[i]
        for j in range(1, i + 1):
            finite[i][j] = finite[j][i] = finite[i - 1][j - 1] - psi[i - 1] * psi[j - 1]
    clear(diffuse)
    for i in range(len(differences)):
        diffuse[i][i] = 1.0
    _integrate_covariance(finite, differences)
    _integrate_covariance(diffuse, differences)
    return stationary


@routine
def _extend(covariance: Blocks, ar: Block, edge: Block) -> None:
    """Fill the covariance matrix's last row by the AR recursion, and copy column 0 to `edge`."""
    last = len(covariance) - 1
    row = covariance[last]
    fill(row, 0.0)
    for lag in range(1, len(ar) + 1):
        if any_lane(ar[lag - 1] != 0.0):
            i = last - lag
            for j in range(last):
                row[j] -= ar[lag - 1] * (covariance[i][j] if j <= i else covariance[j][i])
    row[last] = continued(row, ar, last)
    for i in range(last + 1):
        edge[i] = covariance[i][0]


@routine
def _shift(covariance: Blocks, a: Block, b: Block, psi: Block) -> None:
    """Advance the covariance: subtract a bᵀ, drop the first row and column, and add ψ ψᵀ."""
    for i in range(len(covariance) - 1):
        row, later, loss, weight = covariance[i], covariance[i + 1], a[i + 1], psi[i]
        for j in range(i + 1):
            row[j] = later[j + 1] - loss * b[j + 1] + weight * psi[j]


@routine
def _diffuse_update(
    lanes: Mask,
    covariances: tuple[Blocks, Blocks],
    edges: tuple[Block, Block],
    gain: Block,
    zeros: Block,
) -> None:
    """Update the diffuse covariance by an observation, and correct the finite one to match.

    Only the given `lanes` use the observation. In the others the diffuse covariance just moves on
    in time.
    """
    (finite, diffuse), (edge, diffuse_edge) = covariances, edges
    for i in range(len(finite)):
        excess = where(lanes, edge[i] - edge[0] * gain[i], 0.0)
        for j in range(i + 1):
            finite[i][j] -= excess * gain[j]
        diffuse_edge[i] = where(lanes, diffuse_edge[i], 0.0)
    _shift(diffuse, gain, diffuse_edge, zeros)


@routine
def run_filter(
    model: Block, shape: Shape, setup: Filter, x: Block, columns: Blocks, variances: Block
) -> Mask:
    """Replace each column by its one-step predictions, using only the times when x is observed.

    `variances` gets the variances of the prediction errors for σ² = 1, or NaN where that is still
    infinite. Returns which of the models are stationary.
    """
    (p, q), (differences, workspace) = degrees(shape), setup
    side = len(workspace) // 2
    finite, diffuse, last = workspace[:side], workspace[side:], side - 1
    stationary_ar, ar, ma = vector(p), vector(p + len(differences)), vector(q)
    multiply_out(model, shape, stationary_ar, ma)
    product(ar, stationary_ar, differences)
    stationary = _start(stationary_ar, ma, differences, finite, diffuse)
    psi, zeros, gain, states = vector(side), vector(side), vector(side), matrix(len(columns), side)
    edge, diffuse_edge = vector(side), vector(side)
    psi[0] = 1.0
    copy(psi[1 : q + 1], ma)
    divide(psi, ar, 0)

    unknowns = splat(len(differences))
    for t in range(len(variances)):
        is_observed, is_early = x[t] == x[t], any_lane(unknowns > 0.0)
        _extend(finite, ar, edge)
        if is_early:
            _extend(diffuse, ar, diffuse_edge)
        is_diffuse = (unknowns > 0.0) & (diffuse_edge[0] > _DIFFUSE)
        variances[t] = where(is_diffuse, math.nan, edge[0])
        inverse = where(is_observed, 1.0 / where(is_diffuse, diffuse_edge[0], edge[0]), 0.0)
        for i in range(side):
            gain[i] = inverse * where(is_diffuse, diffuse_edge[i], edge[i])
        for column in range(len(columns)):
            state = states[column]
            state[last] = continued(state, ar, last)
            error = where(is_observed, columns[column][t] - state[0], 0.0)
            columns[column][t] = state[0]
            for i in range(last):
                state[i] = state[i + 1] + gain[i + 1] * error
        if is_early:
            _diffuse_update(is_diffuse, (finite, diffuse), (edge, diffuse_edge), gain, zeros)
            unknowns -= where(is_diffuse & is_observed, 1.0, 0.0)
        _shift(finite, gain, edge, psi)
    return stationary


@kernel
def predict_levels(
    series: Blocks,
    models: Blocks,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    differences: Block,
    workspace: Blocks,
    predictions: Blocks,
    variances: Blocks,
) -> None:
    """The one-step predictions of series with mean zero, and the variances of their errors."""
    shape, setup = (p, seasonal_p, q, seasonal_q, period), (differences, workspace)
    for block in range(len(series)):
        copy(predictions[block], series[block])
        columns = predictions[block : block + 1]
        is_valid = run_filter(models[block], shape, setup, series[block], columns, variances[block])
        for t in range(len(series[block])):
            columns[0][t] = where(is_valid, columns[0][t], math.nan)


# The functions below compute the likelihood from those filters, and find its local maxima.


# The first rows of the workspace: the variances of the innovations, the trend that a mean of 1 adds
# to the series, and the series less its mean and regression. The innovations of each column follow
# them.
_VARIANCES, _TREND, _ERRORS, _COLUMNS = range(4)


def work_rows(regressors: int) -> int:
    """The number of rows of workspace that a likelihood with this many regressors needs."""
    return _COLUMNS + 2 * (regressors + 2)


# What the likelihood needs besides the series: the model's orders and period; the Kalman filter's
# workspace, which is empty if no value is missing; the general workspace; the regressors that all
# the series share; whether to fit a mean; and whether the likelihood is restricted (REML).
_Problem = tuple[Shape, Filter, Blocks, Blocks, bool, bool]
# What the optimiser's objective needs: the problem; for a profile likelihood, the index of the
# coefficient to hold, the weight of the penalty that holds it and its target; workspace for the
# regression coefficients; and whether to compute the gradient.
_Context = tuple[_Problem, tuple[int, float, Block], Block, bool]


@routine
def _whiten_with_gaps(
    x: Block, model: Block, problem: _Problem, columns: Blocks
) -> tuple[Lanes, Lanes]:
    """Whiten a series with gaps, as `whiten` does, with 0 where there is no innovation.

    Returns the log determinant and the number of innovations.
    """
    shape, setup, work = problem[:3]
    variances, predictions, count = work[_VARIANCES], work[len(work) - len(columns) :], splat(0.0)
    for column in range(len(columns)):
        copy(predictions[column], columns[column])
    is_valid = run_filter(model, shape, setup, x, predictions, variances)
    for t in range(len(x)):
        counts = (x[t] == x[t]) & (variances[t] == variances[t])
        variances[t] = where(counts, variances[t], 1.0)
        is_valid &= variances[t] > 0.0
        count += where(counts, 1.0, 0.0)
        scale = 1.0 / sqrt(variances[t])
        for column in range(len(columns)):
            error = columns[column][t] - predictions[column][t]
            columns[column][t] = where(counts, error * scale, 0.0)
    return where(is_valid, sum_of_logs(variances), INFINITY), count


@inline
def _linear_size(stack: Block, problem: _Problem) -> int:
    """The number of regression coefficients, counting the mean if it is estimated."""
    _, _, work, shared, fit_mean, _ = problem
    return len(stack) // len(work[0]) + len(shared) - (0 if fit_mean else 1)


@inline
def _column(stack: Block, problem: _Problem, index: int) -> Block:
    """One column of the regression of a series on its regressors.

    Column 0 is the series. Its own regressors follow, then those that all series share, and last
    the regressor for the mean.
    """
    work, shared = problem[2:4]
    n = len(work[0])
    own = len(stack) // n
    if index < own:
        return stack[index * n : (index + 1) * n]
    return shared[index - own] if index - own < len(shared) else work[_TREND]


@routine
def _deviance(
    stack: Block, model: Block, problem: _Problem, gram: Blocks, weights: Block
) -> tuple[Lanes, Lanes]:
    """The deviance ½ (log S + (log determinant) / n), and the sum of squares S.

    The mean and the regression coefficients are estimated by generalised least squares, and go into
    `weights`. `gram` gets their factorised cross-product matrix. The restricted likelihood is that
    of the n − k contrasts which do not depend on those k coefficients.
    """
    shape, (_, workspace), work, _, _, is_restricted = problem
    n, columns = len(work[0]), work[_COLUMNS : _COLUMNS + 1 + len(weights)]
    for index in range(len(columns)):
        copy(columns[index], _column(stack, problem, index))
    if len(workspace):
        log_determinant, count = _whiten_with_gaps(stack[:n], model, problem, columns)
    else:
        states = matrix(len(columns), max(degrees(shape)) + 1)
        log_determinant, count = whiten(model, shape, columns, states, work[_VARIANCES]), splat(n)
    squares = regress(columns, n, gram, weights)
    if is_restricted:
        log_determinant, count = log_determinant + log_determinant_of(gram), count - len(gram)
    value = 0.5 * (log(squares) + log_determinant / count)
    return where((squares > 0.0) & (value < INFINITY), value, INFINITY), squares


@routine
def _at_point(x: Block, point: Block, context: _Context) -> tuple[Lanes, Lanes, Lanes]:
    problem, (held, weight, target), room, _ = context
    model, size = vector(len(point)), _linear_size(x, problem)
    gram, weights = matrix(size, size), room[:size]
    copy(model, point)
    step_up_factors(model, problem[0])
    value, squares = _deviance(x, model, problem, gram, weights)
    mean = weights[size - 1] if problem[4] else splat(0.0)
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
    problem, penalty, weights, wants_slopes = context
    shape, setup, work, shared, _, is_restricted = problem
    penalty[2][0] = setting
    found, ar_count = _at_point(x, point, context), shape[0] + shape[1]
    if wants_slopes:
        if len(weights) and not is_restricted:
            # The linear parameters are at their optimum, so holding them fixed does not change the
            # gradient. Each further evaluation then has to filter only one column, and not all of
            # them.
            copy(work[_ERRORS], x)
            for index in range(len(weights)):
                subtract(work[_ERRORS], weights[index], _column(x, problem, 1 + index))
            x, problem = work[_ERRORS], (shape, setup, work, shared[:0], False, False)
            context = problem, penalty, weights, wants_slopes
        # Near an AR unit root, rounding is too large for a forward difference.
        central_slopes(_value_at, x, point, context, model, slopes[1][:ar_count], True)
        forward_slopes(_value_at, x, point, context, model, slopes[1][ar_count:], found[0])
    return found


@kernel
def maximise_filtered(
    series: Blocks,
    searches: Table,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    differences: Block,
    workspace: Blocks,
    shared: Blocks,
    fit_mean: bool,
    is_restricted: bool,
    work: Blocks,
    held: int,
    weight: float,
    step_tol: float,
    decrease_tol: float,
    max_iter: int,
    abandon_ratio: float,
    stack: Block,
    outcomes: Table,
) -> None:
    """Find local maxima of the likelihood for seasonal models, missing values or regressors.

    The arguments are mostly those of `maximise_likelihood`. In a block of `series`, each series is
    followed by its own regressors. `stack` is workspace for one such block.
    """
    shape = p, seasonal_p, q, seasonal_q, period
    problem = shape, (differences, workspace), work, shared, fit_mean, is_restricted
    fill(work[_TREND], 1.0)
    divide(work[_TREND], differences, 0)
    weights = vector(_linear_size(stack, problem))
    context = problem, (held, weight, vector(1)), weights, max_iter > 0
    rule, columns = (shape, step_tol, decrease_tol, max_iter), len(stack) // len(work[0])
    minimise(
        _objective,
        context,
        QUASI_NEWTON,
        series,
        searches,
        rule,
        stack,
        outcomes,
        abandon_ratio,
        False,
        columns,
    )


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
    workspace: Blocks,
    shared: Blocks,
    fit_mean: bool,
    is_restricted: bool,
    work: Blocks,
    values: Blocks,
) -> None:
    """Fill `values` with the deviance and the sum of squares of each series under its model.

    They are followed by the estimated regression coefficients and mean, and by the rows of their
    covariance matrix for σ² = 1.
    """
    shape = p, seasonal_p, q, seasonal_q, period
    problem = shape, (differences, workspace), work, shared, fit_mean, is_restricted
    fill(work[_TREND], 1.0)
    divide(work[_TREND], differences, 0)
    size = _linear_size(series[0], problem)
    gram = matrix(size, size)
    for block in range(len(series)):
        stack, model, found = series[block], models[block], values[block]
        # Subtract the model's mean. A series with regressors has none to subtract.
        if len(stack) == len(work[0]):
            copy(work[_ERRORS], stack)
            stack = work[_ERRORS]
            subtract(stack, model[len(model) - 1], work[_TREND])
        found[0], found[1] = _deviance(stack, model, problem, gram, found[2 : 2 + size])
        invert(gram, found[2 + size :])
