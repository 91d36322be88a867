"""Findings whose figures could all be true, and which would still mislead a reader."""

import re

import numpy as np
import pytest
from support import ROOT, study

import mcsim


def run(name, **changes):
    return mcsim.run(ROOT / f"tests/data/studies/{name}.toml", name, **changes)


def bundled(name):
    return mcsim.load(ROOT / "results/reference" / name)


def test_a_label_is_not_used_where_it_would_seem_to_cover_other_models():
    results = bundled("outliers")
    assert not any("ma1=0.5" in claim.where for claim in results.claims)
    for claim in (claim for claim in results.claims if claim.who == ("adaptive",)):
        assert "without outliers" in claim.where
    assert "59% to 85% below that of the next best for models with outliers" in results.finding[0]


@pytest.mark.parametrize("name", ["unit-root", "ljung-box"])
def test_every_size_that_the_table_marks_is_said_to_be_wrong(name):
    results = bundled(name)
    told = sum(c.cells if c.kind.endswith("sized") else sum(c.marked) for c in results.claims)
    assert told == results.table(output="reject05", format="csv").count(" nominal")
    assert "elsewhere" not in " ".join(results.finding)
    assert re.search(
        r"otherwise [^(]+ \(too high in \d of \d cells\)|too low in", results.finding[0]
    )


def test_estimators_that_are_both_exact_do_not_beat_each_other():
    assert not [claim for claim in bundled("ma1-non-gaussian").claims if claim.who == ("rank",)]


def test_a_condition_on_a_coefficient_covers_only_the_models_that_have_it():
    results = run("mixed-families")
    assert not re.search(r"1\|? = 0\b(?!\.)", " ".join(results.finding))
    (claim,) = [c for c in results.claims if (c.kind, c.who) == ("lowest", ("nls",))]
    assert claim.where == "models without ar1"
    assert claim.region == {"model": ["ma1=-0.8", "ma1=-0.4", "ma1=0.4"]}


@pytest.mark.slow
def test_a_parameter_is_never_a_condition():
    results = run("parameter-as-condition", reps=100)
    assert any(claim.kind == "undercovers" for claim in results.claims)
    assert not any("parameter" in claim.region or "beta" in claim.where for claim in results.claims)
    assert sum(sentence.startswith("The coverage") for sentence in results.finding) == 6


@pytest.mark.slow
def test_a_range_is_about_one_procedure():
    results = run("pooled-intervals")
    rows = results.outputs.to_pandas().query("output == 'covered'")
    rates = rows.groupby(["statistic", "model"], observed=True).value.mean()
    claims = [claim for claim in results.claims if claim.measure == "covered"]
    assert len(claims) == 4
    for claim in claims:
        (label,) = claim.who
        assert (claim.low, claim.high) == pytest.approx((rates[label].min(), rates[label].max()))
        assert any(f"95% intervals of {label} is" in sentence for sentence in results.finding)


def test_a_ranking_opens_with_the_estimator_that_is_best_in_most_cells():
    opening = run("minor-winner").finding[0]
    assert opening.startswith("ml has the lowest")
    assert "in 14 of the 20 ranked cells (nls in 4 and hannan-rissanen in 2)" in opening


def test_a_large_monte_carlo_error_is_told_once():
    finding = " ".join(run("few-replications").finding)
    assert "2.4 to 4.6 times" in finding
    assert finding.count("With 20 replications, the Monte Carlo error is large") == 1
    assert "Monte Carlo error" not in " ".join(bundled("ma1-comparison").finding)


def test_the_standard_error_of_a_ratio_agrees_with_the_bootstrap():
    keys = {"n": 60, "reps": 2000, "errors": "normal", "models": {"ma": [0.7]}}
    results = mcsim.run(study(estimators=["ml", "iterative"], **keys), "out")
    rows = results.estimates.to_pandas().pivot(index="replication", columns="estimator").ma1
    draws = np.random.default_rng(1).integers(2000, size=(1000, 2000))
    ml, iterative = (abs(rows[name] - 0.7).to_numpy(float)[draws] for name in ("ml", "iterative"))
    ratios = ml.mean(axis=1) / iterative.mean(axis=1)
    assert results.claims[0].se == pytest.approx(ratios.std(), rel=0.1)


def test_a_sweep_of_an_option_is_told_by_its_ends_and_middle():
    test = {"name": "ljung-box", "of": "series", "lags": list(range(1, 22))}
    keys = {"n": 60, "reps": 200, "errors": "normal", "models": [{}], "estimators": []}
    results = mcsim.run(study(statistics=[test], **keys), "out")
    assert (len(results.claims), len(results.finding)) == (21, 7)
    assert {*re.findall(r"lags=(\d+)", " ".join(results.finding))} >= {"1", "11", "21"}
    assert results.finding[-1].endswith("tables have further results that do not fit here.")


def test_the_usual_winner_is_said_to_be_far_behind_where_it_is():
    estimators = [{"name": "durbin", "long_order": [2, 5, 15]}, "nls"]
    keys = {"n": [40, 200], "reps": 600, "errors": "normal", "models": {"ma": [[-0.85, -0.4, 0.1]]}}
    claims = mcsim.run(study(estimators=estimators, convention="plus", **keys), "out").claims
    (behind,) = [claim for claim in claims if claim.kind == "behind"]
    assert behind.who == claims[0].who == ("durbin(long_order=2)",)
    assert behind.where == "ma1 = -0.85"


def test_a_condition_hides_no_model_and_no_coefficient():
    assert "for |sma1| = 0.6 (including airline)" in bundled("seasonal-ma1").finding[0]
    assert "for the model (ar1=-0.9, ma1=0.95) and" in bundled("arma-least-squares").finding[1]


def test_neighbouring_models_are_named_by_their_range():
    def shrunk(x, order):
        return 0.9 * mcsim.fit(x, order, mean="zero").ma

    models = {"ma": [[-0.9, -0.6, -0.3, 0, 0.3, 0.6, 0.9]]}
    design = mcsim.Study(n=50, reps=200, models=models, estimators=["ml", "nls", shrunk])
    assert mcsim.run(design, "out").claims[0].where == "-0.6 ≤ ma1 ≤ 0.3"


def test_a_ratio_does_not_pool_clean_and_contaminated_models():
    (behind,) = [claim for claim in bundled("outliers").claims if claim.kind == "behind"]
    assert behind.where == "models with outliers"


def test_a_size_that_is_always_too_high_is_said_to_be():
    assert "too high throughout: 8.7% to 45% for ma1 ≤ -0.5" in bundled("unit-root").finding[2]


def test_power_has_a_warning_only_where_the_size_is_far_too_high():
    models = {"ar": [[0.85, 1]], "ma": [[-0.6, 0]], "start": "zero"}
    keys = {"n": 80, "reps": 200, "errors": "normal", "convention": "plus", "estimators": []}
    test = {"name": "dickey-fuller", "lags": 0}
    results = mcsim.run(study(models=models, statistics=[test], **keys), "out")
    assert f"not adjusted for a size of up to {results.claims[0].high:.0%}" in results.finding[1]
    assert "adjusted" not in " ".join(bundled("unit-root").finding)


def test_a_bias_towards_zero_is_not_claimed_where_the_truth_is_zero():
    keys = {"seed": 109, "reps": 400, "n": [25, 80], "estimators": ["nls", "durbin", "lad"]}
    keys["errors"] = ["normal", "exponential", {"name": "t", "df": 3}]
    results = mcsim.run(study(models={"ma": [[-0.9, -0.45, 0, 0.45, 0.9]]}, **keys), "out")
    assert "for |ma1| ≤ 0.45 and n = 25" in results.finding[1]
    assert results.finding[1].endswith("of the true value where that is not 0.")
    assert bundled("seasonal-ma1").finding[2].endswith("of the true value.")
