"""A study's summary, indexed for display, with the best estimators of each cell."""

import collections
import math
from functools import cached_property
from typing import Any, NamedTuple

from mcsim._checks import InputError, choose
from mcsim.study.design import is_coefficient
from mcsim.study.measures import MEASURES, critical_value
from mcsim.study.stored import StoredResults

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


def measure_named(name: str) -> str:
    short = {"boundary": "boundary_share", "failed": "failed_share", "max_iter": "max_iter_share"}
    chosen = choose(name, [*MEASURES, *short], "measure")
    return short.get(chosen, chosen)


class View:
    def __init__(self, results: StoredResults) -> None:
        self.results, self.design = results, results._design
        self.rows: list[Row] = results.summary.to_pylist()
        self.contests: dict[Contest, dict[str, Row]] = collections.defaultdict(dict)
        for row in self.rows:
            self.contests[contest_of(row)][row["estimator"]] = row
        present = {contest.parameter for contest in self.contests}
        self.levels: dict[str, list[Any]] = {
            "errors": [entry.label for entry in self.design.errors],
            "parameter": [name for name in self.design.parameters if name in present],
            "model": [entry.label for entry in self.design.models],
            "n": self.design.n,
            "estimator": [entry.label for entry in self.design.estimators],
        }

    @property
    def main_parameters(self) -> list[str]:
        """The coefficients, if the study has any."""
        return [p for p in self.levels["parameter"] if is_coefficient(p)] or self.levels[
            "parameter"
        ]

    @cached_property
    def fits(self) -> list[Row]:
        """The first row of each cell and estimator."""
        firsts: dict[tuple[Any, ...], Row] = {}
        for row in self.rows:
            firsts.setdefault((*contest_of(row)[:3], row["estimator"]), row)
        return list(firsts.values())

    def parameter_named(self, name: str | None) -> str:
        if not self.rows:
            raise InputError(f"{self.results.path} holds no results yet")
        return choose(name or self.main_parameters[0], self.levels["parameter"], "parameter")

    def error_measure(self, parameters: list[str]) -> str:
        """MAPE, unless some true value is zero."""
        zero = any(row["truth"] == 0 for row in self.rows if row["parameter"] in parameters)
        return "mae" if zero else "mape"

    @cached_property
    def _pairs(self) -> dict[tuple[Contest, frozenset[str]], Row]:
        rows = self.results.comparisons.to_pylist()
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
        family = len(self.fits) * (len(self.levels["estimator"]) - 1) // 2
        reach = float(critical_value(family, min(best["reps"], other["reps"]))) * math.hypot(
            *errors
        )
        return abs(other[measure]) - abs(best[measure]) > reach

    def progress_note(self) -> str:
        """Empty for a finished run."""
        if self.results.finished:
            return ""
        design, done = self.design, sum(row["reps"] for row in self.fits)
        return (
            f"This run is unfinished: it holds {done:,} of "
            f"{'at most ' * bool(design.precision)}{design.fits:,} fits. Run "
            "the study again into the "
            "same folder to go on."
        )

    def sign_note(self) -> str:
        if self.design.convention == "box-jenkins":
            return "MA coefficients have the Box-Jenkins sign: X[t] = ... + a[t] - ma1 a[t-1]."
        return "MA coefficients have the plus sign: X[t] = ... + a[t] + ma1 a[t-1]."

    def replications_note(self) -> str:
        counts = sorted({row["reps"] for row in self.fits} or {0})
        span = f"{counts[0]:,}" if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,}"
        note = f"{span} replications a cell, seed {self.design.seed}."
        if not (precision := self.design.precision):
            return note
        rough = {
            contest_of(row)[:3]
            for row in self.rows
            if is_coefficient(row["parameter"])
            and row["mae"]
            and (row["mae_se"] or 0) >= precision * row["mae"]
        }
        cells = (
            f"{len(rough):,} of {self.design.cell_count:,} cells are short of"
            if rough
            else "Every cell met"
        )
        return f"{note} {cells} the precision {precision:g}."

    def trouble_notes(self) -> list[str]:
        """Failed, unconverged and boundary fits, and what users' functions raised."""
        notes = []
        for term, name, fate in (
            ("failed", "Failed fits", "left out of the measures"),
            ("max_iter", "Fits stopped at the iteration limit", "kept"),
            ("boundary", "Boundary estimates", "kept"),
        ):
            totals, counts = collections.Counter[str](), collections.Counter[str]()
            for row in self.fits:
                totals[row["estimator"]] += row["reps"]
                counts[row["estimator"]] += row[term]
            shares = [
                f"{label} {count:,} of {totals[label]:,}"
                if term == "failed" or count * 1000 < totals[label]
                else f"{label} {count / totals[label]:.1%}"
                for label, count in counts.items()
                if count
            ]
            if shares or term == "failed":
                notes.append(
                    f"{name} ({fate}): {', '.join(shares)}." if shares else "No fit failed."
                )
        raised = {row["estimator"]: row["message"] for row in reversed(self.fits) if row["message"]}
        return notes + [f"{label} raised {message}" for label, message in raised.items()]
