"""The likelihood of every AR part that could go with one MA part, from one pass over the series.

`likelihood` regresses w = x / θ(B) on q delayed impulse responses, and perhaps on the response to a
constant, in the inner product aᵀΣ⁻¹b of the autoregression. The columns depend on θ alone, and with
φ₀ = 1 the product is the quadratic form Σ φᵢ φⱼ Dᵢⱼ, where Dᵢⱼ sums a[t + i] b[t + j] over
0 ≤ t < N − i − j (Box and Jenkins, appendix A7.4). So once the D are known, the cost of a φ does
not grow with n. Forming them squares the condition number, so this serves only to screen.

Symmetric matrices are packed: the lower triangle, by rows. `forms` has a row for each pair of
columns, which holds the multiplier of each φᵢ φⱼ.
"""

from mcsim.kernels.algebra.elementary import copy, dot
from mcsim.kernels.algebra.ladder import step_up
from mcsim.kernels.algebra.linear import factorise, solve_transposed
from mcsim.kernels.compiler import inline, routine
from mcsim.kernels.lanes import Block, Blocks, matrix, splat, sqrt, vector

# Fed to a filter in place of zero, so that its response never decays into slow denormals.
_HUM = 1e-100
# Added to each sum of squares, as a share, so that rounding makes a model look worse, not better.
_ROUNDING = 1e-14
# The filtered series. The constant's is there only if the mean is fitted.
_IMPULSE, _DATA, _CONSTANT = range(3)


@inline
def packed(i: int, j: int) -> int:
    """The place of an element with j ≤ i. A matrix of this size ends at packed(size, 0)."""
    return i * (i + 1) // 2 + j


@inline
def _filter(x: Block, ma: Block, filtered: Blocks, start: int) -> None:
    """Divide by θ(B) from `start`, which is q steps before the series. Earlier rows are zeros."""
    q, impulse, data = len(ma), filtered[_IMPULSE], filtered[_DATA]
    first, second = ma[0], ma[1] if q > 1 else splat(0.0)
    h = h_before = w = w_before = splat(0.0)
    kick = splat(1.0)
    for t in range(start, len(data)):
        h_next, w_next = kick, x[t - start - q] if t >= start + q else splat(0.0)
        for j in range(2, q):
            h_next -= ma[j] * impulse[t - 1 - j]
            w_next -= ma[j] * data[t - 1 - j]
        h, h_before = h_next - second * h_before - first * h, h
        w, w_before = w_next - second * w_before - first * w, w
        impulse[t], data[t], kick = h, w, splat(_HUM)
    if len(filtered) > _CONSTANT:
        total = splat(0.0)
        for t in range(start, len(data)):
            total += impulse[t]
            filtered[_CONSTANT][t] = total


@inline
def _lagged_products(filtered: Blocks, lags: int, products: Blocks) -> None:
    """products[a·lags + i][b·lags + j] ← Σ filtered[a][t − i] filtered[b][t − j]."""
    end = len(filtered[0])
    for a in range(1, len(filtered)):
        for b in range(a):
            u, v = filtered[a], filtered[b]
            for lag in range(lags):
                uu = uv = vu = vv = splat(0.0)
                for t in range(lags, end):
                    uu, uv = uu + u[t] * u[t - lag], uv + u[t] * v[t - lag]
                    vu, vv = vu + v[t] * u[t - lag], vv + v[t] * v[t - lag]
                if not lag:
                    uu, vv = uu + _ROUNDING * uu, vv + _ROUNDING * vv
                # Delaying both series by one more step drops their last product.
                for i in range(lags - lag):
                    ui, uj = a * lags + i, a * lags + i + lag
                    vi, vj = b * lags + i, b * lags + i + lag
                    products[ui][uj] = products[uj][ui] = uu
                    products[ui][vj] = products[vj][ui] = uv
                    products[vi][uj] = products[uj][vi] = vu
                    products[vi][vj] = products[vj][vi] = vv
                    t = end - 1 - i
                    uu, uv = uu - u[t] * u[t - lag], uv - u[t] * v[t - lag]
                    vu, vv = vu - v[t] * u[t - lag], vv - v[t] * v[t - lag]


@inline
def _source(column: int, q: int, columns: int) -> tuple[int, int]:
    """The filtered series that a column is, and its delay."""
    if column < q:
        return _IMPULSE, column
    return _DATA if column == columns - 1 else _CONSTANT, 0


@routine
def tabulate(x: Block, ma: Block, p: int, filtered: Blocks, forms: Blocks) -> None:
    """Fill `forms`. `filtered` has 2 rows, or 3 to fit a mean, of p + q zeros and n + q more."""
    q, lags = len(ma), p + len(ma)
    columns, products = q + len(filtered) - 1, matrix(len(filtered) * lags, len(filtered) * lags)
    _filter(x, ma, filtered, lags)
    _lagged_products(filtered, lags, products)
    for row in range(columns):
        for column in range(row + 1):
            (a, a_delay), (b, b_delay) = _source(row, q, columns), _source(column, q, columns)
            u, v = filtered[a][lags - a_delay :], filtered[b][lags - b_delay :]
            at_u, at_v, form = a * lags + a_delay, b * lags + b_delay, forms[packed(row, column)]
            for lag in range(p + 1):
                total = products[at_u + lag][at_v] + products[at_u][at_v + lag]
                form[packed(lag, 0)] = total if lag else 0.5 * total
                # Each step down a diagonal of D drops a term from both ends.
                for j in range(p - lag):
                    i, last = j + lag, len(x) + q - 1
                    total -= u[i] * v[j] + u[last - i] * v[last - j]
                    total -= u[j] * v[i] + u[last - j] * v[last - i]
                    form[packed(i + 1, j + 1)] = total if lag else 0.5 * total


@inline
def _polynomial(reflections: Block, ar: Block) -> None:
    """With its leading 1."""
    ar[0] = 1.0
    copy(ar[1:], reflections)
    step_up(ar[1:])


@routine
def regress(forms: Blocks, reflections: Block, gram: Blocks) -> None:
    """Fill and factorise the Gram matrix, for the AR part with these reflections."""
    ar, monomials = vector(len(reflections) + 1), vector(len(forms[0]))
    _polynomial(reflections, ar)
    for i in range(len(ar)):
        for j in range(i + 1):
            monomials[packed(i, j)] = ar[i] * ar[j]
    for row in range(len(gram)):
        for column in range(row + 1):
            gram[row][column] = dot(monomials, forms[packed(row, column)])
    factorise(gram, 0.0)


@routine
def expect(forms: Blocks, gram: Blocks, q: int, n: int, expected: Block) -> None:
    """The form of wᵀΣ⁻¹w / σ², averaged over the values before the sample, given the sample."""
    last = len(gram) - 1
    weights, moments = vector(last + 1), vector(len(forms))
    for i in range(last + 1):
        if q <= i < last:
            continue
        for j in range(i):
            weights[j] = -gram[i][j]
        weights[i], share = 1.0, (1.0 if i < q else n) / gram[i][i]
        solve_transposed(gram, weights[:i])
        for row in range(i + 1):
            shared = share * weights[row]
            for column in range(row):
                moments[packed(row, column)] += 2.0 * shared * weights[column]
            moments[packed(row, row)] += shared * weights[row]
    for k in range(len(expected)):
        total = splat(0.0)
        for pair in range(len(forms)):
            total += moments[pair] * forms[pair][k]
        expected[k] = total


@routine
def descend(form: Block, reflections: Block) -> None:
    """Lower form(φ) + log |Σ| along each reflection r in turn, never leaving (−1, 1).

    φ is linear in r, so that is c r² + 2 b r − k log(1 − r²) for the k-th. Holding 1 + |r| at its
    old value makes the equation for the minimum a quadratic.
    """
    p = len(reflections)
    ar, rate = vector(p + 1), vector(p + 1)
    for k in range(p):
        barrier = (k + 1.0) / (1.0 + abs(reflections[k]))
        reflections[k] = 1.0
        _polynomial(reflections, rate)
        reflections[k] = 0.0
        _polynomial(reflections, ar)
        b = c = splat(0.0)
        for i in range(p + 1):
            rate[i] -= ar[i]
            for j in range(i + 1):
                b += form[packed(i, j)] * (rate[i] * ar[j] + ar[i] * rate[j])
                c += form[packed(i, j)] * (rate[i] * rate[j])
        b, c = 0.5 * b, abs(c)
        gap, both = abs(b) - c, abs(b) + c
        root = sqrt(gap * gap + barrier * (barrier + 2.0 * both))
        reflections[k] = -2.0 * b / (both + barrier + root)
