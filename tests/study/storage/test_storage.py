"""Results folders: adding to them, and what protects them."""

import errno
import json
import shutil
import sys
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from support import ROOT, assert_same, estimates, needs_unix, parts, snapshot, study

import mcsim
from mcsim.study.storage import parts as part_files

OF_ERRORS = ["model_se", "width", "no_interval_share"]


@pytest.fixture
def stored():
    return mcsim.run(study(), "out")


@pytest.mark.slow
def test_a_study_grows_in_every_direction_computing_only_what_is_new(monkeypatch):
    monkeypatch.setattr("mcsim.study.preflight.answer_check._MOMENT", 0.0)  # as for a slow function
    seen = []

    def counted(x, order):
        seen.append(len(x) if len(x) > 6 else 0)  # the few of a trial aside
        return np.tanh(x[:, : order.p + order.q])

    mcsim.run(study(estimators=["ml", counted], reps=700, n=20, errors="normal"), "out")
    models = [{"ar": [0.5], "ma": [0.2]}, {"ma": [[-0.5, 0.3]]}]
    wider = study(models=models, estimators=[counted, {"name": "nls", "mean": "estimate"}, "ml"])
    grown = mcsim.run(wider, "out")
    assert 0 < sum(seen) - 3 * 2 * 2 * 1500 <= 2 * 700 / 16  # the stored answers that are checked
    whole = mcsim.run(wider, "whole")
    assert_same(estimates("out"), estimates("whole"))
    assert grown.summary == whole.summary

    rows = 3 * 2 * 2 * 1500 * 3
    assert (
        ds.dataset("out/estimates").to_table().filter(ds.field("ar1").is_valid()).num_rows
        == rows // 3
    )
    assert (
        pl.read_parquet("out/estimates").height
        == pl.scan_parquet("out/estimates/*.parquet").collect().height
        == rows
    )
    assert duckdb.sql("select count(*), count(ar1) from 'out/estimates/*.parquet'").fetchall()[
        0
    ] == (rows, rows // 3)
    assert grown.estimates.num_rows == rows


def test_running_a_finished_study_changes_nothing(stored):
    before = snapshot("out")
    assert mcsim.run(study(), "out").summary == stored.summary
    assert snapshot("out") == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 8}, "seed was 7 and is now 8"),
        ({"convention": "box-jenkins"}, "convention was"),
        ({"mean": "sample"}, 'the mean of estimator "ml"'),
        (
            {"estimators": [{"name": "ml", "tol": 1e-3}, "iterative"]},
            'option tol of estimator "ml" was 1e-07 and is now 0.001',
        ),
        ({"estimators": "ml"}, 'no longer has the estimator "iterative"'),
        (
            {"models": [{"ma": [0.3]}, {"ma": [0.5], "label": "ma1=-0.5"}]},
            'the ma of model "ma1=-0.5"',
        ),
        ({"errors": ["normal", {"name": "t", "df": 5, "label": "t(df=4)"}]}, "option df"),
        ({"n": 20}, "no longer has n = 40"),
        ({"reps": 10}, "holds 1,500 replications"),
        ({"summary_only": True}, "summary_only was False"),
    ],
)
def test_a_change_that_would_mix_or_lose_results_is_refused(stored, changes, message):
    before = snapshot("out")
    with pytest.raises(ValueError, match=message):
        mcsim.run(study(**changes), "out")
    assert snapshot("out") == before
    Path("out/notes.txt").write_text("mine")
    assert (
        mcsim.run(study(**changes), "out", overwrite=True).summary
        == mcsim.run(study(**changes), "new").summary
    )
    assert Path("out/notes.txt").read_text() == "mine"


def edit_manifest(change):
    manifest = json.loads(Path("out/_manifest.json").read_text())
    change(manifest)
    Path("out/_manifest.json").write_text(json.dumps(manifest))


def test_a_newer_format_is_refused(stored):
    edit_manifest(lambda manifest: manifest.update(format_version=4, study="anything"))
    for attempt in (lambda: mcsim.load("out"), lambda: mcsim.run(study(), "out", overwrite=True)):
        with pytest.raises(ValueError, match="format version 4"):
            attempt()


@pytest.mark.parametrize("name", ["summary.parquet", "_manifest.json", "estimates/mine.parquet"])
def test_a_file_that_mcsim_did_not_write_is_never_replaced(name):
    Path("out/estimates").mkdir(parents=True)
    pq.write_table(pa.table({"mine": [1]}), Path("out", name))
    before = snapshot("out")
    with pytest.raises(ValueError, match="did not write"):
        mcsim.run(study(), "out", overwrite=True)
    assert snapshot("out") == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-100],
        lambda data: data[:5000] + bytes([data[5000] ^ 1]) + data[5001:],
    ],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_part_is_named_and_recomputed(damage):
    for reps in (500, 1000, 1500):
        whole = mcsim.run(study(), "out", reps=reps)
    expected, victim = estimates("out"), parts("out")[1]
    victim.write_bytes(damage(victim.read_bytes()))
    with (
        pytest.warns(UserWarning, match=victim.name),
        pytest.raises(ValueError, match="missing or damaged"),
    ):
        _ = mcsim.load("out").estimates
    with pytest.warns(UserWarning, match=victim.name):
        assert mcsim.run(study(), "out").summary == whole.summary
    assert_same(estimates("out"), expected)


def test_a_lost_part_or_summary_is_made_again(stored):
    expected = estimates("out")
    Path("out/summary.parquet").write_bytes(b"PAR1")
    with pytest.warns(UserWarning, match="damaged"):
        assert mcsim.load("out").summary == stored.summary
    parts("out")[0].unlink()
    with pytest.warns(UserWarning, match="summary.parquet is damaged"):
        assert mcsim.run(study(), "out").summary == stored.summary
    assert_same(estimates("out"), expected)


def test_a_part_of_another_run_is_not_mixed_in(stored):
    mcsim.run(study(seed=1), "other")
    shutil.copy(parts("other")[0], "out/estimates")
    with pytest.raises(ValueError, match="belongs to another run"):
        mcsim.run(study(), "out")


def test_a_full_disk_loses_nothing_that_was_stored(cli, monkeypatch):
    cli("init", "study.toml")
    cli("run", "study.toml", "--out", "out", "--reps", 100)
    add = part_files.PartWriter.add

    def fill_up(self, piece, table):
        add(self, piece, table)
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(part_files.PartWriter, "add", fill_up)
        code, _, err = cli("run", "study.toml", "--out", "out")
    assert (code, len(estimates("out"))) == (1, 2400)
    assert "No space left" in err
    assert (
        cli("run", "study.toml", "--out", "out")[1] == cli("run", "study.toml", "--out", "whole")[1]
    )


def test_a_sweep_of_many_cells_leaves_few_files():
    sweep = study(models={"ma": [{"from": -0.99, "to": 0.99, "count": 500}]}, reps=20)
    assert mcsim.run(sweep, "out").summary.num_rows == 2000 * 2 * 2
    assert len(parts("out")) < 20


@pytest.mark.parametrize("name", ["rows", "sums"])
def test_format_1_keeps_loading(name):
    folder = shutil.copytree(ROOT / "tests/data/format-1" / name, name)
    stored = pq.read_table(Path(folder, "summary.parquet")).to_pandas()
    results = mcsim.load(folder)
    assert (results.finished, results.study["seed"], len(stored)) == (True, 1, 12)
    assert_same(results.summary.to_pandas()[stored.columns], stored)
    assert "nls" in results.table()
    if name == "rows":
        assert results.estimates.num_rows == 240

    Path(folder, "summary.parquet").unlink()
    with pytest.warns(UserWarning, match="computed again"):
        again = mcsim.load(folder).summary.to_pandas()[stored.columns]
    np.testing.assert_allclose(
        again.select_dtypes("number"), stored.select_dtypes("number"), rtol=1e-9, atol=1e-12
    )


def test_format_2_opens_whole_and_extends():
    source = ROOT / "tests/data/format-2"
    shutil.copytree(source / "rows", "out")
    stored = mcsim.load("out")
    assert (stored.estimates.num_rows, stored.finished) == (80, True)
    assert "sma1" in stored.table("mae")
    assert "dickey-fuller" in set(stored.statistics["statistic"].to_pylist())

    grown, fresh = (mcsim.run(source / "study.toml", out, reps=50) for out in ("out", "fresh"))
    for table in ("summary", "statistics"):
        ours, theirs = (getattr(results, table).to_pandas() for results in (grown, fresh))
        # Two stored fits at Θ = −1 predate the correction that gave them standard errors.
        changed = ("iterations", "coverage", *OF_ERRORS)
        kept = [name for name in ours if not name.startswith(changed)]
        pd.testing.assert_frame_equal(ours[kept], theirs[kept], rtol=1e-4, atol=1e-5)


@pytest.fixture
def released(request):
    """A folder of the first release, with its study file beside it."""
    source = ROOT / "tests/data/format-1"
    for name in ("study.toml", "methods.py"):
        shutil.copy(source / name, name)
    shutil.copytree(source / request.param, "out")
    now = mcsim.Study.load("study.toml")._draft

    def as_if_made_here(manifest):
        if sys.version_info[:2] != (3, 11):  # a fingerprint is of bytecode
            manifest["study"]["errors"][0]["code"] = now.errors[0].code
            manifest["study"]["estimators"][2]["code"] = now.estimators[2].code

    edit_manifest(as_if_made_here)
    return {"summary_only": request.param == "own-sums"}


@pytest.mark.parametrize("released", ["own-rows", "own-sums"], indirect=True)
def test_format_1_resumes_and_extends_under_its_own_rules(released):
    before = snapshot("out")
    stored = mcsim.run("study.toml", "out", **released)
    assert snapshot("out") == before
    assert stored.table("iterations", "csv").splitlines()[1].endswith(",,,")  # mine has none
    assert "expected information for ml" in " ".join(stored.table("coverage").split())
    assert "iterative-printed is not ranked, because it is not consistent" in " ".join(
        stored.finding
    )

    grown = mcsim.run("study.toml", "out", reps=1500, **released)
    fresh = mcsim.Study.load("study.toml", information="expected", reps=1500, **released)
    ours, theirs = (results.summary.to_pandas() for results in (grown, mcsim.run(fresh, "fresh")))
    theirs.loc[
        theirs.parameter == "mean",
        ["coverage", "coverage_se", *OF_ERRORS, *(f"{n}_se" for n in OF_ERRORS)],
    ] = np.nan
    # The steps that ml takes belong to a release's search, and not to its estimates.
    steps = ["iterations", "iterations_se"]
    theirs.loc[theirs.estimator == "ml", steps] = ours.loc[ours.estimator == "ml", steps]
    if released["summary_only"]:  # the first 40 have no sketch
        for name in ("median_ape", "median_bias", "q025", "q975", *OF_ERRORS):
            theirs[[name, f"{name}_se"]] = np.nan
    else:
        pd.testing.assert_frame_equal(
            estimates("out").drop(columns="iterations"),
            estimates("fresh").drop(columns=["se_mean", "iterations"]),
            rtol=1e-6,
        )
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)
    assert ours.query("estimator == 'mine'")[["iterations", "boundary"]].isna().all(axis=None)
    with pytest.raises(ValueError, match="information was 'expected' and is now 'own'"):
        mcsim.run(fresh.replace(information="own"), "out")


@needs_unix("names of folders with a colon")
def test_a_folder_whose_name_looks_like_a_uri(cli):
    for reps in (50, 80):
        assert cli("run", "ma1-comparison", "--reps", reps, "--out", "run:12")[0] == 0
    assert mcsim.load("run:12").estimates.num_rows == 80 * 256
