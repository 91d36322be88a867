"""What a batch of models implies: autocovariances, and the information in one observation."""

import math

from mcsim.kernels.compiler import kernel, routine
from mcsim.kernels.lanes import Block, Blocks, matrix, splat, vector, where
from mcsim.kernels.math.elementary import INFINITY, SUBNORMAL_GUARD, copy, dot, fill
from mcsim.kernels.math.lag_polynomials import (
    ar_autocovariances,
    divide,
    factors_of,
    filtered_autocovariances,
    product,
)
from mcsim.kernels.math.linear_algebra import factorise, solve


@kernel
def model_autocovariances(models: Blocks, p: int, acov: Blocks) -> None:
    """The autocovariances of each model for σ² = 1, or NaN if it is not stationary.

    The AR polynomial is in the first p rows.
    """
    pure = vector(len(acov[0]) + len(models[0]) - p)
    for block in range(len(models)):
        stationary = ar_autocovariances(models[block][:p], pure)
        for lag in range(len(pure)):
            pure[lag] = where(stationary, pure[lag], math.nan)
        filtered_autocovariances(pure, models[block][p:], acov[block])


@routine
def information_of(model: Block, p: int, largest_variance: float, information: Blocks) -> None:
    """The asymptotic information for (φ, θ); NaN on the boundary.

    It is the covariance of lags of a / φ(B) and a / θ(B). Both are filters of the autoregression
    a / (φ(B) θ(B)), so they follow from its autocovariances. Rounding errors are in proportion to
    its variance, and the result is also NaN if that exceeds `largest_variance`.
    """
    size, ar, ma = len(model), model[:p], model[p:]
    joint, acov, filters = vector(size), vector(size + 1), matrix(size, size)
    product(joint, ar, ma)
    is_valid = ar_autocovariances(joint, acov) & (acov[0] <= largest_variance)
    for i in range(size):
        lag, other = (i, ma) if i < p else (i - p, ar)
        filters[i][lag] = 1.0
        copy(filters[i][lag + 1 : lag + 1 + len(other)], other)
    for j in range(size):
        for a in range(size):
            total = splat(0.0)
            for b in range(size):
                total += acov[abs(a - b)] * filters[j][b]
            joint[a] = total
        for i in range(j + 1):
            information[i][j] = information[j][i] = where(
                is_valid, dot(filters[i], joint), math.nan
            )


@kernel
def expected_information(models: Blocks, p: int, information: Blocks) -> None:
    """Compute each model's asymptotic information matrix, and store it row after row."""
    size = len(models[0])
    square = matrix(size, size)
    for block in range(len(models)):
        information_of(models[block], p, INFINITY, square)
        for i in range(size):
            copy(information[block][i * size : (i + 1) * size], square[i])


@routine
def _impulse_response(polynomial: Block, out: Block) -> None:
    fill(out, SUBNORMAL_GUARD)
    out[0] = 1.0
    divide(out, polynomial, 0)


@kernel
def cross_information(
    models: Blocks,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    work: Blocks,
    information: Blocks,
) -> None:
    """The information between (φ, θ) in the rows and (Φ, Θ) in the columns, flattened by rows.

    It is the covariance of a lag of a / φ(B) or a / θ(B) with one of a / Φ(Bˢ) or a / Θ(Bˢ), summed
    over as many weights as `work` has room for.
    """
    regular, seasonal = work[0], work[1][: len(work[1]) // period]
    for block in range(len(models)):
        ar, sar, ma, sma = factors_of(models[block], (p, seasonal_p, q, seasonal_q, period))
        for i in range(p + q):
            if i in (0, p):
                _impulse_response(ar if i < p else ma, regular)
            lag = i + 1 if i < p else i - p + 1
            for j in range(seasonal_p + seasonal_q):
                _impulse_response(sar if j < seasonal_p else sma, seasonal)
                seasons, total = j + 1 if j < seasonal_p else j - seasonal_p + 1, splat(0.0)
                for k in range(len(seasonal) - seasons):
                    if (k + seasons) * period >= lag:
                        total += seasonal[k] * regular[(k + seasons) * period - lag]
                information[block][i * (seasonal_p + seasonal_q) + j] = total


@kernel
def invert_information(information: Blocks, size: int) -> None:
    """Invert flattened symmetric matrices in place; NaN where one is not positive definite."""
    factors = matrix(size, size)
    for block in range(len(information)):
        flat = information[block]
        for i in range(size):
            copy(factors[i], flat[i * size :])
        definite = factorise(factors, 1e-13)
        for i in range(size):
            row = flat[i * size : (i + 1) * size]
            for j in range(size):
                row[j] = where(definite, 1.0 if i == j else 0.0, math.nan)
            solve(factors, row)
