"""Least squares on a few regressors, for the linear part of a regression with ARMA errors.

The regressors are made orthonormal once, before any model is fitted. Generalised least squares for
a model is then ordinary least squares on the whitened columns, and its normal equations are no
worse conditioned than the model's own covariance, however nearly collinear the regressors were.
"""

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Mask, any_lane, matrix, splat, sqrt, where
from mcsim.kernels.math.elementary import INFINITY, dot, every_lane, fill, log, maximum
from mcsim.kernels.math.linear_algebra import clear, factorise, solve

# A regressor is collinear with the earlier ones if they leave less than this share of its length.
COLLINEAR = 1e-10


@inline
def _largest(x: Block) -> Lanes:
    largest = splat(0.0)
    for t in range(len(x)):
        largest = maximum(abs(x[t]), largest)
    return largest


@inline
def _multiply(x: Block, factor: Lanes) -> None:
    for t in range(len(x)):
        x[t] *= factor


@inline
def subtract(x: Block, weight: Lanes, other: Block) -> None:
    """Subtract weight × other from x, in place."""
    for t in range(len(x)):
        x[t] -= weight * other[t]


@routine
def _orthonormalise(columns: Block, n: int, transform: Blocks) -> Mask:
    """Make the columns orthogonal, each with a mean square of 1, by modified Gram-Schmidt. Returns
    which series have columns of full rank.

    Row j of `transform` gets the weights that make the new column j from the old columns.
    """
    is_full_rank = every_lane()
    clear(transform)
    for j in range(len(transform)):
        column, weights = columns[j * n : (j + 1) * n], transform[j]
        # Each column is first divided by its largest value, so that no square overflows.
        weights[j] = 1.0 / _largest(column)
        _multiply(column, weights[j])
        before = dot(column, column)
        for i in range(j):
            earlier = columns[i * n : (i + 1) * n]
            projection = dot(earlier, column) * (1.0 / n)
            subtract(column, projection, earlier)
            subtract(weights, projection, transform[i])
        after = dot(column, column)
        is_full_rank &= after > COLLINEAR**2 * before
        _multiply(column, sqrt(n / after))
        _multiply(weights, sqrt(n / after))
    return is_full_rank


@inline
def _make_harmless(x: Block, is_usable: Mask, place: int) -> None:
    """For each series that cannot be fitted, replace the column x by a unit vector, so that later
    arithmetic stays finite."""
    for t in range(len(x) if any_lane(~is_usable) else 0):
        x[t] = where(is_usable, x[t], 1.0 if t == place else 0.0)


@kernel
def ordinary_least_squares(stacks: Blocks, shared: Block, size: int, reports: Blocks) -> None:
    """Regress each series on `size` regressors, which are `shared` or else follow it in `stacks`.

    The regressors become orthonormal, and the series becomes its residuals, scaled into [−1, 1].
    `reports` gets that scale, the coefficients of the new regressors, and the matrix that makes
    them from the old ones. If the regressors are collinear or fit exactly, the scale is 0, and the
    data are replaced by values that are safe to compute with.
    """
    transform, is_full_rank = matrix(size, size), every_lane()
    n = len(shared) // size if len(shared) else len(stacks[0]) // (size + 1)
    for block in range(len(stacks)):
        x, report = stacks[block][:n], reports[block]
        columns = shared if len(shared) else stacks[block][n:]
        if block == 0 or not len(shared):
            is_full_rank = _orthonormalise(columns, n, transform)
        for j in range(size):
            column = columns[j * n : (j + 1) * n]
            _make_harmless(column, is_full_rank, 1 + j)
            report[1 + j] = dot(column, x) * (1.0 / n)
            subtract(x, report[1 + j], column)
            for i in range(size):
                report[1 + size * (j + 1) + i] = transform[j][i]
        scale = _largest(x)
        is_usable = is_full_rank & (scale > 0.0) & (dot(x, x) < INFINITY)
        report[0] = where(is_usable, scale, 0.0)
        _multiply(x, 1.0 / scale)
        _make_harmless(x, is_usable, 0)


@inline
def _products(x: Block, columns: Blocks, n: int, products: Block) -> None:
    """The inner products of x with the first len(products) columns, four at a time for speed."""
    last = len(products) - 1
    for first in range(0, len(products), 4):
        second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
        a, b, c, d = columns[first], columns[second], columns[third], columns[fourth]
        with_a = with_b = with_c = with_d = splat(0.0)
        for t in range(n):
            with_a, with_b = with_a + x[t] * a[t], with_b + x[t] * b[t]
            with_c, with_d = with_c + x[t] * c[t], with_d + x[t] * d[t]
        products[first], products[second] = with_a, with_b
        products[third], products[fourth] = with_c, with_d


@routine
def regress(columns: Blocks, n: int, gram: Blocks, weights: Block) -> Lanes:
    """Regress the first n values of the first column on the others, and return the sum of squares.

    The first column becomes the residuals, `weights` the coefficients, and `gram` the factors of
    the others' Gram matrix. The sum is of the residuals themselves, since the difference of two
    sums would be too rough for a numerical derivative.
    """
    x, regressors = columns[0], columns[1:]
    for i in range(len(regressors)):
        _products(regressors[i], regressors, n, gram[i][: i + 1])
    _products(x, regressors, n, weights)
    factorise(gram, 0.0)
    solve(gram, weights)
    squares = splat(0.0)
    for t in range(n):
        residual = x[t]
        for j in range(len(weights)):
            residual -= weights[j] * regressors[j][t]
        x[t] = residual
        squares += residual * residual
    return squares


@inline
def log_determinant_of(gram: Blocks) -> Lanes:
    """The log determinant of a matrix that has been factorised, or infinity if it is singular."""
    total = splat(0.0)
    for j in range(len(gram)):
        total += where(gram[j][j] > 0.0, log(gram[j][j]), INFINITY)
    return total


@routine
def invert(gram: Blocks, inverse: Block) -> None:
    """The rows of the inverse of a matrix that has been factorised, one after another."""
    size = len(gram)
    fill(inverse, 0.0)
    for j in range(size):
        inverse[j * size + j] = 1.0
        solve(gram, inverse[j * size : (j + 1) * size])
