"""What the outputs of statistics mean, for showing them as what they are."""

import math
from typing import NamedTuple

from mcsim._checks import InputError, choose
from mcsim.report.view import View
from mcsim.study.entries import StatisticEntry
from mcsim.study.measures.ranking import Row
from mcsim.study.measures.registry import REJECTIONS, critical_value


class Meaning(NamedTuple):
    title: str
    is_rate: bool = False
    nominal: float | None = None


_OF_TESTS = {
    name: Meaning(f"Rejections at the {level:.0%} level", True, level)
    for name, level in REJECTIONS.items()
}
_BUILT_IN = {
    "correct": Meaning("True order chosen", True),
    "covered": Meaning("Coverage of 95% forecast intervals", True, 0.95),
    "squared_error": Meaning("Mean squared forecast error"),
    "cost": Meaning("Mean squared forecast error beyond that of the true order"),
    "shortfall": Meaning("Mean shortfall in log-likelihood"),
}
_MAIN_OUTPUTS = ("reject05", "correct", "squared_error", "shortfall")


class Group(NamedTuple):
    """Statistics that go in one table: one, or all of one name."""

    name: str
    entries: list[StatisticEntry]
    rows: list[Row]

    @property
    def outputs(self) -> list[str]:
        names = (name for entry in self.entries for each in entry.outputs.values() for name in each)
        return list(dict.fromkeys(names))

    def meaning(self, output: str) -> Meaning | None:
        if output in _OF_TESTS and "pvalue" in self.outputs:
            return _OF_TESTS[output]
        return None if self.entries[0].call else _BUILT_IN.get(output)

    @property
    def main_output(self) -> str:
        known = (name for name in _MAIN_OUTPUTS if name in self.outputs and self.meaning(name))
        return next(known, self.outputs[0])

    def of(self, output: str) -> list[Row]:
        return [row for row in self.rows if row["output"] == output]

    def departures(self, output: str) -> list[int]:
        """For each row: 1 or −1 if its rate is above or below the nominal beyond Monte Carlo
        error, at 5% over them all; else 0."""
        meaning, rows = self.meaning(output), self.of(output)
        if not meaning or (nominal := meaning.nominal) is None:
            return [0] * len(rows)
        return [_departure(row, nominal, len(rows)) for row in rows]


def _departure(row: Row, nominal: float, comparisons: int) -> int:
    if row["mean"] is None:
        return 0
    count, gap = row["reps"] - row["failed"], row["mean"] - nominal
    # With Yates's correction, since few replications expect few rejections.
    z = (abs(gap) - 0.5 / count) / math.sqrt(nominal * (1 - nominal) / count)
    return int(math.copysign(1, gap)) if z > critical_value(comparisons, count) else 0


def _group(view: View, name: str, entries: list[StatisticEntry]) -> Group:
    labels = {entry.label for entry in entries}
    return Group(name, entries, [row for row in view.statistics if row["statistic"] in labels])


def groups(view: View) -> list[Group]:
    by_name: dict[tuple[str, bool], list[StatisticEntry]] = {}
    for entry in view.design.statistics:
        by_name.setdefault((entry.name, entry.per_estimator), []).append(entry)
    return [
        _group(view, name if len(each) > 1 else each[0].label, each)
        for (name, _), each in by_name.items()
    ]


def group_named(view: View, name: str | None, having: str | None = None) -> Group:
    """By label, or by the name that several share. By default, the first with a given output."""
    entries = view.design.statistics
    if name is None:
        found = [group for group in groups(view) if having is None or having in group.outputs]
        if not found:
            raise InputError(
                "the study has no statistic" + (f' with an output "{having}"' if having else "")
            )
        return found[0]
    choices = {entry.name: [e for e in entries if e.name == entry.name] for entry in entries}
    choices |= {entry.label: [entry] for entry in entries}
    chosen = choose(name, choices, "statistic")
    return _group(view, chosen, choices[chosen])
