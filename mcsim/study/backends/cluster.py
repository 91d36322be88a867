"""Workers on a Dask cluster."""

import contextlib
import functools
import logging
import os
import pickle
import queue
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcsim._checks import InputError
from mcsim._version import __version__
from mcsim.study.backends.workers import Work, pickled
from mcsim.study.design import Draft

WAIT_VARIABLE = "MCSIM_WORKER_WAIT"
# How many seconds to wait for the scheduler to answer, for a first worker, and for a worker to
# replace the last.
_ANSWER_WAIT, _FIRST_WAIT, _LATER_WAIT = 15, 600.0, 30.0
_SECONDS_BETWEEN_COUNTS = 2.0
_TASKS_A_WORKER = 2

# What a worker runs. It travels as text, and the task as bytes, so that the scheduler needs no
# mcsim, and a worker with the wrong one, or another Python, can say so before it unpickles.
_SERVE = """
import importlib, pickle, platform
def version(name):
    if name == "Python":
        return ".".join(platform.python_version_tuple()[:2])
    try:
        return importlib.import_module(name).__version__
    except ImportError:
        return None
def serve(needs, task):
    for name, needed in (need.split() for need in needs.split(",")):
        if (found := version(name)) != needed:
            has = f"{name} {found}" if found else f"no {name}"
            return f"a worker on {platform.node()} has {has}, and this run needs {name} {needed}"
    return pickle.dumps(pickle.loads(task)())
"""
_CALL = f"exec({_SERVE!r}, names := {{}}) or names['serve'](needs, task)"


def _needs(draft: Draft) -> str:
    versions = {"mcsim": __version__, "numpy": np.__version__}
    if any(entry.name.startswith("scipy.") for entry in draft.errors):
        versions["scipy"] = sys.modules["scipy"].__version__
    # A user's code is sent as bytecode, which differs between versions of Python.
    if draft.has_user_code:
        versions["Python"] = "{}.{}".format(*sys.version_info)
    return ",".join(map(" ".join, versions.items()))


def _patience(default: float) -> float:
    try:
        return float(os.environ.get(WAIT_VARIABLE, default))
    except ValueError:
        raise InputError(f"{WAIT_VARIABLE} must be a number of seconds") from None


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Silence Dask's tracebacks, since we report each fault in one line."""
    logs = [
        logging.getLogger(name)
        for name in ("distributed", "distributed.client", "tornado", "asyncio")
    ]
    levels = [log.level for log in logs]
    for log in logs:
        log.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)


class Cluster:
    """Workers reached through Dask's own client, which notices a lost worker or scheduler."""

    shares_memory = may_share_disk = is_local = False

    def __init__(self, address: str, draft: Draft) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "a scheduler needs Dask: install mcsim with its extra, mcsim[dask]"
            ) from None
        self._address, self._needs = address, _needs(draft)
        with contextlib.ExitStack() as stack:
            stack.enter_context(_quiet())
            try:
                with (
                    warnings.catch_warnings()
                ):  # the versions that matter are checked with each task
                    warnings.filterwarnings("ignore", "Mismatched versions")
                    self._client = Client(address, timeout=_ANSWER_WAIT, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
            stack.callback(self._disconnect)
            self.size, self._counted = 1, -np.inf
            self._patience, self._deadline = _patience(_FIRST_WAIT), np.inf
            self.check()
            self._closing = stack.pop_all()

    def _lost(self) -> ConnectionError:
        return ConnectionError(f"the Dask scheduler at {self._address} is gone, or does not answer")

    def _threads(self) -> int:
        client = self._client
        if client.status != "running":
            raise self._lost()
        try:
            return sum(client.sync(client.scheduler.ncores, callback_timeout=_ANSWER_WAIT).values())
        except Exception:
            raise self._lost() from None

    def check(self) -> None:
        if time.monotonic() < self._counted + _SECONDS_BETWEEN_COUNTS:
            return
        threads, self._counted = self._threads(), time.monotonic()
        self.size = max(threads, 1)
        if threads:
            self._patience, self._deadline = _patience(_LATER_WAIT), np.inf
        elif self._deadline == np.inf:
            self._deadline = self._counted + self._patience
            warnings.warn(
                f"the scheduler at {self._address} has no workers; "
                f"waiting {self._patience:g} s for one.",
                stacklevel=2,
            )
        elif self._counted > self._deadline:
            raise ChildProcessError(
                f"the scheduler at {self._address} has had no workers for {self._patience:g} s. If "
                f"they died, their logs say why; to wait longer, set {WAIT_VARIABLE}."
            )

    def _submit(self, work: Work) -> Any:
        self.check()
        names = {"needs": self._needs, "task": pickled(work)}
        try:
            return self._client.submit(
                functools.partial(eval, _CALL, names), key=f"mcsim-{os.urandom(8).hex()}"
            )
        except Exception:
            raise self._lost() from None

    def _answer(self, future: Any) -> Any:
        from distributed import KilledWorker

        while True:
            try:
                return future.result(timeout=_ANSWER_WAIT)
            except TimeoutError:  # its worker has died since, so it is being computed again
                self.check()
            except KilledWorker as error:
                raise ChildProcessError(
                    f"a piece of the work killed {error.allowed_failures + 1} workers in turn. "
                    "It may need more memory than they have, or your function may crash them."
                ) from None
            except InputError:
                raise
            except Exception as error:
                if future.status != "error":
                    raise self._lost() from None
                raise ChildProcessError(
                    f"a worker failed with {type(error).__name__}: {error}"
                ) from error

    def _result(self, future: Any) -> Any:
        answer = self._answer(future)
        if isinstance(answer, str):
            raise InputError(answer)
        return pickle.loads(answer)

    def _disconnect(self) -> None:
        with contextlib.suppress(Exception):
            self._client.close(timeout=2)

    def map(self, tasks: Iterator[Work]) -> Iterator[Any]:
        pending, ended = set[Any](), queue.SimpleQueue[Any]()
        while True:
            while len(pending) < _TASKS_A_WORKER * self.size and (task := next(tasks, None)):
                pending.add(future := self._submit(task))
                future.add_done_callback(ended.put)
            if not pending:
                return
            with contextlib.suppress(queue.Empty):
                ended.get(timeout=1.0)
            for future in [future for future in pending if future.done()]:
                pending.remove(future)
                yield self._result(future)
            if pending:
                self.check()

    def call_here(self, work: Work) -> Any:
        return work()

    def abort(self) -> None:
        """Do nothing. The client is closed next, and that cancels its tasks."""

    def close(self) -> None:
        self._closing.close()
