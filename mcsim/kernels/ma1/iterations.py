"""Iterative estimators of an MA(1): conditional least squares, and Abed's fixed point."""

from mcsim.kernels.codes import BOUNDARY, MAX_ITER, OK
from mcsim.kernels.compiler import inline, kernel
from mcsim.kernels.lanes import Block, Blocks, Lanes, Mask, any_lane, splat, sqrt, where
from mcsim.kernels.math.elementary import INFINITY, advance, clip, every_lane, maximum, sign
from mcsim.kernels.math.optimiser import POOR_CURVATURE

# A point of the iteration: θ, half the slope of Σe² there, and half its curvature as the method
# estimates it.
_Point = tuple[Lanes, Lanes, Lanes]
# The last three points of the iteration that lowered the sum of squares, the latest first.
_Points = tuple[_Point, _Point, _Point]
# The last steps use an interpolated slope. Its error may move θ by this share of the tolerance, or
# of 1e-8 if that is smaller.
_INTERPOLATION_ERROR = 0.1


@inline
def _sums(x: Block, theta: Lanes, exact: bool) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """For the MA(1) residuals e, return Σe², half its derivative in θ, and half its second
    derivative, both in the Gauss-Newton approximation and exactly."""
    level = slope = outer = inner = splat(0.0)
    e, r = (level, level, level), -theta
    for t in range(len(x)):
        e = advance(e, r, x[t])
        level += e[0] * e[0]
        slope -= e[0] * e[1]
        outer += e[1] * e[1]
        if exact:
            inner += e[0] * e[2]
    return level, slope, outer, outer + 2.0 * inner


@inline
def _gauss_newton_curvature(outer: Lanes, secant: Lanes) -> Lanes:
    return where(abs(secant - outer) > POOR_CURVATURE * outer, secant, outer)


@inline
def _either(mask: Mask, yes: _Point, no: _Point) -> _Point:
    return where(mask, yes[0], no[0]), where(mask, yes[1], no[1]), where(mask, yes[2], no[2])


@inline
def _can_interpolate(
    points: _Points, size: Lanes, sums: Lanes, curvature: Lanes, exact: bool, tol: float
) -> Mask:
    """Whether the search is so near its end that the slope can be interpolated by a parabola.

    The steps must be shrinking, and the parabola accurate for a next step of this `size`. Its error
    is about the product of the distances to its three points. The slope changes on the scale of the
    distance to ±1, in proportion to `sums`, the greater of Σe² and Σe′². The product has a lower
    limit, so that a very flat minimum is left to the ordinary, safeguarded steps.
    """
    theta = points[0][0]
    to_before = abs(theta - points[1][0])
    to_earlier = size if exact else abs(theta - points[2][0])
    reach = 1.0 - abs(theta) - maximum(to_before, to_earlier)
    error = 2.0 * size * maximum(to_before * to_earlier, 1e-7) * sums
    allowed = _INTERPOLATION_ERROR * min(tol, 1e-8) * reach * abs(reach) * curvature
    return (error < allowed) & (4.0 * size < to_before + to_earlier)


@inline
def _finish(
    points: _Points, step: Lanes, steps: Lanes, active: Mask, exact: bool, tol: float, max_iter: int
) -> tuple[Lanes, Lanes, Lanes, Mask]:
    """Take the last steps with slopes from a parabola, without reading the series again.

    The parabola passes through the slopes at the last three points. For Newton's method it passes
    through two, and has the exact curvature at the last. Returns the change in θ and in Σe², the
    count of steps, and which series have not converged.
    """
    (theta, slope, curvature), before, earlier = points
    gap = theta - before[0]
    secant, drift = (slope - before[1]) / gap, (curvature - before[2]) / gap
    if exact:
        linear, quadratic = curvature, (curvature - secant) / gap
    else:
        last_secant = (before[1] - earlier[1]) / (before[0] - earlier[0])
        quadratic = (secant - last_secant) / (theta - earlier[0])
        linear = secant + quadratic * gap
    moved = splat(0.0)
    for _ in range(max_iter):
        going = active & (steps < max_iter)
        if not any_lane(going):
            break
        trial = moved + step
        bend = linear + quadratic * (trial + (trial if exact else moved))
        if not exact:
            bend = _gauss_newton_curvature(curvature + drift * trial, bend)
        step = -(slope + trial * (linear + quadratic * trial)) / bend
        moved, steps = where(going, trial, moved), where(going, steps + 1.0, steps)
        active &= ~(going & (abs(step) < tol))
    return (
        moved,
        moved * (2.0 * slope + moved * (linear + moved * quadratic * (2 / 3))),
        steps,
        active,
    )


@inline
def _descend(
    x: Block, start: Lanes, exact: bool, tol: float, max_iter: int
) -> tuple[Lanes, Lanes, Lanes, Mask]:
    """Minimise Σe² over θ from `start`, by Newton or Gauss-Newton steps inside a bracket.

    Returns θ, Σe², the number of steps, and which series have not converged.
    """
    trial, total, zero = start, splat(INFINITY), splat(0.0)
    here = (start, zero, zero)
    before = earlier = (splat(INFINITY), zero, zero)
    # `low` and `high` bracket the minimising θ. Each starts beyond ±1, and stays there until a
    # trial finds a bound on its side.
    low, high = splat(-2.0), splat(2.0)
    steps = next_step = zero
    active, finishing = every_lane(), ~every_lane()
    for iteration in range(max_iter + 1):
        stride = trial - here[0]
        per_stride = 1.0 / stride
        its_total, its_slope, outer, curvature = _sums(x, trial, exact)
        # If the data take only a few distinct values, the start or ±1 can be exactly a maximum,
        # with no slope to follow. A point beside it is then tried.
        level = active & (abs(its_slope) < 1e-13 * its_total)
        restart, level_end, is_level = level, level, any_lane(level)
        if is_level:
            restart = level & (abs(trial) < 0.9) & (iteration == 0)
            level_end = level & (abs(trial) == 1.0)
            its_total = where(restart, INFINITY, its_total)
            its_slope = where(level_end, 1e-13 * its_total * trial, its_slope)
        better = active & (its_total <= total * (1.0 + 1e-13))
        its_point, convex = (trial, its_slope, curvature), curvature > 0.0
        if iteration:
            if not exact:
                secant = (its_slope - here[1]) * per_stride
                convex, curvature = secant > 0.0, _gauss_newton_curvature(outer, secant)
            before, earlier = _either(better, here, before), _either(better, before, earlier)
        beyond = where(better, its_slope, stride) > 0.0
        low, high = where(beyond | restart, low, trial), where(beyond & ~restart, trial, high)
        here, total = _either(better, its_point, here), where(better, its_total, total)
        theta, slope, _ = here

        # Where the sum is concave, take Gauss-Newton's step, but at least twice the previous step.
        size = abs(slope) / where(convex, curvature, outer)
        size = where(slope == 0.0, 0.0, where(convex, size, maximum(size, 2.0 * abs(stride))))
        step = where(slope < 0.0, size, -size)
        target = clip(theta + step, -1.0, 1.0)
        trusted = better & ((size < tol) | ((target > low) & (target < high)))
        trial = where(trusted, target, clip(0.5 * (low + high), -1.0, 1.0))
        if is_level:
            trial = where(restart, theta + 0.01, where(level_end & better, 0.999 * theta, trial))
        outward = (abs(theta) == 1.0) & (sign(theta) * slope <= 0.0)
        active &= ~((abs(trial - theta) < tol) | outward)

        if iteration:
            points, sums = (here, before, earlier), maximum(total, outer)
            is_close = _can_interpolate(points, size, sums, curvature, exact, tol)
            is_close &= active & trusted & convex
            next_step = where(is_close, step, next_step)
            active, finishing = active & ~is_close, finishing | is_close
        if iteration == max_iter or not any_lane(active):
            break
        steps += where(active, 1.0, 0.0)
    moved, change, steps, unfinished = _finish(
        (here, before, earlier), next_step, steps, finishing, exact, tol, max_iter
    )
    return here[0] + moved, where(finishing, total + change, total), steps, active | unfinished


@inline
def _moment_estimate(acov: Block) -> Lanes:
    """The invertible root of θ = ρ (1 + θ²), or ±1 where |ρ| ≥ ½."""
    rho = clip(acov[1] / acov[0], -0.5, 0.5)
    return 2.0 * rho / (1.0 + sqrt(1.0 - 4.0 * rho * rho))


@kernel
def minimise_ma1(
    series: Blocks,
    starts: Blocks,
    limit: float,
    exact: bool,
    tol: float,
    max_iter: int,
    fits: Blocks,
) -> None:
    """Find a local minimum of the conditional sum of squares, for θ in [−1, 1].

    `starts` has a θ for each series, or else the autocovariances at lags 0 and 1 to start from the
    moment estimate. Either is kept within ±`limit`.

    The method is Newton-Raphson if `exact`, and otherwise Gauss-Newton. A step that does not lower
    the sum is replaced by bisection. The four rows of `fits` get θ, σ², the iterations and the
    status.
    """
    for block in range(len(series)):
        x, given = series[block], starts[block]
        start = clip(given[0] if len(given) == 1 else _moment_estimate(given), -limit, limit)
        # There are two separate calls, so that the loop for Gauss-Newton is compiled without the
        # second derivative.
        if exact:
            theta, total, steps, unfinished = _descend(x, start, True, tol, max_iter)
        else:
            theta, total, steps, unfinished = _descend(x, start, False, tol, max_iter)
        fits[0][block], fits[1][block], fits[2][block] = theta, total * (1.0 / len(x)), steps
        fits[3][block] = where(unfinished, MAX_ITER, where(abs(theta) == 1.0, BOUNDARY, OK))


_UNACCELERATED_ITERATIONS = 30


@kernel
def iterate_ma1(
    acov: Blocks, starts: Blocks, printed: bool, tol: float, max_iter: int, fits: Blocks
) -> None:
    """Abed's iterative process, which alternates σ² = C₀ / (1 + θ²) and θ = C₁ / σ².

    The four rows of `fits` get θ, σ², the iterations and the status. `printed` follows the formula
    as the paper prints it, with 1 − θ² in place of 1 + θ².

    The process converges at the rate 2ρθ, which tends to 1 as |ρ| tends to ½. So it stops when
    Aitken's estimate of the remaining distance is small, and not when the step is. Series that
    converge slowly are moved by that whole distance.
    """
    square_sign = -1.0 if printed else 1.0
    for block in range(len(acov)):
        variance, theta = acov[block][0], clip(starts[block][0], -1.0, 1.0)
        rho = acov[block][1] / variance
        no_root = (abs(rho) >= 0.5) & (not printed)
        found, steps, active = where(no_root, sign(rho), theta), splat(0.0), ~no_root
        for iteration in range(max_iter):
            if not any_lane(active):
                break
            step = rho * (1.0 + square_sign * theta * theta) - theta
            slack = 1.0 - square_sign * rho * (2.0 * theta + step)
            done = abs(step) < tol * slack
            if iteration >= _UNACCELERATED_ITERATIONS and not printed:
                step = where(theta * theta < 1.0, step / slack, step)
            # Even the series that have converged take the step, so that the processor need not wait
            # for the test of convergence.
            theta += step
            found, steps = where(active, theta, found), steps + where(active, 1.0, 0.0)
            active &= ~done
        fits[0][block], fits[1][block] = found, variance / (1.0 + square_sign * found * found)
        fits[2][block], fits[3][block] = (
            steps,
            where(active, MAX_ITER, where(no_root, BOUNDARY, OK)),
        )
