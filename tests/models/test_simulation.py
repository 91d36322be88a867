import naive
import numpy as np
import pytest
from scipy import linalg, stats

import mcsim


class Contaminated(stats.rv_continuous):
    def _cdf(self, x):
        return 0.9 * stats.norm.cdf(x) + 0.1 * stats.norm.cdf(x, scale=3)

    def _stats(self):
        return 0.0, 0.9 + 0.1 * 3**2, None, None


TWINS = [
    ("normal", stats.norm()),
    ("cauchy", stats.cauchy()),
    ("binomial", stats.bernoulli(0.5)),
    ({"name": "binomial", "trials": 6, "p": 0.2}, stats.binom(6, 0.2)),
    ({"name": "geometric", "p": 0.3}, stats.geom(0.3, loc=-1)),
    ({"name": "t", "df": 7}, stats.t(7)),
    ("laplace", stats.laplace()),
    ("uniform", stats.uniform()),
    ("exponential", stats.expon()),
    ({"name": "lognormal", "sigma": 0.5}, stats.lognorm(0.5)),
    ({"name": "poisson", "rate": 3}, stats.poisson(3)),
    ("contaminated", Contaminated()),
    ({"name": "gamma", "a": 2, "scale": 3}, stats.gamma(2, scale=3)),
    (
        {"name": "resample", "values": [1, 2, 2, 7]},
        stats.rv_discrete(values=([1, 2, 7], [0.25, 0.5, 0.25])),
    ),
]


@pytest.mark.parametrize(("entry", "twin"), TWINS, ids=lambda value: str(value)[:30])
def test_each_distribution_is_its_scipy_twin(entry, twin):
    table = entry if isinstance(entry, dict) else {"name": entry}
    raw = mcsim.ARMA().simulate(100, 1000, table | {"standardize": False}, rng=0).ravel()
    points = np.quantile(raw, np.linspace(0.02, 0.98, 25), method="lower") + 1e-9
    np.testing.assert_allclose((raw[:, None] <= points).mean(axis=0), twin.cdf(points), atol=0.006)
    standard = mcsim.ARMA().simulate(100, 1000, entry, rng=0).ravel()
    np.testing.assert_allclose(
        standard, raw if entry == "cauchy" else (raw - twin.mean()) / twin.std(), atol=1e-9
    )


@pytest.mark.parametrize("errors", ["normal", "exponential"])
@pytest.mark.parametrize(
    ("ar", "ma"), [([0.99], []), ([1.2, -0.8, 0.3], [0.5]), ([0.5], [0.4, -0.3, 0.6])]
)
@pytest.mark.slow
def test_the_first_values_are_stationary_already(ar, ma, errors):
    x = mcsim.ARMA(ar, ma, sigma2=4, mean=10).simulate(5, 20_000, errors, rng=1)
    expected = 4 * linalg.toeplitz(naive.acov(ar, ma, 4))
    np.testing.assert_allclose(np.cov(x.T), expected, atol=0.05 * expected[0, 0])
    np.testing.assert_allclose(x.mean(axis=0), 10, atol=4 * np.sqrt(expected[0, 0] / len(x)))


def test_the_start_has_the_stationary_shape_too():
    first = mcsim.ARMA([0.9]).simulate(1, 40_000, "cauchy", rng=0)[:, 0]
    assert stats.kstest(first, stats.cauchy(scale=10).cdf).pvalue > 1e-3
    first = mcsim.ARMA([0.5]).simulate(
        1, 40_000, {"name": "binomial", "standardize": False}, rng=0
    )[:, 0]
    assert stats.kstest(first, stats.uniform(0, 2).cdf).pvalue > 1e-3  # a random binary fraction


def test_models_share_their_shocks():
    shocks = mcsim.ARMA().simulate(50, 3, "t", rng=5)
    x = mcsim.ARMA([0.6], [0.3]).simulate(50, 3, "t", rng=5)
    np.testing.assert_allclose(
        x[:, 1:] - 0.6 * x[:, :-1], shocks[:, 1:] + 0.3 * shocks[:, :-1], atol=1e-12
    )


def test_shapes_and_seeds():
    model = mcsim.ARMA(ma=[0.5])
    assert (model.simulate(7).shape, model.simulate(7, 1).shape, model.simulate(7, 33).shape) == (
        (7,),
        (1, 7),
        (33, 7),
    )
    rng = np.random.default_rng(1)
    assert (
        model.simulate(7, rng=rng).tolist()
        == model.simulate(7, rng=1).tolist()
        != model.simulate(7, rng=rng).tolist()
    )


def test_a_function_and_a_frozen_distribution_serve_as_errors():
    assert set(mcsim.ARMA().simulate(50, errors=lambda rng, shape: rng.integers(3, 5, shape))) == {
        3,
        4,
    }
    frozen = mcsim.ARMA().simulate(50, errors=stats.gamma(2), rng=0)
    np.testing.assert_array_equal(
        frozen, mcsim.ARMA().simulate(50, errors={"name": "gamma", "a": 2}, rng=0)
    )


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ("nromal", 'Did you mean "normal"'),
        ({"name": "binomial", "p": 1}, "binomial option p"),
        ({"name": "t", "dof": 3}, 'Did you mean "df"'),
        ({"name": "normal", "standardise": False}, 'Did you mean "standardize"'),
        ("gamma", "needs the option a"),
        ({"name": "gamma", "a": -1}, "not defined"),
        (lambda rng, shape: np.zeros(3), "shape"),
        (lambda rng, shape: np.full(shape, np.nan), "NaN"),
    ],
)
def test_bad_errors_are_named(errors, message):
    with pytest.raises(ValueError, match=message):
        mcsim.ARMA().simulate(5, errors=errors)


def test_smoothed_draws_have_the_values_moments_and_no_ties():
    errors = {"name": "smoothed", "values": [1, 2, 2, 7], "standardize": False}
    draws = mcsim.ARMA().simulate(200_000, errors=errors, rng=0)
    assert len(np.unique(draws)) == len(draws)
    assert (draws.mean(), draws.var()) == pytest.approx((3, 5.5), rel=0.02)
