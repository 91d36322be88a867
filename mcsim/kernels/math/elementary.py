"""Elementary functions, second-order automatic differentiation and sorting, for vectors that hold
one value for each of several series.

The functions are built from plain arithmetic, so that every element is rounded in the same way.
"""

import math

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    WIDTH,
    Block,
    Lanes,
    Mask,
    exponent,
    mantissa,
    registers,
    splat,
    where,
)

INFINITY = math.inf
# A recursive filter is fed this in place of zero, so that its output never decays into subnormal
# numbers, on which arithmetic is slow.
SUBNORMAL_GUARD = 1e-100
_ROOT_TWO, _LOG_TWO = math.sqrt(2.0), math.log(2.0)


@inline
def every_lane() -> Mask:
    return splat(0.0) == 0.0


@inline
def minimum(a: Lanes, b: Lanes | float) -> Lanes:
    return where(a < b, a, b)


@inline
def maximum(a: Lanes, b: Lanes | float) -> Lanes:
    return where(a > b, a, b)


@inline
def clip(x: Lanes, low: Lanes | float, high: Lanes | float) -> Lanes:
    return minimum(maximum(x, low), high)


@inline
def sign(x: Lanes) -> Lanes:
    return where(x < 0.0, -1.0, 1.0)


@inline
def power(x: Lanes, n: int) -> Lanes:
    """xⁿ for a small n."""
    result = splat(1.0)
    for _ in range(n):
        result *= x
    return result


@inline
def log(x: Lanes) -> Lanes:
    """The logarithm of a positive number to about an ulp; infinity and NaN pass through."""
    fraction = mantissa(x)
    large = fraction > _ROOT_TWO
    fraction = where(large, 0.5 * fraction, fraction)
    # The logarithm of the fraction is 2 atanh z, whose series converges quickly because |z| <
    # 0.172.
    z = (fraction - 1.0) / (fraction + 1.0)
    square, series = z * z, splat(0.0)
    for k in range(19, 0, -2):
        series = series * square + 2.0 / k
    whole = (exponent(x) + where(large, 1.0, 0.0)) * _LOG_TWO
    return where(x < INFINITY, whole + z * series, x)


@inline
def exp(x: Lanes) -> Lanes:
    """The exponential to about 14 digits, with x clipped to ±64.

    The Taylor series is summed at x / 128, and the result is squared seven times.
    """
    small, result = clip(x, -64.0, 64.0) * (1.0 / 128.0), splat(1.0)
    for k in range(14, 0, -1):
        result = 1.0 + small * (1.0 / k) * result
    for _ in range(7):
        result *= result
    return result


@inline
def add_logs(a: Lanes, b: Lanes) -> Lanes:
    """log(exp a + exp b)."""
    return maximum(a, b) + log(1.0 + exp(-abs(a - b)))


@inline
def sum_of_logs(factors: Block) -> Lanes:
    """The sum of the logarithms of numbers between 1e-19 and 1e19, taken sixteen at a time."""
    total = splat(0.0)
    for first in range(0, len(factors), 16):
        product = splat(1.0)
        for i in range(first, min(first + 16, len(factors))):
            product *= factors[i]
        total += log(product)
    return total


@inline
def atanh(x: Lanes) -> Lanes:
    return 0.5 * log((1.0 + x) / (1.0 - x))


@inline
def tanh(x: Lanes) -> Lanes:
    """The hyperbolic tangent for |x| ≤ 16, from the series of exp(x / 32) − 1 and six doublings."""
    small, grown = x * (1.0 / 32.0), splat(0.0)
    for k in range(13, 0, -1):
        grown = small * (1.0 / k) * (1.0 + grown)
    for _ in range(6):
        grown = grown * (2.0 + grown)
    return grown / (2.0 + grown)


@inline
def sine_and_cosine(angle: Lanes) -> tuple[Lanes, Lanes]:
    """The sine and cosine for |angle| ≤ π, by doubling from Taylor series at half the angle."""
    half = 0.5 * angle
    square, sine, cosine = half * half, splat(1.0), splat(1.0)
    for k in range(20, 0, -2):
        sine = 1.0 - square * (1.0 / (k * (k + 1))) * sine
        cosine = 1.0 - square * (1.0 / (k * (k - 1))) * cosine
    sine = sine * half
    return 2.0 * sine * cosine, (cosine - sine) * (cosine + sine)


@inline
def fill(target: Block, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inline
def copy(target: Block, source: Block) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inline
def copy_where(mask: Mask, target: Block, source: Block) -> None:
    for i in range(len(target)):
        target[i] = where(mask, source[i], target[i])


@inline
def dot(a: Block, b: Block) -> Lanes:
    """Σ a[i]·b[i] over the length of `a`."""
    total = splat(0.0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


# A jet holds a function's value, its first derivative and half its second derivative.
Jet = tuple[Lanes, Lanes, Lanes]


@inline
def advance(e: Jet, r: Lanes, value: Lanes) -> Jet:
    """value + r·e, with its derivatives in r.

    This is one step of the MA(1) residual recursion, or of Horner's rule for a polynomial.
    """
    return value + r * e[0], e[0] + r * e[1], e[1] + r * e[2]


@inline
def times(a: Jet, b: Jet) -> Jet:
    return a[0] * b[0], a[0] * b[1] + a[1] * b[0], a[0] * b[2] + a[1] * b[1] + a[2] * b[0]


@inline
def plus(a: Jet, b: Jet) -> Jet:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def minus(a: Jet, b: Jet) -> Jet:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def reciprocal(a: Jet) -> Jet:
    inverse = 1.0 / a[0]
    slope = a[1] * inverse
    return inverse, -slope * inverse, (slope * slope - a[2] * inverse) * inverse


# The functions below sort many series at once. A sorting network suits that, because it makes the
# same comparisons whatever the data are. This one is the bitonic sort of Batcher (1968), "Sorting
# networks and their applications". A merge compares each row with its mirror image, and then with
# rows at distances that halve down to 1. Storing a row takes longer than comparing it, so three
# such steps are made at a time, on eight rows that stay in registers. Rows past the end count as
# infinite.


# The kinds of pass that the sort makes over the rows. The first three make one, two or three rounds
# of comparisons, each at half the distance of the last.
_ONE_STEP, _TWO_STEPS, _THREE_STEPS, _START_OF_MERGE, _WHOLE_SORT = range(5)


@inline
def _compare_partners(held: Block, bits: int) -> None:
    """Among eight rows, put in order each pair whose indices differ in exactly these bits."""
    for i in range(8):
        if i < i ^ bits:
            low, high = held[i], held[i ^ bits]
            held[i], held[i ^ bits] = minimum(low, high), maximum(high, low)


@inline
def _compare_eight(
    x: Block, lower: int, upper: int, stride: int, kind: int, are_inside: bool
) -> None:
    """Do part of one pass of the bitonic sort: load eight rows, compare and swap pairs of them, and
    store them.

    Four rows start at `lower`, and the other four are placed by `upper`.
    """
    held = registers()
    for i in range(8):
        row = (lower if i < 4 else upper) + i * stride
        held[i] = x[row] if are_inside or row < len(x) else splat(INFINITY)
    if kind == _WHOLE_SORT:
        _compare_partners(held, 1)
        _compare_partners(held, 3)
        _compare_partners(held, 1)
    if kind >= _START_OF_MERGE:
        _compare_partners(held, 7)
    if kind == _THREE_STEPS:
        _compare_partners(held, 4)
    if kind >= _TWO_STEPS:
        _compare_partners(held, 2)
    _compare_partners(held, 1)
    for i in range(8):
        row = (lower if i < 4 else upper) + i * stride
        if are_inside or row < len(x):
            x[row] = held[i]


@inline
def _compare_all(x: Block, stride: int, kind: int) -> None:
    """Do one pass of the bitonic sort: in every group of eight rows that are `stride` apart,
    compare and swap the pairs that `kind` specifies."""
    # The groups that cannot reach past the end get a loop of their own, which has no branches.
    start, is_mirrored = 0, kind == _START_OF_MERGE
    while start + 8 * stride <= len(x):
        for offset in range(stride):
            other = stride - 1 - offset if is_mirrored else offset
            _compare_eight(x, start + offset, start + other, stride, kind, True)
        start += 8 * stride
    for offset in range(min(stride, len(x) - start)):
        other = stride - 1 - offset if is_mirrored else offset
        _compare_eight(x, start + offset, start + other, stride, kind, False)


@routine
def _finish_merge(x: Block, span: int) -> None:
    """Finish a bitonic merge, by comparing rows at distances span / 2, span / 4, …, 1."""
    while span >= 8:
        span //= 8
        _compare_all(x, span, _THREE_STEPS)
    if span == 4:
        _compare_all(x, 1, _TWO_STEPS)
    elif span == 2:
        _compare_all(x, 1, _ONE_STEP)


@routine
def sort(x: Block) -> None:
    """Sort the values of each series in the block into increasing order, in place."""
    _compare_all(x, 1, _WHOLE_SORT)
    merged = 8
    while merged < len(x):
        merged *= 2
        _compare_all(x, merged // 8, _START_OF_MERGE)
        _finish_merge(x, merged // 8)


@inline
def sort_bitonic(x: Block) -> None:
    """Sort series whose values first fall and then rise, which takes only one bitonic merge."""
    span = 1
    while span < len(x):
        span *= 2
    _finish_merge(x, span)


# The number of independent sums in the benchmark below, which is as many as the registers hold.
CHAINS = 10 if WIDTH == 16 else 6


@kernel
def multiply_add(turns: int, out: Block) -> None:
    """Run independent multiply-adds, so that benchmarks can measure the processor's peak rate."""
    chains, half = registers(), splat(0.5)
    for j in range(CHAINS):
        chains[j] = out[0] + j
    for _ in range(turns):
        for j in range(CHAINS):
            chains[j] = chains[j] * half + half
    for j in range(CHAINS):
        out[0] += chains[j]
