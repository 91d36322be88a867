"""Sharing work among the cores of this machine, through joblib.

joblib is imported only when it is needed, since a fit of one series should not wait for it.
"""

import contextlib
import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from mcsim._checks import InputError, convert
from mcsim._progress import steps

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MAX_JOBS = 4096
_numba_lock = threading.RLock()
_has_numba_turn = contextvars.ContextVar("has_numba_turn", default=False)


def joblib_settings() -> dict[str, Any]:
    """What `joblib.parallel_config` has set in this thread, or what a joblib worker inherits."""
    if "joblib" not in sys.modules:
        return {}
    import joblib
    from joblib.parallel import ParallelBackendBase

    kinds = int, str, ParallelBackendBase
    with joblib.parallel_config() as config:
        return {name: value for name, value in config.items() if isinstance(value, kinds)}


def usable_cores() -> int:
    """The cores that this process may use, given its affinity, any quota, and any SLURM job."""
    import joblib

    allotted = os.environ.get("SLURM_CPUS_PER_TASK", "").strip()
    cores = int(joblib.cpu_count())
    return min(cores, int(allotted)) if allotted.isdecimal() and int(allotted) else cores


def is_in_a_worker() -> bool:
    """Whether this is a worker of joblib or of a multiprocessing pool, and so has one core."""
    import multiprocessing

    nesting = getattr(joblib_settings().get("backend"), "nesting_level", 0)
    return bool(nesting) or multiprocessing.current_process().daemon


def count_jobs(jobs: int | None, default: int = -1) -> int:
    """The number of workers. As in joblib, −1 is every core, −2 all but one, and so on.

    If `jobs` is None, `joblib.parallel_config` decides, and failing that the default does.
    """
    if jobs is None:
        jobs = joblib_settings().get("n_jobs")
    if jobs is None and (default == 1 or is_in_a_worker()):
        return 1
    jobs = default if jobs is None else convert(jobs, int, "jobs")
    if not 0 < abs(jobs) <= _MAX_JOBS:
        raise InputError(
            f"jobs must be from 1 to {_MAX_JOBS}, or negative to count back from the number of "
            f"cores, not {jobs}"
        )
    return int(jobs) if jobs > 0 else max(usable_cores() + 1 + jobs, 1)


def each_of(work: Callable[[_Item], _Result], items: Sequence[_Item], jobs: int) -> list[_Result]:
    """Share steps of equal size among some threads, and return their results.

    The steps may write to shared arrays, so threads are used whatever joblib is set to prefer.
    """
    if len(items) == 1:
        return [work(items[0])]
    # Other threads would wait for ever for a turn that this one holds.
    if jobs == 1 or not items or _has_numba_turn.get():
        return [work(item) for item in steps(items, [1] * len(items))]
    from joblib import Parallel, delayed

    threads = Parallel(jobs, backend="threading", prefer="threads", return_as="generator")
    # Each step gets the caller's context, which holds NumPy's error state.
    calls = [delayed(contextvars.copy_context().run)(work, item) for item in items]
    return list(steps(threads(calls), [1] * len(items)))


def one_blas_thread(is_wanted: bool) -> contextlib.AbstractContextManager[object]:
    """Keep BLAS and OpenMP to one thread while a user's function runs.

    Each worker has one core, so more threads would only compete, and a sum that is split among
    threads rounds differently. Some libraries have one limit for the process and others one for
    each thread, so both the caller and each task enter this.
    """
    if not is_wanted:
        return contextlib.nullcontext()
    return _thread_pools(len(sys.modules)).limit(limits=1)


@functools.lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """The search for the libraries takes milliseconds, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def numba_turn() -> Iterator[None]:
    """Wait until no other thread is running a function that uses Numba's threads."""
    with _numba_lock:
        token = _has_numba_turn.set(True)
        try:
            yield
        finally:
            _has_numba_turn.reset(token)
