"""The table of a study's statistics: the moments and quantiles of each output."""

import numpy as np
import pyarrow as pa

from mcsim.kernels.sums import COUNT
from mcsim.study.design import Design
from mcsim.study.measures.registry import QUANTILES
from mcsim.study.measures.slices import (
    Chosen,
    Messages,
    Slice,
    mean_and_se,
    over_cells,
    sd_and_se,
    stack,
    with_se,
)
from mcsim.study.measures.sums import Totals
from mcsim.study.measures.terms import Key


def _output_slice(totals: Totals, label: str, name: str) -> Slice:
    key, reps = Key("output", label, name), totals[Key("failed", label)][:, COUNT]
    record = totals[key]
    row: Slice = {"output": name, "reps": reps, "failed": reps - record[:, COUNT]}
    row |= with_se("mean", *mean_and_se(record)) | with_se("sd", *sd_and_se(record))
    for column, level in QUANTILES.items():
        row |= with_se(column, *totals.quantile(key, level))
    return row


def statistics_table(design: Design, totals: Totals, messages: Messages) -> pa.Table:
    slices: list[tuple[Chosen, Slice]] = []
    cells, families = design.cells, [model.family for model in design.models]
    for label, (statistic, estimator) in design.procedures().items():
        if not statistic:
            continue
        names = {"statistic": statistic.label, "estimator": estimator.label if estimator else None}
        raised = {"message": [messages.get((cell, label)) for cell in cells]}
        for name in dict.fromkeys(name for names in statistic.outputs.values() for name in names):
            row: Slice = names | _output_slice(totals, label, name) | raised
            is_given = over_cells(
                design, [name in statistic.outputs.get(family, ()) for family in families]
            )
            slices.append((is_given & (row["reps"] > 0), row))
    return stack(design, slices) if slices else no_statistics(design)


def no_statistics(design: Design) -> pa.Table:
    with np.errstate(all="ignore"):
        row = _output_slice(Totals(design.cells), "", "")
    return stack(
        design, [(row["reps"] > 0, {"statistic": "", "estimator": None} | row | {"message": None})]
    )
