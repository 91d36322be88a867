"""The table of paired comparisons, and which of them are ties."""

import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from mcsim.kernels.layout import Array
from mcsim.kernels.sums import ABOVE, BELOW, COUNT, M2, M3, M4, MEAN
from mcsim.study.design import Design, procedure_label
from mcsim.study.measures.registry import MOST_FAILED, WIDEST_TIE, critical_value
from mcsim.study.measures.slices import Chosen, Slice, mean_and_se, stack, truths, with_se
from mcsim.study.measures.sums import Totals, merge
from mcsim.study.measures.terms import Key, tolerance


def _paired_record(totals: Totals, term: str, first: str, second: str, parameter: str) -> Array:
    """Sums that were stored before the estimators were reordered have the pair the other way."""
    behind = totals[Key(term, second, parameter, first)]
    turned = behind[:, [COUNT, MEAN, M2, M3, M4, ABOVE, BELOW]] * (1, -1, 1, -1, 1, 1, 1)
    return merge(totals[Key(term, first, parameter, second)], turned)


def _pair(totals: Totals, first: str, second: str, parameter: str) -> Slice:
    absolute = _paired_record(totals, "absolute", first, second, parameter)
    squared = _paired_record(totals, "squared", first, second, parameter)
    reps = absolute[:, COUNT]
    return (
        {"parameter": parameter, "estimator": first, "versus": second, "reps": reps}
        | with_se("mae_difference", *mean_and_se(absolute))
        | with_se("mse_difference", *mean_and_se(squared))
        | {"won": absolute[:, BELOW] / reps, "lost": absolute[:, ABOVE] / reps}
    )


def _is_doubtful(totals: Totals, pair: Slice) -> Chosen:
    """Where a test that separates nothing shows too little evidence, and not a tie."""
    labels = pair["estimator"], pair["versus"]
    errors = np.stack([totals[Key("absolute", label, pair["parameter"])] for label in labels])
    tried = np.stack([totals[Key("failed", label)][:, COUNT] for label in labels])
    is_failing = (tried - errors[..., COUNT] > MOST_FAILED * tried).any(axis=0)
    return is_failing | (
        np.abs(pair["mae_difference"]) > WIDEST_TIE * errors[..., MEAN].max(axis=0)
    )


def _ties(totals: Totals, pair: Slice, truth: Array, comparisons: int) -> Slice:
    parameter, critical = pair["parameter"], critical_value(comparisons, pair["reps"])
    # Errors that differ by the tolerance have squares that differ by it times their sum.
    sides = (totals[Key("absolute", pair[side], parameter)] for side in ("estimator", "versus"))
    floor = tolerance(parameter, truth)
    floors = {"mae": floor, "mse": floor * sum(side[:, MEAN] for side in sides)}
    # Where the variance overflows, the sign test still tells.
    lead, decided = np.abs(pair["won"] - pair["lost"]), pair["won"] + pair["lost"]
    differ_in_sign = lead * np.sqrt(pair["reps"] / decided) > critical
    tie, ties = np.where(_is_doubtful(totals, pair), np.nan, 1.0), {}
    for kind, floor in floors.items():
        reach = np.maximum(critical * pair[f"{kind}_difference_se"], floor)
        differ = np.abs(pair[f"{kind}_difference"]) > reach
        ties[f"{kind}_tie"] = np.where(
            np.where(np.isfinite(reach), differ, differ_in_sign), 0.0, tie
        )
    return ties


def _contest(
    totals: Totals, procedures: dict[str, str], name: str, truth: Array, shown: str
) -> Iterator[tuple[Chosen, Slice]]:
    """Each pair's slice. `procedures` has their labels by estimator, and `name` is their output."""
    couples = list(itertools.combinations(procedures, 2)) or [("", "")]  # which has no rows
    pairs = [_pair(totals, procedures.get(a, ""), procedures.get(b, ""), name) for a, b in couples]
    chosen = [(pair["reps"] > 0) & ~np.isnan(truth) for pair in pairs]
    comparisons = int(np.sum(chosen))
    for cells, pair, (first, second) in zip(chosen, pairs, couples, strict=True):
        labels = {"parameter": shown, "estimator": first, "versus": second}
        yield cells, pair | _ties(totals, pair, truth, comparisons) | labels


def comparisons_table(design: Design, totals: Totals) -> pa.Table:
    """Forecasts are compared as a parameter is, under their statistic's label."""
    labels = [entry.label for entry in design.estimators]
    slices: list[tuple[Chosen, Slice]] = []
    for name in design.parameters:
        slices += _contest(
            totals, {label: label for label in labels}, name, truths(design, name), name
        )
    for entry in design.statistics:
        if entry.contested:
            procedures = {label: procedure_label(entry.label, label) for label in labels}
            slices += _contest(
                totals, procedures, "error", np.zeros(design.cell_count), entry.label
            )
    return stack(design, slices)
