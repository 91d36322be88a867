"""A sweep is printed on one screen, and reported at typical levels."""

import pytest
from support import ROOT

import mcsim
from mcsim.report.dimensions import typical


def test_a_long_sweep_prints_one_screen_and_says_where_the_rest_is():
    ar = [{"from": -0.5, "to": 0.5, "count": 13}, {"from": -0.4, "to": 0.4, "count": 22}]
    study = mcsim.Study(
        reps=64,
        n=[40, 80],
        errors={"name": "t", "df": [3, 8]},
        estimators=["ml", "burg"],
        models={"ar": ar},
    )
    results = mcsim.run(study)
    printed = repr(results)
    assert len(printed.splitlines()) <= 50
    assert "estimates of ar2, ar1=0\n" in printed
    for phrase in (
        "of the 22 levels of ar2",
        "typical levels",
        "mcsim report",
        "mcsim table",
        *results.finding,
    ):
        assert phrase in " ".join(printed.split())


def test_the_main_study_prints_its_four_tables():
    printed = repr(mcsim.load(ROOT / "results/reference/ma1-comparison"))
    assert printed.count("MAPE (%), ") == 4
    assert "typical" not in printed


def test_a_few_levels_come_from_inside_a_sweep():
    levels = [tenths / 10 for tenths in range(-9, 10)]
    assert [typical(levels, count) for count in (1, 2, 3)] == [[0], [-0.5, 0.5], [-0.6, 0, 0.6]]
    assert typical(levels, 7) == levels[::3]
    assert typical(levels[:3], 4) == levels[:3]


@pytest.mark.slow
def test_the_report_of_a_sweep_has_few_tables():
    study = mcsim.Study(
        reps=20,
        n=[50, 100],
        errors=["laplace", "normal"],
        models={"ma": [{"from": -0.9, "to": 0.9, "step": 0.1}]},
        estimators={"name": "durbin", "long_order": [4, 6, 8, 10, 12]},
        summary_only=True,
    )
    page = mcsim.run(study).report().read_text(encoding="utf-8")
    tables = page.partition("<h2>Tables")[2]
    assert 3 <= tables.count("<table") <= 12
    assert "laplace errors" not in tables
