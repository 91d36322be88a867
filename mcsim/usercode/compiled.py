"""Users' functions that Numba has compiled.

Nothing here imports Numba unless the user's program has.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

from mcsim.usercode.fingerprint import objects_used_by


def _is_compiled(function: Any) -> bool:
    numba: Any = sys.modules.get("numba.extending")
    return hasattr(numba, "is_jitted") and bool(numba.is_jitted(function))


def uses_numba_threads(function: Callable[..., Any], options: Mapping[str, Any]) -> bool | None:
    """Whether the function, or any that it calls, was compiled with `parallel=True`.

    The answer is None for a Python function in which no such helper is found, since an installed
    package that it calls may have one.
    """
    if "numba" not in sys.modules:
        return None
    used = objects_used_by([function, options])
    if any(_is_compiled(each) and each.targetoptions.get("parallel") for each in used):
        return True
    return False if _is_compiled(function) else None


def positional_form(
    function: Callable[..., Any], arguments: tuple[Any, ...], keywords: Mapping[str, Any]
) -> tuple[Any, tuple[Any, ...]] | None:
    """A compiled function and all its arguments after the series, since a loop cannot name them.

    It is None for a function that is not compiled.
    """
    if isinstance(function, functools.partial) and not function.args:
        keywords, function = function.keywords | {**keywords}, function.func
    if not _is_compiled(function):
        return None
    try:
        bound = inspect.signature(function).bind(None, *arguments, **keywords)
    except TypeError:
        return None
    if bound.kwargs:  # A default is skipped, so it has to be given too.
        bound.apply_defaults()
    return function, (*bound.args[1:], *bound.kwargs.values())
