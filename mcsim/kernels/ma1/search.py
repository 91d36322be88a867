"""The global maximum of the MA(1) likelihood, in the notation of `ma1.likelihood`.

The likelihood depends on θ only through τ = 2θ / (1 + θ²), and in s = atanh(τ cos(π / (n + 1))) it
is analytic in a strip of half-width π/2, whatever the data. So a grid that is even in s resolves it
equally well everywhere, and needs only O(log n) points. A bound rules out most of the outer ones.

Every peak that could be the highest is then refined by Newton's method in τ, where ±1 are not
stationary points. A polynomial through seven points of the grid gives so good a start that one step
is usually enough.
"""

import functools
import math

import numpy as np

from mcsim.kernels.codes import BOUNDARY, MAX_ITER, OK
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    WIDTH,
    Block,
    Blocks,
    Lanes,
    Mask,
    Numbers,
    Table,
    any_lane,
    by_lane,
    prefetch,
    splat,
    sqrt,
    vector,
    where,
)
from mcsim.kernels.layout import Array, load_block
from mcsim.kernels.ma1.likelihood import Pair, derivatives, mean_on_circle, terms_at
from mcsim.kernels.math.elementary import (
    INFINITY,
    Jet,
    advance,
    clip,
    every_lane,
    log,
    maximum,
    minimum,
    sign,
)

# The rows of the array of results for each series. Rows 0 and 1 hold the centre and the scale by
# which the series was standardised.
THETA, SIGMA2, ITERATIONS, STATUS, MEAN, IS_PLATEAU = range(2, 8)
FIT_SIZE = 8

_GRID_SPACING = 0.4
# When the likelihood is evaluated on the grid of θ, the error before the sample is ignored once its
# weight |θ|^t falls below this.
_NEGLIGIBLE_WEIGHT = 1e-6
# Both are in units of log-likelihood. Grid points within the first of the best one count as a flat
# top. A part of the grid is skipped if it is sure to be worse than the best by the second.
_PLATEAU_HEIGHT, _SKIP_MARGIN = 0.06, 0.5
# The interpolating polynomial passes through this many grid points on each side of a peak.
_REACH = 3
# The settings of the search: whether to use the likelihood as Abed printed it, whether there is a
# mean, Σx, the tolerance and the iteration limit.
_Rule = tuple[bool, bool, Lanes, float, int]

# The grid has a row for each θ. Its columns are θ, τ = 2θ / (1 + θ²), and the constants below,
# which do not depend on the data.
_THETA, _TAU = 0, 1
# This column holds the n-th root of the determinant D of the series' covariance matrix.
_PENALTY = 2
# These columns hold the reciprocals of that determinant and of θ².
_PER_DETERMINANT, _PER_SQUARE = 3, 4
# The number of observations that the error before the sample affects, and its weight r^t at the
# last.
_MEMORY, _LAST_WEIGHT = 5, 6
# The weights with which `_can_skip_beyond` extrapolates from two grid points to θ = ±1.
_OUTER_SHARE, _INNER_SHARE = 7, 8
# These columns hold 1 + rⁿ⁺¹ for r = −θ, and the factor that gives the reduction in the sum of
# squares from estimating the mean.
_RISE, _EXPLAINED = 9, 10
# These columns hold the spacing of the grid and cos(π / (n + 1)), which are the same in every row.
_SPACING, _COSINE = 11, 12


@functools.lru_cache(maxsize=256)
def search_grid(n: int, density: int, printed: bool) -> Array:
    """Make a grid of θ from −1 to 1. Each row has a θ, and the terms of its likelihood that do not
    depend on the data."""
    cosine = math.cos(math.pi / (n + 1))
    reach = math.atanh(cosine)
    half = density * max(math.ceil(reach / _GRID_SPACING + 0.5), _REACH + 1)
    tau = np.tanh(np.linspace(-reach, reach, 2 * half)[half:]) / cosine
    tau[-1] = 1.0
    theta = tau / (1 + np.sqrt(1 - tau**2))
    inside = theta[:-1]
    determinant = np.append((1 - inside ** (2 * n + 2)) / (1 - inside**2), n + 1.0)
    memory = np.append(np.minimum(math.log(_NEGLIGIBLE_WEIGHT) / np.log(inside) + 2, n), n)
    penalty = determinant ** (1 / n)
    concave = penalty / (1 + theta**2) / (penalty[-1] / 2)
    beyond = (1 - tau) / np.diff(tau, prepend=-tau[0])
    if printed:
        # An infinite determinant removes the term for the error before the sample.
        determinant[:] = math.inf
        penalty = np.append((1 - inside**2) ** (-1 / n), math.inf)

    grid = np.zeros((2 * half, _COSINE + 1))
    upper = grid[half:]
    upper[:, _THETA], upper[:, _TAU], upper[:, _PENALTY] = theta, tau, penalty
    upper[:, _PER_DETERMINANT], upper[:, _PER_SQUARE] = 1 / determinant, theta**-2
    upper[:, _MEMORY], upper[:, _LAST_WEIGHT] = memory, theta ** (memory // 2 * 2 + n % 2 - 1)
    upper[:, _OUTER_SHARE] = concave * (1 + beyond)
    upper[1:, _INNER_SHARE] = concave[:-1] * beyond[1:]
    upper[:, _SPACING], upper[:, _COSINE] = 2 * reach / (2 * half - 1), cosine
    grid[:half] = upper[::-1]
    grid[:half, [_THETA, _TAU]] *= -1
    r = -grid[1:-1, _THETA]
    power = r ** (n + 1)
    both = (1 + power) * (1 - r)
    grid[1:-1, _RISE], grid[1:-1, _EXPLAINED] = 1 + power, 1 / (both * (n * both - 2 * (r - power)))
    return grid


# The functions below evaluate the likelihood on the grid of θ.


# The memory that the next block of series will be read from and written to. The loops over the
# present block load it into the processor's cache a little at a time.
_Upcoming = tuple[Numbers, Numbers]
_FETCHED_IN_A_TURN = 3 * WIDTH // 8


@inline
def _fetch(upcoming: _Upcoming, turn: int) -> None:
    prefetch(upcoming[0], turn * _FETCHED_IN_A_TURN)
    prefetch(upcoming[1], turn * _FETCHED_IN_A_TURN)


@inline
def _sums_at(x: Block, place: Numbers, upcoming: _Upcoming, turns: int) -> tuple[Pair, Pair, Pair]:
    """For the residuals e_t = x_t + r e_{t−1}, return Σe², Σ r^t e_t and the last residual, each at
    r = |θ| and at r = −|θ|. `place` is the row of the grid for θ.

    The two signs share u_t = x_t + r² u_{t−2}, since e_t = u_t ± r u_{t−1}.
    """
    n, r, memory = len(x), place[_THETA], int(place[_MEMORY])
    square, per_square, odd = r * r, place[_PER_SQUARE], n & 1
    # Each pass of the loop takes two time steps. Odd and even times are summed separately, because
    # their terms differ in sign at −r.
    u = v = uu = vv = uv = hu = hv = splat(0.0)
    if odd:
        v = hv = x[0]
        uu = v * v
    # The sums for the error before the sample use Horner's rule in 1 / r², and are rescaled
    # afterwards.
    for turn in range(memory // 2):
        _fetch(upcoming, turns + turn)
        u, earlier, v = x[odd + 2 * turn] + square * u, v, x[odd + 2 * turn + 1] + square * v
        # A processor with AVX2 has no register to spare for the sum `vv`, so its terms are added to
        # `uu`.
        uu, uv = uu + u * u + v * v, uv + u * (earlier + v)
        hu, hv = u + hu * per_square, v + hv * per_square
    for turn in range(memory // 2, n // 2):
        _fetch(upcoming, turns + turn)
        u, earlier, v = x[odd + 2 * turn] + square * u, v, x[odd + 2 * turn + 1] + square * v
        uu, vv, uv = uu + u * u, vv + v * v, uv + u * (earlier + v)
    level, cross = (1 + square) * (uu + vv) - square * v * v, 2 * r * uv
    weight = place[_LAST_WEIGHT]
    same = weight * r * ((1 + square) * hv - square * v)
    opposite = weight * (1 + square) * hu
    overlaps = same + opposite, (1 - 2 * odd) * (same - opposite)
    return (level + cross, level - cross), overlaps, (v + r * u, v - r * u)


@inline
def _explained_by_mean(place: Numbers, overlap: Lanes, last: Lanes, total: Lanes) -> Lanes:
    """The reduction in the sum of squares from estimating the mean, at the θ whose row of the grid
    is `place`.

    For the residuals e and r = −θ, `overlap` is Σ r^t e_t, `last` is the last residual, and `total`
    is Σx.
    """
    r = -place[_THETA]
    end_effect = (1.0 - r * r) * overlap + place[_RISE] * (r * last - total)
    return place[_EXPLAINED] * end_effect * end_effect


@inline
def _can_skip_beyond(place: Numbers, values: Block, outer: int, inward: int, cutoff: Lanes) -> Mask:
    """Whether the rest of the grid, from the point `outer` to ±1, is sure to be above `cutoff`.

    The objective is P / L, where P = D^{1/n} / (1 + θ²) and L = 1 / (1 + θ²) S are both concave in
    τ. So beyond two points L lies under the line through them. If P − cutoff × line is positive at
    the outer point and at ±1, it is positive between them.

    The objective must also have risen over the last few points, so that any minimum has enough
    neighbours for interpolation.
    """
    far, near = values[outer], values[outer + inward]
    # Extrapolate the straight line through the two grid points to θ = ±1. The result is scaled by
    # near × far / P(1), so that no division is needed.
    line_at_end = place[_OUTER_SHARE] * near - place[_INNER_SHARE] * far
    can_skip = (far > cutoff) & (cutoff * line_at_end < near * far)
    for step in range(_REACH):
        can_skip &= values[outer + step * inward] > values[outer + (step + 1) * inward]
    return can_skip


@inline
def _values_at(
    x: Block, grid: Table, step: int, fit_mean: bool, total: Lanes, upcoming: _Upcoming
) -> Pair:
    """Evaluate the objective, which is the sum of squares times the n-th root of the determinant,
    at the two grid points −θ and θ that are `step` from the middle."""
    half = len(grid) // 2
    mirror, place = grid[half - 1 - step], grid[half + step]
    squares, overlaps, lasts = _sums_at(x, place, upcoming, step * (len(x) // 2))
    below = squares[0] - overlaps[0] * overlaps[0] * place[_PER_DETERMINANT]
    above = squares[1] - overlaps[1] * overlaps[1] * place[_PER_DETERMINANT]
    if fit_mean and step < half - 1:
        below -= _explained_by_mean(mirror, overlaps[0], lasts[0], total)
        above -= _explained_by_mean(place, overlaps[1], lasts[1], total)
    elif fit_mean:
        explained = mean_on_circle(x)[0]
        below, above = below - explained[0], above - explained[1]
    return below * place[_PENALTY], above * place[_PENALTY]


@inline
def _scan(
    x: Block, grid: Table, rule: _Rule, upcoming: _Upcoming, values: Block
) -> tuple[Lanes, int]:
    """Evaluate the objective (the sum of squares times the n-th root of the determinant) on the
    grid, outwards from θ = 0, until it cannot improve.

    Returns the least value, and how many points at each end were skipped for every series. A point
    that is skipped for only some series gets infinity for those.
    """
    printed, fit_mean, total, _, _ = rule
    half, margin = len(grid) // 2, 1.0 + 2.0 * _SKIP_MARGIN / len(x)
    lowest, below_open, above_open = splat(INFINITY), every_lane(), every_lane()
    for step in range(half):
        below, above = half - 1 - step, half + step
        at_below, at_above = _values_at(x, grid, step, fit_mean, total, upcoming)
        values[below] = where(below_open, at_below, INFINITY)
        values[above] = where(above_open, at_above, INFINITY)
        lowest = minimum(values[below], minimum(values[above], lowest))
        if _REACH < step < half - 1 and not printed:
            below_open &= ~_can_skip_beyond(grid[above], values, below, 1, lowest * margin)
            above_open &= ~_can_skip_beyond(grid[above], values, above, -1, lowest * margin)
            if not any_lane(below_open | above_open):
                return lowest, below
    return lowest, 0


# The functions below choose starting points from the values on the grid.


@inline
def _find_peaks(values: Block, plateau: Lanes, peaks: Block) -> Mask:
    """Find the local minima of the objective on the grid, which are the likelihood's peaks.

    At each, `peaks` gets an optimistic estimate of the least value nearby, and elsewhere it gets
    infinity. Returns whether the likelihood has a flat top, with three or more values under
    `plateau`.
    """
    last, level_points = len(values) - 1, splat(0.0)
    # The first grid point has only one neighbour, which stands in for the missing one too.
    before, here = values[1], values[0]
    for point in range(last + 1):
        after = values[last - abs(last - point - 1)]
        # Allow four times the improvement that a parabola through the three points could give.
        bound = maximum(2.0 * here - 0.5 * (before + after), 0.5 * here)
        peaks[point] = where(here <= minimum(before, after), bound, INFINITY)
        level_points = where(here < plateau, level_points + 1.0, level_points)
        before, here = here, after
    return level_points >= 3.0


@inline
def _best_peak(peaks: Block) -> Pair:
    """The least value in `peaks`, which marks the most promising peak, and its grid index."""
    bound, chosen = splat(INFINITY), splat(0.0)
    for point in range(len(peaks)):
        chosen = where(peaks[point] < bound, point, chosen)
        bound = minimum(peaks[point], bound)
    return bound, chosen


@inline
def _moved(theta: Lanes, step: Lanes) -> Lanes:
    """The new θ after τ = 2θ / (1 + θ²) changes by `step`.

    It is computed from 1 + τ and 1 − τ, which stay accurate near θ = ±1.
    """
    step = step * (1.0 + theta * theta)
    above = sqrt(maximum((1.0 + theta) * (1.0 + theta) + step, 0.0))
    below = sqrt(maximum((1.0 - theta) * (1.0 - theta) - step, 0.0))
    return (above - below) / (above + below)


@inline
def _polynomial_minimum(values: Block, chosen: Lanes) -> Pair:
    """Find the minimum, near a grid point, of the polynomial p through the seven nearest values.

    Returns its distance from that point in grid steps, and p‴ / 2p″ there. Where the polynomial
    has no minimum within a step, the distance is zero.
    """
    middle = clip(chosen, _REACH, len(values) - 1 - _REACH)
    centre = below1 = below2 = below3 = above1 = above2 = above3 = splat(0.0)
    for point in range(_REACH, len(values) - _REACH):
        here = middle == point
        centre = where(here, values[point], centre)
        below1, above1 = (
            where(here, values[point - 1], below1),
            where(here, values[point + 1], above1),
        )
        below2, above2 = (
            where(here, values[point - 2], below2),
            where(here, values[point + 2], above2),
        )
        below3, above3 = (
            where(here, values[point - 3], below3),
            where(here, values[point + 3], above3),
        )
    odd1, odd2, odd3 = above1 - below1, above2 - below2, above3 - below3
    twice = centre + centre
    even1, even2, even3 = above1 + below1 - twice, above2 + below2 - twice, above3 + below3 - twice
    # These are the coefficients of the interpolating polynomial's derivative, times 360.
    c0, c1 = 270.0 * odd1 - 54.0 * odd2 + 6.0 * odd3, 540.0 * even1 - 54.0 * even2 + 4.0 * even3
    c2, c3 = 180.0 * odd2 - 292.5 * odd1 - 22.5 * odd3, 120.0 * even2 - 390.0 * even1 - 10.0 * even3
    c4, c5 = 37.5 * odd1 - 30.0 * odd2 + 7.5 * odd3, 45.0 * even1 - 18.0 * even2 + 3.0 * even3
    z, bend, rate = chosen - middle, splat(0.0), splat(0.0)
    for _ in range(2):
        slope = (c4 + z * c5, c5, splat(0.0))
        slope = advance(advance(advance(advance(slope, z, c3), z, c2), z, c1), z, c0)
        rate = 1.0 / slope[1]
        step, bend = slope[0] * rate, slope[2] * rate
        z -= step * (1.0 + clip(bend * step, -0.5, 0.5))
    # With these brackets, the rounding does not depend on how many grid points were skipped.
    distance = z - (chosen - middle)
    is_found = (abs(distance) < 1.0) & (rate > 0.0)
    return where(is_found, distance, 0.0), where(is_found, bend, 0.0)


@inline
def _take_peak(grid: Table, values: Block, peaks: Block, chosen: Lanes) -> tuple[Jet, Lanes]:
    """Remove each series' chosen peak from `peaks`, and prepare Newton's method there.

    Returns the θ of the grid point below, a starting θ and the θ of the point above. It also
    returns f‴ / 2f″, where f is the deviance as a function of τ.
    """
    last = len(grid) - 1
    low = theta = high = tau = splat(0.0)
    for point in range(last + 1):
        here = chosen == point
        peaks[point] = where(here, INFINITY, peaks[point])
        low = where(here, grid[max(point - 1, 0)][_THETA], low)
        high = where(here, grid[min(point + 1, last)][_THETA], high)
        theta, tau = where(here, grid[point][_THETA], theta), where(here, grid[point][_TAU], tau)
    distance, bend = _polynomial_minimum(values, chosen)
    # The grid is evenly spaced in s = atanh(τ cos(π / (n + 1))). Move s by the distance to the
    # minimum, using the formula for the tanh of a sum and Padé's approximation to tanh.
    spacing, cosine = grid[0][_SPACING], grid[0][_COSINE]
    in_s, tanh = spacing * distance, cosine * tau
    above, below = in_s * (15.0 + in_s * in_s), 15.0 + 6.0 * in_s * in_s
    change = (1.0 - tanh * tanh) * above / (below + tanh * above)
    tanh += change
    bend = (bend * (1.0 / spacing) + 3.0 * tanh) * cosine / (1.0 - tanh * tanh)
    return (low, _moved(theta, change * (1.0 / cosine)), high), bend


# The functions below refine a peak of the likelihood by Newton's method.


# The first Newton step is corrected by the third derivative of the interpolating polynomial. The
# error that remains is less than this multiple of the cube of the step.
_CUBIC_ERROR = 100.0


@inline
def _after(jet: Jet, step: Lanes) -> Lanes:
    """Extrapolate a function of r = −θ by its Taylor series, when θ changes by `step`."""
    return jet[0] - step * (jet[1] - step * jet[2])


@routine
def _refine(
    x: Block, bracket: Jet, bend: Lanes, active: Mask, rule: _Rule
) -> tuple[Lanes, Pair, Lanes, Lanes, Mask]:
    """Maximise the likelihood by Newton's method. `bracket` has a lower bound for θ, a start and an
    upper bound.

    Returns θ, the sum of squares with the determinant, the mean, the number of steps, and which
    series have not converged.
    """
    printed, fit_mean, total, tol, max_iter = rule
    n = len(x)
    # Closer to ±1 than this, the derivatives are rounding noise and the likelihood equals that at
    # ±1.
    edge = 1.0 - (1e-14 if printed else (0.02 if fit_mean else 0.005) / n)
    low, theta, high = bracket
    theta = clip(theta, -edge, edge)
    squares = determinant = splat(1.0)
    steps = mean = splat(0.0)
    for iteration in range(max_iter):
        s, d, level = terms_at(x, -theta, printed, fit_mean, total)
        slope, curvature = derivatives(s, d, n)
        low, high = where(slope < 0.0, theta, low), where(slope < 0.0, high, theta)

        complement, norm = (1.0 - theta) * (1.0 + theta), 1.0 + theta * theta
        tau_curvature = curvature * complement * norm + 2.0 * theta * (3.0 - theta * theta) * slope
        in_tau = -2.0 * slope * complement * complement / (norm * tau_curvature)
        if iteration == 0:
            in_tau *= 1.0 - clip(bend * in_tau, -0.25, 0.25)
        newton = where(tau_curvature > 0.0, _moved(theta, in_tau), -sign(slope))
        trusted = (newton >= low) & (newton <= high)
        target = where(trusted, newton, 0.5 * (low + high))
        at_end = (abs(target) > edge) & (abs(theta) >= edge) & (target * theta > 0.0)
        step = clip(target, -edge, edge) - theta

        squares = where(active, _after(s, step), squares)
        determinant = where(active, _after(d, step), determinant)
        mean = where(active, _after(level, step), mean)
        theta = where(active, where(at_end, sign(theta), theta + step), theta)
        steps += where(active, 1.0, 0.0)
        # A Newton step leaves an error of about its square, on the scale of the distance to ±1.
        size = abs(step)
        doubt = minimum(_CUBIC_ERROR * size, complement) if iteration == 0 else complement
        active &= ~(
            (size < tol * complement + 3e-16)
            | (trusted & (size * size * doubt < tol * complement * complement * complement))
        )
        if not any_lane(active):
            break
    return theta, (squares, determinant), mean, steps, active


@routine
def _deviance(terms: Pair, n: int) -> Lanes:
    return log(terms[0]) + log(terms[1]) * (1.0 / n)


@inline
def _refine_peaks(
    x: Block, grid: Table, values: Block, peaks: Block, lowest: Lanes, rule: _Rule
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Refine each peak of the likelihood that could be the highest, and keep the best.

    Returns its θ, sum of squares and mean, the total number of Newton steps, and the status.
    """
    theta = mean = steps = best = splat(0.0)
    terms, status = (splat(1.0), splat(1.0)), splat(OK)
    for rivals in range(len(peaks)):
        bound, chosen = _best_peak(peaks)
        active = bound <= lowest
        if rivals and any_lane(active):
            best = _deviance(terms, len(x))
            active &= log(bound) < best
        if not any_lane(active):
            break
        bracket, bend = _take_peak(grid, values, peaks, chosen)
        found, its_terms, its_mean, its_steps, unfinished = _refine(x, bracket, bend, active, rule)
        better = active & (_deviance(its_terms, len(x)) < best) if rivals else active
        theta, mean = where(better, found, theta), where(better, its_mean, mean)
        terms = where(better, its_terms[0], terms[0]), where(better, its_terms[1], terms[1])
        status = where(better, where(unfinished, MAX_ITER, OK), status)
        steps += its_steps
    return theta, terms[0], mean, steps, status


@kernel
def maximise_ma1(
    rows: Table,
    centred: bool,
    series: Blocks,
    grid: Table,
    printed: bool,
    fit_mean: bool,
    tol: float,
    max_iter: int,
    fits: Blocks,
) -> None:
    """Find the maximum likelihood estimate of an MA(1) for each series.

    The rows of `fits` are THETA, SIGMA2 and so on. IS_PLATEAU marks a flat likelihood, which can
    hide a peak between two grid points and so needs a denser grid. If `rows` is not empty, the
    series are first copied from it into `series` and standardised. `printed` maximises Abed's eq. 4
    instead, which has conditional residuals and the large-n determinant.
    """
    all_values, all_peaks = vector(len(grid)), vector(len(grid))
    for block in range(len(series)):
        x, n = series[block], len(series[block])
        source = following = by_lane(series[min(block + 1, len(series) - 1)])[0]
        if len(rows):
            load_block(rows, block, centred, series, fits, False)
            source = rows[min((block + 1) * WIDTH, len(rows) - 1)]
        total = splat(0.0)
        for t in range(n if fit_mean else 0):
            total += x[t]
        rule = printed, fit_mean, total, tol, max_iter
        lowest, first = _scan(x, grid, rule, (source, following), all_values)

        end = len(grid) - first
        values, peaks = all_values[first:end], all_peaks[first:end]
        is_plateau = _find_peaks(values, lowest * (1.0 + 2.0 * _PLATEAU_HEIGHT / n), peaks)
        theta, squares, mean, steps, status = _refine_peaks(
            x, grid[first:end], values, peaks, lowest, rule
        )

        at_end = abs(theta) == 1.0
        if any_lane(at_end) and not printed:
            on_grid = where(theta < 0.0, values[0], values[len(values) - 1])
            squares = where(at_end, on_grid / grid[0][_PENALTY], squares)
            if fit_mean:
                below, above = mean_on_circle(x)[1]
                mean = where(at_end, where(theta < 0.0, below, above), mean)
        fits[THETA][block], fits[SIGMA2][block] = theta, squares * (1.0 / n)
        fits[ITERATIONS][block], fits[STATUS][block] = steps, where(at_end, BOUNDARY, status)
        fits[MEAN][block], fits[IS_PLATEAU][block] = mean, where(is_plateau, 1.0, 0.0)
