"""Each estimator's error beside the best one's, which tells apart curves that lie together."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, SymmetricalLogLocator

from mcsim.report.plots import figures
from mcsim.report.plots.curves import size_axis
from mcsim.report.plots.data import as_view, summary_values
from mcsim.report.view import View
from mcsim.study.measures.ranking import Contest
from mcsim.study.measures.registry import NEGLIGIBLE_LEAD
from mcsim.study.storage.stored import StoredResults

_TIE = 100 * NEGLIGIBLE_LEAD
_TOP = 1000.0  # percent: anything worse is drawn here


def ratios(
    results: StoredResults | View, parameter: str | None = None, *, narrow: bool = False
) -> Figure:
    """How far each mean absolute error is above the least in its cell, in percent, against n.

    The axis is linear up to 1%, which counts as a tie, and logarithmic from there to 1,000%. Bands
    are 95% Monte Carlo intervals of the paired difference.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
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
    >>> figure = mcsim.plots.ratios(mcsim.run(study))
    """
    view = as_view(results)
    parameter, sizes = view.parameter_named(parameter), sorted(view.levels["n"])
    figure, panels = figures.model_facets(view, parameter, narrow=narrow, height=2.0)
    for ax, (distribution, model) in panels:
        contests = [Contest(distribution, n, model, parameter) for n in sizes]
        best = [next(iter(view.runners(contest, "mae")), {}) for contest in contests]
        least = np.array([row.get("mae") or np.nan for row in best]) / 100
        for estimator in view.levels["estimator"]:
            excess = summary_values(view, contests, estimator, "mae") / least - 100
            rivals = zip(contests, (row.get("estimator", "") for row in best), strict=True)
            pairs = (view.pair(contest, estimator, rival) for contest, rival in rivals)
            errors = [pair.get("mae_difference_se") or 0.0 for pair in pairs]
            reach, look = 1.96 * np.array(errors) / least, figures.style(view, estimator)
            ax.plot(sizes, np.minimum(excess, _TOP), **look)
            band = np.minimum(
                [np.maximum(excess - reach, np.fmin(excess, 0)), excess + reach], _TOP
            )
            ax.fill_between(sizes, *band, color=look["color"], alpha=0.2, linewidth=0)
        size_axis(ax, sizes)
        ax.set_yscale("symlog", linthresh=_TIE, linscale=0.6)
        ax.yaxis.set_major_locator(SymmetricalLogLocator(linthresh=_TIE, base=10))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
        ax.minorticks_off()
        low, high = np.nan_to_num(ax.dataLim.intervaly, posinf=0, neginf=0)
        ax.set_ylim(min(1.3 * low, -0.2 * _TIE), 1.3 * max(high, 10 * _TIE))
        ax.axhspan(0, _TIE, color="#eeeeee", zorder=0)
    label = f"MAE of {parameter} above the best (%)"
    return figures.finish(figure, "sample size n", label, figures.key(view))
