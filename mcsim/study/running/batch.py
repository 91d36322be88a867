"""The simulated series that a worker holds at one time."""

import hashlib
import json
from typing import Any

import numpy as np
from numpy.random import SeedSequence

from mcsim.estimators.base import Order, Sample
from mcsim.kernels.lanes import WIDEST, WIDTH
from mcsim.kernels.layout import Array, empty_lanes, from_lanes
from mcsim.models.arma import ARMA
from mcsim.models.errors import Errors
from mcsim.models.simulation import Shocks
from mcsim.study.design import stream_length


def _stream_key(seed: int, errors: Errors, n: int, stream: int) -> SeedSequence:
    """Labels and standardising do not enter, so they change no draw."""
    identity = json.dumps([seed, errors.name, errors.options, n, stream], sort_keys=True)
    return SeedSequence(int.from_bytes(hashlib.sha256(identity.encode()).digest()))


class Batch:
    """Some replications of each of some models, padded at both ends to a multiple of `WIDEST`."""

    def __init__(
        self, seed: int, models: list[ARMA], errors: Errors, n: int, replications: range
    ) -> None:
        self.models, self.n = models, n
        start, stop, length = replications.start, replications.stop, stream_length(n)
        self._blocks = range((start - start % WIDEST) // WIDTH, (stop + -stop % WIDEST) // WIDTH)
        self._lanes_a_model = len(self._blocks) * WIDTH
        self._wanted = slice(start % WIDEST, start % WIDEST + len(replications))
        self._shocks = {
            stream: Shocks(errors, _stream_key(seed, errors, n, stream), length, n)
            for stream in range(start // length, (stop - 1) // length + 1)
        }

    def by_model(self, values: Any) -> Any:
        """(models, replications) from one value for each lane."""
        return values.reshape(len(self.models), -1)[:, self._wanted]

    def place_of(self, lane: int) -> tuple[int, int]:
        """A lane's model and replication, as `by_model` counts them."""
        model, position = divmod(lane, self._lanes_a_model)
        return model, position - self._wanted.start

    def _simulate(self) -> Array:
        series = empty_lanes(len(self.models), len(self._blocks), self.n)
        first, per_stream = self._blocks.start, stream_length(self.n) // WIDTH
        for stream, shocks in self._shocks.items():
            low = max(stream * per_stream, first)
            high = min((stream + 1) * per_stream, self._blocks.stop)
            for model, out in zip(self.models, series, strict=True):
                shocks.series(model, out[low - first : high - first], low % per_stream)
        return series.reshape(-1, self.n, WIDTH)

    def _rows(self) -> Array:
        blocks = self._simulate()
        return np.ascontiguousarray(from_lanes(blocks, len(blocks) * WIDTH))

    def _seeds(self) -> Array:
        seeds = np.concatenate([shocks.seeds() for shocks in self._shocks.values()])
        skipped = self._blocks.start * WIDTH % stream_length(self.n)
        return np.tile(seeds[skipped : skipped + self._lanes_a_model], len(self.models))

    def _truth(self, order: Order) -> Array:
        truth = np.zeros((len(self.models), order.size))
        for row, model in zip(truth, self.models, strict=True):
            ar, ma = model.ar[: order.p], model.ma[: order.q]
            row[: len(ar)], row[order.p : order.p + len(ma)] = ar, ma
        return np.repeat(truth, self._lanes_a_model, axis=0)

    def sample(self, mean: str) -> Sample:
        """The series as an estimator with this rule for the mean sees them."""
        sources = {"rows": self._rows, "seeds": self._seeds, "starts": {"truth": self._truth}}
        sample = Sample.of_lanes(self._simulate(), mean, **sources)
        scales = sample.scale.reshape(len(self.models), -1)
        scales[:, : self._wanted.start] = scales[:, self._wanted.stop :] = np.nan  # the padding
        return sample
