"""The fallback, which compiles and runs kernels through Numba's public interface alone."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.extending import intrinsic, register_jitable

from mcsim.kernels.compiler import lowering, marks
from mcsim.kernels.compiler.switching import call_on_stack

SLOTS = types.CPointer(types.int64)

# Most loops here run over a few lags. Unrolling them eightfold slows both them and the compiler.
llvm.set_option("mcsim", "-unroll-runtime=false")


@contextlib.contextmanager
def jit_enabled() -> Iterator[None]:
    """Lanes mean nothing to the interpreter, so NUMBA_DISABLE_JIT is for the user's code alone."""
    numba.config.reload_config()  # or compiling would, and undo this
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled


@functools.cache
def _register(function: Callable[..., Any], inlined: bool) -> None:
    options = {"error_model": marks.ERROR_MODEL, "no_cfunc_wrapper": True}
    register_jitable(forceinline=inlined, **options)(function)


def _compiled(signature: Any, function: Callable[..., Any]) -> Any:
    with jit_enabled():
        for marked, inlined in list(marks.IS_INLINED.items()):
            _register(marked, inlined)
        return numba.cfunc(signature)(function)


@functools.cache
def _switch() -> Any:
    signature = types.int32(types.int64, types.int64, types.int64, types.voidptr)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_on_stack(builder, *values)

    call = intrinsic(lambda context, kernel, top, spare, slots: (signature, emit))
    return _compiled(signature, lambda kernel, top, spare, slots: call(kernel, top, spare, slots))


def jit_entry(function: Callable[..., None]) -> marks.Entry:
    """The kernel as Numba itself runs it, compiled anew in each process."""
    unpack = lowering.unpacker(marks.parameters_of(function))

    def finishes(result: Any, exception: Any, slots: Any) -> int:
        function(*unpack(slots))
        return 1  # a callback that raises gives 0

    kernel = _compiled(types.int32(types.voidptr, types.voidptr, SLOTS), finishes)
    switch = _switch().ctypes
    return lambda top, spare_bytes, slots: not switch(kernel.address, top, spare_bytes, slots)
