"""The `profile` and `calibrated` intervals: the values that a likelihood-ratio test keeps.

The two differ only in the critical value. `profile` takes the large-sample one. `calibrated` takes
the one that was simulated for the most likely model with the value under test, so that it holds its
level where the estimate's distribution changes quickly with the truth.

The values that are kept need not be connected, so each end is the furthest of them. It is first
bracketed on a grid, and then found by regula falsi. An AR(1) or an MA(1) has a kernel that does
this, and any other model needs a constrained search at each value.

References
----------
Venzon and Moolgavkar (1988), "A method for computing profile-likelihood-based confidence
    intervals", for the `profile` interval, which they compute by another algorithm.
Hansen (1999), "The grid bootstrap and the autoregressive model", for `calibrated`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mcsim._parallel import each_of
from mcsim.estimators.base import Estimated, Sample
from mcsim.estimators.likelihood import long_run_gain
from mcsim.estimators.prediction import needs_filter
from mcsim.estimators.regression import linear_units
from mcsim.estimators.search.global_search import maximise_locally, scattered
from mcsim.inference.likelihood_ratio import (
    AR_EDGE,
    CriticalValues,
    Hypothesis,
    critical_values,
    large_sample_critical,
    lattice_axis,
    root_of_ratio,
)
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.kernels.math.optimiser import POINT, VALUE
from mcsim.kernels.methods.first_order_intervals import (
    COEFFICIENT,
    CRITICAL,
    MEAN_CRITICAL,
    first_order_ends,
)
from mcsim.models.polynomials import coefficients_at, points_of


class RatioTest(NamedTuple):
    """The settings of a likelihood-ratio test: its confidence level and, if its critical values are
    simulated, the seed and the number of series to simulate at each model."""

    level: float
    seed: int = 0
    draws: int = 0

    def table(self, hypothesis: Hypothesis, sample: Sample) -> CriticalValues | None:
        return critical_values(hypothesis, sample, *self) if self.draws else None


# The functions below find the intervals of an AR(1) or an MA(1), for series with no gaps.


_ALMOST_ONE = 1 - 1e-12


def _first_order_ends(fit: Estimated, test: RatioTest, indices: list[int]) -> Array:
    """The interval's ends for an AR(1) or an MA(1), in the shape (series, parameters, 2). Those of
    the mean are for the standardised series."""
    sample, order, found = fit
    is_ar = bool(order.p)
    nodes = lattice_axis(sample.n, 1, is_ar=is_ar)
    # For an AR(1), the values tested go nearer to ±1 than any model whose critical value is
    # simulated. They take the critical value of the nearest such model.
    values = np.concatenate([[-_ALMOST_ONE], nodes, [_ALMOST_ONE]]) if is_ar else nodes
    grid = np.full((len(values), 3), large_sample_critical(test.level))
    grid[:, COEFFICIENT] = values
    estimates, work = to_lanes(np.nan_to_num(found.coefficients)), empty_lanes(3, len(grid))

    def ends_for_grid(*, with_mean: bool) -> Array:
        ends = sample.output(4 if with_mean else 2)
        first_order_ends(sample.blocks, estimates, is_ar, sample.fit_mean, grid, work, ends)
        return sample.read(ends).reshape(sample.count, -1, 2)

    tables = {i: table for i in indices if (table := test.table(Hypothesis(order, i), sample))}
    if tables:
        # Critical values need to be simulated only near the coefficients that might lie in some
        # series' interval.
        grid[:, CRITICAL] = grid[:, MEAN_CRITICAL] = tables[indices[0]].ceiling
        widest = ends_for_grid(with_mean=False)[~np.isnan(found.mean), 0]
        first, last = nodes.searchsorted([widest.min(initial=1.0), widest.max(initial=-1.0)])
        needed = np.arange(max(first - 1, 0), min(last + 1, len(nodes)))
        for index, table in tables.items():
            critical = np.full(len(nodes), table.ceiling)
            # Critical values are indexed by reflection coefficients, which equal θ for an MA(1) but
            # −φ for an AR(1).
            critical[needed] = table.at_nodes(
                (len(nodes) - 1 - needed if is_ar else needed)[:, None]
            )
            grid[:, CRITICAL + index] = np.pad(critical, int(is_ar), "edge")
    ends = ends_for_grid(with_mean=1 in indices)
    # Near a unit root the statistic and its critical value grow together. So if the last value on
    # the grid is not rejected, the interval extends to the root.
    is_at_limit = np.abs(ends[:, 0]) >= (nodes[-1] if tables else values[-1])
    is_outward = ends[:, 0] * [-1, 1] > 0
    ends[:, 0] = np.where(is_at_limit & is_outward, [-1.0, 1.0], ends[:, 0])
    return ends[:, indices]


# The functions below find the intervals of any other model, by a constrained search at each value.


_SCATTERED_STARTS = 4
_GRID_STEPS, _UNIMODAL_STEPS = 12, 3
# How far from the estimate the first grid of values to test extends. It covers the whole range from
# −1 to 1 if the likelihood may have several peaks, and otherwise `_UNIMODAL_REACH` / √n.
_WIDE_REACH, _UNIMODAL_REACH = 2.0, 4.0
_GROWTH, _MAX_GRIDS = 4.0, 16
_TOLERANCE, _MAX_REFINEMENTS = 1e-3, 16
# The `profile` interval tests an AR coefficient up to this distance, divided by n, from the limit
# of stationarity.
_PROFILE_AR_EDGE = 1e-3
_LARGEST_EXCESS = 100.0
# Series are searched together in groups that have about this many observations in all.
_GROUP_VALUES = 1 << 16


class _Trials(NamedTuple):
    """For each series, a value of the parameter that was tested, and the most likely model that has
    that value."""

    values: Array
    excesses: Array
    """The statistic less its critical value. The test keeps the value unless this is positive."""
    points: Array

    def take(self, rows: Any, other: "_Trials", chosen: Any) -> None:
        """Copy the `chosen` entries of `other` into this record.

        `rows` says which series each entry is for.
        """
        for mine, theirs in zip(self, other, strict=True):
            mine[rows[chosen]] = theirs[chosen]


class ProfileLikelihood:
    """The constrained fits of series that `ml` has fitted, and the statistics that they give."""

    def __init__(self, fit: Estimated) -> None:
        self.sample, self.order, self.found = fit
        sample, points = self.sample, points_of(self.order, self.found.coefficients, 1 - 1e-9)
        self.all_series = np.arange(sample.count)
        self.best = maximise_locally(sample, self.order, self.all_series, points, 1e-7, 0.0, 100)
        self.observed = np.broadcast_to(sample.observed, sample.count)

    def statistics(self, rows: Any, fits: Array) -> Array:
        return root_of_ratio(fits[:, VALUE], self.best[rows, VALUE], self.observed[rows])

    def along(self, hypothesis: Hypothesis, rows: Any, values: Array) -> Array:
        """Maximise the likelihood with one parameter fixed at each of `values`, which has an
        ordered row for each series.

        The result has the shape (series, values, fields of a fit).
        """
        (count, length), size = values.shape, self.order.size
        series, flat = rows.repeat(length), values.ravel()
        others = np.empty((0, size))
        if hypothesis.has_local_maxima:
            others = scattered(size, _SCATTERED_STARTS)
        starts = np.empty((len(series), 1 + len(others), size))
        starts[:, 0], starts[:, 1:] = self.best[series, POINT:], others
        fits = hypothesis.best_fits(self.sample, series, flat, starts)
        if hypothesis.has_local_maxima:
            # A maximum that was found for one value may also be the best for its neighbours.
            points = fits[:, POINT:].reshape(count, length, size)
            padded = np.pad(points, [(0, 0), (1, 1), (0, 0)], "edge")
            starts = np.stack([padded[:, :-2], padded[:, 2:]], axis=2).reshape(-1, 2, size)
            again = hypothesis.best_fits(self.sample, series, flat, starts)
            fits = np.where((again[:, VALUE] < fits[:, VALUE])[:, None], again, fits)
        return fits.reshape(count, length, -1)


class _EndSearch:
    """The search for one end of one parameter's interval, for all the series of a batch at once."""

    def __init__(self, profile: ProfileLikelihood, test: RatioTest, index: int, side: int) -> None:
        self.profile, self.side = profile, side
        sample, found = profile.sample, profile.found
        self.hypothesis = hypothesis = Hypothesis(profile.order, index)
        self.table = test.table(hypothesis, sample)
        self.large_sample = large_sample_critical(test.level)
        self.limit = self.edge = hypothesis.limits[side > 0]
        if hypothesis.is_of_ar:
            self.edge -= side * (AR_EDGE if self.table else _PROFILE_AR_EDGE) / sample.n
        if hypothesis.is_linear:
            origin, unit = linear_units(sample, index - profile.order.size)
            estimates = (found.parameters[:, index] - origin) / unit
        else:
            estimates = found.coefficients[:, index]
        # The bracket: the furthest value known to be kept, and the next that is rejected.
        at_estimate = estimates, np.full(sample.count, -self.large_sample), profile.best[:, POINT:]
        self.inner = _Trials(*(each.copy() for each in at_estimate))
        self.outer = _Trials(*(each.copy() for each in at_estimate))

    def ends(self) -> Array:
        is_bracketed = self._bracket()
        ends = np.full(len(is_bracketed), self.limit)
        ends[is_bracketed] = self._refine(np.flatnonzero(is_bracketed))
        return ends

    def _trials(self, rows: Any, values: Array, fits: Array) -> _Trials:
        statistics, points = self.profile.statistics(rows, fits), fits[:, POINT:]
        critical = np.full(len(rows), self.large_sample)
        if self.table and (is_open := statistics < self.table.ceiling).any():
            critical[is_open] = self.table.at(points[is_open])
        return _Trials(values, np.minimum(statistics - critical, _LARGEST_EXCESS), points)

    def _first_grid(self) -> tuple[Array, Array]:
        """How far the first grid extends for each series, and its steps as fractions of that."""
        sample, order, found = self.profile.sample, self.profile.order, self.profile.found
        reach = np.full(sample.count, _UNIMODAL_REACH / math.sqrt(sample.n))
        if self.hypothesis.is_linear:
            with np.errstate(all="ignore"):
                gain = np.fmin(np.fmax(long_run_gain(found, order), sample.n**-0.5), sample.n**0.5)
            reach *= gain * np.sqrt(found.standardised_sigma2)
        elif order.ma_lags:
            # The steps shorten towards the far end, where peaks near the unit circle are narrow.
            shares = np.sin(np.linspace(0, np.pi / 2, _GRID_STEPS + 1)[1:])
            return np.full(sample.count, _WIDE_REACH), shares
        return reach, np.linspace(0, 1, _UNIMODAL_STEPS + 1)[1:]

    def _bracket(self) -> Any:
        """Find a value on each side of the interval's end. Returns the series whose interval ends
        before the limit of the parameter's range."""
        reach, shares = self._first_grid()
        is_bracketed = np.zeros(len(reach), bool)
        rows = self.profile.all_series
        for _ in range(_MAX_GRIDS):
            room = self.side * (self.edge - self.inner.values[rows])
            rows, room = rows[room > 0], room[room > 0]
            if not len(rows):
                break
            span = np.minimum(reach[rows], room)
            values = self.inner.values[rows, None] + self.side * span[:, None] * shares
            values[span == room, -1] = self.edge
            fits = self.profile.along(self.hypothesis, rows, values)
            # The values are tested from the outside in, so a series needs no more critical values
            # once one value is not rejected.
            places = np.arange(len(rows))
            for step in reversed(range(len(shares))):
                trials = self._trials(rows[places], values[places, step], fits[places, step])
                is_kept = trials.excesses <= 0
                self.inner.take(rows[places], trials, is_kept)
                self.outer.take(rows[places], trials, ~is_kept)
                places = places[~is_kept]
                is_bracketed[rows[places]] = True
            rows, reach = rows[~is_bracketed[rows]], _GROWTH * reach
        return is_bracketed

    def _refine(self, bracketed: Any) -> Array:
        """Find each end by regula falsi, in its Illinois form.

        That form halves the function's value at whichever end of the bracket has not moved.
        """
        inner, outer, hypothesis = self.inner, self.outer, self.hypothesis
        ends, last_side = np.empty(len(inner.values)), np.zeros(len(inner.values))
        rows = bracketed
        for _ in range(_MAX_REFINEMENTS):
            if not len(rows):
                break
            below, above = inner.excesses[rows], outer.excesses[rows]
            width = outer.values[rows] - inner.values[rows]
            ends[rows] = values = inner.values[rows] + width * below / (below - above)
            starts = np.stack([inner.points[rows], outer.points[rows]], axis=1)
            fits = hypothesis.best_fits(self.profile.sample, rows, values, starts)
            trials = self._trials(rows, values, fits)
            is_kept = trials.excesses <= 0
            outer.excesses[rows[is_kept & (last_side[rows] < 0)]] /= 2
            inner.excesses[rows[~is_kept & (last_side[rows] > 0)]] /= 2
            inner.take(rows, trials, is_kept)
            outer.take(rows, trials, ~is_kept)
            last_side[rows] = np.where(is_kept, -1, 1)
            rows = rows[np.abs(trials.excesses) > _TOLERANCE]
        return ends[bracketed]


def _searched_ends(fit: Estimated, test: RatioTest, indices: list[int], jobs: int) -> Array:
    """The intervals' ends for any model, in the shape (series, parameters, 2). Those of β and the
    mean are on the scale that `linear_units` gives."""
    sample, order, found = fit
    ends = np.full((sample.count, len(indices), 2), np.nan)
    fitted, size = np.flatnonzero(~np.isnan(found.mean)), max(_GROUP_VALUES // sample.n, 1)
    if test.draws and sample.regression and len(sample.regression.regressors) > 1:
        size = 1  # Critical values depend on the regressors, and each series has its own.

    def search(rows: Any) -> None:
        profile = ProfileLikelihood(Estimated(sample.subset(rows), order, found.subset(rows)))
        searches = [_EndSearch(profile, test, index, side) for index in indices for side in (-1, 1)]
        ends[rows] = np.transpose(each_of(_EndSearch.ends, searches, jobs)).reshape(
            len(rows), -1, 2
        )

    each_of(search, [fitted[first : first + size] for first in range(0, len(fitted), size)], 1)
    return ends


# A value inside an interval counts as implausible if its statistic is larger than this. It then
# lies in a valley between two peaks of the likelihood.
_IMPLAUSIBLE = 3.0


def models_across(fit: Estimated, index: int, values: Array) -> Array:
    """For one series, the most likely coefficients given each plausible value of one of them."""
    profile, first = ProfileLikelihood(fit), np.zeros(1, np.intp)
    fits = profile.along(Hypothesis(fit.order, index), first, values[None])[0]
    points = fits[profile.statistics(first, fits) <= _IMPLAUSIBLE, POINT:]
    return coefficients_at(fit.order, points) if len(points) else points


def likelihood_interval(
    fit: Estimated, test: RatioTest, indices: list[int], jobs: int = 1
) -> tuple[Array, Array]:
    """The lower and upper ends of the intervals for the parameters in `indices`, with NaN for the
    others.

    `fit` must be the global maximum of the likelihood. The mean may be among the parameters only if
    it was estimated jointly.
    """
    sample, order, found = fit
    ends = np.full((sample.count, order.size + sample.regressor_count + 1, 2), np.nan)
    if indices and order.size == 1 and not needs_filter(sample, order):
        ends[:, indices] = _first_order_ends(fit, test, indices)
    elif indices:
        ends[:, indices] = _searched_ends(fit, test, indices, jobs)
    for index in (index for index in indices if index >= order.size):
        origin, unit = linear_units(sample, index - order.size)
        ends[:, index] = origin[:, None] + unit[:, None] * ends[:, index]
    ends[np.isnan(found.mean)] = np.nan
    return ends[..., 0], ends[..., 1]
