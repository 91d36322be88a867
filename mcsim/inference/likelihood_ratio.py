"""The likelihood-ratio test of one parameter, and its simulated critical values.

The statistic is the square root of twice the log ratio, which in a long series is |N(0, 1)|. In a
short one, and above all near the unit circle, its distribution depends on the true model. But under
normal errors it depends only on the coefficients, on n, on how the mean is treated and on any
regressors. So critical values are simulated at the nodes of a lattice of models, when they are
first needed, and are kept for every later series in the process.

Each critical value comes from 9,999 series for a model with one coefficient, from 1,499 for two,
and from 199 to 999 for a larger or a seasonal model. With one or two coefficients, the values are
interpolated between the nodes. With more, the nearest node is used. For an AR(1) or an MA(1) with
more than 200 observations, the simulated series have only 200. Their coefficient c is chosen to
keep n (1 − |c|) the same, since that product governs the distribution near the unit circle.

References
----------
Hansen (1999), "The grid bootstrap and the autoregressive model".
"""

import functools
import math
import threading
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from mcsim._progress import steps
from mcsim.estimators.base import Sample
from mcsim.estimators.methods.ml import global_ma1
from mcsim.estimators.regression import holding, linear_units, with_regressors
from mcsim.estimators.search.global_search import Penalty, maximise, maximise_locally
from mcsim.inference.bootstrap import batch_size, shocks_needed, simulated_sample
from mcsim.kernels.layout import Array, to_lanes
from mcsim.kernels.math.optimiser import POINT, VALUE
from mcsim.models.orders import FACTORS, NO_DIFFERENCES, Order
from mcsim.models.polynomials import kernel_places, stepped_up

_SLACK = 0.1  # A constrained coefficient can miss its value by about this, divided by n.
# A stiff penalty makes a narrow valley, so a weaker one first brings the search near its floor.
_WEAKER_PENALTY = 1e-3
_TOL, _GAIN, _MAX_ITER = 1e-9, 1e-5, 300
# The likelihood is flat across the unit circle, so a search that started on it would stay there.
_LARGEST_START = 0.9999


def root_of_ratio(constrained: Array, free: Array, n: Any) -> Array:
    """The square root of the likelihood-ratio statistic.

    It is infinite if the constrained fit failed.
    """
    with np.errstate(invalid="ignore"):
        return np.sqrt(2 * n * np.fmin(np.maximum(constrained - free, 0.0), np.inf))


def outcomes_at(sample: Sample, order: Order, points: Array) -> Array:
    """Evaluate each series' deviance and best mean at given coefficients, in the form that the
    optimiser returns."""
    return maximise_locally(sample, order, np.arange(sample.count), points, 0.0, 0.0, 0)


def _free_fits(sample: Sample, order: Order) -> Array:
    if order.is_ma1 and not sample.regression:
        thetas = global_ma1(sample, 1, 1e-5, _MAX_ITER, printed=False).coefficients
        return outcomes_at(sample, order, thetas)
    if not order.size:
        return outcomes_at(sample, order, np.empty((sample.count, 0)))
    return maximise(sample, order, "preliminary", 1, 1e-5, _MAX_ITER)


@dataclass(frozen=True)
class Hypothesis:
    """The hypothesis that parameter number `index` has a given value, with the others free.

    The parameters are the coefficients and then the linear ones: any β, and the mean. Models are
    given as their reflection coefficients, over which the searches run. There "φ₁ = 0.9" is a
    curved surface, so the constraint is a stiff quadratic penalty and is not exact. Its slack is a
    tenth of what n observations can resolve, even at a unit root.
    """

    order: Order
    index: int

    @property
    def is_linear(self) -> bool:
        return self.index >= self.order.size

    @property
    def is_of_ar(self) -> bool:
        return not self.is_linear and self._sign < 0

    @property
    def limits(self) -> tuple[float, float]:
        """The parameter's range.

        A coefficient reaches its limits in models whose roots are all 1 or −1.
        """
        if self.is_linear:
            return -math.inf, math.inf
        name = self.order.names[self.index]
        factor = name.rstrip("0123456789")
        degree, lag = self.order.degrees[FACTORS.index(factor)], int(name.removeprefix(factor))
        corners = (np.poly([1] * ones + [-1] * (degree - ones)) for ones in range(degree + 1))
        values = [self._sign * float(corner[lag]) for corner in corners]
        return min(values), max(values)

    @property
    def has_local_maxima(self) -> bool:
        """Whether the coefficients that stay free often have several local maxima."""
        return self.order.ma_lags > 0 and (self.order.size > 1 or self.is_linear)

    @property
    def _sign(self) -> float:
        """The sign that the tested coefficient has in its lag polynomial, which holds −φ but +θ."""
        return float(self.order.signs(-1, 1)[self.index])

    def best_fits(self, sample: Sample, series: Any, values: Array, starts: Array) -> Array:
        """Maximise the likelihood of each series with the parameter fixed at its entry of `values`.
        `starts` has several starting points for each, in the shape (series, starts,
        coefficients)."""
        (count, tries, size), order = starts.shape, self.order
        if self.is_linear:
            sample = holding(sample.subset(series), self.index - order.size, values)
            series = np.arange(count)
        elif size == 1:
            points = self._sign * values[:, None]
            return maximise_locally(sample, order, series, points, 0.0, 0.0, 0)
        points = starts.reshape(count * tries, size)
        for penalty in self._penalties(values.repeat(tries), sample.n):
            inside = np.clip(points, -_LARGEST_START, _LARGEST_START)
            outcomes = maximise_locally(
                sample, order, series.repeat(tries), inside, _TOL, _GAIN, _MAX_ITER, penalty
            )
            points = outcomes[:, POINT:]
        best = outcomes[:, VALUE].reshape(count, tries).argmin(axis=1)
        return outcomes[best + tries * np.arange(count)]

    def _penalties(self, values: Array, n: int) -> list[Penalty]:
        """The penalties that hold a coefficient at `values`, one for each stage of the search. The
        mean or a β is fixed exactly, and needs no penalty."""
        if self.is_linear:
            return [Penalty(0, 0.0, 0.0)]
        place, stiffness = kernel_places(self.order).tolist().index(self.index), n / _SLACK**2
        weights = _WEAKER_PENALTY * stiffness, stiffness
        return [Penalty(place, self._sign * values, weight) for weight in weights]

    def statistics_under(self, sample: Sample, truth: Array) -> Array:
        """The likelihood-ratio statistics of series that were simulated from the reflection
        coefficients `truth`, with a zero mean and β."""
        order, free = self.order, _free_fits(sample, self.order)
        starts = [np.broadcast_to(truth, (sample.count, order.size))]
        if self.has_local_maxima:
            starts.append(free[:, POINT:])
        if self.is_linear:
            origin, unit = linear_units(sample, self.index - order.size)
            values = -origin / unit
        else:
            place = kernel_places(order).tolist().index(self.index)
            values = np.full(sample.count, self._sign * stepped_up(order, truth[None])[0, place])
        constrained = self.best_fits(
            sample, np.arange(sample.count), values, np.stack(starts, axis=1)
        )
        return root_of_ratio(constrained[:, VALUE], free[:, VALUE], sample.n)


# Critical values are simulated on a lattice of models, and interpolated between its nodes.


# The spacing of the lattice, in atanh of a reflection coefficient, for one coefficient, for two,
# and for more. An MA axis is finer, because its critical values turn sharply about 10 / n from the
# unit circle.
_AR_SPACINGS, _MA_SPACINGS = (0.15, 0.4, 0.25), (0.09, 0.2, 0.2)
# With more coefficients than this, series seldom share a node, and interpolating would multiply
# the simulations. So the nearest node serves, on a finer lattice.
_MOST_INTERPOLATED = 2
AR_EDGE = 0.1  # The lattice stops this far from an AR unit root, divided by n.
# A statistic that passes its large-sample critical value by this much is always rejected.
_CEILING = 2.5
_LONGEST_FIRST_ORDER = 200


def simulated_length(order: Order, n: int) -> int:
    """The length of the series from which the critical values for n observations are found.

    With one coefficient c and a large n, they depend only on n (1 − |c|). So shorter series serve,
    from a model that is further from the unit circle in proportion.
    """
    return min(n, _LONGEST_FIRST_ORDER) if order.size <= 1 and not order.is_seasonal else n


@functools.lru_cache(maxsize=256)
def lattice_axis(n: int, size: int, *, is_ar: bool) -> Array:
    """The values of one reflection coefficient at which critical values are simulated. They are
    closer together near ±1, and come within about 1 / n of it."""
    edge, stretch = (1 - AR_EDGE / n, 1.0) if is_ar else (1.0, 1 + 3 / n)
    spacings = _AR_SPACINGS if is_ar else _MA_SPACINGS
    reach, spacing = math.atanh(edge / stretch), spacings[min(size, len(spacings)) - 1]
    count = math.ceil(reach / spacing)
    upper = [stretch * math.tanh(reach * step / count) for step in range(1, count)] + [edge]
    return np.array([*(-node for node in reversed(upper)), 0.0, *upper])


def large_sample_critical(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


@functools.lru_cache(maxsize=16)
def _normal_shocks(seed: int, first: int, count: int, length: int) -> Array:
    """Draw `count` rows of standard normal errors. Every model gets the same ones, so that critical
    values vary smoothly from model to model."""
    return to_lanes(np.random.default_rng([seed, first]).standard_normal((count, length)))


class CriticalValues:
    """The critical values of one test over the lattice. Several threads may use them at once."""

    def __init__(
        self,
        hypothesis: Hypothesis,
        n: int,
        mean_rule: str,
        level: float,
        seed: int,
        draws: int,
        regressors: bytes = b"",
    ) -> None:
        """The differenced `regressors` are bytes, so that a table can be looked up by them."""
        self.regressors = np.frombuffer(regressors).reshape(1, n, -1) if regressors else None
        self.hypothesis, self.n, self.mean_rule = hypothesis, n, mean_rule
        self.level, self.seed, self.draws = level, seed, draws
        self.ceiling = large_sample_critical(level) + _CEILING
        order = hypothesis.order
        self.length = n if regressors else simulated_length(order, n)
        self.axes = [
            lattice_axis(n, order.size, is_ar=place < order.ar_count) for place in range(order.size)
        ]
        self._known: dict[tuple[float, ...], float] = {}
        self._locks: dict[tuple[float, ...], threading.Lock] = {}

    def at(self, points: Array) -> Array:
        """The critical value at each model, which is a row of reflection coefficients."""
        nodes, shares = np.empty(points.shape, np.intp), np.empty(points.shape)
        for place, axis in enumerate(self.axes):
            inside = points[:, place].clip(axis[0], axis[-1])
            nodes[:, place] = before = (
                np.minimum(axis.searchsorted(inside, "right"), len(axis) - 1) - 1
            )
            shares[:, place] = (inside - axis[before]) / (axis[before + 1] - axis[before])
        if len(self.axes) > _MOST_INTERPOLATED:
            return self.at_nodes(nodes + (shares > 0.5))
        # Interpolate linearly between nodes of the lattice. Start at the cell's lowest corner and
        # step along each axis in turn, beginning with the one along which the point lies furthest.
        rows, values = np.arange(len(points)), self.at_nodes(nodes)
        previous = values.copy()
        for places in np.argsort(-shares, axis=1, kind="stable").T:
            nodes[rows, places] += 1
            following = self.at_nodes(nodes)
            values += shares[rows, places] * (following - previous)
            previous = following
        return values

    def at_nodes(self, nodes: Any) -> Array:
        """The critical value at each node of the lattice. A row of `nodes` has the node's index
        along each axis."""
        points = np.empty(nodes.shape)
        for place, axis in enumerate(self.axes):
            points[:, place] = axis[nodes[:, place]]
        if self.length < self.n:
            distances = (1 - np.abs(points)) * (self.n / self.length)
            points = np.sign(points) * np.maximum(1 - distances, 0.0)
        keys = list(map(tuple, points.tolist()))
        missing = sorted(set(keys).difference(self._known))
        for key in steps(missing, [1] * len(missing)):
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._known:
                    self._known[key] = self._simulate(np.array(key))
        return np.array([self._known[key] for key in keys])

    def _simulate(self, truth: Array) -> float:
        order, n, size = self.hypothesis.order, self.length, batch_size(self.length)
        model = np.append(stepped_up(order, truth[None]), 0.0)
        statistics = []
        for first in range(0, self.draws, size):
            count = min(size, self.draws - first)
            shocks = _normal_shocks(self.seed, first, count, shocks_needed(order, n))
            sample = simulated_sample(order, np.tile(model, (count, 1)), shocks, n, self.mean_rule)
            if self.regressors is not None:
                sample = with_regressors(sample, self.regressors, NO_DIFFERENCES)
            statistics.append(self.hypothesis.statistics_under(sample, truth))
        # A simulated series that could not be fitted gets the largest statistic, which makes the
        # test more cautious.
        ordered = np.sort(np.fmin(np.concatenate(statistics), self.ceiling))
        # The observed series counts as one more draw, so with this rank the test rejects no more
        # often than its nominal level.
        return float(ordered[math.ceil(self.level * (self.draws + 1) - 1e-9) - 1])


_kept = functools.lru_cache(maxsize=1024)(CriticalValues)
_kept_lock = threading.Lock()


def critical_values(
    hypothesis: Hypothesis, sample: Sample, level: float, seed: int, draws: int
) -> CriticalValues:
    """The cached table of critical values for series with the length, mean and regressors of
    `sample`.

    Any gaps are ignored. If the series have regressors, they must all have the same.
    """
    regressors = b""
    if sample.regression:
        regressors = hypothesis.order.differences.of(sample.regression.regressors[0], 0).tobytes()
    of_differences = Hypothesis(hypothesis.order.of_differences, hypothesis.index)
    with _kept_lock:
        return _kept(of_differences, sample.n, sample.mean_rule, level, seed, draws, regressors)
