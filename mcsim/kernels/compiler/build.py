"""Compiles one kernel with Numba into a module that needs nothing of Numba to run."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm

from mcsim.kernels.compiler.jit import callback
from mcsim.kernels.compiler.marks import ENTRY_SYMBOL
from mcsim.kernels.compiler.switching import entry_module
from mcsim.kernels.target import TARGET

_BODY_SYMBOL = "mcsim_body"
_C_LIBRARY = {"cos", "sin", "sqrt"}


def optimised_module(function: Callable[..., None]) -> Any:
    """LLVM code with the kernel's body, and the `Entry` that calls it."""
    compiled = callback(function)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name.removeprefix("cfunc.")).name = _BODY_SYMBOL
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != _BODY_SYMBOL:
            value.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    tuning = llvm.create_pipeline_tuning_options()
    passes.run(module, llvm.create_pass_builder(TARGET.machine(), tuning))

    # A symbol that only Numba supplies would be missing when the code is loaded later.
    needed = {f.name for f in module.functions if f.is_declaration} - _C_LIBRARY
    if foreign := sorted(name for name in needed if not name.startswith("llvm.")):
        raise TypeError(f"kernel {function.__name__} may not allocate or call {foreign}")

    entry = llvm.parse_assembly(entry_module(ENTRY_SYMBOL, _BODY_SYMBOL))
    entry.triple, entry.data_layout = module.triple, module.data_layout
    module.link_in(entry)
    return module
