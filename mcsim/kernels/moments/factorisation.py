"""Tovstik's two direct routes from autocorrelations to an MA polynomial, and her AR step."""

from mcsim.kernels.algebra.elementary import INFINITY, fill, maximum, sign
from mcsim.kernels.algebra.jets import advance
from mcsim.kernels.algebra.ladder import filtered_autocovariances
from mcsim.kernels.algebra.linear import add_equation, back_substitute, clear
from mcsim.kernels.algebra.roots import find_roots, from_roots, inverse, modulus, product
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, matrix, splat, sqrt, vector, where


@kernel
def factor_by_roots(rho: Blocks, theta: Blocks) -> None:
    """Eqs. 9–10: keep the smaller of each pair of roots z, 1/z of the covariance polynomial.

    In y = z + 1/z that polynomial has half the degree, and each root stands for one pair.
    """
    q = len(rho[0])
    powers, c, real, imaginary = matrix(q + 1, q + 1), vector(q), vector(q), vector(q)
    powers[0][0], powers[1][1] = 2.0, 1.0  # row k is z^k + z^−k in powers of y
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
            square = product((y[0] - 2.0, y[1]), (y[0] + 2.0, y[1]))
            large = sqrt(0.5 * (modulus(square) + abs(square[0])))
            small = 0.5 * square[1] / (large + 1e-300)
            root = where(square[0] > 0.0, large, small), where(square[0] > 0.0, small, large)
            side = sign(y[0] * root[0] + y[1] * root[1])  # the sum that does not cancel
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
    """Eqs. 25–27."""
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
    """Section 3, for q ≤ 5: p₀ = σ is the largest root of one polynomial, and θ_k = p_k / p₀."""
    q = len(rho[0])
    p, c = vector(6), vector(8)
    for block in range(len(rho)):
        r = rho[block]
        plus = minus = splat(1.0)
        for k in range(q):
            plus, minus = plus + 2.0 * r[k], minus + (2.0 if k & 1 else -2.0) * r[k]
        plus, minus = sqrt(maximum(plus, 0.0)), sqrt(maximum(minus, 0.0))
        even, odd = 0.5 * (plus + minus), 0.5 * (plus - minus)  # the sums of p's two halves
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
    """Eq. 37: the AR polynomial by least squares on the Yule-Walker equations q + 1 … h.

    `rho` starts at lag 0. Each block has one polynomial for each h from `first` on.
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
    """Eq. 39: the autocovariances left after the AR polynomial has filtered the series."""
    for block in range(len(rho)):
        filtered_autocovariances(rho[block], polynomials[block], filtered[block])
