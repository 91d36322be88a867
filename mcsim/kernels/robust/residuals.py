"""Conditional residuals, plain or with the propagation of innovations bounded.

An additive outlier spoils every later residual of an ARMA. In the BIP-ARMA of Muler, Peña and
Yohai, only σ η(e / σ) of a residual goes on to the future, and η is zero beyond 3: an outlier is
replaced by its prediction, and spoils one residual. The series has a robust scale of 1.
"""

from mcsim.kernels.algebra.elementary import copy, dot, fill
from mcsim.kernels.algebra.recursions import divide, multiply
from mcsim.kernels.arma.factors import Shape, degrees, multiply_out
from mcsim.kernels.compiler import kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, any_lane, splat, vector
from mcsim.kernels.robust.scales import bounded_weight

ROOM_ROWS = 3
_BOUNDED_VARIANCE = 0.8724  # of η(Z), for a standard normal Z
_WEIGHTS_A_LAG = 100  # that count towards the variance of the series


@routine
def plain_residuals(x: Block, model: Block, mean: Lanes, shape: Shape, room: Blocks) -> Block:
    """Those after the AR lags, in the first row of `room`."""
    p, q = degrees(shape)
    ar, ma, centred = vector(p), vector(q), room[0][: len(x)]
    multiply_out(model, shape, ar, ma)
    for t in range(len(x)):
        centred[t] = x[t] - mean
    residuals = centred[p:]
    if p:
        multiply(residuals, centred, ar)
    divide(residuals, ma, 0)
    return residuals


@routine
def _innovation_precision(ar: Block, ma: Block, room: Block) -> Lanes:
    """1 / σ² of the BIP-ARMA with variance 1, from its weights on earlier innovations."""
    weights = room[: _WEIGHTS_A_LAG * max(len(ar), len(ma), 1)]
    fill(weights, 1e-100)
    weights[0] = 1.0
    copy(weights[1 : len(ma) + 1], ma)
    divide(weights, ar, 0)
    return 1.0 + _BOUNDED_VARIANCE * (dot(weights, weights) - 1.0)


@routine
def bounded_residuals(
    x: Block, model: Block, mean: Lanes, shape: Shape, precision: Lanes, room: Blocks
) -> Block:
    """As `plain_residuals`, with the bounded ones in the second row. A negative `precision` is
    replaced by the one that the model implies."""
    p, q = degrees(shape)
    ar, ma = vector(p), vector(q)
    multiply_out(model, shape, ar, ma)
    residuals, bounded, cleaned = room[0][: len(x)], room[1][: len(x)], room[2]
    if any_lane(precision < 0.0):
        precision = _innovation_precision(ar, ma, residuals)
    for t in range(p):
        centred = x[t] - mean
        cleaned[t], bounded[t] = centred * bounded_weight(centred * centred), splat(0.0)
    for t in range(p, len(x)):
        predicted = splat(0.0)
        for lag in range(p, 0, -1):
            predicted -= ar[lag - 1] * cleaned[t - lag]
        for lag in range(min(q, t), 0, -1):
            predicted += ma[lag - 1] * bounded[t - lag]
        residuals[t] = residual = x[t] - mean - predicted
        bounded[t] = residual * bounded_weight(residual * residual * precision)
        cleaned[t] = predicted + bounded[t]
    return residuals[p:]


@kernel
def conditional_residuals(
    series: Blocks,
    models: Blocks,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    is_bounded: bool,
    room: Blocks,
    out: Blocks,
) -> None:
    """A model is its factors, its mean and a precision."""
    shape, size = (p, seasonal_p, q, seasonal_q, period), len(models[0]) - 2
    for block in range(len(series)):
        x, model = series[block], models[block]
        if is_bounded:
            copy(out[block], bounded_residuals(x, model, model[size], shape, model[size + 1], room))
        else:
            copy(out[block], plain_residuals(x, model, model[size], shape, room))
