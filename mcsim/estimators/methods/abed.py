"""Abed's iterative process for an MA(1), and three of that paper's estimators as it prints them.

The printed versions keep the paper's mistakes, so that its tables can be reproduced.
"""

import numpy as np

from mcsim.estimators.base import Estimates, IterationLimit, Sample, Start, Tolerance
from mcsim.estimators.methods.ml import global_ma1
from mcsim.estimators.search.local_search import starting_values
from mcsim.kernels.layout import by_kind, empty_lanes, to_lanes
from mcsim.kernels.ma1.iterations import iterate_ma1
from mcsim.models.orders import Order


def fixed_point(
    sample: Sample, order: Order, start: Start, tol: float, max_iter: int, *, printed: bool
) -> Estimates:
    starts = to_lanes(starting_values(start, sample, order))
    fits = empty_lanes(4, len(starts))
    acov = sample.acov(order.ma_lags)
    iterate_ma1(
        np.ascontiguousarray(acov[:, :: order.ma_lags]), starts, printed, tol, max_iter, fits
    )
    return Estimates.of_ma1(by_kind(fits, sample.count))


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

    References
    ----------
    Abed (undated), "A comparison of the estimation methods for the non-linear parameter of first
        order moving average model".
    """
    return fixed_point(sample, order, start, tol, max_iter, printed=False)


def ml_printed(
    sample: Sample, order: Order, *, tol: Tolerance = 1e-8, max_iter: IterationLimit = 200
) -> Estimates:
    """Abed's eq. 4: conditional residuals with the large-n determinant 1 − θ².

    This is its global maximum, the root of eq. 7. Eq. 8 has lost a factor and is not iterated.

    References
    ----------
    Abed (undated), "A comparison of the estimation methods for the non-linear parameter of first
        order moving average model".
    """
    return global_ma1(sample, 1, tol, max_iter, printed=True)


def newton_printed(sample: Sample, order: Order, *, start: Start = "moments") -> Estimates:
    """Abed's eq. 17, one step; not consistent.

    With the plus sign it is 2θ₀ + ΣX_t X_{t−1} / ΣX²_{t−1}, which may leave [−1, 1]. The paper's
    derivation cancels a lag operator as if it were a number.

    References
    ----------
    Abed (undated), "A comparison of the estimation methods for the non-linear parameter of first
        order moving average model".
    """
    variance, first = sample.read(sample.acov(1)).T
    lagged = variance - sample.read(sample.blocks[:, -1:])[:, 0] ** 2 / sample.n
    slope = first / np.where(lagged > 0, lagged, np.nan)
    theta = 2 * starting_values(start, sample, order)[:, 0] + slope
    return Estimates(theta[:, None], variance / (1 + theta**2), iterations=1)


def iterative_printed(
    sample: Sample,
    order: Order,
    *,
    start: Start = "zero",
    tol: Tolerance = 1e-10,
    max_iter: IterationLimit = 500,
) -> Estimates:
    """Abed's eqs. 18–19, with 1 − θ² in place of 1 + θ²; not consistent.

    For |C₁ / C₀| > √3 / 2 it cycles, and ends with status `max_iter`.

    References
    ----------
    Abed (undated), "A comparison of the estimation methods for the non-linear parameter of first
        order moving average model".
    """
    return fixed_point(sample, order, start, tol, max_iter, printed=True)
