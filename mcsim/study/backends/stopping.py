"""Ending a run with a clear message when it is terminated or runs out of memory."""

import contextlib
import errno
import logging
import os
import signal
import threading
from collections.abc import Iterator

from mcsim._checks import InputError
from mcsim._spelling import option

_log = logging.getLogger("mcsim")


class Terminated(BaseException):
    """The process received SIGTERM."""


@contextlib.contextmanager
def _raising_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into an exception, unless the program has a handler of its own."""

    owner = os.getpid()

    def terminate(*_: object) -> None:
        if os.getpid() != owner:  # a forked worker inherits the handler, and should simply end
            os._exit(128 + signal.SIGTERM)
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


def _is_out_of_memory(error: BaseException | None) -> bool:
    """A limit on memory shows in many ways, since threads and libraries need address space too."""
    if error is None or isinstance(error, InputError):
        return False
    signs = "can't start new thread", "failed to map segment", "Failed to launch worker thread"
    is_it = isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
    return (
        is_it or any(sign in str(error) for sign in signs) or _is_out_of_memory(error.__context__)
    )


@contextlib.contextmanager
def stopping_cleanly() -> Iterator[None]:
    try:
        with _raising_on_sigterm():
            yield
    except Terminated:
        _log.warning("Terminated. What was finished is kept. Run the same command to go on.")
        raise SystemExit(128 + signal.SIGTERM) from None
    except Exception as error:
        if not _is_out_of_memory(error):
            raise
        raise MemoryError(
            f"out of memory. Each worker needs its own, so try fewer with {option('jobs')}."
        ) from error
