"""Estimators that minimise a sum over conditional residuals: of squares, or of absolute values."""

from mcsim.kernels.algebra.elementary import copy, dot, fill, log
from mcsim.kernels.algebra.recursions import (
    divide,
    divide_seasonally,
    multiply,
    multiply_seasonally,
)
from mcsim.kernels.arma.factors import Shape, coefficient_count, factors_of
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Table, splat, sqrt
from mcsim.kernels.optimising.optimiser import GAUSS_NEWTON, NEWTON, minimise

ABSOLUTE = 3  # with GAUSS_NEWTON and NEWTON, the methods

# The shape, the leading observations conditioned on, the method, and room for size + 5 series.
_Context = tuple[Shape, int, int, Blocks]


@inline
def _mean_of(model: Block, shape: Shape) -> Lanes:
    size = coefficient_count(shape)
    return model[size] if len(model) > size else splat(0.0)


@inline
def _lag_of(i: int, regular: int, period: int) -> int:
    """Of coefficient i on one side of the model, where the seasonal ones follow the `regular`."""
    return i + 1 if i < regular else (i - regular + 1) * period


@routine
def _delay(out: Block, x: Block, lag: int, sign: float) -> None:
    """out ← sign · Bˡᵃᵍ x, aligned at their ends, with zeros before x."""
    shift = len(x) - len(out) - lag
    for t in range(len(out)):
        out[t] = sign * x[t + shift] if t + shift >= 0 else splat(0.0)


@routine
def _divide_by_ma(x: Block, model: Block, shape: Shape) -> None:
    _, _, ma, sma = factors_of(model, shape)
    divide(x, ma, 0)
    divide_seasonally(x, sma, shape[4])


@routine
def _by_ar(i: int, source: Block, model: Block, shape: Shape, spare: Block, out: Block) -> None:
    """The derivative of the residuals of `source` by AR coefficient i."""
    ar, sar, _, _ = factors_of(model, shape)
    if len(sar):  # each factor's derivative keeps the other factor
        copy(spare, source)
        if i < len(ar):
            multiply_seasonally(spare, sar, shape[4])
        else:
            multiply(spare, spare, ar)
    _delay(out, spare if len(sar) else source, _lag_of(i, len(ar), shape[4]), 1.0)
    _divide_by_ma(out, model, shape)


@routine
def _residuals_of(source: Block, model: Block, shape: Shape, out: Block) -> None:
    """`source` is spoiled."""
    ar, sar, _, _ = factors_of(model, shape)
    multiply_seasonally(source, sar, shape[4])
    multiply(out, source, ar)
    _divide_by_ma(out, model, shape)


@inline
def _divide_by_factor_of(j: int, x: Block, model: Block, shape: Shape) -> None:
    """By the factor that MA coefficient j belongs to."""
    _, _, ma, sma = factors_of(model, shape)
    if j < len(ma):
        divide(x, ma, 0)
    else:
        divide_seasonally(x, sma, shape[4])


@routine
def _conditional_columns(x: Block, model: Block, context: _Context) -> None:
    """The derivatives of the conditional residuals, one parameter a row, then the residuals."""
    shape, skipped, _, work = context
    n, size, ar_count = len(x), len(model), shape[0] + shape[1]
    count, mean = n - skipped, _mean_of(model, shape)
    residuals, centred, spare = work[size][:count], work[size + 1][:n], work[size + 2][:n]
    for t in range(n):
        centred[t] = x[t] - mean
    for i in range(ar_count):
        _by_ar(i, centred, model, shape, spare, work[i][:count])
    _residuals_of(centred, model, shape, residuals)
    for j in range(shape[2] + shape[3]):
        column = work[ar_count + j][:count]
        _delay(column, residuals, _lag_of(j, shape[2], shape[4]), -1.0)
        _divide_by_factor_of(j, column, model, shape)
    if size > coefficient_count(shape):
        fill(centred, -1.0)
        _residuals_of(centred, model, shape, work[size - 1][:count])


@inline
def _add_to_both(hessian: Blocks, i: int, j: int, term: Lanes) -> None:
    hessian[i][j] += term
    hessian[j][i] += term


@routine
def _add_ma_terms(model: Block, context: _Context, scores: Block, hessian: Blocks) -> None:
    """Add Σ score·∂²e, from ∂²e / ∂β∂θ_j = −B^j (∂e/∂β) / θ(B), plus its mirror for β in θ."""
    shape, _, _, work = context
    size, ar_count, q = len(model), shape[0] + shape[1], shape[2]
    twice = work[size + 2][: len(scores)]
    for i in range(size):
        is_in_theta = ar_count <= i < ar_count + q
        # The term of θ with Θ is added from Θ's column alone.
        for j in range(q if is_in_theta else q + shape[3]):
            if j in (0, q):
                copy(twice, work[i])
                _divide_by_factor_of(j, twice, model, shape)
            lag = min(_lag_of(j, q, shape[4]), len(scores))
            _add_to_both(hessian, i, ar_count + j, -dot(scores[lag:], twice))


@routine
def _add_ar_terms(
    x: Block, model: Block, context: _Context, scores: Block, hessian: Blocks
) -> None:
    """The residuals are linear in each of φ, Φ and the mean, which leaves their cross terms."""
    shape, _, _, work = context
    size, p, mean = len(model), shape[0], _mean_of(model, shape)
    twice, source, spare = work[size + 2][: len(scores)], work[size + 3], work[size + 4]
    for i in range(p):
        for j in range(shape[1]):
            for t in range(len(x)):
                source[t] = x[t] - mean
            _delay(twice, source, i + 1 + (j + 1) * shape[4], 1.0)
            _divide_by_ma(twice, model, shape)
            _add_to_both(hessian, i, p + j, dot(scores, twice))
    if size > coefficient_count(shape):
        fill(source, 1.0)
        for i in range(p + shape[1]):
            _by_ar(i, source, model, shape, spare, twice)
            _add_to_both(hessian, i, size - 1, -dot(scores, twice))


@inline
def _objective(
    x: Block,
    reflections: Block,
    model: Block,
    setting: Lanes,
    context: _Context,
    slopes: tuple[Block, Block],
    hessian: Blocks,
) -> tuple[Lanes, Lanes, Lanes]:
    """½ log Σe², or log Σ √(e² + setting²). Derivatives are the sum's, over the sum."""
    shape, skipped, method, work = context
    size = len(model)
    end = len(x) - skipped
    _conditional_columns(x, model, context)
    scores, weights = work[size][:end], work[size + 1][:end]
    loss = squares = dot(scores, scores)
    if method == ABSOLUTE:
        loss = splat(0.0)
        for t in range(end):
            smooth = sqrt(scores[t] * scores[t] + setting * setting)
            inverse = 1.0 / smooth
            loss += smooth
            scores[t] = scores[t] * inverse
            weights[t] = setting * setting * inverse * inverse * inverse

    loss += 1e-290  # an exact fit has no logarithm
    for i in range(size):
        column = work[i][:end]
        slopes[0][i] = dot(scores, column) / loss
        if method == ABSOLUTE:
            for t in range(end):
                work[size + 2][t] = weights[t] * column[t]
            column = work[size + 2][:end]
        for j in range(i + 1):
            hessian[i][j] = hessian[j][i] = dot(column, work[j][:end])
    if method in (NEWTON, ABSOLUTE):
        _add_ma_terms(model, context, scores, hessian)
        _add_ar_terms(x, model, context, scores, hessian)
    for i in range(size):
        for j in range(size):
            hessian[i][j] /= loss
    value = log(loss) * (1.0 if method == ABSOLUTE else 0.5)
    return value, squares, _mean_of(model, shape)


@kernel
def minimise_residuals(
    series: Blocks,
    jobs: Table,
    p: int,
    seasonal_p: int,
    q: int,
    seasonal_q: int,
    period: int,
    skipped: int,
    method: int,
    tol: float,
    max_iter: int,
    work: Blocks,
    outcomes: Table,
) -> None:
    """See `optimiser` for jobs and outcomes. `work` has six more rows than a start has values.

    A job's setting is the smoothing of the absolute value.
    """
    shape = p, seasonal_p, q, seasonal_q, period
    x, context = work[0][: len(series[0])], (shape, skipped, method, work[1:])
    kind = NEWTON if method in (NEWTON, ABSOLUTE) else GAUSS_NEWTON
    minimise(_objective, context, kind, series, jobs, (shape, tol, 0.0, max_iter), x, outcomes)
