"""Compiling mcsim's kernels in a child process, which starts when the first is found missing.

The kernels need an option of LLVM that holds for a whole process, and would slow the user's own
Numba functions. A child also keeps the user's settings of Numba out of the stored code. It serves
all later requests too, because importing Numba takes longer than compiling a small kernel.

A request is one line on the child's standard input, and the answer is one line on its output.
"""

import atexit
import contextlib
import gc
import importlib
import os
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm

from mcsim.kernels.compiler.cache import filename_of

_SERVE = "from mcsim.kernels.compiler.child import serve; serve()"
# Each reply from the compiling process starts with one of these, to tell it from a warning or
# anything else that the process may print.
_DONE, _FAILED = b"mcsim-done ", b"mcsim-failed "
# The compiling child process of each process, by the parent's id, so that a forked process does not
# use its parent's.
_children: dict[int, "subprocess.Popen[bytes]"] = {}


def _environment() -> dict[str, str]:
    """Variables with which the child imports this mcsim and uses Numba's default settings."""
    variables = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("NUMBA_") or name.startswith("NUMBA_CPU_")
    }
    folders = [str(Path(folder).absolute()) for folder in sys.path if folder]
    if (root := str(Path(__file__).parents[3])) not in folders:
        folders.insert(0, root)
    return variables | {
        "PYTHONPATH": os.pathsep.join(folders),
        # Cached machine code could not call Intel's SVML library, so Numba must not use it.
        "NUMBA_DISABLE_INTEL_SVML": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }


def _start() -> "subprocess.Popen[bytes]":
    # In a frozen or embedded Python, sys.executable may be the application itself.
    if hasattr(sys, "frozen") or "python" not in Path(sys.executable or "").name.lower():
        raise OSError("there is no Python interpreter to compile them in")
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _SERVE],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=_environment(),
        cwd=Path(__file__).parent,  # Numba would read a file of settings in the user's folder.
        # Ctrl-C must reach only the parent, which decides whether the work is to stop.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


@atexit.register
def _stop() -> None:
    """End the child. If this process is killed instead, the child ends when its input closes."""
    if child := _children.pop(os.getpid(), None):
        with contextlib.suppress(OSError), child:
            child.kill()


def _ask(child: "subprocess.Popen[bytes]", request: str) -> bytes:
    assert child.stdin
    assert child.stdout
    child.stdin.write(request.encode() + b"\n")
    child.stdin.flush()
    line = b""
    for line in child.stdout:
        if line.startswith((_DONE, _FAILED)):
            return line
    raise OSError(f"the compiling process ended: {line.decode(errors='replace').strip()}")


def compile_in_child(module: str, name: str, form: str) -> bytes:
    """Ask the child process for a kernel's object code or assembly text, as `form` is "object" or
    "assembly". Only one thread may call this at a time."""
    request = f"{module} {name} {form} {filename_of(module, name)}"
    if (child := _children.get(os.getpid())) is None or child.poll() is not None:
        _stop()
        child = _children[os.getpid()] = _start()
    try:
        answer = _ask(child, request)
    # After Ctrl-C the child is stopped, or its late reply would be mistaken for that of the next
    # kernel.
    except BaseException:
        _stop()
        raise
    content = bytes.fromhex(answer.partition(b" ")[2].decode())
    if answer.startswith(_FAILED):
        raise RuntimeError(content.decode())
    return content


def _compile(module: str, name: str, form: str, filename: str) -> bytes:
    from mcsim.kernels.compiler.build import compiled

    function = getattr(importlib.import_module(module), name).function
    if filename_of(module, name) != filename:
        raise ImportError("mcsim or Numba has changed on disk since this program started")
    return compiled(function, form)


def serve() -> None:
    """The child's work: answer requests until the parent closes the input."""
    gc.set_threshold(100_000)  # Most objects that Numba makes stay alive, so collecting is futile.
    # Most loops run over a few lags. Unrolling them eightfold slows both them and the compiler.
    llvm.set_option("mcsim", "-unroll-runtime=false")
    for request in sys.stdin:
        try:
            mark, content = _DONE, _compile(*request.split())
        except Exception as error:  # Numba's internals may fail in any way.
            mark, content = _FAILED, f"{type(error).__name__}: {error}".encode()
        sys.stdout.buffer.write(b"\n" + mark + content.hex().encode() + b"\n")
        sys.stdout.buffer.flush()
