"""The summary, against pandas on the stored rows, theory, and an independent program."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, estimates, study

import mcsim
from mcsim.study.measures.registry import critical_value

CELL = ["errors", "n", "model"]


def fussy(x, order):
    return np.where(x[:, :1] > 1, np.nan, np.tanh(x[:, 1:2]))


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    keys = {
        "reps": 5000,
        "n": [25],
        "convention": "box-jenkins",
        "models": [{"ma": [[0, 1, -0.4]], "sigma2": 2}],
        "errors": [{"name": "exponential", "standardize": False}, "cauchy"],
        "estimators": ["nls", {"name": "ml", "order": [1, 0, 1], "mean": "estimate"}, fussy],
    }
    folder = tmp_path_factory.mktemp("mixed")
    return mcsim.run(study(**keys), folder / "rows"), mcsim.run(
        study(**keys), folder / "sums", summary_only=True
    )


def test_every_measure_is_what_the_rows_give(mixed):
    groups = estimates(mixed[0].path).groupby([*CELL, "estimator"])
    summary = mixed[0].summary.to_pylist()
    assert len(summary) == 6 * (2 + 4 + 1)
    for row in summary:
        rows = groups.get_group(tuple(row[key] for key in [*CELL, "estimator"]))
        name = row["parameter"]
        fitted = rows[rows.status != "failed"]
        values = fitted[name].to_numpy()
        error = values - (np.nan if row["truth"] is None else row["truth"])
        size, rmse = abs(row["truth"] or np.nan), np.sqrt(np.mean(error**2))
        expected = {
            "reps": 5000,
            "failed": len(rows) - len(fitted),
            "boundary": np.sum(rows.status == "boundary"),
            "boundary_share": np.mean(rows.status == "boundary"),
            "iterations": fitted.iterations.mean(),
            "mean": values.mean(),
            "sd": values.std(ddof=1),
            "bias": error.mean(),
            "bias_se": stats.sem(error),
            "mae": abs(error).mean(),
            "mae_se": stats.sem(abs(error)),
            "mape": abs(error).mean() / size,
            "mape_se": stats.sem(abs(error)) / size,
            "median_ape": np.median(abs(error)) / size,
            "mse": np.mean(error**2),
            "mse_se": stats.sem(error**2),
            "q025": np.quantile(values, 0.025),
            "q975": np.quantile(values, 0.975),
            "model_se": np.sqrt((fitted.get(f"se_{name}", fitted[name] * np.nan) ** 2).mean()),
            "rmse": rmse,
            "rmse_se": stats.sem(error**2) / (2 * rmse),
        }
        if row["estimator"] == "fussy":
            expected |= dict.fromkeys(["boundary", "boundary_share", "iterations"], np.nan)
        if name == "mean":
            covered = np.mean(abs(error) <= stats.norm.ppf(0.975) * fitted.se_mean)
            expected["coverage"] = np.nan if row["truth"] is None else covered
        if name in ("ar1", "ma1"):
            assert (rows[f"true_{name}"] == row["truth"]).all()
            covered = np.mean(abs(error) <= stats.norm.ppf(0.975) * fitted[f"se_{name}"])
            expected["coverage"] = np.nan if row["estimator"] == "fussy" else covered
        for key, value in expected.items():
            assert row[key] == (
                None if np.isnan(value) else pytest.approx(value, rel=1e-9, abs=1e-12)
            ), key
    assert any(row["failed"] for row in summary)


def test_paired_comparisons_are_what_the_rows_give(mixed):
    rows = estimates(mixed[0].path).set_index([*CELL, "estimator", "replication"]).sort_index()
    pairs = [row for row in mixed[0].comparisons.to_pylist() if row["parameter"] == "ma1"]
    assert len(pairs) == 18
    for pair in pairs:
        cell = rows.loc[tuple(pair[key] for key in CELL)]
        errors = abs(cell.ma1 - cell.true_ma1)
        first, second = errors[pair["estimator"]], errors[pair["versus"]]
        gap = (first - second).dropna()
        found = [
            pair[key]
            for key in (
                "reps",
                "mae_difference",
                "mae_difference_se",
                "won",
                "lost",
                "mse_difference",
            )
        ]
        np.testing.assert_allclose(
            found,
            [
                len(gap),
                gap.mean(),
                gap.sem(),
                np.mean(gap < -1e-6),
                np.mean(gap > 1e-6),
                (first**2 - second**2).mean(),
            ],
        )
        low, high = np.abs(stats.ttest_1samp(gap, 0).confidence_interval(1 - 0.05 / 3))
        larger = max(first.abs().mean(), second.abs().mean())
        differ = stats.ttest_1samp(gap, 0).pvalue < 0.05 / 3 and abs(gap.mean()) > 0.01 * larger
        is_close = max(low, high) < 0.05 * larger and "fussy" not in pair.values()
        # An ARMA(1,1) that is fitted to white noise is not identified.
        is_moot = pair["model"].startswith("ma1=0,") and "ml" in pair.values()
        assert pair["mae_tie"] == (None if is_moot else False if differ else is_close or None)


def test_tiny_mean_square_errors_can_still_be_told_apart():
    def off_by(x, order, size):
        return size * x[:, :1]

    rivals = [
        {"name": str(size), "call": off_by, "size": size} for size in (1e-4, 2e-4, 1.000001e-4)
    ]
    pairs = mcsim.run(
        study(estimators=rivals, models={"ma": [0]}, errors="normal", n=5), "a"
    ).comparisons
    assert pairs["mse_tie"].to_pylist() == pairs["mae_tie"].to_pylist() == [False, True, False]


def test_the_critical_value_is_students():
    reps = np.array([10, 30, 1000, 10**7])
    np.testing.assert_allclose(
        critical_value(20, reps), stats.t.isf(0.025 / 20, reps - 1), rtol=0.01
    )


def test_sums_give_the_same_summary_and_nearly_the_same_medians(mixed):
    rows, sums = (results.summary.to_pandas() for results in mixed)
    quantiles = ("median_ape", "median_bias", "q025", "q975")
    medians = [name + end for name in quantiles for end in ("", "_se")]
    for name in ("q025", "q975"):
        errors = (each[name] - each.truth.fillna(0) for each in (sums, rows))
        np.testing.assert_allclose(*errors, rtol=2**-7)
    pd.testing.assert_frame_equal(sums.drop(columns=medians), rows.drop(columns=medians), rtol=1e-9)
    pd.testing.assert_frame_equal(
        *(results.comparisons.to_pandas() for results in mixed), rtol=1e-9
    )
    np.testing.assert_allclose(sums.median_ape, rows.median_ape, rtol=2**-7)
    np.testing.assert_allclose(sums.median_ape_se, rows.median_ape_se, rtol=0.3, atol=1e-3)
    # This median lies between two errors that may have opposite signs, each known to 0.8%.
    np.testing.assert_allclose(sums.median_bias, rows.median_bias, rtol=2**-7, atol=1e-5)
    assert rows.median_ape.count() > 10
    assert not (mixed[1].path / "estimates").exists()


def test_sums_keep_their_digits_far_from_zero():
    def offset(x, order):
        return 1e9 + x[:, :1]

    summary = mcsim.run(
        study(estimators=[offset], models={"ma": [0]}, errors="normal", n=5, reps=20_000),
        "a",
        summary_only=True,
    ).summary
    assert summary["sd"][0].as_py() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_standard_errors_match_the_spread_between_seeds():
    runs = [
        mcsim.run(
            study(
                n=30, models={"ma": [0.5]}, errors="normal", estimators="nls", reps=400, seed=seed
            ),
            str(seed),
            jobs=1,
        )
        for seed in range(120)
    ]
    rows = pd.DataFrame([results.summary.to_pylist()[0] for results in runs])
    for name in (
        "mape",
        "bias",
        "sd",
        "rmse",
        "mse",
        "model_se",
        "q025",
        "median_ape",
        "coverage",
        "efficiency",
        "iterations",
    ):
        assert rows[name].std() == pytest.approx(rows[f"{name}_se"].mean(), rel=0.25), name


@pytest.mark.parametrize("information", ["expected", "observed"])
def test_ml_is_efficient_and_covers_at_large_n(information):
    keys = {
        "models": {"ar": [0.6], "ma": [-0.3]},
        "convention": "box-jenkins",
        "information": information,
    }
    summary = mcsim.run(
        study(n=1500, errors="normal", estimators="ml", reps=3000, **keys), "a"
    ).summary
    for row in summary.to_pylist()[:2]:
        assert row["efficiency"] == pytest.approx(1, abs=4 * row["efficiency_se"])
        assert row["coverage"] == pytest.approx(0.95, abs=4 * row["coverage_se"])


def test_the_box_jenkins_sign_is_the_mirror_image():
    def run(convention, sign):
        estimators = [
            {"name": "newton-printed", "start": sign * 0.2},
            {"name": "nls", "start": "truth", "max_iter": 1},
        ]
        return estimates(
            mcsim.run(
                study(convention=convention, models={"ma": [sign * 0.5]}, estimators=estimators),
                convention,
            ).path
        )

    plus, minus = run("plus", 1), run("box-jenkins", -1)
    np.testing.assert_array_equal(minus[["ma1", "true_ma1"]], -plus[["ma1", "true_ma1"]])


def test_the_main_study_agrees_with_an_independent_program():
    summary = mcsim.run(mcsim.Study.load("ma1-comparison", errors="normal")).summary.to_pandas()
    expected = pd.read_csv(ROOT / "tests/data/ma1_expected_normal.csv", comment="#").rename(
        columns={"theta": "truth"}
    )
    both = expected.merge(summary, on=["truth", "n", "estimator"])
    z = (both.mape_x - both.mape_y) / np.hypot(both.mape_se_x, both.mape_se_y)
    assert len(z) == 32
    assert z.abs().max() < 3.5
