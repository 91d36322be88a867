"""rank, ml-t and mm, beside their definitions written out in NumPy."""

import numpy as np
import pytest
from scipy import optimize, signal, stats

import mcsim

GRID = np.linspace(-0.9999, 0.9999, 801)


def residuals(x, ar=(), ma=()):
    steps = signal.lfilter(np.r_[1, -np.array(ar)], 1, x)[len(ar) :]
    return signal.lfilter([1], np.r_[1, ma], steps)


def dispersion(e, scores="normal"):
    levels = np.arange(1, e.shape[-1] + 1) / (e.shape[-1] + 1)
    return np.log(np.sort(e) @ (stats.norm.ppf(levels) if scores == "normal" else levels - 0.5))


def cauchy_loss(e):
    squares = e * e
    variance = np.median(squares, axis=-1, keepdims=True)
    for _ in range(80):
        variance = np.mean(2 * squares / (1 + squares / variance), axis=-1, keepdims=True)
    return 0.5 * np.log(variance[..., 0]) + np.log1p(squares / variance).mean(axis=-1)


def rho(x):
    middle = 0.002 * x**8 - 0.052 * x**6 + 0.432 * x**4 - 0.972 * x**2 + 1.792
    return np.select([abs(x) <= 2, abs(x) <= 3], [x**2 / 2, middle], 3.25)


def eta(x):
    middle = 0.016 * x**7 - 0.312 * x**5 + 1.728 * x**3 - 1.944 * x
    return np.select([abs(x) <= 2, abs(x) <= 3], [x, middle], 0.0)


def bounded_ma1_residuals(x, thetas, sigma):
    e = np.zeros((len(thetas), len(x) + 1))
    for t, value in enumerate(x):
        e[:, t + 1] = value - thetas * sigma * eta(e[:, t] / sigma)
    return e[:, 1:]


def s_scales(e):
    low, high = np.full(len(e), 1e-3), np.full(len(e), 1e3)
    for _ in range(50):
        middle = np.sqrt(low * high)
        is_small = rho(e / (0.405 * middle[:, None])).mean(axis=1) > 1.625
        low, high = np.where(is_small, middle, low), np.where(is_small, high, middle)
    return low


@pytest.mark.parametrize("errors", ["normal", "binomial", "geometric", "cauchy"])
@pytest.mark.parametrize("part", ["ar", "ma"])
@pytest.mark.parametrize(
    ("options", "loss"),
    [
        ({"method": "rank"}, dispersion),
        ({"method": "rank", "scores": "wilcoxon"}, lambda e: dispersion(e, "wilcoxon")),
        ({"method": "ml-t", "df": 1}, cauchy_loss),
    ],
    ids=["normal scores", "wilcoxon", "cauchy"],
)
def test_no_point_of_a_dense_grid_is_clearly_better(options, loss, part, errors):
    x = np.vstack([mcsim.ARMA(**{part: [c]}).simulate(40, 3, errors, rng=1) for c in (0.13, -0.8)])
    found = mcsim.fit(x, (1, 0, 0) if part == "ar" else (0, 0, 1), mean="zero", **options)
    for series, estimate in zip(x, getattr(found, part), strict=True):
        on_grid = loss(np.array([residuals(series, **{part: [c]}) for c in GRID]))
        assert 40 * (loss(residuals(series, **{part: estimate})) - on_grid.min()) < 1e-3


def test_ml_t_is_the_maximum_of_scipys_likelihood():
    x = mcsim.ARMA([0.6], [0.3], mean=5).simulate(300, errors={"name": "t", "df": 4}, rng=0)

    def deviance(v):
        return -stats.t.logpdf(residuals(x - v[2], v[:1], v[1:2]), v[4], scale=v[3]).sum()

    tight = {"xatol": 1e-8, "fatol": 1e-11, "maxfev": 9000, "maxiter": 9000}
    best = optimize.minimize(deviance, [0.5, 0.2, 5, 1, 5], method="Nelder-Mead", options=tight)
    found = mcsim.fit(x, (1, 0, 1), "ml-t")
    ours = [*found.ar, *found.ma, found.mean, found.details["scale"], found.details["df"]]
    np.testing.assert_allclose(ours, best.x, rtol=1e-5)


def test_rank_is_the_minimum_for_a_mixed_model():
    x = mcsim.ARMA([0.6], [0.3]).simulate(200, errors="laplace", rng=0)
    found = mcsim.fit(x, (1, 0, 1), "rank", "zero")
    best = optimize.minimize(
        lambda v: dispersion(residuals(x, v[:1], v[1:])), [0.6, 0.3], method="Nelder-Mead", tol=1e-9
    )
    np.testing.assert_allclose([*found.ar, *found.ma], best.x, atol=1e-3)


@pytest.mark.parametrize("outliers", [0, 12])
@pytest.mark.slow
def test_mm_is_its_two_steps_on_a_grid(outliers):
    x = mcsim.ARMA(ma=[0.5]).simulate(120, rng=0)
    x[5 : 5 + 9 * outliers : 9] += 6
    plain = np.array([residuals(x, ma=[theta]) for theta in GRID])
    implied = np.median(abs(x)) / 0.67449 / np.sqrt(1 + 0.8724 * GRID**2)
    scale = min(s_scales(e).min() for e in (plain, bounded_ma1_residuals(x, GRID, implied)))
    losses = [rho(e / scale).mean(axis=1) for e in (plain, bounded_ma1_residuals(x, GRID, scale))]
    found = mcsim.fit(x, (0, 0, 1), "mm", "zero")
    assert found.sigma2 == pytest.approx(scale**2, rel=1e-3)
    assert found.ma[0] == pytest.approx(GRID[np.min(losses, axis=0).argmin()], abs=0.003)


def summary(**keys):
    rows = mcsim.run(mcsim.Study(**keys)).summary.to_pylist()
    return {(r["model"], r["estimator"]): r for r in rows if r["parameter"] != "sigma2"}


@pytest.mark.parametrize("part", ["ar", "ma"])
def test_mm_withstands_outliers_and_costs_little_without(part):
    spoiled = {part: [0.5], "outliers": {"p": 0.1, "size": 6}, "label": "spoiled"}
    models = [{part: [0.5], "label": "clean"}, spoiled]
    rows = summary(models=models, n=200, reps=800, estimators=["ml", "mm"])
    assert rows["spoiled", "mm"]["rmse"] ** 2 < rows["spoiled", "ml"]["rmse"] ** 2 / 4
    assert rows["clean", "ml"]["rmse"] ** 2 > 0.7 * rows["clean", "mm"]["rmse"] ** 2


@pytest.mark.parametrize(
    ("errors", "options", "efficiency"),
    [
        ("normal", {"method": "rank", "scores": "wilcoxon"}, 3 / np.pi),
        ("laplace", {"method": "rank", "scores": "wilcoxon"}, 1.5),
        ("normal", {"method": "rank"}, 1.0),
        ({"name": "t", "df": 5}, {"method": "ml-t"}, 1.25),
        ("normal", {"method": "mm"}, 0.95),
    ],
)
def test_standard_errors_are_those_of_theory(errors, options, efficiency):
    x = mcsim.ARMA(ma=[0.5]).simulate(2000, 48, errors, rng=0)
    found = mcsim.fit(x, (0, 0, 1), mean="zero", **options)
    assert found.se.ma.mean() == pytest.approx(np.sqrt(0.75 / 2000 / efficiency), rel=0.05)


def test_a_robust_level_ignores_an_outlier():
    x = np.append(3 + np.random.default_rng(0).normal(size=200), 1e6)
    for method in ("ml-t", "mm"):
        assert mcsim.fit(x, (0, 0, 0), method).mean == pytest.approx(3, abs=0.25)


def test_mm_warns_that_its_forecasts_ignore_outliers():
    x = mcsim.ARMA(ar=[0.8]).simulate(200, rng=1)
    assert not any("robust sigma2" in warning for warning in mcsim.fit(x, (1, 0, 0), "mm").warnings)
    x[-1] += 20
    assert any("robust sigma2" in warning for warning in mcsim.fit(x, (1, 0, 0), "mm").warnings)


@pytest.mark.parametrize(
    ("method", "tied"),
    [
        ("rank", "binomial"),
        ("rank", "poisson"),
        ("ml-t", {"name": "binomial", "p": 0.1}),
        ("mm", {"name": "binomial", "p": 0.1}),
    ],
)
def test_tied_residuals_leave_no_standard_error_and_continuous_ones_keep_it(method, tied):
    def errors_under(errors):
        x = mcsim.ARMA(ar=[0.4]).simulate(200, 50, errors, rng=0)
        return mcsim.fit(x, (1, 0, 0), method).se.ar

    assert np.isnan(errors_under(tied)).all()
    for continuous in ("normal", "cauchy", "lognormal"):
        assert np.isfinite(errors_under(continuous)).all()
