"""The options that the plots have in common, and the text that documents them."""

import inspect
import math
import numbers
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes

from mcsim._checks import InputError
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData
from mcsim.report.dimensions import Dimension
from mcsim.report.subset import Subset
from mcsim.study.results.stored import StoredResults

Plottable = StoredResults | ReportData
Names = Mapping[str, str] | None
OnAxes = Axes | Iterable[Any] | None
Inches = tuple[float, float] | None
_Plot = TypeVar("_Plot", bound=Callable[..., Any])

_COMMON = """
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
    The levels to keep, such as ``{"n": 50, "estimator": ["ml", "nls"]}``. Estimators are drawn
    in the order given.
labels : dict, optional
    Names to display for estimators, distributions, models and factors, such as
    ``{"ml": "MLE", "ma1": r"$\\theta$"}``. They are Matplotlib text, and may hold mathematics.
ax : Axes or sequence of Axes, optional
    Where to draw: one Axes for each panel. By default a new figure is made.
size : (float, float), optional
    The width and height of a new figure, in inches.
narrow : bool, default False
    Make a new figure 4 inches wide, and as high as its panels need.
"""


def _entries(text: str) -> dict[str, str]:
    """The entries of a docstring's list of parameters, by the name of each parameter."""
    entries = re.findall(r"(?m)^\w.*\n(?: .*\n)*", text)
    return {name: entry for entry in entries for name in entry.split(" : ")[0].split(", ")}


def documented(plot: _Plot) -> _Plot:
    """Complete a plot's docstring with what it returns, and the common options that it takes."""
    if plot.__doc__:
        text, heading = inspect.cleandoc(plot.__doc__), "Parameters\n----------\n"
        summary, own, rest = re.split(
            rf"(?s)(?:{heading}(.*?\n)\n)?(?=See Also\n|Examples\n)", text, maxsplit=1
        )
        known = _entries(_COMMON) | _entries(own or "")
        listed = "".join(dict.fromkeys(known[name] for name in inspect.signature(plot).parameters))
        returns = "Returns\n-------\nmatplotlib.figure.Figure\n    The figure that was drawn on.\n"
        plot.__doc__ = f"{summary}{heading}{listed}\n{returns}\n{rest}"
    return plot


def checked_axes(ax: OnAxes, size: Inches) -> list[Axes] | None:
    """Check a plot's `ax` and `size`, and return the axes as a list, or None if none are given."""
    if size is not None:
        sides = list(size) if isinstance(size, Sequence | np.ndarray) else []
        are_lengths = all(isinstance(x, numbers.Real) and 0 < x < math.inf for x in sides)
        if len(sides) != 2 or not are_lengths:
            raise InputError(f"size is a width and a height in inches, as (3.3, 2.6); not {size!r}")
    if ax is None:
        return None
    if size is not None:
        raise InputError("size is for a new figure, so give either ax or size, and not both")
    given = ax.values() if isinstance(ax, Mapping) else ax
    axes = list(np.array(list(given) if isinstance(given, Iterable) else given, object).flat)
    if not all(isinstance(each, Axes) for each in axes):
        shown = textwrap.shorten(repr(ax), 80)
        raise InputError(f"ax takes a Matplotlib Axes, or one for each panel; not {shown}")
    if len(set(axes)) < len(axes) or len({each.figure.canvas for each in axes}) > 1:
        raise InputError("the Axes in ax must all be different, and all be in one figure")
    return axes


class Drawing:
    """One call of a plot: the results, and how the user wants them named, ordered and placed."""

    def __init__(
        self,
        results: Plottable,
        where: Where,
        labels: Names,
        ax: OnAxes,
        size: Inches,
        narrow: bool,
    ) -> None:
        self.is_for_report = isinstance(results, ReportData)
        self.data = results if isinstance(results, ReportData) else ReportData(results)
        self.where, self.names = where, self.data.display_names(labels, is_markup=True)
        self.axes, self.size, self.narrow = checked_axes(ax, size), size, narrow

    def levels(self, subset: Subset, dimension: Dimension) -> list[int]:
        """The levels of a dimension that occur, with estimators in the order that `where` has."""
        if dimension.name != "estimator" or not self.where:
            return subset.levels(dimension)
        every = self.data.subset(np.zeros(self.data.arrays.shape, bool))
        conditions = {k: v for k, v in self.where.items() if k.strip().lower() == "estimator"}
        asked = [code for _, codes in every.meant_by(conditions) for code in codes]
        codes = subset.codes(dimension)
        first = [code for each in asked for code in codes[subset.at[2] == each][:1].tolist()]
        return list(dict.fromkeys(first + subset.levels(dimension)))

    def split(
        self, subset: Subset, dimensions: Sequence[Dimension]
    ) -> dict[tuple[int, ...], Subset]:
        """As `Subset.split`, with the estimators in the order asked for."""
        orders = [self.levels(subset, each) for each in dimensions]
        parts = subset.split(dimensions).items()
        return dict(sorted(parts, key=lambda part: [*map(list.index, orders, part[0])]))

    def captions(self, dimensions: Sequence[Dimension], codes: Sequence[int]) -> list[str]:
        """Name some levels for a title or a legend, as in "n = 50" or "normal errors"."""
        return [
            f"{each.title} = {each.texts[code]}" if each.key else each.phrase(code)
            for each, code in zip((d.renamed(self.names) for d in dimensions), codes, strict=True)
            if each.phrase(code)
        ]

    def axis_label(self, dimension: Dimension) -> str:
        title = dimension.renamed(self.names).title
        return "sample size n" if title == "n" else title
