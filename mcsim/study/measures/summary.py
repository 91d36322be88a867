"""A study's tables, from its sums: the summary, the paired comparisons and the costs."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from mcsim.kernels.layout import Array
from mcsim.kernels.sums import ABOVE, COUNT, M2, M3, M4
from mcsim.study.design import Cell, Design, Outputs, Procedure
from mcsim.study.entries import EstimatorEntry
from mcsim.study.measures.bounds import asymptotic_sd
from mcsim.study.measures.comparisons import comparisons_table
from mcsim.study.measures.registry import MEASURES
from mcsim.study.measures.slices import (
    Chosen,
    Messages,
    Slice,
    mean_and_se,
    over_cells,
    sd_and_se,
    stack,
    truths,
    with_se,
)
from mcsim.study.measures.statistics import statistics_table
from mcsim.study.measures.sums import Totals
from mcsim.study.measures.terms import STATUS_TERMS, Key
from mcsim.study.pieces import Piece

# It has no rows, but gives an empty table its columns.
_NO_ESTIMATOR = EstimatorEntry("", "", {}, "zero", None, False)


def _size(truth: Array) -> Array:
    return np.where(truth != 0, np.abs(truth), np.nan)


def _accuracy(error: Array, absolute: Array, truth: Array) -> Slice:
    """From the records of the errors and their sizes, which are from 0 where the truth is NaN."""
    count, (bias, bias_se) = error[:, COUNT], mean_and_se(error)
    m2, m3, m4 = (error[:, field] / count for field in (M2, M3, M4))
    rmse = np.sqrt(m2 + bias**2)
    mse_se = np.sqrt(np.maximum(m4 - m2**2 + 4 * bias * (m3 + bias * m2), 0) / (count - 1))
    (mae, mae_se), known = mean_and_se(absolute), 1 + 0 * truth
    return (
        with_se("mean", bias + np.nan_to_num(truth), bias_se)
        | with_se("bias", bias * known, bias_se)
        | with_se("sd", *sd_and_se(error))
        | with_se("rmse", rmse * known, np.where(rmse > 0, mse_se / (2 * rmse), mse_se))
        | with_se("mae", mae * known, mae_se)
        | with_se("mape", mae / _size(truth), mae_se / _size(truth))
    )


def _efficiency(bound: Array, accuracy: Slice) -> Slice:
    rmse, rmse_se = accuracy["rmse"], accuracy["rmse_se"]
    efficiency = np.where(rmse > 0, (bound / rmse) ** 2, np.nan)
    return {"asymptotic_sd": bound} | with_se(
        "efficiency", efficiency, 2 * efficiency * rmse_se / rmse
    )


def _whole_fits(totals: Totals, label: str, outputs: Outputs) -> tuple[Slice, Slice]:
    """The counts of each status, and the measures that are the same for every parameter."""

    def record(term: str) -> Array:
        is_measured = term in outputs.statuses or term in outputs.averaged
        return totals[Key(term, label)] * (1.0 if is_measured else np.nan)

    reps = record("failed")[:, COUNT]
    counts, measures = {"reps": reps}, Slice()
    for status in STATUS_TERMS:
        counts[status] = record(status)[:, ABOVE]
        measures |= with_se(
            f"{status}_share", counts[status] / reps, mean_and_se(record(status))[1]
        )
    for name, measure in MEASURES.items():
        if not measure.by_parameter and name not in measures:
            measures |= with_se(name, *mean_and_se(record(name)))
    return counts, measures


def _estimator_slices(
    design: Design, entry: EstimatorEntry, totals: Totals, messages: Messages
) -> Iterator[tuple[Chosen, Slice]]:
    cells, label, bounds = design.cells, entry.label, asymptotic_sd(design, entry)
    outputs = [design.outputs(Procedure(None, entry), model) for model in design.models]
    counts, whole = _whole_fits(totals, label, outputs[0])
    whole["message"] = [messages.get((cell, label)) for cell in cells]
    has_truth = over_cells(design, [each.has_truth for each in outputs])
    for name in design.parameters:
        truth = np.where(has_truth, truths(design, name), np.nan)
        row: Slice = {"estimator": label, "parameter": name, "convention": design.convention}
        row |= {"truth": truth} | counts
        row |= _accuracy(
            totals[Key("error", label, name)], totals[Key("absolute", label, name)], truth
        )
        median = totals.quantile(Key("absolute", label, name), 0.5)
        row |= with_se("median_ape", *median / _size(truth))
        coverage, coverage_se = mean_and_se(totals[Key("covered", label, name)])
        row |= with_se("coverage", coverage + 0 * truth, coverage_se)
        row |= _efficiency(bounds.get(name, np.full(len(cells), np.nan)), row)
        is_estimated = over_cells(design, [name in each.parameters for each in outputs])
        yield is_estimated & (counts["reps"] > 0), row | whole


def _costs_table(design: Design, entries: list[EstimatorEntry], pieces: list[Piece]) -> pa.Table:
    places = {cell: place for place, cell in enumerate(design.cells)}
    seconds = {entry.label: np.zeros(len(places)) for entry in entries}
    reps = {label: np.zeros(len(places)) for label in seconds}
    for piece in pieces:
        cells, count = [places[cell] for cell in piece.cells], piece.stop - piece.start
        for label, each in zip(piece.procedures, piece.seconds, strict=True):
            if label in seconds:
                seconds[label][cells] += each * count
                reps[label][cells] += count
    slices = [
        (reps[label] > 0, {"estimator": label, "seconds": seconds[label] / reps[label]})
        for label in seconds
    ]
    return stack(design, slices)


def summarise(design: Design, pieces: list[Piece], totals: Totals) -> dict[str, pa.Table]:
    pieces = sorted(pieces, key=lambda piece: piece.start)
    messages = Messages()
    for piece in pieces:
        for model, label, text in piece.messages:
            messages.setdefault((Cell(piece.errors, piece.n, model), label), text)
    entries = design.estimators or [_NO_ESTIMATOR]
    with np.errstate(all="ignore"):  # what cannot be measured is NaN, and is stored as null
        slices = [
            each for entry in entries for each in _estimator_slices(design, entry, totals, messages)
        ]
        return {
            "summary": stack(design, slices),
            "comparisons": comparisons_table(design, totals),
            "costs": _costs_table(design, entries, pieces),
        } | (
            {"statistics": statistics_table(design, totals, messages)} if design.statistics else {}
        )
