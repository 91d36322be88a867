"""A study's three tables, from its sums: the summary, the paired comparisons and the costs."""

import collections
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from mcsim._text import coefficient_names
from mcsim.kernels.central_moments import ABOVE, BELOW, COUNT, M2, M3, M4, MEAN
from mcsim.kernels.layout import Array
from mcsim.models.polynomials import expected_information, invert
from mcsim.study import arrow
from mcsim.study.design import Design, EstimatorEntry, true_coefficient
from mcsim.study.gathering import Medians
from mcsim.study.measures import critical_value
from mcsim.study.parts import Part
from mcsim.study.sums import SOLVER_TOLERANCE, Key, Totals, merge

_COUNTS = ("reps", "failed", "boundary", "max_iter")

# Columns over the cells, all of one estimator and parameter, or of one pair. None stands for null.
_Slice = dict[str, Any]


def _mean_and_se(record: Array) -> tuple[Array, Array]:
    count = np.where(record[:, COUNT] > 0, record[:, COUNT], np.nan)
    return record[:, MEAN] + 0 * count, np.sqrt(record[:, M2] / (count - 1) / count)


def _with_se(name: str, value: Array, se: Array) -> _Slice:
    return {name: value, f"{name}_se": np.where(np.isnan(value), np.nan, se)}


def _accuracy(error: Array, absolute: Array, truth: Array) -> _Slice:
    """The errors are measured from 0 where the truth is NaN."""
    count, (bias, bias_se) = error[:, COUNT], _mean_and_se(error)
    m2, m3, m4 = (error[:, field] / count for field in (M2, M3, M4))
    sd, rmse = np.sqrt(error[:, M2] / (count - 1)) + 0 * bias, np.sqrt(m2 + bias**2)
    variance_se = np.sqrt(np.maximum(m4 - m2**2, 0) / (count - 1))
    mse_se = np.sqrt(np.maximum(m4 - m2**2 + 4 * bias * (m3 + bias * m2), 0) / (count - 1))
    (mae, mae_se), known = _mean_and_se(absolute), 1 + 0 * truth
    size = np.where(truth != 0, np.abs(truth), np.nan)
    return (
        _with_se("mean", bias + np.nan_to_num(truth), bias_se)
        | _with_se("bias", bias * known, bias_se)
        | _with_se("sd", sd, np.where(sd > 0, variance_se / (2 * sd), variance_se))
        | _with_se("rmse", rmse * known, np.where(rmse > 0, mse_se / (2 * rmse), mse_se))
        | _with_se("mae", mae * known, mae_se)
        | _with_se("mape", mae / size, mae_se / size)
    )


def _asymptotic_sd(design: Design, entry: EstimatorEntry) -> dict[str, Array]:
    """By coefficient and cell, if the fitted order holds the truth and the variance is finite."""
    unit: dict[str, Array] = collections.defaultdict(lambda: np.full(len(design.models), np.nan))
    for true_order in {model.order for model in design.models}:
        p, q = entry.order or true_order
        if p < true_order[0] or q < true_order[1] or not p + q:
            continue
        rows = [i for i, m in enumerate(design.models) if m.order == true_order]
        names = coefficient_names(p, q)
        truths = np.array(
            [[true_coefficient(design.models[i], name) for name in names] for i in rows]
        )
        covariance = invert(expected_information(truths * ([-1.0] * p + [design.ma_sign] * q), p))
        for index, name in enumerate(names):
            unit[name][rows] = np.sqrt(covariance[:, index, index])
    finite = np.array([np.nan if errors.variance is None else 1.0 for errors in design.errors])
    per_n = np.multiply.outer(finite, 1 / np.sqrt(design.n))
    return {name: np.multiply.outer(per_n, sd).ravel() for name, sd in unit.items()}


def _truths(design: Design, name: str) -> Array:
    truths = np.array(
        [[design.truth(m, errors, name) for m in design.models] for errors in design.errors], float
    )
    return np.repeat(truths, len(design.n), axis=0).ravel()


def _fitted(design: Design, entry: EstimatorEntry, name: str) -> np.ndarray:
    orders = {order: name in entry.parameters(order) for order in {m.order for m in design.models}}
    return np.tile(
        [orders[model.order] for model in design.models], len(design.errors) * len(design.n)
    )


def _stack(design: Design, slices: list[tuple[np.ndarray, _Slice]], template: _Slice) -> pa.Table:
    """The chosen rows of each slice, ordered by cell."""
    slices = slices or [(np.zeros(len(design.cells), bool), template)]
    cell = np.concatenate([np.flatnonzero(chosen) for chosen, _ in slices])
    order, cells = np.argsort(cell, kind="stable"), design.cells
    ordered = [cells[index] for index in cell[order]]
    table = {
        "model": arrow.strings([c.model for c in ordered]),
        "errors": arrow.strings([c.errors for c in ordered]),
        "n": arrow.numbers(np.array([c.n for c in ordered], np.int64)),
    }
    for name, first in slices[0][1].items():
        is_text = isinstance(first, str | list)
        kind = object if is_text else None
        spread = [
            np.broadcast_to(np.array(part[name], kind), len(cells))[chosen]
            for chosen, part in slices
        ]
        values = np.concatenate(spread)[order]
        if is_text:
            table[name] = arrow.strings(values.tolist())
        elif name in _COUNTS:
            table[name] = arrow.numbers(np.rint(values).astype(np.int64))
        else:
            table[name] = arrow.numbers(values) if values.dtype == bool else arrow.measures(values)
    return pa.Table.from_arrays(list(table.values()), list(table))


def _summary(
    design: Design, totals: Totals, medians: Medians, messages: dict[Any, str]
) -> pa.Table:
    cells, slices, nothing = design.cells, [], np.full(len(design.cells), np.nan)
    truths = {name: _truths(design, name) for name in design.parameters}
    for entry in design.estimators:
        label, bounds = entry.label, _asymptotic_sd(design, entry)
        reps = totals[Key("failed", label)][:, COUNT]
        counts, means = {"reps": reps}, _Slice()
        for term in _COUNTS[1:]:
            counts[term] = totals[Key(term, label)][:, ABOVE]
            means |= _with_se(
                f"{term}_share", counts[term] / reps, _mean_and_se(totals[Key(term, label)])[1]
            )
        for term in ("iterations", "criterion"):
            means |= _with_se(term, *_mean_and_se(totals[Key(term, label)]))
        for name, truth in truths.items():
            row: _Slice = {
                "estimator": label,
                "parameter": name,
                "convention": design.convention,
                "truth": truth,
            } | counts
            row |= _accuracy(
                totals[Key("error", label, name)], totals[Key("absolute", label, name)], truth
            )
            middle = np.array(
                [medians.get((cell, label, name), (np.nan, np.nan)) for cell in cells]
            ).T
            row |= _with_se("median_ape", *middle / np.where(truth != 0, np.abs(truth), np.nan))
            row |= _with_se("coverage", *_mean_and_se(totals[Key("covered", label, name)]))
            row["asymptotic_sd"] = bound = bounds.get(name, nothing)
            efficiency = np.where(row["rmse"] > 0, (bound / row["rmse"]) ** 2, np.nan)
            row |= _with_se("efficiency", efficiency, 2 * efficiency * row["rmse_se"] / row["rmse"])
            row |= means | {"message": [messages.get((cell, label)) for cell in cells]}
            slices.append((_fitted(design, entry, name) & (reps > 0), row))
    return _stack(design, slices, {})


def _comparisons(design: Design, totals: Totals) -> pa.Table:
    def pair(first: str, second: str, name: str) -> _Slice:
        # Sums that were stored before the estimators were reordered have the pair the other way.
        def record(term: str) -> Array:
            ahead = totals[Key(term, first, name, second)]
            behind = totals[Key(term, second, name, first)]
            return merge(
                ahead, behind[:, [COUNT, MEAN, M2, M3, M4, ABOVE, BELOW]] * (1, -1, 1, -1, 1, 1, 1)
            )

        absolute = record("absolute")
        reps = absolute[:, COUNT]
        return (
            {"parameter": name, "estimator": first, "versus": second, "reps": reps}
            | _with_se("mae_difference", *_mean_and_se(absolute))
            | _with_se("mse_difference", *_mean_and_se(record("squared")))
            | {"won": absolute[:, BELOW] / reps, "lost": absolute[:, ABOVE] / reps}
        )

    def judge(row: _Slice, truth: Array, family: int) -> _Slice:
        tolerance = SOLVER_TOLERANCE * (truth if row["parameter"] == "sigma2" else 1.0)
        # Errors that differ by the tolerance have squares that differ by it times their sum.
        sizes = (
            totals[Key("absolute", row[side], row["parameter"])] for side in ("estimator", "versus")
        )
        for kind, floor in (
            ("mae", tolerance),
            ("mse", tolerance * sum(size[:, MEAN] for size in sizes)),
        ):
            reach = np.maximum(
                critical_value(family, row["reps"]) * row[f"{kind}_difference_se"], floor
            )
            # Where the variance overflows, the sign test still tells.
            signs = np.abs(row["won"] - row["lost"]) * np.sqrt(
                row["reps"] / (row["won"] + row["lost"])
            )
            by_signs = signs > critical_value(family, row["reps"])
            row[f"{kind}_tie"] = ~np.where(
                np.isfinite(reach), np.abs(row[f"{kind}_difference"]) > reach, by_signs
            )
        return row

    slices = []
    for name in design.parameters:
        truth = _truths(design, name)
        rows = [
            pair(a.label, b.label, name) for a, b in itertools.combinations(design.estimators, 2)
        ]
        chosen = [(row["reps"] > 0) & ~np.isnan(truth) for row in rows]
        family = sum(int(mask.sum()) for mask in chosen)
        slices += [
            (mask, judge(row, truth, family)) for mask, row in zip(chosen, rows, strict=True)
        ]
    return _stack(design, slices, judge(pair("", "", ""), np.ones(1), 1))


def summarise(
    design: Design, parts: list[Part], gathered: Callable[[], tuple[Totals, Medians]]
) -> dict[str, pa.Table]:
    """`gathered` reads the parts, or gives what the caller has read already."""
    totals, medians = gathered()
    rows = {cell: row for row, cell in enumerate(design.cells)}
    seconds = {entry.label: np.zeros((2, len(rows))) for entry in design.estimators}
    messages: dict[Any, str] = {}
    for piece in sorted((p for part in parts for p in part.contents.pieces), key=lambda p: p.start):
        place, reps = [rows[cell] for cell in piece.cells], piece.stop - piece.start
        for label, each in zip(piece.estimators, piece.seconds, strict=True):
            seconds[label][:, place] += np.array([[each * reps], [reps]])
        for model, label, text in piece.messages:
            messages.setdefault(((piece.errors, piece.n, model), label), text)
    with np.errstate(all="ignore"):  # what cannot be measured is NaN, and is stored as null
        costs = [
            (reps > 0, {"estimator": label, "seconds": time / reps})
            for label, (time, reps) in seconds.items()
        ]
        return {
            "summary": _summary(design, totals, medians, messages),
            "comparisons": _comparisons(design, totals),
            "costs": _stack(design, costs, {}),
        }
