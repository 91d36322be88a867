"""Processes: what makes a study's series from a stream of shocks."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import msgspec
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


class Description(msgspec.Struct, frozen=True):
    """What a process of another family than ARIMA tells a study of itself, as plain data."""

    form: str
    """Shared by the processes that have the same parameters."""
    table: dict[str, Any]
    """The keys that write it in a study."""
    truths: dict[str, float]
    lagged: list[str]
    """Names that take a lag, and whose truth is zero beyond its own order."""
    gains: dict[str, float]
    """How much some truths move for each unit of a mean in the errors."""
    linear_order: tuple[int, int]
    """The p and q that a linear estimator fits by default."""

    def truth(self, name: str, errors_mean: float = 0.0) -> float | None:
        if name in self.truths:
            return self.truths[name] + errors_mean * self.gains.get(name, 0.0)
        return 0.0 if name.rstrip("0123456789") in self.lagged else None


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
