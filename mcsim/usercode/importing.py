"""Finding a user's function from "module:function"."""

import ast
import importlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from mcsim._checks import InputError


def _imports_in_functions(module: ModuleType) -> Iterator[tuple[int, str]]:
    if not (module.__file__ or "").endswith(".py"):
        return
    tree = ast.parse(Path(str(module.__file__)).read_bytes())
    for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
        for node in ast.walk(function):
            if isinstance(node, ast.Import):
                yield from ((node.lineno, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.lineno, module.__name__ if node.level else str(node.module)


class Importer:
    """Imports the modules beside one study afresh, and keeps them out of `sys.modules`.

    So an edit takes effect in a running notebook, two studies may each have a `methods.py`, and
    cloudpickle sends the functions by value to workers that cannot see the files.

    As a context manager, it lends the modules to `sys.modules` under any names that are free. Numba
    looks there for a function's module, both to write its cache and to read it.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self._modules: dict[str, ModuleType] = {}
        self._lent: list[list[str]] = []
        """For each context that is open, the names that it has put in `sys.modules`."""

    def __enter__(self) -> "Importer":
        self._lent.append([])
        self._lend()
        return self

    def __exit__(self, *error: object) -> None:
        for name in self._lent.pop():
            if sys.modules.get(name) is self._modules[name]:
                del sys.modules[name]

    def __reduce__(self) -> tuple[Any, ...]:
        """A study that is sent to another process imports its modules there."""
        return Importer, (self.folder,)

    def _lend(self) -> None:
        for name, module in self._modules.items() if self._lent else ():
            if name not in sys.modules and name.partition(".")[0] not in sys.stdlib_module_names:
                sys.modules[name] = module
                self._lent[-1].append(name)

    def function(self, reference: Any) -> Callable[..., Any]:
        if callable(reference):
            return reference
        module, colon, path = str(reference).strip().rpartition(":")
        if not (module and colon and path):
            raise InputError(f'call = {reference!r}: expected "module:function"')
        found: Any = self._import(module.removesuffix(".py"))
        self._refuse_late_imports()
        for name in path.split("."):
            if not hasattr(found, name):
                raise InputError(f'call = "{reference}": module "{module}" has no "{path}"')
            found = getattr(found, name)
        if not callable(found):
            raise InputError(f'call = "{reference}" is not a function')
        return found

    def _refuse_late_imports(self) -> None:
        """Refuse an import inside a function, since a worker could not find the module."""
        for module in self._modules.values():
            for line, name in _imports_in_functions(module):
                if self._is_beside(name):
                    raise InputError(
                        f'{module.__file__}, line {line}: import "{name}" at the top of the file, '
                        "so that it is sent to the workers and checked on a resume"
                    )

    def _is_beside(self, name: str) -> bool:
        top = self.folder / name.partition(".")[0]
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
        sys.path.insert(0, str(self.folder))
        # Cached bytecode would miss an edit that was made within the same second.
        sys.dont_write_bytecode = True
        importlib.invalidate_caches()
        try:
            return importlib.import_module(name)
        except (Exception, SystemExit) as error:
            raise InputError(
                f'cannot import "{name}" from {self.folder}: {type(error).__name__}: {error}'
            ) from error
        finally:
            sys.dont_write_bytecode = cached_bytecode
            sys.path.remove(str(self.folder))
            for key in set(sys.modules) - before:
                if self._is_beside(key):
                    self._modules[key] = sys.modules.pop(key)
            sys.modules.update(hidden)
            self._lend()
