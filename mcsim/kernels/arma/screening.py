"""The approximate profile likelihood of many MA parts, which gives a search its starting points.

For each MA part, one pass over the series tabulates the likelihood as a function of the AR part. A
few EM steps then find the best AR part. The models that are better than their neighbours are the
peaks from which local searches start.
"""

from mcsim.kernels.arma.likelihood import deviance_from, load, push
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    WIDTH,
    Block,
    Blocks,
    Table,
    any_lane,
    by_lane,
    column,
    matrix,
    splat,
    sqrt,
    vector,
    where,
)
from mcsim.kernels.math.elementary import (
    INFINITY,
    SUBNORMAL_GUARD,
    copy,
    copy_where,
    dot,
    fill,
    minimum,
)
from mcsim.kernels.math.lag_polynomials import divide, product, step_down, step_up_once
from mcsim.kernels.math.linear_algebra import clear, factorise, solve_transposed

# The likelihood of every AR part that could go with one MA part, from one pass over the series.
#
# `likelihood` regresses w = x / θ(B) on q delayed impulse responses, and perhaps on the response to
# a constant, in the inner product aᵀΣ⁻¹b of the autoregression. The columns depend on θ alone, and
# with φ₀ = 1 the product is the quadratic form Σ φᵢ φⱼ Dᵢⱼ, where Dᵢⱼ sums a[t + i] b[t + j] over
# 0 ≤ t < N − i − j (Box and Jenkins, 1970, chapter 7). So once the D are known, the cost of a φ
# does not grow with n. Forming them squares the condition number, so this serves only to screen.
#
# A symmetric matrix is stored as its lower triangle, row after row. `forms` has a row for each pair
# of the regression's columns, which holds the multiplier of each φᵢ φⱼ.


# Each sum of squares is raised by this fraction, so that rounding can only make a model look worse.
_ROUNDING = 1e-14
# The three series that are divided by θ(B): an impulse gives h, a constant gives k, and the data
# give w.
_IMPULSE, _CONSTANT, _DATA = range(3)

# What the likelihood needs to know of the impulse, the constant and the data after each is divided
# by θ(B): their lagged products, their first values (`heads`) and their last values (`tails`). With
# m = p + q, products[a·m + i][b·m + j] is Σ a[t − i] b[t − j]. Row a of `heads` starts with q
# zeros, and row a of `tails` runs backwards in time.
_Summary = tuple[Blocks, Blocks, Blocks]
# The AR order and the number of EM steps, followed by workspace: for the filtered impulse and
# constant, for their `_Summary`, for the quadratic forms, and for the diagonal of a factorised
# matrix.
_Setting = tuple[int, int, Blocks, _Summary, Blocks, Blocks]


@inline
def packed(i: int, j: int) -> int:
    """The index of element (i, j), with j ≤ i, in a lower triangle that is stored row after row.

    So a matrix of a given size takes packed(size, 0) places.
    """
    return i * (i + 1) // 2 + j


@routine
def _complete(ma: Block, a: int, has_mean: bool, summary: _Summary) -> None:
    """Derive all the lagged products of filtered series a from the few that were summed directly.

    Those few are its products with the filtered impulse h at the q lags from p on, with the
    filtered constant k at lag 0, and with the filtered data w. The others follow because θ(B) h is
    an impulse, k[t] − k[t − 1] is h[t], and delaying two series by one more step drops their last
    product.
    """
    (products, heads, tails), q = summary, len(ma)
    lags = len(tails[0])
    p, own = lags - q, a * lags
    top = products[own]
    for lag in range(p - 1, -1, -1):
        top[lag] = heads[a][q + lag] - dot(ma, top[lag + 1 :])
    for lag in range(p if has_mean and a != _IMPULSE else 0):
        top[lags + lag + 1] = top[lags + lag] - top[lag]
    top[own] *= 1.0 + _ROUNDING
    for i in range(1, lags if a == _IMPULSE else p + 1):
        row, above, dropped = products[own + i], products[own + i - 1], tails[a][i - 1]
        for b in range(_IMPULSE, a + 1, 1 if has_mean else 2):
            for j in range(lags - 1 if b == _IMPULSE else p):
                row[b * lags + j + 1] = above[b * lags + j] - dropped * tails[b][j]
            if b == a:
                row[own] = top[own + i]
            elif b == _IMPULSE:
                row[0] = -dot(ma, row[1:])
            else:
                row[lags] = row[lags + 1] + row[0]


@routine
def _summarise_responses(ma: Block, responses: Blocks, summary: _Summary) -> None:
    """Divide an impulse, and a constant if there is a mean, by θ(B), and record their products.

    Each row of `responses` starts with p + q zeros. None of this depends on the data.
    """
    (products, heads, tails), h = summary, responses[_IMPULSE]
    q, lags = len(ma), len(tails[0])
    fill(h[:lags], 0.0)
    fill(h[lags:], SUBNORMAL_GUARD)
    h[lags] = 1.0
    divide(h[lags:], ma, 0)
    for a in range(len(responses)):
        u, total = responses[a], splat(0.0)
        if a == _CONSTANT:
            for t in range(len(u)):
                total += h[t]
                u[t] = total
            products[lags][lags] = dot(u, u)
        for lag in range(lags - q, lags):
            products[a * lags][lag] = dot(u[lag:], h)
        for j in range(lags):
            heads[a][j], tails[a][j] = u[lags - q + j], u[len(u) - 1 - j]
        _complete(ma, a, len(responses) > _CONSTANT, summary)


@inline
def _filter(x: Block, model: Block, responses: Blocks, summary: _Summary, p: int, q: int) -> None:
    """Divide the series by θ(B), and sum its lagged products with itself and with `responses`.

    Here p and q are the lengths of loops, which may exceed the model's orders.
    """
    past, ma, with_w, with_h = vector(p + q), vector(q), vector(p + 1), vector(q)
    (products, _, tails), ma_order = summary, len(model)
    lags, with_k = len(tails[0]), splat(0.0)
    h, k = responses[_IMPULSE][2 * ma_order :], responses[len(responses) - 1][lags + ma_order :]
    load(ma, model, q)
    for t in range(len(x)):
        w = x[t]
        # The latest lag is subtracted last, so that the processor can start before it is known.
        for j in range(q - 1, -1, -1):
            w -= ma[j] * past[j]
        with_w[0] += w * w
        for j in range(p):
            with_w[j + 1] += w * past[j]
        for j in range(q):
            with_h[j] += w * h[t - j]
        if len(responses) > _CONSTANT:
            with_k += w * k[t]
        push(past, w, max(p, q))
    top, ar_order = products[_DATA * lags], lags - ma_order
    top[lags] = with_k
    for j in range(q):
        if j < ma_order:
            top[ar_order + j] = with_h[j]
    for j in range(p + 1):
        if j <= ar_order:
            top[_DATA * lags + j], tails[_DATA][j] = with_w[j], past[j]


@routine
def _summarise_data(x: Block, ma: Block, responses: Blocks, summary: _Summary) -> None:
    """Divide the series by θ(B), and record in `summary` all that the likelihood needs of it."""
    head, q = summary[1][_DATA], len(ma)
    p = len(head) - q
    # Each branch passes the orders as constants, so that the compiler can unroll the loops over the
    # lags.
    if max(p, q) == 1:
        _filter(x, ma, responses, summary, 1, 1)
    elif p == 0 and q == 2:
        _filter(x, ma, responses, summary, 0, 2)
    elif max(p, q) == 2:
        _filter(x, ma, responses, summary, 2, 2)
    elif max(p, q) == 3:
        _filter(x, ma, responses, summary, 3, 3)
    else:
        _filter(x, ma, responses, summary, p, q)
    # The filtered data already start with q zeros, so more are needed only if p exceeds q.
    if p > q:
        copy(head[2 * q :], x)
        divide(head[2 * q :], ma, 0)
    _complete(ma, _DATA, len(responses) > _CONSTANT, summary)


@inline
def _source(column: int, q: int, columns: int) -> tuple[int, int]:
    """Which filtered series (impulse, constant or data) a regression column is, and its delay."""
    if column < q:
        return _IMPULSE, column
    return _DATA if column == columns - 1 else _CONSTANT, 0


@routine
def _tabulate(summary: _Summary, q: int, columns: int, forms: Blocks) -> None:
    """Fill `forms` with the cross-products of the regression's columns, as quadratic forms in φ."""
    (products, heads, tails), lags = summary, len(summary[2][0])
    p = lags - q
    for row in range(columns):
        for other in range(row + 1):
            (a, a_delay), (b, b_delay) = _source(row, q, columns), _source(other, q, columns)
            u_head, v_head = heads[a][q - a_delay :], heads[b][q - b_delay :]
            u_tail, v_tail = tails[a][a_delay:], tails[b][b_delay:]
            at_u, at_v, form = a * lags + a_delay, b * lags + b_delay, forms[packed(row, other)]
            for lag in range(p + 1):
                total = products[at_u + lag][at_v] + products[at_u][at_v + lag]
                form[packed(lag, 0)] = total if lag else 0.5 * total
                # Each next element along a diagonal is the same sum without its first and last
                # terms.
                for j in range(p - lag):
                    i = j + lag
                    total -= u_head[i] * v_head[j] + u_tail[i] * v_tail[j]
                    total -= u_head[j] * v_head[i] + u_tail[j] * v_tail[i]
                    form[packed(i + 1, j + 1)] = total if lag else 0.5 * total


# The best AR part for a given MA part, by the EM algorithm on the quadratic forms of `_tabulate`.
#
# The missing data are the q values before the sample. Averaged over them, the likelihood is that of
# a pure autoregression.


@inline
def _polynomial(reflections: Block, ar: Block) -> None:
    """Fill `ar` with the polynomial that has these reflection coefficients, with its leading 1."""
    ar[0] = 1.0
    for degree in range(len(reflections)):
        step_up_once(ar[1:], degree, reflections[degree])


@inline
def _regress(forms: Blocks, ar: Block, monomials: Block, gram: Blocks) -> None:
    """Evaluate the quadratic forms at this AR polynomial, and factorise the resulting matrix."""
    for i in range(len(ar)):
        for j in range(i + 1):
            monomials[packed(i, j)] = ar[i] * ar[j]
    for row in range(len(gram)):
        for other in range(row + 1):
            gram[row][other] = dot(monomials, forms[packed(row, other)])
    factorise(gram, 0.0)


@inline
def _e_step(forms: Blocks, gram: Blocks, q: int, n: int, expected: Block) -> None:
    """The E step of the EM algorithm. It averages the scaled sum of squares wᵀΣ⁻¹w / σ² over the
    unknown values before the sample, which gives a quadratic form in φ.

    It goes into `expected`, and `gram` is overwritten.
    """
    # With gram = L D Lᵀ, the rows of L⁻¹ make the columns orthogonal, and each is weighted by 1 /
    # D.
    last = len(gram) - 1
    for i in range(last, -1, -1):
        weights = gram[i]
        for j in range(i):
            weights[j] = -weights[j]
        solve_transposed(gram, weights[:i])
        weights[i] = (n if i == last else 1.0 if i < q else 0.0) / weights[i]
    fill(expected, 0.0)
    for row in range(last + 1):
        for other in range(row + 1):
            moment = gram[row][row] * gram[row][other] if other < row else gram[row][row]
            for i in range(row + 1, last + 1):
                moment += gram[i][i] * gram[i][row] * gram[i][other]
            moment *= 2.0 if other < row else 1.0
            for k in range(len(expected)):
                expected[k] += moment * forms[packed(row, other)][k]


@inline
def _m_step(form: Block, reflections: Block, ar: Block, rate: Block) -> None:
    """The M step of the EM algorithm. It reduces the quadratic form in φ plus log |Σ|, by changing
    each AR reflection coefficient r in turn.

    φ is linear in r, so for the k-th coefficient the objective is c r² + 2 b r − k log(1 − r²).
    Holding 1 + |r| at its old value makes the equation for the minimum a quadratic, whose root lies
    in (−1, 1).
    """
    for k in range(len(reflections)):
        barrier = (k + 1.0) / (1.0 + abs(reflections[k]))
        reflections[k] = 1.0
        _polynomial(reflections, rate)
        reflections[k] = 0.0
        _polynomial(reflections, ar)
        b = c = splat(0.0)
        for i in range(len(ar)):
            rate[i] -= ar[i]
            by_ar = by_rate = splat(0.0)
            for j in range(i + 1):
                by_ar += form[packed(i, j)] * ar[j]
                by_rate += form[packed(i, j)] * rate[j]
            b += rate[i] * by_ar + ar[i] * by_rate
            c += rate[i] * by_rate
        b, c = 0.5 * b, abs(c)
        gap, both = abs(b) - c, abs(b) + c
        root = sqrt(gap * gap + barrier * (barrier + 2.0 * both))
        reflections[k] = -2.0 * b / (both + barrier + root)


@inline
def _refit(setting: _Setting, n: int, q: int, models: Blocks, p: int, columns: int) -> None:
    """Improve the AR part of each model by EM steps, in place, and keep what its deviance needs.

    A step is one long chain of divisions. So the models take each step in turn, and the processor
    works on several at once.
    """
    reflections, ar, rate, form = vector(p), vector(p + 1), vector(p + 1), vector(packed(p + 1, 0))
    gram, (_, steps, _, _, all_forms, pivots) = matrix(columns, columns), setting
    for step in range(steps + 1 if p else 1):
        for each in range(len(models)):
            forms = all_forms[each * packed(columns, 0) :]
            copy(reflections, models[each])
            _polynomial(reflections, ar)
            _regress(forms, ar, form, gram)
            if step == steps or not p:
                for j in range(columns):
                    pivots[each * columns + j][j] = gram[j][j]
                continue
            _e_step(forms, gram, q, n, form)
            # The first step starts from an AR part of zero, which works best far from the minimum.
            # An `if` here would make LLVM compile that step separately.
            for j in range(p):
                reflections[j] = where(splat(step) > 0.0, reflections[j], 0.0)
            _m_step(form, reflections, ar, rate)
            for j in range(p):
                models[each][j] = reflections[j]


# The functions below evaluate a grid of models, and choose the local maxima of the likelihood on
# it.


@inline
def _limit(n: int) -> float:
    """The largest reflection coefficient to start a search from. It is below 1, since a search that
    started at ±1 could never move away."""
    return 1.0 - 0.1 / n


@inline
def _choose(tried: Blocks, neighbours: Table, margin: float, peaks: Block, best: Blocks) -> None:
    """Copy to `best` the models of least deviance among the local minima on the grid.

    A local minimum is no worse than its `neighbours`. It must also be within `margin` of the least
    deviance of all. `peaks` is workspace.
    """
    last, least = len(tried[0]) - 1, splat(INFINITY)
    for pair in range(len(tried)):
        least = minimum(tried[pair][last], least)
    for pair in range(len(tried)):
        value = tried[pair][last]
        is_peak = value < least + margin
        for side in range(len(neighbours)):
            is_peak &= value <= tried[int(neighbours[side][pair])][last]
        peaks[pair] = where(is_peak, value, INFINITY)
    for rank in range(len(best)):
        least, place = splat(INFINITY), splat(-1.0)
        for pair in range(len(tried)):
            least, place = minimum(peaks[pair], least), where(peaks[pair] < least, pair, place)
        best[rank][last] = INFINITY
        for pair in range(len(tried) if any_lane(place >= 0.0) else 0):
            if any_lane(place == pair):
                copy_where(place == pair, best[rank], tried[pair])
                peaks[pair] = where(place == pair, INFINITY, peaks[pair])


@routine
def _profile(
    series: Blocks, bases: Blocks, base_p: int, pair: Block, setting: _Setting, models: Blocks
) -> None:
    """Multiply each base model by an AR and an MA factor, and then re-estimate its AR part.

    `pair` holds the two factors. Each row of `models` gets the AR part's reflection coefficients,
    the MA polynomial, and the deviance.
    """
    p, _, responses, summary, forms, pivots = setting
    n, size = len(series[0]), len(models[0]) - 1
    q, columns = size - p, size - p + len(responses)
    for each in range(len(models)):
        ar, ma, base = models[each][:p], models[each][p:size], bases[each]
        product(ar, base[:base_p], pair[: p - base_p])
        product(ma, base[base_p:], pair[p - base_p :])
        step_down(ar, _limit(n))
        # The MA polynomial changes from one series to the next only if the base model has an MA
        # part.
        if not each or len(base) > base_p:
            _summarise_responses(ma, responses, summary)
        _summarise_data(series[each], ma, responses, summary)
        _tabulate(summary, q, columns, forms[each * packed(columns, 0) :])
    # Small orders are the most common, so they are passed as constants, which lets the compiler
    # unroll the loops.
    if p == 1 and columns == 2:
        _refit(setting, n, q, models, 1, 2)
    elif p == 1 and columns == 3:
        _refit(setting, n, q, models, 1, 3)
    elif p == 2 and columns == 3:
        _refit(setting, n, q, models, 2, 3)
    elif p == 2:
        _refit(setting, n, q, models, 2, columns)
    else:
        _refit(setting, n, q, models, p, columns)
    for each in range(len(models)):
        own = pivots[each * columns : (each + 1) * columns]
        models[each][size] = deviance_from(own, q, models[each][:p], n)


@inline
def _broadcast(target: Block, source: Block, lane: int) -> None:
    for i in range(len(target)):
        target[i] = by_lane(source)[i][lane]


@routine
def _append_peaks(chosen: Blocks, series: tuple[int, int], peaks: Table, listed: int) -> int:
    """Append to `peaks` a row for each chosen model of one block, and return the new row count.

    `series` is the range of the series that the block holds.
    """
    last = len(chosen[0]) - 1
    for rank in range(len(chosen)):
        found = by_lane(chosen[rank])
        for lane in range(series[1] - series[0]):
            if found[last][lane] < INFINITY:
                peaks[listed][0], peaks[listed][1] = series[0] + lane, found[last][lane]
                for i in range(last):
                    peaks[listed][2 + i] = found[i][lane]
                listed += 1
    return listed


@kernel
def screen(
    series: Blocks,
    count: int,
    bases: Blocks,
    base_p: int,
    factors: Table,
    neighbours: Table,
    p: int,
    steps: int,
    margin: float,
    most: int,
    responses: Blocks,
    products: Blocks,
    forms: Blocks,
    models: Blocks,
    heights: Block,
    alone: Blocks,
    peaks: Table,
) -> None:
    """Find starting points for maximum likelihood, by trying a grid of models on each series.

    Each series' base model is multiplied by each row of `factors`, which holds an AR polynomial of
    degree p − base_p and then an MA polynomial. The AR part is then re-estimated by `steps` EM
    steps. `peaks` gets up to `most` local maxima of the likelihood for each of the `count` series.
    A row has the index of the series, the deviance and the reflection coefficients, and the last
    row has the number of rows filled.

    The other arrays are workspace. `responses` has a row of length p + 2q + n, or two to fit a
    mean, and `products` is a square of side 3(p + q). Blocks of series are handled in groups. For
    each block of a group, `forms` holds a quadratic form for each pair of regression columns, and
    `models` holds a model and its deviance for each row of `factors`, after `most` rows for the
    best ones. `heights` holds a number for each row of `factors`, and `alone` one block of series.
    """
    n, pairs, size = len(series[0]), len(factors), len(peaks[0]) - 2
    group, columns = (len(models) - most) // pairs, size - p + len(responses)
    chosen, tried = models[:most], models[most:]
    base, pair, out = matrix(1, len(bases[0])), vector(len(factors[0])), matrix(group, size + 1)
    summary = products, matrix(3, size), matrix(3, size)
    setting = p, steps, responses, summary, forms, matrix(group * columns, columns)
    # Series are processed in blocks of WIDTH. The last block is counted here only if it is at least
    # half full.
    filled, listed = (count + WIDTH // 2 - 1) // WIDTH, 0
    for block in range(len(series)):
        held, place = min(count - block * WIDTH, WIDTH), block % group
        own = tried[place * pairs : (place + 1) * pairs]
        # If a block has few series, it is quicker to take them one at a time, and to evaluate
        # several models side by side.
        if block >= filled:
            clear(own)
            for lane in range(held):
                _broadcast(alone[0], series[block], lane)
                _broadcast(base[0], bases[block], lane)
                for first in range(0, pairs, WIDTH):
                    for j in range(len(pair)):
                        pair[j] = column(factors, first, j)
                    _profile(alone, base, base_p, pair, setting, out[:1])
                    for index in range(first, min(first + WIDTH, pairs)):
                        for i in range(size + 1):
                            by_lane(own[index])[i][lane] = by_lane(out[0])[i][index - first]
        elif not place:
            # The models of a whole group of blocks are evaluated when its first block is reached.
            members = out[: filled - block]
            for index in range(pairs):
                for j in range(len(pair)):
                    pair[j] = factors[index][j]
                _profile(series[block:], bases[block:], base_p, pair, setting, members)
                for each in range(len(members)):
                    copy(tried[each * pairs + index], members[each])
        _choose(own, neighbours, margin, heights, chosen)
        for rank in range(most):
            step_down(chosen[rank][p:size], _limit(n))
        listed = _append_peaks(chosen, (block * WIDTH, block * WIDTH + held), peaks, listed)
    peaks[len(peaks) - 1][0] = listed
