import numpy as np
import pytest

import mcsim
from mcsim.study.spec.stored_keys import to_toml

AIRLINE = {"ma": [0.4], "d": 1, "seasonal": {"period": 4, "d": 1, "ma": [0.6]}}


def test_a_seasonal_study_finds_its_truth_and_holds_its_levels():
    statistics = ["ljung-box", {"name": "forecast", "horizon": 6}]
    study = mcsim.Study(
        n=400,
        reps=2000,
        convention="box-jenkins",
        models=AIRLINE,
        estimators=["ml", "nls"],
        statistics=statistics,
    )
    results = mcsim.run(study)
    rows = results.summary.to_pandas().query("estimator == 'ml'").set_index("parameter")
    assert rows.truth.to_dict() == {"ma1": 0.4, "sma1": 0.6, "sigma2": 1.0}
    assert rows.bias.abs().max() < 0.015
    np.testing.assert_allclose(rows.loc[["ma1", "sma1"], "efficiency"], 1, atol=0.15)
    rates = results.statistics.to_pandas().query("estimator == 'ml'").set_index("output")["mean"]
    assert rates["reject05"] == pytest.approx(0.05, abs=0.02)
    assert rates["covered"] == pytest.approx(0.95, abs=0.02)
    psi = mcsim.ARMA([1], [-0.4], sar=[1], sma=[-0.6], period=4).psi(5)
    assert rates["squared_error"] == pytest.approx(psi @ psi, rel=0.1)


def test_a_fit_of_another_season_has_no_truth(tmp_path):
    rivals = [{"name": "ml", "seasonal_order": [0, 1, 1, 6], "label": "six"}, "ml"]
    study = mcsim.Study(n=60, reps=20, models=AIRLINE, estimators=rivals)
    truths = (
        mcsim.run(study)
        .summary.to_pandas()
        .query("parameter == 'sma1'")
        .set_index("estimator")
        .truth
    )
    assert (np.isnan(truths["six"]), truths["ml"]) == (True, 0.6)
    (tmp_path / "again.toml").write_text(to_toml(study._draft), encoding="utf-8")
    again = mcsim.Study.load(tmp_path / "again.toml")._draft
    assert (again.models, again.estimators) == (study._draft.models, study._draft.estimators)


@pytest.mark.parametrize(
    ("seasonal", "message"),
    [
        ({"ma": [0.5]}, "table with a period"),
        ({"period": 1, "ma": [0.5]}, "from 2 to 366"),
        ({"period": 4, "ar": [1]}, r"sar = \[1.0\] is not stationary"),
        ({"period": 4, "sma": [0.5]}, 'Did you mean "ma"'),
    ],
)
def test_a_slip_is_refused(seasonal, message):
    with pytest.raises(ValueError, match=message):
        mcsim.Study(n=50, models={"seasonal": seasonal})
