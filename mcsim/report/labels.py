"""How levels and labels are shown: rounded, in the symbols of a paper, or renamed by the user."""

import functools
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from mcsim._checks import InputError, choose
from mcsim._text import joined
from mcsim.models.description import is_almost_zero
from mcsim.study.design import Design
from mcsim.study.factors import Factor, as_meant, as_text, entries_of, every_setting, factors_of
from mcsim.study.measures.registry import MEASURES, QUANTILES

# Matches the name of a parameter in a label, such as "ma1", "sigma2" or "low_ar1=0.5".
PARAMETER = re.compile(
    r"(?<![\w-])(?:(?P<regime>low|high)_)?(?:(?P<kind>s?ar|s?ma)(?P<lag>\d+)|sigma2)(?![\w-])"
    r"(?: ?= ?(?P<value>-?\d+(?:\.\d+)?)(?![\w.]))?"
)
_LETTERS = {"ar": "φ", "ma": "θ", "sar": "Φ", "sma": "Θ"}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SETTING = re.compile(r"([\w.]+)=([^,()\s\[]+)")
_DIGITS_KEPT, _MOST_LISTED, _LEAST_DIGITS_OF_ROUNDING = 4, 6, 15
_OPTIONS = re.compile(r"(\([\w.]+=.*\)| [\w.]+=.*)$")
# Markup that must not be escaped is set between two of these. The characters are random, so that no
# stored label or error message can pass itself off as markup.
_FENCE = "".join(chr(0xE000 + byte) for byte in os.urandom(8))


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


def stem(label: str) -> str:
    """A label without the settings that a sweep added to it, such as "t" for "t(df=3)"."""
    return _OPTIONS.sub("", label)


def verbatim(markup: str) -> str:
    """Fence off some LaTeX or Matplotlib markup, so that it can be part of a plain text."""
    return f"{_FENCE}{markup}{_FENCE}"


def escaped(text: str, escape: Callable[[str], str], markup: Callable[[str], str] = str) -> str:
    """Apply `escape` to the plain parts of a text, and `markup` to the parts from `verbatim`."""
    parts = enumerate(text.split(_FENCE))
    return "".join(markup(part) if place % 2 else escape(part) for place, part in parts)


class DisplayNames:
    """The user's names for things in a table, a plot or the methods paragraph, from `labels`.

    If the names are markup, each is returned as `verbatim` gives it. Any text that includes one
    must then pass through `escaped` before it is shown. `ReportData.display_names` makes the names,
    and `Dimension.renamed` applies them to the levels of a table or a plot.
    """

    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = names

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def key(self, key: str, owner: str = "model") -> str:
        """The name of a factor, a parameter or a measure. `owner` is whose setting a factor is,
        since the user may write "errors_df" for "df"."""
        column = key.replace(".", "_")
        spellings = f"{owner}_{column}", key, column
        return next((self._names[each] for each in spellings if each in self), key)

    def label(self, label: str, owner: str = "estimator") -> str:
        """The name of an estimator, a distribution, a model or a statistic.

        A label that has no name of its own is renamed in parts, so that the names for "t" and "df"
        both apply to "t(df=3)".
        """
        if label in self or not self._names:
            return self._names.get(label, label)

        def setting(found: re.Match[str]) -> str:
            name = self.key(found[1], owner)
            return found[0] if name == found[1] else f"{name} = {found[2]}"

        start = stem(label) if stem(label) in self else ""
        return self._names.get(start, "") + _SETTING.sub(setting, label.removeprefix(start))

    def listed(self, labels: Iterable[str], owner: str = "estimator", word: str = "and") -> str:
        """Name several entries in a sentence, as in "MLE and nls"."""
        return joined([self.label(label, owner) for label in labels], word)


STORED_NAMES = DisplayNames({})


def _rounded(design: Design) -> dict[str, str]:
    """The label of each entry of a study as tables show it, keyed by the label that is stored."""
    factors, shown = factors_of(design).values(), dict[str, str]()
    for owner, entries in entries_of(design).items():
        labels = [entry.label for entry in entries]
        texts = [(each, level_texts(each.levels)) for each in factors if each.owner == owner]
        shown |= zip(labels, rounded_labels(labels, texts), strict=True)
    return shown


def _nameable(design: Design) -> list[str]:
    """Everything in a study that can be given another name, with the likeliest first."""
    stems = [stem(entry.label) for entries in entries_of(design).values() for entry in entries]
    keys = {
        (owner, key): None
        for owner, settings in every_setting(design).items()
        for each in settings
        for key in each
    }
    return [
        *(each for each in stems if "=" not in each),
        *(factor.key for factor in factors_of(design).values()),
        *design.parameters,
        *(label for pair in _rounded(design).items() for label in pair),
        *(each.label for family in design.families for each in family[0].regressors),
        *(spelling for _, key in keys for spelling in (key, key.replace(".", "_"))),
        *(f"{owner}_{key.replace('.', '_')}" for owner, key in keys),
        *(*entries_of(design), "parameter", *MEASURES, *QUANTILES),
    ]


def display_names(
    labels: Mapping[str, str] | None,
    design: Design,
    whole: Design,
    functions: Iterable[str],
    *,
    is_markup: bool,
) -> DisplayNames:
    """Check a user's `labels`, and refuse a key that names nothing.

    `design` is what is shown. It may be a selection from the study `whole`, whose names are allowed
    too, so that one dictionary serves for every part of a study. `functions` are the names of any
    of the user's own measures that are shown.
    """
    if labels is None:
        return STORED_NAMES
    pairs = labels.items() if isinstance(labels, Mapping) else [(None, None)]
    if not all(isinstance(key, str) and isinstance(name, str) for key, name in pairs):
        raise InputError(f'labels must map names to texts, as {{"ml": "MLE"}} does; not {labels!r}')
    known = dict.fromkeys(
        [*_nameable(design), *functions, *([] if whole is design else _nameable(whole))]
    )
    names = {
        choose(key, known, "key of labels"): verbatim(name) if is_markup else name
        for key, name in labels.items()
    }
    for stored, shown in _rounded(design).items():
        if stored in names or shown in names:
            names[stored] = names[shown] = names[stored if stored in names else shown]
    return DisplayNames(names)
