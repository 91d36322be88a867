"""Compiles one kernel with Numba into a module that needs nothing of Numba to run."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba

from mcsim.kernels.compiler.marks import ENTRY_SYMBOL
from mcsim.kernels.compiler.switching import entry_module
from mcsim.kernels.compiler.translation import translated
from mcsim.kernels.target import TARGET

_BODY_SYMBOL = "mcsim_body"
_C_LIBRARY = {"cos", "sin", "sqrt"}


def _set_linkage(module: Any, linkage: str) -> None:
    """Of all that the module defines but the body."""
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != _BODY_SYMBOL:
            value.linkage = linkage


def _optimise(module: Any) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=int(numba.config.OPT))
    tuning.loop_vectorization = bool(numba.config.LOOP_VECTORIZE)
    tuning.slp_vectorization = bool(numba.config.SLP_VECTORIZE)
    machine = TARGET.machine()
    module.triple, module.data_layout = TARGET.triple, str(machine.target_data)
    builder = llvm.create_pass_builder(machine, tuning)
    # Were routines internal already, LLVM would merge each that has one caller, however large.
    _set_linkage(module, "linkonce_odr")
    builder.getModulePassManager().run(module, builder)
    _set_linkage(module, "internal")


def optimised_module(function: Callable[..., None]) -> Any:
    """LLVM code with the kernel's body, and the `Entry` that calls it."""
    module, body = translated(function)
    module.get_function(body).name = _BODY_SYMBOL
    _optimise(module)

    # A symbol that only Numba supplies would be missing when the code is loaded later.
    needed = {f.name for f in module.functions if f.is_declaration} - _C_LIBRARY
    if foreign := sorted(name for name in needed if not name.startswith("llvm.")):
        raise TypeError(f"kernel {function.__name__} may not allocate or call {foreign}")

    entry = llvm.parse_assembly(entry_module(ENTRY_SYMBOL, _BODY_SYMBOL))
    entry.triple, entry.data_layout = module.triple, module.data_layout
    module.link_in(entry)
    return module
