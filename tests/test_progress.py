"""Long fits say how far they are, and stop on Ctrl-C."""

import logging
import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from support import HEARING_CTRL_C, press_ctrl_c, wait_until

import mcsim
from mcsim import _progress

X = mcsim.ARMA([0.5], [0.4]).simulate(100, 3000, rng=0)
LONG = {
    "Fitting ARMA(5,5) by ml": lambda: mcsim.fit(X[0], (5, 0, 5)),
    "Fitting ARMA(2,1) by nls": lambda: mcsim.fit(X, (2, 0, 1), "nls", jobs=2),
    "Choosing an order": lambda: mcsim.select_order(X[0], max_p=2, max_q=2),
    "Finding the intervals": lambda: mcsim.compare(X[0], (1, 0, 1), estimators=["nls"], reps=20),
}


@pytest.fixture
def impatient(monkeypatch, without_progress):
    for name in ("_QUIET_SECONDS", "_SECONDS_A_REDRAW"):
        monkeypatch.setattr(_progress, name, 0.0)


@pytest.mark.parametrize("label", LONG)
def test_a_terminal_sees_the_share_rise_and_is_left_clean(impatient, monkeypatch, capsys, label):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    LONG[label]()
    out, err = capsys.readouterr()
    shares = [int(share) for share in re.findall(rf"{re.escape(label)}: (\d+)% done", err)]
    assert shares
    assert shares == sorted(shares)
    assert shares[-1] < 100
    assert (out, "\n" in err, err.split("\r")[-2].strip()) == ("", False, "")


def test_elsewhere_only_the_log_hears(impatient, capsys, caplog, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # A notebook test may import it.
    with caplog.at_level(logging.INFO, "mcsim"):
        mcsim.fit(X[0], (2, 0, 2))
    assert any(line.startswith("Fitting ARMA(2,2) by ml: ") for line in caplog.messages)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["ml", "nls", "backcast", "ml-t"])
def test_a_kernel_in_another_thread_gives_the_same_bits(monkeypatch, method):
    expected = mcsim.fit(X[:5], (1, 0, 2), method).coefficients
    monkeypatch.setattr(_progress, "_BRIEF", 0)
    np.testing.assert_array_equal(mcsim.fit(X[:5], (1, 0, 2), method).coefficients, expected)


def test_a_fault_in_the_other_thread_is_raised_here():
    def kernel():
        raise TypeError(threading.current_thread().name)

    with pytest.raises(TypeError, match="Thread-"):
        _progress.call_interruptibly(1e12, kernel)


def test_ctrl_c_ends_the_command_in_the_middle_of_a_kernel():
    # One search of this takes many minutes, so a process that waited for it would time out.
    np.savetxt("long.csv", mcsim.ARMA([0.5], [0.4]).simulate(300_000, rng=0))
    mcsim.fit(X[0], (1, 0, 1), effort=0, start="zero")
    flags = ["--order", "20,0,20", "--option", "effort=0", "--option", "start=zero"]
    code = HEARING_CTRL_C + "import runpy; runpy.run_module('mcsim', run_name='__main__')"
    command = [sys.executable, "-c", code, "fit", "long.csv", *flags]
    notes = Path("notes.txt")
    with notes.open("w") as stream, subprocess.Popen(command, stderr=stream) as process:
        try:
            wait_until(lambda: "s so far" in notes.read_text())
            press_ctrl_c(process)
            assert process.wait(60) == 130
        finally:
            process.kill()
    assert notes.read_text().endswith("Interrupted.\n")
