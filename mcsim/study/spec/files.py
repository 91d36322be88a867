"""Finding and reading study files."""

import re
import tomllib
import unicodedata
import warnings
from pathlib import Path
from typing import Any

from mcsim._checks import InputError, choose
from mcsim._text import decode, read_limited

MAX_STUDY_BYTES = 8 * 2**20
_PACKAGE = Path(__file__).parents[2]


def experiments_folder() -> Path:
    """The folder of the bundled studies.

    It is inside the package if mcsim is installed from a wheel, and beside the package in a clone
    of the repository.
    """
    installed = _PACKAGE / "experiments"
    return installed if installed.is_dir() else _PACKAGE.parent / "experiments"


def bundled_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(experiments_folder().glob("*.toml"))}


def bundled_study(name: str) -> Path | None:
    """The file of the bundled study that `name` spells, in any letter case and with - or _."""
    return bundled_studies().get(name.lower().replace("_", "-"))


def results_folder(source: str | Path) -> Path | None:
    """The results folder that `source` names, if any.

    If it is also the name of a bundled study, it means a folder only when it is written as a path.
    """
    path = Path(source).expanduser()
    is_a_name = isinstance(source, str) and source in bundled_studies()
    return path if path.is_dir() and not is_a_name else None


def locate(source: str | Path) -> Path:
    """The file at a path, or that of a bundled study."""
    path, bundled = Path(source).expanduser(), bundled_studies()
    if path.exists() and not path.is_dir():
        return path
    if path.name != str(source) or path.suffix:
        raise InputError(f"there is no study file {path}")
    return bundled[choose(source, bundled, "study")]


def read_keys(path: Path) -> dict[str, Any]:
    with path.open("rb") as stream:
        text, assumed = decode(read_limited(stream, MAX_STUDY_BYTES, str(path)), str(path))
    if assumed:
        warnings.warn(f"{path} is not UTF-8, and is read as Windows-1252.", stacklevel=3)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its lists too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        shown = f"\n    {line.strip()[:120]}" if place else ""
        if unseen := re.search(r"[^\S \t]|[\u200b-\u200d\u2060\ufeff]", line):
            name = unicodedata.name(unseen[0], "control character").lower()
            shown += f"\nColumn {unseen.start() + 1} holds a {name}. Type a plain space instead."
        raise InputError(f"{path} is not valid TOML: {error}{shown}") from None
