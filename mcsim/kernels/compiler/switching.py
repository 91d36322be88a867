"""The instructions that call a kernel on another stack."""

from typing import Any

from llvmlite import ir

from mcsim.kernels.compiler.stack import SWITCHES_STACK

_POINTER, _INTEGER, _STATUS = ir.IntType(8).as_pointer(), ir.IntType(64), ir.IntType(32)
# Numba's calling convention: status = f(&result, &exception, arguments).
_KERNEL = ir.FunctionType(_STATUS, [_POINTER] * 3)


def call_on_stack(builder: Any, kernel: Any, top: Any, spare_bytes: Any, slots: Any) -> Any:
    """Call the address `kernel` with the stack pointer at `top`, and give its status.

    Room for the result is taken from the new stack. As its size is unknown when compiling, LLVM
    keeps a frame pointer, and so finds this function's own values while the stack is elsewhere.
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
