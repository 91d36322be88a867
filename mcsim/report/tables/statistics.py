"""The table of one output of a statistic."""

from mcsim._checks import choose
from mcsim.report.statistics import Group, group_named
from mcsim.report.tables.arrangement import Chosen, Layout, Levels, Placed, arrange, choose_layout
from mcsim.report.tables.grid import ABOVE, BELOW, Entry, Grid
from mcsim.report.tables.measures import failures, legend, mark_of
from mcsim.report.view import View
from mcsim.study.measures.ranking import Row, contest_of
from mcsim.study.measures.registry import QUANTILES

MEASURES = ["mean", "sd", *QUANTILES]
_SERIES = "series"  # in place of an estimator


def _layout(levels: Levels, rows: Chosen, columns: Chosen) -> Layout:
    varying = [name for name in ("statistic", "estimator") if len(levels.get(name, ())) > 1]
    down = ["model"] if len(levels["model"]) > 1 else []
    if "measure" in levels:
        return choose_layout(
            levels, rows, columns, default_rows=[*down, *varying, "n"], default_columns=["measure"]
        )
    if not varying and down:
        return choose_layout(levels, rows, columns, default_rows=down, default_columns=["n"])
    return choose_layout(
        levels, rows, columns, default_rows=[*down, "n"], default_columns=varying or ["statistic"]
    )


def _marks(view: View, group: Group, output: str) -> list[str]:
    """Of the means."""
    if output == "squared_error" and group.entries[0].contested:
        standings = view.forecasts
        contests = [contest_of(row | {"parameter": row["statistic"]}) for row in group.of(output)]
        ranked = (
            standings.contests[c][row["estimator"]]
            for c, row in zip(contests, group.of(output), strict=True)
        )
        return [mark_of(standings, row, "rmse") for row in ranked]
    return [{1: ABOVE, 0: "", -1: BELOW}[side] for side in group.departures(output)]


def _notes(
    view: View, group: Group, output: str, measures: list[str], entries: list[Placed]
) -> list[str]:
    notes, meaning = [legend(view.forecasts, entries)], group.meaning(output)
    if meaning and meaning.nominal and "mean" in measures:
        notes[0] += (
            f" {ABOVE} and {BELOW} are above and below the nominal {meaning.nominal:.0%} beyond "
            "Monte Carlo "
            "error (5% over the whole table)."
        )
    if view.design.summary_only and any(measure.startswith("q") for measure in measures):
        notes.append("Quantiles are from a sketch, and within 0.8% of the exact ones.")
    rows = group.of(output)
    if failed := sum(row["failed"] for row in rows):
        notes.append(f"Failures (left out): {failed:,} of {sum(row['reps'] for row in rows):,}.")
    raised = {row["statistic"]: row["message"] for row in reversed(rows) if row["message"]}
    notes += [f"{label} raised {message}" for label, message in raised.items()]
    return [*notes, f"{view.replications_note()} {view.sign_note()}"]


def _place(row: Row, measure: str) -> Row:
    return row | {"estimator": row["estimator"] or _SERIES, "measure": measure}


def statistic_grid(
    view: View,
    statistic: str | Group | None = None,
    output: str | None = None,
    measure: str | None = None,
    rows: Chosen = None,
    columns: Chosen = None,
) -> Grid:
    """By default, the mean of an output whose meaning is known, and else every measure."""
    group = statistic if isinstance(statistic, Group) else group_named(view, statistic, output)
    output = choose(output or group.main_output, group.outputs, f"output of {group.name}")
    meaning = group.meaning(output)
    usual = ["mean"] if meaning else MEASURES
    measures = (
        [choose(name, MEASURES, "measure of a statistic") for name in measure.split(",")]
        if measure
        else usual
    )
    is_rate, entries = bool(meaning and meaning.is_rate), list[Placed]()
    for row, mark in zip(group.of(output), _marks(view, group, output), strict=True):
        for name in measures:
            is_mean, remark = name == "mean", failures(row) if name == measures[0] else ""
            entry = Entry(
                row[name], row[f"{name}_se"], mark if is_mean else "", is_rate and is_mean, remark
            )
            entries.append((_place(row, name), entry))

    levels = {name: view.levels[name] for name in ("errors", "model", "n")}
    levels["statistic"] = [entry.label for entry in group.entries]
    if any(entry.per_estimator for entry in group.entries):
        with_series = any(not entry.per_estimator for entry in group.entries)
        levels["estimator"] = view.levels["estimator"] + ([_SERIES] if with_series else [])
    if len(measures) > 1:
        levels["measure"] = measures
        quantity = f'Output "{output}"'
    elif meaning and measures == ["mean"]:
        quantity = meaning.title + (" (%)" if is_rate else "")
    else:
        quantity = f'{measures[0]} of "{output}"'
    return arrange(
        entries,
        levels,
        _layout(levels, rows, columns),
        title=view.design.title,
        quantity=quantity,
        notes=_notes(view, group, output, measures, entries),
        caution=view.progress_note(),
    )
