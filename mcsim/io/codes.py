"""Numbers that stand for a missing value, such as −99.99."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError
from mcsim._text import line_numbers
from mcsim.io.options import as_flag

NO_CODES = "none"

# A series needs this many distinct values before any can be taken for a missing-value code. Counts
# of rare events often have fewer.
_FEWEST_LEVELS = 5
# A batch is searched in a sample of its rows, so that a large one costs no more than a small one.
_SAMPLED_VALUES = 1 << 15


def _comparable(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Round the values below a million to single precision, for comparing with a missing-value code
    such as −99.99. A file may have stored the code in that precision."""
    return np.where(np.abs(values) < 1e6, values.clip(-1e6, 1e6).astype(np.float32), values)


def _usual_codes() -> NDArray[np.float64]:
    nines = [f"{'9' * whole}.{'9' * places}" for whole in range(1, 16) for places in range(7)]
    runs = [run for n in range(3, 15) for run in ("7" * n, "8" * n, "9" * n + "8")]
    sizes = np.array([*nines, *runs], dtype=np.float64)
    return np.unique(_comparable(np.concatenate([-sizes, sizes[sizes >= 99], [-32768, -32767]])))


_USUAL_CODES = _usual_codes()
_CODE_SET = frozenset(_USUAL_CODES.tolist())
# Any number of this size or more is taken for a code too.
_HUGE = 1e20


def _are_usual(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    nearest = _USUAL_CODES.take(
        _USUAL_CODES.searchsorted(short := _comparable(values)), mode="clip"
    )
    return (nearest == short) | (np.abs(values) >= _HUGE)


def _is_ordinary(value: float) -> bool:
    """Whether one number is surely neither NaN nor one of the usual codes for a missing value."""
    return abs(value) < _HUGE and _CODE_SET.isdisjoint((value, float(np.float32(value))))


def _suspects(values: NDArray[np.float64]) -> list[float]:
    """The extreme values that look like codes for a missing value, such as −999.

    The more a value looks like a code, the nearer to the other values it may be and still count.
    """
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    ends = sorted({*range(len(levels))[:3], *range(len(levels))[-3:]})
    usual = {at for at, is_usual in zip(ends, _are_usual(levels[ends]), strict=True) if is_usual}
    repeated = {at for at in {*ends[:1], *ends[-1:]} if counts[at] > 1}
    found = []
    for at in sorted(usual | repeated):
        rest = np.delete(levels, [*usual, at])
        if len(rest) < _FEWEST_LEVELS:
            continue
        low, high, level = float(rest[0]), float(rest[-1]), float(levels[at])
        distance = max(low - level, level - high) / (high - low)
        is_only_negative = level < 0 <= low
        if at not in usual:
            is_code = distance > (0.5 if is_only_negative else 3)
        elif counts[at] > 1:
            is_code = distance > 0.5 or is_only_negative
        else:
            is_code = distance > 2 or (is_only_negative and level <= -99)
        if is_code:
            found.append(level)
    return sorted(found, key=abs, reverse=True)


def refuse_codes(values: NDArray[np.float64], cells: list[str], lines: list[int]) -> None:
    """Refuse a column of a file that seems to hold a code for a missing value, such as −999."""
    for code in _suspects(values):
        rows = np.flatnonzero(values == code)
        text = cells[rows[0]] if len(cells[rows[0]]) < 16 else f"{code:.8g}"
        finding = (
            f"{text} on {line_numbers([lines[row] for row in rows])} is far from the other values, "
            f"and may be a code for a missing one. If so, say {as_flag('na', text)}"
        )
        if code != 0:
            raise InputError(f"{finding}; if it is a real value, --na {NO_CODES}.")
        # Zero may be a real value, such as the sales of a shop that is shut.
        warnings.warn(f"{finding}.", stacklevel=6)


def find_code(values: NDArray[np.float64]) -> str | None:
    """Say where a series (n,) or a batch (reps, n) seems to hold one of the usual codes for a
    missing value, such as −999."""
    # If a series holds a code, then its least or its greatest value is one.
    if values.ndim == 1 and len(values):
        least, greatest = values.item(values.argmin()), values.item(values.argmax())
        if _is_ordinary(least) and _is_ordinary(greatest):
            return None
    stride = max(values.size // _SAMPLED_VALUES, 1) if values.ndim > 1 else 1
    rows: Any = np.ascontiguousarray(np.atleast_2d(values)[::stride])
    # Only values of at most −9 or at least 99 can be missing-value codes. Most data have few of
    # them, so it is quicker to check those than each row.
    large = rows[(rows <= -9) | (rows >= 99)]
    if not len(large) or (len(large) <= 2 * len(rows) and not _are_usual(large).any()):
        return None
    extremes = np.array([np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)])
    for row in np.flatnonzero(_are_usual(extremes).any(axis=0))[:20]:
        suspects = np.array(_suspects(rows[row]))
        for code in suspects[_are_usual(suspects)]:
            at = np.flatnonzero(rows[row] == code)
            place = f"index {at[0]}" + f" of row {row * stride}" * (values.ndim > 1)
            more = f" and {len(at) - 1:,} more" * (len(at) > 1)
            return (
                f"{code:.7g}, at {place}{more}, is far from the other values, and may be a code "
                "for a missing one"
            )
    return None
