"""Curves along one factor, and the nested-loop plot, which steps through all of them."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from mcsim._checks import InputError
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData
from mcsim.report.dimensions import LEAST_SWEEP, Dimension
from mcsim.report.labels import escaped, stated
from mcsim.report.measured import Over
from mcsim.report.plots import style
from mcsim.report.plots.figures import Lines, Panels, characters
from mcsim.report.plots.options import Drawing, Inches, Names, OnAxes, Plottable, documented
from mcsim.report.plots.style import REFERENCE, SHADING, finite, label, setting
from mcsim.report.plots.values import PlotValues, estimates_of, of_measure, of_output
from mcsim.report.subset import Subset
from mcsim.study.measures.ranking import Floats, least_of
from mcsim.study.measures.registry import NEGLIGIBLE_LEAD
from mcsim.study.results.measuring import MeasureOrFunction

# For a normal, unbiased estimator, each of these measures is this multiple of its standard
# deviation.
_BOUNDS = {"mape": math.sqrt(2 / math.pi), "mae": math.sqrt(2 / math.pi), "rmse": 1.0, "sd": 1.0}
_PROCEDURES = ("statistic", "estimator")
_MOST_MARKERS, _MOST_VECTOR_STEPS = 12, 1000
_BOUND, _NOMINAL = "Gaussian ML, asymptotic", "nominal"
_TIE = 100 * NEGLIGIBLE_LEAD
# The largest excess over the best estimator's error that is plotted, in percent. Anything worse is
# drawn at this height.
_WORST_EXCESS = 1000.0


def usual_axis(subset: Subset) -> Dimension:
    """The default x axis: the factor with the most levels if it is a sweep, and otherwise n.

    If no number varies, it is the models, the distributions or the estimators.
    """
    sweeps, n = subset.sweeps, subset.axes["n"]
    if sweeps and (sweeps[0].length >= LEAST_SWEEP or not subset.varying([n])):
        return sweeps[0].factor
    labelled = [subset.axes[axis] for axis in ("n", "model", "errors")]
    procedures = [each for axis, each in subset.axes.items() if axis in _PROCEDURES]
    return next(iter(subset.varying(labelled + procedures)), procedures[0])


class _Curves:
    """The panels and lines of a plot along one dimension.

    Each estimator or statistic is a line, and whatever else varies makes panels. If there is only
    one estimator or statistic, each sample size is a line. Levels that are not numbers get points
    with error bars, and no lines.
    """

    def __init__(self, drawing: Drawing, subset: Subset, along: str | None) -> None:
        self.along = factor = subset.named(along) if along else usual_axis(subset)
        subset, others = self._on_curves(subset)
        self.levels = drawing.levels(subset.along(factor), factor)
        if not self.levels:
            raise InputError(f"{factor.title} does not apply to any of these results")
        self.is_curve = factor.is_numeric and len(self.levels) > 1

        self.places = np.full(len(factor.levels), np.nan)
        numbers = [factor.levels[code] for code in self.levels]
        self.places[self.levels] = numbers if self.is_curve else range(len(numbers))
        by_line = subset.varying(each for each in others if each.axis in _PROCEDURES)
        by_line = by_line or subset.varying(each for each in others if each.axis == "n")
        by_line = by_line or [each for each in others if each.axis in _PROCEDURES][-1:]
        by_panel = [each for each in others if each not in by_line]
        self.lines = Lines(drawing, subset, by_line)
        self.panels = Panels(drawing, subset, subset.by_sweeps(by_panel, [factor]))

    def _on_curves(self, subset: Subset) -> tuple[Subset, list[Dimension]]:
        """The results that belong in the plot, and the dimensions left for its lines and panels."""
        factor = self.along
        others = subset.others([factor])
        if factor.name == factor.axis or factor.axis in _PROCEDURES:
            return subset, others
        subset = subset.along(factor)
        rest = next(each for each in others if each.axis == factor.axis)
        are_listed = subset.length(factor) == 1
        if are_listed and subset.count([factor]) == subset.count([factor, rest]):
            # Each model or distribution has its own value of x, so they can all share a panel.
            others.remove(rest)
        return subset, others

    def draw(self, ax: Axes, panel: Subset, values: Floats, lower: Floats, upper: Floats) -> None:
        lines = self.lines.of(panel)
        is_option = bool(self.along.key) and self.along.axis in _PROCEDURES
        for number, (look, line) in enumerate(lines):
            x = self.places[line.codes(self.along)]
            order = np.argsort(x, kind="stable")[: max(np.isfinite(x).sum(), 1)]
            x, heights = (
                x[order],
                np.array([each[line.at][order] for each in (values, lower, upper)]),
            )
            if is_option and len(x) == 1 and (self.is_curve or np.isnan(x[0])):
                # The x axis is an option that this estimator or statistic does not vary, so it is
                # drawn as a horizontal line to compare with.
                ends, level = self.places[self.levels][[0, -1]], heights.repeat(2, axis=1)
                _draw_band(ax, ends, level, look | {"markevery": [0, -1]})
            elif self.is_curve and len(x) > 1:
                # A long curve has only a few markers, and not where the other curves have theirs.
                step = math.ceil(len(x) / 7) if len(x) > _MOST_MARKERS else 1
                _draw_band(
                    ax, x, heights, look | {"markevery": (number * step // len(lines), step)}
                )
            else:
                x += 0 if self.is_curve else 0.5 * ((number + 0.5) / len(lines) - 0.5)
                larger = setting("lines.markersize", 4.5)
                ax.plot(x, heights[0], **style.restyled(look, linestyle="", markersize=larger))
                ax.vlines(x, heights[1], heights[2], color=look["color"], linewidth=1)
        self._set_axis(ax)

    def _set_axis(self, ax: Axes) -> None:
        places = self.places[self.levels]
        if not self.is_curve:
            self.panels.name_levels(ax.xaxis, self.along, self.levels)
            style.include(ax, x=[-0.45, len(places) - 0.55])
            return
        style.include(ax, x=places)
        if self.along.name == "n" or style.is_geometric(places):
            style.use_log_scale(ax.xaxis)
            style.tick_at(ax.xaxis, places, max(0.15, 0.27 / self.panels.room[0]))
        elif ax.get_xscale() == "linear" and (places % 1 == 0).all():
            ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))

    def finish(self, y: str, caution: str = "") -> Figure:
        self.panels.share("x")
        x, note = self.panels.drawing.axis_label(self.along), f"{self.lines.note} {caution}".strip()
        return self.panels.finish(x, y, [*self.lines.names, _BOUND, _NOMINAL], note=note)


def _draw_band(ax: Axes, x: Floats, heights: Floats, look: dict[str, Any]) -> None:
    values, lower, upper = heights
    ax.plot(x, values, **look)
    ax.fill_between(x, lower, upper, color=look["color"], alpha=0.22, linewidth=0)


def _bounds(data: ReportData, measure: str) -> Floats:
    """The asymptotic value of a measure for Gaussian maximum likelihood; NaN where it has none."""
    bounds = _BOUNDS.get(measure, np.nan) * data.arrays["asymptotic_sd"]
    if measure == "mape":
        truth = data.arrays["truth"]
        bounds *= 100 / np.where(truth != 0, np.abs(truth), np.nan)
    return bounds


def _draw_bound(ax: Axes, curves: _Curves, panel: Subset, bounds: Floats) -> Floats:
    """Draw the asymptotic bound, unless the lines of the panel are for several sample sizes."""
    least = np.full(len(curves.places), np.nan)
    if curves.is_curve and (curves.along.name == "n" or not panel.varying([panel.axes["n"]])):
        np.fmin.at(least, panel.codes(curves.along), bounds[panel.at])
    if np.isfinite(least := least[curves.levels]).any():
        # Added in this way, the line does not widen the panel, though it may go to infinity.
        ax.add_artist(Line2D(curves.places[curves.levels], least, label=_BOUND, **REFERENCE))
    return least


def _set_heights(ax: Axes, plotted: PlotValues, heights: list[Floats], *, is_log: bool) -> None:
    if not len(shown := finite(heights)):
        return
    low, high = shown.min(), shown.max()
    if not plotted.is_rate and low > 0 and (is_log or high > 20 * low):
        style.use_log_scale(ax.yaxis)
    elif 0 < low < high / 3:
        low = 0
    style.include(ax, y=[low, high])


def _draw_curves(plotted: PlotValues, curves: _Curves, bounds: Floats | None = None) -> Figure:
    values, half_width = plotted.values, 1.96 * np.nan_to_num(plotted.errors)
    lower, upper = values - half_width, values + half_width
    along_n = curves.along.name == "n" and curves.is_curve
    # Panels are easiest to compare on one scale, unless that would flatten some of them.
    tops = [finite([np.abs(values[panel.at])]).max(initial=0) for _, panel in curves.panels.each]
    is_shared = plotted.is_rate or (max(tops) <= 4 * min(tops) and not along_n)

    for ax, panel in curves.panels.each:
        curves.draw(ax, panel, values, lower, upper)
        at = curves.panels.subset.at if is_shared else panel.at
        heights = [values[at], upper[at], lower[at][(lower[at] > 0) | (values[at] <= 0)]]
        if bounds is not None:
            bound = _draw_bound(ax, curves, panel, bounds)
            heights += [bound] if along_n else []
        if plotted.nominal is not None:
            ax.axhline(plotted.nominal, label=_NOMINAL if plotted.nominal else "", **REFERENCE)
            heights.append(np.array([plotted.nominal]))
        _set_heights(ax, plotted, heights, is_log=along_n and bounds is not None)
    if is_shared:
        curves.panels.share("y")
    return curves.finish(plotted.label, plotted.measured.caution)


@documented
def accuracy(
    results: Plottable,
    measure: MeasureOrFunction | None = None,
    parameter: str | None = None,
    *,
    along: str | None = None,
    relative_to: str | None = None,
    over: Over = None,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """A measure along a factor, with 95% Monte Carlo bands.

    There is a line for each estimator, and a panel for each level of whatever else varies. If that
    would make more than 16 panels, evenly spaced levels are shown. A dotted line gives the
    large-sample error of Gaussian maximum likelihood, which an estimator can beat in a short series
    or under other errors.

    See Also
    --------
    heatmap, ratios, nested_loop

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.accuracy(mcsim.run(study), "rmse")
    """
    drawing = Drawing(results, where, labels, ax, size, narrow)
    plotted = of_measure(drawing, measure, parameter, relative_to=relative_to, over=over)
    if not plotted.measured.is_as_stored and np.isnan(plotted.values[plotted.subset.at]).all():
        notes = " ".join(plotted.measured.notes())
        raise InputError(f"there is no {escaped(plotted.label, str)} to plot. {notes}".strip())
    curves = _Curves(drawing, plotted.subset, along)
    bounds = _bounds(drawing.data, plotted.measure) if plotted.measured.is_as_stored else None
    return _draw_curves(plotted, curves, bounds)


@documented
def power(
    results: Plottable,
    statistic: str | None = None,
    output: str | None = None,
    *,
    measure: str | None = None,
    along: str | None = None,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """The mean of an output, such as a test's rejection rate, along a factor.

    Parameters
    ----------
    statistic : str, optional
        The label of a statistic, or a name that several share. By default it is the study's first.
    output : str, optional
        The output to plot. The default is "reject05" for a test, and "correct" for an order.
    measure : str, optional
        "sd" or a quantile such as "q05", to plot in place of the mean.
    along : str, optional
        A factor, such as "ar1", "n" or "lags". By default, whichever takes the most values.

    See Also
    --------
    pvalues, heatmap

    Examples
    --------
    >>> import mcsim
    >>> models = {"ar": [[0.8, 0.9, 1.0]], "start": "zero"}
    >>> study = mcsim.Study(n=50, models=models, estimators=[], statistics="dickey-fuller")
    >>> figure = mcsim.plots.power(mcsim.run(study))
    """
    drawing = Drawing(results, where, labels, ax, size, narrow)
    plotted = of_output(drawing, statistic, output, measure)
    if along is None and plotted.subset.sweeps:
        along = plotted.subset.sweeps[0].factor.name
    return _draw_curves(plotted, _Curves(drawing, plotted.subset, along))


@documented
def ratios(
    results: Plottable,
    parameter: str | None = None,
    *,
    along: str | None = None,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """How far each mean absolute error is above the least in its cell, in percent.

    This tells apart curves that lie together. The axis is linear up to 1%, which counts as a tie,
    and logarithmic from there to 1,000%. Bands are 95% Monte Carlo intervals of the paired
    difference.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.ratios(mcsim.run(study))
    """
    drawing = Drawing(results, where, labels, ax, size, narrow)
    data = drawing.data
    parameter, subset = estimates_of(drawing, parameter)
    mae = data.arrays["mae"]
    best = least_of(mae, data.eligible("mae") & subset.mask(mae.shape))
    least = np.sum(mae, axis=-1, where=best, keepdims=True)
    percent = np.where(least > 0, least, np.nan) / 100
    excess = mae / percent - 100
    cells, parameters, others = np.ix_(*map(np.arange, mae.shape))
    with_best = cells, parameters, best.argmax(axis=-1)[..., None], others
    (se,) = data.of_pairs(with_best, lambda block: [block.paired("mae_difference_se")])
    half_width = 1.96 * np.nan_to_num(se) / percent
    band = np.maximum(excess - half_width, np.fmin(excess, 0)), excess + half_width
    excess, lower, upper = np.minimum([excess, *band], _WORST_EXCESS)

    curves = _Curves(drawing, subset, along)
    shown = finite([lower[subset.at], upper[subset.at], [0, 10 * _TIE]])
    for each, panel in curves.panels.each:
        curves.draw(each, panel, excess, lower, upper)
        each.set_yscale("symlog", linthresh=_TIE, linscale=0.6)
        each.yaxis.set_major_formatter(lambda value, _: f"{value:,.0f}")
        each.yaxis.set_minor_locator(NullLocator())
        each.axhspan(0, _TIE, **SHADING)
        style.include(each, y=shown)
    curves.panels.share("y")
    return curves.finish(f"MAE of {drawing.names.key(parameter)} above the best (%)")


def loops(subset: Subset) -> list[Dimension]:
    """The factors of a nested-loop plot, in order. The innermost has the most levels."""
    cells = [subset.axes[axis] for axis in ("errors", "model", "n")]
    varying = subset.varying(subset.by_sweeps(cells, least=2))
    return sorted(varying, key=lambda each: len(subset.levels(each))) or cells[-1:]


def _draw_steps(ax: Axes, heights: Any, **look: Any) -> None:
    x = np.arange(len(heights) + 1).repeat(2)[1:-1]
    ax.plot(x, np.repeat(heights, 2), rasterized=len(heights) > _MOST_VECTOR_STEPS, **look)


def _draw_loop(panels: Panels, loop: Dimension, steps: Any, bottom: float, height: float) -> None:
    """Draw a factor's level in each cell. `bottom` and `height` are shares of the panel."""
    (ax,), (levels, ranks) = panels.axes, np.unique(steps, return_inverse=True)
    place, loop = ax.get_xaxis_transform(), loop.renamed(panels.drawing.names)
    heights = bottom + 0.45 * height * ranks / max(len(levels) - 1, 1)
    _draw_steps(ax, heights, transform=place, **REFERENCE | {"linestyle": "-", "linewidth": 0.8})
    listing = stated([loop.texts[code] for code in levels], is_numeric=loop.is_numeric)
    points = min(panels.points("legend.fontsize"), 0.5 * 72 * height * panels.room[1])
    heading = label(f"{loop.title}: {listing}", characters(panels.room[0], points), 1)
    ax.text(0.01, bottom + 0.5 * height, heading, transform=ax.transAxes, size=points, va="bottom")


@documented
def nested_loop(
    results: Plottable,
    measure: MeasureOrFunction | None = None,
    parameter: str | None = None,
    *,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """A nested-loop plot, which shows every cell of the study along one axis.

    There is a line for each estimator, and step functions below them show the level of each factor.
    See Rücker and Schwarzer (2014), "Presenting simulation results in a nested loop plot".

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.nested_loop(mcsim.run(study), "bias")
    """
    drawing = Drawing(results, where, labels, ax, size, narrow)
    plotted = of_measure(drawing, measure, parameter)
    subset, nest = plotted.subset, loops(plotted.subset)
    step_of_cell = np.zeros(len(plotted.values), np.intp)
    step_of_cell[subset.at[0]] = steps = subset.ranks(nest)
    count, lines = steps.max() + 1, Lines(drawing, subset, [subset.axes["estimator"]])

    panels = Panels(drawing, subset, [], shape=0.4 + 0.05 * len(nest), width=9.0)
    (top,), thickness = panels.axes, setting("lines.linewidth", 1.2 if count < 300 else 0.5)
    for look, line in lines.of(subset):
        heights = np.full(count, np.nan)
        heights[step_of_cell[line.at[0]]] = plotted.values[line.at]
        _draw_steps(top, heights, **style.restyled(look, marker="", linewidth=thickness))
    strip = min(0.4 / panels.room[1], 0.5 / len(nest))
    for place, loop in enumerate(nest[::-1]):
        levels = np.zeros(count, np.intp)
        levels[steps] = subset.codes(loop)
        _draw_loop(panels, loop, levels, 0.02 + place * strip, strip)
    top.set(xticks=[], xlim=(0, count))
    if len(shown := finite([plotted.values[subset.at]])):
        if shown.min() > 0:
            style.use_log_scale(top.yaxis)
        # The y axis is extended downwards, to keep the estimators' lines clear of the factors'.
        scale, share = top.yaxis.get_transform(), strip * len(nest)
        low, high = scale.transform(np.array([shown.min(), shown.max()]))
        floor = low - (high - low or 1) * share / (1 - share)
        style.include(top, y=scale.inverted().transform(np.array([floor])))
    return panels.finish("", plotted.label, lines.names, is_full=True, note=lines.note)
