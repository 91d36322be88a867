"""Calling a user's function on many series, so that an error on one does not fail the others."""

import contextlib
import copy
import functools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError, convert, require_signature
from mcsim.estimators.base import require_same_names
from mcsim.kernels.lanes import WIDEST
from mcsim.kernels.layout import Array
from mcsim.usercode.caller import as_the_caller
from mcsim.usercode.compiled import positional_form, uses_numba_threads
from mcsim.usercode.signatures import parameters_of, required_names

Indices = NDArray[np.intp]
# Turns an answer for so many series into named arrays, or into nothing if it is of no use.
Reader = Callable[[Any, int], dict[str, Array]]

_MESSAGE_LENGTH = 300
# The seconds to wait before each retry, after an error that may be temporary.
_WAITS = (0.1, 0.5, 1.5)
_IMMUTABLE = {float, np.float64, int, bool, str, type(None)}
# The answers of a function of one series are read together, at most this many at a time.
_READ_TOGETHER = 4096


class LastingFault(InputError, OSError):
    """A user's function ran out of memory, or could not use a file, time after time."""


def _is_fault_of_machine(error: BaseException) -> bool:
    """`TimeoutError` is an `OSError`, but a function raises it to give up on a slow fit."""
    return isinstance(error, MemoryError | OSError) and not isinstance(error, TimeoutError)


def _text_of(error: BaseException) -> str:
    """The exception as text that Parquet and JSON can store, which excludes lone surrogates."""
    try:
        text = f"{type(error).__name__}: {error}"
    except Exception:
        text = type(error).__name__
    return text[:_MESSAGE_LENGTH].encode(errors="backslashreplace").decode().replace("\0", r"\0")


class Input(NamedTuple):
    """The series for a user's function."""

    rows: Array
    wanted: NDArray[np.bool_]
    seeds: Callable[[], Array]
    """A random double for each row."""
    given: Mapping[str, Any] = MappingProxyType({})
    """What else the function may ask for, by name. A value that differs from series to series is an
    array with a row for each, or a mapping of such arrays."""
    has_gaps: bool = False
    """Whether NaN in a row is a gap, and not the sign of a series that has overflowed."""
    boundaries: Sequence[int] = ()
    """The rows at which another cell or another stream of a study begins."""


class Arguments(NamedTuple):
    """How a function is called, besides its options and what it asks for by name."""

    after: tuple[Any, ...] = ()
    """The arguments that follow the series."""
    width: int = 1
    """How many numbers a plain answer for one series has."""
    for_rows: Callable[[Indices], Callable[..., Any]] | None = None
    """If other arguments differ by row, this gives the function with those of some rows."""


class Reply(NamedTuple):
    """What the function returned for some rows, or what it raised for one."""

    rows: Indices
    answer: Any
    error: str = ""


def _is_rich(answer: Any) -> bool:
    return isinstance(answer, Mapping) or hasattr(answer, "_as_answer") or hasattr(answer, "pvalue")


def _one_by_one(reply: Reply) -> list[Reply]:
    """Split a reply that is a list, of a `Fit` or a mapping for each series, into its parts."""
    rows, answer, _ = reply
    if isinstance(answer, list | tuple) and len(answer) == len(rows) and any(map(_is_rich, answer)):
        pairs = zip(rows[:, None], answer, strict=True)
        return [Reply(row, np.nan if each is None else each) for row, each in pairs]
    return [reply]


def _copied(answer: Any) -> Any:
    """An answer that is safe to read later, even if the function goes on to reuse its memory."""
    kind = type(answer)
    if kind in _IMMUTABLE or hasattr(answer, "_as_answer"):
        return answer
    if kind is np.ndarray:
        return answer.copy()
    if kind is list or kind is tuple:
        return [*map(_copied, answer)]
    if isinstance(answer, Mapping):
        return {key: _copied(value) for key, value in answer.items()}
    with contextlib.suppress(Exception):
        return copy.deepcopy(answer)
    return answer


def _stacked(answers: list[Any]) -> Any:
    """The answers for single series as one for a batch. It raises `ValueError` if they differ."""
    if type(first := answers[0]) is dict:
        if not all(type(each) is dict and each.keys() == first.keys() for each in answers):
            raise ValueError("their keys differ")
        return {key: _stacked([each[key] for each in answers]) for key in first}
    kinds = set(map(type, answers))
    # Any other type, such as a masked array or a named tuple, would lose its meaning in an array.
    is_plain = all(issubclass(kind, np.generic) for kind in kinds - _IMMUTABLE - {np.ndarray, list})
    if is_plain and ((values := np.array(answers)).dtype.kind in "fiub" or kinds == {str}):
        return values
    raise ValueError("they are not plain numbers")


def _for_rows(value: Any, rows: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _for_rows(each, rows) for name, each in value.items()}
    return value[rows].copy() if isinstance(value, np.ndarray) else value


def generator(seed: float) -> np.random.Generator:
    return np.random.default_rng(int(np.float64(seed).view(np.uint64)))


@dataclass(frozen=True)
class UserFunction:
    """A user's estimator or statistic, with its options and what its signature asks for."""

    function: Callable[..., Any]
    options: dict[str, Any]
    batch: bool
    """Whether it takes (reps, n) series, or one of (n,)."""
    draws: bool
    """Whether it is given a generator."""
    needs: tuple[str, ...] = ()
    """What it is given by name, from `Input.given`."""
    is_parallel: bool | None = None
    """Whether it uses Numba's threads, if that is known."""
    second_is_order: bool | None = False
    """Whether an estimator takes the order as its second argument; None if that is in doubt."""
    is_stored: bool = False
    """Whether its answers are stored. A fault of the machine must then not count as a failure."""
    values_a_call: int = 0
    """How many observations a call may have, if it joins the series of several cells or streams."""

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
        unfilled = set(required_names(function)) - {*parameters[: len(arguments)], *options}
        needs = tuple(name for name in offered if name in unfilled)
        extras = dict.fromkeys([*needs, *(["rng"] if draws else [])])
        require_signature(function, *arguments, **keywords, **options, **extras)
        return cls(function, options, batch, draws, needs, uses_numba_threads(function, options))

    def but(self, **changes: Any) -> "UserFunction":
        return replace(self, **changes)

    def collect(
        self, series: Input, arguments: Arguments, read: Reader
    ) -> tuple[dict[str, Array], dict[int, str]]:
        """The named numbers for every row, with NaN where there are none, and what was raised."""
        values, messages, count = dict[str, Array](), dict[int, str](), len(series.rows)
        for rows, answer, error in self._replies(series, arguments, read):
            if error and series.wanted[rows[0]]:
                messages[int(rows[0])] = error
            if not error and (found := self._read(read, answer, len(rows))):
                values = values or {name: np.full(count, np.nan) for name in found}
                require_same_names(frozenset(values), frozenset(found))
                for name, numbers in found.items():
                    values[name][rows] = numbers
        for numbers in values.values() if self.draws else ():
            numbers[~series.wanted] = np.nan
        return values, messages

    def first_answer(self, series: Input, arguments: Arguments) -> Any:
        """What it returns for the first rows for which it returns anything, or else None."""
        for rows in self._calls(series) if self.batch else np.flatnonzero(series.wanted)[:, None]:
            for _, answer, _ in self._call(series, arguments, rows):
                if answer is not None and answer is not np.nan:
                    return answer
        return None

    def _read(self, read: Reader, answer: Any, count: int) -> dict[str, Array]:
        try:
            return answer if isinstance(answer, _AlreadyRead) else read(answer, count)
        except InputError as error:
            # A list sweeps a built-in option, so a user may expect it to sweep their own.
            if not (lists := [k for k, v in self.options.items() if isinstance(v, list)]):
                raise
            raise InputError(
                f"{error}. Its option {lists[0]} is given the whole list. To run each value in "
                f"turn, write sweep = {{ {lists[0]} = [...] }}"
            ) from None

    def _replies(self, series: Input, arguments: Arguments, read: Reader) -> Iterator[Reply]:
        if self.batch:
            for rows in self._calls(series):
                yield from self._call(series, arguments, rows)
            return
        rows, keywords = np.flatnonzero(series.wanted), self._shared_keywords(series, arguments)
        if keywords is not None and (
            compiled := positional_form(self.function, arguments.after, keywords)
        ):
            from mcsim.usercode.compiled_loop import compiled_answers  # It imports Numba.

            with as_the_caller(is_parallel=self.is_parallel):
                answers, is_done = compiled_answers(*compiled, series.rows, rows, arguments.width)
            if is_done.any():
                yield Reply(rows[is_done], answers[is_done])
            rows = rows[~is_done]
        for first in range(0, len(rows), _READ_TOGETHER):
            some = rows[first : first + _READ_TOGETHER]
            yield from self._one_at_a_time(series, arguments, some, read)

    def _calls(self, series: Input) -> list[Indices]:
        """Divide the rows among the calls of a batch function.

        A function's answers may depend on which series come together, so the division is fixed by
        the study. One that draws random numbers gets them in fixed groups of 16, even if only some
        of a group are wanted. Any other gets up to 1,024 replications of one cell, or more if the
        pilot run has shown that this changes no answer.
        """
        if self.draws:
            with np.errstate(invalid="ignore", over="ignore"):
                spread = np.ptp(series.rows, axis=1)
                if series.has_gaps:
                    spread = np.fmax.reduce(series.rows, 1) - np.fmin.reduce(series.rows, 1)
            usable = np.flatnonzero(series.wanted | ((spread > 0) & (spread < np.inf)))
            together = np.split(usable, np.flatnonzero(np.diff(usable // WIDEST)) + 1)
            return [rows for rows in together if series.wanted[rows].any()]
        wanted, least = np.flatnonzero(series.wanted), self.values_a_call // series.rows.shape[1]
        cuts = [0]
        for cut in wanted.searchsorted(series.boundaries).tolist():
            cuts += [cut] if cut - cuts[-1] >= least else []
        return [rows for rows in np.split(wanted, cuts) if len(rows)]

    def _shared_keywords(self, series: Input, arguments: Arguments) -> dict[str, Any] | None:
        """The keywords of every call, or None if the calls differ in more than their series."""
        given = {name: series.given[name] for name in self.needs}
        differ = any(isinstance(value, np.ndarray | Mapping) for value in given.values())
        return None if differ or self.draws or arguments.for_rows else self.options | given

    def _bound(
        self, series: Input, arguments: Arguments, rows: Indices, seeds: Array | None
    ) -> Callable[..., Any]:
        """The function with the keywords for these rows filled in."""
        extras = {} if seeds is None else {"rng": generator(seeds[rows[0]])}
        for name in self.needs:
            extras[name] = _for_rows(series.given[name], rows if self.batch else rows[0])
        function = arguments.for_rows(rows) if arguments.for_rows else self.function
        return functools.partial(function, **self.options, **extras)

    def _call(self, series: Input, arguments: Arguments, rows: Indices) -> Iterator[Reply]:
        """Call the function on a copy of these rows, and yield each answer or error.

        If it raises an exception, the rows are split in half, and so on until each series that
        causes the exception is alone.
        """
        seeds, pending = series.seeds() if self.draws else None, [rows]
        while pending:
            rows, waits = pending.pop(), iter(_WAITS)
            while True:
                call = self._bound(series, arguments, rows, seeds)
                x = series.rows.take(rows if self.batch else rows[0], axis=0)
                try:
                    with as_the_caller(is_parallel=self.is_parallel):
                        answer = call(x, *arguments.after)
                except (Exception, SystemExit) as error:
                    may_pass = self.is_stored and _is_fault_of_machine(error)
                    # Halving the rows of a function that draws would change its answers.
                    if len(rows) > 1 and not (may_pass and self.draws):
                        pending += np.array_split(rows, 2)[::-1]
                    elif not may_pass:
                        yield Reply(rows, None, _text_of(error))
                    elif seconds := next(waits, 0):
                        time.sleep(seconds)
                        continue
                    else:
                        raise LastingFault(
                            f"it raised {_text_of(error).rstrip('.: ')}, and again when it was "
                            "retried. That says nothing of the series, so the run stops and keeps "
                            "what is finished. If it does mean a failed fit, catch it and return "
                            "NaN."
                        ) from error
                else:
                    yield from _one_by_one(Reply(rows, answer))
                break

    def _one_at_a_time(
        self, series: Input, arguments: Arguments, rows: Indices, read: Reader
    ) -> Iterator[Reply]:
        """Call a function of one series on each of these rows.

        Reading an answer takes far longer than a quick function does, so the answers of each type
        are stacked and read as one. Only if that fails are they read singly.
        """
        keywords, after = self._shared_keywords(series, arguments), arguments.after
        shared = None if keywords is None else functools.partial(self.function, **keywords)
        seeds = series.seeds() if self.draws else None
        by_type: dict[type, tuple[list[int], list[Any]]] = {}
        errors: dict[int, str | None] = {}
        with as_the_caller(is_parallel=self.is_parallel):
            for row, x in zip(rows.tolist(), series.rows.take(rows, axis=0), strict=True):
                call = shared or self._bound(series, arguments, np.array([row]), seeds)
                try:
                    answer = call(x, *after)
                except (Exception, SystemExit) as error:
                    may_pass = self.is_stored and _is_fault_of_machine(error)
                    errors[row] = None if may_pass else _text_of(error)
                    continue
                if (kind := type(answer)) not in by_type:
                    by_type[kind] = [], []
                its_rows, its_answers = by_type[kind]
                its_rows.append(row)
                its_answers.append(answer if kind in _IMMUTABLE else _copied(answer))
        for row, text in errors.items():
            one = np.array([row])
            yield from [Reply(one, None, text)] if text else self._call(series, arguments, one)
        for its_rows, its_answers in by_type.values():
            try:
                found = _AlreadyRead(read(_stacked(its_answers), len(its_rows)))
            except ValueError:  # This includes InputError.
                for row, answer in zip(its_rows, its_answers, strict=True):
                    yield from _one_by_one(Reply(np.array([row]), answer))
            else:
                yield Reply(np.array(its_rows), found)


class _AlreadyRead(dict[str, Array]):
    """An answer that a `Reader` has turned into named arrays."""
