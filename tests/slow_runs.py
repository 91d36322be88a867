"""Fixtures for runs in other processes, which a test can hold at a known point."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import wait_until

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
        here = pathlib.Path(os.environ.get("GATE", ""))
        if "GATE" in os.environ and any(here.glob("out/estimates/*")):
            (here / f"held-{os.getpid()}").touch()
            while not (here / "open").exists():
                time.sleep(0.02)
        if "CRASH" in os.environ:
            os._exit(1)
    if "WITNESS" in os.environ:
        pathlib.Path(os.environ["WITNESS"], f"pid-{os.getpid()}").touch()
    return x[:, :1]
"""


class Gate:
    """Once a part is stored, it holds each process of the slow study that is given `variables`."""

    def __init__(self):
        self.variables = {"GATE": str(Path.cwd())}

    def wait_for(self, *runs, holding=1):
        def is_reached():
            for run in runs:
                assert run.poll() is None, run.stderr.read()
            return len(list(Path().glob("held-*"))) >= holding

        wait_until(is_reached)

    def open(self):
        Path("open").touch()


@pytest.fixture
def gate():
    return Gate()


@pytest.fixture
def slow():
    """A study file with a user's function that a gate can hold, and its results."""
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
        variables["LOKY_MAX_CPU_COUNT"] = "2"  # with dozens, all is under way before a gate shuts
        return spawn("-c", code, "run", "slow.toml", "--out", "out", *flags, **variables)

    return start
