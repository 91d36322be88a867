"""Abed's iterative process: the moment estimate of an MA(1), by a fixed-point iteration."""

import numpy as np

from mcsim.estimators.base import Estimates, IterationLimit, Sample, Start, Tolerance
from mcsim.estimators.search.starts import starting_values
from mcsim.kernels.layout import to_lanes
from mcsim.kernels.ma1.fixed_point import iterate_ma1
from mcsim.models.orders import Order


def fixed_point(
    sample: Sample, order: Order, start: Start, tol: float, max_iter: int, *, printed: bool
) -> Estimates:
    starts = to_lanes(np.clip(starting_values(start, sample, order), -1, 1))
    fits = sample.output(4)
    acov = sample.acov(order.ma_lags)
    iterate_ma1(
        np.ascontiguousarray(acov[:, :: order.ma_lags]), starts, printed, tol, max_iter, fits
    )
    return Estimates.of_ma1(sample.read(fits))


def iterative(
    sample: Sample,
    order: Order,
    *,
    start: Start = "zero",
    tol: Tolerance = 1e-10,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """The MA(1) moment estimate, by Abed's iterative process.

    Alternates σ² = C₀ / (1 + θ²) and θ = C₁ / σ². Where |C₁ / C₀| ≥ ½ there is no real solution,
    and the estimate is ±1 with status `boundary`. A seasonal MA(1) has C_s in place of C₁.
    """
    return fixed_point(sample, order, start, tol, max_iter, printed=False)
