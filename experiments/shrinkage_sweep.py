"""A sweep with an estimator of its own: does shrinking the ML estimate of an MA(1) pay?

python experiments/shrinkage_sweep.py
"""

import numpy as np

import mcsim


def shrunk(x: np.ndarray, order: tuple[int, int, int], strength: float) -> np.ndarray:
    """Takes (reps, n) series, and returns (reps, p + q) coefficients."""
    return mcsim.fit(x, order, mean="zero").ma / (1 + strength / x.shape[1])


study = mcsim.Study(
    title="Maximum likelihood, shrunk towards zero",
    seed=1,
    reps=2000,
    n=[25, 100],
    models=[{"ma": [{"from": 0.1, "to": 0.9, "step": 0.2}]}],
    errors=["normal", {"name": "t", "df": 3}],
    estimators=["ml", *({"name": f"shrunk-{k}", "call": shrunk, "strength": k} for k in (1, 4))],
)

if __name__ == "__main__":
    results = mcsim.run(study, out="results/shrinkage-sweep")
    print(results.table("rmse", rows="model,n", columns="estimator"))
    print(*results.finding, sep="\n")
