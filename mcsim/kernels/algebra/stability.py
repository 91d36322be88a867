"""The Schur-Cohn test, with a running bound on its own rounding.

Each step down Levinson's ladder divides by 1 − k², so with several roots near the unit circle
double precision can give either answer. Carrying a bound on each coefficient's error tells when
the answer is sure, and leaves the few other polynomials to exact arithmetic.
"""

from mcsim.kernels.algebra.elementary import copy, every_lane
from mcsim.kernels.compiler import inline, kernel
from mcsim.kernels.lanes import Block, Blocks, Lanes, vector, where

BEYOND, UNSURE, WITHIN = -1, 0, 1
_ROUNDING = 1e-15  # of a few operations together


@inline
def _verdict(c: Block, errors: Block, old: Block, old_errors: Block, limit: float) -> Lanes:
    within, beyond = every_lane(), ~every_lane()
    for degree in range(len(c) - 1, -1, -1):
        k, k_error = c[degree], errors[degree] + _ROUNDING
        beyond |= within & (abs(k) - k_error >= limit)
        within &= abs(k) + k_error < limit
        room = (1.0 - k) * (1.0 + k)
        least_room = (1.0 - abs(k) - k_error) * (1.0 + abs(k) + k_error)
        copy(old, c)
        copy(old_errors, errors)
        for j in range(degree):
            far = degree - 1 - j
            c[j] = (old[j] - k * old[far]) / room
            inherited = old_errors[j] + old_errors[far] + _ROUNDING * abs(old[j])
            errors[j] = (inherited + k_error * (abs(old[far]) + 2.0 * abs(c[j]))) / least_room
    return where(within, WITHIN, where(beyond, BEYOND, UNSURE))


@kernel
def judge_roots(polynomials: Blocks, radius: float, limit: float, verdicts: Blocks) -> None:
    """Whether, with the inverse roots divided by `radius`, every reflection is within ±limit."""
    size = len(polynomials[0])
    c, errors, old, old_errors = vector(size), vector(size), vector(size), vector(size)
    for block in range(len(polynomials)):
        scale = 1.0
        for j in range(size):
            scale *= radius
            c[j] = polynomials[block][j] / scale
            errors[j] = (j + 1) * _ROUNDING * abs(c[j])
        verdicts[block][0] = _verdict(c, errors, old, old_errors, limit)
