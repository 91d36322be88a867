"""The methods paragraph, and the report's recipe for running a study again."""

import re
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import mcsim
from mcsim.estimators.registry import KINDS
from mcsim.report.description import sources
from mcsim.statistics.registry import STATISTICS
from mcsim.study.spec.stored_keys import beyond_a_study_file

NASTY = r"50% & _$\bad{#θ~^é"
BUILT_IN = [name for methods in KINDS.values() for name in methods]


def run(**keys):
    keys = {"n": 30, "models": {"ma": [0.5]}, "estimators": "iterative", "reps": 20} | keys
    return mcsim.run(mcsim.Study(**keys), "out", overwrite=True)


def half_the_time(x):
    return np.where(x[:, :1] > 0, 0.5, np.nan)


def autoregression(rng, shape, phi):
    shocks = rng.standard_normal(shape)
    return shocks + phi * np.roll(shocks, 1, axis=1)


def test_the_main_study_is_described_in_order():
    text = mcsim.load(ROOT / "results/reference/ma1-comparison").describe()
    phrases = [
        "an MA(1) with θ₁ = -0.6, -0.13, 0.13 and 0.6",
        "Xₜ = (1 − θ₁B)aₜ, with the Box-Jenkins sign",
        "stationary state",
        "geometric with p = 0.3",
        "variance 1, except for cauchy",
        "n = 30, 75, 125 and 200",
        "The mean was taken to be zero.",
        "ml (exact Gaussian maximum likelihood; Newbold 1974)",
        "root mean square error",
        "None of the 2,560,000 fits failed.",
        "10,000 replications",
        "seed 2026",
        "all models shared the same shocks",
        "Different distributions and lengths had independent random streams.",
        "run with mcsim",
    ]
    places = [text.index(phrase) for phrase in phrases]
    assert places == sorted(places)


def test_a_selection_is_described_alone():
    whole = mcsim.load(ROOT / "results/reference/ma1-comparison")
    text = whole.select(n=75, errors="normal", ma1=0.6, estimator=["nls", "ml"]).describe()
    assert text.index("nls (") < text.index("ml (")
    assert "None of the 20,000 fits" in text
    assert not re.search("Cauchy|newton|125|-0.6|shocks|independent", text)


@pytest.mark.parametrize(
    ("keys", "phrase"),
    [
        (
            {"models": {"ma": [{"from": -0.9, "to": 0.9, "count": 61}]}},
            "θ₁ at 61 equally spaced values from -0.9 to 0.9",
        ),
        (
            {"models": [{"ma": [0.5], "sigma2": 4}, {"ma": [0.2], "sigma2": 9}]},
            "(θ₁, σ²) = (0.5, 4) and (0.2, 9)",
        ),
        (
            {"models": {"ma": [[0.2, 0.5]], "sigma2": [4, 9]}},
            "θ₁ = 0.2 and 0.5, crossed with σ² = 4 and 9",
        ),
        (
            {"mean": "estimate", "estimators": ["nls", "iterative"]},
            "with the coefficients for nls, and estimated by the sample mean for iterative",
        ),
        (
            {
                "models": {
                    "ma": [0.5],
                    "regressors": [{"label": "x", "model": {"ar": [0.3]}, "coefficient": 2}],
                }
            },
            "AR(1) regressor x, with θ₁ = 0.5, x coefficient = 2 and φ₁ of x = 0.3.",
        ),
        ({"estimators": {"name": "iterative", "tol": [0.1, 0.01]}}, "with tol = 0.1 and 0.01."),
        ({"models": {"ar": [0.5]}, "order": [0, 0, 1]}, "The fitted order was always MA(1)."),
        (
            {"errors": ["uniform", {"name": "uniform", "standardize": False, "label": "raw"}]},
            "The same draws were used, however, for uniform and raw.",
        ),
        (
            {"models": {"call": autoregression, "phi": 0.4, "truth": {"ma1": "phi"}}},
            "from the user-written function autoregression with phi = 0.4 and true θ₁ = 0.4.",
        ),
    ],
)
def test_what_a_study_sets_is_stated(keys, phrase):
    with warnings.catch_warnings(action="ignore"):
        assert phrase in run(**keys).describe()


def test_failures_are_counted():
    results = run(estimators=["iterative", half_the_time])
    failed = results.estimates["status"].to_pylist().count("failed")
    assert f"Of the 40 fits, {failed} failed ({failed} for half_the_time)." in results.describe()


def test_every_method_has_a_source_that_the_references_list():
    assert (set(sources.ESTIMATORS), set(sources.STATISTICS)) == (set(BUILT_IN), set(STATISTICS))
    tables = sources.ESTIMATORS, sources.STATISTICS, sources.INTERVALS, sources.DISTRIBUTIONS
    cited = [each.source for table in tables for each in table.values() if each.source]
    references = (ROOT / "docs/references.md").read_text(encoding="utf-8")
    for work in "; ".join([*cited, *sources.OF_OPTIONS.values()]).split("; "):
        authors, year = work.removeprefix("after ").rsplit(" ", 1)
        assert f"\n- {authors.rstrip(',')} ({year})" in references


def test_the_methods_that_fit_the_mean_are_those_of_the_manual():
    manual = (ROOT / "docs/estimators.md").read_text(encoding="utf-8")
    row = re.search(r"estimated together with the coefficients by (.*)", manual)[1]
    assert set(re.findall("`(.+?)`", row)) == set(sources.FITTING_THE_MEAN)


def test_stored_labels_are_escaped_and_the_users_markup_is_not():
    results = run(
        models={"ma": [0.5], "label": NASTY},
        errors={"name": "t", "df": [3, 8], "label": NASTY},
        estimators=[{"name": "iterative", "label": NASTY}, "nls"],
    )
    names = {"nls": r"$\tilde\theta$", "df": r"$\nu$"}
    latex = results.describe("latex", labels=names)
    assert latex.isascii()
    assert r"$\tilde\theta$ (conditional" in latex
    assert r"$\nu$ = 3 and 8" in latex
    assert latex.count(r"50\% \& \_\$\textbackslash{}bad") == 3
    assert results.describe().count(NASTY) == 3
    assert r"\_\$\\bad" in results.describe("markdown")
    with pytest.raises(ValueError, match="unknown format"):
        results.describe("html")
    with pytest.raises(ValueError, match="labels must map"):
        results.describe(labels=["nls"])


@pytest.mark.slow
def test_every_stored_study_is_described_in_latex_that_compiles():
    places = ROOT / "tests/data", ROOT / "results/reference"
    folders = [path.parent for place in places for path in place.rglob("_manifest.json")]
    with warnings.catch_warnings(action="ignore"):
        every = [*map(mcsim.load, folders), run(models={"ma": [0.5], "label": NASTY})]
        paragraphs = [results.describe("latex") for results in every]
    assert len(paragraphs) > 40
    assert all(each.isascii() and "(U+" not in each and len(each) < 4000 for each in paragraphs)
    if shutil.which("pdflatex"):
        body = "\n\n".join(paragraphs)
        Path("a.tex").write_text(
            rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", encoding="utf-8"
        )
        subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], check=True, capture_output=True)


@pytest.mark.slow
def test_the_report_gives_no_study_file_for_a_function_that_a_file_cannot_name():
    results = run(estimators={"name": "mine", "call": lambda x: x[:, :1] / 10})
    page = results.report().read_text(encoding="utf-8")
    assert "mcsim run study.toml" not in page
    assert "for the code behind mine." in page
    assert "mine (a user-written function)" in page


def test_a_function_that_a_study_file_named_can_be_run_again():
    Path("methods.py").write_text("def mine(x, k=1):\n    return x[:, :1] / 10\n")
    for options, lost in (({"k": 2}, []), ({"k": None}, ["mine"]), ({"k": np.inf}, ["mine"])):
        results = run(estimators={"name": "mine", "call": "methods:mine"} | options)
        assert beyond_a_study_file(results._design, results._manifest.source.keys) == lost
