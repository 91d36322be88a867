"""Local work goes through joblib, and behaves as joblib's users expect."""

import os
import random
import threading
from pathlib import Path

import joblib
import numpy as np
import pytest
import threadpoolctl
from joblib.parallel import BACKENDS, ParallelBackendBase, ThreadingBackend
from support import assert_same_results, study

import mcsim
from mcsim._parallel import count_jobs
from mcsim.estimators.methods.abed import iterative
from mcsim.estimators.registry import METHODS, Method
from mcsim.study.backends import choosing

CORES = 6


@pytest.fixture
def six_cores(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: CORES)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)


@pytest.fixture
def counting(monkeypatch):
    """Registers the backend "counting", and gives the number of jobs of each of its tasks."""
    sizes = []

    class Counting(ThreadingBackend):
        def submit(self, func, callback=None):
            sizes.append(self.parallel.n_jobs)
            return super().submit(func, callback)

    monkeypatch.setitem(BACKENDS, "counting", Counting)
    return sizes


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return mcsim.run(study(), tmp_path_factory.mktemp("reference"), jobs=1)


def places_of_work(**options):
    def place(x):
        return {"process": np.full(len(x), os.getpid())}

    design = study(estimators=[], statistics=[place], reps=40)
    return set(mcsim.run(design, "out", overwrite=True, **options).outputs["value"].to_pylist())


def test_parallel_config_chooses_the_backend_and_the_jobs(counting, reference):
    with joblib.parallel_config("counting", n_jobs=3):
        assert_same_results(mcsim.run(study(), "configured"), reference)
        assert set(counting) == {3}
        counting.clear()
        mcsim.run(study(), "own jobs", jobs=2)
        assert set(counting) == {2}
        counting.clear()
        mcsim.run(study(), "own backend", backend="threads")
        assert not counting
    mcsim.run(study(), "by name", backend="counting", jobs=4)
    assert set(counting) == {4}


@pytest.mark.parametrize("config", [{"backend": "loky"}, {"prefer": "processes"}])
@pytest.mark.slow
def test_parallel_config_can_ask_for_processes(config):
    with joblib.parallel_config(n_jobs=2, **config):
        assert os.getpid() not in places_of_work()
        assert places_of_work(backend="threads") == {os.getpid()}
    assert places_of_work(jobs=2) == {os.getpid()}


def test_a_backend_that_can_return_only_lists(monkeypatch, reference):
    calls = []

    class Plain(ParallelBackendBase):
        def effective_n_jobs(self, n_jobs):
            return 2

        def submit(self, func, callback=None):
            calls.append(func())
            result = calls[-1]
            callback(result)
            return type("Done", (), {"get": lambda self, timeout=None: result})()

    monkeypatch.setitem(BACKENDS, "plain", Plain)
    with joblib.parallel_config("plain"):
        assert_same_results(mcsim.run(study(), "out"), reference)
    assert len(calls) > 1


def test_negative_jobs_count_back_from_the_cores(six_cores, counting, monkeypatch):
    assert [count_jobs(jobs) for jobs in (None, -1, -2, -50, 9)] == [CORES, CORES, CORES - 1, 1, 9]
    mcsim.run(study(), "out", jobs=-3, backend="counting")
    assert set(counting) == {CORES - 2}

    monkeypatch.setitem(BACKENDS, "threading", BACKENDS["counting"])
    x = mcsim.ARMA(ma=[0.5]).simulate(40, 200, rng=0)
    counting.clear()
    assert (mcsim.fit(x, (0, 0, 1), jobs=-2).ma == mcsim.fit(x, (0, 0, 1)).ma).all()
    assert set(counting) == {CORES - 1}
    counting.clear()
    mcsim.compare(x[0], (0, 0, 1), reps=200, estimators=["ml", "nls"], jobs=-4)
    assert set(counting) == {CORES - 3}
    for call in (lambda: mcsim.run(study(), jobs=0), lambda: mcsim.fit(x, (0, 0, 1), jobs=0)):
        with pytest.raises(ValueError, match="jobs must be"):
            call()


@pytest.mark.parametrize(("allotted", "jobs"), [("4", 4), ("64", CORES), ("", CORES), ("0", CORES)])
def test_the_default_respects_slurm(six_cores, monkeypatch, allotted, jobs):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", allotted)
    assert (count_jobs(None), count_jobs(-2)) == (jobs, jobs - 1)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="affinity is Linux's")
@pytest.mark.parametrize(
    "limit",
    [
        "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])",
        "from joblib.externals.loky.backend import context as c; c._cpu_count_cgroup = lambda _: 1",
    ],
    ids=["affinity", "quota"],
)
def test_the_default_respects_affinity_and_quotas(python, limit):
    code = f"import os, mcsim\n{limit}\nprint(mcsim.dry_run('ma1-comparison', reps=9).jobs)"
    assert python(code).strip() == "1"


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_a_run_in_a_users_worker_takes_one_core(reference, backend):
    def one(design, out):
        return mcsim.dry_run(design).jobs, mcsim.run(design, out).summary

    calls = (joblib.delayed(one)(study(), Path(name).resolve()) for name in "ab")
    assert joblib.Parallel(2, backend)(calls) == [(1, reference.summary)] * 2


POOL = """
import multiprocessing, mcsim
from mcsim.study.backends import choosing
choosing._FITS_A_PROCESS = 0
def one(options):
    return mcsim.run("ma1-comparison", str(len(options)), reps=50, **options).finished
if __name__ == "__main__":
    start = "fork" if "fork" in multiprocessing.get_all_start_methods() else "spawn"
    with multiprocessing.get_context(start).Pool(2) as pool:
        print(pool.map(one, [{}, {"jobs": 2}, {"jobs": 2, "backend": "processes"}]))
"""


def test_a_long_run_works_in_a_multiprocessing_pool(python):
    Path("pool.py").write_text(POOL)
    as_a_script = "import runpy; runpy.run_path('pool.py', run_name='__main__')"
    assert python(as_a_script).strip() == "[True, True, True]"


@pytest.mark.slow
def test_a_users_pool_of_processes_still_works_after_a_run_on_processes():
    with joblib.Parallel(2) as pool:
        assert pool(map(joblib.delayed(abs), [-1, -2])) == [1, 2]
        mcsim.run(study(reps=20), "out", jobs=2, backend="processes")
        assert pool(map(joblib.delayed(abs), [-3, -4])) == [3, 4]


def test_a_long_run_takes_processes_and_gives_the_same_bits(monkeypatch, reference):
    sent = []
    monkeypatch.setattr(choosing, "_FITS_A_PROCESS", 0)
    submit = BACKENDS["loky"].submit
    monkeypatch.setattr(
        BACKENDS["loky"], "submit", lambda *a, **k: sent.append(1) or submit(*a, **k)
    )
    assert_same_results(mcsim.run(study(), "out", jobs=3), reference)
    assert sent


def test_a_method_that_a_program_adds_reaches_other_processes(monkeypatch):
    def first(sample, order):
        return iterative(sample, order)

    monkeypatch.setitem(METHODS, "added", Method(first, "MA(1)"))
    design = study(estimators=["iterative", "added"], reps=50)
    gaps = mcsim.run(design, jobs=2, backend="processes").comparisons["mae_difference"]
    assert set(gaps.to_pylist()) == {0}


def test_fit_shares_memory_whatever_joblib_prefers():
    x = mcsim.ARMA(ma=[0.5]).simulate(40, 200, rng=0)
    for config in ({"prefer": "processes"}, {"backend": "loky"}):
        with joblib.parallel_config(**config):
            assert (mcsim.fit(x, (0, 0, 1), jobs=2).ma == mcsim.fit(x, (0, 0, 1)).ma).all()


def blas_threads():
    return max(each["num_threads"] for each in threadpoolctl.threadpool_info())


@pytest.mark.parametrize("backend", ["threads", "processes"])
def test_a_users_function_has_one_blas_thread(backend):
    def threads(x, order):
        pools = threadpoolctl.threadpool_info()
        return np.full(len(x), max(each["num_threads"] for each in pools))

    with threadpoolctl.threadpool_limits(2):
        assert blas_threads() == 2
        results = mcsim.run(study(estimators=[threads], reps=40), jobs=2, backend=backend)
        assert set(results.estimates["ma1"].to_pylist()) == {1}
        x = mcsim.ARMA(ma=[0.5]).simulate(40, 64, rng=0)
        assert set(mcsim.fit(x, (0, 0, 1), threads, jobs=2).ma[:, 0]) == {1}
        assert blas_threads() == 2


def test_the_global_generators_are_never_set():
    """Another thread draws while a function is tried. To rewind would give those draws again."""
    drawn = []

    def draw():
        drawn.extend([random.random(), np.random.random()])  # noqa: NPY002

    def mine(x, order):
        if not drawn:
            (other := threading.Thread(target=draw)).start()
            other.join()
        return x[:, 0]

    mcsim.run(study(estimators=[mine], reps=20))
    draw()
    assert len(set(drawn)) == 4
