"""Showing how far a long fit or run has got, and letting Ctrl-C stop it.

Only the main thread is watched. A terminal or a notebook gets one line that is rewritten; anywhere
else the log "mcsim" gets a line now and then.
"""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

_Item = TypeVar("_Item")

_QUIET_SECONDS, _SECONDS_A_REDRAW, _SECONDS_A_LINE = 3.0, 0.25, 15.0
# A kernel that costs less than this, in the units of `call_interruptibly`, returns in a moment.
_BRIEF = 1e7


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _can_redraw() -> bool:
    """Whether this is the main process, and writes to a terminal or a notebook."""
    import multiprocessing

    is_seen = sys.stderr and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return bool(is_seen) and not multiprocessing.parent_process()


@contextlib.contextmanager
def announced(line: str, log: logging.Logger) -> Iterator[None]:
    """Show a line in a terminal or a notebook while the work lasts. Anywhere else, log it."""
    if not _can_redraw():
        log.info(line)
        yield
        return
    width = max(len(line), Watch.current._drawn if Watch.current else 0)
    print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)


class Watch:
    """A context in which `steps` and `call_interruptibly` report progress.

    When contexts are nested, only the outermost reports.
    """

    current: "Watch | None" = None

    def __init__(self, *label: object) -> None:
        self._label, self._drawn = label, 0
        self.span = 0.0, 1.0
        """The share of the work that was done before the present step, and that after it."""

    def __enter__(self) -> None:
        if Watch.current is None and _is_main_thread():
            Watch.current, self._began = self, time.monotonic()
            self._due = self._began + _QUIET_SECONDS

    def __exit__(self, *error: object) -> None:
        if Watch.current is self:
            Watch.current = None
            if self._drawn:
                print(f"\r{'':{self._drawn}}\r", end="", file=sys.stderr, flush=True)

    def tick(self) -> None:
        if (now := time.monotonic()) < self._due:
            return
        done = f"{self.span[0]:.0%} done, " if self.span[0] >= 0.01 else ""
        line = f"{' '.join(map(str, self._label))}: {done}{now - self._began:.0f} s so far"
        if _can_redraw():
            print(f"\r{line:{self._drawn}}", end="", file=sys.stderr, flush=True)
            self._due, self._drawn = now + _SECONDS_A_REDRAW, max(len(line), self._drawn)
        else:
            logging.getLogger("mcsim").info(line)
            self._due = now + max(_SECONDS_A_LINE, (now - self._began) / 10)


@contextlib.contextmanager
def reporting(
    label: str, progress: Callable[[float], Any] | None
) -> Iterator[Callable[[float], Any]]:
    """Yields the caller's function for the share that is done, or else one that shows it."""
    if progress:
        yield progress
        return
    watch = Watch(label)

    def show(share: float) -> None:
        if Watch.current is watch:
            watch.span = share, share
            watch.tick()

    with watch:
        yield show


def steps(items: Iterable[_Item], weights: Sequence[float]) -> Iterator[_Item]:
    """The items, each of which takes its weight's share of the present step."""
    if (watch := Watch.current) is None or not _is_main_thread():
        yield from items
        return
    low, high = watch.span
    unit = (high - low) / (sum(weights) or 1)
    for item, weight in zip(items, weights, strict=True):
        watch.span = low, low + weight * unit
        watch.tick()
        yield item
        low += weight * unit
    watch.span = high, high


def call_interruptibly(cost: float, kernel: Callable[..., None], *arguments: Any) -> None:
    """Call a kernel so that Ctrl-C can stop it. Its `cost` is about series × n × coefficients².

    Python sees no signal until a kernel returns, so a slow one runs in another thread. After
    Ctrl-C, that thread runs to its end and keeps its arrays alive, but its result is ignored.
    """
    if cost < _BRIEF or not _is_main_thread():
        kernel(*arguments)
        return
    outcome = Future[None]()

    def run() -> None:
        try:
            kernel(*arguments)
            outcome.set_result(None)
        except BaseException as error:
            outcome.set_exception(error)

    (thread := threading.Thread(target=run, daemon=True)).start()
    while not outcome.done():
        thread.join(_SECONDS_A_REDRAW)
        if Watch.current:
            Watch.current.tick()
    outcome.result()
