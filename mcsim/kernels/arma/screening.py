"""A quick look at many MA parts for each series, to find where a search should start."""

from mcsim.kernels.algebra.elementary import INFINITY, copy, copy_where, minimum
from mcsim.kernels.algebra.ladder import step_down
from mcsim.kernels.algebra.linear import clear
from mcsim.kernels.algebra.recursions import product
from mcsim.kernels.arma.likelihood import deviance_from
from mcsim.kernels.arma.quadratic_forms import tabulate
from mcsim.kernels.arma.refitting import refit
from mcsim.kernels.compiler import inline, kernel, routine
from mcsim.kernels.lanes import (
    WIDTH,
    Block,
    Blocks,
    Table,
    any_lane,
    by_lane,
    column,
    matrix,
    splat,
    vector,
    where,
)

# For `tabulate`: the filtered series, their products, and the forms. Then a Gram matrix.
_Room = tuple[Blocks, Blocks, Blocks, Blocks]


@inline
def _limit(n: int) -> float:
    """Reflections are kept this far in, so that a climb can leave."""
    return 1.0 - 0.1 / n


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


@routine
def _judge(
    x: Block, base: tuple[Block, Block], pair: Block, steps: int, room: _Room, out: Block
) -> None:
    """out ← the refitted AR part's reflections, the MA polynomial, and their deviance."""
    (base_ar, base_ma), (filtered, products, forms, gram) = base, room
    n, size = len(x), len(out) - 1
    q = len(gram) - len(filtered) + 1
    p = size - q
    ar, ma, ar_degree = out[:p], out[p:size], p - len(base_ar)
    product(ar, base_ar, pair[:ar_degree])
    product(ma, base_ma, pair[ar_degree:])
    tabulate(x, ma, p, (filtered, products), forms)
    step_down(ar, _limit(n))
    # Most of the screening is for p ≤ 2, where a constant lets LLVM unroll the loops.
    if p == 2:
        refit(forms, (q, n, steps), ar, gram, 2)
    elif p == 1:
        refit(forms, (q, n, steps), ar, gram, 1)
    else:
        refit(forms, (q, n, steps), ar, gram, p)
    out[size] = deviance_from(gram, q, ar, n)


@inline
def _broadcast(target: Block, source: Block, lane: int) -> None:
    for i in range(len(target)):
        target[i] = by_lane(source)[i][lane]


@routine
def _list(chosen: Blocks, series: tuple[int, int], peaks: Table, listed: int) -> int:
    """Add a row for each peak of a block, which holds this range of series."""
    last = len(chosen[0]) - 1
    for rank in range(len(chosen)):
        found = by_lane(chosen[rank])
        for lane in range(series[1] - series[0]):
            if found[last][lane] < INFINITY:
                peaks[listed][0], peaks[listed][1] = series[0] + lane, found[last][lane]
                for i in range(last):
                    peaks[listed][2 + i] = found[i][lane]
                listed += 1
    return listed


@kernel
def screen(
    series: Blocks,
    count: int,
    bases: Blocks,
    base_p: int,
    factors: Table,
    neighbours: Table,
    p: int,
    steps: int,
    margin: float,
    filtered: Blocks,
    products: Blocks,
    forms: Blocks,
    models: Blocks,
    work: Block,
    peaks: Table,
) -> None:
    """Multiply each series' base model by each pair of factors, refit the AR part, and judge it.

    A row of `factors` holds an AR polynomial of degree p − base_p and then an MA polynomial.
    `peaks` gets the best peaks of the `count` series, each as its series, its deviance and its
    reflections. Its last row gets their number. `steps` is for `refit`, and the next three are for
    `tabulate`. `models` is room for a model and its deviance for each pair and for each peak of one
    series, and `work` for a number for each pair and each observation.
    """
    n, pairs, size = len(series[0]), len(factors), len(peaks[0]) - 2
    q, most = size - p, len(models) - pairs
    columns = q + len(filtered) - 1
    heights, x = work[:pairs], work[pairs : pairs + n]
    tried, chosen = models[:pairs], models[pairs:]
    base, pair, out = vector(len(bases[0])), vector(len(factors[0])), vector(size + 1)
    room, listed = (filtered, products, forms, matrix(columns, columns)), 0
    for block in range(len(series)):
        held = min(count - block * WIDTH, WIDTH)
        if 2 * held > WIDTH:
            copy(base, bases[block])
            for index in range(pairs):
                for j in range(len(pair)):
                    pair[j] = factors[index][j]
                _judge(
                    series[block], (base[:base_p], base[base_p:]), pair, steps, room, tried[index]
                )
        else:  # too few series to fill the lanes, so each has a pair of factors instead
            clear(tried)
            for lane in range(held):
                _broadcast(x, series[block], lane)
                _broadcast(base, bases[block], lane)
                for first in range(0, pairs, WIDTH):
                    for j in range(len(pair)):
                        pair[j] = column(factors, first, j)
                    _judge(x, (base[:base_p], base[base_p:]), pair, steps, room, out)
                    for index in range(first, min(first + WIDTH, pairs)):
                        for i in range(size + 1):
                            by_lane(tried[index])[i][lane] = by_lane(out)[i][index - first]
        _choose(tried, neighbours, margin, heights, chosen)
        for rank in range(most):
            step_down(chosen[rank][p:size], _limit(n))
        listed = _list(chosen, (block * WIDTH, block * WIDTH + held), peaks, listed)
    peaks[len(peaks) - 1][0] = listed
