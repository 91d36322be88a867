"""Local minima of the sum of squared or absolute residuals of an ARMA.

The residuals are either conditional on the presample, or unconditional through backforecasting.
"""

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
from mcsim.kernels.math.elementary import copy, dot, every_lane, fill, log, minimum
from mcsim.kernels.math.lag_polynomials import (
    Shape,
    coefficient_count,
    divide,
    divide_seasonally,
    factors_of,
    multiply,
    multiply_seasonally,
    step_up,
    step_up_once,
)
from mcsim.kernels.math.linear_algebra import add_equation, back_substitute
from mcsim.kernels.math.optimiser import CENTRAL_STEP, GAUSS_NEWTON, NEWTON, minimise

# The functions below minimise the sum of squared, or of absolute, conditional residuals.


# The code of the method that minimises absolute residuals. GAUSS_NEWTON and NEWTON minimise squared
# ones.
ABSOLUTE = 3

# What the objective needs: the model's orders and period, the number of first observations to
# condition on, the method, and workspace for five more series than there are parameters.
_Context = tuple[Shape, int, int, Blocks]


@inline
def _mean_of(model: Block, shape: Shape) -> Lanes:
    size = coefficient_count(shape)
    return model[size] if len(model) > size else splat(0.0)


@inline
def _lag_of(i: int, regular: int, period: int) -> int:
    """The lag of AR or MA coefficient i, where the seasonal ones follow the `regular` ones."""
    return i + 1 if i < regular else (i - regular + 1) * period


@routine
def _delay(out: Block, x: Block, lag: int, sign: float) -> None:
    """Set `out` to x, delayed by `lag` and multiplied by `sign`.

    The two are aligned at their last values, and x is taken as zero before its start.
    """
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
    """Set `out` to the derivative of the residuals of `source` with respect to AR coefficient i."""
    ar, sar, _, _ = factors_of(model, shape)
    # The derivative with respect to a coefficient of φ is still multiplied by Φ, and vice versa.
    if len(sar):
        copy(spare, source)
        if i < len(ar):
            multiply_seasonally(spare, sar, shape[4])
        else:
            multiply(spare, spare, ar)
    _delay(out, spare if len(sar) else source, _lag_of(i, len(ar), shape[4]), 1.0)
    _divide_by_ma(out, model, shape)


@routine
def _residuals_of(source: Block, model: Block, shape: Shape, out: Block) -> None:
    """Store the conditional residuals of `source` in `out`. This overwrites `source`."""
    ar, sar, _, _ = factors_of(model, shape)
    multiply_seasonally(source, sar, shape[4])
    multiply(out, source, ar)
    _divide_by_ma(out, model, shape)


@inline
def _divide_by_factor_of(j: int, x: Block, model: Block, shape: Shape) -> None:
    """Divide x by the factor, θ(B) or Θ(Bˢ), that MA coefficient j belongs to."""
    _, _, ma, sma = factors_of(model, shape)
    if j < len(ma):
        divide(x, ma, 0)
    else:
        divide_seasonally(x, sma, shape[4])


@routine
def _conditional_columns(x: Block, model: Block, context: _Context) -> None:
    """Fill the workspace with the derivatives of the conditional residuals, in a row for each
    parameter, and then with the residuals themselves."""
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
    """Add to the Hessian the residuals' second derivatives that involve an MA coefficient.

    Each is weighted by the score of its residual. For any parameter β, ∂²e / ∂β∂θ_j is −B^j (∂e/∂β)
    / θ(B). If β is in θ too, the same term with the two exchanged is added.
    """
    shape, _, _, work = context
    size, ar_count, q = len(model), shape[0] + shape[1], shape[2]
    twice = work[size + 2][: len(scores)]
    for i in range(size):
        is_in_theta = ar_count <= i < ar_count + q
        # A term that crosses θ with the seasonal Θ is added only once, when Θ's turn comes.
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
    """Add to the Hessian the residuals' second derivatives across φ, Φ and the mean.

    The residuals are linear in each of the three, so only the cross terms are not zero.
    """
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
    """The objective: ½ log Σe² for least squares, or log Σ √(e² + setting²) for absolute values.

    `setting` smooths the absolute value at zero. The gradient and the Hessian are those of the sum,
    divided by the sum.
    """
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

    loss += 1e-290  # An exact fit would otherwise take the logarithm of zero.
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
    searches: Table,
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
    """Minimise the sum of squared or absolute conditional residuals, from each starting point.

    `optimiser` describes the rows of `searches` and `outcomes`. The SETTING column of a search says
    how much the absolute value is smoothed. `work` has six more rows than there are parameters.
    """
    shape = p, seasonal_p, q, seasonal_q, period
    x, context = work[0][: len(series[0])], (shape, skipped, method, work[1:])
    kind = NEWTON if method in (NEWTON, ABSOLUTE) else GAUSS_NEWTON
    minimise(_objective, context, kind, series, searches, (shape, tol, 0.0, max_iter), x, outcomes)


# Unconditional least squares by Box and Jenkins's cycle: filter backwards, forecast the past, and
# filter forwards.
#
# Past the q-th, backforecasts follow the autoregression's recursion, and so do their residuals. So
# the infinite past needs no loop: p equations give those residuals, and a lattice sums their
# squares.


# The most backforecasts that are made when they run until they fall below a cutoff.
MAX_BACKCASTS = 3000

# What the objective needs: p, q, whether backforecasts stop at a cutoff, and workspace for three
# more series than there are parameters, each with its backforecasts.
_BackcastContext = tuple[int, int, bool, Blocks]


@routine
def _backforecast(
    ar: Block, ma: Block, series: tuple[Block, Block], cutoff: Lanes, counts: Block
) -> int:
    """Append backforecasts to the reversed series. Returns the largest number that any series
    needed.

    With a cutoff, backforecasts run until p in a row are below it, and `counts` records how many
    that took. If the cutoff is negative, `counts` says how many to make. The rest are zero.
    """
    (reverse, shocks), p, q = series, len(ar), len(ma)
    n, made, run_below_cutoff, running = len(shocks), 0, splat(0.0), every_lane()
    while n + made < len(reverse):
        value = splat(0.0)
        for lag in range(1, p + 1):
            value -= ar[lag - 1] * reverse[n + made - lag]
        for lag in range(made + 1, q + 1):
            value += ma[lag - 1] * shocks[n + made - lag]
        run_below_cutoff = where(abs(value) < cutoff, run_below_cutoff + 1.0, 0.0)
        wanted = (run_below_cutoff < max(p, 1)) | (made < q - 1)
        running &= where(cutoff < 0.0, counts[0] - made, where(wanted, 1.0, 0.0)) > 0.0
        if not any_lane(running):
            break
        reverse[n + made] = where(running, value, 0.0)
        made += 1
        counts[0] = where(running & (cutoff >= 0.0), made, counts[0])
    return made


@routine
def _distant_residuals(ar: Block, ma: Block, filtered: Block, distant: Block) -> None:
    """Fill `distant` with residuals from before the sample, going back in time.

    They are found from two facts: they follow the AR recursion, and their moving average is
    `filtered`.
    """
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
def _tail_terms(distant: Block, ar: Block, reflections: Block, terms: Block) -> None:
    """Find p terms whose sum of squares is that of the infinite sequence that `distant` begins.

    That sequence is the impulse response of N(B) / φ(B), and the components of N are orthogonal in
    the basis of backward prediction errors. See Gray and Markel (1973), "Digital lattice and ladder
    filter synthesis".
    """
    p = len(ar)
    predictors, variance = matrix(p, p), splat(1.0)
    for degree in range(1, p):
        copy(predictors[degree], predictors[degree - 1])
        step_up_once(predictors[degree], degree - 1, reflections[degree - 1])
    multiply(terms, distant[:p], ar)
    for degree in range(p - 1, -1, -1):
        for i in range(degree):
            terms[i] -= terms[degree] * predictors[degree][degree - 1 - i]
        variance /= (1.0 - reflections[degree]) * (1.0 + reflections[degree])
        terms[degree] *= sqrt(variance)


@routine
def _residuals(
    x: Block, point: Block, context: _BackcastContext, cutoff: Lanes, counts: Block, out: Block
) -> int:
    """Store the unconditional residuals at the end of `out`, and return the index of the first.

    `cutoff` and `counts` are as in `_backforecast`.
    """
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
    _tail_terms(distant, ar, point, residuals[lead - p : lead])
    return len(out) - length + lead - p


@inline
def _backcast_objective(
    x: Block,
    point: Block,
    model: Block,
    cutoff: Lanes,
    context: _BackcastContext,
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
    loss = squares + 1e-290  # An exact fit would otherwise take the logarithm of zero.
    copy(moved, point)
    for i in range(size):
        step = splat(CENTRAL_STEP)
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
    searches: Table,
    p: int,
    q: int,
    has_cutoff: bool,
    tol: float,
    max_iter: int,
    work: Blocks,
    outcomes: Table,
) -> None:
    """Minimise the unconditional (backforecast) sum of squares, from each starting point.

    `optimiser` describes the rows of `searches` and `outcomes`. The SETTING column of a search is
    the size below which backforecasts stop. `work` has five more rows than there are parameters,
    each long enough for a series and its backforecasts.
    """
    x, context = work[0][: len(series[0])], (p, q, has_cutoff, work[1:])
    rule = (p, 0, q, 0, 0), tol, 0.0, max_iter
    minimise(
        _backcast_objective, context, GAUSS_NEWTON, series, searches, rule, x, outcomes, 0.0, True
    )
