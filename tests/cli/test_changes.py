"""Varying a study with --set and init --from."""

from pathlib import Path

import pytest

import mcsim
from mcsim.cli.changes import read_changes
from mcsim.study.spec.files import bundled_studies

SMALL = "ma1-comparison", "--reps", 10, "--set", "errors=normal", "--set", "estimators=[nls]"


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("mean=estimate", "estimate"),
        ('MEAN = "sample"', "sample"),
        ("convention=box-jenkins", "box-jenkins"),
        ("n=[50, 100]", [50, 100]),
        ("n={from=50, to=1e2, step=25}", {"from": 50, "to": 100, "step": 25}),
        ("summary-only=true", True),
        ("precision=none", None),
        ("title=2024: a = b", "2024: a = b"),
        ("errors=[t, {name = scipy.t, label = 'a b'}]", ["t", {"name": "scipy.t", "label": "a b"}]),
        ("estimators={call=methods:mine, k=-inf}", {"call": "methods:mine", "k": -float("inf")}),
    ],
)
def test_a_value_is_toml_in_which_words_need_no_quotes(flag, value):
    assert [*read_changes([flag], ()).values()] == [value]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("maen=estimate", 'Did you mean "mean"?'),
        ("source=x", 'unknown study key "source"'),
        ("mean", "takes KEY=VALUE"),
        ("mean=estimat", 'Did you mean "estimate"?'),
        ("n=50,100", "a list in brackets"),
        ("n=[50", "cannot read '[50'"),
        ("reps=5", '"reps" is set twice'),
    ],
)
def test_a_bad_change_is_refused_before_any_work(cli, flag, message):
    code, _, notes = cli("run", *SMALL, "--set", flag)
    assert (code, message in notes, Path("results").exists()) == (2, True, False)


def test_a_varied_study_has_its_own_title_and_folder(cli):
    for sizes in ("[50, 100]", "[50, 100]", "[50]"):
        assert cli("run", *SMALL, "--set", "mean=estimate", "--set", f"n={sizes}")[0] == 0
    folders = [*Path("results").glob("ma1-comparison-errors-normal-*")]
    studies = sorted((mcsim.load(each).study for each in folders), key=lambda study: study["n"])
    assert [study["n"] for study in studies] == [[50], [50, 100]]
    assert studies[0]["title"].endswith("mean = estimate, n = [50])")
    assert studies[0]["estimators"][0]["mean"] == "estimate"


def test_a_varied_study_can_be_sized_and_extended(cli):
    assert "Cells: 4\n" in cli("run", *SMALL, "--set", "n=50", "--dry-run")[1]
    for sizes in ("50", "[50, 100]"):
        assert cli("run", *SMALL, "--set", f"n={sizes}", "--out", "variant")[0] == 0
    assert mcsim.load("variant").study["title"].endswith("n = [50, 100])")


def test_init_copies_a_bundled_study(cli):
    assert cli("init", "mine.toml", "--from", "MA1_comparison")[0] == 0
    assert Path("mine.toml").read_bytes() == bundled_studies()["ma1-comparison"].read_bytes()
    code, _, notes = cli("init", "other.toml", "--from", "ma1-comparisn")
    assert (code, Path("other.toml").exists()) == (2, False)
    assert 'Did you mean "ma1-comparison"?' in notes
