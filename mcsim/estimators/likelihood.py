"""The exact Gaussian likelihood at given estimates, and the large-sample variances that it gives.

The methods use these while they fit. A finished fit's standard errors are in `mcsim.inference`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mcsim.estimators.base import STATIONARY_RADIUS, Estimates, Sample
from mcsim.estimators.prediction import filter_inputs, needs_filter
from mcsim.kernels.arma.filters import filtered_deviances
from mcsim.kernels.arma.likelihood import deviances
from mcsim.kernels.codes import BOUNDARY
from mcsim.kernels.layout import Array, to_lanes
from mcsim.models.orders import Order
from mcsim.models.polynomials import ON_CIRCLE, are_within, confine, invert, polynomials_of
from mcsim.models.polynomials import information as information_at


class Concentrated(NamedTuple):
    """The likelihood of a model for each series, with its linear parameters concentrated out."""

    deviance: Array
    squares: Array
    weights: Array
    """The generalised least-squares estimates of the mean, or of the coefficients of the
    orthonormalised regressors, for the standardised series."""
    covariance: Array
    """The covariance matrix of those estimates when σ² = 1."""


def concentrated(sample: Sample, order: Order, models: Array) -> Concentrated:
    """The likelihood of each series, with its mean or regression estimated by generalised least
    squares.

    A row of `models` has the lag polynomials, and then a mean to subtract first.
    """
    size = sample.linear_size
    series, setup = filter_inputs(sample, order)
    values = sample.output(2 + size + size * size)
    filtered_deviances(series, to_lanes(models), *setup, values)
    rows = sample.read(values)
    covariance = rows[:, 2 + size :].reshape(sample.count, size, size)
    return Concentrated(rows[:, 0], rows[:, 1], rows[:, 2 : 2 + size], covariance)


def stationary_polynomials(order: Order, coefficients: Array) -> Array:
    """The lag polynomials that have these coefficients, with any AR root moved outside the unit
    circle."""
    polynomials = np.array(polynomials_of(order, coefficients))
    for factor in (polynomials[:, : order.p], polynomials[:, order.p : order.ar_count]):
        if factor.size:
            factor[:] = confine(factor, STATIONARY_RADIUS)[0]
    return polynomials


def deviances_at(sample: Sample, order: Order, models: Array) -> tuple[Array, Array]:
    """The deviance and the residual sum of squares of each series, under its row of `models`, which
    has the lag polynomials and then the mean.

    Any regression coefficients are concentrated out, and so is the mean of a restricted likelihood.
    """
    if needs_filter(sample, order):
        fit_mean = sample.fit_mean and sample.is_restricted
        return concentrated(sample.but(fit_mean=fit_mean), order, models)[:2]
    values = sample.output(2)
    deviances(sample.blocks, to_lanes(models), order.p, values)
    deviance, squares = sample.read(values).T
    return deviance, squares


def standardised_models(
    sample: Sample, order: Order, coefficients: Array, mean: Array
) -> tuple[Array, Any]:
    """Each model as a row of its lag polynomials and standardised mean, and a multiplier for its
    σ².

    Unlike the filters, the recursions explode for an MA root well inside the unit circle. Such a
    root is replaced by its reciprocal, which gives the same likelihood once σ² is rescaled.
    """
    mean = np.zeros(sample.count) if sample.regression else (mean - sample.centre) / sample.scale
    models = np.column_stack([polynomials_of(order, coefficients), mean])
    if needs_filter(sample, order):
        return models, 1.0
    models[:, order.p : -1], _, gain = confine(
        models[:, order.p : -1], 1 + 0.5 / sample.n, flip=True
    )
    return models, gain


def profile(sample: Sample, order: Order, coefficients: Array, mean: Array) -> tuple[Array, Array]:
    """The log-likelihood of these coefficients, maximised over σ², and the σ² that maximises it.
    That σ² is for the standardised series."""
    models, gain = standardised_models(sample, order, coefficients, mean)
    deviance, squares = deviances_at(sample, order, models)
    n = sample.terms
    constant = 0.5 * (np.log(2 * math.pi / n) + 1)
    sigma2 = np.where(np.isfinite(deviance), squares / (n * gain), np.nan)
    return -n * (deviance + np.log(sample.scale) + constant), sigma2


def loglik(sample: Sample, order: Order, found: Estimates) -> Array:
    """The log-likelihood at the method's own σ², or at the best σ² if the method gives none.

    It is −inf for a model that is not stationary.
    """
    peak, best = profile(sample, order, found.coefficients, found.mean)
    loss: Array | float = 0.0
    if found.sigma2 is not None:
        with np.errstate(all="ignore"):
            ratio = best / found.standardised_sigma2
            excess = ratio - 1 - np.log(ratio)
            loss = 0.5 * sample.observed * np.where(np.isnan(excess), 0.0, excess)
    return np.where(np.isnan(found.mean), np.nan, peak - loss)


def linear_errors(sample: Sample, covariance: Array) -> Array:
    """The standard errors of any β and of the mean. `covariance` is that of the regression's
    coefficients after its columns are orthonormalised."""
    if regression := sample.regression:
        transform = regression.transform
        # Each row of the matrix is divided by its largest element, to prevent overflow.
        lengths = np.abs(transform).max(axis=2, keepdims=True)
        with np.errstate(invalid="ignore"):
            units = transform / lengths
        variances = np.einsum("nai,nij,naj->na", units, covariance, units)
        return np.sqrt(variances) * lengths[..., 0] * sample.scale[:, None]
    return np.sqrt(covariance[:, 0]) * sample.scale[:, None]


def long_run_gain(found: Estimates, order: Order) -> Array:
    """|θ(1) / φ(1)|: the standard error of the series' mean over that of the errors' mean."""
    ar, ma, sar, sma = (part.sum(axis=1) for part in order.split(found.coefficients))
    return np.abs((1 + ma) * (1 + sma) / ((1 - ar) * (1 - sar)))


def mean_gain(sample: Sample, order: Order, found: Estimates) -> Array:
    """The standard error of the estimated mean over that of the errors' mean.

    This is the long-run gain, except at an MA root of 1. The gain is zero there, which only says
    that the error falls faster than 1/√n, so the variance for a series of this length is used.
    """
    gain = long_run_gain(found, order)
    ma, sma = (part.sum(axis=1) for part in order.split(found.coefficients)[1::2])
    rows = np.flatnonzero(np.abs((1 + ma) * (1 + sma)) < 1 / sample.n)
    if len(rows):
        some, coefficients = sample.subset(rows), found.coefficients[rows]
        if sample.fit_mean:
            models = np.column_stack([polynomials_of(order, coefficients), np.zeros(len(rows))])
            variances = concentrated(some, order, models).covariance[:, 0, 0]
        else:
            variances = _sample_mean_variances(some, order, coefficients)
        gain[rows] = np.sqrt(variances * some.observed)
    return gain


def _sample_mean_variances(sample: Sample, order: Order, coefficients: Array) -> Array:
    """The exact variance of each sample mean when σ² = 1, computed in the frequency domain."""
    is_seen = np.ones((1, sample.n), bool)
    if gapped := sample.gapped:
        is_seen = ~np.isnan(gapped.differences.of(sample.read(gapped.levels)))
    size = 2 * (sample.n + order.ma_lags)
    response = np.fft.fft(is_seen / is_seen.sum(axis=1, keepdims=True), size)
    frequencies, period = 2 * np.pi * np.arange(size) / size, order.season.period
    factors = zip(order.split(coefficients), (-1, 1, -1, 1), (1, 1, period, period), strict=True)
    for part, sign, spacing in factors:
        if lags := part.shape[1]:
            waves = np.exp(-1j * spacing * np.outer(np.arange(1, lags + 1), frequencies))
            response = response * (1 + sign * np.einsum("nk,kf->nf", part, waves)) ** sign
    return np.mean(np.abs(response) ** 2, axis=1)


def expected_variances(found: Estimates, order: Order) -> Array:
    """The asymptotic variances of the coefficients, for one observation."""
    if order.size == 1 and not order.is_seasonal:
        variances = 1 - found.coefficients**2
        variances[variances <= 0] = np.nan
        return variances

    def at(coefficients: Array) -> Array:
        return np.einsum("nii->ni", invert(information_at(order, coefficients)))

    variances = at(found.coefficients)
    if order.ma_lags and order.size > 1 and len(rows := np.flatnonzero(found.status == BOUNDARY)):
        # With an MA root on the unit circle, the other factors' variances still have a limit.
        models, is_lost = found.coefficients[rows], np.zeros((len(rows), order.size), bool)
        for ma, lost in zip(order.split(models)[1::2], order.split(is_lost)[1::2], strict=True):
            lost[~are_within(ma, 1 - ON_CIRCLE) | (not order.is_seasonal)] = True
            ma *= (1 - ON_CIRCLE) ** np.arange(1, ma.shape[1] + 1)
        variances[rows] = np.where(is_lost, np.nan, at(models))
    return variances
