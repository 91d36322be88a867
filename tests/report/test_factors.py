"""The factors of a study, and their columns."""

import pyarrow as pa
import pytest
from support import ROOT, study

import mcsim
from mcsim.study.factors import factors_of, with_factor_columns


def levels(**keys):
    return {name: each.levels for name, each in factors_of(study(**keys)._draft).items()}


def test_a_factor_is_n_or_a_key_that_takes_several_values():
    found = levels(
        n=[50, 20],
        models=[
            {"ar": [[0.6, -0.2]], "ma": [0.3], "outliers": {"p": [0.1, 0.05], "size": 4}},
            {"ar": [0.4], "ma": [0.3], "start": "zero"},
        ],
        errors=["normal", {"name": "t", "df": [8, 3]}],
        estimators=["ml", "lad", {"name": "hannan-rissanen", "long_order": [4, 6]}],
        statistics={"name": "ljung-box", "lags": [5, 8]},
    )
    assert found == {
        "n": [20, 50],
        "model_ar1": [-0.2, 0.4, 0.6],
        "model_outliers_p": [0.05, 0.1],
        "model_start": ["stationary", "zero"],
        "errors_df": [3, 8],
        "estimator_long_order": [4, 6],
        "statistic_lags": [5, 8],
    }


def test_nested_keys_and_fitted_orders_are_factors_too():
    garch = {"name": "garch", "alpha": 0.1, "shocks": {"name": "t", "df": [5, 9]}}
    orders = [{"name": "ml", "order": [p, 0, 1]} for p in (0, 1)]
    assert levels(n=30, models={"ma": [0.5]}, errors=garch, estimators=orders) == {
        "n": [30],
        "errors_shocks_df": [5, 9],
        "estimator_order": ["[0, 0, 1]", "[1, 0, 1]"],
    }


def test_an_option_of_a_process_does_not_take_the_column_of_a_measure():
    def noisy(rng, shape, se):
        return se * rng.standard_normal(shape)

    models = {"call": noisy, "sweep": {"se": [1, 2]}, "truth": {"ma1": 0}}
    assert levels(models=models, errors="normal")["model_se_option"] == [1, 2]


def test_columns_are_typed_and_null_where_they_do_not_apply():
    keys = {
        "models": [{"ar": [[0.2, 0.6]]}, {"ma": [0.5]}],
        "errors": ["normal", {"name": "t", "df": [3, 8]}],
        "estimators": ["ml", {"name": "hannan-rissanen", "long_order": [4, 6]}],
        "statistics": {"name": "forecast", "horizon": [1, 2]},
    }
    results = mcsim.run(study(n=40, reps=20, **keys), "out")
    expected = {
        "model_ar1": ("model", {"ar1=0.2": 0.2, "ar1=0.6": 0.6}, pa.float64()),
        "errors_df": ("errors", {"t(df=3)": 3, "t(df=8)": 8}, pa.float64()),
        "estimator_long_order": (
            "estimator",
            {f"hannan-rissanen(long_order={k})": k for k in (4, 6)},
            pa.int64(),
        ),
    }
    for table in (results.summary, results.comparisons, results.costs, results.statistics):
        assert set(results.factors) <= set(table.column_names)
        assert with_factor_columns(results._design, table) == table
        for name, (owner, by_label, kind) in expected.items():
            assert table[name].type == kind
            assert table[name].to_pylist() == [*map(by_label.get, table[owner].to_pylist())]
    horizons = {"forecast(horizon=1)": 1, "forecast(horizon=2)": 2}
    for table, owner in ((results.statistics, "statistic"), (results.comparisons, "parameter")):
        assert table["statistic_horizon"].to_pylist() == [
            *map(horizons.get, table[owner].to_pylist())
        ]


def test_an_older_folder_gets_the_columns_with_the_studys_sign():
    results = mcsim.load(ROOT / "results/reference/ma1-comparison")
    assert results.factors["model_ma1"] == [-0.6, -0.13, 0.13, 0.6]
    rows = results.summary.to_pandas().query("parameter == 'ma1'")
    assert rows.model_ma1.to_list() == pytest.approx(rows.truth.to_list())
