"""Seasons, drift and logarithms, as a forecaster meets them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import outputs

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


@pytest.mark.slow
def test_the_command_fits_around_a_gap(cli):
    monthly().drop(pd.Period("2005-03")).rename("sales").to_csv(Path("x.csv"), index_label="month")
    code, _, err = cli("fit", "x.csv", "--log")
    assert (code, "--missing allow" in err) == (2, True)
    arguments = "fit", "x.csv", "--log", "--missing", "allow", "--forecast", "2"
    code, out, _ = cli(*arguments, "--plot", "fit.png")
    assert (code, "so D = 1" in out, "2013-02" in out) == (0, True, True)
    record = json.loads(cli(*arguments, "--order", "0,1,1", "--seasonal", "0,1,1,12", "--json")[1])
    assert (record["seasonal_order"], record["n"], len(record["sma"])) == ([0, 1, 1, 12], 130, 1)


@pytest.mark.slow
def test_compare_studies_a_seasonal_model():
    found = mcsim.compare(
        monthly(96), (0, 1, 1), seasonal_order=(0, 1, 1, 12), log=True, estimators=["nls"], reps=100
    )
    assert list(found.bootstrap) == ["ma1", "sma1"]
    for row, se in zip(found.bootstrap.values(), found.fit.se.coefficients, strict=True):
        assert row.lower <= row.estimate < row.upper
        assert 2 * se < row.upper - row.lower < 8 * se


def chosen_d(model, n, reps=2000):
    """The d that a study chooses for each series."""
    statistic = {"name": "order", "d": "auto", "max_p": 0, "max_q": 0}
    study = mcsim.Study(n=n, reps=reps, models=model, estimators=[], statistics=statistic)
    return outputs(mcsim.run(study, "out")).d.to_numpy()


@pytest.mark.parametrize("n", [11, 14, 20, 40])
@pytest.mark.parametrize("drift", [0.3, 2.0])
def test_a_random_walk_with_drift_is_seldom_differenced_twice(n, drift):
    d = chosen_d({"d": 1, "mean": drift}, n)
    assert np.mean(d == 2) < 0.05
    assert np.mean(d == 1) > 0.85


@pytest.mark.parametrize(
    ("model", "n", "d", "least"),
    [({"d": 2}, 50, 2, 0.8), ({"d": 2}, 100, 2, 0.9), ({"ar": [0.9]}, 300, 0, 0.98)],
)
def test_the_true_d_is_found_in_a_series_of_fair_length(model, n, d, least):
    assert np.mean(chosen_d(model, n) == d) > least


def test_growth_that_slows_is_not_taken_for_a_return_to_the_mean():
    x = 100 * np.sqrt(np.arange(5, 25)) + np.random.default_rng(0).normal(size=20)
    assert mcsim.dickey_fuller(x).pvalue < 0.01
    assert mcsim.fit(x).forecast(5).mean[-1] > x[-1] + 25


def test_a_study_chooses_d_as_select_order_does_after_a_seasonal_difference():
    model = {"d": 1, "ma": [-0.8], "seasonal": {"d": 1, "period": 4}}
    ours, results = chosen_d(model, 48, reps=40), mcsim.load("out")
    pattern = np.tile([0, 1000, -500, 200], 12)  # It ensures the seasonal difference.
    orders = [
        mcsim.select_order(results.series(replication=i) + pattern, period=4, max_p=0, max_q=0)
        for i in range(40)
    ]
    assert [(each.best.order.d, each.best.order.season.d) for each in orders] == [
        (d, 1) for d in ours
    ]
    assert set(ours) == {0, 1}


@pytest.mark.parametrize("n", range(3, 12))
@pytest.mark.parametrize("criterion", ["bic", "aicc", "bayes"])
def test_an_order_is_chosen_for_a_handful_of_values(n, criterion):
    noise = 0.1 * (-1.0) ** np.arange(n) + 0.03 * np.random.default_rng(n).normal(size=n)
    level = mcsim.select_order(50 + noise, criterion=criterion)
    assert level.best.order.d == 0
    assert level.forecast(2).mean == pytest.approx([50, 50], abs=0.2)
    rising = mcsim.select_order(10 * np.arange(n) + noise, criterion=criterion)
    assert rising.best.order.d == 1
    assert "nan" not in repr(level) + repr(rising)
    if n > 4:
        assert rising.forecast(2).mean == pytest.approx([10 * n, 10 * n + 10], abs=1)


def test_two_values_are_too_few():
    with pytest.raises(mcsim.InputError, match="it takes 3, and there are 2"):
        mcsim.fit([1.0, 2.0])


def test_a_short_series_gets_fewer_lags_unless_more_are_asked_for():
    x = mcsim.ARMA(ar=[0.5]).simulate(40, rng=0)
    assert max(max(fit.order) for fit in mcsim.select_order(x, d=0).fits) == 2
    assert max(fit.order.p for fit in mcsim.select_order(x, d=0, max_p=4).fits) == 4


@pytest.mark.parametrize("n", [24, 25, 27])
def test_two_years_are_enough_for_a_seasonal_model(n):
    x = monthly(48)
    found = mcsim.fit(x[:n])
    assert found.seasonal_order.d == 1
    np.testing.assert_allclose(found.forecast(12).mean, x[n : n + 12], rtol=0.2)
    assert "which takes 24 values" in mcsim.fit(x[:23]).warnings[-1]


@pytest.mark.slow
def test_two_years_without_seasons_seldom_get_a_seasonal_difference():
    noise = np.random.default_rng(0).normal(size=(100, 24))
    for rows in (noise, (noise + 1).cumsum(axis=1)):
        fits = [mcsim.select_order(x, period=12, max_p=0, max_q=0).best for x in rows]
        assert np.mean([fit.seasonal_order.d for fit in fits]) <= 0.1


@pytest.mark.slow
def test_a_positive_series_that_is_forecast_below_zero_draws_a_warning(cli, recwarn):
    x = 200 - 10 * np.arange(18) + np.random.default_rng(0).normal(size=18)
    mcsim.fit(x).forecast(2)
    mcsim.fit(x - 100).forecast(9)
    mcsim.fit(x, log=True).forecast(9)
    assert not recwarn
    for source in (mcsim.fit(x), mcsim.select_order(x, criterion="bayes")):
        with pytest.warns(UserWarning, match="never negative.*fit its logarithms"):
            source.forecast(9)
    np.savetxt("x.txt", x)
    _, out, err = cli("fit", "x.txt", "--forecast", "9", "--json", "--plot", "x.png")
    assert err.count("never negative") == 1
    assert any("never negative" in warning for warning in json.loads(out)["warnings"])


def test_orders_that_share_their_search_get_what_each_gets_alone():
    x = mcsim.ARMA([0.9, -0.5], [-0.8, 0.45]).simulate(100, rng=0)
    for shared in mcsim.select_order(x, d=0).fits:
        alone = mcsim.fit(x, shared.order)
        assert shared.loglik >= alone.loglik
        if shared.loglik == alone.loglik:
            assert shared.iterations == alone.iterations


def regression(n=120, seed=0):
    """A wandering regressor, and errors that are an AR(1)."""
    x = np.random.default_rng(seed + 100).normal(size=n).cumsum()
    return x, mcsim.ARMA(ar=[0.6]).simulate(n, rng=seed)


def test_the_order_of_a_regression_is_that_of_its_errors():
    x, errors = regression()
    assert mcsim.fit(5 + 3 * x + errors).order.d == 1
    found = mcsim.fit(5 + 3 * x + errors, regressors=x)
    given = mcsim.fit(5 + 3 * x + errors, (1, 0, 0), regressors=x)
    assert (found.order, found.loglik) == ((1, 0, 0), pytest.approx(given.loglik))
    assert found.bic == pytest.approx(4 * np.log(120) - 2 * given.loglik)
    assert mcsim.fit(5 + 3 * x + errors, method="burg", regressors=x).beta == pytest.approx(
        given.beta, abs=0.01
    )
    integrated = mcsim.fit(3 * x + errors.cumsum(), regressors=x)
    assert integrated.order == (1, 1, 0)
    assert integrated.beta == pytest.approx([3], abs=0.25)


@pytest.mark.parametrize("interval", ["plug-in", "predictive"])
@pytest.mark.parametrize("criterion", ["bic", "bayes"])
def test_a_selection_forecasts_with_future_regressors(criterion, interval):
    x, errors = regression(60)
    chosen = mcsim.select_order(3 * x + errors, regressors=x, criterion=criterion, max_p=1, max_q=1)
    low, high = (chosen.forecast(2, interval=interval, regressors=[at, at]) for at in (0.0, 1.0))
    assert high.mean - low.mean == pytest.approx([3, 3], abs=0.3)
    assert (low.lower < low.mean).all()
    with pytest.raises(mcsim.InputError, match="needs the future values"):
        chosen.forecast(2)


def test_a_trend_among_the_regressors_serves_as_the_drift():
    time, steps = np.arange(100.0), np.random.default_rng(0).normal(size=100)
    walk = (steps + 1).cumsum()
    chosen = mcsim.select_order(walk, regressors={"time": time}, max_p=1, max_q=1)
    assert (chosen.best.order, chosen.best.mean) == ((0, 1, 0), 0)
    assert chosen.best.beta == pytest.approx([np.diff(walk).mean()])
    assert 'No drift is tried, because the regressor "time" is constant' in repr(chosen)
    twice = mcsim.select_order(walk.cumsum(), regressors={"time": time}, max_p=1, max_q=1)
    assert twice.best.order.d == 1
    assert 'A second difference is not taken, because the regressor "time"' in repr(twice)


def test_a_seasonal_difference_is_not_taken_if_it_would_remove_a_regressor():
    x = monthly(72)
    december = pd.Series(x.index.month == 12, x.index, float, "december")
    chosen = mcsim.select_order(x, regressors=december, log=True, max_p=1, max_q=0)
    assert chosen.best.seasonal_order.d == 0
    assert 'A seasonal difference is not taken, because the regressor "december"' in repr(chosen)


def test_regressors_that_no_order_could_fit_are_refused():
    x, errors = regression(40)
    with pytest.raises(mcsim.InputError, match='"x2" is collinear with "x1"'):
        mcsim.fit(x + errors, regressors=np.column_stack([x, 2 * x]))
    with pytest.raises(mcsim.InputError, match="explain it exactly"):
        mcsim.fit(1 + 2 * x, regressors=x)


def test_the_command_chooses_the_order_of_a_regression_with_a_gap(cli):
    x, errors = regression()
    y = 5 + 3 * x + errors
    y[40] = y[-2] = y[-1] = np.nan
    pd.DataFrame({"year": 1900 + np.arange(120), "y": y, "x": x}).to_csv("x.csv", index=False)
    flags = "--column y --regressors x --missing allow --forecast 2 --json"
    record = json.loads(cli("fit", "x.csv", *flags.split())[1])
    assert record["order"] == [1, 0, 0]
    assert record["forecast"]["mean"] == pytest.approx(5 + 3 * x[-2:], abs=3)


@pytest.mark.parametrize("d", [0, 1])
@pytest.mark.slow
def test_fit_leaves_out_only_orders_that_cannot_win(d):
    for model in mcsim.ARMA(ar=[0.6]), mcsim.ARMA([0.5, -0.6, 0.3], [0.4, 0.0, 0.0, 0.7], mean=0.5):
        for x in model.simulate(100, 5, rng=d):
            quick, best = mcsim.fit(x := x.cumsum() if d else x), mcsim.select_order(x).best
            assert (quick.order, quick.mean, quick.loglik) == (best.order, best.mean, best.loglik)
