"""The decorators that mark compiled code, and the call from Python into it."""

import contextlib
import ctypes
import gc
import logging
import struct
import threading
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from mcsim.kernels.compiler.addresses import address_of
from mcsim.kernels.compiler.ahead import Name, start_building, wait_if_under_way
from mcsim.kernels.compiler.cache import cached
from mcsim.kernels.compiler.marks import ENTRY_SYMBOL, Entry, parameters_of, routine, view_layout
from mcsim.kernels.compiler.stack import own_stack
from mcsim.kernels.compiler.symbols import resolve_symbols
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.target import TARGET

_NativeEntry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64, ctypes.c_int64, ctypes.c_char_p)
_SPARE_BYTES = 16  # for a result and an exception, which no kernel has
_DOUBLE = np.dtype(np.float64)
_loading = threading.Lock()
_log = logging.getLogger("mcsim.compile")
_fallback_announced = threading.Event()


def _announce_fallback(error: Exception) -> None:
    """Once, and not again in each worker."""
    import multiprocessing

    if not _fallback_announced.is_set() and multiprocessing.current_process().name == "MainProcess":
        _fallback_announced.set()
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        _log.warning("Stored kernels cannot be used (%s), so Numba compiles them each run.", reason)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Most objects that Numba makes stay alive, so searching them for garbage is waste."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel:
    """A compiled function that Python calls. It fills its caller's arrays, without the GIL."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = routine(function)
        self.__doc__ = function.__doc__
        self._entry: Entry | None = None

    def __call__(self, *arguments: Any) -> None:
        entry = self._entry or self._load()
        slots: list[Any] = []
        for argument, (dimensions, trailing) in zip(arguments, self._layouts, strict=True):
            if not dimensions:
                slots.append(argument)
                continue
            shape = argument.shape
            if not (
                isinstance(argument, np.ndarray)
                and argument.dtype == _DOUBLE
                and argument.flags.c_contiguous
                and len(shape) >= dimensions
                and shape[dimensions:] == trailing
            ):
                raise TypeError(f"{self.function.__name__} cannot take {argument.dtype}{shape}")
            slots.append(address_of(argument))
            slots += shape[:dimensions]
        _held, top = own_stack()  # a daemon thread may still be on it while Python exits
        if entry(top, _SPARE_BYTES, self._slots.pack(*slots)):
            raise RuntimeError(f"kernel {self.function.__name__} failed")

    def _load(self) -> Entry:
        with _loading:
            if self._entry is None:
                parameters = parameters_of(self.function)
                layouts = [view_layout(kind) for kind in parameters]
                self._layouts = [(size, (WIDTH,) if lanes else ()) for size, lanes in layouts]
                self._slots = struct.Struct(
                    "".join(
                        "d" if kind is float else "q" * (1 + size)
                        for kind, (size, _) in zip(parameters, layouts, strict=True)
                    )
                )
                try:
                    self._entry = self._stored_entry()
                except Exception as error:  # Numba's internals may fail in any way
                    from mcsim.kernels.compiler.jit import jit_entry

                    self._entry = jit_entry(self.function)
                    _announce_fallback(error)
            return self._entry

    @property
    def name(self) -> Name:
        return self.function.__module__, self.function.__name__

    def code(self) -> bytes:
        wait_if_under_way(self.name)
        return cached(*self.name, self._build)

    def _stored_entry(self) -> Entry:
        code = self.code()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), TARGET.machine())
        resolve_symbols(code)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        if not (address := self._engine.get_function_address(ENTRY_SYMBOL)):
            raise LookupError("the object code has no entry")
        return _NativeEntry(address)

    @_collector_paused()
    def _build(self) -> bytes:
        _log.info("Compiling kernels for this processor; later runs reuse them.")
        from mcsim.kernels.compiler.build import optimised_module

        return TARGET.machine().emit_object(optimised_module(self.function))

    def assembly(self) -> str:
        """The generated instructions, for tuning."""
        from mcsim.kernels.compiler.build import optimised_module

        return TARGET.machine().emit_assembly(optimised_module(self.function))


def kernel(function: Callable[..., None]) -> Kernel:
    """Mark a function that Python calls. Its annotations are its signature."""
    return Kernel(function)


def compile_ahead(*kernels: Kernel) -> None:
    """Have another core compile these, in this order, while this one compiles what comes first."""
    if waiting := [each.name for each in kernels if each._entry is None]:
        start_building(waiting)
