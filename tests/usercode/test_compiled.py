"""Users' functions that Numba has compiled."""

import functools
from pathlib import Path

import numba
import numpy as np
import pytest
from support import assert_same, estimates

import mcsim
from mcsim.usercode import calling


def lag_one(x, halve=False):
    r = (x[:, 1:] * x[:, :-1]).sum(axis=1) / (x * x).sum(axis=1)
    return r / 2 if halve else r


def of_one(x, shrink=1.0, floor=-2.0):
    top = bottom = 0.0
    for t in range(1, len(x)):
        top, bottom = top + x[t] * x[t - 1], bottom + x[t] * x[t]
    if x[0] > 1.5:
        raise ValueError("it starts too high")
    x[:] = 0  # The series is its own to alter.
    return max(shrink * top / bottom, floor)


def as_array(x, order):
    return np.full(order[0] + order[2], x[1] / 10)


def as_tuple(x, order, mean):
    return (x[0] / 10, x[1] / 10 if mean == "zero" else 0.0)


def or_none(x):
    if x[0] > 0:
        return None
    return x[1] / 10


def as_dictionary(x):
    return {"coefficients": x[0] / 10, "se": 1.0}


def drawing(x, rng):
    return x[0] / 10 + 0.01 * rng.normal()


compiled = functools.cache(numba.njit)


def study_of(*estimators, **keys):
    keys = {"n": 30, "reps": 200, "models": {"ma": [[0.2, 0.5]]}} | keys
    return mcsim.Study(**keys, estimators=list(estimators))


@pytest.mark.parametrize(
    ("function", "entry", "is_looped"),
    [
        (of_one, {}, True),
        (of_one, {"floor": 0.1, "sweep": {"shrink": [0.5, 0.9]}}, True),
        (of_one, {"floor": 0.1}, True),
        (as_array, {"order": [1, 0, 1]}, True),
        (as_tuple, {"order": [1, 0, 1]}, True),
        (or_none, {}, True),
        (as_dictionary, {}, False),
        (drawing, {}, False),
        (lag_one, {"batch": True}, False),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_compiled_function_gives_what_the_plain_one_does(function, entry, is_looped, monkeypatch):
    mcsim.run(study_of({"call": function, "batch": False} | entry), "plain")
    through_python, real = [], calling.UserFunction._one_at_a_time

    def counted(self, series, arguments, rows, read):
        through_python.extend(rows)
        return real(self, series, arguments, rows, read)

    monkeypatch.setattr(calling.UserFunction, "_one_at_a_time", counted)
    mcsim.run(study_of({"call": compiled(function), "batch": False} | entry), "compiled", jobs=2)
    ours, theirs = estimates("compiled"), estimates("plain")
    numbers = ours.select_dtypes(float).columns
    assert_same(ours.drop(columns=numbers), theirs.drop(columns=numbers))
    np.testing.assert_allclose(ours[numbers], theirs[numbers], rtol=1e-13)
    if is_looped:  # Only the failures, and a few in the pilot run, go through Python.
        assert len(through_python) <= (ours.status == "failed").sum() + 20 < len(ours) * 0.7


def test_an_answer_of_the_wrong_length_is_refused():
    with pytest.raises(mcsim.InputError, match=r"p \+ q = 1 real numbers .* shape \(2,\)"):
        mcsim.run(study_of({"call": compiled(as_tuple), "batch": False}))


def test_a_function_of_one_series_is_told_to_say_so():
    with pytest.raises(mcsim.InputError, match="so set batch = false"):
        mcsim.run(study_of(compiled(or_none)))


def test_fit_and_a_statistic_take_a_compiled_function():
    x = mcsim.ARMA(ma=[0.5]).simulate(30, 40, rng=0)
    shrunk = functools.partial(compiled(of_one), shrink=0.5)
    found = mcsim.fit(x, (0, 0, 1), shrunk, batch=False)
    expected = [np.nan if row[0] > 1.5 else of_one(row.copy(), 0.5) for row in x]
    np.testing.assert_allclose(found.ma[:, 0], expected)
    entries = [{"call": f, "batch": False, "label": k} for k, f in {"a": or_none}.items()]
    entries.append({"call": compiled(or_none), "batch": False, "label": "b"})
    rows = mcsim.run(study_of(statistics=entries), "out").statistics.to_pandas()
    assert rows.query("statistic == 'a'")["mean"].tolist() == rows["mean"][1::2].tolist()


CACHED = """
import numba
@numba.njit(cache=True)
def helper(x):
    return x[1] / 10
@numba.njit(cache=True)
def mine(x):
    return helper(x)
"""
RUN = """
import sys, mcsim
study = mcsim.Study.load("s/study.toml")
assert mcsim.run(study, overwrite=True).summary["failed"][0].as_py() == 0
assert "methods" not in sys.modules
"""
OUTSIDE = """
import sys, numpy
sys.path.insert(0, "s")
import methods
print(methods.mine(numpy.ones(3)), sum(methods.mine.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_a_cached_function_beside_a_study_runs_again_and_works_outside(python):
    Path("s").mkdir()
    Path("s/methods.py").write_text(CACHED)
    Path("s/study.toml").write_text(
        "n = 20\nreps = 20\nmodels = [{ ma = [0.3] }]\n"
        'estimators = [{ call = "methods:mine", batch = false }]'
    )
    for _ in range(2):
        python(RUN)
    assert python(OUTSIDE).split() == ["0.1", "1"]


PARALLEL = """
import mcsim, numba, numpy as np
@numba.njit(parallel=True)
def each(x):
    out = np.empty(len(x))
    for i in numba.prange(len(x)):
        out[i] = (x[i, 1:] * x[i, :-1]).sum() / (x[i] * x[i]).sum()
    return out
threads = set()
def through_a_helper(x):
    found = each(x)
    threads.add(numba.get_num_threads())
    return found
x = mcsim.ARMA(ma=[0.5]).simulate(200, 20000, rng=0)
mcsim.fit(x, (0, 0, 1), through_a_helper, jobs=2)
def transform(rng, x):
    return x + 0 * each(x)[:, None]
models = [{"ma": [0.5]}, {"ma": [0.5], "transform": transform}]
study = mcsim.Study(n=[200, 400], reps=8000, models=models, estimators=[each, through_a_helper])
print(mcsim.run(study, "out", jobs=2).finished, threads, numba.get_num_threads())
"""


@pytest.mark.slow
def test_parallel_code_gets_one_thread_and_does_not_abort_under_the_workqueue(python):
    printed = python(PARALLEL, NUMBA_THREADING_LAYER="workqueue", NUMBA_NUM_THREADS="4")
    assert printed.split() == ["True", "{1}", "4"]
