"""Local maxima of the exact likelihood."""

from mcsim.kernels.arma.likelihood import deviance
from mcsim.kernels.compiler import inline, kernel
from mcsim.kernels.lanes import Block, Blocks, Lanes, Table, splat
from mcsim.kernels.optimising.optimiser import QUASI_NEWTON, minimise


@inline
def _objective(
    x: Block,
    reflections: Block,
    model: Block,
    setting: Lanes,
    context: tuple[int, bool, int, float],
    slopes: tuple[Block, Block],
    hessian: Blocks,
) -> tuple[Lanes, Lanes, Lanes]:
    p, fit_mean, held, weight = context
    for j in range(p):
        r = reflections[j]
        slopes[1][j] = ((j + 1.0) / len(x)) * r / ((1.0 - r) * (1.0 + r))
    problem = x, model[:p], model[p:], reflections
    value, squares, mean = deviance(problem, splat(0.0), fit_mean, slopes[0])
    if weight > 0.0:
        gap = model[held] - setting
        value += 0.5 * weight * gap * gap
        slopes[0][held] += weight * gap
    return value, squares, mean


@kernel
def maximise_likelihood(
    series: Blocks,
    jobs: Table,
    p: int,
    q: int,
    fit_mean: bool,
    held: int,
    weight: float,
    step_tol: float,
    fall_tol: float,
    max_iter: int,
    haste: float,
    work: Block,
    outcomes: Table,
) -> None:
    """See `optimiser` for jobs and outcomes. The mean is concentrated out, so has no start.

    A positive `weight` penalises the gap between coefficient number `held` and the job's setting.
    A positive `haste` makes the setting a deviance to beat instead.
    """
    rule = (p, 0, q, 0, 0), step_tol, fall_tol, max_iter
    context = p, fit_mean, held, weight
    minimise(_objective, context, QUASI_NEWTON, series, jobs, rule, work, outcomes, haste)
