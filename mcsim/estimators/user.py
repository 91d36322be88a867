"""A user's own estimator: a function from (series, order) to coefficients."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim._checks import InputError, real_array
from mcsim.estimators.base import Estimates, Order
from mcsim.kernels.layout import Array

_MESSAGE_LENGTH = 300


def call_user(
    function: Callable[..., Any], label: str, rows: Array, order: Order, options: dict[str, Any]
) -> Estimates:
    """Call it on a copy of the batch. If it raises, halve that until the culprits are alone."""
    coefficients = np.full((len(rows), order.size), np.nan)
    messages = {}
    pending = [np.flatnonzero(np.isfinite(rows).all(axis=1))]
    while pending and len(chosen := pending.pop()):
        try:
            answer = function(rows[chosen], order, **options)
        except (Exception, SystemExit) as error:
            if len(chosen) == 1:
                messages[int(chosen[0])] = f"{type(error).__name__}: {error}"[:_MESSAGE_LENGTH]
            else:
                pending += np.array_split(chosen, 2)[::-1]
        else:
            coefficients[chosen] = _checked(answer, label, len(chosen), order)
    return Estimates(coefficients, None, messages=messages)


def _checked(answer: Any, label: str, count: int, order: Order) -> Array:
    """A row may be None, NaN or masked, which fails it. Axes of length one may be left out."""
    expected = (
        f'estimator "{label}" must return real numbers of shape (reps, p + '
        f"q) = ({count}, {order.size})"
    )
    if isinstance(answer, list | tuple) and len(answer) == count:
        rows = (real_array(np.nan if row is None else row, expected).ravel() for row in answer)
        answer = [np.full(order.size, np.nan) if np.isnan(row).all() else row for row in rows]
    if answer is None:
        raise InputError(f"{expected}, but returned None")
    values = real_array(answer, f"{expected}; its result")
    if np.squeeze(values).shape != np.squeeze(np.empty((count, order.size))).shape:
        raise InputError(f"{expected}, but returned shape {values.shape}")
    return values.reshape(count, order.size)
