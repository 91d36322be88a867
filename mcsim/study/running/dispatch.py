"""Keeping a pool of workers busy, and stopping it without losing what is finished."""

import contextlib
import functools
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mcsim._checks import InputError, choose
from mcsim.estimators.registry import METHODS
from mcsim.models.own_process import OwnProcess
from mcsim.study.design import Design
from mcsim.study.pieces import Shard
from mcsim.study.running.pools import Pool, Processes, ThreadAndProcesses, Threads
from mcsim.study.running.worker import STOP, Finished, Task, perform
from mcsim.study.spec.grid import Live

_BACKENDS: dict[str, Callable[[int], Pool]] = {
    "threads": Threads,
    "processes": Processes,
    "threading": Threads,
    "loky": Processes,
}
# Processes never wait for the GIL. With this many fits for each, that repays starting them.
_FITS_A_PROCESS = 2_000_000
_TASKS_A_WORKER = 2
_GRACE_SECONDS = 3.0  # for the pieces under way when a run is stopped


class Terminated(BaseException):
    """SIGTERM came."""


@contextlib.contextmanager
def raising_on_sigterm() -> Iterator[None]:
    """Unless the program has a handler of its own."""

    def terminate(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a job and its step may each send one
        raise Terminated

    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _is_all_built_in(design: Design) -> bool:
    """A method that a program has added to the registry exists in its process alone."""
    names = [entry.name for entry in design.estimators if not entry.call]
    return not design.has_user_code and all(
        METHODS[name].function.__module__.startswith("mcsim.") for name in names
    )


def _require_portable(live: Live) -> None:
    import cloudpickle

    try:
        own = [model for model in live.models.values() if isinstance(model, OwnProcess)]
        cloudpickle.dumps([own, *live[1:]])
    except Exception as error:
        raise InputError(
            f"your function cannot be sent to other processes: {error}. Remove that object, "
            "install its module as a package, or use threads."
        ) from None


def _default_backend(design: Design, fits: float, jobs: int) -> Callable[[int], Pool]:
    is_long = jobs > 1 and fits / jobs > _FITS_A_PROCESS and not design.precision
    return ThreadAndProcesses if is_long and _is_all_built_in(design) else Threads


@contextlib.contextmanager
def opened_pool(
    design: Design, live: Live, shard: Shard, jobs: int, backend: str | None, scheduler: str | None
) -> Iterator[Pool]:
    if scheduler and backend:
        raise InputError("give a backend or a scheduler, not both")
    if backend:
        kind = _BACKENDS[choose(backend, _BACKENDS, "backend")]
    else:
        kind = _default_backend(design, design.fits / shard.total, jobs)
    if design.has_user_code and (scheduler or kind is Processes):
        _require_portable(live)
    if scheduler:
        from mcsim.study.running.cluster import Cluster

        pool: Pool = Cluster(scheduler, design)
    else:
        pool = kind(jobs)
    try:
        yield pool
    except BaseException:
        pool.close(at_once=True)
        raise
    pool.close(at_once=False)


class Dispatcher:
    """Gives the results of tasks as they end, or `in_order`."""

    def __init__(self, pool: Pool, tasks: Iterator[Task], *, in_order: bool) -> None:
        self._pool, self._tasks, self._in_order = pool, tasks, in_order
        self._pending: dict[Any, Task] = {}
        self._ended: queue.SimpleQueue[object] = queue.SimpleQueue()

    def _fill(self) -> None:
        while len(self._pending) < _TASKS_A_WORKER * self._pool.size and (
            task := next(self._tasks, None)
        ):
            future = self._pool.submit(functools.partial(perform, task))
            self._pending[future] = task
            future.add_done_callback(lambda _: self._ended.put(None))

    def _next(self, seconds: float) -> tuple[Task, Finished] | None:
        """None if there is no result to give after about so long."""
        for future in self._pending:
            if future.done():
                return self._pending.pop(future), self._pool.result(future)
            if self._in_order:
                break
        with contextlib.suppress(queue.Empty):
            self._ended.get(timeout=seconds)
        return None

    def __iter__(self) -> Iterator[tuple[Task, Finished]]:
        self._fill()
        while self._pending:
            if result := self._next(1.0):
                yield result
            else:
                self._pool.check()
            self._fill()

    def salvage(self, scratch: Path, keep: Callable[[Task, Finished], None]) -> None:
        """Tell the workers to stop, and keep what they have done. Faults are not reported, since
        one has stopped the run already."""
        with contextlib.suppress(OSError):
            (scratch / STOP).touch()
        deadline = time.monotonic() + _GRACE_SECONDS
        while self._pending and time.monotonic() < deadline:
            with contextlib.suppress(Exception):
                if result := self._next(0.1):
                    keep(*result)
