"""Users' estimators as they write them: one series at a time, with rich returns, or drawing."""

import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_same, estimates, study

import mcsim
from mcsim.study.running import planning


def small(**changes):
    return study(**{"n": 30, "reps": 120, "errors": "normal", "models": {"ma": [0.9]}} | changes)


def textbook(x, order):
    top = bottom = 0.0
    for t in range(1, len(x)):
        top, bottom = top + x[t] * x[t - 1], bottom + x[t - 1] ** 2
    return top / bottom


def test_a_function_for_one_series_is_refused_even_when_reps_is_n():
    design = small(n=100, reps=100, models={"ar": [0.5]}, estimators=[textbook])
    for attempt in (mcsim.run, mcsim.dry_run):
        with pytest.raises(ValueError, match="set batch = false"):
            attempt(design)
    assert not Path("results").exists()
    x = mcsim.ARMA([0.5]).simulate(100, 100, rng=0)
    with pytest.raises(ValueError, match="set batch = false"):
        mcsim.fit(x, (1, 0, 0), textbook)
    assert mcsim.fit(x, (1, 0, 0), textbook, batch=False).ar.mean() == pytest.approx(0.49, abs=0.03)
    results = mcsim.run(design.replace(estimators={"call": textbook, "batch": False}))
    assert results.summary["mean"][0].as_py() == pytest.approx(0.49, abs=0.03)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, order: (x - x.mean(axis=0))[:, 0],
        lambda x, order: np.cumsum(x, axis=0)[:, 0],
        lambda x, order: x[:, 0] / x.std(),
        lambda x, order: 0.8 * x[:, 0] + 0.2 * x[:, 0].mean(),
        lambda x, order: x[:, 0] + np.random.default_rng(0).normal(size=len(x)),
        lambda x, order, rng: np.cumsum(x, axis=0)[:, 0] + rng.normal(size=len(x)),
        lambda x, order: float(np.corrcoef(x[1:], x[:-1])[0, 1]),
    ],
)
def test_an_answer_that_is_not_the_rows_own_is_refused(function):
    with pytest.raises(ValueError, match="batch = false"):
        mcsim.run(small(estimators=[function]))
    for reps in (30, 50):
        with pytest.raises(ValueError, match="batch = false"):
            mcsim.fit(mcsim.ARMA(ma=[0.9]).simulate(30, reps, rng=0), (0, 0, 1), function)


def test_a_function_that_raises_on_any_batch_is_refused_by_a_study_and_fails_in_fit():
    def lag_one(x, order):
        return np.correlate(x[1:], x[:-1]) / np.correlate(x, x)

    with pytest.raises(ValueError, match="batch = false"):
        mcsim.run(small(estimators=[lag_one]))
    found = mcsim.fit(mcsim.ARMA(ma=[0.9]).simulate(30, 50, rng=0), (0, 0, 1), lag_one)
    assert set(found.status) == {"failed"}


def test_fit_takes_a_function_that_hands_out_estimates_made_elsewhere():
    x = mcsim.ARMA([0.5], [0.4]).simulate(35, 100, rng=0)
    ml = mcsim.fit(x, (1, 0, 1), mean="zero")
    made = np.hstack([ml.ar, ml.ma])
    queue = iter(made)
    for function in (lambda x, order: made, lambda x, order: [next(queue) for _ in x]):
        assert mcsim.fit(x, (1, 0, 1), function, "zero").loglik == pytest.approx(ml.loglik)


def test_rows_that_converge_together_are_not_refused():
    def together(x, order):
        rho, theta = np.clip((x[:, 1:] * x[:, :-1]).sum(1) / (x * x).sum(1), -0.45, 0.45), 0.0
        while np.abs((step := rho * (1 + theta**2)) - theta).max() > 1e-5:
            theta = step
        return theta

    assert mcsim.run(small(estimators=[together])).finished


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def mine():\n    return 0", "mine() cannot be called as mine(x)"),
        ("def mine(x, order, k):\n    return x[:, 0]", "argument: 'k'"),
        ("def mine(*x):\n    return slip", "NameError: name 'slip' is not defined"),
        (
            "def mine(x, order):\n    return {'coefficient': x[:, 0]}",
            'Did you mean "coefficients"?',
        ),
        (
            "def mine(x, order):\n    return {'coefficients': x[:, 0], 'status': 'fine'}",
            "unknown status",
        ),
        ("def mine(x, order):\n    return {'coefficients': x[:, 0], 'se': x}", "se must be"),
    ],
)
@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
def test_a_function_that_cannot_work_is_refused_at_once(cli, source, message, flags):
    Path("methods.py").write_text(source)
    Path("s.toml").write_text(
        'n = 20\nmodels = [{ ma = [0.5] }]\nestimators = [{ call = "methods:mine" }]'
    )
    code, _, err = cli("run", "s.toml", *flags)
    assert (code, Path("results").exists()) == (2, False)
    assert message in err


@pytest.mark.parametrize("method", ["ml", "nls", "iterative"])
@pytest.mark.parametrize(("mean", "information"), [("zero", None), ("estimate", "expected")])
def test_a_wrapper_of_fit_is_measured_as_the_method_is(method, mean, information):
    def wrapper(x, order):
        return mcsim.fit(x, order, method, mean)

    def listed(x, order):
        return [wrapper(row, order) for row in x]

    wrappers = [wrapper, {"call": wrapper, "batch": False, "label": "one"}, listed]
    results = mcsim.run(
        small(estimators=[method, *wrappers], mean=mean, information=information, reps=60)
    )
    groups = dict(list(results.summary.to_pandas().groupby("estimator")))
    expected = groups.pop(method).drop(columns="estimator").reset_index(drop=True)
    assert expected.boundary[0] > 0
    for rows in groups.values():
        pd.testing.assert_frame_equal(
            rows.drop(columns="estimator").reset_index(drop=True), expected, rtol=1e-9
        )


def test_a_mapping_gives_what_it_holds_and_the_rest_is_null():
    def rich(x, order):
        status = np.where(x[:, 0] > 1, "failed", np.where(x[:, 0] > 0, "boundary", "ok"))
        return {"coefficients": x[:, 1], "se": 1 + 0 * x[:, 0], "status": status, "sigma2": None}

    def bare(x, order):
        return x[:, 0]

    results = mcsim.run(small(estimators=[rich, bare]), "out")
    first, ours = (rows for _, rows in estimates("out").groupby("estimator"))
    given, plain = results.summary.to_pylist()
    assert given["failed"] == (first.ma1 > 1).sum()
    assert given["boundary"] == first.ma1.between(0, 1).sum()
    assert given["coverage"] == pytest.approx(np.mean(abs(ours.ma1.dropna() - 0.9) <= 1.959964))
    assert given["iterations"] is None
    assert [plain[key] for key in ("boundary", "boundary_share", "iterations", "coverage")] == [
        None
    ] * 4
    assert (
        results.estimates["iterations"].null_count == results.estimates["sigma2"].null_count == 240
    )
    assert "n/a" in results.table("boundary")
    found = mcsim.fit(np.arange(-1.0, 9), (0, 0, 1), rich)
    assert (found.se.ma[0], found.se.kind, found.iterations) == (1, "given", None)


def test_names_that_change_between_calls_are_refused():
    def fickle(x, order):
        return {"coefficients": x[0]} | ({"iterations": 3} if x[0] > 2 else {})

    with pytest.raises(ValueError, match='"iterations" for some series and not for others'):
        mcsim.run(small(estimators={"call": fickle, "batch": False}))


def test_time_spent_in_another_process_is_counted():
    def outsourced(x, order):
        subprocess.run([sys.executable, "-S", "-c", "import time; time.sleep(0.05)"], check=True)
        return x[:, 0]

    assert mcsim.run(small(estimators=[outsourced], reps=10)).costs["seconds"][0].as_py() >= 0.005


def jitter(x, order, rng):
    return x[..., 0] + rng.normal(size=(3, *x.shape[:-1])).sum(axis=0)


@pytest.mark.parametrize("batch", [True, False])
def test_a_function_that_draws_gives_the_same_bits_however_it_is_run(batch):
    design = small(estimators={"call": jitter, "batch": batch}, reps=2100, n=[5, 6])
    expected = estimates(mcsim.run(design, "one", jobs=1).path)
    assert expected.ma1.var() == pytest.approx(1.81 + 3, rel=0.1)
    mcsim.run(design, "two", jobs=2)
    for shard in ("2/2", "1/2"):
        mcsim.run(design, "shards", shard=shard)
    for reps in (7, 777, 2100):
        mcsim.run(design, "grown", reps=reps)
    for folder in ("two", "shards", "grown"):
        assert_same(estimates(folder), expected)


@pytest.mark.parametrize(
    "draw", [random.random, np.random.random, lambda: np.random.default_rng().random()]
)
def test_drawing_from_elsewhere_draws_a_warning(draw):
    with pytest.warns(UserWarning, match="will not repeat"):
        assert mcsim.run(small(estimators=[lambda x, order: x[:, 0] + draw()])).finished


@pytest.mark.parametrize("summary_only", [False, True])
def test_a_slow_function_is_saved_often_and_gives_the_same_bits(monkeypatch, summary_only):
    def slow(x, order):
        time.sleep(0.001 * len(x))
        return x[:, 0]

    design, shares = small(estimators=["ml", slow], reps=300, summary_only=summary_only), []
    whole = mcsim.run(design, "whole")
    for name in ("_LONG_STREAM", "_SHORTEST_PART", "_LONGEST_PART"):
        monkeypatch.setattr(planning, name, 0.03)  # for the real minute
    cut = mcsim.run(design, "cut", progress=shares.append)
    assert len(shares) == len(list(Path("cut").glob("*/part-*"))) >= 10
    assert (cut.summary, cut.comparisons) == (whole.summary, whole.comparisons)


def test_a_distribution_takes_options():
    def mixture(rng, shape, points, scale=1.0):
        return scale * rng.choice(points, shape)

    entry = {"name": "mine", "call": mixture, "points": [-1, 1], "scale": 3}
    results = mcsim.run(small(errors=entry, n=200), "out")
    row = results.summary.to_pylist()[1]
    assert (row["errors"], row["mean"]) == ("mine(scale=3)", pytest.approx(9, rel=0.02))
    with pytest.raises(ValueError, match="option points"):
        mcsim.run(small(errors=entry | {"points": [-2, 2]}, n=200), "out")
    with pytest.raises(ValueError, match="argument: 'points'"):
        small(errors={"call": mixture})
