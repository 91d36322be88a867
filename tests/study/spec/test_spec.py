"""Writing a study: sweeps, labels, files, and what is refused."""

import inspect
import re
from pathlib import Path

import pytest
from support import study

import mcsim

TOML = """title = "Étude"
seed = 3
reps = 100
n = [20]
convention = "box-jenkins"
models = [{ ma = [0.5] }]
errors = [{ name = "t", df = 4 }]
estimators = [{ name = "nls", presample = "zero" }]
"""


def labels(key, **changes):
    return [entry.label for entry in getattr(study(**changes)._draft, key)]


def test_ranges_and_products():
    assert labels(
        "models",
        models={"ar": [{"from": 0.1, "to": 0.3, "step": 0.1}], "ma": [[0, 1]]},
        estimators="ml",
    ) == [f"ar1={ar}, ma1={ma}" for ar in (0.1, 0.2, 0.3) for ma in (0, 1)]
    assert study(n=[5, {"from": 10, "to": 30, "count": 3}])._draft.n == [5, 10, 20, 30]
    assert labels("errors", errors={"name": "binomial", "trials": [1, 5], "p": 0.5}) == [
        "binomial(trials=1, p=0.5)",
        "binomial(trials=5, p=0.5)",
    ]
    assert (
        len(
            labels(
                "models",
                models={"ar": [[0.5, 1.5], [-0.9, 0.2]], "skip_nonstationary": True},
                estimators="ml",
            )
        )
        == 3
    )


def test_an_estimators_label_grows_only_on_a_clash():
    estimators = [
        {"name": "ml", "effort": [0, 2]},
        {"name": "nls", "tol": 1e-5},
        {"name": "lad", "label": "robust"},
    ]
    assert labels("estimators", estimators=estimators) == [
        "ml(effort=0)",
        "ml(effort=2)",
        "nls",
        "robust",
    ]


def test_a_model_object_has_the_plus_sign_in_any_study():
    assert labels("models", models=[mcsim.ARMA(ma=[0.5])], convention="box-jenkins") == ["ma1=-0.5"]


@pytest.mark.parametrize(
    "data",
    [
        TOML.encode("utf-8-sig"),
        TOML.encode("utf-16"),
        TOML.encode("utf-16-be"),
        TOML.encode("cp1252"),
        TOML.replace("\n", "\r\n").encode(),
        TOML.upper().replace("ÉTUDE", "Étude").encode(),
    ],
    ids=["bom", "utf-16", "utf-16-unmarked", "cp1252", "crlf", "upper case"],
)
def test_a_file_may_be_saved_in_any_common_way(data, recwarn):
    Path("clean.toml").write_bytes(TOML.encode())
    Path("other.toml").write_bytes(data)
    assert mcsim.Study.load("other.toml")._draft == mcsim.Study.load("clean.toml")._draft
    assert len(recwarn) == (data == TOML.encode("cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("reps", "repz", 'unknown study key "repz". Did you mean "reps"?'),
        ('"nls"', '"nsl"', 'estimators[0]: unknown estimator "nsl". Did you mean "nls"?'),
        ("presample", "presampel", 'Did you mean "presample"?'),
        ('"zero"', '"none"', "nls option presample"),
        (
            '"t"',
            '"stundent-t"',
            'errors[0]: unknown distribution "stundent-t". Did you mean "student-t"?',
        ),
        ("df = 4", "df = -1", "t option df"),
        ("[20]", "[-20]", "n = -20"),
        ("[20]", "[20.5]", "n = 20.5"),
        ("[20]", "[]", "empty"),
        ("[20]", "[2_000_000]", "limit of 1,000,000"),
        ("[20]", "{ from = 3, to = 1e9, step = 1 }", "limit of 100,000 cells"),
        ("[20]", "{ from = 30, to = 10, step = 1 }", "does not lead"),
        ("100", "0", "reps = 0"),
        ("100", "true", "reps = True"),
        ("100", "9e9", "of disk"),
        ("ma = [0.5]", "ar = [1.0]", "models[0]: ar = [1.0] is not stationary"),
        ("ma = [0.5]", "ar = [0.999999]", "too near a unit root"),
        ("ma = [0.5]", "ma = [nan]", "finite"),
        ("ma = [0.5]", f"ma = {[0.0] * 21}", "past the limit"),
        ("ma = [0.5] }", "ma = [0.5], label = 'a' }, { ma = [0.6], label = 'a' }", "twice"),
        ("box-jenkins", "boxjenkins", 'Did you mean "box-jenkins"?'),
        ("seed = 3", "seed = 3 4", "line 2"),
        ("seed = 3", "seed = -3", "seed"),
        ("seed = 3", "order = [1, 6, 1]", "past the limit"),
        ("seed = 3", "#" * 9_000_000, "limit of 8 MB"),
        ("n = [20]", "", "needs the key n"),
        ('"nls", presample = "zero"', '"burg"', "only AR models"),
        (
            '"nls", presample = "zero"',
            '"durbin", long_order = 30',
            "at n = 20: too few observations",
        ),
        ('presample = "zero"', "start = [0.1, 0.2]", "start has 2 values"),
        ('presample = "zero"', 'call = "nowhere:f"', 'cannot import "nowhere"'),
    ],
    ids=lambda value: value[:25],
)
def test_bad_input_is_refused_before_any_work(cli, old, new, message):
    Path("study.toml").write_text(TOML.replace(old, new), encoding="utf-8")
    code, out, err = cli("run", "study.toml", "--out", "out")
    assert (code, out, Path("out").exists()) == (2, "", False)
    assert message in err


def test_a_truth_that_is_not_invertible_draws_a_warning(recwarn):
    study(models=[{"ma": [[-1, 1]]}])
    assert not recwarn
    with pytest.warns(UserWarning, match=r"same spectrum, ma = \[0.5\]"):
        study(models=[{"ma": [2]}])


def test_a_method_is_left_out_of_the_models_that_it_does_not_suit():
    models = [{"ar": [0.5]}, {"ma": [0.5]}, {"ar": [0.5], "ma": [0.3]}]
    methods = ["yule-walker", {"name": "nls", "start": "durbin"}]
    for summary_only in (False, True):
        design = study(models=models, estimators=methods, reps=50, n=30, errors="normal")
        results = mcsim.run(design, str(summary_only), summary_only=summary_only)
        pairs = {(row["model"], row["estimator"]) for row in results.summary.to_pylist()}
        assert results.finished
        assert pairs == {("ar1=0.5", "yule-walker"), ("ma1=0.5", "nls")}
    assert "yule-walker does not suit the ARMA(0,1) and ARMA(1,1) models" in " ".join(
        results.table().split()
    )
    assert mcsim.dry_run(design).fits == 100


@pytest.mark.parametrize(
    "errors",
    [{"name": "exponential", "standardize": False}, lambda rng, shape: rng.exponential(size=shape)],
)
def test_errors_with_a_mean_that_is_taken_as_zero_draw_a_warning(errors, recwarn):
    study(errors=errors, mean="sample")
    study(errors=[lambda rng, shape: rng.standard_cauchy(shape), "exponential"])
    assert not recwarn
    with pytest.warns(UserWarning, match="a mean other than zero"):
        study(errors=errors)


@pytest.mark.parametrize(
    ("word", "hint"),
    [("levin", None), ("arch", "garch"), ("cuachy", "cauchy"), ("expo", "exponential")],
)
def test_a_name_is_suggested_only_when_it_is_close(word, hint):
    with pytest.raises(ValueError, match="unknown distribution") as error:
        study(errors=word)
    assert re.findall('Did you mean "(.*?)"', str(error.value)) == ([hint] if hint else [])


def test_keys_are_real_parameters_in_any_letter_case():
    assert "summary_only" in inspect.signature(mcsim.Study).parameters
    assert mcsim.Study(N=20, Models={"ma": [0.5]}, REPS=7).replace(Reps=9)._draft.reps == 9


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("rep", "reps"),
        ("Replications", "reps"),
        ("estimator", "estimators"),
        ("model", "models"),
        ("seeds", "seed"),
        ("summary", "summary_only"),
        ("sample_size", "n"),
    ],
)
def test_assigning_to_a_near_miss_of_a_key_warns(name, key):
    study = mcsim.Study(n=30, models={"ma": [0.5]})
    with pytest.warns(UserWarning, match=f'no key "{name}".*Did you mean "{key}"'):
        setattr(study, name, 5000)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["note", "name", "label", "results", "out", "author", "_rep"])
def test_a_program_may_keep_its_own_attributes_on_a_study(name):
    study = mcsim.Study(n=30, models={"ma": [0.5]})
    setattr(study, name, "mine")
    study.reps = 20
    assert (getattr(study, name), study.reps) == ("mine", 20)
