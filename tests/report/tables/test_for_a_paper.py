import csv
import io
import shutil
import subprocess

import numpy as np
import pytest

import mcsim
from mcsim.cli.main import main

USUAL = ["bias", "sd", "rmse"]
BARE = {"se": False, "marks": False, "notes": False}
FORMATS = ["text", "markdown", "latex", "csv", "html"]


def fragile(x):
    return np.where(x[:, :1] > 1, np.nan, 0.5 + x[:, 1:2] / 10)


def far(estimate, truth):
    return abs(estimate - truth) > 0.2


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    estimators = ["ml", "nls", {"name": "fragile", "call": fragile}]
    study = mcsim.Study(n=[30, 60], models={"ma": [[-0.9, 0.4]]}, estimators=estimators, reps=100)
    return mcsim.run(study, tmp_path_factory.mktemp("paper") / "results")


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_each_column_holds_its_own_measure_of_the_stored_estimates(results):
    fits = results.estimates.to_pylist()
    rows = rows_of(results.table([*USUAL, far], "csv", columns="estimator", **BARE))
    assert len(rows) == 4
    for row in rows:
        cell = row["model"], int(row["n"]), "nls"
        found = [f["ma1"] for f in fits if (f["model"], f["n"], f["estimator"]) == cell]
        errors = np.array(found) - float(row["model"].removeprefix("ma1="))
        expected = errors.mean(), errors.std(ddof=1), np.sqrt(np.mean(errors**2))
        shown = [float(row[f"nls: {name}"]) for name in (*USUAL, "far")]
        assert shown == pytest.approx([*expected, np.mean(abs(errors) > 0.2)])


@pytest.mark.parametrize("options", [{}, {"relative_to": "ml"}, {"over": "ma1"}])
def test_measures_side_by_side_are_those_of_their_own_tables(results, options):
    options = options | {"format": "csv", "rows": ["model", "n", "estimator"]}
    together = rows_of(results.table([*USUAL, "iterations"], **options))
    for name in USUAL:
        alone = rows_of(results.table(name, columns="parameter", **options))
        for end in ("", " se"):
            assert [row[name + end] for row in together] == [row[f"ma1{end}"] for row in alone]
        marks = [row[f"{name} rank"].partition(":")[0] for row in together]
        best = [row["ma1 rank"].startswith("best") for row in alone]
        assert [mark == "best" for mark in marks] == best


def test_the_usual_layout_has_the_measures_under_each_estimator(results):
    lines = [line.split() for line in results.table(USUAL, **BARE).splitlines()]
    assert ["ml", "nls", "fragile"] in lines
    assert ["ma1", "n", *["Bias", "SD", "RMSE"] * 3] in lines
    assert lines[-4][:2] == ["-0.9", "30"]


def test_a_list_of_one_measure_gives_that_measures_table(results):
    assert results.table(["rmse", "RMSE"]) == results.table("rmse")


@pytest.mark.parametrize("format", ["text", "markdown", "latex", "html"])
def test_a_note_never_explains_what_is_left_out(results, format):
    def table(**options):
        return " ".join(results.table([*USUAL, "coverage"], format, **options).split())

    signs = {"se": "in parentheses", "marks": "is the lowest", "notes": "replications a cell"}
    for part, sign in signs.items():
        assert sign in table()
        assert sign not in table(**{part: False})
    assert "% failed" not in table(marks=False).replace("\\%", "%")
    assert "Failed fits" in table(marks=False)
    assert "(0." not in table(se=False)


def test_leaving_out_the_standard_errors_keeps_the_rounding(results):
    full = results.table("rmse", marks=False, notes=False).splitlines()
    values = [line.split() for line in full if "(" not in line]
    bare = [line.split() for line in results.table("rmse", **BARE).splitlines()]
    assert bare[-2:] == values[-2:]


@pytest.mark.parametrize("format", FORMATS)
def test_the_users_names_replace_the_stored_ones_everywhere(results, format):
    labels = {"fragile": "<$a_b$>", "nls": "CSS", "ma1": "theta"}
    text = results.table([*USUAL, "coverage"], format, labels=labels, relative_to="nls")
    for stored in ("fragile", "nls", "ma1"):
        assert stored not in text
    written = {"markdown": r"&lt;\$a\_b\$&gt;", "html": "&lt;$a_b$&gt;"}
    assert written.get(format, "<$a_b$>") in text


def test_the_paired_table_takes_the_same_options(results):
    text = results.paired_table(labels={"nls": "CSS"}, **BARE)
    assert "CSS" in text
    assert not any(part in text for part in ("nls", "(0.", "?", "replications"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": []}, "list of measures is empty"),
        ({"measure": ["bias", "rmes"]}, 'unknown measure "rmes"'),
        ({"se": "no"}, "se must be True or False"),
        ({"labels": {"mle": "MLE"}}, 'unknown key of labels "mle"'),
        ({"labels": {"ml": "A", "nls": "A"}}, "both ml and nls"),
        ({"measure": USUAL, "labels": {"bias": "SD"}}, "both Bias and SD"),
    ],
)
def test_bad_options_are_refused(results, options, message):
    with pytest.raises(mcsim.InputError, match=message):
        results.table(**options)


def test_a_table_without_notes_warns_that_it_is_shortened(tmp_path):
    study = mcsim.Study(n=20, models={"ma": [np.linspace(0, 0.9, 300)]}, estimators=["ml"], reps=4)
    with pytest.warns(UserWarning, match="of the 300 levels of ma1"):
        mcsim.run(study, tmp_path / "long").table("rmse", notes=False)


def test_the_command_line_gives_the_same_table(results, capsys):
    flags = "--measure bias,sd,rmse --format latex --labels ml $M=1$ --no-se --no-marks --no-notes"
    main(["table", str(results.path), *flags.split()])
    assert capsys.readouterr().out == results.table(USUAL, "latex", labels={"ml": "$M=1$"}, **BARE)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_tables_without_notes_fit_a_paper_with_two_columns(results, tmp_path):
    labels = {"nls": r"$\tilde\theta$ (conditional)", "ma1": r"$\theta$"}
    narrow = results.table(
        USUAL, "latex", where={"estimator": ["ml", "nls"]}, labels=labels, **BARE
    )
    wide = results.table(USUAL, "latex", labels=labels, notes=False)
    assert r"\begin{table}" in narrow
    assert r"\begin{table*}" in wide
    start = r"\documentclass[twocolumn]{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(start + narrow + wide + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "Overfull" not in log
