"""Which estimator wins where, by how much, and where they tie, in sentences."""

import collections
import statistics
from collections.abc import Sequence

from mcsim.report.view import View
from mcsim.study.measures.ranking import Contest

_MOST_LISTED = 4


def joined(items: Sequence[str], word: str = "and") -> str:
    return f"{', '.join(items[:-1])} {word} {items[-1]}" if len(items) > 1 else items[0]


def _phrase(factor: str, levels: Sequence[object]) -> str:
    if factor == "n":
        return "n = " + joined([str(level) for level in levels], "or")
    quoted = [
        f"({level})" if factor == "model" and "," in str(level) else str(level) for level in levels
    ]
    return joined(quoted, "or") + (" errors" if factor == "errors" else "")


def _where(view: View, won: list[Contest], everywhere: list[Contest]) -> str:
    """The levels that hold all of these wins, and else the level that holds most."""
    confined, best = [], (0.0, "")
    for factor in Contest._fields:
        wins, totals = (
            collections.Counter(getattr(c, factor) for c in group) for group in (won, everywhere)
        )
        if len(wins) < len(totals) and len(wins) <= min(_MOST_LISTED, (len(totals) + 1) // 2):
            confined.append(
                _phrase(factor, [level for level in view.levels[factor] if level in wins])
            )
        for level, count in wins.items():
            if len(totals) > 1 and count / totals[level] > best[0]:
                best = (
                    count / totals[level],
                    f"most often with {_phrase(factor, [level])} ({count} of {totals[level]})",
                )
    if confined:
        return f", {'all ' * (len(won) > 1)}with " + " and with ".join(confined)
    return f", {best[1]}" if best[1] and len(won) < len(everywhere) else ""


def _margin(view: View, won: list[Contest], leaders: Sequence[str]) -> str:
    gaps = []
    for contest in won:
        best = view.contests[contest][view.leaders(contest, "mae")[0]]
        rest = [row for row in view.ranking(contest, "mae") if row["estimator"] not in leaders]
        if rest:
            gap = min(
                (view.paired_gap(best, row) or (row["mae"] - best["mae"],))[0] for row in rest
            )
            gaps.append(100 * gap / (best["mae"] + gap))
    if not gaps:
        return ""
    low, middle, high = (
        f"{gap:.{1 if gap < 9.95 else 0}f}%"
        for gap in (min(gaps), statistics.median(gaps), max(gaps))
    )
    size = low if low == high else f"{low} to {high} (median {middle})"
    return f" The mean absolute error there is {size} below the next best."


def _cautions(view: View) -> list[str]:
    rows = (row for row in view.fits if row["failed"] * 100 > row["reps"])
    if not (failing := list(dict.fromkeys(row["estimator"] for row in rows))):
        return []
    return [
        f"Take care with {joined(failing)}: over 1% of fits failed in some cell, and errors are "
        "measured on the rest."
    ]


def finding(view: View) -> tuple[str, list[str]]:
    """A headline and its details. MAE ranks estimators as MAPE does, and exists at a true 0."""
    parameters, labels = view.main_parameters, view.levels["estimator"]
    contests = [c for c in view.contests if c.parameter in parameters and view.ranking(c, "mae")]
    if not contests:
        return "There is no accuracy to compare yet.", _cautions(view)
    unit = "cell" if len(parameters) == 1 else "case"
    scope = f"the one {unit}" if len(contests) == 1 else f"{len(contests):,} {unit}s"
    if len(labels) == 1:
        errors = sorted(view.ranking(contest, "mae")[0]["mae"] for contest in contests)
        size = (
            f"is {errors[0]:.3g}"
            if len(errors) == 1
            else f"runs from {errors[0]:.3g} to {errors[-1]:.3g}"
        )
        return f"The mean absolute error of {labels[0]} {size} in {scope}.", _cautions(view)

    groups: dict[tuple[str, ...], list[Contest]] = collections.defaultdict(list)
    for contest in contests:
        leaders = view.leaders(contest, "mae")
        groups[tuple(label for label in labels if label in leaders)].append(contest)
    leads = {
        label: sum(len(won) for group, won in groups.items() if label in group) for label in labels
    }
    top = [label for label in labels if leads[label] == max(leads.values())]

    def share(count: int) -> str:
        if count < len(contests):
            return f"{count:,} of {scope}"
        return scope if count == 1 else f"all {scope}"

    if set(groups) == {tuple(labels)}:
        return f"The estimators cannot be told apart in {share(len(contests))}.", _cautions(view)
    shared = any(len(group) > 1 for group in groups if set(group) & set(top))
    headline = (
        f"{joined(top)} {'are each' if len(top) > 1 else 'is'} the most "
        f"accurate{', or tied for it,' * shared} in {share(leads[top[0]])}."
    )
    details = ["A case is one coefficient in one cell."] if unit == "case" else []
    ranked = sorted(groups.items(), key=lambda item: -len(item[1]))
    for group, won in ranked[:6]:
        who = "All tie" if len(group) == len(labels) else f"{joined(group)} tie for first"
        if len(group) == 1:
            who = f"{group[0]} wins alone"
        details.append(
            f"{who} in {share(len(won))}{_where(view, won, contests)}.{_margin(view, won, group)}"
        )
    if rest := sum(len(won) for _, won in ranked[6:]):
        details.append(f"Other estimators or ties lead in the remaining {rest:,}.")
    if never := [label for label in labels if not leads[label]]:
        details.append(f"{joined(never)} {'lead' if len(never) > 1 else 'leads'} nowhere.")
    return headline, details + _cautions(view)
