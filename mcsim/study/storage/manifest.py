"""The manifest of a results folder."""

import functools
import importlib.util
import platform
import re
from pathlib import Path
from typing import Any

import llvmlite
import msgspec
import numpy as np
import pyarrow as pa

from mcsim._checks import InputError
from mcsim._version import __version__
from mcsim.study.design import Design

FORMAT_VERSION = 3
MANIFEST = "_manifest.json"
_INCONSISTENT_IN_FORMAT_1 = ("moments-innovations", "newton-printed", "iterative-printed")


class DamagedManifest(InputError):
    pass


class Source(msgspec.Struct, frozen=True):
    """How the study was written, so that it can be loaded from its folder."""

    keys: dict[str, Any] | None = None
    """The study's keys as the user wrote them, or None if they hold objects that JSON cannot store,
    such as functions."""
    modules: str = ""
    """The folder of the user's modules that the study calls, relative to the results folder."""


class Manifest(msgspec.Struct, frozen=True):
    format_version: int
    id: str
    finished: bool
    versions: dict[str, str]
    study: Design
    source: Source = Source()
    releases: dict[str, str] = {}
    """For each estimator that has results from an earlier release of mcsim, the earliest such
    release."""

    def release_of(self, estimator: str) -> str:
        return self.releases.get(estimator, self.versions["mcsim"])


def release_number(release: str) -> tuple[int, ...]:
    """A version such as "1.2.0" in a form that can be compared."""
    return tuple(int(digits) for digits in re.findall(r"\d+", release)[:3])


def _installed_version(name: str) -> str:
    """A library's version, read from its metadata folder's name to avoid a slow import."""
    package = importlib.util.find_spec(name)
    folders = (
        Path(package.origin).parents[1].glob(f"{name}-*.dist-info")
        if package and package.origin
        else []
    )
    if len(found := [folder.stem.removeprefix(f"{name}-") for folder in folders]) == 1:
        return found[0]
    return importlib.import_module("importlib.metadata").version(name)


@functools.cache
def library_versions() -> dict[str, str]:
    versions = {"mcsim": __version__}
    versions |= {module.__name__: module.__version__ for module in (np, llvmlite, pa)}
    versions |= {name: _installed_version(name) for name in ("numba", "scipy")}
    return versions | {"python": platform.python_version()}


def _migrate_from_format_1(study: dict[str, Any]) -> None:
    """Update a study that was stored in format 1, by stating what that format left implied. A
    user's function then gave only coefficients, and the mean had no standard error."""
    for entry in study["estimators"]:
        if not entry.get("call"):
            mean = [] if entry["mean"] == "zero" else ["mean"]
            entry["gives"] = ["iterations", *mean, "sigma2", "status"]
            entry["consistent"] = entry["name"] not in _INCONSISTENT_IN_FORMAT_1
            if entry["has_se"]:
                entry["own_se"] = "observed" if entry["name"] == "ml" else "expected"


def read_manifest(folder: Path) -> Manifest | None:
    """Read a folder's manifest, or return None if it has none."""
    try:
        data = (folder / MANIFEST).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    try:
        fields = msgspec.json.decode(data)
        if (version := fields["format_version"]) <= FORMAT_VERSION:
            if version == 1:
                _migrate_from_format_1(fields["study"])
            return msgspec.convert(fields, Manifest)
    except (msgspec.DecodeError, LookupError, TypeError, UnicodeDecodeError) as error:
        raise DamagedManifest(
            f"{folder / MANIFEST} is damaged, or mcsim did not write it ({error})."
        ) from None
    raise InputError(
        f"{folder} has format version {version}, and mcsim {__version__} reads up to version "
        f"{FORMAT_VERSION}; a newer mcsim wrote it, so upgrade"
    )


def is_same_study(first: Design, second: Design) -> bool:
    """Whether two studies are equal as JSON, where NaN is null and a tuple is a list."""
    return first == second or msgspec.json.encode(first, order="sorted") == msgspec.json.encode(
        second, order="sorted"
    )
