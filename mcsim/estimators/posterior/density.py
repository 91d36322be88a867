"""The posterior of the reflection coefficients, and what is taken from it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcsim.estimators.base import Sample
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes
from mcsim.kernels.robust.evidence import EVIDENCE, weigh_models
from mcsim.models.orders import Order
from mcsim.models.polynomials import expected_information, to_coefficients

# The values, over all series, that are held at once.
_MOST_VALUES = 1 << 19


class Summary(NamedTuple):
    """One row for each series."""

    medians: Array
    """Of each coefficient of the polynomials."""
    log_integral: Array
    """Of the evidence, over the prior."""
    effective_points: Array


@dataclass(frozen=True)
class Posterior:
    """Under a uniform prior on the reflections. See `kernels.robust.evidence` for the rest."""

    sample: Sample
    order: Order
    windows: Array = field(default_factory=lambda: np.empty((0, 3)))
    resolutions: Any = 0.0
    shuns_cancelling: bool = False
    """Whether the prior also has the factor `_mixed_prior`, and so is not normalised."""

    def evaluate(self, rows: Any, points: Array) -> Array:
        """From (rows, reflections, models) to (rows, 3, models). The models fill whole lanes."""
        sample, (count, size, models) = self.sample, points.shape
        resolutions = np.broadcast_to(self.resolutions, sample.count)[rows]
        found = empty_lanes(3 * count, models // WIDTH)
        weigh_models(
            sample.blocks,
            np.column_stack([rows, resolutions]),
            np.ascontiguousarray(points).reshape(count * size, models // WIDTH, WIDTH),
            *self.order.shape,
            self.windows,
            empty_lanes(2 + sample.fit_mean, sample.n),
            found,
        )
        return found.reshape(count, 3, models)

    def log_density(self, rows: Any, points: Array) -> Array:
        """The evidence times the prior. A model with no likelihood gets a negligible one."""
        logs = np.maximum(self.evaluate(rows, points)[:, EVIDENCE], -1e200)
        if self.shuns_cancelling:
            logs += np.log(_mixed_prior(self.order, points))
        return logs - self.order.size * math.log(2)


def _mixed_prior(order: Order, points: Array) -> Any:
    """Jeffreys's prior for the AR part of a mixed model, given its MA part.

    One factor is √(det I / (det I_AR det I_MA)) for the information I, or |φ + θ| / (1 + φθ) for an
    ARMA(1, 1). It is 0 where roots cancel: a whole ridge of such models is one smaller model, to
    which a flat prior would give far too much. The other is 1 / √(1 − r²) for each AR reflection.
    """
    p, seasonal_p, q, _, _ = order.shape
    ar, sar, ma, sma = np.split(points, np.cumsum([p, seasonal_p, q]), axis=1)
    factor: Any = 1.0
    for first, second in ((ar, ma), (sar, sma)):
        if (degree := first.shape[1]) and second.shape[1]:
            rows = np.concatenate([first, second], axis=1).transpose(0, 2, 1)
            both = expected_information(
                to_coefficients(rows.reshape(-1, rows.shape[2]), degree), degree
            )
            with np.errstate(all="ignore"):
                apart = np.linalg.det(both[:, :degree, :degree]) * np.linalg.det(
                    both[:, degree:, degree:]
                )
                share = np.nan_to_num(np.linalg.det(both) / apart).clip(1e-12, 1.0)
            factor = factor * np.sqrt(share.reshape(rows.shape[:2]) / (1 - first**2).prod(axis=1))
    return factor


def in_groups(rows: Any, values_each: int) -> list[Any]:
    """The rows, in groups small enough to bound the memory."""
    size = max(_MOST_VALUES // values_each, 1)
    return [rows[first : first + size] for first in range(0, len(rows), size)]
