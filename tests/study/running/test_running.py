"""The same estimates to the bit, however a study is run."""

from pathlib import Path

import pyarrow.parquet as pq
import pytest
from support import assert_same, assert_same_results, estimates, parts, study

import mcsim
from mcsim.study.measures import accumulator
from mcsim.study.results import gathering

VARIED = {
    "models": [{"ma": [[-0.5, 0.3]]}, {"ma": [0.4, 0.2]}],
    "estimators": ["ml", {"name": "sphere", "draws": 50}],
    "reps": 2100,
}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return mcsim.run(study(**VARIED), tmp_path_factory.mktemp("reference"), jobs=1)


@pytest.mark.parametrize("backend", ["threads", "processes"])
def test_workers(reference, backend):
    assert_same_results(mcsim.run(study(**VARIED), "out", jobs=2, backend=backend), reference)


def test_the_clock_is_fine_enough_to_give_every_fit_a_cost():
    assert min(mcsim.run(study(reps=20), "out").costs["seconds"].to_pylist()) > 0


def test_shards_one_after_another(reference):
    assert not mcsim.run(study(**VARIED), "out", shard="3/3").finished
    assert not mcsim.run(study(**VARIED), "out", shard=(1, 3)).finished
    assert not Path("out/summary.parquet").exists()
    assert_same_results(mcsim.run(study(**VARIED), "out", shard="2/3"), reference)


def test_a_cell_inside_a_wider_grid(reference):
    alone = study(
        models={"ma": [0.3]},
        n=40,
        errors={"name": "t", "df": 4},
        estimators=VARIED["estimators"][1],
        reps=1100,
    )
    ours, wide = estimates(mcsim.run(alone, "out").path), estimates(reference.path)
    inside = wide.merge(ours[["errors", "n", "model", "estimator", "replication"]])
    assert len(ours) == 1100
    assert_same(ours, inside[ours.columns])


def test_other_seeds_blocks_and_sizes_draw_other_series(reference):
    rows = estimates(reference.path).query("estimator == 'ml'")
    other = estimates(mcsim.run(study(**VARIED, seed=8), "out").path).query("estimator == 'ml'")
    assert len({*rows.sigma2, *other.sigma2}) == 2 * len(rows)


def test_777_replications_extended_to_150_001():
    small = study(n=12, models={"ma": [0.5]}, errors={"name": "gamma", "a": 2})
    mcsim.run(small, "grown", reps=777)
    first = {path: path.read_bytes() for path in parts("grown")}
    assert_same_results(
        mcsim.run(small, "grown", reps=150_001), mcsim.run(small, "whole", reps=150_001)
    )
    assert all(path.read_bytes() == data for path, data in first.items())


@pytest.mark.parametrize("summary_only", [False, True])
def test_precision_stops_at_the_first_block_that_is_precise_enough(summary_only):
    design = study(
        models={"ma": [[0, 0.8]]},
        errors=["normal", "cauchy"],
        n=20,
        reps=9000,
        precision=0.013,
        summary_only=summary_only,
    )
    results = mcsim.run(design, "a", jobs=1)
    every = estimates(mcsim.run(design.replace(precision=None, summary_only=False), "all").path)
    stops = set()
    for (errors, model), rows in every.groupby(["errors", "model"]):
        gaps = abs(rows.ma1 - rows.true_ma1).to_numpy().reshape(2, -1)
        precise = (
            k
            for k in range(1024, 9000, 1024)
            if (gaps[:, :k].std(1, ddof=1) / k**0.5 < 0.013 * gaps[:, :k].mean(1)).all()
        )
        stops.add(stop := next(precise, 9000))
        assert {
            row["reps"]
            for row in results.summary.to_pylist()
            if (row["errors"], row["model"]) == (errors, model)
        } == {stop}
    assert len(stops) > 2
    assert mcsim.run(design, "b", jobs=2).summary == results.summary
    mcsim.run(design, "c", reps=1500, precision=0.02)
    mcsim.run(design, "c", shard="1/2")
    assert mcsim.run(design, "c", shard="2/2").summary["reps"] == results.summary["reps"]


def test_summary_only_resumes():
    class Stop(Exception):
        pass

    def stop_halfway(share):
        if share > 0.4:
            raise Stop

    design = study(reps=100_000, n=[10, 12], summary_only=True)
    with pytest.raises(Stop):
        mcsim.run(design, "out", progress=stop_halfway)
    assert pq.read_table("out/sums").num_rows
    assert mcsim.run(design, "out").summary == mcsim.run(design, "whole", jobs=1).summary


@pytest.mark.parametrize("summary_only", [False, True])
@pytest.mark.parametrize("precision", [None, 0.015])
def test_what_was_just_computed_is_not_read_back(monkeypatch, summary_only, precision):
    read, real = [], gathering._read

    def counting(stored, columns):
        read.extend(item.piece for item in stored)
        return real(stored, columns)

    monkeypatch.setattr(gathering, "_read", counting)
    design = study(reps=2048, summary_only=summary_only, precision=precision)
    mcsim.run(design, "out")
    assert read == []
    results = mcsim.run(design, "out", reps=21_000)
    assert max(piece.stop for piece in read) == 2048
    Path("out/summary.parquet").unlink()
    with pytest.warns(UserWarning, match="computed again"):
        assert mcsim.load("out").summary == results.summary


def test_summary_only_has_the_same_bits_for_any_workers_and_shards():
    design = study(reps=70_000, n=[10], summary_only=True)
    whole = mcsim.run(design, "whole", jobs=1)
    assert mcsim.run(design, "two", jobs=2).summary == whole.summary
    shards = [mcsim.run(design, "shards", shard=(number, 5)) for number in (2, 5, 1, 4, 3)]
    assert (shards[-1].summary, shards[-1].comparisons) == (whole.summary, whole.comparisons)


def test_medians_are_exact_even_where_too_little_was_kept(monkeypatch):
    design = study(reps=9000, n=[100])
    expected = mcsim.run(design, "usual").summary
    monkeypatch.setattr(accumulator.sum_up, "__defaults__", (0.01,))
    assert mcsim.run(design, "narrow").summary == expected
