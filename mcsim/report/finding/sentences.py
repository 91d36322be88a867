"""Who wins, where and by how much; who is clearly worst; and who could not be ranked."""

import statistics
from collections.abc import Iterator, Sequence

from mcsim._text import joined
from mcsim.report.finding.evidence import Evidence
from mcsim.report.finding.places import where
from mcsim.report.finding.statistics import sentences as statistics_sentences
from mcsim.report.view import View
from mcsim.study.measures.ranking import Contest, fails_often
from mcsim.study.measures.registry import NEGLIGIBLE_LEAD

_BEYOND_COUNTING = 1e6  # a ratio of errors, where the best has next to none
_MOST_NAMED, _MOST_UPSETS, _MOST_SENTENCES = 4, 2, 4
_PLURALS = {"is": "are", "has": "have", "starts": "start", "fits": "fit", "fails": "fail"}


def _subject(labels: Sequence[str], predicate: str) -> str:
    """Such as "a and b are equal", from "is equal"."""
    if len(labels) > _MOST_NAMED + 1:
        labels = [*labels[:_MOST_NAMED], f"{len(labels) - _MOST_NAMED} others"]
    verb, space, rest = predicate.partition(" ")
    return f"{joined(labels)} {_PLURALS.get(verb, verb) if len(labels) > 1 else verb}{space}{rest}"


def _percent(share: float) -> str:
    if 0.99 < share < 1:
        return f"{min(share, 0.999):.1%}"
    return f"{share:.1%}" if share < 0.0995 else f"{share:.0%}"


def _span(leads: Sequence[float]) -> str:
    low, high = _percent(min(leads)), _percent(max(leads))
    return low if low == high else f"{low} to {high}"


class _Writer:
    def __init__(self, view: View) -> None:
        self.view, self.facts = view, Evidence(view)
        self.unit = "cell" if len(view.main_parameters) == 1 else "case"

    def count(self, some: int, of: int) -> str:
        if some < of:
            return f"{some:,} of {of:,} {self.unit}s"
        return f"the one {self.unit}" if of == 1 else f"all {of:,} {self.unit}s"

    def scope(self, some: int) -> str:
        """Of the contests that have a winner."""
        ranked, measured = len(self.facts.ranked), len(self.facts.measured)
        text = self.count(some, ranked) + (" that can be ranked" if ranked < measured else "")
        text += "" if self.view.results.finished else " so far"
        return text + (" (a case is one coefficient in one cell)" if self.unit == "case" else "")

    def place(self, some: list[Contest]) -> str:
        conditions = where(self.view, some, self.facts.ranked)
        return f", {'all ' if len(some) > 1 else ''}with {conditions}" if conditions else ""

    def shrinking(self, label: str, won: list[Contest]) -> str:
        count = sum(self.facts.wins_by_shrinking(contest, label) for contest in won)
        if count < len(won) / 4:
            return ""
        share = "" if count == len(won) else f" in {count:,} of them"
        return f", but{share} merely by shrinking towards a small truth"

    def headline(self, winners: list[str]) -> str:
        facts, won = self.facts, self.facts.led[winners[0]]
        has_company = any(set(facts.verdicts[contest].leaders) - set(winners) for contest in won)
        claim = "is the most accurate" + (", or tied for it," if has_company else "")
        winners = [label for label in self.view.levels["estimator"] if label in winners]
        text = f"{_subject(winners, claim)} in {self.scope(len(won))}{self.place(won)}"
        text += self.shrinking(winners[0], won)
        return (
            f"No estimator is best throughout: {text}"
            if 2 * len(won) <= len(facts.ranked)
            else text
        )

    def peak(self, leads: dict[Contest, float]) -> str:
        """Where the lead is near its largest."""
        near = [contest for contest, lead in leads.items() if lead > 0.8 * max(leads.values())]
        conditions = where(self.view, near, self.facts.ranked)
        return f" with {conditions}" if conditions else ""

    def lead(self, winner: str, rival: str, leads: dict[Contest, float]) -> str:
        least, usual, most = (f(leads.values()) for f in (min, statistics.median, max))
        if usual < NEGLIGIBLE_LEAD:
            size = f"mostly practically equal to that of {rival}, and up to {_percent(most)} lower"
        elif least < NEGLIGIBLE_LEAD:
            size = f"typically {_percent(usual)} below that of {rival}, and up to {_percent(most)}"
        else:
            return (
                f"the mean absolute error of {winner} is {_span([*leads.values()])} below that "
                f"of {rival}"
            )
        return f"the mean absolute error of {winner} is {size}{self.peak(leads)}"

    def margin(self, winners: list[str]) -> str:
        """Against the nearest rival that it ever beats."""
        winner, rivals = winners[0], {}
        for rival in self.view.levels["estimator"]:
            margins = {} if rival in winners else self.facts.margins_over(winner, rival)
            if any(margin.is_win for margin in margins.values()):
                rivals[rival] = {contest: margin.lead for contest, margin in margins.items()}
        if not rivals:
            return ""
        nearest = min(rivals, key=lambda rival: statistics.fmean(rivals[rival].values()))
        return f"There {self.lead(winner, nearest, rivals[nearest])}"

    def upsets(self, winner: str) -> str:
        upsets, clauses = list(self.facts.upsets(winner).items()), []
        for label, won in upsets[:_MOST_UPSETS]:
            beaten = [contest for contest in won if winner in self.facts.verdicts[contest].beaten]
            leads = [self.facts.margin(contest, label, winner).lead for contest in beaten]
            lead = f" of {winner} by {_span(leads)}" if leads else ""
            count = f"{len(won):,} {self.unit}{'s' if len(won) > 1 else ''}"
            clauses.append(
                f"{label} is ahead{lead} in {count}{self.place(won)}{self.shrinking(label, won)}"
            )
        if rest := sum(len(won) for _, won in upsets[_MOST_UPSETS:]):
            clauses.append(f"others lead in {rest:,}")
        return "; ".join(clauses)

    def worst(self, winners: list[str]) -> str:
        if not (worst := self.facts.worst()):
            return ""
        if worst.ratio < 1.1:
            return (
                f"No ranked estimator is ever more than {_percent(worst.ratio - 1)} behind the best"
            )
        conditions = where(self.view, worst.contests, self.facts.ranked)
        times = f"{worst.ratio:.1f}" if worst.ratio < 100 else f"{float(f'{worst.ratio:.2g}'):,.0f}"
        times = f"up to {times}" if worst.ratio < _BEYOND_COUNTING else "over a million"
        size = f"{times} times the error of the best" + (
            f", with {conditions}" if conditions else ""
        )
        first, *others = worst.labels
        if first in winners:
            return f"Yet {first} has {size}"
        if others:
            return f"The worst on average is {first}, which has {size}"
        ever_wins = any(self.facts.best(contest) == first for contest in self.facts.led[first])
        return f"{'On average ' * ever_wins}{first} is clearly the worst: it has {size}"

    def exclusions(self) -> Iterator[str]:
        facts, handicapped, failing = self.facts, dict[str, dict[str, None]](), dict[str, float]()
        for row in self.view.fits:
            if reason := self.view.handicap(row):
                handicapped.setdefault(reason, {})[row["estimator"]] = None
            elif fails_often(row):
                failing[row["estimator"]] = max(
                    failing.get(row["estimator"], 0), row["failed_share"]
                )
        for reason, labels in handicapped.items():
            yield _subject(list(labels), reason)
        if failing:
            most = _percent(max(failing.values()))
            yield _subject(list(failing), f"fails often in some cells (up to {most} of fits)")
        doubtful = (label for verdict in facts.verdicts.values() for label in verdict.unranked)
        if unsure := [label for label in dict.fromkeys(doubtful) if label not in failing]:
            yield _subject(unsure, "has errors too variable to judge in some cells")

    def caveat(self) -> str:
        reasons = "; ".join(self.exclusions())
        opening = (
            "Left out of the ranking" if len(self.view.levels["estimator"]) > 1 else "Take care"
        )
        return f"{opening}: {reasons}" if reasons else ""

    @property
    def measured_labels(self) -> list[str]:
        """The estimators that have a truth somewhere."""
        rows = (row for contest in self.facts.measured for row in self.view.ranking(contest, "mae"))
        return list(dict.fromkeys(row["estimator"] for row in rows))

    def alone(self, label: str) -> str:
        rows = [self.view.contests[contest].get(label) for contest in self.facts.measured]
        errors = sorted(row["mae"] for row in rows if row and row["mae"] is not None)
        size = (
            f"is {errors[0]:.3g}"
            if len(errors) == 1
            else f"runs from {errors[0]:.3g} to {errors[-1]:.3g}"
        )
        return (
            f"The mean absolute error of {label} {size} in {self.count(len(errors), len(errors))}"
        )

    def no_difference(self) -> str:
        facts = self.facts
        if any(verdict.unranked for verdict in facts.verdicts.values()):
            return (
                "No estimator is shown to be more accurate than another in "
                f"{self.scope(len(facts.ranked))}"
            )
        leads = (
            facts.margin(c, facts.best(c), other).lead
            for c in facts.ranked
            for other in facts.verdicts[c].leaders[1:]
        )
        state = (
            "are practically equal"
            if all(lead < NEGLIGIBLE_LEAD for lead in leads)
            else "cannot be told apart"
        )
        who = "The ranked estimators" if self.caveat() else "The estimators"
        return f"{who} {state} in {self.scope(len(facts.ranked))}"

    def sentences(self) -> list[str]:
        facts, labels, caveat = self.facts, self.view.levels["estimator"], self.caveat()
        if not facts.measured:
            return [
                "There is no accuracy to compare" + ("" if self.view.results.finished else " yet"),
                caveat,
            ]
        if len(labels) == 1:
            return [self.alone(labels[0]), caveat]
        if not any(len(facts.runners[contest]) > 1 for contest in facts.ranked):
            return self.without_rivals(caveat)
        if not any(verdict.beaten for verdict in facts.verdicts.values()):
            return [self.no_difference(), caveat]
        winners = facts.winners()
        middle = [text for text in (self.margin(winners), self.upsets(winners[0])) if text]
        ending = [text for text in (self.worst(winners), caveat) if text]
        if 1 + len(middle) + len(ending) > _MOST_SENTENCES:
            middle = ["; ".join(middle)]
        return [self.headline(winners), *middle, *ending]

    def without_rivals(self, caveat: str) -> list[str]:
        """Where at most one estimator may win in each cell."""
        facts = self.facts
        label = max(facts.led, key=lambda label: len(facts.led[label]))
        if len(facts.led[label]) == len(facts.measured):
            return [f"{label} is the most accurate in {self.scope(len(facts.ranked))}", caveat]
        return [
            "No estimator can be named the most accurate, since none has a rival that can "
            "be ranked",
            caveat,
        ]


def finding(view: View) -> list[str]:
    """Statistics come first, unless estimators compete for accuracy."""
    writer, of_statistics = _Writer(view), list(statistics_sentences(view))
    if of_statistics and not writer.facts.ranked:
        if len(measured := writer.measured_labels) == 1 < len(view.levels["estimator"]):
            of_statistics.insert(0, writer.alone(measured[0]))
        return [f"{sentence}." for sentence in of_statistics]
    return [f"{sentence}." for sentence in (*writer.sentences(), *of_statistics) if sentence]
