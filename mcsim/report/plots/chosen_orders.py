"""Which orders a criterion chooses."""

from __future__ import annotations

import collections

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mcsim._checks import InputError
from mcsim.report.plots import figures
from mcsim.report.plots.data import as_view, output_values, told_apart
from mcsim.report.plots.figures import COLOURS, SMALL, facets, finish, label, spaced
from mcsim.report.statistics import Group, group_named
from mcsim.report.view import View
from mcsim.study.measures.ranking import Row
from mcsim.study.storage.stored import StoredResults

_MOST_PANELS, _MOST_BARS, _MOST_ORDERS, _MOST_VALUES = 8, 12, 9, 50_000
_OTHERS = "others"


def _shares(view: View, group: Group, row: Row) -> dict[str, float]:
    """In percent, by order."""
    names = [name for name in "pdq" if name in group.outputs]
    chosen = np.column_stack([output_values(view, row, name, _MOST_VALUES) for name in names])
    found, counts = np.unique(
        chosen[~np.isnan(chosen).any(axis=1)].astype(int), axis=0, return_counts=True
    )
    return {
        f"({','.join(map(str, order))})": 100 * count / counts.sum()
        for order, count in zip(found, counts, strict=True)
    }


def orders(
    results: StoredResults | View, statistic: str | None = None, *, narrow: bool = False
) -> Figure:
    """The share of replications in which each order is chosen.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    statistic : str, optional
        The label of an `order`. By default, all of them.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Examples
    --------
    >>> import mcsim
    >>> order = {"name": "order", "max_p": 1, "max_q": 1}
    >>> study = mcsim.Study(n=50, models={"ma": [0.5]}, statistics=order, reps=50)
    >>> figure = mcsim.plots.orders(mcsim.run(study))
    """
    view = as_view(results)
    group = group_named(view, statistic, "q")
    if "p" not in group.outputs or not (
        rows := [row for row in group.of("q") if row["mean"] is not None]
    ):
        raise InputError(f"{group.name} has chosen no orders")
    panels, bars = told_apart(rows, ["model", "errors"]), told_apart(rows, ["n", "statistic"])
    shown_panels = spaced(list(dict.fromkeys(panels)), _MOST_PANELS)
    shown_bars = spaced(list(dict.fromkeys(bars)), _MOST_BARS)
    shares = {
        (panel, bar): _shares(view, group, row)
        for row, panel, bar in zip(rows, panels, bars, strict=True)
        if panel in shown_panels and bar in shown_bars
    }
    totals = collections.Counter[str]()
    for each in shares.values():
        totals.update(each)
    named = sorted(order for order, _ in totals.most_common(_MOST_ORDERS))
    colours = dict(zip(named, [colour for colour in COLOURS if colour != "#000000"], strict=False))
    colours |= {_OTHERS: "#cccccc"} if len(totals) > len(named) else {}
    figure, axes = facets(
        len(shown_panels), narrow=narrow, height=0.9 + 0.22 * len(shown_bars), sharey=True
    )
    for ax, panel in zip(axes, shown_panels, strict=True):
        figures.title(ax, *panel.split("; "))
        left = np.zeros(len(shown_bars))
        for order, colour in colours.items():
            each_bar = [shares.get((panel, bar), {}) for bar in shown_bars]
            widths = [
                sum(v for key, v in each.items() if (key if key in named else _OTHERS) == order)
                for each in each_bar
            ]
            ax.barh(range(len(shown_bars)), widths, left=left, color=colour, height=0.8)
            left += widths
        ax.set_yticks(
            range(len(shown_bars)),
            [label(bar, 16 if narrow else 30, 2) for bar in shown_bars],
            fontsize=SMALL,
        )
        ax.set(xlim=(0, 100), ylim=(len(shown_bars) - 0.5, -0.5))
    handles = [Patch(color=colour, label=order) for order, colour in colours.items()]
    kind = "(p,d,q)" if "d" in group.outputs else "(p,q)"
    return finish(
        figure, f"share of replications (%) in which each order {kind} is chosen", "", handles
    )
