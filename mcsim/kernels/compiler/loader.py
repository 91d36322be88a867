"""Loading a kernel's object code, and calling it from Python."""

import contextlib
import ctypes
import logging
import os
import struct
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from mcsim._progress import announced
from mcsim.kernels.compiler.cache import cached
from mcsim.kernels.compiler.interface import (
    ENTRY_SYMBOL,
    Entry,
    address_of,
    own_stack,
    parameters_of,
    routine,
    view_layout,
)
from mcsim.kernels.lanes import WIDTH, Lanes
from mcsim.kernels.target import TARGET

# The functions below find the system's functions that compiled code calls. LLVM aborts the process
# if one is missing.


# Windows has __chkstk in ntdll, and macOS has bzero and __sincos_stret in libSystem.
_SYSTEM_LIBRARIES = {
    "win32": ("ucrtbase", "ntdll", "kernel32"),
    "darwin": ("/usr/lib/libSystem.B.dylib",),
}.get(sys.platform, ("libm.so.6", "libc.so.6", "libgcc_s.so.1"))
_ELF_SYMBOL_TABLE = _MACH_SYMBOL_TABLE = 2
_MACH_UNDEFINED_EXTERNAL = 1


def _text_at(code: bytes, start: int) -> str:
    return code[start : code.index(0, start)].decode()


def _undefined_in_elf(code: bytes) -> Iterator[str]:
    first, size, count = struct.unpack_from("<Q10xHH", code, 40)
    sections = [struct.unpack_from("<4xI16xQQI", code, first + i * size) for i in range(count)]
    for kind, start, length, names in sections:
        if kind == _ELF_SYMBOL_TABLE:
            for name, section in struct.iter_unpack("<I2xH16x", code[start : start + length]):
                if name and not section:
                    yield _text_at(code, sections[names][1] + name)


def _undefined_in_mach(code: bytes) -> Iterator[str]:
    (commands,), position = struct.unpack_from("<I", code, 16), 32
    for _ in range(commands):
        command, size = struct.unpack_from("<II", code, position)
        if command == _MACH_SYMBOL_TABLE:
            start, count, names = struct.unpack_from("<III", code, position + 8)
            for name, kind in struct.iter_unpack("<IB11x", code[start : start + 16 * count]):
                if kind == _MACH_UNDEFINED_EXTERNAL:
                    yield _text_at(code, names + name).removeprefix("_")
        position += size


def undefined_symbols(code: bytes) -> set[str]:
    """The names of the outside functions that object code calls.

    They cannot be read from the LLVM code, since making machine code adds calls such as `memset`.
    """
    # This is the signature of the ELF format, which llvmlite emits even on Windows.
    if code.startswith(b"\x7fELF\x02\x01"):
        return set(_undefined_in_elf(code)) - {"_GLOBAL_OFFSET_TABLE_"}
    if code.startswith(b"\xcf\xfa\xed\xfe"):
        return set(_undefined_in_mach(code))
    raise ValueError("the object code is neither 64-bit little-endian ELF nor Mach-O")


def _supply(name: str) -> bool:
    for library in _SYSTEM_LIBRARIES:
        with contextlib.suppress(OSError, AttributeError):
            llvm.add_symbol(name, ctypes.cast(ctypes.CDLL(library)[name], ctypes.c_void_p).value)
            return True
    return False


def resolve_symbols(code: bytes) -> None:
    """Tell LLVM the address of each function that the code calls, or raise if one is missing."""
    unknown = [name for name in sorted(undefined_symbols(code)) if not llvm.address_of_symbol(name)]
    if missing := [name for name in unknown if not _supply(name)]:
        raise LookupError(f"no library has {', '.join(missing)}")


# The code below calls a compiled kernel from Python.


_NativeEntry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64, ctypes.c_int64, ctypes.c_char_p)
_SPARE_BYTES = 16  # Numba expects room for a result and an exception, though kernels have neither.
_DOUBLE, _INTEGER = np.dtype(np.float64), np.dtype(np.int64)
_locks: dict[int, threading.Lock] = {}
_log = logging.getLogger("mcsim.compile")
_fallback_announced = threading.Event()


def _loading_lock() -> threading.Lock:
    """The lock that lets one thread load a kernel at a time. Each process has its own, since a fork
    may have copied its parent's while a thread held it."""
    return _locks.setdefault(os.getpid(), threading.Lock())


def _announce_fallback(error: Exception) -> None:
    """Warn that kernels are being compiled without storing them, once and not in each worker."""
    import multiprocessing

    if not _fallback_announced.is_set() and multiprocessing.current_process().name == "MainProcess":
        _fallback_announced.set()
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        _log.warning("Stored kernels cannot be used (%s), so Numba compiles them each run.", reason)


class Kernel:
    """A compiled function that Python calls. It fills its caller's arrays, without the GIL."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = routine(function)
        self.__doc__ = function.__doc__
        self._entry: Entry | None = None
        self._name = function.__module__, function.__name__
        self._is_built_in = function.__module__.startswith("mcsim.kernels.")

    def __call__(self, *arguments: Any) -> None:
        entry = self._entry or self._load()
        slots: list[Any] = []
        for argument, (dimensions, trailing, dtype) in zip(arguments, self._layouts, strict=True):
            if not dimensions:
                slots.append(argument)
                continue
            shape = argument.shape
            if not (
                isinstance(argument, np.ndarray)
                and argument.dtype == dtype
                and argument.flags.c_contiguous
                and len(shape) >= dimensions
                and shape[dimensions:] == trailing
            ):
                raise TypeError(f"{self.function.__name__} cannot take {argument.dtype}{shape}")
            slots.append(address_of(argument))
            slots += shape[:dimensions]
        # The reference keeps the stack alive if Python exits while a daemon thread is using it.
        _held, top = own_stack()
        if entry(top, _SPARE_BYTES, self._slots.pack(*slots)):
            raise RuntimeError(f"kernel {self.function.__name__} failed")

    def _load(self) -> Entry:
        with _loading_lock():
            if self._entry is None:
                parameters = parameters_of(self.function)
                layouts = [view_layout(kind) for kind in parameters]
                self._layouts = [
                    (size, (WIDTH,) if item is Lanes else (), _INTEGER if item is int else _DOUBLE)
                    for size, item in layouts
                ]
                self._slots = struct.Struct(
                    "".join(
                        "d" if kind is float else "q" * (1 + size)
                        for kind, (size, _) in zip(parameters, layouts, strict=True)
                    )
                )
                try:
                    self._entry = self._stored_entry()
                # Numba's internals may raise any kind of exception.
                except Exception as error:
                    from mcsim.kernels.compiler.jit import jit_entry

                    self._entry = jit_entry(self.function)
                    _announce_fallback(error)
            return self._entry

    def _stored_entry(self) -> Entry:
        # The cache cannot tell when the source of a kernel outside mcsim has changed.
        code = cached(*self._name, self._build) if self._is_built_in else self._build()
        # An engine must start with a module, and would take a millisecond to compile an empty one.
        self._engine = llvm.create_mcjit_compiler(
            empty := llvm.parse_assembly(""), TARGET.machine()
        )
        self._engine.remove_module(empty)
        resolve_symbols(code)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        if not (address := self._engine.get_function_address(ENTRY_SYMBOL)):
            raise LookupError("the object code has no entry")
        return _NativeEntry(address)

    def _build(self) -> bytes:
        with announced(f"Compiling the kernel {self._name[1]}; later runs reuse it.", _log):
            return self._compiled("object")

    def _compiled(self, form: str) -> bytes:
        if self._is_built_in:
            from mcsim.kernels.compiler.child import compile_in_child

            return compile_in_child(*self._name, form)
        # A child process could not import a kernel that is defined in a script or a notebook.
        from mcsim.kernels.compiler.build import compiled

        return compiled(self.function, form)

    def assembly(self) -> str:
        """The kernel's machine instructions as text, for someone who is tuning its speed."""
        with _loading_lock():
            return self._compiled("assembly").decode()


def kernel(function: Callable[..., None]) -> Kernel:
    """Mark a function that Python calls. Its annotations are its signature."""
    return Kernel(function)
