"""A subset of a study's results, which can be filtered, split and thinned by its factors."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mcsim._text import joined
from mcsim.report.conditions import Choices, Where
from mcsim.report.dimensions import LEAST_SWEEP, Codes, Dimension, Dimensions, distinct, typical
from mcsim.study.measures.ranking import CellArrays, Mask

_AXES = ("errors", "parameter", "model", "n", "statistic", "estimator")
# Two factors count as crossed if more than this share of their combinations occur. Stationary AR(2)
# models fill half of a grid, while separate sweeps of φ and of θ fill much less.
_LEAST_FILLED = 0.4
_THINNED_TO = (101, 41, 21, 11, 9, 7, 5, 4, 3, 2, 1)


class Sweep(NamedTuple):
    """A numeric factor along which a curve can be drawn."""

    factor: Dimension
    length: int
    """The number of points on the longest curve along this factor."""


@dataclass(frozen=True)
class Subset(Choices):
    """Some of a study's results. A result is one estimator's, for one parameter in one cell.

    For a statistic, the statistic takes the place of the parameter. `positions` gives each result's
    model, n, estimator and so on, as positions in the study's lists.
    """

    at: tuple[Codes, ...]
    """The index that selects these results from an array over (cell, parameter, estimator)."""

    @classmethod
    def of(cls, dimensions: Dimensions, arrays: CellArrays, chosen: Mask) -> Self:
        at = np.nonzero(chosen)
        second, labels = next(iter(arrays.axes.items()))
        every = {second: Dimension.of_labels(second, [*map(str, labels)])} | dimensions.axes
        axes = {
            axis: every[axis] for axis in _AXES if axis in (second, *dimensions.cells, "estimator")
        }
        positions = {axis: of_cells[at[0]] for axis, of_cells in dimensions.cells.items()}
        return cls(dimensions, axes, positions | {second: at[1], "estimator": at[2]}, at)

    def __len__(self) -> int:
        return len(self.at[0])

    def __getitem__(self, kept: NDArray[Any]) -> Self:
        positions = {axis: each[kept] for axis, each in self.positions.items()}
        return replace(self, positions=positions, at=tuple(each[kept] for each in self.at))

    def mask(self, shape: tuple[int, ...]) -> Mask:
        mask = np.zeros(shape, bool)
        mask[self.at] = True
        return mask

    def without(self, axis: str) -> Self:
        """Drop an axis that is irrelevant, as the parameter is to a count of iterations."""
        return replace(self, axes={name: d for name, d in self.axes.items() if name != axis})

    def relabelled(self, *dimensions: Dimension) -> Self:
        return replace(self, axes=self.axes | {each.axis: each for each in dimensions})

    def crossed(self, dimension: Dimension) -> Self:
        """Repeat each result for every level of a new axis, such as the measures of a table."""
        count = len(dimension.levels)
        repeated = self[np.arange(len(self)).repeat(count)]
        positions = repeated.positions | {dimension.axis: np.tile(np.arange(count), len(self))}
        return replace(repeated, axes=self.axes | {dimension.axis: dimension}, positions=positions)

    def applies_to_all(self, factor: Dimension) -> bool:
        return all(factor.levels[code] is not None for code in self.levels(factor))

    def keeping(self, dimension: Dimension, levels: Sequence[int]) -> Self:
        is_kept = np.zeros(len(dimension.levels), bool)
        is_kept[list(levels)] = True
        return self[is_kept[self.codes(dimension)]]

    def where(self, conditions: Where) -> Self:
        if conditions is None:
            return self
        chosen = self
        for dimension, levels in self.meant_by(conditions):
            chosen = chosen.keeping(dimension, levels)
        if len(self) and not len(chosen):
            self.refuse_as_empty(conditions)
        return chosen

    def others(self, used: Iterable[Dimension]) -> list[Dimension]:
        """The further dimensions needed, besides the `used` ones, to identify each result."""
        used, others = list(used), []
        for axis, whole in self.axes.items():
            of_axis = [dimension for dimension in used if dimension.axis == axis]
            if not any(dimension.name == axis for dimension in of_axis):
                others.append(self.dimensions.remainder(of_axis) if of_axis else whole)
        return others

    def varying(self, dimensions: Iterable[Dimension]) -> list[Dimension]:
        return [dimension for dimension in dimensions if len(self.levels(dimension)) > 1]

    def ranks(self, dimensions: Sequence[Dimension]) -> Codes:
        """Number the combinations of levels that occur, and return each result's number.

        The last dimension varies fastest.
        """
        combined = np.zeros(len(self), np.intp)
        for dimension in dimensions:
            combined = combined * len(dimension.levels) + self.codes(dimension)
        return np.unique(combined, return_inverse=True)[1]

    def count(self, dimensions: Sequence[Dimension]) -> int:
        """The number of combinations of levels that occur."""
        return int(self.ranks(dimensions).max(initial=-1)) + 1

    def split(self, dimensions: Sequence[Dimension]) -> dict[tuple[int, ...], Self]:
        """Split the results into one subset for each combination of levels, in order."""
        ranks = self.ranks(dimensions)
        order = np.argsort(ranks, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(ranks[order])) + 1) if len(self) else []
        codes = [self.codes(dimension) for dimension in dimensions]
        return {tuple(int(each[group[0]]) for each in codes): self[group] for group in groups}

    def length(self, factor: Dimension) -> int:
        """The largest number of levels that this factor takes while the other settings of the same
        model, distribution or estimator stay fixed."""
        entries = distinct(self.positions[factor.axis])
        entries = [each for each in entries if factor.levels[factor.codes[each]] is not None]
        if factor.name == factor.axis or not entries:
            return len(entries)
        return int(np.bincount(self.dimensions.remainder([factor]).codes[entries]).max())

    @cached_property
    def sweeps(self) -> list[Sweep]:
        """The numeric factors along which a curve can be drawn, the longest first."""
        sweeps: list[Sweep] = []
        for factor in (self.axes["n"], *self.factors):
            is_new = not any(self.dimensions.follows(factor, each.factor) for each in sweeps)
            if factor.is_numeric and is_new and (length := self.length(factor)) > 1:
                sweeps.append(Sweep(factor, length))
        return sorted(sweeps, key=lambda sweep: -sweep.length)

    def along(self, factor: Dimension) -> Self:
        """The results that lie on a curve along this factor.

        Lone points are dropped, since each would take a panel to itself. If there is no curve at
        all, every result that has the factor is kept.
        """
        applies = [code for code, level in enumerate(factor.levels) if level is not None]
        having = self.keeping(factor, applies)
        if factor.name == factor.axis:
            return having
        rest = self.dimensions.remainder([factor])
        varied = [key[0] for key, part in having.split([rest]).items() if part.varying([factor])]
        return having.keeping(rest, varied) if varied else having

    def filled(self, factors: Sequence[Dimension]) -> float:
        """The share of all the combinations of these factors' levels that have results."""
        axes = {factor.axis for factor in factors}
        rest = [dimension for dimension in self.others(factors) if dimension.axis in axes]
        size = math.prod(len(self.levels(factor)) for factor in factors) * self.count(rest)
        return self.count([*factors, *rest]) / max(size, 1)

    def by_sweeps(
        self, dimensions: list[Dimension], used: Sequence[Dimension] = (), least: int = LEAST_SWEEP
    ) -> list[Dimension]:
        """Replace "model" and "errors" among the dimensions by the factors that they sweep.

        A plot then has panels for ar1 and ma1, and not for a long list of models. `used` are the
        factors that the plot already shows in another way.
        """
        found = []
        for dimension in dimensions:
            if dimension.name not in ("model", "errors"):
                found.append(dimension)
                continue
            taken = [factor for factor in used if factor.axis == dimension.axis]
            lengths = {sweep.factor: sweep.length for sweep in self.sweeps}
            swept = [
                factor
                for factor in self.factors
                if factor.axis == dimension.axis
                and lengths.get(factor, 0) >= least
                and self.applies_to_all(factor)
                and not any(self.dimensions.follows(factor, other) for other in taken)
            ]
            is_grid = swept and self.filled(taken + swept) > _LEAST_FILLED
            found += [self.dimensions.remainder(taken + swept), *swept] if is_grid else [dimension]
        return found

    def plane(self, least: int = LEAST_SWEEP) -> tuple[Dimension, Dimension] | None:
        """The two factors that best suit the axes of a map: the longest two that are crossed.

        They are in the study's order, or None if there are no such two. The sample size is the last
        choice, and is used only if it has many levels.
        """
        long = [
            factor
            for factor, length in sorted(self.sweeps, key=lambda sweep: sweep.factor.name == "n")
            if length >= (LEAST_SWEEP if factor.name == "n" else least)
        ]
        for position, first in enumerate(long):
            for second in long[position + 1 :]:
                if first.axis != second.axis or self.filled([first, second]) > _LEAST_FILLED:
                    order = [*self.factors, self.axes["n"]]
                    x, y = sorted([first, second], key=order.index)
                    return x, y
        return None

    def _applying(self, dimension: Dimension) -> list[int]:
        return [code for code in self.levels(dimension) if dimension.levels[code] is not None]

    def at_typical_level(self, dimension: Dimension) -> Self:
        """Keep one level: normal errors, the middle of any other cells, or else the first."""
        levels = self.levels(dimension)
        if dimension.axis in self.dimensions.cells:
            normal = [code for code in levels if dimension.texts[code] == "normal"]
            levels = normal or typical(levels, 1)
        return self.keeping(dimension, levels[:1])

    def thinned(
        self, dimensions: Sequence[Dimension], is_small: Callable[[Self], bool]
    ) -> tuple[Self, str]:
        """Keep fewer levels until `is_small` holds. Results that lack a factor are all kept.

        Returns the smaller subset, and a note on how many levels it shows, which is empty if it has
        all.
        """
        full = {dimension: self._applying(dimension) for dimension in dimensions}
        counts, kept = {dimension: len(levels) for dimension, levels in full.items()}, self
        while max(counts.values(), default=0) > 1 and not is_small(kept):
            longest = max(counts, key=counts.__getitem__)
            counts[longest] = next(count for count in _THINNED_TO if count < counts[longest])
            fewer = self
            for dimension, levels in full.items():
                dropped = {*levels} - {*typical(levels, counts[dimension])}
                fewer = fewer.keeping(dimension, [*{*self.levels(dimension)} - dropped])
            kept = fewer if len(fewer) else kept
        shares = [
            f"{len(kept._applying(dimension))} of the {len(levels):,} levels of {dimension.title}"
            for dimension, levels in full.items()
            if len(kept._applying(dimension)) < len(levels)
        ]
        return kept, f"This shows {joined(shares)}." if shares else ""
