"""Compiling and running kernels through Numba's public interface, which is the fallback."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from mcsim.kernels.compiler import interface, lowering
from mcsim.kernels.compiler.interface import SWITCHES_STACK

# The code below generates the instructions that call a kernel on a stack of its own.


_POINTER, _INTEGER, _STATUS = ir.IntType(8).as_pointer(), ir.IntType(64), ir.IntType(32)
# Numba's calling convention: status = f(&result, &exception, arguments).
_KERNEL = ir.FunctionType(_STATUS, [_POINTER] * 3)


def call_on_stack(builder: Any, kernel: Any, top: Any, spare_bytes: Any, slots: Any) -> Any:
    """Emit instructions that call `kernel` on the stack that starts at `top`, and give its status.

    `slots` points to the kernel's arguments. `spare_bytes` of the new stack are reserved for the
    result. Since that size is unknown when compiling, LLVM keeps a frame pointer, with which the
    caller finds its own variables while the stack pointer is elsewhere.
    """
    save, restore = (
        ir.Function(builder.module, ir.FunctionType(result, arguments), f"llvm.stack{name}.p0")
        for name, result, arguments in (
            ("save", _POINTER, []),
            ("restore", ir.VoidType(), [_POINTER]),
        )
    )
    original = builder.call(save, [])
    if SWITCHES_STACK:
        builder.call(restore, [builder.inttoptr(top, _POINTER)])
    spare = builder.alloca(ir.IntType(8), size=spare_bytes)
    spare.align = 16
    status = builder.call(builder.inttoptr(kernel, _KERNEL.as_pointer()), [spare, spare, slots])
    builder.call(restore, [original])
    return status


def entry_module(entry_name: str, kernel_name: str) -> str:
    """LLVM code for status = entry(top, spare_bytes, slots), which calls the named kernel."""
    module = ir.Module()
    entry = ir.Function(
        module, ir.FunctionType(_STATUS, [_INTEGER, _INTEGER, _POINTER]), entry_name
    )
    builder = ir.IRBuilder(entry.append_basic_block())
    kernel = builder.ptrtoint(ir.Function(module, _KERNEL, kernel_name), _INTEGER)
    builder.ret(call_on_stack(builder, kernel, *entry.args))
    return str(module)


# The fallback, which compiles and runs kernels through Numba's public interface alone.


SLOTS = types.CPointer(types.int64)


@functools.cache
def _register(function: Callable[..., Any], inlined: bool) -> None:
    options = {"error_model": interface.ERROR_MODEL, "no_cfunc_wrapper": True}
    register_jitable(forceinline=inlined, **options)(function)


def _compiled(signature: Any, function: Callable[..., Any]) -> Any:
    for marked, inlined in list(interface.IS_INLINED.items()):
        _register(marked, inlined)
    return numba.cfunc(signature)(function)


@functools.cache
def _switch() -> Any:
    signature = types.int32(types.int64, types.int64, types.int64, types.voidptr)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_on_stack(builder, *values)

    call = intrinsic(lambda context, kernel, top, spare, slots: (signature, emit))
    return _compiled(signature, lambda kernel, top, spare, slots: call(kernel, top, spare, slots))


def jit_entry(function: Callable[..., None]) -> interface.Entry:
    """Compile a kernel as an ordinary `numba.cfunc`, which lasts only as long as this process."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            f"the kernel {function.__name__} must be compiled in this process, because no stored "
            "code can be used, but NUMBA_DISABLE_JIT forbids that. Unset the variable."
        )
    unpack = lowering.unpacker(interface.parameters_of(function))

    def finishes(result: Any, exception: Any, slots: Any) -> int:
        function(*unpack(slots))
        # This value signals success. Numba returns 0 instead if the kernel raises an exception.
        return 1

    kernel = _compiled(types.int32(types.voidptr, types.voidptr, SLOTS), finishes)
    switch = _switch().ctypes
    return lambda top, spare_bytes, slots: not switch(kernel.address, top, spare_bytes, slots)
