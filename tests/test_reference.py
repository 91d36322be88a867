"""The committed results, and the scripts that set ours beside the papers'."""

import re
import runpy
import sys
import tomllib

import numpy as np
import pytest
from support import ROOT

import mcsim

REFERENCE = ROOT / "results/reference"


def test_part_of_the_main_study_comes_out_as_committed():
    stored = mcsim.load(REFERENCE / "ma1-comparison")
    again = mcsim.run(mcsim.Study.load("ma1-comparison", n=[30, 125]))
    keys = ["model", "errors", "n", "estimator", "parameter"]
    both = (
        again.summary.to_pandas()
        .merge(stored.summary.to_pandas(), on=keys)
        .query("parameter == 'ma1'")
    )
    assert len(both) == 128
    # With the same streams, only rounding at a tie between two minima can move a mean.
    for name in ("mape", "bias", "rmse"):
        gap = (both[f"{name}_x"] - both[f"{name}_y"]) / both[f"{name}_se_x"]
        assert np.abs(gap).max() < 0.3


@pytest.mark.parametrize(
    "file", sorted(ROOT.glob("experiments/*.toml")), ids=lambda file: file.stem
)
def test_each_reference_is_of_its_bundled_study(file):
    rerun, stored = mcsim.run(file.stem, reps=16), mcsim.load(REFERENCE / file.stem)
    cells = ["model", "errors", "n", "estimator", "parameter"]
    assert rerun.summary.select(cells) == stored.summary.select(cells)
    assert stored.study["estimators"] == rerun.study["estimators"]
    assert stored.study["seed"] == rerun.study["seed"]
    assert stored.study["reps"] == tomllib.loads(file.read_text(encoding="utf-8"))["reps"]


def test_the_readme_shows_the_committed_table():
    rows = [
        line
        for line in (ROOT / "README.md").read_text(encoding="utf-8").splitlines()
        if re.match(r"\| \d+ \|", line)
    ]
    assert len(rows) == 4
    assert "\n".join(rows) in mcsim.load(REFERENCE / "ma1-comparison").table(format="markdown")


def run_script(name, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "scripts" / name), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.slow
def test_the_study_as_published_gives_abeds_values(capsys, monkeypatch):
    out = run_script("abed_tables.py", capsys, monkeypatch)
    close = {name: int(count) for name, count in re.findall(r"(?m)^(\w\w): +(\d+) as", out)}
    assert close["NR"] + close["IP"] >= 112
    assert len(re.findall(r"\d\.\d{3}", out)) == 2 * 256


def test_ciuius_tables_are_printed_beside_ours(capsys, monkeypatch):
    out = run_script("ciuiu_tables.py", capsys, monkeypatch)
    jacobi = out[out.index("jacobi") : out.index("gauss-seidel")].splitlines()[1:]
    for paper, ours in zip(jacobi[::2], jacobi[1::2], strict=True):
        np.testing.assert_allclose(
            *(np.array(line[12:].split(), float) for line in (paper, ours)), atol=2e-9
        )
