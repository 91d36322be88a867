"""The conditional residuals of two ARMA regimes, and their normal equations.

With w the weight of the high regime, e_t = X_t − (1 − w) low_t − w high_t, where each regime's
prediction is linear in the past values and residuals. The slopes of the prediction follow the
same recursion as the residuals, with the MA coefficients that the weight mixes at that time.
"""

from mcsim.kernels.algebra.elementary import INFINITY, copy, dot, exp, fill, maximum
from mcsim.kernels.algebra.linear import clear
from mcsim.kernels.compiler import inline, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Numbers, matrix, splat, vector, where

# The places in `form`, which holds whole numbers.
LOW_P, LOW_Q, HIGH_P, HIGH_Q, DELAY, IS_SMOOTH = range(6)
_NEGLIGIBLE = 1e-100  # smaller numbers become zero, since subnormal ones are slow


@inline
def _regressors(x: Block, t: int, residuals: Block, p: int, out: Block) -> None:
    out[0] = 1.0
    for lag in range(1, p + 1):
        out[lag] = x[t - lag]
    copy(out[p + 1 :], residuals)


@inline
def _mix(low: Block, high: Block, weight: Lanes, mixed: Block) -> None:
    fill(mixed, 0.0)
    for lag in range(len(low)):
        mixed[lag] += (1.0 - weight) * low[lag]
    for lag in range(len(high)):
        mixed[lag] += weight * high[lag]


@inline
def _filtered(value: Lanes, ma: Block, latest: Block) -> Lanes:
    """One step of dividing by the MA polynomial, which joins the `latest` results."""
    value -= dot(ma, latest)
    if len(latest):
        value = where(abs(value) < _NEGLIGIBLE, 0.0, value)
        for lag in range(len(latest) - 1, 0, -1):
            latest[lag] = latest[lag - 1]
        latest[0] = value
    return value


@routine
def linearise(
    x: Block, form: Numbers, parameters: Block, normal: Blocks, gradient: Block
) -> tuple[Lanes, Lanes]:
    """Fill JᵀJ's lower triangle and Jᵀe, where J has the slopes of the predictions.

    Returns the sum of squares, and the share of an error in the first residuals that is left in
    the last. Where that exceeds 1 the model is not invertible, and the sum is infinite.
    """
    low_p, high_p, delay = int(form[LOW_P]), int(form[HIGH_P]), int(form[DELAY])
    low_size = 1 + low_p + int(form[LOW_Q])
    size, q = len(parameters) - 2, int(max(form[LOW_Q], form[HIGH_Q]))
    low, high = parameters[:low_size], parameters[low_size:size]
    threshold, speed = parameters[size], exp(parameters[size + 1])
    slopes, past_slopes = vector(size + 2), matrix(size + 2, q + 1)
    ma, residuals, memory = vector(q + 1)[:q], vector(q + 1)[:q], vector(q + 1)[:q]
    clear(normal)
    fill(gradient, 0.0)
    fill(memory, 1.0)
    total = splat(0.0)
    for t in range(max(max(low_p, high_p), delay), len(x)):
        _regressors(x, t, residuals, low_p, slopes[:low_size])
        _regressors(x, t, residuals, high_p, slopes[low_size:size])
        by_low, by_high = dot(low, slopes), dot(high, slopes[low_size:])
        if form[IS_SMOOTH]:
            distance = speed * (x[t - delay] - threshold)
            weight = 1.0 / (1.0 + exp(-distance))
            pull = (by_high - by_low) * weight * (1.0 - weight)
            slopes[size], slopes[size + 1] = -pull * speed, pull * distance
        else:
            weight = where(x[t - delay] <= threshold, 0.0, 1.0)
        _mix(low[low_p + 1 :], high[high_p + 1 :], weight, ma)
        residual = x[t] - (1.0 - weight) * by_low - weight * by_high
        total += residual * residual
        for i in range(size):
            slopes[i] *= 1.0 - weight if i < low_size else weight
        for i in range(len(gradient)):
            slope = _filtered(slopes[i], ma, past_slopes[i][:q])
            slopes[i] = slope
            gradient[i] += slope * residual
            row = normal[i]
            for j in range(i + 1):
                row[j] += slope * slopes[j]
        _filtered(splat(0.0), ma, memory)
        _filtered(residual, ma[:0], residuals)
    remembered = splat(0.0)
    for lag in range(q):
        remembered = maximum(remembered, abs(memory[lag]))
    return where(remembered <= 1.0, total, INFINITY), remembered
