"""The compiled loop that calls a user's compiled function on one series after another.

It releases the GIL, and runs no Python between the series. It takes only the plain cases, and the
caller deals with any series that it leaves, such as one on which the function raised an exception.
"""

import weakref
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import overload
from numpy.typing import NDArray

from mcsim.kernels.layout import Array

_REAL = types.Float, types.Integer, types.Boolean
# The functions whose answers the loop cannot take, such as dictionaries.
_unsuited: weakref.WeakSet[Any] = weakref.WeakSet()


def _put(answers: Array, row: int, answer: Any) -> bool:
    """Copy an answer to a row, and say whether it has the row's length."""
    raise NotImplementedError("Only compiled code calls this.")


def _put_number(answers, row, answer):  # type: ignore[no-untyped-def]
    answers[row, 0] = answer
    return answers.shape[1] == 1


def _put_sequence(answers, row, answer):  # type: ignore[no-untyped-def]
    if len(answer) != answers.shape[1]:
        return False
    for column in range(len(answer)):
        answers[row, column] = answer[column]
    return True


@overload(_put)
def _put_for_type(answers, row, answer):  # type: ignore[no-untyped-def]
    if isinstance(answer, _REAL):
        return _put_number
    is_vector = isinstance(answer, types.Array) and answer.ndim == 1
    if is_vector or isinstance(answer, types.UniTuple | types.List):
        return _put_sequence if isinstance(answer.dtype, _REAL) else None
    return None


@numba.njit(nogil=True)
def _loop(function, arguments, series, chosen, answers, is_done):  # type: ignore[no-untyped-def]
    x = arguments[0]
    for row in range(len(chosen)):
        # The function may write to its series. Also, an exception makes Numba keep the function's
        # arrays for ever, which would be the whole batch if it were given a view.
        for t in range(len(x)):
            x[t] = series[chosen[row], t]
        try:
            is_done[row] = _put(answers, row, function(*arguments))
        except Exception:
            is_done[row] = False


def compiled_answers(
    function: Any, arguments: tuple[Any, ...], series: Array, chosen: NDArray[np.intp], width: int
) -> tuple[Array, NDArray[np.bool_]]:
    """A row of `width` numbers for each chosen series, and whether the loop has filled it."""
    answers, is_done = np.empty((len(chosen), width)), np.zeros(len(chosen), bool)
    if width and function not in _unsuited:
        rows, x = np.ascontiguousarray(series).view(), np.empty(series.shape[1])
        rows.flags.writeable = False  # The loop would be compiled again for each kind of array.
        try:
            _loop(function, (x, *arguments), rows, chosen, answers, is_done)
        except (NumbaError, ValueError, TypeError):
            _unsuited.add(function)
    return answers, is_done
