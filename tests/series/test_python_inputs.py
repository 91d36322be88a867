"""Each function of one series gives the same care to pandas, xarray and plain arrays."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcsim
from mcsim.series.values import as_series

pytestmark = pytest.mark.filterwarnings("error")

X = mcsim.ARMA(ar=[0.6], mean=20).simulate(48, rng=0)
STATIONS = mcsim.ARMA(ar=[0.6]).simulate(48, reps=12, rng=1).T
MONTHS, YEARS = pd.date_range("2015-01", periods=48, freq="MS"), np.arange(1950, 1998)
DURATIONS = pd.to_timedelta(np.arange(48), "h")


def compared(x):
    options = {"estimators": ["burg"], "reps": 20, "jobs": 1, "overwrite": True}
    return mcsim.compare(x, (1, 0, 0), **options).fit.residuals.tolist()


# A model's likelihood is the same backwards, so each of these gives something that is not.
FUNCTIONS = {
    "fit": lambda x: mcsim.fit(x, (1, 0, 0)).residuals.tolist(),
    "select_order": lambda x: mcsim.select_order(x, period=1).best.residuals.tolist(),
    "compare": compared,
    "dickey_fuller": lambda x: mcsim.dickey_fuller(x, lags=1).statistic,
    "kpss": lambda x: mcsim.kpss(x).statistic,
    "fit_threshold": lambda x: repr(mcsim.fit_threshold(x)),
}


def by_month_and_year(months, names):
    index = pd.MultiIndex.from_arrays([list(months), list(MONTHS.year)], names=names)
    return pd.Series(X, index).sort_index()


def along(name, times):
    return xr.DataArray(X, {name: times}, [name])


DISORDERED = {
    "xarray by dates": along("time", MONTHS)[::-1],
    "xarray by durations": along("lead", DURATIONS)[::-1],
    "xarray by years in finnish": along("vuosi", YEARS)[::-1],
    "a dataset": along("time", MONTHS)[::-1].to_dataset(name="y"),
    "xarray with one station": along("time", MONTHS).expand_dims("station", axis=1)[::-1],
    "durations": pd.Series(X, DURATIONS).iloc[::-1],
    "years in spanish": pd.Series(X, pd.Index(YEARS, name="Año")).iloc[::-1],
    "years in russian": pd.Series(X, pd.Index(YEARS, name="год")).iloc[::-1],
    "unix time": pd.Series(X, MONTHS.as_unit("s").asi8).iloc[::-1],
    "month and year": by_month_and_year(MONTHS.month, ["month", "year"]),
    "month and year with no names": by_month_and_year(MONTHS.month, None),
    "months by name": by_month_and_year(MONTHS.strftime("%b"), None),
    "a column of dates": pd.DataFrame({"when": MONTHS, "y": X}).iloc[::-1],
}


@pytest.mark.parametrize("kind", DISORDERED)
def test_a_series_is_put_in_time_order(kind):
    assert as_series(DISORDERED[kind]).tolist() == X.tolist()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_orders_its_series(name):
    expected = FUNCTIONS[name](X)
    for kind in ("a dataset", "durations", "month and year", "a column of dates"):
        assert FUNCTIONS[name](DISORDERED[kind]) == expected
    with pytest.warns(UserWarning, match="1950 to 1997, is taken for years"):
        assert FUNCTIONS[name](pd.Series(X, YEARS).iloc[::-1]) == expected


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_warns_of_a_skipped_date_and_of_a_code(name):
    with pytest.warns(UserWarning, match="skips dates.*2015-07-01 follows 2015-05-01"):
        FUNCTIONS[name](along("time", MONTHS).drop_isel(time=5))
    with pytest.warns(UserWarning, match="-999, at index 5, is far from the other values"):
        FUNCTIONS[name](np.where(np.arange(48) == 5, -999, X))


def test_a_date_that_xarray_skips_may_be_a_gap():
    skipping = mcsim.fit(along("time", MONTHS).drop_isel(time=5), (1, 0, 0), missing="allow")
    gapped = mcsim.fit(np.where(np.arange(48) == 5, np.nan, X), (1, 0, 0), missing="allow")
    assert skipping.loglik == gapped.loglik


@pytest.mark.parametrize("times", [{"time": MONTHS}, {"rok": YEARS}, {"Zeit": np.arange(48)}])
def test_xarray_says_which_dimension_is_the_time(times):
    x = xr.DataArray(STATIONS, times, [*times, "station"])
    assert mcsim.fit(x, (1, 0, 0)).ar.tolist() == mcsim.fit(STATIONS.T, (1, 0, 0)).ar.tolist()
    for name in FUNCTIONS.keys() - {"fit", "fit_threshold"}:
        with pytest.raises(mcsim.InputError, match="one series"):
            FUNCTIONS[name](x)


@pytest.mark.parametrize("stations", [3, 12])
def test_an_array_with_time_down_its_columns_draws_a_warning(stations):
    with pytest.warns(UserWarning, match=rf"48 series of length {stations}.*x\.T"):
        as_series(STATIONS[:, :stations] * 10.0 ** np.arange(stations))


def test_a_tall_batch_of_independent_series_draws_none():
    rng = np.random.default_rng(0)
    for reps in (15, 40, 500):
        for _ in range(20):
            walks = rng.standard_cauchy((reps, 12)).cumsum(axis=1)
            assert as_series(walks).shape == (reps, 12)


def test_years_that_an_unknown_level_divides_are_refused():
    with pytest.raises(mcsim.InputError, match=r'repeats 2015.*name it "month"'):
        as_series(by_month_and_year(MONTHS.month, ["kuukausi", "vuosi"]))
    grid = xr.DataArray(X.reshape(4, 12), {"year": range(2015, 2019), "month": range(1, 13)})
    with pytest.raises(mcsim.InputError, match="both count time"):
        as_series(grid)


@pytest.mark.parametrize("code", [-9, -99.99, np.float32(-99.99), 999.9, -32768, 7777, 1e30])
@pytest.mark.parametrize("has_gap", [False, True])
def test_a_code_is_noticed_at_either_extreme_and_beside_a_gap(code, has_gap):
    x = np.random.default_rng(0).uniform(1, 2, 40)
    x[7], x[20] = code, np.nan if has_gap else x[20]
    with pytest.warns(UserWarning, match="at index 7, is far from the other values"):
        mcsim.fit(x, (0, 0, 1), missing="allow")


def test_an_order_means_the_same_however_it_is_written():
    x = mcsim.ARMA(ma=[0.5]).simulate(60, rng=0)
    seasonal = mcsim.fit(x, (0, 0, 1), seasonal_order=(0, 0, 1, 4))
    for order, season in [
        ([0, 0, 1], [0, 0, 1, 4]),
        (np.array([0, 0, 1]), np.array([0, 0, 1, 4])),
        (seasonal.order, None),
    ]:
        found = mcsim.fit(x, order, seasonal_order=season)
        np.testing.assert_array_equal(found.coefficients, seasonal.coefficients)
    assert mcsim.fit(x, (0, 0, 1)).sma.size == 0
    assert mcsim.fit(x, seasonal.order, seasonal_order=(0, 0, 0, 0)).sma.size == 0
    with pytest.raises(mcsim.InputError, match="order"):
        mcsim.fit(x, (0, 0, True))


def test_changing_the_input_or_an_estimate_leaves_the_rest_of_a_fit_alone():
    x = mcsim.ARMA(ma=[0.5]).simulate(30, rng=0)
    expected, found = mcsim.fit(x.copy(), (0, 0, 1)), mcsim.fit(x, (0, 0, 1))
    x[:], found.ma[:] = 0.0, 0.0
    assert found.loglik == expected.loglik
    np.testing.assert_array_equal(found.series, expected.series)
