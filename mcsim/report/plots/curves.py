"""Curves along one factor, and the nested-loop plot, which steps through all of them."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from mcsim._checks import InputError
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData
from mcsim.report.dimensions import LEAST_SWEEP, Dimension, spaced
from mcsim.report.labels import stated
from mcsim.report.measured import Over
from mcsim.report.plots import figures
from mcsim.report.plots.figures import (
    GREY,
    NORMAL,
    REFERENCE,
    SMALL,
    Figure,
    Lines,
    Panels,
    PlotValues,
)
from mcsim.report.subset import Subset
from mcsim.study.measures.ranking import Floats, least_of, of_chosen
from mcsim.study.measures.registry import NEGLIGIBLE_LEAD
from mcsim.study.results.measuring import MeasureOrFunction
from mcsim.study.results.stored import StoredResults

# For a normal, unbiased estimator, each of these measures is this multiple of its standard
# deviation.
_BOUNDS = {"mape": math.sqrt(2 / math.pi), "mae": math.sqrt(2 / math.pi), "rmse": 1.0, "sd": 1.0}
_PROCEDURES = ("statistic", "estimator")
_MOST_MARKERS, _MOST_VECTOR_STEPS = 12, 1000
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

    def __init__(self, subset: Subset, along: str | None, *, narrow: bool) -> None:
        self.along = factor = subset.named(along) if along else usual_axis(subset)
        subset, others = self._on_curves(subset)
        self.levels = subset.along(factor).levels(factor)
        if not self.levels:
            raise InputError(f"{factor.title} does not apply to any of these results")
        self.is_curve = factor.is_numeric and len(self.levels) > 1

        self.places = np.full(len(factor.levels), np.nan)
        numbers = [factor.levels[code] for code in self.levels]
        self.places[self.levels] = numbers if self.is_curve else range(len(numbers))
        by_line = subset.varying(each for each in others if each.axis in _PROCEDURES)
        by_line = by_line or subset.varying(each for each in others if each.axis == "n")
        by_panel = [each for each in others if each not in by_line]
        self.panels = Panels(subset, subset.by_sweeps(by_panel, [factor]), narrow=narrow)
        self.lines = Lines(subset, by_line)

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
        for number, (index, line) in enumerate(lines):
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
                _draw_band(ax, ends, level, figures.style(index, marker=""))
            elif self.is_curve and len(x) > 1:
                _draw_band(ax, x, heights, figures.style(index, **self._markers))
            else:
                x += 0 if self.is_curve else 0.5 * ((number + 0.5) / len(lines) - 0.5)
                look = figures.style(index, linestyle="", markersize=4.5)
                ax.plot(x, heights[0], **look)
                ax.vlines(x, heights[1], heights[2], color=look["color"], linewidth=1)
        self._set_axis(ax)

    @property
    def _markers(self) -> dict[str, str]:
        return {"marker": ""} if len(self.levels) > _MOST_MARKERS else {}

    def _set_axis(self, ax: Axes) -> None:
        places = self.places[self.levels]
        if not self.is_curve:
            room = max(70 // self.panels.columns, 14) // (2 if ax.figure.bbox.width < 500 else 1)
            most = min(len(places), max(room // 8, 2))
            figures.level_ticks(ax.xaxis, self.along, self.levels, most, room // most)
            ax.set_xlim(-0.5, len(places) - 0.5)
            return
        gaps = np.diff(places)
        is_geometric = places[0] > 0 and places[-1] >= 8 * places[0] and gaps[-1] > 3 * gaps[0]
        if self.along.name == "n" or is_geometric:
            least_ratio = (places[-1] / places[0]) ** 0.15
            ticks = [places[0]]
            for place in spaced(places.tolist(), 5):
                ticks += [place] if place > ticks[-1] * least_ratio else []
            ax.set_xscale("log")
            ax.xaxis.set_major_locator(FixedLocator(ticks))
            ax.xaxis.set_major_formatter(lambda x, _: f"{x:,.0f}" if x >= 100 else f"{x:.3g}")
            ax.xaxis.set_minor_locator(NullLocator())
            margin = (places[-1] / places[0]) ** 0.05
            ax.set_xlim(places[0] / margin, places[-1] * margin)
        else:
            margin = 0.04 * np.ptp(places)
            ax.set_xlim(places[0] - margin, places[-1] + margin)
            is_whole = bool((places % 1 == 0).all())
            ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=is_whole))

    def finish(self, y: str, references: list[Artist], caution: str = "") -> Figure:
        look = self._markers if self.is_curve else {"linestyle": ""}
        handles = self.lines.handles(**look) + references
        self.panels.share("x")
        note = f"{self.lines.note} {caution}".strip()
        return self.panels.finish(figures.axis_label(self.along), y, handles, note=note)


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
        ax.plot(curves.places[curves.levels], least, scaley=False, **REFERENCE)
    return least


def _set_heights(ax: Axes, plotted: PlotValues, heights: list[Floats], *, is_log: bool) -> None:
    if not len(shown := figures.finite(heights)):
        return
    low, high = shown.min(), shown.max()
    if not plotted.is_rate and low > 0 and (is_log or high > 20 * low):
        figures.log_if_positive(ax, [shown])
        return
    if 0 < low < high / 3:
        low = 0
    margin = 0.05 * (high - low) or 0.05 * abs(high) or 1
    ax.set_ylim(low - (margin if low or plotted.is_rate else 0), high + margin)


def _draw_curves(plotted: PlotValues, curves: _Curves, bounds: Floats | None = None) -> Figure:
    values, half_width = plotted.values, 1.96 * np.nan_to_num(plotted.errors)
    lower, upper = values - half_width, values + half_width
    along_n, has_bound = curves.along.name == "n" and curves.is_curve, False
    # Panels are easiest to compare on one scale, unless that would flatten some of them.
    tops = [
        figures.finite([np.abs(values[panel.at])]).max(initial=0) for _, panel in curves.panels.each
    ]
    is_shared = plotted.is_rate or (max(tops) <= 4 * min(tops) and not along_n)

    for ax, panel in curves.panels.each:
        curves.draw(ax, panel, values, lower, upper)
        at = curves.panels.subset.at if is_shared else panel.at
        heights = [values[at], upper[at], lower[at][(lower[at] > 0) | (values[at] <= 0)]]
        if bounds is not None:
            bound = _draw_bound(ax, curves, panel, bounds)
            has_bound |= bool(np.isfinite(bound).any())
            # When the x axis is a coefficient, the asymptotic value may go to infinity, so it is
            # not used to set the y limits.
            heights += [bound] if along_n else []
        if plotted.nominal is not None:
            ax.axhline(plotted.nominal, **REFERENCE)
            heights.append(np.array([plotted.nominal]))
        _set_heights(ax, plotted, heights, is_log=along_n and bounds is not None)
    if is_shared:
        curves.panels.share("y")
    names = ["Gaussian ML, asymptotic"] if has_bound else ["nominal"] if plotted.nominal else []
    return curves.finish(
        plotted.label, [figures.reference_handle(name) for name in names], plotted.measured.caution
    )


def accuracy(
    results: StoredResults | ReportData,
    measure: MeasureOrFunction | None = None,
    parameter: str | None = None,
    *,
    along: str | None = None,
    relative_to: str | None = None,
    over: Over = None,
    where: Where = None,
    narrow: bool = False,
) -> Figure:
    """A measure along a factor, with 95% Monte Carlo bands.

    There is a line for each estimator, and a panel for each level of whatever else varies. If that
    would make more than 16 panels, evenly spaced levels are shown. A dotted line gives the
    large-sample error of Gaussian maximum likelihood, which an estimator can beat in a short series
    or under other errors.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    measure : str or function, optional
        The measure, such as "rmse", or a function of each fit as in `Results.measure`. The default
        is MAPE, or MAE if a true value is at or near 0.
    parameter : str, optional
        The parameter, such as "ma1". The default is the study's first.
    along : str, optional
        A factor, such as "ma1", "df" or "n". By default the longest sweep, or else n.
    relative_to : str, optional
        An estimator. Each value is then shown as a ratio to that estimator's.
    over : str or list of str, optional
        The factors to average over, such as "n", or "model" or "errors".
    where : dict, optional
        The levels to keep, such as ``{"n": 50, "estimator": ["ml", "nls"]}``.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    heatmap, ratios, nested_loop

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.accuracy(mcsim.run(study), "rmse")
    """
    data = figures.report_data(results)
    plotted = figures.of_measure(
        data, measure, parameter, where, relative_to=relative_to, over=over
    )
    if not plotted.measured.is_as_stored and np.isnan(plotted.values[plotted.subset.at]).all():
        raise InputError(
            f"there is no {plotted.label} to plot. {' '.join(plotted.measured.notes())}".strip()
        )
    curves = _Curves(plotted.subset, along, narrow=narrow)
    bounds = _bounds(data, plotted.measure) if plotted.measured.is_as_stored else None
    return _draw_curves(plotted, curves, bounds)


def power(
    results: StoredResults | ReportData,
    statistic: str | None = None,
    output: str | None = None,
    *,
    measure: str | None = None,
    along: str | None = None,
    where: Where = None,
    narrow: bool = False,
) -> Figure:
    """The mean of an output, such as a test's rejection rate, along a factor.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    statistic : str, optional
        The label of a statistic, or a name that several share. By default it is the study's first.
    output : str, optional
        The output to plot. The default is "reject05" for a test, and "correct" for an order.
    measure : str, optional
        "sd" or a quantile such as "q05", to plot in place of the mean.
    along : str, optional
        A factor, such as "ar1", "n" or "lags". By default, whichever takes the most values.
    where : dict, optional
        The levels to keep, such as ``{"n": 50, "estimator": ["ml", "nls"]}``.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Returns
    -------
    matplotlib.figure.Figure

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
    plotted = figures.of_output(figures.report_data(results), statistic, output, measure, where)
    if along is None and plotted.subset.sweeps:
        along = plotted.subset.sweeps[0].factor.name
    return _draw_curves(plotted, _Curves(plotted.subset, along, narrow=narrow))


def ratios(
    results: StoredResults | ReportData,
    parameter: str | None = None,
    *,
    along: str | None = None,
    where: Where = None,
    narrow: bool = False,
) -> Figure:
    """How far each mean absolute error is above the least in its cell, in percent.

    This tells apart curves that lie together. The axis is linear up to 1%, which counts as a tie,
    and logarithmic from there to 1,000%. Bands are 95% Monte Carlo intervals of the paired
    difference.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    parameter : str, optional
        The parameter, such as "ma1". The default is the study's first.
    along : str, optional
        A factor, such as "ma1", "df" or "n". By default the longest sweep, or else n.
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
    >>> figure = mcsim.plots.ratios(mcsim.run(study))
    """
    data = figures.report_data(results)
    parameter, subset = figures.estimates_of(data, parameter, where)
    mae = data.arrays["mae"]
    best = least_of(mae, data.eligible("mae") & subset.mask(mae.shape))
    least = np.sum(mae, axis=-1, where=best, keepdims=True)
    percent = np.where(least > 0, least, np.nan) / 100
    excess = mae / percent - 100
    half_width = 1.96 * np.nan_to_num(of_chosen(data.paired("mae_difference_se"), best)) / percent
    band = np.maximum(excess - half_width, np.fmin(excess, 0)), excess + half_width
    excess, lower, upper = np.minimum([excess, *band], _WORST_EXCESS)

    curves = _Curves(subset, along, narrow=narrow)
    shown = figures.finite([lower[subset.at], upper[subset.at], [0]])
    low, high = min(1.3 * shown.min(), -0.2 * _TIE), 1.3 * max(shown.max(), 10 * _TIE)
    ticks = [tick for tick in (-100, -10, -1, 0, 1, 10, 100, 1000) if low <= tick <= high]
    for ax, panel in curves.panels.each:
        curves.draw(ax, panel, excess, lower, upper)
        ax.set_yscale("symlog", linthresh=_TIE, linscale=0.6)
        ax.yaxis.set_major_locator(FixedLocator(ticks))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
        ax.minorticks_off()
        ax.set_ylim(low, high)
        ax.axhspan(0, _TIE, color="#eeeeee", zorder=0)
    curves.panels.share("y")
    return curves.finish(f"MAE of {parameter} above the best (%)", [])


def loops(subset: Subset) -> list[Dimension]:
    """The factors of a nested-loop plot, in order. The innermost has the most levels."""
    cells = [subset.axes[axis] for axis in ("errors", "model", "n")]
    varying = subset.varying(subset.by_sweeps(cells, least=2))
    return sorted(varying, key=lambda each: len(subset.levels(each))) or cells[-1:]


def _draw_steps(ax: Axes, heights: Any, **look: Any) -> None:
    x = np.arange(len(heights) + 1).repeat(2)[1:-1]
    ax.plot(x, np.repeat(heights, 2), rasterized=len(heights) > _MOST_VECTOR_STEPS, **look)


def _draw_loop(ax: Axes, loop: Dimension, steps: Any, *, narrow: bool) -> None:
    levels, heights = np.unique(steps, return_inverse=True)
    _draw_steps(ax, heights, color=GREY, linewidth=0.8)
    margin = 0.1 * len(levels)
    ax.set_ylim(-margin, len(levels) - 0.9 + margin)
    ax.set_axis_off()
    listing = stated([loop.texts[code] for code in levels], is_numeric=loop.is_numeric)
    heading = figures.label(f"{loop.title}: {listing}", 56 if narrow else 135, 1)
    ax.set_title(heading, fontsize=SMALL, loc="left", y=1, pad=2)


def _stacked(figure: Figure, heights: list[float], left: float, top: float) -> Iterator[Axes]:
    """Make panels one above another, with these heights in inches and room for a title between each
    two."""
    width, gap = figure.get_figwidth(), 0.22
    figure.set_figheight(height := top + sum(heights) + gap * len(heights))
    ends = itertools.accumulate(each + gap for each in heights)
    for each, end in zip(heights, ends, strict=True):
        bottom = height - top - end + gap
        place = left / width, bottom / height, 1 - (left + 0.15) / width, each / height
        yield figure.add_axes(place)


def nested_loop(
    results: StoredResults | ReportData,
    measure: str | None = None,
    parameter: str | None = None,
    *,
    where: Where = None,
    narrow: bool = False,
) -> Figure:
    """A nested-loop plot, which shows every cell of the study along one axis.

    There is a line for each estimator, and step functions below them show the level of each factor.
    See Rücker and Schwarzer (2014), "Presenting simulation results in a nested loop plot".

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    measure : str, optional
        The measure, such as "rmse". The default is MAPE, or MAE if a true value is at or near 0.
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
    >>> figure = mcsim.plots.nested_loop(mcsim.run(study), "bias")
    """
    plotted = figures.of_measure(figures.report_data(results), measure, parameter, where)
    subset, nest = plotted.subset, loops(plotted.subset)
    step_of_cell = np.zeros(len(plotted.values), np.intp)
    step_of_cell[subset.at[0]] = steps = subset.ranks(nest)
    count, lines = steps.max() + 1, Lines(subset, [subset.axes["estimator"]])

    figure = figures.blank_figure(4.0 if narrow else 9.0)
    legend = figures.add_legend(figure, lines.handles(marker=""))
    top, *strips = _stacked(figure, [3.2, *(0.28 for _ in nest)], 0.8, legend)
    for index, line in lines.of(subset):
        heights = np.full(count, np.nan)
        heights[step_of_cell[line.at[0]]] = plotted.values[line.at]
        look = figures.style(index, marker="", linewidth=1.2 if count < 300 else 0.5)
        _draw_steps(top, heights, **look)
    top.spines[["top", "right"]].set_visible(False)
    top.tick_params(labelsize=SMALL)
    top.set_ylabel(figures.label(plotted.label), fontsize=NORMAL)
    top.set(xticks=[], xlim=(0, count))
    figures.log_if_positive(top, [plotted.values[subset.at]])
    for ax, loop in zip(strips, nest, strict=True):
        levels = np.zeros(count, np.intp)
        levels[steps] = subset.codes(loop)
        _draw_loop(ax, loop, levels, narrow=narrow)
        ax.set_xlim(0, count)
    return figure
