"""The facts behind the finding. They rest on MAE, which ranks as MAPE does and exists at 0."""

import math
import statistics
from typing import NamedTuple

from mcsim.report.view import View
from mcsim.study.measures.ranking import Contest, Margin, Row

_SMALL_TRUTH, _SMALL_TRUTH_IN_SDS = 0.4, 3.0
_ALIKE_IN_BADNESS = 1.1


class Worst(NamedTuple):
    labels: list[str]
    ratio: float
    """The most that the first of them has, as a multiple of the best's error."""
    contests: list[Contest]
    """Where it comes near to that."""


class Evidence:
    def __init__(self, view: View) -> None:
        self.view = view
        parameters = view.main_parameters
        self.measured = [
            c for c in view.contests if c.parameter in parameters and view.ranking(c, "mae")
        ]
        self.verdicts = {contest: view.verdict(contest, "mae") for contest in self.measured}
        self.ranked = [contest for contest in self.measured if self.verdicts[contest].leaders]
        self.runners = {
            c: {row["estimator"]: row for row in view.runners(c, "mae")} for c in self.ranked
        }
        self.led = {
            label: [contest for contest in self.ranked if label in self.verdicts[contest].leaders]
            for label in view.levels["estimator"]
        }

    def best(self, contest: Contest) -> str:
        return self.verdicts[contest].leaders[0]

    def margin(self, contest: Contest, first: str, second: str) -> Margin:
        rows = self.view.contests[contest]
        return self.view.margin(rows[first], rows[second], "mae")

    def ratios(self, label: str) -> dict[Contest, float]:
        """Its error as a multiple of the best's, wherever it is ranked."""
        ranked = (
            c for c in self.ranked if label in self.verdicts[c].leaders + self.verdicts[c].beaten
        )
        leads = {
            c: 0.0 if self.best(c) == label else self.margin(c, self.best(c), label).lead
            for c in ranked
        }
        return {contest: 1 / max(1 - lead, 1e-300) for contest, lead in leads.items()}

    def _mean_ratio(self, label: str) -> float:
        ratios = self.ratios(label).values()
        return math.exp(statistics.fmean(map(math.log, ratios))) if ratios else math.nan

    def winners(self) -> list[str]:
        """The one that leads most often, and any that lead exactly where it does."""
        most = max(map(len, self.led.values()))
        first = min(
            (label for label, led in self.led.items() if len(led) == most),
            key=lambda label: round(self._mean_ratio(label), 4),
        )
        return [
            first,
            *(
                label
                for label, led in self.led.items()
                if label != first and led == self.led[first]
            ),
        ]

    def margins_over(self, winner: str, rival: str) -> dict[Contest, Margin]:
        """Wherever the winner leads and the rival is ranked against it."""
        shared = (
            c
            for c in self.led[winner]
            if rival in self.verdicts[c].leaders + self.verdicts[c].beaten
        )
        return {contest: self.margin(contest, winner, rival) for contest in shared}

    def upsets(self, winner: str) -> dict[str, list[Contest]]:
        """Where the winner does not lead, by who is best there; the most frequent first."""
        found: dict[str, list[Contest]] = {}
        for contest in self.ranked:
            if winner not in self.verdicts[contest].leaders:
                found.setdefault(self.best(contest), []).append(contest)
        return dict(sorted(found.items(), key=lambda item: -len(item[1])))

    def worst(self) -> Worst | None:
        beaten = {label for verdict in self.verdicts.values() for label in verdict.beaten}
        means = {label: self._mean_ratio(label) for label in self.led if label in beaten}
        if not means:
            return None
        ordered = sorted(means, key=lambda label: -means[label])
        ratios = self.ratios(ordered[0])
        most = max(ratios.values())
        alike = [label for label in ordered if means[label] * _ALIKE_IN_BADNESS > means[ordered[0]]]
        return Worst(
            alike, most, [c for c, ratio in ratios.items() if ratio - 1 > 0.8 * (most - 1)]
        )

    def _shrinkage(self, contest: Contest, ours: Row, theirs: Row) -> float | None:
        """Our mean estimate over theirs. At a truth of zero, that of the nearest other model."""
        if ours["truth"]:
            is_short = ours["bias"] * math.copysign(1, ours["truth"]) < -2 * (
                ours["bias_se"] or math.inf
            )
            return ours["mean"] / theirs["mean"] if is_short and theirs["mean"] else None
        labels = ours["estimator"], theirs["estimator"]
        others = [
            (other, self.runners[other][labels[0]], self.runners[other][labels[1]])
            for other in self.ranked
            if other._replace(model=contest.model) == contest
            and self.runners[other].keys() >= set(labels)
        ]
        if nonzero := [each for each in others if each[1]["truth"]]:
            return self._shrinkage(*min(nonzero, key=lambda each: abs(each[1]["truth"])))
        # Under normal errors, only a pull towards the truth can beat the information bound.
        beats_bound = (ours["efficiency"] or 0) > 1.1 + 2 * (ours["efficiency_se"] or 0)
        is_normal = any(
            e.label == contest.errors and e.name == "normal" for e in self.view.design.errors
        )
        return 0.0 if beats_bound and is_normal else None

    def wins_by_shrinking(self, contest: Contest, label: str) -> bool:
        """Whether the truth is small, and pulling the estimates towards zero explains most of why
        they vary less than those of the best that it beats, or the best less biased one."""
        ours = self.runners[contest][label]
        beaten = [self.runners[contest][rival] for rival in self.verdicts[contest].beaten]
        theirs = next((row for row in beaten if abs(row["bias"]) < abs(ours["bias"]) / 2), None)
        theirs = theirs or next(iter(beaten), None)
        if not theirs or not theirs["sd"] or ours["sd"] is None or ours["sd"] >= theirs["sd"]:
            return False
        if abs(ours["truth"]) > min(_SMALL_TRUTH, _SMALL_TRUTH_IN_SDS * theirs["sd"]):
            return False
        shrinkage = self._shrinkage(contest, ours, theirs)
        return shrinkage is not None and 1 - shrinkage >= (1 - ours["sd"] / theirs["sd"]) / 2
