"""Where the main study's time goes, and how near the kernels come to the processor's peak."""

import cProfile
import pstats
import subprocess
import sys
import tempfile
from unittest import mock

import numpy as np
from peers import Peer
from timing import best_seconds

import mcsim
from mcsim.estimators.base import Sample
from mcsim.estimators.search.global_search import maximise_locally
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import empty_lanes, to_lanes
from mcsim.kernels.ma1 import iterations as ma1_iterations
from mcsim.kernels.math import elementary
from mcsim.kernels.math.optimiser import ITERATIONS
from mcsim.models.orders import Order
from mcsim.study.backends.workers import Dispatch

_STAGES = {
    "drawing": ("errors.py", "draw_centred"),
    "drawing, filtering and scaling": ("batch.py", "sample"),
    "ml": ("ml.py", "ml"),
    "standard errors": ("inference.py", "standard_errors"),
    "nls": ("least_squares.py", "nls"),
    "newton": ("least_squares.py", "newton"),
    "iterative": ("abed.py", "iterative"),
    "writing Parquet": ("parts.py", "add"),
    "sums and quantiles": ("accumulator.py", "sum_up"),
}


_LOADING = """
import cProfile, pstats, tempfile, mcsim
with tempfile.TemporaryDirectory() as folder, cProfile.Profile() as profiler:
    mcsim.run("ma1-comparison", folder, reps=100, jobs=1)
print(sum(t[3] for (path, _, name), t in pstats.Stats(profiler).stats.items()
          if name == "_load" and path.endswith("compiler/loader.py")))
"""


def _at_once(dispatch: Dispatch) -> Dispatch:
    """Work in this thread, so that the profiler sees it."""
    dispatch._thread.run()
    return dispatch


def profile(peers: dict[str, Peer]) -> None:
    """The main study on one thread, by stage."""
    imports = "import mcsim.cli.main, mcsim.api.running, mcsim.study.run"
    start_up = best_seconds(lambda: subprocess.run([sys.executable, "-c", imports], check=True))
    loading = float(
        subprocess.run([sys.executable, "-c", _LOADING], capture_output=True, check=True).stdout
    )
    runs = []
    for _ in range(4):
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.object(Dispatch, "__enter__", _at_once),
            cProfile.Profile() as profiler,
        ):
            repr(mcsim.run("ma1-comparison", folder, jobs=1))
        runs.append(pstats.Stats(profiler))

    def spent(run: pstats.Stats, file: str, name: str) -> float:
        return sum(
            times[3]
            for (path, _, function), times in run.stats.items()
            if path.endswith(f"/{file}") and function == name
        )

    best = min(runs, key=lambda run: run.total_tt)
    stages = {"starting Python and imports": start_up} | {
        stage: spent(best, *place) for stage, place in _STAGES.items()
    }
    stages["filtering and scaling"] = (
        stages.pop("drawing, filtering and scaling") - stages["drawing"]
    )
    stages["all else"] = best.total_tt + start_up - sum(stages.values())
    stages["loading compiled code"] = loading
    for stage, seconds in sorted(stages.items(), key=lambda item: -item[1]):
        print(f"{stage:38}{seconds:6.2f} s{seconds / sum(stages.values()):6.0%}")


def peak(peers: dict[str, Peer]) -> None:
    """Multiply-adds a second in the time loops, as a share of a loop that does nothing else."""
    out, turns, n = np.random.default_rng(0).random((1, WIDTH)), 2_000_000, 200
    rate = (
        elementary.CHAINS
        * turns
        * WIDTH
        / best_seconds(lambda: elementary.multiply_add(turns, out))
    )
    print(f"Peak: {rate / 1e9:.1f} billion multiply-adds a second on one core")
    sample = Sample.of_rows(mcsim.ARMA(ma=[0.6]).simulate(n, 512, rng=0), "zero")
    fits = empty_lanes(4, len(sample.blocks))
    starts = to_lanes(0.5 + 0 * sample.scale[:, None])

    def share(name: str, seconds: float, a_series: float) -> None:
        print(f"{name:30}{a_series * sample.count / seconds / rate:5.0%}")

    # With no tolerance, every step reads the series.
    for name, exact, each in (("MA(1) nls", False, 5), ("MA(1) newton", True, 7)):
        seconds = best_seconds(
            lambda exact=exact: ma1_iterations.minimise_ma1(
                sample.blocks, starts, 1.0, exact, 0.0, 3, fits
            ),
            99,
        )
        share(name, seconds, each * n * (1 + fits[2].max(axis=1).mean()))
    # Near the unit circle no impulse response is cut off, so the operations can be counted.
    sample = Sample.of_rows(mcsim.ARMA(ma=[0.98]).simulate(n, sample.count, rng=0), "zero")
    for m in (1, 2, 3):
        points = [[0.1] * m + [0.95] + [0.1] * (m - 1)] * sample.count
        arguments = sample, Order(m, 0, m), range(sample.count), np.array(points), 1e-7, 0.0, 15
        evaluations = 1 + maximise_locally(*arguments)[:, ITERATIONS].mean()
        share(
            f"ARMA({m},{m}) local searches",
            best_seconds(lambda arguments=arguments: maximise_locally(*arguments), 30),
            evaluations * n * (6 * m + 1 + (m + 1) * (5 * m + 2)),
        )
