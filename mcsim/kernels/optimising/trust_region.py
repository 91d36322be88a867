"""The damped, bounded step and the quasi-Newton update of the optimiser."""

from mcsim.kernels.algebra.elementary import dot, maximum
from mcsim.kernels.algebra.linear import factorise, solve
from mcsim.kernels.compiler import routine
from mcsim.kernels.lanes import Block, Blocks, Lanes, Mask, any_lane, matrix, splat, vector, where

# Past this error in Gauss-Newton's curvature, its steps creep or oscillate and are rescaled.
POOR_CURVATURE = 0.25
_LEAST_DAMPING = 1e-6
_HOPELESS = 1e15


@routine
def bounded_step(
    gradient: Block, hessian: Blocks, damping: Lanes, limits: tuple[Block, Block], step: Block
) -> tuple[Lanes, Lanes]:
    """Descend the model with Hessian H + λI, pinning each coordinate as it reaches its limit.

    Returns λ, raised until the matrix is positive definite, and the fall that H predicts.
    """
    size, (lower, upper) = len(step), limits
    system, pinned, aim = matrix(size, size), vector(size), vector(size)
    for i in range(size):
        blocked = abs(where(gradient[i] > 0.0, lower[i], upper[i])) < 1e-12
        pinned[i], step[i] = where(blocked, 1.0, 0.0), 0.0
    unsettled = damping < _HOPELESS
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
        unsettled &= (~definite | (blocker >= 0.0)) & (damping < _HOPELESS)
    fall = splat(0.0)
    for i in range(size):
        fall -= step[i] * (gradient[i] + 0.5 * dot(step, hessian[i]))
    return damping, fall


@routine
def update_bfgs(hessian: Blocks, step: Block, change: Block, usable: Mask, slack: float) -> None:
    """BFGS, where the curvature along the step was off by more than the share `slack`.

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
