"""Filters and lagged sums on whole series.

Throughout the kernels a polynomial 1 + c₁B + … + c_m B^m is held as (c₁, …, c_m). So an MA part
is θ and an AR part is −φ.
"""

from mcsim.kernels.algebra.elementary import dot
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, splat


@routine
def divide(x: Block, polynomial: Block, start: int) -> None:
    """x ← x / polynomial(B), in place from `start` on. Earlier rows are past output."""
    if not len(polynomial):
        return
    # The latest output stays in a register and enters last, so each step waits on one operation.
    first, latest = polynomial[0], x[start - 1] if start else splat(0.0)
    for t in range(start, len(x)):
        value = x[t]
        for lag in range(2, min(len(polynomial), t) + 1):
            value -= polynomial[lag - 1] * x[t - lag]
        latest = value - first * latest
        x[t] = latest


@routine
def multiply(out: Block, x: Block, polynomial: Block) -> None:
    """out ← polynomial(B) x, aligned at their ends, with zeros before x. They may be the same."""
    skipped = len(x) - len(out)
    for t in range(len(x) - 1, skipped - 1, -1):
        value = x[t]
        for lag in range(1, min(len(polynomial), t) + 1):
            value += polynomial[lag - 1] * x[t - lag]
        out[t - skipped] = value


@routine
def divide_seasonally(x: Block, polynomial: Block, period: int) -> None:
    """x ← x / polynomial(Bˢ), in place."""
    for t in range(period if len(polynomial) else len(x), len(x)):
        for j in range(len(polynomial)):
            if (j + 1) * period <= t:
                x[t] -= polynomial[j] * x[t - (j + 1) * period]


@routine
def multiply_seasonally(x: Block, polynomial: Block, period: int) -> None:
    """x ← polynomial(Bˢ) x, in place, with zeros before x."""
    for t in range(len(x) - 1 if len(polynomial) else -1, period - 1, -1):
        for j in range(len(polynomial)):
            if (j + 1) * period <= t:
                x[t] += polynomial[j] * x[t - (j + 1) * period]


@routine
def product(out: Block, a: Block, b: Block) -> None:
    """The product of two polynomials."""
    for k in range(len(out)):
        out[k] = (a[k] if k < len(a) else splat(0.0)) + (b[k] if k < len(b) else splat(0.0))
        for j in range(max(k - len(a), 0), min(k, len(b))):
            out[k] += b[j] * a[k - 1 - j]


@inline
def lagged_products(x: Block, sums: Block, scale: float) -> None:
    """sums[k] ← scale · Σ x_t x_{t−k}."""
    for lag in range(len(sums)):
        sums[lag] = dot(x[min(lag, len(x)) :], x) * scale


@kernel
def sample_autocovariances(series: Blocks, acov: Blocks) -> None:
    """About zero, with the divisor n."""
    for block in range(len(series)):
        lagged_products(series[block], acov[block], 1.0 / len(series[block]))
