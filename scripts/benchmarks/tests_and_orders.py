"""Studies of statistics, beside the same work done by other programs."""

import itertools
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from peers import Peer
from timing import best_seconds

import mcsim


def _ours(reps: int, **keys: Any) -> float:
    """Seconds a replication, for a whole run on one thread with its rows written."""
    study = mcsim.Study(reps=reps, **{"estimators": []} | keys)

    def run() -> None:
        with tempfile.TemporaryDirectory() as folder:
            mcsim.run(study, folder, jobs=1)

    return best_seconds(run, 3) / reps


def _looped(one: Callable[[np.random.Generator], object], reps: int) -> float:
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        return best_seconds(lambda: [one(rng) for _ in range(reps)], 3) / reps


def _show(name: str, ours: float, peer: str, theirs: float) -> None:
    print(
        f"{name:38}{1e6 * ours:9.2f} µs   {peer:12}{1e6 * theirs:9.0f} µs{theirs / ours:8.1f}×",
        flush=True,
    )


def _beside_statsmodels() -> None:
    from statsmodels.stats.diagnostic import acorr_ljungbox
    from statsmodels.tsa.arima_process import arma_generate_sample
    from statsmodels.tsa.statespace.sarimax import SARIMAX
    from statsmodels.tsa.stattools import adfuller

    for lags, rule in ((0, None), (None, "bic")):
        test = {"name": "dickey-fuller", "lags": lags}
        ours = _ours(200_000, n=100, models={"ar": [1], "start": "zero"}, statistics=test)
        theirs = _looped(
            lambda rng, lags=lags, rule=rule: adfuller(
                rng.normal(size=100).cumsum(), lags, "c", rule
            ),
            300,
        )
        _show(
            f"dickey-fuller, {'lags by BIC' if rule else 'no lags'}, n = 100",
            ours,
            "statsmodels",
            theirs,
        )

    def ljung_box(rng: np.random.Generator) -> object:
        x = arma_generate_sample([1, -0.5], [1, 0.4], 100, distrvs=rng.standard_normal, burnin=50)
        fit = SARIMAX(x, order=(1, 0, 1), concentrate_scale=True).fit(disp=False, cov_type="none")
        return acorr_ljungbox(fit.standardized_forecasts_error[0], [10], model_df=2)

    ours = _ours(
        50_000, n=100, models={"ar": [0.5], "ma": [0.4]}, estimators="ml", statistics="ljung-box"
    )
    _show("ljung-box of an ARMA(1,1), n = 100", ours, "statsmodels", _looped(ljung_box, 40))


def statistics(peers: dict[str, Peer]) -> None:
    """A replication of a study of a test or an order, on one thread."""
    if "statsmodels" in peers:
        _beside_statsmodels()
    if "gretl" not in peers:
        return
    order = {"name": "order", "max_p": 2, "max_q": 2}
    for ar, ma in (([0.5], [0.4]), ([0.6], []), ([0.5, -0.3], [0.4, 0.2])):
        ours = _ours(4096, n=100, models={"ar": ar, "ma": ma}, statistics=order)
        x = mcsim.ARMA(ar, ma).simulate(100, 200, rng=0)
        # White noise has a closed form, and costs gretl nothing here.
        orders = list(itertools.product(range(3), repeat=2))[1:]
        theirs = sum(min(peers["gretl"](x, p, q)[1] for _ in range(2)) for p, q in orders) / len(x)
        _show(f"order to (2,2) of an ARMA({len(ar)},{len(ma)}), n = 100", ours, "gretl", theirs)
