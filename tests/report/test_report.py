"""Tables, the finding, the plots and the page."""

import csv
import html
import io
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import study

import mcsim
from mcsim.report.tables.formats import TableEntry

NASTY = r"=1+<b>&_$\bad{%|#θ*é" + "\x1b[31m"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    design = study(
        estimators=["nls", {"name": "nls", "start": "nls", "label": "again"}, "iterative"],
        models={"ma": [[-0.7, 0.8]]},
    )
    return mcsim.run(design, tmp_path_factory.mktemp("results"))


@pytest.fixture(scope="module")
def page(results):
    return results.report().read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def nasty(tmp_path_factory):
    labelled = {"models": {"ma": [0.5], "label": NASTY}, "errors": {"name": "t", "label": NASTY}}
    design = study(
        title=NASTY, reps=50, estimators=["ml", {"name": "nls", "label": NASTY}], **labelled
    )
    return mcsim.run(design, tmp_path_factory.mktemp("nasty"))


def mapes(results):
    return [row for row in results.summary.to_pylist() if row["parameter"] == "ma1"]


@pytest.mark.parametrize(
    ("value", "se", "texts"),
    [
        (25.678, 0.21, ("25.7", "0.2")),
        (25.678, 0.096, ("25.7", "0.1")),
        (1234.5, 56, ("1230", "60")),
        (-0.0004, 0.003, ("0.000", "0.003")),
        (1.234e12, 2e10, ("1.23e+12", "2e+10")),
        (0.0, 0.0, ("0", "0")),
        (None, None, ("n/a", "")),
    ],
)
def test_digits_stop_at_the_standard_error(value, se, texts):
    assert TableEntry(value, se).texts() == texts


def test_text_follows_the_paper_and_marks_ties(results):
    text = results.table()
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("MAPE (%)") == 2
    line = next(line for line in text.splitlines() if line.startswith("20 "))
    expected = [row for row in mapes(results) if (row["errors"], row["n"]) == ("normal", 20)]
    for shown, row in zip(line.split()[1:], expected, strict=True):
        assert float(shown.rstrip("*=")) == pytest.approx(
            100 * row["mape"], abs=100 * row["mape_se"]
        )
        assert (shown[-1] in "*=") == (row["estimator"] != "iterative")


def test_csv_holds_the_summarys_numbers_in_any_layout(results):
    rows = list(
        csv.DictReader(
            io.StringIO(results.table("rmse", "csv", rows="estimator,model", columns="n"))
        )
    )
    assert len(rows) == 12
    by_key = {(row["errors"], row["estimator"], row["model"]): row for row in rows}
    for row in mapes(results):
        shown = by_key[row["errors"], row["estimator"], row["model"]]
        assert (float(shown[str(row["n"])]), float(shown[f"{row['n']} se"])) == (
            row["rmse"],
            row["rmse_se"],
        )


def test_the_numbers_on_the_page_are_the_summarys(results, page):
    first_section = page[page.index("<details open>") : page.index("</details>")]
    shown = re.findall(
        r"<td>(?:<b>)?([\d.]+)(?:</b>)?<sup>.?</sup> <small>\(([\d.]+)\)", first_section
    )
    for (value, se), row in zip(shown, mapes(results), strict=True):
        places = len(value.partition(".")[2])
        assert (float(value), float(se)) == (
            round(100 * row["mape"], places),
            round(100 * row["mape_se"], places),
        )
    assert html.escape(results.finding[0]) in page[: page.index("<h2>")]


def test_the_page_is_whole_and_reruns_the_study(results, page):
    assert page.count("<img") >= 8
    assert all(
        link.startswith("data:") for link in re.findall(r'(?:src|srcset|href)="([^"]*)', page)
    )
    Path("again.toml").write_text(
        html.unescape(re.search(r'<pre id="study">(.*?)</pre>', page, re.DOTALL)[1]),
        encoding="utf-8",
    )
    assert mcsim.run("again.toml").summary == results.summary


@pytest.mark.parametrize("suffix", ["pdf", "svg", "png"])
def test_a_plot_draws_the_summary_and_saves(results, suffix):
    figure = mcsim.plots.accuracy(results)
    nls, _, _, bound = figure.axes[0].lines
    expected = [
        row
        for row in mapes(results)
        if (row["errors"], row["model"], row["estimator"]) == ("normal", "ma1=-0.7", "nls")
    ]
    np.testing.assert_allclose(nls.get_ydata(), [100 * row["mape"] for row in expected])
    np.testing.assert_allclose(
        bound.get_ydata(), 100 * np.sqrt(2 / np.pi * 0.51 / np.array([20, 40])) / 0.7
    )
    figure.savefig(f"plot.{suffix}")
    assert Path(f"plot.{suffix}").stat().st_size > 5000


@pytest.mark.parametrize(
    ("changes", "shard", "phrase"),
    [
        ({"reps": 20_000}, "1/40", "unfinished"),
        ({"reps": 10}, "40/40", "no accuracy to compare yet"),
        ({"summary_only": True}, None, "keeps no replications"),
        (
            {"reps": 1, "estimators": "iterative", "models": {"ma": [0]}},
            None,
            "mean absolute error of iterative is",
        ),
        (
            {"models": {"ar": [0.5, 0.2], "ma": [0.3]}, "estimators": ["nls", "tovstik"]},
            None,
            "ar1 and ma1",
        ),
        (
            {"models": {"ma": [{"from": -0.9, "to": 0.9, "count": 500}]}, "reps": 20},
            None,
            "101 of the 500 levels of ma1",
        ),
    ],
    ids=["unfinished", "empty", "summary only", "one cell", "many parameters", "many cells"],
)
def test_unusual_studies_give_a_report(changes, shard, phrase):
    design = study(**{"n": 20, "errors": "normal", "models": {"ma": [0.5]}, "reps": 200} | changes)
    results = mcsim.run(design, "out", shard=shard)
    assert phrase in results.report().read_text(encoding="utf-8")
    assert max(map(len, results.table().splitlines() + results.paired_table().splitlines())) <= 80


def test_labels_stay_text(nasty):
    for markup in (
        nasty.report().read_text(encoding="utf-8"),
        nasty._repr_html_(),
        nasty.table(format="markdown"),
    ):
        assert "+<b>" not in markup
        assert "+&lt;b&gt;" in markup
    assert "\x1b" not in nasty.table() + nasty.paired_table()
    assert r"\_\$\\bad{%\|\#θ\*" in nasty.table(format="markdown")
    fields = [
        field
        for row in csv.reader(io.StringIO(nasty.table(format="csv") + nasty.paired_table("csv")))
        for field in row
    ]
    assert any("<b>" in field for field in fields)
    assert not any(field.startswith("=") for field in fields)
    latex = nasty.table(format="latex")
    assert latex.isascii()
    assert r"\&\_\$\textbackslash{}bad\{\%$|$\#$\theta${*}\'{e}" in latex
    assert tomllib.loads(mcsim.study.spec.stored_keys.to_toml(nasty._design))["title"] == NASTY


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(results, nasty):
    tables = [
        results.table(format="latex"),
        results.paired_table("latex"),
        nasty.table("bias", "latex", rows="model,n"),
    ]
    Path("paper.tex").write_text(
        "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
        + "".join(tables)
        + "\\end{document}",
        encoding="utf-8",
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.tex"], stdin=subprocess.DEVNULL, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-800:]


def test_only_a_report_is_replaced(results, page):
    Path("mine.html").write_text("mine")
    with pytest.raises(ValueError, match="did not write"):
        results.report("mine.html")
    assert Path("mine.html").read_text() == "mine"


def test_a_missed_precision_is_said_and_an_old_report_is_withdrawn(page):
    assert "8 of 8 cells are short of the precision 0.001" in " ".join(
        mcsim.run(study(precision=0.001), "out").table().split()
    )
    Path("out/report.html").write_text(page, encoding="utf-8")
    assert "Every cell met" in " ".join(
        mcsim.run(study(precision=0.5, seed=1), "out", overwrite=True).table().split()
    )
    assert not Path("out/report.html").exists()


def test_the_plot_of_a_dated_series_has_its_dates():
    months = pd.period_range("2001-01", periods=60, freq="M").to_timestamp()
    series = pd.Series(mcsim.ARMA([0.5]).simulate(60, rng=0), months)
    ax = mcsim.plots.fitted(mcsim.fit(series, (1, 0, 0)), horizon=13).axes[0]
    assert list(ax.get_xticks()) == [1, 13, 25, 37, 49, 61, 73]
    assert [text.get_text()[:7] for text in ax.get_xticklabels()] == [
        f"{year}-01" for year in range(2001, 2008)
    ]
