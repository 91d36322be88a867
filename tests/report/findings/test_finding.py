"""The finding, on studies that are easy to misreport, and against the rows of random ones."""

import collections
import math
import re

import numpy as np
import pytest
from scipy import stats
from support import ROOT, study

import mcsim

STUDIES = ROOT / "tests/data/studies"


def run(name, **changes):
    return mcsim.run(STUDIES / f"{name}.toml", name, **changes)


def of_kind(results, kind):
    return [claim for claim in results.claims if claim.kind == kind]


def test_cancelling_roots_are_not_ranked():
    results = run("cancelling-roots")
    (moot,) = of_kind(results, "unidentified")
    assert moot.region == {"model": ["ar1=-0.5, ma1=0.5", "ar1=0.5, ma1=-0.5"]}
    assert all(claim.cells == 2 for claim in results.claims)
    assert all(re.search("identified|ranked cells|Monte Carlo", each) for each in results.finding)


def test_orders_that_are_both_too_high_are_not_ranked():
    results = run("order-too-high", reps=20)
    assert results.finding == [
        "ar1, ar2, ma1 and ma2 are not identified, because both fitted orders are too high, so no "
        "ranking is made."
    ]
    assert "*" not in results.table("mae")


@pytest.mark.slow
def test_the_line_on_which_a_grid_is_not_identified_is_flagged():
    results = run("grid", reps=8, summary_only=True)
    assert [claim.cells for claim in of_kind(results, "unidentified")] == [55]
    assert not [claim for claim in of_kind(results, "unranked") if len(claim.who) == 3]
    legend = mcsim.plots.winners(results, x="ar1", y="ma1").axes[0].get_legend()
    assert "not identified" in [text.get_text() for text in legend.get_texts()]


def test_a_region_keeps_the_sign_where_the_sign_matters():
    regions = {claim.who: claim.where for claim in of_kind(run("sign-dropped"), "lowest")}
    assert regions == {("yule-walker",): "ar1 ≤ 0", ("bayes",): "ar1 = 0.6"}


def test_a_curve_is_described_along_its_parameter():
    (claim,) = [claim for claim in of_kind(run("curve"), "lowest") if claim.who == ("ml",)]
    assert re.fullmatch(r"\|ma1\| ≥ 0\.8\d+", claim.where)


def test_estimators_are_left_out_only_where_they_are():
    first, last = run("left-out").finding
    assert "in the only ranked cell" in first
    assert last.startswith("yule-walker and ols are not ranked for ma1 = 0.3, because they fit too")


def test_a_cancelled_unit_root_gives_power():
    size, power = run("unit-root-cancelled").claims
    assert (size.kind, power.kind, power.region) == ("size", "power", {"model_ma1": [-1.0]})
    assert size.high < 0.07 < 0.99 < power.low


def test_independent_outliers_leave_white_noise():
    assert run("independent-outliers").finding == [
        "Where the null hypothesis of no autocorrelation holds, the rejection rate of ljung-box at "
        "the 5% level is 4.9%."
    ]


def test_many_cells_pool_their_evidence():
    sentence = "The mean absolute error of mm is 1.11 to 1.34 times that of nls in all 64 cells."
    assert sentence in run("many-cells").finding


def test_cells_that_share_their_shocks_are_not_independent_evidence():
    """The two are equally accurate, and whichever is lucky in one cell is lucky in all 200."""

    def at(x, order, time):
        return 0.1 * x[:, time : time + 1] / np.abs(x).mean(axis=1, keepdims=True)

    rivals = [{"name": f"at {time}", "call": at, "time": time} for time in (0, 1)]
    models = {"ma": [0], "sigma2": list(range(1, 201))}
    keys = {"n": 10, "reps": 50, "errors": "normal", "models": models, "estimators": rivals}
    results = mcsim.run(study(**keys), "out")
    errors = np.reshape(results.summary["mae"], (200, 2))
    assert (np.abs(np.log(errors[:, 0] / errors[:, 1])) > 0.02).all()
    assert [claim.kind for claim in results.claims] == ["undecided"]


def test_an_infinite_mean_has_no_standard_error_and_no_winner():
    results = run("infinite-mean", reps=200)
    table = results.table(statistic="forecast", format="markdown")
    rows = [line for line in table.splitlines() if re.match(r"\| \d+ \|", line)]
    assert [(row.count("∞"), "(" in row, "*" in row) for row in rows] == [(4, False, False)] * 2
    assert "Use the median, q50." in table
    assert [claim.kind for claim in results.claims if claim.measure == "rmse"] == ["no mean"]


def test_every_output_is_shown_or_named():
    results = run("second-output")
    assert [(claim.kind, claim.measure) for claim in results.claims] == [
        ("mean", "tau"),
        ("rate", "reject"),
    ]
    assert 'Rate of "reject" (%)' in repr(results)
    assert "q05" not in results.table(output="reject")
    assert '"reject"' in results.table(output="tau")


@pytest.mark.parametrize("model", [{}, {"ar": [0.3]}])
def test_a_study_of_the_mean_is_about_the_mean(model):
    keys = {"n": 40, "reps": 500, "errors": "normal", "mean": "estimate", "order": [0, 0, 0]}
    results = mcsim.run(study(models=[model], estimators=["ml", "lad"], **keys), "out")
    assert results.finding[0].startswith(
        "ml has the lowest mean absolute error in estimating the mean"
    )


def test_a_sweep_of_one_test_has_its_size_and_its_power():
    models = {"ar": [{"from": 0.5, "to": 1, "count": 6}], "start": "zero"}
    keys = {"n": [50, 100], "reps": 300, "errors": "normal", "estimators": []}
    results = mcsim.run(study(models=models, statistics="kpss", **keys), "out")
    assert (results.claims[0].kind, results.claims[-1].where) == ("oversized", "ar1 = 1")
    assert results.table(format="csv").count("power") == 2
    assert "§ is power" in " ".join(repr(results).split())


def test_a_winner_that_shrinks_is_said_to():
    def shrunk(x, order):
        return 0.7 * mcsim.fit(x, order, mean="zero").ma

    keys = {"n": 50, "errors": "normal", "models": {"ma": [[0, 0.1]]}}
    results = mcsim.run(study(estimators=["ml", shrunk], **keys), "out")
    assert [(claim.kind, claim.who) for claim in results.claims] == [
        ("lowest", ("shrunk",)),
        ("shrinks", ("shrunk",)),
    ]


def test_the_bundled_findings_that_once_misled():
    def finding(name):
        return mcsim.load(ROOT / "results/reference" / name).finding

    assert finding("arma-from-correlations")[0].startswith("hannan-rissanen has the lowest")
    assert not re.search("million|99", " ".join(finding("ma1-non-gaussian")))
    assert "too high for ma1 ≤ -0.5 (58% to 99.9%)" in finding("unit-root")[0]
    assert "3.1% to 43% below that of the next best" in finding("seasonal-ma1")[1]


def test_a_region_chooses_its_cells_in_a_table():
    results = mcsim.load(ROOT / "results/reference/ma1-comparison")
    for claim in results.claims:
        table = results.table("mae", "csv", rows="errors,model,n", where=claim.region)
        assert len(table.splitlines()) == 1 + claim.cells


def test_the_finding_imports_no_large_library(python):
    code = (
        f"import sys, mcsim; mcsim.load({str(ROOT / 'results/reference/unit-root')!r}).finding;"
        "print({'pandas', 'scipy', 'matplotlib', 'numba'} & set(sys.modules))"
    )
    assert python(code).strip() == "set()"


# What follows checks claims against the stored rows, and uses nothing else of mcsim.


def halved(x, order):
    """Half of the first autocorrelation, which wins where θ is small."""
    return (x[:, 1:] * x[:, :-1]).sum(axis=1) / (x * x).sum(axis=1) / 2


def random_study(rng):
    def some(choices, most):
        count = rng.integers(1, most + 1)
        return [choices[i] for i in sorted(rng.choice(len(choices), count, replace=False))]

    values = [-0.9, -0.6, -0.3, 0.0, 0.3, 0.6, 0.9]
    models, methods = [
        ([{"ma": [some(values, 6)]}], ["ml", "nls", "newton", halved, "iterative-printed"]),
        ([{"ar": [some(values, 6)]}], ["ml", "yule-walker", "burg", "lad"]),
        ([{"ar": [some(values, 3)], "ma": [some(values, 3)]}], ["ml", "nls", "hannan-rissanen"]),
        (
            [{"ar": [some(values[4:], 2)]}, {"ma": [some(values[:3], 2)]}],
            ["ml", "nls", "lad", "yule-walker"],
        ),
    ][rng.integers(4)]
    return mcsim.Study(
        seed=int(rng.integers(1000)),
        reps=int(rng.choice([16, 64, 200])),
        n=some([15, 30, 60], 3),
        errors=some(["normal", "exponential", {"name": "t", "df": 2.5}], 2),
        convention=str(rng.choice(["plus", "box-jenkins"])),
        models=models,
        estimators=list(dict.fromkeys([methods[0], *some(methods, 3)])),
        statistics=[{"name": "ljung-box", "of": "series"}] if rng.random() < 0.2 else [],
    )


class Cell:
    """The absolute errors of each estimator's replications, averaged over the coefficients."""

    def __init__(self, key, rows, sign):
        self.levels = dict(zip(("errors", "n", "model"), key, strict=True))
        truths = {name: float(value) for name, value in re.findall(r"(\w+)=([-\d.]+)", key[2])}
        self.levels |= {f"model_{name}": truths.get(name, 0) for name in ("ar1", "ma1")}
        self.is_white = self.levels["model_ar1"] == -sign * self.levels["model_ma1"]
        self.truths = truths
        self.is_moot = len(truths) == 2 and self.is_white
        self.errors, self.pulls = {}, {}
        for label in np.unique(rows["estimator"]):
            own = np.flatnonzero(rows["estimator"] == label)
            own = own[np.argsort(rows["replication"][own])]
            errors = np.array([rows[name][own] - truth for name, truth in truths.items()])
            self.errors[label] = np.abs(errors).mean(axis=0)
            self.pulls[label] = -np.nanmean(errors) / (sum(truths.values()) or np.nan)
        self.mae = {
            label: np.nanmean(errors)
            for label, errors in self.errors.items()
            if label != "iterative-printed" and np.isnan(errors).mean() <= 0.05 and not self.is_moot
        }

    def is_in(self, claim):
        return all(self.levels[name] in levels for name, levels in claim.region.items())

    def meets(self, condition):
        """Reads a condition on a number as a reader would. Any other condition gives None."""
        if found := re.fullmatch(r"models (with|without) (ar1|ma1)", condition):
            return (found[2] in self.truths) == (found[1] == "with")
        if not re.fullmatch(r"([-\d.]+ ≤ )?\|?(n|ar1|ma1)\|? [≤≥=] [-\d.]+", condition):
            return None
        code = re.sub(r"\|(\w+)\|", r"abs(\1)", condition.replace(" = ", " == "))
        names = {"ar1": math.nan, "ma1": math.nan, "n": self.levels["n"]} | self.truths
        return eval(code.replace("≤", "<=").replace("≥", ">="), names)


def cells_of(results):
    sign = -1 if results.study["convention"] == "box-jenkins" else 1
    frame = results.estimates.to_pandas()
    columns = {name: frame[name].to_numpy() for name in frame}
    return [
        Cell(key, {name: values[rows] for name, values in columns.items()}, sign)
        for key, rows in frame.groupby(["errors", "n", "model"]).indices.items()
    ]


def assert_significantly_ahead(first, second, cells):
    """Replications are independent, so sums over the cells that share shocks can be tested."""
    sums = collections.defaultdict(float)
    for cell in (cell for cell in cells if {first, second} <= cell.mae.keys()):
        gaps = (cell.errors[second] - cell.errors[first]) / max(cell.mae[first], cell.mae[second])
        sums[cell.levels["errors"], cell.levels["n"]] += gaps
    errors = [stats.sem(gaps, nan_policy="omit") for gaps in sums.values()]
    assert sum(map(np.nanmean, sums.values())) > 1.9 * math.hypot(*errors)


def sizes_claimed(claim, cells):
    """Checks a claim about estimators, and gives its size in each cell."""
    own = [[cell.mae[label] for label in claim.who] for cell in cells]
    rest = [[mae for label, mae in cell.mae.items() if label not in claim.who] for cell in cells]
    if claim.kind == "lowest":
        for rival in claim.versus:
            assert_significantly_ahead(claim.who[0], rival, cells)
        assert claim.low >= 0.01
        return [1 - max(ours) / min(theirs) for ours, theirs in zip(own, rest, strict=True)]
    if claim.kind == "behind":
        assert_significantly_ahead(claim.versus[0], claim.who[0], cells)
        assert claim.low >= 1.05
        return [
            min(ours) / cell.mae[claim.versus[0]] for ours, cell in zip(own, cells, strict=True)
        ]
    if claim.kind == "near":
        assert claim.high <= 0.05
        return [max(ours) / min(ours + theirs) - 1 for ours, theirs in zip(own, rest, strict=True)]
    if claim.kind == "equal":
        assert claim.high < 0.01
        return [1 - min(ours) / max(ours) for ours in own]
    if claim.kind == "shrinks":
        return [cell.pulls[claim.who[0]] for cell in cells]
    assert claim.kind == "error"
    return [ours for (ours,) in own]


def check_wins(claim, cells):
    ranked = [cell.mae for cell in cells if len(cell.mae) > 1]
    counts = [sum(min(mae, key=mae.get) in who for mae in ranked) for who, _ in claim.wins]
    assert [count for _, count in claim.wins] == counts == sorted(counts, reverse=True)
    assert (claim.who, claim.ranked, sum(counts)) == (claim.wins[0][0], len(ranked), len(ranked))


def check(claim, cells, results):
    if claim.wins:
        check_wins(claim, cells)
    where = claim.where.partition(" (in the")[0]
    for cell in cells if claim.region else ():
        readings = [cell.meets(condition) for condition in re.split(", | and ", where)]
        assert (
            None in readings
            or all(readings) == cell.is_in(claim)
            or not cell.mae
            or claim.measure != "mae"
        )
    inside = [cell for cell in cells if cell.is_in(claim)]
    if claim.kind in ("unidentified", "unranked"):
        barred = [c for c in inside if claim.who[0] in c.errors and claim.who[0] not in c.mae]
        barred = [cell for cell in barred if cell.is_moot == (claim.kind == "unidentified")]
        assert len(barred) == claim.cells
        return
    if claim.kind == "undecided":
        return
    if claim.measure == "reject05":
        inside = [cell for cell in inside if cell.is_white != (claim.kind == "power")]
        rows = results.outputs.to_pandas().query("output == 'reject05'")
        rates = rows.groupby(["errors", "n", "model"]).value.mean()
        sizes = [rates[tuple(cell.levels.values())[:3]] for cell in inside]
        assert claim.kind != "oversized" or min(sizes) > 0.06
        if claim.kind == "size" and len(sizes) > claim.cells:  # Others are claimed to be wrong.
            assert min(sizes) <= claim.low <= claim.high <= max(sizes)
            return
    else:
        inside = [cell for cell in inside if not cell.is_moot]
        if claim.kind == "equal":
            inside = [cell for cell in inside if claim.who[0] in cell.mae]
        sizes = [size for size in sizes_claimed(claim, inside) if not np.isnan(size)]
    assert len(sizes) == claim.cells
    assert (claim.low, claim.high) == pytest.approx((min(sizes), max(sizes)), abs=1e-9)


@pytest.mark.slow
def test_every_claim_of_random_studies_is_true_of_their_rows():
    rng, kinds = np.random.default_rng(24), collections.Counter()
    for number in range(200):
        results = mcsim.run(random_study(rng), str(number), jobs=1)
        cells = cells_of(results)
        for claim in results.claims:
            check(claim, cells, results)
            kinds[claim.kind] += 1
        assert len(results.finding) <= 7
        assert not re.search(r"\b(nan|inf|None)\b|  | ,|\(\)", " ".join(results.finding))
    of_estimators = ["lowest", "behind", "near", "equal", "shrinks", "unidentified", "unranked"]
    assert kinds.keys() >= {*of_estimators, "size", "power"}
