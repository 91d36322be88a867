"""Other programs' exact maximum likelihood for zero-mean ARMA series, each on one thread.

A peer takes (series, p, q) and returns its estimates of (φ, θ), NaN where it failed, and the
seconds that fitting alone took.
"""

import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

os.environ["RAYON_NUM_THREADS"] = "1"

Peer = Callable[[np.ndarray, int, int], tuple[np.ndarray, float]]

_GRETL = """
set verbose off
set warnings off
set omp_num_threads 1
nulldata {n} --preserve
setobs 1 1 --special-time-series
matrix X = mread("{folder}/series.mat")
matrix B = zeros(cols(X), {p} + {q}) / 0
set stopwatch
loop i = 1..cols(X)
    series y = X[, i]
    catch arma {p} {q} ; y --nc --quiet
    if !$error
        B[i, ] = $coeff'
    endif
endloop
mwrite({{$stopwatch}}, "{folder}/seconds.mat")
mwrite(B, "{folder}/estimates.mat")
"""

_R = """
X <- as.matrix(read.table("{folder}/series.mat", skip = 1))
one <- function(y) tryCatch(coef(arima(y, c({p}, 0, {q}), include.mean = FALSE, method = "ML")),
                            error = function(e) rep(NaN, {p} + {q}))
seconds <- system.time(B <- suppressWarnings(apply(X, 2, one)))[["elapsed"]]
writeLines(c("", seconds), "{folder}/seconds.mat")
writeLines(c("", sprintf("%.17g", B)), "{folder}/estimates.mat")
"""


def _external(command: list[str], script: str) -> Peer:
    def peer(x: np.ndarray, p: int, q: int) -> tuple[np.ndarray, float]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            np.savetxt(folder / "series.mat", x.T, header=f"{x.shape[1]} {len(x)}", comments="")
            (folder / "script").write_text(script.format(folder=name, n=x.shape[1], p=p, q=q))
            subprocess.run([*command, "script"], cwd=folder, check=True, capture_output=True)
            text = (folder / "estimates.mat").read_text().split("\n", 1)[1]
            seconds = float(np.loadtxt(folder / "seconds.mat", skiprows=1))
        return np.array(re.sub(r"(?i)-?nan?", "nan", text).split(), dtype=float).reshape(
            len(x), p + q
        ), seconds

    return peer


def _rustima(x: np.ndarray, p: int, q: int) -> tuple[np.ndarray, float]:
    import rustima

    series = list(x)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        fits = rustima.sarimax_batch_fit(series, (p, 0, q), (0, 0, 0, 0), concentrate_scale=True)
    seconds = time.perf_counter() - start
    return np.array([fit.get("params", [np.nan] * (p + q))[: p + q] for fit in fits]), seconds


def _statsmodels(x: np.ndarray, p: int, q: int) -> tuple[np.ndarray, float]:
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    estimates = np.full((len(x), p + q), np.nan)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        for row, series in zip(estimates, x, strict=True):
            model = SARIMAX(series, order=(p, 0, q), concentrate_scale=True)
            try:
                row[:] = model.fit(disp=False, return_params=True)
            except np.linalg.LinAlgError:
                continue
    return estimates, time.perf_counter() - start


def installed() -> dict[str, Peer]:
    """The peers on this machine. Prints the name of each that is absent."""
    candidates = {
        "rustima": (importlib.util.find_spec("rustima"), _rustima),
        "gretl": (shutil.which("gretlcli"), _external(["gretlcli", "-b"], _GRETL)),
        "R": (shutil.which("Rscript"), _external(["Rscript"], _R)),
        "statsmodels": (importlib.util.find_spec("statsmodels"), _statsmodels),
    }
    for name, (found, _) in candidates.items():
        if not found:
            print(f"Skipping {name}: it is not installed.")
    return {name: peer for name, (found, peer) in candidates.items() if found}
