"""Users' own estimators and distributions."""

import fractions
import functools
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import assert_same, estimates, study

import mcsim
from mcsim.usercode.fingerprint import fingerprint

STUDY = """
reps = 200
n = [20]
convention = "box-jenkins"
models = [{ ma = [0.5] }]
errors = [{ name = "coin", call = "methods:coin", mean = 0.5, variance = 0.25 }]
estimators = ["ml", { name = "mine", call = "methods:mine", shift = 0.25 }]
"""
METHODS = """
from pathlib import Path
import numpy as np
import helpers
Path("imported").touch()
FACTOR = 1.0

def coin(rng, shape):
    return rng.integers(0, 2, shape)

def mine(x, order, shift):
    assert order == (0, 0, 1)
    return FACTOR * helpers.zeros(len(x)) + shift
"""
HELPERS = "import numpy as np\ndef zeros(n):\n    return np.zeros((n, 1))\n"


@pytest.fixture
def folder():
    folder = Path("beside")
    folder.mkdir()
    for name, text in (("study.toml", STUDY), ("methods.py", METHODS), ("helpers.py", HELPERS)):
        (folder / name).write_text(text)
    return folder


@pytest.mark.parametrize("backend", ["threads", "processes"])
def test_functions_are_found_beside_the_study(folder, backend):
    rows = estimates(mcsim.run(folder / "study.toml", "out", jobs=2, backend=backend).path)
    assert set(rows.query("estimator == 'mine'").ma1) == {-0.25}  # it returns the plus sign
    assert rows.query("estimator == 'ml'").sigma2.mean() == pytest.approx(1, abs=0.1)
    assert "methods" not in sys.modules


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("methods.py", "+ shift", "- shift", 'code of estimator "mine" has changed'),
        ("methods.py", "FACTOR = 1.0", "FACTOR = 2.0", 'code of estimator "mine" has changed'),
        ("helpers.py", "np.zeros", "np.ones", 'code of estimator "mine" has changed'),
        ("methods.py", "0, 2, shape", "0, 3, shape", 'code of distribution "coin'),
        ("study.toml", "0.25 }]\nest", "1.0 }]\nest", "coin"),
        (
            "methods.py",
            "    assert",
            '    """A docstring."""\n    # And a comment.\n    assert',
            None,
        ),
        ("methods.py", "def coin", "def other():\n    pass\ndef coin", None),
    ],
)
def test_a_resume_notices_just_the_edits_that_matter(folder, file, old, new, message):
    mcsim.run(folder / "study.toml", "out")
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    if message is None:
        assert mcsim.run(folder / "study.toml", "out", reps=300).finished
    else:
        with pytest.raises(ValueError, match=message):
            mcsim.run(folder / "study.toml", "out", reps=300)


def test_a_fingerprint_sees_closures_partials_and_objects():
    def scaled(factor):
        return lambda x, order: factor * x

    class Shrinker:
        def __init__(self, settings):
            self.settings = settings

        def __call__(self, x, order):
            return x * self.settings["by"]

    for make in (
        scaled,
        lambda k: scaled(np.full(2000, k)),
        lambda k: functools.partial(np.add, k),
        lambda k: Shrinker({"by": k}),
        lambda k: scaled(types.SimpleNamespace(by=fractions.Fraction(k))),
        lambda k: scaled(np.vectorize(scaled(k))),
        lambda k: scaled(stats.gaussian_kde([0, 3, k])),
        lambda k: type("Class", (), {"_by": k})(),
    ):
        assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


def test_reading_results_runs_none_of_the_users_code(folder, cli):
    mcsim.run(folder / "study.toml", "out", shard="1/1")
    Path("imported").unlink()
    Path("out/summary.parquet").unlink()
    assert cli("table", "out")[0] == cli("report", "out")[0] == 0
    assert not Path("imported").exists()


def test_an_exception_fails_only_its_series_and_is_shown():
    def first(x, order):
        return x[:, :1]

    def picky(x, order):
        if (x[:, 0] > 2).any():
            raise ArithmeticError("too large")
        return x[:, :1]

    results = mcsim.run(study(estimators=[picky, first]), "out")
    rows = dict(list(estimates("out").groupby("estimator")))
    large = rows["first"].ma1.to_numpy() > 2
    assert large.any()
    np.testing.assert_array_equal(rows["picky"].status == "failed", large)
    np.testing.assert_array_equal(rows["picky"].message == "ArithmeticError: too large", large)
    np.testing.assert_array_equal(rows["picky"].ma1, np.where(large, np.nan, rows["first"].ma1))
    assert f"picky {large.sum()} of 12,000" in results.table()
    assert "picky raised ArithmeticError: too large" in results.table()


def test_an_estimator_cannot_alter_what_the_next_one_sees():
    def vandal(x, order):
        x[:] = 0
        return x[:, :1]

    def wrapper(x, order):
        return mcsim.fit(x, order, mean="zero").ma

    rows = estimates(mcsim.run(study(estimators=[vandal, "ml", wrapper]), "out").path)
    alone = estimates(mcsim.run(study(estimators="ml"), "alone").path)
    assert_same(rows.query("estimator == 'ml'")[alone.columns].astype(alone.dtypes), alone)
    np.testing.assert_array_equal(rows.query("estimator == 'wrapper'").ma1, alone.ma1)


def test_a_wrong_shape_stops_the_run_and_can_be_mended_in_place():
    with pytest.raises(ValueError, match=r"shape \(reps, p \+ q\)"):
        mcsim.run(study(estimators={"name": "mine", "call": lambda x, order: x}), "out")
    assert mcsim.run(
        study(estimators={"name": "mine", "call": lambda x, order: x[:, 0]}), "out"
    ).finished


def test_a_setting_changed_after_the_study_was_built_is_noticed_but_a_counter_is_not():
    class Counting:
        calls, value = 0, 0.1

        def __call__(self, x, order, weights):
            self.calls += 1
            return np.full((len(x), 1), self.value * weights.sum())

    design = study(
        estimators={"name": "mine", "call": (mine := Counting()), "weights": np.ones(2)}, reps=50
    )
    mcsim.run(design, "out")
    assert mcsim.run(design, "out", reps=60).summary["mean"][0].as_py() == pytest.approx(0.2)
    mine.value = 0.9
    with pytest.raises(ValueError, match="has changed"):
        mcsim.run(design.replace(reps=60), "out")


def test_a_loaded_study_sees_later_edits(folder):
    design = mcsim.Study.load(folder / "study.toml")
    (folder / "helpers.py").write_text(HELPERS.replace("np.zeros", "np.ones"))
    assert set(estimates(mcsim.run(design, "out").path).query("estimator == 'mine'").ma1) == {-1.25}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("    assert", "    import helpers\n    assert", 'import "helpers" at the top'),
        ("rng.integers", "np.random.randint", "must draw from the rng"),
        ("FACTOR = 1.0", "raise SystemExit", "cannot import"),
        ("FACTOR = 1.0", "import threading\nFACTOR = threading.Lock()", "cannot be sent"),
    ],
)
def test_code_that_cannot_work_is_refused(folder, old, new, message):
    (folder / "methods.py").write_text(METHODS.replace(old, new))
    with pytest.raises(ValueError, match=message):
        mcsim.run(folder / "study.toml", "out", backend="processes")


@pytest.mark.parametrize(
    "function",
    [
        lambda x, order: np.ma.masked_greater(x[:, 0], 0),
        lambda x, order: [None if row[0] > 0 else row[:1] for row in x],
        lambda x, order: [np.nan if row[0] > 0 else row[:1] for row in x],
        lambda x, order: np.squeeze([1 / int(row[0] <= 0) * row[:1] for row in x]),
    ],
    ids=["masked", "none", "ragged", "squeezed"],
)
def test_the_ways_to_fail_one_row(function):
    x = mcsim.ARMA().simulate(9, 20, rng=0)
    np.testing.assert_array_equal(
        mcsim.fit(x, (0, 0, 1), function).ma[:, 0], np.where(x[:, 0] > 0, np.nan, x[:, 0])
    )
