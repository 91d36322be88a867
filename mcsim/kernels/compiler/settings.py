"""What, besides the source and the processor, decides the code that Numba generates."""

import contextlib
import functools
import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

import llvmlite

# Every other setting counts, even one that a later Numba adds. The target stands for CPU_*.
_IRRELEVANT = (
    "CACHE_",
    "CPU_",
    "CUDA_",
    "DISABLE_JIT",
    "NUM_THREADS",
    "DEFAULT_NUM_THREADS",
    "THREADING_LAYER",
)


def _is_relevant(name: str) -> bool:
    return not name.removeprefix("NUMBA_").startswith(_IRRELEVANT)


@functools.cache
def _numba_release() -> bytes:
    """Numba's version file, which is far quicker to read than its metadata."""
    spec = importlib.util.find_spec("numba")
    with contextlib.suppress(OSError):
        if spec and spec.origin:
            return Path(spec.origin).with_name("_version.py").read_bytes()
    return b""


def declared_settings() -> bytes:
    """The compilers' versions, Numba's variables and its file of settings, without importing it."""
    names = sorted(name for name in os.environ if name.startswith("NUMBA_") and _is_relevant(name))
    variables = [(name, os.environ[name]) for name in names]
    try:
        file = Path(".numba_config.yaml").read_bytes()
    except OSError:
        file = b""
    return repr((llvmlite.__version__, _numba_release(), variables, file)).encode()


def _values(config: Any) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(config).items()
        if name.isupper() and _is_relevant(name) and isinstance(value, int | str | None)
    }


def settings_are_as_declared() -> bool:
    """False if a program has assigned to `numba.config`, which no key could have known."""
    if (live := sys.modules.get("numba.core.config")) is None:
        return True
    spec = live.__spec__
    assert spec is not None
    assert spec.loader is not None
    fresh = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(fresh)
    return _values(fresh).items() <= _values(live).items()
