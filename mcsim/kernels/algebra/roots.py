"""Polynomial roots in each lane by the Aberth-Ehrlich iteration, and moving them."""

import math

from mcsim.kernels.algebra.elementary import INFINITY, copy_where, every_lane, maximum, power
from mcsim.kernels.algebra.ladder import step_down
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Mask, any_lane, splat, sqrt, vector, where

Complex = tuple[Lanes, Lanes]


@inline
def product(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def inverse(a: Complex) -> Complex:
    factor = 1.0 / (a[0] * a[0] + a[1] * a[1] + 1e-300)
    return a[0] * factor, -a[1] * factor


@inline
def modulus(a: Complex) -> Lanes:
    return sqrt(a[0] * a[0] + a[1] * a[1])


@routine
def find_roots(c: Block, real: Block, imaginary: Block) -> None:
    """The roots of z^m + c₁z^{m−1} + … + c_m: the reciprocals of those of 1 + c₁B + … ."""
    degree = len(c)
    for i in range(degree):
        angle = 0.7 + 2.0 * math.pi * i / degree  # asymmetric, or real roots could not separate
        real[i], imaginary[i] = 0.9 * math.cos(angle), 0.9 * math.sin(angle)
    active = every_lane()
    for _ in range(300):
        unsettled = ~every_lane()
        for i in range(degree):
            z = real[i], imaginary[i]
            value, slope = (splat(1.0), splat(0.0)), (splat(0.0), splat(0.0))
            size, noise = modulus(z), splat(1.0)
            pull = slope
            for j in range(degree):
                slope = product(slope, z)
                slope = slope[0] + value[0], slope[1] + value[1]
                value = product(value, z)
                value = value[0] + c[j], value[1]
                noise = noise * size + abs(c[j])
                if j != i:
                    term = inverse((z[0] - real[j], z[1] - imaginary[j]))
                    pull = pull[0] + term[0], pull[1] + term[1]
            pull = product(pull, value)
            step = product(value, inverse((slope[0] - pull[0], slope[1] - pull[1])))
            real[i] -= where(active, step[0], 0.0)
            imaginary[i] -= where(active, step[1], 0.0)
            unsettled |= (abs(value[0]) + abs(value[1]) > 2e-15 * noise) & (modulus(step) > 1e-15)
        active &= unsettled
        if not any_lane(active):
            return


@routine
def from_roots(real: Block, imaginary: Block, c: Block) -> None:
    """The inverse of `find_roots`, for roots that are real or in conjugate pairs."""
    rest = vector(len(c))
    for i in range(len(c)):
        c[i] = 0.0
        for j in range(i, -1, -1):
            below = (c[j - 1], rest[j - 1]) if j else (splat(1.0), splat(0.0))
            term = product(below, (real[i], imaginary[i]))
            c[j], rest[j] = c[j] - term[0], rest[j] - term[1]


@routine
def within(c: Block, radius: float) -> Mask:
    """The lanes where every root that `find_roots` would give is smaller than `radius`."""
    scaled = vector(len(c))
    for j in range(len(c)):
        scaled[j] = c[j] / power(splat(radius), j + 1)
    return step_down(scaled, 1.0)


@routine
def confine(c: Block, radius: float, flip: bool) -> tuple[Mask, Lanes]:
    """Move each root beyond `radius` back to it or, with `flip`, to its mirror in the unit circle.

    Returns the lanes that changed, and the factor on σ² by which a flip keeps the spectrum.
    """
    size, gain = splat(0.0), splat(1.0)
    for j in range(len(c)):
        size += abs(c[j])
    outside = ~within(c, radius) & (size < INFINITY)
    if any_lane(outside):
        real, imaginary, moved = vector(len(c)), vector(len(c)), vector(len(c))
        find_roots(c, real, imaginary)
        for i in range(len(c)):
            excess = maximum(modulus((real[i], imaginary[i])) / (1.0 if flip else radius), 1.0)
            if flip:
                excess *= excess
                gain *= where(outside, excess, 1.0)
            real[i], imaginary[i] = real[i] / excess, imaginary[i] / excess
        from_roots(real, imaginary, moved)
        copy_where(outside, c, moved)
    return outside, gain


@kernel
def confine_all(polynomials: Blocks, radius: float, flip: bool, reports: Blocks) -> None:
    """`confine` a batch in place. A report is 1 where the polynomial changed, then the gain."""
    for block in range(len(polynomials)):
        changed, gain = confine(polynomials[block], radius, flip)
        reports[block][0], reports[block][1] = where(changed, 1.0, 0.0), gain
