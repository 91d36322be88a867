"""Storing compiled kernels on disk, under a hash of their sources, compiler and processor."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import llvmlite

from mcsim.kernels.target import TARGET

_KERNELS = Path(__file__).parent.parent
_DIGEST_SIZE = hashlib.sha256().digest_size


@functools.cache
def _numba_release() -> bytes:
    """The contents of Numba's version file, which identifies the release far more quickly than the
    package's metadata."""
    spec = importlib.util.find_spec("numba")
    with contextlib.suppress(OSError):
        if spec and spec.origin:
            return Path(spec.origin).with_name("_version.py").read_bytes()
    return b""


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "mcsim")
        return
    yield _KERNELS / "__pycache__"
    # This raises an error if the user has no home folder.
    with contextlib.suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mcsim")


@functools.cache
def _read_source(module: str) -> tuple[bytes, list[str]]:
    """A hash of a module's source, or of a package's, and the kernel modules that it imports."""
    path = _KERNELS.joinpath(*module.split(".")[2:])
    files = sorted(path.glob("*.py")) if path.is_dir() else [path.with_suffix(".py")]
    source = b"".join(map(Path.read_bytes, files))
    imports = re.findall(rb"^from (mcsim\.kernels[\w.]*) import", source, re.MULTILINE)
    return hashlib.sha256(source).digest(), [name.decode() for name in imports]


def sources_of(module: str) -> dict[str, bytes]:
    """The hashes of a kernel module and of all those that it imports, directly or not.

    Each file is read once, while the module is being imported. So the hashes describe the code
    that this process has, even if mcsim is upgraded before a kernel is first used.
    """
    digests, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in digests:
            digests[name], imports = _read_source(name)
            waiting += imports
    return digests


def filename_of(module: str, name: str) -> str:
    """The name of a kernel's file, which changes with anything that decides its machine code."""
    sources = b"".join(sources_of(module).values())
    key = hashlib.sha256(sources + repr((TARGET, llvmlite.__version__)).encode() + _numba_release())
    return f"{module.removeprefix('mcsim.kernels.')}.{name}.{key.hexdigest()[:20]}.kernel"


def stored(module: str, name: str) -> bytes | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / filename_of(module, name)).read_bytes()
            digest, code = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
            if hashlib.sha256(code).digest() == digest:
                return code
    return None


def cached(module: str, name: str, build: Callable[[], bytes]) -> bytes:
    """Load a kernel's machine code from the cache. If it is not there, call `build()`, and save the
    result in the first cache folder that can be written to."""
    if (code := stored(module, name)) is not None:
        return code
    filename = filename_of(module, name)
    code = build()
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            temporary = folder / f"{filename}.{os.urandom(4).hex()}"
            temporary.write_bytes(hashlib.sha256(code).digest() + code)
            temporary.replace(folder / filename)
            break
    return code
