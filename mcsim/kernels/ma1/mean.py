"""What estimating the mean takes off the sum of squares of an MA(1), in closed form.

With r = −θ and R = rⁿ⁺¹, the inverse covariance times a constant is the vector
v_t = (1 − (r^t + r^{n+1−t}) / (1 + R)) / (1 − r)². The mean is Σ v x / Σ v, and it explains
(Σ v x)² / Σ v. In terms of the two ends' pull E = Σ (r^t + r^{n+1−t}) x_t − (1 + R) Σ x_t and of
G = n (1 − r)(1 + R) − 2 (r − R), those are −E (1 − r) / G and E² / ((1 + R)(1 − r) G).
"""

from mcsim.kernels.algebra.jets import Jet, minus, reciprocal, times
from mcsim.kernels.compiler import inline, routine
from mcsim.kernels.lanes import Block, Lanes, splat


@inline
def _scaled(jet: Jet, factor: Lanes | float) -> Jet:
    return jet[0] * factor, jet[1] * factor, jet[2] * factor


@routine
def by_mean(ends: Jet, total: Lanes, r: Lanes, nth: Lanes, n: int) -> tuple[Jet, Lanes]:
    """The sum of squares explained, and the mean, from Σ (r^t + r^{n+1−t}) x_t, Σ x_t and rⁿ."""
    zero, bend = splat(0.0), 0.5 * (n + 1.0) * n * nth / (r + 1e-300)
    rise, gap = (1.0 + nth * r, (n + 1.0) * nth, bend), (1.0 - r, splat(-1.0), zero)
    both = times(rise, gap)
    spread = minus(_scaled(both, n), (2.0 * r * (1.0 - nth), 2.0 - 2.0 * rise[1], -2.0 * bend))
    pull = minus(ends, _scaled(rise, total))
    explained = times(times(pull, pull), reciprocal(times(both, spread)))
    return explained, -pull[0] * gap[0] / spread[0]


@inline
def ends_at_both_signs(x: Block, r: float, memory: int) -> tuple[Lanes, Lanes]:
    """Σ (r^t + r^{n+1−t}) x_t at r and at −r, from its first `memory` powers."""
    n, odd, even, square = len(x), splat(0.0), splat(0.0), r * r
    for t in range(min(memory + 1, n) - 1, -1, -1):
        if t & 1:
            even = (x[t] + x[n - 1 - t]) + square * even
        else:
            odd = (x[t] + x[n - 1 - t]) + square * odd
    return square * even + r * odd, square * even - r * odd


@routine
def on_circle(x: Block, theta: float) -> tuple[Lanes, Lanes]:
    """As `by_mean` at θ = ±1, where v has a limit."""
    n, weighed, weights = len(x), splat(0.0), 0.0
    for t in range(1, n + 1):
        if theta < 0.0:
            weight = 0.5 * t * (n + 1 - t)
        else:
            swing = 1.0 if n & 1 else 1.0 - 2.0 * t / (n + 1)
            weight = 0.25 * (1.0 + swing if t & 1 else 1.0 - swing)
        weighed += weight * x[t - 1]
        weights += weight
    return weighed * weighed / weights, weighed / weights
