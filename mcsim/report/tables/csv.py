"""A grid as CSV."""

import csv
import io

from mcsim._text import printable
from mcsim.report.tables.grid import BEST, TIED, Entry, Grid

_RANKS = {BEST: "best", TIED: "tie", "": ""}


def _escape(text: str) -> str:
    """So that a spreadsheet does not take it for a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def to_csv(grid: Grid) -> str:
    """One table, with the values as they are stored: unrounded, and fractions for percentages."""
    columns = list(dict.fromkeys(key for panel in grid.panels for key in panel.columns))
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    headings = [": ".join(key) + suffix for key in columns for suffix in ("", " se", " rank")]
    writer.writerow(map(_escape, [*grid.panel_names, *grid.row_names, *headings]))
    for panel in grid.panels:
        for row in panel.rows:
            fields: list[str | float | None] = [*map(_escape, panel.key + row)]
            for key in columns:
                entry = panel.entries.get((row, key), Entry(None))
                fields += [entry.value, entry.se, _RANKS[entry.mark]]
            writer.writerow(fields)
    return out.getvalue()
