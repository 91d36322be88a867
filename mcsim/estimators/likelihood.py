"""The exact Gaussian likelihood at given estimates, and their standard errors."""

import itertools
import math

import numpy as np

from mcsim.estimators.base import Estimates, Order, Sample
from mcsim.kernels import likelihood
from mcsim.kernels.layout import Array, to_lanes
from mcsim.models.polynomials import confine, expected_information, flip_ar, invert

INFORMATIONS = ("observed", "expected")


def _deviances(sample: Sample, models: Array, p: int) -> Array:
    """The deviances and the sums of squares, for a model in each lane."""
    values = sample.output(2)
    likelihood.deviances(sample.blocks, models, p, values)
    return sample.read(values).T


def _models(sample: Sample, order: Order, coefficients: Array, mean: Array) -> tuple[Array, Array]:
    """Rows of polynomials and standardised mean, and the factor that this puts on σ².

    The recursions explode for an MA root well inside the unit circle, so its twin stands in.
    """
    models = np.column_stack(
        [flip_ar(coefficients, order.p), (mean - sample.centre) / sample.scale]
    )
    models[:, order.p : -1], _, gain = confine(
        models[:, order.p : -1], 1 + 0.5 / sample.n, flip=True
    )
    return models, gain


def profile(sample: Sample, order: Order, coefficients: Array, mean: Array) -> tuple[Array, Array]:
    """The log-likelihood at the best σ² for these coefficients, and that σ², unstandardised."""
    models, gain = _models(sample, order, coefficients, mean)
    deviance, squares = _deviances(sample, to_lanes(models), order.p)
    n = sample.n
    constant = 0.5 * (math.log(2 * math.pi / n) + 1)
    with np.errstate(over="ignore"):
        sigma2 = np.where(np.isfinite(deviance), squares / (n * gain) * sample.scale**2, np.nan)
    return -n * (deviance + np.log(sample.scale) + constant), sigma2


def standard_errors(
    sample: Sample, order: Order, found: Estimates, information: str, *, with_mean: bool
) -> Array:
    """A row for each series: φ, θ and perhaps the mean. NaN where the information is singular.

    The mean's is its large-sample one, unless it is estimated jointly and the information observed.
    """
    p, size, n = order.p, order.size, sample.n
    expected = n * expected_information(flip_ar(found.coefficients, p), p)
    variances = np.diagonal(invert(expected), axis1=1, axis2=2).copy()
    if p and order.q and len(rows := np.flatnonzero(np.isnan(variances[:, 0]))):
        # With an MA root on the unit circle, the AR coefficients' variances still have a limit.
        inside = flip_ar(found.coefficients[rows], p)
        inside[:, p:] *= (1 - 1e-6) ** np.arange(1, order.q + 1)
        limits = invert(n * expected_information(inside, p))
        variances[rows, :p] = np.diagonal(limits, axis1=1, axis2=2)[:, :p]
    if information == "expected" and not with_mean:
        return np.sqrt(variances)
    assert found.sigma2 is not None
    with np.errstate(all="ignore"):
        ar, ma = found.coefficients[:, :p], found.coefficients[:, p:]
        of_mean = np.sqrt(found.sigma2 / n) * np.abs((1 + ma.sum(axis=1)) / (1 - ar.sum(axis=1)))
    errors = np.column_stack([np.sqrt(variances), of_mean])
    if information == "observed" and (varied := size + sample.fit_mean):
        # Each step is a hundredth of the parameter's standard error given the others.
        given = np.column_stack(
            [np.abs(np.diagonal(expected, axis1=1, axis2=2)) ** -0.5, of_mean / sample.scale]
        )
        steps = 0.01 * np.fmax(given, 0.1 / n)[:, :varied]
        models = _models(sample, order, found.coefficients, found.mean)[0]
        hessian = n * _hessian(sample, models, p, steps)
        errors[:, :varied] = np.sqrt(np.diagonal(invert(hessian), axis1=1, axis2=2))
        errors[:, size:varied] *= sample.scale[:, None]
    return errors[:, : size + with_mean]


def _hessian(sample: Sample, models: Array, p: int, steps: Array) -> Array:
    """Of the deviance, by central differences along each axis and each diagonal."""
    size = steps.shape[1]
    centre, widths = to_lanes(models), to_lanes(steps)

    def value(axes: list[int], sign: float) -> Array:
        moved = centre.copy()
        moved[:, axes] += sign * widths[:, axes]
        return _deviances(sample, moved, p)[0]

    middle, bends = value([], 0.0), np.empty((sample.count, size, size))
    with np.errstate(invalid="ignore"):
        for i in range(size):
            bends[:, i, i] = value([i], 1.0) + value([i], -1.0) - 2 * middle
        for i, j in itertools.combinations(range(size), 2):
            both = value([i, j], 1.0) + value([i, j], -1.0) - 2 * middle
            bends[:, i, j] = bends[:, j, i] = 0.5 * (both - bends[:, i, i] - bends[:, j, j])
    return np.where(np.isfinite(bends), bends, np.nan) / (steps[:, :, None] * steps[:, None, :])
