"""Compiling on a second core: another process stores kernels that will soon be needed."""

import atexit
import contextlib
import os
import sys
import time
from typing import Any

from mcsim.kernels.compiler.cache import stored

Name = tuple[str, str]  # of a kernel's module, and its own

_BUILD = """
import importlib, sys
for module, name in zip(sys.argv[1::2], sys.argv[2::2]):
    getattr(importlib.import_module(module), name).code()
"""
_PATIENCE_SECONDS = 60.0
_builders: dict[Name, Any] = {}
"""For each kernel that was asked for, the process that builds it, if any does."""


def _has_a_spare_core() -> bool:
    """The workers of a run have none."""
    import multiprocessing

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores or 1) > 1 and not multiprocessing.parent_process()


def start_building(names: list[Name]) -> None:
    """Those that are not stored. If that fails, each is compiled as usual when it is called."""
    new = [name for name in names if name not in _builders]
    _builders.update(dict.fromkeys(new))
    missing = [name for name in new if stored(*name) is None]
    if not (missing and sys.executable and _has_a_spare_core()) or hasattr(sys, "frozen"):
        return
    import subprocess

    command = [sys.executable, "-P", "-c", _BUILD, *(part for name in missing for part in name)]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with contextlib.suppress(OSError):
        builder = subprocess.Popen(command, env=variables, **quiet)
        atexit.register(builder.wait)
        atexit.register(builder.kill)  # the last to be registered runs first
        _builders.update(dict.fromkeys(missing, builder))


def wait_if_under_way(name: Name) -> None:
    builder, deadline = _builders.get(name), time.monotonic() + _PATIENCE_SECONDS
    while builder and builder.poll() is None and stored(*name) is None:
        if time.monotonic() > deadline:
            return
        time.sleep(0.05)
