"""What a user's function is given, and the conditions that it runs under on every backend."""

import itertools
import logging
import time
import warnings

import numpy as np
import pytest
from support import assert_same, estimates

import mcsim
from mcsim.study.backends import user_settings
from mcsim.study.running import batch, planning

BACKENDS = ["threads", pytest.param("processes", marks=pytest.mark.slow)]


def lag_one(x):
    return np.einsum("...i,...i", x[..., 1:], x[..., :-1]) / np.einsum("...i,...i", x, x)


def study_of(*estimators, **keys):
    return mcsim.Study(**{"n": 50, "models": {"ma": [0.5]}} | keys, estimators=list(estimators))


def fair(x, mean):
    return mcsim.fit(x, (0, 0, 1), mean=mean).ma


def known(x):
    return mcsim.fit(x, (0, 0, 1), mean="zero").ma


@pytest.mark.parametrize("mean", ["zero", "sample", "estimate"])
def test_a_function_that_asks_for_the_mean_competes_fairly(mean):
    def after_the_order(x, order, mean):
        return mcsim.fit(x, order, mean=mean)

    def with_a_default(x, order, mean="zero"):
        return np.full(len(x), 0.1 if mean == "zero" else np.nan)

    own = {"call": fair, "mean": "sample", "label": "own setting"}
    design = study_of("ml", fair, after_the_order, with_a_default, own, mean=mean, reps=50)
    rows = mcsim.run(design, "out").estimates.to_pandas()
    found = rows.pivot(index="replication", columns="estimator", values="ma1")
    for label in ("fair", "after_the_order", *["own setting"] * (mean == "sample")):
        np.testing.assert_allclose(found[label], found["ml"], atol=1e-6)
    assert (found["with_a_default"] == 0.1).all()
    x = mcsim.ARMA(ma=[0.5], mean=1).simulate(50, 8, rng=0)
    ours, theirs = (mcsim.fit(x, (0, 0, 1), method, mean).ma for method in (fair, "ml"))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_a_statistic_may_ask_for_the_mean_too():
    def of_series(x, mean):
        return np.full(len(x), len(mean))

    def of_fit(fit, mean):
        return np.full(len(fit.ma), len(mean))

    ml = {"name": "ml", "mean": "zero"}
    design = study_of(ml, mean="estimate", statistics=[of_series, of_fit], reps=10)
    assert mcsim.run(design, "out").statistics["mean"].to_pylist() == [8, 4]
    with pytest.raises(mcsim.InputError, match="of_series"):
        mcsim.run(design.replace(mean="sample"), "out")


@pytest.mark.parametrize("d", [0, 1])
def test_the_pilot_finds_which_functions_take_the_mean_as_known(d):
    def centred(x):
        return lag_one(x - x.mean(axis=1, keepdims=True))

    def by_name(x, order):
        return {"estimates": {"ma1": lag_one(x), "other": x[:, 0]}}

    def of_the_level(x, order):
        return {"estimates": {"ma1": centred(x), "other": x[:, 0]}}

    def noted(mean):
        functions = known, fair, centred, by_name, of_the_level
        design = study_of("ml", *functions, models={"ma": [0.5], "d": d}, mean=mean, reps=10)
        entries = mcsim.run(design, mean).study["estimators"]
        return [entry["label"] for entry in entries if entry["takes_mean_as_known"]]

    assert noted("estimate") == ["known", "by_name"]
    assert noted("zero") == noted("sample") == []


def doubtful(x):
    if (r := lag_one(x)) > 0.5:
        warnings.warn(f"did not converge at {r}", RuntimeWarning, stacklevel=1)
    return r


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_callers_filters_and_error_state_reach_the_workers(backend):
    def overflowing(x):
        return np.exp(2000 * lag_one(x) - 290.2) * 0

    design = study_of(*({"call": each, "batch": False} for each in (doubtful, overflowing)))
    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.filterwarnings("error", message="did not converge")
        before = warnings.filters[:], warnings.showwarning, np.geterr()
        mcsim.run(design, "out", backend=backend, jobs=2)
        assert (warnings.filters, warnings.showwarning, np.geterr()) == before
    failed = estimates("out").query("status == 'failed'").groupby("estimator").message
    assert failed.size().to_dict() == {"doubtful": 150, "overflowing": 150}
    assert failed.first()["overflowing"].startswith("FloatingPointError")


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_function_that_keeps_warning_is_heard_once(backend):
    design = study_of({"call": doubtful, "batch": False}, n=[30, 40, 50])
    with warnings.catch_warnings(record=True, action="always") as heard:
        mcsim.run(design, "out", backend=backend, jobs=2)
    assert [each.category for each in heard if "converge" in str(each.message)] == [RuntimeWarning]


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


@pytest.mark.parametrize("summary_only", [False, True])
@pytest.mark.parametrize(
    ("error", "text"),
    [(ValueError("bad \udcff\0 θ"), r"ValueError: bad \udcff\0 θ"), (Unprintable(), "Unprintable")],
)
def test_any_text_in_an_exception_is_stored(error, text, summary_only):
    def failing(x):
        if (x[:, 0] > 1.5).any():
            raise error
        return lag_one(x)

    results = mcsim.run(study_of(failing, reps=100, summary_only=summary_only), "out")
    assert results.summary["message"][0].as_py() == text
    assert text in " ".join(mcsim.load("out").table().split())


@pytest.mark.parametrize("form", ["array", "list", "dictionary", "mixed"])
def test_a_function_of_one_series_may_reuse_the_memory_of_its_answer(form):
    array = np.empty(1)
    answers = {"array": array, "list": [array], "dictionary": {"coefficients": array}}

    def reusing(x):
        array[0] = lag_one(x)
        if form == "mixed":
            return None if x[0] > 1 else float(array[0]) if x[0] > 0 else array
        return answers[form]

    def as_a_batch(x):
        return np.where((x[:, 0] > 1) & (form == "mixed"), np.nan, lag_one(x))

    design = study_of({"call": reusing, "batch": False}, as_a_batch, reps=100)
    rows = mcsim.run(design, "out", jobs=1).estimates.to_pandas()
    found = rows.pivot(index="replication", columns="estimator", values="ma1")
    np.testing.assert_allclose(found["reusing"], found["as_a_batch"], rtol=1e-12)


SWEEP = {"models": {"ma": [np.linspace(-0.9, 0.9, 100)]}, "reps": 200}


def test_a_sweep_is_simulated_once_and_a_costly_call_gets_many_cells(monkeypatch):
    simulated, sizes, real = [], [], batch.simulate_each

    def counted(processes, *arguments):
        simulated.append(len(processes))
        real(processes, *arguments)

    def costly(x):
        sizes.append(len(x))
        time.sleep(0.002)
        return x[:, 0] / 10

    monkeypatch.setattr(batch, "simulate_each", counted)
    monkeypatch.setattr(planning, "_LONG_PIECE", 1e9)  # whatever the machine's load
    mcsim.run(study_of("ml", costly, lambda x: lag_one(x), **SWEEP), "out")
    assert [count for count in simulated if count > 1] == [100]
    assert max(sizes) >= 400


def test_an_iteration_that_depends_on_its_batch_gets_one_cell_at_a_time():
    def until_all_converge(x):
        rho, theta, step = lag_one(x).clip(-0.49, 0.49), np.zeros(len(x)), 1.0
        while step > 1e-3:
            theta, step = rho * (1 + theta**2), np.abs(rho * (1 + theta**2) - theta).max()
        return theta

    mcsim.run(study_of(until_all_converge, **SWEEP), "sweep", jobs=2)
    mcsim.run(study_of(until_all_converge, models={"ma": [0.9]}, reps=200), "alone", jobs=1)
    assert_same(estimates("sweep").query("model == 'ma1=0.9'"), estimates("alone"))


def test_a_slow_function_has_its_cells_cut_apart_and_shows_progress(monkeypatch):
    design, shares = study_of(lambda x: lag_one(x), models={"ma": [[0.1, 0.2, 0.3]]}, reps=2100), []
    whole = mcsim.run(design, "whole")
    for name in ("_LONG_PIECE", "_SHORTEST_PART", "_LONGEST_PART"):
        monkeypatch.setattr(planning, name, 1e-9)
    assert mcsim.run(design, "cut", progress=shares.append).summary == whole.summary
    assert len(shares) == 9


@pytest.mark.parametrize(("cores_used", "is_advised"), [(1.0, True), (1.9, False), (0.0, False)])
def test_threads_that_are_held_back_draw_advice_once(cores_used, is_advised, monkeypatch, caplog):
    class Clocks:
        """Each reading of the wall clock is a second later, and the others keep in step."""

        perf_counter = itertools.count().__next__

        def process_time(self):
            return cores_used * self.perf_counter()

        def thread_time(self):
            return 0.0

    monkeypatch.setattr(user_settings, "time", Clocks())
    monkeypatch.setattr(user_settings, "usable_cores", lambda: 2)
    monkeypatch.setattr(user_settings, "_JUDGED_SECONDS", 15)
    with caplog.at_level(logging.WARNING, "mcsim"):
        mcsim.run(study_of(lambda x: lag_one(x), n=range(20, 30), reps=20), "out", jobs=2)
    assert caplog.text.count("backend='processes'") == is_advised
