"""Seasonal fits and the automatic order: their speed, and how good their answers are."""

import numpy as np
from peers import Peer
from timing import best_seconds

import mcsim

AIRLINE = mcsim.ARMA(ma=[-0.4], sma=[-0.6], period=12)
MODELS = [
    (AIRLINE, 131),
    (mcsim.ARMA(ma=[-0.4], sma=[-0.95], period=12), 131),
    (mcsim.ARMA(ma=[-0.9], sma=[-1.0], period=12), 59),
    (mcsim.ARMA(ar=[0.6], sar=[0.7], period=4), 60),
    (mcsim.ARMA(ar=[0.5], ma=[0.3], sma=[-0.9], period=4), 80),
    (mcsim.ARMA(ar=[0.5], sar=[0.9], sma=[-0.6], period=12), 144),
    (mcsim.ARMA(ar=[0.7], ma=[-0.4], sar=[0.3], sma=[-0.9], period=7), 140),
    (mcsim.ARMA(ar=[0.5, -0.3], ma=[0.4, 0.2], sma=[-0.8, 0.1], period=4), 120),
]


def _fit(x: np.ndarray, model: mcsim.ARMA, method: object = "ml") -> mcsim.Fit:
    seasonal = len(model.sar), 0, len(model.sma), model.period
    return mcsim.fit(x, (len(model.ar), 0, len(model.ma)), method, "zero", seasonal_order=seasonal)


def _by_peer(peer: Peer, x: np.ndarray, model: mcsim.ARMA) -> tuple[np.ndarray, float]:
    return peer(x, len(model.ar), len(model.ma), (len(model.sar), len(model.sma), model.period))


def seasonal(peers: dict[str, Peer]) -> None:
    """The airline model on 144 values, of which differencing leaves 131, on one thread."""
    x = AIRLINE.simulate(131, 2000, rng=0)
    ours = best_seconds(lambda: _fit(x, AIRLINE), 5) / len(x)
    print(f"mcsim {1e6 * ours:.0f} µs a fit")
    for name, peer in peers.items():
        count = 300 if name in ("gretl", "rustima") else 10
        theirs = min(_by_peer(peer, x[:count], AIRLINE)[1] for _ in range(2)) / count
        print(f"{name} {1e6 * theirs:,.0f} µs: {theirs / ours:.1f}×")
    levels = np.pad(x[0], (13, 0)).reshape(-1, 12).cumsum(axis=0).cumsum() + np.tile(
        np.arange(12), 12
    )
    print(
        "Its automatic order: "
        f"{best_seconds(lambda: mcsim.select_order(levels, period=12), 3):.2f} s"
    )
    for period in (52, 366):
        model = mcsim.ARMA(ma=[-0.4], sma=[-0.6], period=period)
        one = model.simulate(5 * period, rng=0)
        seconds = best_seconds(lambda one=one, model=model: _fit(one, model), 2)
        print(f"One series of five seasons of {period}: {seconds:.3f} s")


def seasonal_optimum(peers: dict[str, Peer]) -> None:
    """Of 125 series from each seasonal model, those where ml is 0.01 below or above the peers."""
    for model, n in MODELS if peers else ():
        x = model.simulate(n, 125, rng=n)
        theirs = np.full(len(x), -np.inf)
        for name, peer in peers.items():
            count = len(x) if name != "statsmodels" else 12  # it takes too long for them all
            found = _by_peer(peer, x[:count], model)[0]
            rows = {row.tobytes(): estimate for row, estimate in zip(x, found, strict=False)}
            at_theirs = _fit(
                x[:count], model, lambda x, order, rows=rows: [rows[r.tobytes()] for r in x]
            )
            theirs[:count] = np.fmax(theirs[:count], at_theirs.loglik)
        gaps = _fit(x, model).loglik - theirs
        print(f"{(gaps < -0.01).sum():3} below, {(gaps > 0.01).sum():3} above: {model}", flush=True)


def drift(peers: dict[str, Peer]) -> None:
    """Of 300 random walks of 100 values, the share whose automatic order has a drift."""
    steps = np.random.default_rng(0).normal(size=(300, 100))
    for size in (0.0, 0.3):
        fits = [mcsim.fit(walk) for walk in (steps + size).cumsum(axis=1)]
        share = np.mean([fit.order.d == 1 and fit.mean != 0 for fit in fits])
        print(f"Drift {size}: {share:.1%}", flush=True)
