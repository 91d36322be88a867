"""One quantity against another: standard errors, two estimators, and accuracy against cost."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from mcsim._checks import InputError
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData
from mcsim.report.plots import style
from mcsim.report.plots.figures import Lines, Panels
from mcsim.report.plots.options import Drawing, Inches, Names, OnAxes, Plottable, documented
from mcsim.report.plots.replications import one_cell, replications_of
from mcsim.report.plots.style import REFERENCE, finite, line_label, setting
from mcsim.report.plots.values import estimates_of, of_measure
from mcsim.report.subset import Subset
from mcsim.study.measures.ranking import CellArrays, Floats

_MOST_POINTS, _MOST_VECTOR_POINTS = 2000, 300


def _draw_points(ax: Axes, x: Floats, y: Floats, look: dict[str, Any]) -> None:
    is_many = len(x) > _MOST_VECTOR_POINTS
    size, alpha = (1.8, 0.4) if is_many else (3.5, 0.8)
    look = look | {"linestyle": "", "markersize": setting("lines.markersize", size)}
    ax.plot(x, y, rasterized=is_many, **style.restyled(look, alpha=alpha, markeredgewidth=0))


def _make_square(
    panels: Panels, values: list[Any], *, may_be_log: bool, right: float = np.inf
) -> None:
    """Give both axes of every panel one scale, and draw the diagonal. `right` limits the x axis."""
    if not len(shown := finite(values)):
        raise InputError("there is nothing to plot")
    low, high = shown.min(), shown.max()
    for ax in panels.axes:
        if may_be_log and 0 < 5 * low < high:
            style.use_log_scale(ax.xaxis)
            style.use_log_scale(ax.yaxis)
        ax.plot((low, min(high, right)), (low, min(high, right)), **REFERENCE)
        style.include(ax, y=[high])
    panels.share("y")


def _by_size(drawing: Drawing, subset: Subset) -> Lines:
    """A set of points for each sample size, or for each estimator if there is only one size."""
    return Lines(drawing, subset, subset.varying([subset.axes["n"]]) or [subset.axes["estimator"]])


@documented
def standard_errors(
    results: Plottable,
    parameter: str | None = None,
    *,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """The standard errors that an estimator reports, against the true spread of its estimates.

    Each point is a cell, with `model_se` against `sd`. Below the diagonal, the reported standard
    errors are too small.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.standard_errors(mcsim.run(study))
    """
    drawing = Drawing(results, where, labels, ax, size, narrow)
    data = drawing.data
    parameter, subset = estimates_of(drawing, parameter)
    reported, spread = data.arrays["model_se"], data.arrays["sd"]
    subset = subset[np.isfinite(reported[subset.at] + spread[subset.at])]
    if not len(subset):
        raise InputError(f"these results have no model_se for {parameter}")
    panels = Panels(drawing, subset, [subset.axes["estimator"]], shape=1.0)
    sizes = _by_size(drawing, subset)
    for each, panel in panels.each:
        for look, cells in sizes.of(panel):
            _draw_points(each, spread[cells.at], reported[cells.at], look)
    # A few reported errors can be huge, and would squeeze the points against the left edge.
    shown, right = [spread[subset.at], reported[subset.at]], 1.5 * spread[subset.at].max()
    _make_square(panels, shown, may_be_log=True, right=right)
    x, y = f"empirical standard error of {drawing.names.key(parameter)}", "model standard error"
    legend = sizes.names if subset.varying([subset.axes["n"]]) else []
    return panels.finish(x, y, legend, note=sizes.note)


@documented
def versus(
    results: Plottable,
    first: str | None = None,
    second: str | None = None,
    *,
    measure: str | None = None,
    parameter: str | None = None,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """One estimator against another: their estimates in one cell, or a measure in every cell.

    Parameters
    ----------
    first, second : str, optional
        The estimators along x and y. By default the study's first, and each of the others.
    measure : str, optional
        Such as "rmse", for a point for each cell. By default there is a point for each of the
        first 2,000 series of one cell, which `where` chooses; in a summary-only run, MAE is shown.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.versus(mcsim.run(study), "ml", "nls", where={"n": 60})
    """
    drawing = Drawing(results, where, labels, ax, size, narrow)
    data = drawing.data
    by_cell = bool(measure) or data.design.summary_only
    plotted = of_measure(drawing, measure or "mae", parameter)
    subset = plotted.subset if by_cell else one_cell(plotted.subset)
    estimators = subset.axes["estimator"]
    base = (subset.matching(estimators, first) if first else drawing.levels(subset, estimators))[0]
    others = subset.matching(estimators, second) if second else subset.levels(estimators)
    rivals = subset.keeping(estimators, [each for each in others if each != base])
    if not len(rivals):
        raise InputError("this plot needs two estimators")

    drawn, names, sets = [], estimators.renamed(drawing.names).texts, _by_size(drawing, rivals)
    panels = Panels(drawing, rivals, [estimators] if by_cell else rivals.others([]), shape=1.0)
    if by_cell:
        quantity = plotted.label
        for each, panel in panels.each:
            for look, cells in sets.of(panel):
                drawn += [plotted.values[*cells.at[:2], base], plotted.values[cells.at]]
                _draw_points(each, drawn[-2], drawn[-1], look)
    else:
        parameter = data.parameters[subset.at[1][0]]
        (estimates,) = replications_of(data, subset.at[0][0], [parameter], _MOST_POINTS)
        quantity = f"Estimate of {drawing.names.key(parameter)}"
        if len(pooled := finite([estimates[[base, *rivals.at[2]]]])):
            drawn = [np.quantile(pooled, (0.001, 0.999))]
        for each, panel in panels.each if drawn else ():
            rival = panel.at[2][0]
            look = style.line_style(rival, label=line_label(names[rival]))
            # A few wild estimates would squeeze the others into a corner, so they do not set the
            # limits of the panel.
            limits = each.dataLim.frozen()
            _draw_points(each, estimates[base], estimates[rival], look)
            each.dataLim = limits
    _make_square(panels, drawn, may_be_log=by_cell)
    other = names[rivals.at[2][0]] if len(panels.axes) == 1 else "the other estimator"
    legend = sets.names if rivals.varying([rivals.axes["n"]]) else []
    return panels.finish(f"{quantity} by {names[base]}", f"{quantity} by {other}", legend)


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
    return np.exp(np.log(np.maximum(finite([values]), 1e-9)).mean())


@documented
def cost(
    results: Plottable,
    *,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """Each estimator's error against its processor time, as geometric means over the study.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.cost(mcsim.run(study))
    """
    drawing = Drawing(results, where, labels, ax, size, narrow)
    data = drawing.data
    subset = data.subset(data.of_parameters(data.main_parameters)).where(where)
    ratios = _error_ratios(data, subset)
    if not len(subset := subset[np.isfinite(ratios[subset.at])]):
        raise InputError("there are no errors to plot")
    seconds = CellArrays(data.design, data.results.costs, {"estimator": data.estimators})["seconds"]

    panels = Panels(drawing, subset, [], shape=0.6)
    lines, points = Lines(drawing, subset, [subset.axes["estimator"]]), []
    (panel,), large = panels.axes, {"markersize": setting("lines.markersize", 7), "linestyle": ""}
    for look, line in lines.of(subset):
        microseconds = 1e6 * _geometric_mean(seconds[line.at[0], line.at[2]])
        points.append((microseconds, _geometric_mean(ratios[line.at])))
        panel.plot(*points[-1], **style.restyled(look | large, alpha=0.85))
    times, errors = np.array(points).T
    style.use_log_scale(panel.xaxis)
    style.include(panel, x=[times.min() / 1.5, times.max() * 1.5])
    if errors.max() > 3:
        style.use_log_scale(panel.yaxis)
    elif panel.get_yscale() == "linear":
        panel.yaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    across, up = "microseconds per fit, on one core", "MAE relative to the best in each cell"
    return panels.finish(across, up, lines.names, note=lines.note)
