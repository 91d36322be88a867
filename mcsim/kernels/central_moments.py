"""Central moments of long runs of numbers, for the measures of a study."""

from mcsim.kernels.compiler import kernel
from mcsim.kernels.lanes import WIDTH, Blocks, Numbers, Table, by_lane, splat, vector, where

# A record: how many values, their mean, sums of powers about it, and counts beyond ±margin.
COUNT, MEAN, M2, M3, M4, BELOW, ABOVE = range(7)
RECORD_SIZE = 7


@kernel
def describe(runs: Blocks, margins: Numbers, records: Table) -> None:
    """One record for each run, by two passes, leaving out NaN. A run fills all the lanes."""
    partial = vector(RECORD_SIZE)
    cells = by_lane(partial)
    for index in range(len(runs)):
        run, record, margin = runs[index], records[index], margins[index]
        count = total = below = above = m2 = m3 = m4 = splat(0.0)
        for t in range(len(run)):
            present = run[t] == run[t]
            count, total = where(present, count + 1.0, count), where(present, total + run[t], total)
            below = where(run[t] < -margin, below + 1.0, below)
            above = where(run[t] > margin, above + 1.0, above)
        partial[COUNT], partial[MEAN], partial[BELOW], partial[ABOVE] = count, total, below, above
        for field in (COUNT, MEAN, BELOW, ABOVE):
            record[field] = 0.0
            for lane in range(WIDTH):
                record[field] += cells[field][lane]
        mean = record[MEAN] = record[MEAN] / max(record[COUNT], 1.0)
        for t in range(len(run)):
            gap = where(run[t] == run[t], run[t] - mean, 0.0)
            square = gap * gap
            m2, m3, m4 = m2 + square, m3 + square * gap, m4 + square * square
        partial[M2], partial[M3], partial[M4] = m2, m3, m4
        for field in (M2, M3, M4):
            record[field] = 0.0
            for lane in range(WIDTH):
                record[field] += cells[field][lane]
