"""Studies of intervals: their columns, and the measures of them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_same_results, estimates, series_of, study

import mcsim

CELL = ["errors", "n", "model", "estimator"]


def moment(x, order):
    rho = (x[:, 1:] * x[:, :-1]).sum(axis=1) / (x * x).sum(axis=1)
    return np.where(x[:, 0] > 2, np.nan, rho)


def patchy(x, order):
    """About half of its fits have no standard error, and so no Wald interval."""
    se = np.where(x[:, 1] > 0, np.nan, 0.2)
    return {"coefficients": moment(x, order)[:, None], "se": se[:, None]}


def small(**changes):
    keys = {"n": 40, "reps": 90, "errors": "normal", "models": {"ma": [[-0.9, 0.4]]}, "level": 0.9}
    keys["estimators"] = [
        {"name": "ml", "interval": ["wald", "profile", "calibrated"], "resamples": 199},
        {"name": "bayes", "interval": "posterior"},
        {"call": moment, "interval": "bootstrap", "resamples": 39},
        {"call": patchy},
    ]
    return study(**keys | changes)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return mcsim.run(small(), tmp_path_factory.mktemp("whole"), jobs=1)


def test_coverage_and_width_are_what_the_rows_give(whole):
    groups = estimates(whole.path).query("status != 'failed'").groupby(CELL)
    summary = whole.summary.to_pandas().query("parameter == 'ma1'")
    assert whole.factors["estimator_interval"] == [
        "bootstrap",
        "calibrated",
        "posterior",
        "profile",
        "wald",
    ]
    for row in summary.to_dict("records"):
        rows = groups.get_group(tuple(row[key] for key in CELL))
        lower, upper = rows.lower_ma1, rows.upper_ma1
        if row["estimator_interval"] == "wald":
            assert lower.isna().all()
            lower, upper = (rows.ma1 + stats.norm.ppf(p) * rows.se_ma1 for p in (0.05, 0.95))
        holds = (lower <= row["truth"]) & (row["truth"] <= upper)
        found = [row[key] for key in ("coverage", "coverage_se", "width", "no_interval_share")]
        np.testing.assert_allclose(
            found, [holds.mean(), holds.sem(), (upper - lower).mean(), lower.isna().mean()]
        )
    assert summary.no_interval_share.max() > 0.1
    assert f"{summary.no_interval_share.max():.0%} none" in whole.table("coverage")
    assert "nominal level is 90%" in " ".join(str(whole).split())
    assert "The coverage of the intervals" in whole.report().read_text(encoding="utf-8")


def test_a_studys_intervals_are_those_of_fit(whole):
    x = series_of(small())["normal", 40, "ma1=0.4"]
    rows = estimates(whole.path).query("model == 'ma1=0.4'")
    for method, name in (("profile", "ml"), ("posterior", "bayes")):
        own = rows[rows.estimator.str.contains("profile" if name == "ml" else name)]
        expected = mcsim.fit(x, (0, 0, 1), name, "zero").interval(0.9, method)["ma1"]
        np.testing.assert_allclose([own.lower_ma1, own.upper_ma1], expected, atol=1e-6)


@pytest.mark.slow
def test_intervals_have_the_same_bits_however_the_study_is_run(whole):
    mcsim.run(small(), "grown", reps=37)
    assert_same_results(mcsim.run(small(), "grown", jobs=2, backend="processes"), whole)
    sums = mcsim.run(small(), "sums", summary_only=True).summary.to_pandas()
    measures = ["coverage", "width", "no_interval_share"]
    pd.testing.assert_frame_equal(sums[measures], whole.summary.to_pandas()[measures])
    assert mcsim.run(
        mcsim.Study.load("sums").replace(estimators=small().estimators), "sums"
    ).finished


def test_the_box_jenkins_sign_mirrors_the_ends():
    plus, minus = (
        estimates(
            mcsim.run(
                small(
                    convention=name,
                    models={"ma": [sign * 0.5]},
                    estimators={"name": "ml", "interval": "profile"},
                ),
                name,
            ).path
        )
        for name, sign in (("plus", 1), ("box-jenkins", -1))
    )
    np.testing.assert_array_equal(
        minus[["lower_ma1", "upper_ma1"]], -plus[["upper_ma1", "lower_ma1"]]
    )


def test_an_option_of_a_users_function_stays_its_own():
    def mine(x, order, interval):
        return np.full(len(x), len(interval))

    results = mcsim.run(small(estimators={"call": mine, "interval": "profile"}))
    assert set(results.estimates["ma1"].to_pylist()) == {7}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimators": {"name": "nls", "interval": "profile"}}, "profile"),
        ({"estimators": {"name": "ml", "interval": "profil"}}, 'Did you mean "profile"'),
        ({"estimators": {"call": moment, "interval": "posterior"}}, "posterior"),
        ({"level": 95}, "level = 95"),
    ],
)
def test_an_interval_that_cannot_be_had_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        small(**changes)


def test_another_level_is_not_mixed_in():
    mcsim.run(small(estimators="ml"), "out")
    with pytest.raises(ValueError, match=r"level was 0\.9 and is now 0\.95"):
        mcsim.run(small(estimators="ml", level=0.95), "out")
