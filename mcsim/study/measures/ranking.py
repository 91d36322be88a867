"""Which estimator is best in each cell, which tie with it, and which cannot be ranked."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import pyarrow as pa

from mcsim.study.design import STARTS_AT_TRUTH, Design, handicap
from mcsim.study.measures.registry import (
    MEASURES,
    MOST_FAILED,
    NEGLIGIBLE_LEAD,
    WIDEST_TIE,
    critical_value,
)

Row = dict[str, Any]
_PAIRED = {"mape": "mae", "mae": "mae", "rmse": "mse"}


class Contest(NamedTuple):
    """One parameter in one cell, where estimators are compared."""

    errors: str
    n: int
    model: str
    parameter: str


class Margin(NamedTuple):
    """Of one estimator over another."""

    lead: float
    """As a share of the other's error."""
    is_significant: bool
    is_wide: bool
    """Too large to be called a tie, whatever a test says."""

    @property
    def is_win(self) -> bool:
        return self.is_significant and self.lead >= NEGLIGIBLE_LEAD

    @property
    def is_tie(self) -> bool:
        return abs(self.lead) < NEGLIGIBLE_LEAD or not (self.is_significant or self.is_wide)


class Verdict(NamedTuple):
    leaders: list[str]
    """The best, and then those that tie with it; empty where nobody can be called the best."""
    beaten: list[str]
    unranked: list[str]
    """For too many failures, or for too little evidence."""


def contest_of(row: Row) -> Contest:
    return Contest(row["errors"], row["n"], row["model"], row["parameter"])


def fails_often(row: Row) -> bool:
    return bool(row["failed"] > MOST_FAILED * row["reps"])


def _lead(ours: float, theirs: float) -> float:
    if ours == theirs:
        return 0.0
    return 1 - ours / theirs if theirs > 0 else -math.inf


class Standings:
    def __init__(self, design: Design, rows: list[Row], comparisons: pa.Table) -> None:
        self.design, self._comparisons = design, comparisons
        self.rows = rows
        self.contests: dict[Contest, dict[str, Row]] = {}
        for row in self.rows:
            self.contests.setdefault(contest_of(row), {})[row["estimator"]] = row
        self._verdicts: dict[tuple[Contest, str], Verdict] = {}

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

    @cached_property
    def _handicaps(self) -> dict[tuple[str, str], str]:
        design = self.design
        pairs = ((entry, model) for entry in design.estimators for model in design.models)
        return {(entry.label, model.label): handicap(entry, model) for entry, model in pairs}

    def handicap(self, row: Mapping[str, Any]) -> str:
        """Why this estimator may not win here, whatever its error; empty if it may."""
        return self._handicaps[row["estimator"], row["model"]]

    def ranking(self, contest: Contest, measure: str) -> list[Row]:
        """All that have the measure, the smallest first."""
        rows = self.contests.get(contest, {}).values()
        return sorted(
            (row for row in rows if row[measure] is not None), key=lambda row: abs(row[measure])
        )

    def runners(self, contest: Contest, measure: str) -> list[Row]:
        """Those of the ranking that may win."""
        return [
            row
            for row in self.ranking(contest, measure)
            if not self.handicap(row) and not fails_often(row)
        ]

    def pair(self, contest: Contest, first: str, second: str) -> Row:
        """The row of comparisons for two estimators; empty if there is none."""
        return self._pairs.get((contest, frozenset((first, second))), {})

    def _paired_margin(self, first: Row, second: Row, kind: str) -> Margin | None:
        """On the series that both fitted."""
        pair = self.pair(contest_of(first), first["estimator"], second["estimator"])
        if not pair or pair[f"{kind}_difference"] is None:
            return None
        gap = pair[f"{kind}_difference"] * (-1 if pair["estimator"] == first["estimator"] else 1)
        ours = first["mae"] if kind == "mae" else first["rmse"] * first["rmse"]
        lead = _lead(ours, ours + gap)
        lead = lead if kind == "mae" else 1 - math.sqrt(1 - lead)
        return Margin(lead, pair[f"{kind}_tie"] is False, abs(lead) > WIDEST_TIE)

    def margin(self, first: Row, second: Row, measure: str) -> Margin:
        if measure in _PAIRED and (paired := self._paired_margin(first, second, _PAIRED[measure])):
            return paired
        # Without paired terms, treat the two as independent, which errs towards a tie.
        ours, theirs = abs(first[measure]), abs(second[measure])
        errors = [row[f"{measure}_se"] for row in (first, second)]
        comparisons = len(self.fits) * (len(self.design.estimators) - 1) // 2
        critical = float(critical_value(comparisons, min(first["reps"], second["reps"])))
        is_significant = None not in errors and abs(theirs - ours) > critical * math.hypot(*errors)
        # Two biases may both be nearly zero, so their gap is set against the spread.
        scale = (first["sd"] or 0.0) if measure == "bias" else max(ours, theirs)
        return Margin(
            _lead(ours, theirs), is_significant, not abs(theirs - ours) <= WIDEST_TIE * scale
        )

    def _best(self, contest: Contest, measure: str) -> Row | None:
        """A win needs a rival: another that may win, or else that all the rest be beaten."""
        ranking, runners = self.ranking(contest, measure), self.runners(contest, measure)

        def beats(first: Row, second: Row) -> bool:
            return first is not second and self.margin(first, second, measure).is_win

        if len(runners) < 2:
            alone = runners[0] if runners and len(ranking) > 1 else None
            return (
                alone
                if alone and all(beats(alone, row) or row is alone for row in ranking)
                else None
            )
        if not any(row["failed"] for row in runners):
            return runners[0]
        # One that fails on the hard series can have the least error, and yet lose on the rest.
        unbeaten = (row for row in runners if not any(beats(other, row) for other in runners))
        return next(unbeaten, runners[0])

    def _judge(self, contest: Contest, measure: str) -> Verdict:
        best = self._best(contest, measure)
        verdict = Verdict([best["estimator"]] if best else [], [], [])
        for row in self.ranking(contest, measure):
            if fails_often(row):
                verdict.unranked.append(row["estimator"])
            elif best and row is not best and not self.handicap(row):
                margin = self.margin(best, row, measure)
                place = (
                    verdict.leaders
                    if margin.is_tie
                    else verdict.beaten
                    if margin.is_win
                    else verdict.unranked
                )
                place.append(row["estimator"])
        return verdict

    def verdict(self, contest: Contest, measure: str) -> Verdict:
        if not MEASURES[measure].ranked:
            return Verdict([], [], [])
        if (contest, measure) not in self._verdicts:
            self._verdicts[contest, measure] = self._judge(contest, measure)
        return self._verdicts[contest, measure]


class Forecasts(Standings):
    """Estimators ranked by their forecasts' "rmse". A contest's parameter is the statistic."""

    def __init__(self, design: Design, statistics: list[Row], comparisons: pa.Table) -> None:
        contested, rows = {entry.label for entry in design.statistics if entry.contested}, []
        for row in statistics:
            if row["statistic"] in contested and row["output"] == "squared_error":
                rmse = None if row["mean"] is None else math.sqrt(row["mean"])
                se = row["mean_se"] / (2 * rmse) if rmse and row["mean_se"] else None
                rows.append(row | {"parameter": row["statistic"], "rmse": rmse, "rmse_se": se})
        super().__init__(design, rows, comparisons)

    def handicap(self, row: Mapping[str, Any]) -> str:
        """A wrong model may still be the best to forecast with."""
        return STARTS_AT_TRUTH if super().handicap(row) == STARTS_AT_TRUTH else ""
