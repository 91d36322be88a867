"""The abrupt threshold autoregression, beside NumPy's least squares at each threshold."""

import math

import numpy as np
from peers import Peer
from timing import best_seconds

import mcsim

_TRIM = 0.15


def _by_numpy(x: np.ndarray, p: int) -> float:
    """The best threshold at delay 1. The equations are sorted once, so each regime is a slice."""
    times = p + np.argsort(x[p - 1 : -1])
    columns = np.column_stack([np.ones(len(times)), *(x[times - lag] for lag in range(1, p + 1))])
    values, fewest = x[times], math.ceil(_TRIM * len(times))

    def rss(count: int) -> float:
        regimes = slice(count), slice(count, None)
        return sum(np.linalg.lstsq(columns[own], values[own], rcond=None)[1][0] for own in regimes)

    return x[times[min(range(fewest, len(times) - fewest + 1), key=rss) - 1] - 1]


def threshold(peers: dict[str, Peer]) -> None:
    """Microseconds a fit of an abrupt threshold AR at n = 200, and NumPy's multiple of them."""
    x = np.random.default_rng(0).normal(size=(1024, 300))
    for t in range(1, x.shape[1]):
        x[:, t] += np.where(x[:, t - 1] <= 0.5, 1 + 0.7 * x[:, t - 1], -0.45 - 0.4 * x[:, t - 1])
    x, few = np.ascontiguousarray(x[:, 100:]), 20
    print(f"{'p':>2}{'NumPy':>8}{'batch':>8}{'ratio':>8}{'alone':>8}{'ratio':>8}")
    for p in (1, 2, 4):

        def ours(series: np.ndarray, p: int = p) -> np.ndarray:
            return mcsim.fit_threshold(series, (p, 0, 0), trim=_TRIM).parameters["threshold"]

        def theirs(p: int = p) -> list[float]:
            return [_by_numpy(row, p) for row in x[:few]]

        np.testing.assert_array_equal(ours(x[:few]), theirs())
        numpy = best_seconds(theirs) / few
        batch = best_seconds(lambda: ours(x)) / len(x)
        alone = best_seconds(lambda: [ours(row) for row in x[:few]]) / few
        columns = (f"{1e6 * each:8.1f}{numpy / each:8.0f}" for each in (batch, alone))
        print(f"{p:2}{1e6 * numpy:8.0f}{''.join(columns)}", flush=True)
