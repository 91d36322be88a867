"""Regression with ARIMA errors, as a generalisation of the mean.

A sample without regressors is centred on its mean, and a method may estimate what is left of it. A
sample with regressors is centred on its least-squares fit in the same way, so it holds residuals.
`ml` and `reml` concentrate what is left of the regression out of their likelihoods. Every other
method fits the residuals as it would fit any series. Generalised least squares, at the method's
coefficients, then gives the estimates of β and of the mean.

References
----------
Prais and Winsten (1954), "Trend estimators and serial correlation".
Harvey and Phillips (1979), "Maximum likelihood estimation of regression models with
    autoregressive-moving average disturbances".
"""

import functools
from collections.abc import Sequence

import numpy as np

from mcsim.estimators import likelihood
from mcsim.estimators.base import Estimates, Regression, Sample
from mcsim.estimators.prediction import white_noise_innovations
from mcsim.kernels.codes import FAILED
from mcsim.kernels.lanes import WIDTH
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.kernels.methods.regression import COLLINEAR, ordinary_least_squares
from mcsim.models.orders import Differences, Order
from mcsim.models.polynomials import polynomials_of

_ROUNDING = 1e-13  # Values that are smaller than this share of their source are rounding error.
# The error of a computed column, such as sin(2πt) with t in years, may be as large as this share.
NOISE = 1e-10
# A smaller value is taken to be real, since rounding ordinary numbers does not produce one.
_LEAST_NOISE = 1e-20
_NOISE_BITS = 12


@functools.cache
def _zeros_of_sinusoids() -> Array:
    """The sizes, in order, that a computed sine or cosine has where its exact value is zero."""
    angles = np.arange(1, 1 << 16) * (np.pi / 2)
    angles = angles + np.spacing(angles) * np.arange(-4, 5)[:, None]
    return np.sort(np.minimum(np.abs(np.sin(angles)), np.abs(np.cos(angles))), axis=None)


def _without_noise(regressors: Array) -> Array:
    """The regressors, (count, n, k), with zeros for any column that is only rounding error.

    Size alone cannot tell such a column from one in tiny units, but its digits can. What is left
    when equal numbers are subtracted has only a few bits, and sin(πt) takes particular values.
    """
    if not (np.abs(regressors[:, -1]) < NOISE).any():
        return regressors
    sizes = np.abs(regressors).swapaxes(1, 2)
    largest = sizes.max(axis=2)
    is_noise = (largest > _LEAST_NOISE) & (largest < NOISE)
    if not is_noise.any():
        return regressors
    sizes, zeros = sizes[is_noise], _zeros_of_sinusoids()
    has_few_bits = np.frexp(sizes)[0] * 2**_NOISE_BITS % 1 == 0
    # A file may keep only 15 digits of each value.
    below, above = (zeros.searchsorted(sizes * (1 + error)) for error in (-1e-13, 1e-13))
    is_noise[is_noise] = (has_few_bits | (below < above)).all(axis=1)
    return np.where(is_noise[:, None], 0.0, regressors)


def _design(regressors: Array, differences: Differences, *, has_mean: bool) -> Array:
    """The design matrix before differencing, of shape (series, columns, n), with any constant
    first.

    If the model is differenced, each regressor's level is removed. That leaves its differences
    unchanged, and reduces rounding error in the Kalman filter.
    """
    columns = regressors.swapaxes(1, 2)
    if differences.lost:
        columns = columns - columns[..., :1]
    trend = differences.summed(np.ones(columns.shape[2]))
    constant = np.broadcast_to(trend, (len(columns), int(has_mean), len(trend)))
    return np.concatenate([constant, columns], axis=1)


def _differenced(
    design: Array, regressors: Array, differences: Differences, gaps: Array | None
) -> Array:
    """Difference the columns of the design matrix, allowing for any gaps. A column that vanishes is
    set to exactly 0.

    The original `regressors` are needed to judge how large a rounding error may be.
    """
    if gaps is not None:
        levels = np.where(gaps[:, None], np.nan, design)
        steps = white_noise_innovations(levels.reshape(-1, levels.shape[2]), differences)
        steps = steps.reshape(*levels.shape[:2], -1)
    elif differences.lost:
        steps = differences.of(design)
    else:
        return design
    noise = NOISE * np.abs(design).max(axis=2)
    noise[:, -regressors.shape[2] :] += _ROUNDING * np.abs(regressors[:, 0])
    vanishes = np.abs(steps).max(axis=2) <= noise
    return np.where(vanishes[..., None], 0.0, steps)


def _stacked(series: Array, columns: Array) -> tuple[Array, Array]:
    """Arrange the data for the compiled code: each series with its own regressors, and separately
    any regressors that all the series share."""
    count, size, n = columns.shape
    lanes = to_lanes(columns.reshape(count, -1)).reshape(-1, size, n, WIDTH)
    shared, own = (lanes[0], lanes[:, :0]) if count == 1 else (empty_lanes(0, n), lanes)
    stacks = empty_lanes(len(series), 1 + own.shape[1], n)
    stacks[:, 0], stacks[:, 1:] = series, own
    return stacks, shared


def with_regressors(sample: Sample, regressors: Array, differences: Differences) -> Sample:
    """Regress each series on its differenced regressors by least squares, and return the sample of
    residuals.

    `regressors` has the shape (series, n, k), or (1, n, k) if all the series share them. A series
    gets the scale NaN, and fails, if its regressors are collinear or fit it exactly.
    """
    gapped, has_mean, series = sample.gapped, sample.is_centred, sample.blocks
    levels = sample.read(gapped.levels) if gapped else None
    with np.errstate(all="ignore"):
        design = _design(_without_noise(regressors), differences, has_mean=has_mean)
        gaps = None if levels is None else np.isnan(levels)
        steps = _differenced(design, regressors, differences, gaps)
        if levels is not None:
            series = to_lanes(white_noise_innovations(levels, differences))
        size = design.shape[1]
        (columns, shared), reports = _stacked(series, steps), sample.output(1 + size + size * size)
        stacks = columns.reshape(len(columns), -1, WIDTH)
        ordinary_least_squares(stacks, shared.reshape(-1, WIDTH), size, reports)

        report = sample.read(reports)
        shrinkage, weights = report[:, 0], report[:, 1 : 1 + size]
        to_basis = report[:, 1 + size :].reshape(-1, size, size)
        scale = sample.scale * shrinkage
        scale[~(scale > _ROUNDING * (sample.scale + np.abs(sample.centre)))] = np.nan
        # The parameters end with the mean, whose row is zero if it is known.
        transform = np.zeros((sample.count, regressors.shape[2] + 1, size))
        transform[:, :size] = np.roll(to_basis.swapaxes(1, 2), -has_mean, axis=1)
        least_squares = np.einsum("nij,nj->ni", transform, weights) * sample.scale[:, None]
        least_squares[:, -1] += sample.centre

        residuals = columns[:, 0]
        if not len(shared):  # Kernels need the blocks to follow one another in memory.
            residuals = sample.output(sample.n)
            residuals[:] = columns[:, 0]
        if gapped and levels is not None:
            basis = to_basis @ design
            levels = (levels - np.einsum("nj,njt->nt", weights, basis)) / shrinkage[:, None]
            # The Kalman filter is run even on a series that cannot be fitted, so give it finite
            # dummy values.
            levels[np.isnan(scale)] = np.arange(levels.shape[1]) % 3
            basis[np.isnan(scale)] = np.eye(size, levels.shape[1])
            gapped = gapped._replace(levels=to_lanes(levels))
            columns, shared = _stacked(gapped.levels, basis)

    def rows() -> Array:
        return np.ascontiguousarray(sample.read(residuals)) * scale[:, None]

    return sample.but(
        blocks=residuals,
        centre=least_squares[:, -1],
        scale=scale,
        fit_mean=has_mean,
        rows=rows,
        gapped=gapped,
        _acov={},
        regression=Regression(regressors, columns, shared, least_squares, transform),
    )


def basis_through(
    sample: Sample, differences: Differences, horizon: int, ahead: Array | None, *, has_mean: bool
) -> Array:
    """The undifferenced columns of the regression, over the series and `horizon` steps beyond it.
    The shape is (series, columns, length).

    `ahead` has the regressors' future values. Without regressors, the only column is the trend that
    a mean of 1 adds to the series.
    """
    if not (regression := sample.regression):
        nothing = np.empty((sample.count, sample.n + differences.lost + horizon, 0))
        return _design(nothing, differences, has_mean=has_mean)
    design = _design(regression.through(ahead), differences, has_mean=sample.is_centred)
    transform = np.roll(regression.transform[:, : regression.size], sample.is_centred, axis=1)
    return transform.swapaxes(1, 2) @ design


def collinearity(
    regressors: Array, names: Sequence[str], order: Order, gaps: Array, *, has_mean: bool
) -> str:
    """Why the regressors of one series, (n, k), cannot all be estimated, or an empty string."""
    differences, regressors = order.differences, np.nan_to_num(regressors)
    cleaned = _without_noise(regressors[None])
    design = _design(cleaned, differences, has_mean=has_mean)
    columns = _differenced(design, cleaned, differences, gaps[None] if gaps.any() else None)[0]
    labels = ["the drift" if differences.lost else "the mean"] * has_mean
    labels += [f'"{name}"' for name in names]
    when = " after differencing" if differences.lost else ""
    when += " where the series is observed" if gaps.any() else ""
    for j, label in enumerate(labels):
        given = regressors[:, j - has_mean]
        if not columns[j].any():
            what = "constant" if given.any() and np.ptp(given) == 0 else f"zero throughout{when}"
            if given.any() and not cleaned[0, :, j - has_mean].any():
                what = f"zero throughout, but for rounding errors of up to {abs(given).max():.0e}"
            return f"the regressor {label} is {what}, so its coefficient cannot be estimated"
        scaled = (columns[: j + 1] / np.abs(columns[: j + 1]).max(axis=1, keepdims=True)).T
        weights = np.linalg.lstsq(scaled[:, :j], scaled[:, j])[0]
        left = np.linalg.norm(scaled[:, j] - scaled[:, :j] @ weights)
        if left > COLLINEAR * np.linalg.norm(scaled[:, j]):
            continue
        others = [labels[i] for i in np.flatnonzero(np.abs(weights) > 1e-6)]
        if has_mean and others == labels[:1]:
            return (
                f"the regressor {label} is constant{when}, so it cannot be told from {labels[0]}. "
                'Leave it out, or give mean="zero"'
            )
        return (
            f"the regressor {label} is collinear with {' and '.join(others)}{when}. "
            "Leave one of them out"
        )
    return ""


def residuals_of(sample: Sample, *, fit_level: bool) -> Sample:
    """A sample of the least-squares residuals, with no regressors. If `fit_level`, a method may
    still estimate their mean."""
    fit_mean = fit_level and sample.fit_mean
    zeros = np.zeros(sample.count)
    return sample.but(regression=None, centre=zeros, fit_mean=fit_mean, is_centred=fit_mean)


def with_linear_part(
    sample: Sample, order: Order, found: Estimates, *, is_joint: bool, keeps_sigma2: bool
) -> Estimates:
    """Add β and the mean, by generalised least squares, to estimates in the data's units.

    Unless the method estimated them jointly, it also gets a σ² that is corrected for their degrees
    of freedom. If it has standard errors of its own, theirs are added.
    """
    regression = sample.regression
    assert regression is not None
    coefficients = np.nan_to_num(found.coefficients)
    if is_joint:
        polynomials = polynomials_of(order, coefficients)
    else:
        polynomials = likelihood.stationary_polynomials(order, coefficients)
    gls = likelihood.concentrated(sample, order, np.pad(polynomials, [(0, 0), (0, 1)]))
    failed = (found.status == FAILED) | ~np.isfinite(gls.deviance + sample.scale)
    blank = np.where(failed, np.nan, 0.0)[:, None]
    with np.errstate(all="ignore"):
        shifts = np.einsum("nij,nj->ni", regression.transform, gls.weights) * sample.scale[:, None]
        linear = regression.least_squares + shifts + blank
        found = found.but(
            coefficients=found.coefficients + blank,
            status=np.where(failed, FAILED, found.status).astype(np.int8),
            beta=linear[:, :-1],
            mean=linear[:, -1],
            weights=gls.weights + blank,
        )
        if is_joint:
            return found
        variance = gls.squares / (sample.observed - regression.size) + blank[:, 0]
        if not keeps_sigma2:
            found = found.but(sigma2=variance * sample.scale**2, standardised_sigma2=variance)
        if found.se is None:
            return found
        errors = likelihood.linear_errors(sample, gls.covariance * variance[:, None, None])
    return found.but(se=np.column_stack([found.se[:, :-1], errors]))


def linear_units(sample: Sample, index: int) -> tuple[Array, Array]:
    """The origin and the unit, for each series, of the scale on which the function `holding` fixes
    a regression coefficient or the mean.

    `index` counts through any β and then the mean. On that scale the least-squares estimate is 0,
    and has the standard error of a sample mean.
    """
    if not (regression := sample.regression):
        return sample.centre, sample.scale
    unit = sample.scale * np.hypot.reduce(regression.transform[:, index], axis=1, initial=0.0)
    return regression.least_squares[:, index], unit


def holding(sample: Sample, index: int, values: Array) -> Sample:
    """The sample in which the mean or one regression coefficient is fixed at these values.

    A Householder transformation turns the orthonormal columns so that the parameter depends on the
    first alone. That column is then subtracted from the series, and left out.
    """
    if not (regression := sample.regression):
        return sample.shifted(values)
    row = regression.transform[:, index]
    direction = row / np.hypot.reduce(row, axis=1, initial=0.0)[:, None]
    mirror = direction.copy()
    mirror[:, 0] += np.where(direction[:, 0] < 0, -1.0, 1.0)
    shares = to_lanes(mirror / np.abs(mirror[:, :1]))[:, 1:, None]
    columns = empty_lanes(len(sample.blocks), regression.size, regression.columns.shape[2])
    columns[:, 0] = regression.columns[:, 0] - regression.part(direction * values[:, None])
    columns[:, 1:] = regression.basis[:, 1:] - shares * regression.part(mirror)[:, None]
    held = regression._replace(columns=columns, shared=regression.shared[:0])
    return sample.detached().but(regression=held)
