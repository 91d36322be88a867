"""A selection is compared with a fresh run of the smaller study."""

import random
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, assert_same, parts, snapshot, study

import mcsim
from mcsim.study.results import stored
from mcsim.study.storage.manifest import MANIFEST

DATA = ROOT / "tests" / "data"
FOLDERS = sorted(path.parent for path in DATA.glob("[fr]*-[12]*/*/" + MANIFEST))


def naive(x, future):
    return {"squared_error": (future[0] - x[-1]) ** 2}


def in_order(table):
    frame = table.to_pandas()
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))
    keys = ["errors", "n", "model", "statistic", "estimator", "output", "replication"]
    return frame.sort_values([key for key in keys if key in frame])


def assert_same_study(part, fresh):
    assert part.study == fresh.study
    assert part.factors == fresh.factors
    for name in ("summary", "comparisons", "statistics"):
        assert_same(getattr(part, name).to_pandas(), getattr(fresh, name).to_pandas())
        assert getattr(part, name).schema == getattr(fresh, name).schema
    assert part.costs.drop_columns("seconds") == fresh.costs.drop_columns("seconds")
    assert (repr(part), part.claims) == (repr(fresh), fresh.claims)
    for measure in ("rmse", "bias"):
        assert part.table(measure) == fresh.table(measure)
    assert part.paired_table() == fresh.paired_table()
    if not fresh.study["summary_only"]:
        for name in ("estimates", "outputs")[: 1 + bool(fresh.study["statistics"])]:
            assert_same(in_order(getattr(part, name)), in_order(getattr(fresh, name)))
            assert getattr(part, name).schema == getattr(fresh, name).schema


# Each entry is given with its label. Some estimators do not suit some models, or the smallest n.
CHOICES = {
    "n": {n: n for n in (12, 30, 60)},
    "model": {
        "ma1=-0.5": {"ma": [-0.5]},
        "ma1=0.3": {"ma": [0.3]},
        "ar1=0.6": {"ar": [0.6]},
        "ar1=0.5, ma1=0.4": {"ar": [0.5], "ma": [0.4]},
    },
    "errors": {"normal": "normal"} | {f"t(df={df})": {"name": "t", "df": df} for df in (2, 5)},
    "estimator": {
        "ml": "ml",
        "nls": "nls",
        "iterative": "iterative",
        "centred": {"name": "ml", "mean": "estimate", "label": "centred"},
        "short": {"name": "hannan-rissanen", "long_order": 3, "label": "short"},
        "long": {"name": "hannan-rissanen", "long_order": 14, "label": "long"},
    },
    "statistic": {
        "box": {"name": "ljung-box", "lags": 5, "label": "box"},
        "ahead": {"name": "forecast", "label": "ahead"},
        "kpss": {"name": "kpss", "label": "kpss"},
        "naive": {"call": naive, "horizon": 1, "batch": False, "label": "naive"},
    },
}
KEYS = {"model": "models", "estimator": "estimators", "statistic": "statistics"}


def run(labels, out, **keys):
    lists = {KEYS.get(k, k): [CHOICES[k][label] for label in v] for k, v in labels.items()}
    return mcsim.run(mcsim.Study(seed=3, reps=64, **lists, **keys), out, jobs=1)


@pytest.mark.slow
@pytest.mark.parametrize("summary_only", [False, True])
def test_a_selection_equals_a_fresh_run_of_the_smaller_study(summary_only):
    choices = {axis: list(each) for axis, each in CHOICES.items()}
    if summary_only:  # With a user's function, such a run adds up its sums in another order.
        choices["statistic"].remove("naive")
    run(choices, "whole", summary_only=summary_only)
    whole, before, rng = mcsim.load("whole"), snapshot("whole"), random.Random(summary_only)
    for case in range(6):
        labels = {axis: rng.sample(each, rng.randint(1, 3)) for axis, each in choices.items()}
        # A study is refused if it has an estimator that suits none of its cells.
        needs = {"iterative": ("model", "ma1=0.3"), "long": ("n", 60)}
        for axis, label in (needs[each] for each in labels["estimator"] if each in needs):
            labels[axis].append(label)
        for axis in labels.keys() - {"estimator"}:
            labels[axis] = [label for label in choices[axis] if label in labels[axis]]
        fresh = run(labels, f"fresh{case}", summary_only=summary_only)
        assert_same_study(whole.select(labels), fresh)
        first = whole.select(estimator=labels["estimator"][::-1], errors=labels["errors"])
        assert first.select(**labels).comparisons == fresh.comparisons
    assert snapshot("whole") == before


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    models = {"ma": [np.arange(-0.6, 0.95, 0.3).tolist()]}
    estimators = ["ml", "iterative", "innovations"]
    keys = study(models=models, reps=200, errors="normal", estimators=estimators)
    return mcsim.run(keys, tmp_path_factory.mktemp("sweep") / "out", jobs=1)


@pytest.mark.parametrize(
    ("given", "levels"),
    [
        ({"from": 0, "to": 0.9}, [0, 0.3, 0.6, 0.9]),
        ({"from": 0.6}, [0.6, 0.9]),
        ({"to": -0.3}, [-0.6, -0.3]),
        ([{"to": -0.4}, 0.9], [-0.6, 0.9]),
    ],
)
def test_a_range_includes_its_ends_in_spite_of_rounding(sweep, given, levels):
    assert sweep.select(ma1=given).factors["model_ma1"] == pytest.approx(levels)
    assert sweep.table("mae", where={"ma1": given}) == sweep.table("mae", where={"ma1": levels})


@pytest.mark.parametrize("text", ["{from=0,to=0.3}", '{"from": 0, "to": 0.3}'])
def test_the_flag_takes_a_range(sweep, capsys, text):
    from mcsim.cli.main import main

    main(["table", str(sweep.path), "--measure", "mae", "--where", f"ma1={text},n=20"])
    assert capsys.readouterr().out == sweep.table("mae", where={"ma1": [0, 0.3], "n": 20})


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"n": 21}, "no n 21; it has 20 and 40"),
        ({"n": []}, "For n it has 20 and 40"),
        ({"n": {"from": 50}}, "no n from 50; it has 20 and 40"),
        ({"n": {"from": 20, "step": 2}}, "and nothing else"),
        ({"n": {"to": "many"}}, "has a number"),
        ({"estimator": {"from": 1}}, "takes no range"),
        ({"estimator": "nls"}, "it has ml, iterative and innovations"),
        ({"parameter": "ar1"}, "it has ma1 and sigma2"),
        ({"statistic": "kpss"}, "it has none"),
        ({"ma1": 0.3, "model": "ma1=-0.6"}, "no results with"),
        ({"size": 20}, "unknown factor"),
    ],
)
def test_what_selects_nothing_is_refused_with_the_choices(sweep, conditions, message):
    with pytest.raises(mcsim.InputError, match=message):
        sweep.select(conditions)


def test_a_table_says_when_the_best_is_not_shown(sweep):
    where = {"estimator": ["iterative", "innovations"], "ma1": 0.6, "n": 40}
    assert "The best is ml, which is not shown." in " ".join(sweep.table(where=where).split())
    assert "not shown" not in sweep.table() + sweep.select(where).table()


def test_a_selection_of_a_parameter_has_no_other(sweep):
    part = sweep.select(parameter="sigma2")
    for name in ("summary", "comparisons"):
        frame = getattr(sweep, name).to_pandas()
        assert_same(getattr(part, name).to_pandas(), frame[frame.parameter == "sigma2"])
    assert "sigma2" in part.estimates.column_names
    assert not [name for name in part.estimates.column_names if "ma1" in name]
    assert part.table("rmse") == sweep.table("rmse", parameter="sigma2")
    assert part.finding


def test_the_series_of_a_selection_needs_no_labels(sweep):
    expected = sweep.series(replication=3, model="ma1=-0.6", n=40)
    assert np.array_equal(sweep.select(ma1=-0.6, n=40).series(replication=3), expected)


@pytest.mark.slow
def test_a_selection_has_a_report_of_its_own(sweep):
    part = sweep.select(ma1=-0.6, n=40, estimator=["innovations", "ml"])
    for out in (None, sweep.path / "report.html"):
        with pytest.raises(mcsim.InputError, match="a file of its own"):
            part.report(out)
    page = part.report("part.html").read_text(encoding="utf-8")
    assert "innovations" in page
    assert "iterative" not in page


def test_the_tables_of_a_folder_are_enough(sweep, monkeypatch):
    shutil.copytree(sweep.path, "tables", ignore=shutil.ignore_patterns("estimates"))
    monkeypatch.delattr(stored.StoredResults, "_parts")
    where = {"estimator": ["innovations", "ml"], "n": 40}
    part, expected = mcsim.load("tables").select(where), sweep.select(where)
    assert (part.comparisons, repr(part)) == (expected.comparisons, repr(expected))


def test_a_shortfall_from_estimators_that_are_dropped_is_left_out():
    keys = study(reps=32, n=20, errors="normal", estimators=["ml", "nls", "iterative"],
                 statistics=["loglik"])  # fmt: skip
    results = mcsim.run(keys, "out", jobs=1)
    reordered = results.select(estimator=["iterative", "nls", "ml"])
    assert "shortfall" in reordered.statistics["output"].to_pylist()
    with pytest.warns(UserWarning, match='leaves out the output "shortfall"'):
        part = results.select(estimator=["nls", "iterative"])
    for table in (part.statistics, part.outputs):
        assert set(table["output"].to_pylist()) == {"loglik"}
    assert "shortfall" not in repr(part).lower()


def test_a_shortfall_is_kept_if_a_dropped_estimator_did_not_fit_the_selected_models():
    keys = {"reps": 32, "n": 20, "errors": "normal", "statistics": ["loglik"]}
    models, estimators = [{"ar": [0.5]}, {"ma": [0.5]}], ["ml", "nls", "iterative"]
    whole = mcsim.run(study(models=models, estimators=estimators, **keys), "whole", jobs=1)
    fresh = mcsim.run(study(models=models[:1], estimators=estimators[:2], **keys), "part", jobs=1)
    assert_same_study(whole.select(model="ar1=0.5"), fresh)


def test_a_selection_is_finished_if_its_own_cells_are():
    keys = {"reps": 200, "errors": "normal", "statistics": ["forecast"]}
    mcsim.run(study(estimators=["ml", "nls", "iterative"], **keys), "out", jobs=1)
    earlier = parts("out")
    mcsim.run(study(estimators=["ml", "nls", "iterative"], n=[20, 40, 60], **keys), "out", jobs=1)
    for path in {*parts("out"), Path("out", "summary.parquet")} - {*earlier}:
        path.unlink()
    with pytest.warns(UserWarning, match="unfinished|missing"):
        results = mcsim.load("out")
    assert not results.select(n={"from": 40}).finished
    fresh = mcsim.run(study(estimators=["iterative", "ml"], **keys), "fresh", jobs=1)
    assert_same_study(results.select(n={"to": 40}, estimator=["iterative", "ml"]), fresh)


def test_a_tie_of_forecasts_that_needs_the_lost_rows_is_null():
    keys = study(reps=200, n=40, errors="normal", estimators=["ml", "nls", "iterative"],
                 statistics=["forecast"])  # fmt: skip
    mcsim.run(keys, "out", jobs=1)
    for name in ("estimates", "outputs"):
        shutil.rmtree(Path("out", name))
    pairs = mcsim.load("out").select(estimator=["ml", "iterative"]).comparisons.to_pandas()
    assert pairs[pairs.parameter == "forecast"].mae_tie.tolist() == [None, None]


@pytest.mark.slow
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_the_folders_of_earlier_releases_can_be_selected_from(folder):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        whole = mcsim.load(shutil.copytree(folder, "copy"))
        assert whole.select().summary == whole.summary
        assert whole.select().comparisons == whole.comparisons
        n, labels = whole.study["n"][-1], [each["label"] for each in whole.study["estimators"]]
        part = whole.select(n=n, estimator=labels[:2][::-1])
    frame = whole.summary.to_pandas()
    expected = frame[(frame.n == n) & frame.estimator.isin(labels[:2])]
    assert_same(
        part.summary.to_pandas()[["rmse"]].sort_values("rmse"),
        expected[["rmse"]].sort_values("rmse"),
    )
    assert set(part.comparisons["n"].to_pylist()) <= {n}
    assert repr(part)
    if not whole.study["summary_only"]:
        rows = whole.estimates.to_pandas()
        assert len(part.estimates) == ((rows.n == n) & rows.estimator.isin(labels[:2])).sum()


def test_a_factor_can_still_be_named_when_a_selection_leaves_it_one_level():
    estimators = ["ml", {"name": "hannan-rissanen", "long_order": [3, 5]}]
    models = {"ma": [[0.2, 0.5]]}
    whole = mcsim.run(mcsim.Study(n=30, reps=20, models=models, estimators=estimators), "out")
    part = whole.select(ma1={"from": 0.3}, long_order=3, estimator=["ml", "hannan-rissanen"])
    both = {"ma1": {"from": 0.4}, "long_order": 3}
    assert part.select(both).summary == whole.select(both).summary
    assert part.table("bias", "csv", where={"model_ma1": 0.5}) == part.table("bias", "csv")
    assert part.measure("bias", over=["ma1", "long_order"]) == part.measure("bias")
    with pytest.raises(ValueError, match=r"the study has no ma1 0.2; it has 0.5"):
        part.select(ma1=0.2)
    for results, asked, message in [
        (part, {"rows": "ma1"}, '"ma1" does not vary here'),
        (whole, {"rows": "ma1", "over": "ma1"}, '"ma1" is averaged over'),
        (whole, {"rows": "sigma2", "over": "ma1"}, '"sigma2" does not vary here'),
        (whole, {"parameter": ["ma1", "sigma2"]}, "parameter takes names"),
    ]:
        with pytest.raises(mcsim.InputError, match=message):
            results.table("bias", **asked)
