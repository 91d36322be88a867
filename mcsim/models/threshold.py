"""Tong's threshold model of two ARMA regimes, and Teräsvirta's logistic transition between them.

X_t = (1 − w_t) low_t + w_t high_t + a_t, where a regime predicts c + Σ φ_i X_{t−i} + Σ θ_j a_{t−j}.
The weight w_t is 1 if X_{t−delay} > threshold and else 0, or a logistic function of their gap.

References
----------
Tong and Lim (1980), "Threshold autoregression, limit cycles and cyclical data".
Teräsvirta (1994), "Specification, estimation, and evaluation of smooth transition autoregressive
    models".
"""

import collections
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from msgspec import Meta
from numpy.random import SeedSequence

from mcsim._checks import InputError, Positive, named
from mcsim.kernels.lanes import MAX_ORDER, WIDTH
from mcsim.kernels.layout import Array, blocks_for, empty_lanes, from_lanes
from mcsim.kernels.methods.regimes import run_regimes
from mcsim.models.description import Description
from mcsim.models.errors import Errors
from mcsim.models.processes import Process
from mcsim.models.simulation import Shocks, run_in

Delay = Annotated[int, Meta(ge=1, le=100)]
Transition = Literal["abrupt", "logistic"]
REGIMES = ("low", "high")

_SHORTEST_RUN_IN, _RUN_IN_IF_UNSTABLE, _LONGEST_RUN_IN = 500, 2_000, 20_000
# A pilot simulation checks stationarity. It has `_PILOT_SERIES` series, each `_PILOT_RUN_INS` times
# as long as the burn-in, and their spread may grow by at most `_MOST_GROWTH`. The spread of a
# random walk grows 2.9 times from the first such stretch to the last, and that of a stationary
# process does not grow.
_PILOT_SERIES, _PILOT_RUN_INS, _MOST_GROWTH = 64, 12, 1.7


class Form(NamedTuple):
    """The orders, delay and transition of a threshold model, without its parameters' values."""

    low: tuple[int, int]
    high: tuple[int, int]
    """The AR and MA orders of the high regime, as `low` has those of the low regime."""
    delay: int
    transition: Transition

    @property
    def names(self) -> list[str]:
        names = []
        for regime, (p, q) in zip(REGIMES, (self.low, self.high), strict=True):
            names.append(f"{regime}_intercept")
            names += [f"{regime}_ar{lag}" for lag in range(1, p + 1)]
            names += [f"{regime}_ma{lag}" for lag in range(1, q + 1)]
        return [*names, "threshold", *(["speed"] if self.is_smooth else [])]

    @property
    def is_smooth(self) -> bool:
        return self.transition == "logistic"

    @property
    def has_ma(self) -> bool:
        return bool(self.low[1] or self.high[1])

    @property
    def presample(self) -> int:
        """The number of values at the start of a series that have no residual."""
        return max(self.low[0], self.high[0], self.delay)

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of coefficients in each regime, including its intercept."""
        return 1 + sum(self.low), 1 + sum(self.high)

    def __str__(self) -> str:
        low, high = ("ARMA({},{})".format(*order) for order in (self.low, self.high))
        return f"{self.transition} threshold {low}/{high} with delay {self.delay}"


class Regime(NamedTuple):
    intercept: float
    ar: tuple[float, ...]
    ma: tuple[float, ...]

    @property
    def order(self) -> tuple[int, int]:
        return len(self.ar), len(self.ma)

    def signed(self, ma_sign: float) -> "Regime":
        return self._replace(ma=tuple(ma_sign * value + 0.0 for value in self.ma))

    def steps_to_forget(self) -> int:
        """The steps that this regime alone would take to forget its starting values."""
        is_stable = np.all(np.abs(np.roots([1.0, *np.negative(self.ar)])) < 1 - 1e-9)
        return run_in(np.array(self.ar, float)) if is_stable else _RUN_IN_IF_UNSTABLE


def _regime_axes(regime: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(
            f"a threshold model needs {regime}, a table such as {{ intercept = 0.5, ar = [0.7] }}"
        )
    table = named(given, Regime._fields, f"key of {regime}")
    axes = {f"{regime}_intercept": table.get("intercept", 0.0)}
    for part in ("ar", "ma"):
        values = table.get(part, [])
        values = values if isinstance(values, list) else [values]
        if len(values) > MAX_ORDER:
            raise InputError(f"{regime} {part} is past the limit of {MAX_ORDER} coefficients")
        axes |= {f"{regime}_{part}{lag}": value for lag, value in enumerate(values, 1)}
    return axes


def _padded(low: tuple[float, ...], high: tuple[float, ...]) -> Array:
    rows = np.zeros((2, max(len(low), len(high))))
    rows[0, : len(low)], rows[1, : len(high)] = low, high
    return rows


@dataclass(frozen=True)
class ThresholdProcess(Process):
    KEYS: ClassVar[tuple[str, ...]] = (*REGIMES, "threshold", "delay", "speed")

    low: Regime
    high: Regime
    threshold: float = 0.0
    delay: int = 1
    speed: float | None = None
    """The speed of a logistic transition, or None for an abrupt one."""
    sigma2: float = 1.0

    @classmethod
    def axes(cls, table: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
        axes: dict[str, tuple[Any, Any]] = {
            name: (value, float)
            for regime in REGIMES
            for name, value in _regime_axes(regime, table.get(regime)).items()
        }
        axes["threshold"] = table.get("threshold", 0.0), float
        axes["delay"] = table.get("delay", 1), Delay
        return axes | ({} if table.get("speed") is None else {"speed": (table["speed"], Positive)})

    @classmethod
    def at(cls, point: Mapping[str, Any], sigma2: float, ma_sign: float) -> Self:
        def lags(stem: str) -> tuple[float, ...]:
            return tuple(value for name, value in point.items() if name.startswith(stem))

        low, high = (
            Regime(point[f"{name}_intercept"], lags(f"{name}_ar"), lags(f"{name}_ma")).signed(
                ma_sign
            )
            for name in REGIMES
        )
        return cls(low, high, point["threshold"], point["delay"], point.get("speed"), sigma2)

    @property
    def form(self) -> Form:
        transition: Transition = "logistic" if self.speed else "abrupt"
        return Form(self.low.order, self.high.order, self.delay, transition)

    @property
    def _coefficients(self) -> tuple[Array, Array, Array]:
        """The intercepts, φ and θ, with a row for each regime."""
        low, high = self.low, self.high
        intercepts = np.array([low.intercept, high.intercept], float)
        return intercepts, _padded(low.ar, high.ar), _padded(low.ma, high.ma)

    def describe(self, ma_sign: float) -> Description:
        written = {"low": self.low.signed(ma_sign), "high": self.high.signed(ma_sign)}
        values = [
            value for each in written.values() for value in (each.intercept, *each.ar, *each.ma)
        ]
        passage = {"threshold": self.threshold} | ({"speed": self.speed} if self.speed else {})
        truths = dict(zip(self.form.names, values, strict=False))
        if any(np.any(low != high) for low, high in self._coefficients):
            # If the regimes were the same, the threshold and the speed would have no true values.
            truths |= passage
        table: dict[str, Any] = {
            name: {"intercept": each.intercept, "ar": list(each.ar), "ma": list(each.ma)}
            for name, each in written.items()
        }
        _, ar, ma = self._coefficients
        return Description(
            form=str(self.form),
            table=table | passage | {"delay": self.delay},
            truths=truths,
            lagged=[f"{regime}_{part}" for regime in REGIMES for part in ("ar", "ma")],
            gains={
                "low_intercept": 1 + math.fsum(self.low.ma),
                "high_intercept": 1 + math.fsum(self.high.ma),
            },
            linear_order=(ar.shape[1], ma.shape[1]),
        )

    @property
    def _run_in(self) -> int:
        slowest = max(self.low.steps_to_forget(), self.high.steps_to_forget())
        return min(max(slowest, _SHORTEST_RUN_IN), _LONGEST_RUN_IN)

    def simulate(self, shocks: Shocks, out: Array, first: int) -> None:
        intercepts, ar, ma = self._coefficients
        count, scale = len(out), math.sqrt(self.sigma2)
        values = np.zeros((count, self.form.presample, WIDTH))
        past_shocks = np.zeros((count, max(ma.shape[1], 1), WIDTH))
        largest = np.full((count, WIDTH), max(scale, *np.abs(intercepts)), float)
        passage = self.delay, self.threshold, self.speed or 0.0

        def run(errors: Array) -> Array:
            stretch = np.ascontiguousarray(scale * (errors + shocks.errors.mean))
            run_regimes(stretch, intercepts, ar, ma, *passage, values, past_shocks, largest)
            return stretch

        stretches = shocks.path(slice(first, first + count), 0, self._run_in, out.shape[1])
        (out[...],) = collections.deque(map(run, stretches), maxlen=1)

    def check(self, errors: Errors) -> None:
        """Refuse a process that is not stationary with these errors.

        It is sufficient that each regime has Σ|φ| < 1. No simple condition is necessary, so for any
        other process a pilot simulation decides.
        """
        _, ar, _ = self._coefficients
        if np.abs(ar).sum(axis=1).max() < 0.999:
            return
        steps = self._run_in
        length, blocks = _PILOT_RUN_INS * steps, blocks_for(_PILOT_SERIES)
        pilot = empty_lanes(blocks, length)
        self.simulate(Shocks(errors, SeedSequence(0), _PILOT_SERIES, length), pilot, 0)
        series = from_lanes(pilot, _PILOT_SERIES)
        if np.isnan(series).any():
            raise InputError(f"it explodes with {errors.name} errors")
        centre = np.median(series[:, :steps])
        early, late = (
            np.median(np.abs(part - centre)) for part in (series[:, :steps], series[:, -steps:])
        )
        if late > _MOST_GROWTH * early:
            raise InputError(
                f"it is not stationary with {errors.name} errors: its series still grow after "
                f"{length:,} steps"
            )
