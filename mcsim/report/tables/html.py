"""A grid as HTML."""

import html
from collections.abc import Iterable

from mcsim._text import printable
from mcsim.report.tables.bands import Band, row_texts, screen_bands, spans
from mcsim.report.tables.grid import BEST, Entry, Grid, Panel


def _escape(text: str) -> str:
    return html.escape(printable(text))


def _wrapped(tag: str, contents: Iterable[str], attributes: str = "") -> str:
    return "".join(f"<{tag}{attributes}>{content}</{tag}>" for content in contents)


def _stubs(labels: Iterable[str]) -> str:
    return _wrapped("th", map(_escape, labels), ' class="stub"')


def _entry(entry: Entry) -> str:
    value, se = entry.texts()
    if entry.mark == BEST:
        value = f"<b>{value}</b>"
    value += f"<sup>{entry.mark}</sup>"
    small = " ".join(filter(None, [se and f"({se})", entry.remark]))
    return f"{value} <small>{small}</small>" if small else value


def _table(grid: Grid, panel: Panel, band: Band) -> list[str]:
    lines = ['<div class="scroll"><table><thead>']
    spanners = ""
    for label, count in spans(band):
        spanners += f'<th class="span" colspan="{count}">{_escape(label)}</th>'
    if spanners:
        lines.append(f'<tr><td colspan="{len(grid.row_names)}"></td>{spanners}</tr>')
    headings = _wrapped("th", (_escape(key[-1]) for key in band))
    lines.append(f"<tr>{_stubs(grid.row_names)}{headings}</tr></thead><tbody>")
    for row in panel.rows:
        entries = _wrapped("td", row_texts(panel, row, band, _entry))
        lines.append(f"<tr>{_stubs(row)}{entries}</tr>")
    return [*lines, "</tbody></table></div>"]


def html_tables(grid: Grid) -> str:
    lines = []
    for panel in grid.panels:
        lines.append(f"<h4>{_escape(grid.caption(panel))}</h4>")
        for band in screen_bands(panel):
            lines += _table(grid, panel, band)
    return "\n".join(lines)


def to_html(grid: Grid) -> str:
    """A fragment, for a notebook."""
    caution = f"<p><b>{_escape(grid.caution)}</b></p>" if grid.caution else ""
    notes = f"<p><small>{'<br>'.join(map(_escape, grid.notes))}</small></p>"
    body = f"<h3>{_escape(grid.title)}</h3>{caution}\n{html_tables(grid)}\n{notes}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>\n'  # $ is not mathematics
