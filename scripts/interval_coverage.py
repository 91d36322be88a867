"""Measures how often the 95% intervals of `mcsim.compare` cover the truth.

    scripts/run --version && .venv/bin/python scripts/interval_coverage.py [SERIES]

It calls the function that gives `compare` its intervals, with the same defaults, and so skips the
study of rival estimators, which has no part in them.
"""

import sys

import numpy as np

import mcsim
from mcsim.series.intervals import confidence_intervals

N, COMPARE_REPS = 50, 2000
MODELS = [
    mcsim.ARMA(ar=[0.5]),
    mcsim.ARMA(ar=[0.9]),
    mcsim.ARMA(ar=[0.98]),
    mcsim.ARMA(ma=[0.5]),
    mcsim.ARMA(ma=[0.9]),
    mcsim.ARMA(ma=[-0.9]),
    mcsim.ARMA(ar=[1.3, -0.35]),
    mcsim.ARMA(ar=[0.9], ma=[-0.5]),
]


def measure(model: mcsim.ARMA, count: int, rng: np.random.Generator) -> None:
    order, truth = (len(model.ar), 0, len(model.ma)), np.append(model.ar, model.ma)
    fits = [mcsim.fit(x, order) for x in model.simulate(N, count, rng=rng)]
    ends = np.array([confidence_intervals(f, COMPARE_REPS, seed) for seed, f in enumerate(fits)])
    lower, upper = ends[..., 0], ends[..., 1]
    coverages = ((lower <= truth) & (truth <= upper)).mean(axis=0)
    widths = np.median(upper - lower, axis=0)
    rows = zip(fits[0].order.names, truth, coverages, widths, strict=True)
    for name, value, coverage, width in rows:
        print(f"{fits[0].order!s:11}{name:>4}{value:7.2f}{coverage:10.1%}{width:14.2f}", flush=True)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    print(f"n = {N}, normal errors, the mean estimated, {count} series for each model")
    print(f"{'':15}{'truth':>7}{'coverage':>10}{'median width':>14}")
    for model, rng in zip(MODELS, np.random.default_rng(0).spawn(len(MODELS)), strict=True):
        measure(model, count, rng)
