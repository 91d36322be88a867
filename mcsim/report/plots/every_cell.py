"""The nested-loop plot."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcsim.report.plots import figures
from mcsim.report.plots.data import as_view, models_with, subject, summary_values
from mcsim.report.plots.figures import (
    GREY,
    NORMAL,
    SMALL,
    finish,
    label,
    line_style,
    log_if_positive,
)
from mcsim.report.view import View
from mcsim.study.measures.ranking import Contest
from mcsim.study.storage.stored import StoredResults

_MOST_VECTOR_STEPS = 1000


def nested_loop(
    results: StoredResults | View,
    measure: str | None = None,
    parameter: str | None = None,
    *,
    narrow: bool = False,
) -> Figure:
    """Every cell in one line for each estimator, with the factors' levels stepping below.

    After Rücker and Schwarzer, "Presenting simulation results in a nested loop plot".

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
    >>> figure = mcsim.plots.nested_loop(mcsim.run(study), "bias")
    """
    view = as_view(results)
    measure, parameter, axis_label = subject(view, measure, parameter)
    factors: dict[str, list[Any]] = {
        "errors": view.levels["errors"],
        "model": models_with(view, parameter),
        "n": sorted(view.levels["n"]),
    }
    cells = itertools.product(*factors.values())
    contests = [Contest(errors, n, model, parameter) for errors, model, n in cells]
    figure = Figure(figsize=(4.0, 6.2) if narrow else (9.0, 5.6), layout="constrained")
    top, *strips = figure.subplots(4, 1, sharex=True, height_ratios=(9, 1, 1, 1))
    _draw_measure(top, view, contests, measure)
    top.set_ylabel(label(axis_label), fontsize=NORMAL)
    for ax, (factor, levels) in zip(strips, factors.items(), strict=True):
        _draw_factor(ax, contests, factor, levels)
        heading = label(f"{factor}: {_listed(levels)}", 54 if narrow else 140)
        ax.set_title(heading, fontsize=SMALL, loc="left", pad=2)
    top.set_xlim(0, len(contests))
    caption = "cells, with each factor stepping up through its levels"
    return finish(figure, caption, "", figures.key(view, marker=""))


def _draw_steps(ax: Axes, heights: Any, **look: Any) -> None:
    edges = np.arange(len(heights) + 1)
    ax.stairs(heights, edges, baseline=None, rasterized=len(heights) > _MOST_VECTOR_STEPS, **look)


def _draw_measure(ax: Axes, view: View, contests: list[Contest], measure: str) -> None:
    linewidth = 1.2 if len(contests) < 300 else 0.5
    drawn = []
    for estimator in view.levels["estimator"]:
        values = summary_values(view, contests, estimator, measure)
        _draw_steps(ax, values, linewidth=linewidth, **line_style(view, estimator))
        drawn.append(values)
    log_if_positive(ax, drawn)
    ax.tick_params(labelsize=SMALL, bottom=False)
    ax.spines[["top", "right"]].set_visible(False)


def _draw_factor(ax: Axes, contests: list[Contest], factor: str, levels: list[Any]) -> None:
    positions = {level: index for index, level in enumerate(levels)}
    heights = [positions[getattr(contest, factor)] for contest in contests]
    _draw_steps(ax, heights, color=GREY, linewidth=0.8)
    margin = 0.1 * len(levels)
    ax.set_ylim(-margin, len(levels) - 0.9 + margin)
    ax.set_axis_off()


def _listed(levels: list[Any]) -> str:
    if len(levels) > 5:
        levels = [*levels[:2], f"… {len(levels) - 3:,} more …", levels[-1]]
    return "; ".join(map(str, levels))
