"""The parts of the global search, against dense algebra and general optimisers."""

import naive
import numpy as np
import pytest
from scipy import linalg, optimize

import mcsim
from mcsim.estimators.base import Sample
from mcsim.estimators.search import global_search
from mcsim.estimators.search.global_search import maximise, maximise_locally
from mcsim.kernels.math.optimiser import ITERATIONS, POINT, VALUE
from mcsim.models.orders import Order


def deviance(x, ar, ma, fit_mean):
    """½ (log S + (log determinant) / n), with the mean by generalised least squares."""
    covariance = linalg.toeplitz(naive.acov(ar, ma, len(x) - 1))
    if fit_mean:
        weights = linalg.solve(covariance, np.ones(len(x)))
        x = x - weights @ x / weights.sum()
    return 0.5 * (
        np.log(x @ linalg.solve(covariance, x)) + np.linalg.slogdet(covariance)[1] / len(x)
    )


def peaks_of(x, order, mean, grid, margin=np.inf, most=None):
    sample = Sample.of_rows(x, mean)
    base, most = np.empty((len(x), 0)), most or len(grid.factors)
    return sample, global_search.peaks(sample, order, base, 0, grid, margin, most)


def screened(p, q, n, mean):
    """One series as the kernels see it, and (φ, θ, deviance) for scattered MA parts."""
    x = mcsim.ARMA([0.6], [0.3]).simulate(n, 1, rng=[p, q])
    factors = [
        np.r_[np.zeros(p), naive.polynomial(point)] for point in global_search.scattered(q, 20)
    ]
    # With no neighbours, every model is a peak.
    grid = global_search.FactorGrid(np.array(factors), np.empty((0, 20)))
    sample, found = peaks_of(x, Order(p, 0, q), mean, grid)
    assert len(found.values) == len(grid.factors)
    return sample.blocks[0, :, 0], [
        (-naive.polynomial(point[:p]), naive.polynomial(point[p:]), value)
        for point, value in zip(found.points, found.values, strict=True)
    ]


@pytest.mark.parametrize("mean", ["zero", "estimate"])
@pytest.mark.parametrize(
    ("p", "q", "n"),
    [
        *[(0, 1, 30), (1, 1, 31), (0, 2, 20), (1, 2, 5), (2, 1, 30), (2, 2, 40)],
        *[(0, 3, 25), (3, 3, 30), (4, 1, 7), (3, 4, 60)],
    ],
)
def test_the_screen_gives_the_exact_deviance_of_its_models(p, q, n, mean):
    x, models = screened(p, q, n, mean)
    for ar, ma, value in models:
        assert value == pytest.approx(deviance(x, ar, ma, mean == "estimate"), abs=1e-6)


@pytest.mark.parametrize("mean", ["zero", "estimate"])
@pytest.mark.parametrize(("p", "q"), [(1, 1), (3, 2)])
def test_the_screen_refits_towards_the_best_ar_part(monkeypatch, p, q, mean):
    monkeypatch.setattr(global_search, "_EM_STEPS", 300)
    x, models = screened(p, q, 40, mean)
    for _, ma, value in models[:4]:

        def at(u, ma=ma):
            return deviance(x, -naive.polynomial(np.tanh(u)), ma, mean == "estimate")

        # From zero, BFGS can leap to where tanh is flat, and stop there.
        best = optimize.minimize(at, optimize.minimize(at, np.zeros(p), method="Nelder-Mead").x)
        assert value == pytest.approx(best.fun, abs=1e-6)


@pytest.mark.parametrize(("margin", "most"), [(np.inf, 2), (0.1, 24)])
def test_the_peaks_are_the_best_models_that_beat_their_neighbours(margin, most):
    x, grid = mcsim.ARMA().simulate(30, 21, rng=0), global_search.scattered_factors(0, 2, 1)
    sample, found = peaks_of(x, Order(0, 0, 2), "zero", grid, margin, most)
    for i, row in enumerate(sample.read(sample.blocks)):
        values = np.array([deviance(row, [], ma, False) for ma in grid.factors])
        is_peak = (values <= values[grid.neighbours.astype(int)]).all(axis=0)
        expected = np.sort(values[is_peak & (values < values.min() + margin)])[:most]
        np.testing.assert_allclose(found.values[found.series == i], expected, atol=1e-9)


def test_only_a_search_that_is_behind_gives_up():
    sample = Sample.of_rows(mcsim.ARMA([0.5], [0.4]).simulate(80, 20, rng=0), "zero")
    arguments = sample, Order(2, 0, 2), np.arange(20), np.full((20, 4), 0.3), 1e-7, 0.0, 500
    full = maximise_locally(*arguments)
    behind = maximise_locally(*arguments, to_beat=full[:, VALUE] - 0.1, abandon_ratio=0.01)
    assert (behind[:, ITERATIONS] < full[:, ITERATIONS]).all()
    np.testing.assert_array_equal(
        maximise_locally(*arguments, to_beat=np.full(20, np.inf), abandon_ratio=0.01), full
    )


def test_only_a_search_that_is_heading_for_a_known_maximum_ends_early():
    sample = Sample.of_rows(mcsim.ARMA([0.5], [0.4]).simulate(200, 20, rng=0), "zero")
    arguments = sample, Order(1, 0, 1), np.arange(20), np.tile([-0.4, 0.3], (20, 1)), 1e-7, 0.0, 500
    full = maximise_locally(*arguments)
    value, point = full[:, VALUE], full[:, POINT:]
    ended = maximise_locally(*arguments, to_beat=value, known=point)
    assert (ended[:, ITERATIONS] < full[:, ITERATIONS]).all()
    for to_beat, known in [(value, -point), (value + 1, point)]:
        found = maximise_locally(*arguments, to_beat=to_beat, known=known)
        np.testing.assert_array_equal(found, full)


@pytest.mark.parametrize("mean", ["zero", "estimate"])
@pytest.mark.parametrize(("p", "q"), [(1, 1), (0, 2), (2, 2), (5, 3)])
def test_cutting_off_an_impulse_response_changes_no_deviance(p, q, mean):
    """The responses of these models fade after a few steps, after many, or never."""
    x, order = mcsim.ARMA([0.5], [0.4]).simulate(150, 1, rng=0), Order(p, 0, q)
    sample, points = Sample.of_rows(x, mean), np.outer([0, 0.01, 0.3, 0.6, 0.8, 1], np.ones(p + q))
    points[:, :p] = -0.3
    points[:, p + 1 :] *= 0.5
    together = maximise_locally(sample, order, np.zeros(6), points, 0.0, 0.0, 0)[:, VALUE]
    for point, value in zip(points, together, strict=True):
        model = -naive.polynomial(point[:p]), naive.polynomial(point[p:])
        expected = deviance(sample.blocks[0, :, 0], *model, mean == "estimate")
        assert value == pytest.approx(expected, abs=1e-11)

    # A lane's steps are the same whether or not its neighbours' responses last longer.
    together = maximise_locally(sample, order, np.zeros(6), points, 0.0, 0.0, 3)
    for point, outcome in zip(points, together, strict=True):
        alone = maximise_locally(sample, order, [0], point[None], 0.0, 0.0, 3)
        np.testing.assert_array_equal(alone[0], outcome)


def test_an_ma2_finds_the_best_of_the_many_maxima_in_a_trough_of_the_spectrum():
    """With the coarse grid of frequencies alone, several of these series miss it."""
    x, order = mcsim.ARMA([1.8, -0.9]).simulate(120, 100, rng=0), Order(0, 0, 2)
    sample, angles = Sample.of_rows(x, "zero"), np.linspace(0.01, np.pi - 0.01, 150)
    points = np.tile(np.column_stack([np.cos(angles), np.full(150, 0.97)]), (100, 1))
    outcomes = maximise_locally(sample, order, np.arange(100).repeat(150), points, 1e-7, 0.0, 500)
    found = maximise(sample, order, "preliminary", 1, 1e-7, 500)
    gaps = 120 * (found[:, VALUE] - outcomes[:, VALUE].reshape(100, 150).min(axis=1))
    assert np.count_nonzero(gaps > 0.01) <= 1


@pytest.mark.parametrize("order", [(2, 1), (0, 2), (2, 2), (3, 3)])
def test_a_search_does_not_depend_on_the_rest_of_its_batch(order):
    x = mcsim.ARMA([0.5], [0.4]).simulate(40, 19, rng=0)
    x[::3] = np.sin(np.arange(40)) + 1e-4 * x[::3]  # these take the way of noiseless series
    together, order = Sample.of_rows(x, "estimate"), Order(order[0], 0, order[1])
    found = maximise(together, order, "preliminary", 1, 1e-7, 500)
    for row in (0, 1, 17):
        alone = maximise(together.subset(np.array([row])), order, "preliminary", 1, 1e-7, 500)
        np.testing.assert_array_equal(alone[0], found[row])


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_series_are_screened_to_the_same_bits_as_many(count):
    x, grid = mcsim.ARMA([0.5]).simulate(50, 16, rng=0), global_search.scattered_factors(2, 3, 1)
    few, many = (peaks_of(rows, Order(2, 0, 3), "estimate", grid)[1] for rows in (x[:count], x))
    assert set(few.series) == set(range(count))
    for ours, theirs in zip(few, many, strict=True):
        np.testing.assert_array_equal(ours, theirs[many.series < count])


@pytest.mark.parametrize("mean", ["zero", "estimate"])
@pytest.mark.parametrize("order", [(1, 1), (0, 2), (2, 2)])
def test_a_search_does_not_depend_on_its_place_in_a_group_of_blocks(order, mean):
    x, order = mcsim.ARMA([0.5], [0.9]).simulate(30, 419, rng=0), Order(order[0], 0, order[1])
    forwards, backwards = (
        maximise(Sample.of_rows(rows, mean), order, "preliminary", 1, 1e-7, 500)
        for rows in (x, x[::-1])
    )
    np.testing.assert_array_equal(forwards, backwards[::-1])
