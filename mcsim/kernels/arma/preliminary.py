"""Estimators and tests that need no search, because they are regressions or recursions.

Unless it says otherwise, an estimator fills `fits` with its AR polynomial, its MA polynomial and
then σ².
"""

import math

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, matrix, splat, sqrt, vector, where
from mcsim.kernels.math.elementary import INFINITY, copy, dot, log, maximum
from mcsim.kernels.math.lag_polynomials import lagged_products, levinson, multiply, step_up_once
from mcsim.kernels.math.linear_algebra import (
    add_equation,
    back_substitute,
    clear,
    factorise,
    solve,
    update_qr,
)


@kernel
def yule_walker(acov: Blocks, fits: Blocks) -> None:
    for block in range(len(acov)):
        p = len(fits[block]) - 1
        fits[block][p] = levinson(acov[block], fits[block][:p])


@kernel
def burg(series: Blocks, work: Blocks, fits: Blocks) -> None:
    """Burg's estimate of an autoregression.

    Each partial autocorrelation in turn minimises the sum of the squared forward and backward
    prediction errors.
    """
    for block in range(len(series)):
        n, fit, p = len(series[block]), fits[block], len(fits[block]) - 1
        copy(work[0], series[block])
        copy(work[1], series[block])
        fit[p] = dot(work[0], work[0]) / n
        for degree in range(p):
            forward, backward = work[0][degree + 1 :], work[1][: n - degree - 1]
            energy = dot(forward, forward) + dot(backward, backward)
            reflection = where(energy > 0.0, -2.0 * dot(forward, backward) / energy, 0.0)
            for t in range(len(forward)):
                ahead, behind = forward[t], backward[t]
                forward[t], backward[t] = ahead + reflection * behind, behind + reflection * ahead
            step_up_once(fit, degree, reflection)
            fit[p] = (1.0 - reflection * reflection) * energy / (2 * len(forward))


@kernel
def durbin(acov: Blocks, fits: Blocks) -> None:
    """Durbin's MA estimate: Yule-Walker for a long autoregression, then on its coefficients."""
    q = len(fits[0]) - 1
    long, products = vector(len(acov[0])), vector(q + 1)
    long[0] = 1.0
    for block in range(len(acov)):
        fits[block][q] = levinson(acov[block], long[1:])
        lagged_products(long, products, 1.0)
        levinson(products, fits[block][:q])


@inline
def _regressor(x: Block, shocks: Block, p: int, first: int, index: int) -> Block:
    source, lag = (x, index + 1) if index < p else (shocks, index - p + 1)
    return source[first - lag : len(x) - lag]


@kernel
def hannan_rissanen(series: Blocks, acov: Blocks, p: int, shocks: Block, fits: Blocks) -> None:
    """Regress x on its past and on the past residuals of a long autoregression."""
    size, long = len(fits[0]) - 1, vector(len(acov[0]) - 1)
    first = max(len(long) + size - p, p) if size > p else p
    gram, moments = matrix(size, size), vector(size)
    for block in range(len(series)):
        x, fit = series[block], fits[block]
        levinson(acov[block], long)
        multiply(shocks, x, long)
        for i in range(size):
            column = _regressor(x, shocks, p, first, i)
            fit[i] = moments[i] = dot(column, x[first:])
            for j in range(i + 1):
                gram[i][j] = dot(column, _regressor(x, shocks, p, first, j))
            # The diagonal is raised slightly, because the regressors can be collinear.
            gram[i][i] = gram[i][i] * (1.0 + 1e-12) + 1e-200
        factorise(gram, 0.0)
        solve(gram, fit[:size])
        fit[size] = abs(dot(x[first:], x[first:]) - dot(moments, fit)) / (len(x) - first)
        for i in range(p):
            fit[i] = -fit[i]


@kernel
def innovations(acov: Blocks, p: int, work: Blocks, fits: Blocks) -> None:
    """Take the last step of the innovations algorithm as the ψ weights, and match a model to them.

    The algorithm is the L D Lᵀ factorisation of the autocovariance matrix, which `work` holds.
    """
    steps, q = len(work) - 1, len(fits[0]) - 1 - p
    psi, equation, triangle = vector(steps + 1), vector(p + 1), matrix(p, p + 1)
    psi[0] = 1.0
    for block in range(len(acov)):
        fit = fits[block]
        for i in range(steps + 1):
            for j in range(i + 1):
                work[i][j] = acov[block][i - j]
        factorise(work, 0.0)
        for lag in range(1, steps + 1):
            psi[lag] = work[steps][steps - lag]
        clear(triangle)
        for lag in range(q + 1, q + p + 1):
            for j in range(p):
                equation[j] = psi[lag - 1 - j] if lag > j else splat(0.0)
            equation[p] = -psi[lag]
            add_equation(triangle, equation)
        back_substitute(triangle, fit[:p])
        multiply(fit[p : p + q], psi[: q + 1], fit[:p])
        fit[p + q] = work[steps][steps]


# The functions below regress a series on its own past, for least squares and the Dickey-Fuller
# test.


@kernel
def least_squares(series: Blocks, p: int, triangle: Blocks, columns: Blocks, fits: Blocks) -> None:
    """Regress x_t on p lags, and on a constant if `triangle`, the QR factor, has a row for one.

    `fits` gets the coefficients, the diagonal of (XᵀX)⁻¹, and the sum of squares. They are NaN if
    the regressors are collinear.
    """
    size, at_once = len(triangle) - 1, len(columns[0])
    inverse = vector(size)
    for block in range(len(series)):
        x, fit = series[block], fits[block]
        clear(triangle)
        for first in range(p, len(x), at_once):
            rows = min(at_once, len(x) - first)
            for t in range(rows):
                for j in range(size):
                    columns[j][t] = x[first + t - 1 - j] if j < p else splat(1.0)
                columns[size][t] = x[first + t]
            update_qr(triangle, columns, rows)
        back_substitute(triangle[:size], fit[:size])
        squares = triangle[size][size] * triangle[size][size]
        for i in range(size):
            total = splat(0.0)
            # This loop finds row i of the inverse of the triangular factor R.
            for j in range(i, size):
                value = splat(1.0 if j == i else 0.0)
                for k in range(i, j):
                    value -= inverse[k] * triangle[k][j]
                inverse[j] = value / triangle[j][j]
                total += inverse[j] * inverse[j]
            fit[size + i] = total
            squares = where(triangle[i][i] > 0.0, squares, math.nan)
        fit[2 * size] = squares


@routine
def _regress_differences(
    x: Block, terms: int, lags: Lanes, level_first: bool, triangle: Blocks, columns: Blocks
) -> None:
    """Regress Δx_t on the deterministic terms, on x_{t−1} and on lags of Δx.

    Each series has its own number of lags, and starts at the first t that has them all. If
    `level_first`, x_{t−1} comes before those lags, and otherwise after them.
    """
    size, at_once = len(triangle) - 1, len(columns[0])
    most = size - terms - 1
    level, first_lag = (terms, terms + 1) if level_first else (size - 1, terms)
    clear(triangle)
    for first in range(1, len(x), at_once):
        rows = min(at_once, len(x) - first)
        for row in range(rows):
            t = first + row
            used = lags < t
            for j in range(terms):
                columns[j][row] = where(used, t / len(x) if j else 1.0, 0.0)
            columns[level][row] = where(used, x[t - 1], 0.0)
            for j in range(most):
                step = x[t - 1 - j] - x[t - 2 - j] if t > j + 1 else splat(0.0)
                columns[first_lag + j][row] = where(used & (lags > j), step, 0.0)
            columns[size][row] = where(used, x[t] - x[t - 1], 0.0)
        update_qr(triangle, columns, rows)


@routine
def _best_lags(triangle: Blocks, terms: int, rows: int, penalty: float) -> Lanes:
    """The number of lags with the least information criterion.

    The last column of `triangle`, which is the R of a QR factorisation, gives the sum of squares of
    every nested regression.
    """
    size = len(triangle) - 1
    squares, least, best = splat(0.0), splat(INFINITY), splat(0.0)
    for j in range(size, terms, -1):
        squares += triangle[j][size] * triangle[j][size]
        lags = j - terms - 1
        criterion = rows * log(squares + 1e-20) + penalty * lags
        best, least = (
            where(criterion <= least, lags, best),
            where(criterion <= least, criterion, least),
        )
    return best


@kernel
def dickey_fuller(
    series: Blocks, terms: int, penalty: float, triangle: Blocks, columns: Blocks, tests: Blocks
) -> None:
    """The augmented Dickey-Fuller statistic, which is the t ratio of x_{t−1}, and the lags used.

    `terms` counts the constant and the trend. The number of lags follows from the size of
    `triangle`, the workspace for the QR factor. If there is a `penalty` for each lag, that is the
    greatest number, and an information criterion chooses among them.
    """
    size = len(triangle) - 1
    most = size - terms - 1
    for block in range(len(series)):
        x, lags = series[block], splat(most)
        if penalty > 0.0:
            _regress_differences(x, terms, lags, True, triangle, columns)
            lags = _best_lags(triangle, terms, len(x) - 1 - most, penalty)
        _regress_differences(x, terms, lags, False, triangle, columns)
        freedom = (len(x) - 2 - terms) - 2.0 * lags
        # The lower limit avoids dividing by zero when the regression fits exactly.
        residual_sd = maximum(triangle[size][size], 1e-10) / sqrt(freedom)
        tests[block][0], tests[block][1] = triangle[size - 1][size] / residual_sd, lags
