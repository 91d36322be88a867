"""The unit-root test, against statsmodels."""

import numpy as np
import pytest
from real_series import DOW, LAKE, NILE, SUN
from statsmodels.tsa.stattools import adfuller

import mcsim

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.mark.parametrize("x", [LAKE, DOW, NILE, SUN, np.diff(DOW), LAKE[:25]])
@pytest.mark.parametrize(("lags", "rule"), [(None, "aic"), (None, "bic"), (0, None), (3, None)])
def test_dickey_fuller(x, lags, rule):
    ours, theirs = mcsim.dickey_fuller(x, lags, rule), adfuller(x, lags, autolag=rule)
    np.testing.assert_allclose(
        [ours.statistic, ours.pvalue, ours.lags], theirs[:3], rtol=1e-6, atol=1e-12
    )
