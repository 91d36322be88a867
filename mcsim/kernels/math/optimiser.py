"""Local minimisation over the stationary and invertible models, for the iterative estimators.

A search is one series and one starting point, and its outcome is the minimum that it reaches. Each
lane runs a different search, and takes the next as soon as it finishes. So the lanes stay full
whether there are many series or many starting points for one series.

A search runs over the reflection coefficients, in which the stationary and invertible models form a
box. It applies Levenberg-Marquardt damping to the objective's own Hessian or to a BFGS one. Its
coordinates are u = atanh(reflection), in which the valleys that nearly cancelling roots make are
almost straight. An MA reflection is first divided by 1 + 2/n, so that ±1 can be reached.
"""

from collections.abc import Callable
from typing import TypeVar

from mcsim.kernels.codes import FAILED, MAX_ITER, OK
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
    copy_lane,
    matrix,
    splat,
    vector,
    where,
)
from mcsim.kernels.math.elementary import (
    INFINITY,
    atanh,
    clip,
    copy,
    copy_where,
    dot,
    maximum,
    minimum,
    tanh,
)
from mcsim.kernels.math.lag_polynomials import (
    Shape,
    coefficient_count,
    step_up_factors,
    step_up_jacobian,
)
from mcsim.kernels.math.linear_algebra import factorise, solve

# If Gauss-Newton's curvature has a larger relative error than this, its steps creep or oscillate,
# so they are rescaled.
POOR_CURVATURE = 0.25
_LEAST_DAMPING = 1e-6
_MAX_DAMPING = 1e15


@routine
def bounded_step(
    gradient: Block, hessian: Blocks, damping: Lanes, limits: tuple[Block, Block], step: Block
) -> tuple[Lanes, Lanes]:
    """Find the step, within `limits`, that minimises the quadratic with this gradient and the
    Hessian H + λI, by an active-set method. λ is the damping.

    Returns λ, raised until the matrix is positive definite, and the decrease that H predicts.
    """
    size, (lower, upper) = len(step), limits
    system, pinned, aim = matrix(size, size), vector(size), vector(size)
    for i in range(size):
        blocked = abs(where(gradient[i] > 0.0, lower[i], upper[i])) < 1e-12
        pinned[i], step[i] = where(blocked, 1.0, 0.0), 0.0
    unsettled = damping < _MAX_DAMPING
    while any_lane(unsettled):
        for i in range(size):
            aim[i] = -gradient[i]
            for j in range(size):
                aim[i] -= where(pinned[j] > 0.0, hessian[i][j] * step[j], 0.0)
            for j in range(i):
                system[i][j] = where(pinned[i] + pinned[j] > 0.0, 0.0, hessian[i][j])
            system[i][i] = where(pinned[i] > 0.0, 1.0, hessian[i][i] + damping)
        definite = factorise(system, 1e-12)
        solve(system, aim)
        share, blocker = splat(1.0), splat(-1.0)
        for i in range(size):
            aim[i] = where(pinned[i] > 0.0, 0.0, aim[i] - step[i])
            room = abs(where(aim[i] > 0.0, upper[i], lower[i]) - step[i])
            blocks = room < share * abs(aim[i])
            share, blocker = where(blocks, room / abs(aim[i]), share), where(blocks, i, blocker)
        moves = unsettled & definite
        for i in range(size):
            step[i] += where(moves, share * aim[i], 0.0)
            pinned[i] = where(moves & (blocker == i), 1.0, pinned[i])
        damping = where(unsettled & ~definite, maximum(4.0 * damping, _LEAST_DAMPING), damping)
        unsettled &= (~definite | (blocker >= 0.0)) & (damping < _MAX_DAMPING)
    decrease = splat(0.0)
    for i in range(size):
        decrease -= step[i] * (gradient[i] + 0.5 * dot(step, hessian[i]))
    return damping, decrease


@routine
def update_bfgs(hessian: Blocks, step: Block, change: Block, usable: Mask, slack: float) -> None:
    """Apply the BFGS update where the curvature along the step had a relative error above `slack`.

    Powell's damping keeps the matrix positive definite on a concave stretch.
    """
    size = len(step)
    pushed = vector(size)
    for i in range(size):
        pushed[i] = dot(step, hessian[i])
    expected, seen = dot(step, pushed), dot(step, change)
    usable &= abs(seen - expected) > slack * expected
    share = where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1.0)
    for i in range(size):
        change[i] = pushed[i] + share * (change[i] - pushed[i])
    per_seen, per_expected = 1.0 / dot(step, change), 1.0 / expected
    usable &= expected > 1e-30
    for i in range(size):
        for j in range(i + 1):
            shift = change[i] * change[j] * per_seen - pushed[i] * pushed[j] * per_expected
            hessian[j][i] = hessian[i][j] = hessian[i][j] + where(usable, shift, 0.0)


# The optimiser's input has a row for each search, with these columns: the index of its series, a
# number that is passed to the objective, and the starting point. The parameters of a minimum
# already found for that series may follow, and SETTING is then its value. A search that is
# converging to that minimum from above stops early.
SERIES, SETTING, START = range(3)
# The optimiser's result has a row for each search, with these columns. The parameters that it
# reached start at POINT.
VALUE, SQUARES, MEAN, ITERATIONS, STATUS, POINT = range(6)

# The kinds of Hessian that an objective may supply: Gauss-Newton's approximation, the exact one, or
# none, in which case BFGS builds one.
GAUSS_NEWTON, NEWTON, QUASI_NEWTON = range(3)

# An AR reflection coefficient stays at least this distance, divided by n, away from ±1.
AR_MARGIN = 1e-4
# The limit of the mean, in half-ranges of the series. At a unit root, least squares would otherwise
# move the mean without bound.
MEAN_LIMIT = 100.0
_FIRST_STEP, _LONGEST_STEP = 0.4, 1.0
# A search counts as converging to a minimum that was already found if two things hold. Its step
# ends within `_SAME_PLACE` of that minimum. And the predicted difference between their values is
# less than `_SAME_LEVEL` times the step's decrease.
_SAME_PLACE, _SAME_LEVEL = 0.3, 0.25
# An objective's guess at the Hessian is singular where AR and MA roots cancel, so this share of the
# default Hessian is added to it.
_RIDGE = 0.02

_DONE, _RUNNING, _FRESH = range(3)

# The state of the searches that run side by side: each one's index and phase, its best result so
# far, its row of input, and its series.
_LaneState = tuple[Block, Block, Block, Block]
_Context = TypeVar("_Context")
# An objective takes the series, the reflection coefficients, the coefficients, the search's setting
# and a context. It fills in the gradients by coefficient and by reflection coefficient, and the
# Hessian. It returns its value, the sum of squares and the mean.
Objective = Callable[
    [Block, Block, Block, Lanes, _Context, tuple[Block, Block], Blocks], tuple[Lanes, Lanes, Lanes]
]
# The settings of a search: the model's orders and period, the step and the decrease that count as
# convergence, and the iteration limit.
Rule = tuple[Shape, float, float, int]


@routine
def _refill_lanes(
    series: Blocks, searches: Table, outcomes: Table, lanes: _LaneState, next_search: int
) -> int:
    """Store the result of each search that has finished, and start the next waiting search in its
    place."""
    progress, best, settings, x = lanes
    search_of, phase, held = by_lane(progress)[0], by_lane(progress)[1], by_lane(settings)
    for lane in range(WIDTH):
        if phase[lane] != _DONE:
            continue
        if search_of[lane] >= 0.0:
            for i in range(len(best)):
                outcomes[int(search_of[lane])][i] = by_lane(best)[i][lane]
            search_of[lane] = -1.0
        if next_search < len(searches):
            search = searches[next_search]
            if held[SERIES][lane] != search[SERIES]:
                source, its_lane = series[int(search[SERIES]) // WIDTH], int(search[SERIES]) % WIDTH
                copy_lane(x, lane, source, its_lane)
            for i in range(len(search)):
                held[i][lane] = search[i]
            search_of[lane], phase[lane] = next_search, _FRESH
            next_search += 1
    return next_search


@inline
def _to_coordinate(value: Lanes, index: int, shape: Shape, stretch: float) -> Lanes:
    """Transform a reflection coefficient to the atanh scale on which the optimiser works. Any other
    parameter, such as the mean, is unchanged."""
    if index >= coefficient_count(shape):
        return value
    is_ar = index < shape[0] + shape[1]
    return atanh(clip(value, -1.0 + 1e-15, 1.0 - 1e-15) / (1.0 if is_ar else stretch))


@routine
def _from_coordinates(
    u: Block, shape: Shape, stretch: float, point: Block, model: Block, rates: Block
) -> None:
    """Transform the optimiser's coordinates u back to reflection coefficients in `point`, and to
    polynomials in `model`. `rates` gets the derivative of each reflection coefficient by its u."""
    for i in range(len(u)):
        point[i], rates[i] = u[i], 1.0
        if i < coefficient_count(shape):
            ratio, scale = tanh(u[i]), 1.0 if i < shape[0] + shape[1] else stretch
            point[i] = clip(scale * ratio, -1.0, 1.0)
            rates[i] = scale * (1.0 - ratio) * (1.0 + ratio)
    copy(model, point)
    step_up_factors(model, shape)


@routine
def _pull_back_hessian(jacobian: Blocks, rates: Block, hessian: Blocks) -> None:
    """Transform a Hessian from the model's coefficients to the optimiser's coordinates.

    The term for the map's own curvature is left out, because it vanishes with the gradient.
    """
    size = len(rates)
    half = matrix(size, size)
    for i in range(size):
        for j in range(size):
            half[i][j] = rates[i] * dot(jacobian[i], hessian[j])
    for i in range(size):
        for j in range(size):
            hessian[i][j] = rates[j] * dot(jacobian[j], half[i])


@routine
def _start_bfgs(
    fresh: Mask, guess: Blocks, jacobian: Blocks, rates: Block, n: int, hessian: Blocks
) -> None:
    """Set the first Hessian of the searches that `fresh` marks as just starting.

    It is the objective's guess, if there is one. The default is diagonal, with the information that
    each reflection coefficient would have if it were the only parameter.
    """
    has_guess = dot(guess[0], guess[0]) > 0.0
    if any_lane(has_guess):
        _pull_back_hessian(jacobian, rates, guess)
    for i in range(len(rates)):
        for j in range(len(rates)):
            first = where(has_guess, guess[i][j], 0.0)
            if i == j:
                first += where(has_guess, _RIDGE * rates[i] + 1.0 / n, rates[i])
            hessian[i][j] = where(fresh, first, hessian[i][j])


@routine
def _is_heading_for(known: Block, trial: Block, hessian: Blocks, predicted: Lanes) -> Mask:
    """Whether a search that steps to `trial` is converging to `known`, a minimum that was already
    found. `predicted` is the decrease that the step is expected to give."""
    miss, distance, height = vector(len(known)), splat(0.0), splat(0.0)
    for i in range(len(known)):
        miss[i] = trial[i] - known[i]
        distance = maximum(abs(miss[i]), distance)
    for i in range(len(known)):
        height += 0.5 * miss[i] * dot(miss, hessian[i])
    return (distance < _SAME_PLACE) & (height < _SAME_LEVEL * predicted)


@inline
def minimise(
    objective: Objective[_Context],
    context: _Context,
    hessian_kind: int,
    series: Blocks,
    searches: Table,
    rule: Rule,
    x: Block,
    outcomes: Table,
    abandon_ratio: float = 0.0,
    by_reflection: bool = False,
    columns: int = 1,
) -> None:
    """Run every search to a local minimum. `x` is workspace for one block of series.

    For QUASI_NEWTON the objective need give no Hessian. It has room for one only when a search
    starts, and may then give a guess. Steps stop short of the boundary: the exact likelihood is
    stationary there, so a search that landed on it could never leave.

    If `abandon_ratio` is positive, a search's setting is a value to beat. The search is abandoned
    once its predicted decrease is less than that share of the distance to this value.
    `by_reflection` says that the objective's Hessian is with respect to the reflections, and not
    the coefficients. A series that has regressors is stored with them end to end, and `columns`
    counts them all.
    """
    shape, step_tol, decrease_tol, max_iter = rule
    p, q = shape[0] + shape[1], shape[2] + shape[3]
    size, quasi_newton = len(outcomes[0]) - POINT, hessian_kind == QUASI_NEWTON
    n = len(x) // columns
    stretch, reach = 1.0 + 2.0 / n, 0.9 if quasi_newton else 1.0
    settings, best, bounds = vector(len(searches[0])), vector(POINT + size), vector(size)
    u, trial, step, rates = vector(size), vector(size), vector(size), vector(size)
    point, model, lower, upper = vector(size), vector(size), vector(size), vector(size)
    gradient, new_gradient, change = vector(size), vector(size), vector(size)
    slopes = vector(size), vector(size)
    hessian, new_hessian, jacobian = matrix(size, size), matrix(size, size), matrix(size, size)
    for i in range(size):
        jacobian[i][i] = 1.0
        limit = 1.0 - AR_MARGIN / n if i < p else 1.0 if i < p + q else MEAN_LIMIT
        bounds[i] = _to_coordinate(splat(limit), i, shape, stretch)
    progress, given = vector(2), vector(len(settings) - START)
    settings[SERIES], progress[0] = -1.0, -1.0
    copy(x, series[0])
    damping = predicted = radius = length = splat(1.0)
    next_search = 0

    while True:
        next_search = _refill_lanes(
            series, searches, outcomes, (progress, best, settings, x), next_search
        )
        fresh, running = progress[1] == _FRESH, progress[1] != _DONE
        if not any_lane(running):
            return
        if any_lane(fresh):
            for i in range(len(given)):
                given[i] = _to_coordinate(
                    settings[START + i], i if i < size else i - size, shape, stretch
                )
            for i in range(size):
                trial[i] = where(fresh, clip(given[i], -bounds[i], bounds[i]), trial[i])

        # Evaluate the objective at the trial point, and transform its derivatives to the
        # optimiser's coordinates.
        _from_coordinates(trial, shape, stretch, point, model, rates)
        room = new_hessian[: size if not quasi_newton or (max_iter and any_lane(fresh)) else 0]
        value, squares, mean = objective(x, point, model, settings[SETTING], context, slopes, room)
        first = 0
        for degree in shape[:4]:
            step_up_jacobian(
                point[first : first + (0 if by_reflection else degree)], jacobian, first
            )
            first += degree
        for i in range(size):
            new_gradient[i] = rates[i] * (dot(jacobian[i], slopes[0]) + slopes[1][i])
        finite = abs(value) + dot(new_gradient, new_gradient) < INFINITY
        decrease = best[VALUE] - value
        accepted = fresh | (finite & (decrease > -1e-14))

        # Update the Hessian, and accept the trial point if its value is lower.
        for i in range(size):
            change[i] = new_gradient[i] - gradient[i]
        if quasi_newton:
            update_bfgs(hessian, step, change, finite & ~fresh, 0.0)
            if size and any_lane(fresh):
                _start_bfgs(fresh, new_hessian, jacobian, rates, n, hessian)
        else:
            _pull_back_hessian(jacobian, rates, new_hessian)
            if hessian_kind == GAUSS_NEWTON:
                update_bfgs(new_hessian, step, change, accepted & ~fresh, POOR_CURVATURE)
            for i in range(size):
                copy_where(accepted, hessian[i], new_hessian[i])
        copy_where(accepted, u, trial)
        copy_where(accepted, gradient, new_gradient)
        copy_where(accepted, best[POINT:], point)
        best[VALUE] = where(accepted, where(finite, value, INFINITY), best[VALUE])
        best[SQUARES] = where(accepted, squares, best[SQUARES])
        best[MEAN] = where(accepted, mean, best[MEAN])
        best[ITERATIONS] = where(fresh, 0.0, best[ITERATIONS] + 1.0)

        # Adjust the trust region by how well the decrease was predicted, and propose a step.
        good = accepted & (decrease > 0.5 * predicted)
        poor = ~accepted | (decrease < 0.1 * predicted - 1e-14)
        radius = where(poor, 0.4 * length, where(good, maximum(2.5 * length, radius), radius))
        radius = where(fresh, _FIRST_STEP, minimum(radius, _LONGEST_STEP))
        # After a failed step, the damping is about the curvature along that step. BFGS needs none,
        # because its update has already used that curvature.
        raised = maximum(2.0 * damping, 0.5 * abs(predicted) / dot(step, step))
        damping = where(fresh | quasi_newton, 0.0, where(poor, raised, 0.1 * damping))
        for i in range(size):
            lower[i] = maximum(reach * (-bounds[i] - u[i]), -radius)
            upper[i] = minimum(reach * (bounds[i] - u[i]), radius)
        failed = ~(running & (best[VALUE] < INFINITY))
        damping = where(failed, INFINITY, damping)
        damping, predicted = bounded_step(gradient, hessian, damping, (lower, upper), step)

        length = splat(0.0)
        for i in range(size):
            trial[i] = where(failed, 0.0, u[i] + step[i])
            length = maximum(abs(step[i]), length)
        least_decrease = maximum(abandon_ratio * (best[VALUE] - settings[SETTING]), decrease_tol)
        converged = (length < step_tol) | ((predicted >= 0.0) & (predicted < least_decrease))
        if len(given) > size:
            is_behind = best[VALUE] > settings[SETTING]
            converged |= is_behind & _is_heading_for(given[size:], trial, hessian, predicted)
        best[STATUS] = where(failed, FAILED, where(converged, OK, MAX_ITER))
        progress[1] = where(failed | converged | (best[ITERATIONS] >= max_iter), _DONE, _RUNNING)


# The functions below compute numerical derivatives, for an objective that gives only its value.


# The steps of numerical derivatives. The forward one is shorter, because it gives the slope half a
# step ahead, and so shifts the minimum by that much.
CENTRAL_STEP, _FORWARD_STEP = 1e-6, 1e-7
_Value = Callable[[Block, Block, _Context], Lanes]


@inline
def central_slopes(
    value_at: _Value[_Context],
    x: Block,
    point: Block,
    context: _Context,
    moved: Block,
    slopes: Block,
    is_bounded: bool,
) -> None:
    """Central differences in the first len(slopes) coordinates.

    If the coordinates are bounded, the steps never pass ±1.
    """
    copy(moved, point)
    for i in range(len(slopes)):
        step = splat(CENTRAL_STEP)
        if is_bounded:
            step = minimum(0.01 * (1.0 - abs(point[i])), step)
        slopes[i] = 0.0
        for side in range(2):
            moved[i] = point[i] + (step if side else -step)
            slopes[i] = value_at(x, moved, context) - slopes[i]
        slopes[i] /= 2.0 * step
        moved[i] = point[i]


@inline
def forward_slopes(
    value_at: _Value[_Context],
    x: Block,
    point: Block,
    context: _Context,
    moved: Block,
    slopes: Block,
    value: Lanes,
) -> None:
    """Forward differences in the last len(slopes) coordinates, given the value at the point.

    They take half the work of central differences.
    """
    copy(moved, point)
    for k in range(len(slopes)):
        i = len(point) - len(slopes) + k
        moved[i] = point[i] + _FORWARD_STEP
        slopes[k] = (value_at(x, moved, context) - value) * (1.0 / _FORWARD_STEP)
        moved[i] = point[i]


@kernel
def keep_lowest(series: Numbers, outcomes: Table, best: Table) -> None:
    """For each series, keep in `best` the result of the search that reached the lowest value, with
    the total iterations of all its searches."""
    for row in range(len(outcomes)):
        outcome, kept = outcomes[row], best[int(series[row])]
        iterations = kept[ITERATIONS] + outcome[ITERATIONS]
        if outcome[VALUE] <= kept[VALUE]:
            for i in range(len(kept)):
                kept[i] = outcome[i]
        kept[ITERATIONS] = iterations
