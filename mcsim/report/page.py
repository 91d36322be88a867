"""The report: one HTML file that needs nothing else."""

import base64
import dataclasses
import io
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from mcsim._checks import InputError
from mcsim.report import plots
from mcsim.report.finding import finding
from mcsim.report.rerun import to_toml
from mcsim.report.tables.formats import html_tables
from mcsim.report.tables.grid import Grid, measure_grid, paired_grid
from mcsim.report.view import View
from mcsim.study.storage.folder import REPORT_SIGNATURE, is_report

_MOST_ROWS = 400


class _Section(NamedTuple):
    title: str
    html: Markup
    notes: list[str]


class _Picture(NamedTuple):
    title: str
    caption: str
    wide: str
    narrow: str


def _section(title: str, grid: Grid) -> _Section:
    """With no more rows than a page can hold."""
    total, room, panels = sum(len(panel.rows) for panel in grid.panels), _MOST_ROWS, []
    for panel in grid.panels:
        if room > 0:
            rows = (
                panel.rows[: min(room, max(_MOST_ROWS // len(grid.panels), 24))]
                if total > _MOST_ROWS
                else panel.rows
            )
            panels.append(dataclasses.replace(panel, rows=rows))
            room -= len(rows)
    shown = sum(len(panel.rows) for panel in panels)
    cut = (
        [f"These are {shown:,} of {total:,} rows; mcsim table prints them all."]
        if shown < total
        else []
    )
    notes = [note for note in grid.notes[:2] if "replications a cell" not in note]
    return _Section(
        title, Markup(html_tables(dataclasses.replace(grid, panels=panels))), cut + notes
    )


def _sections(view: View) -> Iterator[_Section]:
    names = [
        view.error_measure(view.main_parameters),
        "rmse",
        "bias",
        "median_ape",
        "coverage",
        "efficiency",
    ]
    for name in [
        *names,
        "criterion",
        "iterations",
        "boundary_share",
        "max_iter_share",
        "failed_share",
    ]:
        if name == names[0] or any(row[name] for row in view.rows):
            grid = measure_grid(view, name)
            yield _section(grid.quantity, grid)
    if any(row["parameter"] == "sigma2" and row["bias"] is not None for row in view.rows):
        yield _section("Bias of σ²", measure_grid(view, "bias", "sigma2"))
    if len(view.levels["estimator"]) > 1:
        yield _section("Paired comparisons", paired_grid(view))


def _embedded(figure: Figure) -> str:
    out = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "mcsim"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(
            out,
            format="svg",
            dpi=170,
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()


def _pictures(view: View) -> Iterator[_Picture | str]:
    """Each plot, or why it is not there."""
    parameters = view.main_parameters
    firsts = [name for name in parameters if name in ("ar1", "ma1")] or parameters[:1]
    if len(parameters) > len(firsts):
        yield f"The plots show {' and '.join(firsts)}; mcsim.plots draws any other parameter."
    by_parameter: list[tuple[str, str, Callable[..., Figure]]] = [
        (
            "Who wins where",
            "The colour is the estimator with the lowest mean absolute error. Stripes are a tie.",
            plots.winners,
        ),
        (
            "Error against sample size",
            "Bands are 95% Monte Carlo intervals. The dotted line is the large-sample error of "
            "Gaussian maximum likelihood, where the errors have a variance. At most 16 panels are "
            "shown.",
            plots.accuracy,
        ),
        (
            "Every cell",
            "A nested-loop plot. The lines below give each cell's distribution, model and n.",
            plots.nested_loop,
        ),
    ]
    if view.design.summary_only:
        yield "A summary-only run keeps no replications, so it has no histograms and no zip plot."
    else:
        by_parameter += [
            (
                "The estimates",
                "A spike at ±1 is the pile-up of estimates on the boundary.",
                plots.distributions,
            ),
            (
                "Coverage",
                "A zip plot of one cell's first 1,000 intervals. With true 95% coverage, the "
                "misses begin at the dashed line.",
                plots.zip_plot,
            ),
        ]
    wanted: list[tuple[str, str, Callable[..., Figure], dict[str, str]]] = [
        (title + (f": {name}" if len(firsts) > 1 else ""), caption, plot, {"parameter": name})
        for title, caption, plot in by_parameter
        for name in firsts
        if plot is not plots.winners or len(view.levels["estimator"]) > 1
    ]
    wanted.append(
        (
            "Accuracy against cost",
            "Lower and further left is better. Times are from the machine that ran the study.",
            plots.cost,
            {},
        )
    )
    for title, caption, plot, options in wanted:
        try:
            yield _Picture(
                title,
                caption,
                *(_embedded(plot(view, narrow=narrow, **options)) for narrow in (False, True)),
            )
        except InputError as reason:
            yield f"{title} is not drawn: {reason}."


def render(view: View) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(
        Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    )
    headline, details = finding(view)
    pictures = list(_pictures(view)) if view.rows else []
    return template.render(
        signature=Markup(REPORT_SIGNATURE),
        view=view,
        headline=headline,
        details=details,
        sections=list(_sections(view)) if view.rows else [],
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
