"""Mixed separators, wrapped values, preambles, dashes, a spreadsheet's days and closed markets."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import ROOT
from written import CLEAN, DAYS, HOURS, MONTHS, NAMES, WEEKDAYS, X, changed, lines, read

import mcsim

pytestmark = pytest.mark.filterwarnings("error")

FOLDER = ROOT / "tests/data/downloads"
Y, ACROSS, ALLOW = {"column": "y"}, {"across": True}, {"missing": "allow"}


@pytest.mark.parametrize(
    ("name", "options", "length", "gaps", "ends", "period"),
    [
        ("tail-with-spaces.txt", {}, 40, 0, (49.2, 37.11), 52),
        ("mixed-tab-space.txt", {"column": "High"}, 30, 0, (19.0, 21.0), 5),
        ("wrapped.dat", ACROSS, 240, 0, (17.0, 11.3), None),
        ("wrapped-ragged.dat", ACROSS, 236, 0, (17.0, 10.8), None),
        ("station-preamble.txt", {"column": "tmax"}, 48, 0, (17.0, 12.7), 12),
        ("gauge-rdb.txt", {}, 30, 0, (17.0, 19.0), 7),
        ("dash-is-zero.csv", {"zero": "-"}, 48, 0, (0.2, -0.2), 12),
        ("dash-is-zero.csv", {"na": "-"} | ALLOW, 48, 7, (0.2, -0.2), 12),
        ("excel-serial.csv", {}, 48, 0, (17.0, 12.7), 12),
        ("short-na.csv", {"column": "AAA"} | ALLOW, 55, 6, (17.0, 14.8), 5),
        ("suspended.csv", ALLOW, 55, 20, (17.0, 14.8), 5),
    ],
)
def test_a_download_is_read(name, options, length, gaps, ends, period):
    series = mcsim.read_series(FOLDER / name, **options)
    assert (len(series), np.isnan(series.values).sum()) == (length, gaps)
    assert (series[0], series[-1], series.calendar.period) == (*ends, period)
    assert not any("holiday" in note or "Left out" in note for note in series.notes)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("wrapped.dat", {}, "--across"),
        ("wrapped-ragged.dat", {}, "--across"),
        ("dash-is-zero.csv", {}, 'line 5: "-" may mean zero or a missing.*--zero=-.*--na=-'),
        ("short-na.csv", {"column": "AAA"}, "line 17.*--missing allow"),
        ("suspended.csv", {}, "line 17.*--missing allow"),
    ],
)
def test_a_download_is_refused_with_safe_advice(name, options, message):
    with pytest.raises(mcsim.InputError, match=message) as refusal:
        mcsim.read_series(FOLDER / name, **options)
    assert "--column" not in str(refusal.value)


def spaced(content, rows, mark="\t", by="   "):
    """Use another separator on some of the lines."""
    numbered = enumerate(content.splitlines(keepends=True))
    return "".join(line.replace(mark, by) if at in rows else line for at, line in numbered)


def wrapped(width, mark=" ", start="", end="", values=X):
    rows = [(at, values[at : at + width]) for at in range(0, len(values), width)]
    return "".join(start.format(at + 1) + mark.join(map(str, row)) + end + "\n" for at, row in rows)


TABS = "date\ty\n" + lines("{t:%F}\t{v}")
WIDE = "t\tz\ty\n" + lines("{i}\t{w}\t{v}")
STATION = "yyyy mm z y\n mm degC\n" + lines("{t.year} {t.month} {w} {v}")
READABLE = {
    "spaces at the top": (spaced(TABS, [1, 2]), Y),
    "spaces in the headings": (spaced(WIDE, [0]), Y),
    "single spaces in the middle": (spaced(WIDE, [9, 20], by=" "), Y),
    "spaces on half the lines": (spaced(TABS, range(0, 49, 2)), Y),
    "tabs on a few lines": (spaced(TABS, range(45)), Y),
    "one tab of two": (WIDE.replace("48\t", "48  "), Y),
    "spaces beside a time of day": (spaced("t\ty\n" + lines("{t}\t{v}", HOURS), [47, 48]), Y),
    "semicolons at the end": (spaced(CLEAN, [47, 48], ",", ";"), Y),
    "spaces and tabs on each line": ("t\tz y\n" + lines("{i}\t{w} {v}"), Y),
    "spaces within a cell": ("t\tplace\ty\n" + lines("{i}\t50.1 -1.2\t{v}"), Y),
    "an index beside decimal commas": (lines("{i} {v}").replace(".", ","), {}),
    "wide digits": (lines("{v}").translate({c: c + 0xFEE0 for c in b".0123456789"}), {}),
    "a title of two years": ("1990 - 2020\n" + WIDE, Y),
    "a time stamp above the headings": ("2020-01-01 10:30\ny z\n" + lines("{v} {w}"), Y),
    "a database's count of the rows": ("y|z\n" + lines("{v}|{w}") + "(48 rows)\n", Y),
    "wrapped by five": (wrapped(5), ACROSS),
    "wrapped by three": (wrapped(3), ACROSS),
    "wrapped with commas": (wrapped(7, ", ", end=","), ACROSS),
    "wrapped with tabs": (wrapped(10, "\t"), ACROSS),
    "wrapped under a title": ("Monthly sales of tin\n\n" + wrapped(10), ACROSS),
    "wrapped as r prints": (wrapped(9, start="[{}] "), ACROSS),
    "wrapped after a count": (wrapped(10, start="{} "), ACROSS),
    "months with no year": (f"{NAMES}\n" + wrapped(12, ","), ACROSS),
    "a preamble that begins with a year": ("2020 edition of the tables\n" + STATION, Y),
    "a preamble with numbers": ("Height 40 m, and 12 km inland\nNone are lost\n" + STATION, Y),
    "sentences at the end": (STATION + "2019 figures will follow in 3 weeks\n", Y),
    "a row of types": ("when,y\nstring,float64\n" + lines("{t:%F},{v}"), {}),
    "a row of units": ("when,y\n(UTC),(mm)\n" + lines("{t:%F},{v}"), {}),
    "a row of formats": ("site\twhen\ty\n5s\t20d\t14n\n" + lines("a\t{t:%F}\t{v}"), {}),
}


@pytest.mark.parametrize("layout", READABLE)
def test_a_layout_gives_the_series_of_its_clean_twin(layout):
    content, options = READABLE[layout]
    series = read(content, **options)
    assert series.values.tolist() == X.tolist()
    assert series.column in ("y", "values", "1", "2")


@pytest.mark.parametrize("layout", [name for name in READABLE if READABLE[name][1] is ACROSS])
def test_values_along_the_rows_are_refused_without_the_option(layout):
    with pytest.raises(mcsim.InputError, match="--across"):
        read(READABLE[layout][0])


def test_the_column_is_called_by_its_name_and_not_its_format():
    assert mcsim.read_series(FOLDER / "gauge-rdb.txt").column == "01_00060_00003"


@pytest.mark.parametrize("row", ["2019-01-01 3.5 4.5", "\t2019-01-01  3.5", "2019-01-01 3.5\t\tx"])
def test_a_row_that_cannot_be_split_is_not_taken_for_a_footnote(row):
    with pytest.raises(mcsim.InputError, match=r"line 50.*not separated as in the other rows"):
        read(("y\tdate\n" + lines("{v}\t{t:%F}") if row[0] == "\t" else TABS) + row)


@pytest.mark.parametrize("mark", [" ", ","])
@pytest.mark.parametrize("width", [4, 12])
def test_wrapped_numbers_of_three_digits_are_not_taken_for_thousands(width, mark):
    counts = (4 * X).astype(int)
    assert read(wrapped(width, mark, values=counts), across=True).values.tolist() == counts.tolist()
    large = (X**4 * 40).astype(int)
    assert read("".join(f"{v:,}\n" for v in large).replace(",", mark)).values.tolist() == list(
        large
    )


def test_one_column_of_wrapped_values_draws_a_warning():
    with pytest.warns(UserWarning, match="one value in 12.*--across"):
        assert len(mcsim.read_series(FOLDER / "wrapped.dat", column=1)) == 20


@pytest.mark.parametrize(("decimal", "thousands"), [".,", ",."])
def test_the_other_columns_show_the_decimal_mark(decimal, thousands):
    counts = (X * 100).round().astype(int)
    marks = str.maketrans(".,", decimal + thousands)
    content = ("t\tz\ty\n" + lines("{i}\t{w}\t{v:,}", values=counts)).translate(marks)
    assert read(content, **Y).values.tolist() == counts.tolist()


def test_a_dash_is_what_the_user_says(cli):
    content = lines("{t:%F};{v}", values=changed(X, at0="–", at7="–"))
    assert read(content, zero="–").values.tolist() == changed(X, at0=0, at7=0)
    with pytest.warns(UserWarning, match="lines 1 and 8.*may mean zero"):
        assert len(read(content, missing="allow")) == 47
    code, out, _ = cli("fit", FOLDER / "dash-is-zero.csv", "--zero=-", "--order", "0,0,0", "--json")
    assert (code, json.loads(out)["n"]) == (0, 48)


@pytest.mark.parametrize(
    ("name", "times", "period", "following"),
    [
        ("x", MONTHS, 12, "2019-01-01"),
        ("Monat", pd.date_range("1949-01", periods=48, freq="ME"), 12, "1953-01-31"),
        ("", pd.date_range("2001-01", periods=48, freq="QS"), 4, "2013-01-01"),
        ("x", pd.date_range("2020-01-04", periods=48, freq="7D"), 52, "2020-12-05"),
        ("x", WEEKDAYS[2:], 5, "2021-03-15"),
        ("Date", DAYS, 7, "2021-01-18"),
        ("datetime", HOURS, 24, "2021-03-03 00:00"),
        ("t", DAYS, None, "44214"),
    ],
)
def test_a_spreadsheets_days_are_dates(name, times, period, following):
    days = [f"{day:.10g}" for day in (times - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)]
    series = read(f"{name},y\n" + lines("{t},{v}", days[::-1], X[::-1]))
    assert series.values.tolist() == X.tolist()
    assert (series.calendar.period, series.calendar.following(1)) == (period, [following])


@pytest.mark.parametrize(("number", "style"), [(-1e12, "yyyy-mm-dd"), (1e11, "[h]:mm:ss")])
def test_a_date_out_of_range_is_named_with_its_line(number, style):
    book = openpyxl.Workbook()
    for row, value in enumerate(X, 3):
        book.active.cell(row, 2, MONTHS[row - 3])
        book.active.cell(row, 3, value)
    book.save("book.xlsx")
    assert mcsim.read_series("book.xlsx", column=3).values.tolist() == X.tolist()
    book.active.cell(9, 2, number).number_format = style
    book.save("book.xlsx")
    with pytest.raises(mcsim.InputError, match=r"line 9: .*out of range"):
        mcsim.read_series("book.xlsx")


def test_a_date_out_of_range_in_parquet_is_named():
    days = pa.array(changed(range(48), at5=5_000_000), pa.date32())
    pq.write_table(pa.table({"date": days, "y": X}), "file")
    with pytest.raises(mcsim.InputError, match=r"line 6.*not a date"):
        mcsim.read_series("file")


@pytest.mark.parametrize("step", [1, -1])
def test_an_empty_weekday_is_a_gap_if_another_column_shows_that_it_was_open(step):
    table = pd.DataFrame({"y": X, "z": X[::-1], "volume": (X * 9).round()}, WEEKDAYS[:48])
    table.iloc[7, 0], table.iloc[20] = np.nan, [np.nan, np.nan, 0]
    content = table.asfreq("D").iloc[::step].to_csv()
    np.testing.assert_array_equal(read(content, **Y, **ALLOW), np.delete(table["y"], 20))
    with pytest.warns(UserWarning, match="though other columns do.*holiday"):
        assert read(content, **Y).values.tolist() == np.delete(X, [7, 20]).tolist()
