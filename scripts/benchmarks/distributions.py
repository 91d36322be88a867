"""The estimators that use the errors' distribution, beside the peers' Gaussian fits."""

from peers import Peer
from timing import best_seconds

import mcsim


def robust(peers: dict[str, Peer]) -> None:
    """Microseconds a fit of an MA(1) at n = 200 on one thread, and its share of the best peer's."""
    x = mcsim.ARMA(ma=[0.6]).simulate(200, 1024, rng=0)
    times = {
        name: min(peer(x[:200], 0, 1)[1] for _ in range(3)) / 200 for name, peer in peers.items()
    }
    for name, seconds in times.items():
        print(f"{name:12}{1e6 * seconds:8.0f}")
    for method in ("bayes", "ml-t", "rank", "mm", "adaptive"):
        seconds = best_seconds(lambda m=method: mcsim.fit(x, (0, 0, 1), m, "zero"), 5) / len(x)
        share = f"{seconds / min(times.values()):8.2f}" if times else ""
        print(f"{method:12}{1e6 * seconds:8.0f}{share}", flush=True)
