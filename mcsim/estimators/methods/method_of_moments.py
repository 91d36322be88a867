"""The method of moments, which finds an MA or an ARMA model from its autocorrelations.

A solver for an MA(q) is a function `(rho, seeds, *, options…) -> Array`. It gets rows ρ₁, …, ρ_q
that have ρ_q ≠ 0 and a positive spectrum. It returns rows of θ, the iterations, the status and the
final error. `solve` wraps a solver, and deals with the rows that do not meet those conditions.
"""

import functools
from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from mcsim._checks import InputError
from mcsim.estimators.base import (
    STATIONARY_RADIUS,
    Estimates,
    IterationLimit,
    Lags,
    Sample,
    Tolerance,
)
from mcsim.kernels.arma import preliminary
from mcsim.kernels.codes import BOUNDARY, FAILED, OK
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, from_lanes, to_lanes
from mcsim.kernels.methods import moment_equations
from mcsim.models.orders import Order
from mcsim.models.polynomials import confine, flip_ar, unit_autocovariances

# A solver's result has θ and then these columns, which are numbered from the end.
ITERATIONS, STATUS, ERROR = -3, -2, -1
MAX_CLOSED_FORM = 5
# A series' draws are split into this many streams, which the processor computes side by side.
_STREAMS = 16
_ROUNDING = 1e-14

Solver = Callable[..., Array]
Draws = Annotated[int, Meta(ge=1, le=10**9)]
SolverStart = Literal["cold", "warm"]

_CIUIU_REFERENCE = """References
----------
Ciuiu (2024), "Monte Carlo and numerical methods to solve the MA(q) time series model".
"""


def ma1_root(rho: Array) -> Array:
    """The invertible root of θ = ρ (1 + θ²), or ±1 where |ρ| ≥ ½ (Ciuiu, eq. 9)."""
    rho = np.clip(rho, -0.5, 0.5)
    return 2 * rho / (1 + np.sqrt(1 - 4 * rho**2))


def _run(kernel: Callable[..., None], rho: Array, *arguments: Any, extra: int = 0) -> Array:
    blocks = to_lanes(rho)
    output = empty_lanes(len(blocks), rho.shape[1] + extra)
    kernel(blocks, *arguments, output)
    return from_lanes(output, len(rho))


def _report(theta: Array, rho: Array, iterations: int, worst: float = np.inf) -> Array:
    """Put θ in the form that a solver returns. Its error is the distance between the
    autocorrelations that θ implies and `rho`."""
    acov = unit_autocovariances(theta, 0, rho.shape[1])
    error = np.linalg.norm(acov[:, 1:] / acov[:, :1] - rho, axis=1)
    status = np.where(error <= worst, OK, FAILED)
    return np.column_stack([theta, np.full(len(rho), iterations), status, error])


def _iteration(method: int, summary: str, default_limit: int) -> Solver:
    def iterate(
        rho: Array,
        seeds: Array,
        *,
        start: SolverStart = "cold",
        tol: Tolerance = 1e-8,
        max_iter: IterationLimit = default_limit,
    ) -> Array:
        q = rho.shape[1]
        fits = np.zeros((len(rho), q + 3))
        if q == 1:
            # This is Ciuiu's start for q = 1, where the usual start would already be the solution.
            fits[:, 0] = 0.5 * np.sign(rho[:, 0])
        elif start == "cold" or q == 2:
            fits[:, 0] = ma1_root(rho[:, 0])
        else:
            shorter = solve(rho[:, :-1], iterate, seeds, start=start, tol=tol, max_iter=max_iter)
            fits[:, : q - 1] = np.nan_to_num(shorter[:, : q - 1])
        blocks = to_lanes(fits)
        moment_equations.iterate_equations(to_lanes(rho), method, tol, max_iter, blocks)
        return from_lanes(blocks, len(rho))

    iterate.__doc__ = f"{summary}\n\n{_CIUIU_REFERENCE}"
    return iterate


def wilson(
    rho: Array, seeds: Array, *, tol: Tolerance = 1e-12, max_iter: IterationLimit = 200
) -> Array:
    """MA moment equations by Wilson's Newton iteration, which always converges.

    References
    ----------
    Wilson (1969), "Factorization of the covariance generating function of a pure moving average
        process".
    """
    return _run(moment_equations.wilson, rho, tol, max_iter, extra=3)


def roots(rho: Array, seeds: Array) -> Array:
    """MA moment equations by the roots of the covariance polynomial (Tovstik, eqs. 9–10).

    References
    ----------
    Tovstik (2023), "Stationary reversibles processes MA and ARMA".
    """
    return _report(_run(moment_equations.factor_by_roots, rho), rho, 0, worst=1e-5)


def polynomial(rho: Array, seeds: Array) -> Array:
    """MA moment equations by Tovstik's closed forms, for q ≤ 5.

    References
    ----------
    Tovstik (2023), "Stationary reversibles processes MA and ARMA", §3.
    """
    return _report(_run(moment_equations.factor_in_closed_form, rho), rho, 0)


def innovations(rho: Array, seeds: Array) -> Array:
    """MA moment equations, roughly, by q steps of the innovations algorithm (Ciuiu, eq. 1).

    References
    ----------
    Ciuiu (2024), "Monte Carlo and numerical methods to solve the MA(q) time series model".
    Brockwell and Davis (2016), "Introduction to Time Series and Forecasting", §2.5.
    """
    q = rho.shape[1]
    acov = np.column_stack([np.ones(len(rho)), rho])
    fits = _run(preliminary.innovations, acov, 0, empty_lanes(q + 1, q + 1))
    return _report(fits[:, :q], rho, q)


def uniform_sphere(rho: Array, seeds: Array, *, draws: Draws = 10_000) -> Array:
    """MA moment equations by uniform angles on Ciuiu's hypersphere (eqs. 6–10).

    References
    ----------
    Ciuiu (2024), "Monte Carlo and numerical methods to solve the MA(q) time series model".
    """
    count, q = rho.shape
    # Seeds that differ only in their last bits give unrelated random streams.
    keys = (seeds.view(np.int64)[:, None] ^ np.arange(_STREAMS)).view(np.float64)
    shares = np.broadcast_to((draws + np.arange(_STREAMS)) // _STREAMS, keys.shape)
    streams = to_lanes(np.column_stack([keys.ravel(), shares.ravel()]))
    found = _run(moment_equations.sample_sphere, np.repeat(rho, _STREAMS, axis=0), streams, extra=1)
    best = found[:, q].reshape(count, _STREAMS).argmin(axis=1) + _STREAMS * np.arange(count)
    return _report(found[best, :q], rho, draws)


def adaptive_sphere(rho: Array, seeds: Array, *, draws: Draws = 10_000) -> Array:
    """MA moment equations by draws on Ciuiu's hypersphere that close in on the best point.

    References
    ----------
    Ciuiu (2024), "Monte Carlo and numerical methods to solve the MA(q) time series model", for the
        sphere.
    """
    found = _run(moment_equations.narrow_on_sphere, rho, to_lanes(seeds[:, None]), draws, extra=1)
    return _report(found[:, :-1], rho, draws)


SOLVERS: dict[str, Solver] = {
    "wilson": wilson,
    "newton": _iteration(
        moment_equations.NEWTON, "MA moment equations by Newton-Raphson (Ciuiu, eq. 13).", 200
    ),
    "jacobi": _iteration(
        moment_equations.JACOBI, "MA moment equations by Jacobi contraction (Ciuiu, eq. 14).", 5000
    ),
    "gauss-seidel": _iteration(
        moment_equations.GAUSS_SEIDEL,
        "MA moment equations by Gauss-Seidel contraction (Ciuiu, eq. 14′).",
        5000,
    ),
    "sphere": uniform_sphere,
    "sphere-adaptive": adaptive_sphere,
    "innovations": innovations,
    "roots": roots,
    "polynomial": polynomial,
}
RANDOM_SOLVERS = (uniform_sphere, adaptive_sphere)


def solve(
    rho: Array, solver: Solver, seeds: Array, *, fallback: bool = False, **options: Any
) -> Array:
    """Rows of θ, iterations, status and error, for any rows of ρ. Every θ is invertible.

    If the spectrum of ρ reaches zero, no invertible MA(q) has it. Then white noise is added until
    one on the boundary does, or with `fallback` or the closed forms Tovstik's rule (§3.3) is used.
    """
    count, q = rho.shape
    if solver is polynomial and q > MAX_CLOSED_FORM:
        raise InputError(f'"polynomial" has closed forms only for q ≤ {MAX_CLOSED_FORM}, not {q}')
    fits = np.zeros((count, q + 3))
    usable = np.isfinite(rho).all(axis=1)
    # If the last autocorrelations are zero, solve for an MA of lower order, since the solvers
    # divide by the last one.
    degrees = ((np.abs(rho) > _ROUNDING) * np.arange(1, q + 1)).max(axis=1, initial=0) * usable
    for degree in np.unique(degrees[degrees > 0]):
        rows = np.flatnonzero(degrees == degree)
        lowest = _run(moment_equations.lowest_spectrum, rho[rows, :degree], extra=1 - degree)[:, 0]
        columns = np.array([*range(degree), ITERATIONS, STATUS, ERROR])
        inside, outside = rows[lowest > _ROUNDING], rows[lowest <= _ROUNDING]
        if len(inside):
            fits[np.ix_(inside, columns)] = solver(rho[inside, :degree], seeds[inside], **options)
        if len(outside):
            by_rule = (fallback or solver is polynomial) and degree <= MAX_CLOSED_FORM
            nearby = _nearby(rho[outside, :degree], lowest[lowest <= _ROUNDING], by_rule)
            fits[np.ix_(outside, columns)] = nearby
    fits[~usable, STATUS] = FAILED
    fits[fits[:, STATUS] == FAILED, :q] = np.nan
    fits[:, :q] = confine(fits[:, :q], 1 + 1e-7, flip=True)[0]
    return fits


def _nearby(rho: Array, lowest: Array, by_rule: bool) -> Array:
    no_seeds = np.empty(0)
    if rho.shape[1] == 1:
        theta = np.sign(rho)
    elif by_rule:
        theta = polynomial(rho, no_seeds)[:, :ITERATIONS]
    else:
        with_noise = rho / (1 - np.minimum(lowest, 0)[:, None] + _ROUNDING)
        theta = wilson(with_noise, no_seeds)[:, :ITERATIONS]
    fits = _report(theta, rho, 0)
    fits[fits[:, STATUS] == OK, STATUS] = BOUNDARY
    return fits


# The method of moments for an MA(q): each solver, applied to the sample autocovariances.


def fit_autocovariances(
    acov: Array, solver: Solver, seeds: Callable[[], Array], **options: Any
) -> tuple[Estimates, Array]:
    """The estimates for rows of γ₀…γ_q, and the solver's final errors."""
    variance = np.where((acov[:, 0] > 0) & (acov[:, 0] < np.inf), acov[:, 0], np.nan)
    keys = seeds() if solver in RANDOM_SOLVERS else np.zeros(len(acov))
    fits = solve(acov[:, 1:] / variance[:, None], solver, keys, **options)
    theta = fits[:, :ITERATIONS]
    sigma2 = variance / (1 + (theta**2).sum(axis=1))
    if solver is innovations:  # This solver's σ² is the prediction variance at its last step.
        sigma2 = np.where(fits[:, STATUS] == OK, _last_variance(acov), sigma2)
    return Estimates(theta, sigma2, fits[:, ITERATIONS], fits[:, STATUS]), fits[:, ERROR]


def _last_variance(acov: Array) -> Array:
    """The variance of the error in predicting a value from the q before it, by Levinson's
    recursion."""
    blocks = to_lanes(acov)
    fits = np.empty_like(blocks)
    preliminary.yule_walker(blocks, fits)
    return from_lanes(fits, len(acov))[:, -1]


def by_solver(name: str) -> Callable[..., Estimates]:
    """Make an estimator from the named solver, with that solver's options and description."""
    solver = SOLVERS[name]

    @functools.wraps(solver)
    def estimate(sample: Sample, order: Order, **options: Any) -> Estimates:
        acov = sample.read(sample.acov(order.q))
        return fit_autocovariances(acov, solver, sample.seeds, **options)[0]

    return estimate


# The functions below are Tovstik's method, which fits an ARMA to many autocorrelations by least
# squares.


DEFAULT_LAGS = 30


def criterion(models: Array, p: int, rho: Array) -> tuple[Array, Array]:
    """Tovstik's criterion (eq. 44): the root mean square difference between each model's
    autocorrelations and its row of `rho`. Each model's variance for σ² = 1 is returned too."""
    acov = unit_autocovariances(models, p, rho.shape[1] - 1)
    return np.sqrt(np.mean((acov / acov[:, :1] - rho) ** 2, axis=1)), acov[:, 0]


def _complete(ar: Array, rho: Array, q: int) -> Array:
    """Fit an MA(q) part to go with each AR polynomial (Tovstik, eqs. 39–42).

    Each row of the result has both polynomials, the status, the criterion and the model's variance
    for σ² = 1.
    """
    blocks = to_lanes(ar)
    filtered = empty_lanes(len(blocks), q + 1)
    moment_equations.filter_correlations(to_lanes(rho[:, : ar.shape[1] + q + 1]), blocks, filtered)
    left = from_lanes(filtered, len(ar))
    left_rho = left[:, 1:] / np.where(left[:, :1] > 0, left[:, :1], np.nan)
    fits = solve(left_rho, wilson, np.zeros(len(ar)), fallback=True)
    models = np.hstack([ar, fits[:, :q]])
    return np.column_stack([models, fits[:, STATUS], *criterion(models, ar.shape[1], rho)])


def fit_correlations(
    acov: Array, order: Order, h: int | None, lags: int
) -> tuple[Estimates, Array, Array]:
    """Fit Tovstik's ARMA to each row of autocovariances.

    Returns the estimates, the last Yule-Walker equation h that each fit used, and the value of her
    criterion.
    """
    p, q, count = order.p, order.q, len(acov)
    if not order.size <= (h or order.size) <= lags:
        raise InputError(
            f"h must lie between p + q = {order.size} and the number of lags, {lags}"
            if h
            else f"{order} needs autocovariances up to lag {order.size}, not only {lags}"
        )
    first, last = (h or order.size), (h or (lags if p else order.size))
    tries = last - first + 1
    rho = acov[:, : lags + 1] / np.where(acov[:, :1] > 0, acov[:, :1], np.nan)
    blocks = to_lanes(rho)
    found = empty_lanes(len(blocks) * tries, p)
    moment_equations.regress_correlations(blocks, q, first, found)
    by_series = found.reshape(len(blocks), tries, p, WIDTH).transpose(0, 3, 1, 2)
    ar = by_series.reshape(len(blocks) * WIDTH * tries, p)[: count * tries]

    # The paper skips an h whose AR part is not stationary. If all are skipped, move the roots.
    moved = confine(ar, STATIONARY_RADIUS)[0]
    stationary = np.isfinite(unit_autocovariances(ar, p, 0)[:, 0])
    ar = np.where(stationary[:, None], ar, moved)
    none_stationary = ~stationary.reshape(count, tries).any(axis=1)
    tried = np.flatnonzero(stationary | np.repeat(none_stationary, tries))
    fits = np.full((count * tries, order.size + 3), np.nan)
    fits[tried] = _complete(ar[tried], rho[tried // tries], q)

    choice = np.nan_to_num(fits[:, -2], nan=np.inf).reshape(count, tries).argmin(axis=1)
    best = fits[choice + tries * np.arange(count)]
    status = np.where(none_stationary, BOUNDARY, np.nan_to_num(best[:, -3]))
    # By Tovstik's eq. 41, σ² is chosen so that the model has the sample's variance.
    sigma2 = acov[:, 0] / best[:, -1]
    return Estimates(flip_ar(best[:, :-3], p), sigma2, status=status), first + choice, best[:, -2]


def tovstik(
    sample: Sample, order: Order, *, h: Lags | None = None, lags: Lags = DEFAULT_LAGS
) -> Estimates:
    """Tovstik's least-squares fit to the sample correlations.

    1. Fit the AR part by least squares on the Yule-Walker equations q + 1 … h (eq. 37).
    2. Fit the MA part to the autocovariances that the AR filter leaves (eq. 39).
    3. Unless `h` is given, keep the one whose model is nearest the first `lags` correlations.

    References
    ----------
    Tovstik (2023), "Stationary reversibles processes MA and ARMA".
    """
    lags = min(max(lags, h or 0, order.size), sample.n - 1)
    return fit_correlations(sample.read(sample.acov(lags)), order, h, lags)[0]
