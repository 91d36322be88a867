"""Other programs' readers of Parquet must find the values that pyarrow finds."""

from pathlib import Path

import fastparquet
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support import study

import mcsim

TABLES = {"summary", "comparisons", "statistics", "costs"}


def fails_at_times(x, order):
    if x[0] > 1.5:
        raise ValueError("the first value is too large")
    return [x[1:] @ x[:-1] / (x @ x)]


# Between them these have columns of each type that are full, partly null and wholly null.
VARIED = {
    "reps": 300,
    "errors": ["normal", {"name": "t", "df": 4, "standardize": False}],
    "estimators": [
        "ml",
        "nls",
        {"name": "durbin", "long_order": [4, 6]},
        {"call": fails_at_times, "batch": False},
    ],
    "statistics": ["kpss", {"name": "ljung-box", "lags": 5}],
}
SPARE = {"reps": 20, "estimators": ["ml"], "statistics": ["kpss"]}


def values(column):
    """pandas does not tell null from NaN."""
    return [None if np.ndim(each) == 0 and pd.isna(each) else each for each in column]


def assert_read_rightly(path):
    expected = pq.read_table(path)
    # pandas asks for floats in place of whole numbers that may be null, which takes another path.
    for pandas_nulls in (True, False):
        with path.open("rb") as stream:
            found = fastparquet.ParquetFile(stream, pandas_nulls=pandas_nulls).to_pandas()
        assert list(found) == expected.column_names
        for name in found:
            assert values(found[name]) == values(expected[name].to_pylist()), (path, name)


@pytest.mark.parametrize("keys", [VARIED, SPARE], ids=["varied", "spare"])
@pytest.mark.parametrize(
    ("summary_only", "datasets"), [(False, {"estimates", "outputs"}), (True, {"sums"})]
)
@pytest.mark.slow
def test_fastparquet_reads_every_kind_of_file(keys, summary_only, datasets):
    mcsim.run(study(**keys, summary_only=summary_only), "out")
    paths = list(Path("out").rglob("*.parquet"))
    assert {path.relative_to("out").parts[0].removesuffix(".parquet") for path in paths} == (
        TABLES | datasets
    )
    for path in paths:
        assert_read_rightly(path)


def test_fastparquet_reads_parts_that_were_written_again_with_more_columns():
    mcsim.run(study(reps=20), "out")
    mine = {"call": fails_at_times, "batch": False}
    mcsim.run(study(reps=20, estimators=["ml", "iterative", mine]), "out")
    for path in Path("out").rglob("*.parquet"):
        assert_read_rightly(path)
