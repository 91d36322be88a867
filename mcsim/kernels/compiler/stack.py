"""A stack of the kernels' own for each thread, since the thread's may be too small for them."""

import ctypes
import mmap
import sys
import threading

from mcsim.kernels.target import TARGET

# Windows checks a stack against the bounds that it has on record, and gives threads 1 MB or more.
SWITCHES_STACK = sys.platform != "win32" and TARGET.triple.startswith(
    ("x86_64", "aarch64", "arm64")
)
_SIZE = 32 << 20  # of addresses: only the pages that are touched take memory
_GUARD = 1 << 20
_own = threading.local()


def _new_stack() -> tuple[mmap.mmap | None, int]:
    if not SWITCHES_STACK:
        return None, 0
    memory = mmap.mmap(-1, _SIZE, flags=mmap.MAP_PRIVATE)  # a forked child must not share it
    bottom = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    ctypes.CDLL(None).mprotect(ctypes.c_void_p(bottom), ctypes.c_size_t(_GUARD), 0)
    return memory, bottom + _SIZE - mmap.PAGESIZE


def own_stack() -> tuple[mmap.mmap | None, int]:
    """This thread's, and where it starts. It is freed when the thread ends, or Python does."""
    try:
        return _own.stack
    except AttributeError:
        _own.stack = _new_stack()
        return _own.stack
