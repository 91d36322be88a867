"""The Python side of `kernels.screening`: a sweep in, the points to climb from out."""

import math
from typing import Any

import numpy as np

from mcsim.estimators.base import Order, Sample
from mcsim.estimators.search.points import Sweep
from mcsim.kernels.arma.screening import screen
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.models.polynomials import to_reflections

_EM_STEPS = 4


def screened(sample: Sample, order: Order, base: Array, base_p: int, sweep: Sweep) -> Array:
    """(block, pair, row, lane): the model made from each pair of factors, then its deviance."""
    blocks, pairs, columns = len(sample.blocks), len(sweep.factors), order.q + 1 + sample.fit_mean
    filtered = empty_lanes(2 + sample.fit_mean, order.size + order.q + sample.n)
    forms = empty_lanes(math.comb(columns + 1, 2), math.comb(order.p + 2, 2))
    found = empty_lanes(blocks * pairs, order.size + 1)
    models = to_lanes(base), base_p, sweep.factors, order.p
    screen(sample.blocks, *models, _EM_STEPS, filtered, forms, found)
    return found.reshape(blocks, pairs, order.size + 1, WIDTH)


def peaks(
    sample: Sample,
    order: Order,
    found: Array,
    sweep: Sweep,
    to_beat: Array,
    margin: float,
    most: int,
) -> tuple[Any, Array]:
    """The series and points of each one's `most` best peaks that are within `margin` of winning."""
    values = found[:, :, -1].transpose(1, 0, 2).reshape(len(sweep.factors), -1)[:, : sample.count]
    is_peak = values < np.minimum(to_beat, values.min(axis=0)) + margin
    for neighbours in sweep.neighbours:
        is_peak &= values <= values[neighbours]
    pairs, series = np.nonzero(is_peak)
    ranked = np.lexsort((values[pairs, series], series))
    pairs, series = pairs[ranked], series[ranked]
    is_kept = np.arange(len(series)) - np.searchsorted(series, series) < most
    pairs, series = pairs[is_kept], series[is_kept]
    chosen = found[series // WIDTH, pairs, :-1, series % WIDTH]
    return series, to_reflections(chosen, order.p, 1 - 0.1 / sample.n)
