"""The map of the best estimator in each cell."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mcsim._checks import InputError
from mcsim.report.plots.data import as_view, models_with, subject
from mcsim.report.plots.figures import SMALL, facets, finish, label, spaced, style
from mcsim.report.view import View
from mcsim.study.measures.ranking import Contest
from mcsim.study.measures.registry import MEASURES
from mcsim.study.storage.stored import StoredResults


def winners(
    results: StoredResults | View,
    measure: str = "mae",
    parameter: str | None = None,
    *,
    narrow: bool = False,
) -> Figure:
    """A map of the best estimator over the grid. Those that tie share a cell in stripes.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    measure : str, default "mae"
        One that ranks estimators, such as "rmse".
    parameter : str, optional
        Such as "ma1". By default the study's first.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.winners(mcsim.run(study))
    """
    view = as_view(results)
    measure, parameter, _ = subject(view, measure, parameter)
    if not MEASURES[measure].ranked:
        raise InputError(f"{measure} does not rank estimators")
    errors = spaced(view.levels["errors"], 8)
    models = models_with(view, parameter)
    sizes = sorted(view.levels["n"])
    height = min(0.8 + 0.32 * len(models), 4.0)
    figure, axes = facets(len(errors), narrow=narrow, height=height, sharey=True)
    figure.set_layout_engine("constrained", wspace=0.06)
    colours = {name: to_rgb(style(view, name)["color"]) for name in view.levels["estimator"]}
    stripes = 60 if len(sizes) <= 40 else 6
    for ax, distribution in zip(axes, errors, strict=True):
        image = np.ones((len(models), len(sizes), stripes, 3))
        for (row, model), (column, n) in itertools.product(enumerate(models), enumerate(sizes)):
            leaders = view.verdict(Contest(distribution, n, model, parameter), measure).leaders
            if leaders:
                shades = [colour for name, colour in colours.items() if name in leaders]
                image[row, column] = _striped(shades, stripes)
        _draw_map(ax, image, models, sizes, narrow=narrow)
        ax.set_title(label(distribution, 18 if narrow else 26, 2), fontsize=SMALL)
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    caption = f"sample size n; lowest {MEASURES[measure].title} of {parameter}"
    return finish(figure, caption, "", handles)


def _striped(colours: list[tuple[float, float, float]], stripes: int) -> Any:
    """An equal run of the stripes for each colour."""
    owners = np.arange(stripes) * len(colours) // stripes
    return np.array(colours)[owners]


def _draw_map(ax: Axes, image: Any, models: list[str], sizes: list[int], *, narrow: bool) -> None:
    pixels = image.reshape(len(models), -1, 3)
    extent = (-0.5, len(sizes) - 0.5, len(models) - 0.5, -0.5)
    ax.imshow(pixels, aspect="auto", interpolation="nearest", extent=extent)
    label_width = 14 if narrow else 26
    for axis, levels, most in ((ax.xaxis, sizes, 4), (ax.yaxis, models, 10)):
        shown = spaced(range(len(levels)), most)
        axis.set_ticks(shown, [label(levels[i], label_width, 2) for i in shown])
        if len(levels) <= 30:
            axis.set_ticks(np.arange(len(levels) - 1) + 0.5, minor=True)
    ax.grid(which="minor", color="white", linewidth=2.5)
    ax.tick_params(which="both", length=0)
    ax.spines[:].set_visible(False)
