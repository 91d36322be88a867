"""What the finding says of intervals, against the stored rows."""

import numpy as np
import pytest
from scipy import stats
from support import ROOT, study

import mcsim


def rates_from_rows(results, label, level):
    """For each cell and coefficient: its levels, its coverage and its share with no interval."""
    rows = results.estimates.to_pandas()
    for (n, model), cell in rows[rows.estimator == label].groupby(["n", "model"], observed=True):
        truths = {k: float(v) for k, v in (each.split("=") for each in model.split(", "))}
        if truths.get("ar1") == -truths["ma1"]:
            continue
        for name, truth in truths.items():
            fits = cell.dropna(subset=name)
            if "wald" in label:
                reach = stats.norm.ppf((1 + level) / 2) * fits[f"se_{name}"]
                lower, upper = fits[name] - reach, fits[name] + reach
            else:
                lower, upper = fits[f"lower_{name}"], fits[f"upper_{name}"]
            levels = {"n": n, "model": model, "parameter": name}
            levels |= {f"model_{key}": value for key, value in truths.items()}
            yield levels, ((lower <= truth) & (truth <= upper)).mean(), lower.isna().mean()


@pytest.mark.parametrize(
    ("models", "level"),
    [({"ma": [[-0.9, -0.6, 0, 0.6, 0.9]]}, 0.95), ({"ar": [[-0.5, 0.7]], "ma": [0.5]}, 0.8)],
)
def test_claims_of_coverage_are_true_of_the_rows(models, level):
    estimators = [{"name": "ml", "interval": ["wald", "profile"]}]
    keys = {"n": [15, 40], "reps": 400, "errors": "normal", "convention": "plus", "level": level}
    results = mcsim.run(study(models=models, estimators=estimators, **keys), "out")
    kinds = [claim.kind for claim in results.claims]
    assert kinds[0] == "coverage"
    assert any(claim.marked[0] for claim in results.claims)
    assert "equal" not in kinds
    for label, sentence in zip(["wald", "profile"], results.finding[:2], strict=True):
        label = f"ml(interval={label})"
        assert sentence.startswith(f"The coverage of the {level:.0%} intervals of {label}")
        columns = zip(*rates_from_rows(results, label, level), strict=True)
        places, rates, lacking = map(np.array, columns)
        assert ("have no interval" in sentence) == (lacking.max() >= 0.01)
        reach = stats.t.isf(0.025 / max(len(rates), 5), 399) * np.sqrt(level * (1 - level) / 400)
        is_low = rates + 0.5 / 400 < level - reach
        for claim in (claim for claim in results.claims if claim.who == (label,)):
            sizes = lacking if claim.kind == "no interval" else rates
            if claim.kind == "undercovers":
                inside = [all(p[k] in v for k, v in claim.region.items()) for p in places]
                assert is_low[inside].all()
                sizes = rates[inside]
            if claim.kind == "coverage":
                assert claim.marked == (is_low.sum(), 0)
            assert (claim.cells, claim.low, claim.high) == pytest.approx(
                (len(sizes), sizes.min(), sizes.max())
            )


def test_fits_without_an_interval_are_told():
    def patchy(x, order):
        fit = mcsim.fit(x, order, mean="zero")
        return {"coefficients": fit.ma, "se": np.where(x[:, :1] > 0, np.nan, 10.0)}

    estimators = [patchy, {"name": "ml", "interval": "profile"}]
    keys = {"n": 30, "reps": 200, "errors": "normal", "models": {"ma": [0.3]}}
    results = mcsim.run(study(estimators=estimators, **keys), "out")
    share = results.estimates.to_pandas().query("estimator == 'patchy'").se_ma1.isna().mean()
    assert results.finding[0].endswith(
        f"is {1 - share:.1%}, and is too low; {share:.0%} of a cell's fits have no interval, and "
        "count as misses."
    )


def test_the_bundled_study_of_intervals_is_about_their_coverage():
    finding = mcsim.load(ROOT / "results/reference/intervals").finding
    assert len(finding) == 4
    assert "not shown to be too low" in finding[2]
    assert "too low in 5 of the 11 cells, among them all those for 0.8 ≤ |ma1| ≤ 0.9" in finding[3]


def test_the_coverage_of_forecasts_is_told_at_their_level():
    keys = {"n": 30, "reps": 50, "errors": "normal", "models": {"ar": [0.5]}, "estimators": ["ml"]}
    results = mcsim.run(study(statistics=[{"name": "forecast", "level": 0.8}], **keys), "out")
    assert "The coverage of the 80% intervals of forecast" in " ".join(results.finding)
