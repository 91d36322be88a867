"""The manifest of a results folder, and whether a study may add to what it describes."""

import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import msgspec
import numpy as np
import pyarrow as pa

from mcsim._checks import InputError
from mcsim._version import __version__
from mcsim.study.design import Design
from mcsim.study.pieces import Coverage

FORMAT_VERSION = 1
MANIFEST = "_manifest.json"
_FIXED_KEYS = ("seed", "convention", "information", "criterion_lags", "summary_only")


class Manifest(msgspec.Struct, frozen=True):
    format_version: int
    id: str
    finished: bool
    versions: dict[str, str]
    study: Design


def library_versions() -> dict[str, str]:
    import importlib.metadata

    versions = {"mcsim": __version__}
    versions |= {module.__name__: module.__version__ for module in (np, llvmlite, pa)}
    versions |= {name: importlib.metadata.version(name) for name in ("numba", "scipy")}
    return versions | {"python": platform.python_version()}


def read_manifest(folder: Path) -> Manifest | None:
    """None if there is none."""
    try:
        data = (folder / MANIFEST).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    try:
        version = msgspec.json.decode(data)["format_version"]
        if version <= FORMAT_VERSION:
            return msgspec.json.decode(data, type=Manifest)
    except (msgspec.DecodeError, LookupError, TypeError, UnicodeDecodeError) as error:
        raise InputError(
            f"{folder / MANIFEST} is damaged, or mcsim did not write it ({error})"
        ) from None
    raise InputError(
        f"{folder} has format version {version}, and mcsim {__version__} reads up to version "
        f"{FORMAT_VERSION}; a newer mcsim wrote it, so upgrade"
    )


def _changes(kind: str, old: Any, new: Any) -> Iterator[str]:
    before, after = (msgspec.to_builtins(entry) for entry in (old, new))
    for entry in (before, after):
        entry.pop("call", None)  # a function may move, if it does the same
        entry |= {f"option {key}": value for key, value in entry.pop("options", {}).items()}
    for key, value in before.items():
        now = after.get(key)
        # Moments follow from the rest, and rounding may differ between machines.
        if now != value and not (kind == "distribution" and key in ("mean", "variance")):
            change = (
                "has changed"
                if key in ("code", "option values")
                else f"was {value!r} and is now {now!r}"
            )
            yield f'the {key} of {kind} "{old.label}" {change}'


def conflicts(stored: Manifest, design: Design, coverage: Coverage) -> Iterator[str]:
    """Each way in which this study would mix with, or drop, results that the folder holds."""
    held, old = list(coverage.held), stored.study
    if not held:
        return
    for key in _FIXED_KEYS:
        if getattr(old, key) != getattr(design, key):
            yield f"{key} was {getattr(old, key)!r} and is now {getattr(design, key)!r}"
    uses_scipy = any(entry.name.startswith("scipy.") for entry in old.errors)
    for library in ("numpy", *["scipy"] * uses_scipy):
        if (then := stored.versions[library]) != (now := library_versions()[library]):
            yield f"the random streams came from {library} {then}, and this is {library} {now}"
    for kind, labels, before, after in (
        ("model", {cell.model for cell, _ in held}, old.models, design.models),
        ("distribution", {cell.errors for cell, _ in held}, old.errors, design.errors),
        ("estimator", {label for _, label in held}, old.estimators, design.estimators),
    ):
        current = {entry.label: entry for entry in after}
        for entry in (entry for entry in before if entry.label in labels):
            if entry.label in current:
                yield from _changes(kind, entry, current[entry.label])
            else:
                yield f'the study no longer has the {kind} "{entry.label}" (or not by that label)'
    for n in sorted({cell.n for cell, _ in held} - set(design.n)):
        yield f"the study no longer has n = {n}"
    if (reach := max(coverage.reach(*key) for key in held)) > design.reps:
        yield f"it holds {reach:,} replications, more than reps = {design.reps:,}"
