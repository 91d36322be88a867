"""What results print as: their main tables and the finding, cut to one screen for a sweep."""

from dataclasses import replace

from mcsim._text import joined
from mcsim.report.data import ReportData
from mcsim.report.tables.contents import main_tables
from mcsim.report.tables.formats import ReportTable, to_text
from mcsim.report.tables.layout import TableOptions

_LINES_A_SCREEN, _MOST_ROWS, _MOST_OMISSIONS = 50, 80, 2
# The tables of a sweep are tried with each of these numbers of rows, until they fit on a screen.
_ROWS_OF_A_SWEEP = (11, 7, 5)
_WHERE_TO_LOOK = (
    "To see the rest, use mcsim report, which draws the sweep, or mcsim table with --where or "
    "--rows. In Python, use report() or table()."
)


def _with_finding(tables: list[ReportTable], finding: list[str]) -> list[ReportTable]:
    first, *others = tables
    tables = [first, *(replace(table, title="", caution="") for table in others)]
    tables = [replace(t, notes=[note for note in t.notes if note not in finding]) for t in tables]
    return [*tables[:-1], replace(tables[-1], notes=[*tables[-1].notes, "", " ".join(finding)])]


def _fits_a_screen(tables: list[ReportTable]) -> bool:
    return sum(to_text(table).count("\n") for table in tables) <= _LINES_A_SCREEN


def _of_a_sweep(tables: list[ReportTable], count: int, finding: list[str]) -> list[ReportTable]:
    """The first `count` tables, with each note only once, and with a note on what is left out."""
    shown, rest = tables[:count], [f'"{table.quantity}"' for table in tables[count:]]
    for place, table in enumerate(shown):
        later = {note for each in shown[place + 1 :] for note in each.notes}
        shown[place] = replace(table, notes=[note for note in table.notes if note not in later])
    left_out = f"There is no room here for {joined([*dict.fromkeys(rest)])}. " if rest else ""
    shown[-1] = replace(shown[-1], notes=[*shown[-1].notes, left_out + _WHERE_TO_LOOK])
    return _with_finding(shown, finding)


def _brief_tables(data: ReportData, rows: int) -> list[ReportTable]:
    """The main tables at typical levels, with only the first few notes on what was not run."""
    tables = main_tables(data, TableOptions(most_rows=rows, typical="all"))
    if len(unsaid := data.design.omission_notes()[_MOST_OMISSIONS:]) < 2:
        return tables
    shorter = dict.fromkeys(unsaid, "") | {unsaid[0]: f"There are {len(unsaid)} more such cases."}
    return [
        replace(table, notes=[*filter(None, (shorter.get(note, note) for note in table.notes))])
        for table in tables
    ]


def overview(data: ReportData, finding: list[str]) -> list[ReportTable]:
    """The tables that are printed after a run. The last has the finding among its notes."""
    shown = _with_finding(main_tables(data, TableOptions(most_rows=_MOST_ROWS)), finding)
    if not data.dimensions.is_sweep or _fits_a_screen(shown):
        return shown
    by_rows = [_brief_tables(data, rows) for rows in _ROWS_OF_A_SWEEP]
    for count in range(len(shown), 0, -1):
        for tables in by_rows:
            if _fits_a_screen(shown := _of_a_sweep(tables, count, finding)):
                return shown
    return shown
