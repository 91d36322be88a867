"""Likelihood-ratio intervals for an AR(1) or an MA(1), and for its mean.

With one coefficient there is nothing to maximise over: the mean and σ² have closed forms. So the
ratio is evaluated on a grid, and each end of the interval is then found between two grid points.
The statistic is the square root of twice the log ratio, which is nearly linear on either side of
the estimate. Its critical values are given on the grid, and are linear between its points.
"""

from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Mask, Table, any_lane, splat, sqrt, where
from mcsim.kernels.math.elementary import INFINITY, SUBNORMAL_GUARD, exp, log, maximum, minimum

# The grid has a row for each value of the coefficient, in increasing order. Its columns are that
# value, and the critical values there for testing the coefficient and the mean.
COEFFICIENT, CRITICAL, MEAN_CRITICAL = range(3)

_TOLERANCE, _MAX_STEPS = 1e-6, 60
_GOLDEN_SHARE, _GOLDEN_STEPS = 0.381966, 14

# The terms of the likelihood at one coefficient: the sum of squares, the log determinant, the
# estimated mean, and the information for that mean.
_Terms = tuple[Lanes, Lanes, Lanes, Lanes]
# The series, whether its model is an AR(1), and whether its mean is estimated.
_Problem = tuple[Block, bool, bool]


@inline
def _ar_products(x: Block, phi: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """xᵀΣ⁻¹x, xᵀΣ⁻¹1, 1ᵀΣ⁻¹1 and the determinant of Σ, for an AR(1) with σ² = 1."""
    squares = total = splat(0.0)
    for t in range(1, len(x)):
        e = x[t] - phi * x[t - 1]
        squares, total = squares + e * e, total + e
    gap = 1.0 - phi
    first = gap * (1.0 + phi)
    ones = first + (len(x) - 1) * gap * gap
    return squares + first * x[0] * x[0], first * x[0] + gap * total, ones, 1.0 / first


@inline
def _ma_products(x: Block, theta: Lanes, fit_mean: bool) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """xᵀΣ⁻¹x, xᵀΣ⁻¹1, 1ᵀΣ⁻¹1 and the determinant of Σ, for an MA(1) with σ² = 1.

    The conditional residuals e of the series, and u of a column of ones, are regressed on w, which
    is the effect of the error before the sample.
    """
    e = u = ee = ew = eu = uu = uw = splat(0.0)
    w = ww = splat(1.0)
    for t in range(len(x)):
        e, w = x[t] - theta * e, SUBNORMAL_GUARD - theta * w
        ee, ew, ww = ee + e * e, ew + e * w, ww + w * w
        if fit_mean:
            u = 1.0 - theta * u
            eu, uu, uw = eu + e * u, uu + u * u, uw + u * w
    share = 1.0 / ww
    return ee - ew * ew * share, eu - ew * uw * share, uu - uw * uw * share, ww


@routine
def _terms_at(problem: _Problem, coefficient: Lanes) -> _Terms:
    x, is_ar, fit_mean = problem
    if is_ar:
        squares, cross, ones, determinant = _ar_products(x, coefficient)
    else:
        squares, cross, ones, determinant = _ma_products(x, coefficient, fit_mean)
    mean = cross / ones if fit_mean else splat(0.0)
    return squares - mean * cross, log(determinant), mean, ones


@inline
def _log_ratio(terms: _Terms, best: _Terms, n: int) -> Lanes:
    """Twice the logarithm of the likelihood ratio."""
    return maximum(n * log(terms[0] / best[0]) + terms[1] - best[1], 0.0)


@routine
def _interpolated(grid: Table, column: int, coefficient: Lanes) -> Lanes:
    value = splat(grid[0][column])
    for point in range(1, len(grid)):
        before, after = grid[point - 1], grid[point]
        slope = (after[column] - before[column]) / (after[COEFFICIENT] - before[COEFFICIENT])
        past = coefficient - before[COEFFICIENT]
        value = where(past >= 0.0, before[column] + slope * past, value)
    return value


@routine
def _crossing(
    problem: _Problem, best: _Terms, grid: Table, bracket: tuple[Lanes, Lanes, Lanes, Lanes]
) -> Lanes:
    """Find where the test statistic equals its critical value, by the Illinois method.

    The search is between a coefficient that the test accepts and one that it rejects, given with
    the statistic's excess over its critical value at each.
    """
    inner, outer, below, above = bracket
    active, end, last_side = inner != outer, inner, splat(0.0)
    origin, at_origin = inner, _interpolated(grid, CRITICAL, inner)
    slope = (_interpolated(grid, CRITICAL, outer) - at_origin) / (outer - inner)
    for _ in range(_MAX_STEPS):
        if not any_lane(active):
            break
        end = where(active, inner + (outer - inner) * (below / (below - above)), end)
        statistic = sqrt(_log_ratio(_terms_at(problem, end), best, len(problem[0])))
        excess = statistic - (at_origin + slope * (end - origin))
        is_kept = excess <= 0.0
        below = where(is_kept, excess, where(last_side > 0.0, 0.5 * below, below))
        above = where(is_kept, where(last_side < 0.0, 0.5 * above, above), excess)
        inner, outer = where(is_kept, end, inner), where(is_kept, outer, end)
        last_side = where(is_kept, -1.0, 1.0)
        active &= abs(excess) > _TOLERANCE
    return end


@routine
def _coefficient_end(
    problem: _Problem, best: _Terms, grid: Table, estimate: Lanes, ratios: Block, side: float
) -> Lanes:
    """One end of the interval: the furthest coefficient on this side that the test accepts."""
    inner = outer = estimate
    below, above = -_interpolated(grid, CRITICAL, estimate), splat(1.0)
    for step in range(len(grid)):
        point = step if side > 0.0 else len(grid) - 1 - step
        value, excess = grid[point][COEFFICIENT], sqrt(ratios[point]) - grid[point][CRITICAL]
        is_beyond = side * (value - estimate) > 0.0
        is_kept = is_beyond & (excess <= 0.0)
        moves_outer = is_kept | (is_beyond & (inner == outer))
        outer, above = where(moves_outer, value, outer), where(moves_outer, excess, above)
        inner, below = where(is_kept, value, inner), where(is_kept, excess, below)
    return _crossing(problem, best, grid, (inner, outer, below, above))


@inline
def _mean_reach(terms: _Terms, ratio: Lanes, critical: Lanes, n: int) -> tuple[Lanes, Mask]:
    """How far the mean can move from its best value, at one coefficient, without being rejected.

    Also returns whether the test accepts that coefficient when the mean is at its best value.
    """
    room = critical * critical - ratio
    return sqrt(maximum(terms[0] * (exp(room * (1.0 / n)) - 1.0) / terms[3], 0.0)), room >= 0.0


@routine
def _furthest_mean(
    problem: _Problem, best: _Terms, grid: Table, coefficient: Lanes, side: float
) -> Lanes:
    """The furthest mean that the test accepts with this coefficient, times its `side` (±1)."""
    terms, n = _terms_at(problem, coefficient), len(problem[0])
    critical = _interpolated(grid, MEAN_CRITICAL, coefficient)
    reach, is_kept = _mean_reach(terms, _log_ratio(terms, best, n), critical, n)
    return where(is_kept, side * terms[2] + reach, -INFINITY)


@routine
def _mean_end(
    problem: _Problem, best: _Terms, grid: Table, estimate: Lanes, furthest: Block, side: float
) -> Lanes:
    """One end of the mean's interval: the furthest mean that the test accepts with any coefficient.

    `furthest` has that mean for each coefficient on the grid. The best of those is improved by a
    golden-section search.
    """
    middle, end = estimate, _furthest_mean(problem, best, grid, estimate, side)
    for point in range(len(grid)):
        middle = where(furthest[point] > end, grid[point][COEFFICIENT], middle)
        end = maximum(furthest[point], end)
    low = minimum(middle, grid[0][COEFFICIENT])
    high = maximum(middle, grid[len(grid) - 1][COEFFICIENT])
    for point in range(len(grid)):
        rising, falling = grid[point][COEFFICIENT], grid[len(grid) - 1 - point][COEFFICIENT]
        low, high = where(middle > rising, rising, low), where(middle < falling, falling, high)
    for _ in range(_GOLDEN_STEPS):
        goes_up = high - middle > middle - low
        trial = middle + _GOLDEN_SHARE * (where(goes_up, high, low) - middle)
        found = _furthest_mean(problem, best, grid, trial, side)
        is_better = found > end
        worse = where(is_better, middle, trial)
        middle, end = where(is_better, trial, middle), maximum(found, end)
        low, high = where(worse < middle, worse, low), where(worse > middle, worse, high)
    return side * end


@kernel
def first_order_ends(
    series: Blocks,
    estimates: Blocks,
    is_ar: bool,
    fit_mean: bool,
    grid: Table,
    work: Blocks,
    ends: Blocks,
) -> None:
    """Fill `ends` with the lower and upper confidence limits for the AR(1) or MA(1) coefficient.

    If it has four rows, the limits for the mean follow. `work` is three vectors of the grid's
    length.
    """
    ratios, lowest_means, highest_means = work[0], work[1], work[2]
    for block in range(len(series)):
        problem, n = (series[block], is_ar, fit_mean), len(series[block])
        estimate, out = estimates[block][0], ends[block]
        with_mean = len(out) > 2
        best = _terms_at(problem, estimate)
        for point in range(len(grid)):
            terms = _terms_at(problem, splat(grid[point][COEFFICIENT]))
            ratios[point] = _log_ratio(terms, best, n)
            if with_mean:
                critical = splat(grid[point][MEAN_CRITICAL])
                reach, is_kept = _mean_reach(terms, ratios[point], critical, n)
                lowest_means[point] = where(is_kept, reach - terms[2], -INFINITY)
                highest_means[point] = where(is_kept, reach + terms[2], -INFINITY)
        out[0] = _coefficient_end(problem, best, grid, estimate, ratios, -1.0)
        out[1] = _coefficient_end(problem, best, grid, estimate, ratios, 1.0)
        if with_mean:
            out[2] = _mean_end(problem, best, grid, estimate, lowest_means, -1.0)
            out[3] = _mean_end(problem, best, grid, estimate, highest_means, 1.0)
