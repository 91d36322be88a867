"""Tables and plots of averages, ratios and users' measures show what `measure` gives."""

import io

import numpy as np
import pandas as pd
import pytest
from support import colours_of, study

import mcsim
from mcsim.cli.main import main


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    models = {"ar": [[-0.4, 0.5]], "ma": [[0.1, 0.4, 0.7]]}
    design = study(models=models, estimators=["ml", "nls"], reps=60)
    return mcsim.run(design, tmp_path_factory.mktemp("grid"))


def numbers_in(csv):
    """The values of a table and their standard errors, each sorted."""
    table = pd.read_csv(io.StringIO(csv))
    errors = [place for place, name in enumerate(table) if name.endswith(" se")]
    return [np.sort(table.iloc[:, np.add(errors, shift)], axis=None) for shift in (-1, 0)]


def far(estimate, truth):
    return abs(estimate - truth) > 0.2


@pytest.mark.parametrize("measure", ["rmse", far])
@pytest.mark.parametrize("relative_to", [None, "ml"])
@pytest.mark.parametrize("over", [None, "ma1", "n", ["model", "errors", "n"]])
def test_a_table_has_the_numbers_of_measure(results, measure, relative_to, over):
    options = {"parameter": "ma1", "relative_to": relative_to, "over": over}
    expected = results.measure(measure, **options).to_pandas()
    found = numbers_in(results.table(measure, "csv", **options))
    np.testing.assert_allclose(found, np.sort(expected[["value", "se"]].T))
    text = results.table(measure, **options)
    assert ("averaged over" in text) == bool(over)
    assert ("relative to ml" in text) == bool(relative_to)
    assert ("*" in text) == (measure == "rmse" and not (over or relative_to))


def test_an_average_is_over_the_levels_that_are_kept(results, capsys):
    flags = ["--measure", "mse", "--relative-to", "ml", "--over", "ma1", "--over", "errors"]
    main(["table", str(results.path), *flags, "--where", "ma1=0.1,0.7", "--format", "csv"])
    values, _ = numbers_in(capsys.readouterr().out)
    part = results.select(ma1=[0.1, 0.7])
    expected = part.measure("mse", parameter="ar1,ma1", relative_to="ml", over=["ma1", "errors"])
    np.testing.assert_allclose(values, np.sort(expected["value"].to_numpy()))


def test_an_average_that_includes_an_unidentified_cell_is_marked(results):
    text = results.table("mae", parameter="ma1", over=["ma1", "n", "errors"], rows="ar1")
    marked = [line.split()[0] for line in text.splitlines() if "‡" in line]
    assert marked == ["-0.4", "Monte"]


def test_plots_draw_the_numbers_of_measure(results):
    options = {"relative_to": "ml", "over": ["errors", "n"]}
    expected = results.measure(far, parameter="ma1", **options).to_pandas()
    expected = expected.query("estimator == 'nls'").pivot(
        index="model_ma1", columns="model_ar1", values="value"
    )
    figure = mcsim.plots.heatmap(results, far, "ma1", x="ar1", y="ma1", **options)
    np.testing.assert_allclose(colours_of(figure.axes[0]).get_array(), expected)
    figure = mcsim.plots.accuracy(results, far, "ma1", along="ma1", where={"ar1": 0.5}, **options)
    reference, other = figure.axes[0].lines
    np.testing.assert_allclose([reference.get_ydata(), other.get_ydata()], [[1] * 3, expected[0.5]])
    assert "relative to ml" in figure.axes[0].get_ylabel().replace("\n", " ")
