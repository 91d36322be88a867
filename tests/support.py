from pathlib import Path

import pandas as pd

import mcsim

ROOT = Path(__file__).parent.parent
KEYS = ["errors", "n", "model", "estimator", "replication"]


def study(**changes):
    keys = {
        "seed": 7,
        "reps": 1500,
        "n": [20, 40],
        "models": [{"ma": [[-0.5, 0.3]]}],
        "errors": ["normal", {"name": "t", "df": 4}],
        "estimators": ["ml", "iterative"],
    }
    return mcsim.Study(**keys | changes)


def estimates(folder):
    """Read by another library, in a fixed order."""
    return pd.read_parquet(Path(folder, "estimates")).sort_values(KEYS, ignore_index=True)


def assert_same(a, b):
    pd.testing.assert_frame_equal(
        a.reset_index(drop=True), b.reset_index(drop=True), check_exact=True
    )


def parts(folder):
    return sorted(Path(folder, "estimates").iterdir())


def snapshot(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path: path.read_bytes() for path in files}
