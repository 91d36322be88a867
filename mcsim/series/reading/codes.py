"""Numbers that stand for "missing", such as −99.99."""

import re
import warnings

import numpy as np

from mcsim._checks import InputError
from mcsim._text import joined
from mcsim.series.reading.hints import as_flag
from mcsim.series.reading.timelines import Floats

NO_CODES = "none"

_USUAL_CODE = re.compile(r"-9(\.9+)?|-?99+(\.9+)?|-?(888+|777+|999+8)|-32768|-?[\d.]+e\+[2-9]\d")
_FEWEST_LEVELS = 5  # with fewer, as in counts of rare events, no value is far from the rest


def _is_usual(value: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(f"{value:.7g}" if abs(value) < 1e6 else f"{value:.15g}"))


def _suspects(values: Floats) -> list[float]:
    """The extreme values that look like codes. The more one does, the nearer it may be."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    ends = {*range(len(levels))[:3], *range(len(levels))[-3:]}
    usual = {at for at in ends if _is_usual(levels[at])}
    repeated = {at for at in ends & {0, len(levels) - 1} if counts[at] > 1}
    found = []
    for at in sorted(usual | repeated):
        rest = np.delete(levels, [*usual, at])
        if len(rest) < _FEWEST_LEVELS:
            continue
        distance = max(rest[0] - levels[at], levels[at] - rest[-1]) / (rest[-1] - rest[0])
        is_only_negative = levels[at] < 0 <= rest[0]
        if at not in usual:
            is_code = distance > (0.5 if is_only_negative else 3)
        elif counts[at] > 1:
            is_code = distance > 0.5 or is_only_negative
        else:
            is_code = distance > 2 or (is_only_negative and levels[at] <= -99)
        if is_code:
            found.append(float(levels[at]))
    return found


def _places(lines: list[int]) -> str:
    lines = list(dict.fromkeys(lines))
    shown = list(map(str, lines[:4])) + [f"{len(lines) - 4:,} more"] * (len(lines) > 4)
    return f"line{'s' * (len(lines) > 1)} {joined(shown)}"


def refuse_codes(values: Floats, cells: list[str], lines: list[int]) -> None:
    for code in sorted(_suspects(values), key=abs, reverse=True):
        rows = np.flatnonzero(values == code)
        text = cells[rows[0]] if len(cells[rows[0]]) < 16 else f"{code:.8g}"
        finding = (
            f"{text} on {_places([lines[row] for row in rows])} is far from the other values, and "
            f"may be a code for a missing one. If so, say {as_flag('na', text)}"
        )
        if code != 0:
            raise InputError(f"{finding}; if it is a real value, --na {NO_CODES}.")
        warnings.warn(f"{finding}.", stacklevel=6)  # a shop that is shut really sells nothing
