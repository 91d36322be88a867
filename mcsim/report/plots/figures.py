"""A plot's figure: its panels, lines, titles, legend and colour bar."""

import io
import itertools
import math
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from mcsim._checks import InputError
from mcsim._text import joined
from mcsim.report.dimensions import Dimension, spaced
from mcsim.report.labels import escaped
from mcsim.report.plots import style
from mcsim.report.plots.options import Drawing
from mcsim.report.plots.style import label, line_label, setting
from mcsim.report.subset import Subset

MOST_PANELS, _PANELS_OF_A_SWEEP = 16, 9
# The width of an average character and the height of a line, in inches for each point of the type.
_CHARACTER, _LINE = 0.0078, 0.019
# A panel with its title and ticks cannot be read if it is narrower or lower than this, in inches.
_LEAST_PANEL = 0.6


class _NotebookFigure(Figure):
    """A figure that a notebook always displays, even if pyplot has not been set up."""

    def _repr_png_(self) -> bytes:
        out = io.BytesIO()
        self.savefig(out, format="png", dpi=110)
        return out.getvalue()


def _close_if_last_in_cell(figure: Figure, **_: Any) -> dict[str, Any]:
    # Jupyter's display hook holds a message only while it is showing the last value of a cell.
    if getattr(sys.displayhook, "msg", None):
        close(figure)
    return {}


def figure_of(ax: Axes) -> Figure:
    """The figure for a plot to return.

    A notebook displays the last value of a cell, and then displays and closes pyplot's figures. To
    appear only once, a figure that is the last value is closed a moment earlier.
    """
    figure = ax.figure.canvas.figure
    if figure.canvas.manager and "inline" in matplotlib.get_backend():
        vars(figure)["_repr_mimebundle_"] = partial(_close_if_last_in_cell, figure)
    return figure


def new_figure(size: Sequence[float], *, may_be_shown: bool = True) -> Figure:
    """Make a figure. If pyplot or a notebook is in use, `plt.show()` or the notebook will show it.

    Windows can be opened only in the main thread, so pyplot is not told of any other's figures.
    """
    options: dict[str, Any] = {"figsize": tuple(size), "layout": "constrained"}
    is_main = threading.current_thread() is threading.main_thread()
    in_notebook = "IPython" in sys.modules and hasattr(
        sys.modules["IPython"].get_ipython(), "kernel"
    )
    if may_be_shown and is_main and (in_notebook or "matplotlib.pyplot" in sys.modules):
        from matplotlib import pyplot

        return pyplot.figure(FigureClass=_NotebookFigure, **options)
    return _NotebookFigure(**options)


def close(figure: Figure) -> None:
    """Make pyplot forget a figure, if it knows of it."""
    if figure.canvas.manager:
        sys.modules["matplotlib.pyplot"].close(figure)


def fix_layout(figure: Figure) -> None:
    """Lay out a figure that no one will adjust, which makes it much quicker to save."""
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        if not axis.get_label_text():
            # Otherwise Matplotlib would measure every tick just to place an empty label.
            axis.set_label_coords(0.5, 0.5)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)


def inches(ax: Axes) -> tuple[float, float]:
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def characters(room: float, points: float) -> int:
    """How many characters of type of this size fit in `room` inches."""
    return int(room / (_CHARACTER * points))


def legend_columns(names: Sequence[str], room: float, points: float) -> int:
    """The number of columns in which a legend fits into `room` inches, with the fewest rows."""
    widths = [min(style.length(name), 34) + 8 for name in names]
    for columns in range(len(names), 1, -1):
        if sum(max(each) for each in np.array_split(widths, columns)) <= characters(room, points):
            return math.ceil(len(names) / math.ceil(len(names) / columns))
    return 1


def below(ax: Axes) -> dict[str, Any]:
    """The options that put a legend under a panel's x label, wherever the panel is moved to."""
    box = ax.xaxis.get_tightbbox() or ax.bbox
    drop = ScaledTranslation(0, (box.y0 - ax.bbox.y0) / ax.figure.dpi, ax.figure.dpi_scale_trans)
    return {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": ax.transAxes + drop,
        "borderaxespad": 0.2,
        "frameon": setting("legend.frameon", False),
    }


class Lines:
    """The lines of a plot, one for each combination of the levels of some dimensions."""

    def __init__(self, drawing: Drawing, subset: Subset, dimensions: list[Dimension]) -> None:
        self._dimensions = dimensions
        keys = list(drawing.split(subset, dimensions))
        shown = spaced(keys, len(style.COLOURS))
        self.note = f"This shows {len(shown)} of {len(keys):,} lines." if shown != keys else ""
        # An estimator keeps its style when others are left out, or come in another order.
        is_own = [d.name for d in dimensions] == ["estimator"] and max(keys)[0] < len(style.COLOURS)
        self.names = [", ".join(drawing.captions(dimensions, key)) for key in shown]
        self._styles = {
            key: style.line_style(key[0] if is_own else index, label=line_label(name))
            for index, (key, name) in enumerate(zip(shown, self.names, strict=True))
        }

    def of(self, subset: Subset) -> list[tuple[dict[str, Any], Subset]]:
        """The lines of one panel, each as its style and label, and the results that it joins."""
        lines = subset.split(self._dimensions)
        return [(look, lines[key]) for key, look in self._styles.items() if key in lines]


class Panels:
    """A panel for each combination of the levels of some dimensions.

    They are the user's axes, whose place and type are left as they are, or those of a new figure.
    """

    def __init__(
        self,
        drawing: Drawing,
        subset: Subset,
        dimensions: Sequence[Dimension],
        *,
        shape: float = 0.72,
        most: int = MOST_PANELS,
        width: float | None = None,
    ) -> None:
        """Plan the panels. `shape` is a panel's height divided by its width, and `width` is the
        usual width of a new figure. If there would be more than `most` panels, some levels are left
        out, unless the user has given axes for them all."""
        self.drawing, self._shape, given = drawing, shape, drawing.axes
        self._earlier = given[0].get_legend_handles_labels()[1] if given else []
        varying = subset.varying(dimensions)
        # Estimators are dropped only as a last resort, since a comparison that lacks one is of
        # little use.
        thinnable = [d for d in varying if d.name != "estimator" or len(subset.levels(d)) > most]
        if any(len(subset.levels(each)) > most for each in varying):
            most = min(most, _PANELS_OF_A_SWEEP)
        most = len(given) if given and len(given) == subset.count(varying) else most
        self.subset, self.note = subset.thinned(thinnable, lambda some: some.count(varying) <= most)
        parts = drawing.split(self.subset, varying)
        self._parts, count = list(parts.values()), len(parts)
        if given is not None and len(given) != count:
            raise InputError(_wrong_number(len(given), count, self.subset, varying))

        # What all the panels have in common is said once above a new figure. The user's figure has
        # no place for that, so there each title gives the levels that the study has others of.
        constant = [each for each in dimensions if each not in varying]
        if given and count > 1:
            constant = [
                d for d in constant if len(d.levels) > 1 + (d.axis == "estimator" or d.is_numeric)
            ]
        common = drawing.captions(constant, [subset.levels(each)[0] for each in constant])
        in_titles, self._common = (common, []) if given or count == 1 else ([], common)
        self._titles = [drawing.captions(varying, key) + in_titles for key in parts]
        self._plan_grid(count, len(self.subset.levels(varying[-1])) if varying else 1, width)

    def _plan_grid(self, count: int, across: int, width: float | None) -> None:
        """Choose the columns of a new figure, its size and the size of its type.

        `across` is the number of levels of the last dimension. If it is small, each level gets a
        column.
        """
        drawing, size = self.drawing, self.drawing.size
        if size is None and not (drawing.narrow or drawing.is_for_report):
            size = setting("figure.figsize", None)
        if not (2 < across <= 5 or (across == 2 and count <= 4)) or count % across:
            across = 3 if count in (3, 5, 6, 9) else 4

        def panel_size(columns: int) -> float:
            assert size is not None
            # Labels, titles and the legend take some of the height.
            height = ((size[1] - 0.8) / math.ceil(count / columns) - 0.2) / max(self._shape, 0.7)
            return min((size[0] - 0.5) / columns, height) * (1 if count % columns else 1.1)

        self._is_sized = size is not None
        self._columns = min(count, 2 if drawing.narrow else across)
        if size is not None:
            self._columns = max(range(1, count + 1), key=panel_size)
        self._rows = math.ceil(count / self._columns)
        if size is None:
            width = 4.0 if drawing.narrow else width or min(3.0 + 2.5 * self._columns, 9.0)
            height = max((width - 1) / self._columns * self._shape, 1.7 / self._rows, 0.9)
            size = width, self._rows * (height + 0.35) + 0.5
        self._size = size
        self._small = 7 if self._is_sized and (size[0] < 4 or size[0] / self._columns < 2) else 8

    @cached_property
    def axes(self) -> list[Axes]:
        """The panels. A new figure is made only now, so that a refusal leaves none in pyplot."""
        if self.drawing.axes:
            return self.drawing.axes
        figure = new_figure(self._size, may_be_shown=not self.drawing.is_for_report)
        grid = figure.add_gridspec(self._rows, self._columns)
        axes = [figure.add_subplot(grid[place]) for place in range(len(self._parts))]
        for ax in axes:
            style.tidy(ax, self._small)
            ax.locator_params(steps=[1, 2, 5, 10], nbins=6 if self.room[0] > 3 else "auto")
        if min(self._size[0] / self._columns, self._size[1] / self._rows) < _LEAST_PANEL:
            advice = "Give a larger size, or keep fewer levels with where."
            warnings.warn(f"{len(axes)} panels are too many to read. {advice}", stacklevel=2)
        return axes

    @property
    def each(self) -> list[tuple[Axes, Subset]]:
        return list(zip(self.axes, self._parts, strict=True))

    @property
    def room(self) -> tuple[float, float]:
        """Roughly the width and the height of a panel, in inches."""
        if self.drawing.axes:
            return inches(self.drawing.axes[0])
        width, height = self._size[0] - 0.7, self._size[1] - 0.5
        return max(width / self._columns, 0.2), max(height / self._rows - 0.25, 0.2)

    def points(self, key: str) -> float:
        """The size of the kind of text that one of the `rcParams` is for."""
        ours = self._small + (key == "axes.labelsize")
        # The user's axes keep the type of their neighbours, but a small legend hides less of them.
        return style.font_size(key, None if self.drawing.axes and "legend" not in key else ours)

    def add_to_title(self, ax: Axes, text: str) -> None:
        self._titles[self.axes.index(ax)].append(text)

    def say_of_all(self, text: str) -> None:
        """Say something of every panel: once above a new figure, and otherwise in each title."""
        is_once = len(self._titles) > 1 and not self.drawing.axes
        for phrases in [self._common] if is_once else self._titles:
            phrases.insert(0, text)

    def share(self, which: str) -> None:
        """Give the panels of a new figure one "x" or "y" axis, labelled only at the edge."""
        for place, ax in enumerate([] if self.drawing.axes else self.axes):
            if place:
                (ax.sharex if which == "x" else ax.sharey)(self.axes[0])
            if not self._is_at_edge(place, which):
                side = "labelbottom" if which == "x" else "labelleft"
                (ax.xaxis if which == "x" else ax.yaxis).set_tick_params(
                    "both", False, **{side: False}
                )

    def _is_at_edge(self, place: int, which: str) -> bool:
        is_lowest = place + self._columns >= len(self.axes)
        return bool(self.drawing.axes) or (is_lowest if which == "x" else not place % self._columns)

    def name_levels(self, axis: Axis, dimension: Dimension, levels: list[int]) -> None:
        """Set the ticks for levels that are drawn at 0, 1, 2 and so on."""
        every = dimension.renamed(self.drawing.names).texts
        texts = ["−" + t[1:] if t.startswith("-") else t for t in (every[code] for code in levels)]
        if axis is axis.axes.xaxis:
            room = characters(self.room[0], self.points("xtick.labelsize"))
            words = [max(map(style.length, text.split()), default=0) for text in texts]
            apart = max((a + b for a, b in itertools.pairwise(words)), default=0) // 2 + 2
            most = min(max(room // apart, 2), len(levels))
            width = room // most - 2
        else:
            most = max(int(self.room[1] / (_LINE * self.points("ytick.labelsize"))), 2)
            width = 22
        # Only numbers can be guessed from their neighbours, so a few other levels are all named.
        is_slanted = not dimension.is_numeric and most < len(levels) <= 8
        shown = spaced(range(len(levels)), len(levels) if is_slanted else min(most, 12))
        slant: dict[str, Any] = {}
        if is_slanted and axis is axis.axes.xaxis:
            width, slant = 22, {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        axis.set_ticks(shown, [label(texts[each], width) for each in shown], **slant)

    def _write_titles(self, width: float) -> None:
        points = self.points("axes.titlesize")
        most = characters(width, points)
        words = [word for title in self._titles for part in title for word in part.split()]
        if (longest := max(map(style.length, words), default=0)) > most:
            # A word cannot be wrapped, so the default type is made smaller for it.
            points = style.font_size("axes.titlesize", max(points * most / longest, 6))
        for parts in _title_layouts(self._titles):
            if all(style.length(line) <= most for lines in parts for line in lines):
                break
        for ax, lines in zip(self.axes, parts, strict=True):
            if text := "\n".join(label(line, most, 2) for line in lines if line):
                pad, y = setting("axes.titlepad", 4), setting("axes.titley", 1)
                ax.set_title(text, fontsize=points, pad=pad, y=y)

    def _add_legend(self, names: Sequence[str], *, is_full: bool) -> float:
        """Add a legend, and return the height in inches that it needs under the panels."""
        ax, points = self.axes[0], self.points("legend.fontsize")
        drawn = {
            text: handle
            for each in self.axes[::-1]
            for handle, text in zip(*each.get_legend_handles_labels(), strict=True)
        }
        names = [name for name in names if line_label(name) in drawn]
        texts = {line_label(name): line_label(name, 34) for name in names}
        if not texts:
            return 0
        # The user's axes may already have had labelled lines, which stay in the legend.
        texts = {text: text for text in self._earlier if text not in texts} | texts
        handles, shown = [drawn[text] for text in texts], list(texts.values())
        look = {"fontsize": points, "handlelength": setting("legend.handlelength", 2.6)}
        if self.drawing.axes and not is_full:
            ax.legend(handles, shown, **look)
            return 0
        width = (
            self.room[0] if self.drawing.axes else self._size[0] - (0.1 if self.axes[1:] else 0.4)
        )
        columns = legend_columns(list(names), width, points)
        look |= {"ncols": columns, "columnspacing": setting("legend.columnspacing", 1.2)}
        if self.drawing.axes or len(self.axes) == 1:
            ax.legend(handles, shown, **look, **below(ax))
        else:
            frame = setting("legend.frameon", False)
            ax.figure.legend(handles, shown, **look, loc="outside lower center", frameon=frame)
        return 0.1 + 1.2 * _LINE * points * math.ceil(len(texts) / columns)

    def finish(
        self,
        x: str,
        y: str,
        legend: Sequence[str] = (),
        *,
        is_full: bool = False,
        colours: tuple[ScalarMappable, str] | None = None,
        note: str = "",
    ) -> Figure:
        """Label the panels, and return their figure.

        `legend` has the labels of the lines to list, and `is_full` says that the panels have no
        room for it inside. `colours` is a colour scale, and its label.
        """
        figure, points = figure_of(self.axes[0]), self.points("axes.labelsize")
        width, height = self.room
        width -= 0.8 / self._columns if colours and not self.drawing.axes else 0
        for place, ax in enumerate(self.axes):
            if self._is_at_edge(place, "x") and x:
                ax.set_xlabel(label(x, characters(width + 0.2, points), 4), fontsize=points)
        extra = self._add_legend(legend, is_full=is_full)
        height -= extra / self._rows if self._is_sized and not self.drawing.axes else 0
        if (
            self._rows > 1
            and not self.drawing.axes
            and style.length(y) > characters(height, points)
        ):
            # The label is too long to repeat beside each row of panels.
            figure.supylabel(
                label(y, characters(self._size[1] - 0.2, points)), size=points, ma="center"
            )
            y = ""
        for place, ax in enumerate(self.axes):
            if self._is_at_edge(place, "y") and y:
                ax.set_ylabel(label(y, characters(height + 0.2, points), 4), fontsize=points)
        self._write_titles(width + 0.1)
        if colours:
            self._add_colour_bar(*colours)
        if notes := ". ".join(
            filter(None, [", ".join(self._common), f"{self.note} {note}".strip()])
        ):
            if self.drawing.axes:
                warnings.warn(escaped(notes, str), stacklevel=3)
            else:
                size = style.font_size("figure.titlesize", self._small)
                text = label(notes, characters(self._size[0] - 0.2, size), 5)
                figure.suptitle(text, fontsize=size)
                extra += _LINE * size * len(text.splitlines())
        if not (self.drawing.axes or self._is_sized):
            figure.set_figheight(self._size[1] + extra)
        return figure

    def _add_colour_bar(self, scale: ScalarMappable, name: str) -> None:
        axes, points = self.axes, self.points("axes.labelsize")
        height = self.room[1] if self.drawing.axes else max(self._size[1] - 0.8, 0.2)
        bar = axes[0].figure.colorbar(
            scale,
            ax=axes if axes[1:] else axes[0],
            shrink=min(3.5 / height, 1),
            pad=0.03,
            aspect=24,
        )
        bar.set_label(label(name, characters(height + 0.3, points), 4), fontsize=points)
        bar.ax.tick_params(labelsize=self.points("ytick.labelsize"))
        bar.outline.set_visible(False)
        if isinstance(scale.norm, LogNorm):
            style.use_log_scale(bar.ax.yaxis)


def _wrong_number(given: int, count: int, subset: Subset, varying: list[Dimension]) -> str:
    """Say how many panels a plot has, and how to get just one."""
    if count == 1:
        return f"this plot has 1 panel, and ax has {given} Axes; give it one"
    titles = joined(["distribution" if d.name == "errors" else d.title for d in varying])
    # A division of the models by what is left of their labels has no levels that `where` takes.
    example = {
        each.title: each.levels[subset.codes(each)[0]]
        for each in varying
        if each.key or each is subset.axes[each.axis]
    }
    return (
        f"this plot has {count} panels, which differ in {titles}, and ax has {given}. Give {count} "
        f"Axes, or choose one panel with where{f', as in where={example}' if example else ''}"
    )


def _title_layouts(titles: list[list[str]]) -> Iterator[list[list[str]]]:
    """Ways to break the panels' titles into lines, from a single line to one for each phrase."""
    yield [[", ".join(parts)] for parts in titles]
    brief = [[part.removesuffix(" errors") for part in parts] for parts in titles]
    yield [[", ".join(parts[:-1]), *parts[-1:]] if parts[1:] else parts for parts in brief]
    yield [[*parts[:1], ", ".join(parts[1:])] if parts[1:] else parts for parts in brief]
    yield brief
