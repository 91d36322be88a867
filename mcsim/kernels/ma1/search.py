"""The global maximum of the MA(1) likelihood, in the notation of `ma1_likelihood`.

The likelihood depends on θ only through τ = 2θ / (1 + θ²), and in s = atanh(τ cos(π / (n + 1)))
it is analytic in a strip of half-width π/2, whatever the data. So a grid that is even in s
resolves it equally well everywhere, and needs only O(log n) points. A bound rules out most of the
outer ones.

Every peak that could be the highest is then refined by Newton's method in τ, where ±1 are not
stationary points. A polynomial through seven points of the grid gives so good a start that one
step is usually enough.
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

# What the search gives for each series, after the centre and the scale of one that it has loaded.
THETA, SIGMA2, ITERATIONS, STATUS, MEAN, IS_PLATEAU = range(2, 8)
FIT_SIZE = 8

_GRID_SPACING = 0.4
_NEGLIGIBLE_WEIGHT = 1e-6  # a scan leaves out the presample once its weight is this small
# In units of log-likelihood: the depth of a plateau, and how far below the best value a part of the
# grid must lie for the scan to skip it.
_PLATEAU_HEIGHT, _SKIP_MARGIN = 0.06, 0.5
_REACH = 3  # the points on each side of a peak that the polynomial passes through
# Whether to use Abed's printed likelihood, whether there is a mean, Σx, the tolerance and the
# iteration limit.
_Rule = tuple[bool, bool, Lanes, float, int]

# The columns of the grid.
_THETA, _TAU = 0, 1
_PENALTY = 2  # D^{1/n}
_PER_DETERMINANT, _PER_SQUARE = 3, 4  # 1 / D and 1 / θ²
_MEMORY, _LAST_WEIGHT = 5, 6  # the observations that the presample reaches, and r^t at the last
_OUTER_SHARE, _INNER_SHARE = 7, 8  # for `_can_skip_beyond`
_RISE, _EXPLAINED = 9, 10  # 1 + R, and the factor on E² in what the mean explains
_SPACING, _COSINE = 11, 12  # the step in s and cos(π / (n + 1)), which are the same in every row


@functools.lru_cache(maxsize=256)
def search_grid(n: int, density: int, printed: bool) -> Array:
    """Values of θ from −1 to 1, symmetric about 0, with what a scan needs to know of each."""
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
        determinant[:] = math.inf  # no presample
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


# The scan.


# The memory that the next block comes from and goes to. The processor would not foresee the need
# for it, so the scan asks for so many numbers of each in every turn of its loops.
_Upcoming = tuple[Numbers, Numbers]
_FETCHED_IN_A_TURN = 3 * WIDTH // 8


@inline
def _fetch(upcoming: _Upcoming, turn: int) -> None:
    prefetch(upcoming[0], turn * _FETCHED_IN_A_TURN)
    prefetch(upcoming[1], turn * _FETCHED_IN_A_TURN)


@inline
def _sums_at(x: Block, place: Numbers, upcoming: _Upcoming, turns: int) -> tuple[Pair, Pair, Pair]:
    """Σe², Σ r^t e_t and the last residual, each at r = |θ| and at −r.

    The two signs share u_t = x_t + r² u_{t−2}, since e_t = u_t ± r u_{t−1}.
    """
    n, r, memory = len(x), place[_THETA], int(place[_MEMORY])
    square, per_square, odd = r * r, place[_PER_SQUARE], n & 1
    # Two steps a turn, with the sums of each apart: they differ in sign at −r.
    u = v = uu = vv = uv = hu = hv = splat(0.0)
    if odd:
        v = hv = x[0]
        uu = v * v
    # The presample's sums grow by Horner's rule in 1 / r², and are scaled back afterwards.
    for turn in range(memory // 2):
        _fetch(upcoming, turns + turn)
        u, earlier, v = x[odd + 2 * turn] + square * u, v, x[odd + 2 * turn + 1] + square * v
        uu, uv = uu + u * u + v * v, uv + u * (earlier + v)  # AVX2 has no register left for vv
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
    """The reduction in S from estimating the mean, given Σ r^t e_t, the last residual and Σx."""
    r = -place[_THETA]
    end_effect = (1.0 - r * r) * overlap + place[_RISE] * (r * last - total)
    return place[_EXPLAINED] * end_effect * end_effect


@inline
def _can_skip_beyond(place: Numbers, values: Block, outer: int, inward: int, cutoff: Lanes) -> Mask:
    """Whether every θ from the point `outer` to the nearer end has a value above `cutoff`.

    A value is P / L, where P = D^{1/n} / (1 + θ²) and L = 1 / (1 + θ²) S are both concave in τ. So
    beyond two points L lies under their line, and if P − cutoff × line is positive at the outer
    point and at the end, it is so between them.

    The values must also have risen for long enough to give any peak its polynomial.
    """
    far, near = values[outer], values[outer + inward]
    line_at_end = place[_OUTER_SHARE] * near - place[_INNER_SHARE] * far  # times near × far / P(1)
    can_skip = (far > cutoff) & (cutoff * line_at_end < near * far)
    for step in range(_REACH):
        can_skip &= values[outer + step * inward] > values[outer + (step + 1) * inward]
    return can_skip


@inline
def _values_at(
    x: Block, grid: Table, step: int, fit_mean: bool, total: Lanes, upcoming: _Upcoming
) -> Pair:
    """S D^{1/n} at the two points that are so many steps from the middle of the grid."""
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
    """Evaluate S D^{1/n} on the grid, outwards from 0.

    Returns the least value, and how many points at each end it left out for every lane. A point
    that it left out for only some lanes is given infinity in them.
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


# From the values on the grid to a start.


@inline
def _find_peaks(values: Block, plateau: Lanes, peaks: Block) -> Mask:
    """Give each peak an optimistic bound on its least value, and the other points infinity.

    Returns whether three or more of the values are under `plateau`.
    """
    last, level_points = len(values) - 1, splat(0.0)
    before, here = values[1], values[0]  # An end is compared with its one neighbour, twice.
    for point in range(last + 1):
        after = values[last - abs(last - point - 1)]
        # Four times what a parabola through the three points could gain.
        bound = maximum(2.0 * here - 0.5 * (before + after), 0.5 * here)
        peaks[point] = where(here <= minimum(before, after), bound, INFINITY)
        level_points = where(here < plateau, level_points + 1.0, level_points)
        before, here = here, after
    return level_points >= 3.0


@inline
def _best_peak(peaks: Block) -> Pair:
    """The least of the peaks' optimistic bounds, and its grid point."""
    bound, chosen = splat(INFINITY), splat(0.0)
    for point in range(len(peaks)):
        chosen = where(peaks[point] < bound, point, chosen)
        bound = minimum(peaks[point], bound)
    return bound, chosen


@inline
def _moved(theta: Lanes, step: Lanes) -> Lanes:
    """θ after τ moves by `step`, by way of 1 ± τ, which keep their digits near the ends."""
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
    # The coefficients of p′, times 360.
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
    distance = z - (chosen - middle)  # so rounded, it does not depend on where `values` begins
    is_found = (abs(distance) < 1.0) & (rate > 0.0)
    return where(is_found, distance, 0.0), where(is_found, bend, 0.0)


@inline
def _take_peak(grid: Table, values: Block, peaks: Block, chosen: Lanes) -> tuple[Jet, Lanes]:
    """Strike out each lane's chosen peak.

    Returns its two neighbours with a start between them, and f‴ / 2f″ for the deviance f in τ.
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
    # Add the distance to s, by the rule for the tanh of a sum and Padé's approximation to tanh.
    spacing, cosine = grid[0][_SPACING], grid[0][_COSINE]
    in_s, tanh = spacing * distance, cosine * tau
    above, below = in_s * (15.0 + in_s * in_s), 15.0 + 6.0 * in_s * in_s
    change = (1.0 - tanh * tanh) * above / (below + tanh * above)
    tanh += change
    bend = (bend * (1.0 / spacing) + 3.0 * tanh) * cosine / (1.0 - tanh * tanh)
    return (low, _moved(theta, change * (1.0 / cosine)), high), bend


# The refinement.


# A first step is corrected by the polynomial's third derivative. The length of the step shows how
# good the polynomial is, and the error that is left is under this multiple of its cube.
_CUBIC_ERROR = 100.0


@inline
def _after(jet: Jet, step: Lanes) -> Lanes:
    """The value of a function of r after θ moves by `step`."""
    return jet[0] - step * (jet[1] - step * jet[2])


@routine
def _refine(
    x: Block, bracket: Jet, bend: Lanes, active: Mask, rule: _Rule
) -> tuple[Lanes, Pair, Lanes, Lanes, Mask]:
    """Take Newton steps inside a bracket.

    Returns θ, S and D, the mean, the number of steps, and the lanes that have not converged.
    """
    printed, fit_mean, total, tol, max_iter = rule
    n = len(x)
    # Nearer the ends the derivatives are rounding noise, and the likelihood is that of ±1.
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
    """Refine each peak that could be the highest, and give the best one's θ, S and mean.

    Then follow the steps that were taken in all, and the status.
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
    """Fill `fits[kind][block]` with the kinds of result that are named above.

    If there are `rows`, each block of `series` is first loaded from them, as by `load_series`.
    A plateau can hide a peak between two grid points, so it deserves a denser grid.
    `printed` maximises Abed's eq. 4 instead: conditional residuals and the large-n determinant.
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
