"""What the tables, the finding and the report say of how the mean was treated."""

import math
from pathlib import Path

import pytest

import mcsim

CAUTION = "mine takes the mean as known, so this is not a fair comparison"


def mine(x):
    return mcsim.fit(x, order=(0, 0, 1), mean="zero").ma


def fair(x, order, mean):
    return mcsim.fit(x, order, mean=mean).ma


def results_of(*estimators, mean):
    keys = {"n": 30, "reps": 100, "models": {"ma": [[-0.6, -0.3]]}}
    return mcsim.run(mcsim.Study(**keys, estimators=list(estimators), mean=mean), "out")


def unwrapped(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize(
    ("mean", "rival", "note"),
    [
        ("zero", fair, "The mean is taken as zero."),
        ("estimate", "nls", "The mean is estimated."),
        (
            "zero",
            {"name": "nls", "mean": "sample"},
            "for ml; it is set to the sample mean for nls.",
        ),
        ("sample", fair, "for ml. The series go to fair less their sample means."),
        ("estimate", fair, "for ml. The series go to fair with the mean left in."),
    ],
)
def test_a_table_says_how_the_mean_was_treated(mean, rival, note):
    results = results_of("ml", rival, mean=mean)
    assert note in unwrapped(results.table("rmse"))
    assert "as known" not in unwrapped(results)


def test_an_estimator_that_takes_the_mean_as_known_is_pointed_out_once():
    results = results_of("ml", mine, mean="estimate")
    assert results.finding[0].startswith("mine has the lowest")
    assert results.finding[1].startswith(CAUTION)
    page = Path(results.report()).read_text(encoding="utf-8")
    assert "The mean was estimated with the coefficients for ml" in page
    for text in (results, results.table("rmse"), page):
        assert unwrapped(text).count(CAUTION) == 1


@pytest.mark.parametrize("raises", [False, True])
def test_so_is_one_that_fails_when_the_series_has_a_mean(raises):
    def moments(x):
        r = x[1:] @ x[:-1] / (x @ x)
        if abs(r) > 0.5 and not raises:
            return math.nan
        return (1 - math.sqrt(1 - 4 * r * r)) / (2 * r)

    results = results_of("ml", {"call": moments, "batch": False, "label": "mine"}, mean="estimate")
    assert CAUTION in unwrapped(results.table("rmse"))


def test_compare_does_not_recommend_such_an_estimator_in_silence():
    x = mcsim.ARMA(ma=[-0.5]).simulate(40, rng=0)
    with pytest.warns(UserWarning, match=CAUTION):
        comparison = mcsim.compare(x - x.mean(), (0, 0, 1), estimators=[mine], reps=400)
    assert "mine" in comparison.best
    assert CAUTION in unwrapped(comparison)
