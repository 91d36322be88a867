"""A status follows the roots of the stored coefficients, and those are admissible."""

from fractions import Fraction

import naive
import numpy as np
import pytest

import mcsim
from mcsim.kernels.math.lag_polynomials import BEYOND, UNSURE, WITHIN
from mcsim.models.polynomials import are_within, root_verdicts

LINE = np.linspace(0, 6.28, 1000)


def is_exactly_stable(polynomial):
    """Schur's transform, in rational arithmetic."""
    c = [Fraction(1), *map(Fraction, polynomial)]
    while len(c) > 1:
        if abs(c[-1]) >= abs(c[0]):
            return False
        c = [near - c[-1] / c[0] * far for near, far in zip(c, c[:0:-1], strict=False)]
    return True


def largest_inverse_root(ar, ma):
    return np.abs(np.r_[np.roots(np.r_[1, -ar]), np.roots(np.r_[1, ma])]).max()


def test_a_sure_verdict_on_the_roots_is_never_wrong():
    rng = np.random.default_rng(0)
    reflections = rng.choice([-1, 1], (400, 6)) * (1 - 10 ** rng.uniform(-7, 0, (400, 6)))
    reflections[::4, 2] *= 1.01
    polynomials = np.array([naive.polynomial(row) for row in reflections])
    exact = np.array([is_exactly_stable(row) for row in polynomials])
    verdicts = root_verdicts(polynomials, 1.0)
    assert set(verdicts) == {BEYOND, UNSURE, WITHIN}
    assert exact[verdicts == WITHIN].all()
    assert not exact[verdicts == BEYOND].any()
    np.testing.assert_array_equal(are_within(polynomials, 1.0), exact)


@pytest.mark.parametrize(
    ("method", "order"),
    [("ml", (3, 1, 3)), ("ml", (0, 3, 3)), ("backcast", (3, 1, 3)), ("newton-printed", (0, 1, 1))],
)
def test_no_fit_on_the_circle_is_ok(method, order):
    spiky = np.random.default_rng(0).normal(size=(40, 120)) + 8 * (np.arange(120) % 12 == 0)
    found = mcsim.fit(spiky, order, method)
    largest = np.array(list(map(largest_inverse_root, found.ar, found.ma)))
    assert (largest > 1 - 1e-6).any()
    assert (largest[found.status == "ok"] < 1 - 1e-6).all()
    assert (largest[found.status == "boundary"] > 0.999).all()


@pytest.mark.parametrize("method", ["ml", "nls", "lad", "burg"])
@pytest.mark.parametrize("p", [5, 10, 15])
def test_a_cluster_of_unit_roots_is_stored_as_a_stationary_model(method, p):
    smooth = np.array([LINE, np.sin(LINE), (-1.0) ** np.arange(1000)])
    found = mcsim.fit(smooth, (p, 0, 0), method)
    assert np.isfinite(found.loglik).all()
    for ar, ma in zip(found.ar, found.ma, strict=True):
        assert is_exactly_stable(-ar)
        assert largest_inverse_root(ar, ma) < 1
    np.testing.assert_array_equal(mcsim.fit(smooth[1], (p, 0, 0), method).ar, found.ar[1])


@pytest.mark.parametrize("curve", [np.array, np.sin])
@pytest.mark.parametrize("order", [(10, 0, 0), (15, 0, 0), (0, 0, 10)])
def test_such_a_fit_prints_and_forecasts(curve, order):
    found = mcsim.fit(curve(LINE), order)
    assert "Ljung-Box" in repr(found)
    assert found.loglik > mcsim.fit(curve(LINE), (0, 0, 1)).loglik
    # The likelihood and the residuals come from different algorithms.
    assert np.mean(found.residuals**2) == pytest.approx(found.sigma2, rel=0.1)
    forecast = found.forecast(1)
    assert forecast.mean[0] == pytest.approx(curve(6.28 + LINE[1]), abs=5 * forecast.se[0])
