"""Histograms of the estimates, which a summary-only run does not keep."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mcsim.report.plots import figures
from mcsim.report.plots.data import as_view, first_replications, level_chosen
from mcsim.report.plots.figures import GREY, REFERENCE, finish, line_style, model_facets
from mcsim.report.view import View
from mcsim.study.measures.ranking import Contest
from mcsim.study.storage.stored import StoredResults

_MOST_REPLICATIONS = 20_000


def distributions(
    results: StoredResults | View,
    parameter: str | None = None,
    *,
    n: int | None = None,
    narrow: bool = False,
) -> Figure:
    """Histograms of the estimates at one n. ±1 have bins of their own.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    parameter : str, optional
        Such as "ma1". By default the study's first.
    n : int, optional
        The sample size. By default the smallest.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.distributions(mcsim.run(study), n=60)
    """
    view = as_view(results)
    parameter = view.parameter_named(parameter)
    n = level_chosen(view, "n", n, min(contest.n for contest in view.contests))
    figure, panels = model_facets(view, parameter, narrow=narrow, height=1.8)
    for ax, (distribution, model) in panels:
        _draw_histograms(ax, view, Contest(distribution, n, model, parameter))
    handles = figures.key(view, marker="")
    handles.append(Line2D([], [], color=GREY, linestyle=":", label="truth"))
    caption = f"estimate of {parameter} at n = {n:,}"
    return finish(figure, caption, "share of replications (%)", handles)


def _draw_histograms(ax: Axes, view: View, contest: Contest) -> None:
    tables = first_replications(view, contest, _MOST_REPLICATIONS)
    if not tables:
        return
    samples = {name: rows[contest.parameter].to_numpy() for name, rows in tables.items()}
    edges = _bin_edges(np.concatenate(list(samples.values())))
    for name, values in samples.items():
        counts, _ = np.histogram(values, edges)
        shares = np.pad(100 * counts / len(values), 1).repeat(2)[1:-1]
        ax.plot(edges.repeat(2), shares, linewidth=1.1, **line_style(view, name))
    ax.set_ylim(bottom=0)
    summary = next(iter(view.contests[contest].values()))
    if summary["truth"] is not None:
        ax.axvline(summary["truth"], **REFERENCE)
    ax.locator_params(nbins=4)


def _bin_edges(estimates: Any) -> Any:
    low, high = np.quantile(estimates, (0.002, 0.998))
    spread_within_bounds = low >= -1 and high <= 1 and high - low > 0.7
    centres = np.linspace(-1, 1, 51) if spread_within_bounds else np.linspace(low, high + 1e-9, 41)
    half = (centres[1] - centres[0]) / 2
    return np.append(centres - half, centres[-1] + half)
