"""From a results folder back to its series and its study."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import ROOT, assert_same_results, series_of, snapshot, study

import mcsim
from mcsim import _progress

MODULE = """
import pathlib
pathlib.Path("imported").touch()
def walk(rng, shape, step):
    return step * rng.normal(size=shape).cumsum(axis=1)
def coin(rng, shape):
    return rng.integers(0, 2, shape) - 0.5
def first(x, order):
    return x[:, 0]
"""
FILE = """
reps = 20
n = [12]
order = [1, 0, 0]
models = [{ call = "mine:walk", sweep = { step = [1, 2] } }, { ar = [0.5] }]
errors = ["normal", { call = "mine:coin", mean = 0, variance = 0.25 }]
estimators = ["ml", { call = "mine:first" }]
"""


@pytest.fixture
def own():
    Path("beside").mkdir()
    Path("beside/mine.py").write_text(MODULE)
    Path("beside/study.toml").write_text(FILE)
    with pytest.warns(UserWarning, match="draws its own errors"):
        results = mcsim.run("beside/study.toml", "out")
    Path("imported").unlink()
    return results


@pytest.mark.filterwarnings("ignore:.*have a mean")
@pytest.mark.parametrize("summary_only", [False, True])
@pytest.mark.slow
def test_any_series_comes_again_exactly(summary_only):
    design = study(
        n=[15, 1100],
        reps=530,  # which passes the end of a stream at the larger n
        convention="box-jenkins",
        models=[
            {"ar": [0.6], "ma": [0.3], "mean": 2, "outliers": {"p": 0.1, "size": 4}},
            {"d": 1, "seasonal": {"period": 4, "ma": [0.5]}, "label": "quarters"},
            {"low": {"ar": [0.5], "ma": [0.2]}, "high": {"ar": [-0.3]}},
        ],
        errors=[
            stats.gamma(2),
            {"name": "resample", "values": [1, 2, 7], "standardize": False},
            {"name": "garch", "alpha": 0.3, "shocks": {"name": "t", "df": 6}},
        ],
        estimators=[],
        statistics=[{"call": lambda x: {"first": x[:, 0], "sum": x.sum(axis=1)}, "name": "ends"}],
    )
    rows = mcsim.run(design, "rows").outputs.to_pandas()
    results = mcsim.run(design, "out", summary_only=summary_only)
    for (model, errors, n, replication), each in rows.query("replication in (0, 529)").groupby(
        ["model", "errors", "n", "replication"]
    ):
        x = results.series(model=model, errors=errors, n=n, replication=replication)
        assert (x.shape, [x[0], x.sum()]) == ((n,), each.sort_values("output").value.tolist())


def test_a_released_folder_gives_the_series_of_its_estimates():
    results = mcsim.load(ROOT / "tests/data/format-1/rows")
    row = results.estimates.to_pandas().query("estimator == 'nls' and model == 'ma1=0.5'").iloc[37]
    x = results.series(model=row.model, replication=row.replication)
    assert -mcsim.fit(x, (0, 0, 1), "nls", "zero").ma[0] == pytest.approx(row.ma1, abs=1e-6)


def test_a_series_is_found_by_its_shown_label_or_refused_clearly():
    sweep = study(models={"ma": [{"from": -0.9, "to": 0.9, "count": 8}]}, errors="normal", reps=3)
    results = mcsim.run(sweep)
    expected = series_of(sweep)["normal", 20, "ma1=-0.642857142857"][2]
    np.testing.assert_array_equal(results.series(model="ma1=-0.64", n=20, replication=2), expected)
    for keys, message in [
        ({"n": 20}, "give model"),
        ({"model": "ma1=0.9"}, "sample sizes: 20, 40"),
        ({"model": "ma1=0.9", "n": 20, "replication": 3}, "from 0 to 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.series(**{"replication": 0} | keys)


@pytest.mark.filterwarnings("ignore:.*draws its own")
def test_a_users_series_needs_the_study(own):
    cell = {"model": "walk(step=2)", "errors": "normal", "replication": 7}
    with pytest.raises(ValueError, match="study="):
        own.series(**cell)
    assert own.series(**cell | {"model": "ar1=0.5"}).shape == (12,)
    assert not Path("imported").exists()
    row = own.estimates.to_pandas().query("estimator == 'first' and replication == 7")
    expected = row.query("model == 'walk(step=2)' and errors == 'normal'").ar1.item()
    for design in ("beside/study.toml", mcsim.Study.load("out")):
        assert own.series(**cell, study=design)[0] == expected
    Path("beside/mine.py").write_text(MODULE.replace("step * rng", "step + rng"))
    with pytest.raises(ValueError, match="not the one that made these results"):
        own.series(**cell, study="beside/study.toml")


@pytest.mark.filterwarnings("ignore:.*draws its own")
def test_a_stored_study_is_read_and_changed_and_imports_only_to_run(own):
    loaded = mcsim.Study.load("out")
    assert (loaded.n, loaded.reps, loaded.models[1]) == ([12], 20, {"ar": [0.5]})
    loaded.reps = 30
    loaded.n.append(14)
    assert "imported when" in repr(loaded.replace(seed=3))
    assert not Path("imported").exists()
    fresh = mcsim.run(mcsim.Study.load("beside/study.toml", reps=30, n=[12, 14]), "fresh")
    assert_same_results(mcsim.run(loaded, "out"), fresh)


WITH_OPTIONS = """
def capped(x, order, bound=0.1):
    return x[:, 0] if bound is None else x[:, 0].clip(max=bound)
def noise(rng, shape, bound=0.1):
    return rng.normal(size=shape).clip(max=bound)
"""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("bound", [np.inf, np.array([0.5]), np.float32(0.3)])
@pytest.mark.parametrize(
    ("key", "item"),
    [
        ("estimators", {"call": "bounded:capped"}),
        ("errors", {"call": "bounded:noise", "mean": 0, "variance": 1}),
        ("models", {"call": "bounded:noise"}),
    ],
)
def test_an_option_that_a_folder_cannot_keep_must_be_given_again(key, item, bound):
    Path("bounded.py").write_text(WITH_OPTIONS)
    keys = {"n": 12, "reps": 5, "models": {"ar": [0.5]}, "order": [1, 0, 0]}
    first = mcsim.run(mcsim.Study(**keys | {key: [item | {"bound": bound}]}), "out")
    loaded = mcsim.Study.load("out")
    with pytest.raises(ValueError, match=r"\(bound\) cannot be restored"):
        mcsim.run(loaded, "again")
    getattr(loaded, key)[0]["bound"] = bound
    assert_same_results(mcsim.run(loaded, "again"), first)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("bound", [None, 0.5])
def test_plain_options_are_restored_when_a_folder_has_not_kept_the_keys(bound):
    Path("bounded.py").write_text(WITH_OPTIONS)
    design = mcsim.Study(
        n=12,
        reps=5,
        models=mcsim.ARMA(ar=[0.5]),  # which JSON cannot hold
        errors={"call": "bounded:noise", "mean": 0, "variance": 1, "bound": bound},
        estimators={"call": "bounded:capped", "bound": bound},
    )
    first = mcsim.run(design, "out")
    assert_same_results(mcsim.run(mcsim.Study.load("out"), "again"), first)


def test_assigning_a_bad_key_leaves_the_study_as_it_was():
    design = study()
    with pytest.raises(ValueError, match="n = 1 is too small"):
        design.n = 1
    assert design.n == [20, 40]


@pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests/data/release-1.1").glob("*/")), ids=lambda p: p.name
)
@pytest.mark.filterwarnings("ignore")
def test_the_study_of_a_released_folder_resumes_it(folder):
    shutil.copytree(folder, "out")
    shutil.copy(folder.with_name("methods.py"), ".")
    stored = mcsim.load("out")
    if sys.version_info[:2] != (3, 11):
        pytest.skip("the folder is of another Python")
    before = snapshot("out")
    assert mcsim.run(mcsim.Study.load("out"), "out").finished
    assert not stored.finished or snapshot("out") == before


def test_an_old_folders_labels_follow_a_change_of_its_keys():
    loaded = mcsim.Study.load(ROOT / "tests/data/format-1/rows")
    loaded.models[0]["ma"], loaded.errors[0]["df"] = [0.7], 9
    summary = mcsim.run(loaded, "out").summary
    assert (summary["model"][0].as_py(), summary["errors"][0].as_py()) == ("ma1=0.7", "t(df=9)")


@pytest.mark.parametrize(
    ("changes", "message"), [({"overwrite": True}, "overwritten"), ({"redo": "ml"}, "changed")]
)
@pytest.mark.parametrize("reps", [20, 30])
def test_results_whose_folder_has_changed_say_so(changes, message, reps):
    design = study(reps=20, estimators=["ml", "nls"])
    early, read = mcsim.run(design, "out"), mcsim.load("out")
    assert read.estimates.num_rows == 320
    mcsim.run(design, "out", reps=reps, **changes)
    for results in (early, read):
        assert set(results.summary["reps"].to_pylist()) == {20}
        with pytest.raises(ValueError, match=f"{message}.*mcsim.load"):
            _ = results.estimates
        with pytest.raises(ValueError, match=f"{message}.*mcsim.load"):
            results.report()
    assert not Path("out/report.html").exists()


@pytest.mark.parametrize(
    "changes",
    [
        {"reps": 30},
        {"title": "Another title"},
        {"n": [20, 40, 60]},
        {"estimators": ["ml", {"name": "nls", "order": [2, 0, 2], "mean": "estimate"}]},
    ],
)
def test_results_keep_their_own_rows_when_their_folder_is_added_to(changes):
    design = study(reps=20, estimators=["ml"])
    early, read = mcsim.run(design, "out"), mcsim.load("out")
    rows = read.estimates.to_pandas()
    mcsim.run(design.replace(**changes), "out")
    for results in (early, read):
        assert results.estimates.to_pandas().equals(rows)


def test_errors_name_keywords_in_python_and_flags_in_the_command(cli):
    mcsim.run("ma1-comparison", "out", reps=5)
    with pytest.raises(ValueError, match=r"with the keyword out, .* with overwrite=True\.$"):
        mcsim.run("ma1-comparison", "out", reps=5, seed=9)
    assert "with --out, " in cli("run", "ma1-comparison", "--out", "out", "--seed", 9)[2]


def test_a_long_run_shows_its_progress_in_a_notebook(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    mcsim.run("ma1-comparison", reps=20)
    assert "\rRunning ma1-comparison: " in capsys.readouterr().err
