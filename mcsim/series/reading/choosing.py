"""The column and the rows that hold the series that the user wants."""

from mcsim._checks import InputError
from mcsim._spelling import nearest
from mcsim.series.reading import dates, numbers
from mcsim.series.reading.clocks import find_clock, time_columns
from mcsim.series.reading.columns import Column, Table, fold
from mcsim.series.reading.hints import as_flag
from mcsim.series.reading.indices import is_index_name, is_time_name
from mcsim.series.reading.parts import part_of

STEP = "step"  # stands for a column that says whether a row is a year, a quarter or a month


def listing(items: list[str], most: int = 30) -> str:
    return ", ".join(items[:most]) + (", …" if len(items) > most else "")


def named_column(table: Table, wanted: str) -> Column:
    columns = table.columns
    for matches in (
        [c for c in columns if c.name == wanted],
        [c for c in columns if fold(wanted) in map(fold, c.names)],
        [c for c in columns if str(c.number) == wanted.strip()],
    ):
        if len(matches) > 1:
            places = " and ".join(str(column.number) for column in matches)
            raise InputError(
                f'columns {places} are each called "{wanted}"; give --column the number'
            )
        if matches:
            return matches[0]
    if table.stray_line and not wanted.strip().isdecimal():
        raise InputError(
            f"the headings on line {table.stray_line} do not line up with the {len(columns)} "
            f'columns, so "{wanted}" cannot be found. Give the number of the column instead.'
        )
    near = nearest(fold(wanted), [fold(column.name) for column in columns])
    hint = f' Did you mean "{near}"?' if near else ""
    known = listing(list(map(str, columns)))
    raise InputError(f'there is no column "{wanted}".{hint} The columns are {known}.')


def value_columns(table: Table) -> list[Column]:
    """The columns of numbers that do not tell the time."""
    times = time_columns(table.columns)
    return [c for c in table.columns if c.kind == "number" and c not in times]


def only_series(table: Table) -> Column:
    numeric, candidates = [c for c in table.columns if c.kind == "number"], value_columns(table)
    if len(candidates) > 1:
        candidates = [c for c in candidates if len(set(c.cells) - {""}) > 1] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        stray = f" The headings on line {table.stray_line} do not line up with them."
        raise InputError(
            f"several columns could be the series: {listing(list(map(str, candidates)))}."
            f"{stray if table.stray_line else ''} Choose one with --column."
        )
    if not numeric:
        raise InputError("the chosen rows hold no numbers")
    has_other_time = len(table.columns) == 1 or len(time_columns(table.columns)) > 1
    if has_other_time and not (numeric[-1].name and is_index_name(numeric[-1].name)):
        return numeric[-1]
    raise InputError(
        f"the only column of numbers, {numeric[0]}, looks like an index. Choose one with --column."
    )


def is_same(cell: str, wanted: str) -> bool:
    """As text in any case, or as numbers to the precision of single floats."""
    value, target = numbers.parse_either(cell), numbers.parse_either(wanted)
    if value is None or target is None:
        return fold(cell) == fold(wanted)
    is_exact = target.is_integer() and abs(target) < 1e15
    return abs(value - target) <= (0 if is_exact else 1e-7 * abs(target))


def _cells_called(table: Table, name: str) -> list[str]:
    if fold(name) == STEP and not any(STEP in map(fold, c.names) for c in table.columns):
        clock = find_clock(table.columns)
        if clock is not None:
            return [dates.span_of(label) or "" for label in clock.labels]
    return named_column(table, name).cells


def keep_rows(table: Table, where: tuple[tuple[str, str], ...]) -> Table:
    for name, wanted in where:
        cells = _cells_called(table, name)
        held = dict.fromkeys(cells)
        matches = {wanted} if wanted in held else {cell for cell in held if is_same(cell, wanted)}
        if not matches:
            known = listing([f'"{cell}"' for cell in held if cell], 10)
            raise InputError(f'no row has "{wanted}" for "{name}", which holds {known}')
        table = table.take([row for row, cell in enumerate(cells) if cell in matches])
    return table


def _handle(column: Column, others: list[Column]) -> str:
    """What --where can call a column."""
    is_unique = sum(other.name == column.name for other in others) == 1
    return (
        column.name if column.name and is_unique and "=" not in column.name else str(column.number)
    )


def where_advice(labels: list[str], others: list[Column]) -> str | None:
    """Which columns tell apart the rows that share a label, and how to choose among them.

    A part of a date is never offered, since it would pick every twelfth value or so.
    """
    candidates = [c for c in others if c.kind != "date" and not part_of(c)]
    candidates = [column for column in candidates if not is_time_name(column.name)]
    sizes = {column: len(set(column.cells)) for column in candidates}
    # A measurement would tell any rows apart, but a name recurs, unless each series is one row.
    is_one_row_each = len(set(labels)) == 1
    keys = [c for c in candidates if is_one_row_each or sizes[c] <= len(labels) / 2]
    chosen: list[Column] = []

    def distinct(columns: list[Column]) -> int:
        return len(set(zip(labels, *(column.cells for column in columns), strict=True)))

    while keys and distinct(chosen) < len(labels):
        key = max(keys, key=lambda c: (distinct([*chosen, c]), -sizes[c], c.kind == "text"))
        if distinct([*chosen, key]) == distinct(chosen):
            break
        chosen.append(key)
    if not chosen or distinct(chosen) < 0.9 * len(labels):
        return None
    held = list(dict.fromkeys(zip(*(column.cells for column in chosen), strict=True)))
    names = listing(["/".join(cells) for cells in held], 5)
    flags = " ".join(as_flag("where", f"{_handle(c, others)}={c.cells[0]}") for c in chosen)
    subject = " and ".join(map(str, chosen))
    subject = f"columns {subject} hold" if len(chosen) > 1 else f"column {subject} holds"
    return f"{subject} {len(held):,} series ({names}). Choose one, as with {flags}"
