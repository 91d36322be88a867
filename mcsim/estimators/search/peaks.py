"""The Python side of `kernels.screening`: a sweep in, the points to climb from out."""

import math
from typing import Any, NamedTuple

import numpy as np

from mcsim._progress import patiently
from mcsim.estimators.base import Sample
from mcsim.estimators.search.points import Sweep
from mcsim.kernels.arma.screening import screen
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
    pairs, kinds = len(sweep.factors), 2 + sample.fit_mean
    room = (
        empty_lanes(kinds, order.size + order.q + sample.n),
        empty_lanes(kinds * order.size, kinds * order.size),
        empty_lanes(math.comb(order.q + kinds, 2), math.comb(order.p + 2, 2)),
        empty_lanes(pairs + most, order.size + 1),
        empty_lanes(pairs + sample.n),
    )
    found = np.empty((sample.count * most + 1, 2 + order.size))
    models, rule = (to_lanes(base), base_p, *sweep, order.p), (_EM_STEPS, margin)
    cost = sample.cost(order, sample.count * pairs // 100)  # a hundred looks cost about a climb
    patiently(cost, screen, sample.blocks, sample.count, *models, *rule, *room, found)
    found = found[: int(found[-1, 0])]
    return Peaks(found[:, 0].astype(np.intp), found[:, 2:], found[:, 1], found[:, 1] - margin)
