"""The table that compares estimators two at a time, on the same series."""

import math

from mcsim._checks import InputError
from mcsim.report.statistics import group_named
from mcsim.report.tables.arrangement import Layout, Placed, arrange
from mcsim.report.tables.grid import TIED, UNRANKED, Entry, Grid
from mcsim.report.tables.measures import parameters_shown
from mcsim.report.view import View
from mcsim.study.measures.ranking import Row, Standings, contest_of, fails_often

_LAYOUT = Layout(["errors", "model", "parameter"], ["n", "estimator", "versus"], ["quantity"])
_LEGEND = (
    "The difference is the first estimator's {} error minus the second's, on the same series, so "
    "a negative one favours the first. Monte Carlo standard errors are in parentheses. "
    f"{TIED} marks a tie (5% over all the comparisons made), and {UNRANKED} too little evidence. "
    "Replications where the two agree to solver tolerance are neither won nor lost."
)


def _share(share: float, reps: int) -> Entry:
    return Entry(share, math.sqrt(share * (1 - share) / reps), percent=True)


def _mark(standings: Standings, pair: Row, kind: str) -> str:
    rows = [standings.contests[contest_of(pair)][pair[side]] for side in ("estimator", "versus")]
    margin = standings.margin(rows[0], rows[1], "mae" if kind == "mae" else "rmse")
    if margin.is_significant:
        return ""
    return UNRANKED if margin.is_wide or any(map(fails_often, rows)) else TIED


def paired_grid(view: View, parameter: str | None = None, statistic: str | None = None) -> Grid:
    """Of estimates by their absolute errors, or of forecasts by their squared ones."""
    standings: Standings = view
    if statistic is None:
        kind, parameters = "mae", parameters_shown(view, parameter)
    else:
        entries = group_named(view, statistic).entries
        if not entries[0].contested:
            raise InputError(
                f'estimators are compared in pairs on forecasts, and not on "{statistic}"'
            )
        kind, parameters, standings = "mse", [entry.label for entry in entries], view.forecasts
    quantities, placed = [f"{kind.upper()} difference", "won (%)", "lost (%)"], list[Placed]()
    for pair in view.results.comparisons.to_pylist():
        if pair["parameter"] in parameters:
            mark = _mark(standings, pair, kind)
            difference = Entry(pair[f"{kind}_difference"], pair[f"{kind}_difference_se"], mark)
            shown = (
                difference,
                _share(pair["won"], pair["reps"]),
                _share(pair["lost"], pair["reps"]),
            )
            placed += [
                (pair | {"quantity": name}, entry)
                for name, entry in zip(quantities, shown, strict=True)
            ]
    levels = view.levels | {
        "parameter": parameters,
        "versus": view.levels["estimator"],
        "quantity": quantities,
    }
    legend = _LEGEND.format("absolute" if kind == "mae" else "squared")
    return arrange(
        placed,
        levels,
        _LAYOUT,
        title=view.design.title,
        quantity="Paired comparisons",
        notes=[
            legend if placed else "There are no two estimators to compare.",
            view.study_notes()[0],
        ],
        caution=view.progress_note(),
    )
