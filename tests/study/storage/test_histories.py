"""However a folder came to be, it equals a fresh run of its study, or the step was refused."""

import copy
import json
import os
import random
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import ROOT, assert_same, estimates, outputs, snapshot, study

import mcsim
from mcsim._checks import options_of
from mcsim.estimators.registry import METHODS
from mcsim.models.distributions import DISTRIBUTIONS
from mcsim.models.simulation import Shocks
from mcsim.statistics.registry import STATISTICS
from mcsim.study.storage import datasets
from mcsim.study.storage.resuming import changes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def lag_one(x):
    return np.nansum(x[:, 1:] * x[:, :-1], axis=1) / np.nansum(x * x, axis=1)


def noisy(x, order, rng):
    """Its draws for a series depend on how many series it is given."""
    return lag_one(x) + 0.05 * rng.standard_normal((2, len(x)))[1]


def choosy(x, order):
    if np.any(x[:, 0] > 1.5):
        raise ValueError("it starts too high")
    return lag_one(x)


def with_gaps(rng, x):
    return np.where(rng.random(x.shape) < 0.01, np.nan, x)


# For each name of an option, a value that is not its default anywhere.
OTHER_VALUES = {
    "effort": 0, "tol": 1e-2, "max_iter": 2, "presample": "zero", "cutoff": 0.05, "df": 7,
    "scores": "wilcoxon", "draws": 500, "seed": 3, "long_order": 6, "h": 4, "lags": 3, "delay": 2,
    "transition": "logistic", "trim": 0.3, "terms": "trend", "criterion": "aic", "max_p": 1,
    "max_q": 1, "d": 1, "mean": "sample", "horizon": 2, "fitdf": 0, "of": "series", "level": 0.5,
    "interval": "predictive", "trials": 4, "p": 0.2, "sigma": 0.5, "rate": 3, "scale": 5,
    "values": [-3, 0, 1, 2], "start": "durbin",
}  # fmt: skip
OF_ANY_ESTIMATOR = {"mean": "sample", "order": [0, 0, 2], "seasonal_order": [0, 0, 1, 4]}
OF_A_MODEL = {
    "sigma2": 2, "d": 1, "mean": 1, "trend": 0.1, "start": "zero", "ar": [0.2], "ma": [0.1],
    "outliers": {"p": 0.1, "size": 3}, "seasonal": {"period": 4, "ma": [0.3]},
    "regressors": [{"name": "step", "coefficient": 1}], "transform": with_gaps,
}  # fmt: skip
BUILT_IN = {
    "estimators": {name: method.function for name, method in METHODS.items()},
    "statistics": {name: each.function for name, each in STATISTICS.items()},
    "errors": DISTRIBUTIONS,
}


def other_options(key, entry):
    """Every option of a built-in entry, each with a value that is not its default."""
    if key == "models":
        return OF_A_MODEL
    if "call" in entry:
        return OF_ANY_ESTIMATOR
    name = entry["name"]
    options = {option: OTHER_VALUES[option] for option in options_of(BUILT_IN[key][name])}
    if name in ("moments-newton", "jacobi", "gauss-seidel"):
        options["start"] = "warm"
    elif name.endswith("-printed") or name == "iterative":
        options |= {"start": 0.2} if "start" in options else {}
    if key == "estimators" and name != "threshold-ls":
        return options | OF_ANY_ESTIMATOR | {"interval": "bootstrap"}
    return options | {"standardize": False} if key == "errors" else options


def plain_entry(key, name):
    needed = {"values": [-1, 0, 2]} if name in ("resample", "smoothed") else {}
    return {"name": name, "label": f"the {name}", **needed}


@pytest.mark.parametrize(
    ("key", "name"),
    [("models", "ma"), *((key, name) for key in BUILT_IN for name in BUILT_IN[key])],
)
def test_every_option_counts_as_a_change_whether_it_is_added_or_removed(key, name):
    models = [{"ma": [0.4]}, {"ar": [0.4]}, {"low": {"ar": [0.5]}, "high": {"ar": [-0.3]}}]
    entry = {"ma": [0.4], "label": "one"} if key == "models" else plain_entry(key, name)

    def resolved(entry):
        keys = {"models": models, "estimators": "ml", "errors": "normal", key: [entry]}
        return getattr(mcsim.Study(n=40, **keys)._draft, key)[0]

    plain = resolved(entry)
    for option, value in other_options(key, entry).items():
        try:
            other = resolved(entry | {option: value})
        except mcsim.InputError:  # as for a seasonal order, which few methods take
            assert option in ("order", "seasonal_order", "interval")
            continue
        assert list(changes(key, plain, other)), option
        assert list(changes(key, other, plain)), option


ADDITIONS = {
    "n": [20, 31],
    "models": [
        {"ma": [-0.6], "label": "negative"},
        {"ar": [0.5], "label": "ar"},
        {"ma": [0.3], "regressors": [{"name": "trend", "coefficient": 0.1}], "label": "trend"},
        {"ma": [0.3], "transform": with_gaps, "label": "gaps"},
    ],
    "errors": [plain_entry("errors", name) for name in DISTRIBUTIONS],
    "estimators": [plain_entry("estimators", name) for name in METHODS if name != "threshold-ls"]
    + [{"call": function, "label": function.__name__} for function in (noisy, choosy)] * 8,
    "statistics": [plain_entry("statistics", name) for name in STATISTICS],
}
LISTS = ("models", "errors", "estimators", "statistics")


OF_REUSE = ("shrink", "rename", "join")


def next_step(rng, keys):
    """The study after one random step, and the options to run it with."""
    keys, options = copy.deepcopy(keys), {}
    kind = rng.choice(["extend", "add", "add", "add", "option", "option", "redo", *OF_REUSE])
    key = rng.choice([key for key in LISTS if keys[key]])
    entry = rng.choice(keys[key])
    if kind == "add":
        key = rng.choice([*ADDITIONS, "estimators"])
        added = copy.deepcopy(rng.choice(ADDITIONS[key]))
        labels = [entry["label"] for each in LISTS for entry in keys[each]]
        if added not in keys[key] and (key == "n" or added["label"] not in labels):
            keys[key].append(added)
    elif kind == "option" and (choices := other_options(key, entry)):
        option = rng.choice(sorted(choices))
        if entry.pop(option, None) is None:
            entry[option] = choices[option]
            entry |= {"resamples": rng.choice([19, 39])} if choices[option] == "bootstrap" else {}
        options = rng.choice([{}, {"redo": entry["label"]}, {"reuse": True}])
    elif kind == "redo":
        options = {"redo": entry["label"]}
    elif kind == "shrink":
        keys["reps"] = rng.randrange(5, keys["reps"] + 1)
        keys["n"] = rng.sample(keys["n"], max(len(keys["n"]) - 1, 1))
        keys[key] = [each for each in keys[key] if each is not entry] or [entry]
        options = {"reuse": True}
    elif kind == "rename":
        entry["label"] += " renamed"
        options = {"reuse": True}
    elif kind == "join":
        other = keys | {"n": [rng.choice([22, 27])], "reps": keys["reps"] + rng.choice([-3, 9])}
        mcsim.run(mcsim.Study(**other), "other", overwrite=True)
        keys["n"], options = sorted({*keys["n"], *other["n"]}), {"reuse": ["other"]}
    if kind == "extend" or rng.random() < 0.3:
        keys["reps"] += rng.choice([1, 7, 16, 45])
    return keys, options


def assert_equals_a_fresh_run(folder, keys):
    results = mcsim.load(folder)
    fresh = mcsim.run(mcsim.Study(**keys), "fresh", overwrite=True)
    assert results.finished
    for name in ("summary", "statistics"):
        ours, theirs = getattr(results, name).to_pandas(), getattr(fresh, name).to_pandas()
        # Without the rows, sums that were cut elsewhere cannot be made to round alike. A standard
        # error that is zero then becomes the square root of a rounding error.
        rounding = {"rtol": 1e-7, "atol": 2**-26} if keys["summary_only"] else {"check_exact": True}
        pd.testing.assert_frame_equal(ours, theirs, **rounding)
    if not keys["summary_only"]:  # Sums cannot pair estimators that were run at different times.
        assert results.comparisons == fresh.comparisons
        assert_same(estimates(folder), estimates("fresh"))
        assert not keys["statistics"] or outputs(results).equals(outputs(fresh))


@pytest.mark.parametrize("seed", range(int(os.environ.get("HISTORIES", 6))))
@pytest.mark.slow
def test_a_random_history_ends_as_a_fresh_run_does(seed):
    rng, taken = random.Random(seed), 0
    keys = {
        "n": [24],
        "reps": 21,
        "mean": "estimate",
        "models": [{"ma": [0.4], "label": "first"}, rng.choice(ADDITIONS["models"])],
        "errors": [plain_entry("errors", "normal")],
        "estimators": [plain_entry("estimators", "nls")],
        "statistics": [plain_entry("statistics", rng.choice(["loglik", "forecast"]))],
        "summary_only": seed % 3 == 2,
    }
    mcsim.run(mcsim.Study(**keys), "out")
    for _ in range(10):
        changed, options = next_step(rng, keys)
        shards = [None] if options else rng.choice([[None], [None], ["2/2", "1/2"]])
        before, refusal = snapshot("out"), ""
        try:
            for shard in shards:
                mcsim.run(mcsim.Study(**changed), "out", shard=shard, **options)
        except mcsim.InputError as error:
            refusal = str(error)
        if refusal:
            assert snapshot("out") == before, refusal
            # Only an entry that has changed, and is not redone, may be refused for what is stored.
            is_edited = any(entry not in changed[key] for key in LISTS for entry in keys[key])
            assert "cannot add to" not in refusal or (is_edited and not options), refusal
            continue
        keys, taken = changed, taken + 1
        assert_equals_a_fresh_run("out", keys)
    assert taken >= 4


def test_an_added_option_is_refused_and_a_default_that_is_spelt_out_is_not():
    def covered(statistic, **options):
        design = mcsim.Study(n=15, models={"ar": [0.5]}, statistics=[statistic])
        rows = mcsim.run(design, "out", **options).statistics.to_pylist()
        return next(row["mean"] for row in rows if row["output"] == "covered")

    assert covered("forecast") == covered({"name": "forecast", "level": 0.95}) == 0.925
    with pytest.raises(mcsim.InputError, match=r"(?s)was 0.95 and is now 0.5.*redo='forecast'"):
        covered({"name": "forecast", "level": 0.5})
    assert covered({"name": "forecast", "level": 0.5}, redo="forecast") == 0.47


@pytest.mark.parametrize("owner", ["itself", "a helper", "a default"])
def test_a_setting_in_an_attribute_is_noticed_and_a_counter_is_not(owner):
    def helper():
        pass

    def capped(x):
        capped.calls += 1
        return np.minimum(lag_one(x), min(capped.cap, helper.cap, getattr(capped, "late", 9)))

    capped.calls, capped.cap, helper.cap = 0, 9, 9
    design = study(estimators=[capped], reps=20)
    mcsim.run(design, "out")
    mcsim.run(design, "out", reps=30)
    # No estimate is as high as this, so only the code can show the change.
    setattr(helper if owner == "a helper" else capped, "late" if owner == "a default" else "cap", 2)
    with pytest.raises(mcsim.InputError, match='the code of estimator "capped" has changed'):
        mcsim.run(design, "out", reps=40)


def test_an_estimator_joins_a_summary_only_study_of_likelihoods():
    def rounded(rng, x):
        return x.round(1)

    keys = {"n": 30, "models": {"ar": [0.5], "transform": rounded}, "statistics": "loglik"}
    keys |= {"reps": 200, "summary_only": True}
    for estimators in (["yule-walker"], ["yule-walker", "ml"]):
        mcsim.run(mcsim.Study(**keys, estimators=estimators), "out")
    assert_equals_a_fresh_run("out", keys | {"estimators": estimators})


@pytest.mark.parametrize("added", [{}, {"transform": lambda rng, x: with_gaps(rng, x * 1)}])
def test_an_estimator_that_draws_extends_on_a_model_with_regressors(added):
    model = {"ar": [0.3], "regressors": [{"name": "trend", "coefficient": 0.1}]} | added
    keys = {"n": 40, "mean": "estimate", "models": [model], "estimators": [noisy]}
    keys |= {"statistics": [], "summary_only": False}
    for reps in (100, 150):
        mcsim.run(mcsim.Study(**keys, reps=reps), "out")
    assert_equals_a_fresh_run("out", keys | {"reps": 150})


@pytest.mark.parametrize("was_stored", [True, False], ids=["as now", "as by release 1.2"])
def test_failed_rows_keep_their_message_when_a_users_estimator_is_added(was_stored, monkeypatch):
    keys = {"n": 40, "reps": 60, "models": {"ma": [0.3], "transform": with_gaps}}
    keys |= {"statistics": [], "summary_only": False}
    with monkeypatch.context() as patch:
        if not was_stored:
            real = datasets._estimates_schema
            patch.setattr(datasets, "_estimates_schema", lambda d: pa.schema([*real(d)][:-1]))
        mcsim.run(mcsim.Study(**keys, estimators=["nls"]), "out")
    assert ("message" in estimates("out")) == was_stored
    mcsim.run(mcsim.Study(**keys, estimators=["nls", choosy]), "out")
    failed = estimates("out").query("estimator == 'nls' and status == 'failed'")
    assert len(failed) > 5
    assert failed.message.str.contains("gaps").all()
    assert_equals_a_fresh_run("out", keys | {"estimators": ["nls", choosy]})


def test_a_timeout_is_a_failed_fit():
    def impatient(x, order):
        if np.any(x[:, 0] > 1.5):
            raise TimeoutError("too slow")
        return lag_one(x)

    mcsim.run(study(estimators=[impatient, choosy], reps=100), "out")
    failed = estimates("out").query("status == 'failed'").groupby("estimator").message
    assert failed.size()["impatient"] == failed.size()["choosy"] > 0
    assert failed.first()["impatient"] == "TimeoutError: too slow"


@pytest.mark.parametrize("estimator", ["ml", choosy])
@pytest.mark.parametrize("kept", ["rows", "sums", "sums, as by release 1.2"])
@pytest.mark.slow
def test_another_numpy_is_refused_only_if_its_series_differ(estimator, kept, monkeypatch):
    design = study(estimators=[estimator], errors="normal", summary_only=kept != "rows")
    with monkeypatch.context() as patch:
        if kept.endswith("1.2") and estimator == "ml":
            patch.setattr("mcsim.study.running.worker._sample_of", lambda *_: {})
            patch.setattr("mcsim.study.preflight.answer_check.__version__", "9.9")
        mcsim.run(design, "out", reps=4096)
        manifest = json.loads(Path("out/_manifest.json").read_text())
        manifest["versions"]["numpy"] = "1.26.0"
        Path("out/_manifest.json").write_text(json.dumps(manifest))
        before, real = snapshot("out"), Shocks.generator
        with monkeypatch.context() as other_numpy:
            other_numpy.setattr(Shocks, "generator", lambda self, place: real(self, place + 99))
            with pytest.raises(mcsim.InputError, match=r"gives other .*numpy 1\.26\.0"):
                mcsim.run(design, "out", reps=5000)
        assert snapshot("out") == before
        grown = mcsim.run(design, "out", reps=5000)
    assert grown.summary == mcsim.run(design, "fresh", reps=5000).summary


@pytest.mark.parametrize("kept", ["rows", "sums"])
def test_standard_errors_that_predate_a_correction_are_noted_until_they_are_redone(kept, caplog):
    source = ROOT / "tests/data/release-1.2"
    shutil.copytree(source / f"boundary-{kept}", "out")
    design = mcsim.Study.load(source / "boundary.toml", summary_only=kept == "sums")

    def note(results):
        text = " ".join(results.table("coverage").split())
        return text[text.index("The stored standard") :] if "predate" in text else ""

    assert "errors of ml and nls predate a correction in mcsim 1.3.0" in note(mcsim.load("out"))
    design.reps += 5
    with caplog.at_level("INFO", "mcsim"):
        assert "redo=['ml', 'nls']" in note(mcsim.run(design, "out"))
    assert "redo=['ml', 'nls']" in caplog.text
    assert "redo='ml'" in note(mcsim.run(design, "out", redo="nls"))
    redone, fresh = mcsim.run(design, "out", redo="ml"), mcsim.run(design, "fresh")
    assert not note(redone)
    assert not note(fresh)
    assert redone.summary["coverage"] == fresh.summary["coverage"]


def test_the_same_note_serves_the_robust_methods_of_release_1_1():
    mcsim.run(study(estimators=["ml", "rank", "mm"], reps=20), "out")
    manifest = json.loads(Path("out/_manifest.json").read_text())
    for release, is_noted in (("1.1.0", True), ("1.2.0", False)):
        manifest["versions"]["mcsim"] = release
        Path("out/_manifest.json").write_text(json.dumps(manifest))
        text = " ".join(mcsim.load("out").table("coverage").split())
        assert ("errors of rank and mm predate a correction in mcsim 1.2.0" in text) == is_noted
