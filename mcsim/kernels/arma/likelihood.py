"""The exact Gaussian likelihood of an ARMA(p, q), its gradient and its local maxima.

An evaluation takes time proportional to n, and memory that does not grow with n.

Write x = θ(B) w, so that w is a pure autoregression of length n + q. Its quadratic form wᵀΣ⁻¹w is
the sum of (φ(B) w)² from time p on, plus the first p values whitened by Levinson's recursion. The q
values of x before the sample are unknown, and w is linear in them and in the mean. So the
likelihood is a regression in that inner product: the pivots of its Gram matrix are the factors of
the determinant, and last the sum of squares. Each pivot is the norm of one orthogonal column, and
by the envelope theorem its gradient is that of the column held fixed.

Recomputing those norms from their columns can only overstate them. So rounding near the unit circle
makes a model look worse, never better, and an optimiser cannot exploit it.
"""

from mcsim.kernels.arma.model_moments import information_of
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    Block,
    Blocks,
    Lanes,
    Table,
    any_lane,
    matrix,
    registers,
    splat,
    vector,
    where,
)
from mcsim.kernels.math.elementary import INFINITY, SUBNORMAL_GUARD, copy, dot, fill, log, power
from mcsim.kernels.math.lag_polynomials import divide, step_down, step_up_once
from mcsim.kernels.math.linear_algebra import factorise, solve_transposed
from mcsim.kernels.math.optimiser import QUASI_NEWTON, minimise

# The inputs of the likelihood: the series, the AR and MA polynomials, and the AR polynomial's
# reflection coefficients.
Problem = tuple[Block, Block, Block, Block]
# The numbers of AR and MA lags that a loop runs over, and the greater of the two. They may exceed
# the model's orders.
_Sizes = tuple[int, int, int]

# An impulse response is treated as zero once it is below _FADED, since its square is then lost in
# rounding. That is checked every _STRETCH time steps.
_FADED, _STRETCH = 1e-8, 20
# The information matrix is computed from the variance of an autoregression. If that variance is
# larger than this, rounding leaves too few correct digits.
_LARGEST_VARIANCE = 1e11


@inline
def load(target: Block, source: Block, size: int) -> None:
    """Copy `source` into `target`, and pad it with zeros to the length `size`."""
    for j in range(size):
        target[j] = source[j] if j < len(source) else splat(0.0)


@inline
def push(past: Block, value: Lanes, size: int) -> None:
    """Put a new value at the front of a list of lagged values, and drop the oldest."""
    # If this were a plain shift, LLVM would call memmove at every time step, which is slow.
    for j in range(size):
        past[j], value = value, past[j]


@inline
def _filter(value: Lanes, ar: Block, ma: Block, past: Block, sizes: _Sizes) -> tuple[Lanes, Lanes]:
    """One time step of w = value / θ(B). Returns w and the residual φ(B) w.

    The latest lag is subtracted last, so that the processor can start before it is known.
    """
    for j in range(sizes[1] - 1, -1, -1):
        value -= ma[j] * past[j]
    residual = value
    for j in range(sizes[0]):
        residual += ar[j] * past[j]
    return value, residual


@inline
def _cut_off(past: Block, other: Block, size: int) -> bool:
    """Set the lagged values of two filters to zero, for each series in which they have become
    negligible.

    Returns whether any series still has values that are not zero. The zeros add nothing to a
    series' sums, so its result does not depend on the other series that are filtered with it.
    """
    total = splat(0.0)
    for j in range(size):
        total += abs(past[j]) + abs(other[j])
    lasts = total > _FADED
    for j in range(size):
        past[j], other[j] = where(lasts, past[j], 0.0), where(lasts, other[j], 0.0)
    return any_lane(lasts)


@inline
def _stretch_end(first: int, last: int, p: int, q: int) -> int:
    """The time, at most `last`, up to which the filter can run from `first` with no special case.

    The special cases are that the impulse enters at time −q, the series starts at 0, and the sums
    start at p − q.
    """
    for change in (1 - q, 0, p - q):
        if first < change < last:
            last = change
    return last


@inline
def _gram_loop(problem: Problem, mean: Lanes, gram: Blocks, sizes: _Sizes, has_ones: bool) -> None:
    """Fill `gram` with the cross-products of the regression's columns, after filtering each.

    The columns are an impulse for each of the q values before the sample, perhaps a constant, and
    the data. The data's own sum of squares is left out, because `_norm` computes it more
    accurately.
    """
    x, p, q, size = problem[0], len(problem[1]), len(problem[2]), sizes[2]
    ar, ma, data, impulse = registers(), registers(), registers(), registers()
    responses = registers()
    with_impulse = registers()
    with_ones = registers()
    with_data = registers()
    load(ar, problem[1], size)
    load(ma, problem[2], size)
    for j in range(size):
        data[j] = impulse[j] = responses[j] = with_impulse[j] = with_ones[j] = with_data[j] = 0.0
    ones = ones_ones = ones_data = splat(0.0)
    opening, closing, zeros = vector(size), vector(size), vector(size)
    first = -q
    while first < len(x):
        end = _stretch_end(first, min(first + _STRETCH, len(x)), p, q)
        values, centre = (zeros[: end - first], splat(0.0)) if first < 0 else (x[first:end], mean)
        impulse_input = splat(1.0 if first == -q else SUBNORMAL_GUARD if has_ones else 0.0)
        for t in range(len(values)):
            w, residual = _filter(values[t] - centre, ar, ma, data, sizes)
            push(data, w, size)
            w, response = _filter(impulse_input, ar, ma, impulse, sizes)
            push(impulse, w, size)
            push(responses, response, size)
            for j in range(size):
                with_impulse[j] += response * responses[j]
                with_data[j] += residual * responses[j]
            if has_ones:
                ones += response
                ones_ones += ones * ones
                ones_data += ones * residual
                for j in range(size):
                    with_ones[j] += ones * responses[j]
        if end <= p - q:
            ones_ones = ones_data = splat(0.0)
            for j in range(size):
                opening[j] = responses[j]
                with_impulse[j] = with_ones[j] = with_data[j] = 0.0
        elif not has_ones and not _cut_off(impulse, responses, size):
            break
        first = end

    last = len(gram) - 1
    gram[q][q], gram[last][q] = ones_ones, ones_data
    for j in range(size):
        closing[j] = responses[j]
        if j < q:
            gram[q][j] = with_ones[j]
            gram[j][0], gram[last][j] = with_impulse[j], with_data[j]
    # The other impulses are delayed copies of the first. So each product is the one before it on
    # the diagonal, with one term added at the start and one dropped at the end.
    for i in range(q - 1):
        for j in range(i + 1):
            gram[i + 1][j + 1] = gram[i][j] + opening[i] * opening[j] - closing[i] * closing[j]


@inline
def _column_loop(problem: Problem, rest: tuple[Block, float, Lanes, Block], sizes: _Sizes) -> Lanes:
    """The sum of squares of φ(B) w from time p on, where w is an input divided by θ(B).

    The input is the presample values followed by offset + gain·x. `slopes` gets half the gradient
    of the same sum taken from time 0.
    """
    x, p, q, size = problem[0], len(problem[1]), len(problem[2]), sizes[2]
    presample, gain, offset, slopes = rest
    ar, ma, past, twice = registers(), registers(), registers(), registers()
    by_ar, by_ma = registers(), registers()
    load(ar, problem[1], size)
    load(ma, problem[2], size)
    for j in range(size):
        past[j] = twice[j] = by_ar[j] = by_ma[j] = 0.0
    total, first = splat(0.0), -q
    while first < len(x):
        end = _stretch_end(first, len(x) if gain else min(first + _STRETCH, len(x)), p, q)
        values, scale, shift = presample[first + q : end + q], 1.0, splat(0.0)
        if first >= 0:
            values, scale, shift = x[first:end], gain, offset
        for t in range(len(values)):
            w, residual = _filter(shift + scale * values[t], ar, ma, past, sizes)
            total += residual * residual
            for j in range(sizes[0]):
                by_ar[j] += residual * past[j]
            for j in range(sizes[1]):
                by_ma[j] -= residual * twice[j]
            push(past, w, size)
            push(twice, _filter(residual, ar, ma, twice, sizes)[0], sizes[1])
        if end <= p - q:
            total = splat(0.0)
        elif not gain and first >= 0 and not _cut_off(past, twice, size):
            break
        first = end
    for j in range(size):
        if j < p:
            slopes[j] = by_ar[j]
        if j < q:
            slopes[p + j] = by_ma[j]
    return total


@routine
def _opening(problem: Problem, presample: Block, gain: float, offset: Lanes, w: Block) -> None:
    """Fill `w` with the first p values of (the presample, then offset + gain·x) divided by θ(B)."""
    x, ar, ma, _ = problem
    for t in range(len(ar)):
        w[t] = presample[t] if t < len(ma) else offset + gain * x[t - len(ma)]
    divide(w, ma, 0)


@routine
def _whitened_product(reflections: Block, a: Block, b: Block) -> Lanes:
    """aᵀΣ⁻¹b, where Σ is the covariance matrix of p consecutive values of the autoregression.

    It is computed as a weighted sum of products of the prediction errors of a and b.
    """
    c, total = vector(len(a)), splat(0.0)
    for t in range(len(a)):
        first, second = a[t], b[t]
        for j in range(t):
            first, second = first + c[j] * a[t - 1 - j], second + c[j] * b[t - 1 - j]
        total = (total + first * second) * (1.0 - reflections[t]) * (1.0 + reflections[t])
        step_up_once(c, t, reflections[t])
    return total


@routine
def _norm(problem: Problem, presample: Block, gain: float, offset: Lanes, slopes: Block) -> Lanes:
    """The quadratic form wᵀΣ⁻¹w, where w is (the presample, then offset + gain·x) divided by θ(B).

    `slopes` gets half its gradient. For that, Gohberg and Semencul's formula for Σ⁻¹ writes the
    form as |φ(B) w|² − |head|², where `head` depends only on the first p values of w.
    """
    _, ar, ma, reflections = problem
    p = len(ar)
    w, head, pulled = vector(p), vector(p), vector(p)
    _opening(problem, presample, gain, offset, w)
    # Each branch passes the number of lags as a constant, so that the compiler can unroll the loop
    # over them.
    size, rest = max(p, len(ma)), (presample, gain, offset, slopes)
    if size <= 1:
        total = _column_loop(problem, rest, (1, 1, 1))
    elif size == 2 and not p:
        total = _column_loop(problem, rest, (0, 2, 2))
    elif size == 2:
        total = _column_loop(problem, rest, (2, 2, 2))
    elif size == 3:
        total = _column_loop(problem, rest, (3, 3, 3))
    elif size == 4:
        total = _column_loop(problem, rest, (4, 4, 4))
    else:
        total = _column_loop(problem, rest, (p, len(ma), size))
    total += _whitened_product(reflections, w, w)
    for j in range(p):
        head[j] = dot(ar[j:], w)
    for i in range(p):
        pulled[i] = dot(ar[i:], head)
        for j in range(i + 1):
            slopes[i] -= head[j] * w[i - j]
    divide(w, ma, 0)
    for lag in range(1, min(len(ma) + 1, p)):
        slopes[p + lag - 1] += dot(pulled[lag:], w)
    return total


@routine
def _regress(problem: Problem, mean: Lanes, gram: Blocks) -> None:
    """Fill and factorise `gram`, the cross-product matrix of the regression of the series on the q
    unknown values before it and on any mean."""
    q, last = len(problem[2]), len(gram) - 1
    openings, presample = matrix(last + 1, len(problem[1])), vector(q)
    # Only small orders get a loop of their own. More would slow the compiler and gain little, since
    # most of the time goes on `_norm`.
    size, has_ones = max(len(problem[1]), q), last > q
    if size <= 1 and not has_ones:
        _gram_loop(problem, mean, gram, (1, 1, 1), False)
    elif size <= 1:
        _gram_loop(problem, mean, gram, (1, 1, 1), True)
    elif size == 2 and not has_ones:
        _gram_loop(problem, mean, gram, (2, 2, 2), False)
    elif size == 2:
        _gram_loop(problem, mean, gram, (2, 2, 2), True)
    elif size == 3:
        _gram_loop(problem, mean, gram, (3, 3, 3), has_ones)
    else:
        _gram_loop(problem, mean, gram, (len(problem[1]), q, size), has_ones)
    for i in range(last + 1):
        constant = 1.0 if q <= i < last else 0.0
        for j in range(q):
            presample[j] = 1.0 if i == j else constant
        offset = -mean if i == last else splat(constant)
        _opening(problem, presample, 1.0 if i == last else 0.0, offset, openings[i])
        for j in range(i + 1):
            gram[i][j] += _whitened_product(problem[3], openings[i], openings[j])
    factorise(gram, 0.0)


@inline
def deviance_from(gram: Blocks, q: int, reflections: Block, n: int) -> Lanes:
    """The deviance, from the diagonal of the factorised cross-product matrix `gram`.

    It is infinite unless all of that diagonal is positive.
    """
    squares, determinant = gram[len(gram) - 1][len(gram) - 1], splat(1.0)
    is_valid = squares > 0.0
    for j in range(q):
        determinant *= gram[j][j]
        is_valid &= gram[j][j] > 0.0
    for j in range(len(reflections)):
        variance_ratio = (1.0 - reflections[j]) * (1.0 + reflections[j])
        determinant /= power(variance_ratio, j + 1)
        is_valid &= variance_ratio > 0.0
    value = 0.5 * (log(squares) + log(determinant) * (1.0 / n))
    return where(is_valid & (value < INFINITY), value, INFINITY)


@routine
def deviance(
    problem: Problem, mean: Lanes, fit_mean: bool, gradient: Block
) -> tuple[Lanes, Lanes, Lanes]:
    """The deviance ½ (log S + (log determinant) / n), the sum of squares S, and the mean.

    The mean is estimated if `fit_mean`. `gradient` gets the deviance's derivatives, without the
    term for the determinant of the pure autoregression.
    """
    x, ar, ma, reflections = problem
    n, p, q = len(x), len(ar), len(ma)
    last = q + 1 if fit_mean else q
    gram, weights, slopes = matrix(last + 1, last + 1), vector(last + 1), vector(p + q)
    _regress(problem, mean, gram)
    fill(gradient, 0.0)
    for i in range(last + 1):
        if q <= i < last:
            continue
        fill(weights, 0.0)
        weights[i] = 1.0
        solve_transposed(gram, weights[: i + 1])
        if i < q:
            gram[i][i] = _norm(problem, weights, 0.0, splat(0.0), slopes)
        else:
            shift = weights[q] if fit_mean else splat(0.0)
            for j in range(q):
                weights[j] += shift
            mean -= shift
            gram[i][i] = _norm(problem, weights, 1.0, -mean, slopes)
        share = (1.0 / n if i < q else 1.0) / gram[i][i]
        for j in range(len(gradient)):
            gradient[j] += share * slopes[j]

    return deviance_from(gram, q, reflections[:p], n), gram[last][last], mean


@kernel
def deviances(series: Blocks, models: Blocks, p: int, values: Blocks) -> None:
    """Fill `values` with the deviance and the sum of squares of each series under its model.

    A model is its coefficients followed by its mean. The deviance is infinite if it is not
    stationary.
    """
    reflections = vector(p)
    for block in range(len(series)):
        model, size = models[block], len(models[block]) - 1
        copy(reflections, model)
        step_down(reflections, 1.0)
        problem = series[block], model[:p], model[p:size], reflections
        values[block][0], values[block][1], _ = deviance(problem, model[size], False, model[:0])


@routine
def _expected_hessian(model: Block, p: int, n: int, hessian: Blocks) -> None:
    """Approximate the Hessian by the expected information, with the roots moved outwards by 1 / n.

    On the unit circle the asymptotic information is infinite, but that of n values is not.
    """
    moved = vector(len(model))
    for i in range(len(model)):
        moved[i] = model[i] * power(splat(n / (n + 1.0)), 1 + (i if i < p else i - p))
    information_of(moved, p, _LARGEST_VARIANCE, hessian)
    # The AR polynomial holds −φ, so the signs of these terms are reversed.
    for i in range(p):
        for j in range(p, len(model)):
            hessian[i][j] = hessian[j][i] = -hessian[i][j]


@inline
def _objective(
    x: Block,
    reflections: Block,
    model: Block,
    setting: Lanes,
    context: tuple[int, bool, int, float],
    slopes: tuple[Block, Block],
    hessian: Blocks,
) -> tuple[Lanes, Lanes, Lanes]:
    p, fit_mean, held, weight = context
    for j in range(p):
        r = reflections[j]
        slopes[1][j] = ((j + 1.0) / len(x)) * r / ((1.0 - r) * (1.0 + r))
    problem = x, model[:p], model[p:], reflections
    value, squares, mean = deviance(problem, splat(0.0), fit_mean, slopes[0])
    if len(hessian):
        _expected_hessian(model, p, len(x), hessian)
        hessian[held][held] += weight
    if weight > 0.0:
        gap = model[held] - setting
        value += 0.5 * weight * gap * gap
        slopes[0][held] += weight * gap
    return value, squares, mean


@kernel
def maximise_likelihood(
    series: Blocks,
    searches: Table,
    p: int,
    q: int,
    fit_mean: bool,
    held: int,
    weight: float,
    step_tol: float,
    decrease_tol: float,
    max_iter: int,
    abandon_ratio: float,
    work: Block,
    outcomes: Table,
) -> None:
    """Find a local maximum of the likelihood from each starting point.

    `optimiser` describes the rows of `searches` and `outcomes`. The mean is concentrated out, so it
    needs no starting value. For a profile likelihood, a positive `weight` penalises the distance of
    coefficient number `held` from the value in the search's SETTING column. If `abandon_ratio` is
    positive, that column is instead a deviance to beat, and a search that cannot do so stops early.
    """
    rule = (p, 0, q, 0, 0), step_tol, decrease_tol, max_iter
    context = p, fit_mean, held, weight
    minimise(
        _objective, context, QUASI_NEWTON, series, searches, rule, work, outcomes, abandon_ratio
    )
