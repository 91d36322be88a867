"""Central moments of the terms that a study's measures are made of."""

import math

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    WIDTH,
    Block,
    Blocks,
    Lanes,
    Numbers,
    Table,
    by_lane,
    splat,
    vector,
    where,
)

# A record: how many terms, their mean, sums of powers about it, and counts beyond ±margin.
COUNT, MEAN, M2, M3, M4, BELOW, ABOVE = range(7)
RECORD_SIZE = 7

# A recipe: what to make of the runs of values a and b, with a centre c.
FORMULA, FIRST, SECOND, CENTRE, MARGIN = range(5)
ERROR = 0  # a − c
ABSOLUTE = 1  # |a − c|
EQUALS = 2  # whether a = c
COVERED = 3  # whether |a − c| is within 1.96 b
ABSOLUTE_GAP = 4  # |a − c| − |b − c|
SQUARED_GAP = 5  # (a − c)² − (b − c)²

_NORMAL_95 = 1.959963984540054


@inline
def _term(formula: float, a: Lanes, b: Lanes, centre: float) -> Lanes:
    if formula == ERROR:
        return a - centre
    ours, theirs = abs(a - centre), abs(b - centre)
    if formula == ABSOLUTE:
        return ours
    if formula == ABSOLUTE_GAP:
        return ours - theirs
    if formula == SQUARED_GAP:
        return (ours + theirs) * (ours - theirs)
    holds = ours <= (splat(0.0) if formula == EQUALS else _NORMAL_95 * b)
    return where(a == a, where(holds, 1.0, 0.0), math.nan)


@inline
def _add_lanes(partial: Block, field: int, record: Numbers) -> None:
    record[field] = 0.0
    for lane in range(WIDTH):
        record[field] += by_lane(partial)[field][lane]


@routine
def _describe(terms: Block, margin: float, record: Numbers) -> None:
    """By two passes, leaving out NaN."""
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
    """a ← the record of both, by the updates in Pébay, "Formulas for robust, one-pass parallel
    computation of covariances and arbitrary-order statistical moments"."""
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
    a[COUNT], a[MEAN] = total, a[MEAN] + gap * right
    a[BELOW], a[ABOVE] = a[BELOW] + b[BELOW], a[ABOVE] + b[ABOVE]


@kernel
def merge(earlier: Table, later: Table) -> None:
    """Each record of `earlier` takes in that of `later`."""
    for index in range(len(earlier)):
        _merge(earlier[index], later[index])


@kernel
def describe(runs: Blocks, recipes: Table, terms: Block, leaves: Table, records: Table) -> None:
    """One record for each recipe. A run fills all the lanes.

    It is described a leaf at a time, and the leaves are merged in pairs, as in a binary tree.
    `terms` is room for one leaf, and `leaves` for the records of all.
    """
    for index in range(len(recipes)):
        recipe = recipes[index]
        formula, centre = recipe[FORMULA], recipe[CENTRE]
        for leaf in range(len(leaves)):
            start, stop = leaf * len(terms), (leaf + 1) * len(terms)
            first = runs[int(recipe[FIRST])][start:stop]
            second = runs[int(recipe[SECOND])][start:stop]
            for t in range(len(first)):
                terms[t] = _term(formula, first[t], second[t], centre)
            _describe(terms[: len(first)], recipe[MARGIN], leaves[leaf])
        reach = 1
        while reach < len(leaves):
            for leaf in range(0, len(leaves) - reach, 2 * reach):
                _merge(leaves[leaf], leaves[leaf + reach])
            reach *= 2
        for field in range(RECORD_SIZE):
            records[index][field] = leaves[0][field]
