"""The method of moments for an MA(q): each solver, applied to the sample autocovariances."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim.estimators.base import Estimates, Sample
from mcsim.estimators.moments import solvers
from mcsim.estimators.moments.solvers import ITERATIONS, STATUS, Solver
from mcsim.kernels.arma import preliminary
from mcsim.kernels.layout import Array, from_lanes, to_lanes
from mcsim.kernels.status import OK
from mcsim.models.orders import Order


def fit_autocovariances(
    acov: Array, solver: Solver, seeds: Callable[[], Array], **options: Any
) -> tuple[Estimates, Array]:
    """The estimates for rows of γ₀…γ_q, and the solver's final errors."""
    variance = np.where((acov[:, 0] > 0) & (acov[:, 0] < np.inf), acov[:, 0], np.nan)
    keys = seeds() if solver in solvers.RANDOM_SOLVERS else np.zeros(len(acov))
    fits = solvers.solve(acov[:, 1:] / variance[:, None], solver, keys, **options)
    theta = fits[:, :ITERATIONS]
    sigma2 = variance / (1 + (theta**2).sum(axis=1))
    if solver is solvers.innovations:  # its variance is that of its last step
        sigma2 = np.where(fits[:, STATUS] == OK, _last_variance(acov), sigma2)
    return Estimates(theta, sigma2, fits[:, ITERATIONS], fits[:, STATUS]), fits[:, solvers.ERROR]


def _last_variance(acov: Array) -> Array:
    """The error of predicting from q values, which Levinson's recursion gives too."""
    blocks = to_lanes(acov)
    fits = np.empty_like(blocks)
    preliminary.yule_walker(blocks, fits)
    return from_lanes(fits, len(acov))[:, -1]


def by_solver(name: str) -> Callable[..., Estimates]:
    """An estimator with the summary and the options of the named solver."""
    solver = solvers.SOLVERS[name]

    @functools.wraps(solver)
    def estimate(sample: Sample, order: Order, **options: Any) -> Estimates:
        acov = sample.read(sample.acov(order.q))
        return fit_autocovariances(acov, solver, sample.seeds, **options)[0]

    return estimate
