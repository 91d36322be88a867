"""The conditions that `where` and `select` take, such as {"n": 50}, and the levels they mean."""

import collections
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from mcsim._checks import InputError, choose, plain
from mcsim._text import joined
from mcsim.models.description import is_almost_zero
from mcsim.report.dimensions import OF_THE_SERIES, Codes, Dimension, Dimensions, distinct
from mcsim.report.labels import stated
from mcsim.study.factors import as_text
from mcsim.study.results.selection import Substudy

# Conditions as a user gives them: for some factors or axes, a level, a range or a list of those.
Where = Mapping[str, Any] | None

# Two numbers that differ by less than this share of their size differ only by rounding error.
_ROUNDING = 1e-9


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
        return number == float(text) or math.isclose(number, level, rel_tol=_ROUNDING)
    except (TypeError, ValueError):
        return False


def _in_range(factor: Dimension, given: Mapping[str, Any]) -> list[int]:
    """The positions of the levels that lie in a range such as {"from": 0, "to": 0.9}."""
    if not factor.is_numeric:
        raise InputError(f"the levels of {factor.title} are not numbers, so it takes no range")
    try:
        ends = {name: math.nan if isinstance(x, bool) else float(x) for name, x in given.items()}
    except (TypeError, ValueError):
        ends = {}
    if not ends or ends.keys() - {"from", "to"} or any(map(math.isnan, ends.values())):
        raise InputError(
            f'a range of {factor.title} has a number for "from", for "to" or for both, and '
            f"nothing else; not {given!r}"
        )
    ends = {name: 0.0 if is_almost_zero(factor.key, x) else x for name, x in ends.items()}
    low, high = ends.get("from", -math.inf), ends.get("to", math.inf)

    def is_at_most(one: float, other: float) -> bool:
        return one <= other or math.isclose(one, other, rel_tol=_ROUNDING)

    return [
        code
        for code, level in enumerate(factor.levels)
        if level is not None and is_at_most(low, level) and is_at_most(level, high)
    ]


def _nearest(factor: Dimension, codes: list[int], given: float | str) -> str:
    try:
        wanted = float(given)
    except ValueError:
        return ""
    nearest = min(codes, key=lambda code: abs(factor.levels[code] - wanted))
    return f", and the nearest is {factor.texts[nearest]}"


@dataclass(frozen=True)
class Choices:
    """The factors and the levels that a condition may name.

    For each axis, such as "model", `positions` says which of the study's entries are on offer.
    """

    dimensions: Dimensions
    axes: dict[str, Dimension]
    positions: dict[str, Codes]

    def codes(self, dimension: Dimension) -> Codes:
        return dimension.codes[self.positions[dimension.axis]]

    def levels(self, dimension: Dimension) -> list[int]:
        """The levels of a dimension that occur here, as positions in its list of levels."""
        return distinct(self.codes(dimension))

    @property
    def factors(self) -> list[Dimension]:
        """The factors other than n."""
        return [f for f in self.dimensions.factors.values() if f.axis in self.axes]

    def named(self, name: str, what: str = "factor", *, may_be_fixed: bool = False) -> Dimension:
        """Find a dimension by name. "ar1" will do for "model_ar1", where that is unambiguous.

        `may_be_fixed` also allows a key with only one level, so that a call which suits a study
        suits any part of it.
        """
        by_key = collections.defaultdict(list)
        for factor in self.factors:
            by_key[factor.name.partition("_")[2]].append(factor)
        spelled = str(name).strip().replace(".", "_")
        if spelled not in self.axes and len(alike := by_key.get(spelled.lower(), [])) > 1:
            choices = joined([factor.name for factor in alike], "or")
            raise InputError(f'the {what} "{name}" is ambiguous; write {choices}')
        short = {key: each[0] for key, each in by_key.items() if len(each) == 1}
        known = self.axes | short | {factor.name: factor for factor in self.factors} | self.axes
        if spelled.lower() not in map(str.lower, known):
            fixed = [each for each in self.dimensions.fixed(spelled) if each.axis in self.axes]
            if fixed and not may_be_fixed:
                raise InputError(f'"{name}" does not vary here, so it cannot be a {what}')
            if len(fixed) == 1:
                return fixed[0]
        return known[choose(spelled, known, what)]

    def _stated(self, dimension: Dimension, given: Any = None) -> str:
        """The levels on offer, in words. A long list also gives the level nearest to `given`."""
        there = [code for code in self.levels(dimension) if dimension.levels[code] is not None]
        texts = [dimension.texts[code] for code in there]
        has = stated(texts, is_numeric=dimension.is_numeric) if texts else "none"
        if dimension.is_numeric and len(texts) > 6 and isinstance(given, int | float | str):
            has += _nearest(dimension, there, given)
        return has

    def matching(self, dimension: Dimension, given: Any) -> list[int]:
        """The positions of the levels that a user's value means. There must be at least one."""
        if isinstance(given, Mapping):
            found = _in_range(dimension, given)
            wanted = " ".join(f"{name} {as_text(end)}" for name, end in given.items())
            wanted = wanted if "from" in given else f"up {wanted}"
        else:
            pairs = enumerate(zip(dimension.levels, dimension.texts, strict=True))
            found = [code for code, pair in pairs if _is_level(dimension.key, *pair, given)]
            wanted = repr(given)
        # A name without options matches every setting of them, so "t" stands for both t(df=3) and
        # t(df=5).
        if not (found or dimension.key):
            kinds = self.dimensions.kinds(dimension.axis)
            found = [code for code, kind in enumerate(kinds) if kind == given]
        if not found:
            has = self._stated(dimension, given)
            raise InputError(f"the study has no {dimension.title} {wanted}; it has {has}")
        return found

    def meant_by(self, conditions: Mapping[str, Any]) -> Iterator[tuple[Dimension, list[int]]]:
        """For each condition, its dimension and the levels that it keeps, in the order given."""
        if not isinstance(conditions, Mapping):
            raise InputError(f'where maps factors to levels, as {{"n": 50}}; not {conditions!r}')
        dimensions = [self.named(name, may_be_fixed=True) for name in conditions]
        named = {dimension.name for dimension in dimensions}
        for dimension, given in zip(dimensions, map(plain, conditions.values()), strict=True):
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
            yield dimension, kept

    def refuse_as_empty(self, conditions: Mapping[str, Any]) -> NoReturn:
        wanted = joined([f"{name} = {value}" for name, value in conditions.items()])
        named = {name: self.named(name, may_be_fixed=True) for name in conditions}
        levels = (f"For {name} it has {self._stated(each)}." for name, each in named.items())
        raise InputError(f"there are no results with {wanted}. {' '.join(levels)}")


def selection_by(conditions: Mapping[str, Any], dimensions: Dimensions, of: Substudy) -> Substudy:
    """The part of a study that meets these conditions. `dimensions` are those of the study `of`."""
    statistics = [entry.label for entry in of.design.statistics]
    axes = dimensions.axes | {"parameter": Dimension.of_labels("parameter", of.parameters)}
    axes["statistic"] = Dimension.of_labels("statistic", statistics, axes["statistic"].texts)
    counts = {axis: len(dimension.codes) for axis, dimension in axes.items()}
    counts["estimator"] = len(of.design.estimators)
    choices = Choices(dimensions, axes, {axis: np.arange(count) for axis, count in counts.items()})
    kept = {axis: list(range(count)) for axis, count in counts.items()}
    for dimension, levels in choices.meant_by(conditions):
        axis, wanted = dimension.axis, set(levels)
        if not wanted:
            choices.refuse_as_empty(conditions)
        kept[axis] = [place for place in kept[axis] if dimension.codes[place] in wanted]
        if dimension.name == "estimator":
            kept[axis].sort(key=levels.index)
    selection = of.keeping(kept)
    # The statistics of the series would otherwise hide that no estimator meets the conditions.
    asked = {choices.named(name, may_be_fixed=True).axis for name in conditions}
    left = {
        "estimator": selection.design.estimators or conditions.get("estimator") == OF_THE_SERIES,
        "statistic": selection.design.statistics,
        "parameter": selection.parameters,
    }
    if not selection.design.groups or not all(left[axis] for axis in asked & left.keys()):
        choices.refuse_as_empty(conditions)
    return selection
