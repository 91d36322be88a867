"""Estimates that are NaN or infinite in a fit that did not fail, and one-sided intervals."""

import csv

import numpy as np
import pytest
from support import ROOT

import mcsim


def lag_one(x):
    return ((x[:, 1:] * x[:, :-1]).sum(axis=1) / (x * x).sum(axis=1))[:, None]


def choosy(x):
    """It keeps only its good estimates of σ² and of the mean."""
    variance, mean = x.var(axis=1) * (1 - lag_one(x)[:, 0] ** 2), x.mean(axis=1)
    return {
        "coefficients": lag_one(x),
        "sigma2": np.where(abs(variance - 1) > 0.15, np.nan, variance),
        "mean": np.where(abs(mean) > 0.3, np.inf, mean),
    }


def named(x):
    variance = choosy(x)["sigma2"]
    return {"estimates": {"ar1": lag_one(x)[:, 0], "sigma2": variance, "spread": variance}}


def one_sided(x):
    mean = x.mean(axis=1)
    ends = {"lower": {"mean": mean - 0.5}, "upper": {"mean": mean + np.inf}}
    return {"estimates": {"mean": mean}, **ends}


def study_of(*estimators, reps=100):
    models = {"ar": [0.5]}
    return mcsim.Study(n=30, reps=reps, mean="estimate", models=models, estimators=[*estimators])


def row_of(results, estimator, parameter):
    rows = results.summary.to_pylist()
    return next(r for r in rows if (r["estimator"], r["parameter"]) == (estimator, parameter))


@pytest.fixture(scope="module")
def estimates(tmp_path_factory):
    return mcsim.run(study_of(choosy), tmp_path_factory.mktemp("choosy")).estimates.to_pandas()


@pytest.fixture(params=["rows", "sums", "stored rows", "stored sums"])
def results(request):
    """The stored folders are of the same study, run by a release that had no `missing_share`."""
    if request.param.startswith("stored"):
        return mcsim.load(ROOT / "tests/data/not-finite" / request.param.split()[1])
    return mcsim.run(study_of("ml", choosy, one_sided), summary_only=request.param == "sums")


def test_an_estimator_cannot_win_on_the_series_that_it_chose(estimates, results):
    # The earlier release did not leave infinite estimates out, so it stored no finite measure.
    is_stored = "not-finite" in str(results.path)
    for parameter, truth in [("sigma2", 1), ("mean", 0)][: 1 if is_stored else 2]:
        errors = (estimates[parameter] - truth)[np.isfinite(estimates[parameter])]
        row, share = row_of(results, "choosy", parameter), 1 - len(errors) / len(estimates)
        assert row["missing_share"] == pytest.approx(share)
        assert row["mae"] == pytest.approx(errors.abs().mean())
        assert row["mae"] < row_of(results, "ml", parameter)["mae"]
        for measure in ("rmse", "mae", "sd"):
            lines = results.table(measure, "csv", parameter=parameter).splitlines()
            rank = next(csv.DictReader(lines))["ar1=0.5: choosy rank"]
            assert rank == f"unranked: {share:.0%} missing"
        table = results.table("rmse", parameter=parameter)
        assert f"{share:.0%} missing" in table
        assert "No fit failed" not in table
    assert row_of(results, "choosy", "ar1")["missing_share"] == 0
    assert "% missing" not in results.table("rmse", parameter="ar1")
    assert results.summary.column_names[-6:-4] == ["missing_share", "missing_share_se"]


def test_the_finding_says_which_estimate_is_missing():
    finding = " ".join(mcsim.run(study_of("ml", choosy, one_sided)).finding)
    assert "choosy is not ranked in estimating the mean, because it has no finite est" in finding


def test_a_named_estimate_that_is_not_finite_fails_the_fit(estimates):
    row = row_of(mcsim.run(study_of(named)), "named", "spread")
    assert (row["failed"], row["missing_share"]) == (estimates.sigma2.isna().sum(), 0)


def test_the_width_of_one_sided_intervals_is_infinite(results):
    assert " inf" in results.table("width", parameter="mean")
    assert row_of(results, "one_sided", "mean")["width"] == np.inf


def test_the_width_stays_infinite_as_the_replications_grow():
    results = mcsim.run(study_of(one_sided, reps=20_000))
    assert row_of(results, "one_sided", "mean")["width"] == np.inf


def test_a_zip_plot_draws_one_sided_intervals_to_the_edge():
    results = mcsim.run(study_of(one_sided))
    ax = mcsim.plots.zip_plot(results, "mean").axes[0]
    ends = np.concatenate([line.get_xdata() for line in ax.lines[:2]]).reshape(-1, 3)
    np.testing.assert_allclose(ends[:, 0], np.sort(results.estimates["lower_mean"]))
    assert np.isfinite(ends[:, 1]).all()
    assert (ends[:, 1] > ax.get_xlim()[1]).all()


def test_the_report_has_a_table_of_missing_estimates_only_if_there_are_any(tmp_path):
    heading = "<h4>Missing estimates (%)"
    stored = mcsim.load(ROOT / "tests/data/not-finite/rows")
    assert heading in stored.report(tmp_path / "some.html").read_text(encoding="utf-8")
    complete = mcsim.run(study_of("ml", reps=20), summary_only=True)
    assert heading not in complete.report().read_text(encoding="utf-8")
