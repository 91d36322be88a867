"""Error against processor time."""

from __future__ import annotations

import collections

import numpy as np
from matplotlib.figure import Figure

from mcsim._checks import InputError
from mcsim.report.plots import figures
from mcsim.report.plots.data import as_view
from mcsim.report.plots.figures import facets, finish, log_if_positive, style
from mcsim.report.view import View
from mcsim.study.measures.ranking import fails_often
from mcsim.study.storage.stored import StoredResults


def cost(results: StoredResults | View, *, narrow: bool = False) -> Figure:
    """Error against processor time. Both are geometric means over the study.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.cost(mcsim.run(study))
    """
    view = as_view(results)
    ratios, seconds = _error_ratios(view), _seconds(view)
    if not ratios:
        raise InputError("there are no errors to plot")
    figure, (ax,) = facets(1, narrow=narrow, height=2.6 if narrow else 1.9)
    points = {}
    for name in ratios:
        points[name] = 1e6 * _geometric_mean(seconds[name]), _geometric_mean(ratios[name])
    for name, point in points.items():
        ax.plot(*point, **style(view, name, markersize=8, linestyle="", alpha=0.85))
    times, errors = np.array(list(points.values())).T
    ax.set_xscale("log")
    ax.set_xlim(times.min() / 2, times.max() * 2)
    figures.plain_log_ticks(ax.xaxis, times.min() / (10 if narrow else 2), times.max() * 2)
    if errors.max() > 3:
        log_if_positive(ax, [errors])
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(color="#e8e8e8")
    handles = figures.key(view, markersize=6, linestyle="")
    across, up = "microseconds a fit, on one core", "MAE relative to the best in each cell"
    return finish(figure, across, up, handles)


def _error_ratios(view: View) -> dict[str, list[float]]:
    """By estimator, its MAE over the best one's, wherever that is not zero."""
    parameters = view.main_parameters
    ratios = collections.defaultdict(list)
    for contest in view.contests:
        if contest.parameter not in parameters:
            continue
        # An error measured on the few series that a method fitted would flatter it.
        ranking = [row for row in view.ranking(contest, "mae") if not fails_often(row)]
        runners = view.runners(contest, "mae") or ranking
        has_rival = len(ranking) > 1 or len(view.levels["estimator"]) == 1
        if ranking and has_rival and runners[0]["mae"] > 0:
            for row in ranking:
                ratios[row["estimator"]].append(row["mae"] / runners[0]["mae"])
    return ratios


def _seconds(view: View) -> dict[str, list[float]]:
    seconds = collections.defaultdict(list)
    for row in view.results.costs.to_pylist():
        seconds[row["estimator"]].append(max(row["seconds"], 1e-9))
    return seconds


def _geometric_mean(values: list[float]) -> float:
    return np.exp(np.log(values).mean())
