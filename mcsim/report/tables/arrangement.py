"""From entries placed along any named dimensions to the panels, rows and columns of a grid."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from mcsim._checks import InputError, choose
from mcsim.report.tables.grid import Entry, Grid, Labels, Panel

# Each dimension's levels, in the order in which they are shown.
Levels = Mapping[str, Sequence[Any]]
# An entry, after its level in each dimension.
Placed = tuple[Mapping[str, Any], Entry]
# Dimensions as a user names them: a list, names with commas between, or None for the default.
Chosen = str | Sequence[str] | None


class Layout(NamedTuple):
    """The dimensions that run over the panels, down the rows and across the columns."""

    panels: list[str]
    rows: list[str]
    columns: list[str]


def _dimensions(chosen: Chosen, levels: Levels) -> list[str]:
    names = chosen.split(",") if isinstance(chosen, str) else chosen
    return [choose(name, list(levels), "table dimension") for name in names or []]


def choose_layout(
    levels: Levels,
    rows: Chosen,
    columns: Chosen,
    *,
    default_rows: Sequence[str],
    default_columns: Sequence[str],
) -> Layout:
    """The user's choice comes first, then the defaults. What is left over makes the panels."""
    down, across = _dimensions(rows, levels), _dimensions(columns, levels)
    if len(set(down + across)) < len(down + across):
        raise InputError("a dimension can be in the rows or in the columns, once")
    if columns is None:
        across = [name for name in default_columns if name not in down]
    if rows is None:
        down = [name for name in default_rows if name not in across]
    spare = [name for name in levels if name not in down + across]
    for axis in (down, across):
        if not axis:
            if not spare:
                raise InputError("the rows and the columns each need a dimension")
            axis.append(spare.pop())
    return Layout(spare, down, across)


def _panels(entries: Iterable[Placed], levels: Levels, layout: Layout) -> list[Panel]:
    positions = {}
    for name, values in levels.items():
        positions[name] = {str(level): index for index, level in enumerate(values)}

    def ordered(keys: Iterable[Labels], axis: list[str]) -> list[Labels]:
        def position(key: Labels) -> list[int]:
            return [positions[name][label] for name, label in zip(axis, key, strict=True)]

        return sorted(set(keys), key=position)

    by_panel: dict[Labels, dict[tuple[Labels, Labels], Entry]] = collections.defaultdict(dict)
    for place, entry in entries:
        key, row, column = (_labels(place, axis) for axis in layout)
        by_panel[key][row, column] = entry

    panels = []
    for key in ordered(by_panel, layout.panels):
        members = by_panel[key]
        rows = ordered((row for row, _ in members), layout.rows)
        columns = ordered((column for _, column in members), layout.columns)
        panels.append(Panel(key, rows, columns, members))
    return panels


def _labels(place: Mapping[str, Any], axis: list[str]) -> Labels:
    return tuple(str(place[name]) for name in axis)


def arrange(
    entries: Iterable[Placed],
    levels: Levels,
    layout: Layout,
    *,
    title: str,
    quantity: str,
    notes: list[str],
    caution: str = "",
) -> Grid:
    panels = _panels(entries, levels, layout)
    return Grid(title, quantity, layout.panels, layout.rows, layout.columns, panels, notes, caution)
