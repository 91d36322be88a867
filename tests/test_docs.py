"""Runs the examples in the README and the manual, a page at a time and in order."""

import doctest
import inspect
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import mcsim
from mcsim.estimators import registry
from mcsim.models.distributions import DISTRIBUTIONS
from mcsim.statistics.registry import STATISTICS
from mcsim.study.measures.registry import MEASURES
from mcsim.study.spec.files import bundled_studies

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The examples of a released manual must keep running, whatever becomes of its pages.
RELEASED = sorted((ROOT / "tests/data").glob("examples-*/*.txt"))
BLOCK = re.compile(r'^```(sh|python|toml)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


@pytest.fixture
def methods_restored():
    before = set(registry.METHODS)
    yield
    for name in set(registry.METHODS) - before:
        del registry.METHODS[name]


def examples_in(page):
    return tuple(BLOCK.findall(page.read_text(encoding="utf-8")))


DISTINCT = {examples_in(page): page for page in [*RELEASED, *PAGES] if examples_in(page)}


@pytest.mark.parametrize("page", DISTINCT.values(), ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_run(page, cli, methods_restored):
    np.savetxt("series.csv", mcsim.ARMA([0.6], [0.3], mean=5).simulate(120, rng=0))
    names = {"__name__": "example"}
    for language, file, text in examples_in(page):
        if file:
            Path(file).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, names)
        else:
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                code, out, err = cli(*arguments)
                assert (program, code) == ("mcsim", 0), f"{line}\n{err}"
                assert out or err


DOCUMENTED = {name: getattr(mcsim, name) for name in mcsim.__all__ if name != "plots"}
DOCUMENTED |= {f"plots.{name}": getattr(mcsim.plots, name) for name in mcsim.plots.__all__}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_public_name_has_an_example_that_runs(name):
    found = doctest.DocTestFinder().find(DOCUMENTED[name], name, globs={})
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcomes = [doctest.DocTestRunner(optionflags=flags).run(test) for test in found]
    assert any(outcome.attempted for outcome in outcomes)
    assert not any(outcome.failed for outcome in outcomes)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_help_describes_each_parameter_and_has_a_short_signature(name):
    thing = DOCUMENTED[name]
    callables = [thing]
    if inspect.isclass(thing):
        callables = [f for key, f in inspect.getmembers(thing, inspect.isroutine) if key[0] != "_"]
        callables += [thing] if name in ("ARMA", "Study") else []
    for function in callables:
        if (getattr(function, "__module__", None) or "").startswith("mcsim"):
            for parameter in inspect.signature(function).parameters.values():
                assert len(str(parameter)) < 100, function
                described = rf"(?m)^(\w+, )*\**{parameter.name}(, \w+)*( :|$)"
                assert parameter.name == "self" or re.search(described, inspect.getdoc(function)), (
                    function
                )


def test_the_manual_names_all_that_is_built_in():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in [*registry.METHODS, *DISTRIBUTIONS, *STATISTICS, *MEASURES, *bundled_studies()]:
        assert f"`{name}`" in manual, name


@pytest.mark.parametrize("name", [*registry.METHODS, *STATISTICS])
def test_a_method_cites_works_that_the_manual_lists(name):
    if name in STATISTICS:
        docstring = inspect.getmodule(STATISTICS[name].function).__doc__
    else:
        docstring = registry.METHODS[name].function.__doc__
    references = " ".join(docstring.partition("----------")[2].split())
    cited = re.findall(r'\w+ \((?:\d{4}|undated)\), ".*?"', references)
    listed = (ROOT / "docs/references.md").read_text(encoding="utf-8")
    assert cited
    assert [work for work in cited if work not in listed] == []


def test_the_example_sweep_finds_that_shrinking_pays_for_small_theta(capsys):
    runpy.run_path(str(ROOT / "experiments/shrinkage_sweep.py"), run_name="__main__")
    assert "RMSE" in capsys.readouterr().out
    rows = (
        mcsim.load("results/shrinkage-sweep").summary.to_pandas().query("truth == 0.1 and n == 25")
    )
    assert (rows.sort_values("rmse").groupby("errors").estimator.first() == "shrunk-4").all()
