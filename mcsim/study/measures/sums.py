"""Mergeable sums, from which every measure but the quantiles follows.

Rounding depends on the order of a sum, so that order is fixed. Replications are summed a leaf at
a time, and the leaves are merged as in a binary tree. Any node of the tree can then be computed by
any worker, and the total has the same bits however the work was cut.
"""

import collections

import numpy as np

from mcsim.kernels import sums
from mcsim.kernels.lanes import WIDEST, WIDTH
from mcsim.kernels.layout import Array, empty_lanes
from mcsim.kernels.sums import COUNT, M2, MEAN, RECORD_SIZE
from mcsim.study.design import Cell, Design, is_coefficient, stream_length
from mcsim.study.measures.terms import Key


def leaf_length(design: Design, n: int) -> int:
    """A slow function's pieces are short, and with no rows to go back to each must be a node."""
    return WIDEST if design.summary_only and design.has_user_code else stream_length(n)


def node_length(start: int, stop: int, leaf: int) -> int:
    """That of the smallest node which starts with these replications; 0 if there is none."""
    length = max(1 << (stop - start - 1).bit_length(), leaf)
    return 0 if start % length else length


def merge(earlier: Array, later: Array) -> Array:
    both = np.array(earlier, order="C")
    sums.merge(both.reshape(-1, RECORD_SIZE), np.ascontiguousarray(later).reshape(-1, RECORD_SIZE))
    return both


def describe(runs: Array, recipes: Array, leaf: int) -> Array:
    """A record for each recipe, from runs that start with a leaf."""
    leaves = np.empty((-(-runs.shape[1] * WIDTH // leaf), RECORD_SIZE))
    records = np.empty((len(recipes), RECORD_SIZE))
    sums.describe(runs, recipes, empty_lanes(leaf // WIDTH), leaves, records)
    return records


class Tree:
    """Takes the records of runs of replications in any order, and merges them in the fixed one."""

    def __init__(self, leaf: int) -> None:
        self._leaf = leaf
        self._nodes: dict[tuple[int, int], Array] = {}
        """By start and length."""

    def add(self, start: int, stop: int, records: Array) -> None:
        length = node_length(start, stop, self._leaf)
        while length and (sibling := self._nodes.pop((start ^ length, length), None)) is not None:
            records = merge(sibling, records) if start & length else merge(records, sibling)
            start, length = start & ~length, 2 * length
        self._nodes[start, length] = records

    def total(self) -> Array:
        *earlier, total = (self._nodes[place] for place in sorted(self._nodes))
        for records in reversed(earlier):
            total = merge(records, total)
        return total


class Totals:
    """The sums and quantiles of a whole study, by cell."""

    def __init__(self, cells: list[Cell]) -> None:
        self._rows = {cell: row for row, cell in enumerate(cells)}
        self._by_key: dict[Key, int] = {}
        self._columns: dict[tuple[Key, ...], np.ndarray] = {}
        self._quantiles: dict[tuple[Key, float], Array] = collections.defaultdict(
            lambda: np.full((len(cells), 2), np.nan)
        )
        self._records = np.zeros((len(cells), 1, RECORD_SIZE))  # the last column stays empty

    def add(self, cells: list[Cell], keys: tuple[Key, ...], records: Array) -> None:
        """`records` is (cells, keys, RECORD_SIZE)."""
        if keys not in self._columns:
            self._columns[keys] = np.array(
                [self._by_key.setdefault(key, len(self._by_key)) for key in keys]
            )
        if extra := len(self._by_key) + 1 - self._records.shape[1]:
            self._records = np.pad(self._records, [(0, 0), (0, extra), (0, 0)])
        place = np.array([[self._rows[cell]] for cell in cells]), self._columns[keys]
        self._records[place] = merge(self._records[place], records)

    def set_quantiles(
        self, cells: list[Cell], levels: dict[Key, tuple[float, ...]], found: Array
    ) -> None:
        """`found` runs by cell, key and level."""
        rows = [self._rows[cell] for cell in cells]
        wanted = [(key, level) for key, each in levels.items() for level in each]
        for index, quantile in enumerate(wanted):
            self._quantiles[quantile][rows] = found[index :: len(wanted)]

    def quantile(self, key: Key, level: float) -> Array:
        """Its value and its standard error for each cell; NaN where there is none."""
        return self._quantiles[key, level].T

    def __getitem__(self, key: Key) -> Array:
        """(cells, RECORD_SIZE), with a count of zero where there is nothing."""
        return self._records[:, self._by_key.get(key, -1)]

    def imprecision(self, cells: list[Cell]) -> Array:
        """Each cell's largest ratio of standard error to mean absolute error, over its
        estimators and coefficients. It is the same ratio for MAPE."""
        columns = [
            column
            for key, column in self._by_key.items()
            if key.term == "absolute" and not key.versus and is_coefficient(key.parameter)
        ]
        records = self._records[np.ix_([self._rows[cell] for cell in cells], columns)]
        count = records[..., COUNT]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.sqrt(records[..., M2] / (count - 1) / count) / records[..., MEAN]
        ratio = np.nan_to_num(np.where(count == 1, np.inf, ratio), posinf=np.inf)
        return ratio.max(axis=1, initial=0.0)
