"""Simulating the series of a residual bootstrap. Each series may have its own model and its own
residuals."""

import math

from mcsim.kernels.arma.simulation import stationary_autoregression
from mcsim.kernels.compiler import kernel
from mcsim.kernels.lanes import WIDTH, Block, Blocks, Table, by_lane, uniform, vector
from mcsim.kernels.math.elementary import copy
from mcsim.kernels.math.lag_polynomials import degrees, multiply, multiply_out

# The rows of `settings`, which give for each series: the seed of its random numbers, the row of
# `pools` that holds the residuals to draw from, their number, and the standard deviation of the
# noise to add.
KEY, POOL, POOL_SIZE, BANDWIDTH = range(4)
_ROOT_SIX = math.sqrt(6.0)


@kernel
def resample(pools: Table, settings: Blocks, is_smoothed: bool, shocks: Blocks) -> None:
    """Draw shocks with replacement from each series' residuals, adding noise if `is_smoothed`.

    The noise has a triangular distribution.
    """
    for block in range(len(shocks)):
        setting, out = settings[block], shocks[block]
        key, length = setting[KEY], len(out)
        for t in range(length):
            out[t] = uniform(key, t) * setting[POOL_SIZE]
        numbers = by_lane(out)
        for lane in range(WIDTH):
            pool = pools[int(by_lane(setting)[POOL][lane])]
            for t in range(length):
                numbers[t][lane] = pool[int(numbers[t][lane])]
        for t in range(length if is_smoothed else 0):
            noise = uniform(key, length + t) - uniform(key, 2 * length + t)
            out[t] += _ROOT_SIX * setting[BANDWIDTH] * noise


@kernel
def drive_models(
    shocks: Blocks,
    models: Blocks,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    work: Block,
    series: Blocks,
) -> None:
    """Simulate a batch of stationary series, each from its own model and shocks.

    A model is its polynomials followed by its mean. There must be more shocks than values by the
    longest lag. The extra ones draw the start from the stationary distribution, so no burn-in is
    needed.
    """
    shape = p, seasonal_p, q, seasonal_q, period
    ar_lags, ma_lags = degrees(shape)
    ar, ma = vector(ar_lags), vector(ma_lags)
    for block in range(len(series)):
        model, x = models[block], series[block]
        multiply_out(model, shape, ar, ma)
        copy(work, shocks[block])
        stationary_autoregression(ar, work)
        multiply(x, work, ma)
        for t in range(len(x)):
            x[t] += model[len(model) - 1]
