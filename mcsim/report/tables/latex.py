"""A table as LaTeX for a paper: it needs only booktabs, and fits the page of a plain article."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mcsim._text import printable
from mcsim.report.labels import PARAMETER, escaped
from mcsim.report.marks import BEST
from mcsim.report.tables.formats import (
    Band,
    Labels,
    Panel,
    ReportTable,
    TableEntry,
    bands,
    is_number,
    without_repeats,
)

# The text of the article class is 345 points wide and 550 high. These widths, in points, are those
# of Computer Modern at the sizes used here.
_PAGE_WIDTH, _LINES_A_PAGE = 345, 48
_DIGIT, _POINT, _SMALL_DIGIT, _SMALL_POINT = 4.25, 2.4, 3.4, 2.7
_LETTER, _MARK, _GAP = 4.2, 4.0, 4.0
_LINES_OF_HEADINGS = 4
# A column of a two-column article is 229 points wide. Some of that is kept spare for a larger font.
_COLUMN_WIDTH, _LEAST_PADDING, _MOST_PADDING = 222, 2, 6
_CAPITAL, _NARROW_LETTER = 6.4, 2.9
# LaTeX can hold only a limited number of tables that it has not yet placed on a page, so no more
# than this are left waiting.
_MOST_FLOATS = 12

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", "`": r"\`{}",
    "−": "$-$", "±": r"$\pm$", "×": r"$\times$", "≤": r"$\le$", "≥": r"$\ge$", "–": "--",
    "—": "---", "†": r"$\dagger$", "‡": r"$\ddagger$",
    "§": r"\S{}", "∞": r"$\infty$", "≈": r"$\approx$",
    "↑": r"$\uparrow$", "↓": r"$\downarrow$",
    "²": "$^2$", "ß": r"\ss{}", "ø": r"\o{}", "ł": r"\l{}",
    "’": "'", "“": "``", "”": "''",
}  # fmt: skip
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0306\u0308\u030a\u030c\u0327", "`'^~u\"rvc", strict=True)
)


def _character(character: str) -> str:
    """Write a character in ASCII for pdfLaTeX. An unknown one becomes its Unicode number."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    if "α" <= character <= "ω" and character not in "ος":
        letter = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{letter}$"
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"(U+{ord(character):04X})"


_LETTERS = {"ar": r"\phi", "ma": r"\theta", "sar": r"\Phi", "sma": r"\Theta"}
_MATHEMATICS = re.compile(
    rf"{PARAMETER.pattern}|(?P<equation>X\[t\] = \.\.\. \+ a\[t\] [+-]( ma1 a\[t-1\])?"
    r"|(?<=^ )a\[t-1\](?=\.))"
    r"|(?P<size>^n$|\bn = \d+)|(?P<negative>(?<![^ =(])-(?=\d))|(?P<quote>(?<![^ (])\")"
)


def _formula(found: re.Match[str]) -> str:
    if found["quote"]:
        return "``"
    if equation := found["equation"]:
        equation = equation.replace("[", "_{").replace("]", "}").replace("...", r"\cdots")
        # If the user has renamed ma1, the formula stops after its sign and goes on after the name.
        ending = "{}" if equation.endswith(("+", "-")) else ""
        return "$" + equation.replace("ma1", r"\theta_1") + ending + "$"
    if found["size"] or found["negative"]:
        return f"${found[0]}$"
    regime, kind, lag, value = found.group("regime", "kind", "lag", "value")
    symbol = r"\sigma^2"
    if kind:
        symbol = f"{_LETTERS[kind]}_{lag if len(lag) == 1 else f'{{{lag}}}'}"
    return (f"{regime} " if regime else "") + (f"${symbol} = {value}$" if value else f"${symbol}$")


def _escape_plain(text: str) -> str:
    text, parts, end = printable(text), [], 0
    for found in _MATHEMATICS.finditer(text):
        parts += [*map(_character, text[end : found.start()]), _formula(found)]
        end = found.end()
    return "".join([*parts, *map(_character, text[end:])])


def _escape(text: str) -> str:
    """Escape a text for LaTeX, and set the parameters as mathematics. A user's markup is kept."""
    return escaped(text, _escape_plain)


def _visible(text: str) -> str:
    """A text of about the width that this one is printed at, with a letter for each command."""
    return escaped(
        text, str, lambda markup: re.sub(r"[${}_^]", "", re.sub(r"\\[a-zA-Z]+", "x", markup))
    )


def _cells(table: ReportTable) -> int:
    """The number of LaTeX cells that an entry takes. Its mark and its standard error have a cell of
    their own, so that the values line up."""
    return 2 if table.has_se or table.has_marks else 1


def _entry(entry: TableEntry | None, cells: int) -> str:
    if entry is None:
        return " & " * (cells - 1)
    value, se = entry.texts()
    value = re.sub("^-", "$-$", value)
    if cells == 1:
        return value
    if entry.mark == BEST:
        value = rf"\textbf{{{value}}}"
    mark = rf"\textsuperscript{{{_escape(entry.mark)}}}" if entry.mark else ""
    small = " ".join(filter(None, [se and f"({se})", _escape(entry.remark)]))
    return rf"{value} & \makebox[4pt][l]{{{mark}}}" + (rf"{{\tiny {small}}}" if small else "")


def _width_of(number: str, digit: float, point: float) -> float:
    return sum(point if c in ".()" else 1.6 * digit if c == "-" else digit for c in number)


def _column_width(table: ReportTable, panels: list[Panel], column: Labels) -> float:
    cells = (panel.entries.get((row, column)) for panel in panels for row in panel.rows)
    texts = [(*entry.texts(), entry.remark) for entry in cells if entry]
    values = max((_width_of(value, _DIGIT, _POINT) for value, _, _ in texts), default=0)
    beside = (f"({se}){note}" if table.has_se else note for _, se, note in texts)
    small = max((_width_of(text, _SMALL_DIGIT, _SMALL_POINT) for text in beside), default=0)
    heading = max(len(_visible(line)) for line in _heading_lines(column[-1]))
    return max(values + _MARK * (_cells(table) - 1) + small, _LETTER * heading) + _GAP


def _text_width(text: str) -> float:
    """The width of a label in points, which errs on the wide side."""
    narrow = dict.fromkeys(" .,()fijlrt", _NARROW_LETTER)
    return sum(
        _CAPITAL if c.isupper() or c in "mw=-%" else narrow.get(c, 1.1 * _LETTER)
        for c in _visible(text)
    )


def _heading_lines(heading: str) -> list[str]:
    """The lines of a heading. A long label has its options on a second line."""
    if _visible(heading) != heading:
        return [heading]
    name, bracket, options = heading.partition("(")
    return [name, bracket + options] if len(heading) > 14 and name and bracket else [heading]


def _heading(text: str, columns: int, cells: int) -> str:
    lines = [_escape(line) for line in (_heading_lines(text) if columns == 1 else [text])]
    stacked = lines[0] if len(lines) == 1 else r"\shortstack{" + r"\\{}".join(lines) + "}"
    width = columns * cells
    return stacked if width == 1 else rf"\multicolumn{{{width}}}{{c}}{{{stacked}}}"


def _line(texts: Iterable[str]) -> str:
    return " & ".join(texts) + r" \\"


def _headings(table: ReportTable, band: Band) -> list[str]:
    stubs, cells, lines = len(table.row_names), _cells(table), []
    if spans := table.spans(band):
        ends = itertools.accumulate((cells * count for _, count in spans), initial=stubs)
        lines.append("& " * stubs + _line(_heading(text, count, cells) for text, count in spans))
        lines.append("".join(rf"\cmidrule(lr){{{a + 1}-{b}}}" for a, b in itertools.pairwise(ends)))
    headings = [_heading(column[-1], 1, cells) for column in band]
    return [*lines, _line([*map(_escape, table.row_names), *headings])]


class _Block(NamedTuple):
    """Some rows and columns of a panel, few enough to fit on one page."""

    band: Band
    panel: Panel
    heading: str
    rows: list[Labels]
    padding: int
    """The space on each side of a column, in points. It is less in a wide table."""


def _same_decimals(labels: Labels) -> Labels:
    """Pad a column of numeric labels with zeros, so that their decimal points line up."""
    decimals = max(len(text.partition(".")[2]) for text in labels)
    if not all(re.fullmatch(r"-?[\d.]+|n/a", text) and is_number(text) for text in labels):
        return labels
    return tuple(text if text == "n/a" else f"{float(text):.{decimals}f}" for text in labels)


def _tabular(table: ReportTable, blocks: list[_Block]) -> list[str]:
    band, rows = blocks[0].band, [row for block in blocks for row in block.rows]
    stubs = "".join("r" if all(map(is_number, each)) else "l" for each in zip(*rows, strict=True))
    lines = [rf"\setlength{{\tabcolsep}}{{{blocks[0].padding}pt}}"]
    cells = _cells(table)
    numbers = ("r@{}l" if cells == 2 else "r") * len(band)
    lines += [rf"\begin{{tabular}}{{@{{}}{stubs}{numbers}@{{}}}}", r"\toprule"]
    lines += [*_headings(table, band), r"\midrule"]
    aligned = zip(*map(_same_decimals, zip(*rows, strict=True)), strict=True)
    shown = dict(zip(rows, aligned, strict=True))
    for block in blocks:
        if block.heading:
            span = len(stubs) + cells * len(band)
            lines.append(
                rf"\multicolumn{{{span}}}{{@{{}}l}}{{\itshape {_escape(block.heading)}}} \\"
            )
        for previous, row in itertools.pairwise([(), *block.rows]):
            entries = (_entry(block.panel.entries.get((row, column)), cells) for column in band)
            lines.append(
                "{}"
                + _line(
                    [*map(_escape, without_repeats(shown[row], shown.get(previous, ()))), *entries]
                )
            )
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _blocks(table: ReportTable, shared: list[str]) -> Iterator[_Block]:
    """Cut the panels into blocks that fit a page. Panels with the same columns share headings."""
    most_rows = _LINES_A_PAGE - _LINES_OF_HEADINGS - 1
    for columns, alike in itertools.groupby(table.panels, lambda panel: panel.columns):
        panels = list(alike)
        stubs = zip(table.row_names, *(row for panel in panels for row in panel.rows), strict=True)
        longest = [max(len(_visible(text)) for text in each) for each in stubs]
        room = _PAGE_WIDTH - sum(_LETTER * length + _GAP for length in longest) + _GAP
        widths = {column: _column_width(table, panels, column) for column in columns}

        def fits(band: Band, widths: dict[Labels, float] = widths, room: float = room) -> bool:
            return sum(widths[column] for column in band) <= room

        for band, panel in itertools.product(bands(columns, fits), panels):
            spare = (room - sum(widths[column] for column in band)) / (
                len(band) + len(table.row_names)
            )
            padding = int(min(max(_GAP + spare, _GAP) / 2, _MOST_PADDING))
            heading = ", ".join(part for part in panel.key if part not in shared)
            rows = [row for row in panel.rows if any((row, key) in panel.entries for key in band)]
            for first in range(0, len(rows), most_rows):
                yield _Block(band, panel, heading, rows[first : first + most_rows], padding)


def _padding_in_a_column(table: ReportTable, blocks: list[_Block]) -> int:
    """The most padding with which some blocks that share their headings fit in one column of a
    two-column page. It is 0 if they do not fit."""
    band, panels = blocks[0].band, [block.panel for block in blocks]
    labels = zip(table.row_names, *(row for block in blocks for row in block.rows), strict=True)
    width = sum(max(map(_text_width, each)) for each in labels)
    for heading, columns in itertools.groupby(band, table.heading_over):
        widths = (
            max(
                _column_width(table, panels, each) - _GAP,
                *map(_text_width, _heading_lines(each[-1])),
            )
            for each in columns
        )
        width += max(sum(widths), _text_width(heading))
    gaps = len(table.row_names) + len(band) - 1
    padding = min(int((_COLUMN_WIDTH - width) / gaps / 2), _MOST_PADDING)
    has_long_heading = any(_text_width(block.heading) > _COLUMN_WIDTH for block in blocks)
    return 0 if padding < _LEAST_PADDING or has_long_heading else padding


def _for_two_columns(
    table: ReportTable, tabulars: list[list[_Block]]
) -> tuple[str, list[list[_Block]]]:
    """Choose the environment of a float in a two-column paper, and the padding to suit it.

    A table that is too wide for one column spans both. In a paper with one column, the two
    environments look alike.
    """
    paddings = [_padding_in_a_column(table, blocks) for blocks in tabulars]
    if not all(paddings):
        return "table*", tabulars
    pairs = zip(tabulars, paddings, strict=True)
    return "table", [[b._replace(padding=padding) for b in blocks] for blocks, padding in pairs]


def _pages(blocks: Iterable[_Block]) -> list[list[_Block]]:
    pages: list[list[_Block]] = []
    used = _LINES_A_PAGE
    for block in blocks:
        lines = len(block.rows) + bool(block.heading)
        headings = 0 if pages and pages[-1][-1].band is block.band else _LINES_OF_HEADINGS
        if used + headings + lines > _LINES_A_PAGE:
            pages.append([])
            used, headings = 0, _LINES_OF_HEADINGS
        pages[-1].append(block)
        used += headings + lines
    return pages


def to_latex(table: ReportTable, caption: str | None = None, label: str | None = None) -> str:
    """One float to \\input, or several if the table is longer than a page.

    A caption or a label that is given is LaTeX already, and is written as it is.
    """
    notes = " ".join(map(_escape, [table.caution, *table.notes])).strip()
    lines = [r"% Needs \usepackage{booktabs}."]
    if not table.panels:
        return "\n".join([*lines, notes, ""])
    shared = [part for part in table.panels[0].key if all(part in p.key for p in table.panels)]
    joint = " " if table.title.endswith(("?", "!", ".", ":")) else ": "
    full_title = f"{table.title}{joint}{', '.join([table.quantity, *shared])}"
    caption = caption or _escape(full_title)
    label = label or "tab:" + "-".join(re.findall(r"[a-z0-9]+", full_title.lower()))

    pages = _pages(_blocks(table, shared))
    for number, page in enumerate(pages, 1):
        environment = "table"
        tabulars = [[*blocks] for _, blocks in itertools.groupby(page, lambda b: id(b.band))]
        if not table.has_notes:
            environment, tabulars = _for_two_columns(table, tabulars)
        lines += [rf"\begin{{{environment}}}[htbp]", r"\centering\footnotesize"]
        if number == 1:
            lines += [rf"\caption{{{caption}}}", rf"\label{{{label}}}"]
        else:
            lines += [rf"\caption{{{caption}, continued}}", rf"\label{{{label}-{number}}}"]
        for blocks in tabulars:
            lines += [r"\smallskip", *_tabular(table, blocks), r"\par"]
        if number == len(pages) and notes:
            lines.append(rf"\smallskip\parbox{{\linewidth}}{{\raggedright\scriptsize {notes}}}")
        lines += [rf"\end{{{environment}}}", r"\clearpage" if number % _MOST_FLOATS == 0 else ""]
    return "\n".join(lines) + "\n"
