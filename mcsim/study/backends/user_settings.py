"""Workers for a study that has a user's code, which get the settings of the calling program."""

import functools
import logging
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from mcsim._parallel import usable_cores
from mcsim._spelling import option
from mcsim.study.backends.workers import Work, Workers
from mcsim.usercode.caller import CallerSettings, RaisedWarning

_MOST_WARNINGS = 10
# Threads are judged once they have worked for this many seconds. They are held back if each gets
# less than this share of a core, and together they use about one core: within these two bounds.
_JUDGED_SECONDS, _HELD_BACK, _ABOUT_ONE_CORE = 4.0, 0.7, (0.25, 1.35)
_log = logging.getLogger("mcsim")


class _Observed(NamedTuple):
    """The result of a task, with its warnings, its time, and the processor time of its thread."""

    result: Any
    raised: list[RaisedWarning]
    seconds: float
    busy_seconds: float


def _observed(settings: CallerSettings, work: Work) -> _Observed:
    began, busy = time.perf_counter(), time.thread_time()
    result, raised = settings.apply_to(work)
    return _Observed(result, raised, time.perf_counter() - began, time.thread_time() - busy)


class WorkersWithSettings:
    """Other workers, whose tasks run under the caller's settings.

    Each place in the code that warns is shown once, however many calls and workers reach it.
    """

    def __init__(self, workers: Workers) -> None:
        self._workers, self._shown = workers, set[tuple[str, str, int]]()
        self.shares_memory, self.may_share_disk = workers.shares_memory, workers.may_share_disk
        self.is_local = workers.is_local
        self._settings = CallerSettings.now(for_threads=workers.shares_memory)
        self._may_advise = workers.shares_memory and min(workers.size, usable_cores()) > 1

    @property
    def size(self) -> int:
        return self._workers.size

    def abort(self) -> None:
        self._workers.abort()

    def call_here(self, work: Work) -> Any:
        return self._result_of(_observed(self._settings, work))

    def map(self, tasks: Iterator[Work]) -> Iterator[Any]:
        began, used = time.perf_counter(), time.process_time()
        seconds = busy_seconds = 0.0
        for each in self._workers.map(
            functools.partial(_observed, self._settings, t) for t in tasks
        ):
            if not isinstance(each, _Observed):  # The task raised an exception.
                yield each
                continue
            seconds, busy_seconds = seconds + each.seconds, busy_seconds + each.busy_seconds
            if self._may_advise and (elapsed := time.perf_counter() - began) > _JUDGED_SECONDS:
                self._advise(busy_seconds / seconds, (time.process_time() - used) / elapsed)
            yield self._result_of(each)

    def _advise(self, share_of_a_core: float, cores: float) -> None:
        if share_of_a_core < _HELD_BACK and _ABOUT_ONE_CORE[0] < cores < _ABOUT_ONE_CORE[1]:
            self._may_advise = False
            _log.warning(
                "The threads of this run use only about one core, as they do when a function keeps "
                f"Python's global lock. It would be faster with {option('backend', 'processes')}."
            )

    def _result_of(self, observed: _Observed) -> Any:
        for warning in observed.raised:
            if warning.source not in self._shown and len(self._shown) < _MOST_WARNINGS:
                self._shown.add(warning.source)
                warnings.showwarning(*warning)
        return observed.result
