"""The built-in error distributions. Each takes its parameters and returns a `Law`."""

import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.random import Generator

from mcsim._checks import Count, InputError, Positive, Probability
from mcsim.kernels.layout import Array

Shape = tuple[int, ...]


class Law(NamedTuple):
    """A distribution's sampler and moments. A moment is None if it does not exist or is unknown."""

    draw: Callable[[Generator, Shape], Array]
    mean: float | None
    variance: float | None
    garch: tuple[float, float] | None = None
    """For GARCH(1,1) errors, their α and β. `draw` then gives the independent shocks that drive
    them."""


def normal() -> Law:
    """Standard normal."""
    return Law(lambda rng, shape: rng.standard_normal(shape), 0.0, 1.0)


def cauchy() -> Law:
    """Standard Cauchy: no mean and no variance."""

    # Here and below, inverting the distribution function in place is several times quicker than
    # NumPy's own sampler.
    def draw(rng: Generator, shape: Shape) -> Array:
        angle = rng.uniform(-math.pi / 2, math.pi / 2, shape)
        return np.tan(angle, out=angle)

    return Law(draw, None, None)


def binomial(*, trials: Count = 1, p: Probability = 0.5) -> Law:
    """Successes in a number of trials."""

    def draw(rng: Generator, shape: Shape) -> Array:
        if trials > 1:
            return rng.binomial(trials, p, shape).astype(np.float64)
        uniform = rng.random(shape)
        return np.less(uniform, p, out=uniform)

    return Law(draw, trials * p, trials * p * (1 - p))


def geometric(*, p: Probability = 0.3) -> Law:
    """Failures before the first success: 0, 1, 2, …"""

    def draw(rng: Generator, shape: Shape) -> Array:
        waits = rng.standard_exponential(shape)
        waits *= -1 / math.log1p(-p)
        return np.floor(waits, out=waits)

    return Law(draw, (1 - p) / p, (1 - p) / p**2)


def student_t(*, df: Positive = 5.0) -> Law:
    """Student's t: no variance for df ≤ 2, and no mean for df ≤ 1."""
    mean, variance = 0.0 if df > 1 else None, df / (df - 2) if df > 2 else None
    return Law(lambda rng, shape: rng.standard_t(df, shape), mean, variance)


def laplace() -> Law:
    """Double exponential."""
    return Law(lambda rng, shape: rng.laplace(size=shape), 0.0, 2.0)


def uniform() -> Law:
    """Uniform on (0, 1)."""
    return Law(lambda rng, shape: rng.random(shape), 0.5, 1 / 12)


def exponential() -> Law:
    """Exponential with mean 1."""
    return Law(lambda rng, shape: rng.standard_exponential(shape), 1.0, 1.0)


def lognormal(*, sigma: Annotated[float, Meta(gt=0, le=10)] = 1.0) -> Law:
    """The exponential of a normal with standard deviation sigma."""
    mean = math.exp(sigma**2 / 2)
    return Law(
        lambda rng, shape: rng.lognormal(0, sigma, shape), mean, math.expm1(sigma**2) * mean**2
    )


def poisson(*, rate: Annotated[float, Meta(gt=0, le=1e12)] = 1.0) -> Law:
    """Poisson counts."""
    return Law(lambda rng, shape: rng.poisson(rate, shape).astype(np.float64), rate, rate)


def contaminated(
    *, p: Probability = 0.1, scale: Annotated[float, Meta(gt=0, le=1e100)] = 3.0
) -> Law:
    """Standard normal, but with probability p multiplied by scale."""

    def draw(rng: Generator, shape: Shape) -> Array:
        return rng.standard_normal(shape) * np.where(rng.random(shape) < p, scale, 1.0)

    return Law(draw, 0.0, 1 - p + p * scale**2)


def resample(*, values: list[float]) -> Law:
    """Draws with replacement from given values, such as a fit's residuals."""
    pool = np.array(values)
    if len(pool) < 2 or pool.min() == pool.max():
        raise InputError("resample needs at least two different values")
    return Law(lambda rng, shape: rng.choice(pool, shape), float(pool.mean()), float(pool.var()))


def smoothed(*, values: list[float]) -> Law:
    """Draws with replacement from given values, blurred by a normal kernel so that no two tie, and
    rescaled to keep the variance."""
    plain, pool = resample(values=values), np.array(values)
    # The bandwidth is from Silverman (1986), "Density Estimation for Statistics and Data Analysis".
    quartile_range = float(np.subtract(*np.percentile(pool, [75, 25])))
    bandwidth = 0.9 * min(pool.std(), quartile_range / 1.34 or math.inf) * len(pool) ** -0.2
    mean, shrinkage = pool.mean(), math.sqrt(pool.var() / (pool.var() + bandwidth**2))

    def draw(rng: Generator, shape: Shape) -> Array:
        blurred = plain.draw(rng, shape) + bandwidth * rng.standard_normal(shape)
        return mean + shrinkage * (blurred - mean)

    return plain._replace(draw=draw)


DISTRIBUTIONS: dict[str, Callable[..., Law]] = {
    "normal": normal,
    "cauchy": cauchy,
    "binomial": binomial,
    "geometric": geometric,
    "t": student_t,
    "laplace": laplace,
    "uniform": uniform,
    "exponential": exponential,
    "lognormal": lognormal,
    "poisson": poisson,
    "contaminated": contaminated,
    "resample": resample,
    "smoothed": smoothed,
}
ALIASES = {"gaussian": "normal", "student-t": "t", "contaminated-normal": "contaminated"}
