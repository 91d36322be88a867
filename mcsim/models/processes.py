"""Processes: what makes a study's series from a stream of shocks."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mcsim.kernels.arma import simulation
from mcsim.kernels.layout import Array
from mcsim.models.arma import ARMA
from mcsim.models.errors import Errors
from mcsim.models.orders import Differences
from mcsim.models.simulation import Shocks, burn_in


class Process(Protocol):
    def simulate(self, shocks: Shocks, out: Array, first: int) -> None:
        """Fill (blocks, length, WIDTH) from block number `first` of the stream on. A length past
        the stream's n continues each series, and changes none of its first n values."""

    def check(self, errors: Errors) -> None:
        """Refuse errors that it cannot be simulated with."""


@dataclass(frozen=True)
class ArimaProcess:
    """An ARMA, summed to undo its differences, plus a trend, plus outliers."""

    model: ARMA
    differences: Differences
    trend: float = 0.0
    from_rest: bool = False
    outliers: tuple[float, float] | None = None
    """Their probability, and their size in units of σ."""

    def simulate(self, shocks: Shocks, out: Array, first: int) -> None:
        shocks.series(self.model.expanded, out, first, from_rest=self.from_rest)
        if self.differences.lost or self.trend:
            simulation.integrate(out, np.array(self.differences.lags, float), self.trend)
        if self.outliers:
            probability, size = self.outliers
            uniforms = shocks.uniforms(slice(first, first + len(out)), out.shape[1])
            simulation.add_outliers(uniforms, probability, size * math.sqrt(self.model.sigma2), out)

    def check(self, errors: Errors) -> None:
        if len(self.model.expanded.ar) and not self.from_rest:
            burn_in(self.model.expanded, errors)
