"""The ways to divide a study's results, by their labels or by the levels of a factor.

A result has a position on several *axes*: its errors, n, model and estimator, and its parameter or
statistic. A *dimension* divides one axis into levels. The models, for example, can be divided by
their labels or by the value of ma1. A table gives each dimension to its rows, its columns or its
panels, and a plot gives each to x, y, its lines or its panels.
"""

import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim._text import joined
from mcsim.models.description import ModelEntry
from mcsim.report.labels import (
    STORED_NAMES,
    DisplayNames,
    escaped,
    level_texts,
    rounded_labels,
    stated,
    without_keys,
)
from mcsim.study.design import Design
from mcsim.study.factors import Entry, Factor, entries_of, every_setting, factors_from, keys_named
from mcsim.study.measures.ranking import cell_axes

Codes = NDArray[np.intp]
# A level of a factor, or a label. None stands for the results that lack the factor.
Level = bool | int | float | str | None
_PHRASES = {"errors": "{} errors", "parameter": "estimates of {}"}
# This stands in the column of estimators for a statistic that is computed from the series alone.
OF_THE_SERIES = "series"
# A numeric factor with at least this many levels is called a sweep, and is shown as a curve.
LEAST_SWEEP = 5
# A study with more cells, sample sizes or models than these is shown as a sweep is.
_MOST_CELLS, _MOST_SIZES, _MOST_MODELS = 100, 8, 16


@dataclass(frozen=True, eq=False)
class Dimension:
    """One way to divide the results, such as by estimator, by n or by the value of ar1."""

    name: str
    """The name by which a user asks for it, such as "estimator" or "model_ar1"."""
    axis: str
    codes: Codes
    """For each model, estimator or other entry on the axis, its position in `levels`."""
    levels: list[Any]
    """The levels as they are stored. The level None is for entries that lack this factor."""
    texts: list[str]
    """The levels as they are displayed."""
    key: str = ""
    """The setting that a factor varies, such as "ar1". It is empty for a division by labels."""
    title: str = ""
    """The name that is displayed: "ar1" for "model_ar1", unless that would be ambiguous."""
    is_numeric: bool = False

    @classmethod
    def of_labels(cls, axis: str, labels: Sequence[str], texts: Sequence[str] = ()) -> Self:
        codes = np.arange(len(labels))
        return cls(axis, axis, codes, [*labels], [*(texts or labels)], title=axis)

    def phrase(self, code: int) -> str:
        """Describe level number `code` as a caption would, such as "normal errors". It is empty if
        there is nothing to say."""
        text = self.texts[code]
        if not text or self.levels[code] is None:
            return ""
        if self.key:
            is_as_in_labels = self.name != "n" and self.title in (self.key, self.name)
            return f"{self.title}={text}" if is_as_in_labels else f"{self.title} = {text}"
        return _PHRASES.get(self.axis, "{}").format(text)

    def renamed(self, names: DisplayNames) -> Self:
        """A copy that is displayed with the user's names. Make it only after the results have been
        chosen and laid out, since conditions refer to the stored names."""
        if names is STORED_NAMES:
            return self
        if self.key:
            title = names.key(self.key, self.axis)
            return self if title == self.key else replace(self, title=title)
        pairs = zip(self.levels, self.texts, strict=True)
        texts = [names.label(level if level in names else text, self.axis) for level, text in pairs]
        first: dict[str, str] = {}
        for old, new in zip(self.texts, texts, strict=True):
            if first.setdefault(new, old) != old:
                name = escaped(new, str)
                raise InputError(f'labels gives both {first[new]} and {old} the name "{name}"')
        return replace(self, texts=texts, title=names.label(self.title))


def phrases(dimensions: Sequence[Dimension], codes: Sequence[int]) -> list[str]:
    each = (dimension.phrase(code) for dimension, code in zip(dimensions, codes, strict=True))
    return [phrase for phrase in each if phrase]


def spaced(items: Sequence[Any], most: int) -> list[Any]:
    """At most this many of the items, evenly spaced and including the first and the last."""
    count = min(most, len(items))
    return [items[round(position)] for position in np.linspace(0, len(items) - 1, count)]


def typical(items: Sequence[Any], most: int) -> list[Any]:
    """At most this many of the items, to stand for them all.

    The ends of a sweep are its least typical levels. So if there is room for only a few items, the
    list is cut into that many equal parts, and the middle of each part is taken.
    """
    if (count := min(most, len(items))) >= LEAST_SWEEP:
        return spaced(items, count)
    return [items[math.ceil((part + 0.5) * len(items) / count) - 1] for part in range(count)]


def distinct(codes: Codes) -> list[int]:
    return np.flatnonzero(np.bincount(codes)).tolist()


def _model_settings(design: Design) -> list[dict[str, Any]]:
    """The settings of the models, with 0 for a coefficient that a smaller ARMA model lacks.

    That puts the smaller model on the same curve or map as the larger ones.
    """
    models, settings = design.models, every_setting(design)["model"]
    if len({model.order for model in models}) == 1:
        return settings
    is_arma = [model.has_order and not model.description for model in models]
    zeros = {name: 0.0 for m in models if not m.description for name in m.order.names}
    return [zeros | each if arma else each for each, arma in zip(settings, is_arma, strict=True)]


def _kind(entry: Entry) -> str:
    """The name of a distribution, method or process, without its settings. ARIMA models get ""."""
    return entry.kind if isinstance(entry, ModelEntry) else entry.name


class Dimensions:
    """Every way to divide the results of one study."""

    def __init__(self, design: Design) -> None:
        self.design, self.cells, self._entries = design, cell_axes(design), entries_of(design)
        self._settings = every_setting(design) | {"model": _model_settings(design)}
        self._factors = factors_from(design, self._settings)
        self._texts = {name: level_texts(f.levels) for name, f in self._factors.items()}
        self.factors = {name: self._of_factor(f) for name, f in self._factors.items()}
        self.axes = {axis: self._of_labels(axis) for axis in self._entries}
        self.axes["n"] = self.factors.pop("n")
        self._remainders: dict[tuple[str, ...], Dimension] = {}

    def _of_factor(self, factor: Factor) -> Dimension:
        codes, levels, texts = factor.codes, factor.levels, level_texts(factor.levels)
        if factor.owner == "estimator":
            # The axis of estimators has an extra position for statistics that use no estimator, and
            # it has no level of this factor.
            codes = np.append(codes, -1)
        codes = np.where(codes < 0, len(levels), codes)
        rivals = [other.key for other in self._factors.values() if other is not factor]
        is_ambiguous = factor.key in (*rivals, *self._entries, "parameter", "measure")
        return Dimension(
            factor.name,
            factor.owner,
            codes,
            [*levels, None],
            [*texts, "n/a"],
            factor.key,
            factor.name if is_ambiguous and factor.name != "n" else factor.key,
            factor.is_numeric,
        )

    def _of_labels(self, axis: str) -> Dimension:
        labels = [entry.label for entry in self._entries[axis]]
        labels += [OF_THE_SERIES] if axis == "estimator" else []
        texts = [(f, self._texts[name]) for name, f in self._factors.items() if f.owner == axis]
        return Dimension.of_labels(axis, labels, rounded_labels(labels, texts))

    def fixed(self, name: str) -> list[Dimension]:
        """The keys of this name that are not factors, as ma1 is not after `select(ma1=0.5)`."""
        keys = keys_named(name, self._settings)
        return [self._of_factor(key) for key in keys if key.name not in self.factors]

    def kinds(self, axis: str) -> list[str]:
        """The name of each distribution or method on an axis, such as "t" for t(df=3)."""
        return [_kind(entry) for entry in self._entries.get(axis, ())]

    def follows(self, one: Dimension, other: Dimension) -> bool:
        """Whether two factors always vary together.

        Examples are the option of a process and the truth that it sets, or φ and θ where φ = −θ.
        """
        if not (one.axis == other.axis and one.is_numeric and other.is_numeric):
            return one is other
        ours, theirs = (np.array(each.levels, float)[each.codes] for each in (one, other))
        return any(np.array_equal(ours, sign * theirs, equal_nan=True) for sign in (1, -1))

    def remainder(self, factors: Sequence[Dimension]) -> Dimension:
        """The dimension that distinguishes models, distributions or estimators once these factors
        are set aside.

        If a table has df down its rows, then t(df=3) and t(df=5) have the same remainder, "t".
        """
        names = tuple(factor.name for factor in factors)
        if names not in self._remainders:
            self._remainders[names] = self._remainder(factors)
        return self._remainders[names]

    def _remainder(self, factors: Sequence[Dimension]) -> Dimension:
        axis, labels = factors[0].axis, self.axes[factors[0].axis].texts
        keys = {f.key for f in self.factors.values() if any(self.follows(f, g) for g in factors)}
        groups: dict[Any, list[int]] = {}
        seen = collections.Counter[Any]()
        places = zip(*(factor.codes.tolist() for factor in factors), strict=True)
        entries = zip(self.kinds(axis), self._settings[axis], places, strict=False)
        for position, (kind, settings, place) in enumerate(entries):
            rest = kind, frozenset(item for item in settings.items() if item[0] not in keys)
            # Two models or estimators may differ in nothing but their labels, and must still be
            # kept apart.
            seen[rest, place] += 1
            groups.setdefault((rest, seen[rest, place]), []).append(position)

        members = list(groups.values())
        texts = self._remainder_texts(axis, members, keys)
        codes = np.full(len(labels), len(members))
        for code, positions in enumerate(members):
            codes[positions] = code
        texts += [OF_THE_SERIES] if axis == "estimator" else []
        return Dimension(axis, axis, codes, texts, texts, title=axis)

    def _remainder_texts(self, axis: str, members: list[list[int]], keys: set[str]) -> list[str]:
        """Name each group of entries by the part of the label that its members share.

        If they share none, the group is named by its distribution or method and its other settings.
        """
        labels, kinds = self.axes[axis].texts, self.kinds(axis)
        others = [f for f in self.factors.values() if f.axis == axis and f.key not in keys]
        texts = []
        for positions in members:
            first, *rest = {without_keys(labels[each], keys) for each in spaced(positions, 4)}
            if rest:
                listing = ", ".join(phrases(others, [f.codes[positions[0]] for f in others]))
                first = f"{kinds[positions[0]]} {listing}".strip()
            texts.append(first)
        if len(texts) == 1:
            return texts
        uses = collections.Counter(texts)
        # A group's name is empty if its other factors are all zero, so those are spelled out.
        if "" in uses:
            codes = [f.codes[members[texts.index("")][0]] for f in others]
            texts[texts.index("")] = ", ".join(phrases(others, codes)) or "otherwise plain"
        return [
            text if uses[text] < 2 else f"like {labels[positions[0]]}"
            for text, positions in zip(texts, members, strict=True)
        ]

    def _swept(self, axis: str) -> list[Dimension]:
        factors = (f for f in self.factors.values() if f.axis == axis and f.is_numeric)
        return [factor for factor in factors if len(factor.levels[:-1]) >= LEAST_SWEEP]

    @cached_property
    def swept_axes(self) -> list[str]:
        """The axes, such as "model", whose entries mostly differ only in a swept numeric factor."""
        return [
            axis
            for axis, entries in self._entries.items()
            if (swept := self._swept(axis))
            and self.remainder(swept).codes[: len(entries)].max() + 1 <= len(entries) / 2
        ]

    @property
    def is_sweep(self) -> bool:
        """Whether the study has too many levels for its tables to be read one by one."""
        _, sizes, models = self.design.shape
        is_large = self.design.cell_count > _MOST_CELLS
        return bool(self.swept_axes) or is_large or sizes > _MOST_SIZES or models > _MOST_MODELS

    def statement(self, axis: str) -> str:
        """Describe one of the `swept_axes`, such as the models, with each sweep as a range."""
        count, swept = len(self._entries[axis]), self._swept(axis)
        ranges = [f"{f.title} takes {stated(f.texts[:-1], is_numeric=True)}" for f in swept]
        rest = self.remainder(swept)
        kinds = [rest.texts[code] for code in distinct(rest.codes[:count])]
        of_kinds = f" ({stated(kinds, is_numeric=False)})" if any(kinds) else ""
        return f"{count:,} in all{of_kinds}, where {joined(ranges)}"
