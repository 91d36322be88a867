"""Further files of each kind that can mislead a reader."""

import io

import numpy as np
import pandas as pd
import pytest
from written import (
    CLEAN,
    DAYS,
    HOURS,
    MONTHS,
    NAMES,
    QUARTERS,
    WEEKDAYS,
    X,
    by_year,
    changed,
    lines,
    read,
)

import mcsim

pytestmark = pytest.mark.filterwarnings("error")


def month_labels(names):
    return [f"{name} {year}" for year in range(2015, 2019) for name in names.split()]


Y, ACROSS = {"column": "y"}, {"across": True}
FRENCH = month_labels("janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.")
POLISH = month_labels("sty lut mar kwi maj cze lip sie wrz paź lis gru")
LONG = "id,kind,date,y\n" + "".join(
    lines(f"{name},{kind},{{t:%Y-%m}},{{{value}}}")
    for name, kind, value in ("Aaw", "Abv", "Baw", "Bbw")
)
ANNUAL = "".join(f"{year},M13,51.0\n" for year in range(2015, 2019))

READABLE = {
    "a hash and three names": ("# t y z\n" + lines("{i} {v} {w}"), Y),
    "a hash on the name": ("#y z\n" + lines("{v} {w}"), Y),
    "a hash before tabs": ("#\ty\tz\n" + lines("{v}\t{w}"), Y),
    "comments that hold the name": ("# y is the second\n# z y\n" + lines("{w} {v}"), Y),
    "many comments": ("# made in 2020 by 3 of us, at 5 sites\n" * 90 + CLEAN, {}),
    "r's row names": ('"time" "y" "z"\n' + lines('"{i}" {i} {v} {w}'), Y),
    "a row of units": ("date,z,y\n,m,kg\n" + lines("{t:%Y-%m},{w},{v}"), Y),
    "two keys": (LONG, {"where": {"id": "a", "kind": "b"}}),
    "a key that is a number": (
        "s,t,y\n" + lines("1,{i},{w}") + lines("2,{i},{v}"),
        {"where": {"s": 2.0}},
    ),
    "annual averages": (
        "year,period,y\n" + lines("{t:%Y,M%m},{v}") + ANNUAL,
        {"where": {"step": "months"}},
    ),
    "a code at the end": (CLEAN + "2019-01,-999\n2019-02,-999.0\n", {"na": -999}),
    "null holidays": ("d,y\n" + lines("{t:%F},{v}", WEEKDAYS, [*X[:9], "null", "", *X[9:]]), {}),
    "empty weekends": (pd.Series(X, WEEKDAYS[:48], name="y").asfreq("D").to_csv(na_rep="."), {}),
    "months along rows": (f"Year,{NAMES},Annual\n" + "".join(by_year(end=",50.1")), ACROSS),
    "newest year first": (f"Year,{NAMES}\n" + "".join(by_year()[::-1]), ACROSS),
    "an unfinished year": (
        f"Year,{NAMES}\n{''.join(by_year())}2019{',***' * 12}\n",
        ACROSS | {"na": "***"},
    ),
    "months without names": ("".join(by_year(" ")), ACROSS),
    "numbered months": ("Year,1,2,3,4,5,6,7,8,9,10,11,12\n" + "".join(by_year()), ACROSS),
    "quarters along rows": ("Year,Q1,Q2,Q3,Q4\n" + "".join(by_year(width=4)), ACROSS),
    "a column a year": (
        pd.DataFrame(X.reshape(4, 12).T, NAMES.split(","), range(2015, 2019)).to_csv(),
        ACROSS,
    ),
    "hours along rows": (
        pd.DataFrame(X.reshape(2, 24), DAYS[:2], HOURS[:24].strftime("%H:%M")).to_csv(),
        ACROSS,
    ),
    "dates as headings": (
        pd.DataFrame([X[::-1], X + 1], ["A", "B"], MONTHS[::-1]).rename_axis("geo").to_csv(),
        ACROSS | {"where": {"geo": "A"}},
    ),
    "one row": (",".join(map(str, X)), ACROSS),
    "year, month and day": (
        "Year,Month,Day,y\n" + lines("{t.year},{t.month},{t.day},{v}", DAYS[::-1], X[::-1]),
        {},
    ),
    "unnamed year and month": (lines("{t.year} {t.month} {v}", MONTHS[::-1], X[::-1]), {}),
    "day of the year": ("YEAR,DOY,y\n" + lines("{t:%Y,%j},{v}", DAYS[::-1], X[::-1]), {}),
    "year and quarter": (
        "Year,Qtr,y\n" + lines("{t.year},{t.quarter},{v}", QUARTERS[::-1], X[::-1]),
        {},
    ),
    "date and hour": (
        "date,hour,y\n" + lines("{t:%d/%m/%Y},{t.hour},{v}", HOURS[::-1], X[::-1]),
        {},
    ),
    "times with points": (
        "Date;Time;y\n" + lines("{t:%d/%m/%Y;%H.%M.%S};{v}", HOURS[::-1], X[::-1]),
        {},
    ),
    "months alone": ("month,y\n" + lines("{t:%b},{v}", MONTHS[::-1], X[::-1]), {}),
    "french months": (lines("{t};{v}", FRENCH[::-1], X[::-1]), {}),
    "unknown months": ("m;y\n" + lines("{t};{v}", POLISH), {}),
    "unix time": (
        "timestamp,y\n" + lines("{t},{v}", WEEKDAYS[:48].as_unit("s").asi8[::-1], X[::-1]),
        {},
    ),
    "a note among the rows": (CLEAN.replace("2017-01", "Revised from here,\n2017-01"), {}),
    "footnotes": (CLEAN + "\n1) Provisional\nSource: the office, 2020, 12\n", {}),
    "a footnote under a bare column": (lines("{v}") + "Source: the office\n", {}),
    "a year on its first row only": (
        "Year,Month,y\n"
        + lines(
            "{t},{v}",
            [f"{t.year if t.month == 12 else ''},{t.month}" for t in MONTHS[::-1]],
            X[::-1],
        ),
        {},
    ),
    "the index of a shorter series": ("t,y\n" + lines("{t},{v}", [*range(9), *[""] * 39]), {}),
    "fiscal years": (lines("{t}/x,{v}", range(1997, 1949, -1), X[::-1]), {}),
    "a count of the seasons": ("season_no,y\n" + lines("{t.month},{v}"), {}),
    "seasons by name": (
        "year,s,y\n"
        + lines(
            "{t},{v}", [f"{y},{s}" for y in range(2000, 2012) for s in ("I", "II", "III", "IV")]
        ),
        {},
    ),
}


@pytest.mark.parametrize("layout", READABLE)
def test_a_layout_gives_the_series_of_its_clean_twin(layout):
    content, options = READABLE[layout]
    assert read(content, **options).values.tolist() == X.tolist()


YEARS_THEN_MONTHS = [*pd.date_range("2009", periods=6, freq="YS"), *MONTHS[:42]]
REFUSED = {
    "a name of two words": ("sea y z\n" + lines("{v} {w}"), Y, "line 1 do not line up"),
    "too few names": ("date\ty\n" + lines("{t:%F}\t{v}\t{w}"), Y, "line 1 do not line up"),
    "too many names": ("date,in mm,y,z\n" + lines("{t:%F},{v},{w}"), Y, "line 1 do not line up"),
    "a blank among spaces": (
        "t y z\n" + lines("{i} {v} {w}", values=changed(X, at5="")),
        Y,
        "line 7 has 2",
    ),
    "numbered headings": ("0,1,2\n" + lines("{v},{w},{w}"), {"column": 2}, "may be headings"),
    "two keys": (LONG, {}, "4 series.*--where id=A --where kind=a"),
    "interleaved": ("t,id,y\n" + lines("{i},1,{v}\n{i},2,{w}"), Y, "--where id=1"),
    "stacked by row numbers": (pd.read_csv(io.StringIO(LONG)).to_csv(), {}, "4 series"),
    "an unnamed restart": (
        "run,n_,y\n" + lines("a,{i},{v}") + lines("b,{i},{w}"),
        Y,
        "--where run=a",
    ),
    "years by country": (
        "year,c,y\n" + lines("{t},a,{v}\n{t},b,{w}", range(1950, 1998)),
        {},
        "--where c=a",
    ),
    "a restart with no key": (
        CLEAN + lines("{t:%Y-%m},{w}"),
        {},
        "line 50.*starts again.*--skip 49",
    ),
    "a change of step": (
        "d,y\n" + lines("{t:%F},{v}", YEARS_THEN_MONTHS),
        {"missing": "allow"},
        "step changes.*--skip 7",
    ),
    "annual averages": (READABLE["annual averages"][0], {}, "--where step=months"),
    "two rows swapped": (
        "t,y\n" + lines("{t},{v}", changed(range(48), at5=6, at6=5)),
        {},
        "out of order",
    ),
    "unknown months, newest first": ("m;y\n" + lines("{t};{v}", POLISH[::-1]), {}, "newest first"),
    "only years, newest first": (
        "year,y\n" + lines("{t.year},{v}", MONTHS[::-1]),
        {},
        "newest first",
    ),
    "two codes": (
        lines("{v}", values=changed(X, at3=-999, at9=-99.9)),
        {"na": -999},
        "line 10.*--na -99.9",
    ),
    "a high code": (lines("{v}", values=changed(X, at3=9999)), {}, "line 4.*--na 9999"),
    "an unusual code": (lines("{v}", values=changed(X, at3=-500, at7=-500)), {}, "lines 4 and 8"),
    "a code near the data": (
        lines("{v}", values=changed(X**2 - 1000, at3=-99, at7=-99)),
        {},
        "--na -99",
    ),
    "a code with a comma": (
        lines("{i};{v}", values=changed(X, at3=-99.9)).replace(".", ","),
        {},
        "--na=-99,9",
    ),
    "a word": (lines("{v}", values=changed(X, at3="***")), {"missing": "allow"}, r"--na '\*\*\*'"),
    "a blank for a lost date": (
        CLEAN.replace(f"2015-03,{X[2]}", ""),
        {},
        'line 5.*missing="allow"',
    ),
    "a lost year": (f"Year,{NAMES}\n" + "".join(np.delete(by_year(), 1)), ACROSS, "12 in all"),
    "stations": (
        f"s,Year,{NAMES}\n" + "".join(s + row for s in ("a,", "b,") for row in by_year()),
        ACROSS,
        "--where s=a",
    ),
    "nothing across": (CLEAN, ACROSS, "--across needs"),
    **{
        name: (content, {}, "--across")
        for name, (content, options) in READABLE.items()
        if "across" in options
    },
    "a comment as wide as the rows": ("# y z\n" + lines("{t.year} {w} {v}"), Y, "do not line up"),
    "a comment that lacks a name": ("# t y\n" + lines("{i} {v} {w}"), Y, "do not line up"),
    "seconds that start again": (
        "sec,y\n" + lines("{t},{v}", [i % 16 / 10 for i in range(48)]),
        Y,
        "starts again",
    ),
    "an index that slows": (
        "x,y\n" + lines("{t},{v}", [*range(24), *range(24, 144, 5)]),
        Y,
        "step changes",
    ),
    "years under any name": (
        "c,fy,y\n" + lines("a,{t},{v}\nb,{t},{w}", range(1950, 1998)),
        Y,
        "--where c=a",
    ),
    "months, then years": (lines("{t:%Y%m},{v}") + "2015,50\n2016,51\n", {}, "step=months"),
    "twelve unknown names": (
        "m,year,y\n" + lines("{t},{v}", POLISH).replace(" ", ","),
        {},
        "months or series",
    ),
}


@pytest.mark.parametrize("layout", REFUSED)
def test_a_layout_is_refused_with_its_cause_and_no_unsafe_advice(layout):
    content, options, message = REFUSED[layout]
    with pytest.raises(mcsim.InputError, match=message) as refusal:
        read(content, **options)
    assert "--ignore-dates" not in str(refusal.value)
    assert "--column" not in str(refusal.value)
