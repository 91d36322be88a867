"""Quantiles of many cells at once, without holding every value in memory.

A run that stores every replication has exact quantiles, from `Excerpts`, which keep the sorted
values near each one. A summary-only run has approximate quantiles, from `Sketches`, which are small
histograms. Both can be merged in any order.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes
from mcsim.kernels.summaries import sketches

Ranks = NDArray[np.int64]

# The rank of a quantile in part of a sample is binomial. The sorted values are kept for this many
# of its standard deviations on each side.
MARGIN = 7.0
# Our own sort is used only for rows up to this length, since longer ones would not stay in the
# processor's cache.
_LONGEST_IN_LANES = 1 << 14


class ExcerptTooShort(Exception):
    """A quantile lies outside the sorted values that were kept. The chance is below 1 in 10¹⁰."""


def _ranks(count: Ranks, levels: Array) -> tuple[Ranks, Array, NDArray[np.bool_]]:
    """The ranks, counted from 0, of the four order statistics that each quantile needs.

    Two lie on either side of the quantile, and two bound its 95% interval. Also returned are the
    weight of the upper neighbour, and whether there are enough values for the interval.
    """
    position = np.maximum(count - 1, 0) * levels
    half_width = 1.96 * np.sqrt(count * levels * (1 - levels))
    below, above = (np.rint((count + 1) * side - half_width) for side in (levels, 1 - levels))
    ends = np.maximum(below, 1) - 1, np.maximum(count - np.maximum(above, 1), 0)
    ranks = np.stack([np.floor(position), np.ceil(position), *ends], axis=-1).astype(np.int64)
    ranks = ranks.clip(max=np.maximum(count - 1, 0)[:, None])
    return ranks, position % 1, (count > 1) & ((np.minimum(below, above) >= 1) | (levels == 0.5))


def quantiles(count: Ranks, levels: Array, order_statistics: Callable[[Ranks], Array]) -> Array:
    """Each quantile, interpolated linearly, and its standard error, as two columns.

    The standard error is McKean and Schrader's, from the order statistics that bound a 95%
    interval.
    """
    ranks, weight, has_interval = _ranks(count, levels)
    left, right, low, high = order_statistics(ranks).T
    with np.errstate(invalid="ignore", over="ignore"):
        value = np.where(left == right, left, (1 - weight) * left + weight * right)
        se = np.where(has_interval, (high - low) / 3.92, np.nan)
    return np.where(count[:, None] > 0, np.column_stack([value, se]), np.nan)


def _suits_lanes(count: int, length: int) -> bool:
    """Whether our compiled sort, which handles several rows at once, is quicker than NumPy's for
    `count` rows of this length."""
    return count >= WIDTH // 2 and 1 < length <= _LONGEST_IN_LANES


def sorted_rows(rows: Array, length: int, plain: Ranks, absolute: Ranks, out: Array) -> Array:
    """Sort the first `length` values of each row into `out`, with NaN last and −0 turned into 0.

    `plain[i]` is the row of `out` that receives row i, or −1 to skip it. `absolute[i]` likewise
    receives its sorted absolute values, and `absolute` may be empty.
    """
    if _suits_lanes(len(rows), length):
        sketches.sort_rows(rows, plain, absolute, empty_lanes(length + 1), out)
        return out
    out[plain[plain >= 0]] = rows[plain >= 0, :length] + 0.0
    out[absolute[absolute >= 0]] = np.abs(rows[np.flatnonzero(absolute >= 0), :length])
    out.sort()
    return out


def sort_in_place(rows: Array) -> None:
    """Sort each row, with NaN last."""
    if _suits_lanes(*rows.shape):
        places = np.arange(len(rows))
        sorted_rows(rows, rows.shape[1], places, places[:0], rows)
    else:
        rows.sort()


def _sizes(ordered: Array) -> Ranks:
    """The number of values other than NaN in each sorted row."""
    sizes = np.full(len(ordered), ordered.shape[1])
    if (gappy := np.isnan(ordered[:, -1])).any():
        sizes[gappy] -= np.isnan(ordered[gappy]).sum(axis=1)
    return sizes


class Excerpts(NamedTuple):
    """The sorted values near some quantiles, with a row for each quantile of each cell.

    Every batch of replications is a sample of the same distribution, so the quantile of them all
    lies near the quantile of each. A batch therefore keeps only the values near its own quantile,
    and counts those below. After merging, `floor` and `ceiling` show whether enough was kept.
    """

    values: Array
    """The values that were kept, sorted and padded with NaN."""
    size: Ranks
    """The size of the whole sample, including the values that were dropped."""
    below: Ranks
    floor: Array
    """An upper bound on the small values that were dropped. `ceiling` is a lower bound on the large
    ones."""
    ceiling: Array

    @classmethod
    def of(cls, ordered: Array, rows: Ranks, levels: Array, margin: float) -> "Excerpts":
        """For each i, keep the values near the `levels[i]` quantile of the row `rows[i]`."""
        sizes, limit = _sizes(ordered)[rows], np.full(len(rows), np.inf)
        return cls(ordered, sizes, np.zeros_like(sizes), -limit, limit)._near(rows, levels, margin)

    @classmethod
    def pooled(cls, excerpts: list["Excerpts"], levels: Array, margin: float) -> "Excerpts":
        if len(excerpts) == 1:
            return excerpts[0]
        values, size, below, floor, ceiling = zip(*excerpts, strict=True)
        ordered = np.concatenate(values, axis=1)
        sort_in_place(ordered)
        whole = cls(
            ordered, np.sum(size, 0), np.sum(below, 0), np.max(floor, 0), np.min(ceiling, 0)
        )
        return whole._near(np.arange(len(levels)), levels, margin)

    def _near(self, rows: Ranks, levels: Array, margin: float) -> "Excerpts":
        length, half_width = (
            self.values.shape[1],
            margin * math.sqrt(self.size.max(initial=1)) / 2 + 4,
        )
        if 2 * half_width + 1 >= length:
            return self._replace(values=self.values[rows])
        width = 2 * int(half_width) + 1
        wanted = (self.size * levels).astype(np.int64) - self.below - int(half_width)
        first = np.clip(wanted, 0, length - width)
        first[np.isnan(self.values[rows, first])] = 0
        values = np.lib.stride_tricks.sliding_window_view(self.values, width, axis=1)[rows, first]
        following = self.values[rows, np.minimum(first + width, length - 1)]
        floor = np.where(first > 0, np.maximum(self.floor, values[:, 0]), self.floor)
        ceiling = np.where(first + width < length, np.fmin(self.ceiling, following), self.ceiling)
        return Excerpts(values, self.size, self.below + first, floor, ceiling)

    def taken(self, sources: Ranks) -> "Excerpts":
        """Pick rows by their positions in `sources`. The position −1 gives an empty row."""
        if np.array_equal(sources, np.arange(len(self.size))):
            return self
        fields = [field[sources] for field in self]
        for field, empty in zip(fields, (np.nan, 0, 0, -np.inf, np.inf), strict=True):
            field[sources < 0] = empty
        return Excerpts._make(fields)

    def order_statistics(self, ranks: Ranks) -> Array:
        places = ranks - self.below[:, None]
        kept = np.clip(places, 0, self.values.shape[1] - 1)
        values = np.take_along_axis(self.values, kept, axis=1)
        is_sure = (
            (kept == places) & (values >= self.floor[:, None]) & (values <= self.ceiling[:, None])
        )
        if not is_sure[self.size > 0].all():
            raise ExcerptTooShort
        return values


class Sketches(NamedTuple):
    """Small histograms (sketches) that give approximate quantiles. There is one for each quantity
    in each cell, and they are stored end to end.

    A bucket holds the doubles that share their leading bits. Trailing bits are dropped until few
    buckets are in use, but a bucket never spans more than 0.8% of its values. A sketch depends on
    the values alone, and not on the order in which they were merged. The idea is that of Epicoco
    and others (2020), "UDDSketch: accurate tracking of quantiles in data streams".
    """

    dropped: Ranks
    offsets: Ranks
    """The index at which each histogram's buckets begin, and then the index at which the last one's
    end."""
    buckets: Ranks
    counts: Ranks
    lowest: Array
    highest: Array

    @classmethod
    def empty(cls, rows: int, room: int = 0) -> "Sketches":
        dropped, offsets = np.zeros(rows, np.int64), np.zeros(rows + 1, np.int64)
        limit = np.full(rows, np.inf)
        buckets, counts = np.empty((2, room), np.int64)
        return cls(dropped, offsets, buckets, counts, limit, -limit)

    @classmethod
    def of(cls, ordered: Array) -> "Sketches":
        """Make a histogram of each row. The rows must be sorted, and must not contain −0."""
        sizes, made = _sizes(ordered), cls.empty(len(ordered), ordered.size)
        if not len(ordered):
            return made
        scratch = np.empty(sketches.SCRATCH_SIZE, np.int64)
        sketches.build(ordered.view(np.int64).ravel(), sizes, scratch, *made[:4])
        highest = ordered[np.arange(len(ordered)), sizes - 1]
        return made._trimmed(np.fmin(made.lowest, ordered[:, 0]), np.fmax(made.highest, highest))

    def _trimmed(self, lowest: Array, highest: Array) -> "Sketches":
        used = slice(self.offsets[-1])
        return Sketches(*self[:2], self.buckets[used], self.counts[used], lowest, highest)

    def merged(self, other: "Sketches", sources: Ranks) -> "Sketches":
        """Add histogram `sources[i]` of `other` to our histogram i. A −1 there adds nothing."""
        if not len(self.buckets) and np.array_equal(sources, np.arange(len(other.dropped))):
            return other
        made = self.empty(len(sources), len(self.buckets) + len(other.buckets))
        scratch = np.empty(sketches.SCRATCH_SIZE, np.int64)
        sketches.merge(*self[:4], sources, *other[:4], scratch, *made[:4])
        return made._trimmed(
            np.minimum(self.lowest, np.append(other.lowest, np.inf)[sources]),
            np.maximum(self.highest, np.append(other.highest, -np.inf)[sources]),
        )

    def quantiles(self, rows: Ranks, levels: Array) -> tuple[Ranks, Array]:
        """The sample sizes of these histograms, and a quantile of each with its standard error."""
        before = np.zeros(len(self.counts) + 1, np.int64)
        np.cumsum(self.counts, out=before[1:])
        firsts = before[self.offsets[rows]]
        sizes = before[self.offsets[rows + 1]] - firsts

        def order_statistics(ranks: Ranks) -> Array:
            """Estimate the values of these ranks, taking those in a bucket to be evenly spread."""
            if not len(self.counts):
                return np.full(ranks.shape, np.nan)
            dropped, overall = self.dropped[rows, None], ranks + firsts[:, None]
            place = np.searchsorted(before, overall, side="right").clip(1, len(self.counts)) - 1
            share = (overall - before[place + 1] + 0.5) / self.counts[place] + 1
            inside = (share * ((1 << dropped) - 1)).astype(np.int64)
            bits: Any = sketches.in_order((self.buckets[place] << dropped) + inside)
            values = np.fmin(bits.view(np.float64), self.highest[rows, None])
            return np.where(self.buckets[place] == 0, 0.0, np.fmax(values, self.lowest[rows, None]))

        return sizes, quantiles(sizes, levels, order_statistics)
