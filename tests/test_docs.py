"""Runs the examples in the README and the manual, a page at a time and in order."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import mcsim
from mcsim.estimators import registry

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(sh|python|toml)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


@pytest.fixture
def methods_restored():
    before = set(registry.METHODS)
    yield
    for name in set(registry.METHODS) - before:
        del registry.METHODS[name]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, cli, methods_restored):
    np.savetxt("series.csv", mcsim.ARMA([0.6], [0.3], mean=5).simulate(120, rng=0))
    names = {"__name__": "example"}
    for language, file, text in BLOCK.findall(page.read_text(encoding="utf-8")):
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_example_sweep_finds_that_shrinking_pays_for_small_theta(capsys):
    runpy.run_path(str(ROOT / "experiments/shrinkage_sweep.py"), run_name="__main__")
    assert "RMSE" in capsys.readouterr().out
    rows = (
        mcsim.load("results/shrinkage-sweep").summary.to_pandas().query("truth == 0.1 and n == 25")
    )
    assert (rows.sort_values("rmse").groupby("errors").estimator.first() == "shrunk-4").all()
