"""What the plots share: colours, facets and labels."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from mcsim._text import printable
from mcsim.report.plots.data import models_with
from mcsim.report.view import View

_Item = TypeVar("_Item")

# Okabe and Ito's palette, then Paul Tol's muted one. Both are safe for colour-blind readers.
COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000"),
    *("#882255", "#999933", "#332288", "#44AA99", "#DDCC77", "#AA4499", "#117733"),
)
_MARKERS, _DASHES = "os^DvPX<>", ("-", "-", (0, (4, 2)), "-", (0, (1, 1.5)))
GREY = "#666666"
SMALL, NORMAL = 8, 9
# The line of a truth or a bound.
REFERENCE: dict[str, Any] = {"color": GREY, "linestyle": ":", "linewidth": 1.2}


def label(text: object, width: int = 60, lines: int = 3) -> str:
    """A user's label, wrapped, and not read as mathematics."""
    wrapped = textwrap.fill(printable(str(text)), width, max_lines=lines, placeholder="…")
    return wrapped.replace("$", r"\$")


def style(view: View, estimator: str, **changes: Any) -> dict[str, Any]:
    """An estimator looks the same in every plot. Dashes show lines that lie on one another."""
    return nth_style(view.levels["estimator"].index(estimator), **changes)


def nth_style(index: int, **changes: Any) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markersize": 3.5,
        "linewidth": 1.3,
    } | changes


def line_style(view: View, estimator: str) -> dict[str, Any]:
    """For steps, which take no markers."""
    look = style(view, estimator)
    return {"color": look["color"], "linestyle": look["linestyle"]}


def spaced(items: Sequence[_Item], most: int) -> list[_Item]:
    """At most so many, evenly spread, with the first and the last."""
    if not items:
        return []
    positions = np.linspace(0, len(items) - 1, most).round().astype(int)
    return [items[position] for position in np.unique(positions)]


def facets(
    count: int, *, narrow: bool, across: int = 4, height: float = 2.0, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    columns = max(min(count, 2 if narrow else across), 1)
    rows = max(math.ceil(count / columns), 1)
    if count <= 2 and not narrow:
        height *= 1.5
    figure = Figure(figsize=(4.0 if narrow else 9.0, height * rows + 0.9), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in axes[max(count, 1) :]:
        spare.remove()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=SMALL)
    return figure, axes[: max(count, 1)]


def title(ax: Axes, *parts: object) -> None:
    grid, inches = ax.get_gridspec(), ax.figure.bbox.width / ax.figure.dpi
    width = int((inches - 0.5) / (grid.ncols if grid else 1) * 13.5)
    ax.set_title("\n".join(label(part, width, 2) for part in parts), fontsize=SMALL, y=1)


def model_facets(
    view: View, parameter: str, *, narrow: bool, height: float
) -> tuple[Figure, list[tuple[Axes, tuple[str, str]]]]:
    """A titled panel for each distribution and model, or for 16 spread over a larger grid."""
    errors = spaced(view.levels["errors"], 4)
    models = spaced(models_with(view, parameter), 16 // len(errors))
    pairs = list(itertools.product(errors, models))
    across = 3 if len(pairs) in (3, 5, 6, 9) else 4
    if len(models) == 5 and len(errors) > 1:  # a row for each distribution
        across = 5
    figure, axes = facets(len(pairs), narrow=narrow, across=across, height=height)
    panels = list(zip(axes, pairs, strict=True))
    for ax, (distribution, model) in panels:
        title(ax, model, distribution)
    return figure, panels


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Numbers, not powers of ten, and enough of them however short the range."""
    if high > 300 * low:
        axis.set_major_locator(LogLocator(subs=(1.0,)))
    elif high > 30 * low:
        axis.set_major_locator(LogLocator(subs=(1.0, 3.0)))
    elif high > 5 * low:
        axis.set_major_locator(LogLocator(subs=(1.0, 2.0, 5.0)))
    else:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())  # each tick costs as much to lay out as a curve


def log_if_positive(ax: Axes, values: list[Any]) -> None:
    finite = np.concatenate(values)
    finite = finite[np.isfinite(finite)]
    if len(finite) and finite.min() > 0:
        ax.set_yscale("log")
        ax.set_ylim(finite.min() / 1.12, finite.max() * 1.12)
        plain_log_ticks(ax.yaxis, finite.min(), finite.max())


def _legend(figure: Figure, handles: Sequence[Artist]) -> None:
    """Above the panels, in as many columns as are sure to fit. The figure grows to hold it."""
    texts = [label(handle.get_label(), 24, 2) for handle in handles]
    characters = [max(map(len, text.split("\n"))) for text in texts]
    inches = [0.6 + 0.066 * count for count in sorted(characters, reverse=True)]
    columns = max(int(np.sum(np.cumsum(inches) < figure.get_figwidth())), 1)
    rows = math.ceil(len(texts) / columns)
    figure.set_figheight(figure.get_figheight() + 0.2 * (rows - 1))
    figure.legend(
        handles,
        texts,
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=SMALL,
        columnspacing=1.2,
    )


def finish(figure: Figure, x: str, y: str, handles: Sequence[Artist] = ()) -> Figure:
    narrow = figure.get_figwidth() < 5
    figure.supxlabel(label(x, 58 if narrow else 130), fontsize=NORMAL)
    if y:
        figure.supylabel(label(y, int(13 * figure.get_figheight())), fontsize=NORMAL)
    if handles:
        _legend(figure, handles)
    return figure


def key(view: View, **changes: Any) -> list[Artist]:
    names = view.levels["estimator"]
    return [Line2D([], [], label=name, **style(view, name, **changes)) for name in names]


def key_of(lines: Sequence[str], dotted: str = "", **changes: Any) -> list[Artist]:
    """For lines in their `nth_style`, and perhaps a dotted one to compare them with."""
    handles: list[Artist] = [
        Line2D([], [], label=name, **nth_style(i, **changes))
        for i, name in enumerate(lines)
        if name
    ]
    return handles + ([Line2D([], [], color=GREY, linestyle=":", label=dotted)] if dotted else [])
