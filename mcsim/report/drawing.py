"""Turning a report's plots into images. That is most of its time, so other cores help."""

import base64
import contextlib
import functools
import io
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import msgspec
from matplotlib.figure import Figure

from mcsim._checks import InputError
from mcsim.report.view import View
from mcsim.study.running.pools import Processes, call_on, count_jobs
from mcsim.study.storage.stored import StoredResults

Drawing = Callable[[View], Figure]
Image = str | InputError

# A process takes about as long to start as one figure of this many panels takes to draw.
_PANELS_WORTH_HELP, _MOST_HELPERS = 12, 5


def _spare_the_layout(figure: Figure) -> None:
    """It would measure every tick again for each spine, and to place each empty label."""
    for ax in figure.axes:
        for spine in ax.spines.values():
            spine.set_in_layout(False)
        for axis in (ax.xaxis, ax.yaxis):
            if not axis.get_label_text():
                axis.set_label_coords(0, 0)


def _embedded(figure: Figure) -> str:
    _spare_the_layout(figure)
    out = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "mcsim"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if engine := figure.get_layout_engine():  # or saving would draw it twice to lay it out
            engine.execute(figure)
            figure.set_layout_engine(None)
        no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(out, format="svg", dpi=170, metadata=no_metadata)
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()


def _image(view: View, drawing: Drawing) -> Image:
    try:
        return _embedded(drawing(view))
    except InputError as reason:
        return reason


@functools.cache
def _helpers_view(folder: Path) -> View:
    return View(StoredResults(folder))


def _identity(view: View) -> bytes:
    return msgspec.json.encode(view.results._manifest)


def _image_by_helper(
    folder: Path, identity: bytes, style: dict[Any, Any], drawing: Drawing
) -> Image:
    if _identity(view := _helpers_view(folder)) != identity:
        raise LookupError("the folder has changed since its results were loaded")
    with matplotlib.rc_context(style):
        return _image(view, drawing)


def _helpers_for(view: View) -> int:
    """They read the folder for themselves, so it must be one that is not changing."""
    panels = len(view.levels["errors"]) * len(view.levels["model"])
    if panels < _PANELS_WORTH_HELP or not view.results.finished:
        return 0
    return min(count_jobs(None) - 1, _MOST_HELPERS)


def draw_all(view: View, drawings: Sequence[Drawing]) -> list[Image]:
    """Each as a data address, or why it cannot be drawn. What a helper fails at is drawn here."""
    images: dict[int, Image] = {}
    waiting, identity = deque(range(len(drawings))), _identity(view)

    def turns() -> Iterator[int]:
        with contextlib.suppress(IndexError):
            while True:
                yield waiting.popleft()

    def keep_busy(pool: Processes, folder: Path, style: dict[Any, Any]) -> None:
        with contextlib.suppress(Exception):
            for index in turns():
                work = functools.partial(_image_by_helper, folder, identity, style, drawings[index])
                images[index] = call_on(pool, work)

    with contextlib.ExitStack() as stack:
        threads = []
        with contextlib.suppress(OSError, NotImplementedError):  # a system with no semaphores
            if helpers := _helpers_for(view):
                stack.callback((pool := Processes(helpers)).close, at_once=True)
                style = {k: matplotlib.rcParams[k] for k in matplotlib.rcParams if k != "backend"}
                task = pool, view.results.path.resolve(), style
                threads = [
                    threading.Thread(target=keep_busy, args=task, daemon=True)
                    for _ in range(helpers)
                ]
        for thread in threads:
            thread.start()
        for index in turns():
            images[index] = _image(view, drawings[index])
        for thread in threads:
            thread.join()
    return [images.get(index) or _image(view, drawing) for index, drawing in enumerate(drawings)]
