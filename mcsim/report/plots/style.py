"""How a plot looks: its colours, lines, type and ticks. The user's `rcParams` come first.

Nothing here changes `rcParams`, even for a moment, since other threads may be drawing.
"""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator

from mcsim._text import printable
from mcsim.report.dimensions import spaced
from mcsim.report.labels import escaped, symbols
from mcsim.report.tables.latex import _escape
from mcsim.study.measures.ranking import Floats

# Okabe and Ito's palette, then Paul Tol's muted one. Both are safe for colour-blind readers.
COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000"),
    *("#882255", "#999933", "#332288", "#44AA99", "#DDCC77", "#AA4499", "#117733"),
)
# Markers, dashes and hatching tell the estimators apart where there is no colour.
_MARKERS = "os^DvPX<>"
_DASHES = (
    *("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (2, 1)), (0, (9, 2))),
    *((0, (4, 1, 1, 1, 1, 1)), (0, (2.5, 3)), (0, (8, 1.2, 3, 1.2))),
)
_HATCHES = ("", "////", "...", "\\\\\\\\", "xxx", "---", "|||", "+++", "oo")
GREY = "#666666"
# The style of a reference line, such as the true value or an asymptotic bound.
REFERENCE: dict[str, Any] = {"color": GREY, "linestyle": ":", "linewidth": 1.2, "marker": ""}
SHADING: dict[str, Any] = {"color": GREY, "alpha": 0.12, "linewidth": 0, "zorder": 0}

_GREEK = {"φ": r"\phi", "θ": r"\theta", "Φ": r"\Phi", "Θ": r"\Theta", "σ": r"\sigma"}
_SYMBOL = re.compile("([φθΦΘ][₀-₉]+|σ²|−)")
# While a text is wrapped, a private-use character and some padding stand for each piece of markup.
_FIRST_STAND_IN, _STAND_IN = 0xF0000, re.compile("([\U000f0000-\U000f00ff])\x01*")


def is_changed(*keys: Any) -> bool:
    """Whether the user has changed any of these `rcParams` from Matplotlib's default."""
    return any(matplotlib.rcParams[key] != matplotlib.rcParamsDefault[key] for key in keys)


def setting(key: Any, default: Any) -> Any:
    """The user's value of one of the `rcParams`, or our default if they have not changed it."""
    return matplotlib.rcParams[key] if is_changed(key) else default


def font_size(key: Any, default: float | None) -> float:
    """The size in points of one kind of text. With no `default`, it is always Matplotlib's."""
    if default and not is_changed(key, "font.size"):
        return default
    return FontProperties(size=matplotlib.rcParams[key]).get_size_in_points()


def line_style(index: int, **changes: Any) -> dict[str, Any]:
    """The style of an estimator's line, which is the same in every plot."""
    cycle = list(setting("axes.prop_cycle", [{}]))
    ours = {
        "color": COLOURS[index % len(COLOURS)],
        "marker": setting("lines.marker", _MARKERS[index % len(_MARKERS)]),
        "linestyle": setting("lines.linestyle", _DASHES[index % len(_DASHES)]),
        "markersize": setting("lines.markersize", 3.5),
        "linewidth": setting("lines.linewidth", 1.3),
    }
    return ours | cycle[index % len(cycle)] | changes


def restyled(look: dict[str, Any], **changes: Any) -> dict[str, Any]:
    return look | changes


def colour(index: int) -> Any:
    return line_style(index)["color"]


def hatch(index: int) -> str:
    return _HATCHES[index % len(_HATCHES)]


def tidy(ax: Axes, small: float) -> None:
    """Give our default look to new axes. `small` is the size in points of the tick labels."""
    if not is_changed("axes.spines.top", "axes.spines.right", "xtick.top", "ytick.right"):
        ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params("x", labelsize=font_size("xtick.labelsize", small))
    ax.tick_params("y", labelsize=font_size("ytick.labelsize", small))


def _symbol(symbol: str) -> str:
    """Write θ₁ or the like as mathematics, if the font or LaTeX could not set it as it is."""
    rc = matplotlib.rcParams
    if symbol == "−" and not rc["axes.unicode_minus"]:
        return "-"
    font = get_font(findfont(FontProperties()))
    if not rc["text.usetex"] and all(font.get_char_index(ord(each)) for each in symbol):
        return symbol
    if symbol == "−":
        return "$-$"
    digits = unicodedata.normalize("NFKC", symbol[1:])
    return f"${_GREEK[symbol[0]]}{'^' if symbol == 'σ²' else '_'}{{{digits}}}$"


def _plain(text: str) -> str:
    """Escape a text, so that neither Matplotlib nor LaTeX reads any of it as markup."""
    rc, parts = matplotlib.rcParams, _SYMBOL.split(text)
    if rc["text.usetex"]:
        parts[::2] = (r"\ldots{}".join(map(_escape, part.split("…"))) for part in parts[::2])
    elif rc["text.parse_math"]:
        parts[::2] = (part.replace("$", r"\$") for part in parts[::2])
    parts[1::2] = map(_symbol, parts[1::2])
    return "".join(parts)


def line_label(name: str, width: int = 1000) -> str:
    """A name as the label of a line. A space goes before a leading underscore, which would
    otherwise keep the line out of every legend."""
    return re.sub("^_", " _", label(name, width, 2, in_symbols=False))


def _printed_length(markup: str) -> int:
    """Roughly how many characters some markup takes when it is set."""
    return max(len(re.sub(r"[${}_^]", "", re.sub(r"\\[A-Za-z]+", "x", markup))), 1)


def length(text: str) -> int:
    return len(escaped(text, symbols, lambda markup: "x" * _printed_length(markup)))


def label(text: str, width: int = 60, lines: int = 3, *, in_symbols: bool = True) -> str:
    """Prepare a text: use symbols such as θ₁, wrap it, and escape all but the user's markup."""
    markups: dict[str, str] = {}

    def stand_in(markup: str) -> str:
        markups[character := chr(_FIRST_STAND_IN + len(markups))] = markup
        return character.ljust(_printed_length(markup), "\x01")

    def written(line: str) -> str:
        line = line if len(line) <= 2 * width else line[: 2 * width] + "…"
        parts = _STAND_IN.split(line.replace("\N{NBSP}", " "))
        return "".join(markups[part] if part in markups else _plain(part) for part in parts)

    text = escaped(text, lambda part: (symbols if in_symbols else str)(printable(part)), stand_in)
    unbroken = text.replace(" = ", "\N{NBSP}=\N{NBSP}")
    wrapped = textwrap.wrap(unbroken, max(width, 8), break_long_words=False, break_on_hyphens=False)
    if len(wrapped) > lines:
        wrapped[lines - 1 :] = [wrapped[lines - 1] + "…"]
    return "\n".join(map(written, wrapped))


class _RoundLogLocator(LogLocator):
    """Round numbers on a logarithmic axis, and enough of them however short it is."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        ratio = high / low
        subs = (1.0,) if ratio > 300 else (1.0, 3.0) if ratio > 30 else (1.0, 2.0, 5.0)
        ticks = (
            LogLocator(subs=subs, numticks=6 if len(subs) == 1 else 9).tick_values(low, high)
            if ratio > 5
            else MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
        )
        # Ticks beyond the ends are not seen, but would take time to make.
        return [tick for tick in ticks if low / 1.001 <= tick <= 1.001 * high]


def use_log_scale(axis: Axis) -> None:
    """Make an axis logarithmic, and label it with plain numbers."""
    axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
    axis.set_major_locator(_RoundLogLocator())
    axis.set_major_formatter(lambda x, _: f"{x:,.0f}" if 1000 <= x < 1e7 else f"{x:g}")
    # There are no minor ticks, since each takes as long to draw as a curve.
    axis.set_minor_locator(NullLocator())


def is_geometric(levels: Floats) -> bool:
    """Whether increasing levels are spaced more like 1, 3, 10 and 30 than like 1, 2, 3 and 4."""
    gaps = np.diff(levels)
    return 0 < 8 * levels[0] <= levels[-1] and gaps[-1] > 3 * gaps[0]


def tick_at(axis: Axis, places: Floats, gap: float) -> None:
    """Put ticks at some of these places, at least `gap` apart as a share of their range."""
    along, kept = axis.get_transform().transform(places), [0]
    for each in spaced(range(len(places)), 7 if len(places) <= 7 else 5):
        kept += [each] if along[each] - along[kept[-1]] >= min(gap, 1) * np.ptp(along) else []
    axis.set_major_locator(FixedLocator(places[kept].tolist()))


def finite(values: Sequence[Any]) -> Floats:
    joined = np.concatenate([np.empty(0), *map(np.ravel, values)])
    return joined[np.isfinite(joined)]


def include(ax: Axes, x: Any = (), y: Any = ()) -> None:
    """Widen a panel to take in these values. Unlike fixed limits, this suits any later scale."""
    for values, is_x in ((finite([x]), True), (finite([y]), False)):
        ax.update_datalim(np.column_stack([values, values]), updatex=is_x, updatey=not is_x)
    ax.autoscale_view()
