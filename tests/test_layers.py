"""The layout that docs/architecture.md describes."""

import ast
import collections
import graphlib
import re

import pytest
from support import ROOT

LAYERS = [
    "kernels",
    "usercode.caller",
    "models",
    "estimators",
    "inference",
    "statistics",
    "usercode",
    "io",
    "series",
    "usercode.statistics",
    "study.measures",
    "study.storage",
    "study.results",
    "study.spec",
    "study.backends",
    "study.running",
    "study.preflight",
    "study.reuse",
    "study.run",
    "report",
    "api",
    "cli",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "mcsim").rglob("*.py")
}


def names_imported(source):
    """Wherever the import is written: in a function, or under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names:
                full = f"{node.module}.{alias.name}"
                yield full if full in MODULES else node.module


IMPORTS = {
    name: set(names_imported(path.read_text(encoding="utf-8"))) for name, path in MODULES.items()
}


def layer_of(module):
    within = (layer for layer in LAYERS if f"{module}.".startswith(f"mcsim.{layer}."))
    return LAYERS.index(layer) if (layer := max(within, key=len, default="")) else None


def packages_run(importer, imported):
    """Importing a module runs the packages above it, unless the importer is in them already."""
    parts = imported.split(".")
    packages = {".".join(parts[:length]) for length in range(1, len(parts))}
    return {package for package in packages if not f"{importer}.".startswith(f"{package}.")}


def test_no_modules_import_each_other_even_in_a_ring():
    graph = {
        module: names.union(*(packages_run(module, name) for name in names)) & MODULES.keys()
        for module, names in IMPORTS.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_imports_that_are_tucked_away_are_seen():
    hidden = "if TYPE_CHECKING:\n  from mcsim.models import arma\ndef f():\n  import mcsim.api"
    assert set(names_imported(hidden)) == {"mcsim.models.arma", "mcsim.api"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    rank = LAYERS.index(layer)
    names = {name for module in MODULES if layer_of(module) == rank for name in IMPORTS[module]}
    assert max(layer_of(name) or 0 for name in names) <= rank
    assert any(name.startswith("numba") for name in names) == (layer in ("kernels", "usercode"))
    if rank < LAYERS.index("study.measures"):
        assert not any(name.startswith("mcsim.study") for name in names)


def test_the_manual_shows_every_folder_and_the_tests_mirror_them():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    shown = set(re.findall(r"(\w+)/", page.partition("## The folders")[2].split("```")[1]))
    packages = [path.parent for path in MODULES.values() if path.name == "__init__.py"]
    assert shown == {package.name for package in packages}
    tested = {path.relative_to(ROOT).parts[1] for path in ROOT.glob("tests/*/**/test_*.py")}
    assert tested == {package.name for package in packages if package.parent == ROOT / "mcsim"}


def test_no_folder_has_more_than_about_fifteen_files():
    counts = collections.Counter(
        path.parent for path in MODULES.values() if path.stem != "__init__"
    )
    assert max(counts.values()) <= 16


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in MODULES.values())
    classes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    counts = collections.Counter(each.name.lstrip("_") for each in classes)
    assert not [name for name, count in counts.items() if count > 1]
