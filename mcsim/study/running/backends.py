"""Where tasks run: threads, processes or a Dask cluster, all through joblib."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any

from mcsim._checks import InputError, choose, convert
from mcsim.study.running.worker import Computed, Task, compute

_BACKENDS = {"threads": "threading", "processes": "loky", "threading": "threading", "loky": "loky"}
_MAX_JOBS = 4096
# joblib does not wait for its consumer, so tasks go in waves, which bounds what piles up.
_WAVE, _LEAST_TASKS_A_JOB = 160, 8
_CONNECT_SECONDS = 10

Mapper = Callable[[Iterable[Task]], Generator[tuple[Task, Computed], None, None]]


def count_jobs(jobs: int | None) -> int:
    """Every core that this process may use, unless a number is given."""
    if jobs is None or jobs == -1:
        from joblib import cpu_count

        return int(cpu_count())
    if not 1 <= convert(jobs, int, "jobs") <= _MAX_JOBS:
        raise InputError(f"jobs must be from 1 to {_MAX_JOBS}, not {jobs}")
    return int(jobs)


def require_portable(things: object, backend: str | None) -> None:
    """Refuse what cannot be sent to another process, unless the workers are threads."""
    import cloudpickle

    if backend and _BACKENDS[choose(backend, _BACKENDS, "backend")] == "threading":
        return
    try:
        cloudpickle.dumps(things)
    except Exception as error:
        raise InputError(
            f"your function cannot be sent to other processes: {error}. Remove that object, "
            "install its module as a package, or use threads."
        ) from None


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[int]:
    """Yields its number of threads."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "a scheduler needs Dask: install mcsim with its extra, mcsim[dask]"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            warnings.warn(
                f"the scheduler at {address} has no workers yet; waiting for one.", stacklevel=2
            )
            client.wait_for_workers(1)
        yield max(sum(client.nthreads().values()), 2)


@contextlib.contextmanager
def workers(jobs: int, backend: str | None, scheduler: str | None) -> Iterator[Mapper]:
    """Yields a function that computes tasks and gives their outputs in order."""
    from joblib import Parallel, delayed, parallel_config

    if scheduler and backend:
        raise InputError("give a backend or a scheduler, not both")
    options: dict[str, Any] = (
        {"backend": _BACKENDS[choose(backend, _BACKENDS, "backend")]} if backend else {}
    )
    with contextlib.ExitStack() as stack:
        if scheduler:
            jobs = stack.enter_context(_cluster(scheduler))
            stack.enter_context(parallel_config(backend="dask"))
        # joblib remarks on tasks that an interrupt cancels.
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", category=UserWarning, module="joblib")
        parallel = Parallel(
            jobs,
            return_as="generator",
            prefer="threads",
            batch_size=1,
            pre_dispatch="3 * n_jobs",
            **options,
        )
        stack.enter_context(parallel)

        def run(tasks: Iterable[Task]) -> Generator[tuple[Task, Computed], None, None]:
            queue = iter(tasks)
            while wave := list(itertools.islice(queue, max(_WAVE, _LEAST_TASKS_A_JOB * jobs))):
                with contextlib.closing(parallel(map(delayed(compute), wave))) as outputs:
                    try:
                        yield from zip(wave, outputs, strict=True)
                    except BrokenExecutor as error:
                        raise ChildProcessError(f"a worker died: {error}") from None

        yield run
