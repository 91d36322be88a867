"""The report: one HTML file that needs nothing else."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from mcsim._checks import InputError
from mcsim.report import plots
from mcsim.report.drawing import draw_all
from mcsim.report.finding import finding
from mcsim.report.plots.rates import swept
from mcsim.report.rerun import to_toml
from mcsim.report.statistics import groups
from mcsim.report.tables.grid import Grid
from mcsim.report.tables.html import html_tables
from mcsim.report.tables.measures import measure_grid
from mcsim.report.tables.pairs import paired_grid
from mcsim.report.tables.statistics import statistic_grid
from mcsim.report.view import View
from mcsim.study.storage.folder import REPORT_SIGNATURE, is_report

_MOST_ROWS, _MOST_CURVES = 400, 3
_FURTHER_MEASURES = (
    "rmse", "bias", "median_ape", "coverage", "efficiency",
    "criterion", "iterations", "boundary_share", "max_iter_share", "failed_share",
)  # fmt: skip


class _Section(NamedTuple):
    title: str
    html: Markup
    notes: list[str]


class _Picture(NamedTuple):
    title: str
    caption: str
    wide: str
    narrow: str


class _Plot(NamedTuple):
    draw: Callable[..., Figure]
    title: str
    caption: str


class _Wanted(NamedTuple):
    plot: _Plot
    title: str
    options: dict[str, str]


_WINNERS = _Plot(
    plots.winners,
    "Who wins where",
    "The colour is the estimator with the lowest mean absolute error, of those that may win. "
    "Stripes are a tie, and a white cell has no winner.",
)
_ACCURACY = _Plot(
    plots.accuracy,
    "Error against sample size",
    "Bands are 95% Monte Carlo intervals. The dotted line is the large-sample error of "
    "Gaussian maximum likelihood, where the errors have a variance. At most 16 panels are shown.",
)
_RATIOS = _Plot(
    plots.ratios,
    "Beside the best",
    "How far each mean absolute error is above the least in its cell. The grey strip is a tie, and "
    "anything past 1,000% is drawn there. Bands are 95% Monte Carlo intervals of the difference.",
)
_NESTED_LOOP = _Plot(
    plots.nested_loop,
    "Every cell",
    "A nested-loop plot. The lines below give each cell's distribution, model and n.",
)
_DISTRIBUTIONS = _Plot(
    plots.distributions,
    "The estimates",
    "A spike at ±1 is the pile-up of estimates on the boundary.",
)
_ZIP = _Plot(
    plots.zip_plot,
    "Coverage",
    "A zip plot of one cell's first 1,000 intervals. With true 95% coverage, the "
    "misses begin at the dashed line.",
)
_COST = _Plot(
    plots.cost,
    "Accuracy against cost",
    "Lower and further left is better. Times are from the machine that ran the study.",
)


_POWER = _Plot(
    plots.power,
    "Along the sweep",
    "Bands are 95% Monte Carlo intervals. At most 12 panels of 8 lines are shown.",
)
_PVALUES = _Plot(
    plots.pvalues,
    "P-values",
    "How often the test rejects at each level. Where its null hypothesis holds, a test of the "
    "right size lies on the dotted line.",
)
_ORDERS = _Plot(plots.orders, "Orders chosen", "At most 8 panels of 12 bars are shown.")


def _row_count(grid: Grid) -> int:
    return sum(len(panel.rows) for panel in grid.panels)


def _shortened(grid: Grid) -> Grid:
    """With no more rows than a page can hold."""
    if _row_count(grid) <= _MOST_ROWS:
        return grid
    rows_a_panel = max(_MOST_ROWS // len(grid.panels), 24)
    room, panels = _MOST_ROWS, []
    for panel in grid.panels:
        if room == 0:
            break
        rows = panel.rows[: min(room, rows_a_panel)]
        panels.append(dataclasses.replace(panel, rows=rows))
        room -= len(rows)
    return dataclasses.replace(grid, panels=panels)


def _section(view: View, title: str, grid: Grid) -> _Section:
    short = _shortened(grid)
    shown, total = _row_count(short), _row_count(grid)
    notes = []
    if shown < total:
        notes.append(f"These are {shown:,} of {total:,} rows; mcsim table prints them all.")
    notes += [note for note in grid.notes if note not in view.study_notes()]
    return _Section(title, Markup(html_tables(short)), notes)


def _statistic_sections(view: View) -> Iterator[_Section]:
    for group in groups(view):
        for output in dict.fromkeys([group.main_output, *group.outputs]) if group.rows else ():
            grid = statistic_grid(view, group, output)
            yield _section(view, f"{group.name}: {grid.quantity}", grid)
        if group.entries[0].contested and len(view.levels["estimator"]) > 1:
            yield _section(
                view, f"{group.name}: paired comparisons", paired_grid(view, statistic=group.name)
            )


def _estimator_sections(view: View) -> Iterator[_Section]:
    main_measure = view.error_measure(view.main_parameters)
    for name in (main_measure, *_FURTHER_MEASURES):
        if name == main_measure or any(row[name] for row in view.rows):
            grid = measure_grid(view, name)
            yield _section(view, grid.quantity, grid)
    if any(row["parameter"] == "sigma2" and row["bias"] is not None for row in view.rows):
        yield _section(view, "Bias of σ²", measure_grid(view, "bias", "sigma2"))
    if len(view.levels["estimator"]) > 1:
        yield _section(view, "Paired comparisons", paired_grid(view))


def _pictures(view: View, wanted: list[_Wanted | str]) -> list[_Picture | str]:
    """Each plot, or why it is not there."""
    plotted = [item for item in wanted if isinstance(item, _Wanted)]
    drawings = [
        functools.partial(item.plot.draw, narrow=narrow, **item.options)
        for item in plotted
        for narrow in (False, True)
    ]
    images = iter(draw_all(view, drawings))

    def picture(item: _Wanted) -> _Picture | str:
        wide, narrow = next(images), next(images)
        if isinstance(wide, str) and isinstance(narrow, str):
            return _Picture(item.title, item.plot.caption, wide, narrow)
        return f"{item.title} is not drawn: {narrow if isinstance(wide, str) else wide}."

    return [item if isinstance(item, str) else picture(item) for item in wanted]


def _statistic_pictures(view: View) -> Iterator[_Wanted | str]:
    for group in groups(view):
        axes = swept(view, group.of(group.main_output))
        longest = sorted(axes, key=lambda name: -axes[name][1])[:_MOST_CURVES]
        for name in longest:
            if axes[name][1] > (1 if name == longest[0] else 2):
                options = {"statistic": group.name, "along": name}
                yield _Wanted(_POWER, f"{group.name} along {name}", options)
        wanted = []
        if not view.design.summary_only:
            wanted += [_PVALUES] if "pvalue" in group.outputs else []
            wanted += (
                [_ORDERS] if group.entries[0].name == "order" and not group.entries[0].call else []
            )
        for plot in wanted:
            yield _Wanted(plot, f"{plot.title}: {group.name}", {"statistic": group.name})


def _estimator_pictures(view: View) -> Iterator[_Wanted | str]:
    with_truth = {row["parameter"] for row in view.rows if row["truth"] is not None}
    parameters = [
        name for name in view.main_parameters if name in with_truth
    ] or view.main_parameters
    firsts = [name for name in parameters if name in ("ar1", "ma1", "sar1", "sma1")] or parameters[
        :1
    ]
    if len(parameters) > len(firsts):
        yield f"The plots show {' and '.join(firsts)}; mcsim.plots draws any other parameter."
    has_rivals = len(view.levels["estimator"]) > 1
    wanted = (
        [_WINNERS, _ACCURACY, _RATIOS, _NESTED_LOOP] if has_rivals else [_ACCURACY, _NESTED_LOOP]
    )
    if view.design.summary_only:
        yield "A summary-only run keeps no replications, so it has no histograms and no zip plot."
    else:
        wanted += [_DISTRIBUTIONS, _ZIP]
    for plot in wanted:
        for name in firsts:
            title = f"{plot.title}: {name}" if len(firsts) > 1 else plot.title
            yield _Wanted(plot, title, {"parameter": name})
    yield _Wanted(_COST, _COST.title, {})


def render(view: View) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = environment.from_string(source)
    headline, *details = finding(view)
    sections, wanted = list(_statistic_sections(view)), list(_statistic_pictures(view))
    if view.rows and len(view.levels["estimator"]) > 1:
        sections = [*_estimator_sections(view), *sections]
        wanted = [*_estimator_pictures(view), *wanted]
    elif view.rows:  # a lone estimator beside statistics is there to be tested
        sections += _estimator_sections(view)
        wanted += _estimator_pictures(view)
    pictures = _pictures(view, wanted)
    return template.render(
        signature=Markup(REPORT_SIGNATURE),
        view=view,
        factors=view.levels | {"statistic": [entry.label for entry in view.design.statistics]},
        headline=headline,
        details=details,
        sections=sections,
        pictures=[item for item in pictures if isinstance(item, _Picture)],
        remarks=[item for item in pictures if isinstance(item, str)],
        toml=to_toml(view.design),
    )


def write_report(view: View, path: Path) -> None:
    """An earlier report is replaced, but no other file."""
    if path.exists() and not is_report(path):
        raise InputError(
            f"mcsim did not write {path} and will not replace it; choose another file with --out"
        )
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}")
    page, temporary = render(view), path.with_name(f".{os.urandom(4).hex()}.tmp")
    try:
        temporary.write_text(page, encoding="utf-8", errors="replace")
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
