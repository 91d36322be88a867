"""Abed's iterative process for an MA(1): alternate σ² = C₀ / (1 + θ²) and θ = C₁ / σ²."""

from mcsim.kernels.algebra.elementary import sign
from mcsim.kernels.compiler import kernel
from mcsim.kernels.lanes import Blocks, any_lane, splat, where
from mcsim.kernels.status import BOUNDARY, MAX_ITER, OK

_PLAIN_ROUNDS = 30


@kernel
def iterate_ma1(
    acov: Blocks, starts: Blocks, printed: bool, tol: float, max_iter: int, fits: Blocks
) -> None:
    """Fill θ, σ², iterations and status. `printed` has 1 − θ² in place of 1 + θ².

    The process converges at the rate 2ρθ, which tends to 1 as |ρ| tends to ½. So it stops on
    Aitken's estimate of the distance left, not on the step, and slow lanes jump that distance.
    """
    bend = -1.0 if printed else 1.0
    for block in range(len(acov)):
        variance, theta = acov[block][0], starts[block][0]
        rho = acov[block][1] / variance
        no_root = (abs(rho) >= 0.5) & (not printed)
        theta, steps, active = where(no_root, sign(rho), theta), splat(0.0), ~no_root
        for iteration in range(max_iter):
            if not any_lane(active):
                break
            step = rho * (1.0 + bend * theta * theta) - theta
            slack = 1.0 - bend * rho * (2.0 * theta + step)
            done = abs(step) < tol * slack
            if iteration >= _PLAIN_ROUNDS and not printed:
                step = where(theta * theta < 1.0, step / slack, step)
            theta = where(active, theta + step, theta)
            steps += where(active, 1.0, 0.0)
            active &= ~done
        fit = fits[block]
        fit[0], fit[1], fit[2] = theta, variance / (1.0 + bend * theta * theta), steps
        fit[3] = where(active, MAX_ITER, where(no_root, BOUNDARY, OK))
