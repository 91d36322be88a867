"""The memory that a run needs, and the limit on the pairs of estimators that it compares."""

import contextlib
import math
import os

from mcsim._checks import InputError
from mcsim.kernels.codes import RECORD_SIZE
from mcsim.study.design import Design, stream_length
from mcsim.study.measures.accumulator import Terms, bytes_a_pair, count_pairs
from mcsim.study.measures.ranking import LARGEST_WHOLE
from mcsim.study.running.planning import Cuts, Planner

MAX_PAIRS = 200_000_000
_BYTES_A_SUM = 8 * RECORD_SIZE
# These were measured. The first is for Python and the libraries, before any study is run.
_BYTES_AT_START, _BYTES_A_SUMMARY_ROW, _BYTES_A_RANKED_PAIR = 170e6, 1400, 120
_COPIES_OF_SERIES, _COPIES_OF_FITS, _COPIES_OF_SUMS = 2, 3, 6


def _bytes_of_pairs(design: Design) -> int:
    """The memory that a run holds for its paired comparisons until it has written their table."""
    each = bytes_a_pair(design)
    if design.precision:
        # Any cell may have to go on, so both sums of each pair are kept whole, with their counts.
        each += 2 * (_BYTES_A_SUM + 8)
    return each * design.cell_count * count_pairs(design)


def _bytes_of_machine() -> float:
    # Windows has no such function, so there only the fixed limit applies.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def require_memory(design: Design, *, on_this_machine: bool = True) -> None:
    """Refuse a study whose paired comparisons are past the limit, or would not fit in memory."""
    each, needed = count_pairs(design), _bytes_of_pairs(design)
    if each * design.cell_count > MAX_PAIRS:
        limit = f"The limit is {MAX_PAIRS:,} comparisons"
    elif on_this_machine and needed > (available := _bytes_of_machine()):
        limit = f"This machine has {available / 1e9:,.1f} GB"
    else:
        return
    raise InputError(
        f"the study has {each * design.cell_count:,} paired comparisons of estimators, {each:,} in "
        f"each of {design.cell_count:,} cells, and they need about {needed / 1e9:,.1f} GB of "
        f"memory. {limit}. Use fewer estimators or values of a tuning constant, since half as many "
        "make a quarter of the pairs, or divide the cells among several studies."
    )


def _bytes_of_a_worker(design: Design, cuts: Cuts) -> int:
    """The memory for one batch of series, with their fits and the sums of those."""
    group, terms = cuts.group, Terms.of(cuts.group.outputs)
    reps = min(cuts.batch_reps, design.reps)
    values = _COPIES_OF_SERIES * group.n + _COPIES_OF_FITS * len(terms.sources)
    shocks = 8 * group.n * stream_length(group.n)
    return shocks + len(group.cells) * (
        8 * reps * values + _COPIES_OF_SUMS * _BYTES_A_SUM * len(terms.keys)
    )


def expected_memory(planner: Planner, jobs: int) -> int:
    """Roughly the peak memory of a run on threads, in bytes, without any that users' code takes."""
    design = planner.design
    rows = design.cell_count * len(design.procedures()) * max(len(design.parameters), 1)
    working = min(
        jobs, len(planner.cuts) * math.ceil(design.reps / planner.cuts[0].piece_reps)
    ) * max(_bytes_of_a_worker(design, cuts) for cuts in planner.cuts)
    ranking = _BYTES_A_RANKED_PAIR * min(rows * len(design.estimators), LARGEST_WHOLE)
    held = _BYTES_AT_START + _bytes_of_pairs(design) + _BYTES_A_SUMMARY_ROW * rows
    return int(held + max(working, ranking))
