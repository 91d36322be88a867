"""The processor that kernels are compiled for, chosen by the variables that Numba reads."""

import os
from typing import Any, NamedTuple

import llvmlite.binding as llvm


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    def machine(self) -> Any:
        """A new LLVM target machine; an execution engine takes ownership of the one it gets."""
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu,
            features=self.features,
            opt=3,
            reloc="static" if self.triple.startswith("x86") else "default",
            codemodel="jitdefault",
            jit=True,
        )


def _host_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    # On some platforms LLVM cannot find out the processor's features.
    except RuntimeError:
        return ""


def _detect() -> Target:
    cpu = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        features = "" if cpu else _host_features()
    return Target(llvm.get_process_triple(), cpu or llvm.get_host_cpu_name(), features)


TARGET = _detect()
