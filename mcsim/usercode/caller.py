"""The conditions under which a user's function runs, which are the same on every backend.

It gets the warning filters and NumPy's error state of the program that started the run, as in
scikit-learn. It also gets one thread, since each worker has one core.
"""

import contextlib
import os
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mcsim._parallel import numba_turn, one_blas_thread

_Result = TypeVar("_Result")

# NumPy's defaults, which mcsim's own arithmetic is written for.
USUAL_ERROR_STATE: dict[str, Any] = {
    "divide": "warn",
    "over": "warn",
    "invalid": "warn",
    "under": "ignore",
}
_THIS_INTERPRETER = os.urandom(8)
_error_state: ContextVar[dict[str, Any] | None] = ContextVar("error_state", default=None)
_raised: ContextVar[dict[Any, "RaisedWarning"] | None] = ContextVar("raised", default=None)


class RaisedWarning(NamedTuple):
    """A warning that got through the filters, as `warnings.showwarning` takes it."""

    message: str
    category: type[Warning]
    filename: str
    line: int

    @property
    def source(self) -> tuple[str, str, int]:
        """What its repeats have in common, even if their texts differ."""
        return self.category.__name__, self.filename, self.line


def _importable(category: type[Warning]) -> type[Warning]:
    """The category or, if another process could not import it, the nearest one that it could."""
    for kind in category.__mro__:
        with contextlib.suppress(pickle.PicklingError, AttributeError):
            return pickle.loads(pickle.dumps(kind))
    return Warning


class _SharedContext:
    """A context that the first thread to arrive enters, and the last one leaves.

    The settings of `warnings` belong to the whole process. If each thread saved and restored them
    itself, one would restore what another had changed.
    """

    def __init__(self) -> None:
        self._lock, self._threads, self._stack = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def entered(self, context: contextlib.AbstractContextManager[Any]) -> Iterator[None]:
        with self._lock:
            if not self._threads:
                self._stack.enter_context(context)
            self._threads += 1
        try:
            yield
        finally:
            with self._lock:
                self._threads -= 1
                if not self._threads:
                    self._stack.close()


_filtering, _collecting = _SharedContext(), _SharedContext()


@contextlib.contextmanager
def _collecting_warnings() -> Iterator[None]:
    """Keep the warnings of threads that are doing a task. Those of any other are shown as usual."""
    show = warnings.showwarning

    def keep(
        message: Any, category: Any, filename: str, line: int, *rest: Any, **more: Any
    ) -> None:
        if (raised := _raised.get()) is None:
            show(message, category, filename, line, *rest, **more)
        elif (category, filename, line) not in raised:
            warning = RaisedWarning(str(message), _importable(category), filename, line)
            raised[category, filename, line] = warning

    hook: Any = keep
    warnings.showwarning = hook
    try:
        yield
    finally:
        if warnings.showwarning is hook:
            warnings.showwarning = show


@contextlib.contextmanager
def _with_filters(filters: list[bytes]) -> Iterator[None]:
    with warnings.catch_warnings():
        loaded = []
        for each in filters:
            # A worker that lacks the package of a category cannot raise that warning either.
            with contextlib.suppress(ImportError, AttributeError):
                loaded.append(pickle.loads(each))
        warnings.resetwarnings()
        warnings.filters.extend(loaded)  # type: ignore[attr-defined]
        yield


class CallerSettings(NamedTuple):
    """The settings of the program that started a run, in a form that can be sent to a worker."""

    error_state: dict[str, Any]
    filters: list[bytes]
    """Each warning filter, pickled. There are none if the workers are threads, which share them."""
    process: tuple[bytes, int]

    @classmethod
    def now(cls, *, for_threads: bool) -> "CallerSettings":
        import cloudpickle

        state: dict[str, Any] = {**np.geterr()}
        if {"call", "log"} & {*state.values()}:
            state["call"] = np.geterrcall()
        filters = [] if for_threads else [cloudpickle.dumps(each) for each in warnings.filters]
        return cls(state, filters, (_THIS_INTERPRETER, os.getpid()))

    def apply_to(self, work: Callable[[], _Result]) -> tuple[_Result, list[RaisedWarning]]:
        """Do some work under these settings. Its warnings are returned, and not shown."""
        raised: dict[Any, RaisedWarning] = {}
        with contextlib.ExitStack() as stack:
            if self.process != (_THIS_INTERPRETER, os.getpid()):
                stack.enter_context(_filtering.entered(_with_filters(self.filters)))
            stack.enter_context(_collecting.entered(_collecting_warnings()))
            stack.enter_context(one_blas_thread(is_wanted=True))
            stack.enter_context(np.errstate(**USUAL_ERROR_STATE))
            stack.callback(_raised.reset, _raised.set(raised))
            stack.callback(_error_state.reset, _error_state.set(self.error_state))
            return work(), [*raised.values()]


def _numba_has_threads() -> bool:
    """Whether Numba has started its threads, as it does when parallel code is first compiled."""
    try:
        return bool(sys.modules["numba"].threading_layer())
    except (KeyError, AttributeError, ValueError):
        return False


@contextlib.contextmanager
def _one_numba_thread() -> Iterator[None]:
    numba = sys.modules["numba"]
    before = numba.get_num_threads()  # Each calling thread has a number of its own.
    numba.set_num_threads(1)
    try:
        # This layer ends the process if two threads use it at once.
        with numba_turn() if numba.threading_layer() == "workqueue" else contextlib.nullcontext():
            yield
    finally:
        numba.set_num_threads(before)


@contextlib.contextmanager
def as_the_caller(*, is_parallel: bool | None = None) -> Iterator[None]:
    """The context of a call of a user's function.

    `is_parallel` says whether the function uses Numba's threads, if that is known. If it is not,
    the function is assumed to whenever they have been started.
    """
    if is_parallel is None:
        is_parallel = _numba_has_threads()
    with (
        np.errstate(**_error_state.get() or {}),
        _one_numba_thread() if is_parallel else contextlib.nullcontext(),
    ):
        yield
