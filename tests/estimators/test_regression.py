"""Regression with ARIMA errors, against dense matrices, R, statsmodels and simulation."""

from typing import NamedTuple

import naive
import numpy as np
import pytest
from real_series import LAKE
from scipy import linalg, optimize, signal, stats
from statsmodels.tsa.arima.model import ARIMA

import mcsim

YEARS = np.arange(1875, 1973) - 1920.0


class Dense(NamedTuple):
    loglik: float
    restricted: float
    linear: np.ndarray
    covariance: np.ndarray
    """That of the linear parameters, for σ² = 1."""
    squares: float
    terms: int


def seasonal(coefficients, period):
    polynomial = np.zeros(len(coefficients) * period + 1)
    polynomial[::period] = np.r_[1, coefficients]
    return polynomial


def dense(y, regressors, coefficients, order, season=(0, 0, 0, 1), *, has_mean=True):
    """Generalised least squares on the contrasts that the starting values do not affect."""
    (p, d, q), (seasonal_p, seasonal_d, _, period), n = order, season, len(y)
    ar, ma, sar, sma = np.split(np.asarray(coefficients, float), np.cumsum([p, q, seasonal_p]))
    ar = -np.convolve(np.r_[1, -ar], seasonal(-sar, period))[1:]
    ma = np.convolve(np.r_[1, ma], seasonal(sma, period))[1:]
    differences = np.ones(1)
    for lag in [1] * d + [period] * seasonal_d:
        differences = np.convolve(differences, seasonal([-1], lag))
    lost, seen = len(differences) - 1, ~np.isnan(y)
    summing = signal.lfilter([1], differences, np.eye(n), axis=0)
    starts, steps = summing[seen, :lost], summing[seen, lost:]
    contrasts = np.hstack([-starts[lost:] @ linalg.inv(starts[:lost]), np.eye(seen.sum() - lost)])
    weights = contrasts @ steps
    covariance = weights @ linalg.toeplitz(naive.acov(ar, ma, n - lost - 1)) @ weights.T
    design = np.column_stack([regressors[seen], *[steps.sum(axis=1)] * has_mean])
    factor = linalg.cholesky(covariance, lower=True)
    white = linalg.solve_triangular(factor, contrasts @ np.c_[y[seen], design], lower=True)
    x, design = white[:, 0], white[:, 1:]
    linear, gram = np.linalg.lstsq(design, x)[0], design.T @ design
    squares, half_log = np.sum((x - design @ linear) ** 2), np.log(np.diag(factor)).sum()
    m, free = len(x), len(x) - len(gram)
    return Dense(
        -0.5 * m * (np.log(2 * np.pi * squares / m) + 1) - half_log,
        -0.5 * free * np.log(squares) - half_log - 0.5 * np.linalg.slogdet(gram)[1],
        linear,
        np.linalg.inv(gram),
        squares,
        m,
    )


def made_up(seed, order, season=(0, 0, 0, 1), n=70, gaps=0):
    rng = np.random.default_rng(seed)
    ar, ma = naive.random_model(rng, order[0], order[2], 0.7)
    errors = naive.simulate(rng, ar, ma, n, 1)[0]
    for lag in [1] * order[1] + [season[3]] * season[1]:
        errors = signal.lfilter([1], seasonal([-1], lag), errors)
    regressors = np.c_[rng.standard_normal(n).cumsum(), np.arange(n) > 0.4 * n]
    y = 3 + regressors @ [0.5, -2] + errors
    y[rng.choice(np.arange(12, n), gaps, replace=False)] = np.nan
    return y, regressors


def fitted(y, regressors, order, season, method, mean):
    season = season if season[3] > 1 else None
    return mcsim.fit(
        y, order, method, mean, seasonal_order=season, regressors=regressors, missing="allow"
    )


def test_lake_huron_agrees_with_r():
    """R's arima and predict, and then gls of its package nlme."""
    found = mcsim.fit(LAKE, (2, 0, 0), regressors=YEARS)
    np.testing.assert_allclose(found.ar, [1.0048, -0.2913], atol=5e-5)
    np.testing.assert_allclose(found.se.ar, [0.0976, 0.1004], atol=1e-4)
    np.testing.assert_allclose([found.beta[0], found.se.beta[0]], [-0.0216, 0.0081], atol=5e-5)
    assert found.loglik == pytest.approx(-101.1983, abs=5e-5)
    assert found.aic == pytest.approx(212.4, abs=0.005)
    forecast = found.forecast(3, regressors=[53, 54, 55])
    np.testing.assert_allclose(forecast.mean + 570, [579.3972, 578.8051, 578.3679], atol=2e-4)
    np.testing.assert_allclose(forecast.se, [0.6757, 0.9579, 1.0739], atol=1e-4)

    restricted = mcsim.fit(LAKE, (2, 0, 0), "reml", regressors=YEARS)
    np.testing.assert_allclose(restricted.ar, [1.0203418, -0.2741249], atol=2e-5)
    errors = [restricted.se.beta[0], restricted.se.mean]
    np.testing.assert_allclose(errors, [0.00909231, 0.26886], rtol=2e-4)


PLAIN = (0, 0, 0, 1)
MODELS = [
    ((0, 0, 0), PLAIN, "estimate", 0),
    ((1, 0, 0), PLAIN, "estimate", 0),
    ((0, 0, 1), PLAIN, "estimate", 0),
    ((0, 0, 1), PLAIN, "zero", 0),
    ((2, 0, 1), PLAIN, "estimate", 0),
    ((1, 1, 1), PLAIN, "zero", 0),
    ((1, 1, 0), PLAIN, "estimate", 0),
    ((1, 0, 0), (1, 0, 0, 4), "estimate", 0),
    ((0, 1, 1), (0, 1, 1, 4), "zero", 0),
    ((1, 0, 1), PLAIN, "estimate", 7),
    ((0, 1, 1), PLAIN, "estimate", 7),
    ((1, 0, 0), (0, 1, 1, 4), "zero", 7),
]


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(("order", "season", "mean", "gaps"), MODELS)
def test_the_estimates_maximise_the_dense_likelihood(order, season, mean, gaps, method):
    y, regressors = made_up(sum(order) + gaps, order, season, gaps=gaps)
    found, has_mean = fitted(y, regressors, order, season, method, mean), mean != "zero"

    def twin(coefficients):
        return dense(y, regressors, coefficients, order, season, has_mean=has_mean)

    def loss(coefficients):
        try:
            at = twin(coefficients)
        except linalg.LinAlgError:
            return np.inf
        return -at.loglik if method == "ml" else -at.restricted

    at = twin(found.coefficients)
    linear = np.r_[found.beta, [found.mean] * has_mean]
    np.testing.assert_allclose(linear, at.linear, rtol=1e-7, atol=1e-9)
    terms = at.terms - (method == "reml") * len(linear)
    assert found.sigma2 == pytest.approx(at.squares / terms, rel=1e-8)
    if method == "ml":
        assert found.loglik == pytest.approx(at.loglik, abs=1e-7)
    else:
        errors = np.r_[found.se.beta, [found.se.mean] * has_mean]
        np.testing.assert_allclose(errors**2, found.sigma2 * np.diag(at.covariance), rtol=1e-6)
    if len(found.coefficients):
        rival = optimize.minimize(loss, 0.8 * found.coefficients, method="Nelder-Mead")
        assert loss(found.coefficients) <= rival.fun + 1e-8


@pytest.mark.parametrize("order", [(1, 0, 0), (0, 0, 1), (1, 0, 1)])
def test_reml_with_only_a_mean_maximises_the_dense_likelihood(order):
    y, nothing = made_up(3, order, n=40)[0], np.empty((40, 0))
    found = mcsim.fit(y, order, "reml")
    at = dense(y, nothing, found.coefficients, order)
    assert (found.mean, found.sigma2) == pytest.approx((at.linear[0], at.squares / 39), rel=1e-7)
    grid = np.random.default_rng(0).uniform(-0.99, 0.99, (100, sum(order)))
    nearby = (found.coefficients + 1e-3 * grid[:20]).clip(-0.9999, 0.9999)
    rivals = [dense(y, nothing, point, order).restricted for point in [*grid, *nearby]]
    assert at.restricted >= max(rivals) - 1e-9


def test_reml_is_less_biased_and_piles_up_less_than_ml():
    x = mcsim.ARMA(ar=[0.8], mean=5).simulate(30, 4000, rng=0)
    ml, reml = (mcsim.fit(x, (1, 0, 0), method).ar.mean() - 0.8 for method in ("ml", "reml"))
    assert ml < 1.5 * reml < 0
    x = mcsim.ARMA(ma=[-0.7], mean=5).simulate(30, 4000, rng=0)
    ml, reml = ((mcsim.fit(x, (0, 0, 1), method).ma == -1).mean() for method in ("ml", "reml"))
    assert ml > 2 * reml


@pytest.mark.parametrize("mean", ["estimate", "zero"])
@pytest.mark.parametrize("order", [(1, 0, 0), (0, 0, 1)])
def test_one_coefficient_is_the_highest_on_a_fine_grid(order, mean):
    """Removing a trend and a step from a short series often leaves two peaks."""
    rng, n = np.random.default_rng(1), 20
    regressors = np.c_[np.arange(n), np.arange(n) > 8]
    ar, ma = ([0.9], []) if order[0] else ([], [-0.5])
    batch = naive.simulate(rng, ar, ma, n, 300)
    design = np.c_[regressors, np.ones((n, int(mean != "zero")))]
    best = np.full((2, len(batch)), -np.inf)
    for c in np.sin(np.linspace(-1.57, 1.57, 401)):
        covariance = linalg.toeplitz(naive.acov([c] * order[0], [c] * order[2], n - 1))
        factor = linalg.cholesky(covariance, lower=True)
        x, columns = (linalg.solve_triangular(factor, a, lower=True) for a in (batch.T, design))
        squares, half_log = np.linalg.lstsq(columns, x)[1], np.log(np.diag(factor)).sum()
        restriction = 0.5 * np.linalg.slogdet(columns.T @ columns)[1]
        ml = -0.5 * n * (np.log(2 * np.pi * squares / n) + 1) - half_log
        reml = -0.5 * (n - design.shape[1]) * np.log(squares) - half_log - restriction
        best = np.maximum(best, [ml, reml])
    assert (
        mcsim.fit(batch, order, "ml", mean, regressors=regressors).loglik > best[0] - 1e-7
    ).all()
    found = mcsim.fit(batch, order, "reml", mean, regressors=regressors)
    reached = [
        dense(y, regressors, c.clip(-0.9999997, 0.9999997), order, has_mean=mean != "zero")
        for y, c in zip(batch, found.coefficients, strict=True)
    ]
    assert (np.array([at.restricted for at in reached]) > best[1] - 1e-5).all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("order", [(1, 0, 1), (0, 0, 2), (2, 1, 0), (2, 0, 2)])
def test_statsmodels_agrees_at_our_estimates_and_finds_none_better(order):
    y, regressors = made_up(5, order, n=90)
    past, ahead, has_mean = regressors[:85], regressors[85:], not order[1]
    ours = mcsim.fit(y[:85], order, regressors=past)
    model = ARIMA(y[:85], past, order=order, trend="c" if has_mean else "n")
    point = np.r_[[ours.mean] * has_mean, ours.beta, ours.coefficients, ours.sigma2]
    theirs = model.smooth(point, cov_type="approx")
    assert ours.loglik == pytest.approx(theirs.llf, abs=1e-4)
    assert ours.loglik >= model.fit().llf - 1e-4
    forecast, their_forecast = (
        ours.forecast(5, regressors=ahead),
        theirs.get_forecast(5, exog=ahead),
    )
    np.testing.assert_allclose(forecast.mean, their_forecast.predicted_mean, atol=1e-5)
    np.testing.assert_allclose(forecast.se, their_forecast.se_mean, rtol=1e-5)
    np.testing.assert_allclose(ours.fitted[2:], theirs.fittedvalues[2:], atol=1e-4)
    if ours.status == "ok":
        errors = np.r_[[ours.se.mean] * has_mean, ours.se.beta, ours.se.coefficients]
        np.testing.assert_allclose(errors, theirs.bse[:-1], rtol=2e-3)


def test_white_noise_errors_give_the_textbook_regression():
    y, regressors = made_up(0, (0, 0, 0))
    line = stats.linregress(regressors[:, 0], y)
    found = mcsim.fit(y, (0, 0, 0), "reml", regressors=regressors[:, 0])
    ours = found.beta[0], found.mean, found.se.beta[0], found.se.mean
    assert ours == pytest.approx((line.slope, line.intercept, line.stderr, line.intercept_stderr))


def test_yule_walker_gives_the_prais_winsten_estimator():
    y, regressors = made_up(2, (1, 0, 0))
    design = np.c_[regressors, np.ones(len(y))]
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    rho = residuals[1:] @ residuals[:-1] / (residuals @ residuals)
    both = np.c_[y, design]
    both = np.vstack([np.sqrt(1 - rho**2) * both[0], both[1:] - rho * both[:-1]])
    linear, squares = np.linalg.lstsq(both[:, 1:], both[:, 0])[:2]
    variances = squares / (len(y) - 3) * np.diag(np.linalg.inv(both[:, 1:].T @ both[:, 1:]))

    found = mcsim.fit(y, (1, 0, 0), "yule-walker", regressors=regressors)
    np.testing.assert_allclose([*found.ar, *found.beta, found.mean], [rho, *linear], rtol=1e-10)
    np.testing.assert_allclose([*found.se.beta, found.se.mean], np.sqrt(variances), rtol=1e-9)


def lag_one(x, order):
    return ((x[:, 1:] * x[:, :-1]).sum(axis=1) / (x * x).sum(axis=1))[:, None]


@pytest.mark.parametrize("method", ["nls", "hannan-rissanen", "durbin", "wilson", "rank", lag_one])
def test_other_methods_fit_the_residuals_and_then_use_generalised_least_squares(method):
    y, regressors = made_up(4, (0, 0, 1))
    design = np.c_[regressors, np.ones(len(y))]
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    found = mcsim.fit(y, (0, 0, 1), method, regressors=regressors)
    assert found.ma == pytest.approx(mcsim.fit(residuals, (0, 0, 1), method, "zero").ma, abs=1e-6)
    linear = dense(y, regressors, found.ma, (0, 0, 1)).linear
    np.testing.assert_allclose([*found.beta, found.mean], linear, rtol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_change_of_the_regressors_basis_and_of_the_true_beta_changes_only_beta(seed):
    rng, order = np.random.default_rng(seed), [(1, 0, 0), (0, 0, 1), (1, 1, 1)][seed % 3]
    y, regressors = made_up(seed, order)
    basis = rng.standard_normal((2, 2)) * 10.0 ** rng.integers(-60, 60, 2)
    shift, method = 100 * rng.standard_normal(2), ["ml", "reml"][seed % 2]
    plain = mcsim.fit(y, order, method, regressors=regressors)
    moved = mcsim.fit(y + regressors @ shift, order, method, regressors=regressors @ basis)
    np.testing.assert_allclose(moved.coefficients, plain.coefficients, atol=1e-5)
    np.testing.assert_allclose(basis @ moved.beta - shift, plain.beta, atol=1e-5)
    assert moved.loglik == pytest.approx(plain.loglik, abs=1e-6)


@pytest.mark.parametrize("method", ["ml", "reml", "nls"])
def test_a_batch_agrees_with_its_series_and_a_singular_one_fails_alone(method):
    pairs = [made_up(seed, (0, 0, 1)) for seed in range(20)]
    batch, regressors = (np.array(each) for each in zip(*pairs, strict=True))
    regressors[7, :, 1] = 2 * regressors[7, :, 0]
    found = mcsim.fit(batch, (0, 0, 1), method, regressors=regressors)
    assert np.flatnonzero(found.status == "failed").tolist() == [7]
    assert np.isnan(found.beta[7]).all()
    for row in (0, 6, 19):
        one = mcsim.fit(batch[row], (0, 0, 1), method, regressors=regressors[row])
        np.testing.assert_allclose(found.beta[row], one.beta, rtol=1e-12)
        np.testing.assert_allclose(found.se.beta[row], one.se.beta, rtol=1e-9)


def test_the_profile_interval_of_beta_ends_where_the_likelihood_has_fallen_enough():
    found = mcsim.fit(LAKE, (2, 0, 0), regressors=YEARS)
    for end in found.interval(method="profile")["beta_x1"]:
        held = mcsim.fit(LAKE - end * YEARS, (2, 0, 0))
        assert 2 * (found.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=5e-3)


@pytest.mark.parametrize(
    ("method", "interval", "least"), [("ml", "calibrated", 0.93), ("reml", "wald", 0.9)]
)
def test_intervals_cover_a_step_and_a_trend(method, interval, least):
    t = np.arange(1, 41)
    regressors = np.c_[t, t > 20]
    batch = mcsim.ARMA(ar=[0.5], mean=1).simulate(40, 1500, rng=0) + regressors @ [0.1, 2]
    ends = mcsim.fit(batch, (1, 0, 0), method, regressors=regressors).interval(method=interval)
    for name, truth in {"ar1": 0.5, "beta_x1": 0.1, "beta_x2": 2, "mean": 1}.items():
        assert least < ((ends[name][0] < truth) & (truth < ends[name][1])).mean() < 0.98


def test_the_bootstrap_of_a_long_regression_is_near_the_wald_interval():
    y, regressors = made_up(1, (1, 0, 0), n=600)
    found = mcsim.fit(y, (1, 0, 0), "nls", regressors=regressors)
    wald, bootstrap = (found.interval(method=method) for method in ("wald", "bootstrap"))
    for name, (lower, upper) in wald.items():
        assert bootstrap[name] == pytest.approx((lower, upper), abs=0.12 * (upper - lower))


def test_the_predictive_interval_under_white_noise_is_students():
    y, regressors = made_up(0, (0, 0, 0), n=18)
    design, ahead = np.c_[regressors, np.ones(18)][:15], np.c_[regressors, np.ones(18)][15:]
    linear, squares = np.linalg.lstsq(design, y[:15])[:2]
    leverages = np.einsum("ti,ij,tj->t", ahead, np.linalg.inv(design.T @ design), ahead)
    upper = ahead @ linear + stats.t.ppf(0.975, 12) * np.sqrt(squares / 12 * (1 + leverages))
    found = mcsim.fit(y[:15], (0, 0, 0), regressors=regressors[:15])
    forecast = found.forecast(3, interval="predictive", regressors=regressors[15:])
    np.testing.assert_allclose(forecast.upper, upper, rtol=1e-6)


def test_the_summary_and_the_intervals_name_the_regressors():
    found = mcsim.fit(LAKE, (2, 0, 0), regressors={"year": YEARS})
    assert found.regressor_names == ("year",)
    assert "beta_year" in repr(found)
    assert list(found.interval(method="wald")) == ["ar1", "ar2", "beta_year", "mean"]


@pytest.mark.parametrize(
    ("regressors", "order", "message"),
    [
        (np.full(98, 2.0), (1, 0, 0), '"x1" is constant, so it cannot be told from the mean'),
        (np.full(98, 2.0), (1, 1, 0), '"x1" is constant, so its coefficient'),
        (YEARS, (0, 2, 1), '"x1" is zero throughout after differencing'),
        (np.c_[YEARS, YEARS**2, 1 - YEARS], (1, 0, 0), '"x3" is collinear with the mean and "x1"'),
        (YEARS[1:], (1, 0, 0), "has 97 rows, and the series has 98"),
        (np.where(YEARS == 0, np.nan, YEARS), (1, 0, 0), "missing value"),
        (3 * LAKE + 1, (1, 0, 0), "the regressors explain it exactly"),
        (np.eye(98)[:, :96], (1, 0, 0), "with its regressors needs at least"),
    ],
)
def test_regressors_that_cannot_be_fitted_are_refused_with_the_cause(regressors, order, message):
    with pytest.raises(mcsim.InputError, match=message):
        mcsim.fit(LAKE, order, regressors=regressors)


def test_a_pulse_at_a_gap_is_refused():
    y = np.where(YEARS == 0, np.nan, LAKE)
    with pytest.raises(mcsim.InputError, match="zero throughout where the series is observed"):
        mcsim.fit(y, (1, 0, 0), regressors=YEARS == 0, missing="allow")


def test_a_forecast_needs_future_regressors_just_when_the_model_has_some():
    with pytest.raises(mcsim.InputError, match="needs the future values of x1"):
        mcsim.fit(LAKE, (1, 0, 0), regressors=YEARS).forecast(3)
    with pytest.raises(mcsim.InputError, match="has no regressors"):
        mcsim.fit(LAKE, (1, 0, 0)).forecast(3, regressors=[1, 2, 3])


def test_reml_at_a_unit_root_has_the_curvature_of_the_dense_likelihood():
    batch = mcsim.ARMA(ar=[0.9], mean=5).simulate(25, 200, rng=0)
    found, nothing, step = mcsim.fit(batch, (1, 0, 0), "reml"), np.empty((25, 0)), 2e-4
    at_root = np.flatnonzero(found.ar[:, 0] > 0.9999)
    assert len(at_root) > 10
    for row in at_root:
        values = [
            dense(batch[row], nothing, [1 - k * step], (1, 0, 0)).restricted for k in (1, 2, 3)
        ]
        curvature = -np.diff(values, 2)[0] / step**2
        expected = pytest.approx(curvature if curvature > 0 else np.nan, rel=0.01, nan_ok=True)
        assert found.se.ar[row, 0] ** -2 == expected


TIME = np.arange(1, 33)
SEASONAL = 50 + 4 * np.sin(np.pi * TIME / 2) + mcsim.ARMA(ar=[0.4]).simulate(32, rng=4)


@pytest.mark.parametrize(
    "noise",
    [
        np.sin(np.pi * TIME),
        np.sin(2 * np.pi * 6 * (2010 + TIME / 12)),
        np.cos(np.pi * (TIME + 0.5)),
        np.array([float(f"{value:.15g}") for value in np.sin(np.pi * TIME)]),
        0.1 * TIME - TIME / 10,
    ],
)
def test_a_regressor_that_is_only_rounding_error_is_refused(noise):
    regressors, message = {"s1": np.sin(np.pi * TIME / 2), "s2": noise}, '"s2" is zero.*rounding'
    for order in ((1, 0, 0), (0, 1, 1), None):
        with pytest.raises(mcsim.InputError, match=message):
            mcsim.fit(SEASONAL, order, regressors=regressors)
    with pytest.raises(mcsim.InputError, match=message):
        mcsim.select_order(SEASONAL, regressors=regressors)
    batch = mcsim.fit([SEASONAL] * 2, (1, 0, 0), regressors=np.array([TIME, noise])[..., None])
    assert batch.status.tolist() == ["ok", "failed"]


@pytest.mark.parametrize(
    ("column", "order", "season"),
    [
        (np.sin(TIME) ** 2 + np.cos(TIME) ** 2, (0, 1, 1), None),
        (np.sin(2 * np.pi * (2010 + TIME / 4)), (1, 0, 0), (0, 1, 0, 4)),
        (2010 + TIME / 365, (0, 2, 1), None),
    ],
)
def test_a_regressor_that_differencing_reduces_to_rounding_error_is_refused(column, order, season):
    with pytest.raises(mcsim.InputError, match="zero throughout after differencing"):
        mcsim.fit(SEASONAL, order, seasonal_order=season, regressors=column)


@pytest.mark.parametrize("unit", [1e-9, 1e-12, 1e-15, 1e-16, 1e-30])
def test_a_regressor_in_tiny_units_is_fitted(unit):
    columns = np.column_stack([np.sin(np.pi * TIME / 2), TIME, TIME > 20, np.sqrt(TIME)])
    plain, tiny = (mcsim.fit(SEASONAL, (1, 0, 0), regressors=columns * by) for by in (1, unit))
    assert tiny.beta * unit == pytest.approx(plain.beta, rel=1e-6)
    assert any("rounding error" in each for each in tiny.warnings) == (unit < 1e-10)
