"""What a batch of models implies: autocovariances, and the information in one observation."""

import math

from mcsim.kernels.algebra.elementary import copy
from mcsim.kernels.algebra.ladder import ar_autocovariances, filtered_autocovariances
from mcsim.kernels.algebra.linear import factorise, solve
from mcsim.kernels.algebra.recursions import product
from mcsim.kernels.compiler import kernel
from mcsim.kernels.lanes import Blocks, matrix, splat, vector, where


@kernel
def model_autocovariances(models: Blocks, p: int, acov: Blocks) -> None:
    """For unit σ², with the AR polynomial in the first p rows; NaN if that is not stationary."""
    pure = vector(len(acov[0]) + len(models[0]) - p)
    for block in range(len(models)):
        stationary = ar_autocovariances(models[block][:p], pure)
        for lag in range(len(pure)):
            pure[lag] = where(stationary, pure[lag], math.nan)
        filtered_autocovariances(pure, models[block][p:], acov[block])


@kernel
def expected_information(models: Blocks, p: int, information: Blocks) -> None:
    """The asymptotic information for (φ, θ), a matrix flattened by rows; NaN on the boundary.

    It is the covariance of lags of a / φ(B) and a / θ(B). Both are filters of the autoregression
    a / (φ(B) θ(B)), so they follow from its autocovariances.
    """
    size = len(models[0])
    q, joint, acov, filters = size - p, vector(size), vector(size + 1), matrix(size, size)
    for block in range(len(models)):
        ar, ma = models[block][:p], models[block][p:]
        product(joint, ar, ma)
        inside = ar_autocovariances(joint, acov)
        for i in range(size):
            lag, other = (i, ma) if i < p else (i - p, ar)
            filters[i][lag] = 1.0
            copy(filters[i][lag + 1 : lag + 1 + (q if i < p else p)], other)
        for j in range(size):
            for a in range(size):
                joint[a] = 0.0
                for b in range(size):
                    joint[a] += acov[abs(a - b)] * filters[j][b]
            for i in range(size):
                total = splat(0.0)
                for a in range(size):
                    total += filters[i][a] * joint[a]
                information[block][i * size + j] = where(inside, total, math.nan)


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
