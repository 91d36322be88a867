"""A grid as plain text, at most 80 columns wide."""

import itertools
import textwrap
import unicodedata
from typing import NamedTuple

from mcsim._text import printable
from mcsim.report.tables.grid import Grid, Labels, Panel

WIDTH = 80
_WIDEST_STUB, _WIDEST_HEADING = 38, 12


class _Column(NamedTuple):
    key: Labels
    heading: list[str]
    width: int


def paragraph(text: str) -> str:
    return textwrap.fill(printable(text), WIDTH, break_on_hyphens=False)


def _length(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _right(text: str, width: int) -> str:
    return " " * (width - _length(text)) + text


def _lines(panel: Panel, row: Labels, key: Labels) -> tuple[str, str]:
    """A value and its mark, over its standard error."""
    if (entry := panel.entries.get((row, key))) is None:
        return "", ""
    value, se = entry.texts()
    return value + (entry.mark or " "), f"({se})" if se else ""


def _column(panel: Panel, key: Labels) -> _Column:
    widest = max(len(line) for row in panel.rows for line in _lines(panel, row, key))
    heading = textwrap.wrap(printable(key[-1]), max(widest, _WIDEST_HEADING)) or [""]
    # A heading over several columns needs room for its longest word.
    words = printable(" ".join(key[:-1])).split()
    siblings = sum(other[:-1] == key[:-1] for other in panel.columns)
    share = -(-(min(max(map(_length, words), default=0), 2 * _WIDEST_HEADING) + 2) // siblings)
    return _Column(
        key, heading, max(widest, *(_length(line) + 1 for line in heading), share, 6) + 1
    )


def _bands(columns: list[_Column], room: int) -> list[list[_Column]]:
    """Columns under one heading stay together where they fit."""
    bands: list[list[_Column]] = [[]]
    for _, members in itertools.groupby(columns, lambda column: column.key[:-1]):
        group = list(members)
        for unit in [group] if sum(c.width for c in group) <= room else [[c] for c in group]:
            starts_group = unit[0] is group[0] and len(unit) < len(group)
            if bands[-1] and (starts_group or sum(c.width for c in bands[-1] + unit) > room):
                bands.append([])
            bands[-1] += unit
    return bands


def _spanners(band: list[_Column], names: list[str]) -> list[str]:
    blocks = []
    for key, members in itertools.groupby(band, lambda column: column.key[:-1]):
        width = sum(column.width for column in members) - 2
        label = ", ".join(
            f"n = {part}" if name == "n" else part for name, part in zip(names, key, strict=False)
        )
        blocks.append((width, textwrap.wrap(printable(label), width)))
    height = max(len(lines) for _, lines in blocks)
    padded = [[""] * (height - len(lines)) + lines for _, lines in blocks]
    rows = [
        "".join(f" {line.center(width)} " for (width, _), line in zip(blocks, lines, strict=True))
        for lines in zip(*padded, strict=True)
    ]
    return [*rows, "".join(f" {'-' * width} " for width, _ in blocks)] if rows else []


def _panel(grid: Grid, panel: Panel) -> list[str]:
    widths = [
        max(_length(printable(label)) for label in (name, *(row[i] for row in panel.rows)))
        for i, name in enumerate(grid.row_names)
    ]
    # Outer labels too long for the margin become headings.
    outer = next(
        i for i in range(len(widths) + 1) if sum(widths[i:]) + 2 * len(widths[i:]) <= _WIDEST_STUB
    )

    def stub(labels: Labels | list[str]) -> str:
        parts = zip(
            grid.row_names[outer:], map(printable, labels[outer:]), widths[outer:], strict=True
        )
        return "  ".join(
            _right(t, w) if name == "n" else t + " " * (w - _length(t)) for name, t, w in parts
        )

    margin, lines = " " * _length(stub(grid.row_names)), [paragraph(grid.caption(panel))]
    for band in _bands([_column(panel, key) for key in panel.columns], WIDTH - len(margin)):
        lines += ["", *(margin + line for line in _spanners(band, grid.column_names))]
        for depth in range(max(len(column.heading) for column in band), 0, -1):
            cells = (
                _right(c.heading[-depth] + " " if depth <= len(c.heading) else "", c.width)
                for c in band
            )
            lines.append((stub(grid.row_names) if depth == 1 else margin) + "".join(cells))
        previous: Labels = ()
        for row in panel.rows:
            if outer and row[:outer] != previous[:outer]:
                lines.append(paragraph(", ".join(row[:outer])))
            shown = [
                "" if row[: i + 1] == previous[: i + 1] else label for i, label in enumerate(row)
            ]
            values, errors = zip(*(_lines(panel, row, column.key) for column in band), strict=True)
            for start, texts in ((stub(shown), values), (margin, errors)):
                if any(texts):
                    lines.append(
                        start
                        + "".join(_right(t, c.width) for t, c in zip(texts, band, strict=True))
                    )
            previous = row
    return [line.rstrip() for line in lines]


def to_text(grid: Grid) -> str:
    blocks = [paragraph(grid.title), *([paragraph(grid.caution)] if grid.caution else [])]
    blocks += ["\n".join(_panel(grid, panel)) for panel in grid.panels]
    return "\n\n".join([*blocks, "\n".join(map(paragraph, grid.notes))]) + "\n"
