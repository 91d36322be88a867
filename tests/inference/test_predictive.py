"""Predictive forecast intervals, against dense algebra, closed forms and their coverage."""

import json

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import mcsim
from mcsim.estimators.base import Sample
from mcsim.inference import predictive
from mcsim.models.orders import Order


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def with_gaps(x):
    return np.where(np.isin(np.arange(len(x)), [5, 17, 18, len(x) - 1]), np.nan, x)


def ar1(phi, n):
    return linalg.toeplitz(phi ** np.arange(n)) / (1 - phi**2)


def ma1(theta, n):
    return linalg.toeplitz(np.pad([1 + theta**2, theta], (0, n - 2)))


def seasonal_ar1(phi, n):
    return np.kron(ar1(phi, n), np.eye(4))[:n, :n]


def dense_intervals(x, horizon, covariance, d, has_mean, level):
    """Sum over a grid of the one coefficient, with a generalised regression at each point."""
    n = len(x) + horizon
    sums, trend = np.linalg.matrix_power(np.tri(n), d), np.ones(n)
    if d:  # The first value fixes the level, and the rest are sums of the differences.
        sums[:, 0], origin, x = 0, x[0], np.append(np.nan, x[1:])
    else:
        origin = 0.0
    seen, ahead = np.flatnonzero(~np.isnan(x)), np.arange(len(x), n)
    y, trend, df = x[seen] - origin, sums @ trend, len(seen) - has_mean
    logs, locations, scales = [], [], []
    for angle in (np.arange(300) + 0.5) * np.pi / 300:
        whole = sums @ covariance(np.cos(angle), n) @ sums.T
        inverse = np.linalg.inv(whole[np.ix_(seen, seen)])
        gain = whole[np.ix_(ahead, seen)] @ inverse
        variance = np.diag(whole[np.ix_(ahead, ahead)] - gain @ whole[np.ix_(seen, ahead)])
        mean, information = 0.0, 1.0
        if has_mean:
            information = trend[seen] @ inverse @ trend[seen]
            mean = trend[seen] @ inverse @ y / information
            variance = variance + (trend[ahead] - gain @ trend[seen]) ** 2 / information
        rest = y - mean * trend[seen]
        squares = rest @ inverse @ rest
        logs.append(np.linalg.slogdet(inverse)[1] - np.log(information) - df * np.log(squares))
        locations.append(origin + mean * trend[ahead] + gain @ rest)
        scales.append(np.sqrt(variance * squares / df))
    weights = np.exp((np.array(logs) - max(logs)) / 2)

    def quantile(probability, location, scale):
        def excess(value):
            below = stats.t.cdf((value - location) / scale, df)
            return np.average(below, weights=weights) - probability

        return optimize.brentq(excess, -1e3, 1e3)

    steps = list(zip(np.transpose(locations), np.transpose(scales), strict=True))
    return [[quantile((1 + sign * level) / 2, *step) for step in steps] for sign in (-1, 1)]


PERSISTENT = mcsim.ARMA(ar=[0.9]).simulate(30, rng=3)


@pytest.mark.parametrize(
    ("x", "covariance", "order", "settings"),
    [
        (PERSISTENT + 20, ar1, (1, 0, 0), {"mean": "estimate"}),
        (PERSISTENT, ar1, (1, 0, 0), {"mean": "zero"}),
        (PERSISTENT, ar1, (1, 0, 0), {"mean": "sample", "method": "yule-walker"}),
        (with_gaps(PERSISTENT + 20), ar1, (1, 0, 0), {"mean": "estimate", "missing": "allow"}),
        (noise(30) + np.arange(30), ma1, (0, 1, 1), {"mean": "estimate"}),
        (with_gaps(PERSISTENT + 9), ma1, (0, 1, 1), {"mean": "estimate", "missing": "allow"}),
        (noise(30), seasonal_ar1, (0, 0, 0), {"mean": "estimate", "seasonal_order": (1, 0, 0, 4)}),
    ],
)
def test_intervals_agree_with_a_dense_sum_over_the_posterior(x, covariance, order, settings):
    found = mcsim.fit(x, order, **settings).forecast(6, 0.9, "predictive")
    lower, upper = dense_intervals(x, 6, covariance, order[1], settings["mean"] != "zero", 0.9)
    # The Monte Carlo error of an end is up to about half of 1% of the width.
    width = np.subtract(upper, lower)
    assert np.abs([found.lower - lower, found.upper - upper] / width).max() < 0.02


def test_white_noise_has_the_textbook_prediction_interval():
    x = noise(12) + 5
    found = mcsim.fit(x, (0, 0, 0)).forecast(2, interval="predictive")
    exact = stats.t(11, x.mean(), x.std(ddof=1) * np.sqrt(1 + 1 / 12))
    assert np.allclose(np.transpose([found.lower, found.upper]), exact.interval(0.95))
    assert np.allclose(found.se, exact.std())


def test_only_the_intervals_change_and_they_repeat_whatever_the_horizon():
    fit = mcsim.fit(np.exp(PERSISTENT / 5), (1, 0, 1), log=True)
    plug_in, found = fit.forecast(12), fit.forecast(12, interval="predictive")
    assert (plug_in.interval, found.interval) == ("plug-in", "predictive")
    assert np.array_equal(found.mean, plug_in.mean)
    assert np.array_equal(fit.forecast(3, interval="predictive").upper, found.upper[:3])
    of_logs = mcsim.fit(np.log(fit.series), (1, 0, 1)).forecast(12, interval="predictive")
    assert np.allclose(np.log(found.lower), of_logs.lower)


@pytest.mark.parametrize(
    ("x", "order", "season"),
    [
        (noise(200, 4), (10, 0, 10), None),  # Several of its MA roots are on the unit circle.
        (noise(300).cumsum().cumsum().cumsum(), (1, 3, 1), None),
        (noise(144) + np.tile(noise(12), 12), (0, 1, 1), (0, 1, 1, 12)),
        (np.sin(np.arange(100) / 2) + 1e-3 * noise(100), (2, 0, 2), None),
    ],
)
def test_awkward_models_of_long_series_have_about_the_plug_in_interval(x, order, season):
    fit = mcsim.fit(x, order, seasonal_order=season)
    plug_in, found = fit.forecast(1), fit.forecast(1, interval="predictive")
    assert 0.98 < (found.upper - found.lower) / (plug_in.upper - plug_in.lower) < 1.3
    assert found.lower < found.mean < found.upper


def test_an_exact_fit_has_no_error_and_an_unknown_interval_is_refused():
    line = mcsim.fit(np.arange(20.0), (0, 1, 0), mean="estimate")
    assert line.forecast(2, interval="predictive").upper.tolist() == [20, 21]
    with pytest.raises(mcsim.InputError, match='Did you mean "predictive"'):
        line.forecast(2, interval="predictve")


def test_weighed_orders_give_the_mixture_of_their_predictive_distributions():
    chosen = mcsim.select_order(PERSISTENT, d=0, max_p=1, max_q=1, criterion="bayes")
    found = chosen.forecast(4, interval="predictive")
    below = sum(
        chosen.weights[fit.order] * fit._predictive(4, predictive.THOROUGH).cdf(found.upper)
        for fit in chosen.fits
    )
    assert np.allclose(below, 0.975, atol=0.004)
    assert np.array_equal(found.mean, chosen.forecast(4).mean)
    assert 'interval="predictive"' in chosen._forecast_warnings(12, 0.95)[0]


def test_only_plug_in_intervals_that_are_much_too_narrow_draw_a_warning():
    (warning,) = mcsim.fit(PERSISTENT, (1, 0, 0))._forecast_warnings(12, 0.95)
    assert "much too narrow" in warning
    long = mcsim.ARMA(ar=[0.5]).simulate(200, rng=0)
    assert not mcsim.fit(long, (1, 0, 0))._forecast_warnings(12, 0.95)


@pytest.mark.parametrize("order", [Order(0, 0, 0), Order(2, 1, 1)])
def test_a_series_has_the_same_bits_whatever_its_neighbours(order):
    rows, seeds = noise((21, 43)), np.random.default_rng(1).random(21)
    rows[2] = 1.0  # A constant series cannot be fitted.

    def probabilities(chosen):
        sample = Sample.of_rows(rows[chosen, :40], "estimate", lambda: seeds[chosen])
        start = predictive.at_maximum(sample, order)
        return predictive.probabilities_below(start, rows[chosen, 40:], has_mean=True)

    together = probabilities(np.arange(21))
    assert np.flatnonzero(np.isnan(together)).tolist() == [2]
    for chosen in ([20], [7, 2, 0]):
        assert np.array_equal(probabilities(chosen), together[chosen], equal_nan=True)


def coverage(folder, statistic, **keys):
    """The share of outcomes that each estimator's intervals held."""
    keys = {"estimators": ["ml"], "reps": 2000, **keys}
    study = mcsim.Study(statistics=[{"name": "forecast", **statistic}], **keys)
    rows = mcsim.run(study, folder, jobs=1).statistics.to_pylist()
    return [row["mean"] for row in rows if row["output"] == "covered"]


@pytest.mark.parametrize(
    ("model", "n", "mean", "horizon", "least"),
    [
        ({"ar": [0.9]}, 50, "estimate", 12, 0.92),
        ({"ar": [0.9]}, 50, "zero", 1, 0.92),
        ({"ar": [0.98]}, 25, "estimate", 12, 0.86),
        ({"ma": [-0.8], "d": 1}, 40, "estimate", 12, 0.92),
    ],
)
def test_predictive_intervals_cover(tmp_path, model, n, mean, horizon, least):
    statistic = {"horizon": horizon, "interval": "predictive"}
    assert least < coverage(tmp_path, statistic, models=[model], n=n, mean=mean)[0] < 0.975


def test_a_study_allows_for_the_error_of_any_estimate_of_the_mean(tmp_path):
    estimators = [
        "ml",
        {"name": "ml", "mean": "sample", "label": "centred"},
        {"name": "ml", "mean": "zero", "label": "known"},
    ]
    keys = {"models": [{}], "n": 5, "mean": "estimate", "order": (0, 0, 0), "level": 0.8}
    shares = coverage(tmp_path, {"interval": "predictive"}, estimators=estimators, **keys)
    # Student's interval is exact for white noise. Ignoring the mean's error would cover 71%.
    assert np.allclose(shares, 0.8, atol=3 * np.sqrt(0.8 * 0.2 / 2000))
    assert shares[0] == shares[1] != shares[2]


@pytest.mark.parametrize("interval", ["plug-in", "predictive"])
def test_intervals_have_the_level_of_the_study(tmp_path, interval):
    (share,) = coverage(tmp_path, {"interval": interval}, models=[{"ar": [0.5]}], n=200, level=0.8)
    assert abs(share - 0.8) < 3 * np.sqrt(0.8 * 0.2 / 2000)


def test_the_report_names_the_level_of_the_forecast_intervals(cli, tmp_path):
    coverage(tmp_path / "out", {"level": 0.8}, models=[{"ar": [0.5]}], n=200, reps=200)
    _, table, _ = cli("table", tmp_path / "out", "--statistic", "forecast", "--output", "covered")
    assert "Coverage of 80% forecast intervals" in table
    assert "nominal 80%" in " ".join(table.split())


def test_the_command_warns_of_narrow_intervals_and_takes_the_remedy(cli, tmp_path):
    np.savetxt(path := tmp_path / "x.csv", PERSISTENT)
    command = "fit", path, "--order", "1,0,0", "--forecast", "12"
    assert "Use --interval predictive" in cli(*command)[2]
    _, record, notes = cli(*command, "--interval", "predictive", "--json")
    assert "too narrow" not in notes
    expected = mcsim.fit(PERSISTENT, (1, 0, 0)).forecast(12, interval="predictive")
    assert np.allclose(json.loads(record)["forecast"]["upper"], expected.upper)
