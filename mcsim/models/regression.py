"""A regression on top of a process: y = Xβ + u, where the process makes u."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, blocks_for, empty_lanes, from_lanes, to_lanes
from mcsim.models.description import RegressorEntry
from mcsim.models.processes import Process, WrappingProcess, simulate_each
from mcsim.models.simulation import Shocks

FIXED_REGRESSORS = ("trend", "step", "ramp")


def fixed_regressor(entry: RegressorEntry, n: int, length: int) -> Array:
    """A trend, a step or a ramp, which goes on past a sample of n values up to `length`."""
    time = np.arange(1.0, length + 1)
    if entry.at is None:
        return time
    since = time - round(entry.at * n, 6)  # 0.29 × 100 is just below 29 in floating point.
    return (since > 0).astype(float) if entry.kind == "step" else np.maximum(since, 0.0)


def side_by_side(parts: Sequence[Array]) -> Array:
    """Join arrays of regressors, each of shape (count or 1, length, k)."""
    count = max(map(len, parts))
    return np.concatenate([np.broadcast_to(x, (count, *x.shape[1:])) for x in parts], axis=2)


@dataclass(frozen=True, eq=False)
class RegressionProcess(WrappingProcess):
    base: Process
    entries: tuple[RegressorEntry, ...]
    sources: dict[str, Process]
    """The process that simulates each random regressor, by the regressor's label."""

    @classmethod
    def simulate_all(
        cls, processes: Sequence[Self], shocks: Shocks, out: Array, part: slice, first: int
    ) -> None:
        simulate_each([process.base for process in processes], shocks, out, part, first)
        rows = slice(first * WIDTH, (first + part.stop - part.start) * WIDTH)
        for process, own in zip(processes, out[:, part], strict=True):
            for entry in (entry for entry in process.entries if entry.coefficient):
                column = process._column(entry, shocks, own.shape[1])
                lanes = column[..., None] if len(column) == 1 else to_lanes(column[rows])
                own += np.multiply(entry.coefficient or 0.0, lanes)

    def simulate(self, shocks: Shocks, out: Array, first: int) -> None:
        self.simulate_all([self], shocks, out[None], slice(0, len(out)), first)

    def _column(self, entry: RegressorEntry, shocks: Shocks, length: int) -> Array:
        """The values of one regressor, with a row for each replication, or one row if they all
        share it."""
        if (source := self.sources.get(entry.label)) is None:
            return fixed_regressor(entry, shocks.n, length)[None]
        if (key := (entry.label, source, length)) not in shocks.memo:
            blocks = empty_lanes(blocks_for(shocks.reps), length)
            source.simulate(shocks.independent(entry.label), blocks, 0)
            shocks.memo[key] = from_lanes(blocks, shocks.reps)
        return shocks.memo[key]

    def regressors(self, shocks: Shocks, length: int) -> Array:
        columns = [self._column(entry, shocks, length)[..., None] for entry in self.entries]
        return side_by_side([*columns, self.base.regressors(shocks, length)])
