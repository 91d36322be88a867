"""The table that compares estimators two at a time, on the same series."""

import math
from typing import Any

from mcsim.report.tables.arrangement import Layout, Placed, arrange
from mcsim.report.tables.grid import TIED, UNRANKED, Entry, Grid
from mcsim.report.tables.measures import parameters_shown
from mcsim.report.view import View
from mcsim.study.measures.ranking import contest_of, fails_often

_QUANTITIES = ["MAE difference", "won (%)", "lost (%)"]
_LAYOUT = Layout(["errors", "model", "parameter"], ["n", "estimator", "versus"], ["quantity"])
_LEGEND = (
    "The difference is the first estimator's absolute error minus the second's, on the same "
    "series, so a negative one favours the first. Monte Carlo standard errors are in "
    f"parentheses. {TIED} marks a tie (5% over all the comparisons made), and {UNRANKED} "
    "too little "
    "evidence. Replications where the two agree to solver tolerance are neither won nor lost."
)


def _share(share: float, reps: int) -> Entry:
    return Entry(share, math.sqrt(share * (1 - share) / reps), percent=True)


def _mark(view: View, pair: dict[str, Any]) -> str:
    rows = [view.contests[contest_of(pair)][pair[side]] for side in ("estimator", "versus")]
    margin = view.margin(rows[0], rows[1], "mae")
    if margin.is_significant:
        return ""
    return UNRANKED if margin.is_wide or any(map(fails_often, rows)) else TIED


def _entries(view: View, pair: dict[str, Any]) -> list[Placed]:
    mark = _mark(view, pair)
    difference = Entry(pair["mae_difference"], pair["mae_difference_se"], mark)
    won, lost = _share(pair["won"], pair["reps"]), _share(pair["lost"], pair["reps"])
    places = [pair | {"quantity": quantity} for quantity in _QUANTITIES]
    return list(zip(places, (difference, won, lost), strict=True))


def paired_grid(view: View, parameter: str | None = None) -> Grid:
    parameters = parameters_shown(view, parameter)
    levels = view.levels | {
        "parameter": parameters,
        "versus": view.levels["estimator"],
        "quantity": _QUANTITIES,
    }
    entries = []
    for pair in view.results.comparisons.to_pylist():
        if pair["parameter"] in parameters:
            entries += _entries(view, pair)
    legend = _LEGEND if entries else "There are no two estimators to compare."
    return arrange(
        entries,
        levels,
        _LAYOUT,
        title=view.design.title,
        quantity="Paired comparisons",
        notes=[legend, f"{view.replications_note()} {view.sign_note()}"],
        caution=view.progress_note(),
    )
