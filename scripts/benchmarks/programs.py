"""Usage: programs.py FUNCTION

Work other than a study, for `against.py` to time in two versions. Each function gives its seconds.
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from speed import ARMA_MODELS, MAIN_SIZES, arma_series, main_series
from timing import best_seconds, command_seconds

import mcsim


def _batches(order: tuple[int, int, int], *batches: np.ndarray) -> float:
    return sum(best_seconds(lambda x=x: mcsim.fit(x, order, mean="zero")) for x in batches)


def ma1() -> float:
    return _batches((0, 0, 1), *(main_series(n, 625) for n in MAIN_SIZES))


def one_ma1() -> float:
    """The seconds for 1,000 fits, from many short tries. Each fit's estimate is read."""
    rows = list(mcsim.ARMA(ma=[0.5]).simulate(30, 100, rng=0))
    return 10 * best_seconds(lambda: [mcsim.fit(x, (0, 0, 1), mean="zero").ma for x in rows], 50)


def _arma(p: int, q: int) -> float:
    models = [(ar, ma) for ar, ma in ARMA_MODELS if (len(ar), len(ma)) == (p, q)]
    return _batches((p, 0, q), *(arma_series(ar, ma) for ar, ma in models))


def arma11() -> float:
    return _arma(1, 1)


def ma2() -> float:
    return _arma(0, 2)


def arma22() -> float:
    return _arma(2, 2)


def arma33() -> float:
    return _arma(3, 3)


def adaptive() -> float:
    x = mcsim.ARMA(ma=[0.6]).simulate(200, 10_000, rng=0)
    return best_seconds(lambda: mcsim.fit(x, (0, 0, 1), "adaptive", "zero"), 2)


def _each_series(choose: Callable[[np.ndarray], object]) -> float:
    """Half of the series are stationary, and the others get a difference and perhaps a drift."""
    x = mcsim.ARMA([0.5], [0.4]).simulate(100, 20, rng=0)
    rows = [*x[:10], *x[10:].cumsum(axis=1)]
    return best_seconds(lambda: [choose(row) for row in rows], 3)


def automatic_order() -> float:
    return _each_series(mcsim.fit)


def every_order() -> float:
    return _each_series(mcsim.select_order)


def first_fit() -> float:
    with tempfile.TemporaryDirectory() as folder:
        series = Path(folder, "series.csv")
        np.savetxt(series, mcsim.ARMA([0.5], [0.4]).simulate(200, rng=0))
        return command_seconds("fit", series, NUMBA_CACHE_DIR=folder)


print(globals()[sys.argv[1]]())
