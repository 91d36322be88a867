"""The same estimates to the bit, however a study is run."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from support import assert_same, estimates, parts, study

import mcsim

VARIED = {
    "models": [{"ma": [[-0.5, 0.3]]}, {"ma": [0.4, 0.2]}],
    "estimators": ["ml", {"name": "sphere", "draws": 50}],
    "reps": 2100,
}
SLOW_STUDY = """
reps = 30_000
n = [20, 30]
models = [{ ma = [0.5] }]
estimators = ["ml", { name = "slow", call = "slow:first" }]
"""
SLOW_MODULE = """
import os, time
def first(x, order):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return x[:, :1]
"""


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return mcsim.run(study(**VARIED), tmp_path_factory.mktemp("reference"), jobs=1)


@pytest.fixture
def slow(monkeypatch):
    """A study file that is slow where PAUSE is set, and its results."""
    Path("slow.toml").write_text(SLOW_STUDY)
    Path("slow.py").write_text(SLOW_MODULE)
    return mcsim.run("slow.toml", "whole")


def assert_same_results(results, reference):
    assert results.finished
    assert_same(estimates(results.path), estimates(reference.path))
    assert results.summary == reference.summary
    assert results.comparisons == reference.comparisons


def start(*arguments):
    command = [sys.executable, "-m", "mcsim", "run", *arguments]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def wait_for_a_part(folder, process):
    while not list(Path(folder).glob("estimates/*")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)


@pytest.mark.parametrize("backend", ["threads", "processes"])
def test_workers(reference, backend):
    assert_same_results(mcsim.run(study(**VARIED), "out", jobs=2, backend=backend), reference)


def test_shards_one_after_another(reference):
    assert not mcsim.run(study(**VARIED), "out", shard="3/3").finished
    assert not mcsim.run(study(**VARIED), "out", shard=(1, 3)).finished
    assert not Path("out/summary.parquet").exists()
    assert_same_results(mcsim.run(study(**VARIED), "out", shard="2/3"), reference)


def test_shards_at_once(slow, monkeypatch):
    monkeypatch.setenv("PAUSE", "0.03")
    shards = [
        start("slow.toml", "--out", "out", "--shard", f"{i}/3", "--jobs", "1") for i in (1, 2, 3)
    ]
    for shard in shards:
        assert (shard.communicate()[1], shard.returncode)[1] == 0
    assert_same_results(mcsim.load("out"), slow)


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


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_run_that_is_stopped_and_resumed(slow, cli, monkeypatch, stop):
    monkeypatch.setenv("PAUSE", "0.2")
    process = start("slow.toml", "--out", "out")
    wait_for_a_part("out", process)
    assert "another run is writing" in cli("run", "slow.toml", "--out", "out")[2]
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1]

    with pytest.warns(UserWarning, match="unfinished"):
        partial = mcsim.load("out")
    rows = estimates("out")
    assert 0 < len(rows) < 120_000
    assert sum(
        row["reps"] for row in partial.summary.to_pylist() if row["parameter"] == "ma1"
    ) == len(rows)
    assert f"unfinished: it holds {len(rows):,} of 120,000" in cli("table", "out")[1]
    monkeypatch.delenv("PAUSE")
    kept = parts("out")
    assert_same_results(mcsim.run("slow.toml", "out"), slow)
    assert set(kept) < set(parts("out"))
    assert not list(Path("out").rglob("*.tmp"))


def test_a_dask_cluster_that_loses_a_worker(slow, monkeypatch, tmp_path_factory):
    monkeypatch.setenv("PAUSE", "0.1")
    elsewhere = tmp_path_factory.mktemp("cluster")  # where the user's module is not
    dask = [sys.executable, "-m", "dask"]
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "address.json",
    ]
    quiet = {"cwd": elsewhere, "stderr": subprocess.DEVNULL}
    cluster = [subprocess.Popen([*dask, "scheduler", "--port", "0", *local], **quiet)]
    cluster += [
        subprocess.Popen([*dask, "worker", "--nthreads", "1", "--no-nanny", *local], **quiet)
        for _ in range(2)
    ]
    try:
        from distributed import Client

        with Client(scheduler_file=elsewhere / "address.json", timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        monkeypatch.setenv("PAUSE", "not a number")  # so that nothing can be computed here

        def kill_one(share):
            if share > 0.2:
                cluster[1].kill()

        results = mcsim.run("slow.toml", "out", scheduler=address, progress=kill_one)
        assert cluster[1].wait(5) == -signal.SIGKILL
    finally:
        for process in cluster:
            process.kill()
            process.wait()
    assert_same_results(results, slow)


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
