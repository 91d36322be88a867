"""One quantity against another: standard errors, two estimators, and accuracy against cost."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mcsim._checks import InputError
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData
from mcsim.report.plots import figures
from mcsim.report.plots.figures import REFERENCE, Figure, Lines, Panels
from mcsim.report.plots.replications import one_cell, replications_of
from mcsim.report.subset import Subset
from mcsim.study.measures.ranking import CellArrays, Floats
from mcsim.study.results.stored import StoredResults

_MOST_POINTS, _MOST_VECTOR_POINTS = 2000, 300


def _draw_points(ax: Axes, x: Floats, y: Floats, index: int) -> None:
    is_many = len(x) > _MOST_VECTOR_POINTS
    size, alpha = (1.8, 0.4) if is_many else (3.5, 0.8)
    look = figures.style(index, linestyle="", markersize=size, alpha=alpha, markeredgewidth=0)
    ax.plot(x, y, rasterized=is_many, **look)


def _make_square(panels: Panels, values: list[Any], *, may_be_log: bool) -> None:
    """Give both axes of every panel one scale, and draw the diagonal."""
    if not len(shown := figures.finite(values)):
        raise InputError("there is nothing to plot")
    low, high = shown.min(), shown.max()
    is_log = may_be_log and 0 < 5 * low < high
    margin = 0.05 * (high - low) or 0.05 * abs(high) or 1
    ends = (low / 1.15, high * 1.15) if is_log else (low - margin, high + margin)
    for ax in panels.axes:
        if is_log:
            ax.set(xscale="log", yscale="log")
            figures.plain_log_ticks(ax.xaxis, *ends)
            figures.plain_log_ticks(ax.yaxis, *ends)
        ax.plot(ends, ends, **REFERENCE)
        ax.set(xlim=ends, ylim=ends)
    panels.share("y")


def _by_size(subset: Subset) -> Lines:
    return Lines(subset, subset.varying([subset.axes["n"]]))


def standard_errors(
    results: StoredResults | ReportData,
    parameter: str | None = None,
    *,
    where: Where = None,
    narrow: bool = False,
) -> Figure:
    """The standard errors that an estimator reports, against the true spread of its estimates.

    Each point is a cell, with `model_se` against `sd`. Below the diagonal, the reported standard
    errors are too small.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    parameter : str, optional
        The parameter, such as "ma1". The default is the study's first.
    where : dict, optional
        The levels to keep, such as ``{"n": 50, "estimator": ["ml", "nls"]}``.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.standard_errors(mcsim.run(study))
    """
    data = figures.report_data(results)
    parameter, subset = figures.estimates_of(data, parameter, where)
    reported, spread = data.arrays["model_se"], data.arrays["sd"]
    subset = subset[np.isfinite(reported[subset.at] + spread[subset.at])]
    if not len(subset):
        raise InputError(f"these results have no model_se for {parameter}")
    panels = Panels(subset, [subset.axes["estimator"]], narrow=narrow, shape=1.0)
    sizes = _by_size(subset)
    for ax, panel in panels.each:
        for index, cells in sizes.of(panel):
            _draw_points(ax, spread[cells.at], reported[cells.at], index)
    _make_square(panels, [spread[subset.at], reported[subset.at]], may_be_log=True)
    # A few reported errors can be huge, and would squeeze the points against the left edge.
    if reported[subset.at].max() > 3 * spread[subset.at].max():
        for ax in panels.axes:
            ax.set_xlim(right=1.5 * spread[subset.at].max())
            if ax.get_xscale() == "log":
                figures.plain_log_ticks(ax.xaxis, *ax.get_xlim())
    x, y = f"empirical standard error of {parameter}", "model standard error"
    return panels.finish(x, y, sizes.handles(linestyle=""), note=sizes.note)


def versus(
    results: StoredResults | ReportData,
    first: str | None = None,
    second: str | None = None,
    *,
    measure: str | None = None,
    parameter: str | None = None,
    where: Where = None,
    narrow: bool = False,
) -> Figure:
    """One estimator against another: their estimates in one cell, or a measure in every cell.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    first, second : str, optional
        The estimators along x and y. By default the study's first, and each of the others.
    measure : str, optional
        Such as "rmse", for a point for each cell. By default there is a point for each of the
        first 2,000 series of one cell, which `where` chooses; in a summary-only run, MAE is shown.
    parameter : str, optional
        The parameter, such as "ma1". The default is the study's first.
    where : dict, optional
        The levels to keep, such as ``{"n": 50, "estimator": ["ml", "nls"]}``.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.versus(mcsim.run(study), "ml", "nls", where={"n": 60})
    """
    data = figures.report_data(results)
    by_cell = bool(measure) or data.design.summary_only
    plotted = figures.of_measure(data, measure or "mae", parameter, where)
    subset = plotted.subset if by_cell else one_cell(plotted.subset)
    estimators = subset.axes["estimator"]
    base = (subset.matching(estimators, first) if first else subset.levels(estimators))[0]
    others = subset.matching(estimators, second) if second else subset.levels(estimators)
    rivals = subset.keeping(estimators, [each for each in others if each != base])
    if not len(rivals):
        raise InputError("this plot needs two estimators")

    drawn, name = [], estimators.texts[base]
    if by_cell:
        panels = Panels(rivals, [estimators], narrow=narrow, shape=1.0)
        sizes, quantity = _by_size(rivals), plotted.label
        for ax, panel in panels.each:
            for index, cells in sizes.of(panel):
                drawn += [plotted.values[*cells.at[:2], base], plotted.values[cells.at]]
                _draw_points(ax, drawn[-2], drawn[-1], index)
        handles = sizes.handles(linestyle="")
    else:
        panels, handles = Panels(rivals, rivals.others([]), narrow=narrow, shape=1.0), []
        parameter = data.parameters[subset.at[1][0]]
        (estimates,) = replications_of(data, subset.at[0][0], [parameter], _MOST_POINTS)
        quantity = f"Estimate of {parameter}"
        for ax, panel in panels.each:
            _draw_points(ax, estimates[base], estimates[panel.at[2][0]], panel.at[2][0])
        drawn = [
            np.quantile(each, (0.001, 0.999)) for each in [figures.finite([estimates])] if len(each)
        ]
    _make_square(panels, drawn, may_be_log=by_cell)
    rival = estimators.texts[rivals.at[2][0]] if len(panels.axes) == 1 else "the other estimator"
    return panels.finish(f"{quantity} by {name}", f"{quantity} by {rival}", handles)


def _error_ratios(data: ReportData, subset: Subset) -> Floats:
    """Each estimator's MAE divided by the least in its cell, or NaN if they cannot be compared."""
    mae = data.arrays["mae"]
    # An error measured on the few series that a method fitted would flatter it.
    usable = subset.mask(mae.shape) & data.measured("mae") & ~data.fails_often
    eligible = usable & data.eligible("mae")
    among = np.where(eligible.any(axis=-1, keepdims=True), eligible, usable)
    least = np.min(mae, axis=-1, where=among, initial=np.inf, keepdims=True)
    is_alone = not subset.varying([subset.axes["estimator"]])
    has_rival = (usable.sum(axis=-1, keepdims=True) > 1) | is_alone
    return np.where(usable & has_rival, mae, np.nan) / np.where(least > 0, least, np.nan)


def _geometric_mean(values: Floats) -> float:
    return np.exp(np.log(np.maximum(figures.finite([values]), 1e-9)).mean())


def cost(
    results: StoredResults | ReportData, *, where: Where = None, narrow: bool = False
) -> Figure:
    """Each estimator's error against its processor time, as geometric means over the study.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    where : dict, optional
        The levels to keep, such as ``{"n": 50, "estimator": ["ml", "nls"]}``.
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
    data = figures.report_data(results)
    subset = data.subset(data.of_parameters(data.main_parameters)).where(where)
    ratios = _error_ratios(data, subset)
    if not len(subset := subset[np.isfinite(ratios[subset.at])]):
        raise InputError("there are no errors to plot")
    seconds = CellArrays(data.design, data.results.costs, {"estimator": data.estimators})["seconds"]

    panels = Panels(subset, [], narrow=narrow, shape=0.6)
    (ax,), lines, points = panels.axes, Lines(subset, [subset.axes["estimator"]]), []
    for index, line in lines.of(subset):
        microseconds = 1e6 * _geometric_mean(seconds[line.at[0], line.at[2]])
        points.append((microseconds, _geometric_mean(ratios[line.at])))
        ax.plot(*points[-1], **figures.style(index, markersize=8, linestyle="", alpha=0.85))
    times, errors = np.array(points).T
    ax.set_xscale("log")
    ax.set_xlim(times.min() / 2, times.max() * 2)
    figures.plain_log_ticks(ax.xaxis, times.min() / (10 if narrow else 2), times.max() * 2)
    if errors.max() > 3:
        figures.log_if_positive(ax, [errors])
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(color="#e8e8e8")
    across, up = "microseconds per fit, on one core", "MAE relative to the best in each cell"
    return panels.finish(across, up, lines.handles(markersize=6, linestyle=""), note=lines.note)
