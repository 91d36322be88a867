"""Compiling one kernel with Numba into a module that needs nothing of Numba to run."""

import functools
import inspect
import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import cgutils, codegen, compiler, compiler_lock, registry
from numba.cpython import builtins
from numba.extending import intrinsic

from mcsim.kernels.compiler import interface, lowering
from mcsim.kernels.compiler.interface import ENTRY_SYMBOL
from mcsim.kernels.compiler.jit import SLOTS, entry_module
from mcsim.kernels.target import TARGET

# Translating a kernel, and the functions that it calls, to LLVM code.
#
# Left to itself, Numba optimises each function and makes machine code of it, and does both again
# inside every caller. Here Numba only translates, and the whole kernel is then optimised once.


_NEEDLESS_PASSES = {
    # These compiler passes handle features that kernels do not use: closures, NumPy's arrays,
    # `with`, `raise`, and Numba's own inlining and literals.
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "nopython_rewrites",
    "rewrite_semantic_constants",
    "with_lifting",
    "Rewrite dynamic raises",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    # These passes find where a variable's memory can be released, but a kernel's variables own no
    # memory.
    "ir_processing",
    "ir_legalization",
    # LLVM removes dead branches anyway.
    "dead_branch_prune",
}


class _KernelPipeline(compiler.Compiler):
    """Numba's usual compiler passes, without those that a kernel does not need."""

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            step for step in pipeline.passes if step[0].name() not in _NEEDLESS_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


def _extreme(comparison: Any) -> Any:
    """A Numba function like `min` or `max`, which takes a tuple or several numbers."""

    def typer(context: Any, *given: Any) -> Any:
        is_tuple = len(given) == 1
        kinds = list(given[0] if is_tuple else given)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            numbers = cgutils.unpack_tuple(builder, values[0])
            if is_tuple:
                numbers = cgutils.unpack_tuple(builder, numbers[0])
            return builtins.do_minmax(context, builder, kinds, numbers, comparison)

        return context.unify_types(*kinds)(types.StarArgTuple(given)), emit

    return intrinsic(typer)


# Replacements for Python's built-in functions. Numba's own versions would be compiled to machine
# code again for every new set of argument types.
_BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt), "int": types.int64}


class _Translation(codegen.CPUCodeLibrary):
    """A Numba code library that only collects a function's LLVM code and lists its callees."""

    def __init__(self, name: str) -> None:
        super().__init__(registry.cpu_target.target_context.codegen(), name)
        self.modules: list[Any] = []
        self.callees: list[Any] = []

    def add_llvm_module(self, module: Any) -> None:
        # Without these passes over each function alone, some kernels run a tenth slower.
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                builder = self._codegen._pass_builder()
                builder.getFunctionPassManager().run(function, builder)
        self.modules.append(module)

    def add_linking_library(self, library: Any) -> None:
        self.callees.append(library)


def _flags(inlined: bool) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model = interface.ERROR_MODEL
    flags.nrt = False  # Kernels allocate nothing, so no references need counting.
    flags.forceinline = inlined
    return flags


def _calling_translations(function: Any) -> Any:
    """A copy of a function that calls the translations of `@inline` and `@routine` functions."""
    names = _BUILTINS | function.__globals__
    for name in function.__code__.co_names:
        if isinstance(callee := names.get(name), FunctionType) and callee in interface.IS_INLINED:
            names[name] = _call(callee)
    return FunctionType(function.__code__, names, closure=function.__closure__)


@functools.cache
def _translate(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    return compiler.compile_extra(
        registry.cpu_target.typing_context,
        registry.cpu_target.target_context,
        _calling_translations(function),
        args=kinds,
        return_type=None,
        flags=_flags(interface.IS_INLINED.get(function, False)),
        locals={},
        library=_Translation(function.__name__),
        pipeline_class=_KernelPipeline,
    )


@functools.cache
def _call(function: Callable[..., Any]) -> Any:
    """A Numba function that translates `function` for the types of its arguments, and calls it."""
    declared = inspect.signature(function)
    parameters = declared.parameters.values()

    def typer(context: Any, *kinds: Any, **named: Any) -> Any:
        given = declared.bind(*kinds, **named).arguments
        kinds = tuple(given.get(p.name, types.Omitted(p.default)) for p in parameters)
        callee = _translate(function, kinds)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([callee.library])
            return context.call_internal(builder, callee.fndesc, signature, values)

        return callee.signature, emit

    context = inspect.Parameter("_context", inspect.Parameter.POSITIONAL_ONLY)
    typer.__signature__ = inspect.Signature([context, *parameters])  # type: ignore[attr-defined]
    typer.__name__ = function.__name__
    return intrinsic(typer)


def _link(module: Any, library: Any, linked: set[Any]) -> None:
    if library in linked:
        return
    linked.add(library)
    # This is one of Numba's own functions, such as `min`, and not one of ours.
    if not isinstance(library, _Translation):
        module.link_in(library._get_module_for_linking(), preserve=True)
        return
    for part in library.modules:
        module.link_in(part, preserve=True)
    for callee in library.callees:
        _link(module, callee, linked)


def translated(function: Callable[..., None]) -> tuple[Any, str]:
    """The unoptimised LLVM code of a kernel and all that it calls, and the kernel's name in it."""
    unpack, call = lowering.unpacker(interface.parameters_of(function)), _call(function)
    with compiler_lock.global_compiler_lock:
        body = _translate(lambda slots: call(*unpack(slots)), (SLOTS,))
        module = llvm.parse_assembly("")
        _link(module, body.library, set())
    return module, body.fndesc.llvm_func_name


# The functions below optimise the LLVM code, and make machine code of it.


_BODY_SYMBOL = "mcsim_body"
# The functions of the system that a kernel may call. On macOS, LLVM itself turns a loop that fills
# an array with one number into a call of memset_pattern16.
_C_LIBRARY = {"cos", "sin", "sqrt", "memset_pattern16"}


def _set_linkage(module: Any, linkage: str) -> None:
    """Set the linkage of everything that the module defines, except the kernel's body."""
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
    # LLVM inlines an internal function that has one caller, however large it is. So the functions
    # are made internal only afterwards.
    _set_linkage(module, "linkonce_odr")
    builder.getModulePassManager().run(module, builder)
    _set_linkage(module, "internal")


def optimised_module(function: Callable[..., None]) -> Any:
    """The optimised LLVM code of a kernel, with the entry point that Python calls."""
    module, body = translated(function)
    module.get_function(body).name = _BODY_SYMBOL
    _optimise(module)

    # A symbol that only Numba supplies would be missing when the code is loaded later.
    needed = {f.name for f in module.functions if f.is_declaration} - _C_LIBRARY
    if foreign := sorted(name for name in needed if not name.startswith("llvm.")):
        raise TypeError(f"kernel {function.__name__} may not call {foreign}")

    entry = llvm.parse_assembly(entry_module(ENTRY_SYMBOL, _BODY_SYMBOL))
    entry.triple, entry.data_layout = module.triple, module.data_layout
    module.link_in(entry)
    return module


def compiled(function: Callable[..., None], form: str) -> bytes:
    """Compile a kernel to object code or to assembly text, as `form` is "object" or "assembly"."""
    machine, module = TARGET.machine(), optimised_module(function)
    if form == "assembly":
        return machine.emit_assembly(module).encode()
    return machine.emit_object(module)
