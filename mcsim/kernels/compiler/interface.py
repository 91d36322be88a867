"""The interface between Python and compiled code: the decorators that mark compiled functions, the
layout of their arguments, and the stack that they run on."""

import contextlib
import ctypes
import mmap
import sys
import threading
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mcsim.kernels.compiler.cache import sources_of
from mcsim.kernels.target import TARGET

# The definitions below mark a function as compiled code, and read its type annotations.


_Function = TypeVar("_Function", bound=Callable[..., Any])

# A kernel's machine code, as Python calls it. It takes the top of the stack to run on, the bytes to
# reserve there, and the arguments packed in eight bytes each. It returns 0 for success.
Entry = Callable[[int, int, bytes], int]
ENTRY_SYMBOL = "mcsim_kernel"
# Division by zero gives infinity or NaN, as in NumPy. Arithmetic is never reordered, and only
# vector arithmetic may fuse a multiplication with an addition.
ERROR_MODEL = "numpy"
# Every function that is compiled, and whether it is inlined into its callers.
IS_INLINED: dict[Callable[..., Any], bool] = {}


def _mark(function: _Function, *, is_inlined: bool) -> _Function:
    IS_INLINED[function] = is_inlined
    if function.__module__.startswith("mcsim.kernels."):
        # If its source files cannot be read, a kernel still works, but is not cached.
        with contextlib.suppress(OSError):
            sources_of(function.__module__)
    return function


def inline(function: _Function) -> _Function:
    """Mark a function that only compiled code calls, and that is inlined into its callers."""
    return _mark(function, is_inlined=True)


def routine(function: _Function) -> _Function:
    """Mark a function that only compiled code calls, and that is too large to inline."""
    return _mark(function, is_inlined=False)


def view_layout(annotation: Any) -> tuple[int, type]:
    """The number of dimensions of the array that a type annotation describes (0 for a number), and
    the type of its items."""
    dimensions = 0
    while arguments := typing.get_args(annotation):
        dimensions, annotation = dimensions + 1, arguments[0]
    return dimensions, annotation


def parameters_of(function: Callable[..., None]) -> list[Any]:
    return [kind for name, kind in function.__annotations__.items() if name != "return"]


# The functions below find the address of an array's data. That must be quick, since a fit of one
# series needs about a hundred addresses.


_word_at = ctypes.c_size_t.from_address
_HEADER = object.__basicsize__


def _from_object(array: Any) -> int:
    """Read the address of an array's data, which NumPy keeps right after the object's header."""
    return _word_at(id(array) + _HEADER).value


def _from_interface(array: Any) -> int:
    """Find the address through NumPy's public interface, which is eight times slower."""
    return array.ctypes.data


_probe = np.empty(2)[1:]
address_of = _from_object if _from_object(_probe) == _from_interface(_probe) else _from_interface


# Each thread gets a large stack to run kernels on, since its usual one may be too small for them.


# Windows does not allow a thread to change its stack, but it gives each one 1 MB or more.
SWITCHES_STACK = sys.platform != "win32" and TARGET.triple.startswith(
    ("x86_64", "aarch64", "arm64")
)
# The size of each thread's stack, in bytes. Only the pages that are touched take memory.
_SIZE = 32 << 20
_GUARD = 1 << 20
_own = threading.local()


def _new_stack() -> tuple[mmap.mmap | None, int]:
    if not SWITCHES_STACK:
        return None, 0
    # The memory is private, so that a forked process does not share its parent's stack.
    memory = mmap.mmap(-1, _SIZE, flags=mmap.MAP_PRIVATE)
    bottom = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    ctypes.CDLL(None).mprotect(ctypes.c_void_p(bottom), ctypes.c_size_t(_GUARD), 0)
    return memory, bottom + _SIZE - mmap.PAGESIZE


def own_stack() -> tuple[mmap.mmap | None, int]:
    """This thread's kernel stack and its starting address.

    The stack is freed when the thread ends, or when Python exits.
    """
    try:
        return _own.stack
    except AttributeError:
        _own.stack = _new_stack()
        return _own.stack
