"""Each process against its theoretical moments, or a plain loop."""

import numpy as np
import pytest
from scipy import signal
from support import assert_same, estimates, outputs, series_of, study

import mcsim


def simulated(*models, **changes):
    keys = {
        "models": list(models),
        "n": 12,
        "errors": "normal",
        "reps": 20_000,
        "estimators": [],
        "statistics": "dickey-fuller",
    }
    found = series_of(design := study(**keys | changes))
    return [found[cell] for cell in design._draft.cells]


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize(
    "errors",
    [
        "normal",
        {"name": "exponential", "standardize": False},
        {"name": "garch", "alpha": 0.2, "beta": 0.5},
    ],
)
def test_a_start_from_rest_is_the_plain_recursion(errors):
    model = {"ar": [1.2, -0.1], "ma": [0.5], "start": "zero", "sigma2": 4, "mean": 3}
    shocks, x = simulated({"start": "zero"}, model, errors=errors, reps=40)
    np.testing.assert_allclose(
        x, 3 + 2 * signal.lfilter([1, 0.5], [1, -1.2, 0.1], shocks), rtol=1e-12
    )


def test_differences_means_and_trends_are_added_to_the_same_series():
    plain = {"ar": [0.5], "ma": [0.3]}
    x, level, walk, twice = simulated(
        plain,
        plain | {"mean": 10, "trend": 0.1},
        plain | {"d": 1, "mean": 0.2},
        plain | {"d": 2},
        reps=40,
    )
    np.testing.assert_allclose(level, x + 10 + 0.1 * np.arange(1, 13))
    np.testing.assert_allclose(walk, (x + 0.2).cumsum(axis=1), atol=1e-12)
    np.testing.assert_allclose(twice, x.cumsum(axis=1).cumsum(axis=1))


def test_outliers_have_their_size_and_share():
    plain = {"ma": [0.5], "sigma2": 4}
    clean, dirty = simulated(plain, plain | {"outliers": {"p": 0.05, "size": 5}})
    added = (dirty - clean).round(9)
    assert set(added.ravel()) == {-10, 0, 10}
    for values, expected in (
        (added > 0, 0.025),
        (added < 0, 0.025),
        (abs(added) * clean**2, 0.5 * 5),
    ):
        assert_mean(values.mean(axis=1), expected)
    assert_mean(added[:, 0] * added[:, 1], 0)


@pytest.mark.parametrize(("shocks", "fourth"), [("normal", 3), ("uniform", 1.8)])
def test_garch_has_its_moments_from_the_first_value(shocks, fourth):
    alpha, beta = 0.15, 0.6
    errors = {"name": "garch", "alpha": alpha, "beta": beta, "shocks": shocks}
    a = mcsim.ARMA().simulate(3, 100_000, errors, rng=0)
    square = (1 - (alpha + beta) ** 2) / (
        1 - beta**2 - 2 * alpha * beta - fourth * alpha**2
    )  # E h²
    assert_mean(a[:, 0] ** 2, 1)
    assert_mean(a[:, 0] * a[:, 1], 0)
    assert_mean(a[:, 0] ** 4, fourth * square)
    assert_mean((a[:, 0] * a[:, 1]) ** 2, 1 - alpha - beta + (alpha * fourth + beta) * square)
    assert_mean(mcsim.ARMA([0.9]).simulate(1, 20_000, errors, rng=0)[:, 0] ** 2, 1 / 0.19)


def test_the_fitted_order_and_the_truth_follow_the_model():
    model = {"ar": [0.5], "d": 1, "mean": 0.3, "trend": 0.1}
    methods = ["ml", {"name": "ols", "order": [2, 0, 0], "label": "levels"}]
    with pytest.warns(UserWarning, match="has a trend, which levels"):
        results = mcsim.run(
            study(models=model, n=400, errors="normal", estimators=methods, mean="estimate"), "out"
        )
    rows = {(row["estimator"], row["parameter"]): row for row in results.summary.to_pylist()}
    assert rows["ml", "mean"]["truth"] == pytest.approx(0.4)
    assert rows["ml", "mean"]["coverage"] == pytest.approx(0.95, abs=0.02)
    assert rows["ml", "ar1"]["mean"] == pytest.approx(0.5, abs=0.01)
    assert rows["levels", "ar1"]["mean"] == pytest.approx(1.5, abs=0.02)
    assert [rows["levels", "ar1"][key] for key in ("truth", "bias", "coverage")] == [None] * 3
    assert estimates("out").query("estimator == 'levels'").true_ar1.isna().all()
    assert results.comparisons.num_rows == 0


def test_a_series_that_overflows_is_a_counted_failure():
    keys = {
        "estimators": "ols",
        "statistics": ["dickey-fuller", "forecast"],
        "n": [30, 2000],
        "reps": 20,
    }
    results = mcsim.run(study(models={"ar": [1.5], "start": "zero"}, errors="normal", **keys))
    for row in results.summary.to_pylist() + results.statistics.to_pylist():
        assert (row["reps"], row["failed"]) == (20, 20 if row["n"] == 2000 else 0)
    assert "fails on over 5%" in " ".join(results.finding)


def by_array(rng, shape, phi):
    return signal.lfilter([1], [1, -phi], rng.normal(size=(shape[0], shape[1] + 50)))[:, 50:]


def by_loop(rng, shape, phi):
    x = np.zeros(shape)
    for t in range(shape[1]):
        x[:, t] = phi * x[:, t - 1] + rng.standard_normal(shape[0])
    return x


def by_errors(rng, shape, phi, errors):
    return signal.lfilter([1], [1, -phi], errors(shape))


@pytest.mark.parametrize("process", [by_array, by_loop, by_errors])
def test_a_users_process_is_fitted_swept_and_forecast(process):
    model = {"name": "mine", "call": process, "truth": {"ar1": "phi"}, "sweep": {"phi": [0.3, 0.8]}}
    design = study(models=model, n=200, errors="normal", estimators="ml", reps=2000)
    mcsim.run(design, "out", reps=777)
    results = mcsim.run(design.replace(statistics={"name": "forecast", "horizon": 2}), "out")
    assert_same(estimates("out"), estimates(mcsim.run(design, "plain", jobs=1).path))
    for phi, row in zip((0.3, 0.8), results.summary.to_pylist()[::2], strict=True):
        assert (row["model"], row["truth"]) == (f"mine(phi={phi})", phi)
        assert abs(row["bias"]) < 0.02
        assert_mean(
            outputs(results).xs(row["model"], level="model").squared_error, 1.01 * (1 + phi**2)
        )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"models": {"ar": [1]}}, 'set start = "zero"'),
        ({"models": {"ma": [0.5], "outliers": {"p": 0.1}}}, "p and size"),
        ({"errors": {"name": "garch", "alpha": 0.2, "beta": 0.8}}, "no variance to standardise by"),
        (
            {"errors": {"name": "garch", "alpha": 0.1, "shocks": "cauchy"}},
            "no variance to standardise by",
        ),
        ({"models": {"call": by_loop, "phi": 0.5}}, "no order to fit"),
        ({"models": {"call": by_loop, "truth": {"n": 0.5}, "phi": 0.5}}, '"n" cannot name'),
        ({"models": {"call": by_loop, "truth": {"ar1": 0.5}}}, "argument: 'phi'"),
        (
            {"models": {"call": lambda rng, shape: rng.random(shape).T, "truth": {"ar1": 0}}},
            "gave shape",
        ),
        (
            {
                "models": {
                    "call": lambda rng, shape: np.random.default_rng().random(shape),
                    "truth": {"ar1": 0},
                }
            },
            "must draw from the rng",
        ),
        (
            {
                "models": {
                    "call": lambda rng, shape: rng.random(shape)[:, ::-1],
                    "truth": {"ar1": 0},
                },
                "statistics": "forecast",
            },
            "cannot be forecast",
        ),
    ],
)
def test_what_cannot_work_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        mcsim.run(study(**{"estimators": "ml", "errors": "normal"} | keys))


def test_every_new_option_sweeps():
    model = {
        "ar": [0.5],
        "d": [0, 1],
        "start": ["stationary", "zero"],
        "mean": [0, 1],
        "trend": [0, 0.1],
        "outliers": {"p": [0.1, 0.2], "size": {"from": 3, "to": 4, "step": 1}},
    }
    errors = {
        "name": "garch",
        "alpha": [0.1, 0.2],
        "shocks": ["normal", {"name": "t", "df": [5, 8]}],
    }
    design = study(
        models=model,
        errors=errors,
        estimators=[],
        statistics={"name": "dickey-fuller", "terms": ["none", "trend"], "lags": [0, 1]},
    )._draft
    assert (len(design.models), len(design.errors), len(design.statistics)) == (64, 6, 4)
    assert (
        design.models[-1].label
        == "ar1=0.5, d=1, mean=1, trend=0.1, start=zero, outliers.p=0.2, outliers.size=4"
    )
    assert design.errors[-1].label == "garch(alpha=0.2, shocks=t(df=8))"
