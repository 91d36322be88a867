"""Turns kernels into machine code with Numba, once, and afterwards runs them without it.

Numba's own cache misses a changed callee in another file, fails where no folder is writable, and
needs Numba imported, which takes longer than most studies. So `build` makes object code in the
process that `child` starts, `cache` stores it, and `loader` loads it with llvmlite. Where any of
that fails, `jit` runs the kernel through Numba instead.
"""

from mcsim.kernels.compiler.interface import inline, routine
from mcsim.kernels.compiler.loader import kernel

__all__ = ["inline", "kernel", "routine"]
