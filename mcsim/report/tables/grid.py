"""Tables as panels of labelled entries, before any format."""

import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcsim._checks import InputError, choose
from mcsim.report.view import View, measure_named
from mcsim.study.measures.ranking import contest_of
from mcsim.study.measures.registry import MEASURES

BEST, TIED = "*", "="
_MOST_MODELS_ACROSS = 8

Labels = tuple[str, ...]


class Entry(NamedTuple):
    value: float | None
    se: float | None = None
    mark: str = ""
    percent: bool = False

    def texts(self) -> tuple[str, str]:
        """The value and its standard error, both to the first digit of the standard error."""
        if self.value is None:
            return "n/a", ""
        factor = 100 if self.percent else 1
        value, se = factor * self.value, factor * (self.se or 0.0)
        if not (0 < se < math.inf and math.isfinite(value)):
            text = f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
            return text, "0" if self.se == 0 else ""
        place = int(f"{se:.0e}".partition("e")[2])
        if abs(value) >= 1e7 or not -7 < place < 7:
            digits = math.floor(math.log10(abs(value))) - place if value else 0
            return f"{value:.{min(max(digits, 0), 6)}e}", f"{se:.0e}"
        return (
            f"{round(value, -place) + 0.0:.{max(-place, 0)}f}",
            f"{round(se, -place):.{max(-place, 0)}f}",
        )


@dataclass(frozen=True)
class Panel:
    key: Labels
    rows: list[Labels]
    columns: list[Labels]
    entries: dict[tuple[Labels, Labels], Entry]


@dataclass(frozen=True)
class Grid:
    title: str
    quantity: str
    panel_names: list[str]
    row_names: list[str]
    column_names: list[str]
    panels: list[Panel]
    notes: list[str]
    caution: str = ""

    def caption(self, panel: Panel) -> str:
        forms = {
            "errors": "{} errors",
            "n": "n = {}",
            "parameter": "{}",
            "model": "{}",
            "estimator": "{}",
        }
        parts = [
            forms[name].format(label)
            for name, label in zip(self.panel_names, panel.key, strict=True)
        ]
        return ", ".join([self.quantity, *parts])


def _axis(given: str | Sequence[str] | None, names: Sequence[str]) -> list[str] | None:
    if given is None:
        return None
    parts = given.split(",") if isinstance(given, str) else given
    return [choose(part, names, "table dimension") for part in parts]


def _arrange(
    levels: dict[str, list[Any]],
    rows: str | Sequence[str] | None,
    columns: str | Sequence[str] | None,
) -> tuple[list[str], list[str], list[str]]:
    """The dimensions of the panels, the rows and the columns. By default, as in Abed's tables."""
    down, across = _axis(rows, list(levels)), _axis(columns, list(levels))
    chosen = [*(down or []), *(across or [])]
    if len(set(chosen)) < len(chosen):
        raise InputError("a dimension can be in the rows or in the columns, once")
    several = len(levels.get("parameter", ())) > 1
    wide = not several and len(levels["model"]) <= _MOST_MODELS_ACROSS
    if across is None:
        across = [
            name
            for name in (("model", "estimator") if wide else ("estimator",))
            if name not in chosen
        ]
    if down is None:
        down = [
            name
            for name in (
                *(["model"] if len(levels["model"]) > 1 else []),
                *(["parameter"] if several else []),
                "n",
            )
            if name not in chosen + across
        ]
    spare = [name for name in reversed(levels) if name not in down + across]
    for axis in (down, across):
        if not axis and not spare:
            raise InputError("the rows and the columns each need a dimension")
        axis += [] if axis else [spare.pop(0)]
    return spare[::-1], down, across


def _panels(
    entries: list[tuple[dict[str, Any], Entry]], levels: dict[str, list[Any]], *axes: list[str]
) -> list[Panel]:
    ranks = {
        name: {str(level): i for i, level in enumerate(values)} for name, values in levels.items()
    }

    def ordered(keys: Any, axis: list[str]) -> list[Labels]:
        return sorted(
            set(keys),
            key=lambda key: [ranks[name][label] for name, label in zip(axis, key, strict=True)],
        )

    by_panel: dict[Labels, dict[tuple[Labels, Labels], Entry]] = collections.defaultdict(dict)
    for place, entry in entries:
        panel, row, column = (tuple(str(place[name]) for name in axis) for axis in axes)
        by_panel[panel][row, column] = entry
    return [
        Panel(
            key,
            ordered((r for r, _ in by_panel[key]), axes[1]),
            ordered((c for _, c in by_panel[key]), axes[2]),
            by_panel[key],
        )
        for key in ordered(by_panel, axes[0])
    ]


def _parameters(view: View, parameter: str | None) -> list[str]:
    if parameter is None or not view.rows:
        return view.main_parameters
    return [view.parameter_named(name) for name in parameter.split(",")]


def measure_grid(
    view: View,
    measure: str = "mape",
    parameter: str | None = None,
    rows: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
) -> Grid:
    name = measure_named(measure)
    kind, levels = MEASURES[name], view.levels | {"parameter": _parameters(view, parameter)}
    source = [row for row in view.rows if row["parameter"] in levels["parameter"]]
    if not kind.by_parameter:
        source = view.fits
        del levels["parameter"]
    rivals = len(levels["estimator"]) > 1
    leaders = {
        contest: view.leaders(contest, name) if rivals else []
        for contest in set(map(contest_of, source))
    }
    entries = []
    for row in source:
        ahead = leaders[contest_of(row)]
        mark = (
            "" if row["estimator"] not in ahead else BEST if row["estimator"] == ahead[0] else TIED
        )
        entries.append((row, Entry(row[name], row[f"{name}_se"], mark, kind.percent)))

    notes = ["Monte Carlo standard errors are in parentheses."]
    if any(leaders.values()):
        notes[0] += (
            f" {BEST} is the best in its cell, and {TIED} cannot be told from it (5% over all the "
            "comparisons made)."
        )
    if any(entry.value is None for _, entry in entries):
        zero = name in ("mape", "median_ape") and any(row["truth"] == 0 for row in source)
        notes.append(
            "n/a: the measure is not defined there"
            + ("; where the truth is 0, use mae." if zero else ", or the run did not keep it.")
        )
    notes += [f"{view.replications_note()} {view.sign_note()}", *view.trouble_notes()]
    axes = _arrange(levels, rows, columns)
    quantity = kind.title + (" (%)" if kind.percent else "")
    return Grid(
        view.design.title,
        quantity,
        *axes,
        _panels(entries, levels, *axes),
        notes,
        view.progress_note(),
    )


def paired_grid(view: View, parameter: str | None = None) -> Grid:
    levels = view.levels | {
        "parameter": _parameters(view, parameter),
        "versus": view.levels["estimator"],
    }
    levels["quantity"] = ["MAE difference", "won (%)", "lost (%)"]
    entries = []
    for row in view.results.comparisons.to_pylist():
        if row["parameter"] in levels["parameter"]:
            difference = Entry(
                row["mae_difference"], row["mae_difference_se"], TIED * row["mae_tie"]
            )
            shares = (
                Entry(s, math.sqrt(s * (1 - s) / row["reps"]), percent=True)
                for s in (row["won"], row["lost"])
            )
            for quantity, entry in zip(levels["quantity"], (difference, *shares), strict=True):
                entries.append((row | {"quantity": quantity}, entry))
    axes = ["errors", "model", "parameter"], ["n", "estimator", "versus"], ["quantity"]
    notes = [
        "The difference is the first estimator's absolute error minus the second's, on the same "
        "series, so a negative one favours the first. Monte Carlo standard errors are in "
        f"parentheses. {TIED} marks a tie (5% over all the comparisons made). Replications where "
        "the two agree to solver tolerance are neither won nor lost."
        if entries
        else "There are no two estimators to compare.",
        f"{view.replications_note()} {view.sign_note()}",
    ]
    return Grid(
        view.design.title,
        "Paired comparisons",
        *axes,
        _panels(entries, levels, *axes),
        notes,
        view.progress_note(),
    )
