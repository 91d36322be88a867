"""Short studies of parameters that are not ARMA's, and of users' intervals and forecasts."""

import logging
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, signal, stats
from support import assert_same_results, estimates, outputs, series_of

import mcsim

LONG_MEMORY = """
import numpy as np
from scipy.linalg import cholesky, toeplitz
from scipy.special import gamma


def arfima(rng, shape, memory):
    lags = np.arange(1, shape[1])
    ratios = np.cumprod((lags - 1 + memory) / (lags - memory))
    acov = gamma(1 - 2 * memory) / gamma(1 - memory) ** 2 * np.append(1, ratios)
    return rng.standard_normal(shape) @ cholesky(toeplitz(acov))


def whittle(x, bandwidth):
    m, grid = int(x.shape[1] ** bandwidth), np.linspace(-0.5, 1, 751)
    frequencies = 2 * np.pi * np.arange(1, m + 1) / x.shape[1]
    periodogram = np.abs(np.fft.rfft(x)[:, 1 : m + 1]) ** 2
    weights = frequencies[:, None] ** (2 * grid)
    objective = np.log(periodogram @ weights) - 2 * grid * np.log(frequencies).mean()
    se = 0.5 / np.sqrt(m * np.log(frequencies).var())
    return {"estimates": {"memory": grid[objective.argmin(axis=1)]}, "se": {"memory": se}}
"""
WHITTLE = """
n = 512
reps = 600
models = [
  { call = "methods:arfima", sweep = { memory = [0.1, 0.3] }, truth = { memory = "memory" } },
]
estimators = [{ call = "methods:whittle", sweep = { bandwidth = [0.5, 0.65] } }]
"""


def study(**changes):
    return mcsim.Study(**{"n": 50, "reps": 200, "models": {"ar": [0.6]}} | changes)


def rows(results):
    return results.summary.to_pandas().set_index(["estimator", "parameter"])


@pytest.mark.slow
def test_whittles_estimate_of_long_memory():
    """Robinson (1995), "Gaussian semiparametric estimation of long range dependence"."""
    Path("methods.py").write_text(LONG_MEMORY)
    Path("whittle.toml").write_text(WHITTLE)
    results = mcsim.run("whittle.toml")
    levels = {"n": [512], "model_memory": [0.1, 0.3], "estimator_bandwidth": [0.5, 0.65]}
    assert results.factors == levels
    for row in results.summary.to_pylist():
        m = int(512 ** row["estimator_bandwidth"])
        assert (row["parameter"], row["truth"]) == ("memory", row["model_memory"])
        assert abs(row["bias"]) < 0.03
        assert row["sd"] == pytest.approx(
            0.5 / np.sqrt(m * np.log(range(1, m + 1)).var()), rel=0.12
        )
        assert row["coverage"] == pytest.approx(0.94, abs=0.035)
    assert results.finding[0].startswith("whittle(bandwidth=0.65) has the lowest mean absolute")
    assert "is not drawn" not in results.report().read_text(encoding="utf-8")

    before = estimates(results.path)
    assert estimates(mcsim.run("whittle.toml", redo="whittle(bandwidth=0.5)").path).equals(before)
    mcsim.run("whittle.toml", "sums", reps=100, summary_only=True)
    sums = mcsim.run("whittle.toml", "sums", summary_only=True)
    for name in ("rmse", "coverage"):
        assert sums.summary[name].to_pylist() == pytest.approx(results.summary[name].to_pylist())


def garch_by_qml(x):
    def deviance(values):
        omega, alpha, beta = values
        variances = signal.lfilter([1], [1, -beta], np.append(x.var(), omega + alpha * x[:-1] ** 2))
        return np.sum(np.log(variances) + x**2 / variances)

    bounds = [(1e-3, 2), (0, 1), (0, 0.99)]
    found = optimize.minimize(deviance, [0.3, 0.15, 0.5], bounds=bounds)
    return {"estimates": dict(zip(("omega", "alpha", "beta"), found.x, strict=True))}


@pytest.mark.slow
def test_the_bias_of_a_garch_estimator():
    truth = {"omega": 0.2, "alpha": 0.2, "beta": 0.6}
    design = study(
        n=500,
        reps=80,
        models={"truth": truth},
        errors={"name": "garch", "alpha": 0.2, "beta": 0.6},
        estimators={"call": garch_by_qml, "batch": False},
    )
    results = mcsim.run(design)
    (series,) = series_of(design).values()
    by_loop = [garch_by_qml(x.copy())["estimates"] for x in series]
    for name, value in truth.items():
        row, errors = rows(results).loc["garch_by_qml", name], [e[name] - value for e in by_loop]
        assert (row.truth, row.bias) == (value, pytest.approx(np.mean(errors), abs=1e-5))
        assert abs(row.bias) < 0.1
    assert [claim.parameters for claim in results.claims] == [(name,) for name in truth]


def median(x):
    return {"estimates": {"mean": np.median(x, axis=1)}}


def median_at_order_zero(x, order):
    return {"mean": np.median(x, axis=1)}


@pytest.mark.parametrize("function", [median, median_at_order_zero])
@pytest.mark.parametrize("mean", ["estimate", "sample"])
def test_an_estimator_of_the_mean_alone(function, mean):
    design = study(n=201, reps=4000, models={"mean": 3}, mean=mean, estimators=["ml", function])
    results = mcsim.run(design)
    found = rows(results)
    assert found.truth[function.__name__, "mean"] == 3
    assert 201 * found.mse[function.__name__, "mean"] == pytest.approx(np.pi / 2, rel=0.07)
    assert results.finding[0].startswith("ml has the lowest mean absolute error in estimating the")


def test_an_estimator_of_the_mean_is_shown_and_ranked_beside_one_of_the_coefficients():
    results = mcsim.run(study(mean="estimate", reps=2000, estimators=["ml", median]))
    assert "median" in repr(results).partition("Monte Carlo standard")[0]
    assert ("lowest", ("ml",), ("mean",)) in [(c.kind, c.who, c.parameters) for c in results.claims]


def test_an_estimator_of_no_coefficients_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="no coefficients to estimate"):
        mcsim.run(study(models={}, estimators=["ml", lambda x, order: x.mean(axis=1)]))
    x = np.array([1.0, 2, 3, 4, 100])
    assert mcsim.fit(x, (0, 0, 0), median_at_order_zero).mean == 3
    assert mcsim.fit(x, (0, 0, 0), lambda x, order: x[:, order[0] - 9]).mean == pytest.approx(22)


@pytest.mark.filterwarnings("error")
def test_only_estimators_of_arma_coefficients_are_warned_of_a_mean():
    mcsim.run(study(models={"mean": 3}, estimators=[median]), "alone")
    with pytest.warns(UserWarning, match="which ml and always_ar1 will mistake"):
        mcsim.run(study(models={"ar": [0.6], "mean": 3}, estimators=["ml", median, always_ar1]))


def always_ar1(x, order):
    phi = (x[:, 1:] * x[:, :-1]).sum(axis=1) / (x * x).sum(axis=1)
    return {"coefficients": phi, "se": np.full(len(x), 0.1), "sigma2": x.var(axis=1) * (1 - phi**2)}


def fit_of_ar1(x, order):
    return mcsim.fit(x, (1, 0, 0))


@pytest.mark.parametrize("function", [always_ar1, fit_of_ar1])
def test_a_function_that_ignores_the_order_leaves_white_noise_its_sample_moments(function):
    design = study(models=[{"ar": [0.6]}, {}], estimators=["ml", function])
    summary = mcsim.run(design).summary.to_pandas()
    found = summary.query("model == 'white noise' and parameter == 'sigma2'")
    ours, theirs = found["mean"]
    assert ours == pytest.approx(theirs)


def test_a_function_that_mistakes_levels_and_differences_is_warned():
    def drift(x, order):
        return {"estimates": {"mean": np.median(x, axis=1)}}

    def twice(x, order):
        return mcsim.fit(x, (1, 1, 0))

    keys = {"models": {"ar": [0.6], "d": 1, "mean": 2}, "mean": "estimate"}
    with pytest.warns(UserWarning, match="differenc") as caught:
        found = rows(mcsim.run(study(**keys, estimators=[median, drift, twice])))
    again, levels = (str(each.message) for each in caught)
    assert again.startswith('"twice" is given series that are already differenced')
    assert levels.startswith('"median" is given the series before differencing, but its mean')
    assert found.bias["drift", "mean"] == pytest.approx(0, abs=0.1)


def test_a_process_of_no_order_has_its_stated_mean_for_every_estimator():
    process = {"call": lambda rng, shape: rng.exponential(2, shape), "truth": {"mean": 2}}
    estimators = [{"name": "ml", "order": [0, 0, 0]}, median]
    found = rows(mcsim.run(study(n=400, models=process, mean="estimate", estimators=estimators)))
    assert found.bias["ml", "mean"] == pytest.approx(0, abs=0.03)
    assert found.bias["median", "mean"] == pytest.approx(2 * np.log(2) - 2, abs=0.03)


def students(x, level):
    mean, se = x.mean(axis=1), stats.sem(x, axis=1)
    lower, upper = stats.t.interval(level, x.shape[1] - 1, mean, se)
    found = {"estimates": mean, "se": se, "lower": lower, "upper": upper}
    return {key: {"mean": values} for key, values in found.items()}


def test_a_users_own_interval():
    keys = {"n": 5, "reps": 8000, "level": 0.9, "mean": "estimate", "models": {"mean": 1}}
    results = mcsim.run(study(**keys, estimators=["ml", students]))
    found, mean_sd = rows(results), 0.9400  # of five normal values
    assert found.coverage["students", "mean"] == pytest.approx(0.9, abs=0.01)
    assert found.width["students", "mean"] == pytest.approx(2 * 2.1318 * mean_sd / 5**0.5, rel=0.02)
    wald = 2 * stats.t.cdf(1.6449 * (4 / 5) ** 0.5, 4) - 1
    assert found.coverage["ml", "mean"] == pytest.approx(wald, abs=0.015)
    assert any("of students" in s and "not shown to be too low" in s for s in results.finding)
    assert "is not drawn" not in results.report().read_text(encoding="utf-8")
    assert "the function itself" not in " ".join(str(results.table("coverage")).split())


def naive(x, future):
    return {"squared_error": (future[:, -1] - x[:, -1]) ** 2}


def gappy(rng, x):
    return np.where(rng.random(x.shape) < 0.01, np.nan, x)


@pytest.mark.parametrize("batch", [True, False])
@pytest.mark.parametrize(
    "extra",
    [{}, {"transform": gappy}, {"regressors": [{"label": "x", "model": {}, "coefficient": 1}]}],
)
def test_a_statistic_can_forecast_with_its_fit(extra, batch):
    def own(fit, future, future_regressors):
        found = fit.forecast(2, regressors=future_regressors if fit.regressor_names else None)
        is_inside = (found.lower <= future) & (future <= found.upper)
        return {"error": (future - found.mean)[..., -1], "covered": is_inside[..., -1]}

    statistics = [{"call": own, "horizon": 2, "batch": batch}, {"name": "forecast", "horizon": 2}]
    model = {"ma": [0.4], "d": 1, "mean": 1} | extra
    results = mcsim.run(study(reps=40, models=model, mean="estimate", statistics=statistics))
    found = results.statistics.to_pandas().set_index(["statistic", "output"])
    assert not found.failed.any()
    for output in ("error", "covered"):
        ours, theirs = (found.loc[(name, output), ["mean", "sd"]] for name in ("own", "forecast"))
        assert [*ours] == pytest.approx([*theirs])


def test_a_forecast_error_that_is_not_squared_is_refused():
    unsquared = {"call": lambda x, future: {"squared_error": future[:, 0]}, "horizon": 1}
    with pytest.raises(mcsim.InputError, match="squared_error is negative"):
        mcsim.run(study(statistics=[unsquared]))


def damped(x, future, share):
    return {"squared_error": (future[:, -1] - share * x[:, -1]) ** 2}


def test_a_users_own_forecast_is_ranked_against_another():
    forecasts = [{"call": naive, "horizon": 2}, {"call": damped, "horizon": 2, "share": 0.36}]
    results = mcsim.run(study(reps=6000, estimators=[], statistics=forecasts))
    variance = 1 / (1 - 0.6**2)
    expected = [2 * variance * (1 - 0.36), 1 + 0.6**2]
    assert results.statistics["mean"].to_pylist() == pytest.approx(expected, rel=0.06)
    found, (pair,) = outputs(results).squared_error, results.comparisons.to_pylist()
    gaps = found["naive"] - found["damped"]
    assert (pair["estimator"], pair["versus"], pair["mse_tie"]) == ("naive", "damped", False)
    assert (pair["mse_difference"], pair["mse_difference_se"]) == pytest.approx(
        (gaps.mean(), gaps.sem())
    )
    assert results.finding[0].startswith("damped has the lowest root mean squared forecast error")
    assert "*" in results.table(statistic="damped")
    assert "damped" in results.paired_table(statistic="naive")
    assert results.report().exists()


@pytest.mark.parametrize("summary_only", [False, True])
def test_forecasts_meet_those_of_the_estimators_that_have_their_horizon(summary_only):
    def from_fit(x, fit, future):
        return {"squared_error": (future[:, 0] - fit.ar[:, 0] * x[:, -1]) ** 2}

    statistics = [
        "forecast",
        {"call": from_fit, "horizon": 1},
        {"call": naive, "sweep": {"horizon": [1, 3]}},
    ]
    design = study(estimators=["ml", "ols"], statistics=statistics, summary_only=summary_only)
    results = mcsim.run(design)
    pairs = results.comparisons.to_pandas().set_index(["parameter", "estimator", "versus"])
    assert pairs.loc["forecast"].index.tolist() == [
        ("ml", "ols"),
        ("ml", "naive(horizon=1)"),
        ("ols", "naive(horizon=1)"),
    ]
    names = ["mae_difference", "mse_difference", "mse_difference_se", "won"]
    assert pairs.loc[("from_fit", "ml", "ols"), names].tolist() == pytest.approx(
        pairs.loc[("forecast", "ml", "ols"), names].tolist()
    )
    assert results.report().exists()


def with_gaps(rng, x, share=0.2):
    return np.where(rng.random(x.shape) < share, np.nan, x)


def test_ml_with_values_missing_at_random():
    from statsmodels.tsa.arima.model import ARIMA

    models = {"ar": [0.6], "transform": with_gaps}
    design = study(n=200, reps=1000, models=models, estimators=["ml", "yule-walker"])
    results = mcsim.run(design)
    found = rows(results)
    assert (found.truth["ml", "ar1"], found.failed["ml", "ar1"]) == (0.6, 0)
    assert abs(found.bias["ml", "ar1"]) < 0.015
    assert found.coverage["ml", "ar1"] == pytest.approx(0.95, abs=0.02)
    assert found.failed["yule-walker", "ar1"] == 1000
    assert "yule-walker fails where a series has gaps" in results.table()

    x = results.series(replication=7, study=design)
    whole = mcsim.run(design.replace(models={"ar": [0.6]}, reps=8), "whole").series(replication=7)
    assert (x == whole).sum() + np.isnan(x).sum() == 200 > (x == whole).sum() > 130
    theirs = ARIMA(x, order=(1, 0, 0), trend="n").fit().params[0]
    assert estimates(results.path).ar1[7] == pytest.approx(theirs, abs=1e-3)


def test_a_series_is_fitted_alike_whether_or_not_its_neighbours_have_gaps():
    def of_pairs(x, order, rng):
        return np.nanmean(x[:, 1:] * x[:, :-1], axis=1) + rng.normal(size=len(x)) / 1e3

    transform = {"call": with_gaps, "sweep": {"share": [0, 0.02]}}
    models = {"ar": [0.6], "transform": transform}
    statistics = ["forecast", "ljung-box", "kpss", "loglik"]
    design = study(n=30, models=models, estimators=["ml", "burg", of_pairs], statistics=statistics)
    whole = mcsim.run(design, "whole")
    assert whole.factors["model_transform_share"] == [0, 0.02]
    for reps in (1, 21, 200):
        cut = mcsim.run(design, "cut", reps=reps)
    assert_same_results(cut, whole)
    assert cut.statistics == whole.statistics

    has_gaps = np.isnan([*series_of(design).values()][1]).any(axis=1)
    gapped = estimates("whole").query("model.str.endswith('0.02')")
    plain = estimates(mcsim.run(design.replace(models={"ar": [0.6]}), "plain").path)
    for label, failures in {"ml": 0, "of_pairs": 0, "burg": has_gaps.sum()}.items():
        assert (gapped[gapped.estimator == label].status == "failed").sum() == failures
    ours, theirs = (each[each.estimator == "ml"].ar1.to_numpy() for each in (gapped, plain))
    assert ((ours == theirs) == ~has_gaps).all()
    failed = whole.statistics.to_pandas().fillna({"estimator": ""})
    failed = failed.groupby(["statistic", "estimator"]).failed.max()
    assert failed["kpss", ""] == failed["forecast", "burg"] == has_gaps.sum() > 0
    assert failed["forecast", "ml"] == failed["ljung-box", "ml"] == 0


def drawn_ma(rng, shape):
    theta, shocks = rng.uniform(0.2, 0.7, shape[0]), rng.normal(size=(shape[0], shape[1] + 1))
    return {"series": shocks[:, 1:] + theta[:, None] * shocks[:, :-1], "truth": {"ma1": theta}}


@pytest.mark.parametrize("sign", [1, -1])
def test_coefficients_drawn_anew_for_each_replication(sign):
    def t_ratio(fit, truth):
        return (fit.ma[:, 0] - truth["ma1"]) / fit.se.ma[:, 0]

    convention = "plus" if sign > 0 else "box-jenkins"
    keys = {"models": drawn_ma, "estimators": ["ml", "iterative"], "convention": convention}
    design = study(n=400, reps=1500, **keys)
    results = mcsim.run(design)
    row, found = rows(results).loc["ml", "ma1"], estimates(results.path).query("estimator == 'ml'")
    assert 400 * row.mse == pytest.approx(1 - (0.45**2 + 0.5**2 / 12), rel=0.1)
    assert row.coverage == pytest.approx(0.95, abs=0.02)
    assert row.truth == pytest.approx(sign * 0.45, abs=0.015)
    errors = found.ma1 - found.true_ma1
    relative = (errors / found.true_ma1).abs()
    assert [row.bias, row.sd, row.mape, row.median_ape, row["mean"]] == pytest.approx(
        [errors.mean(), errors.std(), relative.mean(), relative.median(), found.ma1.mean()]
    )
    assert row.q975 == pytest.approx(found.ma1.quantile(0.975), abs=0.002)
    assert results.finding[0].startswith("ml has the lowest")

    mcsim.run(design.replace(estimators="ml"), "grown", reps=100)
    assert_same_results(mcsim.run(design, "grown"), results)
    sums = rows(mcsim.run(design, "sums", summary_only=True)).loc["ml", "ma1"]
    assert [sums.mape, sums.truth, sums.rmse] == pytest.approx([row.mape, row.truth, row.rmse])
    tested = mcsim.run(design.replace(estimators="ml", statistics=t_ratio), "tested")
    assert outputs(tested).value.tolist() == pytest.approx((sign * errors / found.se_ma1).tolist())


def test_a_named_coefficient_is_measured_as_a_built_in_one_is():
    def named(x, level):
        fit = mcsim.fit(x, (0, 0, 1), mean="zero")
        lower, upper = fit.interval(level, "wald")["ma1"]
        ends = {"lower": {"ma1": lower}, "upper": {"ma1": upper}}
        return {"estimates": {"ma1": fit.ma, "other": x[:, 0]}, "se": {"ma1": fit.se.ma}} | ends

    keys = {"models": {"ma": [0.4]}, "convention": "box-jenkins", "level": 0.8}
    results = mcsim.run(study(**keys, estimators=["ml", named]))
    found, measures = rows(results), ["truth", "bias", "coverage", "width", "efficiency", "q025"]
    assert found.loc[("named", "ma1"), measures].tolist() == pytest.approx(
        found.loc[("ml", "ma1"), measures].tolist()
    )
    assert np.isnan(found.loc[("named", "other"), ["truth", "bias"]].tolist()).all()
    assert results.comparisons.select(["parameter", "mae_tie"]).to_pylist() == [
        {"parameter": "ma1", "mae_tie": True}
    ]


@pytest.mark.parametrize(
    ("function", "options", "value"),
    [
        (lambda x: 0 * x[:, 0] + 1, {}, 1),
        (lambda x, level: 0 * x[:, 0] + level, {}, 0.8),
        (lambda x, rng, level, order: 0 * x[:, 0] + level + order[0], {}, 1.8),
        (lambda x, pq, level=0.5: 0 * x[:, 0] + level + pq[0], {}, 1.5),
        (lambda x, pq=None: 0 * x[:, 0] + pq[0], {}, 1),
        (lambda x, order, level: 0 * x[:, 0] + level, {"level": 0.3}, 0.3),
        (lambda x, order, sweep: 0 * x[:, 0] + sweep["a"], {"sweep": {"a": 4}}, 4),
        (lambda x, share=0.1: 0 * x[:, 0] + share, {}, 0.1),
        (lambda x, lags=None: {"estimates": {"ar1": lags or 7}}, {}, 7),
    ],
)
def test_a_function_gets_what_it_names_unless_that_has_a_value(function, options, value):
    results = mcsim.run(study(reps=4, level=0.8, estimators={"call": function} | options))
    assert results.summary["mean"].to_pylist() == pytest.approx([value])


def test_a_name_with_no_counterpart_is_pointed_out(caplog):
    def misspelt(x):
        return {"estimates": {"memroy": x[:, 0]}}

    with caplog.at_level(logging.INFO, "mcsim"):
        mcsim.run(study(models={"truth": {"memory": 0}}, estimators=misspelt))
    assert "No model gives a truth for memroy" in caplog.text
    assert "No estimator estimates memory" in caplog.text


def returning(**answer):
    return {"estimators": lambda x: answer}


def process(**answer):
    return {"models": lambda rng, shape: {"series": rng.random(shape)} | answer, "order": [1, 0, 0]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (returning(estimates=[1]), "must be a mapping by parameter"),
        (returning(estimates={"status": 1}), '"status" cannot name a parameter'),
        (returning(estimates={"a": np.ones(3)}), "a number for each series"),
        (returning(estimates={"a": 1}, se={"b": 1}), "not among its estimates"),
        (returning(estimates={"a": 1}, lower={"a": 0}), "both lower and upper"),
        (returning(estimates={"a": 1}, lower={"a": 2}, upper={"a": 0}), "lower is above upper"),
        ({"estimators": lambda x: 1 / 0}, "ZeroDivisionError"),
        ({"estimators": {"call": median, "interval": "bootstrap"}}, "can return lower and upper"),
        ({"estimators": median, "statistics": "forecast"}, "needs a linear fit"),
        ({"statistics": naive}, "give its entry a horizon"),
        (process(truth={"a": [1, 2]}), "a finite number for each"),
        (process(regressors=np.ones(50)), r"not \(reps, n, k\)"),
        (process(truths={}), 'Did you mean "truth"'),
        ({"models": {"ar": [0.5], "truth": {"ar1": 0.4}}}, "the model itself sets"),
        ({"models": {"transform": lambda rng, x: x[:, 1:]}}, "Mark a value"),
        ({"models": {"transform": lambda x: x}}, "cannot be called as"),
        ({"models": {"transform": lambda rng, x: x + np.random.default_rng().random()}}, "the rng"),
        ({"models": {"transform": lambda rng, x: x + with_gaps(rng, x[:, :1])}}, "whole series"),
    ],
)
def test_what_cannot_work_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        mcsim.run(study(**keys))
    assert not Path("results").exists()
