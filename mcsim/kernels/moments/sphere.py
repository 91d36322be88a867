"""Random search on the hypersphere where the last moment equation holds (Ciuiu's eq. 6)."""

import math

from mcsim.kernels.algebra.elementary import (
    INFINITY,
    copy,
    copy_where,
    dot,
    fill,
    maximum,
    sign,
    sine_and_cosine,
)
from mcsim.kernels.algebra.ladder import step_down
from mcsim.kernels.compiler import inline, kernel
from mcsim.kernels.lanes import (
    Block,
    Blocks,
    Lanes,
    any_lane,
    matrix,
    registers,
    splat,
    sqrt,
    uniform,
    vector,
    where,
)
from mcsim.kernels.moments.equations import misfit

_ROUNDS = 100


@inline
def _search_angles(rho: Block, seed: Lanes, draws: Lanes, best: Block, q: int) -> None:
    theta, last = registers()[:q], rho[q - 1]
    centre = 0.5 / last
    radius = sqrt(maximum(centre * centre - 1.0, 0.0))
    least, draw = splat(INFINITY), 0
    while any_lane(draws > draw):
        if q == 1:  # the sphere is two points, so the paper samples θ itself
            theta[0] = sign(last) * uniform(seed, draw)
        else:
            span = radius
            for angle in range(q - 1):
                turn = 2.0 * math.pi if angle == q - 2 else math.pi
                sine, cosine = sine_and_cosine(turn * (uniform(seed, draw * q + angle) - 0.5))
                theta[q - 1 - angle], span = span * sine, span * cosine
            theta[0] = span
            theta[q - 1] += centre
        error = misfit(theta, rho, max(q - 1, 1))
        better = (error < least) & (draws > draw)
        if any_lane(better):
            least = where(better, error, least)
            for i in range(q):
                best[i] = where(better, theta[i], best[i])
        draw += 1
    best[q] = least


@kernel
def sample_sphere(rho: Blocks, streams: Blocks, best: Blocks) -> None:
    """Uniform angles, as printed. A stream is a seed and its number of draws.

    `best` gets the point with the least misfit, and then that misfit.
    """
    q = len(rho[0])
    for block in range(len(rho)):
        seed, draws = streams[block][0], streams[block][1]
        # Given a constant order, LLVM unrolls the angles and overlaps their series.
        if q == 2:
            _search_angles(rho[block], seed, draws, best[block], 2)
        elif q == 3:
            _search_angles(rho[block], seed, draws, best[block], 3)
        elif q == 4:
            _search_angles(rho[block], seed, draws, best[block], 4)
        elif q == 5:
            _search_angles(rho[block], seed, draws, best[block], 5)
        else:
            _search_angles(rho[block], seed, draws, best[block], q)


@inline
def _score(point: Block, rho: Block, scratch: Block) -> None:
    """Put θ_q on the near side of the sphere, where every invertible point is, and score it."""
    q = len(rho)
    norm, last = 1.0 + dot(point[: q - 1], point), rho[q - 1]
    point[q - 1] = 2.0 * last * norm / (1.0 + sqrt(1.0 - 4.0 * last * last * norm))
    copy(scratch, point)
    point[q] = where(step_down(scratch, 1.0), misfit(point[:q], rho, q - 1), INFINITY)


@kernel
def narrow_on_sphere(rho: Blocks, seeds: Blocks, draws: int, best: Blocks) -> None:
    """Spend the draws in rounds, each spread about the best point as the runners-up are.

    A draw adds to the best point a random combination of the offsets of the best invertible
    points so far, so the cloud both shrinks and takes the shape of the valley.
    """
    q = len(rho[0])
    kept, per_round = 4 * q, max(-(-draws // _ROUNDS), 10 * q)
    leaders, offsets = matrix(kept, q + 1), matrix(kept, q)
    point, centre, scratch = vector(q + 1), vector(q), vector(q)
    for block in range(len(rho)):
        seed = seeds[block][0]
        for rank in range(kept):
            fill(leaders[rank], 0.0)
            for i in range(q - 1):
                leaders[rank][i] = (uniform(seed, -1 - rank * q - i) - 0.5) * (2.0 if rank else 0.0)
            leaders[rank][q] = INFINITY
        _score(leaders[0], rho[block], scratch)
        for draw in range(draws if q > 1 else 0):
            if draw % per_round == 0:
                copy(centre, leaders[0])
                for rank in range(1, kept):
                    for i in range(q - 1):
                        offsets[rank][i] = (leaders[rank][i] - centre[i]) * math.sqrt(18.0 / kept)
            copy(point[:q], centre)
            for rank in range(1, kept):
                weight = uniform(seed, draw * kept + rank) - 0.5
                for i in range(q - 1):
                    point[i] += weight * offsets[rank][i]
            _score(point, rho[block], scratch)
            for rank in range(kept - 1, -1, -1):
                ahead = point[q] < leaders[rank][q]
                if not any_lane(ahead):
                    break
                if rank < kept - 1:
                    copy_where(ahead, leaders[rank + 1], leaders[rank])
                copy_where(ahead, leaders[rank], point)
        copy(best[block], leaders[0])
