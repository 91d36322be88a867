import contextlib
import math
import os
import signal
import subprocess
import sys

# As the command does. BLAS threads only wait for cores that other tests are using.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from mcsim import _progress
from mcsim.cli.main import main
from mcsim.kernels.compiler import loader

pytest_plugins = ["slow_runs"]

# A job in the background ignores Ctrl-C, and so would every process that a test starts.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


# Nearly every test in these starts other processes.
SLOW_FILES = {"test_docs", "test_cluster", "test_stopping", "test_progress", "test_compiler"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="one case of each test that is not slow")
    parser.addoption("--every-kernel", action="store_true", help="compile them all for macOS")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        firsts = {}
        for item in items:
            if not (item.path.stem in SLOW_FILES or item.get_closest_marker("slow")):
                firsts.setdefault(item.nodeid.partition("[")[0], item)
        items[:] = firsts.values()


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def without_open_figures():
    """Once any test has imported pyplot, it keeps every figure that a later test makes."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def without_progress(monkeypatch):
    """Whether a fit is long enough to speak depends on the machine, and on what is compiled."""
    monkeypatch.setattr(loader, "announced", lambda *_: contextlib.nullcontext())
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", math.inf)


@pytest.fixture(autouse=True)
def on_stored_kernels(caplog):
    """The fallback gives the same numbers, so would hide a broken build from every other test."""
    yield
    notes = [record.getMessage() for record in caplog.get_records("call")]
    assert not [note for note in notes if note.startswith("Stored kernels cannot be used")]


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives its exit code, output and notes."""

    def run(*arguments):
        capsys.readouterr()
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def python():
    """Runs code in a new interpreter, and gives what it printed."""

    def run(code, **variables):
        command = [sys.executable, "-c", code]
        done = subprocess.run(
            command, env=os.environ | variables, capture_output=True, text=True, timeout=600
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
