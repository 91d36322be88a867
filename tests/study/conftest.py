import os
import subprocess
import sys
from pathlib import Path

import pytest

import mcsim

SLOW_STUDY = """
reps = 30_000
n = [20, 30]
models = [{ ma = [0.5] }]
estimators = ["ml", { name = "slow", call = "slow:first" }]
"""
SLOW_MODULE = """
import os, pathlib, time
def first(x, order):
    if len(x) > 100:
        time.sleep(float(os.environ.get("PAUSE", 0)))
        if "CRASH" in os.environ:
            os._exit(1)
    if "WITNESS" in os.environ:
        pathlib.Path(os.environ["WITNESS"], f"pid-{os.getpid()}").touch()
    return x[:, :1]
"""


@pytest.fixture
def slow():
    """A study file that is slow where PAUSE is set, and its results."""
    Path("slow.toml").write_text(SLOW_STUDY)
    Path("slow.py").write_text(SLOW_MODULE)
    return mcsim.run("slow.toml", "whole")


@pytest.fixture
def spawn():
    """Starts Python with these arguments and variables. None outlives the test."""
    started = []

    def start(*arguments, cwd=None, stderr=subprocess.PIPE, **variables):
        streams = {"stdout": subprocess.DEVNULL, "stderr": stderr, "text": True}
        command = [sys.executable, *arguments]
        started.append(subprocess.Popen(command, cwd=cwd, env=os.environ | variables, **streams))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def run_slow(spawn):
    """Starts the slow study into "out", after some code."""

    def start(*flags, first="", **variables):
        code = f"{first}\nimport sys\nfrom mcsim.cli.main import start\nsys.exit(start())"
        return spawn("-c", code, "run", "slow.toml", "--out", "out", *flags, **variables)

    return start
