import signal
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import pytest

import mcsim

ROOT = Path(__file__).parent.parent
# The code that loads the C library which Python itself uses.
C_LIBRARY = "ctypes.cdll.ucrtbase" if sys.platform == "win32" else "ctypes.CDLL(None)"
KEYS = ["errors", "n", "model", "estimator", "replication"]


def study(**changes):
    keys = {
        "seed": 7,
        "reps": 1500,
        "n": [20, 40],
        "models": [{"ma": [[-0.5, 0.3]]}],
        "errors": ["normal", {"name": "t", "df": 4}],
        "estimators": ["ml", "iterative"],
    }
    return mcsim.Study(**keys | changes)


def estimates(folder):
    """Read by another library, in a fixed order."""
    return pd.read_parquet(Path(folder, "estimates")).sort_values(KEYS, ignore_index=True)


def assert_same(a, b):
    pd.testing.assert_frame_equal(
        a.reset_index(drop=True), b.reset_index(drop=True), check_exact=True
    )


def parts(folder):
    return sorted(Path(folder, "estimates").iterdir())


def snapshot(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path: path.read_bytes() for path in files}


def assert_same_results(results, reference):
    assert results.finished
    assert_same(estimates(results.path), estimates(reference.path))
    assert results.summary == reference.summary
    assert results.comparisons == reference.comparisons


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def ending(process):
    """Its exit code and what it said."""
    err = process.communicate(timeout=90)[1]
    return process.returncode, err


def needs_unix(feature):
    return pytest.mark.skipif(sys.platform == "win32", reason=f"Windows has no {feature}")


# Windows can send Ctrl-C only to every process of a console, and it arrives there in a new thread.
# A program that begins with this code gets it in the same way, but alone.
_RAISING_ON_REQUEST = """
import os, signal, threading, time
def listen():
    while not os.path.exists(f"ctrl-c-{os.getpid()}"):
        time.sleep(0.02)
    signal.raise_signal(signal.SIGINT)
threading.Thread(target=listen, daemon=True).start()
"""
HEARING_CTRL_C = _RAISING_ON_REQUEST if sys.platform == "win32" else ""


def press_ctrl_c(process):
    """Interrupt a program that begins with the code `HEARING_CTRL_C`."""
    if HEARING_CTRL_C:
        Path(f"ctrl-c-{process.pid}").touch()
    else:
        process.send_signal(signal.SIGINT)


def series_of(design):
    """Each cell's series, as rows in the order of their replications."""

    def columns(x):
        return {str(t): x[:, t] for t in range(x.shape[1])}

    found = {}
    for n in design._draft.n:
        with tempfile.TemporaryDirectory() as folder:
            only = design.replace(n=n, estimators=[], statistics=[columns], summary_only=False)
            rows = mcsim.run(only, folder).outputs.to_pandas().astype({"output": int})
        for (errors, model), cell in rows.groupby(["errors", "model"]):
            found[errors, n, model] = cell.pivot(
                index="replication", columns="output", values="value"
            ).to_numpy()
    return found


def outputs(results):
    """A column for each output, in a fixed order."""
    keys = ["statistic", "estimator", "errors", "n", "model", "replication"]
    rows = results.outputs.to_pandas().fillna({"estimator": ""})
    return rows.pivot(index=keys, columns="output", values="value")


def colours_of(ax):
    """The image or the mesh that holds the values of a heat map."""
    (found,) = [*ax.images, *ax.collections]
    return found
