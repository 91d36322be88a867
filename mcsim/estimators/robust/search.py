"""The search that `rank`, `ml-t` and `mm` share.

Their losses have many local minima. So each is first evaluated at points spread over all the
models, which for one coefficient are a grid. It is then climbed from the best of those and from
the least-squares estimate, and once more from the lowest point reached.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcsim._progress import patiently
from mcsim.estimators import inference
from mcsim.estimators.base import Estimates, Sample
from mcsim.estimators.nls import nls
from mcsim.estimators.search.local_search import lowest_of_each, make_jobs
from mcsim.estimators.search.points import scattered
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.kernels.optimising.optimiser import ITERATIONS, POINT, VALUE
from mcsim.kernels.robust.losses import minimise_loss
from mcsim.kernels.robust.residuals import ROOM_ROWS, conditional_residuals
from mcsim.models.factors import points_of, polynomials_of
from mcsim.models.orders import Order

# For each unit of effort.
_GRID_POINTS, _POINTS_A_COEFFICIENT, _CLIMBS = 24, 16, 3
_MARGIN = 3.0  # in log-likelihood: how far below the best a point may be, and be climbed from
_ROUGH_TOL = 1e-3
_SLOWNESS = 10  # of a climb, against one of the Gaussian likelihood
_NORMAL_QUARTILE = 0.6744897501960817


def restandardised(sample: Sample, *, fit_mean: bool) -> Sample:
    """Less its median if `fit_mean`, and with a robust scale of 1.

    Its `centre` and `scale` lead back to the units of the given sample.
    """
    rows = np.ascontiguousarray(sample.read(sample.blocks))
    centre = np.median(rows, axis=1) if fit_mean else np.zeros(sample.count)
    rows = rows - centre[:, None]
    typical = np.median(np.abs(rows), axis=1)
    scale = np.where(typical > 1e-12, typical, np.abs(rows).mean(axis=1)) / _NORMAL_QUARTILE
    return Sample(to_lanes(rows / scale[:, None]), sample.count, centre, scale, fit_mean)


@dataclass(frozen=True)
class Loss:
    """One of `kernels.robust.losses`, on a restandardised sample."""

    sample: Sample
    order: Order
    kind: int
    settings: Any = 0.0
    is_bounded: bool = False
    scores: Array = field(default_factory=lambda: np.empty(0))

    def climb(self, series: Any, points: Array, tol: float, max_iter: int) -> Array:
        sample = self.sample
        settings = np.broadcast_to(self.settings, sample.count)[series]
        jobs, outcomes = make_jobs(series, points, settings)
        loss = self.kind, self.is_bounded, sample.fit_mean, self.scores
        work = empty_lanes(1 + ROOM_ROWS, sample.n)
        if len(jobs):
            arguments = sample.blocks, jobs, *self.order.shape, *loss, tol, max_iter, work, outcomes
            patiently(_SLOWNESS * sample.cost(self.order, len(jobs)), minimise_loss, *arguments)
        return outcomes

    def residuals(self, found: Estimates) -> Array:
        """A row for each series. A bounded loss has its precision as its setting."""
        sample, order = self.sample, self.order
        precision = np.broadcast_to(self.settings, sample.count)
        models = np.column_stack([polynomials_of(order, found.coefficients), found.mean, precision])
        room, out = empty_lanes(ROOM_ROWS, sample.n), sample.output(terms_of(sample, order))
        conditional_residuals(
            sample.blocks, to_lanes(models), *order.shape, self.is_bounded, room, out
        )
        return np.ascontiguousarray(sample.read(out))


def terms_of(sample: Sample, order: Order) -> int:
    """The number of conditional residuals."""
    return sample.n - order.ar_lags


def pilot_points(sample: Sample, order: Order) -> Array:
    """The reflections of the least-squares estimate, and a mean of 0 if there is one to fit."""
    points = np.zeros((sample.count, order.size + sample.fit_mean))
    sample.require_length(order.ar_lags + points.shape[1] + 2, f"a robust fit of {order}")
    if order.size:
        pilot = nls(sample.but(fit_mean=False), order, tol=1e-4).coefficients
        points[:, : order.size] = points_of(order, np.nan_to_num(pilot), 0.99)
    return points


def _promising(loss: Loss, pilots: Array, effort: int) -> tuple[Any, Array]:
    """The series and the points to climb from. Other parameters start as in the pilots."""
    count, size = loss.sample.count, loss.order.size
    if size == 1:
        spread = np.sin(np.linspace(-1.53, 1.53, effort * _GRID_POINTS))[:, None]
    else:
        spread = scattered(size, effort * _POINTS_A_COEFFICIENT * size)
    points = pilots[:, None].repeat(len(spread), axis=1)
    points[:, :, :size] = spread
    series = np.arange(count).repeat(len(spread))
    values = loss.climb(series, points.reshape(len(series), -1), 0.0, 0)[:, VALUE].reshape(
        count, -1
    )
    if size == 1:
        padded = np.pad(values, [(0, 0), (1, 1)], constant_values=np.inf)
        is_near = values < values.min(axis=1, keepdims=True) + effort * _MARGIN / loss.sample.n
        is_dip = (values <= padded[:, :-2]) & (values <= padded[:, 2:])
        values = np.where(is_dip | is_near, values, np.inf)
    ranked = np.argsort(values, axis=1, kind="stable")[:, : effort * _CLIMBS]
    is_chosen = np.take_along_axis(values, ranked, axis=1) < np.inf
    is_chosen[:, 0] = True
    series, rank = np.nonzero(is_chosen)
    return series, points[series, ranked[series, rank]]


def minimum(loss: Loss, pilots: Array, effort: int, tol: float, max_iter: int) -> Array:
    """One outcome for each series, whose iterations are those of all the climbs."""
    everyone = np.arange(loss.sample.count)
    if not (effort and loss.order.size):
        return loss.climb(everyone, pilots, tol, max_iter)
    series, points = _promising(loss, pilots, effort)
    if loss.order.size > 1 or loss.sample.fit_mean:  # else the grid has covered them
        series, points = np.append(everyone, series), np.vstack([pilots, points])
    rough = loss.climb(series, points, max(tol, _ROUGH_TOL), max_iter)
    best = lowest_of_each(series, rough)
    outcomes = loss.climb(everyone, best[:, POINT:], tol, max_iter)
    outcomes[:, ITERATIONS] += best[:, ITERATIONS]
    return outcomes


def in_given_units(
    found: Estimates,
    sample: Sample,
    order: Order,
    variance: Array,
    efficiency: Array,
    of_mean: Array,
) -> Estimates:
    """From a restandardised sample's units, with standard errors.

    Theory gives the coefficients the variances of least squares over the `efficiency`, and the
    mean that of a sample mean whose errors have the variance `of_mean`.
    """
    with np.errstate(all="ignore"):
        of_coefficients = inference.expected_variances(found, order) / efficiency[:, None]
        of_level = of_mean * np.square(inference.long_run_gain(found, order) * sample.scale)
        se = np.sqrt(np.column_stack([of_coefficients, of_level]) / terms_of(sample, order))
    return found.but(
        sigma2=variance * sample.scale**2,
        mean=sample.centre + found.mean * sample.scale,
        se=np.where((se > 0) & (se < np.inf), se, np.nan),
    )
