"""Local minima of the losses of `rank`, `ml-t` and `mm`.

A point is the model's reflections, then perhaps the mean, then perhaps a coordinate for Student's
degrees of freedom. Each loss is on the scale of minus a mean log density.
"""

from typing import Any

from mcsim.kernels.algebra.elementary import copy, log, maximum
from mcsim.kernels.algebra.sorting import sort
from mcsim.kernels.arma.factors import Shape, coefficient_count, step_up_factors
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Numbers, Table, any_lane, splat, vector
from mcsim.kernels.optimising.differences import central_slopes
from mcsim.kernels.optimising.optimiser import QUASI_NEWTON, minimise
from mcsim.kernels.robust.residuals import bounded_residuals, plain_residuals
from mcsim.kernels.robust.scales import (
    bounded_loss,
    rough_precision,
    s_precision,
    student_entropy,
    student_precision,
)

# Jaeckel's dispersion; Student's likelihood; the S-scale; and the mean of ρ₂ at a given scale.
DISPERSION, STUDENT, S_SCALE, M_LOSS = range(4)
MOST_DF = 1000.0
_SCALE_TOL = 1e-5

# Rows of the state: the job's setting, and the precision found at the latest point, or 0.
_SETTING, _PRECISION = range(2)
# The shape, the loss, whether propagation is bounded, whether there is a mean, the scores, room
# for the residuals, the state, and whether slopes are wanted.
_Context = tuple[Shape, int, bool, bool, Numbers, Blocks, Block, bool]


@inline
def per_df_at(coordinate: Any) -> Any:
    """1 / df, from 1 / MOST_DF at −1 to 1 at +1. It turns back at both, so needs no bounds."""
    share = 0.5 + coordinate / (1.0 + coordinate * coordinate)
    return 1.0 / MOST_DF + (1.0 - 1.0 / MOST_DF) * share


@routine
def _residuals(x: Block, point: Block, context: _Context) -> Block:
    shape, loss, is_bounded, fit_mean, _, room, state, _ = context
    size = coefficient_count(shape)
    model, mean = vector(size), point[size] if fit_mean else splat(0.0)
    copy(model, point)
    step_up_factors(model, shape)
    if not is_bounded:
        return plain_residuals(x, model, mean, shape, room)
    precision = state[_SETTING] if loss == M_LOSS else splat(-1.0)
    return bounded_residuals(x, model, mean, shape, precision, room)


@routine
def _loss(x: Block, point: Block, context: _Context) -> Lanes:
    shape, loss, _, fit_mean, scores, _, state, _ = context
    residuals = _residuals(x, point, context)
    n, total = len(residuals), splat(0.0)
    if loss == DISPERSION:
        sort(residuals)
        for t in range(n):
            total += scores[t] * residuals[t]
        return log(maximum(total * (1.0 / n), 1e-150))
    if loss == M_LOSS:
        for t in range(n):
            total += bounded_loss(residuals[t] * residuals[t] * state[_SETTING])
        return total * (1.0 / n)

    is_nearby = any_lane(state[_PRECISION] > 0.0)
    precision = state[_PRECISION] if is_nearby else rough_precision(residuals)
    if loss == S_SCALE:
        state[_PRECISION] = s_precision(residuals, precision, _SCALE_TOL)
        return -0.5 * log(state[_PRECISION])
    has_df = len(point) > coefficient_count(shape) + fit_mean
    per_df = per_df_at(point[len(point) - 1]) if has_df else state[_SETTING]
    if not is_nearby:  # at the best scale, a small change of scale changes nothing
        precision = state[_PRECISION] = student_precision(residuals, per_df, precision, _SCALE_TOL)
    return student_entropy(residuals, per_df, precision, residuals)


@inline
def _objective(
    x: Block,
    point: Block,
    model: Block,
    setting: Lanes,
    context: _Context,
    slopes: tuple[Block, Block],
    hessian: Blocks,
) -> tuple[Lanes, Lanes, Lanes]:
    shape, _, _, fit_mean, _, _, state, wants_slopes = context
    state[_SETTING], state[_PRECISION] = setting, 0.0
    value = _loss(x, point, context)
    precision = state[_PRECISION]
    if wants_slopes:
        central_slopes(_loss, x, point, context, model, slopes[1], False)
    return value, precision, point[coefficient_count(shape)] if fit_mean else splat(0.0)


@kernel
def minimise_loss(
    series: Blocks,
    jobs: Table,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    loss: int,
    is_bounded: bool,
    fit_mean: bool,
    scores: Numbers,
    tol: float,
    max_iter: int,
    work: Blocks,
    outcomes: Table,
) -> None:
    """See `optimiser` for jobs and outcomes, which have the precision in place of the squares.

    A job's setting is 1 / df, or the precision for M_LOSS. `work` has 1 + ROOM_ROWS rows.
    """
    shape = p, seasonal_p, q, seasonal_q, period
    context = shape, loss, is_bounded, fit_mean, scores, work[1:], vector(2), max_iter > 0
    rule = shape, tol, 0.0, max_iter
    minimise(_objective, context, QUASI_NEWTON, series, jobs, rule, work[0], outcomes)
