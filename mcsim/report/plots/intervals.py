"""The zip plot of confidence intervals, which a summary-only run does not keep."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mcsim._checks import InputError
from mcsim.report.plots import figures
from mcsim.report.plots.data import as_view, first_replications, level_chosen
from mcsim.report.plots.figures import GREY, REFERENCE, facets, finish, style
from mcsim.report.view import View
from mcsim.study.measures.ranking import Contest
from mcsim.study.storage.stored import StoredResults

_MOST_INTERVALS = 1000
_MISSED = "#222222"


def zip_plot(
    results: StoredResults | View,
    parameter: str | None = None,
    *,
    model: str | None = None,
    errors: str | None = None,
    n: int | None = None,
    narrow: bool = False,
) -> Figure:
    """The 95% intervals of one cell, ranked by |error| / standard error.

    With true coverage the zip opens at 95. After Morris, White and Crowther, "Using simulation
    studies to evaluate statistical methods".

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    parameter : str, optional
        Such as "ma1". By default the study's first.
    model : str, optional
        The model's label, such as "ma1=0.5". By default the last.
    errors : str, optional
        The distribution's label. By default "normal", or else the last.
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
    >>> figure = mcsim.plots.zip_plot(mcsim.run(study), n=60)
    """
    view = as_view(results)
    parameter = view.parameter_named(parameter)
    contest = _contest_chosen(view, parameter, model, errors, n)
    summary = view.contests.get(contest, {})
    tables = first_replications(view, contest, _MOST_INTERVALS)
    names = [name for name in tables if summary[name]["coverage"] is not None]
    if not names:
        raise InputError(f"no estimator in this study has standard errors for {parameter}")

    across = 3 if len(names) in (5, 6, 9) else 4
    figure, axes = facets(
        len(names), narrow=narrow, across=across, height=2.3, sharex=True, sharey=True
    )
    drawn = []
    for ax, name in zip(axes, names, strict=True):
        estimate = tables[name][parameter].to_numpy()
        se = tables[name][f"se_{parameter}"].to_numpy()
        drawn += _draw_zip(ax, estimate, se, summary[name]["truth"], style(view, name)["color"])
        figures.title(ax, name, f"coverage {summary[name]['coverage']:.1%}")
    low, high = np.nanquantile(np.concatenate(drawn), (0.01, 0.99))
    margin = 0.08 * (high - low)
    axes[0].set(xlim=(low - margin - 1e-9, high + margin + 1e-9), ylim=(0, 101))

    handles = [
        Line2D([], [], color=_MISSED, label="misses the truth"),
        Line2D([], [], color=_MISSED, marker=".", linestyle="", label="has no interval"),
    ]
    cell = f"{contest.model}, {contest.errors} errors, n = {contest.n:,}"
    caption = f"95% intervals for {parameter}: {cell}"
    return finish(figure, caption, "centile of |error| / standard error", handles)


def _contest_chosen(
    view: View, parameter: str, model: str | None, errors: str | None, n: int | None
) -> Contest:
    contests = [contest for contest in view.contests if contest.parameter == parameter]
    usual = min(reversed(contests), key=lambda contest: (contest.n, contest.errors != "normal"))
    return Contest(
        level_chosen(view, "errors", errors, usual.errors),
        level_chosen(view, "n", n, usual.n),
        level_chosen(view, "model", model, usual.model),
        parameter,
    )


def _draw_zip(ax: Axes, estimate: Any, se: Any, truth: float, colour: str) -> list[Any]:
    """Returns the positions that the axis should hold."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.nan_to_num(np.abs(estimate - truth) / se, nan=np.inf)
    order = np.argsort(z, kind="stable")
    estimate, reach, z = estimate[order], 1.96 * se[order], z[order]
    lower, upper = estimate - reach, estimate + reach
    centile = 100 * (np.arange(len(z)) + 0.5) / len(z)
    colours = np.where(z <= 1.96, colour, _MISSED).tolist()
    ax.hlines(centile, lower, upper, colors=colours, linewidth=0.5, alpha=0.7, rasterized=True)
    no_se = np.isnan(reach)
    ax.plot(estimate[no_se], centile[no_se], ".", color=_MISSED, markersize=1.5, rasterized=True)
    ax.axvline(truth, **REFERENCE)
    ax.tick_params(labelbottom=True)
    ax.axhline(95, color=GREY, linestyle="--", linewidth=0.8)
    return [estimate, lower, upper]
