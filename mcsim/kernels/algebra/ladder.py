"""Levinson's ladder between a polynomial and its reflection coefficients.

A polynomial has every root outside the unit circle just when its reflections lie in (−1, 1). Those
of an AR polynomial are minus the partial autocorrelations.
"""

from mcsim.kernels.algebra.elementary import clip, copy, dot, every_lane
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Mask, splat, vector


@inline
def climb(c: Block, degree: int, reflection: Lanes) -> None:
    """Raise the polynomial in c[:degree] by one degree."""
    for j in range((degree + 1) // 2):
        near, far = c[j], c[degree - 1 - j]
        c[j], c[degree - 1 - j] = near + reflection * far, far + reflection * near
    c[degree] = reflection


@routine
def step_up(c: Block) -> None:
    """Reflections to coefficients, in place."""
    for degree in range(1, len(c)):
        climb(c, degree, c[degree])


@routine
def step_down(c: Block, limit: float) -> Mask:
    """Coefficients to reflections, clipped to ±limit, in place. Returns where none was clipped."""
    inside = every_lane()
    for degree in range(len(c) - 1, -1, -1):
        inside &= abs(c[degree]) < limit
        reflection = clip(c[degree], -limit, limit)
        climb(c, degree, -reflection)
        c[degree] = reflection
        factor = 1.0 / ((1.0 - reflection) * (1.0 + reflection))
        for j in range(degree):
            c[j] *= factor
    return inside


@routine
def ladder_jacobian(reflections: Block, jacobian: Blocks, offset: int) -> None:
    """jacobian[offset + i][offset + j] ← ∂c_j / ∂reflection_i."""
    size = len(reflections)
    c = vector(size)
    for i in range(size):
        row = jacobian[offset + i][offset : offset + size]
        for j in range(size):
            row[j] = c[i - 1 - j] if j < i else splat(1.0 if j == i else 0.0)
        for degree in range(i + 1, size):
            climb(row, degree, reflections[degree])
            row[degree] = 0.0
        climb(c, i, reflections[i])


@routine
def levinson(acov: Block, c: Block) -> Lanes:
    """Durbin-Levinson: c ← the Yule-Walker AR polynomial. Returns its innovation variance."""
    variance = acov[0]
    for degree in range(len(c)):
        error = acov[degree + 1]
        for j in range(degree):
            error += c[j] * acov[degree - j]
        reflection = -error / variance
        climb(c, degree, reflection)
        variance *= (1.0 - reflection) * (1.0 + reflection)
    return variance


@routine
def ar_autocovariances(polynomial: Block, acov: Block) -> Mask:
    """Levinson backwards, for unit innovation variance. Returns the stationary lanes."""
    p = len(polynomial)
    c = vector(p)
    copy(c, polynomial)
    stationary = step_down(c, 1.0)
    variance = splat(1.0)
    for j in range(p):
        variance /= (1.0 - c[j]) * (1.0 + c[j])
    acov[0] = variance
    for lag in range(1, len(acov)):
        value = splat(0.0)
        for j in range(min(lag - 1, p)):
            value -= c[j] * acov[lag - 1 - j]
        if lag <= p:
            reflection = c[lag - 1]
            value -= reflection * variance
            climb(c, lag - 1, reflection)
            variance *= (1.0 - reflection) * (1.0 + reflection)
        acov[lag] = value
    return stationary


@routine
def filtered_autocovariances(acov: Block, polynomial: Block, out: Block) -> None:
    """Those of polynomial(B) x, from those of x, which must reach len(polynomial) lags further."""
    for lag in range(len(out)):
        out[lag] = (1.0 + dot(polynomial, polynomial)) * acov[lag]
    for shift in range(1, len(polynomial) + 1):
        weight = polynomial[shift - 1] + dot(polynomial[shift:], polynomial)
        for lag in range(len(out)):
            out[lag] += weight * (acov[lag + shift] + acov[abs(lag - shift)])


@kernel
def to_reflections(models: Blocks, p: int, limit: float) -> None:
    """In place, for the AR polynomial in the first p rows and the MA polynomial in the rest."""
    for block in range(len(models)):
        step_down(models[block][:p], limit)
        step_down(models[block][p:], limit)


@kernel
def to_coefficients(models: Blocks, p: int) -> None:
    """The inverse of `to_reflections`."""
    for block in range(len(models)):
        step_up(models[block][:p])
        step_up(models[block][p:])
