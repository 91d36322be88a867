"""Speed beside the peers, and how it scales."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from peers import Peer
from timing import Usage, best_seconds, command_seconds, side_by_side, whole_process

import mcsim

MAIN_THETAS, MAIN_SIZES = (-0.6, -0.13, 0.13, 0.6), (30, 75, 125, 200)
MAIN_ERRORS = ("binomial", "geometric", "normal", "cauchy")
ARMA_MODELS = [
    ([0.5], [0.4]),
    ([-0.3], [-0.7]),
    ([-0.9], [0.95]),
    ([], [0.5, 0.3]),
    ([0.5, 0.2], [0.4]),
    ([0.5, -0.3], [0.4, 0.2]),
    ([0.9, -0.5], [-0.8, 0.45]),
    ([0.4, -0.3, 0.2], [0.3, 0.2, -0.2]),
]


def _report(case: str, seconds: dict[str, float]) -> None:
    ours = seconds["mcsim"]
    times = ", ".join(f"{name} {1e6 * s:,.{2 if s < 1e-5 else 0}f}" for name, s in seconds.items())
    others = [s for name, s in seconds.items() if name != "mcsim"]
    print(
        f"{case}: µs a fit: {times}"
        + (f"; {min(others) / ours:.1f}× the fastest" if others else "")
    )


def main_series(n: int, reps: int) -> np.ndarray:
    """The main study's mix of models and errors, shuffled so that a peer's share has it too."""
    cells = [
        mcsim.ARMA(ma=[theta]).simulate(n, reps, errors, rng=n)
        for theta in MAIN_THETAS
        for errors in MAIN_ERRORS
    ]
    return np.random.default_rng(0).permutation(np.vstack(cells))


def arma_series(ar: list[float], ma: list[float]) -> np.ndarray:
    return mcsim.ARMA(ar, ma).simulate(120, 2000 // max(len(ar), 1) ** 2, rng=0)


def ma1(peers: dict[str, Peer]) -> None:
    """MA(1) ml on one thread, and the main study as a whole process on two."""
    by_size = {n: side_by_side(peers, main_series(n, 625), 0, 1) for n in MAIN_SIZES}
    for n, seconds in by_size.items():
        _report(f"MA(1), n = {n}", seconds)
    whole_process("ma1-comparison", "--reps", 2000, tries=1)  # compiles
    ours = whole_process("ma1-comparison", "--jobs", 2, tries=7).seconds
    print(f"Main study: {ours:.2f} s on two cores")
    if peers:
        theirs, name = min(
            (160_000 * sum(s[name] for s in by_size.values()), name) for name in peers
        )
        print(f"  {name} needs {theirs:.0f} s on one for its 640,000 ML fits: {theirs / ours:.1f}×")


def arma(peers: dict[str, Peer]) -> None:
    """ARMA ml with the search on, at n = 120, on one thread."""
    for ar, ma in ARMA_MODELS:
        x = arma_series(ar, ma)
        _report(f"ar = {ar}, ma = {ma}", side_by_side(peers, x, len(ar), len(ma)))


def regression(peers: dict[str, Peer]) -> None:
    """ml with a mean, a trend, a step and a random regressor, at n = 100, on one thread."""
    t = np.arange(1, 101)
    regressors = np.column_stack([t / 100, t > 50, np.random.default_rng(1).standard_normal(100)])
    for ar, ma in [([0.6], []), ([], [0.6]), ([], [-0.6])]:
        x = mcsim.ARMA(ar, ma, mean=1).simulate(100, 4000, rng=0) + regressors @ [1, 2, 0.5]
        _report(f"ar = {ar}, ma = {ma}", side_by_side(peers, x, len(ar), len(ma), regressors))


def single(peers: dict[str, Peer]) -> None:
    """One series at a time, where the lanes cannot be filled and Python's overhead counts."""
    ma1, arma11 = mcsim.ARMA(ma=[0.5]), mcsim.ARMA([0.5], [0.4])
    arma22 = mcsim.ARMA([0.5, -0.3], [0.4, 0.2])
    for model, p, q, n, count in [
        (ma1, 0, 1, 30, 200),
        (ma1, 0, 1, 200, 200),
        (arma11, 1, 1, 120, 100),
        (arma22, 2, 2, 120, 100),
        (arma11, 1, 1, 100_000, 1),
        (arma22, 6, 6, 300, 4),
        (arma22, 0, 12, 300, 4),
        (arma22, 12, 12, 300, 2),
    ]:
        x, order = model.simulate(n, count, rng=0), (p, 0, q)

        def ours(x: np.ndarray = x, order: tuple[int, int, int] = order) -> list[np.ndarray]:
            return [mcsim.fit(row, order, mean="zero").coefficients for row in x]

        rivals = {name: peer for name, peer in peers.items() if name in ("rustima", "gretl")}
        turns = [
            {"mcsim": best_seconds(ours, 2)}
            | {name: peer(x, p, q)[1] for name, peer in rivals.items()}
            for _ in range(3)
        ]
        best = {name: min(turn[name] for turn in turns) / count for name in turns[0]}
        _report(f"ARMA({p},{q}), n = {n:,}", best)


def extras(peers: dict[str, Peer]) -> None:
    """What a mean costs, and backforecasting; and the waits for a first fit and for a report."""

    def times(x: np.ndarray, order: tuple[int, int, int], *ways: tuple[str, str]) -> float:
        slow, quick = (best_seconds(lambda way=way: mcsim.fit(x, order, *way)) for way in ways)
        return slow / quick

    ratio = times(main_series(200, 625), (0, 0, 1), ("ml", "estimate"), ("ml", "zero"))
    print(f"MA(1) at n = 200 with its mean: {ratio:.1f} times as long as without")
    for ar, ma in [([0.5, 0.2], [0.4]), ([0.4, -0.3, 0.2], [0.3, 0.2, -0.2])]:
        x, order = mcsim.ARMA(ar, ma).simulate(120, 1000, rng=0), (len(ar), 0, len(ma))
        ratio = times(x, order, ("backcast", "zero"), ("nls", "zero"))
        print(f"backcast at {order}: {ratio:.1f} times as long as nls")
    with tempfile.TemporaryDirectory() as folder:
        series = Path(folder, "series.csv")
        np.savetxt(series, mcsim.ARMA([0.5], [0.4]).simulate(200, rng=0))
        first = command_seconds("fit", series, NUMBA_CACHE_DIR=folder)
        print(f"The first mcsim fit: {first:.1f} s; later, {command_seconds('fit', series):.1f} s")
        results = mcsim.run("ma1-comparison", Path(folder, "main")).path
        print(f"The main report: {min(command_seconds('report', results) for _ in range(3)):.1f} s")


def _numpy_sphere(rho: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    q, centre = len(rho), 0.5 / rho[-1]
    angles = np.pi * (rng.random((q - 1, draws)) - 0.5)
    angles[-1] *= 2
    spans = np.sqrt(centre**2 - 1) * np.vstack([np.ones(draws), np.cumprod(np.cos(angles), axis=0)])
    theta = np.vstack([spans[-1], (spans[:-1] * np.sin(angles))[::-1]])
    theta[-1] += centre
    norm = 1 + np.einsum("ij,ij->j", theta, theta)
    misfit = sum(
        (theta[k - 1] + np.einsum("ij,ij->j", theta[k:], theta[:-k]) - rho[k - 1] * norm) ** 2
        for k in range(1, q)
    )
    return theta[:, np.argmin(misfit)]


def sphere(peers: dict[str, Peer]) -> None:
    """Ciuiu's sampling with 10,000 draws for each of 200 vectors, beside vectorised NumPy."""
    acov, rng = np.array([1, 0.22188, 0.18161, 0.06956, 0.05728, 0.02940]), np.random.default_rng(0)
    for q in range(2, 6):
        batch = np.tile(acov[: q + 1], (200, 1))
        ours = best_seconds(lambda batch=batch: mcsim.ma_from_acov(batch, "sphere", rng=0))
        theirs = best_seconds(
            lambda batch=batch: [_numpy_sphere(row[1:], 10_000, rng) for row in batch], 3
        )
        _report(f"Sphere, q = {q}", {"mcsim": ours / 200, "NumPy": theirs / 200})


def scaling(peers: dict[str, Peer]) -> None:
    """Time and memory against replications, n and cells."""
    for reps in (10_000, 50_000, 100_000):
        used = whole_process("ma1-comparison", "--reps", reps, "--jobs", 2, tries=2)
        print(
            f"Main study, {reps:,} replications: {used.seconds:.1f} s, peak {used.megabytes:.0f} MB"
        )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        for n in (1000, 2000, 4000):
            path.write_text(f"reps = 100_000\nn = {n}\nmodels = [{{ ma = [0.6] }}]")
            print(
                f"100,000 ML fits at n = {n:,}: "
                f"{whole_process(path, '--jobs', 2, tries=2).seconds:.1f} s"
            )
        sweep = "{ from = -0.9, to = 0.9, count = 1250 }"
        path.write_text(
            f"reps = 100\nn = [20, 30, 40, 50]\nmodels = [{{ ma = [{sweep}] }}]\nestimators "
            '= ["ml", "nls"]'
        )
        used = whole_process(path, "--jobs", 2, tries=2)
        print(f"5,000 cells of 100 replications: {used.seconds:.1f} s, {used.files} files")
    for n in (10**4, 10**5, 10**6):
        x = mcsim.ARMA([0.5], [0.4]).simulate(n, rng=0)
        seconds = best_seconds(lambda x=x: mcsim.fit(x, (1, 0, 1)), 2)
        print(f"One ARMA(1,1) by ml at n = {n:,}: {seconds:.3f} s")


def _halves(kept: list[str]) -> Usage:
    """The slower of two runs at once that share nothing: the most that two cores can give here."""
    half = "ma1-comparison", "--reps", 50_000, *kept, "--jobs", 1
    with ThreadPoolExecutor(2) as threads:
        return max(threads.map(lambda _: whole_process(*half, tries=1), range(2)))


def workers(peers: dict[str, Peer]) -> None:
    """The main study at 100,000 replications: what a second job gains, and the serial share."""
    for kept in ([], ["--summary-only"]):
        study = "ma1-comparison", "--reps", 100_000, *kept
        runs = [
            [*(whole_process(*study, "--jobs", jobs, tries=1) for jobs in (1, 2)), _halves(kept)]
            for _ in range(3)
        ]
        one, two, apart = map(min, zip(*runs, strict=True))
        print(
            f"{'Summary only' if kept else 'With rows'}: {one.seconds:.1f} s on one job and "
            f"{two.seconds:.1f} s on two, {one.seconds / two.seconds:.2f}×. The main thread has "
            f"{two.main_thread:.2f} of {two.processor:.1f} processor seconds, "
            f"{two.main_thread / two.processor:.1%}. Peak {two.megabytes:.0f} MB, "
            f"{two.files} files. Two separate runs of half each gain "
            f"{one.seconds / apart.seconds:.2f}×."
        )


def million(peers: dict[str, Peer]) -> None:
    """A million replications in every cell of the main study, summary only."""
    used = whole_process("ma1-comparison", "--reps", 10**6, "--summary-only", "--jobs", 2, tries=1)
    print(
        f"A million replications: {used.seconds:.0f} s on two cores, peak {used.megabytes:.0f} MB"
    )
