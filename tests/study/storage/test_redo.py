"""Old and new results are never mixed, and one procedure can be done again alone."""

import importlib
import io
import os
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import C_LIBRARY, assert_same, ending, estimates, outputs, parts, snapshot, study

import mcsim
from mcsim import _files
from mcsim.cli import console
from mcsim.estimators.registry import METHODS
from mcsim.statistics.registry import STATISTICS
from mcsim.usercode import calling as user_functions

STUDY = """
reps = 100
n = [20, 30]
models = [{{ ma = [0.4] }}]
estimators = ["ml", {{ name = "mine", call = "{module}:mine" }}]
statistics = ["loglik", "forecast", "dickey-fuller"]
"""
HEAD = (
    "import numpy as np\ndef rho(x):\n    return (x[:, 1:] * x[:, :-1]).sum(1) / (x * x).sum(1)\n"
)
# The module's name, the rest of its source, and the edit.
EDITS = {
    "a standard module's name": (
        "statistics",
        "def mine(x, order):\n    return 0.9 * rho(x)",
        "0.9",
        "0.1",
    ),
    "a keyword": ("methods", "def mine(x, order):\n    return rho(x).clip(min=0)", "min=", "max="),
    "swapped parameters": (
        "methods",
        "def gap(a, b):\n    return a - b\ndef mine(x, order):\n    return gap(rho(x), 0.1)",
        "gap(a, b)",
        "gap(b, a)",
    ),
    "an attribute's name": (
        "methods",
        "by = 0.9\nclass Last: pass\ndef mine(x, order):\n    Last.by = by\n    return by * rho(x)",
        "0.9",
        "0.1",
    ),
    "a dict with a counter": (
        "methods",
        "S = {'by': 0.9, 'calls': 0}\ndef mine(x, order):\n"
        "    S['calls'] += 1\n    return S['by'] * rho(x)",
        "0.9",
        "0.1",
    ),
    "a global": (
        "methods",
        "BY = 0.9\ndef mine(x, order):\n    global BY\n    BY = float(BY)\n    return BY * rho(x)",
        "0.9",
        "0.1",
    ),
    "pandas labels": (
        "methods",
        "import pandas\nS = pandas.Series([0.9, 0.1], ['a', 'b'])\n"
        "def mine(x, order):\n    return S['a'] * rho(x)",
        "['a', 'b']",
        "['b', 'a']",
    ),
    "a rare branch, with draws": (
        "statistics",
        "def mine(x, order, rng):\n    return np.minimum(rho(x) + 0.01 * rng.random(len(x)), 0.9)",
        "0.9",
        "0.45",
    ),
}


def assert_as_fresh(results, design, **options):
    fresh = mcsim.run(design, "fresh", **options)
    assert (results.summary, results.statistics) == (fresh.summary, fresh.statistics)
    if not options.get("summary_only"):
        assert results.comparisons == fresh.comparisons
        assert_same(estimates(results.path), estimates("fresh"))
        if fresh.study["statistics"]:
            assert outputs(results).equals(outputs(fresh))


@pytest.mark.parametrize("summary_only", [False, True])
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.slow
def test_an_edit_is_refused_and_redo_gives_a_fresh_folder(edit, summary_only):
    module, source, old, new = EDITS[edit]
    Path("s.toml").write_text(STUDY.format(module=module))
    Path(f"{module}.py").write_text(HEAD + source)
    mcsim.run("s.toml", "out", reps=80, summary_only=summary_only)
    mcsim.run("s.toml", "out", reps=96, summary_only=summary_only)
    Path(f"{module}.py").write_text(HEAD + source.replace(old, new))
    before = snapshot("out")
    for reps in (96, 100):  # also where there is nothing to add
        with pytest.raises(ValueError, match=r"(?s)estimator \"mine\".*redo='mine'"):
            mcsim.run("s.toml", "out", reps=reps, summary_only=summary_only)
    assert snapshot("out") == before
    redone = mcsim.run("s.toml", "out", summary_only=summary_only, redo="mine")
    assert_as_fresh(redone, "s.toml", summary_only=summary_only)


def from_file():
    return float(Path("data.txt").read_text())


def weighted(x, order):
    return from_file() * x[:, 0]


def shifted(x):
    return x[:, 0] + from_file()


def scaled(rng, shape):
    return from_file() * rng.normal(size=shape)


@pytest.mark.parametrize("summary_only", [False, True])
@pytest.mark.parametrize(
    ("keys", "blamed", "label"),
    [
        ({"estimators": ["ml", weighted]}, "estimator", "weighted"),
        ({"statistics": [shifted, "ljung-box"]}, "statistic", "shifted"),
        ({"errors": ["normal", scaled]}, "distribution", "scaled"),
        ({"models": [{"ma": [0.3]}, {"call": scaled, "truth": {"ma1": 0}}]}, "model", "scaled"),
    ],
)
def test_a_changed_data_file_is_noticed_in_any_kind_of_function(keys, blamed, label, summary_only):
    Path("data.txt").write_text("1")
    design = study(**{"errors": "normal", "reps": 64, "summary_only": summary_only} | keys)
    mcsim.run(design, "out", reps=48)
    Path("data.txt").write_text("1.02")
    with pytest.raises(
        ValueError, match=f'to:\n  - {blamed} "{label}" gives other \\w+ than it gave before\nTo'
    ):
        mcsim.run(design, "out")
    assert_as_fresh(mcsim.run(design, "out", redo=[label]), design, summary_only=summary_only)


def test_a_released_folder_of_sums_is_checked_by_its_moments(monkeypatch):
    Path("data.txt").write_text("1")
    design = study(estimators=[weighted], reps=300, summary_only=True)
    with monkeypatch.context() as patch:
        patch.setattr("mcsim.study.running.worker._sample_of", lambda *_: {})
        mcsim.run(design, "out")
    assert mcsim.run(design, "out").finished
    Path("data.txt").write_text("1.05")
    with pytest.raises(ValueError, match="gives other answers"):
        mcsim.run(design, "out")


@pytest.mark.slow
def test_a_file_that_is_edited_and_not_reloaded_is_noticed_in_other_processes(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.delitem(sys.modules, "on_disk", raising=False)
    Path("on_disk.py").write_text("def mine(x, order):\n    return 0.9 * x[:, 0]")
    design = study(estimators=["ml", importlib.import_module("on_disk").mine], reps=40)
    options = {"backend": "processes", "jobs": 2}
    mcsim.run(design, "out", reps=20, **options)
    Path("on_disk.py").write_text("def mine(x, order):\n    return 0.15 * x[:, 0]")
    with pytest.raises(ValueError, match='"mine" gives other answers'):
        mcsim.run(design, "out", **options)
    assert_as_fresh(mcsim.run(design, "out", redo="mine", **options), design, **options)


@pytest.mark.parametrize("summary_only", [False, True])
def test_rounding_on_another_processor_is_no_change(summary_only):
    def optimised(x, order):
        """Elsewhere, its last digits differ, and one series in fifty reaches another optimum."""
        elsewhere = from_file()
        return x[:, 0] * (1 + elsewhere * 1e-6 * np.sin(x[:, 1])) + elsewhere * (x[:, 2] > 2.4)

    Path("data.txt").write_text("0")
    design = study(estimators=[optimised], errors="normal", reps=3000, summary_only=summary_only)
    mcsim.run(design, "out")
    Path("data.txt").write_text("1")
    assert mcsim.run(design, "out", reps=3100).finished


def test_a_function_with_randomness_of_its_own_still_resumes():
    design = study(estimators=[lambda x, order: np.random.default_rng().random(len(x))], reps=20)
    for reps in (20, 40):
        with pytest.warns(UserWarning, match="will not repeat"):
            assert mcsim.run(design, "out", reps=reps).finished


@pytest.mark.parametrize("summary_only", [False, True])
@pytest.mark.slow
def test_redo_leaves_the_other_estimators_alone(summary_only, monkeypatch):
    monkeypatch.setattr("mcsim.study.preflight.answer_check._MOMENT", 0.0)  # as for a slow function
    seen = []

    def slow(x, order):
        seen.append(len(x))
        return x[:, 1]

    Path("data.txt").write_text("1")
    design = study(estimators=[slow, weighted], summary_only=summary_only)
    mcsim.run(design, "out")
    assert sum(seen) >= 12_000
    seen.clear()
    Path("data.txt").write_text("2")
    redone = mcsim.run(design, "out", redo="weighted")
    assert sum(seen) <= 12_000 / 16 + 30  # the check and the trial
    assert_as_fresh(redone, design, summary_only=summary_only)


def test_a_redo_may_change_options_and_outputs_and_names_what_else_has_changed(cli):
    def rich(x, order):
        return {"coefficients": x[:, 0], "se": 1 + 0 * x[:, 0]}

    mcsim.run(
        study(
            estimators=["ml", "nls", {"name": "mine", "call": lambda x, order: x[:, 0]}], reps=30
        ),
        "out",
    )
    edited = study(
        estimators=[{"name": "ml", "tol": 1e-3}, "nls", {"name": "mine", "call": rich}], reps=30
    )
    with pytest.raises(ValueError, match=r"(?s)option tol.*redo=\['mine', 'ml'\]"):
        mcsim.run(edited, "out", redo="mine")
    assert_as_fresh(mcsim.run(edited, "out", redo=["mine", "ml"]), edited)
    for options, message in [
        ({"redo": "mien"}, 'Did you mean "mine"'),
        ({"redo": "ml", "shard": "1/2"}, "shards cannot redo"),
    ]:
        with pytest.raises(ValueError, match=message):
            mcsim.run(edited, "out", **options)
    with pytest.raises(ValueError, match=r"seed was 7 and is now 8\nChoose another"):
        mcsim.run(edited, "out", redo="ml", seed=8)


def test_a_method_that_a_release_has_corrected_is_refused_until_it_is_redone(monkeypatch, cli):
    Path("s.toml").write_text(
        'reps = 30\nn = 30\nmodels = [{ ma = [0.4] }]\nstatistics = ["kpss", "dickey-fuller"]\n'
        'estimators = ["ml", "iterative", { name = "nls", start = "iterative" }]'
    )
    mcsim.run("s.toml", "out")
    monkeypatch.setitem(METHODS, "iterative", METHODS["iterative"]._replace(revision=9))
    monkeypatch.setitem(STATISTICS, "kpss", STATISTICS["kpss"]._replace(revision=lambda _: 9))
    code, _, err = cli("run", "s.toml", "--out", "out")
    assert (code, err.count("a later release has corrected")) == (2, 3)
    flags = err[err.index("--redo") : err.index(". Choose")].split()
    assert flags == ["--redo", "iterative", "--redo", "kpss", "--redo", "nls"]
    assert cli("run", "s.toml", "--out", "out", *flags)[0] == 0
    assert_as_fresh(mcsim.run("s.toml", "out"), "s.toml")


KILL = """
import os
from mcsim.study.storage.writing import Store
real, calls = Store.{method}, []
def dying(*arguments):
    calls.append(1)
    if len(calls) == 2:
        os.kill(os.getpid(), 9)
    return real(*arguments)
Store.{method} = dying
"""


@pytest.mark.parametrize("method", ["trimmed", "commit"], ids=["removing", "computing"])
@pytest.mark.slow
def test_a_redo_that_is_killed_loses_nothing_else_and_leaves_no_mixture(run_slow, method):
    Path("slow.toml").write_text(STUDY.format(module="statistics"))
    source = HEAD + "def mine(x, order):\n    return 0 * rho(x) + {}"
    Path("statistics.py").write_text(source.format(0.1))
    for reps in (50, 100):
        mcsim.run("slow.toml", "out", reps=reps)
    kept = estimates("out").query("estimator == 'ml'")
    Path("statistics.py").write_text(source.format(0.2))
    process = run_slow("--redo", "mine", first=KILL.format(method=method), PYTHONSAFEPATH="1")
    assert abs(ending(process)[0]) == 9
    rows = estimates("out")
    assert_same(rows.query("estimator == 'ml'"), kept)
    assert len(set(rows.query("estimator == 'mine'").ma1)) <= 1
    if method == "trimmed":
        with pytest.raises(ValueError, match="redo='mine'"):
            mcsim.run("slow.toml", "out")
    assert_as_fresh(
        mcsim.run("slow.toml", "out", redo="mine" if method == "trimmed" else None), "slow.toml"
    )


@pytest.mark.parametrize("fault", [MemoryError, OSError])
@pytest.mark.parametrize("draws", [False, True])
def test_a_passing_fault_is_not_stored_as_a_failed_fit(monkeypatch, fault, draws):
    monkeypatch.setattr(user_functions, "_WAITS", (1e-3, 1e-3))

    def flaky(x, order, rng=None):
        if (x[:, 0] > 2.5).any() and (left := int(os.environ["FAULTS"])):
            os.environ["FAULTS"] = str(left - 1)
            raise fault("no room")
        return x[:, 0] + (rng.random(len(x)) if rng else 0)

    design = study(
        estimators={"call": flaky} | ({} if draws else {"rng": None}), errors="normal", reps=300
    )
    monkeypatch.setenv("FAULTS", "100")
    with pytest.raises(ValueError, match=f"{fault.__name__}: no room, and again"):
        mcsim.run(design, "out", jobs=1)
    monkeypatch.setenv("FAULTS", "2")
    results = mcsim.run(design, "out", jobs=1)
    assert os.environ["FAULTS"] == "0"
    assert set(results.summary["failed"].to_pylist()) == {0}
    assert_as_fresh(results, design)


@pytest.mark.parametrize(
    ("key", "statement"),
    [
        ("estimators", "os._exit(0)"),
        ("estimators", f"{C_LIBRARY}.exit(0)"),
        ("models", "sys.exit(0)"),
        ("errors", "sys.exit()"),
    ],
)
def test_a_function_that_ends_the_process_is_not_taken_for_success(run_slow, key, statement):
    keys = {"models": "{ ma = [0.5] }", key: '{ call = "ender:end" }'}
    Path("slow.toml").write_text(
        "n = 9\norder = [0, 0, 1]\n" + "".join(f"{k} = [{v}]\n" for k, v in keys.items())
    )
    Path("ender.py").write_text(f"import ctypes, os, sys\ndef end(a, b):\n    {statement}")
    code, err = ending(run_slow("--backend", "processes"))
    assert code in (1, 2)
    assert "worker" in err or "SystemExit" in err
    assert "Traceback" not in err


@pytest.mark.slow
def test_no_flipped_bit_in_a_tables_footer_gets_through():
    design = study(reps=20, n=20, errors="normal")
    expected, path = mcsim.run(design, "out").summary, Path("out/summary.parquet")
    sound = path.read_bytes()
    footer = int.from_bytes(sound[-8:-4], "little") + 8
    rng = np.random.default_rng(0)
    marks = [
        sound.index(text) + i
        for text in (b"mcsim.format_version", b"mcsim-crc32:")
        for i in (0, 11, 19)
    ]
    for turn, place in enumerate([*marks, *rng.integers(len(sound) - footer, len(sound), 60)]):
        damaged = bytearray(sound)
        damaged[place] ^= 1 << int(rng.integers(8))
        path.write_bytes(damaged)
        with pytest.warns(UserWarning, match="damaged"):
            assert mcsim.load("out").summary == expected
        if turn < 20:
            with pytest.warns(UserWarning, match="summary.parquet is damaged"):
                mcsim.run(design, "out", overwrite=turn % 2 == 1)
            assert pq.read_table(path).equals(expected)


@pytest.mark.parametrize("length", [0, 10, 400])
def test_a_truncated_manifest_does_not_block_overwrite(length):
    expected, path = mcsim.run(study(reps=20), "out").summary, Path("out/_manifest.json")
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match=r"is damaged.*overwrite=True"):
        mcsim.run(study(reps=20), "out")
    with pytest.warns(UserWarning, match="_manifest.json is damaged"):
        assert mcsim.run(study(reps=20), "out", overwrite=True).summary == expected


LIMITED = """
import resource, mcsim
mcsim.run("ma1-comparison", "first", reps=20, jobs=2)
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + ({room} << 20),) * 2)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.parametrize("room", [100, 900])
def test_too_many_jobs_under_a_memory_limit_get_a_message(run_slow, room):
    Path("slow.toml").write_text("reps = 300_000\nn = 100\nmodels = [{ ma = [0.5] }]")
    code, err = ending(run_slow("--jobs", "64", first=LIMITED.format(room=room)))
    assert (code, "try fewer with --jobs" in err, "Traceback" in err) == (1, True, False), err


def test_a_file_that_a_reader_holds_is_replaced_once_it_is_free(monkeypatch):
    """As on Windows, where that raises PermissionError."""
    mcsim.run(study(reps=20), "out").report()
    monkeypatch.setattr(_files, "_WAITS", (0.001, 0.001))
    refusals = {}

    def busy(real, target):
        def change(*arguments, **options):
            path = arguments[target]
            refusals[path] = refusals.get(path, 0) + 1
            if path.suffix != ".tmp" and (refusals[path] % 3 or "held" in refusals):
                raise PermissionError(13, "Access is denied")
            return real(*arguments, **options)

        return change

    monkeypatch.setattr(Path, "replace", busy(Path.replace, 1))
    monkeypatch.setattr(Path, "unlink", busy(Path.unlink, 0))
    assert mcsim.run(study(reps=30), "out", redo="ml").finished
    assert parts("out")
    refusals["held"] = True
    with pytest.raises(PermissionError, match=r"close it there: .*_manifest\.json"):
        mcsim.run(study(reps=40), "out")


@pytest.mark.parametrize(
    ("system", "expected"), [("win32", "θ₁ ≥ 0.5".encode()), ("linux", b"theta1 >= 0.5")]
)
def test_redirected_output_has_no_escapes(monkeypatch, system, expected):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        patch.setattr(sys, "stdout", stream)
        console.prepare_streams()
    print("θ₁ ≥ 0.5", end="", file=stream, flush=True)
    assert stream.buffer.getvalue() == expected


def last_of_three_scaled(rng, shape, k):
    return (from_file() if k == 2 else 1) * rng.normal(size=shape)


def rarely_scaled(rng, size):
    errors = rng.normal(size=size)
    return np.where(rng.random(size) < 0.005, from_file() * errors, errors)


def rarely_clipped(x, order):
    return np.minimum(x[:, 0], 2 * from_file())


@pytest.mark.parametrize(
    ("keys", "blamed"),
    [
        (
            {
                "models": [
                    {"call": last_of_three_scaled, "truth": {"ma1": 0}, "sweep": {"k": [0, 1, 2]}}
                ],
                "order": [0, 0, 1],
            },
            "model",
        ),
        ({"errors": rarely_scaled}, "distribution"),
        ({"estimators": [rarely_clipped]}, "estimator"),
    ],
)
def test_a_change_in_one_model_or_in_a_few_series_is_noticed(keys, blamed, monkeypatch):
    monkeypatch.setattr(
        "mcsim.study.preflight.answer_check._MOMENT", 60.0
    )  # whatever the machine's load
    Path("data.txt").write_text("1")
    design = study(**{"errors": "normal", "n": 50, "estimators": "ml", "reps": 256} | keys)
    mcsim.run(design, "out")
    Path("data.txt").write_text("50")
    with pytest.raises(ValueError, match=f"{blamed} .* gives other"):
        mcsim.run(design, "out", reps=300)


def until_all_converge(x, order):
    rho = np.clip((x[:, 1:] * x[:, :-1]).sum(1) / (x * x).sum(1), -0.49, 0.49)
    theta, step = np.zeros(len(x)), 1.0
    while step > 1e-3:
        new = rho * (1 + theta**2)
        theta, step = new, np.abs(new - theta).max()
    return theta


@pytest.mark.parametrize("summary_only", [False, True])
def test_an_iteration_that_depends_on_its_batch_resumes(summary_only, monkeypatch):
    monkeypatch.setattr(
        "mcsim.study.preflight.answer_check._MOMENT", 0.0
    )  # so that a short batch is tried
    design = mcsim.Study(
        n=100,
        models=[{"ma": [0.3]}, {"ma": [0.1]}],
        reps=208,
        estimators=[until_all_converge],
        summary_only=summary_only,
    )
    first = mcsim.run(design, "out").summary
    assert mcsim.run(design, "out").summary.equals(first)


@pytest.mark.parametrize("summary_only", [False, True])
@pytest.mark.parametrize("tried", [16, 48, 80])
@pytest.mark.slow
def test_answers_are_checked_whatever_the_length_of_the_stored_pieces(
    tried, summary_only, monkeypatch
):
    monkeypatch.setattr("mcsim.study.preflight.answer_check._MOST_SERIES", tried)
    Path("data.txt").write_text("1")
    design = study(estimators=["ml", weighted], summary_only=summary_only)
    for reps in (2, 50, 100, 1100, 1101):
        last = mcsim.run(design, "out", reps=reps)
    assert last.summary["reps"].to_pylist()[0] == 1101


def test_the_name_of_a_swept_estimator_redoes_each_of_its_labels():
    def run(base, **options):
        mine = {"name": "mine", "call": lambda x, c: x[:, :1] * 0 + base + c}
        return mcsim.run(
            study(estimators=["ml", mine | {"sweep": {"c": [0.1, 0.2]}}]), "out", **options
        )

    run(0.0)
    rows = run(0.5, redo="mine").estimates.to_pandas().query("estimator != 'ml'")
    assert sorted(rows.ma1.unique()) == pytest.approx([0.6, 0.7])


def test_a_list_for_a_users_option_draws_the_advice_to_sweep_it():
    mine = {"name": "mine", "call": lambda x, c: x[:, :1] * np.array(c), "c": [0.1, 0.2, 0.3]}
    with pytest.raises(mcsim.InputError, match=r"write sweep = \{ c = "):
        mcsim.run(study(estimators=[mine]))
