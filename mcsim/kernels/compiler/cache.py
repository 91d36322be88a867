"""Object files on disk, keyed by everything that went into them."""

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from mcsim.kernels.compiler.settings import declared_settings, settings_are_as_declared
from mcsim.kernels.target import TARGET

_KERNELS = Path(__file__).parent.parent
_DIGEST_SIZE = hashlib.sha256().digest_size


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "mcsim")
        return
    yield _KERNELS / "__pycache__"
    with contextlib.suppress(RuntimeError):  # no home folder
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mcsim")


@functools.cache
def _source_hash(module: str) -> bytes:
    """A hash of a kernel module and of all the kernel modules that it imports."""
    path = _KERNELS.joinpath(*module.split(".")[2:])
    if path.is_dir():
        return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(path.glob("*.py"))))).digest()
    source = path.with_suffix(".py").read_bytes()
    imports = re.findall(rb"^from (mcsim\.kernels[\w.]*) import", source, re.MULTILINE)
    return hashlib.sha256(source + b"".join(_source_hash(m.decode()) for m in imports)).digest()


def _filename(module: str, name: str) -> str:
    key = hashlib.sha256(_source_hash(module) + repr(TARGET).encode() + declared_settings())
    return f"{module.removeprefix('mcsim.kernels.')}.{name}.{key.hexdigest()[:20]}.kernel"


def stored(module: str, name: str) -> bytes | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / _filename(module, name)).read_bytes()
            digest, code = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
            if hashlib.sha256(code).digest() == digest:
                return code
    return None


def cached(module: str, name: str, build: Callable[[], bytes]) -> bytes:
    """The stored code of a kernel, or else `build()`, stored in the first folder that takes it."""
    if (code := stored(module, name)) is not None:
        return code
    filename = _filename(module, name)
    code = build()
    if not settings_are_as_declared():
        return code
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            temporary = folder / f"{filename}.{os.urandom(4).hex()}"
            temporary.write_bytes(hashlib.sha256(code).digest() + code)
            temporary.replace(folder / filename)
            break
    return code
