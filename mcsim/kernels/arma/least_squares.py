"""Estimators that minimise a sum over residuals: conditional, backforecast, or absolute."""

from mcsim.kernels.algebra.elementary import copy, dot, every_lane, fill, log
from mcsim.kernels.algebra.recursions import divide, multiply
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Table, any_lane, splat, sqrt, vector, where
from mcsim.kernels.optimising.optimiser import GAUSS_NEWTON, NEWTON, minimise

ABSOLUTE, BACKCAST = 3, 4  # with GAUSS_NEWTON and NEWTON, the methods
MAX_BACKCASTS = 3000
_DIFFERENCE = 1e-6

# p, q, the number of leading observations conditioned on, the method, and room for size + 3 series.
_Context = tuple[int, int, int, int, Blocks]


@inline
def _mean_of(model: Block, p: int, q: int) -> Lanes:
    return model[p + q] if len(model) > p + q else splat(0.0)


@routine
def _conditional_columns(x: Block, model: Block, context: _Context) -> None:
    """The derivatives of the conditional residuals, one parameter a row, then the residuals."""
    p, q, skipped, _, work = context
    ar, ma, size, count = model[:p], model[p : p + q], len(model), len(x) - skipped
    residuals, centred, mean = work[size][:count], work[size + 1], _mean_of(model, p, q)
    for t in range(len(x)):
        centred[t] = x[t] - mean
    multiply(residuals, centred[: len(x)], ar)
    divide(residuals, ma, 0)
    for i in range(size):
        column = work[i][:count]
        if i < p:
            for t in range(count):
                column[t] = centred[t + skipped - i - 1] if t + skipped > i else splat(0.0)
        elif i < p + q:
            for t in range(count):
                column[t] = -residuals[t - (i - p) - 1] if t > i - p else splat(0.0)
        else:
            fill(centred[: len(x)], -1.0)
            multiply(column, centred[: len(x)], ar)
        divide(column, ma, 0)


@routine
def _backcast_residuals(
    x: Block, model: Block, context: _Context, cutoff: Lanes, lengths: Block, out: Block
) -> int:
    """Box and Jenkins's cycle: filter backwards, forecast the past, and filter forwards.

    With a cutoff, backforecasts run until p in a row are below it and `lengths` records how many
    that took; with a negative one, `lengths` says how many to make. Returns the most made. The
    residuals end where `out` ends, and lanes with fewer backforecasts begin with zeros.
    """
    p, q, _, _, work = context
    n, ar, ma, mean = len(x), model[:p], model[p : p + q], _mean_of(model, p, q)
    reverse, shocks = work[len(model) + 1], out[:n]
    for t in range(n):
        reverse[t] = x[n - 1 - t] - mean
    fill(shocks[:p], 0.0)
    multiply(shocks[p:], reverse[:n], ar)
    divide(shocks, ma, 0)

    made, quiet, running = 0, splat(0.0), every_lane()
    while made < MAX_BACKCASTS:
        value = splat(0.0)
        for lag in range(1, p + 1):
            value -= ar[lag - 1] * reverse[n + made - lag]
        for lag in range(made + 1, q + 1):
            value += ma[lag - 1] * shocks[n + made - lag]
        quiet = where(abs(value) < cutoff, quiet + 1.0, 0.0)
        wanted = (quiet < max(p, 1)) | (made < q - 1)
        running &= where(cutoff < 0.0, lengths[0] - made, where(wanted, 1.0, 0.0)) > 0.0
        if not any_lane(running):
            break
        reverse[n + made] = where(running, value, 0.0)
        made += 1
        lengths[0] = where(running & (cutoff >= 0.0), made, lengths[0])

    residuals = out[len(out) - n - made :]
    for t in range(n + made):
        residuals[t] = reverse[n + made - 1 - t]
    multiply(residuals, residuals, ar)
    divide(residuals, ma, 0)
    return made


@routine
def _backcast_columns(x: Block, model: Block, context: _Context, cutoff: Lanes) -> int:
    """As `_conditional_columns`, by central differences, at the ends of the rows of `work`."""
    size, work = len(model), context[4]
    lengths, moved = vector(1), vector(size)
    count = len(x) + _backcast_residuals(x, model, context, cutoff, lengths, work[size])
    first = len(work[0]) - count
    for i in range(size):
        copy(moved, model)
        moved[i] = model[i] + _DIFFERENCE
        _backcast_residuals(x, moved, context, splat(-1.0), lengths, work[i])
        moved[i] = model[i] - _DIFFERENCE
        _backcast_residuals(x, moved, context, splat(-1.0), lengths, work[size + 2])
        for t in range(first, first + count):
            work[i][t] = (work[i][t] - work[size + 2][t]) * (0.5 / _DIFFERENCE)
    return first


@routine
def _add_second_derivatives(
    model: Block, context: _Context, scores: Block, hessian: Blocks
) -> None:
    """Add Σ score·∂²e, from ∂²e / ∂β∂θ_j = −B^j (∂e/∂β) / θ(B), plus its mirror for β in θ."""
    p, q, _, _, work = context
    size, count = len(model), len(scores)
    twice = work[size + 2][:count]
    for i in range(size):
        copy(twice, work[i])
        divide(twice, model[p : p + q], 0)
        for j in range(q):
            term = dot(scores[j + 1 :], twice)
            hessian[i][p + j] -= term
            hessian[p + j][i] -= term
    if size > p + q:
        for i in range(p):
            for t in range(count):
                twice[t] = 1.0 if t + context[2] > i else 0.0
            divide(twice, model[p : p + q], 0)
            term = dot(scores, twice)
            hessian[i][p + q] -= term
            hessian[p + q][i] -= term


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
    p, q, skipped, method, work = context
    size = len(model)
    if method == BACKCAST:
        first, end = _backcast_columns(x, model, context, setting), len(work[0])
    else:
        first, end = 0, len(x) - skipped
        _conditional_columns(x, model, context)
    scores, weights = work[size][first:end], work[size + 1][first:end]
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
        column = work[i][first:end]
        slopes[0][i] = dot(scores, column) / loss
        if method == ABSOLUTE:
            for t in range(end):
                work[size + 2][t] = weights[t] * column[t]
            column = work[size + 2][:end]
        for j in range(i + 1):
            hessian[i][j] = hessian[j][i] = dot(column, work[j][first:end])
    if method in (NEWTON, ABSOLUTE):
        _add_second_derivatives(model, context, scores, hessian)
    for i in range(size):
        for j in range(size):
            hessian[i][j] /= loss
    value = log(loss) * (1.0 if method == ABSOLUTE else 0.5)
    return value, squares, _mean_of(model, p, q)


@kernel
def minimise_residuals(
    series: Blocks,
    jobs: Table,
    p: int,
    q: int,
    skipped: int,
    method: int,
    tol: float,
    max_iter: int,
    work: Blocks,
    outcomes: Table,
) -> None:
    """See `optimiser` for jobs and outcomes. `work` has four more rows than a start has values.

    A job's setting is the smoothing of the absolute value, or the cutoff of the backforecasts.
    """
    x, context = work[0][: len(series[0])], (p, q, skipped, method, work[1:])
    kind = NEWTON if method in (NEWTON, ABSOLUTE) else GAUSS_NEWTON
    minimise(_objective, context, kind, series, jobs, (p, q, tol, 0.0, max_iter), x, outcomes)
