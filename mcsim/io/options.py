"""The options that a user gave for reading a file."""

import re
import shlex
from typing import NamedTuple

MISSING_RULES = ("refuse", "allow")


class ReadOptions(NamedTuple):
    column: str | None = None
    where: tuple[tuple[str, str], ...] = ()
    """Pairs of a column and the value that it must hold."""
    na: tuple[str, ...] = ()
    across: bool = False
    missing: str = "refuse"
    sheet: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    skip: int | None = None
    ignore_dates: bool = False
    zero: tuple[str, ...] = ()
    regressors: tuple[str, ...] = ()
    forecast: int | None = None
    """How many future values of the regressors are needed."""


def as_flag(name: str, value: str) -> str:
    """A flag and its value, quoted so that they can be pasted into a shell."""
    passes_for_a_flag = value.startswith("-") and not re.fullmatch(r"-\d*\.?\d+", value)
    return f"--{name}{'=' if passes_for_a_flag else ' '}{shlex.quote(value)}"
