"""How levels and labels are shown: rounded, and in the symbols of a paper."""

import functools
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from mcsim._text import joined
from mcsim.models.description import is_almost_zero
from mcsim.study.factors import Factor, as_meant, as_text

# Matches the name of a parameter in a label, such as "ma1", "sigma2" or "low_ar1=0.5".
PARAMETER = re.compile(
    r"(?<![\w-])(?:(?P<regime>low|high)_)?(?:(?P<kind>s?ar|s?ma)(?P<lag>\d+)|sigma2)(?![\w-])"
    r"(?: ?= ?(?P<value>-?\d+(?:\.\d+)?)(?![\w.]))?"
)
_LETTERS = {"ar": "φ", "ma": "θ", "sar": "Φ", "sma": "Θ"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SETTING = re.compile(r"([\w.]+)=([^,()\s\[]+)")
_DIGITS_KEPT, _MOST_LISTED, _LEAST_DIGITS_OF_ROUNDING = 4, 6, 15


def symbols(text: str) -> str:
    """Rewrite a label in symbols, such as θ₁ = −0.6 for ma1=-0.6, and σ² for sigma2."""

    def symbol(found: re.Match[str]) -> str:
        regime, kind, lag, value = found.group("regime", "kind", "lag", "value")
        name = _LETTERS[kind] + lag.translate(_SUBSCRIPTS) if kind else "σ²"
        name = f"{regime} {name}" if regime else name
        return f"{name} = {value.replace('-', '−')}" if value else name

    return PARAMETER.sub(symbol, text)


def level_texts(levels: Sequence[Any]) -> list[str]:
    """Format the levels of a factor for display.

    Short numbers stay as they were written, and long ones are rounded to the fewest decimals that
    tell them apart. No fraction is rounded to a whole number, since a coefficient of exactly 0 or 1
    is a special case.
    """
    levels = [*map(as_meant, levels)]
    if all(not isinstance(x, float) or float(f"{x:.{_DIGITS_KEPT}g}") == x for x in levels):
        return [as_text(level) for level in levels]
    for decimals in range(2, 9):
        rounded = [round(level, decimals) + 0.0 for level in levels]
        keeps_fractions = all(
            x % 1 or not level % 1 for x, level in zip(rounded, levels, strict=True)
        )
        if keeps_fractions and len(set(rounded)) == len(levels):
            return [f"{x:.{decimals}f}" for x in rounded]
    attempts = ([f"{level:.{digits}g}" for level in levels] for digits in range(3, 18))
    return next(texts for texts in attempts if len(set(texts)) == len(levels))


def _without_rounding_error(setting: re.Match[str]) -> str:
    key, text = setting.groups()
    if len(text) < _LEAST_DIGITS_OF_ROUNDING or not re.fullmatch(r"-?\d+\.\d+(e[-+]\d+)?", text):
        return setting[0]
    return f"{key}={as_text(0.0 if is_almost_zero(key, float(text)) else as_meant(float(text)))}"


def rounded_labels(labels: list[str], texts: Iterable[tuple[Factor, list[str]]]) -> list[str]:
    """Shorten the numbers in labels, so that "ma1=0.3333333" becomes "ma1=0.33".

    `texts` pairs each factor with its levels as they are displayed. Any other number loses only its
    floating-point error. If two labels would become the same, all are left as they are.
    """
    shorter = {
        f"{factor.key}={stored}": f"{factor.key}={text}"
        for factor, of_levels in texts
        for stored, text in zip(map(as_text, map(as_meant, factor.levels)), of_levels, strict=True)
        if len(text) < len(stored)
    }

    @functools.cache
    def shortened(setting: str) -> str:
        meant = _SETTING.sub(_without_rounding_error, setting)
        return shorter.get(meant, meant)

    shown = [_SETTING.sub(lambda found: shortened(found[0]), each) for each in labels]
    return shown if len(set(shown)) == len(labels) else labels


def without_keys(label: str, keys: Collection[str]) -> str:
    """Remove some settings from a label. Without the key "df", "t(df=3)" becomes "t"."""
    for key in keys:
        setting = rf"(?<![\w.]){re.escape(key)}=(\[[^\]]*\]|[^,()]+)"
        label = re.sub(rf", {setting}|{setting}(, )?", "", label, flags=re.IGNORECASE)
    return label.replace("()", "").strip()


def stated(texts: Sequence[str], *, is_numeric: bool) -> str:
    """The levels in words: a list if they are few, and their range if they are many."""
    if len(texts) <= _MOST_LISTED:
        return joined(texts)
    if is_numeric:
        first, last = (re.sub(r"(\.\d*[1-9])0+$|\.0+$", r"\1", texts[end]) for end in (0, -1))
        return f"{len(texts):,} values from {first} to {last}"
    return f"{'; '.join(texts[: _MOST_LISTED - 1])}; and {len(texts) - _MOST_LISTED + 1:,} more"
