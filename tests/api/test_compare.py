"""Which estimator to trust for one series."""

import numpy as np
import pytest

import mcsim


@pytest.mark.slow
def test_compare_prefers_a_robust_method_only_for_heavy_tails(cli):
    model = mcsim.ARMA([0.5], mean=3)
    heavy = mcsim.compare(
        model.simulate(300, errors={"name": "t", "df": 1.5}, rng=0), (1, 0, 0), reps=500
    )
    assert set(heavy.best) <= {"ml-t", "adaptive"}
    assert heavy.relative_errors["lad"] < heavy.relative_errors["ml"]

    np.savetxt("normal.txt", x := model.simulate(300, rng=0))
    light = mcsim.compare(x, (1, 0, 0), out="light")
    assert "lad" not in light.best
    row, phi = light.bootstrap["ar1"], light.fit.ar[0]
    assert row.bias == pytest.approx(-(1 + 3 * phi) / 300, abs=4 * row.bias_se)  # Kendall's bias
    assert row.upper - row.lower == pytest.approx(3.92 * np.sqrt((1 - phi**2) / 300), rel=0.1)
    code, out, _ = cli("compare", "normal.txt", "--order", "1,0,0", "--out", "command")
    assert (code, out) == (0, repr(light))
    assert mcsim.load("command").summary == light.results.summary


def test_errors_are_averaged_over_the_plausible_models():
    x, rivals = mcsim.ARMA([0.7], [0.3]).simulate(60, rng=0), ["ml", "lad", "hannan-rissanen"]
    found = mcsim.compare(x, (1, 0, 1), estimators=rivals, reps=4000)
    for name, values in zip(("ar1", "ma1"), coefficients_of(found.plausible).T, strict=True):
        row = found.bootstrap[name]
        assert row.lower < values.min() < row.estimate < values.max() < row.upper
        assert np.ptp(values) > 0.7 * (row.upper - row.lower)

    errors = {"name": "resample", "values": found.fit.residuals}
    rows = [model.simulate(60, 500, errors, rng=i) for i, model in enumerate(found.plausible)]
    truths = coefficients_of(found.plausible).repeat(500, axis=0)
    fits = [mcsim.fit(np.vstack(rows), (1, 0, 1), method) for method in rivals]
    maes = np.array([np.abs(each.coefficients - truths).mean(axis=0) for each in fits])
    shares = (maes / maes.min(axis=0)).mean(axis=1)
    expected = dict(zip(rivals, shares / shares.min(), strict=True))
    assert found.relative_errors == pytest.approx(expected, rel=0.05)
    assert found.relative_errors[found.best[0]] == 1


def coefficients_of(models):
    return np.array([np.append(model.ar, model.ma) for model in models])


def test_an_estimate_on_the_circle_is_not_taken_for_the_truth():
    batch = mcsim.ARMA(ma=[-0.8]).simulate(50, 20, rng=0)
    x = batch[mcsim.fit(batch, (0, 0, 1)).ma[:, 0] == -1][0]
    found = mcsim.compare(x, (0, 0, 1), estimators=["bayes"], reps=1000)
    at_the_fit = found.results.summary.to_pandas().query("parameter == 'ma1'")
    assert at_the_fit.set_index("estimator").mae.idxmin() == "ml"
    assert found.best == ["bayes"]
    theta = mcsim.fit(x, (0, 0, 1), "bayes").ma[0]
    assert found.recommended.ma[0] == theta
    assert f"bayes estimates ma1 = {theta:.4f}" in " ".join(repr(found).split())
    row = found.bootstrap["ma1"]
    assert (row.lower, row.upper) == found.fit.interval(method="calibrated")["ma1"]


def test_the_interval_reaches_above_a_biased_estimate_and_is_labelled():
    x = mcsim.ARMA([0.98]).simulate(50, rng=0)
    found, again = (mcsim.compare(x, (1, 0, 0), estimators=["ml"], jobs=jobs) for jobs in (1, 2))
    assert found.bootstrap == again.bootstrap
    row = found.bootstrap["ar1"]
    assert row.lower < row.estimate < 0.98 < row.upper <= 1
    assert "95% confidence interval" in repr(found)


def test_a_trend_is_sent_to_differencing(cli):
    np.savetxt("trend.txt", x := np.arange(1000) + np.random.default_rng(0).normal(0, 0.1, 1000))
    with pytest.raises(mcsim.InputError, match=r"difference it: order=\(1, 1, 0\)"):
        mcsim.compare(x, (1, 0, 0))
    code, _, err = cli("compare", "trend.txt", "--order", "1,0,0")
    assert (code, "difference it: --order 1,1,0" in err) == (2, True)
