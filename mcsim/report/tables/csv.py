"""A grid as CSV."""

import csv
import io

from mcsim._text import printable
from mcsim.report.tables.grid import ABOVE, BARRED, BELOW, BEST, TIED, UNRANKED, Entry, Grid

_RANKS = {
    BEST: "best",
    TIED: "tie",
    UNRANKED: "unranked",
    BARRED: "may not win",
    ABOVE: "above nominal",
    BELOW: "below nominal",
    "": "",
}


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
                rank = ": ".join(filter(None, [_RANKS[entry.mark], entry.remark]))
                fields += [entry.value, entry.se, rank]
            writer.writerow(fields)
    return out.getvalue()
