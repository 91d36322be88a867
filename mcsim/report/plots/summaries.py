"""Plots of a study's summary."""

import collections
import itertools
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mcsim._checks import InputError
from mcsim.report.plots import figures
from mcsim.report.plots.figures import GREY, SMALL, facets, finish, label, spaced, style
from mcsim.report.view import View, measure_named
from mcsim.study.measures.ranking import Contest
from mcsim.study.measures.registry import MEASURES
from mcsim.study.storage.stored import StoredResults

# An efficient estimator's large-sample value of each measure, in standard deviations.
_BOUNDS = {"mape": math.sqrt(2 / math.pi), "mae": math.sqrt(2 / math.pi), "rmse": 1.0, "sd": 1.0}


def as_view(results: StoredResults | View) -> View:
    return results if isinstance(results, View) else View(results)


def _subject(view: View, measure: str | None, parameter: str | None) -> tuple[str, str, str]:
    """The measure, the parameter, and an axis label for them."""
    parameter = view.parameter_named(parameter)
    measure = measure_named(measure) if measure else view.error_measure([parameter])
    kind = MEASURES[measure]
    return (
        measure,
        parameter,
        kind.title
        + (f" of {parameter}" if kind.by_parameter else "")
        + (" (%)" if kind.percent else ""),
    )


def _values(view: View, contests: list[Contest], estimator: str, column: str) -> Any:
    rows = (view.contests.get(contest, {}).get(estimator, {}) for contest in contests)
    scale = (
        100
        if column.removesuffix("_se") in MEASURES and MEASURES[column.removesuffix("_se")].percent
        else 1
    )
    return scale * np.array([row.get(column) for row in rows], dtype=float)


def models_with(view: View, parameter: str) -> list[str]:
    present = {contest.model for contest in view.contests if contest.parameter == parameter}
    return [model for model in view.levels["model"] if model in present]


def model_facets(
    view: View, parameter: str, *, narrow: bool, height: float
) -> tuple[Figure, list[tuple[Axes, tuple[str, str]]]]:
    """A titled panel for each distribution and model, or for 16 spread over a larger grid."""
    errors = spaced(view.levels["errors"], 4)
    pairs = list(itertools.product(errors, spaced(models_with(view, parameter), 16 // len(errors))))
    across = 3 if len(pairs) in (3, 5, 6, 9) else 4
    figure, axes = facets(len(pairs), narrow=narrow, across=across, height=height)
    panels = list(zip(axes, pairs, strict=True))
    for ax, (distribution, model) in panels:
        figures.title(ax, model, distribution)
    return figure, panels


def _log_if_positive(ax: Any, values: list[Any]) -> None:
    finite = np.concatenate(values)
    finite = finite[np.isfinite(finite)]
    if len(finite) and finite.min() > 0:
        ax.set_yscale("log")
        ax.set_ylim(finite.min() / 1.12, finite.max() * 1.12)
        figures.plain_log_ticks(ax.yaxis, finite.min(), finite.max())


def accuracy(
    results: StoredResults | View,
    measure: str | None = None,
    parameter: str | None = None,
    *,
    narrow: bool = False,
) -> Figure:
    """A measure against n on log axes, with 95% Monte Carlo bands and the asymptotic bound.

    There is a panel for each model and distribution, or for 16 spread over a larger grid.
    """
    view = as_view(results)
    measure, parameter, name = _subject(view, measure, parameter)
    sizes = sorted(view.levels["n"])
    figure, panels = model_facets(view, parameter, narrow=narrow, height=2.0)
    bounded = False
    for ax, (distribution, model) in panels:
        contests, drawn = [Contest(distribution, n, model, parameter) for n in sizes], []
        bound = np.full(len(sizes), np.nan)
        for estimator in view.levels["estimator"]:
            value, se = (
                _values(view, contests, estimator, column) for column in (measure, f"{measure}_se")
            )
            look = style(view, estimator, marker="") if len(sizes) > 12 else style(view, estimator)
            ax.plot(sizes, value, **look)
            ax.fill_between(
                sizes,
                value - 1.96 * se,
                value + 1.96 * se,
                color=look["color"],
                alpha=0.25,
                linewidth=1.5 * (len(sizes) == 1),
            )
            drawn += [value, value + 1.96 * se]
            if measure in _BOUNDS:
                sd, truth = (
                    _values(view, contests, estimator, column)
                    for column in ("asymptotic_sd", "truth")
                )
                scale = (
                    100 / np.where(truth != 0, np.abs(truth), np.nan) if measure == "mape" else 1
                )
                bound = np.fmin(bound, _BOUNDS[measure] * sd * scale)
        ax.plot(
            sizes,
            bound,
            color=GREY,
            linestyle=":",
            linewidth=1.2,
            marker=("_" if len(sizes) == 1 else ""),
        )
        bounded |= bool(np.isfinite(bound).any())
        ax.set_xscale("log")
        ticks = spaced(sizes, 4)
        ticks = [
            n
            for n, before in zip(ticks, [0, *ticks], strict=False)
            if n > before * (sizes[-1] / sizes[0]) ** 0.18
        ]
        ax.set_xticks(ticks, [f"{n:,}" for n in ticks])
        ax.set_xticks([], minor=True)
        _log_if_positive(ax, [*drawn, bound])
    extra = [Line2D([], [], color=GREY, linestyle=":", label="asymptotic bound")] if bounded else []
    return finish(figure, "sample size n", name, figures.key(view) + extra)


def winners(
    results: StoredResults | View,
    measure: str = "mae",
    parameter: str | None = None,
    *,
    narrow: bool = False,
) -> Figure:
    """A map of the best estimator over the grid. Those that tie share a cell in stripes."""
    view = as_view(results)
    measure, parameter, _ = _subject(view, measure, parameter)
    if not MEASURES[measure].ranked:
        raise InputError(f"{measure} does not rank estimators")
    errors = spaced(view.levels["errors"], 8)
    models = models_with(view, parameter)
    sizes = sorted(view.levels["n"])
    names, stripes = view.levels["estimator"], 60 if len(sizes) <= 40 else 6
    colours = {name: to_rgb(style(view, name)["color"]) for name in names}
    figure, axes = facets(
        len(errors), narrow=narrow, height=min(0.8 + 0.32 * len(models), 4.0), sharey=True
    )
    figure.set_layout_engine("constrained", wspace=0.06)
    for ax, distribution in zip(axes, errors, strict=True):
        image = np.ones((len(models), len(sizes), stripes, 3))
        for (i, model), (j, n) in itertools.product(enumerate(models), enumerate(sizes)):
            leaders = sorted(
                view.leaders(Contest(distribution, n, model, parameter), measure), key=names.index
            )
            if leaders:
                image[i, j] = np.array([colours[name] for name in leaders])[
                    np.arange(stripes) * len(leaders) // stripes
                ]
        ax.imshow(
            image.reshape(len(models), -1, 3),
            aspect="auto",
            interpolation="nearest",
            extent=(-0.5, len(sizes) - 0.5, len(models) - 0.5, -0.5),
        )
        for axis, levels, most in ((ax.xaxis, sizes, 4), (ax.yaxis, models, 10)):
            shown = spaced(range(len(levels)), most)
            axis.set_ticks(shown, [label(levels[i], 14 if narrow else 26, 2) for i in shown])
            if len(levels) <= 30:
                axis.set_ticks(np.arange(len(levels) - 1) + 0.5, minor=True)
        ax.grid(which="minor", color="white", linewidth=2.5)
        ax.tick_params(which="both", length=0)
        ax.spines[:].set_visible(False)
        ax.set_title(label(distribution, 18 if narrow else 26, 2), fontsize=SMALL)
    handles = [Patch(color=colours[name], label=name) for name in names]
    return finish(
        figure, f"sample size n; lowest {MEASURES[measure].title} of {parameter}", "", handles
    )


def nested_loop(
    results: StoredResults | View,
    measure: str | None = None,
    parameter: str | None = None,
    *,
    narrow: bool = False,
) -> Figure:
    """Every cell in one line for each estimator, with the factors' levels stepping below.

    After Rücker and Schwarzer, "Presenting simulation results in a nested loop plot".
    """
    view = as_view(results)
    measure, parameter, name = _subject(view, measure, parameter)
    factors: dict[str, list[Any]] = {
        "errors": view.levels["errors"],
        "model": models_with(view, parameter),
        "n": sorted(view.levels["n"]),
    }
    contests = [
        Contest(errors, n, model, parameter)
        for errors, model, n in itertools.product(*factors.values())
    ]
    edges, drawn = np.arange(len(contests) + 1), []
    figure = Figure(figsize=(4.0, 6.2) if narrow else (9.0, 5.6), layout="constrained")
    top, *strips = figure.subplots(4, 1, sharex=True, height_ratios=(9, 1, 1, 1))
    for estimator in view.levels["estimator"]:
        drawn.append(_values(view, contests, estimator, measure))
        look = style(view, estimator)
        top.stairs(
            drawn[-1],
            edges,
            baseline=None,
            color=look["color"],
            linestyle=look["linestyle"],
            linewidth=1.2 if len(contests) < 300 else 0.5,
            rasterized=len(contests) > 1000,
        )
    _log_if_positive(top, drawn)
    top.set_ylabel(label(name), fontsize=figures.NORMAL)
    top.tick_params(labelsize=SMALL, bottom=False)
    top.spines[["top", "right"]].set_visible(False)
    for ax, (factor, levels) in zip(strips, factors.items(), strict=True):
        rank = {level: index for index, level in enumerate(levels)}
        ax.stairs(
            [rank[getattr(c, factor)] for c in contests],
            edges,
            baseline=None,
            color=GREY,
            linewidth=0.8,
            rasterized=len(contests) > 1000,
        )
        listed = (
            levels
            if len(levels) <= 5
            else [*levels[:2], f"… {len(levels) - 3:,} more …", levels[-1]]
        )
        ax.set_title(
            label(f"{factor}: {'; '.join(map(str, listed))}", 54 if narrow else 140),
            fontsize=SMALL,
            loc="left",
            pad=2,
        )
        ax.set_ylim(-0.1 * len(levels), len(levels) - 0.9 + 0.1 * len(levels))
        ax.set_axis_off()
    top.set_xlim(0, len(contests))
    return finish(
        figure,
        "cells, with each factor stepping up through its levels",
        "",
        figures.key(view, marker=""),
    )


def cost(results: StoredResults | View, *, narrow: bool = False) -> Figure:
    """Error against processor time. Both are geometric means over the study."""
    view = as_view(results)
    parameters = view.main_parameters
    ratios = collections.defaultdict(list)
    seconds = collections.defaultdict(list)
    for contest in view.contests:
        ranking = view.ranking(contest, "mae") if contest.parameter in parameters else []
        for row in ranking if ranking and ranking[0]["mae"] > 0 else []:
            ratios[row["estimator"]].append(row["mae"] / ranking[0]["mae"])
    for row in view.results.costs.to_pylist():
        seconds[row["estimator"]].append(max(row["seconds"], 1e-9))
    if not ratios:
        raise InputError("there are no errors to plot")
    figure, (ax,) = facets(1, narrow=narrow, height=2.6 if narrow else 1.9)
    points = {
        name: (1e6 * np.exp(np.log(seconds[name]).mean()), np.exp(np.log(ratios[name]).mean()))
        for name in ratios
    }
    for name, point in points.items():
        ax.plot(*point, **style(view, name, markersize=8, linestyle="", alpha=0.85))
    times, errors = np.array(list(points.values())).T
    ax.set_xscale("log")
    ax.set_xlim(times.min() / 2, times.max() * 2)
    figures.plain_log_ticks(ax.xaxis, times.min() / (10 if narrow else 2), times.max() * 2)
    if errors.max() > 3:
        _log_if_positive(ax, [errors])
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(color="#e8e8e8")
    return finish(
        figure,
        "microseconds a fit, on one core",
        "MAE relative to the best in each cell",
        figures.key(view, markersize=6, linestyle=""),
    )
