"""Expanding the lists and sweeps of a study, and labelling what they stand for."""

import collections
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from typing import Any, TypeVar

import msgspec

from mcsim._checks import Count, InputError, blaming, convert, named
from mcsim.models.description import ErrorsEntry, ModelEntry
from mcsim.study.entries import EstimatorEntry, StatisticEntry

# The functions below expand a study's ranges, and form all the combinations of swept values.


MAX_CELLS = 100_000


def require_few(count: int, field: str) -> None:
    if count > MAX_CELLS:
        raise InputError(f"{field} sweeps {count:,} values, past the limit of {MAX_CELLS:,} cells")


def _range(table: Mapping[str, Any], field: str) -> list[Any]:
    """Expand a range such as {from, to, step} into its values, including both ends. It uses decimal
    arithmetic, so that 0.1 + 0.2 is exactly 0.3."""
    given = named(table, ("from", "to", "step", "count"), f"key in the range of {field}")
    if not {"from", "to"} <= given.keys() or ("step" in given) == ("count" in given):
        raise InputError(f"a range in {field} needs from, to, and either step or count")
    first, last = (
        Decimal(str(convert(given[key], float, f"{field} {key}"))) for key in ("from", "to")
    )
    if "count" in given:
        count = convert(given["count"], Count, f"{field} count")
        step = (last - first) / max(count - 1, 1)
    else:
        step = Decimal(str(convert(given["step"], float, f"{field} step")))
        if not step or (last - first) / step < 0:
            raise InputError(f"the step in {field} does not lead from {first} to {last}")
        count = int((last - first) / step) + 1
    require_few(count, field)
    exact = (first + step * index for index in range(count))
    values = [float(f"{value:.12g}") if abs(value) > abs(step) / 10**15 else 0.0 for value in exact]
    whole = all(isinstance(value, int) for value in given.values()) and step == int(step)
    return [int(value) for value in values] if whole else values


def alternatives(value: Any, field: str) -> list[Any]:
    """The values that a number, a range, or a list of either stands for."""
    if isinstance(value, Mapping):
        return _range(value, field)
    if not isinstance(value, list):
        return [value]
    if not value:
        raise InputError(f"{field} is an empty list")
    values: list[Any] = []
    for item in value:
        values += _range(item, field) if isinstance(item, Mapping) else [item]
        require_few(len(values), field)
    return values


def product(
    axes: Mapping[str, Any], field: str, kinds: Mapping[str, Any] | None = None
) -> list[dict[str, Any]]:
    """Every combination of the values that each key of `axes` may take, with the last key varying
    fastest.

    Given `kinds`, each value is converted to the type of its key.
    """
    choices = [alternatives(value, f"{field} {key}") for key, value in axes.items()]
    if kinds:
        choices = [
            [convert(v, kinds[key], key) for v in values]
            for key, values in zip(axes, choices, strict=True)
        ]
    require_few(math.prod(map(len, choices)), field)
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*choices)]


# The functions below expand and label the items in a study's lists of models, errors, estimators
# and statistics.


Table = dict[str, Any]

_Entry = TypeVar("_Entry", ModelEntry, ErrorsEntry, EstimatorEntry, StatisticEntry)
_Item = TypeVar("_Item")
_NOT_SWEPT = ("values", "start", "order", "seasonal_order")


def expand(
    given: Any,
    field: str,
    expand_one: Callable[[Any], Iterator[_Item]],
    *,
    may_be_empty: bool = False,
) -> list[_Item]:
    """Apply `expand_one` to each item of the list `given`, or to a single item, and join the
    results into one list."""
    expanded: list[_Item] = []
    for index, item in enumerate(given if isinstance(given, list) else [given]):
        with blaming(f"{field}[{index}]"):
            expanded += expand_one(item)
        if len(expanded) > MAX_CELLS:
            raise InputError(f"{field} sweeps past the limit of {MAX_CELLS:,} cells")
    if not expanded and not may_be_empty:
        raise InputError(f"{field} is empty")
    return expanded


def distinct(pairs: list[tuple[_Entry, _Item]], field: str) -> list[tuple[_Entry, _Item]]:
    """The pairs without repeats, such as a coarse grid and a fine one have where they overlap."""
    firsts: dict[str, tuple[_Entry, _Item]] = {}
    for pair in pairs:
        if firsts.setdefault(label := pair[0].label, pair)[0] != pair[0]:
            raise InputError(f'{field} has "{label}" twice; remove one, or give it another label')
    return list(firsts.values())


def unclashed(items: list[tuple[_Entry, _Item, str]]) -> list[tuple[_Entry, _Item]]:
    """Make the labels distinct. Each item comes with a longer label, which it takes if another item
    has the same short one."""
    uses = collections.Counter(entry.label for entry, _, _ in items)
    return [
        (
            msgspec.structs.replace(entry, label=longer) if uses[entry.label] > 1 else entry,
            component,
        )
        for entry, component, longer in items
    ]


def as_table(item: Any, what: str) -> tuple[Table, Table]:
    """Split a study's estimator or statistic into two tables: one with its `name`, `label` and
    `call`, and one with its options."""
    table = item if isinstance(item, Mapping) else {"call" if callable(item) else "name": item}
    fixed, options = split(table, "name", "label", "call")
    if "name" not in fixed and "call" not in fixed:
        raise InputError(f"{what} needs a name")
    return fixed, options


def split(table: Mapping[str, Any], *keys: str) -> tuple[Table, Table]:
    """Split a table in two: the entries with the given keys, in any letter case, and all the
    others."""
    picked = {key.lower(): value for key, value in table.items() if str(key).lower() in keys}
    return picked, {key: value for key, value in table.items() if str(key).lower() not in keys}


def sweep(options: Table) -> Iterator[tuple[Table, Table]]:
    """Yield a pair of tables for each combination of the swept options. The first has all the
    options, and the second only those that vary between combinations."""
    axes = {
        key: value
        for key, value in options.items()
        if isinstance(value, list | Mapping) and key.lower() not in _NOT_SWEPT
    }
    for swept in product(axes, "option"):
        yield options | swept, swept


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, Mapping):
        fixed, options = split(value, "name")
        return label_of(fixed.get("name", "?"), options)
    return str(value).lower().removesuffix(".0")


def listing(options: Mapping[str, Any]) -> str:
    """Options as text, with keys in lower case unless two differ only in case, as n and N do."""
    folded = [key.lower() for key in options]
    keys = folded if len(set(folded)) == len(folded) else list(options)
    pairs = zip(keys, options.items(), strict=True)
    return ", ".join(f"{key}={_shown(value)}" for key, (given, value) in pairs if given != "values")


def label_of(name: Any, options: Mapping[str, Any]) -> str:
    if not (text := convert(name, str, "label").strip()):
        raise InputError("label is empty")
    return f"{text}({shown})" if (shown := listing(options)) else text


def reference_to(call: Any) -> str:
    """The text, of the form "module:function", by which a results folder refers to a user's
    function."""
    name = getattr(call, "__qualname__", type(call).__name__)
    return call if isinstance(call, str) else f"{getattr(call, '__module__', '?')}:{name}"
