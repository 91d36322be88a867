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
