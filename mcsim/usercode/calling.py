"""The adapter for users' functions: calling one on many series, and trying it first."""

import contextlib
import inspect
import pickle
import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError, convert, require_signature
from mcsim.kernels.lanes import WIDEST
from mcsim.kernels.layout import Array

# Calling a user's function on many series, so that an error on one series does not fail the others.


Indices = NDArray[np.intp]
_MESSAGE_LENGTH = 300


# The seconds to wait before each retry, after an error that may be temporary.
_WAITS = (0.1, 0.5, 1.5)


class LastingFault(InputError, OSError):
    """A user's function ran out of memory, or could not use a file, time after time."""


def _is_fault_of_machine(error: BaseException) -> bool:
    """`TimeoutError` is an `OSError`, but a function raises it to give up on a slow fit."""
    return isinstance(error, MemoryError | OSError) and not isinstance(error, TimeoutError)


class Reply(NamedTuple):
    """What the function returned for some rows, or what it raised for one."""

    rows: Indices
    answer: Any
    error: str = ""


def _is_rich(answer: Any) -> bool:
    return isinstance(answer, Mapping) or hasattr(answer, "_as_answer") or hasattr(answer, "pvalue")


def _one_by_one(replies: Iterator[Reply]) -> Iterator[Reply]:
    """Split any reply that is a list, of a `Fit` or a mapping for each series, into its parts."""
    for reply in replies:
        rows, answer, _ = reply
        if (
            isinstance(answer, list | tuple)
            and len(answer) == len(rows)
            and any(map(_is_rich, answer))
        ):
            for row, each in zip(rows[:, None], answer, strict=True):
                yield Reply(row, np.nan if each is None else each)
        else:
            yield reply


def require_same_names(first: frozenset[str], later: frozenset[str]) -> None:
    if differing := sorted(first ^ later):
        raise InputError(
            f'it returned "{differing[0]}" for some series and not for others; return the same '
            "names every time, with NaN for what a series lacks"
        )


class Input(NamedTuple):
    """Series for a user's function."""

    rows: Array
    wanted: NDArray[np.bool_]
    seeds: Callable[[], Array]
    """A random double for each row."""
    given: Mapping[str, Any] = MappingProxyType({})
    """What else the function asks for. An array, or a mapping of them, has a row for each row."""
    has_gaps: bool = False
    """Whether NaN in a row is a gap, and not the sign of a series that has overflowed."""


def parameters_of(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def takes_any_keyword(function: Callable[..., Any]) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values())
    return False


def _required(function: Callable[..., Any]) -> list[str]:
    """The parameters that have no default, and that can be given by name."""
    with contextlib.suppress(TypeError, ValueError):
        return [
            p.name
            for p in inspect.signature(function).parameters.values()
            if p.default is p.empty and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        ]
    return []


def _second_is_order(function: Callable[..., Any], others: Sequence[str]) -> bool | None:
    """Whether an estimator's second parameter is for the order, which may go by any name there.

    The answer is None where it may as well be an option, as in `f(x, lags=None)`.
    """
    for follows in (False, True):
        try:
            first_two = [*inspect.signature(function, follow_wrapped=follows).parameters.values()][
                :2
            ]
        except (TypeError, ValueError):
            return True
        if not any(p.kind is p.VAR_POSITIONAL for p in first_two):
            break
    else:
        return True
    if len(first_two) < 2 or (second := first_two[1]).name in others:
        return False
    if second.kind not in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD):
        return False
    if second.name == "order" or second.default is second.empty:
        return True
    return False if isinstance(second.default, int | float | str) else None


def _for_rows(value: Any, rows: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _for_rows(each, rows) for name, each in value.items()}
    return value[rows].copy() if isinstance(value, np.ndarray) else value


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
    is_stored: bool = False
    """Whether its answers are stored. A fault of the machine must then not count as a failure."""
    needs: tuple[str, ...] = ()
    """What it is given by name, from `Input.given`."""
    second_is_order: bool | None = False
    fits_white_noise: bool | None = None
    """Whether an estimator has anything to give at the order (0, 0, 0), if that is known."""

    @classmethod
    def create(
        cls,
        function: Callable[..., Any],
        given: Mapping[str, Any],
        *arguments: str,
        offered: Sequence[str] = (),
        **keywords: Any,
    ) -> "UserFunction":
        """Wrap a function, and check that it can be called.

        `arguments` and `keywords` name what it will be called with, besides its options. It is also
        given each name in `offered` that is one of its parameters, unless that parameter has a
        default or is set by an option.
        """
        options, parameters, batch = dict(given), parameters_of(function), True
        for key in given:
            if key.lower() == "batch" and key not in parameters:
                batch = convert(options.pop(key), bool, "batch")
        draws = "rng" in parameters[len(arguments) :] and "rng" not in options
        unfilled = set(_required(function)) - {*parameters[: len(arguments)], *options}
        needs = tuple(name for name in offered if name in unfilled)
        extras = dict.fromkeys([*needs, *(["rng"] if draws else [])])
        require_signature(function, *arguments, **keywords, **options, **extras)
        return cls(function, options, batch, draws, needs=needs)

    @classmethod
    def estimator(cls, function: Callable[..., Any], given: Mapping[str, Any]) -> "UserFunction":
        offered = "order", "level", "regressors"
        second = _second_is_order(function, ["rng", *offered[1:], *given])
        if second is not False:
            user = cls.create(function, given, "x", "order", offered=offered)
            return replace(user, second_is_order=second)
        user = cls.create(function, given, "x", offered=offered)
        is_optional = "order" in set(parameters_of(function)[1:]) - {*user.needs, *given}
        return replace(user, needs=(*user.needs, "order")) if is_optional else user

    @property
    def asks_for_order(self) -> bool:
        return bool(self.second_is_order) or "order" in self.needs

    def given_order(self, order: Any, *, if_sure: bool = False) -> Callable[..., Any]:
        """An estimator as a function of the series and of keywords."""
        if self.second_is_order or (self.second_is_order is None and not if_sure):
            return lambda x, /, **options: self.function(x, order, **options)
        return self.function

    def knowing(self, name: str, value: Any) -> "UserFunction":
        """A copy in which one of the arguments that the function needs is fixed at this value."""
        if name not in self.needs:
            return self
        needs = tuple(each for each in self.needs if each != name)
        return replace(self, options=self.options | {name: value}, needs=needs)

    def _calls(self, series: Input) -> list[Indices]:
        """The rows to pass in each call.

        A batch function that draws random numbers always gets the same rows together, even those
        that are not wanted, since its draws for one row may depend on how many rows there are.
        """
        wanted = np.flatnonzero(series.wanted)
        if not self.batch:
            return list(wanted[:, None])
        if not self.draws:
            return [wanted] if len(wanted) else []
        with np.errstate(invalid="ignore", over="ignore"):
            spread = np.ptp(series.rows, axis=1)
            if series.has_gaps:
                spread = np.fmax.reduce(series.rows, axis=1) - np.fmin.reduce(series.rows, axis=1)
        usable = np.flatnonzero(series.wanted | ((spread > 0) & (spread < np.inf)))
        together = np.split(usable, np.flatnonzero(np.diff(usable // WIDEST)) + 1)
        return [rows for rows in together if series.wanted[rows].any()]

    def _replies(
        self, series: Input, bind: Callable[[Indices], Callable[..., Any]]
    ) -> Iterator[Reply]:
        """Call the function on the series, and yield each answer or error.

        `bind` takes the indices of some rows, and returns the function with its other arguments
        filled in. That is called with a copy of the rows. If it raises an exception, the rows are
        split in half, and so on until each series that causes the exception is alone.
        """
        seeds = series.seeds() if self.draws else np.empty(0)
        pending = self._calls(series)[::-1]
        while pending:
            rows = pending.pop()
            call, waits = bind(rows), iter(_WAITS)
            while True:
                x = series.rows[rows] if self.batch else series.rows[rows[0]].copy()
                extras = {"rng": generator(seeds[rows[0]])} if self.draws else {}
                for name in self.needs:
                    extras[name] = _for_rows(series.given[name], rows if self.batch else rows[0])
                try:
                    answer = call(x, **self.options, **extras)
                except (Exception, SystemExit) as error:
                    text = f"{type(error).__name__}: {error}"[:_MESSAGE_LENGTH]
                    may_pass = self.is_stored and _is_fault_of_machine(error)
                    # Halving the rows of a function that draws would change its answers.
                    if len(rows) > 1 and not (may_pass and self.draws):
                        pending += np.array_split(rows, 2)[::-1]
                    elif not may_pass:
                        yield Reply(rows, None, text)
                    elif seconds := next(waits, 0):
                        time.sleep(seconds)
                        continue
                    else:
                        raise LastingFault(
                            f"it raised {text.rstrip('.: ')}, and again when it was retried. That "
                            "says nothing of the series, so the run stops and keeps what is "
                            "finished. If it does mean a failed fit, catch it and return NaN."
                        ) from error
                else:
                    yield Reply(rows, answer)
                break

    def first_answer(self, series: Input, call: Callable[..., Any]) -> Any:
        """What it returns for the first rows for which it returns anything, or else None."""
        replies = _one_by_one(self._replies(series, lambda _: call))
        answers = (each.answer for each in replies if each.answer is not None)
        return next((each for each in answers if each is not np.nan), None)

    @contextlib.contextmanager
    def _suspecting_lists(self) -> Iterator[None]:
        """A list sweeps a built-in option, so a user may expect it to sweep their own."""
        try:
            yield
        except InputError as error:
            if not (lists := [k for k, v in self.options.items() if isinstance(v, list)]):
                raise
            raise InputError(
                f"{error}. Its option {lists[0]} is given the whole list. To run each value in "
                f"turn, write sweep = {{ {lists[0]} = [...] }}"
            ) from None

    def collect(
        self,
        series: Input,
        bind: Callable[[Indices], Callable[..., Any]],
        read: Callable[[Any, int], dict[str, Array]],
    ) -> tuple[dict[str, Array], dict[int, str]]:
        """The named numbers for every row, with NaN where there are none, and what was raised.

        `read` turns an answer for so many rows into named arrays, or nothing if it is of no use.
        """
        values, messages = dict[str, Array](), dict[int, str]()
        for rows, answer, error in _one_by_one(self._replies(series, bind)):
            if error and series.wanted[rows[0]]:
                messages[int(rows[0])] = error
            with self._suspecting_lists():
                found = {} if error else read(answer, len(rows))
            if found:
                count = len(series.rows)
                values = values or {
                    k: np.full((count, *v.shape[1:]), np.nan) for k, v in found.items()
                }
                require_same_names(frozenset(values), frozenset(found))
                for name, numbers in found.items():
                    values[name][rows] = numbers
        for numbers in values.values():
            numbers[~series.wanted] = np.nan
        return values, messages


# Trying a user's function on a few series, before any work rests on it.


SERIES_NEEDED = 6
# A function may iterate until all of its rows have converged, so that the answer for one row
# depends slightly on the others. Differences below this share of the answers' spread are allowed.
_CONVERGED = 0.01

# Gives a row of numbers for each series, with NaN where it fails.
Evaluate = Callable[[UserFunction, Input], Array]


def _global_state() -> tuple[Any, ...]:
    """The state of the global random generators.

    It is read but never restored, because restoring it would repeat the draws of other threads.
    """
    state: Any = np.random.get_state(legacy=False)  # noqa: NPY002
    return random.getstate(), pickle.dumps(state)


def whole(rows: Array) -> Input:
    return Input(rows, np.ones(len(rows), bool), lambda: np.linspace(0.1, 0.9, len(rows)))


def _watching_draws(user: UserFunction, states: list[Any]) -> UserFunction:
    """The same function, noting where each call leaves its generator."""

    def watched(*arguments: Any, **options: Any) -> Any:
        try:
            return user.function(*arguments, **options)
        finally:
            states.append(options["rng"].bit_generator.state)

    return replace(user, function=watched) if user.draws else user


def _differ(first: Array, second: Array, spread: Array) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        return bool(np.any(np.abs(first - second) > _CONVERGED * spread + 1e-6 * (1 + abs(first))))


def unrepeatable(label: str) -> str:
    return (
        f'"{label}" draws random numbers of its own, or remembers its calls, so this run will not '
        "repeat. Give it a parameter rng, and draw from that."
    )


def takes_one_series(user: UserFunction, evaluate: Evaluate, rows: Array) -> bool:
    """Whether a function that is said to take a batch works when given one series."""
    with contextlib.suppress(InputError):
        return user.batch and bool(
            np.isfinite(evaluate(replace(user, batch=False), whole(rows[:2]))).any()
        )
    return False


def advice(user: UserFunction, evaluate: Evaluate, rows: Array) -> str:
    if takes_one_series(user, evaluate, rows):
        return " It does work on one series at a time, so set batch = false."
    return " It gets a batch (reps, n), or with batch = false one series." if user.batch else ""


def check(user: UserFunction, evaluate: Evaluate, rows: Array, lengths: set[int]) -> bool:
    """Whether the function's answers will repeat.

    Given `SERIES_NEEDED` rows, it also refuses a function whose answer for a row is not that row's
    own. The function sees series of one of the `lengths`.
    """
    # The batch must not be square, or a function that works along the wrong axis would go
    # unnoticed.
    count = 2 if not user.batch else 5 if 4 in lengths else 4
    some, states, before = rows[:count], list[Any](), _global_state()
    watched = _watching_draws(user, states)
    try:
        first = evaluate(watched, whole(some))
    except InputError as error:
        raise InputError(f"{error}.{advice(user, evaluate, rows)}") from error.__cause__
    states.clear()
    between = _global_state()
    again = evaluate(watched, whole(some))
    repeats = first.shape == again.shape and np.allclose(
        first, again, rtol=1e-9, atol=1e-12, equal_nan=True
    )
    # Another thread may draw during one call, but will hardly do so during both.
    if not repeats or before != between != _global_state():
        return False
    if user.batch and len(rows) >= SERIES_NEEDED:
        _require_own_answers(
            user, lambda others: evaluate(watched, whole(others)), rows, first, states
        )
    return True


def _require_own_answers(
    user: UserFunction,
    evaluate: Callable[[Array], Array],
    rows: Array,
    first: Array,
    states: list[Any],
) -> None:
    """`first` is what the first rows gave, and `states` where each call left its generator."""
    some = rows[: len(first)]
    # Each row keeps its place in the batch, and so its random draws, while its neighbours change.
    if user.draws:
        ours, theirs = [1], [1]
        others = np.vstack([rows[-1:], some[1:2], some[2:][::-1] / 2])
    else:
        ours, theirs = [len(some) - 1, 0], [0, 2]
        others = rows[[len(some) - 1, -1, 0]]
    drawn = states.copy()
    states.clear()
    moved = evaluate(others)
    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.fmax.reduce(first) - np.fmin.reduce(first)
    is_comparable = states == drawn and moved.shape[1] == first.shape[1]
    if is_comparable and _differ(first[ours], moved[theirs], spread):
        raise InputError(
            "its answer for a series changes with the other series in the batch, or with its place "
            "among them. Each row of x is a series: work along axis 1, draw only from a parameter "
            "rng, or set batch = false to be given one series at a time."
        )
