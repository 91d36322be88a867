"""The posterior of the reflection coefficients, and what is taken from it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcsim.estimators.base import Order, Sample
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes
from mcsim.kernels.robust.evidence import EVIDENCE, weigh_models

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
        evidence = self.evaluate(rows, points)[:, EVIDENCE]
        return np.maximum(evidence, -1e200) - self.order.size * math.log(2)


def in_groups(rows: Any, values_each: int) -> list[Any]:
    """The rows, in groups small enough to bound the memory."""
    size = max(_MOST_VALUES // values_each, 1)
    return [rows[first : first + size] for first in range(0, len(rows), size)]
