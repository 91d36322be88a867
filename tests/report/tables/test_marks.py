"""The marks in the tables: ranks, ties, and what may not be ranked."""

import csv
import io

import numpy as np
import pytest
from support import ROOT, study

import mcsim
from mcsim.models.description import ModelEntry
from mcsim.models.lowest_terms import has_roots_beyond, lowest_terms


def run(name="out", **changes):
    keys = {"n": 50, "reps": 1000, "errors": "normal", "models": {"ma": [0.5]}}
    return mcsim.run(study(**keys | changes), name)


def ml(x, order):
    return mcsim.fit(x, order, mean="zero").ma


def ranks(results, measure="mae", **options):
    """For each row of a table, the rank of each estimator."""
    text = results.table(measure, "csv", rows="model,parameter,n", columns="estimator", **options)
    return [
        {key.removesuffix(" rank"): rank for key, rank in row.items() if key.endswith(" rank")}
        for row in csv.DictReader(io.StringIO(text))
    ]


def test_a_cell_is_marked_alike_whatever_other_cells_there_are():
    keys = {"reps": 100, "estimators": ["nls", "ml-t", "mm", "rank"]}
    many = run("many", n=[30, 60], models={"ma": [np.arange(20, 50, 2) / 100]}, **keys)
    alone = run("alone", n=30, models={"ma": [0.2]}, **keys)
    for measure in ("mae", "rmse", "bias", "median_ape"):
        assert ranks(many, measure)[0] == ranks(alone, measure)[0]
    first = many.comparisons.slice(0, 6)
    assert first["mae_tie"] == alone.comparisons.slice(0, 6)["mae_tie"]
    assert not any(row["mm"] == "tie" for row in ranks(many))


def test_too_little_evidence_is_no_tie():
    few, many = (run(str(reps), reps=reps, n=100, estimators=["ml", "nls"]) for reps in (6, 2000))
    assert sorted(ranks(few)[0].values()) == ["best", "unranked"]
    assert sorted(ranks(many)[0].values()) == ["best", "tie"]
    assert (few.comparisons["mae_tie"][0].as_py(), many.comparisons["mae_tie"][0].as_py()) == (
        None,
        True,
    )


def test_a_tiny_lead_is_a_tie_however_significant():
    def worse(x, order):
        return 0.5 + 1.003 * (ml(x, order) - 0.5)

    results = run(estimators=["ml", worse])
    assert ranks(results) == [{"ml": "best", "worse": "tie"}]
    assert results.finding == ["ml and worse differ in mean absolute error by less than 1%."]


def test_errors_below_the_solvers_tolerance_tie():
    def off_by(x, order, size):
        return 0.5 + size * x[:, :1]

    rivals = [{"name": str(size), "call": off_by, "size": size} for size in (1e-7, 1e-12)]
    results = run(estimators=[*rivals, "ml"])
    for measure in ("mape", "rmse", "bias", "sd", "median_ape"):
        assert list(ranks(results, measure)[0].values())[:2] == ["best", "tie"]
    assert results.claims[0].who == ("1e-07", "1e-12")
    assert "more than 90% below that of ml" in results.finding[0]


def test_a_win_needs_a_rival():
    orders = [{"name": "ml", "order": [p, 0, 0], "label": f"AR({p})"} for p in (1, 4)]
    results = run(models={"ar": [0.7]}, estimators=orders)
    assert results.finding[0].startswith(
        "AR(1) has the lowest mean absolute error in estimating ar1"
    )
    assert [tuple(row.values()) for row in ranks(results)] == [("best", "")] + [("", "")] * 3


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
    assert "rarely is not ranked, because it fails on over 5% of the series." in results.finding
    assert not any(
        pair["mae_tie"] for pair in results.comparisons.to_pylist() if pair["versus"] == "rarely"
    )


def test_failing_on_the_hard_series_does_not_win():
    def choosy(x, order):
        theta = ml(x, order)
        return np.where(abs(theta - 0.5) > 0.2, np.nan, theta + 0.01 * np.sign(theta - 0.5))

    results = run(estimators=[choosy, "ml"])
    assert results.summary["mae"][0].as_py() < results.summary["mae"][1].as_py()
    assert ranks(results)[0]["ml"] == "best"
    assert results.finding[0].startswith("choosy is not ranked")


def test_an_error_too_large_to_square_is_beaten():
    results = run(estimators=["ml", lambda x, order: 1e200 * x[:, :1]])
    assert list(ranks(results)[0].values()) == ["best", ""]
    assert results.claims[0].who == ("ml",)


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
    assert results.finding[0].startswith("Among the ranked estimators, ml has the lowest")
    assert f"it is not ranked, because it {reason}." in results.finding


@pytest.mark.filterwarnings("ignore:.*invertible")
@pytest.mark.parametrize(
    ("keys", "flagged"),
    [
        ({"models": {"ar": [0.5], "ma": [0.5]}}, [False, False]),
        ({"models": {"ar": [0.5], "ma": [0.5]}, "convention": "box-jenkins"}, [True, True]),
        ({"models": {"ar": [0.8, -0.15], "ma": [-0.3]}}, [True] * 3),
        ({"models": {"ar": [0.5], "ma": [0]}}, [False, False]),
        ({"models": {"ar": [0.5], "ma": [0]}, "order": [2, 0, 0]}, [False, False]),
        ({"models": {"ar": [0.5]}, "order": [2, 0, 1]}, [True] * 3),
        ({"models": {}, "order": [1, 0, 1]}, [True, True]),
        ({"models": {"ma": [2]}}, [True]),
        ({"models": {"ma": [-1], "d": 1}}, [False]),
        (
            {"models": {"ma": [0.3], "seasonal": {"period": 4, "ar": [0.5], "ma": [-0.5]}}},
            [False, True, True],
        ),
    ],
)
def test_what_is_not_identified_is_flagged(keys, flagged):
    results = run(reps=16, estimators=["ml", "nls"], **keys)
    assert [set(row.values()) == {"not identified"} for row in ranks(results)] == flagged
    assert ("‡ is not identified" in results.table("mae", "markdown")) == any(flagged)
    assert "not identified" not in ranks(results, parameter="sigma2")[0].values()


def test_common_roots_cancel_as_numpy_finds_them():
    rng = np.random.default_rng(0)
    for _ in range(300):
        roots = rng.permutation(np.arange(-9, 10)[np.arange(-9, 10) != 0]) / 7
        common, below, above = np.split(roots, np.cumsum(rng.integers(0, 3, 3)))[:3]
        ar, ma = (np.atleast_1d(np.poly([*common, *own])) for own in (below, above))
        ratio, _ = lowest_terms(ModelEntry("", (-ar[1:]).tolist(), ma[1:].tolist(), 1.0), 1.0)
        np.testing.assert_allclose(ratio.ar, np.poly(below), atol=1e-8)
        np.testing.assert_allclose(ratio.ma, np.poly(above), atol=1e-8)
        assert has_roots_beyond(ratio.ar, 1.001) == all(abs(below) < 1)


def test_a_tail_too_heavy_for_a_mean_is_seen_in_the_sample():
    def ratio(x, order):
        return 0.5 + 0.01 * x[:, :1] / x[:, 9:10]

    def mostly_exact(x, order):
        return 0.5 + 0.1 * (x[:, :1] > 2)

    def outputs(x):
        return {"ratio": x[:, 0] / x[:, 9], "square": x[:, 0] ** 2, "rare": x[:, 0] > 3}

    results = run(reps=4000, estimators=["ml", ratio, mostly_exact], statistics=[outputs])
    assert ranks(results) == [{"ml": "", "ratio": "no mean", "mostly_exact": "best"}]
    assert ranks(results, "median_ape")[0]["ratio"] == ""
    summary = results.summary.to_pandas().query("parameter == 'ma1'")
    assert summary.mae_se.isna().tolist() == summary.rmse_se.isna().tolist() == [False, True, False]
    assert summary.median_ape_se.notna().all()
    assert results.comparisons["mae_difference_se"].is_null().to_pylist() == [True, False, True]
    assert results.statistics["mean_se"].is_null().to_pylist() == [True, False, False]
    assert "Use the median, median_ape" in " ".join(results.table("mae").split())


def test_a_mean_that_the_errors_lack_is_known_without_the_sample():
    results = run(
        reps=30,
        errors=["normal", {"name": "t", "df": 1.8}, "cauchy"],
        estimators=[{"name": "nls", "mean": "sample"}],
        statistics="forecast",
    )
    rows = results.statistics.to_pandas().set_index("output").mean_se.isna()
    assert rows["error"].tolist() == [False, False, True]
    assert rows["squared_error"].tolist() == [False, True, True]
    assert not rows["covered"].any()
    of_the_mean = results.summary.to_pandas().query("parameter == 'mean'")
    assert of_the_mean.sd_se.isna().tolist() == [False, True, True]


def test_an_old_folder_keeps_its_columns_and_gets_the_new_marks():
    results = mcsim.load(ROOT / "tests/data/release-1.1/box-jenkins-sums")
    stored = results.comparisons
    assert results.finding
    assert results.comparisons == stored
    shown = [rank for row in ranks(results) for rank in row.values()]
    assert all(stored["mae_tie"].drop_null().to_pylist()[:1])
    assert "unranked" in shown


UNIT_ROOT, ZERO = {"d": 1}, {"start": "zero"}
SHIFTED = {"name": "exponential", "standardize": False}
OUTLIERS = {"outliers": {"p": 0.05, "size": 5}}


def own_errors(rng, shape):
    return rng.normal(size=shape)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("test", "model", "keys", "holds"),
    [
        ("dickey-fuller", UNIT_ROOT, {}, True),
        ("dickey-fuller", UNIT_ROOT | {"ma": [1]}, {}, True),
        ("dickey-fuller", UNIT_ROOT | {"ma": [1]}, {"convention": "box-jenkins"}, False),
        ("dickey-fuller", ZERO | {"ar": [1.5, -0.5], "ma": [-1]}, {}, False),
        ("dickey-fuller", {"d": 2, "ma": [-1]}, {}, True),
        ("dickey-fuller", ZERO | {"ar": [1.05]}, {}, None),
        ("dickey-fuller", UNIT_ROOT | {"mean": 0.5}, {}, None),
        ("dickey-fuller", UNIT_ROOT, {"errors": SHIFTED}, None),
        ("dickey-fuller", UNIT_ROOT, {"errors": "cauchy"}, None),
        ("dickey-fuller", {"trend": 0.5}, {}, None),
        ({"name": "dickey-fuller", "terms": "trend"}, UNIT_ROOT, {"errors": SHIFTED}, True),
        ({"name": "dickey-fuller", "terms": "trend"}, {"trend": 0.5}, {}, False),
        ("kpss", UNIT_ROOT | {"ma": [-1]}, {}, True),
        ("kpss", UNIT_ROOT | {"ma": [1]}, {}, False),
        ("kpss", {"trend": 0.1}, {}, False),
        ("kpss", {}, {"errors": "cauchy"}, None),
        ("ljung-box", {"ar": [0.5], "ma": [-0.5]}, {}, True),
        ("ljung-box", {"ar": [0.5], "ma": [-0.5]}, {"convention": "box-jenkins"}, False),
        ("ljung-box", {"ar": [0.5], "ma": [-2]}, {}, None),
        ("ljung-box", {}, {"errors": {"name": "garch", "alpha": 0.3}}, True),
        ("ljung-box", {}, {"errors": own_errors}, None),
        ("ljung-box", {"trend": 0.1}, {}, None),
        ("ljung-box", {"ar": [0.5]} | OUTLIERS, {}, False),
        ("ljung-box", {"ma": [0.5]} | OUTLIERS, {"estimators": "ml"}, None),
        ("ljung-box", {"ar": [0.5]}, {"estimators": "ml"}, True),
        ("ljung-box", {"ar": [0.5]}, {"estimators": "ml", "errors": SHIFTED}, None),
        ("ljung-box", {"ar": [0.5, 0.3]}, {"estimators": "ml", "order": [1, 0, 0]}, False),
        ("ljung-box", {}, {"estimators": "ml", "order": [0, 1, 0]}, False),
        ("ljung-box", {"ma": [0.5]}, {"estimators": "iterative-printed"}, None),
        ({"name": "ljung-box", "lags": 5}, {"seasonal": {"period": 12, "ma": [0.5]}}, {}, None),
        ({"name": "ljung-box", "lags": 12}, {"seasonal": {"period": 12, "ma": [0.5]}}, {}, False),
    ],
)
def test_a_null_hypothesis_is_judged_only_where_the_model_settles_it(test, model, keys, holds):
    results = run(reps=16, models=[model], statistics=[test], **{"estimators": []} | keys)
    (claim,) = results.claims
    kinds = {True: ("size", "oversized"), False: ("power",), None: ("rejections",)}
    assert claim.kind in kinds[holds]
    assert ("power" in results.table(statistic=claim.who[0], format="csv")) == (holds is False)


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


def test_a_title_that_is_a_question_takes_no_colon():
    assert r"\caption{Does it help? MAPE" in run(title="Does it help?").table(format="latex")
