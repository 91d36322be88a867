"""A study's factors: n, and every key that takes more than one value among its entries."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mcsim.models.description import ErrorsEntry, ModelEntry, is_almost_zero
from mcsim.study import arrow
from mcsim.study.design import Design
from mcsim.study.entries import EstimatorEntry, StatisticEntry

Entry = ModelEntry | ErrorsEntry | EstimatorEntry | StatisticEntry
Level = bool | int | float | str

# These name a function or hold a sample, so they do not describe a point of the design.
_NOT_SETTINGS = ("call", "values")
# A process with an option "se" must not take the columns of the measure model_se.
_TAKEN = ("model_se", "model_se_se")
_RELATIVE = {name + end for name in ("mape", "median_ape", "relative_bias") for end in ("", "_se")}


class Factor(NamedTuple):
    name: str
    """The name of its column in the tables, such as "model_outliers_p"."""
    owner: str
    """What it is a key of: "model", "errors", "estimator" or "statistic"; or else "n"."""
    key: str
    """The key as a label writes it, such as "outliers.p"."""
    levels: list[Any]
    """The values that it takes, which are sorted and all of one type."""
    codes: NDArray[np.intp]
    """For each of the owner's entries, the position of its level; −1 where it has none."""

    @property
    def is_numeric(self) -> bool:
        return not isinstance(self.levels[0], str | bool)


def entries_of(design: Design) -> dict[str, Sequence[Entry]]:
    """The design's entries, by the name of the column that holds their labels."""
    return {
        "model": design.models,
        "errors": design.errors,
        "estimator": design.estimators,
        "statistic": design.statistics,
    }


def as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_text, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def as_meant(value: Any) -> Any:
    """A number without the rounding error in its last digits: 0.3 for 0.30000000000000004."""
    if not isinstance(value, float) or float(f"{value:.14g}") == value:
        return value
    short = float(f"{value:.8g}")
    return short if math.isclose(short, value, rel_tol=1e-11) else value


def _flattened(options: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Level]]:
    for key, value in options.items():
        if value is None or key in _NOT_SETTINGS:
            continue
        if isinstance(value, float | int | str):
            yield prefix + key, 0.0 if is_almost_zero(key, value) else value
        elif isinstance(value, dict):  # such as the shocks of GARCH errors
            if "name" in value:
                yield prefix + key, str(value["name"])
            rest = {inner: item for inner, item in value.items() if inner != "name"}
            yield from _flattened(rest, f"{prefix}{key}.")
        else:
            yield prefix + key, as_text(value)


def _common_keys(entry: Entry) -> dict[str, Any]:
    """The keys that an entry has beside the options of its own distribution or method."""
    if isinstance(entry, ModelEntry):
        return entry.settings
    if isinstance(entry, ErrorsEntry):
        return {"standardize": entry.standardize}
    if isinstance(entry, EstimatorEntry):
        order = entry.order and (entry.order[0], entry.d, entry.order[1])
        return {
            "mean": entry.mean,
            "order": order,
            "seasonal_order": entry.season,
            "interval": entry.interval,
            "resamples": entry.resamples,
        }
    return {}


def settings_of(entry: Entry) -> dict[str, Level]:
    """The keys that apply to an entry. A list is one value, and is given as text."""
    return dict(_flattened(_common_keys(entry) | entry.options))


def _varying_keys(entries: Sequence[Entry], settings: list[dict[str, Level]]) -> list[str]:
    """The keys that vary among the entries.

    A built-in method's options are stored with their defaults. Two methods often differ in those,
    although nobody chose them, so such an option counts only if it varies within one method.
    """
    values: dict[tuple[str, str], set[Level]] = {}
    for entry, each in zip(entries, settings, strict=True):
        method = (entry.method or "") if isinstance(entry, EstimatorEntry | StatisticEntry) else ""
        for key, value in each.items():
            values.setdefault((key, method if key in entry.options else ""), set()).add(value)
    return list(dict.fromkeys(key for (key, _), found in values.items() if len(found) > 1))


def _of_one_type(values: list[Any]) -> list[Any]:
    """Convert a factor's values to one type: text if any is text, or else floats if any is a
    float."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {bool} or (kinds == {int} and all(abs(value or 0) < 2**63 for value in values)):
        return values
    convert = as_text if any(issubclass(kind, str | bool) for kind in kinds) else float
    return [None if value is None else convert(value) for value in values]


def _factor(name: str, owner: str, key: str, values: list[Any]) -> Factor:
    values = _of_one_type(values)
    # Values that differ only by rounding error are one level, which is the shortest to write.
    meant = {value: as_meant(value) for value in sorted(set(values) - {None})}
    written = {meant[value]: value for value in meant} | {v: v for v in meant if v == meant[v]}
    levels = sorted(written.values())
    places = {meant[level]: index for index, level in enumerate(levels)}
    position = {value: places[meant[value]] for value in meant}
    codes = np.array([position.get(value, -1) for value in values], np.intp)
    return Factor(name, owner, key, levels, codes)


def factors_from(
    design: Design, by_owner: Mapping[str, list[dict[str, Level]]]
) -> dict[str, Factor]:
    """The factors that these settings of the design's entries make."""
    factors = {"n": _factor("n", "n", "n", list(design.n))}
    for owner, entries in entries_of(design).items():
        settings = by_owner[owner]
        for key in _varying_keys(entries, settings):
            name = f"{owner}_{key.replace('.', '_')}"
            while name in _TAKEN or name in factors:
                name += "_option"
            factors[name] = _factor(name, owner, key, [each.get(key) for each in settings])
    return factors


def keys_named(name: str, by_owner: Mapping[str, list[dict[str, Level]]]) -> list[Factor]:
    """Each key that a name such as "ma1" or "model_ma1" can mean, whether or not it varies."""
    return [
        _factor(column, owner, key, [each.get(key) for each in settings])
        for owner, settings in by_owner.items()
        for key in dict.fromkeys(key for each in settings for key in each)
        if name in (column := f"{owner}_{key.replace('.', '_')}", column.partition("_")[2])
    ]


def every_setting(design: Design) -> dict[str, list[dict[str, Level]]]:
    """The settings of each entry, listed under "model", "errors", "estimator" or "statistic"."""
    entries = entries_of(design).items()
    return design.kept(
        "settings", lambda: {owner: [*map(settings_of, each)] for owner, each in entries}
    )


def factors_of(design: Design) -> dict[str, Factor]:
    """The study's factors by name. n is a factor even if it has only one level."""
    return design.kept("factors", lambda: factors_from(design, every_setting(design)))


def factor_column(factor: Factor, entry_of_row: NDArray[np.intp]) -> pa.Array:
    codes = np.where(entry_of_row >= 0, factor.codes[entry_of_row], -1)
    if isinstance(factor.levels[0], str):
        levels = [*factor.levels, None]
        return arrow.strings([levels[code] for code in codes.tolist()])
    return arrow.numbers(np.array(factor.levels)[codes], codes >= 0)


def with_exact_zeros(design: Design, table: pa.Table) -> pa.Table:
    """A stored table with 0 for each truth and level that is only the rounding error of a zero.

    Release 1.2 stored those as they were, and divided the errors by such a truth.
    """

    def replace(name: str, rows: list[int], value: float) -> pa.Table:
        values, place = arrow.column(table, name).copy(), table.column_names.index(name)
        values[rows] = value
        return table.set_column(place, table.field(name), arrow.measures(values))

    for name in table.column_names:
        is_of_factor = name.startswith(("model_", "errors_", "estimator_", "statistic_"))
        if not (name == "truth" or is_of_factor) or table[name].type != pa.float64():
            continue
        values = arrow.column(table, name)
        tiny = np.flatnonzero((values != 0) & (np.abs(values) < 1e-11)).tolist()
        if name == "truth":
            rows = [i for i in tiny if is_almost_zero(table["parameter"][i].as_py(), values[i])]
        else:
            factor = factors_of(design).get(name) if tiny else None
            rows = [i for i in tiny if factor and is_almost_zero(factor.key, values[i])]
        if rows:
            table = replace(name, rows, 0.0)
            for measure in _RELATIVE.intersection(table.column_names) if name == "truth" else ():
                table = replace(measure, rows, np.nan)
    return table


def with_factor_columns(design: Design, table: pa.Table) -> pa.Table:
    """The table, with a column added at its end for each factor that it lacks.

    A factor is null where it does not apply. So a statistic's is null in a table of estimates,
    except in the comparisons of forecasts, which have the statistic's label as their parameter.
    """
    missing = [f for name, f in factors_of(design).items() if name not in table.column_names]
    entries, entry_of_row = entries_of(design), {}
    for owner in {factor.owner for factor in missing}:
        labels = [entry.label for entry in entries[owner]]
        if owner in table.column_names:
            entry_of_row[owner] = arrow.positions(table, owner, labels)
        elif "versus" in table.column_names:
            entry_of_row[owner] = arrow.positions(table, "parameter", labels)
        else:
            entry_of_row[owner] = np.full(len(table), -1)
    for factor in missing:
        table = table.append_column(factor.name, factor_column(factor, entry_of_row[factor.owner]))
    return table
