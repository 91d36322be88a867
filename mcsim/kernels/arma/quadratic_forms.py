"""The likelihood of every AR part that could go with one MA part, from one pass over the series.

`likelihood` regresses w = x / θ(B) on q delayed impulse responses, and perhaps on the response to a
constant, in the inner product aᵀΣ⁻¹b of the autoregression. The columns depend on θ alone, and with
φ₀ = 1 the product is the quadratic form Σ φᵢ φⱼ Dᵢⱼ, where Dᵢⱼ sums a[t + i] b[t + j] over
0 ≤ t < N − i − j (Box and Jenkins, appendix A7.4). So once the D are known, the cost of a φ does
not grow with n. Forming them squares the condition number, so this serves only to screen.

Symmetric matrices are packed: the lower triangle, by rows. `forms` has a row for each pair of
columns, which holds the multiplier of each φᵢ φⱼ.
"""

from mcsim.kernels.algebra.elementary import fill
from mcsim.kernels.algebra.recursions import divide
from mcsim.kernels.compiler import inline, routine
from mcsim.kernels.lanes import Block, Blocks, splat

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
    """Divide by θ(B) from `start`, which is q steps before the series. Zeros come before."""
    q, impulse, data = len(ma), filtered[_IMPULSE], filtered[_DATA]
    first_seen = start + q
    fill(impulse[:first_seen], 0.0)
    fill(data[:first_seen], 0.0)
    impulse[start] = 1.0
    divide(impulse[start:first_seen], ma, 0)
    # The two latest values stay in registers and enter last, so each step waits on one operation.
    first, second = ma[0], ma[1] if q > 1 else splat(0.0)
    h, h_before = impulse[first_seen - 1], impulse[first_seen - 2]
    w = w_before = splat(0.0)
    for t in range(first_seen, len(data)):
        h_next, w_next = splat(_HUM), x[t - first_seen]
        for j in range(2, q):
            h_next -= ma[j] * impulse[t - 1 - j]
            w_next -= ma[j] * data[t - 1 - j]
        h, h_before = h_next - second * h_before - first * h, h
        w, w_before = w_next - second * w_before - first * w, w
        impulse[t], data[t] = h, w
    if len(filtered) > _CONSTANT:
        total = splat(0.0)
        for t in range(len(data)):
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
def tabulate(x: Block, ma: Block, p: int, room: tuple[Blocks, Blocks], forms: Blocks) -> None:
    """Fill `forms`.

    The room is for 2 filtered series of length p + 2q + n, or 3 to fit a mean, and for the square
    matrix of products of p + q lags of each.
    """
    (filtered, products), q = room, len(ma)
    lags, columns = p + q, q + len(filtered) - 1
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
