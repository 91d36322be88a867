"""What adaptive costs beside nls, and the robust methods' variances and coverage beside theory."""

import tempfile
from typing import Any

import mcsim

ERRORS = [
    "normal",
    "laplace",
    "uniform",
    "exponential",
    {"name": "t", "df": 3},
    "lognormal",
    "contaminated",
]
ONE_COEFFICIENT = [{part: [[-0.9, 0.0, 0.5, 0.9]]} for part in ("ar", "ma")]
MIXED = [{"ar": [0.9], "ma": [-0.5]}, {"ar": [-0.5], "ma": [0.9]}, {"ar": [0.5], "ma": [0.3]}]
# The errors, the estimator, and its efficiency relative to least squares in large samples.
THEORY = [
    ("normal", {"name": "rank", "scores": "wilcoxon"}, 0.955),
    ("laplace", {"name": "rank", "scores": "wilcoxon"}, 1.5),
    ("normal", {"name": "rank"}, 1.0),
    ({"name": "t", "df": 3}, {"name": "ml-t"}, 2.0),
]


def coefficient_rows(**keys: Any) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        rows = mcsim.run(mcsim.Study(**keys), folder).summary.to_pylist()
    return [row for row in rows if row["parameter"] != "sigma2"]


def worst_of_adaptive(models: list[Any], n: int, reps: int) -> None:
    rows = coefficient_rows(
        models=models, errors=ERRORS, n=n, reps=reps, estimators=["nls", "adaptive"]
    )
    errors = {(r["model"], r["errors"], r["parameter"], r["estimator"]): r["mae"] for r in rows}
    ratios = {
        key[:3]: mae / errors[*key[:3], "nls"] for key, mae in errors.items() if key[3] != "nls"
    }
    worst = max(ratios, key=ratios.__getitem__)
    span = f"{min(ratios.values()):.2f} to {ratios[worst]:.3f}"
    print(f"n = {n:4}, {reps:4} series: {span}, the worst at {worst}", flush=True)


def beside_theory(errors: Any, estimator: dict[str, str], theory: float) -> None:
    models, rivals = [{"ar": [0.5]}, {"ma": [0.5]}], ["nls", estimator]
    rows = coefficient_rows(models=models, errors=[errors], n=1000, reps=5000, estimators=rivals)
    plain = {row["model"]: row["sd"] for row in rows if row["estimator"] == "nls"}
    for row in (row for row in rows if row["estimator"] != "nls"):
        found = f"efficiency {(plain[row['model']] / row['sd']) ** 2:.3f} (theory {theory})"
        print(
            row["estimator"], row["errors"], row["model"], found, f"coverage {row['coverage']:.3f}"
        )


if __name__ == "__main__":
    print("MAE of adaptive over that of nls, for AR(1) and MA(1), and then ARMA(1,1):")
    for n, reps in ((20, 2000), (100, 500), (1000, 200)):
        worst_of_adaptive(ONE_COEFFICIENT, n, reps)
    for n, reps in ((20, 1000), (100, 300), (1000, 64)):
        worst_of_adaptive(MIXED, n, reps)
    for case in THEORY:
        beside_theory(*case)
