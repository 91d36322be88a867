"""Usage: own_functions.py {study,script,two_jobs,two_runs} FUNCTION REPS

A sweep of a user's estimator of an MA(1), for `against.py`. It prints the seconds for each series.
The functions have forms that release 1.2 accepts too.
"""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import mcsim

THETAS, SIZES, ORDER = [tenths / 10 for tenths in range(-9, 10)], [50, 200], (0, 0, 1)


def with_numpy(x: np.ndarray) -> np.ndarray:
    """The method of moments."""
    products, squares = np.einsum("rt,rt->r", x[:, :-1], x[:, 1:]), np.einsum("rt,rt->r", x, x)
    rho = np.clip(products / squares, -0.5, 0.5)
    return 2 * rho / (1 + np.sqrt(1 - 4 * rho**2))


def with_fit(x: np.ndarray) -> np.ndarray:
    """Maximum likelihood, shrunk towards zero."""
    return 0.9 * mcsim.fit(x, ORDER, mean="zero").ma[:, 0]


@numba.njit
def with_numba(x: np.ndarray, order: Any) -> float:
    """Four Gauss-Newton steps on the conditional sum of squares."""
    theta = 0.0
    for _ in range(4):
        shock = derivative = gradient = curvature = 0.0
        for t in range(len(x)):
            shock, derivative = x[t] - theta * shock, -shock - theta * derivative
            gradient += shock * derivative
            curvature += derivative**2
        theta = max(-0.999, min(0.999, theta - gradient / curvature))
    return theta


def trivial(x: np.ndarray, order: Any) -> float:
    """It does almost nothing, so its time is that of calling it."""
    return 0.1 * x[0]


@numba.njit
def _compiled_loop(x: np.ndarray) -> np.ndarray:
    estimates = np.empty(len(x))
    for row in range(len(x)):
        estimates[row] = with_numba(x[row], ORDER)
    return estimates


# How a script applies each function of one series to a batch.
LOOPS = {"with_numba": _compiled_loop, "trivial": lambda x: [trivial(row, ORDER) for row in x]}


def study(name: str, reps: int, out: str, jobs: int = 1) -> None:
    estimator = {"call": globals()[name], "batch": name not in LOOPS}
    sweep = mcsim.Study(n=SIZES, reps=reps, models={"ma": [THETAS]}, estimators=[estimator])
    mcsim.run(sweep, out, jobs=jobs)


def two_jobs(name: str, reps: int, out: str) -> None:
    study(name, reps, out, jobs=2)


def script(name: str, reps: int, out: str) -> None:
    """Simulate, estimate and store, as a user would without a study."""
    estimate, rng = LOOPS.get(name) or globals()[name], np.random.default_rng(0)
    for n in SIZES:
        shocks = rng.standard_normal((reps, n + 1))
        for theta in THETAS:
            table = pa.table({"ma1": estimate(shocks[:, 1:] + theta * shocks[:, :-1])})
            pq.write_table(table, Path(out, f"{n}_{theta}.parquet"))


def seconds(work: Callable[..., None], name: str, reps: int, barrier: Any = None) -> float:
    """The time of a second run, since the first one imports and compiles."""
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        work(name, min(reps, 1024), first)
        if barrier:
            barrier.wait(600)
        start = time.perf_counter()
        work(name, reps, second)
        return time.perf_counter() - start


def seconds_of_two_runs(name: str, reps: int) -> float:
    """The time for each of two studies that start together, in processes of their own."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(2) as pool:
        return max(pool.starmap(seconds, [(study, name, reps, manager.Barrier(2))] * 2, 1)) / 2


if __name__ == "__main__":
    how, name, reps = sys.argv[1], sys.argv[2], int(sys.argv[3])
    if how == "two_runs":
        total = seconds_of_two_runs(name, reps)
    else:
        total = seconds(globals()[how], name, reps)
    print(total / (len(THETAS) * len(SIZES) * reps))
