"""Finding a user's function from "module:function"."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from mcsim._checks import InputError


class Importer:
    """Imports the modules beside one study afresh, and keeps them out of `sys.modules`.

    So an edit takes effect in a running notebook, two studies may each have a `methods.py`, and
    cloudpickle sends the functions by value to workers that cannot see the files.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self._modules: dict[str, ModuleType] = {}

    def function(self, reference: Any) -> Callable[..., Any]:
        if callable(reference):
            return reference
        module, colon, path = str(reference).strip().rpartition(":")
        if not (module and colon and path):
            raise InputError(f'call = {reference!r}: expected "module:function"')
        found: Any = self._import(module.removesuffix(".py"))
        for name in path.split("."):
            if not hasattr(found, name):
                raise InputError(f'call = "{reference}": module "{module}" has no "{path}"')
            found = getattr(found, name)
        if not callable(found):
            raise InputError(f'call = "{reference}" is not a function')
        return found

    def _is_beside(self, name: str) -> bool:
        top = self._folder / name.partition(".")[0]
        if top.name in ("mcsim", "__main__"):
            return False
        return top.with_suffix(".py").is_file() or (top / "__init__.py").is_file()

    def _import(self, name: str) -> ModuleType:
        top = name.partition(".")[0]
        hidden = {
            key: sys.modules.pop(key)
            for key in list(sys.modules)
            if key in self._modules or (key.partition(".")[0] == top and self._is_beside(top))
        }
        before, cached_bytecode = set(sys.modules), sys.dont_write_bytecode
        sys.modules.update(self._modules)
        sys.path.insert(0, str(self._folder))
        sys.dont_write_bytecode = True  # bytecode misses an edit made within the same second
        importlib.invalidate_caches()
        try:
            return importlib.import_module(name)
        except Exception as error:
            raise InputError(
                f'cannot import "{name}" from {self._folder}: {type(error).__name__}: {error}'
            ) from error
        finally:
            sys.dont_write_bytecode = cached_bytecode
            sys.path.remove(str(self._folder))
            if str(self._folder) not in sys.path:
                sys.path.append(str(self._folder))  # for imports inside the function
            for key in set(sys.modules) - before:
                if self._is_beside(key):
                    self._modules[key] = sys.modules.pop(key)
            sys.modules.update(hidden)
