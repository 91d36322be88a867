"""A measure against the sample size."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mcsim.report.plots import figures
from mcsim.report.plots.data import as_view, subject, summary_values
from mcsim.report.plots.figures import (
    GREY,
    REFERENCE,
    finish,
    log_if_positive,
    model_facets,
    spaced,
    style,
)
from mcsim.report.view import View
from mcsim.study.measures.ranking import Contest
from mcsim.study.storage.stored import StoredResults

# An efficient estimator's large-sample value of each measure, in standard deviations.
_BOUNDS = {"mape": math.sqrt(2 / math.pi), "mae": math.sqrt(2 / math.pi), "rmse": 1.0, "sd": 1.0}


def accuracy(
    results: StoredResults | View,
    measure: str | None = None,
    parameter: str | None = None,
    *,
    narrow: bool = False,
) -> Figure:
    """A measure against n on log axes, with 95% Monte Carlo bands and the asymptotic bound.

    There is a panel for each model and distribution, or for 16 spread over a larger grid.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    measure : str, optional
        Such as "rmse". By default MAPE, or MAE where a truth is 0.
    parameter : str, optional
        Such as "ma1". By default the study's first.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.accuracy(mcsim.run(study), "rmse")
    """
    view = as_view(results)
    measure, parameter, axis_label = subject(view, measure, parameter)
    sizes = sorted(view.levels["n"])
    figure, panels = model_facets(view, parameter, narrow=narrow, height=2.0)
    bounds = []
    for ax, (distribution, model) in panels:
        contests = [Contest(distribution, n, model, parameter) for n in sizes]
        drawn = []
        for estimator in view.levels["estimator"]:
            drawn += _draw_curve(ax, view, contests, estimator, measure)
        bound = _bound(view, contests, measure)
        ax.plot(sizes, bound, marker="_" if len(sizes) == 1 else "", **REFERENCE)
        bounds.append(bound)
        size_axis(ax, sizes)
        log_if_positive(ax, [*drawn, bound])
    handles = figures.key(view)
    if np.isfinite(bounds).any():
        handles.append(Line2D([], [], color=GREY, linestyle=":", label="asymptotic bound"))
    return finish(figure, "sample size n", axis_label, handles)


def _draw_curve(
    ax: Axes, view: View, contests: list[Contest], estimator: str, measure: str
) -> list[Any]:
    """Returns the heights that the axis must hold."""
    sizes = [contest.n for contest in contests]
    value = summary_values(view, contests, estimator, measure)
    reach = 1.96 * summary_values(view, contests, estimator, f"{measure}_se")
    look = style(view, estimator)
    if len(sizes) > 12:
        look["marker"] = ""
    ax.plot(sizes, value, **look)
    # At a single n the band has no area, and only its edge can show.
    edge = 1.5 if len(sizes) == 1 else 0.0
    lower, upper = value - reach, value + reach
    ax.fill_between(sizes, lower, upper, color=look["color"], alpha=0.25, linewidth=edge)
    return [value, upper]


def _bound(view: View, contests: list[Contest], measure: str) -> Any:
    bound = np.full(len(contests), np.nan)
    if measure not in _BOUNDS:
        return bound
    for estimator in view.levels["estimator"]:
        value = _BOUNDS[measure] * summary_values(view, contests, estimator, "asymptotic_sd")
        if measure == "mape":
            truth = summary_values(view, contests, estimator, "truth")
            value *= 100 / np.where(truth != 0, np.abs(truth), np.nan)
        bound = np.fmin(bound, value)
    return bound


def size_axis(ax: Axes, sizes: list[int]) -> None:
    """Logarithmic, with ticks at sample sizes far enough apart to be read."""
    least_ratio = (sizes[-1] / sizes[0]) ** 0.18
    neighbours = itertools.pairwise([0, *spaced(sizes, 4)])
    ticks = [n for before, n in neighbours if n > before * least_ratio]
    ax.set_xscale("log")
    ax.set_xticks(ticks, [f"{n:,}" for n in ticks])
    ax.set_xticks([], minor=True)
