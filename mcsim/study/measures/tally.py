"""Adding up one cell's digests, as they come."""

import collections
from collections.abc import Iterator

import numpy as np

from mcsim.kernels.layout import Array
from mcsim.kernels.sums import COUNT
from mcsim.study.measures.digest import Digest
from mcsim.study.measures.quantiles import MARGIN, Excerpt, Ranks, quantiles
from mcsim.study.measures.sketch import Sketch
from mcsim.study.measures.sums import Tree
from mcsim.study.measures.terms import Key, Terms

_EMPTY = Sketch.of(np.empty(0))
_POOLED_AT = 32  # this many excerpts or sketches are merged into one, which bounds their memory


class Tally:
    def __init__(self, terms: Terms, leaf: int, margin: float = MARGIN) -> None:
        self.terms, self._margin = terms, margin
        self._trees: dict[tuple[Key, ...], Tree] = collections.defaultdict(lambda: Tree(leaf))
        self._excerpts: list[Excerpt] = []
        self._sketches: dict[Key, list[Sketch]] = collections.defaultdict(list)

    def add(self, start: int, stop: int, digest: Digest) -> None:
        self._trees[digest.keys].add(start, stop, digest.records)
        if digest.excerpt:
            self._excerpts.append(digest.excerpt)
            if len(self._excerpts) == _POOLED_AT:
                pooled = Excerpt.pooled(self._excerpts)
                self._excerpts = [pooled.narrowed(self.terms.each_level, self._margin)]
        for key, sketch in digest.sketches.items():
            self._sketches[key].append(sketch)
            if len(self._sketches[key]) == _POOLED_AT:
                self._sketches[key] = [Sketch.pooled(self._sketches[key])]

    def records(self) -> dict[tuple[Key, ...], Array]:
        """Pieces of different procedures have different keys."""
        return {keys: self._trees[keys].total() for keys in sorted(self._trees)}

    def digest(self) -> Digest:
        """Of all that was added, which must be of the same procedures."""
        ((keys, records),) = self.records().items()
        sketches = {key: Sketch.pooled(each) for key, each in self._sketches.items()}
        return Digest(keys, records, self.excerpt(), sketches)

    def excerpt(self) -> Excerpt | None:
        return Excerpt.pooled(self._excerpts) if self._excerpts else None

    def sketches(self) -> Iterator[Sketch]:
        """For each key and level of the terms; an empty one where some values were not sketched."""
        counts = collections.Counter[Key]()
        for keys, records in self.records().items():
            counts.update(dict(zip(keys, records[:, COUNT].astype(int).tolist(), strict=True)))
        for key, levels in self.terms.levels.items():
            sketch = Sketch.pooled(self._sketches[key] or [_EMPTY])
            is_whole = sketch.counts.sum() == counts[key]  # format 1 has sums without sketches
            yield from [sketch if is_whole else _EMPTY] * len(levels)


def quantiles_of(tallies: list[Tally]) -> Array:
    """Rows of a quantile and its standard error, by tally and then by key and level of the terms.

    Many at once, since a sweep may have thousands of cells, and the parent does this alone.
    """
    levels = np.concatenate([tally.terms.each_level for tally in tallies])
    if not len(levels):
        return np.empty((0, 2))
    if excerpts := [excerpt for tally in tallies if (excerpt := tally.excerpt())]:
        stacked = Excerpt.stacked(excerpts)
        return quantiles(stacked.size, levels, stacked.order_statistics)
    sketches = [sketch for tally in tallies for sketch in tally.sketches()]

    def order_statistics(ranks: Ranks) -> Array:
        return np.array([*map(Sketch.order_statistics, sketches, ranks)])

    return quantiles(np.array([s.counts.sum() for s in sketches]), levels, order_statistics)
