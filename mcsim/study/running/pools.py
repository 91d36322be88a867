"""Workers on this machine: threads or processes."""

import atexit
import contextlib
import gc
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from pathlib import Path
from typing import Any, Protocol

from mcsim._checks import InputError, convert

_MAX_JOBS = 4096
_STOPS = signal.SIGINT, signal.SIGTERM
_QUOTAS = Path("/sys/fs/cgroup/cpu.max"), Path("/sys/fs/cgroup/cpu/cpu.cfs_quota_us")
# A worker process has one core, so its libraries should not start a thread for each.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")


Work = Callable[[], Any]


class Pool(Protocol):
    size: int
    """How many tasks can run at once."""
    shares_disk: bool

    def submit(self, work: Work) -> Any:
        """A future, with `add_done_callback` and `done`."""

    def result(self, future: Any) -> Any:
        """Of a future that is done."""

    def check(self) -> None:
        """Called while nothing is done. It raises if nothing ever will be."""

    def close(self, *, at_once: bool) -> None: ...


def call_on(pool: Pool, work: Work) -> Any:
    future, ended = pool.submit(work), threading.Event()
    future.add_done_callback(lambda _: ended.set())
    while not ended.wait(1.0):
        pool.check()
    return pool.result(future)


def _usable_cores() -> int:
    """joblib allows for a container's quota, but takes as long to import as a small study."""
    quotas = [path.read_text().split()[0] for path in _QUOTAS if os.access(path, os.R_OK)]
    is_limited = {*quotas} - {"max", "-1"} or "LOKY_MAX_CPU_COUNT" in os.environ
    if hasattr(os, "sched_getaffinity") and not is_limited:
        return len(os.sched_getaffinity(0))
    from joblib import cpu_count

    return int(cpu_count())


def count_jobs(jobs: int | None) -> int:
    """Every core that this process may use, unless a number is given."""
    if jobs is None or jobs == -1:
        return _usable_cores()
    if not 1 <= convert(jobs, int, "jobs") <= _MAX_JOBS:
        raise InputError(f"jobs must be from 1 to {_MAX_JOBS}, not {jobs}")
    return int(jobs)


class Threads:
    """They are daemons, so that a slow function cannot hold up an exit."""

    shares_disk = True

    def __init__(self, size: int) -> None:
        self.size, self._started = size, 0
        self._waiting: queue.SimpleQueue[tuple[Work, Future[Any]] | None] = queue.SimpleQueue()

    def _perform(self, work: Work, thread: int) -> Any:
        return work()

    def _serve(self, thread: int) -> None:
        for work, future in iter(self._waiting.get, None):
            try:
                future.set_result(self._perform(work, thread))
            except BaseException as error:
                future.set_exception(error)

    def submit(self, work: Work) -> Future[Any]:
        if self._started < self.size:
            threading.Thread(target=self._serve, args=(self._started,), daemon=True).start()
            self._started += 1
        self._waiting.put((work, future := Future[Any]()))
        return future

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def check(self) -> None:
        pass

    def close(self, *, at_once: bool) -> None:
        for _ in range(self._started):
            self._waiting.put(None)


@contextlib.contextmanager
def _stops_held() -> Iterator[None]:
    """A process that starts meanwhile inherits this, so is not stopped before it can listen."""
    if os.name != "posix":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # first, since starting that lets the signals through again
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve_only(parent: int) -> None:
    """A signal to the whole job is for the parent to act on, and a worker ends when that does."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    # As in the command, little time goes on searching modules for garbage.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for number in _STOPS:
        signal.signal(number, lambda *_: None)
    if os.name == "posix":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
        threading.Thread(target=watch, daemon=True).start()


class Processes:
    shares_disk = True

    def __init__(self, size: int) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        limits = {name: os.environ.get(name, value) for name, value in _ONE_THREAD.items()}
        self.size, self._earlier_threads = size, set(threading.enumerate())
        self._executor = ProcessPoolExecutor(
            size, initializer=_serve_only, initargs=(os.getpid(),), env=limits
        )

    def submit(self, work: Work) -> Future[Any]:
        try:
            with _stops_held():
                return self._executor.submit(work)
        except BrokenExecutor as error:
            raise ChildProcessError(f"a worker died: {error}") from None

    def result(self, future: Future[Any]) -> Any:
        try:
            return future.result()
        except BrokenExecutor as error:
            raise ChildProcessError(f"a worker died: {error}") from None

    def check(self) -> None:
        pass

    def close(self, *, at_once: bool) -> None:
        self._executor.shutdown(kill_workers=at_once)
        # This frees the semaphores. If Python exits under it, they are reported as leaked.
        for thread in set(threading.enumerate()) - self._earlier_threads:
            if thread.name == "QueueFeederThread":
                thread.join(0.5)


class ThreadAndProcesses(Threads):
    """One thread works here, from the first moment. Each of the others hands on to a process."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._processes: Processes | None = None
        self._is_closed, self._opening = False, threading.Lock()

    def _perform(self, work: Work, thread: int) -> Any:
        if not thread:
            return work()
        with self._opening:  # not sooner, since importing joblib would hold up the first thread
            if self._is_closed:
                return None
            self._processes = self._processes or Processes(self.size - 1)
        return call_on(self._processes, work)

    def close(self, *, at_once: bool) -> None:
        super().close(at_once=at_once)
        with self._opening:
            self._is_closed = True
        if self._processes:
            self._processes.close(at_once=at_once)
