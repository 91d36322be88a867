"""Studies of a family other than ARIMA."""

import numpy as np
import pytest
from support import ROOT, assert_same_results, estimates

import mcsim
from mcsim.study.spec.stored_keys import to_toml

MODEL = {"low": {"intercept": 1, "ar": [0.7]}, "high": {"intercept": -1, "ar": [-0.4], "ma": [0.3]}}
TRUTH = {"low_intercept": 1, "low_ar1": 0.7, "high_intercept": -1, "high_ar1": -0.4}
TRUTH |= {"high_ma1": 0.3, "threshold": 0, "sigma2": 1}


def study(**changes):
    keys = {"n": 60, "reps": 32, "models": MODEL, "estimators": "threshold-ls", "mean": "estimate"}
    return mcsim.Study(**keys | changes)


def summary(**changes):
    return mcsim.run(study(**changes), overwrite=True).summary.to_pandas().set_index("parameter")


@pytest.mark.parametrize("convention", ["plus", "box-jenkins"])
def test_estimates_are_near_their_truths_in_either_sign(convention):
    rows = summary(n=600, reps=16, convention=convention)
    assert rows.truth.to_dict() == TRUTH
    assert rows.bias.abs().max() < 0.15


def test_a_logistic_model_is_fitted_with_its_speed_and_delay():
    model = {"low": {"intercept": 2}, "high": {"intercept": -2}, "speed": 1.5, "delay": 2}
    rows = summary(n=2000, models=model)
    assert rows.truth["speed"] == 1.5
    assert (rows.bias.abs() < 4 * rows.bias_se).all()


def test_a_mean_in_the_errors_moves_the_true_intercepts():
    errors = {"name": "exponential", "standardize": False}
    rows = summary(n=600, reps=16, errors=errors, models=MODEL | {"threshold": 1})
    assert rows.truth[["low_intercept", "high_intercept"]].tolist() == pytest.approx([2, 0.3])
    assert rows.bias.abs().max() < 0.15


def test_truths_follow_what_is_fitted():
    assert summary(order=(2, 0, 1)).truth[["low_ar2", "low_ma1"]].tolist() == [0, 0]
    assert summary(estimators={"name": "threshold-ls", "delay": 2}).truth.isna().all()
    assert summary(models={"ar": [0.5]}, order=(1, 0, 0)).truth.isna().all()
    alike = summary(models={"low": {"ar": [0.5]}, "high": {"ar": [0.5]}}).truth
    assert np.isnan(alike["threshold"])
    assert alike["low_ar1"] == 0.5


def test_linear_fits_have_statistics_and_no_truth(tmp_path):
    def spread(x, fit):
        return {"sigma2": fit.sigma2}

    mixed = study(
        models=[MODEL | {"label": "regimes"}, {"ar": [0.5], "label": "linear"}],
        estimators=["threshold-ls", "ml", "nls"],
        statistics=["ljung-box", "forecast", "loglik", "order", spread],
    )
    results = mcsim.run(mixed, tmp_path)
    known = results.summary.to_pandas().dropna(subset="truth")
    pairs = {("regimes", "threshold-ls"), ("linear", "ml"), ("linear", "nls")}
    assert set(zip(known.model, known.estimator, strict=True)) == pairs
    assert set(results.statistics["estimator"].to_pylist()) == {"ml", "nls", None}
    rows = estimates(tmp_path)
    assert (rows.true_low_ar1.notna() == (rows.estimator == "threshold-ls")).all()
    assert (rows.true_ar1.notna() == (rows.model == "linear")).all()
    assert "high_ma1" in results.report().read_text(encoding="utf-8")


def test_a_run_resumes_with_more_families_and_workers(tmp_path):
    more = {"models": [MODEL, {"low": {}, "high": {"ar": [0.5]}, "speed": [2, 4]}], "reps": 48}
    mcsim.run(study(), tmp_path / "resumed")
    resumed = mcsim.run(study(**more), tmp_path / "resumed", jobs=2)
    assert_same_results(resumed, mcsim.run(study(**more), tmp_path / "whole", jobs=1))


def test_a_changed_model_does_not_resume(tmp_path):
    mcsim.run(study(models=MODEL | {"label": "m"}), tmp_path)
    with pytest.raises(mcsim.InputError, match='model "m" has changed'):
        mcsim.run(study(models=MODEL | {"label": "m", "speed": 2}), tmp_path)


def test_the_study_is_written_out_to_run_again(tmp_path):
    swept = MODEL | {"low": {"ar": [[0.2, 0.5]]}, "speed": 3, "delay": [1, 2], "sigma2": 2}
    design = study(models=swept, convention="box-jenkins")._draft
    (tmp_path / "again.toml").write_text(to_toml(design), encoding="utf-8")
    assert len(design.models) == 4
    assert mcsim.Study.load(tmp_path / "again.toml")._draft == design


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"models": {"low": {"ar": [0.5]}}}, "needs high"),
        ({"models": MODEL | {"ar": [0.5]}}, 'unknown model key "ar"'),
        ({"models": MODEL | {"low": {"mean": 1}}}, "key of low"),
        ({"models": MODEL | {"speed": 0}}, "speed"),
        ({"models": MODEL | {"delay": 0}}, "delay"),
        ({"models": {"ar": [0.5]}}, "give it an order"),
        ({"order": (1, 1, 0)}, "no differences"),
        ({"seasonal_order": (1, 0, 0, 4)}, "seasonal_order"),
        ({"estimators": {"name": "threshold-ls", "mean": "zero"}}, "always estimates the level"),
        ({"statistics": "ljung-box"}, "needs a linear fit"),
        ({"criterion_lags": 5}, "for linear fits"),
        ({"n": 6}, "too few observations"),
    ],
)
def test_what_cannot_work_is_refused(changes, complaint):
    with pytest.raises(mcsim.InputError, match=complaint):
        mcsim.run(study(**changes))


def test_the_bundled_study_has_the_rates_of_the_theory():
    rows = mcsim.run("threshold", reps=1000).summary.to_pandas().query("n >= 200")
    rates = {"threshold": -1.0} | dict.fromkeys(list(TRUTH)[:4], -0.5)
    for parameter, rate in rates.items():
        own = rows[rows.parameter == parameter]
        assert np.polyfit(np.log(own.n), np.log(own.mae), 1)[0] == pytest.approx(rate, abs=0.1)


@pytest.mark.parametrize("folder", ["study", "report"])
def test_studies_and_reports_import_no_one_family(folder):
    for path in (ROOT / "mcsim" / folder).rglob("*.py"):
        lines = path.read_text(encoding="utf-8").splitlines()
        assert not [line for line in lines if "import " in line and "threshold" in line], path
