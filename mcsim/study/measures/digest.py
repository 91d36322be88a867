"""What is left of some rows once they are summed: all that the summary needs of them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mcsim.kernels.layout import Array, blocks_for, empty_lanes
from mcsim.kernels.status import FAILED
from mcsim.kernels.sums import RECORD_SIZE
from mcsim.study.design import Design, Outputs
from mcsim.study.measures.quantiles import MARGIN, Excerpt
from mcsim.study.measures.sketch import Sketch
from mcsim.study.measures.sums import describe
from mcsim.study.measures.terms import Key, Terms, truths_of
from mcsim.study.pieces import NO_FIT, Columns, Source


class Digest(NamedTuple):
    """Of one cell."""

    keys: tuple[Key, ...]
    records: Array
    """(keys, RECORD_SIZE)."""
    excerpt: Excerpt | None
    """Where rows are kept: a row for each key and level of `Terms.levels`."""
    sketches: dict[Key, Sketch]
    """Where they are not."""


def _runs(columns: Columns, sources: list[Source]) -> Array:
    """(sources, models, blocks, WIDTH), with NaN for what is not to be counted."""
    models, reps = columns[sources[0]].shape
    runs = empty_lanes(len(sources), models, blocks_for(reps))
    padded = runs.reshape(len(sources), models, -1)
    padded[:, :, reps:] = np.nan
    statuses = {label: columns[label, "status"] for label, _ in sources}
    is_whole = {
        label: NO_FIT < status.min() <= status.max() < FAILED for label, status in statuses.items()
    }
    for run, (label, name) in zip(padded[:, :, :reps], sources, strict=True):
        run[...] = columns[label, name]
        if not is_whole[label]:
            run[statuses[label] == NO_FIT] = np.nan
            if name != "status":
                run[statuses[label] == FAILED] = np.nan
    return runs


def _ranked_terms(runs: Array, terms: Terms, design: Design) -> Array:
    """(models, ranked terms, replications)."""
    flat = runs.reshape(*runs.shape[:2], -1)
    ranked = np.empty((flat.shape[1], len(terms.ranked), flat.shape[2]))
    for out, term in zip(ranked.swapaxes(0, 1), terms.ranked, strict=True):
        values = flat[terms.sources.index(term.first)]
        if term.truth_of:
            np.subtract(values, truths_of(design, term.truth_of)[:, None], out=out)
            np.abs(out, out=out)
        else:
            out[...] = values
    return ranked


def _excerpts(ordered: Array, terms: Terms, margin: float) -> list[Excerpt]:
    repeats = [len(levels) for levels in terms.levels.values()]
    if max(repeats, default=1) > 1:
        ordered = ordered.repeat(repeats, axis=1)
    models, each, reps = ordered.shape
    whole = Excerpt.of(ordered.reshape(-1, reps), np.tile(terms.each_level, models), margin)
    return [whole.rows(slice(model * each, (model + 1) * each)) for model in range(models)]


def digest(
    columns: Columns,
    design: Design,
    procedures: Mapping[str, Outputs],
    leaf: int,
    margin: float = MARGIN,
) -> list[Digest]:
    """For each model of `design`, which is that of the columns: one distribution and one n."""
    terms = Terms.of(procedures)
    runs = _runs(columns, terms.sources)
    records = describe(runs.reshape(-1, *runs.shape[2:]), terms.recipes(design), leaf)
    by_model = records.reshape(len(design.models), len(terms.keys), RECORD_SIZE)
    ranked = _ranked_terms(runs, terms, design)
    if design.summary_only or not terms.ranked:
        sketches = [dict(zip(terms.levels, map(Sketch.of, rows), strict=True)) for rows in ranked]
        return [Digest(terms.keys, r, None, s) for r, s in zip(by_model, sketches, strict=True)]
    ranked.sort()
    excerpts = _excerpts(ranked, terms, margin)
    return [Digest(terms.keys, r, e, {}) for r, e in zip(by_model, excerpts, strict=True)]
