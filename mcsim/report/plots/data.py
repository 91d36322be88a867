"""What the plots of a study read from its results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mcsim._checks import InputError
from mcsim.report.view import View, measure_named
from mcsim.study.design import Cell
from mcsim.study.measures.ranking import Contest, Row
from mcsim.study.measures.registry import MEASURES
from mcsim.study.storage.stored import StoredResults


def as_view(results: StoredResults | View) -> View:
    return results if isinstance(results, View) else View(results)


def subject(view: View, measure: str | None, parameter: str | None) -> tuple[str, str, str]:
    """The measure, the parameter, and an axis label for them."""
    parameter = view.parameter_named(parameter)
    measure = measure_named(measure) if measure else view.error_measure([parameter])
    kind = MEASURES[measure]
    axis_label = kind.title
    if kind.by_parameter:
        axis_label += f" of {parameter}"
    if kind.percent:
        axis_label += " (%)"
    return measure, parameter, axis_label


def summary_values(view: View, contests: list[Contest], estimator: str, column: str) -> Any:
    """A column of the summary in the units that are shown, with NaN where it has no value."""
    rows = (view.contests.get(contest, {}).get(estimator, {}) for contest in contests)
    values = np.array([row.get(column) for row in rows], dtype=float)
    kind = MEASURES.get(column.removesuffix("_se"))
    return 100 * values if kind and kind.percent else values


def models_with(view: View, parameter: str) -> list[str]:
    present = {contest.model for contest in view.contests if contest.parameter == parameter}
    return [model for model in view.levels["model"] if model in present]


def first_replications(view: View, contest: Contest, most: int) -> dict[str, pa.Table]:
    """By estimator, the first replications of a cell that did not fail."""
    tables = list(view.results._rows("estimates", Cell(*contest[:3]), most))
    if not tables:
        return {}
    table = pa.concat_tables(tables, promote_options="default")
    kept = (
        (pc.field("model") == contest.model)
        & (pc.field("replication") < most)
        & (pc.field("status") != "failed")
    )
    table = table.filter(kept & pc.field(contest.parameter).is_valid())
    by_estimator = {}
    for name in view.levels["estimator"]:
        rows = table.filter(pc.field("estimator") == name)
        if len(rows):
            by_estimator[name] = rows
    return by_estimator


def level_chosen(view: View, factor: str, given: Any, default: Any) -> Any:
    if given is not None and given not in view.levels[factor]:
        raise InputError(f"the study has no {factor} {given!r}; it has {view.levels[factor][:20]}")
    return default if given is None else given


def differences(settings: dict[str, dict[str, Any]]) -> dict[str, str]:
    """For each label, those of its settings that are not the same for all."""
    every = list(settings.values())
    varying = {
        key for each in every for key in each if any(other.get(key) != each[key] for other in every)
    }
    return {
        label: ", ".join(f"{key}={value}" for key, value in each.items() if key in varying)
        for label, each in settings.items()
    }


def told_apart(rows: list[Row], factors: list[str]) -> list[str]:
    """A name for each row, from those of the factors that vary."""
    forms = {"n": "n = {:,}", "errors": "{} errors"}
    varying = [factor for factor in factors if len({row[factor] for row in rows}) > 1]
    return ["; ".join(forms.get(f, "{}").format(row[f]) for f in varying if row[f]) for row in rows]


def output_values(view: View, row: Row, output: str, most: int) -> Any:
    """The first replications of one output, for the cell and procedure of a row of statistics."""
    is_of = (
        pc.field("estimator") == row["estimator"]
        if row["estimator"]
        else pc.field("estimator").is_null()
    )
    wanted = is_of & (pc.field("statistic") == row["statistic"]) & (pc.field("output") == output)
    wanted &= (pc.field("model") == row["model"]) & (pc.field("replication") < most)
    tables = view.results._rows("outputs", Cell(row["errors"], row["n"], row["model"]), most)
    return (
        pa.concat_tables([table.filter(wanted) for table in tables])
        .sort_by("replication")["value"]
        .to_numpy()
    )
