"""A user's own estimator: a function from (series, order) to coefficients."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim._checks import InputError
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
    values = np.asarray(answer)
    shape_fits = values.shape == (count, order.size) or (
        order.size == 1 and values.shape == (count,)
    )
    if not shape_fits or values.dtype.kind not in "fiu":
        got = f"{values.dtype} of shape {values.shape}" if values.ndim else repr(answer)
        raise InputError(
            f'estimator "{label}" must return real numbers of shape (reps, p + q) = ({count}, '
            f"{order.size}), but returned {got}"
        )
    return values.reshape(count, order.size)
