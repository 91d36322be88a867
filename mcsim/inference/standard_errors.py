"""The standard errors of any estimator, for `Fit`, for studies and for Wald intervals."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from mcsim._checks import InputError, choose
from mcsim._progress import Watch
from mcsim.estimators.base import Estimated, Estimates, Sample
from mcsim.estimators.likelihood import (
    concentrated,
    deviances_at,
    expected_variances,
    linear_errors,
    mean_gain,
    standardised_models,
)
from mcsim.estimators.registry import Estimator
from mcsim.estimators.regression import with_regressors
from mcsim.kernels.codes import BOUNDARY
from mcsim.kernels.layout import Array, empty_lanes, to_lanes
from mcsim.kernels.ma1.likelihood import observed_information
from mcsim.models.arma import ARMA
from mcsim.models.orders import Order
from mcsim.models.polynomials import (
    expected_information,
    invert,
    kernel_places,
    to_coefficients,
    to_reflections,
)

INFORMATIONS = ("observed", "expected")
_BOOTSTRAP_REPS = 1000
# The step of a central difference, as a share of the parameter's standard error.
_STEP = 0.005
# A reflection coefficient counts as a unit root if its distance from ±1 is less than this divided
# by n.
_NEAR_ROOT = 0.01


@dataclass(frozen=True)
class StandardErrors:
    """The standard errors of a fit's coefficients, its mean and any regression coefficients.

    Attributes
    ----------
    ar, ma, sar, sma, beta : ndarray
        One for each coefficient, or NaN where there is none. A batch has a row for each series.
    mean : float or ndarray
        NaN if the mean is known.
    kind : str
        Their source: "observed", "expected", "bootstrap", "regression", "sandwich" or "given".

    Examples
    --------
    >>> import mcsim
    >>> x = mcsim.ARMA(ar=[0.5]).simulate(200, rng=0)
    >>> errors = mcsim.fit(x, order=(1, 0, 0)).se
    >>> errors.ar.round(2), errors.kind
    (array([0.06]), 'observed')
    """

    ar: Array
    ma: Array
    mean: float | Array
    kind: str
    sar: Array = field(default_factory=lambda: np.empty(0))
    sma: Array = field(default_factory=lambda: np.empty(0))
    beta: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def _of(cls, order: Order, errors: Array, kind: str, *, has_mean: bool) -> StandardErrors:
        """Split an array of standard errors by parameter. Its last axis has those of the
        coefficients, of any β, and of the mean."""
        ar, ma, sar, sma = order.split(errors)
        mean = errors[..., -1] * (1.0 if has_mean else math.nan)
        return cls(ar, ma, mean, kind, sar, sma, errors[..., order.size : -1])

    @property
    def coefficients(self) -> Array:
        """The standard errors of φ, θ, Φ and Θ in one array."""
        return np.concatenate([self.ar, self.ma, self.sar, self.sma], axis=-1)


class _SingleFit(Protocol):
    """What the bootstrap needs from the `Fit` of one series."""

    @property
    def model(self) -> ARMA: ...
    @property
    def residuals(self) -> Array: ...


def kind_of_errors(estimator: Estimator, asked: str | None) -> str:
    """The kind of standard error to compute: the one `asked` for, if the estimator has it, or else
    the estimator's default.

    This is for a fit that did not come with standard errors of its own.
    """
    default = estimator.own_se if estimator.efficient else "bootstrap"
    kind = choose(asked or default, [*INFORMATIONS, "bootstrap"], "information")
    if kind != "bootstrap" and not estimator.efficient:
        raise InputError(
            f'the information does not give the standard errors of "{estimator.name}", because '
            "it is not known to be as efficient as ml"
        )
    return kind


def standard_errors(
    estimator: Estimator,
    fit: Estimated,
    kind: str | None = None,
    *,
    with_mean: bool = True,
    single: _SingleFit | None = None,
) -> Array:
    """A row for each series: the standard errors of the coefficients, any β and the mean.

    Unless a `kind` is named, they are those that the method returned, or else those of the
    information if the method is efficient. Otherwise the coefficients' are NaN. The "bootstrap" is
    run only for one series, whose fit is `single`. The mean's may be left out unless `with_mean`.
    """
    if kind is None and fit.found.se is not None:
        return fit.found.se
    if kind is None and estimator.efficient:
        kind = estimator.information or estimator.own_se
    if kind == "bootstrap" and single:
        return _bootstrap_errors(estimator, fit, single)
    if kind is None or kind == "bootstrap":
        return _regression_errors_alone(*fit)
    return _information_errors(*fit, kind, with_mean=with_mean)


def _bootstrap_errors(estimator: Estimator, fit: Estimated, one: _SingleFit) -> Array:
    """The standard deviations of the estimates, over series made from one series' residuals.

    There is no bootstrap unless the model is far enough from a unit root to simulate quickly.
    """
    sample, order, found = fit
    if found.status[0] == BOUNDARY or np.abs(one.model.ar_roots).min(initial=np.inf) <= 1.0001:
        return _regression_errors_alone(*fit)
    model, residuals = one.model, one.residuals
    n = sample.n if sample.regression else int(np.max(sample.observed))
    reps = min(_BOOTSTRAP_REPS, max(10**8 // (8 * n), 16))
    distribution = "smoothed" if estimator.exploits_ties else "resample"
    errors = {"name": distribution, "values": residuals[~np.isnan(residuals)]}
    rows = model.simulate(n, reps, errors, rng=0)
    made = Sample.of_rows(rows, sample.mean_rule, lambda: np.random.default_rng(0).random(reps))
    if sample.regression:
        made = with_regressors(made, sample.regression.regressors, order.differences)
    with Watch("Bootstrapping the standard errors"):
        found = estimator(made, order.of_differences)
    return found.parameters[np.isfinite(found.mean)].std(axis=0, ddof=1, keepdims=True)


def _information_errors(
    sample: Sample, order: Order, found: Estimates, information: str, *, with_mean: bool
) -> Array:
    """The standard errors of φ and θ and, if `with_mean`, those of any β and of the mean.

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
            covariance = curvature.covariance(lambda models: deviances_at(sample, order, models)[0])
            errors[:, :varied] = np.sqrt(curvature.variances(covariance))
    if with_mean:
        errors[:, -1] *= sample.scale
    return errors[:, : order.size + with_mean]


def _regression_errors_alone(sample: Sample, order: Order, found: Estimates) -> Array:
    """The standard errors for a method that has no formula for them.

    Those of the coefficients are NaN. In a regression, generalised least squares still gives those
    of β and the mean, whichever method estimated the coefficients.
    """
    if not sample.regression:
        return np.full((sample.count, order.size + 1), np.nan)
    errors = _regression_errors(sample, order, found, "expected")
    errors[:, : order.size] = np.nan
    return errors


def _regression_errors(sample: Sample, order: Order, found: Estimates, information: str) -> Array:
    """The standard errors of a fit whose mean and regression coefficients are concentrated out of
    the likelihood.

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
        models = standardised_models(sample, order, found.coefficients, found.mean)[0]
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


def _is_plain_ma1(sample: Sample, order: Order, found: Estimates) -> bool:
    if not order.is_ma1 or sample.fit_mean or sample.gapped:
        return False
    # A user's function may return a mean other than the sample mean.
    return not (np.abs(found.mean - sample.centre) > 0).any()


def _observed_ma1_variances(sample: Sample, found: Estimates) -> Array:
    information = empty_lanes(len(sample.blocks))
    observed_information(sample.blocks, to_lanes(found.coefficients)[:, 0], information)
    return invert(information.reshape(-1, 1, 1)[: sample.count])[:, 0, 0]


class _Curvature:
    """The observed information of the coefficients, and perhaps the mean, by central differences.

    The AR part varies through atanh of its reflection coefficients. Near a unit root, steps in φ
    itself would leave the stationary models, and the Hessian in φ is nearly singular.

    A restricted likelihood is smooth up to a unit root, and can be highest there. Its slope is then
    not zero, so its curvature in atanh would say nothing. It is measured in the reflection
    coefficient itself, from just inside the boundary.
    """

    def __init__(self, sample: Sample, order: Order, found: Estimates, mean_se: Array | None):
        """Choose the steps of the differences. The mean is varied too if `mean_se`, a rough
        standard error for it, is given."""
        p, n = order.ar_count, sample.n
        self.order, self.terms = order, sample.terms
        self.centre = centre = standardised_models(sample, order, found.coefficients, found.mean)[0]
        reflections = to_reflections(centre[:, :p], order.p, 1 - 1e-15)
        self.is_at_root = found.is_restricted & (np.abs(reflections) > 1 - _NEAR_ROOT / n)
        inside = np.sign(reflections) * (1 - _NEAR_ROOT / n)
        centre[:, :p] = np.where(self.is_at_root, inside, np.arctanh(reflections))
        # Each step is a small share of that parameter's standard error given the others.
        of_ar = np.minimum(1 / np.sqrt(n * (1 - reflections**2)), 1.0)
        of_ar[self.is_at_root] = 0.5 * _NEAR_ROOT / (n * _STEP)
        ma_factors = np.hsplit(centre[:, p:-1], [order.q])
        diagonals = [np.einsum("nii->ni", n * expected_information(each, 0)) for each in ma_factors]
        of_ma = np.fmax(np.hstack(diagonals) ** -0.5, 0.2 / n)
        of_mean = [] if mean_se is None else [np.fmin(mean_se, 1.0)]
        self.steps = _STEP * np.column_stack([of_ar, of_ma, *of_mean])
        self.size = self.steps.shape[1]

    def _model(self, axes: list[int], sign: float) -> Array:
        moved, p = self.centre.copy(), self.order.ar_count
        moved[:, axes] += sign * self.steps[:, axes]
        reflections = np.where(self.is_at_root, moved[:, :p], np.tanh(moved[:, :p]))
        moved[:, :p] = to_coefficients(reflections, self.order.p)
        return moved

    def covariance(self, deviance: Callable[[Array], Array], middle: Array | None = None) -> Array:
        """The inverse of the information, with each parameter measured in units of its difference
        step.

        `middle` is the deviance at the estimates.
        """
        if middle is None or self.is_at_root.any():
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
        """Convert the result of `covariance` to the variances of the coefficients and perhaps the
        mean."""
        moves = [self._model([i], 1) - self._model([i], -1) for i in range(self.size)]
        rates = np.stack(moves, axis=2)[:, : self.size] / 2
        variances = np.einsum("nai,nij,naj->na", rates, covariance, rates)
        variances[:, kernel_places(self.order)] = variances[:, : self.order.size].copy()
        return variances
