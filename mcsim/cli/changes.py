"""The flag --set, which runs a study with other values for some of its keys."""

import hashlib
import json
import re
import textwrap
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from mcsim._checks import InputError, choose, options_of
from mcsim.study.factors import as_text
from mcsim.study.spec.study import Study

# Setting one of these keys does the same as the flag of that name.
_WITH_FLAGS = ("reps", "seed", "precision", "summary_only")
# Matches a quoted text, or else a word that is neither a key nor one of TOML's own values.
_WORD = re.compile(
    r""""(?:\\.|[^"\\])*"|'[^']*'"""
    r"|(?<![\w.:-])(?!(?:true|false|inf|nan)(?![\w.:-]))(?P<bare>[^\W\d][\w.:-]*+)(?!\s*=)"
)
_LONGEST_SHOWN = 40


def _value(key: str, text: str) -> Any:
    """Read a TOML value, in which a word needs no quotes."""
    if text.lower() == "none" and options_of(Study.__init__)[key].default is None:
        return None
    if key == "title" and not text.startswith(('"', "'")):
        return text
    quoted = _WORD.sub(lambda found: f'"{found[0]}"' if found["bare"] else found[0], text)
    try:
        (value,) = tomllib.loads(f"value = {quoted}").values()
    except (ValueError, RecursionError):
        raise InputError(
            f"--set {key}: cannot read {text!r}. Write the value as in a study file, with a list "
            "in brackets and the whole in quotes for the shell, as in --set 'n=[50, 100]'."
        ) from None
    return value


def read_changes(flags: list[str], given_otherwise: Collection[str]) -> dict[str, Any]:
    """The keys and values of flags such as mean=estimate. Each key may be given only once."""
    changes: dict[str, Any] = {}
    for flag in flags:
        name, _, text = (part.strip() for part in flag.partition("="))
        if not (name and text):
            raise InputError(f'--set takes KEY=VALUE, such as mean=estimate, and not "{flag}"')
        key = choose(name, options_of(Study.__init__), "study key")
        if key in changes or key in given_otherwise:
            raise InputError(f'the key "{key}" is set twice')
        changes[key] = _value(key, text)
    return changes


def _written(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return as_text([*map(_written, value)])
    return "none" if value is None else as_text(value)


def varied_study(source: str, changes: dict[str, Any]) -> tuple[Study, Path | None]:
    """The study with these changes, and its default results folder if that is not the usual one.

    Its title and its folder say what was changed, so that its results are neither mistaken for
    those of the original study nor added to them.
    """
    study = Study.load(source, **changes)
    varied = {key: changes[key] for key in sorted(changes) if key not in ("title", *_WITH_FLAGS)}
    if not varied:
        return study, None
    settings = ", ".join(
        textwrap.shorten(f"{key} = {_written(value)}", _LONGEST_SHOWN, placeholder=" ...")
        for key, value in varied.items()
    )
    if "title" not in changes:
        study = study.replace(title=f"{study.title} ({settings})")
    # Different values can give the same words, as 0.5 and -0.5 do, so a hash tells them apart.
    words = "-".join(re.findall("[A-Za-z0-9]+", settings))[:_LONGEST_SHOWN].rstrip("-")
    digest = hashlib.sha256(json.dumps(varied, sort_keys=True, default=str).encode()).hexdigest()
    return study, Path("results", f"{study._name}-{words}-{digest[:6]}")
