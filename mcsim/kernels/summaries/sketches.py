"""The kernels behind quantiles: sorting many rows, and building and merging sketches.

A sketch is the small histogram that `study.measures.quantiles.Sketches` describes.
The buckets of all the sketches lie end to end in one array, with their counts in another. Sketch i
runs from `offsets[i]` to `offsets[i + 1]`, in increasing order.
"""

import math

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    WIDTH,
    Block,
    Integers,
    Table,
    bit_length,
    by_lane,
    splat,
    two_columns,
    where,
)
from mcsim.kernels.math.elementary import INFINITY, sort, sort_bitonic

# A bucket holds the values that agree in their leading bits. Trailing bits are dropped until at
# most FEW_BUCKETS are in use, but seven of the 52 bits of the fraction always stay.
FEW_BUCKETS, MOST_DROPPED = 256, 52 - 7
SCRATCH_SIZE = 65


# Sorted values are copied out this many at a time, so that they stay in the processor's fastest
# cache until every series has been copied.
_TILE = 64


@inline
def _load(rows: Table, first: int, work: Block) -> None:
    """Copy WIDTH rows, from `first` on, into the columns of `work`, ready for sorting. NaN becomes
    infinity and −0 becomes 0. The last row of `work` gets the number of values that were not
    NaN."""
    length, size = len(work) - 1, splat(0.0)
    for step in range(0, length, 2):
        t = min(step, length - 2)  # If the length is odd, the last pair overlaps the one before it.
        a, b = two_columns(rows, first, t)
        work[t], work[t + 1] = where(a == a, a + 0.0, INFINITY), where(b == b, b + 0.0, INFINITY)
        size += where((a == a) & (t == step), 1.0, 0.0) + where(b == b, 1.0, 0.0)
    work[length] = size


@routine
def _store(work: Block, targets: Integers, rows: Table) -> None:
    """Copy each sorted column of `work` to the row of `rows` that `targets` names, unless that is
    −1. Any NaN come last."""
    length, numbers = len(work) - 1, by_lane(work)
    for start in range(0, length, _TILE):
        for lane in range(len(targets)):
            if targets[lane] >= 0:
                row, count = rows[targets[lane]], int(numbers[length][lane])
                for t in range(start, min(start + _TILE, count)):
                    row[t] = numbers[t][lane]
                for t in range(max(start, count), min(start + _TILE, length)):
                    row[t] = math.nan


@kernel
def sort_rows(rows: Table, plain: Integers, absolute: Integers, work: Block, out: Table) -> None:
    """Sort the first values of each row, and also their absolute values.

    Row i goes to `out[plain[i]]`, and its absolute values go to `out[absolute[i]]`. `work` has one
    more row than there are values to sort, of which there are at least two. The absolute values of
    a sorted row fall and then rise, so they need only one more merge.
    """
    values = work[: len(work) - 1]
    for first in range(0, len(rows), WIDTH):
        last = min(first + WIDTH, len(rows))
        _load(rows, first, work)
        sort(values)
        _store(work, plain[first:last], out)
        if len(absolute):
            for t in range(len(values)):
                values[t] = abs(values[t])
            sort_bitonic(values)
            _store(work, absolute[first:last], out)


@inline
def in_order(bits: int) -> int:
    """A double's bits as an integer that sorts as the double does. It is its own inverse."""
    return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@routine
def _bits_to_drop(buckets: Integers, most: int, scratch: Integers) -> int:
    """How many trailing bits, up to `most`, to drop from the keys of a histogram's buckets, so that
    at most FEW_BUCKETS distinct keys remain."""
    distinct = 1
    for i in range(1, len(buckets)):
        distinct += (buckets[i] >> most) != (buckets[i - 1] >> most)
    if distinct > FEW_BUCKETS or most == 0:
        return most
    # Two neighbouring buckets merge once the highest bit in which they differ has been dropped.
    for place in range(SCRATCH_SIZE):
        scratch[place] = 0
    for i in range(1, len(buckets)):
        scratch[bit_length(buckets[i] ^ buckets[i - 1])] += 1
    more = most
    while more > 0 and distinct + scratch[more] <= FEW_BUCKETS:
        distinct += scratch[more]
        more -= 1
    return more


@routine
def _coarsen(buckets: Integers, counts: Integers, bits: int) -> int:
    """Coarsen a histogram, by dropping `bits` trailing bits from each bucket's key and joining the
    buckets that become equal. Returns how many remain."""
    if not len(buckets):
        return 0
    last, previous, count = 0, buckets[0] >> bits, 0
    # This loop has no `if`, because the processor could not predict its outcome.
    for i in range(len(buckets)):
        bucket = buckets[i] >> bits
        is_new = int(bucket != previous)
        last, count, previous = last + is_new, count * (1 - is_new) + counts[i], bucket
        buckets[last], counts[last] = bucket, count
    return last + 1


@kernel
def build(
    bits: Integers,
    sizes: Integers,
    scratch: Integers,
    dropped: Integers,
    offsets: Integers,
    buckets: Integers,
    counts: Integers,
) -> None:
    """Build a small histogram (a sketch) of each row of sorted doubles, given as their bits.

    Only the first sizes[i] entries of row i hold values.
    """
    width, end = len(bits) // len(sizes), 0
    for row in range(len(sizes)):
        ours, weights = buckets[end : end + sizes[row]], counts[end : end + sizes[row]]
        for i in range(len(ours)):
            ours[i], weights[i] = in_order(bits[row * width + i]), 1
        dropped[row] = _bits_to_drop(ours, MOST_DROPPED, scratch)
        end += _coarsen(ours, weights, dropped[row])
        offsets[row + 1] = end


@routine
def _interleave(
    a: Integers,
    a_counts: Integers,
    a_bits: int,
    b: Integers,
    b_counts: Integers,
    b_bits: int,
    buckets: Integers,
    counts: Integers,
) -> None:
    """Merge the sorted buckets of two histograms, after dropping `a_bits` and `b_bits` trailing
    bits from their keys."""
    i = j = 0
    while i < len(a) and j < len(b):
        ours, theirs = a[i] >> a_bits, b[j] >> b_bits
        is_ours = int(ours <= theirs)
        buckets[i + j] = min(ours, theirs)
        counts[i + j] = b_counts[j] + is_ours * (a_counts[i] - b_counts[j])
        i, j = i + is_ours, j + 1 - is_ours
    for k in range(i, len(a)):
        buckets[k + len(b)], counts[k + len(b)] = a[k] >> a_bits, a_counts[k]
    for k in range(j, len(b)):
        buckets[k + len(a)], counts[k + len(a)] = b[k] >> b_bits, b_counts[k]


@kernel
def merge(
    a_dropped: Integers,
    a_offsets: Integers,
    a: Integers,
    a_counts: Integers,
    sources: Integers,
    b_dropped: Integers,
    b_offsets: Integers,
    b: Integers,
    b_counts: Integers,
    scratch: Integers,
    dropped: Integers,
    offsets: Integers,
    buckets: Integers,
    counts: Integers,
) -> None:
    """Merge each histogram i of `a` with histogram `sources[i]` of `b`, unless that is −1."""
    end = 0
    for row in range(len(sources)):
        first, last, source = a_offsets[row], a_offsets[row + 1], sources[row]
        start = stop = theirs = 0
        if source >= 0:
            start, stop, theirs = b_offsets[source], b_offsets[source + 1], b_dropped[source]
        common, size = max(a_dropped[row], theirs), last - first + stop - start
        both, weights = buckets[end : end + size], counts[end : end + size]
        _interleave(
            a[first:last],
            a_counts[first:last],
            common - a_dropped[row],
            b[start:stop],
            b_counts[start:stop],
            common - theirs,
            both,
            weights,
        )
        more = _bits_to_drop(both, MOST_DROPPED - common, scratch)
        end += _coarsen(both, weights, more)
        dropped[row], offsets[row + 1] = common + more, end
