"""Slopes by central differences, for an objective that gives only its value."""

from collections.abc import Callable
from typing import TypeVar

from mcsim.kernels.algebra.elementary import copy, minimum
from mcsim.kernels.compiler import inline
from mcsim.kernels.lanes import Block, Lanes, splat

_STEP = 1e-6
_Context = TypeVar("_Context")


@inline
def central_slopes(
    value_at: Callable[[Block, Block, _Context], Lanes],
    x: Block,
    point: Block,
    bounded: int,
    context: _Context,
    moved: Block,
    slopes: Block,
) -> None:
    """The steps of the first `bounded` coordinates shrink so as never to pass ±1."""
    copy(moved, point)
    for i in range(len(point)):
        step = minimum(0.01 * (1.0 - abs(point[i])), _STEP) if i < bounded else splat(_STEP)
        slopes[i] = 0.0
        for side in range(2):
            moved[i] = point[i] + (step if side else -step)
            slopes[i] = value_at(x, moved, context) - slopes[i]
        slopes[i] /= 2.0 * step
        moved[i] = point[i]
