"""Solvers of the moment equations, which find an MA(q) from its autocorrelations.

For k = 1, …, q, the equations are (Ciuiu's eq. 5′):

    θ_k + Σ_i θ_i θ_{k+i} = ρ_k (1 + Σ θ_i²)

A block of `rho` holds ρ₁, …, ρ_q. A block of `fits` holds θ, and then the iterations, the status
and the final error. The papers are cited in `estimators/methods/method_of_moments.py`.
"""

import math

from mcsim.kernels.codes import FAILED, MAX_ITER, OK
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    Block,
    Blocks,
    Lanes,
    Mask,
    any_lane,
    matrix,
    registers,
    splat,
    sqrt,
    uniform,
    vector,
    where,
)
from mcsim.kernels.math.elementary import (
    INFINITY,
    advance,
    clip,
    copy,
    copy_where,
    dot,
    every_lane,
    fill,
    maximum,
    minimum,
    sign,
    sine_and_cosine,
)
from mcsim.kernels.math.lag_polynomials import (
    complex_product,
    filtered_autocovariances,
    find_roots,
    from_roots,
    inverse,
    modulus,
    step_down,
)
from mcsim.kernels.math.linear_algebra import add_equation, back_substitute, clear

NEWTON, JACOBI, GAUSS_SEIDEL = range(3)
_DIVERGED = 1e8


@inline
def equation_residual(theta: Block, rho: Block, index: int, norm: Lanes) -> Lanes:
    """The left side minus the right side of the moment equation for lag `index` + 1. `norm` is 1 +
    Σθ²."""
    return theta[index] + dot(theta[index + 1 :], theta) - rho[index] * norm


@inline
def sum_of_squares(theta: Block, rho: Block, equations: int) -> Lanes:
    """The sum of the squared residuals of the moment equations for lags 1 to `equations`."""
    total, norm = splat(0.0), 1.0 + dot(theta, theta)
    for index in range(equations):
        error = equation_residual(theta, rho, index, norm)
        total += error * error
    return total


@inline
def _report(fit: Block, steps: Lanes, unfinished: Mask, error: Lanes) -> None:
    q = len(fit) - 3
    fit[q], fit[q + 2] = steps, error
    fit[q + 1] = where(error < _DIVERGED, where(unfinished, MAX_ITER, OK), FAILED)


@kernel
def lowest_spectrum(rho: Blocks, lowest: Blocks) -> None:
    """The minimum over ω of 1 + 2 Σ ρ_k cos kω. No MA(q) has these ρ if it is negative.

    In x = cos ω this is a Chebyshev series. Newton's method descends from 4q + 1 even angles.
    """
    q = len(rho[0])
    spacing = math.pi / (4 * q)
    for block in range(len(rho)):
        least = splat(INFINITY)
        for node in range(4 * q + 1):
            low = math.cos(min(node + 1, 4 * q) * spacing)
            high = math.cos(max(node - 1, 0) * spacing)
            x = splat(math.cos(node * spacing))
            for _ in range(5):
                value, slope, curvature = splat(1.0), splat(0.0), splat(0.0)
                older, old = (splat(1.0), slope, slope), (x, splat(1.0), slope)
                for k in range(q):
                    weight = 2.0 * rho[block][k]
                    value = value + weight * old[0]
                    slope = slope + weight * old[1]
                    curvature = curvature + weight * old[2]
                    older, old = (
                        old,
                        (
                            2.0 * x * old[0] - older[0],
                            2.0 * (x * old[1] + old[0]) - older[1],
                            2.0 * x * old[2] + 4.0 * old[1] - older[2],
                        ),
                    )
                least = minimum(value, least)
                x = where(curvature > 0.0, clip(x - slope / curvature, low, high), x)
        lowest[block][0] = least


@inline
def _newton_step(theta: Block, rho: Block, triangle: Blocks, equation: Block, step: Block) -> None:
    q, norm = len(theta), 1.0 + dot(theta, theta)
    clear(triangle)
    for i in range(q):
        for j in range(q):
            equation[j] = (1.0 if i == j else 0.0) - 2.0 * rho[i] * theta[j]
            if j + i + 1 < q:
                equation[j] += theta[j + i + 1]
            if j > i:
                equation[j] += theta[j - i - 1]
        equation[q] = -equation_residual(theta, rho, i, norm)
        add_equation(triangle, equation)
    back_substitute(triangle, step)


@kernel
def iterate_equations(rho: Blocks, method: int, tol: float, max_iter: int, fits: Blocks) -> None:
    """Solve the moment equations by Newton-Raphson or fixed-point iteration, starting at `fits`.

    As in Ciuiu's paper, the error is the norm of the equations' residuals for Newton-Raphson, and
    the norm of the last step for a fixed-point iteration.
    """
    q = len(rho[0])
    step, equation, triangle = vector(q), vector(q + 1), matrix(q, q + 1)
    for block in range(len(rho)):
        theta, target = fits[block][:q], rho[block]
        error = sqrt(sum_of_squares(theta, target, q))
        steps, active = splat(0.0), (error >= tol) | (method != NEWTON)
        for _ in range(max_iter):
            if not any_lane(active):
                break
            if method == NEWTON:
                _newton_step(theta, target, triangle, equation, step)
            else:
                for i in range(q):
                    step[i] = -equation_residual(theta, target, i, 1.0 + dot(theta, theta))
                    if method == GAUSS_SEIDEL:
                        theta[i] += where(active, step[i], 0.0)
            if method != GAUSS_SEIDEL:
                for i in range(q):
                    theta[i] += where(active, step[i], 0.0)
            size = sum_of_squares(theta, target, q) if method == NEWTON else dot(step, step)
            error = where(active, sqrt(size), error)
            steps += where(active, 1.0, 0.0)
            active &= (error >= tol) & (error < _DIVERGED)
        _report(fits[block], steps, active, error)


@kernel
def wilson(rho: Blocks, tol: float, max_iter: int, fits: Blocks) -> None:
    """Wilson's Newton iteration on τ = σ(1, θ). From white noise, every iterate is invertible.

    Where the spectrum touches zero it converges only linearly, and stops at rounding level.
    """
    q = len(rho[0])
    tau, step, errors = vector(q + 1), vector(q + 1), vector(q + 1)
    equation, triangle = vector(q + 2), matrix(q + 1, q + 2)
    for block in range(len(rho)):
        fill(tau, 0.0)
        tau[0] = 1.0
        steps, active, moved = splat(0.0), every_lane(), splat(INFINITY)
        for iteration in range(max_iter + 1):
            error = splat(0.0)
            for k in range(q + 1):
                errors[k] = (rho[block][k - 1] if k else splat(1.0)) - dot(tau[k:], tau)
                error = maximum(abs(errors[k]), error)
            active &= (moved >= tol) & (error > 2e-15)
            if iteration == max_iter or not any_lane(active):
                break
            clear(triangle)
            for k in range(q + 1):
                fill(equation, 0.0)
                copy(equation[: q + 1 - k], tau[k:])
                for j in range(k, q + 1):
                    equation[j] += tau[j - k]
                equation[q + 1] = errors[k]
                add_equation(triangle, equation)
            back_substitute(triangle, step)
            moved = sqrt(dot(step, step))
            for j in range(q + 1):
                tau[j] += where(active, step[j], 0.0)
            steps += where(active, 1.0, 0.0)
        theta = fits[block][:q]
        for j in range(q):
            theta[j] = tau[j + 1] / tau[0]
        _report(fits[block], steps, active, sqrt(sum_of_squares(theta, rho[block], q)))


# The functions below are Tovstik's two direct solutions for an MA(q), and her fit of an AR part.
# The equation numbers are hers.


@kernel
def factor_by_roots(rho: Blocks, theta: Blocks) -> None:
    """Find θ from the roots of the autocovariance polynomial (Tovstik's eqs. 9–10).

    The roots come in pairs z and 1/z, of which the smaller is kept. In y = z + 1/z the polynomial
    has half the degree, and each root stands for one pair.
    """
    q = len(rho[0])
    powers, c, real, imaginary = matrix(q + 1, q + 1), vector(q), vector(q), vector(q)
    # Row k of `powers` expresses z^k + z^−k as a polynomial in y = z + 1/z.
    powers[0][0], powers[1][1] = 2.0, 1.0
    for k in range(2, q + 1):
        for j in range(k + 1):
            powers[k][j] = (powers[k - 1][j - 1] if j else splat(0.0)) - powers[k - 2][j]
    for block in range(len(rho)):
        for j in range(q):
            total = splat(0.0 if j else 1.0)
            for k in range(1, q + 1):
                total += rho[block][k - 1] * powers[k][j]
            c[q - 1 - j] = total / rho[block][q - 1]
        find_roots(c, real, imaginary)
        for i in range(q):
            y = real[i], imaginary[i]
            square = complex_product((y[0] - 2.0, y[1]), (y[0] + 2.0, y[1]))
            large = sqrt(0.5 * (modulus(square) + abs(square[0])))
            small = 0.5 * square[1] / (large + 1e-300)
            root = where(square[0] > 0.0, large, small), where(square[0] > 0.0, small, large)
            # Choose the sign for which the sum suffers no cancellation.
            side = sign(y[0] * root[0] + y[1] * root[1])
            real[i], imaginary[i] = inverse(
                (0.5 * (y[0] + side * root[0]), 0.5 * (y[1] + side * root[1]))
            )
        from_roots(real, imaginary, theta[block])


@routine
def _largest_root(c: Block) -> Lanes:
    """The largest real root of a monic polynomial; with no positive one, the largest real part."""
    real, imaginary = vector(len(c)), vector(len(c))
    find_roots(c, real, imaginary)
    largest, fallback = splat(0.0), splat(-INFINITY)
    for i in range(len(c)):
        largest = where(abs(imaginary[i]) < 1e-7 * real[i], maximum(real[i], largest), largest)
        fallback = maximum(real[i], fallback)
    return where(largest > 0.0, largest, fallback)


@routine
def _add_product(total: Block, a: Block, b: Block) -> None:
    """total += a·b, for polynomials with the highest power first."""
    shift = len(total) - (len(a) + len(b) - 1)
    for i in range(len(a)):
        for j in range(len(b)):
            total[shift + i + j] += a[i] * b[j]


@inline
def _value(polynomial: Block, at: Lanes) -> Lanes:
    total = splat(0.0), splat(0.0), splat(0.0)
    for i in range(len(polynomial)):
        total = advance(total, at, polynomial[i])
    return total[0]


@routine
def _fifth_order(r: Block, even: Lanes, odd: Lanes, p: Block) -> None:
    """Solve the moment equations of an MA(5) in closed form (Tovstik's eqs. 25–27)."""
    r2, r3, r4, r5 = r[1], r[2], r[3], r[4]
    psi, phi, factor, square, total = vector(9), vector(8), vector(5), vector(17), vector(21)
    psi[0], psi[2], psi[3] = 1.0, -r4, odd * r5
    psi[5], psi[6], psi[8] = -even * r5 * r5, r4 * r5 * r5, -r5 * r5 * r5 * r5
    phi[0], phi[1], phi[3], phi[4] = odd, -(r3 + r5), (r2 + r4) * r5, -even * r4 * r5
    phi[5] = -(r3 * r5 - r4 * r4 + r5 * r5) * r5
    phi[6], phi[7] = even * r5 * r5 * r5, -r4 * r5 * r5 * r5
    for term in range(3):
        fill(factor, 0.0)
        fill(square, 0.0)
        _add_product(square, psi if term == 0 else phi, phi if term == 2 else psi)
        if term == 0:
            factor[0], factor[1], factor[2] = 1.0, -even, r2 + 2.0 * r4
            factor[3], factor[4] = -(even * r4 + odd * r5), r4 * r4 + r5 * r5
        elif term == 1:
            factor[1], factor[3], factor[4] = -odd, even * r5, -2.0 * r4 * r5
        else:
            factor[0], factor[4] = 1.0, r5 * r5
        _add_product(total, square, factor)
    p[0] = _largest_root(total[1:])
    p[1] = p[0] * _value(phi, p[0]) / _value(psi, p[0])
    p[4] = (r4 - r5 * p[1] / p[0]) / p[0]
    p[2], p[3] = even - p[0] - p[4], odd - p[1] - r5 / p[0]


@kernel
def factor_in_closed_form(rho: Blocks, theta: Blocks) -> None:
    """Find θ in closed form for q ≤ 5 (Tovstik's section 3).

    p₀ = σ is the largest root of one polynomial, and θ_k = p_k / p₀.
    """
    q = len(rho[0])
    p, c = vector(6), vector(8)
    for block in range(len(rho)):
        r = rho[block]
        plus = minus = splat(1.0)
        for k in range(q):
            plus, minus = plus + 2.0 * r[k], minus + (2.0 if k & 1 else -2.0) * r[k]
        plus, minus = sqrt(maximum(plus, 0.0)), sqrt(maximum(minus, 0.0))
        # These are the sums of the coefficients p_k with even k and with odd k.
        even, odd = 0.5 * (plus + minus), 0.5 * (plus - minus)
        if q == 1:
            p[0] = maximum(even, abs(r[0]))
        elif q == 2:
            p[0], p[1] = 0.5 * (even + sqrt(maximum(even * even - 4.0 * r[1], 0.0))), odd
        elif q == 3:
            c[0], c[1], c[2], c[3] = -even, r[1], -odd * r[2], r[2] * r[2]
            p[0] = _largest_root(c[:4])
            p[1], p[2] = odd - r[2] / p[0], even - p[0]
        elif q == 4:
            r2, r3, r4 = r[1], r[2], r[3]
            c[0], c[1], c[2] = -even, r2, even * r4 - odd * r3
            c[3] = r3 * r3 - r4 * even * even + r4
            c[4] = r4 * c[2]
            c[5] = r2 * r4 * r4
            c[6] = -even * r4 * r4 * r4
            c[7] = r4 * r4 * r4 * r4
            p[0] = _largest_root(c)
            p[1] = (r3 - odd * p[0]) * p[0] / (r4 - p[0] * p[0])
            p[2], p[3] = even - p[0] - r4 / p[0], odd - p[1]
        else:
            _fifth_order(r, even, odd, p)
        p[q] = r[q - 1] / p[0]
        for k in range(q):
            theta[block][k] = p[k + 1] / p[0]


@kernel
def regress_correlations(rho: Blocks, q: int, first: int, polynomials: Blocks) -> None:
    """Fit the AR part by least squares on the Yule-Walker equations q + 1 … h (Tovstik's eq. 37).

    `rho` starts at lag 0. Each block gets one polynomial for each h from `first` on.
    """
    p, count = len(polynomials[0]), len(polynomials) // len(rho)
    equation, triangle = vector(p + 1), matrix(p, p + 1)
    for block in range(len(rho)):
        clear(triangle)
        for lag in range(q, first + count):
            if lag > q:
                for j in range(p):
                    equation[j] = rho[block][abs(lag - 1 - j)]
                equation[p] = -rho[block][lag]
                add_equation(triangle, equation)
            if lag >= first:
                back_substitute(triangle, polynomials[block * count + lag - first])


@kernel
def filter_correlations(rho: Blocks, polynomials: Blocks, filtered: Blocks) -> None:
    """The autocovariances of the series after filtering by the AR polynomial (Tovstik's eq. 39)."""
    for block in range(len(rho)):
        filtered_autocovariances(rho[block], polynomials[block], filtered[block])


# Random search on the hypersphere where the last moment equation holds (Ciuiu's eq. 6).


_ROUNDS = 100


@inline
def _search_angles(rho: Block, seed: Lanes, draws: Lanes, best: Block, q: int) -> None:
    theta, last = registers()[:q], rho[q - 1]
    centre = 0.5 / last
    radius = sqrt(maximum(centre * centre - 1.0, 0.0))
    least, draw = splat(INFINITY), 0
    while any_lane(draws > draw):
        # For q = 1 the sphere is only two points, so Ciuiu's paper samples θ itself.
        if q == 1:
            theta[0] = sign(last) * uniform(seed, draw)
        else:
            span = radius
            for angle in range(q - 1):
                turn = 2.0 * math.pi if angle == q - 2 else math.pi
                sine, cosine = sine_and_cosine(turn * (uniform(seed, draw * q + angle) - 0.5))
                theta[q - 1 - angle], span = span * sine, span * cosine
            theta[0] = span
            theta[q - 1] += centre
        error = sum_of_squares(theta, rho, max(q - 1, 1))
        better = (error < least) & (draws > draw)
        if any_lane(better):
            least = where(better, error, least)
            for i in range(q):
                best[i] = where(better, theta[i], best[i])
        draw += 1
    best[q] = least


@kernel
def sample_sphere(rho: Blocks, streams: Blocks, best: Blocks) -> None:
    """Search at random on the sphere where the last moment equation holds, as Ciuiu does.

    The angles are drawn uniformly. `streams` gives each search a seed and a number of draws. `best`
    gets the θ with the least sum of squared residuals, and then that sum.
    """
    q = len(rho[0])
    for block in range(len(rho)):
        seed, draws = streams[block][0], streams[block][1]
        # With a constant order, LLVM unrolls the loop over the angles and computes their sines
        # together.
        if q == 2:
            _search_angles(rho[block], seed, draws, best[block], 2)
        elif q == 3:
            _search_angles(rho[block], seed, draws, best[block], 3)
        elif q == 4:
            _search_angles(rho[block], seed, draws, best[block], 4)
        elif q == 5:
            _search_angles(rho[block], seed, draws, best[block], 5)
        else:
            _search_angles(rho[block], seed, draws, best[block], q)


@inline
def _score(point: Block, rho: Block, scratch: Block) -> None:
    """Solve the last moment equation for θ_q, and record the point's sum of squared residuals.

    Of the two solutions it takes the one nearer to zero, since only that one can be invertible.
    """
    q = len(rho)
    norm, last = 1.0 + dot(point[: q - 1], point), rho[q - 1]
    point[q - 1] = 2.0 * last * norm / (1.0 + sqrt(1.0 - 4.0 * last * last * norm))
    copy(scratch, point)
    point[q] = where(step_down(scratch, 1.0), sum_of_squares(point[:q], rho, q - 1), INFINITY)


@kernel
def narrow_on_sphere(rho: Blocks, seeds: Blocks, draws: int, best: Blocks) -> None:
    """Solve the moment equations by random search in rounds, each of which is centred on the best θ
    so far.

    A draw adds to the best point a random combination of the offsets of the next best invertible
    points. So the cloud of draws shrinks, and takes the shape of the valley.
    """
    q = len(rho[0])
    kept, per_round = 4 * q, max(-(-draws // _ROUNDS), 10 * q)
    elite, offsets = matrix(kept, q + 1), matrix(kept, q)
    point, centre, scratch = vector(q + 1), vector(q), vector(q)
    for block in range(len(rho)):
        seed = seeds[block][0]
        for rank in range(kept):
            fill(elite[rank], 0.0)
            for i in range(q - 1):
                elite[rank][i] = (uniform(seed, -1 - rank * q - i) - 0.5) * (2.0 if rank else 0.0)
            elite[rank][q] = INFINITY
        _score(elite[0], rho[block], scratch)
        for draw in range(draws if q > 1 else 0):
            if draw % per_round == 0:
                copy(centre, elite[0])
                for rank in range(1, kept):
                    for i in range(q - 1):
                        offsets[rank][i] = (elite[rank][i] - centre[i]) * math.sqrt(18.0 / kept)
            copy(point[:q], centre)
            for rank in range(1, kept):
                weight = uniform(seed, draw * kept + rank) - 0.5
                for i in range(q - 1):
                    point[i] += weight * offsets[rank][i]
            _score(point, rho[block], scratch)
            for rank in range(kept - 1, -1, -1):
                ahead = point[q] < elite[rank][q]
                if not any_lane(ahead):
                    break
                if rank < kept - 1:
                    copy_where(ahead, elite[rank + 1], elite[rank])
                copy_where(ahead, elite[rank], point)
        copy(best[block], elite[0])
