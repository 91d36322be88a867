"""The table of one measure of the estimators."""

from collections.abc import Sequence
from typing import Any

from mcsim.report.tables.arrangement import Chosen, Layout, Levels, Placed, arrange, choose_layout
from mcsim.report.tables.grid import BEST, TIED, Entry, Grid
from mcsim.report.view import View, measure_named
from mcsim.study.measures.ranking import contest_of
from mcsim.study.measures.registry import MEASURES

_MOST_MODELS_ACROSS = 8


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


def _mark(estimator: str, leaders: Sequence[str]) -> str:
    if estimator not in leaders:
        return ""
    return BEST if estimator == leaders[0] else TIED


def _entries(view: View, measure: str, summaries: Sequence[dict[str, Any]]) -> list[Placed]:
    leaders = {}
    if len(view.levels["estimator"]) > 1:
        contests = set(map(contest_of, summaries))
        leaders = {contest: view.leaders(contest, measure) for contest in contests}
    entries: list[Placed] = []
    for row in summaries:
        mark = _mark(row["estimator"], leaders.get(contest_of(row), []))
        entry = Entry(row[measure], row[f"{measure}_se"], mark, MEASURES[measure].percent)
        entries.append((row, entry))
    return entries


def _notes(view: View, measure: str, entries: list[Placed]) -> list[str]:
    legend = "Monte Carlo standard errors are in parentheses."
    if any(entry.mark for _, entry in entries):
        legend += (
            f" {BEST} is the best in its cell, and {TIED} cannot be told from it (5% over all the "
            "comparisons made)."
        )
    notes = [legend]
    if any(entry.value is None for _, entry in entries):
        divides_by_truth = measure in ("mape", "median_ape")
        if divides_by_truth and any(row["truth"] == 0 for row, _ in entries):
            notes.append("n/a: the measure is not defined there; where the truth is 0, use mae.")
        else:
            notes.append("n/a: the measure is not defined there, or the run did not keep it.")
    return [*notes, f"{view.replications_note()} {view.sign_note()}", *view.trouble_notes()]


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
    entries = _entries(view, measure, summaries)
    return arrange(
        entries,
        levels,
        _layout(levels, rows, columns),
        title=view.design.title,
        quantity=f"{kind.title} (%)" if kind.percent else kind.title,
        notes=_notes(view, measure, entries),
        caution=view.progress_note(),
    )
