"""Runs that are stopped, and runs that share a folder, on file systems with and without locks."""

import shutil
import sys
from pathlib import Path
from subprocess import Popen

import psutil
import pytest
from support import (
    HEARING_CTRL_C,
    assert_same_results,
    ending,
    estimates,
    needs_unix,
    parts,
    press_ctrl_c,
    study,
    wait_until,
)

import mcsim
from mcsim.study.results.gathering import Gatherer
from mcsim.study.running.worker import STOP

LOCKING = "filelock.lock_descriptor" if sys.platform == "win32" else "fcntl.flock"
FLOCK = f"import errno, {LOCKING.split('.')[0]}\ndef lock(*_, **__):\n    {{}}\n{LOCKING} = lock\n"
ELSEWHERE = "import platform\nplatform.node = lambda: 'another-node'\n"
PATIENT = "from mcsim.study.backends import workers\nworkers._GRACE_SECONDS = 80\n"
FILE_SYSTEMS = {
    "no locks": FLOCK.format("raise OSError(errno.ENOSYS, 'Function not implemented')"),
    "out of locks": FLOCK.format("raise OSError(errno.ENOLCK, 'No locks available')"),
    "local locks": FLOCK.format("return True"),
}


def is_alive(process):
    try:
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("stop", [Popen.kill, press_ctrl_c], ids=["kill", "Ctrl-C"])
def test_a_run_that_is_stopped_and_resumed(slow, cli, run_slow, gate, stop):
    process = run_slow(first=HEARING_CTRL_C, **gate.variables)
    gate.wait_for(process)
    assert "another run is writing" in cli("run", "slow.toml", "--out", "out")[2]
    stop(process)
    assert "Traceback" not in ending(process)[1]

    with pytest.warns(UserWarning, match="unfinished"):
        partial = mcsim.load("out")
    rows = estimates("out")
    assert 0 < len(rows) < 120_000
    assert sum(
        row["reps"] for row in partial.summary.to_pylist() if row["parameter"] == "ma1"
    ) == len(rows)
    assert f"unfinished: it holds {len(rows):,} of 120,000" in cli("table", "out")[1]
    kept = parts("out")
    assert_same_results(mcsim.run("slow.toml", "out"), slow)
    assert set(kept) < set(parts("out"))
    assert not list(Path("out/_work").iterdir())


@pytest.mark.parametrize(
    "stop",
    [pytest.param(Popen.terminate, marks=needs_unix("SIGTERM")), Popen.kill],
    ids=["term", "kill"],
)
def test_no_worker_outlives_a_run_that_is_ended(slow, run_slow, gate, stop):
    flags, variables = ("--backend", "processes", "--jobs", "2"), {"WITNESS": str(Path.cwd())}
    process = run_slow(*flags, first=PATIENT, **variables, **gate.variables)
    gate.wait_for(process, holding=2)
    workers = [int(path.name[4:]) for path in Path().glob("pid-*")]
    assert process.pid not in workers
    assert any(map(is_alive, workers))
    before = len(parts("out"))
    stop(process)
    if stop is not Popen.kill:
        wait_until(lambda: any(Path("out/_work").rglob(STOP)))
        gate.open()
    code, err = ending(process)
    wait_until(lambda: not any(map(is_alive, workers)))
    if stop is not Popen.kill:
        assert (code, "Traceback" in err, "What was finished is kept" in err) == (143, False, True)
        assert len(parts("out")) > before  # the pieces that were under way
    assert_same_results(mcsim.run("slow.toml", "out"), slow)


def test_a_worker_process_that_dies_ends_the_run(slow, run_slow):
    code, err = ending(run_slow("--backend", "processes", CRASH="1"))
    assert (code, "a worker died" in err, "Traceback" in err) == (1, True, False)


@pytest.mark.parametrize("system", ["with locks", "no locks", "local locks"])
def test_shards_at_once(slow, run_slow, gate, system):
    first = FILE_SYSTEMS.get(system, "")
    shards = [
        run_slow("--shard", f"{i}/3", "--jobs", "1", first=first, **gate.variables) for i in (1, 2)
    ]
    gate.wait_for(*shards, holding=2)
    shards.append(run_slow("--shard", "3/3", first=first + ELSEWHERE, **gate.variables))
    gate.wait_for(*shards, holding=3)
    gate.open()
    for code, err in map(ending, shards):
        assert (code, "Warning" in err) == (0, False), err
    assert_same_results(mcsim.load("out"), slow)


@pytest.mark.parametrize("system", ["no locks", "out of locks"])
def test_a_killed_run_resumes_from_another_node(slow, run_slow, gate, system):
    process = run_slow(first=FILE_SYSTEMS[system], **gate.variables)
    gate.wait_for(process)
    process.kill()
    Path("out/_work/folder.lock").touch()  # as the first release left it
    assert ending(run_slow(first=FILE_SYSTEMS[system] + ELSEWHERE))[0] == 0
    assert_same_results(mcsim.load("out"), slow)


def test_two_runs_that_cannot_see_each_other_count_no_row_twice(slow, run_slow, gate):
    both = [
        run_slow("--jobs", "1", first=FILE_SYSTEMS["no locks"], **gate.variables) for _ in range(2)
    ]
    gate.wait_for(*both, holding=2)
    gate.open()
    for code, err in map(ending, both):
        assert code == 0, err
    assert any(Path("out/_damaged").iterdir())
    assert_same_results(mcsim.load("out"), slow)


def test_a_run_outlasts_another_that_keeps_replacing_the_parts_it_reads(monkeypatch):
    expected, finish, numbers = mcsim.run(study(), "whole"), Gatherer.finish, list(range(20))

    def disturbed(gatherer, held, *rest):
        if numbers:
            path = held[0].path
            path.rename(path.with_name(f"part-000000-{numbers.pop():08x}.parquet"))
            raise FileNotFoundError(path)
        return finish(gatherer, held, *rest)

    monkeypatch.setattr(Gatherer, "finish", disturbed)
    assert_same_results(mcsim.run(study(), "out"), expected)
    assert not numbers


def test_a_file_that_stays_missing_ends_the_run(monkeypatch):
    monkeypatch.setattr(Gatherer, "finish", lambda *_: Path("absent").read_bytes())
    with pytest.raises(FileNotFoundError, match="absent"):
        mcsim.run(study(), "out")


def test_a_run_stops_when_another_replaces_its_study(slow, run_slow, gate):
    process = run_slow(first=FILE_SYSTEMS["no locks"], **gate.variables)
    gate.wait_for(process)
    other = mcsim.run("slow.toml", "other", seed=5, reps=100)
    shutil.copy(other.path / "_manifest.json", "out/next.json")
    Path("out/next.json").replace("out/_manifest.json")
    gate.open()
    code, err = ending(process)
    assert (code, "another run has changed the study" in err) == (2, True)


def test_a_part_that_slips_in_from_a_rival_extension_is_not_counted():
    def extended(folder, effort):
        rival = {"name": "ml", "effort": effort, "start": "zero", "label": "new"}
        return mcsim.run(study(estimators=["ml", "iterative", rival], reps=50), folder)

    mcsim.run(study(reps=50), "out")
    shutil.copytree("out", "rival")
    shared, expected = {path.name for path in parts("out")}, extended("out", 0).summary
    for path in parts("out"):
        if path.name not in shared:
            path.unlink()
    for path in parts(extended("rival", 1).path):
        shutil.copy(path, "out/estimates")
    with pytest.warns(UserWarning, match="a study that has been replaced"):
        assert extended("out", 0).summary == expected
