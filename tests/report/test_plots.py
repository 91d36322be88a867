"""The options that the plots share: the user's axes, size, names and style."""

import inspect
import io
import os
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from support import ROOT, colours_of, study

import mcsim
from mcsim import plots

ODD = "_a_$b$ 5%"
NAMES = {"ml": "MLE", "nls": r"$\tilde\theta$", "ma1": r"$\vartheta$"}
CELL = {"n": 30, "ar1": 0.3, "ma1": 0.5}
CURVE = {"n": 30, "ar1": 0.3}
# For each plot, the conditions that leave it one panel.
ONE_PANEL = {
    "accuracy": CURVE,
    "cost": None,
    "distributions": CELL,
    "heatmap": {"n": 30, "estimator": "nls"},
    "nested_loop": None,
    "orders": CELL,
    "power": CURVE,
    "pvalues": CELL,
    "ratios": CURVE,
    "standard_errors": {"estimator": "nls"},
    "versus": {"estimator": ["ml", "nls"]},
    "winners": {"n": 30},
    "zip_plot": {"estimator": "nls"},
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    design = study(
        reps=20,
        n=[30, 60],
        errors="normal",
        models={"ar": [[-0.8, 0.3, 0.5]], "ma": [[-0.7, 0.1, 0.5, 0.6]]},
        estimators=["ml", "nls", {"name": "hannan-rissanen", "label": ODD}],
        statistics=["ljung-box", {"name": "order", "max_p": 1, "max_q": 1}],
    )
    return mcsim.run(design, tmp_path_factory.mktemp("plots"))


def curves(results, **options):
    return plots.accuracy(results, "rmse", "ma1", along="ma1", **{"where": CURVE} | options)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_every_plot_of_a_study_is_tried():
    assert {*ONE_PANEL, "fitted"} == set(plots.__all__)


@pytest.mark.parametrize("name", ONE_PANEL)
def test_a_plot_keeps_to_the_axes_that_it_is_given(results, name):
    figure = Figure()
    ax, other = figure.subplots(1, 2)
    before = other.get_position().bounds, len(other.get_children())
    assert getattr(plots, name)(results, where=ONE_PANEL[name], labels=NAMES, ax=ax) is figure
    assert ax.lines or ax.patches or ax.collections
    assert ax.get_xlabel() or ax.get_ylabel()
    assert (other.get_position().bounds, len(other.get_children())) == before
    assert (figure.legends, figure.texts, len(figure.axes)) == ([], [], 2 + (name == "heatmap"))
    texts = [ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), *ax.get_legend_handles_labels()[1]]
    assert not [
        text
        for text in texts
        if "nls" in text or "θ₁" in text or (not text.isprintable() and "\n" not in text)
    ]
    assert "labels : dict" in inspect.getdoc(getattr(plots, name))


@pytest.mark.parametrize("name", ["accuracy", "heatmap", "winners"])
def test_a_figure_has_the_size_asked_for_and_nothing_falls_off_it(results, name):
    figure = getattr(plots, name)(
        results, where={"n": 30} if name != "accuracy" else CURVE, size=(3.3, 2.6)
    )
    figure.savefig(out := io.BytesIO(), dpi=100)
    assert Image.open(out).size == (330, 260)
    left, bottom, right, top = figure.get_tightbbox().extents
    assert min(left, bottom, 3.3 - right, 2.6 - top) >= 0


def test_the_wrong_number_of_axes_is_told_how_to_get_one_panel(results):
    with pytest.raises(ValueError, match=r"has 2 panels, which differ in n.*where=\{'n': 30\}"):
        curves(results, where={"ar1": 0.3}, ax=Figure().subplots())
    axes = Figure().subplots(2, 1)
    curves(results, where={"ar1": 0.3}, ax=axes)
    assert [ax.get_title().split(",")[0] for ax in axes] == ["n = 30", "n = 60"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 3.3}, "a width and a height"),
        ({"size": (3, 0)}, "a width and a height"),
        ({"ax": Figure()}, "takes a Matplotlib Axes"),
        ({"ax": Figure().subplots(), "size": (3, 2)}, "either ax or size"),
        ({"labels": {"mle": "MLE"}}, "key of labels"),
    ],
)
def test_bad_options_are_refused(results, options, message):
    with pytest.raises(ValueError, match=message):
        curves(results, **options)


def test_lines_are_named_and_ordered_as_asked_and_keep_their_style(results):
    (usual,) = curves(results).axes
    (ax,) = curves(results, where=CURVE | {"estimator": [ODD, "nls", "ml"]}, labels=NAMES).axes
    expected = [r" _a_\$b\$ 5%", NAMES["nls"], "MLE"]
    assert [line.get_label() for line in ax.lines[:3]] == legend_of(ax)[:3] == expected
    for line, same in zip(ax.lines[:3], usual.lines[2::-1], strict=True):
        assert (line.get_color(), *line.get_ydata()) == (same.get_color(), *same.get_ydata())
    assert ax.get_xlabel() == NAMES["ma1"]
    ax.legend(loc="upper left")
    assert legend_of(ax)[:3] == expected
    assert len({line.get_marker() for line in ax.lines[:3]}) == 3


def test_estimators_on_an_axis_and_in_panels_are_in_the_order_asked_for(results):
    where = {"n": 30, "ar1": 0.3, "estimator": ["nls", "ml"]}
    ax = plots.heatmap(results, "rmse", "ma1", x="ma1", y="estimator", where=where).axes[0]
    assert [text.get_text() for text in ax.get_yticklabels()] == ["nls", "ml"]
    lines = curves(results, where=where).axes[0].lines[:2]
    np.testing.assert_allclose(colours_of(ax).get_array(), [line.get_ydata() for line in lines])
    panels = plots.heatmap(results, where={"n": 30, "estimator": ["nls", "ml"]}).axes[:2]
    assert [ax.get_title() for ax in panels] == ["nls", "ml"]


def test_a_log_scale_is_one_more_call(results):
    first, second = curves(results, where={"ar1": 0.3}, relative_to="ml").axes
    first.set_yscale("log")
    heights = np.concatenate([line.get_ydata() for line in first.lines])
    low, high = first.get_ylim()
    assert heights.min() / 20 < low < heights.min() < heights.max() < high
    # A panel whose ticks are not labelled must follow the panel that has the labels.
    assert second.get_yscale() == "log" or second.get_yticklabels()


def test_a_second_plot_adds_to_the_same_axes(results):
    ax = Figure().subplots()
    for name in ("nls", "ml"):
        curves(results, where=CURVE | {"estimator": name}, ax=ax)
    assert legend_of(ax)[:2] == ["nls", "ml"]


def test_a_map_draws_uneven_levels_to_scale(results):
    ax = plots.heatmap(results, x="ar1", y="ma1", where=ONE_PANEL["heatmap"]).axes[0]
    corners = colours_of(ax).get_coordinates()
    np.testing.assert_allclose(corners[0, :, 0], [-1.35, -0.25, 0.4, 0.6])
    np.testing.assert_allclose(corners[:, 0, 1], [-1.1, -0.3, 0.3, 0.55, 0.65])


def test_the_users_style_is_followed_and_left_as_it_was(results):
    style = {"font.size": 13, "lines.linewidth": 3, "image.cmap": "gray", "figure.figsize": (5, 4)}
    style["axes.prop_cycle"] = matplotlib.cycler(color=["red", "green", "blue"])
    with matplotlib.rc_context(style):
        before = dict(matplotlib.rcParams)
        (ax,) = curves(results).axes
        heat = plots.heatmap(results, where=ONE_PANEL["heatmap"]).axes[0]
        assert dict(matplotlib.rcParams) == before
    assert [line.get_color() for line in ax.lines[:3]] == ["red", "green", "blue"]
    texts = ax.xaxis.label, ax.get_yticklabels()[0], ax.get_legend().get_texts()[0]
    assert {text.get_fontsize() for text in texts} == {13}
    assert (ax.lines[0].get_linewidth(), colours_of(heat).get_cmap().name) == (3, "gray")
    assert tuple(ax.figure.get_size_inches()) == (5, 4)


@pytest.mark.filterwarnings("error:Glyph")
def test_a_font_without_greek_letters_gets_them_as_mathematics(results):
    with matplotlib.rc_context({"font.family": "cmss10", "axes.unicode_minus": False}):
        figure = curves(results)
        figure.savefig(io.BytesIO())
    assert figure.axes[0].get_xlabel() == r"$\theta_{1}$"


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("latex") and shutil.which("dvipng")), reason="needs LaTeX")
def test_latex_can_set_the_text(results):
    with matplotlib.rc_context({"text.usetex": True}):
        figure = plots.accuracy(results, "mape", "ma1", where=CURVE, labels={"nls": NAMES["nls"]})
        figure.draw_without_rendering()
    assert figure.axes[0].get_ylabel() == r"MAPE of $\theta_{1}$ (\%)"


def test_the_plot_of_a_fit_takes_axes_or_a_size():
    fit = mcsim.fit(mcsim.ARMA(ar=[0.6]).simulate(50, rng=0), (1, 0, 0))
    assert tuple(plots.fitted(fit, size=(3.3, 4)).get_size_inches()) == (3.3, 4)
    ax = Figure().subplots()
    plots.fitted(fit, 3, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), fit.series)
    assert legend_of(ax) == ["series", "forecast", "95% interval"]


@pytest.mark.slow
def test_pyplot_holds_only_the_figures_that_a_user_asked_for(results, python):
    code = f"""
import concurrent.futures, matplotlib.pyplot as plt, mcsim
results = mcsim.load({str(results.path)!r}).select(**{CELL}, estimator="ml", statistic="order")
results.report("report.html")
concurrent.futures.ThreadPoolExecutor().submit(mcsim.plots.cost, results).result()
figure = mcsim.plots.cost(results)
print([plt.figure(number) for number in plt.get_fignums()] == [figure])
"""
    assert python(code).split() == ["True"]


def executed(notebook, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(Path("ipython").resolve()))
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    pytest.importorskip("nbclient").NotebookClient(notebook, timeout=120).execute()
    return [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]


def pictures(outputs):
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
def test_a_fresh_notebook_shows_each_plot_once_and_a_table(results, monkeypatch):
    cells = pytest.importorskip("nbformat").v4
    plot = f"mcsim.plots.accuracy(results, where={CURVE})"
    sources = [
        f"import mcsim; results = mcsim.load({str(results.path)!r})",
        plot,
        f"figure = {plot}; figure.axes[0].set_title('Mine');",
        "figure",
        "import matplotlib.pyplot as plt; mcsim.plots.cost(results, ax=plt.subplots()[1])",
        "table = results.table('rmse'); assert isinstance(table, str); table",
    ]
    notebook = cells.new_notebook(cells=[*map(cells.new_code_cell, sources)])
    _, *shown, (table,) = executed(notebook, monkeypatch)
    assert [*map(pictures, shown)] == [1, 1, 1, 1]
    assert "<table>" in table.data["text/html"]


@pytest.mark.slow
def test_the_notebook_for_a_paper_writes_its_figures_table_and_paragraph(monkeypatch):
    nbformat = pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "experiments/paper.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    assert sum(map(pictures, executed(notebook, monkeypatch))) == 2
    for name in ("curves", "map"):
        # A PDF measures its page in points, of which there are 72 to an inch.
        assert b"/MediaBox [ 0 0 237.6 187.2 ]" in Path(f"paper/{name}.pdf").read_bytes()
    assert "Bias & SD & RMSE" in Path("paper/table.tex").read_text(encoding="utf-8")
    assert NAMES["nls"] in Path("paper/methods.tex").read_text(encoding="utf-8")
