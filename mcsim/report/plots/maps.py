"""Maps over two factors, which show a measure, the ratio of two estimators, or the winner."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mcsim._checks import InputError
from mcsim._text import joined
from mcsim.report import marks
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData
from mcsim.report.dimensions import Dimension
from mcsim.report.measured import Over, output_chosen
from mcsim.report.plots import figures
from mcsim.report.plots.figures import Figure, Panels, PlotValues
from mcsim.report.subset import Subset
from mcsim.study.measures.ranking import Mask
from mcsim.study.measures.registry import MEASURES
from mcsim.study.results.measuring import MeasureOrFunction
from mcsim.study.results.stored import StoredResults

_FLAG_MARKERS = "x+.1"
# Paul Tol's light palette colours the cells where estimators tie. One grey is for a tie of all the
# estimators, and another for the rarest ties.
_TIE_COLOURS = ("#99DDFF", "#EEDD88", "#FFAABB", "#BBCC33", "#CCBBEE", "#EE8866")
_ALL_TIED, _OTHER_TIES = "#DDDDDD", "#999999"
_MOST_STRIPED_CELLS, _STRIPES = 24, 60


def _usual_axes(subset: Subset, *, of_cells: bool) -> list[Dimension]:
    """The candidates for the x and y of a map, with the most suitable first."""
    sweeps = [sweep.factor for sweep in subset.sweeps]
    long = [each for each in sweeps if subset.length(each) > 4]
    plane = [*(subset.plane(2) or ())]
    n, model, errors = (subset.axes[axis] for axis in ("n", "model", "errors"))
    choices = [*plane, *long, *subset.varying([n, model, errors]), *sweeps, n, model, errors]
    return [each for each in choices if not (of_cells and each.axis == "estimator")]


class _Map:
    """The two factors that are the axes of a heat map, and the row and column of each result on
    it."""

    def __init__(
        self, subset: Subset, x: str | None, y: str | None, *, of_cells: bool = False
    ) -> None:
        chosen = [subset.named(name) if name else None for name in (x, y)]
        for side, dimension in enumerate(chosen):
            if dimension is None:
                chosen[side] = self._beside(subset, chosen[1 - side], of_cells)
        first, second = (dimension for dimension in chosen if dimension)
        if first is second:
            raise InputError(f"x and y are both {first.title}; a map needs two factors")
        # If the axes are "model" and a factor such as ar1, then "model" stands for the ways in
        # which the models differ other than in ar1.
        rest = {each.name: each for each in subset.others(d for d in (first, second) if d.key)}
        self.x, self.y = rest.get(first.name, first), rest.get(second.name, second)
        for axis in (self.x, self.y):
            applies = [code for code, level in enumerate(axis.levels) if level is not None]
            is_option = axis.axis in ("estimator", "statistic")
            subset = subset.along(axis) if is_option else subset.keeping(axis, applies)
        if not len(subset):
            raise InputError(f"no result has both {self.x.title} and {self.y.title}")
        self.subset, self.others = subset, subset.others([self.x, self.y])
        self.columns, self.rows = subset.levels(self.x), subset.levels(self.y)

    @staticmethod
    def _beside(subset: Subset, other: Dimension | None, of_cells: bool) -> Dimension:
        def suits(dimension: Dimension) -> bool:
            if other is None or dimension.axis != other.axis:
                return True
            is_factor = dimension.key and other.key
            return bool(is_factor) and not subset.dimensions.follows(dimension, other)

        return next(filter(suits, _usual_axes(subset, of_cells=of_cells)))

    def panels(self, dimensions: list[Dimension], *, narrow: bool) -> Panels:
        shape = 1.0 if len(self.rows) > 5 else max(0.16 * len(self.rows), 0.25)
        by_panel = self.subset.by_sweeps(dimensions, [self.x, self.y])
        return Panels(self.subset, by_panel, narrow=narrow, shape=shape)

    def places(self, subset: Subset) -> tuple[Any, Any]:
        """The row and the column of each result."""
        return (
            np.searchsorted(self.rows, subset.codes(self.y)),
            np.searchsorted(self.columns, subset.codes(self.x)),
        )

    @staticmethod
    def _centres(dimension: Dimension, levels: list[int]) -> tuple[Any, bool]:
        """The coordinates of the levels on an axis, and whether they are drawn to scale.

        Evenly spaced numbers are drawn at their values, and other levels at 0, 1, 2 and so on.
        """
        if dimension.is_numeric and len(levels) > 5:
            values = np.array([dimension.levels[code] for code in levels], float)
            if np.allclose(np.diff(values), np.diff(values).mean(), rtol=1e-3, atol=0):
                return values, True
        return np.arange(len(levels), dtype=float), False

    def _set_axis(self, axis: Axis, most: int, width: int) -> tuple[float, float]:
        """Set up one axis of the map, and return its two ends."""
        is_x = axis is axis.axes.xaxis
        dimension, levels = (self.x, self.columns) if is_x else (self.y, self.rows)
        centres, is_to_scale = self._centres(dimension, levels)
        if not is_to_scale:
            figures.level_ticks(axis, dimension, levels, most, width)
        half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
        return centres[0] - half, centres[-1] + half

    def draw(self, panels: Panels, ax: Axes, image: Any, **look: Any) -> None:
        room = int(panels.figure.get_figwidth() * 11 / panels.columns)
        longest = max(len(self.x.texts[code]) for code in self.columns)
        across = min(max(room // (longest + 3), 2), 7)
        extent = *self._set_axis(ax.xaxis, across, room // across), *self._set_axis(ax.yaxis, 8, 22)
        ax.imshow(image, aspect="auto", interpolation="none", origin="lower", extent=extent, **look)
        ax.spines[:].set_visible(False)
        ax.tick_params(length=2)

    def outline_cells(self, ax: Axes) -> None:
        (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
        look: dict[str, Any] = {"color": "white", "linewidth": 2}
        ax.vlines(np.linspace(left, right, len(self.columns) + 1), bottom, top, **look)
        ax.hlines(np.linspace(bottom, top, len(self.rows) + 1), left, right, **look)
        ax.set(xlim=(left, right), ylim=(bottom, top))

    def cross_out(self, panels: Panels, flags: dict[str, Mask], colour: str) -> list[Artist]:
        """Mark the flagged results in every panel. Returns the legend's entries."""
        points = 55 * panels.figure.get_figwidth() / panels.columns
        size = np.clip(0.7 * points / max(len(self.columns), len(self.rows)), 1.5, 6)
        x, y = self._centres(self.x, self.columns)[0], self._centres(self.y, self.rows)[0]
        handles: list[Artist] = []
        for number, (reason, flagged) in enumerate(flags.items()):
            if not flagged[panels.subset.at].any():
                continue
            marker = _FLAG_MARKERS[number % len(_FLAG_MARKERS)]
            look: dict[str, Any] = {"marker": marker, "linestyle": "", "color": colour}
            for ax, panel in panels.each:
                rows, columns = self.places(panel[flagged[panel.at]])
                ax.plot(x[columns], y[rows], markersize=size, markeredgewidth=0.6, **look)
            handles.append(Line2D([], [], label=reason, markersize=5, **look))
        return handles

    def finish(self, panels: Panels, handles: list[Artist], **options: Any) -> Figure:
        panels.share("x")
        panels.share("y")
        x, y = (figures.axis_label(each) for each in (self.x, self.y))
        return panels.finish(x, y if self.y.key else "", handles, **options)


def _without_reference(plotted: PlotValues) -> PlotValues:
    """The sizes of some ratios, without those of the reference estimator to itself."""
    measured = plotted.measured
    question = measured.question
    subset = plotted.subset[question.mean(question.is_its_own_reference) < 1]
    if not len(subset):
        raise InputError(f"there is no other estimator to compare with {measured.reference_label}")
    return plotted._replace(subset=subset, values=np.abs(plotted.values))


def _scale(plotted: PlotValues, values: Any, *, is_ratio: bool) -> ScalarMappable:
    """Make one colour scale for all the panels. It is centred on 1 for a ratio, and on 0 for a
    bias."""
    shown = values[np.isfinite(values) & ((values > 0) | (not is_ratio))]
    if not len(shown):
        raise InputError(f"there is no {plotted.label} to plot")
    low, high = shown.min(), shown.max()
    if is_ratio:
        limit = max(high, 1 / low, 1.01)
        return ScalarMappable(LogNorm(1 / limit, limit), "RdBu_r")
    if plotted.nominal == 0:
        limit = max(-low, high) or 1
        return ScalarMappable(Normalize(-limit, limit), "RdBu_r")
    is_log = not plotted.is_rate and 0 < 8 * low < high
    return ScalarMappable((LogNorm if is_log else Normalize)(low, high), "viridis")


def heatmap(
    results: StoredResults | ReportData,
    measure: MeasureOrFunction | None = None,
    parameter: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    relative_to: str | None = None,
    over: Over = None,
    statistic: str | None = None,
    output: str | None = None,
    where: Where = None,
    narrow: bool = False,
) -> Figure:
    """A measure over two factors, with a panel for each estimator, all on one colour scale.

    Any other factors make further panels. If there would be more than 16, evenly spaced levels are
    shown.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    measure : str or function, optional
        The measure, such as "rmse", or a function of each fit as in `Results.measure`. The default
        is MAPE, or MAE if a true value is at or near 0.
    parameter : str, optional
        The parameter, such as "ma1". The default is the study's first.
    x, y : str, optional
        Two factors, such as "ar1" and "ma1". By default the two longest sweeps.
    relative_to : str, optional
        An estimator. Each of the others is then shown as a ratio to it.
    over : str or list of str, optional
        The factors to average over, such as "n", or "model" or "errors".
    statistic, output : str, optional
        To show a statistic, such as a test's rejection rate, as in `power`.
    where : dict, optional
        The levels to keep, such as ``{"n": 50, "estimator": ["ml", "nls"]}``.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    accuracy, winners

    Examples
    --------
    >>> import mcsim
    >>> models = {"ar": [[-0.6, 0.0, 0.6]], "ma": [[0.2, 0.5, 0.8]]}
    >>> study = mcsim.Study(n=50, models=models, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.heatmap(mcsim.run(study), "rmse", x="ar1", y="ma1")
    """
    data = figures.report_data(results)
    options = {"relative_to": relative_to, "over": over, "with_errors": False}
    if chosen := output_chosen(data, measure, parameter, statistic, output):
        plotted, flags = (
            figures.of_output(data, statistic, chosen[1], measure, where, **options),
            {},
        )
    else:
        plotted = figures.of_measure(data, measure, parameter, where, **options)
        reasons = marks.flags(data, plotted.measure or "mean", plotted.measured.lacks_mean)
        flags = {reason: plotted.measured.involves(each) for reason, each in reasons.items()}
    if relative_to is not None:
        plotted = _without_reference(plotted)

    plane = _Map(plotted.subset, x, y)
    panels = plane.panels(plane.others, narrow=narrow)
    values = plotted.values[panels.subset.at]
    is_flagged = np.any([each[panels.subset.at] for each in flags.values()], axis=0)
    # The results that are crossed out may be extreme, so they do not set the limits of the colour
    # scale.
    trusted = values if np.all(is_flagged) else np.where(is_flagged, np.nan, values)
    scale = _scale(plotted, trusted, is_ratio=relative_to is not None)
    for ax, panel in panels.each:
        image = np.full((len(plane.rows), len(plane.columns)), np.nan)
        image[plane.places(panel)] = plotted.values[panel.at]
        plane.draw(panels, ax, image, norm=scale.norm, cmap=scale.get_cmap())
    handles = plane.cross_out(panels, flags, "black")
    return plane.finish(
        panels, handles, colours=(scale, plotted.label), note=plotted.measured.caution
    )


def _striped(leader_sets: Mask, names: list[str], shown: list[int]) -> tuple[Any, list[Artist]]:
    """Colour each set of jointly best estimators with stripes, one in each member's colour."""
    colours = np.array([to_rgb(figures.style(index)["color"]) for index in range(len(names))])
    stripes = np.ones((len(leader_sets), _STRIPES, 3))
    for row, leader_set in enumerate(leader_sets):
        if leader_set.any():
            stripes[row] = colours[leader_set][np.arange(_STRIPES) * leader_set.sum() // _STRIPES]
    return stripes, [Patch(color=tuple(colours[each]), label=names[each]) for each in shown]


def _blended(
    leader_sets: Mask, counts: Any, names: list[str], shown: list[int]
) -> tuple[Any, list[Artist]]:
    """Colour each set of jointly best estimators with one colour, for cells too small for stripes.

    A sole winner has its own colour, and each of the commonest ties gets a pale one.
    """
    colours, legend, spare = np.ones((len(leader_sets), 1, 3)), {}, list(_TIE_COLOURS)
    for row in np.lexsort([-counts, leader_sets.sum(axis=1) > 1]):
        if not (members := np.flatnonzero(leader_sets[row]).tolist()):
            continue
        if len(members) == 1:
            colour, name = figures.style(members[0])["color"], names[members[0]]
        elif len(members) == len(shown):
            colour, name = _ALL_TIED, "none is clearly behind"
        elif spare:
            colour, name = spare.pop(0), f"{joined([names[each] for each in members], 'or')}"
        else:
            colour, name = _OTHER_TIES, "others, not told apart"
        colours[row], legend[name] = to_rgb(colour), colour
    return colours, [Patch(color=colour, label=name) for name, colour in legend.items()]


def winners(
    results: StoredResults | ReportData,
    measure: str = "mae",
    parameter: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    where: Where = None,
    narrow: bool = False,
) -> Figure:
    """A map of the best estimator over two factors.

    If other estimators are not clearly behind the best, the cell is striped in their colours. Where
    the cells are too small for stripes, it has a pale colour instead.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    measure : str, default "mae"
        A measure that ranks estimators, such as "rmse".
    parameter : str, optional
        The parameter, such as "ma1". The default is the study's first.
    x, y : str, optional
        Two factors, such as "ar1" and "ma1". By default the two longest sweeps, or n and the model.
    where : dict, optional
        The levels to keep, such as ``{"n": 50, "estimator": ["ml", "nls"]}``.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    heatmap, ratios

    Examples
    --------
    >>> import mcsim
    >>> models = {"ar": [[-0.6, 0.0, 0.6]], "ma": [[0.2, 0.5, 0.8]]}
    >>> study = mcsim.Study(n=50, models=models, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.winners(mcsim.run(study), x="ar1", y="ma1")
    """
    data = figures.report_data(results)
    plotted = figures.of_measure(data, measure, parameter, where)
    if not MEASURES[plotted.measure].ranked:
        raise InputError(f"{plotted.measure} does not rank estimators")
    plane = _Map(plotted.subset, x, y, of_cells=True)
    if "estimator" in (plane.x.axis, plane.y.axis):
        raise InputError("the estimators are the colours of this map, so cannot be its x or y")
    panels = plane.panels(
        [each for each in plane.others if each.axis != "estimator"], narrow=narrow
    )

    subset, names = panels.subset, data.dimensions.axes["estimator"].texts[:-1]
    is_shown = subset.mask(data.arrays.shape)
    leaders = (marks.leaders(data, plotted.measure) & is_shown)[:, subset.at[1][0]]
    leader_sets, set_of_cell, counts = np.unique(
        leaders, axis=0, return_inverse=True, return_counts=True
    )
    shown = subset.levels(subset.axes["estimator"])
    size = len(plane.rows), len(plane.columns)
    # If both factors are numeric, only a small map shows ties as stripes, since stripes would hide
    # the regions where each estimator wins.
    most = _MOST_STRIPED_CELLS * (1 if plane.x.is_numeric and plane.y.is_numeric else 5)
    is_coarse = math.prod(size) <= most and len(plane.columns) <= 12
    colours, handles = (
        _striped(leader_sets, names, shown)
        if is_coarse
        else _blended(leader_sets, counts, names, shown)
    )
    for ax, panel in panels.each:
        image = np.ones((*size, *colours.shape[1:]))
        image[plane.places(panel)] = colours[set_of_cell.ravel()[panel.at[0]]]
        plane.draw(panels, ax, image.reshape(size[0], -1, 3))
        if is_coarse:
            plane.outline_cells(ax)
    flags = {
        reason: (flagged | ~is_shown).all(axis=-1, keepdims=True) & is_shown
        for reason, flagged in marks.flags(
            data, plotted.measure, plotted.measured.lacks_mean
        ).items()
    }
    handles += plane.cross_out(panels, flags, "black")
    note = f"The colour shows the lowest {plotted.label.removesuffix(' (%)')}."
    return plane.finish(panels, handles, note=note)
