"""Saying where in the grid some contests lie."""

from collections.abc import Sequence
from typing import Any

from mcsim._text import joined
from mcsim.report.view import View
from mcsim.study.measures.ranking import Contest

_MOST_LISTED = 3
_MOST_COVERED = 0.76  # a condition that more of the grid meets says too little


def _bound(name: str, some: Sequence[float], every: Sequence[float], form: str) -> str:
    """The tightest of name ≤ x and name ≥ x, if one of them leaves out enough."""
    low, high = min(some), max(some)
    if low == high and len(set(every)) > 1:
        return f"{name} = {low:{form}}"
    shares = {
        f"{name} ≤ {high:{form}}": sum(value <= high for value in every) / len(every),
        f"{name} ≥ {low:{form}}": sum(value >= low for value in every) / len(every),
    }
    tightest = min(shares, key=lambda phrase: shares[phrase])
    return tightest if shares[tightest] < _MOST_COVERED else ""


def _few_levels(view: View, factor: str, some: list[Contest], every: list[Contest]) -> list[Any]:
    used = {getattr(contest, factor) for contest in some}
    share = sum(getattr(contest, factor) in used for contest in every) / len(every)
    is_few = len(used) <= _MOST_LISTED and share < _MOST_COVERED
    return [level for level in view.levels[factor] if level in used] if is_few else []


def _models(view: View, some: list[Contest], every: list[Contest]) -> str:
    """By the size of the truth where the models differ in one coefficient, and else by label."""
    if len({contest.parameter for contest in every}) == 1:
        sizes = {c: abs(next(iter(view.contests[c].values()))["truth"] or 0.0) for c in every}
        if phrase := _bound(
            f"|{every[0].parameter}|", [sizes[c] for c in some], [*sizes.values()], "g"
        ):
            return phrase
    labels = _few_levels(view, "model", some, every)
    return (
        joined([f"({label})" if "," in label else label for label in labels], "or")
        if labels
        else ""
    )


def _errors(view: View, some: list[Contest], every: list[Contest]) -> str:
    used = _few_levels(view, "errors", some, every)
    unused = [label for label in view.levels["errors"] if label not in used]
    if len(used) > len(unused):
        return f"errors other than {joined(unused)}"
    return f"{joined(used, 'or')} errors" if used else ""


def where(view: View, some: list[Contest], every: list[Contest]) -> str:
    """Conditions that all of `some` meet, such as "n ≤ 75 and normal errors"; or nothing."""
    sizes = _bound("n", [contest.n for contest in some], [contest.n for contest in every], ",")
    conditions = [
        text for text in (_models(view, some, every), sizes, _errors(view, some, every)) if text
    ]
    if len(conditions) > 1 and " or " in conditions[0]:
        conditions[-2] += ","  # which ends the alternatives
    return joined(conditions) if conditions else ""
