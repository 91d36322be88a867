"""macOS cannot be emulated, but its machine code can be made anywhere, and its calls listed.

A kernel that calls what macOS lacks, or that the build rejects, would be compiled on every run.
"""

import json
import subprocess
import sys

import pytest

# The triple, the processor and its features, as llvmlite finds them on each kind of Mac.
MACS = {
    "Intel": ("x86_64-apple-darwin22.6.0", "skylake", "+avx,+avx2,+fma"),
    "Apple silicon": ("arm64-apple-darwin23.6.0", "apple-m1", ""),
}
# The functions of macOS's libSystem that LLVM may call.
IN_LIBSYSTEM = {"bzero", "__bzero", "memcpy", "memmove", "memset", "memset_pattern16"}
IN_LIBSYSTEM |= {"cos", "sin", "__sincos_stret", "sqrt"}

_LIST_CALLS = """
import gc, importlib, json, pkgutil, sys
import llvmlite.binding as llvm
from mcsim.kernels import target

mac, wanted = json.loads(sys.argv[1])
target.TARGET = target.Target(*mac)
llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
# These two settings are those of the process that compiles a user's kernels.
gc.set_threshold(100_000)
llvm.set_option("mcsim", "-unroll-runtime=false")

import mcsim.kernels
from mcsim.kernels.compiler import build, loader

modules = pkgutil.walk_packages(mcsim.kernels.__path__, "mcsim.kernels.")
values = [value for each in modules for value in vars(importlib.import_module(each.name)).values()]
calls = {}
for function in dict.fromkeys(each.function for each in values if isinstance(each, loader.Kernel)):
    if wanted is None or function.__name__ in wanted:
        code = build.compiled(function, "object")
        assert code.startswith(bytes.fromhex("cffaedfe")), "the code is not in macOS's format"
        calls[f"{function.__module__}.{function.__name__}"] = sorted(loader.undefined_symbols(code))
print(json.dumps(calls))
"""


@pytest.mark.slow
@pytest.mark.parametrize("mac", MACS)
def test_kernels_compile_for_macos_and_call_only_what_it_has(mac, request):
    """All the kernels take minutes, and are left to `scripts/test --on mac`."""
    wanted = None if request.config.getoption("--every-kernel") else ["sort_rows"]
    command = [sys.executable, "-c", _LIST_CALLS, json.dumps([MACS[mac], wanted])]
    done = subprocess.run(command, capture_output=True, text=True)
    if "No available targets are compatible" in done.stderr:
        pytest.skip("this build of llvmlite cannot compile for that processor")
    assert done.returncode == 0, done.stderr
    calls = json.loads(done.stdout)
    print(f"{len(calls)} kernels call {sorted(set().union(*calls.values()))}.")
    assert "mcsim.kernels.summaries.sketches.sort_rows" in calls
    assert {name: found for name, found in calls.items() if set(found) - IN_LIBSYSTEM} == {}
