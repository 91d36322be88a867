"""What all the plots share: choosing the values to draw, and the colours, panels and labels."""

import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import figure as matplotlib_figure
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.lines import Line2D
from matplotlib.ticker import (
    FixedLocator,
    FuncFormatter,
    Locator,
    LogLocator,
    MaxNLocator,
    NullLocator,
)

from mcsim._checks import InputError
from mcsim._text import printable
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData
from mcsim.report.dimensions import Dimension, phrases, spaced
from mcsim.report.labels import symbols
from mcsim.report.measured import Measured, MeasureOptions, measured_estimates, measured_output
from mcsim.report.subset import Subset
from mcsim.study.measures.ranking import Floats
from mcsim.study.measures.registry import MEASURES
from mcsim.study.results.measuring import MeasureOrFunction
from mcsim.study.results.stored import StoredResults

# Okabe and Ito's palette, then Paul Tol's muted one. Both are safe for colour-blind readers.
COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000"),
    *("#882255", "#999933", "#332288", "#44AA99", "#DDCC77", "#AA4499", "#117733"),
)
_MARKERS, _DASHES = "os^DvPX<>", ("-", "-", (0, (4, 2)), "-", (0, (5, 1.5, 1, 1.5)))
GREY = "#666666"
SMALL, NORMAL = 8, 9
# The style of a reference line, such as the true value or an asymptotic bound.
REFERENCE: dict[str, Any] = {"color": GREY, "linestyle": ":", "linewidth": 1.2}
MOST_PANELS, _PANELS_OF_A_SWEEP = 16, 9
# In inches: the width of a character and the height of a line, in small type.
_CHARACTER, _LINE = 0.071, 0.14


class Figure(matplotlib_figure.Figure):
    """A figure that a notebook always displays, even if pyplot has not been set up."""

    def _repr_png_(self) -> bytes:
        out = io.BytesIO()
        self.savefig(out, format="png", dpi=110)
        return out.getvalue()


def blank_figure(width: float) -> Figure:
    """A figure with no layout engine, whatever the user's style asks for.

    Its height is set later.
    """
    return Figure(figsize=(width, 4.0), layout="none")  # type: ignore[arg-type]


def report_data(results: StoredResults | ReportData) -> ReportData:
    return results if isinstance(results, ReportData) else ReportData(results)


class PlotValues(NamedTuple):
    """The numbers that a plot draws: a value and its standard error for each result in a subset."""

    subset: Subset
    values: Floats
    errors: Floats
    """The standard errors of the plotted values. Like those values, they are in the units that are
    displayed."""
    label: str
    measured: Measured
    nominal: float | None = None
    """The ideal value, if there is one, such as 0 for a bias or 95 for a coverage."""
    is_rate: bool = False
    measure: str = ""
    """The name of the measure. It is empty for a user's function, or for a statistic's output."""


def _parameter_to_plot(data: ReportData, parameter: str | None, where: Where) -> str:
    conditions = dict(where) if isinstance(where, dict) else {}
    return data.parameter_named(parameter or conditions.get("parameter"))


def estimates_of(data: ReportData, parameter: str | None, where: Where) -> tuple[str, Subset]:
    """Choose the parameter to plot, which `where` may also name, and return it with its results."""
    parameter = _parameter_to_plot(data, parameter, where)
    subset = data.subset(data.of_parameters([parameter])).where(where)
    return parameter, subset.without("parameter")


def _as_displayed(
    measured: Measured,
    title: str,
    subject: str,
    nominal: float | None,
    *,
    percent: bool,
    is_rate: bool,
) -> PlotValues:
    """Put the values in the units that are displayed. A ratio has no units, and no ideal value."""
    if measured.reference is not None:
        nominal, percent, is_rate = None, False, False
    scale, label = 100 if percent else 1, measured.title(title, subject, percent=percent)
    values, errors = scale * measured.values, scale * measured.errors
    subset = measured.subset.without("parameter")
    return PlotValues(subset, values, errors, label, measured, nominal and scale * nominal, is_rate)


def of_measure(
    data: ReportData,
    measure: MeasureOrFunction | None,
    parameter: str | None,
    where: Where,
    **options: Any,
) -> PlotValues:
    """The values of a measure of the estimates. `options` are those of `MeasureOptions`."""
    parameter = _parameter_to_plot(data, parameter, where)
    measure = measure or data.error_measure([parameter])
    measured = measured_estimates(data, measure, [parameter], MeasureOptions(where, **options))
    if not (name := measured.name):
        return _as_displayed(measured, "", f" of {parameter}", None, percent=False, is_rate=False)
    kind, is_rate = MEASURES[name], name == "coverage" or name.endswith("_share")
    subject = f" of {parameter}" if kind.by_parameter else ""
    nominal = 0.0 if name.endswith("bias") else data.design.level if name == "coverage" else None
    plotted = _as_displayed(
        measured, kind.title, subject, nominal, percent=kind.percent, is_rate=is_rate
    )
    return plotted._replace(measure=name)


def of_output(
    data: ReportData,
    statistic: str | None,
    output: str | None,
    measure: MeasureOrFunction | None,
    where: Where,
    **options: Any,
) -> PlotValues:
    """The values of a measure of a statistic's output. `options` are as for `of_measure`."""
    group = data.group_named(statistic, output)
    output = group.output_named(output)
    measured = measured_output(
        data, group, output, measure or "mean", MeasureOptions(where, **options)
    )
    if np.isnan(measured.values[measured.subset.at]).all():
        raise InputError(f"{group.name} has no {output} to plot")
    if measured.name == "mean" and (description := group.description(output)):
        title, is_rate, nominal = description
        return _as_displayed(measured, title, "", nominal, percent=is_rate, is_rate=is_rate)
    return _as_displayed(
        measured, measured.name, f' of "{output}"', None, percent=False, is_rate=False
    )


def label(text: object, width: int = 60, lines: int = 3) -> str:
    """Prepare a label: use symbols such as θ₁, wrap it, and escape any $ from Matplotlib."""
    unbroken = symbols(printable(str(text))).replace(" = ", "\N{NBSP}=\N{NBSP}")
    wrapped = textwrap.wrap(unbroken, width, break_long_words=False, break_on_hyphens=False)
    if len(wrapped) > lines:
        wrapped[lines - 1 :] = [wrapped[lines - 1] + "…"]
    shown = (line if len(line) <= 2 * width else line[: 2 * width] + "…" for line in wrapped)
    return "\n".join(shown).replace("$", r"\$").replace("\N{NBSP}", " ")


def style(index: int, **changes: Any) -> dict[str, Any]:
    """An estimator's style, which is the same in every plot. Dashes reveal lines that coincide."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markersize": 3.5,
        "linewidth": 1.3,
    } | changes


def captions(dimensions: Sequence[Dimension], codes: Sequence[int]) -> list[str]:
    """Name some levels for a title or a legend, as in "n = 50" or "normal errors"."""
    found = []
    for dimension, code in zip(dimensions, codes, strict=True):
        for phrase in phrases([dimension], [code]):
            found.append(
                f"{dimension.title} = {dimension.texts[code]}" if dimension.key else phrase
            )
    return found


class Lines:
    """The lines of a plot, one for each combination of the levels of some dimensions."""

    def __init__(self, subset: Subset, dimensions: list[Dimension]) -> None:
        self._dimensions = dimensions
        keys = list(subset.split(dimensions))
        shown = spaced(keys, len(COLOURS))
        self.note = f"This shows {len(shown)} of {len(keys):,} lines." if shown != keys else ""
        # An estimator keeps its colour when others are left out.
        is_own = [each.name for each in dimensions] == ["estimator"] and keys[-1][0] < len(COLOURS)
        self._styles = {key: key[0] if is_own else index for index, key in enumerate(shown)}

    def of(self, subset: Subset) -> list[tuple[int, Subset]]:
        """The lines of one panel, each as the index of its style and the results that it joins."""
        lines = subset.split(self._dimensions).items()
        return [(self._styles[key], line) for key, line in lines if key in self._styles]

    def handles(self, **changes: Any) -> list[Artist]:
        names = {index: captions(self._dimensions, key) for key, index in self._styles.items()}
        return [
            Line2D([], [], label=", ".join(name), **style(index, **changes))
            for index, name in names.items()
            if name
        ]


def reference_handle(name: str) -> Artist:
    return Line2D([], [], label=name, **REFERENCE)


class Panels:
    """A figure with a panel for each combination of the levels of some dimensions.

    Its margins are worked out from the lengths of its labels. Matplotlib's layout engines measure
    every tick several times, which takes longer than all the drawing.
    """

    def __init__(
        self,
        subset: Subset,
        dimensions: Sequence[Dimension],
        *,
        narrow: bool,
        shape: float = 0.72,
        most: int = MOST_PANELS,
    ) -> None:
        """Lay out the panels. `shape` is a panel's height divided by its width. If there would be
        more than `most` panels, some levels are left out."""
        varying = subset.varying(dimensions)
        constant = [each for each in dimensions if each not in varying]
        self.constants = captions(constant, [subset.levels(each)[0] for each in constant])
        # Estimators are dropped only as a last resort, since a comparison that lacks one is of
        # little use.
        thinnable = [d for d in varying if d.name != "estimator" or len(subset.levels(d)) > most]
        if any(len(subset.levels(each)) > most for each in varying):
            most = min(most, _PANELS_OF_A_SWEEP)
        self.subset, self.note = subset.thinned(thinnable, lambda some: some.count(varying) <= most)
        parts = self.subset.split(varying)
        self._narrow, self._shape = narrow, shape
        across = len(self.subset.levels(varying[-1])) if varying else 1
        self.figure, self.axes = self._grid(len(parts), across)
        self.each = list(zip(self.axes, parts.values(), strict=True))
        self._titles = [captions(varying, key) for key in parts]
        if len(parts) == 1:
            self._titles, self.constants = [self.constants], []

    def _grid(self, count: int, across: int) -> tuple[Figure, list[Axes]]:
        """Make the figure and its grid of panels.

        `across` is the number of levels of the last dimension. If it is small, each level gets a
        column.
        """
        if not (2 < across <= 5 or (across == 2 and count <= 4)) or count % across:
            across = 3 if count in (3, 5, 6, 9) else 4
        self.columns = min(count, 2 if self._narrow else across)
        self.rows = math.ceil(count / self.columns)
        width = 4.0 if self._narrow else min(3.0 + 2.5 * self.columns, 9.0)
        figure = blank_figure(width)
        grid = figure.add_gridspec(self.rows, self.columns)
        ticks = 7 if width / self.columns > 3 else 4
        return figure, [_plain(figure.add_subplot(grid[place]), ticks) for place in range(count)]

    def add_to_title(self, ax: Axes, text: str) -> None:
        self._titles[self.axes.index(ax)].append(text)

    def share(self, which: str) -> None:
        """Show the tick labels of the "x" or "y" axis only on the panels at the figure's edge."""
        for place, ax in enumerate(self.axes):
            if which == "y" and place % self.columns:
                ax.tick_params(labelleft=False)
            elif which == "x" and place + self.columns < len(self.axes):
                ax.tick_params(labelbottom=False)

    def _write_titles(self, width: float) -> int:
        """Write the panels' titles, and return the number of lines in the longest."""
        characters = int(width / _CHARACTER) + 4
        for parts in _title_layouts(self._titles):
            if all(len(symbols(line)) <= characters for lines in parts for line in lines):
                break
        texts = ["\n".join(label(line, characters, 2) for line in lines) for lines in parts]
        for ax, text in zip(self.axes, texts, strict=True):
            ax.set_title(text, fontsize=SMALL, y=1, pad=4)
        return max(len(text.splitlines()) for text in texts)

    def finish(
        self,
        x: str,
        y: str,
        handles: Sequence[Artist] = (),
        *,
        colours: tuple[ScalarMappable, str] | None = None,
        note: str = "",
    ) -> Figure:
        """Label the axes and lay everything out. `colours` is a colour scale, and its label."""
        figure, width = self.figure, self.figure.get_figwidth()
        inner = [ax for place, ax in enumerate(self.axes) if place % self.columns]
        # A label that runs up the side is wrapped to a rough guess at the height of the panels.
        least_height = 1.9 if y or colours else 0.9
        room = max(int(13 * self.rows * self._shape * width / self.columns), 36)
        y, name = label(y, room, 2), label(colours[1] if colours else "", room, 2)
        left = 0.14 + 0.18 * len(y.splitlines())
        left += max(map(tick_width, self.axes[:: self.columns]))
        between = 0.16 + max(map(tick_width, inner), default=0)
        right = 0.85 + 0.15 * len(name.splitlines()) if colours else 0.2
        panel_width = (width - left - right - between * (self.columns - 1)) / self.columns
        panel_height = max(panel_width * self._shape, least_height / self.rows, 0.9)

        titles = _LINE * self._write_titles(panel_width) + 0.08
        constants = "For " + ", ".join(self.constants) + "." if self.constants else ""
        footer = label(" ".join(filter(None, [constants, self.note, note])), int(width * 15), 4)
        footer_height = _LINE * len(footer.splitlines()) + 0.06
        x = label(x, int(width * 13))
        ticks = [tick_height(ax) for ax in self.axes]
        bottom = footer_height + 0.16 * len(x.splitlines()) + 0.06 + max(ticks)
        below = titles + 0.06 + max(ticks[: -self.columns], default=0)
        top = titles + add_legend(figure, handles)
        middle = panel_height * self.rows + below * (self.rows - 1)
        height = top + middle + bottom

        figure.set_figheight(height)
        figure.subplots_adjust(
            left / width,
            bottom / height,
            1 - right / width,
            1 - top / height,
            between / panel_width,
            below / panel_height,
        )
        centre = (left + width - right) / 2 / width
        figure.supxlabel(x, x=centre, y=footer_height / height, fontsize=NORMAL)
        if y:
            up = (bottom + middle / 2) / height
            figure.supylabel(y, x=0.06 / width, y=up, fontsize=NORMAL, ma="center")
        if footer:
            figure.text(centre, 0.04 / height, footer, ha="center", va="bottom", color=GREY, size=7)
        if colours:
            length = min(middle, 3.0)
            place = (1 - (right - 0.15) / width, (bottom + (middle - length) / 2) / height)
            _add_colour_bar(figure, (*place, 0.13 / width, length / height), colours[0], name)
        return figure


def _title_layouts(titles: list[list[str]]) -> Iterator[list[list[str]]]:
    """Ways to break the panels' titles into lines, from a single line to one for each phrase."""
    yield [[", ".join(parts)] for parts in titles]
    brief = [[part.removesuffix(" errors") for part in parts] for parts in titles]
    yield [[", ".join(parts[:-1]), *parts[-1:]] if parts[1:] else parts for parts in brief]
    yield [[*parts[:1], ", ".join(parts[1:])] if parts[1:] else parts for parts in brief]
    yield brief


def _add_colour_bar(
    figure: Figure, place: tuple[float, ...], scale: ScalarMappable, name: str
) -> Colorbar:
    left, bottom, width, height = place
    bar = figure.colorbar(scale, cax=figure.add_axes((left, bottom, width, height)))
    bar.set_label(name, fontsize=NORMAL)
    bar.ax.tick_params(labelsize=SMALL)
    bar.outline.set_visible(False)
    if bar.ax.get_yscale() == "log":
        plain_log_ticks(bar.ax.yaxis, *bar.ax.get_ylim())
    return bar


def _plain(ax: Axes, ticks: int) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=SMALL)
    for axis in (ax.xaxis, ax.yaxis):
        # The label's position is fixed, or Matplotlib would measure every tick just to place an
        # empty label.
        axis.set_label_coords(0, 0)
    ax.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_locator(MaxNLocator(ticks + 1, steps=[1, 2, 2.5, 5, 10]))
    return ax


def _tick_lines(axis: Axis) -> list[list[str]]:
    shown = axis.get_tick_params()
    if not shown.get(
        "labelleft" if axis is axis.axes.yaxis else "labelbottom", shown.get("labelleft", True)
    ):
        return [[]]
    texts = axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
    return [text.split("\n") for text in texts] or [[]]


def tick_width(ax: Axes) -> float:
    """The width in inches of the tick labels to the left of a panel."""
    longest = max((len(line) for lines in _tick_lines(ax.yaxis) for line in lines), default=0)
    return 0.1 + _CHARACTER * longest if longest else 0.0


def tick_height(ax: Axes) -> float:
    return 0.08 + _LINE * max(map(len, _tick_lines(ax.xaxis)))


def add_legend(figure: Figure, handles: Sequence[Artist]) -> float:
    """Add a legend at the top, in as many columns as will fit, and return its height in inches."""
    if not handles:
        return 0.05
    texts = [label(handle.get_label(), 34, 2) for handle in handles]
    characters = [max(map(len, text.split("\n"))) for text in texts]
    inches = [0.5 + 0.064 * count for count in sorted(characters, reverse=True)]
    columns = max(int(np.sum(np.cumsum(inches) < figure.get_figwidth())), 1)
    rows = math.ceil(len(texts) / columns)
    figure.legend(
        handles,
        texts,
        loc="upper center",
        ncols=math.ceil(len(texts) / rows),
        frameon=False,
        fontsize=SMALL,
        columnspacing=1.2,
    )
    return 0.14 + 0.18 * rows + 0.12 * min(sum("\n" in text for text in texts), rows)


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Label a logarithmic axis with plain numbers, and with enough of them however short it is."""
    locator: Locator
    if high > 5 * low:
        subs = (1.0,) if high > 300 * low else (1.0, 3.0) if high > 30 * low else (1.0, 2.0, 5.0)
        locator = LogLocator(subs=subs, numticks=6 if len(subs) == 1 else 9)
    else:
        locator = MaxNLocator(4, steps=[1, 2, 5, 10])
    # Ticks beyond the ends are not seen, but would take time to make and room in the margin.
    ticks = [tick for tick in locator.tick_values(low, high) if low / 1.2 <= tick <= 1.2 * high]
    axis.set_major_locator(FixedLocator(ticks))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    # There are no minor ticks, since each takes as long to draw as a curve.
    axis.set_minor_locator(NullLocator())


def finite(values: Sequence[Any]) -> Floats:
    joined = np.concatenate([np.empty(0), *map(np.ravel, values)])
    return joined[np.isfinite(joined)]


def log_if_positive(ax: Axes, values: Sequence[Any]) -> None:
    heights = finite(values)
    if len(heights) and heights.min() > 0:
        ax.set_yscale("log")
        ax.set_ylim(heights.min() / 1.12, heights.max() * 1.12)
        plain_log_ticks(ax.yaxis, *ax.get_ylim())


def axis_label(dimension: Dimension) -> str:
    return "sample size n" if dimension.name == "n" else dimension.title


def level_ticks(axis: Axis, dimension: Dimension, levels: list[int], most: int, width: int) -> None:
    """Set the ticks for levels that are drawn at 0, 1, 2 and so on."""
    shown = spaced(range(len(levels)), most)
    texts = (dimension.texts[levels[position]] for position in shown)
    signed = (text.replace("-", "−", 1) if text.startswith("-") else text for text in texts)
    axis.set_ticks(shown, [label(text, width, 3) for text in signed])
