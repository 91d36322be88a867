"""Confidence intervals. scripts/interval_coverage.py measures their coverage more widely."""

import json
import pickle

import naive
import numpy as np
import pytest
from scipy import linalg, optimize, signal, stats

import mcsim
from mcsim.estimators.base import Estimated, Sample
from mcsim.estimators.registry import Estimator
from mcsim.inference import bootstrap, likelihood_ratio
from mcsim.inference.intervals import confidence_interval
from mcsim.inference.likelihood_ratio import CriticalValues, Hypothesis
from mcsim.kernels.math.optimiser import VALUE
from mcsim.models.orders import Order


def coverage(ends, truth):
    return np.mean((ends[0] <= truth) & (truth <= ends[1]))


# The profile likelihood.


@pytest.mark.parametrize(("index", "value"), [(0, 0.9), (1, -0.1), (2, 0.1)])
def test_a_held_fit_is_the_constrained_maximum(index, value):
    x = mcsim.ARMA([0.6, -0.3], [0.4]).simulate(80, rng=0)
    sample = Sample.of_rows(x[None], "zero")

    def loss(others):
        c = np.insert(others, index, value)
        is_stationary = np.abs(np.roots(np.r_[1, -c[:2]])).max() < 1
        return -naive.loglik(x / sample.scale, c[:2], c[2:]) if is_stationary else np.inf

    start = np.delete([0.6, -0.3, 0.4], index)
    least = optimize.minimize(loss, start, method="Nelder-Mead").fun
    held = Hypothesis(Order(2, 0, 1), index).best_fits(
        sample, np.zeros(1), np.array([value]), np.zeros((1, 1, 3))
    )
    ours = 80 * (held[0, VALUE] + 0.5 * (np.log(2 * np.pi / 80) + 1))
    assert ours == pytest.approx(least, abs=0.005)


def test_a_coefficient_ranges_over_the_stationary_models():
    limits = [Hypothesis(Order(3, 0, 2), index).limits for index in range(5)]
    assert limits == [(-3, 3), (-3, 1), (-1, 1), (-2, 2), (-1, 1)]


def dense_loglik(x, ar, ma, mean):
    """Up to a constant, from the covariance matrix of the values that are not missing."""
    psi = signal.lfilter(np.r_[1, ma], np.r_[1, -np.array(ar)], np.eye(1, 1500)[0])
    acov = [psi[lag:] @ psi[: len(psi) - lag] for lag in range(len(x))]
    seen = ~np.isnan(x)
    root = np.linalg.cholesky(linalg.toeplitz(acov)[np.ix_(seen, seen)])
    white = linalg.solve_triangular(root, x[seen] - mean, lower=True)
    return -seen.sum() / 2 * np.log(white @ white) - np.log(np.diag(root)).sum()


@pytest.mark.parametrize(
    ("ar", "ma", "period", "gaps"),
    [
        ([0.5], [], 1, []),
        ([], [0.4], 1, []),
        ([], [], 1, []),
        ([0.5], [0.4], 1, []),
        ([0.5], [], 1, [3, 20, 21]),
        ([], [0.4], 4, []),
    ],
)
def test_at_each_end_of_a_profile_interval_the_ratio_is_the_chi_squared_quantile(
    ar, ma, period, gaps
):
    def spread(theta):
        return np.kron(theta, np.eye(period)[-1])

    x, p = mcsim.ARMA(ar, spread(ma), mean=5).simulate(60, rng=0), len(ar)
    x[gaps] = np.nan
    order, season = ((p, 0, len(ma)), None) if period == 1 else ((0, 0, 0), (0, 0, 1, period))
    found = mcsim.fit(x, order, seasonal_order=season, missing="allow")
    best = np.append(found.coefficients, found.mean)

    def loss(others, index, value):
        c = np.insert(others, index, value)
        is_valid = np.abs(c[:-1]).max(initial=0) < 1
        return -dense_loglik(x, c[:p], spread(c[p:-1]), c[-1]) if is_valid else np.inf

    for index, ends in enumerate(found.interval(0.9, "profile").values()):
        start = np.delete(best, index)
        assert ends[0] < best[index] < ends[1]
        for end in ends:
            least = loss(start, index, end)
            if len(start):
                least = optimize.minimize(loss, start, (index, end), "Nelder-Mead").fun
            ratio = 2 * (least - loss(start, index, best[index]))
            assert ratio == pytest.approx(stats.chi2.ppf(0.9, 1), abs=0.01)


def test_a_profile_interval_reaches_a_second_peak_of_the_likelihood():
    """Near cancellation the likelihood has peaks along a ridge, and a grid finds them all."""
    batch = mcsim.ARMA([0.3], [-0.2]).simulate(40, 12, rng=0)
    ends = mcsim.fit(batch, (1, 0, 1), mean="zero").interval(method="profile")
    grid = np.sin(np.linspace(-1.55, 1.55, 61))
    logliks = np.empty((len(grid), len(grid), len(batch)))
    for i, j in np.ndindex(logliks.shape[:2]):
        phi, theta = grid[i], grid[j]
        first = (1 + phi * theta) * (phi + theta) * phi ** np.arange(39)
        root = np.linalg.cholesky(linalg.toeplitz(np.r_[1 + 2 * phi * theta + theta**2, first]))
        squares = np.square(linalg.solve_triangular(root, batch.T, lower=True)).sum(axis=0)
        logliks[i, j] = -20 * np.log(squares) - np.log(np.diag(root)).sum()
    ratios = 2 * (logliks.max(axis=(0, 1)) - logliks)
    for axis, name in ((1, "ar1"), (0, "ma1")):
        kept = np.where(ratios.min(axis=axis) < 3.84, grid[:, None], np.nan)
        np.testing.assert_allclose(ends[name], [np.nanmin(kept, 0), np.nanmax(kept, 0)], atol=0.06)


def test_a_local_search_gets_the_interval_of_the_global_maximum():
    batch = mcsim.ARMA(ma=[-0.8]).simulate(30, 200, rng=0)
    local, best = mcsim.fit(batch, (0, 0, 1), effort=0), mcsim.fit(batch, (0, 0, 1))
    assert (best.loglik - local.loglik).max() > 0.1
    np.testing.assert_array_equal(
        *(each.interval(0.95, "profile")["ma1"] for each in (local, best))
    )


# Calibration.


def test_in_a_long_series_calibrated_intervals_are_the_normal_ones():
    found = mcsim.fit(mcsim.ARMA([0.5, -0.3]).simulate(1000, rng=0).cumsum(), (2, 1, 0))
    lower, upper = np.transpose([*found.interval(method="calibrated").values()])
    reach = 1.96 * np.sqrt((1 - found.ar[1] ** 2) / 1000)
    np.testing.assert_allclose([found.ar - lower, upper - found.ar], reach, rtol=0.12)


def ar1_ratio(rows, phi):
    """2 log likelihood ratio with an unknown mean, from the closed form on a grid."""
    n, grid = rows.shape[1], np.append(np.tanh(np.linspace(-1, 4, 300)), phi)
    logliks = []
    for value in grid:
        first = np.sqrt(1 - value**2)
        ones = np.r_[first, np.full(n - 1, 1 - value)]
        white = np.c_[first * rows[:, 0], rows[:, 1:] - value * rows[:, :-1]]
        squares = (white**2).sum(axis=1) - (white @ ones) ** 2 / (ones @ ones)
        logliks.append(np.log(first) - n / 2 * np.log(squares))
    return 2 * (np.max(logliks, axis=0) - logliks[-1])


def test_each_calibrated_end_is_where_an_independent_test_has_a_p_value_of_5_percent():
    x = mcsim.ARMA([0.7]).simulate(50, rng=0)
    shocks = np.random.default_rng(1).normal(size=(4000, 350))
    for end in mcsim.fit(x, (1, 0, 0)).interval(method="calibrated")["ar1"]:
        rows = signal.lfilter([1], [1, -end], shocks)[:, -50:]
        pvalue = np.mean(ar1_ratio(rows, end) >= ar1_ratio(x[None], end))
        assert pvalue == pytest.approx(0.05, abs=0.014)  # over three standard errors


@pytest.mark.parametrize(
    ("name", "mean", "truths"),
    [
        ("ma", "estimate", (-0.98, -0.8, 0.6)),
        ("ma", "zero", (0.9,)),
        ("ar", "sample", (0.9,)),
        ("ar", "estimate", (-0.9, 0.98)),
    ],
)
def test_calibrated_intervals_hold_their_level_near_the_unit_circle(name, mean, truths):
    for truth in truths:
        batch = mcsim.ARMA(**{name: [truth]}).simulate(30, 8000, rng=0)
        found = mcsim.fit(batch, (1, 0, 0) if name == "ar" else (0, 0, 1), mean=mean)
        ends = found.interval(method="calibrated")
        assert 0.935 < coverage(ends[f"{name}1"], truth) < 0.965
        assert mean == "zero" or coverage(ends["mean"], 0.0) > 0.93


@pytest.mark.parametrize("order", [Order(1, 0, 0), Order(0, 0, 1)])
def test_short_series_give_the_critical_values_of_long_ones(monkeypatch, order):
    def critical_values():
        table = CriticalValues(Hypothesis(order, 0), 600, "estimate", 0.9, 0, 3999)
        return table.at(np.array([[3], [12], [300]]) / 600 - 1)

    from_short = critical_values()
    monkeypatch.setattr(likelihood_ratio, "_LONGEST_FIRST_ORDER", 600)
    np.testing.assert_allclose(from_short, critical_values(), atol=0.1)  # three standard errors


def test_the_general_search_agrees_with_the_kernel_for_one_coefficient(monkeypatch):
    """Near θ = −1 the critical value climbs steeply, so both ends of a bracket need their own."""
    found = mcsim.fit(mcsim.ARMA(ma=[-0.8]).simulate(30, 100, rng=0), (0, 0, 1))
    by_kernel = found.interval(method="calibrated")["ma1"]
    monkeypatch.setattr("mcsim.inference.likelihood_intervals.needs_filter", lambda *_: True)
    by_search = found.interval(method="calibrated")["ma1"]
    assert np.mean(np.abs(np.subtract(by_kernel, by_search)) < 0.002) > 0.97


def test_critical_values_are_interpolated_between_nodes_that_are_simulated_once(monkeypatch):
    table, simulated = CriticalValues(Hypothesis(Order(1, 0, 1), 0), 50, "zero", 0.95, 0, 19), []

    def plane(truth):
        simulated.append(tuple(truth))
        return 2 + truth[0] - 0.5 * truth[1]

    monkeypatch.setattr(table, "_simulate", plane)
    points = np.random.default_rng(0).uniform(-0.99, 0.99, (200, 2))
    for _ in range(2):
        np.testing.assert_allclose(table.at(points), 2 + points @ [1, -0.5])
    assert len(simulated) == len(set(simulated))


def test_an_estimate_on_the_circle_has_an_interval_of_some_width():
    found = mcsim.fit(np.random.default_rng(0).normal(size=51), (0, 2, 1))
    [(lower, upper)] = found.interval().values()
    assert found.ma[0] == lower == -1
    assert -0.99 < upper < -0.5


# The bootstrap.


def test_the_bootstrap_agrees_with_a_plain_one():
    x = mcsim.ARMA([0.7], mean=3).simulate(60, errors="exponential", rng=0)
    found = mcsim.fit(x, (1, 0, 0), "yule-walker")
    pool = (found.residuals - found.residuals.mean()) * np.sqrt(60 / 58)
    shocks = np.random.default_rng(1).choice(pool, (20_000, 120))
    rows = found.mean + signal.lfilter([1], [1, -found.ar[0]], shocks)[:, 60:]
    centred = rows - rows.mean(axis=1, keepdims=True)
    phis = (centred[:, 1:] * centred[:, :-1]).sum(axis=1) / (centred**2).sum(axis=1)
    ends = found.interval(0.8, "bootstrap", draws=20_000)
    for name, estimate, refits in (("ar1", found.ar[0], phis), ("mean", found.mean, rows.mean(1))):
        bias = stats.norm.ppf(np.mean(refits < estimate))
        expected = np.quantile(refits, stats.norm.cdf(2 * bias + stats.norm.ppf([0.1, 0.9])))
        np.testing.assert_allclose(ends[name], expected, atol=0.1 * refits.std())


def test_a_bootstrap_of_a_seasonal_series_with_gaps_has_the_spread_of_its_standard_errors():
    x = mcsim.ARMA([0.5], sma=[0.4], period=4, mean=1).simulate(300, rng=0).cumsum()
    x[np.random.default_rng(0).random(300) < 0.3] = np.nan
    found = mcsim.fit(x, (1, 1, 0), seasonal_order=(0, 0, 1, 4), mean="estimate", missing="allow")
    refitted, wald = (np.diff([*found.interval(0.8, m).values()]) for m in ("bootstrap", "wald"))
    np.testing.assert_allclose(refitted, wald, rtol=0.2)


def test_a_users_function_is_refitted_in_the_units_of_the_data():
    def lag_one(x, order, rng):
        centred = x - x.mean(axis=1, keepdims=True)
        phi = (centred[:, 1:] * centred[:, :-1]).sum(axis=1) / (centred**2).sum(axis=1)
        return {"coefficients": phi + 1e-12 * rng.random(len(x)), "mean": x.mean(axis=1)}

    x = mcsim.ARMA([0.5], sigma2=900, mean=100).simulate(80, rng=0)
    ours, theirs = (mcsim.fit(x, (1, 0, 0), m).interval() for m in ("yule-walker", lag_one))
    assert ours.method == theirs.method == "bootstrap"
    np.testing.assert_allclose([*ours.values()], [*theirs.values()], rtol=1e-8)


def test_refits_that_mostly_fail_or_all_agree_give_no_interval():
    refits = np.array([np.arange(99) / 98, np.full(99, 0.5), np.arange(99) / 98])
    refits[2, 40:] = np.nan
    lower, upper = bootstrap.bias_corrected_interval(np.full(3, 0.5), refits, 0.9)
    np.testing.assert_allclose(
        [lower, upper], [[4 / 98, np.nan, np.nan], [94 / 98, np.nan, np.nan]]
    )


# What every method shares.


@pytest.mark.parametrize(
    ("name", "order", "method"),
    [
        ("ml", (0, 0, 1), "calibrated"),
        ("ml", (1, 0, 0), "calibrated"),
        ("ml", (1, 0, 1), "calibrated"),
        ("ml", (2, 0, 1), "profile"),
        ("nls", (1, 0, 1), "bootstrap"),
        ("rank", (1, 0, 0), "bootstrap"),
        ("sphere-adaptive", (0, 0, 1), "bootstrap"),
    ],
)
def test_an_interval_does_not_depend_on_the_other_series_or_on_earlier_work(name, order, method):
    models = [mcsim.ARMA([phi]) for phi in np.linspace(-0.9, 0.9, 19)]
    batch = np.array([model.simulate(200, rng=i) for i, model in enumerate(models)])
    batch[4] = 1.0  # This series cannot be fitted.
    estimator, seeds = Estimator.create(name), np.random.default_rng(0).random(len(batch))

    def ends(rows):
        likelihood_ratio._kept.cache_clear()
        sample = Sample.of_rows(batch[rows], "estimate", lambda: seeds[rows])
        fit = Estimated(sample, Order(*order), estimator(sample, Order(*order)))
        return np.array(confidence_interval(estimator, fit, method, 0.8, seed=3, draws=19))

    together = ends(np.arange(len(batch)))
    assert np.isnan(together[:, 4]).all()
    assert np.isfinite(together[:, 5:14]).all()
    for rows in ([17], [4], [9, 4, 0]):
        np.testing.assert_array_equal(ends(np.array(rows)), together[:, rows])


def test_the_default_is_the_best_method_that_is_quick_and_it_repeats():
    x, long = (mcsim.ARMA(ma=[0.5]).simulate(n, rng=0) for n in (30, 20_000))
    fits = [mcsim.fit(x, (0, 0, 1), name) for name in ("ml", "nls", "bayes")]
    fits += [mcsim.fit(long, (1, 0, 1)), mcsim.fit(long.reshape(-1, 10), (1, 0, 1), "nls")]
    methods = [found.interval().method for found in fits]
    assert methods == ["calibrated", "bootstrap", "posterior", "profile", "wald"]
    assert fits[0].interval(0.999999).method == "profile"
    ends = fits[1].interval()
    assert list(ends) == ["ma1", "mean"]
    assert ends == pickle.loads(pickle.dumps(ends)) == fits[1].interval() != fits[1].interval(rng=1)


def test_wald_intervals_are_from_the_standard_errors():
    batch = mcsim.ARMA(ma=[0.5]).simulate(100, 3, rng=0)
    for found in (mcsim.fit(batch, (0, 0, 1), mean="zero"), mcsim.fit(batch[0], (0, 0, 1), "lad")):
        theta, reach = found.ma[..., 0], stats.norm.ppf(0.95) * found.se.ma[..., 0]
        ends = found.interval(0.9, "wald")
        np.testing.assert_allclose(ends["ma1"], [theta - reach, theta + reach])
        assert ("mean" in ends) == (found.method == "lad")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "profile"}, 'only for "ml". It has: bootstrap'),
        ({"method": "wald"}, "needs a formula for the standard errors"),
        ({"method": "boostrap"}, 'Did you mean "bootstrap"'),
        ({"level": 95}, "level"),
        ({"draws": 20}, "needs at least 39 draws"),
        ({"rng": "a"}, "expected a seed"),
    ],
)
def test_a_bad_request_is_explained(arguments, message):
    found = mcsim.fit(mcsim.ARMA(ma=[0.5]).simulate(50, 2, rng=0), (0, 0, 1), "lad")
    with pytest.raises(mcsim.InputError, match=message):
        found.interval(**arguments)


def test_the_command_prints_each_interval_and_names_the_method(cli):
    np.savetxt("x.txt", x := mcsim.ARMA(ma=[0.5]).simulate(30, rng=0))
    found = mcsim.fit(x, (0, 0, 1))
    out = cli("fit", "x.txt", "--order", "0,0,1")[1]
    assert "{:.3f} to {:.3f}".format(*found.interval()["ma1"]) in out
    assert 'Intervals are "calibrated"' in out
    flags = "--interval", "profile", "--level", "0.8", "--json"
    record = json.loads(cli("fit", "x.txt", "--order", "0,0,1", *flags)[1])
    ends = {name: list(pair) for name, pair in found.interval(0.8, "profile").items()}
    assert record["interval"] == {"method": "profile", "level": 0.8, **ends}
