"""Plots of single replications, which a summary-only run does not keep."""

import collections
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData
from mcsim.report.dimensions import Dimension, spaced
from mcsim.report.plots import style
from mcsim.report.plots.figures import Lines, Panels
from mcsim.report.plots.options import Drawing, Inches, Names, OnAxes, Plottable, documented
from mcsim.report.plots.style import GREY, REFERENCE, finite, label, line_label, setting
from mcsim.report.plots.values import estimates_of, of_output
from mcsim.report.subset import Subset
from mcsim.study import arrow
from mcsim.study.design import Cell
from mcsim.study.entries import ends_of, se_of, truth_of
from mcsim.study.measures.ranking import Floats
from mcsim.study.measures.registry import wald_multiplier
from mcsim.study.storage.parts import pieces_of

_MOST_REPLICATIONS, _MOST_OUTPUTS, _MOST_INTERVALS = 5000, 50_000, 1000
_MOST_BARS, _MOST_ORDERS = 12, 9
_MISSES, _LACKS, _OTHER_ORDERS = "misses the truth", "has no interval", "others"


def _having(table: pa.Table, labels: dict[str, str | None]) -> pa.Table:
    """The rows that have these labels.

    The labels are passed as arrays, because making an Arrow scalar would import pandas.
    """
    for name, text in labels.items():
        table = table.filter(pc.is_in(table[name], arrow.strings([text])))
    return table


def _first_replications(data: ReportData, dataset: str, cell: Cell, most: int) -> NDArray[np.intp]:
    """The numbers of the first `most` replications of each estimator or statistic in a cell.

    In an unfinished run they need not start at 0, nor be the same for every estimator.
    """
    parts = [part for part in data.results._parts if part.dataset == dataset]
    pieces = [piece for piece in pieces_of(parts) if piece.holds(cell)]
    numbers, counts = set[int](), collections.Counter[str]()
    for piece in sorted(pieces, key=lambda piece: piece.start):
        wanted = most - min(counts[label] for label in piece.procedures)
        numbers.update(range(piece.start, min(piece.stop, piece.start + wanted)))
        counts.update(dict.fromkeys(piece.procedures, piece.stop - piece.start))
    return np.array(sorted(numbers), np.intp)


def replications_of(data: ReportData, cell: int, columns: list[str], most: int) -> Floats:
    """The estimates from the first `most` replications of a cell, in an array over (column,
    estimator, replication). They are NaN where a fit failed."""
    numbers = _first_replications(data, "estimates", place := data.cells[cell], most)
    values = np.full((len(columns), len(data.estimators), len(numbers)), np.nan)
    for rows in data.results._rows("estimates", place, numbers.max(initial=-1) + 1):
        wanted = {"model", "replication", "estimator", "status", *columns}
        table = rows.select([name for name in rows.column_names if name in wanted])
        table = _having(table, {"model": place.model})
        replication = arrow.column(table, "replication")
        estimator = arrow.positions(table, "estimator", data.estimators)
        kept = np.isin(replication, numbers) & (estimator >= 0)
        kept &= arrow.positions(table, "status", ["failed"]) < 0
        at = estimator[kept], numbers.searchsorted(replication[kept])
        for each, name in zip(values, columns, strict=True):
            if name in table.column_names:
                each[at] = arrow.column(table, name)[kept]
    return values


def _drawn_truths(data: ReportData, cell: int, parameter: str, most: int) -> Floats | float:
    """Each replication's true value, if the parameter is drawn at random, and otherwise 0.

    A plot subtracts it from the estimates, so that they have a common centre.
    """
    if parameter not in data.design.drawn:
        return 0.0
    return replications_of(data, cell, [truth_of(parameter)], most)[0]


def _outputs_of(data: ReportData, result: Subset, outputs: list[str]) -> Floats:
    """A statistic's outputs in one cell's first replications, over (output, replication)."""
    cell, statistic, estimator = (int(each[0]) for each in result.at)
    numbers = _first_replications(data, "outputs", place := data.cells[cell], _MOST_OUTPUTS)
    labels = {
        "model": place.model,
        "statistic": data.design.statistics[statistic].label,
        "estimator": [*data.estimators, None][estimator],
    }
    values = np.full((len(outputs), len(numbers)), np.nan)
    for rows in data.results._rows("outputs", place, numbers.max(initial=-1) + 1):
        table = _having(rows, labels)
        replication = arrow.column(table, "replication")
        output = arrow.positions(table, "output", outputs)
        kept = np.isin(replication, numbers) & (output >= 0)
        at = output[kept], numbers.searchsorted(replication[kept])
        values[at] = arrow.column(table, "value")[kept]
    return values


def _with(where: Where, **levels: Any) -> Where:
    """Add to `where` the levels that a plot takes as separate arguments, such as `n`."""
    given = {name: level for name, level in levels.items() if level is not None}
    return {**(where or {}), **given} if given else where


def _at_one(subset: Subset, axis: str, which: int) -> Subset:
    dimension = subset.axes[axis]
    return subset.keeping(dimension, [subset.levels(dimension)[which]])


def one_cell(subset: Subset) -> Subset:
    """Choose one cell: the smallest n, normal errors if there are any, and the last model."""
    subset, errors = _at_one(subset, "n", 0), subset.axes["errors"]
    normal = [code for code in subset.levels(errors) if errors.levels[code] == "normal"]
    subset = subset.keeping(errors, normal or subset.levels(errors)[-1:])
    return _at_one(subset, "model", -1)


def _cells(subset: Subset) -> list[Dimension]:
    return subset.by_sweeps([subset.axes[axis] for axis in ("errors", "model", "n")])


def _bin_edges(estimates: Floats, count: int) -> Floats:
    """The edges of a histogram's bins, for samples of about `count` estimates each."""
    low, high = np.quantile(estimates, (0.002, 0.998))
    bins = 51 if count >= 400 else 21
    if low >= -1 and high <= 1 and high - low > 0.7:
        low, high = -1, 1
    centres = np.linspace(low, high + 1e-9, bins)
    half = (centres[1] - centres[0]) / 2
    return np.append(centres - half, centres[-1] + half)


@documented
def distributions(
    results: Plottable,
    parameter: str | None = None,
    *,
    n: int | None = None,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """Histograms of the first 5,000 estimates of each cell, at one sample size.

    Estimates of exactly ±1 have bins of their own, so that any pile-up can be seen.

    Parameters
    ----------
    n : int, optional
        The sample size. By default the smallest.

    See Also
    --------
    zip_plot, versus

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.distributions(mcsim.run(study), n=60)
    """
    drawing = Drawing(results, _with(where, n=n), labels, ax, size, narrow)
    data = drawing.data
    parameter, subset = estimates_of(drawing, parameter)
    subset = _at_one(subset, "n", 0)
    panels = Panels(drawing, subset, _cells(subset), shape=0.62)
    lines, is_drawn = (
        Lines(drawing, subset, [subset.axes["estimator"]]),
        parameter in data.design.drawn,
    )
    for each, panel in panels.each:
        (estimates,) = replications_of(data, panel.at[0][0], [parameter], _MOST_REPLICATIONS)
        estimates -= _drawn_truths(data, panel.at[0][0], parameter, _MOST_REPLICATIONS)
        if not len(pooled := finite([estimates[panel.at[2]]])):
            continue
        edges = _bin_edges(pooled, len(pooled) // len(panel))
        for look, line in lines.of(panel):
            values = finite([estimates[line.at[2][0]]])
            shares = 100 * np.histogram(values, edges)[0] / max(len(values), 1)
            steps = edges.repeat(2), np.pad(shares, 1).repeat(2)[1:-1]
            (outline,) = each.plot(*steps, **style.restyled(look, marker=""))
            outline.sticky_edges.y.append(0)
        for truth in finite([data.arrays["truth"][panel.at]])[:1]:
            each.axvline(0 if is_drawn else truth, label="truth", **REFERENCE)
    x = f"{'error in' if is_drawn else 'estimate of'} {drawing.names.key(parameter)}"
    return panels.finish(x, "share of replications (%)", [*lines.names, "truth"], note=lines.note)


def _draw_zip(
    ax: Axes,
    fits: Floats,
    truth: float,
    level: float,
    look: dict[str, Any],
    limits: tuple[float, float],
) -> None:
    """Draw one estimator's intervals, ordered by their distance from the true value.

    The rows of `fits` are the estimates, the lower ends and the upper ends. `limits` is the range
    of x.
    """
    estimate, lower, upper = fits[:, np.isfinite(fits[0])]
    holds = (lower <= truth) & (truth <= upper)
    # Intervals are ranked by the distance from their middle to the true value, relative to their
    # width. For Wald intervals, that is the ranking by |z|.
    with np.errstate(divide="ignore", invalid="ignore"):
        middle = (lower + upper) / 2
        z = np.abs(middle - truth) / (upper - middle)
        # A one-sided interval has no middle, so it is ranked by how far its end is past the truth.
        beyond = np.maximum(lower - truth, truth - upper)
        z = np.nan_to_num(np.where(np.isinf(upper - lower), beyond, z), nan=np.inf)
    order = np.lexsort((z, ~holds))
    estimate, lower, upper, holds = estimate[order], lower[order], upper[order], holds[order]
    centile = 100 * (np.arange(len(z)) + 0.5) / max(len(z), 1)
    thickness = np.clip(100 / max(len(z), 1), 0.5, 3)
    # An infinite end cannot be drawn, so it is put just beyond the edge of the panel.
    ends = np.clip([lower, upper], 2 * limits[0] - limits[1], 2 * limits[1] - limits[0])
    missed: dict[str, Any] = {"color": setting("text.color", "#222222"), "label": _MISSES}
    for kept, shade in ((holds, look | {"alpha": 0.6}), (~holds, missed)):
        # NaN breaks a line, so a single line can draw all the intervals.
        x = np.column_stack([*ends, np.full(len(z), np.nan)])[kept].ravel()
        ax.plot(x, centile[kept].repeat(3), "-", linewidth=thickness, **shade)
    if (lacking := np.isnan(lower)).any():
        ax.plot(
            estimate[lacking], centile[lacking], ".", ms=1.5, **style.restyled(missed, label=_LACKS)
        )
    ax.axvline(truth, **REFERENCE)
    ax.axhline(100 * level, color=GREY, linestyle="--", linewidth=0.8)
    ax.set(xlim=limits, ylim=(0, 101))


@documented
def zip_plot(
    results: Plottable,
    parameter: str | None = None,
    *,
    model: str | None = None,
    errors: str | None = None,
    n: int | None = None,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """The intervals of one cell, ranked by how far the truth is from their middle.

    If their coverage is right, the intervals that miss the truth begin at the nominal level. After
    Morris, White and Crowther (2019), "Using simulation studies to evaluate statistical methods".

    Parameters
    ----------
    model : str, optional
        The model's label, such as "ma1=0.5". By default the last.
    errors : str, optional
        The distribution's label. By default "normal", or else the last.
    n : int, optional
        The sample size. By default the smallest.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> figure = mcsim.plots.zip_plot(mcsim.run(study), n=60)
    """
    conditions = _with(where, model=model, errors=errors, n=n)
    drawing = Drawing(results, conditions, labels, ax, size, narrow)
    data = drawing.data
    parameter, subset = estimates_of(drawing, parameter)
    if not len(subset := subset[data.measured("coverage")[subset.at]]):
        raise InputError(f"no estimator in this study has intervals for {parameter}")
    subset, columns = one_cell(subset), [parameter, se_of(parameter), *ends_of(parameter)]
    estimates, reported, lower, upper = replications_of(
        data, subset.at[0][0], columns, _MOST_INTERVALS
    )

    is_drawn = parameter in data.design.drawn
    for column in (estimates, lower, upper):
        column -= _drawn_truths(data, subset.at[0][0], parameter, _MOST_INTERVALS)
    level, is_wald = data.design.level, [not data.has_ends(e, parameter) for e in data.estimators]
    half_width = wald_multiplier(level) * reported[is_wald]
    lower[is_wald], upper[is_wald] = (
        estimates[is_wald] - half_width,
        estimates[is_wald] + half_width,
    )

    fits = np.stack([estimates, lower, upper])
    low, high = np.quantile(finite([fits[:, subset.at[2]].ravel()]), (0.01, 0.99))
    margin = 0.08 * (high - low) + 1e-9
    limits = low - margin, high + margin

    panels = Panels(drawing, subset, subset.others([]), shape=1.0)
    names = subset.axes["estimator"].renamed(drawing.names).texts
    for each, panel in panels.each:
        truth, coverage = (data.arrays[name][panel.at][0] for name in ("truth", "coverage"))
        which = panel.at[2][0]
        look = {"color": style.colour(which), "label": line_label(names[which])}
        _draw_zip(each, fits[:, which], 0 if is_drawn else truth, level, look, limits)
        panels.add_to_title(each, f"coverage {coverage:.1%}")
    panels.share("y")
    x = f"{100 * level:g}% intervals for {drawing.names.key(parameter)}"
    y = "centile of the distance from the truth"
    return panels.finish(x + ", less its truth" * is_drawn, y, [_MISSES, _LACKS])


def _procedures(subset: Subset) -> list[Dimension]:
    return [each for axis, each in subset.axes.items() if axis in ("statistic", "estimator")]


@documented
def pvalues(
    results: Plottable,
    statistic: str | None = None,
    *,
    n: int | None = None,
    up_to: float = 0.25,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """The share of p-values below each level. A test of the right size lies on the diagonal.

    After Davidson and MacKinnon (1998), "Graphical methods for investigating the size and power of
    hypothesis tests".

    Parameters
    ----------
    statistic : str, optional
        A label, or the name that several share. By default the study's first test.
    n : int, optional
        By default the largest.
    up_to : float, default 0.25
        The highest level shown.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=50, models={"ma": [0.5]}, statistics="ljung-box")
    >>> figure = mcsim.plots.pvalues(mcsim.run(study))
    """
    drawing = Drawing(results, _with(where, n=n), labels, ax, size, narrow)
    data, subset = drawing.data, of_output(drawing, statistic, "pvalue", None).subset
    subset = _at_one(subset, "n", -1)
    by_line = subset.varying(_procedures(subset)) or _procedures(subset)[-1:]
    constant = [each for each in _procedures(subset) if each not in by_line]
    panels = Panels(drawing, subset, [*constant, *_cells(subset)], most=12)
    lines, levels = Lines(drawing, subset, by_line), np.linspace(0, up_to, 101)
    for each, panel in panels.each:
        for look, line in lines.of(panel):
            values = np.sort(finite([_outputs_of(data, line, ["pvalue"])]))
            shares = np.searchsorted(values, levels, side="right") / max(len(values), 1)
            each.plot(100 * levels, 100 * shares, **style.restyled(look, marker=""))
        each.plot(100 * levels, 100 * levels, label="right size", **REFERENCE)
    legend = [*lines.names, "right size"]
    return panels.finish("level of the test (%)", "rejections (%)", legend, note=lines.note)


def _order_shares(data: ReportData, result: Subset, names: list[str]) -> dict[str, float]:
    """How often each order was chosen, in percent."""
    chosen = _outputs_of(data, result, names).T
    chosen = chosen[~np.isnan(chosen).any(axis=1)].astype(int)
    found, counts = np.unique(chosen, axis=0, return_counts=True)
    return {
        f"({','.join(map(str, order))})": 100 * count / counts.sum()
        for order, count in zip(found, counts, strict=True)
    }


@documented
def orders(
    results: Plottable,
    statistic: str | None = None,
    *,
    where: Where = None,
    labels: Names = None,
    ax: OnAxes = None,
    size: Inches = None,
    narrow: bool = False,
) -> Figure:
    """The share of replications in which each order is chosen.

    Parameters
    ----------
    statistic : str, optional
        The label of an `order`. By default, all of them.

    Examples
    --------
    >>> import mcsim
    >>> order = {"name": "order", "max_p": 1, "max_q": 1}
    >>> study = mcsim.Study(n=50, models={"ma": [0.5]}, statistics=order, reps=50)
    >>> figure = mcsim.plots.orders(mcsim.run(study))
    """
    drawing = Drawing(results, where, labels, ax, size, narrow)
    data = drawing.data
    group = data.group_named(statistic, "q")
    if not {"p", "q"} <= set(group.outputs):
        raise InputError(f"{group.name} has chosen no orders")
    names = [name for name in "pdq" if name in group.outputs]
    subset = of_output(drawing, statistic, "q", None).subset
    by_bar = subset.varying([subset.axes["n"], *_procedures(subset)])
    bars = spaced(list(drawing.split(subset, by_bar)), _MOST_BARS)
    by_panel = [each for each in (*_procedures(subset), *_cells(subset)) if each not in by_bar]
    panels = Panels(drawing, subset, by_panel, shape=0.15 + 0.11 * len(bars), most=8)

    shares, totals = [], collections.Counter[str]()
    for _, panel in panels.each:
        parts = panel.split(by_bar)
        shares.append([_order_shares(data, parts[b], names) if b in parts else {} for b in bars])
        for of_bar in shares[-1]:
            totals.update(of_bar)
    named = sorted(order for order, _ in totals.most_common(_MOST_ORDERS))
    colours = {order: style.colour(index) for index, order in enumerate(named)}
    colours |= {_OTHER_ORDERS: "#cccccc"} if len(totals) > len(named) else {}

    width = 16 if panels.room[0] < 2.7 else 30
    texts = [label(", ".join(drawing.captions(by_bar, bar)), width, 2) for bar in bars]
    for each, of_bars in zip(panels.axes, shares, strict=True):
        left = np.zeros(len(bars))
        for order, colour in colours.items():
            members = [order] if order in named else totals.keys() - named
            widths = [sum(of_bar.get(member, 0) for member in members) for of_bar in of_bars]
            each.barh(range(len(bars)), widths, left=left, color=colour, height=0.8, label=order)
            left += widths
        each.set_yticks(range(len(bars)), texts)
        each.set(xlim=(0, 100), ylim=(len(bars) - 0.5, -0.5))
    panels.share("y")
    x = f"share (%) of each order ({','.join(names)})"
    return panels.finish(x, "", [*colours], is_full=True)
