"""Series that start in the stationary state, from shocks that several models can share."""

import collections
import functools
import hashlib
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.random import PCG64, Generator, SeedSequence

from mcsim._checks import InputError
from mcsim.kernels.arma import simulation
from mcsim.kernels.lanes import WIDEST, WIDTH
from mcsim.kernels.layout import Array, empty_lanes, swapped, to_lanes
from mcsim.models.errors import Errors, resolve_errors
from mcsim.models.theory import decay_time

MAX_BURN_IN = 2_000_000
_FORGOTTEN = 1e-6
# The numbers of the separate parts of a random stream. Part 0 gives the sample's errors, and the
# next parts give the errors before the sample.
_FUTURE, _OUTLIERS, OWN_PROCESS, TRANSFORM = 1 << 20, 2 << 20, 4 << 20, 5 << 20
_FUTURE_STRETCH, _LONGEST_STRETCH = 16, 512
# This is the jump of `PCG64.jumped`. That method is slow, because it first asks the system for a
# seed.
_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835


class Model(Hashable, Protocol):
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
    """The number of steps after which the effect of the starting values is negligible."""
    return decay_time(ar, _FORGOTTEN)


def volatility_run_in(errors: Errors) -> int:
    return run_in(np.array([sum(errors.law.garch)])) if errors.law.garch else 0


def burn_in(model: Model, errors: Errors) -> int:
    """The number of steps to simulate and discard before the sample.

    The starting values already have the stationary mean and covariance, so normal errors need no
    steps. With other errors, the simulation runs until the start has negligible weight, so that the
    shape of the distribution is right too.
    """
    steps = 0 if errors.is_normal else run_in(model.ar)
    if steps > MAX_BURN_IN:
        raise InputError(
            f"{model} is too near a unit root to reach its stationary state with {errors.name} "
            f"errors: it needs {steps:,} steps, and the limit is {MAX_BURN_IN:,}"
        )
    return steps


def _dealt(draws: Array) -> Array:
    """Assign independent draws to the series in the order in which they were generated, which
    avoids a transpose."""
    if len(draws) % WIDEST:
        return to_lanes(draws)
    dealt = swapped(draws.reshape(-1, draws.shape[1], WIDEST // WIDTH, WIDTH))
    return dealt.reshape(-1, draws.shape[1], WIDTH)


def _past_lengths(steps: int) -> list[int]:
    """The errors before the sample are drawn in stretches of time. Return the lengths of those that
    cover `steps` steps, the latest first."""
    lengths, total = list[int](), 0
    while total < steps:
        lengths.append(min(2 * 4 ** min(len(lengths), 4), _LONGEST_STRETCH))
        total += lengths[-1]
    return lengths


@functools.lru_cache(maxsize=4)
def _in_lanes(models: tuple[Model, ...], error_mean: float) -> tuple[Array, Array, Array, Array]:
    """The models' lag polynomials, σ and means, arranged for the compiled code.

    Every stream of shocks reuses them.
    """
    phi, theta = np.array([m.ar for m in models]), np.array([m.ma for m in models])
    scales, levels = np.sqrt([m.sigma2 for m in models]), np.array([m.mean for m in models], float)
    if error_mean:  # Errors that are not centred add to the mean of the series.
        levels += scales * error_mean * ((1 + theta.sum(axis=1)) / (1 - phi.sum(axis=1)))
    ar, ma = (np.repeat(c[:, :, None], WIDTH, axis=2) for c in (-phi, theta))
    return ar, ma, scales, levels


class Shocks:
    """The errors of `reps` series of length n, and of their endless past and future.

    The past and future errors are drawn in stretches of time, each from its own place in the random
    generator's sequence. So a model that looks further back or ahead changes no shock that another
    model sees.
    """

    def __init__(self, errors: Errors, key: SeedSequence, reps: int, n: int) -> None:
        self.errors, self.reps, self.n = errors, reps, n
        self._key = key
        self._kept: dict[int, Array] = {}
        self.memo: dict[Any, Any] = {}
        """A cache for values that a process computes once for all these replications."""

    def generator(self, place: int) -> Generator:
        return Generator(PCG64(self._key).advance((place + 1) * _JUMP))

    def independent(self, label: str) -> "Shocks":
        """Normal shocks for the same replications, independent of these and of those with any other
        label."""
        if (place := ("independent", label)) not in self.memo:
            number = int.from_bytes(hashlib.sha256(label.encode()).digest())
            key = SeedSequence(self._key.entropy, spawn_key=(number,))
            self.memo[place] = Shocks(resolve_errors("normal"), key, self.reps, self.n)
        return self.memo[place]

    def _stretch(self, place: int, length: int) -> Array:
        if place in self._kept:
            return self._kept[place]
        if place >= _OUTLIERS:
            shocks = _dealt(self.generator(place).random((self.reps, length)))
        else:
            draws = self.errors.draw_centred(self.generator(place), (self.reps, length))
            shocks = to_lanes(draws) if self.errors.call else _dealt(draws)
        # Only the errors near the sample are cached. The distant past takes much memory, and few
        # models need it.
        if place % _FUTURE < 8:
            self._kept[place] = shocks
        return shocks

    def _onwards(self, place: int, length: int, blocks: slice) -> Array:
        """`length` draws for each series: n for the sample period, and then future ones. `place`
        says which part of the random generator's sequence to use."""
        stretches, ahead = [self._stretch(place, self.n)[blocks]], length - self.n
        for index in range(-(-ahead // _FUTURE_STRETCH)):
            stretch = self._stretch(place + _FUTURE + index, _FUTURE_STRETCH)
            stretches.append(stretch[blocks, : ahead - index * _FUTURE_STRETCH])
        return np.concatenate(stretches, axis=1) if ahead else stretches[0]

    def _past(self, memory: int, steps: int) -> Iterator[Array]:
        """Yield at least `memory` + `steps` errors from before the sample, in stretches, oldest
        first."""
        lengths = _past_lengths(memory + steps)
        stretches = (self._stretch(i + 1, lengths[i]) for i in reversed(range(len(lengths))))
        oldest = self._stretch(0, self.n)[:, :0]
        for stretch in stretches:
            oldest = np.concatenate([oldest, stretch], axis=1)
            if oldest.shape[1] >= memory:
                break
        yield oldest
        yield from stretches

    def path(self, blocks: slice, memory: int, steps: int, length: int) -> Iterator[Array]:
        """The errors of some blocks of series in time order: those before the sample, and then
        `length` more from time 1."""
        garch = self.errors.law.garch
        past = (
            stretch[blocks]
            for stretch in self._past(memory, max(steps, volatility_run_in(self.errors)))
        )
        variances = np.ones((blocks.stop - blocks.start, WIDTH))
        for stretch in itertools.chain(past, [self._onwards(0, length, blocks)]):
            if garch:
                shocks, stretch = stretch, np.empty_like(stretch)
                simulation.run_garch(shocks, *garch, variances, stretch)
            yield stretch

    def uniforms(self, blocks: slice, length: int) -> Array:
        """A uniform random number for each observation, independent of the errors."""
        return self._onwards(_OUTLIERS, length, blocks)

    def seeds(self) -> Array:
        """A random number for each series, which seeds any estimator that uses random numbers."""
        return Generator(PCG64(self._key)).random(self.reps)

    def series(
        self,
        models: Sequence[Model],
        out: Array,
        places: Any,
        blocks: slice,
        *,
        from_rest: bool = False,
    ) -> None:
        """Simulate several models of the same order into `out`. Series are stored in blocks of
        WIDTH, and `blocks` selects those to simulate.

        `out` is (any number of blocks, n or more, WIDTH), and `places` has the block of `out` at
        which each model's series begin.
        """
        memory = max(len(models[0].ar), len(models[0].ma))
        # The errors before the sample are drawn in stretches of time, so models with similar
        # burn-ins can be simulated together.
        by_past = collections.defaultdict(list)
        for index, model in enumerate(models):
            steps = 0 if from_rest else burn_in(model, self.errors)
            by_past[steps and sum(_past_lengths(memory + steps)) - memory].append(index)
        for steps, members in by_past.items():
            some, at = [models[index] for index in members], np.asarray(places)[members]
            self._run(some, out, at, blocks, None if from_rest else steps)

    def _run(
        self, models: Sequence[Model], out: Array, places: Any, blocks: slice, steps: int | None
    ) -> None:
        """Simulate models that have the same burn-in. `steps` is its length, or None to start from
        zeros."""
        ar, ma, scales, levels = _in_lanes(
            tuple(models), 0.0 if steps is None else self.errors.mean
        )
        memory, length = max(ar.shape[1], ma.shape[1]), out.shape[1]
        work = empty_lanes(memory + max(length, _LONGEST_STRETCH))
        states = np.zeros((len(models) * (blocks.stop - blocks.start), memory, WIDTH))
        settings = ar, ma, scales, levels, states, work, places
        if steps is None:
            (shocks,) = collections.deque(self.path(blocks, 0, 0, length), maxlen=1)
            simulation.run_models(shocks + self.errors.mean, *settings, out)
            return
        stretches = self.path(blocks, memory, steps, length)
        simulation.start_stationary(np.ascontiguousarray(next(stretches)), ar, work, states)
        shocks = next(stretches)
        for following in stretches:
            simulation.run_models(shocks, *settings, out[:0])
            shocks = following
        simulation.run_models(shocks, *settings, out)
