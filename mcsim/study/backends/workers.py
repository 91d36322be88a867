"""Handing tasks to joblib's workers, and stopping them without losing what is finished."""

import contextlib
import functools
import gc
import itertools
import os
import pickle
import queue
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any, ClassVar, NamedTuple, Protocol

from mcsim._checks import InputError, choose
from mcsim._parallel import count_jobs, joblib_settings

Work = Callable[[], Any]

_ALIASES = {"threads": "threading", "processes": "loky"}
_STOPS = signal.SIGINT, signal.SIGTERM
_GRACE_SECONDS = 3.0  # for the pieces that are under way when a run is stopped


class Workers(Protocol):
    shares_memory: bool
    may_share_disk: bool
    is_local: bool
    """Whether they are all on this machine, and so find the same files."""

    @property
    def size(self) -> int:
        """How many tasks can run at once."""

    def call_here(self, work: Work) -> Any:
        """Do some work in this thread, as a worker would."""

    def map(self, tasks: Iterator[Work]) -> Iterator[Any]:
        """The results in the order in which they end. Tasks are taken only as they are needed."""

    def abort(self) -> None:
        """End the work that is under way. It is called from another thread than `map` is."""


def pickled(work: Work) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(work))
    except Exception as error:
        raise InputError(
            f"your function cannot be sent to other processes: {error}. Remove that object, "
            "install its module as a package, or use threads."
        ) from None


def _unpickle_and_call(work: bytes) -> Any:
    return pickle.loads(work)()


class _Raised(NamedTuple):
    error: BaseException


def _caught(work: Work) -> Any:
    """Run a task, and return any exception as its result.

    If it were raised, joblib would kill the other workers, and we would lose their pieces.
    """
    try:
        return work()
    except SystemExit as error:
        return _Raised(ChildProcessError(f"a function tried to end the process with {error!r}"))
    except BaseException as error:
        if not isinstance(error, InputError):  # a traceback does not survive pickling
            error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return _Raised(error)


def _serve_only(parent: int, generation: int) -> None:
    """Make a worker ignore Ctrl-C and SIGTERM, which the parent handles, and end with the parent.

    The `generation` is here only because joblib starts new workers when these arguments change.
    """

    def watch() -> None:
        if os.name == "posix":
            while os.getppid() == parent:
                time.sleep(0.5)
        else:  # On Windows, a process goes on reporting the id of a parent that has ended.
            from multiprocessing import parent_process

            if (process := parent_process()) is None:
                return
            process.join()
        os._exit(1)

    # A worker is a process of ours, and most of its objects are modules, which are never freed.
    gc.set_threshold(100_000)
    for number in _STOPS:
        signal.signal(number, lambda *_: None)
    if os.name == "posix":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
    threading.Thread(target=watch, daemon=True).start()


def _hold_back_stops() -> None:
    """Block Ctrl-C and SIGTERM in this thread. New workers inherit the block, so that a signal
    cannot kill them before they have set their own handlers."""
    if os.name == "posix":
        from multiprocessing import resource_tracker

        from joblib.externals.loky.backend import resource_tracker as loky_tracker

        for tracker in (resource_tracker, loky_tracker):  # starting one lets the signals through
            tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)


class JoblibWorkers:
    """Workers of any joblib backend. What is not given here comes from `joblib.parallel_config`.

    `is_long` says, for a number of jobs, whether processes would repay the time to start them.
    joblib keeps its processes for the next call, with the modules that they have imported. A study
    with a user's code asks for them `afresh`, since that code may have been edited.
    """

    may_share_disk = True
    _generation = 0
    _active: ClassVar[set["JoblibWorkers"]] = set()

    def __init__(
        self, jobs: int | None, backend: str | None, is_long: Callable[[int], bool], *, afresh: bool
    ) -> None:
        import multiprocessing

        import joblib
        from joblib.parallel import BACKENDS, LokyBackend, MultiprocessingBackend

        settings, self.size = joblib_settings(), count_jobs(jobs)
        if backend:
            name = choose(backend, [*_ALIASES, *BACKENDS], "backend")
        else:
            prefer = settings.get("prefer") or ("processes" if is_long(self.size) else "threads")
            name = "threads" if "require" in settings else settings.get("backend", prefer)
        with joblib.parallel_config(backend=_ALIASES.get(name, name)) as config:
            self._backend = config["backend"]
        starts_processes = isinstance(self._backend, LokyBackend | MultiprocessingBackend)
        if starts_processes and (multiprocessing.current_process().daemon or self.size == 1):
            # The worker of a multiprocessing pool may have no processes of its own.
            self._backend, starts_processes = BACKENDS["threading"](nesting_level=0), False
        self.shares_memory = bool(getattr(self._backend, "supports_sharedmem", False))
        self.is_local = starts_processes or self.shares_memory
        if not (self.is_local or jobs) and settings.get("n_jobs", -1) == -1:
            self.size = max(self._backend.effective_n_jobs(-1), 1)  # it may span machines
        self._options: dict[str, Any] = {"batch_size": 1, "prefer": None, "require": None}
        if (
            isinstance(self._backend, LokyBackend)
            and "initializer" not in self._backend.backend_kwargs
        ):
            # joblib has one set of processes, so they cannot be replaced under another run.
            JoblibWorkers._generation += afresh and not self._active
            arguments = os.getpid(), self._generation
            self._options |= {"initializer": _serve_only, "initargs": arguments}

    def __enter__(self) -> "JoblibWorkers":
        if "initializer" in self._options:
            self._active.add(self)
        return self

    def __exit__(self, *error: object) -> None:
        self._active.discard(self)

    def map(self, tasks: Iterator[Work]) -> Iterator[Any]:
        from joblib import Parallel, delayed

        if "initializer" in self._options:
            _hold_back_stops()
        if not self.shares_memory:  # not every backend can send a function by value
            tasks = (functools.partial(_unpickle_and_call, pickled(task)) for task in tasks)
        calls = (delayed(_caught)(task) for task in tasks)
        parallel = functools.partial(Parallel, self.size, self._backend, **self._options)
        try:
            if self._backend.supports_return_generator:
                yield from parallel(return_as="generator_unordered")(calls)
                return
            with parallel() as pool:  # it returns only whole lists, so give it short ones
                while some := list(itertools.islice(calls, 2 * self.size)):
                    yield from pool(some)
        except BrokenExecutor as error:
            raise ChildProcessError(f"a worker died: {str(error).strip()}") from None

    def call_here(self, work: Work) -> Any:
        return work()

    def abort(self) -> None:
        with contextlib.suppress(Exception):  # the backend may have ended them meanwhile
            self._backend.abort_everything(ensure_ready=False)


class Dispatch:
    """The results of some tasks, as they end. It is a context manager.

    A thread of its own waits for the workers. So Ctrl-C arrives here and not inside joblib, which
    would end the workers at once, and `salvage` can still collect their last pieces.
    """

    _END = object()

    def __init__(self, workers: Workers, tasks: Iterable[Work]) -> None:
        self._workers, self._is_stopping, self._has_ended = workers, False, False
        self._results: queue.SimpleQueue[Any] = queue.SimpleQueue()
        wanted = itertools.takewhile(lambda _: not self._is_stopping, tasks)
        self._thread = threading.Thread(target=self._collect, args=(wanted,), daemon=True)

    def _collect(self, tasks: Iterator[Work]) -> None:
        try:
            for result in self._workers.map(tasks):
                self._results.put(result)
        except BaseException as error:
            self._results.put(_Raised(error))
        self._results.put(self._END)

    def __enter__(self) -> "Dispatch":
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._is_stopping = True
        if not self._has_ended:
            self._workers.abort()

    def _until(self, deadline: float) -> Iterator[Any]:
        while not self._has_ended and time.monotonic() < deadline:
            try:
                # On Windows, a wait with no timeout cannot be interrupted.
                result = self._results.get(timeout=0.2)
            except queue.Empty:
                continue
            self._has_ended = result is self._END
            if not self._has_ended:
                yield result

    def __iter__(self) -> Iterator[Any]:
        for result in self._until(float("inf")):
            if isinstance(result, _Raised):
                raise result.error
            yield result

    def salvage(self, keep: Callable[[Any], None]) -> None:
        """Start no more tasks, and keep the results that come in a short while.

        Faults are not reported, since one has stopped the run already.
        """
        self._is_stopping = True
        for result in self._until(time.monotonic() + _GRACE_SECONDS):
            if not isinstance(result, _Raised):
                with contextlib.suppress(Exception):
                    keep(result)


def call_on(workers: Workers, work: Work) -> Any:
    """Call a function on one of the workers, since a user's code may need what only they have."""
    if workers.shares_memory:
        return workers.call_here(work)
    with Dispatch(workers, [work]) as results:
        (result,) = results
    return result
