"""A study with many estimators is ranked a few cells at a time, and must give the same results."""

import shutil
import tracemalloc

import numpy as np
import pytest

import mcsim
from mcsim.study import arrow
from mcsim.study.measures import accumulator, ranking
from mcsim.study.preflight import memory
from mcsim.study.storage import folder


def study(**changes):
    keys = {
        "n": [40, 20],
        "models": [{"ma": [[-0.9, 0.0, 0.5]]}, {"ar": [0.5], "ma": [0.3]}],
        "errors": ["normal", "cauchy"],
        "estimators": ["ml", {"name": "nls", "max_iter": [1, 3]}],
        "statistics": ["forecast"],
        "reps": 60,
    }
    return mcsim.Study(**keys | changes)


def treat_as_large(monkeypatch):
    monkeypatch.setattr(ranking, "LARGEST_WHOLE", 0)
    monkeypatch.setattr(ranking, "_LARGEST_BLOCK", 100)
    monkeypatch.setattr(folder, "_MOST_ROWS_HELD", 0)
    monkeypatch.setattr(accumulator, "SUMS_AT_ONCE", 40)


def everything_paired(results):
    part = results.select(n=20, estimator=["nls(max_iter=3)", "ml"])
    return [
        results.comparisons.to_pylist(),
        results.table(["bias", "mae", "rmse"], "csv"),
        results.table(format="csv", statistic="forecast"),
        results.table("mse", "csv", relative_to="ml"),
        results.paired_table("csv"),
        results.paired_table(statistic="forecast", where={"n": 20, "versus": "nls(max_iter=3)"}),
        results.claims,
        part.comparisons.to_pylist(),
        part.table("mae", "csv"),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("summary_only", [False, True])
def test_blocks_of_cells_give_what_the_whole_study_gives(summary_only, monkeypatch):
    expected = repr(everything_paired(mcsim.run(study(), "whole", summary_only=summary_only)))
    treat_as_large(monkeypatch)
    in_blocks = mcsim.run(study(), "blocks", summary_only=summary_only)
    for results in (in_blocks, mcsim.load("blocks"), mcsim.load("whole")):
        assert isinstance(results._report_data.comparisons, arrow.LongTable)
        assert repr(everything_paired(results)) == expected


def test_results_keep_their_own_comparisons_when_the_folder_changes(monkeypatch):
    treat_as_large(monkeypatch)
    results = mcsim.run(study(statistics=[]), "out")
    before = results.comparisons.to_pylist()
    mcsim.run(study(statistics=[], reps=80), "out")
    assert results.comparisons.to_pylist() == before
    later = mcsim.load("out")
    shutil.rmtree("out")
    with pytest.raises(mcsim.InputError, match="has been removed"):
        later.table()


@pytest.mark.slow
def test_a_table_never_holds_an_array_over_all_the_pairs(monkeypatch):
    estimators = {"name": "iterative", "max_iter": list(range(1, 41))}
    models = {"ma": [np.linspace(-0.9, 0.9, 100)]}
    mcsim.run(mcsim.Study(n=20, models=models, estimators=estimators, reps=16), "out").table()
    treat_as_large(monkeypatch)
    data = mcsim.load("out")._report_data
    tracemalloc.start()
    try:
        data.verdicts("mae")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # Ranking all the cells at once takes over 100 bytes for each of these.
    assert peak < 25 * 100 * 2 * 40 * 40


def test_the_count_of_pairs_is_that_of_the_table():
    results = mcsim.run(study(models={"ma": [0.5]}, errors="normal"))
    assert accumulator.count_pairs(results._design) * 2 == len(results.comparisons) == 18


@pytest.mark.slow
def test_too_many_pairs_are_refused_before_anything_is_written(tmp_path):
    large = mcsim.Study(
        n=list(range(20, 120)),
        models={"ma": [np.linspace(-0.9, 0.9, 250)]},
        estimators={"name": "iterative", "max_iter": list(range(1, 101))},
    )
    for attempt in (mcsim.run, mcsim.dry_run):
        with pytest.raises(mcsim.InputError, match=r"247,500,000 paired.*limit is 200,000,000"):
            attempt(large)
    assert not list(tmp_path.iterdir())


def test_only_a_run_is_refused_for_the_memory_of_this_machine(monkeypatch, cli):
    monkeypatch.setattr(memory, "_bytes_of_machine", lambda: 1000)
    with pytest.raises(mcsim.InputError, match="This machine has"):
        mcsim.run("ma1-comparison", reps=16)
    assert "Memory: about" in cli("run", "ma1-comparison", "--reps", "16", "--dry-run")[1]
