"""ARMA series from shocks, as x = θ(B) w with w the autoregression φ(B) w = a."""

from mcsim.kernels.compiler import kernel
from mcsim.kernels.elementary import copy
from mcsim.kernels.ladder import climb, step_down
from mcsim.kernels.lanes import Block, Blocks, splat, sqrt, vector
from mcsim.kernels.recursions import divide, multiply


@kernel
def start_stationary(ar: Block, states: Blocks) -> None:
    """Turn uncorrelated shocks into consecutive values of w with its stationary covariance."""
    p = len(ar)
    c = vector(p)
    for group in range(len(states)):
        w = states[group]
        copy(c, ar)
        step_down(c, 1.0)
        for t in range(p):
            share = splat(1.0)
            for j in range(t, p):
                share *= (1.0 - c[j]) * (1.0 + c[j])
            w[t] /= sqrt(share)
            divide(w[: t + 1], c[:t], t)
            climb(c, t, c[t])
        divide(w, ar, p)


@kernel
def run_model(
    shocks: Blocks,
    ar: Block,
    ma: Block,
    scale: float,
    level: float,
    states: Blocks,
    work: Block,
    series: Blocks,
) -> None:
    """Move `states`, the latest values of w, on through the shocks, and fill `series` if any."""
    for group in range(len(shocks)):
        state, memory = states[group], len(states[group])
        w = work[: memory + len(shocks[group])]
        copy(w[:memory], state)
        copy(w[memory:], shocks[group])
        divide(w, ar, memory)
        copy(state, w[len(w) - memory :])
        if len(series):
            multiply(w, w, ma)
            for t in range(len(series[group])):
                series[group][t] = level + scale * w[memory + t]
