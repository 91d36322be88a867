"""The posterior predictive distribution, which allows for the uncertainty of the parameters.

It is the distribution of a future value given the parameters, averaged over their posterior under
normal errors. Each reflection coefficient has the arcsine prior, and the priors on log σ, on an
unknown mean and on any β are flat. The coefficients are drawn by Markov chains, and the rest is
integrated exactly, so the result is a mixture of Student's t distributions.

References
----------
Monahan (1983), "Fully Bayesian analysis of ARMA time series models".
Vihola (2012), "Robust adaptive Metropolis algorithm with coerced acceptance rate".
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from mcsim._progress import call_interruptibly
from mcsim.estimators.base import Estimated, Sample
from mcsim.estimators.prediction import kalman_setup
from mcsim.estimators.registry import Estimator
from mcsim.estimators.regression import basis_through
from mcsim.kernels.arma.filters import state_size
from mcsim.kernels.arma.predictive import sample_forecasts
from mcsim.kernels.lanes import WIDEST, WIDTH
from mcsim.kernels.layout import Array, empty_lanes, from_lanes, to_lanes
from mcsim.models.orders import Order
from mcsim.models.polynomials import points_of

ForecastInterval = Literal["plug-in", "predictive"]

# A quantile is found once Newton's step is this share of the least of the components' scales. The
# error that remains is about the square of that. Mixtures of t distributions are slow to evaluate
# and have Monte Carlo error, so they need less precision than the exact mixtures of normals.
_T_TOLERANCE, _NORMAL_TOLERANCE = 1e-3, 1e-7
_MAX_QUANTILE_STEPS = 100


class Mixture(NamedTuple):
    """Mixtures of Student's t distributions. The components run along the last axis."""

    locations: Array
    scales: Array
    weights: Array
    """The weights of the components. They sum to 1 in each mixture, or are NaN if it has no
    components."""
    df: float
    """The degrees of freedom. They are infinite for normal components."""

    @classmethod
    def of_draws(cls, locations: Array, scales: Array, df: float) -> "Mixture":
        """Make mixtures with one component for each posterior draw. The weights are equal, but a
        draw whose location or scale could not be computed gets none."""
        is_valid = np.isfinite(locations + scales) & (scales > 0)
        with np.errstate(invalid="ignore"):
            weights = is_valid / is_valid.sum(axis=-1, keepdims=True)
        return cls(np.where(is_valid, locations, 0.0), np.where(is_valid, scales, 1.0), weights, df)

    @classmethod
    def pooled(cls, parts: Sequence["Mixture"], shares: Array) -> "Mixture":
        """Combine several mixtures into one, with the weights `shares`. They must have the same
        degrees of freedom."""
        return cls(
            np.hstack([part.locations for part in parts]),
            np.hstack([part.scales for part in parts]),
            np.hstack([share * part.weights for part, share in zip(parts, shares, strict=True)]),
            parts[0].df,
        )

    def subset(self, rows: Any) -> "Mixture":
        return Mixture(self.locations[rows], self.scales[rows], self.weights[rows], self.df)

    def _standardised(self, values: Array) -> Array:
        return (values[:, None] - self.locations) / self.scales

    def cdf(self, values: Array) -> Array:
        """The distribution function of each mixture at its entry of `values`."""
        from scipy.special import stdtr

        return (self.weights * stdtr(self.df, self._standardised(values))).sum(axis=-1)

    def _density(self, values: Array) -> Array:
        from scipy.special import beta

        df, squares = self.df, self._standardised(values) ** 2
        if np.isinf(df):
            densities = np.exp(-squares / 2) / np.sqrt(2 * np.pi)
        else:
            densities = (1 + squares / df) ** (-(df + 1) / 2) / (np.sqrt(df) * beta(df / 2, 0.5))
        return (self.weights * densities / self.scales).sum(axis=-1)

    def interval(self, level: float) -> tuple[Array, Array]:
        """The intervals that leave equal probabilities in the two tails."""
        tail, mirrored = (1 - level) / 2, self._replace(locations=-self.locations)
        return self._quantile(tail), -mirrored._quantile(tail)

    def _quantile(self, probability: float) -> Array:
        """The quantile of each mixture, by Newton's method, with bisection whenever a step would
        leave the bracket."""
        from scipy.special import stdtrit

        quantiles = self.locations + stdtrit(self.df, probability) * self.scales
        low, high = quantiles.min(axis=-1), quantiles.max(axis=-1)
        values, active = (self.weights * quantiles).sum(axis=-1), np.flatnonzero(low < high)
        tolerance = _NORMAL_TOLERANCE if np.isinf(self.df) else _T_TOLERANCE
        for _ in range(_MAX_QUANTILE_STEPS):
            if not len(active):
                break
            part, old = self.subset(active), values[active]
            excess = part.cdf(old) - probability
            low[active] = np.where(excess < 0, old, low[active])
            high[active] = np.where(excess < 0, high[active], old)
            with np.errstate(all="ignore"):
                newton = old - excess / part._density(old)
            is_inside = (low[active] <= newton) & (newton <= high[active])
            values[active] = np.where(is_inside, newton, (low[active] + high[active]) / 2)
            active = active[np.abs(values[active] - old) > tolerance * part.scales.min(axis=-1)]
        return values

    def rmse(self, forecasts: Array) -> Array:
        """The root mean square error of a forecast. It is infinite unless df exceeds 2."""
        variance = 1 + 2 / (self.df - 2) if self.df > 2 else np.inf
        squares = variance * self.scales**2 + (self.locations - forecasts[:, None]) ** 2
        return np.sqrt((self.weights * squares).sum(axis=-1, where=self.weights != 0))


class Chains(NamedTuple):
    """How many Markov chains each series has, and how many draws are kept from each."""

    number: int
    draws: int
    spacing: int
    """The iterations from one draw to the next, for each coefficient."""

    def schedule(self, order: Order) -> tuple[int, int]:
        """The iterations of the burn-in, and those from one draw to the next.

        A random walk takes time proportional to the dimension to forget where it was, and to the
        square of the dimension to learn the shape of the posterior.
        """
        return 50 * order.size + 5 * order.size**2, max(self.spacing * order.size, 1)

    def cost(self, sample: Sample, order: Order) -> float:
        """About how many multiplications one chain takes."""
        state = state_size(order.ar_lags, order.ma_lags, order.differences.lost)
        of_filter = sample.n * (state + 4) ** 2
        of_likelihood = of_filter if sample.gapped else sample.n * 4 * (state + 4)
        burn_in, thinning = self.schedule(order)
        return (burn_in + self.draws * thinning) * of_likelihood + self.draws * of_filter


# The processor runs several chains side by side. A single series gets that many, while a study runs
# one chain for each of several series. It also needs few draws, because the Monte Carlo errors of
# its intervals average out over the replications.
THOROUGH, ROUGH = Chains(WIDEST, 64, 8), Chains(WIDEST, 8, 4)
_IN_A_STUDY = Chains(4, 32, 4)
# One series gets fewer draws if a chain would cost more than this, which is a few seconds' work.
_BUDGET = 1e9
# The most values that a study holds in memory at once, for all the chains of some series.
_MAX_VALUES = 1 << 19
# The Markov chains may start from the estimate with its inverse roots multiplied by any of these
# factors.
_SHRINKAGES = (0.0, 0.9, 0.99, 0.999, 1 - 1e-5, 1 - 1e-9)


def is_quick(sample: Sample, order: Order) -> bool:
    """Whether the `ROUGH` chains of one series take well under a second."""
    return ROUGH.cost(sample, order) < _BUDGET / 10


def at_maximum(sample: Sample, order: Order) -> Estimated:
    """The maximum-likelihood fit. Chains that started far from it would need a longer burn-in."""
    return Estimated(sample, order, Estimator.create("ml")(sample, order))


def _starts(order: Order, coefficients: Array) -> Array:
    """Starting values for the chains, as arcsines of reflection coefficients.

    They range from white noise to nearly the estimate itself.

    An estimate with several roots on the unit circle cannot be a start. Its reflection coefficients
    are lost to rounding, and so is the likelihood of the models around it.
    """
    lags = np.concatenate([np.arange(1, degree + 1) for degree in order.degrees])
    points = [points_of(order, coefficients * factor**lags, 1 - 1e-12) for factor in _SHRINKAGES]
    return np.arcsin(np.hstack(points))


def _draw(
    fit: Estimated, levels: Array, seeds: Array, chains: Chains, steps_ahead: range, basis: Array
) -> tuple[Array, Array]:
    """The locations and scales of the t distributions, of shape (series, steps ahead, draws).

    `levels` has a row for each series: its undifferenced values in the sample's units, less what
    the sample's centre and its regressors add to them. `basis` has the columns whose coefficients
    are unknown, through the horizon. The chains start near the fit's estimates.
    """
    sample, order, found = fit
    if not order.size:
        chains = Chains(1, 1, 1)
    rows, horizon = np.arange(sample.count).repeat(chains.number), steps_ahead[-1]
    # The low bits of a series' seed are changed to give each of its chains a stream of its own.
    keys = (seeds.view(np.int64)[:, None] ^ np.arange(1, chains.number + 1)).view(np.float64)
    unknown = np.pad(levels, [(0, 0), (0, horizon)], constant_values=np.nan)
    stacks = np.concatenate([unknown[:, None], basis], axis=1)
    padded = to_lanes(stacks.reshape(sample.count, -1)[rows])
    no_rows = steps = empty_lanes(len(padded), 0)
    if not sample.gapped:
        differenced = order.differences.of(stacks[..., :-horizon])
        # The sample's own differences have less rounding error than those just computed from the
        # levels.
        differenced[:, 0] = sample.read(sample.blocks)
        steps = to_lanes(differenced.reshape(sample.count, -1)[rows])
    outputs = [empty_lanes(len(padded), chains.draws * len(steps_ahead)) for _ in range(2)]
    call_interruptibly(
        len(rows) * chains.cost(sample, order),
        sample_forecasts,
        steps,
        padded,
        to_lanes(keys.reshape(-1, 1)),
        to_lanes(_starts(order, found.coefficients)[rows]) if order.size else no_rows,
        *order.shape,
        *kalman_setup(order, order.differences),
        horizon,
        *chains.schedule(order),
        chains.draws,
        empty_lanes(1 + 2 * stacks.shape[1], stacks.shape[2]),
        *outputs,
    )
    shape = sample.count, chains.number * chains.draws, len(steps_ahead)
    locations, scales = (
        np.ascontiguousarray(from_lanes(output, len(rows)).reshape(shape).swapaxes(1, 2))
        for output in outputs
    )
    return locations, scales


def _explained(sample: Sample, ahead: Array | None) -> Array:
    """What the regressors add to each series and to its future, by least squares."""
    assert sample.regression
    beta = sample.regression.least_squares[:, :-1, None]
    return (sample.regression.through(ahead) @ beta)[..., 0]


def of_series(
    series: Array,
    fit: Estimated,
    horizon: int,
    chains: Chains,
    ahead: Array | None,
    *,
    has_mean: bool,
) -> Mixture:
    """The distributions of the next values of the one series that was fitted, in its own units.

    `ahead` has the future values of any regressors, in the shape (1, horizon, k).
    The random numbers are always the same, and no result depends on the horizon.
    """
    sample, order, _ = fit
    while chains.draws > ROUGH.draws and chains.cost(sample, order) > _BUDGET:
        chains = chains._replace(draws=chains.draws // 2)
    n, scale, differences = len(series), sample.scale[0], order.differences
    trend = sample.centre[0] * differences.summed(np.ones(n + horizon))
    if sample.regression:
        trend += _explained(sample, ahead)[0]
    if differences.lost:
        trend += (series - trend[:n])[~np.isnan(series)][0]
    levels, seeds = (series - trend[:n])[None] / scale, np.random.default_rng(0).random(1)
    basis = basis_through(sample, differences, horizon, ahead, has_mean=has_mean)
    locations, scales = _draw(fit, levels, seeds, chains, range(1, horizon + 1), basis)
    df = float(np.max(sample.observed)) - basis.shape[1]
    return Mixture.of_draws(trend[n:, None] + scale * locations[0], scale * scales[0], df)


def probabilities_below(
    fit: Estimated, future: Array, ahead: Array | None = None, *, has_mean: bool
) -> Array:
    """For each series of a batch without gaps, the predictive probability of a value below the one
    that occurred at the last forecast step.

    `future` has rows of the differenced values that followed the series, and `ahead` the future
    values of any regressors. A series with no estimate gets NaN.
    """
    sample, order, found = fit
    horizon, seeds = future.shape[1], sample.seeds()
    probabilities = np.full(sample.count, np.nan)
    usable = np.flatnonzero(np.isfinite(sample.scale + found.mean))
    at_once = max(_MAX_VALUES // (_IN_A_STUDY.number * (sample.n + horizon)), WIDTH)
    for first in range(0, len(usable), at_once):
        rows = usable[first : first + at_once]
        part, its_ahead = (
            sample.subset(rows),
            ahead if ahead is None or len(ahead) == 1 else ahead[rows],
        )
        basis = basis_through(part, order.differences, horizon, its_ahead, has_mean=has_mean)
        with np.errstate(over="ignore", invalid="ignore"):
            steps = future[rows] - part.centre[:, None]
            if part.regression:
                steps -= order.differences.of(_explained(part, its_ahead))[:, -horizon:]
            steps /= part.scale[:, None]
            before = np.zeros((len(rows), order.differences.lost))
            levels = order.differences.summed(np.hstack([before, part.read(part.blocks), steps]))
        locations, scales = _draw(
            Estimated(part, order, found.subset(rows)),
            levels[:, :-horizon],
            seeds[rows],
            _IN_A_STUDY,
            range(horizon, horizon + 1),
            basis,
        )
        mixture = Mixture.of_draws(locations[:, 0], scales[:, 0], sample.n - basis.shape[1])
        probabilities[rows] = mixture.cdf(levels[:, -1])
    return probabilities
