"""The exact Gaussian likelihood of an MA(1), X_t = a_t + θ a_{t−1}, and its derivatives.

Let r = −θ, let e_t = x_t + r e_{t−1} be the conditional residuals, and let D = Σ_{t=0..n} r^{2t}.
Integrating over the presample error gives the sum of squares S = Σe² − (Σ r^t e_t)² / D and the
determinant D. The kernels minimise the deviance per observation, log S + (log D) / n. Estimating
the mean only subtracts a term from S, which `_mean_correction` gives.
"""

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, any_lane, splat, where
from mcsim.kernels.math.elementary import Jet, advance, minus, plus, reciprocal, sign, times

Pair = tuple[Lanes, Lanes]

# The reduction in the sum of squares from estimating the mean, in closed form.
#
# With r = −θ and R = rⁿ⁺¹, the inverse covariance times a constant is the vector
# v_t = (1 − (r^t + r^{n+1−t}) / (1 + R)) / (1 − r)². The mean is Σ v x / Σ v, and it explains
# (Σ v x)² / Σ v. In terms of the end effect E = Σ (r^t + r^{n+1−t}) x_t − (1 + R) Σ x_t and of
# G = n (1 − r)(1 + R) − 2 (r − R), those are −E (1 − r) / G and E² / ((1 + R)(1 − r) G).


@inline
def _scaled(jet: Jet, factor: Lanes | float) -> Jet:
    return jet[0] * factor, jet[1] * factor, jet[2] * factor


@routine
def _mean_correction(ends: Jet, total: Lanes, r: Lanes, nth: Lanes, n: int) -> tuple[Jet, Jet]:
    """The reduction in the sum of squares from estimating the mean, and that mean, each with its
    derivatives.

    With r = −θ, `ends` is Σ (r^t + r^{n+1−t}) x_t, `total` is Σ x_t, and `nth` is rⁿ.
    """
    zero, half_curvature = splat(0.0), 0.5 * (n + 1.0) * n * nth / (r + 1e-300)
    rise, gap = (1.0 + nth * r, (n + 1.0) * nth, half_curvature), (1.0 - r, splat(-1.0), zero)
    both = times(rise, gap)
    spread = minus(
        _scaled(both, n), (2.0 * r * (1.0 - nth), 2.0 - 2.0 * rise[1], -2.0 * half_curvature)
    )
    end_effect = minus(ends, _scaled(rise, total))
    share = times(end_effect, reciprocal(times(both, spread)))
    return times(end_effect, share), times(share, times(both, (r - 1.0, splat(1.0), zero)))


@routine
def mean_on_circle(x: Block) -> tuple[Pair, Pair]:
    """The reductions in the sum of squares from estimating the mean at θ = −1 and at θ = 1, and
    then the estimated means at those two values."""
    n, below, above, weights_below, weights_above = len(x), splat(0.0), splat(0.0), 0.0, 0.0
    drift = 0.0 if n & 1 else 2.0 / (n + 1)
    for t in range(1, n + 1):
        arch, swing = 0.5 * t * (n + 1 - t), 1.0 - drift * t
        alternating = 0.25 * (1.0 + swing if t & 1 else 1.0 - swing)
        below, above = below + arch * x[t - 1], above + alternating * x[t - 1]
        weights_below, weights_above = weights_below + arch, weights_above + alternating
    means = below * (1.0 / weights_below), above * (1.0 / weights_above)
    return (below * means[0], above * means[1]), means


# The functions below compute the MA(1) deviance and its derivatives.


_SEGMENT, _NEGLIGIBLE_WEIGHT = 16, 1e-13
# Up to this length of series, few of the weights r^t are negligible, so one loop makes both the
# forward and the backward pass.
_SHORT = 80


@inline
def long_power(r: Lanes, n: int) -> Lanes:
    """rⁿ for |r| near 1, by repeated squaring of a number that is held as its distance from 1.

    Squaring r itself would multiply its rounding error by n.
    """
    gap, result, its_sign = 1.0 - abs(r), splat(0.0), sign(r) if n & 1 else splat(1.0)
    while n:
        if n & 1:
            result += gap * (1.0 - result)
        gap *= 2.0 - gap
        n >>= 1
    return its_sign * (1.0 - result)


@inline
def _forward(x: Block, r: Lanes, with_backward: bool) -> tuple[Jet, Jet, Jet]:
    """Run the residual recursion e_t = x_t + r e_{t−1}. Return the last residual, Σe² and, if
    `with_backward`, Σ r^{t−1} x_t, each with its derivatives in r."""
    zero = splat(0.0)
    e = backward = (zero, zero, zero)
    level = slope = outer = inner = zero
    for t in range(len(x)):
        e = advance(e, r, x[t])
        level += e[0] * e[0]
        slope += e[0] * e[1]
        outer += e[1] * e[1]
        inner += e[0] * e[2]
        if with_backward:
            backward = advance(backward, r, x[len(x) - 1 - t])
    return e, (level, 2.0 * slope, outer + 2.0 * inner), backward


@routine
def _backward(x: Block, r: Lanes) -> Jet:
    """Compute Σ r^{t−1} x_t and its derivatives by Horner's rule, leaving out the late terms whose
    weights are negligible."""
    zero, fading = splat(0.0), r
    for _ in range(4):
        fading *= fading
    # The weights fall by r¹⁶ in each segment. Count the segments until they are negligible.
    reach, left, segments = splat(1.0), fading, 1
    while segments * _SEGMENT < len(x) and any_lane(left > _NEGLIGIBLE_WEIGHT):
        reach += where(left > _NEGLIGIBLE_WEIGHT, 1.0, 0.0)
        left, segments = where(left > _NEGLIGIBLE_WEIGHT, left * fading, 0.0), segments + 1
    total = (zero, zero, zero)
    for segment in range(segments - 1, -1, -1):
        some = x[segment * _SEGMENT : (segment + 1) * _SEGMENT]
        for t in range(len(some)):
            total = advance(total, r, some[len(some) - 1 - t])
        kept = reach > segment
        total = where(kept, total[0], 0.0), where(kept, total[1], 0.0), where(kept, total[2], 0.0)
    return total


@inline
def terms_at(
    x: Block, r: Lanes, printed: bool, fit_mean: bool, total: Lanes
) -> tuple[Jet, Jet, Jet]:
    """The sum of squares S, the determinant D and the mean at r = −θ, each with its derivatives.

    It needs |r| < 1, and `total` is Σx. If `printed`, S and D are Σe² and 1 / (1 − r²), as in
    Abed's paper.
    """
    n, zero = len(x), splat(0.0)
    if n <= _SHORT:
        e, conditional, backward = _forward(x, r, True)
    else:
        e, conditional, _ = _forward(x, r, False)
        backward = _backward(x, r)
    geometric = reciprocal(((1.0 - r) * (1.0 + r), -2.0 * r, splat(-1.0)))
    if printed:
        return conditional, geometric, (zero, zero, zero)
    # Σ r^t e_t = (Σ r^t x_t − r^{n+2} e_n) / (1 − r²), which has no decaying power in the loop.
    nth = long_power(r, n)
    tail = (nth * r * r, (n + 2) * nth * r, 0.5 * (n + 2) * (n + 1) * nth)
    opening, mean = advance(backward, r, zero), (zero, zero, zero)
    overlap = times(minus(opening, times(tail, e)), geometric)
    if fit_mean:
        by_level, mean = _mean_correction(plus(opening, advance(e, r, zero)), total, r, nth, n)
        conditional = minus(conditional, by_level)
    nth = nth * nth
    tail = (1.0 - nth * r * r, -(2 * n + 2) * nth * r, -(n + 1.0) * (2 * n + 1) * nth)
    determinant = times(tail, geometric)
    explained = times(times(overlap, overlap), reciprocal(determinant))
    return minus(conditional, explained), determinant, mean


@inline
def derivatives(squares: Jet, determinant: Jet, n: int) -> tuple[Lanes, Lanes]:
    """The deviance's slope and curvature in θ."""
    per_s, per_d = 1.0 / squares[0], 1.0 / determinant[0]
    s1, d1 = squares[1] * per_s, determinant[1] * per_d
    of_squares = 2.0 * squares[2] * per_s - s1 * s1
    of_determinant = 2.0 * determinant[2] * per_d - d1 * d1
    return -(s1 + d1 * (1.0 / n)), of_squares + of_determinant * (1.0 / n)


@routine
def _terms_near_circle(x: Block, r: Lanes) -> tuple[Jet, Jet]:
    """The sum of squares and the determinant, summed term by term.

    Their closed forms lose their accuracy as |r| nears 1.
    """
    zero = splat(0.0)
    e = squares = overlap = (zero, zero, zero)
    weight = determinant = (splat(1.0), zero, zero)
    for t in range(len(x)):
        e, weight = advance(e, r, x[t]), advance(weight, r, zero)
        squares, overlap = plus(squares, times(e, e)), plus(overlap, times(weight, e))
        determinant = plus(determinant, times(weight, weight))
    return minus(squares, times(times(overlap, overlap), reciprocal(determinant))), determinant


@kernel
def observed_information(series: Blocks, thetas: Block, information: Block) -> None:
    """The observed information for θ when the mean is known.

    A θ beyond ±1 is replaced by 1 / θ, which has the same autocorrelations.
    """
    for block in range(len(series)):
        x, n, r = series[block], len(series[block]), -thetas[block]
        r = where(abs(r) > 1.0, 1.0 / r, r)
        is_near = abs(r) > 1.0 - 1.0 / n
        squares, determinant, _ = terms_at(x, where(is_near, 0.0, r), False, False, splat(0.0))
        curvature = derivatives(squares, determinant, n)[1]
        if any_lane(is_near):
            squares, determinant = _terms_near_circle(x, where(is_near, r, 1.0))
            curvature = where(is_near, derivatives(squares, determinant, n)[1], curvature)
        information[block] = 0.5 * n * curvature
