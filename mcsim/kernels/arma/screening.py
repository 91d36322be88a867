"""A quick look at many models for each series, to find where a search should start."""

from mcsim.kernels.algebra.elementary import INFINITY, clip, copy, copy_where, every_lane, sign
from mcsim.kernels.algebra.recursions import product
from mcsim.kernels.arma.likelihood import deviance_of
from mcsim.kernels.compiler import inline, kernel
from mcsim.kernels.lanes import Block, Blocks, Lanes, splat, vector, where


@inline
def _vertex(middle: Lanes, above: Lanes, below: Lanes) -> Lanes:
    """In steps, where the likelihood peaks. It is exp(2·deviance) that is nearly a parabola."""
    above, below = above - middle, below - middle
    above = above * (1.0 + above * (1.0 + above * (2.0 / 3.0)))
    below = below * (1.0 + below * (1.0 + below * (2.0 / 3.0)))
    bend = above + below
    step = where(bend > 0.0, 0.5 * (below - above) / bend, sign(below - above))
    return where(abs(bend) < INFINITY, step, 0.0)


@inline
def _move(trials: Block, values: Block, moved: Block) -> None:
    """The AR factor at the vertex along each axis."""
    degree = len(moved)
    if degree == 1:
        aim = trials[0] + _vertex(values[0], values[1], values[2]) * (trials[1] - trials[0])
        limit = 1.0 - 0.15 * (1.0 - abs(trials[0]))
        moved[0] = clip(aim, -limit, limit)
        return
    copy(moved, trials)
    for axis in range(degree):
        step = clip(_vertex(values[0], values[2 * axis + 1], values[2 * axis + 2]), -2.0, 2.0)
        for j in range(degree):
            up, down = trials[(2 * axis + 1) * degree + j], trials[(2 * axis + 2) * degree + j]
            moved[j] += 0.5 * step * (up - down + step * (up + down - 2.0 * trials[j]))


@kernel
def screen(
    series: Blocks, bases: Blocks, base_p: int, factors: Blocks, fit_mean: bool, found: Blocks
) -> None:
    """Multiply each series' base model by each pair of factors, and judge the products.

    A block of `factors` holds polynomials of degree 1 or 2: the MA factor, then perhaps the AR
    factor and, along each of its axes, one a step above it and one a step below. Those suggest
    one more AR factor to try. For each block and pair, `found` gets the best product and then its
    deviance.
    """
    size, base_q = len(found[0]) - 1, len(bases[0]) - base_p
    degree = 1 if len(factors[0]) in (1, 4) else 2
    p, count = size - base_q - degree, len(factors[0]) // degree - 1
    model, moved, values = vector(size), vector(degree), vector(count + 1)
    trials, pairs = vector(count * degree), len(factors)
    for block in range(len(series)):
        base, strayed = bases[block], ~every_lane()
        for turn in range(pairs):
            pair = pairs // 2 + turn if turn < (pairs + 1) // 2 else pairs - 1 - turn  # outwards
            copy(trials, factors[pair][degree:])
            if count == 3 and pair != pairs // 2 - 1:
                # Once the best AR root is far from the MA root, follow it, not the ridge.
                for i in range(3):
                    step = (0.0, 0.1, -0.1)[i] * (1.0 - moved[0] * moved[0])
                    trials[i] = where(strayed, moved[0] + step, trials[i])
            best = found[block * pairs + pair]
            product(model[p:], base[base_p:], factors[pair][:degree])
            for trial in range(count + 1):
                factor = trials[trial * degree : (trial + 1) * degree]
                if count and trial == count:
                    _move(trials, values, moved)
                    factor = moved
                product(model[:p], base[:base_p], factor)
                value = deviance_of(series[block], model, p, splat(0.0), fit_mean, False)[0]
                better = (value < best[size]) | (trial == 0)
                copy_where(better, best[:size], model)
                values[trial], best[size] = value, where(better, value, best[size])
            if count == 3:
                ridge, step = factors[pair][1], factors[pair][2] - factors[pair][1]
                strayed = abs(moved[0] - ridge) > 3.0 * step
