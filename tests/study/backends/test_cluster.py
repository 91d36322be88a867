"""Real Dask clusters on loopback, sound and broken."""

import json
import pickle
import subprocess
from pathlib import Path

import pytest
from support import assert_same_results, ending, study, wait_until

import mcsim

LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, spawn, folder):
        self.spawn, self.folder = spawn, folder  # where the user's module is not
        self.scheduler = self.dask("scheduler", "--port", "0", "--scheduler-file", "address.json")
        file = folder / "address.json"
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def dask(self, *arguments, first="", **variables):
        code = f"{first}\nimport runpy\nrunpy.run_module('dask', run_name='__main__')"
        quiet = {"cwd": self.folder, "stderr": subprocess.DEVNULL}
        variables["DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES"] = "1"
        return self.spawn("-c", code, *arguments, *LOCAL, **quiet, **variables)

    def workers(self, count, awaited=None, **options):
        from distributed import Client

        started = [
            self.dask("worker", self.address, "--nthreads", "1", "--no-nanny", **options)
            for _ in range(count)
        ]
        with Client(self.address, timeout=60) as client:
            client.wait_for_workers(awaited or count, timeout=90)
        return started


@pytest.fixture
def cluster(spawn, tmp_path_factory):
    return Cluster(spawn, tmp_path_factory.mktemp("cluster"))


def refusal(process):
    code, err = ending(process)
    assert code in (1, 2)
    assert "Traceback" not in err
    assert len(err.splitlines()) <= 4, err
    return err


def test_a_cluster_that_loses_a_worker(slow, cluster, run_slow, gate):
    workers = cluster.workers(2, **gate.variables)
    process = run_slow("--scheduler", cluster.address)
    gate.wait_for(process, holding=2)
    workers[0].kill()
    gate.open()
    assert ending(process)[0] == 0
    assert_same_results(mcsim.load("out"), slow)


def test_one_thread_does_all_the_work_and_the_client_none(slow, cluster, run_slow):
    here = str(Path.cwd())
    (worker,) = cluster.workers(1, WITNESS=here)
    assert ending(run_slow("--scheduler", cluster.address, WITNESS=here))[0] == 0
    assert [path.name for path in Path().glob("pid-*")] == [f"pid-{worker.pid}"]
    assert_same_results(mcsim.load("out"), slow)
    for summary_only in (False, True):
        design = study(reps=5000, precision=0.02, summary_only=summary_only, statistics="loglik")
        there = mcsim.run(design, f"there-{summary_only}", scheduler=cluster.address)
        local = mcsim.run(design, f"here-{summary_only}")
        assert (there.summary, there.statistics) == (local.summary, local.statistics)


@pytest.mark.parametrize(("count", "message"), [(1, "has had no workers"), (2, "workers")])
def test_a_piece_that_kills_its_workers(slow, cluster, run_slow, count, message):
    cluster.workers(count, CRASH="1")
    assert message in refusal(run_slow("--scheduler", cluster.address, MCSIM_WORKER_WAIT="1"))


def test_a_worker_that_lacks_mcsim(slow, cluster, run_slow):
    cluster.workers(1, first="import sys; sys.modules['mcsim'] = None")
    assert "has no mcsim" in refusal(run_slow("--scheduler", cluster.address))
    assert not Path("out").exists()


def test_another_python_runs_what_is_built_in_and_refuses_bytecode(slow, cluster, run_slow):
    cluster.workers(
        1, first="import platform; platform.python_version_tuple = lambda: ('3', '99', '0')"
    )
    assert "has Python 3.99" in refusal(run_slow("--scheduler", cluster.address))
    design = study(reps=50, errors=["cauchy", {"name": "gamma", "a": 2}])
    pickle.dumps(design._components)  # which cannot carry bytecode
    assert (
        mcsim.run(design, "there", scheduler=cluster.address).summary
        == mcsim.run(design, "here").summary
    )


def test_a_scheduler_that_is_lost(slow, cluster, run_slow, gate):
    cluster.workers(1, **gate.variables)
    process = run_slow("--scheduler", cluster.address)
    gate.wait_for(process)
    cluster.scheduler.kill()
    assert "is gone" in refusal(process)
    assert_same_results(mcsim.run("slow.toml", "out"), slow)


def test_a_worker_with_another_copy_of_the_users_data(cluster, run_slow):
    Path("slow.toml").write_text(
        'reps = 20_000\nn = 20\nmodels = [{ ma = [0.5] }]\nestimators = [{ call = "slow:mine" }]'
    )
    Path("slow.py").write_text(
        "import os, time\ndef mine(x, order):\n    time.sleep(0.05)\n"
        "    return x[:, 0] * float(os.environ['WEIGHT'])"
    )
    cluster.dask("worker", cluster.address, "--nthreads", "1", "--no-nanny", WEIGHT="1")
    cluster.workers(1, WEIGHT="2", awaited=2)
    assert "different copies" in refusal(run_slow("--scheduler", cluster.address))
