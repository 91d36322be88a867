"""From a file to one series in time order."""

import logging
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsim._checks import InputError, blaming, choose
from mcsim.io.across import check_not_across, unfold
from mcsim.io.columns import split_columns
from mcsim.io.indexed import Times, of_timeline
from mcsim.io.observations import (
    keep_rows,
    named_column,
    observations_of,
    only_series,
    warn_of_dashes,
    with_zeros,
)
from mcsim.io.options import MISSING_RULES, ReadOptions
from mcsim.io.ordering import in_time_order
from mcsim.io.regressor_columns import (
    FileRegressors,
    may_tell_the_time,
    read_regressors,
    regressor_columns,
)
from mcsim.io.sheets import Sheet, read_sheet
from mcsim.io.time_columns import find_clock
from mcsim.io.timelines import Calendar

_ARGUMENTS = {
    "where": "where={COLUMN: VALUE}",
    "across": "across=True",
    "missing": 'missing="allow"',
    "ignore-dates": "ignore_dates=True",
}


@dataclass(frozen=True, eq=False)
class Series:
    """A series that was read from a file. It can be used wherever an array can.

    Attributes
    ----------
    values : ndarray
        The observations, oldest first, with NaN for a gap.
    column : str
        The column's name, or its number.
    calendar : Calendar or None
        Its `period` is the natural seasonal period, and `following(steps)` labels the next times.
    notes : list of str
        What was read, left out or put in order.

    Examples
    --------
    >>> import mcsim
    >>> import pathlib
    >>> _ = pathlib.Path("flow.csv").write_text("year,flow\\n2001,3\\n2002,5\\n2003,4")
    >>> x = mcsim.read_series("flow.csv")
    >>> x.column, x.values
    ('flow', array([3., 5., 4.]))
    """

    values: NDArray[np.float64]
    column: str
    calendar: Calendar | None
    notes: list[str]
    times: Times | None = field(default=None, repr=False)
    _regressors: FileRegressors | None = field(default=None, repr=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]


def _series_of(sheet: Sheet, name: str, options: ReadOptions) -> Series:
    table = keep_rows(split_columns(sheet, options), options.where)
    regressors = regressor_columns(table, options.regressors)
    if options.across:
        table = unfold(table)
        column = table.columns[-1]
    else:
        if not regressors:
            check_not_across(table, options.column)
        column = (
            named_column(table, options.column)
            if options.column
            else only_series(table, regressors)
        )
    others = [other for other in table.columns if other is not column]
    clock = find_clock([c for c in others if c not in regressors or may_tell_the_time(c)])
    chosen, column = column, with_zeros(column, options)
    table = replace(table, columns=[column if c is chosen else c for c in table.columns])
    seen, notes = observations_of(table, column, clock, sheet.delimiter, options)
    ordered = in_time_order(seen, table, column, clock, options)
    warn_of_dashes(column, table.lines, options)
    beside = None
    if regressors:
        beside, of_regressors = read_regressors(
            table, regressors, chosen, clock, ordered, sheet.delimiter, options
        )
        notes += of_regressors
        is_gap = np.isnan(beside.values).any(axis=1)
        ordered = replace(ordered, values=np.where(is_gap, np.nan, ordered.values))

    gaps = np.count_nonzero(np.isnan(ordered.values))
    count = f"{len(ordered.values) - gaps:,} observations" + f", with {gaps:,} missing," * bool(
        gaps
    )
    source = "along the rows" if options.across else f"from column {column}"
    notes = [*sheet.notes, *notes, *ordered.notes, f"Read {count} {source} of {name}."]
    title = column.name or str(column.number)
    times = of_timeline(ordered.timeline) if ordered.timeline else None
    return Series(ordered.values, title, ordered.calendar, list(filter(None, notes)), times, beside)


def read_file(source: str, options: ReadOptions) -> Series:
    if options.across and options.column:
        raise InputError("--across reads rows, not a column. Choose the row with --where.")
    if options.across and options.regressors:
        raise InputError("--regressors names columns, so it cannot be used with --across")
    sheet, name = read_sheet(source, options)
    with blaming(name):
        return _series_of(sheet, name, options)


def _with_arguments(message: str) -> str:
    """The message, followed by the Python arguments for any flags that it names."""
    flags = re.findall(r"--([a-z][a-z-]+)", message)
    known = [flag for flag in dict.fromkeys(flags) if flag.replace("-", "_") in ReadOptions._fields]
    arguments = ", ".join(_ARGUMENTS.get(flag, f"{flag}=…") for flag in known)
    return f"{message} (In Python: {arguments}.)" if known else message


def _as_texts(given: object) -> tuple[str, ...]:
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(str(each) for each in several if each is not None)


def read_series(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    where: Mapping[str, object] | None = None,
    na: str | float | Iterable[str | float] | None = None,
    across: bool = False,
    missing: str = "refuse",
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    ignore_dates: bool = False,
    zero: str | Iterable[str] | None = None,
) -> Series:
    """Read one series from a file, in time order, as `mcsim fit` does.

    Parameters
    ----------
    path : str or path
        CSV, TSV, a plain column of numbers, a workbook or Parquet. It may be compressed.
    column : str or int, optional
        The column's name, or its number from 1. Needed if several could be the series.
    where : mapping, optional
        Keeps the rows in which each named column has the given value.
    na : str, float or list of them, optional
        Codes for a missing value, such as -99.99. "none" says that every number is real.
    across : bool
        Whether the values run along the rows, under years, dates or months.
    missing : {"refuse", "allow"}
        Whether a gap inside the series is an error, or NaN.
    sheet : str, optional
        The sheet of a workbook.
    decimal : {"point", "comma"}, optional
        The decimal mark, if the values do not show it.
    delimiter : str, optional
        What separates columns: a character, "tab", "space" or "none".
    encoding : str, optional
        The text encoding, such as "cp1251".
    skip : int, optional
        The number of lines to skip at the top.
    ignore_dates : bool
        Take the rows as they stand, with a warning if they look reversed or mixed.
    zero : str or list of them, optional
        Marks that stand for zero, such as "-".

    Returns
    -------
    Series
        `fit` takes it, and `numpy.asarray` gives its `values`. It has `column`, `notes` on how it
        was read, and a `calendar` if the file has regular times.

    Raises
    ------
    InputError
        If the file could be misread. The message names the cause, and the option that settles it.

    Notes
    -----
    Separators may be mixed, so a row that was typed with spaces in a file of tabs is split like the
    others. A row of data that cannot be split is an error.

    A spreadsheet's day numbers, such as 43466, are taken as dates if they advance by months, weeks
    or weekdays, or if their heading says "date".

    A year may be followed by the number of its part, as in 20101, 201001, 2010:1, 2010:01, 2010.1
    or 2010:I. If the rows span more than one year, the parts are quarters when the greatest number
    is 3 or 4, and halves when it is 2. Otherwise they are months. 2010-01 and 2010M1 are always
    months.

    Two markets in one file of weekday data have different holidays. So unless gaps are allowed, a
    single day that only the other columns have is left out with a warning.

    See Also
    --------
    fit : Fit a model to the series.

    Examples
    --------
    >>> import pathlib, mcsim
    >>> rows = ["month,sales", "2024-05,7.5", "2024-04,6", "2024-02,4", "2024-01,5"]
    >>> _ = pathlib.Path("sales.csv").write_text("\\n".join(rows))
    >>> x = mcsim.read_series("sales.csv", missing="allow")
    >>> x.values
    array([5. , 4. , nan, 6. , 7.5])
    >>> x.calendar.period, x.calendar.following(2)
    (12, ['2024-06', '2024-07'])
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {type(path).__name__}")
    if not isinstance(where, Mapping | None):
        raise InputError('where must map columns to values, as in {"id": "A"}')
    if not isinstance(skip, int | np.integer | None):
        raise InputError(f"skip must be a number of lines, not {skip!r}")
    if decimal not in (None, ".", ","):
        decimal = choose(decimal, ("point", "comma"), "decimal mark")
    options = ReadOptions(
        column=None if column is None else str(column),
        where=tuple((str(name), str(value)) for name, value in (where or {}).items()),
        na=_as_texts(na),
        across=across,
        missing=choose(missing, MISSING_RULES, "rule for missing values"),
        sheet=sheet,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        skip=skip,
        ignore_dates=ignore_dates,
        zero=_as_texts(zero),
    )
    try:
        series = read_file(os.fspath(path), options)
    except InputError as error:
        raise InputError(_with_arguments(str(error))) from None
    for note in series.notes:
        logging.getLogger("mcsim").info(note)
    return series
