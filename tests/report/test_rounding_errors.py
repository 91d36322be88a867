"""Levels that carry a rounding error, as those from numpy.arange do."""

import shutil

import numpy as np
import pytest
from support import ROOT

import mcsim

LEVELS = np.arange(-0.3, 0.31, 0.1)
ALMOST_ZERO = float(LEVELS[3])


def run(out="out", **keys):
    return mcsim.run(mcsim.Study(**{"n": 30, "reps": 20} | keys), out)


def assert_is_measured_as_zero(results, parameter):
    rows = results.summary.to_pandas().query("parameter == @parameter and abs(truth) < 1e-6")
    assert set(rows.truth) == {0}
    assert rows[["mape", "mape_se", "median_ape", "median_ape_se"]].isna().all(axis=None)
    assert rows.mae.notna().all()
    assert "e-1" not in results.table(parameter=parameter) + " ".join(results.finding)


def test_a_level_from_arange_is_shown_selected_and_measured_as_zero():
    results = run(models={"ma": [LEVELS]})
    assert_is_measured_as_zero(results, "ma1")
    assert results.factors["model_ma1"][3] == 0
    assert "ma1=5.551115123125783e-17" in results.summary["model"].to_pylist()
    assert results.table(where={"ma1": 0}) == results.table(where={"ma1": ALMOST_ZERO})
    assert "ma1=0.3" in results.table(where={"ma1": 0.3})
    exact = run("exact", models={"ma": [LEVELS.round(1)]})
    assert results.table() == exact.table()
    np.testing.assert_allclose(
        results.series(model="ma1=0", replication=3), exact.series(model="ma1=0", replication=3)
    )


@pytest.mark.parametrize(
    ("model", "parameter"),
    [
        ({"ar": [0.1 + 0.2], "ma": [0.1 + 0.2 - 0.3]}, "ma1"),
        ({"ar": [1.6 * np.cos(np.pi / 2), -0.64]}, "ar1"),
        ({"ma": [0.5], "mean": LEVELS[2:5]}, "mean"),
        ({"ma": [0.5], "regressors": {"name": "step", "coefficient": LEVELS[2:5]}}, "beta_step"),
    ],
)
def test_any_truth_that_is_zero_but_for_rounding_is_zero(model, parameter):
    results = run(models=model, mean="estimate")
    assert_is_measured_as_zero(results, parameter)
    assert "0000000" not in results.table(parameter=parameter)


def test_the_options_of_distributions_and_estimators_lose_their_rounding_error():
    def shifted(x, order, by):
        return x[:, :1] * 0 + by

    results = run(
        models={"ma": [0.5]},
        errors={"name": "skewnorm", "a": LEVELS[3:5]},
        estimators=[{"call": shifted, "by": by} for by in LEVELS[3:5].tolist()],
    )
    assert results.factors["errors_a"][0] == results.factors["estimator_by"][0] == 0
    assert "skewnorm(a=0)" in results.table(where={"a": 0, "by": 0})


def test_values_that_differ_only_by_rounding_are_one_level():
    results = run(models=[{"ar": [0.2], "ma": [[0.3, 0.5]]}, {"ar": [0.4], "ma": [0.1 + 0.2]}])
    assert results.factors["model_ma1"] == [0.3, 0.5]


def test_a_level_that_is_meant_to_be_tiny_stays():
    models = [{"ma": [[1e-20, 1e-8, 0.5]]}, {"ma": [0.5], "sigma2": [1e-20, 2.0**-60]}]
    results = run(models=models)
    assert results.factors["model_ma1"] == [1e-20, 1e-8, 0.5]
    assert results.factors["model_sigma2"] == [1e-20, 2.0**-60, 1]
    assert results.summary["mape"].null_count == 0
    assert "sigma2=1e-20" in run("lone", models={"ma": [0.5], "sigma2": 1e-20}).table()


@pytest.mark.parametrize("kind", ["rows", "sums"])
def test_a_folder_that_measured_such_a_level_is_corrected_as_it_is_loaded(kind):
    shutil.copytree(ROOT / f"tests/data/release-1.2/almost-zero-{kind}", "out")
    results = mcsim.load("out")
    assert_is_measured_as_zero(results, "ma1")
    for table in (results.summary, results.comparisons, results.costs):
        assert 0 in table["model_ma1"].to_pylist()
    assert "ma1=0" in results.table(where={"ma1": 0})


def test_a_trend_that_is_zero_but_for_rounding_leaves_the_null_hypothesis_true():
    keys = {"estimators": [], "statistics": "kpss", "reps": 200}
    almost = run(models={"ar": [0.2], "trend": [ALMOST_ZERO, 0.1], "label": "x"}, **keys)
    exact = run("exact", models={"ar": [0.2], "trend": [0.0, 0.1], "label": "x"}, **keys)
    assert (almost.finding, almost.table()) == (exact.finding, exact.table())
