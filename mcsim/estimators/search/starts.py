"""Where an iterative method begins."""

from typing import Any

import numpy as np

from mcsim._checks import InputError
from mcsim.estimators.base import Sample, Start
from mcsim.estimators.hannan_rissanen import default_long_order, hannan_rissanen
from mcsim.estimators.moments.solvers import ma1_root
from mcsim.estimators.tovstik import tovstik
from mcsim.estimators.yule_walker import yule_walker
from mcsim.kernels.layout import Array
from mcsim.models.orders import Order

START_NAMES = ("preliminary", "moments", "zero", "truth")


def is_preliminary(start: Any) -> bool:
    return start in ("preliminary", "moments")


def starting_values(start: Start, sample: Sample, order: Order) -> Array:
    """(count, p + q) coefficients, with zeros where the method that should give them fails."""
    values = _raw_values(start, sample, order)
    return np.broadcast_to(np.where(np.isfinite(values), values, 0.0), (sample.count, order.size))


def _raw_values(start: Start, sample: Sample, order: Order) -> Array:
    if not isinstance(start, str):
        values = np.atleast_1d(start)
        if len(values) != order.size:
            raise InputError(f"start has {len(values)} values, but {order} has {order.size}")
        return values
    if start == "zero":
        return np.zeros(order.size)
    if start in sample.starts:
        return sample.starts[start](order)
    if start == "truth":
        raise InputError('start = "truth" is only known in a study')
    if order.is_seasonal:
        return _seasonal_start(start, sample, order)
    if order.is_ma1:
        acov = sample.read(sample.acov(1))
        return ma1_root(acov[:, 1:] / acov[:, :1])
    if order.q == 0:
        return yule_walker(sample, order).coefficients
    if start == "moments":
        return tovstik(sample, order, h=order.size, lags=order.size).coefficients
    if sample.n <= default_long_order(sample.n, order) + 2 * order.size + 1:
        return np.zeros(order.size)
    return hannan_rissanen(sample, order).coefficients


def _seasonal_start(start: str, sample: Sample, order: Order) -> Array:
    """The regular part as if it were alone, and one seasonal coefficient from lag s."""
    values, regular = np.zeros((sample.count, order.size)), Order(order.p, 0, order.q)
    if regular.size:
        values[:, : regular.size] = _raw_values(start, sample, regular)
    acov = sample.read(sample.acov(order.season.period))
    correlation = acov[:, -1] / acov[:, 0]
    values[:, regular.size] = correlation if order.season.p else ma1_root(correlation)
    return values
