"""Each statistic against statsmodels series by series, and against published figures."""

import numpy as np
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.stattools import adfuller
from support import estimates, outputs, series_of, study

import mcsim
from mcsim.estimators import prediction
from mcsim.estimators.base import Estimated

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def one_cell(model, **changes):
    return study(
        **{"models": [model], "n": 60, "errors": "normal", "reps": 21, "estimators": []} | changes
    )


def run(design):
    """The series, and each statistic's outputs."""
    return next(iter(series_of(design).values())), outputs(mcsim.run(design, "out"))


def row_of(results, output, **keys):
    rows = results.statistics.to_pylist()
    return next(
        r for r in rows if r["output"] == output and all(r[k] == v for k, v in keys.items())
    )


@pytest.mark.parametrize(
    ("terms", "regression"), [("none", "n"), ("constant", "c"), ("trend", "ct")]
)
@pytest.mark.parametrize(("lags", "rule"), [(0, None), (3, None), (None, "aic"), (None, "bic")])
def test_dickey_fuller(terms, regression, lags, rule):
    test = {"name": "dickey-fuller", "terms": terms, "lags": lags, "criterion": rule or "bic"}
    x, ours = run(one_cell({"ar": [0.95], "ma": [-0.5]}, n=150, statistics=test))
    theirs = np.array([adfuller(row, lags, regression, rule)[:3] for row in x])
    np.testing.assert_allclose(ours[["statistic", "pvalue"]], theirs[:, :2], rtol=1e-8, atol=1e-12)
    np.testing.assert_array_equal(ours.reject05, theirs[:, 1] <= 0.05)
    assert len(set(theirs[:, 2])) > 1 or lags is not None
    alone = mcsim.dickey_fuller(x[0], lags, rule, terms)
    np.testing.assert_allclose([alone.statistic, alone.pvalue, alone.lags], theirs[0], rtol=1e-8)


@pytest.mark.parametrize(
    "model",
    [
        {"ar": [0.5, -0.3, 0.2], "ma": [0.4], "mean": 3},
        {"ma": [0.5, 0.3, -0.2], "d": 1, "mean": 0.2},
        {"ar": [0.5], "ma": [-0.99], "d": 2},
        {"ar": [0.6, 0.2]},
        {},
    ],
)
def test_residual_tests_forecasts_and_likelihoods(model):
    statistics = [{"name": "ljung-box", "lags": 9}, {"name": "forecast", "horizon": 5}, "loglik"]
    methods = ["ml", "hannan-rissanen"] if model else ["ml"]
    design = one_cell(model, estimators=methods, statistics=statistics, mean="estimate", reps=9)
    (x, ours), d = run(design), model.get("d", 0)
    p, q = len(model.get("ar", [])), len(model.get("ma", []))
    fits = estimates("out").query("estimator == 'ml'")
    outcomes = []
    for row, (_, fit), found in zip(
        x, fits.iterrows(), ours.loc["ljung-box", "ml"].itertuples(), strict=True
    ):
        parameters = np.r_[fit["mean"], fit.filter(regex=r"^(ar|ma)\d").astype(float), fit.sigma2]
        peer = ARIMA(np.diff(row, d), order=(p, 0, q)).smooth(parameters)
        test = acorr_ljungbox(peer.standardized_forecasts_error[0], lags=[9], model_df=p + q)
        np.testing.assert_allclose([found.statistic, found.pvalue], test.iloc[0], rtol=1e-5)
        assert ours.loc["loglik", "ml"].loglik.iloc[fit.replication] == pytest.approx(
            peer.llf, abs=1e-5
        )
        single = mcsim.fit(row, (p, d, q), mean="estimate").forecast(
            5
        )  # itself held to statsmodels
        outcomes.append(ours.loc["forecast", "ml"].error.iloc[fit.replication] + single.mean[-1])
    # Each estimator's error and forecast add up to the same outcome.
    for method in methods:
        forecasts = [mcsim.fit(row, (p, d, q), method, "estimate").forecast(5) for row in x]
        found = ours.loc["forecast", method]
        np.testing.assert_allclose(
            found.error + [f.mean[-1] for f in forecasts], outcomes, rtol=1e-6, atol=1e-5
        )
        np.testing.assert_array_equal(
            found.covered, abs(found.error) <= [1.959964 * f.se[-1] for f in forecasts]
        )
    likelihoods = ours.loc["loglik"].loglik.to_numpy().reshape(len(methods), -1)
    np.testing.assert_array_equal(
        ours.loc["loglik"].shortfall, (likelihoods.max(axis=0) - likelihoods).ravel()
    )


@pytest.mark.parametrize("d", [0, 1, 2])
def test_the_kernels_forecasts_are_those_of_statsmodels(d):
    x = mcsim.ARMA([0.5, -0.3], [0.4, 0.2, 0.5]).simulate(25, rng=d)
    for _ in range(d):
        x = x.cumsum()
    fit = mcsim.fit(x, (2, d, 3), "hannan-rissanen", "zero")
    path, se = prediction.forecasts(Estimated(fit._batches[0][0], fit.order, fit._batches[0][1]), 7)
    parameters = np.r_[fit.ar, fit.ma, fit.sigma2]
    np.testing.assert_allclose(
        path[0],
        ARIMA(np.diff(x, d), order=(2, 0, 3), trend="n").smooth(parameters).forecast(7),
        atol=1e-7,
    )
    peer = ARIMA(x, order=(2, d, 3), trend="n")
    peer.initialize_default(approximate_diffuse_variance=1e11)
    assert se[0] == pytest.approx(peer.smooth(parameters).get_forecast(7).se_mean[-1], rel=1e-4)


def test_forecasts_are_of_the_processs_own_continuation():
    model = {"ar": [0.8], "ma": [0.4], "d": 1, "sigma2": 4}
    horizons = {"name": "forecast", "horizon": [1, 20]}
    results = mcsim.run(one_cell(model, n=2000, reps=4000, estimators="nls", statistics=horizons))
    weights = mcsim.ARMA([0.8], [0.4]).psi(19).cumsum()
    for horizon in (1, 20):
        label = f"forecast(horizon={horizon})"
        squared, covered = (
            row_of(results, name, statistic=label) for name in ("squared_error", "covered")
        )
        assert squared["mean"] == pytest.approx(
            4 * (weights[:horizon] ** 2).sum(), abs=4 * squared["mean_se"]
        )
        assert covered["mean"] == pytest.approx(0.95, abs=4 * covered["mean_se"])


@pytest.mark.parametrize(("criterion", "d"), [("aic", None), ("aicc", None), ("bic", "auto")])
def test_order_ranks_as_select_order_does(criterion, d):
    chosen = {"name": "order", "criterion": criterion, "max_p": 2, "max_q": 1, "d": d}
    x, ours = run(one_cell({"ar": [0.75]}, n=40, statistics=chosen, mean="estimate", reps=24))
    options = {
        "d": None if d else 0,
        "max_p": 2,
        "max_q": 1,
        "criterion": criterion,
        "mean": "estimate",
    }
    theirs = np.array([mcsim.select_order(row, **options).best.order for row in x])
    np.testing.assert_array_equal(ours[["p", "q"]], theirs[:, ::2])
    np.testing.assert_array_equal(ours.correct, (theirs == (1, 0, 0)).all(axis=1))
    assert 0 < ours.correct.mean() < 1
    if d:
        np.testing.assert_array_equal(ours.d, theirs[:, 1])


@pytest.mark.filterwarnings("ignore")
def test_order_among_autoregressions_is_that_of_statsmodels():
    x, ours = run(
        one_cell(
            {"ar": [0.5, 0.25, 0]},
            statistics={"name": "order", "max_p": 3, "max_q": 0, "horizon": 1},
            reps=12,
        )
    )
    theirs = [
        np.argmin([ARIMA(row, order=(p, 0, 0), trend="n").fit().bic for p in range(4)]) for row in x
    ]
    np.testing.assert_array_equal(ours.p, theirs)
    np.testing.assert_array_equal(ours.correct, ours.p == 2)
    np.testing.assert_array_equal(ours.cost == 0, ours.p == 2)


@pytest.mark.parametrize(("mean", "trend"), [("zero", "n"), ("estimate", "c")])
def test_ols_is_the_regression_also_past_a_unit_root(mean, trend):
    design = one_cell({"ar": [0.7, 0.33], "start": "zero"}, n=300, estimators="ols", mean=mean)
    x, rows = next(iter(series_of(design).values())), estimates(mcsim.run(design, "out").path)
    peers = [AutoReg(row, 2, trend=trend).fit() for row in x]
    np.testing.assert_allclose(
        rows[["ar1", "ar2"]], [peer.params[-2:] for peer in peers], rtol=1e-8
    )
    np.testing.assert_allclose(
        rows[["se_ar1", "se_ar2"]], [peer.bse[-2:] for peer in peers], rtol=1e-7
    )
    np.testing.assert_allclose(rows.sigma2, [peer.sigma2 for peer in peers], rtol=1e-8)
    assert set(rows.status) == {"ok"}
    assert (rows.ar1 + rows.ar2).median() > 1.02
    np.testing.assert_allclose(
        mcsim.fit(x[0], (2, 0, 0), "ols", mean).residuals[2:], peers[0].resid, atol=1e-6
    )


def test_mackinnons_critical_values():
    test = {"name": "dickey-fuller", "lags": 0}
    results = mcsim.run(
        one_cell({"ar": [1], "start": "zero"}, n=101, reps=200_000, statistics=test)
    )
    row = row_of(results, "statistic")
    for name, value in (("q01", -3.498), ("q05", -2.891), ("q10", -2.582)):
        assert row[name] == pytest.approx(value, abs=3 * row[f"{name}_se"])
        assert row[f"{name}_se"] < 0.01


def test_hyndmans_sizes_of_the_ljung_box_test():
    test = {"name": "ljung-box", "lags": 10, "fitdf": [0, 1, 2, 3]}
    keys = {"n": 250, "reps": 20_000, "estimators": "ml", "mean": "estimate", "statistics": test}
    results = mcsim.run(one_cell({"ar": [1.30879, -0.71039], "mean": 5}, **keys))
    for removed, size in enumerate((0.0226, 0.0354, 0.0534, 0.0818)):
        row = row_of(results, "reject05", statistic=f"ljung-box(lags=10, fitdf={removed})")
        assert row["mean"] == pytest.approx(
            size, abs=3 * np.hypot(row["mean_se"], np.sqrt(size / 5000))
        )


def test_the_published_bias_of_the_lag_one_autocorrelation():
    def lag_one(x):
        x = x - x.mean(axis=1, keepdims=True)
        return {"rho": (x[:, 1:] * x[:, :-1]).sum(axis=1) / (x * x).sum(axis=1)}

    row = row_of(mcsim.run(one_cell({"ar": [0.9]}, n=25, reps=10_000, statistics=[lag_one])), "rho")
    assert row["mean"] == pytest.approx(0.684, abs=3 * row["mean_se"] + 0.0005)
    assert row["sd"] == pytest.approx(0.150, abs=3 * row["sd_se"] + 0.0005)
