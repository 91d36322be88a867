"""Regressors as users give them, and how their rows are matched to a series."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import mcsim
from mcsim.series.regressors import future_regressors, prepare_regressors
from mcsim.series.values import prepare

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
Y, X = RNG.standard_normal(30), RNG.standard_normal((36, 2))
MONTHS = pd.date_range("2015-01", periods=36, freq="MS")
DATED, TABLE = pd.Series(Y, MONTHS[:30]), pd.DataFrame(X, MONTHS, ["a", "b"])
COLUMNS = {"a": X[:30, 0], "b": X[:30, 1]}


def prepared(regressors, y=Y):
    return prepare_regressors(regressors, y, *prepare(y, None, "allow", False), "refuse")[1]


def future(ahead, horizon=3, regressors=TABLE, y=DATED):
    metadata = prepare(y, None, "allow", False)[1]
    return future_regressors(ahead, prepared(regressors, y), horizon, metadata)


@pytest.mark.parametrize(
    ("given", "names"),
    [
        (X[:30], "x1 x2"),
        (X[:30].tolist(), "x1 x2"),
        (pd.DataFrame(X[:30]), "x1 x2"),
        (COLUMNS, "a b"),
        (pd.DataFrame(COLUMNS), "a b"),
        (pl.DataFrame(COLUMNS), "a b"),
        (pa.table(COLUMNS), "a b"),
        (pd.DataFrame(COLUMNS).to_records(index=False), "a b"),
        (xr.DataArray(X[:30].T, {"v": ["a", "b"]}, ("v", "time")), "a b"),
        (xr.Dataset({name: ("obs", column) for name, column in COLUMNS.items()}), "a b"),
        (X[:30, 0], "x1"),
        (pd.Series(X[:30, 0], name="a"), "a"),
        (pl.Series("a", X[:30, 0]), "a"),
        (pa.array(X[:30, 0]), "x1"),
    ],
)
def test_every_kind_of_object_gives_its_names_and_values(given, names):
    for y in (Y, DATED):
        found = prepared(given, y)
        assert found.names == tuple(names.split())
        assert found.values.tolist() == X[:30, : len(found.names)].tolist()


SHUFFLED = TABLE.sample(frac=1, random_state=0)
WITH_A_COLUMN = SHUFFLED.rename_axis("when").reset_index()
WITH_DATES = {
    "an index": SHUFFLED,
    "periods": SHUFFLED.to_period("M"),
    "month ends": SHUFFLED.set_axis(SHUFFLED.index + pd.offsets.MonthEnd()),
    "a time zone": SHUFFLED.tz_localize("Asia/Tokyo"),
    "text": WITH_A_COLUMN.astype({"when": str}),
    "month and year": SHUFFLED.set_index([SHUFFLED.index.month, SHUFFLED.index.year]),
    "a column": WITH_A_COLUMN,
    "polars": pl.from_pandas(WITH_A_COLUMN).cast({"when": pl.Date}),
    "arrow": pa.table(SHUFFLED.tz_localize("Asia/Tokyo").rename_axis("when").reset_index()),
    "a dataset": SHUFFLED.to_xarray(),
    "an array": xr.DataArray(SHUFFLED).T,
    "a mapping": {"a": SHUFFLED.a, "b": TABLE.b[::-1]},
}


@pytest.mark.parametrize("kind", WITH_DATES)
def test_rows_are_matched_by_date(kind):
    if kind == "arrow" and sys.platform == "win32":
        pytest.skip("Arrow finds no database of time zones under Wine")
    for y in (DATED, DATED[::-1], DATED.to_period(), DATED.to_xarray()):
        found = prepared(WITH_DATES[kind], y)
        assert (found.names, found.values.tolist()) == (("a", "b"), X[:30].tolist())
        assert future(WITH_DATES[kind], y=y).tolist() == X[30:33].tolist()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(range(1950, 1986)),
        pd.Index(range(36), name="t"),
        pd.period_range("2001Q1", periods=36, freq="Q"),
        pd.date_range("2021-10-30", periods=36, freq="h", tz="Europe/Oslo"),
        pd.bdate_range("2021-01-04", periods=38).delete([10, 32]),
    ],
)
def test_other_times_are_matched_too(index):
    y, table = pd.Series(Y, index[:30]), TABLE.set_axis(index)[::-1]
    assert prepared(table, y).values.tolist() == X[:30].tolist()
    assert future(table, 3, table, y).tolist() == X[30:33].tolist()
    assert future(table, 1, table, y).tolist() == X[30:31].tolist()


def test_rows_without_dates_follow_the_series_and_a_skipped_date_needs_none():
    kept = np.delete(np.arange(30), 7)[::-1]
    expected = np.where(np.arange(30)[:, None] == 7, np.nan, X[:30])
    for given in (X[kept], TABLE.iloc[kept]):
        np.testing.assert_array_equal(prepared(given, DATED.iloc[kept]).values, expected)
    assert prepared(X[:30], DATED.iloc[kept[::-1]]).values.tolist() == X[:30].tolist()
    Path("y.csv").write_text(DATED.iloc[kept].rename("y").to_csv())
    read = mcsim.read_series("y.csv", missing="allow")
    np.testing.assert_array_equal(prepared(SHUFFLED, read).values, expected)
    np.testing.assert_array_equal(prepared({"y": read}, read).values[:, 0], read.values)


def test_a_batch_shares_its_regressors_or_has_its_own():
    batch, own = RNG.standard_normal((4, 30)), RNG.standard_normal((4, 33, 2))
    assert prepared(X[:30], batch).values.shape == (30, 2)
    assert prepared(own[:, :30], batch).values.tolist() == own[:, :30].tolist()
    assert future(own[:, 30:], 3, own[:, :30], batch).tolist() == own[:, 30:].tolist()
    with pytest.raises(mcsim.InputError, match="regressors for 3 series, and 4 series"):
        prepared(own[:3, :30], batch)


def test_booleans_are_dummies():
    step = np.arange(30) > 9
    for given in (step, pd.Series(step, dtype="boolean"), pl.DataFrame({"step": step})):
        assert prepared(given).values[:, 0].tolist() == [0] * 10 + [1] * 20


@pytest.mark.parametrize(
    ("given", "y", "message"),
    [
        (X, Y, '"x1" has 36 rows, and the series has 30'),
        (X[:30].T, Y, "in a column, not in a row"),
        (X[None, :30], Y, "x is one series"),
        (3.0, Y, "must have the shape"),
        ({}, Y, "no columns"),
        (TABLE.drop(MONTHS[4]), DATED, '"a" has no row for 2015-05-01'),
        (pd.concat([TABLE, TABLE[3:4]]), DATED, '"a" has several rows for 2015-04-01'),
        (TABLE.resample("D").ffill(), DATED.to_period(), "several rows for 2015-01"),
        (TABLE.assign(c="north"), DATED, '"c" holds text, such as "north"'),
        (pl.DataFrame({"c": ["north"] * 30}), Y, '"c" holds text'),
        (TABLE.set_axis(["a", "a"], axis=1), DATED, 'two regressors are called "a"'),
        (TABLE.assign(b=TABLE.b.drop(MONTHS[2])), DATED, '"b" has a missing.* for 2015-03-01'),
        (pl.DataFrame({"c": [1, None] * 15}), Y, '"c" has a missing.* at index 1'),
        (np.where(np.arange(30) == 5, np.inf, Y), DATED[::-1], '"x1" is infinite at index 5'),
        (pd.DataFrame(COLUMNS)[::-1], pd.Series(Y), "same row labels in different orders"),
        (TABLE[:30][::-1], Y, "not in time order"),
    ],
)
def test_bad_regressors_are_refused(given, y, message):
    with pytest.raises(mcsim.InputError, match=message):
        prepared(given, y)


@pytest.mark.parametrize("make", [list, np.array, pd.Series, pl.Series, pa.array])
def test_yes_and_no_are_dummies(make):
    words = make(["Yes", "no", "NO", "yes", "TRUE", "false"] * 5)
    for given in (words, {"promo": words}):
        assert prepared(given).values[:, 0].tolist() == [1, 0, 0, 1, 1, 0] * 5


@pytest.mark.parametrize("order", [(1, 0, 0), (0, 1, 1), None])
def test_a_lagged_regressor_leaves_a_gap_at_the_start(order):
    y = DATED + 3 * TABLE.a.shift(2)[:30].fillna(0)
    lagged = TABLE.assign(b=TABLE.b > 0).shift(2)
    with pytest.raises(mcsim.InputError, match=r'for 2015-01-01.*missing="allow"'):
        mcsim.fit(y, order, regressors=lagged)
    found = mcsim.fit(y, order, regressors=lagged, missing="allow", period=1)
    trimmed = mcsim.fit(y[2:], found.order, regressors=lagged)
    assert (found.n, found.loglik) == (trimmed.n, pytest.approx(trimmed.loglik))
    assert found.beta == pytest.approx(trimmed.beta, abs=1e-4)
    ahead = [each.forecast(3, regressors=lagged).mean for each in (found, trimmed)]
    np.testing.assert_allclose(*ahead, atol=1e-4)
    assert np.isnan(found.fitted[:2]).all()
    assert not y.isna().any()


def test_a_missing_regressor_is_a_gap_in_a_batch_and_in_the_choice_of_an_order():
    holed, gapped = X[:30].copy(), Y.copy()
    holed[[9, 29], 1] = gapped[[9, 29]] = np.nan
    whole, expected = (
        mcsim.fit(y, (1, 0, 0), regressors=X[:30], missing="allow").loglik for y in (Y, gapped)
    )
    for given, logliks in ((holed, [expected] * 2), ([X[:30], holed], [whole, expected])):
        batch = mcsim.fit([Y, Y], (1, 0, 0), regressors=given, missing="allow")
        assert batch.loglik == pytest.approx(logliks)
    one, other = (
        mcsim.select_order(y, regressors=columns, missing="allow")
        for y, columns in ((Y, holed), (gapped, X[:30]))
    )
    assert one.best.loglik == pytest.approx(other.best.loglik)
    for interval in ("plug-in", "predictive"):
        ends = [each.forecast(2, 0.9, interval, regressors=X[30:32]).upper for each in (one, other)]
        np.testing.assert_allclose(*ends, rtol=1e-6)


def test_a_code_for_a_missing_value_draws_a_warning():
    with pytest.warns(UserWarning, match='regressor "a", -999, at index 3'):
        prepared({"a": np.where(np.arange(30) == 3, -999, Y)})


def test_future_columns_are_matched_by_name_or_else_by_position():
    ahead = {"note": ["a", "b", "c"], "b": X[30:33, 1], "a": X[30:33, 0]}
    for given in (ahead, pl.DataFrame(ahead), X[30:33]):
        assert future(given).tolist() == X[30:33].tolist()
    assert future(TABLE[30:], regressors=X[:30]).tolist() == X[30:33].tolist()
    for row in (X[30], TABLE.iloc[30][::-1], dict(TABLE.iloc[30])):
        assert future(row, 1).tolist() == X[30:31].tolist()


@pytest.mark.parametrize(
    ("ahead", "message"),
    [
        (None, "needs the future values of a and b"),
        (X[30:32], 'needs 3 rows of future regressors, and "a" has 2'),
        (TABLE[31:], '"a" has no row for 2017-07-01'),
        (TABLE[["a"]], 'lack "b"'),
        (X[30:, 0], r"shape \(3, 2\)"),
        (X, '"a" has 36. Without dates'),
        (TABLE.assign(b=TABLE.b[:31]), '"b" has a missing.* for 2017-08-01'),
    ],
)
def test_bad_future_regressors_are_refused(ahead, message):
    with pytest.raises(mcsim.InputError, match=message):
        future(ahead)


@pytest.mark.parametrize(
    "make",
    [
        lambda price: price,
        list,
        lambda price: {"price": price},
        lambda price: pd.DataFrame({"price": price}),
        lambda price: pl.DataFrame({"price": price}),
        lambda price: pd.Series(price, pd.date_range("2020", periods=len(price)), name="price"),
    ],
)
def test_surplus_future_rows_are_refused_unless_dates_say_which_are_meant(make):
    rng = np.random.default_rng(0)
    price = np.linspace(5, 15, 44) + rng.normal(0, 0.5, 44)
    sold = 100 - 3 * price + rng.normal(size=44)
    fit = mcsim.fit(sold[1:40], (1, 0, 0), regressors={"price": price[1:40]})
    right = fit.forecast(4, regressors=make(price[40:])).mean
    assert right[:2] == pytest.approx([58.9, 53.9], abs=0.05)
    for surplus in (price, price[39:]):
        with pytest.raises(mcsim.InputError, match="only the rows that follow the series"):
            fit.forecast(4, regressors=make(surplus))
