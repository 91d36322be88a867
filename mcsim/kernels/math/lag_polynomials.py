"""Reflection coefficients, filters, roots and products of lag polynomials, for several polynomials
at once.

Throughout the kernels, a polynomial 1 + c₁B + … + c_m B^m is held as (c₁, …, c_m). So an MA part is
held as θ, and an AR part as −φ.
"""

import math

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Mask, any_lane, splat, sqrt, vector, where
from mcsim.kernels.math.elementary import (
    INFINITY,
    clip,
    copy,
    copy_where,
    dot,
    every_lane,
    fill,
    maximum,
    power,
)

# Levinson's step-up and step-down recursions.
#
# A polynomial has every root outside the unit circle if and only if its reflection coefficients
# ("reflections") lie in (−1, 1). Those of an AR polynomial are minus the partial autocorrelations.


@inline
def step_up_once(c: Block, degree: int, reflection: Lanes) -> None:
    """One step of the step-up recursion: raise the polynomial in c[:degree] by one degree."""
    for j in range((degree + 1) // 2):
        near, far = c[j], c[degree - 1 - j]
        c[j], c[degree - 1 - j] = near + reflection * far, far + reflection * near
    c[degree] = reflection


@routine
def step_up(c: Block) -> None:
    """Convert reflection coefficients to the polynomial's coefficients, in place."""
    for degree in range(1, len(c)):
        step_up_once(c, degree, c[degree])


@routine
def step_down(c: Block, limit: float) -> Mask:
    """Convert coefficients to reflection coefficients, clipped to ±limit, in place.

    Returns which of the polynomials needed no clipping.
    """
    inside = every_lane()
    for degree in range(len(c) - 1, -1, -1):
        inside &= abs(c[degree]) < limit
        reflection = clip(c[degree], -limit, limit)
        step_up_once(c, degree, -reflection)
        c[degree] = reflection
        factor = 1.0 / ((1.0 - reflection) * (1.0 + reflection))
        for j in range(degree):
            c[j] *= factor
    return inside


@routine
def step_up_jacobian(reflections: Block, jacobian: Blocks, offset: int) -> None:
    """Compute the derivative of each coefficient j of a polynomial with respect to each reflection
    coefficient i, and store it in jacobian[offset + i][offset + j]."""
    size = len(reflections)
    c = vector(size)
    for i in range(size):
        row = jacobian[offset + i][offset : offset + size]
        for j in range(size):
            row[j] = c[i - 1 - j] if j < i else splat(1.0 if j == i else 0.0)
        for degree in range(i + 1, size):
            step_up_once(row, degree, reflections[degree])
            row[degree] = 0.0
        step_up_once(c, i, reflections[i])


@routine
def levinson(acov: Block, c: Block) -> Lanes:
    """Fill `c` with the Yule-Walker AR polynomial of these autocovariances, by the Durbin-Levinson
    recursion. Returns its innovation variance."""
    variance = acov[0]
    for degree in range(len(c)):
        error = acov[degree + 1]
        for j in range(degree):
            error += c[j] * acov[degree - j]
        reflection = -error / variance
        step_up_once(c, degree, reflection)
        variance *= (1.0 - reflection) * (1.0 + reflection)
    return variance


@routine
def ar_autocovariances(polynomial: Block, acov: Block) -> Mask:
    """Fill `acov` with the autocovariances of an autoregression with σ² = 1. Returns which of the
    models are stationary."""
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
            step_up_once(c, lag - 1, reflection)
            variance *= (1.0 - reflection) * (1.0 + reflection)
        acov[lag] = value
    return stationary


@routine
def filtered_autocovariances(acov: Block, polynomial: Block, out: Block) -> None:
    """The autocovariances of polynomial(B) x, from those of x.

    `acov` must reach len(polynomial) lags further than `out`.
    """
    for lag in range(len(out)):
        out[lag] = (1.0 + dot(polynomial, polynomial)) * acov[lag]
    for shift in range(1, len(polynomial) + 1):
        weight = polynomial[shift - 1] + dot(polynomial[shift:], polynomial)
        for lag in range(len(out)):
            out[lag] += weight * (acov[lag + shift] + acov[abs(lag - shift)])


@kernel
def to_reflections(models: Blocks, p: int, limit: float) -> None:
    """Convert models to reflection coefficients, in place. The first p rows are the AR part."""
    for block in range(len(models)):
        step_down(models[block][:p], limit)
        step_down(models[block][p:], limit)


@kernel
def to_coefficients(models: Blocks, p: int) -> None:
    """Convert models from reflection coefficients to polynomials, in place. The first p rows are
    the AR part."""
    for block in range(len(models)):
        step_up(models[block][:p])
        step_up(models[block][p:])


# The functions below apply filters to whole series, and sum their lagged products.


@routine
def divide(x: Block, polynomial: Block, start: int) -> None:
    """Apply the recursive filter 1 / polynomial(B) to x, in place, from time `start` on. The values
    before `start` are taken as the filter's earlier output."""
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
    """Set `out` to polynomial(B) x. The two may be the same array.

    They are aligned at their last values, and x is taken as zero before its start.
    """
    skipped = len(x) - len(out)
    for t in range(len(x) - 1, skipped - 1, -1):
        value = x[t]
        for lag in range(1, min(len(polynomial), t) + 1):
            value += polynomial[lag - 1] * x[t - lag]
        out[t - skipped] = value


@routine
def divide_seasonally(x: Block, polynomial: Block, period: int) -> None:
    """Apply the recursive filter 1 / polynomial(Bˢ) to x, in place, where s is the period."""
    for t in range(period if len(polynomial) else len(x), len(x)):
        for j in range(len(polynomial)):
            if (j + 1) * period <= t:
                x[t] -= polynomial[j] * x[t - (j + 1) * period]


@routine
def multiply_seasonally(x: Block, polynomial: Block, period: int) -> None:
    """Apply the filter polynomial(Bˢ) to x, in place, where s is the period. Values before the
    start of x are taken as zero."""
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
    """Set sums[k] to scale · Σ x_t x_{t−k} for each lag k."""
    for lag in range(len(sums)):
        sums[lag] = dot(x[min(lag, len(x)) :], x) * scale


@kernel
def sample_autocovariances(series: Blocks, acov: Blocks) -> None:
    """The sample autocovariances about zero, with the divisor n."""
    for block in range(len(series)):
        lagged_products(series[block], acov[block], 1.0 / len(series[block]))


# The functions below find the roots of polynomials by the Aberth-Ehrlich iteration, and move them.


Complex = tuple[Lanes, Lanes]


@inline
def complex_product(a: Complex, b: Complex) -> Complex:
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
        # The starting points are not symmetric about the real axis, or they could never separate
        # into real roots.
        angle = 0.7 + 2.0 * math.pi * i / degree
        real[i], imaginary[i] = 0.9 * math.cos(angle), 0.9 * math.sin(angle)
    active = every_lane()
    for _ in range(300):
        unsettled = ~every_lane()
        for i in range(degree):
            z = real[i], imaginary[i]
            value, slope = (splat(1.0), splat(0.0)), (splat(0.0), splat(0.0))
            size, error_bound = modulus(z), splat(1.0)
            repulsion = slope
            for j in range(degree):
                slope = complex_product(slope, z)
                slope = slope[0] + value[0], slope[1] + value[1]
                value = complex_product(value, z)
                value = value[0] + c[j], value[1]
                error_bound = error_bound * size + abs(c[j])
                if j != i:
                    term = inverse((z[0] - real[j], z[1] - imaginary[j]))
                    repulsion = repulsion[0] + term[0], repulsion[1] + term[1]
            repulsion = complex_product(repulsion, value)
            step = complex_product(
                value, inverse((slope[0] - repulsion[0], slope[1] - repulsion[1]))
            )
            real[i] -= where(active, step[0], 0.0)
            imaginary[i] -= where(active, step[1], 0.0)
            unsettled |= (abs(value[0]) + abs(value[1]) > 2e-15 * error_bound) & (
                modulus(step) > 1e-15
            )
        active &= unsettled
        if not any_lane(active):
            return


@routine
def from_roots(real: Block, imaginary: Block, c: Block) -> None:
    """Fill `c` with the lag polynomial that has these inverse roots, which must be real or in
    conjugate pairs."""
    rest = vector(len(c))
    for i in range(len(c)):
        c[i] = 0.0
        for j in range(i, -1, -1):
            below = (c[j - 1], rest[j - 1]) if j else (splat(1.0), splat(0.0))
            term = complex_product(below, (real[i], imaginary[i]))
            c[j], rest[j] = c[j] - term[0], rest[j] - term[1]


@routine
def within(c: Block, radius: float) -> Mask:
    """Whether every inverse root of each lag polynomial is smaller than `radius` in modulus."""
    scaled = vector(len(c))
    for j in range(len(c)):
        scaled[j] = c[j] / power(splat(radius), j + 1)
    return step_down(scaled, 1.0)


@routine
def confine(c: Block, radius: float, flip: bool) -> tuple[Mask, Lanes]:
    """Move each inverse root that is larger than `radius` back to that modulus.

    With `flip`, the root is replaced by its reciprocal instead. Returns which polynomials changed,
    and the factor by which σ² must be multiplied for a flip to leave the spectrum unchanged.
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
    """Move the inverse roots of a batch of polynomials to within `radius`, as `confine` does.

    For each, `reports` gets 1 if a root moved and 0 if not, and then the factor for σ².
    """
    for block in range(len(polynomials)):
        changed, gain = confine(polynomials[block], radius, flip)
        reports[block][0], reports[block][1] = where(changed, 1.0, 0.0), gain


# The Schur-Cohn test, with a running bound on its own rounding.
#
# Each step of the step-down recursion divides by 1 − k², so with several roots near the unit circle
# double precision can give either answer. Carrying a bound on each coefficient's error tells when
# the answer is sure, and leaves the few other polynomials to exact arithmetic.


BEYOND, UNSURE, WITHIN = -1, 0, 1
_ROUNDING = 1e-15  # This bounds the rounding error of a few operations together.


@inline
def _verdict(c: Block, errors: Block, old: Block, old_errors: Block, limit: float) -> Lanes:
    within, beyond = every_lane(), ~every_lane()
    for degree in range(len(c) - 1, -1, -1):
        k, k_error = c[degree], errors[degree] + _ROUNDING
        beyond |= within & (abs(k) - k_error >= limit)
        within &= abs(k) + k_error < limit
        divisor = (1.0 - k) * (1.0 + k)
        least_divisor = (1.0 - abs(k) - k_error) * (1.0 + abs(k) + k_error)
        copy(old, c)
        copy(old_errors, errors)
        for j in range(degree):
            far = degree - 1 - j
            c[j] = (old[j] - k * old[far]) / divisor
            inherited = old_errors[j] + old_errors[far] + _ROUNDING * abs(old[j])
            errors[j] = (inherited + k_error * (abs(old[far]) + 2.0 * abs(c[j]))) / least_divisor
    return where(within, WITHIN, where(beyond, BEYOND, UNSURE))


@kernel
def judge_roots(polynomials: Blocks, radius: float, limit: float, verdicts: Blocks) -> None:
    """Test whether each polynomial's inverse roots lie within `radius`, allowing for rounding.

    The roots are divided by `radius`, and every reflection coefficient must then be within ±limit.
    The verdict is WITHIN, BEYOND, or UNSURE if rounding could change the answer.
    """
    size = len(polynomials[0])
    c, errors, old, old_errors = vector(size), vector(size), vector(size), vector(size)
    for block in range(len(polynomials)):
        scale = 1.0
        for j in range(size):
            scale *= radius
            c[j] = polynomials[block][j] / scale
            errors[j] = (j + 1) * _ROUNDING * abs(c[j])
        verdicts[block][0] = _verdict(c, errors, old, old_errors, limit)


# A model as its factors φ(B) Φ(Bˢ) and θ(B) Θ(Bˢ), and as their products.
#
# A model's rows are the polynomials of φ, Φ, θ and Θ, in that order. Other parameters may follow.


# The degrees of φ, Φ, θ and Θ, and the period s.
Shape = tuple[int, int, int, int, int]


@inline
def coefficient_count(shape: Shape) -> int:
    return shape[0] + shape[1] + shape[2] + shape[3]


@inline
def degrees(shape: Shape) -> tuple[int, int]:
    """The degrees of the products φ(B) Φ(Bˢ) and θ(B) Θ(Bˢ)."""
    p, seasonal_p, q, seasonal_q, period = shape
    return p + seasonal_p * period, q + seasonal_q * period


@inline
def factors_of(model: Block, shape: Shape) -> tuple[Block, Block, Block, Block]:
    p, ar_end, q_end = shape[0], shape[0] + shape[1], shape[0] + shape[1] + shape[2]
    return model[:p], model[p:ar_end], model[ar_end:q_end], model[q_end : q_end + shape[3]]


@routine
def _seasonal_product(out: Block, regular: Block, seasonal: Block, period: int) -> None:
    fill(out, 0.0)
    copy(out[: len(regular)], regular)
    for j in range(len(seasonal)):
        lag = (j + 1) * period
        out[lag - 1] += seasonal[j]
        for i in range(len(regular)):
            out[lag + i] += seasonal[j] * regular[i]


@inline
def multiply_out(model: Block, shape: Shape, ar: Block, ma: Block) -> None:
    """Set `ar` to the product φ(B) Φ(Bˢ), and `ma` to θ(B) Θ(Bˢ). Their lengths must be
    `degrees(shape)`."""
    regular_ar, seasonal_ar, regular_ma, seasonal_ma = factors_of(model, shape)
    _seasonal_product(ar, regular_ar, seasonal_ar, shape[4])
    _seasonal_product(ma, regular_ma, seasonal_ma, shape[4])


@routine
def step_up_factors(model: Block, shape: Shape) -> None:
    """Convert each of the model's four factors from reflection coefficients to a polynomial."""
    first = 0
    for degree in shape[:4]:
        step_up(model[first : first + degree])
        first += degree
