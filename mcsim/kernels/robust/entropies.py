"""Minus the mean log density of sorted values, under densities of no given shape."""

from mcsim.kernels.algebra.elementary import log, maximum, sum_of_logs
from mcsim.kernels.compiler import inline, routine
from mcsim.kernels.lanes import Block, Lanes, splat


@routine
def spacing_entropy(ordered: Block, width: int, floor: Lanes, room: Block) -> Lanes:
    """But for a constant: the mean log distance between the values `width` ranks apart, or as far
    apart as the ends allow. Vasicek, "A test for normality based on sample entropy"."""
    n, half = len(ordered), width // 2
    for i in range(n):
        room[i] = ordered[min(i + half, n - 1)] - ordered[max(i - half, 0)] + floor
    return sum_of_logs(room) * (1.0 / n)


@inline
def _across(neighbours: Lanes, gap: Lanes) -> Lanes:
    reach = maximum(1.0 - gap, 0.0)
    return (neighbours + 1.0) * (reach * reach)


@routine
def atom_entropy(ordered: Block, width: Lanes, room: Block) -> Lanes:
    """Under atoms of this width, with each value predicted from all the others.

    A neighbour counts as the product of (1 − gap / width)² over the gaps between: in full if it is
    tied, and not at all if it is a width away. That takes one pass each way. As in a Dirichlet
    process, one more neighbour is spread over the range, so that a new value is possible.
    """
    n, inverse = len(ordered), 1.0 / width
    spread_out = maximum(width / (ordered[n - 1] - ordered[0] + width), 1e-19)
    below = above = splat(0.0)
    room[0] = spread_out
    for i in range(1, n):
        below = _across(below, (ordered[i] - ordered[i - 1]) * inverse)
        room[i] = below + spread_out
    for i in range(n - 2, -1, -1):
        above = _across(above, (ordered[i + 1] - ordered[i]) * inverse)
        room[i] += above
    return log(width * n) - sum_of_logs(room) * (1.0 / n)
