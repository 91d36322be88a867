"""Unconditional least squares by Box and Jenkins's cycle: filter backwards, forecast the past, and
filter forwards.

Past the q-th, backforecasts follow the autoregression's recursion, and so do their residuals. So
the endless past needs no loop: p equations give those residuals, and a lattice sums their squares.
"""

from mcsim.kernels.algebra.elementary import copy, dot, every_lane, fill, log, minimum
from mcsim.kernels.algebra.ladder import climb, step_up
from mcsim.kernels.algebra.linear import add_equation, back_substitute
from mcsim.kernels.algebra.recursions import divide, multiply
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    Block,
    Blocks,
    Lanes,
    Table,
    any_lane,
    matrix,
    splat,
    sqrt,
    vector,
    where,
)
from mcsim.kernels.optimising.optimiser import GAUSS_NEWTON, minimise

MAX_BACKCASTS = 3000  # with a cutoff
_DIFFERENCE = 1e-6

# p, q, whether there is a cutoff, and room for size + 3 series with their backforecasts.
_Context = tuple[int, int, bool, Blocks]


@routine
def _backforecast(
    ar: Block, ma: Block, series: tuple[Block, Block], cutoff: Lanes, counts: Block
) -> int:
    """Continue the reversed series, which has room after its shocks end. Returns the most made.

    With a cutoff, backforecasts run until p in a row are below it and `counts` records how many
    that took; with a negative one, `counts` says how many to make. The rest are zero.
    """
    (reverse, shocks), p, q = series, len(ar), len(ma)
    n, made, quiet, running = len(shocks), 0, splat(0.0), every_lane()
    while n + made < len(reverse):
        value = splat(0.0)
        for lag in range(1, p + 1):
            value -= ar[lag - 1] * reverse[n + made - lag]
        for lag in range(made + 1, q + 1):
            value += ma[lag - 1] * shocks[n + made - lag]
        quiet = where(abs(value) < cutoff, quiet + 1.0, 0.0)
        wanted = (quiet < max(p, 1)) | (made < q - 1)
        running &= where(cutoff < 0.0, counts[0] - made, where(wanted, 1.0, 0.0)) > 0.0
        if not any_lane(running):
            break
        reverse[n + made] = where(running, value, 0.0)
        made += 1
        counts[0] = where(running & (cutoff >= 0.0), made, counts[0])
    return made


@routine
def _distant_residuals(ar: Block, ma: Block, filtered: Block, distant: Block) -> None:
    """Those that follow φ's recursion, newest first, and whose moving average is `filtered`."""
    p = len(ar)
    solutions, triangle, equation = matrix(p, p + len(ma)), matrix(p, p + 1), vector(p + 1)
    for j in range(p):
        solutions[j][j] = 1.0
        divide(solutions[j], ar, p)
    for i in range(p):
        for j in range(p):
            equation[j] = solutions[j][i] + dot(ma, solutions[j][i + 1 :])
        equation[p] = filtered[len(filtered) - 1 - i]
        add_equation(triangle, equation)
    back_substitute(triangle, distant)
    divide(distant, ar, p)


@routine
def _fold_up(distant: Block, ar: Block, reflections: Block, terms: Block) -> None:
    """p terms with the sum of squares of the endless sequence that starts so.

    It is the response of N(B) / φ(B), and in the basis of backward prediction errors the parts of N
    are orthogonal (Gray and Markel, "Digital lattice and ladder filter synthesis").
    """
    p = len(ar)
    predictors, variance = matrix(p, p), splat(1.0)
    for degree in range(1, p):
        copy(predictors[degree], predictors[degree - 1])
        climb(predictors[degree], degree - 1, reflections[degree - 1])
    multiply(terms, distant[:p], ar)
    for degree in range(p - 1, -1, -1):
        for i in range(degree):
            terms[i] -= terms[degree] * predictors[degree][degree - 1 - i]
        variance /= (1.0 - reflections[degree]) * (1.0 + reflections[degree])
        terms[degree] *= sqrt(variance)


@routine
def _residuals(
    x: Block, point: Block, context: _Context, cutoff: Lanes, counts: Block, out: Block
) -> int:
    """They end where `out` ends, and start at the place returned. `cutoff` is as above."""
    p, q, has_cutoff, work = context
    n, model, lead = len(x), vector(len(point)), p + max(p, q)
    copy(model, point)
    ar, ma, mean = model[:p], model[p : p + q], model[p + q] if len(point) > p + q else splat(0.0)
    step_up(ar)
    step_up(ma)
    reverse, shocks = work[len(point) + 1], out[:n]
    for t in range(n):
        reverse[t] = x[n - 1 - t] - mean
    fill(shocks[:p], 0.0)
    multiply(shocks[p:], reverse[:n], ar)
    divide(shocks, ma, 0)
    if not has_cutoff:
        cutoff, counts[0] = splat(-1.0), q + lead
    length = n + _backforecast(ar, ma, (reverse, shocks), cutoff, counts)

    residuals, distant = out[len(out) - length :], vector(lead)
    for t in range(length):
        residuals[t] = reverse[length - 1 - t]
    multiply(residuals, residuals, ar)
    if has_cutoff:
        divide(residuals, ma, 0)
        return len(out) - length
    _distant_residuals(ar, ma, residuals[:lead], distant)
    for t in range(lead):
        residuals[t] = distant[lead - 1 - t]
    divide(residuals, ma, lead)
    _fold_up(distant, ar, point, residuals[lead - p : lead])
    return len(out) - length + lead - p


@inline
def _objective(
    x: Block,
    point: Block,
    model: Block,
    cutoff: Lanes,
    context: _Context,
    slopes: tuple[Block, Block],
    hessian: Blocks,
) -> tuple[Lanes, Lanes, Lanes]:
    """½ log Σe², with derivatives by central differences that keep the model stationary."""
    p, q, _, work = context
    size, counts, moved = len(point), work[len(point) + 2][:1], slopes[0]
    counts[0] = 0.0
    first = _residuals(x, point, context, cutoff, counts, work[size])
    residuals, below = work[size][first:], work[size + 3]
    squares = dot(residuals, residuals)
    loss = squares + 1e-290  # an exact fit has no logarithm
    copy(moved, point)
    for i in range(size):
        step = splat(_DIFFERENCE)
        if i < p:
            step = minimum(0.01 * (1.0 - abs(point[i])), step)
        for side in range(2):
            moved[i] = point[i] + (-step if side else step)
            _residuals(x, moved, context, splat(-1.0), counts, below if side else work[i])
        moved[i], column, per_step = point[i], work[i][first:], 0.5 / step
        for t in range(len(column)):
            column[t] = (column[t] - below[first + t]) * per_step
        slopes[1][i] = dot(residuals, column) / loss
        for j in range(i + 1):
            hessian[i][j] = hessian[j][i] = dot(column, work[j][first:]) / loss
    fill(slopes[0], 0.0)
    return 0.5 * log(loss), squares, point[p + q] if size > p + q else splat(0.0)


@kernel
def minimise_backcast(
    series: Blocks,
    jobs: Table,
    p: int,
    q: int,
    has_cutoff: bool,
    tol: float,
    max_iter: int,
    work: Blocks,
    outcomes: Table,
) -> None:
    """See `optimiser` for jobs and outcomes. A job's setting is the cutoff.

    `work` has five more rows than a start has values, each with room for the backforecasts.
    """
    x, context = work[0][: len(series[0])], (p, q, has_cutoff, work[1:])
    rule = (p, 0, q, 0, 0), tol, 0.0, max_iter
    minimise(_objective, context, GAUSS_NEWTON, series, jobs, rule, x, outcomes, 0.0, True)
