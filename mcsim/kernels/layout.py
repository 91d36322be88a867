"""Converting a batch of series between NumPy's layout, with a row for each series, and that of
compiled code, in which blocks of WIDTH series lie side by side."""

import math

import numpy as np
from numpy.typing import NDArray

from mcsim.kernels.compiler import inline, kernel
from mcsim.kernels.compiler.interface import address_of
from mcsim.kernels.lanes import (
    WIDTH,
    Block,
    Blocks,
    Lanes,
    Table,
    any_lane,
    by_lane,
    column,
    prefetch,
    splat,
    two_columns,
    where,
)
from mcsim.kernels.math.elementary import INFINITY, maximum, minimum

Array = NDArray[np.float64]

# The rows in which a kernel reports the centre and the scale by which it standardised each series.
CENTRE, SCALE = range(2)
_WHOLE_LANES = np.dtype((np.void, 8 * WIDTH))
# This is the number of doubles in one line of the processor's cache.
_LINE = 8

# glibc returns freed memory to the system, and must then fault it in again page by page. It stops
# doing so once a large block has been freed, so we allocate and free one here. The block is never
# touched, so this costs nothing.
np.empty(31 << 20, np.uint8)


def empty_lanes(*shape: int) -> Array:
    """Allocate an array of shape (*shape, WIDTH), aligned with the lines of the processor's
    cache."""
    memory = np.empty(math.prod(shape) * WIDTH + _LINE)
    return np.ndarray((*shape, WIDTH), np.float64, memory, -address_of(memory) % 64)


def blocks_for(count: int) -> int:
    return -(-count // WIDTH)


def to_lanes(rows: Array) -> Array:
    """Rearrange series from the shape (count, length) to (blocks, length, WIDTH), in which each
    block has WIDTH series side by side.

    If the last block is not full, it is padded with copies of the last series.
    """
    blocks = empty_lanes(blocks_for(len(rows)), rows.shape[1])
    if len(rows) == 1:
        blocks[0] = rows.T
    elif rows.shape[1] == 1 and len(rows):
        lanes = blocks.reshape(-1, 1)
        lanes[: len(rows)], lanes[len(rows) :] = rows, rows[-1]
    else:
        _transpose(np.ascontiguousarray(rows, dtype=np.float64), blocks)
    return blocks


def swapped(blocks: Array) -> Array:
    """Exchange two axes, from (…, a, b, WIDTH) to (…, b, a, WIDTH).

    Each group of WIDTH numbers is moved as one item, which NumPy does far more quickly.
    """
    if 1 in blocks.shape[-3:-1]:
        return np.ascontiguousarray(blocks.swapaxes(-3, -2))
    whole = blocks.view(_WHOLE_LANES).swapaxes(-3, -2)
    return np.ascontiguousarray(whole).view(np.float64)


def from_lanes(blocks: Array, count: int) -> Array:
    """Rearrange an array of shape (blocks, length, WIDTH) into a row for each of the first `count`
    series. Each column of the result is contiguous."""
    if len(blocks) == 1:
        return blocks[0, :, :count].T
    return swapped(blocks).reshape(blocks.shape[1], len(blocks) * WIDTH)[:, :count].T


def by_kind(results: Array, count: int) -> Array:
    """View a kernel's results, (quantities, blocks, WIDTH), as an array (quantities, count).

    Unlike `from_lanes`, this copies nothing.
    """
    return results.reshape(len(results), -1)[:, :count]


# The minimum, the maximum and the contribution to the mean of the values that have been read so
# far.
_Summary = tuple[Lanes, Lanes, Lanes]


@inline
def _no_values() -> _Summary:
    return splat(INFINITY), splat(-INFINITY), splat(0.0)


@inline
def _including(summary: _Summary, value: Lanes, weight: float) -> _Summary:
    return minimum(value, summary[0]), maximum(value, summary[1]), summary[2] + value * weight


@inline
def _gather(rows: Table, first: int, out: Block, looks_ahead: bool) -> _Summary:
    """Copy WIDTH series from `rows` into the block `out`, and return their minima, maxima and
    means.

    If `looks_ahead`, the next rows are loaded into the cache meanwhile, since the processor cannot
    predict reads from so many places at once.
    """
    n, following, summary = len(out), rows[min(first + WIDTH, len(rows) - 1)], _no_values()
    if n == 1:
        out[0] = column(rows, first, 0)
        return _including(summary, out[0], 1.0)
    for step in range(0, n, 2):
        for line in range(0, 2 * WIDTH if looks_ahead else 0, _LINE):
            prefetch(following, step * WIDTH + line)
        t = min(step, n - 2)  # If n is odd, the last pair overlaps the one before it.
        out[t], out[t + 1] = pair = two_columns(rows, first, t)
        summary = _including(summary, pair[0], 1.0 / n if t == step else 0.0)
        summary = _including(summary, pair[1], 1.0 / n)
    return summary


@kernel
def _transpose(rows: Table, blocks: Blocks) -> None:
    for block in range(len(blocks)):
        _gather(rows, block * WIDTH, blocks[block], True)


@kernel
def copy_to_rows(blocks: Blocks, rows: Table) -> None:
    """Copy the series of each lane to a row of its own, so that each series is contiguous."""
    for block in range(len(blocks)):
        values = by_lane(blocks[block])
        for lane in range(WIDTH):
            row = rows[block * WIDTH + lane]
            for t in range(len(row)):
                row[t] = values[t][lane]


@inline
def _standardise(x: Block, summary: _Summary, centred: bool) -> tuple[Lanes, Lanes]:
    """Take off each series' mean if asked, and scale it into [−1, 1], so no sum can overflow.

    Returns the centre and the scale. A series that is constant or not finite gets the scale NaN and
    is replaced by a harmless one.
    """
    low, high, mean = summary
    centre = mean if centred else splat(0.0)
    scale = maximum(high - centre, centre - low)
    factor = 1.0 / scale
    usable = (low < high) & (abs(mean) + scale + factor < INFINITY)
    for t in range(len(x)):
        x[t] = (x[t] - centre) * factor
    for t in range(len(x) if any_lane(~usable) else 0):
        x[t] = where(usable, x[t], 1.0 if t == 0 else 0.0)
    return centre, where(usable, scale, math.nan)


@inline
def load_block(
    rows: Table, block: int, centred: bool, blocks: Blocks, reports: Blocks, looks_ahead: bool
) -> None:
    """Transpose one block of a batch, and standardise it while it is in the cache."""
    summary = _gather(rows, block * WIDTH, blocks[block], looks_ahead)
    reports[CENTRE][block], reports[SCALE][block] = _standardise(blocks[block], summary, centred)


@kernel
def load_series(rows: Table, centred: bool, blocks: Blocks, reports: Blocks) -> None:
    for block in range(len(blocks)):
        load_block(rows, block, centred, blocks, reports, True)


@kernel
def standardise(blocks: Blocks, centred: bool, reports: Blocks, acov: Blocks) -> None:
    """Centre and scale, in place, series that are already arranged in blocks.

    Such a batch is too large for the cache. So the autocovariances at lags 0 and 1, which most
    starting values need, are computed in the same pass.
    """
    for block in range(len(blocks)):
        x, summary = blocks[block], _no_values()
        for t in range(len(x)):
            summary = _including(summary, x[t], 1.0 / len(x))
        reports[CENTRE][block], reports[SCALE][block] = _standardise(x, summary, centred)
        following = by_lane(blocks[min(block + 1, len(blocks) - 1)])
        squares, products = splat(0.0) + x[0] * x[0], splat(0.0)
        for t in range(1, len(x)):
            for line in range(0, WIDTH, _LINE):
                prefetch(following[t], line)
            squares, products = squares + x[t] * x[t], products + x[t] * x[t - 1]
        acov[block][0], acov[block][1] = squares * (1.0 / len(x)), products * (1.0 / len(x))
