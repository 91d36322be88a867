"""Exact quantiles of many values, without keeping them all.

Pieces are samples of one distribution, so the quantile of them all lies very near that of each.
A piece therefore keeps only an excerpt: its values within seven standard deviations of that rank,
and a count of those below. Excerpts merge, and the result shows whether enough was kept.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim.kernels.layout import Array

Ranks = NDArray[np.int64]
MARGIN = 7.0


class ExcerptTooShort(Exception):
    """An order statistic was not kept. By chance, that is rarer than once in 10¹⁰."""


def _ranks(count: Ranks, levels: Array) -> tuple[Ranks, Array, NDArray[np.bool_]]:
    """From 0: the two order statistics around each quantile, and the ends of its 95% interval.
    Then the weight of the second, and whether there are values enough for that interval."""
    position = np.maximum(count - 1, 0) * levels
    reach = 1.96 * np.sqrt(count * levels * (1 - levels))
    below, above = (np.rint((count + 1) * side - reach) for side in (levels, 1 - levels))
    ends = np.maximum(below, 1) - 1, np.maximum(count - np.maximum(above, 1), 0)
    ranks = np.stack([np.floor(position), np.ceil(position), *ends], axis=-1).astype(np.int64)
    return ranks, position % 1, (count > 1) & ((np.minimum(below, above) >= 1) | (levels == 0.5))


def quantiles(count: Ranks, levels: Array, order_statistics: Callable[[Ranks], Array]) -> Array:
    """Rows of a quantile, interpolated linearly, and its standard error. That is McKean and
    Schrader's, from the order statistics that bound a 95% interval."""
    ranks, weight, has_interval = _ranks(count, levels)
    left, right, low, high = order_statistics(ranks).T
    with np.errstate(invalid="ignore", over="ignore"):
        value = np.where(left == right, left, (1 - weight) * left + weight * right)
        se = np.where(has_interval, (high - low) / 3.92, np.nan)
    return np.where(count[:, None] > 0, np.column_stack([value, se]), np.nan)


class Excerpt(NamedTuple):
    """Each row is for one quantile of one term."""

    values: Array
    """Sorted, and padded with NaN."""
    size: Ranks
    """How many values there were."""
    below: Ranks
    floor: Array
    """No value that was dropped from below exceeds it."""
    ceiling: Array

    @classmethod
    def of(cls, ordered: Array, levels: Array, margin: float) -> "Excerpt":
        """From sorted rows, in which NaN is no value."""
        count = np.full(len(ordered), ordered.shape[1])
        if (gappy := np.isnan(ordered[:, -1])).any():
            count[gappy] -= np.isnan(ordered[gappy]).sum(axis=1)
        limit = np.full(len(ordered), np.inf)
        return cls(ordered, count, np.zeros_like(count), -limit, limit).narrowed(levels, margin)

    @classmethod
    def pooled(cls, excerpts: list["Excerpt"]) -> "Excerpt":
        if len(excerpts) == 1:
            return excerpts[0]
        values, count, below, floor, ceiling = zip(*excerpts, strict=True)
        ordered = np.sort(np.concatenate(values, axis=1))
        return cls(
            ordered, np.sum(count, 0), np.sum(below, 0), np.max(floor, 0), np.min(ceiling, 0)
        )

    @classmethod
    def stacked(cls, excerpts: list["Excerpt"]) -> "Excerpt":
        """The rows of one after those of another."""
        values, *others = zip(*excerpts, strict=True)
        padded = np.full((sum(map(len, values)), max(each.shape[1] for each in values)), np.nan)
        first = 0
        for each in values:
            padded[first : first + len(each), : each.shape[1]] = each
            first += len(each)
        return cls(padded, *map(np.concatenate, others))

    def narrowed(self, levels: Array, margin: float) -> "Excerpt":
        length, reach = self.values.shape[1], margin * math.sqrt(self.size.max(initial=1)) / 2 + 4
        if 2 * reach + 1 >= length:
            return self
        width, rows = 2 * int(reach) + 1, np.arange(len(levels))
        wanted = (self.size * levels).astype(np.int64) - self.below - int(reach)
        first = np.clip(wanted, 0, length - width)
        first[np.isnan(self.values[rows, first])] = 0
        values = np.lib.stride_tricks.sliding_window_view(self.values, width, axis=1)[rows, first]
        following = self.values[rows, np.minimum(first + width, length - 1)]
        floor = np.where(first > 0, np.maximum(self.floor, values[:, 0]), self.floor)
        ceiling = np.where(first + width < length, np.fmin(self.ceiling, following), self.ceiling)
        return Excerpt(values, self.size, self.below + first, floor, ceiling)

    def rows(self, chosen: slice) -> "Excerpt":
        return Excerpt._make(field[chosen] for field in self)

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
