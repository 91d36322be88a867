"""Numbers as locales write them."""

import math
import re
from collections.abc import Sequence

from mcsim._checks import InputError

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}
)
_UNITS = "$€£¥%"
_MISSING = {
    "",
    "na",
    "n/a",
    "nan",
    "null",
    "none",
    "missing",
    ".",
    "..",
    "-",
    "--",
    "?",
    "inf",
    "-inf",
}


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


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def decimal_mark(cells: Sequence[str], lines: Sequence[int], delimiter: str) -> tuple[str, str]:
    """The decimal mark of a column, and a note if the file's habits had to settle it."""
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
