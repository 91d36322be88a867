"""Regressions of a series on its own past: least squares, and the Dickey-Fuller test."""

import math

from mcsim.kernels.algebra.elementary import INFINITY, log, maximum
from mcsim.kernels.algebra.linear import back_substitute, clear
from mcsim.kernels.algebra.regression import absorb
from mcsim.kernels.compiler import kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, splat, sqrt, vector, where


@kernel
def least_squares(series: Blocks, p: int, triangle: Blocks, columns: Blocks, fits: Blocks) -> None:
    """Regress x_t on p lags, and on a constant if the triangle has room for one.

    `fits` gets the coefficients, the diagonal of (XᵀX)⁻¹, and the sum of squares: NaN if the
    regressors are collinear.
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
            absorb(triangle, columns, rows)
        back_substitute(triangle[:size], fit[:size])
        squares = triangle[size][size] * triangle[size][size]
        for i in range(size):
            total = splat(0.0)
            for j in range(i, size):  # row i of R⁻¹
                value = splat(1.0 if j == i else 0.0)
                for k in range(i, j):
                    value -= inverse[k] * triangle[k][j]
                inverse[j] = value / triangle[j][j]
                total += inverse[j] * inverse[j]
            fit[size + i] = total
            squares = where(triangle[i][i] > 0.0, squares, math.nan)
        fit[2 * size] = squares


@routine
def _regress_steps(
    x: Block, terms: int, lags: Lanes, level_first: bool, triangle: Blocks, columns: Blocks
) -> None:
    """Δx_t on the terms, x_{t−1} and each lane's own number of lags of Δx, from the first t that
    has them all. x_{t−1} comes before those lags or after them."""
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
        absorb(triangle, columns, rows)


@routine
def _best_lags(triangle: Blocks, terms: int, rows: int, penalty: float) -> Lanes:
    """The last column of R gives the sum of squares of every nested regression."""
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
    """The t ratio of x_{t−1}, and the lags. `terms` counts the constant and the trend.

    The triangle's size sets the lags, or with a penalty for each the most that may be chosen.
    """
    size = len(triangle) - 1
    most = size - terms - 1
    for block in range(len(series)):
        x, lags = series[block], splat(most)
        if penalty > 0.0:
            _regress_steps(x, terms, lags, True, triangle, columns)
            lags = _best_lags(triangle, terms, len(x) - 1 - most, penalty)
        _regress_steps(x, terms, lags, False, triangle, columns)
        freedom = (len(x) - 2 - terms) - 2.0 * lags
        noise = maximum(triangle[size][size], 1e-10) / sqrt(
            freedom
        )  # a series may be exactly linear
        tests[block][0], tests[block][1] = triangle[size - 1][size] / noise, lags
