"""The formats of a grid. Users' labels are text in all of them, never markup or a formula."""

from collections.abc import Callable

from mcsim.report.tables.csv import to_csv
from mcsim.report.tables.grid import Grid
from mcsim.report.tables.html import to_html
from mcsim.report.tables.latex import to_latex
from mcsim.report.tables.markdown import to_markdown
from mcsim.report.tables.text import to_text

FORMATS: dict[str, Callable[[Grid], str]] = {
    "text": to_text,
    "markdown": to_markdown,
    "latex": to_latex,
    "csv": to_csv,
    "html": to_html,
}
