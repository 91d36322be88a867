"""The numbers that a plot draws, in the units that are displayed."""

from typing import Any, NamedTuple

import numpy as np

from mcsim._checks import InputError
from mcsim.report.conditions import Where
from mcsim.report.data import ReportData
from mcsim.report.labels import DisplayNames
from mcsim.report.measured import Measured, MeasureOptions, measured_estimates, measured_output
from mcsim.report.plots.options import Drawing
from mcsim.report.subset import Subset
from mcsim.study.measures.ranking import Floats
from mcsim.study.measures.registry import MEASURES
from mcsim.study.results.measuring import MeasureOrFunction


class PlotValues(NamedTuple):
    """The numbers that a plot draws: a value and its standard error for each result in a subset."""

    subset: Subset
    values: Floats
    errors: Floats
    """The standard errors of the plotted values. Like those values, they are in the units that are
    displayed."""
    label: str
    measured: Measured
    nominal: float | None = None
    """The ideal value, if there is one, such as 0 for a bias or 95 for a coverage."""
    is_rate: bool = False
    measure: str = ""
    """The name of the measure. It is empty for a user's function, or for a statistic's output."""


def _parameter_to_plot(data: ReportData, parameter: str | None, where: Where) -> str:
    conditions = dict(where) if isinstance(where, dict) else {}
    return data.parameter_named(parameter or conditions.get("parameter"))


def estimates_of(drawing: Drawing, parameter: str | None) -> tuple[str, Subset]:
    """Choose the parameter to plot, which `where` may also name, and return it with its results."""
    data, where = drawing.data, drawing.where
    parameter = _parameter_to_plot(data, parameter, where)
    subset = data.subset(data.of_parameters([parameter])).where(where)
    return parameter, subset.without("parameter")


def _as_displayed(
    measured: Measured,
    names: DisplayNames,
    title: str,
    subject: str,
    nominal: float | None,
    *,
    percent: bool,
    is_rate: bool,
) -> PlotValues:
    """Put the values in the units that are displayed. A ratio has no units, and no ideal value."""
    if measured.reference is not None:
        nominal, percent, is_rate = None, False, False
    title = names.key(measured.name) if measured.name in names else title
    scale, label = (
        100 if percent else 1,
        measured.title(title, subject, percent=percent, names=names),
    )
    values, errors = scale * measured.values, scale * measured.errors
    subset = measured.subset.without("parameter")
    return PlotValues(subset, values, errors, label, measured, nominal and scale * nominal, is_rate)


def of_measure(
    drawing: Drawing, measure: MeasureOrFunction | None, parameter: str | None, **options: Any
) -> PlotValues:
    """The values of a measure of the estimates. `options` are those of `MeasureOptions`."""
    data, names, where = drawing.data, drawing.names, drawing.where
    parameter = _parameter_to_plot(data, parameter, where)
    measure = measure or data.error_measure([parameter])
    measured = measured_estimates(data, measure, [parameter], MeasureOptions(where, **options))
    subject = f" of {names.key(parameter)}"
    if not (name := measured.name):
        return _as_displayed(measured, names, "", subject, None, percent=False, is_rate=False)
    kind, is_rate = MEASURES[name], name == "coverage" or name.endswith("_share")
    subject = subject if kind.by_parameter else ""
    nominal = 0.0 if name.endswith("bias") else data.design.level if name == "coverage" else None
    plotted = _as_displayed(
        measured, names, kind.title, subject, nominal, percent=kind.percent, is_rate=is_rate
    )
    return plotted._replace(measure=name)


def of_output(
    drawing: Drawing,
    statistic: str | None,
    output: str | None,
    measure: MeasureOrFunction | None,
    **options: Any,
) -> PlotValues:
    """The values of a measure of a statistic's output. `options` are as for `of_measure`."""
    data, names, where = drawing.data, drawing.names, drawing.where
    group = data.group_named(statistic, output)
    output = group.output_named(output)
    measured = measured_output(
        data, group, output, measure or "mean", MeasureOptions(where, **options)
    )
    if np.isnan(measured.values[measured.subset.at]).all():
        raise InputError(f"{group.name} has no {output} to plot")
    if measured.name == "mean" and (description := group.description(output)):
        title, is_rate, nominal = description
        return _as_displayed(measured, names, title, "", nominal, percent=is_rate, is_rate=is_rate)
    return _as_displayed(
        measured, names, measured.name, f' of "{output}"', None, percent=False, is_rate=False
    )
