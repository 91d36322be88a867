"""Arithmetic on a function together with its first derivative and half its second."""

from mcsim.kernels.compiler import inline
from mcsim.kernels.lanes import Lanes

Jet = tuple[Lanes, Lanes, Lanes]


@inline
def advance(e: Jet, r: Lanes, value: Lanes) -> Jet:
    """value + r·e, as a function of r: a step of the MA(1) residual recursion, or of Horner's."""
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
