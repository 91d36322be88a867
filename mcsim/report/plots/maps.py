"""Maps over two factors, which show a measure, the ratio of two estimators, or the winner."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from mcsim._checks import InputError
from mcsim._text import joined
from mcsim.report import marks
from mcsim.report.conditions import Where
from mcsim.report.dimensions import Dimension
from mcsim.report.labels import escaped
from mcsim.report.measured import Over, output_chosen
from mcsim.report.plots import style
from mcsim.report.plots.figures import Panels
from mcsim.report.plots.options import Drawing, Inches, Names, OnAxes, Plottable, documented
from mcsim.report.plots.style import finite, line_label, setting
from mcsim.report.plots.values import PlotValues, of_measure, of_output
from mcsim.report.subset import Subset
from mcsim.study.measures.ranking import Floats, Mask
from mcsim.study.measures.registry import MEASURES
from mcsim.study.results.measuring import MeasureOrFunction

# The shares of each cell's width at which a stripe starts and ends, and the look of the stripe.
_Fills = dict[str, tuple[Floats, Floats, dict[str, Any]]]
_FLAG_MARKERS = "x+.1"
# Paul Tol's light palette colours the cells where estimators tie. One grey is for a tie of all the
# estimators, and another for the rarest ties.
_TIE_COLOURS = ("#99DDFF", "#EEDD88", "#FFAABB", "#BBCC33", "#CCBBEE", "#EE8866")
_ALL_TIED, _OTHER_TIES = "#DDDDDD", "#999999"
_MOST_STRIPED_CELLS, _MOST_VECTOR_CELLS = 24, 1000


def _usual_axes(subset: Subset, *, of_cells: bool) -> list[Dimension]:
    """The candidates for the x and y of a map, with the most suitable first."""
    sweeps = [sweep.factor for sweep in subset.sweeps]
    long = [each for each in sweeps if subset.length(each) > 4]
    plane = [*(subset.plane(2) or ())]
    n, model, errors = (subset.axes[axis] for axis in ("n", "model", "errors"))
    choices = [*plane, *long, *subset.varying([n, model, errors]), *sweeps, n, model, errors]
    return [each for each in choices if not (of_cells and each.axis == "estimator")]


class _MapAxis(NamedTuple):
    """Where the cells of a map lie along one of its axes."""

    centres: Floats
    edges: Floats
    scale: str
    """It is "linear" or "log" for numbers, and "" for other levels, which lie at 0, 1, 2, ..."""


def _cells_along(dimension: Dimension, levels: list[int]) -> _MapAxis:
    """Place numeric levels to scale, each in a cell that reaches halfway to its neighbours."""
    numbers = [dimension.levels[code] for code in levels] if dimension.is_numeric else []
    centres = finite([np.array(numbers, float)])
    if len(centres) < max(len(levels), 2):
        return _MapAxis(
            np.arange(len(levels), dtype=float), np.arange(-0.5, len(levels), dtype=float), ""
        )
    # Coefficients and probabilities are on a linear scale however they are spaced.
    is_log = centres[-1] > 2 and style.is_geometric(centres)
    padded = np.pad(np.log(centres) if is_log else centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return _MapAxis(centres, np.exp(edges) if is_log else edges, "log" if is_log else "linear")


class _Map:
    """The two factors that are the axes of a heat map, and the row and column of each result on
    it."""

    def __init__(
        self,
        drawing: Drawing,
        subset: Subset,
        x: str | None,
        y: str | None,
        *,
        of_cells: bool = False,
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
        self.drawing = drawing
        self.columns, self.rows = drawing.levels(subset, self.x), drawing.levels(subset, self.y)
        self.across, self.up = _cells_along(self.x, self.columns), _cells_along(self.y, self.rows)

    @staticmethod
    def _beside(subset: Subset, other: Dimension | None, of_cells: bool) -> Dimension:
        def suits(dimension: Dimension) -> bool:
            if other is None or dimension.axis != other.axis:
                return True
            is_factor = dimension.key and other.key
            return bool(is_factor) and not subset.dimensions.follows(dimension, other)

        return next(filter(suits, _usual_axes(subset, of_cells=of_cells)))

    def panels(self, dimensions: list[Dimension]) -> Panels:
        shape = 1.0 if len(self.rows) > 5 else max(0.16 * len(self.rows), 0.25)
        by_panel = self.subset.by_sweeps(dimensions, [self.x, self.y])
        return Panels(self.drawing, self.subset, by_panel, shape=shape)

    def places(self, subset: Subset) -> tuple[Any, Any]:
        """The row and the column of each result."""
        rows, columns = np.argsort(self.rows), np.argsort(self.columns)
        return (
            rows[np.searchsorted(self.rows, subset.codes(self.y), sorter=rows)],
            columns[np.searchsorted(self.columns, subset.codes(self.x), sorter=columns)],
        )

    def set_axes(self, panels: Panels, ax: Axes) -> None:
        sides = (
            (ax.xaxis, self.x, self.columns, self.across, 0.55 / panels.room[0]),
            (ax.yaxis, self.y, self.rows, self.up, 0.2 / panels.room[1]),
        )
        for axis, dimension, levels, cells, gap in sides:
            if cells.scale == "log":
                style.use_log_scale(axis)
            if not cells.scale:
                panels.name_levels(axis, dimension, levels)
            elif len(levels) <= 7 and all(float(f"{x:.3g}") == round(x, 9) for x in cells.centres):
                style.tick_at(axis, cells.centres, gap)
        ax.set(xlim=self.across.edges[[0, -1]], ylim=self.up.edges[[0, -1]])
        ax.spines[:].set_visible(False)
        ax.grid(visible=False)

    def draw(self, ax: Axes, image: Floats, **look: Any) -> ScalarMappable:
        """Colour the cells. An even grid is drawn as an image, which makes a much smaller file."""
        x, y = self.across.edges, self.up.edges
        if all(np.allclose(np.diff(each), each[1] - each[0], 1e-3, 0) for each in (x, y)):
            look |= {"aspect": "auto", "interpolation": "none", "origin": "lower"}
            return ax.imshow(image, extent=(x[0], x[-1], y[0], y[-1]), **look)
        # An edge in each cell's own colour hides the seams that PDF viewers show between cells.
        look |= {"edgecolors": "face", "linewidth": 0.2, "shading": "flat"}
        return ax.pcolormesh(x, y, image, rasterized=image.size > _MOST_VECTOR_CELLS, **look)

    def fill(self, ax: Axes, cells: Subset, start: Floats, end: Floats, **look: Any) -> None:
        """Fill a stripe of each cell, from one share of its width to another."""
        (rows, columns), x, y = self.places(cells), self.across.edges, self.up.edges
        left, right = (np.interp(columns + each, range(len(x)), x) for each in (start, end))
        corners = (left, y[rows]), (right, y[rows]), (right, y[rows + 1]), (left, y[rows + 1])
        path = Path.make_compound_path_from_polys(np.transpose(corners, (2, 0, 1)))
        is_large = len(self.rows) * len(self.columns) > _MOST_VECTOR_CELLS
        ax.add_artist(PathPatch(path, linewidth=0, rasterized=is_large, **look))

    def outline_cells(self, ax: Axes) -> None:
        x, y = self.across.edges, self.up.edges
        ax.vlines(x, y[0], y[-1], color="white", linewidth=2)
        ax.hlines(y, x[0], x[-1], color="white", linewidth=2)

    def cross_out(self, panels: Panels, flags: dict[str, Mask]) -> None:
        """Mark the flagged results in every panel."""
        size = np.clip(45 * panels.room[0] / max(len(self.columns), len(self.rows)), 1.5, 6)
        look = {"linestyle": "", "color": "black", "markersize": size, "markeredgewidth": 0.6}
        for (reason, flagged), marker in zip(flags.items(), itertools.cycle(_FLAG_MARKERS)):
            for ax, panel in panels.each if flagged[panels.subset.at].any() else ():
                rows, columns = self.places(panel[flagged[panel.at]])
                x, y = self.across.centres[columns], self.up.centres[rows]
                ax.plot(x, y, marker=marker, label=line_label(reason), **look)

    def finish(self, panels: Panels, legend: list[str], **options: Any) -> Figure:
        for ax in panels.axes:
            self.set_axes(panels, ax)
        panels.share("x")
        panels.share("y")
        x, y = (self.drawing.axis_label(each) for each in (self.x, self.y))
        return panels.finish(x, y if self.y.key else "", legend, is_full=True, **options)


def _without_reference(plotted: PlotValues) -> PlotValues:
    """The sizes of some ratios, without those of the reference estimator to itself."""
    measured = plotted.measured
    question = measured.question
    subset = plotted.subset[question.mean(question.is_its_own_reference) < 1]
    if not len(subset):
        raise InputError(f"there is no other estimator to compare with {measured.reference_label}")
    return plotted._replace(subset=subset, values=np.abs(plotted.values))


def _scale(plotted: PlotValues, values: Any, *, is_ratio: bool) -> tuple[Normalize, str]:
    """One scale for all the panels, and its default colour map. It is centred on 1 for a ratio,
    and on 0 for a bias."""
    shown = values[np.isfinite(values) & ((values > 0) | (not is_ratio))]
    if not len(shown):
        raise InputError(f"there is no {escaped(plotted.label, str)} to plot")
    low, high = shown.min(), shown.max()
    if is_ratio:
        limit = max(high, 1 / low, 1.01)
        return LogNorm(1 / limit, limit), "RdBu_r"
    if plotted.nominal == 0:
        limit = max(-low, high) or 1
        return Normalize(-limit, limit), "RdBu_r"
    is_log = not plotted.is_rate and 0 < 8 * low < high
    return (LogNorm if is_log else Normalize)(low, high), "viridis"


@documented
def heatmap(
    results: Plottable,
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
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """A measure over two factors, with a panel for each estimator, all on one colour scale.

    Numeric levels are drawn to scale. Any other factors make further panels, and if there would be
    more than 16, evenly spaced levels are shown.

    Parameters
    ----------
    x, y : str, optional
        Two factors, such as "ar1" and "ma1". By default the two longest sweeps.
    relative_to : str, optional
        An estimator. Each of the others is then shown as a ratio to it.
    statistic, output : str, optional
        To show a statistic, such as a test's rejection rate, as in `power`.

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
    drawing = Drawing(results, where, labels, ax, size, narrow)
    data = drawing.data
    options = {"relative_to": relative_to, "over": over, "with_errors": False}
    if chosen := output_chosen(data, measure, parameter, statistic, output):
        plotted, flags = (of_output(drawing, statistic, chosen[1], measure, **options), {})
    else:
        plotted = of_measure(drawing, measure, parameter, **options)
        reasons = marks.flags(data, plotted.measure or "mean", plotted.measured.lacks_mean)
        flags = {reason: plotted.measured.involves(each) for reason, each in reasons.items()}
    if relative_to is not None:
        plotted = _without_reference(plotted)

    plane = _Map(drawing, plotted.subset, x, y)
    panels = plane.panels(plane.others)
    values = plotted.values[panels.subset.at]
    is_flagged = np.any([each[panels.subset.at] for each in flags.values()], axis=0)
    # The results that are crossed out may be extreme, so they do not set the limits of the colour
    # scale.
    trusted = values if np.all(is_flagged) else np.where(is_flagged, np.nan, values)
    norm, colours = _scale(plotted, trusted, is_ratio=relative_to is not None)
    for each, panel in panels.each:
        image = np.full((len(plane.rows), len(plane.columns)), np.nan)
        image[plane.places(panel)] = plotted.values[panel.at]
        scale = plane.draw(each, image, norm=norm, cmap=setting("image.cmap", colours))
    plane.cross_out(panels, flags)
    note = plotted.measured.caution
    return plane.finish(panels, [*flags], colours=(scale, plotted.label), note=note)


def _fills(leaders: Mask, shown: list[int], names: list[str], *, in_stripes: bool) -> _Fills:
    """How to fill the cells of a map, by the name of each entry of its legend.

    `leaders` is over (cell, estimator), and marks the jointly best of the estimators in `shown`.
    In stripes, each of them has a share of the cell. Otherwise a sole winner fills it, and each of
    the commonest ties gets a pale colour.
    """
    counts = leaders.sum(axis=1, keepdims=True)
    shares = leaders / np.maximum(counts, 1) * (in_stripes | (counts == 1))
    ends, fills = shares.cumsum(axis=1), _Fills()
    for place, code in enumerate(shown):
        look = {"facecolor": style.colour(code), "edgecolor": "white", "hatch": style.hatch(code)}
        if in_stripes or shares[:, place].any():
            fills[names[code]] = ends[:, place] - shares[:, place], ends[:, place], look
    ties, uses = np.unique(leaders[counts[:, 0] > 1], axis=0, return_counts=True)
    spare, none = list(_TIE_COLOURS), np.zeros(len(leaders))
    for tie in () if in_stripes else ties[np.argsort(-uses, kind="stable")]:
        members = list(itertools.compress(shown, tie))
        if tie.all():
            name, look = "none is clearly behind", {"facecolor": _ALL_TIED}
        elif spare:
            name, look = (
                joined([names[each] for each in members], "or"),
                {"facecolor": spare.pop(0)},
            )
            look |= {"edgecolor": "#999999", "hatch": "".join(map(style.hatch, members))}
        else:
            name, look = "others, not told apart", {"facecolor": _OTHER_TIES}
        earlier = fills[name][1] if name in fills else none
        fills[name] = none, earlier + (leaders == tie).all(axis=1), look
    return fills


@documented
def winners(
    results: Plottable,
    measure: str = "mae",
    parameter: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """A map of the best estimator over two factors.

    If other estimators are not clearly behind the best, the cell is striped in their colours. Where
    the cells are too small for stripes, it has a pale colour instead.

    Parameters
    ----------
    measure : str, default "mae"
        A measure that ranks estimators, such as "rmse".
    x, y : str, optional
        Two factors, such as "ar1" and "ma1". By default the two longest sweeps, or n and the model.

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
    drawing = Drawing(results, where, labels, ax, size, narrow)
    data = drawing.data
    plotted = of_measure(drawing, measure, parameter)
    if not (plotted.measure and MEASURES[plotted.measure].ranked):
        raise InputError(f"{plotted.measure or 'a function'} does not rank estimators")
    plane = _Map(drawing, plotted.subset, x, y, of_cells=True)
    if "estimator" in (plane.x.axis, plane.y.axis):
        raise InputError("the estimators are the colours of this map, so cannot be its x or y")
    panels = plane.panels([each for each in plane.others if each.axis != "estimator"])

    subset, estimators = panels.subset, data.dimensions.axes["estimator"]
    is_shown, shown = subset.mask(data.arrays.shape), drawing.levels(subset, estimators)
    leaders = (marks.leaders(data, plotted.measure) & is_shown)[:, subset.at[1][0], shown]
    # If both factors are numeric, only a small map shows ties as stripes, since stripes would hide
    # the regions where each estimator wins.
    most = _MOST_STRIPED_CELLS * (1 if plane.x.is_numeric and plane.y.is_numeric else 5)
    is_coarse = len(plane.rows) * len(plane.columns) <= most and len(plane.columns) <= 12
    fills = _fills(leaders, shown, estimators.renamed(drawing.names).texts, in_stripes=is_coarse)
    for each, panel in panels.each:
        cells = panel[np.unique(panel.at[0], return_index=True)[1]]
        for name, (start, end, look) in fills.items():
            filled = cells[(end > start)[cells.at[0]]]
            stripes = start[filled.at[0]], end[filled.at[0]]
            plane.fill(each, filled, *stripes, label=line_label(name), **look)
        if is_coarse:
            plane.outline_cells(each)
    flags = {
        reason: (flagged | ~is_shown).all(axis=-1, keepdims=True) & is_shown
        for reason, flagged in marks.flags(
            data, plotted.measure, plotted.measured.lacks_mean
        ).items()
    }
    plane.cross_out(panels, flags)
    panels.say_of_all(f"lowest {plotted.label.removesuffix(' (%)')}")
    return plane.finish(panels, [*fills, *flags])
