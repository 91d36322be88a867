"""Numbers as locales write them."""

import contextlib
import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
)
_UNITS = "$€£¥%"
_MISSING = {"", "na", "n/a", "n.a.", "nd", "nan", "<na>", "null", "none", "missing", "inf", "-inf"}
_MISSING |= {".", "..", "...", "…", ":", "-", "--", "–", "—", "?"}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    decimal, thousands = re.escape(decimal), re.escape(thousands)
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])(\d{{2,3}}(?P=mark))*\d{{3}}"
    return re.compile(rf"[-+]?(({grouped}|\d+)({decimal}\d*)?|{decimal}\d+)([eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or (cell.startswith("#") and cell[-1] in "!?A")


def _bare(cell: str) -> str:
    """Without a unit, and with an accountant's negative as a minus."""
    text = cell.translate(_SPELLINGS).lstrip("'").strip(_UNITS + " ")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return text[:1] + text[1:].strip(_UNITS + " ") if text.startswith(("-", "+")) else text


def parse(cell: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN.fullmatch(cell):
        value = float(cell)
    elif _PATTERNS[decimal].fullmatch(text := _bare(cell)):
        value = float(re.sub("[, ']" if decimal == "." else "[. ']", "", text).replace(",", "."))
    else:
        return None
    return value if math.isfinite(value) else None


def parse_either(cell: str) -> float | None:
    value = parse(cell, ".")
    return parse(cell, ",") if value is None else value


def is_number(cell: str) -> bool:
    return parse_either(cell) is not None


def parse_all(cells: Sequence[str], decimal: str) -> NDArray[np.float64]:
    """NaN for a cell that is no finite number."""
    if decimal == "." and not re.search(r"[^-+.\deE]", "".join(cells)):
        with contextlib.suppress(ValueError):
            values = np.array([float(cell or "nan") for cell in cells])
            return np.where(np.isfinite(values), values, np.nan)
    return np.array([parse(cell, decimal) for cell in cells], dtype=np.float64)


def parse_index(cells: Sequence[str]) -> NDArray[np.float64]:
    """By whichever decimal mark suits the first cells, which is enough for an index."""
    head = [cell for cell in cells[:100] if is_number(cell)]
    return parse_all(cells, "." if all(parse(cell, ".") is not None for cell in head) else ",")


def decimal_mark(cells: Sequence[str], lines: Sequence[int], delimiter: str) -> tuple[str, str]:
    """The decimal mark of a column, and a note if the file's habits had to settle it."""
    if not re.search("[.,]", "".join(cells)):
        return ".", ""
    votes, doubtful, whole = {".": 0, ",": 0}, [], []
    for cell, line in zip(cells, lines, strict=True):
        point, comma = parse(cell, "."), parse(cell, ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
            if max(votes.values()) >= 1000:
                break
        elif point != comma:
            doubtful.append((cell, line))
        elif point is not None:
            whole.append(abs(point))
    if any(votes.values()) or not doubtful:
        return max(votes, key=votes.__getitem__), ""
    cell, line = doubtful[0]
    mark, other = (",", ".") if "," in cell else (".", ",")
    # Three digits always follow the mark. A value without one shows which reading is in scale.
    sizes = [abs(parse(text, mark) or 0.0) for text, _ in doubtful]
    in_scale = bool(whole) and max(whole) <= 3 * max(sizes)
    hints_at_thousands = bool(whole) and not in_scale and max(whole) < 1000
    if mark == "." and delimiter != ";" and not (hints_at_thousands and min(whole) >= 100):
        return ".", ""
    if hints_at_thousands and (mark == "," or delimiter == ";"):
        decimal = other
    elif mark == "," and delimiter in (",", ";"):
        decimal = "." if delimiter == "," else ","
    else:
        raise InputError(
            f'line {line}: "{cell}" may be {parse(cell, mark):g} or {parse(cell, other):g}, and no '
            "other value shows which. Say --decimal point or --decimal comma."
        )
    return decimal, f'Read "{cell}" as {parse(cell, decimal):g}; --decimal changes that.'
