"""A hash of what a user's function does, so that a resume notices an edit.

It covers the function's instructions, defaults, closure and attributes, and whatever of the user's
own code and data they name. Comments, layout and unrelated functions in the same file do not count.
Installed packages count by name only.
"""

import collections
import contextlib
import dis
import hashlib
import importlib.util
import random
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_INSTALLED = tuple(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib"))
_CONTAINERS = (list, dict, set, collections.deque, np.ndarray)
_GENERATORS = np.random.Generator | np.random.RandomState | random.Random
_MUTATORS = {"append", "add", "extend", "update", "setdefault", "pop", "clear", "insert"}


def fingerprint(thing: Any) -> str:
    """The hash has two halves. Earlier releases stored only the first, which leaves out the
    attributes of functions."""
    seen: dict[int, Any] = {}
    code = _digest(thing, seen)
    return code + _digest(_attributes([*seen.values()]), seen)


def objects_used_by(thing: Any) -> list[Any]:
    """The functions and data of the user's that a fingerprint covers."""
    seen: dict[int, Any] = {}
    collections.deque(_tokens(thing, frozenset(), seen), maxlen=0)
    return [*seen.values()]


def _digest(thing: Any, seen: dict[int, Any]) -> str:
    digest = hashlib.sha256()
    for token in _tokens(thing, frozenset(), seen):
        digest.update(token.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()[:16]


def _attributes(objects: list[Any]) -> list[tuple[str, Any]]:
    """The attributes of the functions among these objects that any of them reads as a setting."""
    codes = [each.__code__ for each in objects if _is_users_function(each)]
    names = {i.argval for code in codes for i in _instructions(code) if isinstance(i.argval, str)}
    found = []
    for each in objects:
        # A decorator such as `functools.cache` makes an object that stands for the function.
        if _is_users_function(each) or (callable(each) and hasattr(each, "__wrapped__")):
            settings = {k: v for k, v in getattr(each, "__dict__", {}).items() if k in names}
            for code in codes:
                settings = _settings(settings, code)
            found += sorted(settings.items())
    return found


def _is_users_function(thing: Any) -> bool:
    return isinstance(thing, FunctionType) and not _is_installed(thing.__globals__.get("__name__"))


def _is_installed(module: str | None, path: str = "") -> bool:
    found = sys.modules.get(module or "")
    if module and module.partition(".")[0] in (*sys.stdlib_module_names, "mcsim"):
        return True
    path = path or getattr(found, "__file__", None) or ""
    return module != "__main__" and (path.startswith(_INSTALLED) or "site-packages" in path)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)
        elif instruction.opname not in ("NOP", "EXTENDED_ARG"):
            yield instruction


def _changed_names(code: CodeType) -> tuple[set[str], set[str]]:
    """The names that code assigns to, and those whose containers it changes.

    What a function changes itself is a counter or a cache, and not one of its settings.
    """
    assigned, mutated, steps = set(), set(), list(_instructions(code))
    for here, first, second in zip(steps, steps[1:], [*steps[2:], steps[-1]], strict=False):
        calls_mutator = first.opname in ("LOAD_METHOD", "LOAD_ATTR") and first.argval in _MUTATORS
        sets_item = first.opname.startswith("LOAD") and second.opname in ("STORE_SUBSCR", "COPY")
        if here.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"):
            assigned.add(here.argval)
        elif here.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR") and (
            calls_mutator or sets_item
        ):
            mutated.add(here.argval)
    return assigned, mutated


def _settings(values: dict[str, Any], code: CodeType | None) -> dict[str, Any]:
    assigned, mutated = _changed_names(code) if code else (set(), set())
    return {
        name: value
        for name, value in values.items()
        if name not in assigned and not (name in mutated and isinstance(value, _CONTAINERS))
    }


def _imported_source(name: str) -> bytes | None:
    """The source of a user's module that a function imports when it runs."""
    try:
        origin = getattr(importlib.util.find_spec(name), "origin", None) or ""
    except (ImportError, ValueError):
        return None
    is_users = origin.endswith(".py") and not _is_installed(name, origin)
    return Path(origin).read_bytes() if is_users else None


def _function_tokens(function: FunctionType, seen: dict[int, Any]) -> Iterator[str]:
    instructions, outer = list(_instructions(function.__code__)), {}
    for instruction in instructions:
        yield instruction.opname
        if instruction.opcode in dis.hasjrel or instruction.opcode in dis.hasjabs:
            yield str(instruction.argval - instruction.offset)
        else:
            yield from _tokens(instruction.argval, frozenset(), seen)
        if instruction.opname == "LOAD_GLOBAL":
            outer[instruction.argval] = function.__globals__.get(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            yield repr(_imported_source(instruction.argval))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            outer[name] = cell.cell_contents
    names = frozenset(i.argval for i in instructions if isinstance(i.argval, str))
    parts = _settings(outer, function.__code__), function.__defaults__, function.__kwdefaults__
    yield from _tokens(parts, names, seen)


def _tokens(thing: Any, names: frozenset[str], seen: dict[int, Any]) -> Iterator[str]:
    """`names` are those the referring function uses, which picks what counts of a module."""
    if thing is None or isinstance(thing, str | bytes | int | float | complex | range | np.generic):
        yield repr(thing)
    elif isinstance(thing, ModuleType):
        yield thing.__name__
        if not _is_installed(thing.__name__):
            for name in sorted(names & vars(thing).keys()):
                yield from _tokens(vars(thing)[name], names - {name}, seen)
    elif isinstance(thing, tuple):
        for item in thing:
            yield from _tokens(item, names, seen)
    elif isinstance(thing, set | frozenset):
        yield from sorted(_digest(item, {}) for item in thing)
    elif id(thing) not in seen:
        seen[id(thing)] = thing  # It is kept alive, so that its id is not used again.
        yield from _object_tokens(thing, names, seen)


def _state(thing: Any) -> Any:
    """What pickle would keep of an object, less what calling it changes."""
    try:
        recipe = thing.__reduce_ex__(4)
    except Exception:  # a lock, an open file or the like
        return None
    if isinstance(recipe, str):
        return recipe
    _, arguments, state = (*recipe, None)[:3]
    code = getattr(getattr(type(thing), "__call__", None), "__code__", None)  # noqa: B004
    return arguments, (_settings(state, code) or None) if isinstance(state, dict) else state


def _object_tokens(thing: Any, names: frozenset[str], seen: dict[int, Any]) -> Iterator[str]:
    if _is_users_function(thing):
        return _function_tokens(thing, seen)
    parts: Any
    if isinstance(thing, list | dict):
        parts = tuple(thing.items() if isinstance(thing, dict) else thing)
    elif isinstance(thing, np.ndarray):
        parts = thing.shape, thing.tolist() if thing.dtype == object else thing.tobytes()
    elif isinstance(thing, MethodType):
        parts = thing.__func__, thing.__self__
    elif isinstance(thing, type) and not _is_installed(thing.__module__):
        own = {
            k: v for k, v in vars(thing).items() if callable(v) or not k.startswith(("__", "_abc"))
        }
        parts = thing.__bases__, own
    elif isinstance(thing, property):
        parts = thing.fget
    elif inner := getattr(thing, "py_func", None) or getattr(thing, "__wrapped__", None):
        parts = inner
    elif isinstance(thing, type | FunctionType | _GENERATORS):
        parts = getattr(thing, "__name__", None)
    elif hasattr(thing, "__array__"):
        parts = np.asarray(thing)
    else:
        parts = type(thing), _state(thing)
    return _tokens(parts, names, seen)
