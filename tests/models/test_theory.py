"""mcsim.ARMA."""

import pickle

import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal
from statsmodels.tsa.arima_process import ArmaProcess

import mcsim

METHODS = ["psi", "roots", "linear"]
# Brockwell and Davis, "Time Series: Theory and Methods", examples 3.3.1 and 5.3.4.
DOUBLE_ROOT = mcsim.ARMA([1, -0.25], [1])
ARMA_2_3 = mcsim.ARMA([1, -0.24], [0.4, 0.2, 0.1])
OBSERVED = [1.704, 0.527, 1.041, 0.942, 0.555, -1.002, -0.585, 0.010, -0.638, 0.525]

models = st.builds(
    lambda p, q, seed: mcsim.ARMA(*naive.random_model(np.random.default_rng(seed), p, q, 0.8), 2.0),
    st.integers(0, 5),
    st.integers(0, 7),
    st.integers(0, 10**6),
)


@pytest.mark.parametrize("method", METHODS)
def test_the_textbook_autocovariances(method):
    np.testing.assert_allclose(DOUBLE_ROOT.acov(2, method), np.array([32, 28, 20]) / 3, rtol=1e-12)
    np.testing.assert_allclose(
        ARMA_2_3.acov(2, method), [7.1713268, 6.4413925, 5.0602741], atol=5e-8
    )


def test_the_textbook_predictions():
    values = ARMA_2_3.predict(OBSERVED).values
    np.testing.assert_allclose(
        values[[0, 1, 2, 3, 10]], [0, 1.53056, -0.17100, 1.24282, 1.06379], atol=5e-6
    )
    steps = ARMA_2_3.innovations(10)
    np.testing.assert_allclose(steps.variances[:3], [7.1713, 1.3856, 1.0057], atol=5e-5)
    np.testing.assert_allclose(
        steps.coefficients[[1, 2, 3, 10]],
        [[0.8982, 0, 0], [1.3685, 0.7056, 0], [0.4008, 0.1806, 0.0139], [0.4, 0.2, 0.1]],
        atol=1e-4,
    )


@given(models, st.integers(0, 25))
def test_the_three_methods_agree(model, lags):
    expected = 2 * naive.acov(model.ar, model.ma, lags)
    for method in METHODS:
        np.testing.assert_allclose(model.acov(lags, method), expected, atol=1e-9 * expected[0])


@pytest.mark.parametrize("roots", [[0.7] * 4, [0.5, 0.5 + 1e-7], [0.6j, -0.6j] * 2, [0.8, 0, 0]])
def test_repeated_nearly_repeated_and_zero_roots(roots):
    model = mcsim.ARMA(-np.poly(roots).real[1:], [0.3, 0.2, 0.1, 0.4, 0.2])
    expected = naive.acov(model.ar, model.ma, 20)
    np.testing.assert_allclose(model.acov(20, "roots"), expected, atol=1e-10 * expected[0])


@given(models)
def test_weights_and_correlations_match_statsmodels(model):
    peer = ArmaProcess.from_coeffs(model.ar, model.ma)
    for ours, theirs in [
        (model.psi, peer.arma2ma),
        (model.pi, peer.arma2ar),
        (model.acf, peer.acf),
        (model.pacf, peer.pacf),
    ]:
        np.testing.assert_allclose(ours(12), theirs(13), atol=1e-7)
    assert model.is_stationary
    assert model.is_invertible
    np.testing.assert_allclose(
        np.polyval(np.r_[-model.ar[::-1], 1], model.ar_roots)
        / np.abs(model.ar_roots) ** len(model.ar),
        0,
        atol=1e-9,
    )


@given(models, st.integers(0, 12))
def test_prediction_is_the_gaussian_conditional(model, n):
    x = np.random.default_rng(n).normal(size=n)
    covariance = linalg.toeplitz(2 * naive.acov(model.ar, model.ma, n + 3))
    found = model.predict(x, 4)
    for t in range(n + 4):
        past = min(t, n)
        weights = np.linalg.solve(covariance[:past, :past], covariance[:past, t])
        assert found.values[t] == pytest.approx(weights @ x[:past], abs=1e-6)
        assert found.variances[t] == pytest.approx(
            covariance[t, t] - weights @ covariance[:past, t], rel=1e-6
        )
    levinson = model.durbin_levinson(n)
    assert levinson.ar @ x[::-1] == pytest.approx(found.values[n], abs=1e-6)
    np.testing.assert_allclose(levinson.variances, found.variances[: n + 1], rtol=1e-6)


def test_the_spectrum_transforms_to_the_autocovariances():
    angles = np.linspace(-np.pi, np.pi, 512, endpoint=False)
    sums = 2 * np.pi * (np.cos(np.outer(range(5), angles)) * ARMA_2_3.spectrum(angles)).mean(axis=1)
    np.testing.assert_allclose(sums, ARMA_2_3.acov(4))


def test_the_invertible_twin_keeps_the_spectrum():
    assert mcsim.ARMA(ma=[2.0]).invertible() == mcsim.ARMA(ma=[0.5], sigma2=4)
    model = mcsim.ARMA([0.5], [0.3, 2.5, -1.0, 0.0])
    assert (model.is_invertible, model.invertible().is_invertible) == (False, True)
    np.testing.assert_allclose(model.invertible().spectrum([0, 1, 2]), model.spectrum([0, 1, 2]))
    assert not mcsim.ARMA(ma=[-1]).is_invertible


def test_truncation_keeps_the_share_and_no_more():
    assert len(mcsim.ARMA([0.8]).to_ma(0.99).ma) == 10  # 0.64¹¹ < 0.01 < 0.64¹⁰
    np.testing.assert_allclose(mcsim.ARMA([0.8]).to_ma(0.99).ma, 0.8 ** np.arange(1, 11))


def test_asymptotic_covariance_has_its_closed_forms():
    phi, theta = 0.5, 0.3
    cross = -(1 - phi**2) * (1 - theta**2)
    expected = np.array(
        [[(1 - phi**2) * (1 + phi * theta), cross], [cross, (1 - theta**2) * (1 + phi * theta)]]
    )
    np.testing.assert_allclose(
        mcsim.ARMA([phi], [theta]).asymptotic_covariance(),
        expected * (1 + phi * theta) / (phi + theta) ** 2,
    )
    np.testing.assert_allclose(
        mcsim.ARMA(ma=[0.4, 0.2]).asymptotic_covariance(), [[0.96, 0.32], [0.32, 0.96]]
    )
    assert np.isnan(mcsim.ARMA([0.5], [-0.5]).asymptotic_covariance()).all()


def test_a_model_is_an_immutable_value():
    given = np.array([0.5])
    model = mcsim.ARMA(given)
    given[0] = 0
    with pytest.raises(AttributeError):
        model.sigma2 = 2
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(model)).ar[0] = 0
    assert {model, pickle.loads(pickle.dumps(model))} == {mcsim.ARMA([0.5])}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mcsim.ARMA([1.0]).acov(2), "not stationary"),
        (lambda: mcsim.ARMA([2, -1]).simulate(5), "not stationary"),
        (lambda: mcsim.ARMA([np.nan]), "finite"),
        (lambda: mcsim.ARMA(sigma2=0), "sigma2"),
        (lambda: mcsim.ARMA().acov(-1), "lags"),
        (lambda: mcsim.ARMA().acov(1, "root"), 'Did you mean "roots"'),
        (lambda: mcsim.durbin_levinson([1, 0.9, 0]), "positive definite"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("roots", [[0.9] * 8, [0.95] * 6, [0.99] * 4, np.linspace(0.8, 0.98, 10)])
def test_clustered_roots_near_the_unit_circle(roots):
    model = mcsim.ARMA(-np.poly(roots)[1:], [0.5])
    psi = signal.lfilter([1, 0.5], np.poly(roots), np.eye(1, 9000)[0])
    for method in METHODS:
        np.testing.assert_allclose(
            model.acov(15, method), [psi[k:] @ psi[: 9000 - k] for k in range(16)], rtol=1e-4
        )


def test_a_unit_root_that_rounding_hides_is_not_stationary():
    assert not mcsim.ARMA([0.7, 0.3]).is_stationary
    assert not mcsim.ARMA([0.1] * 10).is_stationary
