"""What a run will take, and trying a study out before any work."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mcsim._checks import blaming
from mcsim.kernels.lanes import WIDTH
from mcsim.study.design import Design, stream_length
from mcsim.study.pieces import Piece, Shard
from mcsim.study.running.backends import count_jobs
from mcsim.study.running.planning import Planner
from mcsim.study.running.worker import compute
from mcsim.study.spec.study import Study, as_study

_TRIAL_SECONDS = 0.02
_SECONDS_A_ROW = 1.5e-7  # to write it and to summarise it


@dataclass(frozen=True)
class Outlook:
    """For the whole study from the start. With a precision, these are upper bounds."""

    cells: int
    fits: int
    seconds: float
    disk_bytes: int
    jobs: int


def rehearse(planner: Planner) -> None:
    """Fit a few series by each built-in method, at the smallest n.

    That refuses options which do not suit it before any file is touched, and compiles the kernels
    once, not in every worker.
    """
    design = planner.design
    for models in design.families:
        for entry in design.estimators:
            if not entry.call:
                piece = Piece(
                    design.errors[0].label, min(design.n), (models[0].label,), (entry.label,), 0, 1
                )
                with blaming(f'estimator "{entry.label}" at n = {piece.n}'):
                    compute(planner.task(piece, WIDTH))


def bytes_a_fit(design: Design) -> float:
    """About what a part spends on one fit, for the model of the smallest order."""
    if design.summary_only:
        return 0.0
    totals = [
        sum(len(design.outputs(entry, family[0]).names) for entry in design.estimators)
        for family in design.families
    ]
    doubles = min(totals) / len(design.estimators) - 1  # the iterations take next to nothing
    return 8 * doubles + 1


def _seconds_a_series(planner: Planner, n: int, model: str) -> float:
    """For all the estimators, from a trial that grows until it can be timed."""
    design, reps = planner.design, WIDTH
    labels = tuple(entry.label for entry in design.estimators)
    while True:
        began = time.perf_counter()
        compute(planner.task(Piece(design.errors[-1].label, n, (model,), labels, 0, reps), reps))
        seconds = time.perf_counter() - began
        if (
            (seconds > _TRIAL_SECONDS and reps >= min(stream_length(n), design.reps, 4 * WIDTH))
            or seconds > 1
            or reps >= design.reps
        ):
            return seconds / reps
        reps *= 4


def dry_run(study: Study | str | Path, *, jobs: int | None = None, **changes: Any) -> Outlook:
    """Check a study and estimate its size, by timing a small trial. Nothing is written.

    `changes` are study keys, such as `reps`.
    """
    planner, jobs = Planner(as_study(study, **changes), Shard()), count_jobs(jobs)
    design, seconds = planner.design, 0.0
    rehearse(planner)
    ends = sorted({min(design.n), max(design.n)})
    for models in design.families:
        trials = [_seconds_a_series(planner, n, models[len(models) // 2].label) for n in ends]
        seconds += (
            np.interp(design.n, ends, trials).sum() * len(models) * len(design.errors) * design.reps
        )
    cells, fits = design.cell_count, design.fits
    seconds += 0.0 if design.summary_only else fits * _SECONDS_A_ROW
    size = fits * bytes_a_fit(design) + 400 * cells * len(design.estimators) * len(
        design.parameters
    )
    if design.summary_only:  # a piece has about this many bytes for each model and pair
        pieces = sum(len(cuts.models) * -(-design.reps // cuts.piece_reps) for cuts in planner.cuts)
        size += (
            pieces
            * 60
            * len(design.parameters)
            * len(design.estimators)
            * (len(design.estimators) + 4)
        )
    return Outlook(cells, fits, float(seconds) / jobs, int(size), jobs)
