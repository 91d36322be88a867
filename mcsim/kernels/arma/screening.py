"""A quick look at many MA parts for each series, to find where a search should start."""

from mcsim.kernels.algebra.elementary import INFINITY, copy_where, minimum
from mcsim.kernels.algebra.ladder import step_down
from mcsim.kernels.algebra.recursions import product
from mcsim.kernels.arma.likelihood import deviance_from
from mcsim.kernels.arma.quadratic_forms import tabulate
from mcsim.kernels.arma.refitting import refit
from mcsim.kernels.compiler import inline, kernel
from mcsim.kernels.lanes import Block, Blocks, Table, any_lane, matrix, splat, where


@inline
def _choose(tried: Blocks, neighbours: Table, margin: float, peaks: Block, best: Blocks) -> None:
    """Of the models that beat their neighbours and are within `margin` of the best, the best."""
    last, least = len(tried[0]) - 1, splat(INFINITY)
    for pair in range(len(tried)):
        least = minimum(tried[pair][last], least)
    for pair in range(len(tried)):
        value = tried[pair][last]
        is_peak = value < least + margin
        for side in range(len(neighbours)):
            is_peak &= value <= tried[int(neighbours[side][pair])][last]
        peaks[pair] = where(is_peak, value, INFINITY)
    for rank in range(len(best)):
        least, place = splat(INFINITY), splat(-1.0)
        for pair in range(len(tried)):
            least, place = minimum(peaks[pair], least), where(peaks[pair] < least, pair, place)
        best[rank][last] = INFINITY
        for pair in range(len(tried) if any_lane(place >= 0.0) else 0):
            if any_lane(place == pair):
                copy_where(place == pair, best[rank], tried[pair])
                peaks[pair] = where(place == pair, INFINITY, peaks[pair])


@kernel
def screen(
    series: Blocks,
    bases: Blocks,
    base_p: int,
    factors: Blocks,
    neighbours: Table,
    p: int,
    steps: int,
    margin: float,
    filtered: Blocks,
    products: Blocks,
    forms: Blocks,
    tried: Blocks,
    peaks: Block,
    best: Blocks,
) -> None:
    """Multiply each series' base model by each pair of factors, refit the AR part, and judge it.

    A block of `factors` holds an AR polynomial of degree p − base_p and then an MA polynomial.
    `best` has some places for each block of series. They get the peaks in order, as reflections and
    then a deviance, which is infinite once there are no more. `tried` is room for one such for each
    pair, and `peaks` for a number. The other room is for `tabulate`, and `steps` is for `refit`.
    """
    n, size, places = len(series[0]), len(tried[0]) - 1, len(best) // len(series)
    q, ar_degree, limit = size - p, p - base_p, 1.0 - 0.1 / n
    columns = q + len(filtered) - 1
    gram = matrix(columns, columns)
    for block in range(len(series)):
        for pair in range(len(factors)):
            ar, ma = tried[pair][:p], tried[pair][p:size]
            product(ar, bases[block][:base_p], factors[pair][:ar_degree])
            product(ma, bases[block][base_p:], factors[pair][ar_degree:])
            tabulate(series[block], ma, p, (filtered, products), forms)
            step_down(ar, limit)
            # Most of the screening is for p ≤ 2, where a constant lets LLVM unroll the loops.
            if p == 2:
                refit(forms, (q, n, steps), ar, gram, 2)
            elif p == 1:
                refit(forms, (q, n, steps), ar, gram, 1)
            else:
                refit(forms, (q, n, steps), ar, gram, p)
            tried[pair][size] = deviance_from(gram, q, ar, n)
        chosen = best[block * places : (block + 1) * places]
        _choose(tried, neighbours, margin, peaks, chosen)
        for rank in range(places):
            step_down(chosen[rank][p:size], limit)
