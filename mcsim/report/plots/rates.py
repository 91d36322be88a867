"""Power curves: a rate along whatever the study sweeps."""

from __future__ import annotations

import collections
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mcsim._checks import InputError, choose
from mcsim.report.plots import figures
from mcsim.report.plots.data import as_view, differences, told_apart
from mcsim.report.plots.figures import GREY, facets, finish, spaced
from mcsim.report.statistics import group_named
from mcsim.report.view import View
from mcsim.study.measures.ranking import Row
from mcsim.study.storage.stored import StoredResults

_MOST_PANELS, _MOST_LINES = 12, 8


def _settings(view: View) -> dict[tuple[str, str], dict[str, Any]]:
    """What stands behind each label, by factor."""
    design = view.design
    # A smaller ARMA model belongs on a curve, at zero.
    zeros = {
        name: 0.0 for entry in design.models if not entry.description for name in entry.order.names
    }
    settings = {
        ("model", entry.label): entry.settings if entry.description else zeros | entry.settings
        for entry in design.models
    }
    settings |= {("errors", e.label): {"name": e.name} | e.options for e in design.errors}
    return settings | {("statistic", entry.label): entry.options for entry in design.statistics}


def swept(view: View, rows: list[Row]) -> dict[str, tuple[str, int]]:
    """The numbers that vary over the rows, and n: the factor of each, and its count of values."""
    settings, values = _settings(view), {("n", "n"): {row["n"] for row in rows}}
    for factor in ("model", "errors", "statistic"):
        for label in dict.fromkeys(row[factor] for row in rows):
            for name, value in settings[factor, label].items():
                if isinstance(value, int | float):
                    values.setdefault((factor, name), set()).add(value)
    return {
        name: (factor, len(each))
        for (factor, name), each in reversed(values.items())
        if len(each) > 1 or factor == "n"
    }


def _points(
    view: View, rows: list[Row], along: str | None
) -> tuple[str, list[tuple[float, Row, Row]]]:
    """The axis; and each row's place on it, with labels that leave the axis out."""
    axes, settings = swept(view, rows), _settings(view)
    name = (
        choose(along, axes, "swept parameter")
        if along
        else max(axes, key=lambda name: axes[name][1])
    )
    if (factor := axes[name][0]) == "n":
        return name, [(row["n"], row | {"n": None}, row) for row in rows]
    labels = dict.fromkeys(row[factor] for row in rows)
    having = {
        label: dict(settings[factor, label])
        for label in labels
        if settings[factor, label].get(name) is not None
    }
    places = {label: each.pop(name) for label, each in having.items()}
    # A lone point makes no curve.
    counts = collections.Counter(map(repr, having.values()))
    rest = differences(
        {label: each for label, each in having.items() if counts[repr(each)] > 1} or having
    )
    return name, [
        (places[row[factor]], row | {factor: rest[row[factor]]}, row)
        for row in rows
        if row[factor] in rest
    ]


def power(
    results: StoredResults | View,
    statistic: str | None = None,
    output: str | None = None,
    *,
    along: str | None = None,
    narrow: bool = False,
) -> Figure:
    """The mean of an output, such as a test's rejection rate, along a swept parameter.

    Parameters
    ----------
    results : Results
        From `mcsim.run` or `mcsim.load`.
    statistic : str, optional
        A label, or the name that several share. By default the study's first.
    output : str, optional
        By default "reject05" for a test, and "correct" for an order.
    along : str, optional
        Such as "ar1", "n" or "lags". By default, whichever takes the most values.
    narrow : bool, default False
        Draw for a single column of a journal, or a phone.

    Examples
    --------
    >>> import mcsim
    >>> models = {"ar": [[0.8, 0.9, 1.0]], "start": "zero"}
    >>> study = mcsim.Study(n=50, models=models, estimators=[], statistics="dickey-fuller")
    >>> figure = mcsim.plots.power(mcsim.run(study))
    """
    view = as_view(results)
    group = group_named(view, statistic, output)
    output = choose(output or group.main_output, group.outputs, f"output of {group.name}")
    if not (rows := [row for row in group.of(output) if row["mean"] is not None]):
        raise InputError(f"{group.name} has no {output} to plot")
    axis, points = _points(view, rows, along)
    meaning = group.meaning(output)
    scale = 100 if meaning and meaning.is_rate else 1
    places = [place for _, place, _ in points]
    by_line = (
        ["n"]
        if axis != "n" and len({place["n"] for place in places}) > 1
        else ["statistic", "estimator"]
    )
    lines = told_apart(places, by_line)
    panels = told_apart(
        places, [key for key in ("model", "errors", "statistic", "estimator") if key not in by_line]
    )
    shown_lines = spaced(list(dict.fromkeys(lines)), _MOST_LINES)
    shown_panels = spaced(list(dict.fromkeys(panels)), _MOST_PANELS)
    figure, axes = facets(
        len(shown_panels),
        narrow=narrow,
        across=4 if len(shown_panels) % 4 == 0 else 3,
        height=2.2,
        sharey=scale > 1,
    )
    for ax, panel in zip(axes, shown_panels, strict=True):
        figures.title(ax, *panel.split("; "))
        for index, line in enumerate(shown_lines):
            chosen = (
                point
                for point, *key in zip(points, panels, lines, strict=True)
                if key == [panel, line]
            )
            curve = np.array(
                [(x, scale * row["mean"], scale * (row["mean_se"] or 0)) for x, _, row in chosen]
            ).reshape(-1, 3)
            x, mean, se = curve[np.argsort(curve[:, 0], kind="stable")].T
            look = figures.nth_style(index)
            ax.plot(x, mean, **look)
            ax.fill_between(
                x, mean - 1.96 * se, mean + 1.96 * se, color=look["color"], alpha=0.2, linewidth=0
            )
        if meaning and meaning.nominal:
            ax.axhline(scale * meaning.nominal, color=GREY, linestyle=":", linewidth=1.2)
    handles = figures.key_of(shown_lines, "nominal" if meaning and meaning.nominal else "")
    quantity = (
        meaning.title + (" (%)" if meaning.is_rate else "") if meaning else f'mean of "{output}"'
    )
    return finish(figure, f"{axis}, for {group.name}", quantity, handles)
