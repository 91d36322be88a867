"""Calling a user's function on many series, so that one series' trouble is its alone."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import convert, require_signature
from mcsim.kernels.lanes import WIDEST
from mcsim.kernels.layout import Array

Indices = NDArray[np.intp]
_MESSAGE_LENGTH = 300


class Reply(NamedTuple):
    """What the function returned for some rows, or what it raised for one."""

    rows: Indices
    answer: Any
    error: str = ""


class Input(NamedTuple):
    """Series for a user's function."""

    rows: Array
    wanted: NDArray[np.bool_]
    seeds: Callable[[], Array]
    """A random double for each row."""


def parameters_of(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def generator(seed: float) -> np.random.Generator:
    return np.random.default_rng(int(np.float64(seed).view(np.uint64)))


@dataclass(frozen=True)
class UserFunction:
    function: Callable[..., Any]
    options: dict[str, Any]
    batch: bool
    """Whether it takes (reps, n) series, or one of (n,)."""
    draws: bool
    """Whether it is given a generator."""

    @classmethod
    def create(
        cls,
        function: Callable[..., Any],
        given: Mapping[str, Any],
        *arguments: str,
        **keywords: Any,
    ) -> "UserFunction":
        """`arguments` and `keywords` name what it will be called with, besides its options."""
        options, parameters, batch = dict(given), parameters_of(function), True
        for key in given:
            if key.lower() == "batch" and key not in parameters:
                batch = convert(options.pop(key), bool, "batch")
        draws = "rng" in parameters[len(arguments) :] and "rng" not in options
        require_signature(
            function, *arguments, **keywords, **options, **({"rng": 0} if draws else {})
        )
        return cls(function, options, batch, draws)

    def _calls(self, series: Input) -> list[Indices]:
        """The rows of each call. A function that draws for many rows at once always gets the same
        ones together, wanted or not, since its draws for one may depend on how many there are."""
        wanted = np.flatnonzero(series.wanted)
        if not self.batch:
            return list(wanted[:, None])
        if not self.draws:
            return [wanted] if len(wanted) else []
        with np.errstate(invalid="ignore", over="ignore"):
            spread = np.ptp(series.rows, axis=1)
        usable = np.flatnonzero(series.wanted | ((spread > 0) & (spread < np.inf)))
        together = np.split(usable, np.flatnonzero(np.diff(usable // WIDEST)) + 1)
        return [rows for rows in together if series.wanted[rows].any()]

    def replies(
        self, series: Input, bind: Callable[[Indices], Callable[..., Any]]
    ) -> Iterator[Reply]:
        """`bind` gives the function with all else that it needs for some rows, to be called with
        a copy of them. If it raises, the rows are halved until the culprits are alone."""
        seeds = series.seeds() if self.draws else np.empty(0)
        pending = self._calls(series)[::-1]
        while pending:
            rows = pending.pop()
            x = series.rows[rows] if self.batch else series.rows[rows[0]].copy()
            extras = {"rng": generator(seeds[rows[0]])} if self.draws else {}
            call = bind(rows)
            try:
                answer = call(x, **self.options, **extras)
            except (Exception, SystemExit) as error:
                if len(rows) > 1:
                    pending += np.array_split(rows, 2)[::-1]
                else:
                    yield Reply(rows, None, f"{type(error).__name__}: {error}"[:_MESSAGE_LENGTH])
            else:
                yield Reply(rows, answer)
