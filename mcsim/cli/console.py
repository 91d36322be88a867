"""Notes and progress, on standard error."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator

_SECONDS_BETWEEN_LINES = 15


def say(message: str) -> None:
    from mcsim._text import printable

    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


class Notes(logging.Handler):
    """Says each of the library's notes once."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            say(message)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.1f} s"


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[float], None]]:
    """A bar on a terminal; in a log, a line now and then."""
    if sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        columns = (
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            "remaining",
        )
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("", total=1.0)
            yield lambda share: bar.update(task, completed=share)
        return
    began = spoke = time.monotonic()

    def report(share: float) -> None:
        nonlocal spoke
        now = time.monotonic()
        if share > 0 and now - spoke > max(_SECONDS_BETWEEN_LINES, (now - began) / 10):
            spoke = now
            say(
                f"{share:.0%} done, about {duration((now - began) * (1 - share) / share)} remaining"
            )

    yield report
