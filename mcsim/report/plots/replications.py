"""Plots of single replications, which a summary-only run does not keep."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mcsim._checks import InputError
from mcsim.report.plots import figures
from mcsim.report.plots.figures import GREY, facets, finish, style
from mcsim.report.plots.summaries import as_view, model_facets
from mcsim.report.view import View
from mcsim.study.design import Cell
from mcsim.study.measures.ranking import Contest
from mcsim.study.storage.stored import StoredResults

_MOST_IN_HISTOGRAM, _MOST_INTERVALS = 20_000, 1000
_MISSED = "#222222"


def _rows(view: View, contest: Contest, most: int) -> dict[str, pa.Table]:
    """By estimator, the first replications of a cell that did not fail."""
    tables = list(view.results._estimates(Cell(*contest[:3]), most))
    if not tables:
        return {}
    table = pa.concat_tables(tables, promote_options="default")
    kept = (
        (pc.field("model") == contest.model)
        & (pc.field("replication") < most)
        & (pc.field("status") != "failed")
    )
    table = table.filter(kept & pc.field(contest.parameter).is_valid())
    by_estimator = {
        name: table.filter(pc.field("estimator") == name) for name in view.levels["estimator"]
    }
    return {name: rows for name, rows in by_estimator.items() if len(rows)}


def _level(view: View, factor: str, given: Any, default: Any) -> Any:
    if given is not None and given not in view.levels[factor]:
        raise InputError(f"the study has no {factor} {given!r}; it has {view.levels[factor][:20]}")
    return default if given is None else given


def distributions(
    results: StoredResults | View,
    parameter: str | None = None,
    *,
    n: int | None = None,
    narrow: bool = False,
) -> Figure:
    """Histograms of the estimates at one n, by default the smallest. ±1 have bins of their own."""
    view = as_view(results)
    parameter = view.parameter_named(parameter)
    n = _level(view, "n", n, min(contest.n for contest in view.contests))
    figure, panels = model_facets(view, parameter, narrow=narrow, height=1.8)
    for ax, (distribution, model) in panels:
        contest = Contest(distribution, n, model, parameter)
        samples = {
            name: rows[parameter].to_numpy()
            for name, rows in _rows(view, contest, _MOST_IN_HISTOGRAM).items()
        }
        if not samples:
            continue
        low, high = np.quantile(np.concatenate(list(samples.values())), (0.002, 0.998))
        centres = (
            np.linspace(-1, 1, 51)
            if low >= -1 and high <= 1 and high - low > 0.7
            else np.linspace(low, high + 1e-9, 41)
        )
        half = (centres[1] - centres[0]) / 2
        edges = np.append(centres - half, centres[-1] + half)
        for name, values in samples.items():
            look = style(view, name)
            shares = 100 * np.histogram(values, edges)[0] / len(values)
            ax.stairs(
                shares, edges, color=look["color"], linestyle=look["linestyle"], linewidth=1.1
            )
        if (truth := next(iter(view.contests[contest].values()))["truth"]) is not None:
            ax.axvline(truth, color=GREY, linestyle=":", linewidth=1.2)
        ax.locator_params(nbins=4)
    handles = [
        *figures.key(view, marker=""),
        Line2D([], [], color=GREY, linestyle=":", label="truth"),
    ]
    return finish(
        figure, f"estimate of {parameter} at n = {n:,}", "share of replications (%)", handles
    )


def zip_plot(
    results: StoredResults | View,
    parameter: str | None = None,
    *,
    model: str | None = None,
    errors: str | None = None,
    n: int | None = None,
    narrow: bool = False,
) -> Figure:
    """The 95% intervals of one cell, ranked by |error| / standard error.

    With true coverage the zip opens at 95. By default the cell is the last model's, at the
    smallest n. After Morris, White and Crowther, "Using simulation studies to evaluate
    statistical methods".
    """
    view = as_view(results)
    parameter = view.parameter_named(parameter)
    contests = [contest for contest in view.contests if contest.parameter == parameter]
    usual = min(reversed(contests), key=lambda contest: (contest.n, contest.errors != "normal"))
    contest = Contest(
        _level(view, "errors", errors, usual.errors),
        _level(view, "n", n, usual.n),
        _level(view, "model", model, usual.model),
        parameter,
    )
    summary = view.contests.get(contest, {})
    tables = {
        name: rows
        for name, rows in _rows(view, contest, _MOST_INTERVALS).items()
        if summary[name]["coverage"] is not None
    }
    if not tables:
        raise InputError(f"no estimator in this study has standard errors for {parameter}")
    figure, axes = facets(
        len(tables),
        narrow=narrow,
        across=3 if len(tables) in (5, 6, 9) else 4,
        height=2.3,
        sharex=True,
        sharey=True,
    )
    ends = []
    for ax, (name, rows) in zip(axes, tables.items(), strict=True):
        estimate = rows[parameter].to_numpy()
        se = rows[f"se_{parameter}"].to_numpy()
        truth = summary[name]["truth"]
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.nan_to_num(np.abs(estimate - truth) / se, nan=np.inf)
        order, rank = np.argsort(z, kind="stable"), 100 * (np.arange(len(z)) + 0.5) / len(z)
        estimate, reach, z = estimate[order], 1.96 * se[order], z[order]
        colours = np.where(z <= 1.96, style(view, name)["color"], _MISSED).tolist()
        ax.hlines(
            rank,
            estimate - reach,
            estimate + reach,
            colors=colours,
            linewidth=0.5,
            alpha=0.7,
            rasterized=True,
        )
        ax.plot(
            estimate[np.isnan(reach)],
            rank[np.isnan(reach)],
            ".",
            color=_MISSED,
            markersize=1.5,
            rasterized=True,
        )
        ax.axvline(truth, color=GREY, linestyle=":", linewidth=1.2)
        ax.tick_params(labelbottom=True)
        ax.axhline(95, color=GREY, linestyle="--", linewidth=0.8)
        figures.title(ax, name, f"coverage {summary[name]['coverage']:.1%}")
        ends += [estimate, estimate - reach, estimate + reach]
    low, high = np.nanquantile(np.concatenate(ends), (0.01, 0.99))
    axes[0].set(
        xlim=(low - 0.08 * (high - low) - 1e-9, high + 0.08 * (high - low) + 1e-9), ylim=(0, 101)
    )
    handles = [
        Line2D([], [], color=_MISSED, label="misses the truth"),
        Line2D([], [], color=_MISSED, marker=".", linestyle="", label="has no interval"),
    ]
    where = (
        f"95% intervals for {parameter}: {contest.model}, {contest.errors} errors, n = "
        f"{contest.n:,}"
    )
    return finish(figure, where, "centile of |error| / standard error", handles)
