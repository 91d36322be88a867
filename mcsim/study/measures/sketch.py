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
_SHORT_SPAN = 1 << 14  # of buckets, over which counting is quicker than sorting


def _in_order(bits: Ranks) -> Ranks:
    """A double's bits as an integer that sorts as the double does; and back."""
    return bits ^ ((bits >> 63) & np.int64(2**63 - 1))


def _to_drop(buckets: Ranks, dropped: int) -> int:
    """The fewest further bits whose loss leaves few enough buckets."""
    if len(buckets) <= _BUCKETS or dropped >= _MOST_DROPPED:
        return 0
    # Neighbours fall together once the highest bit in which they differ is gone.
    differences = (buckets[1:] ^ buckets[:-1]).view(np.uint64)
    return int(np.partition(differences, -_BUCKETS)[-_BUCKETS]).bit_length()


def _gathered(buckets: Ranks, counts: Ranks | None) -> tuple[Ranks, Ranks]:
    """Each bucket once and in order, with its total count."""
    if len(buckets) > _BUCKETS and int(buckets.max()) - (first := int(buckets.min())) < _SHORT_SPAN:
        totals = np.bincount(buckets - first, counts)
        (used,) = (totals > 0).nonzero()
        return used + first, totals[used].astype(np.int64, copy=False)
    order, is_first = buckets.argsort(), np.ones(len(buckets), bool)
    ordered = buckets[order]
    np.not_equal(ordered[1:], ordered[:-1], out=is_first[1:])
    weights = np.ones(len(buckets), np.int64) if counts is None else counts[order]
    return ordered[is_first], np.add.reduceat(weights, is_first.nonzero()[0])


class Sketch(NamedTuple):
    dropped: int
    """Trailing bits."""
    lowest: float
    highest: float
    buckets: Ranks
    counts: Ranks

    @classmethod
    def _of(
        cls, dropped: int, lowest: float, highest: float, buckets: Ranks, counts: Ranks | None
    ) -> "Sketch":
        """From buckets in any order, which may repeat. Without `counts`, each holds one value."""
        if len(buckets) > _BUCKETS:
            coarsest = _gathered(buckets >> (_MOST_DROPPED - dropped), counts)
            if len(coarsest[0]) > _BUCKETS:
                return cls(_MOST_DROPPED, lowest, highest, *coarsest)
        buckets, counts = _gathered(buckets, counts)
        if more := _to_drop(buckets, dropped):
            buckets, counts = _gathered(buckets >> more, counts)
        return cls(dropped + more, lowest, highest, buckets, counts)

    @classmethod
    def of(cls, values: Array) -> "Sketch":
        """NaN is no value."""
        if np.isnan(lowest := values.min(initial=np.inf)):
            return cls.of(values[~np.isnan(values)])
        bits = values.view(np.int64) if lowest > 0 else _in_order((values + 0.0).view(np.int64))
        return cls._of(0, float(lowest + 0.0), float(values.max(initial=-np.inf) + 0.0), bits, None)

    @classmethod
    def pooled(cls, sketches: list["Sketch"]) -> "Sketch":
        if len(sketches) == 1:
            return sketches[0]
        dropped = max(each.dropped for each in sketches)
        buckets = np.concatenate([each.buckets >> (dropped - each.dropped) for each in sketches])
        counts = np.concatenate([each.counts for each in sketches])
        lowest = min(each.lowest for each in sketches)
        highest = max(each.highest for each in sketches)
        return cls._of(dropped, lowest, highest, buckets, counts)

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
