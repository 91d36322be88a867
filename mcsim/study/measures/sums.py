"""Mergeable sums, from which every measure but the median follows."""

from dataclasses import dataclass

import numpy as np

from mcsim.kernels.layout import Array, blocks_for, empty_lanes
from mcsim.kernels.status import FAILED
from mcsim.kernels.sums import COUNT, M2, M3, M4, MEAN, RECORD_SIZE, describe
from mcsim.study.design import Cell, Design, is_coefficient
from mcsim.study.measures.terms import Key, Source, Terms
from mcsim.study.pieces import NO_FIT, Columns


@dataclass(frozen=True)
class Sums:
    keys: tuple[Key, ...]
    records: Array
    """(models, keys, RECORD_SIZE)."""

    def after(self, earlier: "Sums | None") -> "Sums":
        """Together with any earlier sums of the same models and keys."""
        return Sums(self.keys, merge(earlier.records, self.records)) if earlier else self


def merge(a: Array, b: Array) -> Array:
    """The record of two runs together, by the updates in Pébay, "Formulas for robust, one-pass
    parallel computation of covariances and arbitrary-order statistical moments"."""
    both = a + b
    total = np.maximum(both[..., COUNT], 1)
    left, right, gap = a[..., COUNT] / total, b[..., COUNT] / total, b[..., MEAN] - a[..., MEAN]
    with np.errstate(over="ignore", invalid="ignore"):
        spread = gap**2 * total * left * right
        both[..., MEAN] = a[..., MEAN] + gap * right
        both[..., M2] += spread
        both[..., M3] += gap * (
            spread * (left - right) + 3 * (left * b[..., M2] - right * a[..., M2])
        )
        both[..., M4] += gap * (
            gap * spread * (1 - 3 * left * right)
            + 6 * gap * (left**2 * b[..., M2] + right**2 * a[..., M2])
            + 4 * (left * b[..., M3] - right * a[..., M3])
        )
    return both


def _runs(columns: Columns, sources: list[Source]) -> Array:
    """A run in lanes for each source and model, with NaN for what is not to be counted."""
    status = columns["status"]
    _, models, reps = status.shape
    runs = empty_lanes(len(sources) * models, blocks_for(reps))
    padded = runs.reshape(len(sources), models, -1)
    padded[:, :, reps:] = np.nan
    absent = status == NO_FIT
    unfitted = absent | (status == FAILED)
    is_whole = not unfitted.any()
    for run, (estimator, name) in zip(padded[:, :, :reps], sources, strict=True):
        run[...] = columns[name][estimator]
        if not is_whole:
            run[(absent if name == "status" else unfitted)[estimator]] = np.nan
    return runs


def sum_up(columns: Columns, design: Design) -> Sums:
    """`design` is that of the columns: one distribution, and models of one family."""
    terms = Terms.of(design)
    runs, recipes = _runs(columns, terms.sources), terms.recipes(design)
    records = np.empty((len(recipes), RECORD_SIZE))
    describe(runs, recipes, empty_lanes(runs.shape[1]), records)
    return Sums(terms.keys, records.reshape(len(design.models), len(terms.keys), RECORD_SIZE))


class Totals:
    """The sums of a whole study, by cell."""

    def __init__(self, cells: list[Cell]) -> None:
        self._rows = {cell: row for row, cell in enumerate(cells)}
        self._by_key: dict[Key, int] = {}
        self._records = np.zeros((len(cells), 1, RECORD_SIZE))  # the last column stays empty

    def add(self, cells: list[Cell], sums: Sums) -> None:
        columns = [self._by_key.setdefault(key, len(self._by_key)) for key in sums.keys]
        if extra := len(self._by_key) + 1 - self._records.shape[1]:
            self._records = np.pad(self._records, [(0, 0), (0, extra), (0, 0)])
        place = np.ix_([self._rows[cell] for cell in cells], columns)
        self._records[place] = merge(self._records[place], sums.records)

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
