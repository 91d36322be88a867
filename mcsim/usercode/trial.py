"""Trying a user's function on a few series, before any work rests on it."""

import contextlib
import pickle
import random
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim._checks import InputError
from mcsim.kernels.layout import Array
from mcsim.usercode.calling import Input, UserFunction

SERIES_NEEDED = 6
# A function may iterate until all of its rows have converged, so that the answer for one row
# depends slightly on the others. Differences below this share of the answers' spread are allowed.
_CONVERGED = 0.01
# An estimate has moved with the mean if it typically changes by more than this.
_MOVED = 0.01
# A call is long enough once the part of its time that does not grow with it is below this share.
_OVERHEAD, _MOST_VALUES_A_CALL = 0.02, 1 << 20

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

    return user.but(function=watched) if user.draws else user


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
        return user.batch and bool(np.isfinite(evaluate(user.but(batch=False), whole(rows))).any())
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


def moves_with_the_mean(user: UserFunction, evaluate: Evaluate, rows: Array, shift: Array) -> bool:
    """Whether its answers change when `shift`, which gives the series a mean, is added to them.

    A fit that then fails has changed too. The moment estimate of an MA(1) does so, since a mean
    takes the autocorrelation beyond 1/2.
    """
    with contextlib.suppress(InputError), np.errstate(invalid="ignore"):
        before, after = (evaluate(user, whole(each)) for each in (rows, rows + shift))
        if before.shape == after.shape and (is_fitted := np.isfinite(before).all(axis=1)).any():
            has_stayed = (np.abs(after - before)[is_fitted] <= _MOVED).all(axis=1)
            return bool(has_stayed.mean() <= 0.5)
    return False


def values_a_call(user: UserFunction, evaluate: Evaluate, rows: Array) -> int:
    """How many observations a batch function needs in a call, for the call's own cost to be small.

    It is 0 unless a series gets the same answer, to the last bit, alone as among all these rows.
    Otherwise the answers would depend on this measurement of time.
    """
    seconds: list[float] = []

    def timed(*arguments: Any, **options: Any) -> Any:
        began, answer = time.perf_counter(), user.function(*arguments, **options)
        seconds.append(time.perf_counter() - began)
        return answer

    watched = user.but(function=timed)
    try:
        alone = [evaluate(watched, whole(row[None])) for row in rows[:4]]
        together = evaluate(watched, whole(rows))
        is_independent = np.array_equal(np.vstack(alone), together[:4], equal_nan=True)
    except ValueError:  # Some functions cannot take a batch of one series.
        return 0
    if not is_independent or len(seconds) != len(alone) + 1:
        return 0
    overhead = min(seconds[:-1])
    each_value = max(seconds[-1] - overhead, 1e-9) / rows.size
    return int(min(overhead / _OVERHEAD / each_value, _MOST_VALUES_A_CALL))
