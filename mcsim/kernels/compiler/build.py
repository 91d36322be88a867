"""Compiles one kernel with Numba into a module that needs nothing of Numba to run."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.extending import register_jitable

from mcsim.kernels.compiler import lowering, marks
from mcsim.kernels.target import TARGET

# Scalar arithmetic stays strict, so NaN, infinity and the order of sums mean what they say.
# The one liberty, fusing a multiply with an add, is taken for lanes in `lowering`.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_C_LIBRARY = {"cos", "sin", "sqrt"}

# Most loops here run over a few lags. Unrolling them eightfold slows both them and the compiler.
llvm.set_option("mcsim", "-unroll-runtime=false")


def optimised_module(function: Callable[..., None]) -> Any:
    """LLVM code whose one public function takes the kernel's arguments as 8-byte slots."""
    while marks.UNREGISTERED:
        helper, inlined = marks.UNREGISTERED.pop()
        register_jitable(forceinline=inlined, **_OPTIONS)(helper)

    unpack = lowering.unpacker(marks.parameters_of(function))
    signature = numba.void(numba.types.CPointer(numba.int64))
    compiled = numba.cfunc(signature)(lambda slots: function(*unpack(slots)))

    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name.removeprefix("cfunc.")).name = marks.ENTRY_SYMBOL
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != marks.ENTRY_SYMBOL:
            value.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    tuning = llvm.create_pipeline_tuning_options()
    passes.run(module, llvm.create_pass_builder(TARGET.machine(), tuning))

    # A symbol that only Numba supplies would abort the process that loads the code later.
    needed = {f.name for f in module.functions if f.is_declaration} - _C_LIBRARY
    if foreign := sorted(name for name in needed if not name.startswith("llvm.")):
        raise TypeError(f"kernel {function.__name__} may not allocate or call {foreign}")
    return module
