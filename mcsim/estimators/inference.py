"""The exact Gaussian likelihood at given estimates, and their standard errors."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcsim.estimators.base import STATIONARY_RADIUS, Estimates, Sample
from mcsim.estimators.prediction import filter_inputs, needs_filter
from mcsim.kernels.arma import likelihood
from mcsim.kernels.arma.filters import filtered_deviances
from mcsim.kernels.codes import BOUNDARY
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.kernels.ma1.likelihood import observed_information
from mcsim.models.orders import Order
from mcsim.models.polynomials import (
    ON_CIRCLE,
    are_within,
    confine,
    expected_information,
    invert,
    kernel_places,
    polynomials_of,
    to_coefficients,
    to_reflections,
)
from mcsim.models.polynomials import information as information_at

INFORMATIONS = ("observed", "expected")
_STEP = 0.005  # of a standard error, for central differences
_PLAIN_REACH = 0.01  # from a unit root, once it is divided by n


class Concentrated(NamedTuple):
    """The likelihood of a model for each series, with its linear parameters concentrated out."""

    deviance: Array
    squares: Array
    weights: Array
    """The linear parameters by generalised least squares, in the sample's own terms."""
    covariance: Array
    """That of the weights, for σ² = 1."""


def concentrated(sample: Sample, order: Order, models: Array) -> Concentrated:
    """Filter each series by its row of `models`, which has polynomials and a mean to subtract."""
    size = sample.linear_size
    series, setup = filter_inputs(sample, order)
    values = sample.output(2 + size + size * size)
    filtered_deviances(series, to_lanes(models), *setup, values)
    rows = sample.read(values)
    covariance = rows[:, 2 + size :].reshape(sample.count, size, size)
    return Concentrated(rows[:, 0], rows[:, 1], rows[:, 2 : 2 + size], covariance)


def stationary_polynomials(order: Order, coefficients: Array) -> Array:
    """The polynomials of these coefficients, with any AR root pulled outside the unit circle."""
    polynomials = np.array(polynomials_of(order, coefficients))
    for factor in (polynomials[:, : order.p], polynomials[:, order.p : order.ar_count]):
        if factor.size:
            factor[:] = confine(factor, STATIONARY_RADIUS)[0]
    return polynomials


def _deviances(sample: Sample, order: Order, models: Array) -> tuple[Array, Array]:
    """The deviances and the sums of squares, for a row of polynomials and mean for each series.

    A regression is concentrated out, and so is the mean of a restricted likelihood.
    """
    if needs_filter(sample, order):
        fit_mean = sample.fit_mean and sample.is_restricted
        return concentrated(sample.but(fit_mean=fit_mean), order, models)[:2]
    values = sample.output(2)
    likelihood.deviances(sample.blocks, to_lanes(models), order.p, values)
    deviance, squares = sample.read(values).T
    return deviance, squares


def _models(sample: Sample, order: Order, coefficients: Array, mean: Array) -> tuple[Array, Any]:
    """The rows of polynomials and standardised mean that kernels take, and a factor on σ².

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
    """The log-likelihood at the best σ² for these coefficients, and that σ², standardised."""
    models, gain = _models(sample, order, coefficients, mean)
    deviance, squares = _deviances(sample, order, models)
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


def standard_errors(
    sample: Sample, order: Order, found: Estimates, information: str, *, with_mean: bool
) -> Array:
    """The standard errors of φ and θ, and `with_mean` those of any β and of the mean.

    They are NaN where the information is singular. A mean that is not part of a regression has the
    standard error of `mean_gain`, unless it is estimated jointly and the observed information is
    used.
    """
    if sample.regression or found.is_restricted:
        errors = _regression_errors(sample, order, found, information)
        return errors if with_mean else errors[:, : order.size]
    errors = np.empty((sample.count, order.size + 1), order="F")
    is_exact = information == "observed" and _is_plain_ma1(sample, order, found)
    with np.errstate(all="ignore"):
        if sample.mean_rule == "zero":
            errors[:, -1] = np.nan
        elif with_mean or (information == "observed" and sample.fit_mean):
            spread = np.sqrt(found.standardised_sigma2 / sample.observed)
            errors[:, -1] = mean_gain(sample, order, found) * spread
        if is_exact:
            errors[:, 0] = np.sqrt(_observed_ma1_variances(sample, found))
        elif information == "expected":
            observed = np.reshape(sample.observed, (-1, 1))
            errors[:, :-1] = np.sqrt(expected_variances(found, order) / observed)
        elif varied := order.size + sample.fit_mean:
            curvature = _Curvature(sample, order, found, errors[:, -1] if sample.fit_mean else None)
            covariance = curvature.covariance(lambda models: _deviances(sample, order, models)[0])
            errors[:, :varied] = np.sqrt(curvature.variances(covariance))
    if with_mean:
        errors[:, -1] *= sample.scale
    return errors[:, : order.size + with_mean]


def regression_errors_alone(sample: Sample, order: Order, found: Estimates) -> Array:
    """The standard errors for a method that has no formula for them.

    Those of the coefficients are NaN. In a regression, generalised least squares still gives those
    of β and the mean, whichever method estimated the coefficients.
    """
    if not sample.regression:
        return np.full((sample.count, order.size + 1), np.nan)
    errors = _regression_errors(sample, order, found, "expected")
    errors[:, : order.size] = np.nan
    return errors


def linear_errors(sample: Sample, covariance: Array) -> Array:
    """The standard errors of any β and of the mean, from the covariance of their weights."""
    if regression := sample.regression:
        transform = regression.transform
        lengths = np.abs(transform).max(axis=2, keepdims=True)  # so that no square overflows
        with np.errstate(invalid="ignore"):
            units = transform / lengths
        variances = np.einsum("nai,nij,naj->na", units, covariance, units)
        return np.sqrt(variances) * lengths[..., 0] * sample.scale[:, None]
    return np.sqrt(covariance[:, 0]) * sample.scale[:, None]


def _regression_errors(sample: Sample, order: Order, found: Estimates, information: str) -> Array:
    """The standard errors where the linear parameters are concentrated out.

    Their covariance is that of generalised least squares. The observed information of `ml` adds
    what the error of the coefficients passes on to them, which vanishes in a long series.
    """
    if found.is_restricted:
        sample = sample.but(fit_mean=sample.is_centred, is_restricted=True)
    weights: list[Array] = []

    def deviance(models: Array) -> Array:
        at_models = concentrated(sample, order, models)
        weights.append(at_models.weights)
        return at_models.deviance

    with np.errstate(all="ignore"):
        models = _models(sample, order, found.coefficients, found.mean)[0]
        at_estimate = concentrated(sample, order, models)
        linear = at_estimate.covariance * found.standardised_sigma2[:, None, None]
        if information == "expected" or not order.size:
            variances = expected_variances(found, order) / np.reshape(sample.observed, (-1, 1))
        else:
            curvature = _Curvature(sample, order, found, None)
            covariance = curvature.covariance(deviance, at_estimate.deviance)
            variances = curvature.variances(covariance)
            if not found.is_restricted:
                # The first evaluations were a step up and a step down along each axis in turn.
                ups, downs = (np.stack(weights[i : 2 * order.size : 2], axis=2) for i in (0, 1))
                rates = (ups - downs) / 2
                passed_on = np.einsum("nai,nij,nbj->nab", rates, covariance, rates)
                linear = linear + np.nan_to_num(passed_on)
        return np.column_stack([np.sqrt(variances), linear_errors(sample, linear)])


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
    """For σ² = 1: the mean over frequencies of the spectrum times the average's squared gain."""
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


def _is_plain_ma1(sample: Sample, order: Order, found: Estimates) -> bool:
    if not order.is_ma1 or sample.fit_mean or sample.gapped:
        return False
    return not (np.abs(found.mean - sample.centre) > 0).any()  # a user's function may give one


def _observed_ma1_variances(sample: Sample, found: Estimates) -> Array:
    information = empty_lanes(len(sample.blocks))
    observed_information(sample.blocks, to_lanes(found.coefficients)[:, 0], information)
    return invert(information.reshape(-1, 1, 1)[: sample.count])[:, 0, 0]


class _Curvature:
    """The observed information of the coefficients, and perhaps the mean, by central differences.

    The AR part varies through atanh of its reflections. Near a unit root, steps in φ itself would
    leave the stationary models, and the Hessian in φ is nearly singular.

    A restricted likelihood is smooth up to a unit root, and can be highest there. Its slope is then
    not zero, so its curvature in atanh would say nothing. It is measured in the reflection itself,
    from just inside the boundary.
    """

    def __init__(self, sample: Sample, order: Order, found: Estimates, mean_se: Array | None):
        """The mean is varied too if its rough standard error is given."""
        p, n = order.ar_count, sample.n
        self.order, self.terms = order, sample.terms
        self.centre = centre = _models(sample, order, found.coefficients, found.mean)[0]
        reflections = to_reflections(centre[:, :p], order.p, 1 - 1e-15)
        self.is_plain = found.is_restricted & (np.abs(reflections) > 1 - _PLAIN_REACH / n)
        inside = np.sign(reflections) * (1 - _PLAIN_REACH / n)
        centre[:, :p] = np.where(self.is_plain, inside, np.arctanh(reflections))
        # Each step is a small share of that parameter's standard error given the others.
        of_ar = np.minimum(1 / np.sqrt(n * (1 - reflections**2)), 1.0)
        of_ar[self.is_plain] = 0.5 * _PLAIN_REACH / (n * _STEP)
        ma_factors = np.hsplit(centre[:, p:-1], [order.q])
        diagonals = [np.einsum("nii->ni", n * expected_information(each, 0)) for each in ma_factors]
        of_ma = np.fmax(np.hstack(diagonals) ** -0.5, 0.2 / n)
        of_mean = [] if mean_se is None else [np.fmin(mean_se, 1.0)]
        self.steps = _STEP * np.column_stack([of_ar, of_ma, *of_mean])
        self.size = self.steps.shape[1]

    def _model(self, axes: list[int], sign: float) -> Array:
        moved, p = self.centre.copy(), self.order.ar_count
        moved[:, axes] += sign * self.steps[:, axes]
        reflections = np.where(self.is_plain, moved[:, :p], np.tanh(moved[:, :p]))
        moved[:, :p] = to_coefficients(reflections, self.order.p)
        return moved

    def covariance(self, deviance: Callable[[Array], Array], middle: Array | None = None) -> Array:
        """The inverse of the information, in steps. `middle` is the deviance at the estimates."""
        if middle is None or self.is_plain.any():
            middle = deviance(self._model([], 0))

        def second_difference(*axes: int) -> Array:
            ends = (deviance(self._model([*axes], sign)) for sign in (1, -1))
            return self.terms * (sum(ends) - 2 * middle)

        hessian = np.empty((len(self.centre), self.size, self.size))
        for i in range(self.size):
            hessian[:, i, i] = second_difference(i)
        for i, j in itertools.combinations(range(self.size), 2):
            hessian[:, i, j] = hessian[:, j, i] = (
                second_difference(i, j) - hessian[:, i, i] - hessian[:, j, j]
            ) / 2
        return invert(np.where(np.isfinite(hessian), hessian, np.nan))

    def variances(self, covariance: Array) -> Array:
        """The variances of the coefficients and perhaps the mean, from a covariance in steps."""
        moves = [self._model([i], 1) - self._model([i], -1) for i in range(self.size)]
        rates = np.stack(moves, axis=2)[:, : self.size] / 2
        variances = np.einsum("nai,nij,naj->na", rates, covariance, rates)
        variances[:, kernel_places(self.order)] = variances[:, : self.order.size].copy()
        return variances
