"""The Kalman filter of an ARIMA in levels, for series with gaps.

The state holds what the past and present errors say of the next values, so it moves by a shift, and
its last entry follows the AR recursion, differences included. The values that differencing takes
have a flat prior. That is kept exactly, as a second covariance that multiplies infinity: Koopman,
"Exact initial Kalman filtering and smoothing for nonstationary time series models". NaN is a gap,
and a forecast is the prediction of a gap at the end.
"""

import math

from mcsim.kernels.algebra.elementary import copy, fill
from mcsim.kernels.algebra.linear import clear
from mcsim.kernels.algebra.recursions import divide, product
from mcsim.kernels.arma.factors import Shape, degrees, multiply_out
from mcsim.kernels.arma.whitening import autocovariances, continued
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Mask, any_lane, matrix, splat, vector, where

_DIFFUSE = 1e-6  # a smaller multiple of infinity is rounding

# The differences' polynomial, and room for two square matrices with a side of `state_size` + 1.
Filter = tuple[Block, Blocks]


@inline
def state_size(ar_lags: int, ma_lags: int, lost: int) -> int:
    return max(ar_lags + lost, ma_lags + 1)


@routine
def _sum_both_ways(covariance: Blocks, differences: Block) -> None:
    """That of the differences to that of the levels. Each pass sums the rows, and transposes."""
    for _ in range(2 if len(differences) else 0):
        for i in range(len(covariance)):
            divide(covariance[i], differences, 0)
        for i in range(len(covariance)):
            for j in range(i):
                covariance[i][j], covariance[j][i] = covariance[j][i], covariance[i][j]


@routine
def _start(ar: Block, ma: Block, differences: Block, finite: Blocks, diffuse: Blocks) -> Mask:
    """The two covariances of the first state. Returns the stationary lanes."""
    side = len(finite)
    acov, psi = vector(side), vector(side)
    stationary = autocovariances(ar, ma, acov)
    psi[0] = 1.0
    copy(psi[1 : len(ma) + 1], ma)
    divide(psi, ar, 0)
    for i in range(side):
        finite[i][0] = finite[0][i] = acov[i]
        for j in range(1, i + 1):
            finite[i][j] = finite[j][i] = finite[i - 1][j - 1] - psi[i - 1] * psi[j - 1]
    clear(diffuse)
    for i in range(len(differences)):
        diffuse[i][i] = 1.0
    _sum_both_ways(finite, differences)
    _sum_both_ways(diffuse, differences)
    return stationary


@routine
def _extend(covariance: Blocks, ar: Block, edge: Block) -> None:
    """Fill the last row by the AR recursion, and copy the first column out."""
    last = len(covariance) - 1
    row = covariance[last]
    fill(row, 0.0)
    for lag in range(1, len(ar) + 1):
        if any_lane(ar[lag - 1] != 0.0):
            i = last - lag
            for j in range(last):
                row[j] -= ar[lag - 1] * (covariance[i][j] if j <= i else covariance[j][i])
    row[last] = continued(row, ar, last)
    for i in range(last + 1):
        edge[i] = covariance[i][0]


@routine
def _shift(covariance: Blocks, a: Block, b: Block, psi: Block) -> None:
    """The next covariance: this one less a bᵀ, moved up a place, plus ψ ψᵀ."""
    for i in range(len(covariance) - 1):
        row, later, loss, weight = covariance[i], covariance[i + 1], a[i + 1], psi[i]
        for j in range(i + 1):
            row[j] = later[j + 1] - loss * b[j + 1] + weight * psi[j]


@routine
def _settle_one_unknown(
    lanes: Mask,
    covariances: tuple[Blocks, Blocks],
    edges: tuple[Block, Block],
    gain: Block,
    none: Block,
) -> None:
    """Move the diffuse covariance on. In these lanes the finite one has a further term."""
    (finite, diffuse), (edge, diffuse_edge) = covariances, edges
    for i in range(len(finite)):
        excess = where(lanes, edge[i] - edge[0] * gain[i], 0.0)
        for j in range(i + 1):
            finite[i][j] -= excess * gain[j]
        diffuse_edge[i] = where(lanes, diffuse_edge[i], 0.0)
    _shift(diffuse, gain, diffuse_edge, none)


@routine
def run_filter(
    model: Block, shape: Shape, setup: Filter, x: Block, columns: Blocks, variances: Block
) -> Mask:
    """Replace each column by its one-step predictions from the times at which x is observed.

    `variances` gets those of their errors for σ² = 1, or NaN while a prediction has no finite one.
    Returns the stationary lanes.
    """
    (p, q), (differences, room) = degrees(shape), setup
    side = len(room) // 2
    finite, diffuse, last = room[:side], room[side:], side - 1
    stationary_ar, ar, ma = vector(p), vector(p + len(differences)), vector(q)
    multiply_out(model, shape, stationary_ar, ma)
    product(ar, stationary_ar, differences)
    stationary = _start(stationary_ar, ma, differences, finite, diffuse)
    psi, none, gain, states = vector(side), vector(side), vector(side), matrix(len(columns), side)
    edge, diffuse_edge = vector(side), vector(side)
    psi[0] = 1.0
    copy(psi[1 : q + 1], ma)
    divide(psi, ar, 0)

    unknowns = splat(len(differences))
    for t in range(len(variances)):
        is_seen, is_early = x[t] == x[t], any_lane(unknowns > 0.0)
        _extend(finite, ar, edge)
        if is_early:
            _extend(diffuse, ar, diffuse_edge)
        is_diffuse = (unknowns > 0.0) & (diffuse_edge[0] > _DIFFUSE)
        variances[t] = where(is_diffuse, math.nan, edge[0])
        inverse = where(is_seen, 1.0 / where(is_diffuse, diffuse_edge[0], edge[0]), 0.0)
        for i in range(side):
            gain[i] = inverse * where(is_diffuse, diffuse_edge[i], edge[i])
        for column in range(len(columns)):
            state = states[column]
            state[last] = continued(state, ar, last)
            error = where(is_seen, columns[column][t] - state[0], 0.0)
            columns[column][t] = state[0]
            for i in range(last):
                state[i] = state[i + 1] + gain[i + 1] * error
        if is_early:
            _settle_one_unknown(is_diffuse, (finite, diffuse), (edge, diffuse_edge), gain, none)
            unknowns -= where(is_diffuse & is_seen, 1.0, 0.0)
        _shift(finite, gain, edge, psi)
    return stationary


@kernel
def predict_levels(
    series: Blocks,
    models: Blocks,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    differences: Block,
    room: Blocks,
    predictions: Blocks,
    variances: Blocks,
) -> None:
    """For series with the mean zero."""
    shape, setup = (p, seasonal_p, q, seasonal_q, period), (differences, room)
    for block in range(len(series)):
        copy(predictions[block], series[block])
        columns = predictions[block : block + 1]
        sound = run_filter(models[block], shape, setup, series[block], columns, variances[block])
        for t in range(len(series[block])):
            columns[0][t] = where(sound, columns[0][t], math.nan)
