"""Means and central moments over replications, from which bias, RMSE and the like are computed."""

import math

from mcsim.kernels.codes import (
    ABOVE,
    ABSOLUTE,
    ABSOLUTE_GAP,
    BELOW,
    CONSTANT,
    COUNT,
    DISTANCE,
    EQUALS,
    FIRST,
    FORMULA,
    LACKING,
    M2,
    M3,
    M4,
    MEAN,
    MULTIPLE,
    RECORD_SIZE,
    SECOND,
    SQUARE,
    SQUARED_GAP,
    STRADDLE,
    VALUE,
)
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import WIDTH, Block, Blocks, Numbers, Table, by_lane, splat, vector, where


@inline
def _apply(formula: float, first: Block, second: Block, constant: float, terms: Block) -> None:
    for t in range(len(terms)):
        a, b = first[t], second[t]
        if formula == VALUE:
            terms[t] = a
        elif formula == ABSOLUTE:
            terms[t] = abs(a)
        elif formula == SQUARE:
            terms[t] = a * a
        elif formula == ABSOLUTE_GAP:
            terms[t] = abs(a) - abs(b)
        elif formula == SQUARED_GAP:
            terms[t] = (abs(a) + abs(b)) * (abs(a) - abs(b))
        elif formula == MULTIPLE:
            terms[t] = constant * a
        elif formula == DISTANCE:
            terms[t] = b - a
        else:
            if formula == STRADDLE:
                holds = (a <= 0.0) & (b >= 0.0)
            elif formula == LACKING:
                holds = b != b
            else:
                holds = a == constant if formula == EQUALS else abs(a) <= constant * b
            terms[t] = where(a == a, where(holds, 1.0, 0.0), math.nan)


@inline
def _add_lanes(partial: Block, field: int, record: Numbers) -> None:
    record[field] = 0.0
    for lane in range(WIDTH):
        record[field] += by_lane(partial)[field][lane]


@routine
def _describe(terms: Block, margin: float, record: Numbers) -> None:
    """Fill `record` with the count, mean and central moments of these values, ignoring NaN.

    It also counts the values that are below −margin and above +margin.
    """
    partial = vector(RECORD_SIZE)
    count = total = below = above = m2 = m3 = m4 = splat(0.0)
    for t in range(len(terms)):
        present = terms[t] == terms[t]
        count, total = where(present, count + 1.0, count), where(present, total + terms[t], total)
        below = where(terms[t] < -margin, below + 1.0, below)
        above = where(terms[t] > margin, above + 1.0, above)
    partial[COUNT], partial[MEAN], partial[BELOW], partial[ABOVE] = count, total, below, above
    for field in (COUNT, MEAN, BELOW, ABOVE):
        _add_lanes(partial, field, record)
    mean = record[MEAN] = record[MEAN] / max(record[COUNT], 1.0)
    for t in range(len(terms)):
        gap = where(terms[t] == terms[t], terms[t] - mean, 0.0)
        square = gap * gap
        m2, m3, m4 = m2 + square, m3 + square * gap, m4 + square * square
    partial[M2], partial[M3], partial[M4] = m2, m3, m4
    for field in (M2, M3, M4):
        _add_lanes(partial, field, record)


@routine
def _merge(a: Numbers, b: Numbers) -> None:
    """Update the count, mean and central moments in `a` to include the sample that `b` describes.

    The updates are from Pébay (2008), "Formulas for robust, one-pass parallel computation of
    covariances and arbitrary-order statistical moments".
    """
    if a[COUNT] == 0.0 or b[COUNT] == 0.0:
        for field in range(RECORD_SIZE):
            a[field] += b[field]
        return
    total = a[COUNT] + b[COUNT]
    left, right, gap = a[COUNT] / total, b[COUNT] / total, b[MEAN] - a[MEAN]
    spread = gap * gap * total * left * right
    a[M4] += b[M4] + gap * (
        gap * spread * (1.0 - 3.0 * left * right)
        + 6.0 * gap * (left * left * b[M2] + right * right * a[M2])
        + 4.0 * (left * b[M3] - right * a[M3])
    )
    a[M3] += b[M3] + gap * (spread * (left - right) + 3.0 * (left * b[M2] - right * a[M2]))
    a[M2] += b[M2] + spread
    # An infinite mean stays infinite, where the usual update would give ∞ − ∞.
    a[MEAN] = a[MEAN] + b[MEAN] if abs(a[MEAN]) == math.inf else a[MEAN] + gap * right
    a[COUNT] = total
    a[BELOW], a[ABOVE] = a[BELOW] + b[BELOW], a[ABOVE] + b[ABOVE]


@kernel
def merge(earlier: Table, later: Table) -> None:
    """Pool each row of moments in `later` into the matching row of `earlier`."""
    for index in range(len(earlier)):
        _merge(earlier[index], later[index])


@kernel
def describe(
    runs: Blocks, recipes: Table, margins: Table, terms: Block, leaves: Table, records: Table
) -> None:
    """Compute the count, mean and central moments of several quantities in each cell of a study.

    Each row of `recipes` defines a quantity, such as a squared error, by a formula and two columns.
    Each item of `runs` holds one column's replications for one cell, and they are ordered by column
    and then by cell. `margins` has a row for each cell. The replications are summarised in chunks,
    which are then pooled in pairs, as in a binary tree. `terms` is workspace for one chunk, and
    `leaves` for the moments of all the chunks.
    """
    cells = len(margins)
    for cell in range(cells):
        for index in range(len(recipes)):
            recipe = recipes[index]
            for leaf in range(len(leaves)):
                start, stop = leaf * len(terms), (leaf + 1) * len(terms)
                first = runs[int(recipe[FIRST]) * cells + cell][start:stop]
                second = runs[int(recipe[SECOND]) * cells + cell][start:stop]
                _apply(recipe[FORMULA], first, second, recipe[CONSTANT], terms[: len(first)])
                _describe(terms[: len(first)], margins[cell][index], leaves[leaf])
            reach = 1
            while reach < len(leaves):
                for leaf in range(0, len(leaves) - reach, 2 * reach):
                    _merge(leaves[leaf], leaves[leaf + reach])
                reach *= 2
            for field in range(RECORD_SIZE):
                records[cell * len(recipes) + index][field] = leaves[0][field]
