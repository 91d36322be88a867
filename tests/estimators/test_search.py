"""The parts of the global search, against dense algebra and general optimisers."""

import naive
import numpy as np
import pytest
from scipy import linalg, optimize

import mcsim
from mcsim.estimators.base import Order, Sample
from mcsim.estimators.search import peaks, points
from mcsim.estimators.search.global_search import climb
from mcsim.kernels.optimising.optimiser import ITERATIONS, VALUE


def deviance(x, ar, ma, fit_mean):
    """½ (log S + (log determinant) / n), with the mean by generalised least squares."""
    covariance = linalg.toeplitz(naive.acov(ar, ma, len(x) - 1))
    if fit_mean:
        weights = linalg.solve(covariance, np.ones(len(x)))
        x = x - weights @ x / weights.sum()
    return 0.5 * (
        np.log(x @ linalg.solve(covariance, x)) + np.linalg.slogdet(covariance)[1] / len(x)
    )


def screened(p, q, n, mean):
    """One series as the kernels see it, and (φ, θ, deviance) for scattered MA parts."""
    sample = Sample.of_rows(mcsim.ARMA([0.6], [0.3]).simulate(n, 1, rng=[p, q]), mean)
    sweep = points.scattered_factors(p, q, 1)
    found = peaks.screened(sample, Order(p, 0, q), np.empty((1, 0)), 0, sweep)[0, :, :, 0]
    return sample.blocks[0, :, 0], [(-row[:p], row[p:-1], row[-1]) for row in found]


@pytest.mark.parametrize("mean", ["zero", "estimate"])
@pytest.mark.parametrize(
    ("p", "q", "n"), [(0, 1, 30), (1, 1, 31), (2, 2, 40), (0, 3, 25), (4, 1, 7), (3, 4, 60)]
)
def test_the_screen_gives_the_exact_deviance_of_its_models(p, q, n, mean):
    x, models = screened(p, q, n, mean)
    for ar, ma, value in models:
        assert value == pytest.approx(deviance(x, ar, ma, mean == "estimate"), abs=1e-6)


@pytest.mark.parametrize("mean", ["zero", "estimate"])
@pytest.mark.parametrize(("p", "q"), [(1, 1), (3, 2)])
def test_the_screen_refits_towards_the_best_ar_part(monkeypatch, p, q, mean):
    monkeypatch.setattr(peaks, "_EM_STEPS", 300)
    x, models = screened(p, q, 40, mean)
    for _, ma, value in models[:4]:
        best = optimize.minimize(
            lambda u, ma=ma: deviance(x, -naive.polynomial(np.tanh(u)), ma, mean == "estimate"),
            np.zeros(p),
        )
        assert value == pytest.approx(best.fun, abs=1e-6)


def test_only_a_climb_that_is_behind_gives_up():
    sample = Sample.of_rows(mcsim.ARMA([0.5], [0.4]).simulate(80, 20, rng=0), "zero")
    job = sample, Order(2, 0, 2), np.arange(20), np.full((20, 4), 0.3), 1e-7, 0.0, 500
    full = climb(*job)
    behind = climb(*job, to_beat=full[:, VALUE] - 0.1, haste=0.01)
    assert (behind[:, ITERATIONS] < full[:, ITERATIONS]).all()
    np.testing.assert_array_equal(climb(*job, to_beat=np.full(20, np.inf), haste=0.01), full)
