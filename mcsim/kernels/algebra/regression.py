"""Least squares in each lane, by Householder's QR factorisation, a few rows at a time."""

from mcsim.kernels.algebra.elementary import dot
from mcsim.kernels.compiler import routine
from mcsim.kernels.lanes import Blocks, any_lane, sqrt, where

ROWS_AT_ONCE = 128  # so that the columns stay in the cache, however long the series
# For values of about 1, a regressor with less than this square left is collinear with the earlier.
_COLLINEAR = 1e-25


@routine
def absorb(triangle: Blocks, columns: Blocks, rows: int) -> None:
    """Take the first rows of the columns, the response last, into the triangle R of those before.

    The columns are spoilt. A collinear regressor keeps a row of zeros, as if it were left out.
    """
    size = len(triangle)
    for j in range(size):
        column, row = columns[j][:rows], triangle[j]
        square = row[j] * row[j] + dot(column, column)
        counts = square > (_COLLINEAR * rows if j + 1 < size else 0.0)
        counts |= row[j] > 0.0
        if not any_lane(counts):
            continue
        norm = sqrt(square)
        head = row[j] + norm
        factor = where(counts, 1.0 / (norm * head), 0.0)
        for k in range(j + 1, size):
            other = columns[k]
            weight = factor * (head * row[k] + dot(column, other))
            row[k] = weight * head - row[k]
            for t in range(rows):
                other[t] -= weight * column[t]
        row[j] = where(counts, norm, 0.0)
