"""A user's transform, which turns a model's series into those that are observed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from mcsim._checks import InputError, blaming, real_array
from mcsim.kernels.layout import Array, blocks_for, empty_lanes, from_lanes, to_lanes
from mcsim.models.processes import Process, WrappingProcess
from mcsim.models.simulation import TRANSFORM, Shocks
from mcsim.usercode.caller import as_the_caller

_SHAPES = "It gets a batch (reps, n), or with batch = false one series"


@dataclass(frozen=True, eq=False)
class TransformedProcess(WrappingProcess):
    """A process whose series a user's function transforms.

    The true parameters, the regressors and the future values stay those of the original process.
    """

    label: str
    base: Process
    function: Callable[..., Any]
    options: dict[str, Any]
    batch: bool

    def _call(self, rng: Generator, x: Array) -> Array:
        try:
            # Overflow needs no warning, since a series that is not finite counts as a failed
            # replication.
            with as_the_caller(), np.errstate(over="ignore", invalid="ignore"):
                answer = self.function(rng, x.copy(), **self.options)
        except (Exception, SystemExit) as error:
            raise InputError(f"its transform raised {error!r}. {_SHAPES}") from error
        if answer is None:
            raise InputError("its transform returned None, and must return the series")
        if (observed := real_array(answer, "the series of its transform")).shape != x.shape:
            raise InputError(
                f"its transform gave shape {observed.shape}, and not {x.shape}. Mark a value that "
                "is not observed with NaN"
            )
        return observed

    def _observed(self, rng: Generator, rows: Array) -> Array:
        if self.batch:
            observed = self._call(rng, rows)
        else:
            observed = np.array([self._call(rng, row) for row in rows])
        # The NaN of a series that has overflowed must not be taken for gaps.
        return np.where(np.isfinite(rows).all(axis=1, keepdims=True), observed, np.inf)

    def _underlying(self, shocks: Shocks) -> Array:
        blocks = empty_lanes(blocks_for(shocks.reps), shocks.n)
        self.base.simulate(shocks, blocks, 0)
        return np.ascontiguousarray(from_lanes(blocks, shocks.reps))

    def simulate(self, shocks: Shocks, out: Array, first: int) -> None:
        """Simulate the transformed series. All the replications of `shocks` are transformed at
        once, so that the result does not depend on how the work is divided."""
        if self not in shocks.memo:
            rows = self._underlying(shocks)
            with blaming(f'model "{self.label}"'):
                shocks.memo[self] = to_lanes(self._observed(shocks.generator(TRANSFORM), rows))
        if out.shape[1] > shocks.n:
            self.base.simulate(shocks, out, first)
        out[:, : shocks.n] = shocks.memo[self][first : first + len(out)]

    def require_sound(self, shocks: Shocks) -> None:
        """Refuse a transform that is not reproducible, or that takes the rows to be times when they
        are series."""
        rows = self._underlying(shocks)
        with blaming(f'model "{self.label}"'):
            first, again = (self._observed(np.random.default_rng(0), rows) for _ in range(2))
            if not np.array_equal(first, again, equal_nan=True):
                raise InputError("its transform must draw from the rng that it is given")
            gaps = np.isnan(first)
            if self.batch and gaps.any() and (gaps == gaps[:, :1]).all():
                raise InputError(
                    f"its transform removes whole series, and leaves no gap in any other. {_SHAPES}"
                )
