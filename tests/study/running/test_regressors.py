"""Studies of regressions with ARIMA errors."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from support import assert_same_results, estimates, outputs, series_of

import mcsim
from mcsim.study.spec.stored_keys import to_toml

EXAMPLE = """
n = 40
reps = 40
mean = "estimate"
estimators = ["ml", "reml", "yule-walker", { name = "ml", order = [0, 0, 0], label = "OLS" }]

[[models]]
ar = [0.6]
regressors = [
  { name = "trend", coefficient = 0.1 },
  { name = "step", at = 0.5, coefficient = 2 },
  { name = "ramp", at = 0.5, coefficient = 0 },
  { label = "x", model = { d = 1 }, coefficient = 0 },
]
"""
TREND, STEP = {"name": "trend", "coefficient": 0.1}, {"name": "step", "coefficient": 2}
WALK = {"label": "x", "model": {"d": 1}, "coefficient": 0.5}
BETAS = ["beta_trend", "beta_step", "beta_x"]


def study(**changes):
    models = {"ar": [0.6], "regressors": [TREND, STEP, WALK]}
    return mcsim.Study(**{"n": 40, "reps": 48, "mean": "estimate", "models": models} | changes)


def rows(results):
    return results.summary.to_pandas().set_index(["estimator", "parameter"])


def regressors_of(design, place=0):
    """Each replication's, as a user's function is given them."""

    def columns(x, regressors):
        return {f"{t:03} {j}": regressors[:, t, j] for t, j in np.ndindex(regressors.shape[1:])}

    found = outputs(mcsim.run(design.replace(estimators=[], statistics=columns), f"x{place}"))
    return found.to_numpy().reshape(len(found), design.n, -1)


def least_squares(y, columns):
    design = np.column_stack([columns, np.ones(len(y))])
    beta = np.linalg.lstsq(design, y)[0]
    return beta, y - design @ beta, np.linalg.inv(design.T @ design)


def test_the_series_is_the_plain_models_plus_the_regression():
    design = study(
        n=100,
        models={
            "ar": [0.6],
            "regressors": [TREND, STEP | {"at": 0.29}, {"name": "ramp", "coefficient": -1}, WALK],
        },
    )
    columns, time = regressors_of(design), np.arange(1, 101)
    expected = np.column_stack([time, time >= 30, np.maximum(time - 50, 0)])
    assert (columns[:, :, :3] == expected).all()
    (y,) = series_of(design).values()
    (errors,) = series_of(design.replace(models={"ar": [0.6]})).values()
    np.testing.assert_allclose(y, errors + columns @ [0.1, 2, -1, 0.5], atol=1e-12)
    steps = np.diff(columns[:, :, 3])
    assert steps.std() == pytest.approx(1, abs=0.04)
    shocks = errors[:, 1:] - 0.6 * errors[:, :-1]
    assert abs(np.corrcoef(steps.ravel(), shocks.ravel())[0, 1]) < 0.05
    assert (mcsim.run(design).series(replication=17) == y[17]).all()
    alone = regressors_of(design.replace(models={"regressors": [WALK]}), 1)
    assert (alone[:, :, 0] == columns[:, :, 3]).all()


def test_the_example_runs_and_each_estimator_is_the_fit_of_its_series():
    Path("example.toml").write_text(EXAMPLE, encoding="utf-8")
    results = mcsim.run("example.toml")
    design, found = mcsim.Study.load("example.toml"), estimates(results.path)
    y, columns = results.series(replication=5), regressors_of(design)[5]
    names = ["beta_trend", "beta_step", "beta_ramp", "beta_x"]
    row = found[found.replication == 5].set_index("estimator")
    for method in ("ml", "reml", "yule-walker"):
        fit = mcsim.fit(y, (1, 0, 0), method, regressors=columns)
        assert row.loc[method, names].tolist() == pytest.approx(fit.beta, abs=1e-6)
        assert row.loc[method, [f"se_{n}" for n in names]].tolist() == pytest.approx(
            fit.se.beta, rel=1e-3
        )
    beta, residuals, inverse = least_squares(y, columns)
    assert row.loc["OLS", [*names, "mean"]].tolist() == pytest.approx(beta)
    assert row.se_beta_step["OLS"] == pytest.approx(np.sqrt(inverse[1, 1] * np.mean(residuals**2)))
    assert rows(results).truth["OLS"][names].tolist() == [0.1, 2, 0, 0]
    assert "†" not in results.table("rmse", parameter="beta_step")
    assert results.report().exists()


def test_granger_and_newbolds_spurious_regression():
    """Granger and Newbold (1974), "Spurious regressions in econometrics", rejected 76%."""
    walks = {"d": 1, "regressors": [WALK | {"coefficient": 0}]}
    estimators = [{"name": "ml", "order": [0, 0, 0], "label": "levels"}, "ml"]
    found = rows(mcsim.run(study(n=100, reps=4000, models=walks, estimators=estimators)))
    assert 1 - found.coverage["levels", "beta_x"] == pytest.approx(0.76, abs=0.025)
    assert 1 - found.coverage["ml", "beta_x"] == pytest.approx(0.055, abs=0.012)


def test_results_are_the_same_however_the_work_is_cut():
    models = {"ar": [0.6], "regressors": [STEP | {"at": [0.3, 0.5], "coefficient": [0, 1]}, WALK]}
    design = study(n=20, reps=1100, models=models, estimators=["ml", "burg"])
    whole = mcsim.run(design, "whole", jobs=1)
    assert whole.factors == {"n": [20], "model_beta_step": [0, 1], "model_step_at": [0.3, 0.5]}
    assert whole.table("rmse", rows="beta_step", columns="step_at", parameter="beta_step")
    mcsim.run(design, "cut", reps=37)
    for shard in ("2/2", "1/2"):
        cut = mcsim.run(design, "cut", shard=shard)
    assert_same_results(cut, whole)
    assert mcsim.run(design, "sums", summary_only=True).summary["rmse"] == whole.summary["rmse"]
    with pytest.raises(ValueError, match="no longer has the model"):
        mcsim.run(design.replace(models=models | {"regressors": [WALK]}), "cut")


def test_a_users_arma_estimator_gets_the_two_stages():
    def lag_one(x, order):
        return (x[:, 1:] * x[:, :-1]).sum(axis=1) / (x * x).sum(axis=1)

    def named(x):
        return {"estimates": {"ar1": lag_one(x, None)}}

    def with_ends(x):
        return named(x) | {"lower": {"ar1": -1}, "upper": {"ar1": 1}}

    design = study(estimators=["yule-walker", lag_one, named, with_ends])
    found = estimates(mcsim.run(design).path).groupby("estimator")
    theirs, by_name, bounded, ours = (each for _, each in found)
    names = ["ar1", *BETAS, "mean", "sigma2", "se_beta_step", "se_mean"]
    np.testing.assert_allclose(ours[names], theirs[names], rtol=1e-8)
    np.testing.assert_allclose(ours[names], by_name[names], rtol=1e-8)
    np.testing.assert_allclose(ours.ar1, bounded.ar1, rtol=1e-8)

    # Prais and Winsten's transformation, by hand.
    y, columns = next(iter(series_of(design).values()))[0], regressors_of(design)[0]
    phi = lag_one(least_squares(y, columns)[1][None], None)[0]
    table = np.column_stack([y, columns, np.ones(40)])
    table = np.vstack([np.sqrt(1 - phi**2) * table[0], table[1:] - phi * table[:-1]])
    beta = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    assert theirs[[*BETAS, "mean"]].iloc[0].tolist() == pytest.approx(beta)


@pytest.mark.parametrize("d", [0, 1])
def test_a_function_that_names_the_regressors_fits_them_itself(d):
    def wrapper(x, order, regressors):
        return mcsim.fit(x, order, "ml", "estimate", regressors=regressors)

    models = {"ar": [0.6], "d": d, "regressors": [STEP, WALK]}
    found = rows(mcsim.run(study(models=models, estimators=["ml", wrapper])))
    measures = ["truth", "bias", "rmse", "coverage", "model_se"]
    np.testing.assert_allclose(
        found.loc["wrapper", measures], found.loc["ml", measures], rtol=1e-4, atol=1e-6
    )


def test_an_estimator_of_other_parameters_gets_the_series_as_observed():
    def ends(x):
        return {"estimates": {"beta_trend": (x[:, -1] - x[:, 0]) / 39}}

    design = study(reps=2000, models={"d": 1, "regressors": [TREND]}, estimators=ends)
    row = rows(mcsim.run(design)).loc["ends", "beta_trend"]
    assert (row["mean"], row.sd) == pytest.approx((0.1, 39**-0.5), abs=0.01)


def test_gaps_and_regressors_together():
    def of_pairs(x, order):
        return np.nanmean(x[:, 1:] * x[:, :-1], axis=1) / np.nanmean(x * x, axis=1)

    models = {"ar": [0.6], "regressors": [TREND, STEP, WALK], "transform": with_gaps}
    design = study(reps=8, models=models, estimators=["reml", of_pairs], statistics="forecast")
    results = mcsim.run(design)
    y, columns = results.series(replication=2, study=design), regressors_of(design)[2]
    row = estimates(results.path).query("replication == 2").set_index("estimator")
    fit = mcsim.fit(y, (1, 0, 0), "reml", missing="allow", regressors=columns)
    assert row.loc["reml", BETAS].tolist() == pytest.approx(fit.beta, abs=1e-6)
    residuals, is_seen = y.copy(), ~np.isnan(y)
    residuals[is_seen] = least_squares(y[is_seen], columns[is_seen])[1]
    assert not is_seen.all()
    assert row.ar1["of_pairs"] == pytest.approx(of_pairs(residuals[None], None)[0])
    assert outputs(results).error.abs().max(skipna=False) < 6


def test_the_study_that_a_report_prints_runs_again():
    Path("methods.py").write_text("def scaled(rng, x, by):\n    return by * x")
    models = {
        "ar": [[0.1, 0.2, 0.3, 0.4, 0.5]],
        "regressors": [TREND, STEP | {"at": 0.3, "label": "law"}, WALK],
        "transform": {"call": "methods:scaled", "by": 1.0},
        "truth": {"persistence": "ar1"},
    }
    results = mcsim.run(study(models=[models, {"regressors": WALK | {"model": {}}}], reps=4), "out")
    Path("again.toml").write_text(to_toml(results._design), encoding="utf-8")
    assert mcsim.run("again.toml").summary == results.summary


def test_a_users_regressors_and_a_singular_replication():
    def dummies(rng, shape):
        columns = np.dstack([rng.random(shape) < 0.05, rng.normal(size=shape)])
        series = columns @ [3, 1] + lfilter([1], [1, -0.5], rng.normal(size=shape))
        return {"series": series, "regressors": columns}

    truth = {"ar1": 0.5, "beta_rare": 3, "beta_z": 1}
    design = study(n=30, reps=200, models={"call": dummies, "truth": truth})
    results = mcsim.run(design)
    is_singular = ~regressors_of(design)[:, :, 0].any(axis=1)
    assert ((estimates(results.path).status == "failed") == is_singular).all()
    row = rows(results).loc["ml", "beta_rare"]
    assert row.failed == is_singular.sum() > 10
    assert abs(row.bias) < 4 * row.bias_se
    assert "collinear" in results.table()
    assert results.series(replication=3, study=design).shape == (30,)


def test_regressors_that_are_always_collinear_are_named():
    with pytest.raises(ValueError, match='"trend" is constant after differencing'):
        mcsim.run(study(models={"d": 1, "regressors": [TREND]}))


def with_gaps(rng, x):
    return np.where(rng.random(x.shape) < 0.25, np.nan, x)


@pytest.mark.parametrize("transform", [None, with_gaps])
@pytest.mark.parametrize("d", [0, 1])
def test_statistics_of_fits_take_the_regressors_out(d, transform):
    def by_itself(x, fit, future, future_regressors):
        plug_in = fit.forecast(3, regressors=future_regressors)
        error = future[-1] - plug_in.mean[-1]
        covered = plug_in.lower[-1] <= future[-1] <= plug_in.upper[-1]
        return {"error": error, "covered": covered, "box": fit.ljung_box(6).statistic}

    statistics = [
        {"name": "forecast", "horizon": 3},
        {"name": "ljung-box", "lags": 6},
        {"call": by_itself, "horizon": 3, "batch": False},
    ]
    models = {"ar": [0.6], "d": d, "regressors": [{"name": "ramp", "coefficient": 5}, WALK]}
    models["transform"] = transform
    found = outputs(mcsim.run(study(models=models, statistics=statistics)))
    theirs = found.loc["by_itself"]
    assert theirs.error.notna().all()
    np.testing.assert_allclose(found.error["forecast"], theirs.error, atol=1e-8)
    np.testing.assert_allclose(found.covered["forecast"], theirs.covered)
    np.testing.assert_allclose(found.statistic["ljung-box"], theirs.box, rtol=1e-6)
    assert theirs.error.abs().mean() < 4  # The ramp alone adds 15 in those steps.


def test_the_order_and_the_predictive_interval_allow_for_the_regressors():
    statistics = [
        {"name": "order", "max_p": 1, "max_q": 1, "horizon": 1},
        {"name": "forecast", "interval": "predictive"},
    ]
    design = study(n=100, reps=400, statistics=statistics)
    found = outputs(mcsim.run(design))
    assert found.correct["order"].mean() > 0.75
    assert found.squared_error["order"].mean() < 1.4
    assert stats.binomtest(int(found.covered["forecast"].sum()), 400, 0.95).pvalue > 0.001
    with pytest.raises(ValueError, match="give d as a number"):
        mcsim.run(design.replace(statistics={"name": "order", "d": "auto"}), "auto")


@pytest.mark.parametrize(
    ("regressor", "terms", "verdict"),
    [(TREND, "trend", "size"), (TREND, "constant", "rejections"), (STEP, "trend", "rejections")],
)
def test_a_unit_root_test_is_judged_only_where_it_allows_for_the_regressors(
    regressor, terms, verdict
):
    test = {"name": "dickey-fuller", "terms": terms}
    design = study(models={"d": 1, "regressors": [regressor]}, estimators=[], statistics=test)
    assert [claim.kind for claim in mcsim.run(design).claims] == [verdict]


@pytest.mark.parametrize("method", ["profile", "bootstrap"])
def test_the_coefficients_have_the_studys_intervals(method):
    design = study(reps=16, estimators={"name": "ml", "interval": method, "resamples": 99})
    found = estimates((results := mcsim.run(design)).path)
    holds = (found.lower_beta_step <= 2) & (found.upper_beta_step >= 2)
    assert rows(results).coverage["ml", "beta_step"] == pytest.approx(holds.mean())
    widths = (found.upper_beta_step - found.lower_beta_step) / found.se_beta_step
    assert widths.median() == pytest.approx(3.92, rel=0.25)


@pytest.mark.parametrize(
    ("regressors", "message"),
    [
        (["trend"], "a regressor is a table"),
        ([{"name": "trned", "coefficient": 1}], 'Did you mean "trend"'),
        ([{"name": "trend"}], "needs a coefficient"),
        ([STEP | {"at": 20}], "share of n"),
        ([TREND | {"at": 0.5}], "only a step or a ramp"),
        ([STEP, STEP | {"at": 0.2}], 'two regressors are called "step"'),
        ([{"model": {}, "coefficient": 1}], "needs a label"),
        ([WALK | {"name": "trend"}], "either a name"),
        ([WALK | {"label": "a b"}], "letters, digits"),
        ([WALK | {"model": {"ar": [1.0]}}], r"regressors\[0\]: model: .* not stationary"),
    ],
)
def test_a_bad_regressor_is_refused(regressors, message):
    with pytest.raises(ValueError, match=message):
        study(models={"regressors": regressors})


def test_a_statistic_may_forecast_fewer_steps_than_its_future_regressors_hold():
    def first_step(fit, future_regressors, steps):
        return fit.forecast(steps, regressors=future_regressors).mean[:, 0]

    model = {"ar": [0.3], "regressors": [{"name": "trend", "coefficient": 0.1}]}
    statistics = {"call": first_step, "horizon": 3, "sweep": {"steps": [1, 3]}}
    results = mcsim.run(mcsim.Study(n=20, reps=4, models=model, statistics=statistics), "out")
    short, whole = results.statistics["mean"].to_pylist()
    assert short == pytest.approx(whole)
