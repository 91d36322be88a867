"""The posterior median, with the errors' distribution averaged out."""

import functools
import math

import numpy as np

from mcsim.estimators.base import Estimates, Sample
from mcsim.estimators.posterior.bayes import Draws, Seed, posterior_median
from mcsim.estimators.posterior.density import Posterior
from mcsim.estimators.robust.rank import rank
from mcsim.kernels.layout import Array
from mcsim.kernels.robust.evidence import LOG_FAMILY_WEIGHT
from mcsim.models.orders import Order

_EULER = 0.5772156649015329
_ROUNDING = 1e-12  # of the largest value: a smaller gap between two values is a tie


@functools.lru_cache(maxsize=64)
def _windows(n: int) -> Array:
    """The densities of any shape: each is constant over windows of 2, 4, 8, … ranks.

    The constant makes the entropy unbiased for uniform errors (Wieczorkowski and Grzegorzewski,
    "Entropy estimators: improvements and comparisons"). A window of m ranks stands for a histogram
    of n / m bins, each fitted to m values, and pays Schwarz's ½ log m for each.
    """
    digamma = np.append(0.0, np.cumsum(1 / np.arange(1, n + 1))) - _EULER  # at 1, 2, …, n + 1
    widths, places = 2 ** np.arange(1, max(n.bit_length() - 1, 2)), np.arange(n)
    rows = []
    for width in widths:
        spans = np.minimum(places + width // 2, n - 1) - np.maximum(places - width // 2, 0)
        constant = digamma[n] - digamma[spans - 1].mean()
        penalty = n / width * 0.5 * math.log(width)
        rows.append((width, constant, LOG_FAMILY_WEIGHT - math.log(len(widths)) - penalty))
    return np.array(rows)


def _resolutions(sample: Sample) -> Array:
    """The least gap between a series' values.

    No density may be sharper than that. Otherwise the ties in rounded data would all vote for the
    model whose residuals are the data themselves.
    """
    gaps = np.diff(np.sort(np.ascontiguousarray(sample.read(sample.blocks))))
    return np.where(gaps > _ROUNDING, gaps, 1.0).min(axis=1)


def adaptive(sample: Sample, order: Order, *, draws: Draws = 4000, seed: Seed = 0) -> Estimates:
    """The posterior median, averaged over families of error distributions.

    As `bayes`, but the errors are normal only with prior probability ½. The rest is shared by
    Student's t on 1 or 3 degrees of freedom, densities of any shape, and discrete distributions.
    """
    posterior = Posterior(
        sample, order, _windows(sample.n), _resolutions(sample), shuns_cancelling=True
    )
    return posterior_median(posterior, rank, draws, seed)[0]
