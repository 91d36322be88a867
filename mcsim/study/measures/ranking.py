"""Which estimator is best in each cell, and which cannot be told from it."""

import collections
import math
from functools import cached_property
from typing import Any, NamedTuple

import pyarrow as pa

from mcsim.study.design import Design
from mcsim.study.measures.registry import MEASURES, critical_value

Row = dict[str, Any]
_PAIRED = {"mape": "mae", "mae": "mae", "rmse": "mse"}


class Contest(NamedTuple):
    """One parameter in one cell, where estimators are compared."""

    errors: str
    n: int
    model: str
    parameter: str


def contest_of(row: Row) -> Contest:
    return Contest(row["errors"], row["n"], row["model"], row["parameter"])


class Standings:
    def __init__(self, design: Design, summary: pa.Table, comparisons: pa.Table) -> None:
        self.design, self._comparisons = design, comparisons
        self.rows: list[Row] = summary.to_pylist()
        self.contests: dict[Contest, dict[str, Row]] = collections.defaultdict(dict)
        for row in self.rows:
            self.contests[contest_of(row)][row["estimator"]] = row

    @cached_property
    def fits(self) -> list[Row]:
        """The first row of each cell and estimator."""
        firsts: dict[tuple[Any, ...], Row] = {}
        for row in self.rows:
            firsts.setdefault((*contest_of(row)[:3], row["estimator"]), row)
        return list(firsts.values())

    @cached_property
    def _pairs(self) -> dict[tuple[Contest, frozenset[str]], Row]:
        rows = self._comparisons.to_pylist()
        return {
            (contest_of(row), frozenset((row["estimator"], row["versus"]))): row for row in rows
        }

    def ranking(self, contest: Contest, measure: str) -> list[Row]:
        rows = self.contests.get(contest, {}).values()
        return sorted(
            (row for row in rows if row[measure] is not None), key=lambda row: abs(row[measure])
        )

    def leaders(self, contest: Contest, measure: str) -> list[str]:
        """The best estimator, then those that it does not beat.

        An estimator that fails on the hard series can have the smallest error and yet lose on
        those that it fits. So the best is the first in the ranking that no other beats.
        """
        ranking = self.ranking(contest, measure) if MEASURES[measure].ranked else []
        unbeaten = (
            row
            for row in ranking
            if not any(self.beats(r, row, measure) for r in ranking if r is not row)
        )
        best = next(unbeaten, ranking[0]) if any(row["failed"] for row in ranking) else None
        ranking.sort(key=lambda row: row is not best)
        return [
            r["estimator"]
            for r in ranking
            if r is ranking[0] or not self.beats(ranking[0], r, measure)
        ]

    def paired_gap(self, first: Row, second: Row, kind: str = "mae") -> tuple[float, bool] | None:
        """How far the first's error is below the second's on the same series; and if they tie."""
        pair = self._pairs.get(
            (contest_of(first), frozenset((first["estimator"], second["estimator"])))
        )
        if not pair or pair[f"{kind}_difference"] is None:
            return None
        sign = -1 if pair["estimator"] == first["estimator"] else 1
        return sign * pair[f"{kind}_difference"], pair[f"{kind}_tie"]

    def beats(self, best: Row, other: Row, measure: str) -> bool:
        if measure in _PAIRED and (paired := self.paired_gap(best, other, _PAIRED[measure])):
            return paired[0] > 0 and not paired[1]
        # Without paired terms, treat the two as independent, which errs towards a tie.
        errors = [
            math.inf if row[f"{measure}_se"] is None else row[f"{measure}_se"]
            for row in (best, other)
        ]
        family = len(self.fits) * (len(self.design.estimators) - 1) // 2
        reach = float(critical_value(family, min(best["reps"], other["reps"]))) * math.hypot(
            *errors
        )
        return abs(other[measure]) - abs(best[measure]) > reach
