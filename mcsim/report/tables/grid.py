"""Tables as panels of labelled entries, before any format."""

import math
from dataclasses import dataclass
from typing import NamedTuple

BEST, TIED, UNRANKED, BARRED = "*", "=", "?", "†"
ABOVE, BELOW = "↑", "↓"
_CAPTION_FORMS = {"errors": "{} errors", "n": "n = {}"}

Labels = tuple[str, ...]


class Entry(NamedTuple):
    value: float | None
    se: float | None = None
    mark: str = ""
    percent: bool = False
    remark: str = ""

    def texts(self) -> tuple[str, str]:
        """The value and its standard error, both to the first digit of the standard error."""
        if self.value is None:
            return "n/a", ""
        factor = 100 if self.percent else 1
        value, se = factor * self.value, factor * (self.se or 0.0)
        if not (0 < se < math.inf and math.isfinite(value)):
            text = f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
            return text, "0" if self.se == 0 else ""
        return _to_first_digit(value, se)


def _to_first_digit(value: float, se: float) -> tuple[str, str]:
    place = int(f"{se:.0e}".partition("e")[2])
    if abs(value) >= 1e7 or not -7 < place < 7:
        digits = math.floor(math.log10(abs(value))) - place if value else 0
        decimals = min(max(digits, 0), 6)
        return f"{value:.{decimals}e}", f"{se:.0e}"
    decimals = max(-place, 0)
    rounded = round(value, -place) + 0.0  # adding zero turns −0 into 0
    return f"{rounded:.{decimals}f}", f"{round(se, -place):.{decimals}f}"


@dataclass(frozen=True)
class Panel:
    key: Labels
    rows: list[Labels]
    columns: list[Labels]
    entries: dict[tuple[Labels, Labels], Entry]


@dataclass(frozen=True)
class Grid:
    title: str
    quantity: str
    panel_names: list[str]
    row_names: list[str]
    column_names: list[str]
    panels: list[Panel]
    notes: list[str]
    caution: str = ""

    def caption(self, panel: Panel) -> str:
        parts = [self.quantity]
        for name, label in zip(self.panel_names, panel.key, strict=True):
            parts.append(_CAPTION_FORMS.get(name, "{}").format(label))
        return ", ".join(parts)
