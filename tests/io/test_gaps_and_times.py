"""Gaps, codes for them, and the calendar of a file."""

import numpy as np
import pandas as pd
import pytest
from written import DAYS, HOURS, MONTHS, QUARTERS, WEEKDAYS, X, changed, lines, read

import mcsim

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("backwards", [False, True])
def test_a_gap_of_each_kind_is_nan_when_allowed(backwards):
    rows = lines("{t:%F},{v}", values=changed(X, at3="", at4="NA", at9=-999, at20="x")).split()
    del rows[30:32]
    series = read("\n".join(rows[::-1] if backwards else rows), na=[-999, "x"], missing="allow")
    expected = np.where(np.isin(range(48), [3, 4, 9, 20, 30, 31]), np.nan, X)
    np.testing.assert_array_equal(np.asarray(series), expected)
    assert "42 observations, with 6 missing" in series.notes[-1]


def test_uneven_times_may_be_ignored_only_if_they_run_forwards():
    times = pd.Timestamp("2020") + pd.to_timedelta((X**3).cumsum().round(), "s")
    with pytest.raises(mcsim.InputError, match=r"not evenly spaced.*--ignore-dates"):
        read(lines("{t},{v}", times))
    assert read(lines("{t},{v}", times), ignore_dates=True).values.tolist() == X.tolist()
    with pytest.raises(mcsim.InputError, match=r"oldest first, and mend the dates\.$"):
        read(lines("{t},{v}", times[::-1]))


def test_real_values_are_not_taken_for_codes():
    for values in ([0, 0, 1, 0, 99, 99, 0, 1], [*range(90, 100), 99, 93], changed(X, at5=900.0)):
        assert read("".join(f"{v}\n" for v in ["y", *values])).values.tolist() == values
    assert read(lines("{v}", values=changed(X, at3=-999)), na="none")[3] == -999
    with pytest.warns(UserWarning, match="0 on lines 4 and 8 is far"):
        assert read(lines("{v}", values=changed(X + 500, at3=0, at7=0)))[3] == 0


def test_runs_of_a_name_with_no_times_draw_a_warning():
    with pytest.warns(UserWarning, match='"id" has 2 runs.*--where'):
        read("id,y\n" + lines("a,{v}") + lines("b,{w}"))


@pytest.mark.parametrize(
    ("labels", "period", "following"),
    [
        (MONTHS.strftime("%b %Y"), 12, ["2019-01", "2019-02"]),
        ((MONTHS + pd.offsets.MonthEnd()).strftime("%F"), 12, ["2019-01-31", "2019-02-28"]),
        ([f"{1949 + i / 12:.3f}" for i in range(48)], 12, ["1953-01", "1953-02"]),
        ([f"{1949 + (i + 0.5) / 12:.4f}" for i in range(48)], 12, ["1953-01", "1953-02"]),
        ([f"{t.year + t.month / 100:.6g}" for t in MONTHS], 12, ["2019-01", "2019-02"]),
        (MONTHS.strftime("%Y%m"), 12, ["2019-01", "2019-02"]),
        (QUARTERS, 4, ["2027Q1", "2027Q2"]),
        ([1949 + i / 4 for i in range(48)], 4, ["1961Q1", "1961Q2"]),
        (pd.date_range("2020-01-04", periods=48, freq="7D"), 52, ["2020-12-05", "2020-12-12"]),
        (DAYS.strftime("%m/%d/%Y"), 7, ["2021-01-18", "2021-01-19"]),
        (WEEKDAYS[2:], 5, ["2021-03-15", "2021-03-16"]),
        (HOURS, 24, ["2021-03-03 00:00", "2021-03-03 01:00"]),
        (
            pd.date_range("2021-03-27", periods=48, freq="h", tz="Europe/Oslo"),
            24,
            ["2021-03-28 23:00Z", "2021-03-29 00:00Z"],
        ),
        (range(1950, 1998), None, ["1998", "1999"]),
        (range(1, 49), None, ["49", "50"]),
    ],
)
def test_the_calendar_gives_the_period_and_the_times_to_come(labels, period, following):
    labels = list(labels)
    for content in (lines("{t},{v}", labels), lines("{t},{v}", labels[::-1], X[::-1])):
        series = read(content)
        assert series.values.tolist() == X.tolist()
        assert (series.calendar.period, series.calendar.following(2)) == (period, following)


def test_dates_that_may_be_days_or_months_give_no_calendar():
    assert read(lines("{t:%d/%m/%Y},{v}", MONTHS[:12], X[:12])).calendar is None


QUARTER_FORMS = [
    *("{y}{p}", "{y}0{p}", "{y}{p}.0", "{y}:{p}", "{y}:0{p}", "{y}.{p}", "{y}.0{p}", "{y}-{p}"),
    *("{y}/{p}", "{y}_{p}", "{y}({p})", "{y}:{r}", "{y} {r}", "{p}Q{y}", "{y}Q0{p}", "{y} - Q{p}"),
]


def numbered(form, period, count=48):
    years, parts = np.divmod(np.arange(1, count + 1), period)
    roman = ["I", "II", "III", "IV"] * 3
    return [form.format(y=2010 + y, p=p + 1, r=roman[p]) for y, p in zip(years, parts, strict=True)]


@pytest.mark.parametrize("heading", ["quarter", "yyyyq"])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("form", QUARTER_FORMS)
def test_quarters_are_read_however_they_are_numbered(form, step, heading):
    rows = lines("{t},{v}", numbered(form, 4, 12), X[:12]).splitlines()
    series = read("\n".join([f"{heading},sold", *rows[::step]]))
    assert series.values.tolist() == X[:12].tolist()
    assert (series.calendar.period, series.calendar.following(1)) == (4, ["2013Q2"])

    del rows[5], rows[2]
    skipping = "\n".join([f"{heading},sold", *rows[::step]])
    with pytest.raises(mcsim.InputError, match=r"a row is missing \(2 in all\)"):
        read(skipping)
    expected = changed(X[:12], at2=np.nan, at5=np.nan)
    np.testing.assert_array_equal(read(skipping, missing="allow").values, expected)


@pytest.mark.parametrize(
    ("form", "period", "count"),
    [
        *((form, 12, 48) for form in ("{y}:{p:02}", "{y}:{p}", "{y}{p:02}", "{y}{p}", "{y}.{p}")),
        *((form, 12, 3) for form in ("{y}:{p:02}", "{y}-{p:02}")),
        *((form, 2, 48) for form in ("{y}:{p}", "{y}{p}", "{y} {r}")),
    ],
)
def test_months_and_halves_are_not_taken_for_quarters(form, period, count):
    series = read("when,y\n" + lines("{t},{v}", numbered(form, period, count)[::-1], X[:count]))
    assert (series.values.tolist(), series.calendar.period) == (X[:count][::-1].tolist(), period)


def test_numbered_quarters_are_read_from_an_index_a_parquet_file_and_beside_years():
    codes, expected = np.array(numbered("{y}{p}", 4), int)[::-1], mcsim.fit(X, (1, 0, 0)).ar
    for index in (codes, codes / 10, numbered("{y}:0{p}", 4)[::-1]):
        found = mcsim.fit(pd.Series(X[::-1], index), (1, 0, 0))
        assert (found.ar, found.forecast(1).dates) == (expected, ["2022Q2"])
        table = pd.DataFrame({"year": codes // 10, "code": index, "y": X[::-1]})
        assert read(table.to_parquet()).values.tolist() == X.tolist()


@pytest.mark.parametrize("mark", [",", ".", " "])
def test_numbered_quarters_may_have_a_thousands_separator(mark):
    codes = [f"{code[:2]}{mark}{code[2:]}" for code in numbered("{y}{p}", 4)]
    assert read("code;y\n" + lines("{t};{v}", codes[::-1], X[::-1])).values.tolist() == X.tolist()


def test_quarters_that_could_be_months_get_a_note_and_a_count_is_no_date():
    assert "taken as quarters" in read(lines("{t},{v}", numbered("{y}0{p}", 4))).notes[0]
    assert read(lines("{t},{v}", range(20101, 20149))).calendar.unit == "count"
