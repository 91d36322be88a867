"""The table of one measure of the estimators."""

from mcsim.report.tables.arrangement import Chosen, Layout, Levels, Placed, arrange, choose_layout
from mcsim.report.tables.grid import BARRED, BEST, TIED, UNRANKED, Entry, Grid
from mcsim.report.view import View, measure_named
from mcsim.study.measures.ranking import Row, Standings, contest_of
from mcsim.study.measures.registry import MEASURES, MOST_FAILED, NEGLIGIBLE_LEAD

_MOST_MODELS_ACROSS = 8
_LEAST_FAILURES_SHOWN = 0.0051


def parameters_shown(view: View, parameter: str | None) -> list[str]:
    if parameter is None or not view.rows:
        return view.main_parameters
    return [view.parameter_named(name) for name in parameter.split(",")]


def _layout(levels: Levels, rows: Chosen, columns: Chosen) -> Layout:
    """By default, as in Abed's tables."""
    models = len(levels["model"])
    several_parameters = len(levels.get("parameter", ())) > 1
    down = []
    if models > 1:
        down.append("model")
    if several_parameters:
        down.append("parameter")
    down.append("n")
    wide = not several_parameters and models <= _MOST_MODELS_ACROSS
    across = ["model", "estimator"] if wide else ["estimator"]
    return choose_layout(levels, rows, columns, default_rows=down, default_columns=across)


def mark_of(view: Standings, row: Row, measure: str) -> str:
    if not MEASURES[measure].ranked or row[measure] is None or len(view.design.estimators) < 2:
        return ""
    if view.handicap(row):
        return BARRED
    verdict, label = view.verdict(contest_of(row), measure), row["estimator"]
    if label in verdict.leaders:
        return BEST if label == verdict.leaders[0] else TIED
    return UNRANKED if label in verdict.unranked else ""


def failures(row: Row) -> str:
    share = row["failed"] / row["reps"]
    if share < _LEAST_FAILURES_SHOWN:
        return ""
    return f"{min(share, 0.999):.1%} failed" if 0.99 < share < 1 else f"{share:.0%} failed"


def _entry(view: View, row: Row, measure: str) -> Entry:
    remark = "" if measure.endswith("_share") else failures(row)
    mark = mark_of(view, row, measure)
    return Entry(row[measure], row[f"{measure}_se"], mark, MEASURES[measure].percent, remark)


def legend(view: Standings, entries: list[Placed]) -> str:
    marks, sentences = (
        {entry.mark for _, entry in entries},
        ["Monte Carlo standard errors are in parentheses."],
    )
    if BEST in marks:
        sentences.append(
            f"{BEST} is the best in its cell, and {TIED} is within {NEGLIGIBLE_LEAD:.0%} of it or "
            "cannot be "
            "told from it (5% over all the comparisons made)."
        )
    if UNRANKED in marks:
        sentences.append(
            f"{UNRANKED} is not ranked: over {MOST_FAILED:.0%} of its fits failed, or there is too "
            "little evidence."
        )
    barred = {
        f"{row['estimator']} {view.handicap(row)}": None
        for row, entry in entries
        if entry.mark == BARRED
    }
    if barred:
        sentences.append(f"{BARRED} may not win: {'; '.join(barred)}.")
    return " ".join(sentences)


def _own_notes(view: View, measure: str, entries: list[Placed]) -> list[str]:
    notes = [legend(view, entries)]
    if measure == "coverage":
        notes.append(view.coverage_note())
    if any(entry.value is None for _, entry in entries):
        divides_by_truth = measure in ("mape", "median_ape")
        if divides_by_truth and any(row["truth"] == 0 for row, _ in entries):
            notes.append("n/a: the measure is not defined there; where the truth is 0, use mae.")
        else:
            notes.append("n/a: the measure is not defined there, or was not measured.")
    if measure == "median_ape" and view.design.summary_only:
        notes.append("Medians are from a sketch, and within 0.8% of the exact ones.")
    return notes


def measure_grid(
    view: View,
    measure: str = "mape",
    parameter: str | None = None,
    rows: Chosen = None,
    columns: Chosen = None,
) -> Grid:
    measure = measure_named(measure)
    kind = MEASURES[measure]
    levels = view.levels | {"parameter": parameters_shown(view, parameter)}
    if kind.by_parameter:
        summaries = [row for row in view.rows if row["parameter"] in levels["parameter"]]
    else:
        summaries = view.fits
        del levels["parameter"]
    entries: list[Placed] = [(row, _entry(view, row, measure)) for row in summaries]
    return arrange(
        entries,
        levels,
        _layout(levels, rows, columns),
        title=view.design.title,
        quantity=f"{kind.title} (%)" if kind.percent else kind.title,
        notes=[*_own_notes(view, measure, entries), *view.study_notes()],
        caution=view.progress_note(),
    )
