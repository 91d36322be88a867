"""The phrases that the sentences of a methods paragraph are made of.

The sentences are built as plain text, and escaped for their format at the end. Formulas and a
user's own markup must not be escaped, so they are fenced off with `verbatim`.
"""

import abc
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from mcsim._text import joined, printable
from mcsim.models.orders import Order
from mcsim.report.data import ReportData
from mcsim.report.description.sources import Citation
from mcsim.report.labels import PARAMETER, DisplayNames, stem, symbols, verbatim
from mcsim.study.entries import EstimatorEntry
from mcsim.study.factors import Entry, as_text

_Item = TypeVar("_Item")
Settings = dict[str, Any]

MOST_LISTED, _LONGEST_VALUE = 12, 60
_SUBSCRIPTS = str.maketrans("0123456789t", "₀₁₂₃₄₅₆₇₈₉ₜ")
_SUPERSCRIPTS = str.maketrans("0123456789sdD", "⁰¹²³⁴⁵⁶⁷⁸⁹ˢᵈᴰ")
_SYMBOLS = {r"\phi": "φ", r"\theta": "θ", r"\Phi": "Φ", r"\Theta": "Θ", r"\cdots": "…", "-": "−"}
_KEYS_IN_WORDS = {
    "outliers.p": "outlier probability",
    "outliers.size": "outlier size",
    "trend": "trend slope",
    "low_intercept": "low intercept",
    "high_intercept": "high intercept",
}


def grouped(items: Iterable[_Item], key: Callable[[_Item], Hashable]) -> dict[Any, list[_Item]]:
    groups: dict[Any, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def few(items: Sequence[str], most: int = MOST_LISTED) -> list[str]:
    return [*items] if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1} more"]


def joined_clauses(clauses: Sequence[str]) -> str:
    """Join clauses so that each stands apart, even if it has a list of its own."""
    if len(clauses) < 2 or not any(re.search(", | and | with | for ", each) for each in clauses):
        return joined(clauses)
    if len(clauses) == 2 and not any(", " in each for each in clauses):
        return ", and ".join(clauses)
    return f"{'; '.join(clauses[:-1])}; and {clauses[-1]}"


def _value(value: Any) -> str:
    if value is None:
        return "the default"
    text = f"{value + 0.0:.10g}" if isinstance(value, float) else printable(as_text(value))
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


def stated_levels(name: str, values: Sequence[Any]) -> str:
    """State the values of a setting: all of them if they are few, and otherwise their range."""
    if len(values) <= MOST_LISTED or not all(isinstance(x, int | float) for x in values):
        return f"{name} = {joined(few([*map(_value, values)]))}"
    steps = np.diff(sorted(values))
    spacing = "equally spaced" if np.allclose(steps, steps[0], 1e-6, 0) else "unequally spaced"
    ends = f"from {_value(min(values))} to {_value(max(values))}"
    return f"{name} at {len(values):,} {spacing} values {ends}"


def order_name(order: Order) -> str:
    if order.d or order.season.period or (order.p and order.q):
        return str(order)
    return f"AR({order.p})" if order.p else f"MA({order.q})" if order.q else "white noise"


def function_name(call: str) -> str:
    name = printable(call).rpartition(":")[2].rpartition(".")[2]
    return f"the user-written function {name}" if name.isidentifier() else "a user-written function"


def with_source(citation: Citation, label: str = "") -> str:
    remarks = "; ".join(filter(None, [label, citation.source]))
    return f"{citation.name} ({remarks})" if remarks else citation.name


class ParagraphPart(abc.ABC):
    """Some sentences about one study, in one format and with the user's names for things."""

    def __init__(self, data: ReportData, format: str, labels: DisplayNames) -> None:
        self.data, self.design, self.format, self.labels = data, data.design, format, labels

    @abc.abstractmethod
    def sentences(self) -> Iterator[str]:
        """The sentences of one part of the paragraph."""

    def name(self, label: str, owner: str = "estimator") -> str:
        return self.labels.label(label, owner)

    def formula(self, latex: str) -> str:
        if self.format == "latex":
            return verbatim(f"${latex}$")
        for command, symbol in _SYMBOLS.items():
            latex = latex.replace(command, symbol)
        latex = re.sub(r"_\{(\w+)\}", lambda found: found[1].translate(_SUBSCRIPTS), latex)
        return re.sub(r"\^\{(\w+)\}", lambda found: found[1].translate(_SUPERSCRIPTS), latex)

    def key(self, key: str, owner: str = "model") -> str:
        """The name of a setting or a parameter, such as θ₁ for ma1."""
        if key.startswith("true "):
            return f"true {self.key(key.removeprefix('true '))}"
        if (name := self.labels.key(key, owner)) != key:
            return name
        if PARAMETER.fullmatch(key) and self.format != "latex":
            return symbols(key)
        regressor, _, inner = key.rpartition(".")
        if owner == "model" and regressor and PARAMETER.fullmatch(inner):
            return f"{self.key(inner)} of {self.name(regressor)}"
        if owner != "model":
            return printable(key)
        key = re.sub(r"\.at$", " time", re.sub("^beta_(.+)", r"\1 coefficient", printable(key)))
        return _KEYS_IN_WORDS.get(key, key.removeprefix("transform."))

    def settings(self, every: Sequence[Settings], owner: str) -> str:
        """A phrase such as " with df = 3 and 8", for entries that differ only in their settings."""
        keys = dict.fromkeys(key for each in every for key in each)
        levels = {key: [*dict.fromkeys(each.get(key) for each in every)] for key in keys}
        varying = [key for key in keys if len(levels[key]) > 1]
        points = [*dict.fromkeys(tuple(each.get(key) for key in varying) for each in every)]
        stated = {key: stated_levels(self.key(key, owner), levels[key]) for key in keys}
        clauses = [stated[key] for key in keys if key not in varying]
        ranges = [stated[key] for key in varying]
        if len(points) == math.prod(len(levels[key]) for key in varying):
            clauses += [", crossed with ".join(ranges)] if ranges else []
        elif len(points) <= MOST_LISTED:
            names = ", ".join(self.key(key, owner) for key in varying)
            listed = [f"({', '.join(map(_value, point))})" for point in points]
            clauses.append(f"({names}) = {joined(listed)}")
        else:
            clauses.append(f"{len(points):,} of the combinations of {', and '.join(ranges)}")
        if len(clauses) > 1 and varying:
            return f" with {', '.join(clauses[:-1])}, and {clauses[-1]}"
        return f" with {joined(clauses)}" if clauses else ""

    def own_names(self, entries: Sequence[Entry]) -> set[str]:
        """The labels that the user chose, as opposed to those that only list an entry's settings.

        If there are very many, none is returned, so that the entries are described together.
        """
        named = {
            entry.label
            for entry in entries
            if entry.label in self.labels
            or ("=" not in entry.label and entry.label != "white noise")
        }
        return named if len(named) <= MOST_LISTED else set()

    def who(self, chosen: Sequence[EstimatorEntry]) -> str:
        """Name some estimators. A method's name stands for all the values of its swept option."""
        names = []
        for entries in self.by_method(self.design.estimators):
            members = [entry for entry in entries if entry in chosen]
            is_whole = len(members) == len(entries)
            names += (
                [self.shared_name(entries)] if is_whole else [self.name(e.label) for e in members]
            )
        return joined(few(names))

    def by_method(self, entries: Sequence[Any]) -> list[list[Any]]:
        """Group the entries that differ only in a swept option, unless the user has named them."""
        renamed = {entry.label for entry in entries if entry.label in self.labels}

        def kind(entry: Any) -> Hashable:
            return (
                entry.label
                if entry.label in renamed
                else (stem(entry.label), entry.name, entry.call)
            )

        return [*grouped(entries, kind).values()]

    def shared_name(self, entries: Sequence[Entry]) -> str:
        return self.name(stem(entries[0].label) if len(entries) > 1 else entries[0].label)
