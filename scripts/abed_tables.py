"""Sets the study ma1-as-published beside the 256 values that Abed's paper prints.

scripts/run --version && .venv/bin/python scripts/abed_tables.py [--out DIR] [--reps N]
"""

import argparse
import collections
import csv
from pathlib import Path

import pyarrow.compute as pc

import mcsim

CLOSE = 0.05
# Each printed column: our estimator, and whether the print is the mean size of its error or of
# the estimate itself. Nothing reproduces ML, which gets the measure that the paper claims.
COLUMNS = {
    "ML": ("ml-printed", "MAPE"),
    "NL": ("nls", "mean |error|"),
    "NR": ("newton-printed", "mean |estimate|"),
    "IP": ("iterative-printed", "mean |estimate|"),
}


def side_by_side(results: mcsim.Results) -> list[dict]:
    rows = results.estimates.filter(pc.field("status") != "failed")
    rows = rows.append_column("size", pc.abs(rows["ma1"]))
    rows = rows.append_column("error", pc.abs(pc.subtract(rows["ma1"], rows["true_ma1"])))
    keys = ["errors", "true_ma1", "n", "estimator"]
    means = rows.group_by(keys).aggregate([("size", "mean"), ("error", "mean")]).to_pylist()
    by_key = {tuple(row[key] for key in keys): row for row in means}
    lines = Path(__file__).with_name("abed_tables.csv").read_text(encoding="utf-8").splitlines()
    compared = []
    for line in csv.DictReader(line for line in lines if not line.startswith("#")):
        (estimator, reading), theta = COLUMNS[line["method"]], float(line["theta"])
        ours = by_key[line["distribution"], theta, int(line["n"]), estimator]
        mape = ours["error_mean"] / abs(theta)
        value = {
            "MAPE": mape,
            "mean |error|": ours["error_mean"],
            "mean |estimate|": ours["size_mean"],
        }[reading]
        compared.append(line | {"printed": float(line["printed"]), "ours": value, "mape": mape})
    return compared


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out")
    parser.add_argument("--reps", type=int)
    compared = side_by_side(mcsim.run("ma1-as-published", **vars(parser.parse_args())))
    cells = collections.defaultdict(dict)
    for row in compared:
        cells[row["distribution"], float(row["theta"]), int(row["n"])][row["method"]] = row
    print(f"{'':20}" + "".join(f"{name:>15}" for name in COLUMNS))
    print(f"{'errors':10}{'theta':>5}{'n':>5}" + f"{'paper':>9}{'ours':>6}" * 4)
    for (errors, theta, n), row in sorted(cells.items()):
        values = "".join(f"{row[name]['printed']:9.3f}{row[name]['ours']:6.3f}" for name in COLUMNS)
        print(f"{errors:10}{theta:5}{n:5}{values}")
    print(f"\nOf 64 printed values, how many are within {CLOSE} of ours:")
    for name, (estimator, reading) in COLUMNS.items():
        close, as_mape = (
            sum(
                abs(row[key] - row["printed"]) <= CLOSE for row in compared if row["method"] == name
            )
            for key in ("ours", "mape")
        )
        print(
            f"{name}: {close:2} as the {reading} of {estimator}"
            + (f"; {as_mape} as its MAPE" if reading != "MAPE" else "")
        )


if __name__ == "__main__":
    main()
