"""The results that a folder keeps from its earlier studies, for `reuse` to find.

Each earlier study is a results folder of its own within `_kept`, where readers do not look.
"""

import contextlib
import shutil
from collections.abc import Iterable
from pathlib import Path

from mcsim._files import remove, replace
from mcsim.study.storage.folder import TABLES, Folder
from mcsim.study.storage.manifest import MANIFEST

KEPT = "_kept"


def kept_in(folder: Path) -> list[Path]:
    """The folders of the earlier studies, with the latest first."""
    found = (path.parent for path in folder.glob(f"{KEPT}/*/{MANIFEST}"))
    return sorted(found, key=lambda path: path.name.zfill(12), reverse=True)


def move_to_kept(folder: Folder, manifest: Path) -> None:
    """Move the tables and the parts to a new folder in `_kept`, with this file as its manifest.

    The folder's own manifest must say that it is unfinished. If this is interrupted, each of the
    two folders then holds some parts of the same study.
    """
    numbers = (int(path.name) for path in folder.path.glob(f"{KEPT}/*") if path.name.isdecimal())
    home = folder.path / KEPT / str(max(numbers, default=0) + 1)
    home.mkdir(parents=True)
    replace(manifest, home / MANIFEST)
    for name in (name for name in TABLES if folder.read_table(name) is not None):
        replace(folder.table_path(name), Folder(home).table_path(name))
    parts = folder.part_paths()
    for path in parts:
        (home / path.parent.name).mkdir(exist_ok=True)
        replace(path, home / path.parent.name / path.name)
    for dataset in {path.parent for path in parts}:
        with contextlib.suppress(OSError):  # It may hold a file that is not mcsim's.
            dataset.rmdir()


def remove_copied(home: Path, parts: Iterable[Path]) -> None:
    """Remove parts of an earlier study whose every result the present study has stored again."""
    for path in (copied := list(parts)):
        remove(path)
    if copied and not Folder(home).part_paths():
        shutil.rmtree(home, ignore_errors=True)
