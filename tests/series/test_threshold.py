import numpy as np
import pytest
import threshold_twin as twin
from scipy.optimize import least_squares

import mcsim

JUMP = {"low": {"intercept": 1, "ar": [0.7]}, "high": {"intercept": -1, "ar": [-0.4]}}
WITH_MA = JUMP | {"high": {"intercept": -1, "ar": [-0.4], "ma": [0.4]}}
SMOOTH = {"low": {"intercept": 2, "ar": [0.5]}, "high": {"intercept": -2, "ar": [0.3]}, "speed": 2}


def twin_minimum(x, start, **fixed):
    def residuals(values):
        return twin.residuals(twin.model_of(dict(zip(start, values, strict=True)) | fixed, 1), x)

    return 2 * least_squares(residuals, list(start.values()), xtol=1e-12, ftol=1e-12).cost


@pytest.mark.parametrize("seed", range(40))
def test_an_abrupt_autoregression_is_the_best_of_every_threshold(seed):
    rng = np.random.default_rng(seed)
    (low, high), delay = rng.integers(0, 4, 2), rng.integers(1, 5)
    trim, n = rng.choice([0, 0.1, 0.15, 0.3]), rng.integers(40, 160)
    x = twin.simulated(JUMP, n, seed)
    x = np.round(2 * x) if seed % 3 == 0 else x * 10.0 ** rng.integers(-3, 4)
    rss, threshold, coefficients = min(twin.regressions(x, (low, high), delay, trim))
    found = mcsim.fit_threshold(x, (low, 0, 0), delay, high_order=(high, 0, 0), trim=trim)
    assert found.parameters["threshold"] == threshold
    assert found.rss == pytest.approx(rss, rel=1e-10)
    np.testing.assert_allclose(list(found.parameters.values())[:-1], coefficients, 1e-7, 1e-10)


@pytest.mark.slow
def test_with_ma_terms_no_other_threshold_is_better():
    x = twin.simulated(WITH_MA, 80, 0)
    found = mcsim.fit_threshold(x, (1, 0, 0), high_order=(1, 0, 1))
    names = list(found.parameters)[:-1]
    rss, threshold = min(
        (twin_minimum(x, dict(zip(names, [*start, 0], strict=True)), threshold=each), each)
        for _, each, start in twin.regressions(x, (1, 1), 1, 0.15)
    )
    assert found.parameters["threshold"] == threshold
    assert found.rss == pytest.approx(rss, rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("q", [0, 1])
def test_a_logistic_fit_is_as_good_as_a_descent_from_the_truth(seed, q):
    x = twin.simulated(SMOOTH, 300, seed)
    found = mcsim.fit_threshold(x, (1, 0, q), transition="logistic")
    truth = {"low_intercept": 2, "low_ar1": 0.5, "high_intercept": -2, "high_ar1": 0.3, "speed": 2}
    assert found.rss <= twin_minimum(x, dict.fromkeys(found.parameters, 0.0) | truth) * (1 + 1e-9)


@pytest.mark.parametrize("transition", ["abrupt", "logistic"])
@pytest.mark.parametrize("seed", range(6))
def test_the_sum_of_squares_is_that_of_the_parameters(transition, seed):
    rng = np.random.default_rng(seed)
    (p, q, high_p, high_q), delay = rng.integers(0, 3, 4), rng.integers(1, 4)
    x = 50 + 7 * twin.simulated(WITH_MA, 120, seed)
    found = mcsim.fit_threshold(x, (p, 0, q), delay, transition, high_order=(high_p, 0, high_q))
    residuals = twin.residuals(twin.model_of(found.parameters, delay), x)
    assert (found.terms, found.rss) == (len(residuals), pytest.approx(residuals @ residuals, 1e-8))


@pytest.mark.parametrize(("q", "transition"), [(0, "abrupt"), (1, "abrupt"), (1, "logistic")])
def test_a_series_is_fitted_alike_in_a_batch_and_a_bad_one_fails_alone(q, transition):
    batch = np.array([twin.simulated(WITH_MA, 70, seed) for seed in range(19)])
    batch[3], batch[5, 9] = 1.0, np.nan
    together = mcsim.fit_threshold(batch, (1, 0, q), 1, transition)
    assert np.flatnonzero(together.status == "failed").tolist() == [3, 5]
    assert np.isnan(together.parameters["threshold"][[3, 5]]).all()
    for row in (4, 18):
        alone = mcsim.fit_threshold(batch[row], (1, 0, q), 1, transition)
        assert alone.parameters == {name: v[row] for name, v in together.parameters.items()}


def test_a_speed_that_runs_off_is_reported_and_loses_nothing_to_the_abrupt_fit():
    x = twin.simulated(
        {"low": {"intercept": 0.5}, "high": {"intercept": -20}, "threshold": 1}, 400, 0
    )
    found = mcsim.fit_threshold(x, (0, 0, 0), transition="logistic")
    assert (found.status, "abrupt" in found.reason) == ("boundary", True)
    assert found.rss <= mcsim.fit_threshold(x, (0, 0, 0)).rss * (1 + 1e-9)


def test_a_regime_smaller_than_the_trim_is_reported():
    x = twin.simulated({"low": {}, "high": {"intercept": -9}, "threshold": 1.1}, 2000, 0)
    found = mcsim.fit_threshold(x, (0, 0, 0), trim=0.2)
    assert (found.status, "too few points" in found.reason) == ("boundary", True)
    assert "too few points" in str(found)
    assert mcsim.fit_threshold(x, (0, 0, 0), trim=0.05).status == "ok"


def test_a_descent_that_is_cut_short_says_so():
    x = twin.simulated(WITH_MA, 200, 0)
    assert mcsim.fit_threshold(x, (1, 0, 1), max_iter=1).status == "max_iter"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"order": (1, 1, 0)}, "no differences"),
        ({"delay": 0}, "delay"),
        ({"transition": "smooth"}, "abrupt, logistic"),
        ({"trim": 0.5}, "trim"),
        ({"trimm": 0.1}, 'Did you mean "trim"'),
        ({"x": [1.0, 2, 4, 3, 5]}, "too few observations"),
        ({"x": [1.0] * 30}, "constant"),
        ({"x": [1.0, np.nan] * 30}, "NaN"),
    ],
)
def test_bad_input_is_refused(arguments, complaint):
    with pytest.raises(mcsim.InputError, match=complaint):
        mcsim.fit_threshold(**{"x": twin.simulated(JUMP, 50, 0)} | arguments)


def test_the_linear_fit_points_here():
    with pytest.raises(mcsim.InputError, match="fit_threshold"):
        mcsim.fit(twin.simulated(JUMP, 50, 0), (1, 0, 0), "threshold-ls")
