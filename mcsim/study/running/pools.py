"""Workers on this machine: threads or processes."""

import os
import queue
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from typing import Any, Protocol

from mcsim._checks import InputError, convert

_MAX_JOBS = 4096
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


def count_jobs(jobs: int | None) -> int:
    """Every core that this process may use, unless a number is given."""
    if jobs is None or jobs == -1:
        from joblib import cpu_count

        return int(cpu_count())
    if not 1 <= convert(jobs, int, "jobs") <= _MAX_JOBS:
        raise InputError(f"jobs must be from 1 to {_MAX_JOBS}, not {jobs}")
    return int(jobs)


class Threads:
    """They are daemons, so that a slow function cannot hold up an exit."""

    shares_disk = True

    def __init__(self, size: int) -> None:
        self.size, self._started = size, 0
        self._waiting: queue.SimpleQueue[tuple[Work, Future[Any]] | None] = queue.SimpleQueue()

    def _serve(self) -> None:
        for work, future in iter(self._waiting.get, None):
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

    def submit(self, work: Work) -> Future[Any]:
        if self._started < self.size:
            self._started += 1
            threading.Thread(target=self._serve, daemon=True).start()
        self._waiting.put((work, future := Future[Any]()))
        return future

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def check(self) -> None:
        pass

    def close(self, *, at_once: bool) -> None:
        for _ in range(self._started):
            self._waiting.put(None)


def _serve_only(parent: int) -> None:
    """A signal to the whole job is for the parent to act on, and a worker ends when that does."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


class Processes:
    shares_disk = True

    def __init__(self, size: int) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        limits = {name: os.environ.get(name, value) for name, value in _ONE_THREAD.items()}
        self.size = size
        self._executor = ProcessPoolExecutor(
            size, initializer=_serve_only, initargs=(os.getpid(),), env=limits
        )

    def submit(self, work: Work) -> Future[Any]:
        try:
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
