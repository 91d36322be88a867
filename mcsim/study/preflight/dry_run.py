"""Estimating the time, the disk space and the memory that a run will take."""

from __future__ import annotations

import contextlib
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mcsim._checks import InputError
from mcsim._parallel import count_jobs
from mcsim._spelling import option
from mcsim.models.description import ModelEntry
from mcsim.study.backends.choosing import workers_for
from mcsim.study.design import Design, stream_length
from mcsim.study.measures.accumulator import Terms, count_pairs
from mcsim.study.pieces import Piece, Shard
from mcsim.study.preflight.memory import expected_memory, require_memory
from mcsim.study.preflight.pilot import run_pilot
from mcsim.study.running.planning import Planner
from mcsim.study.running.worker import compute
from mcsim.study.spec.study import Study, as_study
from mcsim.study.storage.folder import Folder

_TRIAL_SECONDS = 0.02
_SECONDS_A_ROW = 1e-7  # to write it
_BYTES_A_SUMMARY_ROW, _BYTES_A_SUM, _BYTES_A_SKETCH = 400, 60, 1700
_BYTES_A_COMPARISON = 36


@dataclass(frozen=True)
class DryRun:
    """The size of a whole run from the start, as `dry_run` estimates it.

    If the study runs to a precision, these are upper bounds.

    Attributes
    ----------
    cells, fits : int
        The number of cells, and the number of times that an estimator or a statistic is applied.
    seconds : float
        The time that the run should take with `jobs` workers.
    disk_bytes : int
    jobs : int
    memory_bytes : int
        Roughly the peak memory with `jobs` threads, without any that your own functions take.

    Examples
    --------
    >>> import mcsim
    >>> mcsim.dry_run("ma1-comparison").cells
    64
    """

    cells: int
    fits: int
    seconds: float
    disk_bytes: int
    jobs: int
    memory_bytes: int = 0


def bytes_a_fit(design: Design) -> float:
    """Roughly how many bytes one fit takes in a part, for the family that needs the fewest."""
    if design.summary_only:
        return 0.0
    doubles = [
        np.mean([len(set(outputs.names) - {"iterations"}) for outputs in procedures.values()])
        for family in design.families
        if (procedures := design.outputs_for(family[0]))
    ]
    return 8 * float(min(doubles, default=0)) + 1


def require_room(design: Design, folder: Folder) -> None:
    """Refuse a study whose estimates would not fit on the disk."""
    stored = 0
    for path in folder.part_paths():
        with contextlib.suppress(FileNotFoundError):
            stored += path.stat().st_size
    needed, free = design.fits * bytes_a_fit(design) - stored, folder.free_bytes()
    if needed > free and not design.precision:
        raise InputError(
            f"the estimates need about {needed / 1e9:,.1f} GB of disk, and {folder.path} has "
            f"{free / 1e9:,.1f} GB free. Lower reps, or keep only the summary with "
            f"{option('summary_only', True)}."
        )


def _bytes_of_sums(planner: Planner) -> int:
    design, total = planner.design, 0
    for cuts in planner.cuts:
        terms = Terms.of(cuts.group.outputs)
        each = _BYTES_A_SUM * len(terms.keys) + _BYTES_A_SKETCH * len(terms.ranked)
        total += each * len(cuts.group.cells) * -(-design.reps // cuts.piece_reps)
    return total


def _seconds_a_series(planner: Planner, n: int, model: ModelEntry) -> float:
    """The time that all the procedures take for a series, from a trial long enough to be timed."""
    design, labels = planner.design, tuple(planner.design.procedures(model, n))
    reps = 4
    while labels:
        piece = Piece(design.errors[-1].label, n, (model.label,), labels, 0, reps)
        began = time.perf_counter()
        compute(planner.assignment(piece, reps), store=lambda _: None)
        seconds = time.perf_counter() - began
        is_enough = seconds > _TRIAL_SECONDS and reps >= min(stream_length(n), 64)
        if is_enough or seconds > 1 or reps >= design.reps:
            return seconds / reps
        reps *= 4
    return 0.0


def _seconds_of_fitting(planner: Planner) -> float:
    design, seconds = planner.design, 0.0
    ends = sorted({min(design.n), max(design.n)})
    for family in design.families:
        trials = [_seconds_a_series(planner, n, family[len(family) // 2]) for n in ends]
        series_at_each_n = len(family) * len(design.errors) * design.reps
        seconds += float(np.interp(design.n, ends, trials).sum()) * series_at_each_n
    return seconds


def dry_run(study: Study | str | Path, *, jobs: int | None = None, **changes: Any) -> DryRun:
    """Check a study, and estimate its size by timing a small trial. Nothing is written.

    Parameters
    ----------
    study : Study, str or Path
        A study, a TOML file, or the name of a bundled study.
    jobs : int, optional
        The number of workers to assume. By default there is one for each core.
    **changes
        Study keys that replace its own, such as `reps`.

    Returns
    -------
    DryRun
        With `cells`, `fits`, `seconds`, `disk_bytes`, `jobs` and `memory_bytes`.

    See Also
    --------
    run : Runs the study.

    Examples
    --------
    >>> import mcsim
    >>> mcsim.dry_run("ma1-comparison", reps=500).fits
    128000
    """
    resolved, jobs = as_study(study, **changes), count_jobs(jobs)
    with workers_for(resolved, Shard(), 1, "threads", None) as workers:
        design, components, _ = run_pilot(resolved._draft, resolved._components, workers)
        require_memory(design, on_this_machine=False)
        planner = Planner(design, components, Shard())
        seconds = workers.call_here(lambda: _seconds_of_fitting(planner))
    cells, fits = design.cell_count, design.fits
    size = _BYTES_A_SUMMARY_ROW * cells * len(design.procedures()) * len(design.parameters)
    size += _BYTES_A_COMPARISON * cells * count_pairs(design)
    if design.summary_only:
        size += _bytes_of_sums(planner)
    else:
        size += int(fits * bytes_a_fit(design))
        seconds += fits * _SECONDS_A_ROW
    return DryRun(cells, fits, seconds / jobs, size, jobs, expected_memory(planner, jobs))
