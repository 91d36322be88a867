"""A hash of what a user's function does, so that a resume notices an edit.

It covers the function's instructions, defaults and closure, and whatever of the user's own code
and data they name. Comments, layout and unrelated functions in the same file do not count.
Installed packages count by name only.
"""

import dis
import functools
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_INSTALLED = tuple(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib"))
_MUTATORS = {"append", "add", "extend", "update", "setdefault", "pop", "clear", "insert"}


def fingerprint(thing: Any) -> str:
    digest = hashlib.sha256()
    for token in _tokens(thing, frozenset(), {}):
        digest.update(token.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()[:16]


def _is_installed(module: str | None) -> bool:
    found = sys.modules.get(module or "")
    if module and module.partition(".")[0] in (*sys.stdlib_module_names, "mcsim"):
        return True
    path = getattr(found, "__file__", None) or ""
    return module != "__main__" and (path.startswith(_INSTALLED) or "site-packages" in path)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)
        elif instruction.opname not in ("NOP", "EXTENDED_ARG"):
            yield instruction


def _written(instructions: list[dis.Instruction]) -> set[str]:
    """Outer names that the function itself changes: counters and caches, not settings."""
    names = set()
    for at, here in enumerate(instructions):
        following = instructions[at + 1 : at + 3]
        if here.opname in ("STORE_GLOBAL", "STORE_DEREF") or (
            here.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
            and len(following) == 2
            and (
                (
                    following[0].opname in ("LOAD_METHOD", "LOAD_ATTR")
                    and following[0].argval in _MUTATORS
                )
                or (
                    following[0].opname.startswith("LOAD")
                    and following[1].opname in ("STORE_SUBSCR", "COPY")
                )
            )
        ):
            names.add(here.argval)
    return names


def _function_tokens(function: FunctionType, seen: dict[int, Any]) -> Iterator[str]:
    instructions = list(_instructions(function.__code__))
    for instruction in instructions:
        yield instruction.opname
        if instruction.opcode in dis.hasjrel or instruction.opcode in dis.hasjabs:
            yield str(instruction.argval - instruction.offset)
        else:
            yield from _tokens(instruction.argval, frozenset(), seen)
    names = frozenset(i.argval for i in instructions if isinstance(i.argval, str))
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    outer = {
        i.argval: function.__globals__.get(i.argval)
        for i in instructions
        if i.opname == "LOAD_GLOBAL"
    }
    outer |= {name: cell.cell_contents for name, cell in cells}
    written = _written(instructions)
    for name, value in outer.items():
        if name not in written or isinstance(value, ModuleType):
            yield from _tokens(value, names, seen)
    yield from _tokens([function.__defaults__, function.__kwdefaults__], names, seen)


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
        yield from sorted(map(fingerprint, thing))
    elif id(thing) not in seen:
        seen[id(thing)] = thing  # held, so that its id is not used again
        yield from _object_tokens(thing, names, seen)


def _object_tokens(thing: Any, names: frozenset[str], seen: dict[int, Any]) -> Iterator[str]:
    parts: Any = ()
    if isinstance(thing, list | dict):
        parts = tuple(thing.items() if isinstance(thing, dict) else thing)
    elif isinstance(thing, np.ndarray):
        parts = (thing.shape, thing.tolist() if thing.dtype == object else thing.tobytes())
    elif isinstance(thing, functools.partial):
        parts = (thing.func, thing.args, thing.keywords)
    elif isinstance(thing, MethodType):
        parts = (thing.__func__, thing.__self__)
    elif isinstance(thing, FunctionType) and not _is_installed(thing.__globals__.get("__name__")):
        yield from _function_tokens(thing, seen)
    elif inner := getattr(thing, "py_func", None) or getattr(thing, "__wrapped__", None):
        parts = (inner,)
    elif isinstance(thing, type) and not _is_installed(thing.__module__):
        members = {k: v for k, v in vars(thing).items() if callable(v) or not k.startswith("_")}
        parts = (thing.__bases__, members)
    elif not isinstance(thing, type) and not _is_installed(type(thing).__module__):
        parts = (type(thing), getattr(thing, "__dict__", None))
    elif hasattr(thing, "__array__") and not isinstance(thing, type):
        parts = (np.asarray(thing),)
    else:
        parts = (
            getattr(thing, "__name__", type(thing).__name__),
            *(getattr(thing, key, None) for key in ("fget", "args", "kwds")),
        )
    yield from _tokens(parts, names, seen)
