"""The loss functions of the robust estimators `rank`, `ml-t` and `mm`, and their local minima.

A scale s is held as its precision, 1 / s². The bounded loss ρ₂, its derivative η and their
constants are those of Muler, Peña and Yohai (2009), "Robust estimation for ARMA models".
"""

import math
from collections.abc import Callable
from typing import Any

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    Block,
    Blocks,
    Lanes,
    Numbers,
    Table,
    any_lane,
    splat,
    sqrt,
    vector,
    where,
)
from mcsim.kernels.math.elementary import (
    SUBNORMAL_GUARD,
    clip,
    copy,
    dot,
    every_lane,
    exp,
    fill,
    log,
    maximum,
    minimum,
    sort,
    sum_of_logs,
)
from mcsim.kernels.math.lag_polynomials import (
    Shape,
    coefficient_count,
    degrees,
    divide,
    multiply,
    multiply_out,
    step_up_factors,
)
from mcsim.kernels.math.optimiser import QUASI_NEWTON, central_slopes, minimise

# The functions below compute M-estimates of scale. The maximum likelihood scale under Student's t
# is one of them.


# The S-estimate of scale is the s at which the bounded loss ρ₂(e / (0.405 s)) averages half of its
# bound. For normal errors, s is then σ.
_S_TUNING, _HALF_BOUND = 0.405, 1.625
# The largest value allowed for 1 / scale². It needs a limit, because the scale tends to zero if
# over half of the residuals are zero.
MAX_PRECISION = 1e16
_MAX_ITERATIONS = 60

# A function of a squared standardised residual and a parameter. It returns the term to average, and
# the term's derivative with respect to the logarithm of that square.
_Term = Callable[[Lanes, Lanes], tuple[Lanes, Lanes]]


@inline
def bounded_loss(square: Lanes) -> Lanes:
    """The bounded loss ρ₂(x) of Muler, Peña and Yohai, given the square of x. It is x² / 2 up to
    |x| = 2, and constant from |x| = 3."""
    u = minimum(square, 9.0)
    return where(u <= 4.0, 0.5 * u, 1.792 + u * (-0.972 + u * (0.432 + u * (-0.052 + u * 0.002))))


@inline
def bounded_weight(square: Lanes) -> Lanes:
    """The weight ρ₂′(x) / x that the bounded loss gives to a standardised residual x, given the
    square of x."""
    u = minimum(square, 9.0)
    between = -1.944 + u * (1.728 + u * (-0.312 + u * 0.016))
    return where(u <= 4.0, 1.0, where(u < 9.0, between, 0.0))


@inline
def _bounded_term(square: Lanes, unused: Lanes) -> tuple[Lanes, Lanes]:
    square = square * (1.0 / _S_TUNING**2)
    slope = 0.5 * square * bounded_weight(square)
    return bounded_loss(square) * (1.0 / _HALF_BOUND), slope * (1.0 / _HALF_BOUND)


@inline
def _student_term(square: Lanes, per_df: Lanes) -> tuple[Lanes, Lanes]:
    weight = 1.0 / (1.0 + per_df * square)
    term = (1.0 + per_df) * square * weight
    return term, term * weight


@inline
def _solve(term: _Term, parameter: Lanes, residuals: Block, precision: Lanes, tol: float) -> Lanes:
    """Solve for the precision (1 / scale²) at which `term` averages 1 over the residuals.

    It uses Newton's method for the log of that average as a function of the log precision.
    """
    n, running = len(residuals), every_lane()
    longest, previous = splat(4.0), splat(0.0)
    for _ in range(_MAX_ITERATIONS):
        total = slope = splat(1e-200)
        for t in range(n):
            value, rate = term(residuals[t] * residuals[t] * precision, parameter)
            total, slope = total + value, slope + rate
        step = log(n / total) * total / slope
        longest = where(step * previous < 0.0, 0.5 * abs(previous), longest)
        previous = clip(step, -longest, longest)
        precision = where(running, minimum(precision * exp(previous), MAX_PRECISION), precision)
        running &= (abs(previous) > tol) & (precision < MAX_PRECISION)
        if not any_lane(running):
            break
    return precision


@inline
def rough_precision(residuals: Block) -> Lanes:
    """A starting value for 1 / scale² of the residuals, from their mean absolute value."""
    total = splat(0.0)
    for t in range(len(residuals)):
        total += abs(residuals[t])
    size = total * (1.25 / len(residuals))
    return 1.0 / maximum(size * size, 1.0 / MAX_PRECISION)


@routine
def s_precision(residuals: Block, start: Lanes, tol: float) -> Lanes:
    """Find the S-estimate of the residuals' scale, and return 1 / scale². Its error is about the
    square of `tol`."""
    return _solve(_bounded_term, start, residuals, start, tol)


@routine
def student_precision(residuals: Block, per_df: Lanes, start: Lanes, tol: float) -> Lanes:
    """The maximum likelihood estimate of 1 / scale² for the residuals, under Student's t with 1 /
    `per_df` degrees of freedom."""
    return _solve(_student_term, per_df, residuals, start, tol)


@inline
def _log_student_constant(per_df: Lanes) -> Lanes:
    """The log of the normalising constant of Student's t density, with 1 / `per_df` degrees of
    freedom.

    It is log Γ(a + ½) − log Γ(a) − ½ log 2πa at a = df / 2, computed from Stirling's series at a +
    8.
    """
    a, ratio = 0.5 / per_df, splat(1.0)
    for j in range(8):
        ratio *= (a + j) / (a + (j + 0.5))
    w = 1.0 / (a + 8.0)
    series = w * (-1 / 8 + w * w * (1 / 192 + w * w * (-1 / 640 + w * w * (17 / 14336))))
    return series + log(ratio * sqrt((a + 8.0) / (2.0 * math.pi * a)))


@routine
def student_entropy(residuals: Block, per_df: Lanes, precision: Lanes, workspace: Block) -> Lanes:
    """Minus the mean log density of the residuals under Student's t, with 1 / `per_df` degrees of
    freedom and 1 / scale² equal to `precision`. `workspace` may be the residuals themselves."""
    n = len(residuals)
    for t in range(n):
        workspace[t] = minimum(1.0 + per_df * precision * residuals[t] * residuals[t], 1e19)
    tails = 0.5 * (1.0 + 1.0 / per_df) * sum_of_logs(workspace[:n]) * (1.0 / n)
    return tails - 0.5 * log(precision) - _log_student_constant(per_df)


@inline
def normal_entropy(variance: Lanes) -> Lanes:
    """Minus the mean log density of residuals under the normal law with their own variance."""
    return 0.5 * (log(maximum(variance, 1e-290) * (2.0 * math.pi)) + 1.0)


# Conditional residuals, plain or with the propagation of innovations bounded.
#
# An additive outlier spoils every later residual of an ARMA. In the BIP-ARMA of Muler, Peña and
# Yohai, only σ η(e / σ) of a residual goes on to the future, and η is zero beyond 3: an outlier is
# replaced by its prediction, and spoils one residual. The series has a robust scale of 1.


RESIDUAL_ROWS = 3
# The variance of the bounded influence function η(Z), for a standard normal Z.
_BOUNDED_VARIANCE = 0.8724
# A model's variance is a sum over this many ψ weights for each of its lags.
_WEIGHTS_PER_LAG = 100


@routine
def plain_residuals(x: Block, model: Block, mean: Lanes, shape: Shape, workspace: Blocks) -> Block:
    """The conditional residuals after the AR lags, stored in the first row of `workspace`."""
    p, q = degrees(shape)
    ar, ma, centred = vector(p), vector(q), workspace[0][: len(x)]
    multiply_out(model, shape, ar, ma)
    for t in range(len(x)):
        centred[t] = x[t] - mean
    residuals = centred[p:]
    if p:
        multiply(residuals, centred, ar)
    divide(residuals, ma, 0)
    return residuals


@routine
def _innovation_precision(ar: Block, ma: Block, workspace: Block) -> Lanes:
    """The innovations' precision 1 / σ² at which a bounded-propagation ARMA has variance 1."""
    weights = workspace[: _WEIGHTS_PER_LAG * max(len(ar), len(ma), 1)]
    fill(weights, SUBNORMAL_GUARD)
    weights[0] = 1.0
    copy(weights[1 : len(ma) + 1], ma)
    divide(weights, ar, 0)
    return 1.0 + _BOUNDED_VARIANCE * (dot(weights, weights) - 1.0)


@routine
def bounded_residuals(
    x: Block, model: Block, mean: Lanes, shape: Shape, precision: Lanes, workspace: Blocks
) -> Block:
    """The residuals of an ARMA in which each residual's effect on later ones is bounded (BIP-ARMA).

    They go into the first row of `workspace`, and their bounded versions into the second.
    `precision` is 1 / σ², and a negative value is replaced by the one that the model implies.
    """
    p, q = degrees(shape)
    ar, ma = vector(p), vector(q)
    multiply_out(model, shape, ar, ma)
    residuals, bounded, cleaned = workspace[0][: len(x)], workspace[1][: len(x)], workspace[2]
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
    workspace: Blocks,
    out: Blocks,
) -> None:
    """Compute each series' conditional residuals, either plain or with bounded propagation.

    A model is its polynomials, then its mean, and then the precision 1 / σ².
    """
    shape, size = (p, seasonal_p, q, seasonal_q, period), len(models[0]) - 2
    for block in range(len(series)):
        x, model = series[block], models[block]
        if is_bounded:
            copy(
                out[block],
                bounded_residuals(x, model, model[size], shape, model[size + 1], workspace),
            )
        else:
            copy(out[block], plain_residuals(x, model, model[size], shape, workspace))


# Local minima of the losses of `rank`, `ml-t` and `mm`.
#
# A point is the model's reflections, then perhaps the mean, then perhaps a coordinate for Student's
# degrees of freedom. Each loss is on the scale of minus a mean log density.


# The codes of the losses: Jaeckel's rank dispersion, Student's likelihood, the S-estimate of scale,
# and the mean of the bounded loss at a given scale.
DISPERSION, STUDENT, S_SCALE, M_LOSS = range(4)
MAX_DF = 1000.0
_SCALE_TOL = 1e-5

# The rows of a search's state. The first is 1 / df or a fixed 1 / scale², depending on the loss.
# The second is the 1 / scale² that was estimated at the latest point, or 0 before the first.
_SETTING, _PRECISION = range(2)
# What the objective needs: the model's orders and period, the loss, whether the effect of a
# residual on later ones is bounded, whether there is a mean, the rank scores, workspace for the
# residuals, the state, and whether to compute the gradient.
_Context = tuple[Shape, int, bool, bool, Numbers, Blocks, Block, bool]


@inline
def per_df_at(coordinate: Any) -> Any:
    """Convert a search's coordinate to 1 / df, which is 1 / MAX_DF at −1 and 1 at +1.

    The function turns back at both of those points, so the search needs no bounds.
    """
    share = 0.5 + coordinate / (1.0 + coordinate * coordinate)
    return 1.0 / MAX_DF + (1.0 - 1.0 / MAX_DF) * share


@routine
def _residuals(x: Block, point: Block, context: _Context) -> Block:
    shape, loss, is_bounded, fit_mean, _, workspace, state, _ = context
    size = coefficient_count(shape)
    model, mean = vector(size), point[size] if fit_mean else splat(0.0)
    copy(model, point)
    step_up_factors(model, shape)
    if not is_bounded:
        return plain_residuals(x, model, mean, shape, workspace)
    precision = state[_SETTING] if loss == M_LOSS else splat(-1.0)
    return bounded_residuals(x, model, mean, shape, precision, workspace)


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
    # For a numerical derivative the scale need not be estimated again, since the loss is flat in
    # the scale at its best value.
    if not is_nearby:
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
    searches: Table,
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
    """Find a local minimum of a robust loss from each starting point.

    `optimiser` describes the rows of `searches` and `outcomes`. Here an outcome has 1 / scale² of
    the residuals in place of the sum of squares. The SETTING column of a search is 1 / df, or a
    fixed 1 / scale² for M_LOSS. `work` has 1 + RESIDUAL_ROWS rows.
    """
    shape = p, seasonal_p, q, seasonal_q, period
    context = shape, loss, is_bounded, fit_mean, scores, work[1:], vector(2), max_iter > 0
    rule = shape, tol, 0.0, max_iter
    minimise(_objective, context, QUASI_NEWTON, series, searches, rule, work[0], outcomes)
