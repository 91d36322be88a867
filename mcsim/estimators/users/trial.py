"""Trying a user's function on a few series, before any work rests on it."""

import contextlib
import random
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mcsim._checks import InputError
from mcsim.estimators.users.calling import Input, UserFunction
from mcsim.kernels.layout import Array

SERIES_NEEDED = 6
# An iteration that runs until all its rows converge moves each by less than this share of their
# spread.
_CONVERGED = 0.01

# Gives a row of numbers for each series, with NaN where it fails.
Evaluate = Callable[[UserFunction, Input], Array]


def _global_state() -> tuple[Any, ...]:
    _, key, *rest = np.random.get_state()  # noqa: NPY002
    return random.getstate(), np.asarray(key).tobytes(), rest


@contextlib.contextmanager
def global_state_kept() -> Iterator[None]:
    of_python, of_numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)  # noqa: NPY002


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


def check(user: UserFunction, evaluate: Evaluate, rows: Array) -> bool:
    """Whether the function's answers will repeat. Given `SERIES_NEEDED` rows, it also refuses a
    function whose answer for a row is not that row's own."""
    count = 2 if not user.batch else 5 if rows.shape[1] == 4 else 4  # a square hides a wrong axis
    some, states, before = rows[:count], list[Any](), _global_state()
    watched = _watching_draws(user, states)
    try:
        first = evaluate(watched, whole(some))
    except InputError as error:
        raise InputError(f"{error}.{advice(user, evaluate, rows)}") from error.__cause__
    states.clear()
    again = evaluate(watched, whole(some))
    repeats = first.shape == again.shape and np.allclose(
        first, again, rtol=1e-9, atol=1e-12, equal_nan=True
    )
    if not repeats or _global_state() != before:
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
    if user.draws:  # a row keeps its place, and so its draws, among other neighbours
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
