"""Estimators with no search: regressions and recursions on the autocovariances.

Each fills `fits` with its polynomials, AR first, and then σ².
"""

from mcsim.kernels.algebra.elementary import copy, dot
from mcsim.kernels.algebra.ladder import climb, levinson
from mcsim.kernels.algebra.linear import add_equation, back_substitute, clear, factorise, solve
from mcsim.kernels.algebra.recursions import lagged_products, multiply
from mcsim.kernels.compiler import inline, kernel
from mcsim.kernels.lanes import Block, Blocks, matrix, splat, vector, where


@kernel
def yule_walker(acov: Blocks, fits: Blocks) -> None:
    for block in range(len(acov)):
        p = len(fits[block]) - 1
        fits[block][p] = levinson(acov[block], fits[block][:p])


@kernel
def burg(series: Blocks, work: Blocks, fits: Blocks) -> None:
    """Each reflection minimises the forward and backward prediction errors together."""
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
            climb(fit, degree, reflection)
            fit[p] = (1.0 - reflection * reflection) * energy / (2 * len(forward))


@kernel
def durbin(acov: Blocks, fits: Blocks) -> None:
    """Yule-Walker twice: a long autoregression, and then one on its coefficients."""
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
            gram[i][i] = gram[i][i] * (1.0 + 1e-12) + 1e-200  # regressors can be collinear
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
