"""A grid as plain text, at most 80 columns wide."""

import itertools
import math
import textwrap
import unicodedata
from collections.abc import Sequence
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


def _character_width(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def _length(text: str) -> int:
    return sum(map(_character_width, text))


def _left(text: str, width: int) -> str:
    return text + " " * (width - _length(text))


def _right(text: str, width: int) -> str:
    return " " * (width - _length(text)) + text


def _lines(panel: Panel, row: Labels, key: Labels) -> tuple[str, str, str]:
    """A value and its mark, over its standard error, over any remark."""
    if (entry := panel.entries.get((row, key))) is None:
        return "", "", ""
    value, se = entry.texts()
    return value + (entry.mark or " "), f"({se})" if se else "", entry.remark


def _column(panel: Panel, key: Labels) -> _Column:
    widest = max(len(line) for row in panel.rows for line in _lines(panel, row, key))
    heading = textwrap.wrap(printable(key[-1]), max(widest, _WIDEST_HEADING)) or [""]
    # A heading over several columns needs room for its longest word.
    words = printable(" ".join(key[:-1])).split()
    siblings = sum(other[:-1] == key[:-1] for other in panel.columns)
    longest_word = min(max(map(_length, words), default=0), 2 * _WIDEST_HEADING)
    share = math.ceil((longest_word + 2) / siblings)
    heading_width = max(map(_length, heading)) + 1
    return _Column(key, heading, max(widest, heading_width, share, 6) + 1)


def _width(columns: list[_Column]) -> int:
    return sum(column.width for column in columns)


def _groups(columns: list[_Column]) -> list[list[_Column]]:
    """The runs of columns that are under one heading."""
    groups = itertools.groupby(columns, lambda column: column.key[:-1])
    return [list(members) for _, members in groups]


def _bands(columns: list[_Column], room: int) -> list[list[_Column]]:
    """Columns under one heading stay together where they fit."""
    bands: list[list[_Column]] = [[]]
    for group in _groups(columns):
        if bands[-1] and _width(bands[-1] + group) > room:
            bands.append([])
        for column in group:
            if bands[-1] and _width(bands[-1]) + column.width > room:
                bands.append([])
            bands[-1].append(column)
    return bands


def _spanner_label(names: list[str], key: Labels) -> str:
    outer = zip(names, key[:-1], strict=False)
    return ", ".join(f"n = {part}" if name == "n" else part for name, part in outer)


def _spanners(band: list[_Column], names: list[str]) -> list[str]:
    """The headings over several columns, and the rules under them."""
    headings = []
    for group in _groups(band):
        width = _width(group) - 2
        label = printable(_spanner_label(names, group[0].key))
        wrapped = [line.center(width) for line in textwrap.wrap(label, width)]
        headings.append((width, [*wrapped, "-" * width]))
    height = max(len(lines) for _, lines in headings)
    if height == 1:  # rules alone
        return []
    padded = [[" " * width] * (height - len(lines)) + lines for width, lines in headings]
    return ["".join(f" {text} " for text in line) for line in zip(*padded, strict=True)]


class _Stub:
    """The margin that holds the rows' labels. The `outer` ones do not fit, and become headings."""

    def __init__(self, names: list[str], rows: list[Labels]) -> None:
        self.names = names
        self.widths = []
        for labels in zip(names, *rows, strict=True):
            self.widths.append(max(_length(printable(label)) for label in labels))
        self.outer = 0
        while sum(width + 2 for width in self.widths[self.outer :]) > _WIDEST_STUB:
            self.outer += 1
        self.blank = " " * _length(self.text(names))

    def text(self, labels: Sequence[str]) -> str:
        parts = []
        for index in range(self.outer, len(self.names)):
            align = _right if self.names[index] == "n" else _left
            parts.append(align(printable(labels[index]), self.widths[index]))
        return "  ".join(parts)


def _across(texts: Sequence[str], band: list[_Column]) -> str:
    return "".join(_right(text, column.width) for text, column in zip(texts, band, strict=True))


def _headings(band: list[_Column], stub: _Stub) -> list[str]:
    height = max(len(column.heading) for column in band)
    padded = [[""] * (height - len(column.heading)) + column.heading for column in band]
    margins = [stub.blank] * (height - 1) + [stub.text(stub.names)]
    lines = []
    for margin, *texts in zip(margins, *padded, strict=True):
        # The space leaves a heading over the digits, not over the mark.
        lines.append(margin + _across([f"{text} " for text in texts], band))
    return lines


def _without_repeats(row: Labels, previous: Labels) -> list[str]:
    labels = list(row)
    for index, label in enumerate(previous):
        if label != row[index]:
            break
        labels[index] = ""
    return labels


def _body(panel: Panel, band: list[_Column], stub: _Stub) -> list[str]:
    lines = []
    previous: Labels = ()
    for row in panel.rows:
        if row[: stub.outer] != previous[: stub.outer]:
            lines.append(paragraph(", ".join(row[: stub.outer])))
        values, *below = zip(*(_lines(panel, row, column.key) for column in band), strict=True)
        if any(values):
            lines.append(stub.text(_without_repeats(row, previous)) + _across(values, band))
        lines += [stub.blank + _across(texts, band) for texts in below if any(texts)]
        previous = row
    return lines


def _panel(grid: Grid, panel: Panel) -> str:
    stub = _Stub(grid.row_names, panel.rows)
    columns = [_column(panel, key) for key in panel.columns]
    lines = [paragraph(grid.caption(panel))]
    for band in _bands(columns, WIDTH - len(stub.blank)):
        lines.append("")
        lines += [stub.blank + line for line in _spanners(band, grid.column_names)]
        lines += _headings(band, stub)
        lines += _body(panel, band, stub)
    return "\n".join(line.rstrip() for line in lines)


def to_text(grid: Grid) -> str:
    parts = [paragraph(grid.title)]
    if grid.caution:
        parts.append(paragraph(grid.caution))
    parts += [_panel(grid, panel) for panel in grid.panels]
    parts.append("\n".join(map(paragraph, grid.notes)))
    return "\n\n".join(parts) + "\n"
