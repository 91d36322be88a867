"""A subset of a study's results, which can be filtered, split and thinned by its factors."""

import collections
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError, choose, plain
from mcsim._text import joined
from mcsim.models.description import is_almost_zero
from mcsim.report.dimensions import LEAST_SWEEP, Codes, Dimension, Dimensions, distinct, spaced
from mcsim.report.labels import stated
from mcsim.study.factors import as_text
from mcsim.study.measures.ranking import CellArrays, Mask

# Conditions as a user gives them: for some factors or axes, a level or a list of levels.
Where = Mapping[str, Any] | None

_AXES = ("errors", "parameter", "model", "n", "statistic", "estimator")
# Two factors count as crossed if more than this share of their combinations occur. Stationary AR(2)
# models fill half of a grid, while separate sweeps of φ and of θ fill much less.
_LEAST_FILLED = 0.4
_THINNED_TO = (101, 41, 21, 11, 9, 7, 5, 4, 3, 2, 1)


def _is_level(key: str, level: Any, text: str, given: Any) -> bool:
    """Whether a value that the user gave means this level.

    A number matches whether it is given exactly, rounded as in the tables, or as a string.
    """
    if level is None or given is None:
        return level is given
    if isinstance(level, str | bool):
        return as_text(given) in (as_text(level), text)
    try:
        number = 0.0 if not level and is_almost_zero(key, float(given)) else float(given)
        return number == float(text) or math.isclose(number, level, rel_tol=1e-9)
    except (TypeError, ValueError):
        return False


class Sweep(NamedTuple):
    """A numeric factor along which a curve can be drawn."""

    factor: Dimension
    length: int
    """The number of points on the longest curve along this factor."""


@dataclass(frozen=True)
class Subset:
    """Some of a study's results. A result is one estimator's, for one parameter in one cell.

    For a statistic, the statistic takes the place of the parameter. `positions` gives each result's
    model, n, estimator and so on, as positions in the study's lists.
    """

    dimensions: Dimensions
    axes: dict[str, Dimension]
    positions: dict[str, Codes]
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

    def codes(self, dimension: Dimension) -> Codes:
        return dimension.codes[self.positions[dimension.axis]]

    def levels(self, dimension: Dimension) -> list[int]:
        """The levels of a dimension that occur here, as positions in its list of levels."""
        return distinct(self.codes(dimension))

    def applies_to_all(self, factor: Dimension) -> bool:
        return all(factor.levels[code] is not None for code in self.levels(factor))

    def keeping(self, dimension: Dimension, levels: Sequence[int]) -> Self:
        is_kept = np.zeros(len(dimension.levels), bool)
        is_kept[list(levels)] = True
        return self[is_kept[self.codes(dimension)]]

    @property
    def factors(self) -> list[Dimension]:
        """The factors other than n."""
        return [f for f in self.dimensions.factors.values() if f.axis in self.axes]

    def named(self, name: str, what: str = "factor") -> Dimension:
        """Find a dimension by name. "ar1" will do for "model_ar1", where that is unambiguous."""
        by_key = collections.defaultdict(list)
        for factor in self.factors:
            by_key[factor.name.partition("_")[2]].append(factor)
        spelled = str(name).strip().replace(".", "_")
        if spelled not in self.axes and len(alike := by_key.get(spelled.lower(), [])) > 1:
            choices = joined([factor.name for factor in alike], "or")
            raise InputError(f'the {what} "{name}" is ambiguous; write {choices}')
        short = {key: each[0] for key, each in by_key.items() if len(each) == 1}
        known = self.axes | short | {factor.name: factor for factor in self.factors} | self.axes
        return known[choose(spelled, known, what)]

    def matching(self, dimension: Dimension, given: Any) -> list[int]:
        """The positions of the levels that a user's value means. There must be at least one."""
        pairs = enumerate(zip(dimension.levels, dimension.texts, strict=True))
        found = [
            code for code, (level, text) in pairs if _is_level(dimension.key, level, text, given)
        ]
        # A name without options matches every setting of them, so "t" stands for both t(df=3) and
        # t(df=5).
        if not (found or dimension.key):
            kinds = self.dimensions.kinds(dimension.axis)
            found = [code for code, kind in enumerate(kinds) if kind == given]
        if not found:
            there = [code for code in self.levels(dimension) if dimension.levels[code] is not None]
            texts = [dimension.texts[code] for code in there]
            has = stated(texts, is_numeric=dimension.is_numeric) if texts else "none"
            if dimension.is_numeric and len(texts) > 6 and isinstance(given, int | float | str):
                has += _nearest(dimension, there, given)
            raise InputError(f"the study has no {dimension.title} {given!r}; it has {has}")
        return found

    def where(self, conditions: Where) -> Self:
        if conditions is None:
            return self
        if not isinstance(conditions, Mapping):
            raise InputError(f'where maps factors to levels, as {{"n": 50}}; not {conditions!r}')
        chosen, named = self, {self.named(name).name for name in conditions}
        for name, given in conditions.items():
            dimension, given = self.named(name), plain(given)
            # A list means several levels, unless it is itself a level, as the order [1, 0, 1] can
            # be.
            is_several = isinstance(given, list) and as_text(given) not in dimension.texts
            matches = (
                self.matching(dimension, each) for each in (given if is_several else [given])
            )
            kept = [code for codes in matches for code in codes]
            if dimension.axis in named and dimension.name != dimension.axis:
                # An estimator that is asked for by name is kept even if it lacks the option that
                # another condition restricts. The same goes for models and distributions.
                kept += [len(dimension.levels) - 1]
            chosen = chosen.keeping(dimension, kept)
        if len(self) and not len(chosen):
            wanted = joined([f"{name} = {value}" for name, value in conditions.items()])
            raise InputError(f"there are no results with {wanted}")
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

    def thinned(
        self, dimensions: Sequence[Dimension], is_small: Callable[[Self], bool]
    ) -> tuple[Self, str]:
        """Keep fewer, evenly spaced levels until `is_small` holds.

        Returns the smaller subset, and a note on how many levels it shows, which is empty if it has
        all.
        """
        full = {dimension: self.levels(dimension) for dimension in dimensions}
        counts, kept = {dimension: len(levels) for dimension, levels in full.items()}, self
        while max(counts.values(), default=0) > 1 and not is_small(kept):
            longest = max(counts, key=counts.__getitem__)
            counts[longest] = next(count for count in _THINNED_TO if count < counts[longest])
            fewer = self
            for dimension, levels in full.items():
                fewer = fewer.keeping(dimension, spaced(levels, counts[dimension]))
            kept = fewer if len(fewer) else kept
        shares = [
            f"{len(kept.levels(dimension))} of the {len(levels):,} levels of {dimension.title}"
            for dimension, levels in full.items()
            if len(kept.levels(dimension)) < len(levels)
        ]
        return kept, f"This shows {joined(shares)}." if shares else ""


def _nearest(factor: Dimension, codes: list[int], given: float | str) -> str:
    try:
        wanted = float(given)
    except ValueError:
        return ""
    nearest = min(codes, key=lambda code: abs(factor.levels[code] - wanted))
    return f", and the nearest is {factor.texts[nearest]}"
