"""A study that changes keeps its work: the folder equals a fresh run, and nothing is done twice."""

import collections
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, assert_same, ending, estimates, outputs, snapshot

import mcsim
from mcsim.study.preflight import answer_check  # noqa: F401
from mcsim.study.running import worker

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def choosy(x):
    if (x[:, 0] > 1.5).any():
        raise ValueError("it starts too high")
    return float(os.environ.get("SCALE", 1)) * (x[:, 1:] * x[:, :-1]).sum(1) / (x * x).sum(1)


def first_value(x):
    if (x[:, 0] < -1.5).any():
        raise ValueError("it starts too low")
    return x[:, 0]


def study(**changes):
    keys = {"n": [20, 30], "reps": 100, "models": {"ma": [[-0.5, 0.0, 0.5]]}}
    keys |= {"estimators": ["ml", choosy], "statistics": ["forecast", first_value]}
    return mcsim.Study(**keys | changes)


@pytest.fixture
def computed(monkeypatch):
    """How often each procedure has been applied. The check of stored answers is not counted, since
    it was imported before this."""
    counts, real = collections.Counter(), worker.estimate

    def estimate(assignment, batch):
        series = int(batch.wanted.sum())
        counts.update(dict.fromkeys(assignment.piece.procedures, series))
        return real(assignment, batch)

    monkeypatch.setattr(worker, "estimate", estimate)
    return counts


def assert_as_fresh(results, design):
    fresh = mcsim.run(design, "fresh", overwrite=True)
    assert results.finished
    assert results.study == fresh.study
    for name in ("summary", "statistics", "comparisons"):
        ours, theirs = getattr(results, name).to_pandas(), getattr(fresh, name).to_pandas()
        rounding = {"rtol": 1e-9} if design.summary_only else {"check_exact": True}
        pd.testing.assert_frame_equal(ours, theirs, **rounding)
    if not design.summary_only:
        assert_same(estimates(results.path), estimates("fresh"))
        if design.statistics:
            assert outputs(results).equals(outputs(fresh))
            assert sorted(results.outputs["message"].drop_null().to_pylist()) == sorted(
                fresh.outputs["message"].drop_null().to_pylist()
            )


RENAMED = [{"call": choosy, "name": "mine"}, {"name": "ml", "label": "MLE"}]
# Each change of the study, and the series that it gives `ml` which no earlier run did.
CHANGES = {
    "a sample size dropped": ({"n": 30}, 0),
    "zoomed in": ({"models": {"ma": [[0.4, 0.5]]}}, 200),
    "fewer replications": ({"reps": 70}, 0),
    "fewer cells and more replications": ({"n": 20, "reps": 130}, 90),
    "estimators renamed and reordered": ({"estimators": RENAMED}, 0),
    "labels swapped": (
        {"estimators": [{"call": choosy, "label": "ml"}, {"name": "ml", "label": "choosy"}]},
        0,
    ),
    "models renamed": ({"models": {"ma": [[-0.5, 0.5]], "label": "MA"}}, 0),
    "errors renamed": ({"errors": {"name": "normal", "label": "Gaussian"}}, 0),
    "an estimator dropped": ({"estimators": ["ml"], "statistics": None}, 0),
    "another seed": ({"seed": 1}, 600),
}


@pytest.mark.parametrize("summary_only", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_only_what_was_never_computed_is_computed(change, summary_only, computed):
    keys, expected = CHANGES[change]
    first, second = study(summary_only=summary_only), study(summary_only=summary_only, **keys)
    mcsim.run(first, "out")
    with pytest.raises(mcsim.InputError, match="cannot add to") as refusal:
        mcsim.run(second, "out")
    assert ("reuse=True" in str(refusal.value)) == (
        change not in ("another seed", "labels swapped")
    )
    computed.clear()
    results = mcsim.run(second, "out", reuse=True)
    if summary_only and change == "fewer replications":
        expected = 6 * 6  # Stored sums end at 64, 96 and 100 replications.
    assert set(computed.values()) == ({expected} if expected else set())
    assert_as_fresh(results, second)
    computed.clear()
    results = mcsim.run(first, "out", reuse=True)
    assert not computed
    assert_as_fresh(results, first)


@pytest.mark.parametrize("summary_only", [False, True])
def test_two_runs_are_joined_and_only_read(summary_only, computed, cli):
    coarse, fine = {"from": -0.9, "to": 0.9, "step": 0.3}, {"from": 0.6, "to": 0.9, "step": 0.1}
    text = "n = [20, 20]\nreps = 1100\nestimators = ['ml', 'nls']\nmodels = [{{ ma = [[{}]] }}]"
    ranges = [str(each).replace("'", "").replace(":", " =") for each in (coarse, fine)]
    for name, levels in (("coarse", ranges[:1]), ("zoom", ranges[1:]), ("final", ranges)):
        Path(f"{name}.toml").write_text(text.format(", ".join(levels)))
    mcsim.run("coarse.toml", "coarse"), mcsim.run("zoom.toml", "zoom", reps=1050)
    before = snapshot("coarse"), snapshot("zoom")
    computed.clear()
    flags = "--reuse-from coarse --reuse-from zoom" + " --summary-only" * summary_only
    assert cli("run", "final.toml", "--out", "final", *flags.split())[0] == 0
    assert computed == {"ml": 100, "nls": 100}
    assert (snapshot("coarse"), snapshot("zoom")) == before
    results = mcsim.load("final")
    assert len(results.factors["model_ma1"]) == 9
    assert_as_fresh(results, mcsim.Study.load("final.toml", summary_only=summary_only))


def test_estimators_from_different_runs_are_paired(computed):
    mcsim.run(study(estimators="ml", statistics=None), "a")
    mcsim.run(study(estimators=choosy, statistics=None), "b")
    computed.clear()
    both = study(statistics=None, summary_only=True)
    results = mcsim.run(both, "out", reuse=["a", "b"])
    assert not computed
    assert_as_fresh(results, both)


def test_a_statistic_of_all_the_fits_is_reused_only_with_the_same_estimators(computed):
    designs = [study(estimators=each, statistics="loglik") for each in (["nls"], ["nls", "ml"])]
    for design, expected in zip(designs * 2, [2, 3, 0, 0], strict=True):
        computed.clear()
        results = mcsim.run(design, "out", reuse=True)
        assert len(computed) == expected
        assert_as_fresh(results, design)


def test_a_run_to_a_precision_stops_where_a_fresh_one_does(computed):
    keys = {"n": 20, "estimators": "ml", "statistics": None, "reps": 6000}
    mcsim.run(study(**keys), "out")
    computed.clear()
    results = mcsim.run(study(**keys, precision=0.02), "out", reuse=True)
    assert not computed
    assert max(results.summary["reps"].to_pylist()) < 6000
    assert_as_fresh(results, study(**keys, precision=0.02))


@pytest.mark.parametrize("summary_only", [False, True])
def test_answers_that_have_changed_are_computed_again(summary_only, computed, monkeypatch, caplog):
    mcsim.run(study(summary_only=summary_only), "first")
    monkeypatch.setenv("SCALE", "0.5")
    computed.clear()
    design = study(estimators=RENAMED, summary_only=summary_only)
    results = mcsim.run(design, "out", reuse="first")
    assert computed == {"mine": 600, "forecast|mine": 600}
    assert 'estimator "choosy" gives other answers' in caplog.text
    assert results.summary["bias"].to_pylist() == pytest.approx(
        mcsim.run(design, "fresh").summary["bias"].to_pylist()
    )


def test_what_is_redone_is_not_reused(computed):
    mcsim.run(study(), "out")
    computed.clear()
    mcsim.run(study(n=20), "out", reuse=True, redo="ml")
    assert computed == {"ml": 300, "forecast|ml": 300}


def test_going_back_and_forth_does_not_pile_up_copies():
    for _ in range(3):
        for keys in ({}, {"estimators": RENAMED}):
            mcsim.run(study(**keys), "out", reuse=True)
    assert not list(Path("out/_kept").rglob("*.parquet"))


def test_a_released_folder_is_reused_except_for_outdated_standard_errors(computed):
    source = ROOT / "tests/data/release-1.2"
    shutil.copytree(source / "boundary-rows", "old")
    design = mcsim.Study.load(source / "boundary.toml", reps=15)
    assert_as_fresh(mcsim.run(design, "out", reuse="old"), design)
    shutil.copytree(source / "statistics-rows", "other")
    computed.clear()
    design = mcsim.Study.load(source / "statistics.toml", reps=7)
    assert mcsim.run(design, "other", reuse=True).finished
    assert not computed


def test_a_wrong_reuse_is_refused_before_anything_changes():
    mcsim.run(study(), "out")
    before = snapshot("out")
    for options, message in [
        ({"reuse": ["nowhere"]}, "nowhere holds no mcsim results to reuse"),
        ({"reuse": 3}, "reuse is True, a results folder or a list"),
        ({"reuse": True, "overwrite": True}, "cannot both"),
        ({"reuse": True, "shard": "1/2"}, "shards cannot reuse"),
    ]:
        with pytest.raises(mcsim.InputError, match=message):
            mcsim.run(study(n=20), "out", **options)
    assert snapshot("out") == before
    with pytest.warns(UserWarning, match="Nothing in out can be reused, since it has another seed"):
        mcsim.run(study(seed=1), "new", reuse="out")


KILL = """
import importlib, os
owner = importlib.import_module("mcsim.study.{module}")
owner = getattr(owner, "{kind}", owner)
real, calls = getattr(owner, "{name}"), []
def dying(*arguments):
    calls.append(1)
    if len(calls) == {call}:
        os.kill(os.getpid(), 9)
    return real(*arguments)
setattr(owner, "{name}", dying)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "where",
    [("storage.kept", "", "replace", 6), ("storage.writing", "Store", "commit", 2)],
    ids=["setting aside", "storing"],
)
def test_a_run_that_is_killed_half_way_loses_nothing_and_leaves_no_mixture(
    where, run_slow, computed
):
    text = "n = {}\nreps = 50\nmodels = {{ ma = [0.4] }}\n"
    text += "estimators = {{ name = 'ml', label = '{}' }}"
    Path("first.toml").write_text(text.format([20, 30, 40, 50], "old"))
    Path("slow.toml").write_text(text.format([20, 30, 40], "new"))
    for sizes in ([20], [20, 30], [20, 30, 40], [20, 30, 40, 50]):  # so that it has several parts
        mcsim.run(mcsim.Study.load("first.toml", n=sizes), "out")
    first = KILL.format(**dict(zip(("module", "kind", "name", "call"), where, strict=True)))
    assert abs(ending(run_slow("--reuse", first=first))[0]) == 9
    assert len(set(estimates("out").estimator)) == 1
    assert not mcsim.load("out").finished
    computed.clear()
    found = [mcsim.run(name, "out", reuse=True).summary for name in ("slow.toml", "first.toml")]
    assert not computed
    assert found == [
        mcsim.run(name, name + "-fresh").summary for name in ("slow.toml", "first.toml")
    ]


def test_overlapping_lists_of_levels_are_merged():
    models = [{"ma": [[0.1, 0.2, 0.1]]}, {"ma": [np.array([0.2, 0.3])]}]
    errors, estimators = {"name": "t", "df": [3, 5, 3]}, {"name": "ml", "effort": [0, 1, 1]}
    design = mcsim.Study(n=[20, 30, 20], models=models, errors=errors, estimators=estimators)
    assert "12 cells × 2 estimators" in repr(design)


def test_the_count_of_fits_found_leaves_out_those_that_the_folder_holds(caplog):
    keys = {"reps": 20, "models": {"ma": [0.5]}, "estimators": ["nls"]}
    mcsim.run(mcsim.Study(n=[30, 40, 50], **keys), "all")
    mcsim.run(mcsim.Study(n=30, **keys), "out")
    with caplog.at_level("INFO", "mcsim"):
        mcsim.run(mcsim.Study(n=[30, 40, 50], **keys), "out", reuse="all")
    assert "Found 40 fits that were computed before." in caplog.messages
