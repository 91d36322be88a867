"""Runs bundled studies again, and keeps their tables and figures in results/reference."""

import argparse
import shutil
import tempfile
from pathlib import Path

import mcsim
from mcsim.study.spec.files import bundled_studies

REFERENCE = Path(__file__).parent.parent / "results" / "reference"
KEPT = ("_manifest.json", "summary.parquet", "comparisons.parquet", "costs.parquet")
# Each table is a measure and a parameter; None is every coefficient.
TABLES = {
    "ma1-as-published": [("mape", None), ("mean", None)],
    "maq-solvers": [("mae", "ma1"), ("iterations", None), ("failed", None), ("boundary", None)],
    "arma-from-correlations": [("criterion", None), ("mae", None), ("boundary", None)],
    "arma-least-squares": [
        ("mape", None),
        ("bias", "sigma2"),
        ("iterations", None),
        ("coverage", None),
    ],
}
USUAL_TABLES = [("mape", None), ("median_ape", None), ("bias", None), ("boundary", None)]


def reproduce(name: str) -> None:
    folder, tables = REFERENCE / name, TABLES.get(name, USUAL_TABLES)
    with tempfile.TemporaryDirectory() as scratch:
        results = mcsim.run(name, scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for file in KEPT:
            shutil.copyfile(results.path / file, folder / file)
        for measure, parameter in tables:
            text = results.table(measure, "markdown", parameter=parameter)
            stem = f"{measure}-{parameter}" if parameter else measure
            (folder / f"{stem}.md").write_text(text, encoding="utf-8")
        mcsim.plots.accuracy(results, *tables[0]).savefig(folder / "accuracy.png", dpi=110)
        mcsim.plots.cost(results).savefig(folder / "cost.png", dpi=110)
    print(f"{name}: {results.finding[0]}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/reproduce", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="default: all")
    chosen = parser.parse_args().studies or list(bundled_studies())
    if unknown := set(chosen) - set(bundled_studies()):
        parser.error(f"there is no bundled study {', '.join(unknown)}")
    for study in chosen:
        reproduce(study)
