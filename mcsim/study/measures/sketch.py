"""Quantiles from a small histogram, for runs that keep no rows.

A bucket is the doubles that share their leading bits. Trailing bits are dropped until few buckets
are in use, but seven bits of the fraction always stay, so a bucket spans under 0.8% of its values.
The sketch depends on the values alone, not on the order in which they were merged. After Epicoco
and others, "UDDSketch: accurate tracking of quantiles in data streams".
"""

from typing import NamedTuple

import numpy as np

from mcsim.kernels.layout import Array
from mcsim.study.measures.quantiles import Ranks

_BUCKETS, _MOST_DROPPED = 256, 52 - 7


def _in_order(bits: Ranks) -> Ranks:
    """A double's bits as an integer that sorts as the double does; and back."""
    return bits ^ ((bits >> 63) & np.int64(2**63 - 1))


def _to_drop(buckets: Ranks, dropped: int) -> int:
    """The fewest further bits whose loss leaves few enough buckets."""
    if len(buckets) <= _BUCKETS or dropped >= _MOST_DROPPED:
        return 0
    # Neighbours fall together once the highest bit in which they differ is gone.
    differences = (buckets[1:] ^ buckets[:-1]).view(np.uint64)
    if np.count_nonzero(differences >> np.uint64(_MOST_DROPPED - dropped)) >= _BUCKETS:
        return _MOST_DROPPED - dropped
    return int(np.partition(differences, -_BUCKETS)[-_BUCKETS]).bit_length()


class Sketch(NamedTuple):
    dropped: int
    """Trailing bits."""
    lowest: float
    highest: float
    buckets: Ranks
    counts: Ranks

    @classmethod
    def _of(
        cls, dropped: int, lowest: float, highest: float, buckets: Ranks, ends: Ranks
    ) -> "Sketch":
        """From sorted buckets, which may repeat, and the running total of their counts."""
        more = _to_drop(buckets, dropped)
        buckets = buckets >> more
        is_last = np.append(buckets[1:] != buckets[:-1], True)[: len(buckets)]
        return cls(
            dropped + more, lowest, highest, buckets[is_last], np.diff(ends[is_last], prepend=0)
        )

    @classmethod
    def of(cls, ordered: Array) -> "Sketch":
        """From sorted values, in which NaN is no value."""
        values = ordered[: np.searchsorted(ordered, np.nan)] + 0.0  # no negative zero
        limits = (float(values[0]), float(values[-1])) if len(values) else (np.inf, -np.inf)
        return cls._of(0, *limits, _in_order(values.view(np.int64)), np.arange(1, len(values) + 1))

    @classmethod
    def pooled(cls, sketches: list["Sketch"]) -> "Sketch":
        if len(sketches) == 1:
            return sketches[0]
        dropped = max(each.dropped for each in sketches)
        buckets = np.concatenate([each.buckets >> (dropped - each.dropped) for each in sketches])
        order = np.argsort(buckets, kind="stable")
        ends = np.concatenate([each.counts for each in sketches])[order].cumsum()
        lowest, highest = (
            min(each.lowest for each in sketches),
            max(each.highest for each in sketches),
        )
        return cls._of(dropped, lowest, highest, buckets[order], ends)

    def order_statistics(self, ranks: Ranks) -> Array:
        """Taking the values in a bucket to be evenly spread."""
        if not len(self.counts):
            return np.full(ranks.shape, np.nan)
        ends = self.counts.cumsum()
        place = np.searchsorted(ends, ranks, side="right")
        share = (ranks + 0.5 - ends[place]) / self.counts[place] + 1
        bits = (self.buckets[place] << self.dropped) + (share * (2**self.dropped - 1)).astype(
            np.int64
        )
        values = np.fmax(np.fmin(_in_order(bits).view(np.float64), self.highest), self.lowest)
        return np.where(self.buckets[place] == 0, 0.0, values)
