"""Regions of a study's factors, such as "|ma1| ≥ 0.85 and n ≤ 75", and how to find one.

A region is a set of conditions, at most one on each factor. It is found as a rule is in Cohen
(1995), "Fast effective rule induction": conditions are added until no counterexample is left, and
then each is relaxed as far as it can be. The search may miss a larger region, but what it returns
has no exception.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mcsim._text import joined
from mcsim.report.dimensions import Codes, Dimension, distinct
from mcsim.report.subset import Subset
from mcsim.study.factors import every_setting
from mcsim.study.measures.ranking import Mask

_MOST_CONDITIONS, _MOST_LISTED, _MOST_LABELS = 3, 3, 12
_DISCOUNT = 0.75  # To favour simple regions, each condition multiplies a region's merit by this.
_Rule = dict[int, Mask]  # For each factor that is restricted, by index, the levels that are kept.
_Cut = tuple[int, Mask]  # One item of such a mapping.


class Region(NamedTuple):
    """The part of a study that meets some conditions on its factors, such as "n ≥ 75"."""

    levels: dict[str, list[Any]]
    """For each factor that the region restricts, the levels that it includes."""
    words: str
    """The conditions in words. It is empty for the whole study."""
    members: Mask


def _levels(subset: Subset, dimension: Dimension) -> list[Any]:
    return [dimension.levels[code] for code in distinct(subset.codes(dimension))]


def _is_unclear(label: str, dimension: Dimension) -> bool:
    """Whether a model's label reads as if it covered other models, as "ma1=0.5" does in a study
    that also has "ar1=0.3, ma1=0.5"."""
    parts = {*label.split(", ")}
    return dimension.name == "model" and any(parts < {*t.split(", ")} for t in dimension.texts)


class _Scale(NamedTuple):
    """A quantity that a condition can restrict, such as n, ma1, |ma1| or the distribution."""

    dimension: Dimension
    title: str
    texts: list[str]
    codes: Codes
    """For each result, the index of its level. The last index is for results that lack one."""

    def counts(self, chosen: Mask) -> Codes:
        return np.bincount(self.codes[chosen], minlength=len(self.texts))

    def cuts(self, good: Codes, bad: Codes) -> tuple[Codes, Codes, Codes]:
        """An ordering of the levels, and the start and stop of each range of them that a condition
        may keep. `good` and `bad` count each level's results for and against the claim."""
        if not self.dimension.is_numeric:
            order = np.argsort(-good / np.maximum(good + bad, 1), kind="stable")
            return order, np.zeros(len(order), np.intp), np.arange(len(order)) + 1
        each = np.arange(last := len(good) - 1)
        starts = np.concatenate([0 * each, each, each, [last]])
        stops = np.concatenate([each + 1, 0 * each + last, each + 1, [last + 1]])
        return np.arange(last + 1), starts, stops

    def relaxed(self, kept: Mask, good: Codes, bad: Codes) -> Mask:
        """Widen the set of levels `kept`, as far as the outermost levels that have a result for the
        claim (`good`), without including any result against it (`bad`)."""
        if not self.dimension.is_numeric:
            return (bad == 0) & (good > 0)
        if kept[-1]:
            return kept
        runs = np.cumsum(bad[:-1] > 0)
        is_reached = (runs == runs[(kept & (good > 0)).argmax()]) & (bad[:-1] == 0)
        first, last = np.flatnonzero(is_reached & (good[:-1] > 0))[[0, -1]]
        return np.isin(np.arange(len(kept)), np.arange(first, last + 1))

    def phrase(self, kept: Mask, occurs: Mask) -> str:
        """The condition in words, or an empty string if it cannot be put plainly."""
        inside = [self.texts[each] for each in np.flatnonzero(occurs & kept)]
        outside = [self.texts[each] for each in np.flatnonzero(occurs & ~kept)]
        axis, key = self.dimension.axis, self.dimension.key
        if key and occurs[-1] and (kept[-1] or len(outside) == 1 < len(inside)):
            which = f"{'without' if kept[-1] else 'with'} {key.split('.')[0]}"
            return "" if kept[-1] and len(inside) > 1 else f"{axis.removesuffix('s')}s {which}"
        if key and len(inside) == 1:
            return f"{self.title} = {inside[0]}"
        if self.dimension.is_numeric:
            first, last = np.flatnonzero(occurs[:-1])[[0, -1]]
            if np.ptp(np.flatnonzero(kept[occurs])) >= len(inside):
                return ""
            if kept[first] == kept[last]:
                return f"{inside[0]} ≤ {self.title} ≤ {inside[-1]}"
            return f"{self.title} ≤ {inside[-1]}" if kept[first] else f"{self.title} ≥ {inside[0]}"
        is_direct = len(inside) <= max(len(outside), 2) or (key and occurs[-1])
        listed = inside if is_direct else outside
        if len(listed) > _MOST_LISTED or any(_is_unclear(t, self.dimension) for t in listed):
            return ""
        if self.dimension.name == "model" and any("=" in text for text in listed):
            which = f"the model{'s' * (len(listed) > 1)}" if is_direct else "models other than"
            return f"{which} {joined([f'({text})' if '=' in text else text for text in listed])}"
        if key:
            return f"{self.title} {'=' if is_direct else 'other than'} {joined(listed, 'or')}"
        if is_direct:
            return joined(listed, "or") + (" errors" if axis == "errors" else "")
        return f"{axis.removesuffix('s')}s other than {joined(listed)}"


def _scales(subset: Subset, has_outliers: Mask) -> Iterator[_Scale]:
    """The quantities that a condition can restrict. The simplest come first, and so win any tie."""
    counts = {axis: len(subset.levels(each)) for axis, each in subset.axes.items()}
    models = subset.dimensions.design.models
    # A few models that were each given a name are best called by those names.
    are_named = len(models) <= _MOST_LABELS and not any("=" in model.label for model in models)
    factors = [f for f in subset.factors if not are_named or f.axis != "model"]
    factors = [f for f in factors if f.axis == "model" or counts[f.axis] > 4]
    if has_outliers.any():
        texts = ["models without outliers", "models with outliers"]
        yield _Scale(subset.axes["model"], "", texts, has_outliers.astype(np.intp))
    labels = [d for a, d in subset.axes.items() if a != "model" or counts[a] <= _MOST_LABELS]
    settings = every_setting(subset.dimensions.design)["model"]
    for dimension in subset.varying([*factors, *labels]):
        codes, texts = subset.codes(dimension), dimension.texts
        if dimension.axis == "model" and dimension.key:
            # Tables put an MA model at ar1 = 0, but a condition on ar1 must not cover it.
            has_it = np.array([dimension.key in each for each in settings])
            codes = np.where(has_it[subset.positions["model"]], codes, len(texts) - 1)
        yield _Scale(dimension, dimension.title, texts, codes)
        if dimension.is_numeric and dimension.levels[0] < 0 < dimension.levels[-2]:
            sizes = np.abs([*dimension.levels[:-1], np.inf]).round(10)
            _, firsts, steps = np.unique(sizes, return_index=True, return_inverse=True)
            unsigned = [texts[first].removeprefix("-") for first in firsts]
            yield _Scale(dimension, f"|{dimension.title}|", unsigned, steps[codes])


class RegionSearch:
    """Finds simple regions in which a claim holds, among some of a study's results.

    Conditions are only on the model, its errors and n. Each mask has an element for each result.
    `good` marks the results in favour of the claim, and `bad` marks those against it.
    """

    def __init__(self, subset: Subset) -> None:
        subset = subset.without("estimator").without("parameter").without("statistic")
        models = subset.dimensions.design.models
        self.has_outliers = np.array([bool(m.outliers) for m in models])[subset.positions["model"]]
        self.subset, self._scales = subset, list(_scales(subset, self.has_outliers))
        self.whole = Region({}, "", np.ones(len(subset), bool))

    def _members(self, rule: _Rule, but: int = -1) -> Mask:
        masks = [rule[index][self._scales[index].codes] for index in rule if index != but]
        return np.logical_and.reduce([self.whole.members, *masks])

    def _best_cut(self, good: Mask, bad: Mask, anchor: int | None, banned: int) -> _Cut | None:
        """The condition on one factor that best separates the `good` results from the `bad`, by the
        information gain of Quinlan's rule learner, FOIL."""
        best, most, before = None, 1e-9, np.log(good.sum() / (good.sum() + bad.sum()))
        for index, scale in enumerate(self._scales):
            counts = scale.counts(good), scale.counts(bad)
            order, starts, stops = scale.cuts(*counts)
            sums = (np.append(0, np.cumsum(each[order])) for each in counts)
            hits, misses = (each[stops] - each[starts] for each in sums)
            gains = hits * (np.log(np.maximum(hits, 1) / np.maximum(hits + misses, 1)) - before)
            if anchor is not None:
                place = np.argmax(order == scale.codes[anchor])
                gains *= (starts <= place) & (place < stops)
            gains *= _DISCOUNT if scale.title == "model" else 1
            if index != banned and gains[cut := gains.argmax()] > most * (1 + 1e-9):
                kept = np.isin(np.arange(len(order)), order[starts[cut] : stops[cut]])
                best, most = (index, kept), gains[cut]
        return best

    def _rule(self, good: Mask, bad: Mask, anchor: int | None, banned: int = -1) -> _Rule | None:
        rule: _Rule = {}
        while ((members := self._members(rule)) & bad).any():
            if not (cut := self._best_cut(good & members, bad & members, anchor, banned)):
                return None
            rule[cut[0]] = rule.get(cut[0], True) & cut[1]
        for index, kept in list(rule.items()):
            scale, others = self._scales[index], self._members(rule, but=index)
            counts = scale.counts(good & others), scale.counts(bad & others)
            rule[index] = scale.relaxed(kept, *counts)
        for index in list(rule):
            if not (self._members(rule, but=index) & bad).any():
                del rule[index]
        return rule

    def find(self, good: Mask, bad: Mask, anchor: int | None = None) -> Region | None:
        """Find a large, simple region with some `good` results and no `bad` one, or return None.
        If `anchor` is given, it must contain the result at that position."""
        if not good.any() or (first := self._rule(good, bad, anchor)) is None:
            return None
        # The search is greedy, so it is tried again without each factor that it used.
        others = [self._rule(good, bad, anchor, index) for index in first]

        def merit(rule: _Rule) -> float:
            lists = sum(self._scales[index].title == "model" for index in rule)
            return (self._members(rule) & good).sum() * _DISCOUNT ** (len(rule) + lists / 2)

        rules = sorted([first, *filter(None, others)], key=merit, reverse=True)
        return next(filter(None, (self._described(rule, good | bad) for rule in rules)), None)

    def _plainest(self, rule: _Rule, among: Mask) -> _Rule:
        """Put a rule's conditions on the model as a single one, if that keeps the same models."""
        scales = {i: each for i, each in enumerate(self._scales) if each.dimension.axis == "model"}
        members = self._members({index: rule[index] for index in rule.keys() & scales})
        is_few = len({*self.subset.positions["model"][members]}) <= 2
        # One or two models are named, if a condition would hide another of their coefficients.
        keys = {
            each.dimension.key
            for each in scales.values()
            if is_few and re.fullmatch(r"s?(ar|ma)\d+", each.dimension.key or "")
            if (inside := each.counts(members))[:-1].any() and each.counts(among)[inside == 0].any()
        }
        for index in sorted(scales, key=lambda i: (scales[i].title == "model", i not in rule)):
            scale, kept = scales[index], scales[index].counts(members) > 0
            is_plain = is_few if scale.title == "model" else keys <= {scale.dimension.key}
            is_same = not members.all() and (kept[scale.codes] == members).all()
            if is_plain and is_same and scale.phrase(kept, scale.counts(self.whole.members) > 0):
                return {index: kept} | {i: rule[i] for i in rule.keys() - scales}
        return rule

    def _described(self, rule: _Rule, among: Mask) -> Region | None:
        members = self._members(rule := self._plainest(rule, among))
        chosen = [(self._scales[index], kept) for index, kept in sorted(rule.items())]
        chosen.sort(key=lambda condition: condition[0].dimension.axis != "model")
        phrases = [each.phrase(kept, each.counts(self.whole.members) > 0) for each, kept in chosen]
        # An "and" after "a or b" or "models without ar1" would be ambiguous, so those go last.
        lists = [each for each in phrases if re.search(" or |other than|s with|the models", each)]
        if len(phrases) > _MOST_CONDITIONS or len(lists) > 1 or not all(phrases):
            return None
        levels, has_orders = {}, len({m.order for m in self.subset.dimensions.design.models}) > 1
        inside, models = self.subset[members], self.subset.axes["model"]
        for dimension in (scale.dimension for scale, _ in chosen):
            # In a table, ar1 = 0 also selects the models without ar1, so these go by their labels.
            if has_orders and dimension.axis == "model" and 0 in _levels(inside, dimension):
                dimension = models
            levels[dimension.name] = _levels(inside, dimension)
        words = joined(sorted(phrases, key=lists.count) or [""])
        # A name such as "airline" does not show that the model meets a condition on a coefficient.
        named = [label for label in _levels(inside, models) if "=" not in label]
        if named and any(s.dimension.key and s.dimension.axis == "model" for s, _ in chosen):
            words += f" (including {joined(named)})" * (len(named) <= _MOST_LISTED)
        return Region(levels, words, members)

    def place(self, result: int, among: Mask) -> str:
        """Name one result by the levels that vary in `among`, as in "ma1=0.6, n = 30". The name is
        empty if it would be unclear."""
        dimensions = sorted(self.subset.axes.values(), key=lambda each: each.axis != "model")
        varying = self.subset[among].varying(dimensions)
        words = [each.phrase(self.subset.codes(each)[result]) for each in varying]
        return "" if any(map(_is_unclear, words, varying)) else ", ".join(words)
