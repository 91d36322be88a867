"""The structure of a table, and how it is written as text, Markdown, HTML or CSV.

Users' labels are escaped in every format, so they are never taken for markup or a formula.
"""

import csv
import html
import io
import itertools
import math
import re
import statistics
import textwrap
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mcsim._text import printable
from mcsim.report.marks import BEST, WORDS

WIDTH = 80
COLUMNS_A_BAND = 8
_WIDEST_STUB, _WIDEST_HEADING, _LONGEST_WORD = 38, 12, 38

Labels = tuple[str, ...]
# A table that is too wide is split into bands. A band is some adjacent columns, printed as a table
# of their own.
Band = list[Labels]


class TableEntry(NamedTuple):
    """One number in a table, with its Monte Carlo standard error, its mark and any remark."""

    value: float | None
    se: float | None = None
    mark: str = ""
    percent: bool = False
    remark: str = ""
    decimals: int | None = None
    """The decimals to show. By default they end at the first digit of the standard error."""
    shows_se: bool = True
    """Whether the standard error is printed. It decides the rounding even if it is not."""

    @property
    def _shown(self) -> tuple[float, float]:
        factor = 100 if self.percent else 1
        return factor * (self.value or 0.0), factor * (self.se or 0.0)

    @property
    def own_decimals(self) -> int | None:
        """The number of decimals that this entry shows by default, or None if its value is missing
        or is written with an exponent."""
        text = self._replace(decimals=None).texts()[0]
        return len(text.partition(".")[2]) if re.fullmatch(r"-?[\d.]+", text) else None

    def texts(self) -> tuple[str, str]:
        """The value and its standard error, rounded and formatted."""
        if self.value is None:
            return "n/a", ""
        if not self.shows_se:
            return self._replace(shows_se=True).texts()[0], ""
        value, se = self._shown
        if self.decimals is not None and abs(value) < 1e15:
            # Adding zero turns −0 into 0.
            value = round(value, self.decimals) + 0.0
            has_se = self.se is not None and se < 1e15
            return f"{value:.{self.decimals}f}", f"{se:.{self.decimals}f}" if has_se else ""
        if not (0 < se < math.inf and math.isfinite(value)):
            text = f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
            return text, "0" if self.se == 0 else ""
        return _to_first_digit(value, se)


def _to_first_digit(value: float, se: float) -> tuple[str, str]:
    place = int(f"{se:.0e}".partition("e")[2])
    if abs(value) >= 1e7 or not -7 < place < 7:
        digits = math.floor(math.log10(abs(value))) - place if value else 0
        decimals = min(max(digits, 0), 6)
        return f"{value:.{decimals}e}", f"{se:.0e}"
    decimals = max(-place, 0)
    # Adding zero turns −0 into 0.
    rounded = round(value, -place) + 0.0
    return f"{rounded:.{decimals}f}", f"{round(se, -place):.{decimals}f}"


def _common_decimals(column: list[TableEntry], own: list[int | None]) -> list[TableEntry]:
    """Round the entries of a column to one number of decimals.

    It is the median of what their standard errors justify, or up to two more if a standard error
    would otherwise show as 0. An entry that needs still more, or has an exponent, is left as it is.
    """
    errors = [entry._shown[1] for entry in column]
    counts = [count for count in own if count is not None]
    with_se = [count for count, se in zip(own, errors, strict=True) if count is not None and se]
    if not counts:
        return column
    typical = statistics.median_low(with_se) if with_se else statistics.median_high(counts)
    needed = [
        math.ceil(-math.log10(1.99 * se)) if 0 < se < math.inf else count or 0
        for se, count in zip(errors, own, strict=True)
    ]
    decimals = max([typical, *(count for count in needed if count <= typical + 2)])
    return [
        entry if count is None or need > decimals else entry._replace(decimals=decimals)
        for entry, count, need in zip(column, own, needed, strict=True)
    ]


def with_decimals(
    entries: list[TableEntry], columns: Sequence[Hashable], digits: int | None
) -> list[TableEntry]:
    """Give each column one number of decimals. `columns` says which column each entry is in."""
    if digits is not None:
        return [entry._replace(decimals=digits) for entry in entries]
    by_column: dict[Hashable, list[TableEntry]] = {}
    for key, entry in zip(columns, entries, strict=True):
        by_column.setdefault(key, []).append(entry)
    rounded = {
        key: iter(_common_decimals(column, [entry.own_decimals for entry in column]))
        for key, column in by_column.items()
    }
    return [next(rounded[key]) for key in columns]


@dataclass(frozen=True)
class Panel:
    """One sub-table, for one combination of the factors that are in neither the rows nor the
    columns."""

    key: Labels
    rows: list[Labels]
    columns: list[Labels]
    entries: dict[tuple[Labels, Labels], TableEntry]


@dataclass(frozen=True)
class ReportTable:
    """A table that is ready to be written in any format: its title, its panels and its notes."""

    title: str
    quantity: str
    panel_names: list[str]
    row_names: list[str]
    column_name: str
    """The name of the factor whose levels head the columns. It is empty if labels head them."""
    panels: list[Panel]
    notes: list[str]
    caution: str = ""
    digits: int | None = None
    """The number of decimals that the user asked for, if any."""
    has_se: bool = True
    has_marks: bool = True
    has_notes: bool = True
    most_columns: int = COLUMNS_A_BAND
    """In Markdown and HTML, a table with more columns than this is split."""

    def caption(self, panel: Panel) -> str:
        return ", ".join([self.quantity, *panel.key])

    def heading_over(self, column: Labels) -> str:
        """The heading that a column shares with its neighbours; empty if it has none."""
        return ", ".join(filter(None, [*column[:-1], self.column_name]))

    def spans(self, band: Band) -> list[tuple[str, int]]:
        """The headings that span several of these columns, each with the number of columns that it
        covers."""
        groups = itertools.groupby(band, self.heading_over)
        spans = [(heading, len(list(members))) for heading, members in groups]
        return spans if any(heading for heading, _ in spans) else []


def bands(columns: list[Labels], fits: Callable[[Band], bool]) -> list[Band]:
    """Split the columns into bands that each fit the page.

    Columns under one heading stay together where they can.
    """
    found: list[Band] = [[]]
    for _, members in itertools.groupby(columns, lambda key: key[:-1]):
        group = list(members)
        if found[-1] and not fits(found[-1] + group):
            found.append([])
        for column in group:
            if found[-1] and not fits([*found[-1], column]):
                found.append([])
            found[-1].append(column)
    return found


def _screen_bands(table: ReportTable, panel: Panel) -> list[Band]:
    """Split a wide table's columns into groups for printing on a screen. Columns under one heading
    always stay together, since a screen can scroll."""
    most = max(table.most_columns, len({key[-1] for key in panel.columns}))
    return bands(panel.columns, lambda band: len(band) <= most)


def row_texts(
    panel: Panel, row: Labels, band: Band, show: Callable[[TableEntry], str]
) -> list[str]:
    entries = (panel.entries.get((row, key)) for key in band)
    return [show(entry) if entry else "" for entry in entries]


class _TextColumn(NamedTuple):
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
    return len(text) if text.isascii() else sum(map(_character_width, text))


def _left(text: str, width: int) -> str:
    return text + " " * (width - _length(text))


def _right(text: str, width: int) -> str:
    return " " * (width - _length(text)) + text


def _lines(panel: Panel, row: Labels, key: Labels) -> tuple[str, str, str]:
    """The three lines of an entry in a text table: value and mark, standard error, and remark."""
    if (entry := panel.entries.get((row, key))) is None:
        return "", "", ""
    value, se = entry.texts()
    return value + (entry.mark or " "), f"({se})" if se else "", entry.remark


def _wrap(heading: str, width: int) -> list[str]:
    """Wrap a text. A word is broken only if it would not fit on a line of the table."""
    words = printable(heading).split()
    width = max([width, *(min(len(word), _LONGEST_WORD) for word in words)])
    return textwrap.wrap(" ".join(words), width, break_on_hyphens=False) or [""]


def _column(panel: Panel, key: Labels) -> _TextColumn:
    widest = max(len(line) for row in panel.rows for line in _lines(panel, row, key))
    heading = _wrap(key[-1], max(widest, _WIDEST_HEADING))
    return _TextColumn(key, heading, max(widest, max(map(_length, heading)) + 1, 6) + 1)


def _width(columns: list[_TextColumn]) -> int:
    return sum(column.width for column in columns)


def _groups(table: ReportTable, columns: list[_TextColumn]) -> list[tuple[str, list[_TextColumn]]]:
    """Group the adjacent columns that are under one heading."""
    groups = itertools.groupby(columns, lambda column: table.heading_over(column.key))
    return [(heading, list(members)) for heading, members in groups]


def _widened(table: ReportTable, columns: list[_TextColumn]) -> list[_TextColumn]:
    """Widen the columns, so that a heading over several has room for its longest word."""
    widened = []
    for heading, group in _groups(table, columns):
        lacking = max(map(_length, _wrap(heading, 1))) + 2 - _width(group)
        more = math.ceil(max(lacking, 0) / len(group))
        widened += [column._replace(width=column.width + more) for column in group]
    return widened


def _spanners(table: ReportTable, band: list[_TextColumn]) -> list[str]:
    """The lines of text for the headings that span several columns, and for the rules under
    them."""
    if not table.spans([column.key for column in band]):
        return []
    headings = []
    for heading, group in _groups(table, band):
        width = _width(group) - 2
        wrapped = [line.center(width) for line in _wrap(heading, width)]
        headings.append((width, [*wrapped, "-" * width]))
    height = max(len(lines) for _, lines in headings)
    padded = [[" " * width] * (height - len(lines)) + lines for width, lines in headings]
    return ["".join(f" {text} " for text in line) for line in zip(*padded, strict=True)]


def is_number(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d+(\.\d+)?(e[+-]\d+)?|n/a", text))


class _RowLabels:
    """The columns of labels at the left of a text table.

    If they are too wide, the first `outer` of them are printed as headings between the rows
    instead.
    """

    def __init__(self, names: list[str], rows: list[Labels]) -> None:
        self.names = names
        self.widths, self.aligners = [], []
        for labels in zip(names, *rows, strict=True):
            self.widths.append(max(_length(printable(label)) for label in labels))
            self.aligners.append(_right if all(map(is_number, labels[1:])) else _left)
        self.outer = 0
        while sum(width + 2 for width in self.widths[self.outer :]) > _WIDEST_STUB:
            self.outer += 1
        self.blank = " " * _length(self.text(names))

    def text(self, labels: Sequence[str]) -> str:
        parts = []
        for index in range(self.outer, len(self.names)):
            parts.append(self.aligners[index](printable(labels[index]), self.widths[index]))
        return "  ".join(parts)


def _across(texts: Sequence[str], band: list[_TextColumn]) -> str:
    return "".join(_right(text, column.width) for text, column in zip(texts, band, strict=True))


def _headings(band: list[_TextColumn], row_labels: _RowLabels) -> list[str]:
    height = max(len(column.heading) for column in band)
    padded = [[""] * (height - len(column.heading)) + column.heading for column in band]
    differences = [row_labels.blank] * (height - 1) + [row_labels.text(row_labels.names)]
    lines = []
    for margin, *texts in zip(differences, *padded, strict=True):
        # The added space aligns a heading with the last digit below it, and not with the mark after
        # that.
        lines.append(margin + _across([f"{text} " for text in texts], band))
    return lines


def without_repeats(row: Labels, previous: Labels) -> list[str]:
    labels = list(row)
    for index, label in enumerate(previous):
        if label != row[index]:
            break
        labels[index] = ""
    return labels


def _body(panel: Panel, band: list[_TextColumn], row_labels: _RowLabels) -> list[str]:
    lines = []
    previous: Labels = ()
    for row in panel.rows:
        if row[: row_labels.outer] != previous[: row_labels.outer]:
            outer = zip(row_labels.names, row[: row_labels.outer], strict=False)
            named = (f"{name} = {text}" if is_number(text) else text for name, text in outer)
            lines.append(paragraph(", ".join(named)))
        values, *below = zip(*(_lines(panel, row, column.key) for column in band), strict=True)
        if any(values):
            lines.append(row_labels.text(without_repeats(row, previous)) + _across(values, band))
        lines += [row_labels.blank + _across(texts, band) for texts in below if any(texts)]
        previous = row
    return lines


def _panel(table: ReportTable, panel: Panel) -> str:
    row_labels = _RowLabels(table.row_names, panel.rows)
    columns = {key: _column(panel, key) for key in panel.columns}

    def measured(keys: Band) -> list[_TextColumn]:
        return _widened(table, [columns[key] for key in keys])

    lines = [paragraph(table.caption(panel))]
    for keys in bands(
        panel.columns, lambda keys: _width(measured(keys)) <= WIDTH - len(row_labels.blank)
    ):
        band = measured(keys)
        lines.append("")
        lines += [row_labels.blank + line for line in _spanners(table, band)]
        lines += _headings(band, row_labels)
        lines += _body(panel, band, row_labels)
    return "\n".join(line.rstrip() for line in lines)


def to_text(table: ReportTable) -> str:
    parts = [paragraph(table.title)]
    if table.caution:
        parts.append(paragraph(table.caution))
    parts += [_panel(table, panel) for panel in table.panels]
    if table.has_notes:
        parts.append("\n".join(map(paragraph, table.notes)))
    return "\n\n".join(parts) + "\n"


_MARKUP = re.compile(r"[\\`*_\[\]|#~$!@]")
_STARTS_A_LINK = re.compile(r"(?<=\w):(?=//)|(?<=www)\.")


def _as_markdown(text: str) -> str:
    text = html.escape(printable(text), quote=False)
    for special in (_MARKUP, _STARTS_A_LINK):
        text = special.sub(r"\\\g<0>", text)
    return text


def _markdown_entry(entry: TableEntry) -> str:
    value, se = entry.texts()
    if entry.mark == BEST:
        value = f"**{value}**"
    value += _as_markdown(entry.mark)
    return " ".join(filter(None, [value, se and f"({se})", entry.remark]))


def _markdown_table(table: ReportTable, panel: Panel, band: Band) -> str:
    name = "" if table.column_name in ("", "n") else f"{table.column_name}="
    headings = [*table.row_names, *(": ".join([*key[:-1], name + key[-1]]) for key in band)]
    alignments = ["---"] * len(table.row_names) + ["---:"] * len(band)
    lines = [list(map(_as_markdown, headings)), alignments]
    for row in panel.rows:
        lines.append([*map(_as_markdown, row), *row_texts(panel, row, band, _markdown_entry)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def to_markdown(table: ReportTable) -> str:
    paragraphs = [f"## {_as_markdown(table.title)}"]
    if table.caution:
        paragraphs.append(f"**{_as_markdown(table.caution)}**")
    for panel in table.panels:
        paragraphs.append(f"### {_as_markdown(table.caption(panel))}")
        paragraphs += [_markdown_table(table, panel, band) for band in _screen_bands(table, panel)]
    paragraphs += map(_as_markdown, table.notes)
    return "\n\n".join(paragraphs) + "\n"


def _as_html(text: str) -> str:
    return html.escape(printable(text))


def _wrapped(tag: str, contents: Iterable[str], attributes: str = "") -> str:
    return "".join(f"<{tag}{attributes}>{content}</{tag}>" for content in contents)


def _stubs(labels: Iterable[str]) -> str:
    return _wrapped("th", map(_as_html, labels), ' class="stub"')


def _html_entry(entry: TableEntry) -> str:
    value, se = entry.texts()
    if entry.mark == BEST:
        value = f"<b>{value}</b>"
    value += f"<sup>{entry.mark}</sup>"
    small = " ".join(filter(None, [se and f"({se})", entry.remark]))
    return f"{value} <small>{small}</small>" if small else value


def _html_table(table: ReportTable, panel: Panel, band: Band) -> list[str]:
    lines = ['<div class="scroll"><table><thead>']
    spanners = ""
    for label, count in table.spans(band):
        spanners += f'<th class="span" colspan="{count}">{_as_html(label)}</th>'
    if spanners:
        lines.append(f'<tr><td colspan="{len(table.row_names)}"></td>{spanners}</tr>')
    headings = _wrapped("th", (_as_html(key[-1]) for key in band))
    lines.append(f"<tr>{_stubs(table.row_names)}{headings}</tr></thead><tbody>")
    for row in panel.rows:
        entries = _wrapped("td", row_texts(panel, row, band, _html_entry))
        lines.append(f"<tr>{_stubs(row)}{entries}</tr>")
    return [*lines, "</tbody></table></div>"]


def html_tables(table: ReportTable) -> str:
    lines = []
    for panel in table.panels:
        lines.append(f"<h4>{_as_html(table.caption(panel))}</h4>")
        for band in _screen_bands(table, panel):
            lines += _html_table(table, panel, band)
    return "\n".join(lines)


def to_html(table: ReportTable) -> str:
    """The table as a fragment of HTML, for a notebook."""
    caution = f"<p><b>{_as_html(table.caution)}</b></p>" if table.caution else ""
    notes = f"<p><small>{'<br>'.join(map(_as_html, table.notes))}</small></p>"
    notes = notes if table.has_notes else ""
    body = f"<h3>{_as_html(table.title)}</h3>{caution}\n{html_tables(table)}\n{notes}"
    # These classes stop a notebook from reading $ as the start of mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>\n'


def _as_field(text: str) -> str:
    """Protect a CSV field, so that a spreadsheet does not take it for a formula."""
    text = printable(text)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@"))
    # A level such as -0.5 is a number and needs no protection. Nor do the headings "-0.5 se" and
    # "-0.5 rank".
    is_level = is_number(text.removesuffix(" se").removesuffix(" rank"))
    return "'" + text if is_formula and not is_level else text


def to_csv(table: ReportTable) -> str:
    """Write all the panels as one CSV table.

    Percentages are written as fractions, and nothing is rounded unless the user asked for digits.
    """
    columns = list(dict.fromkeys(key for panel in table.panels for key in panel.columns))
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    is_shown = True, table.has_se, table.has_marks
    suffixes = [*itertools.compress(("", " se", " rank"), is_shown)]
    headings = [": ".join(key) + suffix for key in columns for suffix in suffixes]
    writer.writerow(map(_as_field, [*table.panel_names, *table.row_names, *headings]))
    for panel in table.panels:
        for row in panel.rows:
            fields: list[str | float | None] = [*map(_as_field, panel.key + row)]
            for key in columns:
                entry = panel.entries.get((row, key), TableEntry(None))
                rank = ": ".join(filter(None, [WORDS[entry.mark], entry.remark]))
                numbers = [entry.value, entry.se]
                if table.digits is not None:
                    numbers = [None if x is None else round(x, table.digits) for x in numbers]
                fields += itertools.compress([*numbers, rank], is_shown)
            writer.writerow(fields)
    return out.getvalue()


class TableText(str):
    """The text of a table, from `Results.table`. It is a `str` that a notebook shows as a table.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Study(n=[30, 60], models={"ma": [0.5]}, estimators=["ml", "nls"], reps=50)
    >>> mcsim.run(study).table("rmse", "markdown").startswith("## ")
    True
    """

    _table: ReportTable

    def _repr_html_(self) -> str:
        return to_html(self._table)
