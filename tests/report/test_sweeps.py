"""Tables, plots and reports that follow a study's factors. pandas gives the expected values."""

import csv
import html
import io
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, colours_of, study

import mcsim
from mcsim.report.labels import level_texts, symbols
from mcsim.report.tables.formats import TableEntry, with_decimals
from mcsim.study.spec.stored_keys import to_toml

MAIN = ROOT / "results/reference/ma1-comparison"


def run(folders, name, **keys):
    return mcsim.run(
        study(**{"reps": 30, "n": 40, "errors": "normal"} | keys), folders.mktemp(name)
    )


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    models = {"ar": [{"from": -0.7, "to": 0.7, "count": 7}], "ma": [[-0.8, -0.1, 0.3, 0.5, 0.6]]}
    estimators = ["nls", "hannan-rissanen"]
    return run(tmp_path_factory, "grid", models=models, n=[60, 40], estimators=estimators)


@pytest.fixture(scope="module")
def curve(tmp_path_factory):
    models = {"ma": [{"from": 0.95, "to": -0.95, "count": 400}]}
    return run(tmp_path_factory, "curve", models=models, summary_only=True)


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    return run(
        tmp_path_factory,
        "options",
        models={"ma": [0.6]},
        errors=["normal", {"name": "t", "df": [3, 5, 9]}],
        estimators=["ml", {"name": "hannan-rissanen", "long_order": [2, 3, 4, 6, 8]}],
        statistics={"name": "ljung-box", "lags": [4, 6, 8], "of": "series"},
    )


def pivot(results, values, index, columns, query):
    rows = results.summary.to_pandas().query(query)
    return rows.pivot(index=index, columns=columns, values=values)


def printed_numbers(text):
    """The rows of a Markdown table, as its stub and its values."""
    lines = re.findall(r"(?m)^\| (-?\d.*) \|$", text)
    return np.array([[float(re.search(r"-?[\d.]+", x)[0]) for x in y.split("|")] for y in lines])


@pytest.mark.parametrize(
    ("levels", "texts"),
    [
        ([0.1, 0.125, 2.0], ["0.1", "0.125", "2"]),
        ([-1 / 3, 0.0, 1 / 3], ["-0.33", "0.00", "0.33"]),
        ([0.5123456, 0.5129], ["0.512", "0.513"]),
        ([1 / 3, 0.99995], ["0.33333", "0.99995"]),
        ([1e-11 / 3, 1e-10 / 3], ["3.33e-12", "3.33e-11"]),
    ],
)
def test_levels_are_rounded_to_the_digits_that_tell_them_apart(levels, texts):
    assert level_texts(levels) == texts


def test_parameters_become_symbols_and_other_words_do_not():
    assert symbols("ar12=-0.5, sma1, sigma2=4, low_ar1") == "φ₁₂ = −0.5, Θ₁, σ² = 4, low φ₁"
    assert symbols("ma1-sweep gamma1 my_ar1") == "ma1-sweep gamma1 my_ar1"


def test_a_column_shares_its_decimals_but_hides_no_small_number():
    column = [
        TableEntry(131.2, 1.1),
        TableEntry(13.46, 0.1),
        TableEntry(7.912, 0.06),
        TableEntry(2e-5, 1e-6),
    ]
    texts = [entry.texts() for entry in with_decimals(column, [0] * 4, None)]
    assert texts == [("131.2", "1.1"), ("13.5", "0.1"), ("7.9", "0.1"), ("0.000020", "0.000001")]


def test_a_table_over_two_factors_is_the_pivot(grid, cli):
    expected = pivot(
        grid,
        "rmse",
        "model_ar1",
        "model_ma1",
        "n == 60 and estimator == 'nls' and parameter == 'ma1'",
    )
    where = {"n": 60, "estimator": "nls", "parameter": "ma1"}
    text = grid.table("rmse", "markdown", rows="ar1", columns="model_ma1", where=where, digits=3)
    np.testing.assert_allclose(printed_numbers(text)[:, 0], expected.index, atol=0.005)
    np.testing.assert_allclose(printed_numbers(text)[:, 1:], expected.round(3))

    flags = "--measure rmse --rows ar1 --columns ma1 --where n=60,estimator=nls --parameter ma1"
    assert cli("table", grid.path, *flags.split(), "--digits", 3, "--format", "markdown")[1] == text
    rows = list(
        csv.DictReader(io.StringIO(cli("table", grid.path, *flags.split(), "--format", "csv")[1]))
    )
    assert [float(row["model_ar1"]) for row in rows] == list(expected.index)
    assert [float(row["-0.8"]) for row in rows] == list(expected[-0.8])


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"rows": "long_order"},
        {"rows": "df", "columns": "long_order"},
        {"rows": "estimator,long_order", "columns": "errors,df"},
        {"columns": "df"},
    ],
)
def test_every_layout_holds_every_result_once(options, layout):
    shown = re.findall(r"(\d\.\d{9})\S* \(", options.table("rmse", "markdown", digits=9, **layout))
    expected = options.summary.to_pandas().query("parameter == 'ma1'").rmse
    assert sorted(shown) == sorted(f"{value:.9f}" for value in expected)


def test_where_takes_a_level_as_shown_or_stored_and_a_method_by_name(grid, options, cli):
    stored = grid.factors["model_ar1"][1]
    assert grid.table(where={"ar1": -0.47}) == grid.table(where={"model_ar1": stored})
    assert cli("table", grid.path, "--where", f"model=ar1={stored}, ma1=0.3")[0] == 0
    assert options.table(where={"errors": "t"}) == options.table(where={"df": [3, 5, 9]})


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (
            {"where": {"ar1": 0.25}},
            "no ar1 0.25; it has 7 values from -0.7 to 0.7, and the nearest",
        ),
        ({"where": {"ar2": 0.25}}, 'unknown factor "ar2"'),
        ({"where": "n=40"}, "where maps factors to levels"),
        ({"where": {"ar1": 0, "model": "ar1=0.7, ma1=0.3"}}, "there are no results with"),
        ({"rows": "ar1", "columns": "model_ar1"}, "once"),
        ({"digits": -1}, "digits must be a whole number"),
        ({"caption": "Mine"}, "only with the format latex"),
    ],
)
def test_what_cannot_be_tabled_is_refused(grid, asked, message):
    with pytest.raises(mcsim.InputError, match=message):
        grid.table(**asked)


def test_an_estimator_that_is_named_stays_though_it_lacks_the_chosen_option(options):
    alone = options.table("mae", "csv", where={"long_order": 4})
    both = options.table(
        "mae", "csv", where={"long_order": 4, "estimator": ["ml", "hannan-rissanen"]}
    )
    assert ("ml rank" in alone, "ml rank" in both) == (False, True)
    assert set(re.findall(r"long_order=(\d)", both)) == {"4"}


def test_the_notes_count_the_fits_that_a_table_keeps_and_name_an_uneven_share():
    results = mcsim.run(
        study(
            models={"ma": [[0.0, 0.1, 0.2, 0.95]]},
            n=30,
            errors="normal",
            estimators=["ml", "nls"],
            reps=400,
        )
    )
    rows = results.estimates.to_pandas().query("estimator == 'ml'")
    shares = (rows.status == "boundary").groupby(rows.true_ma1).mean()
    whole = " ".join(results.table("bias").split())
    assert f"ml {shares.mean():.1%} ({shares[0.95]:.0%} in one cell)" in whole
    assert "* is the nearest to zero" in whole
    part = " ".join(results.table("bias", where={"ma1": 0.95, "estimator": "ml"}).split())
    assert f"Boundary estimates (kept): ml {shares[0.95]:.1%}." in part


def test_a_study_without_an_ma_part_does_not_state_its_sign():
    assert (
        "MA coefficients"
        not in mcsim.run(study(models={"ar": [0.5]}, estimators="ml", reps=20)).table()
    )


def test_an_ambiguous_factor_needs_its_prefix():
    estimators = [{"name": "ml", "mean": rule} for rule in ("sample", "estimate")]
    keys = {"models": {"ma": [0.5], "mean": [0, 1]}, "estimators": estimators, "reps": 10}
    results = mcsim.run(study(**keys), "out")
    with pytest.raises(mcsim.InputError, match="write model_mean or estimator_mean"):
        results.table(rows="mean")
    assert "model_mean" in results.table(rows="model_mean")


def test_default_output_is_short_and_says_what_it_leaves_out(curve):
    for text in (repr(curve), curve.table(), curve.paired_table()):
        assert len(text.splitlines()) < 300
        assert "of the 400 levels" in " ".join(text.split())
        assert not re.search(r"\.\d{7}", text)
    assert "ma1 takes 400 values from -0.95 to 0.95" in " ".join(repr(curve).split())
    assert len(printed_numbers(curve.table(format="markdown", rows="ma1"))) == 400
    assert len(curve.table(format="csv").splitlines()[0].split(",")) < 20
    assert len(curve.table(format="csv").splitlines()) == 401


def test_headings_do_not_break_inside_a_word(options):
    text = options.table(rows="errors", columns="estimator")
    words = text[: text.index("Monte Carlo standard")].split()
    assert all(f"hannan-rissanen(long_order={k})" in words for k in (2, 3, 4, 6, 8))
    assert max(map(len, text.splitlines())) <= 80


def test_a_curve_follows_the_sweep_with_its_band(curve):
    (ax,) = mcsim.plots.accuracy(curve, "mape").axes
    rows = curve.summary.to_pandas().query("estimator == 'ml' and parameter == 'ma1'")
    rows = rows.sort_values("model_ma1")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[rows.model_ma1, 100 * rows.mape])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(100 * (rows.mape + 1.96 * rows.mape_se).max())
    assert ax.get_xlabel() == "θ₁"


def test_an_estimator_without_the_swept_option_is_a_level_line(options):
    (ax,) = mcsim.plots.accuracy(options, "mae", along="long_order", where={"df": 5}).axes
    rows = options.summary.to_pandas().query("errors_df == 5 and parameter == 'ma1'")
    ml, swept = rows.iloc[0], rows.iloc[1:]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[2, ml.mae], [8, ml.mae]])
    np.testing.assert_allclose(ax.lines[1].get_xydata(), swept[["estimator_long_order", "mae"]])


def test_no_line_is_drawn_through_one_point():
    results = mcsim.run(study(n=30, errors="normal", models={"ma": [0.5]}, reps=20), "out")
    for figure in (mcsim.plots.accuracy(results), mcsim.plots.accuracy(results, along="n")):
        lines = [line for ax in figure.axes for line in ax.lines]
        assert sum(len(line.get_xdata()) for line in lines) == 2
        assert {line.get_linestyle() for line in lines} == {"None"}


def test_heat_maps_hold_the_pivots_on_one_scale(grid):
    def expected(estimator):
        query = f"n == 40 and estimator == '{estimator}' and parameter == 'ma1'"
        return pivot(grid, "rmse", "model_ma1", "model_ar1", query).to_numpy()

    asked = {"x": "ar1", "y": "ma1", "parameter": "ma1"}
    figure = mcsim.plots.heatmap(grid, "rmse", **asked)
    images = [colours_of(ax) for ax in figure.axes[:-1]]
    assert len(images) == 4
    assert len({image.get_clim() for image in images}) == 1
    assert figure.axes[1].get_title() == "n = 40, hannan-rissanen"
    np.testing.assert_allclose(images[1].get_array(), expected("hannan-rissanen"))

    ratio = mcsim.plots.heatmap(grid, "rmse", **asked, relative_to="nls", where={"n": 40})
    image = colours_of(ratio.axes[0])
    np.testing.assert_allclose(image.get_array(), expected("hannan-rissanen") / expected("nls"))


def test_a_map_of_a_statistic_holds_its_rates(options):
    image = colours_of(
        mcsim.plots.heatmap(options, statistic="ljung-box", x="lags", y="df").axes[0]
    )
    rows = options.statistics.to_pandas().query("output == 'reject05'").dropna(subset="errors_df")
    rates = rows.pivot(index="errors_df", columns="statistic_lags", values="mean")
    np.testing.assert_allclose(image.get_array(), 100 * rates)


def test_the_map_of_winners_agrees_with_the_marks(grid):
    where = {"n": 60, "parameter": "ar1"}
    (ax,) = mcsim.plots.winners(grid, x="ar1", y="ma1", where=where).axes
    places = [(x, y) for y in grid.factors["model_ma1"] for x in grid.factors["model_ar1"]]
    table = grid.table("mae", "csv", rows="ma1,ar1", columns="estimator", where=where)
    for row, place in zip(csv.DictReader(io.StringIO(table)), places, strict=True):
        led = [
            name
            for name in ("nls", "hannan-rissanen")
            if row[f"{name} rank"] in ("best", "tie", "unranked")
        ]
        filled = [each.get_label() for each in ax.patches if each.get_path().contains_point(place)]
        assert filled == (led if len(led) < 2 else ["none is clearly behind"])


def test_the_nested_loop_steps_through_each_factor(grid):
    (top,) = mcsim.plots.nested_loop(grid, "bias").axes
    assert [text.get_text().split(":")[0] for text in top.texts[::-1]] == ["n", "θ₁", "φ₁"]
    rows = grid.summary.to_pandas().query("estimator == 'nls' and parameter == 'ar1'")
    expected = rows.sort_values(["n", "model_ma1", "model_ar1"]).bias
    np.testing.assert_allclose(top.lines[0].get_ydata()[::2], expected)


def test_scatters_hold_standard_errors_and_pairs_of_estimates(grid):
    rows = grid.summary.to_pandas().query("n == 40 and parameter == 'ar1'")
    nls, other = (each for _, each in rows.groupby("estimator", sort=False))
    points = mcsim.plots.standard_errors(grid, where={"n": 40}).axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(points, nls[["sd", "model_se"]])
    points = mcsim.plots.versus(grid, measure="rmse", where={"n": 40}).axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(points, np.c_[nls.rmse, other.rmse])

    figure = mcsim.plots.versus(grid, "hannan-rissanen", "nls", where={"ar1": 0, "ma1": 0.5})
    cell = grid.estimates.to_pandas().query("n == 40 and model == 'ar1=0, ma1=0.5'")
    pairs = cell.pivot(index="replication", columns="estimator", values="ar1")
    np.testing.assert_allclose(
        figure.axes[0].lines[0].get_xydata(), pairs[["hannan-rissanen", "nls"]]
    )


def test_the_report_of_a_sweep_opens_on_its_pictures_and_reruns_it(curve):
    page = curve.report().read_text(encoding="utf-8")
    assert page.index("Error against ma1") < page.index("<table")
    assert "Error against sample size" not in page
    assert "θ₁ at 400 equally spaced values from -0.95 to 0.95" in page
    toml = html.unescape(re.search(r'<pre id="study">(.*?)</pre>', page, re.DOTALL)[1])
    assert len(toml.splitlines()) < 25
    Path("again.toml").write_text(toml, encoding="utf-8")
    assert mcsim.Study.load("again.toml")._draft.models == curve._design.models


@pytest.mark.parametrize(
    "models",
    [
        {"ar": [[0.1, 0.2, 0.7], 0.1], "ma": [{"from": -0.5, "to": 0.5, "step": 0.25}], "d": 1},
        {"ma": [[0.1, 0.2, 0.3, 0.4, 0.5]], "label": "mine"},
        {"ar": [[-0.9, 0, 0.9], [-0.5, 0, 0.5]], "skip_nonstationary": True},
    ],
)
def test_a_sweep_is_written_out_as_the_same_models(models):
    design = study(models=models, estimators="ml")._draft
    Path("again.toml").write_text(to_toml(design), encoding="utf-8")
    assert mcsim.Study.load("again.toml")._draft.models == design.models


def test_latex_has_symbols_a_label_and_the_same_decimals_down_a_column():
    results = mcsim.load(MAIN)
    latex = results.table(format="latex")
    assert latex.count(r"\begin{table}") == latex.count(r"\label{tab:") == 1
    assert r"$\theta_1 = -0.6$" in latex
    assert r"$X_{t} = \cdots + a_{t} - \theta_1 a_{t-1}$" in latex
    assert "ma1" not in re.sub(r"\\label.*", "", latex)
    rows = [re.findall(r"\.(\d+)", line) for line in latex.splitlines() if line.startswith("{}")]
    assert len(rows) == 32
    assert all(len(set(map(len, column))) == 1 for column in zip(*rows[:16], strict=True))
    own = results.table("bias", "latex", parameter="sigma2", caption=r"Bias of $\hat s$", label="a")
    assert "\\caption{Bias of $\\hat s$}\n\\label{a}" in own


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_main_table_fits_on_one_page():
    table = mcsim.load(MAIN).table(format="latex")
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    Path("paper.tex").write_text(f"{preamble}\n{table}\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "paper.tex"]
    log = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True).stdout
    assert "(1 page" in log
    assert "Overfull" not in log
    assert "too large" not in log


def test_printing_results_imports_nothing_slow(grid, python):
    code = f"import sys, mcsim; repr(mcsim.load({str(grid.path)!r})); print(*sys.modules)"
    assert not {"pandas", "pyarrow.compute", "matplotlib"} & set(python(code).split())
