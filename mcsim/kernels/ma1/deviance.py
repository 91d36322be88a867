"""The exact Gaussian deviance of an MA(1), X_t = a_t + θ a_{t−1}, and its derivatives.

With r = −θ, conditional residuals e_t = x_t + r e_{t−1} and D = Σ_{t=0..n} r^{2t}, integrating
over the presample error gives the sum of squares S = Σe² − (Σ r^t e_t)² / D and the determinant
D. Kernels minimise the deviance per observation, log S + (log D) / n. An estimated mean only takes
a term off S, which `mean` gives.
"""

from mcsim.kernels.algebra.elementary import sign
from mcsim.kernels.algebra.jets import Jet, advance, minus, plus, reciprocal, times
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, any_lane, splat, where
from mcsim.kernels.ma1.mean import by_mean

_STRETCH = 16


@inline
def long_power(r: Lanes, n: int) -> Lanes:
    """rⁿ by squaring its distance from 1. Squaring r itself would lose n ulps near the ends."""
    gap, result, its_sign = 1.0 - abs(r), splat(0.0), sign(r) if n & 1 else splat(1.0)
    while n:
        if n & 1:
            result += gap * (1.0 - result)
        gap *= 2.0 - gap
        n >>= 1
    return its_sign * (1.0 - result)


@routine
def _forward(x: Block, r: Lanes) -> tuple[Jet, Jet]:
    """The last residual, and Σe²."""
    zero = splat(0.0)
    e, level, slope, outer, inner = (zero, zero, zero), zero, zero, zero, zero
    for t in range(len(x)):
        e = advance(e, r, x[t])
        level += e[0] * e[0]
        slope += e[0] * e[1]
        outer += e[1] * e[1]
        inner += e[0] * e[2]
    return e, (level, 2.0 * slope, outer + 2.0 * inner)


@routine
def _backward(x: Block, r: Lanes) -> Jet:
    """Σ r^{t−1} x_t. Each lane starts at the first stretch that it has not forgotten."""
    zero, fading = splat(0.0), r
    for _ in range(4):
        fading *= fading
    # How many stretches, each fading by r¹⁶, it takes to fall below rounding.
    reach, left, stretches = splat(1.0), fading, 1
    while stretches * _STRETCH < len(x) and any_lane(left > 1e-18):
        reach += where(left > 1e-18, 1.0, 0.0)
        left, stretches = where(left > 1e-18, left * fading, 0.0), stretches + 1
    total = (zero, zero, zero)
    for stretch in range(stretches - 1, -1, -1):
        some = x[stretch * _STRETCH : (stretch + 1) * _STRETCH]
        for t in range(len(some)):
            total = advance(total, r, some[len(some) - 1 - t])
        kept = reach > stretch
        total = where(kept, total[0], 0.0), where(kept, total[1], 0.0), where(kept, total[2], 0.0)
    return total


@inline
def terms_at(
    x: Block, r: Lanes, printed: bool, fit_mean: bool, total: Lanes
) -> tuple[Jet, Jet, Lanes]:
    """S, D and the mean for |r| < 1; as printed, Σe² and 1 / (1 − r²). `total` is Σx."""
    n, zero = len(x), splat(0.0)
    e, conditional = _forward(x, r)
    geometric = reciprocal(((1.0 - r) * (1.0 + r), -2.0 * r, splat(-1.0)))
    if printed:
        return conditional, geometric, zero
    # Σ r^t e_t = (Σ r^t x_t − r^{n+2} e_n) / (1 − r²), which has no decaying power in the loop.
    nth = long_power(r, n)
    tail = (nth * r * r, (n + 2) * nth * r, 0.5 * (n + 2) * (n + 1) * nth)
    opening, mean = advance(_backward(x, r), r, zero), zero
    overlap = times(minus(opening, times(tail, e)), geometric)
    if fit_mean:
        by_level, mean = by_mean(plus(opening, advance(e, r, zero)), total, r, nth, n)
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
    """S and D by their sums, since the closed forms lose their digits as |r| nears 1."""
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
    """Of θ, with a known mean. A θ beyond ±1 stands for its twin 1 / θ."""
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
