"""What marks a function as compiled code, and how its annotations are read."""

import typing
from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

# status = entry(top of the stack, spare bytes to take from it, arguments as 8-byte slots)
Entry = Callable[[int, int, bytes], int]
ENTRY_SYMBOL = "mcsim_kernel"
# Scalar arithmetic stays strict, so NaN, infinity and the order of sums mean what they say.
# The one liberty, fusing a multiply with an add, is taken for lanes in `lowering`.
ERROR_MODEL = "numpy"
# Every marked function, and whether it is merged into its callers.
IS_INLINED: dict[Callable[..., Any], bool] = {}


def inline(function: _Function) -> _Function:
    """Mark a function that only compiled code calls, and that is merged into its callers."""
    IS_INLINED[function] = True
    return function


def routine(function: _Function) -> _Function:
    """Mark a function that only compiled code calls, and that is too large to merge."""
    IS_INLINED[function] = False
    return function


def view_layout(annotation: Any) -> tuple[int, bool]:
    """The dimensions of an annotation (0 for a number), and whether its items are lanes."""
    dimensions = 0
    while arguments := typing.get_args(annotation):
        dimensions, annotation = dimensions + 1, arguments[0]
    return dimensions, annotation not in (bool, int, float)


def parameters_of(function: Callable[..., None]) -> list[Any]:
    return [kind for name, kind in function.__annotations__.items() if name != "return"]
