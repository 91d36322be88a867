"""Running a study into a folder, computing only what the folder lacks."""

import contextlib
import ctypes
import functools
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mcsim._checks import InputError
from mcsim._parallel import count_jobs
from mcsim.study.backends.choosing import workers_for
from mcsim.study.backends.stopping import stopping_cleanly
from mcsim.study.measures.summary import summary_tables
from mcsim.study.pieces import Shard
from mcsim.study.preflight.answer_check import changed_answers, check_for_workers
from mcsim.study.preflight.dry_run import require_room
from mcsim.study.preflight.memory import require_memory
from mcsim.study.preflight.pilot import run_pilot
from mcsim.study.results.gathering import is_finished, least_targets
from mcsim.study.reuse import ReusableResults, Reuse, other_folders
from mcsim.study.running.planning import Planner
from mcsim.study.running.precision import run_to_precision
from mcsim.study.running.scheduling import Collector, Progress, Scheduler
from mcsim.study.spec.study import Study
from mcsim.study.storage.corrections import correction_notes
from mcsim.study.storage.parts import pieces_of
from mcsim.study.storage.resuming import Redo
from mcsim.study.storage.writing import RunRequest, Store

_ATTEMPTS = 5
# If the cells times the estimators and statistics are this many, a run needs the most memory at its
# end, when it makes the tables.
_MANY_RESULTS = 30_000
_log = logging.getLogger("mcsim")


def run_study(
    study: Study,
    out: Path,
    *,
    jobs: int | None,
    backend: str | None,
    scheduler: str | None,
    shard: Shard,
    overwrite: bool,
    redo: str | Sequence[str] | None,
    reuse: Reuse,
    progress: Progress | None,
) -> Store:
    """Try the study, check it against the folder, and compute what the folder lacks."""
    _refuse_clashing_options(shard, overwrite=overwrite, redo=redo, reuse=reuse)
    store, again, others = Store(out), Redo.parse(redo, study._draft), other_folders(reuse, out)
    with stopping_cleanly(), workers_for(study, shard, jobs, backend, scheduler) as workers:
        design, components, pace = run_pilot(study._draft, study._components, workers)
        require_memory(design)
        require_room(design, store)
        keep_information = study._keys["information"] is None
        source = study._source_for(out)
        request = RunRequest(design, source, shard, again, overwrite, keep_information, bool(reuse))
        with store.opened_for(request, functools.partial(changed_answers, components, workers)):
            _say_what_is_kept(store, again)
            reusable = ReusableResults(store, components, workers, again)
            for folder in [out] * bool(reuse and not overwrite) + others:
                reusable.add(folder, is_own=folder is out)
            planner = Planner(store.design, components, shard, reusable.take())
            check_worker = check_for_workers(planner, workers)
            _complete(Scheduler(planner, store, workers, pace, progress, check_worker), jobs)
            reusable.tidy()
    return store


def _refuse_clashing_options(shard: Shard, **options: object) -> None:
    for name in (name for name, value in options.items() if value and shard.total > 1):
        raise InputError(
            f"shards cannot {name}, since each would undo the others. Do that in a run without "
            "shards, or choose a new folder."
        )
    if options["overwrite"] and options["reuse"] is True:
        raise InputError("a run cannot both overwrite a folder's results and reuse them")


def _say_what_is_kept(store: Store, redo: Redo) -> None:
    if not (held := store.coverage.fits):
        return
    _log.info(f"Resuming: {store.path} holds {held:,} fits already.")
    for note in correction_notes(store.manifest):
        _log.info(note)
    if store.design.summary_only and redo.procedures:
        _log.info(
            "A summary-only run keeps no estimates, so those that are computed again are not "
            "paired with those that are kept."
        )


def _complete(scheduler: Scheduler, jobs: int | None) -> None:
    """Do this shard's share of the work, and write the tables if nothing is missing then.

    Where another run has computed the same rows, one copy is set aside. That may leave some
    replications missing, so the work is attempted again.
    """
    store, attempts_left = scheduler.store, _ATTEMPTS
    while True:
        before, collector = store.part_paths(), Collector(scheduler.planner, store)
        try:
            _compute_what_is_missing(scheduler, collector)
            if _finish(store, collector, count_jobs(jobs), is_last=attempts_left <= 1):
                return
        except FileNotFoundError:
            if store.part_paths() == before:
                raise
            store.survey()  # Another run has just set aside a part that this one was reading.
        # If this attempt computed nothing, another run replaced our rows. That run will finish,
        # so this attempt is not counted.
        attempts_left -= bool(collector.committed)


def _compute_what_is_missing(scheduler: Scheduler, collector: Collector) -> None:
    planner, design, coverage = scheduler.planner, scheduler.store.design, scheduler.store.coverage
    missing = planner.missing(coverage, least_targets(design, coverage))
    most = np.full(design.cell_count, design.reps)
    work = planner.work(planner.missing(coverage, most) if design.precision else missing)
    scheduler.compute(missing, collector, work)
    if design.precision:
        run_to_precision(scheduler, collector, design.precision)


def _finish(store: Store, collector: Collector, jobs: int, *, is_last: bool) -> bool:
    """Write the tables if the study is complete.

    It returns False, unless this is the last attempt, if a part has been set aside meanwhile.
    """
    design = store.design
    if design.cell_count * len(design.procedures()) >= _MANY_RESULTS:
        _return_free_memory()
    parts, coverage, unsound = store.survey()
    if not is_last and (unsound or not collector.committed <= {part.path for part in parts}):
        return False
    totals = functools.cache(lambda: collector.gatherer.finish(parts, coverage, jobs))
    if not store.has_tables and is_finished(design, coverage, totals):
        store.finish(summary_tables(design, pieces_of(parts), totals()))
    return True


def _return_free_memory() -> None:
    """Give back the memory that worker threads have freed, which glibc would keep for them."""
    # Only glibc has this function, so on other systems nothing is done.
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
