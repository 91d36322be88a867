"""M-estimates of scale, and Student's likelihood, whose best scale is one of them.

A scale s is held as its precision 1 / s². The bounded loss ρ₂, its derivative η and their constants
are those of Muler, Peña and Yohai, "Robust estimation for ARMA models".
"""

import math
from collections.abc import Callable

from mcsim.kernels.algebra.elementary import (
    clip,
    every_lane,
    exp,
    log,
    maximum,
    minimum,
    sum_of_logs,
)
from mcsim.kernels.compiler import inline, routine
from mcsim.kernels.lanes import Block, Lanes, any_lane, splat, sqrt, where

# The S-scale makes the mean of ρ₂(e / (0.405 s)) half of its bound: it is σ for normal errors.
_S_TUNING, _HALF_BOUND = 0.405, 1.625
# Where over half of the residuals are zero, a scale would fall without end.
MOST_PRECISION = 1e16
_MOST_ROUNDS = 60

# (squared standardised residual, a parameter) → the term to average, and its slope by log square
_Term = Callable[[Lanes, Lanes], tuple[Lanes, Lanes]]


@inline
def bounded_loss(square: Lanes) -> Lanes:
    """ρ₂(x), from x²: x² / 2 up to 2, and constant from 3."""
    u = minimum(square, 9.0)
    return where(u <= 4.0, 0.5 * u, 1.792 + u * (-0.972 + u * (0.432 + u * (-0.052 + u * 0.002))))


@inline
def bounded_weight(square: Lanes) -> Lanes:
    """η(x) / x, from x²."""
    u = minimum(square, 9.0)
    between = -1.944 + u * (1.728 + u * (-0.312 + u * 0.016))
    return where(u <= 4.0, 1.0, where(u < 9.0, between, 0.0))


@inline
def _bounded_term(square: Lanes, unused: Lanes) -> tuple[Lanes, Lanes]:
    square = square * (1.0 / _S_TUNING**2)
    slope = 0.5 * square * bounded_weight(square)
    return bounded_loss(square) * (1.0 / _HALF_BOUND), slope * (1.0 / _HALF_BOUND)


@inline
def _student_term(square: Lanes, per_df: Lanes) -> tuple[Lanes, Lanes]:
    weight = 1.0 / (1.0 + per_df * square)
    term = (1.0 + per_df) * square * weight
    return term, term * weight


@inline
def _solve(term: _Term, parameter: Lanes, residuals: Block, precision: Lanes, tol: float) -> Lanes:
    """The precision at which the mean term is 1, by Newton's method on the logarithms of both."""
    n, running = len(residuals), every_lane()
    longest, previous = splat(4.0), splat(0.0)
    for _ in range(_MOST_ROUNDS):
        total = slope = splat(1e-200)
        for t in range(n):
            value, rate = term(residuals[t] * residuals[t] * precision, parameter)
            total, slope = total + value, slope + rate
        step = log(n / total) * total / slope
        longest = where(step * previous < 0.0, 0.5 * abs(previous), longest)
        previous = clip(step, -longest, longest)
        precision = where(running, minimum(precision * exp(previous), MOST_PRECISION), precision)
        running &= (abs(previous) > tol) & (precision < MOST_PRECISION)
        if not any_lane(running):
            break
    return precision


@inline
def rough_precision(residuals: Block) -> Lanes:
    """From the mean absolute residual."""
    total = splat(0.0)
    for t in range(len(residuals)):
        total += abs(residuals[t])
    size = total * (1.25 / len(residuals))
    return 1.0 / maximum(size * size, 1.0 / MOST_PRECISION)


@routine
def s_precision(residuals: Block, start: Lanes, tol: float) -> Lanes:
    """Of the S-scale. Its error is about the square of `tol`."""
    return _solve(_bounded_term, start, residuals, start, tol)


@routine
def student_precision(residuals: Block, per_df: Lanes, start: Lanes, tol: float) -> Lanes:
    """Of the likeliest scale under Student's t with 1 / `per_df` degrees of freedom."""
    return _solve(_student_term, per_df, residuals, start, tol)


@inline
def _log_student_constant(per_df: Lanes) -> Lanes:
    """log Γ(a + ½) − log Γ(a) − ½ log 2πa at a = df / 2, by Stirling's series eight steps on."""
    a, ratio = 0.5 / per_df, splat(1.0)
    for j in range(8):
        ratio *= (a + j) / (a + (j + 0.5))
    w = 1.0 / (a + 8.0)
    series = w * (-1 / 8 + w * w * (1 / 192 + w * w * (-1 / 640 + w * w * (17 / 14336))))
    return series + log(ratio * sqrt((a + 8.0) / (2.0 * math.pi * a)))


@routine
def student_entropy(residuals: Block, per_df: Lanes, precision: Lanes, room: Block) -> Lanes:
    """Minus the mean log density of the residuals. `room` may be the residuals themselves."""
    n = len(residuals)
    for t in range(n):
        room[t] = minimum(1.0 + per_df * precision * residuals[t] * residuals[t], 1e19)
    tails = 0.5 * (1.0 + 1.0 / per_df) * sum_of_logs(room[:n]) * (1.0 / n)
    return tails - 0.5 * log(precision) - _log_student_constant(per_df)


@inline
def normal_entropy(variance: Lanes) -> Lanes:
    """As `student_entropy`, under the normal with the residuals' own variance."""
    return 0.5 * (log(maximum(variance, 1e-290) * (2.0 * math.pi)) + 1.0)
