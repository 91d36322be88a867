"""A series from a file, as people save them."""

import datetime
import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mcsim import read_series

VALUES = [
    1234.5,
    -17.25,
    980.0,
    2001.75,
    -3.5,
    44.0,
    1500.25,
    7.5,
    812.0,
    -1020.5,
    66.75,
    5.0,
    301.5,
    19.0,
]
WHOLE = [1234, 987, 2001, 1500, 812, 1020, 5043, 301]
MONTHS = pd.date_range("1968-07-31", periods=len(VALUES), freq="ME")


def table(header="t,value", row="{t},{v}", values=VALUES, spell=str, keys=None):
    keys = range(1, len(values) + 1) if keys is None else keys
    rows = [row.format(t=t, v=spell(v)) for t, v in zip(keys, values, strict=True)]
    return "\n".join([header] * bool(header) + rows) + "\n"


def comma(value):
    return str(value).replace(".", ",")


def dated(form, dates=MONTHS, **more):
    return table("when;value", "{t};{v}", keys=[date.strftime(form) for date in dates], **more)


def read(content, **hints):
    Path("file").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_series("file", **hints)


FORMS = {
    "clean": table(),
    "tsv": table("t\tvalue", "{t}\t{v}"),
    "spaces": table("t value", "  {t}   {v}"),
    "bare": table("", "{v}"),
    "bare with a header": table("value", "{v}"),
    "bom": table().encode("utf-8-sig"),
    "utf-16": table("t\tvalue", "{t}\t{v}").encode("utf-16"),
    "code page": table("t,température €").encode("cp1252"),
    "decimal commas": table("t;value", "{t};{v}", spell=comma),
    "quoted decimal commas": table(row='{t},"{v}"', spell=comma),
    "bare decimal commas": table("", "{v}", spell=comma),
    "bare decimal commas with a header": table("Price, in euros", "{v}", spell=comma),
    "thousands": table(row='{t},"{v}"', spell="{:,}".format),
    "bare thousands": table("", "{v}", spell="{:,}".format),
    "thousands with points": table(
        "t;value", "{t};{v}", spell=lambda v: comma(f"{v:_}").replace("_", ".")
    ),
    "thousands with spaces": table("", "{v}", spell=lambda v: comma(f"{v:_}").replace("_", "\xa0")),
    "unicode minus": table(spell=lambda v: str(v).replace("-", "−")),
    "accounting": table(spell=lambda v: f"${v}" if v > 0 else f"(${-v})"),
    "exponents": table(spell="{:.6E}".format),
    "crlf": table().replace("\n", "\r\n"),
    "double spacing": table().replace("\n", "\r\r\n"),
    "padded": table(" t , value ", " {t} ,\t{v}  "),
    "title": "Sales, 2024 edition\n\n" + table(),
    "numeric title": "2024,\n" + table(),
    "blank ends": "\n,\n" + table() + ",\n\n,\n",
    "footer": table() + "Total,7000\nSource: nobody\n",
    "no header": table(""),
    "excel's sep line": "sep=;\n" + table("t;value", "{t};{v}"),
    "trailing delimiter": table("t,value,", "{t},{v},"),
    "pandas": pd.Series(VALUES).to_csv(),
    "r": table('"x"', '"{t}" {v}'),
    "years": table("Jahr,value", keys=range(1990, 2004)),
    "index after": table("value,obs", "{v},{t}"),
    "year and month": table("Year,Month,value", keys=[f"{d.year},{d.month}" for d in MONTHS]),
    "a label": table("t,city,value", "{t},Oslo,{v}"),
    "fractional years": table("time,value", keys=[f"{1990 + i / 12:.3f}" for i in range(14)]),
    "quarters": table(keys=pd.period_range("2001Q2", periods=14, freq="Q")),
    "trading days": dated("%Y-%m-%d", pd.bdate_range("2024-12-16", periods=15).delete(7)),
    **{
        form: dated(form)
        for form in (
            "%Y-%m-%d",
            "%Y-%m",
            "%d.%m.%Y",
            "%m/%d/%y",
            "%b-%y",
            "%B %Y",
            "%Y%m%d",
            "%YM%m",
        )
    },
    "weekday names": dated("%a, %d %b %Y"),
    "a time zone": dated(
        "%Y-%m-%d %H:%M%z", pd.bdate_range("2024-03-20", periods=14, tz="Europe/Berlin")
    ),
    "year and week": table(
        "year,week,value", keys=[f"{2020 + (i + 45) // 52},{(i + 45) % 52 + 1}" for i in range(14)]
    ),
    "newest first by month name": table(
        "Year,Month,value", values=VALUES[::-1], keys=MONTHS[::-1].strftime("%Y,%b")
    ),
    "newest first beside row numbers": pd.DataFrame(
        {"year": range(2019, 2005, -1), "v": VALUES[::-1]}
    ).to_csv(),
    "hours": dated("%m/%d/%Y %I:%M %p", pd.date_range("2024-01-01 09:00", periods=14, freq="h")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_series(form):
    series = read(FORMS[form])
    assert series.values.tolist() == VALUES
    assert "Read 14 observations from column" in series.notes[-1]


@pytest.mark.parametrize(
    "content",
    [
        table("", values=WHOLE),
        table(values=WHOLE),
        table("", "{v}", WHOLE, "{:,}".format),
        table("a;b", "{t};{v}", WHOLE, lambda v: f"{v:,}".replace(",", ".")),
    ],
)
def test_whole_numbers_are_not_taken_for_decimals(content):
    assert read(content).values.tolist() == WHOLE


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%b %Y", "%Y%m"])
def test_dates_that_run_newest_first_are_put_in_order(form):
    content = dated(form, MONTHS[::-1], values=VALUES[::-1])
    series = read(content)
    assert series.values.tolist() == VALUES
    assert any("newest first" in note for note in series.notes)
    with pytest.warns(UserWarning, match="newest first"):
        assert read(content, ignore_dates=True).values.tolist() == VALUES[::-1]


def test_a_workbook_and_parquet():
    book = openpyxl.Workbook()
    for row in [
        ["A title"],
        [],
        ["Date", "Value"],
        *zip(MONTHS[::-1].date, VALUES[::-1], strict=True),
    ]:
        book.active.append(row)
    book.create_sheet("Notes").append(["Nothing here", datetime.date(2020, 1, 1)])
    book.save(data := io.BytesIO())
    assert read(data.getvalue()).values.tolist() == VALUES
    book.copy_worksheet(book.active).title = "Other"
    book["Other"]["B6"] = None
    book.save(data := io.BytesIO())
    with pytest.raises(ValueError, match="--sheet"):
        read(data.getvalue())
    with pytest.raises(ValueError, match="line 6: the value is missing"):
        read(data.getvalue(), sheet="other")
    thirds = np.array(VALUES) / 3
    assert (
        read(pd.DataFrame({"x": thirds}, index=MONTHS).to_parquet()).values.tolist()
        == thirds.tolist()
    )


def test_standard_input(cli, monkeypatch):
    Path("file").write_text(table())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FORMS["utf-16"])))
    piped, plain = (
        json.loads(cli("fit", name, "--order", "1,0,0", "--json")[1]) for name in ("-", "file")
    )
    assert piped == plain


def test_several_candidates_need_a_column():
    content = table("t,High,Low", "{t},{v},{v}1")
    with pytest.raises(ValueError, match=r'"High", "Low".*--column'):
        read(content)
    assert (
        read(content, column="hIGH").values.tolist()
        == read(content, column="2").values.tolist()
        == VALUES
    )
    with pytest.raises(ValueError, match='Did you mean "high"'):
        read(content, column="hihg")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table().replace("980.0", ""), "line 4: the value is missing"),
        (table().replace("980.0", "NA"), 'line 4: "NA"'),
        ("Title\n" + table().replace("980.0", "98O.0"), 'line 5: "98O.0"'),
        (table().replace("1234.5", "oops"), 'line 2: "oops"'),
        (table().replace("19.0", "inf"), 'line 15: "inf"'),
        (table("", "{v}").replace("980.0", ""), "line 3: the value is missing"),
        (table("", "{v}").replace("-17.25", "text"), 'line 2: "text"'),
        (table("", "{v}").replace("1234.5", "1234.5x"), 'line 1: "1234.5x"'),
        (table("", "{v}").replace("7.5", "7,5"), "line 8.*decimal mark"),
        (table().replace("980.0", "980,5"), "line 4 has 3 cells"),
        (table(spell=comma), "line 2 has 3 cells"),
        (table().replace("3,980.0\n", ""), 'line 4: "4" follows "2"'),
        (dated("%Y-%m").replace("1968-09;980.0\n", ""), 'line 4: "1968-10" follows "1968-08"'),
        (dated("%Y-%m").replace("1968-09", "1968-08"), "line 4.*repeated"),
        (table("", "{v}", [1234, 5678, 4321, 1111], "{:,}".format), "1.234 or 1234.*--decimal"),
        (table(spell=lambda v: "none yet"), "looks like an index"),
        (table(spell=lambda v: ""), "looks like an index"),
        (table("t", "{t}"), "looks like an index"),
        (table().replace("1,1234.5", "first,1234.5"), "line 2: the index has no number"),
        (pd.Series(np.add(VALUES, 1e5)).to_csv(index=False), "line 1.*--skip 1"),
        (table("v", "{v}").replace("1234.5", "<0.01"), 'line 2: "<0.01"'),
        (table("", "{v}", WHOLE, lambda v: f"{v:,}".replace(",", ".")), "--decimal"),
        ("t;v\n1;196.227\n2;208.446\n3;200\n", "--decimal"),
        (
            dated("%Y-%m").replace("1968-07", "1968-07 (p)").replace("1968-08", "1968-08 (p)"),
            "line 2.*not a date",
        ),
        (dated("%Y-%m").replace("1969-08", "1969-08 (p)"), "line 15.*not a date"),
        (
            dated("%Y-%m-%d", pd.bdate_range("2024-01-01", periods=54).delete(range(7, 47))),
            "line 9",
        ),
        ("", "empty"),
        ("just,words\n", "no column of numbers"),
        (b"PK\x03\x04 broken", "not a valid workbook"),
        (b"PAR1 broken", "not a valid Parquet"),
        (bytes(range(256)), "not a text file"),
        ("1\n" * 2_000_001, "limit of 2,000,000 rows"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_is_named_with_its_line(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_dates_in_an_unknown_form_draw_a_note():
    assert "oldest row is first" in read(table(keys=[f"season {i}/x" for i in range(14)])).notes[0]


def test_an_option_settles_what_is_ambiguous():
    content = "1,234\n5,678\n4,321\n"
    assert read(content, decimal="point").values.tolist() == [1234, 5678, 4321]
    assert read(content, decimal="comma").values.tolist() == [1.234, 5.678, 4.321]
    assert read(content, delimiter="comma", column="2").values.tolist() == [234, 678, 321]
    assert (
        read(table("t,цена").encode("cp1251"), encoding="cp1251", column="ЦЕНА").values.tolist()
        == VALUES
    )
