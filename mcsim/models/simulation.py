"""Series that start in the stationary state, from shocks that several models can share."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.random import PCG64, Generator, SeedSequence

from mcsim._checks import InputError
from mcsim.kernels.arma import simulation
from mcsim.kernels.lanes import WIDEST, WIDTH
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.models.autocovariance import decay_time
from mcsim.models.errors import Errors

MAX_BURN_IN = 2_000_000
_FORGOTTEN = 1e-6


class Model(Protocol):
    """What a simulation needs to know of an ARMA."""

    @property
    def ar(self) -> Array: ...
    @property
    def ma(self) -> Array: ...
    @property
    def sigma2(self) -> float: ...
    @property
    def mean(self) -> float: ...


def run_in(ar: Array) -> int:
    """The steps after which the start's weight is negligible."""
    return decay_time(ar, _FORGOTTEN)


def burn_in(model: Model, errors: Errors) -> int:
    """The steps to run before the sample.

    The start has the stationary mean and covariance already, which for normal errors is all there
    is. Other errors run until the start's weight is negligible, so that the shape is right too.
    """
    steps = 0 if errors.is_normal else run_in(model.ar)
    if steps > MAX_BURN_IN:
        raise InputError(
            f"{model} is too near a unit root to reach its stationary state with {errors.name} "
            f"errors: it needs {steps:,} steps, and the limit is {MAX_BURN_IN:,}"
        )
    return steps


class Shocks:
    """The errors of `reps` series of length n, and of their endless past.

    The past is drawn an era at a time, each from its own place in the stream. So a model that
    looks further back changes no shock that another model sees.
    """

    def __init__(self, errors: Errors, key: SeedSequence, reps: int, n: int) -> None:
        self.errors, self.reps, self.n = errors, reps, n
        self._origin = PCG64(key)
        self._kept: dict[int, Array] = {}

    def _era(self, index: int, length: int) -> Array:
        if index in self._kept:
            return self._kept[index]
        rng = Generator(self._origin.jumped(index + 1))
        draws = self.errors.draw_centred(rng, (self.reps, length))
        if self.errors.call or self.reps % WIDEST:
            shocks = to_lanes(draws)
        else:  # independent draws need no transposing: deal them out as they come
            dealt = draws.reshape(-1, length, WIDEST // WIDTH, WIDTH).swapaxes(1, 2)
            shocks = np.ascontiguousarray(dealt).reshape(-1, length, WIDTH)
        if index < 8:  # the distant past is large, and few models need it
            self._kept[index] = shocks
        return shocks

    def _past(self, memory: int, steps: int) -> Iterator[Array]:
        """At least `steps` shocks before the sample, after `memory` more, oldest first."""
        lengths: list[int] = []
        total = 0
        while total < memory + steps:
            lengths.append(min(2 * 4 ** min(len(lengths), 4), 512))
            total += lengths[-1]
        eras = (self._era(i + 1, lengths[i]) for i in reversed(range(len(lengths))))
        oldest = self._era(0, self.n)[:, :0]
        for era in eras:
            oldest = np.concatenate([oldest, era], axis=1)
            if oldest.shape[1] >= memory:
                break
        yield oldest
        yield from eras

    def seeds(self) -> Array:
        """One random double for each series, for estimators that draw."""
        return Generator(self._origin).random(self.reps)

    def series(self, model: Model, out: Array, first: int = 0) -> None:
        """Fill (blocks, n, WIDTH) with this model's series, from block number `first` on."""
        memory, blocks = max(len(model.ar), len(model.ma)), slice(first, first + len(out))
        scale = math.sqrt(model.sigma2)
        ar, ma = (np.repeat(c[:, None], WIDTH, axis=1) for c in (-model.ar, model.ma))
        past = self._past(memory, burn_in(model, self.errors))
        opening = next(past)[blocks].copy()
        if len(ar):
            simulation.start_stationary(ar, opening)
        states = np.ascontiguousarray(opening[:, opening.shape[1] - memory :])
        work = empty_lanes(memory + max(self.n, 512))
        for era in past:
            simulation.run_model(era[blocks], ar, ma, 1.0, 0.0, states, work, out[:0])
        shocks, level = self._era(0, self.n)[blocks], series_mean(model, self.errors)
        simulation.run_model(shocks, ar, ma, scale, level, states, work, out)


def series_mean(model: Model, errors: Errors) -> float:
    """The model's mean, and what errors that are not centred add to it."""
    gain = (1 + model.ma.sum()) / (1 - model.ar.sum())
    return model.mean + math.sqrt(model.sigma2) * errors.mean * gain
