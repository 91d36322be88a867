"""Standard errors where an MA root is 1, so that the large-sample variance of the mean is zero."""

import numpy as np
import pytest
from scipy import linalg
from support import ROOT

import mcsim

SERIES = np.loadtxt(ROOT / "tests/data/ma1-at-minus-one.csv", skiprows=1)
N = 48


def covariance(ar, ma, sma):
    """That of N values for σ² = 1, with a period of 4, from a long run of ψ weights."""
    theta = np.convolve([1, *ma], [1, 0, 0, 0, sum(sma)])
    psi = np.convolve(theta, sum(ar) ** np.arange(2000.0))
    return linalg.toeplitz([psi[: len(psi) - lag] @ psi[lag:] for lag in range(N)])


def test_the_standard_errors_at_minus_one_are_those_of_r():
    fit = mcsim.fit(SERIES, (0, 0, 1))
    assert fit.status == "boundary"
    np.testing.assert_allclose([fit.se.ma[0], fit.se.mean], [0.0634, 0.0082], atol=1e-4)


def test_ml_covers_as_well_near_minus_one_as_near_one():
    study = mcsim.Study(n=50, mean="estimate", models={"ma": [[-0.9, 0.9]]}, estimators=["ml"])
    rows = mcsim.run(study).summary.to_pandas().query("parameter == 'ma1'")
    assert (rows.no_interval_share == 0).all()
    np.testing.assert_allclose(rows.coverage, 0.99, atol=0.01)


CASES = {
    "MA(2)": (mcsim.ARMA(ma=[-1.4, 0.4]), (0, 0, 2), None),
    "ARMA": (mcsim.ARMA([0.4], [-1.0]), (1, 0, 1), None),
    "drift": (mcsim.ARMA(ma=[-1.0]), (0, 1, 1), None),
    "season": (mcsim.ARMA(ma=[0.4], sma=[-1.0], period=4), (0, 0, 1), (0, 0, 1, 4)),
}


def fit_at_the_root(case, gaps, **options):
    """The fit of a batch, and the rows whose estimates have an MA root of 1."""
    model, order, season = CASES[case]
    x = model.simulate(N, 48, rng=0)
    x = x.cumsum(axis=1) if order[1] else x
    x[:, gaps] = np.nan
    fit = mcsim.fit(x, order, seasonal_order=season, missing="allow", **options)
    (rows,) = np.nonzero(np.abs((1 + fit.ma.sum(axis=1)) * (1 + fit.sma.sum(axis=1))) < 1e-4)
    assert len(rows) > 3
    return fit, rows


@pytest.mark.parametrize("gaps", [[], [7, 20, 21]], ids=["whole", "gaps"])
@pytest.mark.parametrize("case", CASES)
def test_a_mean_has_the_standard_errors_of_the_same_model_as_a_regression(case, gaps):
    """A regression concentrates its linear part out, and so takes no step along the mean."""
    fit, rows = fit_at_the_root(case, gaps, mean="estimate")
    column = np.arange(N, dtype=float) ** CASES[case][1][1]
    other, _ = fit_at_the_root(case, gaps, mean="zero", regressors={"level": column})
    ours = np.column_stack([fit.se.coefficients, fit.se.mean])[rows]
    theirs = np.column_stack([other.se.coefficients, other.se.beta])[rows]
    np.testing.assert_allclose(ours, theirs, rtol=0.01, equal_nan=False)


@pytest.mark.parametrize("gaps", [[], [7, 20, 21]], ids=["whole", "gaps"])
@pytest.mark.parametrize("mean", ["estimate", "sample"])
@pytest.mark.parametrize("case", ["MA(2)", "ARMA", "season"])
def test_the_expected_information_gives_the_mean_its_exact_variance(case, mean, gaps):
    fit, rows = fit_at_the_root(case, gaps, mean=mean)
    seen, errors = np.delete(np.arange(N), gaps), fit.standard_errors("expected").mean
    for row in rows[:4]:
        matrix = covariance(fit.ar[row], fit.ma[row], fit.sma[row])[np.ix_(seen, seen)]
        variance = matrix.mean() if mean == "sample" else 1 / linalg.inv(matrix).sum()
        assert errors[row] == pytest.approx(np.sqrt(variance * fit.sigma2[row]), rel=1e-4)


@pytest.mark.parametrize("method", ["nls", "rank", "ml-t", "mm"])
def test_other_methods_give_the_mean_a_standard_error_of_the_right_size(method):
    fit = mcsim.fit(mcsim.ARMA(ma=[-1.0]).simulate(N, 96, rng=0), (0, 0, 1), method)
    at_root = fit.ma[:, 0] < -0.9999
    assert 0.4 < np.median(fit.se.mean[at_root]) / fit.mean[at_root].std() < 2.5


def test_too_many_differences_are_blamed_only_if_the_root_cancels_one():
    alternating = (SERIES - mcsim.fit(SERIES, (0, 0, 1)).mean) * (-1) ** np.arange(len(SERIES))
    undifferenced = mcsim.fit(SERIES, (0, 0, 1))
    at_plus_one = mcsim.fit(np.append(0, alternating.cumsum()), (0, 1, 1), mean="zero")
    differenced = mcsim.fit(np.append(0, SERIES.cumsum()), (0, 1, 1), mean="estimate")
    for fit in (undifferenced, at_plus_one, differenced):
        assert "boundary" in fit.warnings[0]
        assert ("one difference too many" in fit.warnings[0]) == (fit is differenced)
