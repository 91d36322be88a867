"""A method that is added with an interval of its own has that interval everywhere."""

import numpy as np
import pytest
from scipy import stats

import mcsim
from mcsim.estimators.base import Estimates, Interval
from mcsim.estimators.registry import METHODS, Method


def lag_one(sample, order):
    """The first autocorrelation."""
    variance, covariance = sample.read(sample.acov(1)).T
    phi = covariance / variance
    return Estimates(phi[:, None], variance * (1 - phi**2))


def fisher(fit, settings):
    centre = np.arctanh(fit.found.coefficients)
    half_width = stats.norm.ppf((1 + settings.level) / 2) / np.sqrt(fit.sample.n - 3)
    return np.tanh(centre - half_width), np.tanh(centre + half_width)


def expected_ends(phi, n, level):
    half_width = stats.norm.isf((1 - level) / 2) / np.sqrt(n - 3)
    return np.tanh(np.arctanh(phi) - half_width), np.tanh(np.arctanh(phi) + half_width)


@pytest.fixture(autouse=True)
def added(monkeypatch):
    method = Method(lag_one, "AR", intervals=(Interval("fisher", fisher),))
    monkeypatch.setitem(METHODS, "lag-one", method)


@pytest.mark.parametrize("reps", [None, 5])
def test_it_is_the_default_interval_of_a_fit(reps):
    found = mcsim.fit(mcsim.ARMA(ar=[0.5]).simulate(60, reps, rng=0), (1, 0, 0), "lag-one")
    ends = found.interval(0.9)
    assert ends.method == "fisher"
    np.testing.assert_allclose(ends["ar1"], expected_ends(found.ar[..., 0], 60, 0.9))
    assert np.isnan(ends["mean"]).all()
    assert found.interval(method="bootstrap", draws=99).method == "bootstrap"


def test_another_method_is_told_whose_interval_it_is():
    found = mcsim.fit(mcsim.ARMA(ar=[0.5]).simulate(60, rng=0), (1, 0, 0))
    with pytest.raises(mcsim.InputError, match='only for "lag-one"'):
        found.interval(method="fisher")


def test_ends_of_the_wrong_shape_are_refused():
    flat = Interval("flat", lambda fit, settings: [end[:, 0] for end in fisher(fit, settings)])
    METHODS["lag-one"] = Method(lag_one, "AR", intervals=(flat,))
    found = mcsim.fit(mcsim.ARMA(ar=[0.5]).simulate(60, 4, rng=0), (1, 0, 0), "lag-one")
    with pytest.raises(mcsim.InputError, match=r"Both must be \(4, 1\)"):
        found.interval()


@pytest.mark.parametrize("how", [{"jobs": 1}, {"jobs": 2, "backend": "processes"}])
def test_a_study_uses_it(tmp_path, how):
    entry = {"name": "lag-one", "interval": "fisher"}
    study = mcsim.Study(n=60, reps=200, models={"ar": [0.3]}, estimators=[entry])
    rows = mcsim.run(study, tmp_path / "out", **how).estimates.to_pydict()
    np.testing.assert_allclose(
        [rows["lower_ar1"], rows["upper_ar1"]], expected_ends(np.array(rows["ar1"]), 60, 0.95)
    )


def test_compare_uses_it(tmp_path):
    x, entry = mcsim.ARMA(ar=[0.3]).simulate(60, rng=0), {"name": "lag-one", "interval": "fisher"}
    found = mcsim.compare(x, (1, 0, 0), estimators=[entry], reps=40, out=tmp_path / "out", jobs=1)
    rows = [row for row in found.results.estimates.to_pylist() if row["estimator"] == "lag-one"]
    assert rows[0]["lower_ar1"] == pytest.approx(expected_ends(rows[0]["ar1"], 60, 0.95)[0])
