"""The decorators that mark compiled code, and the call from Python into it."""

import ctypes
import logging
import struct
import threading
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from mcsim.kernels.compiler.cache import cached
from mcsim.kernels.compiler.marks import ENTRY_SYMBOL, parameters_of, routine, view_layout
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.target import TARGET

# Numba's calling convention: status = f(&result, &exception, arguments).
_Entry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
_loading = threading.Lock()
_log = logging.getLogger("mcsim.compile")


class Kernel:
    """A compiled function that Python calls. It fills its caller's arrays, without the GIL."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = routine(function)
        self.__doc__ = function.__doc__
        self._entry: Callable[..., int] | None = None

    def __call__(self, *arguments: Any) -> None:
        entry = self._entry or self._load()
        slots: list[Any] = []
        for argument, (dimensions, trailing) in zip(arguments, self._layouts, strict=True):
            if not dimensions:
                slots.append(argument)
                continue
            shape = argument.shape
            if not (
                argument.dtype == np.float64
                and argument.flags.c_contiguous
                and len(shape) >= dimensions
                and shape[dimensions:] == trailing
            ):
                raise TypeError(f"{self.function.__name__} cannot take {argument.dtype}{shape}")
            slots += (argument.ctypes.data, *shape[:dimensions])
        unused = (ctypes.c_void_p * 2)()
        if entry(unused, unused, self._slots.pack(*slots)):
            raise RuntimeError(f"kernel {self.function.__name__} failed")

    def _load(self) -> Callable[..., int]:
        with _loading:
            if self._entry is None:
                code = cached(self.function.__module__, self.function.__name__, self._build)
                self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), TARGET.machine())
                self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
                self._engine.finalize_object()
                parameters = parameters_of(self.function)
                layouts = [view_layout(kind) for kind in parameters]
                self._layouts = [(size, (WIDTH,) if lanes else ()) for size, lanes in layouts]
                self._slots = struct.Struct(
                    "".join(
                        "d" if kind is float else "q" * (1 + size)
                        for kind, (size, _) in zip(parameters, layouts, strict=True)
                    )
                )
                self._entry = _Entry(self._engine.get_function_address(ENTRY_SYMBOL))
            return self._entry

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
