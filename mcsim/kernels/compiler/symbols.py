"""The functions that object code calls. LLVM aborts the process if it cannot find one."""

import contextlib
import ctypes
import struct
import sys
from collections.abc import Iterator

import llvmlite.binding as llvm

# Windows has __chkstk in ntdll, and macOS has bzero and __sincos_stret in libSystem.
_SYSTEM_LIBRARIES = {
    "win32": ("ucrtbase", "ntdll", "kernel32"),
    "darwin": ("/usr/lib/libSystem.B.dylib",),
}.get(sys.platform, ("libm.so.6", "libc.so.6", "libgcc_s.so.1"))
_ELF_SYMBOL_TABLE = _MACH_SYMBOL_TABLE = 2
_MACH_UNDEFINED_EXTERNAL = 1


def _text_at(code: bytes, start: int) -> str:
    return code[start : code.index(0, start)].decode()


def _undefined_in_elf(code: bytes) -> Iterator[str]:
    first, size, count = struct.unpack_from("<Q10xHH", code, 40)
    sections = [struct.unpack_from("<4xI16xQQI", code, first + i * size) for i in range(count)]
    for kind, start, length, names in sections:
        if kind == _ELF_SYMBOL_TABLE:
            for name, section in struct.iter_unpack("<I2xH16x", code[start : start + length]):
                if name and not section:
                    yield _text_at(code, sections[names][1] + name)


def _undefined_in_mach(code: bytes) -> Iterator[str]:
    (commands,), position = struct.unpack_from("<I", code, 16), 32
    for _ in range(commands):
        command, size = struct.unpack_from("<II", code, position)
        if command == _MACH_SYMBOL_TABLE:
            start, count, names = struct.unpack_from("<III", code, position + 8)
            for name, kind in struct.iter_unpack("<IB11x", code[start : start + 16 * count]):
                if kind == _MACH_UNDEFINED_EXTERNAL:
                    yield _text_at(code, names + name).removeprefix("_")
        position += size


def undefined_symbols(code: bytes) -> set[str]:
    """Read from the object, since the code generator adds calls that LLVM's own code lacks."""
    if code.startswith(b"\x7fELF\x02\x01"):  # which llvmlite emits on Windows too
        return set(_undefined_in_elf(code)) - {"_GLOBAL_OFFSET_TABLE_"}
    if code.startswith(b"\xcf\xfa\xed\xfe"):
        return set(_undefined_in_mach(code))
    raise ValueError("the object code is neither 64-bit little-endian ELF nor Mach-O")


def _supply(name: str) -> bool:
    for library in _SYSTEM_LIBRARIES:
        with contextlib.suppress(OSError, AttributeError):
            llvm.add_symbol(name, ctypes.cast(ctypes.CDLL(library)[name], ctypes.c_void_p).value)
            return True
    return False


def resolve_symbols(code: bytes) -> None:
    """Make sure that LLVM can find all that the code calls, or raise."""
    unknown = [name for name in sorted(undefined_symbols(code)) if not llvm.address_of_symbol(name)]
    if missing := [name for name in unknown if not _supply(name)]:
        raise LookupError(f"no library has {', '.join(missing)}")
