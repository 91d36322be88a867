"""How a test's p-values are distributed."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from mcsim._checks import InputError
from mcsim.report.plots import figures
from mcsim.report.plots.data import as_view, level_chosen, output_values, told_apart
from mcsim.report.plots.figures import GREY, facets, finish, spaced
from mcsim.report.statistics import group_named
from mcsim.report.view import View
from mcsim.study.storage.stored import StoredResults

_MOST_PANELS, _MOST_LINES, _MOST_VALUES = 12, 8, 50_000


def pvalues(
    results: StoredResults | View,
    statistic: str | None = None,
    *,
    n: int | None = None,
    up_to: float = 0.25,
    narrow: bool = False,
) -> Figure:
    """The share of p-values below each level. A test of the right size lies on the diagonal.

    After Davidson and MacKinnon, "Graphical methods for investigating the size and power of
    hypothesis tests".

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    statistic : str, optional
        A label, or the name that several share. By default the study's first test.
    n : int, optional
        By default the largest.
    up_to : float, default 0.25
        The highest level shown.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=50, models={"ma": [0.5]}, statistics="ljung-box")
    >>> figure = mcsim.plots.pvalues(mcsim.run(study))
    """
    view = as_view(results)
    group, n = (
        group_named(view, statistic, "pvalue"),
        level_chosen(view, "n", n, max(view.levels["n"])),
    )
    if not (
        rows := [row for row in group.of("pvalue") if row["n"] == n and row["mean"] is not None]
    ):
        raise InputError(f"{group.name} has no p-values at n = {n:,}")
    panels, lines = (
        told_apart(rows, ["model", "errors"]),
        told_apart(rows, ["statistic", "estimator"]),
    )
    shown_lines = spaced(list(dict.fromkeys(lines)), _MOST_LINES)
    shown_panels = spaced(list(dict.fromkeys(panels)), _MOST_PANELS)
    figure, axes = facets(
        len(shown_panels), narrow=narrow, across=4 if len(shown_panels) % 4 == 0 else 3, height=2.2
    )
    levels, by_panel = np.linspace(0, up_to, 101), dict(zip(shown_panels, axes, strict=True))
    for row, panel, line in zip(rows, panels, lines, strict=True):
        if panel in by_panel and line in shown_lines:
            values = output_values(view, row, "pvalue", _MOST_VALUES)
            values = np.sort(values[~np.isnan(values)])
            shares = np.searchsorted(values, levels, side="right") / max(len(values), 1)
            by_panel[panel].plot(
                100 * levels, 100 * shares, **figures.nth_style(shown_lines.index(line), marker="")
            )
    for panel, ax in by_panel.items():
        figures.title(ax, *panel.split("; "))
        ax.plot(100 * levels, 100 * levels, color=GREY, linestyle=":", linewidth=1.2)
    handles = figures.key_of(shown_lines, "right size", marker="")
    return finish(figure, f"level of {group.name} (%), at n = {n:,}", "rejections (%)", handles)
