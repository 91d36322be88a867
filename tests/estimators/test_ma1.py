"""The estimators of Abed's study."""

from decimal import Decimal, localcontext

import naive
import numpy as np
import pytest
from scipy import optimize, signal

import mcsim
from mcsim.kernels.layout import empty_lanes, to_lanes
from mcsim.kernels.ma1.likelihood import observed_information

ERRORS = ["binomial", "geometric", "normal", "cauchy"]


def fit(x, method="ml", **options):
    return mcsim.fit(x, (0, 0, 1), method, options.pop("mean", "zero"), **options)


def varied(n, reps, errors, thetas=(-1, -0.9, -0.6, 0, 0.13, 0.8, 0.97, 1)):
    x = np.vstack(
        [mcsim.ARMA(ma=[t]).simulate(n, reps, errors, rng=i) for i, t in enumerate(thetas)]
    )
    return x[np.ptp(x, axis=1) > 0]


def squares(x, theta):
    residual, total = 0.0, 0.0
    for column in x.T:
        residual = column - theta * residual
        total = total + residual**2
    return total


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("n", [9, 14, 30, 75, 200])
def test_ml_is_the_global_maximum(n, errors):
    x = varied(n, 2500, errors)
    found = fit(x)
    grid = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 801))
    shortfall = naive.ma1_profile(x, grid).max(axis=1) - naive.ma1_profile(x, found.ma)
    assert np.mean(~(shortfall < 1e-4)) <= 1e-4
    np.testing.assert_array_equal(
        found.status, np.where(abs(found.ma[:, 0]) == 1, "boundary", "ok")
    )


def test_ml_matches_a_dense_likelihood():
    x = varied(40, 4, "normal")
    found = fit(x)
    for series, theta, sigma2, loglik in zip(x, found.ma, found.sigma2, found.loglik, strict=True):
        assert loglik == pytest.approx(naive.loglik(series, [], theta), abs=1e-9)
        assert loglik == pytest.approx(naive.loglik(series, [], theta, sigma2=sigma2), abs=1e-9)
        if abs(theta[0]) < 0.95:
            near = theta[0] - 0.01, theta[0], theta[0] + 0.01
            peak = optimize.minimize_scalar(lambda t, x=series: -naive.loglik(x, [], [t]), near)
            assert theta[0] == pytest.approx(peak.x, abs=1e-6)


@pytest.mark.parametrize("n", [12, 31, 200])
def test_ml_is_within_its_tolerance_of_the_peak(n):
    x = np.vstack([varied(n, 100, errors) for errors in ERRORS])
    found = fit(x)
    inside = abs(found.ma[:, 0]) < 0.9
    x, theta, step = x[inside], found.ma[inside], 1e-5
    low, middle, high = (naive.ma1_profile(x, theta + h) for h in (-step, 0, step))
    distance = step * (high - low) / (2 * (2 * middle - high - low))
    assert np.quantile(abs(distance), 0.99) < 1e-7
    assert abs(distance).max() < 4e-7
    assert found.iterations.mean() < 1.2  # The start is so good that one step is the rule.


@pytest.mark.parametrize("mean", ["zero", "sample", "estimate"])
@pytest.mark.parametrize("n", [12, 31, 120])
def test_ml_is_the_same_however_a_series_is_loaded_and_whatever_is_beside_it(n, mean):
    x = varied(n, 2100 if n == 12 else 150, "cauchy") + 2
    x[3], x[20, -1], x[21, 0] = 7.0, np.nan, np.inf
    order = np.random.default_rng(n).permutation(len(x))
    in_one_pass = fit(x, mean=mean)
    assert np.flatnonzero(in_one_pass.status == "failed").tolist() == [3, 20, 21]
    # A start has no effect on the search, but the series are loaded before it is checked.
    for other in (fit(x[order], mean=mean, jobs=2), fit(x[order], mean=mean, start="zero")):
        for name in ("ma", "sigma2", "mean", "iterations", "status", "loglik"):
            np.testing.assert_array_equal(getattr(other, name), getattr(in_one_pass, name)[order])


@pytest.mark.parametrize("theta", [-1.0, 0.3, 0.9999])
def test_ml_on_a_long_series(theta):
    found = fit(mcsim.ARMA(ma=[theta]).simulate(300_000, rng=1))
    assert found.ma[0] == pytest.approx(
        theta, abs=5 * np.sqrt((1 - theta**2) / found.n) + 20 / found.n
    )
    assert found.loglik >= fit(found.series, effort=0, start=0.999 * theta).loglik - 1e-5


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("n", [9, 30, 200])
@pytest.mark.parametrize("method", ["nls", "newton"])
def test_least_squares_ends_at_a_minimum(method, n, errors):
    x = varied(n, 2000, errors)
    found = fit(x, method)
    theta, total = found.ma[:, 0], squares(x, found.ma[:, 0])
    assert set(found.status) <= {"ok", "boundary"}
    np.testing.assert_allclose(found.sigma2, total / n, rtol=1e-10)
    for step in (-1e-5, 1e-5):
        assert (squares(x, np.clip(theta + step, -1, 1)) >= total * (1 - 1e-13)).all()


def test_one_step_is_the_textbook_step():
    x = mcsim.ARMA(ma=[0.5]).simulate(300, rng=0)
    residuals = naive.residuals(x, [], [0.4])
    derivative = np.r_[0, naive.residuals(residuals, [], [0.4])[:-1]]
    step = fit(x, "nls", start=0.4, max_iter=1)
    assert step.ma[0] == pytest.approx(
        0.4 + residuals @ derivative / (derivative @ derivative), abs=1e-12
    )
    assert (step.status, step.iterations) == ("max_iter", 1)
    low, mid, high = (squares(x[None], 0.4 + h)[0] for h in (-1e-4, 0, 1e-4))
    newton = 0.4 - (high - low) / 2e-4 / ((high - 2 * mid + low) / 1e-8)
    assert fit(x, "newton", start=0.4, max_iter=1).ma[0] == pytest.approx(newton, abs=1e-6)


def plain_steps(series, theta, method, limit):
    """θ and the count of steps, with every sum taken from the series and no safeguards."""
    last = None
    for steps in range(limit + 1):
        e = signal.lfilter([1], [1, theta], series)
        first = signal.lfilter([0, -1], [1, theta], e)
        slope, curvature = e @ first, first @ first
        if method == "newton":
            curvature += e @ signal.lfilter([0, -2], [1, theta], first)
        elif last and abs((secant := (slope - last[1]) / (theta - last[0])) / curvature - 1) > 0.25:
            curvature = secant
        if abs(slope / curvature) < 1e-8 or steps == limit:
            break
        last, theta = (theta, slope), theta - slope / curvature
    return theta, steps


@pytest.mark.parametrize("limit", [2, 4, 500])
@pytest.mark.parametrize("method", ["nls", "newton"])
def test_the_last_steps_are_those_that_the_series_would_give(method, limit):
    x = mcsim.ARMA(ma=[0.3]).simulate(200, 300, rng=0)
    found = fit(x, method, start=0.3, max_iter=limit)
    theta, steps = np.transpose([plain_steps(series, 0.3, method, limit) for series in x])
    # A step that is within a hair of the tolerance can fall on either side of it.
    same = found.iterations == steps
    assert same.mean() > 0.98
    np.testing.assert_allclose(found.ma[same, 0], theta[same], atol=1e-8, rtol=0)
    np.testing.assert_allclose(found.sigma2, squares(x, found.ma[:, 0]) / 200, rtol=1e-11)
    is_cut_short = fit(x, method, start=0.3).iterations > limit
    np.testing.assert_array_equal(found.status, np.where(is_cut_short, "max_iter", "ok"))


@pytest.mark.parametrize("method", ["nls", "newton"])
def test_least_squares_meets_its_tolerance_when_the_last_value_is_an_outlier(method):
    """Such a value makes the sum bend far more than its derivatives' squares suggest."""
    x = varied(20, 500, "normal")
    x[:, -1] *= 1e4
    error = abs(fit(x, method).ma - fit(x, method, tol=1e-14).ma)
    assert error.max() < 3e-8


def test_iterative_reaches_the_closed_form_root():
    x = varied(30, 3000, "normal")
    variance, rho = (x * x).mean(1), (x[:, 1:] * x[:, :-1]).sum(1) / (x * x).sum(1)
    assert ((abs(rho) > 0.4999) & (abs(rho) < 0.5)).any()
    inside = np.clip(rho, -0.5, 0.5)
    root, found = 2 * inside / (1 + np.sqrt(1 - 4 * inside**2)), fit(x, "iterative")
    np.testing.assert_allclose(found.ma[:, 0], root, atol=1e-9)
    np.testing.assert_allclose(found.sigma2, variance / (1 + root**2), rtol=1e-8)
    np.testing.assert_array_equal(found.status, np.where(abs(rho) < 0.5, "ok", "boundary"))


@pytest.mark.parametrize("gap", [1e-6, 1e-9, 1e-12])
def test_iterative_at_the_brink(gap):
    rho = 0.5 - gap
    middle = optimize.brentq(lambda b: 2 * b / (2 + b * b) - rho, 0, 1.4, xtol=1e-16)
    found = fit([1, middle, 1], "iterative")
    assert found.status == "ok"
    assert 1 - found.ma[0] == pytest.approx(
        1 - 2 * rho / (1 + np.sqrt(4 * gap * (1 - gap))), rel=1e-3
    )


def test_the_printed_variants_are_the_printed_equations():
    x = varied(30, 40, {"name": "geometric", "standardize": False}, (-0.6, 0.13, 0.6))
    x[0] = np.sin(np.arange(1, 31) / 10)  # so smooth that the printed iteration cycles
    lagged = (x[:, 1:] * x[:, :-1]).sum(1)
    in_papers_sign = 2 * 0.3 - lagged / (x[:, :-1] ** 2).sum(1)
    np.testing.assert_allclose(
        -fit(x, "newton-printed", start=-0.3).ma[:, 0], in_papers_sign, atol=1e-12
    )

    rho, found = lagged / (x * x).sum(1), fit(x, "iterative-printed")
    settles = abs(rho) < 0.8
    np.testing.assert_allclose(
        found.ma[settles, 0], (rho * (1 - found.ma[:, 0] ** 2))[settles], atol=1e-9
    )
    assert set(found.status[abs(rho) > 0.87]) == {"max_iter"}

    def equation_4(theta):
        return -15 * np.log(squares(x, theta)) + 0.5 * np.log(1 - theta**2)

    best = np.max([equation_4(t) for t in np.sin(np.linspace(-1.57, 1.57, 2001))], axis=0)
    assert (equation_4(fit(x, "ml-printed").ma[:, 0]) > best - 1e-9).all()


@pytest.mark.parametrize("n", [6, 7, 40])
def test_ml_with_a_mean_is_the_best_generalised_least_squares_on_a_grid(n):
    x = np.vstack([mcsim.ARMA(ma=[t], mean=3).simulate(n, 20, rng=n) for t in (-1, -0.3, 0.6, 1)])

    def profile(rows, theta):
        covariance = (1 + theta**2) * np.eye(n) + theta * (np.eye(n, k=1) + np.eye(n, k=-1))
        inverse = np.linalg.inv(covariance)
        mean = rows @ inverse.sum(axis=0) / inverse.sum()
        errors = rows - mean[:, None]
        sigma2 = np.einsum("ij,jk,ik->i", errors, inverse, errors) / n
        return n * np.log(sigma2) + np.linalg.slogdet(covariance)[1], mean, sigma2

    found = mcsim.fit(x, (0, 0, 1))
    least = np.min([profile(x, theta)[0] for theta in np.linspace(-1, 1, 401)], axis=0)
    at_ours = np.hstack([profile(x[i : i + 1], found.ma[i, 0]) for i in range(len(x))])
    assert (at_ours[0] < least + 1e-8).all()
    np.testing.assert_allclose(at_ours[1:], [found.mean, found.sigma2], rtol=1e-8)


@pytest.mark.parametrize("n", [6, 41, 3000])
@pytest.mark.parametrize("gap", [0.0, 1e-9, 0.3, 0.99, 1.01, 4.0])
def test_the_observed_information_is_the_curvature_in_sixty_digits(n, gap):
    x, theta = mcsim.ARMA(ma=[-0.9]).simulate(n, rng=n), gap / n - 1

    def minus_loglik(theta):
        """By the innovations algorithm."""
        variance, error, squares, determinant = 1 + theta**2, 0, 0, 1
        for t, value in enumerate(map(Decimal, x)):
            weight = theta / variance if t else 0
            error, variance = value - weight * error, 1 + theta**2 - weight * theta
            squares, determinant = squares + error**2 / variance, determinant * variance
        return (n * squares.ln() + determinant.ln()) / 2

    with localcontext(prec=60):
        step, at = Decimal("1e-18"), Decimal(theta)
        bend = minus_loglik(at + step) - 2 * minus_loglik(at) + minus_loglik(at - step)
    found = empty_lanes(1)
    observed_information(to_lanes(x[None]), np.full_like(found, theta), found)
    assert found[0, 0] == pytest.approx(float(bend / step**2), rel=1e-7)
