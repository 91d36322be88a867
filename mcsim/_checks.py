"""Refusing bad input, with a message that names the field and the nearest valid choice."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, get_args, get_origin

import msgspec
import numpy as np
from numpy.typing import NDArray

from mcsim._spelling import nearest

MAX_LENGTH = 10_000_000
_MOST_LISTED = 60

Positive = Annotated[float, msgspec.Meta(gt=0)]
Probability = Annotated[float, msgspec.Meta(gt=0, lt=1)]
Count = Annotated[int, msgspec.Meta(ge=1, le=10**12)]
Whole = Annotated[int, msgspec.Meta(ge=0, le=10**12)]


class InputError(ValueError):
    """Something that the user gave cannot be used. The message says what and why.

    Examples
    --------
    >>> import mcsim
    >>> try:
    ...     mcsim.fit([3.0] * 20, order=(1, 0, 0))
    ... except mcsim.InputError as error:
    ...     print(error)
    the series is constant
    """


class TooShort(InputError):
    """The series are too short for a procedure. A study leaves it out at that sample size."""


@contextlib.contextmanager
def blaming(field: str) -> Iterator[None]:
    """Put the name of a field before any complaint that does not start with it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{field}: "):
            raise
        raise type(error)(f"{field}: {error}") from error.__cause__


def choose(name: object, choices: Collection[str], what: str) -> str:
    """The choice that `name` spells, in any letter case and with - or _."""
    if isinstance(name, str) and name in choices:
        return name
    by_key = {choice.lower().replace("_", "-"): choice for choice in choices}
    key = str(name).strip().lower().replace("_", "-")
    if key in by_key:
        return by_key[key]
    near = nearest(key, by_key)
    hint = f' Did you mean "{by_key[near]}"?' if near else ""
    listed = [*by_key.values()]
    more = f", and {len(listed) - _MOST_LISTED:,} more" if len(listed) > _MOST_LISTED else ""
    comma = "; " if any("," in each for each in listed) else ", "
    valid = f"Valid: {comma.join(listed[:_MOST_LISTED])}{more}." if listed else "None is taken."
    raise InputError(f'unknown {what} "{name}".{hint} {valid}')


def plain(value: Any) -> Any:
    """NumPy values, ranges and tuples as the lists and numbers that TOML would give."""
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    if isinstance(value, (list, tuple, range)):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return value


def storable(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options in a form that JSON can store.

    A user's option may be any object, so two different ones may be stored alike. The fingerprint is
    what tells them apart.
    """
    return msgspec.to_builtins(plain(options), enc_hook=lambda o: type(o).__name__, str_keys=True)


def require_signature(function: Callable[..., Any], *arguments: str, **options: Any) -> None:
    """Refuse a user's function that cannot be called with these arguments, given by name."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # A compiled function may have no signature.
        return
    try:
        signature.bind(*arguments, **options)
    except TypeError as error:
        name = getattr(function, "__name__", "the function")
        call = ", ".join([*arguments, *(f"{key}=..." for key in options)])
        raise InputError(
            f"{name}({', '.join(signature.parameters)}) cannot be called as {name}({call}): {error}"
        ) from None


def _all_finite(value: Any) -> bool:
    if isinstance(value, list | dict):
        return all(map(_all_finite, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, float) or math.isfinite(value)


def convert(value: Any, kind: Any, field: str) -> Any:
    """`value` as the annotated type `kind`."""
    if kind is float and type(value) is float and math.isfinite(value):
        return value  # the commonest case by far, in a sweep of many models
    value = plain(value)
    if get_origin(kind) is Literal:
        return choose(value, get_args(kind), field)
    if not _all_finite(value):
        raise InputError(f"{field} must be finite, not {_brief(value)}")
    attempts = [value, int(value)] if isinstance(value, float) and value.is_integer() else [value]
    for attempt in attempts:  # 1e6 is a float in TOML, and a natural way to write a count
        try:
            return msgspec.convert(attempt, kind)
        except msgspec.ValidationError as error:
            reason = str(error).replace("`", "").replace("Expected", "expected")
    raise InputError(f"{field} = {_brief(value)}: {reason}")


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def named(table: Mapping[str, Any], keys: Iterable[str], what: str) -> dict[str, Any]:
    """`table` under the proper spelling of its keys, each of which must be among `keys`."""
    keys, spelled = list(keys), {}
    for key, value in table.items():
        proper = choose(key, keys, what)
        if proper in spelled:
            raise InputError(f'{what} "{proper}" is given twice')
        spelled[proper] = value
    return spelled


@functools.cache
def options_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The options of a function, which are its keyword-only parameters."""
    parameters = inspect.signature(function).parameters
    return {name: p for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY}


def bind_options(
    function: Callable[..., Any], given: Mapping[str, Any], owner: str
) -> dict[str, Any]:
    """Every option of `function`, checked against its annotation, with defaults filled in."""
    options = options_of(function)
    given, bound = named(given, options, f"{owner} option"), {}
    for name, option in options.items():
        if name in given:
            bound[name] = convert(given[name], option.annotation, f"{owner} option {name}")
        elif option.default is option.empty:
            raise InputError(f"{owner} needs the option {name}")
        else:
            bound[name] = option.default
    return bound


def are_between(values: NDArray[Any], low: float, high: float) -> bool:
    """Whether every value is strictly between `low` and `high`, which NaN never is."""
    if values.size <= 1:
        return not values.size or low < values.item() < high
    # On a short array, `argmin` and `argmax` take a fifth of the time of `min` and `max`.
    return low < values.item(values.argmin()) and values.item(values.argmax()) < high


def are_finite(values: NDArray[np.float64]) -> bool:
    return are_between(values, -math.inf, math.inf)


def real_array(values: Any, what: str) -> NDArray[np.float64]:
    """Numbers from a list, an array, or a pandas or Arrow column. Missing ones become NaN."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiubO":
            raise TypeError(f"it holds {array.dtype.name.rstrip('0123456789')} values")
        if array.dtype == object and hasattr(values, "to_numpy") and hasattr(values, "isna"):
            array = values.to_numpy(dtype=np.float64, na_value=np.nan)
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be real numbers, in rows of one length: {error}") from None
    return np.where(values.mask, np.nan, array) if hasattr(values, "filled") else array
