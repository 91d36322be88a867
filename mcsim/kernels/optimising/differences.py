"""Slopes by differences, for an objective that gives only its value."""

from collections.abc import Callable
from typing import TypeVar

from mcsim.kernels.algebra.elementary import copy, minimum
from mcsim.kernels.compiler import inline
from mcsim.kernels.lanes import Block, Lanes, splat

# A forward difference is the slope half a step on, so it moves a minimum by that much.
_CENTRAL_STEP, _FORWARD_STEP = 1e-6, 1e-7
_Context = TypeVar("_Context")
_Value = Callable[[Block, Block, _Context], Lanes]


@inline
def central_slopes(
    value_at: _Value[_Context],
    x: Block,
    point: Block,
    context: _Context,
    moved: Block,
    slopes: Block,
    is_bounded: bool,
) -> None:
    """Of the first len(slopes) coordinates. If they are bounded, the steps never pass ±1."""
    copy(moved, point)
    for i in range(len(slopes)):
        step = splat(_CENTRAL_STEP)
        if is_bounded:
            step = minimum(0.01 * (1.0 - abs(point[i])), step)
        slopes[i] = 0.0
        for side in range(2):
            moved[i] = point[i] + (step if side else -step)
            slopes[i] = value_at(x, moved, context) - slopes[i]
        slopes[i] /= 2.0 * step
        moved[i] = point[i]


@inline
def forward_slopes(
    value_at: _Value[_Context],
    x: Block,
    point: Block,
    context: _Context,
    moved: Block,
    slopes: Block,
    value: Lanes,
) -> None:
    """Of the last len(slopes) coordinates, given the value at the point, for half the work."""
    copy(moved, point)
    for k in range(len(slopes)):
        i = len(point) - len(slopes) + k
        moved[i] = point[i] + _FORWARD_STEP
        slopes[k] = (value_at(x, moved, context) - value) * (1.0 / _FORWARD_STEP)
        moved[i] = point[i]
