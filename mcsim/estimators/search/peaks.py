"""The Python side of `kernels.screening`: a sweep in, the points to climb from out."""

import math
from typing import Any, NamedTuple

import numpy as np

from mcsim.estimators.base import Sample
from mcsim.estimators.search.points import Sweep
from mcsim.kernels.arma.screening import screen
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.models.orders import Order

_EM_STEPS = 4


class Peaks(NamedTuple):
    """Screened models that beat their neighbours, a row each."""

    series: Any
    points: Array
    """Their reflections, kept 0.1 / n from ±1 so that a climb can leave."""
    values: Array
    hopes: Array
    """The least deviance that a climb from there may be expected to reach."""


def peaks(
    sample: Sample, order: Order, base: Array, base_p: int, sweep: Sweep, margin: float, most: int
) -> Peaks:
    """For each series, the `most` best peaks of base × factors within `margin` of its best."""
    columns = order.q + 1 + sample.fit_mean
    filtered = empty_lanes(2 + sample.fit_mean, order.size + order.q + sample.n)
    products = empty_lanes(len(filtered) * order.size, len(filtered) * order.size)
    forms = empty_lanes(math.comb(columns + 1, 2), math.comb(order.p + 2, 2))
    tried, heights = (
        empty_lanes(len(sweep.factors), order.size + 1),
        empty_lanes(len(sweep.factors)),
    )
    best = empty_lanes(len(sample.blocks) * most, order.size + 1)
    best.fill(0.0)
    models, rule = (to_lanes(base), base_p, *sweep, order.p), (_EM_STEPS, margin)
    screen(sample.blocks, *models, *rule, filtered, products, forms, tried, heights, best)

    block, rank, lane = np.nonzero(best[:, -1].reshape(-1, most, WIDTH) < np.inf)
    series = block * WIDTH + lane
    rows = best[block * most + rank, :, lane][series < sample.count]
    return Peaks(series[series < sample.count], rows[:, :-1], rows[:, -1], rows[:, -1] - margin)
