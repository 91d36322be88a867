"""The exact Gaussian likelihood of an ARMA(p, q), and its gradient, in O(n) with no memory.

Write x = θ(B) w, so that w is a pure autoregression of length n + q. Its inverse covariance has a
closed form (Gohberg and Semencul): wᵀΣ⁻¹w = |φ(B) w|² − |head(w)|², where the head involves only
the first p values. The q values of x before the sample are unknown, and w is linear in them and
in the mean. So the likelihood is a regression in that inner product: the pivots of its Gram
matrix are the factors of the determinant, and last the sum of squares. Each pivot is the norm of
one orthogonal column, and by the envelope theorem its gradient is that of the column held fixed.
"""

from collections.abc import Callable
from typing import TypeVar

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.elementary import INFINITY, copy, dot, fill, log
from mcsim.kernels.ladder import step_down
from mcsim.kernels.lanes import Block, Blocks, Lanes, matrix, registers, splat, vector, where
from mcsim.kernels.linear import factorise, solve_transposed
from mcsim.kernels.recursions import divide

# Fed to a filter in place of zero, so that its response never decays into slow denormals.
_HUM = 1e-100
# A pivot smaller than this share of its diagonal element is rounding noise.
_NOISE = 1e-13

# The series and the two polynomials, φ(B) first.
Problem = tuple[Block, Block, Block]
_Rest = TypeVar("_Rest")


@inline
def _load(target: Block, source: Block, size: int) -> None:
    for j in range(size):
        target[j] = source[j] if j < len(source) else splat(0.0)


@inline
def _push(past: Block, value: Lanes, size: int) -> None:
    for j in range(size - 1, 0, -1):
        past[j] = past[j - 1]
    past[0] = value


@inline
def _filter(value: Lanes, ar: Block, ma: Block, past: Block, size: int) -> tuple[Lanes, Lanes]:
    """One step of w = value / θ(B) and of φ(B) w, oldest lag first, to shorten the wait."""
    for j in range(size - 1, -1, -1):
        value -= ma[j] * past[j]
    residual = value
    for j in range(size):
        residual += ar[j] * past[j]
    return value, residual


@inline
def _gram_loop(problem: Problem, rest: tuple[Lanes, Blocks], size: int) -> Lanes:
    """Products of the filtered columns: q delayed impulses, perhaps a constant, and the data."""
    x, q, (mean, gram) = problem[0], len(problem[2]), rest
    ar, ma, data, impulse = registers(), registers(), registers(), registers()
    responses, with_impulse, with_ones, with_data = (
        registers(),
        registers(),
        registers(),
        registers(),
    )
    _load(ar, problem[1], size)
    _load(ma, problem[2], size)
    for j in range(size):
        data[j] = impulse[j] = responses[j] = with_impulse[j] = with_ones[j] = with_data[j] = 0.0
    ones = ones_ones = ones_data = data_data = splat(0.0)
    has_ones, kick = len(gram) > q + 1, splat(1.0)
    for t in range(-q, len(x)):
        w, residual = _filter(x[t] - mean if t >= 0 else splat(0.0), ar, ma, data, size)
        _push(data, w, size)
        w, response = _filter(kick, ar, ma, impulse, size)
        _push(impulse, w, size)
        _push(responses, response, size)
        kick = splat(_HUM)
        data_data += residual * residual
        for j in range(size):
            with_impulse[j] += response * responses[j]
            with_data[j] += residual * responses[j]
        if has_ones:
            ones += response
            ones_ones += ones * ones
            ones_data += ones * residual
            for j in range(size):
                with_ones[j] += ones * responses[j]

    last, final = len(gram) - 1, vector(size)
    gram[q][q], gram[last][q] = ones_ones, ones_data
    for j in range(size):
        final[j] = responses[j]
        if j < q:
            gram[q][j] = with_ones[j]
            gram[j][0], gram[last][j] = with_impulse[j], with_data[j]
    for i in range(1, q):
        for j in range(1, i + 1):
            gram[i][j] = gram[i - 1][j - 1] - final[i - 1] * final[j - 1]
    return data_data


@inline
def _column_loop(problem: Problem, rest: tuple[Block, float, Lanes, Block], size: int) -> Lanes:
    """|φ(B) w|² for the input offset + (presample, gain·x); `slopes` ← half its gradient."""
    x, p, q = problem[0], len(problem[1]), len(problem[2])
    presample, gain, offset, slopes = rest
    ar, ma, past, twice = registers(), registers(), registers(), registers()
    by_ar, by_ma = registers(), registers()
    _load(ar, problem[1], size)
    _load(ma, problem[2], size)
    for j in range(size):
        past[j] = twice[j] = by_ar[j] = by_ma[j] = 0.0
    total = splat(0.0)
    for t in range(-q, len(x)):
        value = offset + gain * x[t] if t >= 0 else presample[t + q]
        w, residual = _filter(value, ar, ma, past, size)
        total += residual * residual
        for j in range(size):
            by_ar[j] += residual * past[j]
            by_ma[j] -= residual * twice[j]
        _push(past, w, size)
        _push(twice, _filter(residual, ar, ma, twice, size)[0], size)
    for j in range(size):
        if j < p:
            slopes[j] = by_ar[j]
        if j < q:
            slopes[p + j] = by_ma[j]
    return total


@inline
def _unrolled(loop: Callable[[Problem, _Rest, int], Lanes], problem: Problem, rest: _Rest) -> Lanes:
    """Call a loop with a constant size, so that LLVM unrolls its lags into registers."""
    size = max(len(problem[1]), len(problem[2]))
    if size <= 1:
        return loop(problem, rest, 1)
    if size == 2:
        return loop(problem, rest, 2)
    if size == 3:
        return loop(problem, rest, 3)
    if size == 4:
        return loop(problem, rest, 4)
    if size <= 6:
        return loop(problem, rest, 6)
    return loop(problem, rest, size)


@routine
def _gram(problem: Problem, mean: Lanes, gram: Blocks) -> None:
    last = len(gram) - 1
    gram[last][last] = _unrolled(_gram_loop, problem, (mean, gram))


@routine
def _head(
    problem: Problem, presample: Block, gain: float, offset: Lanes, w: Block, head: Block
) -> None:
    """The first p values of w for a column's input, and the head that they make."""
    x, ar, ma = problem
    for t in range(len(ar)):
        w[t] = presample[t] if t < len(ma) else offset + gain * x[t - len(ma)]
    divide(w, ma, 0)
    for j in range(len(ar)):
        head[j] = dot(ar[j:], w)


@routine
def _norm(problem: Problem, presample: Block, gain: float, offset: Lanes, slopes: Block) -> Lanes:
    """wᵀΣ⁻¹w for one column, with half its gradient."""
    _, ar, ma = problem
    p = len(ar)
    total = _unrolled(_column_loop, problem, (presample, gain, offset, slopes))
    w, head, pulled = vector(p), vector(p), vector(p)
    _head(problem, presample, gain, offset, w, head)
    for i in range(p):
        pulled[i] = dot(ar[i:], head)
        for j in range(i + 1):
            slopes[i] -= head[j] * w[i - j]
    divide(w, ma, 0)
    for lag in range(1, min(len(ma) + 1, p)):
        slopes[p + lag - 1] += dot(pulled[lag:], w)
    return total - dot(head, head)


@routine
def deviance(
    problem: Problem, reflections: Block, mean: Lanes, fit_mean: bool, refine: bool, gradient: Block
) -> tuple[Lanes, Lanes, Lanes]:
    """½ (log S + (log determinant) / n), S, and the mean, which `fit_mean` concentrates out.

    `reflections` are the AR polynomial's. `refine` recomputes S free of cancellation. A gradient
    that is not empty gets the slopes of all but the autoregression's own determinant.
    """
    x, ar, ma = problem
    n, p, q = len(x), len(ar), len(ma)
    last = q + 1 if fit_mean else q
    gram, heads = matrix(last + 1, last + 1), matrix(last + 1, p)
    weights, w, slopes = vector(last + 1), vector(p), vector(p + q)
    _gram(problem, mean, gram)
    for i in range(last + 1):
        constant = 1.0 if q <= i < last else 0.0
        for j in range(q):
            weights[j] = 1.0 if i == j else constant
        if i == last:
            _head(problem, weights, 1.0, -mean, w, heads[i])
        else:
            _head(problem, weights, 0.0, splat(constant), w, heads[i])
        for j in range(i + 1):
            gram[i][j] -= dot(heads[i], heads[j])
    factorise(gram, 0.0)

    squares, determinant, sound = gram[last][last], splat(1.0), gram[last][last] == gram[last][last]
    for j in range(p):
        room = (1.0 - reflections[j]) * (1.0 + reflections[j])
        sound &= room > 0.0
        for _ in range(j + 1):
            determinant /= room
    fill(gradient, 0.0)
    for i in range(last + 1):
        if i < last:
            explained = splat(0.0)
            for j in range(i):
                explained += gram[i][j] * gram[i][j] * gram[j][j]
            sound &= gram[i][i] > _NOISE * explained
        if i < q:
            determinant *= gram[i][i]
        if (i < q and len(gradient)) or (i == last and refine):
            fill(weights, 0.0)
            weights[i] = 1.0
            solve_transposed(gram, weights[: i + 1])
            if i < q:
                share = (1.0 / n) / _norm(problem, weights, 0.0, splat(_HUM), slopes)
            else:
                shift = weights[q] if fit_mean else splat(0.0)
                for j in range(q):
                    weights[j] += shift
                mean -= shift
                squares = _norm(problem, weights, 1.0, -mean, slopes)
                share = 1.0 / squares
            for j in range(len(gradient)):
                gradient[j] += share * slopes[j]
    value = 0.5 * (log(squares) + log(determinant) * (1.0 / n))
    return where(sound & (squares > 0.0), value, INFINITY), squares, mean


@kernel
def deviances(
    series: Blocks, models: Blocks, p: int, fit_mean: bool, refine: bool, values: Blocks
) -> None:
    """The deviance and S of several models for each series; infinite if one is not stationary.

    A model is the AR polynomial, the MA polynomial and the mean. A group's models are together.
    """
    reflections, count = vector(p), len(models) // len(series)
    for group in range(len(series)):
        for candidate in range(count):
            model = models[group * count + candidate]
            last = len(model) - 1
            copy(reflections, model)
            step_down(reflections, 1.0)
            problem = series[group], model[:p], model[p:last]
            found = deviance(problem, reflections, model[last], fit_mean, refine, model[:0])
            value = values[group * count + candidate]
            value[0], value[1] = found[0], found[1]
