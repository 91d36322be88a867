"""ARMA series from shocks, as x = θ(B) w with w the autoregression φ(B) w = a."""

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Integers, Numbers, splat, sqrt, vector, where
from mcsim.kernels.math.elementary import copy
from mcsim.kernels.math.lag_polynomials import divide, step_down, step_up_once


@routine
def stationary_autoregression(ar: Block, w: Block) -> None:
    """Turn uncorrelated shocks in `w`, in place, into consecutive values of the stationary
    autoregression with the polynomial `ar`."""
    p = len(ar)
    c = vector(p)
    copy(c, ar)
    step_down(c, 1.0)
    for t in range(p):
        share = splat(1.0)
        for j in range(t, p):
            share *= (1.0 - c[j]) * (1.0 + c[j])
        w[t] /= sqrt(share)
        divide(w[: t + 1], c[:t], t)
        step_up_once(c, t, c[t])
    divide(w, ar, p)


@kernel
def start_stationary(shocks: Blocks, ar: Blocks, work: Block, states: Blocks) -> None:
    """Draw the starting state of each model's autoregression from its stationary distribution.

    Every model uses the same `shocks`. `states` gets the latest values for each model and block of
    series.
    """
    for model in range(len(ar)):
        for block in range(len(shocks)):
            state, w = states[model * len(shocks) + block], work[: len(shocks[block])]
            copy(w, shocks[block])
            stationary_autoregression(ar[model], w)
            copy(state, w[len(w) - len(state) :])


@inline
def _moving_average(
    past: Block, w: Block, ma: Block, scale: float, level: float, out: Block
) -> None:
    """Set `out` to level + scale · θ(B) w. `past` has the values that come just before w."""
    for t in range(min(len(ma), len(w))):
        value = w[t]
        for lag in range(1, len(ma) + 1):
            value += ma[lag - 1] * (w[t - lag] if lag <= t else past[len(past) + t - lag])
        out[t] = level + scale * value
    # An MA(1) is a special case, because the general loop over the lags would take three times as
    # long.
    if len(ma) == 1:
        theta = ma[0]
        for t in range(1, len(w)):
            out[t] = level + scale * (w[t] + theta * w[t - 1])
        return
    for t in range(len(ma), len(w)):
        value = w[t]
        for lag in range(1, len(ma) + 1):
            value += ma[lag - 1] * w[t - lag]
        out[t] = level + scale * value


@kernel
def run_models(
    shocks: Blocks,
    ar: Blocks,
    ma: Blocks,
    scales: Numbers,
    levels: Numbers,
    states: Blocks,
    work: Block,
    places: Integers,
    series: Blocks,
) -> None:
    """Simulate every model from the same shocks, continuing from `states` and updating them.

    `states` holds the latest values of the autoregression for each model and block. Unless `series`
    is empty, each model's series are written to it, starting at the block `places[model]`.
    """
    # This loop is the outer one, so that a block of shocks stays in the cache for all the models.
    for block in range(len(shocks)):
        for model in range(len(ar)):
            state = states[model * len(shocks) + block]
            memory, w = len(state), shocks[block]
            if len(ar[model]) or len(w) < memory:
                w = work[: memory + len(w)]
                copy(w[:memory], state)
                copy(w[memory:], shocks[block])
                divide(w, ar[model], memory)
            if len(series):
                fresh, out = w[len(w) - len(shocks[block]) :], series[places[model] + block]
                _moving_average(state, fresh, ma[model], scales[model], levels[model], out)
            copy(state, w[len(w) - memory :])


@kernel
def run_garch(shocks: Blocks, alpha: float, beta: float, variances: Block, errors: Blocks) -> None:
    """Make GARCH(1, 1) errors a_t = √h_t z_t, where h_{t+1} = 1 − α − β + α a_t² + β h_t.

    `variances` holds the current h of each series, and is updated.
    """
    for block in range(len(shocks)):
        z, variance = shocks[block], variances[block]
        for t in range(len(z)):
            errors[block][t] = sqrt(variance) * z[t]
            variance = (1.0 - alpha - beta) + (alpha * z[t] * z[t] + beta) * variance
        variances[block] = variance


@kernel
def integrate(series: Blocks, lags: Numbers, trend: float) -> None:
    """Undo a difference at each of `lags`, in place, and then add trend × t for t = 1, 2, …."""
    for block in range(len(series)):
        x = series[block]
        for i in range(len(lags)):
            lag = int(lags[i])
            for t in range(lag, len(x)):
                x[t] += x[t - lag]
        for t in range(len(x)):
            x[t] += trend * (t + 1)


@kernel
def add_outliers(uniforms: Blocks, probability: float, size: float, series: Blocks) -> None:
    for block in range(len(series)):
        x, u = series[block], uniforms[block]
        for t in range(len(x)):
            x[t] += where(u[t] < probability, where(u[t] < 0.5 * probability, -size, size), 0.0)
