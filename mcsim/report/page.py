"""The report: one HTML file that needs nothing else."""

import base64
import io
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from mcsim import _files
from mcsim._checks import InputError
from mcsim._spelling import option
from mcsim._text import joined
from mcsim.models.description import is_arima_parameter
from mcsim.report import marks, plots
from mcsim.report.data import ReportData
from mcsim.report.description.paragraph import describe
from mcsim.report.dimensions import LEAST_SWEEP, Dimension, typical
from mcsim.report.findings.sentences import finding
from mcsim.report.labels import stated
from mcsim.report.notes import progress_note, study_notes, trouble_notes
from mcsim.report.plots.curves import loops, usual_axis
from mcsim.report.plots.figures import fix_layout
from mcsim.report.plots.replications import one_cell
from mcsim.report.subset import Subset
from mcsim.report.tables.contents import measure_table, pairs_table, statistic_table
from mcsim.report.tables.formats import ReportTable, html_tables
from mcsim.report.tables.layout import TableOptions
from mcsim.study.spec.stored_keys import beyond_a_study_file, to_toml
from mcsim.study.storage.corrections import correction_notes
from mcsim.study.storage.folder import REPORT_SIGNATURE, is_report

# Text is kept as text in the SVG. That is quicker to write than outlines, and can be searched and
# copied.
_SVG_STYLE: dict[Any, Any] = {"svg.hashsalt": "mcsim", "svg.fonttype": "none"}
_SVG_STYLE |= {"figure.autolayout": False, "figure.constrained_layout.use": False}
# Those settings belong to the whole process, so only one thread at a time may make and undo them.
_SAVING = threading.Lock()
_TABLES, _TABLES_OF_A_SWEEP = (
    TableOptions(most_rows=120),
    TableOptions(most_rows=120, typical="cells"),
)
_MOST_CURVES, _MOST_PANELS_OF_DETAIL, _MOST_PARAMETERS = 3, 8, 4
_MOST_LOOPED_CELLS = 600
_FURTHER_MEASURES = (
    "rmse", "bias", "median_ape", "coverage", "width", "efficiency",
    "criterion", "iterations", "boundary_share", "max_iter_share", "failed_share",
)  # fmt: skip
_FURTHER_MEASURES_OF_A_SWEEP = (
    "rmse", "bias", "coverage", "criterion", "boundary_share", "failed_share",
)  # fmt: skip

_BANDS = "Bands are 95% Monte Carlo intervals."
_CAPTIONS: dict[Callable[..., Figure], str] = {
    plots.winners: marks.WINNERS_LEGEND,
    plots.heatmap: "All the panels are on one colour scale.",
    plots.accuracy: (
        f"{_BANDS} A dotted line is the large-sample error of Gaussian maximum likelihood, where "
        "the errors have a variance."
    ),
    plots.ratios: (
        "How far each mean absolute error is above the least in its cell. The grey strip is a tie, "
        "and anything past 1,000% is drawn there. Bands are 95% Monte Carlo intervals of the "
        "difference."
    ),
    plots.nested_loop: "A nested-loop plot. The lines below give each cell's level of each factor.",
    plots.standard_errors: (
        "Each point is a cell. Below the diagonal, the standard errors that the estimator reports "
        "are smaller than the spread of its estimates."
    ),
    plots.versus: "Each point is one series, which both estimators fitted.",
    plots.distributions: "A spike at ±1 is the pile-up of estimates on the boundary.",
    plots.zip_plot: (
        "A zip plot of one cell's first 1,000 intervals. If they cover as they should, the "
        "misses begin at the dashed line."
    ),
    plots.cost: "Lower and further left is better. Times are from the machine that ran the study.",
    plots.power: _BANDS,
    plots.pvalues: (
        "How often the test rejects at each level. Where its null hypothesis holds, a test of the "
        "right size lies on the dotted line."
    ),
    plots.orders: "At most 12 bars are shown in a panel.",
}


class _Section(NamedTuple):
    title: str
    html: Markup
    notes: list[str]


class _Plot(NamedTuple):
    title: str
    draw: Callable[..., Figure]
    options: dict[str, Any]


class _Picture(NamedTuple):
    title: str
    caption: str
    image: str
    inches: float


def _section(data: ReportData, title: str, table: ReportTable) -> _Section:
    of_the_study = study_notes(data)
    notes = [note for note in table.notes if note not in of_the_study]
    return _Section(title, Markup(html_tables(table)), notes)


def _statistic_sections(data: ReportData, options: TableOptions) -> Iterator[_Section]:
    for group in data.groups:
        for output in dict.fromkeys([group.main_output, *group.outputs]):
            if (table := statistic_table(data, group, output, None, options)).panels:
                yield _section(data, f"{group.name}: {table.quantity}", table)
        if group.entries[0].is_forecast and (data.comparisons_of(group).sum(axis=-1) > 1).any():
            table = pairs_table(data, None, group.name, options)
            yield _section(data, f"{group.name}: paired comparisons", table)


def _estimator_sections(data: ReportData, options: TableOptions) -> Iterator[_Section]:
    main_measure = data.error_measure(data.main_parameters)
    first = ("coverage", "width") if data.studies_intervals else ()
    further = _FURTHER_MEASURES_OF_A_SWEEP if options.typical else _FURTHER_MEASURES
    for name in dict.fromkeys([*first, main_measure, *further]):
        if name == main_measure or np.nan_to_num(data.arrays[name]).any():
            # Fits seldom fail at typical levels, so the table of failures is not held to those.
            table = measure_table(data, name, None, _TABLES if name == "failed_share" else options)
            yield _section(data, table.quantity, table)
    # A missing estimate is often of the mean or of σ², which the tables above do not show.
    if incomplete := data.parameters_with(data.arrays.missing > 0):
        table = measure_table(data, "missing_share", ",".join(incomplete), _TABLES)
        yield _section(data, table.quantity, table)
    if (data.of_parameters(["sigma2"]) & data.measured("bias")).any():
        yield _section(data, "Bias of σ²", measure_table(data, "bias", "sigma2", options))
    if len(data.estimators) > 1:
        yield _section(data, "Paired comparisons", pairs_table(data, None, None, options))


def _curve_axes(subset: Subset, first: Dimension) -> list[Dimension]:
    """The factors to use as the x axis of a curve: `first`, and any other that has enough
    levels."""
    further = [
        factor
        for factor, length in subset.sweeps
        if factor is not first
        and length > 2
        and (factor.axis != "model" or length >= LEAST_SWEEP or length > subset.length(first))
    ]
    return [first, *further][:_MOST_CURVES]


def _fewer_lines(subset: Subset, along: Dimension | None = None) -> dict[str, Any]:
    """A `where` option that keeps three settings of each estimator whose option is swept.

    With a line for every setting, the plot could not be read.
    """
    estimators = subset.axes["estimator"]
    if "estimator" not in subset.dimensions.swept_axes or (along and along.axis == "estimator"):
        return {}
    methods = subset.dimensions.kinds("estimator")
    by_method: dict[str, list[str]] = {}
    for code in subset.levels(estimators):
        by_method.setdefault(methods[code], []).append(estimators.levels[code])
    kept = [label for labels in by_method.values() for label in typical(labels, 3)]
    return {"where": {"estimator": kept}}


def _fewer_panels(subset: Subset, along: Dimension | None = None) -> dict[str, Any]:
    """A `where` option that keeps one error distribution, if there would be too many panels."""
    where = _fewer_lines(subset, along).get("where", {})
    errors, axis = subset.axes["errors"], along.axis if along else "n"
    panels = [subset.axes[each] for each in ("errors", "model", "n") if each != axis]
    if axis != "errors" and subset.count(panels) > _MOST_PANELS_OF_DETAIL:
        where["errors"] = errors.levels[one_cell(subset).levels(errors)[0]]
    return {"where": where}


def _statistic_plots(data: ReportData) -> Iterator[_Plot | str]:
    for group in data.groups:
        subset = data.output_subset(group, data.outputs(group.main_output))
        which = {"statistic": group.name}
        if plane := subset.plane(3):
            title = f"{group.name} over {plane[0].title} and {plane[1].title}"
            yield _Plot(title, plots.heatmap, which | {"x": plane[0].name, "y": plane[1].name})
        for axis in _curve_axes(subset, subset.sweeps[0].factor) if subset.sweeps else ():
            yield _Plot(
                f"{group.name} along {axis.title}", plots.power, which | {"along": axis.name}
            )
        if data.design.summary_only or not len(subset):
            continue
        if "pvalue" in group.outputs:
            yield _Plot(f"P-values: {group.name}", plots.pvalues, which)
        if group.entries[0].method == "order":
            yield _Plot(f"Orders chosen: {group.name}", plots.orders, which)


def _has_rivals(subset: Subset) -> bool:
    return len(subset.levels(subset.axes["estimator"])) > 1


def _maps(data: ReportData, subset: Subset, plane: tuple[Dimension, Dimension]) -> Iterator[_Plot]:
    over = {"x": plane[0].name, "y": plane[1].name}
    yield _Plot(f"Error over {plane[0].title} and {plane[1].title}", plots.heatmap, over)
    if _has_rivals(subset) and all(each.axis != "estimator" for each in plane):
        first = data.estimators[subset.at[2].min()]
        yield _Plot(f"Error relative to {first}", plots.heatmap, over | {"relative_to": first})
        yield _Plot("Who wins where", plots.winners, over)


def _accuracy_plots(data: ReportData, subset: Subset) -> Iterator[_Plot]:
    """Plots of accuracy: maps if two factors are swept, curves if one is, and otherwise points."""
    plane, has_rivals = subset.plane(3), _has_rivals(subset)
    first, *others = _curve_axes(subset, usual_axis(subset))
    is_a_map = plane is not None and plane[1].name != "n"
    if plane and is_a_map:
        yield from _maps(data, subset, plane)
        others = [axis for axis in others if axis not in plane or axis.axis != first.axis]
    for axis in (first, *others):
        name = "sample size" if axis.name == "n" else axis.title
        title = f"Error against {name}" if axis.key else f"Error by {name}"
        # Along any other axis, a sweep of the models needs the panels for itself.
        is_crowded = axis.axis != "model" and "model" in subset.dimensions.swept_axes
        fewer = _fewer_panels if is_crowded else _fewer_lines
        yield _Plot(title, plots.accuracy, {"along": axis.name} | fewer(subset, axis))
    cells = subset.count(loops(subset))
    if has_rivals and not is_a_map and first.axis != "estimator":
        yield _Plot(
            "Beside the best", plots.ratios, {"along": first.name} | _fewer_panels(subset, first)
        )
        if cells > 1:
            yield _Plot("Who wins where", plots.winners, {})
    if len(loops(subset)) > 1 and cells <= _MOST_LOOPED_CELLS:
        yield _Plot("Every cell", plots.nested_loop, _fewer_lines(subset))


def _parameter_plots(data: ReportData, parameter: str) -> Iterator[_Plot]:
    subset = data.subset(data.of_parameters([parameter])).without("parameter")
    is_of_intervals = data.studies_intervals or parameter in data.betas
    has_intervals = data.measured("coverage")[subset.at].any()
    for name in ("coverage", "width") if is_of_intervals and has_intervals else ():
        options = {"measure": name, "along": usual_axis(subset).name}
        yield _Plot(f"The {name} of the intervals", plots.accuracy, options)
    if data.studies_intervals and data.fits_are_alike:
        yield from () if data.design.summary_only else [_Plot("Coverage", plots.zip_plot, {})]
        return
    if data.measured("mae")[subset.at].any():
        yield from _accuracy_plots(data, subset)
    if data.measured("model_se")[subset.at].any() and len(subset) > len(data.estimators):
        yield _Plot("Standard errors", plots.standard_errors, {})
    if not data.design.summary_only:
        yield _Plot("The estimates", plots.distributions, _fewer_panels(subset))
        if _has_rivals(subset):
            yield _Plot("One estimator against another", plots.versus, _fewer_lines(subset))
        if has_intervals:
            yield _Plot("Coverage", plots.zip_plot, {})


def _is_main(plot: _Plot) -> bool:
    return plot.draw in (plots.accuracy, plots.heatmap) and plot.options.get("measure") != "width"


def _estimator_plots(data: ReportData) -> Iterator[_Plot | str]:
    has_truth = data.parameters_with(data.measured("truth"))
    parameters = [
        name for name in data.main_parameters if name in has_truth
    ] or data.main_parameters
    firsts = [name for name in parameters if name in ("ar1", "ma1", "sar1", "sma1")]
    apart = (names[0] for names in data.parameter_sets if not {*names} & {*firsts})
    firsts = [*firsts, *(name for name in apart if name in parameters)][:_MOST_PARAMETERS]
    firsts = firsts or parameters[:1]
    if len(parameters) > len(firsts):
        yield f"The plots show {joined(firsts)}; mcsim.plots draws any other parameter."
    if data.design.summary_only:
        yield "A summary-only run keeps no replications, so it has no plots of single estimates."

    # The plots of one kind go together, for each parameter in turn.
    by_title: dict[str, list[_Plot]] = {}
    for name in firsts:
        every = list(_parameter_plots(data, name))
        # A parameter that is neither the first nor an ARIMA parameter gets only the main plots.
        if name != firsts[0] and not is_arima_parameter(name):
            every = [plot for plot in every if _is_main(plot)][:_MOST_CURVES]
        for title, draw, options in every:
            shown = f"{title}, for {name}" if len(firsts) > 1 else title
            by_title.setdefault(title, []).append(_Plot(shown, draw, options | {"parameter": name}))
    for alike in by_title.values():
        yield from alike
    yield _Plot("Accuracy against cost", plots.cost, {})


def _embedded(figure: Figure) -> str:
    out = io.BytesIO()
    with _SAVING, matplotlib.rc_context(_SVG_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        fix_layout(figure)
        no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(out, format="svg", dpi=140, metadata=no_metadata)
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()


def _picture(data: ReportData, plot: _Plot | str) -> _Picture | str:
    """Draw a plot for the page, or return a sentence that says why it cannot be drawn."""
    if isinstance(plot, str):
        return plot
    try:
        figure = plot.draw(data, **plot.options)
    except InputError as reason:
        return f"{plot.title} is not drawn: {reason}."
    return _Picture(plot.title, _CAPTIONS[plot.draw], _embedded(figure), figure.get_figwidth())


def render(data: ReportData) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    headline, *details = finding(data)
    options = _TABLES_OF_A_SWEEP if data.dimensions.is_sweep else _TABLES
    sections, wanted = list(_statistic_sections(data, options)), list(_statistic_plots(data))
    if data.estimated and len(data.estimators) > 1:
        sections = [*_estimator_sections(data, options), *sections]
        wanted = [*_estimator_plots(data), *wanted]
    # If a study has statistics and only one estimator, the statistics are its point, and come
    # first.
    elif data.estimated:
        sections += _estimator_sections(data, options)
        wanted += _estimator_plots(data)
    pictures = [_picture(data, plot) for plot in wanted]
    manifest = data.results._manifest
    lost = beyond_a_study_file(data.design, manifest.source.keys)
    return environment.from_string(source).render(
        signature=Markup(REPORT_SIGNATURE),
        data=data,
        progress_note=progress_note(data),
        methods=describe(data),
        cautions=[*trouble_notes(data), *correction_notes(manifest)],
        opens_on_pictures=data.dimensions.is_sweep,
        headline=headline,
        details=details,
        sections=sections,
        pictures=[item for item in pictures if isinstance(item, _Picture)],
        remarks=[item for item in pictures if isinstance(item, str)],
        not_in_a_file=lost and stated(lost, is_numeric=False),
        toml="" if lost else to_toml(data.design),
    )


def write_report(data: ReportData, path: Path) -> None:
    """Write the report. It replaces an earlier report, but never any other file."""
    if path.exists() and not is_report(path):
        raise InputError(
            f"mcsim did not write {path} and will not replace it; "
            f"choose another file with {option('out')}"
        )
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}")
    page, temporary = render(data), path.with_name(f".{os.urandom(4).hex()}.tmp")
    try:
        temporary.write_text(page, encoding="utf-8", errors="replace")
        _files.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
