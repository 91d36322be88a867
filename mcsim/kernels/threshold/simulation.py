"""Series whose conditional mean passes between those of two ARMA regimes."""

import math

from mcsim.kernels.algebra.elementary import exp, maximum
from mcsim.kernels.compiler import inline, kernel
from mcsim.kernels.lanes import Block, Blocks, Lanes, Numbers, Table, splat, where

# A series has exploded once it is this many times as large as anything that drove it.
EXPLODED = 1e8


@inline
def _conditional_mean(intercept: float, ar: Numbers, ma: Numbers, x: Block, a: Block) -> Lanes:
    mean = splat(intercept)
    for lag in range(len(ar)):
        mean += ar[lag] * x[lag]
    for lag in range(len(ma)):
        mean += ma[lag] * a[lag]
    return mean


@inline
def _push(latest: Block, value: Lanes) -> None:
    for lag in range(len(latest) - 1, 0, -1):
        latest[lag] = latest[lag - 1]
    latest[0] = value


@kernel
def run_regimes(
    errors: Blocks,
    intercepts: Numbers,
    ar: Table,
    ma: Table,
    delay: int,
    threshold: float,
    speed: float,
    values: Blocks,
    shocks: Blocks,
    largest: Block,
) -> None:
    """Replace the errors by the series that they drive, which is NaN once it has exploded.

    `values` and `shocks` hold the past, latest first, and `largest` the size of what has driven
    each series. All three are moved on. A speed of 0 stands for an abrupt transition.
    """
    for block in range(len(errors)):
        series, x, a, size = errors[block], values[block], shocks[block], largest[block]
        for t in range(len(series)):
            low = _conditional_mean(intercepts[0], ar[0], ma[0], x, a)
            high = _conditional_mean(intercepts[1], ar[1], ma[1], x, a)
            if speed > 0.0:
                mean = low + (high - low) / (1.0 + exp(speed * (threshold - x[delay - 1])))
            else:
                mean = where(x[delay - 1] <= threshold, low, high)
            shock = series[t]
            size = maximum(abs(shock), size)
            series[t] = where(abs(mean) <= EXPLODED * size, mean + shock, math.nan)
            _push(x, series[t])
            _push(a, shock)
        largest[block] = size
