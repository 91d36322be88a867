"""`Results.measure`, against pandas and against the spread of its values over many seeds."""

import math
import pickle
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from support import ROOT, study

import mcsim
from mcsim.report.measured import MeasureOptions, measured_estimates
from mcsim.study.measures.registry import MEASURES
from mcsim.study.measures.smooth import SMOOTH_MEASURES
from mcsim.study.results import measuring, replications

CELL = ["errors", "n", "model"]
# The first two differ only in their labels and in standardising, so they share their shocks.
ERRORS = [
    {"name": "t", "df": 6, "label": "scaled"},
    {"name": "t", "df": 6, "label": "raw", "standardize": False},
    "normal",
]


def choosy(x):
    """It fails on about a sixth of the series."""
    r = (x[:, 1:] * x[:, :-1]).sum(axis=1) / (x**2).sum(axis=1)
    return np.where(x[:, 0] > x.std(axis=1), np.nan, r)[:, None]


def design(**changes):
    estimators = ["ml", "nls", {"call": choosy, "label": "choosy"}]
    models = {"ma": [[-0.5, 0.3, 0.6]]}
    return study(
        **{"reps": 300, "models": models, "errors": ERRORS, "estimators": estimators} | changes
    )


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return mcsim.run(design(convention="box-jenkins"), tmp_path_factory.mktemp("rows"))


@pytest.fixture(scope="module")
def sums(tmp_path_factory):
    keys = {"convention": "box-jenkins", "summary_only": True}
    return mcsim.run(design(**keys), tmp_path_factory.mktemp("sums"))


def frame(results, measure, **options):
    if not {"statistic", "output"} & options.keys():
        options.setdefault("parameter", "ma1")
    return results.measure(measure, **options).to_pandas()


def fits_of(results):
    fits = pd.read_parquet(results.path / "estimates").query("status != 'failed'")
    stream = fits.errors.replace({"raw": "scaled"})
    return fits.assign(error=fits.ma1 - fits.true_ma1, stream=stream)


def by_pandas(fits, term, estimator, reference=None, root=False):
    """An average over all the cells of `fits`, or a ratio of two, by the textbook delta method."""
    labels = list(dict.fromkeys([estimator, reference or estimator]))
    keys = [*CELL, "stream", "replication"]
    terms = fits.assign(t=term(fits)).pivot(index=keys, columns="estimator", values="t")
    terms = terms[labels].dropna().astype(float)
    cells = terms.groupby(CELL)
    means, count = cells.transform("mean"), cells.transform("count")
    influence = (terms - means) / np.sqrt(count * (count - 1)) / cells.ngroups
    if root:
        influence /= 2 * np.sqrt(means)
    averages = (cells.mean() ** (0.5 if root else 1)).mean()
    value, total = averages[estimator], influence[estimator]
    if reference:
        value /= averages[reference]
        total = (total - value * influence[reference]) / averages[reference]
    return value, math.sqrt((total.groupby(["stream", "n", "replication"]).sum() ** 2).sum())


def far(estimate, truth):
    return abs(estimate - truth) > 0.2


TERMS = {
    "bias": lambda fits: fits.error,
    "relative_bias": lambda fits: fits.error / fits.true_ma1,
    "mape": lambda fits: (fits.error / fits.true_ma1).abs(),
    "rmse": lambda fits: fits.error**2,
    far: lambda fits: fits.error.abs() > 0.2,
}


@pytest.mark.parametrize("measure", TERMS)
@pytest.mark.parametrize(
    ("over", "kept", "reference"),
    [
        (None, CELL, "ml"),
        ("ma1", ["errors", "n"], None),
        (["errors", "n"], ["model"], None),
        (["model", "errors"], ["n"], "choosy"),
    ],
)
def test_averages_and_ratios_agree_with_pandas(results, measure, over, kept, reference):
    found, fits = frame(results, measure, over=over, relative_to=reference), fits_of(results)
    assert len(found) == 3 * fits.groupby(kept).ngroups
    assert found[[name for name in CELL if name not in kept]].isna().all(axis=None)
    for _, row in found.tail(3).iterrows():
        own = fits[(fits[kept] == row[kept]).all(axis=1)]
        expected = by_pandas(own, TERMS[measure], row.estimator, reference, measure == "rmse")
        assert (row.value, row.se) == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_reading_in_small_batches_changes_nothing(results, monkeypatch):
    options = {"over": ["ma1", "errors"], "relative_to": "ml"}
    whole = frame(results, "sd", **options)
    monkeypatch.setattr(replications, "_SERIES_READ_AT_ONCE", 600)
    monkeypatch.setattr(measuring, "_INFLUENCES_HELD", 1)
    pd.testing.assert_frame_equal(frame(results, "sd", **options), whole, rtol=1e-9)


def assert_delta_method_gives_the_summary(results, monkeypatch):
    """An average of a single cell is made to read the replications, which it does not need."""
    monkeypatch.setattr(
        measuring, "_replications_for", lambda *given, **_: measuring._FromReplications(*given)
    )
    for name in SMOOTH_MEASURES:
        options = MeasureOptions({"n": results.study["n"][0]}, None, "n")
        data = results._report_data
        found = measured_estimates(data, name, data.parameters, options)
        for ours, column in ((found.values, name), (found.errors, f"{name}_se")):
            stored = np.where(np.isnan(data.arrays[name]), np.nan, data.arrays[column])
            if column == "sd_se":  # The summary's formula has n where the influences have n − 1.
                stored *= data.arrays.counted / (data.arrays.counted - 1)
            # An early release did not leave out infinite estimates, and so stored no finite error.
            at = found.subset[~np.isinf(data.arrays["mae"][found.subset.at])].at
            np.testing.assert_allclose(ours[at], stored[at], 1e-6, 1e-9, err_msg=column)


def test_every_measure_but_the_quantiles_has_its_delta_method(results, monkeypatch):
    assert MEASURES.keys() - SMOOTH_MEASURES.keys() == {"median_ape", "median_bias", "q025", "q975"}
    assert_delta_method_gives_the_summary(results, monkeypatch)


def any_ma1(rng, shape):
    theta = rng.uniform(-0.8, 0.8, shape[0])
    shocks = rng.standard_normal((shape[0], shape[1] + 1))
    return {"series": shocks[:, 1:] + theta[:, None] * shocks[:, :-1], "truth": {"ma1": theta}}


def test_each_fit_is_measured_against_its_own_drawn_truth(monkeypatch):
    estimators = [{"name": "ml", "order": [0, 0, 1]}]
    results = mcsim.run(
        study(models={"call": any_ma1}, errors="normal", estimators=estimators, reps=100)
    )
    for measure in ("relative_bias", far):
        row = frame(results, measure, over="n").iloc[0]
        assert (row.value, row.se) == pytest.approx(
            by_pandas(fits_of(results), TERMS[measure], row.estimator)
        )
    assert_delta_method_gives_the_summary(results, monkeypatch)


def stored(pattern):
    folders = sorted(path.parent for path in ROOT.glob(f"tests/data/*/{pattern}/_manifest.json"))
    return pytest.mark.parametrize("folder", folders, ids=lambda f: f"{f.parent.name}/{f.name}")


@stored("*rows")
def test_the_replications_of_every_release_give_its_summary(folder, monkeypatch):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        old = mcsim.load(folder)
    assert_delta_method_gives_the_summary(old, monkeypatch)
    median = old.measure("median_bias").to_pandas()
    assert median.value.isna().equals(old.summary.to_pandas().mae.isna())


@stored("*sums")
def test_the_sums_of_every_release_give_averages(folder):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        old = mcsim.load(folder)
    found = old.measure("mae", over="n").to_pandas().dropna(subset="value")
    keys = ["model", "errors", "estimator", "parameter"]
    expected = old.summary.to_pandas().groupby(keys).mae.mean()
    np.testing.assert_allclose(found.value, expected[pd.MultiIndex.from_frame(found[keys])])
    assert len(found) or not old.finished


def test_a_plain_measure_is_the_summary_and_reads_no_replications(results, tmp_path):
    shutil.copytree(results.path, tmp_path / "bare", ignore=shutil.ignore_patterns("estimates"))
    bare, summary = mcsim.load(tmp_path / "bare"), results.summary
    found = bare.measure("rmse")
    assert found.column_names == [
        *("model", "errors", "n"),
        *(name for name in results.factors if name != "n"),
        *("estimator", "parameter", "value", "se"),
    ]
    names = [*found.column_names[:-2], "rmse", "rmse_se"]
    assert found.to_pylist() == summary.select(names).rename_columns(found.column_names).to_pylist()
    assert frame(bare, "bias", over="ma1").value.notna().all()
    with pytest.raises(mcsim.InputError, match="missing or damaged"):
        bare.measure(far)


def test_the_median_and_the_relative_bias(results):
    errors = fits_of(results).groupby([*CELL, "estimator"])
    summary = results.summary.to_pandas().query("parameter == 'ma1'")
    summary = summary.set_index([*CELL, "estimator"]).sort_index()
    np.testing.assert_allclose(summary.median_bias, errors.error.median(), atol=1e-15)
    np.testing.assert_allclose(summary.relative_bias, errors.error.mean() / errors.true_ma1.mean())
    np.testing.assert_allclose(summary.relative_bias_se, summary.bias_se / summary.truth.abs())


def test_a_function_may_take_standard_errors_and_intervals(results):
    def holds(truth, lower, upper):
        return 1 if lower <= truth <= upper else 0  # This cannot take arrays.

    coverage = frame(results, "coverage")
    pd.testing.assert_frame_equal(frame(results, holds), coverage)
    assert coverage.value.isna().equals(coverage.estimator == "choosy")
    power = frame(results, lambda estimate, se: abs(estimate) > 1.96 * se).dropna(subset="value")
    fits = fits_of(results).query("estimator != 'choosy'")
    rejects = (fits.ma1.abs() > 1.96 * fits.se_ma1).groupby([fits[c] for c in [*CELL, "estimator"]])
    np.testing.assert_allclose(power.sort_values([*CELL, "estimator"]).value, rejects.mean())


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (lambda theta: theta, {}, "must be named estimate, truth"),
        (lambda estimate: estimate.mean(), {}, "one number for each fit"),
        (lambda estimate: (estimate - estimate.mean()) ** 2, {}, "that fit alone"),
        ("bias", {"over": "estimator"}, "over takes a factor"),
        ("bias", {"over": "ar1"}, 'unknown factor "ar1"'),
        ("bias", {"relative_to": "mle"}, "has no estimator 'mle'"),
    ],
)
def test_what_cannot_be_answered_is_refused(results, measure, options, message):
    with pytest.raises(mcsim.InputError, match=message):
        results.measure(measure, **options)


def test_fits_for_which_a_function_gives_nan_are_left_out_with_a_warning(results):
    with pytest.warns(UserWarning, match="gave NaN for"):
        found = frame(results, lambda estimate: np.where(estimate > 0, 1.0, np.nan))
    assert set(found.value.dropna()) == {1.0}


@pytest.mark.parametrize("measure", ["mae", "mape", "mse", "rmse"])
@pytest.mark.parametrize("reference", ["ml", "choosy"])
def test_a_summary_only_run_has_ratios_from_its_paired_sums(results, sums, measure, reference):
    exact, found = (frame(each, measure, relative_to=reference) for each in (results, sums))
    np.testing.assert_allclose(found.value, exact.value, rtol=1e-9)
    is_whole = (found.estimator != "choosy") & (reference != "choosy")
    np.testing.assert_allclose(found.se[is_whole], exact.se[is_whole], rtol=1e-6, atol=1e-12)
    assert (found.se >= exact.se * (1 - 1e-6)).all()


def test_a_summary_only_run_has_conservative_averages_and_refuses_a_function(results, sums):
    for options in ({"over": "ma1"}, {"over": ["errors", "n"], "relative_to": "ml"}):
        exact, found = (frame(each, "mse", **options) for each in (results, sums))
        np.testing.assert_allclose(found.value, exact.value, rtol=1e-9)
        # Where the bound is attained, the two are equal but for rounding.
        assert (found.se >= exact.se * (1 - 1e-12)).all()
        assert (found.se <= 3 * exact.se).all()
    with pytest.warns(UserWarning, match="measured on its own series"):
        sums.measure("bias", relative_to="ml")
    with pytest.raises(mcsim.InputError, match="summary-only"):
        sums.measure(far)


def test_an_average_is_null_unless_it_has_every_cell():
    models = [{"ma": [[0.0, 0.5]]}, {"ar": [0.5], "ma": [0.5]}]
    keys = {"models": models, "errors": "normal", "estimators": ["ml", "iterative"], "reps": 50}
    results = mcsim.run(study(**keys))
    assert frame(results, "mape", over="model").value.isna().all()
    found = frame(results, "mae", over="model")
    assert found.value.isna().tolist() == (found.estimator == "iterative").tolist()
    assert set(found.estimator) == {"ml", "iterative"}


def test_an_average_does_not_skip_the_cells_that_a_run_has_not_begun():
    part = mcsim.run(study(reps=50), "part", shard="1/2")
    assert 0 < len(part.summary) < len(mcsim.run(study(reps=50)).summary)
    found = frame(part, "bias", over=["n", "errors", "model"])
    assert len(found) == 2
    assert found.value.isna().all()


def test_cells_may_have_different_numbers_of_replications():
    keys = {"models": {"ma": [[0.2, 0.99]]}, "n": 30, "errors": "normal"}
    results = mcsim.run(study(**keys, reps=8000, precision=0.02))
    assert len(set(results.summary["reps"].to_pylist())) > 1
    row = frame(results, "bias", over="ma1", relative_to="ml").iloc[1]
    expected = by_pandas(fits_of(results), TERMS["bias"], "iterative", "ml")
    assert (row.value, row.se) == pytest.approx(expected)


def shrunk(x, weight=1.0):
    return weight * (x[:, 1:] * x[:, :-1]).sum(axis=1, keepdims=True) / (x**2).sum(1, keepdims=True)


def test_an_average_over_an_option_of_the_estimators():
    estimators = ["ml", *({"call": shrunk, "weight": w} for w in (0.8, 1.0, 1.2))]
    results = mcsim.run(study(estimators=estimators, errors="normal", n=30, reps=100))
    found = frame(results, "mean", over="weight")
    assert found.estimator.tolist() == ["ml", "shrunk"] * 2
    assert found.estimator_weight.isna().all()
    # The estimates are proportional to the weight, so their average is that for the weight 1.
    middle = frame(results, "mean").query("estimator == 'ml' or estimator_weight == 1")
    np.testing.assert_allclose(found[["value", "se"]], middle[["value", "se"]])


def test_the_outputs_of_a_statistic():
    results = mcsim.run(study(statistics=["ljung-box"], reps=200, errors="normal"))
    found = frame(results, "mean", statistic="ljung-box", over="ma1", relative_to="ml")
    rows = results.outputs.to_pandas().query("output == 'reject05' and n == 40")
    expected = by_pandas(rows.assign(stream=0), lambda each: each.value, "iterative", "ml")
    assert tuple(found.iloc[-1][["value", "se"]]) == pytest.approx(expected)
    rates = frame(results, "mean", output="reject05")[["value", "se"]]
    for own in (
        results.measure(lambda pvalue: pvalue < 0.05),
        results.measure(lambda estimate: estimate < 0.05, output="pvalue"),
    ):
        np.testing.assert_allclose(own.to_pandas()[["value", "se"]], rates)


def test_a_mean_that_does_not_exist_has_no_error():
    estimators = [{"name": name, "mean": "sample"} for name in ("ml", "nls")]
    results = mcsim.run(study(errors="cauchy", estimators=estimators, n=30, reps=1000))
    for measure in ("sd", lambda estimate: estimate**2):
        found = frame(results, measure, parameter="mean", over="ma1")
        assert found.value.notna().all()
        assert found.se.isna().all()
    rare = frame(results, lambda estimate: estimate > 50, parameter="mean", over="ma1")
    assert (rare.se > 0).all()


def test_shared_shocks_make_the_error_of_an_average_larger():
    models = {"ma": [np.linspace(-0.9, 0.9, 19).round(1).tolist()]}
    results = mcsim.run(study(models=models, n=50, errors="normal", estimators=["ml"], reps=1000))
    independent = math.sqrt((frame(results, "bias").se ** 2).sum()) / 19
    assert frame(results, "bias", over="ma1").se[0] / independent == pytest.approx(3.6, abs=0.3)


@pytest.mark.slow
def test_the_errors_match_the_spread_over_many_seeds():
    questions = [
        ("bias", {"over": ["ma1", "errors"]}),
        ("rmse", {"over": ["ma1", "errors"], "relative_to": "nls"}),
        ("mae", {"relative_to": "nls"}),
    ]
    keys = {"n": 30, "reps": 200, "estimators": ["ml", "nls"], "models": {"ma": [[0.3, 0.6]]}}
    found = []
    for seed in range(80):
        results = mcsim.run(design(seed=seed, **keys), f"seed{seed}", jobs=1)
        found.append(
            [frame(results, name, **how).loc[0, ["value", "se"]] for name, how in questions]
        )
    values, errors = np.array(found, float).T
    # The SD of 80 values has a relative error of 8%, so this allows three times that.
    np.testing.assert_allclose(values.std(axis=1, ddof=1), np.sqrt((errors**2).mean(axis=1)), 0.24)


def scaled_down(x):
    return 0.9 * mcsim.fit(x, (0, 0, 1), mean="zero").ma


@pytest.mark.parametrize("summary_only", [False, True])
def test_a_ratio_that_is_exact_has_no_error(tmp_path, summary_only):
    keys = {
        "models": {"ma": [0.0]},
        "estimators": ["ml", scaled_down],
        "summary_only": summary_only,
    }
    results = mcsim.run(study(**keys), tmp_path)
    ratios = frame(results, "mse", relative_to="ml").query("estimator == 'scaled_down'")
    assert ratios.value.tolist() == pytest.approx([0.81] * len(ratios))
    assert set(ratios.se) == {0}
    assert "0.81" in results.table("mse", relative_to="ml").split()


def test_results_that_were_printed_and_measured_can_be_pickled(results):
    for each in (results, results.select(estimator=["nls", "ml"])):
        text, averages = str(each), each.measure("bias", over="ma1")
        copy = pickle.loads(pickle.dumps(each))
        assert (str(copy), copy.measure("bias", over="ma1")) == (text, averages)
