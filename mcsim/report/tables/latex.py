"""A grid as LaTeX."""

import itertools
import unicodedata
from collections.abc import Iterable

from mcsim._text import printable
from mcsim.report.tables.bands import COLUMNS_A_PAGE, Band, page_bands, row_texts, spans
from mcsim.report.tables.grid import ABOVE, BARRED, BELOW, BEST, Entry, Grid, Labels, Panel

_ROWS_A_PAGE = 36
# LaTeX holds only so many floats that it has yet to place.
_MOST_FLOATS = 12

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", "`": r"\`{}",
    "−": "$-$", "±": r"$\pm$", "×": r"$\times$", "≤": r"$\le$", "≥": r"$\ge$", "–": "--",
    "—": "---", "†": r"\dag{}",
    "↑": r"$\uparrow$", "↓": r"$\downarrow$",
    "²": "$^2$", "ß": r"\ss{}", "ø": r"\o{}", "ł": r"\l{}",
    "’": "'", "“": "``", "”": "''",
}  # fmt: skip
_MARKS = {BARRED: r"\dagger", ABOVE: r"\uparrow", BELOW: r"\downarrow"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0306\u0308\u030a\u030c\u0327", "`'^~u\"rvc", strict=True)
)


def _character(character: str) -> str:
    """ASCII that plain pdfLaTeX accepts. What it has no glyph for is written as its code point."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    if "α" <= character <= "ω" and character not in "ος":
        letter = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{letter}$"
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"(U+{ord(character):04X})"


def _escape(text: str) -> str:
    return "".join(map(_character, printable(text)))


def _entry(entry: Entry) -> str:
    value, se = entry.texts()
    text = value.replace("-", "$-$")
    if entry.mark == BEST:
        text = rf"\textbf{{{text}}}"
    if entry.mark:
        mark = _MARKS.get(entry.mark, entry.mark)
        text += rf"$^{{{mark}}}$"
    if se:
        text += rf"\,{{\tiny({se})}}"
    if entry.remark:
        text += rf" {{\tiny {_escape(entry.remark)}}}"
    return text


def _line(texts: Iterable[str]) -> str:
    return " & ".join(texts) + r" \\"


def _spanners(band: Band, stubs: int) -> list[str]:
    """The headings over several columns, and the rules under them."""
    if not (groups := spans(band)):
        return []
    headings = [rf"\multicolumn{{{count}}}{{c}}{{{_escape(label)}}}" for label, count in groups]
    ends = itertools.accumulate((count for _, count in groups), initial=stubs)
    rules = [rf"\cmidrule(lr){{{before + 1}-{last}}}" for before, last in itertools.pairwise(ends)]
    return ["& " * stubs + _line(headings), "".join(rules)]


def _tabular(grid: Grid, panel: Panel, band: Band, rows: list[Labels]) -> list[str]:
    stubs = len(grid.row_names)
    alignments = "l" * stubs + "r" * len(band)
    headings = [*grid.row_names, *(key[-1] for key in band)]
    lines = [rf"\begin{{tabular}}{{{alignments}}}", r"\toprule", *_spanners(band, stubs)]
    lines += [_line(map(_escape, headings)), r"\midrule"]
    for row in rows:
        lines.append("{}" + _line([*map(_escape, row), *row_texts(panel, row, band, _entry)]))
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _pages(grid: Grid, panel: Panel) -> list[tuple[Band, list[Labels]]]:
    most_columns = COLUMNS_A_PAGE if len(grid.row_names) == 1 else COLUMNS_A_PAGE - 3
    firsts = range(0, len(panel.rows), _ROWS_A_PAGE)
    runs_of_rows = [panel.rows[first : first + _ROWS_A_PAGE] for first in firsts]
    return list(itertools.product(page_bands(panel, most_columns), runs_of_rows))


def _floats(grid: Grid, panel: Panel, notes: str) -> list[str]:
    """A table for each page of a panel, with the notes under the last."""
    joint = " " if grid.title.endswith(("?", "!", ".", ":")) else ": "
    caption = _escape(f"{grid.title}{joint}{grid.caption(panel)}")
    pages = _pages(grid, panel)
    floats = []
    for number, (band, rows) in enumerate(pages, 1):
        continued = ", continued" if number > 1 else ""
        lines = [
            r"\begin{table}[htbp]",
            r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{caption}{continued}}}",
            *_tabular(grid, panel, band, rows),
        ]
        if number == len(pages):
            lines.append(rf"\par\smallskip\parbox{{0.9\linewidth}}{{\scriptsize {notes}}}")
        floats.append("\n".join([*lines, r"\end{table}"]))
    return floats


def to_latex(grid: Grid) -> str:
    """Tables to \\input into a document that loads booktabs."""
    notes = " ".join(map(_escape, [grid.caution, *grid.notes])).strip()
    floats = [table for panel in grid.panels for table in _floats(grid, panel, notes)]
    lines = [r"% Needs \usepackage{booktabs}."]
    for number, table in enumerate(floats, 1):
        lines.append(table)
        lines.append(r"\clearpage" if number % _MOST_FLOATS == 0 else "")
    if not grid.panels:
        lines.append(notes)
    return "\n".join(lines) + "\n"
