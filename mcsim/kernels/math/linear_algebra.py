"""Small linear systems and least-squares regressions, solved for several series at once.

Symmetric systems are solved by the L D Lᵀ factorisation, and regressions by Givens rotations or
Householder reflections. Nothing here pivots, because all the series must take the same steps.
"""

from mcsim.kernels.compiler import inline, routine
from mcsim.kernels.lanes import Block, Blocks, Mask, any_lane, sqrt, where
from mcsim.kernels.math.elementary import dot, every_lane, fill


@inline
def clear(a: Blocks) -> None:
    for i in range(len(a)):
        fill(a[i], 0.0)


@routine
def factorise(a: Blocks, slack: float) -> Mask:
    """Factorise a symmetric matrix as L D Lᵀ, in its lower triangle, with D on the diagonal.

    Returns, for each matrix, whether every element of D exceeds `slack` times the diagonal element
    that it replaced.
    """
    definite = every_lane()
    for i in range(len(a)):
        row, pivot = a[i], a[i][i]
        for j in range(i):
            for k in range(j):
                row[j] -= row[k] * a[j][k]
        for j in range(i):
            scaled = row[j]
            row[j] = scaled / a[j][j]
            pivot -= scaled * row[j]
        definite &= pivot > slack * abs(row[i])
        row[i] = pivot
    return definite


@inline
def solve_transposed(factors: Blocks, b: Block) -> None:
    """Replace b by L⁻ᵀ b, where L is from the first len(b) rows of an L D Lᵀ factorisation."""
    for i in range(len(b) - 1, 0, -1):
        for j in range(i):
            b[j] -= factors[i][j] * b[i]


@routine
def solve(factors: Blocks, b: Block) -> None:
    """Solve A x = b and store x in b. `factors` is the matrix A after `factorise`."""
    for i in range(len(b)):
        for j in range(i):
            b[i] -= factors[i][j] * b[j]
    for i in range(len(b)):
        b[i] /= factors[i][i]
    solve_transposed(factors, b)


@routine
def add_equation(triangle: Blocks, equation: Block) -> None:
    """Add one observation to a least-squares problem, by Givens rotations of its QR factor.

    `equation` holds the regressors and then the response.
    """
    for i in range(len(triangle)):
        row = triangle[i]
        norm = sqrt(row[i] * row[i] + equation[i] * equation[i])
        inverse = 1.0 / norm
        cosine = where(norm > 0.0, row[i] * inverse, 1.0)
        sine = where(norm > 0.0, equation[i] * inverse, 0.0)
        for j in range(i, len(equation)):
            upper, lower = row[j], equation[j]
            row[j], equation[j] = cosine * upper + sine * lower, cosine * lower - sine * upper


@routine
def back_substitute(triangle: Blocks, solution: Block) -> None:
    """Solve the equations added so far by least squares. An undetermined unknown is set to 0."""
    size = len(triangle)
    for i in range(size - 1, -1, -1):
        value = triangle[i][size]
        for j in range(i + 1, size):
            value -= triangle[i][j] * solution[j]
        solution[i] = where(abs(triangle[i][i]) < 1e-14, 0.0, value / triangle[i][i])


# A regression is updated with this many rows at a time, so that they stay in the processor's cache
# however long the series is.
ROWS_AT_ONCE = 128
# With data of about unit size, a regressor is collinear with the earlier ones if its mean square
# after projection on them is below this.
_COLLINEAR = 1e-25


@routine
def update_qr(triangle: Blocks, columns: Blocks, rows: int) -> None:
    """Update the QR factor R with the first `rows` rows of the columns, by Householder's method.

    The response is the last column, and the columns are overwritten. A collinear regressor keeps a
    row of zeros, as if it were left out.
    """
    size = len(triangle)
    for j in range(size):
        column, row = columns[j][:rows], triangle[j]
        square = row[j] * row[j] + dot(column, column)
        is_independent = square > (_COLLINEAR * rows if j + 1 < size else 0.0)
        is_independent |= row[j] > 0.0
        if not any_lane(is_independent):
            continue
        norm = sqrt(square)
        head = row[j] + norm
        factor = where(is_independent, 1.0 / (norm * head), 0.0)
        for k in range(j + 1, size):
            other = columns[k]
            weight = factor * (head * row[k] + dot(column, other))
            row[k] = weight * head - row[k]
            for t in range(rows):
                other[t] -= weight * column[t]
        row[j] = where(is_independent, norm, 0.0)
