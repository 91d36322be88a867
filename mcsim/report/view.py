"""A study's summary, indexed for display, with the notes that go under its tables."""

import collections
from typing import Any

from mcsim._checks import InputError, choose
from mcsim.study.design import is_coefficient
from mcsim.study.measures.ranking import Standings, contest_of
from mcsim.study.measures.registry import MEASURES
from mcsim.study.storage.stored import StoredResults


def measure_named(name: str) -> str:
    short = {"boundary": "boundary_share", "failed": "failed_share", "max_iter": "max_iter_share"}
    chosen = choose(name, [*MEASURES, *short], "measure")
    return short.get(chosen, chosen)


class View(Standings):
    def __init__(self, results: StoredResults) -> None:
        super().__init__(results._design, results.summary, results.comparisons)
        self.results = results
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
        parameters = self.levels["parameter"]
        return [name for name in parameters if is_coefficient(name)] or parameters

    def parameter_named(self, name: str | None) -> str:
        if not self.rows:
            raise InputError(f"{self.results.path} holds no results yet")
        return choose(name or self.main_parameters[0], self.levels["parameter"], "parameter")

    def error_measure(self, parameters: list[str]) -> str:
        """MAPE, unless some true value is zero."""
        zero = any(row["truth"] == 0 for row in self.rows if row["parameter"] in parameters)
        return "mae" if zero else "mape"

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
