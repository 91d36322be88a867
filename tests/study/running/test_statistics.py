"""Statistics in a study: all that holds for estimates, users' own, and how they are shown."""

import html
import re
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import estimates, outputs, parts, series_of, study

import mcsim


def noisy(x, rng):
    if (x[:, 0] > 3).any():
        raise ArithmeticError("too large")
    return {"first": x[:, 0], "noise": rng.normal(size=len(x))}


def of_fit(x, fit):
    return {"sigma2": fit.sigma2, "spread": fit.residuals.std(axis=-1), "last": x[..., -1]}


STATISTICS = [
    {"name": "dickey-fuller", "lags": 1},
    {"name": "order", "max_p": 1, "max_q": 1},
    "ljung-box",
    {"name": "forecast", "horizon": 3},
    "loglik",
    noisy,
    of_fit,
]
KEYS = {
    "n": 30,
    "reps": 1100,
    "models": [{"ma": [[-0.5, 0.3]]}, {"ma": [0.5], "d": 1}],
    "errors": {"name": "garch", "alpha": 0.2, "beta": 0.5},
    "statistics": STATISTICS,
}


def small(**changes):
    return study(**{"n": 40, "reps": 50, "errors": "normal", "models": {"ma": [0.5]}} | changes)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return mcsim.run(study(**KEYS), tmp_path_factory.mktemp("whole"), jobs=1)


def assert_same_statistics(results, reference):
    assert results.finished
    pd.testing.assert_frame_equal(outputs(results), outputs(reference), check_exact=True)
    for table in ("statistics", "summary", "comparisons"):
        assert getattr(results, table) == getattr(reference, table)


def test_the_table_is_what_the_rows_give(whole):
    rows = outputs(whole).sort_index()
    table = whole.statistics.to_pylist()
    assert len(table) == 3 * (5 + 3 + 2 + 2 * (5 + 3 + 2 + 3))
    for row in table:
        values = rows.loc[
            row["statistic"], row["estimator"] or "", row["errors"], 30, row["model"]
        ][row["output"]]
        assert (row["reps"], row["failed"]) == (1100, values.isna().sum())
        values = values.dropna()
        found = [row[key] for key in ("mean", "mean_se", "sd", "q01", "q50", "q95")]
        expected = [values.mean(), values.sem(), values.std(), *values.quantile([0.01, 0.5, 0.95])]
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    raised = {row["message"] for row in table if row["failed"]}
    assert raised == {"ArithmeticError: too large"}
    stored = duckdb.sql(f"select count(*) from '{whole.path}/outputs/*.parquet'").fetchall()[0][0]
    assert stored == 1100 * len(pd.read_parquet(whole.path / "statistics.parquet"))


def test_forecasts_are_compared_by_paired_differences(whole):
    errors = outputs(whole).loc["forecast"].squared_error.unstack("estimator")
    pairs = [row for row in whole.comparisons.to_pylist() if row["parameter"] == "forecast"]
    assert len(pairs) == 3
    for pair in pairs:
        cell = errors.xs(pair["model"], level="model")
        gap = cell[pair["estimator"]] - cell[pair["versus"]]
        np.testing.assert_allclose(
            [pair["mse_difference"], pair["mse_difference_se"]], [gap.mean(), gap.sem()]
        )
    assert "MSE difference" in whole.paired_table("csv", statistic="forecast")


@pytest.mark.slow
def test_the_same_bits_for_processes_and_shards(whole):
    assert_same_statistics(
        mcsim.run(study(**KEYS), "processes", jobs=2, backend="processes"), whole
    )
    shards = [mcsim.run(study(**KEYS), "shards", shard=shard) for shard in ("2/2", "1/2")]
    assert_same_statistics(shards[-1], whole)


def test_statistics_estimators_and_replications_can_be_added_later(whole, recwarn):
    mcsim.run(study(**KEYS | {"statistics": None, "estimators": "ml", "reps": 300}), "out")
    first = {path: path.read_bytes() for path in parts("out")}
    mcsim.run(
        study(**KEYS | {"statistics": STATISTICS[2:], "estimators": "ml", "reps": 300}), "out"
    )
    assert {path: path.read_bytes() for path in parts("out")} == first
    assert_same_statistics(mcsim.run(study(**KEYS), "out"), whole)  # the shortfalls have changed
    # The garbage collector may report here on a file that an earlier test left open.
    assert not [each for each in recwarn if each.category is not ResourceWarning]
    for changes, message in (
        ({"statistics": STATISTICS[1:]}, 'no longer has the statistic "dickey-fuller"'),
        ({"statistics": [{"name": "dickey-fuller"}, *STATISTICS[1:]]}, "option lags of statistic"),
    ):
        with pytest.raises(ValueError, match=message):
            mcsim.run(study(**KEYS | changes), "out")


def test_a_summary_only_run_has_the_same_means_and_nearly_the_same_quantiles(whole):
    mcsim.run(study(**KEYS | {"estimators": "ml"}), "out", summary_only=True, reps=1024)
    ours = mcsim.run(study(**KEYS), "out", summary_only=True).statistics.to_pandas()
    exact = whole.statistics.to_pandas()
    columns = [name for name in exact if not name.startswith("q")]
    pd.testing.assert_frame_equal(ours[columns], exact[columns], rtol=1e-9)
    for name in ("q01", "q50", "q90"):
        np.testing.assert_allclose(ours[name], exact[name], rtol=2**-7, atol=1e-4)
    assert not Path("out/outputs").exists()


def test_a_precision_stops_statistics_with_the_estimates():
    keys = {
        "statistics": "ljung-box",
        "reps": 9000,
        "precision": 0.014,
        "n": 20,
        "models": {"ma": [[0, 0.8]]},
    }
    results = mcsim.run(study(**keys), "out")
    counts = [
        {(r["errors"], r["model"], r["reps"]) for r in t.to_pylist()}
        for t in (results.summary, results.statistics)
    ]
    assert counts[0] == counts[1]
    assert len({reps for *_, reps in counts[0]}) > 1
    assert results.outputs.num_rows == sum(results.statistics["reps"].to_pylist())


@pytest.mark.parametrize(
    "entry",
    [
        {"call": lambda x: stats.shapiro(x), "batch": False},
        {"call": lambda x: [stats.shapiro(row) for row in x]},
        {
            "call": lambda x: dict(
                zip(("statistic", "pvalue"), stats.shapiro(x, axis=1), strict=True)
            )
        },
    ],
)
def test_a_function_that_gives_a_pvalue_is_a_test(entry):
    found = outputs(mcsim.run(small(estimators=[], statistics=entry)))
    assert list(found) == ["pvalue", "reject01", "reject05", "reject10", "statistic"]
    np.testing.assert_array_equal(found.reject10, found.pvalue <= 0.1)
    assert found.reject10.any()


def test_a_function_of_a_fit_gets_each_estimators():
    single = {"name": "one", "call": lambda fit: fit.ljung_box(8), "batch": False}
    found = outputs(
        mcsim.run(small(statistics=[of_fit, single, {"name": "ljung-box", "lags": 8}]), "out")
    )
    np.testing.assert_allclose(found.loc["one"].pvalue, found.loc["ljung-box"].pvalue, rtol=1e-8)
    np.testing.assert_array_equal(found.loc["of_fit"].sigma2, estimates("out").sigma2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"statistics": "dicky-fuller"}, 'Did you mean "dickey-fuller"'),
        ({"statistics": {"name": "dickey-fuller", "lags": 30}}, "too few observations"),
        ({"statistics": {"name": "ljung-box", "lags": 1}}, "more lags than"),
        ({"statistics": "forecast", "estimators": []}, "has no estimators"),
        ({"estimators": []}, "estimators is empty"),
        ({"statistics": "order", "estimators": [], "precision": 0.1}, "measures none"),
        ({"statistics": [lambda x: x.mean()]}, "set batch = false"),
        ({"statistics": [lambda x: {"a": x}]}, "one number for each series"),
        ({"statistics": [lambda x: (x - x.mean(axis=0))[:, 0]]}, "changes with the other series"),
        ({"statistics": [lambda x: {"pvalue": x[:, 0]}]}, "not between 0 and 1"),
        ({"statistics": [lambda x: 1 / 0]}, "ZeroDivisionError"),
        ({"statistics": [lambda x, k: x]}, "cannot be called"),
        (
            {"statistics": {"call": lambda x: {"ab"[int(x[0] > 1.5)]: 1}, "batch": False}},
            "the same names every time",
        ),
        (
            {"statistics": {"call": lambda x: {"a": x[: 1 + (x[0] > 1.5)]}, "batch": False}},
            "one number for each series",
        ),
    ],
)
def test_what_cannot_work_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        mcsim.run(small(**keys))


def test_rates_are_marked_against_their_level_and_nobody_is_crowned(cli):
    models = [{"ar": [[0.8, 0.9, 1]], "start": "zero"}, {"ar": [1], "ma": [0.8], "start": "zero"}]
    test = {"name": "dickey-fuller", "lags": 0, "terms": "none"}
    results = mcsim.run(
        small(models=models, n=200, reps=5000, estimators=[], statistics=test), "out"
    )
    code, out, _ = cli(
        "table", "out", "--statistic", "dickey-fuller", "--output", "reject05", "--format", "csv"
    )
    assert code == 0
    assert [line.rpartition(",")[2] for line in out.splitlines()[1:]] == ["power"] * 2 + [
        "",
        "below nominal",
    ]
    assert "q01" in cli("table", "out", "--statistic", "dickey-fuller", "--output", "statistic")[1]
    assert "Rejections at the 5% level" in cli("table", "out")[1]
    assert "is too low for ma1 = 0.8" in results.finding[0]
    assert "is false (for ar1 ≤ 0.9), the power of dickey-fuller" in results.finding[1]
    assert "accurate" not in repr(results)
    curve, other = [line for ax in mcsim.plots.power(results).axes for line in ax.lines]
    rates = [
        100 * row["mean"] for row in results.statistics.to_pylist() if row["output"] == "reject05"
    ]
    np.testing.assert_allclose(np.c_[curve.get_data()], np.c_[[0.8, 0.9, 1], rates[:3]])
    assert other.get_ydata()[0] == 5
    curve, _ = [line for ax in mcsim.plots.power(results, along="ma1").axes for line in ax.lines]
    np.testing.assert_allclose(np.c_[curve.get_data()], np.c_[[0, 0.8], rates[2:]])
    assert mcsim.plots.pvalues(results).axes[2].lines[0].get_ydata()[20] == pytest.approx(rates[2])


def test_the_report_shows_each_statistic_and_reruns_the_study():
    models = [
        {"ar": [[0.3, 0.6]], "d": 1, "mean": 1},
        {"ma": [0.5], "outliers": {"p": 0.1, "size": 3}, "start": "zero"},
    ]
    errors = {"name": "garch", "alpha": 0.1, "shocks": {"name": "t", "df": 6}}
    keys = {"statistics": STATISTICS[1:4], "estimators": "nls", "mean": "estimate"}
    results = mcsim.run(small(models=models, errors=errors, **keys), "out")
    page = results.report().read_text(encoding="utf-8")
    for title in (
        "Orders chosen: order",
        "P-values: ljung-box",
        "forecast along",
        "True order chosen",
    ):
        assert title in page
    Path("again.toml").write_text(
        html.unescape(re.search(r'<pre id="study">(.*?)</pre>', page, re.DOTALL)[1]),
        encoding="utf-8",
    )
    assert mcsim.run("again.toml").statistics == results.statistics
    assert max(map(len, repr(results).splitlines())) <= 80


def test_a_study_without_statistics_has_an_empty_table_and_leaves_such_a_file_alone():
    Path("out").mkdir()
    Path("out/statistics.parquet").write_text("mine")
    for reps in (20, 40):
        assert mcsim.run(small(reps=reps), "out").statistics.num_rows == 0
    assert Path("out/statistics.parquet").read_text() == "mine"
    with pytest.raises(ValueError, match="did not write"):
        mcsim.run(small(statistics="loglik"), "out")


@pytest.mark.filterwarnings("ignore")  # statsmodels warns of each p-value that it clips
def test_kpss_in_a_study_agrees_with_statsmodels_and_knows_its_null():
    from statsmodels.tsa.stattools import kpss

    design = study(
        models=[{"ar": [0.2]}, {"d": 1}],
        estimators=[],
        statistics="kpss",
        errors="normal",
        n=60,
        reps=40,
    )
    results = mcsim.run(design)
    found = outputs(results)
    for (errors, n, model), series in series_of(design).items():
        expected = np.array([kpss(x)[:2] for x in series])
        rows = found.loc["kpss", "", errors, n, model]
        np.testing.assert_allclose(rows[["statistic", "pvalue"]], expected)
        np.testing.assert_array_equal(rows.reject10, expected[:, 0] > 0.347)
    assert [claim.kind for claim in results.claims][-2:] == ["size", "power"]


@pytest.mark.parametrize("summary_only", [False, True])
def test_a_procedure_is_left_out_of_the_cells_that_are_too_short_for_it(caplog, summary_only):
    caplog.set_level("INFO", "mcsim")
    keys = {
        "models": {"ma": [0.4]},
        "errors": "normal",
        "reps": 50,
        "estimators": ["ml", {"name": "hannan-rissanen", "long_order": 25}],
        "statistics": [{"name": "ljung-box", "lags": [5, 20, 500]}, "loglik"],
        "summary_only": summary_only,
    }
    results = mcsim.run(study(n=[20, 50], **keys), "out")
    rows = results.statistics.to_pandas().groupby("n")[["statistic", "estimator"]]
    pairs = {n: set(map(tuple, each.to_numpy())) for n, each in rows}
    assert pairs[20] == {("ljung-box(lags=5)", "ml"), ("loglik", "ml")}
    assert len(pairs[50]) == 6
    assert "hannan-rissanen is left out at n = 20: too few observations" in caplog.text
    assert "ljung-box(lags=500) of ml is left out at n up to 50" in caplog.text
    assert mcsim.load("out").finished

    wider = study(n=[10, 20, 50, 501], **keys)
    assert mcsim.run(wider, "out").statistics == mcsim.run(wider, "fresh").statistics
    with pytest.raises(ValueError, match=r'"ljung-box" at n = 40: .* fewer lags'):
        mcsim.run(study(statistics={"name": "ljung-box", "lags": 40}), "never")
