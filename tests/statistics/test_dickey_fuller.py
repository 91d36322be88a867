"""The unit-root test, against statsmodels and against simulation."""

import numpy as np
import pytest
from real_series import DOW, LAKE, NILE, SUN
from statsmodels.tsa.stattools import adfuller

import mcsim

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.mark.parametrize("x", [LAKE, DOW, NILE, SUN, np.diff(DOW), LAKE[:40]])
@pytest.mark.parametrize(("lags", "rule"), [(None, "aic"), (None, "bic"), (0, None), (3, None)])
def test_dickey_fuller(x, lags, rule):
    ours, theirs = mcsim.dickey_fuller(x, lags, rule), adfuller(x, lags, autolag=rule)
    np.testing.assert_allclose(
        [ours.statistic, ours.pvalue, ours.lags], theirs[:3], rtol=1e-6, atol=1e-12
    )


@pytest.mark.parametrize(
    ("terms", "regression", "n", "most"),
    [
        ("none", "n", 22, 2),
        ("constant", "c", 22, 0),
        ("constant", "c", 33, 3),
        ("trend", "ct", 44, 4),
    ],
)
def test_a_short_series_has_fewer_lags_to_choose_from(terms, regression, n, most):
    for x in mcsim.ARMA(ar=[0.3, 0.0, 0.5]).simulate(n, reps=10, rng=0).cumsum(axis=1):
        ours, theirs = mcsim.dickey_fuller(x, terms=terms), adfuller(x, most, regression, "bic")
        np.testing.assert_allclose([ours.statistic, ours.lags], [theirs[0], theirs[2]], rtol=1e-6)


def test_given_lags_are_kept_in_a_short_series():
    ours, theirs = mcsim.dickey_fuller(LAKE[:22], lags=8), adfuller(LAKE[:22], 8, autolag=None)
    np.testing.assert_allclose([ours.statistic, ours.pvalue, ours.lags], theirs[:3], rtol=1e-6)


@pytest.mark.slow
def test_the_default_lags_keep_the_size_near_its_level():
    tests = [{"name": "dickey-fuller", "terms": terms} for terms in ("none", "constant", "trend")]
    walk, lengths = {"ar": [1], "start": "zero"}, [20, 22, 26, 30, 33, 36, 40, 45, 50, 60]
    study = mcsim.Study(n=lengths, reps=40_000, models=[walk], estimators=[], statistics=tests)
    sizes = mcsim.run(study).statistics.to_pandas().query("output == 'reject05'")["mean"]
    assert len(sizes) == 30
    assert sizes.between(0.03, 0.09).all()
