"""Mergeable sums, from which every measure but the median follows."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim.kernels import central_moments
from mcsim.kernels.central_moments import COUNT, M2, M3, M4, MEAN, RECORD_SIZE
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, groups_for
from mcsim.kernels.status import BOUNDARY, FAILED, MAX_ITER
from mcsim.study.design import Cell, EstimatorEntry, is_coefficient

# Estimates this close agree to solver tolerance. For σ² it is relative to the truth.
SOLVER_TOLERANCE = 1e-6
_NORMAL_95 = 1.959963984540054
_STATUS_TERMS = {"failed": FAILED, "boundary": BOUNDARY, "max_iter": MAX_ITER}

# Arrays of shape (estimators, models, replications), by column name. A status of −1 is no fit.
Columns = dict[str, NDArray[Any]]


class Key(NamedTuple):
    """One quantity that each replication yields."""

    term: str
    estimator: str
    parameter: str = ""
    versus: str = ""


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


@functools.lru_cache(maxsize=64)
def _keys(
    estimators: tuple[tuple[str, bool, tuple[str, ...]], ...], criterion: bool
) -> tuple[Key, ...]:
    keys = []
    for label, has_se, parameters in estimators:
        keys += [
            Key(term, label)
            for term in (*_STATUS_TERMS, "iterations", *(["criterion"] if criterion else []))
        ]
        for name in parameters:
            terms = ("error", "absolute", *(["covered"] if has_se and is_coefficient(name) else []))
            keys += [Key(term, label, name) for term in terms]
    for (first, _, ours), (second, _, theirs) in itertools.combinations(estimators, 2):
        for name in (name for name in ours if name in theirs):
            keys += [Key(term, first, name, second) for term in ("absolute", "squared")]
    return tuple(keys)


def sum_up(
    columns: Columns,
    truths: dict[str, Array],
    estimators: Sequence[EstimatorEntry],
    true_order: tuple[int, int],
) -> Sums:
    """`truths` has each model's true value of each parameter, and 0 where there is none."""
    keys = _keys(
        tuple((e.label, e.has_se, tuple(e.parameters(true_order))) for e in estimators),
        "criterion" in columns,
    )
    status, position = columns["status"], {e.label: i for i, e in enumerate(estimators)}
    _, models, reps = status.shape
    runs = empty_lanes(len(keys) * models, groups_for(reps))
    padded = runs.reshape(len(keys), models, groups_for(reps) * WIDTH)
    padded[:, :, reps:] = np.nan
    margins = np.full((len(keys), models), SOLVER_TOLERANCE)
    absolute: dict[tuple[str, str], Array] = {}
    absent, unfitted = status < 0, (status < 0) | (status == FAILED)
    any_absent, any_unfitted = absent.any(), unfitted.any()
    with np.errstate(over="ignore", invalid="ignore"):
        for index, (term, label, name, versus) in enumerate(keys):
            run, e = padded[index, :, :reps], position[label]
            if versus and term == "absolute":
                np.subtract(absolute[label, name], absolute[versus, name], out=run)
                margins[index] *= truths[name] if name == "sigma2" else 1.0
            elif versus:
                np.add(absolute[label, name], absolute[versus, name], out=run)
                run *= padded[index - 1, :, :reps]
            elif term == "error":
                np.subtract(columns[name][e], truths[name][:, None], out=run)
            elif term == "absolute":
                absolute[label, name] = np.abs(padded[index - 1, :, :reps], out=run)
            elif term in _STATUS_TERMS:
                run[...] = status[e] == _STATUS_TERMS[term]
                if any_absent:
                    run[absent[e]] = np.nan
            else:
                if term == "covered":
                    run[...] = absolute[label, name] <= _NORMAL_95 * columns[f"se_{name}"][e]
                else:
                    run[...] = columns[term][e]
                if any_unfitted:
                    run[unfitted[e]] = np.nan
    records = np.empty((len(keys) * models, RECORD_SIZE))
    central_moments.describe(runs, margins.ravel(), records)
    return Sums(keys, records.reshape(len(keys), models, RECORD_SIZE).transpose(1, 0, 2))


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
        return np.nan_to_num(np.where(count == 1, np.inf, ratio), posinf=np.inf).max(
            axis=1, initial=0.0
        )
