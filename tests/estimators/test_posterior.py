"""bayes beside brute-force integration, and what adaptive gains and must not be fooled by."""

import itertools

import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy import linalg, optimize, special, stats
from statsmodels.tsa.arima_process import arma_acovf

import mcsim
from mcsim.estimators.base import Estimated, Sample
from mcsim.estimators.methods.bayesian import _adaptive_posterior
from mcsim.estimators.posterior import quadrature
from mcsim.estimators.registry import Estimator
from mcsim.inference.intervals import confidence_interval
from mcsim.models.orders import Order, Season


def step_up(reflections):
    polynomial = np.empty(0)
    for reflection in reflections:
        polynomial = np.append(polynomial + reflection * polynomial[::-1], reflection)
    return polynomial


def whitened(x, ar, ma):
    """The series and a constant, whitened by the dense covariance, and its Cholesky factor."""
    lower = linalg.cholesky(linalg.toeplitz(arma_acovf(np.r_[1, ar], np.r_[1, ma], len(x))), True)
    e, ones = linalg.solve_triangular(lower, np.column_stack([x, np.ones(len(x))]), lower=True).T
    return e, ones, lower


def log_evidence(x, ar, ma, with_mean):
    """With flat priors on log σ and the mean."""
    e, ones, lower = whitened(x, ar, ma)
    free, log_determinant = len(x) - with_mean, 2 * np.log(np.diag(lower)).sum()
    if with_mean:
        log_determinant += np.log(ones @ ones)
        e = e - ones * (ones @ e) / (ones @ ones)
    return (
        special.gammaln(free / 2) - np.log(2) - (log_determinant + free * np.log(np.pi * e @ e)) / 2
    )


def dense_posterior(x, p, q, with_mean, nodes):
    """The polynomials and their log masses, by Gauss-Legendre in the angles."""
    angles, weights = legendre.leggauss(nodes)
    rule = zip(
        np.sin(angles * np.pi / 2), weights * np.cos(angles * np.pi / 2) * np.pi / 4, strict=True
    )
    models, logs = [], []
    for point in itertools.product(list(rule), repeat=p + q):
        reflections, masses = np.transpose(point)
        ar, ma = step_up(reflections[:p]), step_up(reflections[p:])
        models.append(np.r_[ar, ma])
        logs.append(log_evidence(x, ar, ma, with_mean) + np.log(masses).sum())
    return np.array(models), np.reshape(logs, [nodes] * (p + q))


def dense_quantiles(models, logs, p, probability):
    """A coefficient rises with its own reflection, so its distribution is smooth along that."""
    nodes, weights = legendre.leggauss(len(logs))
    finer = (np.arange(2000) + 0.5) / 1000 - 1
    degree = len(nodes) - 1
    refine = linalg.solve(legendre.legvander(nodes, degree).T, legendre.legvander(finer, degree).T)

    def quantile(axis, level):
        values, held = (
            np.moveaxis(array.reshape(logs.shape), axis, -1).reshape(-1, len(logs))
            for array in (models[:, axis], special.softmax(logs))
        )
        values, held = values @ refine, held / weights @ refine / 1000
        lines = list(zip(values, held.cumsum(axis=1) - held / 2, strict=True))
        return optimize.brentq(lambda m: sum(np.interp(m, *line) for line in lines) - level, -2, 2)

    return [
        -quantile(i, 1 - probability) if i < p else quantile(i, probability)
        for i in range(logs.ndim)
    ]


def brute_force(x, p, q, with_mean, nodes):
    """The medians of (φ, θ) and the log marginal likelihood."""
    models, logs = dense_posterior(x, p, q, with_mean, nodes)
    return dense_quantiles(models, logs, p, 0.5), special.logsumexp(logs)


@pytest.mark.parametrize("mean", ["zero", "estimate"])
@pytest.mark.parametrize(
    ("ar", "ma", "nodes", "near", "close"),
    [
        ([], [0.9], 400, 1e-3, 2e-3),
        ([0.95], [], 400, 1e-3, 2e-3),
        ([0.5], [0.4], 48, 5e-3, 2e-3),
        ([0.7, -0.4], [], 48, 5e-3, 2e-3),
        ([], [-0.5, 0.3], 48, 5e-3, 2e-3),
    ],
)
def test_quadrature_agrees_with_brute_force(ar, ma, nodes, near, close, mean):
    x = 7 * mcsim.ARMA(ar, ma).simulate(25, rng=0)
    medians, log_marginal = brute_force(x, len(ar), len(ma), mean == "estimate", nodes)
    found = mcsim.fit(x, (len(ar), 0, len(ma)), "bayes", mean)
    np.testing.assert_allclose(np.r_[found.ar, found.ma], medians, atol=near)
    assert found.details["log_marginal_likelihood"] == pytest.approx(log_marginal, abs=close)


@pytest.mark.slow
def test_importance_sampling_agrees_with_brute_force():
    x = mcsim.ARMA([0.5], [0.4, 0.2]).simulate(20, rng=0)
    medians, log_marginal = brute_force(x, 1, 2, False, 26)
    found = mcsim.fit(x, (1, 0, 2), "bayes", "zero", draws=20_000)
    np.testing.assert_allclose(np.r_[found.ar, found.ma], medians, atol=0.03)
    assert found.details["log_marginal_likelihood"] == pytest.approx(log_marginal, abs=0.03)
    assert found.status == "ok"
    again, other = (mcsim.fit(x, (1, 0, 2), "bayes", "zero", draws=20_000, seed=s) for s in (0, 1))
    assert again.ar == found.ar != other.ar


def intervals(name, rows, order, mean="estimate", level=0.9, **options):
    sample = Sample.of_rows(np.atleast_2d(rows), mean)
    estimator, order = Estimator.create(name, options), Order(*order)
    fit = Estimated(sample, order, estimator(sample, order))
    return np.array(confidence_interval(estimator, fit, "posterior", level, seed=0))


@pytest.mark.parametrize(
    ("ar", "ma", "nodes", "near"),
    [
        ([], [-0.9], 400, 1e-3),
        ([0.8], [], 400, 1e-3),
        ([0.5], [0.4], 48, 3e-3),
        ([0.7, -0.4], [], 48, 3e-3),
        ([-0.5], [-0.4, 0.2], 20, 0.05),
    ],
)
@pytest.mark.slow
def test_intervals_agree_with_brute_force(ar, ma, nodes, near):
    x, p, q = 3 + 7 * mcsim.ARMA(ar, ma).simulate(25, rng=0), len(ar), len(ma)
    models, logs = dense_posterior(x, p, q, True, nodes)
    ends = intervals("bayes", x, (p, 0, q), draws=20_000)[:, 0]
    below = 0
    for model, mass in zip(models, special.softmax(logs).ravel(), strict=True):
        e, ones, _ = whitened(x, model[:p], model[p:])
        mean = ones @ e / (ones @ ones)
        se = np.sqrt(np.square(e - mean * ones).sum() / 24 / (ones @ ones))
        below += mass * special.stdtr(24, (ends[:, -1] - mean) / se)
    expected = [dense_quantiles(models, logs, p, probability) for probability in (0.05, 0.95)]
    np.testing.assert_allclose(ends[:, :-1], expected, atol=near)
    np.testing.assert_allclose(below, [0.05, 0.95], atol=near / 5)


def test_the_interval_for_the_mean_of_noise_is_students():
    x = mcsim.ARMA(mean=3).simulate(12, rng=0)
    expected = stats.ttest_1samp(x, 0).confidence_interval(0.9)
    np.testing.assert_allclose(intervals("bayes", x, (0, 0, 0)).ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("name", ["bayes", "adaptive"])
@pytest.mark.parametrize("order", [(0, 0, 1), (1, 0, 1), (2, 0, 1)])
def test_an_interval_does_not_depend_on_its_neighbours(name, order):
    x = mcsim.ARMA([0.5], [0.4]).simulate(40, 5, "t", rng=0)
    x[1] = np.nan
    together = intervals(name, x, order)
    assert np.isnan(together[:, 1]).all()
    assert (together[0, 3] < together[1, 3]).all()
    np.testing.assert_array_equal(together[:, 3:4], intervals(name, x[3], order))
    assert np.isnan(intervals(name, x, order, "zero")[:, :, -1]).all()


def test_degenerate_weights_are_reported():
    found = mcsim.fit(mcsim.ARMA().simulate(500, rng=0), (4, 0, 4), "bayes", draws=500)
    assert found.status == "max_iter"
    assert any("weights degenerated" in warning for warning in found.warnings)


def test_the_orders_weights_are_their_marginal_likelihoods():
    x = mcsim.ARMA(ma=[0.6], mean=3).simulate(40, rng=1)
    selection = mcsim.select_order(x, d=0, max_p=1, max_q=1, criterion="bayes")
    logs = {(0, 0, 0): log_evidence(x, [], [], True)}
    logs |= {(p, 0, q): brute_force(x, p, q, True, 48)[1] for p, q in ((0, 1), (1, 0), (1, 1))}
    expected = dict(zip(logs, special.softmax([*logs.values()]), strict=True))
    assert selection.weights == pytest.approx(expected, abs=1e-3)
    assert selection.best.order == max(expected, key=expected.get)

    weights = np.array([selection.weights[fit.order] for fit in selection.fits])
    parts, mixed = [fit.forecast(3) for fit in selection.fits], selection.forecast(3, 0.9)
    np.testing.assert_allclose(mixed.mean, weights @ [part.mean for part in parts])
    below = weights @ [stats.norm.cdf(mixed.lower, part.mean, part.se) for part in parts]
    np.testing.assert_allclose(below, 0.05)


def mae(x, model, method):
    found = mcsim.fit(x, (len(model.ar), 0, len(model.ma)), method, "zero")
    return np.abs(np.c_[found.ar - model.ar, found.ma - model.ma]).mean()


@pytest.mark.parametrize(
    ("errors", "most"),
    [
        ("normal", 1.05),
        ("cauchy", 0.65),
        ("binomial", 0.2),
        ("poisson", 0.2),
        ("uniform", 0.8),
        ("exponential", 0.5),
    ],
)
@pytest.mark.parametrize("model", [mcsim.ARMA(ma=[0.5]), mcsim.ARMA(ar=[-0.31])], ids=["ma", "ar"])
def test_adaptive_uses_the_shape_of_the_errors(model, errors, most):
    x = model.simulate(80, 400, errors, rng=0)
    assert mae(x, model, "adaptive") < most * mae(x, model, "nls")


@pytest.mark.parametrize("mean", ["zero", "estimate"])
@pytest.mark.parametrize("errors", ["binomial", "poisson", "geometric", "cauchy"])
@pytest.mark.parametrize(("theta", "n"), [(0.95, 75), (-0.9, 50), (0.98, 30)])
def test_adaptive_does_not_collapse_near_an_ma_unit_root(theta, n, errors, mean):
    x = mcsim.ARMA(ma=[theta]).simulate(n, 200, errors, rng=0)
    adaptive, bayes = (mcsim.fit(x, (0, 0, 1), name, mean).ma for name in ("adaptive", "bayes"))
    assert np.abs(adaptive - theta).mean() < 0.6 * np.abs(bayes - theta).mean()


@pytest.mark.parametrize("model", [mcsim.ARMA([0.5], [0.9]), mcsim.ARMA(ma=[1.4, 0.9])])
def test_adaptive_does_not_collapse_in_larger_models(model):
    x = model.simulate(75, 24, "binomial", rng=0)
    assert mae(x, model, "adaptive") < 0.6 * mae(x, model, "bayes")


@pytest.mark.parametrize(("period", "errors"), [(4, "binomial"), (4, "cauchy"), (12, "binomial")])
def test_adaptive_does_not_collapse_in_seasonal_models(period, errors):
    x = mcsim.ARMA(ma=[0] * (period - 1) + [-0.9]).simulate(120, 32, errors, rng=0)
    found = mcsim.fit(x, (0, 0, 0), "adaptive", seasonal_order=(0, 0, 1, period))
    assert found.sma.max() < -0.5


@pytest.mark.parametrize("size", [1e3, 1e6])
def test_a_huge_error_pins_the_coefficient_down(size):
    errors = np.random.default_rng(0).standard_normal((20, 201))
    errors[np.arange(20), np.arange(5, 165, 8)] = size
    x = errors[:, 1:] + 0.95 * errors[:, :-1]
    np.testing.assert_allclose(mcsim.fit(x, (0, 0, 1), "adaptive").ma, 0.95, atol=5 / size)


def test_the_first_value_does_not_mislead_adaptive_under_bounded_errors():
    model = mcsim.ARMA(ar=[-0.8])
    found = mcsim.fit(model.simulate(1000, 60, "uniform", rng=0), (1, 0, 0), "adaptive", "zero")
    # This is about one standard error of least squares.
    np.testing.assert_allclose(found.ar, -0.8, atol=0.02)


@pytest.mark.parametrize("errors", ["normal", "cauchy", "uniform", "lognormal"])
def test_the_intervals_of_adaptive_cover(errors):
    x = mcsim.ARMA(ma=[-0.8]).simulate(200, 300, errors, rng=0)
    lower, upper = intervals("adaptive", x, (0, 0, 1), "zero", 0.95)[:, :, 0]
    assert np.mean((lower < -0.8) & (upper > -0.8)) > 0.88
    widest = np.diff(intervals("bayes", x, (0, 0, 1), "zero", 0.95)[:, :, 0], axis=0).mean()
    assert (upper - lower).mean() < (1.05 if errors == "normal" else 0.6) * widest


@pytest.mark.parametrize("mean", ["zero", "estimate"])
@pytest.mark.parametrize("n", [7, 200])
def test_the_evidence_of_an_ma1_is_that_of_the_general_filter(n, mean):
    x = mcsim.ARMA(ma=[0.7]).simulate(n, 20, "exponential", rng=0) + 0.3
    sample, points = Sample.of_rows(x, mean), np.tile(np.linspace(-0.999, 0.999, 16), (20, 1, 1))
    # A seasonal MA(1) of period 1 is the same model, but has no code of its own.
    direct, general = (
        _adaptive_posterior(sample, order).evaluate(np.arange(20), points)
        for order in (Order(0, 0, 1), Order(0, 0, 0, Season(0, 0, 1, 1)))
    )
    np.testing.assert_allclose(direct, general, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("errors", ["normal", "laplace", "cauchy", "exponential", "outliers"])
@pytest.mark.parametrize("model", [mcsim.ARMA(ma=[0.6]), mcsim.ARMA(ar=[-0.9])], ids=str)
def test_the_cells_that_adaptive_skips_do_not_matter(model, errors, monkeypatch):
    x = model.simulate(200, 100, "normal" if errors == "outliers" else errors, rng=0)
    if errors == "outliers":
        x[:, 20::50] += 15
    order = (len(model.ar), 0, len(model.ma))

    def answers():
        found = mcsim.fit(x, order, "adaptive")
        ends = intervals("adaptive", x, order, "estimate", 0.95)[:, :, 0]
        return np.vstack([np.c_[found.ar, found.ma].T, ends])

    quick = answers()
    monkeypatch.setattr(quadrature, "_HOPELESS", np.inf)
    monkeypatch.setattr(quadrature, "_ROUGHEST", -1.0)
    full = answers()
    assert (np.abs(quick - full) < 0.02 * (full[2] - full[1])).all()


@pytest.mark.parametrize("step", [0.1, 0.5, 1])
def test_rounding_does_not_draw_adaptive_to_zero(step):
    model = mcsim.ARMA(ma=[0.4])
    x = step * np.round(model.simulate(150, 200, rng=0) / step)
    assert mae(x, model, "adaptive") < 1.1 * mae(x, model, "nls")


@pytest.mark.parametrize("method", ["rank", "ml-t", "mm", "adaptive"])
def test_tied_values_are_warned_of(method):
    x = mcsim.ARMA(ar=[0.6]).simulate(200, rng=0)
    counts = np.random.default_rng(0).poisson(0.7, 200)

    def is_warned(series):
        return any("tied" in warning for warning in mcsim.fit(series, (1, 0, 0), method).warnings)

    assert all(map(is_warned, [np.maximum(x, 0), np.round(x), counts]))
    assert not any(map(is_warned, [x, x.round(1), x[:6]]))


@pytest.mark.slow
def test_compare_leaves_out_what_ties_would_ruin():
    counts = np.random.default_rng(0).poisson(0.7, 60)
    compared = mcsim.compare(counts, (1, 0, 0), reps=40)
    assert not {"rank", "ml-t", "mm", "adaptive"} & compared.relative_errors.keys()
    with pytest.warns(UserWarning, match="Ties can ruin"):
        mcsim.compare(counts, (1, 0, 0), estimators=["rank"], reps=40)


@pytest.mark.slow
def test_resampled_ties_do_not_flatter_a_method():
    x = mcsim.ARMA(ar=[0.5]).simulate(40, rng=0)
    compared = mcsim.compare(x, (1, 0, 0), estimators=["rank", "adaptive"], reps=600)
    assert compared.relative_errors["ml"] < 1.1
    by_adaptive, by_ml = (mcsim.fit(x, (1, 0, 0), method).se.ar for method in ("adaptive", "ml"))
    assert by_adaptive == pytest.approx(by_ml, rel=0.3)
