"""What a user's function asks for, as its parameters show."""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import Any

_POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
_NAMED = Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY


def _signature(function: Callable[..., Any], *, follows: bool) -> list[Parameter] | None:
    """The parameters, or None if the function has no signature, as one written in C may not."""
    with contextlib.suppress(TypeError, ValueError):
        return [*inspect.signature(function, follow_wrapped=follows).parameters.values()]
    return None


def _parameters(function: Callable[..., Any]) -> list[Parameter]:
    return _signature(function, follows=True) or []


def parameters_of(function: Callable[..., Any]) -> list[str]:
    return [each.name for each in _parameters(function)]


def takes_any_keyword(function: Callable[..., Any]) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in _parameters(function))


def required_names(function: Callable[..., Any]) -> list[str]:
    """The parameters that have no default, and that can be given by name."""
    return [p.name for p in _parameters(function) if p.default is p.empty and p.kind in _NAMED]


def second_is_order(function: Callable[..., Any], others: Sequence[str]) -> bool | None:
    """Whether an estimator's second parameter is for the order, which may go by any name there.

    It is not if its name is among the `others`. The answer is None where it may as well be an
    option, as in `f(x, lags=None)`.
    """
    # A decorator's own parameters count, unless it has none to show, as Numba's has not.
    for follows in (False, True):
        shown = _signature(function, follows=follows)
        if shown is not None and not any(each.kind is each.VAR_POSITIONAL for each in shown[:2]):
            break
    else:
        return True
    if len(shown) < 2 or (second := shown[1]).kind not in _POSITIONAL:
        return False
    if second.name in others:
        return False
    if second.name == "order" or second.default is second.empty:
        return True
    return False if isinstance(second.default, int | float | str) else None
