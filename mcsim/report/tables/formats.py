"""A grid in each format. Users' labels are text in all of them, never markup or a formula."""

import csv
import html
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable

from mcsim._text import printable
from mcsim.report.tables.grid import BEST, Entry, Grid, Labels, Panel
from mcsim.report.tables.text import to_text

_COLUMNS_A_PAGE, _ROWS_A_PAGE = 8, 36


def _bands(panel: Panel, most: int) -> list[list[Labels]]:
    """The columns, in runs that fit a page and keep those under one heading together."""
    bands: list[list[Labels]] = [[]]
    for _, members in itertools.groupby(panel.columns, lambda key: key[:-1]):
        group = list(members)
        for first in range(0, len(group), most):
            if len(bands[-1]) + len(group[first : first + most]) > most:
                bands.append([])
            bands[-1] += group[first : first + most]
    return bands


def _screen_bands(panel: Panel) -> list[list[Labels]]:
    """A screen can scroll, so the columns under one heading are never split."""
    return _bands(panel, max(_COLUMNS_A_PAGE, len({key[-1] for key in panel.columns})))


def _spans(band: list[Labels]) -> list[tuple[str, int]]:
    """The headings over the columns; none if the columns have one level."""
    groups = itertools.groupby(band, lambda key: key[:-1])
    return [(", ".join(key), len(list(members))) for key, members in groups if key]


def _cells(
    panel: Panel, row: Labels, band: list[Labels], show: Callable[[Entry, str, str], str]
) -> list[str]:
    entries = (panel.entries.get((row, key)) for key in band)
    return [show(entry, *entry.texts()) if entry else "" for entry in entries]


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|#~$!@])", r"\\\1", html.escape(printable(text), quote=False))
    return re.sub(r"(?<=\w)(:)(?=//)|(?<=www)(\.)", lambda match: "\\" + match[0], escaped)


def to_markdown(grid: Grid) -> str:
    def show(entry: Entry, value: str, se: str) -> str:
        value = f"**{value}**" if entry.mark == BEST else value
        return value + _markdown(entry.mark) + (f" ({se})" if se else "")

    blocks = [
        f"## {_markdown(grid.title)}",
        *([f"**{_markdown(grid.caution)}**"] if grid.caution else []),
    ]
    for panel in grid.panels:
        blocks.append(f"### {_markdown(grid.caption(panel))}")
        for band in _screen_bands(panel):
            table = [
                [_markdown(text) for text in (*grid.row_names, *(": ".join(key) for key in band))],
                ["---"] * len(grid.row_names) + ["---:"] * len(band),
                *([*map(_markdown, row), *_cells(panel, row, band, show)] for row in panel.rows),
            ]
            blocks.append("\n".join(f"| {' | '.join(line)} |" for line in table))
    return "\n\n".join([*blocks, *map(_markdown, grid.notes)]) + "\n"


_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", "`": r"\`{}",
    "−": "$-$", "±": r"$\pm$", "×": r"$\times$", "≤": r"$\le$", "≥": r"$\ge$", "–": "--",
    "—": "---", "²": "$^2$", "ß": r"\ss{}", "ø": r"\o{}", "ł": r"\l{}",
    "’": "'", "“": "``", "”": "''",
}  # fmt: skip
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0306\u0308\u030a\u030c\u0327", "`'^~u\"rvc", strict=True)
)


def _latex_character(character: str) -> str:
    """ASCII that plain pdfLaTeX accepts. What it has no glyph for is written as its code point."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    if "α" <= character <= "ω" and character not in "ος":
        return f"$\\{unicodedata.name(character).split()[-1].lower().replace('lamda', 'lambda')}$"
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"(U+{ord(character):04X})"


def _latex(text: str) -> str:
    return "".join(map(_latex_character, printable(text)))


def to_latex(grid: Grid) -> str:
    """Tables to \\input into a document that loads booktabs."""

    def show(entry: Entry, value: str, se: str) -> str:
        value = value.replace("-", "$-$")
        value = rf"\textbf{{{value}}}" if entry.mark == BEST else value
        return (
            value
            + (rf"$^{{{entry.mark}}}$" if entry.mark else "")
            + (rf"\,{{\tiny({se})}}" if se else "")
        )

    lines, stub = [r"% Needs \usepackage{booktabs}."], len(grid.row_names)
    notes = " ".join(map(_latex, [grid.caution, *grid.notes])).strip()
    for panel in grid.panels:
        bands = _bands(panel, _COLUMNS_A_PAGE if stub == 1 else _COLUMNS_A_PAGE - 3)
        pages = [
            (band, panel.rows[i : i + _ROWS_A_PAGE])
            for band in bands
            for i in range(0, len(panel.rows), _ROWS_A_PAGE)
        ]
        for index, (band, rows) in enumerate(pages):
            caption = _latex(f"{grid.title}: {grid.caption(panel)}") + (
                ", continued" if index else ""
            )
            lines += [
                r"\begin{table}[htbp]",
                r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
                rf"\caption{{{caption}}}",
            ]
            lines += [rf"\begin{{tabular}}{{{'l' * stub}{'r' * len(band)}}}", r"\toprule"]
            if spans := _spans(band):
                ends = list(itertools.accumulate((count for _, count in spans), initial=stub))
                lines.append(
                    "& " * stub
                    + " & ".join(
                        rf"\multicolumn{{{count}}}{{c}}{{{_latex(label)}}}"
                        for label, count in spans
                    )
                    + r" \\"
                )
                lines.append(
                    "".join(rf"\cmidrule(lr){{{a + 1}-{b}}}" for a, b in itertools.pairwise(ends))
                )
            lines += [
                " & ".join(map(_latex, [*grid.row_names, *(key[-1] for key in band)])) + r" \\",
                r"\midrule",
            ]
            lines += [
                "{}" + " & ".join([*map(_latex, row), *_cells(panel, row, band, show)]) + r" \\"
                for row in rows
            ]
            lines += [r"\bottomrule", r"\end{tabular}"]
            lines += (
                [rf"\par\smallskip\parbox{{0.9\linewidth}}{{\scriptsize {notes}}}"]
                if index == len(pages) - 1
                else []
            )
            # LaTeX holds only so many floats that it has yet to place.
            lines += [
                r"\end{table}",
                r"\clearpage" if (lines.count(r"\end{table}") + 1) % 12 == 0 else "",
            ]
    return "\n".join(lines if grid.panels else [*lines, notes]) + "\n"


def _spreadsheet(text: str) -> str:
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def to_csv(grid: Grid) -> str:
    """One table, with the values as they are stored: unrounded, and fractions for percentages."""
    columns = list(dict.fromkeys(key for panel in grid.panels for key in panel.columns))
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    headings = [": ".join(key) + suffix for key in columns for suffix in ("", " se", " rank")]
    writer.writerow(map(_spreadsheet, [*grid.panel_names, *grid.row_names, *headings]))
    for panel in grid.panels:
        for row in panel.rows:
            entries = [panel.entries.get((row, key), Entry(None)) for key in columns]
            fields = [
                (e.value, e.se, "best" if e.mark == BEST else ("tie" if e.mark else ""))
                for e in entries
            ]
            writer.writerow([*map(_spreadsheet, panel.key + row), *itertools.chain(*fields)])
    return out.getvalue()


def _html(text: str) -> str:
    return html.escape(printable(text))


def _wrapped(tag: str, contents: Iterable[str], attributes: str = "") -> str:
    return "".join(f"<{tag}{attributes}>{content}</{tag}>" for content in contents)


def _stubs(labels: Iterable[str]) -> str:
    return _wrapped("th", map(_html, labels), ' class="stub"')


def html_tables(grid: Grid) -> str:
    def show(entry: Entry, value: str, se: str) -> str:
        value = f"<b>{value}</b>" if entry.mark == BEST else value
        return f"{value}<sup>{entry.mark}</sup>" + (f" <small>({se})</small>" if se else "")

    parts = []
    for panel in grid.panels:
        parts.append(f"<h4>{_html(grid.caption(panel))}</h4>")
        for band in _screen_bands(panel):
            parts.append('<div class="scroll"><table><thead>')
            if spans := _spans(band):
                over = "".join(
                    f'<th class="span" colspan="{count}">{_html(label)}</th>'
                    for label, count in spans
                )
                parts.append(f'<tr><td colspan="{len(grid.row_names)}"></td>{over}</tr>')
            headings = _wrapped("th", (_html(key[-1]) for key in band))
            parts.append(f"<tr>{_stubs(grid.row_names)}{headings}</tr></thead><tbody>")
            for row in panel.rows:
                cells = _wrapped("td", _cells(panel, row, band, show))
                parts.append(f"<tr>{_stubs(row)}{cells}</tr>")
            parts.append("</tbody></table></div>")
    return "\n".join(parts)


def to_html(grid: Grid) -> str:
    """A fragment, for a notebook."""
    caution = f"<p><b>{_html(grid.caution)}</b></p>" if grid.caution else ""
    notes = f"<p><small>{'<br>'.join(map(_html, grid.notes))}</small></p>"
    body = f"<h3>{_html(grid.title)}</h3>{caution}\n{html_tables(grid)}\n{notes}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>\n'  # $ is not mathematics


FORMATS: dict[str, Callable[[Grid], str]] = {
    "text": to_text,
    "markdown": to_markdown,
    "latex": to_latex,
    "csv": to_csv,
    "html": to_html,
}
