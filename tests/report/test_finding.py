"""Verdicts: the marks in the tables, and the sentences."""

import csv
import io

import numpy as np
import pytest
from support import ROOT, study

import mcsim


def run(name="out", **changes):
    keys = {"n": 50, "reps": 1000, "errors": "normal", "models": {"ma": [0.5]}}
    return mcsim.run(study(**keys | changes), name)


def ml(x, order):
    return mcsim.fit(x, order, mean="zero").ma


def ranks(results, **options):
    """Each row of the table of MAE, with the rank of each estimator under its name."""
    text = results.table("mae", "csv", rows="model,parameter,n", columns="estimator", **options)
    rows = csv.DictReader(io.StringIO(text))
    return [
        row | {k.removesuffix(" rank"): v for k, v in row.items() if k.endswith(" rank")}
        for row in rows
    ]


def reference(name):
    return mcsim.load(ROOT / "results/reference" / name)


def test_the_winner_follows_the_data():
    for errors, winner in (("normal", "ml"), ("cauchy", "lad")):
        results = run(
            errors, n=200, errors=errors, models={"ma": [[-0.5, 0.3]]}, estimators=["ml", "lad"]
        )
        assert results.finding[0] == f"{winner} is the most accurate in all 2 cells."
    same = run(estimators=["iterative", "wilson"])
    assert same.finding == ["The estimators are practically equal in the one cell."]


def test_the_stated_margins_are_the_summarys():
    results = run(n=[20, 40], models={"ma": [[-0.7, 0.8]]}, estimators=["nls", "iterative"])
    errors = results.summary.to_pandas().query("parameter == 'ma1'").mae.to_numpy().reshape(4, 2)
    ratios = errors[:, 1] / errors[:, 0]
    assert f"{1 - 1 / ratios.min():.0%} to {1 - 1 / ratios.max():.0%} below" in results.finding[1]
    assert results.finding[2].startswith(
        f"iterative is clearly the worst: it has up to {ratios.max():.1f} times"
    )


def test_a_win_needs_a_rival():
    orders = [{"name": "ml", "order": [p, 0, 0], "label": f"AR({p})"} for p in (1, 4)]
    results = run(models={"ar": [0.7]}, estimators=orders)
    assert results.finding[0].startswith(
        "AR(1) is the most accurate in the one case that can be ranked"
    )
    assert [(row["AR(1)"], row["AR(4)"]) for row in ranks(results)] == [("best", "")] + [
        ("", "")
    ] * 3


def test_failing_earns_no_tie():
    def rarely(x, order):
        return np.where(x[:, :1] > 3, 100 * x[:, 1:2], np.nan)

    results = run(estimators=["ml", "nls", rarely])
    (row,) = ranks(results)
    failed = results.summary.to_pylist()[-1]["failed"]
    assert 990 < failed < 1000
    assert row["rarely"] == f"unranked: {failed / 1000:.1%} failed"
    for form, sign in (("text", "%"), ("markdown", "%"), ("html", "%"), ("latex", r"\%")):
        assert f"{failed / 10:.1f}{sign} failed" in results.table("mae", form)
    assert "rarely fails often" in results.finding[-1]
    assert not any(
        pair["mae_tie"] for pair in results.comparisons.to_pylist() if pair["versus"] == "rarely"
    )


def test_failing_on_the_hard_series_does_not_win():
    def choosy(x, order):
        theta = ml(x, order)
        return np.where(abs(theta - 0.5) > 0.2, np.nan, theta + 0.01 * np.sign(theta - 0.5))

    results = run(estimators=[choosy, "ml"])
    assert results.summary["mae"][0].as_py() < results.summary["mae"][1].as_py()
    assert results.finding[0] == "ml is the most accurate in the one cell."
    assert "choosy fails often" in results.finding[-1]


@pytest.mark.parametrize("size", [1e4, 1e200])
def test_errors_too_wild_to_test_are_no_tie(size):
    def wild(x, order):
        return ml(x, order) + size * np.isin(x[:, :1], largest)

    first = run("first", estimators=[lambda x, order: x[:, 0]]).estimates["ma1"]
    largest = np.sort(first)[-3:]
    results = run(estimators=["ml", wild])
    assert ranks(results)[0]["wild"] == "unranked"
    assert "wild has errors too variable" in results.finding[-1]


def test_an_error_too_large_to_square_is_beaten():
    results = run(estimators=["ml", lambda x, order: 1e200 * x[:, :1]])
    assert results.finding[0] == "ml is the most accurate in the one cell."


def test_a_tiny_lead_is_practically_equal_however_significant():
    def worse(x, order):
        return 0.5 + 1.003 * (ml(x, order) - 0.5)

    results = run(estimators=["ml", worse])
    assert results.comparisons["mae_tie"].to_pylist() == [False]
    assert ranks(results)[0]["worse"] == "tie"
    assert results.finding == ["The estimators are practically equal in the one cell."]


@pytest.mark.parametrize(
    ("entry", "reason"),
    [
        ({"name": "nls", "start": "truth", "max_iter": 1}, "starts at the truth"),
        ({"name": "nls", "start": 0.1, "max_iter": 1}, "starts at the truth"),
        ({"name": "iterative-printed"}, "is not consistent"),
    ],
)
def test_a_method_with_an_unfair_edge_is_marked_and_does_not_win(entry, reason):
    results = run(n=20, models={"ma": [0.1]}, estimators=["ml", "lad", entry | {"label": "it"}])
    errors = results.summary.to_pandas().query("parameter == 'ma1'").set_index("estimator").mae
    assert errors.idxmin() == "it"
    assert (ranks(results)[0]["it"], ranks(results)[0]["ml"]) == ("may not win", "best")
    assert results.finding[0].startswith("ml is the most accurate")
    assert f"it {reason}" in results.finding[-1]


@pytest.mark.parametrize("truth", [0.1, [0, 0.1], 0])
def test_a_winner_that_merely_shrinks_is_said_to(truth):
    def shrunk(x, order):
        return 0.7 * ml(x, order)

    headline = run(models={"ma": [truth]}, estimators=["ml", shrunk]).finding[0]
    assert headline.startswith("shrunk is the most accurate")
    assert headline.endswith("but merely by shrinking towards a small truth.")


def test_a_winner_that_is_more_efficient_is_not_said_to_shrink():
    results = run(errors="cauchy", models={"ma": [[0, 0.1]]}, estimators=["ml", "lad"])
    assert results.finding[0] == "lad is the most accurate in all 2 cells."


def test_the_reference_findings():
    main = reference("ma1-comparison").finding
    assert len(main) == 4
    assert "iterative is clearly the worst: it has up to 3.0 times" in main[3]
    assert "|ma1| = 0.6" in main[3]
    assert reference("ma1-as-published").finding[0].startswith("No estimator can be named")
    assert reference("ma1-extended").finding[0].startswith("ml-printed is")
    solvers = reference("maq-solvers")
    assert "moments-innovations" not in solvers.finding[0]
    row = next(
        r
        for r in ranks(solvers, parameter="ma1")
        if (r["model"], r["n"]) == ("strong MA(5)", "500")
    )
    assert row["gauss-seidel"] == "unranked: 84% failed"
    assert row["wilson"] in ("best", "tie")


def test_coverage_is_that_of_the_intervals_that_fit_gives():
    seen = []

    def spy(x, order):
        seen.append(x.copy())
        return x[:, :1]

    methods = [{"name": name, "mean": "estimate"} for name in ("ml", "nls")]
    results = run(models={"ma": [0.9]}, estimators=[*methods, spy])
    rows = results.summary.to_pandas().set_index(["estimator", "parameter"]).coverage
    for name in ("ml", "nls"):
        found = mcsim.fit(seen[-1], (0, 0, 1), name)
        assert rows[name, "ma1"] == pytest.approx(
            np.mean(abs(found.ma - 0.9) <= 1.959964 * found.se.ma)
        )
        assert rows[name, "mean"] == pytest.approx(
            np.mean(abs(found.mean) <= 1.959964 * found.se.mean)
        )
    assert rows["ml", "ma1"] > 0.98
    note = "the observed information for ml; the expected information for nls"
    assert note in " ".join(results.table("coverage").split())


def test_an_upset_names_whom_it_beats_and_is_not_called_simply_the_worst():
    _, _, upset, worst = reference("ma1-comparison").finding
    assert upset.startswith("iterative is ahead of nls by 4.0% to 8.2% in 7 cells")
    assert worst.startswith("On average iterative is clearly the worst")


def test_a_title_that_is_a_question_takes_no_colon():
    assert r"\caption{Does it help? MAPE" in run(title="Does it help?").table(format="latex")
