"""The residual bootstrap, which serves every estimator.

Series are made from each fitted model and its own resampled residuals, and are fitted in the same
way as the data. The interval is Efron's bias-corrected percentile interval. It stays among the
values that the estimator can give, and allows for the bias that is usual in a short series.

References
----------
Efron (1981), "Nonparametric standard errors and confidence intervals".
Kreiss and Franke (1992), "Bootstrapping stationary autoregressive moving-average models".
"""

import functools

import numpy as np

from mcsim._progress import steps
from mcsim.estimators import prediction
from mcsim.estimators.base import Estimated, Gapped, IntervalSettings, Sample
from mcsim.estimators.likelihood import stationary_polynomials
from mcsim.estimators.registry import Estimator
from mcsim.estimators.regression import with_regressors
from mcsim.kernels.arma.resampling import drive_models, resample
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.models.orders import Order

BOOTSTRAP_DRAWS = 999
# These limits keep a batch in the processor's cache, and bound the memory of a global search.
_BATCH_VALUES, _BATCH_SERIES, _LEAST_BATCH = 1 << 18, 1 << 12, 16


def batch_size(n: int) -> int:
    """The number of simulated series to fit at a time."""
    return max(min(_BATCH_VALUES // n, _BATCH_SERIES), _LEAST_BATCH)


def shocks_needed(order: Order, n: int) -> int:
    return n + max(order.ar_lags, order.ma_lags)


def simulated_sample(order: Order, models: Array, shocks: Array, n: int, mean_rule: str) -> Sample:
    """Simulate a series from each row of `models`, which has lag polynomials and a mean.

    The shocks are arranged as in `Sample.blocks`.
    """
    series, work = empty_lanes(len(shocks), n), empty_lanes(shocks.shape[1])
    drive_models(shocks, to_lanes(models), *order.shape, work, series)
    every_lane, count = Sample.of_lanes(series, mean_rule), len(models)
    sample = every_lane.but(
        count=count, centre=every_lane.centre[:count], scale=every_lane.scale[:count]
    )

    def rows() -> Array:
        standardised = np.ascontiguousarray(sample.read(sample.blocks))
        return sample.centre[:, None] + sample.scale[:, None] * standardised

    return sample.but(rows=rows)


def _residual_pools(fit: Estimated, *, is_smoothed: bool) -> tuple[Array, Array, Array]:
    """Each series' centred residuals in the data's units, their number, and a bandwidth.

    A row is sorted, so that the NaN of any gaps come last. Residuals and smoothing noise together
    have the residuals' variance, corrected for the parameters that were fitted.
    """
    sample = fit.sample
    pools = np.sort(np.ascontiguousarray(sample.read(prediction.residuals(fit))), axis=1)
    sizes = np.count_nonzero(np.isfinite(pools), axis=1)
    with np.errstate(all="ignore"):
        pools -= (np.nansum(pools, axis=1) / sizes)[:, None]
        fitted = fit.order.size + sample.regressor_count + 1
        gain, bandwidths = np.sqrt(sizes / np.maximum(sizes - fitted, 1)), np.zeros(sample.count)
        if is_smoothed:
            # The bandwidth is from the rule of thumb in Silverman (1986), "Density Estimation for
            # Statistics and Data Analysis".
            sd, rows = np.sqrt(np.nansum(pools**2, axis=1) / sizes), np.arange(sample.count)
            quartile_range = pools[rows, 3 * sizes // 4] - pools[rows, sizes // 4]
            spread = np.where(quartile_range > 0, np.minimum(sd, quartile_range / 1.34), sd)
            bandwidths = 0.9 * spread * sample.n**-0.2
            gain *= sd / np.sqrt(sd**2 + bandwidths**2)
        gain *= sample.scale
        return pools * gain[:, None], np.maximum(sizes, 1.0), bandwidths * gain


def _with_gaps_of(sample: Sample, original: Gapped) -> Sample:
    """The simulated series, each with the gaps of the series that it imitates."""
    differences = original.differences
    levels = differences.summed(np.pad(sample.read(sample.blocks), [(0, 0), (differences.lost, 0)]))
    levels[np.isnan(sample.read(original.levels))] = np.nan
    return sample.but(gapped=original._replace(levels=to_lanes(levels)))


def bootstrap_estimates(estimator: Estimator, fit: Estimated, seeds: Array, draws: int) -> Array:
    """The parameters of each refit, in the shape (series, parameters, draws).

    Every series of `fit` must have been fitted. A refit that fails is NaN.
    """
    sample, order, found = fit
    models = np.column_stack([stationary_polynomials(order, found.coefficients), found.mean])
    pools, sizes, bandwidths = _residual_pools(fit, is_smoothed=estimator.exploits_ties)
    # Each bootstrap series gets its own seed, made by mixing its number into the last bits of the
    # original series' seed. The result is still in [0, 1).
    keys = (seeds.view(np.int64)[:, None] ^ np.arange(1, draws + 1)).view(np.float64).ravel()

    @functools.cache
    def refit_seeds() -> Array:
        """Seeds for the refits, for an estimator that draws random numbers itself."""
        generators = map(np.random.default_rng, seeds.view(np.uint64).tolist())
        return np.concatenate([rng.random(draws) for rng in generators])

    def refit(slots: slice) -> Array:
        owners = np.arange(*slots.indices(len(keys))) // draws
        settings = to_lanes(
            np.column_stack([keys[slots], owners, sizes[owners], bandwidths[owners]])
        )
        shocks = empty_lanes(len(settings), shocks_needed(order, sample.n))
        resample(pools, settings, estimator.exploits_ties, shocks)
        made = simulated_sample(order, models[owners], shocks, sample.n, sample.mean_rule).but(
            seeds=lambda: refit_seeds()[slots],
            starts={"truth": lambda _: found.coefficients[owners]},
        )
        if sample.gapped and (gapped := sample.subset(owners).gapped):
            made = _with_gaps_of(made, gapped)
        if not sample.regression:
            return estimator(made, order).parameters
        # Adding Xβ to a series adds β to its estimate, so the errors alone need be simulated.
        regressors = sample.regression.regressors_of(owners)
        again = estimator(with_regressors(made, regressors, order.differences), order)
        assert found.beta is not None
        assert again.beta is not None
        return again.but(beta=found.beta[owners] + again.beta).parameters

    size = batch_size(sample.n)
    batches = [slice(first, first + size) for first in range(0, len(keys), size)]
    refits = np.vstack([refit(slots) for slots in steps(batches, [1] * len(batches))])
    return np.ascontiguousarray(refits.reshape(sample.count, draws, -1).swapaxes(1, 2))


def bias_corrected_interval(estimates: Array, refits: Array, level: float) -> tuple[Array, Array]:
    """The bias-corrected percentile interval of each estimate. Its bootstrap estimates lie along
    the last axis of `refits`.

    There is none if most refits failed, or if they are so alike that it would be a single point.
    """
    # SciPy is slow to import, so it is imported only when needed.
    from scipy.special import ndtr, ndtri

    ordered, centres = np.sort(refits), estimates[..., None]
    counts = np.count_nonzero(~np.isnan(ordered), axis=-1)
    # A refit that equals the estimate, as many do on the unit circle, counts as half below it.
    below = ((ordered < centres).sum(axis=-1) + (ordered <= centres).sum(axis=-1)) / 2
    bias = ndtri((below + 0.5) / (counts + 1))

    def quantile(share: Array) -> Array:
        last = np.maximum(counts - 1, 0)
        place = np.clip(share * (counts + 1) - 1, 0, last)
        before = place.astype(np.intp)
        low, high = (
            np.take_along_axis(ordered, index[..., None], axis=-1)[..., 0]
            for index in (before, np.minimum(before + 1, last))
        )
        return low + (place - before) * (high - low)

    z = ndtri((1 + level) / 2)
    lower, upper = quantile(ndtr(2 * bias - z)), quantile(ndtr(2 * bias + z))
    exists = (lower < upper) & (2 * counts > refits.shape[-1])
    return np.where(exists, lower, np.nan), np.where(exists, upper, np.nan)


def bootstrap_interval(fit: Estimated, settings: IntervalSettings) -> tuple[Array, Array]:
    estimator, level, draws = settings.estimator, settings.level, settings.draws
    sample, order, found = fit
    estimates = found.parameters
    lower, upper = np.full((2, *estimates.shape), np.nan)
    fitted = np.flatnonzero(np.isfinite(estimates).all(axis=1) & ~np.isnan(sample.scale))
    seeds = np.ascontiguousarray(sample.seeds(), np.float64)
    # Refits that share a generator must be of one series, or its interval would depend on others.
    size = 1 if estimator.method.draws_by_call else max(16 * batch_size(sample.n) // draws, 1)
    groups = [fitted[first : first + size] for first in range(0, len(fitted), size)]
    for rows in steps(groups, [len(rows) for rows in groups]):
        some = Estimated(sample.subset(rows), order, found.subset(rows))
        refits = bootstrap_estimates(estimator, some, seeds[rows], draws)
        lower[rows], upper[rows] = bias_corrected_interval(estimates[rows], refits, level)
    # The spread of the mean and of β rests on the coefficients, so they have no intervals unless
    # those all have one.
    is_lacking = np.isnan(lower[:, : order.size]).any(axis=1)
    lower[is_lacking, order.size :] = upper[is_lacking, order.size :] = np.nan
    return lower, upper
