"""Seasons, drift and logarithms, as a forecaster meets them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcsim


def monthly(n=144, seed=0):
    """Growing, with a seasonal swing in proportion."""
    steps = mcsim.ARMA(ma=[-0.4], sma=[-0.6], period=12, sigma2=0.03**2).simulate(n, rng=seed)
    noise = steps.reshape(-1, 12).cumsum(axis=0).cumsum()
    time = np.arange(n)
    values = np.exp(5 + 0.01 * time + 0.3 * np.sin(time * np.pi / 6) + noise)
    return pd.Series(values, pd.period_range("2001-01", periods=n, freq="M"))


def test_dates_give_the_period_and_the_forecasts_their_dates():
    found = mcsim.fit(monthly(), log=True)
    assert (found.seasonal_order.d, found.seasonal_order.period) == (1, 12)
    assert found.forecast(2).dates == ["2013-01", "2013-02"]
    assert found.ljung_box().lags == 24


@pytest.mark.parametrize("seed", range(4))
def test_the_steps_reach_the_airline_model_or_a_better_one(seed):
    x = np.log(monthly(seed=seed))
    airline = mcsim.fit(x, (0, 1, 1), seasonal_order=(0, 1, 1, 12))
    assert mcsim.select_order(x, d=1).best.bic <= airline.bic + 1e-6


def test_logarithms_are_undone():
    x = monthly().to_numpy()
    model = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
    ours, by_hand = mcsim.fit(x, log=True, **model), mcsim.fit(np.log(x), **model)
    for name in ("mean", "lower", "upper"):
        expected = np.exp(getattr(by_hand.forecast(5), name))
        np.testing.assert_allclose(getattr(ours.forecast(5), name), expected)
    np.testing.assert_allclose(ours.fitted, np.exp(by_hand.fitted))
    np.testing.assert_allclose(ours.series, x)


@pytest.mark.parametrize("period", [7, 12, 24])
def test_a_pattern_of_unknown_length_is_named(period):
    rng = np.random.default_rng(period)
    x = np.tile(2 * rng.normal(size=period), 12) + rng.normal(size=12 * period)
    warnings = " ".join(mcsim.fit(x, (1, 0, 0)).warnings)
    assert f"period={period}," in warnings
    assert any(
        "autocorrelated" in warning for warning in mcsim.fit(x, (1, 0, 0), period=period).warnings
    )


def test_a_series_without_seasons_keeps_a_plain_model():
    for seed in range(5):
        x = mcsim.ARMA(ar=[0.6]).simulate(150, rng=seed)
        found = mcsim.select_order(x, period=12, max_p=1, max_q=1).best
        assert found.seasonal_order.d == 0
        assert not any("seasonal" in warning for warning in mcsim.fit(x, (1, 0, 0)).warnings)


def test_a_drift_is_kept_when_there_is_one():
    steps = np.random.default_rng(0).normal(size=(30, 100))

    def drifts(size):
        walks = (steps + size).cumsum(axis=1)
        return np.mean([mcsim.select_order(x, d=1, max_p=1, max_q=1).best.mean != 0 for x in walks])

    assert drifts(0.0) <= 0.1
    assert drifts(0.5) >= 0.9


def test_a_drift_that_is_left_out_is_warned_of():
    x = (1 + np.random.default_rng(0).normal(size=100)).cumsum()
    assert any('mean="estimate"' in warning for warning in mcsim.fit(x, (0, 1, 0)).warnings)
    assert mcsim.fit(x, method="nls").forecast(10).mean[-1] > x[-1] + 5


def test_the_command_fits_around_a_gap(cli):
    monthly().drop(pd.Period("2005-03")).rename("sales").to_csv(Path("x.csv"), index_label="month")
    code, _, err = cli("fit", "x.csv", "--log")
    assert (code, "--missing allow" in err) == (2, True)
    arguments = "fit", "x.csv", "--log", "--missing", "allow", "--forecast", "2"
    code, out, _ = cli(*arguments, "--plot", "fit.png")
    assert (code, "so D = 1" in out, "2013-02" in out) == (0, True, True)
    record = json.loads(cli(*arguments, "--order", "0,1,1", "--seasonal", "0,1,1,12", "--json")[1])
    assert (record["seasonal_order"], record["n"], len(record["sma"])) == ([0, 1, 1, 12], 130, 1)


def test_compare_studies_a_seasonal_model():
    found = mcsim.compare(
        monthly(96), (0, 1, 1), seasonal_order=(0, 1, 1, 12), log=True, estimators=["nls"], reps=100
    )
    assert list(found.bootstrap) == ["ma1", "sma1"]
    for row, se in zip(found.bootstrap.values(), found.fit.se.coefficients, strict=True):
        assert row.lower <= row.estimate < row.upper
        assert 2 * se < row.upper - row.lower < 8 * se
