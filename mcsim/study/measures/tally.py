"""Adding up one cell's digests, as they come."""

import collections

import numpy as np

from mcsim.kernels.layout import Array
from mcsim.kernels.sums import COUNT
from mcsim.study.measures.digest import Digest
from mcsim.study.measures.quantiles import MARGIN, Excerpt, quantiles
from mcsim.study.measures.sketch import Sketch
from mcsim.study.measures.sums import Tree
from mcsim.study.measures.terms import Key, Terms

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
        excerpt = Excerpt.pooled(self._excerpts) if self._excerpts else None
        sketches = {key: Sketch.pooled(each) for key, each in self._sketches.items()}
        return Digest(keys, records, excerpt, sketches)

    def _sketched(self, key: Key, levels: Array, count: int) -> Array:
        sketch = Sketch.pooled(self._sketches[key]) if self._sketches[key] else None
        if sketch is None or sketch.counts.sum() != count:  # format 1 has sums without sketches
            return np.full((len(levels), 2), np.nan)
        return quantiles(np.full(len(levels), count), levels, sketch.order_statistics)

    def quantiles(self) -> Array:
        """A row of a quantile and its standard error, for each key and level of the terms."""
        if self._excerpts:
            pooled = Excerpt.pooled(self._excerpts)
            return quantiles(pooled.size, self.terms.each_level, pooled.order_statistics)
        counts = collections.Counter[Key]()
        for keys, records in self.records().items():
            counts.update(dict(zip(keys, records[:, COUNT].astype(int).tolist(), strict=True)))
        found = [
            self._sketched(key, np.array(levels), counts[key])
            for key, levels in self.terms.levels.items()
        ]
        return np.vstack([np.empty((0, 2)), *found])
