"""Processes, which are the objects that simulate a study's series from random errors."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.random import Generator

from mcsim._checks import InputError, blaming, named, real_array
from mcsim.kernels.arma import simulation
from mcsim.kernels.layout import Array, to_lanes
from mcsim.models.arma import ARMA
from mcsim.models.description import parameter_name
from mcsim.models.errors import Errors
from mcsim.models.orders import Differences
from mcsim.models.simulation import OWN_PROCESS, Shocks, burn_in
from mcsim.usercode.caller import as_the_caller


class Process(Protocol):
    @classmethod
    def simulate_all(
        cls, processes: Sequence[Self], shocks: Shocks, out: Array, part: slice, first: int
    ) -> None:
        """Simulate the series of several processes from the same errors, into `out[:, part]`.

        Series are stored in blocks of WIDTH, and `first` is the index of the first block of
        `shocks` to use. `out` has the shape (processes, blocks, length, WIDTH). A length beyond the
        n of `shocks` continues each series, and changes none of its first n values.
        """
        for process, own in zip(processes, out, strict=True):
            process.simulate(shocks, own[part], first)

    def simulate(self, shocks: Shocks, out: Array, first: int) -> None:
        """Simulate this process alone, into an array of the shape (blocks, length, WIDTH)."""

    def check(self, errors: Errors) -> None:
        """Raise an error if the process cannot be simulated with this error distribution."""

    def regressors(self, shocks: Shocks, length: int) -> Array:
        """The regressors of all the replications in `shocks`, of shape (reps, length, k), or (1,
        length, k) if all the series share them."""
        return np.empty((1, length, 0))

    def truths(self, shocks: Shocks) -> dict[str, Array]:
        """The true values that differ between replications, by parameter, for all the replications
        in `shocks`. MA coefficients are for 1 + θB."""
        return {}

    @property
    def core(self) -> "Process":
        """The process without any regressors or transform that a study has added to it."""
        return self


class WrappingProcess(Process):
    """A process that adds something, such as regressors, to the process `base`. Its methods call
    those of `base` unless they are overridden."""

    base: Process

    def regressors(self, shocks: Shocks, length: int) -> Array:
        return self.base.regressors(shocks, length)

    def truths(self, shocks: Shocks) -> dict[str, Array]:
        return self.base.truths(shocks)

    def check(self, errors: Errors) -> None:
        self.base.check(errors)

    @property
    def core(self) -> Process:
        return self.base.core


def simulate_each(
    processes: Sequence[Process], shocks: Shocks, out: Array, part: slice, first: int
) -> None:
    """Simulate processes of several classes from the same errors, by calling `simulate_all` for
    each class."""
    done = 0
    for _, members in itertools.groupby(processes, type):
        alike = list(members)
        alike[0].simulate_all(alike, shocks, out[done : done + len(alike)], part, first)
        done += len(alike)


@dataclass(frozen=True)
class ArimaProcess(Process):
    """An ARMA, summed to undo its differences, plus a trend, plus outliers."""

    model: ARMA
    differences: Differences
    trend: float = 0.0
    from_rest: bool = False
    outliers: tuple[float, float] | None = None
    """The probability that an observation is an outlier, and an outlier's size in units of σ."""

    @classmethod
    def simulate_all(
        cls, processes: Sequence[Self], shocks: Shocks, out: Array, part: slice, first: int
    ) -> None:
        """Simulate several ARIMA processes of the same order, in one call of the compiled code."""
        blocks, flat = slice(first, first + part.stop - part.start), out.reshape(-1, *out.shape[2:])
        for from_rest in {process.from_rest for process in processes}:
            members = [i for i, process in enumerate(processes) if process.from_rest == from_rest]
            models = [processes[index].model.expanded for index in members]
            places = np.array(members) * out.shape[1] + part.start
            shocks.series(models, flat, places, blocks, from_rest=from_rest)
        for process, own in zip(processes, out, strict=True):
            if process.differences.lost or process.trend or process.outliers:
                process._complete(shocks, own[part], first)

    def simulate(self, shocks: Shocks, out: Array, first: int) -> None:
        self.simulate_all([self], shocks, out[None], slice(0, len(out)), first)

    def _complete(self, shocks: Shocks, out: Array, first: int) -> None:
        """Undo the differences of ARMA series, and add the trend and the outliers."""
        if self.differences.lost or self.trend:
            simulation.integrate(out, np.array(self.differences.lags, float), self.trend)
        if self.outliers:
            probability, size = self.outliers
            uniforms = shocks.uniforms(slice(first, first + len(out)), out.shape[1])
            simulation.add_outliers(uniforms, probability, size * math.sqrt(self.model.sigma2), out)

    def check(self, errors: Errors) -> None:
        if len(self.model.expanded.ar) and not self.from_rest:
            burn_in(self.model.expanded, errors)


# The code below runs a user's own process, which is a function from a random generator and a shape
# to series.


class _Intercepted(Generator):
    """A random generator that passes each array of draws to the function `meet`, which may record
    or change it."""

    def __init__(self, rng: Generator, meet: Callable[[Any], Any]) -> None:
        super().__init__(rng.bit_generator)
        self._rng, self._meet = rng, meet

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or name in ("bit_generator", "spawn"):
            return super().__getattribute__(name)
        return lambda *arguments, **options: self._meet(
            getattr(self._rng, name)(*arguments, **options)
        )


def _overlaid(fresh: Any, earlier: Any) -> Any:
    """Overwrite the start of `fresh`, the random draws for a longer series, with `earlier`, the
    draws that the shorter series used."""
    if np.ndim(fresh) != np.ndim(earlier) or not np.ndim(fresh):
        return earlier if np.ndim(fresh) == np.ndim(earlier) else fresh
    shared = tuple(slice(min(sizes)) for sizes in zip(fresh.shape, earlier.shape, strict=True))
    fresh[shared] = earlier[shared]
    return fresh


class Simulated(NamedTuple):
    """What a user's process returned."""

    series: Array
    regressors: Array
    truths: dict[str, Array]
    labels: tuple[str, ...] = ()
    """The names of the regressors, if the function returned them in a mapping."""

    @property
    def form(self) -> tuple[Any, ...]:
        """The shapes and names in the result, which must be the same in every call."""
        return self.regressors.shape[2], self.labels, sorted(self.truths)

    def values(self, length: int) -> Array:
        """The first `length` values of the series and of its regressors, and the true values, in a
        row for each replication."""
        columns = self.regressors[:, :length].reshape(len(self.series), -1)
        return np.column_stack([self.series[:, :length], columns, *self.truths.values()])


def _own_regressors(given: Any, shape: tuple[int, int]) -> Array:
    if given is None:
        return np.empty((*shape, 0))
    if isinstance(given, Mapping):
        columns = [real_array(value, f'its regressor "{key}"') for key, value in given.items()]
        for label, column in zip(given, columns, strict=True):
            parameter_name(f"beta_{label}")
            if column.shape not in (shape, shape[1:]):
                raise InputError(
                    f'its regressor "{label}" has shape {column.shape}, and not (reps, n) = {shape}'
                )
        return np.dstack([np.empty((*shape, 0)), *(np.broadcast_to(x, shape) for x in columns)])
    values = real_array(given, "its regressors")
    if values.ndim != 3 or values.shape[:2] not in (shape, (1, shape[1])):
        raise InputError(
            f"its regressors have shape {values.shape}, and not (reps, n, k) = "
            f"({shape[0]}, {shape[1]}, k)"
        )
    return np.broadcast_to(values, (*shape, values.shape[2]))


def _own_truths(given: Any, reps: int) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise InputError('its truth must be a mapping, such as {"ar1": values}')
    truths = {}
    for key, value in given.items():
        values = np.squeeze(real_array(value, f'its truth "{key}"'))
        if values.shape not in ((), (reps,)) or not np.isfinite(values).all():
            raise InputError(
                f'its truth "{key}" must be a finite number for each of the {reps} replications'
            )
        truths[parameter_name(key)] = np.broadcast_to(values, reps).copy()
    return truths


def _simulated(answer: Any, shape: tuple[int, int]) -> Simulated:
    given = {"series": answer}
    if isinstance(answer, Mapping):
        given = named(answer, ("series", "truth", "regressors"), "key in what it returned")
        if "series" not in given:
            raise InputError('the mapping that its function returns must have "series"')
    if (rows := real_array(given["series"], "its series")).shape != shape:
        raise InputError(f"its function gave shape {rows.shape}, and not (reps, n) = {shape}")
    columns, truths = given.get("regressors"), given.get("truth")
    return Simulated(
        rows,
        _own_regressors(columns, shape),
        {} if truths is None else _own_truths(truths, shape[0]),
        tuple(map(str, columns)) if isinstance(columns, Mapping) else (),
    )


@dataclass(frozen=True, eq=False)
class OwnProcess(Process):
    label: str
    function: Callable[..., Any]
    options: dict[str, Any]
    takes_errors: bool
    """Whether the user's function takes an argument with which to draw from the study's error
    distribution."""

    def _call(self, rng: Generator, shape: tuple[int, int], errors: Errors) -> Simulated:
        def draw(size: tuple[int, ...]) -> Array:
            return errors.draw_centred(rng, size) + errors.mean

        extras = {"errors": draw} if self.takes_errors else {}
        try:
            # Overflow needs no warning, since a series that is not finite counts as a failed
            # replication.
            with as_the_caller(), np.errstate(over="ignore", invalid="ignore"):
                answer = self.function(rng, shape, **self.options, **extras)
        except (Exception, SystemExit) as error:
            raise InputError(f"its function raised {error!r}") from error
        return _simulated(answer, shape)

    def _continued(self, shocks: Shocks, length: int) -> Simulated:
        """Call the user's function again for longer series, reusing its earlier random draws so
        that the first n values stay the same."""
        drawn: list[Any] = []

        def record(value: Any) -> Any:
            drawn.append(np.copy(value) if np.ndim(value) else value)
            return value

        def replay(value: Any) -> Any:
            return _overlaid(value, drawn.pop()) if drawn else value

        recording = _Intercepted(shocks.generator(OWN_PROCESS), record)
        shorter = self._call(recording, (shocks.reps, shocks.n), shocks.errors)
        drawn.reverse()
        replaying = _Intercepted(shocks.generator(OWN_PROCESS + 1), replay)
        longer = self._call(replaying, (shocks.reps, length), shocks.errors)
        n = shocks.n
        if longer.form != shorter.form or not np.allclose(
            longer.values(n), shorter.values(n), rtol=1e-9, atol=1e-12, equal_nan=True
        ):
            raise InputError(
                "it cannot be forecast, since with the same draws its first n values change when "
                "it is asked for more. Draw arrays with an axis for time, and let no value depend "
                "on the length."
            )
        return shorter._replace(
            series=np.hstack([shorter.series, longer.series[:, n:]]),
            regressors=np.hstack([shorter.regressors, longer.regressors[:, n:]]),
        )

    def _of_stream(self, shocks: Shocks, length: int) -> Simulated:
        """Simulate all the replications of a stream of shocks, and arrange the series for the
        compiled code."""
        if (self, length) not in shocks.memo:
            with blaming(f'model "{self.label}"'):
                if length > shocks.n:
                    found = self._continued(shocks, length)
                else:
                    found = self._call(
                        shocks.generator(OWN_PROCESS), (shocks.reps, length), shocks.errors
                    )
            shocks.memo[self, length] = found._replace(series=to_lanes(found.series))
        return shocks.memo[self, length]

    def simulate(self, shocks: Shocks, out: Array, first: int) -> None:
        out[...] = self._of_stream(shocks, out.shape[1]).series[first : first + len(out)]

    def regressors(self, shocks: Shocks, length: int) -> Array:
        return self._of_stream(shocks, length).regressors

    def truths(self, shocks: Shocks) -> dict[str, Array]:
        return self._of_stream(shocks, shocks.n).truths

    def check(self, errors: Errors) -> None:
        if self.takes_errors and errors.law.garch:
            raise InputError(
                f'model "{self.label}" draws its errors independently, so cannot have '
                f"{errors.name} ones"
            )

    def example(self, errors: Errors, n: int) -> Simulated:
        """Call the user's function for a few series and return its result, after checking that the
        same seed gives the same result again."""
        with blaming(f'model "{self.label}"'):
            first, again = (self._call(np.random.default_rng(0), (16, n), errors) for _ in range(2))
            if not np.array_equal(first.values(n), again.values(n), equal_nan=True):
                raise InputError("its function must draw from the rng that it is given")
        return first
