"""A grid as Markdown."""

import html
import re

from mcsim._text import printable
from mcsim.report.tables.bands import Band, row_texts, screen_bands
from mcsim.report.tables.grid import BEST, Entry, Grid, Panel

_MARKUP = re.compile(r"[\\`*_\[\]|#~$!@]")
_STARTS_A_LINK = re.compile(r"(?<=\w):(?=//)|(?<=www)\.")


def _escape(text: str) -> str:
    text = html.escape(printable(text), quote=False)
    for special in (_MARKUP, _STARTS_A_LINK):
        text = special.sub(r"\\\g<0>", text)
    return text


def _entry(entry: Entry) -> str:
    value, se = entry.texts()
    if entry.mark == BEST:
        value = f"**{value}**"
    value += _escape(entry.mark)
    return " ".join(filter(None, [value, se and f"({se})", entry.remark]))


def _table(grid: Grid, panel: Panel, band: Band) -> str:
    headings = [*grid.row_names, *(": ".join(key) for key in band)]
    alignments = ["---"] * len(grid.row_names) + ["---:"] * len(band)
    lines = [list(map(_escape, headings)), alignments]
    for row in panel.rows:
        lines.append([*map(_escape, row), *row_texts(panel, row, band, _entry)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def to_markdown(grid: Grid) -> str:
    paragraphs = [f"## {_escape(grid.title)}"]
    if grid.caution:
        paragraphs.append(f"**{_escape(grid.caution)}**")
    for panel in grid.panels:
        paragraphs.append(f"### {_escape(grid.caption(panel))}")
        paragraphs += [_table(grid, panel, band) for band in screen_bands(panel)]
    paragraphs += map(_escape, grid.notes)
    return "\n\n".join(paragraphs) + "\n"
