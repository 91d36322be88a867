"""How often ml misses the global maximum."""

import numpy as np
from peers import Peer

import mcsim
from mcsim.estimators.base import Sample
from mcsim.estimators.search.global_search import maximise_locally
from mcsim.estimators.search.local_search import to_estimates
from mcsim.models.orders import Order

GAP = 0.01
MODELS = [
    ([0.5], [0.4]),
    ([-0.3], [-0.7]),
    ([-0.9], [0.95]),
    ([0.5, 0.2], [0.4]),
    ([0.6], [-0.3, 0.3]),
    ([0.5, -0.3], [0.4, 0.2]),
    ([0.9, -0.5], [-0.8, 0.45]),
    ([0.4, -0.3, 0.2], [0.3, 0.2, -0.2]),
    ([0.4, -0.3, 0.2], [-0.3, 0.2, -0.2]),
]
SIZES, REPS, RANDOM_STARTS = (35, 120, 300), 100, 300


def _loglik(x: np.ndarray, order: Order, estimates: np.ndarray) -> np.ndarray:
    """One yardstick for every program's estimates; −inf where there are none."""
    queue = iter(estimates)
    loglik = mcsim.fit(x, order, lambda rows, _: [next(queue) for _ in rows], "zero").loglik
    assert np.isfinite(loglik).any(), "the yardstick is broken"
    return np.nan_to_num(loglik, nan=-np.inf, neginf=-np.inf)


def _long_search(x: np.ndarray, order: Order) -> np.ndarray:
    """The better of eight times the effort and many random starts."""
    points = np.sin(
        np.random.default_rng(0).uniform(-1.5, 1.5, (len(x) * RANDOM_STARTS, order.size))
    )
    series = np.arange(len(x)).repeat(RANDOM_STARTS)
    outcomes = maximise_locally(Sample.of_rows(x, "zero"), order, series, points, 1e-7, 1e-7, 300)
    by_series = outcomes.reshape(len(x), RANDOM_STARTS, -1)
    best = by_series[np.arange(len(x)), by_series[:, :, 0].argmin(axis=1)]
    restarts = _loglik(x, order, to_estimates(best, order, x.shape[1]).coefficients)
    return np.maximum(restarts, mcsim.fit(x, order, mean="zero", effort=8).loglik)


def optimum(peers: dict[str, Peer]) -> None:
    """The shares of series where ml is below the best peer, above all, and below a long search."""
    print(f"Shares more than {GAP} apart in log-likelihood, {REPS} series at each n of {SIZES}")
    print(f"{'':46}{'below a peer':>13}{'above all':>11}{'below long':>12}")
    totals = []
    for seed, (ar, ma) in enumerate(MODELS, 100):
        order, rows = Order(len(ar), 0, len(ma)), []
        for n in SIZES:
            x = mcsim.ARMA(ar, ma).simulate(n, REPS, rng=[seed, n])
            ours = mcsim.fit(x, order, mean="zero").loglik
            theirs = [_loglik(x, order, peer(x, order.p, order.q)[0]) for peer in peers.values()]
            best = np.max(theirs, axis=0) if theirs else np.full(REPS, np.nan)
            rows.append([ours < best - GAP, ours > best + GAP, ours < _long_search(x, order) - GAP])
        totals.append(np.mean(rows, axis=(0, 2)))
        _print_shares(f"ar = {ar}, ma = {ma}", totals[-1], bool(peers))
    _print_shares("All", np.mean(totals, axis=0), bool(peers))


def _print_shares(case: str, shares: np.ndarray, with_peers: bool) -> None:
    below, above = (f"{share:.2%}" if with_peers else "n/a" for share in shares[:2])
    print(f"{case:46}{below:>13}{above:>11}{shares[2]:12.2%}", flush=True)
